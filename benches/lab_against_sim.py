#!/usr/bin/env python3
"""Plays one moving scenario with real daemons and in the simulator, for every protocol."""

import argparse
from concurrent.futures import ThreadPoolExecutor

from common import PROTOCOLS, manetd_json, print_table

SCENARIO = "--nodes 20 --area 800x500 --speed 15 --min-speed 2 --flows 5 --duration 60 --rate 2Mb --profile field"


def row(proto: str, seed: int) -> list[str]:
    flags = ["--proto", proto, "--seed", seed, *SCENARIO.split()]
    both = manetd_json("lab", "run", *flags), manetd_json("sim", *flags)
    return [proto, *(f"{each['pdf']:.1f}" for each in both), *(str(each["control_packets"]) for each in both)]


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--proto", nargs="+", choices=PROTOCOLS, default=PROTOCOLS)
    cli.add_argument("--seed", type=int, default=1)
    cli.add_argument("--at-once", type=int, default=2, help="labs that run side by side")
    args = cli.parse_args()
    heading = ["Protocol", "Delivery (%), lab", "Simulated", "Control packets, lab", "Simulated"]
    with ThreadPoolExecutor(args.at_once) as pool:
        print_table(heading, pool.map(lambda proto: row(proto, args.seed), args.proto))


if __name__ == "__main__":
    main()
