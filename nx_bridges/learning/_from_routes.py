"""Learn a prior from the routes that agents took: check them against the graph, count, and fit.

Moves and starts are simply counted, and `_choices` blends the counts with the prior.

Waiting is learned from timed positions, called *fixes*, that may be several steps apart. Between
two fixes the states passed are known, and so is the number of steps spent waiting, but not where.
Expectation-maximisation shares those steps out. Only time between fixes counts, so a stay that a
track's start or end cuts short adds its waits and no departure.

The waits on a visit are geometric, and their mean is the odds ``stay / (1 - stay)``. Each state's
rate has a beta prior, whose mean odds are ``pace * (scale * given odds ** power + offset)``. The
scale, power, offset and the prior's strength are shared by all states, and each commodity has its
own pace.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln

from .._core.arrays import Floats, Ints, group_sum, ratio
from .._utils.errors import InputError, arg, brief, listing
from .._utils.signatures import plain_signature
from .._utils.values import choice, is_mapping, whole
from ..bridge._attributes import Source
from ..bridge._commodities import read_commodities
from ..bridge._flows import Trajectory
from ..bridge._graph import Parked
from ._choices import LearnablePrior, Moves, read_strength, shrink, waiting_choices

Routes = Iterable[Sequence[Any]] | Mapping[Hashable, Iterable[Sequence[Any]]]


class _Journey(NamedTuple):
    """A route or a track, as the user gave it."""

    place: str
    """What errors call it, such as ``routes['car'][3]``."""
    states: list[Any]


_ByCommodity = dict[Hashable, list[_Journey]]


@plain_signature
def fit_prior(
    L: nx.Graph,
    routes: Routes | None = None,
    *,
    tracks: Routes | None = None,
    every: int = 1,
    strength: float | None = None,
    broken: str = "raise",
    agents: str = "nodes",
    weight: Source = "weight",
    start: Source = "start",
    stay: Source = "stay",
) -> nx.DiGraph:
    r"""Learn a prior from the routes that agents took, and return it on a copy of L.

    The routes give `weight` and `start`, and timed tracks give `stay`. What is learned is blended
    with the prior already on L, so a move that no route takes keeps a little weight. What L forbids
    stays forbidden. L itself is not changed.

    Parameters
    ----------
    L : NetworkX graph
        A graph whose nodes are the states. For agents who travel on edges, that is a line graph.
    routes : list of sequences of states, or ``{commodity: list}``
        The states that each agent passed, in order. A state that is repeated counts as a move round
        a self-loop if there is one, and is otherwise ignored. A route cannot tell parallel edges
        apart, so they share each move in proportion to their weights.
    tracks : like `routes`, optional
        For each route, the agent's state at steps 0, `every`, ``2 * every`` and so on. Each of
        these is called a fix. None or NaN is a missed fix, and a route that was not timed has an
        empty track. Tracks with a fix at every step need no `routes`, and a repeated state then
        counts as waiting.
    every : int
        The number of steps from one fix to the next.

    Returns
    -------
    networkx.DiGraph or networkx.MultiDiGraph
        The copy is directed even if L is not, because each direction learns its own weight. The
        attributes `weight`, `start` and `stay` hold what was learned from all routes together. If
        the routes are given by commodity, each commodity also gets attributes such as
        ``weight_car``. A commodity that is not listed keeps the attributes that it had.

    Other Parameters
    ----------------
    strength : number, optional
        How many observed departures from a state the prior on L is worth, in a weighted mean of
        that prior and the routes. By default the routes decide it, and the prior is also corrected
        for how popular each move's destination is.
    broken : {"raise", "skip"}
        What to do if a route makes a move that L lacks or forbids: raise an error that names the
        route, or ignore the move.
    agents : {"nodes", "edges"}
        With "edges", the states are the edges of L, and the result is its line graph.
    weight, start, stay : attribute name, number, mapping or function
        Where to read the prior on L, as for `solve`. The copy always has the default names. A state
        whose `start` is 0 keeps that value, even if routes begin there.

    Raises
    ------
    InputError
        If a route is broken, a track leaves its route, or the prior varies by step.

    See Also
    --------
    fit_prior_to_counts : Learn a prior from counts alone.

    Notes
    -----
    The moves out of a state have a Dirichlet prior, whose mean :math:`q` is the prior on L and
    whose strength is :math:`s`. A move that was taken :math:`n_j` times gets the posterior mean

    .. math:: p_j = \frac{n_j + s q_j}{\sum_i n_i + s},

    and the weights out of a state keep their total. With `strength` given, that is the whole rule.
    By default the data decide three more things.

    - :math:`s` maximises the marginal likelihood (empirical Bayes). It is large if the routes look
      like draws from the prior.
    - :math:`q_j` is raised for moves into popular places. It is multiplied by powers of three
      numbers: the destination's other visits, the visits that the prior expects there, and for an
      edge, the visits to its opposite direction. So even a state that no route leaves can
      learn. The powers are fitted by predicting each half of the routes from the other, and are 0
      unless the Bayesian information criterion favours them.
    - Out of a state that some route leaves, each weight is a posterior median, which has the least
      absolute error: about :math:`n_j + s q_j - 1/3`, and never under half of the mean. The mean
      would leak more flow into moves that nobody takes.

    Each commodity's prior is first corrected by the routes of the other commodities. Its own routes
    then count for more, the more they disagree with that. A commodity with few routes, or none,
    therefore borrows from the rest, but what it is forbidden stays forbidden.

    The steps between two fixes are shared among the states passed, by expectation-maximisation. The
    prior's waiting times are first rescaled all together, so states that no track passes improve
    too, and the prior needs no `stay` of its own. Dead ends, and states whose `stay` is 1, keep
    their value. If a fix is further on than one move a step can reach, it is taken to be that much
    later. If a route passes a state twice, a fix there is assigned to the visit that keeps the
    agent's speed steadiest, which is a guess.

    References
    ----------
    Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network flow
    under aggregation", for the prior's part in the bridge. The paper takes that prior as given.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> learned = nxb.fit_prior(G, [["a", "b"]] * 6 + [["a", "c"]] * 3, strength=3)
    >>> [round(data["weight"], 2) for data in learned["a"].values()]
    [1.75, 1.0, 0.25]
    """
    # Read the arguments, and the prior that is on L.
    every = whole(every, "every", 1)
    strength = None if strength is None else read_strength(strength)
    skip = choice(broken, "broken", ("raise", "skip")) == "skip"
    paths = None if routes is None else _by_commodity(routes, "routes")
    fixes = None if tracks is None else _by_commodity(tracks, "tracks")
    given = _check_pairing(paths, fixes, every)
    names = [name for name in given if name is not None]
    sources = {"weight": weight, "start": start, "stay": stay}
    prior = LearnablePrior(L, read_commodities(names or None).named, agents, sources)

    # Count each commodity's starts and moves, and cut its tracks into gaps between fixes.
    moves = Moves(prior)
    tallies = [_Tally(prior, moves, k, every, skip) for k in range(len(prior.names))]
    for name, tally in zip(prior.names, tallies, strict=True):
        tally.read((paths or {}).get(name), (fixes or {}).get(name))

    # Shrink the counts towards the prior.
    starts = np.stack([tally.starts for tally in tallies], axis=1)
    learned = {
        "weight": moves.fit(np.stack([tally.moves for tally in tallies], axis=1), starts, strength),
        "start": shrink(prior.choices["start"], starts.sum(axis=0)).mean,
    }
    if fixes is not None:
        if not any(tally.gaps for tally in tallies):
            raise InputError("No track has two fixes, so the tracks say nothing about waiting.")
        learned["stay"] = _fit_stay(prior, [tally.gaps for tally in tallies], strength)
    return prior.write(learned)


def _check_pairing(
    routes: _ByCommodity | None, tracks: _ByCommodity | None, every: int
) -> _ByCommodity:
    """Check that the tracks match the routes. Return the routes, or else the tracks."""
    if tracks is None and every > 1:
        raise InputError(f"{arg('every')} spaces the fixes in tracks, but there are no tracks.")
    if routes is None and every > 1:
        raise InputError(
            f"With a fix every {every} steps, the tracks do not show the states between the fixes.",
            f"Pass each track's route in {arg('routes')}.",
        )
    given = tracks if routes is None else routes
    if not given or not any(states for group in given.values() for _, states in group):
        raise InputError("There are no routes to learn from.")
    for name, timed in (tracks or {}).items():
        if name not in given:
            raise InputError(
                f"tracks has the commodity {name!r}, but routes has {listing(list(given))}.",
                "Give both by commodity, or neither.",
            )
        if len(timed) != len(given[name]):
            whose = "" if name is None else f" of {name!r}"
            raise InputError(
                f"There are {len(timed):,} tracks for {len(given[name]):,} routes{whose}.",
                "Give one track for each route, an empty one if it was not timed.",
            )
    return given


def _by_commodity(given: Any, name: str) -> _ByCommodity:
    """Accept sequences of states, or ``{commodity: sequences}``."""
    if not isinstance(given, Mapping):
        return {None: list(_sequences(given, name))}
    return {kind: list(_sequences(given[kind], f"{name}[{kind!r}]")) for kind in given}


def _sequences(given: Any, name: str) -> Iterator[_Journey]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list of sequences of states, not {brief(given)}.")
    for label, states in given.items() if is_mapping(given) else enumerate(given):  # type: ignore[attr-defined]
        place = f"{name}[{label!r}]"
        if isinstance(states, str | Mapping | set) or not isinstance(states, Iterable):
            raise InputError(f"{place} must be a sequence of states, not {brief(states)}.")
        yield _Journey(place, _states(states, place))


def _states(given: Any, place: str) -> list[Any]:
    """Return a list of states, in which an edge is a tuple and a missed fix is None."""
    if isinstance(given, Trajectory):
        given = given.states
    states = given.tolist() if hasattr(given, "tolist") else list(given)
    kinds = set(map(type, states))
    if Parked in kinds:
        raise InputError(f"{place} has parking, which is not learned.", "Cut it where it parks.")
    if list in kinds:
        states = [tuple(state) if isinstance(state, list) else state for state in states]
    if any(issubclass(kind, float) for kind in kinds):
        states = [None if isinstance(s, float) and math.isnan(s) else s for s in states]
    return states


class _Tally:
    """What the routes show of the commodity in row `k` of the prior."""

    def __init__(self, prior: LearnablePrior, moves: Moves, k: int, every: int, skip: bool) -> None:
        self._layout, self._every, self._skip = prior.layout, every, skip
        self._who = "" if prior.names[k] is None else f" for {prior.names[k]!r}"
        self._absorbing = prior.choices["stay"].values[k, : len(prior.layout.states)] == 1
        ends = zip(moves.src.tolist(), moves.dst.tolist(), strict=True)
        self._pairs = {pair: number for number, pair in enumerate(ends)}
        self._open = ((moves.choices.values[k] > 0) & ~self._absorbing[moves.src]).tolist()
        self.moves = np.zeros((2, len(moves.src)))
        """How often each pair of `Moves` is taken, with a row for each of two random halves."""
        self.starts = np.zeros((2, len(prior.layout.states)))
        self.gaps = _Gaps()

    def read(self, routes: list[_Journey] | None, tracks: list[_Journey] | None) -> None:
        """Count the moves and starts of the routes, or else of the tracks, and find the gaps."""
        has_routes = routes is not None
        followed = []
        for number, journey in enumerate(routes or tracks or ()):
            path, moves = self._follow(journey, is_route=has_routes)
            if path:
                followed.append((path[0], [move for move in moves if move >= 0]))
            if tracks is not None:
                self._add_gaps(path, moves, *self._locate(tracks[number], path, has_routes))

        # Deal the routes into two random halves, whatever order they were given in.
        followed.sort()
        for turn, i in enumerate(np.random.default_rng(0).permutation(len(followed))):
            start, moves = followed[i]
            self.starts[turn % 2, start] += 1
            np.add.at(self.moves[turn % 2], moves, 1)

    def _follow(self, journey: _Journey, is_route: bool) -> tuple[list[int], list[int]]:
        """Return the path without its waits, and each move's pair, or -1 where it is broken."""
        place, states = journey
        known = [i for i, state in enumerate(states) if is_route or state is not None]
        visited = self._layout.find_all([states[i] for i in known], place).tolist()
        path, moves = visited[:1], []
        for (position, here), (after, there) in pairwise(zip(known, visited, strict=True)):
            move = self._pairs.get((here, there), -1)
            allowed = move >= 0 and self._open[move]
            if here == there and not (is_route and allowed):
                continue
            if not allowed and not self._skip:
                ban = "stay is 1" if self._absorbing[here] else "the weight is 0"
                forbidden = f"the prior forbids it{self._who} ({ban})"
                why = "the graph does not join them" if move < 0 else forbidden
                raise InputError(
                    f"{place} goes from {brief(states[position])} (position {position}) to "
                    f"{brief(states[after])}, but {why}.",
                    f"Mend the route or the graph, or pass {arg('broken', 'skip')}.",
                )
            path.append(there)
            moves.append(move if allowed else -1)
        return path, moves

    def _locate(
        self, track: _Journey, path: list[int], has_route: bool
    ) -> tuple[list[int], list[int]]:
        """Return the step of each fix, and its position on `path`.

        Unless the track `has_route`, the path was made from these same fixes.
        """
        place, fixes = track
        known = [i for i, fix in enumerate(fixes) if fix is not None]
        states = self._layout.find_all([fixes[i] for i in known], place).tolist()
        times = [i * self._every for i in known]
        positions: list[int] = []
        for i, state in zip(known, states, strict=True):
            try:
                positions.append(path.index(state, positions[-1] if positions else 0))
            except ValueError:
                raise InputError(
                    f"{place} is at {brief(fixes[i])} (position {i}), but its route does not pass "
                    "there after the previous fix.",
                    "Give each track the same place in its list as its route has.",
                ) from None
        if positions and has_route:
            positions = _steadiest(path, states, times, positions[0])
        return times, positions

    def _add_gaps(
        self, path: list[int], moves: list[int], times: list[int], positions: list[int]
    ) -> None:
        """Record the stretch of `path` between each fix and the next.

        A fix that comes too soon for one move a step is taken to be later, and the next gap makes
        up for that.
        """
        clock = times[0] if times else 0
        for time, (before, here) in zip(times[1:], pairwise(positions), strict=True):
            if -1 in moves[before:here]:
                clock = time
            else:
                waits = max(time - clock - (here - before), 0)
                self.gaps.add(path[before : here + 1], waits)
                clock += waits + here - before


