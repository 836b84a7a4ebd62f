"""Pictures of traffic: the map with its counters, selected trips, and a street's profile."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb

HOURS = {"07:00": 1, "08:00": 3, "09:00": 2}


@pytest.fixture(scope="module")
def road():
    G = nx.DiGraph(nx.path_graph(30), crs="EPSG:32631")
    G.add_nodes_from((node, {"x": 100.0 * node, "y": 0.0}) for node in G)
    for u, v, data in G.edges(data=True):
        data.update(length=100, name=f"Street {min(u, v)}")
    rows = [
        (u, u + 1, hour, (500 + u % 5) * factor * (10 if u == 13 else 1))
        for u in range(1, 28, 2)
        for hour, factor in HOURS.items()
    ]
    counts = pd.DataFrame(rows, columns=["u", "v", "time", "count"])
    return G, nxb.estimate_traffic(G, counts, write=False)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def marked(ax, marker):
    return [x for line in ax.lines if line.get_marker() == marker for x in line.get_xdata()]


def test_a_traffic_map_is_in_vehicles_with_counters_and_a_scale(road):
    G, periods = road
    result = next(iter(periods.values()))
    ax = nxb.plot.flow_map(G, result)
    assert ax.get_title() == "Estimated traffic"
    assert (legend(ax)[0], *legend(ax)[-2:]) == ("vehicles", "counter", "suspect count")
    assert sorted(marked(ax, "o") + marked(ax, "^")) == list(range(150, 2800, 200))
    assert 1350 in marked(ax, "^")
    (bar,) = ax.artists
    assert bar.txt_label.get_text() == "500 m"
    assert bar.size_bar.get_children()[0].get_width() == 500
    bare = nxb.plot.flow_map(G, result, marks=False, scale_bar=False)
    assert not (bare.artists or marked(bare, "o"))
    with pytest.raises(nxb.InputError, match="3 periods"):
        nxb.plot.flow_map(G, periods)
    with pytest.raises(nxb.InputError, match="known unit"):
        nxb.plot.flow_map(nx.path_graph(3), {}, scale_bar=True)


def test_selected_trips_name_and_mark_their_place(road):
    G, periods = road
    ax = nxb.plot.flow_map(G, next(iter(periods.values())).through(nxb.Sum((4, 5), (5, 4), 9)))
    assert ax.get_title() == "Trips through Street 4, node 9"
    assert (legend(ax)[0], marked(ax, "o")) == ("vehicles", [450, 450, 900])


def test_a_profile_has_the_flow_its_interval_and_its_counts(road):
    periods = road[1]
    ax = nxb.plot.profile(periods, (5, 6))
    estimate, counts = (line.get_ydata() for line in ax.lines)
    assert estimate == pytest.approx([result.flow()[5, 6] for result in periods.values()])
    assert counts == pytest.approx([500, 1500, 1000])
    band = ax.collections[0].get_paths()[0].vertices
    for x, result in enumerate(periods.values()):
        assert np.ptp(band[band[:, 0] == x, 1]) == pytest.approx(np.ptp(result.interval()[5, 6]))
    assert [label.get_text() for label in ax.get_xticklabels()] == list(periods)
    assert legend(nxb.plot.profile(periods, (4, 5))) == ["estimate", "interval"]
    with pytest.raises(nxb.InputError, match="several periods"):
        nxb.plot.profile(next(iter(periods.values())), (5, 6))


def test_a_two_way_count_is_shared_in_the_profile_of_one_direction():
    G, both = nx.DiGraph([(1, 2), (2, 1)]), nxb.Sum((1, 2), (2, 1))
    periods = {
        count: nxb.solve_steady(G, [nxb.Passages({both: count})], parking=0.5, creation=1)
        for count in (10, 30)
    }
    one, two = (nxb.plot.profile(periods, place) for place in ((1, 2), both))
    assert one.lines[1].get_ydata() == pytest.approx([5, 15])
    assert two.lines[1].get_ydata() == pytest.approx([10, 30])
    assert (legend(one)[-1], legend(two)[-1]) == ("its share of a count", "count")
