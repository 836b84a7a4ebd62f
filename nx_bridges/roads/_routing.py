"""A prior for the turns, from trips that are routed through the network.

Real drivers head for a destination. A walk by the *local rules* of `Turns.weights`, which see only
the angle of a turn and the road that it enters, does not.

Trips between nodes o and d number ``a_o a_d exp(-time / decay)``, a gravity model in which `a` is
a node's activity, and follow quickest paths under random travel times. Only their flows are kept:
through each turn, and starting and ending on each edge. Those flows are the Markov chain

    P(i -> j) = turns_ij / flow_i        parking_i = ends_i / flow_i        creation_i = starts_i

which has the same flows as the trips. Several kinds of trip are routed apart, because each tells a
regression on counts something else. The constants were chosen on the data in docs/accuracy.md.

`kinds_of_trip` is the way in. It asks a `_Router` for the trips to and from a sample of nodes, and
that has a `_Forest` grow the trees of quickest paths.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, dijkstra, minimum_spanning_tree

from .._core.arrays import Bools, Floats, Ints, group_sum, ratio, runs
from .._core.m_matrix import Solver
from ._streets import KPH, Streets
from ._tags import CLASSES
from ._turns import Turns, kerb_rates

TRIP_LENGTH = 3000.0
"""The default mean length of a trip by local rules, in metres. The decays go in proportion."""
_DECAYS = np.array([300.0, 900.0, 2700.0])
"""In seconds: errands, journeys across a town, and journeys across a region or through a gate."""
_SHARES = np.array([0.2, 0.4, 0.4])
"""Their shares of the distance that is driven between places inside the network."""
_TOWN, _STRETCH = 1200.0, np.array([0.5, 0.75, 1.0])
"""Where two places are typically more seconds apart than this, the decays grow by these powers of
the excess. Otherwise a sample of trees would leave most of a large region without trips."""
_LOCAL_SHARE = 0.15
"""The share of the distance that is driven by local rules, which reach every street and turn."""
_LAP = 0.2
"""The highest chance of a whole lap of a loop where drivers may park. The loop then carries at most
a quarter more than enters it."""

_TREES, _GATE_TREES, _PILOT_TREES = 200, 64, 12
"""How many trees grow each way from inside the network, and from its gates, and how many
grow beforehand to measure the typical travel time."""
_AFFORDABLE, _LEAST_SAMPLE = 6000, 0.12
"""Where time matters, a town of more edges than this grows fewer trees in proportion, down to this
share. That adds about 0.002 to an estimate's error. A region's trips are short beside its size, so
it would lose more, and its allowance grows with the cube of its extent."""
_SMALL, _MOST_REPEATS = 1500, 8
"""A network with fewer edges and trip ends than this grows more trees, up to this factor."""
_DEGREES_PER_SECOND, _U_TURN_SECONDS, _UNKNOWN_ANGLE = 7.5, 60.0, 30.0
"""The delay of turning: 12 s for a right angle. With no map, a turn is taken to be slight."""

_UNLINED = 0.05
"""A motorway or a ramp has this share of the trip ends of a street as long. With none, trips on a
ring of motorways could never end."""
_GATE_ACTIVITY = 19.0
"""A gate stands for this many 100 m streets times the square of its road's preference."""
_SIDE_STREET_KPH, _MOTORWAY, _BY_SPEED = 30.0, CLASSES["motorway"].car, 1.5
"""With no class, preference grows as this power of speed. It is 1 on a side street, 6 at 100 km/h,
and never more than a motorway's."""


