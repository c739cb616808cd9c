"""What must stay level through the soak, and whether it did."""

import os
import statistics
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from report import Row
from rig import Cluster, Server

MIB = 1 << 20
HEADINGS = ("Gauge", "Early", "Late", "Allowed", "Highest")
ALLOWED_GROWTH = 1.1


@dataclass
class Gauge:
    name: str
    read: Callable[[], float]
    # Allowed beyond ALLOWED_GROWTH, since a small figure wanders by more than a tenth.
    slack: float
    samples: list[float] = field(default_factory=list)

    def quarter(self, number: int) -> float:
        count = len(self.samples)
        return statistics.median(self.samples[count * (number - 1) // 4 : count * number // 4])

    def allowed(self) -> float:
        """The first quarter is left out, since caches and pools fill in it."""
        return self.quarter(2) * ALLOWED_GROWTH + self.slack

    def has_grown(self) -> bool:
        return self.quarter(4) > self.allowed()

    def row(self) -> Row:
        figures = (self.quarter(2), self.quarter(4), self.allowed(), max(self.samples))
        return (self.name, *(f"{figure:,.0f}" for figure in figures))


def descriptors(server: Server) -> int:
    return len(os.listdir(f"/proc/{server.pid}/fd"))


def allocated_mib(folders: Iterable[Path]) -> float:
    total = 0
    for folder in folders:
        for parent, _, names in os.walk(folder):
            for name in names:
                with suppress(FileNotFoundError):
                    total += Path(parent, name).stat().st_blocks * 512
    return total / MIB


def unaccounted_mib(cluster: Cluster) -> float:
    """What the disks use beyond two copies of each live object."""
    status = cluster.status()
    return float(sum(disk["used_bytes"] for disk in status["disks"]) - 2 * status["object_bytes"]) / MIB


def gauges(cluster: Cluster) -> list[Gauge]:
    """The first server of each role is the one that is never restarted."""
    servers = {"Gateway": cluster.gateway, "Node": cluster.nodes[0], "Coordinator": cluster.coordinators[0]}

    def folders(*patterns: str) -> Callable[[], float]:
        return partial(allocated_mib, [path for pattern in patterns for path in cluster.work.glob(pattern)])

    return [
        *(Gauge(f"{role}'s memory, MiB", server.memory_mib, 8) for role, server in servers.items()),
        *(Gauge(f"{role}'s descriptors", partial(descriptors, server), 8) for role, server in servers.items()),
        Gauge("Unaccounted space on the disks, MiB", partial(unaccounted_mib, cluster), 64),
        Gauge("Nodes' and disks' folders, MiB", folders("node?", "disk?"), 0),
        # A log grows by 8 MiB before a snapshot lets it be cut.
        Gauge("Coordinators' folders, MiB", folders("coordinator?"), 8 * len(cluster.coordinators)),
    ]
