"""The likelihood of counts under a prior, by a Kalman filter on the number of agents in each cell.

A bridge's rate is only the leading term of minus the log-likelihood. It lacks half the
log-determinant of the counts' covariance, so it never charges a prior for being noisy. The filter
has both terms. Agents move independently, so if their numbers have mean m and covariance C, then
after a step by the transition matrix P these are exactly ::

    m P        and        P' (C - diag m) P + diag(m P)

A count of passages is one more entry of m, a *counter*, which keeps what it has and gains from its
arcs. What the counts leave hidden, such as each commodity's part of them, stays in C.

Cholesky's factor of the counts' covariance gives each count's *innovation*, which is its distance
from the best linear prediction by all earlier counts, and the variance of that innovation. The
likelihood takes each innovation to be normal. The expected gradient of its logarithm at the true
prior depends only on means and variances, so it is 0 even where few agents move and counts are far
from normal. The saddle-point approximation lacks this property: its bias is about one part in
twice the number of agents who enter or leave a state, however long the series.

An innovation r of variance v costs ``((r^2 + g) / (v + g) + log(2 pi (v + g))) / 2``, where g is
the `GRAIN` of whole numbers. The *loss* is the sum of these costs: minus the log-likelihood.
`Search` lowers it by Fisher's method of scoring, and finds standard errors. First differences of r
and v give both the gradient and the Fisher information, so a step costs one run of the filter for
each parameter, and one more.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import reduce
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import lsq_linear

from .._core.arrays import (
    TINY,
    Bools,
    Floats,
    Ints,
    group_softmax,
    group_sum,
    incidence,
    one_hot,
    ratio,
)
from .._core.chain import Chain
from .._core.constraints import CountSet, counting_matrix
from ._first_counts import shrunk

GRAIN = 1 / (2 * np.pi * np.e)
"""Counts are whole numbers, so each is blurred by this variance before it gets a density. At this
value, a count that was certain has probability 1 and a rare event has a bounded influence."""
_RIDGE = 1e-14
"""This share of a count's size is added to its variance, to outweigh the rounding of doubles where
other counts determine it, as the total determines the last count of a snapshot."""
_VAGUE = 10
"""Before a noisy first count is read, its true value is taken to be this many sd in doubt."""
_FEWEST_STATES = 4
"""Fewer counts cannot tell their own scatter. James and Stein need three, beside the total."""
_SMALL = 150
"""With fewer states, making a sparse matrix takes longer than using a dense one."""
_SWEEPS = 10
"""Proportional fitting need only come near the first counts, since the filter then reads them."""


class _Reading(NamedTuple):
    """The counts that are complete at one step, in agents."""

    sums: Any
    """A matrix with a row for each count, and a 1 for each cell or counter that it adds up. It is
    None for a plain snapshot of one commodity, where it would be the identity."""
    counts: Floats
    noise: Floats
    """The variance of each count's error."""
    cells: Floats | None
    """The number of agents in every cell, if the counts settle them all."""
    places: Ints
    """The first cell or counter of each count, by which it is recognised at another step."""


class Schedule:
    """The counts of one interval, in the order of the steps at which they are complete."""

    def __init__(self, count_sets: Sequence[CountSet], chain: Chain, agents: float) -> None:
        self.agents = agents
        self.counters = sum(len(counts.target) for counts in count_sets if counts.stop is not None)
        self.detectors: list[tuple[range, Any]] = []
        """The steps at which some counters run, and the matrix from arcs to those counters."""
        cells = counter = chain.log_start.size
        size = cells + self.counters
        by_step: dict[int, list[_Reading]] = {}
        for counts in count_sets:
            rows = len(counts.target)
            if counts.stop is None:
                sums = incidence(*counts.entries(chain.commodities, chain.size), (rows, size))
            else:
                sums = sp.eye_array(rows, size, k=counter, format="csr")
                arcs = counting_matrix([counts], chain.commodities, len(chain.src))
                self.detectors.append((range(counts.start, counts.stop), arcs.T @ sums))
                counter += rows
            if rows:
                places = sums.indices[sums.indptr[:-1].clip(max=sums.nnz - 1)]
                noise = counts.variance * agents
                reading = _Reading(sums, counts.target * agents, noise, None, places)
                by_step.setdefault(counts.stop or counts.start, []).append(reading)
        self.opening = by_step.get(0, [])
        """The sets of counts at step 0. Within a set, no cell is counted twice."""
        self.readings = {t: _joined(by_step[t], cells) for t in sorted(by_step)}

    def with_noise(self, variances: Floats) -> "Schedule":
        """Return a copy in which each noisy count has the variance of its state."""

        def changed(reading: _Reading) -> _Reading:
            return reading._replace(noise=variances[reading.places] * (reading.noise > 0))

        other = copy(self)
        other.opening = list(map(changed, self.opening))
        other.readings = {t: changed(reading) for t, reading in self.readings.items()}
        return other


