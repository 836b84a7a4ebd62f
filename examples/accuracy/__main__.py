"""How well `estimate_traffic` finds the traffic on streets that were not counted.

    python -m examples.accuracy DATA [PART ...]

DATA holds the folders that docs/accuracy.md describes. The parts are measured, broken, trucks,
roanoke, simulated, uncounted and periods, and by default all are run. It needs scikit-learn and
pandas.
"""

import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
from sklearn.cluster import KMeans

import nx_bridges as nxb

from . import measured, periods, roanoke, sumo
from .rivals import class_mean, edges_of, extra_trees

FOLDS, FEW_STATIONS, FEW_DRAWS, BROKEN_SHARE = 5, 25, 10, 0.05
DRAWS = {"Roanoke": 3, "Toulouse": 2, "MIDAS": 10}
"""How often the stations are dealt into folds. Small networks are quick, and vary more."""
MAIN_ROADS = ["motorway", "trunk", "primary", "secondary", "tertiary"]
RIVALS = {"class mean": class_mean, "extra trees": extra_trees}


def table(title, columns, rows):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def estimate(G, counts, **options):
    return nxb.estimate_traffic(G, counts, write=False, progress=False, **options)


def at(places, by_edge):
    """Add up the values of each place's edges."""
    return np.array([np.sum([by_edge[edge] for edge in edges_of(p)], axis=0) for p in places])


def relative_l1(estimated, known):
    """Return the error over several folds together, as a table's cell."""
    estimated, known = np.concatenate(estimated), np.concatenate(known)
    return f"{abs(estimated - known).sum() / known.sum():.3f}"


def split(town, is_given):
    """Return the counts of the stations that are given, and those of the others."""
    given = {place: n for place, n in town.counts.items() if is_given[town.stations[place]]}
    return given, {place: n for place, n in town.counts.items() if place not in given}


def shuffled(town, draw):
    """Return each station's position in a random order."""
    names = sorted(set(town.stations.values()))
    return dict(zip(names, np.random.default_rng(draw).permutation(len(names)), strict=True))


def random_folds(town, draws):
    for order in (shuffled(town, draw) for draw in range(draws)):
        for fold in range(FOLDS):
            yield split(town, {station: i % FOLDS != fold for station, i in order.items()})


def few_stations(town):
    for order in (shuffled(town, draw) for draw in range(FEW_DRAWS)):
        yield split(town, {station: i < FEW_STATIONS for station, i in order.items()})


def districts(town):
    """Hold out each of five districts, which are k-means clusters of the stations on the map."""
    nodes = {station: town.graph.nodes[edges_of(p)[0][0]] for p, station in town.stations.items()}
    points = np.array([(node["x"], node["y"]) for node in nodes.values()])
    points[:, 0] *= np.cos(np.radians(points[:, 1].mean()))
    district = KMeans(FOLDS, n_init=10, random_state=0).fit_predict(points)
    for fold in range(FOLDS):
        yield split(town, dict(zip(nodes, district != fold, strict=True)))


def compared(G, splits, reported="relative_l1", **options):
    """Return the errors of the rivals and of the estimate, its own report, and its coverage."""
    known, guesses, reports, hits = [], [], [], []
    for given, others in splits:
        result = estimate(G, given, **options)
        known.append(np.array(list(others.values())))
        by_rivals = (list(rival(G, given, list(others)).values()) for rival in RIVALS.values())
        guesses.append([*by_rivals, at(others, result.flow())])
        if result.validation:
            reports.append(getattr(result.validation, reported))
            low, high = at(others, result.interval()).T
            hits.extend((low <= known[-1]) & (known[-1] <= high))
    errors = [relative_l1(estimated, known) for estimated in zip(*guesses, strict=True)]
    return [*errors, f"{np.mean(reports):.3f}", f"{np.mean(hits):.0%}"]


COMPARED = [*RIVALS, "`estimate_traffic`", "its own report", "covered"]


def on_measured(data):
    def rows():
        for name, read in measured.NETWORKS.items():
            town = read(data)
            for what, splits, reported in (
                ("five random folds", random_folds(town, DRAWS[name]), "relative_l1"),
                ("five districts", districts(town), "district_l1"),
                (f"all but {FEW_STATIONS} stations", few_stations(town), "relative_l1"),
            ):
                yield [name, what, *compared(town.graph, splits, reported, stations=town.stations)]

    table("Measured counts", ["network", "held out", *COMPARED], rows())


