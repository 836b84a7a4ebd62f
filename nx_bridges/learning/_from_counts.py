"""Learn a prior from aggregate counts, by expectation-maximisation over bridges.

`fit_prior_to_counts` states the objective, and `_Learner` lowers it. Its expectation step solves
every interval and adds up the flows (`_Bridges`). Where each interval is just a pair of exact
snapshots, all are solved as one array (`_Pairs`), which can be a hundred times as fast.
"""

from collections import deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.special import chdtr, log1p, rel_entr, xlogy

from .._core.arrays import TINY, Floats, Ints, group_sum, log, ratio
from .._core.lbfgs import Pair, two_loop
from .._utils.errors import ConvergenceError, InputError, arg, listing, warn
from .._utils.signatures import aliases, plain_signature
from .._utils.values import choice, number, whole
from ..bridge._attributes import Source
from ..bridge._commodities import Trips, read_commodities
from ..bridge._flows import contents
from ..bridge._prior import CompiledPrior
from ..bridge._problem import Problem, is_complete
from ..bridge._result import Result
from ..bridge._solve import Model, prior_of
from ._choices import ROLES, Choices, LearnablePrior, read_strength
from ._likelihood import quickest
from ._spans import intervals_of, population_in, read_items, read_steps

_MEMORY = 30
"""How many earlier rounds shape the next step. They cost little beside the solves."""
_FURTHEST = 3.0
"""The most by which a lengthened step may change a log probability. A factor of 20 cannot make an
option so rare that the next solve is hard."""
_TRIES = 20
"""A step may be made four times longer or shorter this often, which spans twelve digits."""
_BIAS = 0.2
"""A bias of this share is worth a warning, if it is also about three standard errors."""


class LearnedPrior(NamedTuple):
    """The prior that `fit_prior_to_counts` learned, and how the learning went.

    Attributes
    ----------
    graph : networkx.DiGraph
        A copy of the graph, with the learned prior in its attributes.
    objective : list of float
        The value that the rounds lower, under the first guess and after each round.
    converged : bool
        Whether the objective stopped falling before the rounds ran out.
    """

    graph: nx.DiGraph
    objective: list[float]
    converged: bool


