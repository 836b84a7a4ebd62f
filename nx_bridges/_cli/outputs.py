"""The files that a command writes: checked first, and put in place only when all are whole.

The files' names, and the extras that they need, are checked before anything is read
(`check_files`). What the network and the counts rule out is checked before the solver starts
(`check_contents`). A table that is too large for the memory, the disk or a sheet is refused by its
writer, in `write_all`, which then leaves every file as it was.

No figure is pyplot's, so no display is needed.
"""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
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
from ..bridge._view import rate_in_words, view_of
from ..bridge._write import check_names
from ..io import _export, _tidy
from ..io._counts import words
from ..io._counts.sums import addends
from ..io._networks import WRITERS
from ..plot._canvas import Canvas, is_from_osm
from ..plot._overlays import MOST_FRAMES, DrawnGraph, read_overlay
from ..plot._page import check_basemap, most_periods, to_html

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
WHAT = (*_tidy.QUANTITIES, "total")
"""What an output may hold. The "total" is the flow summed over the periods."""
OF_TRAFFIC = ("validation", "total")
"""Only ``nx-bridges traffic`` gives these."""
_FLOWS = (None, "flow", "total")
_DRAWN = {
    "map": (*_FLOWS, "marginal", "validation"),
    "animation": (None, "flow", "marginal"),
    "page": _FLOWS,
}
"""What each kind of picture can show."""
_CHART_INCHES = (5.5, 5.5)
_MAP_DPI = 200
"""A page is 6 to 11 inches long, so a map is 1,200 to 2,200 pixels."""
_Rates = Mapping[Any, float | None]
"""The `Period.rate` of each period, by its name."""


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


# Before anything is read


def check_files(outputs: Sequence[Output], inputs: Sequence[Path]) -> None:
    """Refuse what can be refused before anything is read."""
    for i, output in enumerate(outputs):
        path = output.path
        with _writing(path):
            for source in inputs:
                if _same(path, source):
                    raise InputError(f"it is the input {source}.", "Choose another name.")
            if output.suffix not in _KINDS:
                raise InputError(f"the name of an output ends in one of {' '.join(_KINDS)}.")
            if any(_same(path, other.path) for other in outputs[:i]):
                raise InputError("it is given as an output twice.")
            if output.kind == "graph" and output.what:
                raise InputError("a graph holds every quantity.", f"Drop {output.what}=.")
            if output.kind in _DRAWN and output.what not in _DRAWN[output.kind]:
                raise InputError(f"a picture cannot show {output.what}.", "Use a table.")
        check_target(path)
        if needs := _NEEDS.get(output.kind) or _NEEDS.get(output.suffix):
            require(*needs)


def _same(a: Path, b: Path) -> bool:
    """Say whether two paths lead to one file, also through symbolic links and hard links."""
    try:
        return os.path.realpath(a) == os.path.realpath(b) or a.samefile(b)
    except (OSError, ValueError):  # One of them does not exist, or is no valid name.
        return False


# Before the solver starts


def check_contents(
    args: Namespace,
    G: nx.Graph,
    commodities: Sequence[Any],
    *,
    steps: int = STEADY,
    periods: _Rates | None = None,
    on_edges: bool = True,
) -> None:
    """Refuse an output that this network and these counts cannot give."""
    periods = periods or {None: None}
    _check_used(args)
    _check_known("commodity", args.draw_commodity, commodities)
    _check_known("period", args.draw_period, [period for period in periods if period is not None])
    for output in args.output:
        if output.kind == "map" and args.draw_step is not None:
            whole(args.draw_step, "--draw-step", 0, steps - (output.what != "marginal"))

    scan = Scan(G)
    _selected_place(args, scan)
    names = [*G, *(scan.keys or ()), *commodities, *periods]
    for output in args.output:
        with _writing(output.path):
            _check_quantity(output, args, len(periods), on_edges)
            if output.what == "total" and len(periods) > 1:
                addends(periods)  # This refuses periods that have no sum.
            if output.kind in _DRAWN:
                _check_picture(output, args, DrawnGraph(G), len(commodities), len(periods))
            elif output.kind == "graph":
                _check_graph(output, args, G, commodities, steps if args.by_step else len(periods))
            else:
                _check_table(output, G, names, on_edges)


