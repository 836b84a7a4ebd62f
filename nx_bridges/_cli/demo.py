"""``nx-bridges demo``: solve and draw the paper's example, and map a made-up town's traffic.

The example is a reconstruction of that in Chen, Georgiou and Pavon's paper. The paper gives the
totals, the steps, the likely starts and the truck bans. The streets, their parking, the other
weights and the counts are made up to fit them.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from .. import plot
from .._utils.errors import InputError, require
from .._utils.files import check_target, replacing
from ..bridge._observations import Total
from ..bridge._result import Result
from ..bridge._simulation import simulate
from ..bridge._solve import solve
from ..io._graph_files import write_graphml
from ..plot._page import to_html
from ..traffic._estimate import estimate_traffic
from ..traffic._town import example_town

Edge = tuple[int, int]

_STEPS = 9
_VEHICLES = {"car": 2000, "truck": 1000}
_LIKELY_STARTS = {"car": [(2, 4), (6, 9)], "truck": [(1, 3), (19, 18)]}
_NO_TRUCKS = [(6, 9), (9, 10)]
"""A one-way street through the centre. All other streets are two-way."""
_PARKING = {"car": {10: 0.15, 16: 0.3, 20: 0.5}, "truck": {1: 0.5, 12: 0.1, 19: 0.5}}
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
_HABIT_WEIGHT = 20.0
_START_WEIGHT = 50.0
_STAY = 0.15
_CREATION = 0.02
_MOVING_AT_FIRST = 0.9
"""These five numbers are made up, because the paper gives no rates."""
_DAY = {"car": {(10, 15): 0.15, (6, 9): 0.4}, "truck": {(12, 18): 0.1, (14, 13): 0.25}}
"""Roadworks on the day of the counts, as factors on weights. The prior knows nothing of them."""

_LOTS = ", ".join(map(str, sorted(node for rates in _PARKING.values() for node in rates)))
_BANNED = " and ".join(map(str, _NO_TRUCKS))
_FIGURES = ("measurements.png", *(f"{kind}s.png" for kind in _VEHICLES), "moving.png")
_TOWN_FILES = ("town.graphml", "town_counts.csv", "town_map.html")


# The paper's example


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
            _STEPS,
            commodities=_VEHICLES,
            agents="edges",
            population=sum(_VEHICLES.values()),
            observations=[Total(_VEHICLES)],
            method=method,
        )


def paper_example(seed: int = 0) -> Example:
    """Return the graph, and counts that do not tell cars from trucks.

    >>> from nx_bridges._cli.demo import paper_example
    >>> G, initial, final = example = paper_example()
    >>> round(example.solve().totals["truck"]), G.edges[6, 9]["bridge_flow_truck"]
    (1000, 0.0)
    """
    initial: Counter[Edge] = Counter()
    final: Counter[Edge] = Counter()
    G = _streets()
    # The day of the counts is simulated one kind at a time, so that each has its exact total.
    for k, (kind, total) in enumerate(_VEHICLES.items()):
        for edge, factor in _DAY[kind].items():
            G.edges[edge][f"weight_{kind}"] *= factor
        moving = round(_MOVING_AT_FIRST * total)
        day = simulate(
            G, moving, _STEPS, population=total, commodities=[kind], agents="edges", seed=[seed, k]
        )
        initial.update({edge: round(count) for edge, count in day.initial.items()})
        final.update({edge: round(count) for edge, count in day.final.items()})
    return Example(_streets(), dict(initial), dict(final))


def _streets() -> nx.DiGraph:
    """Return the streets, with the prior as attributes."""
    G = nx.DiGraph(name="A reconstruction of the paper's example")
    G.add_nodes_from((node, {"pos": point}) for node, point in _POSITIONS.items())
    two_way = [(u, v) for nodes in _STREETS for u, v in pairwise(nodes)]
    two_way += [(v, u) for u, v in two_way]
    G.add_edges_from(sorted([*two_way, *_NO_TRUCKS]), weight=1.0, start=1.0, stay=_STAY)
    for kind in _VEHICLES:
        for route in _HABITS[kind]:
            G.add_edges_from(pairwise(route), **{f"weight_{kind}": _HABIT_WEIGHT})
        G.add_edges_from(_LIKELY_STARTS[kind], **{f"start_{kind}": _START_WEIGHT})
        for node, rate in _PARKING[kind].items():
            G.nodes[node].update({f"parking_{kind}": rate, f"creation_{kind}": _CREATION})
    G.add_edges_from(_NO_TRUCKS, weight_truck=0.0)
    return G


# The command


def run_demo(folder: Path | None) -> None:
    """Print the summary of the paper's example, and write the files unless `folder` is None.

    A file whose extra is not installed is left out, with a line that says how to get it.
    """
    if folder is not None:
        _prepare(folder)
    example = paper_example()
    result = example.solve()
    print("\n".join(_summary(example, result)))
    if folder is None:
        return
    print("\nFigures")
    try:
        for name, figure in zip(_FIGURES, _figures(example, result), strict=True):
            with replacing(folder / name) as draft:
                figure.savefig(draft, dpi=110)
            print(f"  {folder / name}")
    except ImportError as error:
        print(f"  The figures were not drawn. {error}")
    _write_town(*(folder / name for name in _TOWN_FILES))


def _prepare(folder: Path) -> None:
    """Make the folder, and refuse now what would keep a file from being written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for name in (*_FIGURES, *_TOWN_FILES):
        check_target(folder / name)


