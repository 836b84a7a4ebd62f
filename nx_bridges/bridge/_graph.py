"""Between a graph and the positions in arrays.

A `Scan` reads a graph's nodes and directed edges into flat lists, once. A temporal network, which
is a list with one graph for each step, is read as the union of its graphs, together with what each
step's graph says about each node and edge.

A `Layout` says what the positions in a chain stand for: states, edges, turns and parking lots.
`locate` goes the other way, from a user's keys to positions.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import chain, pairwise, starmap
from operator import itemgetter, methodcaller
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from .._core.arrays import Bools, Floats, Ints
from .._utils.errors import Advice, InputError, arg, brief

# The marks by which a graph describes its own prior. Saved files have them, so they cannot change.

LINE_GRAPH = "nx_bridges_line_graph"
"""The graph attribute that marks a graph whose nodes are edges."""
UNREADABLE = "nx_bridges_unreadable"
"""The graph attribute in which `line_graph` keeps ``{commodity: error}`` as text.

The error is raised if a solve asks for that commodity, whose attributes could not be read.
"""
STEADY_ONLY = "nx_bridges_steady"
"""The graph attribute that marks a prior built without a step, which says nothing about time."""
STEP_SECONDS = "step"
"""The graph attribute that holds how many seconds one step of the prior lasts."""
FROM_GATE = "from_gate"
"""On a line graph's node, marks an edge that comes in from outside the network."""
TO_ZONE = "to_zone"
"""On a line graph's node, marks an edge that ends in a zone. See `Scan.no_through`."""

Graphs: TypeAlias = nx.Graph | Sequence[nx.Graph]
"""One graph, or a temporal network: a list with one graph for each step."""
Data = dict[Any, Any]
"""The attributes of one node or edge."""


# Reading a graph


@dataclass(eq=False)
class Items:
    """The nodes, or the edges, with their attribute dicts."""

    kind: str
    """Either "node" or "edge"."""
    data: list[Data]
    keys: Callable[[], list[Any]]
    """Returns the nodes or edges themselves, which are slow to list and often not needed."""
    defaults: Data = field(default_factory=dict)
    """A GraphML file's default values, which NetworkX keeps on the graph."""
    two_way: bool = False
    """Whether these are the two directions of undirected edges."""
    by_step: list["Items"] = field(default_factory=list)
    """In a temporal network, the same items with each step's attributes."""
    present: Bools | None = None
    """In one step of a temporal network, which items that step's graph has."""
    within: str = ""
    """The words that name that graph in a message, such as " in graph 3"."""
    reordered: bool = False
    """Whether that graph has all the items, but lists them in another order than the first does."""

    @cached_property
    def names(self) -> set[Any]:
        """Every attribute name in use."""
        return set(self.defaults).union(*self.data)

    def values(self, name: str) -> list[Any]:
        """Return each item's attribute, or None."""
        default = self.defaults.get(name)
        return [attributes.get(name, default) for attributes in self.data]

    def positions(self) -> dict[Any, int]:
        """Return the position of each item."""
        return _numbered(self.keys())

    def place(self, position: int) -> str:
        """Name the item at a position, for a message."""
        return f"{self.kind} {brief(self.keys()[position])}{self.within}"


