"""A preconditioner for the smooth modes of a snapshot's potential.

Moving mass between distant parts of a network meets the resistance of a graph Laplacian whose
conductances are the flux between neighbours. Its inverse is applied on clusters of states, merged
until the factorisation is cheap on any graph; the diagonal preconditioner covers finer scales.
"""

import os

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..arrays import Floats, Ints, dot, group_max, group_sum
from ..dual import Dual, Point
from .factor import Preconditioner, factor, front_width

_MOST_CLUSTERS = int(os.environ.get("MC", 30000))
_WIDEST_FRONT = 600
_GROUNDING = float(os.environ.get("GR", 1e-5))


def laplacian(dual: Dual, point: Point) -> Preconditioner | None:
    """Return the preconditioner of the largest snapshot, or None where it would not pay."""
    chain, constraints = dual.chain, dual.constraints
    found = _largest_snapshot(dual)
    if found is None or len(found[1]) < 300:
        return None
    step, rows, states = found
    flux = dual.sweep(point.x).flows(step // 2).sum(axis=0)
    hub = np.arange(chain.size) >= chain.size - chain.reservoirs
    moving = (chain.src != chain.dst) & (flux > 0)
    local = moving & ~hub[chain.src] & ~hub[chain.dst]
    via_hub = np.where(moving & ~local, flux, 0.0)
    leak = group_sum(via_hub, chain.src, chain.size) + group_sum(via_hub, chain.dst, chain.size)
    links = sp.csr_array(
        (flux[local], (chain.src[local], chain.dst[local])), shape=(chain.size,) * 2
    )
    links = links + links.T
    cluster = np.arange(chain.size)
    levels = 0
    while (
        levels < int(os.environ.get("LV", 1))
        or links.shape[0] > _MOST_CLUSTERS
        or front_width(links) > _WIDEST_FRONT
    ):
        merged = _merge(links)
        cluster, links = merged[cluster], _contract(links, merged)
        levels += 1
    size = links.shape[0]
    where = cluster[states]
    mass = group_sum(dual.scale(point)[rows], where, size)
    degree = links.sum(axis=1)
    ground = (
        float(os.environ.get("LK", 0.1)) * group_sum(leak, cluster, size)
        + _GROUNDING * (mass / step + degree)
        + dot(mass, mass) * 1e-12
    )
    ground += group_sum(dual.variance[rows], where, size) / step / 6
    solve = factor(sp.csr_array(sp.diags_array(degree + ground) - links))

    def spread(vector: Floats) -> Floats:
        out = np.zeros(len(vector))
        out[rows] = solve(group_sum(vector[rows], where, size))[where]
        return out

    probe = spread(point.gradient)
    if size < 20 or not probe.any():
        return None
    length = 1e-3 / abs(probe).max()
    curvature = dot(dual(point.x - length * probe).gradient - point.gradient, -probe) / length
    gain = dot(probe, point.gradient) / curvature
    payoff = curvature / dot(probe * probe, dual.scale(point))
    if os.environ.get("V"):
        print("clusters", size, "c", 1 / gain / step, "rayleigh", payoff)
    gain *= float(os.environ.get("GN", 1))
    return lambda vector: gain * spread(vector)


def _largest_snapshot(dual: Dual) -> tuple[int, Ints, Ints] | None:
    """Return the step of the block with most free rows, those rows, and a state of each."""
    constraints = dual.constraints
    edges = np.searchsorted(dual.free, constraints.offsets)
    snapshots = [
        number
        for number, block in enumerate(constraints.blocks)
        if block.stop is None and block.start > 0 and not block.upper
    ]
    if not snapshots:
        return None
    number = max(snapshots, key=lambda n: edges[n + 1] - edges[n])
    block, rows = constraints.blocks[number], np.arange(edges[number], edges[number + 1])
    state = np.zeros(len(block.target), dtype=int)
    state[block.row] = block.index
    return block.start, rows, state[dual.free[rows] - constraints.offsets[number]]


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
