"""Sums of periods count each vehicle once, in vehicles, or are refused."""

import datetime
import pickle
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges.io._counts.sums import addends
from nx_bridges.io._counts.time_lines import spans_of
from tests.traffic.town import MAIN, counted, streets

pytestmark = pytest.mark.filterwarnings("error", "ignore:Too few", "ignore:No place has")
ROAD = nx.DiGraph([(1, 2, {"length": 500})])
COUNTS = counted()
QUARTERS = ["08:00-08:15", "08:15-08:30", "08:30-08:45", "08:45-09:00"]
MAY_6, MAY_7 = "2024-05-06", "2024-05-07"


def estimate(counts, G=ROAD, **options):
    return nxb.estimate_traffic(G, counts, write=False, progress=False, **options)


def table(counts, **columns):
    return pd.DataFrame({"u": 1, "v": 2, "period": [*counts], "count": counts.values(), **columns})


def observed(counts):
    return {period: [nxb.Passages({(1, 2): count})] for period, count in counts.items()}


def vehicles(result):
    return pytest.approx(result.flow()[1, 2], rel=0.002)


@pytest.mark.parametrize("form", [table, observed])
@pytest.mark.parametrize(
    ("counts", "total"),
    [
        ({"00:00-24:00": 900, "07:00-08:00": 70, "17:00-18:00": 80}, 900),
        ({"07:00-08:00": 70, "07:00-07:30": 30, "17:00-18:00": 80}, 150),
        ({"07:00-08:00": 70, "07:30-08:30": 75, "08:00-09:00": 80}, 150),
        ({"22:00-06:00": 100, "06:00-22:00": 800, "01:00-02:00": 10}, 900),
        ({"22:00-06:00": 100, "00:00-24:00": 900}, 900),
        ({MAY_6: 900, f"{MAY_6} 07:00-08:00": 70, f"{MAY_7} 07:00-08:00": 80}, 980),
        ({f"{MAY_6} 22:00-02:00": 50, f"{MAY_7} 01:00-02:00": 9, f"{MAY_6} 01:00-02:00": 8}, 58),
        ({"AM": 300, "PM": 400}, 700),
        ({"AM": 8, "MD": 2, "PM": 4, "school run": 1}, 15),
        ({"day": 800, "night": 100}, 900),
        ({"peak": 300, "off-peak": 400}, 700),
        *(({"AM": 300, "PM": 400, day: 900}, 900) for day in ("Daily", "AADT", "24h", "Total")),
        *(({"07:00-08:00": 70, "17:00-18:00": 80, day: 900}, 900) for day in ("Daily", "24h")),
        ({"Weekday AM": 300, "Weekday": 900, "Weekend AM": 100}, 1000),
        ({"Monday": 900, "Monday AM": 300, "Tuesday PM": 400}, 1300),
        ({"2023": 9000, "2024": 8000}, 17000),
    ],
)
def test_each_moment_is_counted_once(form, counts, total):
    assert vehicles(estimate(form(counts)).total()) == total


@pytest.mark.parametrize(
    ("counts", "total"),
    [
        ({"2024": 9000, "2024-05": 800, MAY_6: 30, "2025-01-01": 20}, 9020),
        ({datetime.date(2024, 5, 6): 900, pd.Timestamp(f"{MAY_6} 08:00"): 70}, 900),
        ({pd.Period(MAY_6): 900, pd.Period(f"{MAY_6} 08:00", "h"): 70}, 900),
        (dict.fromkeys(pd.date_range(MAY_6, periods=3, freq="h", tz="America/Lima"), 5), 15),
        ({("Mon", "am"): 300, ("Mon", "daily"): 900, ("Tue", "am"): 200}, 1100),
        ({"AM": 300, "17:00-18:00": 80}, 380),
        ({"2023 AM": 300, "2023 Daily": 900, "2024 AM": 200}, 1100),
        ({"day 1 AM": 300, "day 1": 900, "day 2 AM": 200}, 1100),
        ({"AM (07:00-09:00)": 300, "AM peak (08:00-09:00)": 200}, 300),
        ({1845: 1, 1900: 2, 1915: 4}, 7),
        ({"0-20": 1, "20-40": 2}, 3),
        ({"22h": 1, "23h": 2, "24h": 4}, 7),
    ],
)
def test_a_users_own_names(counts, total):
    assert vehicles(estimate(observed(counts)).total()) == total


