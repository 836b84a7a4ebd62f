"""Where vehicles leave the streets and join them: at gates, and at the kerb.

A gate is a node where the network was cut out of a larger one, or a zone of a planning model.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._advice import Advice, Argument
from .._core.arrays import Bools, Floats, Ints, group_sum, ratio
from .._errors import InputError, brief, listing, warn
from .._graph.layout import locate
from .._values import unquoted
from .streets import Streets
from .tags import Tag, classes
from .turns import Turns

_MOST_CREATION = 0.9
"""Below 1, so that a parked vehicle can always stay parked."""
_ON_OUTLINE = 0.01
"""A node within this many metres of the convex hull is on it, but for rounding."""
_LONG_STREET = 0.99
"""A missing street is taken to be no longer than this quantile of the others."""
_CELLS_PER_STREET = 8
"""The cells along a typical street in `_on_rim`'s picture: enough to keep the blocks open."""
_MOST_CELLS = 2000
"""The longest side of that picture, which then takes under a second and 200 MB."""


def cut_streets(streets: Streets, open_boundary: Any) -> Floats:
    """Return how many streets lead out of the network from each node."""
    scan = streets.scan
    size = len(scan.nodes)
    if isinstance(open_boundary, bool | np.bool_):
        return _find_gates(streets) if open_boundary else np.zeros(size)
    if isinstance(open_boundary, str) or not isinstance(open_boundary, Iterable):
        wanted = f" must be True, False or a list of nodes, not {brief(open_boundary)}."
        raise InputError(Argument("open_boundary"), wanted)
    cut = np.zeros(size)
    cut[locate(list(open_boundary), scan.position, "open_boundary", "node")] = 1.0
    return cut


def _find_gates(streets: Streets) -> Floats:
    """Find the gates by a model's zones, else by OSMnx's street counts, else by the outline."""
    scan = streets.scan
    size = len(scan.nodes)
    ways = streets.is_way & ~streets.wrong_way
    roads = ways & (
        streets.by_tags(lambda names: all(c.car for c in classes(names)), "highway") > 0
    )

    # A node that can only be entered, or only be left, has a street that is not in the graph.
    entered, left = (np.bincount(end[ways], minlength=size) > 0 for end in (scan.head, scan.tail))
    one_sided = 1.0 * (entered != left)
    if streets.zones.any():
        return np.maximum(streets.zones, one_sided)
    cut = _cut_by_counts(streets)
    if not cut.any():
        # Paths may reach further out than the roads, which need gates of their own.
        cut = (_outline(streets, ways) | _outline(streets, roads)).astype(float)
    return np.maximum(cut, one_sided)


def _cut_by_counts(streets: Streets) -> Floats:
    """Return the streets that each node had before OSMnx cut the network out, and now lacks.

    A conversion may drop streets inside the network too, and leave the old counts. Then only those
    on the rim are believed, and a warning says so.
    """
    scan, shapes = streets.scan, streets.shapes
    tail, head = scan.tail[~streets.wrong_way], scan.head[~streets.wrong_way]
    present = _streets_present(tail, head, len(scan.nodes))
    cut = np.fmax(_streets_recorded(streets) - present, 0.0) * (present > 0)
    if not cut.any() or len(shapes.unplaced):
        return cut

    # A street is cut off at the rim, unless it passes over or under the others.
    apart = streets.by_tags(_is_grade_separated, "highway", "bridge", "tunnel") > 0
    rim = _on_rim(streets)
    rim[scan.tail[apart]] = rim[scan.head[apart]] = True
    short, merged, depth = cut > 0, shapes.merged(), _depth(streets, present > 0)
    street = np.median(streets.length)

    # A parallel street that a simple graph could not hold is missed at both its ends, which matters
    # unless they are gates anyway. A graph that NetworkX read from GraphML, whose edges have ids,
    # is simple only if it had none to lose.
    made_simple = not scan.graph.is_multigraph() and "id" not in scan.edge_items().names
    both = short[tail] & short[head] & (tail != head)
    if merged.any():
        cause = "Junctions were merged"
    elif made_simple and (depth[np.append(tail[both], head[both])] > street / 2).any():
        cause = "Parallel streets may have been dropped"
    elif removed := _removed_at(streets, short & ~rim, rim):
        cause = f"Streets seem to have been removed at node {listing(removed, 3)}"
    else:
        return cut
    warn(
        f"{cause} since the graph was cut out, so its street_count does not show where the "
        "cut was. The gates are guessed: traffic enters and leaves at the network's rim.",
        Advice("Name them with ", Argument("open_boundary", asked=True), ".", key="python"),
    )
    if not short[depth < _ON_OUTLINE].any():  # The streets were counted after the cut.
        return np.zeros(len(cut))
    # Merging erases a node's count, so that only the outline can tell whether it was a gate.
    return np.maximum(cut, merged & (depth <= street)) * rim


