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
    """Return a guess of the potentials of `new`, from the counts of `old` at the same places."""
    if old.layout is not new.layout and old.layout.states != new.layout.states:
        raise InputError(
            "warm_start is a result for other states. It must come from the same graph."
        )
    if old.is_steady != new.is_steady:
        raise InputError(
            "warm_start must be steady for a steady flow, and have steps for a flow with steps."
        )
    if new.is_steady:
        known = dict(zip(_places(old), potentials.tolist(), strict=True))
        return np.array([known.get(place, 0.0) for place in _places(new)])
    return _in_time(old, potentials, new)


def _places(problem: Problem) -> list[Any]:
    return [
        (observed.kind, observed.commodity, key)
        for observed in problem.observed
        for key in observed.keys
    ]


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
        potential = np.append(potentials[earlier_rows], 0.0)[match]
        old_count = np.append(earlier.target, 0.0)[match]
        if counts.stop is None and not counts.upper:
            # Move each potential by the log ratio of the new count to the old, as a Sinkhorn step
            # would. A place that had no count before starts at the median of the others.
            known = (old_count > 0) & (counts.target > 0) & (counts.variance == 0)
            potential[known] += np.log(counts.target[known]) - np.log(old_count[known])
            if known.any():
                potential[(old_count == 0) & (counts.variance == 0)] = np.median(potential[known])
        guess[rows] = potential
    return guess


def _keyed(constraints: Constraints) -> Iterator[tuple[Any, CountSet, slice]]:
    """Yield each set of counts and its rows, with a key that finds its like in another problem."""
    seen: Counter[Any] = Counter()
    for number, counts in enumerate(constraints.count_sets):
        key = (counts.start, counts.stop, counts.commodity, counts.upper)
        seen[key] += 1
        yield (key, seen[key]), counts, constraints.rows(number)
