"""The data, with bands for the hidden states and for new observations."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy
import xarray as xr

from pmmh.analysis.figures.style import ACCENT, INK, MUTED, new_figure, plain
from pmmh.analysis.figures.time_axis import label_time
from pmmh.analysis.prediction.paths import predict
from pmmh.analysis.prediction.times import plotting_times
from pmmh.arguments import Seed
from pmmh.errors import suggest
from pmmh.model.system import Observation, System
from pmmh.runs.fit import Fit, Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AHEAD = "#d55e00"
_PATHS = 1000  # for a smooth picture
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_NEW_DATA, _OUTER, _INNER = 0.13, 0.24, 0.32  # opacities
_CENSORED = {-1: ("v", "Below this limit"), 1: ("^", "Above this limit")}
_CENSORED_STYLE: dict[str, Any] = {"ls": "", "mec": INK, "mfc": "white", "mew": 0.9}


class Panel(NamedTuple):
    """A column of the data, a state, or both if the one measures the other."""

    column: str | None
    state: str | None
    accumulates: bool = False  # whether the column depends on an `increment` without a window


def forecast(
    fit: Fit,
    prediction: xr.Dataset | None = None,
    *,
    until: Any = None,
    names: Sequence[str] | None = None,
    seed: Seed = 0,
) -> "Figure":
    """Plot the data with bands for the hidden states and for new observations.

    Parameters
    ----------
    fit : fit or path
    prediction : xarray.Dataset, optional
        What `pmmh.predict` returned for this fit. By default one is made.
    until : number or date, optional
        The end of the forecast, if no `prediction` is given. By default, the end of the data.
    names : sequence of str, optional
        The columns and states to show. All by default.
    seed : int, optional

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each column, then one for each state that no column measures directly.
    """
    fitted = Fitted.of(fit)
    panels = _select(panels_of(fitted.system), names)
    if prediction is None:
        draws = -(-_PATHS // len(fitted.natural))
        prediction = predict(fit, plotting_times(fitted, until), draws=draws, seed=seed)
    elif until is not None:
        raise ValueError("Give a prediction or until, not both: a prediction has its own times.")
    prediction = prediction.sortby("time")

    columns = 1 if len(panels) == 1 else 2 if len(panels) in (2, 4) else 3
    size = (7.5, 3.4) if columns == 1 else (9.6 / columns, 2.9 if len(panels) < 4 else 2.5)
    figure, axes = new_figure(len(panels), columns=columns, size=size, sharex=True)
    for ax, panel in zip(axes, panels, strict=True):
        _draw_panel(ax, panel, fitted, prediction)
    label_time(axes, columns, fitted.series)
    ahead = fitted.series.clock.to_numbers(prediction["time"].to_numpy())[-1] > _last_seen(fitted)
    shown = np.isin(fitted.series.columns, [panel.column or "" for panel in panels])
    _add_legend(figure, panels, ahead, _sides_in(fitted.series.censored[:, shown]))
    return figure


def panels_of(system: System) -> list[Panel]:
    names = {state.symbol: state.name for state in system.states if state.reset is None}
    helpers = [x.symbol for x in system.states if x.reset is not None and x.over is None]
    panels = [
        Panel(column, names.get(centre), any(x.has(*helpers) for x in each.arguments))
        for each in system.observations
        for column, centre in zip(each.columns, _centres(each), strict=True)
    ]
    measured = {panel.state for panel in panels}
    return panels + [Panel(None, name) for name in system.state_names if name not in measured]


def _centres(observation: Observation) -> Sequence[sympy.Expr]:
    """The mean or median of each column."""
    match observation.family, observation.arguments:
        case "LogNormal", (mean_of_log, _):
            return [sympy.exp(mean_of_log)]
        case "StudentT", (_, location, _):
            return [location]
        case "Gamma", (shape, rate):
            return [shape / rate]
        case "Binomial", (n, p):
            return [n * p]
    return observation.arguments[: len(observation.columns)]


def _select(panels: list[Panel], names: Sequence[str] | None) -> list[Panel]:
    if names is None:
        return panels
    names = [names] if isinstance(names, str) else names
    known = dict.fromkeys(x for panel in panels for x in (panel.column, panel.state) if x)
    for name in names or [""]:
        if name not in known:
            raise ValueError(
                f'names: there is no column or state "{name}".{suggest(str(name), known)} '
                f"Choose from {', '.join(known)}."
            )
    return list(dict.fromkeys(p for name in names for p in panels if name in (p.column, p.state)))


def _last_seen(fitted: Fitted) -> float:
    series = fitted.series
    return float(series.times[~np.isnan(series.values).all(axis=1)].max(initial=series.t0))


def _quantiles(draws: xr.DataArray) -> np.ndarray:
    """(level, time), passing over lost paths."""
    values = draws.transpose(..., "time").to_numpy().reshape(-1, draws.sizes["time"])
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    with warnings.catch_warnings(action="ignore"):  # of times at which all are lost
        if not (values % 1 > 0).any():
            # Spread each count over its unit cell, or small counts would give staircases.
            spread = values + np.random.default_rng(0).uniform(-0.5, 0.5, (len(values), 1))
            values = np.clip(spread, np.nanmin(values, axis=0), np.nanmax(values, axis=0))
        return quantile(values, _LEVELS, axis=0)


def _draw_panel(ax: Any, panel: Panel, fitted: Fitted, prediction: xr.Dataset) -> None:
    series, last_seen = fitted.series, _last_seen(fitted)
    labels, now = prediction["time"].to_numpy(), series.clock.to_labels([last_seen])[0]
    if panel.column is not None:
        rows = series.clock.to_labels(series.times)
        # Between the data's rows an increment covers only part of its interval.
        shown = np.isin(labels, rows) | (labels > rows[-1]) | (not panel.accumulates)
        levels = _quantiles(prediction["observations"].sel(column=panel.column))[:, shown]
        _bands(ax, labels[shown], levels, now, [_NEW_DATA, 0 if panel.state else _NEW_DATA])
        if panel.state is None:
            _median(ax, labels[shown], levels[2], now)
        size = 4.5 if len(rows) <= 60 else 3 if len(rows) <= 300 else 1.5
        column = series.columns.index(panel.column)
        values, sides = series.values[:, column], series.censored[:, column]
        plain_values = np.where(sides == 0, values, np.nan)
        ax.plot(rows, plain_values, "o", color=INK, ms=size, mec="white", mew=size / 9, zorder=5)
        for side in _sides_in(sides):
            style = _CENSORED_STYLE | {"ms": max(1.3 * size, 3.5), "zorder": 5}
            ax.plot(rows[sides == side], values[sides == side], marker=_CENSORED[side][0], **style)
    if panel.state is not None:
        levels = _quantiles(prediction["states"].sel(state=panel.state))
        _bands(ax, labels, levels, now, [_OUTER, _INNER])
        _median(ax, labels, levels[2], now)
    if labels[-1] > now:
        ax.axvline(now, color=MUTED, lw=0.8, ls=(0, (3, 3)))

    title = panel.column or f"{panel.state} (hidden)"
    if panel.column and panel.state not in (None, panel.column):
        title += f" ({panel.state})"
    ax.set_title(plain(title), loc="left", fontsize=11, color=INK)
    ax.grid(axis="y", color="#ececec", lw=0.7)
    ax.set_axisbelow(True)
    ax.margins(x=0.015)


def _sides_in(censored: np.ndarray) -> list[int]:
    return [side for side in _CENSORED if (censored == side).any()]


def _parts(times: np.ndarray, now: Any) -> list[tuple[np.ndarray, str]]:
    """The past and the future, which share a point so that they join, each with its colour."""
    past = int(np.searchsorted(times, now, side="right"))
    future = np.arange(max(past - 1, 0), len(times)) if past < len(times) else np.arange(0)
    return [(part, c) for part, c in [(np.arange(past), ACCENT), (future, _AHEAD)] if len(part)]


def _bands(ax: Any, times: np.ndarray, levels: np.ndarray, now: Any, alphas: list[float]) -> None:
    for part, colour in _parts(times, now):
        for i, alpha in enumerate(alphas):
            low, high = levels[i, part], levels[-1 - i, part]
            if alpha and times[0] == times[-1]:  # a band at one time would have no width
                ax.vlines(times[part], low, high, color=colour, alpha=alpha, lw=12)
            elif alpha:
                ax.fill_between(times[part], low, high, color=colour, alpha=alpha, lw=0)


def _median(ax: Any, times: np.ndarray, values: np.ndarray, now: Any) -> None:
    for part, colour in _parts(times, now):
        ax.plot(times[part], values[part], color=colour, lw=1.5, solid_capstyle="butt")


def _add_legend(figure: "Figure", panels: list[Panel], ahead: bool, sides: list[int]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    has_data, has_states = any(p.column for p in panels), any(p.state for p in panels)
    data = "New data, 95%" if all(p.state for p in panels) else "New data, 50% and 95%"
    entries = [
        (has_data, "Data", Line2D([], [], color=INK, marker="o", ms=4, ls="")),
        *(
            (side in sides, label, Line2D([], [], marker=marker, ms=5, **_CENSORED_STYLE))
            for side, (marker, label) in _CENSORED.items()
        ),
        (True, "Median", Line2D([], [], color=ACCENT)),
        (has_states, "State, 50% and 95%", Patch(color=ACCENT, alpha=0.45, lw=0)),
        (has_data, data, Patch(color=ACCENT, alpha=_NEW_DATA, lw=0)),
        (ahead, "Forecast", Patch(color=_AHEAD, alpha=0.45, lw=0)),
    ]
    _, labels, handles = zip(*(entry for entry in entries if entry[0]), strict=True)
    across = len(labels) if len(labels) <= 5 else 4
    figure.legend(
        handles, labels, loc="outside upper center", ncols=across, frameon=False, fontsize=9
    )
