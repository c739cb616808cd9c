"""How long users wait: for a first cluster, for a refusal, and for writes and viewers after the leader is lost."""

import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from crowd import target
from machine_loss import shut_out_seconds
from report import Row, write_table
from rig import CAPSTAN, Cluster

RUNS = 10
MOST_SHUT_OUT_SECONDS = 3


def timed(action: Callable[[], object]) -> float:
    began = time.monotonic()
    action()
    return time.monotonic() - began


def first_start(folder: Path) -> float:
    began = time.monotonic()
    command: list[str | Path] = [CAPSTAN, "dev", "--dir", folder, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as dev:
        is_ready = dev.stdout is not None and any(line.startswith(b"ready") for line in dev.stdout)
        seconds = time.monotonic() - began
        dev.terminate()
    if not is_ready:
        raise RuntimeError("dev did not start")
    return seconds


def be_refused(url: str) -> None:
    try:
        build_opener(ProxyHandler({})).open(url).close()
    except HTTPError as error:
        if error.code == 503:
            return
    raise RuntimeError(f"{url} was not refused")


def failover(cluster: Cluster, file: Path) -> float:
    leader = cluster.leader()
    leader.kill()
    seconds = timed(lambda: cluster.run("put", file, "media/note"))
    leader.start()
    return seconds


def row(name: str, seconds: list[float]) -> Row:
    return (name, f"{statistics.median(seconds) * 1e3:,.0f} ms", f"{max(seconds) * 1e3:,.0f} ms")


def waits(work: Path) -> None:
    """The first start, a refusal, and a write and a new viewer after the leader is killed."""
    work = work / "waits"
    work.mkdir()
    rows = [row("A new `dev` is ready", [first_start(work / f"dev{n}") for n in range(RUNS)])]
    file = work / "file"
    file.write_bytes(bytes(16 << 20))
    with Cluster(work, coordinators=3) as cluster:
        cluster.start([work / f"disk{n}" for n in range(3)])
        cluster.run("put", file, "media/fast", "--bitrate", "100Gbps")
        url = f"http://{cluster.gateway.address}/media/fast"
        rows.append(row("A stream that does not fit is refused", [timed(lambda: be_refused(url)) for _ in range(RUNS)]))
        file.write_text("a note")
        rows.append(row("`put` succeeds after `kill -9` of the leader", [failover(cluster, file) for _ in range(RUNS)]))
    shut_out = shut_out_seconds(work, RUNS)
    rows.append(row("A newcomer plays after `kill -9` of the leader's `up` machine", shut_out))
    target(max(shut_out) < MOST_SHUT_OUT_SECONDS, f"newcomers are shut out for under {MOST_SHUT_OUT_SECONDS} s")
    write_table("waits", ("Until", "Median", "Longest"), rows)
