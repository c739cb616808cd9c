"""Twelve disks in six nodes: how many titles the loss of two disks harms, and what that costs in viewers."""

import json
import os
from contextlib import ExitStack
from itertools import combinations
from math import comb
from pathlib import Path

from crowd import promised, target, watch
from faults import fault
from report import CROWD_HEADINGS, crowd_cells, is_wanted, write_row, write_table
from rig import BRIEF_CALM_SECONDS, CAPSTAN, NO_CACHE, Cluster, Spindle, filling, spindle, title_file

NODES, NODE_DISKS, SIZE, SLOWNESS = 6, 2, "3G", 6
# Each viewer needs 50 MB of a title to itself.
TITLES, OFFERED = 12, 120
BEFORE, MOVED, NEW = "Before copysets", "Moved by `relayout --copysets`", "New titles"
DRAINED, CROWD = "New titles, after a disk is drained and put back", "A node killed"
ROWS = (BEFORE, MOVED, NEW, DRAINED)


class Library:
    def __init__(self, cluster: Cluster, disks: list[Spindle]) -> None:
        self.cluster, self.disks = cluster, disks
        self.keys: list[str] = []

    def lead_with(self, binary: str | Path) -> None:
        """Placement and admission are both the coordinator's, so the disks and their measurements stay the same."""
        coordinator = self.cluster.coordinators[0]
        coordinator.command = [binary, *coordinator.command[1:]]
        coordinator.restart()

    def change(self, *commands: tuple[str | Path, ...]) -> None:
        with filling(self.disks, BRIEF_CALM_SECONDS, SLOWNESS):
            for command in commands:
                self.cluster.run(*command)
            self.cluster.run("wait")

    def stock(self) -> int:
        """Replaces the titles. Returns the viewers that fitted while there was only one."""
        removals = [("rm", key) for key in self.keys]
        self.keys = [f"media/{n}" for n in range(TITLES)]
        puts = [("put", title_file(self.cluster.work.parent), key, "--bitrate", "8Mbps") for key in self.keys]
        self.change(*removals, puts[0])
        room = self.room()
        self.change(*puts[1:])
        return room

    def room(self) -> int:
        self.cluster.settle()
        return int(self.cluster.status()["streams"]["room"])

    def harmed(self) -> float:
        """The share of the titles that lose a block with two disks, on average over all pairs."""
        disks, harms = [disk["id"] for disk in self.cluster.status()["disks"]], 0
        for key in self.keys:
            blocks = json.loads(self.cluster.run("stat", key, "--blocks", "--json"))["map"]
            sets = {frozenset(block["disks"]) for block in blocks}
            harms += sum(any(held <= set(pair) for held in sets) for pair in combinations(disks, 2))
        return harms / comb(len(disks), 2) / len(self.keys)


def copysets(work: Path) -> None:
    """The titles that two lost disks of twelve harm, and the viewers that fit."""
    home, old_binary = work / "copysets", os.environ.get("BENCH_BEFORE")
    home.mkdir()
    with ExitStack() as stack:
        disks = [stack.enter_context(spindle(home / f"disk{n}", SIZE)) for n in range(NODES * NODE_DISKS)]
        for disk in disks:
            disk.tell("speed", str(SLOWNESS))
        cluster = stack.enter_context(Cluster(home, 1, NO_CACHE))
        library, before = Library(cluster, disks), (0.0, 0, 0)
        cluster.start([])
        for first, second in zip(disks[::NODE_DISKS], disks[1::NODE_DISKS], strict=True):
            cluster.add_node(first.path, "--disk", str(second.path))

        def report(name: str, for_one: int = 0) -> tuple[float, int, int]:
            harmed, room = library.harmed(), library.room()
            headings = ("Titles", "Harmed", "Viewers of one title", "Viewers of all")
            write_row("copysets", headings, (name, f"{harmed:.1%}", for_one or "", room), ROWS)
            if before[0]:
                target(harmed < before[0] / 4, f"{name}: under a quarter of the harm")
                target(room >= 0.95 * before[2], f"{name}: the viewers within 5%")
                target(not for_one or for_one >= 0.95 * before[1], f"{name}: the viewers of one title within 5%")
            return harmed, for_one, room

        if old_binary:
            library.lead_with(old_binary)
            before = report(BEFORE, library.stock())
            library.lead_with(CAPSTAN)
            if is_wanted(MOVED):
                library.change(("relayout", "media", "--copysets", "--recursive"))
                report(MOVED)
        report(NEW, library.stock())
        if is_wanted(CROWD):
            urls, node = [f"http://{cluster.gateway.address}/{key}" for key in library.keys], cluster.nodes[0]
            with fault(node.kill, node.start):
                outcome = promised(watch(urls, OFFERED))
            write_table("copysets-crowd", ("Fault", *CROWD_HEADINGS), [(CROWD, *crowd_cells(outcome))])
            cluster.settle()
        if is_wanted(DRAINED):
            library.change(("disk", "drain", "1"), ("wait",), ("disk", "drain", "1", "--cancel"))
            report(DRAINED)
