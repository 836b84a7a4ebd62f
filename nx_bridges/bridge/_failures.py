"""Say why a solve has no answer, in words that name the counts, and what would help.

The core proves that no flow exists in one of two ways. A *bottleneck* is a set of states that need
more agents than can reach them. Any other conflict comes as a price for each count, at which the
counts are worth more than any allowed path earns.

Such a proof is cheap to check again. So each possible remedy, such as lifting the bans or letting
agents wait, is tried on a copy of the chain, and advised only if the proof then fails.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from .._core import certificate
from .._core.arrays import Bools, Floats, Ints, group_max, group_sum, incidence
from .._core.certificate import Infeasible, Shortfall, allowed
from .._core.chain import Chain
from .._core.constraints import Partition, Scalings
from .._core.steady_feasibility import Conflict, Trap
from .._core.steady_law import Network
from .._core.steady_newton import RAREST, ArcCounts
from .._utils.errors import (
    Advice,
    ConvergenceError,
    InfeasibleError,
    InputError,
    Message,
    amount,
    arg,
    listing,
    many,
)
from ._flows import contents
from ._observations import Observed, places_of
from ._problem import PARKING_ADVICE, Problem
from ._result import Solved

_ALMOST = 1 - 1e-12
"""Masses that are sums of many counts are equal if they agree to this."""
_FEW_GROUPS = 8
"""The far side of a bottleneck is described only up to this size. It can be the whole network."""
_LARGEST_ROUNDING_ERROR = 1e-4
"""A solve that stalls with a larger error than this was not stopped by rounding alone."""
_OUTLIER = 100
"""A count this many sd from its fit pulls like an exact one that cannot be met."""

_WAIT = Advice(f"Letting agents wait may help: set {arg('stay')}.", key="stay")
_MORE_PARKING = Advice(
    f"Parking cannot make up the shortfall: raise {arg('population')}, or give parking rates "
    "where agents must leave and creation rates where they must appear.",
    key="more_parking",
)

_Ends = tuple[int, Bools, int, Bools]
"""The ends of some paths: a step and its cells, then a later step and its cells."""


# The errors


def infeasible_error(problem: Problem, proof: Infeasible) -> InfeasibleError:
    """Return the error for a proof that no flow in time fits."""
    sources = set(proof.sources)
    for short in proof.shortfalls:
        sources.update(problem.constraints.source[short.side.rows[short.groups[:-1]]])
    blamed = _observations(problem, sources)
    advice = _remedies_of_kinds(blamed)
    covering = [observed for observed in problem.observed if observed.covers]
    if covering and not problem.layout.reservoirs and not any(each.is_exact for each in covering):
        cause = f"The number of agents, {amount(problem.agents)}, comes from counts with an sd."
        advice += [cause, Advice("To set it, use Total({None: count}).", key="total")]
    if proof.shortfalls:
        return _bottleneck_error(problem, proof, blamed, advice)

    rows = _priced_rows(problem, proof.prices)
    advice = [*_conflict_remedies(problem, proof), *advice]
    if any(_limits_edges(problem.row(n)[0]) for n in rows):
        return _narrow_edges_error(problem, proof, rows, blamed, advice)
    verdict = f"No allowed paths can give all of: {problem.describe(rows)}."
    if len(rows) == 1:
        verdict = f"No allowed path can give {problem.describe(rows)}."
    elif not rows:
        verdict = f"No path of {problem.chain.steps} steps is left for any agent."
    passage_prices = [proof.prices[n] for n in rows if problem.row(n)[0].kind == "Passages"]
    if passage_prices and min(passage_prices) > 0:  # Each of those counts is too high.
        verdict += f" The {amount(problem.agents)} agents, or the steps, may be too few."
    message = Message(_no_flow_fits(blamed, verdict), *advice)
    return InfeasibleError(message, _keys(problem, rows), [each.name for each in blamed])


def _bottleneck_error(
    problem: Problem, proof: Infeasible, blamed: list[Observed], advice: list[str | Advice]
) -> InfeasibleError:
    """Return the error for states that need more agents than can reach them."""
    # A step at which nothing was counted demands nothing, so describe it from the other step.
    counted = [short for short in proof.shortfalls if len(short.side.rows)] or proof.shortfalls
    main, *others = sorted(counted, key=lambda short: short.groups.sum() + short.partners.sum())
    at_fault = [main, *(short for short in others if not short.available)]
    described = [main, *(s for s in others if not s.available or s.groups.sum() <= _FEW_GROUPS)]

    facts = [_describe_bottleneck(problem, short) for short in described]
    states = [state for short in at_fault for state in _states(problem, short.side, short.groups)]
    if zeros := _blocking_zeros(problem, main):
        facts.append(f"In the way: {problem.describe(zeros)}.")
    remedies = _bottleneck_remedies(problem, at_fault, described)
    return InfeasibleError(
        Message(_no_flow_fits(blamed, " ".join(facts)), *remedies, *advice),
        states=dict.fromkeys([*states, *_keys(problem, zeros)]),
        observations=[each.name for each in blamed],
        needed=_agents(problem, main.needed),
        available=_agents(problem, main.available),
        partners=_states(problem, main.opposite, main.partners),
    )


def _narrow_edges_error(
    problem: Problem,
    proof: Infeasible,
    rows: list[int],
    blamed: list[Observed],
    advice: list[str | Advice],
) -> InfeasibleError:
    """Return the error for a proof in which some of the priced `rows` are limits on edges."""
    narrow = [n for n in rows if _limits_edges(problem.row(n)[0])]
    others = np.setdiff1d(rows, narrow, assume_unique=True).tolist()
    constraints = problem.constraints
    involved = np.isin(constraints.source, proof.sources) & constraints.hard
    in_the_way = [*narrow, *_closed_detours(problem, proof.prices, involved)]
    edges = _keys(problem, in_the_way)
    steps = problem.column("start")[in_the_way]
    verdict = (
        f"The bottleneck is the capacity of {listing(edges)}, from step {steps.min()} to step "
        f"{steps.max() + 1}."
    )
    needed = room = None
    prices = -proof.prices[narrow]
    if np.allclose(prices, prices[0]):
        # With one price for all the limits, the proof's surplus is the passages that find no room.
        surplus = certificate.surplus(problem.chain, constraints, proof.prices, involved)
        excess = problem.agents * surplus * abs(proof.prices).max() / prices[0]
        room = float(problem.column("counts")[narrow].sum())
        needed = float(f"{room + excess:.11g}")
        verdict += (
            f" At least {amount(needed)} must pass there, and in the steps at which each edge is "
            f"of use, only {amount(room)} can."
        )
    if others:
        verdict += f" That follows from {problem.describe(others)}."
    return InfeasibleError(
        Message(_no_flow_fits(blamed, verdict), *advice),
        states=edges,
        observations=[each.name for each in blamed],
        needed=needed,
        available=room,
        partners=_keys(problem, others),
    )


def conflict_error(problem: Problem, proof: Conflict) -> InfeasibleError:
    """Return the error for a proof that no steady flow fits."""
    prices = proof.prices
    cut_off = proof.cut_off.tolist()
    priced = np.flatnonzero(prices).tolist()
    too_high = np.flatnonzero(prices > 0).tolist()
    too_low = np.flatnonzero(prices < 0).tolist()
    if cut_off:
        verdict = f"No trip can give {problem.describe(cut_off)}."
        if priced:
            verdict += f" In the way: {problem.describe(priced)}."
    elif np.allclose(abs(prices[priced]), abs(prices).max()):
        counts = problem.column("counts")
        verdict = (
            f"Every trip that adds to {problem.describe(too_high)} adds as much to "
            f"{problem.describe(too_low)}, but {amount(counts[too_high].sum())} is more than "
            f"{amount(counts[too_low].sum())}."
        )
    else:
        verdict = f"No allowed trips can give all of: {problem.describe(priced)}."
    rows = cut_off + too_high + too_low
    blamed = _observations(problem, {problem.row(n)[0].source for n in rows})
    # An sd is no remedy for a count that is only cut off: it would merely be fitted at 0.
    advice = _remedies_of_kinds(blamed) if priced else []
    message = Message(_no_flow_fits(blamed, verdict), *_steady_remedies(problem, proof), *advice)
    return InfeasibleError(message, _keys(problem, rows), [each.name for each in blamed])


def trap_error(problem: Problem, trap: Trap) -> InputError:
    """Return the error for a prior whose trips need not end."""
    chain = problem.chain
    ks, states = np.divmod(trap.cells, chain.size)
    trips = f"Trips{problem.commodities.phrase('of', np.unique(ks))}"
    where = listing([problem.layout.states[i] for i in dict.fromkeys(states.tolist())])
    advice = [f"Give it {arg('parking')}, or a way out."]
    if not (chain.dst == chain.size - 1).any():
        advice = [f"No state has a parking rate: pass {arg('parking', 0.1)} or set that attribute."]
    if not trap.closed:
        fact = f"{trips} almost never end: they circle for over 1e10 moves in the trap {where}."
        return InputError(fact, *advice)
    ways_on = group_sum((chain.weights(0) > -np.inf).astype(float), chain.src, chain.size)
    if not ways_on[ks, states].all():
        advice.append(f"Pass {arg('dead_ends', 'park')} to end trips at dead ends.")
    fact = f"{trips} can reach a trap that they never leave, and where they never end: {where}."
    return InputError(fact, *advice)


def convergence_error(result: Solved, tol: float, max_sweeps: int) -> ConvergenceError:
    """Return the error for an unconverged `result`."""
    problem = contents(result).problem
    solution = contents(result).solution
    if problem.is_steady:
        misfit = solution.misfit
    else:
        constraints = problem.constraints
        misfit = solution.fitted - constraints.target + constraints.variance * solution.potentials
        # A capacity with room to spare, and no price, is met.
        misfit[constraints.upper & (solution.potentials == 0) & (misfit < 0)] = 0.0
    worst = [n for n in np.argsort(-abs(misfit))[:10].tolist() if misfit[n]]
    fitted = problem.agents * solution.fitted
    details = ", ".join(f"{problem.describe([n])} (fitted {amount(fitted[n])})" for n in worst[:3])

    if problem.is_steady and solution.circling:
        remedy = (
            "These counts can be met only by circling: a few trips would have to go round a loop "
            "very many times, because the prior or other counts let almost no trip reach it. "
            f"Give {arg('creation')} nearer to them, or less {arg('parking')} on the way."
        )
    elif problem.is_steady and problem.level is None and fitted.sum() < RAREST * solution.level:
        remedy = (
            f"Under {RAREST:g} of the prior's trips pass a counted place, so no level can be "
            f"fitted to these counts. Give a Total or {arg('level', ...)}."
        )
    elif result.sweeps >= max_sweeps:
        remedy = f"Raise {arg('max_sweeps')} or {arg('tol')}."
    elif solution.error < _LARGEST_ROUNDING_ERROR or not problem.is_steady:
        remedy = f"Rounding allows no better: raise {arg('tol')}."
    else:
        remedy = "The counts are too far from the prior for double precision."
    sd = problem.column("sd")
    is_outlier = (sd > 0) & (abs(fitted - problem.column("counts")) > _OUTLIER * sd)
    too_sure = "The counts disagree by far more than their sd allows: raise it."
    message = Message(
        f"Not converged after {result.sweeps:,} sweeps of {result.method}: the error is "
        f"{solution.error:.2g} and {arg('tol')} is {tol:g}. The worst fit: {details}.",
        remedy,
        f"Or use {arg('method', 'auto')}." if result.method == "sinkhorn" else "",
        *_remedies_of_kinds([problem.row(n)[0] for n in worst[:3] if not sd[n]]),
        too_sure if is_outlier[worst].any() else "",
        Advice("The flow that the solver had reached is this error's .result.", key="python"),
    )
    return ConvergenceError(message, result, _keys(problem, worst))


# Naming what is at fault


def _observations(problem: Problem, sources: set[int]) -> list[Observed]:
    """Return one set of counts to stand for each of these observations, in the call's order."""
    by_source = {each.source: each for each in problem.observed if each.source in sources}
    return list(by_source.values())


