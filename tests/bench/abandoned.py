"""One address starts viewings by the thousand and leaves each, and then others try to get in."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from catalogue import OFFERED, SHARED_CLUSTER, TITLES, bucket_url, play, title_urls
from crowd import promised, target
from report import PLAYER_HEADINGS, Row, player_cells, write_table
from rig import random_file

VIEWINGS, STAGES, THREADS, MOST_SECONDS = 10_000, 5, 8, 120
# This is enough to earn a held place, and the title is far too long for anyone to reach its end.
MBPS, FETCHED_SECONDS, SLOW_TITLE_BYTES = 0.5, 6, 64 << 20
RETRY_SECONDS, OTHERS_SECONDS = 0.05, 10
# Memory is level if the last sample is within this part, and these MiB, of the one halfway.
LEVEL_PART, LEVEL_MIB = 0.1, 8
HEADINGS = ("Abandoned", "After", "Refused", "Failed", "Active", "Held", "Gateway's memory", "Coordinator's memory")


def view_and_vanish(address: str, viewer: int) -> str:
    wanted = int(FETCHED_SECONDS * MBPS * 1e6 / 8)
    try:
        with closing(HTTPConnection(address, timeout=30)) as http:
            http.request("GET", f"/media/slow?viewer=v{viewer}", headers={"Range": "bytes=0-"})
            with http.getresponse() as response:
                if response.status in (429, 503):
                    return "refused"
                return "abandoned" if response.status == 206 and len(response.read(wanted)) == wanted else "failed"
    except (OSError, HTTPException):
        return "failed"


def abandon(address: str, viewer: int, deadline: float) -> list[str]:
    """A refusal leaves nothing behind, so the viewer tries until it is let in. Returns how each try went."""
    tries: list[str] = []
    while "abandoned" not in tries[-1:] and time.monotonic() < deadline:
        if tries:
            time.sleep(RETRY_SECONDS)
        tries.append(view_and_vanish(address, viewer))
    return tries


def abandoned(work: Path) -> None:
    """10,000 viewings that one address abandons, and who gets in after them."""
    cluster = SHARED_CLUSTER.idle(work)
    cluster.run("put", random_file(work / "slow", SLOW_TITLE_BYTES), "media/slow", "--bitrate", f"{MBPS}Mbps")
    address, room = cluster.gateway.address, cluster.status()["streams"]["room"]
    servers = {"gateway": cluster.gateway, "coordinator": cluster.coordinators[0]}
    memory = {name: list[float]() for name in servers}
    counts, rows, began = Counter[str](), list[Row](), time.monotonic()

    def sample() -> None:
        for name, server in servers.items():
            memory[name].append(server.memory_mib())
        progress = (
            f"{counts['abandoned']:,}",
            f"{time.monotonic() - began:.0f} s",
            counts["refused"],
            counts["failed"],
        )
        rows.append((*progress, *cluster.places(), *(f"{samples[-1]:,.0f} MiB" for samples in memory.values())))
        print(" ", dict(zip(HEADINGS, rows[-1], strict=True)), flush=True)

    sample()
    with ThreadPoolExecutor(THREADS) as pool:
        for stage in range(STAGES):
            viewers = range(VIEWINGS * stage // STAGES, VIEWINGS * (stage + 1) // STAGES)
            for tries in pool.map(lambda viewer: abandon(address, viewer, began + MOST_SECONDS), viewers):
                counts.update(tries)
            sample()
    write_table("abandoned", HEADINGS, rows)
    urls = title_urls(bucket_url(address), "ranges", range(TITLES))
    others = promised(play("ranges", urls, OFFERED, f"--seconds={OTHERS_SECONDS}"))
    write_table("abandoned-others", ("Room when empty", *PLAYER_HEADINGS), [(room, *player_cells(others))])

    target(counts["abandoned"] == VIEWINGS, f"{VIEWINGS:,} viewings are abandoned within {MOST_SECONDS} s")
    target(not counts["failed"], "no viewing fails before it is abandoned")
    target(others.smooth >= min(room, OFFERED) / 2, "others get half of the room after the abandoned viewings")
    for name, samples in memory.items():
        limit = samples[len(samples) // 2] * (1 + LEVEL_PART) + LEVEL_MIB
        target(samples[-1] <= limit, f"the {name}'s memory levels off under abandoned viewings")
