"""How far the true counts may lie from the most likely ones, by a linearised bootstrap.

Each draw scatters the agents about the result, and takes off what a new solve would recover from
their counts. For a steady flow, that solve is one step of Newton's method. For a flow with steps,
`_Fluctuations` gives the scatter and its covariance with the counts, and `_block_cg` finds the
change in the potentials for all draws at once.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from .._core.arrays import Floats, Ints, dot, incidence, ratio
from .._core.constraints import Constraints
from .._core.steady_newton import ArcCounts, Curvature
from .._core.sweep import Sweep
from .._utils.errors import ConvergenceError, InputError, Message, arg, brief
from .._utils.signatures import aliases, plain_signature
from .._utils.values import fraction, whole
from ..bridge._contents import Contents, quietly
from ..bridge._flows import contents, generator
from ..bridge._observations import total_variance
from ..bridge._problem import Problem
from ..bridge._result import Solved

_Ends = tuple[Floats, Floats]
"""The low and the high end of each interval."""

_STRICTEST, _LOOSEST = 1e-6, 1e-3
"""The range of the misfit allowed in a draw's counts, relative to their scatter."""
_LEAST_MASS = 1e-200
"""A count with less has no scatter, and dividing by its variance could overflow."""
_VAGUE = 100.0
"""Where only noisy counts give the number of agents, its prior variance is this times theirs."""


class Interval(NamedTuple):
    """A range that holds the true count with the chosen probability."""

    low: float
    high: float


@aliases(level="coverage")
@plain_signature
@quietly
def intervals(
    result: Solved, coverage: float = 0.9, *, draws: int = 200, seed: Any = 0
) -> "Intervals":
    """Return a range around each estimated flow that should hold the true flow.

    The agents move at random, so even under the right prior the true flows differ from the most
    likely ones. The intervals show by how much, given all that was observed and each count's `sd`.
    What was counted exactly has no spread.

    They assume that the prior is right, and that the counts are numbers of independent agents. The
    result of `estimate_traffic` is the exception. Its intervals come from its errors on counts that
    were held out, so they allow for a wrong prior too.

    Parameters
    ----------
    result : Result, SteadyResult or TrafficResult
    coverage : float, default 0.9
        The probability that each interval holds the truth.

    Returns
    -------
    Intervals
        With `flow`, `marginal` and `turns` as on the result, giving ``(low, high)`` for each key.

    Other Parameters
    ----------------
    draws : int, default 200
        How many random draws the widths are estimated from. Their relative error is about
        ``1 / sqrt(2 * draws)``.
    seed : int, random.Random or numpy.random.Generator, default 0
        The same seed gives the same intervals.

    Notes
    -----
    The method is a parametric bootstrap, linearised. Each draw scatters the agents about the
    result, counts them as they were observed, errors included, and takes off what a new solve
    would recover from those counts. An interval is the estimate plus or minus a normal quantile
    times the spread that is left, cut off at 0.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> result = nxb.solve(G, {"a": 130}, None, 1, observations=[nxb.Passages({("a", "b"): 30})])
    >>> bounds = nxb.intervals(result, 0.9, draws=2000).flow()
    >>> [[round(end) for end in bounds["a", node]] for node in "bc"]
    [[30, 30], [42, 58]]
    """
    if not isinstance(result, Solved):
        raise InputError(f"result must be what solve returns, not {brief(result)}.")
    if not result.converged:
        raise InputError("The result has not converged, so intervals about it would mislead.")
    fraction(coverage, "coverage")
    draws = whole(draws, "draws", 20)
    rng = generator(seed)
    content = contents(result)
    if content.bounds is not None:
        return Intervals(result, float(coverage), "held-out errors")
    kind = _SteadyIntervals if content.is_steady else _IntervalsInTime
    return kind(result, float(coverage), draws, rng)


