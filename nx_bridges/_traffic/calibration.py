"""Three priors, from plain to calibrated, and the steady bridge under each.

The prior decides the accuracy, and the counts say much about it before any bridge is solved. A
Poisson regression of the counts on each road's class, size, routed flows and district gives a
target for every edge. Its ridge leaves the routed flows almost as they are where counts are few.

1. The *plain* prior is the routed one. Its trips are whole journeys, so a count tells of streets
   far along them.
2. The *calibrated* prior scales its flows to the targets. It learns what routing cannot know, but
   has to start and end trips where neighbouring targets differ, which shortens a count's reach.
3. *Between* them, the scaling is stopped early. That shifts turning shares and keeps most trips.

The constants were chosen on the data in docs/accuracy.md, where the errors depend little on them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import lsqr

from .._core.arrays import Bools, Floats, Ints, group_sum, log, ratio
from .._core.chain import STEADY, Chain
from .._core.steady import newton
from .._roads.routed import Driving, TripFlows, mixed, node_order
from .._roads.turns import Turns

MOST_SWEEPS = 1000
"""A bridge usually takes about ten."""
_DISPERSION = 0.15
"""The variance of a count of mean size about a good regression, over its square."""
_FREE = 3.0
"""The prior standard deviation, in logs, of a level that is all but free."""
_CLASS_SD, _SIZE_SD, _ROUTED_SD, _DISTRICT_SD = 0.3, 0.3, 0.2, 0.3
"""The same for a road's class, the powers of its size and of its routed flows, and its district."""
_OWN_SD = 0.5
"""A separately counted vehicle departs from the common coefficients by this share of those."""
_DISTRICT_NODES, _SPLITS = 12, 3
"""The smallest districts have about this many nodes. Each size is drawn this often."""
_QUIET = 0.05
"""This share of the mean flow is added before a logarithm, so that no empty street stands out."""
_STEPS = 12
"""The most steps of a regression. Each moves a log flow by at most 1."""
_SETTLED = 0.01
"""A step that moves no flow by more than 1% is the last: counts err by far more."""
_SCALINGS = (3, 30)
"""The rounds of scaling for the prior between, and for the calibrated one."""


def bare_chain(turns: Turns, size: int, commodities: int) -> Chain:
    """Return a chain without weights. Its arcs are the turns, the ends of trips, and the starts."""
    edges, parked = np.arange(size), np.full(size, size)
    src = np.concatenate([turns.src, edges, parked])
    dst = np.concatenate([turns.dst, parked, edges])
    weights, start = np.zeros((commodities, 1, len(src))), np.zeros((commodities, size + 1))
    return Chain(STEADY, src, dst, weights, start, 1)


