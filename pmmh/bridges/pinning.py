"""Steps that end on `Exact` observations.

The last step of an interval is conditioned on the observed values, and weighed by their density.
A value on a state's bound says only that the state is at or past it, so it has a probability
instead. Reaching a bound may also freeze other observed states, as the end of an epidemic freezes
the susceptibles. Those must be pinned at the step that reaches it, which may be any step.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmmh.bridges.conditioning import Conditioned
from pmmh.bridges.interface import Step
from pmmh.bridges.target import tangent
from pmmh.compiler import ops
from pmmh.compiler.equations import Equations
from pmmh.compiler.ports import Port
from pmmh.compiler.trace import Scalar, is_constant
from pmmh.model.system import System

COIN_NORMALS = 2
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Constraint(NamedTuple):
    """direction · z = gap, or ≤ gap if `one_sided`. It applies where it is `active`."""

    direction: np.ndarray
    gap: Scalar
    active: Any
    early: Any  # whether it belongs to a landing before the last step
    one_sided: bool


class FreezingBound(NamedTuple):
    """A bound of a state at which some observed columns stop moving."""

    state: int
    bound: float
    side: int  # 1 for a lower bound, -1 for an upper one
    frozen: tuple[int, ...]

    def nearness(self, mean: np.ndarray, root: np.ndarray) -> Scalar:
        """From 0 to 1: about how likely a step is to reach it."""
        sd = ops.sqrt(root[self.state] @ root[self.state]) + 1e-300
        distance = self.side * (mean[self.state] - self.bound) / sd
        return ops.exp(-0.5 * ops.maximum(distance - 1, 0.0) ** 2)


class Pinned(NamedTuple):
    z: np.ndarray
    log_weight: Scalar
    closeness: Scalar  # from 0 to 1: about how nearly a free step would meet the constraints
    thawed: Scalar  # 1 if a state that should be frozen after an early landing has noise


class Proposed(NamedTuple):
    """The step x' = mean + root w, with the bridge's distribution for w."""

    mean: np.ndarray
    root: np.ndarray
    w: Conditioned


class Drawn(NamedTuple):
    state: np.ndarray
    z: np.ndarray  # the normals that give it, on which the bridge's own weight is taken
    log_weight: Scalar


def particle_fields(system: System) -> dict[str, Any]:
    """The shapes of what a particle remembers within an interval. Each starts at zero."""
    return {"landed": ()}


def exact_step(
    step: Step,
    particles: Port,
    proposed: Proposed,
    z: np.ndarray,
    coin: np.ndarray,
    bounds: list[FreezingBound] | None,
) -> Drawn:
    """The last step of an interval, or with `bounds`, any step of one in which they matter."""
    mean, root, w = proposed
    wanted = constraints(step._equations, step._row, mean, root, w, bounds=bounds is not None)
    if bounds is None:
        z, log_weight, *_ = pin(z, wanted)
    else:
        nearness = sum(bound.nearness(mean, root) for bound in bounds)
        z, log_weight, particles["landed"] = land(
            z, coin, wanted, step.time_left <= 0, particles["landed"], nearness
        )
    return Drawn(mean + root @ w.draw(z), z, log_weight)


def constraints(
    equations: Equations,
    row: Port,
    mean: np.ndarray,
    root: np.ndarray,
    w: Conditioned,
    *,
    bounds: bool,
) -> list[Constraint]:
    """What a row's `Exact` values ask of the normals: equalities, then those on `bounds`."""
    system = equations.system
    point = equations.at(mean, row["time"], row["covariates"])
    centre = root @ w.draw(np.zeros(root.shape[1], dtype=object))
    # A state that rests past its bound is observed on it.
    base = np.array(
        [ops.where(r @ r > 0, x, c) for r, x, c in zip(root, mean, point.state, strict=True)]
    )
    found = []
    for observation in system.observations:
        if observation.family != "Exact":
            continue
        i = system.columns.index(observation.columns[0])
        slopes, intercept = tangent(observation.arguments[0], system, point)
        gap = row["value"][i] - intercept - slopes @ (base + centre)
        direction = w.in_normals(slopes @ root)
        side, early = row["side"][i], row["early"][i] > 0
        found.append(Constraint(direction, gap, (row["seen"][i] > 0) & (side == 0), early, False))
        involved = [slope for slope in slopes if not is_constant(slope, 0)]
        if bounds and len(involved) == 1:
            flip = side / involved[0]
            found.append(Constraint(flip * direction, flip * gap, abs(side) > 0, early, True))
    return sorted(found, key=lambda each: each.one_sided)


