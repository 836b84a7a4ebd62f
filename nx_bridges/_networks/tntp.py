"""Road networks and trip tables in the format of Transportation Networks for Research."""

import math
import re
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

import networkx as nx

from .._errors import InputError, amount, brief, listing
from .._files.text import FilePath, as_path, decode, read_bytes

_STANDARD = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")
_SPELLINGS = {
    "fftt": "free_flow_time",
    "ftime": "free_flow_time",
    "speed_limit": "speed",
    "type": "link_type",
}
_TAKEN = re.compile(r"(weight|start|stay|parking|creation|lot)(_.*)?|volume|cost|id|key")
"""Names that `solve` would read as a prior, or that the flows and graph formats use."""

Link = tuple[int, int, dict[str, Any]]


_TAG = re.compile(r"<([^>]*)>(.*)")


class TntpFile:
    """A file split into metadata, the names of its columns, and numbered lines of data."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata: dict[str, str] = {}
        self.header: list[str] = []
        self.lines: list[tuple[int, str]] = []
        text = decode(read_bytes(path), str(path)).text
        for number, line in enumerate(map(str.strip, text.split("\n")), 1):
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
        width = len(rows[0][1])
        if width < least:
            raise self.error(rows[0][0], f"expected {wanted}, not {brief(lines[0][1])}.")
        for number, fields in rows:
            if len(fields) != width:
                cut = " The file is cut short." * (number == rows[-1][0] and len(fields) < width)
                raise self.error(
                    number, f"{len(fields)} values, but line {rows[0][0]} has {width}.{cut}"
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
        hint = " TNTP has decimal points, and no thousands separators." * ("," in text)
        raise self.error(line, f"{name} is {brief(text)}, which is not a finite number.{hint}")


def _names(line: str) -> list[str]:
    """Return a header's names in snake case, without units in brackets."""
    line = re.sub(r"\(.*?\)", "", line).strip("~; \t")
    parts = line.split("\t") if "\t" in line else line.split()
    return [name for part in parts if (name := "_".join(re.findall(r"\w+", part.lower())))]


