"""The shape of the approximate posterior around a peak, from a crowd of walkers.

They all step together, since the density is cheap in bulk. Nothing here need be exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pmmh.sampling.hamiltonian import JITTER, PROBE
from pmmh.sampling.mixture import Gaussian, moments, root_of
from pmmh.sampling.warp import Warp
from pmmh.tuning.ascent import Density
from pmmh.tuning.warping import carried, fit_warp

QUARTER_TURN = np.pi / 2  # a trajectory this long makes a Gaussian forget where it was
MOST_STEPS = 12  # in a trajectory

_WALKERS = 64
_ROUNDS = (2, 3, 4, 7)  # between fits of the shape. The draws are those of the last batch
_EXTRA_BATCHES, _SPREADING = 4, 1.25  # more follow while some sd still grows by this factor
_AIM = 0.75  # for the share of trajectories that the approximation accepts
_LOST = 20.0  # log units under the best walker, with one more for each parameter


@dataclass(frozen=True, eq=False)
class Mode:
    """Draws from the approximate posterior around one of its peaks."""

    draws: np.ndarray
    warp: Warp
    shape: Gaussian  # in the warp's scores
    angle: float = QUARTER_TURN / MOST_STEPS  # of a leapfrog step that suits it
    height: float = 0.0
    log_mass: float = 0.0

    @classmethod
    def of(cls, draws: np.ndarray) -> "Mode":
        warp = fit_warp(draws, len(draws), np.zeros(draws.shape[1], dtype=int))
        return cls(draws, warp, moments(warp.scores(draws)[0]))

    def contains(self, position: np.ndarray) -> bool:
        far = distances(self.shape, self.warp.scores(np.vstack([position, self.draws]))[0])
        return bool(far[0] <= far[1:].max())


def distances(shape: Gaussian, positions: np.ndarray) -> np.ndarray:
    """Squared, in sds."""
    return (_whitened(shape, positions) ** 2).sum(axis=1)


def nearest(shapes: list[Gaussian], positions: np.ndarray) -> np.ndarray:
    return np.argmin([distances(shape, positions) for shape in shapes], axis=0)


def _whitened(shape: Gaussian, positions: np.ndarray) -> np.ndarray:
    root = root_of(shape.covariance)
    return solve_triangular(root, (positions - shape.mean).T, lower=True, check_finite=False).T


def steps_for(angle: float) -> int:
    return int(np.clip(np.ceil(QUARTER_TURN / angle - 0.2), 1, MOST_STEPS))


def explore(
    density: Density,
    peak: np.ndarray,
    scales: np.ndarray,
    prior_scale: np.ndarray,
    walls: np.ndarray,
    rng: np.random.Generator,
    *,
    briefly: bool = False,
    is_dear: bool = False,
) -> Mode:
    """`scales` are lengths over which the density is about flat, along each axis.

    If the density `is_dear`, the longest batch is made only while the walkers still spread.
    """
    crowd = _Crowd(density, _laplace(density, peak, scales, prior_scale), walls, rng)
    batches = _ROUNDS[:1] if briefly else _ROUNDS + _ROUNDS[-1:] * _EXTRA_BATCHES
    spread = np.zeros(len(peak))
    for done, rounds in enumerate(batches, 1):
        draws = np.vstack([crowd.advance() for _ in range(rounds)])
        crowd.fit(draws)
        spread, before = draws.std(axis=0), spread
        if done >= len(_ROUNDS) - is_dear and (spread <= _SPREADING * before).all():
            break
    log_volume = np.log(root_of(crowd.shape.covariance).diagonal()).sum()
    log_mass = float(np.median(crowd.heights) + log_volume)
    height = float(density(peak[None])[0])
    return Mode(rng.permutation(draws), crowd.warp, crowd.shape, crowd.angle, height, log_mass)


def _laplace(
    density: Density, peak: np.ndarray, scales: np.ndarray, prior_scale: np.ndarray
) -> Gaussian:
    """The Gaussian with the peak's curvature, and no wider than the prior in any direction."""
    steps, (i, j) = np.diag(0.1 * scales), np.tril_indices(len(peak))
    moves, height = steps[i] + steps[j], density(peak[None])[0]
    bends = np.zeros((len(peak),) * 2)
    with np.errstate(invalid="ignore"):
        bends[i, j] = bends[j, i] = 2 * height - density(peak + moves) - density(peak - moves)
        curvature = (bends - (bends.diagonal() + bends.diagonal()[:, None]) / 4) / 2
    curvature = np.where(np.isfinite(curvature), curvature, 0.01 * np.eye(len(peak)))
    ratios = prior_scale / steps.diagonal()
    values, axes = np.linalg.eigh(curvature * np.outer(ratios, ratios))
    values = np.maximum(np.abs(values), max(1.0, 1e-12 * values.max()))
    return Gaussian(1.0, peak, (axes / values) @ axes.T * np.outer(prior_scale, prior_scale))


