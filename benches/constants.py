#!/usr/bin/env python3
"""What each tuned constant is worth: the change in delivery when it is halved, and when it is doubled.

A constant is tuned if its comment says "Measured". This builds a copy of the simulator in which the
environment can scale those, and prints the largest change that is over two standard errors.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import tempfile
from pathlib import Path

from common import run

ROOT = Path(__file__).parents[1]
SEEDS = range(1, 9)
MOVING = "--channel 802.11g --nodes 25 --area 900x450 --speed 15 --flows 8 --packet-rate 10 --duration 40"
SCENARIOS = {
    "on 802.11g": MOVING,
    "without station data": f"{MOVING} --set link_station_data=false",
    "on a full channel": "--rate 1Mb --speed 20 --pattern cbrgen --flows 30",
}
# The protocols that a folder's constants are tried with; the first match counts.
USERS = {"mdsdv0": "mdsdv0", "mdsdv": "mdsdv", "dsdv": "dsdv", "aodv": "aodv", "dsr": "dsr", "dream": "dream"}
USERS |= {"source_tracing": "best", "routing": "mdsdv aodv"}
TUNED = re.compile(r"^///.*Measured.*\n(?:///.*\n)*const (\w+): (\w+) = (.*);", re.MULTILINE)


def make_scalable(file: Path, label: str) -> list[str]:
    text = file.read_text()
    constants = TUNED.findall(text)
    for name, kind, value in constants:
        factor = f'std::env::var("{label}:{name}").map_or(1.0, |it| it.parse().unwrap())'
        scaled = f"{value}.mul_f64({factor})" if kind == "Duration" else f"(({value}) as f64 * {factor}) as {kind}"
        text = re.sub(rf"\b{name}\b", f"(*{name})", text).replace(
            f"const (*{name}): {kind} = {value};",
            f"static {name}: std::sync::LazyLock<{kind}> = std::sync::LazyLock::new(|| {scaled});",
        )
        file.write_text(text)
    for name, _, _ in constants:
        for child in file.parent.glob("*.rs"):
            imports, found, rest = re.split(rf"(use super::[^;]*\b{name}\b[^;]*;|\Z)", child.read_text(), maxsplit=1)
            child.write_text(imports + found + re.sub(rf"\b{name}\b", f"(*{name})", rest))
    return [f"{label}:{name}" for name, _, _ in constants]


def delivery(program: Path, proto: str, scenario: str, setting: list[str]) -> list[float]:
    command = ["env", *setting, program, "sim", "--json", "--profile", "field", "--proto", proto]
    return [json.loads(run(*command, *SCENARIOS[scenario].split(), "--seed", seed))["pdf"] for seed in SEEDS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="part of a constant's name or path")
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns("target", ".git"))
        files = sorted((copy / "src").rglob("*.rs"))
        names = [name for file in files for name in make_scalable(file, str(file.relative_to(copy / "src")))]
        os.environ["CARGO_TARGET_DIR"] = str(ROOT / "target/constants")
        run("cargo", "build", "--profile=quick", "--no-default-features", "--features=sim", cwd=copy, timeout=7200)
    program = ROOT / "target/constants/quick/manetd"
    usual: dict[tuple[str, str], list[float]] = {}
    for name in filter(lambda name: only in name, names):
        changes, has_effect = [], False
        for proto in next(users for part, users in USERS.items() if part in name).split():
            for scenario in SCENARIOS:
                if scenario == "without station data" and (proto != "mdsdv" or "routing" not in name):
                    continue
                if (proto, scenario) not in usual:
                    usual[proto, scenario] = delivery(program, proto, scenario, [])
                for verb, factor in (("halved", 0.5), ("doubled", 2)):
                    scaled = delivery(program, proto, scenario, [f"{name}={factor}"])
                    gains = [new - old for new, old in zip(scaled, usual[proto, scenario], strict=True)]
                    mean, has_effect = statistics.mean(gains), has_effect or any(gains)
                    if abs(mean) > max(0.3, 2 * statistics.stdev(gains) / len(gains) ** 0.5):
                        changes.append((abs(mean), f"{verb}, {mean:+.1f} points for {proto} {scenario}"))
        verdict = max(changes)[1] if changes else "not critical" if has_effect else "these scenarios do not use it"
        print(f"{name}: {verdict}", flush=True)


if __name__ == "__main__":
    main()
