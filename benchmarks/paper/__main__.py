"""Run the simulation study of Malory and Sherlock. Print its tables, and save its plots."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks.measuring import print_table, progress
from benchmarks.paper import figures, study
from benchmarks.paper.cases import CASES, CENTRE, Case

_MEASURES = {"relative_ess": "Relative ESS", "seconds": "Seconds", "ess_per_second": "ESS a second"}


def run(effort: study.Effort, folder: Path, cases: Sequence[Case] = CASES) -> None:
    """Each part is saved as it ends, since the full study takes hours."""
    folder.mkdir(parents=True, exist_ok=True)
    for case in cases:
        stem = case.name.lower().replace(" ", "-")
        table = study.efficiencies(case, effort)
        table.to_csv(folder / f"{stem}.csv", index=False)
        figures.pairwise(table).savefig(folder / f"{stem}-pairs.png")
        centre = table[table["observation"] == CENTRE]
        for column, label in _MEASURES.items():
            figure = figures.raw(table, column, label)
            figure.savefig(folder / f"{stem}-{column.replace('_', '-')}.png")
            wide = centre.pivot(index="T", columns="proposal", values=column)[list(study.PROPOSALS)]
            title = f"{case.name}, central observation, {effort.paths:,} paths: {label}"
            _print(title, wide.reset_index())

        steps = study.step_sizes(case, effort)
        steps.to_csv(folder / f"{stem}-step-sizes.csv", index=False)
        _print(f"{case.name}: relative ESS by step size (the paper's)", _beside_the_paper(steps))

    table = study.long_intervals(effort)
    table.to_csv(folder / "long-intervals.csv", index=False)
    table["log_likelihood"] = table["log_likelihood"].map("{:.2f}".format)
    _print("Lotka-Volterra over long intervals", table)

    table = study.steps_at_six(effort)
    table.to_csv(folder / "steps-at-six.csv", index=False)
    _print("Lotka-Volterra at T = 6, beside the paper's row for T = 7", table)


def _beside_the_paper(steps: pd.DataFrame) -> pd.DataFrame:
    published = steps["paper"].map(" ({:.4f})".format).where(steps["paper"].notna(), "")
    cells = steps.assign(cell=steps["relative_ess"].map("{:.4f}".format) + published)
    keys = ["T", "observation", "dt", "paths"]
    wide = cells.pivot_table("cell", keys, "proposal", aggfunc="first", sort=False)
    return wide.reset_index()


def _print(title: str, table: pd.DataFrame) -> None:
    print_table(title, list(table.columns), table.itertuples(index=False))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's million paths: hours")
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="%(default)s")
    options = parser.parse_args()
    run(study.FULL if options.full else study.QUICK, options.out)
    progress(f"Wrote {options.out}, in {time.process_time():.0f} s of processor time.")


if __name__ == "__main__":
    main()
