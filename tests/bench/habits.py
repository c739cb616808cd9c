"""More players than fit on one spindle, in each habit of real players, beside nginx."""

import shutil
from pathlib import Path

from catalogue import HABITS, OFFERED, SHARED_CLUSTER, SIZE, TITLES, bucket_url, hls_folder, play, title_urls
from crowd import Outcome, promised, target
from report import PLAYER_HEADINGS, is_wanted, player_cells, write_row
from rig import NGINX_DIRECT_PORT, drop_page_cache, filling, nginx, spindle, title_file

LEAST_SMOOTH = 95
CAPSTAN_ROWS = {
    f"Capstan, {habit}, {addresses}": (habit, options)
    for addresses, options in {"own addresses": [], "one address": ["--one-address"]}.items()
    for habit in HABITS
}
NGINX_ROWS = {f"nginx, {habit}": habit for habit in HABITS}


def record(name: str, outcome: Outcome) -> None:
    row = (name, *player_cells(outcome))
    write_row("habits", ("Server and habit", *PLAYER_HEADINGS), row, (*CAPSTAN_ROWS, *NGINX_ROWS))


def measure_nginx(work: Path, names: list[str]) -> None:
    print("Stocking nginx's disk", flush=True)
    with spindle(work / "habits-nginx/media", SIZE) as disk:
        with filling([disk]):
            for number in range(TITLES):
                shutil.copyfile(title_file(work), disk.path / str(number))
                shutil.copytree(hls_folder(work), disk.path / f"show{number}/hls")
        for name in names:
            print(name, flush=True)
            drop_page_cache()
            habit, base = NGINX_ROWS[name], f"http://127.0.0.1:{NGINX_DIRECT_PORT}"
            with nginx(disk.path.parent, NGINX_DIRECT_PORT):
                record(name, play(habit, title_urls(base, habit, range(TITLES)), OFFERED))


def habits(work: Path) -> None:
    """Players that ask in ranges, in bursts or for HLS, beside nginx."""
    # nginx goes first, so that its disk is gone before Capstan's is made.
    if names := [*filter(is_wanted, NGINX_ROWS)]:
        measure_nginx(work, names)
    for name in filter(is_wanted, CAPSTAN_ROWS):
        habit, options = CAPSTAN_ROWS[name]
        base = bucket_url(SHARED_CLUSTER.idle(work).gateway.address)
        print(name, flush=True)
        outcome = promised(play(habit, title_urls(base, habit, range(TITLES)), OFFERED, *options))
        record(name, outcome)
        target(outcome.smooth >= LEAST_SMOOTH, f"{LEAST_SMOOTH} smooth in the row {name}")
