"""Road networks and trip tables in TNTP, the format of Transportation Networks for Research.

A network is several text files: ``_net`` has the links, ``_node`` the coordinates, ``_flow`` the
volumes and ``_trips`` the trips. All have this form, in which "~" starts a comment::

    <NUMBER OF LINKS> 2
    ~ init_node  term_node  capacity  length ;
      1          2          900       1.5    ;
      2          1          600       1.5    ;

Each file is checked against its metadata. What could mean that it is cut short is an error. What is
merely irregular, as several published files are, is a warning.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

import networkx as nx

from .._utils.errors import Advice, InputError, amount, arg, brief, listing, message_of, warn
from .._utils.files import FilePath, as_path, decode
from .._utils.signatures import plain_signature
from ..roads._geometry import checked_unit, unit_symbol
from ._graph_files import limited_bytes, malformed, parse_json

_STANDARD = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")
"""The usual columns of a link, after its two nodes."""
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
_NUMBER = re.compile(r"(^|\s)[-+.]?\d")
_ORIGIN = re.compile(r"origin\s*(\S+)\s*(.*)", re.IGNORECASE)
_TAG = re.compile(r"<([^>]*)>(.*)")

_Link = tuple[int, int, dict[str, Any]]


class _File:
    """A file split into metadata, the names of its columns, and lines of data by their numbers."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata: dict[str, str] = {}
        self.header: list[str] = []
        self.lines: dict[int, str] = {}
        self._preamble: list[str] = []
        """The lines down to the first that has a number as data."""
        is_above = True
        text = decode(limited_bytes(path), str(path)).text
        for number, line in enumerate(map(str.strip, text.split("\n")), 1):
            if is_above:
                self._preamble.append(line)
            if line.startswith("<") and (tag := _TAG.match(line)):
                name = " ".join(tag[1].upper().split())
                self.metadata[name] = tag[2].partition("~")[0].strip()
            elif data := line.partition("~")[0].strip().lstrip(";"):
                self.lines[number] = data
                is_above = is_above and not _NUMBER.search(data)
            elif line and is_above:  # The header is the comment that has the most names.
                self.header = max(_names(line), self.header, key=len)

    def error(self, line: int | None, fact: str, remedy: str = "") -> InputError:
        """Return an error that names the file and the line."""
        place = self.path if line is None else f"{self.path}, line {line}"
        return InputError(f"{place}: {fact}", remedy)

    def unit(self, kind: str) -> str | None:
        """Return the unit that a heading gives in brackets, if any does."""
        preamble = "\n".join(self._preamble).lower()
        named = re.findall(rf"(?:{_UNIT_OF[kind]})\s*[(\[](\w+)\.?[)\]]", preamble)
        return next(filter(None, (unit_symbol(kind, name) for name in named)), None)

    def declared(self, name: str) -> int | None:
        """Return a whole number from the metadata, or None if it is absent or -1."""
        text = self.metadata.get(name, "-1")
        if not re.fullmatch(r"-1|\d{1,18}", text):
            raise self.error(None, f"<{name}> is {brief(text)}, which is not a whole number.")
        return None if text == "-1" else int(text)

    def table(self, least: int, wanted: str) -> tuple[dict[int, list[str]], int]:
        """Return the fields of each line, and how many each has. That is at least `least`.

        `wanted` says what the rows should hold. A first line without a number becomes the header,
        unless a comment fits the rows better. Then it is only a title.
        """
        first = min(self.lines, default=None)
        words = self.lines.pop(first) if first and not _NUMBER.search(self.lines[first]) else ""
        if not self.lines:
            raise self.error(None, f"there are no rows of {wanted}.")
        self.check_end(self.lines)
        rows = {n: text.rstrip("; \t").replace(":", " ").split() for n, text in self.lines.items()}
        [(width, _)] = Counter(map(len, rows.values())).most_common(1)
        if words and (len(_names(words)) == width or len(self.header) != width):
            self.header = _names(words)
        for line, fields in rows.items():
            if len(fields) == width < least:
                raise self.error(line, f"expected {wanted}, not {brief(self.lines[line])}.")
            if len(fields) != width:
                cells = self.lines[line].rstrip("; \t").split("\t")  # Only tabs show a blank cell.
                if not len(fields) < width == len(cells):
                    raise self.error(line, f"{len(fields)} values, but most lines have {width}.")
                rows[line] = [cell.strip() for cell in cells]
        return rows, width

    def check_end(self, lines: dict[int, str]) -> None:
        """Refuse a last line that lacks the semicolon which ends all the others."""
        unended = [line for line, text in lines.items() if text[-1] != ";"]
        if len(lines) > 1 and unended == [max(lines)]:
            raise self.error(max(lines), "no ';' ends this line. The file is cut short.")

    def check_amount(self, excess: float, slack: float, mismatch: str) -> None:
        """Refuse a file that has less than it declares, and warn of one that has more."""
        if excess < -slack:
            raise self.error(None, f"{mismatch} The file is cut short.")
        if excess > slack:
            warn(f"{self.path}: {mismatch} All are read.")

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
        remedy = "Write a decimal point, and no thousands separators." if "," in text else ""
        raise self.error(line, f"{name} is {brief(text)}, which is not a finite number.", remedy)


