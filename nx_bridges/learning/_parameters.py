"""Fit a few parameters of a prior to counts, by maximum likelihood.

The likelihood and the local search are in `_likelihood`. This module turns the user's function into
a prior for any values, runs the filter through all intervals, and looks beyond the nearest maximum.
"""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._core.arrays import Floats
from .._utils.errors import ConvergenceError, InputError, arg, brief, listing, warn
from .._utils.memory import check_bytes
from .._utils.signatures import plain_signature
from .._utils.values import check_keywords, is_list, is_mapping, number, whole
from ..bridge._prior import CompiledPrior
from ..bridge._problem import Problem
from ..bridge._solve import Model, prior_of
from ._likelihood import GRAIN, Filter, Innovations, Schedule, Search, Summit
from ._residuals import doubt_residuals
from ._spans import intervals_of, noise_by_state, population_in, read_items, read_steps

_PILOT = 3000
"""A long series is first fitted on about this many counts, which give an error of a few percent."""
_TRIALS = 3
"""For each parameter, this many points between the bounds are tried against the first maximum."""
_STEADY_TOTAL = 0.1
"""Totals with under this share of the counts' own variance are left out of the likelihood. Either
the errors cancel, or they are so small that they change a rate by under a tenth."""


@dataclass(frozen=True)
class ParameterFit:
    """The parameters that `fit_parameters` found. Printing it lists them with their errors.

    Attributes
    ----------
    values : dict
        The most likely value of each parameter, by name.
    errors : dict
        The standard error of each value. The truth lies within two errors of the value about 95
        times in 100. The error is infinite if the counts cannot identify the parameter.
    converged : bool
        Whether the search reached a maximum of the likelihood.
    log_likelihood : float
        The logarithm of the probability of the counts, given the first ones. Use it to compare
        two priors that were fitted to the same counts.
    model : Model
        The prior at these values, ready to solve the flows of any interval. A fitted sd is no part
        of it: give that to each `Snapshot`.
    """

    values: dict[str, float]
    errors: dict[str, float]
    converged: bool
    log_likelihood: float
    model: Model

    @property
    def unidentified(self) -> list[str]:
        """The names of the parameters that the counts cannot identify."""
        return [name for name, error in self.errors.items() if math.isinf(error)]

    def __str__(self) -> str:
        lines = [
            f"{name} cannot be identified from these counts"
            if name in self.unidentified
            else f"{name} = {value:.4g} (standard error {self.errors[name]:.2g})"
            for name, value in self.values.items()
        ]
        return "\n".join(lines + ["The search did not converge."] * (not self.converged))


