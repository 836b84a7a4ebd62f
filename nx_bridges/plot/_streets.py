"""A graph as points and polylines."""

from collections import Counter
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats
from .._errors import InputError
from .._graph.geometry import own_line
from .._graph.scan import Scan
from ._positions import read_positions

_ARC = np.linspace(0, 1, 25)


class Streets:
    """Each directed edge has a polyline of its own, which runs from its tail to its head.

    `side` is 1 where traffic keeps right and -1 where it keeps left.
    """

    def __init__(self, G: nx.Graph, pos: Any, side: int) -> None:
        self.scan, self.side = Scan(G), side
        if self.scan.is_line_graph:
            raise InputError("G is a line graph. Pass the street graph that it was made from.")
        self.points, self.aspect = read_positions(self.scan, pos)
        self._square = np.array([1.0, self.aspect])
        scan = self.scan
        chords = np.stack([self.points[scan.tail], self.points[scan.head]], axis=1)
        lengths = np.linalg.norm((chords[:, 1] - chords[:, 0]) * self._square, axis=1)
        self.lengths = lengths
        self.spacing = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        """The usual length of an edge, in units of x."""
        self.lines: list[Floats] = []
        seen: Counter[Any] = Counter()
        for i, (tail, head) in enumerate(zip(scan.tail.tolist(), scan.head.tolist(), strict=True)):
            line = _oriented(own_line(scan, i), chords[i])
            rank = seen[tail, head, line.tobytes()]
            seen[tail, head, line.tobytes()] += 1
            if tail == head and not np.ptp(line, axis=0).any():
                line = self._loop(tail, rank)
            elif rank:
                line = self._bowed(line, rank)
            self.lines.append(line)
        every = np.concatenate([self.points, *self.lines])
        margin = 0.015 * (np.ptp(every, axis=0) * self._square).max() or 1.0
        self.low = every.min(axis=0) - margin / self._square
        self.high = every.max(axis=0) + margin / self._square
        self.extent = (self.high - self.low) * self._square
        """The map's width and height, in units of x."""

    @cached_property
    def edge_position(self) -> dict[Any, int]:
        return {edge: i for i, edge in enumerate(self.scan.edges)}

    @cached_property
    def outline(self) -> Floats:
        """All the polylines as one, broken by NaN."""
        gap = np.full((1, 2), np.nan)
        return np.concatenate([gap, *(part for line in self.lines for part in (line, gap))])

    def _bowed(self, line: Floats, rank: int) -> Floats:
        """Bend a parallel edge away from the `rank` earlier ones that have the same line."""
        along = np.linspace(0, 1, len(line))
        at = np.union1d(_ARC, along)
        dense = np.column_stack([np.interp(at, along, column) for column in line.T])
        dx, dy = (line[-1] - line[0]) * self._square
        outward = self.side * np.array([dy, -dx]) / self._square
        return dense + np.outer(0.7 * rank**0.8 * at * (1 - at), outward)

    def _loop(self, node: int, rank: int) -> Floats:
        """Return a circle through the node, on the side away from its neighbours."""
        scan = self.scan
        others = np.append(scan.head[scan.tail == node], scan.tail[scan.head == node])
        dx, dy = ((self.points[node] - self.points[others]) * self._square).sum(axis=0)
        away = np.arctan2(dy, dx) if dx or dy else np.pi / 2
        angle = away + np.pi + self.side * 2 * np.pi * _ARC
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        radius = self.spacing * (0.13 + 0.08 * rank)
        return self.points[node] + radius * (circle - circle[0]) / self._square


def _oriented(line: Floats | None, chord: Floats) -> Floats:
    """Return `line` running as `chord` does, or `chord` if the line lies in other coordinates."""
    if line is None:
        return chord
    ends = line[[0, -1]]
    ahead, back = abs(ends - chord).sum(), abs(ends[::-1] - chord).sum()
    if (miss := min(ahead, back)) and miss > 0.5 * abs(np.diff(line, axis=0)).sum():
        return chord
    return line if ahead <= back else line[::-1]
