"""GraphML, as NetworkX, OSMnx, igraph, yEd and Gephi write it."""

import copy
import io
import warnings
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx

from . import common

_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"


def read_graphml(path: Path) -> nx.Graph:
    """Return a multigraph if there are parallel edges, or if the edges' ids are their keys."""
    root = common.parse_xml(path, "graphml")
    for element in root.iter():
        if not element.tag.startswith("{"):
            element.tag = _NAMESPACE + element.tag
    _tidy_keys(root)
    edges = root.findall(f".//{_NAMESPACE}edge")
    ids = [edge.get("id") for edge in edges if edge.get("id")]
    with common.malformed(path, "GraphML"), warnings.catch_warnings(action="ignore"):
        G = nx.parse_graphml(ElementTree.tostring(root), force_multigraph=len(set(ids)) < len(ids))
        nodes = [node.get("id") for node in root.iter(f"{_NAMESPACE}node")]
        common.check_whole(G, path, nodes, len(edges))
        common.spell_out_defaults(G)
        return common.with_real_ids(G)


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
    H, content = common.flattened(G), io.BytesIO()
    if any("osmid" in data for data in H.edges.values()):
        for data in (H.graph, *H.nodes.values(), *H.edges.values()):
            data.update({name: str(value) for name, value in data.items()})
    nx.write_graphml_xml(H, content, edge_id_from_attribute=None if H.is_multigraph() else "id")
    common.save_xml(content.getvalue(), path)
