"""The package's errors, and how values are named in their messages."""

import inspect
import os
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import networkx as nx

from ._advice import Advice, Message, Part, message_of
from ._signature import plain_signature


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

    def __init__(self, *parts: Part) -> None:
        super().__init__(Message(*parts))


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
        `available` agents can get there, or get on from there. Otherwise both are None.
    partners : list
        If the cause is a bottleneck, the states where the `available` agents are counted.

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
        super().__init__(message)
        self.states, self.observations = list(states), list(observations)
        self.needed, self.available, self.partners = needed, available, list(partners)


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
        super().__init__(message)
        self.result = result
        self.states = list(states)


def warn(*parts: Part) -> None:
    """Give these parts of a `Message` as a `UserWarning` at the user's own line."""
    package, frame, level, depth = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1, 1
    while frame is not None:
        depth += 1
        if frame.f_code.co_filename.startswith(package):
            level = depth
        frame = frame.f_back
    warnings.warn(Message(*parts), stacklevel=level)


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
