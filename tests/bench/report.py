"""Writes results into the pages under docs/, each table between its own markers."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from crowd import Outcome
from rig import ROOT

PAGE = ROOT / "docs/reference/benchmarks.md"
SPEED_PAGE = ROOT / "docs/reference/speed.md"
PLOT = ROOT / "docs/reference/one-disk.svg"

Row = Sequence[str | int]
CROWD_HEADINGS = ("Offered", "Smooth", "Stalled", "Refused", "Failed", "Start-up p50", "Start-up p99")
PLAYER_HEADINGS = (*CROWD_HEADINGS[:3], "Turned out", *CROWD_HEADINGS[3:])
# Parts of the names of the rows to run; all if it is empty.
ONLY: list[str] = []


def is_wanted(row_name: str) -> bool:
    return not ONLY or any(part in row_name for part in ONLY)


def crowd_cells(outcome: Outcome) -> Row:
    counts = (outcome.viewers, outcome.smooth, outcome.stalled, outcome.refused, outcome.failed)
    return (*counts, f"{outcome.startup_p50_ms:,} ms", f"{outcome.startup_p99_ms:,} ms")


def player_cells(outcome: Outcome) -> Row:
    cells = crowd_cells(outcome)
    return (*cells[:3], outcome.turned_out, *cells[3:])


def write_table(name: str, headings: Sequence[str], rows: Sequence[Row], page: Path = PAGE) -> None:
    lines = [headings, ["---"] + ["---:"] * (len(headings) - 1), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table, flush=True)
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    text, found = re.subn(f"{start}.*?{end}", lambda _: start + table + end, page.read_text(), flags=re.DOTALL)
    if not found:
        raise LookupError(f"{page} has no place for the table {name}")
    page.write_text(text)


def write_row(name: str, headings: Sequence[str], row: Row, order: Iterable[str], page: Path = PAGE) -> None:
    """Keeps the table's other rows. Each is known by its first cell, and `order` lists those."""
    lines = page.read_text().split(f"<!-- {name} -->\n")[1].split(f"<!-- /{name} -->")[0].splitlines()
    old_rows: list[Row] = [line[2:-2].split(" | ") for line in lines[2:]]
    rows = {cells[0]: cells for cells in (*old_rows, row)}
    write_table(name, headings, [rows[first] for first in order if first in rows], page)


def write_plot(runs: Mapping[str, Sequence[Outcome]]) -> None:
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "capstan"}):
        figure = Figure(figsize=(7, 4), layout="constrained")
        axes = figure.subplots()
        for server, outcomes in runs.items():
            points = sorted((outcome.viewers, outcome.smooth) for outcome in outcomes)
            axes.plot(*zip(*points, strict=True), marker="o", label=server)
        axes.set(xlabel="Viewers offered, 8 Mb/s each", ylabel="Viewers who never stalled", ylim=(-3, None))
        axes.set_title("One emulated 7200 rpm disk")
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="lower left")
        figure.savefig(PLOT, metadata={"Date": None, "Creator": None})
