"""Join a prior and a set of counts into the problem that the core solves.

`problem_of` checks each observation against the graph. For a flow in time it then finds the number
of agents, and the share of them that starts parked.

Several observations may each state that number: a complete snapshot, a `Total`, the population.
They must agree. Shares that were rounded, say to single precision, never quite do, so totals that
differ by rounding alone are rescaled to be equal.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from .._core.arrays import Floats, Ints, group_sum, incidence, ratio
from .._core.chain import STEADY, Chain
from .._core.constraints import Constraints, CountSet
from .._core.messages import policies_fit
from .._core.newton import filter_bytes
from .._core.series import stored_steps, sweep_bytes
from .._core.steady_newton import memory_needed
from .._utils.errors import Advice, InputError, Message, TotalsError, amount, arg, listing, many
from .._utils.memory import check_bytes, check_size
from .._utils.values import is_list, is_mapping, number
from ._commodities import Commodities
from ._graph import PARKED, STEP_SECONDS, Layout, Parked
from ._observations import Observation, Observed, lot_states, observed_by, sd_remedy, total_variance
from ._prior import CompiledPrior

_SAME_TOTAL = 1.01e-6
"""Totals this close, relative to their size, count as equal. It allows for single precision."""
_SAME_WHOLE_TOTAL = 1e-14
"""Totals of whole numbers may differ only by the rounding of a sum of doubles."""
_NEGLIGIBLE_SHARE = 1e-13
"""A difference of totals that is a smaller share of them than this is taken to be 0."""
_LARGEST = 1e290
"""Any number of counts up to this size add up within a double's range."""

PARKING_ADVICE = Advice(
    f"If agents can park or enter, pass {arg('population', ...)} with parking and creation rates.",
    key="parking",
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
    step_seconds: float | None = None
    """How long a step takes, if the graph says so."""

    @property
    def is_steady(self) -> bool:
        return self.chain.steps == STEADY

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.count_sets(), self.chain)

    def count_sets(self) -> list[CountSet]:
        """Return the counts per agent, without their names."""
        return [observed.per_agent(self.agents) for observed in self.observed]

    def numbers_only(self) -> "Problem":
        """Return a copy without the chain and without any name, for a worker that has the chain."""
        nothing: Any = None
        unnamed = Commodities((), self.commodities.shares)
        sets = [replace(observed, keys=(), name="") for observed in self.observed]
        return replace(self, layout=nothing, chain=nothing, commodities=unnamed, observed=sets)

    @cached_property
    def _offsets(self) -> Ints:
        return np.cumsum([0, *(len(observed.counts) for observed in self.observed)])

    def row(self, number: int) -> tuple[Observed, int]:
        """Return the counts that a row of the constraints belongs to, and its position there."""
        position = int(np.searchsorted(self._offsets, number, side="right")) - 1
        return self.observed[position], number - int(self._offsets[position])

    def column(self, field: str) -> Any:
        """Return a field of `Observed`, such as "counts" or "upper", with a value for every row."""
        parts = [np.broadcast_to(getattr(each, field), len(each.counts)) for each in self.observed]
        return np.concatenate([np.zeros(0, dtype=bool), *parts])

    def describe(self, rows: Iterable[int]) -> str:
        """Name the counts in these rows, for a message. A limit is named once for all its steps."""
        alike: dict[Any, list[str]] = defaultdict(list)
        for n in rows:
            observed, i = self.row(n)
            key = (observed.source, observed.keys[i]) if observed.upper else n
            alike[key].append(observed.describe(i))
        names = [
            f"{first} and {many(len(others), 'other step')}" if others else first
            for first, *others in alike.values()
        ]
        return listing(names, quote=False)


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
        for name, value in {"initial": initial, "final": final, "population": population}.items():
            if value is not None:
                raise InputError(
                    f"{arg(name)} has no meaning for a steady flow, which is what a model without "
                    "steps is.",
                    f"For a flow in time, give {arg('steps')}.",
                )
        return _steady(prior, observed_by(prior, observations), level)

    if level is not None:
        raise InputError(f"{arg('level')} has no meaning for a flow in time.", "Leave it out.")
    if population is not None and prior.population is None:
        raise InputError("population turns parking on, so the Model must be built with one.")
    population = prior.population if population is None else number(population, "population")
    return _in_time(prior, observed_by(prior, observations, initial, final), population)


