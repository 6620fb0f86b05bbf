"""A `manetd lab` with any daemon in it, and numbered datagrams across it. Needs root."""

import ctypes
import fcntl
import itertools
import json
import os
import selectors
import shlex
import socket
import struct
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from common import MANETD, Json, run

BABELD = (
    'babeld -c /dev/null -I "" -S "$MANETD_LAB_DIR/state" -C "default {}" '
    '-C "redistribute local ip 10.77.0.0/16" -C "redistribute local deny" wlan0'
)
BIRD = """router id $MANETD_LAB_ADDRESS; protocol device {}
protocol static { ipv4; route $MANETD_LAB_ADDRESS/32 via \\"wlan0\\"; }
protocol kernel { ipv4 { export where source = RTS_BABEL; }; }
protocol babel { ipv4 { import all; export all; }; interface \\"wlan0\\" { type wireless; }; }"""
DAEMONS = {
    "manetd": "exec manetd wlan0",
    "manetd-paper": "exec manetd --profile paper wlan0",
    "babeld": f"exec {BABELD.format('type wireless')}",
    "babeld-fast": f"exec {BABELD.format('type wired split-horizon false hello-interval 0.1')}",
    "bird": f'cd "$MANETD_LAB_DIR"; echo "{BIRD}" >bird.conf; exec bird -f -c bird.conf -s bird.ctl',
}
PORT = 9000
# Until then an interface's IPv6 address is tentative, which would hold Babel up.
ADDRESS_CHECK_S = 2.5
LAB_NUMBERS = itertools.count()


class Lab:
    def __init__(self, name: str) -> None:
        self.name = name

    def order(self, *words: object) -> str:
        return run(MANETD, "lab", "--name", self.name, *words)

    def nodes(self) -> list[Json]:
        nodes: list[Json] = json.loads(self.order("status", "--json"))["nodes"]
        return nodes

    def frames(self) -> list[int]:
        return [node["frames"] for node in self.nodes()]


@contextmanager
def lab(layout: str, daemon: str, *flags: object, wait_s: float = ADDRESS_CHECK_S) -> Iterator[Lab]:
    """The daemons all start at the moment that this yields."""
    made = Lab(f"bench-{os.getpid()}-{next(LAB_NUMBERS)}")
    with tempfile.NamedTemporaryFile() as gate:
        fcntl.flock(gate, fcntl.LOCK_EX)
        made.order("up", layout, "--daemon", daemon and f"flock -s {shlex.quote(gate.name)} true; {daemon}", *flags)
        try:
            time.sleep(wait_s)
            fcntl.flock(gate, fcntl.LOCK_UN)
            yield made
        finally:
            made.order("down")


def socket_on(node: Json) -> socket.socket:
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home, open(node["netns"]) as there:
        if libc.setns(there.fileno(), 0):
            raise OSError(ctypes.get_errno(), "cannot enter a node")
        try:
            made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        finally:
            libc.setns(home.fileno(), 0)
    made.bind((node["address"], PORT))
    return made


class Streams:
    """One stream for each pair of nodes; `arrivals` has the times at which its datagrams came."""

    def __init__(self, mesh: Lab, pairs: list[tuple[int, int]]) -> None:
        self.nodes, self.pairs, self.sent = mesh.nodes(), pairs, 0
        self.sockets = {node: socket_on(self.nodes[node]) for node in {end for pair in pairs for end in pair}}
        self.arrivals: list[list[float]] = [[] for _ in pairs]
        self.selector = selectors.DefaultSelector()
        for each in self.sockets.values():
            self.selector.register(each, selectors.EVENT_READ, each)

    def play(self, seconds: float, rate: float) -> None:
        start = time.monotonic()
        for beat in range(1, round(seconds * rate) + 1):
            for stream, (source, target) in enumerate(self.pairs):
                self.sent += 1
                with suppress(OSError):
                    self.sockets[source].sendto(struct.pack("!I60x", stream), (self.nodes[target]["address"], PORT))
            self.listen(start + beat / rate)

    def listen(self, until: float) -> None:
        while (left := until - time.monotonic()) > 0:
            for key, _ in self.selector.select(left):
                with suppress(OSError):
                    self.arrivals[struct.unpack_from("!I", key.data.recv(99))[0]].append(time.monotonic())

    def await_all(self, since: float, rate: float = 10, limit: float = 120) -> None:
        """Sends until every stream has delivered something after `since`."""
        while not all(times and times[-1] > since for times in self.arrivals):
            if time.monotonic() > since + limit:
                raise SystemExit(f"no route after {limit} s")
            self.play(0.1, rate)
