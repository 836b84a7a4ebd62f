"""A result as the columns of a long table, in plain Python values.

The columns say where, when and who, under the names that `read_counts` reads, and then how many.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain, compress, product, repeat
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats
from .._errors import InputError
from .._graph.layout import Layout, Parked
from .._observations.sum import Sum
from .._prior.memory import memory_limit
from .._results.flows import Flows, contents
from .._results.solved import Solved
from .._traffic.estimator import TrafficResult
from .._values import choice

OF_COUNTS = ("fit", "validation")
"""These have a row for each count. The rest have one for each place."""
QUANTITIES = ("flow", "marginal", "turns", "waiting", "parking", "creation", "parked", *OF_COUNTS)
AT_A_STEP = ("marginal", "parked")
"""These count agents at a step. The rest count events between two steps."""
IN_TIME = (*AT_A_STEP, "waiting")
"""Steady flows have none of these."""
_ROW_BYTES = 80
"""About the least that a row takes: a float as an object and in an array, and six pointers."""

Columns = dict[str, Sequence[Any]]
Results = Flows | Mapping[Any, Flows]


class Place(NamedTuple):
    """A "node", an "edge", a "turn", a "lot", a "sum" of places, or "none"."""

    kind: str
    key: Any


class Tidy(NamedTuple):
    """A table, and the place of each of its rows."""

    columns: Columns
    places: Sequence[Place]


def tidy(result: Any, what: str, by_step: bool | None, by_commodity: bool, zeros: bool) -> Tidy:
    """Return one row for each period, time, commodity and place, in that order."""
    if (
        isinstance(result, Mapping)
        and result
        and all(isinstance(r, Flows) for r in result.values())
    ):
        return _stacked({p: tidy(r, what, by_step, by_commodity, zeros) for p, r in result.items()})
    if not isinstance(result, Flows):
        raise InputError(
            f"result must be what a solver or simulate returns, not {type(result).__name__}."
        )
    if choice(what, "what", QUANTITIES) == "fit":
        return _fit(result)
    if what == "validation":
        return _validation(result)
    by_step = what in AT_A_STEP if by_step is None else choice(by_step, "by_step", (True, False))
    if contents(result).is_steady and (by_step or what in IN_TIME):
        asked = f"what={what!r}" if what in IN_TIME else "by_step=True"
        raise InputError(f"Steady flows have no steps, which {asked} needs.")
    return _quantity(result, what, bool(by_step), by_commodity, zeros)


def place_kind(what: str, on_edges: bool) -> str:
    """Return the kind of place that has the quantity `what`."""
    state = "edge" if on_edges else "node"
    kinds = {"flow": "edge", "turns": "turn", "parked": "lot", "marginal": state, "waiting": state}
    return kinds.get(what, "node")


def check_memory(values: int) -> None:
    """Refuse more values than this machine could hold as Python objects."""
    if values * _ROW_BYTES > (limit := memory_limit(None)):
        raise InputError(
            f"{values:,} values do not fit in this machine's memory, which holds about "
            f"{limit / _ROW_BYTES:,.0f}. Ask for totals over the steps."
        )


def _quantity(result: Flows, what: str, by_step: bool, by_commodity: bool, zeros: bool) -> Tidy:
    of, at_step = contents(result), what in AT_A_STEP
    steps, places = of.chain.steps, _places(result, what)
    times: Sequence[Any] = range(steps + at_step) if by_step else [None]
    names = result.commodities if by_commodity and result.commodities else (None,)
    check_memory(len(times) * len(names) * len(places))

    # The table is a run of all places for each time and commodity.
    runs = list(product(times, names))
    values = np.concatenate([_values(result, what, t, name) for t, name in runs])
    if at_step and not by_step:
        values /= steps + 1
    keep = None if zeros else (values != 0).tolist()

    def kept(cells: Iterable[Any]) -> list[Any]:
        return list(cells if keep is None else compress(cells, keep))

    def per_place(cells: Sequence[Any]) -> list[Any]:
        return kept(chain.from_iterable(repeat(cells, len(runs))))

    def per_run(cells: Sequence[Any]) -> list[Any]:
        return kept(chain.from_iterable(repeat(cell, len(places)) for cell in cells))

    where = _place_columns(of.layout, places, {place_kind(what, of.layout.on_edges)})
    columns: Columns = {name: per_place(cells) for name, cells in where.items()}
    if at_step and by_step:
        columns["step"] = per_run([t for t, _ in runs])
    elif not at_step and not of.is_steady:
        columns["start"] = per_run([t or 0 for t, _ in runs])
        columns["stop"] = per_run([steps if t is None else t + 1 for t, _ in runs])
    if names != (None,):
        columns["commodity"] = per_run([name for _, name in runs])
    columns["flow" if what == "turns" else what] = kept(values.tolist())
    if what == "flow" and not by_step:
        for name, extra in of.extra.items():  # these are of all commodities together
            columns[f"total_{name}" if len(names) > 1 else name] = per_place(extra.tolist())
    return Tidy(columns, per_place(places))


def _places(result: Flows, what: str) -> list[Place]:
    layout = contents(result).layout
    kind = place_kind(what, layout.on_edges)
    if kind == "lot" and not layout.reservoirs:
        raise InputError("Nobody can be parked: population= turns parking on.")
    listed = {"node": "nodes", "edge": "edges", "turn": "turn_pairs", "lot": "parking_states"}
    return [Place(kind, key) for key in getattr(result, listed[kind])]


def _values(result: Flows, what: str, t: int | None, commodity: Hashable) -> Floats:
    of = contents(result)
    if what == "parked":
        return of.on_states(t, commodity)[len(of.layout.states) :]
    return getattr(result.arrays, what)(t, commodity)


def _fit(result: Flows) -> Tidy:
    of = contents(result)
    if not isinstance(result, Solved):
        raise InputError('A simulation has no counts to fit: what="fit" needs the result of solve.')
    rows = list(result.fit())
    places = [
        Place("none", None)
        if row.kind == "Total"
        else _counted(of.layout, row.key, moves=row.kind == "Passages")
        for row in rows
    ]
    columns: Columns = {"kind": [row.kind for row in rows], **_place_columns(of.layout, places)}
    if not of.is_steady:
        columns["step"] = [r.start if r.stop is None and r.kind != "Total" else None for r in rows]
        columns["start"] = [None if row.stop is None else row.start for row in rows]
        columns["stop"] = [row.stop for row in rows]
    columns["commodity"] = [row.key if row.kind == "Total" else row.commodity for row in rows]
    for name in ("count", "sd", "fitted", "residual", "geh"):
        columns[name] = [getattr(row, name) for row in rows]
    return Tidy(columns, places)


def _validation(result: Flows) -> Tidy:
    """Each count has its estimate from the other stations, unless there were too few of those."""
    if not isinstance(result, TrafficResult):
        raise InputError('what="validation" needs the result of estimate_traffic.')
    layout, found = contents(result).layout, result.validation
    rows = list(result.fit())
    keys = [row.key if row.commodity is None else (row.key, row.commodity) for row in rows]
    places = [_counted(layout, row.key, moves=True) for row in rows]
    suspects = {(suspect.key, suspect.count) for suspect in found.suspects}
    columns: Columns = {
        **_place_columns(layout, places),
        "commodity": [row.commodity for row in rows],
        "count": [row.count for row in rows],
        "held_out": [found.estimated.get(key) for key in keys],
        "suspect": [(key, row.count) in suspects for key, row in zip(keys, rows, strict=True)],
    }
    return Tidy(columns, places)


def _counted(layout: Layout, key: Any, *, moves: bool) -> Place:
    """Return the place that a count's key names. `moves` says that it counts passages."""
    if isinstance(key, Sum):
        return Place("sum", tuple(_counted(layout, place, moves=moves) for place in key.places))
    if isinstance(key, Parked):
        return Place("lot", key)
    if layout.on_edges:
        return Place("edge" if key in layout.position else "turn", key)
    return Place("edge" if moves else "node", key)


