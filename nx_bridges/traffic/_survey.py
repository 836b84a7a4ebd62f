"""The counts that `estimate_traffic` is given, from the user's form to arrays on the streets.

`periods_of` takes them in any form, and returns them by period. `Readings` lines the periods up as
arrays. There, a *row* is one detector: a place, and a commodity or all of them. It has a count in
some periods. `Survey` says where the rows count, and to which stations those places belong.
"""

import math
import os
from collections import ChainMap, Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from .._core.arrays import Bools, Floats, Ints, group_sum, ratio
from .._core.steady_newton import ArcCounts
from .._utils.errors import InputError, KeywordError, amount, brief, listing, passing, warn
from .._utils.files import cleaned, is_missing
from .._utils.values import check_keywords, is_mapping
from ..bridge._observations import Observation, Passages, places_of
from ..bridge._prior import CompiledPrior
from ..bridge._problem import Problem, problem_of
from ..io._counts.reader import CountReader, CountSet, Period
from ..io._counts.sums import add_up_parts
from ..io._counts.table import OPTION_NAMES, Coded, CountOptions, Table, located, numbering, several
from ..io._counts.time_lines import spans_of
from ..roads._streets import Streets
from ._balance import RoutedTraffic
from ._stations import Distances, indicators, stations_of

# The forms in which counts are given


_NO_COUNTS = "There are no counts. Give at least one, as in {edge: count}."
_OWN_KEYWORDS = "stations activity banned_turns open_boundary coverage robust write prefix progress"
"""The keywords of `estimate_traffic` that are not about reading, to suggest for a misspelt one."""
_BY_EDGE = {"sd", "two_way", "missing", "duplicates"}
"""The options of reading that also apply to ``{edge: count}`` and to an edge attribute."""


def periods_of(
    streets: Streets, counts: Any, options: dict[str, Any], commodities: Any, vehicles: Any
) -> dict[Any, Period]:
    """Return the counts by period, in whichever form they came. `options` are the reader's."""
    known = {*OPTION_NAMES, *_OWN_KEYWORDS.split()} - {"agents"}
    check_keywords("estimate_traffic", options, known)
    if isinstance(counts, Observation):
        counts = [counts]
    if not isinstance(counts, str | os.PathLike) and not hasattr(counts, "__len__"):
        if not isinstance(counts, Iterable):
            usage = "{edge: count}, observations, a table or a file"
            raise InputError(f"The counts must be {usage}, not {brief(counts)}.")
        counts = list(counts)
    if isinstance(counts, Mapping | list | tuple):
        items = list(counts.values() if isinstance(counts, Mapping) else counts)
        if not items:
            raise InputError(_NO_COUNTS)
        if isinstance(counts, Mapping) and all(map(_is_period, items)):
            _refuse_options(options)
            pairs = counts.items()
            return {k: v if isinstance(v, Period) else Period.observed(v) for k, v in pairs}
        if any(isinstance(item, Observation) for item in items):
            _refuse_options(options)
            return {None: Period.observed(items)}
    if is_by_edge(streets, counts):
        _refuse_options(options.keys() - _BY_EDGE)
        return {None: _period_by_edge(streets, counts, options)}
    reading = CountOptions(agents="edges", commodities=commodities, vehicles=vehicles, **options)
    return CountReader(streets.scan.graph, reading).by_period(counts)


def _is_period(item: Any) -> bool:
    """Say whether an item is one period's counts, as the command or `read_counts` gives them."""
    is_list = isinstance(item, list | tuple)
    return isinstance(item, Period) or (is_list and any(isinstance(o, Observation) for o in item))


def _period_by_edge(streets: Streets, counts: Any, options: dict[str, Any]) -> Period:
    """Read ``{edge: count}`` or an edge attribute as a table, so that the options mean the same."""
    sd: Any = options.get("sd")
    if not isinstance(counts, str) and options.keys() <= {"sd"}:
        return Period([Passages(counts, sd=sd)], {})
    if isinstance(counts, str):
        name = f"The attribute {brief(counts)}"
        pairs = zip(streets.scan.edges, streets.scan.edge_items().values(counts), strict=True)
    else:
        name = "The counts"
        pairs = counts.items()
    cells = {key: _as_cell(value) for key, value in pairs}
    cells = {key: cell for key, cell in cells.items() if not is_missing(cell)}
    if not cells:
        raise InputError(_NO_COUNTS)
    sds = list(map(dict(sd.items()).get, cells)) if is_mapping(sd) else [sd] * len(cells)
    of_table = CountOptions.among(options | {"agents": "edges", "sd": None})
    columns = list(map(Coded.from_values, (cells, cells.values(), sds)))
    labels = np.fromiter(cells, object)
    table = Table(name, "edges", of_table, ["edges", "count", "sd"], labels, columns)
    period = CountReader(streets.scan.graph, of_table).by_period(table)[None]
    if isinstance(counts, str):
        _check_attribute(streets, table, period.passages[0].counts)
    return replace(period, sources={})  # The user knows these counts by their edges.


