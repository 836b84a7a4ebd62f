"""Observations as linear functions of the path law.

The paper fixes the pooled marginals, ``sum_k mu_t^k = mu_t`` at t = 0 and t = N. Here each observed
count is a *row*: a sum over any states of one step, or any arcs of an interval. Its potential
scales the weight of those *places*, and its fitted value is their occupancy. One sparse matrix C
holds both maps::

    log scalings = C potentials        fitted = C' occupancy

`Places.counted` and `Places.spread` lead from the places of one step back to its cells or arcs.
Where steps play no part, `counting_matrix` adds those up straight from the sets of counts.

The exact rows of step 0 form a `Partition`, which each sweep meets in closed form.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .arrays import Bools, Floats, Ints, incidence
from .chain import ALL, Chain

_MASS_ROUNDING = 1e-13
"""Masses that sum to 1 may miss it by this much."""


@dataclass(frozen=True, eq=False)
class CountSet:
    """Rows that count states at step `start`, or arcs during ``start <= t < stop``."""

    source: int
    """Which of the user's observations this came from."""
    start: int
    stop: int | None
    """This is None where states are counted."""
    commodity: int | None
    index: Ints
    """The states or arcs counted."""
    row: Ints
    """The row that each entry of `index` adds to. No state is in two rows of a set."""
    target: Floats
    """The counts, as shares of all agents."""
    variance: Floats
    upper: bool = False
    """Whether the counts are capacities, which may be undershot."""

    def entries(self, commodities: int, width: int) -> tuple[Ints, Ints]:
        """Pair each row with what it adds up, in a flat array of `width` entries per commodity."""
        ks = np.arange(commodities) if self.commodity is None else np.array([self.commodity])
        return np.tile(self.row, len(ks)), (ks[:, None] * width + self.index).ravel()


def counting_matrix(count_sets: Sequence[CountSet], commodities: int, width: int) -> sp.csr_array:
    """Return the matrix that adds up these counts from `width` states or arcs per commodity."""
    entries = [np.zeros((2, 0), dtype=int)]
    size = 0
    for counts in count_sets:
        rows, columns = counts.entries(commodities, width)
        entries.append(np.array([size + rows, columns]))
        size += len(counts.target)
    rows, columns = np.hstack(entries)
    return incidence(rows, columns, (size, commodities * width))


@dataclass(frozen=True, eq=False)
class Places:
    """The counted states of one step, or arcs of one interval, as a stretch of a flat vector."""

    index: Ints | slice
    span: slice
    layers: int
    """This is 1 where all commodities are counted alike, and otherwise their number."""
    shape: tuple[int, int]
    """The numbers of commodities, and of all states or all arcs."""

    def view(self, flat: Floats, ks: slice = ALL) -> Floats:
        """Return this stretch of `flat`, with a row per commodity or one for all."""
        values = flat[self.span].reshape(self.layers, -1)
        return values if self.layers == 1 else values[ks]

    def add(self, flat: Floats, mass: Floats, ks: slice = ALL) -> None:
        """Add `mass`, with a row for each of the commodities `ks`, to this stretch of `flat`."""
        out = self.view(flat, ks)
        out += mass if len(out) == len(mass) else mass.sum(axis=0)

    def counted(self, among: Bools | None = None) -> tuple[Ints, Ints]:
        """Return the counted cells or arcs of all commodities as flat numbers, and their places.

        `among` says which states or arcs to consider. By default, that is all.
        """
        commodities, size = self.shape
        index = np.arange(size)[self.index]
        chosen = np.arange(len(index)) if among is None else np.flatnonzero(among[index])
        ks = np.arange(commodities)[:, None]
        places = self.span.start + ks % self.layers * len(index) + chosen
        return (ks * size + index[chosen]).ravel(), places.ravel()

    def spread(self, by_place: sp.csr_array) -> sp.csr_array:
        """Turn a matrix with a row for each place into one with a row for each flat cell or arc."""
        shape = self.shape[0] * self.shape[1], by_place.shape[0]
        return incidence(*self.counted(), shape) @ by_place


