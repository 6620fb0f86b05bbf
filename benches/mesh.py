#!/usr/bin/env python3
"""Measures manetd, babeld and BIRD side by side in `manetd lab`. Needs root, babeld, bird2 and iperf3."""

import argparse
import json
import math
import os
import random
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from common import MANETD, manetd_json, print_table, run
from testbed import DAEMONS, Lab, Streams, lab

Figures = dict[str, float]
SETTLE_S = 20


def across_grid(mesh: Lab) -> Streams:
    draw = random.Random(1)
    others = [(a, b) for a, b in (draw.sample(range(49), 2) for _ in range(18))]
    return Streams(mesh, [(0, 48), (48, 0), *others])


def converge(daemon: str) -> Figures:
    with lab("grid:7x7", daemon) as mesh:
        start, streams = time.monotonic(), across_grid(mesh)
        streams.await_all(start)
        return {"Cold start of 49 nodes (s)": max(times[0] for times in streams.arrivals) - start}


def failover(daemon: str) -> Figures:
    outages = []
    with lab("ring:6", daemon) as mesh:
        streams = Streams(mesh, [(0, 3)])
        streams.await_all(time.monotonic())
        for _ in range(3):
            streams.play(SETTLE_S + random.random(), 100)
            before = mesh.frames()
            streams.play(0.5, 100)
            sent = [after - earlier for earlier, after in zip(before, mesh.frames(), strict=True)]
            cut = [1, 2] if sent[1] > sent[5] else [4, 5]
            streams.arrivals[0].clear()
            with subprocess.Popen(
                ["sh", "-c", 'sleep 0.2; exec "$@"', "-", MANETD, "lab", "--name", mesh.name, "cut", *map(str, cut)]
            ):
                streams.play(1, 100)
            streams.await_all(time.monotonic(), rate=100)
            outages.append(max(later - earlier for earlier, later in pairwise(streams.arrivals[0])))
            mesh.order("heal")
    return {"Outage after a silent cut (s)": median(outages)}


def idle(daemon: str) -> Figures:
    seconds = 40
    with lab("grid:7x7", daemon) as mesh:
        across_grid(mesh).await_all(time.monotonic())
        time.sleep(SETTLE_S)
        processes = [Path("/proc", str(node["pid"])) for node in mesh.nodes()]

        def totals() -> tuple[int, int]:
            tasks = (task for process in processes for task in process.glob("task/*/schedstat"))
            return sum(node["bytes"] for node in mesh.nodes()), sum(int(task.read_text().split()[0]) for task in tasks)

        def memory(field: str) -> float:
            sizes = (re.findall(rf"{field}:\s+(\d+)", (each / "status").read_text())[0] for each in processes)
            return median(map(int, sizes)) / 1024

        before = totals()
        time.sleep(seconds)
        air, cpu = ((after - earlier) / seconds / 49 for earlier, after in zip(before, totals(), strict=True))
        return {
            "Idle: bytes a node and second": air,
            "Idle: CPU ms a node and second": cpu / 1e6,
            "Resident memory (MiB)": memory("VmRSS"),
            "Own memory (MiB)": memory("RssAnon"),
        }


def mobility(daemon: str) -> Figures:
    scenario = "--nodes 50 --speed 20 --flows 10 --packet-rate 10 --duration 80 --start 20..21 --channel ideal"
    results = manetd_json("lab", "run", "--daemon", daemon, *scenario.split())
    # An Ethernet frame holds 42 bytes besides a UDP payload.
    air = results["control_bytes"] + results["link_bytes"] + (512 + 42) * results["data_transmissions"]
    delivered = 512 * results["delivered"]
    return {
        "Moving at up to 20 m/s: delivered (%)": results["pdf"],
        "Moving: bytes sent for each delivered": air / delivered if delivered else math.inf,
    }


def stalls(daemon: str) -> Figures:
    """Every link of a grid loses 5% of its frames, and each second one of them stalls."""
    with lab("grid:3x3", daemon, "--loss", "5%") as mesh:
        streams = Streams(mesh, [(0, 8), (6, 2), (3, 5)])
        streams.await_all(time.monotonic())
        time.sleep(SETTLE_S)
        links = [(link["from"], link["to"]) for link in json.loads(mesh.order("status", "--json"))["links"]]
        streams.sent, streams.arrivals = 0, [[], [], []]
        script = '"$0" lab --name "$1" cut "$2" "$3"; sleep 0.2; "$0" lab --name "$1" heal "$2" "$3"'
        watchers = [
            subprocess.Popen(
                ["nsenter", f"--net={node['netns']}", "ip", "-4", "monitor", "route"], stdout=subprocess.PIPE
            )
            for node in mesh.nodes()
        ]
        for ends in random.Random(1).choices(links, k=40):
            with subprocess.Popen(["sh", "-c", script, MANETD, mesh.name, *ends], stdout=subprocess.DEVNULL):
                streams.play(1, 50)
        for watcher in watchers:
            watcher.terminate()
        changes = sum(len(watcher.communicate()[0].splitlines()) for watcher in watchers)
        return {
            "With 5% loss and 40 stalls: delivered (%)": 100 * sum(map(len, streams.arrivals)) / streams.sent,
            "With 5% loss and 40 stalls: route changes": changes,
        }