def _names(line: str) -> list[str]:
    """Return a header's names in snake case, without units in brackets."""
    line = re.sub(r"\(.*?\)|\[.*?\]", "", line).strip("~; \t")
    headings = line.split("\t") if "\t" in line else line.split()
    names = ("_".join(re.findall(r"\w+", heading.lower())) for heading in headings)
    return list(filter(None, names))


# The network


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
    file = _File(path)
    links = _links(file)
    has_parallel = len({(u, v) for u, v, _ in links}) < len(links)
    G = nx.MultiDiGraph() if has_parallel else nx.DiGraph()
    G.name = re.sub(r"(?i)_net$", "", path.stem)
    for name, tag in (("zones", "NUMBER OF ZONES"), ("first_thru_node", "FIRST THRU NODE")):
        if (value := file.declared(tag)) is not None:
            G.graph[name] = value
    for kind, given in (("time_unit", time_unit), ("length_unit", length_unit)):
        if unit := file.unit(kind) if given is None else checked_unit(kind, given):
            G.graph[kind] = unit
    G.add_nodes_from(_nodes(file, links))
    G.add_edges_from(links)
    del file, links  # A file of flows needs as much memory again.
    _add_file(G, path, "flow", flows)
    _add_file(G, path, "node", nodes)
    return G


def _links(file: _File) -> list[_Link]:
    """Return each link's nodes, and its other columns by name."""
    declared = file.declared("NUMBER OF LINKS")
    if declared is None:
        raise InputError(
            f"{file.path} has no <NUMBER OF LINKS> line, so it is not a TNTP network.",
            "Give the file whose name ends in _net.tntp.",
        )
    rows, width = file.table(2, "links (two nodes, then numbers)")
    mismatch = f"<NUMBER OF LINKS> is {declared:,}, but there are {len(rows):,}."
    file.check_amount(len(rows) - declared, 0, mismatch)
    names = _columns(file.header, width)
    links = []
    gaps = defaultdict(list)
    for line, (u, v, *values) in rows.items():
        data: dict[str, Any] = {}
        for name, text in zip(names, values, strict=True):
            if text.lower() in _NOT_GIVEN:
                gaps[name].append(line)
            else:
                data[name] = file.value(text, line, name)
        links.append((file.node(u, line), file.node(v, line), data))
    for name, lines in gaps.items():
        warn(f"{file.path}: {name} is blank or infinite, so left out, on line {listing(lines, 3)}.")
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


