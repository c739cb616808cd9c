"""Uses the console as an operator does. console.rs runs this in a folder with film.mp4.

Arguments: a link that signs in, and the address of a node that may be killed.
"""

import re
import shutil
import socket
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import Locator, Page, expect, sync_playwright

LINK, NODE = sys.argv[1:]
CONSOLE = LINK.split("/#")[0]
TIMEOUT_SECONDS = 90
ONLY_LOOPBACK = [
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
]
MARKUP = "<img src=x onerror=document.title='ran'>"
SCRIPT = f"""<script>
const call = "{CONSOLE}/api/rebalance?paused=true";
const options = {{ method: "POST", credentials: "include" }};
const tries = [
  fetch(call, {{ ...options, mode: "no-cors" }}),
  fetch(call, {{ ...options, headers: {{ "Capstan-Session": String(localStorage["capstan-session"]) }} }}),
  fetch("{CONSOLE}/api/status", {{ credentials: "include" }}),
];
Promise.allSettled(tries).then((ends) => (window.outcome = ends.map((end) => end.status)));
</script>"""
PAGES = {
    "page.html": f"<script>window.ran = true</script>{SCRIPT}",
    "page.svg": '<svg xmlns="http://www.w3.org/2000/svg"><script>window.ran = true</script></svg>',
}
DROP = """(files) => {
  const dataTransfer = new DataTransfer();
  for (const [name, text] of Object.entries(files)) dataTransfer.items.add(new File([text], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


def wait_until(page, expression):
    """Playwright's own way needs eval, which the console forbids."""
    end = time.monotonic() + TIMEOUT_SECONDS
    while not page.evaluate(expression):
        assert time.monotonic() < end, f"waited in vain for {expression}"
        page.wait_for_timeout(50)


def press(scope, name, role="button"):
    """By keyboard, so that whatever the test does can be done without a mouse."""
    scope.get_by_role(role, name=name, exact=True).press("Enter")


def sign_in(page):
    page.goto(f"{LINK}x")
    expect(page.get_by_role("alert")).to_contain_text("link is incomplete")
    expect(page.locator("code")).to_have_text(f"capstan console --url {CONSOLE}")
    page.goto(LINK)
    expect(page.get_by_role("heading", level=1)).to_have_text("Working, with warnings")
    expect(page.get_by_text("All disks are on one device")).to_be_visible()
    expect(page.locator("tr.disk")).to_have_count(3)
    assert "ticket" not in page.url and page.evaluate("document.cookie") == ""


def upload(page):
    press(page, "Library", "link")
    press(page, "New bucket")
    page.keyboard.type("own\n")
    with page.expect_file_chooser() as chooser:
        press(page, "Upload")
    chooser.value.set_files("film.mp4")
    expect(page.get_by_role("row", name="film.mp4")).to_contain_text("0:30")
    page.evaluate(DROP, {**PAGES, MARKUP: "one", f"{MARKUP}/inner": "two"})
    expect(page.locator("#uploads h2")).to_have_text("4 of 4 stored")
    page.evaluate(DROP, {MARKUP: "replaced"})
    press(page, "Replace")
    size = page.locator("td", has_text=re.compile(r"^8\sB$"))
    expect(page.locator("tbody tr", has=size)).to_contain_text(MARKUP)
    expect(page.locator("#uploads a")).to_have_text(MARKUP)
    press(page, "Close")


def names_stay_text(page):
    names = page.locator("tbody th")
    expect(names).to_have_text([f"{MARKUP}/", MARKUP, "film.mp4", *PAGES])
    page.get_by_role("searchbox").fill("ONERROR")
    expect(names).to_have_text([MARKUP, f"{MARKUP}/inner"])
    for name, place in [(MARKUP, "h1"), (f"{MARKUP}/inner", ".trail a:last-child")]:
        press(page, name, "link")
        expect(page.locator(place)).to_have_text(MARKUP)
        expect(page.locator("main img")).to_have_count(0)
        page.go_back()


