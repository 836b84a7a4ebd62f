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
            is_of_k = demand.k == k
            origins, origin = np.unique(demand.first[is_of_k], return_inverse=True)
            counts = group_sum(demand.count[is_of_k], origin, len(origins))
            keys, row = [states[i] for i in origins], np.arange(len(origins))
            yield Observed(keys, counts, 0 * counts, origins, row, 0, None, k, covers="all")

            # One count of zero shuts all states but the destination at the last step.
            others, zero = np.delete(np.arange(chain.size), last), np.zeros(1)
            keys, row = ["not arrived"], np.zeros_like(others)
            yield Observed(keys, zero, zero, others, row, chain.steps, None, k, implied=True)
