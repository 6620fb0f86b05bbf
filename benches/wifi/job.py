"""What one boot of the virtual machine is asked to do."""

from dataclasses import dataclass
from typing import NamedTuple

BATMAN = {"batman-iv": "BATMAN_IV", "batman-v": "BATMAN_V"}
PEERS = ["static", "hwmp", *BATMAN, "babeld", "babeld-fast"]


class Band(NamedTuple):
    mhz: int
    # In MHz, or 0 without 802.11n; and how iw calls that.
    width: int
    name: str


RADIOS = {
    "g": [Band(2412, 0, "NOHT")],
    "n": [Band(2412, 20, "HT20")],
    "dual": [Band(2412, 20, "HT20"), Band(5180, 40, "HT40+")],
}


@dataclass(frozen=True)
class Job:
    test: str
    daemon: str
    seed: int
    mode: str
    broadcast_rate: float
    radio: str
    site: str
    quirk: str | None
    settle: float
    flags: str
    then: str | None

    @property
    def bands(self) -> list[Band]:
        return RADIOS[self.radio]

    @property
    def devices(self) -> list[str]:
        return [f"wlan{number}" for number in range(len(self.bands))]

    @property
    def protocol(self) -> str | None:
        """`None` for a peer."""
        return None if self.daemon in PEERS else self.daemon.removeprefix("manetd:")
