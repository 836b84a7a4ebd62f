"""Make a street graph of a GIS layer, whose lines join where they share a vertex."""

import math
import re
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._advice import Advice, Argument, Message
from .._core.arrays import Floats, Ints
from .._errors import InputError, brief, listing, many, warn
from .._files.cells import is_missing, plain
from .._graph.crs import DEGREES, METRES_PER_DEGREE, metres_per_unit, transform
from .._optional import require
from .._values import number
from .gmns import gmns_signs
from .layers import Layer, read_layer
from .links import (
    Fields,
    Link,
    NodeTable,
    choose_fields,
    one_way_signs,
    street_graph,
    warn_of_cut_off_pieces,
)

TOLERANCE = 0.5
"""In metres: more than coordinates lose in rounding, and less than the width of any lane."""
_WIDEST_JUNCTION = 50.0
"""The most metres between the ends of lines that name the same node."""
_BY_VERTEX = Advice(
    "To join the lines where they share a vertex, pass ", Argument("columns", {"u": None}), "."
)
_RESERVED = ("length", "line", "reversed", "key")
"""The attributes that a piece of a line is given. A field of such a name gains an underscore."""


def read_lines(
    source: Any,
    layer: str | None,
    columns: Any,
    crs: Any,
    tolerance: float | None,
    speed_unit: str | None,
    encoding: str | None,
) -> nx.MultiDiGraph:
    """Return the street graph of a layer. The arguments are those of `read_network`."""
    streets = _only_lines(read_layer(source, layer, crs, shapes=("Line",), encoding=encoding))
    frame, name = streets
    rows, labels = _rows(frame), frame.index.tolist()
    fields = [str(f) for f in (*frame.index.names, *frame) if f not in (None, frame.geometry.name)]
    chosen = choose_fields(name, fields, {} if columns is None else columns)
    u, v, one_way = (chosen.pop(role) for role in ("u", "v", "oneway"))
    cells = [
        (label, row.get(one_way or "", False)) for label, row in zip(labels, rows, strict=True)
    ]
    signs = one_way_signs(name, cells, one_way or "", fields)
    if u and v and u.lower() == "from_node_id" and not one_way:
        signs = gmns_signs(rows)

    if u and v:
        if tolerance is not None:
            said = f" has no effect: the lines join by their node ids in {u!r} and {v!r}."
            raise InputError(Message(Argument("tolerance"), said, _BY_VERTEX))
        links, nodes = _join_by_ids(streets, rows, u, v)
        _add_osmnx_nodes(source, nodes)
    else:
        tolerance = TOLERANCE if tolerance is None else number(tolerance, "tolerance")
        links, nodes = _cut_at_junctions(streets, tolerance)
    warn_of_cut_off_pieces(name, links, labels)

    in_mph = speed_unit == "mph" or (not speed_unit and "mph" in plain(chosen["maxspeed"]))
    for label, row, sign in zip(labels, rows, signs, strict=True):
        row.update({role: row[field] for role, field in chosen.items() if field in row})
        for role, field in (chosen | {"oneway": None}).items():
            if field not in row:
                row.pop(role, None)
        if one_way or not (u and v):
            row["oneway"] = bool(sign)
        if not (u and v):
            row.update({f"{n}_": row.pop(n) for n in _RESERVED if n in row}, line=label)
        elif "key" in row:  # These only repeat the ends of OSMnx's edge, in one of its directions.
            for end in ("u", "v", "from", "to"):
                row.pop(end, None)
        if in_mph and re.fullmatch(r"[\d.]+", str(row.get("maxspeed"))):
            row["maxspeed"] = f"{row['maxspeed']} mph"
    G = street_graph(name, links, nodes, rows, signs)
    code = frame.crs.to_authority(min_confidence=90)
    G.graph.update(crs=":".join(code) if code else frame.crs.to_wkt(), simplified=True)
    if links[0].length is not None:
        G.graph["length_unit"] = "m"
    return G


