#!/usr/bin/env python3
"""Fails if the real daemon is slower than promised where virtual time cannot tell. Needs root and an idle machine."""

import argparse
import time
from collections.abc import Callable
from functools import partial

from common import MANETD, PROTOCOLS, print_table, run
from testbed import DAEMONS, Streams, lab

PATIENCE_S = 10


def reinstall() -> float:
    """The longest that routes are missing after someone has deleted them."""
    with lab("line:3", DAEMONS["manetd"], wait_s=0) as mesh:
        Streams(mesh, [(0, 2), (2, 0)]).await_all(time.monotonic())
        route = ["nsenter", f"--net={mesh.nodes()[0]['netns']}", "ip", "route"]
        ours, waits = ["table", "all", "proto", "77"], []
        for _ in range(5):
            time.sleep(1)
            before = sorted(run(*route, "show", *ours).splitlines())
            if not before:
                raise SystemExit("the daemon has no routes to delete")
            start = time.monotonic()
            run(*route, "flush", *ours)
            while sorted(run(*route, "show", *ours).splitlines()) != before and time.monotonic() < start + PATIENCE_S:
                time.sleep(0.01)
            waits.append(time.monotonic() - start)
        return max(waits)


def demo(protocol: str) -> float:
    start = time.monotonic()
    run(MANETD, "demo", "--proto", protocol)
    return time.monotonic() - start


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--proto", nargs="+", choices=PROTOCOLS, default=PROTOCOLS, help="those to run the demo with")
    promises: dict[str, tuple[Callable[[], float], float]] = {"Deleted routes are back": (reinstall, 1)}
    for protocol in cli.parse_args().proto:
        promises[f"`demo --proto {protocol}` has ended"] = (partial(demo, protocol), 30)
    results = [(what, measure(), limit) for what, (measure, limit) in promises.items()]
    print_table(["", "After (s)", "Promised (s)"], ([what, f"{took:.2f}", str(limit)] for what, took, limit in results))
    if broken := [what for what, took, limit in results if took > limit]:
        raise SystemExit(f"too slow: {', '.join(broken)}")


if __name__ == "__main__":
    main()