@aliases(max_iter="rounds")
@plain_signature
def fit_prior_to_counts(
    G: nx.Graph,
    counts: Any,
    steps: int,
    *,
    learn: Iterable[str] = ROLES,
    sd: Any = None,
    strength: float = 10.0,
    rounds: int = 100,
    tol: float = 1e-6,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    agents: str = "nodes",
    weight: Source = "weight",
    start: Source = "start",
    stay: Source = "stay",
    **prior: Any,
) -> LearnedPrior:
    r"""Learn a probability for every edge and state from the counts of many intervals.

    It needs no routes. It suits intervals that start from very different counts, such as polling
    stations. For a series that only fluctuates about the same counts, use `fit_parameters`. The
    graph is not changed.

    Parameters
    ----------
    G : NetworkX graph
        Its attributes hold the first guess. What it forbids stays forbidden, so give a `stay` above
        0 wherever agents may wait.
    counts : list, array or DataFrame
        Either a list with an item for each interval. An item is a pair ``(initial, final)``, or a
        dict with any of the keywords `initial`, `final`, `observations` and `population` of
        `Model.solve`.

        Or a series: a table with one snapshot in each row, `steps` apart, as for `fit_parameters`.
        Each row and the next then make one interval.
    steps : int
        The length of each interval.
    learn : list of str
        Which of "weight", "stay" and "start" to learn. Leave out what you already know, since
        learning it only adds noise.
    sd : number or ``{state: number}``, optional
        The standard deviation of the error in each count of a series or of a pair.

    Returns
    -------
    LearnedPrior
        Its `graph` is a directed copy of G, or the line graph for agents on edges, with the learned
        prior under the default attribute names. `objective` and `converged` tell how it went.

    Other Parameters
    ----------------
    strength : number
        How many observed agents the first guess is worth, in each state.
    rounds : int
        The largest number of rounds. Each round improves the prior once.
    tol : float
        Stop when the objective's slope shows that it can fall by less than `tol` per agent, and by
        less than 100 times `tol` as a share of its value.
    commodities, agents, weight, start, stay : optional
        As for `Model`. The commodities' shares are not learned.
    **prior
        Other keywords of `Model`, such as `parking` and `creation`, which are not learned either.
        Only probabilities that hold at every step can be learned, so `Trips`, ``normalize=False``,
        `cost` and `temperature` are refused.

    Warns
    -----
    UserWarning
        If these counts bias the learned prior towards too much movement. The Notes explain why.

    See Also
    --------
    fit_parameters : Learn a few parameters without that bias, and with standard errors.
    fit_prior : Learn from routes.

    Notes
    -----
    With :math:`L_d` agents in interval :math:`d`, the rounds lower

    .. math::

        \sum_d \Big( L_d \, \mathrm{KL}(M_d \,\|\, Q_p)
        + \sum \frac{(\text{fitted} - \text{count})^2}{2 \, \text{sd}^2} \Big)
        + s \sum_i \mathrm{KL}(q_i \,\|\, p_i),

    where :math:`q_i` and :math:`p_i` are the given and the learned probabilities in state
    :math:`i`, :math:`Q_p` is the law of paths under :math:`p`, and :math:`s` is `strength`.

    The sum over intervals is the leading term of minus the log-likelihood. It never charges a prior
    for being random, so where the counts differ mainly by chance, it favours too much movement,
    however many agents there are. The warning is given if the counts fit better than chance allows,
    or if the missing term would change the odds of moving by over a fifth.

    The method is expectation-maximisation. For fixed :math:`p`, each best :math:`M_d` is a bridge.
    For fixed flows that take option :math:`j` in all :math:`n_{ij}` times, the best :math:`p_{ij}`
    is in proportion to :math:`n_{ij} + s q_{ij}`. Such steps can be far too short, so L-BFGS turns
    and lengthens them in :math:`\log p`. The objective never rises. The minimum is a local one,
    and what the counts cannot identify stays near the first guess.

    References
    ----------
    Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network flow
    under aggregation".

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> days = [({"a": 100}, {"b": 82, "c": 18}), ({"a": 90}, {"b": 73, "c": 17})]
    >>> learned = nxb.fit_prior_to_counts(G, days, 1)
    >>> [round(data["weight"], 2) for data in learned.graph["a"].values()]
    [1.6, 0.4]
    """
    steps, rounds, tol = read_steps(steps), whole(rounds, "rounds", 1), number(tol, "tol")
    roles = [choice(role, "learn", ROLES) for role in _names(learn)]
    _check_learnable(commodities, prior)
    kinds = read_commodities(commodities)
    sources = {"weight": weight, "start": start, "stay": stay}
    if agents == "edges":
        moved = ("turns", "u_turn", "parking", "creation", "lot")
        sources.update({name: prior.pop(name) for name in moved if name in prior})
    shares = dict(zip(kinds.names, kinds.shares, strict=True)) if kinds.named else None
    items, strength = read_items(counts), read_strength(strength)
    learnable = LearnablePrior(G, kinds.named, agents, sources)
    keywords = {"steps": steps, "commodities": shares, "population": population_in(items), **prior}
    bridges = _Bridges(learnable, keywords, items, sd)
    learner = _Learner(learnable, bridges, list(dict.fromkeys(roles)), strength)
    last, objective, converged = learner.run(rounds, tol)
    if roles != ["start"] and (learner.fits_too_well(last) or learner.moves_too_much(last)):
        warn(
            "These counts bias the learned prior towards too much movement: they differ largely by "
            "chance, as a series near equilibrium does, and chance is taken for movement.",
            "Use fit_parameters, which tells the two apart.",
        )
    return LearnedPrior(learnable.write(learner.by_role(last.p)), objective, converged)


def _check_learnable(commodities: Any, prior: dict[str, Any]) -> None:
    """Refuse the models whose weights are not probabilities."""
    refused = {
        "Trips": isinstance(commodities, Trips),
        arg("normalize", False): not prior.get("normalize", True),
        arg("cost"): prior.get("cost") is not None,
        arg("temperature"): np.any(prior.get("temperature", 1) != 1),
    }
    for what, given in refused.items():
        if given:
            raise InputError("Only probabilities can be learned.", f"Leave out {what}.")


