"""Find what would relieve a bottleneck, by trying each change on the chain."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.arrays import group_max
from .._core.chain import Chain
from .._core.constraints import Tilt
from .._core.feasibility.certificate import Shortfall
from .._core.feasibility.reach import live_arcs, live_cells, shortfall
from .._errors import listing
from .._observations.problem import Problem


def remedies(problem: Problem, found: Shortfall) -> Iterator[str]:
    """Yield a sentence for each cause or cure that applies."""
    chain, layout = problem.chain, problem.layout
    tilt = problem.constraints.tilt()

    def relieved(changed: Chain) -> bool:
        return shortfall(
            changed, tilt, found.own, found.other, found.groups
        ).available >= found.needed * (1 - 1e-12)

    present = np.where(problem.commodities.shares > 0, 0.0, -np.inf)[:, None]
    anywhere = np.broadcast_to(present, chain.log_start.shape)
    moves = np.arange(len(chain.src)) < len(layout.move_src)
    unbanned = chain.changed(log_weight=np.where(moves, 0.0, chain.log_weight))
    if relieved(chain.changed(log_start=anywhere)):
        yield "The prior lets nobody start where they must: check start weights, banned edges and start_parked."
    elif relieved(unbanned) or relieved(unbanned := unbanned.changed(log_start=anywhere)):
        yield from _bans(problem, found, unbanned, tilt)
    elif (problem.commodities.shares == 0).any() and relieved(
        chain.changed(log_start=np.zeros(anywhere.shape))
    ):
        yield "The cause is a commodity with share 0."

    gap, steps = abs(found.own.step - found.other.step), _steps_needed(chain, found)
    if gap < steps < np.inf:
        yield f"More steps would help: this takes at least {steps:.0f}."
    elif steps <= gap and relieved(_with_waiting(chain)):
        yield "Letting agents wait would help: set stay."
    elif steps == np.inf:
        yield "No number of steps is enough."
    if layout.reservoirs and "Trips" not in {rows.name for rows in problem.rows}:
        yield (
            "Parking cannot make up the shortfall: raise population, or give parking rates where "
            "agents must leave and creation rates where they must appear."
        )
    elif not layout.reservoirs:
        yield "If agents can park or enter, pass population with parking and creation rates."


def _with_waiting(chain: Chain) -> Chain:
    states = np.arange(chain.size)
    return chain.changed(
        src=np.append(chain.src, states),
        dst=np.append(chain.dst, states),
        log_weight=np.pad(chain.log_weight, ((0, 0), (0, 0), (0, chain.size))),
    )


def _bans(problem: Problem, found: Shortfall, unbanned: Chain, tilt: Tilt) -> Iterator[str]:
    chain, layout = problem.chain, problem.layout
    ends = [
        (found.own.step, found.groups[found.own.group]),
        (found.other.step, (found.other.mass > 0)[found.other.group]),
    ]
    (start, first), (stop, last) = sorted(ends, key=lambda end: end[0])
    cells = live_cells(
        unbanned, tilt, start, first & (problem.commodities.shares > 0)[:, None], stop, last
    )
    banned = np.zeros((chain.commodities, len(chain.src)), dtype=bool)
    for t, arcs in enumerate(live_arcs(unbanned, tilt, start, cells), start):
        banned |= arcs & (chain.weights(t) == -np.inf)
    ks, arcs = np.flatnonzero(banned.any(axis=1)), np.flatnonzero(banned.any(axis=0))
    if len(arcs):
        who = (
            f" for {listing([problem.commodities.names[k] for k in ks])}"
            if problem.commodities.named
            else ""
        )
        what = "turn" if layout.on_edges else "edge"
        yield f"The cause is a ban{who}: a probability of 0 on the {what} {listing([layout.moves[i] for i in arcs], 4)}."


def _steps_needed(chain: Chain, found: Shortfall) -> float:
    """Return the fewest steps that put enough agents within reach, if waiting were free."""
    own, other = found.own, found.other
    is_open = np.flatnonzero((chain.log_weight > -np.inf).any(axis=1))
    src, dst = (end[is_open].astype(np.int32) for end in chain.ends(chain.commodities))
    ends = (dst, src) if own.step > other.step else (src, dst)
    graph = sp.csr_array((np.ones(len(src)), ends), shape=(chain.log_start.size,) * 2)
    roots = np.flatnonzero(found.groups[own.group] & own.open)
    if not len(roots):
        return np.nan
    hops = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    nearest = -group_max(
        np.where(other.open.ravel(), -hops, -np.inf), other.group.ravel(), len(other.mass)
    )
    order = np.argsort(nearest)
    enough = np.cumsum(other.mass[order]) >= found.needed * (1 - 1e-12)
    return float(nearest[order[enough.argmax()]]) if enough.any() else np.inf
