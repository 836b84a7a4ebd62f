"""GraphML, GEXF and node-link JSON, read and written so that ids, keys and the prior survive.

NetworkX does the parsing and the writing. Left alone, it would merge repeated nodes, drop parallel
edges, leave default values on the graph, and write files that it cannot read back. So each reader
checks the graph against the file, and each writer refuses what would not come back. A writer's
error starts in lower case, because the command puts "Cannot write ...:" before it.
"""

import ast
import copy
import io
import json
import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring
from xml.sax.saxutils import escape

import networkx as nx
import numpy as np
from networkx.readwrite.gexf import GEXFReader

from .._utils.errors import InputError, brief, warn
from .._utils.files import decode, read_bytes
from ..bridge._graph import LINE_GRAPH

_MOST_BYTES = 2 * 10**9
"""The size of the largest file that is read. Once parsed, it takes many times that in memory."""
_MOST_LEVELS = 100
"""The deepest nesting. Real files have under ten levels, and Python's stack ends at a thousand."""

_TOO_DEEP = f"it is nested more than {_MOST_LEVELS} levels deep"
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]|\xef\xbf[\xbe\xbf]|&#\d{5};")
"""Control characters, U+FFFE and U+FFFF, and the references that stand for lone surrogates."""
_BAD_DATA = (ValueError, LookupError, TypeError, AttributeError, RuntimeError, OverflowError)
"""What NetworkX lets through from a file that is well-formed, but no graph."""


# Reading any format


def limited_bytes(path: Path) -> bytes:
    """Return the content of a file that is neither empty nor too large."""
    _check_size(f"{path} has", path.stat().st_size)
    return read_bytes(path)


def _check_size(subject: str, size: int) -> None:
    if size > _MOST_BYTES:
        most = f"{_MOST_BYTES / 1e9:g} GB"
        raise InputError(f"{subject} {size:,} bytes. A network file may have at most {most}.")


def _is_too_deep(root: Any, children: Callable[[Any], Iterable[Any]]) -> bool:
    """Say whether a tree has too many levels, without the recursion that it would overflow."""
    level = [root]
    for _ in range(_MOST_LEVELS):
        level = [child for item in level for child in children(item)]
    return bool(level)


def _containers(value: Any) -> list[Any]:
    """Return the dicts and lists that are directly inside a dict or a list."""
    items = value.values() if isinstance(value, dict) else value
    return [item for item in items if isinstance(item, dict | list)]


def parse_json(path: Path) -> Any:
    """Return the content of a JSON file."""
    text = _unicode_text(path)
    try:
        data = json.loads(text)
        if not isinstance(data, dict | list) or not _is_too_deep(data, _containers):
            return data
    except RecursionError:
        pass
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON, or is cut short: {error}.") from None
    raise InputError(f"{path} is not valid JSON for a network: {_TOO_DEEP}.")


def _unicode_text(path: Path) -> str:
    """Return the text of a file in Unicode, or in the code page that it declares.

    A declared UTF is ignored, because an editor that saves in another one leaves the declaration.
    """
    data = limited_bytes(path)
    match = _DECLARED.match(data)
    declared = match[1].decode() if match and not match[1].lower().startswith(b"utf") else None
    try:
        text, guessed = decode(data, str(path), declared)
    except InputError:
        if declared is None:
            raise
        raise InputError(f"{path} cannot be read as {declared}, which it declares.") from None
    if guessed:
        line = next(i for i, line in enumerate(text.split("\n"), 1) if not line.isascii())
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.")
    return text


def _parse_xml(path: Path, root: str) -> Element:
    """Return the root element of a file that holds one graph."""
    text = re.sub(r"^(\s*)<\?xml\s[^>]*>", r"\1", _unicode_text(path))
    try:
        element = fromstring(text)
    except ParseError as error:
        raise InputError(f"{path} is not well-formed XML, or is cut short: {error}.") from None
    if _is_too_deep(element, iter):
        raise InputError(f"{path} is not valid XML for a network: {_TOO_DEEP}.")
    if (tag := element.tag.rpartition("}")[2]) != root:
        raise InputError(f"{path} starts with <{tag}>, not with <{root}>.")
    if (graphs := len(element.findall("{*}graph"))) != 1:
        raise InputError(f"{path} holds {graphs} graphs. It must hold one.")
    for kind, names in (("node", ("id",)), ("edge", ("source", "target"))):
        for i, item in enumerate(element.iterfind(f".//{{*}}{kind}"), 1):
            if missing := [name for name in names if item.get(name) is None]:
                raise InputError(f"{path}: <{kind}> number {i} has no {missing[0]}.")
    return element


