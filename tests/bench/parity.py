"""Six nodes on slowed spindles: what parity saves, what it costs in viewers, and how it fares while degraded."""

import signal
import subprocess
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import combinations
from pathlib import Path

from crowd import promised, target, watch
from faults import Step, fault
from peers import distinct_titles
from report import CROWD_HEADINGS, crowd_cells, is_wanted, write_row
from rig import (
    BRIEF_CALM_SECONDS,
    NO_CACHE,
    Cluster,
    Spindle,
    drop_page_cache,
    filling,
    random_file,
    spindle,
    title_file,
    wait_until,
)
from stores import STORES, Capstan

# The disks are slowed so that six of them, and not the processors, limit the viewers.
SLOWNESS, DISKS, SIZE = 4, 6, "4G"
# Each viewer needs 50 MB of a title to itself.
TITLES, OFFERED = 10, 100
# With no headroom more fit, so each watches for less and needs only 40 MB.
BARE_CROWD = (130, "--seconds=20")
PEER_TITLES, PEER_OFFERED = 5, 50
PEERS = ("Capstan", "SeaweedFS", "MinIO")
ONE_COPY, TWO_COPIES = "1 copy, no headroom", "2 copies"
PARITY_BARE, PARITY = "4+2, no headroom", "4+2, healthy"
SLOW, FROZEN, KILLED = "4+2, a disk 20 times slower", "4+2, a node frozen", "4+2, a node killed"
CROWDS = (ONE_COPY, PARITY_BARE, TWO_COPIES, PARITY, SLOW, FROZEN, KILLED)
PAIRS, REBUILD = "4+2, every pair of nodes killed", "4+2, a disk is rebuilt"


@contextmanager
def slowed_disks(home: Path, count: int, size: str = SIZE) -> Iterator[list[Spindle]]:
    with ExitStack() as stack:
        disks = [stack.enter_context(spindle(home / f"disk{n}", size)) for n in range(count)]
        for disk in disks:
            disk.tell("speed", str(SLOWNESS))
        yield disks


class Library:
    """A cluster whose titles all have one layout."""

    def __init__(self, cluster: Cluster, disks: list[Spindle], layout: str) -> None:
        self.cluster, self.disks = cluster, disks
        cluster.start([])
        cluster.add_nodes_at_once([disk.path for disk in disks])
        cluster.run("relayout", "media", *layout.split())
        with filling(disks, BRIEF_CALM_SECONDS, SLOWNESS):
            # Each title is converted before the next is stored, which then takes the room that its copies have left.
            for number in range(TITLES):
                cluster.run("put", title_file(cluster.work.parent), f"media/{number}", "--bitrate", "8Mbps")
                cluster.run("wait")
        self.urls = [f"http://{cluster.gateway.address}/media/{number}" for number in range(TITLES)]
        status = cluster.status()
        self.room: float = sum(disk["used_bytes"] for disk in status["disks"]) / status["object_bytes"]

    def set_headroom(self, headroom: str) -> None:
        self.cluster.end_viewings()
        self.cluster.coordinators[0].restart("--headroom", headroom)

    def crowd(self, name: str, strike: Step = lambda: None, mend: Step = lambda: None) -> int:
        """Returns how many viewers played smoothly."""
        self.cluster.settle()
        print(name, flush=True)
        with fault(strike, mend):
            outcome = promised(watch(self.urls, *(BARE_CROWD if name in (ONE_COPY, PARITY_BARE) else (OFFERED,))))
        write_row(
            "parity", ("Layout", "Room", *CROWD_HEADINGS), (name, f"{self.room:.3f}", *crowd_cells(outcome)), CROWDS
        )
        target(outcome.refused > 0, f"more viewers were offered than {name} admits")
        return outcome.smooth

    def faults(self) -> dict[str, tuple[Step, Step]]:
        disk, frozen, killed = self.disks[0], *self.cluster.nodes[1:3]
        return {
            SLOW: (lambda: disk.tell("speed", str(20 * SLOWNESS)), lambda: disk.tell("speed", str(SLOWNESS))),
            FROZEN: (
                lambda: frozen.process.send_signal(signal.SIGSTOP),
                lambda: frozen.process.send_signal(signal.SIGCONT),
            ),
            KILLED: (killed.kill, killed.start),
        }

    def kill_pairs(self) -> str:
        """Reads a title of six groups without each pair of nodes."""
        cluster, right = self.cluster, 0
        film = random_file(cluster.work / "short", 96 << 20)
        with filling(self.disks, 0, SLOWNESS):
            cluster.run("put", film, "media/short")
            cluster.run("wait")
            for pair in combinations(cluster.nodes, 2):
                for node in pair:
                    node.kill()
                read = subprocess.check_output(cluster.command("get", "media/short", "-"))
                right += zlib.crc32(read) == zlib.crc32(film.read_bytes())
                for node in pair:
                    node.start()
        target(right == 15, "every byte is right with any two disks gone")
        return f"{right} of 15 reads were right"

    def rebuild(self, spare: Spindle) -> str:
        """One new disk takes all the blocks, so its own sequential rate is the most that the disks can give."""
        cluster, dead = self.cluster, self.cluster.nodes[-1]
        cluster.settle()
        lost_bytes: int = next(
            it["mapped_bytes"] for it in cluster.status()["disks"] if it["path"] == str(self.disks[-1].path)
        )
        sequential = spare.sequential_rate(lost_bytes)
        dead.kill()
        wait_until("the loss to be seen", lambda: cluster.status()["maintenance"]["endangered_blocks"])
        cluster.add_node(spare.path)
        cluster.run("disk", "drain", "--node", dead.address)
        began = time.monotonic()
        wait_until("the rebuild", lambda: not cluster.status()["maintenance"]["endangered_blocks"], 600)
        rate = lost_bytes / (time.monotonic() - began)
        target(rate >= 0.7 * sequential, "an idle cluster rebuilds at 0.7 of what its disks can give")
        return f"{lost_bytes >> 20:,} MiB at {rate / 1e6:.0f} MB/s, {rate / sequential:.0%} of the new disk's rate"


