"""How long newcomers are shut out when the machine with the leader dies, and its gateway and node with it."""

import json
import subprocess
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from rig import CAPSTAN, Server, free_address, random_file, wait_until

HOSTS = ("127.79.0.1", "127.79.0.2", "127.79.0.3")
# A gateway's viewings reach the coordinators with its renewals, which come every second.
RENEWALS_SECONDS = 2.5
# A dead gateway stays on record for this long, and a coordinator that has restarted since has no copy of its renewal.
LAPSE_SECONDS = 9


def begin_viewing(address: str, viewer: str) -> HTTPConnection | None:
    """Returns the open connection of a viewer who was let in."""
    http = HTTPConnection(address, timeout=30)
    http.request("GET", f"/media/film?viewer={viewer}")
    response = http.getresponse()
    if response.status == 200 and response.read(1):
        return http
    http.close()
    return None


def shut_out_seconds(work: Path, runs: int) -> list[float]:
    """Three `up` machines have a viewer each. Each run kills the leader's, and asks at another until it is let in."""
    port = int(free_address().rsplit(":", 1)[1]) % 10_000 + 10_000
    cluster = ("--cluster", work / HOSTS[0] / "cluster.toml")

    def run(*args: str | Path) -> str:
        return subprocess.check_output([CAPSTAN, *args, *cluster], text=True)

    def status() -> Any:
        return json.loads(run("status", "--json"))

    def is_whole() -> bool:
        now = status()
        voters = sum(member["voter"] and bool(member["reachable"]) for member in now["members"])
        return voters == len(now["gateways"]) == sum(disk["state"] == "up" for disk in now["disks"]) == len(HOSTS)

    with ExitStack() as running:
        machines: dict[str, Server] = {}
        for host in HOSTS:
            joining = ["--join", json.loads(run("invite", "--json"))["invitation"]] if machines else ["--no-invite"]
            place: list[str | Path] = ["--dir", work / host, "--disk", f"{work / host}-disk:1GiB"]
            command = [CAPSTAN, "up", *place, "--listen", host, "--port", str(port), "--no-mdns", *joining]
            machines[host] = Server(work / f"{host}.log", command)
            running.callback(machines[host].kill)
        wait_until("three whole machines", is_whole)
        run("put", random_file(work / "film", 64 << 20), "media/film", "--bitrate", "8Mbps")
        waits = []
        for number in range(runs):
            viewers = [begin_viewing(machine.address, f"old{number}") for machine in machines.values()]
            time.sleep(RENEWALS_SECONDS)
            leader = next(member["address"] for member in status()["members"] if member["leader"]).split(":")[0]
            survivor = next(machine for host, machine in machines.items() if host != leader)
            machines[leader].kill()
            began = time.monotonic()
            while not (newcomer := begin_viewing(survivor.address, f"new{number}")):
                if time.monotonic() - began > 60:
                    raise TimeoutError("no newcomer was let in")
            with closing(newcomer):
                waits.append(time.monotonic() - began)
            for viewer in filter(None, viewers):
                viewer.close()
            machines[leader].start()
            time.sleep(LAPSE_SECONDS)
            wait_until("three whole machines", is_whole)
        return waits
