"""The rows of the table of layouts that concern one disk's platter."""

from dataclasses import replace

from layout_row import Trial
from rig import Cluster, wait_until


def await_openings(cluster: Cluster) -> None:
    def are_kept() -> bool:
        openings = cluster.status()["disks"][0]["platter"]["openings"]
        return openings["titles"] == ONE_DISK.titles and not openings["building"]

    wait_until("the start-up replicas", are_kept)


# Half full, which leaves room for replicas. Every scheme spreads the titles over the whole platter.
ONE_DISK = Trial("", disks=1, disk_size="2G", titles=16, title_mib=64, offered=130)


def zoned(name: str, scheme: str) -> Trial:
    return replace(ONE_DISK, name=name, node_options=f"--platter {scheme}")


def regions(scheme: str, place: str, openings: str) -> list[Trial]:
    """Viewers begin at the start of a title here, since that is all that a replica holds."""
    bare = replace(zoned(f"{scheme.capitalize()}, 4 regions", scheme), from_start=True)
    options = f"{bare.node_options} --openings {openings}"
    return [bare, replace(bare, name=f"{bare.name}, openings {place}", node_options=options, prepare=await_openings)]


TRIALS = [
    zoned("Slowest zone's rate", "slowest-zone"),
    zoned("FIXB, 8 zones", "fixb"),
    zoned("VARB, 8 zones", "varb"),
    *regions("zigzag", "in memory", "memory"),
    *regions("unidirectional", "in 3 spread copies", "spread:3:400MiB"),
    *regions("sequential", "on a solid-state disk", "disk:{work}/fast"),
    *regions("constrained", "in 3 spread copies", "spread:3:400MiB"),
]
