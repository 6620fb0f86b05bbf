"""What one boot of the virtual machine is asked to do."""

from dataclasses import dataclass

BATMAN = {"batman-iv": "BATMAN_IV", "batman-v": "BATMAN_V"}
PEERS = ["static", "hwmp", *BATMAN, "babeld", "babeld-fast"]


@dataclass(frozen=True)
class Job:
    test: str
    daemon: str
    seed: int
    mode: str
    broadcast_rate: float
    signal_error: float
    settle: float
    flags: str
    then: str | None

    @property
    def protocol(self) -> str | None:
        """`None` for a peer."""
        return None if self.daemon in PEERS else self.daemon.removeprefix("manetd:")