@dataclass(frozen=True, eq=False)
class TripFlows:
    """The expected trips through each turn, and those that start and end on each edge."""

    turns: Turns
    turning: Floats
    starts: Floats
    ends: Floats

    @cached_property
    def flow(self) -> Floats:
        """The trips on each edge, with those that start there."""
        return self.starts + self.turns.into(self.turning)

    def chain(self) -> tuple[Floats, Floats]:
        """Return the probability of each turn, and of parking after each edge. They sum to 1."""
        leaving = self.ends + self.turns.out_of(self.turning)
        parks = np.where(leaving > 0, ratio(self.ends, leaving), 1.0)
        return ratio(self.turning, leaving[self.turns.src]), parks

    def settled(self) -> "TripFlows":
        """Return the flows of the chain, ``flow = starts + P' flow``, which conserve vehicles."""
        moves, parks = self.chain()
        ends = self.turns.src.astype(np.int32), self.turns.dst.astype(np.int32)
        chain = sparse.csr_array((moves, ends), shape=(len(parks),) * 2)
        flow = Solver(chain).solve(self.starts, "T")
        return TripFlows(self.turns, moves * flow[self.turns.src], self.starts, parks * flow)


def mixed(kinds: list[TripFlows], weights: Floats | None = None) -> TripFlows:
    """Return the sum, or a weighted sum, of the flows of several kinds of trip."""
    parts = zip(*((kind.turning, kind.starts, kind.ends) for kind in kinds), strict=True)
    factors = np.ones(len(kinds)) if weights is None else weights
    return TripFlows(kinds[0].turns, *(factors @ np.array(part) for part in parts))


@dataclass(frozen=True, eq=False)
class Driving:
    """One kind of vehicle on the streets, with its preference and travel time for each edge."""

    streets: Streets
    turns: Turns
    preference: Floats
    time: Floats
    turn_weight: Floats
    """The weight of each turn by the local rules, or 0 where the turn is banned."""

    def parking(self, cut: Floats, kerb: Floats | float) -> tuple[Floats, Floats]:
        """Return the chance that a trip ends after each edge, and the share that entered before it.

        Trips end by leaving through a gate, which `cut` marks among the nodes, or by parking at the
        `kerb`, which gives that chance for each edge. They enter through the gates, and at the
        `entrances`.
        """
        turns = self.turns
        # A street that was cut off counts as one more way on from its node, and one more way in.
        is_through = (self.turn_weight > 0) & ~turns.is_u_turn & (self.preference[turns.src] > 0)
        through = is_through.astype(float)
        ahead, behind = cut[self.streets.head], cut[self.streets.tail]
        leaves = ratio(ahead, ahead + turns.out_of(through))
        entered = np.where(self.entrances(), 1.0, ratio(behind, behind + turns.into(through)))
        driving_on = (1 - leaves) * (1 - kerb) * (turns.out_of(self.turn_weight) > 0)

        # Some loops hold their traffic whatever the weights are: a ring with no exit, or a street
        # between two dead ends. Drivers who would go round those again park on them instead.
        on_loop, loop, lap = turns.loops(self.moves(driving_on))
        edge = turns.src[on_loop]
        may_park = np.broadcast_to(kerb, len(driving_on))[edge] > 0
        edge, loop, lap = edge[may_park], loop[may_park], lap[may_park]
        driving_on[edge] *= (_LAP / np.maximum(lap, _LAP)) ** (1 / np.bincount(loop)[loop])
        return 1 - driving_on, entered

    def moves(self, driving_on: Floats) -> Floats:
        """Return each turn's chance by the local rules, given that of driving on from each edge."""
        per_weight = ratio(driving_on, self.turns.out_of(self.turn_weight))
        return self.turn_weight * per_weight[self.turns.src]

    def entrances(self) -> Bools:
        """Return the open edges that no turn leads into, owing to bans, closed roads or a zone."""
        is_open = self.preference > 0
        return is_open & (self.turns.into(self.turn_weight * is_open[self.turns.src]) == 0)


