"""The public functions that read counts, and the reader that runs the stages for them.

Counts come out of the stages as arrays. For flows in time they become observations. For steady
flows they stay arrays, in a `Period` each, because a year of hours is large as dicts.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ..._core.arrays import Floats, Ints
from ..._utils.errors import InputError, arg, brief, listing, no_effect, passing, require, warn
from ..._utils.files import is_missing, plain
from ..._utils.signatures import did_you_mean, plain_signature
from ..._utils.values import check_keywords, is_mapping, number, whole
from ...bridge._commodities import read_commodities
from ...bridge._observations import Passages, Snapshot, Sum
from ...roads._geometry import read_crs
from . import locate, periods, words
from .columns import (
    CountColumns,
    check_unread_commodities,
    check_unread_times,
    lay_out,
    warn_of_unread_kinds,
)
from .ids import GraphIds, station_name
from .rows import (
    blank_rows,
    drop_uncounted_sites,
    merged,
    name_commodities,
    read_rows,
    without_totals,
)
from .snap import Snapper
from .sources import read_table
from .table import OPTION_NAMES, CountOptions, Counts, Groups, Series, Table, several
from .times import BY_PERIOD, GIVE_A_TIME, TO_STEPS, Clock, Steps, read_interval, read_times

SNAPPING_OPTIONS = ("crs", "max_distance", "max_angle", "junctions")
"""The options that apply only to counts at coordinates."""
_NOT_FOR_SNAPPING = "agents commodities complete sd step interval period edge_id"
_FILE_OPTIONS = {
    "sheet": ({"xlsx"}, "a workbook"),
    "layer": ({"layer"}, "a GIS file"),
    "encoding": ({"csv", "layer"}, "a text file"),
}
"""The options that apply only to some kinds of table, and what to call those."""


class Rates(dict[Any, float]):
    """``{place: count}`` that remembers two fields of its `Period`, for `estimate_traffic`."""

    rate: float | None = None
    sources: dict[Any, str] | None = None


class CountSet(NamedTuple):
    """The counts of one time and commodity, as arrays. NaN means no count, or no sd."""

    commodity: Hashable
    places: Any
    values: Floats
    sd: Floats | float | None
    """Each count's own, or one for all."""

    def by_place(self) -> tuple[dict[Any, float], Any]:
        """Return a table's counts and their sd, as an observation takes them."""

        def as_dict(numbers: Floats) -> dict[Any, float]:
            known = ~np.isnan(numbers + self.values)
            return dict(zip(self.places[known].tolist(), numbers[known].tolist(), strict=True))

        sd = as_dict(self.sd) if isinstance(self.sd, np.ndarray) else self.sd
        return as_dict(self.values), sd

    def passages(self, period: "Period") -> Passages:
        """Return a table's counts as an observation for a steady flow."""
        values, sd = self.by_place()
        counts = Rates(values)
        counts.rate = period.rate
        counts.sources = period.sources
        return Passages(counts, commodity=self.commodity, sd=sd)


@dataclass
class Period:
    """The counts of one period, for steady flows, and the station of each key that has one."""

    counted: list[Any]
    """A `CountSet` for each commodity of a table, or else the observations that the user gave."""
    stations: dict[Any, Any]
    rate: float | None = None
    """If the counts are rates, the seconds that they are per. NaN if they may or may not be."""
    sources: dict[Any, str] = field(default_factory=dict)
    """Where each place is counted, as in "row 12, site 'A17'". A table's periods share one dict."""

    @classmethod
    def observed(cls, observations: Iterable[Any]) -> "Period":
        """Return the period of some observations, which may have come from `read_counts`."""
        counted = list(observations)
        counts = (getattr(seen, "counts", None) for seen in counted)
        read = [each for each in counts if isinstance(each, Rates)]
        rate = next((each.rate for each in read if each.rate is not None), None)
        return cls(counted, {}, rate, (read and read[0].sources) or {})

    @property
    def passages(self) -> list[Any]:
        return [s.passages(self) if isinstance(s, CountSet) else s for s in self.counted]


