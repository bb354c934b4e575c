"""Where released classes lived. A pickle names its classes' modules, and must keep opening."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

# The released module -> today's, and the classes that users can hold.
MOVED = {
    "pmmh.analysis.calibration": ("pmmh.analysis.studies.calibration", ["Calibration"]),
    "pmmh.analysis.entries": ("pmmh.analysis.studies.contestants", ["Run"]),
    "pmmh.analysis.findings": (
        "pmmh.analysis.diagnosis.findings",
        ["Finding", "Findings", "FitWarning"],
    ),
    "pmmh.filtering.simulation": ("pmmh.filtering.paths", ["Bridges"]),
}


def _forward(former: str, name: str) -> Any:
    module, names = MOVED[former]
    if name not in names:
        raise AttributeError(f"module {former!r} has no attribute {name!r}")
    return getattr(importlib.import_module(module), name)


def register() -> None:
    """Stand in for each former module. Nothing is imported until a pickle asks for a class."""
    for former in MOVED:
        sys.modules[former] = ModuleType(former)
        vars(sys.modules[former])["__getattr__"] = functools.partial(_forward, former)
