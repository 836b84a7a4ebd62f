"""Route Sioux Falls' trip table within link capacities, and compare with the linear program.

    python examples/route_sioux_falls.py FOLDER

FOLDER holds SiouxFalls_net.tntp and SiouxFalls_trips.tntp, from Transportation Networks for
Research. A trip takes one link a step and pays its free-flow time. Putting off the departure costs
one minute a step. In a step, a link carries at most a fifth of its listed capacity.
"""

import argparse
from math import exp
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import nx_bridges as nxb

STEPS = 16
SHARE_OF_CAPACITY = 0.2
DELAY_COST = 1.0


class Study:
    """The network and its trips, which the bridge and the linear program both route."""

    def __init__(self, folder: Path) -> None:
        self.G = nxb.read_tntp(folder / "SiouxFalls_net.tntp")
        self.table = nxb.read_tntp_trips(folder / "SiouxFalls_trips.tntp")
        self.times = np.array([time for *_, time in self.G.edges(data="free_flow_time")])
        self.limits = SHARE_OF_CAPACITY * np.array([c for *_, c in self.G.edges(data="capacity")])

    def route(self, temperature: float) -> nxb.Result:
        """Return the most likely routing at this temperature, in minutes."""
        return nxb.solve(
            self.G,
            None,
            None,
            STEPS,
            agents="edges",
            commodities=nxb.Trips(
                self.table, by="destination", delay=exp(-DELAY_COST / temperature)
            ),
            observations=[nxb.Capacity(dict(zip(self.G.edges, self.limits, strict=True)))],
            cost="free_flow_time",
            temperature=temperature,
            write=False,
        )

    def cost(self, result: nxb.Result) -> float:
        """Return the minutes of all trips together."""
        origins = [lot for lot in result.parking_states if lot is not nxb.PARKED]
        delays = sum(result.parked(t, lot=lot) for t in range(1, STEPS + 1) for lot in origins)
        return float(self.times @ result.arrays.flow()) + DELAY_COST * delays

    def fullest(self, result: nxb.Result) -> float:
        """Return the highest load of any link at any step, as a share of its limit."""
        return max((result.arrays.marginal(t) / self.limits).max() for t in range(STEPS + 1))

    def optimum(self) -> float:
        """Solve the time-expanded linear program, with one commodity per destination.

        For each destination and step, the unknowns are the trips that enter each link, and those
        that stay at each origin. The last step is for arriving.
        """
        nodes, moves = list(self.G), STEPS - 1
        leaves, enters = (
            sp.csr_array([[float(edge[end] == node) for edge in self.G.edges] for node in nodes])
            for end in (0, 1)
        )
        links, eye = leaves.shape[1], sp.eye_array(len(nodes))
        now, before = sp.eye_array(moves + 1, moves), sp.eye_array(moves + 1, moves, k=-1)
        rules, demands, joins = [], [], []
        for destination in nodes:
            elsewhere = sp.diags_array([float(node != destination) for node in nodes])
            through = sp.kron(now, leaves) - sp.kron(before, elsewhere @ enters)
            rules.append(sp.hstack([through, sp.kron(now - before, eye)]))
            demand = [
                self.table.get((node, destination), 0) * (node != destination) for node in nodes
            ]
            demands += demand + [0] * (moves * len(nodes))
            # Only trips that have not left yet may wait, so a queue never grows.
            joins.append(
                sp.hstack(
                    [sp.csr_array((rules[-1].shape[0], moves * links)), sp.kron(now - before, eye)]
                )
            )
        load = sp.hstack([sp.eye_array(moves * links, moves * (links + len(nodes)))] * len(nodes))
        price = np.append(np.tile(self.times, moves), np.full(moves * len(nodes), DELAY_COST))
        answer = linprog(
            np.tile(price, len(nodes)),
            A_ub=sp.vstack([load, sp.block_diag(joins)]),
            b_ub=np.append(np.tile(self.limits, moves), demands),
            A_eq=sp.block_diag(rules),
            b_eq=demands,
        )
        return float(answer.fun)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    study = Study(parser.parse_args().folder)
    optimum = study.optimum()
    print(f"{sum(study.table.values()):,.0f} trips. The linear program: {optimum:,.0f} minutes.")
    print("    T    minutes  above the optimum  fullest link  full (link, step)s  sweeps")
    for temperature in (3, 1, 0.3, 0.1, 0.03):
        result = study.route(temperature)
        cost = study.cost(result)
        full = sum(
            row.fitted > row.count * (1 - 1e-6) for row in result.fit() if row.kind == "Capacity"
        )
        print(
            f"{temperature:5} {cost:10,.0f} {cost / optimum - 1:18.4%} "
            f"{study.fullest(result):13.4%} {full:19} {result.sweeps:7}"
        )
    print("The policy at step 1, at the busiest places where trips split:")
    splits = []
    for destination in result.commodities:
        policy = result.transition(1, destination)
        for link, trips in result.marginal(1, destination).items():
            ways = {to: round(chance, 3) for to, chance in policy[link].items() if chance > 0.01}
            if trips >= 1 and len(ways) > 1:
                splits.append((trips, f"{trips:,.0f} on {link}, bound for {destination}: {ways}"))
    for _, line in sorted(splits, reverse=True)[:3]:
        print(f"  {line}")


if __name__ == "__main__":
    main()
