"""What a map shows: a graph as points and polylines, and a result's numbers laid over those.

A `DrawnGraph` takes its positions from the user, else from the graph, else from a layout. Its edges
follow their geometry as they do in a GIS layer. But a picture must also tell parallel edges apart,
and show loops.

An `Overlay` is the numbers of one map. `read_timeline` gives panels and animations an overlay for
each step or period.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from .._core.arrays import Floats, Ints, incidence, ratio
from .._utils.errors import Advice, InputError, arg, brief, listing
from .._utils.values import choice, is_mapping, whole
from ..bridge._contents import locate_on_graph
from ..bridge._graph import Scan, scan_of
from ..bridge._observations import Sum, places_of, unpacked
from ..bridge._view import View
from ..io._tidy import graph_labels, street_name
from ..roads import _geometry as geometry
from ..roads._geometry import Lines, interpolated, is_geographic

MOST_TO_TELL_APART = 300
"""With up to this many nodes a reader can pick out single ones, and a layout of all pairs of nodes
is still quick."""
_PIVOTS = 50
"""A larger layout measures distances from only this many nodes. More hardly change the picture."""
_MOST_OUTLINE = 800
"""The most grey line that is drawn behind the values, in widths of the map. This much already looks
solid where the graph is dense, so if an embedding's edges are longer in all, a sample is drawn."""
_ARC = np.linspace(0, 1, 25)
"""Where a curved edge has its vertices. These are enough for a loop to look round."""