def _steadiest(path: list[int], states: list[int], times: list[int], first: int) -> list[int]:
    """Return where on `path` each fix is, which is in doubt if the path comes back to its state.

    Of the visits in reach at one move a step, take one that leaves the later fixes in reach too,
    and then the one nearest to a steady pace. Always taking the first would count moves as waits.
    """
    visits = defaultdict(list)
    for position, state in enumerate(path):
        visits[state].append(position)

    # Going backwards, find each fix's latest possible visit, and the earliest from which the next
    # fix is still in reach.
    latest = [len(path)] * (len(states) + 1)
    needed = [0] * len(states)
    for i in reversed(range(len(states))):
        candidates = visits[states[i]]
        needed[i] = latest[i] = candidates[bisect_right(candidates, latest[i + 1]) - 1]
        if i + 1 < len(states):
            soonest = bisect_left(candidates, needed[i + 1] - (times[i + 1] - times[i]))
            needed[i] = min(candidates[min(soonest, len(candidates) - 1)], latest[i])

    # Going forwards, choose among the visits in reach.
    positions = [first]
    for i in range(1, len(states)):
        before = positions[-1]
        steps = times[i] - times[i - 1]
        candidates = visits[states[i]]
        start = bisect_left(candidates, before)
        stop = max(bisect_right(candidates, min(before + steps, latest[i])), start + 1)
        steady = before + steps * (latest[-2] - before) / (times[-1] - times[i - 1])
        ranked = ((max(needed[i] - at, 0), abs(at - steady), at) for at in candidates[start:stop])
        positions.append(min(ranked)[2])
    return positions


