"""The public functions that read counts."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np

from .._advice import passing
from .._errors import InputError, listing
from .._observations.sum import Sum
from .._optional import require
from .._signature import plain_signature
from .._values import check_keywords, is_mapping
from . import words
from .counts import Counts
from .options import BY_PERIOD, OPTION_NAMES, CountOptions
from .reader import CountReader, Period
from .times import Clock

__all__ = ["Period", "read_counts", "read_periods", "snap_counts"]

_NOT_FOR_SNAPPING = {
    "agents",
    "commodities",
    "complete",
    "sd",
    "step",
    "interval",
    "period",
    "edge_id",
}


@plain_signature
def read_counts(
    source: Any,
    G: nx.Graph,
    *,
    agents: str = "nodes",
    commodities: Iterable[Hashable] | None = None,
    complete: bool | int | Iterable[int] = False,
    sd: float | None = None,
    step: int | None = None,
    interval: tuple[int, int] | str | None = None,
    period: str | None = None,
    by_period: bool = False,
    unit: str | None = None,
    columns: Mapping[str, Any] | None = None,
    classes: Mapping[Hashable, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: str | Iterable[str] = (),
    missing: Any = (),
    two_way: str | None = None,
    edge_id: str | None = None,
    duplicates: str = "raise",
    unplaced: str = "raise",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    streets: nx.Graph | None = None,
    **snapping: Any,
) -> Any:
    """Read a table of counts as observations for `solve` or `solve_steady`.

    A row gives a place (``node``; ``u``, ``v`` and perhaps ``key``; with ``w``, a turn; or
    coordinates), a time (``step`` for who is there; ``start`` and ``stop``, ``interval`` or a time
    of day for who passes) and a ``count``. It may give ``commodity``, ``sd`` and ``complete``. An
    empty count is unobserved.

    Parameters
    ----------
    source : path, DataFrame or list of them
        A CSV file, or with the ``tables`` extra an xlsx workbook. Several are read as one.
    G : NetworkX graph
        The graph or line graph to be solved. The table's ids are matched to its own. If it is a
        `road_prior` with a step, times of day become steps and rates become counts.
    agents : {"nodes", "edges"}
        As for `solve`. On a line graph the agents are on edges.
    commodities : iterable, optional
        As for `solve`. The table's names are checked against these, in any case or type.
    complete : bool or steps
        The steps, or True for all, at which places with no row hold nobody. Otherwise they are
        unknown. A complete snapshot fixes the number of agents.
    sd : number, optional
        The standard deviation of the counts that have none. By default they are exact.
    step : int, optional
        Rows that give no time are a snapshot at this step.
    interval : (start, stop) or "all", optional
        Rows that give no time are passages in this interval.
    period : str, optional
        Read only this date, span of the clock or both, as in ``"2023-06-13 08:00-09:00"``. Where
        the graph has a step, the span's start is step 0; by default the earliest time is.
        Otherwise the counts inside the span are added up, for steady flows.
    by_period : bool
        Return the counts of each period apart, for steady flows.
    unit : str, optional
        The counts are rates, such as ``"veh/h"``, ``"veh/15min"`` or ``"AADT"``, or with
        ``"count"`` they are not. By default the header says.
    columns : mapping, optional
        The table's own names, as in ``{"count": "AADT"}``. None goes without that role. ``date``,
        ``time`` and ``count`` may each name several columns.
    classes : mapping, optional
        ``{commodity: column}`` for a table with a column for each class. A list is added up.
    where : mapping, optional
        ``{column: value or values}``: read only the rows that have these.
    ignore : str or list of str
        Columns in which rows may differ and still be taken together.
    missing : value or list
        What the table writes for a count that is missing, such as -1.
    duplicates : {"raise", "sum", "mean"}
        What to do with several counts of one place, time and commodity: "sum" those of separate
        lanes, or take the "mean" of those that saw the same traffic.
    unplaced : {"raise", "drop"}
        What to do with rows that cannot be placed. Either way, one message names them.
    decimal : {".", ","}, optional
        The decimal mark, where the table leaves it in doubt.
    encoding : str, optional
        The code page of a CSV file that is not Unicode.
    sheet : str, optional
        The sheet, where a workbook has counts on several.
    streets : NetworkX graph, optional
        The street graph to snap coordinates to, if `G` is its line graph.
    **snapping
        `crs`, `vehicles`, `max_distance`, `max_angle`, `two_way` and `junctions`, as for
        `snap_counts`. Here a count with no heading is by default a `Sum` of both directions.

    Returns
    -------
    list of Snapshot and Passages
        One for each time and commodity, in the order of the table. With `by_period`, a dict from
        each period's name to such a list; a table with no times has the one period None.

    Raises
    ------
    InputError
        If a row is wrong, ambiguous or a duplicate. The message has its number.

    Examples
    --------
    >>> import pandas as pd
    >>> G = nx.DiGraph([(1, 2), (1, 3), (1, 4)])
    >>> table = pd.DataFrame({"node": ["1", "2"], "step": [0, 1], "count": [10, 6]})
    >>> observations = nxb.read_counts(table, G, complete=[0])
    >>> observations
    [Snapshot(t=0, counts={1: 10.0}, complete=True), Snapshot(t=1, counts={2: 6.0})]
    >>> round(nxb.solve(G, None, None, 1, observations=observations).marginal(1)[3], 6)
    2.0

    Hours in columns, for steady flows:

    >>> table = pd.DataFrame({"u": [1], "v": [2], "7-8 am": [310], "8-9 am": [480]})
    >>> periods = nxb.read_counts(table, G, by_period=True)
    >>> {name: passages.counts for name, (passages,) in periods.items()}
    {'07:00-08:00': {(1, 2): 310.0}, '08:00-09:00': {(1, 2): 480.0}}
    """
    check_keywords("read_counts", snapping, [*OPTION_NAMES, "by_period", "streets"])
    reading = CountReader(G, CountOptions.among(locals() | snapping), streets)
    if by_period:
        return {name: own.passages for name, own in reading.by_period(source).items()}
    if period is None or reading.seconds:
        return reading.in_time(source)
    found = reading.by_period(source)
    if len(found) > 1:
        advice = passing("period", next(iter(found)), "for one")
        raise InputError(f"{period!r} holds the periods {listing(list(found))}.", advice, BY_PERIOD)
    return found.popitem()[1].passages


@plain_signature
def snap_counts(
    source: Any,
    G: nx.Graph,
    *,
    crs: Any = None,
    vehicles: Any = None,
    max_distance: float = CountOptions.max_distance,
    max_angle: float | None = None,
    too_far: str = "raise",
    two_way: str = "raise",
    junctions: str | None = None,
    duplicates: str = "raise",
    **reading: Any,
) -> Any:
    """Move counts from coordinates to the directed edges that they counted.

    A heading is the direction of travel, in degrees clockwise from north or as a compass point.
    This needs the ``osm`` extra. `read_counts` snaps by itself; use this to see where rows go.

    Parameters
    ----------
    source : mapping, path, DataFrame or GeoDataFrame
        ``{(x, y): count}``, where a key may be ``(x, y, heading)``. Or a table as for
        `read_counts`, with ``lon`` and ``lat`` (or ``x`` and ``y``, or both in one cell) and
        perhaps ``heading`` in place of ``u`` and ``v``.
    G : NetworkX graph
        The street graph, projected or not. It is left alone.
    crs : optional
        The CRS of x and y. By default the graph's, or longitude and latitude if they can only be
        that.
    vehicles : optional
        Who is counted, as for `road_prior`: by default cars. Roads open to them go first. A
        commodity with a profile of its own, such as "bicycle", follows that.
    max_distance : number
        The most metres from a point to its edge.
    max_angle : number, optional
        The most degrees between a heading and its edge. By default 60, but 80 for N, E, S and W,
        which agencies give to a whole route.
    too_far : {"raise", "drop"}
        What to do with rows that cannot be placed. It is the same as `unplaced`.
    two_way : {"raise", "sum", "split"}
        What to do on a two-way street without a heading. "sum" counts both directions together,
        as a `Sum`, and "split" gives each half.
    junctions : {"raise", "sum"}, optional
        What to do with a point on a junction. "sum" counts all its approaches together, or with a
        heading that one approach. By default this is done, with a warning, if `two_way` is "sum".
    duplicates : {"raise", "sum", "mean"}
        As for `read_counts`.
    **reading
        `columns`, `classes`, `where`, `ignore`, `missing`, `unit`, `unplaced`, `decimal`,
        `encoding` and `sheet`, as for `read_counts`.

    Returns
    -------
    dict or pandas.DataFrame
        For a mapping, ``{edge or Sum: count}``, ready for `Passages` or `Snapshot`. For a table,
        one that is ready for `read_counts`, indexed by the source's rows, with each ``distance``
        in metres. A `Sum` stands in the column ``edges``.

    Examples
    --------
    >>> G = nx.DiGraph([("west", "east"), ("east", "west")], crs="EPSG:4326")
    >>> G.add_nodes_from([("west", {"x": 24.94, "y": 60.17}), ("east", {"x": 24.95, "y": 60.17})])
    >>> nxb.snap_counts({(24.945, 60.1701, 90): 120, (24.945, 60.1701, "W"): 80}, G)
    {('west', 'east'): 120.0, ('east', 'west'): 80.0}
    """
    if isinstance(source, nx.Graph):
        raise InputError("The counts come first, then the graph: snap_counts(source, G).")
    check_keywords("snap_counts", reading, {*OPTION_NAMES} - _NOT_FOR_SNAPPING)
    counts = CountReader(G, CountOptions.among(locals() | reading), G).counts(source, "snapping")
    if is_mapping(source):
        seen = counts.take(~np.isnan(counts.value))
        return {seen.series[i].place: value for i, value in enumerate(seen.value.tolist())}
    labels = [counts.series[i].table.labels[row] for i, row in enumerate(counts.row)]
    rows = [_snapped_row(counts, i) for i in range(len(counts))]
    frame = require("pandas", "gis").DataFrame(rows, labels, dtype=object)
    return frame.astype(dict.fromkeys(("count", "sd", "distance"), float))


def read_periods(source: Any, G: nx.Graph, **options: Any) -> dict[str | None, Period]:
    """Return the counts on a street graph by period. `options` are those of `read_counts`."""
    return CountReader(G, CountOptions(agents="edges", **options)).by_period(source)


def _snapped_row(counts: Counts, i: int) -> dict[str, Any]:
    """Return count i as a row of a count table. The ids keep their types."""
    series, when, table = counts.series[i], counts.when[i], counts.series[i].table
    if isinstance(series.place, Sum):
        row: dict[str, Any] = {"u": None, "v": None, "edges": series.place}
    else:
        row = dict(zip(("u", "v", "key"), series.place, strict=False))
    if isinstance(when, Clock):
        hours = str(when._replace(day="")) or None
        row |= {"date": when.day or None, "step" if "step" in table.roles else "time": hours}
    else:
        row |= {
            role: table.cell(counts.row[i], role) for role in words.STEPS if role in table.roles
        }
    for role in ("commodity", "complete", "station"):
        if (value := getattr(series, role)) is not None or role in table.roles:
            row[role] = value
    if series.unit:
        row["unit"] = f"veh/{series.unit:.0f}s"
    return row | {
        "count": counts.value[i],
        "sd": counts.sd[i],
        "distance": series.placement.distance,
    }