def _no_flow_fits(blamed: list[Observed], verdict: str) -> str:
    """Name the observations in conflict, and then give the `verdict`."""
    labels = [f"{o.name} ({o.kind})" if o.name.endswith("]") else o.name for o in blamed]
    subject = listing(labels, quote=False) or "the prior"
    return f"No flow fits {subject}{' together' * (len(blamed) > 1)}. {verdict}"


def _priced_rows(problem: Problem, prices: Floats) -> list[int]:
    """Return the user's counts that have a price: the dearest first, but zeros and totals last."""
    ranks = {}
    for n in np.flatnonzero(prices).tolist():
        observed, i = problem.row(n)
        if not (observed.implied and observed.kind == "TripEnds"):
            ranks[n] = observed.covers is not None, not observed.counts[i], -abs(prices[n])
    return sorted(ranks, key=ranks.__getitem__)


def _keys(problem: Problem, rows: list[int]) -> list[Hashable]:
    """Return the user's keys of these counts, each once."""
    return list(dict.fromkeys(observed.keys[i] for observed, i in map(problem.row, rows)))


def _agents(problem: Problem, mass: float) -> float:
    """Return a mass as a number of agents, without the last digits' rounding."""
    return float(f"{mass * problem.agents:.14g}")


def _states(problem: Problem, partition: Partition, groups: Bools) -> list[Any]:
    """Name counted groups by their keys. Totals and the uncounted rest go by their states."""
    unnamed = groups & (partition.mass > 0)
    keys = []
    for group in np.flatnonzero(unnamed[:-1]):
        observed, i = problem.row(int(partition.rows[group]))
        if observed.kind != "Total":
            keys.append(observed.keys[i])
            unnamed[group] = False
    states = problem.layout.all_states
    rest = np.flatnonzero((unnamed[partition.group] & partition.open).any(axis=0))
    return list(dict.fromkeys([*keys, *(states[i] for i in rest)]))


