"""The guided proposal, which looks ahead over the whole series.

Linearised around a reference path, the model gives the later data a Gaussian likelihood. A
backward information filter (`backward.py`) finds it for every step, once for all particles.
"""

from typing import NamedTuple

import numpy as np

from pmmh.bridges.conditioning import Guess
from pmmh.bridges.interface import Bridge, Step
from pmmh.compiler import linalg, ops
from pmmh.compiler.trace import Scalar

_PERSISTENCE = 0.85  # the share of a guide's variance that scales with a particle's own noise
_NO_NOISE = 1e-12


class Guided(Bridge):
    """Its guess is the `Guide` that the filter prepares, and not a look at one observation."""

    name = "guided"

    def lookahead(self, step: Step) -> None:
        return None


class Guide(NamedTuple):
    """The later data's likelihood, taken to be exp(tilt · x − ½ |value − matrix @ x|²).

    This square-root form stays accurate where observations have almost no noise.

    A particle that is noisier than the reference path will stay so for a while, and can make up
    more ground. So its distance from the `centre` is measured in the mean of the two noises. Where
    noise grows with the state, the guide then has the long right tail that the likelihood has.
    """

    matrix: np.ndarray
    value: np.ndarray
    tilt: np.ndarray
    centre: np.ndarray  # matrix @ x on the reference path
    inverse_noise: np.ndarray  # 1 / the variance that matrix @ x gains there in a unit of time

    @property
    def guess(self) -> Guess:
        return Guess(self.matrix, self.value, np.ones(len(self.value), dtype=object), self.tilt)

    def noise(self, root: np.ndarray) -> np.ndarray:
        """The variance that each entry of matrix @ x gains in a unit of time."""
        effect = self.matrix @ root
        return (effect * effect).sum(axis=1) + _NO_NOISE

    def guess_for(self, root: np.ndarray) -> Guess:
        """The guess for a particle whose volatility has this `root`."""
        variances = self._relative_variances(root)
        sds = linalg.vector(map(ops.sqrt, variances))
        value = self.centre + (self.value - self.centre) * (0.5 + 0.5 * sds)
        return Guess(self.matrix, value, 2 / (sds + variances), self.tilt)

    def log_likelihood(self, state: np.ndarray, root: np.ndarray) -> Scalar:
        sds = linalg.vector(map(ops.sqrt, self._relative_variances(root)))
        # The noise at a row may need a covariate that only the steps have.
        shares = ops.choose(ops.all_finite(sds), 2 / (1 + sds), 1.0)
        residual = self.value - self.centre - (self.matrix @ state - self.centre) * shares
        return self.tilt @ state - 0.5 * (residual @ residual)

    def _relative_variances(self, root: np.ndarray) -> np.ndarray:
        return self.noise(root) * (_PERSISTENCE * self.inverse_noise) + (1 - _PERSISTENCE)
