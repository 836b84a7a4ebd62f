"""Opening a GIS layer, and reading its coordinate system."""

import math
import sys
import zipfile

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges.io._layers import read_layer
from nx_bridges.roads._geometry import bearings, is_geographic, read_crs

gpd = pytest.importorskip("geopandas")
pyproj = pytest.importorskip("pyproj")
shapely = pytest.importorskip("shapely")


@pytest.fixture
def roads():
    lines = [shapely.LineString([(4e5 + x, 3e5), (4e5 + x, 300_200)]) for x in (0, 100)]
    return gpd.GeoDataFrame({"name": ["Příkop", "High St"]}, geometry=lines, crs=27700)


@pytest.mark.parametrize(
    "name", ["a.shp", "a.gpkg", "a.geojson", "a.fgb", "a.parquet", "a #1!.gpkg", "a!.shp"]
)
def test_each_format_reads_alike(roads, tmp_path, name):
    path = tmp_path / name
    (roads.to_parquet if name.endswith("parquet") else roads.to_file)(tmp_path / f"a{path.suffix}")
    for part in list(tmp_path.iterdir()):
        part.rename(path.with_suffix(part.suffix))
    frame = read_layer(path).frame.sort_values("name", ascending=False)
    assert frame.crs.to_epsg() == 27700
    assert list(frame["name"]) == list(roads["name"])
    assert list(frame.geometry) == list(roads.geometry)


def test_a_zipped_shapefile_may_be_in_a_folder(roads, tmp_path):
    roads.to_file(tmp_path / "roads.shp")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for part in tmp_path.glob("roads.*"):
            archive.write(part, f"export/{part.name}")
            archive.writestr(f"__MACOSX/export/._{part.name}", "junk")
    assert list(read_layer(tmp_path / "all.zip").frame["name"]) == list(roads["name"])


def test_several_layers_and_a_missing_one_are_named(roads, tmp_path):
    path = tmp_path / "town.gpkg"
    roads.to_file(path, layer="roads")
    roads.set_geometry(roads.centroid).to_file(path, layer="counters")
    assert read_layer(path, shapes=("Point",)).frame.geom_type.iloc[0] == "Point"
    with pytest.raises(nxb.InputError, match="several layers: 'roads', 'counters'"):
        read_layer(path)
    with pytest.raises(nxb.InputError, match=r"no layer 'rods'\. It has 'roads', 'counters'"):
        read_layer(path, "rods")


def test_the_missing_parts_of_a_shapefile_are_named(roads, tmp_path):
    path = tmp_path / "roads.shp"
    roads.to_file(path)
    path.with_suffix(".prj").unlink()
    with pytest.raises(nxb.InputError, match=r"no \.prj file"):
        read_layer(path)
    assert read_layer(path, crs=27700).frame.crs.to_epsg() == 27700
    with pytest.warns(UserWarning, match="taken to be in OSGB36"):
        read_layer(path, default_crs=27700)
    path.with_suffix(".dbf").unlink()
    with pytest.raises(nxb.InputError, match=r"needs its \.dbf"):
        read_layer(path)


def test_empty_geometries_are_named(roads, tmp_path):
    roads.loc[1, "geometry"] = None
    roads.to_file(tmp_path / "a.gpkg")
    with pytest.warns(UserWarning, match="empty geometry in 1 row, left out: 2"):
        assert len(read_layer(tmp_path / "a.gpkg").frame) == 1
    with pytest.raises(nxb.InputError, match="empty geometry in every row"):
        read_layer(roads[1:])


def test_metres_that_claim_to_be_degrees_are_refused(roads):
    with pytest.raises(nxb.InputError, match="not degrees"):
        read_layer(roads.set_crs(4326, allow_override=True))


def street(crs, lon, lat):
    """Return a street that is 200 m long on the ground, and has no length of its own."""
    ends = [(lon, lat), pyproj.Geod(ellps="WGS84").fwd(lon, lat, 40, 200)[:2]]
    to_map = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    G = nx.DiGraph(crs=crs)
    for node, (x, y) in enumerate(to_map.itransform(ends)):
        G.add_node(node, x=x, y=y)
    G.add_edge(0, 1, speed_kph=3.6)
    return G


@pytest.mark.parametrize(
    "place",
    [(32633, 15, 45), (27700, -2, 52), ("EPSG:2263", -74, 41), (3857, 25, 61), (7844, 151, -34)],
)
def test_a_street_is_measured_in_any_crs(place):
    seconds = nxb.road_prior(street(*place), 1).nodes[0, 1]["travel_time"]
    assert seconds == pytest.approx(200, rel=0.005)


@pytest.mark.parametrize("crs", ["epsg:4326", "EPSG:32633", 32633, "+proj=utm +zone=33"])
def test_degrees_and_utm_need_no_pyproj(crs, monkeypatch):
    G = street(crs, 15, 45)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert nxb.road_prior(G, 1).nodes[0, 1]["travel_time"] == pytest.approx(200, rel=0.005)


def test_the_spellings_of_a_crs():
    assert read_crs("{'init': 'epsg:4326'}").to_epsg() == 4326
    assert read_crs("nan") is None
    assert not is_geographic("Mars")
    with pytest.raises(nxb.InputError, match="'Mars', which is not a coordinate system"):
        read_crs("Mars")


def test_bearings_run_clockwise_from_north():
    vectors = np.array([(0, 1), (1, 0), (-1, -1), (0, 0)])
    assert bearings(vectors) == pytest.approx([0, 90, 225, math.nan], nan_ok=True)
