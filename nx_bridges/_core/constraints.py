"""Observations as linear functions of the path law.

Each observed count is a *row*. Its potential multiplies the weight of the states or arcs that it
counts, and its fitted value is their occupancy. One sparse matrix holds both maps.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .arrays import Bools, Floats, Ints
from .chain import ALL, Chain


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that count states at step `start`, or arcs during ``start <= t < stop``."""

    source: int
    """Which of the user's observations this came from."""
    start: int
    stop: int | None
    """None for states."""
    commodity: int | None
    index: Ints
    """The states or arcs counted."""
    row: Ints
    """The row that each entry of `index` adds to. No state is in two rows of a block."""
    target: Floats
    variance: Floats
    upper: bool = False


@dataclass(frozen=True, eq=False)
class Slot:
    """The counted states of one step, or arcs of one interval, as a stretch of a flat vector."""

    index: Ints | slice
    span: slice
    layers: int
    """1 where all commodities are counted alike, else their number."""

    def view(self, flat: Floats, lane: slice = ALL) -> Floats:
        """Return this slot's part of `flat`, with a row per commodity or one for all."""
        values = flat[self.span].reshape(self.layers, -1)
        return values if self.layers == 1 else values[lane]

    def places(self, commodities: int) -> Ints:
        """Return the place in the flat vector of each commodity and entry of `index`."""
        places = np.arange(self.span.start, self.span.stop).reshape(self.layers, -1)
        return np.broadcast_to(places, (commodities, places.shape[1]))


class Constraints:
    """All rows, and where each one acts."""

    def __init__(self, blocks: Sequence[Block], chain: Chain) -> None:
        self.blocks = tuple(blocks)
        sizes = np.array([len(block.target) for block in blocks], dtype=int)
        self.offsets = np.concatenate([[0], np.cumsum(sizes)])
        self.target = np.concatenate([np.zeros(0), *(block.target for block in blocks)])
        self.variance = np.concatenate([np.zeros(0), *(block.variance for block in blocks)])
        self.upper = np.repeat(np.array([block.upper for block in blocks], dtype=bool), sizes)
        self.source = np.repeat(np.array([block.source for block in blocks], dtype=int), sizes)
        self.hard: Bools = self.variance == 0
        self.exact: Bools = self.hard & ~self.upper
        self.zero: Bools = self.hard & (self.target == 0)

        self.at_step: dict[int, list[int]] = defaultdict(list)
        on_arcs: list[int] = []
        for number, block in enumerate(blocks):
            if len(block.index):
                (self.at_step[block.start] if block.stop is None else on_arcs).append(number)
        self.at_step = dict(sorted(self.at_step.items()))

        self.length = 0
        entries = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        self.states = {
            t: self._lay_out(numbers, chain.size, chain.commodities, entries)
            for t, numbers in self.at_step.items()
        }
        self.arcs: dict[int, Slot] = {}
        spans = {n: range(blocks[n].start, blocks[n].stop or 0) for n in on_arcs}
        cuts = sorted({t for span in spans.values() for t in (span.start, span.stop)})
        for start, stop in pairwise(cuts):
            if numbers := [n for n, span in spans.items() if start in span]:
                slot = self._lay_out(numbers, len(chain.src), chain.commodities, entries)
                self.arcs.update(dict.fromkeys(range(start, stop), slot))
        places, rows = (np.concatenate(part) for part in zip(*entries, strict=True))
        shape = (self.length, len(self.target))
        self.matrix = sp.csr_array((np.ones(len(rows)), (places, rows)), shape=shape)
        self.closed: Bools = self.matrix @ self.zero.astype(float) > 0
        """The places that a count of exactly zero shuts."""

    def _lay_out(
        self, numbers: list[int], size: int, commodities: int, entries: list[tuple[Ints, Ints]]
    ) -> Slot:
        counted = np.zeros(size, dtype=bool)
        for number in numbers:
            counted[self.blocks[number].index] = True
        position = np.cumsum(counted) - 1
        width = int(counted.sum())
        alike = all(self.blocks[number].commodity is None for number in numbers)
        layers = 1 if alike else commodities
        for number in numbers:
            block = self.blocks[number]
            ks = np.arange(layers) if block.commodity is None else np.array([block.commodity])
            places = self.length + ks[:, None] * width + position[block.index]
            entries.append((places.ravel(), np.tile(block.row + self.offsets[number], len(ks))))
        span = slice(self.length, self.length + layers * width)
        self.length = span.stop
        return Slot(slice(0, size) if width == size else np.flatnonzero(counted), span, layers)

    def rows(self, number: int) -> slice:
        """Return the rows of block `number`."""
        return slice(int(self.offsets[number]), int(self.offsets[number + 1]))

    def tilt(self, potentials: Floats | None = None, *, zeros: bool = True) -> "Tilt":
        """Spread one potential per row over states and arcs. With `zeros`, shut what is closed."""
        values = np.zeros(self.length) if potentials is None else self.matrix @ potentials
        if zeros:
            values[self.closed] = -np.inf
        return Tilt(self.states, self.arcs, values)


@dataclass(frozen=True, eq=False)
class Tilt:
    """The log factors by which the posterior differs from the prior."""

    states: dict[int, Slot]
    arcs: dict[int, Slot]
    values: Floats

    def on_states(self, t: int, logs: Floats, lane: slice = ALL) -> Floats:
        """Return `logs`, one per cell, plus the tilt of step t."""
        return self._add(self.states.get(t), logs, lane)

    def on_arcs(self, t: int, logs: Floats, lane: slice = ALL) -> Floats:
        """Return `logs`, one per commodity and arc, plus the tilt from step t to t + 1."""
        return self._add(self.arcs.get(t), logs, lane)

    def _add(self, slot: Slot | None, logs: Floats, lane: slice) -> Floats:
        if slot is not None:
            logs = logs.copy()
            logs[:, slot.index] += slot.view(self.values, lane)
        return logs
