"""Files and stored HLS for the yardstick's `players`, and a one-disk cluster of them that several parts share."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from crowd import RAMP_SECONDS, Outcome, run_crowd
from rig import TITLE_BYTES, Cluster, filled_cluster, title_file

HABITS = ("ranges", "bursts", "hls")
OFFERED, WATCH_SECONDS = 150, 30
SEGMENTS, SEGMENT_SECONDS, BYTES_PER_SECOND = 128, 4, 1_000_000
# `players` demands media of each player's own for the whole run, its buffer of 12 s, and 4 s more.
PLAYERS_FOR_A_TITLE = min(SEGMENTS * SEGMENT_SECONDS, TITLE_BYTES // BYTES_PER_SECOND) // (
    RAMP_SECONDS + WATCH_SECONDS + 16
)
TITLES = math.ceil(OFFERED / PLAYERS_FOR_A_TITLE)
# The files and the playlists fill as much of this as the other one-disk runs do of theirs.
SIZE = "21G"


def hls_folder(work: Path) -> Path:
    """A playlist at 8 Mb/s whose segments are random bytes."""
    folder = work / "hls"
    if not folder.exists():
        folder.mkdir()
        lines = ["#EXTM3U", "#EXT-X-VERSION:3", f"#EXT-X-TARGETDURATION:{SEGMENT_SECONDS}", "#EXT-X-PLAYLIST-TYPE:VOD"]
        for n in range(SEGMENTS):
            (folder / f"{n:03}.ts").write_bytes(os.urandom(SEGMENT_SECONDS * BYTES_PER_SECOND))
            lines += [f"#EXTINF:{SEGMENT_SECONDS:.3f},", f"{n:03}.ts"]
        (folder / "index.m3u8").write_text("\n".join([*lines, "#EXT-X-ENDLIST", ""]))
    return folder


def title_key(habit: str, number: int) -> str:
    return f"show{number}/hls/index.m3u8" if habit == "hls" else str(number)


def title_urls(base: str, habit: str, numbers: Iterable[int]) -> list[str]:
    return [f"{base}/{title_key(habit, number)}" for number in numbers]


def bucket_url(address: str) -> str:
    return f"http://{address}/media"


def store_title(cluster: Cluster, habit: str, number: int) -> None:
    if habit == "hls":
        cluster.run("put", hls_folder(cluster.work.parent), f"media/show{number}/")
    else:
        cluster.run("put", title_file(cluster.work.parent), f"media/{number}", "--bitrate", "8Mbps")


def play(habit: str, urls: Sequence[str], count: int, *options: str) -> Outcome:
    timing = (f"--ramp={RAMP_SECONDS}", f"--seconds={WATCH_SECONDS}")
    return run_crowd("players", "-n", str(count), *timing, *options, habit, *urls)


def stock(cluster: Cluster) -> None:
    """Files and playlists take turns, so that neither kind gets the faster half of the disk."""
    for number in range(TITLES):
        store_title(cluster, "ranges", number)
        store_title(cluster, "hls", number)


class SharedCluster(ExitStack):
    """Stocking takes longer than a row does, so the cluster is made at its first use and kept until `close`."""

    cluster: Cluster | None = None

    def idle(self, work: Path) -> Cluster:
        """Returns the cluster with nobody in it."""
        if self.cluster:
            self.cluster.settle()
        else:
            print("Stocking one disk", flush=True)
            home = work / f"shared{len([*work.glob('shared*')])}"
            self.cluster = self.enter_context(filled_cluster(home, [SIZE], stock))[0]
            self.callback(setattr, self, "cluster", None)
        return self.cluster


SHARED_CLUSTER = SharedCluster()
