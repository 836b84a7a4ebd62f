"""The signatures of public functions: what `help` shows, second names, and misspelt keywords."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

_Callable = TypeVar("_Callable", bound=Callable[..., Any])


def plain_signature(public: _Callable) -> _Callable:
    """Mark a function, or a class's constructor, as public.

    `help` then shows its signature without the types, which the docstring gives in words, and a
    misspelt keyword raises a `TypeError` that suggests the right one. A function that takes
    ``**options`` must check those itself, with `values.check_keywords`.
    """
    if isinstance(public, type):
        public.__init__ = plain_signature(vars(public)["__init__"])  # type: ignore[misc]
        return cast(_Callable, public)
    parameters = inspect.signature(public).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    name = public.__qualname__.removesuffix(".__init__")

    @wraps(public)
    def checked(*args: Any, **keywords: Any) -> Any:
        if not takes_any and (complaint := unknown_keyword(name, keywords, parameters)):
            raise TypeError(complaint)
        return public(*args, **keywords)

    untyped = [p.replace(annotation=p.empty) for p in parameters.values()]
    checked.__signature__ = inspect.Signature(untyped)  # type: ignore[attr-defined]
    return cast(_Callable, checked)


def aliases(**name_of: str) -> Callable[[_Callable], _Callable]:
    """Quietly accept other spellings of keywords. Put it above `plain_signature`.

    With ``@aliases(level="coverage")``, a caller's ``level=0.8`` arrives as ``coverage=0.8``.
    """

    def decorate(public: _Callable) -> _Callable:
        @wraps(public)
        def renamed(*args: Any, **keywords: Any) -> Any:
            for alias in name_of.keys() & keywords.keys():
                if name_of[alias] in keywords:
                    raise TypeError(f"{alias} is another name for {name_of[alias]}. Give only one.")
                keywords[name_of[alias]] = keywords.pop(alias)
            return public(*args, **keywords)

        return cast(_Callable, renamed)

    return decorate


def unknown_keyword(function: str, given: Iterable[str], known: Iterable[str]) -> str:
    """Return a complaint about the first of the `given` keywords that is not `known`, or ""."""
    known = list(known)
    for keyword in given:
        if keyword not in known:
            hint = did_you_mean(keyword, known)
            return f"{function}() got an unexpected keyword argument {keyword!r}.{hint}"
    return ""


def did_you_mean(word: Any, known: Iterable[Any]) -> str:
    """Return " Did you mean ...?" with the `known` name that is most like `word`, or ""."""
    by_spelling = {str(name).lower(): name for name in known}
    similar = get_close_matches(str(word).lower(), by_spelling, n=1)
    return f" Did you mean {by_spelling[similar[0]]!r}?" if similar else ""
