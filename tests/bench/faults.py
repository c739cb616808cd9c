"""Three spindles on three nodes, two copies, more viewers than fit, and one fault to a run."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import Timer

from crowd import promised, watch
from report import CROWD_HEADINGS, crowd_cells, write_table
from rig import Cluster, Spindle, stocked_cluster

# Each viewer needs 50 MB of a title to itself, so 21 titles seat 210.
TITLES, OFFERED = 21, 210
FAULT_SECONDS = 20
FAULTS = (
    "None",
    "One disk 20 times slower",
    "One node stopped with SIGSTOP",
    "One node killed",
    "All three coordinators killed",
)

Step = Callable[[], object]


def fault_steps(cluster: Cluster, disks: Sequence[Spindle]) -> dict[str, tuple[Step, Step]]:
    """How to cause and to mend each of `FAULTS`. The last is not mended, so nothing can run after it."""
    frozen, killed = cluster.nodes[1:]

    def kill_coordinators() -> None:
        for coordinator in cluster.coordinators:
            coordinator.kill()

    steps: list[tuple[Step, Step]] = [
        (lambda: None, lambda: None),
        (lambda: disks[0].tell("speed", "20"), lambda: disks[0].tell("speed", "1")),
        (lambda: frozen.process.send_signal(signal.SIGSTOP), lambda: frozen.process.send_signal(signal.SIGCONT)),
        (killed.kill, killed.start),
        (kill_coordinators, lambda: None),
    ]
    return dict(zip(FAULTS, steps, strict=True))


@contextmanager
def fault(strike: Step, mend: Step) -> Iterator[None]:
    """Strikes once the crowd inside has arrived, and mends when it has left."""
    timer = Timer(FAULT_SECONDS, strike)
    timer.start()
    try:
        yield
    finally:
        timer.join()
        mend()


def faults(work: Path) -> None:
    """A slow disk, a frozen node, a killed node and no coordinators."""
    with stocked_cluster(work / "faults", ["8G"] * 3, [8] * TITLES, coordinators=3) as (cluster, disks, urls):
        rows = []
        for name, steps in fault_steps(cluster, disks).items():
            cluster.settle()
            print(f"Fault: {name}", flush=True)
            with fault(*steps):
                rows.append((name, *crowd_cells(promised(watch(urls, OFFERED)))))
    write_table("faults", ("Fault", *CROWD_HEADINGS), rows)
