"""How independent agents scatter about a path law, and what is left of that once they are counted.

`Fluctuations` draws the scatter of any sums of cells and arcs, and multiplies by their covariance
with the counts. `Fluctuations.refit` finds the change in the potentials that a new solve would make
for each draw, by block conjugate gradients. For a series of snapshots, those would take more rounds
the longer it is, so a Kalman filter is their preconditioner. Every pass is linear in the steps.
`Fluctuations.leverage` gives the term by which the mean flow differs from the most likely one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import kalman
from .._core.arrays import TINY, Floats, Ints, Inverse, ratio
from .._core.constraints import Constraints
from .._core.kalman import Counted, counted_at
from .._core.sweep import Sweep

Report = Callable[[float | None], None]
"""Is told the share of the work that is done, or with None only that the work goes on."""

_CACHED, _KEPT = 2**19, 2**25
"""A batch of columns holds at most this many numbers for one step, and this many for all steps."""
_NEGLIGIBLE = 1e-12
"""An arc that fewer agents than this take is left out."""
_FILTER_ROUNDS = 4
"""The exact filter needs one round. It is used if it costs no more than this many further ones,
which it does up to about 800 cells. Beyond that, the local filter is the faster."""
_NARROW = 50
"""With the local filter, wider blocks of draws save few rounds, and take more time and memory."""


@dataclass(eq=False)
class Sums:
    """A set of `size` sums of cells and arcs, as a matrix for each step that adds to them."""

    size: int
    cells: dict[int, Counted] = field(default_factory=dict)
    arcs: dict[int, Counted] = field(default_factory=dict)

    @property
    def last(self) -> int:
        """The last step that any of the sums depends on."""
        return max([0, *self.cells, *(t + 1 for t in self.arcs)])


def observed_sums(constraints: Constraints, rows: Ints) -> Sums:
    """Return the sums that these rows of the constraints count."""
    by_place = constraints.matrix[:, rows]
    arcs = {places: counted_at(places, by_place) for places in set(constraints.arcs.values())}
    cells = {t: counted_at(places, by_place) for t, places in constraints.states.items()}
    return Sums(
        len(rows),
        {t: counted for t, counted in cells.items() if len(counted.rows)},
        {t: arcs[places] for t, places in constraints.arcs.items() if len(arcs[places].rows)},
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

    It is right to first order. Everything is per agent: L agents scatter by ``sqrt(L)`` times as
    much. A *cell* is a state of one commodity. For any sums of cells and arcs, one backward and one
    forward pass give a random scatter of those sums, less their covariance with a weighted sum of
    the observed counts. The passes do this for many draws at once, one in each column.

    If the number of agents is uncertain, `spread` is its variance divided by the number itself, and
    there must be only one group.
    """

    def __init__(
        self, sweep: Sweep, agents: float, group: Ints, spread: float, observed: Sums, draws: int
    ) -> None:
        chain = sweep.chain
        self.observed, self.spread, self._cells = observed, spread, chain.log_start.size
        self._draws = draws
        self._width = _batch_width(self._cells, chain.steps, observed.size, draws)
        marginal = sweep.marginal(0).ravel()
        self._marginals = [marginal[:, None]]
        self._steps, self._kernels, self._moves = [], [], []
        src, dst = chain.ends(chain.commodities)
        self._arcs = len(src)
        for t in range(chain.steps):
            flows = sweep.flows(t).ravel()
            used = _in_use(flows, agents).astype(src.dtype)
            policy = flows[used] / np.bincount(src[used], flows[used])[src[used]]
            # The masses follow from the arcs in use, so that every covariance is semi-definite.
            step = _Step(used, src[used], dst[used], policy * marginal[src[used]], policy)
            self._steps.append(step)
            self._kernels.append(sp.coo_array((policy, (step.src, step.dst)), (self._cells,) * 2))
            self._moves.append(self._kernels[t].T)
            marginal = self._moves[t] @ marginal
            self._marginals.append(marginal[:, None])
        self._spreading = {t: counted.matrix.T for t, counted in observed.cells.items()}
        first = self._marginals[0][:, 0]
        self._group = group.ravel()
        self._members = _gather(np.ones(self._cells), self._group, int(group.max()) + 1)
        self._within = ratio(first, (self._members @ first)[self._group])[:, None]

    def refit(
        self,
        misfit: Floats,
        variance: Floats,
        fitted: Floats,
        tol: float,
        room: float,
        report: Report,
    ) -> tuple[Floats, float]:
        """Return the weights that undo each column of `misfit`, and the misfit that is left.

        The counts have their own `variance`, and are `fitted` by the law. `tol` and what is left
        are relative to their scatter. `misfit` is overwritten.

        A filter and wide blocks may together take `room` bytes beyond `memory_needed`.
        """
        scale = 1 / np.sqrt(fitted + variance)[:, None]
        invert, widest = self._filter(variance + kalman.RIDGE * fitted + TINY, room / 2)
        if 8 * _BLOCK_ARRAYS * len(fitted) * min(self._draws, widest) > room / 2:
            widest = _NARROW
        elsewhere = np.ones(len(fitted), dtype=bool)
        for rows, _ in self.observed.cells.values():
            elsewhere[rows] = False

        def times(x: Floats) -> Floats:
            weights = scale * x
            product = self.read(self.observed, weights, lambda done: report(None))
            weights *= variance[:, None]
            return np.multiply(scale, weights - product, out=product)

        def precondition(residual: Floats) -> Floats:
            if invert is None:
                return residual
            solved = invert(residual / scale)
            solved /= scale
            solved[elsewhere] = residual[elsewhere]
            return solved

        misfit *= scale
        blocks = np.array_split(misfit, -(-misfit.shape[1] // widest), axis=1)
        missed = 0.0
        for number, block in enumerate(blocks):
            for worst in _block_cg(times, precondition, block, tol):
                gained = np.log(np.clip(worst, tol, 1.0)) / np.log(tol)
                report((number + gained) / len(blocks))
            missed = max(missed, worst)
        misfit *= scale
        return misfit, missed

    def _filter(self, noise: Floats, room: float) -> tuple[Inverse | None, int]:
        """Return about the inverse of the snapshots' covariance, and the draws for one block."""
        counts, cells = self.observed.cells, self._cells
        rows = sum(len(counted.rows) for counted in counts.values())
        # Without a filter, each round settles as many rows as there are draws.
        if len(counts.keys() - {0}) < 2 or rows <= 2 * min(self._draws, _WIDEST):
            return None, _WIDEST
        last = max(counts)
        marginals = [marginal[:, 0] for marginal in self._marginals[: last + 1]]
        model = kalman.StateSpace(marginals, self._moves[:last], counts)
        # A round has about 14 operations of LAPACK for each row and pair of draws. Its sparse
        # products take as long as 150 for each arc and draw.
        arcs = sum(len(step.arcs) for step in self._steps[:last])
        one_round = self._draws * (14 * rows * self._draws + 150 * arcs) + 10**6 * last
        operations = kalman.filter_operations(cells, rows, last) + 40 * cells * arcs
        most = min(max(kalman.MOST_FILTER_ENTRIES, _BLOCK_ARRAYS * rows * self._draws), room / 8)
        fits = kalman.filter_entries(cells, rows) <= most
        if fits and operations <= _FILTER_ROUNDS * one_round:
            first = marginals[0]
            excess = kalman.start_excess(first, self._group) + self.spread * np.outer(first, first)
            with suppress(np.linalg.LinAlgError):  # Rounding may outweigh the ridge.
                return kalman.exact_inverse(model, noise, excess), _WIDEST
        known = None if self.spread else self._members
        return kalman.local_inverse(model, noise, known, room), _NARROW

    def read(
        self, wanted: Sums, weights: Floats, report: Report, seed: int | None = None
    ) -> Floats:
        """Return the errors of the `wanted` sums, with a column for each column of `weights`.

        `weights` has a row for each observed count. The same `seed` draws the same agents whatever
        is read. Without a seed there is no scatter, and only the covariance is left.
        """
        out = np.zeros((wanted.size, weights.shape[1]))
        for columns, _, rows, errors in self._errors(wanted, weights, report, seed):
            out[rows, columns] += errors
        return out

    def mean_squares(self, wanted: Sums, weights: Floats, report: Report, seed: int) -> Floats:
        """Return the mean square of what `read` gives for each step alone, with a row for each."""
        out = np.zeros((wanted.last + 1, wanted.size))
        for _, t, rows, errors in self._errors(wanted, weights, report, seed):
            out[t, rows] += np.einsum("ij,ij->i", errors, errors) / weights.shape[1]
        return out

    def leverage(self, weights: Floats) -> "Fluctuations":
        """Return the same scatter with one count in place of all: the paths' leverage q.

        If a path adds g to the counts, whose covariance is H, then ``q = (g - Eg)' H^-1 (g - Eg)``.
        The `weights` w that `refit` finds have the covariance ``H^-1``, so q is the mean square of
        ``w (g - Eg)``. That is a sum of one *news* for each step: the change in its expected value.
        News has mean 0 whatever came before. So, in any covariance with cells and arcs, q may be
        replaced by a sum over the arcs of the path, each with the mean of
        ``news (news + 2 earlier news)`` among the agents that take it.
        """
        observed, draws = self.observed, weights.shape[1]
        steps = self._steps[: observed.last]
        on_start = np.zeros(self._cells)
        on_arcs = [np.zeros(len(step.arcs)) for step in steps]
        # A batch holds a number for each arc, and not only for each cell.
        width = max(min(self._width, _CACHED // max(map(len, on_arcs))), 1)
        for first in range(0, draws, width):
            batch = weights[:, first : first + width]
            futures = self._backward(set(range(len(steps) + 1)), batch)
            earlier = futures[0] - (self._members @ (self._within * futures[0]))[self._group]
            on_start += np.square(earlier).sum(axis=1) / draws
            for t, step in enumerate(steps):
                news = futures[t + 1][step.dst]
                if t in observed.arcs:
                    news += observed.arcs[t].matrix[:, step.arcs].T @ batch[observed.arcs[t].rows]
                news -= (_gather(step.policy, step.src, self._cells) @ news)[step.src]
                before = earlier[step.src]
                so_far = before + news
                on_arcs[t] += np.einsum("ij,ij->i", news, before + so_far) / draws
                shares = ratio(step.flows, self._marginals[t + 1][step.dst, 0])
                earlier = _gather(shares, step.dst, self._cells) @ so_far

        def counted(values: Floats, places: Ints, size: int) -> Counted:
            row = sp.csr_array((values, places, [0, len(places)]), shape=(1, size))
            return Counted(np.zeros(1, dtype=int), row.tocsc())

        other = copy(self)
        other.observed = Sums(1, {0: counted(on_start, np.arange(self._cells), self._cells)})
        for t, step in enumerate(steps):
            other.observed.arcs[t] = counted(on_arcs[t], step.arcs, self._arcs)
        other._spreading = {0: other.observed.cells[0].matrix.T}
        return other

    def _errors(
        self, wanted: Sums, weights: Floats, report: Report, seed: int | None
    ) -> Iterator[tuple[slice, int, Ints, Floats]]:
        """Yield a batch of columns, a step, the sums that it adds to, and its errors."""
        firsts, steps = range(0, weights.shape[1], self._width), wanted.last + 1
        for batch, first in enumerate(firsts):
            columns = slice(first, first + self._width)
            rng = None if seed is None else np.random.default_rng([seed, first])
            for t, rows, errors in self._forward(wanted, -weights[:, columns], rng):
                report((batch + t / steps) / len(firsts))
                yield columns, t, rows, errors

    def _backward(self, needed: set[int], weights: Floats) -> dict[int, Floats]:
        """Return the mean, from each cell, of the weighted counts of that step and later ones."""
        observed, future = self.observed, np.zeros((self._cells, weights.shape[1]))
        futures = dict.fromkeys(needed, future)
        last = observed.last
        for t in range(last, -1, -1):
            if t < last:
                future = self._kernels[t] @ future
            if t in observed.arcs:
                step, counted = _touched(self._steps[t], observed.arcs[t].matrix)
                gained = counted.T @ weights[observed.arcs[t].rows]
                future += _gather(step.policy, step.src, self._cells) @ gained
            if t in observed.cells:
                future = future + self._spreading[t] @ weights[observed.cells[t].rows]
            if t in needed:
                futures[t] = future
        return futures

    def _forward(
        self, wanted: Sums, weights: Floats, rng: np.random.Generator | None
    ) -> Iterator[tuple[int, Ints, Floats]]:
        """Run the forward pass for one batch of columns, and yield each step's part of the sums.

        `past` holds each cell's scatter, plus its covariance with the counts of earlier steps.
        """
        observed = self.observed
        futures = self._backward({0, *wanted.cells, *(t + 1 for t in wanted.arcs)}, weights)
        width = weights.shape[1]
        last = wanted.last
        past = self._start(futures[0], rng)
        for t in range(last + 1):
            if t in wanted.cells:
                rows, read = wanted.cells[t]
                yield t, rows, read @ (past + self._marginals[t] * futures[t])
            if t == last:
                break
            if t in observed.cells:
                past += self._marginals[t] * (self._spreading[t] @ weights[observed.cells[t].rows])
            step = self._steps[t]
            # What the arcs gain, as matrices from columns of numbers to the arcs in use.
            gains: list[tuple[sp.sparray, Floats]] = []
            if rng is not None:
                root, noise = np.sqrt(step.flows), _signs(len(step.arcs), width, rng)
                past -= _gather(root, step.src, self._cells) @ noise
                gains.append((sp.diags_array(root), noise))
            if t in observed.arcs:
                counted = observed.arcs[t].matrix[:, step.arcs].T
                gains.append((sp.diags_array(step.flows) @ counted, weights[observed.arcs[t].rows]))
            if t in wanted.arcs:
                read = wanted.arcs[t].matrix[:, step.arcs]
                out = (read @ _gather(step.policy, step.src, self._cells).T) @ past
                out += (read @ _gather(step.flows, step.dst, self._cells).T) @ futures[t + 1]
                out += sum((read @ matrix) @ columns for matrix, columns in gains)
                yield t, wanted.arcs[t].rows, out
            past = self._moves[t] @ past
            for matrix, columns in gains:
                past += (_gather(np.ones(len(step.dst)), step.dst, self._cells) @ matrix) @ columns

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


def _batch_width(cells: int, steps: int, rows: int, draws: int) -> int:
    """Return the columns of a batch. It may hold as much as the draws' weights do."""
    kept = max(_KEPT, 2 * rows * draws)
    return min(max(min(_CACHED, kept // (steps + 1)) // cells, 4), draws)


def _in_use(flows: Floats, agents: float) -> Ints:
    return np.flatnonzero(flows * max(agents, 1.0) > _NEGLIGIBLE)


def memory_needed(sweep: Sweep, agents: float, rows: int, draws: int, limit: float) -> float:
    """Return about the bytes that `Fluctuations` needs. It takes more only if there is room.

    Counting the arcs in use takes a pass, so all are assumed to be, unless that nears `limit`.
    """
    chain = sweep.chain
    cells, steps = chain.log_start.size, chain.steps
    width = _batch_width(cells, steps, rows, draws)
    needed = (steps + 1) * (24 * cells + 4000) + 60 * rows
    needed += 8 * width * (steps + 6) * cells
    needed += 8 * rows * (draws + max(draws, _BLOCK_ARRAYS * min(draws, _NARROW)))
    # An arc has a `_Step`'s five numbers, and in a pass also its noise and its errors.
    arc_bytes = 32 + 32 * width / steps
    arcs = steps * chain.commodities * len(chain.src)
    if needed + arc_bytes * arcs > limit / 2:
        arcs = sum(len(_in_use(sweep.flows(t), agents)) for t in range(steps))
    return needed + arc_bytes * arcs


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


# Block conjugate gradients


_ROUNDS = 500
"""Block conjugate gradients take tens of rounds, unless exact counts nearly repeat each other."""
_DEPENDENT = 1e-13
"""A direction with less than this share of the search's squared norm is rounding of the others."""
_FLAT = 1e-13
"""With a diagonal near 1, less curvature than this is the rounding of a null direction."""
_WIDEST = 256
"""Each round's dense work grows with the square of the right-hand sides, so more are split."""
_BLOCK_ARRAYS = 7
"""A round holds this many arrays of the size of its right-hand sides."""


def _block_cg(times: Inverse, precondition: Inverse, x: Floats, tol: float) -> Iterator[float]:
    """Divide the columns of `x`, in place, by a semi-definite matrix with a diagonal up to 1.

    The right-hand sides share their search directions, which removes the slowest modes at once.
    Directions that add nothing are dropped, so the matrix may be singular, as it is when one count
    follows from others.

    Yield the root mean square residual of the worst row, until that is at most `tol`.
    """
    residual = x.copy()
    x[:] = 0.0
    basis = image = np.zeros((len(x), 0))
    for _ in range(_ROUNDS):
        yield (worst := _worst(residual))
        if worst <= tol:
            return
        search = precondition(residual)
        basis = search - basis @ (image.T @ search)
        del search, image
        gram = basis.T @ basis
        basis = basis @ _whitening(gram, _DEPENDENT * gram.trace())
        image = times(basis)
        whitening = _whitening(basis.T @ image, _FLAT)
        if not whitening.size:
            break
        basis = basis @ whitening
        image = image @ whitening
        step = basis.T @ residual
        x += basis @ step
        residual -= image @ step
    yield _worst(residual)


def _worst(residual: Floats) -> float:
    return float(np.sqrt(np.square(residual).mean(axis=1).max(initial=0.0)))


def _whitening(gram: Floats, least: float) -> Floats:
    """Return W with ``W' gram W = I``, leaving out eigenvalues up to `least`."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return vectors[:, values > least] / np.sqrt(values[values > least])
