"""What the package is compared with: the textbook algorithm, POT, OTT-JAX, a linear program."""

import time
import warnings
from collections.abc import Callable

import networkx as nx
import numpy as np
import scipy.sparse as sp

from .workloads import Workload

TOL = 1e-9
POT_SOLVERS = {
    "sinkhorn": 200,
    "sinkhorn_stabilized": 200,
    "sinkhorn_epsilon_scaling": 35,
    "sinkhorn_log": 10,
    "greenkhorn": 10_000,
}
"""Each with a number of its iterations that is enough to time them by."""


class Matrices:
    """A workload as CSR kernels and vectors, built without the package. Not timed."""

    def __init__(self, workload: Workload) -> None:
        G, names = workload.graph, workload.keywords["commodities"]
        self.steps, self.kernels, self.starts = workload.steps, [], []
        for k in names:
            weights = nx.to_scipy_sparse_array(G, weight=f"weight_{k}")
            stay, start = (
                np.array([d[f"{a}_{k}"] for _, d in G.nodes(data=True)]) for a in ("stay", "start")
            )
            total = weights.sum(axis=1)
            moving = sp.diags_array((1 - stay) / np.where(total > 0, total, 1)) @ weights
            kernel = sp.csr_array(moving + sp.diags_array(stay))
            kernel.indices, kernel.indptr = (
                kernel.indices.astype(np.int32),
                kernel.indptr.astype(np.int32),
            )
            self.kernels.append(kernel)
            self.starts.append(start / start.sum() / len(names))
        self.initial, self.final = (
            np.array([counts.get(node, 0.0) for node in G]) / sum(counts.values())
            for counts in (workload.initial, workload.final)
        )

    def halfway(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the marginal at mid-horizon for these two scalings, to compare answers by."""
        marginal = np.zeros(len(first))
        for kernel, start in zip(self.kernels, self.starts, strict=True):
            forward = _power(kernel.T, start * first, self.steps // 2)
            marginal += forward * _power(kernel, last, self.steps - self.steps // 2)
        return marginal


def _power(kernel: sp.sparray, vector: np.ndarray, steps: int) -> np.ndarray:
    for _ in range(steps):
        vector = kernel @ vector
    return vector


def _divide(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.divide(counts, weights, out=np.zeros(len(counts)), where=counts > 0)


def textbook(m: Matrices) -> tuple[np.ndarray, int]:
    """Run the paper's Algorithm 1, with one CSR product per commodity and step.

    Return the marginal at mid-horizon and the number of sweeps.
    """
    transposes = [kernel.T.tocsr() for kernel in m.kernels]
    first, last, sweeps = np.ones(len(m.initial)), np.zeros(len(m.final)), 0
    while True:
        arriving = sum(
            _power(A, r * first, m.steps) for A, r in zip(transposes, m.starts, strict=True)
        )
        if abs(arriving * last - m.final).sum() <= TOL:
            return m.halfway(first, last), sweeps
        last, sweeps = _divide(m.final, arriving), sweeps + 1
        leaving = sum(
            r * _power(A, last, m.steps) for A, r in zip(m.kernels, m.starts, strict=True)
        )
        first = _divide(m.initial, leaving)


def _dense(m: Matrices, scale: Callable[..., tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Build the dense N-step kernel between occupied states, and let `scale` fit it."""
    rows, columns = np.flatnonzero(m.initial), np.flatnonzero(m.final)
    kernel = sum(
        r[:, None] * np.linalg.matrix_power(A.toarray(), m.steps)
        for A, r in zip(m.kernels, m.starts, strict=True)
    )
    with np.errstate(divide="ignore"):
        cost = -np.log(kernel[np.ix_(rows, columns)])
    first, last = np.zeros(len(m.initial)), np.zeros(len(m.final))
    first[rows], last[columns] = scale(m.initial[rows], m.final[columns], cost)
    return m.halfway(first, last)


def pot(m: Matrices) -> np.ndarray:
    """Return the marginal at mid-horizon by ``ot.sinkhorn``. It stops on the L2 misfit."""
    import ot

    def scale(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, log = ot.sinkhorn(
            a, b, cost, 1.0, numItermax=10**6, stopThr=TOL / len(b) ** 0.5, log=True
        )
        return log["u"], log["v"]

    return _dense(m, scale)


def ott(m: Matrices) -> np.ndarray:
    """Return the marginal at mid-horizon by OTT-JAX's Sinkhorn, in double precision."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    def scale(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        geometry = Geometry(cost_matrix=jax.numpy.asarray(cost), epsilon=1.0)
        out = linear.solve(geometry, a, b, lse_mode=False, threshold=TOL, max_iterations=10**5)
        return np.exp(np.asarray(out.f)), np.exp(np.asarray(out.g))

    return _dense(m, scale)


class Transport:
    """A workload with costs and free waiting, as the dense problem that POT takes."""

    def __init__(self, workload: Workload) -> None:
        G, self.steps = workload.graph, workload.steps
        self.temperature = workload.keywords["temperature"]
        position = {node: i for i, node in enumerate(G)}
        arcs = [(position[u], position[v], cost) for u, v, cost in G.edges(data="cost")]
        arcs += [(i, i, 0.0) for i in range(len(G))]
        self.src, self.dst, self.cost = map(np.array, zip(*sorted(arcs), strict=True))
        self.initial, self.final = (
            np.array([counts[node] for node in G]) for counts in (workload.initial, workload.final)
        )

    def _over_paths(self, costs: np.ndarray, soft: bool) -> np.ndarray:
        """Return the least cost between all pairs of nodes or, if `soft`, -log sum exp(-cost)."""
        size = len(self.initial)
        first = np.searchsorted(self.src, np.arange(size))
        total = np.where(np.eye(size), 0.0, 1e200)  # finite, so that differences are defined
        for _ in range(self.steps):
            along = costs[:, None] + total[self.dst]
            total = np.minimum.reduceat(along, first)
            if soft:
                total -= np.log(np.add.reduceat(np.exp(total[self.src] - along), first))
        return total

    def kernel(self) -> np.ndarray:
        """Return -log of the N-step kernel: by sparse products, or in logs if those underflow."""
        costs = self.cost / self.temperature
        step = sp.csr_array((np.exp(-costs), (self.src, self.dst)))
        kernel = _power(step, np.eye(len(self.initial)), self.steps)
        return -np.log(kernel) if kernel.all() else self._over_paths(costs, soft=True)

    def least_cost(self) -> float:
        """Return the optimum of the linear program, by POT's network simplex."""
        import ot

        distances = self._over_paths(self.cost, soft=False)
        return float(ot.emd2(self.initial, self.final, distances, numItermax=10**8))

    def fastest_in_pot(
        self, kernel: np.ndarray, patience: float
    ) -> tuple[str, float, np.ndarray] | None:
        """Return the name, seconds and plan of the fastest solver whose plan fits both ends.

        Each gets as many iterations as take `patience` seconds, or as long as the best so far.
        """
        import ot

        threshold, best = TOL / len(self.final) ** 0.5, None

        def run(method: str, iterations: int) -> tuple[float, np.ndarray]:
            squared = method == "sinkhorn_epsilon_scaling"  # it stops on the squared misfit
            limits = {"numItermax": iterations, "stopThr": threshold ** (1 + squared)}
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                plan = ot.sinkhorn(self.initial, self.final, kernel, 1.0, method, **limits)
            return time.perf_counter() - start, plan

        for method, trial in POT_SOLVERS.items():
            iterations = int(trial * patience / run(method, trial)[0]) + 1
            seconds, plan = run(method, iterations)
            misfit = abs(plan.sum(1) - self.initial).sum() + abs(plan.sum(0) - self.final).sum()
            if misfit <= 2 * TOL and (best is None or seconds < best[1]):
                best, patience = (method, seconds, plan), seconds
        return best
