"""The part of a graph's prior that can be learned, and how counts of choices move it.

`LearnablePrior` reads `weight`, `start` and `stay` as probabilities, and writes them back.

`shrink` moves probabilities from a prior towards counts, as far as the counts justify. Each group
of options, such as the moves out of a state, has a Dirichlet prior with mean q. Its *strength* s is
the number of observations that it is worth. After the counts n, the mean is ::

    p_j = (n_j + s q_j) / (sum n + s)

Empirical Bayes chooses the s that maximises the Dirichlet-multinomial marginal likelihood ::

    prod over groups of  Gamma(s) / Gamma(s + sum n)  prod_j  Gamma(s q_j + n_j) / Gamma(s q_j)

`Moves` applies this to where routes go next, after correcting q for how popular each place is.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaincinv, gammaln

from .._core.arrays import Floats, Ints, group_softmax, group_sum, log, ratio
from .._utils.errors import InputError, arg
from .._utils.values import choice, number, unquoted
from ..bridge._attributes import Reader, Source, attribute_name, store
from ..bridge._graph import Items, Layout, Scan
from ..bridge._line_graph import line_graph

ROLES = ("weight", "stay", "start")
"""The parts of a prior that can be learned."""
_DEFAULTS = {"weight": "weight", "start": "start", "stay": "stay"}
_LIMITS = np.finfo(float)


@dataclass(frozen=True, eq=False)
class Choices:
    """Probabilities of options, such as moves, with a row for each commodity.

    Options with the same `group` are alternatives, as the moves out of one state are. Their
    probabilities sum to 1, or to 0 if all are forbidden.
    """

    values: Floats
    group: Ints

    @classmethod
    def from_logs(cls, logs: Floats, group: Ints) -> "Choices":
        """Return the probabilities that are in proportion to ``exp(logs)`` within each group."""
        size = int(group.max(initial=-1)) + 1
        return cls(np.array([group_softmax(row, group, size)[0] for row in logs]), group)

    def totals(self, counts: Floats) -> Floats:
        """Return, for each option, the sum of `counts` over its group."""
        size = int(self.group.max(initial=-1)) + 1
        return group_sum(counts, self.group, size)[..., self.group]


def waiting_choices(stay: Floats) -> Choices:
    """Return the options to wait in each state, followed by those to leave it."""
    return Choices(np.hstack([stay, 1 - stay]), np.tile(np.arange(stay.shape[1]), 2))


class LearnablePrior:
    """A directed copy of a graph, and its `weight`, `start` and `stay` as `choices`.

    Each array has a row for each of the commodities in `names`. The first name is None, and its row
    holds the plain attributes, which apply to agents whose commodity has none of its own.
    """

    def __init__(
        self, G: nx.Graph, names: Iterable[Hashable], agents: str, sources: dict[str, Any]
    ) -> None:
        if isinstance(G, list | tuple):
            raise InputError(
                "A list of graphs varies by step, so its prior cannot be learned.",
                "Pass one graph, and fit each period to its own data.",
            )
        given = Scan(G)
        if choice(agents, "agents", ("nodes", "edges")) == "edges" and not given.is_line_graph:
            self.graph, sources = line_graph(G, **sources), _DEFAULTS
        else:
            self.graph = (G if G.is_directed() else G.to_directed(as_view=True)).copy()
        scan = Scan(self.graph)
        self.layout = Layout(scan.nodes, scan.is_line_graph, scan.tail, scan.head, scan.keys)
        nodes = scan.node_items()
        self._items = {"weight": scan.edge_items(), "start": nodes, "stay": nodes}

        # The commodities are those that the caller names, and those that the prior's values name.
        # To find the latter, mappings by commodity are first told from mappings by node or edge.
        named = {str(name): name for name in names}
        reader = Reader((None, *named.values()), 0, lenient=True)
        sources = {
            role: reader.interpret(items, sources[role], role)
            for role, items in self._items.items()
        }
        listed = {
            str(name): name
            for role, items in self._items.items()
            for name in _listed(items, sources[role], role)
        }
        others = (name for text, name in listed.items() if text not in named)
        self.names = (None, *named.values(), *others)

        reader = Reader(self.names, 0, lenient=True)

        def read(role: str, *limits: float) -> Floats:
            values = reader.read(self._items[role], sources[role], role, *limits)[:, 0]
            return values + np.zeros((len(self.names), 1))

        weight, start, stay = read("weight", 1.0), read("start", 1.0), read("stay", 0.0, 1.0)
        self.choices = {
            "weight": Choices.from_logs(log(weight), scan.tail),
            "start": Choices.from_logs(log(start), np.zeros(len(scan.nodes), dtype=int)),
            "stay": waiting_choices(stay),
        }
        self.way_out = group_sum(weight, scan.tail, len(scan.nodes)) > 0
        """Whether each state can be left. An agent at a dead end waits without choosing to."""
        self._given = {"weight": weight, "start": start, "stay": stay}

    def write(self, learned: Mapping[str, Floats]) -> nx.DiGraph:
        """Write these probabilities on the copy, and return it. Weights keep their sums."""
        for role, items in self._items.items():
            values = self._given[role]
            if role == "stay" and role in learned:
                values = learned[role][:, : len(items.data)]
            elif role in learned:
                scaled = learned[role] * np.minimum(self.choices[role].totals(values), _LIMITS.max)
                values = np.where(values > 0, np.maximum(scaled, _LIMITS.tiny), 0.0)
            for name, row in zip(self.names, values, strict=True):
                store(items.data, attribute_name(role, name), row)
        return self.graph


def _listed(items: Items, source: Source, role: str) -> list[Hashable]:
    """Return the commodities that attribute values such as ``{"car": 2, "bus": 1}`` name."""
    values = None if callable(source) else Reader.column(items, source, role, required=False)
    return [k for value in map(unquoted, values or ()) if isinstance(value, Mapping) for k in value]


# Shrinkage


_LOG_STRENGTHS = np.arange(-4.0, 17.0)
"""The grid that is searched first: from 0.02 observations, which leaves the counts alone, to nine
million, which leaves the prior alone. The likelihood is flat at both ends, so a search needs it."""
_LOG_SPREAD = 3.0
"""The sd of a vague prior on the log strength, which decides where the counts say nothing."""
_LEAST = 0.5
"""The least share of its mean that a median is given, so that what is rare stays possible."""
_TINY = 1e-300
"""Near the least float. What the prior allows must not round to 0, which would forbid it."""
_STEEPEST = 2.0
"""The largest power of a measure of popularity. At 1, a move's weight is in proportion to it."""


