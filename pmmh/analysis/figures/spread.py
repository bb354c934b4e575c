"""How a parameter differs between series: their intervals, against the population's."""

from typing import Any

import numpy as np

from pmmh.analysis.figures.style import ACCENT, INK, MUTED, plain
from pmmh.analysis.prediction.paths import evenly
from pmmh.analysis.prediction.population import series_quantiles, traits_of
from pmmh.model.messages import shorten
from pmmh.runs.fit import Fitted

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_NEW_MEMBERS = 2000  # drawn for each distinct row of traits
_MOST_NAMED = 60  # series whose labels fit under the axis
_WIDEST_VIEW = 3  # times the series' range: a wider population is shown only around them


def population_quantiles(fitted: Fitted, places: np.ndarray) -> np.ndarray:
    """(level, series, parameter) for new members with the traits of the series at these places."""
    system, shared = fitted.system, np.concatenate(fitted.natural)
    traits, kinds = np.unique(traits_of(fitted.data)[places], axis=0, return_inverse=True)
    shared = shared[np.resize(evenly(len(shared), _NEW_MEMBERS), _NEW_MEMBERS)]
    # The same normals for all, so that the bands differ by the traits alone.
    shape = _NEW_MEMBERS, len(traits), len(system.series_parameters)
    normals = np.random.default_rng(0).standard_normal((shape[0], 1, shape[2]))
    new = series_quantiles(system, shared, traits, np.broadcast_to(normals, shape))
    return np.nanquantile(new, _LEVELS, axis=0)[:, kinds.ravel()]


def draw_spread(ax: Any, draws: np.ndarray, population: np.ndarray, labels: list[str]) -> None:
    """`draws` are (draw, series), and `population` is (level, series).

    Series are sorted by what their traits lead one to expect, and then by their own medians.
    """
    from matplotlib import ticker

    own, count = np.quantile(draws, _LEVELS, axis=0), len(labels)
    order = np.lexsort((own[2], population[2]))
    own, population = own[:, order], population[:, order]
    places, edges = np.arange(1, count + 1), np.arange(count + 1) + 0.5
    band = {"fill": True, "color": MUTED, "alpha": 0.17, "lw": 0}
    label = "A new series, 50% and 95%"
    ax.stairs(population[4], edges, baseline=population[0], label=label, **band)
    ax.stairs(population[3], edges, baseline=population[1], **band)
    ax.stairs(population[2], edges, baseline=None, color=MUTED, lw=0.8)
    if count <= _MOST_NAMED:
        ax.vlines(places, own[0], own[4], color=ACCENT, lw=1)
        ax.vlines(places, own[1], own[3], color=ACCENT, lw=3.2, label="Each series, 50% and 95%")
        ax.plot(places, own[2], "o", color=INK, ms=3.5, mec="white", mew=0.5)
        names = [plain(shorten(labels[i], 14)) for i in order]
        is_crowded = count * (max(map(len, names)) + 1) > 120
        ax.set_xticks(places, names, rotation=90 * is_crowded, fontsize=8)
    else:  # lines this close would give a moiré
        band |= {"color": ACCENT, "alpha": 0.35}
        ax.stairs(own[4], edges, baseline=own[0], label="Each series, 50% and 95%", **band)
        ax.stairs(own[3], edges, baseline=own[1], **band)
        ax.plot(places, own[2], ".", color=INK, ms=1.5)
        ax.set_xlabel(f"{count:,} series, sorted", fontsize=9)

    in_logs = own[0].min() > 0 and population[0].min() > 0 and own[2].max() > 10 * own[2].min()
    there, back = (np.log, np.exp) if in_logs else (np.asarray, np.asarray)
    low, high = there([own[0].min(), own[4].max()])
    width = high - low or 0.01 * abs(low) or 1
    room = (_WIDEST_VIEW - 1) / 2 * width
    low = np.clip(np.fmin(low, there(population[0].min())), low - room, low)
    high = np.clip(np.fmax(high, there(population[4].max())), high, high + room)
    if in_logs:
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    ax.set(xlim=edges[[0, -1]], ylim=back([low - 0.04 * width, high + 0.04 * width]))