def _check_used(args: Namespace) -> None:
    """Refuse an option that no output would use."""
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
            raise InputError(f"{flag} has no effect on these outputs.", f"Add -o {example}.")


def _check_known(noun: str, name: str | None, known: Sequence[Any]) -> None:
    if name not in (None, *known):
        choices = f"Choose from {listing(known)}." if known else "None were named."
        raise InputError(f"--draw-{noun}: unknown {noun} {name!r}.", choices)


def _selected_place(args: Namespace, scan: Scan) -> Sum | None:
    """Return the places that ``--through`` names, or None if it was not given."""
    if args.through is None:
        return None
    streets = [name or "" for name in _tidy.graph_labels(scan).get("street_name", [])]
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


def _check_quantity(output: Output, args: Namespace, periods: int, on_edges: bool) -> None:
    if args.command == "traffic":
        if output.what in _tidy.IN_TIME:
            raise InputError(f"steady traffic has no {output.what}.", "Use nx-bridges solve.")
        if output.kind == "animation" and periods == 1:
            raise InputError("an animation needs periods, and the counts have one.", "Use .png.")
    elif output.what in OF_TRAFFIC:
        raise InputError(f"only nx-bridges traffic gives a {output.what}.")
    elif output.what == "turns" and not on_edges:
        raise InputError("turns need --agents edges.")
    elif output.what == "parked" and args.population is None:
        raise InputError("nobody is parked without --population.")


def _check_picture(
    output: Output, args: Namespace, network: DrawnGraph, commodities: int, periods: int
) -> None:
    """Refuse a picture that cannot show what is asked. Only some show every period."""
    if output.kind == "animation" and args.through:
        raise InputError("an animation cannot show the trips of --through.", "Use .png or .html.")
    room = MOST_FRAMES if output.kind == "animation" else periods
    if output.kind == "page":
        check_basemap(network, args.basemap)
        if not (output.what == "total" or args.draw_period or args.through):
            room = most_periods(len(network.sizes), commodities)
    if periods > room:
        raise InputError(
            f"it has room for {many(room, 'period')}, and the counts have {periods:,}.",
            "Map their sum with -o total=map.html, or one with -o map.html --draw-period NAME.",
        )


def _check_graph(
    output: Output, args: Namespace, G: nx.Graph, commodities: Sequence[Any], times: int
) -> None:
    """Try to write the graph. A result only adds numbers to it, so the trial needs no result.

    It adds them for `times` steps or periods, and no writer of graphs checks that they fit.
    """
    _export.check_text(commodities, xml=output.suffix != ".json")
    if args.by_step:
        check_names(commodities, times, args.population is not None)
    items = len(G) + G.number_of_edges()
    _tidy.check_memory(items * times * (1 + len(commodities)))
    with folder_beside(check_target(output.path)) as folder:
        WRITERS[output.suffix](G, Path(folder, f"trial{output.suffix}"))


def _check_table(output: Output, G: nx.Graph, names: list[Any], on_edges: bool) -> None:
    """Refuse ids and names that would not come back, and a layer whose places have no shapes."""
    if output.kind == "workbook":
        _export.check_sheet(0, names)  # Its writer counts the rows.
    _export.check_text(names, xml=False)
    if output.kind == "layer":
        needs_edges = output.what in (*_FLOWS, *_tidy.OF_COUNTS)
        on_nodes = not needs_edges and _tidy.place_kind(str(output.what), on_edges) == "node"
        _export.check_layer(G, "node" if on_nodes else "edge", geojson=output.suffix == ".geojson")


# Writing


def shows_progress(args: Namespace) -> bool:
    """Return whether to show a progress bar: only in a terminal, and not with --quiet."""
    return sys.stderr.isatty() and not args.quiet