def pin(z: np.ndarray, wanted: list[Constraint]) -> Pinned:
    """Meet the constraints in turn, each by moving z at right angles to those before."""
    log_weight: Scalar = 0.0
    misfit: Scalar = 0.0
    thawed: Scalar = 0.0
    axes: list[np.ndarray] = []
    for direction, gap, active, early, one_sided in wanted:
        free = direction
        for axis in axes:
            free = free - (free @ axis) * axis
        variance = free @ free
        # Without noise nothing can be done. The observation then holds already, or has weight 0.
        movable = active & (variance > 1e-20 * (direction @ direction))
        scale = ops.where(movable, ops.power(variance, -0.5), 0.0)
        axes.append(scale * free)
        now = axes[-1] @ z
        edge = now + (gap - direction @ z) * scale
        if one_sided:
            # Kernels skip these slow calls if every lane passes NaN.
            weight, level = (
                ops.special("log_ndtr", ops.where(movable, x, np.nan)) for x in (edge, now)
            )
            new = ops.where(movable, ops.special("ndtri_exp", level + weight), now)
            miss = ops.minimum(edge - 1, 0.0)
        else:
            new = miss = edge
            weight = -0.5 * edge * edge + ops.log(scale) - _LOG_ROOT_TWO_PI
            thawed = ops.where(movable & early, 1.0, thawed)
        z = z + (new - now) * axes[-1]
        log_weight = log_weight + ops.where(movable, weight, 0.0)
        misfit = misfit + ops.where(movable, miss * miss, ops.where(active, np.inf, 0.0))
    return Pinned(z, log_weight, ops.exp(-0.5 * misfit), thawed)


def land(
    z: np.ndarray,
    coin: np.ndarray,
    wanted: list[Constraint],
    is_last: Any,
    landed: Scalar,
    nearness: Scalar,
) -> tuple[np.ndarray, Scalar, Scalar]:
    """A step that may reach a bound: return z, a log weight, and whether it has landed early.

    Before the last step a particle lands by chance, with the weights corrected for the odds. Paths
    are thereby sorted by the last step in which the frozen states moved, and each is counted once.
    `coin` is `COIN_NORMALS` more normals, and `nearness` the nearness of any bound.
    """
    may_land = sum(ops.where(c.active & c.early, 1.0, 0.0) for c in wanted) * (1 - landed)
    early = [c._replace(active=c.active & c.early) for c in wanted]
    # Only one bound takes part in an early landing, so each is judged after the equalities alone.
    equalities = [c for c in early if not c.one_sided]
    closeness = pin(z, equalities).closeness * nearness  # if the data show no bound to be reached
    for each in early[len(equalities) :]:
        closeness = ops.where(each.active, pin(z, [*equalities, each]).closeness, closeness)
    chance = ops.where(may_land > 0, ops.minimum(2 * closeness, 0.9), 0.0)
    chance = ops.where(is_last, 1.0, chance)
    lands = is_last | (-0.5 * (coin @ coin) < ops.log(chance))  # the left is a uniform's log
    pinned = pin(z, [c._replace(active=c.active & lands & (is_last | c.early)) for c in wanted])
    log_weight = pinned.log_weight - ops.log(ops.where(lands, chance, 1 - chance))
    log_weight = ops.where(is_last & (landed * pinned.thawed > 0), -np.inf, log_weight)
    return pinned.z, log_weight, ops.where(lands, 1.0, landed)
