"""The dual's Hessian as a sparse matrix: the second moments of the counts along a path."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, ratio
from ..constraints import Slot
from ..dual import Dual, Point

_MOST_ENTRIES = 12_000_000
_NEGLIGIBLE = 1e-18


class TooDense(Exception):
    """The Hessian would take more memory or time than it can repay."""


def second_moments(
    dual: Dual, point: Point, rows: Ints, allowance: float
) -> tuple[sp.csr_array, int]:
    """Return E[f f'] for f = (starting group, free `rows`), and the entries touched to get it.

    Eliminating the groups from it gives the Hessian, which would be far denser. The moments are
    carried forward as a matrix of E[f so far; the agent is in this cell].
    """
    chain, groups, constraints = dual.chain, dual.groups, dual.constraints
    sweep = dual.sweep(point.x)
    count, cells = len(groups.mass) + len(rows), chain.log_start.size
    empty = sp.csr_array((len(groups.mass), constraints.length))
    counting = sp.vstack([empty, dual.counting[rows]]).T.tocsr()
    src, dst = chain.ends(chain.commodities)

    def counted(slot: Slot, size: int) -> tuple[Ints, sp.csr_array]:
        """Return the slot's flat cells or arcs, and which rows count each."""
        index, ks = np.arange(size)[slot.index], np.arange(chain.commodities)[:, None]
        places = slot.span.start + (ks % slot.layers) * len(index) + np.arange(len(index))
        return (ks * size + index).ravel(), counting[places.ravel()]

    marginal = sweep.marginal(0).ravel()
    carried = _matrix(marginal, groups.group.ravel(), np.arange(cells), (count, cells))
    half = sp.csr_array(sp.diags_array(carried.sum(axis=1) / 2))
    work = 0
    last = max([*constraints.states, *constraints.arcs])
    for t in range(last + 1):
        if t in constraints.states:
            where, features = counted(constraints.states[t], chain.size)
            here = features.T @ _matrix(
                marginal[where], np.arange(len(where)), where, (len(where), cells)
            )
            half += (carried + here / 2)[:, where] @ features
            carried = carried + here
        if t == last and t not in constraints.arcs:
            break
        flows = sweep.flows(t).ravel()
        flows = np.where(flows > _NEGLIGIBLE * groups.mass[groups.mass > 0].min(), flows, 0.0)
        policy = ratio(flows, marginal[src])
        moved = carried @ _matrix(policy, src, dst, (cells, cells))
        if t in constraints.arcs:
            where, features = counted(constraints.arcs[t], len(chain.src))
            span = np.arange(len(where))
            taken = _matrix(policy[where], src[where], span, (cells, len(where)))
            weighted = features.T @ sp.diags_array(flows[where])
            half += carried @ (taken @ features) + weighted @ features / 2
            moved += weighted @ _matrix(np.ones(len(where)), span, dst[where], (len(where), cells))
        carried, marginal = moved, sweep.marginal(t + 1).ravel()
        work += carried.nnz + (half.nnz if t in constraints.states or t in constraints.arcs else 0)
        if max(carried.nnz, half.nnz) > _MOST_ENTRIES or work > allowance:
            raise TooDense
    return sp.csr_array(half + half.T), work


def _matrix(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    keep = np.flatnonzero(values)
    return sp.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)
