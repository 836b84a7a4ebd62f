"""What the graph formats share: decoding, ids that became text, and values they cannot hold."""

import ast
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from .._errors import InputError, brief
from .._files.text import decode, read_bytes
from .._graph.scan import LINE_GRAPH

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
