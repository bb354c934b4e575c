"""The peers' best effective samples a second, with all their tuning given for free.

A real chain on sd1 would need about half an hour for a reliable ESS at one particle count. So at
each count we measure the peer's time for a filter, and a sample of its log-likelihood errors at the
posterior mean. A cheap chain on a Gaussian posterior, with those errors resampled, gives the ESS an
iteration. One real chain on sd10 checks the method.

The approximations favour the peer. It pays for no warm-up and no sampler overhead. Its errors are
measured where its filter does well, and a finite sample of them lacks the rare large overestimates
at which a chain sticks. The best of several noisy figures is kept. Where a few estimates carry
nearly all the likelihood, the sample is too small to show how badly a chain would stick, and the
figure is marked as only an upper bound.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from benchmarks.measuring import progress, smallest_ess
from benchmarks.peers.client import Peer
from benchmarks.peers.serving import DT, Task
from benchmarks.workloads import Workload

DIMENSION = 3
# Close to the best step for a noisy likelihood, in posterior sds.
STEP = 2.56 / np.sqrt(DIMENSION)
CHAIN_SECONDS = 40
FEWEST_EFFECTIVE_ESTIMATES = 10


class Plan(NamedTuple):
    posterior_mean: list[float]  # of the log parameters
    counts: tuple[int, ...]
    seconds: float  # of filtering at each count


# Eyam is absent because a bootstrap filter gives exact observations zero likelihood.
PLANS = {
    "sd10": Plan([-0.687, -6.000, -1.232], (100, 200, 400, 800), 3),
    "sd1": Plan([-0.675, -5.989, -1.219], (2_500, 5_000, 10_000, 20_000), 7),
    "prey only": Plan([-0.733, -6.072, -1.341], (50, 100, 200, 400), 1),
    "every fifth row": Plan([-0.704, -6.018, -1.257], (20_000, 80_000), 12),
    "boarding school": Plan([0.651, -0.668, 2.87], (10, 30, 100, 300), 0.5),
}
SD10_SD = np.array([0.042, 0.042, 0.045])
SD10_CORRELATION = np.array([[1, 0.77, 0.75], [0.77, 1, 0.79], [0.75, 0.79, 1]])


class Trial(NamedTuple):
    peer: str
    method: str
    particles: int
    filters: int
    variance: float | None  # of the log-likelihood
    seconds_per_iteration: float
    ess_per_iteration: float

    @property
    def ess_per_second(self) -> float:
        return self.ess_per_iteration / self.seconds_per_iteration


def task_for(workload: Workload, log_parameters: list[float], particles: int) -> Task:
    steps = round(workload.data["time"].iloc[0] / DT)
    rows = workload.data.drop(columns="time").to_numpy(float).tolist()
    model = "lotka_volterra" if workload.source == "lotka_volterra" else "sir"
    return Task(model, steps, rows, workload.noise or 0, log_parameters, particles)


def best_trial(peer: Peer, workload: Workload, plan: Plan) -> Trial:
    trials = []
    for seed, count in enumerate(plan.counts):
        task = task_for(workload, plan.posterior_mean, count)
        estimates, seconds = peer.filters(task, plan.seconds, seed=seed)
        effective = 1 / np.sum(softmax(estimates) ** 2)
        trial = Trial(
            peer.name,
            "measured noise" if effective >= FEWEST_EFFECTIVE_ESTIMATES else "upper bound",
            count,
            len(estimates),
            np.var(estimates[np.isfinite(estimates)], ddof=1),
            np.median(seconds),
            ess_per_iteration(estimates),
        )
        progress(f"  {count} particles: {trial.ess_per_second:.3g} ESS a second")
        trials.append(trial)
    return max(trials, key=lambda trial: trial.ess_per_second)


def real_chain(peer: Peer, sd10: Workload, tuned: Trial) -> Trial:
    """The peer's own PMMH, at the best count, from the posterior mean and with its covariance."""
    task = task_for(sd10, PLANS["sd10"].posterior_mean, tuned.particles)
    covariance = STEP**2 * SD10_CORRELATION * np.outer(SD10_SD, SD10_SD)
    iterations = round(CHAIN_SECONDS / tuned.seconds_per_iteration)
    draws, seconds = peer.chain(task, covariance, iterations, seed=1)
    progress(f"  posterior mean {draws.mean(axis=0).round(3)}, sd {draws.std(axis=0).round(3)}")
    efficiency = smallest_ess(draws[None]) / iterations
    return Trial(
        peer.name, "real chain", tuned.particles, iterations, None, seconds / iterations, efficiency
    )


def ess_per_iteration(estimates: np.ndarray, chains: int = 20, length: int = 10_000) -> float:
    """Of random-walk PMMH on a standard normal, whose log-likelihood errors are like these.

    A walk that knows the covariance does the same on every Gaussian. The true log-likelihood
    cancels in the acceptance ratio, so the estimates can stand for their errors.
    """
    rng = np.random.default_rng(0)
    position = rng.standard_normal((chains, DIMENSION))
    # At equilibrium a chain holds each estimate in proportion to its size.
    held = rng.choice(estimates, chains, p=softmax(estimates)) - 0.5 * (position**2).sum(axis=1)
    draws = STEP * rng.standard_normal((length, chains, DIMENSION))
    errors = rng.choice(estimates, (length, chains))
    slack = rng.exponential(size=(length, chains))
    for i in range(length):
        proposed = position + draws[i]
        offered = errors[i] - 0.5 * (proposed**2).sum(axis=1)
        accept = offered + slack[i] > held
        position[accept], held[accept] = proposed[accept], offered[accept]
        draws[i] = position
    return smallest_ess(draws.swapaxes(0, 1)) / (chains * length)
