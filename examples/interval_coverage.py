"""How often nominal 90% intervals hold the true count, on simulated traffic.

Usage: python examples/interval_coverage.py [RUNS]
"""

import sys

import networkx as nx
import numpy as np

import nx_bridges as nxb

STEPS = 10
BUSY = 20
"""Only edges with at least this estimated flow are scored. A marginal needs a quarter of it."""


def town(seed):
    """Return a 6 x 6 grid of two-way streets with random preferences for cars and trucks."""
    rng = np.random.default_rng(seed)
    G = nx.grid_2d_graph(6, 6).to_directed()
    for *_, data in G.edges(data=True):
        data.update(weight_car=rng.lognormal(0, 0.7), weight_truck=rng.lognormal(0, 0.7), stay=0.3)
    return G


def observe(truth, detectors, sd, snapshot_sd, rng):
    """Count the two ends, and the passages at the detectors, with errors."""

    def noisy(counts, sd):
        return {key: max(count + rng.normal(0, sd), 0) for key, count in counts.items()}

    flow = truth.flow()
    return [
        nxb.Snapshot(0, noisy(truth.initial, snapshot_sd), complete=True, sd=snapshot_sd),
        nxb.Snapshot(STEPS, noisy(truth.final, snapshot_sd), complete=True, sd=snapshot_sd),
        nxb.Passages(noisy({edge: flow[edge] for edge in detectors}, sd), sd=sd),
    ]


def coverage(runs, agents, sd=0, snapshot_sd=0, believed=0):
    """Return the coverage for uncounted flows, truck flows and mid-way marginals."""
    G, rng = town(0), np.random.default_rng(1)
    prior = {"commodities": {"car": 2, "truck": 1}, "agents": "edges", "u_turn": 0.1}
    model, detectors = nxb.Model(town(believed), STEPS, **prior), list(G.edges)[::8]
    hits = [[], [], []]
    for _ in range(runs):
        truth = nxb.simulate(G, agents, STEPS, seed=rng, **prior)
        result = model.solve(observations=observe(truth, detectors, sd, snapshot_sd, rng))
        sources = truth, result, nxb.intervals(result, 0.9, seed=rng)
        for covered, (true, estimate, bounds), least, skipped in (
            (hits[0], [source.flow() for source in sources], BUSY, detectors),
            (hits[1], [source.flow(commodity="truck") for source in sources], BUSY, ()),
            (hits[2], [source.marginal(STEPS // 2) for source in sources], BUSY / 4, ()),
        ):
            covered += [
                low <= true[key] <= high
                for key, (low, high) in bounds.items()
                if estimate[key] >= least and key not in skipped
            ]
    return [np.mean(covered) for covered in hits]


def main(runs=20):
    print("| agents | counts | flows | truck flows | marginals |\n|---|---|---|---|---|")
    for agents, name, options in (
        (500, "exact", {}),
        (5000, "exact", {}),
        (5000, "detectors with sd 20", {"sd": 20}),
        (5000, "detectors with sd 20, snapshots with sd 5", {"sd": 20, "snapshot_sd": 5}),
        (5000, "exact, but the prior is wrong", {"believed": 1}),
    ):
        shares = " | ".join(f"{share:.1%}" for share in coverage(runs, agents, **options))
        print(f"| {agents:,} | {name} | {shares} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