def _place_columns(layout: Layout, places: Sequence[Place], kinds: Iterable[str] = ()) -> Columns:
    """Return the columns of these places, and those of `kinds` even if no place needs them."""
    keyed = bool(layout.edges) and len(layout.edges[0]) == 3
    edge, turn = ["u", "v", "key"][: 2 + keyed], ["w", "next_key"][: 1 + keyed]
    names = {"node": ["node"], "edge": edge, "turn": edge + turn, "lot": ["lot"], "sum": ["sum"]}
    present = {*kinds, *(place.kind for place in places)}
    columns: dict[str, list[Any]] = {
        name: [None] * len(places) for kind in names if kind in present for name in names[kind]
    }
    for i, place in enumerate(places):
        for name, cell in zip(names.get(place.kind, ()), _cells(place), strict=False):
            columns[name][i] = cell
    return dict(columns)


def _cells(place: Place) -> tuple[Any, ...]:
    kind, key = place
    if kind == "turn":
        return (*key[0], *key[1][1:])
    if kind == "sum":
        return (" + ".join(repr(part.key) for part in key),)
    if kind == "lot":
        return (key.lot,)
    return key if kind == "edge" else (key,)


def _stacked(tables: Mapping[Any, Tidy]) -> Tidy:
    """Join the tables of several periods. A column that one of them lacks is empty there."""
    names: list[str] = []
    for table in tables.values():
        at = 0
        for name in table.columns:  # a new column goes after its left neighbour
            if name not in names:
                names.insert(at, name)
            at = names.index(name) + 1
    columns: dict[str, list[Any]] = {name: [] for name in ("period", *names)}
    for period, table in tables.items():
        for name, cells in columns.items():
            blank = period if name == "period" else None
            cells.extend(table.columns.get(name, repeat(blank, len(table.places))))
    return Tidy(dict(columns), [place for table in tables.values() for place in table.places])
