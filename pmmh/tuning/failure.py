"""Where to look from, to explain data that have no finite likelihood."""

from dataclasses import replace

import numpy as np

from pmmh.bridges import BUILT_IN
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.sampling.space import Space
from pmmh.tuning.search import Search


def best_before_failure(problem: Problem, space: Space, rng: np.random.Generator) -> np.ndarray:
    """The position that suits the data up to the first row that nothing gets past.

    A search over all the data bends the parameters towards an impossible value, and they may
    then fail at some innocent row before it.
    """
    size = len(space.priors)
    estimator = Estimator.build(problem, BUILT_IN["fs"], space.fixed, 256)

    def reach(position: np.ndarray) -> int:
        run = estimator.inspect(space.constants(position[None])[0], rng)
        return int(np.argmax([*np.isinf(run.filter.log.levels), True]))

    spread = np.linspace(0, 1, 32)[:, None] * rng.standard_normal((32, size))
    best = max(space.from_normals(spread), key=reach)
    for _ in range(4):
        if not 0 < (interval := reach(best)) < len(problem.series_rows):
            break
        values = problem.series.values.copy()
        values[problem.series_rows[interval] :] = np.nan
        earlier = Problem.restored(
            problem.system, replace(problem.series, values=values), problem.grid_settings
        )
        modes = Search(Approximation(earlier), space, rng).modes(best[None])
        best = max([np.median(modes[0].draws, axis=0), best], key=reach)
        if reach(best) <= interval:
            break
    return best