def _rows(frame: Any) -> list[Fields]:
    """Return the fields of each row in Python's own types, so that every format can save them."""
    table = frame.drop(columns=frame.geometry.name)
    table = table.reset_index([n for n in table.index.names if n is not None and n not in table])
    if not len(table.columns):
        return [{} for _ in range(len(table))]
    return [
        {str(field): _plain_value(cell) for field, cell in row.items() if not _is_blank(cell)}
        for row in table.convert_dtypes()
        .astype(object)
        .where(table.notna(), None)
        .to_dict("records")
    ]


def _is_blank(cell: Any) -> bool:
    return is_missing(cell.strip() or None if isinstance(cell, str) else cell)


def _plain_value(cell: Any) -> Any:
    if isinstance(cell, np.ndarray | np.generic):
        return cell.tolist()
    return cell if isinstance(cell, str | int | float | list) else str(cell)


def _join_by_ids(layer: Layer, rows: list[Fields], u: str, v: str) -> tuple[list[Link], NodeTable]:
    """Return a link for each row, between the nodes that its fields `u` and `v` name."""
    shapely, frame = require("shapely", "gis"), layer.frame
    points, row = shapely.get_coordinates(frame.geometry.to_numpy(), return_index=True)
    in_space, within_row = _in_space(points, frame.crs), np.diff(row) == 0
    length = np.bincount(row[1:], np.linalg.norm(np.diff(in_space, axis=0), axis=1) * within_row)
    ends = (
        np.flatnonzero(np.append(True, ~within_row)),
        np.flatnonzero(np.append(~within_row, True)),
    )
    lines, measure = shapely.linestrings(points, indices=row), not any("length" in r for r in rows)
    links, vertex_of = [], dict[Any, int]()
    for i, (fields, *vertices) in enumerate(zip(rows, *ends, strict=True)):
        for field, vertex in zip((u, v), vertices, strict=True):
            if field not in fields:
                said = f"{layer.name}, row {frame.index[i]}: the node id {field!r} is missing."
                raise InputError(Message(said, _BY_VERTEX))
            gap = math.dist(in_space[vertex_of.setdefault(fields[field], vertex)], in_space[vertex])
            if gap > _WIDEST_JUNCTION:
                said = (
                    f"{layer.name}, row {frame.index[i]}: the line should meet others at node "
                    f"{brief(fields[field])}, but that end of it is {gap:,.0f} m from theirs."
                )
                raise InputError(Message(said, _BY_VERTEX))
        links.append(Link(i, fields[u], fields[v], lines[i], float(length[i]) if measure else None))
    places = zip(vertex_of, points[list(vertex_of.values())].tolist(), strict=True)
    return links, {node: {"x": x, "y": y} for node, (x, y) in places}


def _add_osmnx_nodes(source: Any, nodes: NodeTable) -> None:
    """Add the nodes' attributes from an OSMnx GeoPackage, whose ``street_count`` shows gates."""
    is_package = isinstance(source, Path) and source.suffix.lower() == ".gpkg"
    if is_package and "nodes" in require("pyogrio", "gis").list_layers(source)[:, 0]:
        for row in _rows(read_layer(source, "nodes").frame):
            if (node := row.pop("osmid", None)) in nodes:
                nodes[node] = row | nodes[node]


def _only_lines(layer: Layer) -> Layer:
    """Return the layer without its rows of points or polygons, which a warning names."""
    frame, name = layer
    if getattr(frame, "active_geometry_name", None) is None:
        advice = Advice("Save it from a GIS, or make it a GeoDataFrame of lines.")
        raise InputError(Message(f"{name} has no geometry, but a network needs lines.", advice))
    is_line = frame.geom_type.str.contains("Line")
    kinds = " and ".join(sorted(set(frame.geom_type[~is_line])))
    if not is_line.any():
        raise InputError(f"{name} has {kinds} geometries, but a network needs lines.")
    if not is_line.all():
        rows = listing(frame.index[~is_line].tolist())
        warn(f"{name} has {kinds} geometries, which are no streets. Rows left out: {rows}.")
    return Layer(frame[is_line], name)


