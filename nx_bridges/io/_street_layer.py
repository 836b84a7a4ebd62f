"""Make a street graph in OSMnx's form of a GIS layer of lines.

`read_street_layer` takes three steps:

1. `_street_fields` reads the fields as OpenStreetMap's tags, and judges the outcome.
2. `_junctions` makes the lines links between nodes. They join where they meet, or by node ids.
3. Each link becomes an edge for each direction in which it is open. GMNS tables share this step.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._core.arrays import group_sum
from .._utils.errors import InputError, listing, many, no_effect, require, warn
from .._utils.values import number
from ..roads._tags import WARNED_OF_CLASSES, YES
from . import _street_fields
from ._junctions import BY_VERTEX, TOLERANCE, Link, Nodes, join_at_vertices, join_by_ids
from ._layers import GisLayer, read_layer
from ._street_fields import Fields, gmns_signs, rows_of

_RESERVED = {"length", "line", "reversed", "key"}
"""The attributes that are set on each piece of a line that is cut at its junctions."""
_TIMES = ("travel_time", "free_flow_time")
"""The fields that are shared among the pieces of a line, in proportion to their lengths."""


class StreetTable(NamedTuple):
    """A table whose rows are streets. Warnings call it `name`, and its rows by their `labels`."""

    name: str
    rows: list[Fields]
    labels: Sequence[Any]
    signs: list[int]
    """1 for a row that is one-way as drawn, -1 for one-way against that, and 0 for two-way."""


def read_street_layer(
    source: Any,
    layer: GisLayer,
    columns: Any,
    classes: Any,
    tolerance: float | None,
    speed_unit: str | None,
) -> nx.MultiDiGraph:
    """Return the street graph of the `layer` in `source`. The rest is as for `read_network`."""
    layer = _street_fields.with_other_tags(_street_fields.only_lines(layer))
    frame = layer.frame
    rows = rows_of(frame)
    fields = [str(f) for f in (*frame.index.names, *frame) if f not in (None, frame.geometry.name)]
    field_of, named = _street_fields.choose_fields(
        layer, fields, {} if columns is None else columns
    )
    u, v, level = field_of.pop("u"), field_of.pop("v"), field_of.pop("level", [])
    read = {u, v, *level, *field_of.values()}
    has_no_classes = "highway" in named and not field_of["highway"]
    if classes is not None:
        layer, rows = _street_fields.translate_classes(
            layer, rows, field_of.pop("highway"), classes
        )
    labels = layer.frame.index.tolist()

    if by_ids := bool(u and v):
        reason = f"the lines join by their node ids in {u!r} and {v!r}"
        if tolerance is not None:
            raise InputError(no_effect("tolerance", reason), BY_VERTEX)
        if level:
            warn(f"The role 'level' has no effect: {reason}.", BY_VERTEX)
        links, nodes = join_by_ids(layer, rows, u, v, is_named=bool(named & {"u", "v"}))
        _add_osmnx_nodes(source, nodes)
    else:
        metres = TOLERANCE if tolerance is None else number(tolerance, "tolerance")
        if "level" in named:
            levels = _street_fields.named_levels(layer, rows, level) if level else None
        else:
            levels = _street_fields.tagged_levels(rows, fields)
            read.update(levels.fields)
        links, nodes = join_at_vertices(layer, metres, levels)

    one_way = field_of["oneway"]
    is_gmns = by_ids and "directed" in fields and not one_way
    signs = gmns_signs(rows) if is_gmns else _street_fields.one_way_signs(layer, rows, one_way)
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
    _street_fields.mark_miles(layer, rows, field_of["maxspeed"], speed_unit)

    G = street_graph(StreetTable(layer.name, rows, labels, signs), links, nodes)
    code = frame.crs.to_authority(min_confidence=90)
    G.graph.update(crs=":".join(code) if code else frame.crs.to_wkt(), simplified=True)
    if links[0].length is not None:
        G.graph["length_unit"] = "m"

    # The outcome. A roundabout is one-way with no field, and so is no sign that one was read.
    read |= {*field_of, "highway_", "line", *(f"{field}_" for field in displaced)}
    has_directions = G.size() == len(links) or (any(signs) and (one_way or is_gmns))
    if not has_directions and (one_way or "oneway" not in named):
        _street_fields.warn_of_no_one_way(layer.name, rows, one_way, read)
    if not has_no_classes:
        lengths = [link.length or link.geometry.length for link in links]
        by_row = group_sum(np.array(lengths), np.array([link.row for link in links]), len(rows))
        if _street_fields.judge_classes(layer.name, rows, by_row, read):
            WARNED_OF_CLASSES.add(G)
    return G


def _add_osmnx_nodes(source: Any, nodes: Nodes) -> None:
    """Add the nodes' attributes from an OSMnx GeoPackage, whose ``street_count`` shows gates."""
    is_package = isinstance(source, Path) and source.suffix.lower() == ".gpkg"
    if is_package:
        with source.open("rb") as file:  # GDAL is not to look into what only has that suffix.
            is_package = file.read(6) == b"SQLite"
    if is_package and "nodes" in require("pyogrio", "gis").list_layers(source)[:, 0]:
        for row in rows_of(read_layer(source, "nodes").frame):
            if (node := row.pop("osmid", None)) in nodes:
                nodes[node] = row | nodes[node]


def street_graph(table: StreetTable, links: list[Link], nodes: Nodes) -> nx.MultiDiGraph:
    """Return a graph with an edge for each open direction of each link, both with one key."""
    _warn_of_cut_off_pieces(table, links)
    turned = [link.geometry and link.geometry.reverse() for link in links]
    signs = table.signs
    if _lists_each_direction(table, links, turned):
        signs = [sign or 1 for sign in signs]
    _warn_of_repeated_lines(table, links, turned, signs)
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


def _warn_of_repeated_lines(
    table: StreetTable, links: list[Link], turned: list[Any], signs: list[int]
) -> None:
    """Name the rows that open the same line in the same direction, however each is drawn."""
    first_row: dict[Any, int] = {}
    pairs = set()
    for link, turned_line in zip(links, turned, strict=True):
        both = [(link.tail, link.geometry), (link.head, turned_line)] if link.share else []
        for way in {1: both[:1], -1: both[1:], 0: both}[signs[link.row]]:
            pairs.add((first_row.setdefault(way, link.row), link.row))
    labels = table.labels
    if repeats := [(labels[first], labels[row]) for first, row in sorted(pairs) if first != row]:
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
