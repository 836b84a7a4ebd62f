"""The kinds of observation, and how each becomes linear conditions on the agents' paths.

A kind of observation is a subclass of `Observation`. Its one method, `_observed`, yields `Observed`
sets, which say for each count which states, or which arcs, add up to it.

To add a kind, write such a subclass. `Total` is the shortest here, and docs/architecture.md works
through a new one. Nothing else needs to change: the solvers, the errors and the report of the fit
see only `Observed`. `_entries` reads the counts themselves, in the forms that users give.
"""

import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from .._core.arrays import Bools, Floats, Ints, members
from .._core.chain import ALL, STEADY
from .._core.constraints import CountSet
from .._utils.errors import Advice, InputError, amount, arg, brief, many
from .._utils.values import choice, is_mapping, whole
from ._attributes import find_turns
from ._entries import edge_attribute_by_step, ends_agree, graph_at, read_deviations, read_entries
from ._graph import PARKED, Layout, Parked, is_hashable, locate, reverse
from ._prior import CompiledPrior

_LARGEST_SD = 1e100
"""An sd is capped at this before it is squared, so that its square is finite."""


# What every kind provides


@dataclass(eq=False)
class Observed:
    """A set of counts for one step or interval and one commodity, in the user's unit.

    Count j is the linear function ``<f_j, M>`` of the path law M, where f_j adds up the entries of
    `index` whose `row` is j. The paper's mu_0 and mu_N are two such sets.
    """

    keys: Sequence[Any]
    """What the user calls each counted place."""
    counts: Floats
    sd: Floats
    """The standard deviation of each count. A count whose sd is 0 is exact."""
    index: Ints
    """The states at step `start`, none of them twice, or the arcs during ``start <= t < stop``."""
    row: Ints
    """For each entry of `index`, the position of the key that it adds to."""
    start: int
    stop: int | None = None
    """This is None for counts of states. A steady flow's one period is from 0 to 1."""
    commodity: int | None = None
    """The commodity's position, from ``prior.commodities.select``. None counts all agents."""
    upper: bool = False
    """Whether the counts are upper limits."""
    covers: str | None = None
    """This is "network" if every agent on the network is counted, and "all" if the parked are."""
    implied: bool = False
    """Whether these follow from other counts, and so stay out of reports."""
    source: int = 0
    """The observation's position in the call. This and the rest are filled in by `observed_by`."""
    name: str = ""
    kind: str = ""
    remedy: Advice | None = None

    @property
    def is_snapshot(self) -> bool:
        """Whether these count agents in states, and are neither passages nor limits."""
        return self.stop is None and not self.upper

    @property
    def is_exact(self) -> bool:
        return not self.sd.any()

    @property
    def is_whole(self) -> bool:
        return not (self.counts % 1).any()

    @property
    def counts_each_state(self) -> bool:
        """Whether every state on the network has a count of its own."""
        return self.covers == "network" and len(self.keys) == len(self.index)

    def per_agent(self, agents: float) -> CountSet:
        """Return the counts as the core takes them: as shares of all agents, and without names."""
        return CountSet(
            self.source,
            self.start,
            self.stop,
            self.commodity,
            self.index,
            self.row,
            target=self.counts / agents,
            variance=np.square(np.minimum(self.sd / np.sqrt(agents), _LARGEST_SD)),
            upper=self.upper,
        )

    def describe(self, i: int) -> str:
        """Name one count, as in "40 at 'a' in final"."""
        count, key = amount(self.counts[i]), brief(self.keys[i])
        if self.kind == "Total":
            everyone = many(self.counts[i], "agent" if self.stop is None else "trip")
            return f"{everyone if self.keys[i] is None else f'{count} of {key}'} in {self.name}"
        if self.upper:
            where = "at" if self.stop is None else "along"
            return f"at most {count} {where} {key} in {self.name} at step {self.start}"
        return f"{count} at {key} in {self.name}"

    def only(self, keep: Bools) -> "Observed":
        """Return the set with only the counts where `keep` is true."""
        kept_entries = keep[self.row]
        renumbered = np.cumsum(keep) - 1
        return replace(
            self,
            keys=[self.keys[i] for i in np.flatnonzero(keep).tolist()],
            counts=self.counts[keep],
            sd=self.sd[keep],
            index=self.index[kept_entries],
            row=renumbered[self.row[kept_entries]],
        )


