"""What several series add to an iteration: their own moves, and their part in a shared one.

Given the shared parameters the series are independent, so each makes a move of its own, with its
own stored estimate. The population's parameters then move with all positions held, which needs no
filter. Last comes the chain's usual move. It holds each series' scores and its filter's normals,
so that its noise does not grow with their number.
"""

import math
from typing import NamedTuple

import numpy as np

from pmmh.compiler.native import entry_point, load, native, run
from pmmh.compiler.ports import LANES
from pmmh.filtering.approximate import KalmanFilter, run_kalman
from pmmh.filtering.normals import POSITION as CURSOR
from pmmh.filtering.normals import Stream, correlate, rewind, take, take_uniform
from pmmh.filtering.particle_filter import run_filter
from pmmh.filtering.workspace import Filter
from pmmh.sampling.population import (
    BLOCKS,
    DEVIATIONS,
    FROM_DEVIATIONS,
    FROM_POSITIONS,
    FROM_SCORES,
    LOG_DENSITY,
    LOG_JACOBIAN,
    POSITIONS,
    SCORES,
    VALUES,
)
from pmmh.sampling.workspace import (
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    POSITION,
    Points,
    Walker,
    copy,
    evaluate_priors,
)

DEGREES = 8  # of freedom, in a series' independent draws
MOST_REPEATS = 16  # of a series' move, in one sweep
# The share of moves that draw from the population, and of a series' parameters that those change.
# They can reach another mode, and return from a long tail.
_FROM_THE_POPULATION, _REDRAWN = 0.06, 0.6
_CENTRED_TRIES = 3  # for each of the population's parameters


class SeriesMoves(NamedTuple):
    means: np.ndarray  # (series, parameter): of its scores
    roots: np.ndarray  # (series, parameter, parameter), lower triangular
    walking: np.ndarray  # (series,): the chance of a random walk, in place of an independent draw
    repeats: np.ndarray  # (series,)
    exact: np.ndarray  # (series,): whether its Kalman filter is exact, and replaces particles
    centred: np.ndarray  # the places of the population's parameters among the shared ones
    strides: np.ndarray  # (shared parameter,): typical of their steps


class Sweep(NamedTuple):
    """One thread's memory. Series i is in lane i % LANES of group i // LANES."""

    moves: SeriesMoves
    filters: np.ndarray  # a table of records
    kalmans: np.ndarray
    windows: np.ndarray  # (series + 1,): where the normals of each start, if they are correlated
    kernels: np.ndarray  # the population's, and what they read
    numbers: np.ndarray
    table: np.ndarray
    given: np.ndarray  # (group, parameter, lane)
    here: np.ndarray  # (group, slot, lane): the results where the chain stands
    there: np.ndarray  # (probe, group, slot, lane)
    proposed: np.ndarray  # (series,): log ratios or estimates
    constants: np.ndarray
    kalman: KalmanFilter  # the first of the `kalmans`
    lanes: np.ndarray  # (1, constant, lane)
    choices: Stream


