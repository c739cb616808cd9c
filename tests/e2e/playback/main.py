"""Runs real players and proxies against small clusters. It needs root.

Each case runs in network, mount and process namespaces of its own. So it can use the manual's addresses and names as
they are, nothing that it starts can reach another machine, and all its processes end with it.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from pathlib import Path

import browsing
import films
import host
import pages
import pauses
import proxies
import publishing
import recording
import webdav

CASES = browsing.CASES | pages.CASES | pauses.CASES | proxies.CASES | publishing.CASES | recording.CASES | webdav.CASES
CASE_TIMEOUT_SECONDS = 400
LOG_TAIL_LINES = 60


def run_isolated(name: str, capstan: Path, root: Path) -> bool:
    """Runs one case in a folder of its own, and returns whether it passed. A failure prints the ends of its logs."""
    folder = root / name
    folder.mkdir()
    began = time.monotonic()
    # The first program ends the case if this process is killed.
    isolated = ["setpriv", "--pdeathsig", "KILL", "unshare", "--net", "--mount-proc", "--pid", "--kill-child"]
    command = [*isolated, sys.executable, "-B", Path(__file__).resolve(), "--inside", capstan, name]
    passed = False
    with (folder / "case.log").open("w") as log, contextlib.suppress(subprocess.TimeoutExpired):
        ended = subprocess.run(command, check=False, cwd=folder, stdout=log, stderr=log, timeout=CASE_TIMEOUT_SECONDS)
        passed = ended.returncode == 0
    report = [f"{'ok' if passed else 'FAILED'} {name} ({time.monotonic() - began:.0f} s)"]
    if not passed:
        for path in sorted(folder.glob("*.log")):
            report += [f"---- {name}/{path.name}", *path.read_text(errors="replace").splitlines()[-LOG_TAIL_LINES:]]
    print("\n".join(report), file=sys.stderr, flush=True)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {' '.join(CASES)}")
    parser.add_argument("capstan", type=Path, help="the binary under test")
    parser.add_argument("patterns", nargs="+", help="the cases to run, such as 'chromium-*'")
    parser.add_argument("--jobs", type=int, default=4, help="how many cases run at once")
    parser.add_argument("--keep", type=Path, help="a new folder to work in, which is kept with every log")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    capstan = options.capstan.resolve()
    if options.inside:
        assert os.getpid() == 1, "a case changes the network and /etc/hosts, so it must have its own"
        host.set_up(capstan)
        CASES[options.patterns[0]]()
        return

    for pattern in options.patterns:
        if not any(fnmatch(name, pattern) for name in CASES):
            parser.error(f"no case matches {pattern}")
    names = [name for name in CASES if any(fnmatch(name, pattern) for pattern in options.patterns)]
    with tempfile.TemporaryDirectory(dir=".") as temporary, ThreadPoolExecutor(options.jobs) as pool:
        root = (options.keep or Path(temporary)).resolve()
        films.make(root / "films")
        outcomes = list(pool.map(lambda name: run_isolated(name, capstan, root), names))
    failed = [name for name, passed in zip(names, outcomes, strict=True) if not passed]
    if failed:
        sys.exit(f"failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
