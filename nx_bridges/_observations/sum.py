"""Several places that are counted together."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._core.arrays import Ints
from .._errors import InputError, brief


class Sum:
    """Several places with one count. Use it as a key in `Passages`, `Snapshot` or `Capacity`.

    Examples are both directions of a street, the approaches of a junction, all bridges over a river
    (a screenline) and the nodes of a district. Two sums of the same places are equal, in whatever
    order they list them.

    Parameters
    ----------
    *places
        The states, edges or turns that are counted together. They may be other sums.

    Attributes
    ----------
    places : tuple
        The places, in the order given.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> screenline = nxb.Passages({nxb.Sum(("a", "b"), ("a", "c")): 8})
    >>> result = nxb.solve(G, {"a": 10}, None, 1, observations=[screenline])
    >>> [round(value) for value in result.flow().values()]
    [4, 4, 2]
    """

    __slots__ = ("_places", "_set")

    def __init__(self, *places: Any) -> None:
        flat = [p for place in places for p in places_of(place)]
        if not flat:
            raise InputError("A Sum needs at least one place.")
        seen: set[Hashable] = set()
        for place in flat:
            if not _is_a_place(place):
                raise InputError(
                    f"Sum: {brief(place)} is not a place. Unpack a list, as in Sum(*places)."
                )
            if place in seen:
                raise InputError(f"Sum: {brief(place)} is listed twice.")
            seen.add(place)
        self._places, self._set = tuple(flat), frozenset(seen)

    @property
    def places(self) -> tuple[Any, ...]:
        """The places, in the order given."""
        return self._places

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self._set == other._set

    def __hash__(self) -> int:
        return hash(self._set)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sum, self._places

    def __repr__(self) -> str:
        return f"Sum({', '.join(map(repr, self._places))})"


def _is_a_place(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    is_graph_view = type(value).__module__ == "networkx.classes.reportviews"
    return not is_graph_view and not isinstance(value, Iterator)


def places_of(key: Any) -> tuple[Any, ...]:
    """Return the places that a key counts."""
    return key.places if isinstance(key, Sum) else (key,)


def unpacked(keys: Sequence[Any]) -> tuple[Sequence[Any], Ints]:
    """Return the places of all keys, and for each the position of its key."""
    if Sum not in set(map(type, keys)):
        return keys, np.arange(len(keys))
    groups = [places_of(key) for key in keys]
    places = [place for group in groups for place in group]
    return places, np.repeat(np.arange(len(keys)), [len(group) for group in groups])