# Waiting


_ROUNDS = 200
"""The most rounds, in case the rates change very slowly. `_SETTLED` usually ends them sooner."""
_SETTLED = 0.005
"""Stop when no rate moves by more than this over the root of its number of steps: a hundredth of
the largest standard error that a rate can have."""
_USUAL = np.array([0.0, 1.0, -3.0, 1.0])
_SPREAD = np.array([2.0, 0.3, 3.0, 2.0])
"""The mean and sd of a vague prior on the log scale, power and log offset of the odds, and on the
log strength. Its mean leaves the given odds as they are, but for an offset that lifts a 0."""
_BOUNDS = [(-12, 12), (0.1, 2), (-12, 12), (-5, 12)]
"""These keep the exponentials finite, and the power positive so that states keep their order."""
_PACE_VISITS = 20
"""It takes about this many visits to believe half of a commodity's difference in pace."""


class _Gaps:
    """The stretches between fixes: the states passed, and the steps spent waiting among them."""

    def __init__(self) -> None:
        self._paths: dict[tuple[int, int], Counter[tuple[int, ...]]] = defaultdict(Counter)
        """How often each path was taken, by its length and its number of waits."""

    def __bool__(self) -> bool:
        return bool(self._paths)

    def add(self, path: list[int], waits: int) -> None:
        """Record that an agent passed these states between two fixes, and waited so often."""
        self._paths[len(path), waits][tuple(path)] += 1

    @cached_property
    def _batches(self) -> list[tuple[int, Ints, Floats]]:
        return [
            (waits, np.array(list(paths)), np.array(list(paths.values()), dtype=float)[:, None])
            for (_, waits), paths in self._paths.items()
        ]

    def expected(self, stay: Floats) -> Floats:
        """Return the expected waits in each state under these rates, then the departures."""
        waited, left = np.zeros((2, len(stay)))
        for waits, paths, repeats in self._batches:
            shared = repeats * _share_waits(stay[paths], waits)
            waited += group_sum(shared.ravel(), paths.ravel(), len(stay))
            left += group_sum(repeats.repeat(paths.shape[1] - 1), paths[:, :-1].ravel(), len(stay))
        return np.append(waited, left)


