"""Nodes whose radios nobody has set up, for `manetd --join`."""

import json
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Iterable

from common import MANETD, run

from . import hwsim
from .air import Air
from .image import TC_MODULES
from .job import Job
from .places import Place
from .radios import FILES, inside, namespace, shell

BOTH_MODES = (hwsim.AD_HOC, hwsim.MESH_POINT, hwsim.ACCESS_POINT)
# Of the guest's clock, which skips the time in which nothing happens.
PATIENCE_S = 120
KEY = FILES / "key"


class Fault(Exception):
    pass


def expect(holds: object, what: str) -> None:
    if not holds:
        raise Fault(f"expected that {what}")


def eventually(what: str, holds: Callable[[], object]) -> float:
    """Returns how many seconds it took."""
    began = time.monotonic()
    while not holds():
        expect(time.monotonic() - began < PATIENCE_S, f"{what}, within {PATIENCE_S} s")
        time.sleep(1)
    return round(time.monotonic() - began, 1)


class Node:
    def __init__(self, number: int, modes: Iterable[int], job: Job) -> None:
        self.number, self.modes, self.job = number, modes, job
        self.log_file = FILES / f"{number}.log"
        self.daemon: subprocess.Popen[bytes] | None = None
        run("ip", "netns", "add", namespace(number))
        run("ip", "-n", namespace(number), "link", "set", "lo", "up")
        hwsim.plug(number, modes)

    def shell(self, script: str) -> str:
        return shell(self.number, script)

    def spawn(self, *command: str) -> subprocess.Popen[bytes]:
        with self.log_file.open("a") as log:
            return subprocess.Popen([*inside(self.number), *command], stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def start(self, flags: str = "") -> None:
        self.log_file.write_text("")
        flags = f"--proto {self.job.protocol} --join air --key-file {KEY} {self.job.flags} {flags}"
        self.daemon = self.spawn(MANETD, *shlex.split(flags), "wlan0")

    def stop(self, number: signal.Signals = signal.SIGTERM) -> None:
        assert self.daemon
        expect(self.daemon.poll() is None, f"the daemon of node {self.number} still runs")
        self.daemon.send_signal(number)
        self.daemon.wait(10)

    def manetd(self, words: str) -> tuple[int, str]:
        """The exit status of a command that ends by itself, and all that it printed."""
        command = [*inside(self.number), MANETD, *shlex.split(words)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False)
        return done.returncode, done.stdout + done.stderr

    def expect_refusal(self, *parts: str, words: str = "--join air --open wlan0") -> None:
        before = self.state()
        status, text = self.manetd(words)
        expect(status == 1 and all(part in text for part in parts), f"`manetd {words}` fails with {parts}: {text}")
        expect(self.state() == before, f"`manetd {words}` changes nothing")

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def await_log(self, text: str, times: int = 1) -> float:
        return eventually(f"node {self.number} logs {text!r}", lambda: self.log().count(text) >= times)

    def address(self) -> str | None:
        found = json.loads(run("ip", "-n", namespace(self.number), "-j", "-4", "address", "show", "wlan0"))
        return str(found[0]["addr_info"][0]["local"]) if found else None

    def state(self) -> str:
        """All that `--join` may change of the interface."""
        return self.shell(
            "iw wlan0 info | grep -E 'type|ssid|channel'; iw wlan0 get power_save; cat /sys/class/net/wlan0/flags; "
            "cat /sys/class/net/wlan0/mtu; "
            "ip -4 -o address show wlan0; cat /proc/sys/net/ipv4/conf/wlan0/forwarding"
        )

    def reaches(self, other: "Node") -> bool:
        target = other.address()
        ping = [*inside(self.number), "ping", "-c1", "-W1", str(target)]
        return bool(target) and subprocess.run(ping, capture_output=True, check=False).returncode == 0

    def await_reaching(self, other: "Node") -> float:
        return eventually(f"node {self.number} reaches node {other.number}", lambda: self.reaches(other))


def bare_nodes(places: list[Place], job: Job, modes: dict[int, list[int]]) -> tuple[Air, list[Node]]:
    """`modes` has those of the radios that lack some."""
    run("modprobe", "mac80211_hwsim", "radios=0")
    run("modprobe", "-a", *TC_MODULES)
    run(MANETD, "keygen", str(KEY))
    air = Air(len(places), job)
    air.move(places)
    air.totals()
    return air, [Node(number, modes.get(number, BOTH_MODES), job) for number in range(len(places))]
