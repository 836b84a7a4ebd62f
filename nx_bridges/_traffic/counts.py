"""The forms in which `estimate_traffic` takes counts, each turned into periods of passages."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from .._advice import Advice, Argument, Message
from .._counts.read import Period, read_periods
from .._errors import InputError, brief, warn
from .._observations.base import Observation
from .._observations.passages import Passages
from .._prior.compiled import CompiledPrior
from .._problem.problem import Problem, problem_of
from .._roads.streets import Streets
from .._values import is_mapping

_NO_COUNTS = "There are no counts. Give at least one, as in {edge: count}."


def periods_of(
    streets: Streets, counts: Any, reading: dict[str, Any], commodities: Any, vehicles: Any
) -> dict[Any, Period]:
    """Return the counts by period, in whichever form they came."""
    if isinstance(counts, Observation):
        counts = [counts]
    if not isinstance(counts, str | os.PathLike) and not hasattr(counts, "__len__"):
        if not isinstance(counts, Iterable):
            usage = "{edge: count}, observations, a table or a file"
            raise InputError(f"The counts must be {usage}, not {brief(counts)}.")
        counts = list(counts)
    if isinstance(counts, Mapping | list | tuple):
        items = list(counts.values() if isinstance(counts, Mapping) else counts)
        if not items:
            raise InputError(_NO_COUNTS)
        if all(isinstance(item, Period) for item in items):
            _refuse_options(reading)
            return dict(counts)
        if any(isinstance(item, Observation) for item in items):
            _refuse_options(reading)
            return {None: Period(items, {})}
    if is_by_edge(streets, counts):
        passages = Passages(counts, sd=reading.get("sd"))
        _refuse_options(reading.keys() - {"sd"})
        return {None: Period([passages], {})}
    options = {"commodities": commodities, "vehicles": vehicles}
    given = {name: value for name, value in options.items() if value is not None}
    return read_periods(counts, streets.scan.graph, **given, **reading)


def is_by_edge(streets: Streets, counts: Any) -> bool:
    """Tell ``{edge: count}`` from ``{(x, y): count}``, and an edge attribute from a file."""
    if isinstance(counts, str):
        return counts in streets.scan.edge_items().names and not os.path.isfile(counts)
    if not is_mapping(counts):
        return False
    return not all(
        isinstance(key, tuple)
        and key not in streets.layout.position
        and all(isinstance(part, Real) for part in key[:2])
        and not all(part in streets.scan.position for part in key[:2])
        and any(isinstance(part, float) for part in key[:2])
        for key, _ in counts.items()
    )


def period_problem(prior: CompiledPrior, period: Period) -> Problem:
    seen = period.passages
    names = ["counts"] if len(seen) == 1 else [f"counts[{i}]" for i in range(len(seen))]
    for name, each in zip(names, seen, strict=True):
        if not isinstance(each, Observation):
            raise InputError(f"{name} is {brief(each)}. Among observations, give Passages.")
    problem = problem_of(prior, observations=dict(zip(names, seen, strict=True)), level=1.0)
    if not len(problem.column("counts")):
        raise InputError(_NO_COUNTS)
    return replace(problem, level=None)


def warn_of_one_direction(streets: Streets, problems: Iterable[Problem], attribute: bool) -> None:
    """One count for each undirected street, as in an `attribute`, may be meant as its total."""
    if streets.scan.graph.is_directed():
        return
    position = streets.layout.position
    keys = dict.fromkeys(key for own in problems for rows in own.rows for key in rows.keys)
    back = {key: (key[1], key[0], *key[2:]) for key in keys if key in position}
    two_way = [
        key for key in back if not streets.wrong_way[[position[key], position[back[key]]]].any()
    ]
    if two_way and len(back) == len(keys) and (attribute or keys.keys().isdisjoint(back.values())):
        said = (
            "The graph is undirected, but a count is taken as that of one direction, and the flow "
            "written on an edge adds both."
        )
        total = f"Sum({brief(two_way[0])}, {brief(back[two_way[0]])})"
        in_python = Advice(f"The key of a two-way total is like {total}.", key="python")
        in_table = Advice(
            "In a table, give a two-way total the direction 'both', and pass ",
            Argument("two_way", "sum"),
            ".",
        )
        warn(Message(said, in_python, in_table))


def _refuse_options(names: Iterable[str]) -> None:
    if names := sorted(names):
        raise TypeError(
            f"estimate_traffic() got the keyword argument {names[0]!r}, which is not its own. "
            "The options of read_counts go with a table or a file only."
        )
