"""Runs on one 16 GiB spindle that holds 28 titles of 512 MiB."""

import shutil
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

from crowd import Churn, Outcome, RestlessCrowd, promised, watch
from report import CROWD_HEADINGS, Row, crowd_cells, is_wanted, write_plot, write_row, write_table
from rig import (
    NGINX_DIRECT_PORT,
    NGINX_SENDFILE_PORT,
    TRUST_PROXY,
    Cluster,
    drop_page_cache,
    filling,
    nginx,
    spindle,
    stocked_cluster,
    title_file,
)

SIZE, TITLES, OVERLOAD = "16G", 28, 150
SCHEDULERS = ("scan", "bubble-up", "fixed-stretch", "fifo")
# Each with its port in the yardstick's nginx.conf, and the device's read-ahead in KiB.
NGINX_SETUPS = {
    "nginx as shipped": (NGINX_SENDFILE_PORT, 128),
    "nginx, direct 4 MiB reads": (NGINX_DIRECT_PORT, 128),
    "nginx, 4 MiB read-ahead": (17012, 4096),
}
FIRST_GUESS, STEP = 72, 6
CHURN_SECONDS = 300
CHURN_RATES = {"8 Mb/s": (8,), "2, 8 and 25 Mb/s": (2, 8, 25)}
CHURN_HEADINGS = ("Watching, mean", "Plays", "Seeks", "Seeks refused", "Stalled", "Failed", *CROWD_HEADINGS[-2:])


def search(run: Callable[[int], Outcome], first: Outcome, step: int) -> list[Outcome]:
    """Steps up or down from `first` to the edge between a crowd that is all smooth and one that is not."""
    outcomes = [first]
    is_rising = first.smooth == first.viewers
    while (outcomes[-1].smooth == outcomes[-1].viewers) == is_rising and step < outcomes[-1].viewers < OVERLOAD:
        outcomes.append(run(outcomes[-1].viewers + (step if is_rising else -step)))
    return outcomes


def measure_nginx(work: Path) -> dict[str, list[Outcome]]:
    runs = {}
    with spindle(work / "nginx/media", SIZE) as disk:
        with filling([disk]):
            for n in range(TITLES):
                shutil.copyfile(title_file(work), disk.path / str(n))
        for setup, (port, read_ahead_kib) in NGINX_SETUPS.items():
            print(setup, flush=True)
            disk.set_read_ahead(read_ahead_kib)

            def run(count: int, port: int = port) -> Outcome:
                drop_page_cache()
                with nginx(disk.path.parent, port):
                    return watch([f"http://127.0.0.1:{port}/{n}" for n in range(TITLES)], count)

            runs[setup] = [*search(run, run(FIRST_GUESS), STEP), run(OVERLOAD)]
    return runs


def most_smooth(outcomes: list[Outcome]) -> Outcome:
    """The largest crowd in which everyone was smooth, or else the smallest that was tried."""
    flawless = [outcome for outcome in outcomes if outcome.smooth == outcome.viewers]
    return max(flawless, key=lambda it: it.viewers) if flawless else min(outcomes, key=lambda it: it.viewers)


def capacity(work: Path) -> None:
    """Capstan beside each nginx set-up."""
    with stocked_cluster(work / "capacity", [SIZE], [8] * TITLES) as (cluster, _, urls):
        print("Capstan", flush=True)
        overloaded = watch(urls, OVERLOAD)
        cluster.settle()
        runs = {"Capstan": [watch(urls, overloaded.smooth + overloaded.stalled), overloaded]}
    for outcome in runs["Capstan"]:
        promised(outcome)
    runs |= measure_nginx(work)
    rows = [(server, *crowd_cells(most_smooth(outcomes))) for server, outcomes in runs.items()]
    write_table("capacity", ("Server", *CROWD_HEADINGS), rows)
    rows = [(server, *crowd_cells(outcomes[-1])) for server, outcomes in runs.items()]
    write_table("overload", ("Server", *CROWD_HEADINGS), rows)
    write_plot(runs)


def schedulers(work: Path) -> None:
    """The other schedulers, then the default beside bulk work."""
    with stocked_cluster(work / "schedulers", [SIZE], [8] * TITLES) as (cluster, _, urls):
        rows: list[Row] = []
        for scheduler in (*SCHEDULERS, "deadline-scan"):
            cluster.nodes[0].stop()
            cluster.nodes[0].start("--scheduler", scheduler)
            cluster.settle()
            if scheduler in SCHEDULERS:
                print(scheduler, flush=True)
                rows.append((f"`{scheduler}`", *crowd_cells(promised(watch(urls, OVERLOAD)))))
        write_table("schedulers", ("Scheduler", *CROWD_HEADINGS), rows)
        beside_bulk(cluster, urls)


def beside_bulk(cluster: Cluster, urls: list[str]) -> None:
    done, steady_from = Event(), time.monotonic() + 15

    def pump(command: list[str | Path], is_upload: bool) -> int:
        """Moves bytes as fast as they go, and counts those after the crowd has arrived."""
        moved, piece = 0, bytes(1 << 20)
        while not done.is_set():
            with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
                assert process.stdin and process.stdout
                while not done.is_set():
                    count = process.stdin.write(piece) if is_upload else len(process.stdout.read(len(piece)))
                    if not count:
                        break
                    moved += count * (time.monotonic() > steady_from)
                process.kill()
        return moved

    with ThreadPoolExecutor(9) as pool:
        upload = pool.submit(pump, cluster.command("put", "-", "media/upload"), True)
        downloads = [pool.submit(pump, ["curl", "-sf", f"{url}?class=bulk"], False) for url in urls[::3][:8]]
        try:
            outcome = promised(watch(urls, 80))
        finally:
            done.set()
        seconds = time.monotonic() - steady_from
        rates = [
            f"{moved / seconds / 1e6:.1f} MB/s" for moved in (upload.result(), sum(it.result() for it in downloads))
        ]
    write_table("bulk", (*CROWD_HEADINGS, "Upload", "Downloads"), [(*crowd_cells(outcome), *rates)])


def churn(work: Path) -> None:
    """Five minutes of coming, going and seeking, at one rate and at three."""
    for name in filter(is_wanted, CHURN_RATES):
        rates = [CHURN_RATES[name][n % len(CHURN_RATES[name])] for n in range(TITLES)]
        with stocked_cluster(work / f"churn{len(set(rates))}", [SIZE], rates, 1, TRUST_PROXY) as (cluster, _, urls):
            tally = RestlessCrowd(list(zip(urls, rates, strict=True)), CHURN_SECONDS).run(OVERLOAD)
            row = (name, *churn_cells(tally), f"{cluster.gateway.peak_memory_mib():,} MiB")
        write_row("churn", ("Rates", *CHURN_HEADINGS, "Gateway's peak memory"), row, CHURN_RATES)


def churn_cells(tally: Churn) -> Row:
    plays, watching = promised(tally.plays), f"{tally.mean_watching:.0f} ({tally.mean_mbps:.0f} Mb/s)"
    counts = (plays.smooth + plays.stalled, tally.seeks, tally.seeks_refused, plays.stalled, plays.failed)
    return (watching, *counts, *crowd_cells(plays)[-2:])
