"""The graph whose nodes are edges and whose edges are turns.

`line_graph` reads the prior as `solve` does for agents on edges, and writes it out as attributes.
It is not told which commodities a later solve will ask for, so it first finds all that are named.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats
from .._utils.errors import InputError, arg, listing, warn
from .._utils.memory import check_bytes, memory_limit
from .._utils.signatures import plain_signature
from .._utils.values import is_mapping, unquoted
from ._attributes import PerItem, Reader, Source, attribute_name, count_turns, store, times
from ._commodities import read_commodities
from ._graph import LINE_GRAPH, TO_ZONE, UNREADABLE, Data, Items, Scan, scan_of
from ._rates import ENTRY_LOT, PriorKeywords, edge_costs, edge_rates, prior_keywords

_BYTES_PER_TURN = 400
"""What NetworkX spends on an edge with one attribute, and the arrays that it is made from."""
_DEFAULTS = {"weight": 1.0, "start": 1.0, "stay": 0.0, "parking": 0.0, "creation": 0.0}
"""The rates that become attributes, with the values that need not be written."""


@plain_signature
@np.errstate(under="ignore")
def line_graph(
    G: nx.Graph | Sequence[nx.Graph],
    *,
    turns: Mapping[Any, Any] | None = None,
    u_turn: Any = 1.0,
    commodities: Iterable[Hashable] | None = None,
    weight: Source = "weight",
    cost: Source = None,
    start: Source = "start",
    stay: Source = "stay",
    parking: Source = "parking",
    creation: Source = "creation",
    lot: Source = "lot",
    max_memory: float | None = None,
) -> nx.DiGraph:
    """Return the graph whose nodes are G's edges and whose edges are turns, with G's prior.

    Use it to give single turns a weight or a cost of their own. Solving on it gives the same as
    ``solve(G, agents="edges")``, and ``result.write(G)`` puts the flows back on G.

    Parameters
    ----------
    G : NetworkX graph, or a list of them
        It is not changed. A list, with one graph for each step, gives one line graph whose weights
        vary by step.
    turns : mapping, optional
        ``{(edge, edge): factor}``. A turn's weight is that of the edge which it enters, times this
        factor. A factor of 0 bans the turn.
    u_turn : number, default 1
        A further factor for turns that go straight back.

    Returns
    -------
    networkx.DiGraph
        Each node has a copy of its edge's attributes. A banned turn is an edge of weight 0.

    Other Parameters
    ----------------
    commodities : iterable, optional
        The commodities whose attributes are converted (default: all that the attributes name).
    weight, start, stay, parking, creation, lot, max_memory
        As for `solve`. Whatever they are called on G, the line graph has the default names.
    cost : optional
        As for `solve`. It becomes the attribute "cost" of the line graph's nodes, so solve with
        ``cost="cost"``. Any other attribute of G's edges is copied, and can be named as the cost
        too. A turn with a cost of its own pays that instead of the cost of the edge that it enters.

    Examples
    --------
    >>> G = nx.DiGraph([(1, 2), (2, 1), (2, 3)])
    >>> L = nxb.line_graph(G, u_turn=0.1)
    >>> dict(L[1, 2])
    {(2, 1): {'weight': 0.1}, (2, 3): {'weight': 1.0}}
    """
    keywords = PriorKeywords(**prior_keywords(locals()))
    scan = scan_of(G)
    turn_count = count_turns(scan)
    what = f"A line graph of {turn_count:,} turns"
    check_bytes(_BYTES_PER_TURN * turn_count, memory_limit(max_memory), what, "Use a smaller graph")
    named = () if commodities is None else read_commodities(commodities).named
    steps = len(scan.by_step) or None
    keywords, discovered, errors = _discover(scan, keywords, Reader(named, steps, lenient=True))
    names = (None, *(discovered if commodities is None else named))
    reader = Reader(names, steps, lenient=True)
    rates = edge_rates(scan, keywords, reader)
    layout = rates.layout
    assert rates.factor is not None

    # Each node gets its edge's own attributes, and the prior under its default names.
    roles = [*_DEFAULTS, "lot", ENTRY_LOT]
    if cost is not None:
        roles.append("cost")
    replaced = {attribute_name(role, k) for role in roles for k in names}
    nodes = [{k: v for k, v in data.items() if k not in replaced} for data in scan.edge_data]
    if cost is not None:
        _store(nodes, "cost", edge_costs(scan.edge_items(), keywords.cost, reader), names, None)
    for i in np.flatnonzero(scan.no_through[scan.head]):
        nodes[i][TO_ZONE] = True
    # Weights of 1 that G has are kept, so that `cost="weight"` can tell them from none.
    has_weights = keywords.preference is not None and "weight" in scan.edge_items().names
    for role, default in (_DEFAULTS | ({"weight": None} if has_weights else {})).items():
        _store(nodes, role, getattr(rates, role), names, default)
    for role, lots in (("lot", rates.exit_lot), (ENTRY_LOT, rates.entry_lot)):
        for data, name in zip(nodes, lots or (), strict=False):
            data[role] = "" if name is None else name

    # Each turn gets the weight of the edge that it enters, times its own factor.
    edges: list[Data] = [{} for _ in range(turn_count)]
    entered_weight = rates.weight.take(layout.move_dst, axis=2)
    _store(edges, "weight", times(entered_weight, rates.factor), names, None)

    L = nx.DiGraph(**{LINE_GRAPH: True})
    # The results of an earlier solve come along, so the records of their names must too.
    L.graph.update({k: v for k, v in scan.graph.graph.items() if str(k).endswith("attributes")})
    if errors:
        L.graph[UNREADABLE] = repr(errors)
    L.add_nodes_from(zip(layout.states, nodes, strict=True))
    L.add_edges_from((*turn, data) for turn, data in zip(layout.moves, edges, strict=True))
    return L


def _store(
    dicts: list[Data], role: str, values: Floats, names: tuple[Hashable, ...], default: float | None
) -> None:
    """Write the common value unless it is the default, and each commodity's if it differs."""
    for name, layer in zip(names, values, strict=False):
        if not np.all(layer == (default if name is None else values[0])):
            store(dicts, attribute_name(role, name), layer)


