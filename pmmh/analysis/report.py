"""One HTML file that says whether to trust a fit, what it found, and how to repeat it."""

import base64
import io
import math
import os
import pprint
import shlex
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmmh.analysis.diagnosis.findings import FitWarning
from pmmh.analysis.diagnosis.verdict import stored_or_new_findings
from pmmh.analysis.figures.fits import filter_health, prior_posterior
from pmmh.analysis.figures.forecasts import forecast, panels_of
from pmmh.analysis.prediction.paths import predict
from pmmh.analysis.prediction.times import plotting_times
from pmmh.analysis.summary import summary_table
from pmmh.model.display import html_fragment
from pmmh.runs.fit import Fit, Fitted, load_fit

_PATHS, _MOST_PANELS = 240, 12
_DOTS_AN_INCH, _PIXELS_AN_INCH = 144, 96


class _Picture(NamedTuple):
    png: str  # in base 64, or empty if it could not be drawn
    width: int
    notes: list[str]


def write_report(
    fit: Fit, path: str | os.PathLike, *, command: str | Sequence[str] | None = None
) -> None:
    """Write a report that needs no other file, script or network.

    Parameters
    ----------
    fit : fit or path
    path : path
        The HTML file to write.
    command : str or sequence of str, optional
        The command line that made the fit. The report always gives the Python that repeats it.
    """
    import jinja2

    fit = load_fit(fit) if isinstance(fit, str | os.PathLike) else fit
    fitted = Fitted.of(fit)
    panels = panels_of(fitted.system)
    names = [panel.column or panel.state or "" for panel in panels[:_MOST_PANELS]]

    def fit_to_data() -> Any:
        draws = -(-_PATHS // len(fitted.natural))
        return forecast(fit, predict(fit, plotting_times(fitted), draws=draws, seed=0), names=names)

    template = jinja2.Template(
        resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = template.render(
        name=fitted.model.name or "A fitted model",
        data=_describe_data(fitted),
        findings=stored_or_new_findings(fit),
        fit_to_data=_picture(fit_to_data),
        panels_left_out=len(panels) - len(names),
        parameters=_parameters(fit, fitted),
        prior_posterior=_picture(lambda: prior_posterior(fit)),
        sampler=_sampler(fitted),
        filter_health=_picture(lambda: filter_health(fit)),
        equations=html_fragment(fitted.system),
        command=command if command is None or isinstance(command, str) else shlex.join(command),
        python=_python(fitted),
        settings=fitted.settings,
    )
    # A file name that is not valid UTF-8 reaches Python as lone surrogates.
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _picture(draw: Callable[[], Any]) -> _Picture:
    """A report is needed most when the fit is bad, so a figure's trouble becomes a note in it."""
    image = io.BytesIO()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            figure = draw()
        except ValueError as error:
            return _Picture("", 0, [f"This figure could not be drawn. {error}"])
        notes = [str(each.message) for each in caught or [] if each.category is FitWarning]
        figure.savefig(image, format="png", dpi=_DOTS_AN_INCH, metadata={"Software": None})
    width = round(figure.get_figwidth() * _PIXELS_AN_INCH)
    return _Picture(base64.b64encode(image.getvalue()).decode(), width, notes)


def _describe_data(fitted: Fitted) -> str:
    series = fitted.series
    first, last = map(series.clock.describe, series.times[[0, -1]])
    count = int((~np.isnan(series.values)).sum())
    text = f"{count:,} observed value{'s' * (count != 1)} in {series.source}"
    if censored := np.count_nonzero(series.censored):
        text += f" ({censored:,} censored)"
    others = "".join(f", with covariates from {each}" for each in set(series.sources.values()))
    return f"{text}, from {first} to {last}{others}"


def _parameters(fit: Fit, fitted: Fitted) -> list[dict[str, Any]]:
    summary, rows = summary_table(fit), []
    for name, draws in zip(fitted.system.priors, np.concatenate(fitted.natural).T, strict=True):
        row = summary.loc[name]
        estimates = [row["mean"], row["sd"], *np.quantile(draws, [0.025, 0.5, 0.975])]
        cells = [_beside(value, row["sd"]) for value in estimates]
        for column, form in [("ess_bulk", ",.0f"), ("ess_tail", ",.0f"), ("r_hat", ".3f")]:
            cells.append(format(row[column], form) if row[column] < 1e12 else "–")
        rows.append(
            {"name": name, "prior": fitted.system.tables["parameters"][name], "cells": cells}
        )
    return rows


def _beside(value: float, sd: float) -> str:
    """Write a value to the second significant digit of its sd, and to two of its own at least."""
    if not math.isfinite(value):
        return "–"
    if not 1e-12 * abs(value) < sd < math.inf or value == 0:
        return f"{value:.4g}"
    size = math.floor(math.log10(abs(value)))
    digits = max(size - math.floor(math.log10(sd)), 0) + 2
    return f"{value:.{max(digits - size - 1, 0)}f}" if -5 < size < 7 else f"{value:.{digits - 1}e}"


def _sampler(fitted: Fitted) -> dict[str, str]:
    settings, (chains, draws, _) = fitted.settings, fitted.natural.shape
    blocks, accepted = settings["blocks"], float(fitted.stats["acceptance_rate"].mean())
    return {
        "Chains": f"{chains} of {draws:,} draws",
        "Iterations a draw": f"{settings['thin']}",
        "Moves": f"{settings['move']}, {accepted:.0%} accepted",
        "Euler step": f"{settings['dt']:.4g}",
        "Proposal": settings["proposal"],
        "Particles": f"{settings['particles']:,}",
        "Log-likelihood variance": f"{settings['log_likelihood_variance']:.2g}",
        "Correlation": f"{blocks} blocks" if blocks else f"rho = {settings['rho']:g}",
    }


def _python(fitted: Fitted) -> str:
    def call(function: str, first: list[str], keywords: dict[str, Any]) -> str:
        lines = [*first]
        for key, value in keywords.items():
            text = pprint.pformat(value, width=88 - len(key), sort_dicts=False)
            lines.append(f"{key}=" + text.replace("\n", "\n" + " " * (len(key) + 5)))
        return f"{function}(\n" + "".join(f"    {line},\n" for line in lines) + ")"

    tables = {key: value for key, value in fitted.system.tables.items() if value not in (None, {})}
    options = {k: v for k, v in fitted.settings["options"].items() if v not in (None, "auto")}
    inputs = ["model", "data", *["covariates=covariates"] * bool(fitted.series.sources)]
    model, fit = call("pmmh.Model", [], tables), call("pmmh.sample", inputs, options)
    return f"model = {model}\nfit = {fit}"