def _closed_detours(problem: Problem, prices: Floats, involved: Bools) -> list[int]:
    """Return the limits of zero on edges, on paths that would earn more at these `prices`."""
    chain, constraints = problem.chain, problem.constraints
    beat = _best_earnings(chain, certificate.priced(constraints, prices, involved), prices)
    is_closed = constraints.zero & constraints.upper & involved
    opened = certificate.priced(constraints, prices, involved & ~is_closed)
    anywhere = np.ones(chain.log_start.shape, dtype=bool)
    touched = np.zeros(constraints.length)
    for t, arcs in _on_better_paths(chain, opened, (0, anywhere, chain.steps, anywhere), beat):
        if (places := constraints.arcs.get(t)) is not None:
            places.add(touched, arcs[:, places.index].astype(float))
    return np.flatnonzero(is_closed & (constraints.matrix.T @ touched > 0)).tolist()


def _describe_bottleneck(problem: Problem, short: Shortfall) -> str:
    """Say who is counted at one step, and who can connect with them."""
    here, there = short.side, short.opposite
    cells = short.groups[here.group]
    ks = np.flatnonzero(cells.any(axis=1))
    agents = many(_agents(problem, short.needed), "agent")
    if len(ks) < problem.chain.commodities and not short.groups[-1]:
        agents += problem.commodities.phrase("of commodity", ks)
    where = listing(_states(problem, here, short.groups)) or "The uncounted states"
    partners = listing(_states(problem, there, short.partners))
    available = amount(_agents(problem, short.available))
    span = f"in exactly {many(_gap(short), 'step')}"

    demand = f"At step {here.step}, {where} must hold {agents}, but"
    if here.step > there.step:
        if not short.available:
            return f"{demand} cannot be reached {span} from any agent at step {there.step}."
        return f"{demand} only {available} can get there {span} (from {partners})."
    if here.step == 0 and not (problem.chain.log_start > -np.inf)[cells].any():
        return f"{demand} none can start there."
    supply = f"The {agents} in {where} at step {here.step}"
    if not short.available:
        return f"{supply} cannot reach any state that may hold agents at step {there.step} {span}."
    return f"{supply} can reach only {partners} {span}, where {available} are counted."


