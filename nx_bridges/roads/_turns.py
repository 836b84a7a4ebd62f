"""What a driver may do at the end of an edge: turn into another, leave by a gate, or park.

`Turns` says how likely each turn is, from its angle and the road that it enters. Those weights are
the *local rules*. A *gate* is a node where the network was cut out of a larger one, or a zone of a
planning model, and `cut_streets` finds the gates. Trips also start and end at the kerb.
"""

import math
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._core.arrays import Bools, Floats, Ints, group_max, group_sum, ratio, runs
from .._utils.errors import Advice, InputError, arg, brief, listing, warn
from .._utils.values import is_list, unquoted
from ..bridge._attributes import find_turns
from ..bridge._graph import locate
from ._streets import Streets
from ._tags import Tag, classes

_HALVING_ANGLE = 30.0
"""A turn's weight halves with every 30 degrees, so that 80% go straight over an even crossroads."""
_U_TURN_ANGLE = 150.0
"""Going back the same way is 180 degrees. The slack is for the two halves of a divided road."""
_MID_STREET = 1e-3
"""A U-turn between two junctions is this much rarer than at one. If it were impossible, counts that
differ along one street could not be met."""
_LONGEST_LOOP = 2000.0
"""A cycle longer than this many metres is a ring road, on which trips end within a lap."""
_LAP_PAST_ONE_EXIT, _LAP_PAST_SEVERAL = 0.01, 0.1
"""The highest chance of a whole lap of a loop. To pass its only exit is as rare as a U-turn.
With four exits, the second limit still lets 56% pass each, so that most do not take the first."""


class Turns:
    """Every pair of consecutive edges, in the order of the line graph's edges."""

    def __init__(self, streets: Streets) -> None:
        self._streets = streets
        self.src, self.dst = streets.layout.move_src, streets.layout.move_dst
        """The edge that each turn leaves, and the one that it enters."""
        start, end = streets.shapes.directions()
        before, after = end[self.src], start[self.dst]
        self.known: Bools = np.logical_and(before.any(axis=1), after.any(axis=1))
        """Whether both edges have a direction."""
        self.angle: Floats = np.degrees(np.arccos((before * after).sum(axis=1).clip(-1, 1)))
        """In degrees, from 0 for straight on to 180. It is 90 where a direction is unknown."""
        # Returning to the same node by another road, such as a crescent, is no U-turn.
        returns = streets.tail[self.src] == streets.head[self.dst]
        loop = streets.tail[self.src] == streets.head[self.src]
        self.is_u_turn: Bools = returns & np.where(self.known, self.angle > _U_TURN_ANGLE, ~loop)

    def out_of(self, values: Floats) -> Floats:
        """Return for each edge the sum of the `values` of the turns that leave it."""
        return group_sum(values, self.src, self._streets.edge_count)

    def into(self, values: Floats) -> Floats:
        """Return for each edge the sum of the `values` of the turns that enter it."""
        return group_sum(values, self.dst, self._streets.edge_count)

    def weights(self, preference: Floats, allowed: Bools, u_turn: float) -> Floats:
        """Return each turn's weight. U-turns and laps are rare unless there is no other way on."""
        usable = allowed & (preference[self.dst] > 0)
        weight = preference[self.dst] * 0.5 ** (self.angle / _HALVING_ANGLE) * usable
        weight = self._with_rare_laps(weight * ~self.is_u_turn)
        onward = self.out_of(weight)[self.src]
        is_mid_street = self._streets.mid_street[self._streets.head[self.src]]
        odds = u_turn * np.where(is_mid_street, _MID_STREET, 1.0)
        back = np.where(onward > 0, odds * onward, preference[self.dst]) * usable
        return np.where(self.is_u_turn, back, weight)

    def loops(self, chance: Floats) -> tuple[Ints, Ints, Floats]:
        """Find the short cycles that a driver follows by always taking the likeliest turn.

        Return the turns on those loops, a label for each turn's loop, and the chance of driving a
        whole lap of it. An edge that leads into itself is a loop, however unlikely that turn is.
        """
        src, dst = self.src, self.dst
        size = self._streets.edge_count
        rank = np.where((src == dst) & (chance > 0), 2.0, chance)
        is_likeliest = rank > (1 - 1e-9) * group_max(rank, src, size)[src]  # Ties count too.
        turns = np.flatnonzero(is_likeliest)
        ends = src[turns].astype(np.int32), dst[turns].astype(np.int32)
        graph = sparse.csr_array((chance[turns], ends), shape=(size, size))
        piece = connected_components(graph, connection="strong")[1]
        is_short = group_sum(self._streets.length, piece, size) < _LONGEST_LOOP
        turns = turns[(piece[src[turns]] == piece[dst[turns]]) & is_short[piece[src[turns]]]]
        loop = piece[src[turns]]
        return turns, loop, np.exp(group_sum(np.log(chance[turns]), loop, size))[loop]

    def _with_rare_laps(self, weight: Floats) -> Floats:
        """Lower the weights of staying on roundabouts, turning circles and other loops.

        By its angle, staying on a ring is straight on and leaving it is a sharp turn, so drivers
        would go round and round. Each chance of staying is raised to the one power that brings
        their product, the chance of a lap, down to its limit.
        """
        total = self.out_of(weight)[self.src]
        chance = ratio(weight, total)
        turns, loop, lap = self.loops(chance)
        has_exit = chance[turns] < 1
        turns, loop, lap = turns[has_exit], loop[has_exit], lap[has_exit]
        limit = np.where(np.bincount(loop)[loop] > 1, _LAP_PAST_SEVERAL, _LAP_PAST_ONE_EXIT)
        staying = chance[turns] ** (np.log(limit) / np.log(np.maximum(lap, limit)))
        weight = weight.copy()
        weight[turns] = (total - weight)[turns] * staying / (1 - staying)
        return weight

    def allowed(self, banned: Any) -> Bools:
        """Return which turns are not `banned`, and do not lead through a zone that forbids it."""
        name = arg("banned_turns")
        usage = "pairs of edges, or nodes as (from, via, to)"
        if isinstance(banned, str | Mapping) or not isinstance(banned, Iterable):
            raise InputError(f"{name} must be a list of {usage}, not {brief(banned)}.")
        pairs: list[Any] = []
        for ban in banned:
            if not is_list(ban) or len(ban) not in (2, 3):
                raise InputError(f"{name}: {brief(ban)} is not a turn.", f"Give {usage}.")
            first, second = ban if len(ban) == 2 else (ban[:2], ban[1:])
            pairs += product(self._edges(first), self._edges(second))
        allowed = ~self._streets.no_through[self._streets.head[self.src]]
        allowed[find_turns(self._streets.layout, pairs, "banned_turns")] = False
        return allowed

    def _edges(self, edge: Any) -> list[Any]:
        """In a multigraph, ``(u, v)`` stands for all its parallel edges."""
        if not is_list(edge):
            return [edge]
        G = self._streets.scan.graph
        if G.is_multigraph() and len(edge) == 2 and all(node in G for node in edge):
            u, v = edge
            return [(u, v, key) for key in G[u].get(v, ())] or [(u, v)]
        return [tuple(edge)]


