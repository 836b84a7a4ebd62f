"""A result as the columns of a long table, one period at a time.

The columns say where, when and who, under the names that `read_counts` reads, then how many, and
last what else is known of the street.
"""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, product, repeat
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats
from .._utils.errors import InputError
from .._utils.memory import memory_limit
from .._utils.values import choice, is_list, unquoted
from ..bridge._flows import Flows, contents
from ..bridge._graph import Layout, Parked, Scan
from ..bridge._observations import Sum, places_of
from ..bridge._result import Solved
from ..bridge._steady_result import TripsThrough, edge_positions
from ..traffic._traffic_result import TrafficResult
from ..traffic._validation import Validation

# --------------------------------------------------------------------------------------------------
# What tables and maps show beside a street's flow: its name, class, interval and counts.


_TAGS = {"street_name": ("name", "ref"), "road_class": ("highway",)}
"""Each label, and the edge attributes that give it. A motorway often has a number but no name."""
_NO_TEXT = {"", "nan", "None", "<NA>"}
"""What pandas and GraphML leave in place of a missing value."""
NOT_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
"""The characters that XML, and so a workbook, cannot hold. A label gets a stand-in for each."""

Labels = dict[str, list[str | None]]
"""The "street_name" and the "road_class" of each edge. A label that no edge has is left out."""


class Measurement(NamedTuple):
    """A measured number of passages, and what the validation made of it."""

    place: Any
    edges: tuple[int, ...]
    """The positions in ``result.edges`` of the edges counted together, or that a turn leaves."""
    is_turn: bool
    commodity: Hashable
    steps: tuple[int | None, int | None]
    """The first step and the step after the last. A steady count has neither."""
    value: float
    held_out: float | None
    """The estimate made without this count's station."""
    is_suspect: bool
    is_discounted: bool
    """Whether this suspect was taken for a broken detector, and left out of the estimate."""


def graph_labels(scan: Scan) -> Labels:
    """Return the labels of a graph's edges, in the order of the scan."""
    edges = scan.edge_items()
    wanted = {tag for tags in _TAGS.values() for tag in tags} & edges.names
    return street_labels({tag: edges.values(tag) for tag in wanted})


def street_labels(attributes: Mapping[str, Sequence[Any]]) -> Labels:
    """Return the labels, given ``{attribute: its value on each edge}``."""
    labels = {}
    for label, tags in _TAGS.items():
        columns = [map(_text, attributes[tag]) for tag in tags if tag in attributes]
        texts = [next(filter(None, choices), None) for choices in zip(*columns, strict=True)]
        if any(texts):
            labels[label] = texts
    return labels


def street_name(labels: Labels, position: int, edge: Any) -> str:
    """Return the name of the edge at a position, or its two ends if it has no name."""
    return ("street_name" in labels and labels["street_name"][position]) or f"{edge[0]} → {edge[1]}"


def _text(value: Any) -> str | None:
    """Return an attribute as text. An edge merged from several ways has a list of values."""
    parsed = unquoted(value)
    if is_list(parsed) or isinstance(parsed, set | frozenset):
        return " / ".join(sorted(set(filter(None, map(_text, parsed))))) or None
    return None if str(value) in _NO_TEXT else NOT_XML.sub("\ufffd", str(value))


def measured(result: Any, *, validated: bool = False) -> list[Measurement]:
    """Return the counts of passages that a result was fitted to. A simulation has none.

    Validating a traffic estimate takes time, so its verdicts are added only if `validated`.
    """
    if not isinstance(result, Solved):
        return []
    position, counts = edge_positions(contents(result)), []
    validation = Validation()
    if validated and isinstance(result, TrafficResult):
        validation = result.validation
    suspects = {suspect[:2] for suspect in validation.suspects}
    discounted = {suspect[:2] for suspect in validation.discounted}
    for row in result.fit():
        if row.kind != "Passages":
            continue
        place, parts = row.key, places_of(row.key)
        is_turn = not all(part in position for part in parts)
        edges = tuple(position[part if part in position else part[0]] for part in parts)
        key = place if row.commodity is None else (place, row.commodity)
        held_out, steps = validation.estimated.get(key), (row.start, row.stop)
        verdict = held_out, (key, row.count) in suspects, (key, row.count) in discounted
        counts.append(Measurement(place, edges, is_turn, row.commodity, steps, row.count, *verdict))
    return counts


