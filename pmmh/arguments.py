"""Checks of the arguments that several public functions share."""

import zlib
from numbers import Integral
from typing import Any

import numpy as np

Seed = int | np.random.Generator | None


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def whole_number_or_auto(name: str, value: Any) -> int | None:
    """None stands for "auto"."""
    return None if isinstance(value, str) and value == "auto" else whole_number(name, value)


def generator_for(function: str, seed: Seed) -> np.random.Generator:
    """A function's own stream. With a shared one, a filter would replay a simulation's noise."""
    return np.random.default_rng([seed_number(seed), zlib.crc32(function.encode())])


def seed_number(seed: Seed) -> int:
    """A seed that can be stored and given again, also where the caller gave none."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**48))
    return whole_number("seed", seed, least=0)
