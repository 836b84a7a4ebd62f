"""Make a street graph in OSMnx's form of a GIS layer of lines.

`read_street_layer` takes three steps, and each has a section here:

1. The layer's fields are read as OpenStreetMap's tags: class, one-way rule, speed, lanes and name.
2. The lines become links between nodes. They join where they share a vertex, or by node ids.
3. Each link becomes an edge for each direction in which it is open. GMNS tables share this step.
"""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._core.arrays import Bools, Floats, Ints, incidence, runs
from .._utils.errors import InputError, arg, brief, listing, many, no_effect, passing, require, warn
from .._utils.files import cleaned, is_missing, plain
from .._utils.signatures import did_you_mean
from .._utils.values import number
from ..roads._geometry import DEGREES, METRES_PER_DEGREE, metres_per_unit, transform
from ..roads._tags import BACKWARDS, CLASSES, NO, YES, direction_codes
from ._layers import GisLayer, read_layer

TOLERANCE = 0.5
"""In metres: more than coordinates lose in rounding, and less than the width of any lane."""
_WIDEST_JUNCTION = 50.0
"""The most metres between the ends of lines that name the same node."""
_SHORTEST_LOOP = 4
"""A line that returns to a place within this many tolerances has never left it."""
_BY_VERTEX = passing("columns", {"u": None}, "to join the lines where they share a vertex instead")

_TAGS = ("highway", "maxspeed", "oneway", "lanes", "name", "u", "v")
"""OSMnx's names for the fields that are understood. Each is a role that `columns` can name."""
_TAG_OF_ROLE = {"class": "highway", "speed": "maxspeed"} | {tag: tag for tag in _TAGS}
GMNS_ENDS = ("from_node_id", "to_node_id")
_COMMON_CLASSES = ("motorway", "trunk", "primary", "secondary", "tertiary", "residential")
_READ_AS_CLASS = {"fclass", "facility_type", "link_type_name"}
"""The road prior reads these fields as the class without their being named."""
_RESERVED = {"length", "line", "reversed", "key"}
"""The attributes that are set on each piece of a line that is cut at its junctions."""
_TIMES = ("travel_time", "free_flow_time")
"""The fields that are shared among the pieces of a line, in proportion to their lengths."""

Fields = dict[str, Any]
"""One row of a table, without its blank cells."""
_Nodes = dict[Hashable, Fields]


class StreetTable(NamedTuple):
    """A table whose rows are streets. Warnings call it `name`, and its rows by their `labels`."""

    name: str
    rows: list[Fields]
    labels: Sequence[Any]
    signs: list[int]
    """1 for a row that is one-way as drawn, -1 for one-way against that, and 0 for two-way."""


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


def read_street_layer(
    source: Any,
    layer: GisLayer,
    columns: Any,
    classes: Any,
    tolerance: float | None,
    speed_unit: str | None,
) -> nx.MultiDiGraph:
    """Return the street graph of the `layer` in `source`. The rest is as for `read_network`."""
    layer = _only_lines(layer)
    frame = layer.frame
    rows = _rows(frame)
    fields = [str(f) for f in (*frame.index.names, *frame) if f not in (None, frame.geometry.name)]
    field_of = _choose_fields(layer, fields, {} if columns is None else columns)
    if classes is not None:
        layer, rows = _translate_classes(layer, rows, field_of["highway"], classes)
        field_of.pop("highway")
    labels = layer.frame.index.tolist()
    u, v = field_of.pop("u"), field_of.pop("v")
    by_ids = bool(u and v)

    if not by_ids:
        metres = TOLERANCE if tolerance is None else number(tolerance, "tolerance")
        links, nodes = _join_at_vertices(layer, metres)
    elif tolerance is None:
        links, nodes = _join_by_ids(layer, rows, u, v)
        _add_osmnx_nodes(source, nodes)
    else:
        reason = f"the lines join by their node ids in {u!r} and {v!r}"
        raise InputError(no_effect("tolerance", reason), _BY_VERTEX)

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

    G = street_graph(StreetTable(layer.name, rows, labels, signs), links, nodes)
    code = frame.crs.to_authority(min_confidence=90)
    G.graph.update(crs=":".join(code) if code else frame.crs.to_wkt(), simplified=True)
    if links[0].length is not None:
        G.graph["length_unit"] = "m"
    return G


