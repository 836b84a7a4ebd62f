"""The files that a command writes: checked first, and put in place only when all are whole.

Names are checked before anything is read (`check_files`), and contents before the solver starts
(`check_contents`). What can still fail in `write_all` is the disk.
"""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from .. import plot
from .._advice import Message, message_of
from .._core.chain import STEADY
from .._errors import InputError, listing
from .._export.geo import check_layer, to_geodataframe, write_layer
from .._export.tables import check_sheet, check_text, write_csv, write_xlsx
from .._export.tidy import AT_A_STEP, IN_TIME, OF_COUNTS, QUANTITIES, check_memory, place_kind, tidy
from .._files.atomic import check_target, folder_beside, replacing
from .._graph.scan import Scan
from .._html import to_html
from .._networks import WRITERS
from .._optional import require
from .._results.write import check_names
from .._traffic.validation import Validation
from .._values import whole
from ..plot._canvas import Canvas
from ..plot._network import Network
from . import options

_KINDS = {
    **dict.fromkeys(WRITERS, "graph"),
    **dict.fromkeys((".csv", ".tsv", ".xlsx"), "table"),
    **dict.fromkeys((".geojson", ".gpkg"), "layer"),
    **dict.fromkeys((".png", ".svg", ".pdf", ".jpg", ".jpeg"), "map"),
    ".gif": "animation",
    **dict.fromkeys((".html", ".htm"), "page"),
}
_DRAWN = {
    "map": ("flow", "marginal", "validation"),
    "animation": ("flow", "marginal"),
    "page": ("flow",),
}
"""The quantities that each kind of picture can show."""
_CHART_INCHES = (5.5, 5.5)
_MAP_DPI = 200
"""A page is 6 to 11 inches long, so a map is 1,200 to 2,200 pixels."""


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
    lacking = IN_TIME if steady else ("validation",)
    add(
        "-o",
        "--output",
        metavar="[WHAT=]FILE",
        type=read_output,
        action="append",
        default=[],
        help="a graph (.graphml .gexf .json), a table (.csv .tsv .xlsx .geojson .gpkg), a map "
        "(.png .svg .pdf .jpg), an interactive map (.html) or an animation (.gif); "
        "repeat it for several; "
        f"WHAT is one of {', '.join(what for what in QUANTITIES if what not in lacking)}",
    )
    command.set_defaults(by_step=False, draw_step=None, draw_period=None)
    if steady:
        add("--draw-period", metavar="NAME", help="map this period (the busiest)")
    else:
        add("--by-step", action="store_true", help="give every step in graphs and tables")
        add("--draw-step", metavar="T", type=int, help="map only this step")
    add("--draw-commodity", metavar="NAME", help="draw only this commodity")
    add("-q", "--quiet", action="store_true", help="print no progress and no summary")


def read_output(text: str) -> Output:
    """Read ``FILE`` or ``WHAT=FILE``."""
    what, equals, name = text.partition("=")
    if equals and what in QUANTITIES:
        return Output(options.path(name), what)
    return Output(options.path(text))


class Extent(NamedTuple):
    """What is known of a result before it is found."""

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
                raise InputError(f"an output ends in one of {' '.join(_KINDS)}.")
            if any(_same(path, other.path) for other in outputs[:i]):
                raise InputError("it is given as an output twice.")
            if output.kind == "graph" and output.what:
                raise InputError(f"it is a graph, which holds every quantity. Drop {output.what}=.")
            if output.kind in _DRAWN and output.what not in (None, *_DRAWN[output.kind]):
                raise InputError(f"it is a picture, which cannot show {output.what}. Use a table.")
        check_target(path)
        if output.kind == "page":
            require("bokeh", "map")
        elif output.kind in _DRAWN:
            require("matplotlib", "plot")
        elif output.kind == "layer":
            require("geopandas", "osm")
        elif output.suffix == ".xlsx":
            require("openpyxl", "tables")


def _same(a: Path, b: Path) -> bool:
    """See through symbolic links and hard links."""
    try:
        return os.path.realpath(a) == os.path.realpath(b) or a.samefile(b)
    except (OSError, ValueError):  # one is not there, or is no name for a file
        return False


def check_contents(args: Namespace, G: nx.Graph, extent: Extent) -> None:
    """Refuse an output that this network and these counts cannot give."""
    _check_drawing(args, extent)
    names = [*G, *(key for edge in G.edges for key in edge[2:]), *extent.commodities]
    for output in args.output:
        with _writing(output.path):
            _check_quantity(output, extent)
            if output.kind in _DRAWN:
                Network(G, None, "right")  # it refuses positions that cannot be drawn
            elif output.kind == "graph":
                _check_graph(output, G, extent, args.by_step)
            else:
                _check_table(output, G, extent, args.by_step, [*names, *extent.periods])


