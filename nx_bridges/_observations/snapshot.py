"""Who is where at one step."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._graph.layout import Parked
from .._prior.compiled import CompiledPrior
from .._values import choice, whole
from .base import (
    Observation,
    Observed,
    deviations,
    disjoint,
    entries,
    graph_at,
    sd_remedy,
    states_of,
)
from .sum import Sum


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Observation):
    """Counts of the agents that are in some states at one step.

    Parameters
    ----------
    t : int
        The step, from 0 to `steps`.
    counts : mapping, Series, array or attribute name
        ``{state: agents}``. A state is a node, or an edge if the agents are on edges. The key
        `PARKED` counts all parked agents, ``Parked(lot)`` those in one lot, and a `Sum` several
        states together. An array has a count for every state. In a temporal network, an attribute
        is read from graph t.
    commodity : optional
        The kind of agent that was counted (default: all agents together).
    complete : bool, default False
        If True, the states that are left out are empty. Otherwise nothing is assumed about them.
    sd : number or mapping, optional
        The standard deviation of the counts' errors, in their unit. A count without one is met
        exactly. A count with one is weighed against the prior, and may be fitted far from its
        value.

    Examples
    --------
    >>> G = nx.DiGraph([(0, 1), (0, 2), (0, 3)])
    >>> result = nxb.solve(G, {0: 10}, None, 1, observations=[nxb.Snapshot(1, {1: 6})])
    >>> round(result.marginal(1)[2], 6)
    2.0
    """

    t: int
    counts: Any
    commodity: Hashable = None
    complete: bool = False
    sd: Any = None

    _remedy = sd_remedy("Snapshot")

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        layout, size = prior.layout, len(prior.layout.states)
        t = whole(self.t, f"{place}: t", 0, prior.chain.steps)
        k = prior.commodities.select(self.commodity, place)
        keys, counts = entries(prior, self.counts, place, graphs=graph_at(prior, t))
        index, row = states_of(layout, keys, place)
        if choice(self.complete, f"{place}: complete", (True, False)):
            keys, counts, index, row = _completed(layout.states, keys, counts, index, row)
        sd = deviations(self.sd, keys, place)
        for part in disjoint(Observed(keys, counts, sd, index, row, t, None, k), size):
            if len(part.index) == size and part.index.max() < size:
                part.covers = "network"
            yield part


def _completed(
    states: list[Any], keys: list[Any], counts: Floats, index: Ints, row: Ints
) -> tuple[list[Any], Floats, Ints, Ints]:
    """Add a count of zero for each state that no key counts."""
    size = len(states)
    if {Sum, Parked}.isdisjoint(map(type, keys)):  # The usual case keeps the states' own order.
        every = np.arange(size)
        return states, np.bincount(index, counts, size).astype(float), every, every.copy()
    empty = np.flatnonzero(np.bincount(index, minlength=size)[:size] == 0)
    return (
        [*keys, *(states[i] for i in empty.tolist())],
        np.append(counts, np.zeros(len(empty))),
        np.append(index, empty),
        np.append(row, len(keys) + np.arange(len(empty))),
    )
