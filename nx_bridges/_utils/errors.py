"""The package's errors and warnings, and the wording that they share.

A message is one fact, followed by its remedies, each a whole sentence in a string of its own::

    raise InputError(f"Node {node!r} is a dead end.", f"Pass {arg('dead_ends', 'park')}.")

`arg` marks a keyword argument. Python shows this one as ``dead_ends="park"``. The command shows it
as ``--dead-ends park``, and leaves out a remedy for which it has no option.
"""

import ast
import inspect
import os
import re
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from .signatures import plain_signature

_NO_VALUE: Any = object()
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"
"""The marks around an argument. Unicode reserves these two for a program's own use, so a user's
text, such as a node's name, is never taken for an argument."""
_MARKED = re.compile(f"{_OPEN}(.*?){_CLOSE}", re.DOTALL)


def arg(name: str, value: Any = _NO_VALUE) -> str:
    """Mark an argument in a message: ``steps``, ``steps=10``, or with ``...`` just ``steps=``."""
    if value is _NO_VALUE:
        words = name
    elif value is ...:
        words = f"{name}="
    else:
        value = _literal(value)
        words = f'{name}="{value}"' if isinstance(value, str) else f"{name}={value!r}"
    return f"{_OPEN}{words}{_CLOSE}"


def _literal(value: Any) -> Any:
    """Return a value that can be typed without an import. A date, for one, becomes its text."""
    if isinstance(value, Mapping):
        return {_literal(key): _literal(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        items = map(_literal, value)
        return list(items) if isinstance(value, list) else tuple(items)
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value if isinstance(value, int | float | None) else str(value)


@dataclass(frozen=True)
class Argument:
    """An argument that a message names, read back from the words that `arg` marked."""

    name: str
    value: Any = ...
    asked: bool = False
    """Whether the reader is asked to pass it with a value of their own, as in ``population=``."""

    @classmethod
    def from_words(cls, words: str) -> "Argument":
        name, equals, text = words.partition("=")
        if not text:
            return cls(name, asked=bool(equals))
        if text.startswith('"'):
            return cls(name, text[1:-1])
        with suppress(ValueError, SyntaxError):
            return cls(name, ast.literal_eval(text))
        return cls(name, text)

    @property
    def has_value(self) -> bool:
        return self.value is not ...

    def __str__(self) -> str:
        has_equals = self.has_value or self.asked
        return unmarked(arg(self.name, self.value)) if has_equals else self.name


def unmarked(text: str, wording: Callable[[Argument], str] | None = None) -> str:
    """Return `text` with its arguments in Python's words, or as `wording` gives them."""
    if wording is None:
        return _MARKED.sub(r"\1", text)
    return _MARKED.sub(lambda match: wording(Argument.from_words(match[1])), text)


class Advice:
    """One remedy. A plain string serves as well, unless the remedy needs a `key`.

    By the key, the command replaces the whole sentence, and not just its arguments. The key
    "python" marks a remedy that the command leaves out.
    """

    def __init__(self, text: str, key: str | None = None) -> None:
        self.marked = text
        self.text = unmarked(text)
        self.key = key

    @property
    def arguments(self) -> list[Argument]:
        """The arguments that it names."""
        return [Argument.from_words(words) for words in _MARKED.findall(self.marked)]

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Advice({self.text!r})"


class Message(str):
    """The text of an error or a warning, which remembers its marked `fact` and its `advice`.

    A remedy that is "" is left out. If `fact` is a `Message`, its remedies come first.
    """

    fact: str
    advice: list[Advice]

    def __new__(cls, fact: str, *remedies: str | Advice) -> "Message":
        given = filter(None, remedies)
        advice = [each if isinstance(each, Advice) else Advice(str(each)) for each in given]
        if isinstance(fact, Message):
            advice = fact.advice + advice
            fact = fact.fact
        fact = str(fact)  # A user who raises one of these errors may pass anything.
        sentences = [unmarked(fact), *map(str, advice)]
        message = super().__new__(cls, " ".join(filter(None, sentences)))
        message.fact = fact
        message.advice = advice
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, (self.fact, *self.advice)


def message_of(error: BaseException) -> Message:
    """Return the message of any error or warning."""
    first = error.args[0] if len(error.args) == 1 else None
    return first if isinstance(first, Message) else Message(str(error))


def passing(name: str, value: Any = ..., purpose: str = "") -> Advice:
    """Return the remedy "Pass name=value", or just "Pass name=". `purpose` ends the sentence."""
    return Advice(f"Pass {arg(name, value)} {purpose}".rstrip() + ".")


def no_effect(name: str, reason: str) -> str:
    """Return the fact that the argument `name` changes nothing."""
    return f"{arg(name)} has no effect: {reason}."


class _Advised(Exception):
    @property
    def advice(self) -> list[Advice]:
        """The remedies offered, each with its `text` and the `arguments` that it names."""
        return message_of(self).advice


class InputError(_Advised, nx.NetworkXError, ValueError):
    """An argument, attribute or file is wrong. The message says which, and where.

    Examples
    --------
    >>> try:
    ...     nxb.solve(nx.path_graph(2), {0: -1}, None, 1)
    ... except nxb.InputError as error:
    ...     print(str(error).startswith("initial"))
    True
    """

    def __init__(self, fact: str = "", *remedies: str | Advice) -> None:
        super().__init__(Message(fact, *remedies))


@plain_signature
class InfeasibleError(_Advised, nx.NetworkXUnfeasible):
    """No flow that the prior allows fits the exact counts.

    Attributes
    ----------
    states : list
        The states, edges or turns whose counts cannot be met. A state is a place where an agent can
        be: a node, or an edge if the agents are on edges.
    observations : list of str
        The observations in conflict, named as in the call: ``"final"``, ``"observations[2]"``.
    needed, available : float or None
        If the cause is a bottleneck, `needed` agents are counted in `states`, but at most
        `available` agents can get there, or get on from there. If `states` are edges with a
        capacity, that many must pass them, and that many can. Otherwise both are None.
    partners : list
        If the cause is a bottleneck, the states where the `available` agents are counted. For
        edges with a capacity, these are the places whose counts send agents along them.

    Examples
    --------
    >>> try:
    ...     nxb.solve(nx.DiGraph(["px", "qx", "qy"]), {"p": 5, "q": 1}, {"x": 2, "y": 4}, 1)
    ... except nxb.InfeasibleError as error:
    ...     print(error.states, error.needed, error.available, error.partners)
    ['y'] 4.0 1.0 ['q']
    """

    def __init__(
        self,
        message: str,
        states: Iterable[Hashable] = (),
        observations: Iterable[str] = (),
        needed: float | None = None,
        available: float | None = None,
        partners: Iterable[Hashable] = (),
    ) -> None:
        super().__init__(Message(message))
        self.states = list(states)
        self.observations = list(observations)
        self.needed = needed
        self.available = available
        self.partners = list(partners)


class TotalsError(InfeasibleError, InputError):
    """Totals disagree. That is both bad input and a conflict, so it can be caught as either."""


class KeywordError(InputError, TypeError):
    """A keyword is unknown. It can be caught as bad input, or as Python's own `TypeError`."""


@plain_signature
class ConvergenceError(_Advised, nx.ExceededMaxIterations):
    """The solver stopped before it had met the counts to within `tol`.

    Attributes
    ----------
    result : Result
        The flow that the solver had reached when it stopped. Its ``converged`` is False.
    states : list
        The states, edges or turns that fit worst, worst first.

    Examples
    --------
    >>> try:
    ...     nxb.solve(nx.cycle_graph(5), {0: 6, 1: 4}, {2: 1, 3: 9}, 4, stay=0.5, max_sweeps=1)
    ... except nxb.ConvergenceError as error:
    ...     print(error.result.converged)
    False
    """

    def __init__(self, message: str, result: Any = None, states: Iterable[Hashable] = ()) -> None:
        super().__init__(Message(message))
        self.result = result
        self.states = list(states)


def warn(fact: str, *remedies: str | Advice) -> None:
    """Give a `UserWarning` at the user's own line: the one that called into the package."""
    package = str(Path(__file__).parents[1]) + os.sep
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    inside = [level for level, file in enumerate(files, 1) if file.startswith(package)]
    warnings.warn(Message(fact, *remedies), stacklevel=max(inside, default=0) + 1)


def amount(value: float) -> str:
    """Format a count with enough digits to tell it from a near one."""
    return f"{value:.0f}" if value == round(value) and abs(value) < 1e16 else f"{value:.10g}"


def many(count: float, noun: str, text: str | None = None) -> str:
    """Return "1 agent" or "2 agents". `text` is the count in another format."""
    text = text or (f"{count:,}" if isinstance(count, int) else amount(count))
    return f"{text} {noun}{'s' * (text != '1')}"


def brief(value: Any) -> str:
    """Return a repr short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(items: Sequence[Any], most: int = 8, *, quote: bool = True) -> str:
    """Name the first few items, and count the rest."""
    names = [brief(item) if quote else str(item) for item in items[:most]]
    return ", ".join(names) + (f" and {len(items) - most:,} more" if len(items) > most else "")


_TABLES = "pandas openpyxl pyarrow"
_EXTRAS = {
    "plot": "matplotlib",
    "tables": _TABLES,
    "gis": f"{_TABLES} geopandas pyogrio pyproj shapely",
    "map": "bokeh",
    "dask": "distributed",
}
"""The packages of each extra. A hint names these, because the project itself is not on PyPI."""


def require(module: str, extra: str) -> Any:
    """Return `module`, which the extra named `extra` installs, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with nx-bridges' {extra!r} extra. "
            f'Run: pip install {_EXTRAS[extra]} (or, in a clone, pip install ".[{extra}]")'
        ) from error
