"""How did each party's voters vote for candidates? Learn it from the totals of polling stations.

    python -m examples.votes FOLDER [PICTURE]

FOLDER holds votes.csv.gz and true_votes.csv, from New Zealand's election of 2020. Each voter cast
one vote for a party and one for a candidate. A polling station reports the two totals apart, so it
is a pair of snapshots: the voters start at a party, and take one step to a candidate. The true
table of each district is known, and is used only to score the estimates.

The votes are from the New Zealand Electoral Commission, by way of Pavía's R package ei.Datasets
(CC BY 4.0).
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

import nx_bridges as nxb


def districts(folder):
    """Yield each district's graph, its stations' pairs of snapshots, and its true votes by edge."""
    votes, truth = pd.read_csv(folder / "votes.csv.gz"), pd.read_csv(folder / "true_votes.csv")
    for district, table in truth.groupby("district"):
        true_votes = {
            (("party", row.party), ("candidate", row.candidate)): row.votes
            for row in table.itertuples()
        }
        stations = []
        for _, station in votes[votes.district == district].groupby("station"):
            totals = {"party": {}, "candidate": {}}
            for row in station.itertuples():
                totals[row.ballot][row.ballot, row.option] = row.votes
            if station.votes.any():
                stations.append((totals["party"], totals["candidate"]))
        yield nx.DiGraph(list(true_votes)), stations, true_votes


def learn(G, stations):
    """Return a copy of G whose weights say how a party's voters divide among the candidates."""
    return nxb.fit_prior_to_counts(G, stations, 1, learn=["weight"]).graph


def estimate(G, stations):
    """Solve each station under the prior on G, and return the total of votes on each edge."""
    model = nxb.Model(G, 1)
    flows = [model.solve(parties, candidates).flow() for parties, candidates in stations]
    return {edge: sum(flow[edge] for flow in flows) for edge in G.edges}


def misplaced(estimated, true_votes):
    """Return the share of the votes that would have to move to make the estimate right."""
    wrong = sum(abs(estimated[edge] - votes) for edge, votes in true_votes.items())
    return wrong / 2 / sum(true_votes.values())


def main(folder, picture="votes.png"):
    # Under the equal weights of G, a voter's party says nothing about the candidate.
    errors, points = {"equal weights (baseline)": [], "learned weights": []}, {}
    for G, stations, true_votes in districts(Path(folder)):
        for name, prior in zip(errors, (G, learn(G, stations)), strict=True):
            estimated = estimate(prior, stations)
            errors[name].append(misplaced(estimated, true_votes))
            points.setdefault(name, []).extend((true_votes[e], estimated[e]) for e in G.edges)

    _, ax = plt.subplots(figsize=(7, 5.5), layout="constrained")
    for (name, shares), colour in zip(errors.items(), ("tab:orange", "tab:blue"), strict=True):
        label = f"{name}: {np.mean(shares):.1%} of the votes misplaced"
        print(f"{label}, from {min(shares):.1%} to {max(shares):.1%} in {len(shares)} districts")
        ax.scatter(*np.transpose(points[name]), s=10, alpha=0.6, color=colour, label=label)
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8, label="a perfect estimate")
    ax.set(xlabel="true votes", ylabel="estimated votes")
    ax.set_title("Voters of one party who chose one candidate, by district")
    ax.legend(loc="upper left")
    plt.savefig(picture, dpi=110)
    return {name: np.mean(shares) for name, shares in errors.items()}


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
