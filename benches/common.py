"""What the benchmarks share. The binary is $MANETD, by default target/release/manetd."""

import json
import os
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MANETD = str(Path(os.environ.get("MANETD", Path(__file__).parents[1] / "target/release/manetd")).resolve())
PROTOCOLS = ["mdsdv", "mdsdv0", "dsdv", "aodv", "taodv", "dsr", "dream", "idream", "dst", "best", "olsr", "gpsr"]
GEOGRAPHIC = ["taodv", "dream", "idream", "gpsr"]

Json = dict[str, Any]


def run(*command: object, timeout: float = 600, stdin: str | None = None, cwd: Path | None = None) -> str:
    """The output of a command that must succeed."""
    words = [str(word) for word in command]
    done = subprocess.run(words, input=stdin, cwd=cwd, capture_output=True, text=True, timeout=timeout, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)}: {done.stderr.strip()[-500:]}")
    return done.stdout


def manetd_json(*words: object) -> Json:
    result: Json = json.loads(run(MANETD, *words, "--json"))
    return result


@dataclass
class Cost:
    cpu_s: float
    peak_mib: float
    output: str


def measure(*command: object) -> Cost:
    """What a whole process costs, its start included."""
    words = [str(word) for word in command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise SystemExit(f"{' '.join(words)} failed")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output)


def print_table(heading: list[str], rows: Iterable[list[str]]) -> None:
    """As Markdown, each row as soon as it is known."""
    print(f"| {' | '.join(heading)} |\n|{'---|' * len(heading)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
