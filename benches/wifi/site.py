"""What lies between the radios, and how they differ."""

import math
import random
from itertools import combinations

from .places import Pair, Place

# The standard deviation of a shadow, and about how far one has to walk to leave it.
SHADOW_DB, SHADOW_METRES = 5, 60


class Site:
    """Open ground and identical radios, so that a signal tells all about a link."""

    def __init__(self, radios: int, seed: int) -> None:
        self.radios, self.seed = radios, seed

    def orders(self) -> list[str]:
        """For air.c, once."""
        return []

    def shadows(self, _places: list[Place]) -> dict[Pair, float]:
        """The decibels lost between each two places."""
        return {}


class Rough(Site):
    """Buildings and trees, and stronger cards that differ. A signal then says only roughly what a link carries."""

    def __init__(self, radios: int, seed: int) -> None:
        super().__init__(radios, seed)
        self.waves: dict[Pair, list[list[float]]] = {}

    def draw(self, *name: object) -> random.Random:
        return random.Random(f"{self.seed} {name}")

    def card(self, radio: int) -> str:
        draw = self.draw(radio)
        louder, noisier, misreported = draw.gauss(8, 2), min(8, draw.expovariate(1 / 2)), draw.gauss(0, 3)
        return f"c {radio} {louder:.1f} {noisier:.1f} {misreported:.1f}"

    def orders(self) -> list[str]:
        pairs = combinations(range(self.radios), 2)
        echoes = (f"e {a} {b} {min(12, self.draw(a, b, 'echo').expovariate(1 / 3.5)):.1f}" for a, b in pairs)
        return [*map(self.card, range(self.radios)), *echoes, "f 2 2.5 300"]

    def shadows(self, places: list[Place]) -> dict[Pair, float]:
        return {(a, b): self.shadow((a, b), [*places[a], *places[b], 1]) for a, b in combinations(range(len(places)), 2)}

    def shadow(self, pair: Pair, ends: list[float]) -> float:
        """A sum of four waves, so that it changes smoothly as either end moves."""
        if pair not in self.waves:
            draw = self.draw(*pair, "shadow")
            self.waves[pair] = [
                [*(draw.gauss(0, 1 / SHADOW_METRES) for _ in range(4)), draw.uniform(0, math.tau)] for _ in range(4)
            ]
        phases = (sum(a * b for a, b in zip(wave, ends, strict=True)) for wave in self.waves[pair])
        return SHADOW_DB / math.sqrt(2) * sum(map(math.cos, phases))


SITES = {"open": Site, "rough": Rough}