def open_title(page, key):
    page.goto(f"{CONSOLE}/#/library?bucket=own")
    press(page, key, "link")
    expect(page.get_by_role("heading", level=1)).to_have_text(key)


def copy_link(page, label="The file", button="Copy a link"):
    press(page, button)
    press(page.get_by_role("group", name=label), "Copy")
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    page.keyboard.press("Escape")
    return page.evaluate("navigator.clipboard.readText()")


def play_and_seek(page):
    open_title(page, "film.mp4")
    press(page.frame_locator("iframe"), "Play")
    player, video = page.main_frame.child_frames[0], "document.querySelector('video')"
    wait_until(player, f"{video}.currentTime > 0.3")
    frames = player.evaluate(f"{video}.getVideoPlaybackQuality().totalVideoFrames")
    player.evaluate(f"{video}.currentTime = 24")
    wait_until(player, f"{video}.currentTime > 24.3")
    assert 0 < frames < player.evaluate(f"{video}.getVideoPlaybackQuality().totalVideoFrames")
    assert player.evaluate(f"{video}.played.start({video}.played.length - 1)") > 20
    strips = page.get_by_role("img", name=re.compile(r"^Disk \d"))
    expect(strips.first).to_be_visible()
    assert sum(int(strip.get_attribute("aria-label").split()[2]) for strip in strips.all()) == 8, "4 blocks, twice"
    assert page.request.get(copy_link(page)).body() == Path("film.mp4").read_bytes()
    assert "<title>film.mp4</title>" in page.request.get(copy_link(page, "A page that plays it")).text()
    page.go_back()
    assert "film.mp4" in page.request.get(copy_link(page, "A page that lists", "Share") + "?do=list").text()


def act_on(page: Page, names: list[str], action: str) -> Locator:
    """Ticks rows, presses a button of the bar, and returns the dialog that asks."""
    for name in names:
        page.get_by_role("checkbox", name=f"Select {name}", exact=True).press("Space")
    press(page.get_by_role("group", name="Selected items"), action)
    expect(page.get_by_role("dialog")).to_be_visible()
    return page.get_by_role("dialog")


def organise(page: Page) -> None:
    names = page.locator("tbody th")
    page.goto(f"{CONSOLE}/#/library?bucket=media")
    expect(page.get_by_role("button", name="Delete")).to_be_disabled()
    page.evaluate(DROP, {"a.txt": "a", "b.txt": "b", "show/1.txt": "1", f"show/deep/{MARKUP}": "2", "shows": "s"})
    expect(names).to_have_text(["show/", "a.txt", "b.txt", "shows"])
    press(page, "Close")

    dialog = act_on(page, ["a.txt"], "Rename")
    page.keyboard.type("b\n")
    expect(dialog.get_by_role("alert")).to_contain_text("exists already")
    dialog.get_by_label("New name").fill("c.txt")
    press(dialog, "Rename")
    expect(names).to_have_text(["show/", "b.txt", "c.txt", "shows"])

    dialog = act_on(page, ["show/", "c.txt"], "Copy")
    page.keyboard.type("show/deep\n")
    expect(dialog.get_by_role("alert")).to_contain_text("into itself")
    dialog.get_by_label("Into the folder").fill("spare")
    press(dialog, "Copy")
    expect(page.locator("#toast")).to_have_text("Copied 3 objects.")
    act_on(page, ["spare/"], "Rename")
    page.keyboard.type("kept\n")
    expect(names).to_have_text(["kept/", "show/", "b.txt", "c.txt", "shows"])

    press(act_on(page, ["show/", "b.txt"], "Delete"), "Cancel")
    dialog = act_on(page, [], "Delete")
    expect(dialog.get_by_role("listitem")).to_have_text(["show/", "b.txt"])
    press(dialog, "Delete")
    expect(names).to_have_text(["kept/", "c.txt", "shows"])

    dialog = act_on(page, ["kept/"], "Move")
    dialog.get_by_label("To the bucket").select_option("own")
    press(dialog, "Move")
    expect(names).to_have_text(["c.txt", "shows"])
    page.goto(f"{CONSOLE}/#/library?bucket=own&words=kept")
    expect(names).to_have_text(["kept/c.txt", "kept/show/1.txt", f"kept/show/deep/{MARKUP}"])
    expect(act_on(page, [f"kept/show/deep/{MARKUP}"], "Delete").get_by_role("listitem")).to_contain_text(MARKUP)
    page.keyboard.press("Escape")

    press(page, "kept/c.txt", "link")
    press(page, "Rename")
    page.keyboard.type("d\n")
    expect(page.get_by_role("heading", level=1)).to_have_text("d.txt")
    assert page.request.get(copy_link(page)).text() == "a"
    press(page, "Delete")
    press(page.get_by_role("dialog"), "Delete")
    expect(names).to_have_text(["show/"])


