"""What a read opens, what it keeps of a file, and the limits that it checks first."""

import csv
import gzip
import http.server
import json
import sqlite3
import threading
import zipfile
from contextlib import closing

import networkx as nx
import pytest

import nx_bridges as nxb
from nx_bridges._utils.files import Limits
from nx_bridges.io._counts import table
from nx_bridges.io._layers import read_layer

gpd = pytest.importorskip("geopandas")
pd = pytest.importorskip("pandas")
shapely = pytest.importorskip("shapely")

LINE = {"type": "LineString", "coordinates": [[10, 50], [10.01, 50]]}
FEATURE = {"type": "Feature", "properties": {"name": "High St"}, "geometry": LINE}
PLAIN = {"type": "FeatureCollection", "features": [FEATURE]}
EDGE = nx.DiGraph([(0, 1)])


def streets(rows=1, **fields):
    lines = [shapely.LineString([(10 + i / 100, 50), (10.01 + i / 100, 50)]) for i in range(rows)]
    return gpd.GeoDataFrame({"name": ["High St"] * rows} | fields, geometry=lines, crs=4326)


def zipped(path, *files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, file.relative_to(path.parent))
    return path


def counts(path, G=EDGE, **options):
    (observations,) = nxb.read_counts(path, G, by_period=True, **options).values()
    return observations[0].counts


# Nothing else is opened


@pytest.fixture
def url():
    """The address of the test's own server, which must get no request."""
    seen = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
    assert not seen


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("place", ["collection", "geometry", "sequence"])
@pytest.mark.parametrize("kind", ["link", "URL"])
def test_a_linked_crs_is_not_fetched(tmp_path, url, kind, place, packed):
    link = {"crs": {"type": kind, "properties": {"href": url, "url": url}}}
    feature = FEATURE | {"geometry": LINE | link}
    texts = {
        "collection": json.dumps(link | PLAIN),
        "geometry": json.dumps(PLAIN | {"features": [feature]}),
        "sequence": f"{json.dumps(FEATURE)}\n{json.dumps(feature)}\n",
    }
    path = tmp_path / "a.geojson"
    path.write_text(texts[place])
    path = zipped(tmp_path / "a.zip", path) if packed else path
    for read in (nxb.read_network, counts):
        with pytest.raises(nxb.InputError, match=r"link, which is not followed.*crs="):
            read(path)
    assert read_layer(path, crs=4326).frame["name"][1] == "High St"


def test_a_link_in_another_member_does_not_matter(tmp_path, url):
    link = {"crs": {"type": "link", "properties": {"href": url}}}
    (tmp_path / "a.geojson").write_text(json.dumps(PLAIN))
    (tmp_path / "b.geojson").write_text(json.dumps(link | PLAIN))
    path = zipped(tmp_path / "a.zip", *tmp_path.iterdir())
    assert read_layer(path, "a").frame["name"][1] == "High St"
    with pytest.raises(nxb.InputError, match="link, which is not followed"):
        read_layer(path, "b")


def test_a_crs_in_single_quotes(tmp_path, url):
    note = "{'crs': {'init': 'epsg:4326'}}"
    path = tmp_path / "a.geojson"
    path.write_text(json.dumps(PLAIN).replace("High St", note))
    assert read_layer(path).frame["name"][1] == note
    path.write_text(str({"crs": {"type": "link", "properties": {"href": url}}} | PLAIN))
    with pytest.raises(nxb.InputError, match="not valid JSON"):
        read_layer(path)


@pytest.mark.parametrize(
    ("suffix", "edit"),
    [
        ("kml", lambda text: text.replace("utf-8", "utf-16").encode("utf-16")),
        ("mif", lambda text: text.partition("\n")[2].encode()),
        ("gml", lambda text: text.replace("?>", "?><!-- from WFS_Capabilities -->", 1).encode()),
    ],
)
def test_unusual_beginnings(tmp_path, suffix, edit):
    path = tmp_path / f"a.{suffix}"
    streets().to_file(path, driver="KML" if suffix == "kml" else None)
    path.write_bytes(edit(path.read_text()))
    assert read_layer(path).frame.rename(columns=str.lower)["name"][1] == "High St"