# Gates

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
    cut = np.zeros(streets.node_count)
    if isinstance(open_boundary, bool | np.bool_):
        return _find_gates(streets) if open_boundary else cut
    if isinstance(open_boundary, str) or not isinstance(open_boundary, Iterable):
        usage = "True, False or a list of nodes"
        raise InputError(f"{arg('open_boundary')} must be {usage}, not {brief(open_boundary)}.")
    cut[locate(list(open_boundary), streets.scan.position, "open_boundary", "node")] = 1.0
    return cut


def _find_gates(streets: Streets) -> Floats:
    """Find the gates by a model's zones, else by OSMnx's street counts, else by the outline."""
    ways = streets.is_way & ~streets.wrong_way
    # A node that can only be entered, or only be left, has a street that is not in the graph.
    is_entered = np.bincount(streets.head[ways], minlength=streets.node_count) > 0
    is_left = np.bincount(streets.tail[ways], minlength=streets.node_count) > 0
    one_sided = 1.0 * (is_entered != is_left)
    if streets.zones.any():
        return np.maximum(streets.zones, one_sided)
    cut = _cut_by_counts(streets)
    if not cut.any():
        # Paths may reach further out than the roads, which need gates of their own.
        roads = ways & streets.where(lambda names: all(c.car for c in classes(names)), "highway")
        cut = (_outline(streets, ways) | _outline(streets, roads)).astype(float)
    return np.maximum(cut, one_sided)


def _cut_by_counts(streets: Streets) -> Floats:
    """Return the streets that each node had before OSMnx cut the network out, and now lacks.

    A conversion may drop streets inside the network too, and leave the old counts. Then only those
    on the rim are believed, and a warning says so.
    """
    present = _streets_present(streets, ~streets.wrong_way)
    cut = np.fmax(_streets_recorded(streets) - present, 0.0) * (present > 0)
    if not cut.any() or len(streets.shapes.unplaced):
        return cut

    # A street is cut off at the rim, unless it passes over or under the others.
    is_apart = streets.where(_is_grade_separated, "highway", "bridge", "tunnel")
    rim = _on_rim(streets) | (streets.sum_at_nodes(is_apart) > 0)
    lacks = cut > 0
    merged = streets.shapes.merged()
    depth = _depth(streets, present > 0)
    usual_length = np.median(streets.length)
    if merged.any():
        cause = "Junctions were merged"
    elif _may_have_lost_parallels(streets, lacks, depth > usual_length / 2):
        cause = "Parallel streets may have been dropped"
    elif removed := _removed_at(streets, lacks & ~rim, rim):
        cause = f"Streets seem to have been removed at node {listing(removed, 3)}"
    else:
        return cut
    warn(
        f"{cause} since the graph was cut out, so its street_count does not show where the "
        "cut was. The gates are guessed: traffic enters and leaves at the network's rim.",
        Advice(f"Name them with {arg('open_boundary', ...)}.", key="python"),
    )
    if not lacks[depth < _ON_OUTLINE].any():  # The streets were counted after the cut.
        return np.zeros(len(cut))
    # Merging erases a node's count, so that only the outline can tell whether it was a gate.
    return np.maximum(cut, merged & (depth <= usual_length)) * rim


