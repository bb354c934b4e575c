"""The whole steps of a discrete model, for which rounded times and calendar dates stand."""

from datetime import timedelta
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pmmh.model.dates import TIME_UNITS

_ROUNDED = 0.01  # of a step, for times such as 1990.083
_CALENDAR = timedelta(days=3)  # by which calendar months stray from twelfths of a year
_LARGEST_DENOMINATOR = 10**6


class WholeSteps(NamedTuple):
    t0: float
    dt: float
    slack: float  # how far from a whole step a time may lie

    @classmethod
    def of(cls, t0: float, dt: float, unit: str | None) -> "WholeSteps":
        """`unit` is None where times are numbers."""
        if unit is not None and dt > timedelta(days=30) / TIME_UNITS[unit]:
            return cls(t0, dt, _CALENDAR / TIME_UNITS[unit])
        return cls(t0, dt, _ROUNDED * dt)

    def nearest(self, times: Any) -> np.ndarray:
        """Each time as the step that it stands for, or unchanged if it is near none."""
        exact = self.time_of(np.round((np.asarray(times) - self.t0) / self.dt))
        return np.where(np.abs(exact - times) <= self.slack, exact, times)

    def time_of(self, steps: np.ndarray) -> np.ndarray:
        """Rounded only once, so that after three steps of 0.3, t < 0.9 is false."""
        t0, dt = _fraction(self.t0), _fraction(self.dt)
        if t0 is None or dt is None:
            return self.t0 + self.dt * steps
        parts = t0.denominator * dt.denominator
        return (float(t0 * parts) + float(dt * parts) * steps) / parts


def _fraction(number: float) -> Fraction | None:
    simple = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    return simple if float(simple) == number else None