def test_kml_in_utf_16_follows_no_link(tmp_path, url):
    (tmp_path / "a.kml").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document><NetworkLink><Link><href>{url}/b'
        f"</href></Link></NetworkLink><Placemark><styleUrl>{url}/c.kml#s</styleUrl><LineString>"
        "<coordinates>10,50 10.01,50</coordinates></LineString></Placemark></Document></kml>",
        "utf-16",
    )
    assert len(read_layer(tmp_path / "a.kml").frame) == 1


def test_a_service_is_refused(tmp_path, url):
    (tmp_path / "a.gml").write_text(
        '<wfs:WFS_Capabilities xmlns:gml="http://www.opengis.net/gml">'
        f'<Get onlineResource="{url}"/></wfs:WFS_Capabilities>'
    )
    with pytest.raises(nxb.InputError, match="points to data"):
        read_layer(tmp_path / "a.gml")


def test_a_road_of_the_type_link_is_no_link(tmp_path):
    feature = FEATURE | {"properties": {"type": "link", "crs": "x", "href": "y"}}
    (tmp_path / "a.geojson").write_text(json.dumps(PLAIN | {"features": [feature]}))
    assert read_layer(tmp_path / "a.geojson").frame["type"][1] == "link"


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "fgb", "gml", "kml", "tab", "sqlite"])
def test_a_virtual_layer_is_refused_under_any_name(tmp_path, suffix, packed):
    (tmp_path / "other.geojson").write_text(json.dumps(PLAIN))
    path = tmp_path / f"a.{suffix}"
    path.write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>{tmp_path}/other.geojson'
        "</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    path.with_suffix(".shx").touch()
    path.with_suffix(".dbf").touch()
    with pytest.raises(nxb.InputError, match="points to data in another file"):
        nxb.read_network(zipped(tmp_path / "a.zip", path) if packed else path)


def test_a_virtual_table_is_refused(tmp_path):
    streets().to_file(tmp_path / "a.sqlite", driver="SQLite")
    sql = "CREATE VIRTUAL TABLE t USING VirtualOGR('other.geojson')"
    with closing(sqlite3.connect(tmp_path / "a.sqlite")) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        database.execute("INSERT INTO sqlite_master VALUES ('table', 't', 't', 0, ?)", [sql])
    with pytest.raises(nxb.InputError, match="points to data in another file"):
        nxb.read_network(tmp_path / "a.sqlite")


def test_gml_fetches_no_schema_and_leaves_no_file(tmp_path, url):
    link = f"{url}/?SERVICE=WFS&amp;REQUEST=DescribeFeatureType&amp;TYPENAME=a:road"
    (tmp_path / "a.gml").write_text(
        '<wfs:FeatureCollection xmlns:wfs="http://www.opengis.net/wfs" xmlns:a="urn:a" '
        'xmlns:gml="http://www.opengis.net/gml" xmlns:xsi="http://www.w3.org/2001/XMLSchema-'
        f'instance" xsi:schemaLocation="urn:a {link}"><gml:featureMember><a:road><a:shape>'
        '<gml:LineString srsName="EPSG:4326"><gml:coordinates>10,50 10.01,50</gml:coordinates>'
        "</gml:LineString></a:shape><a:name>High St</a:name></a:road></gml:featureMember>"
        "</wfs:FeatureCollection>"
    )
    assert read_layer(tmp_path / "a.gml").frame["name"][1] == "High St"
    assert [file.name for file in tmp_path.iterdir()] == ["a.gml"]


# What is read


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "suffix", ["shp", "gpkg", "geojson", "geojsonl", "fgb", "gdb", "gml", "tab", "mif", "sqlite"]
)
def test_each_format_is_read_and_measured(tmp_path, suffix, packed):
    path = tmp_path / f"a.{suffix}"
    streets(3).to_file(path, driver={"gdb": "OpenFileGDB", "sqlite": "SQLite"}.get(suffix))
    path = zipped(tmp_path / "a.zip", *tmp_path.rglob("*")) if packed else path
    assert list(read_layer(path).frame["name"]) == ["High St"] * 3
    with pytest.raises(nxb.InputError, match="has 3 rows, and the limit for a network is 2"):
        read_layer(path, limits=Limits(rows=2))
    with pytest.raises(nxb.InputError, match="cells, and the limit"):
        read_layer(path, limits=Limits(cells=2))
    if packed:
        with pytest.raises(nxb.InputError, match="bytes when unpacked"):
            read_layer(path, limits=Limits(size=100))