def with_broken_detectors(data):
    """Set some of the given counts to 0 or to ten times their value, half of them each."""

    def row(name, town):
        rng, known, guesses, named = np.random.default_rng(0), [], [], []
        for given, others in random_folds(town, DRAWS[name]):
            places = list(given)
            chosen = rng.permutation(len(places))[: round(BROKEN_SHARE * len(places))]
            broken = {places[i]: 10 * (j % 2) * given[places[i]] for j, i in enumerate(chosen)}
            results = [
                estimate(town.graph, counts, stations=town.stations, robust=robust)
                for counts, robust in (
                    (given, True),
                    (given | broken, True),
                    (given | broken, False),
                )
            ]
            known.append(list(others.values()))
            guesses.append([at(others, result.flow()) for result in results])
            clean, dirty = ({s.key for s in r.validation.discounted} for r in results[:2])
            named.append([len(dirty & broken.keys()) / len(broken), len(clean) / len(given)])
        errors = [relative_l1(estimated, known) for estimated in zip(*guesses, strict=True)]
        return [name, *errors, *(f"{share:.1%}" for share in np.mean(named, axis=0))]

    columns = ["none broken", "5% broken", "the same with `robust=False`", "broken ones left out"]
    rows = (row(name, read(data)) for name, read in measured.NETWORKS.items())
    table("Broken detectors", ["network", *columns, "healthy ones left out"], rows)


def on_trucks(data):
    town, known, guesses, hits = measured.read_toulouse(data), [], [], []
    for given, others in random_folds(town, DRAWS["Toulouse"]):
        trucks = {place: town.trucks[place] for place in given if place in town.trucks}
        share = sum(trucks.values()) / sum(given[place] for place in trucks)
        seen = [nxb.Passages(given), nxb.Passages(trucks, commodity="truck")]
        apart = estimate(town.graph, seen, stations=town.stations)
        shares = {"car": 1 - share, "truck": share}
        pooled = estimate(town.graph, given, stations=town.stations, commodities=shares)
        places = [place for place in others if place in town.trucks]
        known.append(np.array([town.trucks[place] for place in places]))
        flows = (result.flow(commodity="truck") for result in (pooled, apart))
        by_trees = list(extra_trees(town.graph, trucks, places).values())
        guesses.append(
            [share * at(places, pooled.flow()), *(at(places, f) for f in flows), by_trees]
        )
        low, high = at(places, apart.interval("truck")).T
        hits.extend((low <= known[-1]) & (known[-1] <= high))
    names = (
        "the estimated total times the true overall share",
        "`estimate_traffic` from totals alone, given that share",
        "`estimate_traffic` with trucks counted at every station",
        "extra trees on those counts of trucks",
    )
    errors = [relative_l1(estimated, known) for estimated in zip(*guesses, strict=True)]
    table("Toulouse's trucks", ["estimator", "error"], zip(names, errors, strict=True))
    print(f"\nThe trucks' own 90% intervals cover {np.mean(hits):.0%}.")


def on_roanoke(data):
    """Compare with the agency's model by class of road, and vary what the graph says."""
    town, bare = roanoke.read(data / "roanoke"), nx.DiGraph()
    for u, v, road in town.graph.edges(data=True):
        bare.add_edge(u, v, length=road["length"], speed_kph=road["speed_kph"])
    splits = list(random_folds(town, DRAWS["Roanoke"]))
    edges = [edge for _, others in splits for edge in others]
    estimates = {"the agency's model, nothing held out": at(edges, town.agency)}
    for name, G, activity in (
        ("`estimate_traffic`", town.graph, None),
        ("with `activity=` from the zones", town.graph, "activity"),
        ("with no coordinates, classes or lanes", bare, None),
    ):
        options = {"stations": town.stations, "activity": activity}
        parts = [at(others, estimate(G, given, **options).flow()) for given, others in splits]
        estimates[name] = np.concatenate(parts)
    known, classes = (
        at(edges, town.counts),
        ["motorway", "primary", "secondary", "tertiary", "unclassified"],
    )
    of_class = [np.array([town.graph.edges[e]["highway"] == c for e in edges]) for c in classes]
    rows = (
        [
            name,
            *(relative_l1([guess[chosen]], [known[chosen]]) for chosen in (known > 0, *of_class)),
        ]
        for name, guess in estimates.items()
    )
    table("Roanoke by class of road", ["estimator", "all", *classes], rows)


