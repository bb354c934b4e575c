"""Whether the data taught anything about each parameter."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from pmmh.analysis.diagnosis.findings import Finding
from pmmh.model.families import frozen
from pmmh.runs.fit import Fitted

_LEAST_SHIFT, _LEAST_CHANGE_OF_SPREAD = 0.2, 0.12  # in the prior's sds
_FEWEST_VALUES = 100  # fewer could look like the prior by chance


def learning(fitted: Fitted) -> Iterator[Finding]:
    columns = np.concatenate(fitted.natural).T
    for (name, prior), draws in zip(fitted.system.priors.items(), columns, strict=True):
        # Under any prior, these are standard normal.
        scores = ndtri(np.clip(frozen(prior).cdf(draws), 1e-9, 1 - 1e-9))
        if (
            len(np.unique(draws)) >= _FEWEST_VALUES
            and abs(scores.mean()) < _LEAST_SHIFT
            and abs(scores.std() - 1) < _LEAST_CHANGE_OF_SPREAD
        ):
            yield Finding(
                "uninformed",
                f"The data say next to nothing about {name}: its posterior is much the same as "
                f"its prior, {fitted.system.tables['parameters'][name]}.",
                "Make sure that you believe that prior. Otherwise observe something that depends "
                f"on {name}, or hold it fixed.",
            )
