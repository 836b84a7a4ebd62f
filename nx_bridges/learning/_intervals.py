"""How far the true counts may lie from the most likely ones, by a linearised bootstrap.

Each draw scatters the agents about the result, and takes off what a new solve would recover from
their counts. For a steady flow, that solve is one step of Newton's method. For a flow with steps,
`_fluctuations` draws the scatter, and finds the change in the potentials for all draws at once.

The result is the most likely flow, but the truth scatters about the *mean* of the flows that fit
the counts. The two differ by about a quarter of a move for each count. That is nothing beside the
scatter of one step. But over T snapshots it grows as T, and the scatter only as the root of T. The
next term of the saddle-point approximation gives the difference in any sum f, in agents, as::

    mean - most likely  =  -Cov(f, q | the counts) / 2

where q is the leverage of an agent's path. The intervals of a series' totals are moved by this.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc, ndtri

from .._core.arrays import Floats, Ints, dot, incidence, ratio
from .._core.kalman import Counted
from .._core.steady_newton import ArcCounts, Curvature
from .._utils.display import progress_bar
from .._utils.errors import ConvergenceError, InputError, Message, arg, brief, warn
from .._utils.memory import check_bytes
from .._utils.signatures import aliases, plain_signature
from .._utils.values import fraction, whole
from ..bridge._contents import Contents, quietly
from ..bridge._doubts import START_ADVICE
from ..bridge._flows import contents, generator
from ..bridge._observations import total_variance
from ..bridge._problem import Problem
from ..bridge._result import Solved
from ._fluctuations import Fluctuations, Report, Sums, memory_needed, observed_sums

_Ends = tuple[Floats, Floats]
"""The low and the high end of each interval."""

_STRICTEST, _LOOSEST = 1e-6, 1e-3
"""The range of the misfit allowed in a draw's counts, relative to their scatter."""
_LEAST_MASS = 1e-200
"""A count with less has no scatter, and dividing by its variance could overflow."""
_VAGUE = 100.0
"""Where only noisy counts give the number of agents, its prior variance is this times theirs."""
_SINGLE_READS = 2
"""After this many steps have been read one by one, all are read in a pass that costs as much."""
_SERIES = 5
"""Counts at this many different steps are a series. With fewer, the mean is near the estimate."""
_FAR = 0.15
"""If the mean's moves differ from the estimate's by this share, the correction is only rough."""
_OVERDISPERSED = 1.5
"""Counts with this many times the prior's variance leave a 90% interval holding only 82%."""


class Interval(NamedTuple):
    """A range that holds the true count with the chosen probability."""

    low: float
    high: float


