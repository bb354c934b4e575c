"""Whether the data taught anything about each parameter."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from pmmh.analysis.diagnosis.findings import Finding
from pmmh.runs.fit import Fitted
from pmmh.sampling.space import prior_quantiles

_LEAST_SHIFT, _LEAST_CHANGE_OF_SPREAD = 0.2, 0.12  # in the prior's sds
_FEWEST_VALUES = 100  # fewer could look like the prior by chance
_PRIOR_DRAWS = 10_000


def prior_draws(fitted: Fitted) -> np.ndarray:
    """(draw, shared parameter), evenly spaced in each prior given its parents, and never random."""
    normals = ndtri((np.arange(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS)
    priors = {name: fitted.system.priors[name] for name in fitted.system.shared}
    size = len(priors)
    shuffled = np.random.default_rng(0).permuted(np.tile(normals, (size, 1)), axis=1)
    draws = prior_quantiles(priors, shuffled.T)[1]
    return draws[~np.isnan(draws).any(axis=1)]


def _normal_scores(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    ranks = sum(np.searchsorted(ordered, values, side) for side in ("left", "right")) / 2
    return ndtri((ranks + 0.5) / (len(ordered) + 1))


def learning(fitted: Fitted) -> Iterator[Finding]:
    posterior, prior = np.concatenate(fitted.natural).T, np.sort(prior_draws(fitted).T)
    for name, draws, ordered in zip(fitted.names, posterior, prior, strict=True):
        # The prior's own scores are standard normal, unless many of its values round to an edge.
        scores, expected = _normal_scores(draws, ordered), _normal_scores(ordered, ordered)
        if (
            len(np.unique(draws)) >= _FEWEST_VALUES
            and abs(scores.mean() - expected.mean()) < _LEAST_SHIFT
            and abs(scores.std() - expected.std()) < _LEAST_CHANGE_OF_SPREAD
        ):
            yield Finding(
                "uninformed",
                f"The data say next to nothing about {name}: its posterior is much the same as "
                f"its prior, {fitted.system.tables['parameters'][name]}.",
                "Make sure that you believe that prior. Otherwise observe something that depends "
                f"on {name}, or hold it fixed.",
            )
