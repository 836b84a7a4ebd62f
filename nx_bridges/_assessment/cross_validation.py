"""Predict each detector's counts from the other observations."""

import inspect
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.arrays import Floats, group_sum
from .._errors import ConvergenceError, InfeasibleError, InputError, brief, warn
from .._graph.layout import Parked, locate
from .._graph.scan import Graphs
from .._observations.base import Observations, Observed
from .._prior.compiled import compile_timed_or_steady
from .._prior.keywords import PRIOR_KEYWORDS
from .._problem.problem import Problem, is_empty, problem_of
from .._results.flows import contents, generator
from .._results.solved import Solved
from .._signature import aliases, plain_signature
from .._solve.run import MAX_SWEEPS, SolverOptions, run
from .._values import check_keywords, is_mapping, whole
from .scores import Score, compare


@aliases(groups="stations", max_iter="max_sweeps")
@plain_signature
def cross_validate(
    G: Graphs | Solved,
    initial: Any = None,
    final: Any = None,
    steps: int | None = None,
    *,
    observations: Observations = (),
    folds: int = 5,
    stations: Mapping[Any, Hashable] | None = None,
    seed: Any = 0,
    method: str = "auto",
    tol: float = 1e-6,
    max_sweeps: int = MAX_SWEEPS,
    threads: int | None = None,
    **prior: Any,
) -> Score:
    """Estimate the error on uncounted places, by hiding detectors and predicting their counts.

    A detector is an edge or turn in a `Passages`, or a state in a `Snapshot` that does not cover
    the whole network. The detectors are split into `folds` groups. Each group in turn is held out,
    with all its counts, and predicted from everything else. Of two priors, prefer the one that
    scores better. The graph is not changed.

    For the result of `estimate_traffic`, read ``result.validation`` instead.

    Parameters
    ----------
    G : Result, SteadyResult or NetworkX graph
        A result brings its own prior and counts, so it needs no other argument.
    initial, final, steps, observations
        With a graph, as for `solve`. Without `steps` the flow is steady, as for `solve_steady`.
    folds : int, default 5
        The number of solves. With no more detectors than this, each is held out alone.
    stations : mapping, optional
        ``{detector: name}``. Detectors with the same name are held out together. Use it for those
        that give one another away, such as the two directions of a street.

    Returns
    -------
    Score
        Of all the held-out counts. Its mappings have keys such as ``("observations[0]", edge)``.

    Other Parameters
    ----------------
    seed : int, random.Random or numpy.random.Generator, default 0
        Decides the folds. The same detectors and seed give the same folds under any prior.
    method, tol, max_sweeps, threads
        As for `solve`, but `tol` defaults to 1e-6.
    **prior
        With a graph, the keywords that describe the prior in `solve` or `solve_steady`.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> seen = [nxb.Passages({("a", "b"): 20, ("a", "c"): 40})]
    >>> score = nxb.cross_validate(G, {"a": 100}, None, 1, observations=seen)
    >>> [round(value) for value in score.estimated.values()]
    [30, 40]

    >>> steady = nxb.solve_steady(G, seen, creation={"a": 1}, dead_ends="park")
    >>> [round(value) for value in nxb.cross_validate(steady).estimated.values()]
    [40, 20]
    """
    known = [*inspect.signature(cross_validate).parameters, *PRIOR_KEYWORDS, "level"]
    check_keywords("cross_validate", prior, known)
    options = SolverOptions.checked(method, tol, max_sweeps, False, threads)
    folds, rng = whole(folds, "folds", 2), generator(seed)
    problem = _problem(G, initial, final, steps, observations, **prior)
    detectors = [observed for observed in problem.observed if _are_detectors(observed)]
    station = _number_stations([key for observed in detectors for key in observed.keys], stations)
    order = rng.permutation(max(station.values()) + 1)
    fold = {}
    for observed in detectors:
        fold[observed] = order[[station[key] for key in observed.keys]] % folds
    predicted = {observed: np.zeros(len(observed.keys)) for observed in detectors}
    for number in range(min(folds, len(order))):
        rest = {observed: observed.only(fold[observed] != number) for observed in detectors}
        kept = [rest.get(observed, observed) for observed in problem.observed]
        try:
            result = run(replace(problem, observed=kept), options, doubt=False)
        except (InfeasibleError, ConvergenceError) as error:
            error.add_note(f"This arose in fold {number + 1} of the cross-validation.")
            raise
        for observed in detectors:
            predicted[observed] += _fitted(result, observed) * (fold[observed] == number)
    return compare(
        [(observed.name, key) for observed in detectors for key in observed.keys],
        np.concatenate(list(predicted.values())),
        np.concatenate([observed.counts for observed in detectors]),
    )


def _problem(
    G: Graphs | Solved, initial: Any, final: Any, steps: int | None, observations: Any, **prior: Any
) -> Problem:
    if isinstance(G, Solved):
        others = [value for value in (initial, final, steps) if value is not None]
        if others or prior or not is_empty(observations):
            raise InputError("A result holds its own prior and counts. Leave the others out.")
        if "validation" in dir(G):  # It is a `TrafficResult`, which a later layer defines.
            warn(
                "cross_validate scores another estimator than the one that made this result: a "
                "plain steady flow, without the calibration of estimate_traffic. For the error of "
                "this result, read result.validation."
            )
        return contents(G).problem
    level = prior.pop("level", None)
    compiled = compile_timed_or_steady(G, steps, **prior)
    return problem_of(compiled, initial, final, observations, level=level)


def _are_detectors(observed: Observed) -> bool:
    partial = not (observed.covers or observed.upper or observed.implied)
    return partial and len(observed.keys) > 0 and not isinstance(observed.keys[0], Parked)


def _number_stations(keys: list[Any], stations: Any) -> dict[Any, int]:
    """Number each detector's station, whatever the order of the graph and the observations."""
    label: dict[Any, Hashable] = {key: (False, key) for key in sorted(set(keys), key=repr)}
    if stations is not None:
        if not is_mapping(stations):
            raise InputError(f"stations must be {{detector: station}}, not {brief(stations)}.")
        locate(list(stations.keys()), dict.fromkeys(label, 0), "stations", "detector")
        for key, name in stations.items():
            if not isinstance(name, Hashable):
                raise InputError(f"stations: {brief(name)} cannot be the station of {brief(key)}.")
            label[key] = True, name
    number_of: dict[Hashable, int] = {}
    station = {key: number_of.setdefault(name, len(number_of)) for key, name in label.items()}
    if len(number_of) < 2:
        raise InputError(
            "Cross-validation needs at least 2 detectors or stations, but there are "
            f"{len(number_of)}. Pass Passages, or Snapshots of some states, in observations."
        )
    return station


def _fitted(result: Solved, observed: Observed) -> Floats:
    content = contents(result)
    commodity = None if observed.commodity is None else result.commodities[observed.commodity]
    if content.is_steady:
        mass = content.on_arcs(None, commodity)
    elif observed.stop is None:
        mass = content.on_states(observed.start, commodity)
    else:
        steps = range(observed.start, observed.stop)
        mass = np.sum([content.on_arcs(t, commodity) for t in steps], axis=0)
    return group_sum(mass[observed.index], observed.row, len(observed.keys))
