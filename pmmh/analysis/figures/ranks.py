"""The ranks of a calibration against the uniform distribution."""

from typing import TYPE_CHECKING

import numpy as np

from pmmh.analysis.figures.style import ACCENT, MUTED, new_figure, plain
from pmmh.analysis.studies.calibration import FALSE_ALARMS, Calibration
from pmmh.analysis.studies.uniformity import band, counts_up_to

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALARM = "#c0272d"


def ranks(calibration: Calibration) -> "Figure":
    """Plot how far the ranks' distribution function is from the uniform one.

    A line that leaves its band fails the test. A hump means that the draws are too high, and a
    dip too low. A hump and then a dip means that they are too narrow, and the reverse too wide.

    Parameters
    ----------
    calibration : Calibration
        From `calibrate`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(calibration, Calibration):
        raise TypeError(f"Pass what pmmh.calibrate returned, not {type(calibration).__name__}.")
    table, draws = calibration.ranks, calibration.draws
    count, panels = table.shape
    shares, level = np.linspace(0, 1, draws + 2), FALSE_ALARMS / panels

    def excess(counts: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], counts / count, [1]]) - shares

    low, high = map(excess, band(count, draws, level))
    figure, axes = new_figure(panels, columns=2 if panels == 4 else 3, sharex=True, sharey=True)
    for ax, name in zip(axes, table, strict=True):
        p = calibration.p_values[name]
        ax.fill_between(shares, low, high, color=MUTED, alpha=0.2, lw=0)
        ax.axhline(0, color=MUTED, lw=0.8)
        line = excess(counts_up_to(table[name].to_numpy(), draws))
        ax.plot(shares, line, color=_ALARM if p < level else ACCENT)
        ax.set_title(f"{plain(name)} (p = {p:.2g})", fontsize=10)
    figure.supxlabel("Rank of the true value, as a share of the draws", fontsize=10)
    figure.supylabel("Cumulative share, less uniform", fontsize=10)
    return figure
