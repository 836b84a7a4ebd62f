"""Where the counts lie: how far apart edges are, and which counts form one station.

`Distances` measures along the network, so that no coordinates are needed.

The counts of a *station* are held out together, since one that was left behind would give the
others away. Unless the user names the stations, these counts form one:

- the two directions of a street, divided or not;
- the turns of a junction, with the count of any edge that they add up to;
- equal counts on edges that touch or nearly touch, as when one measurement is copied to every
  edge of a section;
- nearly equal counts on short pieces of a road with no junction between them.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .._core.arrays import Floats, Ints, one_hot, ratio
from .._utils.errors import InputError, arg, brief
from .._utils.values import is_mapping
from ..bridge._graph import locate
from ..bridge._observations import Sum, places_of
from ..roads._routing import node_order
from ..roads._streets import Streets
from ..roads._tags import values

# Distances along the network

_CENTRES = 12
"""The places towards which tides may flow. The distances to them also place an edge on a map."""

_BLOCK, _FEWEST_BLOCKS = 5000, 10
"""A block has about this many edges, which are several kilometres across even in a dense city. A
network that would have fewer blocks than this is not split, because it is soon factored whole."""


class Distances:
    """The streets as an undirected graph, with lengths in metres.

    Attributes
    ----------
    position : array of shape (edges, centres)
        Each edge's distance to each of a few centres.
    heading : array of shape (edges, centres)
        It is 1 for an edge that leads straight to a centre, and -1 for one that leads away.
    areas : dict
        For the region and the district, each node's membership of many random areas.
    from_nodes : sparse array
        It gives each edge the mean of the values at its two ends.
    block : array of int
        A large network is split into blocks of neighbouring edges, and this numbers them.
    """

    def __init__(self, streets: Streets) -> None:
        size = streets.node_count
        # Random draws and ties then depend on the streets, not on how they are stored.
        rank = np.argsort(node_order(streets)).astype(np.int32)
        self.tail, self.head = rank[streets.tail], rank[streets.head]
        self.length = streets.length + 1

        # Each edge leads both ways, and of parallel ones the shortest is kept.
        start, end = np.append(self.tail, self.head), np.append(self.head, self.tail)
        length = np.tile(self.length, 2)
        pairs = start.astype(np.int64) * size + end
        order = np.lexsort((length, pairs))
        kept = order[np.unique(pairs[order], return_index=True)[1]]
        self.graph = sparse.csr_array((length[kept], (start[kept], end[kept])), shape=(size, size))

        self._nodes = np.flatnonzero(np.bincount(start))
        self._rng = np.random.default_rng(0)
        to_centres = dijkstra(self.graph, indices=self._drawn(_CENTRES)).T
        reached = np.isfinite(to_centres)
        to_centres[~reached] = to_centres[reached].max()
        from_tail, from_head = to_centres[self.tail], to_centres[self.head]
        self.position: Floats = (from_tail + from_head) / 2
        self.heading: Floats = (from_tail - from_head) / self.length[:, None]
        self.areas = self._areas()
        self.from_nodes = (indicators(self.tail, size) + indicators(self.head, size)) / 2
        blocks = len(self.tail) // _BLOCK
        self.block = self._nearest(blocks if blocks >= _FEWEST_BLOCKS else 1)[self.head]

    def _drawn(self, count: int) -> Ints:
        return self._rng.choice(self._nodes, min(count, len(self._nodes)), replace=False)

    def distance_to(self, edges: Ints) -> Floats:
        """Return the metres from the middle of each edge to the nearest end of one of these."""
        ends = np.unique(np.append(self.tail[edges], self.head[edges]))
        if not len(ends):
            return np.full(len(self.length), np.inf)
        distance = dijkstra(self.graph, indices=ends, min_only=True)
        return np.minimum(distance[self.tail], distance[self.head]) + self.length / 2

    def _areas(self) -> dict[str, sparse.csr_array]:
        """Split the network around random centres, many times and at two scales.

        Two edges fall in the same area the more often the nearer they are, so a coefficient for
        each area makes a smooth random field.
        """
        nodes = len(self._nodes)
        centres = {
            "region": [3, 6] * 6,
            "district": [16, 40, 100] * 4 if nodes > 200 else [16] * 8,
        }
        return {scale: self._splits(counts) for scale, counts in centres.items()}

    def _splits(self, counts: list[int]) -> sparse.csr_array:
        """Return each node's membership of the areas of one split for each number of centres."""
        splits = [indicators(self._nearest(count)) for count in counts]
        return sparse.hstack(splits, format="csr") / np.sqrt(len(splits))

    def _nearest(self, count: int) -> Ints:
        """Draw so many centres, and number each node by the nearest. It is 0 where none reaches."""
        centres = self._drawn(count)
        *_, nearest = dijkstra(self.graph, True, centres, True, min_only=True)
        number = np.zeros(len(nearest) + 1, dtype=np.int32)
        number[centres] = 1 + np.arange(len(centres))
        return number[np.maximum(nearest, -1)]


