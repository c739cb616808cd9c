"""Every layout on spindles, in one table. The rows across disks are here, and those on the platter in platter.py."""

import json
import subprocess
from pathlib import Path

from layout_row import Trial, record
from platter import TRIALS as ON_THE_PLATTER
from rig import Cluster, wait_until

HITS = 2


def make_hits(cluster: Cluster) -> None:
    cluster.run("popularity", "--budget", f"{HITS * Trial.title_mib}MiB")
    for n in [*range(HITS)] * 2:
        subprocess.run(cluster.command("play", f"media/{n}"), check=True, capture_output=True)
    wait_until("the hits to be known", lambda: json.loads(cluster.run("popularity", "--json"))["titles"] == HITS)
    cluster.run("wait")


ACROSS_DISKS = [
    Trial("Random, two copies", "--copies 2", offered=210),
    Trial("Random, partly replicated", "--copies 1.25"),
    Trial("Random, one copy", "--copies 1"),
    Trial("Random, one copy and popularity", weights=[12] * HITS + [1] * (Trial.titles - HITS), prepare=make_hits),
    Trial("Striped, 3 clusters of 1", "--width 1 --copies 2", offered=210),
    Trial("Striped, 1 cluster of 3", "--width 3 --copies 2 --block-size 4MiB", offered=210),
    Trial("Chunked, 2 overlapping by 1", "--chunk 2 --overlap 1", offered=210),
    Trial(
        "Striped, 1 cluster of 4, at 1.6 Gb/s",
        "--width 4 --copies 1",
        disks=4,
        disk_size="2G",
        titles=1,
        title_mib=5120,
        mbps=1600,
        offered=2,
        ramp_seconds=1,
    ),
]


def layouts(work: Path) -> None:
    """Every layout across disks and on the platter."""
    record(work, [*ACROSS_DISKS, *ON_THE_PLATTER])
