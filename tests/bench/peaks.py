"""A full spindle of films whose rate varies, watched so that everyone reaches the peak at the same moment."""

import asyncio
import bisect
import json
import os
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from catalogue import bucket_url
from crowd import RAMP_SECONDS, load_players, promised, tally, target
from report import CROWD_HEADINGS, crowd_cells, write_table
from rig import Cluster, filled_cluster

SIZE, OFFERED = "8G", 100
FILM_SECONDS, PEAK_SECONDS, RUN_SECONDS = 60, range(20, 40), 46
CALM_MBPS, PEAK_MBPS, FRAMES_PER_SECOND = 4, 16, 25
PREROLL_SECONDS, BUFFER_SECONDS = 1, 4


def element(identifier: int, *content: bytes) -> bytes:
    """One element of Matroska, with its length in eight bytes."""
    body = b"".join(content)
    return identifier.to_bytes((identifier.bit_length() + 7) // 8) + b"\x01" + len(body).to_bytes(7) + body


def write_film(path: Path) -> list[int]:
    """Writes Matroska whose frames are random bytes. Returns the offset at which each frame begins, and the end."""
    info = element(
        0x1549A966, element(0x2AD7B1, (10**6).to_bytes(4)), element(0x4489, struct.pack(">d", FILM_SECONDS * 1e3))
    )
    picture = element(0xE0, element(0xB0, (1920).to_bytes(2)), element(0xBA, (1080).to_bytes(2)))
    track = element(0xAE, element(0xD7, b"\x01"), element(0x83, b"\x01"), element(0x86, b"V_VP9"), picture)
    body = bytearray(info + element(0x1654AE6B, track))
    starts: list[int] = []
    for second in range(FILM_SECONDS):
        size = (PEAK_MBPS if second in PEAK_SECONDS else CALM_MBPS) * 10**6 // 8 // FRAMES_PER_SECOND
        frames = [
            element(0xA3, struct.pack(">BhB", 0x81, n * 1000 // FRAMES_PER_SECOND, 0 if n else 0x80), os.urandom(size))
            for n in range(FRAMES_PER_SECOND)
        ]
        body += element(0x1F43B675, element(0xE7, (second * 1000).to_bytes(4)), *frames)
        starts += range(len(body) - sum(map(len, frames)), len(body), len(frames[0]))
    film = element(0x1A45DFA3, element(0x4282, b"matroska")) + element(0x18538067, bytes(body))
    path.write_bytes(film)
    return [len(film) - len(body) + start for start in (*starts, len(body))]


@dataclass
class Play:
    outcome: str = "never_started"
    startup_s: float = 0.0


async def watch(players: dict[str, Any], number: int, url: str, offsets: Sequence[int]) -> Play:
    """Joins the film where the first viewer has got to, and plays each frame once it has arrived whole."""
    arrival = RAMP_SECONDS * number / OFFERED
    await asyncio.sleep(arrival)
    clock = players["Clock"](PREROLL_SECONDS, time.monotonic())
    link = players["Connection"](f"127.77.{number // 250}.{number % 250 + 1}")
    frame = int(arrival * FRAMES_PER_SECOND)
    position = offsets[frame]

    async def read() -> None:
        nonlocal frame, position
        await link.get(url, f"{position}-")
        while True:
            await clock.drain_to(BUFFER_SECONDS)
            position += len(await link.piece())
            reached = bisect.bisect_right(offsets, position) - 1
            clock.add((reached - frame) / FRAMES_PER_SECOND)
            frame = reached

    try:
        await asyncio.wait_for(read(), RUN_SECONDS - arrival)
    except TimeoutError:
        clock.ahead_s()
    except players["Busy"]:
        return Play("refused")
    except (OSError, KeyError, ValueError):
        return Play("error")
    finally:
        link.close()
    return Play("stalled" if clock.stalled_s else "smooth", clock.startup_s) if clock.started else Play()


def peaks(work: Path) -> None:
    """A full disk of variable-rate films whose peaks coincide."""
    film = work / "film.mkv"
    offsets, players = write_film(film), load_players("players")

    def stock(cluster: Cluster) -> float:
        """Each viewer gets a copy of their own, so that the gateway's cache saves no reads."""
        stored = [cluster.run("put", film, f"media/{n}.mkv", "--json") for n in range(OFFERED)]
        return float(json.loads(stored[0])["peak_bits_per_second"] / 1e6)

    async def everyone(base: str) -> list[Play]:
        return await asyncio.gather(*(watch(players, n, f"{base}/{n}.mkv", offsets) for n in range(OFFERED)))

    print("Stocking one disk with variable-rate films", flush=True)
    with filled_cluster(work / "peaks", [SIZE], stock) as (cluster, _, indexed_mbps):
        outcome = promised(tally(OFFERED, asyncio.run(everyone(bucket_url(cluster.gateway.address)))))
    demand = f"{(outcome.smooth + outcome.stalled) * PEAK_MBPS / 8:.0f} MB/s"
    row = (f"{indexed_mbps:.1f} Mb/s", *crowd_cells(outcome), demand)
    write_table("peaks", ("Indexed peak", *CROWD_HEADINGS, "Played at the peak"), [row])
    target(0 < outcome.refused < OFFERED, "a full cluster of variable-rate films")
