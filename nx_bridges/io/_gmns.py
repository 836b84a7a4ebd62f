"""Networks in the General Modeling Network Specification (GMNS), which are folders of CSV tables.

``link.csv`` and ``node.csv`` are needed. ``geometry.csv`` may hold the links' shapes, and
``config.csv`` the units and the coordinate system. Programs write these tables to a specification,
so they are read strictly: unlike a table of counts, one has no title and no decimal commas.
"""

import csv
import io
import re
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from .._utils.errors import InputError, brief, passing, warn
from .._utils.files import decode, is_missing
from ..roads._geometry import DEGREES, looks_like_degrees, unit_symbol
from ._graph_files import limited_bytes
from ._street_layer import GMNS_ENDS, Fields, Link, StreetTable, gmns_signs, street_graph

_NUMERIC = ("x_coord", "y_coord", "length", "free_speed", "lanes", "capacity")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,30})(\.0*)?")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)?(\.\d+)?(?<=\d)(e[-+]?\d{1,2})?", re.IGNORECASE)


def gmns_files(path: Path) -> dict[str, Path]:
    """Return the tables of the network whose folder or link.csv is `path`, or else nothing."""
    links = path / "link.csv" if path.is_dir() else path
    if not re.fullmatch(r".*links?\.csv", links.name, re.IGNORECASE) or not links.is_file():
        return {}
    # The nodes of Town_links.csv are in Town_nodes.csv.
    start, _, end = re.split("(link)(?!.*link)", links.name, flags=re.IGNORECASE)
    others = {"node": f"{start}node{end}", "config": "config.csv", "geometry": "geometry.csv"}
    beside = {file.name.lower(): file for file in links.parent.glob("*")}
    found = {kind: beside.get(name.lower(), links.with_name(name)) for kind, name in others.items()}
    return {"link": links} | found


def read_gmns(files: dict[str, Path], encoding: str | None) -> nx.MultiDiGraph:
    """Return the graph, with the tables' columns as attributes and the units of config.csv."""
    name = str(files["link"])
    rows = _read_table(files["link"], GMNS_ENDS, encoding)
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

    labels = range(2, len(rows) + 2)  # The header is row 1.
    links = [Link(i, row.pop(GMNS_ENDS[0]), row.pop(GMNS_ENDS[1])) for i, row in enumerate(rows)]
    for link in links:
        if strays := {link.tail, link.head} - nodes.keys():
            place = f"{name}, row {labels[link.row]}"
            raise InputError(f"{place}: node {brief(strays.pop())} is not in {files['node'].name}.")
    G = street_graph(StreetTable(name, rows, labels, gmns_signs(rows)), links, nodes)

    config = _read_table(files["config"], (), encoding)[0] if files["config"].is_file() else {}
    for kind, field in (("length_unit", "long_length"), ("speed_unit", "speed")):
        if field in config:
            G.graph[kind] = unit_symbol(kind, config[field]) or config[field]
    points = np.array([(data["x"], data["y"]) for data in nodes.values()], dtype=float)
    if crs := config.get("crs", DEGREES if looks_like_degrees(points) else None):
        G.graph["crs"] = f"EPSG:{crs}" if isinstance(crs, int) else crs
    return G


def _read_table(path: Path, needed: tuple[str, ...], encoding: str | None) -> list[Fields]:
    """Return the rows of a CSV file, each of which has the `needed` columns."""
    text, is_guessed = decode(limited_bytes(path), str(path), encoding)
    if is_guessed:
        remedy = passing("encoding", "cp1250", "or the like if its names look wrong")
        warn(f"{path} is not UTF-8, so it is read as Windows-1252.", remedy)
    first_line = text.lstrip().partition("\n")[0]
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=first_line.count), strict=True)
    try:
        lines = [[cell.strip() for cell in line] for line in reader if "".join(line).strip()]
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}.") from None
    if len(lines) < 2:
        raise InputError(f"{path} has no rows.")
    header = [name.lower() for name in lines.pop(0)]
    rows = []
    for i, line in enumerate(lines, 2):
        if len(line) < len(header) or any(line[len(header) :]):
            raise InputError(f"{path}, row {i} has {len(line)} cells for {len(header)} columns.")
        cells = zip(header, line, strict=False)
        row = {name: _value(cell) for name, cell in cells if not is_missing(cell or None)}
        if missing := [name for name in needed if name not in row]:
            raise InputError(f"{path}, row {i} has no {missing[0]}, which GMNS requires.")
        for name in _NUMERIC:
            if isinstance(cell := row.get(name), str):
                raise InputError(f"{path}, row {i}: {name} is {brief(cell)}, not a plain number.")
        rows.append(row)
    return rows


def _value(cell: str) -> Any:
    """Return a number if the cell is one. An id with leading zeros stays text."""
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    return float(cell) if _DECIMAL.fullmatch(cell) else cell
