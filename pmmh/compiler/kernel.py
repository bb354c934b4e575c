"""Traced graphs as machine code, through llvmlite, the LLVM that numba runs on."""

import ctypes
import functools
import hashlib
import re
import threading
from dataclasses import dataclass

import llvmlite
import numpy as np
from llvmlite import binding as llvm
from scipy.special import cython_special

from pmmh.compiler import cache
from pmmh.compiler.emit import emit, live_values
from pmmh.compiler.ports import LANES
from pmmh.compiler.trace import Graph, Value

# Past this many lines, LLVM's careful scheduling takes far longer than it gives back.
_LARGE_KERNEL = 30_000

_lock = threading.Lock()
_addresses: dict[str, int] = {}


@dataclass(frozen=True)
class Kernel:
    """Straight-line code. It is plain text until it is called, so it can travel to a worker.

    Costs count operations, for choices that must not depend on a clock.
    """

    code: str
    call_cost: float
    group_cost: float

    @classmethod
    def of(cls, graph: Graph) -> "Kernel":
        live = live_values(graph)
        return cls(
            emit(graph),
            call_cost=sum(_cost(value) for value in live if not value.varying) / 2,
            group_cost=sum(_cost(value) for value in live if value.varying),
        )

    def cost(self, groups: int) -> float:
        # A lone group waits on its own results, where several would overlap.
        return 20 + self.call_cost + (groups + 0.5) * self.group_cost

    @property
    def address(self) -> int:
        with _lock:
            if self.code not in _addresses:
                _addresses[self.code] = _load(self.code)
            return _addresses[self.code]

    def __call__(self, groups: int, *ports: np.ndarray) -> None:
        signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * len(ports))
        signature(self.address)(groups, *(port.ctypes.data for port in ports))

    def assembly(self) -> str:
        return _machine(self.code).emit_assembly(_parse(self.code))


def _cost(value: Value) -> float:
    if value.op == "call" or value.detail in ("sin", "cos", "exp", "log"):
        return 20 * LANES if value.varying else 120
    if value.op == "div" or value.detail == "sqrt":
        return 12
    return 0 if value.op in ("constant", "bitcast", "neg") else 1


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def _machine(code: str) -> llvm.TargetMachine:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu,
        features=features,
        opt=0 if code.count("\n") > _LARGE_KERNEL else 2,
        reloc="static" if triple.startswith("x86") else "default",
        codemodel="jitdefault",
        jit=True,
    )


def _parse(code: str) -> llvm.ModuleRef:
    module = llvm.parse_assembly(code)
    module.triple = _host()[0]
    module.verify()
    return module


@functools.cache
def _engine() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(_parse(""), _machine(""))


def _load(code: str) -> int:
    """The key is the code itself, so an edited model or plug-in can never meet a stale kernel."""
    key = hashlib.sha256(repr((code, llvmlite.__version__, _host())).encode()).hexdigest()[:40]
    symbol = f"kernel_{key}"
    compiled = cache.read(key)
    if compiled is None:
        compiled = _machine(code).emit_object(_parse(code.replace("@kernel(", f"@{symbol}(")))
        cache.write(key, compiled)
    for name in set(re.findall(r"@pmmh_(\w+)", code)):
        llvm.add_symbol(f"pmmh_{name}", _special_function(name))
    _engine().add_object_file(llvm.ObjectFileRef.from_data(compiled))
    _engine().finalize_object()
    return _engine().get_function_address(symbol)


@functools.cache
def _special_function(name: str) -> int:
    """The address of the all-double form of a function in SciPy's C interface."""
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", exported):
            signature = signature_of(capsule)
            if re.fullmatch(rb"double \((double, )+int \w+\)", signature):
                return address_of(capsule, signature)
    raise LookupError(f"this SciPy has no C function {name}")
