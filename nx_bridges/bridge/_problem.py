"""Join a prior and a set of counts into the problem that the core solves."""

import os
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.arrays import Floats, Ints, group_sum, ratio
from .._core.chain import STEADY, Chain
from .._core.constraints import Constraints, CountSet
from .._core.steady_newton import memory_needed
from .._utils.errors import (
    Advice,
    Argument,
    InputError,
    Message,
    TotalsError,
    amount,
    brief,
    passing,
)
from .._utils.memory import check_bytes, check_size
from .._utils.values import is_list, is_mapping, number
from ._commodities import Commodities
from ._graph import PARKED, Layout, Parked
from ._observations import (
    Observation,
    Observed,
    Passages,
    Snapshot,
    TripEnds,
    lot_states,
    observed_by,
    sd_remedy,
    total_variance,
)
from ._prior import CompiledPrior

# --------------------------------------------------------------------------------------------------
# Find the number of agents, and check that all counts agree on it.
#
# Several observations may each state a total: a complete snapshot, a `Total`, the population. They
# must agree. Shares that were rounded, say to single precision, never quite do, so totals that
# differ
# by rounding alone are rescaled to be equal.


_SAME_TOTAL = 1.01e-6
"""Totals this close, relative to their size, count as equal. It allows for single precision."""
_SAME_WHOLE_TOTAL = 1e-14
"""Totals of whole numbers may differ only by the rounding of a sum of doubles."""
_LARGEST = 1e290
"""Any number of counts up to this size add up within a double's range."""

PARKING_ADVICE = Advice(
    "If agents can park or enter, pass population= with parking and creation rates.", key="parking"
)


@dataclass
class _Claim:
    """A statement of how many agents there are: the sum of some sets of counts, or a number."""

    text: str
    """Who states it, for a message."""
    sets: list[Observed]
    given: float = 0.0

    @property
    def total(self) -> float:
        return self.given + sum(float(observed.counts.sum()) for observed in self.sets)

    @property
    def is_whole(self) -> bool:
        return self.given % 1 == 0 and not any(
            (observed.counts % 1).any() for observed in self.sets
        )

    def near(self, other: "_Claim") -> bool:
        size = max(self.total, other.total)
        slack = _SAME_WHOLE_TOTAL if self.is_whole and other.is_whole else _SAME_TOTAL
        return abs(self.total - other.total) <= slack * size

    def rescale(self, total: float) -> None:
        """Spread the difference over the counts that can have been rounded: the fractional ones."""
        if not (change := total - self.total):
            return
        parts = [observed.counts * (observed.counts % 1 > 0) for observed in self.sets]
        if abs(change) > 10 * _SAME_TOTAL * sum(map(np.sum, parts)):
            parts = [observed.counts for observed in self.sets]
        factor = change / sum(map(np.sum, parts))
        for observed, part in zip(self.sets, parts, strict=True):
            observed.counts = observed.counts + factor * part


def is_complete(observed: Observed) -> bool:
    """Say whether these are exact counts of every agent on the network."""
    return observed.covers == "network" and observed.commodity is None and not observed.sd.any()


def settle_components(sets: Sequence[Observed], chain: Chain) -> None:
    """Remove rounding from complete snapshots in each connected piece of the graph.

    No agent can leave its piece, so each piece's total must be the same in all snapshots.
    """
    complete = [
        observed
        for observed in sets
        if is_complete(observed) and len(observed.keys) == len(observed.index)
    ]
    if len(complete) < 2 or not any((observed.counts % 1).any() for observed in complete):
        return
    arcs = sp.coo_array((np.ones(len(chain.src)), (chain.src, chain.dst)), shape=(chain.size,) * 2)
    piece_count, piece = csgraph.connected_components(arcs, directed=False)
    if piece_count > 1:
        first, *others = (
            group_sum(observed.counts[observed.row], piece[observed.index], piece_count)
            for observed in complete
        )
        for observed, totals in zip(complete[1:], others, strict=True):
            fractional = (first % 1 > 0) | (totals % 1 > 0)
            near = fractional & (abs(totals - first) <= _SAME_TOTAL * first)
            factor = np.empty(len(observed.counts))
            factor[observed.row] = np.where(near, ratio(first, totals), 1.0)[piece[observed.index]]
            observed.counts = observed.counts * factor


