"""The time axis, in the data's own numbers or dates."""

from typing import Any

from pmmh.analysis.figures.style import plain
from pmmh.data import Series


def label_time(axes: list[Any], columns: int, series: Series, ticks: int = 6) -> None:
    """Tick these axes, which stand `columns` to a row, and name the lowest of each column."""
    from matplotlib import dates, ticker

    for ax in axes:
        if series.clock.origin is None:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            ax.ticklabel_format(axis="x", useOffset=False)
        else:
            locator = dates.AutoDateLocator(minticks=ticks // 2, maxticks=ticks + 1)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    for ax in axes[-columns:]:
        ax.xaxis.get_offset_text().set(visible=True, fontsize=9)
        if series.clock.origin is None:
            ax.set_xlabel(plain(series.time_column), fontsize=9)