def _names(learn: Any) -> list[Any]:
    names = list(learn) if isinstance(learn, Iterable) and not isinstance(learn, str) else [learn]
    if not names:
        raise InputError(f"{arg('learn')} is empty.", f"Name some of {listing(ROLES)}.")
    return names


class _Iterate(NamedTuple):
    """A prior and its objective. Each array is flat, with an entry for each learned option."""

    p: Floats
    """The probability of each option."""
    objective: float
    flows: "_FlowTotals"
    gradient: Floats
    """The objective's gradient with respect to log p."""
    scale: Floats
    """A step of ``-scale * gradient`` in log p is one of plain expectation-maximisation."""
    promise: float
    """How much further the objective may fall. Where the counts differ only by chance, its
    curvature is about 1 for each interval, however many agents there are, so that is assumed."""


@dataclass(eq=False)
class _Learner:
    """Lowers the objective over the options of the `roles` that are learned."""

    prior: LearnablePrior
    bridges: "_Bridges"
    roles: list[str]
    strength: float

    def __post_init__(self) -> None:
        # All learned options are laid end to end, and each group of them gets its own number.
        values, groups = [], [np.full(1, -1)]
        for role in self.roles:
            for row in self.prior.choices[role].values:
                values.append(row)
                groups.append(self.prior.choices[role].group + groups[-1].max(initial=0) + 1)
        self._given = Choices(np.hstack(values), np.hstack(groups[1:]))

    def by_role(self, p: Floats) -> dict[str, Floats]:
        """Cut a flat array into each role's probabilities, with a row for each of the prior's."""
        given = [self.prior.choices[role].values for role in self.roles]
        parts = np.split(p, np.cumsum([values.size for values in given]))
        return {role: parts[i].reshape(given[i].shape) for i, role in enumerate(self.roles)}

    def _taken(self, flows: "_FlowTotals") -> Floats:
        """Return how often the flows take each learned option. At a dead end nobody chooses."""
        free = np.tile(self.prior.way_out[self.bridges.commodities], 2)
        stay = free * np.hstack([flows.waits, flows.departures])
        counted = {"weight": flows.moves, "stay": stay, "start": flows.starts}
        taken = np.zeros(len(self._given.values))
        for role, part in self.by_role(taken).items():
            part[self.bridges.commodities] = counted[role]
        return taken

    def _evaluate(self, p: Floats) -> _Iterate:
        given = self._given
        flows = self.bridges.solve(self.by_role(p))
        taken = (self._taken(flows) + self.strength * given.values) * (given.values > 0)
        expected = given.totals(taken) * p
        gradient = expected - taken
        # The maximisation step multiplies each p by 1 + change. For an option that is already at
        # its best, `change` is a rounding error, and only log1p keeps the quotient at 1.
        change = ratio(-gradient, expected)
        scale = ratio(np.where(change == 0, 1, ratio(log1p(change), change)), expected)
        promise = ratio(gradient**2, np.minimum(expected, len(self.bridges.intervals))).sum() / 2
        penalty = self.strength * rel_entr(given.values, p).sum()
        return _Iterate(p, float(flows.cost + penalty), flows, gradient, scale, float(promise))

    def _after(self, here: _Iterate, step: Floats) -> _Iterate:
        """Return the point at this step in log p, or `here` if its bridges do not converge."""
        p = Choices.from_logs(log([here.p]) + step, self._given.group).values[0]
        with suppress(ConvergenceError):
            return self._evaluate(np.maximum(p, TINY * (here.p > 0)))
        return here

    def run(self, rounds: int, tol: float) -> tuple[_Iterate, list[float], bool]:
        """Return the best point, the objective after each round, and whether it stopped falling."""
        here = self._evaluate(self._given.values)
        objective = [here.objective]
        history: deque[Pair] = deque(maxlen=_MEMORY)
        while True:
            of_moves = here.objective - here.flows.cost_of_start
            negligible = tol * min(self.bridges.agents, 100 * of_moves)
            if here.promise <= negligible or len(objective) > rounds:
                return here, objective, bool(here.promise <= negligible)
            step, there = self._search(here, _direction(here, history))
            if there is not here:
                change = there.gradient - here.gradient
                if (curvature := float(step @ change)) > 0:
                    history.append(Pair(step, change, curvature))
                here = there
                objective.append(here.objective)
            elif history:
                history.clear()
            else:  # Rounding hides any further gain. One nat is within the chance of the counts.
                return here, objective, here.promise < 1

    def _search(self, here: _Iterate, step: Floats) -> tuple[Floats, _Iterate]:
        """Return a multiple of `step` that lowers the objective, and where it leads, or `here`.

        The step grows until the slope has flattened (Wolfe's condition). With many agents a plain
        step is so short that its small gain would otherwise pass for convergence.
        """
        best_step, best = step, here
        for _ in range(_TRIES):
            there = self._after(here, step)
            if there.objective < best.objective:
                best_step, best = step, there
                flattened = (there.gradient - 0.9 * here.gradient) @ step > 0
                if flattened or abs(step).max() > _FURTHEST:
                    break
                step = 4 * step
            elif best is not here or -here.gradient @ step < 1e-16 * self.bridges.agents:
                break
            else:
                step = step / 4
        return best_step, best

    def fits_too_well(self, point: _Iterate) -> bool:
        """Say whether the counts stray less from this prior than chance would make them stray."""
        used: Any = (self._taken(point.flows) > 0) & (self._given.values > 0)
        if "start" in self.roles:
            self.by_role(used)["start"][:] = False
        freedom = self.bridges.later_counts - used.sum() + len(np.unique(self._given.group[used]))
        chi_square = 2 * (point.flows.cost - point.flows.cost_of_start)
        # Counts with almost no misfit are computed means, in which there is no chance to mistake.
        low = 1e-3 * freedom < chi_square < (1 - _BIAS) * freedom
        return bool(low and chdtr(freedom, chi_square) < 1e-3)

    def moves_too_much(self, point: _Iterate) -> bool:
        """Say whether the term that the objective lacks would clearly raise the odds of waiting.

        That term is half the log variance of each count, and a variance grows about as the odds of
        moving do. Its slope over the objective's curvature is therefore the bias in the log odds.
        """
        waits = np.zeros(len(point.p))
        if "stay" in self.roles:
            np.split(self.by_role(waits)["stay"], 2, axis=1)[0][:] = 1
        waits *= (self._taken(point.flows) > 0) & (point.p < 1)
        if not waits.any():
            return False
        curvature = (self._after(point, waits / 10).gradient - point.gradient) @ waits * 10
        slope = self.bridges.later_counts / 2
        return bool(curvature > 0 and slope > max(_BIAS * curvature, 3 * curvature**0.5))