def test_geojson_in_a_code_page(tmp_path):
    path = tmp_path / "a.geojson"
    path.write_text(json.dumps(PLAIN).replace("High St", "Příkop"), encoding="cp1250")
    assert read_layer(path, encoding="cp1250").frame["name"][1] == "Příkop"
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        read_layer(path)


def test_the_other_dialects_of_json(tmp_path):
    esri = {
        "geometryType": "esriGeometryPolyline",
        "spatialReference": {"wkid": 4326},
        "fields": [{"name": "name", "type": "esriFieldTypeString"}],
        "features": [{"attributes": {"name": "A"}, "geometry": {"paths": [LINE["coordinates"]]}}],
    }
    esri["fields"] += [{"name": n, "type": "esriFieldTypeString"} for n in ("Feature", "Topology")]
    road = {"type": "LineString", "arcs": [0], "properties": {"name": "A"}}
    roads = {"roads": {"type": "GeometryCollection", "geometries": [road]}}
    topology = {"type": "Topology", "objects": roads, "arcs": [LINE["coordinates"]]}
    for content in (esri, topology):
        (tmp_path / "a.geojson").write_text(json.dumps(content))
        frame = read_layer(tmp_path / "a.geojson", crs=4326).frame
        assert (frame["name"][1], frame.geometry[1]) == ("A", streets().geometry[0])


@pytest.mark.parametrize("driver", ["GPKG", "SQLite"])
def test_a_key_joins_counts_to_streets(tmp_path, driver):
    path = tmp_path / f"s.{driver.lower()}"
    streets(2, link_id=[501, 77], oneway="yes").to_file(path, driver=driver, FID="link_id")
    G = nxb.read_network(path)
    edge_of = {data["link_id"]: (u, v, key) for u, v, key, data in G.edges(keys=True, data=True)}
    rows = pd.DataFrame({"link_id": [501, 77], "count": [5, 6]})
    pytest.importorskip("pyogrio").write_dataframe(rows, tmp_path / "c.gpkg", FID="link_id")
    assert counts(tmp_path / "c.gpkg", G, edge_id="link_id") == {edge_of[501]: 5, edge_of[77]: 6}


def test_times_of_day_and_lists_are_kept(tmp_path):
    feature = FEATURE | {"properties": {"nodes": [1, 2]}}
    (tmp_path / "a.geojson").write_text(json.dumps(PLAIN | {"features": [feature]}))
    assert list(read_layer(tmp_path / "a.geojson").frame["nodes"][1]) == [1, 2]
    streets(time=["07:15:00"]).to_file(tmp_path / "a.gml")
    schema = tmp_path / "a.xsd"
    schema.write_text('"xs:time"'.join(schema.read_text().rsplit('"xs:string"', 1)))
    assert str(read_layer(tmp_path / "a.gml").frame["time"][1]) == "07:15:00"


def test_the_ids_of_geojson_features_are_kept(tmp_path):
    (tmp_path / "a.geojson").write_text(json.dumps(PLAIN | {"features": [FEATURE | {"id": 501}]}))
    assert nxb.read_network(tmp_path / "a.geojson").edges[0, 1, 0]["id"] == 501


@pytest.mark.parametrize("file", ["streets.shp", "streets.geojson", "town.gpkg"])
def test_namesakes_in_a_zip_are_told_apart(tmp_path, file):
    for year in ("2019", "2023"):
        (tmp_path / year).mkdir()
        streets(name=[year]).to_file(tmp_path / year / file, layer="streets")
    path = zipped(tmp_path / "both.zip", *sorted(tmp_path.glob("*/*")))
    title = file + "/streets" * file.endswith("gpkg")
    for layer in (None, "streets"):
        with pytest.raises(nxb.InputError, match=f"layers: '2019/{title}', '2023/{title}'"):
            nxb.read_network(path, layer=layer)
    for year in ("2019", "2023"):
        assert nxb.read_network(path, layer=f"{year}/{title}").edges[0, 1, 0]["name"] == year


