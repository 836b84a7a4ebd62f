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

_NOT_FOR_SNAPPING = "agents commodities complete sd step interval period edge_id"


@plain_signature
def read_counts(
    source: Any,
    G: nx.Graph,
    *,
    columns: Mapping[str, Any] | None = None,
    by_period: bool = False,
    period: str | None = None,
    two_way: str | None = None,
    missing: Any = (),
    duplicates: str = "raise",
    unplaced: str = "raise",
    sd: float | None = None,
    agents: str = "nodes",
    commodities: Iterable[Hashable] | None = None,
    complete: bool | int | Iterable[int] = False,
    step: int | None = None,
    interval: tuple[int, int] | str | None = None,
    classes: Mapping[Hashable, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: str | Iterable[str] = (),
    unit: str | None = None,
    edge_id: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    streets: nx.Graph | None = None,
    **snapping: Any,
) -> Any:
    """Read a table or a GIS layer of counts, as observations for `solve` or `solve_steady`.

    Each row gives a place and a ``count``. The place is a point (``lon`` and ``lat``, perhaps with
    a ``heading``), a layer's point or line, an edge (``u`` and ``v``), or a ``node``. A row may
    also give a time, a ``commodity`` and an ``sd``. An empty count means "not counted".

    Parameters
    ----------
    source : path, DataFrame, GeoDataFrame, or a list of them
        A file may be CSV, an xlsx workbook or Parquet (with the ``tables`` extra), or any layer
        that GeoPandas reads (with the ``gis`` extra). Several sources are read as one table.
    G : NetworkX graph
        The graph or line graph that will be solved. It is not changed. If it is a `road_prior` with
        a step, times of day become steps, and rates become counts.
    columns : mapping, optional
        The table's own name for each role, as in ``{"count": "AADT"}``. None means that no column
        has that role. ``date``, ``time`` and ``count`` may each name several columns.
    by_period : bool
        Whether to return the counts of each period apart, for steady flows.
    period : str, optional
        Read only this date, span of time or both, as in ``"2023-06-13 08:00-09:00"``. For steady
        flows, the counts inside the span are added up. If the graph has a step, the span starts at
        step 0; by default the earliest time does.
    two_way : {"sum", "split", "raise"}, optional
        What a count with no direction means on a two-way street. "sum" takes it as the total of
        both directions, "split" gives each direction half, and "raise" refuses it. By default a
        count at coordinates is a total. A row with ``u`` and ``v`` counts from u to v, unless you
        pass "sum" or "split".
    missing : value or list
        What the table writes for "not counted", such as -1.
    duplicates : {"raise", "sum", "mean"}
        What to do with several counts of one place, time and commodity. Use "sum" for separate
        lanes, and "mean" for counts of the same traffic.
    unplaced : {"raise", "drop"}
        Whether rows that cannot be placed on the graph are an error, or are left out with a
        warning.
    sd : number, optional
        The standard deviation of each count that has none. By default those counts are exact.

    Returns
    -------
    list of Snapshot and Passages
        One for each time and commodity, in the order of the table. With `by_period`, a dict from
        each period's name to such a list, in order of time. A table with no times has the one
        period None.

    Other Parameters
    ----------------
    agents : {"nodes", "edges"}
        Where the agents are, as for `solve`. On a line graph they are on edges.
    commodities : iterable, optional
        The commodities, as for `solve`. The table's names must match these, in any case or type.
    complete : bool or steps
        The steps, or True for all, at which a place with no row holds nobody. At other steps such
        a place is unknown. A complete snapshot fixes the number of agents.
    step : int, optional
        Take the rows that give no time as a snapshot at this step.
    interval : (start, stop) or "all", optional
        Take the rows that give no time as passages during this interval.
    classes : mapping, optional
        ``{commodity: column}``, for a table that has a column for each class. A list of columns is
        added up.
    where : mapping, optional
        ``{column: value or values}``. Only the rows that have these are read.
    ignore : str or list of str
        Columns in which rows may differ and still be taken together.
    unit : str, optional
        The unit of counts that are rates, such as ``"veh/h"``, ``"veh/15min"`` or ``"AADT"``, or
        ``"count"`` if they are not rates. By default it is read from the header.
    edge_id : str, optional
        Place the rows by this attribute of the edges, such as ``"link_id"``. The table's column has
        the same name, unless ``columns={"edge_id": ...}`` gives another.
    decimal : {".", ","}, optional
        The decimal mark, if the table's numbers leave it in doubt.
    encoding : str, optional
        The code page of a file that is not Unicode.
    sheet, layer : str, optional
        The sheet of a workbook, or the layer of a GIS file, if it has several.
    streets : NetworkX graph, optional
        The street graph on which to place coordinates, if `G` is its line graph.
    **snapping
        `crs`, `vehicles`, `max_distance`, `max_angle` and `junctions`, as for `snap_counts`.

    Raises
    ------
    InputError
        If a row is wrong, ambiguous or a duplicate. The message names the row.

    Warns
    -----
    UserWarning
        If something had to be assumed, or if an option has no effect on the table.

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

    A table with a column for each hour gives a period for each:

    >>> table = pd.DataFrame({"u": [1], "v": [2], "7-8 am": [310], "8-9 am": [480]})
    >>> periods = nxb.read_counts(table, G, by_period=True)
    >>> {name: passages.counts for name, (passages,) in periods.items()}
    {'07:00-08:00': {(1, 2): 310.0}, '08:00-09:00': {(1, 2): 480.0}}
    """
    check_keywords("read_counts", snapping, [*OPTION_NAMES, "by_period", "streets"])
    reader = CountReader(G, CountOptions.among(locals() | snapping), streets)
    if not by_period and (period is None or reader.seconds):
        return reader.in_time(source)
    passages = {name: counts.passages for name, counts in reader.by_period(source).items()}
    if not by_period and len(passages) > 1:
        problem = f"{period!r} holds the periods {listing(list(passages))}."
        raise InputError(problem, passing("period", next(iter(passages)), "for one"), BY_PERIOD)
    return passages if by_period else passages.popitem()[1]


@plain_signature
def snap_counts(
    source: Any,
    G: nx.Graph,
    *,
    two_way: str = "raise",
    crs: Any = None,
    max_distance: float = CountOptions.max_distance,
    unplaced: str = "raise",
    vehicles: Any = None,
    max_angle: float | None = None,
    junctions: str | None = None,
    duplicates: str = "raise",
    **reading: Any,
) -> Any:
    """Find the directed edges on which counts at points or along lines were taken.

    `read_counts` and `estimate_traffic` do this by themselves, so use it to see where the rows go.
    A heading is the direction of travel, in degrees clockwise from north or as a compass point.
    This needs the ``gis`` extra.

    Parameters
    ----------
    source : mapping, path, DataFrame or GeoDataFrame
        ``{(x, y): count}``, where a key may also be ``(x, y, heading)``. Or a table as for
        `read_counts`, whose rows have coordinates or a geometry.
    G : NetworkX graph
        The street graph, projected or not. It is not changed.
    two_way : {"raise", "sum", "split"}
        What to do with a count that has no heading, on a two-way street. "sum" takes it as the
        total of both directions, whose key is a `Sum`, and "split" gives each direction half.
    crs : optional
        The coordinate system of the counts. By default it is the layer's own, or else the graph's,
        or longitude and latitude if the numbers can only be that. `counts_crs` is another name.
    max_distance : number
        The greatest distance, in metres, from a count to its edge.
    unplaced : {"raise", "drop"}
        Whether rows that cannot be placed are an error, or are left out with a warning. `too_far`
        is an older name.

    Returns
    -------
    dict or pandas.DataFrame
        A mapping gives ``{edge or Sum: count}``, ready for `Passages` or `Snapshot`. A table gives
        a DataFrame that `read_counts` can read, indexed by the source's rows. A `Sum` is in its
        column ``edges``, and ``distance`` is in metres. A line has a row for each edge it covers.

    Other Parameters
    ----------------
    vehicles : optional
        Who was counted, as for `road_prior`; by default cars. Roads that are open to them are
        preferred. A commodity that has its own profile, such as "bicycle", follows that.
    max_angle : number, optional
        The greatest angle, in degrees, between a heading and its edge. By default it is 60, but 80
        for N, E, S and W, which agencies often give to a whole route.
    junctions : {"raise", "sum"}, optional
        What to do with a point on a junction. "sum" counts all its approaches together or, if the
        point has a heading, that one approach. If `two_way` is "sum", that is the default, with a
        warning.
    duplicates : {"raise", "sum", "mean"}
        What to do with several counts on one edge, as for `read_counts`.
    **reading
        `columns`, `classes`, `where`, `ignore`, `missing`, `unit`, `decimal`, `encoding`, `sheet`
        and `layer`, as for `read_counts`.

    Examples
    --------
    >>> G = nx.DiGraph([("west", "east"), ("east", "west")], crs="EPSG:4326")
    >>> G.add_nodes_from([("west", {"x": 24.94, "y": 60.17}), ("east", {"x": 24.95, "y": 60.17})])
    >>> nxb.snap_counts({(24.945, 60.1701, 90): 120, (24.945, 60.1701, "W"): 80}, G)
    {('west', 'east'): 120.0, ('east', 'west'): 80.0}
    """
    if isinstance(source, nx.Graph):
        raise InputError("The counts come first, then the graph: snap_counts(source, G).")
    check_keywords("snap_counts", reading, {*OPTION_NAMES} - {*_NOT_FOR_SNAPPING.split()})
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
        steps = [role for role in words.STEPS if role in table.roles]
        row |= {role: table.cell(counts.row[i], role) for role in steps}
    for role in ("commodity", "complete", "station"):
        if (value := getattr(series, role)) is not None or role in table.roles:
            row[role] = value
    if series.unit:
        row["unit"] = f"veh/{series.unit:.0f}s"
    distance = series.placement.distance
    return row | {"count": counts.value[i], "sd": counts.sd[i], "distance": distance}