def interval(result: Flows, commodity: Hashable) -> tuple[Floats, Floats] | None:
    """Return the low and the high flow on each edge, or None if the result has no intervals."""
    extra = contents(result).extra
    stem = "flow" if commodity is None or len(result.commodities) == 1 else f"flow_{commodity}"
    # The values are computed on demand, so only the names are searched.
    return (extra[f"{stem}_low"], extra[f"{stem}_high"]) if f"{stem}_low" in list(extra) else None


# --------------------------------------------------------------------------------------------------
# A result as the columns of a long table, one period at a time.


OF_COUNTS = ("fit", "validation")
"""These quantities have a row for each count. The others have a row for each place."""
QUANTITIES = ("flow", "marginal", "turns", "waiting", "parking", "creation", "parked", *OF_COUNTS)
AT_A_STEP = ("marginal", "parked")
"""These quantities count agents at a step. The others count events between two steps."""
IN_TIME = (*AT_A_STEP, "waiting")
"""A steady flow has none of these quantities."""
ROW_BYTES, SHAPE_BYTES = 150, 1000
"""About what a row takes in memory as Python objects, and what it takes in a GIS layer."""

Columns = dict[str, Any]
"""Each column is a list of plain values, in which None is blank, or an array in which NaN is."""
Results = Flows | Mapping[Any, Flows] | TripsThrough


class Place(NamedTuple):
    """What a row is about: a "node", an "edge", a "turn", a "lot", a "sum" of places, or "none"."""

    kind: str
    key: Any


class Rows(NamedTuple):
    """The columns of some rows, and the place of each row."""

    columns: Columns
    places: Sequence[Place]


def is_periods(result: Any) -> bool:
    """Say whether `result` is ``{period: result}``, judging by its first value."""
    return isinstance(result, Mapping) and isinstance(next(iter(result.values()), None), Flows)


