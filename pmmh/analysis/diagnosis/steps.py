"""Whether halving the Euler step would move the posterior.

Weighting each draw by exp(d), where d is the change in its log-likelihood, gives the posterior on
the finer grid. To first order that moves a parameter's mean by its covariance with d, which unlike
the weighted mean stands both noise in d and a move beyond the draws.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, softmax

from pmmh import limits
from pmmh.analysis.diagnosis.findings import Finding
from pmmh.analysis.prediction.paths import evenly
from pmmh.data import a_few
from pmmh.filtering.explanations import unstable_steps
from pmmh.filtering.problem import Problem
from pmmh.runs.fit import Fitted
from pmmh.tuning.step_size import euler_is_exact, halving_differences

_SUSPECT, _TOO_FAR, _AIM = 0.35, 0.5, 0.15  # posterior sds
_BEYOND_THE_DRAWS = 4  # sds, past which a first-order figure means little
_WIDE = 3.0  # log units of scatter in d, past which weights fall on a few draws
_POINTS, _FEWEST_POINTS = 256, 30
_BROKEN = 1e6  # what `halving_differences` gives where the approximation breaks down
_FILTER_WORK = 3e7  # for one run


def halving(fitted: Fitted) -> Iterator[Finding]:
    if fitted.system.discrete or euler_is_exact(fitted.system):
        return
    members = list(_thinned(fitted).members) if fitted.own is not None else [fitted]
    widths = np.concatenate([each.problem.grid.widths for each in members])
    # A bridge can steer an unstable chain to the data, so the likelihood alone may not show it.
    for each in members:
        if message := unstable_steps(each.problem, np.median(each.constants, axis=(0, 1))):
            problem, advice = message.rsplit(". ", 1)
            where = "" if each.label is None else f" of {each.series.source}"
            yield Finding("coarse-dt", f"{problem}{where}.", advice + _if_discrete(fitted, widths))
            return
    if not 0 < len(widths) < limits.STEPS / 4:
        return
    if fitted.own is None:
        shifts = dict(zip(fitted.names, halving_shifts(fitted), strict=True))
    else:
        shifts = _shifts_of_several(members, None)
        # As for one, the filters have the last word.
        if max(map(abs, shifts.values())) > _SUSPECT and not all(map(_is_exact, members)):
            shifts = _shifts_of_several(members, np.random.default_rng(0))
    name, shift = max(shifts.items(), key=lambda each: abs(each[1]))
    if abs(shift) > _TOO_FAR:
        # Euler's error is proportional to the step.
        smaller = widths.max() / 2 ** np.clip(np.ceil(np.log2(abs(shift) / _AIM)), 1, 5)
        size = f"about {abs(shift):.1f}" if abs(shift) < _BEYOND_THE_DRAWS else "several"
        yield Finding(
            "coarse-dt",
            f"dt = {fitted.settings['dt']:g} is too coarse: halving the steps would "
            f"{'raise' if shift > 0 else 'lower'} {name} by {size} posterior standard deviations.",
            f"Try dt = {smaller:.2g}.{_if_discrete(fitted, widths)}",
        )


def _if_discrete(fitted: Fitted, widths: np.ndarray) -> str:
    """A smaller step would turn a map into another model."""
    dt = fitted.settings["dt"]
    if dt != fitted.system.dt or not np.allclose(widths, dt, rtol=0.11):
        return ""
    return " If these steps are the model itself, as in an autoregression, write discrete = true."


def _thinned(fitted: Fitted) -> Fitted:
    chains, draws, _ = fitted.natural.shape
    kept = evenly(draws, -(-_POINTS // chains))
    own = None if fitted.own is None else fitted.own[:, kept]
    return replace(fitted, natural=fitted.natural[:, kept], own=own)


def _finer(fitted: Fitted) -> Problem:
    # Where the data's own spacing sets the steps, half of dt might change none of them.
    return Problem(fitted.system, fitted.series, float(fitted.problem.grid.widths.max()) / 2)


def _is_exact(member: Fitted) -> bool:
    """Whether its approximate likelihood is."""
    return bool(member.settings.get("kalman"))


def _differences(member: Fitted, rng: np.random.Generator | None) -> np.ndarray:
    """Two rows: on halving the steps, and on only estimating again.

    They come from the series' own filter if there is an `rng`, or else from the approximation.
    """
    rng = None if _is_exact(member) else rng
    problems, points = (member.problem, _finer(member)), np.concatenate(member.constants)
    coarse, fine = (rng and member.estimator(rng, each) for each in problems)
    if not (rng and coarse and fine):
        return np.outer([1, 0], halving_differences(*problems, points))
    before, *after = (each.estimate(points, rng) for each in (coarse, fine, coarse))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(after - before, nan=_BROKEN)


def _shifts_of_several(members: list[Fitted], rng: np.random.Generator | None) -> dict[str, float]:
    """In normal scores. A move within its own error is 0.

    The shared parameters' moves are summed over the series, each weighted by its own exp(d), less
    what the noise alone gives. A sum of the d themselves would overlook that a series' parameters
    make up for a part of each.
    """
    first, shifts = members[0], {"": 0.0}
    shared, total = len(first.system.shared), np.zeros(first.natural[..., 0].size)
    for each in members:
        if not len(each.problem.schedule.steps):
            continue
        both = _differences(each, rng)
        if (is_sound := np.abs(both) < _BROKEN).mean(axis=1).min() > 0.9:
            weights = softmax(np.where(is_sound, both, np.median(both, axis=1)[:, None]), axis=1)
            total += len(total) * (weights[0] - weights[1])
        names = [f"{name} of the series {a_few([str(each.label)])}" for name in each.names[shared:]]
        own = _own_shifts(_normal_scores(each.natural[..., shared:]), both[0])
        shifts |= zip(names, own, strict=True)
    moves, error = _shifts(_normal_scores(first.natural[..., :shared]), total)
    return shifts | dict(zip(first.names, moves * (np.abs(moves) > 3 * error), strict=False))


def _normal_scores(natural: np.ndarray) -> np.ndarray:
    ranks = np.concatenate(natural).argsort(axis=0).argsort(axis=0)
    return ndtri((ranks + 0.5) / len(ranks))


def _own_shifts(scores: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """A small noise makes a narrow ridge, and any change moves it off most of the draws.

    d then follows the noise, which need not move at all. So the weighted mean must agree with the
    first-order move, and a wide scatter about the plane must not outweigh it.
    """
    shifts, error = _shifts(scores, differences)
    weighted = softmax(np.where(np.abs(differences) < _BROKEN, differences, -_BROKEN)) @ scores
    scatter = error * np.sqrt(len(scores))
    least = scatter if scatter > _WIDE else 3 * error
    return shifts * (np.abs(shifts) > least) * (np.sign(shifts) * weighted > _SUSPECT)


def halving_shifts(fitted: Fitted) -> np.ndarray:
    """Each mean's move in posterior sds, on the sampler's scale, or 0 where nothing can be told."""
    coarse, nothing = fitted.problem, np.zeros(fitted.natural.shape[2])
    if not len(coarse.schedule.steps):
        return nothing
    fine, constants = _finer(fitted), np.concatenate(fitted.constants)
    constants = constants[evenly(len(constants), _POINTS)]
    positions = fitted.space.positions(constants[:, : len(nothing)])
    if len(np.unique(positions, axis=0)) < _FEWEST_POINTS:
        return nothing

    rough, error = _shifts(positions, halving_differences(coarse, fine, constants))
    if np.abs(rough).max() + error < _SUSPECT:
        return rough
    # The approximate likelihood can mislead, so the filters have the last word if they are sharp.
    rng = np.random.default_rng(0)
    trials = [fitted.choose(each, rng, 1.0, _FILTER_WORK) for each in (coarse, fine)]
    if max(trial.variance for trial in trials) < 4:
        before, after = (trial.estimator.estimate(constants, rng) for trial in trials)
        with np.errstate(invalid="ignore"):
            return _shifts(positions, after - before)[0]
    return rough if np.abs(rough).max() > 3 * error else nothing


def _shifts(positions: np.ndarray, differences: np.ndarray) -> tuple[np.ndarray, float]:
    """The moves, and the part of their standard error that comes from scatter about a plane."""
    sound = (np.abs(differences) < _BROKEN) & np.isfinite(positions).all(axis=1)
    if sound.sum() < max(_FEWEST_POINTS, len(sound) / 2):
        return np.zeros(positions.shape[1]), np.inf
    positions, differences = positions[sound], differences[sound]
    scores = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300)
    differences = np.clip(differences, *np.quantile(differences, [0.01, 0.99]))
    differences = differences - differences.mean()
    scatter = differences - scores @ np.linalg.lstsq(scores, differences)[0]
    return differences @ scores / len(scores), float(scatter.std() / np.sqrt(len(scores)))
