"""A few parameters by maximum likelihood, against enumerated agents and simulations of our own."""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import nx_bridges as nxb
from nx_bridges.learning._likelihood import GRAIN

pytestmark = pytest.mark.filterwarnings("error")

GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
RATE = {"move": (0.001, 0.99)}


def moving(move):
    return {"stay": 1 - move}


def kernel(G, move, weight=None):
    W = nx.to_numpy_array(G) if weight is None else weight
    return (1 - move) * np.eye(len(W)) + move * W / W.sum(axis=1, keepdims=True)


def walk(kernels, starts, snapshots, steps=1, seed=0):
    """Return the counts by snapshot, commodity and state."""
    rng, counts = np.random.default_rng(seed), [np.array(starts)]
    for _ in range(steps * (snapshots - 1)):
        moved = [
            rng.multinomial(x, P).sum(axis=0) for x, P in zip(counts[-1], kernels, strict=True)
        ]
        counts.append(np.array(moved))
    return np.array(counts[::steps])


def series(G, move, each, snapshots, steps=1, seed=0):
    """Start at equilibrium, where only the fluctuations tell the rate."""
    degrees = np.array([degree for _, degree in G.degree])
    start = np.random.default_rng([seed, 1]).multinomial(each * len(G), degrees / degrees.sum())
    return walk([kernel(G, move)], [start], snapshots, steps, seed)[:, 0]


def fit_rate(G, counts, steps=1, guess=0.5, **options):
    return nxb.fit_parameters(G, counts, steps, moving, {"move": guess}, bounds=RATE, **options)


def assert_recovers(fit, precision, **truth):
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3 * fit.errors[name] < 3 * precision * value


def exact_log_likelihood(P, counts):
    """Add one agent at a time to the table of every possible next snapshot of three states."""
    total, size = 0.0, counts[0].sum() + 1
    for before, after in itertools.pairwise(counts):
        table = np.zeros((size, size))
        table[0, 0] = 1
        for p in np.repeat(P, before, axis=0):
            table = p[0] * np.roll(table, 1, 0) + p[1] * np.roll(table, 1, 1) + p[2] * table
        total += np.log(table[after[0], after[1]])
    return total


@pytest.mark.parametrize(("each", "steps", "slack"), [(20, 1, 0.3), (20, 2, 0.3), (4, 1, 0.5)])
def test_the_likelihood_and_its_maximum_are_near_the_enumerated_ones(each, steps, slack):
    G = nx.complete_graph(3)
    counts = series(G, 0.2, each, 16, steps)

    def exact(move):
        return exact_log_likelihood(np.linalg.matrix_power(kernel(G, move), steps), counts)

    best = minimize_scalar(lambda move: -exact(move), bounds=(0.01, 0.6), options={"xatol": 1e-3})
    fit = fit_rate(G, counts, steps)
    assert fit.values["move"] == pytest.approx(best.x, abs=slack * fit.errors["move"])
    assert fit.log_likelihood == pytest.approx(-best.fun, rel=0.5 / each)
    curvature = -(exact(best.x + 0.01) + 2 * best.fun + exact(best.x - 0.01)) / 0.01**2
    assert fit.errors["move"] == pytest.approx(curvature**-0.5, rel=0.4)


def test_hidden_commodities_noise_and_passages_have_the_enumerated_moments():
    """Every path of one agent gives the exact mean and covariance of all that is counted."""
    G, start, shares = nx.complete_graph(3), [30, 0, 20], {"slow": 0.7, "fast": 0.3}
    stays = {"slow": 0.8, "fast": 0.2}
    mean, covariance = np.zeros(4), np.diag([0, 4.0, 0, 0])
    for origin in (0, 2):
        law = Counter()
        for name, (b, c, d) in itertools.product(shares, itertools.product(G, repeat=3)):
            P, path = kernel(G, 1 - stays[name]), (origin, b, c, d)
            passages = list(itertools.pairwise(path)).count((0, 1))
            counted = d == 0, d == 1, name == "fast" and d == 2, passages
            law[counted] += shares[name] * P[origin, b] * P[b, c] * P[c, d]
        outcomes, weights = np.array(list(law), float), list(law.values())
        mean += start[origin] * (weights @ outcomes)
        covariance += start[origin] * np.cov(outcomes.T, aweights=weights, bias=True)
    seen = [
        nxb.Snapshot(3, {1: 14}, sd=2),
        nxb.Snapshot(3, {0: 19}),
        nxb.Passages({(0, 1): 15}),
        nxb.Snapshot(3, {2: 3}, "fast"),
    ]
    factor = np.linalg.cholesky(covariance)
    errors = np.linalg.solve(factor, [19, 14, 3, 15] - mean) * factor.diagonal()
    blurred = factor.diagonal() ** 2 + GRAIN
    expected = -((errors**2 + GRAIN) / blurred + np.log(2 * np.pi * blurred)).sum() / 2
    counts = [{"initial": start, "observations": seen}]
    with pytest.warns(UserWarning, match="cannot identify 'idle'"):
        fit = nxb.fit_parameters(
            G, counts, 3, lambda idle: {"stay": stays}, {"idle": 1}, commodities=shares
        )
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("each", "steps"), [(100, 1), (10**6, 1), (100, 3), (10**6, 2)])
def test_a_rate_and_a_decay_are_found_from_either_side(each, steps):
    G = nx.complete_graph(12)
    distance = abs(np.subtract.outer(range(12), range(12)))
    P = kernel(G, 0.1, np.exp(-0.7 * distance) * (distance > 0))
    counts = walk([P], [np.full(12, each)], 80, steps)[:, 0]

    def prior(move, decay):
        return {"stay": 1 - move, "weight": lambda u, v, _: np.exp(-decay * abs(u - v))}

    below, above = (
        nxb.fit_parameters(G, counts, steps, prior, guess, bounds=RATE | {"decay": (0, None)})
        for guess in ({"move": 0.01, "decay": 0.05}, {"move": 0.9, "decay": 4})
    )
    assert_recovers(below, 0.25, move=0.1, decay=0.7)
    assert above.values == pytest.approx(below.values, rel=0.01)