def kinds_of_trip(
    driving: Driving,
    cut: Floats,
    trip_length: float = TRIP_LENGTH,
    activity: Floats | None = None,
    advance: Callable[[float], object] = bool,
    thrifty: bool = False,
) -> list[TripFlows]:
    """Return the flows of the five kinds of routed trip, and last of those by local rules.

    Their sum is the routed prior, at a mean flow of 1. `cut` marks the gates among the nodes, and
    `activity` weighs the nodes as trip ends. `advance` is told each share of the work that is done.
    If `thrifty`, a large network is routed from a smaller sample of nodes.

    The routed kinds are trips inside the network with each of the three decays, trips between a
    gate and the inside, and trips from gate to gate.
    """
    inside = _activity(driving)
    if activity is not None:
        inside = ratio(activity, activity.sum()) * inside.sum()
    gates = _gate_activity(driving, cut)
    # The walk is one long solve, which another thread can do meanwhile.
    with ThreadPoolExecutor(1) as pool:
        walk = pool.submit(by_local_rules, driving, cut, trip_length, activity)
        router = _Router(driving, advance)
        extent = max(router.median_time(inside) / _TOWN, 1.0)
        if thrifty:
            router.thin(max(_AFFORDABLE * extent**3 / len(driving.time), _LEAST_SAMPLE))
        decays = _DECAYS * extent**_STRETCH * trip_length / TRIP_LENGTH

        # Each trip is found twice, from its origin and from its destination.
        to_gates = gates, decays[-1]
        *within, half = router.trips(inside, _TREES, [*((inside, d) for d in decays), to_gates])
        other_half, through = router.trips(gates, _GATE_TREES, [(inside, decays[-1]), to_gates])
        kinds = [*within, mixed([half, other_half]), through, walk.result()]

    length = driving.streets.length + 1.0  # The extra metre makes edges of no length count too.
    distance = np.array([kind.flow @ length for kind in kinds])
    # The last three routed kinds share the longest decay, so their distances can be compared.
    routed = np.append(_SHARES * distance[2], distance[3:5])
    shares = np.append((1 - _LOCAL_SHARE) * ratio(routed, routed.sum()), _LOCAL_SHARE)
    factors = ratio(shares / shares.sum(), distance) * length.sum()
    return [mixed([kind], factor) for kind, factor in zip(kinds, factors[:, None], strict=True)]


def _activity(driving: Driving) -> Floats:
    """Return each node's weight as a place where trips start and end.

    If there are zones, they share all the weight. Otherwise it goes by the square roots of the
    lengths of a node's streets, which favours short blocks, where a town is dense.
    """
    streets = driving.streets
    lined = np.where(kerb_rates(streets, TRIP_LENGTH) > 0, 1.0, _UNLINED)
    half = np.sqrt(streets.length / 100) / 2 * lined * (driving.preference > 0)
    at_nodes = streets.sum_at_nodes(half)
    zones = streets.zones
    return zones * at_nodes.sum() / zones.sum() if zones.any() else at_nodes


def _gate_activity(driving: Driving, cut: Floats) -> Floats:
    """Weigh each gate by its largest road. Speed stands in for the class of a road with none."""
    streets = driving.streets
    by_speed = (ratio(streets.length, streets.time) / (_SIDE_STREET_KPH * KPH)) ** _BY_SPEED
    size = np.where(streets.is_classed, driving.preference, by_speed.clip(1, _MOTORWAY))
    largest = streets.max_at_nodes(size * (driving.preference > 0)).clip(0)
    gates = (cut > 0) & ~streets.zones
    # With no coordinates, every dead end is taken for a gate. The rim of a network of n nodes has
    # only about 2 sqrt(n) gates, so where there are more, each one counts for less.
    unmapped = np.isnan(streets.shapes.nodes).all() and gates.any()
    belief = min(4 * len(gates) / gates.sum() ** 2, 1.0) if unmapped else 1.0
    return _GATE_ACTIVITY * belief * largest**2 * gates


def by_local_rules(
    driving: Driving, cut: Floats, trip_length: float, activity: Floats | None = None
) -> TripFlows:
    """Return the flows of a walk by `Turns.weights` that starts and parks along the streets."""
    streets = driving.streets
    starting = ending = kerb_rates(streets, trip_length)
    if activity is not None:
        # There are as many trip ends in all, but each node shares its own among its open edges.
        is_open = (driving.preference > 0).astype(float)
        total = starting.sum() * ratio(activity, activity.sum())
        starting, ending = (
            is_open * ratio(total, group_sum(is_open, end, len(total)))[end]
            for end in (streets.tail, streets.head)
        )
        ending = -np.expm1(-ending)
    least = -np.expm1(-_UNLINED * (streets.length + 1.0) / trip_length)
    parks, entered = driving.parking(cut, np.maximum(ending, least))
    starts = driving.preference * (entered + np.maximum(starting, least))
    return TripFlows(driving.turns, driving.moves(1 - parks), starts, parks).settled()


