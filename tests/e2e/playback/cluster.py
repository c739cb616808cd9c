"""A cluster with room for only a few viewers, and the rivals who keep it full."""

import http.client
import json
import threading
import time
from pathlib import Path
from typing import Any

import films
from host import Process, note, run, wait_for

PORT = 7400
GATEWAYS = ["10.0.0.1", "10.0.0.2", "10.0.0.3"]
# This machine has the coordinator and the disk too, so it is never the one that is killed.
MAIN = GATEWAYS[-1]
RIVAL = "rival"


def capstan(line: str) -> Any:
    return json.loads(run(f"capstan {line} --json"))


class Cluster:
    """One `capstan up` with its public bucket `media`, and any further gateways."""

    def __init__(self, options: str = "") -> None:
        self.servers: dict[str, Process] = {}
        self.serve(MAIN, f"up --listen {MAIN} --disk disk:512MiB --disk-speed 2GB/s --link 4Mbps {options}")
        run(f"capstan put {films.FOLDER}/rival media/rival --bitrate {films.RIVAL_BITS_PER_SECOND}bps")

    def add_gateway(self, address: str, options: str = "") -> None:
        self.serve(address, f"gateway --listen {address}:{PORT} {options}")

    def serve(self, address: str, line: str) -> None:
        log = "" if line.startswith("node") else f"--access-log access-{address}.jsonl"
        server = Process(f"capstan-{address}", f"capstan {line} --name {address} {log}")
        wait_for(f"{address} is ready", lambda: "\nready " in f"\n{server.output()}")
        self.servers[address] = server

    def kill(self, address: str) -> None:
        self.servers.pop(address).kill()
        note(f"{address} is killed")

    def viewings(self) -> list[dict[str, Any]]:
        """Returns the viewings of everyone but the rivals."""
        return [viewing for viewing in capstan("viewers")["viewings"] if viewing["key"] != "rival"]

    def responses(self, gateway: str = "*") -> list[dict[str, Any]]:
        """Returns what the access logs say of everyone but the rivals."""
        logs = [path.read_text() for path in sorted(Path().glob(f"access-{gateway}.jsonl"))]
        # What follows the last line's end is still being written.
        entries = [json.loads(line) for log in logs for line in log.split("\n")[:-1]]
        return [entry for entry in entries if entry["user_agent"] != RIVAL]

    def expect_no_panic(self) -> None:
        for server in self.servers.values():
            assert "panicked" not in server.output(), f"{server.name} panicked"


class Rivals:
    """Viewers who take all the room there is, each from its own address. One more asks five times a second."""

    def __init__(self, gateway: str = MAIN) -> None:
        self.gateway = gateway
        self.admitted = 0
        self.refusals_in_a_row = 0
        self.thread = threading.Thread(target=self.keep_asking, daemon=True)
        self.thread.start()
        self.note_full()
        assert self.admitted > 0, "the cluster should have had room for a rival"

    def note_full(self) -> None:
        wait_for("the rivals have taken all the room", lambda: self.refusals_in_a_row >= 10)
        self.admitted_at_first = self.admitted

    def keep_asking(self) -> None:
        while True:
            source = (f"127.0.1.{self.admitted + 1}", 0)
            connection = http.client.HTTPConnection(self.gateway, PORT, source_address=source)
            connection.request("GET", "/media/rival", headers={"User-Agent": RIVAL})
            response = connection.getresponse()
            if response.status == 200:
                self.admitted, self.refusals_in_a_row = self.admitted + 1, 0
                note(f"rival {self.admitted} is let in")
                threading.Thread(target=self.watch, args=[connection, response], daemon=True).start()
            else:
                assert response.status in (307, 503), response.status
                self.refusals_in_a_row += 1
                connection.close()
                time.sleep(0.2)

    @staticmethod
    def watch(connection: http.client.HTTPConnection, response: http.client.HTTPResponse) -> None:
        while response.read(films.RIVAL_BITS_PER_SECOND // 8):
            time.sleep(1)
        connection.close()

    def expect_kept_out(self) -> None:
        refusals = self.refusals_in_a_row
        wait_for("a rival asks again", lambda: self.refusals_in_a_row != refusals)
        assert self.admitted == self.admitted_at_first, "a rival was given the viewer's place"

    def expect_let_in(self) -> None:
        wait_for("a rival takes the room that came free", lambda: self.admitted > self.admitted_at_first)
