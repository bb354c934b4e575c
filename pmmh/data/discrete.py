"""A discrete model has states only at whole steps from `t0`."""

import numpy as np

from pmmh.data.clock import rounding_error
from pmmh.data.series import Series
from pmmh.errors import DataError, ModelError
from pmmh.model.steps import WholeSteps
from pmmh.model.system import System


def steps_of(system: System, series: Series) -> WholeSteps:
    assert system.dt is not None
    return WholeSteps.of(series.t0, system.dt, system.time_unit if series.clock.origin else None)


def slack_of(system: System, series: Series) -> float:
    """How far apart two times may lie, and be one."""
    if system.discrete:
        return steps_of(system, series).slack
    return rounding_error(series.times, series.t0)


def time_seen(system: System, series: Series, times: np.ndarray) -> np.ndarray:
    """The value of `t` in expressions at these times."""
    return steps_of(system, series).nearest(times) if system.discrete else times


def check_own_step(system: System, dt: float) -> None:
    assert system.dt is not None
    if not np.isclose(dt, system.dt, rtol=1e-9, atol=0):
        raise ModelError(
            f"{system.source} is discrete, so its dt = {system.dt:g} is part of the model, and "
            f"dt = {dt:g} would make it another. Leave dt out, or change it in the model."
        )


def between_steps(system: System, series: Series, times: np.ndarray) -> np.ndarray:
    assert system.dt is not None
    steps = (times - series.t0) / system.dt
    return np.abs(steps - np.round(steps)) * system.dt > slack_of(system, series)


def check_whole_steps(system: System, series: Series, times: np.ndarray, what: str) -> None:
    for time in times[between_steps(system, series, times)]:
        count = (time - series.t0) / system.dt
        describe = series.clock.describe
        raise DataError(
            f"{series.source}: {what} at time {describe(time)} is {count:.6g} steps of dt = "
            f"{system.dt:g} from t0 = {describe(series.t0)}, but {system.source} is discrete, and "
            "has states only at whole steps. Check the time, t0 and dt."
        )
