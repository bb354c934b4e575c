"""Valid entries that were probably not meant are doubted, with the line to write."""

import re
from pathlib import Path

import numpy as np
import pytest
from references import assert_mean

import pmmh
from pmmh.model import builtin_names, system_of

BASE = pmmh.Model(
    t0="2020-03-01",
    dt=0.01,
    states={"X": 1000, "Y": 5, "gene": 1},
    parameters={"k": 0.5, "K": "LogNormal(0, 1)"},
    definitions={"N": "X + Y", "force": "k * Y / N"},
)


def doubts(**change):
    return system_of(BASE.replace(**change)).doubts


@pytest.mark.parametrize(
    ("text", "mass_action"),
    [
        ("X -> 0; k", "X -> 0; k * X"),
        ("X -> 2 X; 3", "X -> 2 X; 3 * X"),
        ("X + Y -> 2 Y; k * X", "X + Y -> 2 Y; k * X * Y"),
        ("X + Y -> 2 Y; k / N", "X + Y -> 2 Y; k / N * X * Y"),
        ("X -> Y; force", "X -> Y; force * X"),
        ("2 X -> Y; k + K", "2 X -> Y; (k + K) * X^2"),
        ("X -> X + Y; k", "X -> X + Y; k * X"),
        ("X -> 2 X; k * (1 - X / K)", "X -> 2 X; (k * (1 - X / K)) * X"),
    ],
)
def test_a_rate_that_leaves_out_a_reactant(text, mass_action):
    (doubt,) = doubts(reactions={"r": text})
    assert doubt.problem.startswith("model, [reactions] r:")
    lines = re.findall('"(.*?)"', doubt.advice)
    assert lines[0] == mass_action
    assert not any(doubts(reactions={"r": line}) for line in lines)


def test_the_advised_rate_decays_exponentially():
    (doubt,) = doubts(reactions={"r": "X -> 0; k"})
    model = BASE.replace(reactions={"r": re.search('"(.*?)"', doubt.advice)[1]})
    paths = pmmh.simulate(model, {"K": 1}, ["2020-03-03"], paths=400, seed=1)
    assert_mean(np.asarray(paths.states)[:, 0, 0], 1000 * 0.995**200, 4, 1)


@pytest.mark.parametrize(
    "text",
    [
        "-> X; k",
        "X -> ; k * X / (K + X)",
        "X -> ; k * X * exp(-X)",
        "X -> ; where(t > 500, k * X, 0)",
        "X -> ; k * max(X - 1e9, 0)",
        "X -> 2 X; k * X * log(K / X)",
        "X -> 2 X; k * X * (1 - X / K) + 2",
        "X + Y -> 2 Y; k * X * (Y + 0.1) / N",
        "X -> Y; force * X",
        "Y -> X + Y; k / (1 + Y^2)",
        "gene -> gene + X; k",
        "X -> ; 0",
    ],
)
def test_healthy_rates_are_not_doubted(text):
    assert not doubts(reactions={"r": text})


def test_shipped_models_are_not_doubted():
    examples = (Path(__file__).parents[2] / "examples").glob("*.toml")
    assert not any(system_of(pmmh.load_model(x)).doubts for x in [*builtin_names(), *examples])


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("where(t < 23/03/2020, 1, 0)", "2020-03-23"),
        ("where(t < 3-23-2020, 1, 0)", "2020-03-23"),
        ("exp(t - 2020/3/23)", "2020-03-23"),
        ("03/04/2020", "2020-04-03 or 2020-03-04"),
    ],
)
def test_a_date_that_is_read_as_arithmetic(text, meant):
    (doubt,) = doubts(definitions={"z": text})
    assert f"write {meant}." in doubt.advice


@pytest.mark.parametrize("text", ["t / 24/60/60", "k * 1/12/2000", "t - 1 / 12 / 2000"])
def test_plain_arithmetic_is_not_doubted(text):
    assert not doubts(definitions={"z": text})


@pytest.mark.parametrize(
    ("priors", "fault", "share"),
    [
        ({"a": "Normal(0, s)", "s": "Normal(1, 1)"}, "sd is negative", 0.159),
        ({"a": "Normal(log(s), 1)", "s": "Uniform(-1, 3)"}, "mean has no value", 0.25),
        ({"a": "Uniform(1, K)"}, "lower is above its upper", 0.5),
    ],
)
def test_a_parent_that_puts_an_argument_out_of_range(priors, fault, share):
    (doubt,) = doubts(parameters=priors)
    found = int(re.search(rf"\] a: .*{fault} in (\d+)%", doubt.problem)[1]) / 100
    assert abs(found - share) < 4 * np.sqrt(share * (1 - share) / 4000) + 0.005


@pytest.mark.parametrize(
    "priors",
    [
        {"a": "Normal(0, s)", "s": "Normal(10, 1)"},
        {"a": "Normal(0, 1 / sqrt(s))", "s": "Gamma(0.001, 0.001)"},
        {"a": "Normal(0, sqrt(s))", "s": "InverseGamma(0.001, 0.001)"},
        {"a": "Uniform(b, K)", "b": "Uniform(0, K)"},
        {"a": "Normal(0, b)", "b": "LogNormal(c, 1)", "c": "Normal(0, 1000)"},
    ],
)
def test_healthy_priors_are_not_doubted(priors):
    assert not doubts(parameters=priors)