def read_strength(given: Any) -> float:
    """Check a user's `strength`."""
    if not number(given, "strength"):
        raise InputError(f"{arg('strength')} must be above 0, since 0 forbids all unseen moves.")
    return float(given)


class _Posterior(NamedTuple):
    """The Dirichlet laws after the counts. Row 0 pools all, and each other row is a commodity's."""

    mean: Floats
    worth: Floats
    """For each option, the number of observations in its group, plus the prior's strength."""

    def median(self, prior: Choices) -> Floats:
        """Return weights in proportion to the medians of the gamma variables behind each law.

        The median has the least absolute error. It is well under the mean only for an option that
        was seldom or never taken.
        """
        shape = np.maximum(self.mean * self.worth, 0.1)  # below this, _LEAST decides anyway
        weights = self.mean * np.maximum(gammaincinv(shape, 0.5) / shape, _LEAST)
        return ratio(weights, prior.totals(weights))


def shrink(prior: Choices, counts: Floats, strength: float | Floats | None = None) -> _Posterior:
    """Return the posterior after `counts`, which have a row for each of the prior's.

    A commodity's own prior is first corrected by how the others' counts depart from theirs. That
    correction is trusted as far as the commodity's own counts agree with it.
    """
    counts = counts * (prior.values > 0)
    seen = prior.totals(counts)
    expected = seen * prior.values
    everyone, all_expected = counts.sum(axis=0), expected.sum(axis=0)
    if strength is None:
        strength = _best_strength(prior, everyone, ratio(all_expected, seen.sum(axis=0)))

    def corrected(k: int, observed: Floats, predicted: Floats) -> Floats:
        total = prior.totals(predicted)
        padding = strength * ratio(predicted, total)
        factor = np.where(predicted > 0, ratio(observed + padding, predicted + padding), 1.0)
        return ratio(prior.values[k] * factor, prior.totals(prior.values[k] * factor))

    means = [corrected(0, everyone, all_expected)]
    worth = [strength + seen.sum(axis=0)]
    for k in range(1, len(counts)):
        others = np.arange(len(counts)) != k
        centre = corrected(k, counts[others].sum(axis=0), expected[others].sum(axis=0))
        trust = _commodity_strength(prior, counts[k], centre, strength + seen[others].sum(axis=0))
        means.append((counts[k] + trust * centre) / (seen[k] + trust))
        worth.append(seen[k] + trust)
    return _Posterior(np.where(prior.values > 0, np.maximum(means, _TINY), 0.0), np.array(worth))