@contextmanager
def malformed(path: Path, kind: str) -> Iterator[None]:
    """Report whatever NetworkX raises for a bad file as a fault of that file."""
    try:
        yield
    except InputError:
        raise
    except (nx.NetworkXError, *_BAD_DATA) as error:
        is_key = isinstance(error, KeyError)
        cause = f"{error} is missing or unknown" if is_key else str(error).rstrip(".")
        raise InputError(f"{path} is not valid {kind}: {cause}.") from None


def _complete(G: nx.Graph, path: Path, nodes: Iterable[Any], edges: int) -> None:
    """Copy a file's default values, which NetworkX keeps on the graph, to its nodes and edges.

    Refuse a graph in which NetworkX has merged, dropped or invented nodes or edges.
    """
    listed = Counter(nodes)
    for node, times in listed.items():
        if times > 1:
            raise InputError(f"{path}: the node {brief(node)} is listed {times} times.")
    if listed and (strays := [node for node in G if node not in listed]):
        raise InputError(f"{path}: an edge ends at {brief(strays[0])}, which is not a listed node.")
    if G.number_of_edges() < edges:
        raise InputError(
            f"{path} lists {edges:,} edges, but only {G.number_of_edges():,} are distinct and at "
            "the top level. Parallel edges need a multigraph, and a key or an id each."
        )
    for name, items in (("node_default", G.nodes), ("edge_default", G.edges)):
        if isinstance(G.graph.get(name), dict):
            for key, value in G.graph.pop(name).items():
                for data in items.values():
                    data.setdefault(key, value)


def _with_real_ids(G: nx.Graph) -> nx.Graph:
    """Turn text back into integers where nothing is lost, and a line graph's nodes into edges."""
    ids: list[Any] = list(G)
    if all(map(_INTEGER.fullmatch, G)):
        ids = list(map(int, G))
    elif G.graph.get(LINE_GRAPH):
        try:
            ids = [tuple(ast.literal_eval(node)) for node in G]
        except (SyntaxError, ValueError, TypeError, MemoryError):
            raise ValueError("it is marked as a line graph, but its nodes are not edges") from None
    return nx.relabel_nodes(G, dict(zip(G, ids, strict=True)))


def _with_keys(G: nx.Graph, new_key: Callable[[Any], Any]) -> nx.Graph:
    """Return a copy of a multigraph with other keys."""
    H = nx.create_empty_copy(G)
    H.add_edges_from((u, v, new_key(key), data) for (u, v, key), data in G.edges.items())
    return H


# Writing any format


def _repeats(items: Iterable[Any]) -> list[Any]:
    return [item for item, times in Counter(items).items() if times > 1]


def _key_as_read(key: Any) -> Any:
    """Return a key as it comes back from XML: as NetworkX has it, an integer if it can be."""
    try:
        return int(str(key))
    except ValueError:
        return str(key)