def use_the_trash(page: Page) -> None:
    names = page.locator("tbody th")
    page.goto(f"{CONSOLE}/#/library?bucket=media&prefix=bin/")
    press(page, "Trash")
    expect(page.locator(".panel > footer")).to_contain_text("is not kept")
    press(page, "Settings")
    page.get_by_role("combobox").select_option(label="For 7 days")
    press(page, "Save")
    expect(page.locator(".panel > footer")).to_contain_text("kept for 7 days")

    page.locator(".trail a", has_text="bin").click()
    expect(page.get_by_role("button", name="Upload")).to_be_visible()
    page.evaluate(DROP, {"a.txt": "a", "b.txt": "b", MARKUP: "c"})
    expect(names).to_have_count(3)
    press(page, "Close")
    dialog = act_on(page, ["a.txt", "b.txt", MARKUP], "Delete")
    expect(dialog).to_contain_text("restore it from the trash")
    press(dialog, "Delete")
    expect(names).to_have_count(0)
    press(page, "Trash")
    press(page, "Restore a.txt")
    expect(names).to_have_text(sorted(["b.txt", MARKUP]))
    press(page, "Restore all")
    press(page.get_by_role("dialog"), "Restore")
    expect(page.locator("#toast")).to_have_text("Restored 2 objects.")

    page.locator(".trail a", has_text="bin").click()
    press(act_on(page, ["a.txt"], "Delete"), "Delete")
    expect(names).to_have_count(2)
    press(page, "Trash")
    press(page, "Empty")
    press(page.get_by_role("dialog"), "Empty")
    expect(page.locator("#toast")).to_have_text("Removed 1 old version.")


def end_a_viewing(page):
    open_title(page, "film.mp4")
    link = urlsplit(copy_link(page))
    with socket.create_connection((link.hostname, link.port)) as viewer:
        viewer.sendall(f"GET {link.path} HTTP/1.1\r\nHost: {link.netloc}\r\nUser-Agent: {MARKUP}\r\n\r\n".encode())
        assert viewer.recv(12) == b"HTTP/1.1 200"
        press(page, "Viewers", "link")
        row = page.get_by_role("row").filter(has_text=MARKUP)
        expect(row).to_contain_text("film.mp4")
        expect(row).to_contain_text("Watching")
        press(row, re.compile("End the viewing"))
        press(page.get_by_role("dialog"), "End it")
        expect(row).to_have_count(0)


class Neighbour(BaseHTTPRequestHandler):
    """Serves the uploaded page on the console's host, as a gateway would if it forgot the sandbox."""

    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(PAGES["page.html"].encode())

    def log_message(self, *_):
        pass


def uploaded_pages_are_powerless(page):
    other = page.context.new_page()
    for key in PAGES:
        open_title(page, key)
        assert other.goto(copy_link(page)).ok
        assert not other.url.startswith(f"{CONSOLE}/")
        assert not other.evaluate("window.ran") and not page.evaluate("window.ran")

    # The page is told nothing of the answers, so they are read off the wire.
    wire, statuses = page.context.new_cdp_session(other), []
    wire.on("Network.responseReceivedExtraInfo", lambda response: statuses.append(response["statusCode"]))
    wire.send("Network.enable")
    with ThreadingHTTPServer((urlsplit(CONSOLE).hostname, 0), Neighbour) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        other.goto("http://{}:{}/".format(*server.server_address))
        wait_until(other, "window.outcome")
        server.shutdown()
    assert other.evaluate("window.outcome") == ["rejected"] * 3
    assert 403 in statuses, statuses
    other.close()


