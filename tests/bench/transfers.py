"""Ways to move bytes as fast as they go. Each returns how many it moved, and in how many seconds."""

import json
import subprocess
import time
from pathlib import Path

CONNECTIONS, WRK_SECONDS = 8, 3
PIECE_BYTES = 64 << 20
FIO_JOBS = 4

Moved = tuple[int, float]


class Wrk:
    """Reads a file's pieces in a circle, so that all the others are read before any is read again."""

    def __init__(self, url: str, size: int) -> None:
        self.url, self.pieces, self.next_piece = url, size // PIECE_BYTES, 0

    def __call__(self, seconds: int = WRK_SECONDS) -> Moved:
        script = Path(__file__).with_name("pieces.lua")
        options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=30s", f"--script={script}"]
        circle = map(str, (PIECE_BYTES, self.pieces, self.next_piece))
        printed = subprocess.check_output(["wrk", *options, self.url, "--", *circle], text=True)
        size, microseconds, answered, failures = map(int, printed.splitlines()[-1].split())
        if failures or not size:
            raise RuntimeError(f"requests failed:\n{printed}")
        # wrk makes one request that it never sends, and leaves one unfinished on each connection.
        self.next_piece += answered + 1 + CONNECTIONS
        return size, microseconds / 1e6


def whole_command(command: list[str | Path], size: int) -> Moved:
    """The time includes its start. It must fail unless it moves `size` bytes."""
    began = time.monotonic()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return size, time.monotonic() - began


def fio_writes(folder: Path, size: int) -> Moved:
    """Direct writes of a block's size to new files, each followed by fdatasync."""
    folder.mkdir()
    job = ["--name=upload", f"--directory={folder}", f"--numjobs={FIO_JOBS}", f"--size={size // FIO_JOBS}"]
    writes = ["--rw=write", "--bs=4M", "--direct=1", "--fdatasync=1", "--end_fsync=1"]
    printed = subprocess.check_output(["fio", *job, *writes, "--group_reporting", "--output-format=json"])
    written = json.loads(printed)["jobs"][0]["write"]
    return written["io_bytes"], written["runtime"] / 1e3