def _removed_at(streets: Streets, inside: Bools, rim: Bools) -> list[Any]:
    """Return which of the nodes `inside` the rim lack a street that cannot have led out.

    A tunnel or a flyover does lead out from a few, near the rim. But two within a street's length
    of each other are the ends of one street, and from far inside no street reaches out.
    """
    if not inside.any():
        return []
    scan, points = streets.scan, _plane(streets, streets.shapes.nodes)
    reach = np.quantile(np.hypot(*(points[scan.head] - points[scan.tail]).T), _LONG_STREET)
    to_other = KDTree(points[inside]).query(points[inside], k=2)[0][:, 1]
    to_rim = KDTree(points[rim]).query(points[inside])[0]
    removed = (to_other < 1.1 * reach) | (to_rim > 0.9 * reach)  # In a grid, both are `reach`.
    return [scan.nodes[i] for i in np.flatnonzero(inside)[removed]]


def _is_grade_separated(highway: Tag, bridge: Tag, tunnel: Tag) -> bool:
    fast = any(name.startswith(("motorway", "trunk")) for name in highway)
    return fast or bool({*bridge, *tunnel} - {"no"})


def _streets_present(tail: Ints, head: Ints, size: int) -> Floats:
    """Return the streets at each node as OSMnx counts them.

    Opposite edges pair up into one street, and a node's loops count twice in all.
    """
    low, high = np.minimum(tail, head), np.maximum(tail, head)
    pairs, which = np.unique(low * size + high, return_inverse=True)
    forward, backward = (np.bincount(which, way) for way in (tail < head, tail > head))
    count = np.maximum(np.maximum(forward, backward), 1)
    return np.bincount(np.concatenate(np.divmod(pairs, size)), np.tile(count, 2), size).astype(
        float
    )


def _streets_recorded(streets: Streets) -> Floats:
    """Return each node's ``street_count``, or NaN. OSMnx 0.x kept these on the graph."""
    scan = streets.scan
    old = unquoted(scan.graph.graph.get("streets_per_node"))
    by_name = {str(node): count for node, count in old.items()} if isinstance(old, dict) else {}

    def count(node: Any, data: dict[Any, Any]) -> float:
        try:
            name = str(data.get("osmid_original", node))
            value = float(by_name.get(name, data.get("street_count", math.nan)))
        except (TypeError, ValueError):
            return math.nan
        return value if math.isfinite(value) else math.nan

    return np.array(list(map(count, scan.nodes, scan.node_data)))


def _outline(streets: Streets, edges: Bools) -> Bools:
    """Return the nodes on these edges' convex hull, and the dead ends within a street of it.

    With no coordinates at all, every dead end is taken to be where the network was cut.
    """
    scan = streets.scan
    present = _streets_present(scan.tail[edges], scan.head[edges], len(scan.nodes))
    if not edges.any() or np.isnan(streets.shapes.nodes).all():
        return present == 1
    depth = _depth(streets, present > 0)
    return (depth < _ON_OUTLINE) | ((present == 1) & (depth <= np.median(streets.length[edges])))


def _plane(streets: Streets, points: Floats) -> Floats:
    """Return points as metres east and north of one node. An unknown point is put at that node."""
    nodes = streets.shapes.nodes
    origin = nodes[np.isfinite(nodes).all(axis=1).argmax()]
    return np.nan_to_num(streets.shapes.flat(points - origin, np.full(len(points), origin[1])))