def operate(page):
    page.goto(CONSOLE)
    expect(page.get_by_role("button", name="rebalancing"), "no other page paused it").to_have_text("Pause rebalancing")
    press(page, "Pause rebalancing")
    expect(page.get_by_role("button", name="Resume rebalancing")).to_be_focused()
    press(page, "Resume rebalancing")
    press(page, "Add a node")
    expect(page.get_by_role("dialog")).to_contain_text("capstan node --cluster")
    page.keyboard.press("Escape")

    press(page, "Drain: disk 1")
    press(page.get_by_role("dialog"), "Drain")
    expect(page.get_by_role("row", name="Disk 1")).to_contain_text(re.compile("draining|safe to unplug"))
    press(page, "Drain: disk 2")
    press(page.get_by_role("dialog"), "Drain")
    expect(page.get_by_role("alert")).to_contain_text("cop")
    press(page.get_by_role("dialog"), "Cancel")
    press(page, re.compile("(Cancel drain|Put back): disk 1"))
    expect(page.get_by_role("button", name="Drain: disk")).to_have_count(3)


def see_a_node_die(page):
    drain = page.get_by_role("button", name="Drain: disk 3")
    drain.focus()
    print("kill the node", flush=True)
    expect(page.get_by_role("heading", level=1)).to_have_text("1 node is down")
    expect(page.locator("tr.node").first).to_have_text(f"{socket.gethostname()} {NODE}down")
    expect(drain, "the focus follows a row that moves").to_be_focused()


def fit_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    for place, part in [
        ("", "tr.disk"),
        ("library?bucket=own", "tbody tr"),
        ("library?bucket=own&key=film.mp4", ".strip"),
        ("viewers", ".viewers h1"),
    ]:
        page.goto(f"{CONSOLE}/#/{place}")
        expect(page.locator(part).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, place


def page_through_a_thousand_disks(page):
    """The real status, with its first working node repeated."""

    def enlarge(route):
        status = route.fetch().json()
        nodes = status["cluster"]["nodes"]
        model = next(node for node in nodes if node["is_up"])
        for n in range(100):
            disks = [{**model["disks"][0], "id": 10 + 10 * n + place} for place in range(10)]
            names = {"name": f"store-{n}", "label": f"store-{n}", "address": f"store-{n}:7420"}
            nodes.append({**model, **names, "id": str(n), "disks": disks})
        route.fulfill(json=status)

    page.route("**/api/status*", enlarge)
    page.goto(f"{CONSOLE}/#/")
    expect(page.locator("footer")).to_contain_text("Page 1 of 21")
    expect(page.locator("tr.node").first).to_contain_text(NODE)
    page.get_by_role("searchbox").fill("store-77:")
    expect(page.locator("tr.disk")).to_have_count(10)
    page.unroute_all(behavior="wait")


def sign_out(page):
    press(page, "Sign out")
    expect(page.get_by_role("heading", level=1)).to_have_text("Sign in")


def main():
    expect.set_options(timeout=TIMEOUT_SECONDS * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=ONLY_LOOPBACK)
        context = browser.new_context(permissions=["clipboard-read", "clipboard-write"])
        context.set_default_timeout(TIMEOUT_SECONDS * 1000)
        page, faults, hosts = context.new_page(), [], set()
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        for step in [
            sign_in,
            upload,
            names_stay_text,
            play_and_seek,
            organise,
            use_the_trash,
            end_a_viewing,
            uploaded_pages_are_powerless,
            operate,
            see_a_node_die,
            fit_a_phone,
            page_through_a_thousand_disks,
            sign_out,
        ]:
            step(page)
            assert not faults, faults
        assert hosts - {None} == {urlsplit(CONSOLE).hostname}, hosts
        browser.close()


if __name__ == "__main__":
    main()
