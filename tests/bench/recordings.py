"""Cameras: on one disk, through faults, and for three times what a disk holds."""

import json
import os
import random
import signal
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cameras import CAMERA_HEADINGS, RECORDERS, Footage, feeds, filming, make_ready, run_cameras
from crowd import RAMP_SECONDS, Outcome, play_all, promised, tally, target, watch
from faults import FAULTS, Step, fault, fault_steps
from peers import distinct_titles
from report import Row, is_wanted, write_row, write_table
from rig import BRIEF_CALM_SECONDS, NO_CACHE, TITLE_BYTES, Cluster, Spindle, filling, spindle
from stores import Capstan, Store

MBPS = 4
# The cameras begin this long before the viewers, and end a little after them.
LEAD_SECONDS, SECONDS = 5, 48
HEADINGS = ("Run", *CAMERA_HEADINGS, "Viewers", "Smooth", "Stalled or failed")


@dataclass
class Load:
    disk_size: str
    titles: int
    cameras: int
    viewers: int = 0
    least_cameras: int = 0
    least_viewers: int = 0


# Each viewer needs 50 MB of a title to itself.
LOADS = {
    "beside viewers": Load("16G", 15, 80, 150, least_cameras=80, least_viewers=40),
    "an empty disk": Load("16G", 0, 300, least_cameras=150),
    "the inner half of a disk": Load("8G", 6, 300, least_cameras=150),
}
THREE_DISKS = Load("8G", 9, 60, 90, least_cameras=60)


def stock(store: Store, disks: Sequence[Spindle], titles: int) -> list[str]:
    store.start([disk.path for disk in disks])
    with filling(disks, BRIEF_CALM_SECONDS):
        return [store.put(str(n), content) for n, content in enumerate(distinct_titles(titles))]


def run(name: str, store: Store, load: Load, titles: Sequence[str], steps: tuple[Step, Step] | None = None) -> Row:
    print(name, flush=True)
    urls = feeds(store, f"feed-{time.monotonic_ns()}", load.cameras, MBPS)
    if load.viewers:
        with ExitStack() as mending, filming(urls, MBPS, LEAD_SECONDS, SECONDS) as cameras:
            time.sleep(LEAD_SECONDS)
            if steps:
                mending.enter_context(fault(*steps))
            crowd = watch(titles, load.viewers)
        footage = cameras.result()
    else:
        footage, crowd = run_cameras(urls, MBPS, RAMP_SECONDS, 45), tally(0, [])
    if isinstance(store, Capstan):
        promised(crowd)
        expect_whole(name, footage, load.least_cameras)
        target(crowd.smooth >= load.least_viewers, f"{name}: {load.least_viewers} viewers play")
    return (name, *footage.cells(), crowd.viewers, crowd.smooth, crowd.stalled + crowd.failed)


def expect_whole(name: str, footage: Footage, least: int) -> None:
    target(not footage.dropped and not footage.error, f"{name}: no camera that was let in drops a frame")
    target(footage.smooth >= least, f"{name}: {least} cameras are recorded")


def recordings(work: Path) -> None:
    """Cameras on one disk, alone and beside viewers, with nginx and SeaweedFS."""
    runs = {f"{store}, {what}": (kind, load) for what, load in LOADS.items() for store, kind in RECORDERS.items()}
    for n, (name, (kind, load)) in enumerate(runs.items()):
        if is_wanted(name):
            with spindle(work / f"recordings{n}-disk", load.disk_size) as disk, kind(work / f"recordings{n}") as store:
                titles = stock(store, [disk], load.titles)
                make_ready(store)
                write_row("recordings", HEADINGS, run(name, store, load, titles), runs)


def peer_fault_steps(store: Store, disks: Sequence[Spindle]) -> dict[str, tuple[Step, Step]]:
    """The first four of `FAULTS`. The last of them is not mended."""
    tell = partial(os.kill, store.node_pids[1])
    steps: list[tuple[Step, Step]] = [
        (lambda: None, lambda: None),
        (lambda: disks[0].tell("speed", "20"), lambda: disks[0].tell("speed", "1")),
        (lambda: tell(signal.SIGSTOP), lambda: tell(signal.SIGCONT)),
        (store.kill_last_node, lambda: None),
    ]
    return dict(zip(FAULTS, steps, strict=False))


