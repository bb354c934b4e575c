"""Variance of the guided proposal's log-likelihood, with few particles at good parameters."""

from argparse import Namespace

import pmmh
from benchmarks.field.cases import all_cases, pooled
from benchmarks.measuring import print_table
from benchmarks.workloads import TRUE_RATES, simulated

TARGET = 0.15
# Particles, and the variance aimed at.
FIELD = {"london": (64, 1.5), "log_volatility": (16, 1.0)}
FIELD_REPLICATES = 200


def run(options: Namespace) -> None:
    settings = {"proposal": "guided", "particles": 8, "replicates": 4000, "seed": 1}
    rows = []
    for name, workload in simulated().items():
        estimates = pmmh.log_likelihood(workload.model(), workload.data, TRUE_RATES, **settings)
        rows.append([name, estimates.var(ddof=1), TARGET])
    print_table("Guided, 8 particles", ["Workload", "Log-likelihood variance", "Target"], rows)

    rows = []
    for name, (particles, target) in FIELD.items():
        case = all_cases()[name]
        estimates = case.log_likelihoods(
            proposal="guided", particles=particles, replicates=FIELD_REPLICATES
        )
        # A small variance can hide a guide that misses most of the likelihood, so show the level.
        levels = (f"{x[0]:.1f} ± {x[1]:.1f}" for x in (pooled(estimates), case.likelihood))
        rows.append([name, particles, *levels, estimates.var(ddof=1), target])
    print_table(
        f"Guided on long series, {FIELD_REPLICATES} filters",
        ["Case", "Particles", "Log-likelihood", "Reference", "Variance", "Target"],
        rows,
    )