class CountReader:
    """Reads count tables for one graph. `seconds` is the length of a step, if it has none."""

    def __init__(
        self,
        G: nx.Graph,
        options: CountOptions,
        streets: nx.Graph | None = None,
        seconds: float | None = None,
    ) -> None:
        self._options = options
        self._graph = graph = GraphIds(G, options, streets)
        self._streets = G if streets is None and not graph.is_line_graph else streets
        if seconds is None and graph.is_line_graph and G.graph.get("step") is not None:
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
            advice = f"Pass the street graph as {arg('streets', ...)}."
            raise InputError("Counts at coordinates cannot go on a line graph.", advice)
        return Snapper(self._streets, self._options)

    def counts(self, source: Any, purpose: str) -> Counts:
        """Return one count for each place, time and commodity.

        `purpose` is "steps", "steady", or "snapping" for a table that is to be read again.
        """
        sources = source if isinstance(source, list | tuple) else [source]
        if not sources:
            raise InputError("There are no counts to read.")
        counts = Counts.end_to_end([self._counts_in(table, purpose) for table in sources])
        self._warn_of_idle_options(counts, purpose)
        if self._period is not None:
            counts = periods.within(counts, self._period, purpose == "steps")
        counts = periods.without_repeated_hour(counts)
        counts = merged(counts, self._options.duplicates, self._options.two_way)
        if purpose != "snapping":
            counts = without_totals(counts, self._names)
        for table in self.tables:
            warn_of_unread_kinds(table, counts)
        return counts

    def _counts_in(self, source: Any, purpose: str) -> Counts:
        """Return the counts of one table, each with its place and its time."""
        options = self._options
        snapping = purpose == "snapping"
        graph_crs = None if self._streets is None else self._streets.graph.get("crs")
        table = read_table(source, options, graph_crs)
        self.tables.append(table)
        counted = lay_out(table, None if snapping else self._graph, purpose == "steady")
        if not snapping:
            drop_uncounted_sites(table)
        sorted_columns = table.timed, table.unread  # Reading the times changes these.
        try:
            counts = self._unplaced_counts(table, counted, purpose)
        except InputError:
            # A row with no count is never at fault, whatever its other cells hold.
            is_blank = blank_rows(table)
            if is_blank.all() or not is_blank.any() or table.may_be_complete:
                raise
            table.keep(~is_blank)
            table.timed, table.unread = sorted_columns
            counts = self._unplaced_counts(table, counted, purpose)
        if table.by_coordinates:
            counts = locate.by_coordinates(table, counts, self._snapper)
        else:
            counts = locate.by_ids(table, counts, self._graph)
            locate.warn_of_carriageways(table, counts, lambda: self._snapper)
        for series in counts.series.items:
            if series.station is None and series.placement.further:  # A street is one station.
                series.station = station_name(series.place)
        return periods.close_spans(table, counts)

    def _unplaced_counts(self, table: Table, counted: list[CountColumns], purpose: str) -> Counts:
        """Return the counts of one table, each with its time and its commodity."""
        steady = purpose == "steady"
        by_clock = steady or (purpose == "steps" and bool(self.seconds))
        find = any(group.when for group in counted) or (by_clock and not self._options.gives_time)
        pool_dates = steady and not (self._period and self._period.day)
        times = read_times(table, by_clock, find, pool_dates)
        check_unread_times(table, times, self.seconds)
        check_unread_commodities(table, self._names)
        counts = read_rows(table, counted, times)
        if purpose != "snapping":
            name_commodities(table, counts, self._names)
        return counts

    def _warn_of_idle_options(self, counts: Counts, purpose: str) -> None:
        """Name each option that the user gave and that has no effect on these tables."""
        options = self._options
        tables = self.tables
        crs = read_crs(options.crs, arg("crs"))
        idle: dict[str, str] = {}
        if not any(table.by_coordinates for table in tables):
            idle |= dict.fromkeys(SNAPPING_OPTIONS, "the counts are placed by ids, not coordinates")
        elif crs and any(table.crs not in (None, crs) for table in tables):
            idle["crs"] = "a GeoDataFrame has its own"
        for name, (applies_to, noun) in _FILE_OPTIONS.items():
            if not any(table.kind in applies_to for table in tables):
                idle[name] = f"the counts are not in {noun}"
        if purpose == "steady":
            idle |= dict.fromkeys(("step", "interval", "complete"), "steady flows have no steps")
        elif None not in counts.when.items:
            idle |= dict.fromkeys(("step", "interval"), "every row gives its own time")
        if options.gives_totals and not any(map(_may_be_total, counts.series.items)):
            idle["two_way"] = "every count has a direction, or is not that of an edge"
        for name in filter(options.is_given, idle):
            warn(no_effect(name, idle[name]))
        titles = [name for table in tables for name in table.names]
        for name in several(options.ignore):
            # The command passes a name with a comma in it both whole and in parts.
            if "," not in str(name) and not any(plain(name) in plain(title) for title in titles):
                hint = did_you_mean(name, filter(None, titles))
                warn(f"{arg('ignore')} names {brief(name)}, which is not a column.{hint}")

    # Steady flows

    def by_period(self, source: Any) -> dict[str | None, Period]:
        """Return the counts of each period, in the table's own unit, in order of time."""
        counts = self.counts(source, "steady")
        if self._period is not None:
            counts = periods.add_up(counts, self._period)
        as_given = counts
        counts = periods.one_time_for_each_name(as_given)
        periods.warn_of_overruled(counts, as_given)
        for when in counts.when.items:
            if isinstance(when, Steps) and when.step is not None:
                problem = "a step gives a snapshot, but steady flows need passages."
                raise counts.error(counts.when.first_row(when), problem)
        self._check_kinds(counts)
        times = periods.in_order(counts.when.items)
        if times[1:] and not Groups(counts.codes("place")).differ(counts.when.codes).any():
            warn(f"No place has counts in more than one of the {len(times):,} periods.")
        by_time = self._periods_of(counts.take(counts.is_observed))
        by_name = {when and str(when): by_time[when] for when in times if when in by_time}
        empty = [str(when) for when in times if when and when not in by_time]
        if not by_name:
            raise InputError("No count is left: those that were chosen are all unobserved.")
        if empty and len(by_name) == 1:  # A lone period has no name, so the gap would not show.
            warn(f"Every count of {listing(empty, 3)} is unobserved, so only one period is left.")
        return by_name

    def _periods_of(self, counts: Counts) -> dict[Any, Period]:
        """Return the period of each time. All the counts must have a value."""
        same_time = Groups(counts.when.codes)
        unit = counts.series.floats(lambda series: series.unit or 0)
        unit = np.where(unit, unit, counts.when.floats(lambda t: getattr(t, "length", 0) or 0))
        if (is_odd := same_time.unlike_first(unit)).any():
            problem = "this count is in another unit than the first of its period."
            raise counts.error(np.argmax(is_odd), problem)

        @cache
        def stations(codes: bytes) -> dict[Any, Any]:
            """Return the stations of some series. Periods with the same series share the dict."""
            present = (counts.series.items[code] for code in np.frombuffer(codes, dtype=int))
            return {series.place: series.station for series in present}

        has_station = counts.series.where(lambda series: series.station is not None)
        sources = counts.sources()
        by_time = {}
        for rows in same_time.all_rows():
            codes = counts.series.codes[rows[has_station[rows]]].astype(int)
            when = counts.when[rows[0]]
            rate = _rate(counts.series[rows[0]], when)
            by_time[when] = Period([], stations(codes.tobytes()), rate, sources)
        for rows, counted in self._count_sets(counts):
            by_time[counts.when[rows[0]]].counted.append(counted)
        return by_time

    def _count_sets(self, counts: Counts) -> Iterator[tuple[Ints, CountSet]]:
        """Yield the counts of each time and commodity, with their positions."""
        default_sd = self._options.sd
        has_sd = counts.is_observed & ~np.isnan(counts.sd)
        places = np.fromiter((series.place for series in counts.series.items), object)
        for rows in Groups(counts.when.codes, counts.codes("commodity")).all_rows():
            sd: Floats | float | None = default_sd
            if has_sd[rows].any():
                sd = np.where(has_sd[rows], counts.sd[rows], default_sd or np.nan)
            commodity = counts.series[rows[0]].commodity
            counted_at = places[counts.series.codes[rows]]
            yield rows, CountSet(commodity, counted_at, counts.value[rows], sd)

    # Flows in time

    def in_time(self, source: Any, steps: int | None = None) -> list[Snapshot | Passages]:
        """Return observations by step. With `steps`, a row beyond the last step is an error."""
        options = self._options
        default = None if options.interval is None else read_interval(options.interval)
        if options.step is not None:
            default = Steps(whole(options.step, "step"))
        counts = as_given = self.counts(source, "steps")
        if self.seconds:
            counts, self.origin = periods.to_steps(counts, self.seconds, self._period)
        counts = counts.retimed(lambda when: when or default)
        for i in Groups(counts.when.codes).first.tolist():
            self._check_time(counts, i, steps)
        self._check_kinds(counts)
        counts = self._without_rates(counts, steps)
        periods.warn_of_overruled(counts, as_given)
        _warn_of_gaps({when for when in counts.when.items if when.stop})
        complete = _complete_steps(options.complete, {when.step for when in counts.when.items})
        return [seen for seen in self._observations(counts, complete) if seen.counts]

    def _check_time(self, counts: Counts, i: int, steps: int | None) -> None:
        """Refuse count i unless its time is in steps, and within the last of them."""
        when = counts.when[i]
        if when is None:
            table = counts.series[i].table
            fact = f"this row does not say when. {GIVE_A_TIME}"
            for_all = f"For the whole table, pass {arg('step', ...)} or {arg('interval', 'all')}."
            timed = [column for column in table.unread if table.time_kinds.get(column) == "clock"]
            if timed and not self.seconds:
                fact += f" {listing(table.titles(timed))} is not read as a time."
                raise counts.error(i, fact, TO_STEPS, for_all, BY_PERIOD)
            rate = passing("unit", "veh/day", "or the like too, if it counts more than those steps")
            raise counts.error(i, fact, for_all, rate if self.seconds else "", BY_PERIOD)
        if isinstance(when, Clock):
            fact = f"{str(when)!r} is a date or a time of day, but the steps have no length."
            raise counts.error(i, fact, TO_STEPS, BY_PERIOD)
        if steps is not None and (last := when.step or when.stop or 0) > steps:
            raise counts.error(i, f"step {last} is past the end, with {arg('steps', steps)}.")

    def _check_kinds(self, counts: Counts) -> None:
        """Refuse a kind of place that does not go with its time: a step, or an interval."""
        on_edges = self._graph.on_edges
        edges = arg("agents", "edges")
        is_snapshot = counts.when.where(lambda when: getattr(when, "step", None) is not None)
        kinds = counts.series.map(lambda series: (series.placement.kind, series.complete))
        for i in Groups(kinds.codes, is_snapshot).first.tolist():
            kind, complete = kinds[i]
            error = partial(counts.error, i)
            if complete and not is_snapshot[i]:
                raise error("only a snapshot can be complete, and this is an interval.")
            if kind == "turn" and not on_edges:
                raise error("u, v and w name a turn.", f"Counting turns needs {edges}.")
            if kind == "turn" and is_snapshot[i]:
                raise error("a turn is counted over an interval.", "Give start and stop.")
            if kind in ("node", "parked") and not is_snapshot[i]:
                raise error("an interval counts passages, which need an edge.", "Give u and v.")
            if kind == "node" and on_edges:
                raise error("this counts a node, but the agents are on edges.", "Give u and v.")
            if kind == "edge" and is_snapshot[i] and not on_edges:
                fact = "an edge with a step counts who is on it, but the agents are on nodes."
                raise error(fact, f"Pass {edges}, or for passages give start and stop.")

    def _without_rates(self, counts: Counts, steps: int | None) -> Counts:
        """Turn each rate into the count over its interval, if the seconds of that are known."""

        def seconds_of(when: Steps) -> float | None:
            if self.seconds and when.step is None and (stop := when.stop or steps):
                return (stop - when.start) * self.seconds
            return None

        unit = counts.series.floats(lambda series: series.unit)
        share = counts.when.floats(seconds_of) / unit
        for table in counts.series.take(np.isnan(share) & (unit > 0)).map(lambda s: s.table).items:
            self._check_rate(table)
        share = np.nan_to_num(share, nan=1.0)
        return replace(counts, value=counts.value * share, sd=counts.sd * share)

    def _check_rate(self, table: Table) -> None:
        """Refuse rates that cannot be converted, unless the user has named their column."""
        options = self._options
        remedies = [TO_STEPS, BY_PERIOD]
        if self.seconds:
            remedies = [passing("interval", "0-N", "with the last step for N, to convert it")]
        remedies.append(passing("unit", "count", "only if each number is its interval's count"))
        named = options.classes or "count" in options.renamed or "unit" in table.roles
        if options.unit or not named:
            name = brief(table.title(table.roles["count"]) if "count" in table.roles else "count")
            wanted = "numbers of agents, not a rate over an unknown time"
            raise table.header_error(f"the column {name} must hold {wanted}.", *remedies)
        if self.seconds or "unit" in table.roles:
            table.warn("the counts are rates, but are read as they are.", *remedies)

    def _observations(
        self, counts: Counts, complete_steps: set[int]
    ) -> Iterator[Snapshot | Passages]:
        """Yield the observation of each step or interval, and each commodity."""
        stated = counts.series.floats(lambda series: series.complete)
        for rows, counted in self._count_sets(counts):
            step, start, stop = counts.when[rows[0]]
            values, sd = counted.by_place()
            if step is None:
                yield Passages(values, start, stop, counted.commodity, sd)
                continue
            complete = step in complete_steps
            if len(stating := rows[~np.isnan(stated[rows])]):
                complete = bool(stated[stating[0]])
                if len(others := stating[stated[stating] != complete]):
                    fact = "complete contradicts an earlier row of the same snapshot."
                    raise counts.error(others[0], fact)
            # Writing out the zeros lets an empty cell stay unobserved, and a zero have an sd.
            mixes_sds = isinstance(sd, dict) and self._options.sd
            if complete and (len(values) < len(rows) or mixes_sds):
                listed = set(counted.places)
                empty = [state for state in self._graph.states if state not in listed]
                values |= dict.fromkeys(empty, 0.0)
                if mixes_sds:
                    sd |= dict.fromkeys(empty, self._options.sd)
                complete = False
            yield Snapshot(step, values, counted.commodity, complete, sd)


