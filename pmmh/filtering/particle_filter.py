"""The particle filter: one compiled loop that serves every model and proposal."""

import math

import numpy as np

from pmmh.bridges.pinning import COIN_NORMALS
from pmmh.compiler.native import entry_point, native, run
from pmmh.compiler.ports import LANES
from pmmh.filtering.guiding import prepare_guides
from pmmh.filtering.normals import POSITION, Stream, rewind, take, take_uniform
from pmmh.filtering.program import INVALID, LARGEST, LOG_WEIGHT, STATE, SUM, SUM_OF_SQUARES, TWIST
from pmmh.filtering.resampling import sort_particles, systematic
from pmmh.filtering.workspace import Filter, Tape


@native
def run_filter(f: Filter, constants: np.ndarray, stream: Stream) -> float:
    """Return the log of an unbiased estimate of the likelihood.

    Each use of a normal has a fixed place in the stream, so correlated streams give close results.
    """
    plan, particles = f.plan, f.swarm.particles
    f.log.invalid[0] = 0
    if len(f.course.rows) == 0:
        return 0.0
    if f.kernels.guide_step:
        prepare_guides(f, constants, plan.refinements, 1.0)
    reference = f.guidance.reference if plan.refinements else f.guidance.frozen
    for group in range(len(particles)):
        normals = stream.window[take(stream, plan.initial_normals * LANES) :]
        ports = (constants, f.course.rows, f.guidance.guides, particles[group], normals)
        run(f.kernels.start, 1, (*ports, reference, f.swarm.weights))
    for spare in range(plan.particles, len(particles) * LANES):
        particles[spare // LANES, LOG_WEIGHT, spare % LANES] = -np.inf

    scale = level = 0.0  # the log of what has been divided out of the weights, and the estimate
    for stop in range(len(f.course.rows)):
        for group in range(0, len(particles), plan.tile):
            cross_leg(f, constants, stream, stop, group)
        largest, total, size = weigh(f, constants, stop)
        scale += largest
        level = scale + math.log(total / plan.particles) if largest > -np.inf else -np.inf
        f.log.levels[stop], f.log.sizes[stop] = level, size
        if level == -np.inf:
            break
        uniform = take_uniform(stream)
        resampled = size < plan.resample_below * plan.particles and stop + 1 < len(f.course.rows)
        if resampled:
            resample(f, total, uniform)
            scale = level
        if len(f.tape.ancestors):
            for i in range(plan.particles):
                f.tape.ancestors[stop, i] = f.swarm.ancestors[i] if resampled else i
    return level


@native
def cross_leg(f: Filter, constants: np.ndarray, stream: Stream, stop: int, group: int) -> None:
    """Move one tile of particles, from `group` on, to the next stop."""
    kernels, course, nodes, guides = f.kernels, f.course, f.swarm.nodes, f.guidance.guides
    groups = min(f.plan.tile, len(f.swarm.particles) - group)
    particles, row = f.swarm.particles[group], course.rows[stop]
    first, length = course.legs[stop], course.legs[stop + 1] - course.legs[stop]

    for sweep in range(len(kernels.sweeps) if length else 0):
        for i in range(-1, length):
            k = length - 1 - max(i, 0) if kernels.sweeps[sweep, 0] else max(i, 0)
            ports = (constants, row, guides[0], particles, course.steps[first + k])
            kernel = kernels.sweeps[sweep, 1 if i < 0 else 2]
            run(kernel, groups, (*ports, nodes[k], nodes[k + 1], nodes[length]))

    landing = course.landings[stop]
    station, count = (
        1 + stop + first,
        groups * (f.plan.step_normals + landing * COIN_NORMALS) * LANES,
    )
    for k in range(length + 1):
        if len(f.tape.slots):
            record(f.tape, station + k, f.swarm.particles, group, groups)
        if k < length:
            kernel = kernels.step if k + 1 < length else kernels.last_step
            kernel = kernels.landing if landing else kernel
            normals = stream.window[take(stream, count) :]
            guide = guides[min(station + k, len(guides) - 1)]
            ports = (constants, row, guide, particles, course.steps[first + k])
            run(kernel, groups, (*ports, nodes[k], nodes[k + 1], nodes[length], normals))


@native
def record(tape: Tape, station: int, particles: np.ndarray, first: int, groups: int) -> None:
    slot = tape.slots[station]
    if slot >= 0:
        for group in range(first, first + groups):
            for j in range(tape.states.shape[2]):
                for lane in range(LANES):
                    tape.states[slot, group, j, lane] = particles[group, STATE + j, lane]


@native
def weigh(f: Filter, constants: np.ndarray, stop: int) -> tuple[float, float, float]:
    """Return the largest log weight, the sum of the weights relative to it, and their ESS."""
    swarm, totals, guides = f.swarm, f.swarm.totals, f.guidance.guides
    for lane in range(LANES):
        totals[LARGEST, lane] = -np.inf
        totals[INVALID, lane] = totals[SUM, lane] = totals[SUM_OF_SQUARES, lane] = 0.0
    guide = guides[min(1 + stop + f.course.legs[stop + 1], len(guides) - 1)]
    groups = len(swarm.particles)
    run(f.kernels.weigh, groups, (constants, f.course.rows[stop], guide, swarm.particles, totals))
    for lane in range(1, LANES):
        totals[LARGEST, 0] = max(totals[LARGEST, 0], totals[LARGEST, lane])
    largest = totals[LARGEST, 0]
    if largest > -np.inf:
        ports = (totals[LARGEST], swarm.particles, swarm.copies, swarm.weights, totals)
        run(f.kernels.normalise, groups, ports)
    total = squares = 0.0
    for lane in range(LANES):
        total += totals[SUM, lane]
        squares += totals[SUM_OF_SQUARES, lane]
        f.log.invalid[0] += totals[INVALID, lane]
    return largest, total, total * total / max(squares, 1.0)


@native
def resample(f: Filter, total: float, uniform: float) -> None:
    particles, copies, ancestors = f.swarm.particles, f.swarm.copies, f.swarm.ancestors
    if f.plan.sort:
        sort_particles(copies, f.swarm.weights, f.sorter)
    systematic(f.swarm.weights, total, f.sorter.order, uniform, ancestors)
    for i in range(f.plan.particles):
        group, lane = i >> 3, i & (LANES - 1)
        particles[group, LOG_WEIGHT, lane] = 0.0
        source = copies[ancestors[i] >> 3, :, ancestors[i] & (LANES - 1)]
        for slot in range(TWIST, STATE + f.plan.states):
            particles[group, slot, lane] = source[slot]


@native
def trace_back(f: Filter, uniform: float, path: np.ndarray) -> None:
    """Choose a particle by its final weight, and write out its line of ancestors."""
    weights, tape, legs = f.swarm.weights, f.tape, f.course.legs
    left = 0.0
    for i in range(f.plan.particles):
        left += uniform * weights[i]
    chosen = 0
    while chosen + 1 < f.plan.particles and weights[chosen] <= left:
        left -= weights[chosen]
        chosen += 1
    for stop in range(len(f.course.rows) - 1, -1, -1):
        chosen = tape.ancestors[stop, chosen]
        for station in range(1 + stop + legs[stop], 2 + stop + legs[stop + 1]):
            slot = tape.slots[station]
            if slot >= 0:
                for j in range(f.plan.states):
                    path[slot, j] = tape.states[slot, chosen // LANES, j, chosen % LANES]


@entry_point
def run_filters(
    f: Filter,
    constants: np.ndarray,
    stream: Stream,
    first_run: int,
    results: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Run a filter for each row of `constants`, and draw a path from each if there is room.

    A negative `first_run` uses the normals that stand in the stream's window.
    """
    for i in range(len(constants)):
        if first_run < 0:
            stream.cursor[POSITION] = 0
        else:
            rewind(stream, first_run + i)
        results[i] = run_filter(f, constants[i], stream)
        if len(paths) and results[i] > -np.inf:
            trace_back(f, take_uniform(stream), paths[i])
