"""Carry the potentials of one problem over to another on the same graph."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._core.constraints import Constraints, CountSet
from .._errors import InputError
from .problem import Problem


def carry_over(old: Problem, potentials: Floats, new: Problem) -> Floats:
    """Return a potential for each row of `new`: that of the row of `old` at the same place."""
    if old.layout is not new.layout and old.layout.states != new.layout.states:
        raise InputError(
            "warm_start is a result for other states. It must come from the same graph."
        )
    if old.is_steady != new.is_steady:
        raise InputError(
            "warm_start must be steady for a steady flow, and in time for one in time."
        )
    if new.is_steady:
        known = dict(zip(_places(old), potentials.tolist(), strict=True))
        return np.array([known.get(place, 0.0) for place in _places(new)])
    return _in_time(old, potentials, new)


def _places(problem: Problem) -> list[Any]:
    return [(rows.kind, rows.commodity, key) for rows in problem.rows for key in rows.keys]


def _in_time(old: Problem, potentials: Floats, new: Problem) -> Floats:
    before = {key: (counts, rows) for key, counts, rows in _keyed(old.constraints)}
    size = max(old.chain.size, new.chain.size, len(old.chain.src), len(new.chain.src))
    guess = np.zeros(len(new.constraints.target))
    for key, counts, rows in _keyed(new.constraints):
        if key not in before or not len(counts.index):
            continue
        earlier, earlier_rows = before[key]
        row_at = np.full(size, -1)
        row_at[earlier.index] = earlier.row
        match = np.full(len(counts.target), -1)
        match[counts.row] = row_at[counts.index]
        value, target = (
            np.append(a, 0.0)[match] for a in (potentials[earlier_rows], earlier.target)
        )
        if counts.stop is None and not counts.upper:
            # What a Sinkhorn step would do about the change in the count. New rows start mid-field.
            known = (target > 0) & (counts.target > 0) & (counts.variance == 0)
            value[known] += np.log(counts.target[known]) - np.log(target[known])
            if known.any():
                value[(target == 0) & (counts.variance == 0)] = np.median(value[known])
        guess[rows] = value
    return guess


def _keyed(constraints: Constraints) -> Iterator[tuple[Any, CountSet, slice]]:
    seen: Counter[Any] = Counter()
    for number, counts in enumerate(constraints.count_sets):
        key = (counts.start, counts.stop, counts.commodity, counts.upper)
        seen[key] += 1
        yield (key, seen[key]), counts, constraints.rows(number)
