"""The part of a sampler that belongs to the series, where there are several."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmmh.compiler.ports import LANES, buffer, groups_for
from pmmh.compiler.tables import RecordTable
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.normals import open_stream, whole_batches
from pmmh.sampling.population import BLOCKS, FROM_DEVIATIONS, VALUES, Placed, Population
from pmmh.sampling.space import Space
from pmmh.sampling.sweep import DEGREES, SeriesMoves, Sweep
from pmmh.sampling.workspace import POSITION

_A_MOVE = 1500  # work for one series, beside its filter


class Own(NamedTuple):
    """What records hold of each series."""

    deviations: np.ndarray  # (..., series, parameter)
    estimates: np.ndarray  # (..., series)
    rates: np.ndarray  # of acceptance, in its own moves


@dataclass(frozen=True, eq=False)
class Members:
    estimators: tuple[Estimator, ...]
    approximations: tuple[Approximation, ...]
    population: Population
    moves: SeriesMoves

    @functools.cached_property
    def costs(self) -> np.ndarray:
        kalman = [LANES * each.cost for each in self.approximations]
        return np.where(self.moves.exact, kalman, [x.cost for x in self.estimators]) + _A_MOVE

    @functools.cached_property
    def approximation_cost(self) -> float:
        return sum(each.cost for each in self.approximations) + _A_MOVE / LANES * len(self.costs)

    @functools.cached_property
    def windows(self) -> tuple[np.ndarray, np.ndarray]:
        """The normals that each filter holds at a time, without correlation and with it."""
        plain = [whole_batches(each.window) for each in self.estimators]
        return np.array(plain), np.array([whole_batches(x.normals) for x in self.estimators])

    def own(self, records: np.ndarray) -> Own:
        """Views."""
        count, size = self.population.shape
        deviations = records[..., -count * (size + 2) : -2 * count]
        return Own(
            deviations.reshape(*records.shape[:-1], count, size),
            records[..., -2 * count : -count],
            records[..., -count:],
        )

    def placed(self, space: Space, records: np.ndarray) -> Placed:
        """For records in rows."""
        shared = space.constants(records[:, POSITION : POSITION + len(space.priors)])
        return self.population.place(FROM_DEVIATIONS, shared, self.own(records).deviations)

    def open(self) -> tuple[RecordTable, RecordTable]:
        groups = groups_for(len(self.moves.strides) + 1)
        return (
            RecordTable(each.open() for each in self.estimators),
            RecordTable(each.open(groups) for each in self.approximations),
        )

    def sweep(
        self, tables: tuple[RecordTable, RecordTable], space: Space, key: int, correlated: bool
    ) -> Sweep:
        population, (count, size) = self.population, self.population.shape
        shape = groups_for(count), BLOCKS + (VALUES + 1) * size, LANES
        return Sweep(
            SeriesMoves._make(np.array(x, order="C") for x in self.moves),
            tables[0].rows,
            tables[1].rows,
            np.append(0, np.cumsum(self.windows[correlated])),
            np.array([kernel.address for kernel in population.kernels]),
            population.numbers,
            np.array(population.table, order="C"),
            buffer(groups_for(count), size, LANES),
            buffer(*shape),
            buffer(len(space.priors) + 1, *shape),
            np.zeros(count),
            np.zeros(constants := len(space.priors) + len(space.fixed)),
            tables[1].records[0],
            buffer(1, constants, LANES),
            open_stream(key, 4 * (size + DEGREES + LANES)),
        )