class Observation(ABC):
    """Something known about the agents. It is checked when it meets a graph."""

    _remedy: ClassVar[Advice | None] = None
    """What to try when no flow fits an observation of this kind."""
    _steady: ClassVar[bool] = False
    """Whether it has a meaning without time. Only counts of arcs can."""

    @abstractmethod
    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        """Yield the counts as arrays. `place` names this observation in errors.

        ``prior.layout`` numbers the states, of which the parking states come last, and
        ``prior.chain`` has the arcs between them. `_entries` has functions that check the counts.
        """

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} values>"
            if is_mapping(value) and len(value) > 4
            else f"{name}={brief(value)}"
            for name, value in vars(self).items()
            if value is not None and value is not False
        )
        return f"{type(self).__name__}({', '.join(shown)})"


Observations = Observation | Iterable[Observation] | Mapping[Any, Any] | str
"""What `observations` may be. Plain counts, by edge or as an attribute name, mean `Passages`."""


def sd_remedy(kind: str) -> Advice:
    """Return the advice to soften counts of this kind."""
    remedy = f"If the counts may be wrong, give them an sd, as in {kind}(..., sd=...)."
    return Advice(remedy, key="sd")


def total_variance(sd: Floats) -> float:
    """Return the variance of a sum of counts."""
    return float(np.square(np.minimum(sd, _LARGEST_SD)).sum())


# The kinds


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Observation):
    """Counts of the agents that are in some states at one step.

    Parameters
    ----------
    t : int
        The step, from 0 to `steps`.
    counts : mapping, Series, array or attribute name
        ``{state: agents}``. A state is a node, or an edge if the agents are on edges. The key
        `PARKED` counts all parked agents, ``Parked(lot)`` those in one lot, and a `Sum` several
        states together. An array has a count for every state. In a temporal network, an attribute
        is read from graph t.
    commodity : optional
        The kind of agent that was counted (default: all agents together).
    complete : bool, default False
        If True, the states that are left out are empty. Otherwise nothing is assumed about them.
    sd : number or mapping, optional
        The standard deviation of the counts' errors, in their unit. A count without one is met
        exactly. A count with one is weighed against the prior, and may be fitted far from its
        value.

    Examples
    --------
    >>> G = nx.DiGraph([(0, 1), (0, 2), (0, 3)])
    >>> result = nxb.solve(G, {0: 10}, None, 1, observations=[nxb.Snapshot(1, {1: 6})])
    >>> round(result.marginal(1)[2], 6)
    2.0
    """

    t: int
    counts: Any
    commodity: Hashable = None
    complete: bool = False
    sd: Any = None

    _remedy = sd_remedy("Snapshot")

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        t = whole(self.t, f"{place}: t", 0, prior.chain.steps)
        k = prior.commodities.select(self.commodity, place)
        keys, counts = read_entries(prior, self.counts, place, graphs=graph_at(prior, t))
        index, row = states_of(prior.layout, keys, place)
        if choice(self.complete, f"{place}: complete", (True, False)):
            keys, counts, index, row = _completed(prior.layout.states, keys, counts, index, row)
        sd = read_deviations(self.sd, keys, place)
        size = len(prior.layout.states)
        for part in _disjoint(Observed(keys, counts, sd, index, row, t, commodity=k), size):
            if len(part.index) == size and part.index.max() < size:
                part.covers = "network"
            yield part


