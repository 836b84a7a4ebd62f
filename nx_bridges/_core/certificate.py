"""Proofs that no flow exists.

A certificate gives each exact row a price. If the counts are worth more than any single path can
earn, no mixture of paths fits them (Farkas' lemma). One max-plus pass checks that, so a guess from
any source becomes a proof or is thrown away.

With prices of 0, the same pass finds the cells, arcs and rows that lie on some allowed path. These
are called *live*. It also gives the simplest certificates: a count that is not live, and a
`Shortfall`, which is a set of groups that breaks the condition of Hall's marriage theorem.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .arrays import SUM_ROUNDING, Bools, Floats, dot, finite, group_max
from .chain import Chain
from .constraints import Constraints, Partition, Scalings, partition

_MOST_SINGLY, _MOST_DELETIONS = 30, 60
"""Each attempt to clear observations of blame costs a pass. Up to the first number of observations
are tried one by one, and the second number limits the attempts."""


@dataclass(frozen=True, eq=False)
class Shortfall:
    """Some `groups` of the step `side` hold more agents than their `partners` do.

    The partners are all the groups of the step `opposite` that a path joins to one of `groups`.
    """

    side: Partition
    opposite: Partition
    groups: Bools
    partners: Bools

    @property
    def needed(self) -> float:
        return float(self.side.mass[self.groups].sum())

    @property
    def available(self) -> float:
        return float(self.opposite.mass[self.partners].sum())

    def prices(self, length: int) -> Floats:
        """Return the certificate: a price of 1 on the groups, and of -1 on their partners."""
        on_groups = self.side.potentials(self.groups.astype(float), length)
        return on_groups - self.opposite.potentials(self.partners.astype(float), length)


@dataclass(eq=False)
class Infeasible(Exception):
    """No flow exists. `prices` are zero on the rows that are not to blame."""

    prices: Floats
    sources: list[int]
    """The observations in conflict. Some take part only through their zeros."""
    shortfalls: tuple[Shortfall, ...] = ()


def allowed(mask: Bools) -> Floats:
    """Return the score 0 where `mask` holds, and -inf elsewhere."""
    return np.where(mask, 0.0, -np.inf)


def arc_scores(chain: Chain, scalings: Scalings, t: int) -> Floats:
    """Return each arc's scalings, or -inf where the prior forbids it."""
    return scalings.on_arcs(t, allowed(chain.weights(t) > -np.inf))


def scores(
    chain: Chain, scalings: Scalings, values: Floats, start: int, stop: int
) -> Iterator[Floats]:
    """Yield each cell's best score, for each step from `start` to `stop`, by a max-plus pass.

    A path begins with its entry of `values`, and collects the value of every state and arc on it.
    Time runs backwards where `stop` is the earlier step.
    """
    sign = 1 if stop >= start else -1
    here = chain.src if sign > 0 else chain.dst
    cells = chain.ends(chain.commodities)[sign > 0]
    values = scalings.on_states(start, values)
    yield values
    for t in range(start, stop, sign):
        along = arc_scores(chain, scalings, min(t, t + sign)) + values.take(here, axis=1)
        best = group_max(along.ravel(), cells, values.size).reshape(values.shape)
        values = scalings.on_states(t + sign, best)
        yield values


def _last_scores(chain: Chain, scalings: Scalings, values: Floats, start: int, stop: int) -> Floats:
    return deque(scores(chain, scalings, values, start, stop), maxlen=1)[0]


def earnings(chain: Chain, scalings: Scalings) -> Floats:
    """Return the most that a path from each starting cell can earn."""
    values = _last_scores(chain, scalings, np.zeros_like(chain.log_start), chain.steps, 0)
    return values + allowed(chain.log_start > -np.inf)


def priced(constraints: Constraints, prices: Floats, sources: Bools) -> Scalings:
    """Return what the rows in `sources` pay a path. Their counts of zero shut it out."""
    prices = np.where(sources, np.where(constraints.zero, -np.inf, prices), 0.0)
    return constraints.scalings(prices, zeros=False)


