"""Whether old versions slow the listing of a bucket."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from crowd import MISSED_TARGETS
from listing import FOLDERS, SMALL, bucket, time_pages
from report import Row, write_table
from rig import Cluster

OLD_VERSIONS = int(os.environ.get("BENCH_VERSIONS", "1000000"))
WRITERS = 4
MOST_RATIO = 1.1


def store(cluster: Cluster, files: Path, times: int) -> None:
    cluster.run("bucket", "set", "media", "--trash", "forever")
    put = cluster.command("put", *sorted(files.iterdir()), "media/")
    with ThreadPoolExecutor(WRITERS) as pool:
        list(pool.map(lambda _: subprocess.run(put, check=True, stdout=subprocess.DEVNULL), range(times)))
    cluster.run("wait")


def old_versions(work: Path) -> None:
    """A page of an S3 listing, with no old versions and with a million."""
    files = work / "old-versions-files"
    for n in range(SMALL):
        (files / f"{n % FOLDERS:03}").mkdir(parents=True, exist_ok=True)
        (files / f"{n % FOLDERS:03}/{n:06}").touch()
    with bucket(work / "no-old-versions") as fresh, bucket(work / "old-versions") as worn:
        store(fresh[0], files, 1)
        store(worn[0], files, 1 + OLD_VERSIONS // SMALL)
        count = worn[0].status()["old_versions"]
        if count < OLD_VERSIONS // SMALL * SMALL:
            raise RuntimeError(f"the bucket has only {count} old versions")
        before, after = time_pages(fresh, worn)
    rows: list[Row] = [
        (name, f"{before[name] * 1e3:.2f} ms", f"{after[name] * 1e3:.2f} ms", f"{after[name] / before[name]:.2f}")
        for name in before
    ]
    write_table("old_versions", ("Page", "No old versions", f"{count:,} old versions", "Ratio"), rows)
    MISSED_TARGETS.extend(f"old versions slow: {name}" for name in before if after[name] > MOST_RATIO * before[name])
