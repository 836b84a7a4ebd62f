"""A made-up town with traffic counts, so that the road examples need no download.

The traffic comes from the textbook model of transport planning: a gravity model says how many
trips join each two nodes, and each trip takes the route that its driver thinks quickest. NetworkX
finds those routes. Nothing of this package's prior takes part, so an estimate can be wrong here as
it can in a real town.
"""

from collections import Counter
from math import cos, dist, exp, hypot, radians, sin
from random import Random

import networkx as nx

from .._utils.signatures import plain_signature
from .._utils.values import choice

_Edge = tuple[int, int, int]

_ROWS = "Alder Ash Beech Birch Cedar Elm Hazel Holly Larch Maple Oak Rowan Willow".split()  # noqa: SIM905
_COLUMNS = """Abbey Bakery Barn Castle Chapel Dairy Forge Garden Market Meadow Mill Orchard Quarry
    School Station Tower Well""".split()  # noqa: SIM905
_MAIN_ROADS = {
    "Hazel": "primary", "Market": "primary", "Birch": "secondary", "Chapel": "secondary",
    "Maple": "tertiary", "Quarry": "tertiary",
}  # fmt: skip
_SPEEDS = {"primary": 60, "secondary": 50, "tertiary": 40, "residential": 30}
_RIVER = 4
"""The river runs north of this row, and only the main roads cross it."""
_BLOCK, _METRES_PER_DEGREE = 250.0, 111_195.0
_LON, _LAT = -30.0, 45.0
"""The town lies in the open Atlantic, where nobody can take it for a real one."""
_DEMAND = {"car": ((8, 7), 60_000, 1.2), "truck": ((12, 2), 3000, 3)}
"""For each vehicle: the cell of the grid around which most of its trips start and end, its trips in
a day, and the factor by which a side street seems slower to its drivers."""


@plain_signature
def example_town(vehicle: str = "all") -> tuple[nx.MultiDiGraph, dict[_Edge, int]]:
    """Return a small made-up town, and the daily traffic counted on some of its streets.

    The town has a river with three bridges, a busy centre and an industrial estate in the
    south-east. It needs no download, and each call returns a new copy of the same town.

    Parameters
    ----------
    vehicle : {"all", "truck"}
        Whether the counts are of all vehicles, trucks included, or of the trucks alone. Both are
        taken on the same streets.

    Returns
    -------
    G : networkx.MultiDiGraph
        The streets, in the form that OSMnx uses. Nodes have the longitude ``x`` and the latitude
        ``y``. Edges have ``name``, ``highway``, ``maxspeed`` in km/h and ``length`` in metres.
    counts : dict
        ``{(u, v, key): vehicles a day}``, for both directions of 36 streets.

    Examples
    --------
    >>> G, counts = nxb.example_town()
    >>> G.number_of_edges(), len(counts)
    (432, 72)
    >>> _, trucks = nxb.example_town("truck")
    >>> all(trucks[edge] <= counts[edge] for edge in counts)
    True
    """
    choice(vehicle, "vehicle", ("all", "truck"))
    G = _streets()
    flow = true_traffic(G, "truck")
    if vehicle == "all":
        flow.update(true_traffic(G, "car"))
    # As in most towns, the main roads have more than their share of the counters.
    random = Random(1)
    streets = sorted((edge for edge in G.edges if edge[0] < edge[1]), key=lambda _: random.random())
    main = [edge for edge in streets if G.edges[edge]["highway"] != "residential"]
    stations = main[:24] + [edge for edge in streets if edge not in main][:12]
    counted = [edge for u, v, _ in sorted(stations) for edge in ((u, v, 0), (v, u, 0))]
    return G, {edge: round(flow[edge] * random.uniform(0.92, 1.08)) for edge in counted}


def _streets() -> nx.MultiDiGraph:
    """Bend a grid, round its corners off, and leave out some of its side streets."""
    G = nx.MultiDiGraph(name="A made-up town", crs="EPSG:4326")
    random = Random(0)
    grid = nx.grid_2d_graph(len(_COLUMNS), len(_ROWS))
    number = {cell: node for node, cell in enumerate(grid)}
    metres = {
        (i, j): (
            _BLOCK * (i + 0.5 * sin(j / 2.5) + random.uniform(-0.15, 0.15)),
            _BLOCK * (j + 0.5 * sin(i / 2.5) + 0.5 * (j > _RIVER) + random.uniform(-0.15, 0.15)),
        )
        for i, j in grid
    }
    for a, b in grid.edges:
        name, suffix = (_ROWS[a[1]], "Street") if a[1] == b[1] else (_COLUMNS[a[0]], "Road")
        highway = _MAIN_ROADS.get(name, "residential")
        in_town = all(hypot((i - 8) / 7.5, (j - 6) / 5.5) < 1 for i, j in (a, b))
        is_bridge = a[1] == _RIVER < b[1]
        if highway != "residential" or (in_town and not is_bridge and random.random() > 0.15):
            tags = {"name": f"{name} {suffix}", "highway": highway, "maxspeed": _SPEEDS[highway]}
            both_ways = [(number[a], number[b]), (number[b], number[a])]
            G.add_edges_from(both_ways, length=round(dist(metres[a], metres[b]), 1), **tags)
    for cell, (east, north) in metres.items():
        lon = _LON + east / _METRES_PER_DEGREE / cos(radians(_LAT))
        lat = _LAT + north / _METRES_PER_DEGREE
        G.add_node(number[cell], x=round(lon, 6), y=round(lat, 6))
    G.remove_nodes_from(set(G) - max(nx.strongly_connected_components(G), key=len))
    return G


def true_traffic(G: nx.MultiDiGraph, vehicle: str) -> Counter[_Edge]:
    """Return the cars or the trucks that use each edge of the town in a day."""
    random = Random(vehicle)
    hub, trips, side_street_penalty = _DEMAND[vehicle]
    size = {}
    for node in G:
        highway = G.edges[next(iter(G.edges(node, keys=True)))]["highway"]
        leads_out = G.out_degree(node) == 1 and highway != "residential"
        bustle = 1 + 8 * exp(-(dist(divmod(node, len(_ROWS)), hub) ** 2) / 4)
        outside = (_SPEEDS[highway] / 13) ** 2  # a road out of town stands for all that lies beyond
        size[node] = exp(random.uniform(-1, 1)) * (outside if leads_out else bustle)

    flow: dict[_Edge, float] = dict.fromkeys(G.edges, 0.0)
    minutes = {
        (u, v): 0.06 * road["length"] / road["maxspeed"]
        * (side_street_penalty if road["highway"] == "residential" else 1)
        for u, v, road in G.edges(data=True)
    }  # fmt: skip
    for origin in G:
        felt = nx.DiGraph()
        felt.add_weighted_edges_from((*e, t * random.uniform(0.6, 1.4)) for e, t in minutes.items())
        before, time = nx.dijkstra_predecessor_and_distance(felt, origin)
        pull = {node: size[node] * exp(-time[node] / 8) for node in G if node != origin}
        scale = trips * size[origin] / sum(size.values()) / sum(pull.values())
        # From the farthest node inwards, each hands the trips that reach it to the edge before it.
        for node in sorted(pull, key=time.__getitem__, reverse=True):
            flow[before[node][0], node, 0] += scale * pull[node]
            pull[before[node][0]] = pull.get(before[node][0], 0) + pull[node]
    return Counter(flow)
