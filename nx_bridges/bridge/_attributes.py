"""Read one quantity of the prior from every node, edge or turn, for every commodity and step.

A quantity's *role* is its keyword, such as "weight". Its *source* is what that keyword was given:
an attribute name, a number, a mapping, an array or a function. `Reader.read` has three stages:

1. `Reader.interpret` decides whether a mapping or an array is by item, by commodity or by step.
2. `Reader.column` turns the source into a column of raw values, one for each node or edge.
3. `Reader.resolve` turns the column into an array of shape (1 or commodities, 1 or steps, items).
"""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, Ints
from .._utils.errors import Advice, InputError, arg, brief, listing, warn
from .._utils.values import Namer, is_list, is_mapping, numbers, plain, unquoted
from ._graph import Data, Items, Layout, Scan, check_array_order, locate, reverse, spelling_hint

Source = str | float | Mapping[Any, Any] | Sequence[float] | Callable[..., Any] | None
"""An attribute name, one value for all, values by item, a function, or None for the default."""
_Columns = Mapping[Hashable, tuple[list[Any], Namer]]
"""For each commodity that has an attribute of its own, its values and what names their places."""

_OPTIONAL = ("weight", "start", "stay", "parking", "creation", "lot")
"""These keywords default to their own names, so the graph need not have such attributes."""

_SIMILAR = 0.85
"""The least `difflib` ratio of a misspelt name: "truk" for "truck" (0.89), not "bar" for "car"."""
_CANNOT_VARY = "It cannot vary by step here."


@dataclass(frozen=True)
class PerItem:
    """A source that is already a column: one raw value for each item, None where it has none."""

    values: list[Any]


def is_default(source: Any, role: str) -> bool:
    """Say whether `source` is what the keyword `role` is when left out."""
    return isinstance(source, str) and source == role and role in _OPTIONAL


def attribute_name(role: str, commodity: Hashable) -> str:
    """Return the name of a commodity's own attribute, or for None the common one."""
    return role if commodity is None else f"{role}_{commodity}"


def store(dicts: list[Data], name: str, values: Floats) -> None:
    """Write an attribute from an array of shape (items,) or (steps, items).

    An item gets a list by step only if its value varies.
    """
    values = np.atleast_2d(values)
    column = values[0].tolist()
    for i in np.flatnonzero((values != values[0]).any(axis=0)):
        column[i] = values[:, i].tolist()
    for data, value in zip(dicts, column, strict=True):
        data[name] = value


def times(a: Floats, b: Floats) -> Floats:
    """Multiply two quantities, either of which may vary by step."""
    if len({a.shape[1], b.shape[1]} - {1}) > 1:
        fact = f"The graph has lists of length {a.shape[1]} and {b.shape[1]}."
        raise InputError(fact, "Give one value per step in each.")
    return a * b


