"""Refuse a problem that would not fit in memory, before allocating it."""

import os
from contextlib import suppress
from math import isqrt
from pathlib import Path

from .._core.sweep import MESSAGE_BYTES
from .errors import InputError, arg
from .values import number

_ASSUMED = 8 * 2**30
"""The memory of a modest laptop, for a system that does not tell its own."""


def memory_limit(given: float | None) -> float:
    """Return `given` bytes, or by default four fifths of the machine's or container's memory."""
    if given is not None:
        return float("inf") if given == float("inf") else number(given, "max_memory")
    total = _ASSUMED
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return 0.8 * total


def check_bytes(needed: float, limit: float, what: str, advice: str) -> None:
    """Raise an `InputError` if `what` needs more than `limit` bytes."""
    if needed > limit:
        raise InputError(
            f"{what} needs about {_size(needed)} of memory, and the limit is {_size(limit)}.",
            f"{advice}.",
            f"Or raise the limit with {arg('max_memory', ...)} (in bytes).",
        )


def check_size(
    commodities: int,
    steps: int,
    states: int,
    moves: int,
    limit: float,
    *,
    kernels: int = 1,
    counted: int = 0,
    solver: int = 0,
) -> None:
    """Check a solve with this many distinct one-step `kernels` and `counted` values.

    The bytes per arc, cell, count and step are rough tallies of the arrays that a solve holds.
    `solver` is the bytes that a solver for these counts needs besides.
    """
    cells = commodities * states
    arcs = commodities * (moves + states)
    every_step = 8 * cells * (steps + 1)
    checkpoints = 16 * cells * isqrt(steps)
    messages = 2 * max(min(every_step, MESSAGE_BYTES), checkpoints)  # phi and phi-hat
    needed = arcs * (64 + 24 * kernels) + 48 * cells + messages + 400 * counted + solver
    needed += steps * (300 + 16 * commodities)
    kinds = f"{commodities:,} commodities, " if commodities > 1 else ""
    length = f"{steps:,} steps, " if steps > 1 else ""
    reducible = [
        name for name, size in (("steps", steps), ("commodities", commodities)) if size > 1
    ]
    fewer = f"fewer {' or '.join(reducible)} or " if reducible else ""
    what = f"A problem of {kinds}{length}{states:,} states and {moves:,} moves"
    check_bytes(needed, limit, what, f"Use {fewer}a smaller graph")


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
