"""A Gaussian site for each series, from differences of its approximate likelihood."""

from dataclasses import replace

import numpy as np

from pmmh.filtering.approximations import Approximations
from pmmh.sampling.population import FROM_POSITIONS, FROM_SCORES, Population, Sites, is_positive
from pmmh.sampling.space import Space

_REACH = 1.5  # sds of a series' posterior, over which its likelihood's shape is taken
_NUDGE = 0.3  # sds of a shared parameter. Further might leave a ridge that the series follows
_CLIFF = 100.0  # log units under the centre, at which a likelihood counts as no lower
_HIGHEST = 12.0  # log units by which a site's peak may lie above its centre
_FLAT = 0.02  # a curvature, in the posterior's units, whose changes are not worth following
_MOST_SHARPENING = 1.5  # of a site's log, for one sd of a shared parameter


def roots_of(population: Population, constants: np.ndarray) -> np.ndarray:
    """(series, position, score): a root of each approximate posterior's covariance."""
    size = population.shape[1]
    scores = np.vstack([np.zeros(size), np.eye(size)])[:, None]
    positions = population.place(FROM_SCORES, np.tile(constants, (size + 1, 1)), scores).positions
    return np.moveaxis(positions[1:] - positions[0], 0, 2)


def with_sites(
    population: Population,
    approximations: Approximations,
    space: Space,
    position: np.ndarray,
    sds: np.ndarray,
    centres: np.ndarray,
    roots: np.ndarray,
) -> Population:
    """Fitted around a shared `position` with these `sds`, and the series' `centres` and `roots`."""
    (count, size), shared = centres.shape, len(position)
    felt = np.setdiff1d(np.arange(shared), population.centred)
    nudges = (_NUDGE * np.diag(sds))[felt]
    points = space.constants(position + np.vstack([np.zeros(shared), nudges, -nudges]))
    roots = np.nan_to_num(roots, posinf=0, neginf=0)
    roots = roots + 1e-9 * (1e-9 + np.abs(centres))[..., None] * np.eye(size)

    def differences(constants: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the curvatures (series, direction), in the units of the roots."""
        steps = _REACH * np.vstack([np.zeros(size), directions, -directions])
        rows = np.tile(constants, (len(steps), 1))
        positions = centres + np.einsum("sij,kj->ksi", roots, steps)
        values = population.place(FROM_POSITIONS, rows, positions).values
        heights = approximations.log_likelihoods(rows, values)
        with np.errstate(invalid="ignore"):
            rises = np.where(np.isfinite(heights[0]), heights[1:] - heights[0], 0.0)
        ahead, behind = np.split(np.clip(rises, -_CLIFF, _CLIFF).T, 2, axis=1)
        return (ahead - behind) / (2 * _REACH), -(ahead + behind) / _REACH**2

    axes, (i, j) = np.eye(size), np.tril_indices(size, -1)
    slopes, bends = np.stack([differences(point, axes) for point in points], axis=1)
    curvatures = bends[0][..., None] * axes
    across = differences(points[0], (axes[i] + axes[j]) / np.sqrt(2))[1]
    curvatures[:, i, j] = curvatures[:, j, i] = across - (bends[0][:, i] + bends[0][:, j]) / 2
    curvatures = _with_a_peak(curvatures, slopes[0])

    origins, offsets, spans = _regressors(space, points, felt)
    ups, downs = np.split(1 + np.arange(2 * len(felt)), 2)
    sizes = np.log(np.maximum(bends.sum(axis=2), 0) + _FLAT)
    limit = 2 * _NUDGE * _MOST_SHARPENING
    sharpenings, couplings = np.zeros((count, shared)), np.zeros((count, size, shared))
    sharpenings[:, felt] = np.clip(sizes[ups] - sizes[downs], -limit, limit).T / spans
    couplings[..., felt] = np.moveaxis(slopes[ups] - slopes[downs], 0, 2) / spans
    couplings -= slopes[0][..., None] * sharpenings[:, None]

    inverses = np.linalg.pinv(roots, rcond=0)
    back = inverses.swapaxes(1, 2)
    gradients = (back @ slopes[0][..., None])[..., 0]
    parts = centres, gradients, back @ curvatures @ inverses, back @ couplings, sharpenings
    sites = Sites._make([*(np.nan_to_num(x, posinf=0, neginf=0) for x in parts), origins, offsets])
    return replace(population, sites=sites)


def _with_a_peak(curvatures: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A site that rose for ever would send its series far off whenever the population is wide."""
    values, axes = np.linalg.eigh(curvatures)
    values = np.maximum(values, np.einsum("si,sij->sj", slopes, axes) ** 2 / (2 * _HIGHEST))
    return axes * values[:, None] @ axes.swapaxes(1, 2)


def _regressors(
    space: Space, points: np.ndarray, felt: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their origins and offsets, and their changes between the nudged points.

    An offset of half an sd keeps a parameter that may be near zero from a long tail in its log.
    """
    values, each = points[:, : len(space.priors)], np.arange(len(felt))
    up, down = (1 + each, felt), (1 + len(felt) + each, felt)
    offsets = np.ones(values.shape[1])
    offsets[felt] = np.abs(values[up] - values[down]) / (4 * _NUDGE)
    with np.errstate(all="ignore"):
        x = np.where(
            list(map(is_positive, space.priors.values())), np.log(values + offsets), values
        )
    return x[0], offsets, np.where(x[up] == x[down], np.inf, x[up] - x[down])
