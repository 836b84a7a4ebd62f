"""From a table of counts to observations: the stages in order, and the public functions."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import networkx as nx

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief, listing, warn
from .._files.cells import is_missing
from .._observations.passages import Passages
from .._observations.snapshot import Snapshot
from .._observations.sum import Sum
from .._optional import require
from .._prior.commodities import read_commodities
from .._signature import plain_signature
from .._values import is_mapping, number, whole
from . import locate, periods, words
from .columns import lay_out, score_header
from .merge import check_times, merge, warn_of_unread, without_totals
from .options import BY_PERIOD, TO_STEPS, Options, passing, problem
from .places import Places
from .rows import check_commodity_column, name_commodities, read_rows
from .snap import Snapper
from .table import Count, Table, read_table
from .times import GIVE_A_TIME, Clock, Steps, read_interval, read_times, time_kind

_FOR_TABLES = "columns classes where ignore missing unit unplaced decimal encoding sheet"
_FOR_SNAPPING = "crs vehicles max_distance max_angle too_far two_way junctions"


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
    duplicates: str = "raise",
    unplaced: str = "raise",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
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
    _check_keywords("read_counts", snapping, _FOR_SNAPPING)
    reading = Reading(G, Options.among(locals() | snapping), streets)
    if by_period:
        return {name: own.passages for name, own in reading.by_period(source).items()}
    if period is None or reading.seconds:
        return reading.in_time(source)
    found = reading.by_period(source)
    if len(found) > 1:
        advice = passing("period", next(iter(found)), "for one")
        raise problem(f"{period!r} holds the periods {listing(list(found))}.", advice, BY_PERIOD)
    return found.popitem()[1].passages


@plain_signature
def snap_counts(
    source: Any,
    G: nx.Graph,
    *,
    crs: Any = None,
    vehicles: Any = None,
    max_distance: float = Options.max_distance,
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
    _check_keywords("snap_counts", reading, _FOR_TABLES)
    counts = Reading(G, Options.among(locals() | reading), G).counts(source, "snapping")
    if is_mapping(source):
        return {count.place: count.value for count in counts}
    labels = [count.table.labels[count.row] for count in counts]
    frame = require("pandas", "osm").DataFrame(list(map(_row, counts)), labels, dtype=object)
    return frame.astype(dict.fromkeys(("count", "sd", "distance"), float))


def _check_keywords(function: str, given: Mapping[str, Any], known: str) -> None:
    if unknown := [name for name in given if name not in known.split()]:
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")


def _row(count: Count) -> dict[str, Any]:
    """Return a snapped count's cells in a count table. The ids keep their types."""
    cells = {role: count.table.cell(count.row, role) for role in count.table.roles}
    if isinstance(count.place, Sum):
        row: dict[str, Any] = {"u": None, "v": None, "edges": count.place}
    else:
        row = dict(zip(("u", "v", "key"), count.place, strict=False))
    if isinstance(count.when, Clock):
        hours = str(count.when._replace(day="")) or None
        row |= {"date": count.when.day or None, "step" if "step" in cells else "time": hours}
    else:
        row |= {role: cells[role] for role in words.STEPS if role in cells}
    if "commodity" in cells or count.commodity is not None:
        row["commodity"] = count.commodity
    row |= {role: cells[role] for role in ("complete", "station") if role in cells}
    if count.unit:
        row["unit"] = f"veh/{count.unit:.0f}s"
    return row | {"count": count.value, "sd": count.sd, "distance": count.distance}


@dataclass
class Period:
    """The counts of one period, for steady flows, and each key's station if the table says."""

    passages: list[Passages]
    stations: dict[Any, Any]


def read_periods(source: Any, G: nx.Graph, **options: Any) -> dict[str | None, Period]:
    """Return the counts on a street graph by period. `options` are those of `read_counts`."""
    return Reading(G, Options(agents="edges", **options)).by_period(source)


