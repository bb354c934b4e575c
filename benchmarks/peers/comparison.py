"""Tune every particle peer on every workload that a bootstrap filter can run."""

from benchmarks.measuring import print_table, progress
from benchmarks.peers.client import start
from benchmarks.peers.tuning import PLANS, Trial, best_trial, real_chain
from benchmarks.workloads import Workload

PARTICLE_PEERS = ["pypomp", "particles"]


def compare_peers(workloads: dict[str, Workload]) -> dict[str, Trial]:
    """Print the peers' table, and return the best trial on each workload."""
    trials: dict[str, list[Trial]] = {name: [] for name in PLANS if name in workloads}
    for peer_name in PARTICLE_PEERS:
        with start(peer_name) as peer:
            for name, found in trials.items():
                progress(f"{peer_name} on {name}")
                found.append(best_trial(peer, workloads[name], PLANS[name]))
                if name == "sd10":
                    found.append(real_chain(peer, workloads[name], found[-1]))
    print_table(
        "The peers at their best particle count, on one core",
        [
            *["Workload", "Peer", "Method", "Particles", "Filters run", "Log-likelihood variance"],
            *["ms/iteration", "ESS/iteration", "ESS/s"],
        ],
        [[name, *_cells(trial)] for name, found in trials.items() for trial in found],
    )
    return {name: max(found, key=lambda t: t.ess_per_second) for name, found in trials.items()}


def _cells(trial: Trial) -> list[str | float | None]:
    return [
        *[trial.peer, trial.method, trial.particles, trial.filters, trial.variance],
        *[1000 * trial.seconds_per_iteration, trial.ess_per_iteration, trial.ess_per_second],
    ]