def _write_town(network: Path, table: Path, page: Path) -> None:
    """Save the town as files that the command reads, and map the traffic estimated from them."""
    lines = ["u,v,commodity,count"]
    for vehicle in ("all", "truck"):
        G, counts = example_town(vehicle)
        lines += [f"{u},{v},{vehicle},{count}" for (u, v, _), count in counts.items()]
    with replacing(network) as network_draft, replacing(table) as table_draft:
        write_graphml(G, network_draft)
        table_draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
    result = estimate_traffic(G, table)
    print(f"\nTraffic in a made-up town, from daily counts\n\n{result.validation}\n")
    try:
        to_html(G, result, page, title="Traffic in a made-up town", unit="vehicles a day")
        print(f"Open the interactive map in a browser: {page}")
    except ImportError as error:
        print(f"The interactive map was not written. {error}")
    print("Try the command on the town's files:")
    print(f'  nx-bridges traffic "{network}" "{table}" -o flows.csv')


def _summary(example: Example, result: Result) -> Iterator[str]:
    G, initial, final = example
    yield "A reconstruction of the paper's example (the town and its counts are made up)"
    yield ""
    yield f"Network   {len(G)} nodes, {G.number_of_edges()} edges, parking at nodes {_LOTS}"
    yield f"Vehicles  {' and '.join(f'{n:,.0f} {kind}s' for kind, n in result.totals.items())}"
    yield (
        f"Counted   {sum(initial.values()):,} on the edges at step 0 and {sum(final.values()):,} "
        f"at step {_STEPS}, cars and trucks together"
    )
    yield (
        f"Solved    converged in {result.sweeps} sweeps, residual {result.residual:.0e}, "
        f"KL {result.kl:.4f} nats per vehicle"
    )
    yield "\nMoving at step" + "".join(f"{t:>6}" for t in range(_STEPS + 1))
    for kind, total in result.totals.items():
        shares = (1 - result.parked(t, kind) / total for t in range(_STEPS + 1))
        yield f"  {f'{kind}s':<12}" + "".join(f"{share:>6.0%}" for share in shares)
    yield "\nBusiest edges, in passages"
    for kind in _VEHICLES:
        busiest = sorted(result.flow(commodity=kind).items(), key=lambda pair: -pair[1])[:4]
        yield f"  {kind + 's':<8}" + "   ".join(f"{edge}: {n:,.0f}" for edge, n in busiest)
    banned = sum(result.flow(commodity="truck")[edge] for edge in _NO_TRUCKS)
    yield f"  trucks on {_BANNED}, where they are banned: {banned:g}"


def _figures(example: Example, result: Result) -> Iterator[Any]:
    """Yield the figures in the order of `_FIGURES`."""
    figure_class = require("matplotlib.figure", "plot").Figure
    G, initial, final = example
    figure = figure_class((13, 4.6), layout="constrained")
    figure.suptitle("The two measurements: cars and trucks counted together", fontsize=14)
    figure.supxlabel(f"Parking at nodes {_LOTS}. No trucks on {_BANNED}.", fontsize=10)
    largest = max(*initial.values(), *final.values())
    for ax, t, counts in zip(figure.subplots(1, 2), (0, _STEPS), (initial, final), strict=True):
        title = f"Step {t}: {sum(counts.values()):,} on the streets"
        plot.count_map(G, counts, ax=ax, title=title, vmax=largest, max_width=12, legend="vehicles")
    yield figure

    for kind in _VEHICLES:
        figure = figure_class((9.5, 14), layout="constrained")
        axes = figure.subplots(5, 2)
        style: dict[str, Any] = {"title": f"Where the {kind}s most likely are", "max_width": 9}
        steps = range(_STEPS + 1)
        plot.panels(
            G, result, steps=steps, commodities=[kind], axes=axes, legend=f"{kind}s", **style
        )
        yield figure

    figure = figure_class((6.5, 4), layout="constrained")
    plot.moving_share(result, ax=figure.add_subplot(), title="Share of vehicles that are moving")
    yield figure
