#!/usr/bin/env python3
"""How the simulator's cost grows with the network, at a constant density of 111 nodes a square kilometre."""

import argparse
import json
import math

from common import MANETD, measure, print_table

AREA_PER_NODE = 9000
RUNS = [
    ("aodv", 500, 20, "--speed 5 --flows 20"),
    ("aodv", 5000, 20, "--speed 5 --flows 20"),
    ("mdsdv", 1000, 100, "--speed 1.4 --flows 50 --profile field --channel ideal"),
]


def row(proto: str, nodes: int, seconds: int, flags: str) -> list[str]:
    side = round(math.sqrt(nodes * AREA_PER_NODE))
    scenario = ["--nodes", nodes, "--area", f"{side}x{side}", "--duration", seconds, *flags.split()]
    cost = measure(MANETD, "sim", "--json", "--proto", proto, *scenario)
    results = json.loads(cost.output)
    frames = results["control_packets"] + results["link_packets"] + results["data_transmissions"]
    return [
        f"{proto} `{flags}`",
        str(nodes),
        f"{1e6 * cost.cpu_s / frames:.1f}",
        f"{seconds / cost.cpu_s:.1f}",
        f"{cost.peak_mib:.0f}",
    ]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_table(["Run", "Nodes", "µs a frame", "Times real time", "Peak MiB"], (row(*each) for each in RUNS))
