"""What a modeller would try first. Each rival estimates some places from the counts at others."""

from collections import defaultdict
from functools import cache
from statistics import fmean

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from sklearn.ensemble import ExtraTreesRegressor

import nx_bridges as nxb

RANKS = ["residential", "unclassified", "tertiary", "secondary", "primary", "trunk", "motorway"]
ORIGINS = 300
"""Betweenness is estimated from the quickest paths out of this many nodes."""


def edges_of(place):
    """Return the edges that a count adds up."""
    return place.places if isinstance(place, nxb.Sum) else [place]


def class_mean(G, counts, places):
    """Take the mean count on roads of the same class and lanes, else of the class, else of all."""

    def kinds(place):
        road = G.edges[edges_of(place)[0]]
        return (road.get("highway"), road.get("lanes")), (road.get("highway"),), ()

    seen = defaultdict(list)
    for place, count in counts.items():
        for kind in kinds(place):
            seen[kind].append(count / len(edges_of(place)))
    return {
        place: len(edges_of(place)) * fmean(next(seen[k] for k in kinds(place) if k in seen))
        for place in places
    }


def extra_trees(G, counts, places):
    """Regress the cube root of one direction's count on the road and its place in the network."""
    features = network_features(G)

    def rows(places):
        return [np.mean([features[edge] for edge in edges_of(p)], axis=0) for p in places]

    trees = ExtraTreesRegressor(200, min_samples_leaf=2, max_features=0.5, random_state=0)
    trees.fit(rows(counts), [np.cbrt(count / len(edges_of(p))) for p, count in counts.items()])
    roots = trees.predict(rows(places))
    return {p: len(edges_of(p)) * root**3 for p, root in zip(places, roots, strict=True)}


@cache
def network_features(G):
    """Return each edge's tags, position, junctions, and betweenness at three ranges."""
    number = {node: i for i, node in enumerate(G)}
    tail, head = np.array([(number[edge[0]], number[edge[1]]) for edge in G.edges]).T
    roads = list(G.edges.values())
    lanes, speed, length, capacity, minutes = np.array(
        [
            [road.get(name, 0) for road in roads]
            for name in ("lanes", "speed_kph", "length", "capacity", "free_flow_time")
        ],
        dtype=float,
    )
    classes = [str(road.get("highway")) for road in roads]
    rank = np.array([max((i for i, r in enumerate(RANKS) if r in c), default=0) for c in classes])
    top_rank = np.zeros(len(G))
    for end in tail, head:
        np.maximum.at(top_rank, end, rank)
    degree = np.bincount(np.append(tail, head), minlength=len(G))
    position = np.array([(data.get("x", 0), data.get("y", 0)) for data in G.nodes.values()])
    time = np.where(minutes > 0, minutes, length / np.where(speed > 0, speed, 30)) + 1e-6
    columns = [
        *(rank, ["link" in name for name in classes], lanes, speed, length, capacity),
        [G.has_edge(edge[1], edge[0]) for edge in G.edges],
        *np.sort([degree[tail], degree[head]], axis=0),
        *np.sort([top_rank[tail], top_rank[head]], axis=0),
        *(position[tail] + position[head]).T,
        *np.log1p(_betweenness(tail, head, time, len(G))),
    ]
    return dict(zip(G.edges, np.column_stack(columns), strict=True))


def _betweenness(tail, head, time, nodes):
    """Count quickest paths, weighted by exp(-time / range) for a short, middle and long range."""
    quickest = np.argsort(time)[np.unique((tail * nodes + head)[np.argsort(time)], True)[1]]
    arcs = time[quickest], (tail[quickest].astype(np.int32), head[quickest].astype(np.int32))
    origins = np.random.default_rng(0).permutation(nodes)[:ORIGINS]
    times, parents = dijkstra(sparse.csr_array(arcs, (nodes, nodes)), True, origins, True)
    ranges = np.median(times[np.isfinite(times)]) * np.array([0.15, 0.5, 2])
    paths = np.zeros((len(origins), nodes + 1, 3))  # The last node takes what has no parent.
    paths[:, :-1] = np.exp(-times[:, :, None] / ranges)
    trees = np.arange(len(origins))
    for node in np.argsort(-times).T:  # From the farthest node of each tree to its origin.
        paths[trees, np.maximum(parents[trees, node], -1)] += paths[trees, node]
    return sum(paths[i, head] * (parents[i, head] == tail)[:, None] for i in trees).T
