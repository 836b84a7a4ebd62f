"""Which counts are held out together. One left behind would give the other's value away."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from .._advice import Advice, Argument, Message
from .._core.arrays import Floats, Ints, ratio
from .._errors import InputError, brief
from .._graph.layout import locate
from .._observations.sum import Sum, places_of
from .._roads.streets import Streets
from .._roads.tags import values
from .._values import is_mapping

_MEDIAN_STRIP = 150.0
"""The halves of a divided road are at most this many metres apart, beyond half their lengths."""
_OPPOSITE = -0.8
"""Their directions have a cosine below this, which is 143 degrees."""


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
    streets: Streets, keys: list[Any], counts: Floats, given: Mapping[Any, Hashable]
) -> Ints:
    """Number each count's station, in a way that does not depend on the order of the counts."""
    names = [_name(streets, key, given) for key in keys]
    order = sorted(dict.fromkeys(names), key=repr)
    together, position = DisjointSet(order), streets.layout.position
    unnamed = {
        position[key]: (name, count)
        for key, name, count in zip(keys, names, counts.tolist(), strict=True)
        if key in position and name[0] != "named"
    }
    for a, b in _divided_roads(streets, {edge: count for edge, (_, count) in unnamed.items()}):
        together.merge(unnamed[a][0], unnamed[b][0])
    number: dict[Hashable, int] = {}
    for name in order:
        number.setdefault(together[name], len(number))
    return np.array([number[together[name]] for name in names])


def _name(streets: Streets, key: Any, given: Mapping[Any, Hashable]) -> tuple[Any, ...]:
    """Return the name that was given, or else the streets and the junctions that a key counts."""
    places = places_of(key)
    if named := [given[each] for each in (key, *places) if each in given]:
        return "named", named[0]
    position, sites = streets.layout.position, set()
    for place in places:
        if place in position:
            sites.add(tuple(sorted(map(repr, place[:2]))))
        elif isinstance(place, tuple) and place[0] in position:  # a turn
            sites.add((repr(place[0][1]),))
    return "at", *sorted(sites)


def _divided_roads(streets: Streets, counts: dict[int, float]) -> Iterator[tuple[int, int]]:
    """Yield pairs of counted one-way edges that seem to be the two halves of one road."""
    scan, shapes, size = streets.scan, streets.shapes, len(streets.scan.nodes)
    edges = np.array(sorted(counts), dtype=np.intp)
    open_pairs = (scan.tail * size + scan.head)[~streets.wrong_way]
    edges = edges[~np.isin(scan.head[edges] * size + scan.tail[edges], open_pairs)]

    # A two-way total is often published as two equal halves.
    alike = defaultdict(list)
    for edge in edges.tolist():
        alike[counts[edge]].append(edge)
    yield from ((pair[0], pair[1]) for count, pair in alike.items() if count and len(pair) == 2)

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
    own = np.arange(len(edges))
    other = np.where(fits.any(axis=1), near[own, fits.argmax(axis=1)], own)
    mutual = (other[other] == own) & (own < other)
    yield from zip(edges[mutual].tolist(), edges[other[mutual]].tolist(), strict=True)
