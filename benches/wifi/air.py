"""Gives orders to air.c."""

import subprocess
from collections.abc import Iterable

from .job import Job
from .places import Pair, Place


class Air:
    def __init__(self, radios: int, job: Job) -> None:
        self.radios = radios
        command = ["chrt", "-f", "50", "air", str(radios), str(job.seed), str(job.signal_error)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert self.process.stdin and self.process.stdout
        self.orders, self.answers = self.process.stdin, self.process.stdout

    def order(self, lines: Iterable[str]) -> None:
        self.orders.write("".join(f"{line}\n" for line in lines))
        self.orders.flush()

    def move(self, places: list[Place]) -> None:
        self.order(f"p {node} {x} {y}" for node, (x, y) in enumerate(places))

    def wall(self, pairs: Iterable[Pair], decibels: float) -> None:
        self.order(f"w {a} {b} {decibels}" for a, b in pairs)

    def totals(self) -> list[int]:
        self.order(["s"])
        figures = list(map(int, self.answers.readline().split()))
        if len(figures) != 2 * self.radios:
            raise SystemExit("the air has stopped")
        return figures

    def spent(self) -> float:
        """Seconds that all nodes have sent for, retries and beacons included."""
        return sum(self.totals()[::2]) / 1e6

    def frames(self) -> list[int]:
        """How many each node has sent."""
        return self.totals()[1::2]
