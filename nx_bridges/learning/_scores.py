"""How close estimated flows are to known ones.

`score` compares them with flows that are known, as those of a simulation are. Where only counts are
known, `cross_validate` hides some detectors and scores what the others predict for them.
"""

import inspect
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.arrays import Floats, group_sum
from .._utils.errors import ConvergenceError, InfeasibleError, InputError, arg, brief, warn
from .._utils.signatures import aliases, plain_signature
from .._utils.values import check_keywords, choice, is_mapping, numbers, whole
from ..bridge._flows import Flows, contents, generator, keyed
from ..bridge._graph import Graphs, Parked, locate
from ..bridge._job import MAX_SWEEPS, SolverOptions, run
from ..bridge._observations import Observations, Observed, unpacked
from ..bridge._prior import compile_timed_or_steady
from ..bridge._problem import Problem, is_empty, problem_of
from ..bridge._rates import PRIOR_KEYWORDS
from ..bridge._result import Solved, geh


@dataclass(frozen=True)
class Score:
    """How close estimates are to known values. `score` and `cross_validate` return one.

    Attributes
    ----------
    relative_l1 : float
        ``sum |estimated - known| / sum known``. 0 is perfect.
    r2 : float
        The share of the known values' variance that is explained. NaN if they are all equal.
    geh_under_5 : float
        The share of the values whose GEH is under 5. Traffic modellers take that as a good fit to
        an hourly count.
    geh, estimated, known : dict
        Each value's GEH, ``sqrt(2 (estimated - known)^2 / (estimated + known))``, and the two
        numbers that were compared.
    """

    relative_l1: float
    r2: float
    geh_under_5: float
    geh: dict[Any, float] = field(repr=False)
    estimated: dict[Any, float] = field(repr=False)
    known: dict[Any, float] = field(repr=False)


@plain_signature
def score(estimated: Any, known: Any, *, complete: bool = False) -> Score:
    """Compare estimated flows with known ones, by relative L1 error, R² and GEH.

    Parameters
    ----------
    estimated, known : mapping, Series, Result or Simulation
        ``{edge: passages}``, or any other counts by key, such as a marginal. A result or a
        simulation stands for its ``flow()``. Every key of `known` must be estimated, or be a
        `Sum` of such keys.
    complete : bool, default False
        If True, the keys that `known` leaves out are known to be zero. Otherwise they are not
        scored.

    Returns
    -------
    Score
        With `relative_l1`, `r2`, `geh_under_5` and each key's `geh`.

    Examples
    --------
    >>> score = nxb.score({"a": 90, "b": 330, "c": 7}, {"a": 100, "b": 300})
    >>> score.relative_l1, round(score.r2, 2), round(score.geh["b"], 2)
    (0.1, 0.95, 1.69)
    """
    keys, values = _entries(estimated, "estimated")
    listed, counts = _entries(known, "known")
    position = {key: i for i, key in enumerate(keys)}
    # A Sum that was estimated as such is not taken apart.
    all_estimated = position.keys() >= {*listed}
    places, row = (listed, np.arange(len(listed))) if all_estimated else unpacked(listed)
    index = locate(places, position, "known", "key")
    summed = group_sum(values[index], row, len(listed))
    if not choice(complete, "complete", (True, False)):
        return _compare(listed, summed, counts)
    rest = np.setdiff1d(np.arange(len(keys)), index)
    return _compare(
        [*listed, *(keys[i] for i in rest.tolist())],
        np.append(summed, values[rest]),
        np.append(counts, np.zeros(len(rest))),
    )


def _compare(keys: Sequence[Any], estimated: Floats, known: Floats) -> Score:
    """Score two arrays."""
    if not known.any():
        raise InputError("No known count is above zero, so there is no relative error.")
    # Dividing by the largest count keeps the squares in range.
    error = (estimated - known) / known.max()
    scaled = known / known.max()
    spread = np.square(scaled - scaled.mean()).sum()
    statistic = geh(estimated, known)
    return Score(
        relative_l1=float(abs(estimated - known).sum() / known.sum()),
        r2=float(1 - np.square(error).sum() / spread) if spread else math.nan,
        geh_under_5=float(np.mean(statistic < 5)),
        geh=keyed(keys, statistic),
        estimated=keyed(keys, estimated),
        known=keyed(keys, known),
    )


def _entries(given: Any, name: str) -> tuple[list[Any], Floats]:
    if isinstance(given, Flows):
        return given.edges, given.arrays.flow()
    if not is_mapping(given):
        raise InputError(f"{name} must be a mapping, a Series or a result, not {brief(given)}.")
    values: dict[Any, Any] = {}
    for key, value in given.items():
        if key in values:
            raise InputError(f"{name}: {brief(key)} is listed twice.")
        values[key] = value
    keys = list(values)
    return keys, numbers(list(values.values()), lambda i: f"{name}[{brief(keys[i])}]")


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
    fold = {seen: order[[station[key] for key in seen.keys]] % folds for seen in detectors}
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
            predicted[observed] += contents(result).counted(observed) * (fold[observed] == number)
    return _compare(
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
            raise InputError("A result holds its own prior and counts.", "Leave the others out.")
        if contents(G).bounds is not None:  # Its own estimator has already held counts out.
            warn(
                "cross_validate scores another estimator than the one that made this result: a "
                "plain flow, without its calibration.",
                "For the error of this result, read result.validation.",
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
            f"Cross-validation needs at least 2 detectors or stations, not {len(number_of)}.",
            f"Pass Passages, or Snapshots of some states, in {arg('observations')}.",
        )
    return station
