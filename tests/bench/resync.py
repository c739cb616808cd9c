"""How long a sync of many small files takes when nothing has changed, beside rclone through the S3 gateway."""

import json
import os
import shutil
import statistics
import subprocess
import time
from pathlib import Path

from crowd import MISSED_TARGETS
from report import Row, write_table
from rig import Cluster

FILES = int(os.environ.get("BENCH_FILES", "100000"))
FOLDERS = 100
RUNS = 3
MOST_SECONDS = 10


def timed_sync(cluster: Cluster, source: str | Path, destination: str | Path, copies: int) -> float:
    began = time.monotonic()
    report = json.loads(cluster.run("sync", source, destination, "--delete", "--json"))
    seconds = time.monotonic() - began
    if (report["copied"], report["unchanged"], report["deleted"]) != (copies, FILES - copies, 0):
        raise RuntimeError(f"the sync copied {report['copied']} files and left {report['unchanged']}")
    return seconds


def timed_rclone(cluster: Cluster, folder: Path, *options: str) -> float:
    key = json.loads(cluster.run("key", "create", f"rclone{len(options)}", "--json"))
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": f"http://{cluster.gateway.address}"}
    remote |= {"ACCESS_KEY_ID": key["access_key"], "SECRET_ACCESS_KEY": key["secret_key"]}
    environment = {f"RCLONE_CONFIG_C_{name}": value for name, value in remote.items()} | {"PATH": os.environ["PATH"]}
    began = time.monotonic()
    command = ["rclone", "sync", "--verbose", *options, str(folder), "c:media/library"]
    log = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    if "nothing to transfer" not in log:
        raise RuntimeError(f"rclone did not find the folder unchanged: {log[-500:]}")
    return time.monotonic() - began


def resync(work: Path) -> None:
    """A first and a second sync of 100,000 small files, beside rclone."""
    if not shutil.which("rclone"):
        raise RuntimeError("this part needs rclone on the path")
    work /= "resync"
    folder = work / "library"
    for n in range(FOLDERS):
        (folder / f"{n:03}").mkdir(parents=True)
    for n in range(FILES):
        (folder / f"{n % FOLDERS:03}/{n:06}.nfo").write_bytes(os.urandom(100))
    with Cluster(work) as cluster:
        cluster.start([f"{work}/disk{n}:8GiB" for n in range(2)])
        seconds = {"`capstan sync` to the bucket, the first time": timed_sync(cluster, folder, "media/library/", FILES)}
        sides: dict[str, tuple[str | Path, str | Path]] = {
            "to the bucket": (folder, "media/library/"),
            "from the bucket": ("media/library/", folder),
        }
        for direction, names in sides.items():
            again = statistics.median(timed_sync(cluster, *names, 0) for _ in range(RUNS))
            seconds[f"`capstan sync` {direction}, again"] = again
            if again > MOST_SECONDS:
                MISSED_TARGETS.append(f"a second sync {direction} took {again:.1f} s")
        for options in ((), ("--fast-list", "--checksum")):
            command = " ".join(("rclone sync", *options))
            seconds[f"`{command}` to the bucket, again"] = timed_rclone(cluster, folder, *options)
    rows: list[Row] = [(name, f"{taken:.1f} s") for name, taken in seconds.items()]
    write_table("resync", (f"{FILES:,} files", "Time"), rows)
