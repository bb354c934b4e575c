"""Nanoseconds a particle-step, for every proposal and for the peers' bootstrap filters."""

from argparse import Namespace
from contextlib import ExitStack
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

import pmmh
from benchmarks.measuring import pinned, print_table, seconds_per_filter
from benchmarks.peers.client import start
from benchmarks.peers.comparison import PARTICLE_PEERS
from benchmarks.peers.tuning import task_for
from benchmarks.workloads import SD10_LOG_LIKELIHOOD, TRUE_RATES, simulated

PARTICLES = 1024
ROUNDS = 5
PROPOSALS = ["fs", "mdb", "rb-ode", "rb-lna", "rbbar-ode", "rbbar-lna", "guided"]
# The most that one filter may cost, as a multiple of another.
BUDGETS = [
    ("fs", "pypomp", 1 / 6),
    ("mdb", "fs", 2),
    ("rb-ode", "fs", 4),
    ("rbbar-ode", "fs", 4),
    ("rb-lna", "fs", 10),
    ("rbbar-lna", "fs", 10),
    ("rbbar-ode", "rb-ode", 1.5),
    ("rbbar-lna", "rb-lna", 1.5),
]


def likelihood_error(estimates: list[float]) -> str:
    """The log of the mean likelihood less the reference, with its standard error."""
    error = logsumexp(estimates) - np.log(len(estimates)) - SD10_LOG_LIKELIHOOD
    return f"{error:+.2f} ± {softmax(estimates).std() * np.sqrt(len(estimates)):.2f}"


def run(options: Namespace) -> None:
    sd10 = simulated()["sd10"]
    task = task_for(sd10, np.log(list(TRUE_RATES.values())).tolist(), PARTICLES)
    estimate = partial(pmmh.log_likelihood, sd10.model(), sd10.data, TRUE_RATES, seed=1)
    ours = {name: partial(estimate, proposal=name, particles=PARTICLES) for name in PROPOSALS}
    estimates = {name: list(call(replicates=100)) for name, call in ours.items()}
    seconds: dict[str, list[float]] = {}
    with ExitStack() as stack, pinned(1):
        peers = [stack.enter_context(start(name)) for name in PARTICLE_PEERS if options.peers]
        # Taking turns spreads the machine's slow spells over everyone.
        for seed in range(ROUNDS):
            for peer in peers:
                values, times = peer.filters(task, 0.5, seed)
                estimates.setdefault(peer.name, []).extend(values)
                seconds.setdefault(peer.name, []).append(times.mean())
            for name, call in ours.items():
                seconds.setdefault(name, []).append(seconds_per_filter(call))
    work = PARTICLES * task.steps * len(task.rows)
    cost = {name: 1e9 * min(times) / work for name, times in seconds.items()}
    print_table(
        f"One filter on sd10: {PARTICLES:,} particles, one core, best of {ROUNDS} rounds",
        ["Filter", "ns/particle-step", "Error of the log-likelihood"],
        [[name, ns, likelihood_error(estimates[name])] for name, ns in cost.items()],
    )
    ratios = [(f"{a} / {b}", cost[a] / cost[b], most) for a, b, most in BUDGETS if b in cost]
    print_table(
        "Budgets for a particle-step",
        ["Filters", "Ratio", "Budget", "Met"],
        [[pair, ratio, most, "yes" if ratio <= most else "no"] for pair, ratio, most in ratios],
    )