class Scan:
    """A graph's nodes and edges in a fixed order, with edge i from ``tail[i]`` to ``head[i]``.

    An undirected edge appears twice, once each way, with the same attribute dict.
    """

    def __init__(self, G: nx.Graph, *, may_be_empty: bool = False) -> None:
        if not isinstance(G, nx.Graph):
            raise InputError(f"The graph must be a NetworkX graph, not {type(G).__name__}.")
        if not len(G) and not may_be_empty:
            raise InputError("The graph is empty: it has no nodes.")
        self.graph = G
        self.by_step: list[Scan] = []
        """For a temporal network, the scan of each step's graph."""
        self.nodes: list[Any] = list(G)
        self.node_data: list[Data] = [attributes for _, attributes in G.nodes(data=True)]
        self.position = _numbered(self.nodes)

        # Every loop over the edges runs in C: on a large graph, reading takes as long as solving.
        neighbours = self._neighbours()
        self.tail: Ints = np.repeat(np.arange(len(neighbours)), _ints(map(len, neighbours)))
        self.head: Ints = self._positions(neighbours)
        data = _values(neighbours)
        self.keys: list[Hashable] | None = None
        if G.is_multigraph():
            parallel = _ints(map(len, data))
            self.tail, self.head = self.tail.repeat(parallel), self.head.repeat(parallel)
            self.keys = list(chain.from_iterable(data))
            data = _values(data)

        # These functions must not refer to `self`: a cycle would keep the scan alive.
        nodes, tail, head, keys = self.nodes, self.tail, self.head, self.keys
        edges = cache(lambda: _edge_keys(nodes, tail, head, keys))
        self.edge_dicts: list[Data] = data
        """Where each edge's attributes are written."""
        self.edge_data: list[Data] = data
        """Where they are read. This differs only in an undirected view of a directed graph."""
        self.opposite: Ints | None = None
        """In an undirected view, the position of each edge's other direction."""
        two_way = not G.is_directed()
        if two_way and len(self.lineage()) > 1:
            self.opposite = _opposites(edges())
            self.edge_data = _merged(data, self.opposite)
        self._node_items = Items("node", self.node_data, lambda: nodes, _defaults(G, "node"))
        self._edge_items = Items("edge", self.edge_data, edges, _defaults(G, "edge"), two_way)

    def _neighbours(self) -> list[Any]:
        """Return each node's adjacency dict.

        A view's dicts are copied, because their `len` includes the edges that the view hides.
        """
        G = self.graph
        is_view = len(self.lineage()) > 1
        if not is_view and list(G.adj) == self.nodes:
            return list(map(itemgetter(1), G.adjacency()))
        adjacency = map(dict(G.adjacency()).__getitem__, self.nodes)
        if G.is_multigraph():
            return [{v: dict(iter(keys.items())) for v, keys in nbrs.items()} for nbrs in adjacency]
        return [dict(iter(nbrs.items())) for nbrs in adjacency]

    def _positions(self, neighbours: list[Any]) -> Ints:
        """Return the position of each neighbour of each node.

        A tuple is hashed anew at every lookup. But in a line graph the neighbours are the nodes'
        very same objects, and finding them by address takes half the time.
        """
        if self.nodes and self.graph.graph.get(LINE_GRAPH):
            addresses = _ints(map(id, self.nodes))
            wanted = _ints(map(id, chain.from_iterable(neighbours)))
            order = np.argsort(addresses)
            positions = order.take(np.searchsorted(addresses[order], wanted), mode="clip")
            if np.array_equal(addresses[positions], wanted):
                return positions
        return _ints(map(self.position.__getitem__, chain.from_iterable(neighbours)))

    @property
    def edges(self) -> list[Any]:
        """``(u, v)``, or ``(u, v, key)`` in a multigraph."""
        return self.edge_items().keys()

    def node_items(self) -> Items:
        return self._node_items

    def edge_items(self) -> Items:
        return self._edge_items

    def lineage(self) -> list[nx.Graph]:
        """Return the graph and, if it is a view, those behind it."""
        graphs = [self.graph]
        while hasattr(graphs[-1], "_graph"):
            graphs.append(graphs[-1]._graph)
        return graphs

    @cached_property
    def is_line_graph(self) -> bool:
        """Whether the nodes are another graph's edges, as `line_graph` left them."""
        if not self.graph.graph.get(LINE_GRAPH) or self.keys is not None:
            return False
        return set(map(type, self.nodes)) == {tuple} and set(map(len, self.nodes)) <= {2, 3}

    @cached_property
    def no_through(self) -> Bools:
        """Which nodes are zones, where a trip may start or end but which it may not cross.

        TNTP numbers them below ``first_thru_node``, and GMNS marks them ``is_centroid``. Either
        may have become text in a file. On a line graph, these are the edges that end in one.
        """
        mark = TO_ZONE if self.is_line_graph else "is_centroid"
        marked = (str(value).lower() for value in self.node_items().values(mark))
        zones = np.array([value in ("1", "1.0", "true") for value in marked], dtype=bool)
        first = str(self.graph.graph.get("first_thru_node"))
        if first.isdecimal():
            zones |= [name.isdecimal() and int(name) < int(first) for name in map(str, self.nodes)]
        return zones


