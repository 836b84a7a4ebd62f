"""Long series of snapshots: against the same pairs solved apart, POT, and the last release."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np

import nx_bridges as nxb

from .measure import timed
from .release import in_both, speed_up
from .rivals import TOL

Table = Iterator[tuple[str, str]]
WAITING = {"slow": 0.8, "fast": 0.4}
"""The probability that an agent of each commodity waits for a step."""


def walkers(side: int, steps: int, seed: int = 0) -> tuple[nx.DiGraph, np.ndarray]:
    """Return a square grid, and the pooled counts by step of 10,000 agents of each commodity.

    The agents follow lognormal weights, which the prior does not know.
    """
    G = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side).to_directed())
    rng, counts = np.random.default_rng(seed), np.zeros((steps + 1, len(G)))
    for waiting in WAITING.values():
        weights = nx.to_numpy_array(G) * rng.lognormal(0, 0.3, (len(G), len(G)))
        kernel = waiting * np.eye(len(G)) + (1 - waiting) * weights / weights.sum(1, keepdims=True)
        agents = rng.multinomial(10_000, np.full(len(G), 1 / len(G)))
        for snapshot in counts:
            snapshot += agents
            agents = rng.multinomial(agents, kernel).sum(axis=0)
    return G, counts


def migration(width: int, height: int, snapshots: int) -> tuple[nx.DiGraph, np.ndarray]:
    """Return a complete graph of cells, and the weekly shares of a flock that goes north and back.

    A move costs its distance to the power 0.4.
    """
    cells = np.array([(x, y) for x in range(width) for y in range(height)]) * 25 / height
    costs = np.linalg.norm(cells[:, None] - cells, axis=2) ** 0.4
    G = nx.DiGraph()
    G.add_edges_from((*pair, {"cost": float(cost)}) for pair, cost in np.ndenumerate(costs))
    centres = 11 - 8 * np.cos(np.linspace(0, 2 * np.pi, snapshots))
    birds = np.exp(-((cells[:, 1] - centres[:, None]) ** 2) / 30)
    birds *= np.random.default_rng(0).lognormal(0, 0.5, birds.shape)
    return G, birds / birds.sum(axis=1, keepdims=True)


def solve_series(G: nx.DiGraph, counts: np.ndarray, sd: float | None = None, **prior) -> nxb.Result:
    """Solve for complete snapshots of every step, in one call."""
    seen = [nxb.Snapshot(t, row, complete=True, sd=sd) for t, row in enumerate(counts)]
    seen += [nxb.Total({None: counts[0].sum()})] if sd else []
    return nxb.solve(G, None, None, len(counts) - 1, observations=seen, write=False, **prior)


def against_pairs() -> Table:
    """The pairs are a different and easier problem: they forget which commodity an agent is."""
    prior = {"commodities": list(WAITING), "stay": WAITING}

    def apart(G: nx.DiGraph, counts: np.ndarray) -> list[nxb.Result]:
        model = nxb.Model(G, 1, **prior)
        return [model.solve(*pair) for pair in pairwise(counts)]

    short, long = walkers(10, 60), walkers(10, 600)
    seconds, result = timed(partial(solve_series, *short, **prior), 5)
    pairs = timed(partial(apart, *short), 3)[0]
    yield (
        "60 steps of two commodities on 100 nodes",
        f"{seconds:.3g} s, {result.sweeps} sweeps; the pairs apart: {pairs:.3g} s, "
        f"**{seconds / pairs:.2f}x** as long",
    )
    longer, result = timed(partial(solve_series, *long, **prior), 3)
    yield (
        "600 steps",
        f"{longer:.3g} s, {result.sweeps} sweeps, **{longer / seconds:.1f}x** as long",
    )


def against_pot() -> Table:
    """POT gets the cost matrix for free, while `solve` reads it from the graph."""
    import ot

    G, shares = migration(17, 20, 52)
    costs = nx.to_numpy_array(G, weight="cost")

    def pair_by_pair(temperature: float) -> list[np.ndarray]:
        # POT stops on the L2 misfit of each pair. With this bound, their L1 misfits sum to TOL.
        limits = {"numItermax": 10**6, "stopThr": TOL / len(G) ** 0.5 / (len(shares) - 1)}
        return [ot.sinkhorn(*pair, costs, temperature, **limits) for pair in pairwise(shares)]

    for temperature in (1, 0.3, 0.15):
        prior = {"cost": "cost", "temperature": temperature}
        seconds, result = timed(partial(solve_series, G, shares, **prior), 3)
        slow, plans = timed(partial(pair_by_pair, temperature), 3)
        gap = max(abs(result.arrays.flow(t) - plan.ravel()).sum() for t, plan in enumerate(plans))
        yield (
            f"52 snapshots of 340 nodes, all joined, at temperature {temperature}",
            f"{seconds:.3g} s, {result.sweeps} sweeps; POT: {slow:.3g} s, "
            f"**{slow / seconds:.1f}x**, plans {gap:.0e} apart",
        )


def _thirty_steps() -> float:
    prior = {"commodities": list(WAITING), "stay": WAITING}
    return timed(partial(solve_series, *walkers(8, 30), **prior))[0]


def _intervals(side: int, steps: int, sd: float | None) -> float:
    """Return the seconds for the intervals of the total flow, and of each step's."""
    result = solve_series(*walkers(side, steps), sd, commodities=list(WAITING), stay=WAITING)

    def read() -> list[dict]:
        bounds = nxb.intervals(result)
        return [bounds.flow(t) for t in [None, *range(steps)]]

    return timed(read)[0]


def intervals_by_length() -> Table:
    """The small graph gets the exact Kalman filter, and the large one the local filter."""
    for side, steps, sd in (6, 120, None), (6, 120, 3.0), (24, 15, None), (24, 15, 3.0):
        short, long = (_intervals(side, length, sd) for length in (steps, 4 * steps))
        kind = "noisy" if sd else "exact"
        yield (
            f"intervals of each of {steps} steps, {kind}, two commodities on {side**2} nodes",
            f"{short:.3g} s; {4 * steps} steps: {long:.3g} s, **{long / short:.1f}x** as long",
        )
    (now,), (then,) = in_both(_intervals, 6, 120, None)
    yield "intervals of each of 120 steps on 36 nodes", speed_up(now, then)


def series(tntp: Path) -> Table:
    """Yield rows. All data are made up, so the folder is not read."""
    yield from against_pairs()
    yield from against_pot()
    (now,), (then,) = in_both(_thirty_steps)
    yield "30 steps of two commodities on 64 nodes", speed_up(now, then)
    yield from intervals_by_length()
    cold = {"cost": "cost", "temperature": 0.01, "sd": 0.007}
    seconds, result = timed(partial(solve_series, *migration(6, 10, 27), **cold))
    yield (
        "27 noisy snapshots of 60 nodes, all joined, at temperature 0.01",
        f"{seconds:.3g} s, {result.sweeps} sweeps",
    )
