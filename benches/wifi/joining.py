"""`manetd --join`: a measure, and the check that CI runs."""

import os
import signal
import time
from pathlib import Path

from common import Json

from . import hwsim
from .bare import Fault, Node, bare_nodes, eventually, expect
from .job import Job
from .places import far_pairs, scattered
from .radios import FILES

# Broadcasts at 12 Mb/s cross one step and not two.
STEP_M = 170
IN_MESH, IN_CELL = 'in the 802.11s mesh "air" on channel 1', 'in the ad hoc cell "air" on channel 1'
SUPPLICANT = 'ctrl_interface=/run/wpa_supplicant/{node}/wpa_supplicant\nnetwork={{\nssid="{name}"\n{settings}\n}}\n'
SAE = 'mode=5\nfrequency=2412\nkey_mgmt=SAE\nieee80211w=2\nsae_password="{}"'


def join(job: Job) -> Json:
    """Twelve scattered nodes get nothing but `--join` and a key: how many addresses, and how many pairs talk."""
    places = scattered(job.seed)
    _air, nodes = bare_nodes(places, job, {})
    for node in nodes:
        node.start()
    time.sleep(job.settle)
    pairs = sum(nodes[a].reaches(nodes[b]) for a, b in far_pairs(places, 20, job.seed))
    return {"addresses": len({node.address() for node in nodes} - {None}), "pairs_of_20": pairs}


def supplicant(node: Node, name: str, settings: str) -> int:
    """Starts wpa_supplicant, and returns its process id."""
    file = FILES / f"{node.number}.conf"
    Path(f"/run/wpa_supplicant/{node.number}").mkdir(parents=True, exist_ok=True)
    file.write_text(SUPPLICANT.format(node=node.number, name=name, settings=settings))
    return node.spawn("wpa_supplicant", "-i", "wlan0", "-c", str(file)).pid


def end(pid: int) -> None:
    os.kill(pid, signal.SIGTERM)
    os.waitpid(pid, 0)


def obstacles(a: Node, useless: Node) -> None:
    useless.expect_refusal("neither 802.11s nor ad hoc")
    useless.expect_refusal("neither 802.11s nor ad hoc", words="doctor --join air wlan0")
    status, text = a.manetd("doctor --join air wlan0")
    expect(status == 0 and "has 802.11s and ad hoc" in text, f"`doctor` approves a bare radio: {text}")
    a.expect_refusal("no country is set", "iw reg set", words="doctor --join air --channel 36 wlan0")
    a.shell("cd /sys/class/net/wlan0/phy80211/rfkill*; echo 1 > soft")
    a.start()
    a.await_log("rfkill unblock")
    a.shell("cd /sys/class/net/wlan0/phy80211/rfkill*; echo 0 > soft")
    a.await_log(IN_MESH)


def mesh_mode(a: Node, b: Node, c: Node) -> None:
    b.start()
    c.start()
    a.await_reaching(c)
    parameters = b.shell("for it in fwding nolearn; do iw wlan0 get mesh_param mesh_$it; done; iw wlan0 get power_save")
    expect(parameters.split() == ["0", "1", "Power", "save:", "off"], f"802.11s does not route or doze: {parameters}")
    names, counts = a.shell(f"ping -c3 -s1472 {c.address()} >/dev/null; grep ^Ip: /proc/net/snmp").splitlines()
    expect(counts.split()[names.split().index("FragCreates")] == "0", "a full packet crosses whole")
    b.expect_refusal("another manetd", words="--join other --open --force wlan0")
    address = b.address()
    b.shell("iw wlan0 mesh leave")
    b.await_log(IN_MESH, times=2)
    hwsim.unplug(b.number)
    b.await_log("no such interface")
    hwsim.plug(b.number, b.modes)
    b.await_log(IN_MESH, times=3)
    a.await_reaching(c)
    expect(b.address() == address, "a replugged radio has the same address")


