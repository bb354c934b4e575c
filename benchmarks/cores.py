"""Wall time of two chains on two cores, against the same two on one."""

import time
from argparse import Namespace
from functools import partial

import pmmh
from benchmarks.measuring import pinned, print_table
from benchmarks.workloads import simulated

DRAWS = [10_000, 50_000]
ROUNDS = 3
TARGET = 1.7


def run(options: Namespace) -> None:
    sd10 = simulated()["sd10"]
    sample = partial(pmmh.sample, sd10.model(), sd10.data, chains=2, seed=1, progressbar=False)
    sample()  # compiles
    rows = []
    for draws in DRAWS:
        seconds: dict[int, list[float]] = {1: [], 2: []}
        for _ in range(ROUNDS):
            for cores, times in seconds.items():
                with pinned(cores):
                    start = time.perf_counter()
                    sample(draws=draws, cores=cores)
                    times.append(time.perf_counter() - start)
        one, two = min(seconds[1]), min(seconds[2])
        rows.append([draws, one, two, one / two, TARGET])
    print_table(
        f"Two chains on sd10, with warm-up and diagnosis, best of {ROUNDS} rounds",
        ["Draws", "One core, s", "Two cores, s", "Speed-up", "Target"],
        rows,
    )
