"""From flags to the arguments of the Python functions."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from pmmh.cli.console import say
from pmmh.data import Series, align, read_data
from pmmh.errors import suggest
from pmmh.model import Model, load_model, system_of

_READING = ("time", "decimal", "dayfirst", "encoding", "sheet")
_SAMPLING = ("draws", "tune", "chains", "cores", "particles", "rho", "blocks", "move", "thin", "dt")


def flags(given: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given, so that the defaults live in the functions alone."""
    return {name: value for name in names if (value := getattr(given, name)) is not None}


def model_of(given: Namespace) -> Model:
    model, changes = load_model(given.model), _pairs("--set", given.set)
    for name in changes:
        if name not in model.parameters:
            raise ValueError(
                f'--set: {system_of(model).source} has no parameter "{name}".'
                f"{suggest(name, model.parameters)} "
                f"It has: {', '.join(model.parameters) or 'none'}."
            )
    return model.replace(parameters=changes) if changes else model


def series_of(given: Namespace, model: Model) -> Series:
    return align(system_of(model), given.data, given.covariates, **flags(given, *_READING))


def covariates_of(given: Namespace) -> Any:
    if not (options := flags(given, *_READING)):
        return given.covariates
    if given.covariates is None:
        hint = " Did you mean --times?" if "time" in options else ""
        raise ValueError(f"--{next(iter(options))} says how to read --covariates.{hint}")
    return read_data(given.covariates, **options)


def sampling_options(given: Namespace) -> dict[str, Any]:
    init = _pairs("--init", given.init) or None
    return {**flags(given, *_SAMPLING), "init": init, "progressbar": not given.quiet}


def _pairs(flag: str, texts: list[str] | None) -> dict[str, float | str]:
    pairs: dict[str, float | str] = {}
    # A comma parts two pairs only before "name=": a prior has commas of its own.
    for text in (part for each in texts or [] for part in re.split(r",(?=\s*\w+\s*=)", each)):
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f'{flag} takes NAME=VALUE, such as beta=0.5, not "{text}".')
        if name in pairs:
            raise ValueError(f"{flag} gives {name} twice. Keep one.")
        try:
            pairs[name] = float(value)
        except ValueError:
            pairs[name] = value
    return pairs


@contextlib.contextmanager
def executor_of(given: Namespace) -> Iterator[Any]:
    """A client of the Dask scheduler, or None for threads."""
    if not given.scheduler:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install it: pip install distributed") from None
    try:
        client = Client(given.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {given.scheduler}: {error}. Give the address that it "
            "printed when it started, as tcp://HOST:PORT."
        ) from None
    with client:
        if not client.nthreads():
            say("The scheduler has no workers yet. Waiting for one.")
        yield client