def _plain(value: Any, levels: int = _MOST_LEVELS) -> Any:
    """Return a value in Python's own types, not NumPy's."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if not isinstance(value, dict | list | tuple):
        return value
    if not levels:
        raise InputError(f"an attribute could not be read back, because {_TOO_DEEP}.")
    if isinstance(value, dict):
        return {_plain(key): _plain(item, levels - 1) for key, item in value.items()}
    items = [_plain(item, levels - 1) for item in value]
    return tuple(items) if isinstance(value, tuple) else items


def _flattened(G: nx.Graph, keep: Sequence[str] = ()) -> nx.Graph:
    """Return a copy for XML, in which ids and keys stay distinct as text."""
    if same := _repeats(map(str, G)):
        raise InputError(f"two nodes would both be {same[0]!r}.", "Use .json.")
    if not G.is_multigraph() or all(type(key) is int for *_, key in G.edges):
        H = G.copy()
    elif same := _repeats((u, v, _key_as_read(key)) for u, v, key in G.edges):
        raise InputError(f"two edges would both be {brief(same[0])}.", "Use .json.")
    else:
        H = _with_keys(G, str)
    for dicts in ([H.graph], H.nodes.values(), H.edges.values()):
        _unify_types(list(dicts), keep)
    return H


def _unify_types(dicts: list[dict[Any, Any]], keep: Sequence[str]) -> None:
    """Give each attribute one type that XML has: text, unless all its values are of a simpler one.

    None is dropped. A dict under a name in `keep` is left for the writer.
    """
    types = defaultdict(set)
    for data in dicts:
        for name, value in list(data.items()):
            if value is None:
                del data[name]
            elif not (name in keep and isinstance(value, dict)):
                data[name] = _plain(value)
                types[name].add(type(data[name]))
    for name, kinds in types.items():
        if kinds not in ({int}, {float}, {bool}, {str}):
            convert = float if kinds == {int, float} else str
            for data in dicts:
                if name in data:
                    data[name] = convert(data[name])


def _save_xml(content: bytes, path: Path) -> None:
    """Write XML, unless it has a character that no parser would read back."""
    if match := _NOT_XML.search(content):
        raise InputError(f"XML has no way to hold {match[0].decode()!r}.", "Use .json.")
    _save(content, path)


def _save(content: bytes, path: Path) -> None:
    _check_size("it would have", len(content))
    path.write_bytes(content)


# GraphML, as NetworkX, OSMnx, igraph, yEd and Gephi write it

_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"
_MULTIGRAPH = "nx_bridges_multigraph"
"""Marks a multigraph whose keys all differ, and so would pass for the ids of a simple graph."""


def read_graphml(path: Path) -> nx.Graph:
    """Return the graph: a multigraph if edges are parallel, or if their ids are their keys."""
    root = _parse_xml(path, "graphml")
    for element in root.iter():
        if not element.tag.startswith("{"):
            element.tag = _NAMESPACE + element.tag
    _tidy_keys(root)
    nodes, edges = (root.findall(f".//{_NAMESPACE}{kind}") for kind in ("node", "edge"))
    ids = [edge.get("id") for edge in edges if edge.get("id")]
    with malformed(path, "GraphML"), warnings.catch_warnings(action="ignore"):
        marked = root.find(f"{_NAMESPACE}key[@attr.name='{_MULTIGRAPH}']") is not None
        keyed = marked or len(set(ids)) < len(ids)
        G = nx.parse_graphml(tostring(root), force_multigraph=keyed)
        G.graph.pop(_MULTIGRAPH, None)
        _complete(G, path, [node.get("id") for node in nodes], len(edges))
        return _with_real_ids(G)


def _tidy_keys(root: Element) -> None:
    """Keep the defaults that are for all elements, and drop numbers that are blank."""
    typed = set()
    for key in root.findall(f"{_NAMESPACE}key"):
        if key.get("attr.type", "string") != "string":
            typed.add(key.get("id"))
            for default in key.findall(f"{_NAMESPACE}default"):
                _strip_or_remove(key, default)
        if key.get("for", "all") == "all":  # NetworkX knows only defaults for nodes or for edges.
            twin = copy.deepcopy(key)
            twin.attrib.update({"id": f"{key.get('id')} for edges", "for": "edge"})
            key.set("for", "node")
            root.append(twin)
    for owner in root.iter():
        for data in owner.findall(f"{_NAMESPACE}data"):
            if data.get("key") in typed and not len(data):
                _strip_or_remove(owner, data)


def _strip_or_remove(parent: Element, child: Element) -> None:
    child.text = (child.text or "").strip()
    if not child.text:
        parent.remove(child)


def write_graphml(G: nx.Graph, path: Path) -> None:
    """Write a multigraph's keys as the edges' ids, and an OSM graph's values as text for OSMnx."""
    H = _flattened(G)
    if H.is_multigraph() and not _repeats(key for *_, key in H.edges):
        H.graph[_MULTIGRAPH] = True
    if any("osmid" in data for data in H.edges.values()):
        for data in (H.graph, *H.nodes.values(), *H.edges.values()):
            data.update({name: str(value) for name, value in data.items()})
    content = io.BytesIO()
    nx.write_graphml_xml(H, content, edge_id_from_attribute=None if H.is_multigraph() else "id")
    _save_xml(content.getvalue(), path)