def _may_have_lost_parallels(streets: Streets, lacks: Bools, is_deep: Bools) -> bool:
    """Say whether a simple graph has an edge whose ends both lack a street, and one lies deep.

    A parallel street that a simple graph could not hold is missed at both its ends, which matters
    unless they are gates anyway. A graph that NetworkX read from GraphML, whose edges have ids, is
    simple only if it had none to lose.
    """
    if streets.scan.graph.is_multigraph() or "id" in streets.scan.edge_items().names:
        return False
    tail, head = streets.tail, streets.head
    both_lack = lacks[tail] & lacks[head] & (tail != head) & ~streets.wrong_way
    return bool(streets.sum_at_nodes(both_lack)[is_deep].any())


def _removed_at(streets: Streets, inside: Bools, rim: Bools) -> list[Any]:
    """Return which of the nodes `inside` the rim lack a street that cannot have led out.

    A tunnel or a flyover does lead out from a few, near the rim. But two within a street's length
    of each other are the ends of one street, and from far inside no street reaches out.
    """
    if not inside.any():
        return []
    points = _plane(streets, streets.shapes.nodes)
    reach = np.quantile(_chords(streets, points), _LONG_STREET)
    to_other = KDTree(points[inside]).query(points[inside], k=2)[0][:, 1]
    to_rim = KDTree(points[rim]).query(points[inside])[0]
    removed = (to_other < 1.1 * reach) | (to_rim > 0.9 * reach)  # In a grid, both are `reach`.
    return [streets.scan.nodes[i] for i in np.flatnonzero(inside)[removed]]


def _is_grade_separated(highway: Tag, bridge: Tag, tunnel: Tag) -> bool:
    """Say whether a road may pass over or under others without meeting them."""
    fast = any(name.startswith(("motorway", "trunk")) for name in highway)
    return fast or bool({*bridge, *tunnel} - {"no"})


def _streets_present(streets: Streets, edges: Bools) -> Floats:
    """Return the streets that these edges make at each node, as OSMnx counts them.

    Opposite edges pair up into one street, and a node's loops count twice in all.
    """
    there, back = (pair[edges] for pair in streets.node_pairs())
    pairs, which = np.unique(np.minimum(there, back), return_inverse=True)
    forward, backward = np.bincount(which, there < back), np.bincount(which, there > back)
    count = np.maximum(np.maximum(forward, backward), 1)
    ends = np.concatenate(np.divmod(pairs, streets.node_count))
    return group_sum(np.tile(count, 2), ends, streets.node_count)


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
    present = _streets_present(streets, edges)
    if not edges.any() or np.isnan(streets.shapes.nodes).all():
        return present == 1
    depth = _depth(streets, present > 0)
    return (depth < _ON_OUTLINE) | ((present == 1) & (depth <= np.median(streets.length[edges])))


def _plane(streets: Streets, points: Floats) -> Floats:
    """Return points as metres east and north of one node. An unknown point is put at that node."""
    nodes = streets.shapes.nodes
    origin = nodes[np.isfinite(nodes).all(axis=1).argmax()]
    return np.nan_to_num(streets.shapes.flat(points - origin, np.full(len(points), origin[1])))


def _chords(streets: Streets, nodes: Floats) -> Floats:
    """Return the straight distance between each edge's ends, with the `nodes` at these points."""
    return np.hypot(*(nodes[streets.head] - nodes[streets.tail]).T)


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
    street = np.median(_chords(streets, nodes))
    cell = max(street / _CELLS_PER_STREET, extent.max() / _MOST_CELLS) or 1.0

    def cells(points: Floats) -> tuple[Ints, ...]:
        return tuple(((points - corner).clip(0, extent) / cell).astype(np.intp).T)

    # Draw each segment as dots less than a cell apart, fill what they enclose, and peel the rim.
    dots = (np.hypot(*steps.T) / cell).astype(np.intp) + 2
    segment = np.repeat(np.arange(len(dots)), dots)
    along = runs(np.zeros_like(dots), dots) / (dots[segment] - 1)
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


# The kerb


def kerb_rates(streets: Streets, trip_length: float) -> Floats:
    """Return the chance that a trip of this mean length ends on each edge that it passes."""
    lined = streets.where(lambda names: any(c.parking for c in classes(names)), "highway")
    return -np.expm1(-streets.length / trip_length) * lined
