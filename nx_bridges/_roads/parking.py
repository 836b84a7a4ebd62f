"""Where vehicles leave the streets and join them: at gates, and at the kerb."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from .._core.arrays import Floats, Ints, group_sum, ratio
from .._errors import InputError, brief
from .._graph.layout import locate
from .._values import unquoted
from .streets import Streets
from .tags import classes
from .turns import Turns


def cut_streets(streets: Streets, open_boundary: Any) -> Floats:
    """Return how many streets lead out of the network from each node."""
    scan = streets.scan
    size = len(scan.nodes)
    if isinstance(open_boundary, bool | np.bool_):
        return _detect(streets) if open_boundary else np.zeros(size)
    if isinstance(open_boundary, str) or not isinstance(open_boundary, Iterable):
        raise InputError(
            f"open_boundary must be True, False or a list of nodes, not {brief(open_boundary)}."
        )
    cut = np.zeros(size)
    cut[locate(list(open_boundary), scan.position, "open_boundary", "node")] = 1.0
    return cut


def _detect(streets: Streets) -> Floats:
    """OSMnx counts each node's streets before it cuts. Without such counts, go by the outline."""
    scan = streets.scan
    size = len(scan.nodes)
    present = _streets_present(scan.tail, scan.head, size)
    cut = np.fmax(_streets_recorded(streets) - present, 0.0) * (present > 0)
    if not cut.any():
        depth = _depth(streets, present > 0)
        cut = 1.0 * ((depth < 0.01) | ((present == 1) & (depth <= np.median(streets.length))))
    entered, left = (np.bincount(end, minlength=size) > 0 for end in (scan.head, scan.tail))
    return np.maximum(cut, entered != left)


def _streets_present(tail: Ints, head: Ints, size: int) -> Floats:
    """Count as OSMnx does: opposite edges pair up into one street, and loops count twice in all."""
    pairs, which = np.unique(np.sort([tail, head], axis=0), axis=1, return_inverse=True)
    forward, backward = (np.bincount(which.ravel(), way) for way in (tail < head, tail > head))
    count = np.maximum(np.maximum(forward, backward), 1)
    return np.bincount(pairs.ravel(), np.tile(count, 2), size).astype(float)


def _streets_recorded(streets: Streets) -> Floats:
    """OSMnx 0.x kept the counts on the graph, and later versions keep them on the nodes."""
    scan = streets.scan
    old = unquoted(scan.graph.graph.get("streets_per_node"))
    by_name = {str(node): count for node, count in old.items()} if isinstance(old, dict) else {}

    def count(node: Any, data: dict[Any, Any]) -> float:
        try:
            value = float(data.get("street_count", by_name.get(str(node), math.nan)))
        except (TypeError, ValueError):
            return math.nan
        return value if math.isfinite(value) else math.nan

    return np.array(list(map(count, scan.nodes, scan.node_data)))


def _depth(streets: Streets, used: Any) -> Floats:
    """Return each used node's distance inside their convex hull, and infinity for the others."""
    shapes = streets.shapes
    used = used & ~np.isnan(shapes.nodes).any(axis=1)
    depth = np.full(len(used), np.inf)
    if not used.any():
        return depth
    nodes = shapes.nodes[used]
    points = shapes.flat(nodes - nodes[0], np.full(len(nodes), nodes[:, 1].mean()))
    try:
        sides = ConvexHull(points).equations
        depth[used] = -(points @ sides[:, :2].T + sides[:, 2]).max(axis=1)
    except QhullError:  # all on one line, whose ends are the outline
        along = points[:, np.ptp(points, axis=0).argmax()]
        depth[used] = np.minimum(along - along.min(), along.max() - along)
    return depth


_MOST_CREATION = 0.9
"""Below 1, so that a parked vehicle can always stay parked."""


def kerb_rates(streets: Streets, trip_length: float) -> Floats:
    """Return the chance that a trip of this mean length ends on each edge that it passes."""
    lined = streets.each(lambda names: any(c.parking for c in classes(names)), "highway")
    return -np.expm1(-streets.length / trip_length) * lined


def gate_rates(
    streets: Streets, turns: Turns, weight: Floats, preference: Floats, cut: Floats
) -> tuple[Floats, Floats]:
    """Return the shares of each edge's traffic that leave after it, and that entered just before.

    A street that was cut off counts as one more way on from its node, and one more way in.
    """
    scan, size = streets.scan, len(preference)
    through = ((weight > 0) & ~turns.is_u_turn & (preference[turns.src] > 0)).astype(float)
    ways_on, ways_in = group_sum(through, turns.src, size), group_sum(through, turns.dst, size)
    ahead, behind = cut[scan.head], cut[scan.tail]
    return ratio(ahead, ahead + ways_on), ratio(behind, behind + ways_in)


def creation_rates(entering: Floats, leaving: Floats, start: Floats, parked_share: float) -> Floats:
    """Scale the entries so that, with this share parked, as many join the streets as leave them.

    `leaving` is the chance of leaving in one step, and `start` says where the vehicles are.
    """
    total = ratio((start * leaving).sum(), start.sum()) * (1 - parked_share) / parked_share
    return ratio(entering, entering.sum()) * min(float(total), _MOST_CREATION)
