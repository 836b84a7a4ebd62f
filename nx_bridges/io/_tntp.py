"""Road networks and trip tables in the format of Transportation Networks for Research.

Each file is checked against its metadata. What could mean that it is cut short is an error. What is
merely irregular, as several published files are, is a warning.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

import networkx as nx

from .._utils.errors import Advice, Argument, InputError, amount, brief, listing, warn
from .._utils.files import FilePath, as_path, decode
from .._utils.signatures import plain_signature
from ..roads._geometry import checked_unit, unit_symbol
from ._graph_files import limited_bytes, malformed, parse_json

_STANDARD = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")
_SPELLINGS = {
    "fftt": "free_flow_time",
    "ftime": "free_flow_time",
    "speed_limit": "speed",
    "type": "link_type",
}
_TAKEN = re.compile(r"(weight|start|stay|parking|creation|lot)(_.*)?|volume|cost|id|key")
"""Names that `solve` would read as a prior, or that the flows and graph formats use."""
_UNIT_OF = {"length_unit": "length", "time_unit": "time|fftt"}
"""The columns whose heading may name a unit, as in ``Length (ft)``."""
_NOT_GIVEN = {"", "inf", "+inf", "infinity", "nan", "na", "n/a", "null"}
_UNFIT = "The file is cut short, or belongs to another network."
_ORIGIN = re.compile(r"origin\s*(\S+)\s*(.*)", re.IGNORECASE)
_TAG = re.compile(r"<([^>]*)>(.*)")

Edge = tuple[int, int, dict[str, Any]]


class TntpFile:
    """A file split into metadata, the names of its columns, and numbered lines of data."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata: dict[str, str] = {}
        self.header: list[str] = []
        self.lines: list[tuple[int, str]] = []
        self.preamble = ""
        """All that stands above the data, in lower case."""
        text = decode(limited_bytes(path), str(path)).text
        for number, line in enumerate(map(str.strip, text.split("\n")), 1):
            if not self.lines:
                self.preamble += f"{line.lower()}\n"
            if line.startswith("<") and (tag := _TAG.match(line)):
                name = " ".join(tag[1].upper().split())
                self.metadata[name] = tag[2].partition("~")[0].strip()
            elif data := line.partition("~")[0].strip().lstrip(";"):
                self.lines.append((number, data))
            elif line and not self.lines and len(names := _names(line)) >= len(self.header):
                self.header = names

    def error(self, line: int | None, message: str) -> InputError:
        """Return an error that names the file and the line."""
        return InputError(f"{self.path}{'' if line is None else f', line {line}'}: {message}")

    def unit(self, kind: str) -> str | None:
        """Return the unit that a heading gives in brackets, if any does."""
        named = re.findall(rf"(?:{_UNIT_OF[kind]})\s*[(\[](\w+)\.?[)\]]", self.preamble)
        return next(filter(None, (unit_symbol(kind, name) for name in named)), None)

    def declared(self, name: str) -> int | None:
        """Return a whole number from the metadata, if it is there."""
        text = self.metadata.get(name)
        if text is not None and not re.fullmatch(r"-1|\d{1,18}", text):
            raise self.error(None, f"<{name}> is {brief(text)}, which is not a whole number.")
        return None if text in (None, "-1") else int(text)

    def rows(self, least: int, wanted: str) -> list[tuple[int, list[str]]]:
        """Return the fields of each line, all equally many, below a header if there is one."""
        lines = self.lines
        if lines and not re.search(r"(^|\s)[-+.]?\d", lines[0][1]):
            self.header, lines = _names(lines[0][1]), lines[1:]
        if not lines:
            raise self.error(None, f"there are no rows of {wanted}.")
        rows = [(n, line.rstrip("; \t").replace(":", " ").split()) for n, line in lines]
        width = Counter(len(fields) for _, fields in rows).most_common(1)[0][0]
        usual = next(i for i, (_, fields) in enumerate(rows) if len(fields) == width)
        if width < least:
            raise self.error(rows[usual][0], f"expected {wanted}, not {brief(lines[usual][1])}.")
        for (number, fields), (_, line) in zip(rows, lines, strict=True):
            cells = [cell.strip() for cell in line.rstrip("; \t").split("\t")]
            if len(fields) < width == len(cells):  # Only tabs show where a cell is blank.
                fields[:] = cells
            if len(fields) != width:
                is_cut = number == rows[-1][0] and len(fields) < width
                cut = " The file is cut short." if is_cut else ""
                raise self.error(
                    number, f"{len(fields)} values, but line {rows[usual][0]} has {width}.{cut}"
                )
        self.check_end([line for _, line in lines])
        return rows

    def check_end(self, lines: list[str]) -> None:
        """Refuse a last line that lacks the semicolon which ends all the others."""
        if len(lines) > 1 and lines[-1][-1] != ";" and all(s[-1] == ";" for s in lines[:-1]):
            raise self.error(self.lines[-1][0], "no ';' ends this line. The file is cut short.")

    def node(self, text: str, line: int) -> int:
        """Return a node's number."""
        digits = text.removesuffix(".0")
        if not digits.isdecimal() or len(digits) > 100:
            raise self.error(line, f"{brief(text)} is not a node's number.")
        return int(digits)

    def value(self, text: str, line: int | None, name: str) -> float:
        """Return a finite number."""
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        hint = " TNTP has decimal points, and no thousands separators." if "," in text else ""
        raise self.error(line, f"{name} is {brief(text)}, which is not a finite number.{hint}")


