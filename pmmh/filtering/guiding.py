"""The guided proposal's passes over the whole series, made once for all particles."""

import math

import numpy as np

from pmmh.compiler.native import native, run
from pmmh.filtering.workspace import STATE, Filter


@native
def look_back(f: Filter, constants: np.ndarray, reference: np.ndarray) -> None:
    """The backward information filter. The guide after the last stage stays empty."""
    schedule, guides, unused = f.schedule, f.guidance.guides, f.population.weights
    stage = len(guides) - 1
    for interval in range(len(schedule.rows) - 1, -1, -1):
        row, first, last = (
            schedule.rows[interval],
            schedule.first_steps[interval],
            schedule.first_steps[interval + 1],
        )
        for k in range(last, first - 1, -1):
            ports = (constants, row, guides[stage], unused, reference[stage])
            if k == last:
                run(f.kernels.guide_row, 1, (*ports, guides[stage - 1]))
            else:
                run(f.kernels.guide_step, 1, (*ports, guides[stage - 1], schedule.steps[k]))
            stage -= 1


@native
def follow_mean(f: Filter, constants: np.ndarray, old: np.ndarray) -> None:
    """Move the reference's mean from `old` to the path of a guided particle without noise."""
    schedule, particles, zeros = f.schedule, f.population.particles, f.guidance.zeros
    guides, new = f.guidance.guides, f.guidance.reference
    run(f.kernels.start, 1, (constants, schedule.rows, guides, particles, zeros, old, new))
    stage = 1
    for interval in range(len(schedule.rows)):
        row, first, last = (
            schedule.rows[interval],
            schedule.first_steps[interval],
            schedule.first_steps[interval + 1],
        )
        for k in range(first, last + 1):
            for j in range(f.plan.states):
                x = particles[0, STATE + j, 0]
                new[stage, j] = x if math.isfinite(x) else old[stage, j]
            ports = (constants, row, guides[stage], particles)
            if k == last:
                run(f.kernels.weigh, 1, (*ports, f.population.totals))
            else:
                run(f.kernels.step, 1, (*ports, schedule.steps[k], zeros, zeros, zeros, zeros))
            stage += 1


@native
def prepare_guides(f: Filter, constants: np.ndarray, refinements: int) -> None:
    """Linearise, and refine the reference path in turns with the guides.

    It always starts from the frozen path. Starting from the last one would make the estimate
    depend on the chain's past, and the sampler inexact.
    """
    reference = f.guidance.frozen
    look_back(f, constants, reference)
    for _ in range(refinements):
        follow_mean(f, constants, reference)
        reference = f.guidance.reference
        look_back(f, constants, reference)