def _direction(here: _Iterate, history: Sequence[Pair]) -> Floats:
    """Return the L-BFGS step in log p. With no history, it is that of expectation-maximisation."""
    if not history:
        return -here.gradient * here.scale
    _, change, curvature = history[-1]
    scale = here.scale * (curvature / (change @ (here.scale * change)))
    direction = two_loop(here.gradient, history, lambda vector: scale * vector)
    return direction / max(1, abs(direction).max() / _FURTHEST)


# The expectation step


class _FlowTotals(NamedTuple):
    """Sums over the bridges of all intervals. Each array has a row for each commodity."""

    cost: float
    """What the solves minimised."""
    cost_of_start: float
    """The part of `cost` that is due to where the agents start."""
    starts: Floats
    moves: Floats
    waits: Floats
    departures: Floats


class _Bridges:
    """The bridges of all intervals, under a prior that changes. `keywords` are for `Model`."""

    def __init__(
        self, prior: LearnablePrior, keywords: dict[str, Any], items: Any, sd: Any
    ) -> None:
        self._prior, self._keywords = prior, keywords
        compiled = self._compile({})
        self._shares = compiled.commodities.shares
        self.intervals = intervals_of(items, compiled, sd)
        named = len(compiled.commodities.named)
        self.commodities = slice(1, 1 + named) if named else slice(0, 1)
        """Which rows of the prior's choices belong to the model's commodities."""
        problems = [interval.problem(compiled) for interval in self.intervals]
        self.agents = sum(problem.agents for problem in problems)
        self.later_counts = sum(
            np.count_nonzero(observed.counts) - bool(observed.covers and not observed.sd.any())
            for problem in problems
            for observed in problem.observed
            if (observed.start or observed.stop) and not observed.upper
        )
        """How many counts after step 0 are free to vary. The total fixes one in each snapshot."""
        self._earlier: list[Result | None] = [None] * len(problems)
        self._pairs: _Pairs | None = None
        ends = [_exact_ends(problem) for problem in problems]
        chain = compiled.chain
        # For each pair, the array holds two numbers for each cell and step, and two for each arc.
        needed = 16 * len(ends) * (chain.log_start.size * (chain.steps + 2) + len(chain.src))
        if all(ends) and needed < compiled.memory_limit / 2:
            layout = prior.layout
            states = np.arange(len(layout.states))
            arcs = np.append(layout.move_src, states), np.append(layout.move_dst, states)
            self._initial, final = np.stack(ends, axis=1)
            self._pairs = _Pairs(self._initial, final, *arcs, chain.steps)

    def _compile(self, learned: dict[str, Floats]) -> CompiledPrior:
        return prior_of(Model(self._prior.write(learned), **self._keywords))

    def solve(self, learned: dict[str, Floats]) -> _FlowTotals:
        """Solve all intervals as one array if that is possible, and otherwise one by one."""
        if self._pairs and (flows := self._solve_together(self._pairs, learned)):
            return flows
        self._pairs = None
        compiled = self._compile(learned)
        sums: list[Any] = [0] * len(_FlowTotals._fields)
        for i, interval in enumerate(self.intervals):
            # What looks unintended in the counts is said once, and not in every round.
            result = interval.solve(compiled, self._earlier[i], doubt=self._earlier[i] is None)
            sums = [total + part for total, part in zip(sums, self._flows_of(result), strict=True)]
            # A warm start needs the potentials, but not the messages that `result` now holds.
            self._earlier[i] = Result(contents(result).problem, contents(result).solution)
        return _FlowTotals(*sums)

    def _solve_together(self, pairs: "_Pairs", learned: dict[str, Floats]) -> _FlowTotals | None:
        prior, src = self._prior, self._prior.layout.move_src
        weight, stay, start = (
            learned.get(role, prior.choices[role].values)[self.commodities] for role in ROLES
        )
        stay = np.where(prior.way_out[self.commodities], stay[:, : start.shape[1]], 1.0)
        start = start * self._shares[:, None]
        if not (solved := pairs.solve(start, np.hstack([weight * (1 - stay)[:, src], stay]))):
            return None
        cost, starts, flow = solved
        expected = np.outer(self._initial.sum(axis=1), start.sum(axis=0))
        moves, waits = np.split(flow, [len(src)], axis=1)
        departures = group_sum(moves, src, start.shape[1])
        cost_of_start = rel_entr(self._initial, expected).sum()
        return _FlowTotals(cost, cost_of_start, starts, moves, waits, departures)

    def _flows_of(self, result: Result) -> _FlowTotals:
        solved, arrays = contents(result), result.arrays
        constraints, agents = solved.problem.constraints, result.population
        misfit = ratio(np.square(solved.solution.fitted - constraints.target), constraints.variance)
        by_commodity = []
        for name in self._prior.names[self.commodities]:
            present = arrays.marginal(None, name) - arrays.marginal(result.steps, name)
            moves = solved.on_arcs(None, name)[: len(self._prior.layout.move_src)]
            waits = arrays.waiting(None, name)
            by_commodity.append((arrays.marginal(0, name), moves, waits, (present - waits).clip(0)))
        starts, *others = map(np.array, zip(*by_commodity, strict=True))
        expected = agents * np.exp(solved.problem.chain.log_start[:, : starts.shape[1]])
        cost_of_start = rel_entr(starts.sum(axis=0), expected.sum(axis=0)).sum()
        return _FlowTotals(agents * (result.kl + misfit.sum() / 2), cost_of_start, starts, *others)


