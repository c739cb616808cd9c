"""Measures Capstan beside nginx and other peers, and writes the results into the pages under docs/ that show them."""

import argparse
import resource
import shutil
import tempfile
import traceback
from pathlib import Path

from abandoned import abandoned
from catalogue import SHARED_CLUSTER
from copysets import copysets
from crowd import BROKEN_PROMISES, MISSED_TARGETS
from expiry import expiry
from faults import faults
from followers import followers
from habits import habits
from holding import holding
from layouts import layouts
from listing import listing
from live import live
from maintenance import growth, upheaval
from mixed import mixed
from mount import mount
from old_versions import old_versions
from one_disk import capacity, churn, schedulers
from packaged import packaged
from parity import parity, parity_peers
from peaks import peaks
from peers import peer_clusters, peers
from recording_cuts import recording_cuts
from recordings import recording_faults, recording_keep, recordings
from renaming import renaming
from report import ONLY
from resync import resync
from rig import ROOT
from scanners import scanners
from simulator import simulator
from soak import soak
from speed import speed
from streams import streams
from waits import waits

ON_BENCHMARKS_PAGE = (
    capacity,
    peers,
    peer_clusters,
    schedulers,
    churn,
    faults,
    growth,
    upheaval,
    copysets,
    waits,
    listing,
    old_versions,
    renaming,
    expiry,
    mount,
    resync,
    layouts,
    parity,
    parity_peers,
    recordings,
    recording_faults,
    recording_cuts,
    recording_keep,
    live,
    simulator,
)
# These use one stocked cluster for as long as they follow one another.
SHARING = (habits, scanners, abandoned, holding)
PARTS = {
    part.__name__: part for part in (*ON_BENCHMARKS_PAGE, *SHARING, mixed, packaged, peaks, speed, followers, streams)
}
VARIABLES = """variables:
  BENCH_CAPSTAN  the binary to measure, in place of a new release build
  BENCH_BEFORE   a binary from before copysets, for that part to compare with
  BENCH_TONIC    the same for the example bare_tonic
  BENCH_CUTS     the number of power cuts in recording_cuts, in place of 20
  BENCH_FILES    the number of files in resync and expiry, in place of 100,000
  BENCH_VERSIONS the number of old versions in old_versions, in place of 1,000,000"""


def run_part(name: str, work: Path, soak_minutes: float) -> bool:
    """Says whether the part finished. One that breaks does not cost the results of those after it."""
    if PARTS.get(name) not in SHARING:
        SHARED_CLUSTER.close()
    try:
        if name == "soak":
            soak(work, soak_minutes)
        else:
            PARTS[name](work)
    except Exception:  # noqa: BLE001
        traceback.print_exc()
        return False
    return True


def main() -> None:
    described = {name: part.__doc__ for name, part in PARTS.items()} | {"soak": soak.__doc__}
    parts = "\n".join(f"  {name:<18}{description}" for name, description in described.items())
    epilogue = f"parts:\n{parts}\n\n{VARIABLES}"
    parser = argparse.ArgumentParser(
        "tests/bench/run", None, __doc__, epilogue, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to run (everything but the soak)")
    parser.add_argument("--dir", type=Path, default=ROOT / "target", help="where to put 35 GiB of disks")
    rows_help = "of churn, habits, holding, mixed, mount, packaged, layouts, parity, the recordings, speed, followers and streams, only rows with this in their name"
    parser.add_argument("--row", action="append", default=[], help=rows_help)
    parser.add_argument("--minutes", type=float, default=30, help="the length of the soak (30)")
    args = parser.parse_args()
    ONLY.extend(args.row)
    if unknown := set(args.parts) - set(described):
        parser.error(f"there is no part named {min(unknown)}; choose from {', '.join(described)}")
    if args.minutes < 1:
        parser.error("--minutes must be at least 1")
    # Each viewer takes a descriptor, and the usual soft limit is 1,024.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    work = Path(tempfile.mkdtemp(prefix="bench-", dir=args.dir)).resolve()
    print(f"Logs are in {work} until the run succeeds.", flush=True)
    with SHARED_CLUSTER:
        failures = [
            f"{name} did not finish"
            for name in dict.fromkeys(args.parts or PARTS)
            if not run_part(name, work, args.minutes)
        ]
    failures += [f"viewers stalled, failed or were wrongly refused in {outcome}" for outcome in BROKEN_PROMISES]
    failures += [f"a target was missed: {what}" for what in MISSED_TARGETS]
    if failures:
        raise SystemExit("\n".join(f"bench: {failure}" for failure in failures))
    shutil.rmtree(work)


if __name__ == "__main__":
    main()
