"""A whole run: warm-up, then draws, with progress, checkpoints and interruption."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from pmmh.arguments import whole_number
from pmmh.compiler.native import is_first_use
from pmmh.data import Series
from pmmh.filtering.estimator import check_memory
from pmmh.model.system import System
from pmmh.runs.checkpoint import Checkpoint
from pmmh.runs.executors import open_pool
from pmmh.runs.fit import Fit, build_fit
from pmmh.runs.identity import uses_plug_in
from pmmh.runs.termination import deferring_sigterm
from pmmh.sampling.chain import POSITION
from pmmh.sampling.driver import Pool, run_chains
from pmmh.tuning.options import Options
from pmmh.tuning.warmup import WarmChains, WarmUp


def run_sampler(
    system: System,
    series: Series,
    options: Options,
    *,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = False,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Warm up and draw. After Ctrl-C it returns the draws so far."""
    cores = None if cores is None else whole_number("cores", cores)
    numbers = options.chains * (options.draws + options.tune) * (POSITION + len(system.priors))
    asked = f"{options.chains:,} chains of {options.draws:,} draws after tune={options.tune:,}"
    check_memory(3 * numbers, asked, "Ask for fewer, and thin them.")

    file = None if checkpoint is None else Checkpoint(checkpoint, system, series, options)
    warm = file.load() if file else None

    with open_pool(executor, cores, checkpoint) as pool:
        if progressbar and is_first_use():
            print("Compiling the sampler. This takes a while, and is done once.", file=sys.stderr)
        if warm is None:
            with progress_bar("Warm-up", options.chains * options.tune, progressbar) as progress:
                warm = WarmUp(system, series, options).run(pool, progress.update)
        elif progressbar:
            print(f"Resuming from {checkpoint}, after {_done(warm)} draws.", file=sys.stderr)
        if progressbar:
            print(describe(warm.chosen), file=sys.stderr)
        try:
            with _saving(file, warm) as between_pieces:
                _draw(pool, warm, options.draws, progressbar, between_pieces)
        except KeyboardInterrupt:
            if _done(warm) == 0:
                raise
            done = min(_done(warm), options.draws)
            warnings.warn(f"Interrupted after {done} of {options.draws} draws.", stacklevel=3)
    return _fit_of(system, series, options, warm)


def progress_bar(description: str, total: int, shown: bool, done: int = 0) -> tqdm:
    layout = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"
    is_watched = "ipykernel" in sys.modules or (shown and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        disable=not shown,
        bar_format=layout,
        mininterval=0.1 if is_watched else 10,  # a log file needs few updates
    )


def _done(warm: WarmChains) -> int:
    return min(chain.draws for chain in warm.chains)


@contextlib.contextmanager
def _saving(file: Checkpoint | None, warm: WarmChains) -> Iterator[Callable[[], None]]:
    """Save now, at intervals through the yielded function, and however the block ends."""
    if file is None:
        yield lambda: None
        return
    with deferring_sigterm() as stop_if_asked:

        def between_pieces() -> None:
            stop_if_asked()
            file.save_if_due(warm)

        try:
            file.save(warm)
            yield between_pieces
        finally:
            file.save(warm)


def _draw(
    pool: Pool, warm: WarmChains, draws: int, progressbar: bool, between_pieces: Callable[[], None]
) -> None:
    # These load what the result needs, which takes seconds that must not come after a Ctrl-C.
    importlib.import_module("arviz")
    xr.Dataset(coords={"draw": np.arange(1)})
    done = sum(min(chain.draws, draws) for chain in warm.chains)
    with progress_bar("Sampling", len(warm.chains) * draws, progressbar, done) as progress:

        def on_progress(new: int) -> None:
            progress.update(new)
            between_pieces()

        run_chains(pool, warm.sampler, warm.chains, draws, on_progress)


def describe(chosen: dict[str, Any]) -> str:
    correlation = f"{chosen['blocks']} blocks" if chosen["blocks"] else f"rho = {chosen['rho']:g}"
    thin = f", {chosen['thin']} iterations a draw" if chosen["thin"] > 1 else ""
    line = (
        f"Proposal {chosen['proposal']}, {chosen['particles']} particles (log-likelihood variance "
        f"{chosen['log_likelihood_variance']:.2g}), {correlation}, {chosen['move']} move, "
        f"dt = {chosen['dt']:.4g}{thin}."
    )
    return "\n".join([*chosen["notes"], line])


def _fit_of(system: System, series: Series, options: Options, warm: WarmChains) -> Fit:
    draws = min(options.draws, _done(warm))
    settings = {
        **warm.chosen,
        "seed": options.seed,
        "plug_in": uses_plug_in(options),
        "interrupted": draws < options.draws,
        "sampling_seconds": sum(chain.seconds for chain in warm.chains),
        "options": options.as_given(),
    }
    records = np.array([chain.records[:draws] for chain in warm.chains])
    return build_fit(system, series, warm.sampler.space, records, settings)