@pytest.mark.parametrize(
    ("each", "move", "sd"), [(100, 0.1, None), (10**6, 0.1, None), (2, 0.1, None), (100, 0.2, 3)]
)
def test_the_standard_errors_cover(each, move, sd):
    scores = []
    for seed in range(40):
        counts = series(GRID, move, each, 13, seed=seed)
        noise = np.random.default_rng(seed).normal(0, sd or 0, counts.shape)
        fit = fit_rate(GRID, counts + noise, guess=move, sd=sd)
        scores.append((fit.values["move"] - move) / fit.errors["move"])
    assert np.mean(np.abs(scores) < 1.96) >= 0.85
    assert 0.7 < np.std(scores) < 1.3
    assert abs(np.mean(scores)) < 0.45


def test_the_share_and_the_rates_of_pooled_commodities_are_found():
    kernels = [kernel(GRID, 0.05), kernel(GRID, 0.6)]
    start = np.random.default_rng(0).multinomial([20_000] + 15 * [200], [0.7, 0.3]).T
    counts = walk(kernels, start, 30).sum(axis=1)

    def prior(share, slow, fast):
        return {"commodities": {"a": share, "b": 1 - share}, "stay": {"a": 1 - slow, "b": 1 - fast}}

    guess = {"share": 0.5, "slow": 0.2, "fast": 0.4}
    fit = nxb.fit_parameters(GRID, counts, 1, prior, guess, bounds=dict.fromkeys(guess, (0, 1)))
    assert_recovers(fit, 0.05, share=0.7, slow=0.05, fast=0.6)
    # Pairs that follow one another carry the hidden split on, just as the series does.
    pairs = list(itertools.pairwise(counts))
    assert nxb.fit_parameters(GRID, pairs, 1, prior, fit.values).values == pytest.approx(fit.values)


def test_a_hidden_split_of_few_agents_stays_stable_over_a_long_series():
    counts = walk([kernel(GRID, 0.05), kernel(GRID, 0.5)], np.full((2, 16), 3), 300).sum(axis=1)
    guess = {"a": 0.9, "b": 0.6}
    fit = nxb.fit_parameters(
        GRID, counts, 1, lambda **stay: {"stay": stay}, guess, commodities=list("ab")
    )
    assert_recovers(fit, 0.05, a=0.95, b=0.5)


def test_commodities_that_are_counted_apart_are_fitted_as_if_alone():
    counts = walk([kernel(GRID, 0.1), kernel(GRID, 0.4)], np.full((2, 16), 50), 15)
    intervals = [
        {
            "observations": [
                nxb.Snapshot(t, pair[t][k], name) for t in (0, 1) for k, name in enumerate("ab")
            ]
        }
        for pair in itertools.pairwise(counts)
    ]
    guess = {"a": 0.5, "b": 0.5}
    fit = nxb.fit_parameters(
        GRID, intervals, 1, lambda **stay: {"stay": stay}, guess, commodities=list("ab")
    )
    for k, name in enumerate("ab"):
        alone = fit_rate(GRID, counts[:, k])
        assert 1 - fit.values[name] == pytest.approx(alone.values["move"], abs=1e-3)


