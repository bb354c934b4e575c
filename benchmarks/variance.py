"""Variance of the guided proposal's log-likelihood, with 8 particles at the true rates."""

from argparse import Namespace

import pmmh
from benchmarks.measuring import print_table
from benchmarks.workloads import TRUE_RATES, simulated

TARGET = 0.15


def run(options: Namespace) -> None:
    settings = {"proposal": "guided", "particles": 8, "replicates": 4000, "seed": 1}
    rows = []
    for name, workload in simulated().items():
        estimates = pmmh.log_likelihood(workload.model(), workload.data, TRUE_RATES, **settings)
        rows.append([name, estimates.var(ddof=1), TARGET])
    print_table("Guided, 8 particles", ["Workload", "Log-likelihood variance", "Target"], rows)
