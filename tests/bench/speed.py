"""Runs on the machine's own disk, where the processors are the limit, each beside a peer."""

import itertools
import shutil
import tempfile
from pathlib import Path

from duel import GIB, HEADINGS, Side, duel
from first_byte import first_byte
from report import SPEED_PAGE, is_wanted, write_row
from rig import (
    BARE_TONIC,
    BRIEF_CALM_SECONDS,
    NGINX_DIRECT_PORT,
    NGINX_SENDFILE_PORT,
    Cluster,
    await_calm,
    free_address,
    nginx,
    random_file,
)
from transfers import PIECE_BYTES, Wrk, fio_writes, whole_command

# The film is eight times a gateway's cache, and the clip a quarter of it.
SIZES = {"film": 2 * GIB, "clip": PIECE_BYTES, "upload": GIB}
PEERS = {"film": ("nginx, direct reads", NGINX_DIRECT_PORT), "clip": ("nginx, sendfile", NGINX_SENDFILE_PORT)}
# Each with its file, and the query that chooses its class of service.
HTTP_ROWS = {
    "Uncached HTTP downloads": ("film", "?class=bulk"),
    "Uncached HTTP streams": ("film", ""),
    "Cached HTTP downloads": ("clip", "?class=bulk"),
    "Cached HTTP streams": ("clip", ""),
}
FIRST_BYTE, UPLOAD = "First byte", "Upload"
LIBRARY, LIBRARY_IN_MEMORY = "Client library, from the disk", "Client library, from memory"


def record(name: str, ours: Side, peer: Side) -> None:
    write_row("rates", HEADINGS, duel(name, ours, peer), (*HTTP_ROWS, LIBRARY, LIBRARY_IN_MEMORY, UPLOAD), SPEED_PAGE)


def media_file(work: Path, name: str) -> Path:
    return random_file(work / "media" / name, SIZES[name])


def stock(cluster: Cluster, names: set[str], *options: str) -> None:
    files = [media_file(cluster.work, name) for name in names]
    for file in files:
        cluster.run("put", file, "media", "--bitrate", "8Mbps", *options)
    cluster.run("wait")
    await_calm(files, BRIEF_CALM_SECONDS)


def over_http(work: Path) -> None:
    rows = {name: row for name, row in HTTP_ROWS.items() if is_wanted(name)}
    files = {file for file, _ in rows.values()} | ({"film"} if is_wanted(FIRST_BYTE) else set())
    if not files:
        return
    with Cluster(work) as cluster, nginx(work, NGINX_DIRECT_PORT) as workers:
        cluster.start_dev()
        stock(cluster, files)

        def urls(file: str) -> dict[str, str]:
            peer, port = PEERS[file]
            return {
                "Capstan": f"http://{cluster.gateway.address}/media/{file}",
                peer: f"http://127.0.0.1:{port}/{file}",
            }

        # This comes first, while the gateway's cache is empty.
        if is_wanted(FIRST_BYTE):
            first_byte(urls("film"), SIZES["film"])
        for name, (file, query) in rows.items():
            sides = []
            for (server, url), pids in zip(urls(file).items(), (cluster.pids(), workers), strict=True):
                load = Wrk(url + query, SIZES[file])
                load(seconds=1)  # Warms it up.
                sides.append(Side(server, pids, load))
            record(name, *sides)


def library(cluster: Cluster, name: str = LIBRARY) -> None:
    stock(cluster, {"film"}, "--copies", "1")
    size, tonic = SIZES["film"], cluster.launch("tonic", BARE_TONIC, "serve", free_address())
    record(
        name,
        Side("Capstan", cluster.pids(), lambda: whole_command(cluster.command("get", "media/film", "-"), size)),
        Side("bare tonic", [tonic.pid], lambda: whole_command([BARE_TONIC, "get", tonic.address, str(size)], size)),
    )


def upload(cluster: Cluster) -> None:
    """Nothing is replaced or deleted, so each turn of either side writes to new space."""
    file, size, turns = media_file(cluster.work, "upload"), SIZES["upload"], itertools.count()
    await_calm([file], BRIEF_CALM_SECONDS)

    def put() -> list[str | Path]:
        return cluster.command("put", file, f"media/{next(turns)}", "--copies", "1")

    record(
        UPLOAD,
        Side("Capstan", cluster.pids(), lambda: whole_command(put(), size)),
        Side("fio", [], lambda: fio_writes(cluster.work / f"fio{next(turns)}", size)),
    )


def speed(work: Path) -> None:
    """HTTP, the library, uploads and the first byte on the machine's own disk, beside nginx, tonic and fio."""
    work = work / "speed"
    (work / "media").mkdir(parents=True)
    over_http(work)
    if runs := [run for name, run in {LIBRARY: library, UPLOAD: upload}.items() if is_wanted(name)]:
        with Cluster(work) as cluster:
            cluster.start([work / "disk"])
            for run in runs:
                run(cluster)
    if is_wanted(LIBRARY_IN_MEMORY):
        # The peer reads no disk, so with a slow one the row above measures the disk.
        (home := work / "memory").mkdir()
        (home / "media").symlink_to(work / "media")
        with tempfile.TemporaryDirectory(dir="/dev/shm") as disk, Cluster(home) as cluster:
            cluster.start([f"{disk}:3GiB"])
            library(cluster, LIBRARY_IN_MEMORY)
    shutil.rmtree(work)
