"""Several series, each with its own times, covariates and events."""

from dataclasses import dataclass

import numpy as np

from pmmh.data.series import Series
from pmmh.errors import Doubt


@dataclass(frozen=True, eq=False)
class Panel:
    """Each member is what its rows would be as a table of their own, with a clock of its own."""

    source: str  # what error messages call the data
    labels: tuple[str, ...]  # as typed, in order of first appearance
    members: tuple[Series, ...]
    traits: np.ndarray  # (series, `System.traits`): covariates that series parameters' priors use
    doubts: tuple[Doubt, ...] = ()  # those that only the whole table could show


Data = Series | Panel


def members_of(data: Data) -> tuple[Series, ...]:
    return data.members if isinstance(data, Panel) else (data,)
