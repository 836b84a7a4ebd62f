"""GEXF, in which ``start`` is a time, ``weight`` one number, and ``id`` the element's own."""

import io
import warnings
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx
from networkx.readwrite.gexf import GEXFReader

from . import common

_RESERVED = ("start", "end", "id", "pid", "type", "parents", "spells", "slices")
_SHIELD = "nx-bridges attribute "
"""A prefix that makes NetworkX treat a reserved name as an ordinary attribute's."""


def read_gexf(path: Path) -> nx.Graph:
    """Return the graph, with a ``start`` that is a time renamed to ``gexf_start``."""
    root = common.parse_xml(path, "gexf")
    nodes, edges = root.findall(".//{*}node"), root.findall(".//{*}edge")
    titles = root.findall(".//{*}attribute")
    reader = GEXFReader()
    reader.simple_graph = all(title.get("title") != "networkx_key" for title in titles)
    for title in titles:
        if title.get("title") in ("id", "key"):
            title.set("title", f"{_SHIELD}{title.get('title')}")
    _move_reserved(root, path, {"node": nodes, "edge": edges})
    with common.malformed(path, "GEXF"):
        G = reader(io.BytesIO(ElementTree.tostring(root)))
        common.check_whole(G, path, [node.get("id") for node in nodes], len(edges))
        common.spell_out_defaults(G)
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
    return common.with_real_ids(G)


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
    H, content = common.flattened(G, keep=("viz",)), io.BytesIO()
    H.graph = {"name": str(G.name)}
    for data in (*H.nodes.values(), *H.edges.values()):
        for name in list(data):
            text = name in ("weight", "viz") and isinstance(data[name], str)
            if name in _RESERVED or text:
                data[_SHIELD + name] = data.pop(name)
            elif name == "key":
                data["key_"] = data.pop(name)
    nx.write_gexf(H, content)
    common.save_xml(content.getvalue().replace(f' title="{_SHIELD}'.encode(), b' title="'), path)
