"""Quickest-path trees on the line graph, under random travel times, and the trips along them.

The vertices are the open edges and the arcs are the turns. A tree grows from one node, its root,
either forward to every destination or backward to every origin. Dijkstra's method takes most of the
time, so its graph is built once and kept small, and only the weights change from tree to tree.
SciPy holds Python's global lock while it runs, so threads would gain nothing.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._core.arrays import Floats, Ints, group_sum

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


class Roads(NamedTuple):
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

    def reversed(self) -> "Roads":
        """Return the same roads for trees that grow backward."""
        return self._replace(tail=self.head, head=self.tail, src=self.dst, dst=self.src)

    def copies(self, count: int) -> "Roads":
        """Return so many copies side by side, with no road between them."""
        copy, edges = np.arange(count)[:, None], len(self.time)
        tail, head = ((end + copy * self.nodes).ravel() for end in (self.tail, self.head))
        src, dst = ((end + copy * edges).ravel() for end in (self.src, self.dst))
        time, delay = np.tile(self.time, count), np.tile(self.delay, count)
        return Roads(tail, head, time, src, dst, delay, count * self.nodes)


class Forest:
    """Grows trees from `batch` roots at a time, and adds up the trips along them."""

    def __init__(self, roads: Roads, rng: np.random.Generator) -> None:
        self.batch = 1 + _BATCH // (len(roads.time) + roads.nodes)
        self._roads = roads = roads.copies(self.batch)
        edges = len(roads.time)
        self._rng, self._noise = rng, rng.lognormal(0.0, _NOISE, edges + _NOISE_WINDOWS)
        self._time = np.maximum(roads.time, _INSTANT)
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
        by_head, slots = np.argsort(roads.head, kind="stable"), arriving[roads.tail] + 1
        self._first_slot, self._slots = np.cumsum(slots) - slots, int(slots.sum())
        self._offset = np.zeros(edges + 1, dtype=np.intp)
        before = (np.cumsum(arriving) - arriving)[roads.head[by_head]]
        self._offset[by_head] = 1 + np.arange(edges) - before
        self._turn_slot = self._first_slot[roads.dst] + self._offset[roads.src]
        self._half_delay = group_sum(roads.delay / 2, self._turn_slot, self._slots)

    def grow(self, roots: Ints) -> tuple[Floats, Floats, Ints, Ints]:
        """Grow one tree on each copy of the roads.

        Return the seconds to each node and to the start of each edge, each edge's parent, and the
        edges by which the nodes are reached first. The parent is the edge before it on its path, or
        one past the last edge if there is none. A root, or a node that is not reached, has NaN.
        """
        roads, edges = self._roads, len(self._time)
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
        arrival, to_node = to_edge + time, np.full(roads.nodes, np.inf)
        np.minimum.at(to_node, roads.head, arrival)
        to_node[is_root | np.isinf(to_node)] = np.nan
        return to_node, to_edge, parent, np.flatnonzero(arrival == to_node[roads.head])

    def flows(
        self, batches: Iterable[Ints], other_ends: list[tuple[Floats, float]], far_half: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return the trips through each turn, and those whose first and whose last edge each is.

        Trips run from each root to every other node, and number ``weight * exp(-time / decay)``.
        The arrays have one row for each ``(weight, decay)`` in `other_ends`.

        A sample of trees is smooth near their leaves and lumpy near their roots. With `far_half`, a
        trip of time T therefore counts t / T at time t from the root, and the trees grown the other
        way supply the rest.
        """
        roads, edges = self._roads, len(self._time)
        weights = [np.tile(weight, self.batch) for weight, _ in other_ends]
        in_slots, ending = np.zeros((len(weights), self._slots)), np.zeros((len(weights), edges))
        for roots in batches:
            to_node, to_edge, parent, last = self.grow(roots)
            used, number = _on_paths(parent, last)
            ancestors = _ancestors(np.append(number[parent[used]], len(used)))
            slot = self._first_slot[used] + self._offset[parent[used]]
            share = to_edge[used] - self._half_delay[slot] if far_half else 1.0
            node, leaf = roads.head[last], number[last]
            duration = to_node[node]
            for row, (_, decay) in enumerate(other_ends):
                trips = weights[row][node] * np.exp(duration * (-1 / decay))
                np.add.at(ending[row], last, trips)
                passing = np.zeros(len(used) + 1)
                passing[leaf] = trips / duration if far_half else trips
                # Sum over each subtree by doubling: (I - P)^-1 = (I + P)(I + P^2)(I + P^4)...
                for ancestor in ancestors:
                    passing += np.bincount(ancestor, passing)
                np.add.at(in_slots[row], slot, passing[:-1] * share)
        turning, starting, ending = (
            flows.reshape(len(flows), self.batch, -1).sum(axis=1)
            for flows in (in_slots[:, self._turn_slot], in_slots[:, self._first_slot], ending)
        )
        return turning, starting, ending


def _by_district(roads: Roads) -> Ints:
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
    used, number = np.flatnonzero(is_used), np.empty(len(is_used), dtype=np.intp)
    number[used] = np.arange(len(used))
    return used[:-1], number


def _ancestors(parent: Ints) -> list[Ints]:
    """Return each vertex's 1st, 2nd, 4th, ... ancestor. The last vertex stands for none."""
    ancestors = []
    while parent.min() < len(parent) - 1:
        ancestors.append(parent)
        parent = parent[parent]
    return ancestors