def mixed_fleet(a: Node, b: Node, c: Node, pi: Node) -> float:
    """Returns the seconds until a node with only ad hoc mode reaches the far end."""
    pi.start()
    took = pi.await_reaching(a)
    for node in (a, b, c, pi):
        node.await_log(IN_CELL)
    eventually("nobody is told of a difference", lambda: '"problems":[]' in pi.manetd("status --json")[1])
    c.shell("iw wlan0 ibss leave")
    c.await_log(IN_CELL, times=2)
    pi.await_reaching(a)
    c.stop()
    c.start("--wifi-mode mesh")
    c.await_log("use ad hoc mode and this one 802.11s")
    eventually("the other side tells too", lambda: "use 802.11s and this one ad hoc" in pi.manetd("status")[1])
    c.stop()
    c.start("--channel 6")
    c.await_log("are on channel 1 and this one is on 6")
    return took


def leaving(a: Node, b: Node, c: Node, pi: Node, before: str) -> None:
    address = a.address()
    for node in (c, pi):
        node.stop()
        expect(node.state() == before, f"node {node.number} is put back at exit: {node.state()}, not {before}")
    a.stop(signal.SIGKILL)
    eventually("a killed daemon's radio is put back", lambda: a.state() == before)
    a.start()
    a.await_log(f"routing as {address} {IN_CELL}")
    assert a.daemon
    os.kill(int(Path(f"/proc/{a.daemon.pid}/task/{a.daemon.pid}/children").read_text()), signal.SIGKILL)
    a.stop(signal.SIGKILL)
    expect(a.state() != before, "nothing is left to put the radio back")
    a.start()
    a.await_reaching(b)
    a.stop()
    expect(a.state() == before, f"the next daemon puts it back: {a.state()}")
    b.stop()


def high_throughput(a: Node) -> None:
    """One node at a time, since the emulated air has no 802.11n rates."""
    for mode, place in (("mesh", IN_MESH), ("adhoc", IN_CELL)):
        for flag, width in (("--ht=false", "20 MHz (no HT),"), ("", "20 MHz,"), ("--ht", "20 MHz,")):
            a.start(f"--wifi-mode {mode} {flag}")
            a.await_log(place)
            expect(f"width: {width}" in a.state(), f"{mode} {flag} has a width of {width} {a.state()}")
            a.stop()


def client(a: Node, b: Node) -> None:
    access_point = supplicant(b, "home", "mode=2\nfrequency=2412\nkey_mgmt=NONE")
    station = supplicant(a, "home", "key_mgmt=NONE\nscan_freq=2412")
    a.await_log("CTRL-EVENT-CONNECTED")
    a.expect_refusal('connected as a client to the network "home"', "wpa_supplicant holds it")
    b.expect_refusal("access point")
    # Stopped, it keeps the connection and does not fight back.
    os.kill(station, signal.SIGSTOP)
    a.start("--force")
    a.await_log(IN_MESH)
    a.stop()
    end(access_point)
    a.start()
    a.await_log("waiting: wpa_supplicant holds it")
    os.kill(station, signal.SIGCONT)
    end(station)
    a.await_log(IN_MESH)
    a.stop()


def encrypted(a: Node, b: Node, c: Node, stranger: Node) -> None:
    for node in (a, b, c):
        node.start("--wifi-mode external")
        node.await_log("no other program has joined")
        supplicant(node, "air", SAE.format("the same on every node"))
    a.await_reaching(c)
    expect(b.shell("iw wlan0 get mesh_param mesh_fwding").strip() == "0", "802.11s's own routing is off")
    stranger.start()
    stranger.await_log("use encryption")
    expect(not stranger.reaches(c), "a node without the password stays out")


def check_join(job: Job) -> Json:
    """Takes `--join` through both modes, a mixed fleet, resets, crashes, obstacles and SAE. Fails at the first fault."""
    places = [(STEP_M * node, 0.0) for node in range(5)]
    _air, nodes = bare_nodes(list(places), job, {3: [hwsim.AD_HOC], 4: []})
    a, b, c, pi, useless = nodes
    for node in nodes:
        node.shell("iw wlan0 set power_save on")
    before = a.state()
    try:
        obstacles(a, useless)
        mesh_mode(a, b, c)
        took = mixed_fleet(a, b, c, pi)
        leaving(a, b, c, pi, before)
        high_throughput(a)
        client(a, b)
        encrypted(a, b, c, pi)
    except Fault as fault:
        for node in nodes[:4]:
            print(f"--- node {node.number}\n{node.log()[-2000:] if node.daemon else ''}")
        return {"faults": [str(fault)]}
    return {"following_s": took}