def _on_rim(streets: Streets) -> Bools:
    """Return the nodes that no ring of streets encloses, by flooding a picture of the network.

    The convex hull cannot stand in for this rim. A town that is cut along its boundary has deep
    bays, and the gates in those lie far inside the hull.
    """
    shapes = streets.shapes
    starts = _plane(streets, np.concatenate([line[:-1] for line in shapes.lines]))
    steps = _plane(streets, np.concatenate([line[1:] for line in shapes.lines])) - starts
    ends = np.vstack([starts, starts + steps])
    corner, extent = ends.min(axis=0), np.ptp(ends, axis=0)
    nodes = _plane(streets, shapes.nodes)
    street = np.median(np.hypot(*(nodes[streets.scan.head] - nodes[streets.scan.tail]).T))
    cell = max(street / _CELLS_PER_STREET, extent.max() / _MOST_CELLS) or 1.0

    def cells(points: Floats) -> tuple[Ints, ...]:
        return tuple(((points - corner).clip(0, extent) / cell).astype(np.intp).T)

    # Draw each segment as dots less than a cell apart, fill what they enclose, and peel the rim.
    dots = (np.hypot(*steps.T) / cell).astype(np.intp) + 2
    segment = np.repeat(np.arange(len(dots)), dots)
    along = (np.arange(len(segment)) - (np.cumsum(dots) - dots)[segment]) / (dots[segment] - 1)
    picture = np.zeros((extent / cell).astype(np.intp) + 1, dtype=bool)
    picture[cells(starts[segment] + along[:, None] * steps[segment])] = True
    interior = ndimage.binary_erosion(ndimage.binary_fill_holes(picture), iterations=3)
    return ~interior[cells(nodes)]


def _depth(streets: Streets, used: Bools) -> Floats:
    """Return each used node's distance inside their convex hull, and infinity for the others."""
    shapes = streets.shapes
    used = used & ~np.isnan(shapes.nodes).any(axis=1)
    depth = np.full(len(used), np.inf)
    if not used.any():
        return depth
    points = _plane(streets, shapes.nodes[used])
    try:
        sides = ConvexHull(points).equations
        depth[used] = -(points @ sides[:, :2].T + sides[:, 2]).max(axis=1)
    except QhullError:  # The nodes lie on one line, whose two ends are the outline.
        along = points[:, np.ptp(points, axis=0).argmax()]
        depth[used] = np.minimum(along - along.min(), along.max() - along)
    return depth


def kerb_rates(streets: Streets, trip_length: float) -> Floats:
    """Return the chance that a trip of this mean length ends on each edge that it passes."""
    lined = streets.by_tags(lambda names: any(c.parking for c in classes(names)), "highway")
    return -np.expm1(-streets.length / trip_length) * lined


def gate_rates(
    streets: Streets, turns: Turns, weight: Floats, preference: Floats, cut: Floats
) -> tuple[Floats, Floats]:
    """Return the shares of each edge's traffic that leave after it, and that entered just before.

    A street that was cut off counts as one more way on from its node, and one more way in. All
    traffic on an edge that no turn leads into has entered there.
    """
    scan, size = streets.scan, len(preference)
    through = ((weight > 0) & ~turns.is_u_turn & (preference[turns.src] > 0)).astype(float)
    ways_on, ways_in = group_sum(through, turns.src, size), group_sum(through, turns.dst, size)
    ahead, behind = cut[scan.head], cut[scan.tail]
    entered = np.where(entrances(turns, weight, preference), 1.0, ratio(behind, behind + ways_in))
    return ratio(ahead, ahead + ways_on), entered


def entrances(turns: Turns, weight: Floats, preference: Floats) -> Bools:
    """Return the open edges that no turn leads into, because of bans, closed roads or a zone."""
    fed = group_sum(weight * (preference[turns.src] > 0), turns.dst, len(preference)) > 0
    return ~fed & (preference > 0)


def creation_rates(entering: Floats, leaving: Floats, start: Floats, parked_share: float) -> Floats:
    """Scale the entries so that, with this share parked, as many join the streets as leave them.

    `leaving` is the chance of leaving in one step, and `start` says where the vehicles are.
    """
    total = ratio((start * leaving).sum(), start.sum()) * (1 - parked_share) / parked_share
    return ratio(entering, entering.sum()) * min(float(total), _MOST_CREATION)
