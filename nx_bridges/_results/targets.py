"""Find the attribute dicts of a graph that a result's states, moves and nodes belong to."""

from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints, group_sum
from .._graph.layout import Layout, locate
from .._graph.scan import Scan

Dicts = list[dict[Any, Any]]


class Target:
    """The dicts that a column's values go to, in its order."""

    def __init__(self, dicts: Dicts, order: Ints | None, *, is_node: bool, shared: bool) -> None:
        self.is_node = is_node
        self._dicts = dicts if order is None else [dicts[i] for i in order.tolist()]
        self._twin: Ints | None = None
        if shared:
            first: dict[int, int] = {}
            twin = [first.setdefault(id(d), i) for i, d in enumerate(self._dicts)]
            self._twin = np.array(twin) if len(first) < len(twin) else None

    def place(self, values: Floats, summed: bool) -> list[tuple[str, Dicts, Floats]]:
        """Return name endings, dicts and values.

        The two directions of an undirected edge share a dict. They add up, or stand side by side.
        """
        if self._twin is None:
            return [("", self._dicts, values)]
        first = self._twin == np.arange(len(values))
        if summed:
            values = group_sum(values, self._twin, len(values))
        parts = [("", first)] if summed else [("", first), ("_reverse", ~first)]
        return [(end, [self._dicts[i] for i in np.flatnonzero(m)], values[m]) for end, m in parts]


def targets(layout: Layout, scan: Scan, on_nodes: bool, solved: bool) -> dict[str, Target]:
    """Return the target of each kind of column. A graph that was `solved` is already in order."""
    node_order = edge_order = None
    if not solved:
        place = "The result does not fit this graph"
        nodes = layout.states if on_nodes else layout.junctions[0]
        edges = layout.moves if on_nodes else layout.states
        node_order = locate(nodes, scan.position, place, "node")
        edge_order = locate(edges, {edge: i for i, edge in enumerate(scan.edges)}, place, "edge")
    shared = any(not graph.is_directed() for graph in scan.lineage())
    of_nodes = Target(scan.node_data, node_order, is_node=True, shared=False)
    of_edges = Target(scan.edge_data, edge_order, is_node=False, shared=shared)
    if on_nodes:
        return {"states": of_nodes, "moves": of_edges}
    return {"nodes": of_nodes, "states": of_edges}