def _joined(parts: list[_Reading], cells: int) -> _Reading:
    """Join the counts of one step in the order of the cells, whatever the user's order was."""
    sums = parts[0].sums if len(parts) == 1 else sp.vstack([p.sums for p in parts], format="csr")
    order = np.argsort(sums @ np.arange(sums.shape[1]), kind="stable")
    sums = sums[order]
    counts, noise = np.hstack([(part.counts, part.noise) for part in parts])[:, order]
    # The exact counts of single cells may settle them all.
    single = (np.diff(sums.indptr) == 1) & (noise == 0)
    known = np.full(sums.shape[1], np.nan)
    known[sums.indices[sums.indptr[:-1][single]]] = counts[single]
    settled = sums.shape[1] == cells and not np.isnan(known).any()
    plain = sums.shape == (sums.nnz,) * 2 and (sums.diagonal() == 1).all()
    places = np.concatenate([part.places for part in parts])[order]
    sums = None if plain else quickest(sums)
    return _Reading(sums, counts, noise, known if settled else None, places)


def quickest(matrix: Any) -> Any:
    """Return a sparse matrix as a dense one if it is so small or so full that this is faster."""
    # A sparse product costs about 20 times as much for each entry, and 2,500 entries for the call.
    full = sp.issparse(matrix) and 20 * matrix.nnz + 2500 > matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if full else matrix