def _cut_at_junctions(layer: Layer, tolerance: float) -> tuple[list[Link], NodeTable]:
    """Return the pieces of the lines from node to node, and the nodes, numbered from 0.

    A node is the end of a line, or a vertex from which more than two ways lead.
    """
    shapely, frame = require("shapely", "gis"), layer.frame
    lines, row_of_line = shapely.get_parts(frame.geometry.to_numpy(), return_index=True)
    points, line = shapely.get_coordinates(lines, return_index=True)
    is_new = np.append(True, (np.diff(line) != 0) | np.diff(points, axis=0).any(axis=1))
    points, line = points[is_new], line[is_new]
    in_space = _in_space(points, frame.crs)
    within_line = np.diff(line) == 0
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(in_space, axis=0), axis=1) * within_line))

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
    is_street = (np.diff(node) != 0) | (length > 4 * tolerance)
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
    places = zip(used.tolist(), positions[used].tolist(), strict=True)
    return list(map(Link, *columns)), {node: {"x": x, "y": y} for node, (x, y) in places}


def _in_space(points: Floats, crs: Any) -> Floats:
    """Return points in metres from the Earth's centre, where near ones are as far as on the ground.

    Unlike a projection, this holds for a layer of any extent. The sphere is that of OSMnx.
    """
    if crs.is_engineering:
        return points * metres_per_unit(crs, points[0])
    lon, lat = np.radians(transform(points, crs, DEGREES)).T
    if not np.isfinite(lon + lat).all():
        raise InputError(f"The lines' coordinates are no places on Earth in {crs.name}.")
    directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.column_stack(directions) * np.degrees(METRES_PER_DEGREE)


def _places(points: Floats, line: Ints, along: Floats, tolerance: float) -> Ints:
    """Give one number to the vertices that join. `along` is the distance travelled to each.

    A vertex joins only the nearest vertex of each other line, and no close neighbour on its own.
    Otherwise a finely drawn curve would collapse, one vertex after the other, into a single place.
    """
    one, other = KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    apart = (line[one] != line[other]) | (abs(along[one] - along[other]) > 4 * tolerance)
    order = np.argsort(np.linalg.norm(points[one] - points[other], axis=1)[apart], kind="stable")
    pairs = np.column_stack([one, other])[apart][order]
    is_nearest = np.zeros(pairs.size, dtype=bool)
    is_nearest[np.unique(pairs * len(points) + line[pairs[:, ::-1]], return_index=True)[1]] = True
    joined = pairs[is_nearest.reshape(-1, 2).all(axis=1)]
    joins = coo_array((np.ones(len(joined)), joined.T), shape=(len(points),) * 2)
    return connected_components(joins, directed=False)[1].astype(np.intp)


def _warn_of_touching_ends(
    layer: Layer, shapes: Any, row: Ints, ends: Floats, reach: float
) -> None:
    """Name the lines that end on another line, between two of its vertices."""
    shapely = require("shapely", "gis")
    end, piece = shapely.STRtree(shapes).query(shapely.points(ends), "dwithin", reach)
    meetings = [{*layer.frame.index[row[piece[end == i]]]} for i in end[1:][np.diff(end) == 0]]
    if pairs := sorted({tuple(sorted(rows, key=str)) for rows in meetings if len(rows) > 1}):
        said = (
            f"{layer.name}: in {many(len(pairs), 'place')}, a line ends on another that has no "
            f"vertex there, so the two are not joined. See the rows {listing(pairs, 3)}."
        )
        warn(Message(said, Advice("If they meet, add that vertex in your GIS.")))