def on_simulated(data):
    """Estimate the flows of two simulations and of two planning models from some of their edges."""

    def row(name, share, G, flows, draws):
        splits = [
            ({e: flows[e] for e in counted}, {e: n for e, n in flows.items() if e not in counted})
            for counted in draws
        ]
        return [name, f"{share}%", *compared(G, splits)]

    def rows():
        for name in ("bologna", "ingolstadt21"):
            G, flows, detectors = sumo.read(data / "sumo" / name)
            yield from (row(name, share, G, flows, draws) for share, draws in detectors.items())
        for name in ("Anaheim", "ChicagoSketch"):
            G = nxb.read_tntp(data / "tntp" / f"{name}_net.tntp")
            flows = {
                (u, v): x for u, v, x in G.edges(data="volume") if min(u, v) > G.graph["zones"]
            }
            orders = (np.random.default_rng(draw).permutation(list(flows)) for draw in range(3))
            yield row(
                name, 10, G, flows, [set(map(tuple, order[::10].tolist())) for order in orders]
            )

    table("Simulated and modelled flows", ["network", "counted", *COMPARED], rows())


def on_uncounted_classes(data):
    """Give the counts on main roads alone, and then also those of ten other stations."""

    def row(name, town, smallest, extra):
        main = MAIN_ROADS[: MAIN_ROADS.index(smallest) + 1]
        is_main = {
            station: town.graph.edges[edges_of(place)[0]]["highway"].removesuffix("_link") in main
            for place, station in town.stations.items()
        }
        known, guesses, hits = [], [], []
        for draw in range(3 if extra else 1):
            side = sorted((s for s in is_main if not is_main[s]), key=shuffled(town, draw).get)
            given, others = split(town, is_main | dict.fromkeys(side[:extra], True))
            result = estimate(town.graph, given, stations=town.stations)
            known.append(np.array(list(others.values())))
            guesses.append(at(others, result.flow()))
            low, high = at(others, result.interval()).T
            hits.extend((low <= known[-1]) & (known[-1] <= high))
        excess = np.concatenate(guesses).sum() / np.concatenate(known).sum() - 1
        scores = f"{excess:+.0%}", relative_l1(guesses, known), f"{np.mean(hits):.0%}"
        return [name, smallest, str(extra), *scores]

    towns = {name: measured.NETWORKS[name](data) for name in ("Roanoke", "Toulouse")}
    rows = (
        row(name, town, smallest, extra)
        for name, town in towns.items()
        for smallest in MAIN_ROADS[2:]
        for extra in (0, 10)
    )
    columns = ["network", "counted down to", "other stations", "too high by", "error", "covered"]
    table("Roads of the classes that were not counted", columns, rows)


def on_periods(data):
    """Hide some of the detectors' periods, singly and in runs."""

    def row(name, G, counts, length):
        generators = map(np.random.default_rng, range(5))
        cells = (periods.hidden_cells(counts.shape, length, rng) for rng in generators)
        known, rival, flow, low, high = np.hstack([periods.filled_in(G, counts, c) for c in cells])
        errors = (relative_l1([guess], [known]) for guess in (rival, flow))
        covered = np.mean((low <= known) & (known <= high))
        return [name, str(length), *errors, f"{covered:.0%}"]

    rows = (row(name, *read(data), n) for name, read in periods.PERIODS.items() for n in (1, 12))
    columns = [
        "counts",
        "periods in a gap",
        "nearby periods",
        "`estimate_traffic`",
        "covered",
    ]
    table("Silent detectors", columns, rows)


PARTS = {
    "measured": on_measured,
    "broken": with_broken_detectors,
    "trucks": on_trucks,
    "roanoke": on_roanoke,
    "simulated": on_simulated,
    "uncounted": on_uncounted_classes,
    "periods": on_periods,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", UserWarning)  # Broken detectors and bus lanes are expected.
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
