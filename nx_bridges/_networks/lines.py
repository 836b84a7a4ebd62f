"""Join the lines of a GIS layer into links between nodes: at shared vertices, or by node ids."""

import math
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._advice import passing
from .._core.arrays import Floats, Ints
from .._errors import InputError, brief, listing, many, warn
from .._graph.crs import DEGREES, METRES_PER_DEGREE, metres_per_unit, transform
from .._optional import require
from .layers import GisLayer
from .links import Fields, Link, NodeTable

TOLERANCE = 0.5
"""In metres: more than coordinates lose in rounding, and less than the width of any lane."""
_WIDEST_JUNCTION = 50.0
"""The most metres between the ends of lines that name the same node."""
_SHORTEST_LOOP = 4
"""A line that returns to a place within this many tolerances has never left it."""
BY_VERTEX = passing("columns", {"u": None}, "to join the lines where they share a vertex instead")


def join_at_vertices(layer: GisLayer, tolerance: float) -> tuple[list[Link], NodeTable]:
    """Return the pieces of the lines from node to node, and the nodes, numbered from 0.

    A node is the end of a line, or a vertex from which more than two ways lead.
    """
    shapely, frame = require("shapely", "gis"), layer.frame
    lines, row_of_line = shapely.get_parts(frame.geometry.to_numpy(), return_index=True)
    points, line = shapely.get_coordinates(lines, return_index=True)
    is_new = np.append(True, (np.diff(line) != 0) | np.diff(points, axis=0).any(axis=1))
    points, line = points[is_new], line[is_new]
    in_space, along = _measured(points, line, frame.crs)
    within_line = np.diff(line) == 0

    # A place is a set of vertices that count as one.
    place = _places(in_space, line, along, tolerance)
    segments = np.sort([place[:-1], place[1:]], axis=0)[:, within_line]
    ways = np.unique(segments[0] * len(points) + segments[1])
    is_node = np.bincount(np.concatenate(np.divmod(ways, len(points))), minlength=len(points)) > 2
    is_node[place[np.append(True, ~within_line) | np.append(~within_line, True)]] = True
    cuts = np.flatnonzero(is_node[place])
    _, first_cut, node = np.unique(place[cuts], return_index=True, return_inverse=True)
    positions = points[cuts[first_cut]]
    points[cuts] = positions[node]

    # A piece runs from one cut to the next. One that has shrunk to a single place is dropped.
    length = np.diff(along[cuts])
    is_street = (np.diff(node) != 0) | (length > _SHORTEST_LOOP * tolerance)
    pieces = np.flatnonzero((np.diff(line[cuts]) == 0) & is_street)
    if not len(pieces):
        raise InputError(f"{layer.name} has no line that is longer than {tolerance:g} m.")
    tail, head, length = node[pieces], node[pieces + 1], length[pieces]
    start, size = cuts[pieces], np.diff(cuts)[pieces] + 1
    vertices = np.arange(size.sum()) + np.repeat(start - (np.cumsum(size) - size), size)
    shapes = shapely.linestrings(points[vertices], indices=np.repeat(np.arange(len(size)), size))
    row = row_of_line[line[start]]
    share = length / np.bincount(row, length)[row]

    dead_ends = np.flatnonzero(np.bincount(np.append(tail, head)) == 1)
    unit = np.median(length / shapely.length(shapes))
    _warn_of_touching_ends(layer, shapes, row, positions[dead_ends], tolerance / unit)
    columns = (column.tolist() for column in (row, tail, head, shapes, length, share))
    used = np.unique(np.append(tail, head))
    return list(map(Link, *columns)), _node_table(used.tolist(), positions[used])


