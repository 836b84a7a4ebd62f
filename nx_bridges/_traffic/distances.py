"""Where the edges lie, by distances along the network, so that no coordinates are needed."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._core.arrays import Floats, Ints
from .._roads.routed import node_order
from .._roads.streets import Streets

_CENTRES = 12
"""The places towards which tides may flow. The distances to them also place an edge on a map."""


class Distances:
    """The streets as an undirected graph, with lengths in metres.

    Attributes
    ----------
    position : array
        For each edge, its distance to each of a few centres.
    """

    def __init__(self, streets: Streets) -> None:
        scan, size = streets.scan, len(streets.scan.nodes)
        # Random draws and ties then depend on the streets, not on how they are stored.
        rank = np.argsort(node_order(streets)).astype(np.int32)
        self.tail, self.head, self.length = rank[scan.tail], rank[scan.head], streets.length + 1
        ends = np.append(self.tail, self.head), np.append(self.head, self.tail)
        pairs = ends[0].astype(np.int64) * size + ends[1]
        order = np.lexsort((np.tile(self.length, 2), pairs))
        shortest = order[np.unique(pairs[order], return_index=True)[1]]  # Of parallel edges.
        arcs = np.tile(self.length, 2)[shortest], (ends[0][shortest], ends[1][shortest])
        self.graph = sparse.csr_array(arcs, shape=(size, size))
        self._nodes, self._rng = np.unique(ends[0]), np.random.default_rng(0)
        to_centres = dijkstra(self.graph, indices=self._drawn(_CENTRES)).T
        reached = np.isfinite(to_centres)
        to_centres[~reached] = to_centres[reached].max()
        self.position: Floats = (to_centres[self.tail] + to_centres[self.head]) / 2
        self.heading: Floats = (to_centres[self.tail] - to_centres[self.head]) / self.length[
            :, None
        ]
        """It is 1 for an edge that leads straight to a centre, and -1 for one that leads away."""

    def _drawn(self, count: int) -> Ints:
        return self._rng.choice(self._nodes, min(count, len(self._nodes)), replace=False)

    def distance_to(self, edges: Ints) -> Floats:
        """Return the metres from the middle of each edge to the nearest end of one of these."""
        ends = np.unique(np.append(self.tail[edges], self.head[edges]))
        if not len(ends):
            return np.full(len(self.length), np.inf)
        distance = dijkstra(self.graph, indices=ends, min_only=True)
        return np.minimum(distance[self.tail], distance[self.head]) + self.length / 2

    def areas(self) -> dict[str, sparse.csr_array]:
        """Split the network around random centres, many times and at three scales.

        Two edges fall in the same area the more often the nearer they are, so a coefficient for
        each area makes a smooth random field.
        """
        nodes = len(self._nodes)
        centres = {
            "region": [3, 6] * 6,
            "district": [16, 40, 100] * 4 if nodes > 200 else [16] * 8,
            "neighbourhood": [max(nodes // 30, 20), max(nodes // 10, 30)] * 3,
        }
        return {scale: self._splits(counts) for scale, counts in centres.items()}

    def _splits(self, counts: list[int]) -> sparse.csr_array:
        splits = []
        for centres in map(self._drawn, counts):
            nearest = dijkstra(self.graph, True, centres, True, min_only=True)[2]
            splits.append(indicators(np.unique(nearest, return_inverse=True)[1]))
        member = sparse.hstack(splits, format="csr")
        return (member[self.tail] + member[self.head]) / (2 * np.sqrt(len(splits)))


def indicators(group: Ints) -> sparse.csr_array:
    """Return the matrix with a 1 in each row, in the column of its group."""
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