def write_all(args: Namespace, G: nx.Graph, result: Any, rates: _Rates | None = None) -> None:
    """Write a draft of every output, and then put them all in place.

    `result` may be ``{period: result}``. If a graph is among the outputs, the caller has already
    written the result on G. Traffic has `rates`, by which its maps are labelled.
    """
    with ExitStack() as drafts:
        for output in args.output:
            draft = drafts.enter_context(replacing(output.path))
            with _writing(output.path):
                _write(output, draft, args, G, result, rates or {})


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


def _write(
    output: Output, draft: Path, args: Namespace, G: nx.Graph, result: Any, rates: _Rates
) -> None:
    if output.kind == "graph":
        WRITERS[output.suffix](G, draft)
        return
    scan = Scan(G)
    place = _selected_place(args, scan) if output.what in _FLOWS else None
    if output.what == "total" and view_of(result, periods=True).periods:
        result = result.total()
        rates = {}  # A sum is no rate.
    if output.kind in _DRAWN:
        _draw(output, draft, args, G, result, place, rates)
        return
    what = "flow" if output.what in _FLOWS else str(output.what)
    table = _tidy.ResultTable(result, what, args.by_step or None, scan=scan, through=place)
    if output.kind == "table":
        _export.write_table(table, draft, output.suffix, shows_progress(args))
    elif output.kind == "workbook":
        table.check_rows = _export.check_sheet
        _export.write_xlsx(table.whole().columns, draft)
    else:
        _export.write_layer(_export.layer_of(G, table), draft, output.path.stem)


def _draw(
    output: Output,
    draft: Path,
    args: Namespace,
    G: nx.Graph,
    result: Any,
    place: Any,
    rates: _Rates,
) -> None:
    """Draw a "map", an "animation" or a "page". With `place`, draw only the trips through it."""
    credit = is_from_osm(Scan(G)) if args.credit is None else args.credit
    commodity = args.draw_commodity
    if output.kind == "animation":
        quantity = "flow" if output.what == "flow" else None
        style = {"title": args.title, "credit": credit, "legend": _unit(args, rates) or True}
        plot.animate(G, result, draft, commodity=commodity, quantity=quantity, **style)
        return

    period = None
    has_periods = view_of(result, periods=True).periods
    if has_periods and (output.kind == "map" or place is not None or args.draw_period):
        period = args.draw_period or _busiest(result, validated=output.what == "validation")
        result = result[period]
        rates = {period: rates[period]}
    if output.what == "validation":
        figure = _figure(_CHART_INCHES)
        _chart_validation(figure.add_subplot(), result.validation, period)
        figure.savefig(draft, dpi=_MAP_DPI)
        return

    if place is not None:
        result = result.through(place, commodity)
        commodity = None  # The selected trips are of that one only.
    title = args.title
    when = "all periods together" if output.what == "total" else period
    if title is None and when is not None:
        shown = commodity if output.kind == "map" else None
        usual = read_overlay(DrawnGraph(G), view_of(result, selection=True), commodity=shown).title
        title = f"{usual}, {when}"
    if output.kind == "page":
        to_html(
            G,
            result,
            draft,
            title=title,
            unit=_unit(args, rates),
            credit=credit,
            basemap=args.basemap,
        )
    else:
        figure = _figure(Canvas(G).page())
        draw_map = plot.count_map if output.what == "marginal" else plot.flow_map
        style = {"title": title, "credit": credit, "ax": figure.add_subplot()}
        style["legend"] = _unit(args, rates) or True
        draw_map(G, result, t=args.draw_step, commodity=commodity, **style)
        figure.savefig(draft, dpi=_MAP_DPI)


def _unit(args: Namespace, rates: _Rates) -> str | None:
    """Return the unit of the periods that are drawn, in the user's words if there are any."""
    typed = getattr(args, "unit", None)
    noun = words.what_is_counted(typed)
    units = set(map(rate_in_words, rates.values()))
    if len(units) != 1 or not all(units):
        return noun or None
    if noun and words.rate(typed):
        return typed
    return units.pop().replace("vehicles", noun or "vehicles")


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
