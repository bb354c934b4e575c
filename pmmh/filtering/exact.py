"""What `Exact` observations ask of a model and its data, settled before any filter runs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import sympy

from pmmh.bridges.pinning import FreezingBound
from pmmh.compiler.densities import LOG_DENSITIES
from pmmh.compiler.equations import Equations, derivative, fixed_constants
from pmmh.data import Series
from pmmh.errors import DataError, ModelError
from pmmh.model.system import Distribution, System

# A bound may be reached at any step, so bridges aim at it loosely: within this many individuals
# of a species, or else this share of the latest change in the data.
_SLACK_IN_INDIVIDUALS, _SLACK_SHARE = 0.7, 0.08


class ExactValues(NamedTuple):
    """Tables of (row, column) that tell the kernels how to treat each value."""

    side: np.ndarray  # 1 on a state's lower bound, -1 on its upper bound, and 0 elsewhere
    early: np.ndarray  # whether it takes part in a landing before the last step
    aim: np.ndarray  # whether bridges aim at it
    slack: np.ndarray  # a variance that bridges allow it
    trace_of_noise: np.ndarray  # a negligible variance, for formulas that divide by one


def exact_columns(system: System) -> dict[int, sympy.Expr]:
    """The expression of each `Exact` column, with the fixed parameters written in."""
    return {
        system.columns.index(each.columns[0]): _with_fixed(system, each.arguments[0])
        for each in system.observations
        if each.family == "Exact"
    }


def _with_fixed(system: System, expression: sympy.Expr) -> sympy.Expr:
    return expression.subs({system.symbols[name]: value for name, value in system.fixed.items()})


def _slopes(system: System, expression: sympy.Expr) -> list[sympy.Expr]:
    return [derivative(expression, state.symbol) for state in system.states]


def freezing_bounds(system: System) -> list[FreezingBound]:
    """The bounds at which some `Exact` column has no noise."""
    exact = exact_columns(system)
    found = []
    for index, state in enumerate(system.states):
        for bound, side in (state.lower, 1), (state.upper, -1):
            if np.isfinite(bound):
                at = {state.symbol: bound}
                frozen = tuple(i for i, each in exact.items() if _is_frozen(system, each, at))
                found += [FreezingBound(index, bound, side, frozen)] if frozen else []
    return found


def _sole_state(system: System, expression: sympy.Expr) -> int | None:
    involved = [i for i, state in enumerate(system.states) if expression.has(state.symbol)]
    return involved[0] if len(involved) == 1 else None


def classify(system: System, values: np.ndarray) -> ExactValues:
    seen = ~np.isnan(values)
    side, change, trace = (np.zeros(values.shape) for _ in range(3))
    shows = np.full(values.shape[1], -1)  # the state that a column shows by itself
    counted = np.zeros(values.shape[1], dtype=bool)
    for i, expression in exact_columns(system).items():
        change[seen[:, i], i] = np.abs(np.diff(y := values[seen[:, i], i], prepend=y[:1]))
        sizes = [x[x > 0] for x in (change[:, i], np.abs(y), np.ones(1))]
        scale = np.median(next(x for x in sizes if len(x)))
        trace[:, i] = (1e-5 * scale) ** 2
        if (index := _sole_state(system, expression)) is None:
            continue
        shows[i], state = index, system.states[index]
        counted[i] = state.species and derivative(expression, state.symbol) == 1
        for bound, sign in (state.lower, 1), (state.upper, -1):
            if np.isfinite(bound) and (level := expression.subs(state.symbol, bound)).is_number:
                side[LOG_DENSITIES["Exact"](values[:, i], float(level), 1e-9 * scale) == 0, i] = (
                    sign
                )

    certain, possible, dies_out = np.zeros((3, *values.shape), dtype=bool)
    for freezing in freezing_bounds(system):
        own = shows == freezing.state
        stopped = np.isin(range(values.shape[1]), freezing.frozen)
        frozen = seen & (side == 0) & stopped & ~own
        on = own & (side == freezing.side)
        dies_out |= on & stopped & counted & (freezing.side == 1)
        # One bound that the data show to be reached is enough for a row.
        rows = on.any(axis=1) & frozen.any(axis=1) & ~certain.any(axis=1)
        certain[rows] = (frozen | on)[rows]
        possible |= frozen & ~(seen & own).any(axis=1, keepdims=True)
    early = np.where(certain.any(axis=1, keepdims=True), certain, possible)

    # A species that dies out stops within about an individual of its bound. Any other state may
    # end far past it, and aiming at the bound would miss those paths with no sign in the variance.
    loose = np.where(side == 0, certain, dies_out)
    slack = (loose * np.where(counted, _SLACK_IN_INDIVIDUALS, _SLACK_SHARE * change)) ** 2
    aim = seen & ((slack > 0) | ((side == 0) & ~loose))
    return ExactValues(side, early, aim, slack, trace)


def _is_frozen(system: System, expression: sympy.Expr, where: dict) -> bool:
    """Whether an observed expression has no noise while a state is on its bound."""
    mixes = sympy.Matrix([_slopes(system, expression)]) * sympy.Matrix(system.loadings)
    return all(entry.subs(where).is_zero for entry in mixes * sympy.Matrix(system.amplitudes))


def check_exact(system: System, series: Series) -> None:
    """Refuse `Exact` observations that have no density, or that contradict a known start."""
    exact = exact_columns(system)
    if not exact:
        return
    seen = ~np.isnan(series.values[:, list(exact)])
    for pattern in np.unique(seen[series.times > series.t0], axis=0):
        _check_density(system, {i: exact[i] for i, on in zip(exact, pattern, strict=True) if on})
    if series.times[0] == series.t0:
        _check_start(system, series, [i for i, on in zip(exact, seen[0], strict=True) if on])


def _check_density(system: System, exact: dict[int, sympy.Expr]) -> None:
    """The rows of Pσ must be independent when each distinct term takes an arbitrary value."""
    rng = np.random.default_rng(0)
    arbitrary: dict[sympy.Expr, float] = {sympy.S.One: 1.0}

    def numbers(entries: Iterable[sympy.Expr]) -> list[float]:
        parts = [_with_fixed(system, entry).as_coeff_Mul() for entry in entries]
        return [float(c) * arbitrary.setdefault(rest, rng.uniform(1, 2)) for c, rest in parts]

    loadings = Equations(system, [0.0] * len(system.priors) + fixed_constants(system)).loadings
    noise = (
        loadings.astype(float)
        @ np.array([numbers(row) for row in system.amplitudes], ndmin=2)[: loadings.shape[1]]
    )
    rows: list[np.ndarray] = []
    names: list[str] = []
    for i, expression in exact.items():
        row = numbers(_slopes(system, expression)) @ noise
        rows.append(row / max(np.linalg.norm(row), 1e-300))
        where = f"{system.source}, [observations] {system.columns[i]}"
        if not np.any(row):
            raise ModelError(
                f"{where}: this Exact observation has no density, because no noise enters it. "
                "Give the state a dW term, or observe it with a little noise, as in "
                "Normal(x, 0.01)."
            )
        if np.linalg.matrix_rank(np.array(rows), tol=1e-10) < len(rows):
            raise ModelError(
                f"{where}: this Exact observation has no density, because it follows from "
                f"{' and '.join(names)}, as when a total is conserved. Leave it out of the "
                "observations, or observe it with a little noise, as in Normal(x, 0.01)."
            )
        names.append(system.columns[i])


def _check_start(system: System, series: Series, columns: list[int]) -> None:
    equations = Equations(system, [np.nan] * len(system.priors) + fixed_constants(system))
    initial = [arguments[0] for arguments in equations.initial_arguments()]
    point = equations.at(initial, series.t0, series.row_covariates[0])
    unknown = [x.symbol for x in system.states if isinstance(x.initial, Distribution) or x.reset]
    exact = exact_columns(system)
    for i in columns:
        if exact[i].has(*unknown):
            continue
        name, value, known = system.columns[i], series.values[0, i], point.evaluate(exact[i])
        if np.isnan(known):
            raise ModelError(
                f"{system.source}, [observations] {name}: the Exact value at t0 has no density, "
                "because the initial state is set by a free parameter. Make the initial state "
                f"{value:g}, or a distribution."
            )
        if LOG_DENSITIES["Exact"](value, known) < 0:
            raise DataError(
                f"{series.source}: {name} is exactly {value:g} at t0 = "
                f"{series.clock.describe(series.t0)}, but the model starts it at {known:g}. "
                "Change the initial state, or leave that value out."
            )