def surplus(chain: Chain, constraints: Constraints, prices: Floats, sources: Bools) -> float:
    """Return a lower bound on the L1 misfit of the rows in `sources`, of any flow."""
    prices = np.where(sources & ~constraints.zero, prices, 0.0)
    scalings = priced(constraints, prices, sources)
    gap = dot(prices, constraints.target) - float(earnings(chain, scalings).max())
    gap -= SUM_ROUNDING * dot(abs(prices), constraints.target)  # Rounding proves nothing.
    return gap / (float(abs(prices).max(initial=0.0)) or 1.0)


def complete(chain: Chain, constraints: Constraints, groups: Partition, prices: Floats) -> Floats:
    """Return `prices` on the hard rows alone, with the best prices for the starting groups."""
    prices = np.where(constraints.upper, np.minimum(prices, 0.0), prices) * constraints.hard
    earned = earnings(chain, constraints.scalings(prices))
    top = group_max(earned.ravel(), groups.group.ravel(), len(groups.mass))
    return prices - groups.potentials(finite(top), len(prices))


def refute(
    chain: Chain,
    constraints: Constraints,
    prices: Floats,
    least: float,
    shortfalls: tuple[Shortfall, ...] = (),
) -> None:
    """Raise `Infeasible` if `prices` prove a misfit above `least`."""
    prices = np.where(constraints.upper, np.minimum(prices, 0.0), prices) * constraints.hard
    involved = constraints.hard.copy()
    if not surplus(chain, constraints, prices, involved) > least:
        return
    # A deletion filter drops each observation without which the proof still stands. Where there
    # are many, as in a long series with zeros, it tries whole blocks and halves those that fail.
    sources = np.unique(constraints.source[(prices != 0) | constraints.zero])
    blocks = np.array_split(sources, len(sources) if 0 < len(sources) <= _MOST_SINGLY else 2)
    for _ in range(_MOST_DELETIONS):
        if not blocks:
            break
        block = blocks.pop()
        without = involved & ~np.isin(constraints.source, block)
        if surplus(chain, constraints, prices, without) > least:
            involved, sources = without, np.setdiff1d(sources, block)
        elif len(block) > 1:
            blocks += np.array_split(block, 2)
    raise Infeasible(prices * involved, sources.tolist(), shortfalls)


# What paths can reach


_MOST_PARTIAL = 4
"""Each partial snapshot costs two maximum flows, so only this many are examined."""


def snapshot_pairs(chain: Chain, constraints: Constraints) -> list[tuple[Partition, Partition]]:
    """Return pairs of steps between which known masses must be carried.

    Each complete snapshot is paired with the next. The partial snapshots that count most agents are
    paired with the complete ones before and after them.
    """
    counted = constraints.exact & ~constraints.zero
    later = [
        partition(chain, constraints, t)
        for t, numbers in constraints.at_step.items()
        if t > 0 and any(counted[constraints.rows(n)].any() for n in numbers)
    ]
    whole = [partition(chain, constraints, 0), *(groups for groups in later if not groups.rest)]
    partial = sorted((groups for groups in later if groups.rest), key=lambda groups: groups.rest)
    pairs = []
    for snapshot in partial[:_MOST_PARTIAL]:
        pairs += [(before, snapshot) for before in whole if before.step < snapshot.step][-1:]
        pairs += [(snapshot, after) for after in whole if after.step > snapshot.step][:1]
    return [*pairs, *pairwise(whole)]


def live_cells(
    chain: Chain, scalings: Scalings, start: int, first: Bools, stop: int, last: Bools
) -> list[Bools]:
    """Return, for each step, the cells on a path from `first` to `last`."""
    ahead = [s > -np.inf for s in scores(chain, scalings, allowed(first), start, stop)]
    behind = scores(chain, scalings, allowed(last), stop, start)
    return [a & (b > -np.inf) for a, b in zip(ahead[::-1], behind, strict=True)][::-1]


