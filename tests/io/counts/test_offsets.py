"""Times are the clock times that the file shows, in every format, with an offset or without."""

import datetime
import gzip
import json

import networkx as nx
import pytest

import nx_bridges as nxb

pd = pytest.importorskip("pandas")

STREET = nx.DiGraph([(1, 2, {"length": 700})], crs="EPSG:4326")
STREET.add_nodes_from([(1, {"x": 10.0, "y": 50.0}), (2, {"x": 10.01, "y": 50.0})])
POINT = {"type": "Point", "coordinates": [10.005, 50.0]}


def names(times, **options):
    table = pd.DataFrame({"u": 1, "v": 2, "time": times, "count": 9})
    return list(nxb.read_counts(table, STREET, by_period=True, **options))


def save(path, times):
    """Write counts of 100, 200, ... at these times, in the format that `path` names."""
    rows = [{"time": time, "count": 100 * i} for i, time in enumerate(times, 1)]
    features = [{"type": "Feature", "properties": row, "geometry": POINT} for row in rows]
    collection = json.dumps({"type": "FeatureCollection", "features": features})
    table = pd.DataFrame(rows).assign(lon=10.005, lat=50.0)
    if path.name.endswith(".geojson.gz"):
        path.write_bytes(gzip.compress(collection.encode()))
    elif path.suffix == ".geojson":
        path.write_text(collection)
    elif path.suffix == ".geojsonl":
        path.write_text("\n".join(map(json.dumps, features)))
    elif path.suffix in (".csv", ".gz", ".xlsx", ".parquet"):
        writers = {".xlsx": table.to_excel, ".parquet": table.to_parquet}
        writers.get(path.suffix, table.to_csv)(path, index=False)
    else:  # By way of GeoJSON, so that GDAL gives the field its own type for times.
        raw = pytest.importorskip("pyogrio.raw")
        path.with_suffix(".json").write_text(collection)
        about, _, shapes, (_, counts) = raw.read(path.with_suffix(".json"))
        stamps = list(map(datetime.datetime.fromisoformat, times))
        clock = pd.to_datetime([stamp.replace(tzinfo=None) for stamp in stamps]).as_unit("ms")
        quarters = pd.Series([100 + stamp.utcoffset().total_seconds() // 900 for stamp in stamps])
        fields = [pd.Series(times).to_numpy(object) if path.suffix == ".shp" else clock.values]
        raw.write(
            str(path),
            shapes,
            [*fields, counts],
            ["time", "count"],
            crs=about["crs"],
            geometry_type="Point",
            gdal_tz_offsets={"time": quarters.to_numpy(int)},
        )


FORMATS = ["csv", "csv.gz", "xlsx", "parquet", "geojson", "geojson.gz", "geojsonl", "gpkg", "fgb"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("zones", [("+01:00", "+02:00"), ("-05:00", "-04:00"), ("Z", "+01:00")])
@pytest.mark.parametrize("suffix", [*FORMATS, "shp", "gml", "sqlite"])
def test_a_clock_change_moves_no_time(tmp_path, suffix, zones):
    pytest.importorskip("geopandas")
    days = zip(("2024-03-08", "2024-04-02"), zones, strict=True)
    save(tmp_path / f"c.{suffix}", [f"{d}T0{h}:00:00{zone}" for d, zone in days for h in (7, 8)])
    found = nxb.read_counts(tmp_path / f"c.{suffix}", STREET, by_period=True, period="08:00-09:00")
    assert {name: list(own[0].counts.values()) for name, own in found.items()} == {
        "2024-03-08 08:00-09:00": [200],
        "2024-04-02 08:00-09:00": [400],
    }


@pytest.mark.parametrize("day", ["", "2023-11-06 "])
@pytest.mark.parametrize("suffix", ["geojson", "geojsonl"])
@pytest.mark.parametrize("times", [("07:00", "08:00"), ("07:00-08:00", "08:00-09:00")])
def test_times_and_spans_in_geojson_stay_as_written(tmp_path, suffix, day, times):
    pytest.importorskip("geopandas")
    save(tmp_path / f"c.{suffix}", [day + time for time in times])
    found = nxb.read_counts(tmp_path / f"c.{suffix}", STREET, by_period=True)
    assert list(found) == [f"{day}07:00-08:00", f"{day}08:00-09:00"]


@pytest.mark.parametrize("day", ["2023-11-06T", "2023-11-06 ", ""])
@pytest.mark.parametrize(
    "zone",
    ["-05:00", "-0500", "-05", " -05:00", "-08:00", "-03:30", "+01:00", "+0530", "Z", " UTC-5"],
)
def test_an_offset_needs_no_seconds(day, zone, silence):
    prefix = day.replace("T", " ")
    expected = [f"{prefix}{hour:02}:00-{hour + 1:02}:00" for hour in (7, 8, 9)]
    assert names([f"{day}{hour:02}:00{zone}" for hour in (7, 8, 9)]) == expected
    assert names([f"{day}{hour:02}:00:00{zone}" for hour in (7, 8, 9)]) == expected


@pytest.mark.parametrize(
    "spans",
    [
        ["2023-11-06 07:00-08:00"],
        ["2023-11-06T07:00-08:00", "2023-11-06T08:00-09:00"],
        ["2023-11-06 07:00-18:00", "2023-11-06 18:00-07:00"],
        ["2023-11-06 06:00-09:00", "2023-11-06 07:00-09:00"],
        ["18:00-07:00"],
        ["2023-11-06T07:00-09:00", "2023-11-06T09:00-12:00"],
    ],
)
def test_spans_stay_spans(spans, silence):
    assert names(spans) == [span.replace("T", " ") for span in spans]


def test_a_time_that_may_be_either_is_warned_of():
    with pytest.warns(UserWarning, match="'2023-11-06 07:00-05:00' is read as a time with its"):
        assert names(["2023-11-06 07:00-05:00"]) == ["2023-11-06 07:00"]
    with pytest.warns(UserWarning, match="is read as a span that passes midnight"):
        assert names(["2023-11-06 22:00-06:00"]) == ["2023-11-06 22:00-06:00"]


def headers(times, **options):
    table = pd.DataFrame({"u": [1], "v": 2} | dict.fromkeys(times, 9))
    return list(nxb.read_counts(table, STREET, by_period=True, **options))


@pytest.mark.parametrize("read", [names, headers])
@pytest.mark.parametrize(
    "spans",
    [
        ["2023-11-06T07:00-08:00"],
        ["2023-11-06T07:00-09:00", "2023-11-07T07:00-10:00"],
        ["18:00-07:00", "19:00-07:00"],
        ["16:00-06:00", "18:00-06:00", "22:00-06:00"],
        ["2023-11-06 18:00-07:00", "2023-11-07 18:00-07:00"],
        ["2023-11-06 06:00-09:00", "2023-11-06 07:00-09:00", "2023-11-06 08:00-09:00"],
    ],
)
def test_spans_that_may_be_offsets_stay_spans_with_a_warning(read, spans):
    with pytest.warns(UserWarning, match="is read as a span"):
        assert read(spans) == [span.replace("T", " ") for span in spans]


@pytest.mark.parametrize("end", [":00:00 AM -0500", ":00 AM-05:00", ":00 AM -05:00", ":00am-05"])
def test_an_offset_after_am(end, silence):
    found = names([f"05/16/2024 {hour}{end}" for hour in (7, 8)])
    assert found == ["2024-05-16 07:00-08:00", "2024-05-16 08:00-09:00"]
    assert names(["05/16/2024 07:00:00 PM -0500"]) == ["2024-05-16 19:00"]
    assert names(["7:00 AM -09:00"]) == ["07:00-09:00"]


@pytest.mark.parametrize("read", [names, headers])
def test_days_that_are_stamped_at_midnight(read, silence):
    days = ["2024-11-03 00:00-04:00", "2024-11-04 00:00-05:00", "2024-11-05 00:00-05:00"]
    assert read(days) == [day[:10] for day in days]
    assert read(days, period=days[1]) == ["2024-11-04"]
    with pytest.warns(UserWarning, match="is read as a time with its offset"):
        assert read(days[1:]) == ["2024-11-04", "2024-11-05"]


@pytest.mark.parametrize("zone", ["Z", "+02:00"])
def test_a_date_may_have_a_zone(zone, silence):
    assert names([f"2024-05-06{zone}", f"2024-05-07{zone}"]) == ["2024-05-06", "2024-05-07"]


@pytest.mark.parametrize("read", [names, headers])
@pytest.mark.parametrize("hour", [2, 7, 18])
def test_a_period_is_read_as_the_table_reads_it(read, hour, silence):
    times = [f"2024-05-06 {h:02}:00-05:00" for h in range(24)]
    assert read(times, period=times[hour]) == [f"2024-05-06 {hour:02}:00-{hour + 1:02}:00"]


def test_headers_keep_the_repeated_hour(silence):
    times = [f"2024-11-03T0{h}:00-0{zone}:00" for h, zone in [(0, 4), (1, 4), (1, 5), (2, 5)]]
    assert headers(times) == names(times)
    assert len(headers(times)) == 4


def test_the_remedies_for_that_warning_work(silence):
    assert names(["2023-11-06 22:00:00-06:00"]) == ["2023-11-06 22:00"]
    assert names(["2023-11-06 07:00 to 05:00"]) == ["2023-11-06 07:00-05:00"]


@pytest.mark.parametrize("zones", [("-04:00", "-05:00"), ("+02:00", "+01:00")])
def test_the_repeated_hour_is_kept_with_offsets(zones, silence):
    summer, winter = zones
    clocks = [("00", summer), ("01", summer), ("01", winter), ("02", winter)]
    found = names([f"2023-11-05T{hour}:00{zone}" for hour, zone in clocks])
    assert found == names([f"2023-11-05T{hour}:00:00{zone}" for hour, zone in clocks])
    assert len(found) == 4


def test_a_start_and_an_end_with_offsets(silence):
    times = {"start": ["2023-11-06T07:00-08:00"], "end": ["2023-11-06T07:30-08:00"]}
    table = pd.DataFrame({"u": 1, "v": 2, "count": 9} | times)
    assert list(nxb.read_counts(table, STREET, by_period=True)) == ["2023-11-06 07:00-07:30"]


def test_a_period_may_have_an_offset():
    times = [f"2023-11-06T{hour:02}:00-05:00" for hour in (7, 8, 9)]
    assert names(times, period=times[1]) == ["2023-11-06 08:00-09:00"]


def test_one_instant_in_two_zones_is_two_clock_times():
    stamps = [pd.Timestamp("2023-11-06 07:00+01:00"), pd.Timestamp("2023-11-06 08:00+02:00")]
    assert [names([stamp]) for stamp in stamps] == [["2023-11-06 07:00"], ["2023-11-06 08:00"]]
    assert len(names(stamps)) == 2


def test_the_headers_of_a_wide_table_may_have_offsets():
    road = nx.DiGraph([(1, 2, {"length": 500})])
    table = pd.DataFrame(
        {"u": [1], "v": 2, "2023-11-06T07:00-05:00": 7, "2023-11-06T08:00-05:00": 8}
    )
    periods = nxb.read_counts(table, road, by_period=True)
    assert list(periods) == ["2023-11-06 07:00-08:00", "2023-11-06 08:00-09:00"]
