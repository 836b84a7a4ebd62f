"""Make a street graph of a GIS layer of lines, and read the layer's fields as OSMnx's tags."""

import math
import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._core.arrays import Floats, Ints
from .._utils.errors import (
    Advice,
    Argument,
    InputError,
    brief,
    listing,
    many,
    passing,
    require,
    warn,
)
from .._utils.files import cleaned, is_missing, plain
from .._utils.values import number
from ..roads._geometry import DEGREES, METRES_PER_DEGREE, metres_per_unit, transform
from ..roads._tags import BACKWARDS, NO, YES, direction_codes
from ._gmns import Fields, Link, NodeTable, gmns_signs, street_graph
from ._layers import GisLayer, read_layer

# --------------------------------------------------------------------------------------------------
# Join the lines of a GIS layer into links between nodes: at shared vertices, or by node ids.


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


# --------------------------------------------------------------------------------------------------
# Make a street graph of a GIS layer of lines, and read the layer's fields as OSMnx's tags.


_COMMON_CLASSES = ("motorway", "trunk", "primary", "secondary", "tertiary", "residential")
_READ_AS_CLASS = {"fclass", "facility_type", "link_type_name"}
"""The road prior reads these fields as the class without their being named."""
_ROLES = {"class": "highway", "speed": "maxspeed"} | {
    name: name for name in ("oneway", "lanes", "name", "u", "v")
}
"""Each role that `columns` can name, and OSMnx's attribute for it, which names the role too."""
_RESERVED = {"length", "line", "reversed", "key"}
"""The attributes that are set on each piece of a line that is cut at its junctions."""


def read_street_layer(
    source: Any, columns: Any, tolerance: float | None, speed_unit: str | None, **opening: Any
) -> nx.MultiDiGraph:
    """Return the street graph of a layer. The arguments are those of `read_network`."""
    frame, name = layer = _only_lines(read_layer(source, shapes=("Line",), **opening))
    rows, labels = _rows(frame), frame.index.tolist()
    fields = [str(f) for f in (*frame.index.names, *frame) if f not in (None, frame.geometry.name)]
    field_of = _choose_fields(name, fields, {} if columns is None else columns)
    if not field_of["highway"] and not {"class", "highway"} & {*map(plain, columns or ())}:
        _warn_of_unread_class(layer)
    u, v = field_of.pop("u"), field_of.pop("v")

    if not (by_ids := bool(u and v)):
        metres = TOLERANCE if tolerance is None else number(tolerance, "tolerance")
        links, nodes = join_at_vertices(layer, metres)
    elif tolerance is None:
        links, nodes = join_by_ids(layer, rows, u, v)
        _add_osmnx_nodes(source, nodes)
    else:
        said = f" has no effect: the lines join by their node ids in {u!r} and {v!r}."
        raise InputError(Argument("tolerance"), said, BY_VERTEX)

    is_gmns = by_ids and "directed" in fields and not field_of["oneway"]
    signs = gmns_signs(rows) if is_gmns else _one_way_signs(layer, rows, field_of["oneway"])
    # A field whose name is needed for something else is kept with an underscore.
    displaced = {tag for tag, field in field_of.items() if field != tag}
    displaced |= set() if by_ids else _RESERVED
    for label, row, sign in zip(labels, rows, signs, strict=True):
        tags = {tag: row[field] for tag, field in field_of.items() if field in row}
        row.update({f"{field}_": row.pop(field) for field in displaced & row.keys()}, **tags)
        if not is_gmns:
            row["oneway"] = bool(sign)
        if not by_ids:
            row["line"] = label
        elif "key" in row:  # These repeat the ends of an OSMnx edge, in one of its directions.
            for end in ("u", "v", "from", "to"):
                row.pop(end, None)
    _mark_miles(layer, rows, field_of["maxspeed"], speed_unit)

    G = street_graph(name, links, nodes, rows, labels, signs)
    code = frame.crs.to_authority(min_confidence=90)
    G.graph.update(crs=":".join(code) if code else frame.crs.to_wkt(), simplified=True)
    if links[0].length is not None:
        G.graph["length_unit"] = "m"
    return G


def _only_lines(layer: GisLayer) -> GisLayer:
    """Return the layer without its rows of points or polygons, which a warning names."""
    frame, name = layer
    if getattr(frame, "active_geometry_name", None) is None:
        raise InputError(f"{name} has no geometry, but a network needs a GIS layer of lines.")
    is_line = frame.geom_type.str.contains("Line")
    kinds = " and ".join(sorted(set(frame.geom_type[~is_line])))
    if not is_line.any():
        raise InputError(f"{name} has {kinds} geometries, but a network needs lines.")
    if not is_line.all():
        rows = listing(frame.index[~is_line].tolist())
        warn(f"{name} has {kinds} geometries, which are no streets. Rows left out: {rows}.")
    return GisLayer(frame[is_line], name)


def _rows(frame: Any) -> list[Fields]:
    """Return the fields of each row in Python's own types, so that every format can save them."""
    table = frame.drop(columns=frame.geometry.name)
    table = table.reset_index([n for n in table.index.names if n is not None and n not in table])
    rows: list[Fields] = [{} for _ in range(len(table))]
    for field, column in table.items():
        # A column of whole numbers with a blank has become floats, which this turns back.
        for row, cell, blank in zip(rows, column.convert_dtypes(), column.isna(), strict=True):
            value = cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell
            if not blank and not is_missing(cleaned(value)):
                is_plain = isinstance(value, int | float | list)
                row[str(field)] = value if is_plain else str(value)
    return rows


