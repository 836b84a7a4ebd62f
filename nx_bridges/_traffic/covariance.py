"""What to expect of each edge before any count is seen, and which edges depart from that together.

Each component of the covariance is one way for two edges to be alike: in their attributes, in
where they lie, or in the trips that they share. None is ever formed as a matrix over the edges.
A component is a few columns of features, or two sparse solves, so its cost grows with the size of
the network and not with its square.

The constants were chosen on all the networks in docs/accuracy.md together.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy import sparse

from .._core.arrays import Floats, Ints, group_max, group_sum, log, ratio
from .._core.solvers.factor import sparse_lu
from .._roads.streets import Streets
from .balance import RoutedTraffic
from .distances import Distances, indicators

DEFAULT_SD = {
    "level": 0.12,  # All traffic is higher or lower.
    "contrast": 0.36,  # Main roads stand out more or less than expected.
    "attributes": 0.06,  # A linear function of the attributes.
    "similar roads": 0.14,  # A smooth function of them.
    "class": 0.06,
    "region": 0.065,
    "district": 0.05,
    "neighbourhood": 0.035,
    "tide": 0.02,  # More traffic heads towards some place than away from it.
    "street": 0.035,  # Both directions of one edge.
    "trips": 0.06,
    "return trips": 0.14,  # Trips that come back the same way.
    "station": 0.035,  # The last two are errors of measurement, and reach no other edge.
    "count": 0.018,
}
"""The components, and the usual standard deviation of each as a share of the mean observation."""
IS_LOCAL = np.isin(list(DEFAULT_SD), ["neighbourhood", "street", "trips", "return trips"])
"""The components that only a count nearby can tell of."""

_EXPECTED_POWERS = {
    "routed": 0.33,
    "errands": 0.1,
    "local rules": 0.15,
    "preference": 0.35,
    "lanes": 0.5,
    "larger end": 0.15,
    "smaller end": 0.15,
}
"""Before any count is seen, traffic is taken to grow as these powers of an edge's attributes. They
are a rounded Poisson-like regression on several networks. Routing alone overstates the contrast."""
_WEIGHTS = {"preference": 1.0, "lanes": 1.0, "speed": 1.0, "ramp": 0.7, "length": 0.33}
"""How much a unit of each attribute sets two roads apart. The others have a weight of a half."""
_TELLING = {"lanes": 2.2, "routed": 2.2}
"""The slopes on these attributes differ so many times more between networks than the others do."""
_SIMILAR = 1.5
"""Roads are similar within about this distance between their weighted attributes."""
_LANDMARKS = 400
"""Similarity is interpolated from this many counted edges, which is Nyström's approximation."""
_QUIET = 0.05, 0.3
"""These shares of the mean are added to all routed flow, and to one kind's, before a logarithm.
A kind of trip is a smaller sample of routes, whose zeros mean less."""
_PANEL = 12
"""SuperLU's usual number of columns at once, which suits a factor with a dense corner."""

_Matrix = Any
"""A dense or a sparse array."""


