"""Times of day, dates and rates become steps, or periods."""

import datetime
import warnings

import pandas as pd
import pytest

import nx_bridges as nxb

NORTH = ("c", "n", 0), None
pytestmark = pytest.mark.usefixtures("silence")


@pytest.mark.parametrize(
    ("cell", "name"),
    [
        ("0700_0800", "07:00-08:00"),
        ("7:00 - 7:14", "07:00-07:15"),
        ("7h-8h30", "07:00-08:30"),
        ("7-8 Uhr", "07:00-08:00"),
        ("11:00-12:00PM", "11:00-12:00"),
        ("12:00-1:00PM", "12:00-13:00"),
        ("11:00-12:00AM", "23:00-24:00"),
        ("12-1 am", "00:00-01:00"),
        ("9 a.m. to 5 p.m.", "09:00-17:00"),
        ("13.06.2023", "2023-06-13"),
        ("06/13/2023 12:00:00 AM", "2023-06-13"),
        ("01/02/2023", "01/02/2023"),
        ("13 Jun 2023", "2023-06-13"),
        ("2023", "2023"),
    ],
)
def test_a_time_is_found_by_its_form(periods, cell, name):
    assert periods(f"u,v,quando,count\nc,n,{cell},5") == {name: {NORTH: 5}}


@pytest.mark.parametrize(
    ("header", "first", "second", "steps"),
    [
        ("interval", "0800-0900", "0900-1000", 1800),
        ("hour", "8", "9", 1800),
        ("Stunde", "23", "24", 1800),
        ("HH,MM", "7,45", "8,0", 450),
        ("Zeit", "07:45", "08:00", 450),
        ("period ending", "00:14:00", "00:29:00", 450),
        ("von,bis", "7:00,7:05", "7:05,7:10", 150),
        ("t_1h", "2023-01-01T23:00:00+01:00", "2023-01-02T00:00:00+01:00", 1800),
        ("day,time", "31/01/2023,23:30-00:00", "01/02/2023,00:00-00:30", 900),
    ],
)
def test_times_become_steps_from_the_earliest(in_steps, header, first, second, steps):
    found = in_steps(f"u,v,{header},count\nc,n,{second},6\nc,n,{first},5")
    assert found == [(steps, 2 * steps, 6), (0, steps, 5)]


def test_a_frame_of_timestamps_and_a_snapshot(G):
    L, eight = nxb.road_prior(G, 2), datetime.datetime(2023, 6, 13, 8)
    when = pd.date_range(eight, periods=2, freq="5min")
    table = pd.DataFrame({"u": "c", "v": "n", "when": when, "count": [5, 6]})
    assert [o.stop for o in nxb.read_counts(table, L)] == [150, 300]
    assert [o.t for o in nxb.read_counts(table.rename(columns={"when": "step"}), L)] == [0, 150]


@pytest.mark.parametrize(
    ("header", "cells", "as_time", "steps"),
    [
        ("interval", "1600-1700", "interval", 1800),
        ("start,stop", "745,800", ["start", "stop"], 450),
    ],
)
def test_bare_digits_may_be_steps_or_times(in_steps, header, cells, as_time, steps):
    text = f"u,v,{header},count\nc,n,{cells},5"
    with pytest.raises(nxb.InputError, match="may be steps, or each a time of day"):
        in_steps(text)
    assert in_steps(text, columns={"time": as_time}) == [(0, steps, 5)]
    ((start, _, _),) = in_steps(text, columns={role: role for role in header.split(",")})
    assert start in (1600, 745)


def test_steps_from_zero_are_steps(in_steps):
    assert in_steps("u,v,start,stop,count\nc,n,0,900,5\nc,n,900,1800,6")[1] == (900, 1800, 6)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("Volume (veh/h)", 600),
        ("Volume (hourly)", 600),
        ("Volume (Kfz/15 min)", 150),
        ("Volume (veh/24h)", 14400),
        ("Volume (AADT)", 14400),
    ],
)
def test_a_rate_is_converted_or_refused(in_steps, name, count):
    text = f"u,v,{name},sd\nc,n,{count},{count / 10}"
    assert in_steps(text, interval=(0, 60)) == [(0, 60, pytest.approx(20))]
    assert in_steps(text, period="08:00-08:30") == [(0, 900, pytest.approx(300))]
    assert in_steps(text, interval="all", unit="count") == [(0, None, count)]
    with pytest.raises(nxb.InputError, match="must hold numbers of agents"):
        in_steps(text, interval="all")
    with pytest.warns(UserWarning, match="read as they are"):
        in_steps(text, interval="all", columns={"count": name})


