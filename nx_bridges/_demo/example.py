"""A reconstruction of the example in Chen, Georgiou and Pavon's paper.

The paper gives the totals, the steps, the likely starts and the truck bans. The town, its parking,
the other weights and the counts are made up to fit them.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from .._observations.total import Total
from .._results.result import Result
from .._results.simulation import Simulation
from .._solve.in_time import solve
from .._solve.simulate import simulate

Edge = tuple[int, int]

STEPS = 9
VEHICLES = {"car": 2000, "truck": 1000}
LIKELY_STARTS = {"car": [(2, 4), (6, 9)], "truck": [(1, 3), (19, 18)]}
NO_TRUCKS = [(6, 9), (9, 10)]
"""A one-way street through the centre. All other streets are two-way."""
PARKING = {"car": {10: 0.15, 16: 0.3, 20: 0.5}, "truck": {1: 0.5, 12: 0.1, 19: 0.5}}
"""The probability of parking at each node that allows it."""

_POSITIONS = {
    1: (0, 7), 2: (0, 43), 3: (14, 13), 4: (14, 37), 5: (27, 48),
    6: (26, 25), 7: (27, 2), 8: (43, 44), 9: (42, 27), 10: (58, 25),
    11: (43, 10), 12: (58, 0), 13: (59, 50), 14: (71, 37), 15: (71, 13),
    16: (86, 46), 17: (84, 25), 18: (86, 4), 19: (101, 8), 20: (100, 34),
}  # fmt: skip
_STREETS = [
    (1, 3, 7, 11, 12, 15, 17, 14, 13, 8, 5, 4, 3, 6, 4, 2),
    (8, 9, 11),
    (16, 14, 10, 15),
    (13, 16, 20, 17, 18, 12),
    (18, 19),
]
_HABITS = {
    "car": [(2, 4, 6, 9, 10, 14, 16, 20), (4, 5, 8, 13, 16), (10, 15, 17, 20)],
    "truck": [(1, 3, 7, 11, 12, 18), (19, 18, 17, 14, 13, 8, 5, 4, 3), (12, 15, 17)],
}
"""Cars cross the town from west to east, and trucks go round it."""
_HABIT_WEIGHT, _START_WEIGHT, _STAY, _CREATION = 20.0, 50.0, 0.15, 0.02
_MOVING_AT_FIRST = 0.9
"""These five numbers are made up, because the paper gives no rates."""
_DAY = {"car": {(10, 15): 0.15, (6, 9): 0.4}, "truck": {(12, 18): 0.1, (14, 13): 0.25}}
"""Roadworks on the day of the counts, as factors on weights. The prior knows nothing of them."""


class Example(NamedTuple):
    """The town with its prior, and the vehicles counted on each edge at the first and last step."""

    graph: nx.DiGraph
    initial: dict[Edge, int]
    final: dict[Edge, int]

    def solve(self, method: str = "auto") -> Result:
        """Return the most likely flow with exactly the paper's numbers of cars and trucks."""
        return solve(
            self.graph,
            self.initial,
            self.final,
            STEPS,
            commodities=VEHICLES,
            agents="edges",
            population=sum(VEHICLES.values()),
            observations=[Total(VEHICLES)],
            method=method,
        )


def paper_example(seed: int = 0) -> Example:
    """Return the graph, and counts that do not tell cars from trucks.

    >>> from nx_bridges._demo import paper_example
    >>> G, initial, final = example = paper_example()
    >>> round(example.solve().totals["truck"]), G.edges[6, 9]["bridge_flow_truck"]
    (1000, 0.0)
    """
    initial: Counter[Edge] = Counter()
    final: Counter[Edge] = Counter()
    for run in _simulated_day(seed):
        initial.update({edge: round(count) for edge, count in run.initial.items()})
        final.update({edge: round(count) for edge, count in run.final.items()})
    return Example(town(), dict(initial), dict(final))


def town() -> nx.DiGraph:
    """Return the streets, with the prior as attributes."""
    G = nx.DiGraph(name="A reconstruction of the paper's example")
    G.add_nodes_from((node, {"pos": point}) for node, point in _POSITIONS.items())
    two_way = [(u, v) for nodes in _STREETS for u, v in pairwise(nodes)]
    two_way += [(v, u) for u, v in two_way]
    G.add_edges_from(sorted([*two_way, *NO_TRUCKS]), weight=1.0, start=1.0, stay=_STAY)
    for kind in VEHICLES:
        for route in _HABITS[kind]:
            G.add_edges_from(pairwise(route), **{f"weight_{kind}": _HABIT_WEIGHT})
        G.add_edges_from(LIKELY_STARTS[kind], **{f"start_{kind}": _START_WEIGHT})
        for node, rate in PARKING[kind].items():
            G.nodes[node].update({f"parking_{kind}": rate, f"creation_{kind}": _CREATION})
    G.add_edges_from(NO_TRUCKS, weight_truck=0.0)
    return G


def _simulated_day(seed: int) -> Iterator[Simulation]:
    """Simulate the day of the counts, one kind at a time so that each has its exact total."""
    G = town()
    for k, (kind, total) in enumerate(VEHICLES.items()):
        for edge, factor in _DAY[kind].items():
            G.edges[edge][f"weight_{kind}"] *= factor
        moving = round(_MOVING_AT_FIRST * total)
        yield simulate(
            G, moving, STEPS, population=total, commodities=[kind], agents="edges", seed=[seed, k]
        )