@plain_signature
def fit_parameters(
    G: nx.Graph,
    counts: Any,
    steps: int,
    prior: Callable[..., Mapping[str, Any]],
    guess: Mapping[str, float],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    sd: Any = None,
    max_iter: int = 100,
    **fixed: Any,
) -> ParameterFit:
    """Find the few parameters of a prior, such as a rate of moving, that make the counts likeliest.

    The graph is not changed.

    Parameters
    ----------
    G : NetworkX graph
        The network on which the agents move, as for `Model`.
    counts : array, DataFrame or list
        Either a series: a table with one snapshot in each row, `steps` apart. An array has a column
        for each state, in the order of ``G.nodes``. A DataFrame's columns are named by state, and a
        state without a column holds zero. NaN means that a state was not counted.

        Or a list with an item for each interval, as for `fit_prior_to_counts`. An interval that
        starts with the counts on which the one before it ended is taken to continue it.

        The counts must be numbers of agents, not shares, because their randomness is evidence.
    steps : int
        The number of steps from one snapshot to the next.
    prior : function
        It takes the parameters by name, and returns a dict of keywords of `Model`. For example,
        ``lambda move: {"stay": 1 - move}``. The dict may also have "sd", in place of the argument
        `sd`, so that the counts' error is fitted too.
    guess : dict
        A first guess of each parameter, by name.
    bounds : dict, optional
        The lowest and the highest value of some parameters, as ``{name: (low, high)}``. None is no
        limit. Bounds also let the search look for a better maximum far from the guess.
    sd : number or ``{state: number}``, optional
        The standard deviation of the error in each count of a series or of a pair. Without it the
        counts are exact, and any error in them is mistaken for movement. If you do not know it, let
        `prior` return it.

    Returns
    -------
    ParameterFit
        It has the `values`, their standard `errors`, whether the search `converged`, and the
        fitted `model`.

    Other Parameters
    ----------------
    max_iter : int
        The most steps that a search may take.
    **fixed
        Keywords of `Model` that do not depend on the parameters, such as `commodities`.

    Raises
    ------
    InputError
        If an argument is wrong, or if the guess gives no valid prior.
    InfeasibleError
        If the prior forbids what the counts show.

    Warns
    -----
    UserWarning
        If a parameter cannot be identified or ends on a bound, if the search does not converge, or
        if the residuals do not look like chance, as when counts were scaled up or misplaced. Also
        if a DataFrame's index holds times or numbers that do not rise evenly.

    See Also
    --------
    fit_prior_to_counts : Learn a separate probability for every edge and state.

    Notes
    -----
    The agents move independently, so the prior gives the exact mean and covariance of each snapshot
    from the one before. The likelihood is the normal one with these moments. A Kalman filter
    carries what the counts hide: the commodities' parts of them, states that were not counted, and
    noise. The estimate is consistent even where counts are too small to be normal.

    The likelihood is that of the later counts given the first ones, unless a parameter changes
    `start`. Noisy or incomplete first counts are drawn towards `start`, or towards the prior's
    equilibrium, only as far as they themselves bear out. So `start` need not be known or right. A
    `Capacity` is a limit and not a count, so it is left out with a warning.

    The maximum is found by Fisher's scoring. Each standard error is the larger of the one from the
    Fisher information and the one from Huber's sandwich, which allows for counts that are not
    normal. With noisy counts, it is widened until two errors span the likelihood's own 95% range.

    The time grows with the number of snapshots and with the cube of the number of states times
    commodities, so a few thousand of those are the practical limit.

    Examples
    --------
    Nine in ten of these 1,200 agents stay where they are in each step:

    >>> G = nx.complete_graph(12)
    >>> run = nxb.simulate(G, 1200, 30, stay=0.9, seed=1)
    >>> series = [list(run.marginal(t).values()) for t in range(31)]
    >>> fit = nxb.fit_parameters(
    ...     G, series, 1, lambda move: {"stay": 1 - move}, {"move": 0.5}, bounds={"move": (0, 1)}
    ... )
    >>> round(fit.values["move"], 1), fit.converged
    (0.1, True)
    """
    known = [*inspect.signature(Model).parameters, "bounds", "sd", "max_iter"]
    check_keywords("fit_parameters", fixed, known)
    names, first, low, high = _read_parameters(prior, guess, bounds)
    steps, rounds, items = read_steps(steps), whole(max_iter, "max_iter", 1), read_items(counts)
    given = {*fixed} if sd is None else {*fixed, "sd"}

    @lru_cache(len(names) + 1)  # Reading a large graph takes longer than filtering does.
    def model_at(*values: float) -> _Candidate:
        keywords = prior(**dict(zip(names, map(float, values), strict=True)))
        if not isinstance(keywords, Mapping):
            raise InputError(
                f"{arg('prior')} must return a dict of keywords of Model, not {brief(keywords)}."
            )
        if twice := list(keywords.keys() & given):
            raise InputError(
                f"{twice[0]} is both a keyword and returned by prior.", "Give it once."
            )
        keywords = {"population": population_in(items), **fixed, **keywords}
        fitted_sd = keywords.pop("sd", None)
        return _Candidate(Model(G, steps, **keywords), fitted_sd)

    least_size = np.where(first != 0, abs(first), np.minimum(high - low, 1)) / 10
    shifts = np.where(first < high, 0.01, -0.01) * least_size
    likelihood = _Likelihood(model_at, first, shifts, items, sd)
    search = Search(likelihood.innovations, low, high, least_size)
    summit = _highest(search, likelihood, first, rounds)
    if likelihood.is_noisy:
        summit = search.widened(summit)
    values = dict(zip(names, summit.values.tolist(), strict=True))
    errors = dict(zip(names, summit.errors.tolist(), strict=True))
    model = model_at(*summit.values).model
    likelihood.check_possible(model, summit.innovations)
    fit = ParameterFit(values, errors, bool(summit.converged), -summit.innovations.loss, model)
    _warn_of_doubts(fit, summit, likelihood)
    return fit


