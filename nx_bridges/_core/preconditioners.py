"""Approximate inverses of the dual's Hessian, which is the covariance of the counts.

Sinkhorn's step takes the counts to be independent and Poisson: it inverts only the diagonal D.
That misses the conservation of agents, under which some sums of counts hardly vary. Along those
the dual is flat, and the iteration slow. For Poisson flows F that are conserved at every state,
the curvature along potentials x is::

    min over g of  sum over moves (i, j) of  F(i, j) (x(i, j) + g(i) - g(j))^2

Solving for all of g would cost hundreds of sweeps. Two parts of it are cheap, and hold the slow
modes: g constant in time (`laplacian`), and g on the states among detectors (`_local_balance`).
`Preconditioner` says when to build them. The first cuts a snapshot's sweeps from hundreds to tens,
and the second halves the sweeps where a tenth of a road network's links have detectors.

A *smooth mode* is a change of the potentials that varies slowly across the graph, and the *flux* is
the flow on each arc, summed over steps.
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .arrays import (
    TINY,
    Bools,
    Floats,
    Ints,
    Inverse,
    dot,
    factor,
    front_width,
    group_max,
    group_sum,
    one_hot,
    ratio,
)
from .constraints import Places
from .dual import Dual, Point
from .sweep import MESSAGE_BYTES

# When to build.
_FEWEST_ROWS = 300
"""On a smaller snapshot L-BFGS soon learns the smooth modes, so it first gets its chance."""
_FIRST_GAIN = 0.02
"""If Sinkhorn's first step leaves more than this share of the error, there are smooth modes."""
_SLOW_MODE = 0.4
"""A step with less than this share of the diagonal's curvature shows that smooth modes matter."""
_PATIENCE, _BRISK = 8, 1e-2
"""If `_PATIENCE` steps cut the error by the factor `_BRISK`, no better preconditioner is built,
since building one costs 2 to 5 sweeps."""
_OVERSHOOTS = 2
"""This many shortened steps show that the flux has changed. One may be chance."""
_MOVED = 0.5
"""The flux is out of date once the potentials have moved by this many nats, in the mean square."""
_UNDAMPED = 0.01
"""The damping is out of date once the error has fallen by this factor."""
_LEAST_SCALE, _MOST_SCALE = 1e-3, 10.0
"""The inverse is scaled to fit the latest step, by a factor in this range."""

# The Laplacian.
_FLUX_SAMPLES = 32
"""Far from the prior the agents move as a front, so the flux is read at this many steps."""
_FEWEST_CLUSTERS = 20
"""With fewer clusters of states, there are so few smooth modes that the solver learns them."""
_MOST_CLUSTERS = 50_000
"""Beyond this, or an eighth of the states, more clusters save no sweep."""
_WORK_PER_CLUSTER = 400
"""A sparse factorisation costs about 1,000 arcs of a pass per unknown: this allows 2.5 sweeps."""
_NARROW_FRONT = 600
"""A dense block of this width factors in a few milliseconds."""
_GROUNDING = 1e-6
"""This share of each diagonal entry is added to it, since a Laplacian is singular."""
_PARKING_LEAK = 0.2
"""This share of the flux through parking counts as conductance. It was set by trial on roads."""
_OVERLAP = 0.7
"""At most this share of D^-1 is taken out, so that the sum stays positive definite."""
_LONGEST_STEP = 5.0
"""Damping by ``|gradient| / _LONGEST_STEP`` keeps a step near this many nats where no flux is."""

# The local balance.
_ENCLOSED = 1.4
"""Take the share of a state's agents that are counted shortly before they reach it, and the share
that are counted shortly after. The state is enclosed by counts if the two add up to over this."""
_HOPS = 3
"""Here "shortly" means within this many moves."""
_WORK_PER_NODE = 100
"""This lets the factorisation cost as much as 10 sweeps, since it is seldom repeated."""
_BALANCE_GAIN = 1.5
"""Agents who follow routes vary more than conserved Poisson flows do, by about this factor."""
_LEAST_STIFFNESS = 0.3
"""No row's curvature may fall below this share of D."""
_REPEATS = 1e-3
"""This share of each diagonal entry is added to it, since exact counts may repeat each other."""


