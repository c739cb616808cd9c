"""`capstan mount`: viewers on one spindle during a scan, sequential reading beside its peers, and a long listing."""

import itertools
import json
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from threading import Event

from crowd import target
from file_players import watch_files
from listing import fill
from one_disk import SIZE, TITLES
from report import Row, is_wanted, write_table
from rig import (
    TITLE_BYTES,
    Cluster,
    drop_page_cache,
    filled_cluster,
    random_file,
    wait_until,
)
from stores import SeaweedFS, running
from usage import proc_figure

OFFERED, LEAST_SMOOTH, SCANNERS, CLIP_SECONDS = 100, 95, 2, 4
VIEWER_HEADINGS = ("Offered", "Smooth", "Stalled", "Failed", "Start-up p50", "Start-up p99")
FILM_BYTES, READ_SIZES, RUNS = 1 << 30, {"128 KiB": 128 << 10, "1 MiB": 1 << 20}, 3
FILES, MOST_LISTING_SECONDS = 10_000, 1


@contextmanager
def mounted(folder: Path, command: Sequence[str | Path], variables: Mapping[str, str] | None = None) -> Iterator[int]:
    folder.mkdir(exist_ok=True)
    with running(folder.with_suffix(".log"), command, variables) as pid:
        try:
            wait_until(f"{folder.name} to be mounted", folder.is_mount)
            yield pid
        finally:
            subprocess.run(["fusermount3", "-uzq", folder], check=False)


def capstan_mount(cluster: Cluster, folder: Path) -> AbstractContextManager[int]:
    return mounted(folder, cluster.command("mount", "media", folder, "--no-mdns"))


def scan(files: Sequence[Path], done: Event) -> list[bool]:
    """Probes the titles round and round, and says for each probe whether it found the title's length."""
    found: list[bool] = []
    for file in itertools.takewhile(lambda _: not done.is_set(), itertools.cycle(files)):
        command = ["ffprobe", "-v", "quiet", "-show_format", "-show_streams", str(file)]
        probe = subprocess.run(command, capture_output=True, check=False)
        found.append(probe.returncode == 0 and b"duration=" in probe.stdout)
    return found


def real_film(work: Path) -> Path:
    """An MP4 at 8 Mb/s that ffprobe can decode: one short clip of noise, over and over."""
    clip, film, ffmpeg = work / "mount-clip.mp4", work / "mount-film.mp4", ["ffmpeg", "-v", "error", "-y"]
    sources = "-f lavfi -i nullsrc=s=320x180,geq=random(1)*255:128:128 -f lavfi -i sine"
    codecs = "-c:v libx264 -preset ultrafast -b:v 7950k -maxrate 7950k -bufsize 2M -x264-params nal-hrd=cbr -c:a aac"
    subprocess.run([*ffmpeg, *sources.split(), "-t", str(CLIP_SECONDS), *codecs.split(), clip], check=True)
    repeats = TITLE_BYTES // clip.stat().st_size - 1
    subprocess.run([*ffmpeg, "-stream_loop", str(repeats), "-i", clip, "-c", "copy", film], check=True)
    return film


def viewers(work: Path) -> None:
    film = real_film(work)

    def stock(cluster: Cluster) -> None:
        for n in range(TITLES):
            cluster.run("put", film, f"media/{n}.mp4", "--bitrate", "8Mbps")

    folder, done = work / "mount-viewers/capstan", Event()
    with filled_cluster(folder.parent, [SIZE], stock) as (cluster, _, _), capstan_mount(cluster, folder) as pid:
        files = sorted(folder.iterdir())
        with ThreadPoolExecutor(SCANNERS) as pool:
            scans = [pool.submit(scan, files[n::SCANNERS], done) for n in range(SCANNERS)]
            try:
                outcome = watch_files(files, OFFERED)
            finally:
                done.set()
            probes = [found for future in scans for found in future.result()]
        memory = f"{proc_figure(pid, 'status', 'VmHWM') >> 10:,} MiB"
    film.unlink()
    counts = (outcome.viewers, outcome.smooth, outcome.stalled, outcome.failed)
    row = (*counts, f"{outcome.startup_p50_ms:,} ms", f"{outcome.startup_p99_ms:,} ms", len(probes), memory)
    write_table("mount-viewers", (*VIEWER_HEADINGS, "Titles probed", "The mount's memory"), [row])
    target(outcome.smooth >= LEAST_SMOOTH, f"{LEAST_SMOOTH} smooth viewers through the mount")
    target(bool(probes) and all(probes), "every probe through the mount succeeds")