class DrawnGraph:
    """A graph's nodes as points, and each directed edge as a polyline from its tail to its head.

    Attributes
    ----------
    points, lines, sizes
        The nodes' points, the edges' `Lines`, and how many points each line has.
    side : int
        1 where traffic keeps right, and -1 where it keeps left.
    in_degrees, is_map : bool
        Whether the points are longitude and latitude, and whether they are places on the ground.
    aspect, square
        How much longer a unit of y is than a unit of x, and the factors that make the two equal.
    lengths, spacing, extent
        The distance between each edge's ends, its median, and the picture's size, in units of x.
    low, high : array
        The lower left and the upper right corner of the picture.
    """

    def __init__(self, G: Any, pos: Any = None, side: str = "right") -> None:
        self.scan = scan = geometry.street_scan(scan_of(G))
        self.side = 1 if choice(side, "side", ("right", "left")) == "right" else -1
        stored, self.in_degrees, self.is_map = _positions(scan, pos)
        self.points = geometry.unwrapped(stored) if self.in_degrees else stored
        crs = scan.graph.graph.get("crs") if self.in_degrees else None
        self._degrees_per_unit = geometry.degrees_per_unit(crs)
        latitude = self._degrees_per_unit * abs(stored[:, 1].min() + stored[:, 1].max()) / 2
        self.aspect = 1 / math.cos(math.radians(min(latitude, 85))) if self.in_degrees else 1.0
        self.square = np.array([1.0, self.aspect])

        chords = self.points[scan.head] - self.points[scan.tail]
        self.lengths = np.linalg.norm(chords * self.square, axis=1)
        self.spacing = float(np.median(self.lengths[self.lengths > 0])) if self.lengths.any() else 1
        self.lines = self._lines(stored)
        self.sizes = self.lines.sizes

        everything = np.concatenate([self.points, self.lines.points])
        margin = 0.015 * (np.ptp(everything, axis=0) * self.square).max() or 1.0
        self.low = everything.min(axis=0) - margin / self.square
        self.high = everything.max(axis=0) + margin / self.square
        self.extent = (self.high - self.low) * self.square

    @cached_property
    def edge_position(self) -> dict[Any, int]:
        return dict(zip(self.scan.edges, range(len(self.sizes)), strict=True))

    @cached_property
    def metres(self) -> float | None:
        """The metres on the ground in a unit of x, if the coordinates are a map's and say so."""
        if self.in_degrees:
            return geometry.METRES_PER_DEGREE * self._degrees_per_unit / self.aspect
        crs = self.scan.graph.graph.get("crs") if self.is_map else None
        scale = geometry.metres_per_unit(crs, np.median(self.points, axis=0))
        return scale if math.isfinite(scale) else None

    def midpoints(self, edges: Iterable[int]) -> Floats:
        """Return the point halfway along each of these edges."""
        points = []
        for line in map(self.lines.line, edges):
            along = np.append(0, np.hypot(*(np.diff(line, axis=0) * self.square).T).cumsum())
            points.append(interpolated(along[-1] / 2, along, line))
        return np.reshape(points, (-1, 2))

    def outline(self, step: int | None) -> Floats:
        """Return the edges open at `step`, or ever, as one polyline that is broken by NaN."""
        edges = np.arange(len(self.sizes))
        if step is not None and (by_step := self.scan.edge_items().by_step):
            present: Any = by_step[min(step, len(by_step) - 1)].present
            edges = np.flatnonzero(present)

        # The two directions of a straight edge are drawn once.
        ends = np.sort([self.scan.tail, self.scan.head], axis=0)
        pair = ends[0] * len(self.points) + ends[1]
        straight = edges[self.sizes[edges] == 2]
        _, once = np.unique(pair[straight], return_index=True)
        edges = np.append(straight[once], edges[self.sizes[edges] > 2])
        widths = self.lengths[edges].sum() / self.extent.max()
        if widths > _MOST_OUTLINE and not self.is_map:
            edges = edges[np.random.default_rng(0).random(len(edges)) < _MOST_OUTLINE / widths]
        lines = self.lines.only(edges)
        return np.insert(lines.points, lines.last + 1, np.nan, axis=0)

    def _lines(self, stored: Floats) -> Lines:
        """Return the edges' own lines, with others in place of those that would not show.

        `stored` has the nodes' points as the graph gives them, before any were unwrapped.
        """
        scan = self.scan
        pair = scan.tail * len(self.points) + scan.head
        _, pair_number, parallel = np.unique(pair, return_inverse=True, return_counts=True)
        may_hide = (parallel[pair_number] > 1) | (scan.tail == scan.head)
        is_shaped = np.array(["geometry" in data for data in scan.edge_data], dtype=bool)
        curved = np.flatnonzero(is_shaped | may_hide).tolist()
        lines, _ = geometry.edge_lines(scan, stored, curved)
        if self.in_degrees:
            lines.points = geometry.unwrapped(np.vstack([stored, lines.points]))[len(stored) :]
        if not curved:
            return lines

        # A line that misses its nodes by half its length is in other coordinates than they are.
        tail, head = self.points[scan.tail], self.points[scan.head]
        length = lines.summed(abs(np.diff(lines.points, axis=0)).sum(axis=1))
        is_astray = lines.miss(tail, head) > length / 2

        curves: dict[int, Floats] = {}
        seen: Counter[Any] = Counter()
        for i in np.flatnonzero(may_hide | is_astray).tolist():
            line = np.array([tail[i], head[i]]) if is_astray[i] else lines.line(i)
            rank = seen[pair[i], line.tobytes()]
            seen[pair[i], line.tobytes()] += 1
            if scan.tail[i] == scan.head[i] and not np.ptp(line, axis=0).any():
                line = self._loop(scan.tail[i], rank)
            elif rank:
                line = self._bowed(line, rank)
            curves[i] = line
        return _replaced(lines, curves) if curves else lines

    def _bowed(self, line: Floats, rank: int) -> Floats:
        """Bend a parallel edge away from the `rank` earlier ones that have the same line."""
        along = np.linspace(0, 1, len(line))
        finer = np.union1d(_ARC, along)
        dense = interpolated(finer, along, line)
        dx, dy = (line[-1] - line[0]) * self.square
        outward = self.side * np.array([dy, -dx]) / self.square
        return dense + np.outer(0.7 * rank**0.8 * finer * (1 - finer), outward)

    @cached_property
    def _away(self) -> Floats:
        """For each node, the sum of the vectors from its neighbours to it."""
        tail, head = self.scan.tail, self.scan.head
        away = np.zeros(self.points.shape)
        np.add.at(away, tail, self.points[tail] - self.points[head])
        np.add.at(away, head, self.points[head] - self.points[tail])
        return away * self.square

    def _loop(self, node: int, rank: int) -> Floats:
        """Return a circle through the node, on the side away from its neighbours."""
        dx, dy = self._away[node]
        away = np.arctan2(dy, dx) if dx or dy else np.pi / 2
        angle = away + np.pi + self.side * 2 * np.pi * _ARC
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        radius = self.spacing * (0.13 + 0.08 * rank)
        return self.points[node] + radius * (circle - circle[0]) / self.square


def _replaced(lines: Lines, curves: dict[int, Floats]) -> Lines:
    """Return the lines with `curves` at their positions: append those, and then choose."""
    points = np.concatenate([lines.points, *curves.values()])
    sizes = np.append(lines.sizes, list(map(len, curves.values())))
    chosen = np.arange(len(lines.sizes))
    chosen[list(curves)] = np.arange(len(lines.sizes), len(sizes))
    return Lines(points, sizes).only(chosen)