def indicators(group: Ints, groups: int | None = None) -> sparse.csr_array:
    """Return the matrix with a 1 in each row, in the column of its group."""
    return one_hot(group, int(group.max()) + 1 if groups is None else groups)


# Stations

_MEDIAN_STRIP = 150.0
"""The halves of a divided road are at most this many metres apart, beyond half their lengths."""
_OPPOSITE = -0.8
"""Their directions have a cosine below this, which is 143 degrees."""
_GAP, _RARE = 600.0, 3
"""Equal counts that do not touch are joined across at most this many metres, and only if their
value occurs at no more than this many places. A common value is a round number, met by chance."""
_EVERYWHERE = 5
"""A value that most counts have, at this many separate places, says nothing of which is which."""
_SHORT, _NEARLY_EQUAL = 500.0, 1.05
"""The middles of two pieces of one road are at most this many metres apart, and their counts differ
by at most this factor. Longer pieces may hide a junction that the graph leaves out."""


def read_stations(streets: Streets, given: Any) -> dict[Any, Hashable]:
    """Check the argument ``stations``."""
    if given is None:
        return {}
    name = arg("stations")
    if not is_mapping(given):
        raise InputError(
            f"{name} must be {{edge: name}}, not {brief(given)}.",
            f"Name a table's column in {arg('columns', {'station': '...'})}.",
        )
    position = streets.layout.position
    for key, station in given.items():
        is_turn = isinstance(key, tuple) and all(part in position for part in key)
        if not (key in position or is_turn or isinstance(key, Sum)):
            locate([key], position, name, "edge")  # It raises, with a hint.
        if not isinstance(station, Hashable):
            raise InputError(f"{name}: {brief(station)} cannot be a station's name.")
    return {key: station for key, station in given.items() if values(station)}  # NaN is no name


class _Count(NamedTuple):
    """A count on edges, which may be a copy of another."""

    station: Any
    edges: list[int]
    commodity: int
    value: float


def stations_of(
    streets: Streets,
    distances: Distances,
    keys: list[Any],
    commodity: Ints,
    counts: Floats,
    named: Mapping[Any, Hashable],
    in_table: Mapping[Any, Hashable],
) -> tuple[list[Any], Ints]:
    """Return the distinct places and their stations, whatever order the counts came in.

    The stations that the user has `named` stand as they are. Those of a table may still be joined,
    because a table's id may be that of an edge. The stations are numbered in a random order, so
    the first few are a sample of all.
    """
    position = streets.layout.position
    given = {**in_table, **named}
    names = {key: _name(position, key, given) for key in keys}
    ordered_names = sorted(set(names.values()), key=repr)
    together = DisjointSet(ordered_names)
    edges_of = {
        key: [position[place] for place in places_of(key) if place in position]
        for key in names
        if not any(place in named for place in (key, *places_of(key)))
    }

    # Places that have no name are joined by where they lie.
    unnamed = {key: name for key, name in names.items() if name[0] != "named"}
    owner = {edge: key for key, edges in edges_of.items() for edge in edges}
    name_at = {edge: unnamed[key] for edge, key in owner.items() if key in unnamed}
    for a, b in _divided_roads(streets, np.array(sorted(name_at), dtype=np.intp)):
        together.merge(name_at[a], name_at[b])
    for name, edge in _approaches(streets, unnamed):
        if edge in name_at:
            together.merge(name, name_at[edge])

    # They, and those that a table names, are also joined by their values.
    counted = [
        _Count(names[key], edges_of[key], k, float(f"{count:.9g}"))
        for key, k, count in zip(keys, commodity.tolist(), counts.tolist(), strict=True)
        if edges_of.get(key)
    ]
    for first, second in _copies(distances, counted):
        together.merge(first, second)

    roots = list(dict.fromkeys(together[name] for name in ordered_names))
    number = dict(zip(roots, np.random.default_rng(0).permutation(len(roots)), strict=True))
    station = {key: number[together[name]] for key, name in names.items()}
    places = sorted(names, key=lambda key: (station[key], repr(key)))
    return places, np.array([station[key] for key in places])


def _is_turn(place: Any, position: Mapping[Any, int]) -> bool:
    is_pair = isinstance(place, tuple) and len(place) == 2
    return is_pair and place not in position and place[0] in position