@dataclass
class ResultTable:
    """The table of a result: one row for each period, time, commodity and place, in that order.

    The first five fields are the arguments of `to_frame`. The streets are labelled from `scan`, or
    else from a traffic result's own tags. With `through`, flows are of the trips via that place.
    """

    result: Any
    what: str = "flow"
    by_step: bool | None = None
    by_commodity: bool = True
    zeros: bool = True
    scan: Scan | None = None
    through: Any = None
    _commodity: Hashable = None
    _places: dict[Layout, Rows] = field(default_factory=dict)
    """The columns that say where, which all the periods of one estimate share."""

    def __post_init__(self) -> None:
        choice(self.what, "what", QUANTITIES)
        if self.by_step is None:
            self.by_step = self.what in AT_A_STEP
        choice(self.by_step, "by_step", (True, False))
        if isinstance(trips := self.result, TripsThrough):
            if self.what != "flow":
                raise InputError(f'The trips through a place have only a "flow", no {self.what!r}.')
            self.result, self.through, self._commodity = trips.result, trips.place, trips.commodity
        self.has_periods = is_periods(self.result)
        self.periods: Mapping[Any, Any] = self.result if self.has_periods else {None: self.result}
        first = next(iter(self.periods.values()))
        self._labels: Labels = {}
        if self.scan is not None:
            self._labels, edges = graph_labels(self.scan), self.scan.edges
        elif isinstance(first, TrafficResult):
            self._labels, edges = street_labels(first.street_tags), first.edges
        self._label_row = {edge: i for i, edge in enumerate(edges)} if self._labels else {}

    def parts(self) -> Iterator[Rows]:
        """Yield the rows of each period. Periods need not all have the same columns."""
        for period in self.periods:
            columns, places = self._rows(self.periods[period])
            first = {"period": [period] * len(places)} if self.has_periods else {}
            yield Rows(first | columns, places)

    def whole(self, row_bytes: int = ROW_BYTES) -> Rows:
        """Return all the rows, as lists. A column that a period lacks is blank there."""
        parts = self.parts()
        first = next(parts)
        check_memory(len(first.places) * len(self.periods), row_bytes)
        listed, names = [first, *parts], list[str]()
        for part in listed:
            names = merged_names(names, part.columns)
        columns = {name: [cell for part in listed for cell in cells(part, name)] for name in names}
        return Rows(columns, [place for part in listed for place in part.places])

    def _rows(self, result: Any) -> Rows:
        if not isinstance(result, Flows):
            raise InputError(
                f"result must be what a solver or simulate returns, not {type(result).__name__}."
            )
        if self.what in OF_COUNTS:
            columns, places = _fit(result) if self.what == "fit" else _validation(result)
            return Rows(columns | self._label_columns(places), places)
        if contents(result).is_steady and (self.by_step or self.what in IN_TIME):
            asked = f"what={self.what!r}" if self.what in IN_TIME else "by_step=True"
            raise InputError(f"A steady flow has no steps, so {asked} has no meaning for it.")
        return self._quantity(result)

    def _quantity(self, result: Flows) -> Rows:
        """Return a run of all the places for each time and commodity."""
        held, at_step = contents(result), self.what in AT_A_STEP
        steps, (where, places) = held.chain.steps, self._where(result)
        times: Sequence[Any] = range(steps + at_step) if self.by_step else [None]
        split = self.by_commodity and self._commodity is None
        commodities = (split and result.commodities) or (self._commodity,)
        runs = list(product(times, commodities))
        check_memory(len(runs) * len(places))

        def per_run(values: Iterable[Any]) -> list[Any]:
            return list(chain.from_iterable(repeat(value, len(places)) for value in values))

        columns = {name: where[name] * len(runs) for name in where if name not in self._labels}
        if at_step and self.by_step:
            columns["step"] = per_run(t for t, _ in runs)
        elif not at_step and not held.is_steady:
            columns["start"] = per_run(t or 0 for t, _ in runs)
            columns["stop"] = per_run(steps if t is None else t + 1 for t, _ in runs)
        if commodities != (None,):
            columns["commodity"] = per_run(commodity for _, commodity in runs)
        values = np.concatenate([self._values(result, *run) for run in runs])
        if at_step and not self.by_step:
            values /= steps + 1
        columns["flow" if self.what == "turns" else self.what] = values
        labels = {name: where[name] * len(runs) for name in where if name in self._labels}
        if self.what == "flow" and self.through is None:
            columns |= _intervals(result, commodities) | labels
            if self._labels or isinstance(result, TrafficResult):
                columns |= _measurements(result, runs)
        columns |= labels
        if self.zeros:
            return Rows(columns, list(places) * len(runs))
        keep = values != 0
        for name, column in columns.items():
            columns[name] = list(compress(column, keep)) if type(column) is list else column[keep]
        return Rows(columns, list(compress(list(places) * len(runs), keep)))

    def _where(self, result: Flows) -> Rows:
        """Return the places that have the quantity, with the columns that name and label them."""
        layout = contents(result).layout
        if layout not in self._places:
            kind = place_kind(self.what, layout.on_edges)
            if kind == "lot" and not layout.reservoirs:
                raise InputError("Nobody is parked in this result. population= turns parking on.")
            lists = {
                "node": "nodes",
                "edge": "edges",
                "turn": "turn_pairs",
                "lot": "parking_states",
            }
            places = [Place(kind, key) for key in getattr(result, lists[kind])]
            columns = _place_columns(layout, places, {kind}) | self._label_columns(places)
            self._places = {layout: Rows(columns, places)}
        return self._places[layout]

    def _label_columns(self, places: Sequence[Place]) -> Columns:
        """Label each place by its edge, or by its first edge if it is a turn or a sum."""
        rows = [self._label_row.get(_first_edge(place)) for place in places if self._labels]
        if all(row is None for row in rows):
            return {}
        return {
            name: [None if row is None else texts[row] for row in rows]
            for name, texts in self._labels.items()
        }

    def _values(self, result: Flows, t: int | None, commodity: Hashable) -> Floats:
        if self.through is not None and self.what == "flow":
            return np.array(list(TripsThrough(result, self.through, commodity).values()))
        if self.what == "parked":
            held = contents(result)
            return held.on_states(t, commodity)[len(held.layout.states) :]
        return getattr(result.arrays, self.what)(t, commodity)