# 1. The fields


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


def _choose_fields(layer: GisLayer, fields: list[str], columns: Any) -> dict[str, Any]:
    """Return the field for each of OSMnx's tags: the one in `columns`, or else its namesake."""
    argument = arg("columns")
    if not isinstance(columns, Mapping):
        raise InputError(f"{argument} must be like {{'class': 'TYPE'}}, not {brief(columns)}.")
    spelled = {plain(field): field for field in fields}
    field_of = {tag: tag if tag in fields else spelled.get(tag) for tag in _TAGS}
    # OSMnx records the drawn direction of an undirected edge in the fields "from" and "to".
    for u, v, *others in (GMNS_ENDS, ("from", "to", "key")):
        if {u, v, *others} <= {*fields}:
            field_of.update(u=u, v=v)
    for role, field in columns.items():
        if plain(role) not in _TAG_OF_ROLE:
            raise InputError(f"{argument} has no role {brief(role)}.{_hint(role, [*_TAG_OF_ROLE])}")
        if field is not None and field not in fields:
            raise InputError(f"{layer.name} has no field {brief(field)}.{_hint(field, fields)}")
        field_of[_TAG_OF_ROLE[plain(role)]] = field
    if not (field_of["u"] and field_of["v"]) and (columns.get("u") or columns.get("v")):
        raise InputError(f"{argument} must name both 'u' and 'v', or neither.")

    # A tag that the user set to None is settled, like one that has its field.
    unsettled = {tag for tag in _TAGS if not field_of[tag]}
    unsettled -= {_TAG_OF_ROLE[plain(role)] for role in columns}
    if "oneway" in unsettled and (unread := [spelled[w] for w in spelled if "oneway" in w]):
        _warn_of_unread(layer, "oneway", unread[0], "is not read, so every street is two-way")
    if "highway" in unsettled and (classes := _field_of_classes(layer.frame)) is not None:
        _warn_of_unread(layer, "class", classes, "seems to hold road classes, but is not read")
    return field_of


def _hint(word: Any, known: list[str]) -> str:
    """Return the most likely of the `known` names, or else list them."""
    return did_you_mean(word, known) or f" It has {listing(known, 30) or 'none'}."


def _word(cell: Any) -> str:
    """Return a cell as it is compared: 3, 3.0 and "3" are one word, and so are "A" and "a"."""
    return "" if cell is None else re.sub(r"^(-?\d+)\.0$", r"\1", str(cell).strip().casefold())


def _translate_classes(
    layer: GisLayer, rows: list[Fields], field: Any, classes: Any
) -> tuple[GisLayer, list[Fields]]:
    """Give the rows their ``highway``, and return the layer and the rows that are not left out."""
    argument = arg("classes")
    if not isinstance(classes, Mapping):
        raise InputError(f"{argument} must be like {{'A Road': 'primary'}}, not {brief(classes)}.")
    for osm in classes.values():
        if osm is not None and _word(osm) not in CLASSES:
            hint = _hint(osm, [*CLASSES])
            raise InputError(f"{argument}: OpenStreetMap has no class {brief(osm)}.{hint}")
    field = field or next((name for name in layer.frame if name in _READ_AS_CLASS), None)
    if field is None:
        fact = no_effect("classes", "no field is read as the class")
        raise InputError(fact, passing("columns", {"class": "FIELD"}, "to name it"))
    osm_of = {_word(own): osm and _word(osm) for own, osm in classes.items()}
    is_kept = [osm_of.get(_word(row.get(field)), "") is not None for row in rows]
    if not any(is_kept):
        raise InputError(f"{argument} leaves out every row of {layer.name}.")
    for row in rows:
        if highway := osm_of.get(_word(row.get(field)), row.get(field)):
            if row.get("highway", highway) != highway:
                row["highway_"] = row["highway"]
            row["highway"] = highway
    kept = [row for row, keep in zip(rows, is_kept, strict=True) if keep]
    return GisLayer(layer.frame[is_kept], layer.name), kept


