"""Library scanners and S3 copies on a spindle that is full of players."""

import json
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from threading import Event

from catalogue import OFFERED, SHARED_CLUSTER, TITLES, bucket_url, play, title_urls
from crowd import RAMP_SECONDS, promised, target
from report import PLAYER_HEADINGS, Row, player_cells, write_table
from rig import TITLE_BYTES
from s3 import Connection, StatusError

PROBE_BYTES, PAUSE_SECONDS = 256 << 10, 1
HEADINGS = ("Reader", "Count", "Requests", "Refused", "Failed", "Titles finished", "Read", "Longest wait")


@dataclass
class Reader:
    """One scanner or copy, at an address of its own. It stops when the players have left."""

    number: int
    signer: Connection
    done: Event
    requests: int = 0
    refused: int = 0
    failed: int = 0
    titles: int = 0
    received: int = 0
    waits: list[float] = field(default_factory=list)

    def ask(self, method: str, path: str, is_signed: bool, byte_range: str = "", most: int = TITLE_BYTES) -> None:
        """Hangs up once it has `most` bytes of the body."""
        headers = {"user-agent": "scanner"} | (self.signer.sign(method, path, "", b"") if is_signed else {})
        headers |= {"range": f"bytes={byte_range}"} if byte_range else {}
        http = HTTPConnection(self.signer.address, timeout=60, source_address=(f"127.79.0.{self.number + 1}", 0))
        began = time.monotonic()
        self.requests += 1
        try:
            http.request(method, path, headers=headers)
            response = http.getresponse()
            if response.status != (206 if byte_range else 200):
                raise StatusError(f"{method} {path}", response.status, response.read(300))
            left = min(most, response.length or 0)
            while left and not self.done.is_set():
                if not (count := len(response.read1(min(left, PROBE_BYTES)))):
                    raise ConnectionError(f"the body of {path} was cut")
                self.waits.append(time.monotonic() - began)
                began, left = time.monotonic(), left - count
                self.received += count
        finally:
            self.waits.append(time.monotonic() - began)
            http.close()

    def probe(self, path: str) -> None:
        self.ask("HEAD", path, False)
        self.ask("GET", path, False, f"0-{PROBE_BYTES - 1}")
        self.ask("GET", path, False, f"{TITLE_BYTES - PROBE_BYTES}-{TITLE_BYTES - 1}")

    def probe_through_s3(self, path: str) -> None:
        """A mount by rclone cannot know how little its reader wants, so it asks for much and hangs up."""
        self.ask("HEAD", path, True)
        self.ask("GET", path, True, f"0-{(128 << 20) - 1}", PROBE_BYTES)
        self.ask("GET", path, True, f"{TITLE_BYTES - PROBE_BYTES}-")

    def copy(self, path: str) -> None:
        self.ask("GET", path, True)

    def run(self, visit: "Visit") -> None:
        """Goes once through the titles, from when the last player has arrived."""
        dice = random.Random(self.number)
        self.done.wait(RAMP_SECONDS + 1)
        for title in dice.sample(range(TITLES), TITLES):
            if self.done.wait(dice.uniform(0, 2 * PAUSE_SECONDS)):
                return
            try:
                visit(self, f"/media/{title}")
                self.titles += not self.done.is_set()
            except (StatusError, OSError, HTTPException) as error:
                is_refusal = isinstance(error, StatusError) and error.status in (429, 503)
                if not self.refused + self.failed:
                    print(f"  Reader {self.number}: {error}", flush=True)
                self.refused += is_refusal
                self.failed += not is_refusal


Visit = Callable[[Reader, str], None]
KINDS: dict[str, tuple[int, Visit]] = {
    "Scanners over HTTP": (16, Reader.probe),
    "Scanners through S3": (16, Reader.probe_through_s3),
    "S3 copies": (4, Reader.copy),
}


def cells(readers: list[Reader]) -> Row:
    counts = (sum(getattr(it, name) for it in readers) for name in ("requests", "refused", "failed", "titles"))
    longest = max((wait for it in readers for wait in it.waits), default=0)
    return (len(readers), *counts, f"{sum(it.received for it in readers) / 1e6:,.0f} MB", f"{longest:.1f} s")


def scanners(work: Path) -> None:
    """32 library scanners and four S3 copies on a full disk."""
    cluster = SHARED_CLUSTER.idle(work)
    address, done = cluster.gateway.address, Event()
    signer = Connection(address, json.loads(cluster.run("key", "create", "scanners", "--json")))
    kinds = [kind for kind, (count, _) in KINDS.items() for _ in range(count)]
    readers = [(kind, Reader(number, signer, done)) for number, kind in enumerate(kinds)]
    print("Scanners and copies", flush=True)
    with ThreadPoolExecutor(len(readers)) as pool:
        running = [pool.submit(reader.run, KINDS[kind][1]) for kind, reader in readers]
        try:
            outcome = promised(play("ranges", title_urls(bucket_url(address), "ranges", range(TITLES)), OFFERED))
        finally:
            done.set()
        for future in running:
            future.result()
    groups = {name: [reader for kind, reader in readers if kind == name] for name in KINDS}
    write_table("scanners-players", PLAYER_HEADINGS, [player_cells(outcome)])
    write_table("scanners", HEADINGS, [(name, *cells(group)) for name, group in groups.items()])
    target(0 < outcome.refused < OFFERED, "a full cluster beside the scanners")
    for name, group in groups.items():
        is_served = any(it.received for it in group) and not any(it.refused or it.failed for it in group)
        target(is_served, f"{name} are served, and none is refused or fails")
