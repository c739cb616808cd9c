"""One row of the table of layouts: a new cluster, more viewers than fit, and then a further disk."""

import random
import subprocess
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from crowd import RAMP_SECONDS, play_all, promised, tally
from report import Row, is_wanted, write_row
from rig import BRIEF_CALM_SECONDS, NO_CACHE, Cluster, filling, spindle, title_file, wait_until

HEADINGS = ("Layout", "Disks", "Copies", "Offered", "Admitted", "Stalled or failed", "Start-up p50", "Worst")
COSTS = ("Memory", "Wasted space", "Moved for a new disk")


@dataclass(frozen=True)
class Trial:
    name: str
    put_options: str = "--copies 1"
    node_options: str = ""
    disks: int = 3
    disk_size: str = "1G"
    titles: int = 8
    title_mib: int = 128
    mbps: int = 8
    offered: int = 300
    ramp_seconds: float = RAMP_SECONDS
    seconds: float = 20
    # Otherwise each viewer begins at a random place.
    from_start: bool = False
    # How often each title is chosen; evenly if it is empty.
    weights: Sequence[float] = ()
    # Runs once the titles are stored, while the disks have no delay.
    prepare: Callable[[Cluster], object] = lambda _: None


def store(cluster: Cluster, trial: Trial) -> list[str]:
    with title_file(cluster.work.parent).open("rb") as file:
        mebibyte = file.read(1 << 20)
    for n in range(trial.titles):
        command = cluster.command(
            "put", "-", f"media/{n}", "--bitrate", f"{trial.mbps}Mbps", *trial.put_options.split()
        )
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as put:
            if put.stdin:
                put.stdin.writelines([mebibyte] * trial.title_mib)
        if put.returncode:
            raise RuntimeError(f"cannot store the titles of {trial.name}")
    return [f"http://{cluster.gateway.address}/media/{n}" for n in range(trial.titles)]


def seats(urls: Sequence[str], trial: Trial) -> list[tuple[str, int]]:
    dice = random.Random(0)
    latest = (trial.title_mib << 20) - int((trial.ramp_seconds + trial.seconds + 5) * trial.mbps * 1e6 / 8)
    if latest <= 0:
        raise ValueError(f"the titles of {trial.name} are too short for its run")
    in_turn = [urls[n % len(urls)] for n in range(trial.offered)]
    chosen = dice.choices(urls, trial.weights, k=trial.offered) if trial.weights else in_turn
    return [(url, 0 if trial.from_start else dice.randrange(latest)) for url in chosen]


def wasted_bytes(disk: Any) -> int:
    """What a disk gives up beyond the copies in the map."""
    platter = disk.get("platter") or {}
    openings = platter.get("openings") or {}
    padding = max(0, disk["used_bytes"] - disk["mapped_bytes"])
    replicas = 0 if openings.get("kept", "").startswith("memory") else openings.get("bytes", 0)
    return int(padding + platter.get("eliminated_bytes", 0) + replicas)


def moved_for_a_new_disk(cluster: Cluster) -> int:
    """Only the bytes count here, so the new disk is a plain folder as large as the others."""
    status = cluster.status()
    before, figures = status["maintenance"]["moved_bytes"], list[int]()
    cluster.add_node(f"{cluster.work / 'new-disk'}:{status['disks'][0]['capacity_bytes']}B")

    def has_ended() -> bool:
        maintenance = cluster.status()["maintenance"]
        figures.append(-1 if maintenance["pending_bytes"] else maintenance["moved_bytes"] - before)
        return len(figures) >= 30 and min(figures[-30:]) == max(figures[-30:]) >= 0

    wait_until("the move to the new disk", has_ended)
    return figures[-1]


def run(work: Path, trial: Trial) -> Row:
    work.mkdir()
    with ExitStack() as stack:
        disks = [stack.enter_context(spindle(work / f"disk{n}", trial.disk_size)) for n in range(trial.disks)]
        cluster = stack.enter_context(Cluster(work, gateway_options=NO_CACHE))
        cluster.start([disk.path for disk in disks], *trial.node_options.format(work=work).split())
        with filling(disks, BRIEF_CALM_SECONDS):
            urls = store(cluster, trial)
            trial.prepare(cluster)
        cluster.settle()
        servers = [cluster.gateway, *cluster.nodes]
        for server in servers:
            server.forget_peak_memory()
        plays = play_all(seats(urls, trial), trial.mbps, trial.ramp_seconds, trial.seconds)
        outcome = promised(tally(trial.offered, plays))
        print(f"{trial.name}: {outcome}", flush=True)
        memory_mib, status = sum(server.peak_memory_mib() for server in servers), cluster.status()
        cluster.end_viewings()
        for disk in disks:
            disk.tell("speed", "0")
        moved = moved_for_a_new_disk(cluster)
    stored = sum(disk["mapped_bytes"] for disk in status["disks"])
    return (
        *(trial.name, trial.disks, f"{stored / status['object_bytes']:.3g}", trial.offered),
        *(outcome.viewers - outcome.refused, outcome.stalled + outcome.failed),
        *(f"{outcome.startup_p50_ms:,} ms", f"{max(play.startup_s for play in plays) * 1e3:,.0f} ms"),
        f"{memory_mib:,} MiB",
        f"{sum(map(wasted_bytes, status['disks'])) / stored:.1%}",
        f"{moved >> 20:,} MiB ({moved / stored:.0%})",
    )


def record(work: Path, trials: Sequence[Trial]) -> None:
    """Runs the trials that were asked for, and keeps the rows of the others."""
    for number, trial in enumerate(trials):
        if is_wanted(trial.name):
            row = run(work / f"layout{number}", trial)
            write_row("layouts", (*HEADINGS, *COSTS), row, (it.name for it in trials))
