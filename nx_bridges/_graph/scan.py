"""A graph's nodes and directed edges as flat lists, read once."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain
from operator import methodcaller
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Ints
from .._errors import InputError, brief

LINE_GRAPH = "nx_bridges_line_graph"
"""The graph attribute that marks a graph whose nodes are edges."""
UNREADABLE = "nx_bridges_unreadable"
"""On a line graph, a dict as text: the error to raise for a commodity with bad attributes."""
FROM_GATE = "from_gate"
"""On a line graph's node, marks an edge that comes in from outside the network."""


@dataclass(eq=False)
class Items:
    """The nodes, or the edges, with their attribute dicts."""

    kind: str
    data: list[dict[Any, Any]]
    keys: Callable[[], list[Any]]
    defaults: dict[Any, Any] = field(default_factory=dict)
    """A GraphML file's default values, which NetworkX keeps on the graph."""

    @cached_property
    def names(self) -> set[Any]:
        """Every attribute name in use."""
        return set(self.defaults).union(*self.data)

    def values(self, name: str) -> list[Any]:
        """Return each item's attribute, or None."""
        default = self.defaults.get(name)
        return [d.get(name, default) for d in self.data]

    def place(self, position: int) -> str:
        return f"{self.kind} {brief(self.keys()[position])}"


class Scan:
    """An undirected edge appears twice, once each way, with the same attribute dict."""

    def __init__(self, G: nx.Graph) -> None:
        if not isinstance(G, nx.Graph):
            raise InputError(f"G must be a NetworkX graph, not {type(G).__name__}.")
        if not len(G):
            raise InputError("The graph G is empty: it has no nodes.")
        self.graph = G
        adjacency = dict(G.adjacency())
        self.nodes: list[Any] = list(G)
        self.position = dict(zip(self.nodes, range(len(self.nodes)), strict=True))
        neighbours = list(map(adjacency.__getitem__, self.nodes))
        self.tail: Ints = np.repeat(np.arange(len(neighbours)), _ints(map(len, neighbours)))
        self.head: Ints = _ints(map(self.position.__getitem__, chain.from_iterable(neighbours)))
        data = _values(neighbours)
        self.keys: list[Hashable] | None = None
        if G.is_multigraph():
            parallel = _ints(map(len, data))
            self.tail, self.head = self.tail.repeat(parallel), self.head.repeat(parallel)
            self.keys = list(chain.from_iterable(data))
            data = _values(data)
        self.node_data = [attributes for _, attributes in G.nodes(data=True)]
        self.edge_data: list[dict[Any, Any]] = data
        nodes, tail, head, keys = self.nodes, self.tail, self.head, self.keys
        self._items = (
            Items("node", self.node_data, lambda: nodes, _defaults(G, "node")),
            Items(
                "edge",
                data,
                cache(lambda: edge_keys(nodes, tail, head, keys)),
                _defaults(G, "edge"),
            ),
        )

    @property
    def edges(self) -> list[Any]:
        """``(u, v)``, or ``(u, v, key)`` in a multigraph."""
        return self.edge_items().keys()

    def node_items(self) -> Items:
        return self._items[0]

    def edge_items(self) -> Items:
        return self._items[1]

    def lineage(self) -> list[nx.Graph]:
        """Return the graph and, if it is a view, those behind it."""
        graphs = [self.graph]
        while hasattr(graphs[-1], "_graph"):
            graphs.append(graphs[-1]._graph)
        return graphs

    @cached_property
    def is_line_graph(self) -> bool:
        """Whether the nodes are another graph's edges, as `line_graph` left them."""
        marked = self.graph.graph.get(LINE_GRAPH) and self.keys is None
        return (
            bool(marked)
            and set(map(type, self.nodes)) == {tuple}
            and set(map(len, self.nodes)) <= {2, 3}
        )


def edge_keys(nodes: list[Any], tail: Ints, head: Ints, keys: list[Hashable] | None) -> list[Any]:
    """Return the edges between the nodes at these positions."""
    ends = [map(nodes.__getitem__, end.tolist()) for end in (tail, head)]
    return list(zip(*ends, *([] if keys is None else [keys]), strict=True))


def _defaults(G: nx.Graph, kind: str) -> dict[Any, Any]:
    defaults = G.graph.get(f"{kind}_default")
    return defaults if isinstance(defaults, dict) else {}


def _values(mappings: list[Any]) -> list[Any]:
    """No view outlives its turn, or the garbage collector would wake and walk the whole graph."""
    return list(chain.from_iterable(map(methodcaller("values"), mappings)))


def _ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, dtype=np.intp)