def _as_cell(value: Any) -> Any:
    """Return an edge's value as a table would hold it: None for NaN, and text for a non-number."""
    if isinstance(value, Real):
        return None if math.isnan(value) else value
    return None if value is None else cleaned(str(value))


def _check_attribute(streets: Streets, table: Table, counts: dict[Any, float]) -> None:
    """Warn of what a join in a GIS leaves: zeros for no count, and totals on both edges."""
    options = table.options
    if not several(options.missing) and 2 * sum(not n for n in counts.values()) > len(counts):
        advice = passing("missing", 0, "if 0 means that an edge was not counted")
        table.warn("most of the counts are 0, and are taken to mean no traffic.", advice)
    streets_counted = [edge for edge, n in counts.items() if n and _is_two_way(streets, edge)]
    twins = [(counts[e], counts[_reverse(e)]) for e in streets_counted if _reverse(e) in counts]
    if twins and not options.gives_totals and all(n == back for n, back in twins):
        problem = "both directions of each two-way street have the same count."
        advice = passing("two_way", "sum", "if it is the total of both")
        if options.two_way == "raise":
            raise table.error(problem, advice)
        table.warn(
            f"{problem} It is taken as that of one direction, so the street carries twice as much.",
            advice,
            "If that is right, pass the counts as {edge: count}.",
        )


def _reverse(edge: Any) -> Any:
    return edge[1], edge[0], *edge[2:]


def _is_two_way(streets: Streets, edge: Any) -> bool:
    """Say whether a key is an edge whose street may be driven in both directions."""
    position = streets.layout.position
    if edge not in position or _reverse(edge) not in position or edge[0] == edge[1]:
        return False
    return not streets.wrong_way[[position[edge], position[_reverse(edge)]]].any()


def is_by_edge(streets: Streets, counts: Any) -> bool:
    """Tell ``{edge: count}`` from ``{(x, y): count}``, and an edge attribute from a file."""
    if isinstance(counts, str):
        return counts in streets.scan.edge_items().names and not os.path.isfile(counts)
    if not is_mapping(counts):
        return False

    def is_point(key: Any) -> bool:
        """Say whether a key begins with two numbers that are not nodes, one of them a float."""
        if not isinstance(key, tuple) or key in streets.layout.position:
            return False
        xy = key[:2]
        are_numbers = all(isinstance(part, Real) for part in xy)
        has_float = any(isinstance(part, float) for part in xy)
        return are_numbers and has_float and not all(part in streets.scan.position for part in xy)

    return not all(is_point(key) for key, _ in counts.items())


def _period_problem(prior: CompiledPrior, period: Period) -> Problem:
    """Check one period's counts against the prior, and return them as a problem with no level."""
    seen = period.passages
    names = ["counts"] if len(seen) == 1 else [f"counts[{i}]" for i in range(len(seen))]
    for name, observation in zip(names, seen, strict=True):
        if not isinstance(observation, Observation):
            raise InputError(f"{name} is {brief(observation)}. Among observations, give Passages.")
    problem = problem_of(prior, observations=dict(zip(names, seen, strict=True)), level=1.0)
    if not len(problem.column("counts")):
        raise InputError(_NO_COUNTS)
    return replace(problem, level=None)


def warn_of_one_direction(streets: Streets, problems: Iterable[Problem], attribute: bool) -> None:
    """Warn if each street of an undirected graph has one count, which may be meant as its total.

    Counts in an edge `attribute` have had their own warning.
    """
    if streets.scan.graph.is_directed() or attribute:
        return
    keys = {key for problem in problems for seen in problem.observed for key in seen.keys}
    two_way = [key for key in keys if _is_two_way(streets, key)]
    all_edges = all(key in streets.layout.position for key in keys)
    if two_way and all_edges and keys.isdisjoint(map(_reverse, two_way)):
        warn(
            "The graph is undirected, but a count is taken as that of one direction, and the flow "
            "written on an edge adds both.",
            passing("two_way", "sum", "if each count is of both directions"),
        )


