"""GraphML, GEXF and node-link JSON, read and written so that ids, keys and the prior survive."""

import ast
import copy
import io
import json
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import networkx as nx
from networkx.readwrite.gexf import GEXFReader

from .._errors import InputError, brief
from .._files.text import decode, read_bytes
from .._graph.scan import LINE_GRAPH

_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"


def read_graphml(path: Path) -> nx.Graph:
    """Return a multigraph if there are parallel edges, or if the edges' ids are their keys."""
    root = parse_xml(path, "graphml")
    for element in root.iter():
        if not element.tag.startswith("{"):
            element.tag = _NAMESPACE + element.tag
    _tidy_keys(root)
    edges = root.findall(f".//{_NAMESPACE}edge")
    ids = [edge.get("id") for edge in edges if edge.get("id")]
    with malformed(path, "GraphML"), warnings.catch_warnings(action="ignore"):
        G = nx.parse_graphml(ElementTree.tostring(root), force_multigraph=len(set(ids)) < len(ids))
        nodes = [node.get("id") for node in root.iter(f"{_NAMESPACE}node")]
        check_whole(G, path, nodes, len(edges))
        spell_out_defaults(G)
        return with_real_ids(G)


def _tidy_keys(root: ElementTree.Element) -> None:
    """Keep the defaults that are for all elements, and drop numbers that are blank."""
    typed = set()
    for key in root.findall(f"{_NAMESPACE}key"):
        if key.get("attr.type", "string") != "string":
            typed.add(key.get("id"))
            for default in key.findall(f"{_NAMESPACE}default"):
                default.text = (default.text or "").strip()
                if not default.text:
                    key.remove(default)
        if key.get("for", "all") == "all":
            twin = copy.deepcopy(key)
            twin.attrib.update({"id": f"{key.get('id')} for edges", "for": "edge"})
            key.set("for", "node")
            root.append(twin)
    for owner in root.iter():
        for data in owner.findall(f"{_NAMESPACE}data"):
            if data.get("key") in typed and not len(data):
                data.text = (data.text or "").strip()
                if not data.text:
                    owner.remove(data)


def write_graphml(G: nx.Graph, path: Path) -> None:
    """A multigraph's keys become the edges' ids. OSMnx loads only values that are text."""
    H, content = flattened(G), io.BytesIO()
    if any("osmid" in data for data in H.edges.values()):
        for data in (H.graph, *H.nodes.values(), *H.edges.values()):
            data.update({name: str(value) for name, value in data.items()})
    nx.write_graphml_xml(H, content, edge_id_from_attribute=None if H.is_multigraph() else "id")
    save_xml(content.getvalue(), path)


_RESERVED = ("start", "end", "id", "pid", "type", "parents", "spells", "slices")
_SHIELD = "nx-bridges attribute "
"""A prefix that makes NetworkX treat a reserved name as an ordinary attribute's."""


def read_gexf(path: Path) -> nx.Graph:
    """Return the graph, with a ``start`` that is a time renamed to ``gexf_start``."""
    root = parse_xml(path, "gexf")
    nodes, edges = root.findall(".//{*}node"), root.findall(".//{*}edge")
    titles = root.findall(".//{*}attribute")
    reader = GEXFReader()
    reader.simple_graph = all(title.get("title") != "networkx_key" for title in titles)
    for title in titles:
        if title.get("title") in ("id", "key"):
            title.set("title", f"{_SHIELD}{title.get('title')}")
    _move_reserved(root, path, {"node": nodes, "edge": edges})
    with malformed(path, "GEXF"):
        G = reader(io.BytesIO(ElementTree.tostring(root)))
        check_whole(G, path, [node.get("id") for node in nodes], len(edges))
        spell_out_defaults(G)
    del G.graph["mode"]
    for node, data in G.nodes.items():
        if data["label"] in (None, node):
            del data["label"]
        if "position" in data.get("viz", ()) and not {"x", "y", "pos"} & data.keys():
            data.update(x=data["viz"]["position"]["x"], y=data["viz"]["position"]["y"])
    for data in (*G.nodes.values(), *G.edges.values()):
        data.pop("id", None)
        for name in [name for name in data if str(name).startswith(_SHIELD)]:
            data[name.removeprefix(_SHIELD)] = data.pop(name)
    return with_real_ids(G)