def read_seconds(file: Path, read_bytes: int) -> float:
    drop_page_cache()
    began, buffer, total = time.monotonic(), bytearray(read_bytes), 0
    with file.open("rb", buffering=0) as source:
        while count := source.readinto(buffer):
            total += count
    if total != FILM_BYTES:
        raise RuntimeError(f"{file} gave {total} bytes")
    return time.monotonic() - began


def sequential(work: Path) -> None:
    if missing := [program for program in ("rclone", "weed") if not shutil.which(program)]:
        raise RuntimeError(f"this row needs {' and '.join(missing)} on the path")
    home = work / "mount-sequential"
    home.mkdir()
    film = random_file(home / "film", FILM_BYTES)
    with ExitStack() as stack:
        cluster = stack.enter_context(Cluster(home))
        cluster.start([f"{home}/disk:2GiB"])
        cluster.run("put", film, "media/film", "--bitrate", "8Mbps")
        key = json.loads(cluster.run("key", "create", "rclone", "--json"))
        remote = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": f"http://{cluster.gateway.address}"}
        remote |= {"ACCESS_KEY_ID": key["access_key"], "SECRET_ACCESS_KEY": key["secret_key"]}
        variables = {f"RCLONE_CONFIG_C_{name}": value for name, value in remote.items()}
        seaweedfs = stack.enter_context(SeaweedFS(home / "seaweedfs"))
        seaweedfs.start([seaweedfs.home])
        seaweedfs.put(film.name, film.read_bytes())

        def weed_mount(folder: Path) -> AbstractContextManager[int]:
            places = (f"-dir={folder}", f"-cacheDir={home}/weed-cache", f"-localSocket={home}/mount.sock")
            return mounted(folder, ["weed", "mount", f"-filer={seaweedfs.filer}", *places])

        mounts: dict[str, Callable[[Path], AbstractContextManager[int]]] = {
            "capstan": lambda folder: capstan_mount(cluster, folder),
            "rclone": lambda folder: mounted(folder, ["rclone", "mount", "c:media", folder], variables),
            "weed": weed_mount,
        }
        # The mounts take turns, and each read has a new mount, so that none finds anything in its own cache.
        times: dict[tuple[str, str], list[float]] = {}
        for _, size, name in itertools.product(range(RUNS), READ_SIZES, mounts):
            shutil.rmtree(home / "weed-cache", ignore_errors=True)
            with mounts[name](home / name):
                times.setdefault((name, size), []).append(read_seconds(home / name / "film", READ_SIZES[size]))
    rates = {run: FILM_BYTES / statistics.median(seconds) / 1e6 for run, seconds in times.items()}
    rows: list[Row] = [
        (f"`{name} mount`", *(f"{rates[name, size]:,.0f} MB/s" for size in READ_SIZES)) for name in mounts
    ]
    write_table("mount-sequential", ("Mount", *(f"Reads of {size}" for size in READ_SIZES)), rows)
    for peer, size in itertools.product(("rclone", "weed"), READ_SIZES):
        target(rates["capstan", size] > rates[peer, size], f"reads of {size} are faster than through {peer} mount")


def long_listing(work: Path) -> None:
    home = work / "mount-listing"
    home.mkdir()
    with Cluster(home) as cluster:
        cluster.start([f"{home}/disk:1GiB"])
        key = json.loads(cluster.run("key", "create", "bench", "--json"))
        fill(cluster, key, "", FILES, folders=1)
        times = []
        for _ in range(RUNS):
            with capstan_mount(cluster, home / "capstan"):
                began = time.monotonic()
                printed = subprocess.check_output(["ls", "-l", home / "capstan/000"])
                times.append(time.monotonic() - began)
            if printed.count(b"\n-rw") != FILES:
                raise RuntimeError("ls did not list every file")
    seconds = statistics.median(times)
    write_table("mount-listing", ("Command", "Time"), [(f"`ls -l` of {FILES:,} files", f"{seconds:.2f} s")])
    target(seconds <= MOST_LISTING_SECONDS, f"ls -l of {FILES:,} files in {MOST_LISTING_SECONDS} s")


def mount(work: Path) -> None:
    """The mount, in the rows viewers, sequential and listing. They need ffmpeg, rclone and weed."""
    for name, row in {"viewers": viewers, "sequential": sequential, "listing": long_listing}.items():
        if is_wanted(name):
            print(f"The mount: {name}", flush=True)
            row(work)
