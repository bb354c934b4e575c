"""Smallest bulk ESS a CPU second: pmmh with its defaults, against the peers at their best."""

import time
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pandas as pd

import pmmh
from benchmarks.measuring import pinned, print_table, progress, smallest_ess
from benchmarks.peers.comparison import compare_peers
from benchmarks.workloads import outbreaks, simulated

LONG_RUN = 10_000  # draws in each chain
TARGETS = {"sd10": 500, "sd1": 10_000}


class Measured(NamedTuple):
    draws: dict[str, np.ndarray]
    ess: float
    seconds: float  # of processor time, with the warm-up and the diagnosis

    @property
    def ess_per_second(self) -> float:
        return self.ess / self.seconds


def measure(
    model: pmmh.Model, data: pd.DataFrame, lengths: list[int], seed: int, proposal: str = "auto"
) -> list[Measured]:
    """A fit of each length, with the defaults otherwise."""
    options = {"chains": 4, "cores": 1, "seed": seed, "proposal": proposal, "progressbar": False}
    # The same seed makes the same choices in warm-up, so this compiles all that is needed.
    pmmh.sample(model, data, **options)
    results = []
    for length in lengths:
        start = time.process_time()
        fit = pmmh.sample(model, data, draws=length, **options)
        seconds = time.process_time() - start
        draws = {name: values.to_numpy() for name, values in fit.posterior.data_vars.items()}
        shared = [values for values in draws.values() if values.ndim == 2]
        ess = smallest_ess(np.stack(shared, axis=-1))
        results.append(Measured(draws, ess, seconds))
    return results


def run(options: Namespace) -> None:
    workloads = simulated() | outbreaks(options.data)
    best = compare_peers(workloads) if options.peers else {}
    rows = []
    for name, workload in workloads.items():
        progress(f"pmmh on {name}")
        with pinned(1):
            [(_, ess, seconds)] = measure(workload.model(), workload.data, [LONG_RUN], options.seed)
        against = [None] * 3
        if peer := best.get(name):
            against = [peer.peer, peer.ess_per_second, ess / seconds / peer.ess_per_second]
        rows.append([name, ess, seconds, ess / seconds, *against, TARGETS.get(name)])
    print_table(
        f"pmmh with its defaults: 4 chains of {LONG_RUN:,} draws on one core",
        ["Workload", "ESS", "CPU s", "ESS/s", "Better peer", "Its ESS/s", "Ratio", "Target"],
        rows,
    )
