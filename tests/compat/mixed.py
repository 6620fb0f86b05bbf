"""Released and new daemons take turns around a ring. `run` starts this with the release's path, and any protocols."""

import json
import shlex
import socket
import struct
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import permutations, product
from pathlib import Path

from common import GEOGRAPHIC, MANETD, PROTOCOLS, Json, run
from testbed import PORT, Lab, lab, socket_on

# Odd nodes run the release. An odd size puts two new ones side by side, and lets a hop count tell the way taken.
SIZE = 7
PAIRS = [(a, b) for a, b in permutations(range(SIZE), 2) if (b - a) % SIZE not in (1, SIZE - 1)]
TTL = 32
GROUP = "239.2.3.1"
IP_RECVTTL = 12
ROUND_S = 0.1
# Each pair must deliver so many datagrams, so that traffic flows while the routes settle.
DELIVERIES = 15
LIMIT_S = 90
LABS_AT_ONCE = 3


class Ring:
    def __init__(self, mesh: Lab) -> None:
        self.mesh, self.nodes, self.phase = mesh, mesh.nodes(), 0
        self.sockets = [socket_on(node) for node in self.nodes]
        for each in self.sockets:
            each.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)

    def send(self, source: int, target: int, ttl: int) -> None:
        self.sockets[source].setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
        with suppress(OSError):
            self.sockets[source].sendto(bytes([self.phase, source]), (self.nodes[target]["address"], PORT))

    def deliver(self, when: str) -> dict[tuple[int, int], int]:
        """Sends until every distant pair delivers, and returns the hops that each one's latest datagram took."""
        self.phase += 1
        hops, deadline = {}, time.monotonic() + LIMIT_S
        counts = Counter[tuple[int, int]]()
        while waiting := [pair for pair in PAIRS if counts[pair] < DELIVERIES]:
            if time.monotonic() > deadline:
                raise SystemExit(f"{when}, these pairs do not deliver: {waiting}")
            for pair in PAIRS:
                self.send(*pair, TTL)
            time.sleep(ROUND_S)
            for target, each in enumerate(self.sockets):
                with suppress(BlockingIOError):
                    while True:
                        (phase, source), ancillary, _, _ = each.recvmsg(2, socket.CMSG_SPACE(4))
                        if phase == self.phase:
                            counts[source, target] += 1
                            hops[source, target] = TTL + 1 - struct.unpack("i", ancillary[0][2])[0]
        return hops

    def status(self, node: int) -> Json:
        status: Json = json.loads(self.mesh.order("exec", node, "--", MANETD, "status", "--json"))
        return status

    def expired(self) -> int:
        """Packets whose TTL ran out, in a kernel or in a daemon."""
        total = 0
        for index, node in enumerate(self.nodes):
            names, values = map(str.split, Path(f"/proc/{node['pid']}/net/snmp").read_text().splitlines()[:2])
            total += int(values[names.index("InHdrErrors")])
            total += self.status(index)["counters"]["dropped"].get("ttl_expired", 0)
        return total

    def expect_no_loop(self, when: str) -> None:
        if expired := self.expired():
            raise SystemExit(f"{when}, {expired} packets have looped until their TTL ran out")

    def expect_map_to_disturb_nobody(self) -> None:
        """The release is sent names and topology queries, and must take them for nothing worse than unknown."""
        deadline = time.monotonic() + LIMIT_S
        while not self.status(SIZE - 1)["counters"]["sent"].get("topology"):
            if time.monotonic() > deadline:
                raise SystemExit("the new neighbour does not relay a topology query")
            self.mesh.order("exec", 0, "--", MANETD, "topology", "--all")
        for index in range(SIZE):
            if rejected := {"malformed", "other_protocol"} & self.status(index)["counters"]["rejected"].keys():
                raise SystemExit(f"node {index} has rejected datagrams as {rejected}")

    def expect_multicast_to_disturb_nobody(self) -> None:
        """Node 0's neighbours, one released and one new, get each datagram once."""
        members = {index: socket_on(self.nodes[index] | {"address": GROUP}) for index in (1, SIZE - 1)}
        for index, member in members.items():
            membership = socket.inet_aton(GROUP) + socket.inet_aton(self.nodes[index]["address"])
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        for _ in range(DELIVERIES):
            self.sockets[0].sendto(b"all", (GROUP, PORT))
            time.sleep(ROUND_S / 4)
        time.sleep(5 * ROUND_S)
        for index, member in members.items():
            heard = 0
            with member, suppress(BlockingIOError):
                while member.recv(3):
                    heard += 1
            rejected = self.status(index)["counters"]["rejected"].keys() & {"malformed", "other_protocol", "flood"}
            if heard != DELIVERIES or rejected:
                raise SystemExit(f"node {index} got {heard} of {DELIVERIES} multicasts, and rejected {rejected}")

    def expect_expiry_to_show(self) -> None:
        """Otherwise a renamed counter would hide every loop."""
        deadline = time.monotonic() + LIMIT_S
        while not self.expired():
            if time.monotonic() > deadline:
                raise SystemExit("a packet whose TTL runs out is not counted")
            for pair in PAIRS:
                self.send(*pair, 1)
            time.sleep(ROUND_S)


