"""Series that are noisy, scaled, misplaced, long or unevenly spaced, against simulated truth."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import ive

import nx_bridges as nxb

pytestmark = pytest.mark.filterwarnings("error")

KARATE = nx.Graph(nx.karate_club_graph().edges)
RING = nx.cycle_graph(40)


def equilibrium(G):
    degrees = np.array([degree for _, degree in G.degree])
    return degrees / degrees.sum()


def moves_of(G):
    W = nx.to_numpy_array(G)
    return W / W.sum(axis=1, keepdims=True)


def series(G, agents, snapshots, seed, *, move=0.1, steps=1, sd=0, shares=None):
    rng = np.random.default_rng(seed)
    P = np.linalg.matrix_power((1 - move) * np.eye(len(G)) + move * moves_of(G), steps)
    rows = [rng.multinomial(agents, equilibrium(G) if shares is None else shares / shares.sum())]
    while len(rows) < snapshots:
        rows.append(rng.multinomial(rows[-1], P).sum(axis=0))
    return np.maximum(rows + rng.normal(0, sd, np.shape(rows)), 0)


def fit_rate(G, counts, steps=1, **options):
    return nxb.fit_parameters(
        G, counts, steps, lambda m: {"stay": 1 - m}, {"m": 0.3}, bounds={"m": (0, 1)}, **options
    )


def fit_both(G, counts, sd=lambda s: s, guess=2, **options):
    def prior(m, s):
        return {"stay": 1 - m, "sd": sd(s)}

    bounds = {"m": (0, 1), "s": (0, None)}
    return nxb.fit_parameters(G, counts, 1, prior, {"m": 0.3, "s": guess}, bounds=bounds, **options)


def assert_unbiased(fits, name="m", truth=0.1, slack=0.5):
    values, errors = np.array([(fit.values[name], fit.errors[name]) for fit in fits]).T
    assert np.median(values) == pytest.approx(truth, rel=slack)
    assert (abs(values - truth) < 2 * errors).sum() >= len(fits) - 2
    assert np.median(errors) < 3 * values.std()


# Noisy first counts

WAVE = 1 + 0.3 * np.cos(np.arange(40) * np.pi / 20)
UNEVEN = np.random.default_rng(0).lognormal(0, 0.07, 34)


@pytest.mark.parametrize(
    ("G", "shares", "start", "steps"),
    [
        (KARATE, None, equilibrium(KARATE), 1),
        (KARATE, None, None, 2),
        (KARATE, None, equilibrium(KARATE)[::-1], 1),
        (KARATE, UNEVEN * equilibrium(KARATE), equilibrium(KARATE), 1),
        (RING, WAVE, None, 1),
    ],
    ids=["true start", "no start", "wrong start", "nearly right start", "smooth departure"],
)
def test_a_short_noisy_series_gives_the_true_rate(G, shares, start, steps):
    tables = [series(G, 30_000, 11, seed, steps=steps, sd=40, shares=shares) for seed in range(12)]
    assert_unbiased([fit_rate(G, table, steps, sd=40, start=start) for table in tables])


@pytest.mark.parametrize("sd", [0, 20])
def test_a_wrong_start_does_not_fill_the_gaps_of_the_first_row(sd):
    tables = np.array([series(KARATE, 30_000, 8, seed, sd=sd) for seed in range(8)])
    tables[:, 0, ::3] = np.nan
    wrong = equilibrium(KARATE)[::-1]
    assert_unbiased([fit_rate(KARATE, table, sd=sd or None, start=wrong) for table in tables])


def test_empty_rows_before_a_series_change_nothing_without_a_start():
    table = series(RING, 30_000, 11, 0, sd=40)
    padded = np.vstack([np.full((2, 40), np.nan), table])
    assert fit_rate(RING, padded, sd=40).values == fit_rate(RING, table, sd=40).values


def test_noisy_pooled_commodities_give_the_true_rate():
    def fit(seed):
        slow, fast = (
            series(RING, 15_000, 11, seed, sd=15),
            series(RING, 15_000, 11, 99 + seed, move=0.5),
        )
        return nxb.fit_parameters(
            RING,
            slow + fast,
            1,
            lambda m: {"stay": {"slow": 1 - m, "fast": 0.5}},
            {"m": 0.3},
            bounds={"m": (0, 1)},
            sd=15,
            commodities=["slow", "fast"],
        )

    assert_unbiased([fit(seed) for seed in range(8)])


def test_a_solve_warns_if_its_start_overrules_the_first_counts():
    table = series(KARATE, 30_000, 6, 0, sd=40)
    seen = [nxb.Snapshot(t, row, sd=40) for t, row in enumerate(table)]
    with pytest.warns(UserWarning, match="start pulls the fit"):
        nxb.Model(KARATE, 5, stay=0.9).solve(observations=seen)
    for start in (table[0], equilibrium(KARATE)):
        assert nxb.Model(KARATE, 5, stay=0.9, start=start).solve(observations=seen).converged


# An unknown sd


def test_the_sd_is_fitted_with_the_rate():
    fits = [fit_both(KARATE, series(KARATE, 30_000, 11, seed, sd=20)) for seed in range(8)]
    assert_unbiased(fits)
    assert_unbiased(fits, "s", 20, slack=0.1)


def test_a_fitted_sd_has_the_likelihood_of_the_same_sd_given():
    size = np.sqrt(equilibrium(KARATE) * 34)
    table = series(KARATE, 30_000, 11, 0, sd=20 * size)
    table[3, 5:9] = np.nan

    def by_node(s):
        return dict(zip(KARATE, s * size, strict=True))

    fit = fit_both(KARATE, table, by_node)
    assert fit.values["s"] == pytest.approx(20, abs=3 * fit.errors["s"])
    given = fit_rate(KARATE, table, sd=by_node(fit.values["s"]))
    assert given.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)


def test_exact_counts_have_an_sd_near_0():
    warnings.filterwarnings("ignore", "'s' ended on its bound")
    for seed in range(3):
        fit = fit_both(KARATE, series(KARATE, 3000, 30, seed))
        assert fit.values["m"] == pytest.approx(0.1, rel=0.15)
        assert fit.values["s"] + fit.errors["s"] < 1.5


@pytest.mark.parametrize("case", ["exactly", "rounded", "float32", "one off", "population"])
def test_errors_that_keep_the_total_are_fitted(case):
    errors = np.random.default_rng(0).normal(0, 4, (40, 40))
    table = series(RING, 4000, 40, 0) + errors - errors.mean(axis=1, keepdims=True)
    table[7, 3] += case == "one off"
    table = {"rounded": table.round(), "float32": table.astype("float32")}.get(case, table)
    fit = fit_both(RING, table, population=4000 if case == "population" else None)
    assert fit.values == pytest.approx({"m": 0.1, "s": 4}, rel=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_a_guess_of_0_finds_the_same_sd(seed):
    table = series(KARATE, 3000, 21, seed, sd=4)
    expected = fit_both(KARATE, table).values
    assert fit_both(KARATE, table, guess=0).values == pytest.approx(expected, rel=0.02)


def test_errors_in_proportion_to_the_count_warn_unless_the_sd_is_so_too():
    table = series(KARATE, 30_000, 21, 0) * np.random.default_rng(0).normal(1, 0.05, (21, 34))
    with pytest.warns(UserWarning, match=r"grow with the count.*share \* mean_count"):
        fit_both(KARATE, table)
    means = table.mean(axis=0)
    fit = fit_both(KARATE, table, lambda s: dict(zip(KARATE, s * means, strict=True)), guess=0.01)
    assert fit.values["s"] == pytest.approx(0.05, rel=0.1)
    assert fit.values["m"] == pytest.approx(0.1, abs=2 * fit.errors["m"])


@pytest.mark.parametrize(
    ("sd", "options", "message"),
    [(1, {"sd": 1}, "Give it once"), (-1, {}, "prior returns.*negative"), ({99: 1}, {}, "unknown")],
)
def test_a_bad_sd_from_the_prior_is_named(sd, options, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.fit_parameters(
            RING, np.ones((3, 40)), 1, lambda s: {"stay": s, "sd": sd}, {"s": 0.5}, **options
        )


# Residuals


def test_scaled_and_misplaced_counts_warn():
    table, rng = series(KARATE, 3000, 41, 0).astype(int), np.random.default_rng(0)
    with pytest.warns(UserWarning, match=r"correlation of \+0.2.*scaled up"):
        fit_rate(KARATE, 3 * table)
    lost = rng.binomial(table, 0.05)
    misplaced = table - lost + [rng.multinomial(row, moves_of(KARATE)).sum(axis=0) for row in lost]
    with_gaps = np.where(rng.random(table.shape) < 0.1, np.nan, misplaced)
    with_gaps[0] = misplaced[0]
    for counts in (misplaced, with_gaps):
        with pytest.warns(UserWarning, match=r'correlation of -0.1.*"sd"'):
            fit_rate(KARATE, counts)


def test_a_wrong_variance_warns_where_the_residuals_are_hardly_correlated():
    with pytest.warns(UserWarning, match="vary more.*scaled up"):
        fit_rate(KARATE, 3 * series(KARATE, 3000, 61, 0, move=0.01))
    with pytest.warns(UserWarning, match='vary more.*"sd"'):
        fit_rate(KARATE, series(KARATE, 30_000, 11, 0, sd=45), sd=25)


@pytest.mark.parametrize(("agents", "move"), [(60, 0.05), (3000, 0.1), (10**6, 0.7)])
def test_healthy_counts_do_not_warn(agents, move):
    fits = [fit_rate(KARATE, series(KARATE, agents, 21, seed, move=move)) for seed in range(8)]
    assert_unbiased(fits, truth=move)


# Intervals


def solved(G, agents, steps, *, every=1, sd=0, scale=1, **prior):
    prior = {"stay": 0.9, "start": equilibrium(G)} | prior
    run, rng = nxb.simulate(G, agents, steps, seed=0, **prior), np.random.default_rng(0)
    seen = []
    for t in range(0, steps + 1, every):
        counts = scale * run.arrays.marginal(t) + rng.normal(0, sd, len(G))
        seen.append(nxb.Snapshot(t, counts.clip(0), sd=sd))
    return run, nxb.Model(G, steps, **prior).solve(observations=seen)


@pytest.mark.parametrize(
    "case",
    [{}, {"every": 2}, {"sd": 1}, {"commodities": ["a", "b"], "stay": {"a": 0.9, "b": 0.8}}],
    ids=["exact", "steps between", "noisy", "commodities"],
)
def test_intervals_hold_over_a_long_series(case):
    run, result = solved(KARATE, 1700, 150, **case)
    truth, bounds = run.flow(), nxb.intervals(result, draws=40).flow()
    assert 0.83 < np.mean([low <= truth[e] <= high for e, (low, high) in bounds.items()]) < 0.97
    assert sum(result.flow().values()) > 1.02 * sum(truth.values())
    assert np.sum(list(bounds.values())) / 2 == pytest.approx(sum(truth.values()), rel=0.015)


def test_the_centre_of_an_interval_is_the_mean_of_the_flows_that_fit():
    """Two Poisson flows whose difference is 0 each have the mean ``z I_1(2 z) / I_0(2 z)``."""
    seen = [nxb.Snapshot(t, [1000, 1000]) for t in range(21)]
    result = nxb.Model(nx.path_graph(2), 20, stay=0.995).solve(observations=seen)
    centre = np.mean(nxb.intervals(result, draws=1000).flow()[0, 1])
    assert result.flow()[0, 1] == pytest.approx(20 * 5)
    assert centre == pytest.approx(20 * 5 * ive(1, 10) / ive(0, 10), abs=0.5)


def test_intervals_warn_of_rare_moves_and_of_scaled_counts():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Moves are rare")
        _, result = solved(RING, 200, 30)
    with pytest.warns(UserWarning, match="Few agents move"):
        nxb.intervals(result, draws=20).flow()
    with pytest.warns(UserWarning, match=r"about [23]\.\d times the variance"):
        nxb.intervals(solved(KARATE, 3000, 20, scale=3)[1], draws=20)


def test_intervals_warn_of_a_start_that_copies_noisy_counts_and_hold_with_their_mean():
    truth = series(KARATE, 200_000, 11, 0)
    table = truth + np.random.default_rng(0).normal(0, 150, truth.shape)
    seen = [nxb.Snapshot(t, row, sd=150) for t, row in enumerate(table)]

    def bounds(start):
        result = nxb.Model(KARATE, 10, stay=0.9, start=start).solve(observations=seen)
        return np.array(list(nxb.intervals(result, draws=40).marginal(0).values())).T

    with pytest.warns(UserWarning, match="start equals the noisy counts.*mean of all"):
        copied = bounds(table[0])
    held = [
        np.mean((low <= truth[0]) & (truth[0] <= high))
        for low, high in (copied, bounds(table.mean(axis=0)))
    ]
    assert held[0] < 0.65 < 0.75 < held[1]


# The index of a DataFrame


def times(freq, **options):
    """The clocks in Berlin go forward on the seventh day. A list forgets the frequency."""
    return pd.DatetimeIndex(list(pd.date_range("2023-03-20", periods=16, freq=freq, **options)))


REGULAR = {
    "years": pd.Index(range(1900, 1980, 5)),
    "fractional years": pd.Index(1990 + np.arange(16) / 12),
    "days": times("D"),
    "dates": pd.Index(times("D").date),
    "text": times("D").astype(str),
    "a time zone": times("D", tz="Europe/Berlin"),
    "business days": times("B"),
    "business dates": pd.Index(times("B").date),
    "months": times("ME"),
    "periods": times("MS").to_period("M"),
    "months as numbers": times("MS").strftime("%Y%m").astype(int),
    "years and months": pd.MultiIndex.from_arrays([times("MS").year, times("MS").month]),
    "times of day": pd.Index(times("2h").time),
    "dates and a site": pd.MultiIndex.from_product([times("D"), [7]]),
    "years and a name": pd.MultiIndex.from_product([range(2000, 2016), ["site"]]),
    "years, months and days": pd.MultiIndex.from_tuples([t.timetuple()[:3] for t in times("D")]),
    "days of the month": times("D").day,
    "days of the year": pd.Index([*range(360, 366), *range(1, 11)]),
    "clock numbers": times("15min").strftime("%H%M").astype(int) + 800,
    "week numbers": pd.Index([*range(202148, 202153), *range(202201, 202212)]),
    "quarters as text": times("QS").to_period("Q").astype(str),
    "numbers as text": pd.Index(map(str, range(16))),
    "clock text": times("2h").strftime("%H:%M"),
    **{form: times("D").strftime(form) for form in ("%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y")},
    "month names": times("MS").strftime("%b %Y"),
    "durations": times("h") - times("h")[0],
}


@pytest.mark.parametrize("kind", REGULAR)
def test_every_kind_of_index_warns_of_gaps_and_only_of_them(kind):
    G = nx.path_graph(3)
    table = pd.DataFrame(series(G, 3000, 16, 0, move=0.3), REGULAR[kind])
    assert fit_rate(G, table).values == fit_rate(G, table.to_numpy()).values
    for rows in (np.delete(range(16), 7), range(15, -1, -1)):
        with pytest.warns(UserWarning, match="in order and equally spaced"):
            fit_rate(G, table.iloc[rows])


def test_names_are_not_times_and_learning_from_counts_checks_the_index_too():
    G = nx.path_graph(2)
    table = pd.DataFrame([[900, 100], [740, 260], [644, 356]], ["spring", "summer", "autumn"])
    assert fit_rate(G, table).converged
    with pytest.warns(UserWarning, match="in order and equally spaced"):
        nxb.fit_prior_to_counts(G, table.set_axis([2000, 2001, 2005]), 1, stay=0.5, learn="stay")


def test_halves_of_years_are_even_and_gaps_of_5_and_7_years_are_not():
    G = nx.path_graph(3)
    table = pd.DataFrame(series(G, 3000, 8, 0, move=0.3))
    assert fit_rate(G, table.set_axis(pd.MultiIndex.from_product([range(4), [1, 2]]))).converged
    with pytest.warns(UserWarning, match="in order and equally spaced"):
        fit_rate(G, table.set_axis(2000 + np.cumsum([5, 7] * 4)))