def test_a_unit_from_an_option_or_a_column(in_steps):
    assert in_steps("u,v,count\nc,n,600", interval=(0, 60), unit="veh/h") == [(0, 60, 20)]
    assert in_steps("u,v,count,unit\nc,n,600,veh/h", interval=(0, 60)) == [(0, 60, 20)]
    with pytest.raises(nxb.InputError, match="must hold numbers of agents"):
        in_steps("u,v,count (veh/h/lane)\nc,n,600", interval=(0, 60))


def test_a_period_adds_up_counts_and_averages_rates(periods):
    text = "u,v,time,count\nc,n,7:00,10\nc,n,7:15,20\nc,n,7:30,70\nc,e,7:00,1\nc,e,7:15,"
    for unit, value in (None, 30), ("veh/h", 15):
        with pytest.warns(UserWarning, match="row 5 do not cover 07:00-07:30"):
            assert periods(text, period="7:00-7:30", unit=unit) == {"07:00-07:30": {NORTH: value}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\n08:00", "has no end"),
        ("time\n08:00:00-08:00:03", "no whole number of steps"),
        ("date\n2023-06-13", "no time of day"),
        ("time\n08:00-09:00\nTotal", "row 3: 'Total' in 'time' is not a date"),
        ("date,hour\n2022-06-14,8\n2023-06-13,8", "differ in 'date'"),
    ],
)
def test_times_that_give_no_steps(in_steps, text, message):
    header, *rows = text.split("\n")
    with pytest.raises(nxb.InputError, match=message):
        in_steps("\n".join([f"u,v,count,{header}", *(f"c,n,5,{row}" for row in rows)]))


def test_an_hourly_station_among_quarters(periods):
    quarters = [f"c,n,7:{minute:02},25" for minute in (0, 15, 30, 45)]
    text = "\n".join(["u,v,time,count", *quarters, "c,e,7:00,100", "c,e,8:00,90"])
    with pytest.warns(UserWarning, match="row 6, row 7 has too few rows.*60 minutes"):
        hour = periods(text, period="07:00-08:00")["07:00-08:00"]
    assert hour == {NORTH: 100, (("c", "e", 0), None): 100}


def test_each_site_surveyed_on_its_own_day(periods):
    text = "u,v,day,hour,count\nc,n,2023-03-14,8,1\nc,n,2023-03-14,9,2\nc,e,2023-05-16,8,3"
    with pytest.warns(UserWarning, match='only one date.*ignore="day"'):
        pooled = periods(text)
    assert list(map(len, pooled.values())) == [2, 1]
    assert periods(text, ignore="day") == periods(text, columns={"date": None}) == pooled
    assert list(periods(text, period="2023-05-16")) == ["2023-05-16 08:00-09:00"]
    with pytest.warns(UserWarning, match="No place has counts in more than one"):
        assert (
            len(
                periods(
                    text.replace(",9,2", ",8,2").replace("c,n", "c,w", 1), columns={"date": "day"}
                )
            )
            == 2
        )


def test_a_date_of_installation_is_no_period(periods):
    text = "u,v,date,since,count\nc,n,2023-05-16,2013-01-18,1\nc,e,2023-05-16,2017-07-12,3"
    assert list(periods(text, columns={"date": "date"})) == ["2023-05-16"]


def test_the_night_when_the_clocks_go_back(G):
    hours = pd.date_range("2023-10-29", periods=5, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"u": "c", "v": "n", "time": hours, "count": range(5)})

    def counts(table, **options):
        by_period = nxb.read_counts(table, G, by_period=True, **options)
        return [passages.counts[NORTH[0]] for (passages,) in by_period.values()]

    assert counts(table[::-1]) == [0, 1, 2, 3, 4]
    local = table.assign(time=hours.tz_localize(None))
    with pytest.warns(UserWarning, match="02:00-03:00' comes twice"):
        assert counts(local) == [0, 1, 2, 4]
    lanes = pd.concat([local, local], ignore_index=True)
    with pytest.warns(UserWarning, match="comes twice"):
        assert counts(lanes, duplicates="sum") == [0, 2, 8]
    with pytest.raises(nxb.InputError, match="duplicate"):
        counts(local.assign(time=local.time + pd.Timedelta(days=1)))


