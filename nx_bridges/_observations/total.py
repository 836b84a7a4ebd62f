"""The size of each commodity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.chain import STEADY
from .._errors import InputError, brief
from .._prior.compiled import CompiledPrior
from .._values import is_mapping
from .base import Observation, Observed, entries


@dataclass(frozen=True, eq=False, repr=False)
class Total(Observation):
    """The exact number of agents of some commodities, including those that are parked.

    A commodity is a kind of agent, such as cars or trucks. In a steady flow, this counts trips.

    Parameters
    ----------
    counts : mapping
        ``{commodity: count}``. The key None counts all agents.

    Examples
    --------
    >>> G = nx.cycle_graph(3)
    >>> cars = nxb.Total({"car": 8})
    >>> result = nxb.solve(G, {0: 10}, None, 2, commodities=["car", "bus"], observations=[cars])
    >>> round(result.totals["bus"], 6)
    2.0
    """

    counts: Any

    _steady = True

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        if not is_mapping(self.counts):
            raise InputError(f"{place} must be {{commodity: count}}, not {brief(self.counts)}.")
        chain, (names, counts) = prior.chain, entries(prior, self.counts, place)
        steady = chain.steps == STEADY
        # A trip leaves the parking state once. An agent is in one state at step 0.
        index = np.flatnonzero(chain.src == chain.size - 1) if steady else np.arange(chain.size)
        for i, name in enumerate(names):
            k, stop = prior.commodities.select(name, place), 1 if steady else None
            count, row = counts[i : i + 1], np.zeros_like(index)
            yield Observed([name], count, np.zeros(1), index, row, 0, stop, k, covers="all")
