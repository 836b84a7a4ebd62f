"""A graph's nodes and directed edges as flat lists, read once."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Ints
from .._errors import InputError, brief

LINE_GRAPH = "nx_bridges_line_graph"
"""The graph attribute that marks a graph whose nodes are edges."""
FROM_GATE = "from_gate"
"""On a line graph's node, marks an edge that comes in from outside the network."""


@dataclass(eq=False)
class Items:
    """The nodes, or the edges, with their attribute dicts."""

    kind: str
    data: list[dict[Any, Any]]
    keys: Callable[[], list[Any]]

    @cached_property
    def names(self) -> set[Any]:
        """Every attribute name in use."""
        return set().union(*self.data)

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
        data = list(chain.from_iterable([row.values() for row in neighbours]))
        self.keys: list[Hashable] | None = None
        if G.is_multigraph():
            parallel = _ints(map(len, data))
            self.tail, self.head = self.tail.repeat(parallel), self.head.repeat(parallel)
            self.keys = list(chain.from_iterable(data))
            data = list(chain.from_iterable([bundle.values() for bundle in data]))
        self.node_data = [attributes for _, attributes in G.nodes(data=True)]
        self.edge_data: list[dict[Any, Any]] = data

    @cached_property
    def edges(self) -> list[Any]:
        """``(u, v)``, or ``(u, v, key)`` in a multigraph."""
        return edge_keys(self.nodes, self.tail, self.head, self.keys)

    def node_items(self) -> Items:
        return Items("node", self.node_data, lambda: self.nodes)

    def edge_items(self) -> Items:
        return Items("edge", self.edge_data, lambda: self.edges)

    @property
    def is_line_graph(self) -> bool:
        """Whether the nodes are another graph's edges, as `line_graph` left them."""
        marked = self.graph.graph.get(LINE_GRAPH) and self.keys is None
        return bool(marked) and all(isinstance(n, tuple) and len(n) in (2, 3) for n in self.nodes)


def edge_keys(nodes: list[Any], tail: Ints, head: Ints, keys: list[Hashable] | None) -> list[Any]:
    """Return the edges between the nodes at these positions."""
    ends = [map(nodes.__getitem__, end.tolist()) for end in (tail, head)]
    return list(zip(*ends, *([] if keys is None else [keys]), strict=True))


def _ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, dtype=np.intp)
