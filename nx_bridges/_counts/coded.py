"""Long columns that have few distinct items, and groups of their rows.

A year of hourly counts has millions of rows, but only hundreds of places and thousands of times. So
each distinct item is stored and interpreted once, and the work on rows is done on integer codes.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .._core.arrays import Bools, Floats, Ints

Item = TypeVar("Item")
Other = TypeVar("Other")


def numbering() -> dict[Any, int]:
    """Return a dict that gives each new key the next number, starting at 0."""
    return defaultdict(itertools.count().__next__)


@dataclass(eq=False)
class Coded(Generic[Item]):
    """A column whose row i holds ``items[codes[i]]``. Each item is distinct, and is in some row."""

    items: list[Item]
    codes: Ints

    @staticmethod
    def from_values(rows: Iterable[Other]) -> "Coded[Other]":
        numbers = numbering()
        codes = np.fromiter(map(numbers.__getitem__, rows), np.int32)
        return Coded(list(numbers), codes)

    @staticmethod
    def end_to_end(columns: "list[Coded[Other]]") -> "Coded[Other]":
        starts = itertools.accumulate((len(column.items) for column in columns), initial=0)
        codes = [column.codes + start for column, start in zip(columns, starts, strict=False)]
        items = Coded.from_values(item for column in columns for item in column.items)
        return items.take(np.concatenate(codes))

    def __getitem__(self, row: Any) -> Item:
        return self.items[self.codes[row]]

    def take(self, rows: Ints | Bools) -> "Coded[Item]":
        """Return these rows, which may repeat, without the items that none of them holds."""
        codes = self.codes[rows]
        held = np.bincount(codes, minlength=len(self.items)) > 0
        items = list(itertools.compress(self.items, held.tolist()))
        return Coded(items, (np.cumsum(held, dtype=np.int32) - 1)[codes])

    def map(self, function: Callable[[Item], Other]) -> "Coded[Other]":
        """Return the column of ``function(item)``, calling it once for each item."""
        return Coded.from_values(map(function, self.items)).take(self.codes)

    def floats(self, function: Callable[[Item], Any]) -> Floats:
        """Return ``function(item)`` for each row as a float, with NaN for None."""
        return np.array(list(map(function, self.items)), dtype=float)[self.codes]

    def where(self, test: Callable[[Item], Any]) -> Bools:
        """Say for each row whether its item passes a test."""
        return np.array([bool(test(item)) for item in self.items], dtype=bool)[self.codes]

    def first_row(self, item: Item) -> int:
        return int(np.argmax(self.codes == self.items.index(item)))


class Groups:
    """The rows that agree in each of some arrays of codes. Groups are in order of their first row.

    Attributes
    ----------
    group : array of int
        The number of each row's group.
    first, size : array of int
        Each group's first row, and its number of rows.
    """

    def __init__(self, *columns: Ints | Bools) -> None:
        rows = np.arange(len(columns[0]))
        key = np.zeros_like(rows)
        for codes in columns:
            key = key * (int(codes.max(initial=0)) + 1) + codes
            if key.max(initial=0) > 2 * len(rows):  # Sorting is slow, so it is the last resort.
                key = np.unique(key, return_inverse=True)[1]
        first_with_key = np.full(key.max(initial=0) + 1, len(rows))
        np.minimum.at(first_with_key, key, rows)
        leader = first_with_key[key]
        self.first: Ints = np.flatnonzero(leader == rows)
        self.group: Ints = (np.cumsum(leader == rows) - 1)[leader]
        self.size: Ints = np.bincount(self.group)

    def __len__(self) -> int:
        return len(self.first)

    def total(self, values: Floats | Bools) -> Floats:
        """Return the sum of the rows' values in each group."""
        return np.bincount(self.group, values, len(self)).astype(float)

    def differ(self, codes: Ints | Bools) -> Bools:
        """Say for each group whether its rows have different codes."""
        return self.total(codes != codes[self.first][self.group]) > 0

    def rows_of(self, group: Any) -> Ints:
        return np.flatnonzero(self.group == group)

    def all_rows(self) -> list[Ints]:
        """Return the rows of every group."""
        return np.split(np.argsort(self.group, kind="stable"), np.cumsum(self.size))[:-1]

    def coded(self, items: Iterable[Other]) -> Coded[Other]:
        """Return the column that holds, in each row, the item given for its group."""
        return Coded.from_values(items).take(self.group)