def _steady(prior: CompiledPrior, sets: list[Observed], level: float | None) -> Problem:
    chain, commodities = prior.chain, prior.commodities
    if level is not None:
        level = number(level, "level")
        if level == 0:
            raise InputError(f"{arg('level')} must be above 0.")
    elif not any(len(observed.keys) for observed in sets):
        remedy = f"Give Passages, a Total or {arg('level', ...)}."
        raise InputError("Nothing fixes the number of trips: there are no counts.", remedy)
    needed = memory_needed(chain.log_start.size, chain.commodities * len(chain.src))
    what = f"A steady flow on {chain.size - 1:,} states"
    check_bytes(needed, prior.memory_limit, what, "Use fewer commodities or a smaller graph")
    nobody = np.zeros(chain.commodities)
    chain = chain.started(commodities.shares, nobody)
    return Problem(prior.layout, commodities, chain, sets, 1.0, nobody, level, prior.memory_limit)


def _in_time(prior: CompiledPrior, sets: list[Observed], population: float | None) -> Problem:
    layout, commodities, chain = prior.layout, prior.commodities, prior.chain
    size = len(layout.states)
    can_park = population is not None and bool(((chain.src < size) != (chain.dst < size)).any())
    if not can_park:
        _settle_components(sets, chain)
    agents = _settle_total(sets, commodities, population, can_park)

    parked = np.zeros(chain.commodities)
    if population is not None:
        parked = _start_parked(prior, _parked_share(sets, commodities, agents))
        sets += [_rest_parked(each, layout, agents) for each in sets if is_complete(each)]
    elif prior.start_parked is not None:
        remedy = f"Pass {arg('population', ...)}."
        raise InputError(f"{arg('start_parked')} needs a parking state.", remedy)
    nowhere = (chain.log_start == -np.inf).all(axis=1) & (parked < 1) & (commodities.shares > 0)
    if nowhere.any():
        raise InputError(
            f"There is nowhere for the agents{commodities.phrase('of', [nowhere.argmax()])} to "
            "start: every state has start weight 0 or is a banned edge."
        )

    # The scaled kernel changes at each step where a count of passages starts or stops.
    changes = {t for observed in sets if observed.stop for t in (observed.start, observed.stop)}
    kernels = chain.log_weight.shape[1] + len(changes)
    counted = sum(len(observed.counts) for observed in sets)
    sizes = chain.commodities, chain.steps, size, len(layout.move_src)
    solver = _series_bytes(chain, sets, counted)
    check_size(*sizes, prior.memory_limit, kernels=kernels, counted=counted, solver=solver)
    seconds = getattr(prior.graph, "graph", {}).get(STEP_SECONDS)
    return Problem(
        layout,
        commodities,
        chain.started(commodities.shares, parked),
        sets,
        agents,
        parked,
        memory_limit=prior.memory_limit,
        has_population=population is not None,
        step_seconds=float(seconds) if isinstance(seconds, int | float) and seconds > 0 else None,
    )


def _series_bytes(chain: Chain, sets: list[Observed], counted: int) -> int:
    """Return the memory that the solvers of a series of snapshots take, or 0 for other counts."""
    if not (kept := stored_steps(chain, sets, counted)):
        return 0
    needed = sweep_bytes(chain, kept, counted)
    if policies_fit(chain):  # A cold prior is replaced by policies, in the dual and in the sweeps.
        needed += 2 * 8 * chain.steps * chain.commodities * len(chain.src)
    if not any(observed.upper for observed in sets):
        # Neither a count of exactly 0 nor an exact count of step 0 is a free row.
        exact = (each.counts[each.sd == 0] for each in sets)
        fixed = sum(
            len(counts) if each.start == 0 else int((counts == 0).sum())
            for each, counts in zip(sets, exact, strict=True)
        )
        needed += filter_bytes(chain, counted - fixed)
    return needed


# The forms in which counts are given


def as_keywords(item: Any, allowed: tuple[str, ...]) -> dict[str, Any] | None:
    """Return a pair (initial, final), or a dict of `allowed` keys, as keywords. Else None."""
    if isinstance(item, tuple | list) and len(item) == 2:
        return {"initial": item[0], "final": item[1]}
    return dict(item) if isinstance(item, Mapping) and set(item) <= set(allowed) else None


def is_empty(observations: Any) -> bool:
    """Say whether no observations were given. An array or a Series has no truth value."""
    return observations is None or (isinstance(observations, Sized) and not len(observations))


