"""The counts that a trip table implies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.arrays import group_sum
from .._prior.compiled import CompiledPrior
from .._prior.trips import Demand
from .base import Observation, Observed


@dataclass(frozen=True, eq=False, repr=False)
class TripEnds(Observation):
    """Each commodity starts at its origins, and ends nowhere but at its destination."""

    demand: Demand

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        demand, chain, states = self.demand, prior.chain, prior.layout.all_states
        for k, last in enumerate(demand.last):
            own = demand.k == k
            index, row = np.unique(demand.first[own], return_inverse=True)
            counts = group_sum(demand.count[own], row, len(index))
            keys = [states[i] for i in index]
            yield Observed(
                keys, counts, 0 * counts, index, np.arange(len(index)), 0, None, k, covers="all"
            )
            others = np.delete(np.arange(chain.size), last)
            nobody = np.zeros(1)
            yield Observed(
                ["not arrived"],
                nobody,
                nobody,
                others,
                0 * others,
                chain.steps,
                None,
                k,
                implied=True,
            )
