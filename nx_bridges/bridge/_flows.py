"""Who is where and who moves, as mappings: the methods that results and simulations share.

Each is the method of `Arrays` with the same name, keyed by node, edge or turn.
"""

import random
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._core.arrays import Floats, Ints
from .._utils.errors import InputError, arg
from ._contents import Arrays, Contents, quietly
from ._graph import Parked, scan_of
from ._view import View, Viewable
from ._write import write_attributes


class Trajectory(NamedTuple):
    """One agent's path, step by step."""

    commodity: Hashable
    states: list[Any]
    """Where it is at each step from 0 to `steps`, or the states of a steady flow's trip."""
    edges: list[Any]
    """The edge that it passes between each state and the next, or None where it passes none."""


class Flows(Viewable):
    """The methods that all flows have, whether they are steady or have steps."""

    def __init__(self, content: Contents) -> None:
        self._contents = content

    def _view(self) -> View:
        return View(self, self._contents)

    @property
    def arrays(self) -> Arrays:
        """The same quantities as NumPy arrays, for large graphs."""
        return Arrays(self._contents)

    @property
    def agents(self) -> str:
        """Where the agents live: ``"nodes"`` or ``"edges"``."""
        return "edges" if self._contents.layout.on_edges else "nodes"

    @property
    def commodities(self) -> tuple[Hashable, ...]:
        """The commodities' names. It is empty if none were named."""
        return self._contents.commodities.named

    @property
    def states(self) -> list[Any]:
        """The states on the network, in the order of the arrays."""
        return list(self._contents.layout.states)

    @property
    def parking_states(self) -> list[Parked]:
        """One state for each parking lot. It is empty if parking is off."""
        return list(self._contents.layout.reservoirs)

    @property
    def nodes(self) -> list[Any]:
        """The nodes, in the order of the arrays."""
        return list(self._contents.layout.junctions[0])

    @property
    def edges(self) -> list[Any]:
        """The directed edges, in the order of the arrays."""
        return list(self._contents.layout.edges)

    @property
    def turn_pairs(self) -> list[Any]:
        """The turns of agents on edges, in the order of the arrays."""
        return list(self._contents.layout.moves) if self._contents.layout.on_edges else []

    def flow(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{edge: passages}``: how many times agents move along each edge.

        Waiting in a state is not a passage, but going round a self-loop is.

        Parameters
        ----------
        t : int, optional
            Count only the moves from step t to t + 1 (default: all steps). A steady flow has no
            steps, so leave it out there.
        commodity : optional
            Count only this kind of agent (default: all).

        Examples
        --------
        >>> result = nxb.solve(nx.DiGraph(["ab", "bc"]), {"a": 5}, None, 2)
        >>> result.flow(), result.flow(0)
        ({('a', 'b'): 5.0, ('b', 'c'): 5.0}, {('a', 'b'): 5.0, ('b', 'c'): 0.0})
        """
        return keyed(self._contents.layout.edges, self.arrays.flow(t, commodity))

    def turns(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{(edge, edge): passages}``, for agents on edges.

        Parameters
        ----------
        t, commodity
            As for `flow`.

        Examples
        --------
        >>> G = nx.DiGraph(["ab", "bc"])
        >>> nxb.solve(G, {("a", "b"): 5}, None, 1, agents="edges").turns()
        {(('a', 'b'), ('b', 'c')): 5.0}
        """
        return keyed(self._contents.layout.moves, self.arrays.turns(t, commodity))

    def parking(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{node: agents that park there}``. In a steady flow, those are trips that end.

        Parameters
        ----------
        t, commodity
            As for `flow`.

        Examples
        --------
        >>> G = nx.DiGraph(["ab"])
        >>> round(nxb.solve(G, {"a": 8}, None, 1, population=8, parking=0.25).parking()["a"])
        2
        """
        return keyed(self._contents.layout.junctions[0], self.arrays.parking(t, commodity))

    def creation(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{node: agents that leave parking there}``, or a steady flow's trips that start.

        Parameters
        ----------
        t, commodity
            As for `flow`.

        Examples
        --------
        >>> G = nx.DiGraph(["ab"])
        >>> round(nxb.solve(G, {}, None, 1, population=8, creation=0.25).creation()["a"])
        2
        """
        return keyed(self._contents.layout.junctions[0], self.arrays.creation(t, commodity))

    def write(self, G: nx.Graph, write: str = "summary", *, prefix: str = "bridge_") -> None:
        """Write the flows on a graph as attributes, in place of the last result with this prefix.

        Parameters
        ----------
        G : NetworkX graph
            The graph that was solved, a copy, a graph that contains it, its line graph, or the
            graph that its line graph came from. For a temporal network, the list of graphs.
        write, prefix
            As for `solve`.

        Examples
        --------
        >>> G = nx.DiGraph(["ab"])
        >>> nxb.Model(G, 1).solve({"a": 5}).write(G, prefix="noon_")
        >>> G.edges["a", "b"]
        {'noon_flow': 5.0}
        """
        write_attributes(self._contents, scan_of(G), write, prefix)

    def _trajectories(self, walks: Iterable[tuple[int, Ints, Ints]]) -> list[Trajectory]:
        """Name each walk's commodity, the states that it visits and the arcs between them."""
        layout, chain = self._contents.layout, self._contents.chain
        names = self._contents.commodities.names
        states = layout.all_states
        passages, edge = layout.passages(chain.dst)
        passed = np.full(len(chain.src), -1)
        passed[passages] = edge
        edges = [*layout.edges, None]  # An arc that passes no edge has the position -1.
        return [
            Trajectory(
                names[k],
                [states[i] for i in visited.tolist()],
                [edges[i] for i in passed[arcs].tolist()],
            )
            for k, visited, arcs in walks
        ]


class FlowsInTime(Flows):
    """The methods that only a flow with steps has."""

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self._contents.chain.steps

    @property
    def totals(self) -> dict[Hashable, float]:
        """``{commodity: number of agents}``, parked agents included."""
        names = self._contents.commodities.names
        return {name: float(self._contents.on_states(0, name).sum()) for name in names}

    @property
    @quietly
    def cost(self) -> float | None:
        """The total cost of the flow, over all agents and steps. None if no `cost` was given."""
        content = self._contents
        costs = content.layout.cost
        if costs is None:
            return None
        if costs.shape[1] == 1:
            return content.unit * float((content.total_flows * costs[:, 0]).sum())
        by_step = (float((content.law.flows(t) * costs[:, t]).sum()) for t in range(self.steps))
        return content.unit * sum(by_step)

    def marginal(self, t: int | None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: agents}``: how many agents are in each state at step t.

        Parameters
        ----------
        t : int or None
            The step, from 0 to `steps`. None sums over all steps.
        commodity : optional
            Count only this kind of agent (default: all).

        Examples
        --------
        >>> nxb.solve(nx.path_graph(3), {1: 10}, None, 1).marginal(1)
        {0: 5.0, 1: 0.0, 2: 5.0}
        """
        return keyed(self._contents.layout.states, self.arrays.marginal(t, commodity))

    def waiting(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: agents that wait there}``.

        Parameters
        ----------
        t, commodity
            As for `flow`.

        Examples
        --------
        >>> round(nxb.solve(nx.path_graph(2), {0: 8}, None, 1, stay=0.25).waiting()[0])
        2
        """
        return keyed(self._contents.layout.states, self.arrays.waiting(t, commodity))

    def parked(self, t: int | None, commodity: Hashable = None, *, lot: Hashable = None) -> float:
        """Return the number of agents parked.

        Parameters
        ----------
        t, commodity
            As for `marginal`.
        lot : optional
            Count only this parking lot (default: all).

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(2), {0: 8}, None, 1, population=8, parking=0.25)
        >>> round(result.parked(1))
        2
        """
        layout = self._contents.layout
        cells = self._contents.on_states(t, commodity)
        if lot is None:
            return float(cells[len(layout.states) :].sum())
        return float(cells[layout.find(lot if isinstance(lot, Parked) else Parked(lot), "lot")])

    def _walked(self, cells: Ints, arcs: Ints) -> list[Trajectory]:
        """Return the paths of agents who start in `cells`, and take ``arcs[t]`` at step t."""
        chain = self._contents.chain
        commodities, first = np.divmod(cells, chain.size)
        visited = np.vstack([first, chain.dst[arcs]])
        return self._trajectories(zip(commodities, visited.T, arcs.T, strict=True))


def contents(flows: Flows) -> Contents:
    """Return what a result holds. This is how other layers read one."""
    return flows._contents


def keyed(keys: Sequence[Any], values: Floats) -> dict[Any, float]:
    """Return a mapping to plain floats."""
    return dict(zip(keys, values.tolist(), strict=True))


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator for a user's `seed`, which may be any that NetworkX takes."""
    if isinstance(seed, random.Random):
        seed = seed.getrandbits(128)
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"{arg('seed')} must be None, a whole number of at least 0, a random.Random or a "
            f"NumPy Generator, not {seed!r}."
        ) from None
