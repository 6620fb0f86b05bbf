#!/usr/bin/env python3
"""Times each reader at a usual size and at ten times that. A ratio near 10 means that it keeps pace."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from common import MANETD, measure, print_table

NODES = 100
Lines = Iterator[str]


def place(time: int, node: int) -> tuple[float, float]:
    return 7.25 * node + 0.5 * time, 0.25 * time + node


def samples(count: int) -> Iterator[tuple[int, int, float, float]]:
    """Time, node, x and y."""
    for index in range(count):
        time, node = divmod(index, NODES)
        yield time, node, *place(time, node)


def date(time: int) -> str:
    return f"2025-05-01T{time // 3600:02}:{time // 60 % 60:02}:{time % 60:02}Z"


def table(mark: str) -> Callable[[int], Lines]:
    def lines(count: int) -> Lines:
        yield "time,node,x,y"
        yield from (f"{t},{mark}car{n}{mark},{x},{y}" for t, n, x, y in samples(count))

    return lines


def logger(count: int) -> Lines:
    yield "time;device;lat;lon"
    for t, n, x, y in samples(count):
        yield f"{date(t)};uav{n};{50 + y / 1e5:.6f};{10 + x / 1e5:.6f}".replace(".", ",")


def cooja(count: int) -> Lines:
    return (f"{n} {t}.0 {x} {y}" for t, n, x, y in samples(count))


def ns2(count: int) -> Lines:
    return (f'$ns_ at {t} "$node_({n}) setdest {x} {y} 9"' for t, n, x, y in samples(count))


def by_node(count: int) -> Iterator[list[tuple[int, float, float]]]:
    """One track at a time, since a child's peak of memory counts its parent's."""
    return ([(time, *place(time, node)) for time in range(count // NODES)] for node in range(NODES))


def bonnmotion(count: int) -> Lines:
    return (" ".join(f"{t} {x} {y}" for t, x, y in track) for track in by_node(count))


def disaster_area(count: int) -> Lines:
    return (f"{t}\n{x}\n{y}\n0.0" for track in by_node(count) for t, x, y in track)


def gpx(count: int) -> Lines:
    yield "<gpx>"
    for track in by_node(count):
        yield "<trk>"
        for t, x, y in track:
            yield f'<trkpt lat="{50 + y / 1e5:.6f}" lon="{10 + x / 1e5:.6f}"><time>{date(t)}</time></trkpt>'
        yield "</trk>"
    yield "</gpx>"


def sumo(count: int) -> Lines:
    """Each vehicle stays for 20 s, so their number grows with the file."""
    yield "<fcd-export>"
    for t, n, x, y in samples(count):
        opening, closing = f'<timestep time="{t}">' * (n == 0), "</timestep>" * (n == NODES - 1)
        yield f'{opening}<vehicle id="{n}.{t // 20}" x="{x}" y="{y}" angle="90" speed="1" lane="a_0"/>{closing}'
    yield "</fcd-export>"


def traffic(count: int) -> Lines:
    """A flow has ten lines."""
    for flow in range(count // 10):
        yield f"set u{flow} [new Agent/UDP]\n$ns_ attach-agent $node_({flow % NODES}) $u{flow}"
        yield f"set s{flow} [new Agent/Null]\n$ns_ attach-agent $node_({NODES}) $s{flow}"
        yield f"set c{flow} [new Application/Traffic/CBR]\n$c{flow} set packetSize_ 512\n$c{flow} set interval_ 9"
        yield f'$c{flow} attach-agent $u{flow}\n$ns_ connect $u{flow} $s{flow}\n$ns_ at 1 "$c{flow} start"'


FORMATS: dict[str, Callable[[int], Lines]] = {
    "CSV": table(""),
    "CSV, quoted": table('"'),
    "CSV, dates and degrees": logger,
    "Cooja": cooja,
    "ns-2": ns2,
    "BonnMotion": bonnmotion,
    "DisasterArea": disaster_area,
    "GPX": gpx,
    "SUMO": sumo,
    "ns-2 traffic": traffic,
}


def row(name: str, count: int) -> list[str]:
    flag = "--traffic" if FORMATS[name] is traffic else "--movement"
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        for size in (count, 10 * count):
            with path.open("w") as file:
                file.writelines(f"{line}\n" for line in FORMATS[name](size))
            costs.append(measure(MANETD, "scenario", "show", flag, path))
    small, large = costs
    times = [f"{small.cpu_s:.2f}", f"{large.cpu_s:.2f}", f"{large.cpu_s / small.cpu_s:.1f}"]
    return [name, *times, f"{small.peak_mib:.0f}", f"{large.peak_mib:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200_000, help="the usual size")
    count = parser.parse_args().samples
    heading = ["Format", "CPU (s)", "Ten times as much", "Ratio", "Peak (MiB)", "Ten times as much"]
    print_table(heading, (row(name, count) for name in FORMATS))


if __name__ == "__main__":
    main()
