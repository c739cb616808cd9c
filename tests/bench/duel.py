"""One row of the table of rates: Capstan and a peer take turns at the same work."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from report import Row
from transfers import Moved
from usage import metered

ROUNDS = 3
GIB = 1 << 30
HEADINGS = ("Run", "Peer", "Capstan, GiB/s", "Peer, GiB/s", "Ratio", "Servers' CPU", "Client's CPU", "Read from disk")


@dataclass
class Side:
    name: str
    servers: Sequence[int]
    transfer: Callable[[], Moved]
    rates: list[float] = field(default_factory=list)
    # The rest are for each GiB moved.
    server_seconds: list[float] = field(default_factory=list)
    client_seconds: list[float] = field(default_factory=list)
    disk_gib: list[float] = field(default_factory=list)

    def take_turn(self) -> None:
        with metered(self.servers) as usage:
            size, seconds = self.transfer()
        gib = size / GIB
        self.rates.append(gib / seconds)
        self.server_seconds.append(usage.server_seconds / gib)
        self.client_seconds.append(usage.client_seconds / gib)
        self.disk_gib.append(usage.disk_bytes / size)
        costs = f"servers {self.server_seconds[-1]:.2f} s/GiB, client {self.client_seconds[-1]:.2f} s/GiB"
        print(f"  {self.name:<22}{self.rates[-1]:.2f} GiB/s, {costs}", flush=True)


def duel(name: str, ours: Side, peer: Side) -> Row:
    print(name, flush=True)
    sides, median = (ours, peer), statistics.median
    for side in sides * ROUNDS:
        side.take_turn()
    return (
        name,
        peer.name,
        *(f"{median(side.rates):.2f} ({min(side.rates):.2f} to {max(side.rates):.2f})" for side in sides),
        f"{median(ours.rates) / median(peer.rates):.2f}",
        " / ".join(f"{median(side.server_seconds):.2f}" for side in sides),
        " / ".join(f"{median(side.client_seconds):.2f}" for side in sides),
        " / ".join(f"{median(side.disk_gib):.0%}" for side in sides),
    )
