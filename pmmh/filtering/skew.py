"""Long right tails, for the approximate likelihood's beliefs about positive quantities.

A quantity that grows and decays in proportion to itself is nearer to log-normal than to normal.
A normal belief then takes a fast rise for a gross surprise, and corrects a fall to below zero.
All of this vanishes as a belief's sd becomes small beside its mean.
"""

from typing import NamedTuple

import numpy as np
import sympy

from pmmh.bridges.sites import Belief
from pmmh.bridges.target import is_linear
from pmmh.compiler import ops
from pmmh.compiler.trace import Scalar
from pmmh.model.system import System

# Of a log-normal's skew. Noise in proportion to the state gives it all, and to its root, half.
_SHARE = 0.75
_LEAST, _MOST = 1e-4, 0.7  # sds of the logarithm. Below the least, the formulas would lose digits
_LARGEST_FALL, _LARGEST_RISE = 3.0, 1.0  # of a logarithm in one update. A rise goes on linearly
_CLEARANCE = 0.3  # of a mean from its bound, in sds


def may_be_skewed(positive: sympy.Expr, system: System) -> bool:
    """Any other function, such as exp(x), already has the skew that the model's author meant."""
    return is_linear(positive, system) and any(each.lower > -np.inf for each in system.states)


class Skew(NamedTuple):
    """A shifted log-normal with mean 0 and an sd of about 1, as a function of a standard normal."""

    sd_of_log: Scalar

    @classmethod
    def of(cls, mean: Scalar, sd: Scalar) -> "Skew":
        return cls(ops.clip(_SHARE * sd / ops.maximum(mean, 1e-300), _LEAST, _MOST))

    def __call__(self, normal: Scalar) -> Scalar:
        s = self.sd_of_log
        return (ops.exp(s * (normal - 0.5 * s)) - 1) * (1 / s)

    def undo(self, value: Scalar, variance: Scalar) -> tuple[Scalar, Scalar]:
        """A noisy value of the log-normal, as one of the normal."""
        s = self.sd_of_log
        ratio = ops.maximum(1 + s * value, ops.minimum(0.5 * s * ops.sqrt(variance), 1.0))
        return ops.log(ratio) / s + 0.5 * s, variance / (ratio * ratio)


def in_proportion(before: Belief, after: Belief, system: System) -> Belief:
    """Make an update's changes to the logarithms of the states that have a lower bound."""
    mean, ratios = after.mean.copy(), np.ones(len(after.mean), dtype=object)
    for i, each in enumerate(system.states):
        if each.lower == -np.inf:
            continue
        old, new = abs(before.covariance[i, i]), abs(after.covariance[i, i])
        size = ops.maximum(before.mean[i] - each.lower, ops.sqrt(old) / _MOST + 1e-300) / _SHARE
        change = (after.mean[i] - before.mean[i] + 0.5 * (new - old) / size) / size
        ratios[i] = ops.exp(ops.clip(change, -_LARGEST_FALL, _LARGEST_RISE))
        further = ops.maximum(change - _LARGEST_RISE, 0.0)
        mean[i] = before.mean[i] + size * (ratios[i] - 1 + further)
        if not each.species:  # which are kept off their bounds wherever they are used
            mean[i] = ops.maximum(mean[i], each.lower + _CLEARANCE * ratios[i] * ops.sqrt(new))
    return Belief(mean, after.covariance * np.outer(ratios, ratios))