def live_arcs(chain: Chain, scalings: Scalings, start: int, cells: list[Bools]) -> Iterator[Bools]:
    """Yield, for each step from `start`, the open arcs between `cells`."""
    for t, (before, after) in enumerate(pairwise(cells), start):
        ends = before.take(chain.src, axis=1) & after.take(chain.dst, axis=1)
        yield ends & (arc_scores(chain, scalings, t) > -np.inf)


def dead_rows(chain: Chain, constraints: Constraints, groups: Partition) -> Bools:
    """Return the rows that no allowed path adds to."""
    scalings = constraints.scalings()
    cells = live_cells(chain, scalings, 0, groups.open, chain.steps, np.ones_like(groups.open))
    return ~touched_rows(chain, constraints, scalings, 0, cells)


def touched_rows(
    chain: Chain, constraints: Constraints, scalings: Scalings, start: int, cells: list[Bools]
) -> Bools:
    """Return the rows that count any of `cells`, by step from `start`, or an open arc between."""
    touched = np.zeros(constraints.length)
    arcs = live_arcs(chain, scalings, start, cells)
    for counted, masks in ((scalings.states, cells), (scalings.arcs, arcs)):
        for t, mask in enumerate(masks, start):
            if t in counted:
                counted[t].add(touched, mask[:, counted[t].index].astype(float))
    return constraints.matrix.T @ touched > 0


def _best_partner(
    chain: Chain, scalings: Scalings, side: Partition, opposite: Partition, values: Floats
) -> Floats:
    """Return, for each group of `opposite`, the highest of `values` that a path joins it to."""
    start = values[side.group] + _possible(chain, side)
    reached = _last_scores(chain, scalings, start, side.step, opposite.step)
    reached = reached + _possible(chain, opposite)
    return group_max(reached.ravel(), opposite.group.ravel(), len(opposite.mass))


def _possible(chain: Chain, groups: Partition) -> Floats | float:
    return allowed(chain.log_start > -np.inf) if groups.step == 0 else 0.0


def shortfall(
    chain: Chain, scalings: Scalings, side: Partition, opposite: Partition, groups: Bools
) -> Shortfall:
    """Return `groups` of `side` with all that they connect to."""
    partners = _best_partner(chain, scalings, side, opposite, allowed(groups)) == 0
    return Shortfall(side, opposite, groups, partners)


def cut_off(chain: Chain, scalings: Scalings, side: Partition, opposite: Partition) -> Shortfall:
    """Return the groups of `side` that hold agents but connect with none of `opposite`."""
    connected = _best_partner(chain, scalings, opposite, side, allowed(opposite.mass > 0)) == 0
    return shortfall(chain, scalings, side, opposite, ~connected & (side.mass > 0))


def worst_level_set(
    chain: Chain, scalings: Scalings, side: Partition, opposite: Partition, potentials: Floats
) -> tuple[Shortfall, Shortfall]:
    """Return the largest shortfall among the sets ``potentials >= level``, from both sides.

    The potentials of a starved group rise without end, so its members soon stand out.
    """
    values = np.where(side.mass > 0, np.append(potentials[side.rows], 0.0), -np.inf)
    levels = np.concatenate([values, _best_partner(chain, scalings, side, opposite, values)])
    # As the level falls, groups add to the shortfall, and their partners take from it.
    change = np.concatenate([side.mass, -opposite.mass])
    order = np.lexsort((change, -levels))
    level = levels[order[np.argmax(np.cumsum(change[order]))]]
    needy = shortfall(chain, scalings, side, opposite, (values >= level) & (side.mass > 0))
    return needy, shortfall(chain, scalings, opposite, side, ~needy.partners & (opposite.mass > 0))
