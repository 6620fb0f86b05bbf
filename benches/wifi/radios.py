"""The guest's nodes: each is a network namespace with one mac80211 radio, wlan0, and the routing under test."""

import shlex
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common import GEOGRAPHIC, MANETD, run

from .air import Air
from .image import TC_MODULES
from .job import BATMAN, Job
from .places import Place, first_hops

FILES = Path("/tmp")
METRES_PER_DEGREE = 111_195
BABEL_LINKS = {"babeld": "type wireless", "babeld-fast": "type wired split-horizon false hello-interval 0.1"}
FORWARDING = (
    "cd /proc/sys/net/ipv4; echo 1 > ip_forward; echo 0 > conf/all/send_redirects; echo 0 > conf/wlan0/send_redirects"
)


def address(node: int) -> str:
    return f"10.77.0.{node + 1}"


def namespace(node: int) -> str:
    return f"node-{node}"


def inside(node: int) -> list[str]:
    return ["ip", "netns", "exec", namespace(node)]


def shell(node: int, script: str) -> str:
    return run(*inside(node), "sh", "-ec", script)


def set_up(node: int, job: Job) -> str:
    forwards, rate = int(job.daemon == "hwmp"), f"mcast-rate {job.broadcast_rate:g}"
    if forwards or job.mode == "mesh":
        mode, join = "mp", f"mesh join air freq 2412 NOHT {rate} mesh_fwding={forwards} mesh_nolearn={1 - forwards}"
    else:
        mode, join = "ibss", f"ibss join air 2412 NOHT fixed-freq 02:ca:fe:00:00:01 beacon-interval 1000 {rate}"
    script = [
        f"ip link set wlan{node} name wlan0",
        f"iw wlan0 set type {mode}",
        "ip link set lo up",
        f"ip link set wlan0 mtu {1532 if job.daemon in BATMAN else 1500} up",
        f"iw wlan0 {join}",
    ]
    if job.daemon in BATMAN:
        script += [
            f"batctl meshif bat0 interface create ra {BATMAN[job.daemon]}",
            "batctl meshif bat0 interface add wlan0",
            f"ip address add {address(node)}/16 dev bat0",
            "ip link set bat0 up",
        ]
    elif forwards or job.protocol:
        script += [f"ip address add {address(node)}/16 dev wlan0"]
    else:
        script += [f"ip address add {address(node)}/32 dev wlan0", FORWARDING]
    return "; ".join(script)


def daemon_command(node: int, job: Job) -> list[str]:
    """Empty where the kernel does the routing."""
    if job.protocol:
        position = ["--position", f"file:{FILES}/{node}.position"] if job.protocol in GEOGRAPHIC else []
        return [MANETD, "--proto", job.protocol, *position, *shlex.split(job.flags), "wlan0"]
    if job.daemon in BABEL_LINKS:
        return shlex.split(
            f"babeld -c /dev/null -I '' -S {FILES}/{node}.state -C 'default {BABEL_LINKS[job.daemon]}' "
            "-C 'redistribute local ip 10.77.0.0/16' -C 'redistribute local deny' wlan0"
        )
    return []


class Radios:
    def __init__(self, places: list[Place], job: Job) -> None:
        self.places, self.job, self.nodes = places, job, range(len(places))
        self.daemons: dict[int, subprocess.Popen[bytes]] = {}
        run("modprobe", "mac80211_hwsim", f"radios={len(places)}")
        run("modprobe", "-a", *TC_MODULES)
        self.air = Air(len(places), job)
        self.move(places)
        # Its answer shows that the air is there before the first frame.
        self.air.totals()
        if job.daemon in BATMAN:
            run("modprobe", "batman-adv")
        for node in self.nodes:
            run("ip", "netns", "add", namespace(node))
            run("iw", "phy", f"phy{node}", "set", "netns", "name", namespace(node))
            shell(node, set_up(node, job))

    def move(self, places: list[Place]) -> None:
        self.air.move(places)
        if self.job.protocol in GEOGRAPHIC:
            for node, (x, y) in enumerate(places):
                (FILES / "draft").write_text(f"{y / METRES_PER_DEGREE:.8f},{x / METRES_PER_DEGREE:.8f}\n")
                (FILES / "draft").replace(FILES / f"{node}.position")

    def route_statically(self) -> None:
        for node in self.nodes:
            hops = first_hops(self.places, node).items()
            routes = "".join(f"route add {address(to)} via {address(via)} dev wlan0 onlink\n" for to, via in hops)
            run("ip", "-n", namespace(node), "-batch", "-", stdin=routes)

    def settle(self) -> None:
        """Starts the routing, and gives it time."""
        if self.job.daemon == "static":
            self.route_statically()
        for node in self.nodes:
            if command := daemon_command(node, self.job):
                with (FILES / f"{node}.log").open("a") as log:
                    self.daemons[node] = subprocess.Popen(
                        [*inside(node), *command], stdin=subprocess.DEVNULL, stdout=log, stderr=log
                    )
        time.sleep(self.job.settle)
        self.check_alive()

    def check_alive(self) -> None:
        for node, daemon in self.daemons.items():
            if daemon.poll() is not None:
                log = (FILES / f"{node}.log").read_text(errors="replace").strip()[-500:]
                raise SystemExit(f"{self.job.daemon} on node {node} exited with {daemon.returncode}: {log}")

    def stop(self) -> None:
        self.check_alive()
        while self.daemons:
            _, daemon = self.daemons.popitem()
            daemon.terminate()
            daemon.wait(10)


@contextmanager
def radios(places: list[Place], job: Job) -> Iterator[Radios]:
    """Nothing is cleared away: the machine ends with the job."""
    mesh = Radios(places, job)
    try:
        yield mesh
        mesh.check_alive()
    finally:
        if job.then:
            print(shell(0, f"({job.then}) 2>&1 || true"), flush=True)