def test_a_shuffled_table_gives_periods_in_order_of_time(G):
    times = pd.date_range("2023-12-31 20:00", periods=30, freq="h")
    table = pd.DataFrame([(u, v, t) for u, v in G.edges() for t in times], columns=["u", "v", "at"])
    table["count"] = range(len(table))
    by_period = nxb.read_counts(table.sample(frac=1, random_state=0), G, by_period=True)
    assert [name[:16] for name in by_period] == [f"{t:%Y-%m-%d %H:%M}" for t in times]
    for (passages,), (_, rows) in zip(by_period.values(), table.groupby("at"), strict=True):
        assert passages.counts == {(u, v, 0): n for u, v, _, n in rows.to_numpy()}


@pytest.fixture
def by_the_minute(G):
    with pytest.warns(UserWarning, match="shorter than one step"):
        return nxb.road_prior(G, 60)


SAME_IN_THE_END = {
    "all and blank": ("interval", "all", "", {"by_period": True}),
    "step and blank": ("step", "0", "", {"step": 0}),
    "interval and blank": ("interval", "0-5", "", {"interval": (0, 5)}),
    "snapshots in one step": ("step", "08:00:00", "08:00:10", {}),
    "spans in the same steps": ("time", "08:00:00-08:15:00", "08:00:10-08:15:10", {}),
}


@pytest.mark.parametrize("case", SAME_IN_THE_END)
def test_of_rows_at_one_step_the_last_is_used_with_a_warning(case, saved, G, by_the_minute):
    column, one, other, options = SAME_IN_THE_END[case]
    graph = G if "by_period" in options else by_the_minute

    def read(*rows, **more):
        text = f"u,v,{column},count\n" + "".join(f"c,n,{when},{n}\n" for when, n in rows)
        found = nxb.read_counts(saved(text), graph, **options, **more)
        (seen,) = found[None] if "by_period" in options else found
        return seen.counts["c", "n", 0]

    with pytest.warns(UserWarning, match="count of row 2 is left out"):
        assert read((one, 10), (other, 20)) == 20
    with warnings.catch_warnings(record=True) as caught:
        assert read((one, 10), (other, 10)) == read((one, 10), (other, "")) == 10
        lanes = (one, 4), (one, 6), (other, 5), (other, 5)
        assert read(*lanes, duplicates="sum") == 10
    assert not any("is left out" in str(warning.message) for warning in caught)


def test_a_clock_time_and_a_step_of_another_table_do_not_clash_in_silence(by_the_minute):
    rows = {"step": ["08:00"], "count": [5]}, {"step": [0], "count": [7]}
    tables = [pd.DataFrame({"u": ["c"], "v": ["n"]} | row) for row in rows]
    with pytest.warns(UserWarning, match="is left out, because a later row"):
        (seen,) = nxb.read_counts(tables, by_the_minute)
    assert seen.counts == {("c", "n", 0): 7}


def test_periods_of_one_name_do_not_replace_each_other(G):
    starts = pd.DataFrame({"u": ["c"], "v": ["n"], "time": ["08:00"], "count": [5]})
    ends = pd.DataFrame({"u": ["c"], "v": ["e"], "end time": ["08:00"], "count": [7]})
    (passages,) = nxb.read_counts([starts, ends], G, by_period=True)["08:00"]
    assert passages.counts == {("c", "n", 0): 5, ("c", "e", 0): 7}


def test_rows_at_one_step_keep_their_order_and_their_sd(saved, by_the_minute):
    rows = ["08:00:00,car,10,3", "08:00:00,bus,7,", "08:00:10,car,10,"]
    text = "u,v,step,commodity,count,sd\n" + "".join(f"c,n,{row}\n" for row in rows)
    cars, buses = nxb.read_counts(saved(text), by_the_minute)
    assert (cars.commodity, cars.sd, buses.commodity) == ("car", {("c", "n", 0): 3}, "bus")