def join_by_ids(
    layer: GisLayer, rows: list[Fields], u: str, v: str
) -> tuple[list[Link], NodeTable]:
    """Return a link for each row, between the nodes that its fields `u` and `v` name."""
    shapely, frame = require("shapely", "gis"), layer.frame
    points, line = shapely.get_coordinates(frame.geometry.to_numpy(), return_index=True)
    in_space, along = _measured(points, line, frame.crs)
    last = np.cumsum(np.bincount(line)) - 1
    first = np.append(0, last[:-1] + 1)
    vertex_of: dict[Any, int] = {}
    for field, vertices in ((u, first), (v, last)):
        for label, row, vertex in zip(frame.index, rows, vertices, strict=True):
            if field not in row:
                raise InputError(f"{layer.name}, row {label}: {field!r} is blank.", BY_VERTEX)
            gap = math.dist(in_space[vertex_of.setdefault(row[field], vertex)], in_space[vertex])
            if gap > _WIDEST_JUNCTION:
                raise InputError(
                    f"{layer.name}, row {label}: the line should meet others at node "
                    f"{brief(row[field])}, but that end of it is {gap:,.0f} m from theirs.",
                    BY_VERTEX,
                )
    # A model's stated lengths are kept, since its lines may be straight where its roads are not.
    is_stated = any("length" in row for row in rows)
    lengths = [None] * len(rows) if is_stated else (along[last] - along[first]).tolist()
    ends = ([row[field] for row in rows] for field in (u, v))
    links = map(Link, range(len(rows)), *ends, shapely.linestrings(points, indices=line), lengths)
    return list(links), _node_table(list(vertex_of), points[list(vertex_of.values())])


def _node_table(nodes: list[Any], points: Floats) -> NodeTable:
    return {node: {"x": x, "y": y} for node, (x, y) in zip(nodes, points.tolist(), strict=True)}


def _measured(points: Floats, line: Ints, crs: Any) -> tuple[Floats, Floats]:
    """Return the vertices in metres from the Earth's centre, and the metres drawn up to each.

    Near points are as far apart in space as on the ground. Unlike a projection, that holds for a
    layer of any extent. The Earth is the sphere on which OSMnx measures.
    """
    if crs.is_engineering:
        in_space = points * metres_per_unit(crs, points[0])
    else:
        lon, lat = np.radians(transform(points, crs, DEGREES)).T
        if not np.isfinite(lon + lat).all():
            raise InputError(f"The lines' coordinates are no places on Earth in {crs.name}.")
        directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        in_space = np.column_stack(directions) * np.degrees(METRES_PER_DEGREE)
    steps = np.linalg.norm(np.diff(in_space, axis=0), axis=1) * (np.diff(line) == 0)
    return in_space, np.append(0, np.cumsum(steps))


def _places(points: Floats, line: Ints, along: Floats, tolerance: float) -> Ints:
    """Give one number to the vertices that join. `along` is the distance travelled to each.

    A vertex joins only the nearest vertex of each other line, and no close neighbour on its own.
    Otherwise a finely drawn curve would collapse, one vertex after the other, into a single place.
    """
    one, other = KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    apart = (line[one] != line[other]) | (
        abs(along[one] - along[other]) > _SHORTEST_LOOP * tolerance
    )
    order = np.argsort(np.linalg.norm(points[one] - points[other], axis=1)[apart], kind="stable")
    pairs = np.column_stack([one, other])[apart][order]
    is_nearest = np.zeros(pairs.size, dtype=bool)
    is_nearest[np.unique(pairs * len(points) + line[pairs[:, ::-1]], return_index=True)[1]] = True
    joined = pairs[is_nearest.reshape(-1, 2).all(axis=1)]
    joins = coo_array((np.ones(len(joined)), joined.T), shape=(len(points),) * 2)
    return connected_components(joins, directed=False)[1].astype(np.intp)


def _warn_of_touching_ends(
    layer: GisLayer, shapes: Any, row: Ints, ends: Floats, reach: float
) -> None:
    """Name the lines that end on another line, between two of its vertices."""
    shapely = require("shapely", "gis")
    end, piece = shapely.STRtree(shapes).query(shapely.points(ends), "dwithin", reach)
    meetings = [{*layer.frame.index[row[piece[end == i]]]} for i in end[1:][np.diff(end) == 0]]
    if pairs := sorted({tuple(sorted(rows, key=str)) for rows in meetings if len(rows) > 1}):
        warn(
            f"{layer.name}: in {many(len(pairs), 'place')}, a line ends on another that has no "
            f"vertex there, so the two are not joined. See the rows {listing(pairs, 3)}. If they "
            "meet, add that vertex in your GIS."
        )
