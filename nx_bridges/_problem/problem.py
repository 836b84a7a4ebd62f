"""Join a prior and a set of counts into the problem that the core solves."""

import os
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._advice import Advice, Argument, Message, passing
from .._core.arrays import Floats, Ints
from .._core.chain import STEADY, Chain
from .._core.constraints import Constraints, CountSet
from .._core.steady.curvature import memory_needed
from .._errors import InputError, brief
from .._graph.layout import PARKED, Layout, Parked
from .._observations.base import Observation, Observed, lot_states, observed_by
from .._observations.passages import Passages
from .._observations.snapshot import Snapshot
from .._observations.trip_ends import TripEnds
from .._prior.commodities import Commodities
from .._prior.compiled import CompiledPrior
from .._prior.memory import check_bytes, check_size
from .._values import is_list, is_mapping, number
from .totals import is_complete, settle_components, settle_total

_NEGLIGIBLE_SHARE = 1e-13
"""A difference of totals that is a smaller share of them than this is taken to be 0."""
_NEEDS_STEPS = Message(
    " has no meaning for a steady flow, which is what a model without steps is.",
    Advice("For a flow in time, give ", Argument("steps"), "."),
)


@dataclass(eq=False)
class Problem:
    """A chain and its constraints, with the names of everything in them.

    This is the paper's Problem 1, and its multi-commodity and parking forms, with any linear counts
    in place of the two marginals.
    """

    layout: Layout
    commodities: Commodities
    chain: Chain
    observed: list[Observed]
    """The sets of counts. Their counts, in order, are the rows of the constraints."""
    agents: float
    """The paper's L, by which the core's masses are divided. It is 1 for a steady flow."""
    parked: Floats
    """Each commodity's prior probability of starting parked."""
    level: float | None = None
    """The trips that the prior of a steady flow expects, or None to fit them."""
    memory_limit: float = np.inf
    has_population: bool = False
    """Whether the user gave `agents` as the population."""
    seconds: float | None = None
    """How long a step takes, where the graph says so, as a road prior does."""

    @property
    def is_steady(self) -> bool:
        return self.chain.steps == STEADY

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.count_sets(), self.chain)

    def count_sets(self) -> list[CountSet]:
        """Return the counts per agent, without their names."""
        return [
            CountSet(
                observed.source,
                observed.start,
                observed.stop,
                observed.commodity,
                observed.index,
                observed.row,
                observed.counts / self.agents,
                # The cap keeps the square from overflowing.
                np.square(np.minimum(observed.sd / np.sqrt(self.agents), 1e100)),
                observed.upper,
            )
            for observed in self.observed
        ]

    @cached_property
    def _offsets(self) -> Ints:
        return np.cumsum([0, *(len(observed.counts) for observed in self.observed)])

    def row(self, number: int) -> tuple[Observed, int]:
        """Return the counts that a row of the constraints belongs to, and its position there."""
        position = int(np.searchsorted(self._offsets, number, side="right")) - 1
        return self.observed[position], number - int(self._offsets[position])

    def column(self, field: str) -> Any:
        """Return a field of `Observed`, such as "counts" or "upper", with a value for every row."""
        parts = [
            np.broadcast_to(getattr(observed, field), len(observed.counts))
            for observed in self.observed
        ]
        return np.concatenate([np.zeros(0, dtype=bool), *parts])


def problem_of(
    prior: CompiledPrior,
    initial: Any = None,
    final: Any = None,
    observations: Any = (),
    population: float | None = None,
    level: float | None = None,
) -> Problem:
    """Check the counts against the prior, and that the solve will fit in memory."""
    if prior.chain.steps == STEADY:
        if final is None and is_empty(observations) and not _counts_nodes(initial, prior.layout):
            initial, observations = None, initial  # They come first, as in `solve_steady`.
        _refuse_unused(_NEEDS_STEPS, initial=initial, final=final, population=population)
        return _steady(prior, _observe(prior, _named(None, None, observations, 0)), level)
    _refuse_unused(" has no meaning for a flow in time. Leave it out.", level=level)
    if population is not None and prior.population is None:
        raise InputError("population turns parking on, so the Model must be built with one.")
    population = prior.population if population is None else number(population, "population")
    named = _named(initial, final, observations, prior.chain.steps)
    if prior.demand is not None:
        named.insert(0, ("Trips", TripEnds(prior.demand)))
    return _in_time(prior, _observe(prior, named), population)


