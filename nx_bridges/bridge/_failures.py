"""Put a proof of infeasibility, or a stall, into words that name the states."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.arrays import Bools, Floats, Ints, group_max, group_sum
from .._core.certificate import (
    Infeasible,
    Shortfall,
    allowed,
    arc_scores,
    earnings,
    live_cells,
    priced,
    scores,
    shortfall,
    surplus,
    touched_rows,
)
from .._core.chain import Chain
from .._core.constraints import Partition, Scalings
from .._core.steady_feasibility import Conflict, Trap
from .._core.steady_law import Network
from .._core.steady_newton import ArcCounts
from .._utils.errors import (
    Advice,
    Argument,
    ConvergenceError,
    InfeasibleError,
    InputError,
    Message,
    amount,
    brief,
    listing,
    many,
    passing,
)
from ._flows import contents
from ._observations import Observed, places_of
from ._problem import PARKING_ADVICE, Problem
from ._result import Solved

# --------------------------------------------------------------------------------------------------
# Find out why no flow exists, and what would help.
#
# A proof of infeasibility is cheap to check again. So each possible remedy, such as lifting the
# bans
# or letting agents wait, is tried on a copy of the chain, and advised only if the proof then fails.


_WAIT = Advice("Letting agents wait may help: set ", Argument("stay"), ".", key="stay")
_PARKING = Advice(
    "Parking cannot make up the shortfall: raise ",
    Argument("population"),
    ", or give parking rates where agents must leave and creation rates where they must appear.",
    key="more_parking",
)
_ALMOST = 1 - 1e-12
"""Masses that are sums of many counts are equal if they agree to this."""


def bottleneck_remedies(
    problem: Problem, blamed: list[Shortfall], described: list[Shortfall]
) -> list[Advice]:
    """Return the causes and cures of some bottlenecks, with one figure for the steps of all."""
    advice = [cure for short in blamed for cure in _cures(problem, short)]
    needed = [(_steps_needed(problem.chain, short), _gap(short)) for short in described]
    more = [steps for steps, gap in needed if gap < steps]
    if more and max(more) < np.inf:
        advice.append(Advice(f"More steps would help: this takes at least {max(more):.0f}."))
    elif more and not advice:
        advice.append(Advice("No number of steps is enough."))
    if _has_parking(problem):
        advice.append(_PARKING)
    elif not _has_trips(problem) and problem.layout.cost is None:
        advice.append(PARKING_ADVICE)
    return list({str(remedy): remedy for remedy in advice}.values())


def _gap(short: Shortfall) -> int:
    """Return the number of steps between the two sides of a bottleneck."""
    return abs(short.side.step - short.opposite.step)


def _cures(problem: Problem, short: Shortfall) -> Iterator[Advice]:
    """Yield the causes of one bottleneck, and waiting if that would relieve it."""
    chain, scalings = problem.chain, problem.constraints.scalings()
    here, there = short.side, short.opposite

    def relieved(changed: Chain) -> bool:
        wider = shortfall(changed, scalings, here, there, short.groups)
        return wider.available >= short.needed * _ALMOST

    def useful(unbanned: Chain) -> Bools:
        start, first, stop, last = _ends(short)
        return _useful_bans(
            chain, unbanned, scalings, start, allowed(first), stop, allowed(last), -np.inf
        )

    yield from _causes(problem, relieved, useful)
    if _steps_needed(chain, short) <= _gap(short) and relieved(_with_waiting(chain)):
        yield _WAIT


def steady_remedies(problem: Problem, proof: Conflict) -> Iterator[Advice]:
    """Yield why no trip reaches a count, or what would let counts in conflict differ."""
    chain = problem.chain
    if not len(proof.cut_off):
        yield Advice("The prior lets no trip start, end or turn off between them.")
        return
    observed, i = problem.row(int(proof.cut_off[0]))
    starts = chain.dst[(chain.src == chain.size - 1) & (chain.weights(0) > -np.inf).any(axis=0)]
    states = [problem.layout.position.get(place, -1) for place in places_of(observed.keys[i])]
    if observed.commodity is not None and not problem.commodities.shares[observed.commodity]:
        name = problem.commodities.names[observed.commodity]
        yield Advice(f"The cause is that {name!r} has share 0.")
    elif problem.layout.on_edges and not proof.prices.any() and np.isin(states, starts).all():
        yield Advice("Trips only start on it, and a trip does not pass its first edge.")
    elif not proof.prices.any():
        counted = ArcCounts.stacked(problem.count_sets(), chain).matrix[proof.cut_off].indices
        unbanned = Network.of_prior(_without_bans(problem))
        useful = unbanned.spread(unbanned.leading_to(np.isin(unbanned.arcs, counted))) > 0
        # Name only the bans at the edge of where trips get to now.
        network = Network.of_prior(chain)
        reached = network.spread(network.on_a_trip(np.ones(len(network.arcs), dtype=bool)))
        visited = group_sum(reached, chain.dst, chain.size)[:, chain.src] > 0
        bans = list(_name_bans(problem, useful & visited & (chain.weights(0) == -np.inf)))
        no_way = Advice("No way leads there from a state with ", Argument("creation"), ".")
        yield from bans or [no_way]


def _ends(short: Shortfall) -> tuple[int, Bools, int, Bools]:
    """Return the earlier step of a bottleneck and its cells, then the later step and its cells.

    On the side that falls short, the cells are those of its groups. On the other side, they are all
    that hold agents.
    """
    here = short.side.step, short.groups[short.side.group]
    there = short.opposite.step, (short.opposite.mass > 0)[short.opposite.group]
    return (*here, *there) if here[0] < there[0] else (*there, *here)


def blocking_zeros(problem: Problem, short: Shortfall) -> list[int]:
    """Return the counts of zero that lie across the ways which would relieve a bottleneck."""
    chain, constraints = problem.chain, problem.constraints
    scalings, (start, first, stop, last) = constraints.scalings(zeros=False), _ends(short)
    without_zeros = shortfall(chain, scalings, short.side, short.opposite, short.groups)
    if without_zeros.available < short.needed * _ALMOST:
        return []
    earlier, later = sorted((short.side, short.opposite), key=lambda side: side.step)
    cells = live_cells(chain, scalings, start, first & earlier.open, stop, last & later.open)
    on_the_way = touched_rows(chain, constraints, scalings, start, cells)
    return np.flatnonzero(constraints.zero & on_the_way).tolist()


def conflict_remedies(problem: Problem, proof: Infeasible) -> Iterator[Advice]:
    """Yield a sentence for each change under which `proof` no longer holds."""
    chain, constraints = problem.chain, problem.constraints
    involved = np.isin(constraints.source, proof.sources) & constraints.hard

    def relieved(changed: Chain) -> bool:
        return surplus(changed, constraints, proof.prices, involved) <= 0

    def useful(unbanned: Chain) -> Bools:
        scalings = priced(constraints, proof.prices, involved)
        anywhere = np.zeros(chain.log_start.shape)
        # A lifted ban helps only if it earns more than the best path, by more than rounding.
        best = float(earnings(chain, scalings).max()) + 1e-9 * abs(proof.prices).max(initial=0.0)
        return _useful_bans(chain, unbanned, scalings, 0, anywhere, chain.steps, anywhere, best)

    yield from _causes(problem, relieved, useful)
    if relieved(_with_waiting(chain)):
        yield _WAIT
    if _is_a_queue(problem, proof):
        yield Advice("More steps may help: agents could then pass the limits one after another.")
    if _has_parking(problem):
        states, lots = np.arange(chain.size), np.full(chain.size, chain.size - 1)
        start = np.where(states < chain.size - 1, chain.log_start, 0.0)
        wider = _with_arcs(chain, np.append(states, lots), np.append(lots, states))
        if relieved(wider.changed(log_start=start)):
            yield _PARKING


def _is_a_queue(problem: Problem, proof: Infeasible) -> bool:
    """Say whether the capacities in a proof bind only between the first and the last step."""
    steps = problem.column("start")[problem.column("upper") & (proof.prices != 0)]
    return bool(len(steps) and steps.min() > 0 and steps.max() < problem.chain.steps)


def _has_trips(problem: Problem) -> bool:
    return any(observed.kind == "TripEnds" for observed in problem.observed)


def _has_parking(problem: Problem) -> bool:
    return bool(problem.layout.reservoirs) and not _has_trips(problem)


def _causes(
    problem: Problem, relieved: Callable[[Chain], bool], useful: Callable[[Chain], Bools]
) -> Iterator[Advice]:
    """Try the prior without its zeros: in the start weights, on the moves, and in the shares."""
    chain, shares = problem.chain, problem.commodities.shares
    anywhere = np.broadcast_to(allowed(shares > 0)[:, None], chain.log_start.shape)
    unbanned = _without_bans(problem)
    if relieved(unbanned):
        yield from _name_bans(problem, useful(unbanned))
    elif _has_trips(problem):
        return
    elif relieved(chain.changed(log_start=anywhere)):
        yield Advice("Too few agents can start where they must: check start weights and bans.")
        if _has_parking(problem):
            yield Advice("Check ", Argument("start_parked"), " too.")
    elif relieved(unbanned := unbanned.changed(log_start=anywhere)):
        yield from _name_bans(problem, useful(unbanned))
    elif not shares.all() and relieved(chain.changed(log_start=np.zeros(anywhere.shape))):
        yield Advice("The cause is a commodity with share 0.")


def _without_bans(problem: Problem) -> Chain:
    is_move = np.arange(len(problem.chain.src)) < len(problem.layout.move_src)
    return problem.chain.changed(log_weight=np.where(is_move, 0.0, problem.chain.log_weight))


def _with_arcs(chain: Chain, src: Ints, dst: Ints) -> Chain:
    weight = np.pad(chain.log_weight, ((0, 0), (0, 0), (0, len(src))))
    src, dst = np.append(chain.src, src), np.append(chain.dst, dst)
    return chain.changed(src=src, dst=dst, log_weight=weight)


def _with_waiting(chain: Chain) -> Chain:
    return _with_arcs(chain, np.arange(chain.size), np.arange(chain.size))


def _useful_bans(
    chain: Chain,
    unbanned: Chain,
    scalings: Scalings,
    start: int,
    first: Floats,
    stop: int,
    last: Floats,
    beat: float,
) -> Bools:
    """Return the banned arcs that lie on a path which would score more than `beat`."""
    if start == 0:
        first = first + allowed(unbanned.log_start > -np.inf)
    behind = list(scores(unbanned, scalings, last, stop, start))[-2::-1]
    ahead = scores(unbanned, scalings, first, start, stop)
    useful = np.zeros((chain.commodities, len(chain.src)), dtype=bool)
    for t, before, after in zip(range(start, stop), ahead, behind, strict=False):
        through = before[:, chain.src] + arc_scores(unbanned, scalings, t) + after[:, chain.dst]
        useful |= (through > beat) & (chain.weights(t) == -np.inf)
    return useful


def _name_bans(problem: Problem, banned: Bools) -> Iterator[Advice]:
    """Yield advice that names the `banned` moves, which are given by commodity and arc."""
    layout, commodities, chain = problem.layout, problem.commodities, problem.chain
    ks, arcs = np.flatnonzero(banned.any(axis=1)), np.flatnonzero(banned.any(axis=0))
    if not len(arcs):
        return
    is_open = (chain.log_weight[ks, :, : len(layout.move_src)] > -np.inf).astype(float)
    places = [layout.moves[i] for i in arcs]
    if layout.on_edges:  # Where no turn into an edge is open, it is the edge that is banned.
        ways_in = group_sum(is_open.sum(axis=(0, 1)), layout.move_dst, len(layout.states))
        places = [turn if ways_in[layout.position[turn[1]]] else turn[1] for turn in places]
    who = f" for {listing([commodities.names[k] for k in ks])}" if commodities.named else ""
    where = listing(list(dict.fromkeys(places)), 4)
    yield Advice(f"The cause is a ban{who}: a probability of 0 of taking {where}.")

    # A weight of 0 is the usual ban. Some other causes shut every move out of a state.
    other_causes = []
    if not group_sum(is_open, layout.move_src, chain.size)[:, :, chain.src[arcs]].all():
        if _has_trips(problem):
            other_causes.append("the end of a trip")
        elif layout.cost is None:
            other_causes.append(f"a {'' if problem.is_steady else 'stay or '}parking rate of 1")
    if is_open[:, :, arcs].any():  # The move is open at other steps.
        other_causes.append("a graph that lacks the edge in that step")
    if other_causes:
        yield Advice(f"A weight of 0 does that, and so does {' or '.join(other_causes)}.")


def _steps_needed(chain: Chain, short: Shortfall) -> float:
    """Return the fewest steps that put enough agents within reach, if waiting were free."""
    here, there = short.side, short.opposite
    is_open = np.flatnonzero((chain.log_weight > -np.inf).any(axis=1))
    src, dst = (end[is_open].astype(np.int32) for end in chain.ends(chain.commodities))
    ends = (dst, src) if here.step > there.step else (src, dst)
    graph = sp.csr_array((np.ones(len(src)), ends), shape=(chain.log_start.size,) * 2)
    roots = np.flatnonzero(short.groups[here.group] & here.open)
    if not len(roots):
        return np.nan
    hops = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    closeness = np.where(there.open.ravel(), -hops, -np.inf)
    nearest = -group_max(closeness, there.group.ravel(), len(there.mass))
    order = np.argsort(nearest)
    enough = np.cumsum(there.mass[order]) >= short.needed * _ALMOST
    return float(nearest[order[enough.argmax()]]) if enough.any() else np.inf


# --------------------------------------------------------------------------------------------------
# Put a proof of infeasibility, or a stall, into words that name the states.


_LARGEST_ROUNDING_ERROR = 1e-4
"""A solve that stalls with a larger error than this was not stopped by rounding alone."""
_OUTLIER = 100
"""A count this many sd from its fit pulls like an exact one that cannot be met."""


def infeasible_error(problem: Problem, proof: Infeasible) -> InfeasibleError:
    """Return the error for a proof that no flow in time fits."""
    in_bottleneck = [short.side.rows[short.groups[:-1]] for short in proof.shortfalls]
    sources = set(proof.sources).union(*(problem.constraints.source[n] for n in in_bottleneck))
    opening, names, advice = _opening(problem, sources)
    noisy = [observed.sd.any() for observed in problem.observed if observed.covers]
    if noisy and all(noisy) and not problem.layout.reservoirs:
        fact = f"The number of agents, {amount(problem.agents)}, comes from counts with an sd."
        advice += [Advice(fact), Advice("To set it, use Total({None: count}).", key="total")]
    if proof.shortfalls:
        return _bottleneck(problem, proof.shortfalls, opening, advice, names)

    # The proof prices the counts in conflict. Name the dearest first, but zeros and totals last.
    order = np.argsort(-abs(proof.prices), kind="stable")[: np.count_nonzero(proof.prices)]
    blamed = [
        (observed, i)
        for observed, i in map(problem.row, order.tolist())
        if not (observed.implied and observed.kind == "TripEnds")
    ]
    blamed.sort(key=lambda row: (row[0].covers is not None, not row[0].counts[row[1]]))
    counts = listing([_count(*row) for row in blamed], quote=False)
    verdict = f"No allowed paths can give all of: {counts}."
    if len(blamed) == 1:
        verdict = f"No allowed path can give {counts}."
    elif not blamed:
        verdict = f"No path of {problem.chain.steps} steps is left for any agent."
    too_high = [proof.prices[n] > 0 for n in order.tolist() if problem.row(n)[0].stop is not None]
    if too_high and all(too_high):
        verdict += f" The {amount(problem.agents)} agents, or the steps, may be too few."
    message = Message(f"{opening} {verdict}", *conflict_remedies(problem, proof), *advice)
    return InfeasibleError(message, _places(blamed), names)


def _places(rows: Iterable[tuple[Observed, int]]) -> list[Hashable]:
    """Return the user's keys of these counts, each once."""
    return list(dict.fromkeys(observed.keys[i] for observed, i in rows))


