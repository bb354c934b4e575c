"""Clocks, cores, subprocesses and tables, for all the benchmarks."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parent.parent


class Run(NamedTuple):
    output: str
    seconds: float
    peak_megabytes: float


@contextmanager
def pinned(cores: int) -> Iterator[None]:
    """Hold this thread, and the threads and processes it starts, to so many cores (Linux only)."""
    if sys.platform != "linux":
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[-cores:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def cpu_seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def seconds_per_filter(estimate: Callable[..., object], duration: float = 0.2) -> float:
    """CPU seconds that one more replicate adds to `estimate(replicates=...)`, once compiled.

    Taking the difference between two calls leaves out the set-up that each call pays once.
    """
    few = min(cpu_seconds(lambda: estimate(replicates=1)) for _ in range(2))
    more = 2
    while (many := cpu_seconds(lambda n=more: estimate(replicates=1 + n))) < duration + 3 * few:
        more *= 4
    return (many - few) / more


def run_python(*arguments: object, cache: str | None = None) -> Run:
    """Run a new interpreter in the checkout, for its wall time and peak resident memory."""
    environment = os.environ | ({"PMMH_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, "-m", "benchmarks.launcher", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    *output, seconds, megabytes = done.stdout.splitlines()
    return Run("\n".join(output), float(seconds), float(megabytes))


def smallest_ess(draws: np.ndarray) -> float:
    """The smallest bulk ESS over the last axis of (chain, draw, parameter)."""
    import arviz as az

    return min(float(az.ess(values, method="bulk")) for values in np.moveaxis(draws, -1, 0))


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    print(f"\n## {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