def is_empty(observations: Any) -> bool:
    """Say whether no observations were given. An array or a Series has no truth value."""
    return observations is None or (isinstance(observations, Sized) and not len(observations))


def _counts_nodes(counts: Any, layout: Layout) -> bool:
    """Say whether `counts` has agents by node, as `initial` does, and so cannot be passages."""
    if is_mapping(counts):
        plain = [key for key, value in counts.items() if not isinstance(value, Observation)]
        return not layout.on_edges and any(key in layout.position for key in plain)
    return is_list(counts) and any(isinstance(value, Real) for value in counts)


def _refuse_unused(complaint: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(Argument(name), complaint)


def _observe(prior: CompiledPrior, named: list[tuple[str, Observation]]) -> list[Observed]:
    """Check each named observation against the graph, and return all their sets of counts."""
    return [
        observed
        for source, (name, observation) in enumerate(named)
        for observed in observed_by(observation, prior, name, source)
    ]


def _steady(prior: CompiledPrior, sets: list[Observed], level: float | None) -> Problem:
    chain, kinds = prior.chain, prior.commodities
    if level is not None:
        if not (level := number(level, "level")):
            raise InputError(Argument("level"), " must be above 0.")
    elif not any(len(observed.keys) for observed in sets):
        raise InputError(
            "Nothing fixes the number of trips: there are no counts.",
            Advice("Give Passages, a Total or ", Argument("level", asked=True), "."),
        )
    check_bytes(
        memory_needed(chain.log_start.size, chain.commodities * len(chain.src)),
        prior.memory_limit,
        f"A steady flow on {chain.size - 1:,} states",
        "Use fewer commodities or a smaller graph",
    )
    nobody = np.zeros(chain.commodities)
    chain = chain.started(kinds.shares, nobody)
    return Problem(prior.layout, kinds, chain, sets, 1.0, nobody, level, prior.memory_limit)


def as_keywords(item: Any, allowed: tuple[str, ...]) -> dict[str, Any] | None:
    """Return a pair (initial, final), or a dict of `allowed` keys, as keywords. Else None."""
    if isinstance(item, tuple | list) and len(item) == 2:
        return {"initial": item[0], "final": item[1]}
    return dict(item) if isinstance(item, Mapping) and set(item) <= set(allowed) else None


def _named(
    initial: Any, final: Any, observations: Any, steps: int
) -> list[tuple[str, Observation]]:
    """Return every observation with the name that errors and reports give it."""
    ends = (("initial", 0, initial), ("final", steps, final))
    named: list[tuple[str, Observation]] = []
    for name, t, counts in ends:
        first = counts[0] if isinstance(counts, list) and counts else counts
        if isinstance(first, Observation):
            raise InputError(
                f"{name} takes plain counts. Pass {brief(counts)} in observations=[...]."
            )
        if counts is not None:
            named.append((name, Snapshot(t, counts, complete=True)))
    if isinstance(observations, Observation):
        observations = [observations]
    if is_mapping(observations) and all(
        isinstance(v, Observation) for _, v in observations.items()
    ):
        return named + [(str(name), observation) for name, observation in observations.items()]
    is_file = isinstance(observations, str) and "." in observations and os.path.isfile(observations)
    if is_file or isinstance(observations, os.PathLike):
        raise InputError(f"observations is a file. Pass read_counts({str(observations)!r}, G).")
    is_array = isinstance(observations, np.ndarray) and observations.dtype != object
    if is_array or is_mapping(observations) or isinstance(observations, str):
        return [*named, ("observations", Passages(observations))]
    if observations is not None and not isinstance(observations, Iterable):
        raise InputError(f"observations must be a list or a mapping, not {brief(observations)}.")
    for i, observation in enumerate(() if observations is None else observations):
        if not isinstance(observation, Observation):
            raise InputError(
                f"observations[{i}] is {brief(observation)}, not a Snapshot, Passages, "
                "Total or Capacity."
            )
        named.append((f"observations[{i}]", observation))
    return named


def _in_time(prior: CompiledPrior, sets: list[Observed], population: float | None) -> Problem:
    layout, commodities, start_parked = prior.layout, prior.commodities, prior.start_parked
    chain, size = prior.chain, len(layout.states)
    can_park = population is not None and bool(((chain.src < size) != (chain.dst < size)).any())
    if not can_park:
        settle_components(sets, chain)
    agents = settle_total(sets, commodities, population, can_park)
    parked = np.zeros(len(commodities.names))
    if population is not None:
        parked = _start_parked(start_parked, _parked_share(sets, commodities, agents), commodities)
        sets += [
            _rest_parked(observed, layout, agents) for observed in sets if is_complete(observed)
        ]
    elif start_parked is not None:
        raise InputError(Argument("start_parked"), " needs a parking state.", passing("population"))
    nowhere = (chain.log_start == -np.inf).all(axis=1) & (parked < 1) & (commodities.shares > 0)
    if nowhere.any():
        k = int(nowhere.argmax())
        who = f"commodity {commodities.names[k]!r}" if commodities.named else "the agents"
        raise InputError(
            f"There is nowhere for {who} to start: every state has start weight 0 or is a "
            "banned edge."
        )
    intervals = len(
        {t for observed in sets if observed.stop for t in (observed.start, observed.stop)}
    )
    check_size(
        chain.commodities,
        chain.steps,
        size,
        len(layout.move_src),
        prior.memory_limit,
        kernels=chain.log_weight.shape[1] + intervals,
        counted=sum(len(observed.counts) for observed in sets),
    )
    chain = chain.started(commodities.shares, parked)
    seconds = getattr(prior.graph, "graph", {}).get("step")
    return Problem(
        layout,
        commodities,
        chain,
        sets,
        agents,
        parked,
        memory_limit=prior.memory_limit,
        has_population=population is not None,
        seconds=float(seconds) if isinstance(seconds, int | float) and seconds > 0 else None,
    )


def _rest_parked(snapshot: Observed, layout: Layout, agents: float) -> Observed:
    """Return the count that a complete snapshot implies: all other agents are parked."""
    index, rest = lot_states(layout, PARKED, snapshot.name), agents - snapshot.counts.sum()
    counts = np.array([rest if rest > _NEGLIGIBLE_SHARE * agents else 0.0])
    zero, row = np.zeros(1), np.zeros_like(index)
    parked = replace(snapshot, keys=[PARKED], counts=counts, sd=zero, index=index, row=row)
    return replace(parked, covers=None, implied=True)


def _parked_share(sets: list[Observed], commodities: Commodities, agents: float) -> float:
    """Return the share that is observed to be parked at step 0, or else 0."""
    moving: dict[int | None, float] = {}
    lots: dict[tuple[Parked, int | None], float] = {}
    # Exact counts come last, so that they replace those with an sd.
    for observed in sorted(sets, key=lambda observed: not observed.sd.any()):
        if observed.start == 0 and observed.stop is None and not observed.upper:
            if observed.covers == "network":
                moving[observed.commodity] = float(observed.counts.sum())
            if len(observed.keys) == 1 and isinstance(observed.keys[0], Parked):
                lots[observed.keys[0], observed.commodity] = observed.counts[0]
    if None in moving or all(k in moving for k in np.flatnonzero(commodities.shares)):
        share = 1 - moving.get(None, sum(moving.values())) / agents
    else:
        share = lots.get((PARKED, None), sum(lots.values())) / agents
    return min(share, 1.0) if share > _NEGLIGIBLE_SHARE else 0.0


def _start_parked(given: Any, share: float, commodities: Commodities) -> Floats:
    """Return each commodity's probability of starting parked: as `given`, or else `share`."""
    parked = np.full(len(commodities.names), share)
    if is_mapping(given):
        for name, value in given.items():
            probability = number(value, f"start_parked[{name!r}]", most=1)
            parked[commodities.find(name, "start_parked")] = probability
    elif given is not None:
        parked[:] = number(given, "start_parked", most=1)
    return parked
