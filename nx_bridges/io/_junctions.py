"""Find where the lines of a layer meet, and make them links from node to node.

`join_by_ids` is told the nodes. `join_at_vertices` finds them in the drawing:

1. Vertices within the tolerance of each other are one *place*.
2. A place where one level passes over another is parted into one place for each.
3. A loose end within the tolerance of a line moves onto it, and steps 1 and 2 are repeated.
   One that misses by a little more is reported.
4. The lines are cut at the places where one ends, or from which more than two ways lead.
"""

import math
from collections import defaultdict
from collections.abc import Hashable
from itertools import permutations
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._core.arrays import Bools, Floats, Ints, group_max, incidence, ratio, runs
from .._utils.errors import InputError, arg, brief, listing, many, passing, require, warn
from ..roads._geometry import DEGREES, METRES_PER_DEGREE, metres_per_unit, transform
from ._layers import GisLayer
from ._street_fields import Fields, Levels

TOLERANCE = 0.5
"""In metres: more than coordinates lose in rounding, and less than the width of any lane."""
_NEAR = 2.0
"""In metres, half the width of a narrow street. One that ends this near its middle is on it."""
_ON_THE_LINE = 0.02
"""In metres, twice the rounding of degrees to seven decimals. A point this near was put there."""
_CAR_LENGTH = 4.0
"""In metres. An end that meets a line this near the line's own end meets it there."""
_SHORT_WAY = 30.0
"""Two points that the streets join within this many metres are not in want of a junction."""
_LEAST_SINE = 0.25
"""A way that leaves a line at a smaller angle than this, about 15°, runs beside it."""
_RAMP_COSINE = math.cos(math.radians(30))
"""A way that meets a road within 30° of its direction may be a ramp that merges with it."""
_HEADROOM = 2.5
"""The fewest metres by which one road passes over another."""
_HIGHEST_BRIDGE = 50.0
"""In a town that lies more metres than this above the sea, a height of 0 stands for none."""
_HIGHEST_FLYOVER = 15.0
"""The same where most vertices have a height, and so cannot all be on bridges."""
_WIDEST_JUNCTION = 50.0
"""The most metres between the ends of lines that name the same node."""
_SHORTEST_LOOP = 4
"""A line that returns to a place within this many tolerances has never left it."""
BY_VERTEX = passing("columns", {"u": None}, "to join the lines where they share a vertex instead")

Nodes = dict[Hashable, Fields]


class Link(NamedTuple):
    """A street from node to node, in the direction in which it is drawn."""

    row: int
    """The position of the row that it comes from."""
    tail: Hashable
    head: Hashable
    geometry: Any = None
    length: float | None = None
    """Its length in metres, if that was measured on the map."""
    share: float | None = None
    """Its share of the length of the row's line, if the lines were cut at their junctions."""


def join_at_vertices(
    layer: GisLayer, tolerance: float, levels: Levels | None
) -> tuple[list[Link], Nodes]:
    """Return the pieces of the lines from node to node, and the nodes, numbered from 0.

    With no `levels`, the lines' heights are not looked at either.
    """
    drawing = _Drawing(layer, tolerance, levels)
    misses = drawing.near_misses()
    if (is_mended := misses.is_loose & (misses.gap <= tolerance)).any():
        drawing.mend(misses.only(is_mended))
        misses = drawing.near_misses()
    _warn_of_misses(drawing, misses)
    if levels and not levels.is_named:
        _warn_of_levels(drawing, levels)
    points, line, place = drawing.points.copy(), drawing.line, drawing.place

    # The vertices of a node all move to the first of them.
    cuts = np.flatnonzero(_are_nodes(place, line)[place])
    _, first_cut, node = np.unique(place[cuts], return_index=True, return_inverse=True)
    positions = points[cuts[first_cut]]
    points[cuts] = positions[node]

    # A piece runs from one cut to the next. One that has shrunk to a single place is dropped.
    length = np.diff(drawing.along[cuts])
    is_street = (np.diff(node) != 0) | (length > _SHORTEST_LOOP * tolerance)
    pieces = np.flatnonzero((np.diff(line[cuts]) == 0) & is_street)
    if not len(pieces):
        raise InputError(f"{layer.name} has no line that is longer than {tolerance:g} m.")
    length = length[pieces]
    tail, head = node[pieces], node[pieces + 1]
    shapes = _lines_between(points, cuts[pieces], cuts[pieces + 1])
    row = drawing.row[cuts[pieces]]
    share = length / np.bincount(row, length)[row]

    used = np.union1d(tail, head)
    columns = (column.tolist() for column in (row, tail, head, shapes, length, share))
    return list(map(Link, *columns)), _node_table(used.tolist(), positions[used])


