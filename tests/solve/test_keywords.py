"""One idea has one name, other spellings are quiet aliases, and a typo gets a suggestion."""

import pickle
import random

import networkx as nx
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
