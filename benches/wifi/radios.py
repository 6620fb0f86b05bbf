"""The guest's nodes: each is a network namespace with one or two mac80211 radios, and the routing under test."""

import shlex
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common import GEOGRAPHIC, MANETD, run

from .air import SLOW_AIR, Air
from .image import TC_MODULES
from .job import BATMAN, RADIOS, Job
from .paths import best_paths
from .places import Pair, Place, far_pairs

FILES = Path("/tmp")
METRES_PER_DEGREE = 111_195
BABEL_LINKS = {"babeld": "type wireless", "babeld-fast": "type wired split-horizon false hello-interval 0.1"}
FORWARDING = "cd /proc/sys/net/ipv4; echo 1 > ip_forward; for each in conf/*/send_redirects; do echo 0 > $each; done"
# On rough ground, some pairs have no path as good as 1.5 Mb/s.
SLOWEST_PATH_US = 8000


def address(node: int) -> str:
    return f"10.77.0.{node + 1}"


def namespace(node: int) -> str:
    return f"node-{node}"


def inside(node: int) -> list[str]:
    return ["ip", "netns", "exec", namespace(node)]


def shell(node: int, script: str) -> str:
    return run(*inside(node), "sh", "-ec", script)


def set_up(node: int, radios: range, job: Job) -> str:
    forwards, script = int(job.daemon == "hwmp"), ["ip link set lo up"]
    for number, (device, radio, band) in enumerate(zip(job.devices, radios, job.bands, strict=True)):
        # 5 GHz has no rate below 6 Mb/s.
        rate = f"mcast-rate {max(job.broadcast_rate, 6 * number):g}"
        if forwards or job.mode == "mesh":
            routing = f"mesh_fwding={forwards} mesh_nolearn={1 - forwards}"
            mode, join = "mp", f"mesh join air freq {band.mhz} {band.name} {rate} {routing}"
        else:
            cell = "fixed-freq 02:ca:fe:00:00:01 beacon-interval 1000"
            mode, join = "ibss", f"ibss join air {band.mhz} {band.name} {cell} {rate}"
        script += [
            f"ip link set wlan{radio} name {device}",
            f"iw {device} set type {mode}",
            f"ip link set {device} mtu {1532 if job.daemon in BATMAN else 1500} up",
            f"iw {device} {join}",
        ]
        if job.daemon not in BATMAN:
            script += [f"ip address add {address(node)}/{16 if forwards or job.protocol else 32} dev {device}"]
    if job.daemon in BATMAN:
        script += [
            f"batctl meshif bat0 interface create ra {BATMAN[job.daemon]}",
            f"batctl meshif bat0 interface add {' '.join(job.devices)}",
            f"ip address add {address(node)}/16 dev bat0",
            "ip link set bat0 up",
        ]
    elif not (forwards or job.protocol):
        script += [FORWARDING]
    return "; ".join(script)


def daemon_command(node: int, job: Job) -> list[str]:
    """Empty where the kernel does the routing."""
    if job.protocol:
        position = ["--position", f"file:{FILES}/{node}.position"] if job.protocol in GEOGRAPHIC else []
        return [MANETD, "--proto", job.protocol, *position, *shlex.split(job.flags), *job.devices]
    if job.daemon in BABEL_LINKS:
        return shlex.split(
            f"babeld -c /dev/null -I '' -S {FILES}/{node}.state -C 'default {BABEL_LINKS[job.daemon]}' "
            f"-C 'redistribute local ip 10.77.0.0/16' -C 'redistribute local deny' {' '.join(job.devices)}"
        )
    return []


def route(node: int, steps: dict[int, tuple[int, int]]) -> None:
    lines = (f"route replace {address(to)} via {address(via)} dev wlan{band} onlink\n" for to, (band, via) in steps.items())
    run("ip", "-n", namespace(node), "-batch", "-", stdin="".join(lines))


class Radios:
    def __init__(self, places: list[Place], job: Job) -> None:
        self.places, self.job, self.nodes = places, job, range(len(places))
        self.daemons: dict[int, subprocess.Popen[bytes]] = {}
        run("modprobe", "mac80211_hwsim", f"radios={len(places) * len(job.bands)}")
        if len(job.bands) > 1:
            # Without a country, no radio may begin to send on 5 GHz. The kernel applies it in the background.
            run("iw", "reg", "set", "US")
            time.sleep(0.5)
        run("modprobe", "-a", *TC_MODULES)
        self.air = Air(len(places), job)
        self.move(places)
        # Its answer shows that the air is there before the first frame.
        self.air.totals()
        if job.daemon in BATMAN:
            run("modprobe", "batman-adv")
        for node in self.nodes:
            run("ip", "netns", "add", namespace(node))
            for radio in self.air.radios_of(node):
                run("iw", "phy", f"phy{radio}", "set", "netns", "name", namespace(node))
            shell(node, set_up(node, self.air.radios_of(node), job))

    def move(self, places: list[Place]) -> None:
        self.air.move(places)
        if self.job.protocol in GEOGRAPHIC:
            for node, (x, y) in enumerate(places):
                (FILES / "draft").write_text(f"{y / METRES_PER_DEGREE:.8f},{x / METRES_PER_DEGREE:.8f}\n")
                (FILES / "draft").replace(FILES / f"{node}.position")

    def far_pairs(self, count: int) -> list[Pair]:
        """The same for every kind of radio."""
        airtimes = self.air.airtimes(RADIOS["g"])
        paths = [best_paths(airtimes, node) for node in self.nodes]
        slowest = SLOWEST_PATH_US * (SLOW_AIR if self.job.quirk == "slow-air" else 1)

        def is_fit(pair: Pair) -> bool:
            return all(paths[a].get(b, (slowest, []))[0] < slowest for a, b in (pair, pair[::-1]))

        return far_pairs(self.places, count, self.job.seed, bool if self.job.site == "open" else is_fit)

    def route_statically(self) -> None:
        airtimes = self.air.airtimes(self.job.bands)
        for node in self.nodes:
            route(node, {to: path[0] for to, (_, path) in best_paths(airtimes, node).items() if path})

    def favour(self, pair: Pair) -> None:
        """With two radios the best way on depends on the way so far, so static routes suit one pair at a time."""
        if self.job.daemon == "static" and len(self.job.bands) > 1:
            airtimes = self.air.airtimes(self.job.bands)
            for source, to in (pair, pair[::-1]):
                path = best_paths(airtimes, source)[to][1]
                for at, step in zip([source, *(near for _, near in path)], path, strict=False):
                    route(at, {to: step})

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
