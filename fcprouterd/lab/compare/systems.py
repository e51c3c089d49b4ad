"""The contenders, each on a lab of its own with the same nodes, wires and addresses."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from msgspec.structs import replace

from fcprouterd.lab.compare import frr
from fcprouterd.lab.compare.crossings import Crossing, in_captures
from fcprouterd.lab.lab import Lab
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.network import Network

TITLES = {
    "fcp": "FCP",
    "fcp-no-notices": "FCP without notices",
    "fcp-no-hold": "FCP as published (no notices, no holding)",
    "frr-stock": "FRR stock, BFD 300 ms",
    "frr-50ms": "FRR tuned, BFD 50 ms",
    "frr-10ms": "FRR tuned, BFD 10 ms",
}
CONTROL = ("hellos", "acks", "updates")

LEASES_END = 30.0  # seconds at most; one ends after 3.5 with no traffic


class System(Protocol):
    lab: Lab

    def settle(self) -> bool:
        """Waits until the whole network is in use again, and says whether it is."""

    def counters(self, router: str) -> dict[str, int]:
        """Messages of the kinds in CONTROL, and whatever else helps to explain a result."""

    def crossings(self) -> contextlib.AbstractContextManager[list[Crossing]]:
        """The packets that cross any link during the block."""

    def router_start(self, name: str) -> None: ...
    def router_stop(self, name: str) -> None: ...
    def router_kill(self, name: str) -> None: ...
    def router_freeze(self, name: str) -> None: ...


class Fcp:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab

    def settle(self) -> bool:
        with contextlib.suppress(FcpError):
            self.lab.wait_for_links()
            # An ingress that still steers round the last trial's fault would be spared the next.
            end = time.monotonic() + LEASES_END
            while time.monotonic() < end:
                if not any(self.lab.request(name, "notices") for name in self.lab.network.routers):
                    return True
                time.sleep(0.1)
        return False

    def counters(self, router: str) -> dict[str, int]:
        answer = self.lab.request(router, "counters")
        counts = answer["counts"]
        told = (
            "detoured",
            "rescued",
            "resent",
            "suspicions",
            "link_failures",
            "hold_overflow",
            "hold_expired",
        )
        return {
            "hellos": counts["hellos_sent"] + counts["handshakes"],
            "acks": counts["acks_sent"],
            "updates": counts["maps_received"] + counts["deltas_received"],
            **{name: counts[name] for name in told},
            **{f"drops.{reason}": count for reason, count in answer["drops"].items()},
        }

    def crossings(self) -> contextlib.AbstractContextManager[list[Crossing]]:
        return in_captures(self.lab)

    def router_start(self, name: str) -> None:
        self.lab.router_start(name)

    def router_stop(self, name: str) -> None:
        self.lab.router_stop(name)

    def router_kill(self, name: str) -> None:
        self.lab.router_kill(name)

    def router_freeze(self, name: str) -> None:
        self.lab.router_freeze(name)


@contextlib.contextmanager
def running(name: str, network: Network, delays: bool, note: Callable[[str], None]) -> Iterator[System]:
    if name not in frr.TUNINGS:
        config = {"hold": False} if name == "fcp-no-hold" else {}
        network = network if name == "fcp" else replace(network, notices=False)
        with Lab(network, delays=delays, config=config, note=note) as lab:
            yield Fcp(lab)
        return
    with (
        Lab(network, delays=delays, daemons=False, note=note) as lab,
        contextlib.closing(frr.Frr(lab, frr.TUNINGS[name])) as system,
    ):
        system.start()
        yield system