def _limits_edges(observed: Observed) -> bool:
    return observed.upper and observed.stop is not None


def _gap(short: Shortfall) -> int:
    """Return the number of steps between the two sides of a bottleneck."""
    return abs(short.side.step - short.opposite.step)


def _ends(short: Shortfall) -> _Ends:
    """Return the earlier step of a bottleneck and its cells, then the later step and its cells.

    On the side that falls short, the cells are those of its groups. On the other side, they are all
    that hold agents.
    """
    here = short.side.step, short.groups[short.side.group]
    there = short.opposite.step, (short.opposite.mass > 0)[short.opposite.group]
    return (*here, *there) if here[0] < there[0] else (*there, *here)


def _blocking_zeros(problem: Problem, short: Shortfall) -> list[int]:
    """Return the counts of zero that lie across the ways which would relieve a bottleneck."""
    chain, constraints = problem.chain, problem.constraints
    scalings = constraints.scalings(zeros=False)
    if not _is_wide_enough(short, scalings, chain):
        return []
    start, first, stop, last = _ends(short)
    earlier, later = sorted((short.side, short.opposite), key=lambda side: side.step)
    first, last = first & earlier.open, last & later.open
    cells = certificate.live_cells(chain, scalings, start, first, stop, last)
    on_the_way = certificate.touched_rows(chain, constraints, scalings, start, cells)
    return np.flatnonzero(constraints.zero & on_the_way).tolist()