def _best_strength(prior: Choices, counts: Floats, centre: Floats) -> float:
    """Return the strength about `centre` that makes `counts` likeliest."""
    evidence = _marginal_likelihood(prior, counts, centre)
    return _likeliest_strength(evidence, _options_per_group(prior, centre))


def _commodity_strength(prior: Choices, counts: Floats, centre: Floats, support: Floats) -> Floats:
    """Return how many observations `centre`, learned from the others, is worth to one commodity.

    `support` is what it would be worth if all commodities were known to move alike.
    """
    evidence = _marginal_likelihood(prior, counts, centre)

    def worth(likeness: float) -> Floats:
        return 1 / (1 / support + 1 / likeness)

    # Commodities are presumed to resemble each other ten times as much as they do a flat prior.
    usual = 10 * _options_per_group(prior, centre)
    return worth(_likeliest_strength(lambda likeness: evidence(worth(likeness)), usual))


def _options_per_group(prior: Choices, centre: Floats) -> float:
    """Return the mean number of options in a group: the strength of a flat Dirichlet."""
    groups = prior.group[centre > 0]
    return max(len(groups), 1) / max(len(np.unique(groups)), 1)


def _marginal_likelihood(
    prior: Choices, counts: Floats, centre: Floats
) -> Callable[[float | Floats], float]:
    """Return the log marginal likelihood, as a function of one strength or of one per option."""
    taken = np.flatnonzero(counts * centre)
    first = taken[np.unique(prior.group[taken], return_index=True)[1]]
    totals = prior.totals(counts)[first]

    def evidence(strength: float | Floats) -> float:
        strength = np.broadcast_to(strength, counts.shape)
        of_option = np.maximum(strength[taken] * centre[taken], _TINY)
        of_group = strength[first]
        options = gammaln(of_option + counts[taken]) - gammaln(of_option)
        return float(options.sum() - (gammaln(of_group + totals) - gammaln(of_group)).sum())

    return evidence


def _likeliest_strength(evidence: Callable[[float], float], usual: float) -> float:
    """Return the strength of highest posterior density, under a log-normal prior about `usual`."""

    def loss(log_strength: float) -> float:
        surprise = 0.5 * ((log_strength - np.log(usual)) / _LOG_SPREAD) ** 2
        return surprise - evidence(np.exp(log_strength))

    near = min(_LOG_STRENGTHS, key=loss)
    return float(np.exp(minimize_scalar(loss, bounds=(near - 1, near + 1)).x))


# Where routes go next


