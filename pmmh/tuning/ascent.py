"""Quasi-Newton ascent from many starts at once.

The density is cheap in bulk and dear to call, so all starts take each step together. SciPy's
optimisers take one start at a time, and their line searches stop at the first infinite value.
"""

from collections.abc import Callable

import numpy as np

Density = Callable[[np.ndarray], np.ndarray]  # positions (..., parameter) -> heights (...)

_STRIDES = np.array([8, 2.5, 1, 0.4, 0.1, 0.02, 0.003])  # all tried along each direction
_PROBE = 1e-5


def local_scales(
    density: Density, positions: np.ndarray, longest: np.ndarray, *, strictly: bool = False
) -> np.ndarray:
    """For each position and parameter, about the longest step over which the density is flat."""
    steps = longest * 4.0 ** -np.arange(18)[:, None]  # (rung, parameter)
    moves = steps[:, :, None] * np.eye(len(longest))
    centres, heights = positions[:, None, None], density(positions)[:, None, None]
    with np.errstate(invalid="ignore"):
        bend = np.abs(density(centres + moves) + density(centres - moves) - 2 * heights)
    # Far below the best, where nothing is flat, a change is judged against the distance to go.
    gentle = bend < np.maximum(3.0, 0.0 if strictly else 0.05 * (heights.max() - heights))
    gentle[:, -1] = True
    return longest * 4.0 ** -np.argmax(gentle, axis=1)


def climb(density: Density, starts: np.ndarray, scales: np.ndarray, steps: int) -> np.ndarray:
    """BFGS with forward differences, in units of each start's own `scales`."""
    positions, size = starts.copy(), starts.shape[1]
    heights = density(positions)
    inverses = np.tile(np.eye(size), (len(starts), 1, 1))  # of minus the Hessian
    slopes, moves = np.zeros_like(starts), np.zeros_like(starts)
    stalls = np.zeros(len(starts), dtype=int)
    for _ in range(steps):
        if not len(on := np.flatnonzero(stalls < 2)):
            break
        here, unit = positions[on, None], scales[on, None]
        with np.errstate(all="ignore"):
            slope = (density(here + _PROBE * unit * np.eye(size)) - heights[on, None]) / _PROBE
            slope = np.clip(np.nan_to_num(slope, posinf=0, neginf=0), -1e100, 1e100)
            inverses[on] = _updated(inverses[on], moves[on], slopes[on] - slope)
            direction = np.einsum("sij,sj->si", inverses[on], slope)
            direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True) / 30, 1)
        tried = here + _STRIDES[:, None] * direction[:, None] * unit
        reached = density(tried)
        rows, best = np.arange(len(on)), reached.argmax(axis=1)
        gain = reached[rows, best] - heights[on]
        slopes[on], moves[on] = slope, np.where(gain > 0, _STRIDES[best], 0)[:, None] * direction
        positions[on[gain > 0]] = tried[rows, best][gain > 0]
        heights[on] += np.maximum(gain, 0)
        inverses[on[gain <= 0]] = 0.01 * np.eye(size)
        stalls[on] = np.where(gain > 0.003, 0, stalls[on] + 1)
    return positions


def _updated(inverses: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS formula, where the step found the density concave."""
    curvature = np.einsum("si,si->s", move, change)[:, None, None]
    turn = np.eye(move.shape[1]) - move[:, :, None] * change[:, None] / curvature
    new = turn @ inverses @ turn.swapaxes(1, 2) + move[:, :, None] * move[:, None] / curvature
    sound = (curvature > 0) & np.isfinite(new).all(axis=(1, 2), keepdims=True)
    return np.where(sound, new, inverses)
