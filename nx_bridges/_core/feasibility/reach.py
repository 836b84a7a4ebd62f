"""Find the cells, arcs and rows that lie on some allowed path. These are called *live*."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..arrays import Bools, Floats, group_max
from ..chain import Chain
from ..constraints import Constraints, Partition, Scalings, partition
from .certificate import Shortfall, allowed, arc_scores, best, scores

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
    complete = [
        partition(chain, constraints, 0),
        *(snapshot for snapshot in later if not snapshot.mass[-1]),
    ]
    pairs = []
    for snapshot in sorted(
        (snapshot for snapshot in later if snapshot.mass[-1]),
        key=lambda snapshot: snapshot.mass[-1],
    )[:_MOST_PARTIAL]:
        pairs += [(a, snapshot) for a in complete if a.step < snapshot.step][-1:]
        pairs += [(snapshot, b) for b in complete if b.step > snapshot.step][:1]
    return [*pairs, *pairwise(complete)]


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


def best_partner(
    chain: Chain, scalings: Scalings, side: Partition, opposite: Partition, values: Floats
) -> Floats:
    """Return, for each group of `opposite`, the highest of `values` that a path joins it to."""
    start = values[side.group] + _possible(chain, side)
    reached = best(chain, scalings, start, side.step, opposite.step) + _possible(chain, opposite)
    return group_max(reached.ravel(), opposite.group.ravel(), len(opposite.mass))


def _possible(chain: Chain, groups: Partition) -> Floats | float:
    return allowed(chain.log_start > -np.inf) if groups.step == 0 else 0.0


def shortfall(
    chain: Chain, scalings: Scalings, side: Partition, opposite: Partition, groups: Bools
) -> Shortfall:
    """Return `groups` of `side` with all that they connect to."""
    return Shortfall(
        side, opposite, groups, best_partner(chain, scalings, side, opposite, allowed(groups)) == 0
    )


def cut_off(chain: Chain, scalings: Scalings, side: Partition, opposite: Partition) -> Shortfall:
    """Return the groups of `side` that hold agents but connect with none of `opposite`."""
    connected = best_partner(chain, scalings, opposite, side, allowed(opposite.mass > 0)) == 0
    return shortfall(chain, scalings, side, opposite, ~connected & (side.mass > 0))


def worst_level_set(
    chain: Chain, scalings: Scalings, side: Partition, opposite: Partition, potentials: Floats
) -> tuple[Shortfall, Shortfall]:
    """Return the largest shortfall among the sets ``potentials >= level``, from both sides.

    The potentials of a starved group rise without end, so its members soon stand out.
    """
    values = np.where(side.mass > 0, np.append(potentials[side.rows], 0.0), -np.inf)
    levels = np.concatenate([values, best_partner(chain, scalings, side, opposite, values)])
    change = np.concatenate([side.mass, -opposite.mass])
    order = np.lexsort((change, -levels))
    level = levels[order[np.argmax(np.cumsum(change[order]))]]
    needy = shortfall(chain, scalings, side, opposite, (values >= level) & (side.mass > 0))
    return needy, shortfall(chain, scalings, opposite, side, ~needy.partners & (opposite.mass > 0))