def test_every_form_of_a_series_gives_the_same_fit():
    counts = series(GRID, 0.2, 30, 8)
    snapshots = [nxb.Snapshot(t, row) for t, row in enumerate(counts)]
    expected = fit_rate(GRID, counts)
    for form, steps in (
        (counts.tolist(), 1),
        (pd.DataFrame(counts).iloc[:, ::-1], 1),
        (itertools.pairwise(dict(enumerate(row)) for row in counts), 1),
        ([{"observations": iter(snapshots)}], 7),
    ):
        assert fit_rate(GRID, form, steps).values == pytest.approx(expected.values, rel=1e-4)
    assert expected.model.solve(counts[0], counts[1]).converged
    assert str(expected).startswith(f"move = {expected.values['move']:.4g} (standard error 0.0")


def test_a_missing_snapshot_is_a_longer_interval():
    counts = series(GRID, 0.1, 100, 21).astype(float)
    expected = fit_rate(GRID, counts[::2], 2)
    counts[1::2] = np.nan
    assert fit_rate(GRID, counts).values == pytest.approx(expected.values, rel=1e-4)


@pytest.mark.parametrize("each", [100, 10**6, 10**8])
def test_states_that_were_not_counted_are_carried_by_the_filter(each):
    counts = walk([kernel(GRID, 0.1)], [each * (1 + np.arange(16) % 3)], 30)[:, 0].astype(float)
    counts[:-1][np.random.default_rng(0).random((29, 16)) < 0.3] = np.nan
    assert_recovers(fit_rate(GRID, counts), 0.1, move=0.1)


def test_noise_is_not_taken_for_movement_if_its_sd_is_given():
    counts = series(GRID, 0.1, 100, 60) + np.random.default_rng(0).normal(0, 5, (60, 16))
    fit = fit_rate(GRID, counts, sd=5)
    assert_recovers(fit, 0.2, move=0.1)
    pairs = list(itertools.pairwise(counts))
    assert fit_rate(GRID, pairs, sd=dict.fromkeys(GRID, 5)).values == pytest.approx(fit.values)


def test_rates_of_parking_and_entering_are_found():
    P = np.zeros((17, 17))
    P[:16, :16], P[:16, 16], P[16] = 0.9 * kernel(GRID, 1), 0.1, [*16 * [0.01], 0.84]
    counts = walk([P], [[*16 * [20], 2680]], 30)[:, 0, :16]
    guess = {"parking": 0.5, "creation": 0.001}
    fit = nxb.fit_parameters(GRID, counts, 1, dict, guess, population=3000)
    assert_recovers(fit, 0.1, parking=0.1, creation=0.01)


def test_a_temperature_is_found_from_whole_paths_drawn_by_cost():
    G = nx.DiGraph(GRID)
    nx.set_edge_attributes(G, {(u, v): 1 + (u * v) % 3 for u, v in G.edges}, "length")
    runs = [nxb.simulate(G, 3000, 3, cost="length", temperature=2, seed=seed) for seed in range(4)]
    counts = [(run.initial, run.final) for run in runs]
    fit = nxb.fit_parameters(G, counts, 3, dict, {"temperature": 20}, cost="length")
    assert_recovers(fit, 0.05, temperature=2)


def test_a_parameter_of_the_start_makes_the_first_counts_evidence():
    def prior(share):
        return {"start": {0: share, 1: 1 - share}, "stay": 0.5}

    fit = nxb.fit_parameters(nx.path_graph(2), [([300, 700], [490, 510])], 1, prior, {"share": 0.6})
    assert fit.values["share"] == pytest.approx(0.3, abs=1e-3)
    assert fit.errors["share"] == pytest.approx((0.3 * 0.7 / 1000) ** 0.5, rel=0.01)


def test_detectors_alone_tell_the_rate_of_agents_on_edges():
    G = nx.cycle_graph(6, nx.DiGraph)
    runs = [nxb.simulate(G, 600, 5, agents="edges", stay=0.7, seed=seed) for seed in range(5)]
    counts = [
        {"initial": run.initial, "observations": [nxb.Passages({(0, 1): run.flow()[0, 1]})]}
        for run in runs
    ]
    assert_recovers(fit_rate(G, counts, 5, agents="edges"), 0.1, move=0.3)


@pytest.mark.parametrize("each", [100, 10**6])
def test_parameters_that_the_counts_cannot_identify_are_named(each):
    counts = walk([kernel(GRID, 0.2)], [each * (1 + np.arange(16) % 3)], 20)[:, 0]
    alone = fit_rate(GRID, counts)
    with pytest.warns(UserWarning, match="cannot identify 'scale'"):
        fit = nxb.fit_parameters(
            GRID,
            counts,
            1,
            lambda stay, scale: {"stay": stay, "weight": scale},
            {"stay": 0.5, "scale": 3},
        )
    assert (fit.values["scale"], fit.errors["scale"]) == (pytest.approx(3), np.inf)
    assert fit.errors["stay"] == pytest.approx(alone.errors["move"], rel=0.02)
    with pytest.warns(UserWarning, match="cannot identify 'a', 'b'"):
        fit = nxb.fit_parameters(GRID, counts, 1, lambda a, b: moving(a * b), {"a": 0.3, "b": 0.9})
    assert fit.values["a"] * fit.values["b"] == pytest.approx(alone.values["move"], rel=1e-3)
    assert "a cannot be identified" in str(fit)


