"""The figures of docs/series.md and docs/learning.md, on the real votes and docks."""

from itertools import islice

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb
from examples import docks, votes


def test_learning_places_the_votes_of_four_districts(data):
    errors = [
        votes.misplaced(votes.estimate(votes.learn(G, stations), stations), true_votes)
        for G, stations, true_votes in islice(votes.districts(data / "series"), 4, 8)
    ]
    assert np.mean(errors) < 0.065


def test_the_docks_give_a_rate_near_the_truth_where_the_bridges_alone_warn(data):
    counts = pd.read_csv(data / "series" / "docks.csv", index_col="hour")
    G = nx.complete_graph(counts.columns)
    with pytest.warns(UserWarning, match=r"correlation of \+0.37.*groups"):
        fit = docks.fit_rate(G, counts)
    assert fit.values["move"] == pytest.approx(docks.TRUE_RATE, rel=0.5)
    with pytest.warns(UserWarning, match="fit_parameters"):
        nxb.fit_prior_to_counts(G, counts, 1, stay=0.9, learn="stay")