def _opening(problem: Problem, sources: set[int]) -> tuple[str, list[str], list[Advice]]:
    """Return the first sentence, the names of the observations, and the remedies of their kinds."""
    by_source = {observed.source: observed for observed in problem.observed}
    names, labels, remedies = [], [], {}
    for observed in (observed for source, observed in by_source.items() if source in sources):
        names.append(name := observed.name)
        labels.append(f"{name} ({observed.kind})" if name.endswith("]") else name)
        if observed.remedy is not None:
            remedies[observed.remedy.key or observed.kind] = observed.remedy
    subject = listing(labels, quote=False) or "the prior"
    return f"No flow fits {subject}{' together' * (len(names) > 1)}.", names, [*remedies.values()]


def conflict_error(problem: Problem, proof: Conflict) -> InfeasibleError:
    """Return the error for a proof that no steady flow fits."""

    def named(numbers: Ints) -> str:
        return listing([_count(*problem.row(n)) for n in numbers.tolist()], quote=False)

    prices, priced = proof.prices, np.flatnonzero(proof.prices)
    more, less = np.flatnonzero(prices > 0), np.flatnonzero(prices < 0)
    if len(proof.cut_off):
        verdict = f"No trip can give {named(proof.cut_off)}."
        if len(priced):
            verdict += f" In the way: {named(priced)}."
    elif np.allclose(abs(prices[priced]), abs(prices).max()):
        counts = problem.column("counts")
        verdict = (
            f"Every trip that adds to {named(more)} adds as much to {named(less)}, but "
            f"{amount(counts[more].sum())} is more than {amount(counts[less].sum())}."
        )
    else:
        verdict = f"No allowed trips can give all of: {named(priced)}."
    blamed = [problem.row(n) for n in (*proof.cut_off.tolist(), *more.tolist(), *less.tolist())]
    opening, names, advice = _opening(problem, {observed.source for observed, _ in blamed})
    if not len(priced):
        advice = []  # With an sd, the count would merely be fitted at 0.
    message = Message(f"{opening} {verdict}", *steady_remedies(problem, proof), *advice)
    return InfeasibleError(message, _places(blamed), names)