def _names(line: str) -> list[str]:
    """Return a header's names in snake case, without units in brackets."""
    line = re.sub(r"\(.*?\)|\[.*?\]", "", line).strip("~; \t")
    parts = line.split("\t") if "\t" in line else line.split()
    return [name for part in parts if (name := "_".join(re.findall(r"\w+", part.lower())))]


@plain_signature
def read_tntp(
    network: FilePath,
    *,
    nodes: FilePath | bool | None = True,
    flows: FilePath | bool | None = True,
    time_unit: str | None = None,
    length_unit: str | None = None,
) -> nx.DiGraph:
    """Read a TNTP road network, with its coordinates and link volumes.

    Parameters
    ----------
    network : path
        The ``_net.tntp`` file.
    nodes, flows : path, True or None
        The files of coordinates and of volumes. By default, the ``_node.tntp`` and ``_flow.tntp``
        files beside `network`, where they exist. None or False reads none. Coordinates may also
        be in ``_nodes.tntp``, or be points with an ``id`` in ``_nodes.geojson``.
    time_unit : {"s", "min", "h"}, optional
        The unit of ``free_flow_time``. The default is the unit that the file's header names. If
        there is none, `road_prior` takes the times as minutes.
    length_unit : {"m", "km", "ft", "mi"}, optional
        The unit of ``length``. The default is the unit that the file's header names. If there is
        none, `road_prior` finds it from the map, or guesses it with a warning.

    Returns
    -------
    networkx.DiGraph
        A MultiDiGraph if two links join the same nodes the same way. Nodes are integers, with
        ``x`` and ``y``. Edges have the file's columns in the file's units (``capacity``,
        ``length``, ``free_flow_time``, ...), and ``volume`` and ``cost`` from the flows. The graph
        has ``name``, ``zones``, ``first_thru_node`` and the units that are known. Neither `Trips`
        nor `road_prior` drives through a node below ``first_thru_node``.

    Raises
    ------
    InputError
        If a file is malformed, cut short, or at odds with its metadata or with the network.

    Warns
    -----
    UserWarning
        If a file is complete but irregular. Cells that are blank or infinite are left out.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "Town_net.tntp")
    ...     _ = path.write_text("<NUMBER OF LINKS> 2\\n1 2 900 1.5 ;\\n2 1 600 1.5 ;\\n")
    ...     G = nxb.read_tntp(path)
    >>> G.edges[1, 2]
    {'capacity': 900.0, 'length': 1.5}
    """
    path = as_path(network, "network")
    file = TntpFile(path)
    links = _links(file)
    parallel = len({link[:2] for link in links}) < len(links)
    G = nx.MultiDiGraph() if parallel else nx.DiGraph()
    G.name = re.sub(r"(?i)_net$", "", path.stem)
    for name, tag in (("zones", "NUMBER OF ZONES"), ("first_thru_node", "FIRST THRU NODE")):
        if (value := file.declared(tag)) is not None:
            G.graph[name] = value
    for kind, given in (("time_unit", time_unit), ("length_unit", length_unit)):
        if unit := file.unit(kind) if given is None else checked_unit(kind, given):
            G.graph[kind] = unit
    if source := _chosen(flows, path, "flow"):
        with _beside(source, "flow", is_unasked=flows is True):
            links = _with_flows(links, TntpFile(source))
    G.add_nodes_from(_nodes(file, links))
    G.add_edges_from(links)
    if source := _chosen(nodes, path, "node"):
        with _beside(source, "node", is_unasked=nodes is True):
            _add_coordinates(G, source)
    return G


