"""The things under test: emulated disks, nginx, and Capstan clusters of real processes."""

import itertools
import json
import mmap
import os
import random
import select
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from usage import proc_figure

ROOT = Path(__file__).resolve().parents[2]
YARDSTICK = ROOT / "tests/yardstick"
CAPSTAN = Path(os.environ.get("BENCH_CAPSTAN") or ROOT / "target/release/capstan")
BARE_TONIC = Path(os.environ.get("BENCH_TONIC") or ROOT / "target/release/examples/bare_tonic")
TITLE_BYTES = 512 << 20
CALM_SECONDS, PAUSE_SECONDS = 12, 0.1
# After a few gigabytes, not the tens after which the machine's own disk pauses.
BRIEF_CALM_SECONDS = 4
# For runs whose viewers cross the same bytes, where a cache would flatter the disks.
NO_CACHE = ("--cache", "0")
# The gateway then believes the X-Forwarded-For of a balancer or a crowd on this machine.
TRUST_PROXY = ("--trust-proxy", "127.0.0.1/32")
# In the yardstick's nginx.conf.
NGINX_SENDFILE_PORT, NGINX_DIRECT_PORT = 17010, 17011

Stock = TypeVar("Stock")


def wait_until(what: str, holds: Callable[[], object], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)


def drop_page_cache() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def random_file(path: Path, size: int) -> Path:
    """Random bytes that stand for a film. No server here looks inside or merges equal parts."""
    if not path.exists():
        piece = os.urandom(16 << 20)
        with path.open("wb") as file:
            file.writelines(piece[: size - offset] for offset in range(0, size, len(piece)))
    return path


def title_file(work: Path) -> Path:
    return random_file(work / "title", TITLE_BYTES)


@dataclass
class Spindle:
    path: Path

    def tell(self, verb: str, *args: str) -> str:
        return subprocess.check_output([YARDSTICK / "spindle", verb, self.path, *args], text=True)

    def set_read_ahead(self, kib: int) -> None:
        device = subprocess.check_output(["findmnt", "-no", "SOURCE", self.path], text=True).strip()
        Path(f"/sys/block/{Path(device).name}/queue/read_ahead_kb").write_text(str(kib))

    def busy_fraction(self, seconds: float) -> float:
        """Watches the disk for this long."""
        before: float = json.loads(self.tell("stats"))["busy_s"]
        time.sleep(seconds)
        after: float = json.loads(self.tell("stats"))["busy_s"]
        return (after - before) / seconds

    def sequential_rate(self, size: int) -> float:
        """Bytes a second, in direct 4 MiB writes to the start of the free space."""
        file = self.path / "sequential"
        subprocess.run(["fallocate", "--length", str(size), file], check=True)
        began = time.monotonic()
        options = ["bs=4M", f"count={size >> 22}", "oflag=direct", "conv=notrunc,fsync", "status=none"]
        subprocess.run(["dd", "if=/dev/zero", f"of={file}", *options], check=True)
        seconds = time.monotonic() - began
        file.unlink()
        return size / seconds


@contextmanager
def spindle(path: Path, size: str) -> Iterator[Spindle]:
    disk = Spindle(path)
    disk.tell("up", size)
    try:
        yield disk
    finally:
        disk.tell("speed", "0")
        try:
            disk.tell("down")
            shutil.rmtree(f"{path}.spindle")
        except subprocess.CalledProcessError:
            # A mount namespace that was made meanwhile keeps a copy of the mount, which should not cost the run.
            print(f"bench: a disk is still in use; later, run {YARDSTICK / 'spindle'} down {path}", flush=True)


@contextmanager
def filling(disks: Sequence[Spindle], calm_seconds: float = CALM_SECONDS, slowness: int = 1) -> Iterator[None]:
    """The disks have no delays inside; afterwards they are real again, with nothing cached."""
    for disk in disks:
        disk.tell("speed", "0")
    yield
    drop_page_cache()
    await_calm([Path(f"{disk.path}.spindle/image") for disk in disks], calm_seconds)
    for disk in disks:
        disk.tell("speed", str(slowness))


