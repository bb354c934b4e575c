"""Fitting the moves to the draws of warm-up."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pmmh.sampling.chain import ACCEPTED, INDEPENDENT, POSITION
from pmmh.sampling.mixture import MOST_DEGREES, Gaussian, Mixture, moments, overall, root_of
from pmmh.sampling.moves import Moves
from pmmh.tuning.clustering import fit_gaussians
from pmmh.tuning.search import Mode


def autocorrelation_time(positions: np.ndarray) -> float:
    """Of the slowest parameter in (chain, draw, parameter), in its location or its spread.

    Chains that disagree make it long. It uses Geyer's initial positive sequence.
    """
    count = positions.shape[1]
    if count < 4:
        return 1.0
    centred = positions - positions.mean(axis=(0, 1))
    series = np.concatenate([centred, np.abs(centred) - np.abs(centred).mean(axis=(0, 1))], axis=2)
    power = (np.abs(np.fft.rfft(series, 2 * count, axis=1)) ** 2).mean(axis=0)
    covariances = np.fft.irfft(power, axis=0)[: count // 2 * 2]
    if not covariances[0].all():
        return float(count)
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    return max(float((2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1).max()), 1.0)


def sticks(records: np.ndarray) -> bool:
    """Whether some run of rejections is far longer than the acceptance rate would explain."""
    accepted = records[..., ACCEPTED] > 0
    if accepted.all() or not accepted.any():
        return not accepted.any()
    longest = max(np.diff(np.flatnonzero([True, *chain, True])).max() for chain in accepted)
    return bool(longest > 15 + 4 * np.log(accepted.size) / -np.log1p(-accepted.mean()))


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What warm-up believes about the posterior's shape."""

    move: str
    parts: list[Gaussian]
    walk_covariance: np.ndarray
    walk_scale: float = 1.0
    independent_share: float = 0.5
    degrees: int = 8  # of freedom, of the independent proposal's parts

    @classmethod
    def from_modes(cls, move: str, modes: list[Mode]) -> "Adaptation":
        # The masses are approximate, so lesser modes get more than their share of proposals.
        weights = np.exp((np.array([mode.log_mass for mode in modes]) - modes[0].log_mass) / 3)
        parts = [moments(m.draws)._replace(weight=w) for m, w in zip(modes, weights, strict=True)]
        return cls(move, parts, parts[0].covariance)

    @property
    def moves(self) -> Moves:
        size = len(self.walk_covariance)
        share = {"random-walk": 0.0, "independent": 1.0}.get(self.move, self.independent_share)
        walk = self.walk_scale * 2.38 / np.sqrt(size) * root_of(self.walk_covariance)
        return Moves(walk, share, Mixture.covering(self.parts, self.degrees))

    def updated(self, latest: np.ndarray, pooled: np.ndarray, noise: float) -> "Adaptation":
        """Learn rates from the `latest` window, and shapes from the `pooled` recent ones.

        Both are unthinned records (chain, iteration, column). `noise` is the estimator's variance.
        """
        tuned = replace(
            self,
            walk_scale=self._walk_scale(latest, noise),
            independent_share=self._independent_share(latest),
        )
        positions = pooled[..., POSITION:]
        size, draws = positions.shape[2], positions.reshape(-1, positions.shape[2])
        accepted = pooled[..., ACCEPTED].sum()
        if accepted <= 2 * size:
            return tuned
        effective = max(min(len(draws) / autocorrelation_time(positions), accepted), accepted / 20)
        trust = effective / (effective + size + 2)
        within = np.mean([moments(chain).covariance for chain in positions], axis=0)
        # While the walk has to be held back, the covariance in hand is known to be too wide.
        old = self.walk_covariance * min(tuned.walk_scale, 1.0) ** 2
        covariance = trust * within + (1 - trust) * old
        if effective > 10 * (size + 2):
            parts = fit_gaussians(draws, effective)
        else:
            whole = moments(draws)
            parts = [whole._replace(weight=trust, covariance=whole.covariance + (1 - trust) * old)]
            parts.append(overall(self.parts)._replace(weight=1 - trust))
        # The scale has made up for the covariance's error, so it gives back what that gains.
        logs = [np.log(root_of(c).diagonal()).mean() for c in (self.walk_covariance, covariance)]
        kept = tuned.walk_scale * np.exp(logs[0] - logs[1])
        scale = np.clip(kept, min(tuned.walk_scale, 1.0), max(tuned.walk_scale, 1.0))
        return replace(
            tuned,
            parts=parts,
            walk_covariance=covariance,
            walk_scale=float(scale),
            degrees=_degrees(parts, draws, effective),
        )

    def _walk_scale(self, records: np.ndarray, noise: float) -> float:
        """Aim at the rate that the best walk has under this much noise, not at a fixed one."""
        accepted = records[..., ACCEPTED][records[..., INDEPENDENT] == 0]
        best_stride = -2 * ndtri((0.234 + 0.2 / len(self.walk_covariance)) / 2)
        target = 2 * ndtr(-0.5 * np.sqrt(best_stride**2 + 2 * noise))
        if target * len(accepted) < 5:
            return self.walk_scale
        ratio = (accepted.sum() + 0.5) / (target * len(accepted) + 0.5)
        # A noisy chain rejects for reasons that no shorter step would mend.
        least = 1e-6 if noise < 2 else 0.7
        return float(np.clip(self.walk_scale * np.clip(ratio**0.6, 0.1, 2.0), least, 2.0))

    def _independent_share(self, records: np.ndarray) -> float:
        """Favour the move that travels further, but keep both: each rescues the other."""
        steps = np.diff(records[..., POSITION:], axis=1) / np.sqrt(self.walk_covariance.diagonal())
        jumps, independent = np.minimum(steps**2, 9).mean(axis=2), records[:, 1:, INDEPENDENT] > 0
        if independent.all() or not independent.any():
            return self.independent_share
        ratio = jumps[independent].mean() / (jumps[~independent].mean() + 1e-300)
        rate = records[:, 1:, ACCEPTED][independent].mean()
        return 0.95 if rate > 0.55 else 0.8 if ratio > 2 else 0.5 if ratio > 0.3 else 0.25


def _degrees(parts: list[Gaussian], draws: np.ndarray, effective: float) -> int:
    """Light tails waste fewer proposals, but are safe only for a posterior seen to be normal."""
    if len(parts) > 1 or effective < 100 * draws.shape[1]:
        return 8
    standard = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    skew, kurtosis = (standard**3).mean(axis=0), (standard**4).mean(axis=0) - 3
    return MOST_DEGREES if np.abs(skew).max() < 0.25 and kurtosis.max() < 0.5 else 8