@native
def sweep_series(
    s: Sweep, f: Filter, points: Points, walker: Walker, stream: Stream, iteration: int
) -> None:
    """The record ends with each series' deviations, its estimate, and its rate of acceptance."""
    record, size, count = walker.record, s.given.shape[1], len(s.proposed)
    estimates, rates = record[-2 * count : -count], record[-count:]
    rewind(s.choices, iteration)
    _stand(s, points, record)
    most = 1
    for i in range(count):
        most = max(most, s.moves.repeats[i])
    for repeat in range(most):
        if size > 0 and take_uniform(s.choices) < _FROM_THE_POPULATION:
            _draw_for_each(s)
        else:
            _propose_for_each(s)
        for i in range(count):
            here, there = s.here[i // LANES, :, i % LANES], s.there[0, i // LANES, :, i % LANES]
            log_ratio = s.proposed[i] + there[LOG_DENSITY] - here[LOG_DENSITY]
            if repeat >= s.moves.repeats[i] or not log_ratio > -np.inf:
                continue
            run_number = (iteration * MOST_REPEATS + repeat) * count + i
            normals = _fresh_normals(s, walker, stream, i, run_number)
            estimate = _filter(s, f, normals, i, there)
            if math.log(take_uniform(s.choices)) < log_ratio + estimate - estimates[i]:
                copy(there, here)
                estimates[i] = estimate
                rates[i] += 1 / (walker.thin * s.moves.repeats[i])
                if walker.rho or walker.blocks:
                    copy(normals.window, walker.normals[s.windows[i] : s.windows[i + 1]])
                else:
                    walker.normals[i] = run_number
    _keep_deviations(s, s.here, record)
    if len(s.moves.centred):
        _move_the_population(s, points, record)
    _stand(s, points, record)


@native
def _stand(s: Sweep, points: Points, record: np.ndarray) -> None:
    """Work out all else from the record, so that a chain is the same wherever it is taken up."""
    size, count = s.given.shape[1], len(s.proposed)
    first = POSITION + points.positions.shape[1]
    record[LOG_LIKELIHOOD] = 0.0
    for i in range(count):
        copy(record[first + i * size :], s.given[i // LANES, :, i % LANES])
        record[LOG_LIKELIHOOD] += record[len(record) - 2 * count + i]
    record[LOG_PRIOR] = _share(s, points, record) + _place(s, FROM_DEVIATIONS, s.here)


@native
def _share(s: Sweep, points: Points, record: np.ndarray) -> float:
    """Put the record's shared values among the constants, and return their log prior."""
    copy(record[POSITION:], points.positions[0, :, 0])
    evaluate_priors(points, 1)
    copy(points.constants[0, :, 0], s.constants)
    return points.results[0, -1, 0]


@native
def _place(s: Sweep, scale: int, results: np.ndarray) -> float:
    """From what is `given` on this scale. Return the log density of them all."""
    run(s.kernels[scale], len(s.table), (s.constants, s.numbers, s.table, s.given, results))
    total = 0.0
    for i in range(len(s.proposed)):
        total += results[i // LANES, LOG_DENSITY, i % LANES]
        total += results[i // LANES, LOG_JACOBIAN, i % LANES]
    return total if total < np.inf else -np.inf


@native
def _hold(s: Sweep, block: int) -> None:
    """Make this block of `here` what is given."""
    size = s.given.shape[1]
    for group in range(len(s.given)):
        for j in range(size):
            copy(s.here[group, BLOCKS + block * size + j], s.given[group, j])


@native
def _keep_deviations(s: Sweep, results: np.ndarray, record: np.ndarray) -> None:
    size, count = s.given.shape[1], len(s.proposed)
    for i in range(count):
        first = len(record) - count * (size + 2) + i * size
        deviations = results[i // LANES, BLOCKS + DEVIATIONS * size :, i % LANES]
        copy(deviations, record[first : first + size])


@native
def _propose_for_each(s: Sweep) -> None:
    """Fill `there`, and put each move's own log ratio in `proposed`."""
    size, moves = s.given.shape[1], s.moves
    for i in range(len(s.proposed)):
        old = s.here[i // LANES, BLOCKS + SCORES * size :, i % LANES]
        new = s.given[i // LANES, :, i % LANES]
        walks = take_uniform(s.choices) < moves.walking[i]
        normals = s.choices.window[take(s.choices, size + DEGREES) :]
        chi_square = before = after = 0.0
        for j in range(size, size + DEGREES):
            chi_square += normals[j] ** 2
        stretch = math.sqrt(DEGREES / chi_square)
        if walks:  # some steps are short, for a posterior that the fitted shape does not suit
            stretch = 3 / math.sqrt(max(size, 1)) * math.exp(-abs(normals[size]))
        for j in range(size):  # whiten the old ones, in the room of the new
            new[j] = old[j] - moves.means[i, j]
            for k in range(j):
                new[j] -= moves.roots[i, j, k] * new[k]
            new[j] /= moves.roots[i, j, j]
            before += new[j] ** 2
            after += (stretch * normals[j]) ** 2
        for j in range(size):
            new[j] = old[j] if walks else moves.means[i, j]
            for k in range(j + 1):
                new[j] += moves.roots[i, j, k] * stretch * normals[k]
        log_ratio = (DEGREES + size) / 2 * math.log((DEGREES + after) / (DEGREES + before))
        s.proposed[i] = 0.0 if walks else log_ratio
    _place(s, FROM_SCORES, s.there[0])


@native
def _draw_for_each(s: Sweep) -> None:
    """As `_propose_for_each`: some deviations are drawn anew, from a Cauchy distribution."""
    size = s.given.shape[1]
    _hold(s, DEVIATIONS)
    for i in range(len(s.proposed)):
        deviations, s.proposed[i] = s.given[i // LANES, :, i % LANES], 0.0
        for j in range(size):
            if size == 1 or take_uniform(s.choices) < _REDRAWN:
                new = math.tan(math.pi * take_uniform(s.choices))
                s.proposed[i] += math.log((1 + new**2) / (1 + deviations[j] ** 2))
                deviations[j] = new
    _place(s, FROM_DEVIATIONS, s.there[0])


@native
def _stream_of(s: Sweep, stream: Stream, i: int) -> Stream:
    return Stream(stream.kernel, stream.cursor, stream.window[: s.windows[i + 1] - s.windows[i]])


@native
def _fresh_normals(s: Sweep, walker: Walker, stream: Stream, i: int, run_number: int) -> Stream:
    own = _stream_of(s, stream, i)
    rewind(own, run_number)
    if walker.rho or walker.blocks:
        old = walker.normals[s.windows[i] : s.windows[i + 1]]
        correlate(own, old, walker.rho, walker.blocks, take_uniform(s.choices))
    return own


@native
def _held_normals(s: Sweep, walker: Walker, stream: Stream, i: int) -> Stream:
    """Unless they are correlated, the walker keeps only the number of the run that made them."""
    if walker.rho or walker.blocks:
        stream.cursor[CURSOR] = 0
        return Stream(stream.kernel, stream.cursor, walker.normals[s.windows[i] : s.windows[i + 1]])
    own = _stream_of(s, stream, i)
    rewind(own, int(walker.normals[i]))
    return own


@native
def _filter(s: Sweep, like: Filter, normals: Stream, i: int, placed: np.ndarray) -> float:
    size, shared = s.given.shape[1], len(s.moves.strides)
    copy(placed[BLOCKS + VALUES * size :], s.constants[shared : shared + size])
    if not s.moves.exact[i]:
        return run_filter(load(s.filters[i], like), s.constants, normals)
    for j in range(len(s.constants)):
        for lane in range(LANES):
            s.lanes[0, j, lane] = s.constants[j]
    own = load(s.kalmans[i], s.kalman)
    run_kalman(own, s.lanes)
    return own.beliefs[0, 0, 0] if own.beliefs[0, 0, 0] < np.inf else -np.inf


@native
def _move_the_population(s: Sweep, points: Points, record: np.ndarray) -> None:
    """Random walks in one parameter at a time, with steps of many lengths."""
    _hold(s, POSITIONS)
    height = _share(s, points, record) + _place(s, FROM_POSITIONS, s.there[0])
    if height == -np.inf:  # the spread is lost in rounding, and no such move leads here either
        return
    for _ in range(_CENTRED_TRIES):
        for j in s.moves.centred:
            normals, old = s.choices.window[take(s.choices, 2) :], record[POSITION + j]
            record[POSITION + j] += s.moves.strides[j] * normals[0] * math.exp(normals[1] / 2)
            new = _share(s, points, record) + _place(s, FROM_POSITIONS, s.there[0])
            if math.log(take_uniform(s.choices)) < new - height:
                height = new
                _keep_deviations(s, s.there[0], record)
            else:
                record[POSITION + j] = old


@native
def weigh_series(
    s: Sweep, like: Filter, points: Points, walker: Walker, stream: Stream
) -> tuple[float, float]:
    """The estimate at the first of the `points`, and the particles that a typical filter lost.

    The scores' density is added to that point's log prior.
    """
    _hold(s, SCORES)
    copy(points.constants[0, :, 0], s.constants)
    points.results[0, -1, 0] += _place(s, FROM_SCORES, s.there[0])
    total = invalid = 0.0
    for i in range(len(s.proposed) if points.results[0, -1, 0] > -np.inf else 0):
        placed = s.there[0, i // LANES, :, i % LANES]
        s.proposed[i] = _filter(s, like, _held_normals(s, walker, stream, i), i, placed)
        total += s.proposed[i]
        invalid += 0 if s.moves.exact[i] else load(s.filters[i], like).log.invalid[0]
        if total == -np.inf:
            break
    return total, invalid / len(s.proposed)


@native
def accept_series(s: Sweep, record: np.ndarray) -> None:
    """Take up what `weigh_series` found."""
    count = len(s.proposed)
    _keep_deviations(s, s.there[0], record)
    copy(s.proposed, record[-2 * count : -count])


@native
def approximate_series(s: Sweep, kalman: KalmanFilter, probes: Points) -> None:
    """As `run_kalman` on the probes, summed over the series, and with their scores' density."""
    size, shared, used = s.given.shape[1], len(s.moves.strides), len(s.there)
    _hold(s, SCORES)
    for j in range(used):
        copy(probes.constants[j // LANES, :, j % LANES], s.constants)
        kalman.beliefs[j // LANES, 0, j % LANES] = _place(s, FROM_SCORES, s.there[j])
    for i in range(len(s.proposed)):
        own = load(s.kalmans[i], kalman)
        for j in range(len(probes.constants) * LANES):
            values = s.there[min(j, used - 1), i // LANES, BLOCKS + VALUES * size :, i % LANES]
            copy(values, probes.constants[j // LANES, shared : shared + size, j % LANES])
        run_kalman(own, probes.constants)
        total = 0.0
        for j in range(used):
            total += own.beliefs[j // LANES, 0, j % LANES]
        for j in range(used if math.isfinite(total) else 0):  # one breakdown leaves the others
            kalman.beliefs[j // LANES, 0, j % LANES] += own.beliefs[j // LANES, 0, j % LANES]


@entry_point
def estimate_series(s: Sweep, f: Filter, points: Points, walker: Walker, stream: Stream) -> None:
    """Fill in a new record, from its positions and the walker's normals."""
    record, count = walker.record, len(s.proposed)
    _stand(s, points, record)
    for i in range(count):
        normals = _held_normals(s, walker, stream, i)
        record[i - 2 * count] = _filter(s, f, normals, i, s.here[i // LANES, :, i % LANES])
    _stand(s, points, record)