def test_parquet_with_wkb(tmp_path):
    line = streets().geometry[0]
    pd.DataFrame({"geom": [line.wkb], "name": ["A"]}).to_parquet(tmp_path / "s.parquet")
    with pytest.warns(UserWarning, match="no CRS"):
        G = nxb.read_network(tmp_path / "s.parquet")
    assert G.edges[0, 1, 0]["geometry"] == line
    point = shapely.to_wkb(shapely.set_srid(line.centroid, 4326), include_srid=True)
    rows = pd.DataFrame({"geom": [point], "heading": 90, "count": 5})
    rows.to_parquet(tmp_path / "c.parquet")
    assert counts(tmp_path / "c.parquet", G) == {(0, 1, 0): 5}


def test_counts_with_ids_need_no_crs_for_their_wkb(tmp_path):
    rows = pd.DataFrame({"u": 0, "v": 1, "count": 5, "shape": [shapely.Point(4e5, 3e5).wkb]})
    rows.to_parquet(tmp_path / "c.parquet")
    assert counts(tmp_path / "c.parquet") == {(0, 1): 5}


def test_a_long_csv_cell(tmp_path):
    usual = csv.field_size_limit()
    (tmp_path / "c.csv").write_text(f'u,v,count,note\n0,1,5,"{"1.5 2.5," * 30_000}"\n')
    assert counts(tmp_path / "c.csv") == {(0, 1): 5}
    assert csv.field_size_limit() == usual


def test_gzip(tmp_path, monkeypatch):
    path = tmp_path / "c.csv.gz"
    path.write_bytes(gzip.compress(b"u;v;count\n" + b"\n" * 5000) + gzip.compress(b"0;1;5,5\n"))
    assert counts(path) == {(0, 1): 5.5}
    monkeypatch.setattr(table, "MOST_BYTES", 1000)
    with pytest.raises(nxb.InputError, match="when unpacked, and the limit for a count table"):
        counts(path)
    path.write_bytes(gzip.compress(b"u,v,count\n0,1,5\n")[:-10])
    with pytest.raises(nxb.InputError, match="damaged gzip file"):
        counts(path)


# Limits


def test_parquet_is_measured_before_it_is_read(tmp_path, monkeypatch):
    pd.DataFrame({"note": ["x" * 1000] * 100}).to_parquet(tmp_path / "a.parquet")
    monkeypatch.delattr(pd, "read_parquet")
    with pytest.raises(nxb.InputError, match="has 100 rows"):
        read_layer(tmp_path / "a.parquet", limits=Limits(rows=99))
    with pytest.raises(nxb.InputError, match="has 100,000 bytes when unpacked"):
        read_layer(tmp_path / "a.parquet", limits=Limits(size=50_000))


@pytest.mark.parametrize(
    "ranges",
    [
        b'<mergeCells><mergeCell ref="F1:XFD1048576"/></mergeCells>',
        b'<hyperlinks><hyperlink location="A1" ref="F1:XFD1048576"/></hyperlinks>',
    ],
)
def test_a_vast_range_is_refused_before_its_cells_are_made(tmp_path, monkeypatch, ranges):
    pd.DataFrame({"u": [0], "v": 1, "count": 5}).to_excel(tmp_path / "a.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b", "w") as new:
        for part in old.namelist():
            new.writestr(part, old.read(part).replace(b"</sheetData>", b"</sheetData>" + ranges))
    monkeypatch.delattr("openpyxl.load_workbook")
    with pytest.raises(nxb.InputError, match="Unmerge F1:XFD1048576"):
        counts(tmp_path / "b")


def test_deep_nesting_is_refused(tmp_path):
    text = json.dumps(PLAIN).replace('"High St"', "[" * 200_000 + "]" * 200_000)
    (tmp_path / "a.geojson").write_text(text)
    with pytest.raises(nxb.InputError, match="nested too deeply"):
        nxb.read_network(tmp_path / "a.geojson")


def test_a_gzipped_layer_is_a_network(tmp_path):
    line = {"type": "LineString", "coordinates": [[10, 50], [10.01, 50]]}
    feature = {"type": "Feature", "geometry": line, "properties": {}}
    path = tmp_path / "streets.geojson.gz"
    layer = {"type": "FeatureCollection", "features": [feature]}
    path.write_bytes(gzip.compress(json.dumps(layer).encode()))
    assert nxb.read_network(path).number_of_edges() == 2
