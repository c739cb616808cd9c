"""Crowds of the yardstick's cameras, and the stores that take them."""

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from urllib.parse import urlsplit

from report import Row
from rig import NGINX_DIRECT_PORT, YARDSTICK, is_listening, nginx, wait_until
from stores import Capstan, SeaweedFS, Store

CAMERA_HEADINGS = ("Cameras", "Whole", "Dropped frames", "Refused", "Failed")
# In the yardstick's nginx.conf.
NGINX_PUT_PORT = 17013


@dataclass
class Footage:
    """What `cameras` prints."""

    cameras: int
    smooth: int
    dropped: int
    refused: int
    error: int

    def cells(self) -> Row:
        return astuple(self)


def run_cameras(urls: Sequence[str], mbps: int, ramp_seconds: float, seconds: float) -> Footage:
    options = ["--mbps", str(mbps), "--ramp", str(ramp_seconds), "--seconds", str(seconds)]
    command = [sys.executable, str(YARDSTICK / "cameras"), *options]
    printed = subprocess.check_output(command, input="\n".join(urls), text=True)
    print(f"  {printed.strip()}", flush=True)
    return Footage(**json.loads(printed))


@contextmanager
def filming(urls: Sequence[str], mbps: int, ramp_seconds: float, seconds: float) -> Iterator[Future[Footage]]:
    """The cameras run beside whatever is inside."""
    with ThreadPoolExecutor() as pool:
        yield pool.submit(run_cameras, urls, mbps, ramp_seconds, seconds)


class Nginx(Store):
    """One disk, read in large direct pieces."""

    def start(self, disks: Sequence[Path]) -> None:
        self.media = self.home / "media"
        if not self.media.exists():
            self.media.symlink_to(disks[0])
        self.enter_context(nginx(self.home, NGINX_PUT_PORT))

    def put(self, name: str, content: bytes) -> str:
        (self.media / name).write_bytes(content)
        return self.url(name)

    def url(self, name: str) -> str:
        return f"http://127.0.0.1:{NGINX_DIRECT_PORT}/{name}"

    def feed_urls(self, names: Sequence[str], mbps: int) -> list[str]:
        return [f"http://127.0.0.1:{NGINX_PUT_PORT}/{name}" for name in names]


RECORDERS: dict[str, type[Store]] = {"Capstan": Capstan, "nginx": Nginx, "SeaweedFS": SeaweedFS}


def feeds(store: Store, prefix: str, count: int, mbps: int) -> list[str]:
    return store.feed_urls([f"{prefix}-{n}.bin" for n in range(count)], mbps)


def make_ready(store: Store) -> None:
    store.settle()
    wait_until("the store to listen", lambda: is_listening(urlsplit(store.url("")).port or 80))