# GEXF, which reserves some names: start is a time, weight is one number, and id names the element

_RESERVED = ("start", "end", "id", "pid", "type", "parents", "spells", "slices")
_SHIELD = "nx-bridges attribute "
"""A prefix that makes NetworkX treat a reserved name as an ordinary attribute's."""
_GRAPH_ATTRIBUTES = "nx-bridges graph attributes: "
"""GEXF has no graph attributes, so they are saved as JSON in its description, after this text."""
_VERSION_1_3 = re.compile(r"^\{https?://(www\.)?gexf\.net/1\.3(draft)?")


def read_gexf(path: Path) -> nx.Graph:
    """Return the graph, with a ``start`` that is a time renamed to ``gexf_start``."""
    root = _parse_xml(path, "gexf")
    # Version 1.3 adds nothing that is read here, and only some NetworkX releases know its name.
    for element in root.iter():
        element.tag = _VERSION_1_3.sub("{http://www.gexf.net/1.2draft", element.tag)
    nodes, edges = root.findall(".//{*}node"), root.findall(".//{*}edge")
    keyed = False
    for attribute in root.findall(".//{*}attribute"):
        title = attribute.get("title")
        if title == "networkx_key":
            keyed = True
            attribute.set("type", "string")  # NetworkX gives all keys the first one's type.
        elif title in ("id", "key"):
            attribute.set("title", f"{_SHIELD}{title}")
    _move_reserved(root, path, nodes, edges)
    reader = GEXFReader()
    reader.simple_graph = not keyed
    with malformed(path, "GEXF"):
        G = reader(io.BytesIO(tostring(root)))
        if keyed:
            G = _with_keys(G, lambda key: int(key) if _INTEGER.fullmatch(str(key)) else key)
        _complete(G, path, [node.get("id") for node in nodes], len(edges))
        del G.graph["mode"]
        description = root.findtext("{*}meta/{*}description", "")
        if description.startswith(_GRAPH_ATTRIBUTES):
            G.graph.pop("description", None)
            G.graph.update(json.loads(description.removeprefix(_GRAPH_ATTRIBUTES)))
        _restore_attributes(G)
        return _with_real_ids(G)


def _restore_attributes(G: nx.Graph) -> None:
    """Drop the labels and ids that NetworkX adds, and give shielded names back."""
    for node, data in G.nodes.items():
        if data["label"] in (None, node):
            del data["label"]
        viz = data.get("viz")
        if isinstance(viz, dict) and "position" in viz and not {"x", "y", "pos"} & data.keys():
            data.update(x=viz["position"]["x"], y=viz["position"]["y"])
    for data in (*G.nodes.values(), *G.edges.values()):
        data.pop("id", None)
        for name in [name for name in data if str(name).startswith(_SHIELD)]:
            data[name.removeprefix(_SHIELD)] = data.pop(name)


