"""Crowds of the yardstick's players: steady ones, and ones that come, go and seek."""

import argparse
import ast
import asyncio
import json
import random
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from rig import TITLE_BYTES, YARDSTICK

VISIT_SECONDS = (30, 150)
SECONDS_BETWEEN_SEEKS = (5, 55)
SECONDS_AWAY = (1, 5)
RAMP_SECONDS = 15


@dataclass
class Outcome:
    """What `viewers` and `players` print. Only the latter can tell that someone was turned out."""

    viewers: int
    smooth: int
    stalled: int
    refused: int
    never_started: int
    error: int
    startup_p50_ms: int
    startup_p99_ms: int
    turned_out: int = 0

    @property
    def failed(self) -> int:
        return self.never_started + self.error


BROKEN_PROMISES: list[Outcome] = []
MISSED_TARGETS: list[str] = []


def promised(outcome: Outcome) -> Outcome:
    """Notes a crowd of Capstan's in which someone stalled, failed or was turned out, and lets the run go on."""
    if outcome.stalled or outcome.failed or outcome.turned_out:
        BROKEN_PROMISES.append(outcome)
    return outcome


def all_smooth(outcome: Outcome) -> Outcome:
    """The same for a crowd that should fit, so that a refusal counts too."""
    if outcome.smooth < outcome.viewers:
        BROKEN_PROMISES.append(outcome)
    return outcome


def target(is_met: bool, what: str) -> None:
    """Notes a target that was missed, and lets the run go on."""
    if not is_met:
        print(f"  Missed: {what}", flush=True)
        MISSED_TARGETS.append(what)


def run_crowd(program: str, *args: str) -> Outcome:
    printed = subprocess.check_output([sys.executable, YARDSTICK / program, *args], text=True)
    print(f"  {printed.strip()}", flush=True)
    figures = json.loads(printed)
    return Outcome(**{field.name: figures[field.name] for field in fields(Outcome) if field.name in figures})


def watch(urls: Sequence[str], count: int, *options: str) -> Outcome:
    return run_crowd("viewers", "-n", str(count), *options, *urls)


@dataclass
class Churn:
    """The tally of a restless crowd. A play runs from a start or a seek to the next."""

    plays: Outcome
    seeks: int
    seeks_refused: int
    mean_watching: float
    mean_mbps: float


def load_players(program: str = "viewers") -> dict[str, Any]:
    """The yardstick's own code, less its last line, which would start a steady crowd."""
    module = ast.parse((YARDSTICK / program).read_text())
    module.body.pop()
    names: dict[str, Any] = {"__name__": __name__}
    exec(compile(module, program, "exec"), names)  # noqa: S102
    return names


def tally(people: int, plays: Sequence[Any]) -> Outcome:
    startups = sorted(round(play.startup_s * 1e3) for play in plays if play.startup_s) or [0]
    kinds = ("smooth", "stalled", "refused", "never_started", "error")
    return Outcome(
        viewers=people,
        startup_p50_ms=startups[len(startups) // 2],
        startup_p99_ms=startups[int(len(startups) * 0.99)],
        **{kind: sum(play.outcome == kind for play in plays) for kind in kinds},
    )


def play_all(seats: Sequence[tuple[str, int]], mbps: float, ramp_seconds: float, seconds: float) -> list[Any]:
    """Runs one of the yardstick's players from each URL and offset, and returns them."""
    players, scratch = load_players(), memoryview(bytearray(256 << 10))
    options = argparse.Namespace(mbps=mbps, preroll=1, buffer=4, header=[])
    plays = [players["Viewer"](url, offset) for url, offset in seats]

    async def everyone() -> None:
        arrivals = ((play, ramp_seconds * n / len(plays)) for n, play in enumerate(plays))
        tasks = [asyncio.create_task(players["watch"](play, delay, options, scratch)) for play, delay in arrivals]
        await asyncio.wait(tasks, timeout=ramp_seconds + seconds)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    asyncio.run(everyone())
    return plays


def watch_long(urls: Sequence[str], count: int, seconds: float) -> Outcome:
    """A steady crowd at 8 Mb/s, from random places, for longer than the titles could give each bytes of its own."""
    dice, latest = random.Random(0), TITLE_BYTES - int((RAMP_SECONDS + seconds + 6) * 1e6)
    seats = [(urls[n % len(urls)], dice.randrange(latest)) for n in range(count)]
    outcome = tally(count, play_all(seats, 8, RAMP_SECONDS, seconds))
    print(f"  {outcome}", flush=True)
    return outcome


class RestlessCrowd:
    """People who each pick a title, watch and seek for a while, leave, and come back for another."""

    def __init__(self, titles: Sequence[tuple[str, int]], seconds: float) -> None:
        self.titles, self.seconds = titles, seconds
        self.players = load_players()
        self.scratch = memoryview(bytearray(256 << 10))
        self.plays: list[Any] = []
        self.seeks = self.seeks_refused = 0
        self.watched_seconds = self.watched_megabits = 0.0

    def run(self, people: int) -> Churn:
        async def everyone() -> None:
            end = time.monotonic() + RAMP_SECONDS + self.seconds
            await asyncio.gather(*(self.live(n, RAMP_SECONDS * n / people, end) for n in range(people)))

        asyncio.run(everyone())
        plays = tally(people, self.plays)
        span = self.seconds + RAMP_SECONDS / 2
        churn = Churn(plays, self.seeks, self.seeks_refused, self.watched_seconds / span, self.watched_megabits / span)
        print(f"  {churn}", flush=True)
        return churn

    async def live(self, person: int, arrival: float, end: float) -> None:
        dice = random.Random(person)
        await asyncio.sleep(arrival)
        while end - time.monotonic() > SECONDS_BETWEEN_SEEKS[0]:
            await self.visit(person, dice, min(end, time.monotonic() + dice.uniform(*VISIT_SECONDS)))
            await asyncio.sleep(dice.uniform(*SECONDS_AWAY))

    async def visit(self, person: int, dice: random.Random, end: float) -> None:
        url, mbps = dice.choice(self.titles)
        # Everyone here connects from one address, so each states another, as a proxy would for them.
        headers = [f"User-Agent: person/{person}", f"X-Forwarded-For: 127.78.{person // 250}.{person % 250 + 1}"]
        options = argparse.Namespace(mbps=mbps, preroll=1, buffer=4, header=headers)
        is_seek = False
        while (left := end - time.monotonic()) > 0:
            seconds = dice.uniform(*SECONDS_BETWEEN_SEEKS)
            if left - seconds < SECONDS_BETWEEN_SEEKS[0]:
                seconds = left
            play = self.players["Viewer"](url, dice.randrange(TITLE_BYTES - int((seconds + 6) * mbps * 1e6 / 8)))
            task = asyncio.create_task(self.players["watch"](play, 0, options, self.scratch))
            await asyncio.wait([task], timeout=seconds)
            task.cancel()
            await asyncio.wait([task])
            self.plays.append(play)
            self.seeks += is_seek
            if play.outcome in ("refused", "error"):
                self.seeks_refused += is_seek
                return
            self.watched_seconds += seconds
            self.watched_megabits += seconds * mbps
            is_seek = True