def node_order(streets: Streets) -> Ints:
    """Order the nodes so that random draws depend on the streets, not on how they are stored.

    They go by distance from the node with the most metres of street, which also spreads a
    systematic sample over the network. Names only break ties.
    """
    ways = streets.is_way & ~streets.wrong_way
    decimetres = np.round(10 * streets.length) + 1  # Whole numbers add up exactly.
    around = streets.sum_at_nodes(decimetres * ways)
    names = np.array([str(node) for node in streets.scan.nodes])
    ends = streets.tail[ways].astype(np.int32), streets.head[ways].astype(np.int32)
    graph = sparse.csr_array((decimetres[ways], ends), shape=(streets.node_count,) * 2)
    distance = dijkstra(graph, False, np.lexsort((names, around))[-1])
    return np.lexsort((names, around, distance))


def _tour(streets: Streets, nodes: Ints) -> Ints:
    """Order the positions in `nodes` along a depth-first walk of a minimum spanning tree.

    Each stretch of such a tour stays in one area, so a systematic sample of it is spread evenly.
    All vehicles get the same tour, and so nearly the same roots. Their flows then differ by how
    they drive, and not by chance.
    """
    rank, position = np.argsort(nodes), np.arange(len(nodes))
    # A very long link from each node to the next joins the pieces of the network.
    tail = np.append(rank[streets.tail], position[1:]).astype(np.int32)
    head = np.append(rank[streets.head], position[:-1]).astype(np.int32)
    decimetres = np.round(10 * streets.length) + 1
    lengths = np.append(decimetres, np.full(len(nodes) - 1, decimetres.sum()))
    tree = minimum_spanning_tree(sparse.csr_matrix((lengths, (tail, head)), (len(nodes),) * 2))
    return depth_first_order(tree, 0, directed=False, return_predecessors=False)


