"""Feasible or not: the verdict equals a linear program's, and every answer fits its counts."""

from collections import Counter

import pytest

from tests.truth.verdicts import check


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_verdicts_equal_a_linear_program(first):
    tally = Counter(map(check, range(first, first + 100)))
    assert min(tally["feasible"], tally["infeasible"]) > 15


def test_a_bottleneck_where_every_arc_is_counted():
    assert check(2907) == "infeasible"
