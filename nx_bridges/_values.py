"""Turn numbers as users give them into floats, or say which one is wrong."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ._core.arrays import Floats
from ._errors import InputError, brief

Place = Callable[[int], str]
"""Names the item at a position, for an error."""

_PLAIN = {float, int, bool, np.float64, np.float32, np.int64, np.int32}


def number(value: Any, place: str, *, most: float = math.inf) -> float:
    """Return `value` as a finite float from 0 to `most`."""
    try:
        if isinstance(value, complex | np.complexfloating) or getattr(value, "ndim", False):
            raise TypeError
        result = float(value)
    except OverflowError:
        result = math.inf
    except (TypeError, ValueError):
        raise InputError(f"{place} is {brief(value)}, which is not a number.") from None
    if math.isnan(result):
        raise InputError(f"{place} is NaN. Give a number, or leave it out.")
    if math.isinf(result):
        raise InputError(f"{place} is infinite ({result}). Give a finite number.")
    if result < 0:
        raise InputError(f"{place} is negative ({result:g}). It must be at least 0.")
    if result > most:
        raise InputError(f"{place} is {result!r}. It is a probability, so at most {most:g}.")
    return result


def whole(value: Any, place: str, least: int = 0, most: int | None = None) -> int:
    """Return `value` as an integer from `least` to `most`."""
    try:
        result = int(value)
        valid = result == float(value) and not isinstance(value, bool)
    except (TypeError, ValueError, OverflowError):
        result, valid = 0, False
    if not valid or result < least or (most is not None and result > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{place} must be a whole number {span}, not {brief(value)}.")
    return result


def choice(value: Any, place: str, options: Sequence[Any]) -> Any:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str | bool | np.bool_) or value not in options:
        names = ", ".join(map(repr, options))
        raise InputError(f"{place} must be one of {names}, not {brief(value)}.")
    return value


def plain(values: Sequence[Any], most: float = math.inf) -> Floats | None:
    """Return ordinary, valid numbers as an array at C speed. Return None for anything else."""
    if not (
        values.dtype.kind in "fiub"
        if isinstance(values, np.ndarray)
        else set(map(type, values)) <= _PLAIN
    ):
        return None
    try:
        array = np.array(values, dtype=float)
    except OverflowError:
        return None
    return array if ((array >= 0) & (array <= most) & (array < np.inf)).all() else None


def numbers(values: Sequence[Any], place: Place, *, most: float = math.inf) -> Floats:
    """Return `values` as finite floats from 0 to `most`."""
    array = plain(values, most)
    if array is None:
        array = np.array([number(value, place(i), most=most) for i, value in enumerate(values)])
    return array


def unquoted(value: Any) -> Any:
    """Return the list or dict that a file format has left as text, else `value`.

    A Series with labels is a dict too. Only one indexed 0, 1, 2 and so on is a list.
    """
    if hasattr(value, "items") and is_list(value) and list(value.keys()) != list(range(len(value))):
        return dict(value.items())
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        try:
            return ast.literal_eval(value.strip())
        except (ValueError, SyntaxError, TypeError):
            pass
    return value


def is_list(value: Any) -> bool:
    """Say whether `value` is a list, a tuple, an array or the like."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def is_mapping(value: Any) -> bool:
    """Say whether `value` is a mapping or a pandas Series."""
    return isinstance(value, Mapping) or (
        hasattr(value, "items") and getattr(value, "ndim", 0) == 1
    )


def timeline(
    values: Sequence[Any],
    place: Place,
    steps: int | None,
    most: float,
    check_memory: Callable[[], None],
) -> Floats:
    """Return shape (1, items), or (steps, items) if any value is a list.

    With `steps` None, the first list sets the length. With 0, lists are refused.
    """
    array = plain(values, most)
    if array is not None:
        return array[None]
    lists = {i: list(value) for i, value in enumerate(values) if is_list(value)}
    fixed = numbers([0.0 if i in lists else v for i, v in enumerate(values)], place, most=most)
    if not lists:
        return fixed[None]
    length = len(next(iter(lists.values()))) or 1 if steps is None else steps
    check_memory()
    out = np.tile(fixed, (length, 1))
    for i, series in lists.items():
        if len(series) != length or not length:
            wanted = (
                f"one number, or a list of length {length} (one per step)"
                if length
                else "one number: it cannot vary by step here"
            )
            raise InputError(f"{place(i)} is a list of length {len(series)}. Give {wanted}.")
        out[:, i] = numbers(series, lambda t, i=i: f"{place(i)} at step {t}", most=most)  # type: ignore[misc]
    return out
