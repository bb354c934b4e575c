"""Several series: pmmh with its defaults, against NUTS on the path and with a Kalman filter."""

from argparse import Namespace

import pandas as pd

import pmmh
from benchmarks.ess import measure
from benchmarks.measuring import ROOT, pinned, print_table, progress
from benchmarks.nuts import FORMS, USUAL_RUN, Workload, print_trials, trial
from benchmarks.peers.client import start
from benchmarks.workloads import MODELS

NAME = "ou_panel"
LONG_RUN = 4000  # draws in each chain


def run(options: Namespace) -> None:
    model = pmmh.load_model(MODELS / f"{NAME}.toml")
    data = pd.read_csv(ROOT / "benchmarks" / "data" / f"{NAME}.csv")
    progress(f"pmmh on {NAME}")
    with pinned(1):
        ours = measure(model, data, [USUAL_RUN, LONG_RUN], options.seed)
        guided = measure(model, data, [USUAL_RUN], options.seed, "guided")
    rivals = [None, None]
    if options.peers:
        draws = ours[-1].draws
        shared = {name: values for name, values in draws.items() if values.ndim == 2}
        given = Workload(model, data, {"own": [draws[x].mean(axis=(0, 1)).tolist() for x in "kms"]})
        rows, speeds = [], {}
        with start("numpyro", "numpyro_panel") as peer:
            for form in (*FORMS, "Kalman"):
                progress(f"NUTS on {NAME}, {form}")
                if found := trial(peer, given, form, shared, options):
                    speeds[form] = found.ess_per_second
                    rows.append([NAME, *found, speeds[form]])
                else:
                    rows.append([NAME, form, "stopped", *[None] * 7])
        print_trials(rows)
        rivals = [max(speeds.get(form, 0) for form in FORMS), speeds.get("Kalman")]
    names = [f"auto, {USUAL_RUN:,}", f"auto, {LONG_RUN:,}", f"guided, {USUAL_RUN:,}"]
    print_table(
        "Smallest ESS a second over the shared parameters",
        [
            "Proposal, draws a chain",
            "ESS",
            "CPU s",
            "ESS/s",
            "Ratio to the path",
            "Ratio to Kalman",
        ],
        [
            [
                *[name, each.ess, each.seconds, each.ess_per_second],
                *(each.ess_per_second / speed if speed else None for speed in rivals),
            ]
            for name, each in zip(names, ours + guided, strict=True)
        ],
    )
