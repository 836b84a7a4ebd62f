"""The graph whose nodes are edges and whose edges are turns."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats
from .._errors import InputError
from .._graph.scan import LINE_GRAPH, UNREADABLE, Items, Scan
from .._values import is_mapping, unquoted
from .attributes import CREATION, LOT, PARKING, START, STAY, WEIGHT, Reader, Source, times
from .commodities import read_commodities
from .memory import check_bytes, memory_limit
from .rates import ENTRY_LOT, Sources, edge_rates
from .turns import count_turns

_BYTES_PER_TURN = 400


def line_graph(
    G: nx.Graph,
    *,
    turns: Mapping[Any, Any] | None = None,
    u_turn: Any = 1.0,
    commodities: Iterable[Hashable] | None = None,
    weight: Source = WEIGHT,
    start: Source = START,
    stay: Source = STAY,
    parking: Source = PARKING,
    creation: Source = CREATION,
    lot: Source = LOT,
    max_memory: float | None = None,
) -> nx.DiGraph:
    """Return the graph whose nodes are G's edges and whose edges are turns, with G's prior.

    Solving on it equals ``solve(G, agents="edges")``, and ``result.write(G)`` maps back. Use it to
    set the weight of single turns.

    Parameters
    ----------
    G : NetworkX graph
        It is left alone.
    turns : mapping, optional
        ``{(edge, edge): factor}``. A turn weighs the edge it enters, times this. 0 bans it.
    u_turn : number
        A further factor for turns that go straight back.
    commodities : iterable, optional
        Whose attributes to convert. By default, all that the attributes name.
    weight, start, stay, parking, creation, lot, max_memory
        As for `solve`. Whatever they are called on G, the line graph has the default names.

    Returns
    -------
    networkx.DiGraph
        Each node has a copy of its edge's attributes. A banned turn is an edge of weight 0.

    Examples
    --------
    >>> G = nx.DiGraph([(1, 2), (2, 1), (2, 3)])
    >>> L = nxb.line_graph(G, u_turn=0.1)
    >>> dict(L[1, 2])
    {(2, 1): {'weight': 0.1}, (2, 3): {'weight': 1.0}}
    """
    scan = Scan(G)
    sources = Sources(weight, start, stay, parking, creation, lot, turns, u_turn)
    size = count_turns(scan)
    check_bytes(
        _BYTES_PER_TURN * size,
        memory_limit(max_memory),
        f"A line graph of {size:,} turns",
        "Use a smaller graph",
    )
    sources, found, errors = _discover(scan, sources)
    names = (None, *(found if commodities is None else read_commodities(commodities).named))
    rates = edge_rates(scan, sources, Reader(names, None, lenient=True))
    layout, factor = rates.layout, rates.factor
    assert factor is not None

    replaced = {
        f"{role}{suffix}"
        for role in ("weight", "start", "stay", "parking", "creation", "lot", ENTRY_LOT)
        for suffix in ("", *(f"_{k}" for k in names[1:]))
    }
    nodes = [
        {key: value for key, value in d.items() if key not in replaced} for d in scan.edge_data
    ]
    _store(nodes, "weight", rates.weight, names, 1.0)
    _store(nodes, "start", rates.start, names, 1.0)
    for role in ("stay", "parking", "creation"):
        _store(nodes, role, getattr(rates, role), names, 0.0)
    for role, lots in (("lot", rates.exit_lot), (ENTRY_LOT, rates.entry_lot)):
        for data, name in zip(nodes, lots or (), strict=False):
            data[role] = "" if name is None else name
    edges: list[dict[str, Any]] = [{} for _ in range(size)]
    _store(edges, "weight", times(rates.weight.take(layout.move_dst, axis=2), factor), names, None)

    L = nx.DiGraph(**{LINE_GRAPH: True})
    # The results of an earlier solve come along, so the records of their names must too.
    L.graph.update({k: v for k, v in G.graph.items() if str(k).endswith("attributes")})
    if errors:
        L.graph[UNREADABLE] = repr(errors)
    L.add_nodes_from(zip(layout.states, nodes, strict=True))
    L.add_edges_from((*turn, data) for turn, data in zip(layout.moves, edges, strict=True))
    return L


def _store(
    dicts: list[dict[str, Any]],
    role: str,
    values: Floats,
    names: tuple[Hashable, ...],
    default: float | None,
) -> None:
    """Write the common value unless it is the default, and each commodity's if it differs."""
    for name, layer in zip(names, values, strict=False):
        if np.all(layer == (default if name is None else values[0])):
            continue
        column = layer[0].tolist()
        for i in np.flatnonzero((layer != layer[0]).any(axis=0)):
            column[i] = layer[:, i].tolist()
        key = role if name is None else f"{role}_{name}"
        for data, value in zip(dicts, column, strict=True):
            data[key] = value


def _discover(scan: Scan, sources: Sources) -> tuple[Sources, list[Hashable], dict[str, str]]:
    """Return sources that call no function again, the commodities that they name, and errors.

    ``parking_spaces=40`` looks like a bad prior for the commodity "spaces". So an error is kept,
    and raised only if a solve asks for that commodity.
    """
    found: dict[str, Hashable] = {}
    raw, recalled, errors = [sources.u_turn], {}, {}
    if sources.turns is not None and is_mapping(sources.turns):
        raw += [factor for _, factor in sources.turns.items()]
    for role in ("weight", "start", "stay", "parking", "creation"):
        items = scan.node_items() if role in ("parking", "creation") else scan.edge_items()
        source, most = getattr(sources, role), np.inf if role in ("weight", "start") else 1.0
        values = Reader.column(items, source, role, required=False) or []
        raw += values
        if callable(source):
            recalled[role] = _replay(values)
        for suffix in _suffixes(items, source):
            found[suffix] = suffix
            try:
                Reader((suffix,), None).read(items, source, role, 0.0, most)
            except InputError as error:
                errors[suffix] = str(error)
    for value in (unquoted(value) for value in raw if not isinstance(value, float | int | None)):
        if isinstance(value, Mapping):
            found.update({str(key): key for key in value})
    return (
        replace(sources, **recalled),
        [k for name, k in found.items() if name not in errors],
        errors,
    )


def _replay(values: list[Any]) -> Any:
    remaining = iter(values)
    return lambda *_: next(remaining)


def _suffixes(items: Items, source: Source) -> list[str]:
    start = f"{source}_"
    names = (name for name in items.names if isinstance(name, str) and isinstance(source, str))
    return sorted(name.removeprefix(start) for name in names if name.startswith(start))
