"""What a modeller would try first: estimators of a count that know nothing of the network."""

from collections import defaultdict
from statistics import fmean

from sklearn.ensemble import RandomForestRegressor


def class_mean(G, counts, edges):
    """Take the mean count on roads of the same class and lanes, else of the class, else of all."""

    def kinds(edge):
        highway = G.edges[edge].get("highway")
        return (highway, G.edges[edge].get("lanes")), (highway,), ()

    seen = defaultdict(list)
    for edge, count in counts.items():
        for kind in kinds(edge):
            seen[kind].append(count)
    return {edge: fmean(next(seen[k] for k in kinds(edge) if k in seen)) for edge in edges}


def random_forest(G, counts, edges):
    """Regress the counts on class, lanes, speed, length, capacity and position."""
    classes = sorted({str(highway) for *_, highway in G.edges(data="highway")})

    def features(edge):
        road, ends = G.edges[edge], [G.nodes[node] for node in edge[:2]]
        return [
            *(str(road.get("highway")) == name for name in classes),
            *(road.get(name, 0) for name in ("lanes", "speed_kph", "length", "capacity")),
            *(fmean(end.get(axis, 0) for end in ends) for axis in "xy"),
        ]

    forest = RandomForestRegressor(300, min_samples_leaf=2, max_features=0.5, random_state=0)
    forest.fit([features(edge) for edge in counts], list(counts.values()))
    return dict(zip(edges, forest.predict([features(edge) for edge in edges]), strict=True))
