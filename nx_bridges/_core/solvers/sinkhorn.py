"""The paper's Algorithm 1: rescale one snapshot at a time until all of them fit."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from ..dual import Dual, Point


def sinkhorn(dual: Dual, point: Point) -> Iterator[Point]:
    """Yield the point after each rescaling. All rows must be exact counts of states."""
    constraints = dual.constraints
    steps = np.array([block.start for block in constraints.count_sets], dtype=int)
    block = np.searchsorted(constraints.offsets, dual.free, side="right") - 1
    # Blocks of one step and of different commodities share no cell, so they move together.
    batches: dict[tuple[int, bool, int], list[int]] = {}
    seen: dict[tuple[int, int | None], int] = {}
    for number in np.unique(block):
        key = (int(steps[number]), constraints.count_sets[number].commodity)
        seen[key] = seen.get(key, 0) + 1
        batches.setdefault((key[0], key[1] is None, seen[key]), []).append(number)
    for rows in cycle([np.isin(block, numbers) for numbers in batches.values()]):
        point = dual(point.x - rows * point.gradient / dual.scale(point))
        yield point
