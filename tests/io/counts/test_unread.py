"""Rows that differ in a column that is not read are never taken together in silence."""

import pytest

import nx_bridges as nxb

NORTH, SOUTH = ("c", "n", 0), ("n", "c", 0)
pytestmark = pytest.mark.usefixtures("silence")


@pytest.mark.parametrize(
    ("first", "second"), [(2011, 2023), ("03:00", "17:00"), ("9.1.2011", "14.6.2023"), ("AM", "PM")]
)
def test_a_time_under_any_name_is_refused(in_steps, first, second):
    text = f"u,v,xyz,count\nc,n,{first},4\nc,e,{second},6"
    with pytest.raises(nxb.InputError, match="the rows differ in 'xyz'"):
        in_steps(text, interval="all")
    assert in_steps(text, interval="all", where={"xyz": second}) == [(0, None, 6)]
    assert in_steps(text, interval="all", ignore="xyz") == [(0, None, 4, 6)]


@pytest.mark.parametrize(("first", "second"), [(3, 17), ("ma", "ti"), (815, 1730), (8.15, 9.45)])
def test_what_may_be_a_time_is_named(in_steps, first, second):
    with pytest.warns(UserWarning, match="the rows differ in 'xyz'"):
        in_steps(f"u,v,xyz,count\nc,n,{first},4\nc,e,{second},6", interval="all")


def test_what_describes_a_place_is_not(in_steps):
    text = "id,u,v,Road name,speed,count\n1,c,n,High St,31.7,4\n2,c,e,Low St,28.2,6"
    assert in_steps(text, interval="all") == [(0, None, 4, 6)]


@pytest.mark.parametrize(("header", "place"), [("u,v", "c,n"), ("lat,lon,heading", "@,N")])
def test_rows_of_one_place(in_steps, header, place):
    text = f"{header},kaista,count\n{place},1,4\n{place},2,6"
    with pytest.raises(nxb.InputError, match="They differ in 'kaista'"):
        in_steps(text, interval="all")
    with pytest.warns(UserWarning, match="differ in 'kaista' were merged"):
        assert in_steps(text, interval="all", duplicates="sum") == [(0, None, 10)]
        total = f"{text}\n{place},Total,10"
        assert in_steps(total, interval="all", duplicates="sum") == [(0, None, 10)]
    years = text.replace(",1,", ",2021,").replace(",2,", ",2022,")
    with pytest.raises(nxb.InputError, match="differ in 'kaista'") as caught:
        in_steps(years, interval="all", duplicates="sum")
    assert "duplicates" not in str(caught.value)


def test_a_missing_lane_leaves_the_road_unobserved(in_steps):
    text = "u,v,lane,interval,count\nc,n,1,0-10,30\nc,n,2,0-10,32\nc,n,1,10-20,31"
    with pytest.warns(UserWarning, match="row 4, the place has fewer rows"):
        assert in_steps(text, duplicates="sum", ignore="lane") == [(0, 10, 62)]


@pytest.mark.parametrize("cell", ["BA", "SB", "Süd", "Combined"])
def test_a_direction_must_agree_with_the_ids(periods, in_steps, cell):
    text = f"u,v,direction_of_travel,count\nc,n,{cell},9"
    for read in periods, in_steps:
        with pytest.raises(nxb.InputError, match=f"row 2: the direction is '{cell}'"):
            read(text, interval="all")


def test_directions_beside_ids(periods):
    text = "u,v,dir,count\nc,n,NB,9\nn,c,both,12"
    assert periods(text, two_way="sum")[None] == {
        (NORTH, None): 9,
        (nxb.Sum(NORTH, SOUTH), None): 12,
    }
    with pytest.warns(UserWarning, match="'inbound' in 'dir' is not understood"):
        periods("u,v,dir,count\nc,n,inbound,9")
    with pytest.raises(nxb.InputError, match="They differ in 'Sens'"):
        periods("u,v,Sens,count\nc,n,AB,9\nc,n,F,5", duplicates="sum")


