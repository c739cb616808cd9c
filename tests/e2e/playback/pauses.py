"""Each real player pauses and then seeks on a full cluster, while rivals wait to take its place."""

import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import films
import manual
from cluster import GATEWAYS, MAIN, PORT, Cluster, Rivals
from host import NAME, note, resolve_name_to, run, wait_for
from players import Chromium, Ffmpeg, Firefox, LiveFfmpeg, Mpv, MpvThatReconnects, Player, Vlc, page_with

PAUSE_SECONDS = 40
# This is far past what any player has buffered, and far enough from the end that none fetches up to that.
SEEK_TO_SECOND = 220
LIVE_WINDOW_SEGMENTS = 5


def play_past(player: Player, second: float) -> None:
    wait_for(f"it plays past {second:.0f} s", lambda: player.position() > second)


def pause(player: Player) -> None:
    player.pause()
    note("it is paused")
    time.sleep(1)
    position = player.position()
    time.sleep(PAUSE_SECONDS - 1)
    assert abs(player.position() - position) < 2, "it played on through the pause"


def pause_and_seek(
    cluster: Cluster, player: Player, rivals: Rivals, seeks: bool = True, usual: tuple[int, ...] = ()
) -> None:
    """`usual` are the statuses of errors that this player gets in any case."""
    pause(player)
    answered = len(cluster.responses())
    note("it seeks and resumes")
    if seeks:
        player.seek(SEEK_TO_SECOND)
    player.resume()
    play_past(player, SEEK_TO_SECOND + 6 if seeks else PAUSE_SECONDS + 16)
    rivals.expect_kept_out()

    # The rivals get in as soon as the viewing is over, which shows that it was what kept them out.
    # A connection that a player has left open after a seek is listed, but has no place.
    viewings = [viewing for viewing in cluster.viewings() if viewing["state"] != "copying"]
    assert len(viewings) == 1, f"one player should have one viewing: {viewings}"
    player.close()
    run(f"capstan viewers --end {viewings[0]['id']}")
    rivals.expect_let_in()

    wait_for("the log shows that the player needed the cluster after its pause", lambda: cluster.responses()[answered:])
    # A request that the player gave up when it was closed is logged as 499.
    failures = [
        it
        for it in cluster.responses()
        if it["status"] >= 400 and it["status"] not in (499, *usual) and "favicon" not in str(it)
    ]
    assert not failures, failures
    cluster.expect_no_panic()


def stored(key: str, start: Callable[[str], Player]) -> None:
    cluster = Cluster()
    title = key.split("/")[0]
    run(f"capstan put {films.FOLDER / title} media/{title}")
    player = start(f"http://{MAIN}:{PORT}/media/{key}")
    play_past(player, 3)
    # ffmpeg opens its input twice, and the first look has a place until what it fetched would have played.
    wait_for("the player has one viewing", lambda: len(cluster.viewings()) == 1)
    pause_and_seek(cluster, player, Rivals())


def packaged(name: str, start: Callable[[str], Player]) -> None:
    """The playlist names a second gateway, which no player may use while the first is well."""
    cluster = Cluster()
    cluster.add_gateway(GATEWAYS[0])
    run(f"capstan put {films.FOLDER}/film.mp4 media")
    player = start(f"http://{MAIN}:{PORT}/_hls/media/film.mp4/{name}")
    play_past(player, 3)
    # A player that fetches the playlist twice has a second place for a few seconds, if there is room.
    wait_for("the player has one viewing", lambda: len(cluster.viewings()) == 1)
    pause_and_seek(cluster, player, Rivals())
    assert not cluster.responses(GATEWAYS[0]), "the player used a fall-back"


