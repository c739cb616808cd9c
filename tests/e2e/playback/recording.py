"""Chromium watches a recording while it grows."""

import shlex
import subprocess
from collections.abc import Callable

from cluster import Cluster, capstan
from host import note, run, wait_for
from pages import text_of
from pauses import play_past
from players import Chromium, page_with

SOURCES = "-f lavfi -i testsrc2=size=96x54:rate=10 -f lavfi -i sine=sample_rate=22050"
CODECS = "-c:v libx264 -preset ultrafast -tune zerolatency -g 10 -c:a aac -b:a 16k"


def record(target: str, earlier_seconds: int = 0) -> subprocess.Popen[bytes]:
    """Starts a writer. Its feed begins with some seconds that come at once, as if it had been running for that long."""
    feed = f"ffmpeg -v quiet {{}} {SOURCES} {CODECS} {{}} -f mpegts -"
    earlier = f"{feed.format('', f'-t {earlier_seconds}')};" if earlier_seconds else ""
    live = feed.format("-re", f"-output_ts_offset {earlier_seconds}")
    camera = subprocess.Popen(["sh", "-c", earlier + live], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
    return subprocess.Popen(shlex.split(f"capstan record - {target} --bitrate 300kbps"), stdin=camera.stdout)


def await_recording() -> str:
    def key() -> str | None:
        return next((it["key"] for it in capstan("status")["recordings"] if it["bytes"] > 0), None)

    return wait_for("a recording has begun", key)


def expect_no_failure(cluster: Cluster) -> None:
    failures = [it for it in cluster.responses() if it["status"] >= 400 and it["status"] != 499]
    assert not failures, failures
    cluster.expect_no_panic()


def through_append() -> None:
    """The page joins at the end, goes on past a writer that is killed, seeks back, returns, and sees the end."""
    cluster = Cluster()
    writer = record("media/door.ts", 60)
    await_recording()
    wait_for("the earlier minute is in", lambda: capstan("status")["recordings"][0]["bytes"] > 800_000)
    browser = Chromium(run("capstan url media/door.ts --page"))
    play_past(browser, 50)
    assert text_of(browser, "#live:not([hidden])") == "Go to live"
    writer.kill()
    note("the writer is killed")
    writer = record("media/door.ts")
    play_past(browser, browser.with_video("video.duration") + 6)
    browser.seek(10)
    wait_for("it plays from the earlier time", lambda: 11 < browser.position() < 40)
    browser.evaluate("document.querySelector('#live').click()")
    play_past(browser, 65)
    assert len(cluster.viewings()) == 1
    writer.terminate()
    assert writer.wait() == 0
    wait_for("it plays to the end", lambda: browser.with_video("video.ended"))
    expect_no_failure(cluster)


def into_next_file() -> None:
    cluster = Cluster()
    record("media/door/ --segment 20s")
    await_recording()
    browser = Chromium(run(f"capstan url media/{await_recording()} --page --folder"))
    first = wait_for("the page names a file", lambda: text_of(browser, "h1"))
    wait_for("it names the next", lambda: text_of(browser, "h1") > first)
    wait_for("that plays", lambda: 1 < browser.position() < 15)
    expect_no_failure(cluster)


def in_own_player() -> None:
    cluster = Cluster()
    writer = record("media/door.ts")
    await_recording()
    browser = Chromium(page_with(run("capstan url media/door.ts --hls")))
    play_past(browser, 1)
    play_past(browser, browser.position() + 4)
    writer.kill()
    record("media/door.ts")
    play_past(browser, browser.position() + 16)
    expect_no_failure(cluster)


CASES: dict[str, Callable[[], None]] = {
    "page-recording": through_append,
    "page-recording-files": into_next_file,
    "chromium-recording": in_own_player,
}
