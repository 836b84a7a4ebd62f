"""Solve the standard workload on a TNTP road network. The counts are simulated.

python examples/solve_tntp.py ChicagoRegional_net.tntp --progress --baseline
"""

import argparse
from pathlib import Path

from benchmark import workloads
from benchmark.measure import timed
from benchmark.parts import against_textbook

import nx_bridges as nxb


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("network", type=Path, help="a _net.tntp file")
    parser.add_argument("--agents", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--progress", action="store_true", help="show a progress bar")
    parser.add_argument("--baseline", action="store_true", help="also time the textbook algorithm")
    arguments = parser.parse_args()

    workload = workloads.standard(
        nxb.read_tntp(arguments.network), arguments.agents, arguments.steps
    )
    seconds, result = timed(lambda: workload.solve(progress=arguments.progress))
    print(f"{result}\nSolved in {seconds:.2f} s. The busiest links:")
    flows, true = result.flow(), workload.truth.flow()
    for link in sorted(flows, key=flows.get, reverse=True)[:5]:
        print(f"  {link}: {flows[link]:,.0f} passages estimated, {true[link]:,.0f} simulated")
    if arguments.baseline:
        for work, measured in against_textbook(arguments.network.stem, workload):
            print(f"{work}: {measured}".replace("*", "").replace("`", ""))


if __name__ == "__main__":
    try:
        main()
    except (nxb.InputError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