def busiest_link(hops: dict[tuple[int, int], int]) -> tuple[int, int]:
    """Of the links between a released and a new daemon, the one that most pairs cross."""
    crossings = Counter[int]()
    for (source, target), count in hops.items():
        for start, end in ((source, target), (target, source)):
            if (end - start) % SIZE == count:
                crossings.update((start + step) % SIZE for step in range(count))
    del crossings[SIZE - 1]
    if not crossings:
        raise SystemExit(f"no pair takes a straight way round the ring: {hops}")
    node = crossings.most_common(1)[0][0]
    return node, node + 1


def exercise(ring: Ring, released: str, keyed: bool) -> None:
    hops = ring.deliver("at first")
    for index, node in enumerate(ring.nodes):
        program = Path(f"/proc/{node['pid']}/exe")
        if not program.samefile(released if index % 2 else MANETD) or ring.status(index)["keys"] != keyed:
            raise SystemExit(f"node {index} has the wrong program or key")
    ring.expect_no_loop("at first")
    ring.expect_map_to_disturb_nobody()
    ring.expect_multicast_to_disturb_nobody()
    link = busiest_link(hops)
    ring.mesh.order("cut", *link)
    ring.deliver(f"after the cut of {link}")
    ring.expect_no_loop(f"after the cut of {link}")
    ring.expect_expiry_to_show()


def trial(released: str, protocol: str, keyed: bool) -> bool:
    name, began = f"{protocol} {'with' if keyed else 'without'} a key", time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        flags = f"--proto {protocol}"
        if protocol in GEOGRAPHIC:
            flags += ' --position "file:$MANETD_LAB_POSITION"'
        if keyed:
            run(MANETD, "keygen", f"{scratch}/key")
            flags += f" --key-file {shlex.quote(scratch)}/key"
        old, new = (f"exec {shlex.quote(program)} {flags} wlan0" for program in (released, MANETD))
        with lab(f"ring:{SIZE}", f"if [ $((MANETD_LAB_NODE % 2)) = 1 ]; then {old}; else {new}; fi", wait_s=0) as mesh:
            try:
                exercise(Ring(mesh), released, keyed)
            except SystemExit as fault:
                logs = "".join(f"Node {node}:\n{mesh.order('log', node)[-600:]}" for node in range(SIZE))
                print(f"compat: FAILED: {name}: {fault}\n{logs}", file=sys.stderr, flush=True)
                return False
    print(f"compat: ok: {name}, in {time.monotonic() - began:.0f} s", flush=True)
    return True


def main() -> None:
    released, *protocols = sys.argv[1:]
    # Processes, since a lab is named after the one that makes it.
    with ProcessPoolExecutor(LABS_AT_ONCE) as pool:
        trials = [pool.submit(trial, released, *case) for case in product(protocols or PROTOCOLS, (False, True))]
    if failed := sum(not each.result() for each in trials):
        raise SystemExit(f"compat: {failed} of {len(trials)} trials failed")


if __name__ == "__main__":
    main()
