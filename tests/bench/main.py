"""Measures Capstan beside nginx and other peers, and writes the results into the pages under docs/ that show them."""

import argparse
import resource
import shutil
import tempfile
from pathlib import Path

from crowd import BROKEN_PROMISES
from faults import faults
from followers import followers
from layouts import layouts
from listing import listing
from maintenance import growth, upheaval
from one_disk import capacity, churn, schedulers
from report import ONLY
from rig import ROOT
from simulator import simulator
from soak import soak
from speed import speed
from streams import streams
from waits import waits

ON_BENCHMARKS_PAGE = (capacity, schedulers, churn, faults, growth, upheaval, waits, listing, layouts, simulator)
PARTS = {part.__name__: part for part in (*ON_BENCHMARKS_PAGE, speed, followers, streams)}
VARIABLES = """variables:
  BENCH_CAPSTAN  the binary to measure, in place of a new release build
  BENCH_TONIC    the same for the example bare_tonic"""


def main() -> None:
    described = {name: part.__doc__ for name, part in PARTS.items()} | {"soak": soak.__doc__}
    parts = "\n".join(f"  {name:<12}{description}" for name, description in described.items())
    epilogue = f"parts:\n{parts}\n\n{VARIABLES}"
    parser = argparse.ArgumentParser(
        "tests/bench/run", None, __doc__, epilogue, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to run (everything but the soak)")
    parser.add_argument("--dir", type=Path, default=ROOT / "target", help="where to put 30 GiB of disks")
    rows_help = "of layouts, speed, followers and streams, only rows with this in their name"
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
    for name in dict.fromkeys(args.parts or PARTS):
        if name == "soak":
            soak(work, args.minutes)
        else:
            PARTS[name](work)
    if BROKEN_PROMISES:
        raise SystemExit(f"bench: viewers stalled, failed or were wrongly refused in {BROKEN_PROMISES}")
    shutil.rmtree(work)


if __name__ == "__main__":
    main()
