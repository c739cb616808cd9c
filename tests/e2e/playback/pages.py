"""The watch page as a viewer meets it: in line, through a pause and a gateway's death, and in two languages.

These cases only run scripts in the page, so any browser can take them.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import films
from cluster import GATEWAYS, MAIN, PORT, Cluster, Rivals, capstan
from host import note, run, wait_for
from pauses import play_past
from players import Browser, Chromium, Firefox

Start = Callable[[str], Browser]

MARKUP = "<img src=x onerror=document.title='ran'>"
# The tone that is playing, in hertz.
TONE = """(() => {
  if (!window.analyser) {
    const context = new AudioContext();
    window.analyser = Object.assign(context.createAnalyser(), { smoothingTimeConstant: 0 });
    context.createMediaElementSource(document.querySelector("video")).connect(window.analyser);
  }
  const levels = new Float32Array(analyser.frequencyBinCount);
  analyser.getFloatFrequencyData(levels);
  return (levels.indexOf(Math.max(...levels)) * analyser.context.sampleRate) / analyser.fftSize;
})()"""
COLOUR = """(context => {
  context.drawImage(document.querySelector("video"), 0, 0);
  return [...context.getImageData(9, 9, 1, 1).data];
})(document.createElement("canvas").getContext("2d"))"""


def page_of(key: str, options: str = "") -> str:
    """Stores a film, or its folder, in a private bucket, and returns a link to its page."""
    run("capstan bucket create own")
    title = key.split("/")[0]
    run(f"capstan put {films.FOLDER / title} own/{title}")
    return run(f"capstan url own/{key} --page {options}")


def text_of(browser: Browser, selector: str) -> str:
    return browser.evaluate(f"document.querySelector('{selector}')?.textContent ?? ''")


def expect_message(browser: Browser, text: str) -> None:
    wait_for(f"the page says '{text}'", lambda: text in text_of(browser, ".message"))


def is_hls(browser: Browser) -> bool:
    return browser.with_video("video.currentSrc.startsWith('blob:')")


def choose(browser: Browser, menu: str, label: str) -> None:
    script = f"""(menu => {{
      const option = [...menu.options].find((it) => it.text === {json.dumps(label)});
      if (option) option.selected = true;
      return option && menu.dispatchEvent(new Event("change"));
    }})(document.getElementById("{menu}"))"""
    wait_for(f"{label} is chosen", lambda: browser.evaluate(script))


def expect_subtitle(browser: Browser, text: str) -> None:
    """The cue that is on the screen must be the one for that second, and the only one."""
    cues = "[...video.textTracks].filter(it => it.mode == 'showing').flatMap(it => [...(it.activeCues ?? [])])"

    def is_shown() -> bool:
        second, shown = browser.with_video(f"[video.currentTime, {cues}.map(it => it.getCueAsHTML().textContent)]")
        return len(shown) == 1 and shown[0].startswith(text.format(int(second // 2 * 2)))

    wait_for(f"the subtitle is '{text}'", is_shown)


def line_pause_and_close(start: Start, key: str) -> None:
    cluster = Cluster("--hold 1s")
    link = page_of(key)
    rivals = Rivals()
    browser = start(link)
    expect_message(browser, "You are next in line")
    assert browser.position() == 0
    for viewing in [it for it in capstan("viewers")["viewings"] if it["key"] == "rival"][:2]:
        run(f"capstan viewers --end {viewing['id']}")
    play_past(browser, 1)

    # Near the end there is little left to fetch. Once that would have played, only the page keeps the viewing.
    end = browser.with_video("video.duration")
    browser.seek(int(end) - 8)
    play_past(browser, end - 7.5)
    browser.pause()
    rivals.note_full()
    wait_for("its viewing is only held", lambda: [it["state"] for it in cluster.viewings()] == ["holding"])
    time.sleep(4)
    rivals.expect_kept_out()
    browser.seek(100)
    browser.resume()
    wait_for("it plays on after the seek", lambda: 101 < browser.position() < 150)
    assert [it["state"] for it in cluster.viewings()] == ["watching"]

    browser.evaluate("void setTimeout(() => location.assign('about:blank'))")
    # With no word from the page, the gateway would keep the viewing for a minute and a half.
    wait_for("the viewing is released", lambda: not cluster.viewings(), seconds=20)
    rivals.expect_let_in()
    failures = [it for it in cluster.responses() if it["status"] >= 400 and it["status"] != 499]
    assert not failures, failures
    cluster.expect_no_panic()


def killed_gateway(start: Start, key: str) -> None:
    """The page's gateway dies while it plays, and the next while it is paused. The cluster is full throughout."""
    cluster = Cluster("--hold 1s")
    for address in GATEWAYS[:-1]:
        cluster.add_gateway(address)
    browser = start(page_of(key, f"--gateway {GATEWAYS[0]}:{PORT}"))
    play_past(browser, 2)
    rivals = Rivals()

    def next_gateway() -> str:
        return wait_for("the viewing has moved", lambda: [it["gateway"] for it in cluster.viewings()])[0]

    # The seek is past what is buffered, so the player asks the dead gateway before the page has moved.
    before = 90
    cluster.kill(GATEWAYS[0])
    browser.seek(before)
    moved_to = next_gateway()
    wait_for("it plays on", lambda: browser.position() > before + 1, seconds=30)
    browser.pause()
    paused_at = browser.position()
    if MAIN not in moved_to:
        cluster.kill(GATEWAYS[1])
        next_gateway()
    wait_for("it stays where it was paused", lambda: abs(browser.position() - paused_at) < 1)
    assert browser.with_video("video.paused")
    browser.seek(180)
    browser.resume()
    play_past(browser, 182)
    assert [MAIN in it["gateway"] for it in cluster.viewings()] == [True]
    assert MAIN in browser.evaluate("document.querySelector('a.button').href"), "the download has moved too"
    rivals.expect_kept_out()
    cluster.expect_no_panic()


