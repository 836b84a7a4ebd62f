"""Look for a conflict among any kinds of counts, by a linear program.

On a large network it covers the neighbourhood of the worst-fitting rows, and lumps all other
states into one where anything goes. That relaxes the problem, so a conflict found there is real.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints, group_sum
from ..chain import Chain
from ..constraints import Constraints

_AGENTS = 1e4
"""The total mass in the program, large against the solver's absolute tolerances."""
_NOTHING = 1e-9
"""A smaller misfit, or a smaller share of the largest price, is the solver's rounding."""
_WORK_TO_BUILD = 2000
"""What it costs to state and presolve the program, for each unknown, in arcs of a pass."""
_WORK_PER_PIVOT = 8
"""What an iteration of the simplex method costs for each unknown, in arcs of a pass."""
_SPREAD = 8
"""Blame halves with each move away from its row, and is nothing after this many."""


def neighbourhood(chain: Chain, constraints: Constraints, blame: Floats, unknowns: float) -> Bools:
    """Return the states nearest to the rows with most `blame`, as many as `unknowns` pays for."""
    room = unknowns / (chain.commodities * chain.steps)
    if len(chain.src) <= room:
        return np.ones(chain.size, dtype=bool)
    heat = np.zeros(chain.size)
    for number, counts in enumerate(constraints.count_sets):
        states = counts.index if counts.stop is None else chain.dst[counts.index]
        rows = blame[constraints.rows(number)] / np.maximum(
            np.bincount(counts.row, minlength=len(counts.target)), 1
        )
        np.maximum.at(heat, states, rows[counts.row])
    local = np.maximum(chain.src, chain.dst) < chain.size - chain.reservoirs
    src, dst = chain.src[local], chain.dst[local]
    for _ in range(_SPREAD):
        spread = heat / 2
        np.maximum.at(heat, dst, spread[src])
        np.maximum.at(heat, src, spread[dst])
    # An arc between two chosen states is counted twice, hence half as much room again. A hub
    # would use up the room by itself.
    degree = np.bincount(np.append(chain.src, chain.dst), minlength=chain.size)
    order = np.argsort(-heat)
    order = order[degree[order] <= room / 4]
    inside = np.zeros(chain.size, dtype=bool)
    inside[order[np.cumsum(degree[order]) <= 1.5 * room]] = True
    return inside


class Verdict(NamedTuple):
    """With neither `fits` nor `prices`, the program was not solved within its allowance."""

    fits: bool = False
    prices: Floats | None = None
    """One per row. They refute the counts."""
    work: float = 0.0


