"""Which counts are held out together. One that was left behind would give the others away.

Unless the user names the stations, these counts form one:

- the two directions of a street, divided or not;
- the turns of a junction, with the count of any edge that they add up to;
- equal counts on edges that touch or nearly touch, as when one measurement is copied to every
  edge of a section;
- nearly equal counts on short pieces of a road with no junction between them.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .._core.arrays import Floats, Ints, ratio
from .._utils.errors import Advice, Argument, InputError, Message, brief
from .._utils.values import is_mapping
from ..bridge._graph import locate
from ..bridge._observations import Sum, places_of
from ..roads._routing import node_order
from ..roads._streets import Streets
from ..roads._tags import values

# --------------------------------------------------------------------------------------------------
# Where the edges lie, by distances along the network, so that no coordinates are needed.


_CENTRES = 12
"""The places towards which tides may flow. The distances to them also place an edge on a map."""


class Distances:
    """The streets as an undirected graph, with lengths in metres.

    Attributes
    ----------
    position : array
        For each edge, its distance to each of a few centres.
    """

    def __init__(self, streets: Streets) -> None:
        scan, size = streets.scan, len(streets.scan.nodes)
        # Random draws and ties then depend on the streets, not on how they are stored.
        rank = np.argsort(node_order(streets)).astype(np.int32)
        self.tail, self.head, self.length = rank[scan.tail], rank[scan.head], streets.length + 1
        ends = np.append(self.tail, self.head), np.append(self.head, self.tail)
        pairs = ends[0].astype(np.int64) * size + ends[1]
        order = np.lexsort((np.tile(self.length, 2), pairs))
        shortest = order[np.unique(pairs[order], return_index=True)[1]]  # Of parallel edges.
        arcs = np.tile(self.length, 2)[shortest], (ends[0][shortest], ends[1][shortest])
        self.graph = sparse.csr_array(arcs, shape=(size, size))
        self._nodes, self._rng = np.unique(ends[0]), np.random.default_rng(0)
        to_centres = dijkstra(self.graph, indices=self._drawn(_CENTRES)).T
        reached = np.isfinite(to_centres)
        to_centres[~reached] = to_centres[reached].max()
        self.position: Floats = (to_centres[self.tail] + to_centres[self.head]) / 2
        self.heading: Floats = (to_centres[self.tail] - to_centres[self.head]) / self.length[
            :, None
        ]
        """It is 1 for an edge that leads straight to a centre, and -1 for one that leads away."""

    def _drawn(self, count: int) -> Ints:
        return self._rng.choice(self._nodes, min(count, len(self._nodes)), replace=False)

    def distance_to(self, edges: Ints) -> Floats:
        """Return the metres from the middle of each edge to the nearest end of one of these."""
        ends = np.unique(np.append(self.tail[edges], self.head[edges]))
        if not len(ends):
            return np.full(len(self.length), np.inf)
        distance = dijkstra(self.graph, indices=ends, min_only=True)
        return np.minimum(distance[self.tail], distance[self.head]) + self.length / 2

    def areas(self) -> dict[str, sparse.csr_array]:
        """Split the network around random centres, many times and at three scales.

        Two edges fall in the same area the more often the nearer they are, so a coefficient for
        each area makes a smooth random field.
        """
        nodes = len(self._nodes)
        centres = {
            "region": [3, 6] * 6,
            "district": [16, 40, 100] * 4 if nodes > 200 else [16] * 8,
            "neighbourhood": [max(nodes // 30, 20), max(nodes // 10, 30)] * 3,
        }
        return {scale: self._splits(counts) for scale, counts in centres.items()}

    def _splits(self, counts: list[int]) -> sparse.csr_array:
        splits = []
        for centres in map(self._drawn, counts):
            nearest = dijkstra(self.graph, True, centres, True, min_only=True)[2]
            splits.append(indicators(np.unique(nearest, return_inverse=True)[1]))
        member = sparse.hstack(splits, format="csr")
        return (member[self.tail] + member[self.head]) / (2 * np.sqrt(len(splits)))


def indicators(group: Ints) -> sparse.csr_array:
    """Return the matrix with a 1 in each row, in the column of its group."""
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


# --------------------------------------------------------------------------------------------------
# Which counts are held out together. One that was left behind would give the others away.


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
    name = Argument("stations")
    if not is_mapping(given):
        advice = Advice("Name a table's column in ", Argument("columns", {"station": "..."}), ".")
        raise InputError(Message(name, f" must be {{edge: name}}, not {brief(given)}.", advice))
    position = streets.layout.position
    for key, station in given.items():
        is_turn = isinstance(key, tuple) and all(part in position for part in key)
        if not (key in position or is_turn or isinstance(key, Sum)):
            locate([key], position, Message(name), "edge")
        if not isinstance(station, Hashable):
            raise InputError(Message(name, f": {brief(station)} cannot be a station's name."))
    return {key: station for key, station in given.items() if values(station)}  # NaN is no name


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
    position, given = streets.layout.position, {**in_table, **named}
    names = {key: _name(streets, key, given) for key in keys}
    ordered_names = sorted(set(names.values()), key=repr)
    together = DisjointSet(ordered_names)
    edges_of = {
        key: [position[place] for place in places_of(key) if place in position]
        for key in names
        if not any(place in named for place in (key, *places_of(key)))
    }
    edges_of = {key: edges for key, edges in edges_of.items() if edges}
    counted = [
        (names[key], edges_of[key], (k, float(f"{count:.9g}")))
        for key, k, count in zip(keys, commodity.tolist(), counts.tolist(), strict=True)
        if key in edges_of
    ]
    owner = {edge: names[key] for key, edges in edges_of.items() for edge in edges}
    unnamed = {edge: name for edge, name in owner.items() if name[0] != "named"}
    for a, b in _divided_roads(streets, np.array(sorted(unnamed), dtype=np.intp)):
        together.merge(owner[a], owner[b])
    for name, edge in _approaches(
        streets, [(key, n) for key, n in names.items() if n[0] != "named"]
    ):
        if edge in unnamed:
            together.merge(name, unnamed[edge])
    for first, second in _copies(distances, counted):
        together.merge(first, second)

    roots = list(dict.fromkeys(together[name] for name in ordered_names))
    number = dict(zip(roots, np.random.default_rng(0).permutation(len(roots)), strict=True))
    places = sorted(names, key=lambda key: (number[together[names[key]]], repr(key)))
    return places, np.array([number[together[names[key]]] for key in places])


def _is_pair(place: Any) -> bool:
    return isinstance(place, tuple) and len(place) == 2


def _name(streets: Streets, key: Any, given: Mapping[Any, Hashable]) -> tuple[Any, ...]:
    """Return the name that was given, or else the streets and the junctions that a key counts."""
    places = places_of(key)
    if named := [given[place] for place in (key, *places) if place in given]:
        return "named", named[0]
    position, sites = streets.layout.position, set()
    for place in places:
        if place in position:
            sites.add(tuple(sorted(map(repr, place[:2]))))
        elif _is_pair(place) and place[0] in position:  # It is a turn.
            sites.add((repr(place[0][1]),))
    return "at", *sorted(sites)


def _approaches(streets: Streets, counted: list[tuple[Any, Any]]) -> Iterator[tuple[Any, int]]:
    """Yield a station of turns with each edge whose turns, U-turns aside, are all counted."""
    position, scan, layout = streets.layout.position, streets.scan, streets.layout
    turns = {
        (position[place[0]], position[place[1]]): station
        for key, station in counted
        for place in places_of(key)
        if place not in position and _is_pair(place) and place[0] in position
    }
    onward = scan.tail[layout.move_src] != scan.head[layout.move_dst]
    for side, edges in enumerate((layout.move_src, layout.move_dst)):
        possible = np.bincount(edges[onward], minlength=len(scan.tail))
        seen = Counter(turn[side] for turn in turns)
        for turn, station in turns.items():
            if seen[turn[side]] >= possible[turn[side]]:
                yield station, turn[side]


def _copies(
    distances: Distances, counted: list[tuple[Any, list[int], tuple[int, float]]]
) -> Iterator[tuple[Any, Any]]:
    """Yield pairs of stations that seem to repeat one measurement.

    Each item of `counted` is a count's station, its edges, and its commodity with its value. Only
    a place's total, or else its largest class, is compared, since small counts agree by chance.
    """
    largest = {tuple(count[1]): count for count in sorted(counted, key=lambda count: count[2][1])}
    by_value, by_node = defaultdict(list), defaultdict(list)
    for station, edges, (k, value) in largest.values():
        if value:
            nodes = {*distances.tail[edges].tolist(), *distances.head[edges].tolist()}
            by_value[k, value].append((station, nodes))
            for node in nodes:
                by_node[k, node].append((value, distances.length[edges].max(), station))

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
    scan, shapes, size = streets.scan, streets.shapes, len(streets.scan.nodes)
    open_pairs = (scan.tail * size + scan.head)[~streets.wrong_way]
    edges = edges[~np.isin(scan.head[edges] * size + scan.tail[edges], open_pairs)]

    # On a map, they run opposite ways, and each is the nearest such edge to the other.
    edges = np.setdiff1d(edges, shapes.unplaced)
    tail, head = shapes.nodes[scan.tail[edges]], shapes.nodes[scan.head[edges]]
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
