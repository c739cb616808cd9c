"""How long a large folder's rename takes, and how long it keeps other calls waiting."""

import json
import subprocess
import time
from contextlib import closing
from pathlib import Path

from crowd import MISSED_TARGETS
from listing import fill
from report import Row, write_table
from rig import Cluster
from s3 import Connection

OBJECTS = 100_000
TARGET_SECONDS = 10
PROBE_PAUSE_SECONDS = 0.01
# Each rename begins where the one before it ended.
RENAMES = {
    "To a longer name, whose keys are checked first": ("media/old", "media/longer"),
    "To a shorter name": ("media/longer", "media/new"),
    "To another bucket": ("media/new", "other/new"),
}


def rename(cluster: Cluster, probe: Connection, source: str, target: str) -> tuple[float, float]:
    """Returns the seconds that the rename took, and the longest that a look-up waited meanwhile."""
    began, longest = time.monotonic(), 0.0
    with subprocess.Popen(cluster.command("mv", "--recursive", source, target, "--json"), stdout=subprocess.PIPE) as mv:
        while mv.poll() is None:
            asked = time.monotonic()
            probe.request("HEAD", "/media/probe", {})
            longest = max(longest, time.monotonic() - asked)
            time.sleep(PROBE_PAUSE_SECONDS)
        seconds, printed = time.monotonic() - began, mv.communicate()[0]
    if mv.returncode != 0 or json.loads(printed)["objects"] != OBJECTS:
        raise RuntimeError(f"renaming {source} ended with {mv.returncode} and {printed!r}")
    return seconds, longest


def renaming(work: Path) -> None:
    """Renaming a folder of 100,000 objects."""
    home = work / "renaming"
    home.mkdir()
    rows: list[Row] = []
    with Cluster(home, coordinators=3) as cluster:
        cluster.start([f"{home}/disk{n}:1GiB" for n in range(2)])
        cluster.run("bucket", "create", "other")
        key = json.loads(cluster.run("key", "create", "bench", "--json"))
        fill(cluster, key, "old/", OBJECTS)
        leader = cluster.leader()
        with closing(Connection(cluster.gateway.address, key)) as probe:
            probe.request("PUT", "/media/probe", {})
            for name, (source, target) in RENAMES.items():
                seconds, longest = rename(cluster, probe, source, target)
                rows.append((name, f"{seconds:.1f} s", f"{longest * 1e3:,.0f} ms"))
                if seconds > TARGET_SECONDS:
                    MISSED_TARGETS.append(f"renaming {source} to {target} took over {TARGET_SECONDS} s")
                if cluster.leader() is not leader:
                    raise RuntimeError(f"the leader changed while {source} was renamed")
    write_table("renaming", (f"{OBJECTS:,} objects", "Time", "Longest look-up"), rows)