def trap_error(problem: Problem, trap: Trap) -> InputError:
    """Return the error for a prior whose trips need not end."""
    chain, kinds = problem.chain, problem.commodities
    ks, states = np.divmod(trap.cells, chain.size)
    who = f" of {listing([kinds.names[k] for k in np.unique(ks)])}" if kinds.named else ""
    where = listing([problem.layout.states[i] for i in dict.fromkeys(states.tolist())])
    advice = [Advice("Give it ", Argument("parking"), ", or a way out.")]
    if not (chain.dst == chain.size - 1).any():
        fact = "Trips end only by parking, and no state has a parking rate."
        advice = [Advice(fact), passing("parking", 0.1, "or set that attribute")]
    if not trap.closed:
        fact = f"Trips{who} almost never end: they circle for over 1e10 moves in the trap {where}."
        return InputError(fact, *advice)
    ways_on = group_sum((chain.weights(0) > -np.inf).astype(float), chain.src, chain.size)
    if not ways_on[ks, states].all():
        advice.append(passing("dead_ends", "park", "to end trips at dead ends"))
    fact = f"Trips{who} can reach a trap that they never leave, and where they never end: {where}."
    return InputError(fact, *advice)


def _count(observed: Observed, i: int) -> str:
    """Name one count, as in "40 at 'a' in final"."""
    count, key = amount(observed.counts[i]), brief(observed.keys[i])
    if observed.kind == "Total":
        everyone = many(observed.counts[i], "agent" if observed.stop is None else "trip")
        return f"{everyone if observed.keys[i] is None else f'{count} of {key}'} in {observed.name}"
    if observed.upper:
        return f"at most {count} at {key} in {observed.name} at step {observed.start}"
    return f"{count} at {key} in {observed.name}"


