"""Two priors fitted to the counts, and the steady bridge under each.

The prior decides the accuracy, and the counts say much about it before any bridge is solved.

1. The *weighed* prior mixes the kinds of routed trip in the shares that suit the counts. Its trips
   are whole journeys, so a count tells of streets far along them.
2. The *calibrated* prior scales those flows to a regression of the counts on each road's class,
   size and district. It learns what routing cannot know, but has to start and end trips to do so.

Both are Poisson regressions with a ridge, so few counts leave the plain routed prior almost as it
is. The ridges' widths were chosen on the data in docs/accuracy.md.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import lsqr

from .._core.arrays import Bools, Floats, Ints, group_sum, log, ratio
from .._core.chain import STEADY, Chain
from .._core.steady import newton
from .._roads.routed import Driving, TripFlows, mixed, nodes_by_name
from .._roads.turns import Turns

MOST_SWEEPS = 1000
"""A bridge usually takes about ten."""
_DISPERSION = 0.15
"""The variance of a count of mean size about a good regression, over its square."""
_FREE, _KIND_SD = 3.0, 1.0
"""Prior standard deviations in logs: of a level that is all but free, and of a kind's share."""
_CLASS_SD, _SIZE_SD, _ROUTED_SD, _DISTRICT_SD = 0.3, 0.3, 0.2, 0.3
"""The same for a road's class, the powers of its size and of its routed flows, and its district."""
_OWN_SD = 0.5
"""A separately counted vehicle departs from the common coefficients by this share of those."""
_DISTRICTS = (4, 8, 16, 32, 64, 128, 256)
_QUIET = 0.05
"""This share of the mean flow is added before a logarithm, so that no empty street stands out."""
_STEPS, _SCALINGS = 12, 4
"""The most steps of a regression, and the rounds of scaling. More change no held-out error."""


def bare_chain(turns: Turns, size: int, commodities: int) -> Chain:
    """Return a chain without weights. Its arcs are the turns, the ends of trips, and the starts."""
    edges, parked = np.arange(size), np.full(size, size)
    src, dst = (
        np.concatenate([turns.src, edges, parked]),
        np.concatenate([turns.dst, parked, edges]),
    )
    weights, start = np.zeros((commodities, 1, len(src))), np.zeros((commodities, size + 1))
    return Chain(STEADY, src, dst, weights, start, 1)


