"""Proofs that no flow exists.

A certificate gives each exact row a price. If the counts are worth more than any single path can
earn, no mixture of paths fits them (Farkas' lemma). One max-plus pass checks that, so a guess from
any source becomes a proof or is thrown away.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, dot, group_max
from ..chain import Chain
from ..constraints import Constraints, Tilt
from ..partition import Partition
from ..passes.extremes import best

_MOST_DELETIONS = 30
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Shortfall:
    """Groups of one step that hold more agents than all that they connect with at another."""

    own: Partition
    other: Partition
    groups: Bools
    partners: Bools

    @property
    def needed(self) -> float:
        return float(self.own.mass[self.groups].sum())

    @property
    def available(self) -> float:
        return float(self.other.mass[self.partners].sum())

    def prices(self, length: int) -> Floats:
        own = self.own.potentials(self.groups.astype(float), length)
        return own - self.other.potentials(self.partners.astype(float), length)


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


def earnings(chain: Chain, tilt: Tilt) -> Floats:
    """Return the most that a path from each starting cell can earn."""
    values = best(chain, tilt, np.zeros_like(chain.log_start), chain.steps, 0)
    return values + allowed(chain.log_start > -np.inf)


def priced(constraints: Constraints, prices: Floats, sources: Bools) -> Tilt:
    """Return what the rows in `sources` pay a path. Their counts of zero shut it out."""
    prices = np.where(sources, np.where(constraints.zero, -np.inf, prices), 0.0)
    return constraints.tilt(prices, zeros=False)


def surplus(chain: Chain, constraints: Constraints, prices: Floats, sources: Bools) -> float:
    """Return a lower bound on the L1 misfit of the rows in `sources`, of any flow."""
    prices = np.where(sources & ~constraints.zero, prices, 0.0)
    tilt = priced(constraints, prices, sources)
    gap = dot(prices, constraints.target) - float(earnings(chain, tilt).max())
    gap -= _ROUNDING * dot(abs(prices), constraints.target)
    return gap / (float(abs(prices).max(initial=0.0)) or 1.0)


def complete(chain: Chain, constraints: Constraints, groups: Partition, prices: Floats) -> Floats:
    """Return `prices` made admissible, with the best prices for the starting groups."""
    prices = np.where(constraints.upper, np.minimum(prices, 0.0), prices) * constraints.hard
    earned = earnings(chain, constraints.tilt(prices))
    top = group_max(earned.ravel(), groups.group.ravel(), len(groups.mass))
    top[top == -np.inf] = 0.0
    return prices - groups.potentials(top, len(prices))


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
    sources = np.unique(constraints.source[(prices != 0) | constraints.zero]).tolist()
    if len(sources) <= _MOST_DELETIONS:
        for source in sources[::-1]:
            without = involved & (constraints.source != source)
            if surplus(chain, constraints, prices, without) > least:
                involved = without
                sources.remove(source)
    raise Infeasible(prices * involved, sources, shortfalls)
