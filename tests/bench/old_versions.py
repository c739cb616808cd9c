"""Whether old versions slow the listing of a bucket."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from crowd import MISSED_TARGETS
from listing import FOLDERS, SMALL, time_pages
from report import Row, write_table
from rig import Cluster

OLD_VERSIONS = int(os.environ.get("BENCH_VERSIONS", "1000000"))
WRITERS = 4
MOST_RATIO = 1.5


def old_versions(work: Path) -> None:
    """A page of an S3 listing, with no old versions and with a million."""
    home = work / "old-versions"
    files = home / "files"
    for n in range(SMALL):
        (files / f"{n % FOLDERS:03}").mkdir(parents=True, exist_ok=True)
        (files / f"{n % FOLDERS:03}/{n:06}").touch()
    with Cluster(home) as cluster:
        cluster.start([f"{home}/disk{n}:1GiB" for n in range(2)])
        cluster.run("bucket", "set", "media", "--trash", "forever")
        key = json.loads(cluster.run("key", "create", "bench", "--json"))
        put = cluster.command("put", *sorted(files.iterdir()), "media/")

        def store(times: int) -> None:
            with ThreadPoolExecutor(WRITERS) as pool:
                list(pool.map(lambda _: subprocess.run(put, check=True, stdout=subprocess.DEVNULL), range(times)))
            cluster.run("wait")

        store(1)
        before = time_pages(cluster, key)
        store(OLD_VERSIONS // SMALL)
        count = cluster.status()["old_versions"]
        if count < OLD_VERSIONS // SMALL * SMALL:
            raise RuntimeError(f"the bucket has only {count} old versions")
        after = time_pages(cluster, key)
    rows: list[Row] = [
        (name, f"{before[name] * 1e3:.2f} ms", f"{after[name] * 1e3:.2f} ms", f"{after[name] / before[name]:.2f}")
        for name in before
    ]
    write_table("old_versions", ("Page", "No old versions", f"{count:,} old versions", "Ratio"), rows)
    MISSED_TARGETS.extend(f"old versions slow: {name}" for name in before if after[name] > MOST_RATIO * before[name])
