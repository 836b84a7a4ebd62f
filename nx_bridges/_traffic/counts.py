"""Turn each of the forms in which `estimate_traffic` takes counts into periods of passages."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._advice import Advice, passing
from .._counts.coded import Coded
from .._counts.options import OPTION_NAMES, CountOptions, several
from .._counts.read import read_periods
from .._counts.reader import CountReader, Period
from .._counts.table import Table
from .._errors import InputError, KeywordError, brief, warn
from .._files.cells import cleaned, is_missing
from .._observations.base import Observation
from .._observations.passages import Passages
from .._prior.compiled import CompiledPrior
from .._problem.problem import Problem, problem_of
from .._roads.streets import Streets
from .._values import check_keywords, is_mapping

_NO_COUNTS = "There are no counts. Give at least one, as in {edge: count}."
_OWN_KEYWORDS = "stations activity banned_turns open_boundary coverage robust write prefix progress"
"""The keywords of `estimate_traffic` that are not about reading, to suggest for a misspelt one."""
_BY_EDGE = {"sd", "two_way", "missing", "duplicates"}
"""The options of reading that also apply to ``{edge: count}`` and to an edge attribute."""


def periods_of(
    streets: Streets, counts: Any, reading: dict[str, Any], commodities: Any, vehicles: Any
) -> dict[Any, Period]:
    """Return the counts by period, in whichever form they came. `reading` has the options."""
    known = {*OPTION_NAMES, *_OWN_KEYWORDS.split()} - {"agents"}
    check_keywords("estimate_traffic", reading, known)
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
        if isinstance(counts, Mapping) and all(map(_is_period, items)):
            _refuse_options(reading)
            return {k: v if isinstance(v, Period) else Period([*v], {}) for k, v in counts.items()}
        if any(isinstance(item, Observation) for item in items):
            _refuse_options(reading)
            return {None: Period(items, {})}
    if is_by_edge(streets, counts):
        _refuse_options(reading.keys() - _BY_EDGE)
        return {None: _period_by_edge(streets, counts, reading)}
    options = {"commodities": commodities, "vehicles": vehicles}
    given = {name: value for name, value in options.items() if value is not None}
    return read_periods(counts, streets.scan.graph, **given, **reading)


def _is_period(item: Any) -> bool:
    """Say whether an item is one period's counts, as the command or `read_counts` gives them."""
    is_list = isinstance(item, list | tuple)
    return isinstance(item, Period) or (is_list and any(isinstance(o, Observation) for o in item))


def _period_by_edge(streets: Streets, counts: Any, reading: dict[str, Any]) -> Period:
    """Read ``{edge: count}`` or an edge attribute as a table, so that the options mean the same."""
    sd: Any = reading.get("sd")
    if not isinstance(counts, str) and reading.keys() <= {"sd"}:
        return Period([Passages(counts, sd=sd)], {})
    if isinstance(counts, str):
        name = f"The attribute {brief(counts)}"
        pairs = zip(streets.scan.edges, streets.scan.edge_items().values(counts), strict=True)
    else:
        name, pairs = "The counts", counts.items()
    cells = {key: _as_cell(value) for key, value in pairs}
    cells = {key: cell for key, cell in cells.items() if not is_missing(cell)}
    if not cells:
        raise InputError(_NO_COUNTS)
    sds = list(map(dict(sd.items()).get, cells)) if is_mapping(sd) else [sd] * len(cells)
    options = CountOptions.among(reading | {"agents": "edges", "sd": None})
    columns = list(map(Coded.from_values, (cells, cells.values(), sds)))
    labels = np.fromiter(cells, object)
    table = Table(name, "edges", options, ["edges", "count", "sd"], labels, columns)
    period = CountReader(streets.scan.graph, options).by_period(table)[None]
    if isinstance(counts, str):
        _check_attribute(streets, table, period.passages[0].counts)
    return period


def _as_cell(value: Any) -> Any:
    """Return an edge's value as a table would hold it: None for NaN, and text for a non-number."""
    if isinstance(value, Real):
        return None if math.isnan(value) else value
    return None if value is None else cleaned(str(value))


def _check_attribute(streets: Streets, table: Table, counts: dict[Any, float]) -> None:
    """Warn of what a join in a GIS leaves: zeros for no count, and totals on both edges."""
    options = table.options
    if not several(options.missing) and 2 * sum(not n for n in counts.values()) > len(counts):
        advice = passing("missing", 0, "if 0 means that an edge was not counted")
        table.warn("most of the counts are 0, and are taken to mean no traffic.", advice)
    streets_counted = [edge for edge, n in counts.items() if n and _is_two_way(streets, edge)]
    twins = [(counts[e], counts[_reverse(e)]) for e in streets_counted if _reverse(e) in counts]
    if twins and not options.gives_totals and all(n == back for n, back in twins):
        problem = "both directions of each two-way street have the same count."
        advice = passing("two_way", "sum", "if it is the total of both")
        if options.two_way == "raise":
            raise table.error(problem, advice)
        table.warn(
            f"{problem} It is taken as that of one direction, so the street carries twice as much.",
            advice,
            Advice("If that is right, pass the counts as {edge: count}."),
        )


def _reverse(edge: Any) -> Any:
    return edge[1], edge[0], *edge[2:]


def _is_two_way(streets: Streets, edge: Any) -> bool:
    """Say whether a key is an edge whose street may be driven in both directions."""
    position = streets.layout.position
    if edge not in position or _reverse(edge) not in position or edge[0] == edge[1]:
        return False
    return not streets.wrong_way[[position[edge], position[_reverse(edge)]]].any()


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
    """Check one period's counts against the prior, and return them as a problem with no level."""
    seen = period.passages
    names = ["counts"] if len(seen) == 1 else [f"counts[{i}]" for i in range(len(seen))]
    for name, observation in zip(names, seen, strict=True):
        if not isinstance(observation, Observation):
            raise InputError(f"{name} is {brief(observation)}. Among observations, give Passages.")
    problem = problem_of(prior, observations=dict(zip(names, seen, strict=True)), level=1.0)
    if not len(problem.column("counts")):
        raise InputError(_NO_COUNTS)
    return replace(problem, level=None)


def warn_of_one_direction(streets: Streets, problems: Iterable[Problem], attribute: bool) -> None:
    """Warn if each street of an undirected graph has one count, which may be meant as its total.

    Counts in an edge `attribute` have had their own warning.
    """
    if streets.scan.graph.is_directed() or attribute:
        return
    keys = dict.fromkeys(
        key for problem in problems for seen in problem.observed for key in seen.keys
    )
    two_way = [key for key in keys if _is_two_way(streets, key)]
    all_edges = all(key in streets.layout.position for key in keys)
    if two_way and all_edges and keys.keys().isdisjoint(map(_reverse, two_way)):
        problem = (
            "The graph is undirected, but a count is taken as that of one direction, and the flow "
            "written on an edge adds both."
        )
        warn(problem, passing("two_way", "sum", "if each count is of both directions"))


def _refuse_options(names: Iterable[str]) -> None:
    if names := sorted(names):
        raise KeywordError(
            f"estimate_traffic() got the keyword argument {names[0]!r}, which has no effect on "
            "counts in this form. It is an option for reading a table or a file."
        )
