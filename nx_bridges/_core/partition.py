"""Groups of cells whose mass at one step is known exactly."""

from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats, Ints
from .chain import ALL, Chain
from .constraints import Constraints

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Partition:
    """Disjoint exact rows of one step, and a last group for all other cells."""

    step: int
    group: Ints
    """Each cell's group, shape (commodities, states)."""
    mass: Floats
    rows: Ints
    """The row of each group but the last."""
    open: Bools
    """The cells that may hold an agent."""

    def potentials(self, per_group: Floats, length: int) -> Floats:
        """Return row potentials that equal `per_group` up to a constant."""
        out = np.zeros(length)
        out[self.rows] = per_group[:-1] - per_group[-1]
        return out


def partition(chain: Chain, constraints: Constraints, t: int) -> Partition:
    """Pick as many disjoint exact rows of step t as a greedy pass finds."""
    prior = chain.log_start if t == 0 else np.zeros_like(chain.log_start)
    is_open = constraints.tilt().on_states(t, prior) > -np.inf
    usable = constraints.exact & ~constraints.zero
    numbers = constraints.at_step.get(t, [])
    taken = np.zeros(is_open.shape, dtype=bool)
    group = np.full(is_open.shape, -1)
    rows = [np.zeros(0, dtype=int)]
    count, left = 0, 1.0
    for number in sorted(numbers, key=lambda n: _rank(constraints, n)):
        block, span = constraints.blocks[number], constraints.rows(number)
        lane = ALL if block.commodity is None else slice(block.commodity, block.commodity + 1)
        chosen = usable[span].copy()
        chosen[block.row[taken[lane, block.index].any(axis=0)]] = False
        mass = float(block.target[chosen].sum())
        if mass > left + _ROUNDING:
            continue
        inside = chosen[block.row]
        states = block.index[inside]
        group[lane, states] = (count + np.cumsum(chosen) - 1)[block.row[inside]]
        taken[lane, states] = is_open[lane, states]
        rows.append(span.start + np.flatnonzero(chosen))
        count, left = count + len(rows[-1]), left - mass
    group[group < 0] = count
    picked = np.concatenate(rows)
    masses = np.append(constraints.target[picked], left if left > _ROUNDING else 0.0)
    return Partition(t, group, masses, picked, is_open & (masses[group] > 0))


def _rank(constraints: Constraints, number: int) -> tuple[bool, bool, int]:
    """Order blocks from fine to coarse: totals last, and per-commodity counts first."""
    block = constraints.blocks[number]
    coarse = len(block.target) < len(block.index) / 2
    return coarse, block.commodity is None, -len(block.target)
