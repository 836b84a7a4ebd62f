"""From a table of counts to observations."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from .._errors import InputError, brief, listing
from .._observations.passages import Passages
from .._observations.snapshot import Snapshot
from .._prior.commodities import read_commodities
from .._values import choice, number, whole
from .count_rows import Count, RowReader, When, read_interval
from .header import Header
from .ids import Places
from .table import Table, read_table
from .unread import check_unread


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
    columns: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> list[Snapshot | Passages]:
    """Read a table with one count in each row, as observations for `solve`.

    A row gives a place (``node``; ``u``, ``v`` and perhaps ``key``; with ``w``, a turn), a time
    (``step`` for who is there; ``start`` and ``stop``, or ``interval``, for who passes) and a
    ``count``. It may give ``commodity``, ``sd`` and ``complete``. An empty count is unobserved.

    Parameters
    ----------
    source : path or DataFrame
        A CSV file, or with the ``tables`` extra an xlsx workbook.
    G : NetworkX graph
        The graph or line graph to be solved. The table's ids are matched to its own.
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
    interval : (start, stop) or "all", optional
        The time of the rows that give none.
    columns : mapping, optional
        The table's own names, as in ``{"count": "AADT"}``. None for a name ignores that column.
    decimal : {".", ","}, optional
        The decimal mark, where the table leaves it in doubt.
    encoding : str, optional
        The code page of a CSV file that is not Unicode.
    sheet : str, optional
        The sheet, where a workbook has counts on several.

    Returns
    -------
    list of Snapshot and Passages
        One for each time and commodity, in the order of the table.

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
    """
    table = read_table(source, Header(columns), encoding, sheet)
    return observations_in(
        [table],
        G,
        agents=agents,
        commodities=commodities,
        complete=complete,
        sd=sd,
        step=step,
        interval=interval,
        decimal=decimal,
    )


@dataclass
class _Group:
    """The rows of one time and commodity, and where each stands."""

    rows: dict[Any, tuple[str, Count]] = field(default_factory=dict)
    complete: bool | None = None

    def add(self, place: str, row: Count) -> None:
        if row.where in self.rows:
            first = self.rows[row.where][0].removeprefix(place.rpartition("row ")[0])
            raise InputError(
                f"a duplicate of {first}, which counts {brief(row.where)} for the same time and "
                "commodity. Add them up if they are parts of one count, or delete one."
            )
        self.rows[row.where] = place, row
        if row.complete is not None:
            if self.complete not in (None, row.complete):
                raise InputError("complete contradicts an earlier row of the same snapshot.")
            self.complete = row.complete


def observations_in(
    tables: list[Table],
    G: nx.Graph,
    *,
    agents: str,
    commodities: Any,
    complete: Any,
    sd: Any,
    step: Any,
    interval: Any,
    decimal: str | None,
    steps: int | None = None,
) -> list[Snapshot | Passages]:
    """Read several tables as one. With `steps`, a row beyond the last step is an error."""
    choice(agents, "agents", ("nodes", "edges"))
    if decimal is not None:
        choice(decimal, "decimal", (".", ","))
    sd = None if sd is None else number(sd, "sd")
    names = None if commodities is None else read_commodities(commodities).named
    places, default = Places(G, agents, decimal), _default_time(step, interval)
    groups: dict[tuple[When, Hashable], _Group] = {}
    for table in tables:
        check_unread(table, names)
        reader, observed = RowReader(table, places, names, decimal, default), False
        for label, cells in table.rows:
            try:
                row = reader.read(cells)
                if steps is not None and (last := row.when.step or row.when.stop or 0) > steps:
                    raise InputError(f"step {last} is past the end, with steps={steps}.")
                groups.setdefault((row.when, row.commodity), _Group()).add(table.place(label), row)
            except InputError as error:
                raise InputError(f"{table.place(label)}: {error}") from None
            observed |= row.value is not None
        if not observed:
            raise InputError(f"{table.name} has a header, but no counts.")
    _warn_of_gaps({when for when, _ in groups if when.stop})
    whole_steps = _complete_steps(complete, {when.step for when, _ in groups})
    found = (
        _observation(when, commodity, group, when.step in whole_steps, sd, places.states)
        for (when, commodity), group in groups.items()
    )
    return [observation for observation in found if observation.counts]


def _warn_of_gaps(intervals: set[When]) -> None:
    """People write 0-4, 5-9 for two intervals of five steps."""
    starts, stops = {when.start for when in intervals}, {when.stop or 0 for when in intervals}
    if len(starts) > 1 and all(start - 1 in stops for start in sorted(starts)[1:]):
        stop = sorted(starts)[1] - 1
        if starts.isdisjoint(stops):
            warnings.warn(
                f"One interval stops at step {stop} and the next starts at {stop + 1}, so the move "
                "between them is in neither. Intervals with no gap share a step, as in 0-5, 5-10.",
                stacklevel=4,
            )


def _default_time(step: Any, interval: Any) -> When | None:
    if step is not None and interval is not None:
        raise InputError("Pass step= or interval=, not both.")
    if step is not None:
        return When(whole(step, "step"))
    return None if interval is None else read_interval(interval)


def _complete_steps(complete: Any, present: set[int | None]) -> set[int]:
    steps = {t for t in present if t is not None}
    if complete is False or complete is None:
        return set()
    if not steps:
        raise InputError("complete= is about snapshots, but no row has a step.")
    if complete is True:
        return steps
    several = isinstance(complete, Iterable) and not isinstance(complete, str)
    chosen = {whole(t, "A step in complete") for t in (complete if several else [complete])}
    if absent := sorted(chosen - steps):
        raise InputError(
            f"complete= names step {absent[0]}, but the rows' steps are {listing(sorted(steps))}."
        )
    return chosen


def _observation(
    when: When,
    commodity: Hashable,
    group: _Group,
    complete: bool,
    sd: float | None,
    states: list[Any],
) -> Snapshot | Passages:
    rows = [row for _, row in group.rows.values() if row.value is not None]
    counts = {row.where: row.value for row in rows}
    own = {row.where: row.sd for row in rows if row.sd is not None}
    complete = complete if group.complete is None else group.complete
    if complete and (len(rows) < len(group.rows) or (own and sd)):
        # Spelled out, the zeros leave an empty cell unobserved and can take the default sd.
        counts |= {state: 0.0 for state in states if state not in group.rows}
        complete = False
    deviations = (dict.fromkeys(counts, sd) | own if sd else own) if own else sd
    if when.step is None:
        return Passages(counts, when.start, when.stop, commodity, deviations)
    return Snapshot(when.step, counts, commodity, complete, deviations)


@dataclass
class Period:
    """The counts of one period, for steady flows, and each key's station if the table says."""

    passages: list[Passages]
    stations: dict[Any, Any]


def read_periods(source: Any, G: nx.Graph, **options: Any) -> dict[str | None, Period]:
    """Return the counts by period. The key is None for a table that has no times."""
    found = read_counts(source, G, interval="all", **options)
    return {None: Period([one for one in found if isinstance(one, Passages)], {})}