class _Router:
    """Routes trips between samples of roots and all other nodes.

    The open edges are numbered by `node_order`, so that their random travel times do not depend on
    how the graph is stored.
    """

    def __init__(self, driving: Driving, advance: Callable[[float], object]) -> None:
        streets = driving.streets
        self.turns = turns = driving.turns
        self.advance = advance
        self.rng = np.random.default_rng(0)
        self.edge_count = streets.edge_count
        self.nodes = node_order(streets)
        rank = np.argsort(self.nodes)
        tail, head = rank[streets.tail], rank[streets.head]
        order = np.lexsort((driving.time, head, tail))
        self.edges = edges = order[driving.preference[order] > 0]
        self.useful_turns = useful = _useful_turns(driving)

        number = np.zeros(streets.edge_count, dtype=np.intp)
        number[edges] = np.arange(len(edges))
        src, dst = number[turns.src[useful]], number[turns.dst[useful]]
        angle = np.where(turns.known, turns.angle, _UNKNOWN_ANGLE)
        delay = np.where(turns.is_u_turn, _U_TURN_SECONDS, angle / _DEGREES_PER_SECOND)[useful]
        roads = _Roads(tail[edges], head[edges], driving.time[edges], src, dst, delay, len(rank))
        self.forward, self.backward = _Forest(roads, self.rng), _Forest(roads.reversed(), self.rng)
        self.sample: float = min(max(_SMALL // (len(edges) + 2 * len(rank)), 1), _MOST_REPEATS)
        """The factor on the usual number of trees."""
        self._streets = streets
        self._candidates = np.arange(len(rank))
        """The order in which the roots are sampled."""

    def thin(self, share: float) -> None:
        """Grow only this share of the trees, if it is below 1. Fewer must be spread more evenly."""
        if share < 1:
            self.sample = share
            self._candidates = _tour(self._streets, self.nodes)

    def median_time(self, activity: Floats) -> float:
        """Return the median time between trip ends that are connected, from a few trees."""
        is_end = np.tile(activity[self.nodes] > 0, self.forward.batch)
        batches = self._roots(activity, _PILOT_TREES)
        times = [self.forward.grow(roots)[0][is_end] for roots in batches]
        reached = np.concatenate([np.zeros(0), *times])
        reached = reached[np.isfinite(reached)]
        return float(np.median(reached)) if len(reached) else 0.0

    def trips(
        self, activity: Floats, trees: int, other_ends: list[tuple[Floats, float]]
    ) -> list[TripFlows]:
        """Return the trips to and from roots drawn by `activity`, as in `_Forest.flows`."""
        trees = round(trees * self.sample)
        other_ends = [(weight[self.nodes], decay) for weight, decay in other_ends]
        turning = np.zeros((len(other_ends), len(self.turns.src)))
        starts, ends = np.zeros((2, len(other_ends), self.edge_count))
        for forest in (self.forward, self.backward):
            through, last = forest.flows(self._roots(activity, trees), other_ends)
            turning[:, self.useful_turns] += through
            (ends if forest is self.forward else starts)[:, self.edges] += last
        per_tree = activity.sum() / trees
        kinds = zip(per_tree * turning, per_tree * starts, per_tree * ends, strict=True)
        return [TripFlows(self.turns, *flows) for flows in kinds]

    def _roots(self, activity: Floats, trees: int) -> Iterator[Ints]:
        """Yield batches of positions in `nodes`, drawn by systematic sampling."""
        if activity.any():
            batch = self.forward.batch
            cumulative = np.cumsum(activity[self.nodes[self._candidates]])
            draws = (np.arange(trees) + self.rng.random()) / trees * cumulative[-1]
            all_trees = 2 * self.sample * (_TREES + _GATE_TREES) + _PILOT_TREES
            drawn = self._candidates[np.searchsorted(cumulative, draws)]
            for roots in np.split(drawn, range(batch, trees, batch)):
                yield roots
                self.advance(len(roots) / all_trees)


def _useful_turns(driving: Driving) -> Ints:
    """Return the open turns that a quickest path between two nodes may take.

    A U-turn leads back to a node that the path has passed. To turn at that node in the first place
    would have been quicker, unless some turn there is banned.
    """
    turns = driving.turns
    head = driving.streets.head
    joins_open_edges = (driving.preference[turns.src] > 0) & (driving.preference[turns.dst] > 0)
    is_open = joins_open_edges & (driving.turn_weight > 0)
    nodes_with_bans = head[turns.src[joins_open_edges & ~is_open]]
    returns_to_ban = np.isin(head[turns.dst], nodes_with_bans)
    return np.flatnonzero(is_open & (~turns.is_u_turn | returns_to_ban))


# Quickest-path trees on the line graph, under random travel times, and the trips along them

_NOISE = 0.35
"""The standard deviation of the log travel times. It spreads trips over routes of similar time."""
_NOISE_WINDOWS = 2**16
"""Each tree reads its noise from one of this many windows on one long random sequence."""
_INSTANT = 1e-3
"""The least time of an edge in seconds. With noise on it, no two paths take the same time."""
_BATCH = 5000
"""A small network grows several trees at once, on copies with about this many edges and nodes."""
_DISTRICT = 200
"""The edges of about this many neighbouring nodes are stored together."""


class _Roads(NamedTuple):
    """The edges and the turns in the direction in which the trees grow."""

    tail: Ints
    head: Ints
    """The nodes at which each edge starts and ends."""
    time: Floats
    src: Ints
    dst: Ints
    """The edges that each turn leaves and enters."""
    delay: Floats
    nodes: int

    def reversed(self) -> "_Roads":
        """Return the same roads for trees that grow backward."""
        return self._replace(tail=self.head, head=self.tail, src=self.dst, dst=self.src)

    def copies(self, count: int) -> "_Roads":
        """Return so many copies side by side, with no road between them."""
        copy = np.arange(count)[:, None]
        tail, head = ((end + copy * self.nodes).ravel() for end in (self.tail, self.head))
        src, dst = ((end + copy * len(self.time)).ravel() for end in (self.src, self.dst))
        time, delay = np.tile(self.time, count), np.tile(self.delay, count)
        return _Roads(tail, head, time, src, dst, delay, count * self.nodes)


class _Forest:
    """Grows trees from `batch` roots at a time, and adds up the trips along them.

    The vertices are the open edges and the arcs are the turns. A tree grows from one node, its
    root, either forward to every destination or backward to every origin. Dijkstra's method takes
    most of the time, so its graph is built once and kept small, and only the weights change from
    tree to tree. SciPy holds Python's global lock while it runs, so threads would gain nothing.
    """

    def __init__(self, roads: _Roads, rng: np.random.Generator) -> None:
        self.batch = 1 + _BATCH // (len(roads.time) + roads.nodes)
        self._roads = roads = roads.copies(self.batch)
        edges = len(roads.time)
        self._rng = rng
        self._noise = rng.lognormal(0.0, _NOISE, edges + _NOISE_WINDOWS)
        self._time = np.maximum(roads.time, _INSTANT)

        # The graph for Dijkstra's method, whose vertices are the edges in another order.
        self._edge_at = _by_district(roads)
        self._vertex = vertex = np.argsort(self._edge_at)
        order = np.lexsort((vertex[roads.dst], vertex[roads.src]))
        self._src, self._delay = roads.src[order], roads.delay[order]
        rows = np.searchsorted(vertex[self._src], np.arange(edges + 1)).astype(np.int32)
        arrays = np.ones(len(order)), vertex[roads.dst[order]].astype(np.int32), rows
        self._graph = sparse.csr_array(arrays, shape=(edges, edges))

        # Dijkstra's method names the edge before each edge, and not the turn between the two. So an
        # edge has a slot for each edge that ends at its tail, and one more for trips that start on
        # it. The turn from i to j is in the slot `_first_slot[j] + _offset[i]`.
        arriving = np.bincount(roads.head, minlength=roads.nodes)
        slots = arriving[roads.tail] + 1
        self._slots = int(slots.sum())
        self._first_slot = np.cumsum(slots) - slots
        self._offset = np.zeros(edges + 1, dtype=np.intp)
        self._offset[np.argsort(roads.head, kind="stable")] = runs(np.ones_like(arriving), arriving)
        self._turn_slot = self._first_slot[roads.dst] + self._offset[roads.src]
        self._half_delay = group_sum(roads.delay / 2, self._turn_slot, self._slots)

    def grow(self, roots: Ints) -> tuple[Floats, Floats, Ints, Ints]:
        """Grow one tree on each copy of the roads.

        Return the seconds to each node and to the start of each edge, each edge's parent, and the
        edges by which the nodes are reached first. The parent is the edge before it on its path, or
        one past the last edge if there is none. A root, or a node that is not reached, has NaN.
        """
        roads = self._roads
        edges = len(roads.time)
        window = self._rng.integers(_NOISE_WINDOWS)
        time = self._time * self._noise[window : window + edges]
        np.add(time[self._src], self._delay, out=self._graph.data)
        is_root = np.zeros(roads.nodes, dtype=bool)
        is_root[roots + roads.nodes // self.batch * np.arange(len(roots))] = True
        first = self._vertex[is_root[roads.tail]]
        to_edge, parent, _ = dijkstra(
            self._graph, indices=first, return_predecessors=True, min_only=True
        )
        to_edge = to_edge[self._vertex]
        parent = np.where(parent < 0, edges, self._edge_at.take(parent, mode="clip"))[self._vertex]
        arrival = to_edge + time
        to_node = np.full(roads.nodes, np.inf)
        np.minimum.at(to_node, roads.head, arrival)
        to_node[is_root | np.isinf(to_node)] = np.nan
        return to_node, to_edge, parent, np.flatnonzero(arrival == to_node[roads.head])

    def flows(
        self, batches: Iterable[Ints], other_ends: list[tuple[Floats, float]]
    ) -> tuple[Floats, Floats]:
        """Return the trips through each turn of their far half, and those that end on each edge.

        Trips run from each root to every other node, and number ``weight * exp(-time / decay)``.
        The arrays have one row for each ``(weight, decay)`` in `other_ends`.

        A sample of trees is smooth near their leaves and lumpy near their roots. So a tree counts a
        trip only once half of its time has passed, and the trees grown the other way supply the
        rest. That has about a fifteenth of the variance of counting every trip half, all the way.
        """
        weights = [np.tile(weight, self.batch) for weight, _ in other_ends]
        in_slots = np.zeros((len(weights), self._slots))
        ending = np.zeros((len(weights), len(self._time)))
        for roots in batches:
            to_node, to_edge, parent, last = self.grow(roots)
            used, number = _on_paths(parent, last)
            ancestors = _ancestors(np.append(number[parent[used]], len(used)))
            slot = self._first_slot[used] + self._offset[parent[used]]
            to_turn = np.append(to_edge[used] - self._half_delay[slot], 0.0)
            node = self._roads.head[last]
            leaf = number[last]
            duration = to_node[node]
            halfway = _last_entered_by(duration / 2, leaf, to_turn, ancestors)
            for row, (_, decay) in enumerate(other_ends):
                trips = weights[row][node] * np.exp(duration * (-1 / decay))
                np.add.at(ending[row], last, trips)
                passing = np.zeros(len(to_turn))
                passing[leaf] = trips
                passing -= np.bincount(halfway, trips, len(passing))
                # Sum over each subtree by doubling: (I - P)^-1 = (I + P)(I + P^2)(I + P^4)...
                for ancestor in ancestors:
                    passing += np.bincount(ancestor, passing)
                np.add.at(in_slots[row], slot, passing[:-1])
        # What cancels in the near halves leaves rounding, which may be negative.
        turning, ending = (  # Each is added up over the copies.
            flows.reshape(len(flows), self.batch, -1).sum(axis=1)
            for flows in (in_slots[:, self._turn_slot].clip(0), ending)
        )
        return turning, ending


def _by_district(roads: _Roads) -> Ints:
    """Order the edges by the nearest of a sample of nodes, so that neighbours share the cache.

    On 100,000 edges, that saves a quarter of the time of Dijkstra's method.
    """
    ends = roads.tail.astype(np.int32), roads.head.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(roads.time)), ends), shape=(roads.nodes,) * 2)
    centres = np.arange(0, roads.nodes, _DISTRICT)
    nearest = dijkstra(graph, False, centres, return_predecessors=True, min_only=True)[2]
    return np.argsort(nearest[roads.tail], kind="stable")