def _check_drawing(args: Namespace, extent: Extent) -> None:
    kinds = {output.kind for output in args.output}
    for flag, value in (("--draw-step", args.draw_step), ("--draw-period", args.draw_period)):
        if value is not None and "map" not in kinds:
            raise InputError(f"{flag} needs a map among the outputs, such as -o map.png.")
    of_flows = {output.kind for output in args.output if output.what != "validation"}
    if args.draw_commodity is not None and of_flows.isdisjoint(_DRAWN):
        raise InputError("--draw-commodity needs a picture among the outputs, such as -o map.png.")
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
            raise InputError("an animation plays periods, and the counts have one. Use .png.")
    elif output.what == "validation":
        raise InputError("only nx-bridges traffic holds counts out for validation.")
    elif output.what == "turns" and not extent.on_edges:
        raise InputError("turns need --agents edges.")
    elif output.what == "parked" and not extent.places["lot"]:
        raise InputError("nobody is parked without --population.")


def _check_graph(output: Output, G: nx.Graph, extent: Extent, by_step: bool) -> None:
    """A result adds only numbers under new names, so the graph without it is a fair trial."""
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
    if what in OF_COUNTS:
        rows, kind = extent.counts, "edge"
    else:
        kind, at_step = place_kind(what, extent.on_edges), what in AT_A_STEP
        times = extent.steps + at_step if by_step or at_step else len(extent.periods)
        rows = extent.places[kind] * times * max(len(extent.commodities), 1)
    if output.suffix == ".xlsx":
        check_sheet(rows, names)
    check_text(names, xml=False)
    check_memory(rows)
    if output.kind == "layer":
        check_layer(G, "node" if kind == "node" else "edge", geojson=output.suffix == ".geojson")


def write_all(args: Namespace, G: nx.Graph, result: Any) -> None:
    """Write a draft of every output, and then put them all in place.

    `result` may be ``{period: result}``. For a graph among the outputs, it is on G already.
    """
    with ExitStack() as drafts:
        for output in args.output:
            draft = drafts.enter_context(replacing(output.path))
            with _writing(output.path):
                _write(output, draft, args, G, result)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Name the output in an error. The writers know only its draft."""
    try:
        yield
    except InputError as error:
        raise InputError(Message(f"Cannot write {path}: ", message_of(error))) from error
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}") from error


def _write(output: Output, draft: Path, args: Namespace, G: nx.Graph, result: Any) -> None:
    what, by_step = output.what or "flow", args.by_step or None
    if output.kind == "graph":
        WRITERS[output.suffix](G, draft)
    elif output.kind == "table":
        columns = tidy(result, what, by_step, by_commodity=True, zeros=True).columns
        if output.suffix == ".xlsx":
            write_xlsx(columns, draft)
        else:
            write_csv(columns, draft, "\t" if output.suffix == ".tsv" else ",")
    elif output.kind == "layer":
        write_layer(to_geodataframe(G, result, what, by_step=by_step), draft, output.path.stem)
    elif output.kind == "page":
        to_html(G, result, draft)
    else:
        _draw(output, draft, args, G, result)


def _draw(output: Output, draft: Path, args: Namespace, G: nx.Graph, result: Any) -> None:
    """No figure is pyplot's, so no window opens and no display is needed."""
    shown: dict[str, Any] = {"commodity": args.draw_commodity}
    if "osmid" in Scan(G).edge_items().names:
        shown["credit"] = True
    if output.kind == "animation":
        if output.what == "flow":
            shown["quantity"] = "flow"
        plot.animate(G, result, draft, **shown)
        return
    period = None
    if isinstance(result, Mapping):
        validated = [p for p in result if output.what == "validation" and result[p].validation]
        busiest = max(validated or result, key=lambda p: result[p].arrays.flow().sum())
        period = args.draw_period or busiest
        result = result[period]
        shown["title"] = ", ".join(filter(None, (args.draw_commodity, period)))
    page = _CHART_INCHES if output.what == "validation" else Canvas(G).page()
    figure = require("matplotlib.figure", "plot").Figure(page, layout="compressed")
    if output.what == "validation":
        _chart_validation(figure.add_subplot(), result.validation, period)
    else:
        draw = plot.count_map if output.what == "marginal" else plot.flow_map
        draw(G, result, t=args.draw_step, ax=figure.add_subplot(), **shown)
    figure.savefig(draft, dpi=_MAP_DPI)


def _chart_validation(ax: Any, validation: Validation, period: str | None) -> None:
    """Plot each count against its estimate from the other stations."""
    if not validation:
        ax.text(0.5, 0.5, "Too few counts to validate", ha="center")
        ax.set_axis_off()
        return
    title = f"Held-out counts: relative L1 error {validation.relative_l1:.1%}"
    title += f"\n{period}" if period else ""
    plot.fit_plot(validation.estimated, validation.known, title=title, ax=ax)
    ax.set_ylabel("Estimated from the other stations")
