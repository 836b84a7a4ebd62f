"""Measure how far from a place `result.through` holds, on the real routes of Porto's taxis.

    python examples/select_link.py PORTO_FOLDER

For each of some busy streets, the truth is the flow of the taxi trips that passed it. Answers are
compared with it in bands of driving distance from the street:

- "a tenth counted" is `estimate_traffic`, given the taxis' counts on a random tenth of the edges.
- "all turns known" is the Markov chain that has the taxis' own turning shares everywhere. Its total
  flows are exact, so it errs only by forgetting where a trip is heading, and by chance.
- "chance alone" repeats that on as many trips drawn from the chain itself. Those trips have no
  destination to forget, so it shows the error that comes from having so few trips.

Each answer is scaled to the true flow on the street itself. The error is the sum of
|answer - truth| over a band, divided by the sum of the truth. It is taken edge by edge, and also
after adding up the distance driven in each of eight compass sectors around the street.
"""

import random
import sys
from collections import Counter
from itertools import pairwise

import networkx as nx
import numpy as np
from porto.trips import read

import nx_bridges as nxb

BANDS = [0, 250, 500, 1000, 2000, 4000]
"""The limits of the bands, in metres."""
STREETS, FEWEST_TRIPS = 100, 40


def chain_of(routes):
    """Return the steady flow that turns, starts and ends as the routes do. Its nodes are edges."""
    turns = Counter(turn for route in routes for turn in pairwise(["start", *route, "end"]))
    chain = nx.DiGraph((*turn, {"weight": count}) for turn, count in turns.items())
    chain.nodes["start"]["creation"] = chain.nodes["end"]["parking"] = 1
    return nxb.solve_steady(chain, [], level=len(routes))


def cells_around(G, street):
    """Return each edge's band, by the shortest drive to or from the street, and its sector."""
    ahead = nx.single_source_dijkstra_path_length(G, street[1], weight="length")
    behind = nx.single_source_dijkstra_path_length(G.reverse(False), street[0], weight="length")
    metres = [min(ahead.get(u, np.inf), behind.get(v, np.inf)) for u, v, _ in G.edges]
    point = {node: np.array([data["x"], data["y"]]) for node, data in G.nodes(data=True)}
    centre = (point[street[0]] + point[street[1]]) / 2
    east, north = (np.array([(point[u] + point[v]) / 2 for u, v, _ in G.edges]) - centre).T
    turns = np.arctan2(north, east * np.cos(np.radians(centre[1]))) / (2 * np.pi)
    return np.searchsorted(BANDS, metres, side="right") - 1, np.floor(8 * turns).astype(int) % 8


def passing(routes, street):
    """Return the passages on each edge by those routes that pass the street."""
    return Counter(edge for route in routes if street in route for edge in route)


def entries(chain, street):
    """Return the same for the trips of a chain, whose own edges are turns."""
    flows = Counter()
    for (_, edge), flow in chain.through(street).items():
        flows[edge] += flow
    return flows


def main(folder):
    G, trips = read(folder)
    routes, edges, rng = [trip.route for trip in trips], list(G.edges), random.Random(0)
    total = Counter(edge for route in routes for edge in route)
    counts = {edge: total[edge] for edge in rng.sample(edges, len(edges) // 10)}
    estimate = nxb.estimate_traffic(G, counts, robust=False, write=False, progress=False)
    chain = chain_of(routes)
    drawn = [trip.states[1:-1] for trip in chain.sample(len(routes), seed=0)]
    drawn_chain, length = chain_of(drawn), np.array([G.edges[edge]["length"] for edge in edges])

    errors, sizes = Counter(), Counter()
    for street in rng.sample([edge for edge in edges if total[edge] >= FEWEST_TRIPS], STREETS):
        band, sector = cells_around(G, street)
        for name, pair in {
            "a tenth counted": (estimate.through(street), passing(routes, street)),
            "all turns known": (entries(chain, street), passing(routes, street)),
            "chance alone": (entries(drawn_chain, street), passing(drawn, street)),
        }.items():
            answer, truth = (np.array([flows[e] * (e != street) for e in edges]) for flows in pair)
            misfit = answer * pair[1][street] / pair[0][street] - truth
            by_sector = np.bincount(8 * band + sector, misfit * length, 8 * len(BANDS))
            errors["edges", name] += np.bincount(band, abs(misfit), len(BANDS))
            sizes["edges", name] += np.bincount(band, truth, len(BANDS))
            errors["sectors", name] += abs(by_sector).reshape(-1, 8).sum(axis=1)
            sizes["sectors", name] += np.bincount(band, truth * length, len(BANDS))

    print("| distance in metres |", *(f"{a:,} to {b:,} |" for a, b in pairwise(BANDS)))
    for row in sorted(errors):
        print(f"| by {', '.join(row)} |", *(f"{e:.0%} |" for e in (errors[row] / sizes[row])[:-1]))


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
