"""Node-link JSON, with its edges under "edges" or under "links"."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import networkx as nx

from .._errors import InputError, brief
from . import common


def read_node_link(path: Path) -> nx.Graph:
    """Where the file does not say, the graph is a multigraph only if it needs to be."""
    try:
        data = json.loads(common.unicode_text(path))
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
    with common.malformed(path, "node-link JSON"):
        edges = data[lists[0]]
        for i, node in enumerate(data["nodes"]):
            node["id"] = _hashable(node.get("id", i))
        for edge in edges:
            edge.update({n: _hashable(edge[n]) for n in ("source", "target", "key") if n in edge})
        data["graph"] = dict(data.get("graph") or {})
        G = nx.node_link_graph(data, edges=lists[0])
        common.check_whole(G, path, [node["id"] for node in data["nodes"]], len(edges))
        common.spell_out_defaults(G)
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
