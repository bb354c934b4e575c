"""How many iterations make a draw: enough for the default run to end healthy, and few more.

Warm-up makes a guess on the lean side. If the first `USUAL_DRAWS` then fall short, some are thinned
out and the chains run on to replace them, so no work is lost. If they fall far short, the chains
have met something that warm-up did not, and it takes over again.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from pmmh.sampling.chain import Sampler
from pmmh.sampling.driver import Chain
from pmmh.sampling.workspace import POSITION, SUCCESSES, TRIES, ZERO_LIKELIHOOD
from pmmh.tuning.mixing import mixing

USUAL_DRAWS = 1000
# Draws an effective one. R-hat needs about 1,000 of those to stay under 1.01.
_ENOUGH = 4.2
_TOO_FEW_TO_GO_ON = 250  # effective draws in the bulk. One long stay can cost a tail more
_GROWTH = 1.5  # of the iterations, each time that the draws fall short
_PLENTY = 2.5  # where draws are cheap. More thinning than that throws much of the work away
_CHEAP = 5e5  # work for a draw that is not worth saving: half a second for the default run
_FREE = 5e4  # work that any draw may have, in warm-up too. It finds tails that fewer tries miss
# A chain that needs more than these has a fault that the diagnosis should name instead.
_MOST_PASSES, _MOST_WORK, _PASSES_AT_ANY_COST = 64, 1e8, 8
_MOST_SWEEPS = 256  # where several series and the shared parameters move in turns, which is slower
_LEFT_OUT, _WATCHED = 0.03, 3  # a share of the series, and a number of them


def is_cheap(sampler: Sampler) -> bool:
    return sampler.cost < _CHEAP


def most_thin(sampler: Sampler) -> int:
    passes = _MOST_WORK / replace(sampler, thin=sampler.width).cost
    most = _MOST_SWEEPS if sampler.members else _MOST_PASSES
    return sampler.width * int(np.clip(passes, _PASSES_AT_ANY_COST, most))


def least_thin(sampler: Sampler) -> int:
    return max(int(_FREE // replace(sampler, thin=1).cost), 1)


def thin_for(sampler: Sampler, time: float) -> int:
    """For a chain whose autocorrelation `time` is this many iterations."""
    cheap = min(_CHEAP // replace(sampler, thin=1).cost, np.ceil(time / _PLENTY))
    return int(min(max(round(time / _ENOUGH), cheap, least_thin(sampler)), most_thin(sampler)))


def watched(sampler: Sampler, records: np.ndarray) -> np.ndarray:
    """From records (chain, draw, column): the shared positions, and a few slow series' deviations.

    The slowest few series in a hundred are left to the diagnosis, and set no cost for the rest.
    """
    shared = sampler.positions(records)
    if sampler.members is None:
        return shared
    deviations = sampler.members.own(records).deviations
    if not deviations.size:
        return shared
    with np.errstate(all="ignore"):
        jumps = np.nan_to_num(
            np.diff(deviations, axis=1).var(axis=(0, 1)) / deviations.var(axis=(0, 1))
        )
    slow = np.argsort(jumps.min(axis=1))[int(np.ceil(_LEFT_OUT * (len(jumps) - 1))) :][:_WATCHED]
    return np.concatenate([shared, deviations[:, :, slow, jumps[slow].argmin(axis=1)]], axis=2)


class Shortfall(Enum):
    NONE = auto()  # or none that more work could mend
    SLIGHT = auto()
    SEVERE = auto()


def shortfall(sampler: Sampler, chains: list[Chain]) -> Shortfall:
    """Of chains with `USUAL_DRAWS` each."""
    found = mixing(watched(sampler, np.array([chain.records for chain in chains])))
    if found.is_healthy or _next_thin(chains[0]) > most_thin(sampler):
        return Shortfall.NONE
    return Shortfall.SLIGHT if found.bulk.min() > _TOO_FEW_TO_GO_ON else Shortfall.SEVERE


def _next_thin(chain: Chain) -> int:
    return int(np.ceil(_GROWTH * _iterations(chain) / chain.draws))


def _iterations(chain: Chain) -> float:
    return chain.records[:, TRIES:SUCCESSES].sum()


def with_room(chains: list[Chain]) -> tuple[list[Chain], int]:
    """The chains with fewer draws, and the thinning at which they are to make up the number."""
    first, thin = chains[0], _next_thin(chains[0])
    kept = first.draws - round((_GROWTH - 1) * _iterations(first) / thin)
    return [_thinned(each, kept) for each in chains], thin


def _thinned(chain: Chain, draws: int) -> Chain:
    """They are as evenly spaced as can be, and end with the last."""
    records, ends = chain.records, np.linspace(0, chain.draws, draws + 1).round().astype(int)
    kept, counts = records[ends[1:] - 1], slice(ZERO_LIKELIHOOD, POSITION)
    kept[:, counts] = np.add.reduceat(records[:, counts], ends[:-1])
    return Chain(chain.state.at_next_pass(), (kept,), draws, chain.seconds)
