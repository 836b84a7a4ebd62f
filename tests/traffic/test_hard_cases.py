"""Ordinary counts that the validation alone would misjudge: gaps, placeholders, main roads only."""

import pickle
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb
from tests.traffic.town import counted, streets, truth

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = counted()
BUSIEST = max(COUNTS, key=COUNTS.get)


def estimate(counts, G=None, **options):
    return nxb.estimate_traffic(G or streets(), counts, write=False, progress=False, **options)


def by_period(table, edges=COUNTS):
    """Turn an array with NaN for gaps into counts."""
    rows = [
        (*edge, f"period {t}", count)
        for t, row in enumerate(table)
        for edge, count in zip(edges, row, strict=True)
        if not np.isnan(count)
    ]
    return pd.DataFrame(rows, columns=["u", "v", "period", "count"])


def drifting(periods, seed=0):
    """A daily rhythm, and at each detector a slow drift of 25% and a noise of 3%."""
    rng, drift = np.random.default_rng(seed), np.zeros((periods + 50, len(COUNTS)))
    for t in range(1, len(drift)):
        drift[t] = 0.97 * drift[t - 1] + rng.normal(0, 0.06, len(COUNTS))
    level = 1 + 0.6 * np.sin(np.arange(periods) * np.pi / 12)
    noise = rng.normal(0, 0.03, drift[50:].shape)
    return np.outer(level, list(COUNTS.values())) * np.exp(drift[50:] + noise)


def at(cells, results, coverage=0.9):
    """Return the flows and the ends of the intervals in these cells of a table."""
    edges, found = list(COUNTS), []
    for result, row in zip(results.values(), cells, strict=True):
        flow, bounds = result.flow(), result.interval(coverage=coverage)
        found += [(flow[edges[i]], *bounds[edges[i]]) for i in np.flatnonzero(row)]
    return np.transpose(found)


class TestSilentDetectors:
    def test_a_silent_hour_follows_the_hours_around_it(self):
        true = drifting(96)
        gaps = np.random.default_rng(1).random(true.shape) < 0.06
        results = estimate(by_period(np.where(gaps, np.nan, true)), robust=False)
        flow, low, high = at(gaps, results)
        # The best possible is about 0.045. The detector's mean alone would be off by 0.15.
        assert abs(flow - true[gaps]).sum() / true[gaps].sum() < 0.06
        assert 0.85 < np.mean((low <= true[gaps]) & (true[gaps] <= high)) < 0.95
        assert np.median((high - low) / flow) < 0.25
        _, low, high = at(gaps, results, coverage=0.5)
        assert 0.4 < np.mean((low <= true[gaps]) & (true[gaps] <= high)) < 0.65

    def test_the_interval_widens_into_a_long_gap(self):
        true = drifting(96)
        gaps = np.zeros(true.shape, dtype=bool)
        gaps[30:60, ::5] = True
        results = estimate(by_period(np.where(gaps, np.nan, true)), robust=False)
        flow, low, high = at(gaps, results)
        widths = ((high - low) / flow).reshape(30, -1).mean(axis=1)
        assert widths[15] > 1.5 * widths[0]
        assert np.mean((low <= true[gaps]) & (true[gaps] <= high)) > 0.8

    def test_a_detector_that_counted_one_day_claims_no_precision_on_the_others(self):
        true = drifting(96)
        gaps = np.arange(96)[:, None] // 24 != np.arange(len(COUNTS)) // 2 % 4
        gaps[:, :16] = False
        _, low, high = at(gaps, estimate(by_period(np.where(gaps, np.nan, true)), robust=False))
        assert np.mean((low <= true[gaps]) & (true[gaps] <= high)) > 0.8

    def test_the_order_of_the_rows_changes_nothing(self):
        true = drifting(8)
        true[np.random.default_rng(1).random(true.shape) < 0.1] = np.nan
        one = estimate(by_period(true))["period 3"].flow()
        other = estimate(by_period(true[:, ::-1], list(COUNTS)[::-1]))["period 3"].flow()
        assert one == pytest.approx(other, rel=1e-5)


