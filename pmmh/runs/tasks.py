"""Whole jobs as tasks, for work that is many small runs. They may carry a user's own code."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from typing import Any

import cloudpickle

from pmmh.runs.packing import pack
from pmmh.sampling.driver import Pool

_thread = threading.local()


class Inline(Executor):
    """Runs each task at once, for a job that is itself a task."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def run_tasks(
    pool: Pool,
    job: Callable[[Any], Any],
    inputs: Sequence[Any],
    on_progress: Callable[[int], object],
) -> list[Any]:
    """Return `job` of each input, in order."""
    abandoned = threading.Event()
    if isinstance(pool.executor, ThreadPoolExecutor):
        job = functools.partial(_run_on_thread, job, abandoned)
    else:
        job = functools.partial(_run_packed, pack(job))
    futures: list[Future] = []
    try:
        futures.extend(pool.executor.submit(job, each) for each in inputs)
        running = set(futures)
        while running:
            done, running = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()  # an error ends the rest at once
            on_progress(len(done))
        return [future.result() for future in futures]
    finally:
        abandoned.set()
        for future in futures:
            future.cancel()


def stop_if_abandoned() -> None:
    """A job calls this often. A thread cannot be stopped from outside, and Python waits for it."""
    if (abandoned := getattr(_thread, "abandoned", None)) and abandoned.is_set():
        raise CancelledError


def _run_on_thread(job: Callable[[Any], Any], abandoned: threading.Event, each: Any) -> Any:
    _thread.abandoned = abandoned
    try:
        return job(each)
    finally:
        _thread.abandoned = None


# A worker unpacks a job once, and so builds and traces its model once.
_unpack = functools.lru_cache(maxsize=2)(cloudpickle.loads)


def _run_packed(job: bytes, each: Any) -> Any:
    return _unpack(job)(each)