# Finding what would help


def _remedies_of_kinds(blamed: list[Observed]) -> list[str | Advice]:
    """Return the remedies that these kinds of observation offer, each sort once."""
    return list({o.remedy.key or o.kind: o.remedy for o in blamed if o.remedy}.values())


def _bottleneck_remedies(
    problem: Problem, at_fault: list[Shortfall], described: list[Shortfall]
) -> list[str | Advice]:
    """Return the causes and cures of some bottlenecks, with one figure for the steps of all."""
    scalings = problem.constraints.scalings()
    cures: list[str | Advice] = []
    for short in at_fault:
        helps = partial(_is_wide_enough, short, scalings)
        cures += _cures(problem, helps, scalings, _ends(short), beat=-np.inf)
    advice = list(dict.fromkeys(cures))
    needed = [n for short in described if (n := _steps_needed(problem.chain, short)) > _gap(short)]
    if needed and max(needed) < np.inf:
        advice.append(f"More steps would help: this takes at least {max(needed):.0f}.")
    elif needed and not advice:
        advice.append("No number of steps is enough.")
    if _has_parking(problem):
        advice.append(_MORE_PARKING)
    elif not _has_trips(problem) and problem.layout.cost is None:
        advice.append(PARKING_ADVICE)
    return advice


def _is_wide_enough(short: Shortfall, scalings: Scalings, chain: Chain) -> bool:
    """Say whether a bottleneck lets all its agents through under this chain and these scalings."""
    wider = certificate.shortfall(chain, scalings, short.side, short.opposite, short.groups)
    return wider.available >= short.needed * _ALMOST


def _conflict_remedies(problem: Problem, proof: Infeasible) -> Iterator[str | Advice]:
    """Yield a sentence for each change under which the prices of `proof` prove nothing."""
    chain, constraints = problem.chain, problem.constraints
    involved = np.isin(constraints.source, proof.sources) & constraints.hard

    def helps(changed: Chain) -> bool:
        return certificate.surplus(changed, constraints, proof.prices, involved) <= 0

    scalings = certificate.priced(constraints, proof.prices, involved)
    anywhere = np.ones(chain.log_start.shape, dtype=bool)
    beat = _best_earnings(chain, scalings, proof.prices)
    yield from _cures(problem, helps, scalings, (0, anywhere, chain.steps, anywhere), beat)
    priced_limits = np.flatnonzero(constraints.upper * proof.prices).tolist()
    binding = [problem.row(n)[0] for n in priced_limits]
    if binding and all(_limits_edges(each) or 0 < each.start < chain.steps for each in binding):
        yield "More steps may help: agents could then pass the limits one after another."
    if _has_parking(problem) and helps(_with_free_parking(chain)):
        yield _MORE_PARKING


