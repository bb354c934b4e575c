"""How a model and its data were understood, in words, without fitting."""

import numpy as np

from pmmh.analysis.prediction.prior_simulation import draw_from_prior
from pmmh.data import Series
from pmmh.data.events import firings
from pmmh.data.files.cells import write_cell
from pmmh.filtering.problem import Problem
from pmmh.model.system import System

_SIMULATIONS, _FEWEST_SIMULATIONS = 1000, 40
_MOST_NUMBERS, _MOST_STEPS = 1e7, 1e8  # long series get fewer simulations
_BAND = (0.005, 0.995)


def data_lines(system: System, series: Series) -> list[str]:
    """The columns used and ignored, and the range of the times."""
    start, first, last = map(series.clock.describe, (series.t0, *series.times[[0, -1]]))
    rows = f"{len(series.times):,} row{'s' * (len(series.times) > 1)}"
    lines = [
        f"Data in {series.source}",
        f'  time: column "{series.time_column}", {rows} from {first} to {last}, with t0 = {start}',
    ]
    for name, values, sides in zip(system.columns, series.values.T, series.censored.T, strict=True):
        seen = values[~np.isnan(values)]
        found = f"{len(seen):,} values from {_range(seen)}" if len(seen) else "no values"
        missing = f", {len(values) - len(seen):,} missing" if len(seen) < len(values) else ""
        found += f", {np.count_nonzero(sides):,} of them censored" if sides.any() else ""
        lines.append(f"  {name}: {_column(series, name)}, {found}{missing}")
    for each in series.covariates:
        found = f"from {_range(each.values)}" if len(each.values) else "with no values"
        lines.append(f"  {each.name}: {_column(series, each.name)}, a covariate {found}")
    for name, amounts in series.amounts.items():
        found = f"amounts from {_range(amounts.values)}" if len(amounts.values) else "no amounts"
        lines.append(f"  {name}: {_column(series, name)}, {found}")
    ignored = ", ".join(f'"{name}"' for name in series.ignored)
    return [*lines, f"  ignored: {ignored or 'no column'}"]


def _column(series: Series, name: str) -> str:
    table = f" of {series.sources[name]}" if name in series.sources else ""
    return f'column "{series.used[name]}"{table}'


def event_lines(system: System, series: Series) -> list[str]:
    """How often each event happens within the data."""
    fired: dict[str, list[float]] = {}
    for event, times, _ in firings(system, series):
        fired.setdefault(event.name, []).extend(times)
    lines = ["Events within the data"] * bool(fired)
    for name, each in fired.items():
        ends = [series.clock.describe(x) for x in (min(each), max(each))] if each else []
        words = ["never", "once, at {}", f"{len(each):,} times, from {{}} to {{}}"]
        lines.append(f"  {name}: {words[min(len(each), 2)].format(*ends)}")
    return lines


def step_lines(problem: Problem) -> list[str]:
    size = "exactly" if problem.system.discrete else "at most"
    steps = f"  {len(problem.schedule.steps):,} of {size} dt = {problem.grid.dt:.4g}"
    if problem.system.dt is None:
        steps += ", which suits the priors' medians. Without a dt, a fit chooses its own."
    return ["Euler steps", steps]


def prior_lines(system: System, problem: Problem, rng: np.random.Generator) -> list[str]:
    """Whether simulations from the prior come anywhere near the data."""
    series = problem.series
    numbers = len(series.times) * (len(system.states) + len(system.columns))
    affordable = min(_MOST_NUMBERS / numbers, _MOST_STEPS / (len(problem.grid.widths) + 1))
    count = int(np.clip(affordable, _FEWEST_SIMULATIONS, _SIMULATIONS))
    simulated = draw_from_prior(system, series, problem.grid.dt, count, rng).observations
    seen = ~np.isnan(series.values)
    sound = np.isfinite(simulated[:, seen]).all(axis=1)
    lines = [f"Prior against data, from {count:,} simulations"]
    if not sound.all():
        smaller = "Narrower" if system.discrete else "A smaller dt, narrower"
        lines.append(
            f"  {(~sound).sum():,} of them blew up or gave no numbers. {smaller} "
            "priors or `min = 0` on a state may help."
        )
    if not seen.any() or not sound.any():
        return [*lines, "  There is nothing to compare."]
    far = []
    for i, name in enumerate(system.columns):
        if (rows := seen[:, i]).any():
            outside, words = _compare(series, rows, i, simulated[sound][:, rows, i])
            lines.append(f"  {name}: {words}")
            far += [name] * (outside > 0.25)
    if not far:
        return [*lines, "  The prior's simulations come near the data."]
    return [
        *lines,
        f"  The prior's simulations do not come near {', '.join(far)}. Check the units, t0, the "
        "initial states and the priors.",
    ]


def _compare(
    series: Series, rows: np.ndarray, column: int, simulated: np.ndarray
) -> tuple[float, str]:
    """The share of a column's values that lie outside the simulations, and words for it."""
    values, (low, high) = series.values[rows, column], np.quantile(simulated, _BAND, axis=0)
    sides = series.censored[rows, column]
    beyond = np.maximum(np.where(sides > 0, 0, low - values), np.where(sides < 0, 0, values - high))
    outside = beyond > 1e-9 * np.abs(values)
    words = f"{(~outside).sum():,} of {len(values):,} values lie within the central 99% of them."
    if outside.any():
        with np.errstate(all="ignore"):
            worst = np.argmax(np.where(outside, beyond / (high - low), 0))
        words += (
            f" Furthest is {write_cell(values[worst], sides[worst], 6)} at time "
            f"{series.clock.describe(series.times[rows][worst])}, where they give "
            f"{low[worst]:.4g} to {high[worst]:.4g}."
        )
    return float(outside.mean()), words


def _range(values: np.ndarray) -> str:
    return f"{values.min():.6g} to {values.max():.6g}"
