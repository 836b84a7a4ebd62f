"""A recursion's values, recomputed from checkpoints where storing them all would be too much."""

from collections.abc import Callable, Container
from math import isqrt
from typing import Generic, TypeVar

T = TypeVar("T")


class Tape(Generic[T]):
    """Gives ``value[i]`` of ``value[i + 1] = advance(i, value[i])``.

    It holds those in `keep`, and about twice the square root of `length` more. Reading it in
    either direction computes each value at most twice. `advance` comes with each read, so that a
    tape does not keep its owner alive.
    """

    def __init__(self, first: T, length: int, keep: Container[int]) -> None:
        self._stride = isqrt(length) + 1
        self._keep = keep
        self._kept = {0: first}
        self._recent: dict[int, T] = {}

    def get(self, position: int, advance: Callable[[int, T], T]) -> T:
        known = position
        while known not in self._kept and known not in self._recent:
            known -= 1
        value = self._kept[known] if known in self._kept else self._recent[known]
        for i in range(known + 1, position + 1):
            value = advance(i - 1, value)
            if i % self._stride == 0 or i in self._keep:
                self._kept[i] = value
            else:
                self._recent[i] = value
                if len(self._recent) > self._stride:
                    del self._recent[next(iter(self._recent))]
        return value