def _refuse_options(names: Iterable[str]) -> None:
    if names := sorted(names):
        raise KeywordError(
            f"estimate_traffic() got the keyword argument {names[0]!r}, which has no effect on "
            "counts in this form. It is an option for reading a table or a file."
        )


# The counts of all periods as arrays


POOLED = -1
"""The commodity of a count of all vehicles. As an index, it comes after the commodities."""
_TRUSTED_SD = 0.1
"""In a mean of counts, one with an sd of this share of its size has half the weight."""
_OTHER_TRAFFIC = passing("vehicles", "bicycle", "or the like for other traffic")


class Readings:
    """What every row counted in every period.

    Attributes
    ----------
    problem : Problem
        It has the rows, checked against the graph. Of several periods, its counts mean nothing.
    counts, sd : array of shape (periods, rows)
        A count is NaN where the row is silent. A row that counted all the parts of a period, such
        as its four quarters, has their sum there.
    rates : dict
        Each period's `Period.rate`, by its name.
    sources : mapping
        The row and the site of each place that a table gave.
    """

    def __init__(self, prior: CompiledPrior, periods: Mapping[Any, Period]) -> None:
        self.periods = list(periods)
        self.rates = {name: period.rate for name, period in periods.items()}
        distinct = {id(period.sources): period.sources for period in periods.values()}
        self.sources = ChainMap(*distinct.values())
        if len(periods) == 1:
            self.problem = _period_problem(prior, *periods.values())
            self.counts, self.sd = (self.problem.column(name)[None] for name in ("counts", "sd"))
        else:
            self._align(prior, periods)
            add_up_parts(spans_of(periods), list(self.rates.values()), self.counts, self.sd)
        observed = self.problem.observed
        self.keys = [key for counts in observed for key in counts.keys]
        commodities = [POOLED if seen.commodity is None else seen.commodity for seen in observed]
        self.commodity: Ints = np.repeat(commodities, [len(counts.keys) for counts in observed])
        self.counting = ArcCounts.stacked(self.problem.count_sets(), self.problem.chain).matrix
        """Each row adds up arcs of the flattened (commodity, arc) array."""

    def _align(self, prior: CompiledPrior, periods: Mapping[Any, Period]) -> None:
        """Give each place and commodity one row, or more if a period counts it more than once.

        The rows come in blocks: one for a commodity's first set of counts in any period, another
        for its second, and so on.
        """
        blocks: dict[tuple[Hashable, int], dict[Any, int]] = defaultdict(numbering)
        filling = []
        for t, (name, period) in enumerate(periods.items()):
            repeats = Counter[Hashable]()
            for counted in _count_sets(prior, name, period):
                repeats[counted.commodity] += 1
                block = counted.commodity, repeats[counted.commodity]
                rows = np.fromiter(map(blocks[block].__getitem__, counted.places), np.intp)
                filling.append((t, block, rows, counted))
        everywhere = [
            Passages(dict.fromkeys(keys, 1.0), commodity=commodity)
            for (commodity, _), keys in blocks.items()
        ]
        self.problem = _period_problem(prior, Period(everywhere, {}))
        *starts, size = accumulate(map(len, blocks.values()), initial=0)
        first_row = dict(zip(blocks, starts, strict=True))
        self.counts = np.full((len(periods), size), np.nan)
        self.sd = np.zeros(self.counts.shape)
        for t, block, rows, counted in filling:
            self.counts[t, first_row[block] + rows] = counted.values
            self.sd[t, first_row[block] + rows] = 0.0 if counted.sd is None else counted.sd
        self.sd[np.isnan(self.sd)] = 0.0

    def problem_of(self, counts: Floats, sd: Floats) -> Problem:
        """Return the problem in which the rows have these counts, or are silent at NaN."""
        observed_now = []
        span = slice(0)
        for observed in self.problem.observed:
            span = slice(span.stop, span.stop + len(observed.keys))
            filled = replace(observed, counts=counts[span], sd=sd[span])
            silent = np.isnan(filled.counts)
            if not silent.all():
                observed_now.append(filled.only(~silent) if silent.any() else filled)
        return replace(self.problem, observed=observed_now)

    def key(self, row: int) -> Any:
        """Return a row's place, or ``(place, commodity)`` if it counts one commodity."""
        if (k := self.commodity[row]) == POOLED:
            return self.keys[row]
        return self.keys[row], self.problem.commodities.names[k]


