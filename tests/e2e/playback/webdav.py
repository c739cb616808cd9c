"""Real WebDAV clients read a private bucket."""

import http.client
import os
import random
import re
import subprocess
import sys
import threading
from collections.abc import Callable
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import films
from cluster import GATEWAYS, MAIN, PORT, Cluster, Rivals, capstan
from host import run, wait_for
from pauses import pause_and_seek, play_past
from players import Ffmpeg, Kodi, Mpv, Player

RCLONE = Path(sys.executable).with_name("rclone")
NAMES = ["a b#1?.txt", "50% & <more>+'.txt", "映画/é.txt", "deep/er/empty"]
# The other tests of these suites move files or change properties.
LITMUS_TESTS = {
    "basic": ["options", "put_get", "put_get_utf8_segment"],
    "props": ["propfind_invalid", "propfind_invalid2", "propfind_d0", "propextended", "propwformed"],
}


def make_vault() -> tuple[str, str]:
    """Makes a private bucket, and returns the user's name and the password for it."""
    run("capstan bucket create vault")
    key = capstan("key create reader --bucket vault --read-only")
    return key["access_key"], key["secret_key"]


def rclone() -> None:
    Cluster()
    user, password = make_vault()
    for number, name in enumerate(reversed(NAMES)):
        path = Path("library", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(random.randbytes(number * 700_000))
    run("capstan put library vault/library")
    urls = capstan("url vault/library/ --dav")
    with_key = f"{urls['key_url']} --webdav-user {user} --webdav-pass={run(f'{RCLONE} obscure -- {password}')}"
    for options in [with_key, urls["url"]]:
        run(f"{RCLONE} check --download library :webdav: --webdav-url {options}")
        for change in ["copy library :webdav:new", "mkdir :webdav:new", "delete :webdav:"]:
            line = f"{RCLONE} {change} --retries 1 --low-level-retries 1 --webdav-url {options}"
            refused = subprocess.run(line.split(), capture_output=True, text=True, check=False)
            assert refused.returncode != 0 and "read-only" in refused.stderr, refused.stderr


class WritingProxy(BaseHTTPRequestHandler):
    """Passes reads on to the gateway as they are, and does the writes of litmus with the command."""

    protocol_version = "HTTP/1.1"

    def serve(self) -> None:
        body, name = (
            self.rfile.read(int(self.headers.get("Content-Length", 0))),
            unquote(self.path.removeprefix("/_dav/")),
        )
        if self.command == "DELETE":
            subprocess.run(["capstan", "rm", name], check=False)
            self.answer(204, [], b"")
        elif self.command in ("PUT", "MKCOL"):
            # The command stores no empty folder, so a file stands in the new one.
            name += "marker" if self.command == "MKCOL" else ""
            subprocess.run(["capstan", "put", "-", name], input=body, check=True)
            self.answer(201, [], b"")
        else:
            gateway = http.client.HTTPConnection(MAIN, PORT)
            gateway.request(self.command, self.path, body, dict(self.headers))
            response = gateway.getresponse()
            self.answer(response.status, response.getheaders(), response.read())

    def answer(self, status: int, headers: list[tuple[str, str]], body: bytes) -> None:
        self.send_response_only(status)
        for name, value in headers or [("Content-Length", "0")]:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_OPTIONS = do_GET = do_HEAD = do_PROPFIND = do_PUT = do_MKCOL = do_DELETE = serve


def litmus() -> None:
    Cluster()
    user, password = make_vault()
    threading.Thread(target=ThreadingHTTPServer(("10.0.0.80", 80), WritingProxy).serve_forever, daemon=True).start()
    for suite, tests in LITMUS_TESTS.items():
        command = ["litmus", "http://10.0.0.80/_dav/vault/", user, password]
        report = subprocess.run(command, env=os.environ | {"TESTS": suite}, capture_output=True, text=True, check=False)
        print(report.stdout, flush=True)
        for test in tests:
            assert re.search(rf" {test}\.* (WARNING.*\s+\.+ )?pass", report.stdout), f"litmus failed {test}"


def play(start: Callable[[str], Player], pauses: bool) -> None:
    """The player begins as a copy, is let in by its pace, and plays on when one of the film's two nodes is killed."""
    cluster = Cluster()
    cluster.serve(
        GATEWAYS[0], f"node --listen {GATEWAYS[0]}:7420 --dir second --disk second-disk:512MiB --disk-speed 2GB/s"
    )
    user, password = make_vault()
    # Kodi does not play a film with sound on a machine that has no sound card.
    run(f"ffmpeg -nostdin -v error -i {films.FOLDER}/film.mp4 -c copy {'-an' if start is Kodi else ''} film.mp4")
    run("capstan put film.mp4 vault --copies 2")
    run("capstan wait")
    player = start(f"http://{user}:{password}@{MAIN}:{PORT}/_dav/vault/film.mp4")
    wait_for("the player is let in", lambda: [it["state"] for it in cluster.viewings()].count("watching") == 1)
    rivals = Rivals()
    cluster.kill(GATEWAYS[0])
    play_past(player, player.position() + 10)
    rivals.expect_kept_out()
    if pauses:
        # Every request is challenged first, and Kodi looks for pictures and subtitles beside the film.
        pause_and_seek(cluster, player, rivals, usual=(401, 404))
    else:
        assert [it["state"] for it in cluster.viewings()] == ["watching"]


CASES: dict[str, Callable[[], None]] = {
    "dav-rclone": rclone,
    "dav-litmus": litmus,
    "dav-ffmpeg": partial(play, Ffmpeg, pauses=False),
    "mpv-dav": partial(play, Mpv, pauses=True),
    "kodi-dav": partial(play, Kodi, pauses=True),
}
