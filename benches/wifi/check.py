"""The short run for CI. It judges behaviour, and the guest's clock keeps the machine's speed out of it."""

import json
import subprocess
import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import mean
from typing import Any

from common import MANETD, Json, run

from .job import Job
from .places import signal_at
from .radios import FORWARDING, address, inside, radios, shell
from .traffic import download

# One step carries 36 Mb/s. Hellos cross all three, but data does so only at about 1 Mb/s.
STEP_M = 100
LINE = [0, 1, 2, 3]
TCP_S = 8
LEAST_SHARE = 0.7
SIGNAL_TOLERANCE_DB = 5
METRICS, MAP = "127.0.0.1:9100", "127.0.0.1:8080"


def ask(*words: str) -> Any:
    """The answer of manetd on node 0. `doctor` gives one even when it fails."""
    return json.loads(subprocess.run([*inside(0), MANETD, *words, "--json"], stdout=subprocess.PIPE, check=False).stdout)


def path(source: int, target: int) -> list[int]:
    """As the kernels would forward a packet. It ends early where one has no route of the daemon's."""
    nodes, found = {address(node): node for node in LINE}, [source]
    while found[-1] != target and len(found) <= len(LINE):
        # Not through the guest's shell, which would run BusyBox's own `ip`.
        route = json.loads(run(*inside(found[-1]), "ip", "-j", "route", "get", address(target)))[0]
        if route["dev"] != "wlan0":
            break
        found.append(nodes[route.get("gateway", route["dst"])])
    return found


def link_faults() -> Iterator[str]:
    rows = {row["address"]: row for row in ask("neighbours")}
    near, far = (rows.get(address(node), {}) for node in (1, 3))
    if not far:
        yield "the ends do not hear each other, so no long link tempts"
    expected = signal_at(STEP_M)
    if abs((near.get("signal_dbm") or 0) - expected) > SIGNAL_TOLERANCE_DB:
        yield f"`neighbours` should show a signal_dbm near {expected:.0f}: {near}"
    if not 0 < 3 * (near.get("airtime_us") or 0) < (far.get("airtime_us") or 0):
        yield f"`neighbours` should show over three times the airtime_us on the long link: {near}, {far}"


def metrics_faults() -> Iterator[str]:
    lines = shell(0, f"wget -qO- http://{METRICS}/metrics").splitlines()
    for name, least, most in (("signal_dbm", -95, -50), ("airtime_seconds", 0.0003, 0.002)):
        start = f'manetd_neighbour_{name}{{neighbour="{address(1)}"'
        values = [float(line.split()[-1]) for line in lines if line.startswith(start)]
        if len(values) != 1 or not least < values[0] < most:
            yield f"the metrics should have one {name} from {least} to {most} for the near link: {values}"


def map_faults() -> Iterator[str]:
    """Node 0 knows of the last link only from the reports of its ends."""
    for _ in range(4):
        links = json.loads(shell(0, f"wget -qO- http://{MAP}/topology.json"))["links"]
        time.sleep(2)
    ends = {address(2), address(3)}
    last: Json = next((it["properties"] for it in links if {it["source"], it["target"]} == ends), {})
    if abs((last.get("signal_dbm") or 0) - signal_at(STEP_M)) > SIGNAL_TOLERANCE_DB:
        yield f"the map should show a signal_dbm near {signal_at(STEP_M):.0f} on the last link: {last}"
    if not 12 <= (last.get("rate_mbit_s") or 0) <= 54:
        yield f"the map should show a rate_mbit_s from 12 to 54 on the last link: {last}"


def doctor_faults() -> Iterator[str]:
    findings = ask("doctor", "wlan0")
    for name in {"mode", "power", "stations"} - {each["check"] for each in findings if each["verdict"] == "ok"}:
        yield f"`doctor` does not approve the radio's {name}"
    yield from (f"`doctor` says: {each['detail']}" for each in findings if each["verdict"] == "problem")


def check(job: Job) -> Json:
    """Four nodes in a line, whose ends hear each other faintly. Fails unless manetd takes the three fast hops."""
    job = replace(job, flags=f"{job.flags} --metrics {METRICS} --web {MAP}")
    with radios([(STEP_M * node, 0) for node in LINE], job) as mesh:
        mesh.settle()
        faults = [*link_faults(), *metrics_faults(), *doctor_faults()]
        for best in (LINE, LINE[::-1]):
            if (taken := path(best[0], best[-1])) != best:
                faults.append(f"packets go by {taken}, not {best}")
        rate = mean(download([(0, 3)], TCP_S)[0])
        faults += map_faults()
        mesh.stop()
        for node in LINE:
            shell(node, FORWARDING)
        mesh.route_statically()
        static = mean(download([(0, 3)], TCP_S)[0])
    if not 0 < LEAST_SHARE * static <= rate:
        faults.append(f"TCP gets {rate:.2f} Mb/s, and {static:.2f} on static routes")
    return {"mbit_s": round(rate, 2), "static_mbit_s": round(static, 2), "faults": faults}
