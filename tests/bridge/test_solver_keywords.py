"""One idea has one name, other spellings are quiet aliases, and a typo gets a suggestion."""

import pickle
import random

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb

RING = nx.cycle_graph(5)
ENDS = {0: 6, 1: 4}, {2: 1, 3: 9}


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: nxb.solve(RING, *ENDS, 4, temprature=2), "temperature"),
        (lambda: nxb.Model(RING, 4, comodities=["a"]), "commodities"),
        (lambda: nxb.Model(RING, 4).solve(*ENDS, observation=[]), "observations"),
        (lambda: nxb.simulate(RING, 10, 4, stya=0.5), "stay"),
        (lambda: nxb.cross_validate(RING, *ENDS, 4, fold=3), "folds"),
    ],
)
def test_a_misspelt_keyword_suggests_the_right_one(call, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        call()


def test_max_iter_is_max_sweeps():
    with pytest.raises(nxb.ConvergenceError):
        nxb.solve(RING, *ENDS, 4, stay=0.5, max_iter=1, write=False)
    with pytest.raises(TypeError, match="only one"):
        nxb.solve(RING, *ENDS, 4, stay=0.5, max_iter=50, max_sweeps=50)


def test_the_older_spellings_give_the_same():
    counts = {(0, 1): 5, (1, 0): 4, (2, 3): 7, (3, 4): 2}
    result = nxb.solve_steady(RING, counts, parking=0.5, creation=1, write=False)
    older, newer = nxb.intervals(result, level=0.5), nxb.intervals(result, coverage=0.5)
    assert older.flow() == newer.flow() != nxb.intervals(result).flow()
    assert older.level == older.coverage == 0.5
    street = {(0, 1): "a", (1, 0): "a"}
    scores = [nxb.cross_validate(result, **{name: street}) for name in ("groups", "stations")]
    assert scores[0] == scores[1] != nxb.cross_validate(result)


@pytest.mark.parametrize("form", ["mapping", "Series", "attribute"])
def test_plain_counts_are_passages_at_every_entry_point(form):
    G, counts = nx.DiGraph(RING), {(0, 1): 5.0, (2, 3): 7.0}
    nx.set_edge_attributes(G, counts, "seen")
    given = {"mapping": counts, "Series": pd.Series(counts), "attribute": "seen"}[form]
    prior, explicit = {"parking": 0.5, "creation": 1}, [nxb.Passages(counts)]
    model, expected = nxb.Model(G, **prior), nxb.solve_steady(G, explicit, **prior)
    for result in (
        nxb.solve_steady(G, given, **prior),
        model.solve(given),
        model.solve(explicit),
        model.solve(observations=given),
        *nxb.solve_many(model, [given]),
    ):
        assert result.flow() == pytest.approx(expected.flow())
    held_out = nxb.cross_validate(G, given, **prior).relative_l1
    assert held_out == pytest.approx(nxb.cross_validate(expected).relative_l1)
    in_time = nxb.solve(G, {0: 20}, steps=4, observations=given)
    assert in_time.flow()[2, 3] == pytest.approx(7)


def test_counts_in_the_wrong_place_are_told_where_to_go(tmp_path):
    (file := tmp_path / "counts.csv").write_text("u,v,count\n0,1,5\n")
    with pytest.raises(nxb.InputError, match="read_counts"):
        nxb.solve_steady(RING, file, creation=1, parking=0.5)
    with pytest.raises(nxb.InputError, match="in observations="):
        nxb.solve(RING, [nxb.Passages({(0, 1): 5})], steps=2)


def test_solve_needs_no_nones():
    seen = [nxb.Snapshot(1, {0: 4}, complete=True)]
    assert nxb.solve(RING.copy(), steps=2, observations=seen).marginal(2)[1] == pytest.approx(2)
    assert nxb.solve([RING.copy()] * 3, {0: 1}).steps == 3


@pytest.mark.parametrize(
    "call",
    [
        lambda: nxb.solve(RING, *ENDS),
        lambda: nxb.Model(RING, stay=0.5),
        lambda: nxb.Model(RING, creation=1, parking=0.5).solve(*ENDS),
        lambda: nxb.Model(RING, creation=1, parking=0.5).solve(ENDS[0]),
        lambda: nxb.cross_validate(RING, *ENDS),
    ],
)
def test_forgotten_steps_are_named(call):
    with pytest.raises(nxb.InputError, match="steps"):
        call()


def test_cross_validating_a_traffic_estimate_warns():
    result = nxb.estimate_traffic(*nxb.example_town())
    with pytest.warns(UserWarning, match=r"another estimator.*result\.validation"):
        nxb.cross_validate(result, folds=2)


def test_a_traffic_estimate_has_intervals_by_class():
    (G, everyone), (_, trucks) = nxb.example_town(), nxb.example_town("truck")
    counts = [nxb.Passages(everyone), nxb.Passages(trucks, commodity="truck")]
    result = nxb.estimate_traffic(G, counts)
    intervals = nxb.intervals(result, 0.8)
    assert (
        intervals.flow(commodity="truck")
        == result.interval("truck", coverage=0.8)
        != intervals.flow()
    )


def test_a_seed_may_be_pythons_generator():
    first, same, other = (nxb.simulate(RING, 500, 3, seed=random.Random(n)) for n in (1, 1, 2))
    assert first.flow() == same.flow() != other.flow()


def test_public_functions_and_errors_can_be_pickled():
    assert pickle.loads(pickle.dumps(nxb.solve)) is nxb.solve
    with pytest.raises(nxb.InputError) as caught:
        nxb.solve(RING, *ENDS, 4, temperature=2)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    assert [str(advice) for advice in copy.advice] == [str(caught.value.advice[0])]