class Covariance:
    """The components of `DEFAULT_SD` between the counted places, and from them to every edge.

    Row p of `reading` has the weight of each edge in place p, and sums to 1. `expected` is the
    traffic to expect on each edge, up to a factor, and `power` the one in which it is observed.
    """

    def __init__(
        self,
        streets: Streets,
        distances: Distances,
        routed: RoutedTraffic,
        preference: Floats,
        reading: sparse.csr_array,
        station: Ints,
        power: float,
        pool: Executor,
    ) -> None:
        opposite = _opposite(streets)
        attributes = _attributes(streets, routed, preference, opposite)
        logs = sum(exponent * attributes[name] for name, exponent in _EXPECTED_POWERS.items())
        self.expected: Floats = np.exp(logs) * (routed.total.flow > 0)
        self._reading = reading.T.tocsr()

        weighted = np.column_stack([_WEIGHTS.get(name, 0.5) * a for name, a in attributes.items()])
        classes = np.unique(list(map(str, streets.tag("highway"))), return_inverse=True)[1]
        shape, street = self.expected**power, _streets(opposite)
        trips, along = (
            _TripCorrelation(routed),
            {"trips": sparse.eye_array(len(shape), format="csr"), "return trips": street},
        )
        running = {name: pool.submit(trips.between, reading @ along[name]) for name in along}
        features: dict[str, _Matrix] = {
            "level": np.ones((len(shape), 1)),
            "contrast": (shape / (reading @ shape).mean() - 1)[:, None],
            "attributes": weighted * [_TELLING.get(name, 1.0) for name in attributes],
            "class": indicators(classes),
            "tide": distances.heading / np.sqrt(distances.heading.shape[1]),
            "street": street,
            **distances.areas(),
        }
        # A component is ``factor middle factor'``. Without a middle, the factor holds features.
        self._components: dict[str, tuple[_Matrix, Callable[[Floats], Floats] | None]] = {
            **{name: (columns, None) for name, columns in features.items()},
            "similar roads": _similarity(weighted, reading.indices[reading.indptr[:-1]]),
            **{name: (factor, trips) for name, factor in along.items()},
        }
        self.between = np.zeros((len(DEFAULT_SD), len(station), len(station)))
        """Each component between the places, in the order of `DEFAULT_SD`."""
        kernels = dict(zip(DEFAULT_SD, self.between, strict=True))
        kernels["station"][:] = station[:, None] == station
        kernels["count"][:] = np.eye(len(station))
        for name, (factor, middle) in self._components.items():
            if name not in running:
                at_places = reading @ factor
                kernel = at_places @ (at_places.T if middle is None else middle(at_places.T))
                kernels[name][:] = kernel.toarray() if sparse.issparse(kernel) else kernel
        for name, job in running.items():
            kernels[name][:] = job.result()

    def on_edges(self, coefficients: Floats, variances: Floats) -> Floats:
        """Return the posterior mean on every edge, for each column of the places' coefficients."""
        return self.times(self._reading @ coefficients, variances)

    def times(self, loads: Floats, variances: Floats) -> Floats:
        """Multiply values on the edges by the covariance between edges."""
        product = np.zeros(loads.shape)
        for name, variance in zip(DEFAULT_SD, variances.tolist(), strict=True):
            if variance and name in self._components:
                factor, middle = self._components[name]
                weights = variance * (factor.T @ loads)
                product += factor @ (weights if middle is None else middle(weights))
        return product


class _TripCorrelation:
    """The correlation between edges' flows if the routed trips are Poisson.

    With F the flows and ``N = (I - P)^-1`` the expected later visits, the covariance of passages is
    ``F N + N' F - F``. It is the Hessian of a steady bridge's dual, so this component is that
    bridge, linearised. Its values conserve vehicles but for the trips that start and end.
    """

    def __init__(self, routed: RoutedTraffic) -> None:
        trips, size = routed.total, len(routed.total.flow)
        self._root = np.sqrt(trips.flow)
        # Scaled by the roots of the flows, P has the entries turning / sqrt(flow before * after).
        src, dst = trips.turns.src, trips.turns.dst
        moves = ratio(trips.turning, self._root[src] * self._root[dst])
        self._system = sparse.eye_array(size) - sparse.csc_array((moves, (src, dst)), (size, size))
        self._factor = sparse_lu(self._system)

    def __call__(self, loads: Floats) -> Floats:
        return self._factor.solve(loads) + self._factor.solve(loads, "T") - loads

    def between(self, reading: sparse.csr_array) -> Floats:
        """Return the correlation between the rows R of `reading`.

        ``I + R N R'`` is the Schur complement of ``I - P`` in ``[[I - P, R'], [-R, I]]``, so it is
        the product of the last blocks of that matrix's factors. This is ten times as fast as a
        solve for each row.
        """
        order, identity = np.argsort(self._factor.perm_c), sparse.eye_array(reading.shape[0])
        system, border = self._system.tocsr()[order][:, order], reading[:, order]
        bordered = sparse.block_array([[system, border.T], [-border, identity]])
        factor, last = sparse_lu(bordered, "NATURAL", panel=_PANEL), slice(len(order), None)
        visits = factor.L[last, last].toarray() @ factor.U[last, last].toarray() - identity
        return visits + visits.T - (reading @ reading.T).toarray()


