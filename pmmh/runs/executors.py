"""Where tasks run: on threads, a Dask client or any `concurrent.futures.Executor`."""

import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from pmmh.filtering.estimator import WORK_AT_A_TIME
from pmmh.sampling.driver import Pool


@contextlib.contextmanager
def open_pool(executor: Any, cores: int | None) -> Iterator[Pool]:
    """The caller's executor, which is left open, or threads of our own."""
    if executor is None:
        threads = ThreadPoolExecutor(cores or _usable_cores(), thread_name_prefix="pmmh")
        try:
            yield Pool(threads, WORK_AT_A_TIME)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a Dask client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}."
        )
    # Longer tasks hide the cost of sending them.
    yield Pool(executor, 10 * WORK_AT_A_TIME)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
