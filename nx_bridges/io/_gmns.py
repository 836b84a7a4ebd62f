"""Networks in the General Modeling Network Specification: link.csv, node.csv and config.csv."""

import csv
import io
import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._utils.errors import InputError, brief, listing, many, passing, warn
from .._utils.files import decode, is_missing
from ..roads._geometry import DEGREES, looks_like_degrees, unit_symbol
from ..roads._tags import NO, YES
from ._graph_files import limited_bytes

# --------------------------------------------------------------------------------------------------
# Build a street graph in OSMnx's form from a table whose rows are streets.


Fields = dict[str, Any]
"""One row of a table, without its blank cells."""
NodeTable = dict[Hashable, Fields]

_TIMES = ("travel_time", "free_flow_time")
"""The fields that are shared among the pieces of a line, in proportion to their lengths."""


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


def street_graph(
    name: str,
    links: list[Link],
    nodes: NodeTable,
    rows: list[Fields],
    labels: Sequence[Any],
    signs: list[int],
) -> nx.MultiDiGraph:
    """Return a graph with an edge for each open direction of each link, both with one key.

    A row's sign is 1 if it is one-way as drawn, -1 if it is one-way against that, and otherwise 0.
    Warnings call the table `name`, and its rows by their `labels`.
    """
    _warn_of_cut_off_pieces(name, links, labels)
    _warn_of_repeated_lines(name, links, labels, signs)
    turned = [link.geometry and link.geometry.reverse() for link in links]
    if _lists_each_direction(name, links, turned, signs):
        signs = [sign or 1 for sign in signs]
    G = nx.MultiDiGraph()
    G.add_nodes_from(nodes.items())
    for (row, u, v, line, length, share), turned_line in zip(links, turned, strict=True):
        ahead = {"reversed": False} | rows[row] | ({} if length is None else {"length": length})
        for field in _TIMES:
            if share and isinstance(ahead.get(field), int | float):
                ahead[field] *= share
        key = ahead.pop("key", 0)
        while G.has_edge(u, v, key) or (signs[row] <= 0 and G.has_edge(v, u, key)):
            key += 1
        # An edge that OSMnx had reversed runs with its way when it is reversed again.
        back = ahead | {"reversed": str(ahead["reversed"]).lower() not in YES}
        if line is not None:
            ahead["geometry"], back["geometry"] = line, turned_line
        both = [(u, v, key, ahead), (v, u, key if u != v else None, back)]
        G.add_edges_from({1: both[:1], -1: both[1:], 0: both}[signs[row]])
    return G


def _lists_each_direction(
    name: str, links: list[Link], turned: list[Any], signs: list[int]
) -> bool:
    """Say whether most of the two-way links have a row for their other direction already.

    Rows with node ids are compared by those. Lines must also have the same shape, backwards.
    """
    listed = {(link.tail, link.head, link.share and link.geometry) for link in links}
    has_opposite = [
        (link.head, link.tail, link.share and line) in listed
        for link, line in zip(links, turned, strict=True)
        if not signs[link.row] and link.head != link.tail
    ]
    if sum(has_opposite) <= len(has_opposite) / 2:
        return False
    if lone := has_opposite.count(False):
        warn(
            f"{name} has a row for each direction of most streets. So every row is taken as one "
            f"direction, which makes {many(lone, 'street')} with a single row one-way."
        )
    return True


def _warn_of_repeated_lines(
    name: str, links: list[Link], labels: Sequence[Any], signs: list[int]
) -> None:
    """Name the rows whose line repeats another's, in the same direction."""
    last = {(link.geometry, signs[link.row]): link.row for link in links}
    pairs = {(link.row, last[link.geometry, signs[link.row]]) for link in links if link.share}
    if repeats := [(labels[one], labels[other]) for one, other in sorted(pairs) if one != other]:
        warn(
            f"{name}: the rows {listing(repeats, 3)} lie on the same line, and are read as "
            "parallel streets that share its traffic. If they are one street, remove a row."
        )


def _warn_of_cut_off_pieces(name: str, links: list[Link], labels: Sequence[Any]) -> None:
    """Name the rows that are not connected with the largest piece of the network."""
    pieces = list(nx.connected_components(nx.Graph([(link.tail, link.head) for link in links])))
    largest = max(pieces, key=len)
    if rows := sorted({link.row for link in links if link.tail not in largest}):
        warn(
            f"{name} falls into {len(pieces):,} pieces that do not touch, so no traffic can pass "
            f"between them. Cut off from the largest piece: {many(len(rows), 'row')} of "
            f"{len(labels):,}, labelled {listing([labels[row] for row in rows])}."
        )


# --------------------------------------------------------------------------------------------------
# Networks in the General Modeling Network Specification: link.csv, node.csv and config.csv.