def _discover(
    scan: Scan, keywords: PriorKeywords, reader: Reader
) -> tuple[PriorKeywords, list[Hashable], dict[str, str]]:
    """Find the commodities that the keywords and the attributes name.

    Return the keywords with each function replaced by its results, so that it is called only once;
    the commodities; and ``{commodity: error}`` for those that cannot be read. Such an error is not
    raised here, because ``parking_spaces=40`` merely looks like a bad prior for the commodity
    "spaces". It is raised if a solve asks for that commodity.
    """
    named: dict[str, Hashable] = {}
    columns: dict[str, Any] = {}
    errors = {}
    raw_values = [keywords.u_turn]
    if keywords.turns is not None and is_mapping(keywords.turns):
        raw_values += [factor for _, factor in keywords.turns.items()]
    limits = {"stay": keywords.most_stay, "parking": 1.0}
    for role in ("weight", "cost", "start", "stay", "parking", "creation"):
        items = scan.node_items() if role in ("parking", "creation") else scan.edge_items()
        source = keywords.preference if role == "weight" else getattr(keywords, role)
        source = reader.interpret(items, source, role)
        if isinstance(source, Mapping) and not reader.names:
            _warn_if_not_commodities(scan, list(source), role, items.kind)
        for step in dict.fromkeys(items.by_step or [items]):
            values = Reader.column(step, source, role, required=False) or []
            raw_values += values
        if source is not None and not isinstance(source, str) and not items.by_step:
            columns[role] = PerItem(values)
        for suffix in _suffixes(items, source) if isinstance(source, str) else ():
            named[suffix] = suffix
            try:
                suffix_reader = Reader((suffix,), reader.steps)
                suffix_reader.read(items, source, role, 0.0, limits.get(role, math.inf))
            except InputError as error:
                errors[suffix] = str(error)
    not_numbers = (value for value in raw_values if not isinstance(value, float | int | None))
    for value in map(unquoted, not_numbers):
        if isinstance(value, Mapping):
            named.update({str(key): key for key in value})
    readable = [commodity for text, commodity in named.items() if text not in errors]
    return replace(keywords, **columns), readable, errors


def _warn_if_not_commodities(scan: Scan, keys: list[Any], role: str, kind: str) -> None:
    """Warn of a mapping by the wrong kind of item, whose keys would pass for commodities."""
    if all(key in scan.position or isinstance(key, tuple) for key in keys):
        warn(
            f"{arg(role)} is read from {kind}s, and the keys {listing(keys)} name none, so they "
            "are read as commodities."
        )


def _suffixes(items: Items, source: str) -> list[str]:
    """Return what follows the underscore in attribute names such as "weight_car"."""
    names = [name for name in items.names if isinstance(name, str)]
    return sorted(name[len(source) + 1 :] for name in names if name.startswith(f"{source}_"))
