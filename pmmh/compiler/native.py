"""numba for the loops around the kernels, which are compiled once for all models."""

import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
from llvmlite import ir
from numba.core import caching, cgutils, serialize, types
from numba.core.compiler import CompileResult
from numba.extending import intrinsic

from pmmh.compiler import cache

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_RECORDS = ("compiler/ports.py", "filtering/workspace.py")

# These loops allocate nothing, so they can do without reference counts, and slices are free.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def loop_files() -> list[Path]:
    """The files that define loops, and those of the records and constants that loops read."""
    folders = (_PACKAGE / name for name in ("compiler", "filtering", "sampling"))
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    with_loops = [file for file in files if b"pmmh.compiler.native" in file.read_bytes()]
    return [*with_loops, *(_PACKAGE / name for name in _RECORDS)]


@functools.cache
def _cache_section() -> str:
    """A loop takes in the code of those that it calls, so key the folder by all that it may use."""
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    digest = hashlib.sha256(repr(versions).encode())
    for file in loop_files():
        digest.update(file.read_bytes())
    return f"loops-{digest.hexdigest()[:16]}"


def is_first_use() -> bool:
    """Whether no loop has been compiled into the cache yet."""
    folder = cache.folder(_cache_section())
    return folder is not None and not any(folder.glob("*"))


class _LoopCache(caching.NullCache):
    """Keeps a loop in our cache. numba's own fails on a damaged file, and on a full disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = function.__module__, function.__qualname__
        self.source = Path(function.__code__.co_filename).read_bytes()
        self.section = _cache_section()

    def key(self, argument_types: Any, codegen: Any) -> str:
        identity = self.name, self.source, str(argument_types), codegen.magic_tuple()
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:40]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        stored = cache.read(self.key(sig, target_context.codegen()), self.section)
        return stored and CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # those are addresses in this process
            cache.write(self.key(sig, cres.codegen), serialize.dumps(cres._reduce()), self.section)


def entry_point(function: Function) -> Function:
    """Compile a loop that Python calls, and keep it on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = _LoopCache(function)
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


RECORD_WORDS = 320  # in a row of a table of records


def _record_in(context: Any, builder: Any, kinds: Any, row: Any) -> Any:
    layout = context.get_value_type(kinds[1])
    assert context.get_abi_sizeof(layout) <= 8 * RECORD_WORDS
    return builder.bitcast(
        context.make_array(kinds[0])(context, builder, row).data, layout.as_pointer()
    )


@intrinsic
def store(_typing: Any, row: Any, record: Any) -> Any:
    """Write a record into a row of integers. Its arrays are only pointed to, and must be kept."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], _record_in(context, builder, signature.args, arguments[0]))
        return context.get_dummy_value()

    return types.none(row, record), generate


@intrinsic
def load(_typing: Any, row: Any, like: Any) -> Any:
    """The record that `store` wrote, which had the type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_record_in(context, builder, signature.args, arguments[0]))

    return like(row, like), generate
