"""Fitting the moves to the draws of warm-up."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from pmmh.sampling.chain import Sampler
from pmmh.sampling.hamiltonian import Dynamics
from pmmh.sampling.mixture import MOST_DEGREES, Gaussian, Mixture, moments, overall, root_of
from pmmh.sampling.moves import Moves
from pmmh.sampling.screen import Screen
from pmmh.sampling.warp import Warp
from pmmh.sampling.workspace import (
    ACCEPTED,
    INDEPENDENT,
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    POSITION,
    SUCCESSES,
    TRAVEL,
    TRIES,
    WALK,
)
from pmmh.tuning.exploration import Mode, nearest, steps_for
from pmmh.tuning.mixing import autocorrelation_time
from pmmh.tuning.options import MOVES
from pmmh.tuning.screening import Weighed, could_pay, fit_screen
from pmmh.tuning.shapes import Survey, are_enough, refitted
from pmmh.tuning.shares import best_shares, travel_of
from pmmh.tuning.warping import carried, fit_warp

_DEGREES = (4, 8, MOST_DEGREES)  # of freedom, that independent draws may have
# Their share of wide ones. Warm-up has the most, since a shape that is fitted to its own draws
# would never learn of a tail that it misses.
_WIDE = (0.05, 0.15, 0.3)
_SCREENED = _DEGREES[1], _WIDE[-1]  # a screen makes draws from far out cheap
_MOST_DRAWS = 2000  # that a shape is fitted to
_MOST_WEIGHED = 512  # draws at which the approximation is compared with the filter
_TRAVEL_A_DRAW = 4.0  # that tells as much as an independent one: twice their squared distance


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What warm-up believes about the posterior. A mode that the search found is never dropped."""

    warp: Warp  # in whose scores all the rest is
    modes: list[list[Gaussian]]  # the parts of each, whose weights sum to its share of the draws
    shares: np.ndarray  # of each kind of move
    angle: float  # of a leapfrog step
    slope: np.ndarray  # of the true log-likelihood less the approximate one
    walk_scale: float = 1.0
    degrees: int = _DEGREES[1]
    wide: float = _WIDE[-1]
    screen: Screen = field(default_factory=Screen.none)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """From its fields as plain lists and arrays."""
        modes = [[Gaussian(*part) for part in parts] for parts in state["modes"]]
        warp, screen = Warp(*state["warp"]), Screen(*state["screen"])
        return replace(cls(**state), modes=modes, warp=warp, screen=screen)

    @classmethod
    def from_modes(cls, move: str, modes: list[Mode]) -> Self:
        masses = np.exp(np.array([mode.log_mass for mode in modes]) - modes[0].log_mass)
        warp = modes[0].warp
        shapes = [modes[0].shape, *(moments(warp.scores(mode.draws)[0]) for mode in modes[1:])]
        parts = [[x._replace(weight=w)] for x, w in zip(shapes, masses / masses.sum(), strict=True)]
        shares = np.array([move in ("auto", name) for name in MOVES[1:]], dtype=float)
        return cls(warp, parts, shares / shares.sum(), modes[0].angle, np.zeros(len(warp.values)))

    @property
    def main(self) -> Gaussian:
        return overall(max(self.modes, key=_weight))

    def moves(self, width: int, *, exploring: bool) -> Moves:
        """Where a pass weighs `width` proposals, all but the first are independent draws."""
        shares = self.shares.copy()
        # In warm-up they get half at least: the last mixture's failure says little of this one.
        if exploring and shares[INDEPENDENT]:
            shares[INDEPENDENT] = max(shares[INDEPENDENT], 1 - shares[INDEPENDENT])
        shares *= width / shares.sum()
        shares[INDEPENDENT] = max(shares[INDEPENDENT] - (width - 1), 0.0)
        root = root_of(self.main.covariance)
        walk = self.walk_scale * 2.38 / np.sqrt(len(root)) * root
        dynamics = Dynamics(
            self.main.mean, root, self.slope @ root, self.angle, steps_for(self.angle)
        )
        tails = self.degrees, _WIDE[-1] if exploring else self.wide
        mixture = self._mixture(*(_SCREENED if self.screen.passing < 1 else tails))
        return Moves(shares / shares.sum(), walk, mixture, dynamics, self.warp, self.screen)

    def _mixture(self, degrees: int, wide: float) -> Mixture:
        # A lesser mode gets more than its share of proposals, since that share is uncertain.
        boosts = [np.sqrt(_weight(parts) + 0.001) / _weight(parts) for parts in self.modes]
        pairs = zip(self.modes, boosts, strict=True)
        parts = [p._replace(weight=p.weight * boost) for parts, boost in pairs for p in parts]
        return Mixture.covering(parts, degrees, wide)

    def updated(
        self,
        sampler: Sampler,
        latest: np.ndarray,
        pooled: np.ndarray,
        tried: np.ndarray,
        noise: float,
        rng: np.random.Generator,
    ) -> Self:
        """Learn rates from the `latest` window of `sampler`, and shapes from the `pooled` ones.

        Both are records (chain, draw, column). `tried` are proposals, as in a `Piece`, and `noise`
        is the estimator's variance.
        """
        totals = latest[..., :POSITION].sum(axis=(0, 1))
        tuned = replace(
            self,
            walk_scale=self._walk_scale(totals, noise),
            shares=self._shares(sampler, latest, pooled, noise),
        )
        records = np.concatenate(pooled)
        moved, size = np.count_nonzero(records[:, ACCEPTED]), len(self.slope)
        if moved <= 2 * size:
            return tuned
        # Chains that have yet to meet make the time long, and still tell much of the shape.
        independent = len(records) / autocorrelation_time(pooled[..., POSITION:])
        travelled = records[:, TRAVEL:POSITION].sum() / _TRAVEL_A_DRAW
        effective = float(np.clip(max(independent, travelled, moved / 20), 1, _MOST_DRAWS))
        effective = min(effective, float(moved))
        records = records[:: len(records) // _MOST_DRAWS + 1]
        positions = records[:, POSITION:]
        before = tuned._warped_anew(positions, effective, sampler.space.walls)
        tuned = replace(before, modes=before._refitted(records, tried, effective))
        # The walk's scale has made up for the shape's error, so it gives back what that gains.
        old, new = (np.log(root_of(x.main.covariance).diagonal()).mean() for x in (before, tuned))
        low, high = sorted([tuned.walk_scale, 1.0])
        degrees, wide = tuned._best_tails(records)
        tuned = replace(tuned, degrees=degrees, wide=wide)
        return replace(
            tuned,
            walk_scale=float(np.clip(tuned.walk_scale * np.exp(old - new), low, high)),
            slope=tuned._slope(sampler, records) if self.shares[-1] else self.slope,
            screen=tuned._screen(sampler, records, effective, rng),
        )

    def _homes(self, scores: np.ndarray) -> np.ndarray:
        """The mode that each belongs to."""
        owners = np.repeat(np.arange(len(self.modes)), list(map(len, self.modes)))
        return owners[nearest([part for parts in self.modes for part in parts], scores)]

    def _warped_anew(self, positions: np.ndarray, effective: float, walls: np.ndarray) -> Self:
        """With a warp for the most visited mode."""
        homes = self._homes(self.warp.scores(positions)[0])
        at_home = homes == np.bincount(homes).argmax()
        if not are_enough(positions[at_home]):
            return self
        warp = fit_warp(positions[at_home], effective * at_home.mean(), walls)
        modes = [[carried(part, self.warp, warp) for part in parts] for parts in self.modes]
        return replace(self, warp=warp, modes=modes)

    def _refitted(
        self, records: np.ndarray, tried: np.ndarray, effective: float
    ) -> list[list[Gaussian]]:
        tried = tried[np.isfinite(tried[:, 0])]
        draws, proposals = self._surveyed(records), self._survey(tried[:, 1:], tried[:, 0])
        homes, aims = self._homes(draws.scores), self._homes(proposals.scores)
        shares = (np.bincount(homes, minlength=len(self.modes)) + 1e-3) / len(homes)
        modes = []
        for k, (old, share) in enumerate(zip(self.modes, shares, strict=True)):
            parts = self._parts(
                old, draws.only(homes == k), proposals.only(aims == k), effective * share
            )
            modes.append([p._replace(weight=p.weight * share / _weight(parts)) for p in parts])
        return modes

    def _parts(
        self, old: list[Gaussian], draws: Survey, tried: Survey, effective: float
    ) -> list[Gaussian]:
        return refitted(old, draws, tried, effective)

    def _survey(self, positions: np.ndarray, log_posteriors: np.ndarray) -> Survey:
        scores, stretches = self.warp.scores(positions)
        return Survey(scores, log_posteriors + stretches)

    def _surveyed(self, records: np.ndarray) -> Survey:
        log_posteriors = records[:, LOG_LIKELIHOOD] + records[:, LOG_PRIOR]
        return self._survey(records[:, POSITION:], log_posteriors)

    def _best_tails(self, records: np.ndarray) -> tuple[int, float]:
        """Those with the least second moment of the weights, which a light tail makes large.

        Where it takes several parts to follow a mode, it may bend on past the last of them.
        """
        survey, is_bent = self._surveyed(records), any(parts[1:] for parts in self.modes)
        options = itertools.product(_DEGREES, _WIDE[-1:] if is_bent else _WIDE)
        return min(options, key=lambda x: logsumexp(survey.log_weights(self._mixture(*x))))

    def _slope(self, sampler: Sampler, records: np.ndarray) -> np.ndarray:
        """Regress the approximation's error on the scores, with a ridge against noise."""
        records = records[np.unique(records[:, POSITION], return_index=True)[1]]
        records = records[:: len(records) // _MOST_WEIGHED + 1]
        constants = sampler.space.constants(records[:, POSITION:])
        errors = records[:, LOG_LIKELIHOOD] - sampler.approximation.log_likelihood(constants)
        positions, errors = records[np.isfinite(errors), POSITION:], errors[np.isfinite(errors)]
        if not are_enough(positions):
            return np.zeros(len(self.slope))
        errors = np.clip(errors, *np.quantile(errors, [0.01, 0.99]))
        root, scores = root_of(self.main.covariance), self.warp.scores(positions)[0]
        u = np.linalg.solve(root, (scores - scores.mean(axis=0)).T).T
        gram = u.T @ u + len(root) * np.eye(len(root))
        return np.linalg.solve(root.T, np.linalg.solve(gram, u.T @ (errors - errors.mean())))

    def _screen(
        self, sampler: Sampler, records: np.ndarray, effective: float, rng: np.random.Generator
    ) -> Screen:
        cost_ratio = sampler.approximation.cost / sampler.estimator.cost
        if not self.shares[INDEPENDENT] or not could_pay(cost_ratio):
            return Screen.none()
        mixture = self._mixture(*_SCREENED)
        records = records[:: len(records) // _MOST_WEIGHED + 1]
        tries = self.warp.positions(mixture.draw(_MOST_WEIGHED // 2, rng))[0]
        draws, fresh = (self._weighed(sampler, mixture, x) for x in (records[:, POSITION:], tries))
        survey = self._surveyed(records)
        unscreened = survey.log_weights(self._mixture(self.degrees, self.wide))
        weights = survey.log_weights(mixture), unscreened
        return fit_screen(draws, *weights, min(effective, len(records)), fresh, cost_ratio)

    def _weighed(self, sampler: Sampler, mixture: Mixture, positions: np.ndarray) -> Weighed:
        """The weight is NaN beyond a wall."""
        constants, log_prior = sampler.space.evaluate(positions)
        with np.errstate(invalid="ignore"):
            heights = log_prior + sampler.approximation.log_likelihood(constants)
            survey = self._survey(positions, heights)
            return Weighed(survey.scores, survey.log_weights(mixture))

    def _walk_scale(self, totals: np.ndarray, noise: float) -> float:
        """Aim at the rate that the best walk has under this much noise, not at a fixed one."""
        best_stride = -2 * ndtri((0.234 + 0.2 / len(self.slope)) / 2)
        expected = totals[TRIES + WALK] * 2 * ndtr(-0.5 * np.sqrt(best_stride**2 + 2 * noise))
        if expected < 5:
            return self.walk_scale
        ratio = (totals[SUCCESSES + WALK] + 0.5) / (expected + 0.5)
        # A noisy chain rejects for reasons that no shorter step would mend.
        least = 1e-6 if noise < 2 else 0.7
        return float(np.clip(self.walk_scale * np.clip(ratio**0.6, 0.1, 2.0), least, 2.0))

    def _shares(
        self, sampler: Sampler, latest: np.ndarray, pooled: np.ndarray, noise: float
    ) -> np.ndarray:
        if not (travel := travel_of(pooled[..., :POSITION].sum(axis=(0, 1)))).any():
            return self.shares
        records = np.concatenate(latest)
        records = records[:: len(records) // _MOST_WEIGHED + 1]
        log_weights = self._surveyed(records).log_weights(sampler.moves.mixture)
        if self.screen.passing < 1:
            draws = self._weighed(sampler, sampler.moves.mixture, records[:, POSITION:])
            log_weights -= self.screen.log_chances(draws.log_weights, draws.scores)
        # The chains' starts are left out, and so is the noise, which holds every move alike.
        log_weights = np.maximum(log_weights, np.quantile(log_weights, 0.1))
        log_weights *= np.sqrt(max(1 - noise / (log_weights.var() + 1e-9), 0.0))
        return best_shares(self.shares > 0, travel, sampler.move_costs, log_weights, sampler.width)


def _weight(parts: list[Gaussian]) -> float:
    return sum(part.weight for part in parts)
