#!/usr/bin/env python3
"""Compares OLSR with ns-3's, or prints the values of ns-3 that the tests of propagation and fading hold.

It needs g++ and Debian's libns3-dev and libgsl-dev.
"""

import argparse
import os
import resource
import tempfile
from pathlib import Path
from statistics import mean

from common import MANETD, manetd_json, print_table, run

SOURCE = Path(__file__).resolve().with_name("ns3.cc")
PROGRAM = SOURCE.parents[1] / "target/ns3-bench"
MODULES = ["core", "internet", "mobility", "network", "olsr", "propagation", "wifi"]
NODES = 30
SECONDS = 100
IP_HEADER = 20
SCENARIOS = {
    "at rest": "--area 1000x500 --mobility static",
    "5 m/s": "--area 1000x500 --min-speed 1 --speed 5",
    "20 m/s": "--area 1000x500 --min-speed 1 --speed 20",
}


def build() -> None:
    if not PROGRAM.exists() or PROGRAM.stat().st_mtime < SOURCE.stat().st_mtime:
        PROGRAM.parent.mkdir(exist_ok=True)
        run("g++", "-std=c++17", "-O1", "-o", PROGRAM, SOURCE, *(f"-lns3-{module}" for module in MODULES))


def cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def compare(name: str, runs: int) -> list[str]:
    """Delivery, OLSR's packets and bytes, and processor time: each as the mean of ours and of theirs."""
    ours: list[list[float]] = []
    theirs: list[list[float]] = []
    for seed in range(1, runs + 1):
        flags = ["--nodes", NODES, "--flows", 5, "--start", "20..30", "--duration", SECONDS, "--seed", seed]
        flags += SCENARIOS[name].split()
        run(MANETD, "scenario", "export", "--out", ".", "--force", *flags)
        flows = "".join(
            f"{flow['src']} {flow['dst']} {flow['start_s']} {flow['interval_s']} {flow['size']}\n"
            for flow in manetd_json("scenario", "show", *flags)["flows"]
        )
        began = cpu_s()
        result = manetd_json("sim", "--proto", "olsr", "--rate", "2Mb", *flags)
        packets = result["control_packets"]
        ours.append([result["pdf"], packets, (result["control_bytes"] - IP_HEADER * packets) / 1e3, cpu_s() - began])
        began = cpu_s()
        sent, delivered, packets, size = map(int, run(PROGRAM, "movement.ns", NODES, SECONDS, stdin=flows).split())
        theirs.append([100 * delivered / sent, packets, size / 1e3, cpu_s() - began])
    return [name] + [
        " / ".join(f"{mean(each[column] for each in side):.{digits}f}" for side in (ours, theirs))
        for column, digits in enumerate([1, 0, 0, 2])
    ]


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("what", choices=["olsr", "propagation"])
    cli.add_argument("--runs", type=int, default=10)
    args = cli.parse_args()
    build()
    if args.what == "propagation":
        print("Flags, height, and the loss at 50, 400 and 2,000 m; or the shares of frames below -10, -3, 0 and 3 dB")
        print(run(PROGRAM), end="")
        return
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        heading = ["Scenario", "Delivery (%), manetd / ns-3", "OLSR packets", "Their kB", "Processor (s)"]
        print_table(heading, (compare(name, args.runs) for name in SCENARIOS))


if __name__ == "__main__":
    main()
