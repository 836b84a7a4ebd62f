"""The regression and the balance against dense algebra and a general convex solver."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from nx_bridges.roads._road_prior import drivers
from nx_bridges.roads._routing import kinds_of_trip
from nx_bridges.roads._streets import Streets
from nx_bridges.roads._vehicles import PROFILES
from nx_bridges.traffic import _gaps
from nx_bridges.traffic._balance import Balancer, RoutedTraffic, bare_chain
from nx_bridges.traffic._regression import _factored, _left_out, _TripCorrelation, fit_variances
from tests.traffic.town import SIDE, streets


@pytest.fixture(scope="module")
def routed():
    roads = Streets(streets().subgraph(x + SIDE * y for x in range(3) for y in range(3)).copy())
    driving = drivers(roads, {"car": PROFILES["car"]}, ())["car"]
    chain = bare_chain(driving.turns, len(roads.time), 1)
    routes = [kinds_of_trip(driving, np.zeros(9))]
    return RoutedTraffic(chain, routes, np.ones(1), roads.length)


def test_the_balance_is_the_nearest_flow_that_conserves_vehicles(routed):
    chain, rng = routed.chain, np.random.default_rng(0)
    entering, leaving = (
        np.arange(chain.size - 1)[:, None] == end for end in (chain.dst, chain.src)
    )
    targets = routed.on_edges * rng.lognormal(0, 0.5, routed.on_edges.shape)
    counting = 1.0 * entering[[0, 7, 15]]
    prior = routed.scaled(targets)[0]
    counts, sd = counting @ prior * [2, 0.5, 9], np.array([0, 0.1, 0])
    balancer = Balancer(routed, sparse.csr_array(counting))
    used = np.array([[True, True, False]])
    flows = balancer.balanced(targets[None], counts[None], sd[None], used)[0].flows[0]

    expected, unknown = counting @ prior, cp.Variable(len(prior))
    variance = (1e-3 * expected + 10 * sd**2 / expected)[:2]
    misfit = cp.square(counting[:2] @ unknown - counts[:2]) / (2 * variance)
    objective = cp.sum(cp.kl_div(unknown, prior)) + cp.sum(misfit)
    cp.Problem(cp.Minimize(objective), [entering @ unknown == leaving @ unknown]).solve()
    assert flows == pytest.approx(unknown.value, abs=2e-4)
    assert entering @ flows == pytest.approx(leaving @ flows, rel=1e-8)


@pytest.mark.parametrize("is_expected", [True, False])
def test_periods_unlike_the_usual_one_are_balanced_as_they_would_be_alone(routed, is_expected):
    rng = np.random.default_rng(0)
    counting = sparse.csr_array(1.0 * (np.array([[0], [7], [15], [20]]) == routed.chain.dst))
    usual = counting @ routed.on_arcs[0]
    levels = np.array([0, 1e-60, 1e-3, 1, 1, 1, 1e60])[:, None]
    targets = levels[:, None] * routed.on_edges * rng.lognormal(0, 2, (7, *routed.on_edges.shape))
    counts = levels * usual * rng.choice([0, 0.1, 1, 30], (7, 4))
    sd, used = levels * usual * rng.choice([0, 0.1, 1e6], (7, 4)), rng.random((7, 4)) < 0.7
    balancer = Balancer(routed, counting)
    if is_expected:
        balancer.expect(routed.on_edges, usual, np.zeros(4), np.array([True, True, True, False]))
    for t, together in enumerate(balancer.balanced(targets, counts, sd, used)):
        (alone,) = balancer.balanced(targets[[t]], counts[[t]], sd[[t]], used[[t]])
        assert together.error <= 1e-9
        assert abs(together.flows - alone.flows).max() <= 1e-7 * alone.flows.max()
        assert together.divergence == pytest.approx(alone.divergence, rel=1e-6, abs=0)


def test_the_trip_correlation_is_that_of_sampled_trips(routed):
    trips, rng = routed.total, np.random.default_rng(0)
    size, (moves, parks) = len(trips.flow), trips.chain()
    onward = np.zeros((size, size + 1))
    onward[trips.turns.src, trips.turns.dst], onward[:, size] = moves, parks
    passages, walkers = np.zeros((100_000, size)), np.arange(100_000)
    edge = rng.choice(size, len(walkers), p=trips.starts / trips.starts.sum())
    while len(walkers):
        passages[walkers, edge] += 1
        edge = (onward[edge].cumsum(axis=1) < rng.random((len(edge), 1))).sum(axis=1)
        walkers, edge = walkers[edge < size], edge[edge < size]
    # The covariance of Poisson trips' passages is the sum of the products over the trips.
    sampled = passages.T @ passages / np.sqrt(np.outer(*[passages.sum(axis=0)] * 2))
    correlation = _TripCorrelation(routed, np.zeros(size, dtype=int))
    assert correlation(np.eye(size)) == pytest.approx(sampled, abs=0.04)
    between = correlation.between(sparse.eye_array(size, format="csr"))
    assert between == pytest.approx(correlation(np.eye(size)))


@pytest.fixture
def observed():
    rng = np.random.default_rng(0)
    x = rng.random(40)
    kernels = np.array([np.exp(-abs(x[:, None] - x) / 0.2), np.outer(x, x), np.eye(40)])
    covariance = np.tensordot([0.3, 0.1, 0.02], kernels, 1)
    return kernels, covariance, rng.multivariate_normal(0 * x, covariance)


def test_groups_left_out_are_predicted_by_the_others(observed):
    _, covariance, values = observed
    group = np.random.default_rng(1).integers(0, 15, 40)
    factor = _factored(covariance.copy(), np.zeros(40))
    residual, variance = _left_out(factor, np.linalg.solve(covariance, values), group)
    for out in (group == g for g in set(group)):
        gain = covariance[out][:, ~out] @ np.linalg.inv(covariance[~out][:, ~out])
        assert residual[out] == pytest.approx(values[out] - gain @ values[~out], abs=1e-6)
        remaining = covariance[out][:, out] - gain @ covariance[~out][:, out]
        assert variance[out] == pytest.approx(remaining.diagonal(), abs=1e-6)


def test_the_variances_are_near_the_posteriors_mode(observed):
    kernels, _, values = observed
    default_sd, prior = np.full(3, 0.3), multivariate_normal(cov=4 * (0.36 * np.eye(3) + 0.25))

    def surprise(logs):
        covariance = np.tensordot(default_sd**2 * np.exp(logs), kernels, 1)
        return -multivariate_normal(cov=covariance).logpdf(values) - prior.logpdf(logs)

    best = default_sd**2 * np.exp(minimize(surprise, np.zeros(3)).x)
    variances = fit_variances(kernels, np.arange(40), values[:, None], np.zeros(40), default_sd)
    assert variances == pytest.approx(best, rel=0.1)


def test_a_row_is_told_of_by_its_conditional_mean_without_its_own_period():
    rng = np.random.default_rng(0)
    prior, seen = np.eye(7) + 0.5, rng.random((9, 7)) > 0.3
    departures = 0.3 * rng.normal(size=seen.shape) * seen
    found = _gaps._by_other_rows(departures, seen, prior)
    for period, row in np.ndindex(seen.shape):
        rest = np.delete(departures, period, axis=0)
        covariance = _gaps._PRIOR_PERIODS * prior + rest.T @ rest
        known = seen[period] & (np.arange(7) != row)
        weights = np.linalg.solve(covariance[known][:, known], covariance[known, row])
        assert found[period, row] == pytest.approx(weights @ departures[period, known])
