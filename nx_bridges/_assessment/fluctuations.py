"""How the counts of independent agents scatter about a law on paths, to first order.

Everything is per agent: L agents scatter by ``sqrt(L)`` times as much. A *cell* is a state of one
commodity. For any sums of cells and arcs, one backward and one forward pass give a random scatter
of those sums, less their covariance with a weighted sum of the observed counts. The passes do this
for many draws at once, one in each column.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Floats, Ints, ratio
from .._core.constraints import Constraints, Places
from .._core.sweep import Sweep

_CACHED, _KEPT = 2**19, 2**25
"""A batch of columns holds at most this many numbers for one step, and this many for all steps."""
_NEGLIGIBLE = 1e-12
"""An arc that fewer agents than this take is left out."""


@dataclass(eq=False)
class Sums:
    """A set of `size` sums of cells and arcs, as a matrix for each step that adds to them."""

    size: int
    cells: dict[int, sp.csc_array] = field(default_factory=dict)
    arcs: dict[int, sp.csc_array] = field(default_factory=dict)

    @property
    def last(self) -> int:
        """The last step that any of the sums depends on."""
        return max([0, *self.cells, *(t + 1 for t in self.arcs)])


def observed_sums(sweep: Sweep, constraints: Constraints, rows: Ints) -> Sums:
    """Return the sums that these rows of the constraints count."""
    chain, counting = sweep.chain, constraints.matrix.T.tocsr()[rows]

    def matrix(counted: Places, size: int) -> sp.csc_array:
        index, ks = np.arange(size)[counted.index], np.arange(chain.commodities)[:, None]
        places = counted.places(chain.commodities).ravel()
        spread = sp.csr_array(
            (np.ones(len(places)), (places, (ks * size + index).ravel())),
            shape=(constraints.length, chain.commodities * size),
        )
        return sp.csc_array(counting @ spread)

    arcs = {counted: matrix(counted, len(chain.src)) for counted in set(constraints.arcs.values())}
    cells = {t: matrix(counted, chain.size) for t, counted in constraints.states.items()}
    return Sums(
        len(rows),
        {t: counts for t, counts in cells.items() if counts.nnz},
        {t: arcs[counted] for t, counted in constraints.arcs.items() if arcs[counted].nnz},
    )


class _Step(NamedTuple):
    """The arcs in use from one step to the next, as flat numbers, and what goes along them."""

    arcs: Ints
    src: Ints
    dst: Ints
    flows: Floats
    policy: Floats


class Fluctuations:
    """The scatter of `agents` that follow `sweep`, when each starting group's size is known.

    If the number of agents is uncertain, `spread` is its variance divided by the number itself, and
    there must be only one group.
    """

    def __init__(
        self, sweep: Sweep, agents: float, group: Ints, spread: float, observed: Sums
    ) -> None:
        chain = sweep.chain
        self.observed, self.spread, self._cells = observed, spread, chain.log_start.size
        self._marginals = [sweep.marginal(t).reshape(-1, 1) for t in range(chain.steps + 1)]
        self._steps, self._kernels = [], []
        src, dst = chain.ends(chain.commodities)
        for t in range(chain.steps):
            flows = sweep.flows(t).ravel()
            used = np.flatnonzero(flows * max(agents, 1.0) > _NEGLIGIBLE).astype(src.dtype)
            policy = flows[used] / np.bincount(src[used], flows[used])[src[used]]
            step = _Step(used, src[used], dst[used], flows[used], policy)
            self._steps.append(step)
            self._kernels.append(sp.coo_array((policy, (step.src, step.dst)), (self._cells,) * 2))
        first, self._group = self._marginals[0][:, 0], group.ravel()
        self._members = _gather(np.ones(self._cells), self._group, int(group.max()) + 1)
        self._within = ratio(first, (self._members @ first)[self._group])[:, None]
        self._width = max(min(_CACHED, _KEPT // (chain.steps + 1)) // self._cells, 4)

    def read(self, wanted: Sums, weights: Floats, seed: int | None = None) -> Floats:
        """Return the errors of the `wanted` sums, with a column for each column of `weights`.

        `weights` has a row for each observed count. The same `seed` draws the same agents whatever
        is read. Without a seed there is no scatter, and only the covariance is left.
        """
        out = np.zeros((wanted.size, weights.shape[1]))
        for first in range(0, weights.shape[1], self._width):
            columns = slice(first, first + self._width)
            rng = None if seed is None else np.random.default_rng([seed, first])
            out[:, columns] = self._forward(wanted, -weights[:, columns], rng)
        return out

    def _backward(self, wanted: Sums, weights: Floats) -> dict[int, Floats]:
        """Return the mean, from each cell, of the weighted counts of that step and later ones."""
        observed, future = self.observed, np.zeros((self._cells, weights.shape[1]))
        needed = {0, *wanted.cells, *(t + 1 for t in wanted.arcs)}
        futures = dict.fromkeys(needed, future)
        for t in range(observed.last, -1, -1):
            if t < observed.last:
                future = self._kernels[t] @ future
            if t in observed.arcs:
                step, counted = _touched(self._steps[t], observed.arcs[t])
                future += _gather(step.policy, step.src, self._cells) @ (counted.T @ weights)
            if t in observed.cells:
                future = future + observed.cells[t].T @ weights
            if t in needed:
                futures[t] = future
        return futures

    def _forward(self, wanted: Sums, weights: Floats, rng: np.random.Generator | None) -> Floats:
        """Run the forward pass for one batch of columns.

        `past` holds each cell's scatter, plus its covariance with the counts of earlier steps.
        """
        observed, futures = self.observed, self._backward(wanted, weights)
        width = weights.shape[1]
        out, past = np.zeros((wanted.size, width)), self._start(futures[0], rng)
        for t in range(wanted.last + 1):
            if t in wanted.cells:
                out += wanted.cells[t] @ (past + self._marginals[t] * futures[t])
            if t == wanted.last:
                break
            if t in observed.cells:
                past += self._marginals[t] * (observed.cells[t].T @ weights)
            step = self._steps[t]
            # What the arcs gain, as matrices from columns of numbers to the arcs in use.
            gains: list[tuple[sp.sparray, Floats]] = []
            if rng is not None:
                root, noise = np.sqrt(step.flows), _signs(len(step.arcs), width, rng)
                past -= _gather(root, step.src, self._cells) @ noise
                gains.append((sp.diags_array(root), noise))
            if t in observed.arcs:
                counted = observed.arcs[t][:, step.arcs].T
                gains.append((sp.diags_array(step.flows) @ counted, weights))
            if t in wanted.arcs:
                read = wanted.arcs[t][:, step.arcs]
                out += (read @ _gather(step.policy, step.src, self._cells).T) @ past
                out += (read @ _gather(step.flows, step.dst, self._cells).T) @ futures[t + 1]
                out += sum((read @ matrix) @ columns for matrix, columns in gains)
            past = self._kernels[t].T @ past
            for matrix, columns in gains:
                past += (_gather(np.ones(len(step.dst)), step.dst, self._cells) @ matrix) @ columns
        return out

    def _start(self, future: Floats, rng: np.random.Generator | None) -> Floats:
        first, width = self._marginals[0], future.shape[1]
        noise = 0.0 if rng is None else np.sqrt(first) * _signs(self._cells, width, rng)
        total = self._members @ (noise + first * future)
        past = noise - self._within * total[self._group]
        if self.spread:
            past += first * self.spread * (first.T @ future)
            if rng is not None:
                past += first * np.sqrt(self.spread) * _signs(1, width, rng)
        return past


def _signs(rows: int, columns: int, rng: np.random.Generator) -> Floats:
    """Draw random signs. Where only variances matter they are a cheap stand-in for normals."""
    bits = np.unpackbits(rng.integers(256, size=-(-rows * columns // 8), dtype=np.uint8))
    return (2 * bits[: rows * columns].view(np.int8) - 1).reshape(rows, columns).astype(float)


def _gather(values: Floats, target: Ints, size: int) -> sp.csc_array:
    """Return the matrix that adds entry i, times ``values[i]``, to ``target[i]``."""
    return sp.csc_array((values, target, np.arange(len(target) + 1)), shape=(size, len(target)))


def _touched(step: _Step, counting: sp.csc_array) -> tuple[_Step, sp.csc_array]:
    """Return the part of a step that is counted, and the columns of `counting` for it."""
    keep = np.flatnonzero(np.diff(counting.indptr)[step.arcs])
    return _Step._make(part[keep] for part in step), counting[:, step.arcs[keep]]
