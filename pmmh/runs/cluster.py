"""Saying so when a Dask cluster loses its workers or its scheduler."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

# Two looks must find no worker, since Dask restarts a dead one within a few seconds.
_SECONDS_BETWEEN_LOOKS = 5.0


@contextlib.contextmanager
def watching(client: Any, what_is_saved: Callable[[], str]) -> Iterator[None]:
    """Warn while there is no worker, and raise `ConnectionError` if the work cannot go on.

    Having no worker is not an error: a batch system may take hours to start the next.
    """
    from distributed import KilledWorker

    finished = threading.Event()
    threading.Thread(
        target=_watch_workers, args=(client, what_is_saved, finished), name="pmmh", daemon=True
    ).start()
    try:
        yield
    except Exception as error:
        if client.status != "running":
            problem = "The connection to the Dask scheduler is lost."
        elif isinstance(error, CancelledError):
            problem = "The Dask scheduler has cancelled the work, as it does when it restarts."
        elif isinstance(error, KilledWorker):
            problem = "Several Dask workers died in turn. Their logs say why: often lack of memory."
        else:
            raise
        raise ConnectionError(f"{problem} {what_is_saved()}") from None
    finally:
        finished.set()


def _watch_workers(
    client: Any, what_is_saved: Callable[[], str], finished: threading.Event
) -> None:
    empty_looks = 0
    while not finished.wait(_SECONDS_BETWEEN_LOOKS) and client.status == "running":
        try:
            empty_looks = 0 if client.nthreads() else empty_looks + 1
        except Exception:  # the scheduler is gone, which the tasks will report
            return
        if empty_looks == 2 and not finished.is_set():
            warnings.warn(
                "The Dask cluster has no workers. The run waits, and goes on when one joins. "
                f"{what_is_saved()}",
                stacklevel=1,
            )