@contextmanager
def _beside(path: Path, kind: str, is_unasked: bool) -> Iterator[None]:
    """Handle an error in a file that was not asked for, but found beside the network.

    A file with the standard name stays an error, which says how to do without it. Any other, such
    as GeoJSON or a dated version, may belong to something else and is skipped with a warning.
    """
    try:
        yield
    except InputError as error:
        if not is_unasked:
            raise
        if re.search(rf"(?i)_{kind}s?\.(?!geojson$)[^.]*$", path.name):
            advice = Advice("Pass ", Argument(f"{kind}s", None), " to do without.", key="python")
            raise InputError(str(error), advice) from None
        warn(f"{error} It is not used.")


def sibling(network: Path, kind: Literal["node", "flow", "trips"]) -> Path | None:
    """Return the file of this kind that goes with a network file, if there is one."""
    # A version may follow the kind, as in Town_network_2016.tntp beside Town_nodes_2016.tntp.
    parts = re.fullmatch(r"(?is)(.*)_net(?:work)?((?:[_-].*)?)", network.stem)
    stem, version = parts.groups() if parts else (network.stem, "")
    suffixes = (network.suffix, ".geojson") if kind == "node" else (network.suffix,)
    beside = sorted(network.parent.iterdir(), key=lambda p: (not p.name.startswith(stem), p))
    for suffix in suffixes:
        forms = [(stem, version), (network.stem, "")]
        names = {f"{a}_{kind}{s}{b}{suffix}".lower() for a, b in forms for s in ("", "s")}
        if matches := [path for path in beside if path.name.lower() in names]:
            return matches[0]
    return None


def _chosen(given: Any, network: Path, kind: Literal["node", "flow"]) -> Path | None:
    if given is True:
        return sibling(network, kind)
    return None if given is None or given is False else as_path(given, f"{kind}s")


def _links(file: TntpFile) -> list[Edge]:
    declared = file.declared("NUMBER OF LINKS")
    if declared is None:
        raise InputError(
            f"{file.path} has no <NUMBER OF LINKS> line, so it is not a TNTP network. "
            "Give the file whose name ends in _net.tntp."
        )
    rows = file.rows(2, "links (two nodes, then numbers)")
    mismatch = f"<NUMBER OF LINKS> is {declared:,}, but there are {len(rows):,}."
    if len(rows) < declared:
        raise file.error(None, f"{mismatch} The file is cut short.")
    if len(rows) > declared:
        warn(f"{file.path}: {mismatch} All are read.")
    names = _columns(file.header, len(rows[0][1]))
    links = []
    gaps: dict[str, list[int]] = {}
    for line, (u, v, *values) in rows:
        data: dict[str, Any] = {}
        for name, text in zip(names, values, strict=True):
            if text.lower() in _NOT_GIVEN:
                gaps.setdefault(name, []).append(line)
            else:
                data[name] = file.value(text, line, name)
        links.append((file.node(u, line), file.node(v, line), data))
    for name, lines in gaps.items():
        warn(
            f"{file.path}: {name} is blank or infinite, and left out, on line {listing(lines, 3)}."
        )
    for name in ("link_type", "lanes"):
        given = [data for *_, data in links if name in data]
        if all(data[name].is_integer() for data in given):
            for data in given:
                data[name] = int(data[name])
    return links