# Positions that the user or the graph gives


def _positions(scan: Scan, pos: Any) -> tuple[Floats, bool, bool]:
    """Return each node's point, whether they are in degrees, and whether they make a map."""
    if pos is not None and not isinstance(pos, str):
        points = _points(scan, "pos", _listed(scan, pos))
        in_degrees = _repeats_degrees(scan, points)
        return points, in_degrees, in_degrees
    source, raw = _attribute(scan, pos)
    if not source:
        return _layout(scan), False, False
    points = _points(scan, source, raw)
    in_degrees = _in_degrees(points, source, scan.graph.graph.get("crs"))
    return points, in_degrees, in_degrees or source == "x and y"


def _listed(scan: Scan, pos: Any) -> list[Any]:
    """Return what a mapping or an array holds for each node."""
    if getattr(pos, "ndim", 0) == 2 and hasattr(pos, "index"):  # It is a DataFrame indexed by node.
        pos = dict(zip(pos.index, np.asarray(pos), strict=True))
    if is_mapping(pos):
        return list(map(dict(pos.items()).get, scan.nodes))
    if not isinstance(pos, list | tuple) and getattr(pos, "ndim", 0) != 2:
        wanted = "{node: (x, y)}, an array with a row for each node, or an attribute name"
        raise InputError(f"{arg('pos')} must be {wanted}, not {brief(pos)}.")
    if len(pos) != len(scan.nodes):
        raise InputError(
            f"{arg('pos')} has {len(pos):,} rows, but the graph has {len(scan.nodes):,} nodes.",
            "Give one row (x, y) for each node.",
        )
    # As in NetworkX, node i is at pos[i], in whatever order the nodes were added.
    numbered = set(scan.nodes) == set(range(len(pos)))
    return [pos[int(node)] for node in scan.nodes] if numbered else list(pos)


def _attribute(scan: Scan, name: str | None) -> tuple[str, list[Any]]:
    """Return the name of the attributes that place the nodes, and their values, if any do."""
    data = scan.node_data
    names = scan.node_items().names
    if name is not None:
        return repr(name), [d.get(name) for d in data]
    if "pos" in names:
        return "pos", [d.get("pos") for d in data]
    for x, y in (("x", "y"), ("lon", "lat")):
        if {x, y} <= names:
            return f"{x} and {y}", [(d.get(x), d.get(y)) for d in data]
    gexf = [d["viz"].get("position") for d in data if isinstance(d.get("viz"), Mapping)]
    return ("viz", gexf) if len(gexf) == len(data) and all(gexf) else ("", [])


def _points(scan: Scan, source: str, raw: list[Any]) -> Floats:
    points = np.array([_point(value) for value in raw])
    unusable = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(unusable):
        i = unusable[0]
        raise InputError(
            f"Node {brief(scan.nodes[i])} has no usable position in {source}: "
            f"found {brief(raw[i])}.",
            "Give every node two finite numbers.",
            Advice(f"Or pass {arg('pos', ...)}{{node: (x, y)}}.", key="python"),
        )
    return points


def _point(value: Any) -> tuple[float, float]:
    """Accept a pair, or the text or dict that a file format makes of one. Anything else is NaN."""
    try:
        if isinstance(value, Mapping):
            parts = [value["x"], value["y"]]
        elif isinstance(value, str):
            parts = re.sub(r"np\.\w+|array|[()\[\],!\"]", " ", value).split()
        else:
            parts = list(value)
        x, y = map(float, parts[:2])
    except (TypeError, ValueError, KeyError):
        return math.nan, math.nan
    return x, y


def _in_degrees(points: Floats, source: str, crs: Any) -> bool:
    """Say whether the attributes named `source` are longitude and latitude.

    If nothing states the unit, a small patch far from the origin is taken for degrees. The patch
    may be as large as a region for ``x`` and ``y``, but only as a town for ``pos``, because that
    attribute also holds abstract layouts of unit size.
    """
    if source == "lon and lat" or (source == "x and y" and is_geographic(crs)):
        return geometry.on_globe(points)
    span = 5 if source == "x and y" or is_geographic(crs) else 0.9
    return geometry.looks_like_degrees(points, span)


