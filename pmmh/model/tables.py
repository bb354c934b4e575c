"""A model's description as plain JSON values, with each of the right type."""

import math
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime
from numbers import Integral, Real
from typing import Any

import numpy as np

from pmmh.errors import ModelError
from pmmh.model import scipy_priors
from pmmh.model.messages import choose, entry, located, quote

SETTINGS = ("name", "t0", "dt", "time_unit")
TABLES = (
    "states",
    "parameters",
    "covariates",
    "definitions",
    "reactions",
    "equations",
    "observations",
)
TIME_UNITS = ("day", "hour", "week", "year")
_STATE_KEYS = ("initial", "min", "max")


def normalise(description: Mapping[str, Any]) -> dict[str, Any]:
    """Copy `description` into plain values, with every key present."""
    for key in description:
        if key not in SETTINGS + TABLES:
            raise ModelError(f"unknown key {quote(key)}.{choose(key, SETTINGS + TABLES)}")
    tables: dict[str, Any] = {}
    for key, read in zip(SETTINGS, (_name, _t0, _dt, _time_unit), strict=True):
        if key == "t0" and description.get(key) is None:
            _refuse_setting_in_table(key, description)
        with located(key):
            tables[key] = read(description.get(key))
    for table in TABLES:
        tables[table] = _table(table, description.get(table))
    return tables


def merge(
    table: str, entries: Mapping[str, Any], changes: Mapping[str, Any], source: str
) -> dict[str, Any]:
    """The `entries` of a table with `changes` made, where None removes one."""
    for key, value in changes.items():
        if value is None and key not in entries:
            raise ModelError(
                f"{source}, [{table}]: there is no {quote(key)} to remove.{choose(key, entries)}"
            )
    return {key: value for key, value in {**entries, **changes}.items() if value is not None}


def as_float(value: object) -> float | None:
    """`value` as a float if it is one real number, and otherwise None."""
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        return float(array) if array.ndim == 0 and array.dtype.kind in "iuf" else None
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf


def _refuse_setting_in_table(key: str, description: Mapping[str, Any]) -> None:
    for table in TABLES:
        if isinstance(description.get(table), Mapping) and key in description[table]:
            raise ModelError(f"{key} is inside [{table}]. Move it above the first table.")


def _name(value: object) -> str | None:
    if value is not None and not isinstance(value, str):
        raise ModelError(f"expected text in quotes, and found {quote(value)}.")
    return value


def _t0(value: object) -> float | str:
    if (number := as_float(value)) is not None and math.isfinite(number):
        return _number(value, number)
    if isinstance(value, date | np.datetime64):
        value = str(value)
    if isinstance(value, str):
        if value == "first":
            return value
        if "-" in value:  # a number in quotes is not taken for a date
            with suppress(ValueError):
                return datetime.fromisoformat(value.strip()).isoformat()
    found = "it is missing" if value is None else f"cannot use {quote(value)}"
    raise ModelError(
        f"{found}. Give the time of the initial state: a number, a date such as 2020-03-01, "
        'or "first" for the first row of the data.'
    )


def _dt(value: object) -> float | None:
    number = as_float(value)
    if value is not None and (number is None or not 0 < number < math.inf):
        raise ModelError(f"expected a positive number, without quotes, and found {quote(value)}.")
    return number


def _time_unit(value: object) -> str:
    if value is None:
        return "day"
    if not isinstance(value, str) or value not in TIME_UNITS:
        raise ModelError(f"unknown unit {quote(value)}.{choose(value, TIME_UNITS)}")
    return value


def _table(table: str, entries: object) -> dict[str, Any]:
    if entries is None:
        return {}
    if not isinstance(entries, Mapping):
        raise ModelError(f"[{table}] must be a table of name = value, not {quote(entries)}.")
    result = {}
    for key, value in entries.items():
        with entry(table, str(key)):
            if not isinstance(key, str):
                raise ModelError("a name must be text.")
            result[str(key)] = _entry(table, key, value)
    return result


def _entry(table: str, key: str, value: object) -> Any:
    if table == "states" and isinstance(value, Mapping):
        for each in value:
            if each not in _STATE_KEYS:
                raise ModelError(f"unknown key {quote(each)}.{choose(each, _STATE_KEYS)}")
        if "initial" not in value:
            raise ModelError("the initial value is missing. Write { initial = 1, min = 0 }.")
        return {each: _value(value[each]) for each in _STATE_KEYS if each in value}
    if isinstance(value, Mapping) and table == "observations" and value:
        raise ModelError(
            f'put a column\'s name in quotes if it has a dot: "{key}.{next(iter(value))}".'
        )
    if table == "covariates" and not (isinstance(value, str) and value in ("linear", "step")):
        raise ModelError(f'the interpolation must be "linear" or "step", not {quote(value)}.')
    return _value(value)


def _value(value: object) -> str | float:
    if isinstance(value, str):
        return str(value)
    if scipy_priors.is_frozen(value):
        return scipy_priors.as_text(value)
    number = as_float(value)
    if number is None or math.isnan(number):
        raise ModelError(f"expected a number or text in quotes, and found {quote(value)}.")
    return _number(value, number) if math.isfinite(number) else str(number)  # JSON has no inf


def _number(value: object, number: float) -> float:
    return int(number) if isinstance(value, Integral) and abs(number) < 2**53 else number
