"""The coupling, path probabilities and the rate's terms against listed paths; notebook views."""

from itertools import pairwise, product
from math import prod

import networkx as nx
import numpy as np
import pytest
from scipy.special import rel_entr

import nx_bridges as nxb

SHARES = {"car": 0.7, "bus": 0.3}


@pytest.fixture(scope="module")
def solved():
    """Return a result, and its prior and its law on every path, the second by plain scaling."""
    rng, G = np.random.default_rng(0), nx.complete_graph(3, nx.DiGraph)
    kernels = {k: rng.uniform(0.2, 1, (3, 3)) * (1 - np.eye(3)) for k in SHARES}
    for k, kernel in kernels.items():
        nx.set_edge_attributes(G, {e: kernel[e] for e in G.edges}, f"weight_{k}")
        kernels[k] = 0.75 * kernel / kernel.sum(axis=1, keepdims=True) + 0.25 * np.eye(3)
    first, last, seen = [50, 30, 20], [10, 30, 60], [nxb.Total({"bus": 45})]
    result = nxb.solve(G, first, last, 3, commodities=SHARES, stay=0.25, observations=seen)
    prior = np.zeros((2, 3, 3, 3, 3))
    for (n, k), path in product(enumerate(SHARES), product(range(3), repeat=4)):
        prior[(n, *path)] = SHARES[k] / 3 * prod(kernels[k][move] for move in pairwise(path))
    law = prior.copy()
    for _ in range(300):
        for axis, counts in ((0, [55, 45]), (1, first), (4, last)):
            now = law.sum(axis=tuple({*range(5)} - {axis}), keepdims=True)
            law *= np.reshape(counts, now.shape) / 100 / now
    return result, prior, law


def test_coupling(solved):
    result, _, law = solved
    assert result.coupling() == pytest.approx(100 * law.sum(axis=(0, 2, 3)))
    assert result.coupling("bus") == pytest.approx(100 * law[1].sum(axis=(1, 2)))


def test_path_probability(solved):
    result, _, law = solved
    for path in list(product(range(3), repeat=4))[::7]:
        assert result.path_probability(path) == pytest.approx(law.sum(axis=0)[path])
        own = result.path_probability(path, "bus", log=True)
        assert own == pytest.approx(np.log(law[1][path] / 0.45))
    with pytest.raises(nxb.InputError, match="3 steps need 4"):
        result.path_probability([0, 1])


def test_rate_terms(solved):
    result, prior, law = solved
    terms = result.rate_terms()
    for n, k in enumerate(SHARES):
        size = law[n].sum()
        own = rel_entr(law[n], size * prior[n] / SHARES[k]).sum()
        assert terms.commodities[k] == pytest.approx(own)
        assert terms.shares[k] == pytest.approx(size * np.log(size / SHARES[k]))
    assert sum(sum(part.values()) for part in terms) == pytest.approx(result.rate)


def test_all_of_them_when_cold():
    G = nx.cycle_graph(5)
    nx.set_edge_attributes(G, 1.0, "km")
    result = nxb.solve(G, {0: 2, 1: 1}, {2: 2, 4: 1}, 3, cost="km", temperature=1e-3, stay=1)
    assert result.cost == pytest.approx(4)  # 0 -> 2, 0 -> 4 and 1 -> 2
    assert result.coupling()[:2, [2, 4]] == pytest.approx(np.array([[1, 1], [1, 0]]), abs=1e-6)
    assert result.path_probability([0, 0, 1, 2]) == pytest.approx(1 / 9)
    assert result.path_probability([0, 4, 3, 2], log=True) == pytest.approx(-1000 - np.log(9))
    assert result.rate_terms().commodities[None] == pytest.approx(result.rate)


def test_a_report_of_probabilities_does_not_pass_them_by_geh():
    seen = [nxb.Snapshot(1, {"b": 0.9}, sd=1)]
    report = repr(nxb.solve(nx.DiGraph(["ab", "ac"]), {"a": 1}, None, 1, observations=seen).fit())
    assert "GEH" not in report
    assert "relative L1 error 0.17" in report


def test_notebook_views_keep_names_as_text():
    name = "<script>&"
    G, seen = nx.DiGraph([(name, "b")]), [nxb.Passages({(name, "b"): 30})]
    steady = nxb.solve_steady(G, seen, commodities=[name], parking=0.5, creation=1)
    in_time = nxb.solve(G, {name: 30}, None, 1, commodities=[name])
    for shown in (steady, steady.fit(), in_time, in_time.fit()):
        html = shown._repr_html_()
        assert "<table>" in html and "&lt;script&gt;&amp;" in html and name not in html


def test_underflow_is_no_error_whatever_numpy_is_told():
    with np.errstate(all="raise"):
        result = nxb.solve(nx.path_graph(200), {0: 1}, {10: 1}, 400, stay=0.9)
        for read in (result.marginal, result.flow, result.transition, result.potentials):
            assert read(200)
        assert result.coupling()[0, 10] == pytest.approx(1)
        assert result.rate_terms() and result.sample(1) and repr(result.fit())


def test_one_figure_for_the_steps_needed():
    with pytest.raises(nxb.InfeasibleError, match="at least 5") as error:
        nxb.solve(nx.path_graph(7), {0: 1, 1: 1}, {4: 1, 6: 1}, 1, stay=0.5)
    assert str(error.value).count("More steps") == 1
    assert any(advice.key == "sd" for advice in error.value.advice)
