"""The benchmarks. Their descriptions go into --help."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, pairwise
from statistics import mean, median

from common import Json

from .job import Job
from .places import Walk, scattered
from .radios import radios
from .traffic import Flows, download, now

RING = [(0, 0), (60, 103.8), (180, 103.8), (240, 0), (180, -103.8), (60, -103.8)]
WALL_DB = 100


def stalled(rates: list[list[float]]) -> int:
    return sum(second == 0 for each in rates for second in each)


def tcp(job: Job) -> Json:
    """Twelve scattered nodes at rest. Six distant pairs in turn run TCP for 15 s (8 s with 802.11n): their mean rate."""
    places, rates = scattered(job.seed), []
    with radios(places, job) as mesh:
        mesh.settle()
        for pair in mesh.far_pairs(6):
            mesh.favour(pair)
            rates += download([pair], 15 if job.radio == "g" else 8)
            time.sleep(3)
    means = [mean(each) for each in rates]
    return {"mbit_s": round(mean(means), 2), "each": [round(each, 2) for each in means], "stalled_s": stalled(rates)}


def busy(job: Job) -> Json:
    """The same nodes. Three TCP streams fill the channel for 40 s; three pairs send ten small datagrams a second."""
    places = scattered(job.seed)
    with radios(places, job) as mesh, ThreadPoolExecutor() as background:
        mesh.settle()
        pairs = mesh.far_pairs(6)
        flows, bulk = Flows(pairs[3:], 160), background.submit(download, pairs[:3], 40)
        time.sleep(1)
        began = now()
        flows.stream(40, 10, began)
        flows.listen(now() + 3)
        rates = bulk.result()
    return {"mbit_s": round(sum(map(mean, rates)), 2), "stalled_s": stalled(rates)} | flows.delivery(began, 10)


def outage(flows: Flows, first: int, cut: float) -> float:
    """Streams until the flow is steady again, for 40 s at most, and returns its longest silence."""
    arrived = flows.arrived[0]
    while now() - cut < 40:
        flows.stream(0.25, 100)
        if now() - cut > 1 and sum(number in arrived for number in range(flows.sent[0] - 55, flows.sent[0] - 5)) >= 48:
            break
    times = [cut, *sorted(at for number, at in arrived.items() if number >= first), now()]
    return max(later - earlier for earlier, later in pairwise(times))


def failover(job: Job) -> Json:
    """A ring of six, 100 datagrams a second across it. Five times, a wall cuts the middle link in use."""
    outages = []
    with radios(list(RING), job) as mesh:
        mesh.air.wall(((a, b) for a, b in combinations(mesh.nodes, 2) if b - a not in (1, 5)), WALL_DB)
        mesh.settle()
        flows = Flows([(0, 3)], 64)
        for turn in range(5):
            flows.stream(20 + turn / 5, 100)
            before = mesh.air.frames()
            flows.stream(0.5, 100)
            sent = [after - earlier for earlier, after in zip(before, mesh.air.frames(), strict=True)]
            link, first, cut = (1, 2) if sent[1] >= sent[5] else (4, 5), flows.sent[0], now()
            mesh.air.wall([link], WALL_DB)
            outages.append(round(outage(flows, first, cut), 3))
            mesh.air.wall([link], 0)
    return {"median_outage_s": median(outages), "outages_s": outages}


def mobility(job: Job) -> Json:
    """Twenty nodes cross 900 x 450 m at 2 to 15 m/s for 90 s; eight flows of ten 512-byte datagrams a second."""
    draw, step = random.Random(job.seed), 0.2
    walk = Walk(20, draw)
    with radios(walk.places, job) as mesh:
        mesh.settle()
        flows = Flows([(a, b) for a, b in (draw.sample(mesh.nodes, 2) for _ in range(8))], 512)
        spent, began = mesh.air.spent(), now()
        for tick, places in enumerate(walk.steps(90, step)):
            mesh.move(places)
            flows.stream(step, 10, began + tick * step)
        flows.listen(now() + 2)
        each = (mesh.air.spent() - spent) / max(1, flows.delivered())
    return flows.delivery(began, 10) | {"air_ms_per_delivered": round(1000 * each, 2)}


def idle(job: Job) -> Json:
    """The twelve nodes without traffic: each one's airtime, of which beacons are about 0.9 ms a second."""
    with radios(scattered(job.seed), job) as mesh:
        mesh.settle()
        time.sleep(30)
        spent = mesh.air.spent()
        time.sleep(60)
        return {"air_ms_per_node_s": round(1000 * (mesh.air.spent() - spent) / 60 / len(mesh.nodes), 2)}


MEASURES = [tcp, busy, failover, mobility, idle]