def _bottleneck(
    problem: Problem,
    shortfalls: tuple[Shortfall, ...],
    opening: str,
    advice: list[Advice],
    names: list[str],
) -> InfeasibleError:
    # A step at which nothing was counted demands nothing, so describe it from the other step.
    """Return the error for states that need more agents than can reach them."""
    shortfalls = tuple(short for short in shortfalls if len(short.side.rows)) or shortfalls
    ordered = sorted(shortfalls, key=lambda short: int(short.groups.sum() + short.partners.sum()))
    main = ordered[0]
    # The other side of a bottleneck can be the whole network, which helps nobody.
    described = [
        short
        for short in ordered
        if short is main or not short.available or short.groups.sum() <= 8
    ]
    blamed = [short for short in described if short is main or not short.available]
    states = dict.fromkeys(
        state for short in blamed for state in _states(problem, short.side, short.groups)
    )
    facts = [_sentence(problem, short) for short in described]
    if zeros := [problem.row(number) for number in blocking_zeros(problem, main)]:
        facts.append(f"In the way: {listing([_count(*row) for row in zeros], quote=False)}.")
        states |= dict.fromkeys(_places(zeros))
    return InfeasibleError(
        Message(
            " ".join([opening, *facts]), *bottleneck_remedies(problem, blamed, described), *advice
        ),
        states,
        names,
        _agents(problem, main.needed),
        _agents(problem, main.available),
        _states(problem, main.opposite, main.partners),
    )


