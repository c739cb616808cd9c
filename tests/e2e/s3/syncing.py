"""`capstan sync` beside rclone, each of which must understand what the other has stored, and `rm` on a terminal."""

import os
import pty
import subprocess
import sys
from pathlib import Path

from rig import GATEWAY, KEY, MIB, NAMES, Case, capstan

REMOTE = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": GATEWAY, "ACCESS_KEY_ID": KEY[0], "SECRET_ACCESS_KEY": KEY[1]}
ENVIRONMENT = os.environ | {f"RCLONE_CONFIG_CAPSTAN_{name}": value for name, value in REMOTE.items()}
ENVIRONMENT["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
PAGE = Path(__file__).parents[3] / "docs/use/sync.md"


def shell(line: str, code: int = 0) -> str:
    done = subprocess.run(["bash", "-c", line], env=ENVIRONMENT, capture_output=True, text=True, check=False)
    assert done.returncode == code, done.stderr
    return done.stderr


def fill(folder: str) -> None:
    Path(folder, "show/empty").mkdir(parents=True)
    for name in NAMES:
        Path(folder, "show", name).write_text(name, encoding="utf-8")
    Path(folder, "film").write_bytes(os.urandom(9 * MIB))


def times(folder: str) -> dict[Path, int]:
    return {path.relative_to(folder): path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file()}


class Syncing(Case):
    def expect_hashes_compared(self, check: str, file: Path) -> None:
        checked = shell(check)
        self.assertTrue("0 differences" in checked and "could not be checked" not in checked, checked)
        before = file.stat()
        with file.open("r+b") as opened:
            first = opened.read(1)[0]
            opened.seek(0)
            opened.write(bytes([first ^ 1]))
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        self.assertIn("md5 differ", shell(check, 1).lower())

    def test_rclone_checks_a_synced_folder_and_has_nothing_to_send(self) -> None:
        fill("films")
        with Path("films/in parts").open("wb") as large:
            large.truncate(130 * MIB)
        capstan("sync", "./films", "media/films/")
        synced = shell("rclone sync --verbose ./films capstan:media/films")
        self.assertTrue("nothing to transfer" in synced and "Updated modification" not in synced, synced)
        check = next(line for line in PAGE.read_text().splitlines() if line.startswith("rclone check"))
        Path("films/.DS_Store").touch()
        self.expect_hashes_compared(check, Path("films/in parts"))

    def test_a_sync_after_put_sends_nothing_and_adds_the_hashes(self) -> None:
        fill("put")
        subprocess.run([os.environ["CAPSTAN"], "put", "put/.", self.bucket], check=True, stdout=subprocess.DEVNULL)
        self.assertEqual(capstan("sync", "./put", self.bucket)["copied"], 0)
        self.expect_hashes_compared(f"rclone check put capstan:{self.bucket}", Path("put/film"))

    def test_what_rclone_has_stored_is_unchanged_and_comes_back_with_its_times(self) -> None:
        fill("theirs")
        shell(f"rclone sync --s3-upload-cutoff=8M theirs capstan:{self.bucket}")
        self.assertEqual(capstan("sync", "./theirs", self.bucket)["copied"], 0)
        capstan("get", "--recursive", self.bucket, "back")
        self.assertEqual(times("back"), times("theirs"))

    def test_rm_asks_on_a_terminal(self) -> None:
        for options, answer, is_removed in [([], b"\n", False), ([], b"y\n", True), (["--yes"], b"", True)]:
            self.put("show/pilot")
            keyboard, terminal = pty.openpty()
            os.write(keyboard, answer)
            command = [os.environ["CAPSTAN"], "rm", "--recursive", f"{self.bucket}/show", *options]
            code = subprocess.run(command, stdin=terminal, stderr=terminal, timeout=120, check=False).returncode
            os.write(terminal, b"the end")
            shown = b""
            while b"the end" not in shown:
                shown += os.read(keyboard, 4096)
            os.close(keyboard)
            os.close(terminal)
            self.assertEqual((code, self.keys()), (0, []) if is_removed else (1, ["show/pilot"]))
            self.assertEqual(b"remove 1 object" in shown, not options, shown)