def _exact_ends(problem: Problem) -> list[Floats]:
    """Return the first and the last snapshot if both are exact and nothing else is counted."""
    size, steps = problem.chain.size, problem.chain.steps
    plain = [seen for seen in problem.observed if is_complete(seen) and len(seen.counts) == size]
    if len(problem.observed) > 2 or [observed.start for observed in plain] != [0, steps]:
        return []
    return [group_sum(observed.counts[observed.row], observed.index, size) for observed in plain]


# Algorithm 1 on many pairs at once


_PASSES = 3000
"""By then, the general solver's faster methods would have made up for their overhead."""
_SPARSE_PASSES, _SPARSE_ARCS = 100, 1_000_000
"""On a large sparse graph that overhead matters little. There the limit is a hundred passes, plus
as many as take this many arcs."""
_CHECK_EVERY = 5
"""Measuring the misfit costs as much as a pass does."""


class _Pairs:
    """The paper's Algorithm 1 on many pairs of exact snapshots, which all share one prior.

    Each pair is a row of one array, so a pass over hundreds of small problems costs a few matrix
    products. Each solve starts from the phi(N) of the last. There are no logarithms and no proofs
    here: what does not converge soon is left to the general solver.
    """

    def __init__(self, initial: Floats, final: Floats, src: Ints, dst: Ints, steps: int) -> None:
        self._initial, self._final, self._steps = initial, final, steps
        self._src, self._dst = src, dst
        self._phi_end = (final > 0).astype(float)
        # Each pair is fitted to a thousandth of an agent, within the limits of a double.
        agents = initial.sum(axis=1)
        self._tolerance = np.clip(1e-3, 1e-13 * agents, 1e-7 * agents)

    @np.errstate(all="ignore")
    def solve(self, start: Floats, weight: Floats) -> tuple[float, Floats, Floats] | None:
        """Return the sums over all pairs of L KL, of the agents at step 0 and of each arc's flow.

        `start` and `weight` are the prior's probabilities, with a row for each commodity. The
        result is None if the scalings do not converge.
        """
        size = start.shape[1]
        src, dst = self._src, self._dst
        kernels = [quickest(sp.csr_array((row, (src, dst)), (size, size))) for row in weight]
        is_sparse = sp.issparse(kernels[0])
        passes = _SPARSE_PASSES + _SPARSE_ARCS // weight.size if is_sparse else _PASSES
        phi_end = self._phi_end
        for done in range(min(passes, _PASSES)):
            # The backward pass. Messages are indexed by step, commodity, pair and state.
            phi = [[phi_end] * len(kernels)]
            for _ in range(self._steps):
                phi.insert(0, [p @ kernel.T for p, kernel in zip(phi[0], kernels, strict=True)])
            # phi_hat(0) = mu_0 / phi(0), and the forward pass.
            scaling = self._initial / (sum(map(np.multiply, start, phi[0])) + TINY)
            phi_hat = [[scaling * row for row in start]]
            for _ in range(self._steps):
                phi_hat.append([p @ kernel for p, kernel in zip(phi_hat[-1], kernels, strict=True)])
            arriving = sum(phi_hat[-1])
            if done % _CHECK_EVERY == 0:
                misfit = abs(arriving * phi_end - self._final).sum(axis=1)
                if (misfit <= self._tolerance).all():
                    break
                if not np.isfinite(misfit).all():
                    return None
            phi_end = self._final / (arriving + TINY)  # phi(N) = mu_N / phi_hat(N)
        else:
            return None
        self._phi_end = phi_end

        # This is the dual's value, whose error is of second order in the misfit.
        shares = scaling / self._initial.sum(axis=1, keepdims=True)
        kl = xlogy(self._initial, shares).sum() + xlogy(self._final, phi_end).sum()
        flow = np.zeros(weight.shape)
        for before, after in zip(phi_hat, phi[1:], strict=False):
            for k, kernel in enumerate(kernels):
                if sp.issparse(kernel):
                    flow[k] += np.einsum("pa,pa->a", before[k][:, src], after[k][:, dst])
                else:
                    flow[k] += (before[k].T @ after[k])[src, dst]
        return float(kl), np.multiply(phi_hat[0], phi[0]).sum(axis=1), flow * weight