def _columns(header: list[str], width: int) -> list[str]:
    """Name the columns after the two nodes: by the header if it fits, else in the usual order."""
    names = [_SPELLINGS.get(name, name) for name in header[2:]]
    fits = len(header) == width and len(set(names)) == len(names)
    if not fits or not re.search(r"init|tail|from|node|source|^[aiu]$", header[0]):
        names = [*_STANDARD, *(f"column_{i + 1}" for i in range(10, width))][: width - 2]
    return [f"tntp_{name}" if _TAKEN.fullmatch(name) else name for name in names]


def _nodes(file: TntpFile, links: list[Edge]) -> list[int]:
    """Return the nodes. Where they are numbered from 1, those with no link are kept too."""
    used = sorted({node for link in links for node in link[:2]})
    declared = file.declared("NUMBER OF NODES")
    if declared is None or declared == len(used):
        return used
    # The last test keeps a wrong figure from filling the memory with nodes.
    if used[0] < 1 or used[-1] > declared or declared > 10 * len(used) + 1000:
        raise file.error(
            None,
            f"<NUMBER OF NODES> is {declared:,}, but the links join {len(used):,} nodes, "
            f"numbered from {used[0]} to {used[-1]}.",
        )
    return list(range(1, declared + 1))


def _add_coordinates(G: nx.DiGraph, path: Path) -> None:
    in_json = path.suffix.lower() in (".geojson", ".json")
    places = _points(path) if in_json else _coordinates(TntpFile(path))
    if missing := [node for node in G if node not in places and G.degree(node)]:
        raise InputError(
            f"{path}: there are no coordinates for node {listing(missing, 3)}. {_UNFIT}"
        )
    if extra := [node for node in places if node not in G]:
        warn(f"{path}: the network has no node {listing(extra, 3)}.")
    nx.set_node_attributes(G, {node: {"x": x, "y": y} for node, (x, y) in places.items()})


def _coordinates(file: TntpFile) -> dict[int, tuple[float, float]]:
    rows = file.rows(3, "coordinates (node, x, y)")
    swapped = file.header[1:3] in (["y", "x"], ["lat", "lon"], ["latitude", "longitude"])
    seen: dict[int, int] = {}
    places = {}
    for line, fields in rows:
        node = file.node(fields[0], line)
        if seen.setdefault(node, line) != line:
            raise file.error(line, f"node {node} is also on line {seen[node]}.")
        x, y = (fields[2], fields[1]) if swapped else fields[1:3]
        places[node] = file.value(x, line, "x"), file.value(y, line, "y")
    return places


def _points(path: Path) -> dict[int, tuple[float, float]]:
    places = {}
    with malformed(path, "GeoJSON of points with an id"):
        for feature in parse_json(path)["features"]:
            x, y, *_ = map(float, feature["geometry"]["coordinates"])
            places[int((feature | (feature.get("properties") or {}))["id"])] = x, y
    return places