def _steady_remedies(problem: Problem, proof: Conflict) -> Iterator[str]:
    """Yield why no trip reaches a count, or what would let counts in conflict differ."""
    chain, layout, commodities = problem.chain, problem.layout, problem.commodities
    if not len(proof.cut_off):
        yield "The prior lets no trip start, end or turn off between them."
        return
    observed, i = problem.row(int(proof.cut_off[0]))
    if observed.commodity is not None and not commodities.shares[observed.commodity]:
        yield f"The cause is that {commodities.names[observed.commodity]!r} has share 0."
        return
    if proof.prices.any():  # Other counts are in the way, and the error names them.
        return
    is_banned = chain.weights(0) == -np.inf
    starts = chain.dst[(chain.src == chain.size - 1) & ~is_banned.all(axis=0)]
    states = [layout.position.get(place, -1) for place in places_of(observed.keys[i])]
    if layout.on_edges and np.isin(states, starts).all():
        yield "Trips only start on it, and a trip does not pass its first edge."
        return

    # Of the bans on a way to the counts, name only those at the edge of where trips get to now.
    counted = ArcCounts.stacked(problem.count_sets(), chain).matrix[proof.cut_off].indices
    unbanned = Network.of_prior(_without_bans(problem))
    useful = unbanned.spread(unbanned.leading_to(np.isin(unbanned.arcs, counted))) > 0
    network = Network.of_prior(chain)
    reached = network.spread(network.on_a_trip(np.ones(len(network.arcs), dtype=bool)))
    visited = group_sum(reached, chain.dst, chain.size)[:, chain.src] > 0
    bans = list(_name_bans(problem, useful & visited & is_banned))
    yield from bans or [f"No way leads there from a state with {arg('creation')}."]


def _cures(
    problem: Problem, helps: Callable[[Chain], bool], scalings: Scalings, ends: _Ends, beat: float
) -> Iterator[str | Advice]:
    """Try the prior without its zeros: on the moves, in the start weights, and on waiting.

    `helps` says whether the proof fails on a changed chain. `_useful_bans` explains the rest.
    """
    chain = problem.chain
    unbanned = _without_bans(problem)
    # Trips have no choice of where to start.
    anywhere = chain.log_start if _has_trips(problem) else np.zeros(chain.log_start.shape)
    if helps(unbanned):
        yield from _name_bans(problem, _useful_bans(chain, unbanned, scalings, ends, beat))
    elif helps(chain.changed(log_start=anywhere)):
        yield "Too few agents can start where they must: check start weights, bans and shares."
        if _has_parking(problem):
            yield f"Check {arg('start_parked')} too."
    elif helps(unbanned := unbanned.changed(log_start=anywhere)):
        yield from _name_bans(problem, _useful_bans(chain, unbanned, scalings, ends, beat))
    if helps(_with_arcs(chain, np.arange(chain.size), np.arange(chain.size))):
        yield _WAIT


def _best_earnings(chain: Chain, scalings: Scalings, prices: Floats) -> float:
    """Return what a new path must earn to help: more than the best one, by more than rounding."""
    return float(certificate.earnings(chain, scalings).max() + 1e-9 * abs(prices).max(initial=0.0))


def _on_better_paths(
    chain: Chain, scalings: Scalings, ends: _Ends, beat: float
) -> Iterator[tuple[int, Bools]]:
    """Yield each step, with its arcs that lie on a path which scores more than `beat`."""
    start, first, stop, last = ends
    if start == 0:
        first = first & (chain.log_start > -np.inf)
    ahead = certificate.scores(chain, scalings, allowed(first), start, stop)
    behind = list(certificate.scores(chain, scalings, allowed(last), stop, start))[-2::-1]
    for t, before, after in zip(range(start, stop), ahead, behind, strict=False):
        on_arc = certificate.arc_scores(chain, scalings, t)
        yield t, before[:, chain.src] + on_arc + after[:, chain.dst] > beat