class Moves:
    """The pairs of joined states, and the prior's `choices` among them.

    A route cannot tell parallel edges apart, so they are one pair, and share it as the prior does.
    """

    def __init__(self, prior: LearnablePrior) -> None:
        self._layout = layout = prior.layout
        size, weight = len(layout.states), prior.choices["weight"].values
        pairs, self._pair = np.unique(layout.move_src * size + layout.move_dst, return_inverse=True)
        self.src, self.dst = np.divmod(pairs, size)
        self.choices = Choices(group_sum(weight, self._pair, len(pairs)), self.src)
        self._share = ratio(weight, self.choices.values[:, self._pair])

    def fit(self, counts: Floats, starts: Floats, strength: float | None) -> Floats:
        """Return the probability of each edge, with a row for each of the prior's.

        The routes are split into two random halves. `counts` and `starts` are indexed by the half,
        and then by the commodity.
        """
        total = counts.sum(axis=0)
        if strength is not None:
            learned = shrink(self.choices, total, strength).mean
        else:
            lift = self._slopes(counts, starts) @ self._popularity(total, starts.sum(axis=0))
            prior = Choices.from_logs(log(self.choices.values) + lift, self.src)
            posterior = shrink(prior, total)
            seen = prior.totals(total.sum(axis=0)) > 0
            learned = np.where(seen, posterior.median(prior), posterior.mean)
        return learned[:, self._pair] * self._share

    def _popularity(self, counts: Floats, starts: Floats) -> Floats:
        """Return three measures of how much each move's destination is used by other moves.

        They are the logarithms of its other visits, of the other visits that the prior expects, and
        for an edge, of the visits to its opposite direction.
        """
        size = len(self._layout.states)
        taken = counts.sum(axis=0)
        expected = (self.choices.totals(counts) * self.choices.values).sum(axis=0)
        visits = group_sum(taken, self.dst, size) + starts.sum(axis=0)
        opposite = np.zeros(len(taken))
        if self._layout.on_edges:
            nodes, tail, head = self._layout.junctions
            codes = np.append(tail * len(nodes) + head, head * len(nodes) + tail)
            street, back = np.split(np.unique(codes, return_inverse=True)[1], 2)
            onward = (back[self.dst] != street[self.src]) & (tail != head)[self.dst]
            opposite = group_sum(visits, street, 2 * size)[back[self.dst]] * onward
        others = group_sum(expected, self.dst, size)[self.dst] - expected
        return np.log1p([visits[self.dst] - taken, others, opposite])

    def _slopes(self, counts: Floats, starts: Floats) -> Floats:
        """Return the powers of the measures of popularity that best correct the prior.

        Each half of the routes is predicted from the other, because a route that comes back would
        vouch for its own moves. The powers are 0 unless the Bayesian information criterion favours
        them.
        """
        popularity = np.hstack([self._popularity(counts[i], starts[i]) for i in (1, 0)])
        departures = self.choices.totals(counts)
        seen = departures.any(axis=1).ravel()
        popularity, taken = popularity[:, seen], counts.sum(axis=1).ravel()[seen]
        group = np.append(self.src, self.src + len(self._layout.states))[seen]
        expected = (departures * self.choices.values).sum(axis=1).ravel()[seen]
        prior = Choices(expected, np.unique(group, return_inverse=True)[1])

        def centre(slopes: Floats) -> Floats:
            weights = prior.values * np.exp(slopes @ popularity)
            return ratio(weights, prior.totals(weights))

        def loss(unknowns: Floats) -> float:
            log_strength, slopes = unknowns[0], unknowns[1:]
            return -_marginal_likelihood(prior, taken, centre(slopes))(np.exp(log_strength))

        flat = np.zeros(len(popularity))
        plain = np.append(np.log(_best_strength(prior, taken, centre(flat))), flat)
        bounds = [_LOG_STRENGTHS[[0, -1]], *[(-_STEEPEST, _STEEPEST)] * len(flat)]
        best = minimize(loss, plain, method="L-BFGS-B", bounds=bounds)
        price = len(flat) / 2 * np.log1p(taken.sum())
        return best.x[1:] if loss(plain) - best.fun > price else flat
