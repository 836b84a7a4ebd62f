"""Which cells, arcs and rows lie on any allowed path."""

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

    Complete snapshots pair with the next. The richest partial ones pair with both neighbours.
    """
    counted = constraints.exact & ~constraints.zero
    later = [
        partition(chain, constraints, t)
        for t, numbers in constraints.at_step.items()
        if t > 0 and any(counted[constraints.rows(n)].any() for n in numbers)
    ]
    complete = [partition(chain, constraints, 0), *(p for p in later if not p.mass[-1])]
    pairs = []
    for p in sorted((p for p in later if p.mass[-1]), key=lambda p: p.mass[-1])[:_MOST_PARTIAL]:
        pairs += [(a, p) for a in complete if a.step < p.step][-1:]
        pairs += [(p, b) for b in complete if b.step > p.step][:1]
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
    chain: Chain, scalings: Scalings, own: Partition, other: Partition, values: Floats
) -> Floats:
    """Return, for each group of `other`, the highest of `values` in a group that it connects to."""
    start = values[own.group] + _possible(chain, own)
    reached = best(chain, scalings, start, own.step, other.step) + _possible(chain, other)
    return group_max(reached.ravel(), other.group.ravel(), len(other.mass))


def _possible(chain: Chain, groups: Partition) -> Floats | float:
    return allowed(chain.log_start > -np.inf) if groups.step == 0 else 0.0


def shortfall(
    chain: Chain, scalings: Scalings, own: Partition, other: Partition, groups: Bools
) -> Shortfall:
    """Return `groups` of `own` with all that they connect to."""
    return Shortfall(
        own, other, groups, best_partner(chain, scalings, own, other, allowed(groups)) == 0
    )


def cut_off(chain: Chain, scalings: Scalings, own: Partition, other: Partition) -> Shortfall:
    """Return the groups of `own` that hold agents but connect with none of `other`."""
    connected = best_partner(chain, scalings, other, own, allowed(other.mass > 0)) == 0
    return shortfall(chain, scalings, own, other, ~connected & (own.mass > 0))


def worst_level_set(
    chain: Chain, scalings: Scalings, own: Partition, other: Partition, potentials: Floats
) -> tuple[Shortfall, Shortfall]:
    """Return the largest shortfall among the sets ``potentials >= level``, from both sides.

    The potentials of a starved group rise without end, so its members soon stand out.
    """
    values = np.where(own.mass > 0, np.append(potentials[own.rows], 0.0), -np.inf)
    levels = np.concatenate([values, best_partner(chain, scalings, own, other, values)])
    change = np.concatenate([own.mass, -other.mass])
    order = np.lexsort((change, -levels))
    level = levels[order[np.argmax(np.cumsum(change[order]))]]
    needy = shortfall(chain, scalings, own, other, (values >= level) & (own.mass > 0))
    return needy, shortfall(chain, scalings, other, own, ~needy.partners & (other.mass > 0))