def test_a_lower_maximum_near_the_guess_is_left():
    """Over two steps on a grid, moving always looks a little like moving seldom."""
    counts = series(GRID, 0.1, 1000, 30, steps=2)
    assert_recovers(fit_rate(GRID, counts, 2, guess=0.99), 0.1, move=0.1)


def test_a_long_series_is_fitted_in_full_after_its_pilot():
    G = nx.cycle_graph(100)
    assert_recovers(fit_rate(G, series(G, 0.1, 100, 130)), 0.014, move=0.1)


def test_doubtful_fits_warn():
    counts = series(GRID, 0.3, 100, 20)
    with pytest.warns(UserWarning, match="'move' ended on its bound, 0.2"):
        nxb.fit_parameters(GRID, counts, 1, moving, {"move": 0.1}, bounds={"move": (0, 0.2)})
    with pytest.warns(UserWarning, match="did not converge"):
        assert not fit_rate(GRID, counts, max_iter=1).converged
    with pytest.warns(UserWarning, match="agents may move in groups"):
        fit_rate(GRID, 100 * counts)
    limited = [{"initial": counts[0], "final": counts[1], "observations": [nxb.Capacity(999)]}]
    with pytest.warns(UserWarning, match="Capacity"):
        assert fit_rate(GRID, limited).values == fit_rate(GRID, counts[:2]).values


def test_counts_that_the_prior_forbids_are_refused():
    with pytest.raises(nxb.InfeasibleError, match="rows 1 and 2"):
        fit_rate(nx.path_graph(4), [[9, 0, 0, 0], [7, 2, 0, 0], [6, 1, 1, 1]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": [[5, 5, 5]]}, "at least two rows"),
        ({"counts": np.ones((4, 2))}, "each of the 3 states"),
        ({"counts": [[5, 5, 5], [5, 5]]}, "differ in length"),
        ({"counts": [[5, 5, 5], [5, 5, 6]]}, "total of row 0 is 15"),
        ({"counts": [[5, 5, 5], [-1, 8, 8]]}, "row 1: the count of 0 is negative"),
        ({"counts": [[0.5, 0.25, 0.25], [0.25, 0.5, 0.25]]}, "look like shares"),
        ({"counts": pd.DataFrame({"hour": [0, 1], 0: [3, 3]})}, "columns.*'hour'"),
        ({"counts": pd.DataFrame({"day": ["Mon", "Tue"], 0: [3, 3]})}, "only numbers"),
        ({"counts": pd.DataFrame([[1, 2], [2, 1]], columns=[0, 0])}, "two columns for 0"),
        ({"counts": [([5, 5, 5], None)]}, "Nothing is counted after step 0"),
        ({"counts": [{"observations": []}], "sd": 1}, "its own"),
        ({"sd": {7: 1}}, "sd: unknown"),
        ({"steps": None}, "steps is None"),
        ({"guess": {}}, "guess must be"),
        ({"guess": {"rate": 0.5}}, "function of the parameters in guess, 'rate'"),
        ({"guess": {"move": 2}}, "stay"),
        ({"prior": lambda move: move}, "must return a dict"),
        ({"stay": 0.5}, "Give it once"),
        ({"bonds": {}}, "Did you mean 'bounds'"),
        ({"bounds": {"mvoe": (0, 1)}}, "names from guess"),
        ({"bounds": {"move": 1}}, "must be a pair"),
        ({"bounds": {"move": (0.6, 1)}}, "the guess between them"),
        ({"max_memory": 1e5, "G": nx.path_graph(60)}, "covariance of 60 states"),
    ],
)
def test_bad_input_is_named(changes, message):
    call = {"G": nx.path_graph(3), "counts": [[5, 5, 5], [4, 7, 4]], "steps": 1}
    with pytest.raises(nxb.InputError, match=message):
        nxb.fit_parameters(**call | {"prior": moving, "guess": {"move": 0.5}} | changes)


@pytest.mark.parametrize("hours", [[0, 2, 1, 3], [0, 1, 2, 9]])
def test_rows_out_of_order_or_with_gaps_in_time_are_named(hours):
    times = pd.Timestamp("2024-05-06") + pd.to_timedelta(hours, "h")
    counts = pd.DataFrame([[50, 50], [53, 47], [49, 51], [51, 49]], times)
    with pytest.warns(UserWarning, match="in order and equally spaced"):
        nxb.fit_parameters(nx.path_graph(2), counts, 1, lambda stay: {"stay": stay}, {"stay": 0.8})
