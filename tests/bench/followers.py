"""A crowd that starts one title within half a minute, on one spindle that could not read it for each of them."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from crowd import Outcome, all_smooth, watch
from report import CROWD_HEADINGS, SPEED_PAGE, crowd_cells, is_wanted, write_row
from rig import (
    BRIEF_CALM_SECONDS,
    NGINX_DIRECT_PORT,
    NGINX_SENDFILE_PORT,
    drop_page_cache,
    filling,
    nginx,
    spindle,
    stocked_cluster,
    title_file,
)
from usage import metered

SIZE, MBPS, VIEWERS = "16G", 2, 1000
CAPSTAN_CROWDS = {"Capstan, a tenth": VIEWERS // 10, "Capstan, all": VIEWERS}
NGINX_PORTS = {"nginx as shipped": NGINX_SENDFILE_PORT, "nginx, direct 4 MiB reads": NGINX_DIRECT_PORT}
HEADINGS = ("Server", *CROWD_HEADINGS, "Read from disk", "Servers' CPU")


def follow(name: str, url: str, count: int, servers: Sequence[int]) -> Outcome:
    print(name, flush=True)
    with metered(servers) as usage:
        outcome = watch([url], count, "--from-start", f"--mbps={MBPS}", "--ramp=30", "--seconds=30")
    row = (name, *crowd_cells(outcome), f"{usage.disk_bytes >> 20:,} MiB", f"{usage.server_seconds:.1f} s")
    write_row("followers", HEADINGS, row, (*CAPSTAN_CROWDS, *NGINX_PORTS), SPEED_PAGE)
    return outcome


def followers(work: Path) -> None:
    """1,000 viewers start one title within 30 s, on one spindle."""
    for name in filter(is_wanted, CAPSTAN_CROWDS):
        count = CAPSTAN_CROWDS[name]
        with stocked_cluster(work / f"followers{count}", [SIZE], [MBPS]) as (cluster, _, urls):
            all_smooth(follow(name, urls[0], count, cluster.pids()))
    if setups := [*filter(is_wanted, NGINX_PORTS)]:
        with spindle(work / "followers-nginx/media", SIZE) as disk:
            with filling([disk], BRIEF_CALM_SECONDS):
                shutil.copyfile(title_file(work), disk.path / "0")
            for name in setups:
                drop_page_cache()
                with nginx(disk.path.parent, NGINX_PORTS[name]) as workers:
                    follow(name, f"http://127.0.0.1:{NGINX_PORTS[name]}/0", VIEWERS, workers)