def _name(position: Mapping[Any, int], key: Any, given: Mapping[Any, Hashable]) -> tuple[Any, ...]:
    """Return the name that was given, or else the streets and the junctions that a key counts."""
    places = places_of(key)
    if named := [given[place] for place in (key, *places) if place in given]:
        return "named", named[0]
    sites = {tuple(sorted(map(repr, place[:2]))) for place in places if place in position}
    sites |= {(repr(place[0][1]),) for place in places if _is_turn(place, position)}
    return "at", *sorted(sites)


def _approaches(streets: Streets, names: dict[Any, Any]) -> Iterator[tuple[Any, int]]:
    """Yield a station of turns with each edge whose turns, U-turns aside, are all counted."""
    layout = streets.layout
    turns = {
        (layout.position[place[0]], layout.position[place[1]]): station
        for key, station in names.items()
        for place in places_of(key)
        if _is_turn(place, layout.position)
    }
    onward = streets.tail[layout.move_src] != streets.head[layout.move_dst]
    for side, edges in enumerate((layout.move_src, layout.move_dst)):
        possible = np.bincount(edges[onward], minlength=streets.edge_count)
        seen = Counter(turn[side] for turn in turns)
        for turn, station in turns.items():
            if seen[turn[side]] >= possible[turn[side]]:
                yield station, turn[side]


def _copies(distances: Distances, counted: list[_Count]) -> Iterator[tuple[Any, Any]]:
    """Yield pairs of stations that seem to repeat one measurement.

    Only a place's total, or else its largest class, is compared, since small counts agree by
    chance.
    """
    largest = {tuple(count.edges): count for count in sorted(counted, key=attrgetter("value"))}
    by_value, by_node = defaultdict(list), defaultdict(list)
    for station, edges, k, value in largest.values():
        if value:
            nodes = {*distances.tail[edges].tolist(), *distances.head[edges].tolist()}
            by_value[k, value].append((station, nodes))
            for node in nodes:
                by_node[k, node].append((value, distances.length[edges].max(), station))

    # Equal counts on edges that touch, or nearly do.
    uninformative = set()
    for (_, value), equal in by_value.items():
        if len(equal) == 1:
            continue
        touching = DisjointSet(node for _, nodes in equal for node in nodes)
        for a, b in (pair for _, nodes in equal for pair in pairwise(nodes)):
            touching.merge(a, b)
        if touching.n_subsets >= _EVERYWHERE and 2 * len(equal) > len(largest):
            uninformative.add(value)
            continue
        if 1 < touching.n_subsets <= _RARE:
            for a, b in combinations(map(list, touching.subsets()), 2):
                if dijkstra(distances.graph, indices=a, limit=_GAP, min_only=True)[b].min() <= _GAP:
                    touching.merge(a[0], b[0])
        first: dict[int, Any] = {}
        for station, nodes in equal:
            yield first.setdefault(touching[min(nodes)], station), station

    # Nearly equal counts on two short pieces that meet where there is no junction.
    neighbours = np.diff(distances.graph.indptr)
    for (_, node), pieces in by_node.items():
        if neighbours[node] == 2:
            pieces.sort(key=lambda piece: piece[0])
            for (low, length, station), (high, other_length, other) in pairwise(pieces):
                is_short = length + other_length <= 2 * _SHORT
                if is_short and high <= _NEARLY_EQUAL * low and low not in uninformative:
                    yield station, other


def _divided_roads(streets: Streets, edges: Ints) -> Iterator[tuple[int, int]]:
    """Yield pairs among these edges that seem to be the two one-way halves of one road."""
    shapes = streets.shapes
    there, back = streets.node_pairs()
    edges = edges[~np.isin(back[edges], there[~streets.wrong_way])]

    # On a map, they run opposite ways, and each is the nearest such edge to the other.
    edges = np.setdiff1d(edges, shapes.unplaced)
    tail, head = shapes.nodes[streets.tail[edges]], shapes.nodes[streets.head[edges]]
    if len(edges) < 2 or np.isnan(shapes.scale) or np.isnan(tail + head).any():
        return
    latitude = np.full(len(edges), tail[0, 1])
    middle = shapes.flat((tail + head) / 2 - tail[0], latitude)
    along = shapes.flat(head - tail, latitude)
    length = np.hypot(*along.T)
    heading = ratio(along, length[:, None])
    distance, near = KDTree(middle).query(middle, min(8, len(edges)))
    fits = (heading[:, None] * heading[near]).sum(axis=2) < _OPPOSITE
    fits &= distance < _MEDIAN_STRIP + (length[:, None] + length[near]) / 2
    itself = np.arange(len(edges))
    other = np.where(fits.any(axis=1), near[itself, fits.argmax(axis=1)], itself)
    mutual = (other[other] == itself) & (itself < other)
    yield from zip(edges[mutual].tolist(), edges[other[mutual]].tolist(), strict=True)