def conflict(chain: Chain, constraints: Constraints, inside: Bools, allowance: float) -> Verdict:
    """Test the counts on the states `inside`, with at most the work `allowance`.

    The program minimises the largest misfit. Its dual is a vertex, so few rows get a price.
    """
    from scipy.optimize import linprog  # It is slow to import, and seldom needed.

    commodities, outside = chain.commodities, int(inside.sum())
    size = outside + 1
    lump = np.where(inside, np.cumsum(inside) - 1, outside)
    near = np.flatnonzero(inside[chain.src] | inside[chain.dst])
    src, dst = np.append(lump[chain.src[near]], outside), np.append(lump[chain.dst[near]], outside)

    def node(t: int, k: Ints, state: Ints) -> Ints:
        return (t * commodities + k) * size + state

    # The unknowns are the mass that starts in each cell, and then the mass on each open arc.
    k, state = np.nonzero(group_sum((chain.log_start > -np.inf).astype(float), lump, size))
    starts = count = len(k)
    into, out_of = [node(0, k, state)], []
    on_arc = {}
    for t in range(chain.steps):
        is_open = np.pad(
            chain.weights(t)[:, near] > -np.inf, ((0, 0), (0, 1)), constant_values=not inside.all()
        )
        k, arc = np.nonzero(is_open)
        out_of.append(node(t, k, src[arc]))
        into.append(node(t + 1, k, dst[arc]))
        on_arc[t] = (k, arc, count + np.arange(len(k)))
        count += len(k)
    shape = ((chain.steps + 1) * commodities * size, count)
    occupancy = _ones(np.concatenate(into), np.arange(count), shape)
    departures = _ones(np.concatenate(out_of), np.arange(starts, count), shape)
    balance = (occupancy - departures)[: chain.steps * commodities * size]

    rows, counting = _counting(chain, constraints, inside, near, on_arc, occupancy)
    if not len(rows):
        return Verdict(fits=True)
    exact = np.flatnonzero(constraints.exact[rows])
    bounds = sp.vstack([counting, -counting[exact]])
    target = _AGENTS * constraints.target[rows]
    total = _ones(np.zeros(starts, dtype=int), np.arange(starts), (1, count))
    equal = sp.vstack([total, balance])
    pivot = _WORK_PER_PIVOT * count
    answer = linprog(
        np.append(np.zeros(count), 1.0),
        A_ub=sp.hstack([bounds, -np.ones((bounds.shape[0], 1))]),
        b_ub=np.append(target, -target[exact]),
        A_eq=sp.hstack([equal, sp.csr_array((equal.shape[0], 1))]),
        b_eq=np.append(_AGENTS, np.zeros(balance.shape[0])),
        options={"maxiter": int(min(allowance / pivot, 2**31 - 1))},
    )
    work = _WORK_TO_BUILD * count + pivot * answer.nit
    if answer.status != 0 or answer.fun < _NOTHING:
        return Verdict(fits=answer.status == 0, work=work)
    prices = np.zeros(len(constraints.target))
    prices[rows] = answer.ineqlin.marginals[: len(rows)]
    prices[rows[exact]] -= answer.ineqlin.marginals[len(rows) :]
    prices[abs(prices) <= _NOTHING * abs(prices).max()] = 0.0
    return Verdict(prices=prices, work=work)


def _counting(
    chain: Chain,
    constraints: Constraints,
    inside: Bools,
    near: Ints,
    on_arc: dict[int, tuple[Ints, Ints, Ints]],
    occupancy: sp.csr_array,
) -> tuple[Ints, sp.csr_array]:
    """Return the hard rows that the program can see whole, as functions of its unknowns."""
    size, ks = int(inside.sum()) + 1, np.arange(chain.commodities)[:, None]
    hidden = np.ones(constraints.length)
    cells, arcs = [(ks[:0, 0], ks[:0, 0])], [(ks[:0, 0], ks[:0, 0])]
    for t, counted in constraints.states.items():
        index = np.arange(chain.size)[counted.index]
        seen = np.flatnonzero(inside[index])
        places = counted.places(chain.commodities)[:, seen]
        nodes = (t * chain.commodities + ks) * size + np.cumsum(inside)[index[seen]] - 1
        cells.append((places.ravel(), nodes.ravel()))
        hidden[places] = 0.0
    for t, counted in constraints.arcs.items():
        index = np.arange(len(chain.src))[counted.index]
        position = np.full(len(chain.src), -1)
        position[index] = np.arange(len(index))
        position = np.append(position[near], -1)
        k, arc, unknown = (part[position[on_arc[t][1]] >= 0] for part in on_arc[t])
        places = counted.places(chain.commodities)
        arcs.append((places[k, position[arc]], unknown))
        hidden[places[:, position[position >= 0]]] = 0.0
    in_states, on_arcs = (
        _ones(
            np.concatenate([p for p, _ in pairs]),
            np.concatenate([c for _, c in pairs]),
            (len(hidden), width),
        )
        for pairs, width in zip((cells, arcs), occupancy.shape, strict=True)
    )
    counting = constraints.matrix.T.tocsr()
    rows = np.flatnonzero(constraints.hard & (counting @ hidden == 0))
    return rows, sp.csr_array(counting[rows] @ (in_states @ occupancy + on_arcs))


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