def reverse(edge: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the other direction of ``(u, v)`` or ``(u, v, key)``."""
    return (edge[1], edge[0], *edge[2:])


def _opposites(edges: list[Any]) -> Ints:
    """Return the position of each edge's other direction."""
    position = _numbered(edges)
    for edge in edges:
        if reverse(edge) not in position:
            raise InputError(
                f"This view of an undirected graph shows the edge {brief(edge)} but hides "
                f"{brief(reverse(edge))}, which is the same edge.",
                Advice("Make its filter symmetric, or pass a copy.", key="python"),
            )
    return _ints(position[reverse(edge)] for edge in edges)


def _merged(dicts: list[Data], opposite: Ints) -> list[Data]:
    """Give both directions of each edge one dict, as a copy of the graph would.

    An undirected view of a directed graph shows each direction's own. In a copy, the later wins.
    """
    merged = list(dicts)
    for i, j in enumerate(opposite.tolist()):
        if i < j and dicts[i] is not dicts[j]:
            merged[i] = merged[j] = dicts[i] | dicts[j]
    return merged


def _edge_keys(nodes: list[Any], tail: Ints, head: Ints, keys: list[Hashable] | None) -> list[Any]:
    """Return the edges between the nodes at these positions."""
    ends = [map(nodes.__getitem__, end.tolist()) for end in (tail, head)]
    return list(zip(*ends, *([] if keys is None else [keys]), strict=True))


def _defaults(G: nx.Graph, kind: str) -> Data:
    defaults = G.graph.get(f"{kind}_default")
    return defaults if isinstance(defaults, dict) else {}


def _values(mappings: list[Any]) -> list[Any]:
    """Return the values of all these mappings in one list.

    Each ``values()`` view is dropped at once. Keeping them would wake the garbage collector, which
    would then walk the whole graph.
    """
    return list(chain.from_iterable(map(methodcaller("values"), mappings)))


def _ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, dtype=np.intp)


def _numbered(keys: Sequence[Any]) -> dict[Any, int]:
    return dict(zip(keys, range(len(keys)), strict=True))


# Temporal networks


def scan_of(G: Graphs) -> Scan:
    """Scan a graph, or the union of a temporal network: a list with one graph for each step.

    In a step whose graph lacks it, a node or an edge has the attributes that it first had.
    """
    if isinstance(G, Iterator | ValuesView | Mapping):
        fact = f"The graph must be a NetworkX graph, not {type(G).__name__}."
        raise InputError(f"{fact} A temporal network is a list of them.")
    if not isinstance(G, list | tuple):
        return Scan(G)
    scans: dict[int, Scan] = {}  # A graph that serves for many steps is scanned once.
    for t, graph in enumerate(G):
        if not isinstance(graph, nx.Graph):
            raise InputError(f"Item {t} of the list must be a NetworkX graph, not {brief(graph)}.")
        if id(graph) not in scans:
            scans[id(graph)] = Scan(graph, may_be_empty=True)
    union = Scan(_union(list(scans.values())))
    union.by_step = [scans[id(graph)] for graph in G]
    _add_steps(union.node_items(), [scan.node_items() for scan in union.by_step])
    _add_steps(union.edge_items(), [scan.edge_items() for scan in union.by_step])
    return union


def _union(scans: list[Scan]) -> nx.Graph:
    """Return a graph with every node and edge, as each first appears."""
    if not scans:
        raise InputError("The list of graphs is empty.", "Give one graph for each step.")
    if len({scan.graph.is_multigraph() for scan in scans}) > 1:
        fact = "The list mixes multigraphs, whose edges are (u, v, key), with other graphs."
        raise InputError(fact, "Convert them all to one kind.")
    directed = any(scan.graph.is_directed() for scan in scans)
    if scans[0].graph.is_multigraph():
        union = nx.MultiDiGraph() if directed else nx.MultiGraph()
    else:
        union = nx.DiGraph() if directed else nx.Graph()
    for scan in scans:
        nodes = zip(scan.nodes, scan.node_data, strict=True)
        edges = zip(scan.edges, scan.edge_data, strict=True)
        # NetworkX adds one item at a time, so each test below sees the items before it.
        union.add_nodes_from((node, data) for node, data in nodes if node not in union)
        union.add_edges_from((*edge, data) for edge, data in edges if not union.has_edge(*edge))
        union.graph = scan.graph.graph | union.graph
    return union