def _nodes(file: _File, links: list[_Link]) -> list[int]:
    """Return the nodes. Where they are numbered from 1, those with no link are kept too."""
    used = sorted({node for u, v, _ in links for node in (u, v)})
    declared = file.declared("NUMBER OF NODES")
    if declared is None or declared == len(used):
        return used
    # The last test keeps a wrong figure from filling the memory with nodes.
    if used[0] < 1 or used[-1] > declared or declared > 10 * len(used) + 1000:
        found = f"{len(used):,} nodes, numbered from {used[0]} to {used[-1]}"
        raise file.error(None, f"<NUMBER OF NODES> is {declared:,}, but the links join {found}.")
    return list(range(1, declared + 1))


# The files beside the network


def sibling(network: Path, kind: Literal["node", "flow", "trips"]) -> Path | None:
    """Return the file of this kind that goes with a network file, if there is one."""
    # A version may follow the kind, as in Town_network_2016.tntp beside Town_nodes_2016.tntp.
    parts = re.fullmatch(r"(?is)(.*)_net(?:work)?((?:[_-].*)?)", network.stem)
    stem, version = parts.groups() if parts else (network.stem, "")
    suffixes = (network.suffix, ".geojson") if kind == "node" else (network.suffix,)
    # Case is ignored, but a file that is spelt like the network comes first.
    beside = sorted(network.parent.iterdir(), key=lambda p: (not p.name.startswith(stem), p))
    stems = [f"{stem}_{word}{version}" for word in (kind, f"{kind}s")]
    stems += [f"{network.stem}_{word}" for word in (kind, f"{kind}s")]
    for suffix in suffixes:
        names = {f"{each}{suffix}".lower() for each in stems}
        if matches := [path for path in beside if path.name.lower() in names]:
            return matches[0]
    return None


def _add_file(G: nx.DiGraph, network: Path, kind: Literal["node", "flow"], given: Any) -> None:
    """Add the coordinates or flows in the file that is `given`, or for True in the sibling.

    A bad sibling with the standard name is an error, which says how to do without it. Any other,
    such as GeoJSON or a dated version, may belong to something else and is skipped with a warning.
    """
    add = _add_coordinates if kind == "node" else _add_flows
    if given is True and (path := sibling(network, kind)):
        try:
            add(G, path)
        except InputError as error:
            if re.search(rf"(?i)_{kind}s?\.(?!geojson$)[^.]*$", path.name):
                remedy = Advice(f"Pass {arg(f'{kind}s', None)} to do without.", key="python")
                raise InputError(message_of(error), remedy) from None
            warn(f"{error} It is not used.")
    elif not isinstance(given, bool | None):
        add(G, as_path(given, f"{kind}s"))


def _add_coordinates(G: nx.DiGraph, path: Path) -> None:
    """Give ``x`` and ``y`` to every node that has a link, or else to none."""
    in_json = path.suffix.lower() in (".geojson", ".json")
    places = _geojson_places(path) if in_json else _listed_places(_File(path))
    if lost := [node for node in G if node not in places and G.degree(node)]:
        raise InputError(f"{path}: there are no coordinates for node {listing(lost, 3)}. {_UNFIT}")
    if extra := [node for node in places if node not in G]:
        warn(f"{path}: the network has no node {listing(extra, 3)}.")
    nx.set_node_attributes(G, places)


def _listed_places(file: _File) -> dict[int, dict[str, float]]:
    rows, _ = file.table(3, "coordinates (node, x, y)")
    is_swapped = file.header[1:3] in (["y", "x"], ["lat", "lon"], ["latitude", "longitude"])
    columns = {"x": 2, "y": 1} if is_swapped else {"x": 1, "y": 2}
    line_of: dict[int, int] = {}
    places = {}
    for line, fields in rows.items():
        node = file.node(fields[0], line)
        if line_of.setdefault(node, line) != line:
            raise file.error(line, f"node {node} is also on line {line_of[node]}.")
        places[node] = {name: file.value(fields[i], line, name) for name, i in columns.items()}
    return places


def _geojson_places(path: Path) -> dict[int, dict[str, float]]:
    places = {}
    with malformed(path, "GeoJSON of points with an id"):
        for feature in parse_json(path)["features"]:
            x, y, *_ = map(float, feature["geometry"]["coordinates"])
            fields = feature | (feature.get("properties") or {})
            places[int(fields["id"])] = {"x": x, "y": y}
    return places