class Reading:
    """Reads tables against one graph. `seconds` is the length of a step, if not the graph's."""

    def __init__(
        self,
        G: nx.Graph,
        options: Options,
        streets: nx.Graph | None = None,
        seconds: float | None = None,
    ) -> None:
        self._options = options
        self._places = places = Places(G, options.agents, options.decimal)
        self._streets = G if streets is None and not places.is_line_graph else streets
        if seconds is None and places.is_line_graph and G.graph.get("step") is not None:
            seconds = number(G.graph["step"], "The graph's 'step'")
        self.seconds = seconds
        self._period = None if options.period is None else periods.read_period(options.period)
        commodities = options.commodities
        self._names = None if commodities is None else read_commodities(commodities).named
        self.tables: list[Table] = []
        self.origin: Clock | None = None
        """The time of step 0, once times of day have become steps."""

    @cached_property
    def _snapper(self) -> Snapper:
        if self._streets is None:
            advice = Advice("Pass the street graph as ", Argument("streets", asked=True), ".")
            raise problem("Counts at coordinates cannot go on a line graph.", advice)
        return Snapper(self._streets, self._options)

    def counts(self, source: Any, purpose: str) -> list[Count]:
        """Return one count for each place, time and commodity.

        `purpose` is "steps", "steady", or "snapping" for a table that is to be read again.
        """
        sources = source if isinstance(source, list | tuple) else [source]
        counts = [count for one in sources for count in self._counts_in(one, purpose)]
        if not counts:
            raise InputError("There are no counts to read.")
        periods.close_spans(counts)
        if self._period is not None:
            counts = periods.within(counts, self._period, purpose == "steps")
        counts = merge(counts, self._options.duplicates)
        if purpose != "snapping":
            counts = without_totals(counts, self._names)
        for table in self.tables:
            warn_of_unread(table, [c for c in counts if c.table is table])
        return counts

    def _counts_in(self, source: Any, purpose: str) -> list[Count]:
        options, snapping = self._options, purpose == "snapping"
        table = read_table(source, options, partial(score_header, options.renamed))
        self.tables.append(table)
        counted = lay_out(table, None if snapping else self._places.nodes, purpose == "steady")

        by_clock = purpose == "steady" or (purpose == "steps" and bool(self.seconds))
        wide = any(one.when for one in counted)
        times = read_times(table, by_clock, find=wide or (by_clock and not options.gives_time))
        check_times(table, times, self.seconds)
        check_commodity_column(table, self._names)

        counts = read_rows(table, counted, times)
        if not snapping:
            name_commodities(table, counts, self._names)
        if table.at_points:
            return locate.by_points(table, counts, self._snapper)
        return locate.by_ids(table, counts, self._places)

    def by_period(self, source: Any) -> dict[str | None, Period]:
        """Return `Passages` with no start or stop, in the table's own unit, in order of time."""
        counts = self.counts(source, "steady")
        if self._period is not None:
            counts = periods.add_up(counts, self._period)
        groups: dict[Any, list[Count]] = defaultdict(list)
        for count in counts:
            if isinstance(count.when, Steps) and count.when.step is not None:
                raise count.error("a step gives a snapshot, but steady flows need passages.")
            self._check_kind(count, snapshot=False)
            groups[None if count.when == Steps() else count.when].append(count)
        places = [{count.place for count in own} for own in groups.values()]
        if places[1:] and sum(map(len, places)) == len(set().union(*places)):
            names = [str(t.names[i]) for t in self.tables for i in t.timed if t.values(i)[1:]]
            advice = passing("ignore", names, "to take them as of one period")
            said = f"No place has counts in more than one of the {len(groups):,} periods."
            warn(Message(said, advice if names else ""))
        found, empty = {}, []
        for when in periods.in_order(groups):
            if seen := [count for count in groups[when] if count.value is not None]:
                found[when and str(when)] = self._period_of(seen)
            elif when:
                empty.append(str(when))
        if not found:
            raise InputError("No count is left: those that were chosen are all unobserved.")
        if empty and len(found) == 1:  # a lone period goes unnamed, so the gap would not show
            warn(f"Every count of {listing(empty, 3)} is unobserved, so only one period is left.")
        return found

    def _period_of(self, counts: list[Count]) -> Period:
        when, groups = counts[0].when, defaultdict(list)
        lasts = when.length if isinstance(when, Clock) else None
        for count in counts:
            if (count.unit or lasts) != (counts[0].unit or lasts):
                raise count.error("this count is in another unit than the first of its period.")
            groups[count.commodity].append(count)
        named = ((count.place, count.table.cell(count.row, "station")) for count in counts)
        return Period(
            [self._observation(Steps(), who, own, False) for who, own in groups.items()],
            {place: name for place, name in named if not is_missing(name)},
        )

    def in_time(self, source: Any, steps: int | None = None) -> list[Snapshot | Passages]:
        """Return observations by step. With `steps`, a row beyond the last step is an error."""
        options = self._options
        default = None if options.interval is None else read_interval(options.interval)
        if options.step is not None:
            default = Steps(whole(options.step, "step"))
        counts = self.counts(source, "steps")
        if self.seconds:
            self.origin = periods.to_steps(counts, self.seconds, self._period)
        groups: dict[tuple[Steps, Hashable], list[Count]] = defaultdict(list)
        as_they_are = {}
        for count in counts:
            count.when = count.when or default
            when: Steps = count.when
            self._check_time(count, steps)
            self._check_kind(count, snapshot=when.step is not None)
            if count.unit and not self._convert_rate(count, steps):
                as_they_are[count.table] = count
            groups[when, count.commodity].append(count)
        for count in as_they_are.values():
            self._check_rate(count)
        _warn_of_gaps({when for when, _ in groups if when.stop})
        whole_steps = _complete_steps(options.complete, {when.step for when, _ in groups})
        found = (
            self._observation(when, commodity, group, when.step in whole_steps)
            for (when, commodity), group in groups.items()
        )
        return [observation for observation in found if observation.counts]

    def _check_time(self, count: Count, steps: int | None) -> None:
        when = count.when
        if when is None:
            step, interval = Argument("step", asked=True), Argument("interval", "all")
            advice = Advice("For the whole table, pass ", step, " or ", interval, ".")
            rate = passing("unit", "veh/day", "or the like too, if it counts more than those steps")
            said = f"this row does not say when. {GIVE_A_TIME}"
            timed = [i for i in count.table.unread if time_kind(count.table, i) == "clock"]
            if timed and not self.seconds:
                said += f" {listing(count.table.titles(timed))} is not read as a time."
                raise count.error(said, TO_STEPS, advice, BY_PERIOD)
            raise count.error(said, advice, *([rate] if self.seconds else []), BY_PERIOD)
        if isinstance(when, Clock):
            said = "is a date or a time of day, but the graph's steps have no length."
            raise count.error(f"{str(when)!r} {said}", TO_STEPS, BY_PERIOD)
        if steps is not None and (last := when.step or when.stop or 0) > steps:
            raise count.error(f"step {last} is past the end, with ", Argument("steps", steps), ".")

    def _check_kind(self, count: Count, snapshot: bool) -> None:
        """A step never stands for passages, nor an interval for a snapshot."""
        if count.complete and not snapshot:
            raise count.error("only a snapshot can be complete, and this row has an interval.")
        edges = Argument("agents", "edges")
        match count.kind, snapshot, self._places.on_edges:
            case "turn", _, False:
                raise count.error("u, v and w name a turn. Counting turns needs ", edges, ".")
            case "node" | "parked", False, _:
                raise count.error("an interval counts passages, which need an edge (u and v).")
            case "turn", True, _:
                said = "a turn is counted over an interval."
                raise count.error(f"{said} Give start and stop, not a step.")
            case "edge", True, False:
                said = "an edge and a step count who is on that edge, but the agents are on nodes."
                otherwise = ", or, for passages, give start and stop in place of step."
                raise count.error(said, " Pass ", edges, otherwise)
            case "node", _, True:
                raise count.error("this counts a node, but the agents are on edges. Give u and v.")

    def _convert_rate(self, count: Count, steps: int | None) -> bool:
        """Turn a rate into the count over its interval, if the seconds of that are known."""
        stop = count.when.stop or steps
        if not (self.seconds and stop and count.unit) or count.when.step is not None:
            return False
        share = (stop - count.when.start) * self.seconds / count.unit
        count.value, count.sd = count.value and count.value * share, count.sd and count.sd * share
        return True

    def _check_rate(self, count: Count) -> None:
        """A rate that cannot be converted is read as it is only if the user has named it."""
        table, options = count.table, self._options
        advice = [TO_STEPS, BY_PERIOD]
        if self.seconds:
            advice = [passing("interval", "0-N", "with the last step for N, to convert it")]
        advice.append(passing("unit", "count", "only if each number is the count of its interval"))
        named = options.classes or "count" in options.renamed or "unit" in table.roles
        if options.unit or not named:
            name = table.names[table.roles["count"]] if "count" in table.roles else "count"
            said = f"the column {brief(name)} must hold numbers of agents, but holds a rate."
            raise table.header_error(said, " The seconds that it covers are unknown.", *advice)
        if self.seconds or "unit" in table.roles:
            table.warn("the counts are rates, but are read as they are.", *advice)

    def _observation(
        self, when: Steps, commodity: Hashable, group: list[Count], complete: bool
    ) -> Any:
        sd, seen = self._options.sd, [count for count in group if count.value is not None]
        values = {count.place: count.value for count in seen}
        own = {count.place: count.sd for count in seen if count.sd is not None}
        stated = [count for count in group if count.complete is not None]
        for count in stated:
            if count.complete != stated[0].complete:
                raise count.error("complete contradicts an earlier row of the same snapshot.")
            complete = bool(count.complete)
        if complete and (len(seen) < len(group) or (own and sd)):
            # Spelled out, the zeros leave an empty cell unobserved and can take the default sd.
            listed = {count.place for count in group}
            values |= {state: 0.0 for state in self._places.states if state not in listed}
            complete = False
        deviations = (dict.fromkeys(values, sd) | own if sd else own) if own else sd
        if when.step is None:
            return Passages(values, when.start, when.stop, commodity, deviations)
        return Snapshot(when.step, values, commodity, complete, deviations)


def _warn_of_gaps(intervals: set[Steps]) -> None:
    """People write 0-4, 5-9 for two intervals of five steps."""
    starts, stops = {when.start for when in intervals}, {when.stop or 0 for when in intervals}
    later = sorted(starts)[1:]
    if later and all(start - 1 in stops for start in later) and starts.isdisjoint(stops):
        warn(
            f"One interval stops at step {later[0] - 1} and the next starts at {later[0]}, so the "
            "move between them is in neither. Intervals with no gap share a step, as in 0-5, 5-10."
        )


def _complete_steps(complete: Any, present: set[int | None]) -> set[int]:
    steps, name = {t for t in present if t is not None}, Argument("complete", asked=True)
    if complete is False or complete is None:
        return set()
    if not steps:
        raise problem(name, " is about snapshots, but no row has a step.")
    if complete is True:
        return steps
    several = isinstance(complete, Iterable) and not isinstance(complete, str)
    chosen = {whole(t, "A step in complete") for t in (complete if several else [complete])}
    if absent := sorted(chosen - steps):
        said = f" names step {absent[0]}, but the rows' steps are {listing(sorted(steps))}."
        raise problem(name, said)
    return chosen
