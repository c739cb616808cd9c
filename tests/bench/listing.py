"""Whether a page of an S3 listing takes longer in a large bucket than in a small one."""

import hashlib
import hmac
import json
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote

from report import Row, write_table
from rig import Cluster

SMALL, LARGE = 1_000, 100_000
FOLDERS = 100
WRITERS = 64
RUNS = 200
MOST_RATIO = 2
EMPTY_HASH = hashlib.sha256().hexdigest()


class Connection:
    """Signed requests with no body. A full S3 client would spend more time on a page than the cluster does."""

    def __init__(self, address: str, key: dict[str, str]) -> None:
        self.address, self.key, self.http = address, key, HTTPConnection(address, timeout=60)

    def close(self) -> None:
        self.http.close()

    def request(self, method: str, path: str, options: dict[str, str]) -> bytes:
        query = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(options.items()))
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        headers = {"host": self.address, "x-amz-content-sha256": EMPTY_HASH, "x-amz-date": now}
        names, scope = ";".join(headers), f"{now[:8]}/us-east-1/s3/aws4_request"
        lines = [method, path, query, *(f"{name}:{value}" for name, value in headers.items()), "", names, EMPTY_HASH]
        digest = hashlib.sha256("\n".join(lines).encode()).hexdigest()
        signature = f"AWS4{self.key['secret_key']}".encode()
        for text in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{digest}"]:
            signature = hmac.digest(signature, text.encode(), "sha256")
        credential = f"Credential={self.key['access_key']}/{scope}"
        headers["authorization"] = f"AWS4-HMAC-SHA256 {credential}, SignedHeaders={names}, Signature={signature.hex()}"
        self.http.request(method, f"{path}?{query}" if query else path, headers=headers)
        response = self.http.getresponse()
        body = response.read()
        if response.status != 200:
            raise RuntimeError(f"{method} {path} was answered with {response.status}: {body[:300]!r}")
        return body


def measure(work: Path, objects: int) -> dict[str, float]:
    """Median seconds for each kind of page, in a cluster that holds nothing but the one bucket."""
    work.mkdir()
    with Cluster(work) as cluster:
        cluster.start([f"{work}/disk{n}:1GiB" for n in range(2)])
        key = json.loads(cluster.run("key", "create", "bench", "--json"))

        def write(first: int) -> None:
            with closing(Connection(cluster.gateway.address, key)) as s3:
                for n in range(first, objects, WRITERS):
                    s3.request("PUT", f"/media/{n % FOLDERS:03}/{n:06}", {})

        with ThreadPoolExecutor(WRITERS) as pool:
            list(pool.map(write, range(WRITERS)))
        cluster.run("wait")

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