def _add_flows(G: nx.DiGraph, path: Path) -> None:
    """Give every link its volume and cost, or else none. Parallel links are matched in order."""
    file = _File(path)
    rows, width = file.table(3, "flows (from, to, volume, cost)")
    header = file.header if len(file.header) == width else []
    columns = {"volume": header.index("volume") if "volume" in header else 2}
    if width > 3:
        columns["cost"] = header.index("cost") if "cost" in header else -1
    links = Counter(iter(G.edges()))
    flows: dict[tuple[int, int], list[dict[str, float]]] = defaultdict(list)
    for line, fields in rows.items():
        link = file.node(fields[0], line), file.node(fields[1], line)
        if len(flows[link]) == links[link]:
            problem = "is listed once too often" if flows[link] else "is not in the network"
            raise file.error(line, f"the link {link} {problem}.")
        flows[link].append({name: file.value(fields[i], line, name) for name, i in columns.items()})
    if lost := [link for link, parallel in links.items() if len(flows[link]) < parallel]:
        raise file.error(None, f"there is no flow for link {listing(lost, 3)}. {_UNFIT}")
    for u, v, data in G.edges(data=True):
        data.update(flows[u, v].pop(0))


# The trips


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
    file = _File(as_path(trips, "trips"))
    zones = file.declared("NUMBER OF ZONES")
    table: dict[tuple[int, int], float] = {}
    decimals = 0
    for line, pair, text in _entries(file):
        if pair in table:
            raise file.error(line, f"the trips from {pair[0]} to {pair[1]} are listed twice.")
        table[pair] = file.value(text, line, "the number of trips")
        if table[pair] < 0:
            raise file.error(line, f"the number of trips is negative ({text}).")
        decimals = max(decimals, len(text.partition(".")[2]))
    if not table:
        raise file.error(None, "there are no trips.")
    used = len({zone for pair in table for zone in pair})
    if zones is not None and used > zones:
        warn(f"{file.path}: <NUMBER OF ZONES> is {zones:,}, but the trips join {used:,}.")
    table = {pair: count for pair, count in table.items() if count}
    _check_total(file, list(table.values()), decimals)
    return table


def _entries(file: _File) -> Iterator[tuple[int, tuple[int, int], str]]:
    """Yield the line, the pair of zones and the trips, as written, of each entry."""
    origin = None
    filled = {}
    for line, text in file.lines.items():
        if heading := _ORIGIN.match(text):
            origin = file.node(heading[1], line)
            text = heading[2]
        if text:
            filled[line] = text
        for entry in filter(None, map(str.strip, text.split(";"))):
            if origin is None or entry.count(":") != 1:
                wanted = "'Origin' and a zone" if origin is None else "'destination : trips;'"
                raise file.error(line, f"expected {wanted}, not {brief(entry)}.")
            destination, count = entry.split(":")
            yield line, (origin, file.node(destination.strip(), line)), count.strip()
    file.check_end(filled)


def _check_total(file: _File, counts: list[float], decimals: int) -> None:
    """Compare the trips with their declared total, allowing for the rounding of both.

    The total may be off by half of its last digit. The errors of counts that are rounded to
    `decimals` places add up like a random walk. Whole counts are taken to be exact.
    """
    text = file.metadata.get("TOTAL OD FLOW")
    if text is None:
        return
    declared = file.value(text, None, "<TOTAL OD FLOW>")
    last_digit = 10.0 ** min(int(Decimal(text).as_tuple().exponent), 300)
    slack = last_digit / 2 + 1e-9 * declared
    if decimals:
        slack += math.sqrt(len(counts)) * 10.0**-decimals
    mismatch = f"<TOTAL OD FLOW> is {text}, but the trips add up to {amount(sum(counts))}."
    file.check_amount(sum(counts) - declared, slack, mismatch)