class Filter:
    """Follows the mean and covariance of the agents' numbers from one reading to the next.

    With `errors_cancel`, the errors of a complete snapshot add up to 0, as they do if agents are
    counted at the wrong place but never missed. What is left of their sum is taken out of the
    counts, so the total is no evidence. The likelihood then holds for independent errors too.
    """

    def __init__(self, chain: Chain, errors_cancel: bool) -> None:
        self._errors_cancel = errors_cancel
        self._steps, self._cells = chain.steps, chain.log_start.size
        self._network = chain.size - chain.reservoirs
        self._src, self._dst = chain.ends(chain.commodities)
        # The backward recursion for phi turns any weights into transition probabilities. It
        # changes nothing unless the rows are unnormalised, as they are with costs.
        log_phi = np.zeros(self._cells)
        self._policies: list[Floats] = []
        """The probability of each arc, for each step or once for all."""
        for t in reversed(range(chain.steps)):
            logs = chain.weights(t).ravel() + log_phi[self._dst]
            policy, log_phi = group_softmax(logs, self._src, self._cells)
            self._policies.insert(0, policy)
            if t == chain.steps - 1 and chain.phase(t) < 0 and np.allclose(log_phi, 0, atol=1e-12):
                break
        self._log_phi = log_phi.reshape(chain.log_start.shape)
        self._transitions: dict[tuple[int, ...], Any] = {}
        self._mean = np.zeros(self._cells)
        self._covariance: Any = None
        """None while the number in every cell is known."""
        self._rounding = 0.0
        """The sum of the ridges that have been added to variances."""

    def start(self, log_start: Floats, schedule: Schedule, closed: bool, trusted: bool) -> None:
        """Begin an interval that follows no other. With `closed`, the total of agents is known.

        If the prior's start is `trusted`, the agents are drawn from it. Otherwise the first counts
        are read here, and the start only shares out what they leave open: it is scaled to them by
        iterative proportional fitting. It says nothing about a state's total if it is uniform,
        which is the default. If enough states are counted, `shrunk` judges how much it says.
        """
        opening = [] if trusted else schedule.opening
        self._rounding = 0.0
        if opening and schedule.readings[0].cells is not None:
            self._mean, self._covariance = schedule.readings[0].cells, None
            return
        logs = (log_start + self._log_phi).ravel()
        mean = schedule.agents * group_softmax(logs, np.zeros(len(logs), dtype=int), 1)[0]
        expected = mean.reshape(log_start.shape).sum(axis=0)
        sets = [(part.sums[:, : self._cells], part.counts, part.noise**0.5) for part in opening]
        for sums, counts, sd in sets * (_SWEEPS if len(sets) > 1 else 1):
            wanted = np.maximum(counts, sd / _VAGUE)  # A noisy 0 does not close a state.
            mean *= 1 + (ratio(wanted, sums @ mean) - 1) @ sums

        # Each row of `doubts` is one standard deviation of an unknown change to that mean.
        doubts = [sp.csr_array((0, self._cells))]
        doubts += [sums * mean * ratio(_VAGUE * sd, sums @ mean)[:, None] for sums, _, sd in sets]
        counted = {place % len(expected) for part in opening for place in part.places.tolist()}
        is_default = all(_is_uniform(row[: self._network]) for row in log_start)
        can_judge = len(counted) >= max(_FEWEST_STATES, 0 if is_default else self._network / 4)
        if can_judge or (is_default and not trusted):
            doubts.append(sp.hstack([sp.eye_array(log_start.shape[1])] * len(log_start)) * mean)
        doubt = sp.vstack(doubts)
        self._mean, self._covariance = mean, np.diag(mean) + (doubt.T @ doubt).toarray()
        if closed or self._errors_cancel or not opening:
            everyone = np.ones((1, self._cells))
            total = np.array([schedule.agents])
            self._read(_Reading(everyone, total, np.zeros(1), None, np.zeros(1, dtype=int)))
        if opening:
            first = schedule.readings[0]
            self._read(
                first if first.sums is None else first._replace(sums=first.sums[:, : self._cells])
            )
            if can_judge and (first.noise.any() or len(counted) < self._network):
                drift = self._drift(mean.reshape(log_start.shape))
                self._mean, self._covariance = shrunk(
                    self._mean, self._covariance, drift, expected, schedule.agents
                )

    def _drift(self, mean: Floats) -> Any:
        """Return ``P' - I`` for the first step, with the commodities mixed as in `mean`."""
        size = mean.shape[1]
        mix = np.where(mean.any(axis=0), ratio(mean, mean.sum(axis=0)), 1 / len(mean)).ravel()
        entries = self._dst % size * size + self._src % size
        moves = np.bincount(entries, mix[self._src] * self._policies[0], size**2)
        drift = moves.reshape(size, size) - np.eye(size)
        return drift if size < _SMALL else quickest(sp.csr_array(drift))

    def innovations(self, schedule: Schedule, follows: bool, trusted: bool) -> Iterator[Floats]:
        """Yield three rows for each step that has counts: innovations, variances and places.

        The counts of step 0 have been read already, unless the start is `trusted` and the interval
        `follows` no other.
        """
        if schedule.counters or len(self._mean) > self._cells:
            self._mean = np.pad(self._mean[: self._cells], (0, schedule.counters))
            if self._covariance is not None:
                of_cells = self._covariance[: self._cells, : self._cells]
                self._covariance = np.pad(of_cells, (0, schedule.counters))
        now = 0
        for t, reading in schedule.readings.items():
            self._advance(schedule, range(now, t))
            now = t
            if t or (trusted and not follows):
                yield np.vstack([self._read(reading), reading.places])
        self._advance(schedule, range(now, self._steps))

    def _advance(self, schedule: Schedule, steps: range) -> None:
        """Move the agents through steps at which nothing is read."""
        phases = tuple(t % len(self._policies) for t in steps)
        if schedule.counters:
            for t, phase in zip(steps, phases, strict=True):
                self._count_passages(schedule, t, self._policies[phase])
        elif phases:
            if phases not in self._transitions:
                ends, shape = (self._src, self._dst), (self._cells, self._cells)
                kernels = (sp.csr_array((self._policies[i], ends), shape) for i in phases)
                self._transitions[phases] = quickest(reduce(matmul, map(quickest, kernels)))
            transition, present = self._transitions[phases], self._present()
            self._move(transition, present)
            np.einsum("ii->i", self._covariance)[:] += present @ transition

    def _count_passages(self, schedule: Schedule, t: int, policy: Floats) -> None:
        """Take one step, in which each arc adds to its destination and to its counters."""
        size, arcs = len(self._mean), np.arange(len(policy))
        gains = one_hot(self._dst, size)
        gains = sum((counted for steps, counted in schedule.detectors if t in steps), gains)
        taken = sp.csr_array((policy, (self._src, arcs)), (size, len(arcs)))
        is_counter = np.arange(size) >= self._cells
        present = np.pad(self._present(), (0, schedule.counters))
        self._move(quickest(taken @ gains + sp.diags_array(1.0 * is_counter)), present)
        self._covariance += (gains.T * (present @ taken) @ gains).toarray()

    def _present(self) -> Floats:
        """Return the mean number in each cell, with no negative part, for the variance of moves.

        With few agents, a linear estimate can give a commodity a negative part of a state's count.
        """
        mean = self._mean[: self._cells].reshape(self._log_phi.shape)
        positive = np.maximum(mean, 0)
        return (positive * ratio(np.maximum(mean.sum(axis=0), 0), positive.sum(axis=0))).ravel()

    def _move(self, transition: Any, present: Floats) -> None:
        """Set m to ``m P`` and C to ``P' (C - diag present) P``. The caller adds the last term."""
        if self._covariance is None:
            root = transition * np.sqrt(present)[:, None]
            product = -(root.T @ root)
            self._covariance = product.toarray() if sp.issparse(product) else product
        else:
            self._covariance = transition.T @ (self._covariance - np.diag(present)) @ transition
        self._mean = self._mean @ transition

    def _read(self, reading: _Reading) -> Floats:
        """Condition on the counts, and return their innovations and the variances."""
        sums, expected, shared = reading.sums, self._mean, self._covariance
        if sums is not None:
            expected, shared = sums @ expected, sums @ shared
        covariance = shared.copy() if sums is None else sums @ shared.T
        diagonal = np.einsum("ii->i", covariance)
        ridge = _RIDGE * (1 + abs(expected) + abs(diagonal))
        diagonal += reading.noise
        misfit = reading.counts - expected
        if self._errors_cancel and np.array_equal(reading.places, range(self._network)):
            shares = (reading.noise + TINY) / (reading.noise + TINY).sum()
            misfit -= shares * misfit.sum()
            covariance -= np.outer(reading.noise, shares)
            ridge += _RIDGE * reading.noise
        while True:
            diagonal += ridge
            try:
                factor = cholesky(covariance.T, lower=True, check_finite=False)
                break
            except LinAlgError:
                if not np.isfinite(ridge).all():
                    raise
                ridge *= 100
        errors = solve_triangular(factor, misfit, lower=True, check_finite=False)
        # Where earlier counts determine a count, only rounding is left. It must not be amplified.
        self._rounding += ridge.sum()
        sd = factor.diagonal()
        informative = sd**2 > 10 * self._rounding
        if reading.cells is not None:
            self._mean, self._covariance = reading.cells, None
        else:
            gain = solve_triangular(factor, shared, lower=True, check_finite=False)[informative]
            self._mean = self._mean + errors[informative] @ gain
            self._covariance = self._covariance - gain.T @ gain
        # A count that is determined, and yet is wrong by part of an agent, is still reported.
        missed = abs(errors) * sd > 0.1 + 3 * sd
        return np.array([errors * sd, sd**2]) * (informative | missed)


