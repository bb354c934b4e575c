"""A whole run: warm-up, then draws, with progress and interruption."""

import sys
import warnings
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pmmh.arguments import whole_number
from pmmh.bridges import BUILT_IN
from pmmh.data import Series
from pmmh.filtering.estimator import check_memory
from pmmh.model.system import System
from pmmh.sampling.chain import POSITION
from pmmh.sampling.executors import open_pool, run_chains
from pmmh.sampling.fit import Fit, build_fit
from pmmh.sampling.options import Options
from pmmh.sampling.warmup import Warm, WarmUp


def run_sampler(
    system: System,
    series: Series,
    options: Options,
    *,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = False,
    checkpoint: Any = None,
) -> Fit:
    """Warm up and draw. After Ctrl-C it returns the draws so far."""
    cores = None if cores is None else whole_number("cores", cores)
    numbers = options.chains * (options.draws + options.tune) * (POSITION + len(system.priors))
    check_memory(3 * numbers, f"{options.draws:,} draws", "Ask for fewer, and thin them.")

    def bar(description: str, total: int) -> tqdm:
        layout = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"
        return tqdm(desc=description, total=total, disable=not progressbar, bar_format=layout)

    with open_pool(executor, cores) as pool:
        with bar("Warm-up", options.chains * options.tune) as progress:
            warm = WarmUp(system, series, options).run(pool, progress.update)
        if progressbar:
            print(describe(warm.chosen), file=sys.stderr)
        try:
            with bar("Sampling", options.chains * options.draws) as progress:
                run_chains(pool, warm.sampler, warm.chains, options.draws, progress.update)
        except KeyboardInterrupt:
            if (done := min(chain.draws for chain in warm.chains)) == 0:
                raise
            warnings.warn(f"Interrupted after {done} of {options.draws} draws.", stacklevel=3)
    return _fit_of(system, series, options, warm)


def describe(chosen: dict[str, Any]) -> str:
    correlation = f"{chosen['blocks']} blocks" if chosen["blocks"] else f"rho = {chosen['rho']:g}"
    thin = f", {chosen['thin']} iterations a draw" if chosen["thin"] > 1 else ""
    line = (
        f"Proposal {chosen['proposal']}, {chosen['particles']} particles (log-likelihood variance "
        f"{chosen['log_likelihood_variance']:.2g}), {correlation}, {chosen['move']} move, "
        f"dt = {chosen['dt']:.4g}{thin}."
    )
    return "\n".join([*chosen["notes"], line])


def _fit_of(system: System, series: Series, options: Options, warm: Warm) -> Fit:
    draws = min(options.draws, *(chain.draws for chain in warm.chains))
    bridge = options.bridge
    settings = {
        **warm.chosen,
        "seed": options.seed,
        "plug_in": bridge is not None and BUILT_IN.get(bridge.name) is not bridge,
        "interrupted": draws < options.draws,
        "sampling_seconds": sum(chain.seconds for chain in warm.chains),
        "options": options.as_given(),
    }
    records = np.array([chain.records[:draws] for chain in warm.chains])
    return build_fit(system, series, warm.sampler.space, records, settings)