def settle_total(
    sets: Sequence[Observed], commodities: Commodities, population: float | None, can_park: bool
) -> float:
    """Return the number of agents. Totals that differ by rounding are rescaled to agree.

    Where agents `can_park` or enter, a total just under the population is taken at its word.
    """
    covering = [observed for observed in sets if observed.covers]
    for observed in covering:
        if observed.counts.max(initial=0.0) > _LARGEST:
            raise InputError(
                f"The counts of {observed.name} are too large to add up. Use a larger unit."
            )
    exact = [observed for observed in covering if not observed.sd.any()]
    stating_a_total = [
        observed for observed in exact if observed.covers == "all" or population is None
    ]

    by_commodity: dict[int | None, list[_Claim]] = {}
    for observed in stating_a_total:
        whose = (
            "" if observed.commodity is None else f" of {commodities.names[observed.commodity]!r}"
        )
        by_commodity.setdefault(observed.commodity, []).append(
            _Claim(f"{observed.name}{whose}", [observed])
        )
    claims = by_commodity.pop(None, [])
    for same_commodity in by_commodity.values():
        _agree(same_commodity, population)
    one_for_each = [same_commodity[0].sets[0] for same_commodity in by_commodity.values()]
    names = ", ".join(sorted({observed.name for observed in one_for_each}))
    commodity_sum = _Claim(f"the commodities in {names}", one_for_each)
    if all(k in by_commodity for k in np.flatnonzero(commodities.shares)):
        claims.append(commodity_sum)
    if population is not None:
        claims.insert(0, _Claim(Message(Argument("population")), [], population))
    if claims:
        _agree(claims, population)
        for first, *others in by_commodity.values():
            for claim in others:
                claim.rescale(first.total)
        total = claims[0].total
    else:
        snapshots = [observed for observed in sets if observed.stop is None and not observed.upper]
        seen = [observed.counts[observed.sd == 0].sum() for observed in snapshots]
        total = float(max(_noisy_total(covering, commodities), commodity_sum.total, *seen))
    if total == 0:
        where = claims[0].text if claims else covering[0].name
        raise InputError(f"There are zero agents: the total of {where} is 0.")
    # No exact count of a part of the agents may exceed the total.
    limit = claims[0] if claims else _Claim("the noisy counts", [], total)
    for claim in (commodity_sum, *(_Claim(observed.name, [observed]) for observed in exact)):
        partial = can_park or claim is commodity_sum or claim.sets[0].commodity is not None
        if claim.sets and claim.near(limit) and (claim.total > total or not partial):
            claim.rescale(total)
        elif claim.total > total:
            raise _unequal(claim, limit, " It cannot be more than all the agents.")
    return total


def _agree(claims: list[_Claim], population: float | None) -> None:
    """Bring the claims to one total, and put first the one that is least likely to be rounded."""
    for claim in claims[1:]:
        if not claim.near(claims[0]):
            # Parking and noise can explain snapshots. They cannot explain two stated totals.
            noisy = any(observed.covers == "network" for observed in (*claims[0].sets, *claim.sets))
            advice = [sd_remedy("Snapshot")]
            if population is None:
                advice.insert(0, PARKING_ADVICE)
            raise _unequal(claims[0], claim, "", *(advice if noisy else ()))
    claims.sort(key=lambda claim: (bool(claim.sets), not claim.is_whole))
    for claim in claims[1:]:
        claim.rescale(claims[0].total)


def _unequal(a: _Claim, b: _Claim, remark: str, *advice: Advice) -> TotalsError:
    names = dict.fromkeys(observed.name for observed in (*a.sets, *b.sets))
    first = Message("The total of ", a.text, f" is {amount(a.total)}, ")
    second = Message("but that of ", b.text, f" is {amount(b.total)}.")
    return TotalsError(Message(first, second, remark, *advice), observations=names)


def _noisy_total(covering: list[Observed], commodities: Commodities) -> float:
    """Return the mean of the totals of complete snapshots, weighted by their precision."""
    estimates: dict[int | None, list[tuple[float, float]]] = {}
    for observed in covering:
        variance = max(total_variance(observed.sd), 1e-200)  # Its inverse must be finite.
        estimates.setdefault(observed.commodity, []).append(
            (float(observed.counts.sum()), variance)
        )

    def pool(pairs: list[tuple[float, float]]) -> tuple[float, float]:
        totals, variances = np.array(pairs).T
        weights = variances.min() / variances
        return float(np.average(totals, weights=weights)), float(variances.min() / weights.sum())

    overall = estimates.pop(None, [])
    if all(k in estimates for k in np.flatnonzero(commodities.shares)):
        total, variance = np.sum([pool(pairs) for pairs in estimates.values()], axis=0)
        overall.append((total, variance))
    if not overall:
        remedy = "Give initial or final, a Total such as Total({None: count}), or population=."
        raise InputError("Nothing fixes the number of agents.", Advice(remedy, key="agents"))
    return pool(overall)[0]


# --------------------------------------------------------------------------------------------------
# Join a prior and a set of counts into the problem that the core solves.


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
