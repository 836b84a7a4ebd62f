"""Networks in the General Modeling Network Specification: link.csv, node.csv and config.csv."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from .._advice import passing
from .._errors import InputError, brief, warn
from .._files.cells import is_missing
from .._files.text import decode
from .._graph.crs import DEGREES, looks_like_degrees
from .._graph.geometry import unit_symbol
from .._graph.one_way import NO
from .graphs import limited_bytes
from .links import Fields, Link, street_graph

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
