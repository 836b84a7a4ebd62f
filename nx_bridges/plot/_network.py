"""A graph as points and polylines: where the nodes are, and how each edge runs between them.

The positions are the user's, else the graph's own, else a layout. The edges follow their geometry
as they do in a GIS layer. But a picture must also tell parallel edges apart, and show loops.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from .._core.arrays import Floats, Ints, ratio
from .._utils.errors import Advice, InputError, arg, brief
from .._utils.values import choice, is_mapping
from ..bridge._graph import Scan, scan_of
from ..roads._geometry import (
    METRES_PER_DEGREE,
    Lines,
    edge_lines,
    is_geographic,
    looks_like_degrees,
    metres_per_unit,
    on_globe,
    street_scan,
)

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
        self.scan = scan = street_scan(scan_of(G))
        self.side = 1 if choice(side, "side", ("right", "left")) == "right" else -1
        self.points, self.in_degrees, self.is_map = _positions(scan, pos)
        latitude = abs(self.points[:, 1].min() + self.points[:, 1].max()) / 2
        self.aspect = 1 / math.cos(math.radians(min(latitude, 85))) if self.in_degrees else 1.0
        self.square = np.array([1.0, self.aspect])

        chords = self.points[scan.head] - self.points[scan.tail]
        self.lengths = np.linalg.norm(chords * self.square, axis=1)
        self.spacing = float(np.median(self.lengths[self.lengths > 0])) if self.lengths.any() else 1
        self.lines = self._lines()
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
            return METRES_PER_DEGREE / self.aspect
        crs = self.scan.graph.graph.get("crs") if self.is_map else None
        scale = metres_per_unit(crs, np.median(self.points, axis=0))
        return scale if math.isfinite(scale) else None

    def midpoints(self, edges: Iterable[int]) -> Floats:
        """Return the point halfway along each of these edges."""
        points = []
        for line in map(self.lines.line, edges):
            along = np.append(0, np.hypot(*(np.diff(line, axis=0) * self.square).T).cumsum())
            points.append([np.interp(along[-1] / 2, along, column) for column in line.T])
        return np.reshape(points, (-1, 2))

    def outline(self, step: int | None) -> Floats:
        """Return the edges open at `step`, or ever, as one polyline that is broken by NaN."""
        by_step = self.scan.edge_items().by_step
        if step is None or not by_step:
            return self._whole_outline
        present: Any = by_step[min(step, len(by_step) - 1)].present
        return self._joined(np.flatnonzero(present))

    @cached_property
    def _whole_outline(self) -> Floats:
        return self._joined(np.arange(len(self.sizes)))

    def _joined(self, edges: Ints) -> Floats:
        """Join edges into one polyline. The two directions of a straight edge are drawn once."""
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

    def _lines(self) -> Lines:
        """Return the edges' own lines, with others in place of those that would not show."""
        scan = self.scan
        pair = scan.tail * len(self.points) + scan.head
        _, pair_number, parallel = np.unique(pair, return_inverse=True, return_counts=True)
        may_hide = (parallel[pair_number] > 1) | (scan.tail == scan.head)
        is_shaped = np.array(["geometry" in data for data in scan.edge_data], dtype=bool)
        curved = np.flatnonzero(is_shaped | may_hide).tolist()
        lines, _ = edge_lines(scan, self.points, curved)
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
        dense = np.column_stack([np.interp(finer, along, column) for column in line.T])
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
        return on_globe(points)
    return looks_like_degrees(points, 5 if source == "x and y" or is_geographic(crs) else 0.9)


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
    ends = scan.tail.astype(np.int32), scan.head.astype(np.int32)
    links = sp.csr_array((np.ones(len(scan.tail)), ends), shape=(size, size))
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