def _move_reserved(root: Element, path: Path, nodes: list[Element], edges: list[Element]) -> None:
    """Turn the XML attributes start, end and weight into ordinary attributes of the graph's items.

    NetworkX saves an attribute named start where GEXF keeps times, and even a weight that is text.
    """
    from_networkx = "networkx" in root.findtext(".//{*}creator", "").lower()
    timed = not from_networkx or any("end" in item.attrib for item in nodes + edges)
    if timed and any("start" in item.attrib for item in nodes + edges):
        warn(f"In {path}, start is a time and not the prior's start. It is kept as gexf_start.")
    titles = {"start": "gexf_start" if timed else "start", "end": "gexf_end", "weight": "weight"}
    space = root.tag.removesuffix("gexf")
    [graph] = root.findall("{*}graph")
    for kind, items in (("node", nodes), ("edge", edges)):
        declared = SubElement(graph, f"{space}attributes", {"class": kind, "mode": "static"})
        for name, title in titles.items():
            holders = [item for item in items if name in item.attrib]
            type_ = "double" if all(_is_number(item.attrib[name]) for item in holders) else "string"
            SubElement(declared, f"{space}attribute", id=_SHIELD + name, title=title, type=type_)
            for item in holders:
                values = item.find(f"{space}attvalues")
                if values is None:
                    values = SubElement(item, f"{space}attvalues")
                value = {"for": _SHIELD + name, "value": item.attrib.pop(name)}
                SubElement(values, f"{space}attvalue", value)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def write_gexf(G: nx.Graph, path: Path) -> None:
    """Write GEXF, with the attributes that have reserved names saved as ordinary ones."""
    H = _flattened(G, keep=("viz",))
    graph_attributes = {str(name): value for name, value in H.graph.items() if name != "name"}
    H.graph = {"name": str(G.name)}
    for data in (*H.nodes.values(), *H.edges.values()):
        for name, value in list(data.items()):
            special = {"weight": (int, float), "viz": (dict,)}.get(name)
            if name in _RESERVED or (special and type(value) not in special):
                data[_SHIELD + name] = data.pop(name)
            elif name in ("key", "networkx_key"):
                data[f"{name}_"] = data.pop(name)
    content = io.BytesIO()
    nx.write_gexf(H, content)
    xml = content.getvalue().replace(f' title="{_SHIELD}'.encode(), b' title="')
    if graph_attributes:
        description = escape(_GRAPH_ATTRIBUTES + json.dumps(graph_attributes))
        element = f"<description>{description}</description>"
        xml = xml.replace(b"</meta>", f"{element}</meta>".encode(), 1)
    _save_xml(xml, path)


# Node-link JSON, with its edges under "edges" or under "links"


def read_node_link(path: Path) -> nx.Graph:
    """Return the graph. Unless the file says so, it is a multigraph only if it needs to be."""
    data = parse_json(path)
    lists = [name for name in ("edges", "links") if isinstance(data, dict) and name in data]
    if len(lists) != 1 or "nodes" not in data:
        needed = '"nodes", and either "edges" or "links"'
        raise InputError(f"{path} is not node-link JSON: it needs {needed}.")
    for name in ("nodes", lists[0]):
        if not isinstance(data[name], list) or not all(isinstance(x, dict) for x in data[name]):
            raise InputError(f'{path}: "{name}" must be a list of objects.')
    for name in ("directed", "multigraph"):
        if data.get(name, False) not in (True, False):
            raise InputError(f'{path}: "{name}" is {brief(data[name])}. It must be true or false.')
    if "directed" not in data:
        warn(f'{path} has no "directed": true, so its edges go both ways.')
    with malformed(path, "node-link JSON"):
        edges = data[lists[0]]
        for i, node in enumerate(data["nodes"]):
            node["id"] = _hashable(node.get("id", i))
        for edge in edges:
            edge.update({n: _hashable(edge[n]) for n in ("source", "target", "key") if n in edge})
        data["graph"] = dict(data.get("graph") or {})
        G = nx.node_link_graph(data, edges=lists[0])
        _complete(G, path, [node["id"] for node in data["nodes"]], len(edges))
    if "multigraph" not in data and not any("key" in edge for edge in edges):
        simple = nx.DiGraph(G) if G.is_directed() else nx.Graph(G)
        return simple if simple.number_of_edges() == len(edges) else G
    return G


def _hashable(value: Any) -> Any:
    """Return an id with tuples for lists, and 7 for 7.0."""
    if isinstance(value, float) and value.is_integer():
        if abs(value) >= 2**53:
            raise ValueError(f"the id {value} is too large for a float, so it has lost digits")
        return int(value)
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def write_node_link(G: nx.Graph, path: Path) -> None:
    """Write JSON. An attribute whose name the format needs, like "source", gains an underscore."""
    H = G.copy()
    on_edges = ("source", "target", "key") if H.is_multigraph() else ("source", "target")
    for items, taken in ((H.nodes, ("id",)), (H.edges, on_edges)):
        for data in items.values():
            for name in data.keys() & taken:
                data[f"{name}_"] = data.pop(name)
    content = _for_json(_plain(nx.node_link_data(H, edges="edges")))
    _save(f"{json.dumps(content, default=str)}\n".encode(), path)


def _for_json(value: Any) -> Any:
    """Return a value with NaN, infinity and tuple keys as text, since JSON has none of them."""
    if isinstance(value, dict):
        return {str(k) if isinstance(k, tuple) else k: _for_json(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_for_json, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
