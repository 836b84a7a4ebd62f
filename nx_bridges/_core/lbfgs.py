"""Limited-memory BFGS on the dual, with a preconditioner and bounds.

SciPy's L-BFGS-B takes no preconditioner, and stops on differences of values, which vanish in
rounding long before the misfit reaches 1e-9.

For the same reason the line search, which `newton` shares, must work when the dual's value no
longer changes in its last digit. With ``f`` the dual along the step, a trial is accepted if it
decreases ``f`` enough. That is shown by Armijo's condition on the values or, where rounding hides
their difference, by the approximate Wolfe condition on the slopes, which is Armijo's for a
parabola. The step then grows until Wolfe's curvature condition holds.

The preconditioner is an approximate inverse of the Hessian, which is the covariance of the counts.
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
from collections.abc import Iterator, Sequence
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

_FEWEST_PAIRS, _MOST_PAIRS = 12, 200
"""L-BFGS remembers between this many steps. The first number is usual, and more than the second
does not help even where there are many slow modes."""
_CALL_COST = 5000
"""Calling a vector operation costs as much as this many of its entries."""
_FIRST_RADIUS = 20.0
"""A step first tries to move no potential by more nats than this, or 4 times the last step's."""
_STARVED = np.exp(-2)
"""A row is starved if its fitted value is below this share of its count. The dual is then far
from quadratic in its potential."""
_STARVED_SHARE = 0.05
"""Starved rows get a sweep of their own once they make up this much of the error."""


class Pair(NamedTuple):
    """What L-BFGS remembers of one step."""

    step: Floats
    change: Floats
    """The change of gradient that the step caused."""
    curvature: float
    """The product of the two."""


def lbfgs(dual: Dual, point: Point, *, precondition: bool, far: bool = False) -> Iterator[Point]:
    """Yield each iterate, until no step is found. The first step is Sinkhorn's.

    Without `precondition`, the model starts from Sinkhorn's diagonal alone. For `far`, see
    `Preconditioner`.
    """
    memory = Memory(dual)
    preconditioner = Preconditioner(dual, adaptive=precondition, far=far)
    radius = np.inf
    while True:
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is refused below.
            invert = preconditioner.inverse(point, memory.pairs[-1] if memory.pairs else None)
            movable = point.movable if dual.bounded else None
            direction = memory.direction(point.gradient, invert, movable)
        accepted = line_search(dual, point, direction, radius)

        # With no step, forget the pairs, then the preconditioner, and then give up.
        if accepted is None:
            if memory.pairs:
                memory = Memory(dual)
            elif preconditioner.adaptive:
                preconditioner = Preconditioner(dual, adaptive=False)
            else:
                return
            continue

        better, length = accepted
        reach = float(abs(direction).max())
        preconditioner.overshoots += length < 1
        better = _feed_starved(dual, better)
        # A long first step measures the curvature of a region that has been left for good.
        if radius < np.inf or reach < 1:
            memory.add(point, better)
        point = better
        radius = max(_FIRST_RADIUS, 4 * length * reach)
        yield point


def _feed_starved(dual: Dual, point: Point) -> Point:
    """Follow a step that emptied some rows with Sinkhorn's, which refills them at once.

    The dual is nearly linear in such a row, so quasi-Newton steps would bring it back nat by nat.
    """
    starved = ~dual.upper & (point.fitted < _STARVED * (dual.target - dual.variance * point.x))
    if not -point.gradient[starved].sum() > _STARVED_SHARE * point.error:
        return point
    trial = dual(dual.project(point.x - point.movable * point.gradient / dual.diagonal(point)))
    return trial if trial.value < point.value else point


class Memory:
    """The latest steps s, the changes of gradient y that they caused, and the curvatures s . y."""

    def __init__(self, dual: Dual) -> None:
        # Keep as many pairs as add a third to the cost of a sweep. With bounds, each costs double.
        affordable = dual.chain.work // (3 * (len(dual.free) + _CALL_COST) * (1 + dual.bounded))
        size = min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS)
        self.pairs: deque[Pair] = deque(maxlen=size)

    def add(self, old: Point, new: Point) -> None:
        """Remember a step if it meets the curvature condition, which keeps the model convex."""
        step, change = new.x - old.x, new.gradient - old.gradient
        if (curvature := dot(step, change)) > TINY:
            self.pairs.append(Pair(step, change, curvature))

    def direction(self, gradient: Floats, invert: Inverse, movable: Bools | None) -> Floats:
        """Return the quasi-Newton step on the `movable` rows, or on all."""
        if movable is None:
            return two_loop(gradient, self.pairs, invert)
        # Most capacities have room to spare, so the rows that can move are gathered first.
        rows = np.flatnonzero(movable)

        def spread(values: Floats) -> Floats:
            out = np.zeros(len(gradient))
            out[rows] = values
            return out

        # A pair whose curvature lay nine tenths on rows now at their bound would mislead.
        cut = ((step[rows], change[rows], whole) for step, change, whole in self.pairs)
        pairs = [Pair(s, y, sy) for s, y, whole in cut if (sy := dot(s, y)) > 0.1 * whole]
        return spread(two_loop(gradient[rows], pairs, lambda values: invert(spread(values))[rows]))


