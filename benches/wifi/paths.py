"""The best static paths, from airtimes that only the air can know."""

import heapq

# In microseconds for a full packet, by band, sender and receiver.
Airtimes = list[list[list[float]]]
# Each step is a band and the next node.
Path = list[tuple[int, int]]

UNUSABLE_US = 300_000


def best_paths(airtimes: Airtimes, source: int) -> dict[int, tuple[float, Path]]:
    """For each node, the path of least WCETT: the mean of its whole airtime and that on its busiest channel."""
    best: dict[int, tuple[float, Path]] = {}
    seen: dict[int, list[tuple[float, ...]]] = {}
    frontier: list[tuple[float, tuple[float, ...], int, Path]] = [(0, (0.0,) * len(airtimes), source, [])]
    while frontier:
        cost, loads, at, path = heapq.heappop(frontier)
        # A dearer path may still be the better start, if it leaves some channel freer.
        if any(all(a <= b for a, b in zip(other, loads, strict=True)) for other in seen.get(at, [])):
            continue
        seen.setdefault(at, []).append(loads)
        best.setdefault(at, (cost, path))
        for band, table in enumerate(airtimes):
            for near, airtime in enumerate(table[at]):
                more = tuple(load + airtime * (each == band) for each, load in enumerate(loads))
                if near != at and max(more) < UNUSABLE_US:
                    heapq.heappush(frontier, ((max(more) + sum(more)) / 2, more, near, [*path, (band, near)]))
    return best
