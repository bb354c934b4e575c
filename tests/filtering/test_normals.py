"""The generator: published vectors, the normal's shape, and independence of its streams."""

import numpy as np
import pytest
from references import assert_mean
from scipy import stats

from pmmh.compiler.ports import LANES
from pmmh.filtering.normals import BATCH, generator, philox


def normals(count, key=1, run=0, counter=0):
    """The words of a counter stand `LANES` apart, in batches of `BATCH`."""
    window = np.zeros(count)
    generator()(count // BATCH, np.array([key, run, counter], dtype=np.int64), window)
    return window


def joined(low, high):
    return high << 32 | low


@pytest.mark.parametrize(
    "counter, key, expected",
    [  # philox4x32-10 in Random123's kat_vectors
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_known_answers(counter, key, expected):
    words = philox(joined(*counter[:2]), joined(*counter[2:]), joined(*key))
    assert [word & 0xFFFFFFFF for word in words] == expected


def test_the_kernel_is_box_muller_on_those_words():
    key, run, start = 0x299F31D0A4093822, 0x0370734413198A2E, 2**32 - 100
    words = np.array([[w & 0xFFFFFFFF for w in philox(start + i, run, key)] for i in range(800)])
    first, second = words[:, ::2], words[:, 1::2]
    radius = np.sqrt(-2 * np.log(((first << 8 | second & 0xFF) + 0.5) / 2**40))
    angle = np.pi * (((second >> 9) + 0.5) / 2**23 - 0.5)
    mirror = 1 - 2 * (second >> 8 & 1)
    expected = np.stack([mirror * radius * np.cos(angle), radius * np.sin(angle)], axis=2)
    found = normals(3200, key, run, start).reshape(-1, 4, LANES).swapaxes(1, 2)
    np.testing.assert_allclose(found.ravel(), expected.ravel(), atol=1e-5)


def test_moments():
    x = normals(2**21)
    for power, moment in enumerate([0, 1, 0, 3, 0, 15], start=1):
        assert_mean(np.prod([x] * power, axis=0), moment, 4, 0.001 + moment / 100 + power / 200)


def test_distribution():
    counts = np.bincount((stats.norm.cdf(normals(2**21)) * 1000).astype(int))
    assert stats.chisquare(counts).pvalue > 1e-4


def test_tails():
    edges = np.array([3, 3.5, 4, 4.5, 5, np.inf])
    far = np.concatenate([x[abs(x) > 3] for x in (normals(2**20, run=i) for i in range(128))])
    expected = 2**27 * np.diff(stats.norm.cdf(edges))
    for tail in far, -far:
        assert np.all(abs(np.histogram(tail, edges)[0] - expected) < 4 * np.sqrt(expected))


def assert_independent(columns):
    """No pair of columns is correlated, in value or in size."""
    pairs = np.triu_indices(columns.shape[1], 1)
    limit = stats.norm.isf(1e-4 / len(pairs[0])) / np.sqrt(len(columns))
    for values in columns, columns**2:
        assert abs(np.corrcoef(values.T)[pairs]).max() < limit


def test_lanes_and_successive_steps_are_independent():
    assert_independent(normals(2**21).reshape(-1, 2 * BATCH))


@pytest.mark.parametrize("part", ["key", "run", "counter"])
def test_streams_are_independent(part):
    values = [0, 1, 2, 3, 2**32, 2**32 + 1, 2**62]
    if part == "counter":
        values = [0, 2**16, 2**31, 2**32, 2**62]
    assert_independent(np.column_stack([normals(2**17, **{part: value}) for value in values]))


def test_a_number_depends_on_its_index_alone():
    assert np.array_equal(normals(10 * BATCH)[3 * BATCH :], normals(7 * BATCH, counter=3 * LANES))