def _useful_bans(chain: Chain, free: Chain, scalings: Scalings, ends: _Ends, beat: float) -> Bools:
    """Return the banned arcs on a path of the `free` chain that would score more than `beat`."""
    useful = np.zeros((chain.commodities, len(chain.src)), dtype=bool)
    for t, arcs in _on_better_paths(free, scalings, ends, beat):
        useful |= arcs & (chain.weights(t) == -np.inf)
    return useful


def _name_bans(problem: Problem, banned: Bools) -> Iterator[str]:
    """Yield advice that names the `banned` moves, which are given by commodity and arc."""
    layout, chain = problem.layout, problem.chain
    ks = np.flatnonzero(banned.any(axis=1))
    arcs = np.flatnonzero(banned.any(axis=0))
    if not len(arcs):
        return
    is_open = (chain.log_weight[ks, :, : len(layout.move_src)] > -np.inf).astype(float)
    places = [layout.moves[i] for i in arcs]
    if layout.on_edges:  # Where no turn into an edge is open, it is the edge that is banned.
        ways_in = group_sum(is_open.sum(axis=(0, 1)), layout.move_dst, len(layout.states))
        places = [turn if ways_in[layout.position[turn[1]]] else turn[1] for turn in places]
    whom = problem.commodities.phrase("for", ks)
    where = listing(list(dict.fromkeys(places)), 4)
    yield f"The cause is a ban{whom}: a probability of 0 of taking {where}."

    # A weight of 0 is the usual ban, but not the only one.
    if is_open[:, :, arcs].any():  # The move is open at other steps.
        yield "A weight of 0 does that, and so does a graph that lacks the edge in that step."
    elif not group_sum(is_open, layout.move_src, chain.size)[:, :, chain.src[arcs]].all():
        yield "A weight of 0 does that, and so does a trip's end or a stay or parking rate of 1."


def _steps_needed(chain: Chain, short: Shortfall) -> float:
    """Return the fewest steps that put enough agents within reach, if waiting were free."""
    here, there = short.side, short.opposite
    roots = np.flatnonzero(short.groups[here.group] & here.open)
    if not len(roots):
        return np.nan
    open_arcs = np.flatnonzero((chain.log_weight > -np.inf).any(axis=1))
    src, dst = (end[open_arcs].astype(np.int32) for end in chain.ends(chain.commodities))
    ends = (dst, src) if here.step > there.step else (src, dst)
    graph = incidence(*ends, (chain.log_start.size, chain.log_start.size))
    hops = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)

    # Take the groups on the other side from the nearest on, until they hold enough agents.
    closeness = np.where(there.open.ravel(), -hops, -np.inf)
    distance = -group_max(closeness, there.group.ravel(), len(there.mass))
    order = np.argsort(distance)
    enough = np.cumsum(there.mass[order]) >= short.needed * _ALMOST
    return float(distance[order[enough.argmax()]]) if enough.any() else np.inf


def _has_trips(problem: Problem) -> bool:
    return any(observed.kind == "TripEnds" for observed in problem.observed)


def _has_parking(problem: Problem) -> bool:
    return bool(problem.layout.reservoirs) and not _has_trips(problem)


# The changed chains on which a proof is tried again


def _without_bans(problem: Problem) -> Chain:
    is_move = np.arange(len(problem.chain.src)) < len(problem.layout.move_src)
    return problem.chain.changed(log_weight=np.where(is_move, 0.0, problem.chain.log_weight))


def _with_free_parking(chain: Chain) -> Chain:
    """Let agents start parked, and park and enter anywhere."""
    states = np.arange(chain.size)
    lot = np.full(chain.size, chain.size - 1)
    wider = _with_arcs(chain, np.append(states, lot), np.append(lot, states))
    return wider.changed(log_start=np.where(states == lot, 0.0, chain.log_start))


def _with_arcs(chain: Chain, src: Ints, dst: Ints) -> Chain:
    weight = np.pad(chain.log_weight, ((0, 0), (0, 0), (0, len(src))))
    src, dst = np.append(chain.src, src), np.append(chain.dst, dst)
    return chain.changed(src=src, dst=dst, log_weight=weight)
