"""A warm sampler and its chains as plain settings and arrays, and back again.

Kernels are not stored but traced again from the model. Every later release must read these
fields, so add to them and change none.
"""

import hashlib
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pmmh.bridges import BUILT_IN, Bridge
from pmmh.compiler.kernel import Kernel
from pmmh.data import Data, Panel, Series
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.guide_kernels import reference_layout
from pmmh.filtering.lanes import LaneEstimator
from pmmh.filtering.normals import whole_batches
from pmmh.filtering.problem import Problem, restored_problems
from pmmh.filtering.program import Program, program_for
from pmmh.model.system import System
from pmmh.runs.archive import Archive, with_arrays, without_arrays
from pmmh.sampling import workspace as record
from pmmh.sampling.chain import ChainState, Sampler, start_chain
from pmmh.sampling.driver import Chain
from pmmh.sampling.hamiltonian import Dynamics
from pmmh.sampling.members import Members
from pmmh.sampling.mixture import Mixture
from pmmh.sampling.moves import Moves
from pmmh.sampling.population import Population, Sites
from pmmh.sampling.screen import Screen
from pmmh.sampling.space import Space
from pmmh.sampling.sweep import SeriesMoves
from pmmh.sampling.warp import Warp
from pmmh.tuning.windows import WarmChains

ESTIMATOR_FIELDS = ("particles", "resample_below", "sort", "refinements")
SAMPLER_FIELDS = ("rho", "blocks", "thin")
_RECORD_FIELDS: dict[str, int | slice] = {
    "log_likelihood": record.LOG_LIKELIHOOD,
    "log_prior": record.LOG_PRIOR,
    "invalid_particles": record.INVALID,
    "zero_likelihoods": record.ZERO_LIKELIHOOD,
    "accepted": record.ACCEPTED,
    "moves": slice(record.TRIES, record.POSITION),  # from format 2 on
    "position": slice(record.POSITION, None),
}


def snapshot_of(warm: WarmChains) -> Archive:
    sampler, estimator, moves = warm.sampler, warm.sampler.estimator, warm.sampler.moves

    def settings(owner: object, names: tuple[str, ...]) -> dict:
        return {name: np.asarray(getattr(owner, name)).item() for name in names}

    header: dict[str, Any] = {
        "chosen": warm.chosen,
        "estimator": settings(estimator, ESTIMATOR_FIELDS),
        "sampler": settings(sampler, SAMPLER_FIELDS),
        "may_squeeze": sampler.space.may_squeeze,
        "code_digest": code_digest(estimator.program),
        "chains": [],
        "is_warm": warm.is_warm,
    }
    arrays = {"reference": estimator.reference, "walk": moves.walk, "shares": moves.shares}
    if members := sampler.members:
        # Each series' other settings are among those chosen.
        own = [[x.resample_below, x.sort, len(x.reference)] for x in members.estimators]
        references = np.concatenate([x.reference.ravel() for x in members.estimators])
        parts = np.array(own, dtype=float), references, members.population.sites, members.moves
        header["members"] = without_arrays(parts, arrays)
    header["dynamics"] = without_arrays(moves.dynamics, arrays)
    header["warp"] = without_arrays(moves.warp, arrays)
    header["screen"] = without_arrays(moves.screen, arrays)
    header["warm_up"] = without_arrays(warm.tuning, arrays)
    arrays |= {f"mixture.{name}": part for name, part in moves.mixture._asdict().items()}
    for i, each in enumerate(warm.chains):
        state = each.state
        counters = {"key": state.key, "iteration": int(state.iteration), "seconds": each.seconds}
        counters["tried"] = without_arrays(each.tried if warm.tuning else None, arrays)
        header["chains"].append(counters)
        rows = np.vstack([each.records, state.record])  # the draws, then where the chain stands
        arrays |= {f"chain{i}.{name}": rows[:, at] for name, at in _RECORD_FIELDS.items()}
        arrays[f"chain{i}.normals"] = state.normals
    return Archive(header, arrays)


def restore(stored: Archive, system: System, data: Data, bridge: Bridge | None) -> WarmChains:
    """`bridge` is the proposal that was asked for, or None for "auto"."""
    header, arrays = stored
    chains = [_chain(stored, i) for i in range(len(header["chains"]))]
    space = Space.of(system, header.get("may_squeeze", False))
    if isinstance(data, Panel):
        sampler = _for_several(stored, system, data, space, bridge)
    else:
        sampler = _for_one(stored, system, data, space, bridge, chains)
    tuning = with_arrays(header.get("warm_up"), arrays)
    return WarmChains(sampler, chains, header["chosen"], tuning, header.get("is_warm", True))


