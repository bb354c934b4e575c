"""What a fit learned of its parameters, and how its filter fared."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pmmh.analysis.diagnosis.priors import prior_draws
from pmmh.analysis.figures.style import ACCENT, INK, MUTED, new_figure, plain
from pmmh.analysis.figures.time_axis import label_time
from pmmh.analysis.prediction.paths import evenly
from pmmh.arguments import Seed, generator_for
from pmmh.compiler.densities import LOG_DENSITIES
from pmmh.compiler.priors import arguments_at
from pmmh.filtering.estimator import Estimator
from pmmh.model.families import support
from pmmh.model.system import Prior
from pmmh.runs.fit import Fit, Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST_VIEW = 8  # times the posterior's range: a wider prior is shown only around the posterior
_LONG_TAILED = ("LogNormal", "LogUniform", "InverseGamma", "HalfCauchy")
_HEALTH_WORK = 1e9


def prior_posterior(fit: Fit) -> "Figure":
    """Plot each parameter's posterior over its prior.

    Parameters
    ----------
    fit : fit or path

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each free parameter. One that spans orders of magnitude gets a log scale.
    """
    fitted = Fitted.of(fit)
    priors = fitted.system.priors
    columns = 4 if len(priors) in (4, 7, 8) or len(priors) > 9 else 3
    figure, axes = new_figure(len(priors), columns=columns, size=(9.6 / columns, 2.1))
    expected = dict(zip(priors, prior_draws(fitted).T, strict=True))
    each = zip(axes, priors.items(), np.concatenate(fitted.natural).T, strict=True)
    for ax, (name, prior), draws in each:
        _draw_parameter(ax, prior, draws, expected, name)
        ax.set_title(plain(name), loc="left", fontsize=11, color=INK)
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _range(prior: Prior) -> tuple[float, float]:
    """An end that depends on another parameter may be anywhere."""
    lower, upper = support(prior)
    return (
        lower if isinstance(lower, float) else -np.inf,
        upper if isinstance(upper, float) else np.inf,
    )


def _prior_density(prior: Prior, x: np.ndarray, expected: dict[str, np.ndarray]) -> np.ndarray:
    """The marginal density: the mean, over the `expected` values of its parents, of its own."""
    arguments = arguments_at(prior, {name: expected[name] for name in prior.parents})
    return np.exp(LOG_DENSITIES[prior.family](x[:, None], *arguments)).mean(axis=1)


def _draw_parameter(
    ax: Any, prior: Prior, draws: np.ndarray, expected: dict[str, np.ndarray], name: str
) -> None:
    from matplotlib import ticker

    low, high = np.quantile(draws, [0.001, 0.999])
    spans_decades = np.quantile(draws, 0.9) > 10 * np.quantile(draws, 0.1)
    in_logs = low > 0 and spans_decades and prior.family in _LONG_TAILED
    there, back = (np.log, np.exp) if in_logs else (np.asarray, np.asarray)
    with np.errstate(all="ignore"):
        low, high = there([low, high])
        width = high - low or 0.01 * abs(low) or 1
        wanted = there(np.quantile(expected[name], [0.02, 0.98]))
        left, right = min(low, wanted[0]), max(high, wanted[1])
        if not right - left < _WIDEST_VIEW * width:
            left, right = low - width / 4, low + 5 * width / 4
        edges = np.linspace(low, low + width, 31)
        heights = np.histogram(there(draws), edges)[0] / (len(draws) * width / 30)
        x = np.clip(back(np.linspace(left, right, 200)), *_range(prior))
        density = _prior_density(prior, x, expected) * (x if in_logs else 1)
    ax.stairs(heights, back(edges), fill=True, color=ACCENT, alpha=0.6, label="Posterior")
    ax.plot(x, density, color=INK, lw=1.2, label="Prior")
    if in_logs:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
    # A prior's pole at the edge of its support must not flatten the posterior.
    ax.set(ylim=(0, 1.15 * heights.max() or None), yticks=[])
    ax.spines["left"].set_visible(False)


def filter_health(fit: Fit, *, seed: Seed = 0) -> "Figure":
    """Plot where the filter loses particles and gains noise, and the estimates that chains kept.

    Parameters
    ----------
    fit : fit or path
    seed : int, optional

    Returns
    -------
    matplotlib.figure.Figure
        The share of effective particles and the variance that each row adds, from new runs of the
        fit's filter; then each chain's log-likelihood estimate, in which a flat stretch is a chain
        that sticks. A fit made with a plug-in proposal has only the last.
    """
    fitted, rng = Fitted.of(fit), generator_for("filter_health", seed)
    estimator = fitted.estimator(rng) if len(fitted.problem.series_rows) else None
    if estimator is None:
        figure, axes = new_figure(size=(7.5, 2.6))
    else:
        figure, axes = new_figure(3, size=(3.2, 2.6))
        _draw_runs(axes[0], axes[1], fitted, estimator, rng)
    estimates = fitted.stats["log_likelihood_estimate"].transpose("draw", "chain")
    shown = estimates[evenly(len(estimates), 1000)]
    axes[-1].plot(shown["draw"], shown, lw=0.6, alpha=0.7)
    axes[-1].set_title("Log-likelihood in each chain", loc="left", fontsize=11, color=INK)
    axes[-1].set_xlabel("draw", fontsize=9)
    return figure


def _draw_runs(
    sizes_ax: Any, noise_ax: Any, fitted: Fitted, estimator: Estimator, rng: np.random.Generator
) -> None:
    series, centre = fitted.series, fitted.points(rng)[0]
    times = series.clock.to_labels(fitted.problem.times)
    runs = int(np.clip(_HEALTH_WORK / estimator.cost, 8, 60))
    logs = [estimator.inspect(centre, rng).filter.log for _ in range(runs)]
    shares = np.array([log.sizes for log in logs]) / estimator.particles
    low, median, high = np.quantile(shares, [0.05, 0.5, 0.95], axis=0)
    sizes_ax.fill_between(times, low, high, color=ACCENT, alpha=0.2, lw=0)
    sizes_ax.plot(times, median, ".-" if len(times) < 60 else "-", color=ACCENT, lw=1.2, ms=4)
    sizes_ax.set_ylim(0, 1.03)
    title = f"Effective share of {estimator.particles:,} particles"
    sizes_ax.set_title(title, loc="left", fontsize=11, color=INK)

    levels = np.array([log.levels for log in logs])
    dead = np.logical_or.accumulate(np.isinf(levels), axis=1)
    terms = np.ma.array(np.diff(np.where(dead, 0, levels), axis=1, prepend=0), mask=dead)
    noise_ax.vlines(times, 0, terms.var(axis=0).filled(0), color=ACCENT, lw=1.8)
    noise_ax.axhline(0, color=MUTED, lw=0.5)
    noise_ax.set_title("Variance added by each row", loc="left", fontsize=11, color=INK)
    label_time([sizes_ax, noise_ax], 2, series)
