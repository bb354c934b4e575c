"""A whole run: warm-up, then draws, with progress, checkpoints and interruption."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pmmh.arguments import whole_number
from pmmh.compiler.native import is_first_use
from pmmh.data import Data, members_of
from pmmh.filtering.estimator import check_memory
from pmmh.model.system import System
from pmmh.runs.checkpoint import Checkpoint
from pmmh.runs.executors import open_pool
from pmmh.runs.fit import Fit, build_fit
from pmmh.runs.identity import uses_plug_in
from pmmh.runs.progress import Forecast, describe, progress_bar
from pmmh.runs.termination import deferring_sigterm
from pmmh.sampling.driver import Pool, run_chains
from pmmh.sampling.workspace import POSITION
from pmmh.tuning.options import Options
from pmmh.tuning.panel.warmup import warm_up_for
from pmmh.tuning.thinning import USUAL_DRAWS, Shortfall, shortfall, with_room
from pmmh.tuning.windows import WarmChains


def run_sampler(
    system: System,
    data: Data,
    options: Options,
    *,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = False,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Warm up and draw. After Ctrl-C it returns the draws so far."""
    cores = None if cores is None else whole_number("cores", cores)
    count = len(members_of(data))
    each = POSITION + len(system.shared) + count * (len(system.series_parameters) + 2)
    numbers = options.chains * (options.draws + options.tune) * each
    asked = f"{options.chains:,} chains of {options.draws:,} draws after tune={options.tune:,}"
    asked += f", for {count:,} series," * (count > 1)
    check_memory(3 * numbers, asked, "Ask for fewer, and thin them.")

    file = None if checkpoint is None else Checkpoint(checkpoint, system, data, options)
    warm = file.load() if file else None

    run = _Run(options, progressbar, file, Forecast(options, file is not None, system.discrete))

    with open_pool(executor, cores, checkpoint) as pool:
        if progressbar and is_first_use():
            print("Compiling the sampler. This takes a while, and is done once.", file=sys.stderr)
        if warm is not None and progressbar:
            where = f"after {_done(warm)} draws" if warm.is_warm else "in warm-up"
            print(f"Resuming from {checkpoint}, {where}.", file=sys.stderr)
        must_warm_up = warm is None or not warm.is_warm
        while True:
            if warm is None or must_warm_up:
                with open_pool(None, cores) as own:
                    warm = run.warm_up(system, data, warm, pool, own.executor)
            if progressbar:
                print(describe(warm.chosen), file=sys.stderr)
            if not (must_warm_up := not run.draw_until_interrupted(warm, pool)):
                break
            if progressbar:
                print("The chains mix poorly, so warm-up learns from these draws.", file=sys.stderr)
    return _fit_of(system, data, options, warm)


def _done(warm: WarmChains) -> int:
    return min(chain.draws for chain in warm.chains)


@dataclass
class _Run:
    options: Options
    shown: bool
    file: Checkpoint | None
    forecast: Forecast

    def warm_up(
        self,
        system: System,
        data: Data,
        saved: WarmChains | None,
        pool: Pool,
        threads: Executor,
    ) -> WarmChains:
        """The search and the pilots use our own `threads`, and the chains the `pool`."""
        options, total = self.options, self.options.chains * self.options.tune
        with progress_bar("Warm-up", total, self.shown, times="{elapsed}{postfix}") as bar:

            def on_stage(stage: str) -> None:
                bar.set_description_str(f"Warm-up, {stage}")
                self.forecast.pause()

            warm_up = warm_up_for(system, data, options, threads, on_stage, saved)
            bar.total = warm_up.draws
            bar.update(warm_up.draws_done)
            # An interruption may fall in the middle of adapting, so keep the latest whole state.
            whole = [warm_up.so_far()]
            with self._saving(lambda: whole[0], always=False) as between_pieces:

                def on_progress(new: int) -> None:
                    whole[0] = warm_up.so_far() if self.file else whole[0]
                    sampler, bar.total = warm_up.sampler, warm_up.draws
                    left = (warm_up.draws - warm_up.draws_done) * sampler.thin
                    left += options.chains * options.draws * warm_up.thin
                    words = self.forecast.update(sampler, new, left * sampler.cost / sampler.thin)
                    bar.set_postfix_str(words, refresh=False)
                    bar.update(new)
                    between_pieces()

                return warm_up.run(pool, on_progress)

    def draw_until_interrupted(self, warm: WarmChains, pool: Pool) -> bool:
        """Return whether the draws are to be kept."""
        try:
            return self._draw(warm, pool)
        except KeyboardInterrupt:
            if _done(warm) == 0:
                raise
            draws = self.options.draws
            message = f"Interrupted after {min(_done(warm), draws)} of {draws} draws."
            warnings.warn(message, stacklevel=4)
            return True

    def _draw(self, warm: WarmChains, pool: Pool) -> bool:
        # These load what the result needs, which takes seconds that must not come after a Ctrl-C.
        importlib.import_module("arviz")
        xr.Dataset(coords={"draw": np.arange(1)})
        draws, total = self.options.draws, self.options.draws * len(warm.chains)

        def done() -> int:
            return sum(min(chain.draws, draws) for chain in warm.chains)

        with (
            self._saving(lambda: warm, always=True) as between_pieces,
            progress_bar("Sampling", total, self.shown, done()) as bar,
        ):

            def on_progress(new: int) -> None:
                self.forecast.update(warm.sampler, new, (total - done()) * warm.sampler.cost)
                bar.update(new)
                between_pieces()

            while self._may_fall_short(warm):
                run_chains(pool, warm.sampler, warm.chains, USUAL_DRAWS, on_progress)
                if (found := shortfall(warm.sampler, warm.chains)) is Shortfall.NONE:
                    break
                if found is Shortfall.SEVERE and warm.tuning:
                    return False
                _thin_further(warm)
                bar.set_description_str(f"Sampling on, at {warm.sampler.thin} iterations a draw")
                bar.reset()
                bar.n = bar.initial = bar.last_print_n = done()
            run_chains(pool, warm.sampler, warm.chains, draws, on_progress)
        return True

    def _may_fall_short(self, warm: WarmChains) -> bool:
        """It is judged at the same draw in every run, so an extended run equals an unbroken one."""
        reached = max(chain.draws for chain in warm.chains)
        return (
            warm.chosen.get("open_thinning", False) and reached <= USUAL_DRAWS <= self.options.draws
        )

    @contextlib.contextmanager
    def _saving(
        self, state: Callable[[], WarmChains], always: bool
    ) -> Iterator[Callable[[], None]]:
        """Save at intervals through the yielded function, and if the block is cut short.

        With `always`, save when it begins and ends too.
        """
        if (file := self.file) is None:
            yield lambda: None
            return
        with deferring_sigterm() as stop_if_asked:

            def between_pieces() -> None:
                stop_if_asked()
                file.save_if_due(state())

            try:
                if always:
                    file.save(state())
                yield between_pieces
                stop_if_asked()
            except BaseException:
                file.save(state())
                raise
            if always:
                file.save(state())


def _thin_further(warm: WarmChains) -> None:
    chains, thin = with_room(warm.chains)
    sampler, chosen = replace(warm.sampler, thin=thin), warm.chosen | {"thin": thin}
    vars(warm).update(sampler=sampler, chains=chains, chosen=chosen)  # at once, in case of Ctrl-C


def _fit_of(system: System, data: Data, options: Options, warm: WarmChains) -> Fit:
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
    return build_fit(system, data, warm.sampler, records, settings)
