"""Make a street graph of a GIS layer of lines, and read the layer's fields as OSMnx's tags."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from .._advice import Advice, Argument, passing
from .._errors import InputError, brief, listing, warn
from .._files.cells import cleaned, is_missing, plain
from .._graph.one_way import BACKWARDS, NO, YES, direction_codes
from .._optional import require
from .._values import number
from .gmns import gmns_signs
from .layers import GisLayer, read_layer
from .lines import BY_VERTEX, TOLERANCE, join_at_vertices, join_by_ids
from .links import Fields, NodeTable, street_graph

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
