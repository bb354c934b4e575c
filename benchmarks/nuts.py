"""NumPyro's NUTS on the Euler path, against pmmh with its defaults, on the same Euler chain."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pmmh
from benchmarks.ess import LONG_RUN, measure
from benchmarks.field.cases import all_cases
from benchmarks.measuring import pinned, print_table, progress, smallest_ess
from benchmarks.peers.client import Peer, start
from benchmarks.workloads import simulated

WORKLOADS = ["sd10", "sd1", "competition", "log_volatility"]
FORMS = ["centred", "non-centred"]
WARM_UP = 500
DRAWS = 4000  # as many as a default fit has, if the time allows
FEWEST_DRAWS = 50
SECONDS = 60  # for the warm-up of one form, and again for its draws, at a cap of 1
USUAL_RUN = 1000


class Workload(NamedTuple):
    model: pmmh.Model
    data: pd.DataFrame
    task: dict[str, Any]  # what the worker needs beside the data


class Trial(NamedTuple):
    form: str
    draws: int
    gradients: float  # for each draw
    divergences: int
    warm_up_seconds: float
    seconds: float
    ess: float
    distance: float  # the largest between its posterior means and ours, in sds

    @property
    def ess_per_second(self) -> float:
        return self.ess / (self.warm_up_seconds + self.seconds)


def workload(name: str) -> Workload:
    if found := simulated().get(name):
        return Workload(found.model(), found.data, {"model": found.source, "noise": found.noise})
    case = all_cases()[name]
    model = case.model.replace(dt=case.model.dt or 1)
    return Workload(model, pd.read_csv(case.data), {"model": name})


def trial(
    peer: Peer, given: Workload, form: str, ours: dict[str, np.ndarray], options: Namespace
) -> Trial | None:
    """NUTS from our posterior's mean, or None if it ran out of time."""
    answer = peer.ask(
        **given.task,
        dt=given.model.dt,
        rows=given.data.to_numpy(float).tolist(),
        form=form,
        start={name: float(values.mean()) for name, values in ours.items()},
        warm_up=WARM_UP,
        draws=DRAWS,
        seconds=options.cap * SECONDS,
        seed=options.seed,
    )
    draws = pd.DataFrame(answer["draws"])
    if len(draws) < FEWEST_DRAWS:
        return None
    distance = max(abs(draws[name].mean() - x.mean()) / x.std() for name, x in ours.items())
    counts = len(draws), answer["gradients"] / len(draws), answer["divergences"]
    seconds = answer["warm_up_seconds"], answer["seconds"]
    return Trial(form, *counts, *seconds, smallest_ess(draws.to_numpy()[None]), distance)


def print_trials(rows: list[list[Any]]) -> None:
    print_table(
        f"NUTS on one core, after {WARM_UP} draws of warm-up",
        [
            *["Workload", "Form", "Draws", "Gradients a draw", "Divergences", "Warm-up, s"],
            *["Draws, s", "ESS", "Farthest mean from ours, sds", "ESS/s"],
        ],
        rows,
    )


def run(options: Namespace) -> None:
    if not options.peers:
        return
    theirs, ratios = [], []
    with start("numpyro") as peer:
        for name in (x for x in WORKLOADS if not options.cases or x in options.cases):
            progress(f"pmmh on {name}")
            given = workload(name)
            with pinned(1):
                usual, long = measure(given.model, given.data, [USUAL_RUN, LONG_RUN], options.seed)
            trials = []
            for form in FORMS:
                progress(f"NUTS on {name}, {form}")
                if found := trial(peer, given, form, long.draws, options):
                    trials.append(found)
                    theirs.append([name, *found, found.ess_per_second])
                else:
                    theirs.append([name, form, "stopped", *[None] * 7])
            ours = [usual.ess_per_second, long.ess_per_second]
            against = [None] * 4
            if trials:
                best = max(each.ess_per_second for each in trials)
                warm = max(each.ess / each.seconds for each in trials)
                against = [best, ours[0] / best, ours[1] / best, ours[1] / warm]
            ratios.append([name, *ours, *against])
    print_trials(theirs)
    print_table(
        "Smallest ESS a second, against the better form of NUTS",
        [
            *["Workload", "pmmh, default", f"pmmh, {LONG_RUN:,} draws", "NUTS"],
            *["Ratio, default", "Ratio, long", "Ratio, long, if NUTS's warm-up is free"],
        ],
        ratios,
    )
