"""The paper's plots, for one model's rows of `study.efficiencies`."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.paper.cases import CENTRE
from benchmarks.paper.study import PROPOSALS
from pmmh.analysis.figures.style import INK, MUTED, colour_of, label_of, new_figure

# Each proposal against the one that it sets out to improve, then guided against the best two.
PAIRS = (
    ("rb-ode", "mdb"),
    ("rb-lna", "rb-ode"),
    ("rbbar-ode", "rb-ode"),
    ("rbbar-lna", "rb-lna"),
    ("guided", "rb-lna"),
    ("guided", "rbbar-lna"),
)
SMALLEST_ESS = 100  # the paper's threshold for trusting an ESS
_MARKERS = {CENTRE: "^", "5%": "s", "95%": "o"}


def ratios(table: pd.DataFrame, new: str, old: str) -> pd.Series:
    """One proposal's ESS a second over another's, by T and observation, where both are trusted."""
    speeds = table.assign(trusted=table["ess_per_second"].where(table["ess"] >= SMALLEST_ESS))
    wide = speeds.pivot(index=["T", "observation"], columns="proposal", values="trusted")
    return (wide[new] / wide[old]).dropna()


def pairwise(table: pd.DataFrame) -> Figure:
    figure, axes = new_figure(len(PAIRS), size=(2.8, 2.2), sharex=True)
    for ax, (new, old) in zip(axes, PAIRS, strict=True):
        ax.axhline(1, color=MUTED, linewidth=0.8)
        _scatter(ax, ratios(table, new, old), new)
        ax.set_title(f"{label_of(new)} / {label_of(old)}", fontsize=10)
        low, high = ax.get_ylim()
        ax.set(yscale="log", ylim=(min(max(low, ax.dataLim.y0 / 1.3), 0.45), max(high * 1.3, 2.2)))
        _plain_ticks(ax)
    return _finish(figure, axes, 3, table, "Ratio of ESS/s")


def raw(table: pd.DataFrame, column: str, label: str) -> Figure:
    figure, axes = new_figure(len(PROPOSALS), columns=4, size=(2.2, 2.1), sharex=True, sharey=True)
    for ax, proposal in zip(axes, PROPOSALS, strict=True):
        own = table[table["proposal"] == proposal].set_index(["T", "observation"])
        _scatter(ax, own[column], proposal)
        ax.set_title(label_of(proposal), fontsize=10)
        ax.set_yscale("log")
    return _finish(figure, axes, 4, table, label)


def _style(observation: str, colour: str) -> dict[str, Any]:
    face = colour if observation == CENTRE else "none"
    marker = _MARKERS.get(observation, "s")
    return {"marker": marker, "color": colour, "markerfacecolor": face, "linestyle": "", "ms": 5}


def _scatter(ax: Any, values: pd.Series, proposal: str) -> None:
    for name, each in values.groupby("observation"):
        ax.plot(each.index.get_level_values("T"), each, **_style(str(name), colour_of(proposal)))


def _plain_ticks(ax: Any) -> None:
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def _finish(figure: Figure, axes: list, columns: int, table: pd.DataFrame, label: str) -> Figure:
    for ax in axes[-columns:]:
        ax.set_xlabel("Interval T")
    for ax in axes[::columns]:
        ax.set_ylabel(label)
    kinds = {name if name in _MARKERS else "off-centre": None for name in table["observation"]}
    handles = [Line2D([], [], label=kind, **_style(kind, INK)) for kind in kinds]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(table["model"].iloc[0])
    return figure