def _choose_fields(name: str, fields: Sequence[str], columns: Any) -> dict[str, Any]:
    """Return the field for each of OSMnx's tags: the one in `columns`, or else its namesake."""
    argument, tag_of = Argument("columns"), {tag: tag for tag in _ROLES.values()} | _ROLES
    if not isinstance(columns, Mapping):
        raise InputError(argument, f" must be like {{'class': 'TYPE'}}, not {brief(columns)}.")
    spelled = {plain(field): field for field in fields}
    field_of = {tag: tag if tag in fields else spelled.get(tag) for tag in _ROLES.values()}
    # OSMnx records the drawn direction of an undirected edge in the fields "from" and "to".
    for u, v, *others in (("from_node_id", "to_node_id"), ("from", "to", "key")):
        if {u, v, *others} <= {*fields}:
            field_of.update(u=u, v=v)
    for role, field in columns.items():
        if plain(role) not in tag_of:
            raise InputError(argument, f" has no role {brief(role)}. {_choices(role, [*_ROLES])}")
        if field is not None and field not in fields:
            raise InputError(f"{name} has no field {brief(field)}. {_choices(field, fields)}")
        field_of[tag_of[plain(role)]] = field
    if not (field_of["u"] and field_of["v"]) and (columns.get("u") or columns.get("v")):
        raise InputError(argument, " must name both 'u' and 'v', or neither.")
    unread = [field for word, field in spelled.items() if "oneway" in word]
    if unread and not field_of["oneway"] and "oneway" not in map(plain, columns):
        read, skip = (Argument("columns", {"oneway": field}) for field in (unread[0], None))
        said = f"{name}: the field {unread[0]!r} is not read, so every street is two-way."
        warn(said, Advice("Pass ", read, " to read it, or ", skip, " if that is right."))
    return field_of


def _warn_of_unread_class(layer: GisLayer) -> None:
    """Name a field that mostly holds road classes. Without them, an estimate is much worse."""
    if not _READ_AS_CLASS.isdisjoint(layer.frame.columns):
        return
    for field in layer.frame.columns.drop(layer.frame.active_geometry_name):
        if layer.frame[field].astype(str).isin(_COMMON_CLASSES).mean() > 0.5:
            read, skip = (Argument("columns", {"class": name}) for name in (field, None))
            said = f"{layer.name}: the field {field!r} seems to hold road classes, but is not read."
            warn(said, Advice("Pass ", read, " to read it, or ", skip, " if that is right."))
            return


def _choices(word: Any, choices: Sequence[str]) -> str:
    spelled = {plain(choice): choice for choice in choices}
    close = get_close_matches(plain(word), spelled, n=1)
    hint = f"Did you mean {spelled[close[0]]!r}? " if close else ""
    return f"{hint}There are {listing(choices, 30) or 'none'}."


def _one_way_signs(layer: GisLayer, rows: list[Fields], field: Any) -> list[int]:
    """Return 1 for a row that is one-way as drawn, -1 if against its line, and 0 if two-way."""
    # In OpenStreetMap, a roundabout is one-way without being tagged so.
    cells = (row.get(field, row.get("junction") == "roundabout") for row in rows)
    words = [str(cell).strip().lower() for cell in cells]
    codes, where = direction_codes(words, layer.frame.columns), f"{layer.name}: in {field!r},"
    if {"t", "f"} & {*words} and not codes:
        warn(f"{where} T and F are read as true and false. For directions, write TF and FT.")
    if "n" in words and codes:
        warn(f"{where} N is read as two-way. If it means closed, remove those streets.")
    sign = dict.fromkeys((*NO, "reversible", "alternating"), 0)
    sign |= dict.fromkeys(YES, 1) | dict.fromkeys(BACKWARDS, -1)
    sign |= {code: sign[word] for code, word in codes.items()}
    for label, row, word in zip(layer.frame.index, rows, words, strict=True):
        if word not in sign:
            raise InputError(
                f"{layer.name}, row {label}: the one-way field {field!r} is {brief(row[field])}. "
                "Write yes for one-way as drawn, -1 for one-way against the line, or no."
            )
    return [sign[word] for word in words]


def _mark_miles(layer: GisLayer, rows: list[Fields], field: str | None, unit: str | None) -> None:
    """Write speeds in miles an hour as OpenStreetMap does, where a bare number is in km/h."""
    bare = [row for row in rows if re.fullmatch(r"[\d.]+", str(row.get("maxspeed")))]
    if unit == "mph" or (unit is None and "mph" in str(field).lower()):
        for row in bare:
            row["maxspeed"] = f"{row['maxspeed']} mph"
    elif unit is None and bare and "foot" in layer.frame.crs.axis_info[0].unit_name:
        said = f"{layer.name} is drawn in feet, but its speeds in {field!r} are read as km/h."
        warn(said, passing("speed_unit", "mph", "if they are miles an hour"))


def _add_osmnx_nodes(source: Any, nodes: NodeTable) -> None:
    """Add the nodes' attributes from an OSMnx GeoPackage, whose ``street_count`` shows gates."""
    is_package = isinstance(source, Path) and source.suffix.lower() == ".gpkg"
    if is_package and "nodes" in require("pyogrio", "gis").list_layers(source)[:, 0]:
        for row in _rows(read_layer(source, "nodes").frame):
            if (node := row.pop("osmid", None)) in nodes:
                nodes[node] = row | nodes[node]
