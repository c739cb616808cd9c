"""HLS that is made from plain MP4s on one spindle: how many play, how soon playlists come, and how much is read."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import urlopen

from catalogue import BYTES_PER_SECOND, OFFERED, SEGMENT_SECONDS, SEGMENTS, TITLES, play
from crowd import promised, target
from habits import LEAST_SMOOTH
from mp4 import write_mp4
from report import PLAYER_HEADINGS, is_wanted, player_cells, write_row
from rig import NO_CACHE, ROOT, Cluster, filled_cluster
from usage import proc_figure

PAGE = ROOT / "docs/reference/hls.md"
# The titles fill as much of this as the other one-disk runs do of theirs.
SIZE = "11G"
CROWD_ROWS = {"Own addresses": [], "One address": ["--one-address"]}
# Each has its hours, and the most milliseconds for its playlists. Their frames are tiny, but as many as any film has.
LONG_ROWS = {"3-hour film": (3, 100), "24-hour film": (24, 1000)}
LONG_BYTES_PER_SECOND = 1000
# No read of a title is shorter. The node reads a few pages of its own now and then.
LEAST_READ_BYTES = 64 << 10
READ_ROW, MOST_READ = "Picture and sound, from start to end", 1.1


def master_url(cluster: Cluster, key: str) -> str:
    return f"http://{cluster.gateway.address}/_hls/media/{key}/index.m3u8"


def fetch(url: str) -> bytes:
    with urlopen(url, timeout=60) as response:
        return bytes(response.read())


def listed(url: str) -> list[str]:
    """The URLs in a playlist, in order."""
    found = re.findall(r'^[^#\n].*|(?<=URI=")[^"]+', fetch(url).decode(), re.MULTILINE)
    return [urljoin(url, name) for name in found]


def disk_bytes(cluster: Cluster) -> int:
    return proc_figure(cluster.nodes[0].pid, "io", "read_bytes")


def stock(cluster: Cluster) -> None:
    work = cluster.work.parent
    film = write_mp4(work / "film.mp4", SEGMENTS * SEGMENT_SECONDS, BYTES_PER_SECOND)
    for number in range(TITLES if any(map(is_wanted, CROWD_ROWS)) else 1):
        cluster.run("put", film, f"media/{number}.mp4")
    for hours, _ in (LONG_ROWS[name] for name in filter(is_wanted, LONG_ROWS)):
        cluster.run("put", write_mp4(work / "long.mp4", hours * 3600, LONG_BYTES_PER_SECOND), f"media/{hours}h.mp4")


def time_playlists(cluster: Cluster, name: str) -> None:
    """The gateway has never seen the title, so nothing of it is cached."""
    hours, most_ms = LONG_ROWS[name]
    read_before, began = disk_bytes(cluster), time.monotonic()
    picture, sound = listed(master_url(cluster, f"{hours}h.mp4"))
    playlist = fetch(picture).decode()
    fetch(sound)
    playlists_ms, read = (time.monotonic() - began) * 1e3, disk_bytes(cluster) - read_before
    names = re.findall(r"^[^#\n].*", playlist, re.MULTILINE)
    began = time.monotonic()
    fetch(urljoin(picture, names[len(names) // 2]))
    row = (name, f"{len(names):,}", f"{playlists_ms:,.0f} ms", read, f"{(time.monotonic() - began) * 1e3:,.0f} ms")
    headings = ("Title", "Segments", "Three playlists", "Bytes that the node read meanwhile", "First segment")
    write_row("playlists", headings, row, LONG_ROWS, PAGE)
    target(
        playlists_ms <= most_ms and read < LEAST_READ_BYTES,
        f"the {name}'s playlists in {most_ms} ms, with no media read",
    )


def measure_reads(cluster: Cluster) -> None:
    """The picture and the sound each have a connection, and go on together as a player's do."""
    read_before = disk_bytes(cluster)
    tracks = [listed(url) for url in listed(master_url(cluster, "0.mp4"))]
    with ThreadPoolExecutor(len(tracks)) as pool:
        played = sum(len(part) for urls in zip(*tracks, strict=True) for part in pool.map(fetch, urls))
    read = disk_bytes(cluster) - read_before
    row = (READ_ROW, f"{played / 1e6:,.0f} MB", f"{read / 1e6:,.0f} MB", f"{read / played:.3f}")
    write_row("reads", ("Played", "Sent", "Read from the disk", "Ratio"), row, [READ_ROW], PAGE)
    target(read <= MOST_READ * played, f"at most {MOST_READ} times the bytes that are played are read")


def packaged(work: Path) -> None:
    """HLS that is made from plain MP4s: a crowd, the time for playlists, and the bytes read."""
    with filled_cluster(work / "packaged", [SIZE], stock, gateway_options=NO_CACHE) as (cluster, _, _):
        for name in filter(is_wanted, LONG_ROWS):
            time_playlists(cluster, name)
        if is_wanted(READ_ROW):
            cluster.settle()
            measure_reads(cluster)
        for name in filter(is_wanted, CROWD_ROWS):
            cluster.settle()
            urls = [master_url(cluster, f"{number}.mp4") for number in range(TITLES)]
            outcome = promised(play("hls", urls, OFFERED, *CROWD_ROWS[name]))
            write_row("crowd", ("Players", *PLAYER_HEADINGS), (name, *player_cells(outcome)), CROWD_ROWS, PAGE)
            target(outcome.smooth >= LEAST_SMOOTH, f"{LEAST_SMOOTH} smooth in the row {name}")
