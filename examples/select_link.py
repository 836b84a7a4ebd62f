"""Measure how far from a place `result.through` holds, on the real routes of Porto's taxis.

    python examples/select_link.py PORTO_FOLDER

For each of some busy streets, the truth is the flow of the taxi trips that passed it. Four answers
are compared with it, in bands of driving distance from the street:

- "all turns known" is the Markov chain that has the taxis' own turning shares everywhere. Its total
  flows are exact, so it errs only by forgetting where a trip is heading, and by chance.
- "chance alone" is that chain's error on as many trips drawn from the chain itself. It shows what
  an exact answer would score on so few trips.
- "a tenth counted" is `estimate_traffic`, given the taxis' counts on a random tenth of the edges.
- "no routes" scales the true total flows down to the size of the truth, as if the trips through the
  street went wherever all traffic goes.

The error is the sum of |answer - truth| over the edges of a band, divided by the sum of the truth.
"""

import random
import sys
from collections import Counter
from itertools import pairwise

import networkx as nx
import numpy as np
from porto.trips import read

import nx_bridges as nxb

BANDS = [0, 250, 500, 1000, 2000, 4000, np.inf]
"""The limits of the bands, in metres."""
STREETS, FEWEST_TRIPS = 100, 40


def chain_of(routes):
    """Return the steady flow that turns, starts and ends as the routes do. Its nodes are edges."""
    turns = Counter(turn for route in routes for turn in pairwise(["start", *route, "end"]))
    chain = nx.DiGraph((*turn, {"weight": count}) for turn, count in turns.items())
    chain.nodes["start"]["creation"] = chain.nodes["end"]["parking"] = 1
    return nxb.solve_steady(chain, [], level=len(routes))


def band_of_each_edge(G, street):
    """Return the band of each edge, by the shortest drive from it to the street or back."""
    ahead = nx.single_source_dijkstra_path_length(G, street[1], weight="length")
    behind = nx.single_source_dijkstra_path_length(
        G.reverse(copy=False), street[0], weight="length"
    )
    metres = [min(ahead.get(u, 1e9), behind.get(v, 1e9)) for u, v, _ in G.edges]
    return np.searchsorted(BANDS, metres, side="right") - 1


def main(folder):
    G, trips = read(folder)
    routes, edges, rng = [trip.route for trip in trips], list(G.edges), random.Random(0)
    total = Counter(edge for route in routes for edge in route)
    counts = {edge: total[edge] for edge in rng.sample(edges, len(edges) // 10)}
    estimate, chain = nxb.estimate_traffic(G, counts, write=False), chain_of(routes)
    drawn = [trip.states[1:-1] for trip in chain.sample(len(routes), seed=0)]

    def listed(flows):
        return np.array([flows[edge] for edge in edges], dtype=float)

    def selected(routes, street):
        return listed(Counter(edge for route in routes if street in route for edge in route))

    sums = Counter()
    for street in rng.sample([edge for edge in edges if total[edge] >= FEWEST_TRIPS], STREETS):
        truth, entries = selected(routes, street), Counter()
        for (_, edge), flow in chain.through(street).items():
            entries[edge] += flow
        errors = {
            "chance alone": listed(entries) - selected(drawn, street),
            "all turns known": listed(entries) - truth,
            "a tenth counted": listed(estimate.through(street)) - truth,
            "no routes": listed(total) * truth.sum() / total.total() - truth,
        }
        bands, elsewhere = band_of_each_edge(G, street), [edge != street for edge in edges]
        for name, values in (errors | {"truth": truth}).items():
            sums[name] += np.bincount(bands, abs(values) * elsewhere, len(BANDS) - 1)

    print(f"| distance | share of the flow | {' | '.join(errors)} |")
    for band, (near, far) in enumerate(pairwise(BANDS)):
        shares = [sums["truth"][band] / sums["truth"].sum()]
        shares += [sums[name][band] / sums["truth"][band] for name in errors]
        print(f"| {near} to {far} m | {' | '.join(f'{share:.0%}' for share in shares)} |")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
