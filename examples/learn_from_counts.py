"""Learn turn weights and waiting rates from pairs of snapshots alone, on simulated traffic.

Usage: python examples/learn_from_counts.py [NETWORK]

It runs on a small grid, or on the streets of NETWORK, a TNTP _net file.
"""

import sys
import time
import warnings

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
    """Return the prior's matrix of transition probabilities, by a solve with no later counts."""
    result = nxb.solve(G, dict.fromkeys(G, 1), None, 1, write=False)
    return result.arrays.transition(0)


def error(G, truth):
    """Return the mean total variation between the learned and the true transitions of a state."""
    return abs(kernel(G) - kernel(truth)).sum() / 2 / len(G)


def grid():
    """Learn from intervals that start in different places, and from ones that start alike."""
    rng = np.random.default_rng(0)
    truth = town(rng)
    guess = nx.DiGraph(truth)
    nx.set_edge_attributes(guess, 1.0, "weight")
    nx.set_node_attributes(guess, 0.3, "stay")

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
                print(f"| {name} | 0 | {objective[0]:,.0f} | {error(guess, truth):.3f} |")
            print(f"| | {len(objective) - 1} | {objective[-1]:,.0f} | {error(graph, truth):.3f} |")


def city(path, steps=5):
    """Learn from ten intervals, and estimate the flows of an eleventh."""
    rng = np.random.default_rng(0)
    guess = nxb.line_graph(nxb.read_tntp(path), weight=None, u_turn=0.05, stay=0.3)
    truth = guess.copy()
    for *_, data in truth.edges(data=True):
        data["weight"] *= rng.lognormal(0, 0.5)
    new, *runs = (
        nxb.simulate(truth, 30_000, steps, start=lambda *_: rng.lognormal(), seed=rng)
        for _ in range(11)
    )

    def report(name, G, rounds="", seconds=""):
        result = nxb.solve(G, new.initial, new.final, steps, write=False)
        errors = f"{error(G, truth):.3f} | {nxb.score(result, new).relative_l1:.3f}"
        print(f"| {name} | {rounds} | {seconds} | {errors} |", flush=True)

    print("| prior | rounds | seconds | kernel error | flow error |\n|---|---|---|---|---|")
    report("first guess", guess)
    for learn in (["weight"], ["weight", "stay"]):
        began = time.process_time()
        fit = nxb.fit_prior_to_counts(
            guess, [(run.initial, run.final) for run in runs], steps, learn=learn
        )
        report(
            f"`learn={learn}`",
            fit.graph,
            len(fit.objective) - 1,
            round(time.process_time() - began),
        )
    report("true", truth)


if __name__ == "__main__":
    # Intervals that start alike bias the learned prior. The tables show by how much.
    warnings.filterwarnings("ignore", "These counts bias")
    if len(sys.argv) > 1:
        city(sys.argv[1])
    else:
        grid()
