"""The folder page, the keyboard, a phone, and what the pages say when a title cannot play. These need Playwright."""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import Page, Route, expect, sync_playwright

import films
from cluster import MAIN, Cluster, Rivals, capstan
from host import TIMEOUT_SECONDS, run, wait_for
from pages import MARKUP

PHONE = {"width": 360, "height": 740}
HOSTILE = f'{MARKUP} "#?%&.mp4'


@contextmanager
def chromium(*options: str) -> Iterator[Page]:
    """A page in which no script may fail, break the policy, reach another host or send a referrer."""
    expect.set_options(timeout=TIMEOUT_SECONDS * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu", *options])
        page, faults, requests = browser.new_page(viewport={"width": 1100, "height": 600}), [], []
        page.set_default_timeout(TIMEOUT_SECONDS * 1000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda request: requests.append(request))
        yield page
        assert not faults, faults
        assert {urlsplit(it.url).hostname for it in requests} - {None} == {MAIN}
        assert not [it.url for it in requests if "_link" in it.headers.get("referer", "")]
        browser.close()


def player(page: Page, expression: str) -> object:
    return page.evaluate(f"(it => {expression})(document.querySelector(':is(video, audio):not([hidden])'))")


def until(page: Page, expression: str) -> None:
    wait_for(expression, lambda: player(page, expression))


def expect_to_fit_a_phone(page: Page) -> None:
    wide = page.viewport_size
    page.set_viewport_size(PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    page.set_viewport_size(wide)


def ffmpeg(line: str) -> None:
    run(f"ffmpeg -nostdin -loglevel error {line}")


def folder() -> None:
    cluster = Cluster()
    Path("show/Many").mkdir(parents=True)
    for name in ["Part 10.mp4", "part 2.mp4", HOSTILE]:
        shutil.copy(films.FOLDER / "short.mp4", Path("show", name))
    shutil.copy(films.FOLDER / "song.mp3", "show/Part 3.mp3")
    ffmpeg(f"-i {films.FOLDER}/film.mp4 -t 90 -c copy 'show/Part 11.mp4'")
    Path("show/notes.txt").write_text("notes")
    for number in range(1, 111):
        Path(f"show/Many/{number}.txt").touch()
    run("capstan put show media")
    link = run("capstan url media/show/ --page")

    with chromium("--autoplay-policy=no-user-gesture-required") as page:
        names, heading = page.locator("main .entries .name"), page.get_by_role("heading", level=1)
        page.goto(link)
        titles = [HOSTILE, "part 2.mp4", "Part 3.mp3", "Part 10.mp4", "Part 11.mp4"]
        expect(names).to_have_text(["Many", *titles, "notes.txt"])
        expect(page.get_by_role("link", name="Part 11")).to_contain_text("1:30")
        expect(page.get_by_role("navigation", name="Folders")).to_have_count(0)
        expect_to_fit_a_phone(page)

        # The gateway lists 1,000 at a time. A shorter first answer makes the page ask for the rest.
        page.route(lambda url: url.endswith("Many/?do=list&after="), cut_listing_short)
        page.get_by_role("link", name="Many").press("Enter")
        expect(names).to_have_text([f"{number}.txt" for number in range(1, 101)])
        page.get_by_role("button", name="Next").press("Enter")
        expect(page.get_by_role("link").filter(has_text="101.txt")).to_be_focused()
        expect(page.get_by_text("Page 2 of 2")).to_be_visible()
        page.get_by_role("searchbox").fill("99")
        expect(names).to_have_text(["99.txt"])
        page.get_by_role("navigation", name="Folders").get_by_role("link").press("Enter")

        page.get_by_role("link", name="Play all").press("Enter")
        expect(heading).to_have_text(HOSTILE)
        expect(page.locator("main img")).to_have_count(0)
        expect(heading).to_have_text("Part 11.mp4")
        until(page, "it.currentTime > 0.2")
        expect(page.locator("aside").get_by_text("watched", exact=True)).to_have_count(4)
        assert [it["key"] for it in cluster.viewings()] == ["show/Part 11.mp4"]
        expect_to_fit_a_phone(page)

        for key, outcome in [("Space", "it.paused"), ("l", "it.currentTime > 30"), ("m", "it.muted")]:
            page.keyboard.press(key)
            until(page, outcome)
        page.reload()
        until(page, "it.currentTime > 30")
        page.get_by_role("button", name="Start over").press("Enter")
        until(page, "it.currentTime < 30")
        page.get_by_role("checkbox", name="Play through").press("Space")
        page.keyboard.press("p")
        expect(heading).to_have_text("Part 10.mp4")
        until(page, "it.ended")
        wait_for("a title that has ended gives its place back", lambda: not cluster.viewings(), seconds=20)
        page.keyboard.press("k")
        until(page, "!it.ended && it.currentTime > 0.2")

        page.get_by_role("link", name="onerror").press("Enter")
        with page.expect_download() as saving:
            page.get_by_role("link", name="Download").press("Enter")
        assert saving.value.suggested_filename.endswith("#_%&.mp4") and "class=bulk" in saving.value.url
        assert Path(saving.value.path()).read_bytes() == (films.FOLDER / "short.mp4").read_bytes()
        assert page.title() == HOSTILE
    cluster.expect_no_panic()


def cut_listing_short(route: Route) -> None:
    objects = route.fetch().json()["objects"][:40]
    route.fulfill(json={"folders": [], "objects": objects, "next": objects[-1]["key"]})


def troubles() -> None:
    cluster = Cluster()
    source = "-f lavfi -i testsrc2=size=96x54:rate=10 -f lavfi -i sine -t 20 -g 10"
    ffmpeg(f"{source} -c:v mpeg2video -c:a aac old.mkv")
    ffmpeg(f"{source} -c:v libx264 -c:a ac3 silent.mkv")
    ffmpeg(f"{source} -c:v libx264 -c:a aac broadcast.ts")
    ffmpeg(f"{source} -c:v libx264 -c:a aac plain.mp4")
    ffmpeg(f"{source} -map 0 -map 1 -map 1 -c:v libx264 -c:a:0 ac3 -c:a:1 aac -metadata:s:a:0 title=Surround both.mkv")
    Path("damaged.mp4").write_bytes(bytes(range(256)) * 100)
    run(f"capstan put old.mkv silent.mkv both.mkv broadcast.ts plain.mp4 damaged.mp4 {films.FOLDER}/film.mp4 media")

    with chromium("--autoplay-policy=no-user-gesture-required") as page:
        message = page.locator(".message")

        def open_page(key: str, options: str = "") -> str:
            page.goto(link := run(f"capstan url media/{key} --page {options}"))
            return link

        for key, reason in [("old.mkv", re.compile("mpeg.?2", re.IGNORECASE)), ("damaged.mp4", "Download it")]:
            open_page(key)
            expect(message).to_contain_text("This browser cannot play this title")
            expect(message).to_contain_text(reason)
        open_page("silent.mkv")
        expect(page.locator(".notice")).to_contain_text("cannot play the sound, which is AC-3")
        until(page, "it.currentTime > 0.2")
        open_page("both.mkv")
        until(page, "it.currentTime > 0.2 && it.webkitAudioDecodedByteCount > 0")
        expect(page.get_by_label("Audio").get_by_role("option", name="Surround")).to_be_disabled()
        open_page("broadcast.ts")
        until(page, "it.currentTime > 0.2 && it.currentSrc.startsWith('blob:')")

        # Each way of playing is the other's fall-back.
        for key, broken, is_hls in [("plain.mp4", "/media/plain.mp4", True), ("plain.mp4", "/_hls/", False)]:
            page.route(
                lambda url, broken=broken: urlsplit(url).path.startswith(broken) and "viewing=" in url,
                lambda route: route.fulfill(body="not a film"),
            )
            if not is_hls:
                page.route("**/tracks.json", prefer_hls)
            with page.expect_request(
                lambda request, broken=broken: broken in request.url and "viewing=" in request.url
            ):
                open_page(key)
            expect(page.locator("video")).to_have_attribute("src", re.compile("^blob:" if is_hls else "^http:"))
            page.unroute_all()
            until(page, "it.currentTime > 0.2")

        link = open_page("film.mp4", "--expires 1h")
        until(page, "it.currentTime > 0.2")
        run(f"capstan url --revoke {link}")
        player(page, "it.currentTime = 300")
        expect(message).to_contain_text("This link has been revoked")
        page.reload()
        expect(page.get_by_role("heading")).to_have_text("This link has been revoked")

        open_page("film.mp4")
        until(page, "it.currentTime > 0.2")
        # The page with the revoked link could not leave, so its viewing may still be listed first.
        run(f"capstan viewers --end {cluster.viewings()[-1]['id']}")
        expect(message).to_contain_text("This viewing has been ended")
    cluster.expect_no_panic()


def prefer_hls(route: Route) -> None:
    route.fulfill(json=route.fetch().json() | {"container_type": "video/unknown"})


def untouched() -> None:
    """Until a viewer has touched a page, a browser starts nothing that has sound."""
    Cluster()
    run(f"capstan put {films.FOLDER}/film.mp4 media")
    link = run("capstan url media/film.mp4 --page")
    Rivals()
    with chromium("--autoplay-policy=document-user-activation-required") as page:
        # Playwright's own look at a page counts as a touch, so the page is watched through its requests at first.
        with page.expect_response(lambda response: "do=keep" in response.url):
            page.goto(link)
        with page.expect_response(lambda response: response.request.resource_type == "media"):
            viewings = [it["id"] for it in capstan("viewers")["viewings"] if it["key"] == "rival"]
            run(f"capstan viewers --end {viewings[0]} {viewings[1]}")
        wire = page.context.new_cdp_session(page)

        def peek(expression: str) -> object:
            script = f"(it => {expression})(document.querySelector('video'))"
            return wire.send("Runtime.evaluate", {"expression": script})["result"].get("value")

        wait_for("it starts by itself, without sound", lambda: peek("it.currentTime > 0.5 && it.muted"))
        page.get_by_role("button", name="Turn the sound on").press("Enter")
        until(page, "!it.muted && !it.paused")


CASES: dict[str, Callable[[], None]] = {"page-folder": folder, "page-troubles": troubles, "page-untouched": untouched}