def _share_waits(stay: Floats, waits: int) -> Floats:
    """Return the expected waits at each place of each path, given that they sum to `waits`.

    The waits are independent geometric variables given their sum, so their means follow from those
    for one wait fewer, as in the mean value analysis of a closed queueing network.
    """
    stay = np.maximum(stay, 1e-12)  # Waits that were seen must go somewhere.
    expected = np.zeros(stay.shape)
    for done in range(waits):
        growth = stay * (1 + expected)
        expected = growth * ((done + 1) / growth.sum(axis=1, keepdims=True))
    return expected


def _fit_stay(prior: LearnablePrior, gaps: list[_Gaps], strength: float | None) -> Floats:
    """Return the probabilities of waiting and of leaving, a row for each of the prior's.

    The odds of waiting are the mean waits per visit. Those of the prior are first corrected as a
    whole, and for each commodity's pace, so that states never seen also gain from the tracks.
    """
    size = len(prior.layout.states)
    stay = prior.choices["stay"].values[:, :size]
    free = np.tile(prior.way_out & (stay < 1), 2)
    odds = ratio(stay, 1 - stay)
    pace = np.ones((len(stay), 1))
    fitted = (1 + odds) / (2 + odds)
    parameters = _USUAL
    for done in range(_ROUNDS):
        # The expectation step shares out the waits under the current rates.
        rates = np.where(free[:, :size], fitted[:, :size], 1.0)
        counts = free * np.array(list(map(_Gaps.expected, gaps, rates)))
        waited, left = np.split(counts, 2, axis=1)

        # The maximisation step seldom refits the shared correction, which is slow and soon settles.
        if done < 5 or done % 5 == 0:
            parameters = _calibrate(odds, pace, waited, left, parameters)
        centre, visits = _corrected(odds, parameters)
        pace = _pace(centre, waited, left)
        centre *= pace
        worth = (visits if strength is None else strength) * np.tile(1 + centre[0], 2)
        fitted = shrink(waiting_choices(centre / (1 + centre)), counts, worth).mean
        if done and (abs(fitted[:, :size] - rates) * np.sqrt(waited + left)).max() < _SETTLED:
            break
    return np.where(free, fitted, prior.choices["stay"].values)


