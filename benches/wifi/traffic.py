"""TCP streams and numbered datagrams between the guest's nodes."""

import json
import selectors
import struct
import subprocess
import time
from contextlib import suppress

from common import Json
from testbed import PORT, socket_on

from .places import Pair
from .radios import address, inside, namespace

now = time.monotonic


def download(pairs: list[Pair], seconds: int) -> list[list[float]]:
    """One TCP stream for each pair, all at once: each one's Mb/s as received, second by second."""
    ports = {str(5000 + number): pair for number, pair in enumerate(pairs)}
    servers = [
        subprocess.Popen([*inside(target), "iperf3", "-s", "-1", "-J", "-p", port], stdout=subprocess.PIPE)
        for port, (_, target) in ports.items()
    ]
    time.sleep(1)
    # Both ends are stopped from here, since iperf3's own ending needs a working route.
    clients = [
        subprocess.Popen(
            [*inside(source), "iperf3", "-c", address(target), "-p", port, "-l", "8K", "-t", str(seconds + 20)],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for port, (source, target) in ports.items()
    ]
    time.sleep(seconds + 0.5)
    for process in servers + clients:
        process.terminate()
    reports = [json.loads(server.communicate()[0] or "{}") for server in servers]
    for client in clients:
        client.kill()
    rates = [[second["sum"]["bytes"] * 8e-6 for second in report.get("intervals", [])] for report in reports]
    # A stream that connected late carried nothing until then.
    return [([0.0] * seconds + each[:seconds])[-seconds:] for each in rates]


class Flows:
    """One flow for each pair; `arrived` has the time at which each of its datagrams first came."""

    def __init__(self, pairs: list[Pair], size: int) -> None:
        self.pairs, self.size, self.sent = pairs, size, [0] * len(pairs)
        self.arrived: list[dict[int, float]] = [{} for _ in pairs]
        self.sockets = {
            node: socket_on({"netns": f"/run/netns/{namespace(node)}", "address": address(node)})
            for node in {end for pair in pairs for end in pair}
        }
        self.selector = selectors.DefaultSelector()
        for each in self.sockets.values():
            self.selector.register(each, selectors.EVENT_READ, each)

    def send(self, flow: int) -> None:
        source, target = self.pairs[flow]
        datagram = struct.pack("!II", flow, self.sent[flow]).ljust(self.size)
        with suppress(OSError):
            self.sockets[source].sendto(datagram, (address(target), PORT))
        self.sent[flow] += 1

    def listen(self, until: float) -> None:
        while True:
            for key, _ in self.selector.select(max(0, until - now())):
                with suppress(OSError):
                    flow, number = struct.unpack_from("!II", key.data.recv(2048))
                    self.arrived[flow].setdefault(number, now())
            if now() >= until:
                return

    def stream(self, seconds: float, rate: float, start: float | None = None) -> None:
        """Every flow sends `rate` datagrams a second, spread evenly."""
        start, step = start or now(), 1 / rate / len(self.pairs)
        for tick in range(round(seconds / step)):
            self.send(tick % len(self.pairs))
            self.listen(start + (tick + 1) * step)

    def delivered(self) -> int:
        return sum(map(len, self.arrived))

    def delivery(self, began: float, rate: float) -> Json:
        """For flows that have streamed without a pause since they `began`."""
        step = 1 / rate / len(self.pairs)
        delays = sorted(
            at - began - number / rate - flow * step
            for flow, arrivals in enumerate(self.arrived)
            for number, at in arrivals.items()
        )
        return {
            "pdf": round(100 * self.delivered() / sum(self.sent), 2),
            "delay_95_ms": round(1000 * delays[len(delays) * 95 // 100]) if delays else None,
        }
