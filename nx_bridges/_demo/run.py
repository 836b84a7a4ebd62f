"""The demo: solve and draw the paper's example, and map the traffic of the made-up town."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import plot
from .._errors import InputError
from .._files.atomic import check_target, replacing
from .._html import to_html
from .._networks.graphs import write_graphml
from .._optional import require
from .._results.result import Result
from .._traffic.estimate import estimate_traffic
from .example import NO_TRUCKS, PARKING, STEPS, VEHICLES, Example, paper_example
from .town import example_town

_LOTS = ", ".join(map(str, sorted(node for rates in PARKING.values() for node in rates)))
_BANNED = " and ".join(map(str, NO_TRUCKS))
_FIGURES = ("measurements.png", *(f"{kind}s.png" for kind in VEHICLES), "moving.png")
_TOWN_FILES = ("town.graphml", "town_counts.csv", "town_map.html")


def run_demo(folder: Path | None) -> None:
    """Print the summary of the paper's example, and write the files unless `folder` is None.

    A file whose extra is not installed is left out, with a line that says how to get it.
    """
    if folder is not None:
        _prepare(folder := Path(folder))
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
        f"at step {STEPS}, cars and trucks together"
    )
    yield (
        f"Solved    converged in {result.sweeps} sweeps, residual {result.residual:.0e}, "
        f"KL {result.kl:.4f} nats per vehicle"
    )
    yield "\nMoving at step" + "".join(f"{t:>6}" for t in range(STEPS + 1))
    for kind, total in result.totals.items():
        shares = (1 - result.parked(t, kind) / total for t in range(STEPS + 1))
        yield f"  {f'{kind}s':<12}" + "".join(f"{share:>6.0%}" for share in shares)
    yield "\nBusiest edges, in passages"
    for kind in VEHICLES:
        busiest = sorted(result.flow(commodity=kind).items(), key=lambda pair: -pair[1])[:4]
        yield f"  {kind + 's':<8}" + "   ".join(f"{edge}: {n:,.0f}" for edge, n in busiest)
    banned = sum(result.flow(commodity="truck")[edge] for edge in NO_TRUCKS)
    yield f"  trucks on {_BANNED}, where they are banned: {banned:g}"


def _figures(example: Example, result: Result) -> Iterator[Any]:
    figure_class = require("matplotlib.figure", "plot").Figure
    G, initial, final = example
    figure = figure_class((13, 4.6), layout="constrained")
    figure.suptitle("The two measurements: cars and trucks counted together", fontsize=14)
    figure.supxlabel(f"Parking at nodes {_LOTS}. No trucks on {_BANNED}.", fontsize=10)
    scale: Any = {
        "vmax": max(*initial.values(), *final.values()),
        "max_width": 12,
        "legend": "vehicles",
    }
    for ax, t, counts in zip(figure.subplots(1, 2), (0, STEPS), (initial, final), strict=True):
        title = f"Step {t}: {sum(counts.values()):,} on the streets"
        plot.count_map(G, counts, ax=ax, title=title, **scale)
    yield figure
    for kind in VEHICLES:
        figure = figure_class((9.5, 14), layout="constrained")
        axes = figure.subplots(5, 2)
        style: dict[str, Any] = {"title": f"Where the {kind}s most likely are", "max_width": 9}
        steps = range(STEPS + 1)
        plot.panels(
            G, result, steps=steps, commodities=[kind], axes=axes, legend=f"{kind}s", **style
        )
        yield figure
    figure = figure_class((6.5, 4), layout="constrained")
    plot.moving_share(result, ax=figure.add_subplot(), title="Share of vehicles that are moving")
    yield figure
