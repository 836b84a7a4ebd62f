"""The files that a command writes: checked first, and put in place only when all are whole.

Names are checked before anything is read (`check_files`). Contents are checked before the solver
starts (`check_contents`), so that nobody waits for a result that cannot be saved. After that only
the disk can make `write_all` fail.
"""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from .. import plot
from .._core.chain import STEADY
from .._utils.errors import InputError, listing, many, message_of, require
from .._utils.files import check_target, folder_beside, replacing
from .._utils.signatures import did_you_mean
from .._utils.values import whole
from ..bridge._graph import Scan
from ..bridge._observations import Sum
from ..bridge._view import AT_A_STEP, view_of
from ..bridge._write import check_names
from ..io import _tidy as tidy
from ..io._export import (
    check_disk,
    check_layer,
    check_sheet,
    check_text,
    layer_of,
    write_layer,
    write_table,
    write_xlsx,
)
from ..io._networks import WRITERS
from ..io._tidy import (
    IN_TIME,
    OF_COUNTS,
    QUANTITIES,
    ResultTable,
    check_memory,
    graph_labels,
)
from ..plot._canvas import Canvas, is_from_osm
from ..plot._overlays import MOST_FRAMES, DrawnGraph, read_overlay
from ..plot._page import check_basemap, most_periods, to_html
from . import flags as options

# --------------------------------------------------------------------------------------------------
# The command's maps, charts and animations. No figure is pyplot's, so no display is needed.


_CHART_INCHES = (5.5, 5.5)
_MAP_DPI = 200
"""A page is 6 to 11 inches long, so a map is 1,200 to 2,200 pixels."""


def draw(
    kind: str, what: str | None, path: Path, args: Namespace, G: nx.Graph, result: Any, place: Any
) -> None:
    """Draw a "map", an "animation" or a "page". With `place`, draw only the trips through it."""
    credit = is_from_osm(Scan(G)) if args.credit is None else args.credit
    commodity = args.draw_commodity
    if kind == "animation":
        quantity = "flow" if what == "flow" else None
        style = {"title": args.title, "credit": credit}
        plot.animate(G, result, path, commodity=commodity, quantity=quantity, **style)
        return

    period = None
    has_periods = view_of(result, periods=True).periods
    if has_periods and (kind == "map" or place is not None or args.draw_period):
        period = args.draw_period or _busiest(result, validated=what == "validation")
        result = result[period]
    if what == "validation":
        figure = _figure(_CHART_INCHES)
        _chart_validation(figure.add_subplot(), result.validation, period)
        figure.savefig(path, dpi=_MAP_DPI)
        return

    if place is not None:
        result, commodity = result.through(place, commodity), None
    title, when = args.title, "all periods together" if what == "total" else period
    if title is None and when is not None:
        shown = commodity if kind == "map" else None
        usual = read_overlay(DrawnGraph(G), view_of(result, selection=True), commodity=shown).title
        title = f"{usual}, {when}"
    if kind == "page":
        to_html(G, result, path, title=title, credit=credit, basemap=args.basemap)
    else:
        figure = _figure(Canvas(G).page())
        draw_map = plot.count_map if what == "marginal" else plot.flow_map
        style = {"title": title, "credit": credit, "ax": figure.add_subplot()}
        draw_map(G, result, t=args.draw_step, commodity=commodity, **style)
        figure.savefig(path, dpi=_MAP_DPI)


def _figure(inches: tuple[float, float]) -> Any:
    return require("matplotlib.figure", "plot").Figure(inches, layout="compressed")


def _busiest(periods: Any, validated: bool) -> Any:
    """Return the period with the most traffic, preferring one with a validation if asked to."""

    def rank(period: Any) -> tuple[bool, float]:
        result = periods[period]
        return validated and bool(result.validation), result.arrays.flow().sum()

    return max(periods, key=rank)


def _chart_validation(ax: Any, validation: Any, period: str | None) -> None:
    """Plot each count against its estimate from the other stations."""
    if not validation:
        ax.text(0.5, 0.5, "Too few counts to validate", ha="center")
        ax.set_axis_off()
        return
    title = f"Held-out counts: relative L1 error {validation.relative_l1:.1%}"
    title += f"\n{period}" if period else ""
    plot.fit_plot(validation.estimated, validation.known, title=title, ax=ax)
    ax.set(xlabel="Counted", ylabel="Estimated from the other stations")


