"""Three spindles and two gateways, players of every habit at once, and one fault to a run."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

from catalogue import HABITS, PLAYERS_FOR_A_TITLE, bucket_url, play, store_title, title_key
from crowd import Outcome, promised, target
from faults import FAULTS, fault, fault_steps
from report import Row, is_wanted, write_row
from rig import TRUST_PROXY, Cluster, filled_cluster, free_address, nginx

SIZE, OFFERED_FOR_A_HABIT, LEAST_SMOOTH = "11G", 70, 170
# Each `players` numbers its addresses from the same start, so only their titles tell three players apart.
TITLES = len(HABITS) * math.ceil(OFFERED_FOR_A_HABIT / PLAYERS_FOR_A_TITLE)
GATEWAY_KILLED = "One gateway killed, behind a balancer"
ROWS = (*FAULTS[:-1], GATEWAY_KILLED, FAULTS[-1])
HEADINGS = ("Fault", "Offered", "Smooth", "Stalled", "Turned out", "Refused", "Failed")
BY_HABIT = ("Smooth by habit", "Failed by habit", "Worst start-up p99")
BALANCER_CONFIG = """
daemon off;
user root;
worker_processes 2;
pid nginx.pid;
error_log stderr;
events {{ worker_connections 8192; }}
http {{
    access_log off;
    upstream gateways {{ hash $remote_addr consistent; {servers} keepalive 256; }}
    server {{
        listen {address};
        location / {{
            proxy_pass http://gateways;
            proxy_http_version 1.1;
            proxy_buffering off;
            proxy_buffer_size 128k;
            proxy_buffers 4 128k;
            proxy_next_upstream error timeout;
            proxy_set_header Connection "";
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $remote_addr;
        }}
    }}
}}
"""


@contextmanager
def balancer(work: Path, gateways: Sequence[str]) -> Iterator[list[str]]:
    """Puts nginx in front of the gateways, and yields the one address that stands for them."""
    address, config = free_address(), work / "balancer.conf"
    config.write_text(BALANCER_CONFIG.format(address=address, servers=" ".join(f"server {it};" for it in gateways)))
    with nginx(work, int(address.rsplit(":", 1)[1]), config):
        yield [address]


def stock(cluster: Cluster) -> None:
    cluster.add_gateway()
    for number in range(TITLES):
        store_title(cluster, HABITS[number % len(HABITS)], number)


def play_every_habit(addresses: Sequence[str]) -> list[Outcome]:
    """The titles take turns at the addresses."""

    def play_one(habit: str) -> Outcome:
        numbers = range(HABITS.index(habit), TITLES, len(HABITS))
        urls = [f"{bucket_url(addresses[n % len(addresses)])}/{title_key(habit, n)}" for n in numbers]
        return play(habit, urls, OFFERED_FOR_A_HABIT)

    with ThreadPoolExecutor(len(HABITS)) as pool:
        return list(pool.map(play_one, HABITS))


def cells(outcomes: Sequence[Outcome]) -> Row:
    kinds = ("viewers", "smooth", "stalled", "turned_out", "refused", "failed")
    return (
        *(sum(getattr(outcome, kind) for outcome in outcomes) for kind in kinds),
        " / ".join(str(outcome.smooth) for outcome in outcomes),
        " / ".join(str(outcome.failed) for outcome in outcomes),
        f"{max(outcome.startup_p99_ms for outcome in outcomes):,} ms",
    )


def mixed(work: Path) -> None:
    """Every habit at once on three disks, under each fault and with a gateway killed."""
    if not (names := [*filter(is_wanted, ROWS)]):
        return
    print("Stocking three disks", flush=True)
    with filled_cluster(work / "mixed", [SIZE] * 3, stock, 3, TRUST_PROXY) as (cluster, disks, _):
        steps = fault_steps(cluster, disks) | {GATEWAY_KILLED: (cluster.gateway.kill, cluster.gateway.start)}
        gateways = [gateway.address for gateway in cluster.gateways]
        for name in names:
            cluster.settle()
            print(f"Fault: {name}", flush=True)
            entrance = balancer(cluster.work, gateways) if name == GATEWAY_KILLED else nullcontext(gateways)
            with entrance as addresses, fault(*steps[name]):
                outcomes = play_every_habit(addresses)
                write_row("mixed", (*HEADINGS, *BY_HABIT), (name, *cells(outcomes)), ROWS)
            target(sum(it.smooth for it in outcomes) >= LEAST_SMOOTH, f"{LEAST_SMOOTH} smooth in the row {name}")
            for outcome in outcomes:
                # `players` does not ask again for a body that was cut, so a killed gateway is bound to fail some.
                if name != GATEWAY_KILLED or outcome.stalled or outcome.turned_out or outcome.never_started:
                    promised(outcome)
