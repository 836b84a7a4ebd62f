"""The warning about rare moves, against the moves that simulated agents really made."""

import re

import networkx as nx
import pytest

import nx_bridges as nxb

pytestmark = pytest.mark.filterwarnings("error")
GRID = nx.grid_2d_graph(16, 16)


@pytest.mark.parametrize(("steps", "stay"), [(1, 0.98), (4, 0.995)])
def test_rare_moves_are_warned_of_with_about_the_true_factor(steps, stay):
    truth = nxb.simulate(GRID, 2560, steps, stay=stay, seed=0)
    model = nxb.Model(GRID, steps, stay=stay)
    with pytest.warns(UserWarning, match="Moves are rare") as warned:
        result = model.solve(truth.initial, truth.final)
    factor = float(re.search(r"roughly (\S+) times", str(warned[0].message))[1])
    assert factor == pytest.approx(
        sum(result.flow().values()) / sum(truth.flow().values()), rel=0.25
    )
    with pytest.warns(UserWarning, match="Moves are rare"):
        nxb.solve(GRID, truth.initial, truth.final, steps, stay=stay, write=False)
    with pytest.warns(UserWarning, match="Moves are rare"):
        nxb.solve_many(model, [(truth.initial, truth.final)])
    shares = [{node: n / 2560 for node, n in end.items()} for end in (truth.initial, truth.final)]
    assert model.solve(*shares).converged  # Shares say nothing about the number of agents.


@pytest.mark.parametrize(
    ("agents", "steps", "stay"), [(2560, 1, 0.7), (256_000, 1, 0.98), (256, 6, 0.5), (256, 4, 0)]
)
def test_there_is_no_warning_where_the_number_of_moves_is_right(agents, steps, stay):
    truth = nxb.simulate(GRID, agents, steps, stay=stay, seed=0)
    result = nxb.solve(GRID, truth.initial, truth.final, steps, stay=stay, write=False)
    assert sum(result.flow().values()) == pytest.approx(sum(truth.flow().values()), rel=0.12)
