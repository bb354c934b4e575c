"""A whole `pmmh fit` of Eyam in a new process, with an empty kernel cache and then a warm one."""

from argparse import Namespace
from tempfile import TemporaryDirectory

from benchmarks.measuring import print_table, run_python
from benchmarks.workloads import outbreaks

COMMAND = "import sys; from pmmh.cli import main; sys.exit(main())"
TARGET_SECONDS = {"empty": 60, "warm": 15}
TARGET_MEGABYTES = 600


def run(options: Namespace) -> None:
    if not (eyam := outbreaks(options.data).get("Eyam")):
        return
    rows = []
    with TemporaryDirectory() as folder:
        eyam.data.to_csv(data := f"{folder}/eyam.csv", index=False)
        for state, target in TARGET_SECONDS.items():
            arguments = ["fit", eyam.source, data, "--out", f"{folder}/{state}", "--seed", 1]
            fit = run_python("-c", COMMAND, *arguments, cache=f"{folder}/cache")
            rows.append([state, fit.seconds, target, fit.peak_megabytes, TARGET_MEGABYTES])
    print_table("A whole fit of Eyam", ["Cache", "Wall s", "Target", "Peak MB", "Target"], rows)