def _repeats_degrees(scan: Scan, points: Floats) -> bool:
    """Say whether `pos` is in degrees, as it is if it lies among the graph's own degrees."""
    source, raw = _attribute(scan, None)
    stored = np.array([_point(value) for value in raw]).reshape(-1, 2)
    stored = stored[np.isfinite(stored).all(axis=1)]
    crs = scan.graph.graph.get("crs")
    if not len(stored):
        return is_geographic(crs) and _in_degrees(points, "x and y", crs)
    centre = np.median(points, axis=0)
    within = (stored.min(axis=0) <= centre).all() and (centre <= stored.max(axis=0)).all()
    return bool(within) and _in_degrees(stored, source, crs)


# A layout, for a graph without positions


def _layout(scan: Scan) -> Floats:
    """Place the nodes so that distance in the picture follows distance in the graph.

    Classical scaling of the distances to some pivots gives a first picture. A small graph's is
    then relaxed by Kamada and Kawai's springs, and its nodes are moved apart to make room for
    discs and names. The seed is fixed, so every picture of a graph has the same layout.
    """
    size = len(scan.nodes)
    if size < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:size]
    links = incidence(scan.tail.astype(np.int32), scan.head.astype(np.int32), (size, size))
    rng = np.random.default_rng(0)
    small = size <= MOST_TO_TELL_APART
    pivots = np.arange(size) if small else rng.choice(size, _PIVOTS, replace=False)
    hops = shortest_path(links, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Centred by row and column, the squared distances are the points' inner products, times -2.
    centred = hops**2 - (hops**2).mean(axis=0)
    vectors, scales, _ = np.linalg.svd(centred - centred.mean(axis=1)[:, None], full_matrices=False)
    points = vectors[:, :2] * np.sqrt(scales[:2])
    points *= hops.max() / np.ptp(points, axis=0).max()
    points += rng.normal(0, 0.1, points.shape)  # This parts nodes with the same neighbours.
    if not small:
        return points
    distances = {i: dict(enumerate(row)) for i, row in enumerate(hops.tolist())}
    placed = nx.kamada_kawai_layout(nx.empty_graph(size), distances, dict(enumerate(points)))
    return _spread(np.array(list(placed.values())), scan)


def _spread(points: Floats, scan: Scan) -> Floats:
    """Push apart the nodes that are much nearer than those of an even grid in the same box.

    They are never pushed to more than two thirds of an edge, or a ring or a chain would crumple.
    """
    edges = np.linalg.norm(points[scan.tail] - points[scan.head], axis=1)
    even = np.sqrt(np.ptp(points, axis=0).prod() / len(points))
    least = min(0.8 * even, np.median(edges) * 2 / 3) if len(edges) else 0.0
    for _ in range(50):
        apart = points[:, None] - points
        distance = np.linalg.norm(apart, axis=2, keepdims=True)
        # Each of a pair takes a quarter of the overlap, not half, so that a crowd settles.
        points = points + (ratio(apart, distance) * np.maximum(least - distance, 0) / 4).sum(axis=1)
    return points


# A result over the graph

ALL_COLOR = "#5b2a86"
PALETTE = ("#0b62a4", "#d1560a", "#0a8563", "#b8387f", "#8a6d00", "#1a9bb5", "#7a4a35", "#555555")
"""The colour of all commodities together, and those of each."""
UNITS = {"flow": "passages", "counts": "agents"}
"""What a picture can show, and its unit."""
_MOST_PANELS = 200
MOST_FRAMES = 1000
"""The most periods that panels and an animation take. Both hold all their maps in memory."""

Marks = dict[str, Floats]
"""The points to mark on a map, by what they are: "counter", "suspect count" or "selected place"."""


@dataclass(frozen=True, eq=False)
class Overlay:
    """One value for each of the graph's edges, or for each of its nodes.

    `step` is None for a whole period. `signed` values are differences. With `has_sums`, some of the
    values are shares of the count of a `Sum`.
    """

    values: Floats
    on_edges: bool
    unit: str
    title: str = ""
    color: str = ALL_COLOR
    step: int | None = None
    signed: bool = False
    has_sums: bool = False
    marks: Marks = field(default_factory=dict)
    is_traffic: bool = False

    @property
    def largest(self) -> float:
        return float(abs(self.values).max(initial=0))


def color_of(view: View, commodity: Hashable) -> str:
    """Return the colour that a commodity has in every picture."""
    k = None if view.commodities.lacks(commodity) else view.commodities.select(commodity)
    return ALL_COLOR if k is None else PALETTE[k % len(PALETTE)]


def read_values(view: View, quantity: str, t: Any, commodity: Hashable) -> tuple[list[Any], Floats]:
    """Return keys and their values. With no step, flows are summed and agents are averaged."""
    choice(quantity, "quantity", tuple(UNITS))
    if view.is_steady and t is not None:
        raise no_steps(arg("t"))
    if view.is_steady and quantity == "counts":
        raise InputError(
            "A steady result says how many agents pass, not how many are there at once.",
            Advice("Draw its flow with flow_map.", key="python"),
        )
    return view.keyed("flow" if quantity == "flow" else "marginal", t, commodity)


def read_overlay(
    network: DrawnGraph,
    view: View,
    quantity: str = "flow",
    t: Any = None,
    commodity: Hashable = None,
    like: Overlay | None = None,
) -> Overlay:
    """Lay the flow or the counts of a view over the network.

    The places of a `Sum` share its count equally, or in proportion to their values in `like`.
    """
    keys, counts = read_values(view, quantity, t, commodity)
    graphs = len(network.scan.by_step)
    if view.steps and graphs not in (0, view.steps):
        raise InputError(f"{view.name} has {view.steps} steps, but the list has {graphs} graphs.")
    on_edges = quantity == "flow" or _agents_are_on_edges(network, view, keys)
    position = network.edge_position if on_edges else network.scan.position
    kind = "edge" if on_edges else "node"
    find = partial(locate_on_graph, position=position, kind=kind, name=view.name)

    values = np.zeros(len(position))
    sums: dict[int, Sum] = {}
    if view.is_mapping:
        sums = {i: key for i, key in enumerate(keys) if isinstance(key, Sum)}
    singles = find([key for key in keys if not isinstance(key, Sum)] if sums else keys)
    values[singles] = np.delete(counts, list(sums))
    totals = [(find(key.places), float(counts[i])) for i, key in sums.items()]
    _share_out(totals, values, singles, like.values if like and like.on_edges == on_edges else None)

    step = None if t is None else int(t)
    if view.selected is None:
        title = _heading(view, quantity, step, commodity)
        marks = _counters(network, view, commodity, singles) if view.is_surveyed else {}
    else:
        title, marks = _selection(network, view)
        commodity = view.commodity
    return Overlay(
        values,
        on_edges,
        view.unit or UNITS[quantity],
        title,
        color_of(view, commodity),
        step,
        has_sums=bool(sums),
        marks=marks,
        is_traffic=view.is_surveyed,
    )


def _agents_are_on_edges(network: DrawnGraph, view: View, keys: list[Any]) -> bool:
    """If the view does not say, they are if all its places are tuples and none is a node."""
    if view.on_edges is not None:
        return view.on_edges
    places, _ = unpacked(keys)
    return all(isinstance(place, tuple) and place not in network.scan.position for place in places)


def _share_out(
    sums: list[tuple[Ints, float]], values: Floats, counted: Ints, pattern: Floats | None
) -> None:
    """Share the rest of each sum among its places that have no value yet, smallest sum first.

    The widths of a street's two directions then add up to its two-way count.
    """
    known = np.zeros(len(values), dtype=bool)
    known[counted] = True
    for places, count in sorted(sums, key=lambda pair: len(pair[0])):
        rest = places[~known[places]]
        shares = np.ones(len(rest)) if pattern is None or not pattern[rest].any() else pattern[rest]
        values[rest] = max(count - values[places].sum(), 0) * shares / shares.sum()
        known[rest] = True


def _heading(view: View, quantity: str, t: int | None, commodity: Hashable) -> str:
    """Return a map's default title, which names the commodity and the time."""
    if view.steps is None:
        when = view.title or ("steady flow" if view.is_steady else "")
    elif quantity == "flow":
        when = f"steps 0 to {view.steps}" if t is None else f"step {t} to {t + 1}"
    else:
        when = f"mean of steps 0 to {view.steps}" if t is None else f"step {t}"
    return when.capitalize() if commodity is None else f"{commodity}, {when}"


def _counters(network: DrawnGraph, view: View, commodity: Hashable, positions: Ints) -> Marks:
    """Return where the counts were made. `positions` places the view's edges in the network."""
    counts = [count for count in view.validated_counts() if commodity in (None, count.commodity)]
    counted = {edge for count in counts for edge in count.edges}
    suspect = {edge for count in counts if count.is_suspect for edge in count.edges}
    edges = {"counter": counted - suspect, "suspect count": suspect}
    return {kind: network.midpoints(positions[sorted(edges[kind])]) for kind in edges}


def _selection(network: DrawnGraph, view: View) -> tuple[str, Marks]:
    """Return a title that names the place that the trips were selected by, and its marks."""
    labels = graph_labels(network.scan)
    names, points = [], []
    for place in places_of(view.selected):
        if place in network.scan.position and place not in network.edge_position:
            names.append(f"node {place}")
            points.append(network.points[network.scan.position[place]])
        else:
            edge = place if place in network.edge_position else place[1]  # A turn ends on this.
            names.append(street_name(labels, network.edge_position[edge], edge))
            points.extend(network.midpoints([network.edge_position[edge]]))
    who = "Trips" if view.commodity is None else f"{view.commodity}, trips"
    return f"{who} through {first_names(names)}", {"selected place": np.array(points)}


def first_names(names: Iterable[str]) -> str:
    """Return the first two different names for a title, and count the others."""
    return listing(list(dict.fromkeys(names)), 2, quote=False)


def no_steps(asked: str) -> InputError:
    """Return the error for asking a steady result about time."""
    return InputError(
        f"A steady result has no steps, so {asked} has no meaning for it.",
        Advice("flow_map draws the whole period.", key="python"),
    )


def check_comparable(view: View, other: View, name: str, t: Any) -> None:
    """Refuse to compare two results whose totals may cover different lengths of time."""
    if view.is_mapping or other.is_mapping:
        return
    if view.is_steady != other.is_steady:
        raise InputError(
            f"Only one of the result and {name} is steady, so they may cover different times.",
            Advice("If they cover the same time, pass the .flow() of one of them.", key="python"),
        )
    if t is None and view.steps != other.steps:
        raise InputError(
            f"The result has {view.steps} steps and {name} {other.steps}.",
            f"Choose a {arg('t')} to compare them at.",
        )


# Many maps of one result


def read_timeline(
    network: DrawnGraph,
    view: View,
    quantity: str | None,
    steps: Any,
    commodities: list[Hashable],
    most: int | None = None,
) -> list[Overlay]:
    """Return an overlay for each commodity and, within that, for each period or chosen step.

    By default panels show at `most` so many steps, and an animation shows all.
    """
    if quantity is None:
        quantity = "flow" if view.is_steady else "counts"
    if not view.periods:
        times = _chosen_steps(view, quantity, steps, most)
        return [read_overlay(network, view, quantity, t, k) for k in commodities for t in times]
    if steps is not None:
        raise InputError(
            f"{arg('steps')} chooses among the steps of one result.",
            "To choose periods, pass a dict of those.",
        )
    room = MOST_FRAMES if most is None else _MOST_PANELS
    if len(view.periods) > room:
        remedy = "Pass a dict of some of them, or chart one street with profile."
        raise InputError(
            f"There are {len(view.periods):,} periods, and this picture has room for {room:,}.",
            Advice(remedy, key="python"),
        )
    overlays = []
    for commodity, period in product(commodities, view.periods):
        overlay = read_overlay(network, view.period(period), quantity, None, commodity)
        title = f"{period}" if commodity is None else f"{commodity}, {period}"
        overlays.append(replace(overlay, title=title))
    return overlays


def _chosen_steps(view: View, quantity: str, steps: Any, most: int | None) -> list[int | None]:
    """Return the user's `steps`, or else evenly spread ones. A steady flow has just None."""
    if view.steps is None:
        if steps is not None:
            raise no_steps(arg("steps"))
        return [None]
    last = view.steps - (quantity == "flow")
    if steps is None:
        steps = np.linspace(0, last, min(most or last + 1, last + 1)).round()
    listed = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else []
    if not listed:
        wanted = f"list the steps to draw, as in [0, {last}]"
        raise InputError(f"{arg('steps')} must {wanted}, not {brief(steps)}.")
    return [whole(t, "Each of steps", 0, last) for t in listed]


def chosen_commodities(view: View, commodities: Any, most: int) -> list[Hashable]:
    """Return the user's `commodities`, or else all. Over `most` become None, their sum."""
    known = view.commodities.names
    if commodities is None:
        return list(known) if len(known) <= most else [None]
    is_one = isinstance(commodities, str) or not isinstance(commodities, Iterable)
    if is_one or (isinstance(commodities, tuple) and commodities in known):
        commodities = [commodities]
    names = list(commodities)
    if not names:
        raise InputError(f"{arg('commodities')} is empty.", "Name at least one, or pass None.")
    for name in names:
        view.commodities.select(name, "commodities")
    return names
