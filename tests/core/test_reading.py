"""A finished result gives the same answers on any thread, and under any numpy error state."""

import sys
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges._core import messages, paths, sweep
from nx_bridges.bridge._flows import contents


@pytest.mark.parametrize("stay", [0.5, 1 - 1e-15], ids=["plain", "logarithmic"])
def test_checkpointed_messages_are_read_from_several_threads(monkeypatch, stay):
    monkeypatch.setattr(sweep, "MESSAGE_BYTES", 0)
    monkeypatch.setattr(messages, "_POLICY_BYTES", 0)
    arrays = nxb.solve(nx.cycle_graph(60), {0: 1}, {25: 1}, 60, stay=stay, write=False).arrays

    def read(t):
        return np.concatenate([arrays.marginal(t), arrays.flow(t), arrays.transition(t).data])

    expected, steps = list(map(read, range(60))), np.random.default_rng(0).integers(60, size=300)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(read, steps.tolist()))
    finally:
        sys.setswitchinterval(interval)
    assert all(np.array_equal(values, expected[t]) for t, values in zip(steps, found, strict=True))


@pytest.mark.parametrize("target", [3, 150], ids=["plain", "logarithmic"])
def test_underflow_is_no_error_where_numpy_is_told_to_raise(target):
    with np.errstate(all="raise"):
        result = nxb.solve(nx.path_graph(200), {0: 1}, {target: 1}, 200, stay=0.999, write=False)
        law = contents(result).law
        assert [law.marginal(100).sum(), law.flows(100).sum()] == pytest.approx([1, 1])
        assert law.total_flows().sum() == pytest.approx(200)
        assert law.policy(100).max() <= 1
        assert paths.destinations(law, np.array([0]), None)[0, target] == pytest.approx(1)
        assert paths.likeliest(law, 0, target, None)[-1] == target
        arcs = paths.walk(law, np.array([0]), np.random.default_rng(0))
        assert law.chain.dst[arcs[-1, 0]] == target
        assert sum(paths.log_potentials(law, 200))[0, target] == pytest.approx(0, abs=1e-9)
