"""Predict each detector's counts from the other observations."""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats, group_sum
from .._errors import ConvergenceError, InfeasibleError, InputError, brief, warn
from .._graph.layout import Parked, locate
from .._observations.base import Observation, Observed
from .._prior.compiled import PRIOR_KEYWORDS, compile_timed_or_steady
from .._problem.problem import Problem, is_empty, problem_of
from .._results.flows import contents, generator
from .._results.solved import Solved
from .._signature import aliases, plain_signature
from .._solve.run import MAX_SWEEPS, Options, run
from .._values import check_keywords, is_mapping, whole
from .scores import Score, compare


@aliases(groups="stations", max_iter="max_sweeps")
@plain_signature
def cross_validate(
    G: nx.Graph | Solved,
    initial: Any = None,
    final: Any = None,
    steps: int | None = None,
    *,
    observations: Iterable[Observation] = (),
    folds: int = 5,
    stations: Mapping[Any, Hashable] | None = None,
    seed: Any = 0,
    method: str = "auto",
    tol: float = 1e-6,
    max_sweeps: int = MAX_SWEEPS,
    threads: int | None = None,
    **prior: Any,
) -> Score:
    """Hold detectors out in turn, and score how well the rest predict their counts.

    A detector is an edge or turn in a `Passages`, or a state in a `Snapshot` that does not cover
    the whole network. All its counts, of every interval and commodity, are held out together.
    Everything else is always kept. Of two priors, prefer the one that scores better.

    Parameters
    ----------
    G : NetworkX graph, Result or SteadyResult
        A graph is left alone. A result stands for its whole problem, prior and counts.
    initial, final, steps, observations
        As for `solve`. Without `steps` the flow is steady, as for `solve_steady`.
    folds : int
        The number of solves. With no more detectors than this, each is held out alone.
    stations : mapping, optional
        ``{detector: site}``. Detectors of one site, such as the two directions of a street or the
        turns of a junction, are held out together.
    seed : int, optional
        Decides the folds. The same detectors and seed give the same folds under any prior.
    method, tol, max_sweeps, threads, **prior
        As for `solve` or `solve_steady`.

    Returns
    -------
    Score
        Of all the held-out counts. Its mappings have keys such as ``("observations[0]", edge)``.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> seen = [nxb.Passages({("a", "b"): 20, ("a", "c"): 40})]
    >>> found = nxb.cross_validate(G, {"a": 100}, None, 1, observations=seen)
    >>> [round(value) for value in found.estimated.values()]
    [30, 40]

    >>> steady = nxb.solve_steady(G, seen, creation={"a": 1}, dead_ends="park")
    >>> [round(value) for value in nxb.cross_validate(steady).estimated.values()]
    [40, 20]
    """
    known = [*inspect.signature(cross_validate).parameters, *PRIOR_KEYWORDS, "level"]
    check_keywords("cross_validate", prior, known)
    options = Options.checked(method, tol, max_sweeps, False, threads)
    folds, rng = whole(folds, "folds", 2), generator(seed)
    problem = _problem(G, initial, final, steps, observations, prior)
    counted = [rows for rows in problem.rows if _are_detectors(rows)]
    site = _sites([key for rows in counted for key in rows.keys], stations)
    order = rng.permutation(max(site.values()) + 1)
    fold = {rows: order[[site[key] for key in rows.keys]] % folds for rows in counted}
    predicted = {rows: np.zeros(len(rows.keys)) for rows in counted}
    for number in range(min(folds, len(order))):
        kept = [rows.only(fold[rows] != number) if rows in fold else rows for rows in problem.rows]
        try:
            result = run(replace(problem, rows=kept), options, doubt=False)
        except (InfeasibleError, ConvergenceError) as error:
            error.add_note(f"This arose in fold {number + 1} of the cross-validation.")
            raise
        for rows in counted:
            predicted[rows] += _fitted(result, rows) * (fold[rows] == number)
    return compare(
        [(rows.name, key) for rows in counted for key in rows.keys],
        np.concatenate(list(predicted.values())),
        np.concatenate([rows.counts for rows in counted]),
    )


def _problem(
    G: Any, initial: Any, final: Any, steps: Any, observations: Any, prior: dict[str, Any]
) -> Problem:
    if isinstance(G, Solved):
        if (
            prior
            or not is_empty(observations)
            or any(v is not None for v in (initial, final, steps))
        ):
            raise InputError("A result holds its own prior and counts. Leave the others out.")
        if "validation" in dir(G):  # It is a `TrafficResult`, which a later layer defines.
            warn(
                "cross_validate scores another estimator than the one that made this result: a "
                "plain steady flow, without the calibration of estimate_traffic. For the error of "
                "this result, read result.validation."
            )
        return contents(G).problem
    level = prior.pop("level", None)
    compiled = compile_timed_or_steady(G, steps, prior)
    return problem_of(compiled, initial, final, observations, level=level)


def _are_detectors(rows: Observed) -> bool:
    partial = not (rows.covers or rows.upper or rows.implied)
    return partial and len(rows.keys) > 0 and not isinstance(rows.keys[0], Parked)


def _sites(keys: list[Any], stations: Any) -> dict[Any, int]:
    """Number the sites, in an order that depends on neither the graph nor the observations'."""
    label: dict[Any, Hashable] = {key: (False, key) for key in sorted(set(keys), key=repr)}
    if stations is not None:
        if not is_mapping(stations):
            raise InputError(f"stations must be {{detector: site}}, not {brief(stations)}.")
        locate(list(stations.keys()), dict.fromkeys(label, 0), "stations", "detector")
        for key, name in stations.items():
            if not isinstance(name, Hashable):
                raise InputError(f"stations: {brief(name)} cannot be the site of {brief(key)}.")
            label[key] = True, name
    found: dict[Hashable, int] = {}
    site = {key: found.setdefault(name, len(found)) for key, name in label.items()}
    if len(found) < 2:
        raise InputError(
            f"Cross-validation needs at least 2 detectors or sites, but there are {len(found)}. "
            "Pass Passages, or Snapshots of some states, in observations."
        )
    return site


def _fitted(result: Solved, rows: Observed) -> Floats:
    of = contents(result)
    commodity = None if rows.commodity is None else result.commodities[rows.commodity]
    if of.is_steady:
        mass = of.on_arcs(None, commodity)
    elif rows.stop is None:
        mass = of.on_states(rows.start, commodity)
    else:
        mass = np.sum([of.on_arcs(t, commodity) for t in range(rows.start, rows.stop)], axis=0)
    return group_sum(mass[rows.index], rows.row, len(rows.keys))
