"""Bayesian inference for stochastic differential equations from sparse, noisy, partial data."""

import importlib
from typing import Any

# Names load on first use, so that `pmmh models` and a worker's start do not wait for all of them.
_HOMES = {
    "Bridge": "pmmh.bridges",
    "DataError": "pmmh.errors",
    "FitWarning": "pmmh.analysis.findings",
    "Lookahead": "pmmh.bridges",
    "Model": "pmmh.model",
    "ModelError": "pmmh.errors",
    "ResidualBridge": "pmmh.bridges",
    "Step": "pmmh.bridges",
    "Sweep": "pmmh.bridges",
    "calibrate": "pmmh.analysis.calibration",
    "compare_proposals": "pmmh.analysis.comparison",
    "diagnose": "pmmh.analysis.diagnosis",
    "evidence": "pmmh.analysis.evidence",
    "load_fit": "pmmh.sampling.fit",
    "load_model": "pmmh.model",
    "log_likelihood": "pmmh.filtering.likelihood",
    "predict": "pmmh.analysis.prediction",
    "read_data": "pmmh.data",
    "sample": "pmmh.api",
    "sample_bridges": "pmmh.filtering.simulation",
    "simulate": "pmmh.filtering.simulation",
    "write_report": "pmmh.analysis.report",
}

__all__ = [*_HOMES, "plots"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("pmmh.plots")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("pmmh")
    if name not in _HOMES:
        raise AttributeError(f"module 'pmmh' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