def _move_reserved(
    root: ElementTree.Element, path: Path, items: dict[str, list[ElementTree.Element]]
) -> None:
    """NetworkX saves an attribute called start where GEXF keeps times, and any weight as is."""
    every = [item for found in items.values() for item in found]
    from_networkx = "networkx" in root.findtext(".//{*}creator", "").lower()
    timed = not from_networkx or any("end" in item.attrib for item in every)
    if timed and any("start" in item.attrib for item in every):
        warnings.warn(
            f"In {path}, start is a time and not the prior's start. It is kept as gexf_start.",
            stacklevel=1,
        )
    names = {"start": "gexf_start" if timed else "start", "end": "gexf_end", "weight": "weight"}
    space = root.tag.removesuffix("gexf")
    for kind, found in items.items():
        declared = ElementTree.SubElement(
            root.findall("{*}graph")[0], f"{space}attributes", {"class": kind, "mode": "static"}
        )
        for name, title in names.items():
            holders = [item for item in found if name in item.attrib]
            numeric = all(_is_number(item.attrib[name]) for item in holders)
            own = {"id": _SHIELD + name, "title": title, "type": "double" if numeric else "string"}
            ElementTree.SubElement(declared, f"{space}attribute", own)
            for item in holders:
                values = item.find(f"{space}attvalues")
                if values is None:
                    values = ElementTree.SubElement(item, f"{space}attvalues")
                value = {"for": own["id"], "value": item.attrib.pop(name)}
                ElementTree.SubElement(values, f"{space}attvalue", value)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def write_gexf(G: nx.Graph, path: Path) -> None:
    """Attributes with reserved names are written as ordinary ones."""
    H, content = flattened(G, keep=("viz",)), io.BytesIO()
    H.graph = {"name": str(G.name)}
    for data in (*H.nodes.values(), *H.edges.values()):
        for name in list(data):
            text = name in ("weight", "viz") and isinstance(data[name], str)
            if name in _RESERVED or text:
                data[_SHIELD + name] = data.pop(name)
            elif name == "key":
                data["key_"] = data.pop(name)
    nx.write_gexf(H, content)
    save_xml(content.getvalue().replace(f' title="{_SHIELD}'.encode(), b' title="'), path)


