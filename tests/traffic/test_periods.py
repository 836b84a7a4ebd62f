"""Several periods in one call: what they share, what is returned, and what is written."""

import io
import json
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges.traffic import _estimate
from tests.traffic.town import MAIN, SIDE, counted, streets, truth

pytestmark = pytest.mark.filterwarnings("error", "ignore:Too few", "ignore:No place has")
COUNTS = counted()
BUSIEST = max(COUNTS, key=COUNTS.get)
HOURS = pd.date_range("2024-05-06", periods=48, freq="h")


def estimate(G, counts, **options):
    return nxb.estimate_traffic(G, counts, progress=False, **options)


def mean_count(edge, hour):
    """Traffic peaks at 8 and at 17, and heads east in the morning and west in the evening."""
    morning, evening = (np.exp(-(((hour % 24 - peak) / 2) ** 2)) for peak in (8, 17))
    eastwards = edge[1] % SIDE - edge[0] % SIDE
    return truth()[edge] * (
        0.02 + 0.1 * (morning + evening) + 0.06 * eastwards * (morning - evening)
    )


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = [(*e, t, rng.poisson(mean_count(e, t.hour))) for t in HOURS for e in COUNTS]
    return pd.DataFrame(rows, columns=["u", "v", "time", "count"])


@pytest.fixture(scope="module")
def results(table):
    return estimate(streets(), table, write=False)


def error_elsewhere(result, hour):
    others = {e: mean_count(e, hour) for e in streets().edges if e not in COUNTS}
    return nxb.score(result, others).relative_l1


def test_hours_together_are_no_worse_than_each_alone(table, results):
    hours = [2, 8, 12, 17, 32]
    together = [error_elsewhere(list(results.values())[hour], hour) for hour in hours]
    alone = [
        error_elsewhere(estimate(streets(), table[table.time == HOURS[hour]], robust=False), hour)
        for hour in hours
    ]
    assert np.mean(together) <= np.mean(alone)
    assert results.validation.relative_l1 == pytest.approx(np.mean(together), rel=0.3)


def test_each_hour_meets_its_counts_and_covers_the_truth(table, results):
    morning = list(results.values())[8]
    counts = table[table.time == HOURS[8]].set_index(["u", "v"])["count"].to_dict()
    assert nxb.score(morning, counts).relative_l1 < 0.01
    assert morning.validation.known == counts
    bounds = morning.interval()
    hits = [low <= mean_count(e, 8) <= high for e, (low, high) in bounds.items() if e not in COUNTS]
    assert 0.8 < np.mean(hits) < 0.99


def test_a_notebook_shows_the_validation_under_each_title(results):
    assert "TrafficPeriods: 48 periods" in results._repr_html_()
    assert "<b>Validation</b>" in results.validation._repr_html_()
    assert "Near counts" in results._repr_html_()
    assert nxb.TrafficPeriods()._repr_html_() is None


def test_periods_without_dates_have_no_days_and_few_counts_no_error():
    rows = [(*BUSIEST, "am", 300), (*BUSIEST, "pm", 500)]
    results = estimate(streets(), pd.DataFrame(rows, columns=["u", "v", "period", "count"]))
    assert "held-out error unknown" in repr(results)
    with pytest.raises(nxb.InputError, match="'am' has no date"):
        results.daily()


@pytest.mark.parametrize("reading", [None, 0, 50_000])
def test_a_silent_or_broken_hour_is_filled_in_from_the_others(table, reading):
    edge = max((e for e in COUNTS if e[1] - e[0] == 1), key=COUNTS.get)
    cell = (table.time == HOURS[8]) & (table.u == edge[0]) & (table.v == edge[1])
    if reading is None:
        results = estimate(streets(), table[~cell], write=False)
    else:
        with pytest.warns(UserWarning, match=r"1 count looked like .* in '2024-05-06 08:00"):
            results = estimate(streets(), table.assign(count=table["count"].mask(cell, reading)))
    flow, low, high = list(results.profile(edge).values())[8]
    assert flow == pytest.approx(mean_count(edge, 8), rel=0.1)
    assert low < mean_count(edge, 8) < high
    day = sum(mean_count(edge, hour) for hour in range(24))
    assert results.daily()["2024-05-06"].flow()[edge] == pytest.approx(day, rel=0.04)


@pytest.mark.parametrize("factor", [10, 0.05])
def test_a_detector_that_is_wrong_for_a_third_of_the_time_keeps_its_other_hours(table, factor):
    wrong = (table.u == BUSIEST[0]) & (table.v == BUSIEST[1]) & (table.time < HOURS[16])
    counts = table["count"].mask(wrong, (factor * table["count"]).round())
    with pytest.warns(UserWarning, match="16 counts looked like"):
        results = estimate(streets(), table.assign(count=counts))
    flows = [flow for flow, _, _ in results.profile(BUSIEST).values()]
    assert flows == pytest.approx([mean_count(BUSIEST, hour) for hour in range(48)], rel=0.25)


def test_a_detector_that_is_always_broken_is_named_once(table):
    broken = (table.u == BUSIEST[0]) & (table.v == BUSIEST[1])
    with pytest.warns(UserWarning, match="48 counts looked like") as caught:
        results = estimate(streets(), table.assign(count=table["count"].mask(broken, 0)))
    assert str(caught[0].message).count(str(BUSIEST)) == 1
    assert [suspect.key for suspect in results.validation.discounted] == [BUSIEST]


def test_periods_with_no_detector_in_common_keep_their_levels():
    edges = sorted(COUNTS, key=COUNTS.get)
    periods = {"am": dict.fromkeys(edges[::2], 1), "pm": dict.fromkeys(edges[1::2], 3)}
    rows = [(*e, name, k * COUNTS[e]) for name, seen in periods.items() for e, k in seen.items()]
    results = estimate(streets(), pd.DataFrame(rows, columns=["u", "v", "period", "count"]))
    assert results["pm"].trips / results["am"].trips == pytest.approx(3, rel=0.25)


