"""Turn numbers as users give them into floats, or say which one is wrong.

In each function, `place` says where the value came from, and starts the error's message.
"""

import ast
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .errors import InputError, KeywordError, arg, brief
from .signatures import unknown_keyword

Namer = Callable[[int], str]
"""A function that names the item at a position, for use in an error."""

_PLAIN = {float, int, bool, np.float64, np.float32, np.int64, np.int32}


def _error(place: str, complaint: str, remedy: str = "") -> InputError:
    """Return an error about `place`. A place that is one bare word is a keyword argument."""
    return InputError(f"{arg(place) if place.isidentifier() else place} {complaint}", remedy)


def number(value: Any, place: str, *, least: float = 0, most: float = math.inf) -> float:
    """Return `value` as a finite float from `least`, which is 0 or -inf, to `most`."""
    try:
        if isinstance(value, complex | np.complexfloating) or getattr(value, "ndim", False):
            raise TypeError
        converted = float(value)
    except OverflowError:
        converted = math.inf
    except (TypeError, ValueError):
        raise _error(place, f"is {brief(value)}, which is not a number.") from None
    if math.isnan(converted):
        raise _error(place, "is NaN. Give a number, or leave it out.")
    if math.isinf(converted):
        raise _error(place, f"is infinite ({converted}). Give a finite number.")
    if converted < least:
        raise _error(place, f"is negative ({converted:g}). It must be at least 0.")
    if converted > most:
        raise _error(
            place, f"is {converted!r}. It is a probability, so it must be at most {most:g}."
        )
    return converted


def positive(value: Any, place: str) -> float:
    """Return `value` as a finite float above 0."""
    converted = number(value, place)
    if converted == 0 or isinstance(value, bool | np.bool_):
        raise _error(place, f"must be a number above 0, not {brief(value)}.")
    return converted


def fraction(value: Any, place: str) -> float:
    """Return `value` as a float above 0 and below 1."""
    converted = number(value, place)
    if not 0 < converted < 1:
        complaint = f"must be above 0 and below 1, not {brief(value)}."
        raise _error(place, complaint, "Give a share, such as 0.9.")
    return converted


def whole(value: Any, place: str, least: int = 0, most: int | None = None) -> int:
    """Return `value` as an integer from `least` to `most`."""
    try:
        converted = int(value)
        valid = converted == float(value) and not isinstance(value, bool)
    except (TypeError, ValueError, OverflowError):
        converted, valid = 0, False
    if not valid or converted < least or (most is not None and converted > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise _error(place, f"must be a whole number {span}, not {brief(value)}.")
    return converted


def choice(value: Any, place: str, options: Sequence[Any]) -> Any:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str | bool | np.bool_) or value not in options:
        names = ", ".join(map(repr, options))
        raise _error(place, f"must be one of {names}, not {brief(value)}.")
    return value


def check_keywords(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword in a function's ``**options`` that is not `known`, with a suggestion."""
    if complaint := unknown_keyword(function, given, known):
        raise KeywordError(complaint)


def plain(values: Sequence[Any], *, least: float = 0, most: float = math.inf) -> Floats | None:
    """Return ordinary, valid numbers as an array at C speed. Return None for anything else."""
    if not (
        values.dtype.kind in "fiub" and values.ndim == 1
        if isinstance(values, np.ndarray)
        else set(map(type, values)) <= _PLAIN
    ):
        return None
    try:
        array = np.array(values, dtype=float)
    except OverflowError:
        return None
    low, high = array.min(initial=0.0), array.max(initial=0.0)  # A NaN spreads to both.
    return array if np.isfinite([low, high]).all() and least <= low and high <= most else None


def numbers(
    values: Sequence[Any], place: Namer, *, least: float = 0, most: float = math.inf
) -> Floats:
    """Return `values` as finite floats from `least` to `most`."""
    array = plain(values, least=least, most=most)
    if array is not None:
        return array
    converted: list[float] = []
    for i, value in enumerate(values):
        try:
            converted.append(number(value, "", least=least, most=most))
        except InputError as error:  # Naming an item is slow, so only a bad one is named.
            raise InputError(place(i) + str(error)) from None
    return np.array(converted)


def unquoted(value: Any) -> Any:
    """Return the list or dict that a file format has left as text, or else `value` itself.

    A pandas Series with labels becomes a dict too. One that is indexed 0, 1, 2 and so on is a list.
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