class _Misses(NamedTuple):
    """The ends of lines that lie near a segment to which the streets do not join them."""

    end: Ints
    segment: Ints
    """The vertex at which the segment starts."""
    fraction: Floats
    """How far along the segment its nearest point is, from 0 to 1."""
    gap: Floats
    is_loose: Bools
    """Whether the lines stop there, on the segment's level. If not, one may be a bridge."""

    def only(self, which: Any) -> "_Misses":
        columns: list[Any] = [column[which] for column in self]
        return _Misses(*columns)


class _Drawing:
    """The vertices of all of a layer's lines, one line after the other.

    Attributes
    ----------
    points, in_space, along : array of float
        Each vertex on the map, and as `_measured` returns it.
    level : array of float
        Two columns: each vertex's level by the fields, and by its height. Both are scaled so that
        vertices whose levels differ by 1 or more are on different roads.
    line, row, place : array of int
        The line and the row that each vertex is part of, and the place where it lies.
    parted, doubtful : list of array
        The vertices of each place that was parted by level, and of each where levels cross but
        the lines stay joined.
    """

    def __init__(self, layer: GisLayer, tolerance: float, levels: Levels | None) -> None:
        self.layer, self.tolerance, self._levels = layer, tolerance, levels
        self._shapely = shapely = require("shapely", "gis")
        lines, self._row_of = shapely.get_parts(layer.frame.geometry.to_numpy(), return_index=True)
        points, line = shapely.get_coordinates(lines, include_z=True, return_index=True)
        level = np.zeros((len(line), 2))
        if levels:
            along = _measured(points[:, :2], line, layer.frame.crs)[1]
            level[:, 0] = _level_of_vertices(levels, self._row_of[line], along)
            if not levels.is_named:
                level[:, 1] = _heights(points[:, 2], layer.frame.crs) / _HEADROOM
        self._draw(points[:, :2], level, line)

    def _draw(self, points: Floats, level: Floats, line: Ints) -> None:
        """Take these vertices, less those that repeat the one before, and find their places."""
        is_new = np.append(True, (np.diff(line) != 0) | np.diff(points, axis=0).any(axis=1))
        self.points, self.level, self.line = points[is_new], level[is_new], line[is_new]
        self.row = self._row_of[self.line]
        goes_on = np.diff(self.line) == 0
        self.is_end = np.append(True, ~goes_on) | np.append(~goes_on, True)
        self.in_space, self.along = _measured(self.points, self.line, self.layer.frame.crs)
        self.place = _places(self.in_space, self.line, self.along, self.tolerance)

        self._starts = starts = np.flatnonzero(goes_on)
        self._segments = _lines_between(self.points, starts, starts + 1)
        self._tree = self._shapely.STRtree(self._segments)
        # A way is a segment, seen from one of its two vertices.
        self._way_from, self._way_to = np.append(starts, starts + 1), np.append(starts + 1, starts)
        self._way = self.points[self._way_to] - self.points[self._way_from]
        self.parted: list[Ints] = []
        self.doubtful: list[Ints] = []
        self._part_levels(0)
        self._part_levels(1)

    def labels(self, vertices: Any) -> tuple[Any, ...]:
        """Return the labels of the rows that these vertices are part of."""
        return tuple(self.layer.frame.index[np.unique(self.row[vertices])].tolist())

    def _ways_at(self, places: Ints) -> dict[int, list[int]]:
        """Return the ways that lead from each of these places."""
        ways = defaultdict(list)
        place = self.place[self._way_from]
        for way in np.flatnonzero(np.isin(place, places)).tolist():
            ways[place[way]].append(way)
        return ways

    # Levels

    def _part_levels(self, column: int) -> None:
        """Give each level its own place, where one passes over another.

        A bridge has another level than the roads that lead onto it, so a difference is not enough.
        The levels must cross: going round the place, one meets high, low, high and low ways, and a
        road passes through on each level. Only the levels that are stated for the ends of lines are
        taken at their word, where nothing but ends meet.
        """
        level, count = self.level[:, column], len(self.place)
        if not self._levels or not level.any():
            return
        by_end = self._levels.is_named and len(self._levels.fields) == 2
        # Where bridges are drawn over roads with no vertex, a vertex at a bridge's end is meant.
        by_tags = column == 0 and not self._levels.is_named
        trusts_ends = by_tags and self._has_flyovers()
        is_known = ~np.isnan(level)
        known, place = level[is_known], self.place[is_known]
        spread = group_max(known, place, count) + group_max(-known, place, count)
        unused = self.place.max() + 1
        for ways in self._ways_at(np.flatnonzero(spread >= 1)).values():
            vertices = self._way_from[ways]
            here = level[vertices]
            is_end = self.is_end[vertices]
            is_trusted = trusts_ends and is_end[here != 0].all()
            heading = self.in_space[self._way_to[ways]] - self.in_space[vertices]
            heading = ratio(heading, np.linalg.norm(heading, axis=1, keepdims=True))
            in_turn = here[np.lexsort((here, np.arctan2(*self._way[ways].T)))]
            steps = np.unique(here)
            floor = -math.inf
            for step in steps[1:][np.diff(steps) >= 1]:
                is_above = in_turn[in_turn >= floor] >= step
                low, high = (floor <= here) & (here < step), here >= step
                crosses = (is_above != np.roll(is_above, 1)).sum() >= 4 and all(
                    _passes_through(heading[side], is_end[side]) for side in (low, high)
                )
                cosines = (heading[low] @ heading[high].T).max(axis=1, initial=-1)
                may_be_ramps = by_tags and (is_end[low] & (cosines > _RAMP_COSINE)).all()
                if crosses and (is_trusted or may_be_ramps):
                    # At a trusted vertex, ways that run more along than across are a plain merge.
                    if not (is_trusted and (cosines > math.sqrt(1 / 2)).all()):
                        self.doubtful.append(vertices)
                    break
                if crosses or (by_end and is_end.all()):
                    # There are fewer places than vertices, so the next number is always free.
                    self.place[vertices[high]] = unused
                    unused += 1
                    floor = step
            if floor > -math.inf:
                self.parted.append(vertices)

    def _has_flyovers(self) -> bool:
        """Say whether a bridge or a tunnel crosses another line between their vertices."""
        off_ground = self._segments[self.level[self._starts, 0] != 0]
        return bool(self._tree.query(off_ground, "crosses").size)

    # Ends that miss a line

    def near_misses(self) -> _Misses:
        """Return each end that nearly meets a line, and the nearest such segments."""
        place, count = self.place, len(self.place)
        here, there = place[self._way_from], place[self._way_to]
        neighbours = np.unique((here * count + there)[here != there])
        is_dead_end = (np.bincount(neighbours // count, minlength=count) == 1)[place]

        reach = max(_NEAR, self.tolerance)
        length = np.bincount(self.line[self._starts], np.diff(self.along)[self._starts], count)
        is_speck = length[self.line] <= self.tolerance
        end, segment = self._segments_near(np.flatnonzero(self.is_end & ~is_speck), reach)
        is_apart = (place[segment] != place[end]) & (place[segment + 1] != place[end])
        end, segment = end[is_apart], segment[is_apart]
        start, step = self.in_space[segment], self.in_space[segment + 1] - self.in_space[segment]
        ahead = ((self.in_space[end] - start) * step).sum(axis=1)
        fraction = ratio(ahead, (step**2).sum(axis=1)).clip(0, 1)
        feet = _between(self.points, segment, fraction)
        gap = np.linalg.norm(_in_space(feet, self.layer.frame.crs) - self.in_space[end], axis=1)

        # Two dead ends that face each other are a gap, even between a bridge and its approach.
        nearer = segment + (fraction > 1 / 2)
        is_gap = is_dead_end[end] & is_dead_end[nearer] & (fraction % 1 == 0)
        rise = abs(_between(self.level, segment, fraction) - self.level[end])
        is_level = is_gap | ~(rise >= 1).any(axis=1)
        was_parted = np.isin(end, np.concatenate([[], *self.parted]))
        is_near = (gap <= reach) & (is_level | ~was_parted)
        misses = _Misses(end, segment, fraction, gap, is_dead_end[end])
        return self._nearest_unjoined(misses.only(is_near), is_level[is_near], reach)

    def _segments_near(self, vertices: Ints, metres: float) -> tuple[Ints, Ints]:
        """Return pairs of a vertex and a segment, among which are all that are this near."""
        lengths = np.diff(self.along)[self._starts]
        scale = ratio(self._shapely.length(self._segments), lengths)
        # A degree of longitude is a sixth of one of latitude at 80°, beyond the last town.
        slack = 6 if self.layer.frame.crs.is_geographic else 2
        reach = slack * metres * np.median(scale) if len(scale) else 0
        points = self._shapely.points(self.points[vertices])
        vertex, segment = self._tree.query(points, "dwithin", reach)
        return vertices[vertex], self._starts[segment]

    def _nearest_unjoined(self, misses: _Misses, is_level: Bools, reach: float) -> _Misses:
        """Keep, for each place, the nearest of the segments that no short way joins it to.

        Those on the end's own level come first. An end is never loose towards another level.
        """
        place, length = self.place, np.diff(self.along)
        short_way = max(_SHORT_WAY, _SHORTEST_LOOP * reach)
        ways_at = self._ways_at(place[misses.end])
        is_loose = misses.is_loose.copy()  # So far, these are the dead ends.
        are_arms = np.zeros_like(is_loose)
        for i in np.flatnonzero(~is_loose):
            ways = self._way[ways_at[place[misses.end[i]]]]
            east, north = self.points[misses.segment[i] + 1] - self.points[misses.segment[i]]
            sines = ways @ (north, -east) / np.hypot(*ways.T) / math.hypot(east, north)
            is_loose[i] = len(ways) and max(sines.min(), -sines.max()) > _LEAST_SINE
            if len({*place[self._way_to[ways_at[place[misses.end[i]]]]]}) == 2:
                goes_across = min(-sines.min(), sines.max()) > _LEAST_SINE
                are_arms[i] = goes_across or misses.gap[i] <= self.tolerance
        # Streets may well run beside a line, or have a junction of their own under a bridge.
        on_level = is_loose | are_arms | (misses.gap <= _ON_THE_LINE)
        off_level = misses.is_loose | (is_loose & (misses.gap <= _ON_THE_LINE))
        suspects = np.flatnonzero(np.where(is_level, on_level, off_level))

        around = np.unique(self._segments_near(np.unique(misses.end[suspects]), short_way)[1])
        streets = nx.Graph()
        streets.add_nodes_from(place[misses.end[suspects]])
        steps = zip(place[around], place[around + 1], length[around], strict=True)
        streets.add_weighted_edges_from(steps)
        metres_from: dict[int, dict[int, float]] = {}
        least_gap: dict[int, float] = {}
        kept: dict[tuple[int, int], int] = {}
        for i in suspects[np.lexsort((misses.gap[suspects], ~is_level[suspects]))]:
            at, segment, fraction = place[misses.end[i]], misses.segment[i], misses.fraction[i]
            if at not in metres_from:
                metres_from[at] = nx.single_source_dijkstra_path_length(streets, at, short_way)
            by_start, by_end = (metres_from[at].get(p, math.inf) for p in place[segment:][:2])
            way = min(
                by_start + fraction * length[segment], by_end + (1 - fraction) * length[segment]
            )
            # Lines that lie on each other are equally near, and the end must join them all.
            if way > short_way and misses.gap[i] <= least_gap.setdefault(at, misses.gap[i]) + 1e-3:
                kept.setdefault((at, self.line[segment]), i)
        chosen = np.array(list(kept.values()), dtype=np.intp)
        return misses._replace(is_loose=is_loose & is_level).only(chosen)

    def mend(self, misses: _Misses) -> None:
        """Add a vertex to each segment at its nearest point, and move the end there."""
        end, segment, fraction, *_ = misses.only(np.lexsort((misses.fraction, misses.segment)))
        nearer = segment + (fraction > 1 / 2)
        rest = np.minimum(fraction, 1 - fraction) * np.diff(self.along)[segment]
        stays = ~np.isin(self.place[nearer], self.place[end])
        is_sliver = self.is_end[nearer] & stays & (rest < _CAR_LENGTH)
        fraction = np.where(is_sliver, nearer - segment, fraction)
        target = np.full_like(self.points, np.nan)
        target[self.place[end]] = _between(self.points, segment, fraction)
        moved = np.where(np.isnan(target[self.place]), self.points, target[self.place])
        self._draw(
            np.insert(moved, segment + 1, target[self.place[end]], axis=0),
            np.insert(self.level, segment + 1, _between(self.level, segment, fraction), axis=0),
            np.insert(self.line, segment + 1, self.line[segment]),
        )


def _passes_through(heading: Floats, is_end: Bools) -> bool:
    """Say whether ways make a road: a line goes on, or two ends do with less than a right angle."""
    return bool(not is_end.all() or (heading @ heading.T < 0).any())


def _between(values: Floats, segment: Ints, fraction: Floats) -> Floats:
    """Return the vertices' values at a `fraction` of the way along each segment."""
    return values[segment] * (1 - fraction[:, None]) + values[segment + 1] * fraction[:, None]


def _level_of_vertices(levels: Levels, row: Ints, along: Floats) -> Floats:
    """Return each vertex's level, which changes evenly from one end of its row to the other.

    Successive levels are put 2 apart, so that a point on a ramp belongs to the nearer one.
    """
    steps = np.unique([0, *levels.first, *levels.last])
    first, last = (2 * (steps.searchsorted(end[row]) - steps.searchsorted(0)) for end in levels[:2])
    start, stop = along[row.searchsorted(row)], along[row.searchsorted(row, "right") - 1]
    return first + (last - first) * ratio(along - start, stop - start)


def _heights(z: Floats, crs: Any) -> Floats:
    """Return the vertices' heights in metres, or NaN where they have none."""
    is_in_degrees = crs.is_geographic and len(crs.axis_info) == 2
    heights = z * (1 if is_in_degrees else crs.axis_info[-1].unit_conversion_factor)
    # No road lies at -999 or above Everest. Such numbers are codes for no data.
    heights = np.where((z <= -999) | (heights > 9000), np.nan, heights)
    stated = abs(heights[abs(heights) > 0])
    if not len(stated):
        return np.zeros(len(z))
    highest = _HIGHEST_BRIDGE if len(stated) < len(z) / 2 else _HIGHEST_FLYOVER
    return np.where((heights == 0) & (np.median(stated) > highest), np.nan, heights)


def _in_space(points: Floats, crs: Any) -> Floats:
    """Return points of the map in metres from the Earth's centre.

    Near points are as far apart in space as on the ground. Unlike a projection, that holds for a
    layer of any extent. The Earth is the sphere on which OSMnx measures.
    """
    if crs.is_engineering:
        return points * metres_per_unit(crs, points[0]) if len(points) else points
    lon, lat = np.radians(transform(points, crs, DEGREES)).T
    if not np.isfinite(lon + lat).all():
        raise InputError(f"The lines' coordinates are no places on Earth in {crs.name}.")
    directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.column_stack(directions) * np.degrees(METRES_PER_DEGREE)


def _measured(points: Floats, line: Ints, crs: Any) -> tuple[Floats, Floats]:
    """Return the vertices in space, and the metres drawn up to each."""
    in_space = _in_space(points, crs)
    steps = np.linalg.norm(np.diff(in_space, axis=0), axis=1) * (np.diff(line) == 0)
    return in_space, np.append(0, np.cumsum(steps))


def _places(points: Floats, line: Ints, along: Floats, tolerance: float) -> Ints:
    """Give one number to the vertices that join. `along` is the distance travelled to each.

    A vertex joins only the nearest vertex of each other line, and no close neighbour on its own.
    Otherwise a finely drawn curve would collapse, one vertex after the other, into a single place.
    """
    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    one, other = pairs.T
    is_loop = abs(along[one] - along[other]) > _SHORTEST_LOOP * tolerance
    pairs = pairs[(line[one] != line[other]) | is_loop]
    gaps = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    pairs = pairs[np.argsort(gaps, kind="stable")]

    # Now the first pair with a given vertex and a given line opposite it is the nearest such pair.
    vertex_and_line = pairs * len(points) + line[pairs[:, ::-1]]
    _, firsts = np.unique(vertex_and_line, return_index=True)
    is_nearest = np.zeros(pairs.shape, dtype=bool)
    is_nearest.flat[firsts] = True
    joined = pairs[is_nearest.all(axis=1)]
    joins = incidence(joined[:, 0], joined[:, 1], (len(points), len(points)))
    return connected_components(joins, directed=False)[1].astype(np.intp)


def _are_nodes(place: Ints, line: Ints) -> Bools:
    """Say of each place whether a line ends there, or more than two ways lead from it."""
    count = len(place)
    goes_on = np.diff(line) == 0
    low, high = np.sort([place[:-1], place[1:]], axis=0)[:, goes_on]
    ways = np.unique(low * count + high)  # Lines that lie on each other are one way.
    is_node = np.bincount(np.concatenate(np.divmod(ways, count)), minlength=count) > 2
    is_end = np.append(True, ~goes_on) | np.append(~goes_on, True)
    is_node[place[is_end]] = True
    return is_node


def _lines_between(points: Floats, first: Ints, last: Ints) -> Any:
    """Return a line through the points from each `first` position to its `last`, inclusive."""
    sizes = last - first + 1
    line = np.repeat(np.arange(len(sizes)), sizes)
    return require("shapely", "gis").linestrings(points[runs(first, sizes)], indices=line)


def _node_table(nodes: list[Any], points: Floats) -> Nodes:
    return {node: {"x": x, "y": y} for node, (x, y) in zip(nodes, points.tolist(), strict=True)}


def _warn_of_misses(drawing: _Drawing, misses: _Misses) -> None:
    """Name the rows that nearly meet. Two ends that face each other are one case."""
    name = drawing.layer.name
    loose: dict[tuple[Any, ...], float] = {}
    crossing: dict[tuple[Any, ...], float] = {}
    for end, segment, _, gap, is_loose in zip(*misses, strict=True):
        (loose if is_loose else crossing).setdefault(drawing.labels([end, segment]), gap)
    if loose:
        cases = [f"{_rows_named(rows)} ({gap:.1f} m)" for rows, gap in loose.items()]
        enough = math.floor(10 * max(loose.values()) + 1) / 10
        warn(
            f"{name}: in {many(len(cases), 'place')}, a line ends near another but is not joined "
            f"to it. See the rows {listing(cases, 3, quote=False)}.",
            passing("tolerance", enough, "if they all meet, or else mend them in your GIS"),
        )
    if crossing:
        rows = listing(list(map(_rows_named, crossing)), 3, quote=False)
        warn(
            f"{name}: in {many(len(crossing), 'place')}, lines end at another that has no vertex "
            f"there, and are taken to pass over it or under it. See the rows {rows}.",
            "If it is a junction, add that vertex in your GIS.",
        )


def _rows_named(labels: tuple[Any, ...]) -> str:
    return " & ".join(map(brief, labels))


def _warn_of_levels(drawing: _Drawing, levels: Levels) -> None:
    """Say where levels that the user did not name have parted lines, or might do so."""
    name = drawing.layer.name
    ignore = arg("columns", {"level": None})
    if cases := [_rows_named(drawing.labels(vertices)) for vertices in drawing.doubtful]:
        tags = drawing.layer.frame.iloc[drawing.row[drawing.doubtful[0]]]
        field = max(levels.fields, key=lambda f: tags[f].nunique(dropna=False) if f in tags else 0)
        warn(
            f"{name}: in {many(len(cases), 'place')}, lines cross at different levels but are "
            f"joined, since they end there. See the rows {listing(cases, 3, quote=False)}.",
            f"Pass {arg('columns', {'level': field})} to part them, or {ignore} if they do meet.",
        )
    if cases := [_rows_named(drawing.labels(vertices)) for vertices in drawing.parted]:
        sources = [*map(repr, levels.fields), *["their heights"] * bool(drawing.level[:, 1].any())]
        warn(
            f"{name}: in {many(len(cases), 'place')}, lines that share a vertex are not joined, "
            f"since they cross at different levels by {' or '.join(sources)}. See the rows "
            f"{listing(cases, 3, quote=False)}.",
            f"Pass {ignore} if they do meet.",
        )
    elif pair := _fields_of_levels(drawing):
        warn(
            f"{name}: lines are joined where they cross, though the fields {pair[0]!r} and "
            f"{pair[1]!r} seem to put their ends at different levels.",
            f"Pass {arg('columns', {'level': ','.join(pair)})} to read them, or {ignore}.",
        )


def _fields_of_levels(drawing: _Drawing) -> tuple[str, str] | None:
    """Return two fields that behave like the levels of each line's first and last vertex.

    Such fields are mostly 0. Where the ends at a place differ in them, each value is shared by two
    ends or more, since both roads go on. Other fields leave a value alone at most such places.
    """
    row = drawing.row
    rows = np.unique(row)
    place = drawing.place[np.append(row.searchsorted(rows), row.searchsorted(rows, "right") - 1)]
    codes = {}
    for field, column in drawing.layer.frame.select_dtypes("number").items():
        values = column.to_numpy(float, na_value=0)[rows]
        if np.isin(values, range(-9, 10)).all() and 0 < np.mean(values != 0) < 1 / 2:
            codes[str(field)] = values
    for first, last in permutations(codes, 2):
        # The levels lie within 10 of 0, so one number holds both a place and a level.
        keys = 20 * place + 10 + np.append(codes[first], codes[last]).astype(int)
        keys, ends = np.unique(keys, return_counts=True)
        is_mixed = np.bincount(keys // 20)[keys // 20] > 1
        if is_mixed.any() and np.mean(ends[is_mixed] > 1) > 0.95:
            return first, last
    return None


# Joining by the ids of nodes


def join_by_ids(
    layer: GisLayer, rows: list[Fields], u: str, v: str, *, is_named: bool
) -> tuple[list[Link], Nodes]:
    """Return a link for each row, between the nodes that its fields `u` and `v` name.

    Fields that the user has named are believed, whatever the drawing shows.
    """
    shapely = require("shapely", "gis")
    labels = layer.frame.index
    points, line = shapely.get_coordinates(layer.frame.geometry.to_numpy(), return_index=True)
    in_space, along = _measured(points, line, layer.frame.crs)
    last = np.cumsum(np.bincount(line)) - 1
    first = np.append(0, last[:-1] + 1)
    # The first ends of all lines come before their last ends.
    vertex = np.append(first, last)
    number: dict[Any, int] = {}
    numbers = []
    for field in (u, v):
        for label, row in zip(labels, rows, strict=True):
            if field not in row:
                raise InputError(f"{layer.name}, row {label}: {field!r} is blank.", BY_VERTEX)
            numbers.append(number.setdefault(row[field], len(number)))
    node = np.array(numbers)
    node_vertex = vertex[np.unique(node, return_index=True)[1]]  # The first said to be there.
    gap = np.linalg.norm(in_space[vertex] - in_space[node_vertex[node]], axis=1)
    shapes = shapely.linestrings(points, indices=line)

    if gap.max() > _WIDEST_JUNCTION and not is_named:
        end = int(np.argmax(gap > _WIDEST_JUNCTION))
        missed = brief([*number][node[end]])
        raise InputError(
            f"{layer.name}, row {labels[end % len(rows)]}: the line should meet others at node "
            f"{missed}, but that end of it is {gap[end]:,.0f} m from theirs.",
            passing("columns", {"u": u, "v": v}, "if the ids are right"),
            BY_VERTEX,
        )
    if gap.max() > TOLERANCE:
        is_turned, best_vertex, is_far = _reconciled(in_space, vertex, node)
        shapes[is_turned] = shapely.reverse(shapes[is_turned])
        faults = {f"drawn from {v!r} to {u!r}": is_turned, "ending far from their nodes": is_far}
        cases = [
            f"Rows {fault} ({which.sum():,}): {listing(labels[which].tolist(), 5)}."
            for fault, which in faults.items()
            if which.any()
        ]
        if cases:
            node_vertex = best_vertex
            warn(
                f"{layer.name}: the drawing disagrees with the node ids, which are believed, so "
                f"each line is taken to run from {u!r} to {v!r}. {' '.join(cases)}",
                BY_VERTEX,
            )
    # A model's stated lengths are kept, since its lines may be straight where its roads are not.
    is_stated = any("length" in row for row in rows)
    lengths = [None] * len(rows) if is_stated else (along[last] - along[first]).tolist()
    links = [Link(i, row[u], row[v], shapes[i], lengths[i]) for i, row in enumerate(rows)]
    return links, _node_table(list(number), points[node_vertex])


def _reconciled(in_space: Floats, vertex: Ints, node: Ints) -> tuple[Bools, Ints, Bools]:
    """Return the lines that are drawn backwards, each node's vertex, and the lines that miss it.

    `vertex` and `node` are those of the lines' first ends, and then of their last ends.
    """
    count = len(vertex) // 2
    opposite = np.roll(vertex, count)
    ends_at = np.split(np.argsort(node, kind="stable"), np.cumsum(np.bincount(node))[:-1])
    most = 20  # A real junction has fewer lines, and a wrong field must not cost a square.

    # A line is backwards if its ends, swapped, are nearer to the other lines of their nodes.
    misfit = np.zeros((2, 2 * count))
    for ends in ends_at:
        for way, own in enumerate((vertex, opposite)):
            to_either = (
                cdist(in_space[own[ends]], in_space[v[ends[:most]]]) for v in (vertex, opposite)
            )
            misfit[way, ends] = np.minimum(*to_either).sum(axis=1)
    as_drawn, swapped = misfit[:, :count] + misfit[:, count:]
    # A short line in a loosely drawn junction fits badly either way, and must fit twice as well.
    is_turned = as_drawn - swapped > np.minimum(swapped + TOLERANCE, _WIDEST_JUNCTION)
    vertex = np.where(np.tile(is_turned, 2), opposite, vertex)

    # A node lies at that end of its lines which is nearest to the others.
    node_vertex = np.zeros(len(ends_at), dtype=np.intp)
    for i, ends in enumerate(ends_at):
        options = vertex[ends[:most]]
        node_vertex[i] = options[cdist(in_space[options], in_space[options]).sum(axis=1).argmin()]
    gap = np.linalg.norm(in_space[vertex] - in_space[node_vertex[node]], axis=1)
    return is_turned, node_vertex, (gap > _WIDEST_JUNCTION).reshape(2, count).any(axis=0)
