"""The interactive map, as its reader meets it: in a browser that has no network."""

import json
import math
import re
import shutil
import sys

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges.plot import _page
from nx_bridges.plot._overlays import DrawnGraph
from nx_bridges.roads._geometry import Shapes

FLAGS = """--disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync"""
NAMES = [
    "</script><script>window.ran = 1</script>",
    "<img src=x onerror='window.ran = 1'>",
    "$$x^2$$ @x @{flow}{safe} $index {{data}} <!--",
    "Ὁδὸς \u2028 &amp; \\1",
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=FLAGS.split())


@pytest.fixture
def opened(browser, tmp_path):
    """Write a map and open it. It must make no request, raise no error and run no name."""
    page, faults = browser.new_page(viewport={"width": 1200, "height": 700}), []
    page.route(lambda url: not url.startswith("file:"), lambda route: route.abort())
    page.on("request", lambda request: request.url.startswith("file:") or faults.append(request))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))

    def opened(G, result, **options):
        page.goto(nxb.to_html(G, result, tmp_path / "map.html", **options).as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield opened
    assert (faults, page.evaluate("window.ran")) == ([], None)
    page.close()


def hover(page, x, y, below=0):
    """Point some pixels below a point of the graph, and return the tooltip's text."""
    left, right, bottom, top = window(page)
    box = page.locator("#map").bounding_box()
    page.mouse.move(
        box["x"] + box["width"] * (x - left) / (right - left),
        box["y"] + box["height"] * (top - y) / (top - bottom) + below,
    )
    return page.inner_text("#tooltip") if page.is_visible("#tooltip") else ""


def window(page):
    return page.evaluate("""() => {
        const map = Bokeh.documents.map((one) => one.get_model_by_name("map")).find(Boolean);
        return [map.x_range.start, map.x_range.end, map.y_range.start, map.y_range.end];
    }""")


def stored(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.fixture(scope="module")
def road():
    """A road to the east, counted for two hours and two classes. One detector reads tenfold."""
    G = nx.DiGraph(nx.path_graph(30), crs="EPSG:32631")
    G.add_nodes_from((node, {"x": 100.0 * node, "y": 0.0}) for node in G)
    for u, v, data in G.edges(data=True):
        data.update(length=100, highway="primary", name=f"Street {min(u, v)}", osmid=1)
    rows = [
        (u, u + 1, hour, kind, (count + 3 * (u % 5)) * factor * (10 if u == 13 else 1))
        for u in range(1, 28, 2)
        for hour, factor in (("07:00", 1), ("08:00", 2))
        for kind, count in (("car", 500), ("truck", 100))
    ]
    counts = pd.DataFrame(rows, columns=["u", "v", "time", "commodity", "count"])
    return G, nxb.estimate_traffic(G, counts, write=False)


def test_a_planner_reads_a_street_in_each_period_and_class(opened, road):
    G, periods = road
    page = opened(G, periods)
    for period, result in periods.items():
        page.select_option("#period", label=period)
        for commodity in (None, "truck"):
            page.select_option("#commodity", label=commodity or "All together")
            east, west = (result.flow(None, commodity)[edge] for edge in ((5, 6), (6, 5)))
            text = hover(page, 550, 0, below=4)
            assert text.startswith("Street 5\nprimary\nHeading east\nEstimate: ")
            shown = [float(n.replace(",", "")) for n in re.findall(r"Estimate: ([\d.,]+)", text)]
            assert shown == pytest.approx([east, west, east + west], rel=0.005)
            assert f"Counted: {100 if period.startswith('07') else 200} (truck)" in text
            assert ("(car)" in text) == (commodity is None)
            low, high = result.interval(commodity)[4, 5]
            shown = re.search(r"90% interval: (\S+) to (\S+)", hover(page, 450, 0, below=4))
            assert [float(n.replace(",", "")) for n in shown.groups()] == pytest.approx(
                [low, high], rel=0.005
            )
        page.select_option("#commodity", label="All together")
        assert str(result.validation).splitlines()[0] in page.inner_text("#validation")
    assert page.locator("#period option").first.inner_text() == "All periods together"
    assert "Heading west" in hover(page, 550, 0, below=-4).split("Estimate")[0]
    assert hover(page, 550, 0, below=60) == ""
    assert "This count is suspect, and was left out" in hover(page, 1350, 0, below=4)
    assert re.search("Vehicles.*counted here.*suspect count", page.inner_text("#legend"), re.S)
    assert page.inner_text("#credit") == "© OpenStreetMap contributors"
    assert page.is_visible("#chart")


def test_the_map_expects_of_a_suspect_what_the_terminal_does(opened, road):
    G, periods = road
    page = opened(G, periods)
    for period, result in {**periods, "All periods together": periods.total()}.items():
        page.select_option("#period", label=period)
        printed, shown = (
            sorted(re.findall(r"expected ([\d,.]*\d)", text))
            for text in (str(result.validation), page.inner_text("#suspects"))
        )
        assert shown == printed != []


def test_rates_and_their_sum_each_have_their_unit(opened, road):
    G, _ = road
    times = "08:00-08:15", "08:15-08:30"
    rows = [(u, u + 1, time, 400) for u in range(1, 28, 2) for time in times]
    table = pd.DataFrame(rows, columns=["u", "v", "time", "count"])
    page = opened(G, nxb.estimate_traffic(G, table, unit="veh/h", write=False))
    assert "Estimate: 200 vehicles\n" in hover(page, 550, 0, below=4)
    assert "number of vehicles in 2 periods, with each rate" in page.inner_text("#period-note")
    page.select_option("#period", label=times[0])
    assert "Estimate: 400 vehicles per hour" in hover(page, 550, 0, below=4)
    assert "Vehicles per hour" in page.inner_text("#legend")
    assert not page.is_visible("#period-note")


def test_the_reader_moves_about(opened, road):
    G, periods = road
    page = opened(G, next(iter(periods.values())))
    assert not page.is_visible("#period")
    left, right, *_ = window(page)
    hover(page, 1450, 0, below=100)
    page.mouse.down()
    hover(page, 1950, 0, below=100)
    page.mouse.up()
    assert window(page)[0] == pytest.approx(left - 500, abs=10)
    page.mouse.wheel(0, -300)
    page.wait_for_timeout(300)
    assert window(page)[1] - window(page)[0] < 0.9 * (right - left)
    page.locator("#suspects button", has_text="Street 13").first.click()
    assert sum(window(page)[:2]) / 2 == pytest.approx(1350, abs=1)
    page.fill("#search", "street 20")
    page.press("#search", "Enter")
    assert sum(window(page)[:2]) / 2 == pytest.approx(2050, abs=1)
    page.evaluate("""() => {
        const dots = Bokeh.documents.map((one) => one.get_model_by_name("held_out")).find(Boolean);
        dots.selected.indices = [dots.data.marker.indexOf("triangle")];
    }""")
    assert sum(window(page)[:2]) / 2 != pytest.approx(2050, abs=1)
    page.click("#zoom-all")
    assert window(page)[:2] == pytest.approx([left, right])
    page.wait_for_timeout(300)
    bar = (
        page.locator("#scale").bounding_box()["width"]
        / page.locator("#map").bounding_box()["width"]
    )
    assert page.inner_text("#scale") == f"{round(bar * (right - left), -1):.0f} m"


def test_names_stay_text(opened):
    G = nx.path_graph([*NAMES, "y", "z"], nx.DiGraph)
    G.add_nodes_from((node, {"pos": (i, 0)}) for i, node in enumerate(G))
    labels = [*NAMES, ["<b>B</b>", "A"]]
    for edge, name in zip(G.edges, labels, strict=True):
        G.edges[edge].update(name=name, highway=name)
    result = nxb.solve(G, {NAMES[0]: 8}, None, 5, commodities=NAMES, write=False)
    words = dict.fromkeys(("title", "unit", "credit"), " ".join(NAMES[:3]))
    page = opened(G, dict.fromkeys(NAMES, result), **words)
    for i, name in enumerate([*NAMES, "<b>B</b> / A"]):
        hover(page, i + 0.5, 0)
        assert page.text_content("#tooltip b") == name
    assert page.title() == page.text_content("h1") == page.text_content("#credit") == words["title"]
    assert page.locator("#period option").all_text_contents() == NAMES
    assert page.locator("#commodity option").all_text_contents()[1:] == NAMES
    assert not page.locator("img").count()


def test_steps_and_selected_trips(opened):
    G = nx.DiGraph(["ac", "bc", "cd"])
    pos = {"a": (0, 1), "b": (0, -1), "c": (1, 0), "d": (2, 0)}
    page = opened(G, nxb.solve(G, {"a": 30, "b": 70}, None, 2, write=False), pos=pos)
    assert hover(page, 1.5, 0) == "c → d\nFlow: 100 passages"
    page.select_option("#period", label="Step 0 to 1")
    assert "Flow: 0 passages" in hover(page, 1.5, 0)
    G.add_nodes_from("ab", creation=1)
    G.nodes["d"]["parking"] = 1
    steady = nxb.solve_steady(G, [nxb.Passages({("a", "c"): 30, ("b", "c"): 70})])
    page = opened(G, steady.through(("a", "c")), pos=pos)
    assert "Flow: 30 passages" in hover(page, 1.5, 0)
    assert page.title() == "Trips through a → c"
    assert "selected place" in page.inner_text("#legend")
    assert not page.is_visible("#credit")


@pytest.mark.parametrize("G", [nx.empty_graph(1), nx.MultiDiGraph([(1, 1), (1, 1)])])
def test_a_graph_with_next_to_nothing(opened, G):
    assert opened(G, {}).is_visible("#legend")


def test_the_base_map_is_off_unless_asked_for(road, tmp_path):
    G, path = road[0], tmp_path / "map.html"
    assert "openstreetmap.org" not in json.dumps(stored(nxb.to_html(G, {}, path)))
    data = stored(nxb.to_html(G, {}, path, basemap=True, credit="Mine"))
    assert "tile.openstreetmap.org" in json.dumps(data["map"])
    assert data["credit"] == "Mine · © OpenStreetMap contributors"
    # The origin of UTM zone 31 is on the equator, 1.4887 degrees west of Greenwich.
    assert data["origin"] == pytest.approx([-1.48874 * 111_319.5, 0], abs=2)
    with pytest.raises(nxb.InputError, match="where on Earth"):
        nxb.to_html(nx.path_graph(3), {}, path, basemap=True)
    with pytest.raises(nxb.InputError, match="tile server"):
        nxb.to_html(G, {}, path, basemap="satellite")


@pytest.mark.parametrize("served", [False, True])
def test_a_page_opened_as_a_file_says_how_to_get_its_tiles(browser, road, tmp_path, served):
    path = nxb.to_html(road[0], {}, tmp_path / "my map.html", basemap=True)
    address = "http://127.0.0.1:8000/my%20map.html"
    referers = []

    def answer(route):
        """Stand in for both servers, so that no request leaves the browser."""
        if route.request.url == address:
            route.fulfill(path=path)
        else:
            referers.append(route.request.headers.get("referer", ""))
            route.fulfill(status=403)

    page = browser.new_page()
    page.route(lambda url: not url.startswith("file:"), answer)
    with page.expect_response(lambda response: response.status == 403):
        page.goto(address if served else path.as_uri())
    page.wait_for_selector("body[data-ready]")
    assert set(referers) == {"http://127.0.0.1:8000/" if served else ""}
    assert page.is_visible("#tiles-note") != served
    assert served or address in page.inner_text("#tiles-note")
    page.uncheck("#basemap")
    assert not page.evaluate("Bokeh.documents.some((d) => d.get_model_by_name('tiles')?.visible)")
    page.close()


def street(crs, *ends):
    """Return a street between two points of WGS 84, in another coordinate system."""
    to_crs = pytest.importorskip("pyproj").Transformer.from_crs(4326, crs, always_xy=True)
    points = [to_crs.transform(*end) for end in ends]
    G = nx.DiGraph([(0, 1, {"geometry": points})], crs=f"EPSG:{crs}")
    G.add_nodes_from((i, {"x": x, "y": y}) for i, (x, y) in enumerate(points))
    return G


@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [(4301, 139.7, 35.7), (4807, 2.3, 48.8), (4326, 179.99, -16.8), (3460, 179.99, -16.8)],
)
def test_the_streets_lie_on_the_base_map(tmp_path, crs, lon, lat):
    """Tokyo has its own datum, Paris has grads and a meridian, and Fiji is on the antimeridian."""
    G = street(crs, (lon, lat), ((lon + 180.02) % 360 - 180, lat))
    data = stored(nxb.to_html(G, {}, tmp_path / "map.html", basemap=True))
    corner = street(3857, (lon, lat), (lon, lat)).nodes[0]
    assert data["origin"] == pytest.approx([corner["x"], corner["y"]], abs=1)
    assert data["cell"] * _page._GRID == pytest.approx(0.02 * 111_319.5, abs=1)
    metres = 0.02 * 111_319.5 * math.cos(math.radians(lat))
    drawn = DrawnGraph(G)
    assert drawn.lengths[0] * drawn.metres == pytest.approx(metres, rel=0.01)
    assert Shapes(drawn.scan).lengths()[0] == pytest.approx(metres, rel=0.01)


def test_a_datum_that_cannot_be_transformed_is_named(tmp_path, monkeypatch):
    G = street(4301, (139.7, 35.7), (139.71, 35.7))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.warns(UserWarning, match="'EPSG:4301' is taken for WGS 84.*pyproj"):
        nxb.to_html(G, {}, tmp_path / "map.html", basemap=True)


def test_too_many_periods_are_refused_and_the_old_file_stays(road, tmp_path, monkeypatch):
    monkeypatch.setattr(_page, "_MOST_FLOWS", 200)
    (tmp_path / "map.html").write_text("old")
    with pytest.raises(nxb.InputError, match="room for 1 period"):
        nxb.to_html(*road, tmp_path / "map.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