def await_calm(files: Sequence[Path], calm_seconds: float) -> None:
    """A virtual machine's own disk pauses for a while after gigabytes of writes, and every spindle with it."""
    os.sync()
    began = troubled = time.monotonic()
    buffer = mmap.mmap(-1, 1 << 20)
    while (now := time.monotonic()) - troubled < calm_seconds:
        if now - began > 300:
            raise TimeoutError("the machine's own disk is too busy for a benchmark")
        file = os.open(random.choice(files), os.O_RDONLY | os.O_DIRECT)
        os.preadv(file, [buffer], random.randrange(os.fstat(file).st_size >> 20) << 20)
        os.close(file)
        if time.monotonic() - now > PAUSE_SECONDS:
            troubled = time.monotonic()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


@contextmanager
def nginx(prefix: Path, port: int, config: Path = YARDSTICK / "nginx.conf") -> Iterator[list[int]]:
    """Serves prefix/media, and yields its workers' ids. Started for each run, so no reads are left from the last."""
    with subprocess.Popen(["nginx", "-p", prefix, "-c", config], stderr=subprocess.DEVNULL) as server:

        def workers() -> list[int]:
            found = subprocess.run(["pgrep", "--parent", str(server.pid)], stdout=subprocess.PIPE, check=False)
            return [int(pid) for pid in found.stdout.split()]

        try:
            wait_until("nginx and its two workers", lambda: len(workers()) == 2 and is_listening(port), 10)
            yield workers()
        finally:
            server.terminate()


class Server:
    """One process that prints `ready ADDRESS`, and can be started again."""

    def __init__(self, log: Path, command: Sequence[str | Path]) -> None:
        self.log, self.command = log, command
        self.start()

    def start(self, *extra: str) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen([*self.command, *extra], bufsize=0, stdout=subprocess.PIPE, stderr=log)
        output = self.process.stdout
        while output and select.select([output], [], [], 120)[0] and (words := output.readline().decode().split()):
            if words[0] == "ready":
                self.address = words[1].removeprefix("http://")
                return
        self.kill()
        raise RuntimeError(f"{self.log.stem} did not start: {self.log.read_text()[-500:]}")

    @property
    def pid(self) -> int:
        return self.process.pid

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        self.process.wait(60)

    def restart(self, *extra: str) -> None:
        self.stop()
        self.start(*extra)

    def forget_peak_memory(self) -> None:
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")

    def peak_memory_mib(self) -> int:
        return proc_figure(self.pid, "status", "VmHWM") >> 10

    def memory_mib(self) -> float:
        return proc_figure(self.pid, "status", "VmRSS") / 1024


