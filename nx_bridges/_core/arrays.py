"""Array types and the few array operations that several modules share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]

TINY = 1e-280
"""This stands in for 0 in a denominator or a logarithm. Dividing by it does not yet overflow."""
SUM_ROUNDING = 1e-14
"""A generous bound on the relative error of a long sum of doubles."""


def log(values: Any) -> Floats:
    """Return the logarithm, with log(0) = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def group_sum(values: Floats, group: Ints, size: int) -> Floats:
    """Sum the last axis of `values` into `size` groups."""
    if values.ndim == 1:
        return np.bincount(group, values, size).astype(float, copy=False)
    rows = int(np.prod(values.shape[:-1]))
    flat = values.reshape(rows, values.shape[-1])
    return np.array([group_sum(row, group, size) for row in flat]).reshape(*values.shape[:-1], size)


def group_max(values: Floats, group: Ints, size: int) -> Floats:
    """Return each group's largest value, or -inf where it is empty."""
    top = np.full(size, -np.inf)
    np.maximum.at(top, group, values)
    return top


@np.errstate(under="ignore")
def group_softmax(logs: Floats, group: Ints, size: int) -> tuple[Floats, Floats]:
    """Return each entry's share of its group, and the log of each group's total."""
    top = group_max(logs, group, size)
    top[top == -np.inf] = 0.0
    shares = np.exp(logs - top[group])
    total = group_sum(shares, group, size)
    shares /= np.maximum(total, 1.0)[group]
    return shares, log(total) + top


def ratio(top: Any, bottom: Any) -> Floats:
    """Divide, with 0 wherever the denominator is 0."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def dot(a: Floats, b: Floats) -> float:
    """Return the inner product without BLAS, whose spinning threads would slow the sweeps."""
    return float(np.einsum("i,i", a, b))


def runs(starts: Ints, lengths: Ints) -> Ints:
    """Concatenate ``range(start, start + length)`` over the pairs."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def members(group: Ints, size: int, wanted: Ints) -> tuple[Ints, Ints]:
    """Pair each position of `wanted` with every position of `group` that has the same value."""
    counts = np.bincount(group, minlength=size)
    order = np.argsort(group, kind="stable")
    matches = order[runs((np.cumsum(counts) - counts)[wanted], counts[wanted])]
    return np.repeat(np.arange(len(wanted)), counts[wanted]), matches
