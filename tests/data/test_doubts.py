"""Data that is probably not read as meant raises a doubt, and healthy data raises none."""

import numpy as np
import pandas as pd
import pytest

from pmmh.data import align
from pmmh.data.doubts import data_doubts

WEEKS, DAYS = 7.0 * np.arange(1, 13), np.arange(1.0, 85)
MONTHS = np.cumsum([31, 28, 31, 30, 31, 30, 31, 31])
IRREGULAR = np.array([3, 4, 9, 11, 19, 20, 26, 37.0])


def counts(times, rows=(), first=20):
    values = pd.Series([first, *[20] * (len(times) - 1)], times, name="y")
    return values.reindex(np.union1d(times, rows)).rename_axis("time")


@pytest.fixture(scope="module")
def doubts(make_system):
    def find(data, **tables):
        system = make_system(**{"observations": {"y": "Poisson(increment(x))"}} | tables)
        return list(data_doubts(system, align(system, data)))

    return find


@pytest.mark.parametrize(
    ("data", "t0", "advice"),
    [
        (counts(WEEKS, DAYS), 0, "over=7)"),
        (counts(WEEKS[:1], DAYS[:7]), 0, "over=7)"),
        (counts(WEEKS, [31]), 0, "over=7)"),
        (counts(WEEKS, WEEKS - 3.5), 0, "over=7)"),
        (counts(MONTHS, np.arange(1, 243)), 0, "over=span"),
        (counts(IRREGULAR, DAYS), 0, "over="),
        (counts(WEEKS), -100, "a row at time 0"),
        (counts(WEEKS), -7, "over=7)"),
        (counts(WEEKS, first=0), -100, "over=7)"),
        (counts(np.append(WEEKS, WEEKS + 364)), 0, "a row at time 364"),
        (counts(WEEKS), "first", "t0 = 0,"),
    ],
)
def test_windows_that_cannot_be_meant(data, t0, advice, doubts):
    (doubt,) = doubts(data, t0=t0)
    assert doubt.kind == "increment-window" and advice in doubt.advice


@pytest.mark.parametrize(
    ("data", "t0"),
    [
        (counts(WEEKS), 0),
        (counts(MONTHS), 0),
        (counts(IRREGULAR), 0),
        (counts(np.delete(IRREGULAR, 3), IRREGULAR), 0),
        (counts(np.delete(WEEKS, [0, 4, 7, 8]), WEEKS), 0),
        (counts(np.delete(WEEKS, [4, 7, 8])), 0),
        (counts(WEEKS[[0, 2]], WEEKS), 0),
        (counts(DAYS[DAYS % 7 < 5], DAYS), 0),
        (counts(WEEKS, [0]), -100),
        (counts(WEEKS, first=300), -100),
        (counts(WEEKS, first=0), "first"),
        (counts(WEEKS, np.arange(85, 99)), 0),
    ],
)
def test_windows_that_are_healthy(data, t0, doubts):
    assert doubts(data, t0=t0) == []


@pytest.mark.parametrize(
    ("times", "other", "is_doubtful"),
    [
        ([1, 2, 3, 1, 2, 3], {"mouse": list("aaabbb")}, True),
        ([1, 1, 2, 2, 3, 3], {"site": [1, 2] * 3}, True),
        ([1, 3, 5, 2, 4, 6], {"mouse": list("aaabbb")}, True),
        ([1, 2, 3, 4, 5, 6], {"ID": list("ababab")}, True),
        ([1, 1, 1], {"Subject": [1, 2, 3]}, True),
        ([1, 1, 2, 2, 3, 3], {"row": range(6)}, False),
        ([1, 1, 2, 2, 3, 3], {"weather": list("aabbaa")}, False),
        ([1, 1, 2, 2, 3, 3], {"ID": 7}, False),
        ([1, 2, 3, 4, 5, 6], {"observer": list("ababab")}, False),
        ([1, 2, 3, 4, 5, 6], {"id": range(6)}, False),
        ([4, 5, 6, 1, 2, 3], {"phase": list("bbbaaa")}, False),
    ],
)
def test_an_ignored_column_of_subjects(times, other, is_doubtful, doubts):
    data = pd.DataFrame({"time": times, "y": 1, **other})
    found = doubts(data, observations={"y": "Normal(x, 1)"})
    assert [each.kind for each in found] == ["several-subjects"] * is_doubtful


def test_a_guessed_decimal_mark(doubts, save):
    (doubt,) = doubts(save("t;y\n1;108.550\n2;70.254"), observations={"y": "Normal(x, 1)"})
    assert doubt.kind == "decimal-mark" and "--decimal" in doubt.advice


@pytest.mark.parametrize(
    ("content", "is_doubted"),
    [
        ("t;y\n1;6,391\n2;<0.5", True),
        ("t\ty\n1\t6,391\n2\t<0.5", True),
        ("t;y;z\n1;6,391;0.5\n2;3,327;1", True),
        ("t;y\n1;6,391\n2;<0,5", False),
        ("t;y\n1;6,391\n2;12.5\n3;<0.5", False),
        ('t,y,z\n1,"6,391",0.5\n2,<0.5,1', False),
    ],
)
def test_commas_taken_for_thousands_on_weak_evidence(content, is_doubted, doubts, save):
    found = doubts(save(content), observations={"y": "Normal(x, 1)"})
    assert [doubt.kind for doubt in found] == ["decimal-mark"] * is_doubted


@pytest.mark.parametrize(("times", "words"), [([1900, 1901], "calendar"), ([43891, 43898], "far")])
def test_a_start_far_before_the_data(times, words, doubts):
    (doubt,) = doubts(counts(times), observations={"y": "Normal(x, 1)"})
    assert words in doubt.problem and 't0 = "first"' in doubt.advice


@pytest.mark.parametrize(
    ("event", "t0", "is_lost"),
    [
        ({"at": 0}, "first", True),
        ({"at": 0, "every": 12}, "first", True),
        ({"at": [-1, 9]}, 0, True),
        ({"at": 1990.9999}, 1991, True),
        ({"at": -100, "every": 12}, 0, False),
        ({"at": [0, 1000]}, 0, False),
    ],
)
def test_an_event_before_the_start(event, t0, is_lost, doubts):
    events = {"dose": {**event, "set": {"x": "x + 1"}}}
    data = counts(WEEKS + (t0 if t0 != "first" else 0))
    found = doubts(data, t0=t0, events=events, observations={"y": "Normal(x, 1)"})
    assert [each.kind for each in found] == ["early-event"] * is_lost
