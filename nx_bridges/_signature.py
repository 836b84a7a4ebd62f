"""Signatures that a person can read. The docstrings give the types, in words."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

_Callable = TypeVar("_Callable", bound=Callable[..., Any])


def plain_signature(public: _Callable) -> _Callable:
    """Leave the types out of what `help` shows for a function, or for a class's constructor."""
    function: Any = vars(public)["__init__"] if isinstance(public, type) else public
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters]
    function.__signature__ = inspect.Signature(bare)
    return public
