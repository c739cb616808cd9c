"""How long an idle server takes over the first byte of a small range."""

import random
import statistics
import time
from collections.abc import Mapping
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

from report import SPEED_PAGE, write_table

RANGE_BYTES = 64 << 10
ROUNDS, REQUESTS = 4, 500
IDLE_SECONDS = 0.002


def wait_times(url: str, size: int, dice: random.Random) -> list[float]:
    parts, times = urlsplit(url), []
    with closing(HTTPConnection(parts.netloc, timeout=30)) as http:
        http.connect()
        for first in dice.sample(range(size - RANGE_BYTES), REQUESTS):
            time.sleep(IDLE_SECONDS)
            began = time.monotonic()
            http.request("GET", parts.path, headers={"Range": f"bytes={first}-{first + RANGE_BYTES - 1}"})
            response = http.getresponse()
            response.read(1)
            times.append(time.monotonic() - began)
            if response.status != 206 or len(response.read()) != RANGE_BYTES - 1:
                raise RuntimeError(f"{url} did not give the range at {first}; the status was {response.status}")
    return times


def first_byte(urls: Mapping[str, str], size: int) -> None:
    """`urls` has each server's copy of one file."""
    dice, times = random.Random(0), {server: list[float]() for server in urls}
    for server in [*urls] * ROUNDS:
        times[server] += wait_times(urls[server], size, dice)
    rows = []
    for server, seconds in times.items():
        figures = (statistics.median(seconds), statistics.quantiles(seconds, n=100)[-1], max(seconds))
        rows.append((server, *(f"{figure * 1e3:.2f} ms" for figure in figures)))
    write_table("first-byte", ("Server", "p50", "p99", "Longest"), rows, SPEED_PAGE)
