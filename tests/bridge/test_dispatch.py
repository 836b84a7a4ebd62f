"""Plans for whole agents, checked by counting their routes and by listing all plans."""

from collections import Counter
from itertools import combinations_with_replacement, pairwise, product

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges._core import rounding


def spread(places, agents, rng):
    counts = rng.multinomial(agents, rng.dirichlet([0.5] * len(places)))
    return dict(zip(places, counts.tolist(), strict=True))


def at(plan, t):
    return Counter(agent.states[t] for agent in plan.trajectories())


def passing(plan, t):
    return Counter(agent.edges[t] for agent in plan.trajectories() if agent.edges[t])


def farthest(plan, result):
    """Return the largest difference in any commodity's flow, waiting or marginal at any step."""
    return max(
        abs(getattr(plan.arrays, what)(t, k) - getattr(result.arrays, what)(t, k)).max()
        for what in ("flow", "waiting", "marginal")
        for t in range(result.steps)
        for k in result.commodities or [None]
    )


def fleet(side, agents, steps, **keywords):
    G = nx.grid_2d_graph(side, side).to_directed()
    rng = np.random.default_rng(side)
    for _, _, data in G.edges(data=True):
        data["km"] = rng.uniform(0.5, 1.5)
    supply, demand = spread(G, agents, rng), spread(G, agents, rng)
    return supply, demand, nxb.solve(G, supply, demand, steps, cost="km", stay=1, **keywords)


@pytest.mark.parametrize(("side", "steps"), [(2, 3), (4, 6), (9, 16)])
@pytest.mark.parametrize("commodities", [None, ["van", "car", "bus"]])
@pytest.mark.parametrize("temperature", [0.05, 2])
def test_both_ends_are_met_within_1_of_every_flow(side, steps, commodities, temperature):
    supply, demand, result = fleet(
        side, 150, steps, commodities=commodities, temperature=temperature
    )
    plan = result.dispatch(seed=0)
    assert (at(plan, 0), at(plan, steps)) == (+Counter(supply), +Counter(demand))
    assert farthest(plan, result) < 1


@pytest.mark.parametrize(("side", "steps"), [(6, 10), (10, 18)])
def test_a_diffuse_plan_costs_what_the_result_does(side, steps):
    *_, result = fleet(side, 40, steps, temperature=1)
    costs = [result.dispatch(seed).cost for seed in range(8)]
    assert np.mean(costs) == pytest.approx(result.cost, rel=0.03)


def test_the_cost_is_that_of_the_routes():
    G = nx.DiGraph([("a", "b", {"km": 2}), ("b", "c", {"km": 3}), ("a", "c", {"km": 6})])
    plan = nxb.solve(G, {"a": 7}, {"c": 7}, 2, cost="km", stay=1).dispatch()
    edges = [edge for agent in plan.trajectories() for edge in agent.edges if edge]
    assert plan.cost == sum(G.edges[edge]["km"] for edge in edges)
    assert nxb.solve(G, {"a": 7}, {"c": 7}, 1).dispatch().cost is None


def test_one_agent_takes_the_likeliest_of_separate_routes():
    G = nx.DiGraph(["bz", "cz", "dz"])
    G.add_weighted_edges_from([("a", "b", 33), ("a", "c", 34), ("a", "d", 33)])
    result = nxb.solve(G, {"a": 1}, {"z": 1}, 2)
    assert {result.dispatch(seed).trajectories()[0].states[1] for seed in range(5)} == {"c"}


def test_the_seed_repeats_a_plan_and_breaks_ties():
    *_, result = fleet(9, 100, 16)
    assert result.dispatch(1).trajectories() == result.dispatch(1).trajectories()
    assert result.dispatch(1).flow() != result.dispatch(2).flow()
    tie = nxb.solve(nx.DiGraph(["ab", "ac"]), {"a": 1}, None, 1)
    assert {tie.dispatch(seed).final["b"] for seed in range(20)} == {0, 1}


def test_few_flows_stay_near_when_pooled_and_summed():
    *_, result = fleet(2, 9, 4, commodities=["van", "car", "bus"])
    plan = result.dispatch(0)
    for t in (None, *range(4)):
        assert abs(plan.arrays.flow(t) - result.arrays.flow(t)).max() < 1


def test_thousands_of_flows_stay_near_when_pooled():
    *_, result = fleet(4, 60, 6, commodities=["van", "car", "bus"])
    plan = result.dispatch(0)
    for t in range(6):
        assert abs(plan.arrays.flow(t) - result.arrays.flow(t)).max() < 1
        assert abs(plan.arrays.marginal(t) - result.arrays.marginal(t)).max() < 1


