"""Where the nodes are."""

import math
import re
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from .._core.arrays import Floats
from .._errors import InputError, brief
from .._graph.geometry import is_geographic
from .._graph.scan import Scan
from .._values import is_mapping

_PIVOTS = 50
_MOST_TO_RELAX = 300


def read_positions(scan: Scan, pos: Any) -> tuple[Floats, float]:
    """Return each node's point, and how much longer a unit of y is than a unit of x."""
    found = _given(scan, pos)
    if found is None:
        return _layout(scan), 1.0
    source, raw = found
    points = np.array([_point(p, node, source) for node, p in zip(scan.nodes, raw, strict=True)])
    if not _in_degrees(points, source, scan.graph.graph.get("crs")):
        return points, 1.0
    latitude = (points[:, 1].min() + points[:, 1].max()) / 2
    return points, 1 / math.cos(math.radians(min(abs(latitude), 85)))


def _given(scan: Scan, pos: Any) -> tuple[str, list[Any]] | None:
    data, names = scan.node_data, scan.node_items().names
    if is_mapping(pos):
        given = dict(pos.items())
        return "pos", [given.get(node) for node in scan.nodes]
    if isinstance(pos, str):
        return repr(pos), [d.get(pos) for d in data]
    if pos is not None:
        raise InputError(f"pos must be {{node: (x, y)}} or an attribute name, not {brief(pos)}.")
    if "pos" in names:
        return "pos", [d.get("pos") for d in data]
    for x, y in (("x", "y"), ("lon", "lat")):
        if {x, y} <= names:
            return f"{x} and {y}", [(d.get(x), d.get(y)) for d in data]
    gexf = [d["viz"].get("position") for d in data if isinstance(d.get("viz"), Mapping)]
    return ("viz", gexf) if len(gexf) == len(data) and all(gexf) else None


def _point(value: Any, node: Any, source: str) -> tuple[float, float]:
    """Accept a pair, or the text or dict that a file format makes of one."""
    try:
        if isinstance(value, Mapping):
            parts = [value["x"], value["y"]]
        elif isinstance(value, str):
            parts = re.sub(r"np\.\w+|array|[()\[\],!\"]", " ", value).split()
        else:
            parts = list(value)
        x, y = map(float, parts[:2])
    except (TypeError, ValueError, KeyError):
        x = y = math.nan
    if not (math.isfinite(x) and math.isfinite(y)):
        raise InputError(
            f"Node {brief(node)} has no usable position in {source}: found {brief(value)}. "
            "Give every node two finite numbers, or pass pos={node: (x, y)}."
        )
    return x, y


def _in_degrees(points: Floats, source: str, crs: Any) -> bool:
    """Without a word on the units, a small patch of the globe's range is taken for degrees."""
    if not (abs(points) <= (360, 90)).all():
        return False
    if source == "lon and lat":
        return True
    small = bool(np.ptp(points, axis=0).max() < 5)
    if source == "x and y":
        return small or is_geographic(crs)
    return small and bool((points % 1).any())


def _layout(scan: Scan) -> Floats:
    """Place the nodes so that distance follows hops, by pivot MDS (Brandes and Pich)."""
    size, rng = len(scan.nodes), np.random.default_rng(0)
    if size < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:size]
    ends = scan.tail.astype(np.int32), scan.head.astype(np.int32)
    links = sp.csr_array((np.ones(len(scan.tail)), ends), shape=(size, size))
    relax = size <= _MOST_TO_RELAX
    pivots = np.arange(size) if relax else rng.choice(size, _PIVOTS, replace=False)
    hops = shortest_path(links, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centred = hops**2 - (hops**2).mean(axis=0)
    vectors, scales, _ = np.linalg.svd(centred - centred.mean(axis=1)[:, None], full_matrices=False)
    points = vectors[:, :2] * np.sqrt(scales[:2])
    points *= hops.max() / np.ptp(points, axis=0).max()
    points += rng.normal(0, 0.1, points.shape)  # nodes with the same neighbours would coincide
    if relax:
        distances = {i: dict(enumerate(row)) for i, row in enumerate(hops.tolist())}
        placed = nx.kamada_kawai_layout(nx.empty_graph(size), distances, dict(enumerate(points)))
        points = np.array(list(placed.values()))
    return points
