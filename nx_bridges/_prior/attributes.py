"""Read one quantity of the prior from every node or edge, for every commodity and step."""

import inspect
import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._errors import InputError, brief, listing
from .._graph.scan import Items
from .._values import Place, is_mapping, plain, timeline, unquoted

Source = str | float | Mapping[Any, Any] | Sequence[float] | Callable[..., Any] | None
"""An attribute name, a value for every item, a function of each item, or None for the default."""


class Default(str):
    """An attribute name that the user did not pass, so the graph need not have it."""


WEIGHT, START, STAY, PARKING, CREATION, LOT = map(
    Default, ("weight", "start", "stay", "parking", "creation", "lot")
)


@dataclass(frozen=True)
class Reader:
    """Reads arrays of shape (1 or commodities, 1 or steps, items)."""

    names: tuple[Hashable, ...]
    """The commodities. None stands for one without a name."""
    steps: int | None
    check_memory: Callable[[], None] = lambda: None
    """Called before values that vary by step are laid out."""
    lenient: bool = False
    """Whether the unnamed commodity takes the default where values are given by commodity."""

    def read(
        self, items: Items, source: Source, role: str, default: float, most: float = math.inf
    ) -> Floats:
        """Take ``a_k``, else ``a[k]``, else ``a``, else the default."""
        own: dict[Hashable, str] = {}
        if isinstance(source, str):
            own = {k: f"{source}_{k}" for k in self.names if k is not None}
            _warn_of_other_case(own, items)
            own = {k: name for k, name in own.items() if name in items.names}
        elif is_mapping(source):
            source = self.by_commodity(source, role)
        values = self.column(items, source, role, required=not own)
        steps = 0 if role == "start" else self.steps

        def place(name: str) -> Place:
            return lambda i: f"{name} of {items.place(i)}"

        label = repr(str(source)) if isinstance(source, str) else role
        overrides = {k: items.values(name) for k, name in own.items()}
        places = {k: place(repr(name)) for k, name in own.items()}
        return self.resolve(
            values, len(items.data), place(label), default, most, steps, overrides, places
        )

    def by_commodity(self, given: Any, role: str) -> dict[Any, Any]:
        """Check a mapping passed as a keyword. Its keys are commodities, not states."""
        known = set(map(str, self.names)) - {"None"}
        for key in (key for key, _ in given.items() if str(key) not in known and not self.lenient):
            raise InputError(
                f"{role}: unknown commodity {brief(key)}. A mapping here is by the names in "
                "commodities=. For values by node or edge, set an attribute or pass a function."
            )
        return dict(given.items())

    @staticmethod
    def column(
        items: Items, source: Source, role: str, *, required: bool = True
    ) -> list[Any] | None:
        """Return each item's raw value, or None if no item has one."""
        if isinstance(source, str):
            if source in items.names:
                return items.values(source)
            if required and not isinstance(source, Default):
                known = sorted(name for name in items.names if isinstance(name, str))
                hints = get_close_matches(source, known) or known
                raise InputError(
                    f"{role}={source!r}, but no {items.kind} has that attribute"
                    + (f". The {items.kind}s have {listing(hints)}." if hints else ".")
                )
            return None
        if callable(source):
            return _call(items, source, role)
        return None if source is None else [source] * len(items.data)

    def resolve(
        self,
        values: list[Any] | None,
        count: int,
        place: Place,
        default: float,
        most: float,
        steps: int | None,
        overrides: Mapping[Hashable, list[Any]] | None = None,
        places: Mapping[Hashable, Place] | None = None,
    ) -> Floats:
        """Convert raw values, which may be missing, by commodity or by step."""
        overrides, places = overrides or {}, places or {}
        shared = np.full(count, default) if values is None else plain(values, most)
        raw = [None] * count if values is None else values
        by_commodity = False
        if shared is None:
            raw = [unquoted(value) for value in raw]
            by_commodity = any(issubclass(kind, Mapping) for kind in set(map(type, raw)))
        if by_commodity and self.names == (None,) and not self.lenient:
            i = next(i for i, value in enumerate(raw) if isinstance(value, Mapping))
            raise InputError(
                f"{place(i)} is given by commodity ({listing(list(raw[i] or ()))}). "
                "Name the commodities, with commodities=."
            )
        if by_commodity:
            keys = {str(key) for value in raw if isinstance(value, Mapping) for key in value}
            _warn_of_misspelling(keys, {str(k) for k in self.names if k is not None}, place)

        def layer(k: Hashable) -> Floats:
            own = overrides.get(k)
            fast = shared if own is None else plain(own, most)
            if fast is not None:
                return fast[None]
            picked = [_for_commodity(value, k) for value in raw] if by_commodity else raw
            if own is not None:
                picked = [b if a is None else unquoted(a) for a, b in zip(own, picked, strict=True)]

            def where(i: int) -> str:
                if own is not None and own[i] is not None:
                    return places[k](i)
                return f"{place(i)} for {k!r}" if isinstance(raw[i], Mapping) else place(i)

            picked = [default if value is None else value for value in picked]
            return timeline(picked, where, steps, most, self.check_memory)

        special = [k for k in self.names if by_commodity or k in overrides]
        if not special:
            return layer(None)[None]
        made = {k: layer(k) for k in special}
        common = layer(None) if len(special) < len(self.names) else None
        layers = [made.get(k, common) for k in self.names]
        lengths = {len(values) for values in layers if values is not None} - {1}
        if len(lengths) > 1:
            raise InputError(f"The lists for {place(0)} differ in length: {sorted(lengths)}.")
        return np.stack(np.broadcast_arrays(*layers))  # type: ignore[arg-type]


