"""Measures Capstan beside nginx on emulated hard disks, and writes the results into docs/benchmarks.md."""

import argparse
import shutil
import tempfile
from pathlib import Path

from crowd import BROKEN_PROMISES
from faults import faults
from layout_row import ONLY
from layouts import layouts
from listing import listing
from maintenance import growth, upheaval
from one_disk import capacity, churn, schedulers
from rig import ROOT
from simulator import simulator
from waits import waits

PARTS = {
    part.__name__: part
    for part in (capacity, schedulers, churn, faults, growth, upheaval, waits, listing, layouts, simulator)
}


def main() -> None:
    parts = "\n".join(f"  {name:<12}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        "tests/bench/run", None, __doc__, f"parts:\n{parts}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to run (everything)")
    parser.add_argument("--dir", type=Path, default=ROOT / "target", help="where to put 30 GiB of disk images")
    parser.add_argument("--row", action="append", default=[], help="of the layouts, only rows with this in their name")
    args = parser.parse_args()
    ONLY.extend(args.row)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part named {min(unknown)}; choose from {', '.join(PARTS)}")

    work = Path(tempfile.mkdtemp(prefix="bench-", dir=args.dir)).resolve()
    print(f"Logs are in {work} until the run succeeds.", flush=True)
    for name in dict.fromkeys(args.parts or PARTS):
        PARTS[name](work)
    if BROKEN_PROMISES:
        raise SystemExit(f"bench: viewers stalled or failed in {BROKEN_PROMISES}")
    shutil.rmtree(work)


if __name__ == "__main__":
    main()
