"""The benchmarks of multicast. Their descriptions go into --help."""

import selectors
import socket
import struct
import time
from contextlib import suppress
from typing import NamedTuple

from common import Json
from testbed import PORT, socket_on

from .job import Job
from .places import far_pairs, scattered
from .radios import address, namespace, radios
from .traffic import Flows, now

NODES, AREA, SECONDS = 16, (1000, 500), 30
GROUP, VIDEO_GROUP = "239.2.3.1", "239.9.9.9"


class Datagram(NamedTuple):
    at: float
    node: int
    size: int
    group: str = GROUP


POSITIONS = [Datagram(second + node / NODES, node, 300) for second in range(SECONDS) for node in range(NODES)]
VOICE = [Datagram(tick / 25, NODES - 1, 120) for tick in range(25 * SECONDS)]
VIDEO = [Datagram(tick / 400, 0, 1250, VIDEO_GROUP) for tick in range(400 * SECONDS)]


def member(node: int) -> socket.socket:
    own = socket.inet_aton(address(node))
    sock = socket_on({"netns": f"/run/netns/{namespace(node)}", "address": GROUP})
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP) + own)
    return sock


def play(plan: list[Datagram], flows: Flows | None = None) -> Json:
    """Counts what is sent to GROUP. With each position report, one of the unicast flows sends too."""
    sockets, selector = [member(node) for node in range(NODES)], selectors.DefaultSelector()
    for node, sock in enumerate(sockets):
        selector.register(sock, selectors.EVENT_READ, node)
    arrivals: list[tuple[int, int, float]] = []

    def listen(until: float) -> None:
        while now() < until:
            for key, _ in selector.select(until - now()):
                number, sent = struct.unpack_from("!Id", sockets[key.data].recv(2048))
                arrivals.append((key.data, number, now() - sent))

    began = now()
    for number, (at, node, size, group) in enumerate(sorted(plan)):
        listen(began + at)
        with suppress(BlockingIOError):
            sockets[node].sendto(struct.pack("!Id", number, now()).ljust(size), (group, PORT))
        if flows and size == POSITIONS[0].size:
            flows.send(node % len(flows.pairs))
            flows.listen(0)
    listen(now() + 2)
    delays = sorted({(node, number): delay for node, number, delay in reversed(arrivals)}.values())
    return {
        "pdf": round(100 * len(delays) / sum(each.group == GROUP for each in plan) / (NODES - 1), 2),
        "duplicates": len(arrivals) - len(delays),
        "delay_95_ms": round(1000 * delays[len(delays) * 95 // 100]) if delays else None,
    }


def multicast(job: Job) -> Json:
    """Sixteen nodes in one group. For 30 s each sends 300 bytes a second, and one 120 bytes 25 times a second."""
    with radios(scattered(job.seed, NODES, AREA), job) as mesh:
        mesh.settle()
        time.sleep(10)
        spent = mesh.air.spent()
        result = play(POSITIONS + VOICE)
        return result | {"air_ms_per_datagram": round(1000 * (mesh.air.spent() - spent) / len(POSITIONS + VOICE), 2)}


def video(job: Job) -> Json:
    """The same, and four unicast flows, while the middle node sends 4 Mb/s to another group: what the others get."""
    places = scattered(job.seed, NODES, AREA)
    with radios(places, job) as mesh:
        mesh.settle()
        flows = Flows(far_pairs(places, 4, job.seed), 160)
        result = play(POSITIONS + VOICE + VIDEO, flows)
        for _ in range(10):
            flows.listen(now() + 0.1)
        return result | {"unicast_pdf": round(100 * flows.delivered() / sum(flows.sent), 2)}