class Pair(NamedTuple):
    """What L-BFGS remembers of one step."""

    step: Floats
    change: Floats
    """The change of gradient that the step caused."""
    curvature: float
    """The product of the two."""


class Preconditioner:
    """The inverse Hessian that L-BFGS starts from: D^-1 and, if `adaptive`, what progress asks.

    With `far`, the counts are known to be far from the prior, so it builds thoroughly at once.
    """

    def __init__(self, dual: Dual, *, adaptive: bool, far: bool = False) -> None:
        self.dual, self.adaptive = dual, adaptive
        self.overshoots = 0
        """How many steps had to be shortened since the last build."""
        self._snapshot = _largest_snapshot(dual)
        self._smooth: Inverse | None = None
        self._balance: tuple[Ints, Inverse] | None = None
        self._built: Point | None = None
        self._thorough, self._balanced = far, False
        self._errors: deque[float] = deque(maxlen=_PATIENCE)

    def inverse(self, point: Point, latest: Pair | None) -> Inverse:
        """Return the inverse at `point`, scaled to fit the `latest` step. Call it once a step."""
        diagonal = self.dual.diagonal(point)
        if self.adaptive:
            self._adapt(point, diagonal, latest)
        smooth, balance, rows = self._smooth, self._balance, self._snapshot.rows

        def local(vector: Floats) -> Floats:
            out = vector / diagonal
            if balance is not None:
                enclosing, solve = balance
                out[enclosing] = solve(vector[enclosing])
            return out

        # This is the usual scaling of L-BFGS, s . y / (y . H y).
        scale = 1.0
        if latest is not None:
            change = latest.change * point.movable
            expected = dot(change, local(change))
            if smooth:
                expected += dot(change[rows], smooth(change[rows]))
            scale = min(max(latest.curvature / max(expected, TINY), _LEAST_SCALE), _MOST_SCALE)
        if smooth is None:
            return lambda vector: scale * local(vector)
        # On one snapshot's rows D bounds the Hessian, so any overshoot is the Laplacian's.
        root = np.full(len(diagonal), scale**0.5)
        root[rows] = 1.0

        def invert(vector: Floats) -> Floats:
            step = root * local(root * vector)
            step[rows] += scale * smooth(vector[rows])
            return step

        return invert

    def _adapt(self, point: Point, diagonal: Floats, latest: Pair | None) -> None:
        """Make a rough build when a slow mode shows, and a thorough one when steps go badly."""
        dual, snapshot, errors, built = self.dual, self._snapshot, self._errors, self._built
        errors.append(point.error)

        # Build the first Laplacian. If the counts are near the prior, it serves to the end.
        if built is None and len(snapshot.rows) >= _FEWEST_ROWS:
            soft = latest and latest.curvature < _SLOW_MODE * dot(
                latest.step * diagonal, latest.step
            )
            slow_start = len(errors) == 2 and point.error > _FIRST_GAIN * errors[0]
            if soft or slow_start or self._thorough:
                self._build_laplacian(point)
                return

        # Anything more has to be called for by poor steps.
        slow = len(errors) == _PATIENCE and point.error > _BRISK * errors[0]
        overshooting = self.overshoots >= _OVERSHOOTS and len(errors) >= _PATIENCE // 2
        if not slow and not (overshooting and self._smooth):
            return

        # Build what is missing or out of date.
        moved = built is None or _deviation(point.x - built.x, diagonal) > _MOVED
        if dual.constraints.arcs and (moved or not self._balanced):
            self._balance, self._balanced = _local_balance(dual, point), True
        if self._thorough:
            outdated = slow and built is not None and point.error < _UNDAMPED * built.error
        else:
            outdated = self._smooth is None
        if moved or outdated:
            self._thorough = True
            self._build_laplacian(point)

    def _build_laplacian(self, point: Point) -> None:
        if len(self._snapshot.rows) >= _FEWEST_CLUSTERS:
            self._smooth = laplacian(self.dual, point, self._snapshot, self._thorough)
        self._built, self.overshoots = point, 0
        self._errors.clear()


def _deviation(values: Floats, weights: Floats) -> float:
    """Return the weighted standard deviation."""
    centred = values - dot(values, weights) / weights.sum()
    return float(np.sqrt(dot(centred * centred, weights) / weights.sum()))


