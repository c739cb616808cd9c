"""Capstan, SeaweedFS, MinIO and Garage under the same crowds: on one disk, beside a sick disk, and while a node joins."""

import json
import random
import struct
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from crowd import Outcome, promised, watch
from faults import Step, fault
from one_disk import OVERLOAD, SIZE, most_smooth, search
from report import Row, is_wanted, write_row
from rig import TITLE_BYTES, Spindle, drop_page_cache, filling, spindle, wait_until
from stores import STORES, Capstan, Store

# Two fewer than in the other one-disk runs, because the peers keep some of a disk free.
TITLES = 26
FIRST_GUESS, STEP = 60, 10
READ_AHEADS_KIB = (128, 4096)
CLUSTER_SIZE, CLUSTER_TITLES, CLUSTER_OFFERED = "8G", 12, 120
ONE_DISK_HEADINGS = (
    "Store",
    "Read-ahead",
    "Most viewers with no stall",
    "Start-up p99 there",
    "Smooth, of 150 offered",
)
CLUSTER_HEADINGS = ("Store", "Healthy", "One disk 20 times slower", "A fourth node joins", "Written to it meanwhile")


def distinct_titles(count: int) -> Iterator[bytes]:
    """Random bytes in which no two mebibytes are alike, since Garage stores equal blocks once."""
    content = bytearray(random.randbytes(16 << 20) * (TITLE_BYTES >> 24))
    for title in range(count):
        for offset in range(0, TITLE_BYTES, 1 << 20):
            struct.pack_into("QQ", content, offset, title, offset)
        yield bytes(content)


def is_served(url: str) -> bool:
    command = ["curl", "--silent", "--fail", "--noproxy", "*", "--max-time", "10", "--head", url]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


class Trial:
    """A store that holds titles, and the crowds that watch them."""

    def __init__(self, store: Store, disks: Sequence[Spindle], titles: int) -> None:
        self.store, self.disks = store, disks
        store.start([disk.path for disk in disks])
        with filling(disks):
            self.urls = [store.put(str(n), content) for n, content in enumerate(distinct_titles(titles))]

    def run(self, count: int, strike: Step = lambda: None, mend: Step = lambda: None) -> Outcome:
        self.store.settle()
        wait_until("the titles to be served", lambda: all(map(is_served, self.urls)))
        wait_until("the disks to finish the last crowd's reads", self.is_idle)
        drop_page_cache()
        with fault(strike, mend):
            outcome = watch(self.urls, count)
        return promised(outcome) if isinstance(self.store, Capstan) else outcome

    def is_idle(self) -> bool:
        return all(disk.busy_fraction(1) < 0.2 for disk in self.disks)


@contextmanager
def trial(
    name: str, home: Path, sizes: Sequence[str], titles: int, spares: int = 0
) -> Iterator[tuple[Trial, list[Spindle]]]:
    """Also yields the last `spares` disks, which the store is not given."""
    print(name, flush=True)
    with ExitStack() as stack:
        disks = [stack.enter_context(spindle(home / f"disk{n}", size)) for n, size in enumerate(sizes)]
        used = len(disks) - spares
        yield Trial(stack.enter_context(STORES[name](home)), disks[:used], titles), disks[used:]


def on_one_disk(it: Trial) -> Row:
    if isinstance(it.store, Capstan):
        # It admits only those who fit, so one crowd shows both figures.
        crowd = it.run(OVERLOAD)
        return ("not used", "none" if crowd.stalled else crowd.smooth, f"{crowd.startup_p99_ms:,} ms", crowd.smooth)
    tried = {}
    for kib in READ_AHEADS_KIB:
        it.disks[0].set_read_ahead(kib)
        tried[kib] = it.run(FIRST_GUESS)
    best_kib = max(tried, key=lambda kib: (tried[kib].smooth, -tried[kib].startup_p99_ms))
    it.disks[0].set_read_ahead(best_kib)
    outcomes = search(it.run, tried[best_kib], STEP)
    most = most_smooth(outcomes)
    count = most.viewers if most.smooth == most.viewers else f"under {most.viewers}"
    return (f"{best_kib:,} KiB", count, f"{most.startup_p99_ms:,} ms", it.run(OVERLOAD).smooth)


def on_three_disks(it: Trial, spare: Spindle) -> Row:
    sick = it.disks[0]
    healthy = it.run(CLUSTER_OFFERED)
    slowed = it.run(CLUSTER_OFFERED, lambda: sick.tell("speed", "20"), lambda: sick.tell("speed", "1"))
    if not it.store.can_grow:
        return (healthy.smooth, slowed.smooth, "needs a restart", "")
    growing = it.run(CLUSTER_OFFERED, lambda: it.store.grow(spare.path))
    written = json.loads(spare.tell("stats"))["written"]
    return (healthy.smooth, slowed.smooth, growing.smooth, f"{written >> 20:,} MiB")


def peers(work: Path) -> None:
    """SeaweedFS, MinIO and Garage on one disk."""
    for name in filter(is_wanted, STORES):
        with trial(name, work / f"peers-{name}", [SIZE], TITLES) as (it, _):
            write_row("peers", ONE_DISK_HEADINGS, (name, *on_one_disk(it)), STORES)


def peer_clusters(work: Path) -> None:
    """The same on three disks, with a sick disk and a new node."""
    for name in filter(is_wanted, STORES):
        with trial(name, work / f"peer-clusters-{name}", [CLUSTER_SIZE] * 4, CLUSTER_TITLES, 1) as (it, (spare,)):
            write_row("peer-clusters", CLUSTER_HEADINGS, (name, *on_three_disks(it, spare)), STORES)
