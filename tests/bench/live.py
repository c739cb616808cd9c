"""The delay from a camera to a viewer of its recording."""

import json
import math
import re
import statistics
import subprocess
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import urlopen

from crowd import MISSED_TARGETS
from report import is_wanted, write_row
from rig import Cluster, filled_cluster, wait_until

SECONDS, FRAMES_PER_SECOND, SEGMENT_SECONDS = 30, 25, 2
# HLS is joined once this much has been recorded, and a little later in the segment by each further viewer.
JOIN_SECONDS, HLS_VIEWERS = 8, 4
ENCODING = "-c:v libx264 -preset ultrafast -g 50 -b:v 3700k -minrate 3700k -maxrate 3700k -bufsize 1M -nal-hrd cbr"


@dataclass
class Camera:
    """A transport stream, the offset at which each of its frames ends, and when each was sent."""

    stream: bytes
    ends: list[int]
    sent_at: list[float] = field(default_factory=list)

    def send(self, pipe: subprocess.Popen[bytes]) -> None:
        assert pipe.stdin
        began = time.monotonic()
        for number, (start, end) in enumerate(zip([0, *self.ends], self.ends, strict=False)):
            due = began + number / FRAMES_PER_SECOND
            time.sleep(max(0, due - time.monotonic()))
            # A pipe that blocks must count against the cluster, so this is the time at which the frame was due.
            self.sent_at.append(due)
            pipe.stdin.write(self.stream[start:end])
        pipe.stdin.close()


def make_stream(work: Path) -> tuple[bytes, list[int]]:
    file, source = work / "camera.ts", f"testsrc2=size=320x180:rate={FRAMES_PER_SECOND}"
    encode = ["ffmpeg", "-v", "error", "-y", "-f", "lavfi", "-i", source, "-t", str(SECONDS), *ENCODING.split()]
    subprocess.run([*encode, file], check=True)
    probe = ["ffprobe", "-v", "error", "-show_entries", "packet=pos", "-of", "json"]
    starts = [int(packet["pos"]) for packet in json.loads(subprocess.check_output([*probe, file]))["packets"]]
    return file.read_bytes(), [*starts[1:], file.stat().st_size]


@contextmanager
def recording(cluster: Cluster, camera: Camera, key: str) -> Iterator[None]:
    command = cluster.command("record", "-", f"media/{key}", "--bitrate", "4Mbps", "--json")
    with subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as pipe:
        wait_until("the recording to be let in", lambda: cluster.status()["recordings"])
        sender = threading.Thread(target=camera.send, args=[pipe])
        sender.start()
        yield
        sender.join()
    if pipe.returncode != 0:
        raise RuntimeError(f"capstan record ended with {pipe.returncode}")


def by_http(gateway: str, key: str, camera: Camera) -> list[float]:
    delays: list[float] = []
    with urlopen(f"{gateway}/media/{key}", timeout=30) as response:
        offset = 0
        while piece := response.read1(1 << 20):
            if piece != camera.stream[offset : offset + len(piece)]:
                raise RuntimeError(f"wrong bytes at {offset}")
            offset, now = offset + len(piece), time.monotonic()
            delays += [now - at for at in camera.sent_at[len(delays) : bisect_left(camera.ends, offset + 1)]]
    if offset != len(camera.stream):
        raise RuntimeError(f"the response ended at {offset}")
    return delays


def fetch(url: str) -> bytes:
    with urlopen(url, timeout=30) as response:
        return bytes(response.read())


def watch_hls(master: str, camera: Camera, delays: list[float]) -> None:
    """Adds the delay with which each segment begins to play."""
    url = urljoin(master, fetch(master).decode().splitlines()[-1])
    number, plays_at, skipped = None, 0.0, 0.0
    while True:
        asked_at, playlist = time.monotonic(), fetch(url).decode()
        segments = re.findall(r"#EXTINF:([\d.]+),\n(.*)", playlist)
        if number is None:
            behind = float(re.findall(r"TIME-OFFSET=-([\d.]+)", playlist)[0])
            number = len(segments) - math.ceil(behind / SEGMENT_SECONDS)
            skipped = -behind % SEGMENT_SECONDS
        is_changed = number < len(segments)
        for seconds, name in segments[number:]:
            if fetch(urljoin(url, name)) not in camera.stream:
                raise RuntimeError(f"wrong bytes in segment {number}")
            plays_at = max(plays_at, time.monotonic())
            delays.append(plays_at - skipped - camera.sent_at[number * SEGMENT_SECONDS * FRAMES_PER_SECOND])
            number, plays_at, skipped = number + 1, plays_at + float(seconds) - skipped, 0.0
        # The last segment waits for the recording to be finished, which is no part of the delay.
        if number >= SECONDS // SEGMENT_SECONDS - 1:
            return
        time.sleep(max(0, asked_at + SEGMENT_SECONDS / (1 if is_changed else 2) - time.monotonic()))


def by_hls(gateway: str, key: str, camera: Camera) -> list[float]:
    def watch(viewer: int) -> list[float]:
        delays: list[float] = []
        time.sleep(JOIN_SECONDS + viewer * SEGMENT_SECONDS / HLS_VIEWERS)
        watch_hls(f"{gateway}/_hls/media/{key}/index.m3u8", camera, delays)
        return delays

    with ThreadPoolExecutor(HLS_VIEWERS) as pool:
        return [delay for delays in pool.map(watch, range(HLS_VIEWERS)) for delay in delays]


# Each row's viewer, and its target in seconds.
ROWS: dict[str, tuple[Callable[[str, str, Camera], list[float]], float]] = {
    "HTTP": (by_http, 2),
    "HLS": (by_hls, 3 * SEGMENT_SECONDS),
}


def live(work: Path) -> None:
    """The delay from a camera to a viewer, by HTTP and by HLS."""
    stream, ends = make_stream(work)
    with filled_cluster(work / "live", ["2G"], lambda _: None) as (cluster, _, _):
        for name in filter(is_wanted, ROWS):
            (view, target), camera, key = ROWS[name], Camera(stream, ends), f"{name}.ts"
            with recording(cluster, camera, key):
                delays = view(f"http://{cluster.gateway.address}", key, camera)
            cells = [f"{seconds:.2f} s" for seconds in (min(delays), statistics.median(delays), max(delays), target)]
            write_row("live", ("Viewer", "Least", "Median", "Longest", "Target"), (name, *cells), ROWS)
            if max(delays) > target:
                MISSED_TARGETS.append(f"by {name} a frame took {max(delays):.2f} s from the camera to a viewer")
