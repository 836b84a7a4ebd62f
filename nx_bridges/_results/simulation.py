"""Agents run under the prior: counts to solve from, and the true flows to compare with."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints, group_sum, ratio
from .._core.chain import Chain
from .._graph.layout import Layout
from .._prior.commodities import Commodities
from .contents import Contents
from .flows import FlowsInTime, Trajectory


class Tally:
    """Counts of agents that start in `cells` and take `arcs`, one row per commodity."""

    def __init__(self, chain: Chain, cells: Ints, arcs: Ints) -> None:
        self.chain, self.cells, self.arcs = chain, cells, arcs
        self._k, self._first = np.divmod(cells, chain.size)

    def _count(self, where: Ints, size: int) -> Floats:
        counts = np.bincount(self._k * size + where, minlength=self.chain.commodities * size)
        return counts.reshape(self.chain.commodities, size).astype(float)

    def marginal(self, t: int) -> Floats:
        return self._count(self.chain.dst[self.arcs[t - 1]] if t else self._first, self.chain.size)

    def flows(self, t: int) -> Floats:
        return self._count(self.arcs[t], len(self.chain.src))

    def total_flows(self) -> Floats:
        return sum((self.flows(t) for t in range(1, self.chain.steps)), self.flows(0))

    def policy(self, t: int) -> Floats:
        flows, chain = self.flows(t), self.chain
        return ratio(flows, group_sum(flows, chain.src, chain.size)[:, chain.src])


class Simulation(FlowsInTime):
    """What `simulate` returns: agents whose true paths are known.

    Pass its `initial` and `final` to `solve`, and compare the result with its `flow` and
    `marginal`, which work as on a `Result`.

    Attributes
    ----------
    population : float
        The number of agents, the parked included.

    Examples
    --------
    >>> truth = nxb.simulate(nx.path_graph(2), 10, 1, start={0: 1, 1: 0})
    >>> truth.final, truth.trajectories()[0].states
    ({0: 0.0, 1: 10.0}, [0, 1])
    """

    def __init__(self, layout: Layout, commodities: Commodities, tally: Tally) -> None:
        super().__init__(Contents(layout, commodities, tally.chain, partial(copy, tally), 1.0))
        self._tally = tally
        self.population = float(len(tally.cells))

    def __repr__(self) -> str:
        return f"<Simulation: {self._contents.describe()}>"

    @property
    def initial(self) -> dict[Any, float]:
        """The counts at step 0."""
        return self.marginal(0)

    @property
    def final(self) -> dict[Any, float]:
        """The counts at the last step."""
        return self.marginal(self.steps)

    def trajectories(self) -> list[Trajectory]:
        """Return every agent's path.

        Examples
        --------
        >>> truth = nxb.simulate(nx.DiGraph(["ab", "bc"]), 2, 2, start={"a": 1, "b": 0, "c": 0})
        >>> [agent.states for agent in truth.trajectories()]
        [['a', 'b', 'c'], ['a', 'b', 'c']]
        """
        return self._trajectories(self._tally.cells, self._tally.arcs)
