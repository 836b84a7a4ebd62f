"""Who is where and who moves, as mappings. A solved result and a simulation read alike."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._core.arrays import Floats, Ints
from .._errors import InputError
from .._graph.layout import Parked
from .._graph.scan import Scan
from .arrays import Arrays
from .contents import Contents
from .write import write_attributes


class Trajectory(NamedTuple):
    """One agent's path."""

    commodity: Hashable
    states: list[Any]
    """Where it is at each step from 0 to `steps`."""
    edges: list[Any]
    """The edge that it passes from each step to the next, or None if it passes none."""


class Flows:
    """In every method, ``commodity=None`` sums over commodities and ``t=None`` over steps."""

    def __init__(self, of: Contents) -> None:
        self._of = of

    @property
    def arrays(self) -> Arrays:
        """The same quantities as numpy arrays, for large graphs."""
        return Arrays(self._of)

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self._of.chain.steps

    @property
    def agents(self) -> str:
        """Where the agents live: ``"nodes"`` or ``"edges"``."""
        return "edges" if self._of.layout.on_edges else "nodes"

    @property
    def commodities(self) -> tuple[Hashable, ...]:
        """The commodities' names. It is empty if none were named."""
        return self._of.commodities.named

    @property
    def states(self) -> list[Any]:
        """The states on the network, in the order of the arrays."""
        return list(self._of.layout.states)

    @property
    def parking_states(self) -> list[Parked]:
        """One state for each parking lot. It is empty if parking is off."""
        return list(self._of.layout.reservoirs)

    @property
    def nodes(self) -> list[Any]:
        """The nodes, in the order of the arrays."""
        return list(self._of.layout.junctions[0])

    @property
    def edges(self) -> list[Any]:
        """The directed edges, in the order of the arrays."""
        return list(self._of.layout.edges)

    @property
    def turn_pairs(self) -> list[Any]:
        """The turns of agents on edges, in the order of the arrays."""
        return list(self._of.layout.moves) if self._of.layout.on_edges else []

    @property
    def totals(self) -> dict[Hashable, float]:
        """Each commodity's size, parked agents included."""
        return {
            name: float(self._of.on_states(0, name).sum()) for name in self._of.commodities.names
        }

    def marginal(self, t: int | None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: agents}`` at step t."""
        return keyed(self._of.layout.states, self.arrays.marginal(t, commodity))

    def flow(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{edge: passages}`` from step t to t + 1."""
        return keyed(self._of.layout.edges, self.arrays.flow(t, commodity))

    def turns(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{(edge, edge): passages}`` from step t to t + 1, for agents on edges."""
        return keyed(self._of.layout.moves, self.arrays.turns(t, commodity))

    def waiting(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: agents that wait there}`` from step t to t + 1."""
        return keyed(self._of.layout.states, self.arrays.waiting(t, commodity))

    def parking(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{node: agents that park there}`` from step t to t + 1."""
        return keyed(self._of.layout.junctions[0], self.arrays.parking(t, commodity))

    def creation(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{node: agents that leave parking there}`` from step t to t + 1."""
        return keyed(self._of.layout.junctions[0], self.arrays.creation(t, commodity))

    def parked(self, t: int | None, commodity: Hashable = None, *, lot: Hashable = None) -> float:
        """Return the number of agents parked at step t, in one `lot` or in all."""
        cells = self._of.on_states(t, commodity)
        if lot is None:
            return float(cells[len(self._of.layout.states) :].sum())
        return float(
            cells[self._of.layout.find(lot if isinstance(lot, Parked) else Parked(lot), "lot")]
        )

    def write(self, G: nx.Graph, write: str = "summary", *, prefix: str = "bridge_") -> None:
        """Put the flows on G as attributes, in place of any written before with this prefix.

        G is the graph that was solved, a copy, a graph that contains it, its line graph, or the
        graph that its line graph came from. `write` and `prefix` are as for `solve`.
        """
        write_attributes(self._of, Scan(G), write, prefix)

    def _trajectories(self, cells: Ints, arcs: Ints) -> list[Trajectory]:
        chain, layout = self._of.chain, self._of.layout
        k, first = np.divmod(cells, chain.size)
        states, edges = layout.all_states, [*layout.edges, None]
        passed = np.full(len(chain.src), -1)
        passages, edge = layout.passages(chain.dst)
        passed[passages] = edge
        visited = np.vstack([first, chain.dst[arcs]]).T.tolist()
        return [
            Trajectory(
                self._of.commodities.names[own],
                [states[i] for i in path],
                [edges[i] for i in taken],
            )
            for own, path, taken in zip(k, visited, passed[arcs].T.tolist(), strict=True)
        ]

    def _describe(self, agents: float) -> str:
        names = self.commodities
        who = (
            ""
            if not names
            else f" of {', '.join(map(str, names))}"
            if len(names) <= 4
            else f" of {len(names):,} commodities"
        )
        return (
            f"{agents:,.10g} agents{who} on {len(self._of.layout.states):,} {self.agents}, "
            f"{self.steps:,} steps{', with parking' * bool(self._of.layout.reservoirs)}"
        )


def contents(flows: Flows) -> Contents:
    """Return what a result holds. This is how other layers read one."""
    return flows._of


def keyed(keys: Sequence[Any], values: Floats) -> dict[Any, float]:
    """Return a mapping to plain floats."""
    return dict(zip(keys, values.tolist(), strict=True))


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator for a user's `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be None, a whole number of at least 0 or a numpy Generator, not {seed!r}."
        ) from None