def _field_of_classes(frame: Any) -> Any:
    """Return a field that mostly holds road classes, unless the road prior will find one."""
    if _READ_AS_CLASS.isdisjoint(frame.columns):
        for field in frame.columns.drop(frame.active_geometry_name):
            if frame[field].astype(str).isin(_COMMON_CLASSES).mean() > 0.5:
                return field
    return None


def _warn_of_unread(layer: GisLayer, role: str, field: Any, problem: str) -> None:
    """Name a field that seems to have this role. Without it, an estimate is much worse."""
    read, skip = (arg("columns", {role: name}) for name in (field, None))
    remedy = f"Pass {read} to read it, or {skip} if that is right."
    warn(f"{layer.name}: the field {field!r} {problem}.", remedy)


def gmns_signs(rows: list[Fields]) -> list[int]:
    """Return 1 for each GMNS link that is one direction, and 0 for one that is not ``directed``."""
    return [int(str(row.get("directed")).lower() not in NO) for row in rows]


def _one_way_signs(layer: GisLayer, rows: list[Fields], field: Any) -> list[int]:
    """Return 1 for a row that is one-way as drawn, -1 if against its line, and 0 if two-way."""
    # In OpenStreetMap, a roundabout is one-way without being tagged so.
    cells = (row.get(field, row.get("junction") == "roundabout") for row in rows)
    words = [str(cell).strip().lower() for cell in cells]
    codes = direction_codes(words, layer.frame.columns)
    place = f"{layer.name}: in {field!r},"
    if {"t", "f"} & {*words} and not codes:
        warn(f"{place} T and F are read as true and false.", "For directions, write TF and FT.")
    if "n" in words and codes:
        warn(f"{place} N is read as two-way.", "If it means closed, remove those streets.")
    sign = dict.fromkeys((*NO, "reversible", "alternating"), 0)
    sign |= dict.fromkeys(YES, 1) | dict.fromkeys(BACKWARDS, -1)
    sign |= {code: sign[word] for code, word in codes.items()}
    for label, row, word in zip(layer.frame.index, rows, words, strict=True):
        if word not in sign:
            raise InputError(
                f"{layer.name}, row {label}: the one-way field {field!r} is {brief(row[field])}.",
                "Write yes for one-way as drawn, -1 for one-way against the line, or no.",
            )
    return [sign[word] for word in words]


def _mark_miles(layer: GisLayer, rows: list[Fields], field: str | None, unit: str | None) -> None:
    """Write speeds in miles an hour as OpenStreetMap does, where a bare number is in km/h."""
    bare = [row for row in rows if re.fullmatch(r"[\d.]+", str(row.get("maxspeed")))]
    if unit == "mph" or (unit is None and "mph" in str(field).lower()):
        for row in bare:
            row["maxspeed"] = f"{row['maxspeed']} mph"
    elif unit is None and bare and "foot" in layer.frame.crs.axis_info[0].unit_name:
        fact = f"{layer.name} is drawn in feet, but its speeds in {field!r} are read as km/h."
        warn(fact, passing("speed_unit", "mph", "if they are miles an hour"))


# 2. From lines to links. The vertices of all lines are in one array, with the `line` of each.


