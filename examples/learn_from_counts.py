"""Learn turn weights and waiting rates from pairs of snapshots alone, on simulated traffic.

Usage: python examples/learn_from_counts.py
"""

import networkx as nx
import numpy as np

import nx_bridges as nxb

STEPS, INTERVALS, AGENTS = 3, 30, 2000


def town(rng):
    """Return a 4 x 4 grid with random preferences and waiting rates."""
    G = nx.grid_2d_graph(4, 4).to_directed()
    nx.set_edge_attributes(G, {edge: rng.lognormal(0, 0.7) for edge in G.edges}, "weight")
    nx.set_node_attributes(G, {node: rng.uniform(0.1, 0.6) for node in G}, "stay")
    return G


def kernel(G):
    """With nothing observed after the start, the policy is the prior's own kernel."""
    result = nxb.solve(G, dict.fromkeys(G, 1), None, 1, write=False)
    return result.arrays.transition(0).toarray()


def main():
    rng = np.random.default_rng(0)
    truth = town(rng)
    guess = nx.DiGraph(truth)
    nx.set_edge_attributes(guess, 1.0, "weight")
    nx.set_node_attributes(guess, 0.3, "stay")

    def error(G):
        """The total variation between learned and true rows of the kernel, averaged."""
        return abs(kernel(G) - kernel(truth)).sum(axis=1).mean() / 2

    print("| intervals start | rounds | objective | kernel error |\n|---|---|---|---|")
    for name, spread in (("in different places", 1.5), ("alike", 0.0)):
        counts = []
        for _ in range(INTERVALS):
            starts = {node: rng.lognormal(0, spread) for node in truth}
            nx.set_node_attributes(truth, starts, "start")
            run = nxb.simulate(truth, AGENTS, STEPS, seed=rng)
            counts.append((run.initial, run.final))
        for rounds in (1, 5, 100):
            graph, objective, _ = nxb.fit_prior_to_counts(
                guess, counts, STEPS, learn=["weight", "stay"], rounds=rounds
            )
            if rounds == 1:
                print(f"| {name} | 0 | {objective[0]:,.0f} | {error(guess):.3f} |")
            print(f"| | {len(objective) - 1} | {objective[-1]:,.0f} | {error(graph):.3f} |")


if __name__ == "__main__":
    main()
