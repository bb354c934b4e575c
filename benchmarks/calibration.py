"""Simulation-based calibration of the sampler, with a wrong sampler as the control.

Run it as `python -m benchmarks.calibration`. It exits with 1 if any verdict is not the right one.
"""

import argparse
import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import pmmh
from benchmarks.measuring import print_table, progress
from pmmh.compiler import ops
from pmmh.sampling import population
from pmmh.sampling.transforms import Transform

# Predators and prey, of which only the prey are counted.
MODEL = pmmh.Model(
    t0=0,
    dt=0.25,
    states={"prey": "LogNormal(log(70), 0.2)", "predator": 80},
    parameters={
        "birth": "LogNormal(log(0.5), 0.25)",
        "death": "Gamma(9, 30)",
        "predation": "Beta(10, 10)",
        "noise": "LogNormal(log(8), 0.8)",
    },
    reactions={
        "born": "prey -> 2 prey; birth * prey",
        "eaten": "prey + predator -> 2 predator; predation * prey * predator / 100",
        "dead": "predator -> ; death * predator",
    },
    observations={"count": "Normal(prey, noise)"},
)
TIMES = range(1, 7)
# Colonies that grow to a limit, each at its own rate and with its own volatility.
COLONIES = pmmh.Model(
    t0=0,
    dt=0.25,
    series="colony",
    states={"x": -2},
    parameters={
        "rate": "Normal(0, 0.3)",
        "volatility": "Normal(-1, 0.4)",
        "spread": "HalfNormal(0.5)",
        "noise": "LogNormal(-2, 0.4)",
    },
    series_parameters={"r": "LogNormal(rate, 0.2)", "s": "LogNormal(volatility, spread)"},
    equations={"dx": "r * (1 - exp(x)) * dt + s * dW"},
    observations={"size": "LogNormal(x, noise)"},
)
SERIES = 6
_WALK = {"proposal": "mdb", "move": "random-walk", "particles": 16, "chains": 2}
SETTINGS: dict[str, dict[str, Any]] = {
    "plain": {**_WALK, "rho": 0},
    "correlated": {**_WALK, "rho": 0.95},
    "default": {},
}


@contextlib.contextmanager
def without_jacobian() -> Iterator[None]:
    """Make every sampler in this process leave out the Jacobian of its transforms."""
    right = Transform.value_and_density

    def wrong(self: Transform, position: Any, arguments: Any) -> tuple[Any, Any]:
        value, density = right(self, position, arguments)
        return value, density - self._constrain(position, *self._ends(arguments))[1]

    with mock.patch.object(Transform, "value_and_density", wrong):
        yield


@contextlib.contextmanager
def without_population() -> Iterator[None]:
    """Make every sampler of a new model take the series parameters' positions to be uniform."""
    right = population._Tracer._descend

    def wrong(*arguments: Any, **keywords: Any) -> tuple:
        *others, spreads, _ = right(*arguments, **keywords)
        return *others, spreads, sum(map(ops.log, spreads), 0.0)

    with mock.patch.object(population._Tracer, "_descend", wrong):
        yield


def calibrate_each(
    model: pmmh.Model,
    settings: dict[str, dict[str, Any]],
    control: str,
    figures: Path | None,
    replicates: int,
    **given: Any,
) -> bool:
    """Print a table, and return whether the `control` failed and all the others passed."""
    rows, as_expected = [], True
    for name, options in (*settings.items(), (control, {})):
        progress(f"Calibrating {name}")
        started = time.process_time()
        count = min(replicates, MOST_REPLICATES.get(name, replicates))
        with CONTROLS.get(name, contextlib.nullcontext)():
            result = pmmh.calibrate(model.replace(), TIMES, replicates=count, **given, **options)
        as_expected &= result.passed == (name != control)
        verdict = "passed" if result.passed else "failed"
        counts = len(result.failures), len(result.unmixed), time.process_time() - started
        rows.append([name, count, verdict, *(f"{p:.2g}" for p in result.p_values), *counts])
        if figures:
            figures.mkdir(parents=True, exist_ok=True)
            pmmh.plots.ranks(result).savefig(figures / f"{name.replace(' ', '_')}.png", dpi=150)
    header = [
        "Sampler",
        "Replicates",
        "Verdict",
        *result.p_values.index,
        "Failed",
        "Unmixed",
        "CPU seconds",
    ]
    print_table("P-values", header, rows)
    return as_expected


CONTROLS = {"no Jacobian": without_jacobian, "no population": without_population}
MOST_REPLICATES = {"no population": 20}  # its chains drift without end, so each run is the longest


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--only", choices=["one", "several"], help="that many series")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--figures", type=Path, help="a folder for the rank plots")
    given = vars(parser.parse_args())
    only, as_expected = given.pop("only"), True
    if only != "several":
        as_expected &= calibrate_each(MODEL, SETTINGS, "no Jacobian", **given)
    if only != "one":
        several = {"several series": {}}
        as_expected &= calibrate_each(COLONIES, several, "no population", series=SERIES, **given)
    return 0 if as_expected else 1


if __name__ == "__main__":
    sys.exit(main())