def read_tntp(
    network: FilePath, *, nodes: FilePath | bool | None = True, flows: FilePath | bool | None = True
) -> nx.DiGraph:
    """Read a TNTP road network, with its coordinates and link volumes.

    Parameters
    ----------
    network : path
        The ``_net.tntp`` file.
    nodes, flows : path, True or None
        The files of coordinates and of volumes. By default, the ``_node.tntp`` and ``_flow.tntp``
        files beside `network`, where they exist. None or False reads none.

    Returns
    -------
    networkx.DiGraph
        A MultiDiGraph if two links join the same nodes the same way. Nodes are integers, with
        ``x`` and ``y``. Edges have the file's columns in the file's units (``capacity``,
        ``length``, ``free_flow_time``, ...), and ``volume`` and ``cost`` from the flows. The graph
        has ``name``, ``zones`` and ``first_thru_node``. Nothing on it is read as a prior.

    Raises
    ------
    InputError
        If a file is malformed, cut short, or at odds with its metadata or with the network.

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
    if source := _chosen(flows, path, "flow"):
        _add_flows(links, TntpFile(source))
    G.add_nodes_from(_nodes(file, links))
    G.add_edges_from(links)
    if source := _chosen(nodes, path, "node"):
        _add_coordinates(G, TntpFile(source))
    return G


def sibling(network: Path, kind: Literal["node", "flow", "trips"]) -> Path | None:
    """Return the file of this kind that goes with a network file, if there is one."""
    stem = re.sub(r"(?i)_net(work)?$", "", network.stem)
    names = {f"{stem}_{kind}{s}{network.suffix}".lower() for s in ("", "s")}
    found = sorted(path for path in network.parent.iterdir() if path.name.lower() in names)
    return next((path for path in found if path.name.startswith(stem)), found[0] if found else None)


def _chosen(given: Any, network: Path, kind: Literal["node", "flow"]) -> Path | None:
    if given is True:
        return sibling(network, kind)
    return None if given is None or given is False else as_path(given, f"{kind}s")


def _links(file: TntpFile) -> list[Link]:
    declared = file.declared("NUMBER OF LINKS")
    if declared is None:
        raise InputError(
            f"{file.path} has no <NUMBER OF LINKS> line, so it is not a TNTP network. "
            "Give the file whose name ends in _net.tntp."
        )
    rows = file.rows(2, "links (two nodes, then numbers)")
    if len(rows) != declared:
        cut = " The file is cut short." * (len(rows) < declared)
        raise file.error(
            None, f"<NUMBER OF LINKS> is {declared:,}, but there are {len(rows):,}.{cut}"
        )
    names = _columns(file.header, len(rows[0][1]))
    links = []
    for line, (u, v, *values) in rows:
        data = {name: file.value(s, line, name) for name, s in zip(names, values, strict=True)}
        links.append((file.node(u, line), file.node(v, line), data))
    for name in {"link_type", "lanes"}.intersection(names):
        if all(data[name].is_integer() for *_, data in links):
            for *_, data in links:
                data[name] = int(data[name])
    return links


def _columns(header: list[str], width: int) -> list[str]:
    """Name the columns after the two nodes: by the header if it fits, else in the usual order."""
    names = [_SPELLINGS.get(name, name) for name in header[2:]]
    fits = len(header) == width and len(set(names)) == len(names)
    if not fits or not re.search(r"init|tail|from|node|source|^[aiu]$", header[0]):
        names = [*_STANDARD, *(f"column_{i + 1}" for i in range(10, width))][: width - 2]
    return [f"tntp_{name}" if _TAKEN.fullmatch(name) else name for name in names]


def _nodes(file: TntpFile, links: list[Link]) -> list[int]:
    """Where nodes are numbered from 1, those that no link touches are kept too."""
    used = sorted({node for link in links for node in link[:2]})
    declared = file.declared("NUMBER OF NODES")
    if declared is None or declared == len(used):
        return used
    if used[0] < 1 or used[-1] > declared or declared > 10 * len(used) + 1000:
        raise file.error(
            None,
            f"<NUMBER OF NODES> is {declared:,}, but the links join {len(used):,} nodes, "
            f"numbered from {used[0]} to {used[-1]}.",
        )
    return list(range(1, declared + 1))


def _add_coordinates(G: nx.DiGraph, file: TntpFile) -> None:
    rows = file.rows(3, "coordinates (node, x, y)")
    swapped = file.header[1:3] in (["y", "x"], ["lat", "lon"], ["latitude", "longitude"])
    seen: dict[int, int] = {}
    for line, fields in rows:
        node = file.node(fields[0], line)
        if seen.setdefault(node, line) != line:
            raise file.error(line, f"node {node} is also on line {seen[node]}.")
        if node not in G:
            raise file.error(line, f"the network has no node {node}.")
        x, y = (fields[2], fields[1]) if swapped else fields[1:3]
        G.nodes[node].update(x=file.value(x, line, "x"), y=file.value(y, line, "y"))
    if missing := [node for node in G if node not in seen and G.degree(node)]:
        raise file.error(
            None,
            f"there are no coordinates for node {listing(missing, 3)}. "
            "The file is cut short, or belongs to another network.",
        )


def _add_flows(links: list[Link], file: TntpFile) -> None:
    """Parallel links take their rows in the order of both files."""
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
        raise file.error(
            None,
            f"there is no flow for link {listing(missing, 3)}. "
            "The file is cut short, or belongs to another network.",
        )


_ORIGIN = re.compile(r"origin\s*(\S+)\s*(.*)", re.IGNORECASE)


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
        If the file is malformed, cut short, or at odds with its metadata.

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
        raise file.error(None, f"<NUMBER OF ZONES> is {zones:,}, but the trips join {used:,}.")
    table = {pair: count for pair, count in table.items() if count}
    _check_total(file, list(table.values()), decimals)
    return table


def _check_total(file: TntpFile, counts: list[float], decimals: int) -> None:
    """Allow for the rounding of the total, and for that of the entries, which mostly cancels."""
    text = file.metadata.get("TOTAL OD FLOW")
    if text is None:
        return
    declared, total = file.value(text, None, "<TOTAL OD FLOW>"), sum(counts)
    slack = 0.5 * 10.0 ** min(int(Decimal(text).as_tuple().exponent), 300) + 1e-9 * declared
    if decimals:
        slack += math.sqrt(len(counts)) * 10.0**-decimals
    if abs(total - declared) > slack:
        cut = " The file is cut short." * (total < declared)
        raise file.error(
            None, f"<TOTAL OD FLOW> is {text}, but the trips add up to {amount(total)}.{cut}"
        )
