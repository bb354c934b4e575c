import shlex
from typing import NamedTuple

import pytest
from stopping import DATA

from pmmh.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def pmmh_command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds only data.csv."""
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run