# --------------------------------------------------------------------------------------------------
# The files that a command writes: checked first, and put in place only when all are whole.


_KINDS = {
    **dict.fromkeys(WRITERS, "graph"),
    **dict.fromkeys((".csv", ".tsv", ".parquet"), "table"),
    ".xlsx": "workbook",
    **dict.fromkeys((".geojson", ".gpkg"), "layer"),
    **dict.fromkeys((".png", ".svg", ".pdf", ".jpg", ".jpeg"), "map"),
    ".gif": "animation",
    **dict.fromkeys((".html", ".htm"), "page"),
}
_NEEDS = {
    **dict.fromkeys(("map", "animation"), ("matplotlib", "plot")),
    "page": ("bokeh", "map"),
    "layer": ("geopandas", "gis"),
    "workbook": ("openpyxl", "tables"),
    ".parquet": ("pyarrow", "tables"),
}
"""The library that a kind or a format of output needs, and the extra that installs it."""
_WHAT = (*QUANTITIES, "total")
"""What an output may hold. The "total" is the flow summed over the periods."""
_FLOWS = (None, "flow", "total")
_DRAWN = {
    "map": (*_FLOWS, "marginal", "validation"),
    "animation": (None, "flow", "marginal"),
    "page": _FLOWS,
}
"""What each kind of picture can show."""


class Output(NamedTuple):
    """A file, and the quantity asked for in it."""

    path: Path
    what: str | None = None

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @property
    def kind(self) -> str:
        return _KINDS[self.suffix]


def add_options(command: ArgumentParser, *, steady: bool) -> None:
    """Add the options that say what to write and what to draw."""
    add = command.add_argument_group("outputs").add_argument
    lacking = IN_TIME if steady else ("validation", "total")
    add(
        "-o",
        "--output",
        metavar="[WHAT=]FILE",
        type=read_output,
        action="append",
        default=[],
        help="write this file, and repeat the option for several. Its extension chooses an "
        "interactive map (.html), a picture (.png .svg .pdf .jpg), an animation (.gif), a table "
        "(.csv .tsv .xlsx .parquet), a GIS layer (.gpkg .geojson) or a graph (.graphml .gexf "
        f".json). WHAT is one of {', '.join(what for what in _WHAT if what not in lacking)} "
        "(default: flow)",
    )
    command.set_defaults(by_step=False, draw_step=None, draw_period=None, through=None)
    if steady:
        about = (
            "give the flows of only those trips that pass this place: a street's name, a node, or "
            "an edge as U,V or U,V,KEY. Repeat it to select the trips that pass any of several"
        )
        add("--through", metavar="PLACE", action="append", help=about)
        about = "map only this period (default: the busiest, or all in an interactive map)"
        add("--draw-period", metavar="NAME", help=about)
    else:
        about = "give each step its own values in graphs and tables (default: their total)"
        add("--by-step", action="store_true", help=about)
        add("--draw-step", metavar="T", type=int, help="draw only this step in a picture")
    add("--draw-commodity", metavar="NAME", help="draw only this commodity in a picture")
    add("--title", metavar="TEXT", help="give the maps this title")
    about = "print this in a map's corner (default: OpenStreetMap's credit, if the data is theirs)"
    add("--credit", metavar="TEXT", help=about)
    about = "show OpenStreetMap under an interactive map while its reader is online"
    add("--basemap", action="store_true", help=about)
    add("-q", "--quiet", action="store_true", help="print no progress and no summary")


def read_output(text: str) -> Output:
    """Read ``FILE`` or ``WHAT=FILE``."""
    what, equals, name = text.partition("=")
    if equals and what in _WHAT:
        return Output(options.path(name), what)
    return Output(options.path(text))


class Extent(NamedTuple):
    """What is known about the size of a result before it has been computed."""

    steps: int
    on_edges: bool
    commodities: Sequence[Hashable]
    places: Mapping[str, int]
    """How many there are of each kind: "node", "edge", "turn" and "lot"."""
    counts: int
    periods: Sequence[Any] = (None,)


