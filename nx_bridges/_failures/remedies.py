"""Find out why no flow exists, and what would help.

A proof of infeasibility is cheap to check again. So each possible remedy, such as lifting the bans
or letting agents wait, is tried on a copy of the chain, and advised only if the proof then fails.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._advice import Advice, Argument
from .._core.arrays import Bools, Floats, Ints, group_max, group_sum
from .._core.chain import Chain
from .._core.constraints import Scalings
from .._core.feasibility.certificate import (
    Infeasible,
    Shortfall,
    allowed,
    arc_scores,
    earnings,
    priced,
    scores,
    surplus,
)
from .._core.feasibility.reach import live_cells, shortfall, touched_rows
from .._core.steady.curvature import ArcCounts
from .._core.steady.feasibility import Conflict
from .._core.steady.law import Network
from .._errors import listing
from .._observations.sum import places_of
from .._problem.problem import Problem
from .._problem.totals import PARKING_ADVICE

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