_ENDS = ("from_node_id", "to_node_id")
_NUMERIC = ("x_coord", "y_coord", "length", "free_speed", "lanes", "capacity")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,30})(\.0*)?")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)?(\.\d+)?(?<=\d)(e[-+]?\d{1,2})?", re.IGNORECASE)


def gmns_files(path: Path) -> dict[str, Path]:
    """Return the tables of the network whose folder or link.csv is `path`, or else nothing."""
    links = path / "link.csv" if path.is_dir() else path
    if not re.fullmatch(r".*links?\.csv", links.name, re.IGNORECASE) or not links.is_file():
        return {}
    start, _, end = re.split("(link)(?!.*link)", links.name, flags=re.IGNORECASE)
    others = {"node": f"{start}node{end}", "config": "config.csv", "geometry": "geometry.csv"}
    beside = {file.name.lower(): file for file in links.parent.glob("*")}
    return {"link": links} | {
        kind: beside.get(name.lower(), links.with_name(name)) for kind, name in others.items()
    }


def read_gmns(files: dict[str, Path], encoding: str | None) -> nx.MultiDiGraph:
    """Return the graph, with the tables' columns as attributes and the units of config.csv."""
    name = str(files["link"])
    rows = _read_table(files["link"], _ENDS, encoding)
    if not files["node"].is_file():
        raise InputError(f"{name} needs {files['node'].name}, which is not in the same folder.")
    nodes: dict[Any, Fields] = {}
    for row in _read_table(files["node"], ("node_id", "x_coord", "y_coord"), encoding):
        if (node := row.pop("node_id")) in nodes:
            raise InputError(f"{files['node']}: the node {brief(node)} is listed twice.")
        nodes[node] = row | {"x": row["x_coord"], "y": row["y_coord"]}
    if files["geometry"].is_file():
        shapes = _read_table(files["geometry"], ("geometry_id", "geometry"), encoding)
        shape_of = {shape["geometry_id"]: shape["geometry"] for shape in shapes}
        for row in rows:
            if row.get("geometry_id") in shape_of:
                row.setdefault("geometry", shape_of[row["geometry_id"]])

    links = [Link(i, row.pop(_ENDS[0]), row.pop(_ENDS[1])) for i, row in enumerate(rows)]
    for link in links:
        if strays := {link.tail, link.head} - nodes.keys():
            said = f"the node {brief(strays.pop())} is not in {files['node'].name}"
            raise InputError(f"{name}, row {link.row + 2}: {said}.")
    G = street_graph(name, links, nodes, rows, range(2, len(rows) + 2), gmns_signs(rows))

    config = _read_table(files["config"], (), encoding)[0] if files["config"].is_file() else {}
    for kind, field in (("length_unit", "long_length"), ("speed_unit", "speed")):
        if field in config:
            G.graph[kind] = unit_symbol(kind, config[field]) or config[field]
    points = np.array([(data["x"], data["y"]) for data in nodes.values()], dtype=float)
    if crs := config.get("crs", DEGREES if looks_like_degrees(points) else None):
        G.graph["crs"] = f"EPSG:{crs}" if isinstance(crs, int) else crs
    return G


def gmns_signs(rows: list[Fields]) -> list[int]:
    """Return 1 for each link that is one direction, and 0 for one that is not ``directed``."""
    return [int(str(row.get("directed")).lower() not in NO) for row in rows]


def _read_table(path: Path, needed: tuple[str, ...], encoding: str | None) -> list[Fields]:
    """Return the rows of a CSV file, each of which has the `needed` columns."""
    text, is_guessed = decode(limited_bytes(path), str(path), encoding)
    if is_guessed:
        advice = passing("encoding", "cp1250", "or the like if its names look wrong")
        warn(f"{path} is not UTF-8, so it is read as Windows-1252.", advice)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True)
        header, *lines = (
            [cell.strip() for cell in line] for line in reader if "".join(line).strip()
        )
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path} is not valid CSV: {error}.") from None
    if not lines:
        raise InputError(f"{path} has no rows.")
    rows = []
    for i, line in enumerate(lines, 2):
        if len(line) < len(header) or any(line[len(header) :]):
            raise InputError(f"{path}, row {i} has {len(line)} cells for {len(header)} columns.")
        cells = zip(map(str.lower, header), line, strict=False)
        rows.append({name: _value(cell) for name, cell in cells if not is_missing(cell or None)})
        if missing := [name for name in needed if name not in rows[-1]]:
            raise InputError(f"{path}, row {i} has no {missing[0]}, which GMNS requires.")
        for name in _NUMERIC:
            if isinstance(cell := rows[-1].get(name), str):
                raise InputError(f"{path}, row {i}: {name} is {brief(cell)}, not a plain number.")
    return rows


def _value(cell: str) -> Any:
    """Return a number if the cell is one. An id with leading zeros stays text."""
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    return float(cell) if _DECIMAL.fullmatch(cell) else cell
