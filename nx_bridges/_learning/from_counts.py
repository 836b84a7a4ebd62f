"""Learn a prior from aggregate counts, by expectation-maximisation over bridges."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.special import rel_entr

from .._advice import Advice, Argument, Message, message_of
from .._core.arrays import Floats, log, ratio
from .._errors import ConvergenceError, InfeasibleError, InputError, brief, listing
from .._prior.attributes import START, STAY, WEIGHT, Source
from .._prior.commodities import read_commodities
from .._prior.trips import Trips
from .._problem.problem import as_keywords, problem_of
from .._results.flows import contents
from .._results.result import Result
from .._signature import plain_signature
from .._solve.model import Model, prior_of
from .._solve.run import MAX_SWEEPS, Options, run
from .._values import choice, is_mapping, number, whole
from .prior import Choices, Prior
from .shrinkage import read_strength

Values = dict[str, Floats]
"""For each role that is learned, the probabilities of the prior's `choices`."""

_GROWTH = 1.5
"""How much longer each step is than the last that paid: tenfold in six rounds, yet a step that
overshoots wastes only one."""
_FURTHEST = 3.0
"""The most by which lengthening a step may change a log probability. A factor of 20 cannot make
an option so rare that the next solve is hard."""
_ROLES = ("weight", "stay", "start")
_KEYWORDS = ("initial", "final", "observations", "population")


class LearnedPrior(NamedTuple):
    """What `fit_prior_to_counts` returns.

    Attributes
    ----------
    graph : networkx.DiGraph
        The learned prior.
    objective : list of float
        Its value under the given prior, and after each round.
    converged : bool
        False if the rounds ran out first.
    """

    graph: nx.DiGraph
    objective: list[float]
    converged: bool


