"""How well `estimate_traffic` finds the traffic on streets that were not counted.

Usage: python examples/accuracy/benchmark.py DATA [roanoke] [sumo] [models] [speed]

DATA holds the folders roanoke/, sumo/ and tntp/ that docs/accuracy.md describes. By default every
part is run. It needs scikit-learn.
"""

import resource
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path

import networkx as nx
import numpy as np
import roanoke
import sumo
from rivals import class_mean, random_forest

import nx_bridges as nxb

DRAWS, FOLDS = 3, 5
RIVALS = {"mean of the class, by lanes": class_mean, "random forest": random_forest}


def table(title, columns, rows):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def errors(estimated, known):
    """Return the relative L1 error and the %RMSE."""
    true = np.array(list(known.values()))
    error = np.array([estimated[edge] for edge in known]) - true
    return abs(error).sum() / true.sum(), 100 * np.sqrt(np.mean(error**2)) / true.mean()


def estimate(G, counts, **options):
    return nxb.estimate_traffic(G, counts, write=False, progress=False, **options)


def folds(data, draw):
    """Yield the counts to fit and those held out, with whole stations dealt at random."""
    names = sorted(set(data.stations.values()))
    fold = dict(zip(names, np.random.default_rng(draw).permutation(len(names)), strict=True))
    for f in range(FOLDS):
        out = {e: c for e, c in data.counts.items() if fold[data.stations[e]] % FOLDS == f}
        yield {edge: count for edge, count in data.counts.items() if edge not in out}, out


def without_map(G):
    """Keep only the lengths and speeds, as in a rural network with no coordinates or classes."""
    bare = nx.DiGraph()
    for u, v, road in G.edges(data=True):
        bare.add_edge(u, v, length=road["length"], speed_kph=road["speed_kph"])
    return bare


def on_roanoke(folder):
    data = roanoke.read(folder / "roanoke")
    G, counts = data.graph, data.counts
    variants = {
        "`estimate_traffic`": (G, None),
        "with `activity=` from the zones": (G, "activity"),
        "with no coordinates, classes or lanes": (without_map(G), None),
    }
    held_out = defaultdict(lambda: [{} for _ in range(DRAWS)])
    covered, reported = [], []
    for draw in range(DRAWS):
        for seen, out in folds(data, draw):
            for name, rival in RIVALS.items():
                held_out[name][draw] |= rival(G, seen, list(out))
            for name, (graph, activity) in variants.items():
                result = estimate(graph, seen, stations=data.stations, activity=activity)
                flow = result.flow()
                held_out[name][draw] |= {edge: flow[edge] for edge in out}
                if graph is G and activity is None:
                    bounds = result.interval()
                    covered += [bounds[e][0] <= c <= bounds[e][1] for e, c in out.items()]
                    reported.append(result.validation.relative_l1)
    estimates = {"the agency's model, nothing held out": [data.agency], **held_out}

    classes = ("motorway", "primary", "secondary", "tertiary", "unclassified")
    by_class = [{e: c for e, c in counts.items() if G.edges[e]["highway"] == k} for k in classes]
    rows = []
    for name, draws in estimates.items():
        l1, rmse = np.mean([errors(own, counts) for own in draws], axis=0)
        parts = [np.mean([errors(own, known)[0] for own in draws]) for known in by_class]
        rows.append([name, f"{l1:.3f}", f"{rmse:.1f}", *(f"{part:.2f}" for part in parts)])
    table("Roanoke", ["estimator", "relative L1", "%RMSE", *classes], rows)
    print(f"\n90% intervals cover {np.mean(covered):.1%} of the held-out counts.")
    print(f"`validation` reports {np.mean(reported):.3f} inside the folds.")
    for name, stations in (("its stations", data.stations), ("the default stations", None)):
        found = estimate(G, counts, stations=stations).validation
        print(f"On all counts, with {name} ({found.stations}), it is {found.relative_l1:.3f}.")


def compared(G, flows, draws):
    """Return each estimator's mean error on the edges not counted, and the intervals' coverage."""
    found = []
    for counted in draws:
        seen = {edge: flows[edge] for edge in counted}
        out = {edge: flow for edge, flow in flows.items() if edge not in seen}
        result = estimate(G, seen)
        guesses = [*(rival(G, seen, list(out)) for rival in RIVALS.values()), result.flow()]
        bounds = result.interval() if result.validation else None
        hits = [bounds[e][0] <= f <= bounds[e][1] for e, f in out.items()] if bounds else np.nan
        found.append([*(errors(guess, out)[0] for guess in guesses), np.mean(hits)])
    return np.append(np.mean(found, axis=0)[:-1], np.nanmean(found, axis=0)[-1])


def cells(found):
    return [*(f"{error:.3f}" for error in found[:-1]), f"{found[-1]:.0%}"]


def on_sumo(folder):
    rows = []
    for name in ("bologna", "ingolstadt21"):
        G, flows, detectors = sumo.read(folder / "sumo" / name)
        found = {f"{share}%": compared(G, flows, draws) for share, draws in detectors.items()}
        found["mean"] = np.mean(list(found.values()), axis=0)
        rows += [[name, share, *cells(own)] for share, own in found.items()]
    table("SUMO", ["network", "counted", *RIVALS, "`estimate_traffic`", "covered"], rows)


def on_models(folder):
    """Estimate the equilibrium volumes of planning models from a tenth of their links."""
    rows = []
    for name in ("Anaheim", "ChicagoSketch"):
        G = nxb.read_tntp(folder / "tntp" / f"{name}_net.tntp")
        flows = {(u, v): x for u, v, x in G.edges(data="volume") if min(u, v) > G.graph["zones"]}
        draws = [a_tenth(list(flows), draw) for draw in range(DRAWS)]
        rows.append([name, "10%", *cells(compared(G, flows, draws))])
    table("Planning models", ["network", "counted", *RIVALS, "`estimate_traffic`", "covered"], rows)


def a_tenth(edges, draw):
    return [edges[i] for i in np.random.default_rng(draw).permutation(len(edges))[::10]]


def speed(folder):
    """Time whole calls. ChicagoRegional has no volumes, so its counts are made up from capacity."""
    data = roanoke.read(folder / "roanoke")
    G, rng = nxb.read_tntp(folder / "tntp" / "ChicagoRegional_net.tntp"), np.random.default_rng(0)
    made_up = {
        edge: min(G.edges[edge]["capacity"], 8000) * rng.lognormal(-1, 0.5)
        for edge in a_tenth(list(G.edges), 0)
    }
    rows = []
    for name, graph, counts in ("Roanoke", data.graph, data.counts), (G.name, G, made_up):
        started = time.process_time()
        nxb.estimate_traffic(graph, counts)
        seconds = time.process_time() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        sizes = f"{graph.number_of_edges():,}", f"{len(counts):,}"
        rows.append([name, *sizes, f"{seconds:.1f} s", f"{peak:.2f} GB"])
    table("Speed", ["network", "edges", "counts", "processor time", "peak memory"], rows)


PARTS = {"speed": speed, "roanoke": on_roanoke, "sumo": on_sumo, "models": on_models}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(__doc__)
    warnings.filterwarnings("ignore", "No trip can touch")  # Bologna counts some bus lanes
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
