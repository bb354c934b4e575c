"""numba for the loops around the kernels, which are compiled once for all models."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from pmmh.compiler import cache

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_RECORDS = ("compiler/ports.py", "filtering/workspace.py", "sampling/mixture.py")

# These loops allocate nothing, so they can do without reference counts, and slices are free.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def loop_files() -> list[Path]:
    """The files that define loops, and those of the records and constants that loops read."""
    folders = (_PACKAGE / name for name in ("compiler", "filtering", "sampling"))
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    with_loops = [file for file in files if b"pmmh.compiler.native" in file.read_bytes()]
    return [*with_loops, *(_PACKAGE / name for name in _RECORDS)]


@functools.cache
def _cache_folder() -> Path | None:
    """numba notices an edit to a function's own file only, so key the folder by all it may use."""
    digest = hashlib.sha256(numba.__version__.encode())
    for file in loop_files():
        digest.update(file.read_bytes())
    return cache.folder(f"loops-{digest.hexdigest()[:16]}")


def is_first_use() -> bool:
    """Whether no loop has been compiled into the cache yet."""
    folder = _cache_folder()
    return folder is not None and not any(folder.rglob("*.nbi"))


def entry_point(function: Function) -> Function:
    """Compile a loop that Python calls, and keep it on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    if (folder := _cache_folder()) is not None:
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        except RuntimeError:  # nowhere to write
            pass
        finally:
            numba.config.CACHE_DIR = users_folder
    return compiled


def native(function: Function) -> Function:
    """Compile a loop that only other loops call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


@intrinsic
def run(_typing: Any, address: Any, groups: Any, ports: Any) -> Any:
    """`run(kernel.address, groups, (array, ...))` calls a kernel from compiled code."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        arrays = cgutils.unpack_tuple(builder, arguments[2])
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(ports, arrays, strict=True)
        ]
        kernel = ir.FunctionType(ir.VoidType(), [ir.IntType(64), *(p.type for p in pointers)])
        builder.call(builder.inttoptr(arguments[0], kernel.as_pointer()), [arguments[1], *pointers])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, ports), generate