class _Crowd:
    """The walkers, their heights and the shape are in the scores of a warp that it fits too."""

    def __init__(
        self, density: Density, shape: Gaussian, walls: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._density, self._walls, self.rng = density, walls, rng
        self.size, self.angle = len(shape.mean), QUARTER_TURN / 2
        sd = np.sqrt(shape.covariance.diagonal())
        self.warp = Warp.through(shape.mean, sd)
        self.shape = Gaussian(1.0, np.zeros(self.size), shape.covariance / np.outer(sd, sd))
        lowest = self.density(self.shape.mean[None])[0] - _LOST - self.size
        walkers = rng.standard_normal((_WALKERS, self.size)) @ root_of(self.shape.covariance).T
        self.walkers, self.heights = walkers, self.density(walkers)
        for _ in range(60):  # the peak's curvature may know nothing of a cliff nearby
            if not (lost := self.heights < lowest).any():
                break
            walkers[lost] /= 2
            self.heights[lost] = self.density(walkers[lost])

    def density(self, scores: np.ndarray) -> np.ndarray:
        positions, stretches = self.warp.positions(scores)
        return np.where(np.isnan(stretches), -np.inf, self._density(positions) + stretches)

    def advance(self) -> np.ndarray:
        """Take a step, and return the positions."""
        rate = self._accept(*self._trajectories())
        turned = self.angle * np.exp(np.clip(1.5 * (rate - _AIM), -0.7, 0.3))
        self.angle = float(np.clip(turned, QUARTER_TURN / MOST_STEPS / 4, QUARTER_TURN))
        # Differential evolution (ter Braak, 2006) needs no smoothness, and no good Gaussian.
        for _ in range(0 if rate > _AIM else 6):
            difference = self.rng.permutation(self.walkers) - self.rng.permutation(self.walkers)
            stride = 1.7 / np.sqrt(self.size) * np.exp(self.rng.standard_normal((_WALKERS, 1)))
            self._accept(self.walkers + stride * difference, 0.0)
        return self.warp.positions(self.walkers)[0]

    def _accept(self, proposed: np.ndarray, log_ratio: np.ndarray | float) -> float:
        heights = self.density(proposed)
        with np.errstate(invalid="ignore"):
            accepted = heights - self.heights + log_ratio > -self.rng.exponential(size=_WALKERS)
        self.walkers[accepted], self.heights[accepted] = proposed[accepted], heights[accepted]
        return float(accepted.mean())

    def _forces(self, u: np.ndarray) -> np.ndarray:
        """In whitened coordinates, beyond the Gaussian's own."""
        root = root_of(self.shape.covariance)
        probes = np.vstack([PROBE * root.T, np.zeros(self.size)])
        heights = self.density((self.shape.mean + u @ root.T)[:, None] + probes)
        with np.errstate(invalid="ignore"):
            forces = (heights[:, :-1] - heights[:, -1:]) / PROBE + u
        return np.where(np.abs(forces) < 1e100, forces, 0.0)

    def _trajectories(self) -> tuple[np.ndarray, np.ndarray]:
        """The chain's Hamiltonian move, with u + i p as one complex number."""
        p = self.rng.standard_normal(self.walkers.shape)
        angles = self.angle * (1 + JITTER * self.rng.uniform(-1, 1, (_WALKERS, 1)))
        z, half_turn = _whitened(self.shape, self.walkers) + 1j * p, np.exp(-0.5j * angles)
        for _ in range(min(steps_for(self.angle), MOST_STEPS // 2)):
            z = z * half_turn
            z = (z + 1j * angles * self._forces(z.real)) * half_turn
        ends = self.shape.mean + z.real @ root_of(self.shape.covariance).T
        return ends, 0.5 * (p**2 - z.imag**2).sum(axis=1)

    def fit(self, positions: np.ndarray) -> None:
        old, self.warp = self.warp, fit_warp(positions, len(positions) / 3, self._walls)
        standing, before = old.positions(self.walkers)
        self.walkers, after = self.warp.scores(standing)
        self.heights += after - before
        self.shape = carried(self.shape, old, self.warp)
        self._fit_shape(self.warp.scores(positions)[0])

    def _fit_shape(self, draws: np.ndarray) -> None:
        """Take the draws' moments, or the Gaussian that their gradients point to if it is as good.

        Where the density is nearly Gaussian, gradients tell its shape from far fewer draws.
        """
        plain, blur = moments(draws), self.size / len(draws)
        few = draws[-(_WALKERS + 3 * self.size) :]
        u = _whitened(self.shape, few)
        gradients = self._forces(u) - u
        slopes = np.linalg.lstsq(u - u.mean(axis=0), gradients - gradients.mean(axis=0))[0]
        values, axes = np.linalg.eigh(-(slopes + slopes.T) / 2)
        root = root_of(self.shape.covariance)
        self.shape, old = plain, self.shape
        if values.min() > 1e-6 * values.max() > 0:
            inverse = (axes / values) @ axes.T
            centre = old.mean + root @ (u.mean(axis=0) + inverse @ gradients.mean(axis=0))
            regressed = Gaussian(1.0, centre, root @ inverse @ root.T)
            # Akaike's allowance for moments that were fitted to these very draws, of which about
            # half are independent.
            if _score(regressed, draws) > _score(plain, draws) - blur * (self.size + 3):
                self.shape = regressed


def _score(shape: Gaussian, draws: np.ndarray) -> float:
    log_volume = np.log(root_of(shape.covariance).diagonal()).sum()
    return float(-0.5 * distances(shape, draws).mean() - log_volume)
