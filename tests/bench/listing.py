"""Whether a page of an S3 listing takes longer in a large bucket than in a small one."""

import json
import random
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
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


@contextmanager
def bucket(home: Path) -> Iterator[tuple[Cluster, dict[str, str]]]:
    """A cluster that holds nothing but the empty bucket `media`, and a key for it."""
    home.mkdir()
    with Cluster(home) as cluster:
        cluster.start([f"{home}/disk{n}:1GiB" for n in range(2)])
        yield cluster, json.loads(cluster.run("key", "create", "bench", "--json"))


def time_pages(*buckets: tuple[Cluster, dict[str, str]]) -> list[dict[str, float]]:
    """For each bucket, whose keys are as `fill` makes them, the median seconds for each kind of page.

    The buckets take turns request by request, so that a drift in the machine's own speed favours none.
    """
    # Each with the element that it must have so many of.
    pages = {
        "The first 1,000 keys": ({}, b"<Contents>", 1000),
        "100 keys from the middle": ({"start-after": "050/", "max-keys": "100"}, b"<Contents>", 100),
        "10 keys under a prefix": ({"prefix": "070/", "delimiter": "/", "max-keys": "10"}, b"<Contents>", 10),
        "100 folders, which hold every key": ({"delimiter": "/"}, b"<CommonPrefixes>", FOLDERS),
    }
    times: list[dict[str, list[float]]] = [{name: [] for name in pages} for _ in buckets]
    with ExitStack() as stack:
        connections = [stack.enter_context(closing(Connection(it.gateway.address, key))) for it, key in buckets]
        turns = list(zip(connections, times, strict=True))
        for name, (options, element, count) in [*pages.items()] * RUNS:
            for s3, taken in random.sample(turns, len(turns)):
                began = time.monotonic()
                body = s3.request("GET", "/media", {"list-type": "2", **options})
                taken[name].append(time.monotonic() - began)
                if body.count(element) != count:
                    raise RuntimeError(f"{name}: the page has {body.count(element)} entries")
    return [{name: statistics.median(seconds) for name, seconds in taken.items()} for taken in times]


def listing(work: Path) -> None:
    """A page of an S3 listing, in buckets of 1,000 and 100,000 objects."""
    with bucket(work / "listing-small") as few, bucket(work / "listing-large") as many:
        fill(*few, "", SMALL)
        fill(*many, "", LARGE)
        small, large = time_pages(few, many)
    rows: list[Row] = [
        (name, f"{small[name] * 1e3:.2f} ms", f"{large[name] * 1e3:.2f} ms", f"{large[name] / small[name]:.2f}")
        for name in small
    ]
    write_table("listing", ("Page", f"{SMALL:,} objects", f"{LARGE:,} objects", "Ratio"), rows)
    if slow := [name for name in small if large[name] > MOST_RATIO * small[name]]:
        raise SystemExit(f"bench: more than {MOST_RATIO} times as slow in the large bucket: {slow}")