def _join_at_vertices(layer: GisLayer, tolerance: float) -> tuple[list[Link], _Nodes]:
    """Return the pieces of the lines from node to node, and the nodes, numbered from 0."""
    shapely = require("shapely", "gis")
    lines, row_of_line = shapely.get_parts(layer.frame.geometry.to_numpy(), return_index=True)
    points, line = shapely.get_coordinates(lines, return_index=True)
    is_new = np.append(True, (np.diff(line) != 0) | np.diff(points, axis=0).any(axis=1))
    points, line = points[is_new], line[is_new]
    in_space, along = _measured(points, line, layer.frame.crs)

    # A place is a set of vertices that count as one. Those of a node all move to the first of them.
    place = _places(in_space, line, along, tolerance)
    cuts = np.flatnonzero(_are_nodes(place, line)[place])
    _, first_cut, node = np.unique(place[cuts], return_index=True, return_inverse=True)
    positions = points[cuts[first_cut]]
    points[cuts] = positions[node]

    # A piece runs from one cut to the next. One that has shrunk to a single place is dropped.
    length = np.diff(along[cuts])
    is_street = (np.diff(node) != 0) | (length > _SHORTEST_LOOP * tolerance)
    pieces = np.flatnonzero((np.diff(line[cuts]) == 0) & is_street)
    if not len(pieces):
        raise InputError(f"{layer.name} has no line that is longer than {tolerance:g} m.")
    length = length[pieces]
    tail, head = node[pieces], node[pieces + 1]
    shapes = _lines_between(points, cuts[pieces], cuts[pieces + 1])
    row = row_of_line[line[cuts[pieces]]]
    share = length / np.bincount(row, length)[row]

    used, degree = np.unique(np.append(tail, head), return_counts=True)
    reach = tolerance / np.median(length / shapely.length(shapes))  # In the units of the map.
    _warn_of_touching_ends(layer, shapes, row, positions[used[degree == 1]], reach)
    columns = (column.tolist() for column in (row, tail, head, shapes, length, share))
    return list(map(Link, *columns)), _node_table(used.tolist(), positions[used])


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


def _warn_of_touching_ends(
    layer: GisLayer, shapes: Any, row: Ints, dead_ends: Floats, reach: float
) -> None:
    """Name the lines that end on another line, between two of its vertices."""
    shapely = require("shapely", "gis")
    ends, pieces = shapely.STRtree(shapes).query(shapely.points(dead_ends), "dwithin", reach)
    rows_near = defaultdict(set)  # Each dead end is near its own row, at least.
    for end, label in zip(ends.tolist(), layer.frame.index[row[pieces]], strict=True):
        rows_near[end].add(label)
    if meetings := {tuple(sorted(rows, key=str)) for rows in rows_near.values() if len(rows) > 1}:
        warn(
            f"{layer.name}: in {many(len(meetings), 'place')}, a line ends on another that has no "
            f"vertex there, so they are not joined. See the rows {listing(sorted(meetings), 3)}.",
            "If they meet, add that vertex in your GIS.",
        )


def _join_by_ids(layer: GisLayer, rows: list[Fields], u: str, v: str) -> tuple[list[Link], _Nodes]:
    """Return a link for each row, between the nodes that its fields `u` and `v` name."""
    shapely = require("shapely", "gis")
    points, line = shapely.get_coordinates(layer.frame.geometry.to_numpy(), return_index=True)
    in_space, along = _measured(points, line, layer.frame.crs)
    last = np.cumsum(np.bincount(line)) - 1
    first = np.append(0, last[:-1] + 1)
    vertex_of: dict[Any, int] = {}  # A node lies at the first vertex that is said to be there.
    for field, vertices in ((u, first), (v, last)):
        for label, row, vertex in zip(layer.frame.index, rows, vertices, strict=True):
            if field not in row:
                raise InputError(f"{layer.name}, row {label}: {field!r} is blank.", _BY_VERTEX)
            gap = math.dist(in_space[vertex_of.setdefault(row[field], vertex)], in_space[vertex])
            if gap > _WIDEST_JUNCTION:
                raise InputError(
                    f"{layer.name}, row {label}: the line should meet others at node "
                    f"{brief(row[field])}, but that end of it is {gap:,.0f} m from theirs.",
                    _BY_VERTEX,
                )
    # A model's stated lengths are kept, since its lines may be straight where its roads are not.
    is_stated = any("length" in row for row in rows)
    lengths = [None] * len(rows) if is_stated else (along[last] - along[first]).tolist()
    shapes = shapely.linestrings(points, indices=line)
    links = [Link(i, row[u], row[v], shapes[i], lengths[i]) for i, row in enumerate(rows)]
    return links, _node_table(list(vertex_of), points[list(vertex_of.values())])


def _node_table(nodes: list[Any], points: Floats) -> _Nodes:
    return {node: {"x": x, "y": y} for node, (x, y) in zip(nodes, points.tolist(), strict=True)}