def two_loop(gradient: Floats, pairs: Sequence[Pair], invert: Inverse) -> Floats:
    """Return the quasi-Newton step, by Nocedal's two-loop recursion.

    `invert` is the first guess of the inverse Hessian. The `pairs`, oldest first, correct it.
    """
    vector = -gradient
    weights = []
    for step, change, curvature in reversed(pairs):
        weights.append(dot(step, vector) / curvature)
        vector -= weights[-1] * change
    vector = invert(vector)
    for step, change, curvature in pairs:
        vector += (weights.pop() - dot(change, vector) / curvature) * step
    return vector


# The line search


_ARMIJO = 1e-3
"""This is c1 in Armijo's condition, ``f(1) - f(0) <= c1 f'(0)``."""
_APPROXIMATE_WOLFE = 0.1
"""This is delta in the approximate Wolfe condition, ``f'(1) <= (2 delta - 1) f'(0)``."""
_WOLFE = 0.9
"""This is c2 in Wolfe's condition, ``f'(1) >= c2 f'(0)``, at its usual value for L-BFGS."""
_LEAST_SHRINK, _MOST_SHRINK = 0.6, 0.1
"""A failed step is multiplied by a factor in this range, so that it neither stalls nor vanishes."""
_TRIALS = 25
"""This many trials can grow a step from 1 to `_LONGEST` by fours, or shrink it as far by tens."""
_LONGEST = 1e12
"""Potentials of more nats than this would keep too few digits after the point."""


class Accepted(NamedTuple):
    """A better point, and the length of the step to it as a multiple of the direction."""

    point: Point
    length: float


def line_search(
    dual: Dual, point: Point, direction: Floats, radius: float, wolfe: float = _WOLFE
) -> Accepted | None:
    """Return a better point along `direction`, or None if there is none.

    The first trial moves no potential by more than `radius`. The step then grows while the slope
    keeps more than the share `wolfe` of its steepness.
    """
    reach = float(abs(direction).max(initial=0.0))
    if not 0 < reach < np.inf:
        return None
    accepted: Accepted | None = None
    low, high = 0.0, np.inf
    farthest = _LONGEST / max(reach, TINY)
    length = min(1.0, radius / reach, farthest)
    for _ in range(_TRIALS):
        x = dual.project(point.x + length * direction)
        step = x - point.x
        first_slope = dot(point.gradient, step)
        if not first_slope < 0:  # The bounds bent the step uphill, so try a shorter one.
            if accepted or not dual.bounded or not step.any():
                break
            high, length = length, length / 4
            continue

        trial = dual(x)
        last_slope = dot(trial.gradient, step)
        change = trial.value - point.value
        lost_in_rounding = abs(change) <= point.rounding + trial.rounding
        if last_slope <= 0:  # A convex function that still falls has fallen all along the step.
            decreased = True
        elif lost_in_rounding:
            decreased = last_slope <= (2 * _APPROXIMATE_WOLFE - 1) * first_slope
        else:
            decreased = change <= _ARMIJO * first_slope

        if decreased:
            if accepted and trial.value > accepted.point.value + trial.rounding:
                break
            accepted = Accepted(trial, length)
            if last_slope >= wolfe * first_slope or high < np.inf or length >= farthest:
                break
            nearly_linear = last_slope < _WOLFE * first_slope
            low, length = length, min(length * (4 if nearly_linear else 2), farthest)
        elif accepted and high < np.inf:
            break
        else:
            # Go to the minimum of a parabola through the values or, failing those, the slopes.
            if lost_in_rounding:
                shrink = first_slope / (first_slope - last_slope)
            else:
                shrink = first_slope / (2 * (first_slope - change))
            shrink = min(max(shrink, _MOST_SHRINK), _LEAST_SHRINK)
            high, length = length, low + (length - low) * shrink
    return accepted


# The preconditioner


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
