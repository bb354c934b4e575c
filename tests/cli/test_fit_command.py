import errno
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stopping import DATA, assert_same_draws, draws_of

import pmmh
from pmmh.runs.archive import read_archive
from pmmh.runs.fit import settings_of
from pmmh.tuning.warmup import WarmUp

pytestmark = pytest.mark.filterwarnings("ignore::pmmh.FitWarning")

FIT = (
    "fit lotka_volterra data.csv --set c2=0.0025 c3=0.3 'c1=LogNormal(-0.7, 0.3)' --dt 0.25 "
    "--tune 50 --chains 2 --cores 1 --proposal mdb --particles 8"
)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the report takes longer than these fits."""
    monkeypatch.setattr("pmmh.cli.fit.write_report", lambda _, path, command: path.write_text("…"))


def same_in_python(**options):
    parameters = {"c1": "LogNormal(-0.7, 0.3)", "c2": 0.0025, "c3": 0.3}
    model = pmmh.load_model("lotka_volterra").replace(parameters=parameters)
    given = {"dt": 0.25, "tune": 50, "chains": 2, "proposal": "mdb", "particles": 8}
    return pmmh.sample(model, DATA, progressbar=False, **given, **options)


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.arviz
def test_fit_prints_the_summary_and_writes_what_python_would_give(pmmh_command):
    status, out, err = pmmh_command(f"{FIT} --out out --draws 40 --rho 0.5 --thin 2 --init c1=0.5")
    assert status == 0
    assert set(contents()) == {"fit.nc", "summary.csv", "report.html", "checkpoint.npz"}
    fit = pmmh.load_fit("out")
    seed = settings_of(fit)["seed"]
    assert_same_draws(fit, same_in_python(draws=40, rho=0.5, thin=2, init={"c1": 0.5}, seed=seed))
    summary = pd.read_csv("out/summary.csv", index_col="parameter")
    assert summary.loc["c1", "mean"] == pytest.approx(float(fit["posterior"]["c1"].mean()))
    assert "r_hat" in out and f"{summary.loc['c1', 'mean']:.4g}" in out
    assert "Sampling" in err and "Sampling" not in out
    # So few draws are a problem, which is said once, as part of the result.
    assert "found:" in out and "warning" not in err
    assert f"--seed {seed}" in contents()["report.html"].decode()


def test_the_same_command_resumes_and_extends(pmmh_command, no_report):
    pmmh_command(f"{FIT} --out out --draws 20")
    seed = settings_of(pmmh.load_fit("out"))["seed"]
    status, _, err = pmmh_command(f"{FIT} --out out --draws 50")
    assert status == 0 and "after 20 draws" in err and "Warm-up" not in err
    assert_same_draws(pmmh.load_fit("out"), same_in_python(draws=50, seed=seed))
    assert "after 50 draws" in pmmh_command(f"{FIT} --out out --draws 50 --overwrite").err


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: None, "seed was 1, and is now 2"),
        (lambda file: file.write_bytes(b"PK"), "checkpoint.npz is damaged"),
        (Path.unlink, "fit.nc holds an earlier result"),
    ],
    ids=["another run", "damaged", "no checkpoint"],
)
def test_an_earlier_result_is_replaced_only_on_request(spoil, message, pmmh_command, no_report):
    pmmh_command(f"{FIT} --out out --draws 10 --seed 1")
    spoil(Path("out/checkpoint.npz"))
    before, again = contents(), f"{FIT} --out out --draws 10 --seed 2"
    status, _, err = pmmh_command(again)
    assert status == 2 and message in err and "--overwrite" in err and contents() == before
    assert pmmh_command(f"{again} --overwrite").status == 0
    assert settings_of(pmmh.load_fit("out"))["seed"] == 2


def test_a_checkpoint_elsewhere_vouches_for_no_folder_and_is_never_deleted(pmmh_command, no_report):
    pmmh_command(f"{FIT} --out out --draws 10 --seed 1")
    pmmh_command(f"{FIT} --out other --draws 10 --seed 2 --checkpoint out/second.npz")
    before = contents()
    assert pmmh_command(f"{FIT} --out out --draws 10 --checkpoint out/second.npz").status == 2
    assert pmmh_command(f"{FIT} --out out --checkpoint data.csv --overwrite").status == 2
    assert contents() == before and pd.read_csv("data.csv").equals(DATA)


def test_an_unwritable_folder_is_found_before_sampling(pmmh_command, monkeypatch):
    monkeypatch.setattr(WarmUp, "__init__", lambda *_: pytest.fail("it began to sample"))
    status, _, err = pmmh_command(f"{FIT} --out data.csv/out")
    assert status == 2 and "Cannot write data.csv/out/fit.nc" in err


def test_a_report_that_fails_costs_nothing_else(pmmh_command, no_report, monkeypatch):
    pmmh_command(f"{FIT} --out out --draws 10")

    def fill_disk(fit, path, command):
        path.write_text("<html>")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("pmmh.cli.fit.write_report", fill_disk)
    status, _, err = pmmh_command(f"{FIT} --out out --draws 20")
    assert status == 2 and "No space left" in err and "The draws are safe" in err
    assert pmmh.load_fit("out")["posterior"].sizes["draw"] == 20
    assert len(contents()) == 4 and Path("out/report.html").read_text() == "…"


def test_writes_that_the_system_cuts_short_leave_the_last_files_whole(pmmh_command, no_report):
    resource = pytest.importorskip("resource")
    pmmh_command(f"{FIT} --out out --draws 10")
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        status, _, err = pmmh_command(f"{FIT} --out out --draws 20")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2 and "error: Cannot write out/fit.nc" in err and contents() == before


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_real_signal_loses_nothing(number, pmmh_command, no_report):
    line = f"{FIT} --out out --seed 1 --thin 200"
    command = [sys.executable, "-m", "pmmh", *shlex.split(line), "--draws", "1000000"]
    with Path("log").open("w") as log, subprocess.Popen(command, stderr=log) as process:
        try:
            while "Sampling" not in Path("log").read_text() and process.poll() is None:
                time.sleep(0.1)
            time.sleep(2)
            process.send_signal(number)
            status = process.wait(120)
        finally:
            process.kill()
    assert status == {signal.SIGINT: 130, signal.SIGTERM: 143, signal.SIGKILL: -9}[number]
    assert "Traceback" not in Path("log").read_text()
    assert Path("out/fit.nc").exists() == (number == signal.SIGINT)
    done = len(read_archive(Path("out/checkpoint.npz")).arrays["chain0.position"]) - 1
    assert done > 0 or number == signal.SIGKILL
    assert pmmh_command(f"{line} --draws {done + 20}").status == 0
    unbroken = same_in_python(draws=done + 20, thin=200, seed=1)
    np.testing.assert_array_equal(draws_of(pmmh.load_fit("out")), draws_of(unbroken))