def recording_faults(work: Path) -> None:
    """Cameras and viewers on three disks under each fault, with SeaweedFS."""
    stores = ("Capstan", "SeaweedFS")
    order = [f"{store}: {what}" for store in stores for what in FAULTS]
    for kind in stores:
        if not any(is_wanted(name) for name in order if name.startswith(kind)):
            continue
        home = work / f"recording-faults-{kind}"
        with ExitStack() as stack:
            # SeaweedFS frees nothing until it is vacuumed, so it needs room for every run.
            size = THREE_DISKS.disk_size if kind == "Capstan" else "12G"
            disks = [stack.enter_context(spindle(home / f"disk{n}", size)) for n in range(3)]
            store = stack.enter_context(Capstan(home, coordinators=3) if kind == "Capstan" else RECORDERS[kind](home))
            titles = stock(store, disks, THREE_DISKS.titles)
            faults = fault_steps(store.cluster, disks) if isinstance(store, Capstan) else peer_fault_steps(store, disks)
            for what, steps in faults.items():
                if not is_wanted(name := f"{kind}: {what}"):
                    continue
                if isinstance(store, Capstan):
                    delete_feeds(store.cluster)
                    if what == FAULTS[-1]:
                        # A recording is answered only when a leader has finished it.
                        steps = (partial(interrupt, store.cluster, steps[0]), steps[1])
                make_ready(store)
                write_row("recording-faults", HEADINGS, run(name, store, THREE_DISKS, titles, steps), order)


def interrupt(cluster: Cluster, kill_coordinators: Step) -> None:
    """Leaves the cluster with no coordinator until the viewers have left."""
    kill_coordinators()
    time.sleep(26)
    for coordinator in cluster.coordinators:
        coordinator.start()


def feed_sizes(cluster: Cluster) -> dict[str, int]:
    return {it["key"]: it["size"] for it in json.loads(cluster.run("ls", "media", "--json")) if "feed" in it["key"]}


def delete_feeds(cluster: Cluster) -> None:
    for key in feed_sizes(cluster):
        cluster.run("rm", f"media/{key}")


def play(cluster: Cluster, sizes: dict[str, int]) -> Outcome:
    """150 viewers, from random places."""
    cluster.settle()
    dice, seconds = random.Random(0), 20
    room = (RAMP_SECONDS + seconds + 6) * 10**6
    titles = [(f"http://{cluster.gateway.address}/media/{key}", size) for key, size in sizes.items() if size > room]
    seats = [(url, dice.randrange(size - room)) for url, size in (titles * 150)[:150]]
    outcome = promised(tally(len(seats), play_all(seats, 8, RAMP_SECONDS, seconds)))
    print(f"  {outcome}", flush=True)
    return outcome


def recording_keep(work: Path) -> None:
    """Three times a disk's capacity under --keep, and then the footage is played."""
    cameras, mbps, disk_bytes = 32, 8, 4 << 30
    lap_seconds = disk_bytes / (cameras * mbps * 1e6 / 8)
    with (
        spindle(work / "keep-disk", str(disk_bytes)) as disk,
        Capstan(work / "keep", gateway_options=NO_CACHE) as store,
    ):
        stock(store, [disk], 0)
        cluster = store.cluster
        cluster.run("bucket", "set", "media", "--keep", "2560MiB", "--yes")
        cluster.settle()
        servers, laps = cluster.servers(), []
        with filming(feeds(store, "feed", cameras, mbps), mbps, LEAD_SECONDS, 3 * lap_seconds) as filmed:
            time.sleep(LEAD_SECONDS - 2)
            for _ in range(3):
                laps.append((disk.busy_fraction(lap_seconds), sum(server.peak_memory_mib() for server in servers)))
                for server in servers:
                    server.forget_peak_memory()
        expect_whole("under --keep", filmed.result(), cameras)
        footage = play(cluster, feed_sizes(cluster))
        delete_feeds(cluster)
        with filling([disk], BRIEF_CALM_SECONDS):
            cluster.store([mbps] * 5)
        films = play(cluster, {str(n): TITLE_BYTES for n in range(5)})
    target(all(last <= 1.15 * second for second, last in zip(*laps[1:], strict=True)), "memory and speed are level")
    target(footage.smooth >= 0.97 * films.smooth, "old footage plays to as many viewers as a film")
    rows: list[Row] = [
        ("The disk was busy, in each lap", " / ".join(f"{busy:.0%}" for busy, _ in laps)),
        ("Peak memory of the three servers, in each lap", " / ".join(f"{mib:,} MiB" for _, mib in laps)),
        (f"Cameras with no frame dropped, of {cameras}", filmed.result().smooth),
        ("Smooth viewers of the footage, of 150", footage.smooth),
        ("Smooth viewers of films, of 150", films.smooth),
    ]
    write_table("recording-keep", ("Measure", "Result"), rows)
