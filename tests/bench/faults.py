"""Three spindles on three nodes, two copies, more viewers than fit, and one fault to a run."""

import signal
from collections.abc import Callable
from pathlib import Path
from threading import Timer

from crowd import promised, watch
from report import CROWD_HEADINGS, crowd_cells, write_table
from rig import stocked_cluster

# Each viewer needs 50 MB of a title to itself, so 21 titles seat 210.
TITLES, OFFERED = 21, 210
FAULT_SECONDS = 20

Step = Callable[[], object]


def faults(work: Path) -> None:
    """A slow disk, a frozen node, a killed node and no coordinators."""
    with stocked_cluster(work / "faults", ["8G"] * 3, [8] * TITLES, coordinators=3) as (cluster, disks, urls):
        frozen, killed = cluster.nodes[1:]

        def kill_coordinators() -> None:
            for coordinator in cluster.coordinators:
                coordinator.kill()

        runs: dict[str, tuple[Step, Step]] = {
            "None": (lambda: None, lambda: None),
            "One disk 20 times slower": (lambda: disks[0].tell("speed", "20"), lambda: disks[0].tell("speed", "1")),
            "One node stopped with SIGSTOP": (
                lambda: frozen.process.send_signal(signal.SIGSTOP),
                lambda: frozen.process.send_signal(signal.SIGCONT),
            ),
            "One node killed": (killed.kill, killed.start),
            "All three coordinators killed": (kill_coordinators, lambda: None),
        }
        rows = []
        for name, (strike, mend) in runs.items():
            cluster.settle()
            print(f"Fault: {name}", flush=True)
            timer = Timer(FAULT_SECONDS, strike)
            timer.start()
            rows.append((name, *crowd_cells(promised(watch(urls, OFFERED)))))
            timer.join()
            mend()
    write_table("faults", ("Fault", *CROWD_HEADINGS), rows)