def _read_parameters(prior: Any, guess: Any, bounds: Any) -> tuple[list[str], Any, Any, Any]:
    """Return the names of the parameters, their guesses, and their lower and upper bounds."""
    if not is_mapping(guess) or not len(guess):
        raise InputError(f"{arg('guess')} must be {{name: value}}, not {brief(guess)}.")
    try:
        with suppress(ValueError):  # A built-in function, such as dict, has no signature.
            inspect.signature(prior).bind(**guess)
    except TypeError as error:
        raise InputError(
            f"{arg('prior')} must be a function of the parameters in guess, "
            f"{listing(list(guess.keys()))}: {error}."
        ) from None
    if bounds is not None and not (is_mapping(bounds) and set(bounds.keys()) <= set(guess.keys())):
        raise InputError(
            f"{arg('bounds')} must be {{name: (low, high)}} with names from guess, not "
            f"{brief(bounds)}."
        )
    columns = []
    for name, value in guess.items():
        limits = (None, None) if bounds is None else bounds.get(name, (None, None))
        if not is_list(limits) or len(limits) != 2:
            raise InputError(f"bounds[{name!r}] must be a pair (low, high), not {brief(limits)}.")
        low, high = (
            end if limit in (None, end) else number(limit, f"bounds[{name!r}]", least=-math.inf)
            for limit, end in zip(limits, (-math.inf, math.inf), strict=True)
        )
        value = number(value, f"guess[{name!r}]", least=-math.inf)
        if not low <= value <= high or low == high:
            raise InputError(
                f"guess[{name!r}] is {value:g}, and its bounds are {low:g} and {high:g}.",
                "Put the low bound below the high one, and the guess between them.",
            )
        columns.append((value, low, high))
    first, lows, highs = np.array(columns).T
    return list(guess.keys()), first, lows, highs


class _Candidate(NamedTuple):
    """What the user's function makes of some values."""

    model: Model
    sd: Any
    """The counts' error, if the function returns one."""


