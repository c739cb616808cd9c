"""What is left of feeds after their machine loses its power."""

import os
import random
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

from cameras import RECORDERS, make_ready
from crowd import target
from report import is_wanted, write_row
from rig import Spindle, spindle, wait_until
from stores import Capstan, Store, ask

CUTS = int(os.environ.get("BENCH_CUTS", "20"))
FEEDS, MBPS, TICK_SECONDS = 10, 4, 0.1
# Some cuts come before a feed's first block is whole, and some after.
SECONDS = (3, 12)
FRAME = os.urandom(round(MBPS * 1e6 / 8 * TICK_SECONDS))
HEADINGS = ("Store", "Cuts", "Feeds", "Lost whole", "Wrong bytes", "Median loss", "Worst loss")


def dial(url: str) -> socket.socket:
    parts = urlsplit(url)
    camera = socket.create_connection(("127.0.0.1", parts.port or 80), 60)
    path = url.split(parts.netloc, 1)[1]
    headers = f"Host: {parts.netloc}\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue"
    camera.sendall(f"PUT {path} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
    if b" 100 " not in (reply := camera.recv(4096)):
        raise ConnectionError(f"a camera was answered {reply!r}")
    return camera


def film_until_cut(store: Store, disk: Spindle, names: Sequence[str], seconds: float) -> float:
    """Stops the store, and returns the seconds of each feed that it had been sent."""
    ticks = round(seconds / TICK_SECONDS)
    with ExitStack() as stack:
        cameras = [stack.enter_context(dial(url)) for url in store.feed_urls(names, MBPS)]
        began = time.monotonic()
        for tick in range(ticks):
            time.sleep(max(0, began + tick * TICK_SECONDS - time.monotonic()))
            for camera in cameras:
                camera.sendall(b"%x\r\n%b\r\n" % (len(FRAME), FRAME))
        disk.tell("cut")
        store.lose_power()
    return ticks * TICK_SECONDS


def kept(store: Store, name: str) -> bytes:
    parts = urlsplit(store.url(name))
    return ask(parts.port or 80, "GET", parts.path) or b""


def recording_cuts(work: Path) -> None:
    """Power cuts in the middle of recordings, with nginx and SeaweedFS."""
    for kind in filter(is_wanted, RECORDERS):
        dice, sent = random.Random(0), dict[str, float]()
        with spindle(work / f"cuts-{kind}", "8G") as disk, RECORDERS[kind](disk.path / "home") as store:
            (data := disk.path / "data").mkdir()
            store.start([data])
            make_ready(store)
            os.sync()
            for cut in range(CUTS):
                names = [f"feed-{cut}-{n}.bin" for n in range(FEEDS)]
                sent |= dict.fromkeys(names, film_until_cut(store, disk, names, dice.uniform(*SECONDS)))
                disk.tell("down")
                disk.tell("up")
                store.regain_power([data])
            if isinstance(store, Capstan):
                wait_until("the recordings to be finished", store.has_no_recordings)
            disk.tell("speed", "0")
            losses, whole, wrong = [], 0, 0
            for name, seconds in sent.items():
                content = kept(store, name)
                losses.append(seconds - len(content) / len(FRAME) * TICK_SECONDS)
                whole += not content
                wrong += not (FRAME * round(seconds / TICK_SECONDS)).startswith(content)
        losses.sort()
        if kind == "Capstan":
            target(losses[-1] <= 2 and not wrong, "a power cut loses at most 2 s of a recording")
        row = (kind, CUTS, len(sent), whole, wrong, f"{losses[len(losses) // 2]:.1f} s", f"{losses[-1]:.1f} s")
        write_row("recording-cuts", HEADINGS, row, RECORDERS)
