"""Batches on threads, and on a real Dask cluster on loopback."""

import os
import pickle

import networkx as nx
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import nx_bridges as nxb
from nx_bridges._core.chain import Chain
from nx_bridges.bridge._job import Job

G = nx.grid_2d_graph(8, 8)
PRIOR = {"stay": 0.3, "commodities": ["car", "bus"], "weight": lambda u, v, d: {"bus": 1 + u[0]}}


@pytest.fixture(scope="module")
def model():
    return nxb.Model(G, 5, **PRIOR)


@pytest.fixture(scope="module")
def items():
    runs = [nxb.simulate(G, 500 + seed, 5, seed=seed, **PRIOR) for seed in range(12)]
    return [(run.initial, run.final) for run in runs]


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as made,
    ):
        yield made


def assert_solved(results, items):
    assert len(results) == len(items)
    for result, item in zip(results, items, strict=True):
        alone = nxb.solve(G, *item, 5, write=False, **PRIOR)
        assert result.flow(None, "bus") == pytest.approx(alone.flow(None, "bus"), abs=1e-6)


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_order_is_kept_and_failures_lose_nothing(request, where, model, items):
    client = request.getfixturevalue("client") if where == "cluster" else None
    bad = [({(0, 0): 1}, {(7, 7): 1}), {"initial": {"x": 1}}, 7]
    with pytest.warns(UserWarning, match=r"3 of 9 items failed \(2, 3, 4\)"):
        results = nxb.solve_many(model, items[:2] + bad + items[2:6], client=client)
    assert_solved(results[:2] + results[5:], items[:6])
    assert [type(e) for e in results[2:5]] == [nxb.InfeasibleError, nxb.InputError, nxb.InputError]
    assert (7, 7) in results[2].states


def test_items_with_their_own_observations_population_and_warm_start():
    model = nxb.Model(G, 3, population=10, parking=0.1, creation=0.01)
    item = {
        "initial": {(0, 0): 5},
        "observations": [nxb.Snapshot(2, {(1, 1): 1})],
        "population": 20,
    }
    first = model.solve(**item)
    (again,) = nxb.solve_many(model, [item | {"warm_start": first}])
    assert (again.sweeps, again.parked(0)) == (1, pytest.approx(15))


def test_a_model_pickles_without_its_graph_and_ignores_later_changes(model, items):
    H = G.copy()
    own = nxb.Model(H, 5, **PRIOR)
    H.clear()
    assert_solved(
        [own.solve(*items[0]), pickle.loads(pickle.dumps(model)).solve(*items[1])], items[:2]
    )


def test_the_network_is_sent_once_and_then_removed(client, model, items, monkeypatch):
    sent, state = [], Chain.__getstate__
    monkeypatch.setattr(Chain, "__getstate__", lambda self: sent.append(1) or state(self))
    monkeypatch.setattr(Job, "__call__", None)  # so nothing can be solved in this process
    results = nxb.solve_many(model, items, client=client)
    assert len(sent) == 1
    assert_solved(results, items)
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not any("nx-bridges" in name for names in plugins.values() for name in names)


def test_a_worker_is_sent_no_name(monkeypatch):
    sent, call = [], Job.__call__

    def as_on_a_worker(job, chain):
        sent.append(pickle.dumps(job))
        return call(pickle.loads(sent[-1]), chain)

    monkeypatch.setattr(Job, "__call__", as_on_a_worker)
    fork = nx.DiGraph([("secret a", "secret b"), ("secret a", "secret c")])
    counts = {"secret loop": nxb.Passages({("secret a", "secret b"): 3})}
    item = {"initial": {"secret a": 10}, "observations": counts}
    (result,) = nxb.solve_many(nxb.Model(fork, 1, commodities=["secret car"]), [item])
    assert result.flow()["secret a", "secret c"] == pytest.approx(7)
    assert b"secret" not in sent[0] and b"Chain" not in sent[0]


def test_a_worker_that_dies_mid_run(client, model, items, tmp_path):
    marker = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started == 3:
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    client.register_plugin(DieOnce(), name="die-once")
    results = nxb.solve_many(model, items, client=client)
    client.unregister_worker_plugin("die-once")
    assert marker.exists()
    assert_solved(results, items)
