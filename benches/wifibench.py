#!/usr/bin/env python3
"""Measures manetd on Linux's real Wi-Fi stack, beside 802.11s, batman-adv and babeld.

Each run boots Debian's kernel under QEMU, with mac80211_hwsim radios for each node and wifi/air.c between
them, and takes one core for a few minutes. It prints a line of JSON; a table of means follows each test.

A daemon is manetd:PROTO (the binary is $MANETD, by default target/release/manetd), hwmp (802.11s's own routing),
batman-iv, batman-v, babeld, babeld-fast, or static (the paths of least airtime, where links stay as they are).

In join and check_join the daemon sets the radios up, so only --flags changes them.
For a radio without station data, as on a Raspberry Pi, pass --flags='--set link_station_data=false'.

Needs: apt install qemu-system-x86 busybox-static cpio kmod iw iperf3 iproute2 gcc python3 wpasupplicant batctl babeld
and for --radio dual, wireless-regdb.
"""

import argparse
import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from statistics import mean

from common import PROTOCOLS, Json, print_table
from wifi.air import QUIRKS
from wifi.guest import TESTS
from wifi.job import PEERS, RADIOS, Job
from wifi.machine import Machine
from wifi.site import SITES

HEADINGS = {
    "mbit_s": "TCP (Mb/s)",
    "static_mbit_s": "On static routes (Mb/s)",
    "stalled_s": "Stalled (s)",
    "pdf": "Delivered (%)",
    "unicast_pdf": "Unicast delivered (%)",
    "duplicates": "Duplicates",
    "delay_95_ms": "Delay, 95th percentile (ms)",
    "air_ms_per_delivered": "Airtime for each delivery (ms)",
    "air_ms_per_datagram": "Airtime for each datagram (ms)",
    "median_outage_s": "Outage (s)",
    "air_ms_per_node_s": "Airtime, a node and second (ms)",
    "addresses": "Addresses",
    "pairs_of_20": "Pairs that talk, of 20",
    "following_s": "Until three nodes have followed an ad hoc one (s)",
}


def arguments() -> argparse.Namespace:
    cli = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name}: {test.__doc__}" for name, test in TESTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = cli.add_argument
    add("tests", nargs="+", choices=TESTS)
    add(
        "--daemon",
        nargs="+",
        choices=[*(f"manetd:{name}" for name in PROTOCOLS), *PEERS],
        default=["manetd:mdsdv", "static", "hwmp", "batman-iv", "babeld"],
        metavar="DAEMON",
        help="by default manetd:mdsdv static hwmp batman-iv babeld",
    )
    add("--seed", nargs="+", type=int, default=[1], help="chooses places, pairs, movement and fading")
    add("--flags", default="", help="further flags for manetd, as in --flags='--forwarding tunnel'")
    add("--mode", choices=("ibss", "mesh"), default="ibss", help="mesh is 802.11s with its own forwarding off")
    add("--broadcast-rate", type=float, default=1, metavar="MBIT", help="1 as Linux comes; mesh firmwares set 12")
    add("--radio", choices=RADIOS, default="g", help="802.11b/g; 802.11n; or that and a second on 40 MHz at 5 GHz")
    add("--site", choices=SITES, default="open", help="rough has shadows, echoes, lasting fades and cards that differ")
    add(
        "--quirk",
        choices=QUIRKS,
        help="drivers report every frame as acknowledged (rtw88); every other one broadcasts at the lowest rate "
        "(ath9k_htc); or the air is ten times slower than the rates that they report (HaLow)",
    )
    add("--settle", type=float, default=30, help="seconds between starting the daemons and measuring")
    add("--then", metavar="COMMAND", help="run this on node 0 at the end, and show what it prints")
    add("--jobs", type=int, default=1, help="how many machines run at once")
    add("--timeout", type=int, default=1800, help="seconds of this machine's time that a run may take")
    args = cli.parse_args()
    if args.radio == "dual":
        if {"check", "check_join", "join"} & set(args.tests) or args.daemon == ["hwmp"]:
            cli.error("802.11s's own routing, check, check_join and join have one radio")
        args.daemon = [daemon for daemon in args.daemon if daemon != "hwmp"]
    for test in args.tests:
        if not any(suits(test, daemon) for daemon in args.daemon):
            cli.error(f"{test} suits none of these daemons")
    return args


def suits(test: str, daemon: str) -> bool:
    if test in ("check", "check_join", "join"):
        return daemon not in PEERS
    if test in ("multicast", "video"):
        return daemon != "static" and not daemon.startswith("babeld")
    return daemon != "static" or test not in ("failover", "mobility")


def print_means(test: str, results: list[Json]) -> None:
    def cell(daemon: str, figure: str) -> str:
        values = [each.get(figure) for each in results if each["daemon"] == daemon]
        known = [value for value in values if value is not None]
        # The mean of the runs that worked would flatter.
        return f"{round(mean(known), 2):g}" if known == values else "-"

    figures = [figure for figure in HEADINGS if any(figure in each for each in results)]
    daemons = dict.fromkeys(each["daemon"] for each in results)
    rows = ([daemon, *(cell(daemon, figure) for figure in figures)] for daemon in daemons)
    print_table([f"`{test}`", *(HEADINGS[figure] for figure in figures)], rows)


def main() -> None:
    args, faults = arguments(), []
    settings = (args.mode, args.broadcast_rate, args.radio, args.site, args.quirk, args.settle, args.flags, args.then)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(args.jobs) as pool:
        daemons = [daemon for daemon in args.daemon if any(suits(test, daemon) for test in args.tests)]
        machine = Machine(Path(scratch), daemons, args.timeout, needs_country=args.radio == "dual")
        for test in args.tests:
            jobs = [Job(test, name, seed, *settings) for name in daemons if suits(test, name) for seed in args.seed]
            results = []
            for job, result in zip(jobs, pool.map(machine.boot, jobs), strict=True):
                results.append(asdict(job) | result)
                print(json.dumps(results[-1]), flush=True)
                faults += [f"{test}, {job.daemon}, seed {job.seed}: {fault}" for fault in result.get("faults", [])]
            print_means(test, results)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