def _rate(series: Series, when: Any) -> float | None:
    """Return `Period.rate`. Under the header "AADT", an hour's number is as often its own count."""
    table = series.table
    is_stated = table.options.unit or "unit" in table.roles
    is_short = (getattr(when, "length", None) or words.DAY) < words.DAY
    return np.nan if is_short and not is_stated and (series.unit or 0) >= words.DAY else series.unit


def _may_be_total(series: Series) -> bool:
    """Say whether ``two_way`` bears on a series."""
    has_no_direction = is_missing(series.direction) and series.placement.kind == "edge"
    return has_no_direction or isinstance(series.place, Sum) or words.is_both_ways(series.direction)


def _warn_of_gaps(intervals: set[Steps]) -> None:
    """Warn of intervals such as 0-4 and 5-9, which are probably meant to leave no gap."""
    starts, stops = {when.start for when in intervals}, {when.stop or 0 for when in intervals}
    later = sorted(starts)[1:]
    if later and all(start - 1 in stops for start in later) and starts.isdisjoint(stops):
        warn(
            f"One interval stops at step {later[0] - 1} and the next starts at {later[0]}, so the "
            "move between them is in neither. Intervals with no gap share a step, as in 0-5, 5-10."
        )


def _complete_steps(complete: Any, present: set[int | None]) -> set[int]:
    """Return the steps that the option ``complete`` names. `present` has those of the rows."""
    steps = {t for t in present if t is not None}
    name = arg("complete", ...)
    if complete is False or complete is None:
        return set()
    if not steps:
        raise InputError(f"{name} is about snapshots, but no row has a step.")
    if complete is True:
        return steps
    is_list = isinstance(complete, Iterable) and not isinstance(complete, str)
    chosen = {whole(t, "A step in complete") for t in (complete if is_list else [complete])}
    if absent := sorted(chosen - steps):
        known = listing(sorted(steps))
        raise InputError(f"{name} names step {absent[0]}, but the rows' steps are {known}.")
    return chosen


# The public functions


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
    passages = {name: counted.passages for name, counted in reader.by_period(source).items()}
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
        seen = counts.take(counts.is_observed)
        return {seen.series[i].place: value for i, value in enumerate(seen.value.tolist())}
    labels = [counts.series[i].table.labels[row] for i, row in enumerate(counts.row)]
    rows = [_snapped_row(counts, i) for i in range(len(counts))]
    frame = require("pandas", "gis").DataFrame(rows, labels, dtype=object)
    return frame.astype(dict.fromkeys(("count", "sd", "distance"), float))


def _snapped_row(counts: Counts, i: int) -> dict[str, Any]:
    """Return count i as a row of a count table. The ids keep their types."""
    series = counts.series[i]
    table = series.table
    if isinstance(series.place, Sum):
        row: dict[str, Any] = {"u": None, "v": None, "edges": series.place}
    else:
        row = dict(zip(("u", "v", "key"), series.place, strict=False))
    if isinstance(when := counts.when[i], Clock):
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
