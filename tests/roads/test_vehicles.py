import math

import pytest
from pytest import approx

import nx_bridges as nxb
from tests.roads.towns import IN, choices, crossroads, road, seconds

NORTH, EAST = ("c", "n", 0), ("c", "e", 0)


def access(tags, vehicle, **options):
    """Return the factor that these tags put on going north."""
    found = choices(nxb.road_prior(crossroads(tags), 2, **options), commodity=vehicle)
    return found.get(NORTH, 0) / found[EAST] / 8


@pytest.mark.parametrize(
    ("tags", "car", "truck"),
    [
        ({"access": "no"}, 0, 0),
        ({"access": "private"}, 0.1, 0.1),
        ({"access": "permissive"}, 1, 1),
        ({"access": "nan", "hgv": math.nan}, 1, 1),
        ({"access": "['yes', 'no']"}, 0, 0),
        ({"access": "bus"}, 0, 0),
        ({"hgv": "no"}, 1, 0),
        ({"hgv": "destination"}, 1, 0.1),
        ({"access": "no", "hgv": "yes"}, 0, 1),
        ({"motor_vehicle": "no", "motorcar": "yes"}, 1, 0),
        ({"motor_vehicle": [math.nan, "destination"]}, 0.1, 0.1),
        ({"maxweight": "7.5"}, 1, 0),
        ({"maxweight": "18 t"}, 1, 1),
        ({"maxweight": "['40', '3,5', nan]"}, 1, 0),
        ({"maxweight": "19 st"}, 1, 0),
        ({"maxweight": "80,000 lbs"}, 1, 1),
        ({"maxweight": "12000 kg"}, 1, 0),
        ({"maxheight": "default"}, 1, 1),
        ({"maxheight": "12'0\""}, 1, 0),
        ({"maxheight": "12'6\""}, 1, 1),
        ({"maxheight": str(["14'0\"", "11'6\""])}, 1, 0),
        ({"maxwidth": "2.2 m"}, 1, 0),
        ({"maxlength": 8}, 1, 0),
        ({"highway": "footway", "access": "yes"}, 0, 0),
        ({"highway": ["residential", "steps"]}, 0, 0),
        ({"highway": "pedestrian", "motorcar": "destination"}, 0.1, 0),
        ({"highway": "primary"}, 4, 15),
    ],
)
def test_access_and_preference(tags, car, truck):
    assert (access(tags, "car"), access(tags, "truck")) == approx((car, truck))


@pytest.mark.parametrize("options", [{}, {"vehicles": ["car"]}, {"vehicles": "truck"}])
def test_trucks_are_never_cars_and_cars_never_trucks(options):
    L = nxb.road_prior(crossroads({"hgv": "no"}), 2, **options)
    result = nxb.solve(L, None, {IN: 100}, 60, commodities={"car": 3, "truck": 1})
    assert result.marginal(None, "truck")[NORTH] == 0
    assert result.flow(commodity="car")[NORTH] > 1


def test_other_commodities_drive_as_the_first_vehicle():
    options = {"vehicles": {"lorry": "truck"}}
    for name in (None, "lorry", "van"):
        assert access({"hgv": "no"}, name, **options) == 0


@pytest.mark.parametrize(
    ("tags", "car", "truck"),
    [
        ({"maxspeed": "120"}, 120, 80),
        ({"travel_time": 30}, 120, 80),
        ({"maxspeed": "50"}, 50, 45),
        ({"maxspeed": "100", "maxspeed:hgv": "60"}, 100, 60),
    ],
)
def test_speed_caps(tags, car, truck):
    L = nxb.road_prior(road(**tags), 1)
    assert [3600 / seconds(L, commodity=k) for k in ("car", "truck")] == approx([car, truck])


def test_user_defined_vehicles():
    bus = nxb.Vehicle(access=["bus", "psv", "access"], height=4.4)
    bike = nxb.Vehicle(max_speed=15, preferences={"cycleway": 3}, access=["bicycle"])
    options = {"vehicles": {"bus": bus, "bike": bike, 7: nxb.Vehicle(access=[])}}
    assert access({"highway": "busway", "access": "no", "psv": "yes"}, "bus", **options) == approx(
        1
    )
    assert access({"maxheight": "4.2"}, "bus", **options) == 0
    assert access({"highway": "cycleway"}, "bike", **options) == approx(3)
    assert access({"access": "no"}, 7, **options) == approx(1)
    assert seconds(nxb.road_prior(road(), 1, **options), commodity="bike") == approx(240)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ["bus"], "'bus' is not a profile"),
        (lambda: {"car": 2000}, "2000 is not a profile"),
        (lambda: [], "vehicles is empty"),
        (lambda: nxb.Vehicle(), "needs a name"),
        (lambda: {"a": nxb.Vehicle(max_speed=0)}, "max_speed"),
        (lambda: {"a": nxb.Vehicle(mass="heavy")}, "mass"),
        (lambda: {"a": nxb.Vehicle(access=None)}, "access"),
        (lambda: {"a": nxb.Vehicle(preferences={"primary": -1})}, "'primary' is negative"),
        (lambda: {"a": nxb.Vehicle(preferences={"primery": 2})}, "Did you mean 'primary'"),
    ],
)
def test_bad_vehicles(make, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.road_prior(road(), 1, vehicles=make())


@pytest.mark.parametrize(
    ("tags", "may_go"),
    [
        ({"highway": "motorway"}, {"car"}),
        ({"highway": "cycleway"}, {"bicycle", "pedestrian"}),
        ({"highway": "cycleway", "foot": "no"}, {"bicycle"}),
        ({"highway": "steps"}, {"pedestrian"}),
        ({"highway": "footway", "bicycle": "yes"}, {"bicycle", "pedestrian"}),
        ({"highway": "footway", "motor_vehicle": "private"}, {"pedestrian"}),
        ({"highway": "service", "area": "yes"}, {"bicycle", "pedestrian"}),
        ({"vehicle": "no"}, {"pedestrian"}),
        ({"motor_vehicle": "no"}, {"bicycle", "pedestrian"}),
        ({"highway": "construction", "motor_vehicle": "yes", "foot": "yes"}, set()),
        ({"highway": "razed"}, set()),
        ({"highway": None, "osmid": 7}, set()),
        ({"highway": None, "railway": "rail"}, set()),
        ({"highway": None, "osmid": 7, "route": "ferry"}, {"car", "bicycle", "pedestrian"}),
        ({"highway": None}, {"car", "bicycle", "pedestrian"}),
    ],
)
def test_who_may_use_a_way(tags, may_go):
    L = nxb.road_prior(crossroads(tags), 2)
    assert {k for k in ("car", "bicycle", "pedestrian") if NORTH in choices(L, IN, k)} == may_go


def test_bicycles_and_pedestrians_keep_their_own_pace():
    electric = nxb.Vehicle(mode="bicycle", max_speed=25)
    L = nxb.road_prior(road(highway="path"), 1, vehicles={"electric": electric})
    paces = [3600 / seconds(L, commodity=k) for k in ("electric", "bicycle", "pedestrian")]
    assert paces == approx([25, 15, 5])


def test_bicycles_counted_on_a_cycleway_are_fitted():
    L = nxb.road_prior(crossroads({"highway": "cycleway"}), 2, vehicles="bicycle")
    result = nxb.solve(L, {IN: 100}, None, 60, observations=[nxb.Passages({NORTH: 30})])
    assert result.flow()[NORTH] == approx(30)
