"""Where nodes stand, and what the model in air.c makes of that."""

import heapq
import math
import random
from collections.abc import Iterator
from statistics import NormalDist

Place = tuple[float, float]
Pair = tuple[int, int]

# Each rate in Mb/s with its sensitivity in dBm.
RATES = {1: -95, 2: -93, 5.5: -91, 6: -91, 9: -90, 12: -88, 18: -86, 24: -82, 36: -79, 48: -75, 54: -73}
FADING_DB = 3


def signal_at(metres: float) -> float:
    return -90 - 40 * math.log10(max(10, metres) / 250)


def airtime(metres: float) -> float:
    """Expected microseconds for a full frame to cross, at the best rate."""
    signal = signal_at(metres)

    def at_rate(rate: float) -> float:
        arrives = max(1e-9, NormalDist(signal, FADING_DB).cdf(2 * signal - RATES[rate]))
        return ((550 if rate < 6 else 180) + 12400 / rate) / arrives

    return min(map(at_rate, RATES))


def first_hops(places: list[Place], source: int) -> dict[int, int]:
    """For each other node, where the path of least airtime to it begins."""
    found: dict[int, int] = {}
    frontier = [(0.0, source, source)]
    while frontier:
        cost, at, via = heapq.heappop(frontier)
        if at not in found:
            found[at] = via
            for near, place in enumerate(places):
                hop = airtime(math.dist(places[at], place))
                heapq.heappush(frontier, (cost + hop, near, near if at == source else via))
    del found[source]
    return found


def scattered(seed: int, count: int = 12, area: Place = (600, 400)) -> list[Place]:
    """Places in the area, each within 170 m of an earlier one and 50 m from all."""
    draw, places = random.Random(seed), [(area[0] / 2, area[1] / 2)]
    while len(places) < count:
        place = (draw.uniform(0, area[0]), draw.uniform(0, area[1]))
        if 50 < min(math.dist(place, other) for other in places) < 170:
            places.append(place)
    return places


def far_pairs(places: list[Place], count: int, seed: int) -> list[Pair]:
    pairs = [(a, b) for a, here in enumerate(places) for b, there in enumerate(places) if math.dist(here, there) > 280]
    return random.Random(seed).sample(pairs, count)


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
