"""The simulator's long runs, beside the papers' figures and the real benchmarks, for docs/design/papers.md."""

import json
import resource
import subprocess
import time
from pathlib import Path
from typing import Any

from report import Row, write_table
from rig import CAPSTAN, ROOT

PAGE = ROOT / "docs/design/papers.md"
# From an independent simulation of the paper's model with three seeds, for 0, 25% and 100% replication.
DELAY_BOUNDS = {
    0.7: ((19.0, 20.0), (12.0, 12.3), (3.9, 3.9)),
    0.9: ((55.0, 59.0), (19.7, 20.7), (4.8, 4.8)),
    0.95: ((121.0, 126.0), (23.7, 24.3), (5.4, 5.5)),
}
METHODS = {
    "striped_worst": "Striped, at worst",
    "striped": "Striped",
    "random": "Random",
    "random_quarter_copied": "25% copied",
    "random_all_copied": "All copied",
}
CUSHIONS = (0, 1, 2, 10, 20)
BATCHES = "1,3,5,10"
BENCHMARK = "cluster --drive spindle --disks 1 --zipf 0 --ramp 15s --duration 45s --buffer 4s"
ONE_DISK = "--nodes 1 --titles 28 --length 536s --viewers"
THREE_DISKS = "--nodes 3 --titles 21 --length 536s --viewers 210 --lose-node 20s"
MISSES: list[str] = []


def expect(is_met: bool, target: str) -> None:
    """Notes a miss, which fails the part once its tables are written."""
    if not is_met:
        MISSES.append(target)


def simulate(options: str) -> tuple[Any, float]:
    """The output, and the processor time that it took."""

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = spent()
    output = subprocess.check_output([CAPSTAN, "simulate", *options.split(), "--json"])
    return json.loads(output), spent() - before


def runs(options: str) -> list[Any]:
    return list(simulate(options)[0]["runs"])


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f} ms"


def delay_bounds() -> None:
    rows: list[Row] = []
    for load, ranges in DELAY_BOUNDS.items():
        for replication, (low, high) in zip(("0%", "25%", "100%"), ranges, strict=True):
            began = time.monotonic()
            run, _ = simulate(f"random --disks 14 --load {load} --replication {replication} --requests 2e7")
            seconds = time.monotonic() - began
            bound, reference = run["delay_bound"], f"{low:g}" if low == high else f"{low:g} to {high:g}"
            case = f"load {load} with {replication} copied"
            expect(seconds <= 20, f"20 s for {case}")
            expect(abs(bound / ((low + high) / 2) - 1) <= 0.15, f"a bound within 15% for {case}")
            off = f"{bound / ((low + high) / 2) - 1:+.0%}"
            figures = (f"{bound:.1f}", off, f"{run['sampled_bound']:.1f}", f"{seconds:.0f} s")
            rows.append((f"{load:.2f}", replication, reference, *figures))
    headings = ("Load", "Copied", "Reference", "Capstan", "From its middle", "Among the reads", "Time")
    write_table("delay-bounds", headings, rows, page=PAGE)


def comparison() -> None:
    def cells(row: Any) -> list[str]:
        return [f"{round(row['streams'][method], 1):g}" for method in METHODS]

    compared, _ = simulate("compare")
    rows: list[Row] = [
        (
            f"{row['buffer_bytes'] / 2**20:g} MiB",
            *cells(row),
            *(f"{row['admitted'][it]:.1f}" for it in ("striped", "random")),
        )
        for row in compared["by_buffer"]
    ]
    write_table("by-buffer", ("Buffer", *METHODS.values(), "Admitted, striped", "Admitted, random"), rows, page=PAGE)
    rows = [(f"{row['latency_s']:g} s", *cells(row)) for row in compared["by_latency"]]
    write_table("by-latency", ("Start-up", *METHODS.values()), rows, page=PAGE)


def bubble_up() -> None:
    rows: list[Row] = []
    for copies, published in ((1, ("0.5", "", "", "", "0")), (2, ("0.1", "", "0", "", ""))):
        rows.append(("Paper", copies, *published))
        for reads in ("whole", "top-up", "top-up-anywhere"):
            found = runs(f"bubble-up --copies {copies} --reads {reads} --cushion {','.join(map(str, CUSHIONS))}")
            rows.append((f"`{reads}`", copies, *(f"{run['hiccup_fraction']:.2g}" for run in found)))
    write_table("hiccups", ("Reads", "Copies", *(f"Cushion {slots}" for slots in CUSHIONS)), rows, page=PAGE)

    slotted = runs(f"bubble-up --batch {BATCHES}")
    chunked = "cluster --nodes 10 --disks 1 --layout chunked --scheduler bubble-up --headroom none --titles 20"
    rows = []
    for run, paper in zip(slotted, ("75 and 150 ms", "75 and 150 ms", "", "Under 500 ms"), strict=True):
        (live,) = runs(f"{chunked} --viewers 700 --watch 5m --batch {run['batch']}")
        waits = (milliseconds(it[key]) for it in (run, live) for key in ("startup_mean_s", "startup_max_s"))
        rows.append((run["batch"], paper, *waits, live["stalled"]))
    headings = ("Batch", "Paper, mean and worst", "Mean", "Worst", "Cluster, mean", "Cluster, worst", "Stalled")
    write_table("batches", headings, rows, page=PAGE)


def benchmarks() -> None:
    cases = {
        "One disk, 102 offered": f"{ONE_DISK} 102",
        "One disk, 150 offered": f"{ONE_DISK} 150",
        **{
            f"`{name}`": f"{ONE_DISK} 150 --scheduler {name}" for name in ("scan", "bubble-up", "fixed-stretch", "fifo")
        },
        "Three disks, a node lost": THREE_DISKS,
    }
    rows: list[Row] = []
    for name, options in cases.items():
        (run,) = runs(f"{BENCHMARK} {options}")
        waits = (milliseconds(run[key]) for key in ("startup_p50_s", "startup_p99_s"))
        rows.append((name, run["most_watching"], run["stalled"], *waits))
    write_table("simulated", ("Benchmark", "Admitted", "Stalled", "Start-up p50", "Start-up p99"), rows, page=PAGE)


def scale() -> None:
    found, seconds = simulate("cluster --nodes 100 --disks 10 --titles 1000 --viewers 100000 --lose-node 5m")
    (run,) = found["runs"]
    expect(seconds <= 300, "five minutes for a thousand disks")
    expect(run["stalled"] == run["failed"] == 0, "no viewer harmed on a thousand disks")
    counts = (f"{run[key]:,}" for key in ("most_watching", "refused", "stalled", "failed", "reads"))
    headings = ("At once", "Refused", "Stalled", "Failed", "Reads", "Start-up p99", "Processor time")
    write_table("scale", headings, [(*counts, milliseconds(run["startup_p99_s"]), f"{seconds:.0f} s")], page=PAGE)


def simulator(_work: Path) -> None:
    """The simulator's long runs, for docs/design/papers.md."""
    for part in (delay_bounds, comparison, bubble_up, benchmarks, scale):
        part()
    if MISSES:
        raise SystemExit(f"bench: the simulator missed {'; '.join(MISSES)}")
