"""Saving a run as it goes, and taking it up again."""

import functools
import hashlib
import os
import time
import warnings
from pathlib import Path

from pmmh import tuning
from pmmh.data import Data
from pmmh.model.system import System
from pmmh.runs.archive import Archive, CheckpointError, read_archive, write_archive
from pmmh.runs.fit import versions
from pmmh.runs.identity import difference, identity_of, uses_plug_in
from pmmh.runs.saving import check_writable
from pmmh.runs.snapshot import code_digest, restore, snapshot_of
from pmmh.tuning.options import Options
from pmmh.tuning.windows import WarmChains

SECONDS_BETWEEN_SAVES = 30.0
_RUNNING_FOR_SAVING = 20  # a large state is saved less often, to keep this ratio of times


def stored_seed(path: str | os.PathLike | None) -> int | None:
    """The seed of the run in this checkpoint, or None if there is none."""
    if path is None or not Path(path).is_file():
        return None
    return read_archive(Path(path)).header["options"]["seed"]


def _progress(warm: WarmChains) -> tuple:
    return warm.is_warm, [chain.state.iteration for chain in warm.chains]


@functools.cache
def _tuning_digest() -> str:
    files = sorted(Path(tuning.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class Checkpoint:
    """One run's file."""

    def __init__(
        self, path: str | os.PathLike, system: System, data: Data, options: Options
    ) -> None:
        self.path = Path(path)
        check_writable(self.path)
        self._system, self._data, self._options = system, data, options
        self._identity = identity_of(system, data, options)
        self._version = versions()["pmmh"]
        self._saved: tuple | None = None  # how far the run in the file has come
        self._seen: tuple[int, int] | None = None  # the file's stamp when we last knew it
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES

    def load(self) -> WarmChains | None:
        """The run as it was last saved, or None if it never was."""
        if (stored := self._read()) is None:
            return None
        if stored.header.get("tuning") != _tuning_digest():  # another release warms up in its way
            stored.header["warm_up"] = None
            if not stored.header.get("is_warm", True):
                return None  # and no draw is lost
        warm = restore(stored, self._system, self._data, self._options.bridge)
        # Another release may trace the same plug-in differently, so there it cannot be told.
        if (
            uses_plug_in(self._options)
            and stored.header["pmmh"] == self._version
            and stored.header["code_digest"] != code_digest(warm.sampler.estimator.program)
        ):
            raise CheckpointError(
                f"{self.path} holds a run with another proposal: the code or the constants of "
                f"{warm.chosen['proposal']} have changed."
            )
        self._saved = _progress(warm)
        return warm

    def _read(self) -> Archive | None:
        if (stamp := self._stamp()) is None:
            return None
        stored = read_archive(self.path)
        if found := difference(stored, self._identity, self._data):
            raise CheckpointError(f"{self.path} holds a run with {found}.")
        self._seen = stamp
        return stored

    def _stamp(self) -> tuple[int, int] | None:
        if not self.path.exists():
            return None
        status = self.path.stat()
        return status.st_ino, status.st_mtime_ns

    def save(self, warm: WarmChains) -> None:
        """A failure is only a warning: the draws in memory are worth more than the file."""
        progress, started = _progress(warm), time.monotonic()
        if progress == self._saved:
            return
        if self._stamp() != self._seen:  # another run may have been started on the same path
            self._read()
        state, identity = snapshot_of(warm), self._identity
        header = {
            "pmmh": self._version,
            "tuning": _tuning_digest(),
            **identity.header,
            **state.header,
        }
        try:
            write_archive(self.path, Archive(header, identity.arrays | state.arrays))
            self._saved, self._seen = progress, self._stamp()
        except OSError as error:
            warnings.warn(f"{error.strerror} Any earlier checkpoint is whole.", stacklevel=2)
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_SAVES, _RUNNING_FOR_SAVING * (now - started))

    def save_if_due(self, warm: WarmChains) -> None:
        if time.monotonic() >= self._due:
            self.save(warm)