class Priors:
    """The kinds of trip of every commodity on one street graph, and what describes its roads."""

    def __init__(
        self, bare: Chain, fleet: list[Driving], kinds: list[list[TripFlows]], shares: Floats
    ) -> None:
        self.kinds, self.shares = kinds, shares
        self.src, self.dst, self.size = bare.src, bare.dst, bare.size - 1
        self._features = sparse.vstack(list(map(_features, fleet, kinds)), format="csr")
        self._districts = sparse.vstack([_districts(fleet[0])] * len(fleet), format="csr")

    def plain(self) -> list[TripFlows]:
        """Return each commodity's routed prior, before any count is seen."""
        return [
            mixed(kinds, np.full(len(kinds), share))
            for kinds, share in zip(self.kinds, self.shares, strict=True)
        ]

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
        self, counts: newton.Counts, tol: float, guesses: list[Floats] | None = None
    ) -> Iterator[newton.SteadySolution]:
        """Yield the bridge under the weighed prior, and then under the calibrated one."""
        if not counts.target.any():
            nothing = newton.solve(self.chain(self.plain()), counts.only(counts.target > 0), 1.0)
            zeros = np.zeros(len(counts.target))
            yield from [
                replace(nothing, flows=0 * nothing.flows, level=0.0, potentials=zeros, misfit=zeros)
            ] * 2
            return
        weighed = self._weighed(counts)
        for i, flows in enumerate((weighed, self._calibrated(weighed, counts))):
            trips = sum(own.starts.sum() for own in flows)
            level = float(trips * counts.target.sum() / (counts.matrix @ self.on_arcs(flows)).sum())
            guess = None if guesses is None else guesses[i]
            yield newton.solve(
                self.chain(flows), counts, level, tol=tol, max_sweeps=MOST_SWEEPS, guess=guess
            )

    def _counted_apart(self, counts: newton.Counts) -> Bools:
        """Say which commodities have counts of their own."""
        entries, many = counts.matrix.tocoo(), len(self.kinds)
        seen = np.zeros((len(counts.target), many), dtype=bool)
        seen[entries.row, entries.col // len(self.src)] = True
        return seen[seen.sum(axis=1) < many].any(axis=0)

    def _weighed(self, counts: newton.Counts) -> list[TripFlows]:
        """Fit a factor to each kind of trip, and to each commodity that is counted apart."""
        arcs, many, kinds = len(self.src), len(self.kinds), len(self.kinds[0])
        expected = np.column_stack(
            [
                counts.matrix[:, k * arcs : (k + 1) * arcs] @ (share * self.on_arcs([kind]))
                for k, share in enumerate(self.shares)
                for kind in self.kinds[k]
            ]
        )
        by_kind = _KIND_SD * np.tile(np.eye(kinds), (many, 1))
        by_commodity = _FREE * np.repeat(np.diag(self._counted_apart(counts)), kinds, axis=0)
        features = sparse.csr_array(np.hstack([by_kind, by_commodity]))
        factors = _regression(sparse.csr_array(expected), features, counts.target)
        weights = factors.reshape(many, kinds) * self.shares[:, None]
        return [mixed(*pair).settled() for pair in zip(self.kinds, weights, strict=True)]

    def _calibrated(self, flows: list[TripFlows], counts: newton.Counts) -> list[TripFlows]:
        """Fit a factor to each commodity's flow on each edge, and scale the flows to suit."""
        many, arcs = len(flows), len(self.src)
        # An arc's flow grows with that of the edge that it enters. No count reads a trip's end.
        edge = np.minimum(self.dst, self.size - 1) + self.size * np.arange(many)[:, None]
        by_edge = sparse.csr_array(
            (self.on_arcs(flows), (np.arange(many * arcs), edge.ravel())),
            shape=(many * arcs, many * self.size),
        )
        own = np.concatenate([_ROUTED_SD * _log_flow(each.flow) for each in flows])
        common = sparse.hstack([self._features, own[:, None], self._districts], format="csr")
        commodity = np.repeat(np.arange(many), self.size)
        apart = [
            sparse.diags_array(_OWN_SD * (commodity == k)) @ common
            for k in np.flatnonzero(self._counted_apart(counts))
        ]
        features = sparse.hstack([common, *apart], format="csr")
        factors = _regression(counts.matrix @ by_edge, features, counts.target)
        return list(map(_scaled, flows, factors.reshape(many, -1)))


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
        best = lsqr(slopes, weight * (counts - mean) + slopes @ b, 1.0, 1e-10, 1e-10)[0]
        change = abs(rows @ (best - b)).max()
        b += (best - b) / max(change, 1.0)
        if change < 0.01:
            break
    # No edge is taken far beyond what the counted ones show.
    logs = rows @ b
    return unit * level * np.exp((features @ b).clip(logs.min() - 1, logs.max() + 1))


def _scaled(flows: TripFlows, factors: Floats) -> TripFlows:
    """Scale the turns' rows and columns until each edge carries its flow times its factor.

    This is Sinkhorn's iteration. Starts and ends take up the differences between neighbours.
    """
    src, dst, size = flows.turns.src, flows.turns.dst, len(factors)
    wanted, before = flows.flow * factors, np.sqrt(factors)
    for _ in range(_SCALINGS):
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
    columns += [_ROUTED_SD * _log_flow(kind.flow) for kind in kinds]
    classes = np.unique(list(map(str, streets.tag("highway"))), return_inverse=True)[1]
    return sparse.hstack([np.column_stack(columns), _CLASS_SD * _indicators(classes)], format="csr")


def _districts(driving: Driving) -> sparse.csr_array:
    """Split the network into districts, several times and ever finer, by distance along it.

    Two edges share more districts the nearer they are, so a coefficient for each makes a smooth
    random field. It needs no coordinates.
    """
    scan, rng = driving.streets.scan, np.random.default_rng(0)
    graph = sparse.csr_array(
        (driving.streets.length + 1, (scan.tail.astype(np.int32), scan.head.astype(np.int32))),
        shape=(len(scan.nodes),) * 2,
    )
    nodes, splits = nodes_by_name(scan), []
    for count in 2 * _DISTRICTS:
        centres = rng.permutation(nodes)[:count]
        nearest = dijkstra(graph, False, centres, return_predecessors=True, min_only=True)[2]
        member = _indicators(np.unique(nearest, return_inverse=True)[1])
        splits.append((member[scan.tail] + member[scan.head]) / 2)
    return _DISTRICT_SD / np.sqrt(len(splits)) * sparse.hstack(splits, format="csr")


def _indicators(group: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


def _log_flow(flow: Floats) -> Floats:
    return _centred(np.log(ratio(flow, flow.mean()) + _QUIET))


def _centred(values: Floats) -> Floats:
    """Subtract the mean, and put it in place of what is unknown."""
    known = np.isfinite(values)
    return np.where(known, values - (values[known].mean() if known.any() else 0.0), 0.0)
