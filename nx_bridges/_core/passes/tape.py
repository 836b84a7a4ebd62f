"""A recursion's values, recomputed from checkpoints where storing them all would be too much."""

from collections.abc import Callable, Container
from math import isqrt
from typing import Generic, TypeVar

T = TypeVar("T")


class Tape(Generic[T]):
    """Gives ``value[i]`` of ``value[i + 1] = advance(i, value[i])``.

    At first it holds only those in `keep` and the latest, so that a sweep reuses a few warm
    buffers. Once an earlier one is asked for, it also holds checkpoints and a segment, each about
    the square root of `length`. Reading it backwards then computes each value twice more.

    `advance` comes with each read, so that a tape does not keep its owner alive.
    """

    def __init__(self, first: T, length: int, keep: Container[int]) -> None:
        self._stride = isqrt(length) + 1
        self._keep = keep
        self._kept = {0: first}
        self._recent: dict[int, T] = {}
        self._farthest, self._revisited = 0, False

    def get(self, position: int, advance: Callable[[int, T], T]) -> T:
        known = position
        while known not in self._kept and known not in self._recent:
            known -= 1
        self._revisited |= known < position <= self._farthest
        self._farthest = max(self._farthest, position)
        value = self._kept[known] if known in self._kept else self._recent[known]
        for i in range(known + 1, position + 1):
            value = advance(i - 1, value)
            if i in self._keep or (self._revisited and i % self._stride == 0):
                self._kept[i] = value
            else:
                self._recent[i] = value
                if len(self._recent) > (self._stride if self._revisited else 1):
                    del self._recent[next(iter(self._recent))]
        return value