@aliases(level="coverage")
@plain_signature
def intervals(
    result: Solved, coverage: float = 0.9, *, draws: int = 200, seed: Any = 0
) -> "Intervals":
    """Return a range around each estimated flow that should hold the true flow.

    The agents move at random, so even under the right prior the true flows differ from the most
    likely ones. The intervals show by how much, given all that was observed and each count's `sd`.
    What was counted exactly has no spread.

    Over a long series of snapshots, the most likely flow has a few more moves than the truth. The
    intervals of totals over all steps allow for that, so they may lie wholly below the estimate.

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

    Warns
    -----
    UserWarning
        If the counts of a series stray further from the prior than chance allows, or if the
        prior's start is a copy of noisy first counts. Reading a total over all steps warns if so
        few agents move between snapshots that its interval is rough.

    Notes
    -----
    The method is a parametric bootstrap, linearised. Each draw scatters the agents about the
    result, counts them as they were observed, errors included, and takes off what a new solve
    would recover from those counts. An interval is the estimate plus or minus a normal quantile
    times the spread that is left, cut off at 0. If there are counts at five or more steps, the
    interval of a total over all steps is about its mean given the counts, to second order.

    For a series of snapshots, the time is in proportion to its length, even if every step is read.
    A progress bar appears if the work takes more than a few seconds.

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
    found = kind(result, float(coverage), draws, rng)
    if found._doubt:
        warn(found._doubt)
    return found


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
        self._doubt: Message | None = None
        """A reason why they may hold the truth less often than they should."""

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


@contextmanager
def _progress(title: str) -> Iterator[Report]:
    """Show the share of the work that is done, once it has turned out long."""
    style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with progress_bar(None, desc=title, total=1.0, bar_format=style) as bar:
        yield lambda done: bar.update(0 if done is None else max(done - bar.n, 0))


def _unreported(done: float | None) -> None:
    """Stand for a `Report` in a pass of one column, which is quick."""


class _SteadyIntervals(Intervals):
    """Intervals of a steady flow. Its trips are Poisson, and a new solve is one Newton step."""

    @quietly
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
        with _progress("Drawing intervals") as report:
            for done, error in enumerate(_steady_errors(content, draws, rng), 1):
                error = np.vstack([error, error.sum(axis=0)])
                self._variance["flow"] += np.square([content.by_edge(row) for row in error]) / draws
                turns = self._variance["turns"]
                turns += np.square(error[:, : turns.shape[1]]) / draws
                report(done / draws)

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

    @quietly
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
        observed = observed_sums(constraints, rows)
        variance, fitted = constraints.variance[rows], solution.fitted[rows]
        precision = np.sqrt(variance / (fitted + variance))
        finest = precision[precision > 0].min(initial=1.0)
        self._tol = float(np.clip(finest / 100, _STRICTEST, _LOOSEST))
        self._reads: Counter[tuple[str, int | None]] = Counter()
        self._by_step: dict[tuple[str, int | None], Floats] = {}
        """The mean square errors at every step, for each quantity and commodity that has them."""

        limit = problem.memory_limit
        needed = memory_needed(sweep, problem.agents, len(rows), draws, limit)
        what = f"Finding intervals from {draws:,} draws of {len(rows):,} counts"
        check_bytes(needed, limit, what, f"Pass fewer {arg('draws')}, or solve fewer steps at once")
        with _progress("Drawing intervals") as report:
            self._law = law = Fluctuations(sweep, problem.agents, group, spread, observed, draws)
            # Drawing the counts takes about a fifth of the time, and fitting them the rest.
            nothing = np.broadcast_to(0.0, (len(rows), draws))
            misfit = law.read(observed, nothing, lambda done: report(done and done / 5), self._seed)
            noise = rng.standard_normal(misfit.shape)
            misfit += np.multiply(noise, np.sqrt(variance)[:, None], out=noise)
            del noise
            self._weights, missed = law.refit(
                misfit,
                variance,
                fitted,
                self._tol,
                limit - needed,
                lambda done: report(done and (1 + 4 * done) / 5),
            )
        if missed > 10 * _LOOSEST:
            fact = f"The intervals did not converge: draws miss the counts by {missed:.1e} sd."
            remedy = f"Pass more {arg('draws')}, or give the counts an sd."
            raise ConvergenceError(Message(fact, remedy), result)

        self._variance, self._fitted, self._room = variance, fitted, limit - needed
        times = {each.stop or each.start for each in problem.observed if not each.upper}
        self._is_series = len(times) >= _SERIES and observed.last > 0
        self._doubt = _doubt_of_start(problem)
        if self._is_series and not self._doubt:
            self._doubt = self._doubt_of_prior(rows)

    @cached_property
    def _leverage(self) -> tuple[Fluctuations, Floats]:
        """The paths' leverage, and the weights that take out what the counts tell of it."""
        law, variance, fitted = self._law, self._variance, self._fitted
        with _progress("Centring intervals") as report:
            leverage = law.leverage(self._weights)
            shared = leverage.read(law.observed, np.ones((1, 1)), _unreported)
            size = abs(shared[:, 0] / np.sqrt(fitted + variance)).max() or 1.0
            weights, _ = law.refit(shared / size, variance, fitted, _LOOSEST, self._room, report)
        return leverage, size * weights

    def _shift(self, wanted: Sums) -> Floats:
        """Return the mean of these sums less their most likely value, in agents."""
        leverage, weights = self._leverage
        # Without a seed, `read` gives minus a covariance.
        in_all = leverage.read(wanted, np.ones((1, 1)), _unreported)
        return (in_all + self._law.read(wanted, weights, _unreported))[:, 0] / 2

    def _doubt_of_prior(self, rows: Ints) -> Message | None:
        """Test the counts against the prior, by the potentials' chi-square ``L w' H w``."""
        content = self._contents
        potentials = content.solution.potentials[rows]
        if content.problem.constraints.upper[rows].any() or not np.isfinite(potentials).all():
            return None
        law = copy(self._law)
        law.spread = 0.0  # The solve took the number of agents as known.
        covariance = -law.read(law.observed, potentials[:, None], _unreported)[:, 0]
        chi_square = content.unit * dot(potentials, covariance + self._variance * potentials)
        if chi_square < _OVERDISPERSED * len(rows) or chdtrc(len(rows), chi_square) > 1e-4:
            return None
        return Message(
            f"The counts stray from the prior with about {chi_square / len(rows):,.1f} times the "
            "variance that chance explains, so the intervals will hold the truth too seldom.",
            "Fit the prior and the counts' sd with fit_parameters. If the counts were scaled up, "
            "divide them by that factor.",
        )

    def _bounds(self, what: str, estimate: Floats, t: int | None, k: int | None) -> _Ends:
        content = self._contents
        steps = range(content.chain.steps + (what == "marginal"))
        sd = np.sqrt(content.unit * self._mean_squares(what, len(estimate), steps, t, k))
        sd[sd <= 2 * self._tol * np.sqrt(estimate)] = 0.0
        if t is None and self._is_series:
            shift = self._shift(self._sums(what, len(estimate), steps, k)) * (sd > 0)
            if what != "marginal" and abs(shift.sum()) > _FAR * estimate.sum():
                warn(
                    "Few agents move between these snapshots, so the most likely flow is far from "
                    "the mean flow. The intervals of totals over all steps allow for that only "
                    "roughly, and may hold the truth more or less often than they should.",
                    "Merge states, or use snapshots that are further apart.",
                )
            # The next term is smaller by about as much again, and is taken for a random error.
            sd = np.hypot(sd, shift * np.minimum(ratio(abs(shift), estimate), 1))
            estimate = np.maximum(estimate + shift, 0.0)
        everyone = content.unit * (len(steps) if t is None else 1)
        return self._normal(
            estimate, sd, np.inf if self._law.spread else np.maximum(everyone, estimate)
        )

    def _mean_squares(
        self, what: str, size: int, steps: range, t: int | None, k: int | None
    ) -> Floats:
        """Return the mean square errors per agent at step t, or of the sum over all `steps`."""
        if t is not None and (what, k) in self._by_step:
            return self._by_step[what, k][int(t)]
        self._reads[what, k] += t is not None
        with _progress("Reading intervals") as report:
            if t is not None and self._reads[what, k] > _SINGLE_READS:
                wanted = self._sums(what, size, steps, k)
                self._by_step[what, k] = self._law.mean_squares(
                    wanted, self._weights, report, self._seed
                )
                return self._by_step[what, k][int(t)]
            wanted = self._sums(what, size, steps if t is None else [int(t)], k)
            return np.square(self._law.read(wanted, self._weights, report, self._seed)).mean(axis=1)

    def _sums(self, what: str, size: int, steps: Sequence[int], k: int | None) -> Sums:
        """Return the sums that the result's method `what` gives, over these steps."""
        content = self._contents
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
        sums = dict.fromkeys(steps, Counted(np.arange(size), matrix))
        return Sums(size, cells=sums) if on_states else Sums(size, arcs=sums)


