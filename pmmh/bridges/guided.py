"""The guided proposal, which looks ahead over the whole series.

Linearised around a reference path, the model gives the later data a likelihood of the form
exp(−½ |value − matrix @ x|²). A backward information filter finds it for every step, once for all
particles. This square-root form stays accurate where observations have almost no noise.
"""

from typing import NamedTuple

import numpy as np

from pmmh.bridges.conditioning import Guess
from pmmh.bridges.interface import Bridge, Step
from pmmh.bridges.sites import Belief, axes_of, fit_sites
from pmmh.bridges.target import is_gaussian, linearise, log_density_of, predictors_of
from pmmh.bridges.volatility import evidence_of_noise, hidden_noises
from pmmh.compiler import linalg, ops
from pmmh.compiler.equations import Equations, Point
from pmmh.compiler.jumps import after_row, after_row_jacobian
from pmmh.compiler.ports import Port
from pmmh.compiler.trace import Scalar
from pmmh.model.system import System

# With no individuals a species has no noise, and the guide would be certain of its future.
_FEWEST = 0.5
_PERSISTENCE = 0.85  # the share of a guide's variance that scales with a particle's own noise
_NO_NOISE = 1e-12


class Guided(Bridge):
    """Its guess is the `Guide` that the filter prepares, and not a look at one observation."""

    name = "guided"

    def lookahead(self, step: Step) -> None:
        return None


class Guide(NamedTuple):
    matrix: np.ndarray
    value: np.ndarray

    @property
    def guess(self) -> Guess:
        return Guess(self.matrix, self.value, np.ones(len(self.value), dtype=object))

    def step_noise(self, point: Point, dt: Scalar) -> np.ndarray:
        """The variance that one step from `point` adds to each entry of matrix @ x."""
        return linalg.sandwich(self.matrix, dt * point.volatility).diagonal() + _NO_NOISE

    def guess_for(self, root: np.ndarray, inverse_step_noise: np.ndarray, blur: Scalar) -> Guess:
        """The guess for a particle whose step has this `root`, given the reference's noise.

        A particle that is noisier than the reference path will stay so for a while, and its future
        is less certain than the guide says. Allowing for that tames the tail of the weights. So
        does a `blur` above 1, which widens the whole guide where the model is far from linear.
        """
        effect = self.matrix @ root
        ratios = ((effect * effect).sum(axis=1) + _NO_NOISE) * inverse_step_noise
        variances = (blur * _PERSISTENCE) * ratios + blur * (1 - _PERSISTENCE)
        return self.guess._replace(precision=1 / variances)

    def log_likelihood(self, state: np.ndarray) -> Scalar:
        residual = self.value - self.matrix @ state
        return -0.5 * (residual @ residual)


def off_the_bounds(system: System, state: np.ndarray) -> np.ndarray:
    return linalg.vector(
        ops.maximum(x, each.lower + _FEWEST) if each.species else x
        for x, each in zip(state, system.states, strict=True)
    )


def before_step(after: Guide, step: Step, reference: Belief) -> Guide:
    """Integrate over x' = x + Δt (μ + J (x − x̄)) + N(0, Δt ζ), linearised at the reference x̄."""
    equations, dt = step._equations, step.dt
    point = step.at(off_the_bounds(equations.system, reference.mean))
    one = linalg.identity(len(point.state))
    transition = one + dt * point.jacobian
    offset = dt * (point.drift - point.jacobian @ point.state)
    blur = one + linalg.sandwich(after.matrix, dt * point.volatility)
    moved = np.column_stack([after.matrix @ transition, after.value - after.matrix @ offset])
    before = linalg.factorise(blur, at_least_identity=True).whiten(moved)
    for noise in hidden_noises(equations.system):
        applies, axes, density = evidence_of_noise(
            noise, reference, equations, step._step, step._row
        )
        site = ops.choose(applies, fit_sites(density, axes, reference.mean), 0.0)
        before = linalg.triangularise(np.vstack([site, before]), len(one))
    return _guide_from(before)


def before_row(after: Guide, equations: Equations, row: Port, reference: Belief) -> Guide:
    """Take in a row's observations, which come before its resets and events."""
    system = equations.system
    state = off_the_bounds(system, reference.mean)
    point = equations.at(state, row["time"], row["covariates"])
    stand_ins = linearise(equations, row, state, soft=True)
    parts = []
    for observation in system.observations:
        if is_gaussian(observation, system):
            y = stand_ins.part([system.columns.index(name) for name in observation.columns])
            parts += [linalg.factorise(y.covariance).whiten(np.column_stack([y.matrix, y.value]))]
        else:
            gradients = [point.gradient(x) for x in predictors_of(observation, system)]
            axes = axes_of(gradients, reference.covariance)
            parts += [fit_sites(log_density_of(observation, equations, row), axes, reference.mean)]
    jump = after_row_jacobian(equations, row, state)
    offset = after_row(equations, row, point.state) - jump @ point.state
    parts += [np.column_stack([after.matrix @ jump, after.value - after.matrix @ offset])]
    return _guide_from(linalg.triangularise(np.vstack(parts), len(state)))


def _guide_from(augmented: np.ndarray) -> Guide:
    """A guide that is not finite gives way to none, and the steps before it start afresh."""
    usable = ops.all_finite(augmented[:, -1]) & ops.all_finite(augmented.diagonal())
    augmented = ops.choose(usable, augmented, 0.0)
    return Guide(augmented[:, :-1], augmented[:, -1])