@dataclass(frozen=True)
class Reader:
    """Reads arrays of shape (1 or commodities, 1 or steps, items)."""

    names: tuple[Hashable, ...]
    """The commodities. None stands for one without a name."""
    steps: int | None
    """The length of a list by step. With None the first list sets it, and 0 refuses lists."""
    check_memory: Callable[[], None] = lambda: None
    """Called before values that vary by step are laid out."""
    lenient: bool = False
    """Whether the unnamed commodity takes the default where values are given by commodity."""

    def read(
        self, items: Items, source: Any, role: str, default: float, most: float = math.inf
    ) -> Floats:
        """Read one quantity, whose values may be at most `most`.

        For attribute ``a`` and commodity ``k``, take ``a_k``, else ``a[k]``, else ``a``,
        else the default.
        """
        source = self.interpret(items, source, role)
        reader = replace(self, steps=0) if role == "start" else self
        least = -math.inf if role == "cost" else 0

        def in_one(graph: Items) -> Floats:
            def place(name: str) -> Namer:
                return lambda i: f"{name} of {graph.place(i)}"

            own = _own_attributes(graph, source, self.names) if isinstance(source, str) else {}
            overrides = {k: (graph.values(name), place(repr(name))) for k, name in own.items()}
            column = self.column(graph, source, role, required=not own)
            raw = column or np.full(len(graph.data), default)
            where = place(repr(source) if isinstance(source, str) else role)
            return reader.resolve(raw, where, default, overrides, least=least, most=most)

        if not items.by_step:
            return in_one(items)
        if role == "start":
            return in_one(items.by_step[0])

        # In a temporal network, step t has the values of graph t. An edge that it lacks weighs 0.
        read = {graph: in_one(graph) for graph in dict.fromkeys(items.by_step)}
        layers = [read[graph][:, t % read[graph].shape[1]] for t, graph in enumerate(items.by_step)]
        values = np.stack(np.broadcast_arrays(*layers), axis=1)
        if role == "weight":
            values *= np.array([graph.present for graph in items.by_step])
        return values[:, :1].copy() if (values == values[:, :1]).all() else values

    def qualifier(self, values: Floats | Bools, k: int | np.integer, t: int | np.integer) -> str:
        """Name the commodity and the step of an entry, where `values` differ by them."""
        whom = f" for {self.names[k]!r}" if len(values) > 1 and self.names[k] is not None else ""
        return whom + (f" at step {t}" if values.shape[1] > 1 else "")

    # Stage 1: by item, by commodity or by step

    def interpret(self, items: Items, source: Any, role: str) -> Any:
        """Return a mapping or an array by node or edge as `PerItem`, and all else as it is."""
        if is_mapping(source):
            return self._interpret_mapping(items, source, role) if len(source) else None
        if getattr(source, "ndim", 0) > 1:
            raise InputError(
                f"{arg(role)} is a matrix of shape {source.shape}, whose axes are ambiguous.",
                Advice(f"Pass {{{items.kind}: value}}, or a function.", key="python"),
            )
        return self._interpret_list(items, source, role) if is_list(source) else source

    def _interpret_list(self, items: Items, given: Any, role: str) -> Any:
        """Tell by its length whether a list is by item or by step."""
        steps = 0 if role == "start" else self.steps
        fits_steps = role != "lot" and (steps is None or len(given) == steps > 0)
        column = _in_order(items, given)
        if column is None and (fits_steps or role == "lot" or not items.data):
            return given
        if column is None:
            size = len(_as_listed(items) if items.two_way else items.data)
            by_item = f"Give one number, or {size:,} for one per {items.kind}."
            raise _wrong_length(f"{role} of {items.place(0)}", given, by_item, steps)
        if not fits_steps:
            graphs = items.by_step[:1] if role == "start" else items.by_step
            check_array_order(given, (graph.reordered for graph in graphs), role, items.kind)
            return PerItem(column)

        # It fits both, which matters unless all its values are the same.
        if all(np.array_equal(value, given[0]) for value in given):
            return given
        kind = items.kind
        fact = f"The {len(given)} values of {arg(role)} could be one per {kind} or one per step."
        remedy = Advice(f"Pass {{{kind}: value}}, or a function for lists by step.", key="python")
        if not isinstance(given, list | tuple):
            raise InputError(fact, remedy)
        warn(f"{fact} Because they are a plain list, they are read by step.", remedy)
        return given

    def _interpret_mapping(self, items: Items, given: Any, role: str) -> Any:
        """Tell by its keys whether a mapping is by item, by commodity, or by both."""
        if not isinstance(given, Mapping) and not given.index.is_unique:
            twice = given.index[given.index.duplicated()].tolist()[0]
            raise InputError(f"{arg(role)}: {brief(twice)} is listed twice.")
        given = dict(given.items())
        position = items.positions()
        is_item = [key in position for key in given]
        if role == "lot" or ((unknown := self.not_commodities(given)) and any(is_item)):
            return PerItem(_spread(items, position, given, role))
        if unknown and not self.lenient:
            raise InputError(
                f"{arg(role)}: unknown commodity {brief(unknown[0])}. Nor is it one of the graph's "
                f"{items.kind}s.{spelling_hint(unknown[0], position)}",
                f"A mapping here is by {items.kind}, or by the names in {arg('commodities', ...)}.",
            )
        if any(map(_is_labelled, given.values())):  # The form is {commodity: {item: value}}.
            columns = [
                _spread(items, position, dict(value.items()), role)
                if _is_labelled(value)
                else [value] * len(position)
                for value in given.values()
            ]
            by_item = zip(*columns, strict=True)
            return PerItem([dict(zip(given, row, strict=True)) for row in by_item])
        if all(is_item):
            warn(
                f"{arg(role)}: the keys {listing(list(given))} name both commodities and "
                f"{items.kind}s. They are read as commodities.",
                Advice("Pass a function to say which is meant.", key="python"),
            )
        return given

    def not_commodities(self, keys: Any) -> list[Any]:
        """Return the keys that are no commodity's name."""
        known = {str(name) for name in self.names if name is not None}
        return [key for key in keys if str(key) not in known]

    # Stage 2: a column of raw values

    @staticmethod
    def column(items: Items, source: Any, role: str, *, required: bool = True) -> list[Any] | None:
        """Return each item's raw value, or None if no item has one."""
        if isinstance(source, PerItem):
            return source.values
        if isinstance(source, str) and source not in items.names:
            if required and not is_default(source, role):
                raise _no_such_attribute(items, source, role)
            return None
        if not isinstance(source, str) and not callable(source):
            return None if source is None else [source] * len(items.data)
        if items.by_step:
            return _same_in_every_graph(items, source, role)
        return items.values(source) if isinstance(source, str) else _call(items, source, role)

    # Stage 3: an array

    def resolve(
        self, raw: Any, place: Namer, default: float, overrides: _Columns, **limits: float
    ) -> Floats:
        """Convert a column of raw values, which may be missing, by commodity or by step."""
        # `plain` converts ordinary numbers at C speed, and gives None for anything else.
        shared = plain(raw, **limits)
        by_commodity = False
        if shared is None:
            raw = [unquoted(value) for value in raw]
            by_commodity = any(issubclass(kind, Mapping) for kind in set(map(type, raw)))
        if by_commodity:
            self._check_keys(raw, place)

        def layer(k: Hashable) -> Floats:
            """Return commodity k's values, of shape (1 or steps, items)."""
            override, override_place = overrides.get(k, (None, place))
            as_array = shared if override is None else plain(override, **limits)
            if as_array is not None:
                return as_array[None]
            picked = [_for_commodity(value, k) for value in raw] if by_commodity else raw
            if override is not None:
                pairs = zip(override, picked, strict=True)
                picked = [common if value is None else unquoted(value) for value, common in pairs]

            def where(i: int) -> str:
                if override is not None and override[i] is not None:
                    return override_place(i)
                return f"{place(i)} for {k!r}" if isinstance(raw[i], Mapping) else place(i)

            picked = [default if value is None else value for value in picked]
            return self._timeline(picked, where, limits)

        if not by_commodity and not overrides:
            return layer(None)[None]
        # The commodities without values of their own share one layer, which has the key None.
        keys = [k if by_commodity or k in overrides else None for k in self.names]
        layers = {k: layer(k) for k in dict.fromkeys(keys)}
        lengths = set(map(len, layers.values())) - {1}
        if len(lengths) > 1:
            raise InputError(f"The lists for {place(0)} differ in length: {sorted(lengths)}.")
        return np.stack(np.broadcast_arrays(*(layers[k] for k in keys)))

    def _check_keys(self, raw: list[Any], place: Namer) -> None:
        """Refuse values by commodity where there are none, and warn of a misspelt name."""
        if self.names == (None,) and not self.lenient:
            i = next(i for i, value in enumerate(raw) if isinstance(value, Mapping))
            remedy = f"Pass {arg('commodities', ...)} to name the commodities."
            raise InputError(f"{place(i)} is given by commodity ({listing(list(raw[i]))}).", remedy)
        keys = {str(key) for value in raw if isinstance(value, Mapping) for key in value}
        names = {str(k) for k in self.names if k is not None}
        unused = {key.casefold(): key for key in keys - names}
        for name in sorted(names - keys):
            if near := get_close_matches(name.casefold(), unused, n=1, cutoff=_SIMILAR):
                warn(
                    f"The key {unused[near[0]]!r}, in attributes such as {place(0)}, is not used "
                    f"for the commodity {name!r}: the names must match."
                )

    def _timeline(self, values: list[Any], place: Namer, limits: dict[str, float]) -> Floats:
        """Return shape (1, items), or (steps, items) if any value is a list."""
        array = plain(values, **limits)
        if array is not None:
            return array[None]
        lists = {i: list(value) for i, value in enumerate(values) if is_list(value)}
        fixed = numbers([0.0 if i in lists else v for i, v in enumerate(values)], place, **limits)
        if not lists:
            return fixed[None]
        steps = self.steps
        if steps is None:
            steps = max(len(next(iter(lists.values()))), 1)
        self.check_memory()
        by_step = np.tile(fixed, (steps, 1))
        for i, series in lists.items():
            if len(series) != steps or not steps:
                raise _wrong_length(place(i), series, "Give one number.", steps)
            by_step[:, i] = numbers(series, lambda t, i=i: f"{place(i)} at step {t}", **limits)  # type: ignore[misc]
        return by_step


