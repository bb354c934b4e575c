"""SIGTERM, which batch schedulers send shortly before they kill a job."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator


class Terminated(SystemExit):
    """Ends the process with the status that a shell gives to SIGTERM."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextlib.contextmanager
def deferring_sigterm() -> Iterator[Callable[[], None]]:
    """Hold the signal until the yielded function is called or the block ends, then raise.

    So it never falls in the middle of a save. Only the main thread can have a handler.
    """
    received, process = threading.Event(), os.getpid()

    def note(number: int, _frame: object) -> None:
        if os.getpid() != process:  # a pool's forked worker inherits the handler
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        received.set()

    def stop_if_asked() -> None:
        if received.is_set():
            raise Terminated

    old = signal.getsignal(signal.SIGTERM)  # None if it was set outside Python
    if threading.current_thread() is not threading.main_thread() or old in (None, signal.SIG_IGN):
        yield stop_if_asked
        return
    signal.signal(signal.SIGTERM, note)
    try:
        yield stop_if_asked
    finally:
        signal.signal(signal.SIGTERM, old)
    stop_if_asked()
