"""The folder of compiled code. It is only ever a convenience: any failure means compiling again."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import platformdirs


def folder(name: str) -> Path | None:
    """A folder in the cache, made if need be, or None if it cannot be."""
    root = Path(os.environ.get("PMMH_CACHE_DIR") or platformdirs.user_cache_dir("pmmh"))
    try:
        (root / name).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return root / name


def read(key: str, section: str = "kernels") -> bytes | None:
    """The code stored under `key`, if it is there and whole."""
    if (place := folder(section)) is None:
        return None
    try:
        stored = (place / key).read_bytes()
    except OSError:
        return None
    checksum, code = stored[:32], stored[32:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(key: str, code: bytes, section: str = "kernels") -> None:
    """Store by renaming, so that a concurrent process sees all of a file or none."""
    if (place := folder(section)) is None:
        return
    draft = place / f"{key}.{uuid.uuid4().hex}"
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(place / key)
        finally:
            draft.unlink(missing_ok=True)
