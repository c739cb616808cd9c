"""Real players, each behind the same few controls. Each has its default settings, except where a comment says why."""

import json
import re
import shutil
import signal
import socket
import threading
from abc import ABC, abstractmethod
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, ClassVar

from playwright.sync_api import sync_playwright

from host import TIMEOUT_SECONDS, Process, is_listening, wait_for


class Player(ABC):
    """A player starts to play when it is made."""

    @abstractmethod
    def position(self) -> float:
        """Returns the second of the film that is playing. Fails if the player has reported an error."""

    @abstractmethod
    def pause(self) -> None: ...

    @abstractmethod
    def resume(self) -> None: ...

    @abstractmethod
    def seek(self, second: int) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


def page_with(url: str, attributes: str = "") -> str:
    """Serves a page that plays a film, and returns its URL. It is on another site, so the film gets no cookie."""
    Path("site").mkdir()
    Path("site/index.html").write_text(f'<!doctype html><video autoplay {attributes} src="{url}"></video>')
    server = ThreadingHTTPServer(("10.0.0.80", 80), partial(SimpleHTTPRequestHandler, directory="site"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return "http://10.0.0.80/"


class Browser(Player):
    @abstractmethod
    def evaluate(self, expression: str) -> Any: ...

    def with_video(self, expression: str) -> Any:
        return self.evaluate(f"(video => video && ({expression}))(document.querySelector('video'))")

    def position(self) -> float:
        error = self.with_video("video.error && `${video.error.code} ${video.error.message}`")
        assert not error, f"the video failed with error {error}"
        return self.with_video("video.seeking ? 0 : video.currentTime") or 0

    def pause(self) -> None:
        self.with_video("video.pause()")

    def resume(self) -> None:
        self.with_video("void video.play()")

    def seek(self, second: int) -> None:
        self.with_video(f"video.currentTime = {second}")


class Chromium(Browser):
    def __init__(self, url: str) -> None:
        options = ["--autoplay-policy=no-user-gesture-required", "--disable-gpu"]
        self.browser = sync_playwright().start().chromium.launch(executable_path=shutil.which("chromium"), args=options)
        self.page = self.browser.new_page(viewport={"width": 320, "height": 200})
        self.page.goto(url, wait_until="domcontentloaded", timeout=TIMEOUT_SECONDS * 1000)

    def evaluate(self, expression: str) -> Any:
        return self.page.evaluate(expression)

    def close(self) -> None:
        self.browser.close()


class Firefox(Browser):
    """Playwright drives only its own build of Firefox, so this speaks Marionette, which every build has."""

    SETTINGS: ClassVar = {
        "media.autoplay.default": 0,
        # The cache is 500 MB by default, and Firefox would fetch all of so small a film at once.
        "media.cache_size": 16384,
        # The namespace has no route out, which Firefox would take for being offline.
        "network.manage-offline-status": False,
    }

    def __init__(self, url: str) -> None:
        Path("profile").mkdir()
        settings = [f'user_pref("{name}", {json.dumps(value)});\n' for name, value in self.SETTINGS.items()]
        Path("profile/user.js").write_text("".join(settings))
        self.process = Process("firefox", "firefox-esr --headless --marionette --profile profile")
        wait_for("Firefox listens", lambda: "Listening on port" in self.process.output())
        self.stream = socket.create_connection(("127.0.0.1", 2828), TIMEOUT_SECONDS).makefile("rwb")
        self.receive()
        self.call("NewSession", pageLoadStrategy="eager")
        self.call("Navigate", url=url)

    def receive(self) -> Any:
        length = b""
        while (byte := self.stream.read(1)) != b":":
            assert byte, "Firefox hung up"
            length += byte
        return json.loads(self.stream.read(int(length)))

    def call(self, command: str, **parameters: Any) -> Any:
        message = json.dumps([0, 1, f"WebDriver:{command}", parameters]).encode()
        self.stream.write(b"%d:%s" % (len(message), message))
        self.stream.flush()
        _, _, error, result = self.receive()
        assert not error, error
        return result

    def evaluate(self, expression: str) -> Any:
        return self.call("ExecuteScript", script=f"return {expression}", args=[])["value"]

    def close(self) -> None:
        self.process.kill()


class Program(Player):
    """A player that reports its errors in its output."""

    ERROR = re.compile(r".*(error|fail|invalid|corrupt|partial file).*", re.IGNORECASE)
    process: Process

    def output(self) -> str:
        output = self.process.output()
        error = self.ERROR.search(output)
        assert not error, f"{self.process.name} said: {error[0]}"
        return output

    def close(self) -> None:
        self.process.kill()


class Mpv(Program):
    def __init__(self, url: str) -> None:
        # The buffer is 150 MiB by default, which would hold the whole film.
        options = "--no-config --no-ytdl --quiet --vo=null --ao=null --demuxer-max-bytes=1MiB"
        self.process = Process("mpv", f"mpv {options} --input-ipc-server=mpv.socket {url}")
        control = socket.socket(socket.AF_UNIX)
        wait_for("mpv listens", lambda: control.connect_ex("mpv.socket") == 0)
        self.stream = control.makefile("rwb")

    def call(self, *command: Any) -> Any:
        self.stream.write(json.dumps({"command": command}).encode() + b"\n")
        self.stream.flush()
        return next(answer for answer in map(json.loads, self.stream) if "event" not in answer).get("data")

    def position(self) -> float:
        self.output()
        return self.call("get_property", "time-pos") or 0

    def pause(self) -> None:
        self.call("set_property", "pause", True)

    def resume(self) -> None:
        self.call("set_property", "pause", False)

    def seek(self, second: int) -> None:
        self.call("seek", second, "absolute")


class MpvThatReconnects(Mpv):
    """mpv reports a lost connection, and each address that refuses it, before it carries on."""

    ERROR = re.compile(r".*(HTTP error|Failed to|invalid|corrupt|partial file).*", re.IGNORECASE)


class Ffmpeg(Program):
    """ffmpeg has no controls of its own. It is paused as by Ctrl-Z, and its `movie` source takes a command to seek."""

    def __init__(self, url: str) -> None:
        source = url.replace(":", r"\:")
        graph = f"movie='{source}':streams=dv+da[video][audio];[video]realtime;[audio]anull"
        output = "-fps_mode passthrough -flush_packets 1 -f framecrc frames"
        Path("frames").touch()
        self.process = Process("ffmpeg", f'ffmpeg -y -loglevel warning -filter_complex "{graph}" {output}')

    def position(self) -> float:
        self.output()
        frames = Path("frames").read_text()
        times = re.findall(r"^0, +\d+, +(\d+),", frames, re.MULTILINE)
        unit = re.search(r"#tb 0: (\d+)/(\d+)", frames)
        return int(times[-1]) * int(unit[1]) / int(unit[2]) if times and unit else 0

    def pause(self) -> None:
        self.process.child.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.process.child.send_signal(signal.SIGCONT)

    def seek(self, second: int) -> None:
        self.process.type(f"cmovie -1 seek -1|{second * 1_000_000}|1\n")


class Vlc(Program):
    ERROR = re.compile(r".*(http|access|stream|demux|input|decoder) error.*")
    PORT = 4212

    def __init__(self, url: str) -> None:
        options = f"--intf rc --rc-host 127.0.0.1:{self.PORT} --vout dummy --aout dummy --no-dbus"
        # VLC does not run as root.
        self.process = Process("vlc", f"vlc {options} {url}", user="nobody", cwd="/")
        wait_for("VLC listens", lambda: is_listening("127.0.0.1", self.PORT))
        self.control = socket.create_connection(("127.0.0.1", self.PORT), TIMEOUT_SECONDS)
        self.receive()

    def receive(self) -> str:
        answer = b""
        while not answer.endswith(b"> "):
            part = self.control.recv(4096)
            assert part, "VLC hung up"
            answer += part
        return answer.decode().removesuffix("> ").strip()

    def call(self, command: str) -> str:
        self.control.sendall(f"{command}\n".encode())
        return self.receive()

    def position(self) -> float:
        self.output()
        return float(self.call("get_time") or 0)

    def pause(self) -> None:
        self.call("pause")

    def resume(self) -> None:
        self.call("play")

    def seek(self, second: int) -> None:
        self.call(f"seek {second}")


class Kodi(Player):
    """Kodi needs a screen, and takes JSON-RPC on a port of its own."""

    PORT = 9090
    # The buffer is 20 MiB by default, which would hold minutes of so small a film.
    SETTINGS = "<advancedsettings><cache><memorysize>2097152</memorysize></cache></advancedsettings>"

    def __init__(self, url: str) -> None:
        Path(".kodi/userdata").mkdir(parents=True)
        Path(".kodi/userdata/advancedsettings.xml").write_text(self.SETTINGS)
        self.process = Process("kodi", "xvfb-run -a -s '-screen 0 320x200x24' kodi --windowing=x11")
        wait_for("Kodi listens", lambda: is_listening("127.0.0.1", self.PORT))
        url = url.replace("http://", "dav://")
        folder, name = url.rsplit("/", 1)
        self.call("Player.Open", item={"directory": f"{folder}/"})
        wait_for("Kodi has found the film", lambda: name in str(self.call("Player.GetItem", playerid=1)))

    def call(self, method: str, **parameters: Any) -> Any:
        with socket.create_connection(("127.0.0.1", self.PORT), TIMEOUT_SECONDS) as control:
            control.sendall(json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}).encode())
            received = ""
            while True:
                try:
                    message, end = json.JSONDecoder().raw_decode(received)
                except json.JSONDecodeError:
                    part = control.recv(65536)
                    assert part, "Kodi hung up"
                    received += part.decode()
                    continue
                # Notifications have no id.
                if "id" in message:
                    return message.get("result")
                received = received[end:].lstrip()

    def position(self) -> float:
        time = self.call("Player.GetProperties", playerid=1, properties=["time"])["time"]
        return time["minutes"] * 60 + time["seconds"]

    def pause(self) -> None:
        self.call("Player.PlayPause", playerid=1, play=False)

    def resume(self) -> None:
        self.call("Player.PlayPause", playerid=1, play=True)

    def seek(self, second: int) -> None:
        self.call("Player.Seek", playerid=1, value={"time": {"minutes": second // 60, "seconds": second % 60}})

    def close(self) -> None:
        self.call("Player.Stop", playerid=1)


class LiveFfmpeg(Ffmpeg):
    """When ffmpeg skips the segments that have expired, it calls the first packet after the gap corrupt."""

    ERROR = re.compile(r".*(error|fail|invalid|partial file).*", re.IGNORECASE)
