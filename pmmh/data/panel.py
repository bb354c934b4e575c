"""Several series, each with its own times, covariates and events."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pmmh.data.series import Series
from pmmh.errors import Doubt
from pmmh.model.system import System


@dataclass(frozen=True, eq=False)
class Panel:
    """Each member is what its rows would be as a table of their own, with a clock of its own."""

    source: str  # what error messages call the data
    labels: tuple[str, ...]  # as typed, in order of first appearance
    members: tuple[Series, ...]
    traits: np.ndarray  # (series, `System.traits`): covariates that series parameters' priors use
    doubts: tuple[Doubt, ...] = ()  # those that only the whole table could show


Data = Series | Panel


def panel_of(
    system: System, source: str, members: Sequence[Series], doubts: Iterable[Doubt] = ()
) -> Panel:
    """The members have labels, and a value for each trait."""
    positions = [list(system.covariates).index(name) for name in system.traits]
    traits = np.array([[each.covariates[i].values[0] for i in positions] for each in members])
    labels = tuple(str(each.label) for each in members)
    return Panel(source, labels, tuple(members), traits, tuple(doubts))


def members_of(data: Data) -> tuple[Series, ...]:
    return data.members if isinstance(data, Panel) else (data,)