class Priors:
    """Every commodity's routed prior on one street graph, and what describes its roads."""

    def __init__(
        self, bare: Chain, fleet: list[Driving], kinds: list[list[TripFlows]], shares: Floats
    ) -> None:
        self.plain = [
            mixed(own, np.full(len(own), share)).settled()
            for own, share in zip(kinds, shares, strict=True)
        ]
        """Each commodity's routed prior, before any count is seen."""
        self.src, self.dst, self.size = bare.src, bare.dst, bare.size - 1
        districts = sparse.vstack([_districts(fleet[0])] * len(fleet))
        roads = sparse.vstack(list(map(_features, fleet, kinds)))
        self._features = sparse.hstack([roads, districts], format="csr")

    def chain(self, flows: list[TripFlows]) -> Chain:
        """Return the chain of these flows, with the commodities' shares in its start."""
        rows = [
            np.concatenate([*own.chain(), ratio(own.starts, own.starts.sum())]) for own in flows
        ]
        trips = np.array([own.starts.sum() for own in flows])
        start = np.zeros((len(flows), self.size + 1))
        start[:, -1] = ratio(trips, trips.sum())
        return Chain(STEADY, self.src, self.dst, log(np.array(rows))[:, None], log(start), 1)

    def on_arcs(self, flows: list[TripFlows]) -> Floats:
        """Return the flows as the counts' matrix takes them."""
        return np.concatenate([part for f in flows for part in (f.turning, f.ends, f.starts)])

    def bridges(
        self,
        counts: newton.Counts,
        tol: float,
        advance: Callable[[], object],
        guesses: list[Floats] | None = None,
    ) -> Iterator[newton.SteadySolution]:
        """Yield the bridge under each prior, from the plain to the calibrated."""
        if not counts.target.any():
            nothing = newton.solve(self.chain(self.plain), counts.only(counts.target > 0), 1.0)
            zeros = np.zeros(len(counts.target))
            yield from [
                replace(nothing, flows=0 * nothing.flows, level=0.0, potentials=zeros, misfit=zeros)
            ] * 3
            return
        plain = self._levelled(counts)
        factors = self._factors(plain, counts)
        scaled = ([_scaled(*own, n) for own in zip(plain, factors, strict=True)] for n in _SCALINGS)
        for i, flows in enumerate((plain, *scaled)):
            trips = sum(own.starts.sum() for own in flows)
            level = float(trips / (counts.matrix @ self.on_arcs(flows)).sum() * counts.target.sum())
            guess = None if guesses is None else guesses[i]
            yield newton.solve(
                self.chain(flows), counts, level, tol=tol, max_sweeps=MOST_SWEEPS, guess=guess
            )
            advance()

    def _counted_apart(self, counts: newton.Counts) -> Bools:
        """Say which commodities have counts of their own."""
        entries, many = counts.matrix.tocoo(), len(self.plain)
        seen = np.zeros((len(counts.target), many), dtype=bool)
        seen[entries.row, entries.col // len(self.src)] = True
        return seen[seen.sum(axis=1) < many].any(axis=0)

    def _levelled(self, counts: newton.Counts) -> list[TripFlows]:
        """Fit a level to all the commodities, and another to each that is counted apart."""
        by_commodity = sparse.block_diag([self.on_arcs([own])[:, None] for own in self.plain])
        apart = sparse.csr_array(_FREE * np.diag(self._counted_apart(counts)))
        levels = _regression(sparse.csr_array(counts.matrix @ by_commodity), apart, counts.target)
        return [mixed([own], level) for own, level in zip(self.plain, levels[:, None], strict=True)]

    def _factors(self, flows: list[TripFlows], counts: newton.Counts) -> Floats:
        """Return the target for each commodity on each edge, over its flow."""
        many, arcs = len(flows), len(self.src)
        # An arc's flow grows with that of the edge that it enters. No count reads a trip's end.
        edge = np.minimum(self.dst, self.size - 1) + self.size * np.arange(many)[:, None]
        by_edge = sparse.csr_array(
            (self.on_arcs(flows), (np.arange(many * arcs), edge.ravel())),
            shape=(many * arcs, many * self.size),
        )
        common = self._features
        commodity = np.repeat(np.arange(many), self.size)
        apart = [
            sparse.diags_array(_OWN_SD * (commodity == k)) @ common
            for k in np.flatnonzero(self._counted_apart(counts))
        ]
        features = sparse.hstack([common, *apart], format="csr")
        return _regression(counts.matrix @ by_edge, features, counts.target).reshape(many, -1)


def _regression(expected: sparse.csr_array, features: sparse.csr_array, counts: Floats) -> Floats:
    """Return the factors ``f = level exp(features b)`` under which ``expected f`` fits the counts.

    The counts are quasi-Poisson, b is standard normal a priori, and the level is free. The steps
    are Fisher scoring's, so a count may add up any edges and commodities.
    """
    unit = counts.mean()
    counts, level = counts / unit, len(counts) / expected.sum()
    features = sparse.hstack([np.full((features.shape[0], 1), _FREE), features], format="csr")
    seen = np.unique(expected.indices)
    expected, rows, b = level * expected[:, seen], features[seen], np.zeros(features.shape[1])
    for _ in range(_STEPS):
        parts = expected * np.exp(rows @ b)
        mean = parts.sum(axis=1)
        weight = 1 / np.sqrt(_DISPERSION * (mean + _QUIET))
        slopes = sparse.diags_array(weight) @ parts @ rows
        working = weight * (counts - mean) + slopes @ b
        best = lsqr(slopes, working, damp=1.0, atol=1e-10, btol=1e-10)[0]  # damped by b's prior
        change = abs(rows @ (best - b)).max()
        b += (best - b) / max(change, 1.0)
        if change < _SETTLED:
            break
    # No edge is taken far beyond what the counted ones show.
    logs = rows @ b
    return unit * level * np.exp((features @ b).clip(logs.min() - 1, logs.max() + 1))


def _scaled(flows: TripFlows, factors: Floats, rounds: int) -> TripFlows:
    """Scale the turns' rows and columns towards each edge's flow times its factor.

    This is Sinkhorn's iteration. Starts and ends take up the differences between neighbours.
    """
    src, dst, size = flows.turns.src, flows.turns.dst, len(factors)
    wanted, before = flows.flow * factors, np.sqrt(factors)
    for _ in range(rounds):
        after = ratio(wanted, group_sum(flows.turning * before[src], dst, size) + flows.starts)
        before = ratio(wanted, group_sum(flows.turning * after[dst], src, size) + flows.ends)
    turning = before[src] * flows.turning * after[dst]
    return TripFlows(flows.turns, turning, flows.starts * after, flows.ends * before).settled()


def _features(driving: Driving, kinds: list[TripFlows]) -> sparse.csr_array:
    """Describe each edge, in units of the coefficients' prior standard deviations."""
    streets = driving.streets
    speed, length = ratio(streets.length, streets.time), np.cbrt(streets.length + 10)
    sizes = (streets.lanes, speed, driving.preference, length)
    columns = [_SIZE_SD * _centred(log(size)) for size in sizes]
    columns += [_ROUTED_SD * _log_flow(kind.flow) for kind in (*kinds, mixed(kinds))]
    classes = np.unique(list(map(str, streets.tag("highway"))), return_inverse=True)[1]
    return sparse.hstack([np.column_stack(columns), _CLASS_SD * _indicators(classes)], format="csr")


def _districts(driving: Driving) -> sparse.csr_array:
    """Split the network into districts, several times and ever finer, by distance along it.

    Two edges share more districts the nearer they are, so a coefficient for each makes a smooth
    random field. It needs no coordinates.
    """
    scan, rng = driving.streets.scan, np.random.default_rng(0)
    rank, size = np.argsort(node_order(driving.streets)).astype(np.int32), len(scan.nodes)
    tail, head = rank[scan.tail], rank[scan.head]
    graph = sparse.csr_array((driving.streets.length + 1, (tail, head)), shape=(size, size))
    graph.sum_duplicates()  # sorts the arcs, which SciPy 1.13.0 does not, so ties break alike
    halvings, splits = max(int(np.log2(size / _DISTRICT_NODES)), 4), []
    for count in np.repeat(2 ** np.arange(2, halvings + 1), _SPLITS):
        centres = rng.permutation(size)[:count]
        nearest = dijkstra(graph, False, centres, return_predecessors=True, min_only=True)[2]
        member = _indicators(np.unique(nearest, return_inverse=True)[1])
        splits.append((member[tail] + member[head]) / 2)
    return _DISTRICT_SD / np.sqrt(len(splits)) * sparse.hstack(splits, format="csr")


def _indicators(group: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


def _log_flow(flow: Floats) -> Floats:
    return _centred(np.log(ratio(flow, flow.mean()) + _QUIET))


def _centred(values: Floats) -> Floats:
    """Subtract the mean, and put it in place of what is unknown."""
    known = np.isfinite(values)
    return np.where(known, values - (values[known].mean() if known.any() else 0.0), 0.0)
