"""Data on the move between spindles: on an idle cluster, and under viewers."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from crowd import RAMP_SECONDS, promised, watch_long
from report import CROWD_HEADINGS, crowd_cells, write_table
from rig import NO_CACHE, TITLE_BYTES, Cluster, filling, spindle, stocked_cluster, wait_until

# Few enough that two disks can hold both copies.
SIZE, TITLES = "8G", 12
LOAD, WATCH_SECONDS = 0.8, 150
JOIN_SECONDS, DRAIN_SECONDS, DEATH_SECONDS = 20, 40, 60


def moved_bytes(cluster: Cluster) -> int:
    return int(cluster.status()["maintenance"]["moved_bytes"])


def fills(disks: list[Any]) -> list[float]:
    return [100 * disk["used_bytes"] / disk["capacity_bytes"] for disk in disks]


def growth(work: Path) -> None:
    """A fourth node joins an idle cluster."""
    with (
        spindle(work / "growth-new", SIZE) as new,
        stocked_cluster(work / "growth", [SIZE] * 3, [8] * TITLES) as (cluster, _, _),
    ):
        least = 2 * TITLES * TITLE_BYTES // 4
        sequential = new.sequential_rate(least)
        cluster.run("wait")
        before = moved_bytes(cluster)
        cluster.add_node(new.path)
        began, first_seen = time.monotonic(), dict[int, float]()

        def has_finished() -> bool:
            maintenance = cluster.status()["maintenance"]
            first_seen.setdefault(maintenance["moved_bytes"] - before, time.monotonic())
            return maintenance["moved_bytes"] > before and not maintenance["pending_blocks"]

        wait_until("the move", has_finished, 600)
        moved = max(first_seen)
        rate = moved / (first_seen[moved] - began)
        cluster.run("wait")
        percents = fills(cluster.status()["disks"])
        spread = max(abs(percent - sum(percents) / len(percents)) for percent in percents)
    cells = (f"{moved >> 20:,} MiB", f"{moved / least:.3f}", f"{spread:.1f} points", f"{rate / 1e6:.0f} MB/s")
    headings = ("Moved", "Over the least possible", "Furthest from the mean fill", "Rate", "Sequential rate", "Ratio")
    write_table("growth", headings, [(*cells, f"{sequential / 1e6:.0f} MB/s", f"{rate / sequential:.0%}")])


def upheaval(work: Path) -> None:
    """Under viewers a node joins, one drains, a disk dies and the scrub runs."""
    with (
        spindle(work / "upheaval-new", SIZE) as new,
        stocked_cluster(work / "upheaval", [SIZE] * 3, [8] * TITLES, 3, NO_CACHE) as (cluster, disks, urls),
        ThreadPoolExecutor(1) as pool,
    ):
        # At its default pace the scrub would read next to nothing in so short a run.
        for node in cluster.nodes:
            node.stop()
            node.start("--scrub-every", "10m")
        cluster.settle()
        room, before = cluster.status()["streams"]["room"], moved_bytes(cluster)
        began = time.monotonic()

        def upset() -> Any:
            def sleep_until(seconds: float) -> None:
                time.sleep(max(0, began + seconds - time.monotonic()))

            sleep_until(JOIN_SECONDS)
            cluster.add_node(new.path)
            sleep_until(DRAIN_SECONDS)
            cluster.run("disk", "drain", "--node", cluster.nodes[0].address)
            sleep_until(DEATH_SECONDS)
            disks[1].tell("speed", "dead")
            sleep_until(RAMP_SECONDS + WATCH_SECONDS - 1)
            return cluster.status()

        last_status = pool.submit(upset)
        outcome = promised(watch_long(urls, round(LOAD * room), WATCH_SECONDS))
        status = last_status.result()
        cluster.end_viewings()
        with filling([disks[0], disks[2], new]):
            cluster.run("wait", "--timeout", "10m")
            cluster.run("verify")
    maintenance = status["maintenance"]
    scrubbed = max(disk["scrubbed_fraction"] for disk in status["disks"])
    moved, left = (maintenance["moved_bytes"] - before) >> 20, maintenance["pending_bytes"] >> 20
    row = (room, *crowd_cells(outcome), f"{moved:,} MiB", f"{left:,} MiB", f"{scrubbed:.0%}")
    write_table("upheaval", ("Room for", *CROWD_HEADINGS, "Copied", "Still to copy", "Most scrubbed"), [row])