def check_files(outputs: Sequence[Output], inputs: Sequence[Path]) -> None:
    """Refuse what can be refused before anything is read."""
    for i, output in enumerate(outputs):
        path = output.path
        with _writing(path):
            for source in inputs:
                if _same(path, source):
                    raise InputError(f"it is the input {source}. Choose another name.")
            if output.suffix not in _KINDS:
                raise InputError(f"the name of an output ends in one of {' '.join(_KINDS)}.")
            if any(_same(path, other.path) for other in outputs[:i]):
                raise InputError("it is given as an output twice.")
            if output.kind == "graph" and output.what:
                raise InputError(f"it is a graph, which holds every quantity. Drop {output.what}=.")
            if output.kind in _DRAWN and output.what not in _DRAWN[output.kind]:
                raise InputError(f"it is a picture, which cannot show {output.what}. Use a table.")
        check_target(path)
        if needs := _NEEDS.get(output.kind) or _NEEDS.get(output.suffix):
            require(*needs)


def _same(a: Path, b: Path) -> bool:
    """Say whether two paths lead to one file, also through symbolic links and hard links."""
    try:
        return os.path.realpath(a) == os.path.realpath(b) or a.samefile(b)
    except (OSError, ValueError):  # One of them does not exist, or is no valid name.
        return False


def check_contents(args: Namespace, G: nx.Graph, extent: Extent) -> None:
    """Refuse an output that this network and these counts cannot give."""
    _check_drawing(args, extent)
    scan = Scan(G)
    _selected_place(args, scan)
    names = [*G, *(scan.keys or ()), *extent.commodities, *extent.periods]
    for output in args.output:
        with _writing(output.path):
            _check_quantity(output, extent)
            if output.kind in _DRAWN:
                _check_picture(output, args, DrawnGraph(G), extent)
            elif output.kind == "graph":
                _check_graph(output, G, extent, args.by_step)
            else:
                _check_table(output, G, extent, args.by_step, names)


def _selected_place(args: Namespace, scan: Scan) -> Sum | None:
    """Return the places that ``--through`` names, or None if it was not given."""
    if args.through is None:
        return None
    streets = [name or "" for name in graph_labels(scan).get("street_name", [])]
    places: list[Any] = []
    for text in args.through:
        ids = [part.strip() for part in text.split(",")]
        matches = (
            [node for node in scan.nodes if str(node) == text]
            or [e for e in scan.edges if len(ids) > 1 and list(map(str, e[: len(ids)])) == ids]
            or [scan.edges[i] for i, name in enumerate(streets) if text in name.split(" / ")]
        )
        if not (matches and text):
            fact = f"--through: {text!r} is no street's name, no node, and no edge written as U,V."
            raise InputError(f"{fact}{did_you_mean(text, streets)}")
        places += matches
    return Sum(*dict.fromkeys(places))


def _check_drawing(args: Namespace, extent: Extent) -> None:
    """Refuse an option that no output would use, and an unknown step, period or commodity."""
    kinds = {output.kind for output in args.output}
    not_validation = {output.kind for output in args.output if output.what != "validation"}
    showing_flows = {output.kind for output in args.output if output.what in _FLOWS}
    for flag, value, is_used, example in (
        ("--draw-step", args.draw_step, "map" in kinds, "map.png"),
        ("--draw-period", args.draw_period, kinds & {"map", "page"}, "map.png"),
        ("--draw-commodity", args.draw_commodity, not_validation & {"map", "animation"}, "map.png"),
        ("--title", args.title, not_validation & set(_DRAWN), "map.html"),
        ("--credit", args.credit, not_validation & set(_DRAWN), "map.html"),
        ("--basemap", args.basemap or None, "page" in kinds, "map.html"),
        ("--through", args.through, showing_flows - {"graph", "animation"}, "map.html"),
    ):
        if value is not None and not is_used:
            raise InputError(f"{flag} has no effect on these outputs. Add one like -o {example}.")
    for noun, name, known in (
        ("commodity", args.draw_commodity, extent.commodities),
        ("period", args.draw_period, [period for period in extent.periods if period is not None]),
    ):
        if name not in (None, *known):
            choices = f"Choose from {listing(known)}." if known else "None were named."
            raise InputError(f"--draw-{noun}: unknown {noun} {name!r}. {choices}")
    for output in args.output:
        if output.kind == "map" and args.draw_step is not None:
            whole(args.draw_step, "--draw-step", 0, extent.steps - (output.what != "marginal"))