@pytest.mark.parametrize(
    "names",
    [
        ("07:00-09:00", "08:00-10:00"),
        ("22:00-02:00", "01:00-03:00"),
        ("AM", "07:00-08:00"),
        ("AM", "AM peak"),
        ("AM peak hour", "AM peak period"),
        ("AM", "Day"),
        ("08:00", "08:00-08:15"),
        ("0-5", "3-8"),
        (MAY_6, "07:00-08:00"),
        ("Daily", "Monday"),
        ("Weekday", "Monday"),
        ("Weekly", "Monday"),
        (None, "AM"),
    ],
)
def test_a_doubtful_overlap_is_refused(names):
    results = estimate(observed(dict.fromkeys(names, 100)))
    with pytest.raises(nxb.InputError, match="overlap") as caught:
        results.total()
    assert all(repr(name) in str(caught.value) for name in names)
    assert vehicles(results.total(names[:1])) == 100


def test_a_tiling_is_found_whenever_there_is_one():
    rng = np.random.default_rng(0)
    verdicts = set()
    for _ in range(300):
        spans = zip(3 * rng.integers(0, 8, 5), 3 * rng.integers(1, 5, 5), strict=True)
        hours = {f"{a:02}:00-{(a + n) % 24:02}:00": np.arange(a, a + n) % 24 for a, n in spans}
        covered = sorted(set(np.concatenate(list(hours.values()))))
        tilings = [
            set(some)
            for size in range(1, 6)
            for some in combinations(hours, size)
            if sorted(np.concatenate([hours[name] for name in some])) == covered
        ]
        verdicts.add(bool(tilings))
        if tilings:
            assert set(addends(dict.fromkeys(hours))) in tilings
        else:
            with pytest.raises(nxb.InputError, match="no choice of periods"):
                addends(dict.fromkeys(hours))
    assert verdicts == {True, False}


@pytest.mark.parametrize("is_read_first", [False, True])
@pytest.mark.parametrize(
    ("counts", "options", "total"),
    [
        (table(dict.fromkeys(QUARTERS, 400)), {"unit": "veh/h"}, 400),
        (table({"07:00-10:00": 100, "22:00-02:00": 10}), {"unit": "veh/15min"}, 1360),
        (table({MAY_6: 10, MAY_7: 20}), {"unit": "veh/h"}, 720),
        (table({"2023": 10, "2024": 20}), {"unit": "AADT"}, 3650 + 7320),
        (table({"00:00-06:00": 400, "06:00-24:00": 800}), {"unit": "veh/day"}, 700),
        (table({QUARTERS[0]: 400, QUARTERS[1]: 90}, unit=["veh/h", None]), {}, 190),
        (table({"AM": 300, "Daily": 900}, unit=["veh/h", "veh/day"]), {}, 900),
        (table(dict.fromkeys(QUARTERS, 40)).rename(columns={"count": "veh/h"}), {}, 40),
        (pd.DataFrame({"u": [1], "v": 2, "6-18h": 800, "18-24h": 100}), {}, 900),
        (pd.DataFrame({"u": [1], "v": 2, "7-8 am": 70, "8-9 am": 80, "24h": 900}), {}, 900),
        (pd.DataFrame({"u": [1], "v": 2} | {f"{h}h": 10 for h in range(1, 25)}), {}, 240),
        (
            [table({"07:00-08:00": 70}), pd.DataFrame({"u": [1], "v": 2, "AADT": 900})],
            {},
            900,
        ),
    ],
)
def test_a_rate_is_multiplied_by_its_length(counts, options, total, is_read_first):
    if is_read_first:
        periods = nxb.read_counts(counts, ROAD, by_period=True, **options)
        counts, options = pickle.loads(pickle.dumps(periods)), {}
    assert vehicles(estimate(counts, **options).total()) == total


