"""The guided proposal's passes over the whole series, made once for all particles."""

import math

import numpy as np

from pmmh.compiler.native import entry_point, native, run
from pmmh.filtering.program import STATE
from pmmh.filtering.workspace import Filter


@native
def look_back(f: Filter, constants: np.ndarray, reference: np.ndarray) -> None:
    """The backward information filter. The guide after the last station stays empty."""
    course, guides, unused = f.course, f.guidance.guides, f.swarm.weights
    station = len(guides) - 1
    for stop in range(len(course.rows) - 1, -1, -1):
        row, first, last = course.rows[stop], course.legs[stop], course.legs[stop + 1]
        for k in range(last, first - 1, -1):
            ports = (constants, row, guides[station], unused, reference[station])
            if k == last:
                run(f.kernels.guide_row, 1, (*ports, guides[station - 1]))
            else:
                run(f.kernels.guide_step, 1, (*ports, guides[station - 1], course.steps[k]))
            station -= 1


@native
def follow_mean(f: Filter, constants: np.ndarray, old: np.ndarray, share: float) -> None:
    """Set the reference to `old`, moved by `share` towards the path of a particle without noise."""
    course, particles, zeros = f.course, f.swarm.particles, f.guidance.zeros
    guides, new = f.guidance.guides, f.guidance.reference
    run(f.kernels.start, 1, (constants, course.rows, guides, particles, zeros, old, new))
    station = 1
    for stop in range(len(course.rows)):
        row, first, last = course.rows[stop], course.legs[stop], course.legs[stop + 1]
        for k in range(first, last + 1):
            for j in range(f.plan.states):
                move = particles[0, STATE + j, 0] - old[station, j]
                new[station, j] = old[station, j] + (share * move if math.isfinite(move) else 0.0)
            ports = (constants, row, guides[station], particles)
            if k == last:
                run(f.kernels.weigh, 1, (*ports, f.swarm.totals))
            else:
                run(f.kernels.step, 1, (*ports, course.steps[k], zeros, zeros, zeros, zeros))
            station += 1


@entry_point
def prepare_guides(f: Filter, constants: np.ndarray, refinements: int, share: float) -> None:
    """Linearise, and refine the reference path in turns with the guides.

    It always starts from the frozen path. Starting from the last one would make the estimate
    depend on the chain's past, and the sampler inexact.
    """
    reference = f.guidance.frozen
    look_back(f, constants, reference)
    for _ in range(refinements):
        follow_mean(f, constants, reference, share)
        reference = f.guidance.reference
        look_back(f, constants, reference)
