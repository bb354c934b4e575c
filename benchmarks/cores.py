"""Wall time of a whole fit on two cores, against the same fit on one."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import pmmh
from benchmarks.field.cases import all_cases
from benchmarks.measuring import pinned, print_table
from benchmarks.workloads import simulated

DRAWS = [10_000, 50_000]  # in each of two chains on sd10
CASES = ["log_volatility", "autoregulation"]
ROUNDS = 3
TARGET = 1.7


def best_seconds(fit: Callable[..., object]) -> list[float]:
    """On one core and on two."""
    fit()  # compiles
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for _ in range(ROUNDS):
        for cores, times in seconds.items():
            with pinned(cores):
                start = time.perf_counter()
                fit(cores=cores)
                times.append(time.perf_counter() - start)
    return [min(times) for times in seconds.values()]


def run(options: Namespace) -> None:
    sample, sd10 = partial(pmmh.sample, seed=1, progressbar=False), simulated()["sd10"]
    fits = {
        f"sd10, two chains of {draws:,}": partial(
            sample, sd10.model(), sd10.data, chains=2, draws=draws
        )
        for draws in DRAWS
    }
    for case in map(all_cases().__getitem__, CASES):
        fits[f"{case.name}, defaults"] = partial(sample, case.model, **case.tables)
    rows = []
    for name, fit in fits.items():
        one, two = best_seconds(fit)
        rows.append([name, one, two, one / two, TARGET])
    print_table(
        f"With warm-up and diagnosis, best of {ROUNDS} rounds",
        ["Fit", "One core, s", "Two cores, s", "Speed-up", "Target"],
        rows,
    )