@pytest.mark.parametrize("factor", [10, 1000, 0])
def test_a_busy_detector_that_breaks_does_not_outvote_the_quiet_ones(factor):
    edges = [*sorted(COUNTS, key=COUNTS.get)[:24], BUSIEST]
    table = np.outer(np.linspace(1, 2, 8), [COUNTS[edge] for edge in edges]).round()
    table[3, -1] *= factor
    with warnings.catch_warnings(action="ignore"):
        results = estimate(by_period(table, edges))
    assert [suspect.key for suspect in results.validation.discounted] == [BUSIEST]
    before, during = (sum(results[f"period {t}"].flow().values()) for t in (2, 3))
    assert during / before == pytest.approx(10 / 9, rel=0.02)


class TestZeros:
    @pytest.mark.parametrize("every", [4, 2])
    def test_placeholders_are_left_out_as_missing_ones_are(self, every):
        counts = COUNTS | dict.fromkeys(list(COUNTS)[::every], 0)
        with pytest.warns(UserWarning, match="left out.*missing=0"):
            result = estimate(counts)
        blank = {edge for edge, count in counts.items() if not count}
        assert {suspect.key for suspect in result.validation.discounted} == blank
        assert nxb.score(result, estimate(counts, missing=0).flow()).relative_l1 < 0.03

    def test_they_are_fitted_if_asked(self):
        result = estimate(COUNTS | dict.fromkeys([BUSIEST, *list(COUNTS)[::4]], 0), robust=False)
        assert result.flow()[BUSIEST] < 0.05 * COUNTS[BUSIEST]

    def test_too_few_counts_to_judge_by_get_the_advice(self):
        counts = dict.fromkeys(list(COUNTS)[::2], 0) | {BUSIEST: 9001, next(iter(COUNTS)): 9000}
        with pytest.warns(UserWarning, match="were fitted.*missing=0"):
            estimate(counts)

    @pytest.mark.parametrize("grain", [1, 4])
    def test_those_of_a_night_are_counts(self, grain):
        rng, mean = np.random.default_rng(0), np.mean(list(COUNTS.values()))
        counts = {edge: grain * rng.poisson(2 * n / mean) for edge, n in COUNTS.items()}
        assert list(counts.values()).count(0) > len(counts) / 4
        assert not estimate(counts).validation.discounted


def test_the_summary_gives_the_error_with_the_counts_that_were_left_out():
    with pytest.warns(UserWarning, match="broken"):
        validation = estimate(COUNTS | {BUSIEST: 20 * COUNTS[BUSIEST]}).validation
    text = str(validation).split("omit 1 count that looked broken")[1]
    known, estimated = validation.known, validation.estimated
    error = sum(abs(estimated[edge] - known[edge]) for edge in known) / sum(known.values())
    assert float(text.split("is ")[1].split("%")[0]) / 100 == pytest.approx(error, abs=0.01)
    assert "omit" not in str(estimate(COUNTS).validation)


def test_the_bias_makes_a_total_fair():
    """Traffic varies for no reason that the map shows, so a typical flow is below the mean."""
    G = nx.grid_2d_graph(14, 14).to_directed()
    nx.set_edge_attributes(G, 5000.0, "length")
    roads, plain, fair = [edge for edge in G.edges if edge[0] < edge[1]], [], []
    for rng in map(np.random.default_rng, range(4)):
        true = dict(zip(roads, 1000 * rng.lognormal(0, 1, len(roads)), strict=True))
        counts = {e: true[road] for road in roads[::4] for e in (road, road[::-1])}
        result = estimate(counts, G, robust=False)
        validation, flow = result.validation, result.flow()
        assert validation.bias == pytest.approx(
            sum(validation.estimated.values()) / sum(validation.known.values()) - 1
        )
        assert f"the counts by {1 + validation.bias:.2f}" in str(validation)
        others = [road for road in roads if road not in counts]
        plain.append(sum(map(flow.get, others)) / sum(map(true.get, others)))
        fair.append(plain[-1] / (1 + validation.bias))
    assert abs(np.mean(fair) - 1) < 0.1 < 1 - np.mean(plain)


