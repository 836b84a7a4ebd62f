"""The files that a solve writes: checked first, and put in place only when all are whole."""

import os
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from .. import plot
from .._errors import InputError, listing
from .._export.geo import Geometry, read_crs, to_geodataframe
from .._export.tables import write_csv, write_xlsx
from .._export.tidy import tidy
from .._files.atomic import check_target, replacing
from .._graph.scan import Scan
from .._networks import WRITERS
from .._networks.common import check_ids_as_text
from .._optional import require
from .._results.result import Result
from .._values import whole
from ..plot._canvas import Canvas

_KINDS = {
    **dict.fromkeys(WRITERS, "graph"),
    **dict.fromkeys((".csv", ".tsv", ".xlsx"), "table"),
    **dict.fromkeys((".geojson", ".gpkg"), "layer"),
    **dict.fromkeys((".png", ".svg", ".pdf", ".jpg", ".jpeg"), "map"),
    ".gif": "animation",
}
_PICTURES = ("map", "animation")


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


def check_files(outputs: Sequence[Output], inputs: Sequence[Path]) -> None:
    """Refuse what can be refused before anything is read."""
    for i, output in enumerate(outputs):
        path = output.path
        for source in (source for source in inputs if _same(path, source)):
            raise InputError(f"Cannot write {path}: it is the input {source}. Choose another name.")
        if output.suffix not in _KINDS:
            raise InputError(f"Cannot write {path}: an output ends in one of {' '.join(_KINDS)}.")
        if any(_same(path, other.path) for other in outputs[:i]):
            raise InputError(f"Cannot write {path}: it is given as an output twice.")
        check_target(path)
        if output.kind == "graph" and output.what:
            raise InputError(f"{path} is a graph, which holds every quantity. Drop {output.what}=.")
        if output.kind in _PICTURES:
            if output.what not in (None, "flow", "marginal"):
                raise InputError(f"{path} is a picture, which shows the flow or the marginal.")
            require("matplotlib", "plot")
        elif output.kind == "layer":
            require("geopandas", "osm")
        elif output.suffix == ".xlsx":
            require("openpyxl", "tables")


def _same(a: Path, b: Path) -> bool:
    """See through symbolic links and hard links."""
    return os.path.realpath(a) == os.path.realpath(b) or (
        a.exists() and b.exists() and a.samefile(b)
    )


def check_contents(args: Namespace, G: nx.Graph, problem: dict[str, Any]) -> None:
    """Refuse an output that this network and `problem`, the arguments of `solve`, cannot give."""
    kinds, names = {output.kind for output in args.output}, list(problem["commodities"] or ())
    if args.draw_step is not None and "map" not in kinds:
        raise InputError("--draw-step needs a map among the outputs, such as -o map.png.")
    if args.draw_commodity is not None and kinds.isdisjoint(_PICTURES):
        raise InputError("--draw-commodity needs a picture among the outputs, such as -o map.png.")
    if args.draw_commodity not in (None, *names):
        known = f"The commodities are {listing(names)}." if names else "None were named."
        raise InputError(f"--draw-commodity: unknown commodity {args.draw_commodity!r}. {known}")
    for output in args.output:
        if output.what == "turns" and problem["agents"] != "edges":
            raise InputError(f"{output.path}: turns need --agents edges.")
        if output.what == "parked" and args.population is None:
            raise InputError(f"{output.path}: nobody is parked without --population.")
        if output.suffix in (".graphml", ".gexf"):
            check_ids_as_text(G, output.path)
        if output.kind == "map" and args.draw_step is not None:
            whole(args.draw_step, "--draw-step", 0, problem["steps"] - (output.what != "marginal"))
    if not kinds.isdisjoint(_PICTURES):
        Canvas(G)
    if "layer" in kinds:
        geometry = Geometry(G)
        for edge in Scan(G).edges:
            geometry.of("edge", edge)
        if read_crs(G.graph.get("crs")) is None and any(
            o.suffix == ".geojson" for o in args.output
        ):
            raise InputError(
                "GeoJSON needs the network's coordinate system: pass --crs, or use .gpkg."
            )


def write_all(args: Namespace, G: nx.Graph, result: Result) -> None:
    """Write a draft of every output, and then put them all in place."""
    if any(output.kind == "graph" for output in args.output):
        result.write(G, "steps" if args.by_step else "summary")
    with ExitStack() as drafts:
        for output in args.output:
            try:
                _write(output, drafts.enter_context(replacing(output.path)), args, G, result)
            except OSError as error:
                raise OSError(f"Cannot write {output.path}: {error.strerror or error}") from error


def _write(output: Output, draft: Path, args: Namespace, G: nx.Graph, result: Result) -> None:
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
        layer = to_geodataframe(G, result, what, by_step=by_step)
        (layer.to_crs(4326) if output.suffix == ".geojson" else layer).to_file(draft)
    else:
        _draw(output, draft, args, G, result)


def _draw(output: Output, draft: Path, args: Namespace, G: nx.Graph, result: Result) -> None:
    """No figure is pyplot's, so no window opens and no display is needed."""
    style = {"credit": True} if "osmid" in Scan(G).edge_items().names else {}
    shown: dict[str, Any] = {"commodity": args.draw_commodity, **style}
    if output.kind == "animation":
        quantity = "flow" if output.what == "flow" else "counts"
        plot.animate(G, result, draft, quantity=quantity, **shown)
        return
    figure = require("matplotlib.figure", "plot").Figure(Canvas(G).page(), layout="compressed")
    draw = plot.count_map if output.what == "marginal" else plot.flow_map
    draw(G, result, t=args.draw_step, ax=figure.add_subplot(), **shown)
    figure.savefig(draft, dpi=200)