def _is_uniform(logs: Floats) -> bool:
    """Say whether all that is allowed is equally likely."""
    return len(np.unique(logs[logs > -np.inf])) < 2


# The search for the maximum


_DIFFERENCE = 1e-6
"""The step of a first difference, as a share of the parameter's size."""
_FLAT = 1e-2
"""A parameter has no effect if doubling it moves the counts by less than this many sd in all."""
_COLLINEAR = 1e-5
"""Effects of parameters that differ by less than this share are equal, to within `_DIFFERENCE`."""
_SETTLED = 1e-8
"""Stop when the next step would gain less log-likelihood than this for each count. Such a step
changes a variance in its fourth digit."""
_CONVERGED = 5e-3
"""A step that gains this much is a tenth of a standard error long."""
_ROUGH = 0.15
"""An error above this share of its value is checked against the likelihood itself."""
_PROBES = 6
"""That check may halve or double a distance this often."""


class Innovations(NamedTuple):
    """What the filter gives for one set of values."""

    errors: Floats
    variances: Floats
    places: Floats
    """What each one counted, as in `_Reading`."""
    sizes: list[int]
    """How many of them belong to each reading."""

    @property
    def loss(self) -> float:
        blurred = self.variances + GRAIN
        return float(((self.errors**2 + GRAIN) / blurred + np.log(2 * np.pi * blurred)).sum() / 2)

    @property
    def dispersion(self) -> float:
        """How many times larger the squared errors are than the prior expects."""
        blurred = self.variances + GRAIN
        return float((self.errors**2 / blurred).sum() / ((self.variances / blurred).sum() + 1))