def _doubt_of_start(problem: Problem) -> Message | None:
    """Object if the prior's start is a copy of first counts whose errors outweigh chance."""
    start = np.exp(problem.chain.log_start).sum(axis=0)
    for observed in problem.observed:
        counts = observed.counts
        is_first = observed.is_snapshot and observed.start == 0
        if is_first and total_variance(observed.sd) > counts.sum() > 0 and np.ptp(counts):
            shares = np.bincount(observed.row, start[observed.index], len(counts))
            apart = counts - counts.sum() * ratio(shares, shares.sum())
            # By chance alone, the sum of squares would be above the number of agents.
            if dot(apart, apart) < counts.sum() / 100:
                return Message(
                    "The prior's start equals the noisy counts of step 0, so it takes their errors "
                    "for the truth, and the intervals of the first steps are too narrow.",
                    START_ADVICE,
                )
    return None


def _spread_of_total(problem: Problem) -> float:
    """Return a vague prior variance for the number of agents, per agent. 0 if it is known."""
    covering = [observed for observed in problem.observed if observed.covers]
    exact = {observed.commodity for observed in covering if not observed.sd.any()}
    exact_by_commodity = set(np.flatnonzero(problem.commodities.shares).tolist()) <= exact
    if problem.layout.reservoirs or None in exact or exact_by_commodity:
        return 0.0
    variance = sum(total_variance(observed.sd) for observed in covering)
    return _VAGUE * max(variance / problem.agents, 1.0)
