"""How well two snapshots recover the flows of real taxis in Porto.

Usage: python examples/porto/benchmark.py FOLDER

FOLDER holds nodes.csv, edges.csv and the matched_*.csv files. It needs POT (pip install pot).
"""

import sys
from functools import partial

import numpy as np
import priors
from estimators import bridge, exact_transport, history, min_cost_flow, prior_alone
from trips import Windows, read

import nx_bridges as nxb


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def scored(estimate, windows):
    return nxb.score(estimate, windows.flow, complete=True)


def by_window(estimators, trips):
    spans = [Windows(trips, seconds) for seconds in (120, 60, 300)]
    table(
        f"Windows of 2, 1 and 5 minutes: {', '.join(f'{len(w.pieces):,}' for w in spans)}",
        *("estimator", "L1, 2 min", "R²", "total", "L1, 1 min", "R²", "L1, 5 min", "R²"),
    )
    for name, estimator in estimators.items():
        scores = [scored(estimator(windows), windows) for windows in spans]
        cells = [text for s in scores for text in (f"{s.relative_l1:.3f}", f"{s.r2:.2f}")]
        total = sum(scores[0].estimated.values()) / spans[0].flow.total()
        row(name, *cells[:2], f"{total:.0%}", *cells[2:])


def with_detectors(named, G, windows):
    edges, rng = list(G.edges), np.random.default_rng(0)
    counted = {
        edges[i]: windows.flow[edges[i]]
        for i in rng.choice(len(edges), len(edges) // 20, replace=False)
    }
    others = {edge: windows.flow[edge] for edge in edges if edge not in counted}
    table(
        f"Exact detectors on {len(counted)} random edges",
        *("prior", "other edges, without", "other edges, with", "all edges, with"),
    )
    for name, prior in named.items():
        before, after = (bridge(prior, windows, seen) for seen in ([], [nxb.Passages(counted)]))
        scores = nxb.score(before, others), nxb.score(after, others), scored(after, windows)
        row(name, *(f"{s.relative_l1:.3f}" for s in scores))


def by_call_type(pooled, typed, windows):
    kinds, steps = sorted(typed.commodities), round(windows.seconds / priors.STEP)
    each = [
        nxb.Snapshot(t, windows.snapshot(end, kind), kind, complete=True)
        for t, end in ((0, 0), (steps, -1))
        for kind in kinds
    ]
    alike = pooled._replace(commodities=typed.commodities)
    table("Call types as commodities", "prior", "snapshots", "all", *kinds)
    for name, prior in (("one for all", alike), ("by type", typed)):
        for how, seen in (("pooled", []), ("by type", each)):
            result = bridge(prior, windows, seen)
            scores = [scored(result, windows)] + [
                nxb.score(result.flow(commodity=kind), windows.entries(kind), complete=True)
                for kind in kinds
            ]
            row(name, how, *(f"{s.relative_l1:.3f}" for s in scores))


def with_intervals(named, windows):
    table("Nominal 90% intervals", "prior", "edges with an estimate of 10 or more", "covered")
    for name, prior in named.items():
        result = bridge(prior, windows)
        bounds = nxb.intervals(result).flow()
        busy = [edge for edge, flow in result.flow().items() if flow >= 10]
        hits = [bounds[edge].low <= windows.flow[edge] <= bounds[edge].high for edge in busy]
        row(name, f"{len(busy):,}", f"{np.mean(hits):.0%}")


def main(folder):
    G, trips = read(folder)
    learning, test = trips[::2], trips[1::2]
    road = priors.road(G)
    learned = priors.learned(road.graph, learning)
    named = {
        "`road_prior`": road,
        "`road_prior(routed=True)`": priors.road(G, routed=True),
        "`fit_prior`, routes only": priors.from_routes_alone(road.graph, learning),
        "`fit_prior`": learned,
    }
    estimators = {
        "`nx.min_cost_flow` by length": partial(min_cost_flow, G),
        "POT's exact transport, along shortest paths": partial(exact_transport, G),
        "the learning trips' flows, rescaled": partial(history, G, learning),
        "`road_prior` alone": partial(prior_alone, road),
        "`fit_prior` alone": partial(prior_alone, learned),
        "bridge, uniform turns": partial(bridge, priors.simple(G)),
        "bridge, turns weighted `exp(2 cos angle)`": partial(bridge, priors.simple(G, 2)),
        **{f"bridge, {name}": partial(bridge, prior) for name, prior in named.items()},
    }
    by_window(estimators, test)
    windows = Windows(test, 120)
    with_detectors(named, G, windows)
    by_call_type(learned, priors.learned_by_kind(road.graph, learning), windows)
    with_intervals(named, windows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
