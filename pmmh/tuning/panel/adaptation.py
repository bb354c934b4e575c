"""Fitting the moves of several series to the draws of warm-up."""

from dataclasses import replace

import numpy as np

from pmmh.sampling.chain import Sampler
from pmmh.sampling.mixture import Gaussian, root_of
from pmmh.sampling.own_moves import MOST_REPEATS
from pmmh.sampling.population import Population
from pmmh.sampling.screen import Screen
from pmmh.sampling.sweep import SeriesMoves
from pmmh.sampling.workspace import HAMILTONIAN, POSITION, SUCCESSES, TRIES, WALK
from pmmh.tuning.adaptation import Adaptation
from pmmh.tuning.exploration import MOST_STEPS, QUARTER_TURN
from pmmh.tuning.mixing import autocorrelation_time
from pmmh.tuning.panel.filters import most_work
from pmmh.tuning.shapes import Survey, refitted_to_draws
from pmmh.tuning.shares import best_shares, travel_of

_SELDOM = 0.25  # a series' rate of acceptance, under which it walks as often as it draws
_WALKING = 0.1, 0.5
_LAGGING = 0.5  # of the usual rate, at which a series' moves begin to be repeated
_MOST_SHRINKING = 0.2  # of a series' sd, in one window
_OUTLYING = 6  # times a series' usual error, past which its approximation has broken down
_SLOW = 6  # iterations: an autocorrelation time that would lengthen the run


class PanelAdaptation(Adaptation):
    """A record's log posterior is mostly the series' noise here, so only its position is used."""

    def _parts(
        self, old: list[Gaussian], draws: Survey, tried: Survey, effective: float
    ) -> list[Gaussian]:
        return refitted_to_draws(old, draws.scores, effective)

    def _best_tails(self, records: np.ndarray) -> tuple[int, float]:
        return self.degrees, self.wide

    def _slope(self, sampler: Sampler, records: np.ndarray) -> np.ndarray:
        return self.slope

    def _screen(
        self, sampler: Sampler, records: np.ndarray, effective: float, rng: np.random.Generator
    ) -> Screen:
        return Screen.none()

    def _shares(
        self, sampler: Sampler, latest: np.ndarray, pooled: np.ndarray, noise: float
    ) -> np.ndarray:
        if not (travel := travel_of(pooled[..., :POSITION].sum(axis=(0, 1)))).any():
            return self.shares
        return best_shares(self.shares > 0, travel, sampler.move_costs, np.zeros(1), 1)

    def with_angle(self, sampler: Sampler, totals: np.ndarray) -> "PanelAdaptation":
        """Shorter steps, until the rejections that are left cost less than the steps do."""
        tries, costs = totals[TRIES + HAMILTONIAN], sampler.move_costs
        rejected = (tries - totals[SUCCESSES + HAMILTONIAN] + 1) / (tries + 4)
        share = 1 - costs[WALK] / costs[HAMILTONIAN]
        angle = self.angle * np.clip((share / (2 * rejected)) ** 0.25, 0.6, 1.2)
        return replace(self, angle=float(np.clip(angle, QUARTER_TURN / MOST_STEPS, QUARTER_TURN)))

    def with_slope(self, positions: np.ndarray, errors: np.ndarray) -> "PanelAdaptation":
        """`errors` (pair, series) are in the changes from one half of `positions` to the other."""
        root, (before, after) = (
            root_of(self.main.covariance),
            np.split(self.warp.scores(positions)[0], 2),
        )
        u = np.linalg.solve(root, (after - before).T).T
        errors = np.nan_to_num(errors, posinf=0, neginf=0)
        reach = _OUTLYING * (np.median(np.abs(errors), axis=0) + 1)
        errors = np.clip(errors, -reach, reach).sum(axis=1)
        gram = u.T @ u + np.eye(len(root))
        scatter = np.sum((errors - u @ np.linalg.solve(gram, u.T @ errors)) ** 2) / (
            len(u) - len(root)
        )
        slope = np.linalg.solve(gram + scatter * np.eye(len(root)), u.T @ errors)
        return replace(self, slope=np.linalg.solve(root.T, slope))


def first_moves(population: Population, sds: np.ndarray) -> SeriesMoves:
    """For scores that are standard normal. `sds` are the shared parameters'."""
    count, size = population.shape
    roots, walking = np.tile(np.eye(size), (count, 1, 1)), np.full(count, _WALKING[1])
    means, repeats = np.zeros((count, size)), np.ones(count, dtype=np.int64)
    exact = np.zeros(count, dtype=np.int64)
    return SeriesMoves(means, roots, walking, repeats, exact, population.centred, sds)


def refitted_moves(
    old: SeriesMoves, scores: np.ndarray, rates: np.ndarray, tries: int, costs: np.ndarray
) -> SeriesMoves:
    """`scores` are (draw, series, parameter). Each series had `rates` of acceptance in `tries`."""
    scores, size = np.nan_to_num(scores, posinf=0, neginf=0), scores.shape[2]
    effective = np.minimum(rates * tries * old.repeats, len(scores))[:, None] / 2
    trust = effective / (effective + 3 * size + 5)
    means = scores.mean(axis=0)
    sds = np.maximum(scores.std(axis=0), _MOST_SHRINKING * np.linalg.norm(old.roots, axis=2))
    white = (scores - means) / sds
    correlations = trust[..., None] * np.einsum("ksi,ksj->sij", white, white) / len(scores)
    correlations[:, np.arange(size), np.arange(size)] = 1.0
    # A series that seldom moves is not standard normal, however little else is known of it.
    trust = np.where(rates[:, None] < _SELDOM, 1.0, trust)
    roots = (sds**trust)[..., None] * np.linalg.cholesky(correlations)
    repeats = np.minimum(
        _LAGGING * np.median(rates) / (rates + 1e-9) + 0.5, most_work(costs) / costs
    )
    return old._replace(
        means=trust * means,
        roots=roots,
        walking=np.where(rates < _SELDOM, _WALKING[1], _WALKING[0]),
        repeats=np.clip(repeats, 1, MOST_REPEATS).astype(np.int64),
    )


def slow_ones(moves: SeriesMoves, positions: np.ndarray, thin: int) -> np.ndarray:
    """The shared parameters that need steps of their own, by these (chain, draw, parameter).

    One that has them keeps them, since it may mix well for that reason alone.
    """
    others = np.setdiff1d(np.arange(len(moves.strides)), moves.centred)
    times = thin * np.array([autocorrelation_time(positions[..., [j]]) for j in others])
    return np.union1d(moves.slow, others[times > max(_SLOW, times.max(initial=0) / 2)])