def test_a_rate_over_an_unknown_time_is_refused():
    with pytest.raises(nxb.InputError, match=r"'AM' are rates.*length"):
        estimate(table({"AM": 300, "PM": 400}), unit="veh/h").total()
    hours = table({"07:00-08:00": 70, "08:00-09:00": 80}).rename(columns={"count": "AADT"})
    with pytest.raises(nxb.InputError, match=r'called daily.*unit="count"'):
        estimate(hours).total()
    assert vehicles(estimate(hours, unit="count").total()) == 150


@pytest.mark.parametrize(("units", "count"), [(["veh/h", None], 380), ([None, "veh/h"], 422.5)])
def test_a_chosen_period_adds_mixed_units_in_the_first(units, count):
    mixed = table({QUARTERS[0]: 400, QUARTERS[1]: 90}, unit=units)
    (passages,) = nxb.read_counts(mixed, ROAD, period="08:00-08:30")
    assert passages.counts == {(1, 2): pytest.approx(count)}


@pytest.mark.parametrize(("date", "hours"), [("2023-10-29", 25), ("2023-03-26", 23)])
@pytest.mark.parametrize("has_ends", [False, True])
def test_the_day_on_which_the_clocks_change(date, hours, has_ends):
    midnight = pd.Timestamp(date, tz="Europe/Berlin")
    times = pd.date_range(midnight - pd.Timedelta(hours=2), periods=hours + 6, freq="h")
    rates = pd.DataFrame({"u": 1, "v": 2, "start_time": times[:-1], "count": 10})
    results = estimate(rates.assign(end_time=times[1:]) if has_ends else rates, unit="veh/h")
    assert [20, 10 * hours, 30] == list(map(vehicles, results.daily().values()))
    spans = np.array([(span.start, span.start + span.length) for span in spans_of(results)])
    assert (spans - spans[0, 0]).tolist() == [[3600 * h, 3600 * h + 3600] for h in range(hours + 5)]


def test_days_and_their_total():
    rates = {MAY_6: 40, f"{MAY_6} 08:00-08:15": 90, f"{MAY_7} 08:00-08:15": 80}
    results = estimate(table(rates), unit="veh/h")
    days = pickle.loads(pickle.dumps(results.daily()))
    assert {day: vehicles(result) for day, result in days.items()} == {MAY_6: 960, MAY_7: 20}
    assert vehicles(days.total()) == vehicles(days.daily().total()) == 980
    assert "the number of vehicles in 2 periods, which already cover '2024" in repr(results.total())


def test_a_period_across_midnight_is_in_one_day():
    night = {f"{MAY_6} 22:00-06:00": 100, f"{MAY_7} 01:00-02:00": 9, f"{MAY_7} 06:00-22:00": 800}
    assert list(map(vehicles, estimate(table(night)).daily().values())) == [100, 800]
    halves = {f"{MAY_6} 22:00-24:00": 40, f"{MAY_7} 00:00-06:00": 60}
    assert list(map(vehicles, estimate(table(night | halves)).daily().values())) == [40, 860]
    with pytest.raises(nxb.InputError, match="22:00-06:00' runs on"):
        estimate(table(night | {f"{MAY_6} 00:00-22:00": 700})).daily()