@pytest.mark.parametrize("seed", range(60))
def test_a_plan_is_found_just_when_a_list_of_all_plans_has_one(seed):
    rng = np.random.default_rng(seed)
    G = nx.gnp_random_graph(4, 0.6, seed, directed=True)
    G.add_edges_from(pairwise([0, 1, 2, 3, 0]))
    walks = [w for w in product(G, repeat=4) if all(e in G.edges for e in pairwise(w))]
    # The mean of two plans fits these counts, but it may be that no whole plan does.
    plans = list(combinations_with_replacement([w for w in walks if w[0] < 2], 2))
    plans = [plan for plan in plans if plan[0][0] != plan[1][0]]
    passed = np.array(
        [[sum(e == edge for w in p for e in pairwise(w)) for edge in G.edges] for p in plans]
    )
    mean = passed[rng.choice(len(plans), 2)].mean(axis=0)
    counted = (mean % 1 == 0) & (rng.random(len(mean)) < 0.6)
    limited = ~counted & (rng.random(len(mean)) < 0.3)
    edges = list(G.edges)
    limits = {edges[i]: mean[i] for i in np.flatnonzero(limited)}
    seen = [
        nxb.Passages({edges[i]: mean[i] for i in np.flatnonzero(counted)}),
        nxb.Capacity(limits),
    ]
    result = nxb.solve(G, {0: 1, 1: 1}, None, 3, observations=seen)

    def keeps_limits(plan):
        moves = Counter((t, e) for walk in plan for t, e in enumerate(pairwise(walk)))
        return all(count <= limits.get(edge, 2) for (_, edge), count in moves.items())

    fits = (passed[:, counted] == mean[counted]).all(axis=1)
    valid = [plans[i] for i in np.flatnonzero(fits) if keeps_limits(plans[i])]
    if valid:
        routes = sorted(tuple(agent.states) for agent in result.dispatch(seed).trajectories())
        assert tuple(routes) in valid
    else:
        with pytest.raises(nxb.InfeasibleError, match="No plan for whole agents"):
            result.dispatch(seed)


@pytest.mark.parametrize(("side", "steps"), [(3, 3), (5, 6), (9, 12)])
@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_count_is_met_with_parking(side, steps, seed):
    G = nx.grid_2d_graph(side, side).to_directed()
    prior = {"commodities": ["van", "car"], "stay": 0.3, "parking": 0.1, "creation": 0.002}
    truth = nxb.simulate(G, 120, steps, population=200, seed=seed, **prior)
    edges, row = list(G.edges), nxb.Sum(*((0, j) for j in range(side)))
    most = max(max(truth.flow(t).values()) for t in range(steps))
    seen = [
        nxb.Total(truth.totals),
        nxb.Snapshot(2, {row: sum(truth.marginal(2)[node] for node in row.places)}),
        nxb.Snapshot(1, {(1, 1): truth.marginal(1, "van")[1, 1]}, commodity="van"),
        nxb.Passages({edge: truth.flow()[edge] for edge in edges[::7]}),
        nxb.Passages({edges[1]: 2.7}, sd=1),
        nxb.Capacity(dict.fromkeys(edges, most + 0.5)),
    ]
    result = nxb.solve(
        G, truth.initial, truth.final, steps, population=200, observations=seen, **prior
    )
    plan = result.dispatch(seed)
    assert (plan.initial, plan.final, plan.totals) == (truth.initial, truth.final, truth.totals)
    assert sum(at(plan, 2)[node] - at(truth, 2)[node] for node in row.places) == 0
    assert plan.marginal(1, "van")[1, 1] == truth.marginal(1, "van")[1, 1]
    assert all(plan.flow()[edge] == truth.flow()[edge] for edge in edges[::7])
    assert max(max(passing(plan, t).values()) for t in range(steps)) <= most


@pytest.mark.parametrize("limit", [3, 3.9])
def test_commodities_share_the_capacities_of_a_large_network(limit):
    G = nx.grid_2d_graph(8, 8).to_directed()
    supply, demand = {(0, j): 12 for j in range(8)}, {(7, j): 12 for j in range(8)}
    seen = [nxb.Capacity(dict.fromkeys(G.edges, limit)), nxb.Capacity({(4, 4): 2.5})]
    keywords = {"cost": 1, "stay": 1, "temperature": 0.3, "commodities": ["van", "car", "bus"]}
    plan = nxb.solve(G, supply, demand, 11, observations=seen, **keywords).dispatch(0)
    assert (at(plan, 0), at(plan, 11)) == (supply, demand)
    assert max(max(passing(plan, t).values()) for t in range(11)) == 3
    assert max(at(plan, t)[4, 4] for t in range(12)) == 2


