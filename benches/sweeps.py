#!/usr/bin/env python3
"""What ten times as many runs cost `sweep`, the report and `merge`. The simulations are tiny, so the rest shows."""

import argparse
import tempfile
from pathlib import Path

from common import MANETD, measure, print_table, run

USUAL_RUNS = 1000
SHARDS = 4
BASE = '[base]\nnodes = 3\narea = "100x100"\nflows = 1\nduration = 1\n'
# The top of a sweep file, its further axes, and its runs at each speed.
SHAPES = {
    "Many runs at a point": ("runs = 100", "", 100),
    "Curves": ('runs = 100\nmetrics = ["delivery_over_time"]', "", 100),
    "Many points": ("runs = 2", "", 2),
    "Distributions": ('runs = 1\nmetrics = ["hop_distribution"]', "packet_rate = [4, 5]\n", 2),
    "Published values": ('runs = 2\npublished = "paper.csv"', "", 2),
}


def seconds(shape: str, runs: int) -> list[float]:
    top, axes, runs_at_a_speed = SHAPES[shape]
    speeds = list(range(1, 1 + runs // runs_at_a_speed))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        values = "".join(f"aodv,pdf,{speed / 100},90,1\n" for speed in speeds)
        (folder / "paper.csv").write_text(f"protocol,metric,speed,mean,ci95\n{values}")
        study = folder / "study.toml"
        study.write_text(f'protocols = ["aodv"]\n{top}\n{BASE}[axes]\n{axes}speed = {[it / 100 for it in speeds]}\n')
        for index in range(1, 1 + SHARDS):
            run(MANETD, "sweep", study, "--out", folder / "shards", "--shard", f"{index}/{SHARDS}")
        sweep = [MANETD, "sweep", str(study), "--out", str(folder / "whole"), "--threads", "1"]
        merge = [MANETD, "merge", str(folder / "shards"), "--out", str(folder / "merged")]
        # The second sweep only redraws the report.
        return [measure(*command).cpu_s for command in (sweep, sweep, merge)]


def row(shape: str) -> list[str]:
    usual, tenfold = seconds(shape, USUAL_RUNS), seconds(shape, 10 * USUAL_RUNS)
    return [shape, *(f"{small:.2f} s, ×{large / small:.0f}" for small, large in zip(usual, tenfold, strict=True))]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_table([f"{USUAL_RUNS} runs, and ten times that", "Sweep", "Report", "Merge"], map(row, SHAPES))