def publish_live_segment(newest: int) -> None:
    run(f"capstan put {films.FOLDER}/live/{newest}.ts media/live/{newest}.ts")
    oldest = max(0, newest + 1 - LIVE_WINDOW_SEGMENTS)
    head = f"#EXTM3U\n#EXT-X-TARGETDURATION:{films.SEGMENT_SECONDS}\n#EXT-X-MEDIA-SEQUENCE:{oldest}\n"
    entries = [f"#EXTINF:{films.SEGMENT_SECONDS},\n{number}.ts\n" for number in range(oldest, newest + 1)]
    Path("index.m3u8").write_text(head + "".join(entries))
    run("capstan put index.m3u8 media/live/index.m3u8")


def live() -> None:
    """A live player cannot be told to seek. It must jump all the same, since the pause outlasts the playlist."""

    def broadcast() -> None:
        began = time.monotonic()
        for number in range(3, 50):
            time.sleep(max(0, began + (number - 2) * films.SEGMENT_SECONDS - time.monotonic()))
            publish_live_segment(number)

    cluster = Cluster()
    for number in range(3):
        publish_live_segment(number)
    threading.Thread(target=broadcast, daemon=True).start()
    player = LiveFfmpeg(f"http://{MAIN}:{PORT}/media/live/index.m3u8")
    play_past(player, 6)
    wait_for("the player has one viewing", lambda: len(cluster.viewings()) == 1)
    pause_and_seek(cluster, player, Rivals(), seeks=False)


def killed_gateway() -> None:
    """mpv finds another gateway through the manual's DNS records, in mid-film and again when it seeks."""
    resolve_name_to(manual.dns_addresses())
    cluster = Cluster()
    for address in GATEWAYS[:-1]:
        cluster.add_gateway(address)
    run(f"capstan put {films.FOLDER}/film.mp4 media")
    player = MpvThatReconnects(f"http://{NAME}:{PORT}/media/film.mp4")
    play_past(player, 3)
    rivals = Rivals()
    cluster.kill(GATEWAYS[0])
    # This is more than mpv and the sockets have buffered.
    play_past(player, player.position() + 25)
    assert [GATEWAYS[1] in viewing["gateway"] for viewing in cluster.viewings()] == [True]
    pause_and_seek(cluster, player, rivals)


def with_credentials() -> None:
    """A page on another site may ask the browser to send credentials, which a wildcard in CORS does not allow."""
    Cluster()
    run(f"capstan put {films.FOLDER}/film.mp4 media")
    link = run("capstan url media/film.mp4 --expires 1h")
    play_past(Chromium(page_with(link, 'crossorigin="use-credentials"')), 1)


CASES: dict[str, Callable[[], None]] = {
    "chromium-film": partial(stored, "film.mp4", Chromium),
    "chromium-page": partial(stored, "film.mp4", lambda url: Chromium(page_with(url))),
    # Chromium cannot decode the films' padding from MPEG-TS.
    "chromium-hls": partial(stored, "fmp4/index.m3u8", lambda url: Chromium(page_with(url))),
    "chromium-packaged": partial(packaged, "index.m3u8", lambda url: Chromium(page_with(url))),
    "chromium-credentials": with_credentials,
    "firefox-film": partial(stored, "film.mp4", Firefox),
    "firefox-page": partial(stored, "film.mp4", lambda url: Firefox(page_with(url))),
    "mpv-film": partial(stored, "film.mp4", Mpv),
    "mpv-killed-gateway": killed_gateway,
    "vlc-film": partial(stored, "film.mp4", Vlc),
    # The ffmpeg that mpv has on Debian 12 cannot seek in HLS of fragmented MP4.
    "mpv-packaged": partial(packaged, "index.mpd", Mpv),
    "vlc-packaged": partial(packaged, "index.m3u8", Vlc),
    "ffmpeg-film": partial(stored, "film.mp4", Ffmpeg),
    "ffmpeg-hls": partial(stored, "mpegts/index.m3u8", Ffmpeg),
    "ffmpeg-dash": partial(stored, "dash/index.mpd", Ffmpeg),
    "ffmpeg-live": live,
}
