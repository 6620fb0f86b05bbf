"""Where nodes stand, and what the model in air.c makes of that."""

import math
import random
from collections.abc import Callable, Iterator

Place = tuple[float, float]
Pair = tuple[int, int]


def signal_at(metres: float) -> float:
    return -90 - 40 * math.log10(max(10, metres) / 250)


def scattered(seed: int, count: int = 12, area: Place = (600, 400)) -> list[Place]:
    """Places in the area, each within 170 m of an earlier one and 50 m from all."""
    draw, places = random.Random(seed), [(area[0] / 2, area[1] / 2)]
    while len(places) < count:
        place = (draw.uniform(0, area[0]), draw.uniform(0, area[1]))
        if 50 < min(math.dist(place, other) for other in places) < 170:
            places.append(place)
    return places


def far_pairs(places: list[Place], count: int, seed: int, is_fit: Callable[[Pair], bool] = bool) -> list[Pair]:
    pairs = [(a, b) for a, here in enumerate(places) for b, there in enumerate(places) if math.dist(here, there) > 280]
    return random.Random(seed).sample(list(filter(is_fit, pairs)), count)


class Walk:
    """Random waypoints in 900 x 450 m, at 2 to 15 m/s."""

    def __init__(self, count: int, draw: random.Random) -> None:
        self.draw = draw
        self.places = [self.somewhere() for _ in range(count)]
        self.legs = [self.leg() for _ in range(count)]

    def somewhere(self) -> Place:
        return self.draw.uniform(0, 900), self.draw.uniform(0, 450)

    def leg(self) -> tuple[Place, float]:
        return self.somewhere(), self.draw.uniform(2, 15)

    def steps(self, seconds: float, step: float) -> Iterator[list[Place]]:
        for _ in range(round(seconds / step)):
            for node, (goal, speed) in enumerate(self.legs):
                x, y = self.places[node]
                part = min(1, speed * step / math.dist((x, y), goal))
                self.places[node] = (x + (goal[0] - x) * part, y + (goal[1] - y) * part)
                if part == 1:
                    self.legs[node] = self.leg()
            yield self.places
