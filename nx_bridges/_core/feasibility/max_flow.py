"""Carry one snapshot to another by a maximum flow on the time-expanded graph.

If it cannot be done, the minimum cut names the groups to blame. If it can, an arc between two
strong components of the residual graph is empty in every solution, and is closed.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse import csgraph

from ..arrays import Bools, Floats, Ints
from ..chain import Chain
from ..constraints import Partition, Scalings
from .certificate import Shortfall
from .reach import live_arcs, live_cells, shortfall

_UNITS = 2**29
"""SciPy's capacities are 32-bit integers, so real ones are routed in rounds of finer units."""
_NOTHING = 1e-14
"""A smaller mass is taken to be a rounding error."""
_WHOLE = 1e-6
"""A number of units this close to a whole one is whole, but for rounding."""
_SOURCE, _SINK = 0, 1


class Transport:
    """The live part of the time-expanded graph between two steps."""

    def __init__(self, chain: Chain, scalings: Scalings, first: Partition, last: Partition) -> None:
        self.chain, self.scalings, self.first, self.last = chain, scalings, first, last
        self._cells = live_cells(chain, scalings, first.step, first.open, last.step, last.open)
        self.size = sum(int(cells.sum()) for cells in self._cells)

    def route(self, agent: float) -> None:
        """Find the maximum flow. `agent` is the mass of one agent, the first unit to try."""
        first, last = self.first, self.last
        # Number the nodes: source, sink, the groups of both steps, and the live cells.
        self._from = 2 + np.arange(len(first.mass))
        self._to = 2 + len(first.mass) + np.arange(len(last.mass))
        self._count = int(self._to[-1]) + 1
        self._ids = []
        for cells in self._cells:
            self._ids.append(
                np.where(cells, self._count - 1 + np.cumsum(cells).reshape(cells.shape), 0)
            )
            self._count += int(cells.sum())
        # Only the edges from the source and to the sink have a limit: the groups' masses.
        edges = [
            (self._from[first.group[self._cells[0]]], self._ids[0][self._cells[0]]),
            (self._ids[-1][self._cells[-1]], self._to[last.group[self._cells[-1]]]),
        ]
        src, dst = self.chain.ends(self.chain.commodities)
        for i, arcs in enumerate(live_arcs(self.chain, self.scalings, first.step, self._cells)):
            live = np.flatnonzero(arcs)
            edges.append((self._ids[i].take(src[live]), self._ids[i + 1].take(dst[live])))
        tail, head = (np.concatenate(end) for end in zip(*edges, strict=True))
        inner = self._graph(np.ones(len(tail)), tail, head).tocoo()  # This merges parallel arcs.
        self._tail = np.concatenate([np.full(len(self._from), _SOURCE), self._to, inner.row])
        self._head = np.concatenate([self._from, np.full(len(self._to), _SINK), inner.col])
        masses = np.concatenate([first.mass, last.mass])
        self._capacity = np.concatenate([masses, np.full(inner.nnz, np.inf)])
        self._flow = np.zeros(len(self._tail))

        # Whole agents need one round. Other masses are routed in ever finer units.
        whole = (
            agent * _UNITS > 1 and abs(masses / agent - np.rint(masses / agent)).max() < _WHOLE / 10
        )
        unit = agent if whole else 1 / _UNITS
        while True:
            self._augment(unit)
            # Each round leaves less than a unit on every edge of the cut, in either direction.
            left = min(self.deficit, unit * len(self._tail))
            if whole or left < _NOTHING or unit < _NOTHING / len(self._tail):
                return
            unit = left / _UNITS

    def _graph(self, values: Floats | Ints, tail: Ints, head: Ints) -> sp.csr_array:
        keep = values > 0
        ends = (tail[keep].astype(np.int32), head[keep].astype(np.int32))
        return sp.csr_array((values[keep], ends), shape=(self._count, self._count))

    def _residual(self, forward: NDArray[Any], backward: NDArray[Any]) -> sp.csr_array:
        tail, head = np.append(self._tail, self._head), np.append(self._head, self._tail)
        return self._graph(np.append(forward, backward), tail, head)

    def _augment(self, unit: float) -> None:
        forward, backward = (
            np.minimum(room / unit + _WHOLE, _UNITS).astype(np.int32)
            for room in (self._capacity - self._flow, self._flow)
        )
        flow = csgraph.maximum_flow(self._residual(forward, backward), _SOURCE, _SINK).flow
        self._flow += unit * np.asarray(flow[self._tail, self._head]).ravel()

    @property
    def deficit(self) -> float:
        """The mass that could not be carried."""
        return float((self.first.mass - self._flow[: len(self._from)]).sum())

    def _open_residual(self) -> sp.csr_array:
        room = (self._capacity - self._flow, self._flow)
        return self._residual(*(np.where(r > _NOTHING, 1.0, 0.0) for r in room))

    def shortfalls(self) -> tuple[Shortfall, Shortfall]:
        """Return the smallest set of groups that cannot be filled, and of those not emptied."""
        residual = self._open_residual()

        def side(graph: sp.csr_array, root: int) -> Bools:
            reached = np.zeros(self._count, dtype=bool)
            reached[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
            return reached

        chain, scalings, first, last = self.chain, self.scalings, self.first, self.last
        starved = side(residual.T.tocsr(), _SINK)[self._to] & (last.mass > 0)
        stuck = side(residual, _SOURCE)[self._from] & (first.mass > 0)
        return shortfall(chain, scalings, last, first, starved), shortfall(
            chain, scalings, first, last, stuck
        )

    def classes(self) -> dict[int, tuple[Ints, Ints]]:
        """Return the `Chain.classes` that close the arcs which no solution uses, if any."""
        masses = np.concatenate([self.first.mass, self.last.mass])
        if masses[masses > 0].min() < 1000 * _NOTHING:
            return {}  # The flow of so small a group cannot be told from rounding.
        label = csgraph.connected_components(self._open_residual(), connection="strong")[1]
        inner = slice(len(masses), None)
        if (label[self._tail[inner]] == label[self._head[inner]]).all():
            return {}
        labels = [label[ids] for ids in self._ids]
        steps = range(self.first.step, self.last.step)
        return {t: (labels[i], labels[i + 1]) for i, t in enumerate(steps)}
