"""How many shared bicycles move in an hour? Learn it from the number that stand at each dock.

    python -m examples.docks FOLDER [PICTURE]

FOLDER holds docks.csv, with a row for each hour and a column for each of 35 stations in San
Francisco. It says where 400 bicycles were last docked, but not which bicycle went where. The counts
show the rate of moving fairly well. They do not show single trips.

The counts are derived from Bay Area Bike Share's trips of 2014 (CC0).
"""

import sys
import warnings
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

import nx_bridges as nxb

TRUE_RATE = 0.078
"""The share of the bicycles that changed station in an hour, according to the records of trips."""


def fit_rate(G, counts):
    """Fit the share that moves in an hour, if each bicycle that moves goes to any other station."""
    return nxb.fit_parameters(
        G, counts, 1, lambda move: {"stay": 1 - move}, {"move": 0.5}, bounds={"move": (0, 1)}
    )


def trips_found(G, docks, move):
    """Return the shares of trips that the bridge and the prior alone put on the right edge.

    The file has no trips, so they are simulated for 100 hours under the prior that solves them.
    """
    found = np.zeros(3)
    for hour, snapshot in docks.head(100).iterrows():
        run = nxb.simulate(G, snapshot.sum(), 1, start=snapshot.to_dict(), stay=1 - move, seed=hour)
        model, trips = nxb.Model(G, 1, stay=1 - move), run.flow()
        flows = trips, model.solve(run.initial, run.final).flow(), model.solve(run.initial).flow()
        found += [sum(min(flow[edge], trips[edge]) for edge in trips) for flow in flows]
    return found[1:] / found[0]


def main(folder, picture="docks.png"):
    docks = pd.read_csv(Path(folder) / "docks.csv", index_col="hour")
    G, pairs = nx.complete_graph(docks.columns), list(pairwise(docks.to_numpy()))

    # The baseline counts only the moves that show, as a change in some station's count.
    visible = np.array([abs(after - before).sum() / 2 / before.sum() for before, after in pairs])
    with warnings.catch_warnings():
        # These warnings are right here, and docs/series.md explains them: commuters move in
        # groups, these counts bias fit_prior_to_counts, and moves are rare.
        warnings.filterwarnings("ignore", "The counts stray|The residuals")
        warnings.filterwarnings("ignore", "These counts bias|Moves are rare")
        overall = fit_rate(G, docks)
        by_hour = [fit_rate(G, pairs[hour::24]) for hour in range(24)]
        learned = nxb.fit_prior_to_counts(G, docks, 1, stay=0.9, learn=["stay"]).graph
        by_bridge, by_prior = trips_found(G, docks, TRUE_RATE)
    hourly = np.array([(fit.values["move"], fit.errors["move"]) for fit in by_hour])
    stays = [stay for _, stay in learned.nodes(data="stay")]
    rates = {
        "the truth": TRUE_RATE,
        "visible changes (baseline)": visible.mean(),
        "fit_parameters, one rate": overall.values["move"],
        "fit_parameters, by hour of day": hourly[:, 0].mean(),
        "fit_prior_to_counts": 1 - np.average(stays, weights=docks.mean()),
    }
    for name, rate in rates.items():
        print(f"{name}: {rate:.1%} of the bicycles move in an hour")
    print(
        f"Simulated trips found: {by_bridge:.0%} by the bridge, {by_prior:.0%} by the prior alone"
    )

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    label = "fit_parameters, with two standard errors"
    left.errorbar(range(24), 100 * hourly[:, 0], 200 * hourly[:, 1], marker=".", label=label)
    by_hour_visible = [100 * visible[hour::24].mean() for hour in range(24)]
    left.plot(by_hour_visible, color="tab:orange", label="visible changes (baseline)")
    left.set(xlabel="hour of the day", ylabel="bicycles that move (%)", ylim=(0, 50))
    left.set_title("The rate through the day")
    left.legend(loc="upper left")
    colours = ["black", "tab:orange", "tab:blue", "tab:blue", "grey"]
    bars = right.barh(list(rates), [100 * rate for rate in rates.values()], color=colours)
    right.bar_label(bars, fmt="%.1f", padding=3)
    right.set(xlabel="bicycles that move in an hour (%)", title="The mean rate", xlim=(0, 24))
    right.invert_yaxis()
    plt.savefig(picture, dpi=110)
    return rates


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
