"""A preconditioner for the smooth modes of a snapshot's potential.

Moving mass between distant parts of a network meets the resistance of a graph Laplacian whose
conductances are the flux between neighbours. It is inverted on clusters of states, merged until
the factorisation is cheap on any graph. The diagonal preconditioner covers the finer scales.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..arrays import Floats, Ints, dot, group_max, group_sum
from ..dual import Dual, Point
from .factor import Preconditioner, factor, front_width

_FEWEST_ROWS = 300
_FEWEST_CLUSTERS = 20
_MOST_CLUSTERS = 50_000
_GROUNDING = 1e-6
_PARKING_LEAK = 0.2
_WORTHWHILE = 0.4
"""The preconditioner is kept if its own mode has less than this share of the diagonal curvature."""
_CAUTION = 0.7
"""The diagonal part acts on smooth modes too, and too long a step costs more than too short."""


def laplacian(dual: Dual, point: Point) -> Preconditioner | None:
    """Return the preconditioner of the largest snapshot, or None where it would not pay."""
    step, rows, states = _largest_snapshot(dual)
    if len(rows) < _FEWEST_ROWS:
        return None
    links, leak = _conductances(dual, point, step // 2)
    if (found := _coarsen(links)) is None:
        return None
    cluster, links = found
    count, where, degree = links.shape[0], cluster[states], links.sum(axis=1)
    ground = _GROUNDING * (degree + degree.mean()) + 1e-280
    ground += _PARKING_LEAK * group_sum(leak, cluster, count)
    ground += group_sum(dual.variance[rows], where, count) / (2 * step)
    solve = factor(sp.csr_array(sp.diags_array(degree + ground) - links))

    def spread(vector: Floats) -> Floats:
        out = np.zeros(len(vector))
        out[rows] = solve(group_sum(vector[rows], where, count))[where]
        return out

    # One sweep measures the true curvature along the Laplacian's own step. That sets its gain.
    probe = spread(point.gradient)
    if not probe.any():
        return None
    probe *= 1e-3 / abs(probe).max()
    curvature = dot(point.gradient - dual(point.x - probe).gradient, probe)
    if not 0 < curvature < _WORTHWHILE * dot(probe * probe, dual.scale(point)):
        return None
    gain = _CAUTION * dot(probe, point.gradient) ** 2 / curvature
    gain /= dot(spread(point.gradient), point.gradient)
    return lambda vector: gain * spread(vector)


def _coarsen(links: sp.csr_array) -> tuple[Ints, sp.csr_array] | None:
    """Return each state's cluster and the links between clusters, or None on a graph that mixes.

    A graph that a breadth-first search crosses in a few levels has no smooth modes. On others,
    clusters are merged until their fronts are no wider than a road network's.
    """
    size = links.shape[0]
    if front_width(links) > max(size / 8, 8 * size**0.5):
        return None
    cluster, most = np.arange(size), max(_MOST_CLUSTERS, size // 8)
    while True:
        merged = _merge(links)
        cluster, links = merged[cluster], _contract(links, merged)
        count = links.shape[0]
        if count < _FEWEST_CLUSTERS:
            return None
        if count <= most and front_width(links) <= max(600, 8 * count**0.5):
            return cluster, links


def _largest_snapshot(dual: Dual) -> tuple[int, Ints, Ints]:
    """Return the step of the snapshot with most free rows, those rows, and a state of each."""
    constraints, none = dual.constraints, np.zeros(0, dtype=int)
    bounds = np.searchsorted(dual.free, constraints.offsets)
    snapshots = [
        number
        for number, counts in enumerate(constraints.count_sets)
        if counts.stop is None and counts.start > 0 and not counts.upper
    ]
    if not snapshots:
        return 0, none, none
    number = max(snapshots, key=lambda n: bounds[n + 1] - bounds[n])
    counts, rows = constraints.count_sets[number], np.arange(bounds[number], bounds[number + 1])
    state = np.zeros(len(counts.target), dtype=int)
    state[counts.row] = counts.index
    return counts.start, rows, state[dual.free[rows] - constraints.offsets[number]]


def _conductances(dual: Dual, point: Point, t: int) -> tuple[sp.csr_array, Floats]:
    """Return the symmetric flux between states at step t, and each one's flux through parking.

    A reservoir joins all states at once, so it acts as a leak rather than as a neighbour.
    """
    chain = dual.chain
    flux, (src, dst) = dual.sweep(point.x).pooled_flows(t), chain.ends(1)
    moving = (src != dst) & (flux > 0)
    local = moving & (np.maximum(src, dst) < chain.size - chain.reservoirs)
    off = np.flatnonzero(moving & ~local)
    leak = group_sum(flux[off], np.minimum(src[off], dst[off]), chain.size)
    links = sp.csr_array((flux[local], (src[local], dst[local])), shape=(chain.size, chain.size))
    return links + links.T, leak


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
    entries = links.tocoo()
    a, b = cluster[entries.row], cluster[entries.col]
    size, between = int(cluster.max()) + 1, a != b
    return sp.csr_array((entries.data[between], (a[between], b[between])), shape=(size, size))
