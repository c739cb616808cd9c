"""What processes have used, as the kernel counts it."""

import os
import resource
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


def proc_figure(pid: int, file: str, name: str) -> int:
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def cpu_seconds(pid: int) -> float:
    user_ticks, system_ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user_ticks) + int(system_ticks)) / os.sysconf("SC_CLK_TCK")


@dataclass
class Usage:
    server_seconds: float = 0
    # Of the commands that were run to their end meanwhile.
    client_seconds: float = 0
    # What the servers read from a device, and so not from any cache of theirs or the kernel's.
    disk_bytes: int = 0


@contextmanager
def metered(servers: Sequence[int]) -> Iterator[Usage]:
    """The figures are ready when the block has ended."""
    usage = Usage()

    def count(sign: int) -> None:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        usage.client_seconds += sign * (children.ru_utime + children.ru_stime)
        usage.server_seconds += sign * sum(map(cpu_seconds, servers))
        usage.disk_bytes += sign * sum(proc_figure(pid, "io", "read_bytes") for pid in servers)

    count(-1)
    yield usage
    count(+1)