@contextmanager
def cables(flags: str | None, program: str = MANETD) -> Iterator[Callable[[], float]]:
    """Three hops of veth, which unlike the lab's radio is no bottleneck. `None` means static routes.

    Yields a function that measures TCP in Mbit/s. Both ends share one core, so that nothing depends on where they run.
    """
    with lab("line:4", "", wait_s=0) as mesh:
        nodes, daemons = mesh.nodes(), []
        inside = [["nsenter", f"--net={node['netns']}"] for node in nodes]
        for index, node in enumerate(nodes):
            run(*inside[index], "ip", "link", "set", "wlan0", "down")
            run(*inside[index], "ip", "address", "flush", "wlan0")
            if index < 3:
                run(
                    *inside[index],
                    *["ip", "link", "add", "east", "type", "veth", "peer", "name", "west", "netns"],
                    nodes[index + 1]["netns"],
                )
            sides = {"west": range(index), "east": range(index + 1, 4)}
            sides = {side: beyond for side, beyond in sides.items() if beyond}
            for side, beyond in sides.items():
                run(*inside[index], "ip", "address", "add", f"{node['address']}/16", "dev", side)
                run(*inside[index], "ip", "link", "set", side, "up")
                via = nodes[index + (1 if side == "east" else -1)]["address"]
                for far in beyond if flags is None else []:
                    run(*inside[index], "ip", "route", "add", nodes[far]["address"], "via", via, "dev", side, "onlink")
            if flags is None:
                run(*inside[index], "sysctl", "net.ipv4.ip_forward=1")
            else:
                command = [MANETD, "lab", "--name", mesh.name, "exec", str(index), "--", program, *flags.split()]
                daemons.append(subprocess.Popen([*command, *sides], stderr=subprocess.DEVNULL))
        iperf = ["taskset", "-c", str(min(os.sched_getaffinity(0))), "iperf3"]
        daemons.append(subprocess.Popen([*inside[3], *iperf, "-s"], stdout=subprocess.DEVNULL))

        def measure() -> float:
            report = json.loads(run(*inside[0], *iperf, "-c", nodes[3]["address"], "-t", 1, "-J", timeout=30))
            return float(report["end"]["sum_received"]["bits_per_second"]) / 1e6

        try:
            yield measure
        finally:
            for daemon in daemons:
                daemon.terminate()
                daemon.wait()


def throughput() -> None:
    with ExitStack() as stack:
        key = Path(stack.enter_context(TemporaryDirectory()), "key")
        run(MANETD, "keygen", key)
        tunnelled = ["--proto mdsdv --forwarding tunnel", f"--key-file {key}", "--proto dsr"]
        ways = [None, "--proto mdsdv", "--proto aodv", *tunnelled]
        measures = {way: stack.enter_context(cables(way)) for way in ways}
        time.sleep(5)
        rounds = [{way: measure() for way, measure in measures.items()} for _ in range(21)]

    def row(way: str | None) -> list[str]:
        # A shared machine's speed drifts, so a rate is only compared with one of the same round.
        shares = [rates[way] / rates[None] for rates in rounds]
        rate = median(rates[way] for rates in rounds)
        lower, _, upper = quantiles(shares)
        spread = f"{lower:.0%} to {upper:.0%}"
        return [f"`{way}`" if way else "Static routes", f"{rate:.0f}", f"{median(shares):.0%}", spread]

    print_table(["TCP over three hops", "Mbit/s", "Of static routes", "Quartiles"], map(row, ways))


TESTS: dict[str, Callable[[str], Figures]] = {
    test.__name__: test for test in (converge, failover, idle, mobility, stalls)
}


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("tests", nargs="+", choices=[*TESTS, "throughput"])
    cli.add_argument(
        "--daemon",
        nargs="+",
        default=["manetd", "babeld", "babeld-fast", "bird"],
        help=f"{', '.join(DAEMONS)}, or a shell command",
    )
    args = cli.parse_args()
    for test in args.tests:
        if test == "throughput":
            throughput()
            continue
        columns = [TESTS[test](DAEMONS.get(name, name)) for name in args.daemon]
        print_table(["", *args.daemon], ([row, *(f"{each[row]:.3g}" for each in columns)] for row in columns[0]))


if __name__ == "__main__":
    main()
