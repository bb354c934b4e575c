"""A job as bytes for a worker, which has the same libraries but not the user's own modules."""

import functools
import importlib.metadata
import pickle
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType

import cloudpickle

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def pack(job: object) -> bytes:
    """Libraries travel by name, and the user's modules as code."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _users_modules() if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError):
        pass  # Something in them cannot travel. A worker may still be able to import them.
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return cloudpickle.dumps(job)


def _users_modules() -> list[ModuleType]:
    files = {
        name: file
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and module.__name__ == name
    }
    libraries = {"pmmh", "__main__", *sys.stdlib_module_names}
    for name, file in files.items():
        if _package(name) not in libraries and _is_of_a_library(name, Path(file)):
            libraries.add(_package(name))
    return [sys.modules[name] for name in files if _package(name) not in libraries]


def _package(name: str) -> str:
    return name.partition(".")[0]


def _is_of_a_library(name: str, file: Path) -> bool:
    """Libraries may lie anywhere on the path: `module load` puts each in a folder of its own."""
    if _LIBRARY_FOLDERS.intersection(file.parts) or file.name.endswith(tuple(EXTENSION_SUFFIXES)):
        return True
    depth = name.count(".") + (file.stem == "__init__")
    return depth < len(file.parents) and _package(name) in _installed_in(file.parents[depth])


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """The packages that an installer put there. A project's own metadata has no RECORD."""
    return {
        _package(file.parts[0])
        for distribution in importlib.metadata.distributions(path=[str(folder)])
        if distribution.read_text("RECORD")
        for file in distribution.files or []
    }
