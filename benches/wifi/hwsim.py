"""Plugs mac80211_hwsim radios in and out. The numbers are those of the driver's mac80211_hwsim.h."""

import ctypes
import os
import socket
import struct
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import run

from .radios import namespace

NETLINK_GENERIC, CLONE_NEWNET = 16, 0x40000000
REQUEST, ACK, ERROR = 1, 4, 2
CONTROL, GET_FAMILY, FAMILY_ID, FAMILY_NAME = 16, 3, 1, 2
NEW_RADIO, DEL_RADIO = 4, 5
RADIO_NAME, PERM_ADDR, IFTYPE_SUPPORT = 17, 22, 23
# Of `enum nl80211_iftype`.
AD_HOC, MANAGED, ACCESS_POINT, MESH_POINT = 1, 2, 3, 7


def ask(family: int, command: int, attributes: dict[int, bytes], flags: int = ACK) -> bytes:
    """The answer's attributes."""
    body = struct.pack("BBxx", command, 1)
    for kind, value in attributes.items():
        body += struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC) as netlink:
        netlink.send(struct.pack("IHHII", 16 + len(body), family, REQUEST | flags, 0, 0) + body)
        answer = netlink.recv(8192)
    kind, code = struct.unpack_from("4xH10xi", answer)
    if kind == ERROR and code < 0:
        raise OSError(-code, os.strerror(-code))
    return answer[20:]


def order(command: int, attributes: dict[int, bytes]) -> None:
    found = ask(CONTROL, GET_FAMILY, {FAMILY_NAME: b"MAC80211_HWSIM\0"}, flags=0)
    (family,) = struct.unpack_from("4xH", found, found.index(struct.pack("HH", 6, FAMILY_ID)))
    ask(family, command, attributes)


def plug(node: int, modes: Iterable[int]) -> None:
    """Gives the node a wlan0 as radios come: down, in managed mode and without an address."""
    order(
        NEW_RADIO,
        {
            RADIO_NAME: f"radio{node}".encode(),
            # air.c knows a radio by this address.
            PERM_ADDR: bytes([0x42, 0, 0, 0, node, 0]),
            IFTYPE_SUPPORT: struct.pack("I", sum(1 << mode for mode in {MANAGED, *modes})),
        },
    )
    run("iw", "phy", f"radio{node}", "set", "netns", "name", namespace(node))


def unplug(node: int) -> None:
    def from_inside() -> None:
        with Path("/run/netns", namespace(node)).open() as file:
            if ctypes.CDLL(None).setns(file.fileno(), CLONE_NEWNET):
                raise OSError(f"cannot enter {file.name}")
        order(DEL_RADIO, {RADIO_NAME: f"radio{node}".encode()})

    with ThreadPoolExecutor(1) as thread:
        thread.submit(from_inside).result()
