"""Gives orders to air.c. It knows radios, of which each node has one for each band."""

import subprocess
from collections.abc import Callable, Iterable

from .job import Band, Job
from .paths import Airtimes
from .places import Pair, Place
from .site import SITES

SLOW_AIR = 10
QUIRKS: dict[str, Callable[[int], str]] = {
    "never-fails": lambda radio: f"q {radio} 1",
    "slow-broadcasts": lambda radio: f"q {radio} {2 * (radio % 2)}",
    "slow-air": lambda _: f"t {SLOW_AIR}",
}


class Air:
    def __init__(self, nodes: int, job: Job) -> None:
        self.nodes, self.radios = nodes, nodes * len(job.bands)
        command = ["chrt", "-f", "50", "air", str(self.radios), str(job.seed)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert self.process.stdin and self.process.stdout
        self.orders, self.answers = self.process.stdin, self.process.stdout
        self.site = SITES[job.site](self.radios, job.seed)
        self.shadows: dict[Pair, float] = {}
        self.order(self.site.orders())
        self.order(QUIRKS[job.quirk](radio) for radio in range(self.radios) if job.quirk)

    def radios_of(self, node: int) -> range:
        return range(node, self.radios, self.nodes)

    def order(self, lines: Iterable[str]) -> None:
        self.orders.write("".join(f"{line}\n" for line in lines))
        self.orders.flush()

    def ask(self, line: str, count: int) -> list[float]:
        self.order([line])
        figures = list(map(float, self.answers.readline().split()))
        if len(figures) != count:
            raise SystemExit("the air has stopped")
        return figures

    def move(self, places: list[Place]) -> None:
        self.order(f"p {radio} {x} {y}" for node, (x, y) in enumerate(places) for radio in self.radios_of(node))
        self.shadows = self.site.shadows(places)
        self.wall(self.shadows, 0)

    def wall(self, pairs: Iterable[Pair], decibels: float) -> None:
        for a, b in pairs:
            radios = zip(self.radios_of(a), self.radios_of(b), strict=True)
            self.order(f"w {x} {y} {decibels + self.shadows.get((a, b), 0):.1f}" for x, y in radios)

    def airtimes(self, bands: list[Band]) -> Airtimes:
        def table(number: int, band: Band) -> list[list[float]]:
            figures = self.ask(f"m {band.mhz} {band.width}", self.radios**2)
            radios = [self.radios_of(node)[number] for node in range(self.nodes)]
            return [[figures[a * self.radios + b] for b in radios] for a in radios]

        return [table(number, band) for number, band in enumerate(bands)]

    def totals(self) -> list[float]:
        return self.ask("s", 2 * self.radios)

    def spent(self) -> float:
        """Seconds that all radios have sent for, retries and beacons included."""
        return sum(self.totals()[::2]) / 1e6

    def frames(self) -> list[float]:
        """How many each node has sent."""
        sent = self.totals()[1::2]
        return [sum(sent[radio] for radio in self.radios_of(node)) for node in range(self.nodes)]