def test_periods_that_the_user_has_put_together():
    results = estimate(table(dict.fromkeys([*QUARTERS, "08:00-09:00"], 400)), unit="veh/h")
    apart = {name: pickle.loads(pickle.dumps(results[name])) for name in QUARTERS[:3]}
    assert vehicles(nxb.TrafficPeriods(apart).total()) == 300
    dated = nxb.TrafficPeriods({f"{MAY_6} {name}": result for name, result in results.items()})
    assert vehicles(dated.daily()[MAY_6]) == 400
    halves = {"a": results.total(QUARTERS[:2]), "b": results.total(QUARTERS[2:])}
    assert vehicles(nxb.TrafficPeriods(halves).total()) == 400
    with pytest.raises(nxb.InputError, match="'a' and 'c' both hold '08:00-08:15'"):
        nxb.TrafficPeriods(halves | {"c": results.total()}).total()
    with pytest.raises(nxb.InputError, match="renamed"):
        nxb.TrafficPeriods(enumerate(results.values())).total()


def test_the_results_of_separate_calls():
    am, pm = (estimate(dict(sorted(COUNTS.items(), reverse=r)), streets()) for r in (False, True))
    total = nxb.TrafficPeriods({"am": am, "pm": pm}).total()
    assert total.validation.known == pytest.approx({e: 2 * n for e, n in COUNTS.items()})
    with pytest.raises(nxb.InputError, match="different streets or counts"):
        nxb.TrafficPeriods({"am": am, "pm": estimate({MAIN: 5}, streets())}).total()


def town(rows, **options):
    return estimate(
        pd.DataFrame(rows, columns=["u", "v", "time", "count", "sd"]), streets(), **options
    )


def test_a_total_of_rates_is_that_of_the_counts_in_every_way():
    hours = {"06:00-06:30": 0.5, "06:30-08:30": 2}
    cells = [(e, time, n) for time in hours for e, n in COUNTS.items()][1:]
    rates = town([(*e, time, n, n / 20) for e, time, n in cells], unit="veh/h").total()
    counts = town([(*e, t, n * hours[t], n * hours[t] / 20) for e, t, n in cells]).total()
    assert rates.flow() == pytest.approx(counts.flow(), rel=0.01)
    assert rates.validation.known == pytest.approx(counts.validation.known, rel=0.01)
    assert rates.validation.estimated == pytest.approx(counts.validation.estimated, rel=0.01)
    assert {row.key: row.sd for row in rates.fit()} == pytest.approx(
        {row.key: row.sd for row in counts.fit()}, rel=0.01
    )
    bounds = [np.array(list(total.interval().values())) for total in (rates, counts)]
    assert bounds[0] == pytest.approx(bounds[1], rel=0.02, abs=1)


def test_detectors_of_quarters_and_of_hours_are_all_in_the_total():
    edges = list(COUNTS)
    shares = dict(zip(QUARTERS, (0.1, 0.2, 0.3, 0.4), strict=True))
    rows = [(*e, time, k * COUNTS[e], None) for time, k in shares.items() for e in edges[:30]]
    total = town(rows + [(*e, "08:00-09:00", COUNTS[e], None) for e in edges[30:]]).total()
    assert total.validation.known == pytest.approx(COUNTS)
    assert nxb.score(total, COUNTS).relative_l1 < 0.01
    assert total.flow() == pytest.approx(estimate(COUNTS, streets()).flow(), rel=0.03)


def test_the_chart_of_a_validation_takes_two_way_counts():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    totals = {nxb.Sum((u, v), (v, u)): n + COUNTS[v, u] for (u, v), n in COUNTS.items() if u < v}
    validation = estimate(totals, streets()).validation
    ax = nxb.plot.fit_plot(validation.estimated, validation.known, ax=figure.add_subplot())
    points = [[count, validation.estimated[key]] for key, count in validation.known.items()]
    assert ax.lines[0].get_xydata().tolist() == points


@pytest.mark.parametrize("names", [("AM", "PM", "AWT"), ("Morgenspitze", "Abendspitze", "Tag")])
def test_an_unknown_label_that_could_be_the_total_gets_a_warning(names):
    with pytest.warns(UserWarning, match=f"{names[2]!r} was added to"):
        estimate(observed(dict(zip(names, (100, 120, 1000), strict=True)))).total()
    assert vehicles(estimate(observed(dict.fromkeys(names, 100))).total()) == 300