def _counts_nodes(counts: Any, layout: Layout) -> bool:
    """Say whether `counts` has agents by node, as `initial` does, and so cannot be passages."""
    if is_mapping(counts):
        plain = [key for key, value in counts.items() if not isinstance(value, Observation)]
        return not layout.on_edges and any(key in layout.position for key in plain)
    return is_list(counts) and any(isinstance(value, Real) for value in counts)


def is_complete(observed: Observed) -> bool:
    """Say whether these are exact counts of every agent on the network."""
    return observed.covers == "network" and observed.commodity is None and observed.is_exact


# The number of agents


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
        return self.given % 1 == 0 and all(observed.is_whole for observed in self.sets)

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


def _settle_total(
    sets: list[Observed], commodities: Commodities, population: float | None, can_park: bool
) -> float:
    """Return the number of agents. Totals that differ by rounding are rescaled to agree.

    Where agents `can_park` or enter, a total just under the population is taken at its word.
    """
    covering = [observed for observed in sets if observed.covers]
    for observed in covering:
        if observed.counts.max(initial=0.0) > _LARGEST:
            fact = f"The counts of {observed.name} are too large to add up."
            raise InputError(fact, "Use a larger unit.")
    exact = [observed for observed in covering if observed.is_exact]

    # Gather the claims about each commodity, and about all agents. With a population, a snapshot
    # makes none, because it leaves out the parked.
    by_commodity: dict[int | None, list[_Claim]] = defaultdict(list)
    for observed in exact:
        if observed.covers == "all" or population is None:
            k = observed.commodity
            whose = "" if k is None else commodities.phrase("of", [k])
            by_commodity[k].append(_Claim(f"{observed.name}{whose}", [observed]))
    claims = by_commodity.pop(None, [])
    for same_commodity in by_commodity.values():
        _agree(same_commodity, population)
    one_for_each = [same_commodity[0].sets[0] for same_commodity in by_commodity.values()]
    names = ", ".join(sorted({observed.name for observed in one_for_each}))
    commodity_sum = _Claim(f"the commodities in {names}", one_for_each)
    if commodities.are_all_in(by_commodity):
        claims.append(commodity_sum)
    if population is not None:
        claims.insert(0, _Claim(arg("population"), [], population))

    if claims:
        _agree(claims, population)
        for first, *others in by_commodity.values():
            for claim in others:
                claim.rescale(first.total)
        everyone = claims[0]
    else:
        seen = [
            observed.counts[observed.sd == 0].sum() for observed in sets if observed.is_snapshot
        ]
        estimate = max(_noisy_total(covering, commodities), commodity_sum.total, *seen)
        everyone = _Claim("the noisy counts", [], float(estimate))
    total = everyone.total
    if total == 0:
        where = everyone.text if claims else covering[0].name
        raise InputError(f"There are zero agents: the total of {where} is 0.")

    # No exact count of a part of the agents may exceed the total.
    for claim in (commodity_sum, *(_Claim(observed.name, [observed]) for observed in exact)):
        is_part = can_park or claim is commodity_sum or claim.sets[0].commodity is not None
        if claim.sets and claim.near(everyone) and (claim.total > total or not is_part):
            claim.rescale(total)
        elif claim.total > total:
            raise _unequal(claim, everyone, remark=" It cannot be more than all the agents.")
    return total


def _agree(claims: list[_Claim], population: float | None) -> None:
    """Bring the claims to one total, and put first the one that is least likely to be rounded."""
    first = claims[0]
    for claim in claims[1:]:
        if claim.near(first):
            continue
        # Parking and noise can explain snapshots. They cannot explain two stated totals.
        if all(observed.covers == "all" for observed in (*first.sets, *claim.sets)):
            raise _unequal(first, claim)
        parking = [PARKING_ADVICE] if population is None else []
        raise _unequal(first, claim, *parking, sd_remedy("Snapshot"))
    claims.sort(key=lambda claim: (bool(claim.sets), not claim.is_whole))
    for claim in claims[1:]:
        claim.rescale(claims[0].total)


def _unequal(a: _Claim, b: _Claim, *advice: Advice, remark: str = "") -> TotalsError:
    names = dict.fromkeys(observed.name for observed in (*a.sets, *b.sets))
    fact = f"The total of {a.text} is {amount(a.total)}, but that of {b.text} is {amount(b.total)}."
    return TotalsError(Message(fact + remark, *advice), observations=names)


