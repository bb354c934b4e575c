"""Memory for a bridge's sweeps: a slot for each number that they store, and none for zeros."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pmmh.bridges import Step, Sweep
from pmmh.compiler.ports import ALWAYS_ZERO, Layout
from pmmh.compiler.trace import Value, is_constant

Patterns = dict[str, np.ndarray]


def lay_out(sweeps: list[Sweep], new_step: Callable[[Layout], Step]) -> Layout:
    """Find which entries stay zero or equal to another, by tracing until that stops changing."""
    settled: list[Patterns] = []

    def layout(*more: Patterns) -> Layout:
        result = Layout()
        for patterns in [*settled, *more]:
            result.add(patterns)
        return result

    for sweep in sweeps:
        patterns = _refine(None, sweep.start(new_step(layout())))
        if clash := set(patterns) & set(layout().slots):
            raise ValueError(f"Two sweeps store a field named {clash.pop()!r}. Rename one.")
        while True:
            finer = _refine(patterns, sweep.advance(new_step(layout(patterns))))
            if all(np.array_equal(finer[name], patterns[name]) for name in patterns):
                break
            patterns = finer
        settled.append(patterns)
    return layout()


def _refine(patterns: Patterns | None, fields: Mapping[str, Any]) -> Patterns:
    """Let entries share a slot if they did in `patterns`, and are the same value in `fields`."""
    arrays = {name: np.asarray(values, dtype=object) for name, values in fields.items()}
    if patterns is None:
        patterns = {name: np.full(array.shape, ALWAYS_ZERO) for name, array in arrays.items()}
    shapes = [{name: array.shape for name, array in each.items()} for each in (patterns, arrays)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"A sweep's start gives {shapes[0]}, but its advance gives {shapes[1]}.")
    slots: dict[Any, int] = {(ALWAYS_ZERO, None): ALWAYS_ZERO}
    finer = {}
    for name, pattern in patterns.items():
        finer[name] = pattern.copy()
        for index, value in np.ndenumerate(arrays[name]):
            identity = ("value", value.index) if isinstance(value, Value) else value
            key = int(pattern[index]), None if is_constant(value, 0) else identity
            finer[name][index] = slots.setdefault(key, len(slots) - 1)
    return finer
