"""A limit on the work that SymPy may spend on one expression.

To build a root, SymPy may expand its argument into real and imaginary parts. For some short
expressions that takes hours, and it can be neither switched off nor foreseen from their size.
A profiling hook stops it, which unlike a signal works on any thread and platform.
"""

import inspect
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from sympy.ntheory import multinomial_coefficients

from pmmh import limits

_SECONDS = 5.0  # of this thread's processor time, so a busy machine changes nothing


class Exhausted(BaseException):
    """Not an `Exception`, which SymPy would catch in places."""


@contextmanager
def limited_effort() -> Iterator[None]:
    """Raise `Exhausted` inside SymPy once the block has worked for too long."""
    if sys.getprofile() is not None:  # a profiler is running, and keeps the one hook
        yield
        return
    calls, deadline = 0, time.thread_time() + _SECONDS

    def watch(frame: FrameType, event: str, _: object) -> None:
        nonlocal calls
        if event == "call":
            calls += 1
            if frame.f_code is multinomial_coefficients.__code__ and _is_vast_expansion(frame):
                raise Exhausted
            if calls % 13 == 0 and time.thread_time() > deadline and _can_raise_in(frame):
                raise Exhausted

    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)


def _can_raise_in(frame: FrameType) -> bool:
    """Python ignores exceptions in finalisers, and in generators that it is closing."""
    is_generator = frame.f_code.co_flags & inspect.CO_GENERATOR
    return not is_generator and frame.f_globals.get("__name__", "").startswith("sympy.")


def _is_vast_expansion(frame: FrameType) -> bool:
    """Listing the terms of a power of a sum makes no calls, so it cannot be stopped once begun."""
    summands, power = (int(frame.f_locals[name]) for name in frame.f_code.co_varnames[:2])
    return math.comb(summands + power, power) > 50 * limits.EXPRESSION_TERMS