def _with_flows(links: list[Edge], file: TntpFile) -> list[Edge]:
    """Return the links with their volumes and costs. Parallel links are matched in order."""
    links = [(u, v, dict(data)) for u, v, data in links]
    rows = file.rows(3, "flows (from, to, volume, cost)")
    header = file.header if len(file.header) == len(rows[0][1]) else []
    columns = {"volume": header.index("volume") if "volume" in header else 2}
    if len(rows[0][1]) > 3:
        columns["cost"] = header.index("cost") if "cost" in header else -1
    waiting: dict[tuple[int, int], list[dict[str, Any]]] = {}
    for u, v, data in links:
        waiting.setdefault((u, v), []).append(data)
    taken: Counter[tuple[int, int]] = Counter()
    for line, fields in rows:
        pair = file.node(fields[0], line), file.node(fields[1], line)
        if taken[pair] == len(waiting.get(pair, ())):
            problem = "is listed once too often" if taken[pair] else "is not in the network"
            raise file.error(line, f"the link {pair} {problem}.")
        waiting[pair][taken[pair]].update(
            {name: file.value(fields[i], line, name) for name, i in columns.items()}
        )
        taken[pair] += 1
    if missing := [pair for pair, bundle in waiting.items() if taken[pair] < len(bundle)]:
        raise file.error(None, f"there is no flow for link {listing(missing, 3)}. {_UNFIT}")
    return links


@plain_signature
def read_tntp_trips(trips: FilePath) -> dict[tuple[int, int], float]:
    """Read a TNTP trip table.

    Parameters
    ----------
    trips : path
        The ``_trips.tntp`` file.

    Returns
    -------
    dict
        ``{(origin, destination): count}``, ready for `Trips`. Pairs with no trips are left out.

    Raises
    ------
    InputError
        If the file is malformed or cut short, or has fewer trips than its total.

    Warns
    -----
    UserWarning
        If it has more zones or trips than it declares.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "Town_trips.tntp")
    ...     _ = path.write_text("<TOTAL OD FLOW> 40\\nOrigin 1\\n1 : 0; 2 : 40;\\n")
    ...     nxb.read_tntp_trips(path)
    {(1, 2): 40.0}
    """
    file = TntpFile(as_path(trips, "trips"))
    zones = file.declared("NUMBER OF ZONES")
    table: dict[tuple[int, int], float] = {}
    origin, filled, decimals = None, [], 0
    for line, text in file.lines:
        if heading := _ORIGIN.match(text):
            origin, text = file.node(heading[1], line), heading[2]
        if text:
            filled.append(text)
        for entry in filter(None, map(str.strip, text.split(";"))):
            parts = [part.strip() for part in entry.split(":")]
            if origin is None or len(parts) != 2:
                wanted = "'Origin' and a zone" if origin is None else "'destination : trips;'"
                raise file.error(line, f"expected {wanted}, not {brief(entry)}.")
            pair = origin, file.node(parts[0], line)
            if pair in table:
                raise file.error(line, f"the trips from {pair[0]} to {pair[1]} are listed twice.")
            table[pair] = file.value(parts[1], line, "the number of trips")
            if table[pair] < 0:
                raise file.error(line, f"the number of trips is negative ({parts[1]}).")
            decimals = max(decimals, len(parts[1].partition(".")[2]))
    if not table:
        raise file.error(None, "there are no trips.")
    file.check_end(filled)
    used = len({zone for pair in table for zone in pair})
    if zones is not None and used > zones:
        warn(f"{file.path}: <NUMBER OF ZONES> is {zones:,}, but the trips join {used:,}.")
    table = {pair: count for pair, count in table.items() if count}
    _check_total(file, list(table.values()), decimals)
    return table


def _check_total(file: TntpFile, counts: list[float], decimals: int) -> None:
    """Compare the trips with their declared total, allowing for the rounding of both."""
    text = file.metadata.get("TOTAL OD FLOW")
    if text is None:
        return
    declared, total = file.value(text, None, "<TOTAL OD FLOW>"), sum(counts)
    slack = 0.5 * 10.0 ** min(int(Decimal(text).as_tuple().exponent), 300) + 1e-9 * declared
    if decimals:
        slack += math.sqrt(len(counts)) * 10.0**-decimals
    mismatch = f"<TOTAL OD FLOW> is {text}, but the trips add up to {amount(total)}."
    if total < declared - slack:
        raise file.error(None, f"{mismatch} The file is cut short.")
    if total > declared + slack:
        warn(f"{file.path}: {mismatch} All are read.")