# Mappings and lists by item


def _wrong_length(place: str, given: Any, remedy: str, steps: int | None) -> InputError:
    by_step = f"By step, give a list of length {steps}." if steps else _CANNOT_VARY
    return InputError(f"{place} is a list of length {len(given)}.", remedy, by_step)


def _is_labelled(value: Any) -> bool:
    """Say whether `value` is a mapping, and not a Series that stands for a list by step."""
    return is_mapping(value) and isinstance(unquoted(value), Mapping)


def _spread(items: Items, position: dict[Any, int], given: dict[Any, Any], role: str) -> list[Any]:
    """Return ``{item: value}`` as a column. An undirected edge's value serves both directions."""
    positions = locate(list(given), position, arg(role), items.kind)
    column = [None] * len(position)
    if items.two_way:
        for edge, value in given.items():
            column[position[reverse(edge)]] = value
    for i, value in zip(positions.tolist(), given.values(), strict=True):
        column[i] = value
    return column


def _in_order(items: Items, values: Any) -> list[Any] | None:
    """Return an array with a value for each item, or each undirected edge, as a column."""
    if len(values) == len(items.data):
        return list(values)
    may_be_by_edge = items.two_way and len(items.data) / 2 <= len(values) < len(items.data)
    if not may_be_by_edge or len(values) != len(listed := _as_listed(items)):
        return None
    return _spread(items, items.positions(), dict(zip(listed, values, strict=True)), "")