@plain_signature
def fit_prior_to_counts(
    G: nx.Graph,
    counts: Iterable[Any],
    steps: int,
    *,
    learn: Iterable[str] = _ROLES,
    strength: float = 10.0,
    rounds: int = 100,
    tol: float = 1e-6,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    agents: str = "nodes",
    weight: Source = WEIGHT,
    start: Source = START,
    stay: Source = STAY,
    **prior: Any,
) -> LearnedPrior:
    r"""Improve a graph's prior from the counts of many intervals, with no trajectory.

    Each round solves every interval, then fits the prior to the flows found.

    Parameters
    ----------
    G : NetworkX graph
        It holds the first guess, and is left alone. What it forbids stays forbidden, so give a
        `stay` above 0 wherever agents may wait.
    counts : list
        For each interval, a pair ``(initial, final)``, or a dict with any of the keywords
        `initial`, `final`, `observations` and `population` of `Model.solve`.
    steps : int
        The length of each interval.
    learn : names
        Which of "weight", "stay" and "start" to learn. Leave out what is already known, since
        learning it only adds noise.
    strength : number
        How many observations the given prior is worth, in each state.
    rounds : int
        The most rounds.
    tol : float
        Stop when a round lowers the objective by less than this many nats per agent.
    commodities, agents, weight, start, stay : optional
        As for `Model`. The commodities' shares are not learned.
    **prior
        Other keywords of `Model`, such as `parking` and `creation`, which are not learned either.
        What is learned are probabilities that hold at every step, so `Trips`, ``normalize=False``,
        `cost` and `temperature` are refused.

    Returns
    -------
    LearnedPrior
        `graph` is a directed copy of G, or its line graph for agents on edges, with the learned
        prior under the default names. `objective` and `converged` tell how the rounds went.

    See Also
    --------
    fit_prior : The same, from routes.

    Notes
    -----
    With :math:`L_d` agents in interval :math:`d`, the rounds lower

    .. math::

        \sum_d \Big( L_d \, \mathrm{KL}(M_d \,\|\, Q_p)
        + \sum \frac{(\text{fitted} - \text{count})^2}{2 \, \text{sd}^2} \Big)
        + s \sum_i \mathrm{KL}(q_i \,\|\, p_i),

    where :math:`q_i` and :math:`p_i` are the given and the learned probabilities in state
    :math:`i`, :math:`Q_p` is the law of paths under :math:`p`, and :math:`s` is `strength`. The
    first term is the rate of the Schrödinger bridge: minus the log-likelihood of the counts,
    to leading order for many agents. So expect bias where states hold only a few.

    The method is expectation-maximisation. For fixed :math:`p`, each best :math:`M_d` is a bridge.
    For fixed flows that take option :math:`j` in all :math:`n_{ij}` times, the best :math:`p_{ij}`
    is in proportion to :math:`n_{ij} + s q_{ij}`. Steps are lengthened in :math:`\log p` while
    that pays, and one that does not is replaced by a plain one, so the objective never rises. The
    minimum is a local one, and what the counts cannot identify stays near the first guess.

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
    rounds, tol = whole(rounds, "rounds", 1), number(tol, "tol")
    roles = [choice(role, "learn", _ROLES) for role in _names(learn)]
    _check_learnable(steps, commodities, prior)
    kinds = read_commodities(commodities)
    sources = {"weight": weight, "start": start, "stay": stay}
    if agents == "edges":
        moved = ("turns", "u_turn", "parking", "creation", "lot")
        sources.update({name: prior.pop(name) for name in moved if name in prior})
    shares = dict(zip(kinds.names, kinds.shares, strict=True)) if kinds.named else None
    intervals = _read_intervals(counts)
    prior.setdefault("population", intervals[0].get("population"))
    learner = _Learner(
        Prior(G, kinds.named, agents, sources),
        intervals,
        {"steps": steps, "commodities": shares, **prior},
        read_strength(strength),
    )
    values, objective, converged = learner.run(roles, rounds, tol)
    return LearnedPrior(learner.prior.write(values), objective, converged)


def _check_learnable(steps: Any, commodities: Any, prior: dict[str, Any]) -> None:
    """Refuse the models whose prior is not a Markov chain in time."""
    if steps is None:
        reason = " is None, but learning needs intervals in time. Steady flows are not supported."
        raise InputError(Message(Argument("steps"), reason))
    refused: dict[str | Argument, Any] = {
        "Trips": isinstance(commodities, Trips),
        Argument("normalize", False): not prior.get("normalize", True),
        Argument("cost"): prior.get("cost") is not None,
        Argument("temperature"): np.any(prior.get("temperature", 1) != 1),
    }
    for what, given in refused.items():
        if given:
            advice = Advice("Leave out ", what, ".")
            raise InputError(Message("Only probabilities can be learned.", advice))


def _names(learn: Any) -> list[Any]:
    names = list(learn) if isinstance(learn, Iterable) and not isinstance(learn, str) else [learn]
    if not names:
        raise InputError(Message(Argument("learn"), f" is empty. Name some of {listing(_ROLES)}."))
    return names


def _read_intervals(counts: Any) -> list[dict[str, Any]]:
    if isinstance(counts, str) or is_mapping(counts) or not isinstance(counts, Iterable):
        raise InputError(f"counts must be a list with an item per interval, not {brief(counts)}.")
    intervals = []
    for i, item in enumerate(counts):
        if (keywords := as_keywords(item, _KEYWORDS)) is None:
            raise InputError(
                f"counts[{i}] must be a pair (initial, final), or a dict with keys among "
                f"{listing(_KEYWORDS)}, not {brief(item)}."
            )
        if isinstance(keywords.get("observations"), Iterator):
            keywords["observations"] = list(keywords["observations"])
        intervals.append(keywords)
    if not intervals:
        raise InputError("counts is empty: there are no intervals to learn from.")
    return intervals


class _Round(NamedTuple):
    values: Values
    objective: float
    counts: Values
    """How often the solved flows take each option."""
    results: list[Result]


@dataclass(eq=False)
class _Learner:
    """`model` holds the keywords of `Model`, and each of `intervals` those of its `solve`."""

    prior: Prior
    intervals: list[dict[str, Any]]
    model: dict[str, Any]
    strength: float

    def run(self, roles: list[str], rounds: int, tol: float) -> tuple[Values, list[float], bool]:
        """Return the learned values, the objective by round, and whether it had stopped falling.

        Plain rounds take short steps, so each step is made longer than the last while that pays.
        """
        now = self._solve({role: self.prior.choices[role].values for role in roles}, None)
        objective, length, converged = [now.objective], 1.0, False
        agents = sum(result.population for result in now.results)
        while len(objective) <= rounds and not converged:
            best, goal = self._maximise(now), now.objective - tol * agents
            after = self._solve(self._lengthen(now.values, best, length), now)
            if length > 1 and after.objective >= goal:
                after, length = self._solve(best, now), 1.0
            converged, length = after.objective >= goal, length * _GROWTH
            if after.objective < now.objective:
                now = after
                objective.append(now.objective)
        return now.values, objective, converged

    def _solve(self, values: Values, before: _Round | None) -> _Round:
        """The expectation step: solve every interval under these probabilities."""
        compiled = prior_of(Model(self.prior.write(values), **self.model))
        options, choices = (
            Options.checked("auto", 1e-9, MAX_SWEEPS, False, None),
            self.prior.choices,
        )
        counts = {role: np.zeros(choices[role].values.shape) for role in choices}
        objective = self.strength * sum(
            float(rel_entr(choices[role].values, own)[self._commodities].sum())
            for role, own in values.items()
        )
        results = []
        for i, interval in enumerate(self.intervals):
            try:
                problem = problem_of(compiled, **interval)
                # What looks unintended in the counts is said once, not in every round.
                result = run(problem, options, before and before.results[i], doubt=not before)
            except (InputError, InfeasibleError, ConvergenceError) as error:
                error.args = (Message(f"counts[{i}]: ", message_of(error)),)
                raise
            objective += _objective(result)
            self._count(result, counts)
            of = contents(result)
            results.append(Result(of.problem, of.solution))  # a warm start needs no messages
        return _Round(values, objective, counts, results)

    @property
    def _commodities(self) -> slice:
        """Which of the prior's `names` the model has."""
        named = len(self.model["commodities"] or ())
        return slice(1, 1 + named) if named else slice(0, 1)

    def _count(self, result: Result, counts: Values) -> None:
        """Add to `counts` how often the result takes each option."""
        arrays, layout = result.arrays, self.prior.layout
        for k, name in enumerate(self.prior.names[self._commodities], self._commodities.start):
            present = arrays.marginal(None, name) - arrays.marginal(result.steps, name)
            waiting = arrays.waiting(None, name)
            free = self.prior.way_out[k]
            counts["stay"][k] += np.append(free * waiting, free * np.maximum(present - waiting, 0))
            counts["weight"][k] += contents(result).on_arcs(None, name)[: len(layout.move_src)]
            counts["start"][k] += arrays.marginal(0, name)

    def _maximise(self, now: _Round) -> Values:
        """The maximisation step: p is in proportion to ``n + strength * q``."""
        best = {}
        for role in now.values:
            given = self.prior.choices[role]
            counts = (now.counts[role] + self.strength * given.values) * (given.values > 0)
            best[role] = ratio(counts, given.totals(counts))
        return best

    def _lengthen(self, before: Values, after: Values, length: float) -> Values:
        """Go `length` times as far as from `before` to `after`, in logarithms."""
        further = {}
        for role, values in after.items():
            step = log(np.where(values > 0, ratio(values, before[role]), 1.0))
            logs = log(values) + np.clip((length - 1) * step, -_FURTHEST, _FURTHEST)
            further[role] = Choices.from_logs(logs, self.prior.choices[role].group).values
        return further


def _objective(result: Result) -> float:
    """Return what the solve minimised."""
    constraints = contents(result).problem.constraints
    misfit = ratio(
        np.square(contents(result).solution.fitted - constraints.target), constraints.variance
    )
    return result.population * (result.kl + float(misfit.sum()) / 2)
