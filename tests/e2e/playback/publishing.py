"""ffmpeg publishes live HLS under a write link, and a real player watches it through the loss of a node."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.request import urlopen

from cluster import GATEWAYS, Cluster, capstan
from host import Process, run, wait_for
from pauses import play_past
from players import Chromium, Mpv, Player, page_with

PAGE = Path(__file__).resolve().parents[3] / "docs/use/write-links.md"
CAMERA = "-re -f lavfi -i testsrc2=size=96x54:rate=10 -c:v libx264 -preset ultrafast -tune zerolatency -g 10"


def keys(folder: str) -> list[str]:
    return [entry["key"] for entry in capstan(f"ls vault/{folder}/")]


def upload_from_page(browser: Chromium) -> None:
    """Runs the manual's script, in a page on another site."""
    (script,) = re.findall(r"```js\n(.*?)```", PAGE.read_text(), re.DOTALL)
    link = run("capstan url vault/inbox/ --write --max-size 1MB")

    def send(size: int) -> str:
        file = f"new File([new Uint8Array({size})], 'a #1.mp4', {{type: 'text/html'}})"
        sending = f"async (link, file) => {{ const answer = {script} return answer.text(); }}"
        return str(browser.evaluate(f"({sending})('{link}', {file})"))

    assert send(1_000_000) == "stored 1000000 bytes\n"
    assert "takes files of up to" in send(3_000_000)
    assert keys("inbox") == ["inbox/a #1.mp4"]


def watch(start: Callable[[str], Player], options: str) -> None:
    cluster = Cluster()
    for address in GATEWAYS[:-1]:
        disk = f"--dir {address} --disk {address}-disk:512MiB --disk-speed 2GB/s"
        cluster.serve(address, f"node --listen {address}:7420 {disk}")
    run("capstan bucket create vault --copies 2")
    link = run("capstan url vault/live/ --write --expires 1h")
    # Chromium begins at the oldest segment, which must outlast its start on a busy machine.
    hls = (
        f"-f hls -hls_time 1 -hls_delete_threshold 15 -hls_flags delete_segments -method PUT {options} {link}index.m3u8"
    )
    ffmpeg = Process("publisher", f"ffmpeg -v warning {CAMERA} {hls}")
    wait_for("three segments are in", lambda: len(keys("live")) > 3)
    playlist = run("capstan url vault/live/index.m3u8 --folder")
    player = start(playlist)
    if isinstance(player, Chromium):
        upload_from_page(player)
    play_past(player, 1)
    cluster.kill(GATEWAYS[0])
    play_past(player, player.position() + 6)
    wait_for("the first segment is deleted", lambda: "live/index0.ts" not in keys("live"))
    assert not ffmpeg.output()
    with urlopen(playlist) as response:
        assert response.headers["Cache-Control"] == "no-store"
    failures = [it for it in cluster.responses() if it["status"] >= 400 and "/live/" in it["path"]]
    assert all(it["status"] == 499 and it["method"] == "GET" for it in failures), failures
    cluster.expect_no_panic()


CASES: dict[str, Callable[[], None]] = {
    "chromium-published": partial(watch, lambda url: Chromium(page_with(url)), "-http_persistent 1"),
    "mpv-published": partial(watch, Mpv, ""),
}