def _add_osmnx_nodes(source: Any, nodes: _Nodes) -> None:
    """Add the nodes' attributes from an OSMnx GeoPackage, whose ``street_count`` shows gates."""
    is_package = isinstance(source, Path) and source.suffix.lower() == ".gpkg"
    if is_package and "nodes" in require("pyogrio", "gis").list_layers(source)[:, 0]:
        for row in _rows(read_layer(source, "nodes").frame):
            if (node := row.pop("osmid", None)) in nodes:
                nodes[node] = row | nodes[node]


# 3. From links to edges


def street_graph(table: StreetTable, links: list[Link], nodes: _Nodes) -> nx.MultiDiGraph:
    """Return a graph with an edge for each open direction of each link, both with one key."""
    _warn_of_cut_off_pieces(table, links)
    _warn_of_repeated_lines(table, links)
    turned = [link.geometry and link.geometry.reverse() for link in links]
    signs = table.signs
    if _lists_each_direction(table, links, turned):
        signs = [sign or 1 for sign in signs]
    G = nx.MultiDiGraph()
    G.add_nodes_from(nodes.items())
    for (row, u, v, line, length, share), turned_line in zip(links, turned, strict=True):
        ahead = {"reversed": False} | table.rows[row]
        if length is not None:
            ahead["length"] = length
        for field in _TIMES:
            if share and field in ahead:
                with suppress(TypeError, ValueError):  # The road prior reads numbers in text too.
                    ahead[field] = float(ahead[field]) * share
        key = ahead.pop("key", 0)
        while G.has_edge(u, v, key) or (signs[row] <= 0 and G.has_edge(v, u, key)):
            key += 1
        # An edge that OSMnx had reversed runs with its way when it is reversed again.
        back = ahead | {"reversed": str(ahead["reversed"]).lower() not in YES}
        if line is not None:
            ahead["geometry"], back["geometry"] = line, turned_line
        # The two directions of a loop cannot share a key, so NetworkX finds the second one.
        both = [(u, v, key, ahead), (v, u, key if u != v else None, back)]
        G.add_edges_from({1: both[:1], -1: both[1:], 0: both}[signs[row]])
    return G


def _lists_each_direction(table: StreetTable, links: list[Link], turned: list[Any]) -> bool:
    """Say whether most of the two-way links have a row for their other direction already.

    Rows with node ids are compared by those. The pieces of lines, which are the links that have a
    share, must also have the same shape, backwards.
    """
    listed = {(link.tail, link.head, link.share and link.geometry) for link in links}
    has_opposite = [
        (link.head, link.tail, link.share and line) in listed
        for link, line in zip(links, turned, strict=True)
        if not table.signs[link.row] and link.head != link.tail
    ]
    if sum(has_opposite) <= len(has_opposite) / 2:
        return False
    if lone := has_opposite.count(False):
        warn(
            f"{table.name} has a row for each direction of most streets. So every row is taken as "
            f"one direction, which makes {many(lone, 'street')} with a single row one-way."
        )
    return True


def _warn_of_repeated_lines(table: StreetTable, links: list[Link]) -> None:
    """Name the rows whose line repeats another's, in the same direction."""
    drawn = [(link.row, (link.geometry, table.signs[link.row])) for link in links if link.share]
    last_row = {line: row for row, line in drawn}
    pairs = sorted({(row, last_row[line]) for row, line in drawn})
    if repeats := [(table.labels[row], table.labels[last]) for row, last in pairs if row != last]:
        warn(
            f"{table.name}: the rows {listing(repeats, 3)} lie on the same line, and are read as "
            "parallel streets that share its traffic.",
            "If they are one street, remove a row.",
        )


def _warn_of_cut_off_pieces(table: StreetTable, links: list[Link]) -> None:
    """Name the rows that are not connected with the largest piece of the network."""
    pieces = list(nx.connected_components(nx.Graph([(link.tail, link.head) for link in links])))
    largest = max(pieces, key=len)
    if rows := sorted({link.row for link in links if link.tail not in largest}):
        warn(
            f"{table.name} falls into {len(pieces):,} pieces that do not touch, so no traffic can "
            f"pass between them. Cut off from the largest piece: {many(len(rows), 'row')} of "
            f"{len(table.rows):,}, labelled {listing([table.labels[row] for row in rows])}."
        )