def _noisy_total(covering: list[Observed], commodities: Commodities) -> float:
    """Return the mean of the totals of complete snapshots, weighted by their precision."""
    estimates: dict[int | None, list[tuple[float, float]]] = defaultdict(list)
    for observed in covering:
        variance = max(total_variance(observed.sd), 1e-200)  # Its inverse must be finite.
        estimates[observed.commodity].append((float(observed.counts.sum()), variance))
    overall = estimates.pop(None, [])
    if commodities.are_all_in(estimates):
        total, variance = np.sum([_pooled(pairs) for pairs in estimates.values()], axis=0)
        overall.append((total, variance))
    if not overall:
        remedy = "Give initial or final, a Total such as Total({None: count}), or population=."
        raise InputError("Nothing fixes the number of agents.", Advice(remedy, key="agents"))
    return _pooled(overall)[0]


def _pooled(estimates: list[tuple[float, float]]) -> tuple[float, float]:
    """Join pairs of a value and its variance into one, by inverse-variance weighting."""
    values, variances = np.array(estimates).T
    weights = variances.min() / variances
    return float(np.average(values, weights=weights)), float(variances.min() / weights.sum())


def _settle_components(sets: list[Observed], chain: Chain) -> None:
    """Remove rounding from complete snapshots in each connected piece of the graph.

    No agent can leave its piece, so each piece's total must be the same in all snapshots.
    """
    complete = [each for each in sets if is_complete(each) and each.counts_each_state]
    if len(complete) < 2 or all(observed.is_whole for observed in complete):
        return
    arcs = incidence(chain.src, chain.dst, (chain.size, chain.size))
    piece_count, piece = csgraph.connected_components(arcs, directed=False)
    if piece_count == 1:
        return

    def totals_of(observed: Observed) -> Floats:
        return group_sum(observed.counts[observed.row], piece[observed.index], piece_count)

    first = totals_of(complete[0])
    for observed in complete[1:]:
        totals = totals_of(observed)
        fractional = (first % 1 > 0) | (totals % 1 > 0)
        near = fractional & (abs(totals - first) <= _SAME_TOTAL * first)
        factor = np.empty(len(observed.counts))
        factor[observed.row] = np.where(near, ratio(first, totals), 1.0)[piece[observed.index]]
        observed.counts = observed.counts * factor


# The parked agents


def _rest_parked(snapshot: Observed, layout: Layout, agents: float) -> Observed:
    """Return the count that a complete snapshot implies: all other agents are parked."""
    lots = lot_states(layout, PARKED, snapshot.name)
    rest = agents - snapshot.counts.sum()
    count = np.array([rest if rest > _NEGLIGIBLE_SHARE * agents else 0.0])
    parked = replace(snapshot, keys=[PARKED], counts=count, sd=np.zeros(1))
    return replace(parked, index=lots, row=np.zeros_like(lots), covers=None, implied=True)


def _parked_share(sets: list[Observed], commodities: Commodities, agents: float) -> float:
    """Return the share that is observed to be parked at step 0, or else 0."""
    moving: dict[int | None, float] = {}
    lots: dict[tuple[Parked, int | None], float] = {}
    at_start = [observed for observed in sets if observed.is_snapshot and observed.start == 0]
    # Exact counts come last, so that they replace those with an sd.
    for observed in sorted(at_start, key=lambda observed: observed.is_exact):
        if observed.covers == "network":
            moving[observed.commodity] = float(observed.counts.sum())
        if len(observed.keys) == 1 and isinstance(observed.keys[0], Parked):
            lots[observed.keys[0], observed.commodity] = observed.counts[0]
    if None in moving or commodities.are_all_in(moving):
        share = 1 - moving.get(None, sum(moving.values())) / agents
    else:
        share = lots.get((PARKED, None), sum(lots.values())) / agents
    return min(share, 1.0) if share > _NEGLIGIBLE_SHARE else 0.0


def _start_parked(prior: CompiledPrior, share: float) -> Floats:
    """Return each commodity's probability of starting parked: the prior's, or else `share`."""
    parked = np.full(prior.chain.commodities, share)
    if is_mapping(prior.start_parked):
        for name, value in prior.start_parked.items():
            probability = number(value, f"start_parked[{name!r}]", most=1)
            parked[prior.commodities.find(name, "start_parked")] = probability
    elif prior.start_parked is not None:
        parked[:] = number(prior.start_parked, "start_parked", most=1)
    return parked
