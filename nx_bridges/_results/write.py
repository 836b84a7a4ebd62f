"""Put a result on a graph: all of it, or nothing."""

import json
import re
from collections import deque
from itertools import repeat
from operator import setitem
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats, Ints
from .._errors import InputError, brief
from .._problem.layout import Layout, locate
from .._problem.scan import Scan
from .._problem.values import choice, unquoted
from .arrays import Arrays
from .columns import columns

_ABSENT = object()
_QUANTITIES = "flow|marginal|parking|creation|transition|stay|parking_rate|creation_rate"
_PROBABILITY = ("transition", "stay", "parking_rate", "creation_rate")

Dicts = list[dict[Any, Any]]


def check_write(write: Any, prefix: Any) -> None:
    """Refuse a bad `write` or `prefix`, before any work is done."""
    if write is not None:
        choice(write, "write", ("summary", "steps", False, True))
    if not isinstance(prefix, str) or not prefix:
        raise InputError(
            f"prefix must be text, and not empty: the results would overwrite the prior. It is {brief(prefix)}."
        )


def write_attributes(
    arrays: Arrays, scan: Scan, write: Any, prefix: str, *, solved: bool = False
) -> None:
    """Write the result. `solved` says that `scan` is the very one that the problem came from."""
    check_write(write, prefix)
    if not write:
        return
    layout, graph = arrays._layout, scan.graph
    on_nodes = not layout.on_edges or scan.is_line_graph
    targets = _targets(layout, scan, on_nodes, solved)
    planned: dict[tuple[bool, str], tuple[Dicts, Floats]] = {}
    for where, name, values in columns(arrays, write == "steps", on_nodes):
        target = targets[where]
        for tail, dicts, part in target.place(values, summed=not name.startswith(_PROBABILITY)):
            key = (target.is_node, prefix + name + tail)
            if key in planned:
                raise InputError(f"Two results would be written as {key[1]!r}. Rename a commodity.")
            planned[key] = dicts, part

    record, written = f"{prefix}attributes", sorted({name for _, name in planned})
    present = {True: scan.node_items().names, False: scan.edge_items().names}
    earlier = _earlier(graph, record, prefix, present[True] | present[False])
    if hasattr(graph, "_graph"):  # a view: the rest of its parent keeps the earlier attributes
        written = sorted({*written, *earlier})
    undo: list[tuple[Dicts, str, Any]] = []
    try:
        for is_node, dicts in ((True, scan.node_data), (False, scan.edge_data)):
            for name in present[is_node] & {
                *earlier,
                *(n for kind, n in planned if kind == is_node),
            }:
                undo.append((dicts, name, [d.get(name, _ABSENT) for d in dicts]))
                if not solved or (is_node, name) not in planned:
                    _restore(dicts, name, repeat(_ABSENT))
        for (_, name), (dicts, values) in planned.items():
            undo.append((dicts, name, repeat(_ABSENT)))
            deque(
                map(setitem, dicts, repeat(name), values.tolist() if values.any() else repeat(0.0)),
                maxlen=0,
            )
        undo.append(([graph.graph], record, [graph.graph.get(record, _ABSENT)]))
        graph.graph[record] = json.dumps(written)
    except BaseException:
        for step in reversed(undo):
            _restore(*step)
        raise
    while graph is not None:
        getattr(graph, "__networkx_cache__", {}).clear()
        graph = getattr(graph, "_graph", None)


def _restore(dicts: Dicts, name: str, values: Any) -> None:
    for data, value in zip(dicts, values, strict=False):
        if value is _ABSENT:
            data.pop(name, None)
        else:
            data[name] = value


def _earlier(graph: nx.Graph, record: str, prefix: str, present: set[Any]) -> set[str]:
    """Return the attributes of earlier solves, and none of the user's that share the prefix.

    Some formats lose the record. Then a result is known by having both a flow and a marginal.
    """
    recorded = unquoted(graph.graph.get(record))
    if isinstance(recorded, list):
        return set(
            json.loads(graph.graph[record]) if isinstance(graph.graph[record], str) else recorded
        )
    pattern = re.compile(rf"{re.escape(prefix)}(?:{_QUANTITIES})(|_.+?)(?:_t\d+(?:_reverse)?)?")
    found = set()
    for name in (name for name in present if isinstance(name, str)):
        match = pattern.fullmatch(name.replace("_rate", "", 1)) if name.startswith(prefix) else None
        if match and any(
            {f"{prefix}flow{s}", f"{prefix}marginal{s}"} <= present
            for s in (match[1], re.sub(r"^_t\d+.*", "", match[1]))
        ):
            found.add(name)
    return found


class _Target:
    """The attribute dicts that a column's values go to, in its order."""

    def __init__(self, dicts: Dicts, is_node: bool, shared: bool, order: Ints | None) -> None:
        self.is_node = is_node
        self._dicts = dicts if order is None else [dicts[i] for i in order.tolist()]
        self._twin: Ints | None = None
        if shared:  # the two directions of an undirected edge
            first: dict[int, int] = {}
            self._twin = np.array(
                [first.setdefault(id(d), i) for i, d in enumerate(self._dicts)], dtype=int
            )

    def place(self, values: Floats, summed: bool) -> list[tuple[str, Dicts, Floats]]:
        """Return name endings, dicts and values. Opposite directions add up, or stand side by side."""
        if self._twin is None:
            return [("", self._dicts, values)]
        first = self._twin == np.arange(len(values))
        if summed:
            values = np.bincount(self._twin, values, len(values)).astype(float)
        parts = [("", first)] if summed else [("", first), ("_reverse", ~first)]
        return [
            (tail, [self._dicts[i] for i in np.flatnonzero(mask)], values[mask])
            for tail, mask in parts
        ]


def _targets(layout: Layout, scan: Scan, on_nodes: bool, solved: bool) -> dict[str, _Target]:
    place = "The result does not fit this graph"
    node_order = edge_order = None
    if not solved:
        nodes, edges = (
            (layout.states, layout.moves) if on_nodes else (layout.junctions[0], layout.states)
        )
        node_order = locate(nodes, scan.position, place, "node")
        edge_order = locate(edges, {edge: i for i, edge in enumerate(scan.edges)}, place, "edge")
    of_nodes = _Target(scan.node_data, True, False, node_order)
    of_edges = _Target(scan.edge_data, False, not scan.graph.is_directed(), edge_order)
    return (
        {"states": of_nodes, "moves": of_edges}
        if on_nodes
        else {"nodes": of_nodes, "states": of_edges}
    )