def _flux(dual: Dual, point: Point, start: int, stop: int, samples: int) -> Floats:
    """Estimate the flows from `start` to `stop`, by commodity and arc, from evenly spaced steps."""
    count = min(samples, stop - start)
    steps = start + (2 * np.arange(count) + 1) * (stop - start) // (2 * count)
    flows = dual.sweep(point.x).total_flows(steps.tolist())
    flows *= (stop - start) / count
    return flows


def _balanced_factor(matrix: sp.sparray) -> Inverse:
    """Factor with a unit diagonal, since the masses of states can differ by any factor."""
    scale = matrix.diagonal() ** -0.5
    balanced = sp.csr_array(sp.diags_array(scale) @ matrix @ sp.diags_array(scale))
    solve = factor(balanced, narrow=True)
    return lambda vector: scale * solve(scale * vector)


# The Laplacian


class SnapshotRows(NamedTuple):
    """The free rows of one snapshot."""

    step: int
    rows: Ints
    """Their positions among the free rows."""
    states: Ints
    """A state that each of them counts."""
    since: int = 0
    """The step of an earlier snapshot, from which on the flux is read."""


def _largest_snapshot(dual: Dual) -> SnapshotRows:
    """Return the snapshot with most free rows."""
    constraints, none = dual.constraints, np.zeros(0, dtype=int)
    bounds = np.searchsorted(dual.free, constraints.offsets)
    snapshots = [
        number
        for number, counts in enumerate(constraints.count_sets)
        if counts.stop is None and counts.start > 0 and not counts.upper
    ]
    if not snapshots:
        return SnapshotRows(0, none, none)
    number = max(snapshots, key=lambda n: bounds[n + 1] - bounds[n])
    counts = constraints.count_sets[number]
    rows = np.arange(bounds[number], bounds[number + 1])
    state = np.zeros(len(counts.target), dtype=int)
    state[counts.row] = counts.index
    return SnapshotRows(counts.start, rows, state[dual.free[rows] - constraints.offsets[number]])