def _add_steps(merged: Items, steps: list[Items]) -> None:
    """Fill in `merged.by_step`: the union's items, with the attributes that each step has."""
    position = merged.positions()
    first_keys = steps[0].keys()
    usual_order = first_keys if len(first_keys) == len(position) else merged.keys()
    widened: dict[Items, Items] = {}
    for t, step in enumerate(steps):
        if step in widened:
            continue
        items = widened[step] = replace(merged, data=list(merged.data), defaults=step.defaults)
        positions = list(map(position.__getitem__, step.keys()))
        for i, attributes in zip(positions, step.data, strict=True):
            items.data[i] = attributes
        items.present = np.zeros(len(position), dtype=bool)
        items.present[positions] = True
        items.within = f" in graph {t}"
        items.reordered = len(positions) == len(position) and step.keys() != usual_order
        merged.names.update(step.names)
        items.names = merged.names  # All steps share this one set.
    merged.by_step = [widened[step] for step in steps]


def check_array_order(
    values: Sequence[Any], reordered: Iterable[bool], place: str, kind: str
) -> None:
    """Refuse an array by node or edge if the graphs that it refers to disagree on their order."""
    if any(reordered) and not all(starmap(np.array_equal, pairwise(values))):
        raise InputError(
            f"{place} is an array, but the graphs of this temporal network list their {kind}s in "
            f"different orders, so it is unclear which value belongs to which {kind}.",
            Advice(f"Pass a mapping, such as dict(zip(G.{kind}s, values)).", key="python"),
        )


# What the positions stand for


