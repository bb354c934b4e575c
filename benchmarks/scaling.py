"""Time and memory at ten times the steps, the particles or the observations.

Each case runs in a new process, so that its peak memory is its own.
"""

import json
import sys
from argparse import Namespace
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pmmh
from benchmarks.measuring import cpu_seconds, pinned, print_table, run_python, seconds_per_filter

PROPOSALS = ["fs", "rbbar-lna", "guided"]
BASE = {"steps": 10, "particles": 256, "observations": 1000}
LARGER = {"steps": [100], "particles": [2560], "observations": [10_000, 100_000]}


def write_data(path: str, rows: int) -> None:
    """Draw from the model in `measure`, which is stationary and so suits any length."""
    shocks, errors = np.random.default_rng(1).standard_normal((2, rows))
    x = lfilter([np.sqrt((1 - np.exp(-2)) / 2)], [1, -np.exp(-1)], shocks)
    pd.DataFrame({"time": np.arange(1, rows + 1), "y": x + errors / 2}).to_csv(path, index=False)


def measure(path: str, proposal: str, steps: int, particles: int) -> tuple[float, float]:
    """CPU seconds for the filter alone, and for a whole call that also reads the file."""
    model = pmmh.Model(
        t0=0,
        dt=1 / steps,
        states={"x": 0},
        parameters={"rate": "LogNormal(0, 1)"},
        equations={"dx": "-rate * x * dt + dW"},
        observations={"y": "Normal(x, 0.5)"},
    )
    estimate = partial(
        pmmh.log_likelihood,
        model,
        path,
        {"rate": 1},
        proposal=proposal,
        particles=particles,
        seed=1,
    )
    return seconds_per_filter(estimate), cpu_seconds(estimate)


def measure_apart(proposal: str, steps: int, particles: int, observations: int) -> list[float]:
    with TemporaryDirectory() as folder, pinned(1):
        write_data(path := f"{folder}/data.csv", observations)
        done = run_python("-m", __name__, json.dumps([path, proposal, steps, particles]))
    return [*json.loads(done.output), done.peak_megabytes]


def run(options: Namespace) -> None:
    rows = []
    for proposal in PROPOSALS:
        measure_apart(proposal, **BASE)  # fills the cache, as compiling would set the peak
        base = measure_apart(proposal, **BASE)
        rows.append([proposal, *BASE.values(), base[0], None, *base[1:]])
        for key, sizes in LARGER.items():
            before = base
            for size in sizes:
                case = BASE | {key: size}
                now = measure_apart(proposal, **case)
                rows.append([proposal, *case.values(), now[0], now[0] / before[0], *now[1:]])
                before = now
    header = [
        "Proposal",
        "Steps/row",
        "Particles",
        "Rows",
        "Filter, s",
        "Ratio to a tenth the size",
    ]
    print_table("Scaling", [*header, "Whole call, s", "Peak MB"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