def _corrected(odds: Floats, parameters: Floats) -> tuple[Floats, float]:
    """Return the odds of waiting after the shared correction, and the visits they are worth."""
    log_scale, power, log_offset, log_strength = parameters
    return np.exp(log_scale) * odds**power + np.exp(log_offset), np.exp(log_strength)


def _pace(odds: Floats, waited: Floats, left: Floats) -> Floats:
    """Return how much longer each commodity waits than all agents do in the same states."""
    expected = left * odds
    shared = ratio(expected, expected.sum(axis=0)) * waited.sum(axis=0)
    padding = _PACE_VISITS * (waited.sum() + 1) / (left.sum() + 1)
    observed = (waited * expected.any(axis=0)).sum(axis=1, keepdims=True)
    return (observed + padding) / (shared.sum(axis=1, keepdims=True) + padding)


def _calibrate(odds: Floats, pace: Floats, waited: Floats, left: Floats, guess: Floats) -> Floats:
    """Return the shared correction and the log strength with the best marginal likelihood.

    The beta prior has the corrected odds as its mean, so that travel repeats stay unbiased.
    """
    steps = waited + left
    seen = steps.any(axis=0)
    # Pool the commodities by their departures, or by their steps where nobody left.
    weights = np.where(left.any(axis=0), left, steps)
    share = ratio(weights, weights.sum(axis=0))
    odds, pace = ((share * values).sum(axis=0)[seen] for values in (odds, pace))
    waited, left = waited.sum(axis=0)[seen], left.sum(axis=0)[seen]

    def loss(parameters: Floats) -> float:
        corrected, visits = _corrected(odds, parameters)
        waits = visits * pace * corrected
        evidence = betaln(waits + waited, visits + 1 + left) - betaln(waits, visits + 1)
        return float(0.5 * np.square((parameters - _USUAL) / _SPREAD).sum() - evidence.sum())

    return minimize(loss, guess, method="L-BFGS-B", bounds=_BOUNDS).x