def place_kind(what: str, on_edges: bool) -> str:
    """Return the kind of place that has the quantity `what`."""
    state = "edge" if on_edges else "node"
    kinds = {"flow": "edge", "turns": "turn", "parked": "lot", "marginal": state, "waiting": state}
    return kinds.get(what, "node")


def check_memory(rows: int, row_bytes: int = ROW_BYTES) -> None:
    """Refuse more rows than this machine could hold at once."""
    if rows * row_bytes > (limit := memory_limit(None)):
        raise InputError(
            f"{rows:,} values do not fit in this machine's memory, which holds about "
            f"{limit / row_bytes:,.0f}. Ask for totals over the steps or periods. A .csv or "
            ".parquet file is written one period at a time, and can take any number of periods."
        )


def cells(rows: Rows, name: str) -> list[Any]:
    """Return a column as a list of plain values, with None for a blank."""
    column = rows.columns.get(name)
    if isinstance(column, np.ndarray):
        blank = np.isnan(column)
        return (np.where(blank, np.array(None), column) if blank.any() else column).tolist()
    return [None] * len(rows.places) if column is None else column


def merged_names(known: Iterable[str], more: Iterable[str]) -> list[str]:
    """Return the names of both sets of columns. A new column goes after its left neighbour."""
    names, position = list(known), 0
    for name in more:
        if name not in names:
            names.insert(position, name)
        position = names.index(name) + 1
    return names


# The columns beside a flow


def _intervals(result: Flows, commodities: Sequence[Hashable]) -> Columns:
    """Return the interval of each row's flow. Rows of one commodity also get that of the total."""
    if (total := interval(result, None)) is None:
        return {}
    if len(commodities) == 1:
        return {"flow_low": total[0], "flow_high": total[1]}
    names, bounds = ["total_flow_low", "total_flow_high"], [*np.tile(total, len(commodities))]
    separate: list[Any] = [interval(result, commodity) for commodity in commodities]
    if any(separate):
        blank = np.full(np.shape(total), np.nan)
        names += ["flow_low", "flow_high"]
        bounds.extend(np.hstack([ends or blank for ends in separate]))
    return dict(zip(names, bounds, strict=True))


def _measurements(result: Flows, runs: Sequence[tuple[int | None, Hashable]]) -> Columns:
    """Return the counts that were made on each row's edge, in a column for each thing counted.

    "measured" compares with the row's own flow. With "_sum" the count covers other edges too, as a
    two-way count does, and with "total_" it covers all the commodities. Repeats are averaged.
    """
    held, counts = contents(result), [count for count in measured(result) if not count.is_turn]
    size, is_alone = len(held.layout.edges), len(result.commodities) <= 1
    whole_time = (None, None) if held.is_steady else (0, held.chain.steps)
    by_column: dict[str, dict[int, list[float]]] = {}
    for run, (t, commodity) in enumerate(runs):
        steps = whole_time if t is None else (t, t + 1)
        for count in counts:
            is_its_own = is_alone or count.commodity == commodity
            if count.steps == steps and (is_its_own or count.commodity is None):
                name = "total_" * (not is_its_own) + "measured" + "_sum" * (len(count.edges) > 1)
                for edge in count.edges:
                    row = run * size + edge
                    by_column.setdefault(name, {}).setdefault(row, []).append(count.value)
    columns = {name: np.full(size * len(runs), np.nan) for name in sorted(by_column)}
    for name, by_row in by_column.items():
        columns[name][list(by_row)] = [sum(values) / len(values) for values in by_row.values()]
    return columns