def _for_several(
    stored: Archive, system: System, panel: Panel, space: Space, bridge: Bridge | None
) -> Sampler:
    header, chosen = stored.header, stored.header["chosen"]["series"]
    each, references, sites, moves = with_arrays(header["members"], stored.arrays)
    problems, estimators = restored_problems(system, panel.members, header["chosen"]), []
    for i, (problem, (resample_below, sort, stages)) in enumerate(zip(problems, each, strict=True)):
        program = program_for(problem, bridge or BUILT_IN[chosen["proposal"][i]])
        estimator = Estimator(
            program,
            problem.schedule,
            chosen["particles"][i],
            float(resample_below),
            bool(sort),
            chosen["refinements"][i],
        )
        size = int(stages) * (reference_layout(problem.system).size if stages > 1 else 1)
        reference, references = np.split(references, [size])
        estimators.append(replace(estimator, reference=reference.reshape(int(stages), -1)))
    population = replace(Population.of(system, panel.traits), sites=Sites(*sites))
    approximations = tuple(map(Approximation, problems))
    members = Members(tuple(estimators), approximations, population, SeriesMoves(*moves))
    return Sampler.of_several(space, members, _moves(stored), **header["sampler"])


def _for_one(
    stored: Archive,
    system: System,
    series: Series,
    space: Space,
    bridge: Bridge | None,
    chains: list[Chain],
) -> Sampler:
    """The `chains` get new estimates if the filter has changed."""
    (header, arrays), chosen = stored, stored.header["chosen"]
    problem = Problem.restored(system, series, chosen)
    built = Estimator.build(
        problem,
        bridge or BUILT_IN[chosen["proposal"]],
        space.constants(chains[0].state.position[None])[0],
    )
    fits = arrays["reference"].shape == built.reference.shape
    reference = arrays["reference"] if fits else built.reference
    settings = {name: header["estimator"][name] for name in ESTIMATOR_FIELDS}
    estimator = replace(built, reference=reference, **settings)
    if chosen.get("lanes"):
        estimator = LaneEstimator.like(estimator, problem)
    sampler = Sampler(space, estimator, Approximation(problem), _moves(stored), **header["sampler"])
    normals = whole_batches(estimator.normals) if sampler.is_correlated else 0
    if not fits or len(chains[0].state.normals) != normals:
        warnings.warn(
            "The filter has changed since this checkpoint was made. The chains go on from where "
            "they stood, with new estimates of the likelihood.",
            stacklevel=2,
        )
        chains[:] = [replace(each, state=_estimated_again(sampler, each.state)) for each in chains]
    return sampler


def _moves(stored: Archive) -> Moves:
    header, arrays = stored
    mixture, walk = Mixture(*(arrays[f"mixture.{x}"] for x in Mixture._fields)), arrays["walk"]
    if "dynamics" in header:
        dynamics, warp, screen = (
            with_arrays(header[x], arrays) for x in ("dynamics", "warp", "screen")
        )
        parts = Dynamics(*dynamics), Warp(*warp), Screen(*screen)
        return Moves(arrays["shares"], walk, mixture, *parts)
    # Format 1 had no Hamiltonian move, and its scores were the positions.
    share, zeros = header["independent_share"], np.zeros(len(walk))
    dynamics, warp = Dynamics(zeros, walk, zeros, 0.0, 0), Warp.through(zeros, zeros + 1)
    return Moves(np.array([1 - share, share, 0]), walk, mixture, dynamics, warp, Screen.none())


def _chain(stored: Archive, i: int) -> Chain:
    counters, (count, width) = stored.header["chains"][i], stored.arrays[f"chain{i}.position"].shape
    rows = np.zeros((count, record.POSITION + width))
    for name, at in _RECORD_FIELDS.items():
        rows[:, at] = stored.arrays.get(f"chain{i}.{name}", 0.0)
    normals = stored.arrays[f"chain{i}.normals"]
    state = ChainState(counters["key"], counters["iteration"], rows[-1], normals)
    tried = with_arrays(counters.get("tried"), stored.arrays)
    return Chain(state, (rows[:-1],), count - 1, counters["seconds"], tried)


def _estimated_again(sampler: Sampler, old: ChainState) -> ChainState:
    rng = np.random.default_rng([old.key, old.iteration])
    return start_chain(sampler, old.key, old.iteration, old.position, rng)


def code_digest(program: Program) -> str:
    """Any edit to a plug-in that matters changes its traced code, and so this."""
    parts = [getattr(program, each.name) for each in fields(program)]
    parts += [part for sweep in program.sweeps for part in sweep]
    code = "".join(part.code for part in parts if isinstance(part, Kernel))
    return hashlib.sha256(code.encode()).hexdigest()