def _check_quantity(output: Output, extent: Extent) -> None:
    if extent.steps == STEADY:
        if output.what in IN_TIME:
            raise InputError(f"steady traffic has no {output.what}. That is for nx-bridges solve.")
        if output.kind == "animation" and len(extent.periods) == 1:
            raise InputError("an animation needs periods, and the counts have one. Use .png.")
    elif output.what in ("validation", "total"):
        raise InputError(f"only nx-bridges traffic gives a {output.what}.")
    elif output.what == "turns" and not extent.on_edges:
        raise InputError("turns need --agents edges.")
    elif output.what == "parked" and not extent.places["lot"]:
        raise InputError("nobody is parked without --population.")


def _check_picture(output: Output, args: Namespace, network: DrawnGraph, extent: Extent) -> None:
    periods = len(extent.periods)
    if output.kind == "animation" and args.through:
        raise InputError("an animation cannot show the trips of --through. Use .png or .html.")
    room = MOST_FRAMES if output.kind == "animation" else periods
    if output.kind == "page":
        check_basemap(network, args.basemap)
        if not (output.what == "total" or args.draw_period or args.through):
            room = most_periods(len(network.sizes), len(extent.commodities))
    if periods > room:
        raise InputError(
            f"it has room for {many(room, 'period')}, and the counts have {periods:,}. "
            "Map their sum with -o total=map.html, or one with -o map.html --draw-period NAME. "
            "A .parquet table holds them all."
        )


def _check_graph(output: Output, G: nx.Graph, extent: Extent, by_step: bool) -> None:
    """Try to write the graph. A result only adds numbers to it, so the trial needs no result."""
    check_text(extent.commodities, xml=output.suffix != ".json")
    if by_step:
        check_names(extent.commodities, extent.steps, bool(extent.places["lot"]))
    items, times = len(G) + G.number_of_edges(), extent.steps if by_step else len(extent.periods)
    check_memory(items * times * (1 + len(extent.commodities)))
    with folder_beside(check_target(output.path)) as folder:
        WRITERS[output.suffix](G, Path(folder, f"trial{output.suffix}"))


def _check_table(
    output: Output, G: nx.Graph, extent: Extent, by_step: bool, names: list[Any]
) -> None:
    what = output.what or "flow"
    periods = 1 if what == "total" else len(extent.periods)
    if what in OF_COUNTS:
        rows, kind = extent.counts, "edge"
    else:
        kind = tidy.place_kind("flow" if what == "total" else what, extent.on_edges)
        at_step = what in AT_A_STEP
        times = extent.steps + at_step if by_step or at_step else periods
        rows = extent.places[kind] * times * max(len(extent.commodities), 1)
    if output.kind == "workbook":
        check_sheet(rows, names)
    check_text(names, xml=False)
    if output.kind == "table":
        check_memory(rows // periods)
        check_disk(rows, output.path)
    else:
        check_memory(rows, tidy.SHAPE_BYTES if output.kind == "layer" else tidy.ROW_BYTES)
    if output.kind == "layer":
        check_layer(G, "node" if kind == "node" else "edge", geojson=output.suffix == ".geojson")


def write_all(args: Namespace, G: nx.Graph, result: Any) -> None:
    """Write a draft of every output, and then put them all in place.

    `result` may be ``{period: result}``. If a graph is among the outputs, the caller has already
    written the result on G.
    """
    with ExitStack() as drafts:
        for output in args.output:
            draft = drafts.enter_context(replacing(output.path))
            with _writing(output.path):
                _write(output, draft, args, G, result)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Put the output's name into any error, because the writers know only that of its draft."""
    try:
        yield
    except InputError as error:
        message = message_of(error)
        raise InputError(f"Cannot write {path}: {message.fact}", *message.advice) from error
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}") from error


def _write(output: Output, draft: Path, args: Namespace, G: nx.Graph, result: Any) -> None:
    if output.kind == "graph":
        WRITERS[output.suffix](G, draft)
        return
    what, scan = output.what or "flow", Scan(G)
    place = _selected_place(args, scan) if output.what in _FLOWS else None
    if what == "total":
        what = "flow"
        result = result.total() if view_of(result, periods=True).periods else result
    if output.kind in _DRAWN:
        draw(output.kind, output.what, draft, args, G, result, place)
        return
    table = ResultTable(result, what, args.by_step or None, scan=scan, through=place)
    if output.kind == "table":
        write_table(table, draft, output.suffix, sys.stderr.isatty() and not args.quiet)
    elif output.kind == "workbook":
        write_xlsx(table.whole().columns, draft)
    else:
        write_layer(layer_of(G, table), draft, output.path.stem)