class _Likelihood:
    """Runs the filter through every interval, under the prior that some values give.

    `shifts` are small changes to the `guess` that stay within the bounds.
    """

    def __init__(
        self,
        model_at: Callable[..., _Candidate],
        guess: Floats,
        shifts: Floats,
        items: Any,
        sd: Any,
    ) -> None:
        self._model_at = model_at
        prior = prior_of(model_at(*guess).model)
        if prior.demand is not None:
            raise InputError("Trips fix where the agents go, so they leave nothing to fit.")
        cells = prior.chain.log_start.size
        self.fits_sd = model_at(*guess).sd is not None
        # The filter holds about eight dense matrices at a time, and noisy first counts add two.
        matrices = 10 if self.fits_sd or sd is not None else 8
        check_bytes(
            8 * matrices * cells**2,
            prior.memory_limit,
            f"The covariance of {cells:,} states and commodities",
            "Join neighbouring states, or fit a part of the network",
        )
        if self.fits_sd:
            noise_by_state(prior, model_at(*guess).sd)
            sd = 1.0  # This only marks the counts as noisy. `innovations` gives them their noise.
        self._intervals = intervals_of(items, prior, sd)
        self._shape: Any = None
        self._lay_out(prior)
        for i, (before, problem) in enumerate(pairwise(self._problems), 1):
            ending = _snapshots(before, prior.chain.steps)
            self._intervals[i].follows |= bool(ending) and ending == _snapshots(problem, 0)
        if any(observed.upper for problem in self._problems for observed in problem.observed):
            warn("A Capacity is a limit and not a count, so fit_parameters leaves it out.")
        self.is_noisy = any(problem.column("sd").any() for problem in self._problems)
        self._errors_cancel = self.is_noisy and _totals_agree(self._problems)
        fractional = any((problem.column("counts") % 1).any() for problem in self._problems)
        if fractional and max(problem.agents for problem in self._problems) < 1.5:
            raise InputError(
                "The counts add up to about 1, so they look like shares.",
                "Multiply them by the number of agents, since their chance variation is evidence.",
            )
        nearby = (self._prior_at(guess + shift) for shift in np.diag(shifts))
        self._trusted = any(
            other and not np.allclose(other.chain.log_start, prior.chain.log_start, 0, 1e-10)
            for other in nearby
        )
        """Whether a parameter changes the start, which makes the first counts evidence too."""
        on_network = prior.chain.log_start[:, : len(prior.layout.states)]
        if not self._trusted and (on_network == on_network[:, :1]).all():
            self._skip_empty_rows()
        self.sizes: list[list[int]] = []
        """For each interval, how many counts each of its readings adds to the likelihood."""
        self.counts: list[Floats] = []
        """The counts of each of those readings."""
        for interval, schedule in zip(self._intervals, self._schedules, strict=True):
            first = 0 if self._trusted and not interval.follows else 1
            counts = [reading.counts for t, reading in schedule.readings.items() if t >= first]
            self.sizes.append(list(map(len, counts)))
            self.counts += counts
        if not any(self.sizes):
            raise InputError("Nothing is counted after step 0, so there is nothing to learn from.")

    def _skip_empty_rows(self) -> None:
        """Begin a series at its first counts. The default start says nothing of earlier rows."""
        while self._intervals[1:] and self._intervals[1].follows:
            if _snapshots(self._problems[0], 0):
                break
            del self._intervals[0], self._problems[0], self._schedules[0]
            self._intervals[0].follows = False

    def _lay_out(self, prior: CompiledPrior) -> None:
        """Number the counted states and arcs, unless that was last done for the same ones."""
        chain = prior.chain
        shape = chain.src.tobytes(), chain.dst.tobytes(), prior.population, prior.start_parked
        if shape != self._shape:
            self._problems = [interval.problem(prior) for interval in self._intervals]
            self._schedules = [
                Schedule([c for c in problem.count_sets() if not c.upper], chain, problem.agents)
                for problem in self._problems
            ]
            self._shape = shape

    def _prior_at(self, values: Floats) -> CompiledPrior | None:
        """Return None if the search has left the valid values, as with a probability above 1."""
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            prior = prior_of(self._model_at(*values).model)
            self._lay_out(prior)
            return prior
        return None

    def _readings(self, prior: CompiledPrior, noise: Floats | None) -> Iterator[Floats]:
        kalman = Filter(prior.chain, self._errors_cancel)
        for i, interval in enumerate(self._intervals):
            problem, schedule = self._problems[i], self._schedules[i]
            if noise is not None:
                schedule = schedule.with_noise(noise)
            if not interval.follows:
                log_start = prior.chain.started(prior.commodities.shares, problem.parked).log_start
                kalman.start(log_start, schedule, problem.has_population, self._trusted)
            yield from kalman.innovations(schedule, interval.follows, self._trusted)

    def innovations(self, values: Floats, readings: int | None = None) -> Innovations | None:
        """Return the innovations of all counts, or of those in the first `readings`."""
        if (prior := self._prior_at(values)) is None:
            return None
        try:
            noise = noise_by_state(prior, self._model_at(*values).sd) if self.fits_sd else None
        except InputError:  # The search has made an sd negative.
            return None
        with np.errstate(under="ignore"):
            parts = list(islice(self._readings(prior, noise), readings))
        errors, variances, places = np.hstack(parts)
        return Innovations(errors, variances, places, [part.shape[1] for part in parts])

    def continuing(self) -> list[bool]:
        """Say for each reading whether it counts the same agents as the one before it."""
        return [
            interval.follows or position > 0
            for interval, sizes in zip(self._intervals, self.sizes, strict=True)
            for position in range(len(sizes))
        ]

    def check_possible(self, model: Model, innovations: Innovations) -> None:
        """If the worst interval may be impossible, solve it, for an error that says why."""
        surprise = innovations.errors**2 / (innovations.variances + GRAIN)
        # One agent where none can be is a surprise of 1 / GRAIN. Chance never gives six sd.
        surprise /= np.where(innovations.variances < GRAIN, 0.5 / GRAIN, 6**2)
        if surprise.max() > 1:
            ends = np.cumsum(list(map(sum, self.sizes)))
            interval = self._intervals[np.searchsorted(ends, surprise.argmax(), side="right")]
            with suppress(ConvergenceError):
                interval.solve(prior_of(model))