def test_a_plan_is_found_far_from_a_cold_result():
    G = nx.DiGraph()
    for middle in range(6):
        nx.add_path(G, ["a", middle, "z"], km=1)
    nx.add_path(G, ["a", "far", "z"], km=100)
    nx.add_path(G, ["a", "banned", "z"], km=1, weight=0)
    limits = nxb.Capacity(dict.fromkeys(range(6), 1.9))
    result = nxb.solve(
        G, {"a": 11}, {"z": 11}, 2, cost="km", temperature=0.1, observations=[limits]
    )
    assert result.marginal(1)["far"] == 0
    assert at(result.dispatch(), 1) == {**dict.fromkeys(range(6), 1), "far": 5}


def test_trips_arrive():
    G = nx.grid_2d_graph(4, 4)
    trips = {((0, 0), (3, 3)): 5, ((0, 3), (3, 3)): 2, ((3, 0), (0, 2)): 4}
    limit = nxb.Capacity({(1, 1): 1, (2, 2): 1})
    result = nxb.solve(
        G, None, None, 8, commodities=nxb.Trips(trips), stay=0.2, observations=[limit]
    )
    plan = result.dispatch(0)
    assert Counter((agent.states[0], agent.states[-1]) for agent in plan.trajectories()) == trips
    assert max(at(plan, t)[1, 1] for t in range(9)) <= 1


def street_priors():
    ring = nx.cycle_graph(5).to_directed()
    parallel = nx.MultiDiGraph([*ring.edges, (0, 1), (2, 2)])
    closed = [nx.restricted_view(ring, [], [(t, t + 1)]).copy() for t in range(4)]
    lots = ring.copy()
    nx.set_node_attributes(lots, {0: "n", 1: "n", 2: "s", 3: "s", 4: "s"}, "lot")
    parks = {"population": 50, "parking": 0.2, "creation": 0.05}
    return {
        "multigraph": (parallel, {}),
        "temporal": (closed, {}),
        "edges": (parallel, {"agents": "edges"}),
        "edges, parking": (ring, {"agents": "edges", **parks}),
        "lots": (lots, parks),
    }


@pytest.mark.parametrize("name", street_priors())
def test_each_kind_of_network_is_planned_and_exported(name):
    G, prior = street_priors()[name]
    prior |= {"stay": 0.2, "commodities": ["van", "car"]}
    truth = nxb.simulate(G, 30, 4, seed=0, **prior)
    result = nxb.solve(G, truth.initial, truth.final, 4, write=False, **prior)
    plan = result.dispatch(0)
    assert (plan.initial, plan.final) == (truth.initial, truth.final)
    assert farthest(plan, result) < 1
    assert all(result.flow(t)[edge] > 0 for t in range(4) for edge in passing(plan, t))

    table = nxb.to_frame(plan, "trajectories")
    assert len(table) == 5 * plan.population
    assert table["moved"].sum() == sum(plan.flow().values())
    assert nxb.to_frame(plan, "trajectories", by_step=False)["moves"].sum() == table["moved"].sum()
    if "population" in prior:
        assert table[table.step == 4]["parked"].sum() == plan.parked(4)


def test_routes_as_tables_shapes_and_attributes(tmp_path):
    G = nx.MultiDiGraph(
        [("a", "b", 0, {"weight": 0}), ("a", "b", 1), ("b", "c", 0)], crs="epsg:4326"
    )
    for x, node in enumerate("abc"):
        G.nodes[node].update(x=x, y=0)
    plan = nxb.solve(G, {"a": 1, "c": 1}, {"c": 2}, 2, stay=0.5, write=False).dispatch()
    nxb.to_csv(plan, tmp_path / "plan.csv", "trajectories", zeros=False)
    assert (tmp_path / "plan.csv").read_text().splitlines() == [
        "agent,step,node,key,moved",
        "0,0,a,,False",
        "0,1,b,1,True",
        "0,2,c,0,True",
        "1,0,c,,False",
    ]
    routes = nxb.to_geodataframe(G, plan, "trajectories", by_step=False)
    assert list(routes["route"]) == ["a → b → c", "c"]
    assert routes.geometry[0].wkt == "MULTILINESTRING ((0 0, 1 0), (1 0, 2 0))"
    plan.write(G)
    assert [flow for *_, flow in G.edges(data="bridge_flow")] == [0, 1, 1]
    with pytest.raises(nxb.InputError, match="needs whole agents"):
        nxb.to_frame(nxb.solve(G, {"b": 1}, None, 1), "trajectories")