def times(a: Floats, b: Floats) -> Floats:
    """Multiply two quantities, either of which may vary by step."""
    if len({a.shape[1], b.shape[1]} - {1}) > 1:
        raise InputError(
            f"The graph has lists of length {a.shape[1]} and {b.shape[1]}. "
            "Give one value per step in each."
        )
    return a * b


def _warn_of_other_case(wanted: dict[Hashable, str], items: Items) -> None:
    others = {n.casefold(): n for n in items.names - {*wanted.values()} if isinstance(n, str)}
    for k, name in wanted.items():
        if name not in items.names and name.casefold() in others:
            warnings.warn(
                f"The attribute {others[name.casefold()]!r} is not used for the commodity {k!r}: "
                "the case of the name must match.",
                stacklevel=6,
            )


def _warn_of_misspelling(keys: set[str], names: set[str], place: Place) -> None:
    unused = {key.casefold(): key for key in keys - names}
    for name in sorted(names - keys):
        for near in get_close_matches(name.casefold(), unused, n=1, cutoff=0.85):
            warnings.warn(
                f"The key {unused[near]!r}, in attributes such as {place(0)}, is not used for the "
                f"commodity {name!r}: the names must match.",
                stacklevel=7,
            )


def _for_commodity(value: Any, k: Hashable) -> Any:
    """JSON turns keys into text, so a commodity is also looked up by its name as text."""
    return value.get(k, value.get(str(k))) if isinstance(value, Mapping) else value


def _call(items: Items, function: Callable[..., Any], role: str) -> list[Any]:
    keys = items.keys()
    if items.kind == "node":
        arguments, form = [(key,) for key in keys], "(node, data)"
    else:
        with_key = keys and len(keys[0]) == 3 and not _takes(function, 3)
        arguments, form = keys if with_key else [key[:2] for key in keys], "(u, v, data)"
    if keys and not _takes(function, len(arguments[0]) + 1):
        raise InputError(f"The function given as {role} must take {form}.")
    values = [function(*key, data) for key, data in zip(arguments, items.data, strict=True)]
    if role != "lot":
        for i in (i for i, value in enumerate(values) if value is None):
            raise InputError(f"The function given as {role} returned None for {items.place(i)}.")
    return values


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True
