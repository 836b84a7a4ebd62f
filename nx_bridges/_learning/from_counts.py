"""Learn a prior from aggregate counts, by expectation-maximisation over bridges."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import networkx as nx

from .._errors import InputError, brief, listing
from .._prior.attributes import START, STAY, WEIGHT, Source
from .._prior.commodities import read_commodities
from .._prior.trips import Trips
from .._problem.problem import as_keywords
from .._values import choice, is_mapping, number, whole
from .prior import Prior
from .rounds import Learner
from .shrinkage import read_strength

_ROLES = ("weight", "stay", "start")
_KEYWORDS = ("initial", "final", "observations", "population")


class LearnedPrior(NamedTuple):
    """What `fit_prior_to_counts` returns."""

    graph: nx.DiGraph
    objective: list[float]
    """Its value under the given prior, and after each round."""
    converged: bool
    """False if the rounds ran out first."""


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
    """Improve G's prior from the counts of many intervals, with no trajectory.

    Each round solves every interval, then fits the prior to the flows found. That lowers the sum
    of the intervals' objectives, ``L KL + sum (fitted - count)^2 / (2 sd^2)``, plus `strength`
    times the relative entropy of each state's given probabilities from its learned ones. The
    minimum is a local one, and counts leave some things open: see the manual.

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
        Which of "weight", "stay" and "start" to learn.
    strength : number
        How many observations the given prior is worth, in each state.
    rounds : int
        The most rounds.
    tol : float
        Stop when a round lowers the objective by less than this many nats per agent.
    commodities, agents, weight, start, stay, **prior
        As for `Model`. Parking, creation and the commodities' shares are not learned.

    Returns
    -------
    LearnedPrior
        `graph` is a directed copy of G, or its line graph for agents on edges, with the learned
        prior under the default names. `objective` and `converged` tell how the rounds went.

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
    if isinstance(commodities, Trips) or not prior.get("normalize", True):
        raise InputError("Only probabilities can be learned: leave out Trips and normalize=False.")
    kinds = read_commodities(commodities)
    sources = {"weight": weight, "start": start, "stay": stay}
    if agents == "edges":
        moved = ("turns", "u_turn", "parking", "creation", "lot")
        sources.update({name: prior.pop(name) for name in moved if name in prior})
    shares = dict(zip(kinds.names, kinds.shares, strict=True)) if kinds.named else None
    intervals = _read_intervals(counts)
    prior.setdefault("population", intervals[0].get("population"))
    learner = Learner(
        Prior(G, kinds.named, agents, sources),
        intervals,
        {"steps": steps, "commodities": shares, **prior},
        read_strength(strength),
    )
    values, objective, converged = learner.run(roles, rounds, tol)
    return LearnedPrior(learner.prior.write(values), objective, converged)


def _names(learn: Any) -> list[Any]:
    names = list(learn) if isinstance(learn, Iterable) and not isinstance(learn, str) else [learn]
    if not names:
        raise InputError(f"learn is empty. Name some of {listing(_ROLES)}.")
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
