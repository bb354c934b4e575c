"""Writing a file so that a crash or a full disk leaves the last good one whole."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write to, which takes the place of `path` if the block ends well."""
    with _draft_for(path) as draft:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path.resolve())
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(draft.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path) -> None:
    """Make the folder of `path` and try writing there, before any work depends on it."""
    with _draft_for(path) as draft:
        if not draft.parent.exists():
            draft.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            raise OSError(errno.EISDIR, "It is a folder")
        draft.write_bytes(b"\0")


@contextlib.contextmanager
def _draft_for(path: Path) -> Iterator[Path]:
    """A name beside `path` that is gone afterwards. Errors name `path`, which the user knows."""
    draft = path.resolve().with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield draft
    except OSError as error:
        reason = error.strerror or str(error)
        raise OSError(error.errno, f"Cannot write {path}: {reason}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
