"""A message is a fact and its remedies, whose arguments can be read back."""

import pickle

import pytest

import nx_bridges as nxb
from nx_bridges._utils.errors import Advice, arg


@pytest.mark.parametrize("value", ["park", 'it\'s "a=b"', "", 2.5, None, False, [0, 9], {"n": "A"}])
def test_a_remedy_gives_its_argument_back(value):
    error = pickle.loads(pickle.dumps(nxb.InputError("Wrong.", f"Pass {arg('name', value)}.")))
    ((argument,),) = (advice.arguments for advice in error.advice)
    assert (argument.name, argument.value, argument.has_value) == ("name", value, True)
    assert str(error) == f"Wrong. Pass {argument}."


def test_pythons_words():
    remedies = f"Pass {arg('stay', ...)}.", "", Advice(f"Or {arg('agents', 'edges')}.", key="k")
    error = nxb.InputError(f"{arg('steps')} is 0.", *remedies)
    assert str(error) == 'steps is 0. Pass stay=. Or agents="edges".'
    assert [(advice.text, advice.key) for advice in error.advice] == [
        ("Pass stay=.", None),
        ('Or agents="edges".', "k"),
    ]


@pytest.mark.parametrize("kind", [nxb.InputError, nxb.InfeasibleError, nxb.ConvergenceError])
def test_a_user_may_raise_an_error_with_any_cause(kind):
    assert str(kind(KeyError(3))) == "3"