@contextmanager
def library(home: Path, layout: str) -> Iterator[Library]:
    home.mkdir()
    with slowed_disks(home, DISKS) as disks, Cluster(home, gateway_options=NO_CACHE) as cluster:
        yield Library(cluster, disks, layout)


def with_parity(home: Path, smooth: dict[str, int]) -> None:
    with library(home, "--parity 4+2") as it:
        target(it.room <= 1.55, "4+2 takes at most 1.55 times the room")
        if is_wanted(PARITY_BARE):
            it.set_headroom("none")
            smooth[PARITY_BARE] = it.crowd(PARITY_BARE)
            it.set_headroom("node")
        if is_wanted(PARITY):
            smooth[PARITY] = it.crowd(PARITY)
        for name, steps in it.faults().items():
            if is_wanted(name):
                it.crowd(name, *steps)
        if is_wanted(PAIRS):
            write_row("parity-repair", ("Trial", "Outcome"), (PAIRS, it.kill_pairs()), (PAIRS, REBUILD))
        if is_wanted(REBUILD):
            with slowed_disks(home / "new", 1) as (spare,):
                try:
                    outcome = it.rebuild(spare)
                finally:
                    it.cluster.nodes[-1].kill()
            write_row("parity-repair", ("Trial", "Outcome"), (REBUILD, outcome), (PAIRS, REBUILD))


def parity(work: Path) -> None:
    """4+2 beside one and two copies on six slowed disks, with faults and a rebuild."""
    smooth: dict[str, int] = {}
    for number, (name, headroom) in enumerate([(ONE_COPY, "none"), (TWO_COPIES, "node")], 1):
        if is_wanted(name):
            with library(work / f"parity-copies{number}", f"--copies {number}") as it:
                it.set_headroom(headroom)
                smooth[name] = it.crowd(name)
    if any(is_wanted(name) for name in (*CROWDS, PAIRS, REBUILD) if name not in (ONE_COPY, TWO_COPIES)):
        with_parity(work / "parity", smooth)
    for name, other, least in [(PARITY_BARE, ONE_COPY, 0.9), (PARITY, TWO_COPIES, 0.6)]:
        if name in smooth and other in smooth:
            target(smooth[name] >= least * smooth[other], f"{name} serves {least} of the viewers of {other}")


def parity_peers(work: Path) -> None:
    """Capstan, SeaweedFS and MinIO with parity on six slowed disks, before and after a node is killed."""
    for name in filter(is_wanted, PEERS):
        print(name, flush=True)
        home, cells = work / f"parity-{name}", list[int]()
        # SeaweedFS needs room for a server's volumes and all their shards at once.
        size = "12G" if name == "SeaweedFS" else SIZE
        with slowed_disks(home, DISKS, size) as disks, STORES[name](home, has_parity=True) as store:
            store.start([disk.path for disk in disks])
            with filling(disks, BRIEF_CALM_SECONDS, SLOWNESS):
                urls = [store.put(str(n), content) for n, content in enumerate(distinct_titles(PEER_TITLES))]
                store.encode()
            for disk in disks:
                disk.set_read_ahead(4096)
            for strike in (lambda: None, store.kill_last_node):
                store.settle()
                wait_until("the disks to rest", lambda: all(disk.busy_fraction(0.2) < 0.2 for disk in disks))
                drop_page_cache()
                with fault(strike, lambda: None):
                    outcome = watch(urls, PEER_OFFERED)
                cells.append((promised(outcome) if isinstance(store, Capstan) else outcome).smooth)
        write_row("parity-peers", ("Store", "Healthy", "One node killed"), (name, *cells), PEERS)