def _count_sets(prior: CompiledPrior, name: Any, period: Period) -> list[CountSet]:
    """Return a period's counts as arrays.

    There may be thousands of periods, so plain counts are taken without meeting the graph. Anything
    else goes the slow way, which reads every form and names every fault.
    """
    with suppress(AttributeError, TypeError, ValueError):
        sets = [seen if isinstance(seen, CountSet) else _plain(seen) for seen in period.counted]
        if any(len(s.values) for s in sets) and all(np.isfinite(s.values).all() for s in sets):
            return sets
    try:
        problem = _period_problem(prior, period)
        if any(observed.kind != "Passages" for observed in problem.observed):
            raise InputError("With several periods, every observation must be Passages.")
    except InputError as error:
        raise InputError(located(f"Period {brief(name)}", error)) from None
    names: dict[int | None, Hashable] = {None: None, **dict(enumerate(problem.commodities.names))}
    return [CountSet(names[s.commodity], s.keys, s.counts, s.sd) for s in problem.observed]


def _plain(seen: Passages) -> CountSet:
    """Return `Passages` of valid numbers by key as arrays, and raise for anything else."""
    counts = np.fromiter(seen.counts.values(), float)
    by_key = isinstance(seen.sd, dict) and [seen.sd.get(key, 0) for key in seen.counts]
    sd = np.array(by_key or seen.sd or 0.0, dtype=float)
    values = np.append(counts, sd)
    if seen.start or seen.stop or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError
    return CountSet(seen.commodity, seen.counts, counts, sd)


def trust(counts: Floats, sd: Floats) -> Floats:
    """Return each count's weight in a mean: 1 for the surest, and near 0 for a far vaguer one."""
    if not sd.any():
        return 1.0 * ~np.isnan(counts)
    # The weight is 1 / (1 + (sd / size)²). The median keeps a count of 0 from having no size.
    size = _TRUSTED_SD * (counts + np.nanmedian(counts) + 1e-9 * np.nanmax(counts))
    weight = np.nan_to_num(1 / (1 + np.minimum(ratio(sd, size), 1e100) ** 2))
    return ratio(weight, weight.max())


