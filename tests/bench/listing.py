"""Whether a page of an S3 listing takes longer in a large bucket than in a small one."""

import json
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from report import Row, write_table
from rig import Cluster
from s3 import Connection

SMALL, LARGE = 1_000, 100_000
FOLDERS = 100
WRITERS = 64
RUNS = 200
MOST_RATIO = 2


def fill(cluster: Cluster, key: dict[str, str], prefix: str, objects: int, folders: int = FOLDERS) -> None:
    """Stores empty objects in `media`, spread over folders under the prefix."""

    def write(first: int) -> None:
        with closing(Connection(cluster.gateway.address, key)) as s3:
            for n in range(first, objects, WRITERS):
                s3.request("PUT", f"/media/{prefix}{n % folders:03}/{n:06}", {})

    with ThreadPoolExecutor(WRITERS) as pool:
        list(pool.map(write, range(WRITERS)))
    cluster.run("wait")


def measure(work: Path, objects: int) -> dict[str, float]:
    """Median seconds for each kind of page, in a cluster that holds nothing but the one bucket."""
    work.mkdir()
    with Cluster(work) as cluster:
        cluster.start([f"{work}/disk{n}:1GiB" for n in range(2)])
        key = json.loads(cluster.run("key", "create", "bench", "--json"))

        fill(cluster, key, "", objects)
        return time_pages(cluster, key)


def time_pages(cluster: Cluster, key: dict[str, str]) -> dict[str, float]:
    """Median seconds for each kind of page of `media`, whose keys are as `fill` makes them."""
    # Each with the element that it must have so many of.
    pages = {
        "The first 1,000 keys": ({}, b"<Contents>", 1000),
        "100 keys from the middle": ({"start-after": "050/", "max-keys": "100"}, b"<Contents>", 100),
        "10 keys under a prefix": ({"prefix": "070/", "delimiter": "/", "max-keys": "10"}, b"<Contents>", 10),
        "100 folders, which hold every key": ({"delimiter": "/"}, b"<CommonPrefixes>", FOLDERS),
    }
    times: dict[str, list[float]] = {name: [] for name in pages}
    with closing(Connection(cluster.gateway.address, key)) as s3:
        for name, (options, element, count) in [*pages.items()] * RUNS:
            began = time.monotonic()
            body = s3.request("GET", "/media", {"list-type": "2", **options})
            times[name].append(time.monotonic() - began)
            if body.count(element) != count:
                raise RuntimeError(f"{name}: the page has {body.count(element)} entries")
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def listing(work: Path) -> None:
    """A page of an S3 listing, in buckets of 1,000 and 100,000 objects."""
    small, large = (measure(work / f"listing-{objects}", objects) for objects in (SMALL, LARGE))
    rows: list[Row] = [
        (name, f"{small[name] * 1e3:.2f} ms", f"{large[name] * 1e3:.2f} ms", f"{large[name] / small[name]:.2f}")
        for name in small
    ]
    write_table("listing", ("Page", f"{SMALL:,} objects", f"{LARGE:,} objects", "Ratio"), rows)
    if slow := [name for name in small if large[name] > MOST_RATIO * small[name]]:
        raise SystemExit(f"bench: more than {MOST_RATIO} times as slow in the large bucket: {slow}")
