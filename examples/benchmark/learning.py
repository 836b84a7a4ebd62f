"""Learning from counts: real polling stations, and two parameters of a long series."""

from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

import nx_bridges as nxb

from .. import votes
from .measure import timed
from .parts import Table


def learning(folder: Path) -> Table:
    yield _polling_stations(folder.parent / "series")
    yield _two_parameters(reach=1.0)
    yield _two_parameters(reach=np.inf)


def _polling_stations(folder: Path) -> tuple[str, str]:
    """Time the learning of each district against one solve of each of its stations."""
    ratios, errors = [], []
    for G, stations, true_votes in votes.districts(folder):
        to_learn, learned = timed(partial(votes.learn, G, stations))
        to_solve, estimated = timed(partial(votes.estimate, learned, stations))
        ratios.append(to_learn / to_solve)
        errors.append(votes.misplaced(estimated, true_votes))
    return (
        f"`fit_prior_to_counts` on the polling stations of each of {len(ratios)} districts",
        f"{np.median(ratios):.2f} times the time of solving each station once (at most "
        f"{max(ratios):.2f}), with {np.mean(errors):.1%} of the votes misplaced",
    )


def _two_parameters(reach: float, states: int = 1000, snapshots: int = 50) -> tuple[str, str]:
    """Fit a rate of 0.2 and a decay of 2, on random points of a square with sides of 10."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (states, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    joined = (distance > 0) & (distance < reach)
    G = nx.empty_graph(states, nx.DiGraph)
    G.add_edges_from(np.argwhere(joined).tolist())
    weight = joined * np.exp(-2 * distance)
    kernel = 0.8 * np.eye(states) + 0.2 * weight / weight.sum(axis=1, keepdims=True)
    counts = [np.full(states, 100)]
    while len(counts) < snapshots:
        counts.append(rng.multinomial(counts[-1], kernel).sum(axis=0))

    def prior(move: float, decay: float) -> dict:
        return {"stay": 1 - move, "weight": np.exp(-decay * distance[joined])}

    guess, bounds = {"move": 0.5, "decay": 0.5}, {"move": (0.01, 0.99), "decay": (0, 10)}
    seconds, fit = timed(lambda: nxb.fit_parameters(G, counts, 1, prior, guess, bounds=bounds))
    return (
        f"`fit_parameters` on {states:,} states, {G.size():,} edges and {snapshots} snapshots",
        f"{seconds:.0f} s, to find {fit.values['move']:.3f} and {fit.values['decay']:.2f} where "
        "the truth is 0.2 and 2",
    )
