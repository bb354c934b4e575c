"""Libraries reach a worker by name wherever they are installed, and the user's modules as code."""

import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pmmh
from pmmh.runs.packing import pack


@pytest.fixture
def module_in(tmp_path, monkeypatch):
    """A function that writes a module to a folder on the path, and imports it."""

    def write(folder, text="def job(): return 'the body'"):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "some_module.py").write_text(text)
        monkeypatch.syspath_prepend(tmp_path / folder)
        return importlib.import_module("some_module")

    yield write
    del sys.modules["some_module"]


@pytest.mark.parametrize(
    ("folder", "listing", "travels"),
    [
        ("project", None, True),
        ("project", "mine.egg-info/SOURCES.txt", True),
        ("modules/lib/site-packages", None, False),
        ("target", "some-1.0.dist-info/RECORD", False),
    ],
)
def test_only_the_users_code_travels(folder, listing, travels, module_in, tmp_path):
    if listing:
        (tmp_path / folder / listing).parent.mkdir(parents=True)
        (tmp_path / folder / listing).write_text("some_module.py,,\n")
    assert (b"the body" in pack(module_in(folder).job)) == travels


def test_a_module_that_cannot_travel_goes_by_name(module_in):
    module = module_in("project", "import threading\nlock = threading.Lock()\ndef job(): lock")
    assert pickle.loads(pack(module.job)) is module.job


CALIBRATE = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import pmmh

if __name__ == "__main__":
    model = pmmh.load_model("ornstein_uhlenbeck")
    options = dict(replicates=2, draws=40, tune=40, proposal="mdb", particles=8, seed=1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(len(pmmh.calibrate(model, [1, 2], executor=pool, progressbar=False, **options).ranks))
"""


@pytest.mark.slow
def test_calibration_with_every_library_on_pythonpath(tmp_path):
    (tmp_path / "libraries").symlink_to(Path(np.__file__).parents[1])
    (tmp_path / "job.py").write_text(CALIBRATE)
    path = os.pathsep.join(map(str, [Path(pmmh.__file__).parents[1], tmp_path / "libraries"]))
    command, environment = [sys.executable, "job.py"], os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "2", done.stderr
