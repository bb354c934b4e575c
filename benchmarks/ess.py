"""Smallest bulk ESS a CPU second: pmmh with its defaults, against the peers at their best."""

import time
from argparse import Namespace

import numpy as np

import pmmh
from benchmarks.measuring import pinned, print_table, progress, smallest_ess
from benchmarks.peers.comparison import compare_peers
from benchmarks.workloads import Workload, outbreaks, simulated

TARGETS = {"sd10": 500, "sd1": 10_000}


def measure(workload: Workload) -> tuple[float, float]:
    """The ESS, and the CPU seconds with warm-up."""
    model = workload.model()
    options = {"chains": 4, "cores": 1, "seed": 1, "progressbar": False}
    # The same seed makes the same choices in warm-up, so this compiles all that is needed.
    pmmh.sample(model, workload.data, **options)
    start = time.process_time()
    fit = pmmh.sample(model, workload.data, draws=10_000, **options)
    seconds = time.process_time() - start
    draws = np.stack([values.to_numpy() for values in fit.posterior.data_vars.values()], axis=-1)
    return smallest_ess(draws), seconds


def run(options: Namespace) -> None:
    workloads = simulated() | outbreaks(options.data)
    best = compare_peers(workloads) if options.peers else {}
    rows = []
    for name, workload in workloads.items():
        progress(f"pmmh on {name}")
        with pinned(1):
            ess, seconds = measure(workload)
        against = [None] * 3
        if peer := best.get(name):
            against = [peer.peer, peer.ess_per_second, ess / seconds / peer.ess_per_second]
        rows.append([name, ess, seconds, ess / seconds, *against, TARGETS.get(name)])
    print_table(
        "pmmh with its defaults: 4 chains of 10,000 draws on one core",
        ["Workload", "ESS", "CPU s", "ESS/s", "Better peer", "Its ESS/s", "Ratio", "Target"],
        rows,
    )