def _snapshots(problem: Problem, t: int) -> list[Any]:
    """Return the counts of states at step t, in a form that can be compared."""
    return sorted(
        (str(observed.commodity), observed.index.tolist(), observed.counts.round(6).tolist())
        for observed in problem.observed
        if (observed.start, observed.stop) == (t, None)
        and not observed.upper
        and observed.covers != "all"
        and len(observed.counts)
    )


def _totals_agree(problems: list[Problem]) -> bool:
    """Say whether the totals of snapshots vary far less than their counts do from one to the next.

    Their variance would then be taken for that of the errors, although errors may cancel.
    """
    rows = []
    for problem in problems:
        for observed in problem.observed:
            if not observed.is_snapshot or observed.commodity is not None:
                return False
            if observed.counts_each_state:
                rows.append(observed.counts[observed.row[observed.index.argsort()]])
    if len(rows) < 3:
        return False
    chain = problems[0].chain
    parks = (chain.src < len(rows[0])) != (chain.dst < len(rows[0]))
    if np.isfinite(chain.weights(0)[:, parks]).any():  # The totals are evidence of parking.
        return False
    totals = np.sum(rows, axis=1)
    usual = problems[0].agents if problems[0].has_population else totals.mean()
    changes = np.square(np.diff(rows, axis=0)).sum(axis=1)
    # A row that ends one interval and starts the next is listed twice, which is no change.
    variance = changes.sum() / max(np.count_nonzero(changes), 1) / 2
    return bool(np.square(totals - usual).mean() <= _STEADY_TOTAL * variance)


def _highest(search: Search, likelihood: _Likelihood, guess: Floats, rounds: int) -> Summit:
    """Climb from the guess, and again from elsewhere if that may lead to a better maximum."""
    counted = np.cumsum([size for sizes in likelihood.sizes for size in sizes])
    pilot = search
    if counted[-1] > 4 * _PILOT:
        readings = int(np.searchsorted(counted, _PILOT)) + 1
        pilot = replace(search, innovations=partial(likelihood.innovations, readings=readings))

    # A parameter that lacks a bound is tried from 0 to twice its guess, or to 2 if that is 0.
    low = np.where(np.isfinite(search.low), search.low, np.minimum(2 * guess, 0))
    reach = np.where(guess == low, 1, guess - low)
    high = np.where(np.isfinite(search.high), search.high, low + 2 * reach)
    levels = np.linspace(0, 1, _TRIALS * len(guess) + 2)[1:-1] ** 2  # Rates are more often small.
    shares = np.random.default_rng(0).permuted(np.tile(levels, (len(guess), 1)), axis=1).T
    trials = np.clip(low + shares * (high - low), search.low, search.high)
    losses = [tried.loss if tried else np.inf for tried in map(pilot.innovations, trials)]
    summit = pilot.climb(guess, rounds)
    doubtful = not summit.converged or summit.on_bound.any() or np.isinf(summit.errors).any()
    if min(losses) < (np.inf if doubtful else summit.innovations.loss):
        other = pilot.climb(trials[np.argmin(losses)], rounds)
        # A gain this small is no reason to leave the maximum that is nearest to the user's guess.
        if other.innovations.loss < summit.innovations.loss - 0.01:
            summit = other
    return summit if pilot is search else search.climb(summit.values, rounds)


def _warn_of_doubts(fit: ParameterFit, summit: Summit, likelihood: _Likelihood) -> None:
    """Warn of each reason not to take the values and their errors as they stand."""
    if fit.unidentified:
        warn(
            f"The counts cannot identify {listing(fit.unidentified)}: other values fit them about "
            "as well, so the standard error is infinite.",
            "Fix a parameter, or add counts that it affects.",
        )
    for name, is_on_bound in zip(fit.values, summit.on_bound, strict=True):
        if is_on_bound and name not in fit.unidentified:
            warn(
                f"{name!r} ended on its bound, {fit.values[name]:g}. The most likely value may lie "
                "beyond it, and the standard errors are only rough."
            )
    if not fit.converged:
        warn(
            "The search for the most likely values did not converge.",
            f"Give {arg('bounds')} within which the prior is valid.",
            f"Or try another guess, or raise {arg('max_iter')}.",
        )
    else:
        noisy_counts = np.concatenate(likelihood.counts) if likelihood.is_noisy else None
        doubt_residuals(summit, likelihood.continuing(), likelihood.fits_sd, noisy_counts)
