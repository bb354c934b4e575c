"""Run the benchmarks and print their tables as Markdown."""

import argparse
import importlib
from pathlib import Path

from benchmarks.measuring import progress

PARTS = ["steps", "ess", "variance", "scaling", "cores", "startup", "states"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="NAME", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, help="a folder with eyam.csv and boarding_school.csv")
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="measure pmmh alone")
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"no benchmark is called {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    if options.data and not options.data.is_dir():
        parser.error(f"--data takes a folder, and {options.data} is not one.")
    for name in options.parts or PARTS:
        progress(f"Running {name}")
        importlib.import_module(f"benchmarks.{name}").run(options)


if __name__ == "__main__":
    main()