def _agents(problem: Problem, mass: float) -> float:
    """Return a mass as a number of agents, without the last digits' rounding."""
    return float(f"{mass * problem.agents:.14g}")


def _states(problem: Problem, partition: Partition, groups: Bools) -> list[Any]:
    """Name counted groups by their keys. Totals and the uncounted rest go by their states."""
    groups, keys = groups & (partition.mass > 0), []
    for group in np.flatnonzero(groups[:-1]):
        observed, i = problem.row(int(partition.rows[group]))
        if observed.kind != "Total":
            keys.append(observed.keys[i])
            groups[group] = False
    states, rest = problem.layout.all_states, (groups[partition.group] & partition.open).any(axis=0)
    return list(dict.fromkeys([*keys, *(states[i] for i in np.flatnonzero(rest))]))


def _sentence(problem: Problem, short: Shortfall) -> str:
    """Describe one bottleneck: who is counted at one step, and who can connect with them."""
    here, there = short.side, short.opposite
    ks = np.flatnonzero(short.groups[here.group].any(axis=1))
    who = ""
    if len(ks) < problem.chain.commodities and not short.groups[-1]:
        who = f" of commodity {listing([problem.commodities.names[k] for k in ks])}"
    where = listing(_states(problem, here, short.groups)) or "The uncounted states"
    partners = listing(_states(problem, there, short.partners))
    available = amount(_agents(problem, short.available))
    agents = many(_agents(problem, short.needed), "agent")
    gap = abs(here.step - there.step)
    span = f"in exactly {gap} step{'s' * (gap != 1)}"
    if here.step > there.step:
        text = f"At step {here.step}, {where} must hold {agents}{who}, but "
        if not short.available:
            return f"{text}cannot be reached {span} from any agent at step {there.step}."
        return f"{text}only {available} can get there {span} (from {partners})."
    if here.step == 0 and not (problem.chain.log_start > -np.inf)[short.groups[here.group]].any():
        return f"At step 0, {where} must hold {agents}{who}, but none can start there."
    text = f"The {agents}{who} in {where} at step {here.step} "
    if not short.available:
        return f"{text}cannot reach any state that may hold agents at step {there.step} {span}."
    return f"{text}can reach only {partners} {span}, where {available} are counted."


