"""A long run of mixed work and faults, in which memory, descriptors and disk space must stay level."""

import itertools
import json
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Sequence
from multiprocessing.pool import ThreadPool
from pathlib import Path
from threading import Event

from crowd import RAMP_SECONDS, RestlessCrowd, promised
from gauges import HEADINGS, MIB, Gauge, gauges, unaccounted_mib
from librarian import BUCKET, Librarian
from report import SPEED_PAGE, Row, write_table
from rig import Cluster, Server, title_file, wait_until
from s3 import Connection

TITLES, MBPS, PEOPLE = 2, 4, 20
OUTAGE_SECONDS, CALM_SECONDS, SAMPLE_SECONDS = 8, 30, 2
# A copy of a block ends on a whole page, and has 4 bytes of checksum for each 64 KiB.
PADDING_BYTES = 4096 + 256


def crash(server: Server) -> None:
    server.kill()
    time.sleep(OUTAGE_SECONDS)
    server.start()


def freeze(server: Server) -> None:
    server.process.send_signal(signal.SIGSTOP)
    time.sleep(OUTAGE_SECONDS)
    server.process.send_signal(signal.SIGCONT)


def crash_leader(cluster: Cluster) -> None:
    """The first coordinator is never restarted, so if it leads it is frozen until it has lost the lead."""
    while (leader := cluster.leader()) is cluster.coordinators[0]:
        freeze(leader)
        time.sleep(SAMPLE_SECONDS)
    crash(leader)


def torment(cluster: Cluster, watched: Sequence[Gauge], seconds: float, has_failed: Callable[[], bool]) -> Counter[str]:
    """Samples the gauges between faults, and counts the faults."""
    faults: dict[str, Callable[[], None]] = {
        "Nodes killed": lambda: crash(cluster.nodes[1]),
        "Nodes frozen": lambda: freeze(cluster.nodes[2]),
        "Leaders killed": lambda: crash_leader(cluster),
    }
    counts, end = Counter[str](), time.monotonic() + seconds
    # Even a short run gets every fault.
    samples_between_faults = int(min(CALM_SECONDS, seconds / 8) / SAMPLE_SECONDS)
    for name in itertools.cycle(faults):
        for _ in range(samples_between_faults):
            time.sleep(SAMPLE_SECONDS)
            for gauge in watched:
                gauge.samples.append(gauge.read())
        left = end - time.monotonic()
        print(f"  {left:5.0f} s left:", *(f"{gauge.samples[-1]:6.0f}" for gauge in watched), flush=True)
        if left < OUTAGE_SECONDS or has_failed():
            break
        faults[name]()
        counts[name] += 1
    return counts


def check_data(cluster: Cluster, librarian: Librarian) -> None:
    cluster.run("wait", "--timeout", "5m")
    cluster.run("verify")
    librarian.check_everything()
    for n in range(TITLES):
        with subprocess.Popen(cluster.command("get", f"media/{n}", "-"), stdout=subprocess.PIPE) as get:
            subprocess.run(["cmp", "-", title_file(cluster.work.parent)], stdin=get.stdout, check=True)


def await_clean_disks(cluster: Cluster) -> None:
    padding_mib = sum(disk["blocks"] for disk in cluster.status()["disks"]) * PADDING_BYTES / MIB
    wait_until("all the dead objects' space to be freed", lambda: unaccounted_mib(cluster) <= padding_mib)


def soak(work: Path, minutes: float) -> None:
    """Half an hour of mixed work and faults, in which nothing may grow. It runs only when it is named."""
    work = work / "soak"
    work.mkdir()
    # This pool, unlike an executor, does not wait for the crowd after a failure.
    with Cluster(work, coordinators=3) as cluster, ThreadPool(2) as pool:
        cluster.start([f"{work}/disk{n}:4GiB" for n in range(3)])
        cluster.run("bucket", "create", BUCKET)
        key = json.loads(cluster.run("key", "create", "soak", "--json"))
        librarian = Librarian(Connection(cluster.gateway.address, key))
        crowd = RestlessCrowd([(url, MBPS) for url in cluster.store([MBPS] * TITLES)], minutes * 60 - RAMP_SECONDS)
        librarian.stock()
        watched, done = gauges(cluster), Event()
        print("Sampling:", "; ".join(gauge.name for gauge in watched), flush=True)

        watching, working = pool.apply_async(crowd.run, [PEOPLE]), pool.apply_async(librarian.work_until, [done])
        faults = torment(cluster, watched, minutes * 60, working.ready)
        done.set()
        working.get()
        plays = promised(watching.get().plays)

        viewing = {"Plays": plays.smooth + plays.stalled, "Plays refused": plays.refused}
        counts = viewing | {"Plays stalled": plays.stalled, "Plays failed": plays.failed} | librarian.counts | faults
        rows: list[Row] = [(name, f"{count:,}") for name, count in counts.items()]
        write_table("soak-work", (f"In {minutes:g} minutes", "Count"), rows, SPEED_PAGE)
        write_table("soak", HEADINGS, [gauge.row() for gauge in watched], SPEED_PAGE)
        check_data(cluster, librarian)
        await_clean_disks(cluster)
        print(f"The data is sound, and {unaccounted_mib(cluster):.2f} MiB is unaccounted for at rest.", flush=True)
    if grown := [gauge.name for gauge in watched if gauge.has_grown()]:
        raise SystemExit(f"bench: these grew during the soak: {grown}")
