"""A result as the columns of a long table, in plain Python values."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import chain, compress, product, repeat
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, brief
from .._graph.layout import Parked
from .._results.flows import Flows, contents
from .._results.result import Result
from .._values import choice

QUANTITIES = ("flow", "marginal", "turns", "waiting", "parking", "creation", "parked", "fit")
_AT_A_STEP = ("marginal", "parked")

Columns = dict[str, Sequence[Any]]


class Tidy(NamedTuple):
    """A table, and the node, edge or turn of each of its rows."""

    columns: Columns
    kinds: Sequence[str]
    places: Sequence[Any]


def tidy(result: Any, what: str, by_step: bool | None, by_commodity: bool, zeros: bool) -> Tidy:
    """Return one row for each time, commodity and place, in that order."""
    if not isinstance(result, Flows):
        raise InputError(f"result must be what solve or simulate returns, not {brief(result)}.")
    if choice(what, "what", QUANTITIES) == "fit":
        return _fit(result)
    kind, places = _places(result, what)
    at_step = what in _AT_A_STEP
    by_step = at_step if by_step is None else choice(by_step, "by_step", (True, False))
    times: Sequence[Any] = range(result.steps + at_step) if by_step else [None]
    names = result.commodities if by_commodity and result.commodities else (None,)
    blocks = list(product(times, names))
    values = np.concatenate([_values(result, what, t, name) for t, name in blocks])
    if at_step and not by_step:
        values /= result.steps + 1
    keep = None if zeros else (values != 0).tolist()

    def kept(cells: Iterator[Any]) -> list[Any]:
        return list(cells if keep is None else compress(cells, keep))

    def per_place(cells: Sequence[Any]) -> list[Any]:
        return kept(chain.from_iterable(repeat(cells, len(blocks))))

    def per_block(cells: Sequence[Any]) -> list[Any]:
        return kept(chain.from_iterable(repeat(cell, len(places)) for cell in cells))

    where = _place_columns(result, [kind] * len(places), places, {kind})
    columns: Columns = {name: per_place(cells) for name, cells in where.items()}
    if not at_step:
        columns["start"] = per_block([t or 0 for t, _ in blocks])
        columns["stop"] = per_block([result.steps if t is None else t + 1 for t, _ in blocks])
    elif by_step:
        columns["step"] = per_block([t for t, _ in blocks])
    if names != (None,):
        columns["commodity"] = per_block([name for _, name in blocks])
    columns["flow" if what == "turns" else what] = kept(iter(values.tolist()))
    rows = per_place(places)
    return Tidy(columns, [kind] * len(rows), rows)


def _places(result: Flows, what: str) -> tuple[str, list[Any]]:
    if what == "parked":
        if not result.parking_states:
            raise InputError("Nobody can be parked: population= turns parking on.")
        return "lot", result.parking_states
    if what == "turns":
        return "turn", result.turn_pairs
    if what == "flow" or (result.agents == "edges" and what in ("marginal", "waiting")):
        return "edge", result.edges
    return "node", result.nodes


def _values(result: Flows, what: str, t: int | None, commodity: Hashable) -> Any:
    if what == "parked":
        return contents(result).on_states(t, commodity)[len(contents(result).layout.states) :]
    return getattr(result.arrays, what)(t, commodity)


def _place_columns(
    result: Flows, kinds: Sequence[str], places: Sequence[Any], present: set[str]
) -> Columns:
    """Return the columns that `read_counts` knows places by."""
    keyed = any(len(edge) == 3 for edge in contents(result).layout.edges[:1])
    edge, turn = ["u", "v", "key"][: 2 + keyed], ["w", "next_key"][: 1 + keyed]
    names = {"node": ["node"], "edge": edge, "turn": edge + turn, "lot": ["lot"]}
    columns: dict[str, list[Any]] = {
        name: [None] * len(places) for kind in names if kind in present for name in names[kind]
    }
    for i, (kind, place) in enumerate(zip(kinds, places, strict=True)):
        if kind == "turn":
            place = (*place[0], *place[1][1:])
        elif kind != "edge":
            place = (place.lot if kind == "lot" else place,)
        for name, cell in zip(names.get(kind, ()), place, strict=False):
            columns[name][i] = cell
    return dict(columns)


def _fit(result: Flows) -> Tidy:
    if not isinstance(result, Result):
        raise InputError('A simulation has no counts to fit: what="fit" needs the result of solve.')
    rows, layout = list(result.fit()), contents(result).layout
    kinds = []
    for row in rows:
        if row.kind == "Total":
            kinds.append("none")
        elif isinstance(row.key, Parked):
            kinds.append("lot")
        elif layout.on_edges:
            kinds.append("edge" if row.key in layout.position else "turn")
        else:
            kinds.append("node" if row.stop is None else "edge")
    places = [row.key for row in rows]
    columns: Columns = {
        "kind": [row.kind for row in rows],
        **_place_columns(result, kinds, places, set(kinds)),
        "step": [r.start if r.stop is None and r.kind != "Total" else None for r in rows],
        "start": [None if row.stop is None else row.start for row in rows],
        "stop": [row.stop for row in rows],
        "commodity": [row.key if row.kind == "Total" else row.commodity for row in rows],
    }
    for name in ("count", "sd", "fitted", "residual", "geh"):
        columns[name] = [getattr(row, name) for row in rows]
    return Tidy(columns, kinds, places)
