"""Upper bounds on the agents in a state."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._advice import Advice
from .._core.chain import ALL
from .._prior.compiled import CompiledPrior
from .._values import whole
from .base import Observation, Observed, disjoint, entries, graph_at, states_of


@dataclass(frozen=True, eq=False, repr=False)
class Capacity(Observation):
    """An upper limit on the number of agents in some states.

    Parameters
    ----------
    limits : mapping, Series, array, attribute name or number
        ``{state: most agents}``. A state is a node, an edge if the agents are on edges, or a
        `Parked` lot. A `Sum` as a key limits several states together. A single number limits every
        state on the network.
    t : int, optional
        The step at which the limits hold (default: every step from 0 to `steps`).
    commodity : optional
        Limit only the agents of this kind (default: all agents together).

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> result = nxb.solve(G, {"a": 10}, None, 1, observations=[nxb.Capacity({"b": 2})])
    >>> round(result.marginal(1)["c"], 6)
    8.0
    """

    limits: Any
    t: int | None = None
    commodity: Hashable = None

    _remedy = Advice("Raise a limit.")

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        size, steps = len(prior.layout.states), prior.chain.steps
        k = prior.commodities.select(self.commodity, place)
        given = [self.limits] * size if isinstance(self.limits, Real) else self.limits
        times = range(steps + 1) if self.t is None else [whole(self.t, f"{place}: t", 0, steps)]
        graphs = ALL if self.t is None else graph_at(prior, times[0])
        keys, limits = entries(prior, given, place, graphs=graphs)
        index, row = states_of(prior.layout, keys, place)
        observed = Observed(keys, limits, np.zeros(len(keys)), index, row, 0, None, k, upper=True)
        for part in disjoint(observed, size):
            yield from (replace(part, start=t) for t in times)