def _on_paths(parent: Ints, last: Ints) -> tuple[Ints, Ints]:
    """Return the edges on the paths to the `last` edges, and each edge's position among those.

    A parent one past the last edge stands for none, and its position is one past the last too.
    """
    is_used = np.zeros(len(parent) + 1, dtype=bool)
    is_used[-1] = True
    while len(last):
        is_used[last] = True
        last = parent[last]
        last = last[~is_used[last]]
    used = np.flatnonzero(is_used)
    number = np.empty(len(is_used), dtype=np.intp)
    number[used] = np.arange(len(used))
    return used[:-1], number


def _ancestors(parent: Ints) -> list[Ints]:
    """Return each vertex's 1st, 2nd, 4th, ... ancestor. The last vertex stands for none."""
    ancestors = []
    while parent.min() < len(parent) - 1:
        ancestors.append(parent)
        parent = parent[parent]
    return ancestors


def _last_entered_by(limit: Floats, leaf: Ints, entered: Floats, ancestors: list[Ints]) -> Ints:
    """Return the last vertex on the path to each `leaf` that is `entered` by the time `limit`."""
    first_late = leaf
    for ancestor in reversed(ancestors):  # A binary search, up all the paths at once.
        higher = ancestor[first_late]
        first_late = np.where(entered[higher] > limit, higher, first_late)
    return np.where(entered[leaf] > limit, ancestors[0][first_late], leaf) if ancestors else leaf