def laplacian(
    dual: Dual,
    point: Point,
    snapshot: SnapshotRows,
    thorough: bool,
    leak_share: float = _PARKING_LEAK,
) -> Inverse | None:
    """Return the inverse curvature of a snapshot's smooth modes, or None if it has none.

    To move mass between distant states meets the resistance of a graph Laplacian L, whose
    conductances are the flux between neighbours. By Woodbury's identity the inverse Hessian is
    near ``D^-1 + L^-1``, and this is the second term. Unless `thorough`, the flux is read at the
    middle step alone, and states are always merged into clusters. The share `leak_share` of the
    flux through parking is taken to ground its state. The result acts on the snapshot's rows alone.
    """
    step, rows, states, since = snapshot
    flux = _flux(dual, point, since, step, _FLUX_SAMPLES if thorough else 1).sum(axis=0)
    links, leak = _conductances(dual, flux)
    size = links.shape[0]

    # Simplify the graph until its factors are sparse.
    # One that a breadth-first search crosses in under 8 levels mixes fast.
    front = front_width(links)
    if front <= max(size / 8, _road_front(size)):
        affordable = min(dual.chain.work // _WORK_PER_CLUSTER, size if thorough else size // 2)
        cluster, links = _coarsen(links, front, affordable)
        degree = links.sum(axis=1)
    elif thorough:
        # A graph that mixes is slow only when cold, and its flux is then nearly a forest.
        cluster, degree = np.arange(size), links.sum(axis=1)
        tree = csgraph.minimum_spanning_tree(sp.csr_matrix(-links))
        links = -sp.csr_array(tree + tree.T)
    else:
        return None
    if (count := links.shape[0]) < _FEWEST_CLUSTERS:
        return None

    where = cluster[states]
    ground = _GROUNDING * (degree + degree.mean()) + TINY
    ground += leak_share * group_sum(leak, cluster, count)
    ground += group_sum(dual.variance[rows], where, count)
    if thorough:
        ground += abs(group_sum(point.gradient[rows], where, count)) / _LONGEST_STEP
    solve = _balanced_factor(sp.diags_array(degree + ground) - links)
    # On modes of a single cluster, D^-1 is right by itself. Take L's share of them out again.
    diagonal = group_sum(dual.diagonal(point, rows), where, count)
    overlap = np.minimum(1 / (degree + ground), ratio(_OVERLAP, diagonal))

    def invert(vector: Floats) -> Floats:
        pooled = group_sum(vector, where, count)
        return (solve(pooled) - overlap * pooled)[where]

    return invert


def _conductances(dual: Dual, flux: Floats) -> tuple[sp.csr_array, Floats]:
    """Return the symmetric `flux` between states, and each one's flux through parking.

    A reservoir joins all states at once, so it acts as a leak rather than as a neighbour.
    """
    chain = dual.chain
    src, dst = chain.ends(1)
    moving = (src != dst) & (flux > 0)
    local = moving & (np.maximum(src, dst) < chain.size - chain.reservoirs)
    off = np.flatnonzero(moving & ~local)
    leak = group_sum(flux[off], np.minimum(src[off], dst[off]), chain.size)
    links = sp.csr_array((flux[local], (src[local], dst[local])), shape=(chain.size, chain.size))
    return links + links.T, leak


def _road_front(size: int) -> float:
    """Return a bound on the front of a nearly planar graph, whose separators grow as the root."""
    return 8 * size**0.5


def _coarsen(links: sp.csr_array, front: int, affordable: int) -> tuple[Ints, sp.csr_array]:
    """Merge states until they are `affordable`. Return their clusters, and the links of those."""
    size = links.shape[0]
    cluster, most = np.arange(size), min(affordable, max(_MOST_CLUSTERS, size // 8))
    while size >= _FEWEST_CLUSTERS and (
        size > most or front > max(_NARROW_FRONT, _road_front(size))
    ):
        merged = _merge(links)
        cluster, links = merged[cluster], _contract(links, merged)
        size = links.shape[0]
        front = front_width(links) if size <= most else size
    return cluster, links


def _merge(links: sp.csr_array) -> Ints:
    """Join every state to its strongest neighbour, and those without one to each other."""
    size = links.shape[0]
    source = np.repeat(np.arange(size), np.diff(links.indptr))
    strongest = links.data == group_max(links.data, source, size)[source]
    partner = np.full(size, np.argmin(np.diff(links.indptr)))
    partner[source[strongest]] = links.indices[strongest]
    joins = sp.csr_array((np.ones(size), partner, np.arange(size + 1)), shape=links.shape)
    return csgraph.connected_components(joins, directed=False)[1]


def _contract(links: sp.csr_array, cluster: Ints) -> sp.csr_array:
    """Return the links between different clusters."""
    members = one_hot(cluster, int(cluster.max()) + 1)
    links = members.T.tocsr() @ links @ members
    links.data[links.indices == np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))] = 0.0
    links.eliminate_zeros()
    return links


# The local balance


class _PeriodFlows(NamedTuple):
    """Flows between nodes (period, cell). One more node, the last, is before and after all time."""

    flow: Floats
    tail: Ints
    head: Ints
    place: Ints
    """Where the flow is counted: a place, or after those a starting group, or else -1."""


def _local_balance(dual: Dual, point: Point) -> tuple[Ints, Inverse] | None:
    """Return the rows that enclose some states, and the inverse curvature on them, if any do.

    Where most ways into a state and out of it are counted, those counts must nearly balance. The
    module's formula is minimised over g on such states alone, with one g for each period in which
    the same arcs are counted.
    """
    if (expanded := _moves(dual, point)) is None:
        return None
    moves, nodes = expanded
    enclosed = _enclosed(dual, moves, nodes)
    if not 0 < (count := int(enclosed.sum())) <= dual.chain.work // _WORK_PER_NODE:
        return None
    used = (moves.place >= 0) | enclosed[moves.tail] | enclosed[moves.head]
    flow, tail, head, place = _PeriodFlows._make(column[used] for column in moves)

    # Write each move's x(i, j) + g(i) - g(j) as a linear function of rows, groups and g.
    number = np.where(enclosed, np.cumsum(enclosed) - 1, -1)
    balance = one_hot(number[tail], count) - one_hot(number[head], count)
    groups = len(dual.groups.mass)
    counting = sp.block_diag([dual.counting.T, sp.eye_array(groups)], format="csr")
    counted = one_hot(place, counting.shape[0]) @ counting
    touching = counted.T @ abs(balance).sum(axis=1) > 0
    involved = np.flatnonzero(touching & np.append(~dual.upper, np.ones(groups, dtype=bool)))
    rows = involved[involved < len(dual.free)]
    design = sp.hstack([counted[:, involved], balance], format="csr")

    matrix = design.T @ (sp.diags_array(_BALANCE_GAIN * flow) @ design)
    if front_width(sp.csr_array(matrix)[-count:, -count:]) > max(_NARROW_FRONT, _road_front(count)):
        return None
    curvature = matrix.diagonal()
    ground = _REPEATS * curvature + TINY
    # A row keeps the stiffness that Sinkhorn's step gives it for being far from its count, and
    # some of the rest, in case its agents pass at other steps than those that were read.
    diagonal, fitted = dual.diagonal(point, rows), point.fitted[rows]
    lacking = np.maximum(diagonal - fitted, _LEAST_STIFFNESS * diagonal - curvature[: len(rows)])
    ground[: len(rows)] += np.maximum(dual.variance[rows], lacking)
    solve = _balanced_factor(matrix + sp.diags_array(ground))
    padding = np.zeros(len(curvature) - len(rows))
    return rows, lambda vector: solve(np.append(vector, padding))[: len(rows)]


def _moves(dual: Dual, point: Point) -> tuple[_PeriodFlows, int] | None:
    """Return the flows within each period and from one to the next, and the number of nodes.

    None if they would take more memory than the messages may.
    """
    chain, constraints = dual.chain, dual.constraints
    arcs, cells = constraints.arcs, np.arange(chain.log_start.size)
    changes = (t for t in range(1, chain.steps) if arcs.get(t) is not arcs.get(t - 1))
    cuts = sorted({0, chain.steps, *constraints.states, *changes})
    src, dst = chain.ends(chain.commodities)
    outside = (len(cuts) - 1) * len(cells)
    if 4 * 8 * len(cuts) * len(src) > MESSAGE_BYTES:
        return None

    def places(counted_places: Places | None, size: int) -> Ints:
        place = np.full(size, -1, dtype=np.int32)
        if counted_places is not None:
            place.put(*counted_places.counted())
        return place

    parts: list[tuple[Floats, Ints, Ints, Ints]] = []
    for period, (start, stop) in enumerate(pairwise(cuts)):
        flow = _flux(dual, point, start, stop, 1).ravel()
        first = period * len(cells)
        place = places(arcs.get(start), len(src))
        kept = np.flatnonzero((src != dst) | (place >= 0))
        parts.append((flow[kept], first + src[kept], first + dst[kept], place[kept]))
    for period, t in enumerate(cuts):
        head = np.minimum(period * len(cells) + cells, outside)
        if t == 0:
            tail = np.full_like(cells, outside)
            place = constraints.length + dual.groups.group.ravel()
        else:
            tail = (period - 1) * len(cells) + cells
            place = places(constraints.states.get(t), len(cells))
        parts.append((dual.sweep(point.x).marginal(t).ravel(), tail, head, place))
    return _PeriodFlows(*map(np.concatenate, zip(*parts, strict=True))), outside + 1


def _enclosed(dual: Dual, moves: _PeriodFlows, nodes: int) -> Bools:
    """Return the nodes whose agents are mostly counted within `_HOPS` moves, before and after."""
    groups = dual.groups
    # A starting group of many states says little about any one of them.
    fine = np.bincount(groups.group.ravel(), minlength=len(groups.mass)) <= dual.chain.commodities
    counts = np.concatenate([np.ones(dual.constraints.length, dtype=bool), fine, [False]])
    seen = moves.flow * counts[moves.place]
    unseen = sp.coo_array((moves.flow - seen, (moves.head, moves.tail)), shape=(nodes, nodes))
    total = np.zeros(nodes)
    for end, onward in ((moves.head, unseen), (moves.tail, unseen.T)):
        through, direct = group_sum(moves.flow, end, nodes), group_sum(seen, end, nodes)
        through[-1] = 0.0
        share = ratio(direct, through)
        for _ in range(_HOPS - 1):
            share = ratio(direct + onward @ share, through)
        total += share
    return total > _ENCLOSED