class Survey:
    """The places where the rows count, in an order that does not depend on that of the rows.

    Attributes
    ----------
    usable : array of bool
        The rows that some trip can touch. The others are named in a warning, and left out.
    on_street : array of bool
        The usable rows that count passages. A `Total` of trips is fitted, but never held out.
    place : array of int
        The place of each row on a street. Other rows have place 0.
    keys, station
        The key and the station of each place.
    passing : sparse array of shape (places, edges)
        The share of each edge's traffic that a place sees: 1, or for a turn its routed share.
    size : array
        The sum of those shares, such as 2 for both directions of a street.
    averaging : sparse array of shape (places, edges)
        `passing`, scaled so that it takes a mean over each place's edges.
    is_edge, is_street : array of bool
        Whether each place is one edge, and whether it is the two directions of one street.
    share : array of shape (commodities, places)
        Each commodity's share of the routed traffic there.
    """

    def __init__(
        self,
        streets: Streets,
        distances: Distances,
        routed: RoutedTraffic,
        readings: Readings,
        named: Mapping[Any, Hashable],
        in_table: Mapping[Any, Hashable],
    ) -> None:
        self.commodity = readings.commodity
        self.commodities = len(routed.on_arcs)
        self.usable: Bools = readings.counting @ routed.on_arcs.ravel() > 0
        _name_unusable(readings, self.usable)
        is_total = np.array(readings.problem.column("kind"), dtype=str) == "Total"
        self.on_street: Bools = self.usable & ~is_total
        rows = np.flatnonzero(self.on_street)
        if not len(rows):
            raise InputError("A Total alone does not say where the traffic is. Count some street.")

        keys = [readings.keys[row] for row in rows.tolist()]
        typical = np.nanmean(readings.counts[:, rows], axis=0)
        self.keys, station = stations_of(
            streets, distances, keys, self.commodity[rows], typical, named, in_table
        )
        self.station: Ints = station
        number = {key: place for place, key in enumerate(self.keys)}
        self.place: Ints = np.zeros(len(self.usable), dtype=np.intp)
        self.place[rows] = [number[key] for key in keys]

        # Any one row of a place has its arcs: once for one commodity, or once for each if pooled.
        first = rows[np.unique(self.place[rows], return_index=True)[1]]
        chain = routed.chain
        onto_arcs = indicators(np.tile(np.arange(len(chain.src)), self.commodities))
        once = np.where(self.commodity[first] == POOLED, 1 / self.commodities, 1)
        counted = sparse.csr_array((readings.counting[first] @ onto_arcs) * once[:, None])
        traffic = counted @ routed.on_arcs.T
        self.share: Floats = traffic.T / traffic.sum(axis=1)

        # An arc belongs to the edge that it enters or, if it ends a trip, to the one it leaves.
        edge = np.where(chain.dst < chain.size - 1, chain.dst, chain.src)
        of_edge = ratio(routed.on_arcs.sum(axis=0), routed.total.flow[edge])
        self.passing = sparse.csr_array((counted * of_edge) @ indicators(edge))
        self.passing.eliminate_zeros()
        self.size: Floats = self.passing.sum(axis=1)
        self.averaging = sparse.csr_array(self.passing / self.size[:, None])
        self.is_edge: Bools = np.array([key in streets.layout.position for key in self.keys])
        self.is_street: Bools = np.array(list(map(_is_both_directions, self.keys)))

    def by_place(self, values: Floats, weight: Floats) -> Floats:
        """Return the rows' weighted means by commodity, the pooled last, and by place, or NaN."""
        shape = self.commodities + 1, len(self.keys)
        cell = self.commodity % shape[0] * shape[1] + self.place  # The remainder puts POOLED last.
        weight = weight * self.on_street
        totals = group_sum(np.where(np.isnan(values), 0.0, weight * values), cell, math.prod(shape))
        weights = group_sum(weight, cell, math.prod(shape))
        return (totals / np.where(weights > 0, weights, np.nan)).reshape(shape)

    def completed(self, table: Floats) -> Floats:
        """Add to a table by place what follows from it: a total, or the one class that it lacks."""
        classes, pooled = table[:POOLED], table[POOLED]
        lacking = np.isnan(classes) & (self.share > 0)
        counted = np.nansum(classes, axis=0)
        rest = np.where(lacking.sum(axis=0) == 1, np.maximum(pooled - counted, 0.0), np.nan)
        total = np.where(np.isnan(pooled) & ~lacking.any(axis=0), counted, pooled)
        return np.vstack([np.where(lacking, rest, classes), total])


def _is_both_directions(key: Any) -> bool:
    edge, *others = places_of(key)
    return len(others) == 1 and others[0] == _reverse(edge)


def _name_unusable(readings: Readings, usable: Bools) -> None:
    """Warn of counts on closed roads, and refuse a period that has no others."""
    is_counted = ~np.isnan(readings.counts)
    is_lost = ~(is_counted & usable).any(axis=1)
    largest = np.nan_to_num(readings.counts[~is_lost]).max(axis=0, initial=0.0)
    if (missed := ~usable & (largest > 0)).any():
        warn(_untouched(readings, largest, missed), _OTHER_TRAFFIC)
    if is_lost.any():
        t = int(is_lost.argmax())
        period = f"Period {brief(readings.periods[t])}: " if len(is_lost) > 1 else ""
        fact = _untouched(readings, readings.counts[t], is_counted[t])
        raise InputError(f"{period}{fact}", _OTHER_TRAFFIC)


def _untouched(readings: Readings, counts: Floats, rows: Bools) -> str:
    texts = []
    for row in np.flatnonzero(rows).tolist():
        k = readings.commodity[row]
        who = "" if k == POOLED else f" for {brief(readings.problem.commodities.names[k])}"
        texts.append(f"{amount(counts[row])}{who} at {brief(readings.keys[row])}")
    return (
        f"No trip can touch the count of {listing(texts, quote=False)}: the road or turn is "
        "closed to the vehicle, so its flow is 0. Check the place and its direction."
    )
