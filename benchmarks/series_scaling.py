"""The time and memory of a default fit at ten times the series.

Each size runs in a new process, so that its peak memory is its own.
"""

import json
import sys
from argparse import Namespace

import numpy as np
import pandas as pd

import pmmh
from benchmarks.measuring import (
    largest_r_hat,
    pinned,
    print_table,
    progress,
    run_python,
    smallest_ess,
    without_compiling,
)
from benchmarks.workloads import MODELS

SIZES = [10, 100, 1000]
ROWS, STEP = 50, 0.2  # of each series
MEANS, SPREADS, NOISE = [-0.7, 2.3, -0.9], [0.5, 0.3, 0.5], 0.3


def simulate(count: int, seed: int) -> pd.DataFrame:
    """From the model of `ou_panel.csv`, with one Euler step to a row."""
    rng = np.random.default_rng(seed)
    k, m, s = rng.lognormal(MEANS, SPREADS, (count, 3)).T
    x = np.zeros((ROWS + 1, count))
    for i in range(ROWS):
        x[i + 1] = rng.normal(x[i] + k * (m - x[i]) * STEP, s * np.sqrt(STEP))
    ids, rows = np.divmod(np.arange(count * ROWS), ROWS)
    return pd.DataFrame(
        {"id": ids, "time": (rows + 1) * STEP, "y": rng.normal(x[1:].T, NOISE).ravel()}
    )


def measure(count: int, seed: int, proposal: str) -> list[float]:
    """CPU seconds for the whole fit, its iterations in each chain, its ESS and its R-hat."""
    model, data = pmmh.load_model(MODELS / "ou_panel.toml"), simulate(count, seed)
    options = {"dt": STEP, "cores": 1, "seed": seed, "proposal": proposal, "progressbar": False}
    pmmh.sample(model, simulate(2, seed), draws=10, tune=10, **options)  # imports what a fit needs
    with without_compiling() as clock:
        posterior = pmmh.sample(model, data, **options).posterior
    shared = np.stack([x for x in posterior.data_vars.values() if x.ndim == 2], axis=-1)
    thin = json.loads(posterior.attrs["pmmh_settings"])["thin"]
    return [clock.seconds, thin * shared.shape[1], smallest_ess(shared), largest_r_hat(shared)]


def run(options: Namespace) -> None:
    for proposal in ("auto", "guided"):  # this model lets "auto" do without particles
        scale(options.seed, proposal)


def scale(seed: int, proposal: str) -> None:
    rows, before = [], None
    # The first run fills the cache, as compiling would set the peak.
    for count in [SIZES[0], *SIZES]:
        progress(f"pmmh on {count} series")
        with pinned(1):
            done = run_python("-m", __name__, count, seed, proposal)
        seconds, *mixing = json.loads(done.output)
        ratio = seconds / before if count > SIZES[0] else None
        rows.append([count, seconds, ratio, *mixing, done.peak_megabytes])
        before = seconds
    header = ["Series", "CPU s", "Ratio to a tenth the size", "Iterations", "ESS", "R-hat"]
    print_table(f"Series of {ROWS} rows, proposal {proposal}", [*header, "Peak MB"], rows[1:])


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])))