def read_node_link(path: Path) -> nx.Graph:
    """Where the file does not say, the graph is a multigraph only if it needs to be."""
    try:
        data = json.loads(unicode_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON, or is cut short: {error}.") from None
    lists = [name for name in ("edges", "links") if isinstance(data, dict) and name in data]
    if len(lists) != 1 or "nodes" not in data:
        raise InputError(
            f'{path} is not node-link JSON: it needs "nodes", and either "edges" or "links".'
        )
    for name in ("nodes", lists[0]):
        if not isinstance(data[name], list) or not all(isinstance(x, dict) for x in data[name]):
            raise InputError(f'{path}: "{name}" must be a list of objects.')
    for name in ("directed", "multigraph"):
        if data.get(name, False) not in (True, False):
            raise InputError(f'{path}: "{name}" is {brief(data[name])}. It must be true or false.')
    if "directed" not in data:
        warnings.warn(f'{path} has no "directed": true, so its edges go both ways.', stacklevel=1)
    with malformed(path, "node-link JSON"):
        edges = data[lists[0]]
        for i, node in enumerate(data["nodes"]):
            node["id"] = _hashable(node.get("id", i))
        for edge in edges:
            edge.update({n: _hashable(edge[n]) for n in ("source", "target", "key") if n in edge})
        data["graph"] = dict(data.get("graph") or {})
        G = nx.node_link_graph(data, edges=lists[0])
        check_whole(G, path, [node["id"] for node in data["nodes"]], len(edges))
        spell_out_defaults(G)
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
    """An attribute whose name the format needs, such as an edge's "source", gets an underscore."""
    H = G.copy()
    on_edges = ("source", "target", "key")[: 2 + H.is_multigraph()]
    for items, taken in ((H.nodes, ("id",)), (H.edges, on_edges)):
        for data in items.values():
            for name in data.keys() & taken:
                data[f"{name}_"] = data.pop(name)
    content = _finite(nx.node_link_data(H, edges="edges"))
    path.write_text(json.dumps(content, default=str) + "\n", encoding="utf-8")


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become the text that stands for them."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def unicode_text(path: Path) -> str:
    """Return the text of a file in Unicode, or in the code page that it declares."""
    data = read_bytes(path)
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


def parse_xml(path: Path, root: str) -> ElementTree.Element:
    """Return the root element of a file that holds one graph."""
    text = re.sub(r"^(\s*)<\?xml\s[^>]*>", r"\1", unicode_text(path))
    try:
        element = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not well-formed XML, or is cut short: {error}.") from None
    if (tag := element.tag.rpartition("}")[2]) != root:
        raise InputError(f"{path} starts with <{tag}>, not with <{root}>.")
    if (graphs := len(element.findall("{*}graph"))) != 1:
        raise InputError(f"{path} holds {graphs} graphs. It must hold one.")
    for kind, names in (("node", ("id",)), ("edge", ("source", "target"))):
        for i, item in enumerate(element.iterfind(f".//{{*}}{kind}"), 1):
            for name in (name for name in names if item.get(name) is None):
                raise InputError(f"{path}: <{kind}> number {i} has no {name}.")
    return element


@contextmanager
def malformed(path: Path, kind: str) -> Iterator[None]:
    """Report whatever NetworkX raises for a bad file as a fault of that file."""
    try:
        yield
    except InputError:
        raise
    except (
        nx.NetworkXError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
    ) as e:
        cause = f"{e} is missing or unknown" if isinstance(e, KeyError) else str(e).rstrip(".")
        raise InputError(f"{path} is not valid {kind}: {cause}.") from None


def check_whole(G: nx.Graph, path: Path, nodes: Sequence[Any], edges: int) -> None:
    """Refuse a graph in which NetworkX has merged, dropped or invented nodes or edges."""
    for node, times in Counter(nodes).most_common(1):
        if times > 1:
            raise InputError(f"{path}: the node {brief(node)} is listed {times} times.")
    for node in set(G).difference(nodes) if nodes else ():
        raise InputError(f"{path}: an edge ends at {brief(node)}, which is not among the nodes.")
    if G.number_of_edges() < edges:
        raise InputError(
            f"{path} lists {edges:,} edges, but only {G.number_of_edges():,} are distinct and at "
            "the top level. Parallel edges need a multigraph, and a key or an id each."
        )


def spell_out_defaults(G: nx.Graph) -> None:
    """NetworkX keeps a file's default values aside, where `solve` would not see them."""
    for name, items in (("node_default", G.nodes), ("edge_default", G.edges)):
        for key, value in G.graph.pop(name, {}).items():
            for data in items.values():
                data.setdefault(key, value)


def with_real_ids(G: nx.Graph) -> nx.Graph:
    """Turn text back into integers where nothing is lost, and a line graph's nodes into edges."""
    ids: list[Any] = list(G)
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,99}", node) for node in G):
        ids = list(map(int, G))
    elif G.graph.get(LINE_GRAPH):
        try:
            ids = [tuple(ast.literal_eval(node)) for node in G]
        except (SyntaxError, ValueError, TypeError):
            raise ValueError("it is marked as a line graph, but its nodes are not edges") from None
    return nx.relabel_nodes(G, dict(zip(G, ids, strict=True)))


def check_ids_as_text(G: nx.Graph, path: Path) -> None:
    """Refuse nodes that XML could not tell apart."""
    for text, times in Counter(map(str, G)).most_common(1):
        if times > 1:
            raise InputError(f"Cannot write {path}: two nodes would both be {text!r}. Use .json.")


def flattened(G: nx.Graph, keep: Sequence[str] = ()) -> nx.Graph:
    """Return a copy for XML: each attribute has one type, and lists and dicts are text."""
    H = G.copy()
    for dicts in ([H.graph], list(H.nodes.values()), list(H.edges.values())):
        types: dict[Any, set[type]] = {}
        for data in dicts:
            for name, value in list(data.items()):
                if value is None:
                    del data[name]
                elif not (name in keep and isinstance(value, dict)):
                    types.setdefault(name, set()).add(type(value))
        for name, found in types.items():
            if found not in ({int}, {float}, {bool}, {str}):
                convert = float if found == {int, float} else str
                for data in (data for data in dicts if name in data):
                    data[name] = convert(data[name])
    return H


def save_xml(content: bytes, path: Path) -> None:
    """Write XML, unless it has a character that no parser would read back."""
    if match := _NOT_XML.search(content):
        raise InputError(f"Cannot write {path.name}: XML has no {match[0].decode()!r}. Use .json.")
    path.write_bytes(content)