def _completed(
    states: list[Any], keys: list[Any], counts: Floats, index: Ints, row: Ints
) -> tuple[list[Any], Floats, Ints, Ints]:
    """Add a count of zero for each state that no key counts."""
    size = len(states)
    if {Sum, Parked}.isdisjoint(map(type, keys)):  # The usual case keeps the states' own order.
        every = np.arange(size)
        return states, np.bincount(index, counts, size).astype(float), every, every.copy()
    empty = np.flatnonzero(np.bincount(index, minlength=size)[:size] == 0)
    return (
        [*keys, *(states[i] for i in empty.tolist())],
        np.append(counts, np.zeros(len(empty))),
        np.append(index, empty),
        np.append(row, len(keys) + np.arange(len(empty))),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Passages(Observation):
    """Counts of the agents that pass some edges, as a roadside detector gives them.

    A *passage* is one agent moving along an edge once or, for agents on edges, moving into it.
    Waiting and leaving parking are not passages. Nothing is assumed about edges that are left out.

    Parameters
    ----------
    counts : mapping, Series, array or attribute name
        ``{edge: passages}``. For agents on edges, the key ``(edge, edge)`` counts a turn. A `Sum`
        as a key counts several edges or turns together. An array has a count for every edge.
    start, stop : int, optional
        Count the moves from step t to t + 1 for ``start <= t < stop`` (default: all steps). A
        steady flow has no steps, so leave both out for `solve_steady`.
    commodity : optional
        The kind of agent that was counted (default: all agents together).
    sd : number or mapping, optional
        The standard deviation of the counts' errors, in their unit. A count without one is met
        exactly. A count with one is weighed against the prior, and may be fitted far from its
        value.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
    >>> detector = nxb.Passages({("b", "d"): 7})
    >>> result = nxb.solve(G, {"a": 10}, None, 2, observations=[detector])
    >>> round(result.flow()["a", "c"], 6)
    3.0
    """

    counts: Any
    start: int = 0
    stop: int | None = None
    commodity: Hashable = None
    sd: Any = None

    _remedy = sd_remedy("Passages")
    _steady = True

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        start, stop = self._span(prior.chain.steps, place)
        k = prior.commodities.select(self.commodity, place)
        keys, counts = read_entries(
            prior, self.counts, place, edges=True, graphs=slice(start, stop)
        )
        index, row = _arcs_of(prior, keys, place)
        yield Observed(
            keys, counts, read_deviations(self.sd, keys, place), index, row, start, stop, k
        )

    def _span(self, steps: int, place: str) -> tuple[int, int]:
        if steps != STEADY:
            start = whole(self.start, f"{place}: start", 0, steps - 1)
            stop = steps if self.stop is None else self.stop
            return start, whole(stop, f"{place}: stop", start + 1, steps)
        if self.start != 0 or self.stop is not None:
            raise InputError(
                f"{place} has a start or a stop, but a steady flow has no steps.",
                "Give counts of one period, such as an hour or a day, without them.",
            )
        return 0, 1


@dataclass(frozen=True, eq=False, repr=False)
class Capacity(Observation):
    """An upper limit on the agents that are in some states, or that move along some edges.

    Parameters
    ----------
    limits : mapping, Series, array, attribute name or number
        ``{state: most agents}``. A state is a node, an edge if the agents are on edges, or a
        `Parked` lot. With agents on nodes, ``{edge: most agents}`` limits those that move along
        the edge in one step. A `Sum` as a key limits several states, or several edges, together.
        An attribute is looked up on the states, and on the edges if no state has it. A single
        number limits every state on the network, and an array has a limit for each.
        An infinite limit is none.
    t : int, optional
        The step at which the limits hold (default: every step from 0 to `steps`). On an edge, that
        is the move from step t to t + 1.
    commodity : optional
        Limit only the agents of this kind (default: all agents together).

    Notes
    -----
    A limit on an undirected edge holds for each direction, as in NetworkX, unless `limits`
    has the other direction too. A `Sum` of such edges is limited in the directions that
    it lists, and again in the opposite ones. To let both directions share one limit, give
    ``Sum((u, v), (v, u))``. In a temporal network, the edges' attribute is read from the graph of
    each step.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> result = nxb.solve(G, {"a": 10}, None, 1, observations=[nxb.Capacity({"b": 2})])
    >>> round(result.marginal(1)["c"], 6)
    8.0
    >>> G.edges["a", "c"]["capacity"] = 3
    >>> result = nxb.solve(G, {"a": 10}, None, 1, observations=[nxb.Capacity("capacity")])
    >>> round(result.flow()["a", "b"], 6)
    7.0
    """

    limits: Any
    t: int | None = None
    commodity: Hashable = None

    _remedy = Advice("Raise a limit.")

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        layout = prior.layout
        steps = prior.chain.steps
        k = prior.commodities.select(self.commodity, place)
        times = range(steps + 1) if self.t is None else [whole(self.t, f"{place}: t", 0, steps)]
        graphs = ALL if self.t is None else graph_at(prior, times[0])

        on_edges = edge_attribute_by_step(prior, self.limits, place)
        if on_edges is None:
            is_number = isinstance(self.limits, Real)
            given = [self.limits] * len(layout.states) if is_number else self.limits
            keys, limits = read_entries(prior, given, place, graphs=graphs, upper=True)
            is_edge = _names_edges(layout, keys, place)
            on_edges = [{keys[i]: limits[i] for i in np.flatnonzero(is_edge)}] * steps
            keys = list(compress(keys, ~is_edge))
            index, row = states_of(layout, keys, place)
            exact = np.zeros(len(keys))
            on_states = Observed(keys, limits[~is_edge], exact, index, row, 0, None, k, upper=True)
            on_states = on_states.only(on_states.counts < np.inf)
            for part in _disjoint(on_states, len(layout.states)):
                yield from (replace(part, start=t) for t in times)

        if self.t == steps and on_edges[-1]:
            fact = f"{place}: t is {steps}, the last step, after which nobody moves along an edge."
            raise InputError(fact, f"For the last move, give t={steps - 1}.")
        known: dict[tuple[int, bool], Observed] = {}  # Steps with the same limits share arrays.
        for t in times:
            if t < steps and on_edges[t]:
                two_way = prior.undirected[min(t, len(prior.undirected) - 1)]
                if (key := (id(on_edges[t]), two_way)) not in known:
                    known[key] = _edge_limits(prior, on_edges[t], two_way, place)
                yield replace(known[key], start=t, stop=t + 1, commodity=k)


def _names_edges(layout: Layout, keys: list[Any], place: str) -> Bools:
    """Say which keys stand for edges, known or not. A state's name never does."""
    if layout.on_edges or keys == layout.states:
        return np.zeros(len(keys), dtype=bool)
    nodes = layout.position
    has_tuples = any(isinstance(node, tuple) for node in nodes)

    def is_edge(name: Any) -> bool:
        if not isinstance(name, tuple) or len(name) < 2 or not is_hashable(name) or name in nodes:
            return False
        return not has_tuples or name[0] in nodes or isinstance(name[0], tuple)

    places, row = unpacked(keys)
    edges = np.bincount(row, list(map(is_edge, places)), len(keys))
    for i in np.flatnonzero((edges > 0) & (edges < np.bincount(row))):
        fact = f"{place}: {brief(keys[i])} adds up both states and edges."
        raise InputError(fact, "Give each kind a limit of its own.")
    return edges > 0


def _edge_limits(
    prior: CompiledPrior, limits: dict[Any, Any], two_way: bool, place: str
) -> Observed:
    """Return the limits on the first step's moves. With `two_way`, they hold each way."""
    if two_way:
        limits = dict(limits)
        for key, limit in list(limits.items()):
            back = [reverse(edge) for edge in places_of(key)]
            if all(edge in prior.layout.move_position for edge in back):
                limits.setdefault(Sum(*back) if isinstance(key, Sum) else back[0], limit)
    keys, values = read_entries(prior, limits, place, upper=True)
    index, row = _arcs_of(prior, keys, place)
    return Observed(keys, values, np.zeros(len(keys)), index, row, 0, 1, upper=True).only(
        values < np.inf
    )


@dataclass(frozen=True, eq=False, repr=False)
class Total(Observation):
    """The exact number of agents of some commodities, including those that are parked.

    A commodity is a kind of agent, such as cars or trucks. In a steady flow, this counts trips.

    Parameters
    ----------
    counts : mapping
        ``{commodity: count}``. The key None counts all agents.

    Examples
    --------
    >>> G = nx.cycle_graph(3)
    >>> cars = nxb.Total({"car": 8})
    >>> result = nxb.solve(G, {0: 10}, None, 2, commodities=["car", "bus"], observations=[cars])
    >>> round(result.totals["bus"], 6)
    2.0
    """

    counts: Any

    _steady = True

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        if not is_mapping(self.counts):
            raise InputError(f"{place} must be {{commodity: count}}, not {brief(self.counts)}.")
        names, counts = read_entries(prior, self.counts, place)
        chain = prior.chain
        # A trip leaves the parking state once. An agent is in one state at step 0.
        steady = chain.steps == STEADY
        index = np.flatnonzero(chain.src == chain.size - 1) if steady else np.arange(chain.size)
        stop = 1 if steady else None
        for name, count in zip(names, counts[:, None], strict=True):
            k = prior.commodities.select(name, place)
            row = np.zeros_like(index)
            yield Observed([name], count, np.zeros(1), index, row, 0, stop, k, covers="all")


class TripEnds(Observation):
    """What `Trips` imply: each commodity starts at its origins, and ends at its destination."""

    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        chain = prior.chain
        states = prior.layout.all_states
        for k, (origins, counts, last) in enumerate(prior.demand or ()):
            keys = [states[i] for i in origins]
            row = np.arange(len(origins))
            yield Observed(keys, counts, 0 * counts, origins, row, 0, commodity=k, covers="all")

            # One count of zero shuts all states but the destination at the last step.
            others = np.delete(np.arange(chain.size), last)
            zero = np.zeros(1)
            stranded = Observed(["not arrived"], zero, zero, others, 0 * others, chain.steps)
            yield replace(stranded, commodity=k, implied=True)


# The observations of one call


def observed_by(
    prior: CompiledPrior, observations: Any, initial: Any = None, final: Any = None
) -> list[Observed]:
    """Check all that is known against the graph, and return it as sets of counts."""
    named: list[tuple[str, Observation]] = []
    if prior.demand is not None:
        named.append(("Trips", TripEnds()))
    for name, t, counts in ("initial", 0, initial), ("final", prior.chain.steps, final):
        if isinstance(counts[0] if isinstance(counts, list) and counts else counts, Observation):
            remedy = f"Pass {brief(counts)} in observations=[...]."
            raise InputError(f"{name} takes plain counts.", remedy)
        if counts is not None:
            named.append((name, Snapshot(t, counts, complete=True)))

    named += _named(observations)
    by_step = _read_by_step([each for _, each in named])
    if isinstance(prior.graph, list) and isinstance(initial, str) and final is not None:
        by_step |= {initial} if ends_agree(prior, initial, final) else set()
    prior = replace(prior, read_by_step=by_step)

    sets = []
    for source, (name, observation) in enumerate(named):
        kind = type(observation).__name__
        if prior.chain.steps == STEADY and not observation._steady:
            raise InputError(
                f"{name} is a {kind}, which describes single steps, but a steady flow has none.",
                Advice("Give Passages or a Total, or use solve.", key="python"),
            )
        for observed in list(observation._observed(prior, name)):
            _check_steps(observed, prior.chain.steps, name)
            observed.source, observed.name, observed.kind = source, name, kind
            observed.remedy = observation._remedy
            if len(prior.commodities.names) == 1:
                observed.commodity = None
            sets.append(observed)
    return sets


def _read_by_step(observations: list[Observation]) -> set[str]:
    """Return the attributes that surely hold each graph's own numbers, and no other graph's."""
    steps: dict[str, set[str]] = defaultdict(set)
    limits = set()
    for each in observations:
        if isinstance(each, Snapshot) and isinstance(each.counts, str):
            steps[each.counts].add(str(each.t))
        elif isinstance(each, Capacity) and isinstance(each.limits, str):
            limits.add(each.limits)
    return limits | {name for name in steps if len(steps[name]) > 1}


def _check_steps(observed: Observed, steps: int, place: str) -> None:
    """Refuse counts outside the steps, whatever their kind. The core trusts these numbers."""
    if observed.stop is None:
        whole(observed.start, f"{place}: the step", 0, steps)
    else:
        start = whole(observed.start, f"{place}: start", 0)
        whole(observed.stop, f"{place}: stop", start + 1, max(steps, 1))


def _named(observations: Any) -> list[tuple[str, Observation]]:
    """Return every observation with the name that errors and reports give it."""
    if observations is None:
        return []
    if isinstance(observations, Observation):
        return [("observations[0]", observations)]
    if is_mapping(observations):
        if all(isinstance(value, Observation) for _, value in observations.items()):
            return [(str(name), observation) for name, observation in observations.items()]
        return [("observations", Passages(observations))]
    is_file = isinstance(observations, str) and "." in observations and os.path.isfile(observations)
    if is_file or isinstance(observations, os.PathLike):
        raise InputError("observations is a file.", f"Pass read_counts({str(observations)!r}, G).")
    is_array = isinstance(observations, np.ndarray) and observations.dtype != object
    if is_array or isinstance(observations, str):
        return [("observations", Passages(observations))]
    if not isinstance(observations, Iterable):
        raise InputError(f"observations must be a list or a mapping, not {brief(observations)}.")
    named = [(f"observations[{i}]", observation) for i, observation in enumerate(observations)]
    for name, item in named:
        if not isinstance(item, Observation):
            raise InputError(
                f"{name} is {brief(item)}, not a Snapshot, Passages, Total or Capacity."
            )
    return named


# Keys: which states or arcs a count adds up


class Sum:
    """Several places with one count. Use it as a key in `Passages`, `Snapshot` or `Capacity`.

    Examples are both directions of a street, the approaches of a junction, all bridges over a river
    (a screenline) and the nodes of a district. Two sums of the same places are equal, in whatever
    order they list them.

    Parameters
    ----------
    *places
        The states, edges or turns that are counted together. They may be other sums.

    Attributes
    ----------
    places : tuple
        The places, in the order given.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> screenline = nxb.Passages({nxb.Sum(("a", "b"), ("a", "c")): 8})
    >>> result = nxb.solve(G, {"a": 10}, None, 1, observations=[screenline])
    >>> [round(value) for value in result.flow().values()]
    [4, 4, 2]
    """

    __slots__ = ("_places", "_set")

    def __init__(self, *places: Any) -> None:
        flat = [part for place in places for part in places_of(place)]
        if not flat:
            raise InputError("A Sum needs at least one place.")
        seen: set[Hashable] = set()
        for place in flat:
            is_graph_view = type(place).__module__ == "networkx.classes.reportviews"
            if is_graph_view or isinstance(place, Iterator) or not is_hashable(place):
                remedy = "Unpack a list, as in Sum(*places)."
                raise InputError(f"Sum: {brief(place)} is not a place.", remedy)
            if place in seen:
                raise InputError(f"Sum: {brief(place)} is listed twice.")
            seen.add(place)
        self._places = tuple(flat)
        self._set = frozenset(seen)

    @property
    def places(self) -> tuple[Any, ...]:
        """The places, in the order given."""
        return self._places

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self._set == other._set

    def __hash__(self) -> int:
        return hash(self._set)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sum, self._places

    def __repr__(self) -> str:
        return f"Sum({', '.join(map(repr, self._places))})"


def places_of(key: Any) -> tuple[Any, ...]:
    """Return the places that a key counts."""
    return key.places if isinstance(key, Sum) else (key,)


def unpacked(keys: Sequence[Any]) -> tuple[Sequence[Any], Ints]:
    """Return the places of all keys, and for each the position of its key."""
    if Sum not in set(map(type, keys)):
        return keys, np.arange(len(keys))
    groups = [places_of(key) for key in keys]
    places = [place for group in groups for place in group]
    return places, np.repeat(np.arange(len(keys)), [len(group) for group in groups])


def states_of(layout: Layout, keys: Sequence[Any], place: str) -> tuple[Ints, Ints]:
    """Return the states that the keys count, and for each state the position of its key."""
    if keys == layout.states:  # Arrays and simulations have such keys, which need no hashing.
        return np.arange(len(keys)), np.arange(len(keys))
    places, row = unpacked(keys)
    if Parked not in set(map(type, places)):
        return layout.find_all(places, place), row
    parked = np.array([isinstance(key, Parked) for key in places])
    lots = [lot_states(layout, places[i], place) for i in np.flatnonzero(parked).tolist()]
    moving = layout.find_all([places[i] for i in np.flatnonzero(~parked).tolist()], place)
    index = np.concatenate([moving, *lots])
    row = np.append(row[~parked], np.repeat(row[parked], [len(lot) for lot in lots]))
    # A Sum of PARKED and one of the lots counts that lot only once.
    row, index = np.unique([row, index], axis=1)
    return index, row


def lot_states(layout: Layout, lot: Parked, place: str) -> Ints:
    """Return the parking states that a count of `lot` covers."""
    if lot is PARKED and layout.reservoirs:
        return len(layout.states) + np.arange(len(layout.reservoirs))
    return np.array([layout.find(lot, place)])


def _arcs_of(prior: CompiledPrior, keys: Sequence[Any], place: str) -> tuple[Ints, Ints]:
    """Return the arcs that these edges and turns count, and for each the position of its key."""
    layout = prior.layout
    places, row = unpacked(keys)
    position = layout.position if layout.on_edges else layout.move_position
    is_turn = np.array([p not in position and _is_pair_of_edges(p) for p in places], dtype=bool)
    turns = [places[i] for i in np.flatnonzero(is_turn).tolist()]
    if turns and not layout.on_edges:
        if all(edge in position for edge in turns[0]):
            remedy = f"To count turns, pass {arg('agents', 'edges')}."
            raise InputError(f"{place}: {brief(turns[0])} is a turn.", remedy)
        # Otherwise the nodes are pairs, as in a grid, and this raises for the unknown edge.
        locate(turns, position, place, "edge")
    edges = locate([places[i] for i in np.flatnonzero(~is_turn).tolist()], position, place, "edge")

    # For agents on edges, several arcs pass one edge: all the turns into it.
    arcs, edge_of_arc = layout.passages(prior.chain.dst)
    counted, passage = members(edge_of_arc, len(position), edges)
    index = arcs[passage]
    arc_row = row[~is_turn][counted]
    if turns:
        return np.append(index, find_turns(layout, turns, place)), np.append(arc_row, row[is_turn])
    return index, arc_row


def _is_pair_of_edges(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(isinstance(e, tuple) for e in key)


def _disjoint(observed: Observed, size: int) -> list[Observed]:
    """Split counts of states into sets that count no state twice, as the solvers need.

    The network has `size` states, and the parking states follow them. The largest sums are placed
    first, so that if there are districts which cover the network, the first set does too. Each
    count that includes a parking state is put in a set of its own.
    """
    parked = np.unique(observed.row[observed.index >= size])
    overlap = np.bincount(observed.index).max(initial=0) > 1
    if not overlap and not len(parked):
        return [observed]
    layer = np.zeros(len(observed.keys), dtype=int)
    if overlap:
        sizes = np.bincount(observed.row)
        by_key = np.split(observed.index[np.argsort(observed.row, kind="stable")], np.cumsum(sizes))
        moving = np.setdiff1d(np.arange(len(sizes)), parked)
        taken: list[set[int]] = [set()]  # The states in each layer. The last is always empty.
        for j in moving[np.argsort(-sizes[moving])]:
            states = by_key[j].tolist()
            layer[j] = next(n for n, used in enumerate(taken) if used.isdisjoint(states))
            taken[layer[j]].update(states)
            if taken[-1]:
                taken.append(set())
    layer[parked] = layer.max() + 1 + np.arange(len(parked))
    return [observed.only(layer == n) for n in range(layer.max() + 1)]
