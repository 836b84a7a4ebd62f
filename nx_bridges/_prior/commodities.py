"""The kinds of agent and their prior shares."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._advice import Argument, Message
from .._core.arrays import Floats
from .._errors import InputError, brief, listing
from .._values import is_mapping, numbers


@dataclass(frozen=True, eq=False)
class Commodities:
    """The names of the kinds of agent, and their prior shares, which sum to 1.

    If the user named no commodities, there is one whose name is None.
    """

    names: tuple[Hashable, ...]
    shares: Floats

    @property
    def named(self) -> tuple[Hashable, ...]:
        """The names that the user gave."""
        return () if self.names == (None,) else self.names

    @cached_property
    def _position(self) -> dict[Hashable, int]:
        return {name: k for k, name in enumerate(self.names)}

    def find(self, name: Any, place: str = "commodity") -> int:
        """Return the position of the commodity `name`."""
        try:
            return self._position[name]
        except (KeyError, TypeError):
            known = f"The commodities are {listing(self.names)}."
            known = known if self.named else "No commodities were named."
            raise InputError(f"{place}: unknown commodity {brief(name)}. {known}") from None

    def select(self, name: Any, place: str = "commodity") -> int | None:
        """Return the position of `name`, or None for all commodities."""
        return None if name is None else self.find(name, place)


def read_commodities(given: Any) -> Commodities:
    """Accept None, one name, several names, or ``{name: share}``."""
    if given is None:
        return Commodities((None,), np.ones(1))
    if is_mapping(given):
        pairs = list(given.items())
    elif isinstance(given, Iterable):
        names = [given] if isinstance(given, str) else given
        ordered = sorted(names, key=str) if isinstance(names, set | frozenset) else names
        pairs = [(name, 1) for name in ordered]
    else:
        raise _error(f" must be names or {{name: share}}, not {brief(given)}.")
    if not pairs:
        raise _error(" is empty. Name at least one, or pass None.")
    seen = set()
    for name, _ in pairs:
        if name is None or not isinstance(name, Hashable):
            raise _error(f": {brief(name)} cannot be a commodity's name.")
        if not is_mapping(given) and _is_name_and_share(name):
            raise _error(f": {brief(name)} is a pair. Give shares as a dict.")
        if str(name) in seen:
            raise _error(f": the name {brief(name)} appears twice.")
        seen.add(str(name))
    shares = numbers(
        [share for _, share in pairs],
        lambda k: Message(Argument("commodities"), f": the share of {pairs[k][0]!r}"),
    )
    if not shares.any():
        raise _error(": every share is zero.")
    shares /= shares.max()
    return Commodities(tuple(name for name, _ in pairs), shares / shares.sum())


def _error(complaint: str) -> InputError:
    return InputError(Argument("commodities"), complaint)


def _is_name_and_share(item: Any) -> bool:
    is_pair = isinstance(item, tuple) and len(item) == 2
    return is_pair and isinstance(item[0], str) and isinstance(item[1], Real)