# The tables with a row for each count


def _fit(result: Flows) -> Rows:
    if not isinstance(result, Solved):
        raise InputError('A simulation has no counts to fit: what="fit" needs the result of solve.')
    held, fits = contents(result), list(result.fit())
    places = [
        Place("none", None)
        if fit.kind == "Total"
        else _counted_place(held.layout, fit.key, moves=fit.kind == "Passages")
        for fit in fits
    ]
    columns: Columns = {"kind": [fit.kind for fit in fits], **_place_columns(held.layout, places)}
    if not held.is_steady:
        columns["step"] = [f.start if f.stop is None and f.kind != "Total" else None for f in fits]
        columns["start"] = [None if fit.stop is None else fit.start for fit in fits]
        columns["stop"] = [fit.stop for fit in fits]
    columns["commodity"] = [fit.key if fit.kind == "Total" else fit.commodity for fit in fits]
    for name in ("count", "sd", "fitted", "residual", "geh"):
        columns[name] = [getattr(fit, name) for fit in fits]
    return Rows(columns, places)


def _validation(result: Flows) -> Rows:
    """Each count has its estimate from the other stations, unless there were too few of those."""
    if not isinstance(result, TrafficResult):
        raise InputError('what="validation" needs the result of estimate_traffic.')
    layout, counts = contents(result).layout, measured(result, validated=True)
    places = [_counted_place(layout, count.place, moves=True) for count in counts]
    columns: Columns = {
        **_place_columns(layout, places),
        "commodity": [count.commodity for count in counts],
        "count": [count.value for count in counts],
        "held_out": [count.held_out for count in counts],
        "suspect": [count.is_suspect for count in counts],
        "discounted": [count.is_discounted for count in counts],
    }
    return Rows(columns, places)


# The columns that say where


def _counted_place(layout: Layout, key: Any, *, moves: bool) -> Place:
    """Return the place that a count's key names. `moves` says that it counts passages."""
    if isinstance(key, Sum):
        return Place("sum", tuple(_counted_place(layout, one, moves=moves) for one in key.places))
    if isinstance(key, Parked):
        return Place("lot", key)
    if layout.on_edges:
        return Place("edge" if key in layout.position else "turn", key)
    return Place("edge" if moves else "node", key)


def _first_edge(place: Place) -> Any:
    kind, key = place
    if kind == "sum":
        return _first_edge(key[0])
    return key[0] if kind == "turn" else key if kind == "edge" else None


def _place_columns(layout: Layout, places: Sequence[Place], kinds: Iterable[str] = ()) -> Columns:
    """Return the columns of these places, and those of `kinds` even if no place needs them."""
    has_keys = bool(layout.edges) and len(layout.edges[0]) == 3
    edge, turn = ["u", "v", "key"][: 2 + has_keys], ["w", "next_key"][: 1 + has_keys]
    names = {"node": ["node"], "edge": edge, "turn": edge + turn, "lot": ["lot"], "sum": ["sum"]}
    present = {*kinds, *(place.kind for place in places)}
    columns: Columns = {
        name: [None] * len(places) for kind in names if kind in present for name in names[kind]
    }
    for row, place in enumerate(places):
        for name, cell in zip(names.get(place.kind, ()), _place_cells(place), strict=False):
            columns[name][row] = cell
    return columns


def _place_cells(place: Place) -> tuple[Any, ...]:
    kind, key = place
    if kind == "turn":
        return (*key[0], *key[1][1:])
    if kind == "sum":
        return (" + ".join(repr(part.key) for part in key),)
    if kind == "lot":
        return (key.lot,)
    return key if kind == "edge" else (key,)
