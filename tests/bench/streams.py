"""Thousands of slow streams from the machine's own disk, no two on the same bytes."""

import math
import shutil
from pathlib import Path

from crowd import all_smooth, watch
from report import CROWD_HEADINGS, SPEED_PAGE, Row, crowd_cells, is_wanted, write_row
from rig import CALM_SECONDS, Cluster, await_calm, title_file
from usage import metered

CROWDS = {f"{count:,} streams": count for count in (500, 5000)}
MBPS, RAMP_SECONDS, WATCH_SECONDS = 0.5, 20, 25
# Each needs 3.1 MB of a title to itself.
VIEWERS_FOR_A_TITLE = 170
# Admission sets memory aside for each stream, and the default is too little for so many.
GATEWAY_MEMORY = "5GiB"
HEADINGS = ("Crowd", *CROWD_HEADINGS[1:], "Gateway's memory", "Node's memory", "Servers' CPU", "Read from disk")


def run(work: Path, count: int) -> Row:
    work.mkdir()
    with Cluster(work) as cluster:
        cluster.start([work / "disk"])
        urls = cluster.store([MBPS] * math.ceil(count / VIEWERS_FOR_A_TITLE))
        # Started afresh, so that the streams cannot live in memory that the uploads left.
        servers = {cluster.gateway: ["--memory", GATEWAY_MEMORY], cluster.nodes[0]: []}
        for server, options in servers.items():
            server.stop()
            server.start(*options)
        await_calm([title_file(work.parent)], CALM_SECONDS)
        cluster.settle()
        idle_mib = {server: server.memory_mib() for server in servers}
        for server in servers:
            server.forget_peak_memory()
        with metered(cluster.pids()) as usage:
            outcome = watch(urls, count, f"--mbps={MBPS}", f"--ramp={RAMP_SECONDS}", f"--seconds={WATCH_SECONDS}")
        admitted = max(1, count - all_smooth(outcome).refused)
        memory = [f"{(it.peak_memory_mib() - idle) * 1024 / admitted:,.0f} KiB" for it, idle in idle_mib.items()]
    shutil.rmtree(work / "disk")
    cpu, disk = f"{usage.server_seconds * 1e3 / admitted:.1f} ms", f"{usage.disk_bytes / admitted / 1e6:.1f} MB"
    return (*crowd_cells(outcome)[1:], *memory, cpu, disk)


def streams(work: Path) -> None:
    """500 and 5,000 streams at 0.5 Mb/s on the machine's own disk, and what each costs."""
    for name in filter(is_wanted, CROWDS):
        print(name, flush=True)
        write_row("streams", HEADINGS, (name, *run(work / f"streams{CROWDS[name]}", CROWDS[name])), CROWDS, SPEED_PAGE)