class Summit(NamedTuple):
    """Where a search ended."""

    values: Floats
    errors: Floats
    """The standard errors, which are infinite where the counts say nothing."""
    innovations: Innovations
    converged: bool
    on_bound: Bools
    scores: Floats
    effects: Floats
    """These two are as `Search._differentiate` returns them."""
    ridges: Floats
    """Row i says how the best values of all parameters change with parameter i."""


@dataclass(eq=False)
class Search:
    """A search between bounds. `innovations` returns None for values that make no valid prior."""

    innovations: Callable[[Floats], Innovations | None]
    low: Floats
    high: Floats
    least_size: Floats
    """Steps are measured against each parameter's absolute value, or against this near 0."""

    def climb(self, values: Floats, rounds: int) -> Summit:
        """Take scoring steps inside a trust region, from valid `values`."""
        here = self.innovations(values)
        assert here is not None
        radius = 0.75  # A first step cannot take a parameter all the way to 0.
        for done in range(rounds + 1):
            size = np.maximum(abs(values), self.least_size)
            scores, effects = self._differentiate(values, size, here)
            gradient = scores.sum(axis=1)
            # The ridge keeps a parameter where it is unless the counts have something to say.
            ridge = np.diag(_FLAT + _COLLINEAR * np.linalg.norm(effects, axis=1))
            root: Any = np.linalg.qr(np.vstack([effects.T, ridge]), mode="r")
            room = (self.low - values) / size, (self.high - values) / size
            step, gain = _best_step(root, gradient, room, np.inf)
            gain /= max(1.0, min(here.dispersion, 100))  # A poor fit has wider errors.
            if gain < min(_SETTLED * len(here.errors), _CONVERGED) or done == rounds:
                break
            while radius > _DIFFERENCE:
                step, promised = _best_step(root, gradient, room, radius)
                trial = np.clip(values + step * size, self.low, self.high)
                there = self.innovations(trial)
                gained = -np.inf if there is None else here.loss - there.loss
                radius = 2 * radius if gained > promised / 4 else abs(step).max() / 3
                if there is not None and gained > 0:
                    values, here = trial, there
                    break
            else:
                break
        errors, inverse = _standard_errors(scores, effects, here)
        errors *= size
        errors[errors > np.minimum(self.high - self.low, size / _FLAT)] = np.inf
        ridges = ratio(inverse, inverse.diagonal()[:, None]) * size / size[:, None]
        on_bound = np.minimum(values - self.low, self.high - values) < _DIFFERENCE * size
        return Summit(values, errors, here, gain < _CONVERGED, on_bound, scores, effects, ridges)

    def widened(self, summit: Summit) -> Summit:
        """Return the summit with errors that hold where the likelihood is far from a parabola.

        Noisy counts may rule out a lower rate much more firmly than a higher one. By Wilks's
        theorem, the 95% range ends where the loss has risen by 2, so two errors must reach there.
        """
        errors = summit.errors.copy()
        for i, (value, error) in enumerate(zip(summit.values, summit.errors, strict=True)):
            if _ROUGH * abs(value) < error < np.inf:
                ends = (self._reach(summit, i, sign * 2 * error) for sign in (1, -1))
                errors[i] = max(error, max(ends) / 2)
            elif error == np.inf and abs(value) < self.least_size[i]:
                # A parameter that acts through its square, as an sd does, has no slope at 0.
                alone = summit._replace(ridges=np.eye(len(errors)))
                far = 10 * self.least_size[i]
                there = self.innovations(summit.values + far * alone.ridges[i])
                has_slope = np.linalg.norm(summit.effects[i]) > 1
                if not has_slope and there and there.loss > summit.innovations.loss + 2:
                    errors[i] = self._reach(alone, i, far, shrink=True) / 2
        return summit._replace(errors=errors)

    def _reach(self, summit: Summit, i: int, change: float, shrink: bool = False) -> float:
        """Return how far parameter i can change, in this direction, until the loss rises by 2."""
        room = self.high[i] - summit.values[i] if change > 0 else summit.values[i] - self.low[i]
        distance = min(abs(change), room)
        for _ in range(_PROBES):
            step = np.sign(change) * distance * summit.ridges[i]
            there = self.innovations(np.clip(summit.values + step, self.low, self.high))
            if there is None:
                break
            rise = there.loss - summit.innovations.loss
            factor = np.sqrt(2 / np.clip(rise, 0.5, 8))  # This would be exact for a parabola.
            distance = min(distance * factor, room)
            if distance == room or (factor < 1.1 and (factor > 0.9 or not shrink)):
                break
        return distance

    def _differentiate(
        self, values: Floats, size: Floats, here: Innovations
    ) -> tuple[Floats, Floats]:
        """Return each count's part of the gradient, and E such that E E' is the information.

        Both have a row for each parameter, in units of its `size`. So has each slope, whose name
        begins with ``of_``.
        """
        of_errors, of_variances = np.zeros((2, len(values), len(here.errors)))
        for i, shift in enumerate(np.diag(_DIFFERENCE * size)):
            for sign in (1, -1):
                near = values + sign * shift
                if self.low[i] <= near[i] <= self.high[i] and (there := self.innovations(near)):
                    of_errors[i] = (there.errors - here.errors) * (sign / _DIFFERENCE)
                    of_variances[i] = (there.variances - here.variances) * (sign / _DIFFERENCE)
                    break
        blurred = here.variances + GRAIN
        standardised = here.errors / blurred**0.5
        of_log_sd = of_variances / (2 * blurred)
        of_standardised = of_errors / blurred**0.5 - standardised * of_log_sd
        scores = standardised * of_standardised + of_log_sd * (1 - GRAIN / blurred)
        effects = np.hstack([of_standardised, of_log_sd * np.sqrt(1 + GRAIN / blurred)])
        matters = np.linalg.norm(effects, axis=1, keepdims=True) > _FLAT
        return scores * matters, effects * matters