@dataclass(frozen=True)
class Parked:
    """The state of an agent that is off the network, parked in `lot`.

    Use it as a key in a `Snapshot` or a `Capacity`, to count the agents in one parking lot.
    ``nxb.PARKED`` is ``Parked()``. It names the default lot, and as a key it counts all lots.

    Parameters
    ----------
    lot : optional
        A value of the node attribute "lot". None is the lot of the nodes that have none.

    Examples
    --------
    >>> nxb.Parked("north"), nxb.Parked() is nxb.PARKED
    (Parked('north'), True)
    """

    lot: Hashable = None

    def __new__(cls, lot: Hashable = None) -> "Parked":
        return PARKED if lot is None and "PARKED" in globals() else super().__new__(cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parked, (self.lot,)

    def __repr__(self) -> str:
        return "PARKED" if self.lot is None else f"Parked({self.lot!r})"


PARKED: Parked = Parked()


@dataclass(eq=False)
class Layout:
    """The names of a chain's states and arcs.

    The chain's states are `states`, followed by the `reservoirs`, which lie off the network. Its
    first arcs are the *moves* from ``move_src[i]`` to ``move_dst[i]``. A move is an edge for agents
    on nodes, and a turn for agents on edges. The later arcs are for waiting, parking and entering.
    """

    states: list[Any]
    on_edges: bool
    move_src: Ints
    move_dst: Ints
    keys: list[Hashable] | None = None
    """For agents on the nodes of a multigraph, each move's edge key."""
    reservoirs: list[Parked] = field(default_factory=list)
    departures: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    """Arcs out of a reservoir that count as passages: a trip's first link, or a way in."""
    cost: Floats | None = None
    """The cost of each arc of the chain, with shape (1 or commodities, 1 or steps, arcs)."""

    def __getstate__(self) -> dict[str, Any]:
        derived = ("position", "moves", "move_position")
        return {name: value for name, value in vars(self).items() if name not in derived}

    @cached_property
    def position(self) -> dict[Any, int]:
        return _numbered(self.states)

    @cached_property
    def moves(self) -> list[Any]:
        """Edges for agents on nodes, and turns for agents on edges."""
        return _edge_keys(self.states, self.move_src, self.move_dst, self.keys)

    @cached_property
    def move_position(self) -> dict[Any, int]:
        return _numbered(self.moves)

    @property
    def edges(self) -> list[Any]:
        return self.states if self.on_edges else self.moves

    @property
    def all_states(self) -> list[Any]:
        return [*self.states, *self.reservoirs]

    @cached_property
    def junctions(self) -> tuple[list[Any], Ints, Ints]:
        """The nodes, and for each state the one where it is entered and where it is left."""
        if not self.on_edges:
            return self.states, np.arange(len(self.states)), np.arange(len(self.states))
        number_of: dict[Any, int] = {}
        tail = np.array([number_of.setdefault(edge[0], len(number_of)) for edge in self.states])
        head = np.array([number_of.setdefault(edge[1], len(number_of)) for edge in self.states])
        return list(number_of), tail, head

    def passages(self, dst: Ints) -> tuple[Ints, Ints]:
        """Return the arcs that count as passages, and the edge of each. `dst` is the chain's."""
        arcs = np.append(np.arange(len(self.move_src)), self.departures)
        return arcs, dst[arcs] if self.on_edges else arcs

    def find(self, state: Any, place: str) -> int:
        """Return the position of a state or a reservoir."""
        if isinstance(state, Parked) and state in self.reservoirs:
            return len(self.states) + self.reservoirs.index(state)
        return int(self.find_all([state], place)[0])

    def find_all(self, states: Sequence[Any], place: str) -> Ints:
        """Return the positions of states on the network."""
        return locate(states, self.position, place, "state", self._no_such_state)

    def _no_such_state(self, fact: str, key: Any) -> InputError:
        """Return the error that adds to `fact` why `key` is no state."""
        if isinstance(key, Parked) and self.reservoirs:
            return InputError(f"{fact} The parking states are {brief(self.reservoirs)}.")
        if isinstance(key, Parked):
            remedy = f"Pass {arg('population', ...)} to turn it on."
            return InputError(f"{fact} Parking is off.", remedy)
        if self.on_edges and any(key == node for node in self.junctions[0]):
            return InputError(f"{fact} That is a node, but the agents are on edges.")
        if not self.on_edges and isinstance(key, tuple) and key[:2] in {e[:2] for e in self.moves}:
            return InputError(f"{fact} That is an edge.", f"Pass {arg('agents', 'edges')}.")
        return InputError(fact)


def locate(
    keys: Sequence[Any],
    position: dict[Any, int],
    place: str,
    kind: str,
    explained: Callable[[str, Any], InputError] | None = None,
) -> Ints:
    """Return the positions of `keys`, or name the first unknown one with a hint.

    If that key is no misspelling, `explained` may make a better error of the fact and the key.
    """
    try:
        return np.fromiter(map(position.__getitem__, keys), dtype=np.intp, count=len(keys))
    except (KeyError, TypeError):
        key = next(key for key in keys if not is_hashable(key) or key not in position)
        fact = f"{place}: unknown {kind} {brief(key)}."
        hint = spelling_hint(key, position)
        raise explained(fact, key) if explained and not hint else InputError(fact + hint) from None


def is_hashable(key: Any) -> bool:
    """Say whether `key` can be looked up. Its type does not tell: a tuple may hold a list."""
    try:
        hash(key)
    except TypeError:
        return False
    return True


def spelling_hint(key: Any, position: dict[Any, int]) -> str:
    """Return a sentence that names the known key which was probably meant, or nothing."""
    loose = _loosely(key)
    known = {_loosely(candidate): candidate for candidate in position}
    if loose in known:
        return f" Did you mean {brief(known[loose])}? The types must match the graph's."
    if isinstance(loose, tuple):
        for form, candidate in known.items():
            if isinstance(form, tuple) and len(form) == 3 and form[:2] == loose:
                return f" A multigraph's edges are (u, v, key): did you mean {brief(candidate)}?"
        if len(loose) == 3 and loose[:2] in known:
            return f" This graph's edges have no key: did you mean {brief(known[loose[:2]])}?"
        if (back := (*loose[1::-1], *loose[2:])) in known:
            return f" The graph has only the other direction, {brief(known[back])}."
    return ""


def _loosely(key: Any) -> Any:
    """Return a form of `key` that ignores types, spaces and a trailing ".0"."""
    if isinstance(key, str) and key.startswith("(") and key.endswith(")"):
        key = tuple(part.strip(" '\"") for part in key[1:-1].split(","))
    if isinstance(key, tuple | list):
        return tuple(map(_loosely, key))
    return str(key).strip().removesuffix(".0")