def test_counts_that_are_not_whole_are_named():
    G = nx.DiGraph(["ab", "ac"])
    with pytest.raises(nxb.InputError, match=r"0\.3 at 'b' in final.*probabilities"):
        nxb.solve(G, {"a": 1}, {"b": 0.3, "c": 0.7}, 1).dispatch()
    with pytest.raises(nxb.InputError, match=r"2\.5 at \('a', 'b'\) in observations"):
        nxb.solve(G, {"a": 4}, None, 1, observations={("a", "b"): 2.5}).dispatch()
    noisy = nxb.Snapshot(0, {"a": 4.4}, complete=True, sd=1)
    with pytest.raises(nxb.InputError, match=r"4\.4 agents.*Total\(\{None: 4\}\)"):
        nxb.solve(G, None, None, 1, observations=[noisy]).dispatch()
    total = nxb.Total({None: 4})
    assert nxb.solve(G, None, None, 1, observations=[noisy, total]).dispatch().population == 4


def test_fractional_limits_can_forbid_every_plan():
    limits = nxb.Capacity({"b": 2.5, "c": 2.5})
    result = nxb.solve(nx.DiGraph(["ab", "ac"]), {"a": 5}, None, 1, observations=[limits])
    with pytest.raises(nxb.InfeasibleError, match=r"No plan.*whole part") as caught:
        result.dispatch(0)
    assert caught.value.observations


def test_a_search_that_runs_out_of_time_does_not_claim_a_proof(monkeypatch):
    monkeypatch.setattr(rounding, "_SECONDS", 0)
    limits = nxb.Capacity({"b": 2.5, "c": 2.5})
    result = nxb.solve(nx.DiGraph(["ab", "ac"]), {"a": 5}, None, 1, observations=[limits])
    with pytest.raises(nxb.InfeasibleError, match="gave up"):
        result.dispatch(0)


def test_a_result_that_did_not_converge_still_gives_an_exact_plan():
    with pytest.raises(nxb.ConvergenceError) as caught:
        nxb.solve(nx.cycle_graph(5), {0: 60, 1: 40}, {2: 10, 3: 90}, 4, stay=0.5, max_sweeps=1)
    assert at(caught.value.result.dispatch(0), 4) == {2: 10, 3: 90}


def test_rounding_a_flow_has_no_bias():
    tail, head = np.array([0, 0, 0, 1, 1, 2]), np.array([1, 2, 3, 2, 3, 3])
    flow = np.array([1.3, 0.6, 0.1, 0.25, 1.05, 0.85])
    rng = np.random.default_rng(0)
    rounded = np.array([rounding.round_flow(tail, head, flow, rng) for _ in range(600)])
    assert abs(rounded - flow).max() < 1
    assert (rounded[:, :3].sum(axis=1) == 2).all()
    assert (rounded[:, 0] == rounded[:, 3] + rounded[:, 4]).all()
    assert rounded.mean(axis=0) == pytest.approx(flow, abs=0.06)


@pytest.mark.parametrize("toll", [100, 1e6])
def test_an_agent_that_a_fractional_limit_turns_away_takes_the_cheapest_detour(toll):
    G = nx.DiGraph()
    G.add_edges_from(["sa", "at", "sb", "bt", "tu"], cost=1)
    G.add_edges_from(["sx", "xy", "yt"], cost=7)
    G.add_edge("s", "t", cost=toll)
    limits = nxb.Capacity({("s", "a"): 1.5, ("s", "b"): 1.6})
    prior = {"cost": "cost", "stay": {"t": 1, "u": 1}, "temperature": 0.1}
    assert nxb.solve(G, {"s": 3}, {"u": 3}, 4, observations=limits, **prior).dispatch(0).cost == 28


@pytest.mark.parametrize(("side", "steps"), [(4, 2), (8, 4), (12, 5)])
def test_a_thinly_spread_commodity_keeps_its_size(side, steps):
    G = nx.grid_2d_graph(side, side)
    ones = dict.fromkeys(G, 1)
    result = nxb.solve(G, ones, ones, steps, stay=0.3, commodities={"car": 3, "van": 1})
    assert result.dispatch(0).totals["van"] == pytest.approx(side**2 / 4, abs=1)


@pytest.mark.parametrize("side", [4, 10])
def test_a_count_with_a_small_sd_is_nearly_met(side):
    G = nx.grid_2d_graph(side, side).to_directed()
    ones = dict.fromkeys(G, 1)
    moves = nxb.Passages({nxb.Sum(*G.edges): 2 * side**2}, sd=0.1)
    plan = nxb.solve(G, ones, ones, 4, stay=0.5, observations=moves).dispatch(0)
    assert sum(plan.flow().values()) == pytest.approx(2 * side**2, abs=2)


def test_the_routes_of_agents_that_park_can_be_saved_as_parquet(tmp_path):
    result = nxb.solve(nx.path_graph(3), {0: 2}, {2: 1}, 2, population=3, parking=0.2)
    table = nxb.to_frame(result.dispatch(0), "trajectories", by_step=False)
    table.to_parquet(tmp_path / "routes.parquet")
    assert (table.origin.isna().sum(), table.destination.isna().sum()) == (1, 2)