class Cluster(ExitStack):
    """Coordinators, one node for each disk, and a gateway."""

    def __init__(self, work: Path, coordinators: int = 1, gateway_options: Sequence[str] = ()) -> None:
        super().__init__()
        self.work, self.file = work, work / "coordinator0/cluster.toml"
        self.coordinator_count, self.gateway_options = coordinators, gateway_options
        self.coordinators: list[Server] = []
        self.nodes: list[Server] = []
        self.gateways: list[Server] = []

    def start(self, disks: Sequence[str | Path], *node_options: str) -> None:
        for n in range(self.coordinator_count):
            joining = ["--cluster", str(self.file)] if n else ["--init"]
            self.coordinators.append(self.serve(f"coordinator{n}", "--dir", self.work / f"coordinator{n}", *joining))
        for disk in disks:
            self.add_node(disk, *node_options)
        self.gateway = self.add_gateway()
        self.run("bucket", "create", "media", "--public")

    def start_dev(self) -> None:
        """Every role in one process, in place of `start`."""
        self.file = self.work / "dev/cluster.toml"
        self.gateway = self.launch("dev", CAPSTAN, "dev", "--dir", self.file.parent, "--port", "0")

    def add_node(self, disk: str | Path, *options: str) -> Server:
        name = f"node{len(self.nodes)}"
        place = ("--dir", self.work / name, "--disk", disk)
        self.nodes.append(self.serve(name, "--cluster", self.file, *place, *options))
        return self.nodes[-1]

    def add_nodes_at_once(self, disks: Sequence[Path]) -> None:
        """Slow disks take long to measure. The disks' ids are in no particular order."""

        def start(number: int, disk: Path) -> Server:
            return self.serve(
                f"node{number}", "--cluster", self.file, "--dir", self.work / f"node{number}", "--disk", disk
            )

        with ThreadPoolExecutor(len(disks)) as pool:
            self.nodes.extend(list(pool.map(start, itertools.count(len(self.nodes)), disks)))

    def add_gateway(self) -> Server:
        self.gateways.append(self.serve(f"gateway{len(self.gateways)}", "--cluster", self.file, *self.gateway_options))
        return self.gateways[-1]

    def serve(self, name: str, *args: str | Path) -> Server:
        return self.launch(name, CAPSTAN, name.rstrip("0123456789"), *args, "--listen", free_address())

    def launch(self, name: str, *command: str | Path) -> Server:
        server = Server(self.work / f"{name}.log", command)
        self.callback(server.kill)
        return server

    def servers(self) -> list[Server]:
        return [*self.coordinators, *self.nodes, self.gateway]

    def pids(self) -> list[int]:
        return [server.pid for server in self.servers()]

    def leader(self) -> Server:
        """Waits until every coordinator votes, so that the leader can be spared."""

        def is_whole() -> bool:
            return all(member["voter"] and member["reachable"] for member in self.status()["members"])

        wait_until("every coordinator to vote", is_whole)
        address = next(member["address"] for member in self.status()["members"] if member["leader"])
        return next(server for server in self.coordinators if server.address == address)

    def command(self, *args: str | Path) -> list[str | Path]:
        return [CAPSTAN, *args, "--cluster", self.file]

    def run(self, *args: str | Path) -> str:
        return subprocess.check_output(self.command(*args), text=True)

    def status(self) -> Any:
        return json.loads(self.run("status", "--json"))

    def store(self, rates_mbps: Sequence[float]) -> list[str]:
        """Stores one title for each rate, and returns their URLs."""
        for n, rate in enumerate(rates_mbps):
            self.run("put", title_file(self.work.parent), f"media/{n}", "--bitrate", f"{rate}Mbps")
        return [f"http://{self.gateway.address}/media/{n}" for n in range(len(rates_mbps))]

    def places(self) -> tuple[int, int]:
        """Counts the viewings that are active, and those that only hold a place."""
        streams = self.status()["streams"]
        return streams["active"], streams["held"]

    def end_viewings(self) -> None:
        """Frees the places that a crowd holds after it has left."""

        def are_gone() -> bool:
            if is_occupied := any(self.places()):
                self.run("viewers", "--end-all")
            return not is_occupied

        if are_gone():
            return
        wait_until("the viewings to end", are_gone)
        # A gateway remembers whom it ended, and would take the next crowd at the same addresses for them.
        for gateway in self.gateways:
            gateway.restart()
        wait_until("the viewings to stay ended", are_gone)

    def settle(self) -> None:
        """Ends every viewing, and waits until every disk is up and the forecast of viewers holds still."""
        self.end_viewings()
        rooms: list[int] = []

        def is_settled() -> bool:
            status = self.status()
            is_idle = not status["streams"]["active"] and all(disk["state"] == "up" for disk in status["disks"])
            rooms.append(status["streams"]["room"] if is_idle else 0)
            return len(rooms) >= 40 and min(rooms[-40:]) >= 0.99 * max(rooms[-40:]) > 0

        wait_until("the cluster to settle", is_settled)


@contextmanager
def filled_cluster(
    work: Path,
    sizes: Sequence[str],
    fill: Callable[[Cluster], Stock],
    coordinators: int = 1,
    gateway_options: Sequence[str] = (),
) -> Iterator[tuple[Cluster, list[Spindle], Stock]]:
    """A cluster on new spindles of these sizes, with whatever `fill` stores and returns."""
    work.mkdir()
    with ExitStack() as mounts:
        disks = [mounts.enter_context(spindle(work / f"disk{n}", size)) for n, size in enumerate(sizes)]
        with Cluster(work, coordinators, gateway_options) as cluster:
            cluster.start([disk.path for disk in disks])
            with filling(disks):
                stock = fill(cluster)
            cluster.settle()
            yield cluster, disks, stock


def stocked_cluster(
    work: Path,
    sizes: Sequence[str],
    rates_mbps: Sequence[int],
    coordinators: int = 1,
    gateway_options: Sequence[str] = (),
) -> AbstractContextManager[tuple[Cluster, list[Spindle], list[str]]]:
    """A cluster on new spindles of these sizes, holding titles of these rates."""
    return filled_cluster(work, sizes, lambda cluster: cluster.store(rates_mbps), coordinators, gateway_options)