def convergence_error(result: Solved, tol: float, limit: int) -> ConvergenceError:
    """Return the error for an unconverged `result`."""
    problem, solution = contents(result).problem, contents(result).solution
    if problem.is_steady:
        misfit = solution.misfit
    else:
        constraints = problem.constraints
        misfit = solution.fitted - constraints.target + constraints.variance * solution.potentials
        misfit[constraints.upper & (solution.potentials == 0) & (misfit < 0)] = 0.0
    numbers = [n for n in np.argsort(-abs(misfit))[:10].tolist() if misfit[n]]
    worst = [problem.row(n) for n in numbers]
    details = ", ".join(
        f"{_count(*row)} (fitted {amount(problem.agents * solution.fitted[n])})"
        for n, row in zip(numbers[:3], worst, strict=False)
    )
    advice = []
    if problem.is_steady and solution.circling:
        cause = (
            "These counts can be met only by circling: a few trips would have to go round a loop "
            "very many times, because the prior or other counts let almost no trip reach it."
        )
        nearer = Argument("creation"), " nearer to them, or less ", Argument("parking")
        advice.append(Advice(f"{cause} Give ", *nearer, " on the way."))
    elif result.sweeps >= limit:
        advice.append(Advice("Raise ", Argument("max_sweeps"), " or ", Argument("tol"), "."))
    elif solution.error < _LARGEST_ROUNDING_ERROR or not problem.is_steady:
        advice.append(Advice("Rounding allows no better: raise ", Argument("tol"), "."))
    else:
        advice.append(Advice("The counts are too far from the prior for double precision."))
    if result.method == "sinkhorn":
        advice.append(Advice("Or use ", Argument("method", "auto"), "."))
    exact = [observed for observed, i in worst[:3] if not observed.sd[i]]
    advice += {observed.kind: observed.remedy for observed in exact if observed.remedy}.values()
    sd, counts = (problem.column(name)[numbers] for name in ("sd", "counts"))
    if ((sd > 0) & (abs(problem.agents * solution.fitted[numbers] - counts) > _OUTLIER * sd)).any():
        advice.append(Advice("The counts disagree by far more than their sd allows: raise it."))
    message = Message(
        f"Not converged after {result.sweeps:,} sweeps of {result.method}: the error is "
        f"{solution.error:.2g} and ",
        Argument("tol"),
        f" is {tol:g}. The worst fit: {details}.",
        *advice,
        Advice("The flow that the solver had reached is this error's .result.", key="python"),
    )
    return ConvergenceError(message, result, _places(worst))