def test_each_class_has_its_own_level_in_each_period():
    levels = {("am", "car"): 1, ("am", "truck"): 0.1, ("pm", "car"): 2, ("pm", "truck"): 0.05}
    rows = [(*e, *key, level * n) for key, level in levels.items() for e, n in COUNTS.items()]
    results = estimate(
        streets(), pd.DataFrame(rows, columns=["u", "v", "period", "commodity", "count"])
    )
    for name, factor in ("car", 2), ("truck", 0.5):
        am, pm = (result.flow(commodity=name)[MAIN] for result in results.values())
        assert pm == pytest.approx(factor * am, rel=0.01)
    assert results.validation.by_commodity["truck"].stations == 30


def test_what_is_returned_is_a_dict_with_totals(results):
    assert isinstance(results, dict) and dict(results) == {**results} and len(results) == 48
    assert list(pickle.loads(pickle.dumps(results))) == list(results)
    assert "48 periods" in repr(results)
    total, days = results.total(), results.daily()
    assert total.flow()[MAIN] == pytest.approx(sum(r.flow()[MAIN] for r in results.values()))
    assert total.flow()[MAIN] == pytest.approx(sum(day.flow()[MAIN] for day in days.values()))
    assert list(days) == ["2024-05-06", "2024-05-07"]
    assert total.validation.relative_l1 < results.validation.relative_l1
    period, first = next(iter(results.items()))
    assert results.profile(MAIN)[period] == (first.flow()[MAIN], *first.interval()[MAIN])
    assert len(nxb.to_frame(results)) == 48 * len(streets().edges)
    assert results.total([period, period]).trips == pytest.approx(first.trips)
    with pytest.raises(nxb.InputError, match="no period 'noon'"):
        results.total(["noon"])


def test_many_periods_are_kept_to_seven_digits(table, results, monkeypatch):
    monkeypatch.setattr(_estimate, "_DOUBLE_BYTES", 0)
    short, exact = (list(r.values())[8] for r in (estimate(streets(), table), results))
    assert short.flow() == pytest.approx(exact.flow(), rel=1e-6)
    assert short.through(MAIN) == pytest.approx(exact.through(MAIN), rel=1e-4, abs=1e-6)
    assert short.sample(3, seed=0) == exact.sample(3, seed=0)


def test_work_that_cannot_fit_is_refused_before_routing(table, monkeypatch):
    monkeypatch.setattr(_estimate, "memory_limit", lambda _: 8e6)
    monkeypatch.setattr(_estimate, "_routed", lambda *_: pytest.fail("It started."))
    with pytest.raises(nxb.InputError, match=r"48 periods on 288 edges needs .* calls of at most"):
        estimate(streets(), table)


def test_a_bad_count_names_its_period():
    with pytest.raises(nxb.InputError, match=r"Period 'pm'.*negative"):
        estimate(streets(), {"am": [nxb.Passages(COUNTS)], "pm": [nxb.Passages({MAIN: -1})]})


def by_period(count, *names):
    return {name: [nxb.Passages({(1, 2): count})] for name in names}


def flows_on(G):
    return {name: round(flow) for name, flow in G.edges[1, 2].items() if name != "length"}


class TestWriting:
    @pytest.fixture
    def G(self):
        return nx.DiGraph([(1, 2, {"length": 500})])

    def test_every_writer_takes_the_names(self, G):
        estimate(G, by_period(5, "07:00-08:00", "07.00 08.00", "matinée", "朝", "夜"))
        names = ["07_00_08_00", "07_00_08_00_2", "matinee", "period", "period_2"]
        assert flows_on(G) == {f"bridge_{name}_flow": 5 for name in names}
        for write in nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_edgelist:
            write(G, io.BytesIO())
        json.dumps(nx.node_link_data(G, edges="edges"))

    def test_a_rerun_leaves_no_stale_period(self, G):
        estimate(G, by_period(7, "am"), prefix="bridge_kept_")
        estimate(G, by_period(1, "all day"))
        estimate(G, by_period(2, "am", "pm"))
        kept = {"bridge_kept_flow": 7, "bridge_flow": 1}
        assert flows_on(G) == kept | {"bridge_am_flow": 2, "bridge_pm_flow": 2}
        estimate(G, by_period(3, "pm", "night"))
        assert flows_on(G) == kept | {"bridge_pm_flow": 3, "bridge_night_flow": 3}

    def test_an_interrupt_leaves_no_mixture(self):
        class Interrupting(dict):
            def __setitem__(self, name, value):
                if name == "bridge_pm_flow" and value > 2:
                    raise KeyboardInterrupt
                super().__setitem__(name, value)

        G = type("Streets", (nx.DiGraph,), {"edge_attr_dict_factory": Interrupting})()
        G.add_edge(1, 2, length=500)
        estimate(G, by_period(1, "am", "pm"))
        with pytest.raises(KeyboardInterrupt):
            estimate(G, by_period(9, "am", "pm"))
        assert flows_on(G) == {"bridge_am_flow": 1, "bridge_pm_flow": 1}

    def test_hundreds_of_periods_are_written_only_if_asked(self, G):
        estimate(G, by_period(1, "day"))
        with pytest.warns(UserWarning, match="201 periods are too many to write"):
            estimate(G, by_period(5, *range(201)))
        assert flows_on(G) == {"bridge_flow": 1}
        estimate(G, by_period(5, *range(201)), write="all")
        assert flows_on(G) == {"bridge_flow": 1} | {f"bridge_{n}_flow": 5 for n in range(201)}