class Intervals:
    """What `intervals` returns. Its methods have the parameters of the result's own.

    Examples
    --------
    >>> result = nxb.solve(nx.path_graph(3), {1: 100}, None, 1)
    >>> [round(end) for end in nxb.intervals(result, draws=2000).marginal(1)[0]]
    [42, 58]
    """

    def __init__(self, result: Solved, coverage: float, source: str) -> None:
        self.coverage = self.level = coverage  # The older name is `level`.
        self._result, self._contents, self._source = result, contents(result), source

    def __repr__(self) -> str:
        return f"<Intervals: {100 * self.coverage:g}%, from {self._source}>"

    def marginal(self, t: int | None, commodity: Hashable = None) -> dict[Any, Interval]:
        """Return ``{state: (low, high)}`` for the agents at step t."""
        return self._read("marginal", self._result.states, t, commodity)

    def flow(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, Interval]:
        """Return ``{edge: (low, high)}`` for the passages from step t to t + 1."""
        return self._read("flow", self._result.edges, t, commodity)

    def turns(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, Interval]:
        """Return ``{(edge, edge): (low, high)}``, for agents on edges."""
        return self._read("turns", self._result.turn_pairs, t, commodity)

    @quietly
    def _read(self, what: str, keys: Sequence[Any], t: int | None, commodity: Hashable) -> Any:
        """Return the intervals about what the result's method `what` gives."""
        estimate = getattr(self._result.arrays, what)(t, commodity)
        low, high = self._bounds(what, estimate, t, self._contents.commodities.select(commodity))
        return dict(zip(keys, map(Interval, low.tolist(), high.tolist()), strict=True))

    def _bounds(self, what: str, estimate: Floats, t: int | None, k: int | None) -> _Ends:
        if what != "flow" or self._contents.bounds is None:
            raise InputError("Held-out errors give intervals only for the flow on each edge.")
        return self._contents.bounds(self.coverage, k)

    def _normal(self, estimate: Floats, sd: Floats, most: float | Floats = np.inf) -> _Ends:
        half = ndtri((1 + self.coverage) / 2) * sd
        return np.maximum(estimate - half, 0.0), np.minimum(estimate + half, most)


class _SteadyIntervals(Intervals):
    """Intervals of a steady flow. Its trips are Poisson, and a new solve is one Newton step."""

    def __init__(
        self, result: Solved, coverage: float, draws: int, rng: np.random.Generator
    ) -> None:
        super().__init__(result, coverage, f"{draws:,} draws")
        content = self._contents
        # There is a row for each commodity, and a last one for all together.
        self._variance = {
            what: np.zeros((content.chain.commodities + 1, size))
            for what, size in (("flow", len(result.edges)), ("turns", len(result.turn_pairs)))
        }
        for error in _steady_errors(content, draws, rng):
            error = np.vstack([error, error.sum(axis=0)])
            self._variance["flow"] += np.square([content.by_edge(row) for row in error]) / draws
            turns = self._variance["turns"]
            turns += np.square(error[:, : turns.shape[1]]) / draws

    def _bounds(self, what: str, estimate: Floats, t: int | None, k: int | None) -> _Ends:
        sd = np.sqrt(self._variance[what][-1 if k is None else k])
        above_rounding = sd > 100 * _STRICTEST * np.sqrt(estimate)
        return self._normal(estimate, np.where(above_rounding, sd, 0))


