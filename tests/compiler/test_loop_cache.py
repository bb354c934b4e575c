"""A damaged or full cache of loops costs a compilation, and nothing else."""

import errno
from pathlib import Path

import pytest

from pmmh.compiler.native import entry_point, is_first_use


def twice(x):
    return 2 * x


def was_compiled(x=3):
    """Use the loop as a new process would."""
    loop = entry_point(twice)
    assert loop(x) == 2 * x
    return bool(loop.stats.cache_misses)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PMMH_CACHE_DIR", str(tmp_path))


def test_a_loop_is_compiled_once_for_each_type():
    assert is_first_use()
    assert [was_compiled(x) for x in (3, 0.25, 4, 0.75)] == [True, True, False, False]
    assert not is_first_use()


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:200] + bytes(500) + whole[700:],
    ],
    ids=["empty", "truncated", "a hole"],
)
def test_a_damaged_file_is_replaced(damage, tmp_path):
    was_compiled()
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(damage(file.read_bytes()))
    assert was_compiled() and not was_compiled()


def test_a_full_disk_leaves_no_file(tmp_path, monkeypatch):
    def fill(path, _content):
        path.write_text("a beginning")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert was_compiled() and was_compiled()
    assert not list(tmp_path.glob("*/*"))
