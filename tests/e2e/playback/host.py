"""The machine that one case has to itself: its addresses, its names and its programs."""

import os
import shlex
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

TIMEOUT_SECONDS = 60
# Every address in its /24 is local. A connection to any of them comes from this one, unless it binds another.
ADDRESS = "10.0.0.9"
NAME = "media.example.com"


def set_up(capstan: Path) -> None:
    run("ip link set lo up")
    run(f"ip address add {ADDRESS}/24 dev lo")
    # Loopback's buffers grow to many megabytes. They would hold minutes of film, and hide a gateway's death.
    for direction in "rw":
        Path(f"/proc/sys/net/ipv4/tcp_{direction}mem").write_text("4096 131072 262144")
    resolve_name_to([ADDRESS])
    run("mount --bind hosts /etc/hosts")

    for name in list(os.environ):
        if name.upper().startswith(("CAPSTAN_", "AWS_", "XDG_")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    Path("bin").mkdir()
    Path("bin/capstan").symlink_to(capstan)
    os.environ.update(
        HOME=os.getcwd(),
        PATH=f"{Path('bin').resolve()}:{os.environ['PATH']}",
        CAPSTAN_NO_MDNS="true",
        AWS_EC2_METADATA_DISABLED="true",
    )
    # Browsers leave their profiles there when they are killed. Its path must be short enough for a socket's.
    run("mount -t tmpfs tmpfs /dev/shm")
    os.environ["TMPDIR"] = "/dev/shm"


def resolve_name_to(addresses: list[str]) -> None:
    Path("hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{address} {NAME}\n" for address in addresses))


def run(line: str) -> str:
    """Runs a command, which must succeed, and returns its output."""
    return subprocess.run(shlex.split(line), check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


class Process:
    """A program that runs beside the case, and writes all its output to `NAME.log`."""

    def __init__(self, name: str, line: str, **options: Any) -> None:
        self.name = name
        self.path = Path(f"{name}.log")
        with self.path.open("w") as log:
            self.child = subprocess.Popen(shlex.split(line), stdin=subprocess.PIPE, stdout=log, stderr=log, **options)

    def output(self) -> str:
        """Returns what it has written so far. It must still be running."""
        assert self.child.poll() is None, f"{self.name} ended with {self.child.returncode}"
        return self.path.read_text(errors="replace")

    def type(self, text: str) -> None:
        assert self.child.stdin
        self.child.stdin.write(text.encode())
        self.child.stdin.flush()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()


def note(event: str) -> None:
    """Logs a step with the time, so that it can be found in the servers' logs."""
    print(time.strftime("%H:%M:%S", time.gmtime()), event, flush=True)


def wait_for(what: str, probe: Callable[[], T | None], seconds: float = TIMEOUT_SECONDS) -> T:
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain until {what}"
        time.sleep(0.2)
    note(what)
    return found


def is_listening(address: str, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((address, port)) == 0