def _best_step(
    root: Floats, gradient: Floats, room: tuple[Floats, Floats], radius: float
) -> tuple[Floats, float]:
    """Return the step that most lowers ``gradient . step + |root step|^2 / 2``, and by how much."""
    limits = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    step = lsq_linear(root, -np.linalg.solve(root.T, gradient), limits, method="bvls").x
    return step, -float(gradient @ step + np.square(root @ step).sum() / 2)


def _standard_errors(scores: Floats, effects: Floats, here: Innovations) -> tuple[Floats, Floats]:
    """Return the standard errors, and the inverse of the information.

    Each error is the largest of three estimates, or infinite where other parameters can stand in.
    The first is the inverse of the information, with a term for rare moves: the square of a Poisson
    innovation varies by v more than a normal one's does, and each move shows in two counts. The
    others are Huber's sandwich, which also holds if the prior is not quite true. It is taken over
    single counts and over whole readings.
    """
    norms = np.linalg.norm(effects, axis=1)
    unit = np.linalg.qr(ratio(effects.T, norms), mode="r")
    singular, directions = np.linalg.svd(np.vstack([unit, 0 * np.diag(norms)]))[1:]
    flat = singular < _COLLINEAR
    root = ratio(directions[~flat] / singular[~flat, None], norms)
    inverse = root.T @ root
    blurred = here.variances + GRAIN
    rare = effects[:, len(blurred) :] * np.sqrt(2 * here.variances / (blurred * (blurred + GRAIN)))
    readings = len(here.sizes)
    by_reading = group_sum(scores, np.repeat(np.arange(readings), here.sizes), readings)
    spreads = np.hstack([effects, rare]), scores, by_reading
    errors = np.max([np.linalg.norm(inverse @ spread, axis=1) for spread in spreads], axis=0)
    return np.where(np.linalg.norm(directions[flat], axis=0) > _FLAT, np.inf, errors), inverse
