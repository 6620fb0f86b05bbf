#!/usr/bin/env python3
"""Compares results and speed with ns-2 (Debian's ns2), on scenarios that manetd generates and exports."""

import argparse
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean, mean

from common import MANETD, Json, manetd_json, measure, print_table, run

SCRIPT = Path(__file__).resolve().with_name("ns2.tcl")
SECONDS = 100
SCENARIOS = {
    "at rest": (50, "--area 670x670 --mobility static --flows 10"),
    "moving": (50, "--area 670x670 --speed 20 --flows 10"),
    "loaded": (50, "--area 670x670 --speed 10 --flows 30 --pattern cbrgen"),
    "long": (50, "--area 1500x300 --speed 10 --flows 6"),
}
CONTROL = {"AODV", "DSR", "message"}


def read_trace(path: Path) -> Json:
    """The figures that `manetd sim` gives, from a trace in ns-2's old wireless format."""
    sent_at: dict[str, float] = {}
    delays: dict[str, float] = {}
    control = 0
    with path.open(errors="replace") as trace:
        for event, time, _, layer, _, packet, kind, *_ in (
            line.split() for line in trace if line[:2] in ("s ", "r ", "f ")
        ):
            if (event, layer) == ("s", "AGT"):
                sent_at[packet] = float(time)
            elif (event, layer) == ("r", "AGT"):
                delays.setdefault(packet, float(time) - sent_at[packet])
            elif event != "r" and layer == "RTR" and kind in CONTROL:
                control += 1
    return {
        "pdf": 100 * len(delays) / len(sent_at),
        "nrl": control / len(delays),
        "delay_ms": 1000 * mean(delays.values()),
    }


def compare(name: str, proto: str, runs: int, ratios: list[float]) -> list[str]:
    nodes, flags = SCENARIOS[name]
    ours: list[Json] = []
    theirs: list[Json] = []
    for seed in range(1, runs + 1):
        common = ["--duration", SECONDS, "--seed", seed]
        run(MANETD, "scenario", "export", "--out", ".", "--force", "--nodes", nodes, *flags.split(), *common)
        sim = ["sim", "--proto", proto, "--movement", "movement.ns", "--traffic", "traffic.ns", *common]
        # ns-2's DSDV never ends on a few scenarios.
        ns = ["timeout", 300, "ns", SCRIPT, ".", proto.upper(), nodes, SECONDS, seed]
        if seed == 1:
            cost = measure(MANETD, *sim, "--json")
            ratios.append(measure(*ns, "OFF").cpu_s / cost.cpu_s)
            ours.append(json.loads(cost.output))
        else:
            ours.append(manetd_json(*sim))
        run(*ns, "ON")
        theirs.append(read_trace(Path("trace")))
    both = (ours, theirs)
    return [
        name,
        proto,
        " / ".join(f"{mean(each['pdf'] for each in side):.1f}" for side in both),
        " / ".join(f"{mean(each['nrl'] for each in side):.2f}" for side in both),
        " / ".join(f"{geometric_mean(each['delay_ms'] for each in side):.0f}" for side in both),
        f"{ratios[-1]:.0f}",
    ]


def rows(protocols: list[str], runs: int) -> Iterator[list[str]]:
    ratios: list[float] = []
    for name in SCENARIOS:
        for proto in protocols:
            yield compare(name, proto, runs, ratios)
    yield ["geometric mean", "", "", "", "", f"{geometric_mean(ratios):.0f}"]


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--proto", nargs="+", choices=["dsdv", "aodv", "dsr"], default=["dsdv", "aodv", "dsr"])
    cli.add_argument("--runs", type=int, default=5)
    args = cli.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        heading = ["Scenario", "Protocol", "Delivery (%), manetd / ns-2", "NRL", "Delay (ms)", "Times as fast"]
        print_table(heading, rows(args.proto, args.runs))


if __name__ == "__main__":
    main()