def _as_listed(items: Items) -> list[Any]:
    """Return each undirected edge once, as ``G.edges`` lists it."""
    position = items.positions()
    return [edge for edge, i in position.items() if i <= position[reverse(edge)]]


# Attributes and functions


def _own_attributes(items: Items, source: str, names: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return the attribute of each commodity that has its own, such as "weight_car".

    Warn of one such as "weight_Car" where the commodity is called "car".
    """
    wanted = {k: attribute_name(source, k) for k in names if k is not None}
    others = {n.casefold(): n for n in items.names - {*wanted.values()} if isinstance(n, str)}
    for k, name in wanted.items():
        if name not in items.names and name.casefold() in others:
            warn(
                f"The attribute {others[name.casefold()]!r} is not used for the commodity {k!r}: "
                "the case of the name must match."
            )
    return {k: name for k, name in wanted.items() if name in items.names}


def _for_commodity(value: Any, k: Hashable) -> Any:
    """Return a commodity's entry if `value` is a mapping, or else `value` itself.

    JSON turns keys into text, so a commodity is also looked up by its name as text.
    """
    return value.get(k, value.get(str(k))) if isinstance(value, Mapping) else value


def _no_such_attribute(items: Items, source: str, role: str) -> InputError:
    given = arg(role, source) if role.isidentifier() else f"{role}={source!r}"
    known = sorted(name for name in items.names if isinstance(name, str))
    similar = get_close_matches(source, known) or known
    hint = f" The {items.kind}s have {listing(similar)}." if similar else ""
    return InputError(f"{given}, but no {items.kind} has that attribute.{hint}")


def _same_in_every_graph(items: Items, source: Any, role: str) -> list[Any]:
    """Return one column for a temporal network, of values that must not vary by step."""
    merged: list[Any] = [None] * len(items.data)
    for step in dict.fromkeys(items.by_step):
        for i, value in enumerate(Reader.column(step, source, role) or ()):
            if merged[i] is None:
                merged[i] = value
            elif value is not None and not np.array_equal(value, merged[i]):
                raise InputError(
                    f"{role}: {step.place(i)} has {brief(value)}, but {brief(merged[i])} in an "
                    f"earlier graph. {_CANNOT_VARY}",
                    "Pass a mapping.",
                )
    return merged


def _call(items: Items, function: Callable[..., Any], role: str) -> list[Any]:
    """Call a user's function on every node or edge, and return the results as a column."""
    keys = items.keys()
    if items.kind == "node":
        keys = [(node,) for node in keys]
    elif keys and len(keys[0]) == 3 and _takes(function, 3):  # It does not want a multigraph's key.
        keys = [edge[:2] for edge in keys]
    if keys and not _takes(function, len(keys[0]) + 1):
        form = "(node, data)" if items.kind == "node" else "(u, v, data)"
        raise InputError(f"The function given as {role} must take {form}.")
    values = [function(*key, data) for key, data in zip(keys, items.data, strict=True)]
    missing = [i for i, value in enumerate(values) if value is None]
    if missing and role != "lot":
        place = items.place(missing[0])
        raise InputError(f"The function given as {role} returned None for {place}.")
    return values


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Say whether `function` can be called with `count` positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


# Turns: pairs of consecutive edges


def count_turns(scan: Scan) -> int:
    """Return how many pairs of consecutive edges there are."""
    return int(np.bincount(scan.tail, minlength=len(scan.nodes))[scan.head].sum())


def turn_factors(scan: Scan, layout: Layout, turns: Any, u_turn: Any, reader: Reader) -> Floats:
    """Return the factor on each turn's weight."""
    if is_mapping(u_turn):
        u_turn = dict(u_turn.items())
        if (unknown := reader.not_commodities(u_turn)) and not reader.lenient:
            raise InputError(
                f"{arg('u_turn')}: unknown commodity {brief(unknown[0])}. The keys here are the "
                f"names in {arg('commodities', ...)}."
            )
    # A turn is a U-turn if it leads back to where its first edge began. A self-loop has no back.
    back = np.where(scan.tail == scan.head, -1, scan.tail).astype(np.int32)
    is_u_turn = back[layout.move_src] == scan.head.astype(np.int32)[layout.move_dst]
    factor = np.where(is_u_turn, reader.resolve([u_turn], lambda _: arg("u_turn"), 1.0, {}), 1.0)
    if turns is None:
        return factor
    if not is_mapping(turns):
        raise InputError(f"turns must be {{(edge, edge): factor}}, not {brief(turns)}.")
    keys = list(turns.keys())
    values = [value for _, value in turns.items()]
    given = reader.resolve(values, lambda i: f"turns[{brief(keys[i])}]", 1.0, {})
    everywhere = np.ones((*given.shape[:2], len(is_u_turn)))
    everywhere[:, :, find_turns(layout, keys, "turns")] = given
    return times(factor, everywhere)


def find_turns(layout: Layout, keys: list[Any], place: str) -> Ints:
    """Return the moves that these pairs of edges stand for."""
    for key in keys:
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"{place}: {brief(key)} is not a pair of edges.")
    first = locate([edge for edge, _ in keys], layout.position, place, "edge")
    second = locate([edge for _, edge in keys], layout.position, place, "edge")

    # Code each pair as one number, and search for the wanted codes among those of the turns.
    size = len(layout.states)
    turn_codes = layout.move_src * size + layout.move_dst
    wanted_codes = first * size + second
    order = np.argsort(turn_codes, kind="stable")
    at = np.searchsorted(turn_codes[order], wanted_codes)
    unknown = np.append(turn_codes[order], -1)[at] != wanted_codes
    if unknown.any():
        pair = brief(keys[unknown.argmax()])
        raise InputError(f"{place}: {pair} is not a turn: its edges do not follow one another.")
    return order[at]