def _steady_errors(content: Contents, draws: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the true flows less the estimated ones, by commodity and arc, for each draw."""
    messages = content.law.messages()
    network = messages.network
    every = ArcCounts.stacked(content.problem.count_sets(), content.chain)
    counts = ArcCounts(every.matrix[:, network.arcs], every.target, every.variance)
    counts = counts.only(np.diff(counts.matrix.indptr) > 0)
    curvature = Curvature(network, counts, content.problem.memory_limit / 2, many=True)
    curvature.move_to(messages, 1.0)
    fitted = counts.matrix @ messages.flows
    fit_level = content.problem.level is None and fitted.any()
    with_level = curvature.solve(fitted, _STRICTEST)
    for _ in range(draws):
        truth = messages.scatter(rng)
        noise = np.sqrt(counts.variance) * rng.standard_normal(len(fitted))
        step = curvature.solve(counts.matrix @ truth + noise, _STRICTEST)
        growth = dot(fitted, step) / dot(fitted, with_level) if fit_level else 0.0
        change = messages.covariance(counts.matrix.T @ (step - growth * with_level))
        yield network.spread(truth - change - growth * messages.flows)


class _IntervalsInTime(Intervals):
    """Intervals of a flow with steps.

    The changes in the potentials are found for all draws at once. The errors that they leave in the
    flows are computed when they are asked for.
    """

    def __init__(
        self, result: Solved, coverage: float, draws: int, rng: np.random.Generator
    ) -> None:
        super().__init__(result, coverage, f"{draws:,} draws")
        self._seed = int(rng.integers(2**63))
        content = self._contents
        problem, sweep, solution = content.problem, content.law, content.solution
        constraints = problem.constraints
        spread = _spread_of_total(problem)
        # A capacity that binds holds like an exact count. A slack one says nothing.
        binding = ~constraints.upper | (solution.potentials < 0)
        informative = binding & (solution.fitted > _LEAST_MASS)
        group = np.zeros_like(sweep.groups.group) if spread else sweep.groups.group
        if not spread:
            informative[sweep.groups.rows] = False
        rows = np.flatnonzero(informative)
        observed = _observed_sums(constraints, rows)
        self._law = law = _Fluctuations(sweep, problem.agents, group, spread, observed)

        variance = constraints.variance[rows, None]
        scale = 1 / np.sqrt(solution.fitted[rows, None] + variance)
        precision = np.sqrt(variance) * scale
        finest = precision[precision > 0].min(initial=1.0)
        self._tol = float(np.clip(finest / 100, _STRICTEST, _LOOSEST))
        misfit = law.read(observed, np.zeros((len(rows), draws)), self._seed)
        misfit += np.sqrt(variance) * rng.standard_normal(misfit.shape)

        def times(x: Floats) -> Floats:
            return scale * (variance * scale * x - law.read(observed, scale * x))

        weights, missed = _block_cg(times, scale * misfit, self._tol)
        if missed > 10 * _LOOSEST:
            fact = f"The intervals did not converge: draws miss the counts by {missed:.1e} sd."
            remedy = f"Pass more {arg('draws')}, or give the counts an sd."
            raise ConvergenceError(Message(fact, remedy), result)
        self._weights = scale * weights

    def _bounds(self, what: str, estimate: Floats, t: int | None, k: int | None) -> _Ends:
        content, size = self._contents, len(estimate)
        index = target = np.arange(size)
        if what == "flow":
            index, target = content.layout.passages(content.chain.dst)
        on_states = what == "marginal"
        width = content.chain.size if on_states else len(content.chain.src)
        # The matrix adds each entry of `index` to its `target`, for the chosen commodities.
        count = content.chain.commodities
        chosen = np.ones((1, count)) if k is None else np.eye(1, count, k)
        adding = incidence(target, index, (size, width))
        matrix = sp.csc_array(sp.kron(sp.coo_array(chosen), adding, format="csc"))
        steps = range(content.chain.steps + on_states) if t is None else [int(t)]
        sums = dict.fromkeys(steps, matrix)
        wanted = _Sums(size, cells=sums) if on_states else _Sums(size, arcs=sums)

        errors = self._law.read(wanted, self._weights, self._seed)
        sd = np.sqrt(content.unit * np.square(errors).mean(axis=1))
        sd[sd <= 2 * self._tol * np.sqrt(estimate)] = 0.0
        most = np.inf if self._law.spread else np.maximum(content.unit * len(sums), estimate)
        return self._normal(estimate, sd, most)


def _spread_of_total(problem: Problem) -> float:
    """Return a vague prior variance for the number of agents, per agent. 0 if it is known."""
    covering = [observed for observed in problem.observed if observed.covers]
    exact = {observed.commodity for observed in covering if not observed.sd.any()}
    exact_by_commodity = set(np.flatnonzero(problem.commodities.shares).tolist()) <= exact
    if problem.layout.reservoirs or None in exact or exact_by_commodity:
        return 0.0
    variance = sum(total_variance(observed.sd) for observed in covering)
    return _VAGUE * max(variance / problem.agents, 1.0)


# The scatter of independent agents


_CACHED, _KEPT = 2**19, 2**25
"""A batch of columns holds at most this many numbers for one step, and this many for all steps."""
_NEGLIGIBLE = 1e-12
"""An arc that fewer agents than this take is left out."""


@dataclass(eq=False)
class _Sums:
    """A set of `size` sums of cells and arcs, as a matrix for each step that adds to them."""

    size: int
    cells: dict[int, sp.csc_array] = field(default_factory=dict)
    arcs: dict[int, sp.csc_array] = field(default_factory=dict)

    @property
    def last(self) -> int:
        """The last step that any of the sums depends on."""
        return max([0, *self.cells, *(t + 1 for t in self.arcs)])


def _observed_sums(constraints: Constraints, rows: Ints) -> _Sums:
    """Return the sums that these rows of the constraints count."""
    by_place = constraints.matrix[:, rows]
    arcs = {places: places.spread(by_place).T for places in set(constraints.arcs.values())}
    cells = {t: places.spread(by_place).T for t, places in constraints.states.items()}
    return _Sums(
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


class _Fluctuations:
    """The scatter of `agents` that follow `sweep`, when each starting group's size is known.

    It is right to first order. Everything is per agent: L agents scatter by ``sqrt(L)`` times as
    much. A *cell* is a state of one commodity. For any sums of cells and arcs, one backward and one
    forward pass give a random scatter of those sums, less their covariance with a weighted sum of
    the observed counts. The passes do this for many draws at once, one in each column.

    If the number of agents is uncertain, `spread` is its variance divided by the number itself, and
    there must be only one group.
    """

    def __init__(
        self, sweep: Sweep, agents: float, group: Ints, spread: float, observed: _Sums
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
        first = self._marginals[0][:, 0]
        self._group = group.ravel()
        self._members = _gather(np.ones(self._cells), self._group, int(group.max()) + 1)
        self._within = ratio(first, (self._members @ first)[self._group])[:, None]
        self._width = max(min(_CACHED, _KEPT // (chain.steps + 1)) // self._cells, 4)

    def read(self, wanted: _Sums, weights: Floats, seed: int | None = None) -> Floats:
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

    def _backward(self, wanted: _Sums, weights: Floats) -> dict[int, Floats]:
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

    def _forward(self, wanted: _Sums, weights: Floats, rng: np.random.Generator | None) -> Floats:
        """Run the forward pass for one batch of columns.

        `past` holds each cell's scatter, plus its covariance with the counts of earlier steps.
        """
        observed, futures = self.observed, self._backward(wanted, weights)
        width = weights.shape[1]
        out = np.zeros((wanted.size, width))
        past = self._start(futures[0], rng)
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


# Block conjugate gradients


_ROUNDS = 500
"""Block conjugate gradients take tens of rounds, unless exact counts nearly repeat each other."""
_DEPENDENT = 1e-13
"""A direction with less than this share of the search's squared norm is rounding of the others."""
_FLAT = 1e-13
"""With a diagonal near 1, less curvature than this is the rounding of a null direction."""
_WIDEST = 256
"""Each round's dense work grows with the square of the right-hand sides, so more are split."""


def _block_cg(times: Callable[..., Floats], targets: Floats, tol: float) -> tuple[Floats, float]:
    """Solve ``times(x) = targets`` for a semi-definite matrix whose diagonal is at most about 1.

    The right-hand sides share their search directions, which removes the slowest modes at once.
    Directions that add nothing are dropped, so the matrix may be singular, as it is when one count
    follows from others.

    Return x, and the root mean square residual of the worst row. Stop when that is at most `tol`.
    """
    if targets.shape[1] > _WIDEST:
        halves = [_block_cg(times, half, tol) for half in np.array_split(targets, 2, axis=1)]
        return np.hstack([x for x, _ in halves]), max(misfit for _, misfit in halves)
    x, residual, search = np.zeros(targets.shape), targets.copy(), targets
    for _ in range(_ROUNDS):
        if _worst(residual) <= tol:
            break
        basis = search @ _whitening(search.T @ search, _DEPENDENT * np.square(search).sum())
        image = times(basis)
        whitening = _whitening(basis.T @ image, _FLAT)
        if not whitening.size:
            break
        basis, image = basis @ whitening, image @ whitening
        step = basis.T @ residual
        x += basis @ step
        residual -= image @ step
        search = residual - basis @ (image.T @ residual)
    return x, _worst(residual)


def _worst(residual: Floats) -> float:
    return float(np.sqrt(np.square(residual).mean(axis=1).max(initial=0.0)))


def _whitening(gram: Floats, least: float) -> Floats:
    """Return W with ``W' gram W = I``, leaving out eigenvalues up to `least`."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return vectors[:, values > least] / np.sqrt(values[values > least])