@pytest.mark.parametrize(("name", "cell"), [("suunta", "SB"), ("Fahrtrichtung", "stadteinwärts")])
def test_one_direction_is_not_taken_for_both(periods, name, cell):
    with pytest.raises(nxb.InputError, match=f"is the column '{name}' the direction"):
        periods(f"lat,lon,{name},count\n@,{cell},9")


def classes(*rows, names=("Pkw", "Lkw", "Yhteensä")):
    cells = (
        f"c,{arm},{name},{n}"
        for arm, row in zip("nesw", rows, strict=False)
        for name, n in zip(names, row, strict=True)
    )
    return "\n".join(["u,v,commodity,count", *cells])


@pytest.mark.parametrize("rows", [[(90, 10, 100)], [(90, 10, 100), (7, 4, 11)]])
def test_a_total_is_not_one_more_class(periods, rows):
    with pytest.warns(UserWarning, match="'Yhteensä' is the sum of 'Pkw', 'Lkw'"):
        found = periods(classes(*rows))[None]
    assert {who: n for (edge, who), n in found.items() if edge == NORTH} == {
        "Pkw": 90,
        "Lkw": 10,
        None: 100,
    }


def test_all_motor_vehicles_is_everybody_or_a_subtotal(periods):
    names = ["car", "truck", "All motor vehicles"]
    assert periods(classes((9, 1, 10), names=names))[None][NORTH, None] == 10
    with pytest.warns(UserWarning, match="so it is left out"):
        found = periods(classes((9, 1, 10, 3), names=[*names, "bicycle"]))[None]
    assert {who for _, who in found} == {"car", "truck", "bicycle"}


def test_classes_in_fixed_shares_stay_classes(periods):
    with pytest.warns(UserWarning, match="read as one more class"):
        found = periods(classes((20, 30, 50), (2, 3, 5), names="abc"))[None]
    assert found[NORTH, "c"] == 50


@pytest.mark.parametrize("name", ["orientation", "Angle (deg)"])
def test_degrees_under_another_name_are_asked_about(periods, name):
    text = f"lat,lon,{name},count\n@,182,9"
    for options in {}, {"two_way": "sum"}:
        with pytest.warns(UserWarning, match="the direction of travel"):
            assert periods(text, **options)[None] == {(nxb.Sum(NORTH, SOUTH), None): 9}
    with pytest.raises(nxb.InputError, match="the direction of travel"):
        periods(text.replace("182", "S"))
    assert periods(text, columns={"heading": name})[None] == {(SOUTH, None): 9}


def test_a_region_is_no_direction(periods):
    total = {None: {(nxb.Sum(NORTH, SOUTH), None): 9}}
    assert periods("region_name,lat,lon,count\nSouth West,@,9") == total
    with pytest.warns(UserWarning, match="is the column 'Bezirk' the direction"):
        assert periods("Bezirk,lat,lon,count\nNord,@,9") == total
    assert periods("lat,lon,dir,count\n@,Southbound (In),9")[None] == {(SOUTH, None): 9}


@pytest.mark.parametrize(
    "header",
    ["pedal_cycles,lgvs,all_motor_vehicles", "bikes,pedestrians,total", "cyclists,x1,AADT"],
)
def test_a_total_of_traffic_is_not_a_count_of_bicycles(periods, header):
    assert periods(f"u,v,{header}\nc,n,5,30,90", vehicles="bicycle")[None] == {
        (NORTH, "bicycle"): 5
    }


def test_which_column_counts_the_bicycles(periods):
    for header in "B,cars,total", "cyclists,cars,volume":
        with pytest.raises(nxb.InputError, match="which column counts 'bicycle'"):
            periods(f"u,v,{header}\nc,n,5,30,35", vehicles="bicycle")
    assert periods("u,v,count\nc,n,5", vehicles="bicycle")[None] == {(NORTH, None): 5}


@pytest.mark.parametrize("mark", ";\t")
def test_degrees_have_no_thousands(periods, mark):
    text = "lat,lon,heading,count\n60.171,24.940,N,9".replace(",", mark)
    assert periods(text)[None] == {(NORTH, None): 9}