def languages(start: Start) -> None:
    cluster = Cluster()
    dubbed = page_of("dubbed.mkv")
    run(f"capstan put {films.FOLDER}/film.mp4 own")
    Path("beside.srt").write_text(films.subtitles("Seconde {} " + MARKUP))
    for stem in ["dubbed", "film"]:
        run(f"capstan put beside.srt own/{stem}.fr.srt")

    browser = start(dubbed)
    play_past(browser, 1)
    assert is_hls(browser), "only HLS gives a choice of sound"
    for name in ["English", "Deutsch"]:
        choose(browser, "audio", name)
        expect_tone(browser, name)
    choose(browser, "subtitles", "English")
    expect_subtitle(browser, "Second {}")
    browser.seek(120)
    play_past(browser, 120)
    expect_subtitle(browser, "Second {}")
    choose(browser, "subtitles", "French")
    expect_subtitle(browser, "Seconde {}")

    note("the page is opened again")
    open_again(browser, dubbed)
    play_past(browser, 120)
    assert browser.with_video("video.played.start(0)") > 115 and "Resumed at 2:0" in text_of(browser, ".notice")
    expect_tone(browser, "Deutsch")
    expect_subtitle(browser, "Seconde {}")
    for label, text in [("English", "Second {}"), ("French", "Seconde {}")]:
        choose(browser, "subtitles", label)
        expect_subtitle(browser, text)

    open_again(browser, run("capstan url own/film.mp4 --page"))
    play_past(browser, 0.5)
    assert not is_hls(browser) and browser.position() < 60
    expect_subtitle(browser, "Seconde {}")
    assert browser.evaluate("[document.title, 'Hls' in window]") == ["film.mp4", False]
    choose(browser, "subtitles", "Off")
    assert browser.with_video("[...video.textTracks].map(it => it.mode)") == ["disabled"]
    cluster.expect_no_panic()


def awkward_starts(start: Start) -> None:
    """The frames that an edit list hides are not played, and not shown by a paused player that goes back to the start."""
    cluster = Cluster()
    browser = start(page_of("cut.mp4"))
    play_past(browser, 0.5)
    browser.pause()
    assert is_hls(browser) and browser.with_video("video.played.start(0)") > 0.05, "the hidden frames were played"
    browser.seek(0)
    wait_for("the seek has ended", lambda: browser.with_video("video.currentTime < 0.4 && !video.seeking"))
    red, green, *_ = browser.evaluate(COLOUR)
    assert green > red, (red, green)

    run(f"capstan put {films.FOLDER}/late.ts own")
    open_again(browser, run("capstan url own/late.ts --page"))
    play_past(browser, 0.5)
    cluster.expect_no_panic()


def open_again(browser: Browser, link: str) -> None:
    browser.evaluate(f"void (document.title = 'left', setTimeout(() => location.assign({json.dumps(link)})))")

    def has_loaded() -> bool:
        try:
            return browser.evaluate("document.title") != "left"
        except Exception:  # noqa: BLE001 - each browser fails in its own way while the page is being replaced.
            return False

    wait_for("the page has loaded", has_loaded)


def expect_tone(browser: Browser, name: str) -> None:
    # Firefox runs no audio graph on a machine with no sound card.
    if isinstance(browser, Chromium):
        wait_for(f"the sound is {name}", lambda: abs(browser.evaluate(TONE) - films.TONES[name]) < 50)
    else:
        wait_for(f"the sound is {name}", lambda: text_of(browser, "#audio :checked") == name)


def cases(prefix: str, start: Start) -> dict[str, Callable[[], None]]:
    return {
        f"{prefix}-line-file": partial(line_pause_and_close, start, "film.mp4"),
        f"{prefix}-line-hls": partial(line_pause_and_close, start, "dubbed.mkv"),
        f"{prefix}-killed-file": partial(killed_gateway, start, "film.mp4"),
        f"{prefix}-killed-hls": partial(killed_gateway, start, "dubbed.mkv"),
        f"{prefix}-killed-playlist": partial(killed_gateway, start, "fmp4/index.m3u8"),
        f"{prefix}-awkward-starts": partial(awkward_starts, start),
        f"{prefix}-languages": partial(languages, start),
    }


CASES = cases("page", Chromium) | cases("firefox-page", Firefox)
