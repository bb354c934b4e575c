"""Whether the guide has kept the chains out of part of the posterior.

Pilots run where the posterior is thought to be. A guide that fails elsewhere gives estimates that
are almost always far too low, so the chains never go there. That shows only in what they rejected.
"""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pmmh.sampling.chain import Sampler
from pmmh.tuning import parallel

_REFINEMENTS = (1, 3, 9)
_LOOKS = 8  # at the proposals that the approximation likes best, and as many at others
_WRONGLY, _FEWEST_WRONGED = 2.0, 2  # log units too low, and the proposals that must have been


def refinements_needed(
    sampler: Sampler,
    tried: np.ndarray,
    low: float,
    rng: np.random.Generator,
    threads: Executor | None,
) -> int:
    """The fewest that lift the proposals which deserve it above a `low` log posterior.

    `tried` are the sampler's proposals, as in a `Piece`.
    """
    estimator = sampler.estimator
    options = [each for each in _REFINEMENTS if each > estimator.refinements]
    rejected = tried[np.isfinite(tried[:, 0]) & (tried[:, 0] < low - _WRONGLY), 1:]
    if not estimator.is_guided or not options or len(rejected) < _FEWEST_WRONGED:
        return estimator.refinements
    constants, log_priors = sampler.space.evaluate(rejected)
    order = np.argsort(-log_priors - sampler.approximation.log_likelihood(constants))
    looks = np.append(order[:_LOOKS], rng.permutation(order[_LOOKS:])[:_LOOKS])

    def heights(refinements: int, rows: np.ndarray) -> np.ndarray:
        refined = replace(estimator, refinements=refinements)
        return log_priors[rows] + parallel.estimates(refined, constants[rows], rng, threads)

    # Those that were only unlucky are lifted by a second run of the same filter.
    wronged = looks[heights(options[-1], looks) > low]
    for refinements in estimator.refinements, *options[:-1]:
        if len(wronged) >= _FEWEST_WRONGED:
            wronged = wronged[heights(refinements, wronged) < low - _WRONGLY]
        if len(wronged) < _FEWEST_WRONGED:
            return refinements
    return options[-1]