class Constraints:
    """All the rows of a problem, and the places that each of them counts."""

    def __init__(self, count_sets: Sequence[CountSet], chain: Chain) -> None:
        self.count_sets = tuple(count_sets)
        sizes = np.array([len(counts.target) for counts in count_sets], dtype=int)
        self.offsets = np.concatenate([[0], np.cumsum(sizes)])
        self.target = np.concatenate([np.zeros(0), *(counts.target for counts in count_sets)])
        self.variance = np.concatenate([np.zeros(0), *(counts.variance for counts in count_sets)])
        self.upper = np.repeat([counts.upper for counts in count_sets], sizes).astype(bool)
        self.source = np.repeat([counts.source for counts in count_sets], sizes).astype(int)
        self.hard: Bools = self.variance == 0
        """The rows that must hold: exact counts and capacities."""
        self.exact: Bools = self.hard & ~self.upper
        self.zero: Bools = self.hard & (self.target == 0)

        self.at_step: dict[int, list[int]] = defaultdict(list)
        on_arcs: list[int] = []
        for number, counts in enumerate(count_sets):
            if len(counts.index):
                (self.at_step[counts.start] if counts.stop is None else on_arcs).append(number)
        self.at_step = dict(sorted(self.at_step.items()))

        # Number the places: the counted states step by step, then the arcs interval by interval.
        self.length = 0
        entries = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        self.states = {
            t: self._lay_out(numbers, chain.size, chain.commodities, entries)
            for t, numbers in self.at_step.items()
        }
        self.arcs: dict[int, Places] = {}
        spans = {n: range(count_sets[n].start, count_sets[n].stop or 0) for n in on_arcs}
        cuts = sorted({t for span in spans.values() for t in (span.start, span.stop)})
        for start, stop in pairwise(cuts):
            if numbers := [n for n, span in spans.items() if start in span]:
                counted_places = self._lay_out(numbers, len(chain.src), chain.commodities, entries)
                self.arcs.update(dict.fromkeys(range(start, stop), counted_places))
        places, rows = (np.concatenate(part) for part in zip(*entries, strict=True))
        self.matrix = incidence(places, rows, (self.length, len(self.target)))
        self.closed: Bools = self.matrix @ self.zero.astype(float) > 0
        """The places that a count of exactly zero shuts."""

    def _lay_out(
        self, numbers: list[int], size: int, commodities: int, entries: list[tuple[Ints, Ints]]
    ) -> Places:
        """Append the places of these sets, and add their (place, row) pairs to `entries`."""
        counted = np.zeros(size, dtype=bool)
        for number in numbers:
            counted[self.count_sets[number].index] = True
        position = np.cumsum(counted) - 1
        width = int(counted.sum())
        alike = all(self.count_sets[number].commodity is None for number in numbers)
        layers = 1 if alike else commodities
        for number in numbers:
            counts = self.count_sets[number]
            rows, columns = replace(counts, index=position[counts.index]).entries(layers, width)
            entries.append((self.length + columns, self.offsets[number] + rows))
        span = slice(self.length, self.length + layers * width)
        self.length = span.stop
        index = slice(0, size) if width == size else np.flatnonzero(counted)
        return Places(index, span, layers, (commodities, size))

    def rows(self, number: int) -> slice:
        """Return the rows of set `number`."""
        return slice(int(self.offsets[number]), int(self.offsets[number + 1]))

    def scalings(self, potentials: Floats | None = None, *, zeros: bool = True) -> "Scalings":
        """Spread one potential per row over states and arcs. `zeros` shuts the closed places."""
        values = np.zeros(self.length) if potentials is None else self.matrix @ potentials
        if zeros:
            values[self.closed] = -np.inf
        return Scalings(self.states, self.arcs, values)


@dataclass(frozen=True, eq=False)
class Scalings:
    """The log factors by which the posterior differs from the prior."""

    states: dict[int, Places]
    arcs: dict[int, Places]
    values: Floats

    def on_states(self, t: int, logs: Floats, ks: slice = ALL) -> Floats:
        """Return `logs`, one per cell, plus the scalings of step t."""
        return self._add(self.states.get(t), logs, ks)

    def on_arcs(self, t: int, logs: Floats, ks: slice = ALL) -> Floats:
        """Return `logs`, one per commodity and arc, plus the scalings from step t to t + 1."""
        return self._add(self.arcs.get(t), logs, ks)

    def _add(self, counted_places: Places | None, logs: Floats, ks: slice) -> Floats:
        if counted_places is not None:
            logs = logs.copy()
            logs[:, counted_places.index] += counted_places.view(self.values, ks)
        return logs


@dataclass(frozen=True, eq=False)
class Partition:
    """Groups of cells whose masses at one step are known: disjoint exact rows, and all the rest."""

    step: int
    group: Ints
    """Each cell's group, shape (commodities, states)."""
    mass: Floats
    rows: Ints
    """The row of each group but the last."""
    open: Bools
    """The cells that may hold an agent."""

    @property
    def rest(self) -> float:
        """The mass that no row counts. It is 0 for a complete snapshot."""
        return float(self.mass[-1])

    def potentials(self, per_group: Floats, length: int) -> Floats:
        """Return row potentials that equal `per_group` up to a constant."""
        out = np.zeros(length)
        out[self.rows] = per_group[:-1] - per_group[-1]
        return out


def partition(chain: Chain, constraints: Constraints, t: int) -> Partition:
    """Pick as many disjoint exact rows of step t as a greedy pass finds."""
    prior = chain.log_start if t == 0 else np.zeros_like(chain.log_start)
    is_open = constraints.scalings().on_states(t, prior) > -np.inf
    usable = constraints.exact & ~constraints.zero
    numbers = constraints.at_step.get(t, [])
    taken = np.zeros(is_open.shape, dtype=bool)
    group = np.full(is_open.shape, -1)
    rows = [np.zeros(0, dtype=int)]
    count = 0
    remaining = 1.0
    for number in sorted(numbers, key=lambda n: _rank(constraints, n)):
        counts, span = constraints.count_sets[number], constraints.rows(number)
        ks = ALL if counts.commodity is None else slice(counts.commodity, counts.commodity + 1)
        # Take the rows that share no open cell with a group, if there are agents left for them.
        chosen = usable[span].copy()
        chosen[counts.row[taken[ks, counts.index].any(axis=0)]] = False
        mass = float(counts.target[chosen].sum())
        if mass > remaining + _MASS_ROUNDING:
            continue
        inside = chosen[counts.row]
        states = counts.index[inside]
        group[ks, states] = (count + np.cumsum(chosen) - 1)[counts.row[inside]]
        taken[ks, states] = is_open[ks, states]
        rows.append(span.start + np.flatnonzero(chosen))
        count += len(rows[-1])
        remaining -= mass
    group[group < 0] = count
    group_rows = np.concatenate(rows)
    rest = remaining if remaining > _MASS_ROUNDING else 0.0
    masses = np.append(constraints.target[group_rows], rest)
    return Partition(t, group, masses, group_rows, is_open & (masses[group] > 0))


def _rank(constraints: Constraints, number: int) -> tuple[bool, bool, int]:
    """Order the sets from fine to coarse: totals last, and per-commodity counts first."""
    counts = constraints.count_sets[number]
    coarse = len(counts.target) < len(counts.index) / 2
    return coarse, counts.commodity is None, -len(counts.target)
