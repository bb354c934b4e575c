"""Finding the guide's reference: a belief about the state at each stage, given all the data.

A guided filter's weights include the guide's view of later data, so its particles follow that
belief roughly, and more nearly than the guide itself does. Guide and reference improve in turns.
"""

import numpy as np

from pmmh.compiler.kernel import Kernel
from pmmh.compiler.ports import LANES, buffer
from pmmh.filtering.normals import Stream
from pmmh.filtering.particle_filter import run_filters
from pmmh.filtering.workspace import Filter

SCOUTS = 32  # the particles of those filters
_ROUNDS = 10
_SHARE = 0.4  # of the way to each filter's belief. Whole moves would keep its noise, or oscillate


def find_reference(f: Filter, start: Kernel, constants: np.ndarray, stream: Stream) -> np.ndarray:
    """Improve the frozen reference of an open filter, and return it."""
    lengths = np.diff(f.schedule.first_steps) + 1
    reference, particles = f.guidance.frozen, f.population.particles
    found = reference.copy()
    recording = f.recording._replace(
        slots=np.concatenate([[-1], *map(np.arange, lengths)]),  # one interval at a time
        states=buffer(lengths.max(), len(particles), f.plan.states, LANES),
        beliefs=found,
    )
    f = f._replace(recording=recording)
    for run in range(_ROUNDS):
        run_filters(f, constants[None], stream, run, np.zeros(1), np.zeros((0, 0, 0)))
        with np.errstate(all="ignore"):
            reference[1:] += _SHARE * np.nan_to_num(found - reference, posinf=0, neginf=0)[1:]
        ports = (constants, f.schedule.rows, f.guidance.guides, particles, f.guidance.zeros)
        start(1, *ports, reference, reference)  # moves the initial normals to the guide's mode
    return reference