def _attributes(
    streets: Streets, routed: RoutedTraffic, preference: Floats, opposite: Ints
) -> dict[str, Floats]:
    """Describe each edge by logarithms and flags. What is unknown is taken to be average."""
    tail, head, nodes = streets.scan.tail, streets.scan.head, len(streets.scan.nodes)
    ends, one_way = np.append(tail, head), opposite == np.arange(len(tail))
    rank = np.log(np.maximum(preference, 0.1))
    top_rank = group_max(np.tile(rank, 2), ends, nodes)
    arms = log(group_sum(np.tile(np.where(one_way, 1.0, 0.5), 2), ends, nodes))
    attributes = {
        "preference": rank,
        "lanes": log(streets.lanes),
        "speed": log(ratio(streets.length, streets.time)),
        "length": np.log(streets.length + 10),
        "one-way": 1.0 * one_way,
        "ramp": streets.by_tags(lambda names: any("link" in name for name in names), "highway"),
        "larger end": np.maximum(top_rank[tail], top_rank[head]),
        "smaller end": np.minimum(top_rank[tail], top_rank[head]),
        "more arms": np.maximum(arms[tail], arms[head]),
        "fewer arms": np.minimum(arms[tail], arms[head]),
        "routed": np.log(ratio(routed.total.flow, routed.total.flow.mean()) + _QUIET[0]),
    }
    kinds = "errands", "across town", "across the region", "by a gate", "through", "local rules"
    for name, flow in zip(kinds, routed.kinds, strict=True):
        attributes[name] = np.log(ratio(flow + flow[opposite], 2 * flow.mean()) + _QUIET[1])
    return {name: _centred(values) for name, values in attributes.items()}


def _opposite(streets: Streets) -> Ints:
    """Return the edge that runs the other way between the same nodes, or else the edge itself."""
    tail, head, nodes = streets.scan.tail, streets.scan.head, len(streets.scan.nodes)
    # Parallel edges are paired from the shortest to the longest.
    order = np.lexsort((streets.length, tail * nodes + head))
    pair = (tail * nodes + head)[order]
    nth = np.arange(len(pair)) - np.searchsorted(pair, pair)
    back = (head * nodes + tail)[order]
    partner = np.minimum(np.searchsorted(pair, back) + nth, len(pair) - 1)
    opposite = np.arange(len(pair))
    opposite[order] = np.where(pair[partner] == back, order[partner], order)
    return opposite


def _streets(opposite: Ints) -> sparse.csr_array:
    """Return the symmetric matrix that adds an edge's two directions, and keeps variances at 1."""
    edges = np.arange(len(opposite))
    weight = np.tile(np.where(opposite == edges, 0.5, np.sqrt(0.5)), 2)
    return sparse.csr_array((weight, (np.tile(edges, 2), np.append(edges, opposite))))


def _similarity(attributes: Floats, counted: Ints) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return the Gaussian kernel on the attributes, as a factor and a middle."""
    points = attributes / _SIMILAR
    landmarks = points[counted[:_LANDMARKS]]
    factor = points @ landmarks.T
    factor -= (points**2).sum(axis=1)[:, None] / 2
    factor -= (landmarks**2).sum(axis=1) / 2
    np.exp(factor, out=factor)
    # The ridge allows for landmarks with the same attributes.
    among_landmarks = factor[counted[:_LANDMARKS]] + 1e-4 * np.eye(len(landmarks))
    whitening = np.linalg.inv(np.linalg.cholesky(among_landmarks))
    return factor, lambda weights: whitening.T @ (whitening @ weights)


def _centred(values: Floats) -> Floats:
    """Subtract the mean, and put it in place of what is unknown."""
    known = np.isfinite(values)
    return np.where(known, values - (values[known].mean() if known.any() else 0.0), 0.0)
