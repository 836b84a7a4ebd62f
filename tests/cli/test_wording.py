"""Messages are worded from their parts, and what they advise can be typed."""

import shlex
from datetime import date
from decimal import Decimal

import numpy as np
import pytest

from nx_bridges import InputError
from nx_bridges._cli.arguments import parser
from nx_bridges._cli.wording import Wording
from nx_bridges._utils.errors import Advice, arg


def worded(*parts, command="solve"):
    flags = parser().parse_args([command, "net", "counts"]).flags
    return Wording(flags).describe(InputError(*parts))


@pytest.mark.parametrize(
    ("name", "value", "option", "parsed"),
    [
        ("dead_ends", "park", "--dead-ends park", "park"),
        ("step", 0, "--at-step 0", 0),
        ("weight", None, "--weight none", None),
        ("weight", "it's $5", "--weight 'it'\"'\"'s $5'", "it's $5"),
        ("normalize", False, "--no-normalize", False),
        ("street_parking", False, "--no-street-parking", False),
        ("open_boundary", True, "--open-boundary", True),
        ("complete", [0, 9], "--complete 0,9", [0, 9]),
        ("decimal", ".", '--decimal "."', "."),
        ("columns", {"count": "A (b)"}, '--column count="A (b)"', {"count": ["A (b)"]}),
    ],
)
def test_an_argument_becomes_an_option_that_gives_it(name, value, option, parsed):
    assert worded(arg(name, value)) == option
    args = parser().parse_args(["solve", "net", "counts", *shlex.split(option)])
    assert getattr(args, name) == parsed


@pytest.mark.parametrize("cell", [date(2023, 3, 3), Decimal("1.5"), np.int64(7)], ids=str)
def test_a_cell_of_any_type_can_be_typed(cell):
    assert worded(arg("where", {"day": cell})) == f"--where day={cell}"


def test_advice_needs_its_options():
    steps = f"Raise {arg('steps')}."
    python = Advice("See .result.", key="python")
    assert worded("Too far.", steps, python) == "Too far. Raise --steps."
    assert worded("Too far.", steps, python, command="traffic") == "Too far."


def test_the_step_of_the_road_prior():
    advice = Advice(f"Use {arg('step', 2)}.", key="road_step")
    assert worded("Short.", advice) == "Short. Use --road 2."
    assert worded("Short.", advice, command="traffic") == "Short."


def test_names_are_not_reworded():
    message = "runs/steps=3/tol.csv, row 2: the graph has no node 'max_sweeps', nor G."
    assert worded(message) == message
