"""The yardstick's `viewers`, for files: the same arrivals, pre-roll, buffer and count of stalls, with a thread for each."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from crowd import RAMP_SECONDS, Outcome, tally

BYTES_PER_SECOND, PREROLL_SECONDS, BUFFER_SECONDS, WATCH_SECONDS = 1e6, 1, 4, 30
READ_BYTES = 256 << 10


@dataclass
class FilePlayer:
    file: Path
    offset: int
    outcome: str = "never_started"
    startup_s: float = 0

    def watch(self, arrival: float, end: float) -> None:
        time.sleep(max(0, arrival - time.monotonic()))
        try:
            self.play(end)
        except OSError as error:
            print(f"  {self.file.name}: {error}", flush=True)
            self.outcome = "error"

    def play(self, end: float) -> None:
        asked, received, buffer = time.monotonic(), 0, bytearray(READ_BYTES)
        clock_start = math.inf
        with self.file.open("rb", buffering=0) as file:
            file.seek(self.offset)
            while time.monotonic() < end:
                if not (count := file.readinto(buffer)):
                    raise OSError("the title ended too soon")
                now = min(time.monotonic(), end)
                if (late := now - clock_start - received / BYTES_PER_SECOND) > 0:
                    self.outcome, clock_start = "stalled", clock_start + late
                received += count
                if not self.startup_s and received >= PREROLL_SECONDS * BYTES_PER_SECOND and now < end:
                    self.outcome, self.startup_s, clock_start = "smooth", now - asked, now
                if self.startup_s and (ahead := received / BYTES_PER_SECOND - (now - clock_start)) > BUFFER_SECONDS:
                    time.sleep(ahead - BUFFER_SECONDS + 0.1)


def watch_files(files: Sequence[Path], count: int) -> Outcome:
    """The players share the files in turn, and start far enough apart that each reads bytes of its own."""
    spacing = min(file.stat().st_size for file in files) // math.ceil(count / len(files))
    if spacing < (RAMP_SECONDS + WATCH_SECONDS + BUFFER_SECONDS + 1) * BYTES_PER_SECOND:
        raise ValueError(f"there is too little media for {count} players")
    players = [FilePlayer(files[n % len(files)], n // len(files) * spacing) for n in range(count)]
    began = time.monotonic()
    arrivals = (began + RAMP_SECONDS * n / count for n in range(count))
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(FilePlayer.watch, players, arrivals, [began + RAMP_SECONDS + WATCH_SECONDS] * count))
    outcome = tally(count, players)
    print(f"  {outcome}", flush=True)
    return outcome
