"""A discrete model has states only at whole steps from `t0`."""

from datetime import timedelta

import numpy as np

from pmmh.data.series import Series
from pmmh.errors import DataError, ModelError
from pmmh.model.dates import TIME_UNITS
from pmmh.model.system import System

_ROUNDED = 0.01  # of a step, for times such as 1990.083
_CALENDAR = timedelta(days=3)  # by which calendar months stray from twelfths of a year


def slack_of(system: System, series: Series) -> float:
    """How far from a whole step a time may lie."""
    assert system.dt is not None
    unit = TIME_UNITS[system.time_unit]
    is_monthly = series.clock.origin is not None and system.dt > timedelta(days=30) / unit
    return _CALENDAR / unit if is_monthly else _ROUNDED * system.dt


def check_own_step(system: System, dt: float) -> None:
    assert system.dt is not None
    if not np.isclose(dt, system.dt, rtol=1e-9, atol=0):
        raise ModelError(
            f"{system.source} is discrete, so its dt = {system.dt:g} is part of the model, and "
            f"dt = {dt:g} would make it another. Leave dt out, or change it in the model."
        )


def check_whole_steps(system: System, series: Series, times: np.ndarray, what: str) -> None:
    assert system.dt is not None
    steps = (times - series.t0) / system.dt
    is_off = np.abs(steps - np.round(steps)) * system.dt > slack_of(system, series)
    for time, count in zip(times[is_off], steps[is_off], strict=True):
        describe = series.clock.describe
        raise DataError(
            f"{series.source}: {what} at time {describe(time)} is {count:.6g} steps of dt = "
            f"{system.dt:g} from t0 = {describe(series.t0)}, but {system.source} is discrete, and "
            "has states only at whole steps. Check the time, t0 and dt."
        )
