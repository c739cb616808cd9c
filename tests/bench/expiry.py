"""How fast a large bucket's limits delete, and how long that keeps other calls waiting."""

import json
import os
import time
from contextlib import closing
from pathlib import Path

from listing import fill
from report import Row, write_table
from rig import Cluster
from s3 import Connection

OBJECTS = int(os.environ.get("BENCH_FILES", "100000"))
PROBE_PAUSE_SECONDS = 0.01
PROBES_PER_LOOK = 20
TIMEOUT_SECONDS = 120


def expiry(work: Path) -> None:
    """Expiring 100,000 objects."""
    home = work / "expiry"
    home.mkdir()
    with Cluster(home, coordinators=3) as cluster:
        cluster.start([f"{home}/disk{n}:1GiB" for n in range(2)])
        cluster.run("bucket", "create", "other")
        key = json.loads(cluster.run("key", "create", "bench", "--json"))
        fill(cluster, key, "old/", OBJECTS)
        began = time.monotonic()
        cluster.run("bucket", "set", "media", "--keep-for", "1s", "--dry-run")
        rows: list[Row] = [("Showing what would go", f"{time.monotonic() - began:.2f} s")]
        with closing(Connection(cluster.gateway.address, key)) as probe:
            probe.request("PUT", "/other/probe", {})
            began, longest = time.monotonic(), 0.0
            cluster.run("bucket", "set", "media", "--keep-for", "1s", "--yes")
            while json.loads(cluster.run("status", "--json"))["objects"] > 1:
                if time.monotonic() - began > TIMEOUT_SECONDS:
                    raise RuntimeError(f"the objects have not expired within {TIMEOUT_SECONDS} s")
                for _ in range(PROBES_PER_LOOK):
                    asked = time.monotonic()
                    probe.request("PUT", "/other/probe", {})
                    longest = max(longest, time.monotonic() - asked)
                    time.sleep(PROBE_PAUSE_SECONDS)
        rows.append(("Deleting them all", f"{time.monotonic() - began:.1f} s"))
        rows.append(("The longest upload to another bucket meanwhile", f"{longest * 1e3:,.0f} ms"))
    write_table("expiry", (f"{OBJECTS:,} objects", "Time"), rows)
