"""The dual's Hessian: the second moments of the counts along a path."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, ratio
from ..constraints import Places
from ..dual import Dual, Point
from .factor import Matrix

_MOST_ENTRIES = 12_000_000
_DENSE_SPEED_UP = 10
"""How much less an entry of a dense matrix costs than one of a sparse matrix."""
_NEGLIGIBLE = 1e-18


class TooDense(Exception):
    """The Hessian would take more memory or time than it can repay."""


def second_moments(dual: Dual, point: Point, rows: Ints, allowance: float) -> tuple[Matrix, int]:
    """Return E[f f'] for f = (starting group, free `rows`), and the work that it took.

    Eliminating the groups from it gives the Hessian, which would be far denser. The moments are
    carried forward as E[f so far; the agent is in this cell], with a row for each cell.
    """
    chain, groups, constraints = dual.chain, dual.groups, dual.constraints
    sweep = dual.sweep(point.x)
    count, cells = len(groups.mass) + len(rows), chain.log_start.size
    empty = sp.csr_array((len(groups.mass), constraints.length))
    counting = sp.vstack([empty, dual.counting[rows]]).T.tocsr()
    src, dst = chain.ends(chain.commodities)
    negligible = _NEGLIGIBLE * groups.mass[groups.mass > 0].min()

    def counted(slot: Places, size: int) -> tuple[Ints, Ints, sp.csr_array]:
        """Return the slot's flat cells or arcs, their range, and which rows count each."""
        index, ks = np.arange(size)[slot.index], np.arange(chain.commodities)[:, None]
        places = slot.places(chain.commodities)
        return (ks * size + index).ravel(), np.arange(places.size), counting[places.ravel()]

    marginal = sweep.marginal(0).ravel()
    carried: Matrix = _matrix(marginal, np.arange(cells), groups.group.ravel(), (cells, count))
    half: Matrix = sp.csr_array(sp.diags_array(carried.sum(axis=0) / 2))
    work, last = 0, max([0, *constraints.states, *constraints.arcs])
    for t in range(last + 1):
        if t in constraints.states:
            where, span, features = counted(constraints.states[t], chain.size)
            spread = _matrix(np.ones(len(where)), where, span, (cells, len(where))) @ features
            here = sp.diags_array(marginal) @ spread
            half = _add(_add(half, spread.T.tocsr() @ carried), spread.T @ here / 2)
            carried = _add(carried, here)
        if t == last and t not in constraints.arcs:
            break
        flows = sweep.flows(t).ravel()
        flows = np.where(flows > negligible, flows, 0.0)
        policy = ratio(flows, marginal[src])
        moved = _matrix(policy, dst, src, (cells, cells)) @ carried
        if t in constraints.arcs:
            where, span, features = counted(constraints.arcs[t], len(chain.src))
            taken = features.T @ _matrix(policy[where], span, src[where], (len(where), cells))
            weighted = sp.diags_array(flows[where]) @ features
            half = _add(_add(half, taken @ carried), features.T @ weighted / 2)
            moved = _add(
                moved,
                _matrix(np.ones(len(where)), dst[where], span, (cells, len(where))) @ weighted,
            )
        carried, marginal = moved, sweep.marginal(t + 1).ravel()
        work += _cost(carried) + _cost(half) * (t in constraints.states or t in constraints.arcs)
        if max(_cost(carried), _cost(half)) > _MOST_ENTRIES or work > allowance:
            raise TooDense
        fits = count * max(cells, count) <= 2 * _MOST_ENTRIES
        if (
            fits
            and sp.issparse(carried)
            and _cost(carried) > count * max(cells, count) / _DENSE_SPEED_UP
        ):
            carried, half = sp.csr_array(carried).toarray(), sp.csr_array(half).toarray()
    return half + half.T, work


def _matrix(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    keep = np.flatnonzero(values)
    return sp.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)


def _add(total: Matrix, part: Matrix) -> Matrix:
    """Add in place where `total` is dense."""
    if isinstance(total, np.ndarray) and not isinstance(part, np.ndarray):
        entries = part.tocoo()
        total[entries.row, entries.col] += entries.data
    else:
        total += part
    return total


def _cost(matrix: Matrix) -> int:
    return matrix.size // _DENSE_SPEED_UP if isinstance(matrix, np.ndarray) else matrix.nnz