def test_classes_without_counts_get_a_warning_and_wide_intervals():
    G = streets()
    main = {edge: truth()[edge] for edge in G.edges if G.edges[edge]["highway"] == "primary"}
    with pytest.warns(UserWarning, match="class residential have no counts.*about ten such"):
        bounds = estimate(main).interval()
    side = [edge for edge in G.edges if edge not in main]
    assert np.mean([bounds[e][0] <= truth()[e] <= bounds[e][1] for e in side]) > 0.85
    informed = estimate(main | {edge: truth()[edge] for edge in side[::10]}).interval()
    assert sum(informed[edge][1] for edge in side) < sum(bounds[edge][1] for edge in side)


class TestNames:
    def test_a_suspect_of_a_table_is_named_by_its_street_row_and_site(self):
        G = streets()
        nx.set_edge_attributes(G, {BUSIEST: "High Street", BUSIEST[::-1]: "High Street"}, "name")
        roads = [edge for edge in COUNTS if edge[0] < edge[1]]
        totals = [(COUNTS[e] + COUNTS[e[::-1]]) * (set(e) != set(BUSIEST)) for e in roads]
        sites = [f"S{i}" for i in range(len(roads))]
        table = pd.DataFrame(roads, columns=["u", "v"]).assign(count=totals, site=sites)
        i = totals.index(0)
        with pytest.warns(UserWarning, match=f"High Street, row {i}, site 'S{i}': counted 0"):
            validation = estimate(table, G, two_way="sum").validation
        assert "Sum(" not in str(validation)
        key, count, _ = pickle.loads(pickle.dumps(validation.discounted[0]))
        assert (isinstance(key, nxb.Sum), count) == (True, 0)

    def test_counts_that_reach_no_other_have_no_distance(self):
        G = nx.DiGraph((2 * i, 2 * i + 1, {"length": 300}) for i in range(20))
        text = str(estimate({edge: 500 + 7 * edge[0] for edge in G.edges}, G).validation)
        assert "Near counts" in text
        assert "within" not in text


def test_streets_without_buses_are_no_placeholders():
    buses = {edge: count / 20 * (edge[0] // 9 == edge[1] // 9) for edge, count in COUNTS.items()}
    with warnings.catch_warnings(record=True, action="always") as said:
        result = estimate([nxb.Passages(COUNTS), nxb.Passages(buses, commodity="truck")])
    assert not any("missing=0" in str(warning.message) for warning in said)
    flow = result.flow(commodity="truck")
    assert np.median([flow[edge] for edge in buses if not buses[edge]]) < 1


def test_a_main_road_that_reads_a_twentieth_all_day_is_left_out():
    table = drifting(24).round()
    table[:, list(COUNTS).index(BUSIEST)] //= 20
    with pytest.warns(UserWarning, match="broken"):
        results = estimate(by_period(table))
    assert [suspect.key for suspect in results.validation.discounted] == [BUSIEST]


def test_main_roads_get_wide_intervals_if_only_side_streets_are_counted():
    G = streets()
    side = {edge: n for edge, n in truth().items() if edge in G.edges and edge[0] % 2}
    side = {edge: n for edge, n in side.items() if G.edges[edge]["highway"] == "residential"}
    with pytest.warns(UserWarning, match="class primary have no counts"):
        bounds = estimate(side, robust=False).interval()
    main = [edge for edge in G.edges if G.edges[edge]["highway"] == "primary"]
    assert np.mean([bounds[e][0] <= truth()[e] <= bounds[e][1] for e in main]) > 0.85


def test_of_two_periods_the_wild_one_is_named_and_sets_no_level():
    table = np.array([list(COUNTS.values())] * 2).round()
    table[1, list(COUNTS).index(BUSIEST)] *= 40
    with pytest.warns(UserWarning, match="in 'period 1'"):
        results = estimate(by_period(table))
    assert results["period 1"].flow() == pytest.approx(results["period 0"].flow(), rel=1e-3)
    assert "on average over 2 periods" in str(results.validation)
