"""Capstan and its peers behind one interface. Every server listens on loopback, and has its telemetry off."""

import json
import os
import signal
import socket
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from rig import Cluster, Spindle, free_address, is_listening, wait_until
from s3 import Connection, StatusError


def bare_environment(home: Path) -> dict[str, str]:
    """Nothing else is inherited, since a proxy's address could send a server elsewhere."""
    return {"PATH": os.environ["PATH"], "HOME": str(home)}


@contextmanager
def running(log: Path, command: Sequence[str | Path], variables: Mapping[str, str] | None = None) -> Iterator[int]:
    """Runs a server, and yields its id."""
    environment = bare_environment(log.parent) | dict(variables or {})
    with (
        log.open("a") as output,
        subprocess.Popen(command, stdout=output, stderr=output, env=environment, cwd=log.parent) as process,
    ):
        try:
            yield process.pid
        finally:
            process.kill()


def free_port() -> int:
    return int(free_address().split(":")[1])


def is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def ask(port: int, method: str, path: str, body: bytes = b"") -> bytes | None:
    """The body of a server's answer, or None if the request failed."""
    try:
        with closing(HTTPConnection("127.0.0.1", port, timeout=120)) as server:
            server.request(method, path, body)
            response = server.getresponse()
            return response.read() if response.status < 300 else None
    except (OSError, HTTPException):
        return None


class Store(ExitStack, ABC):
    """A cluster with one disk to a node. With more than one disk, it survives the loss of any."""

    # False if adding a node means restarting the others.
    can_grow = True

    def __init__(self, home: Path, has_parity: bool = False) -> None:
        """With parity it needs six disks, and uses 4+2 or the nearest that it has."""
        super().__init__()
        self.home, self.has_parity = home, has_parity
        self.node_pids: list[int] = []
        home.mkdir(parents=True, exist_ok=True)
        self.restarts: list[Callable[[], int]] = []

    def launch(
        self, name: str, command: Sequence[str], variables: Mapping[str, str] | None = None, has_viewers: bool = False
    ) -> int:
        """Starts a server, and returns its id. One that viewers connect to is restarted between crowds."""
        process = self.enter_context(ExitStack())

        def restart() -> int:
            process.close()
            return process.enter_context(running(self.home / f"{name}.log", command, variables))

        self.restarts += [restart] * has_viewers
        return restart()

    @abstractmethod
    def start(self, disks: Sequence[Path]) -> None: ...

    @abstractmethod
    def put(self, name: str, content: bytes) -> str:
        """Stores a title of 8 Mb/s, and returns a URL at which anyone can read it."""

    def url(self, name: str) -> str:
        raise NotImplementedError

    def feed_urls(self, names: Sequence[str], mbps: int) -> list[str]:
        """Where cameras send what is then at each name's `url`."""
        raise NotImplementedError

    def lose_power(self) -> None:
        self.close()

    def regain_power(self, disks: Sequence[Path]) -> None:
        self.start(disks)

    def grow(self, disk: Path) -> None:
        """Adds a node, and begins to move its share to it."""
        raise NotImplementedError

    def settle(self) -> None:
        """Gets ready for the next crowd. Some servers go on reading for minutes after their viewers have hung up."""
        for restart in self.restarts:
            restart()

    def encode(self) -> None:
        """Gives parity to what has been stored, if that does not happen as it is written."""

    def kill_last_node(self) -> None:
        os.kill(self.node_pids[-1], signal.SIGKILL)


class Capstan(Store):
    def __init__(
        self, home: Path, has_parity: bool = False, coordinators: int = 1, gateway_options: Sequence[str] = ()
    ) -> None:
        super().__init__(home, has_parity)
        self.cluster = self.enter_context(Cluster(home, coordinators, gateway_options))

    def start(self, disks: Sequence[Path]) -> None:
        self.cluster.start([] if self.has_parity else disks)
        if self.has_parity:
            self.cluster.add_nodes_at_once(disks)
            self.cluster.run("bucket", "set", "media", "--parity", "4+2")
        self.node_pids = [node.pid for node in self.cluster.nodes]

    def encode(self) -> None:
        self.cluster.run("wait")

    def put(self, name: str, content: bytes) -> str:
        command = self.cluster.command("put", "-", f"media/{name}", "--bitrate", "8Mbps")
        subprocess.run(command, input=content, check=True, capture_output=True)
        return self.url(name)

    def url(self, name: str) -> str:
        return f"http://{self.cluster.gateway.address}/media/{name}"

    def feed_urls(self, names: Sequence[str], mbps: int) -> list[str]:
        link = self.cluster.run("url", "media/", "--write", "--gateway", f"http://{self.cluster.gateway.address}")
        return [f"{link.strip()}{name}?record={mbps}Mbps" for name in names]

    def has_no_recordings(self) -> bool:
        return not self.cluster.status()["recordings"]

    def lose_power(self) -> None:
        for server in self.cluster.servers():
            server.kill()

    def regain_power(self, disks: Sequence[Path]) -> None:
        for server in self.cluster.servers():
            server.start()
        wait_until("the disks to be up", lambda: all(it["state"] == "up" for it in self.cluster.status()["disks"]))

    def grow(self, disk: Path) -> None:
        self.cluster.add_node(disk)

    def settle(self) -> None:
        self.cluster.settle()


class SeaweedFS(Store):
    """A master, a volume server for each disk, and a filer. Each has a port for HTTP and one for gRPC."""

    LOOPBACK = ("-ip=127.0.0.1", "-ip.bind=127.0.0.1")
    VOLUME_MIB = 512

    def start(self, disks: Sequence[Path]) -> None:
        self.disks = disks
        options = [f"-mdir={self.home}", "-telemetry=false", "-peers=none", "-volumePreallocate"]
        further_copies = int(len(disks) > 1 and not self.has_parity)
        options += [f"-volumeSizeLimitMB={self.VOLUME_MIB}", f"-defaultReplication=00{further_copies}"]
        # Growing by one volume at a time keeps a title's chunks together, and leaves few volumes part empty.
        growth = {f"WEED_MASTER_VOLUME_GROWTH_COPY_{copies}": "1" for copies in (1, 2)}
        master_port, self.master = self.serve("master", options, growth)
        for disk in disks:
            self.add_volume_server(disk)
        # A filer that starts sooner fails its first writes.
        wait_until("SeaweedFS's master", lambda: b'"fid"' in (ask(master_port, "GET", "/dir/assign") or b""))
        options = [f"-master={self.master}", f"-defaultStoreDir={self.home}", f"-localSocket={self.home}/filer.sock"]
        self.port, self.filer = self.serve("filer", options)

    def serve(self, role: str, options: Sequence[str], variables: Mapping[str, str] | None = None) -> tuple[int, str]:
        """Returns the server's HTTP port, and its address as SeaweedFS writes it."""
        # A server that reads another's shards takes its gRPC port to be 10,000 above that for HTTP.
        http = next(port for port in iter(free_port, 0) if port < 55_000 and is_free(port + 10_000))
        grpc = http + 10_000
        command = ["weed", role, *self.LOOPBACK, f"-port={http}", f"-port.grpc={grpc}", *options]
        self.callback(Path(f"/tmp/seaweedfs-{role}-grpc-{grpc}.sock").unlink, missing_ok=True)
        pid = self.launch(f"{role}{http}", command, variables, has_viewers=role == "filer")
        if role == "volume":
            self.node_pids.append(pid)
        wait_until(f"SeaweedFS's {role}", lambda: is_listening(http) and is_listening(grpc))
        return http, f"127.0.0.1:{http}.{grpc}"

    def add_volume_server(self, disk: Path) -> str:
        room = os.statvfs(disk)
        volumes = min(64, room.f_bavail * room.f_frsize // (self.VOLUME_MIB << 20) - 1)
        return self.serve("volume", [f"-master={self.master}", f"-dir={disk}", f"-max={volumes}"])[1]

    def put(self, name: str, content: bytes) -> str:
        # The master refuses writes now and then, while it makes a volume.
        wait_until("SeaweedFS to store", lambda: ask(self.port, "PUT", f"/{name}", content) is not None)
        return self.url(name)

    def url(self, name: str) -> str:
        return f"http://127.0.0.1:{self.port}/{name}"

    def feed_urls(self, names: Sequence[str], mbps: int) -> list[str]:
        return [self.url(name) for name in names]

    def encode(self) -> None:
        """Its code is 10+4, which on six servers survives any one."""
        commands = "lock\nec.encode -collection=^$ -fullPercent=0 -quietFor=1s\nunlock\n"
        shell = ["weed", "shell", f"-master={self.master}"]

        def is_encoded() -> bool:
            environment = bare_environment(self.home)
            with (self.home / "shell.log").open("a") as log:
                subprocess.run(shell, input=commands.encode(), stdout=log, stderr=log, env=environment, check=False)
            return not any(file.stat().st_size > 1 << 20 for disk in self.disks for file in disk.glob("*.dat"))

        wait_until("SeaweedFS to encode its volumes", is_encoded, 600)

    def grow(self, disk: Path) -> None:
        address = self.add_volume_server(disk).rsplit(".", 1)[0].encode()
        master_port = int(self.master.split(":")[1].split(".")[0])
        wait_until("the new volume server", lambda: address in (ask(master_port, "GET", "/dir/status") or b""))
        shell = f"printf 'lock\\nvolume.balance -apply\\nunlock\\n' >commands; exec weed shell -master={self.master} <commands"
        self.launch("shell", ["sh", "-c", shell])


class MinIO(Store):
    """One server with all the disks, since in a container several refuse to share the loopback address.

    On three disks it cuts an object into two parts, and adds one of parity.
    """

    can_grow = False

    def start(self, disks: Sequence[Path]) -> None:
        key, address = {"access_key": "bench", "secret_key": os.urandom(16).hex()}, free_address()
        variables = {"MINIO_ROOT_USER": key["access_key"], "MINIO_ROOT_PASSWORD": key["secret_key"]}
        variables |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CALLHOME_ENABLE": "off"}
        variables |= {"MINIO_SCANNER_SPEED": "slowest"}
        variables |= {"MINIO_STORAGE_CLASS_STANDARD": "EC:2"} if self.has_parity else {}
        self.disks, drives = disks, [f"{disk}/minio" for disk in disks]
        self.launch("minio", ["minio", "server", "--address", address, *drives], variables, has_viewers=True)
        self.s3 = self.enter_context(closing(Connection(address, key)))
        wait_until("MinIO", self.makes_bucket)
        statement = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::media/*"}
        policy = {"Version": "2012-10-17", "Statement": [statement]}
        self.s3.request("PUT", "/media", {"policy": ""}, json.dumps(policy).encode())

    def kill_last_node(self) -> None:
        Spindle(self.disks[-1]).tell("speed", "dead")

    def makes_bucket(self) -> bool:
        try:
            self.s3.request("PUT", "/media", {})
        except (OSError, StatusError):
            self.s3.close()
            return False
        return True

    def put(self, name: str, content: bytes) -> str:
        self.s3.close()
        self.s3.request("PUT", f"/media/{name}", {}, content)
        return f"http://{self.s3.address}/media/{name}"


class Garage(Store):
    """One server for each disk, with its metadata on the machine's own disk."""

    # The web endpoint finds a bucket by the request's host name.
    BUCKET = "localhost"

    def start(self, disks: Sequence[Path]) -> None:
        self.secret, self.copies, self.nodes, self.layouts = os.urandom(32).hex(), min(2, len(disks)), 0, 0
        ports = [self.add_node(disk) for disk in disks]
        s3_port, self.web_port = ports[0]
        self.apply_layout()
        key = {"access_key": f"GK{os.urandom(12).hex()}", "secret_key": os.urandom(32).hex()}
        self.tell("key", "import", "--yes", *key.values())
        self.tell("bucket", "create", self.BUCKET)
        self.tell("bucket", "allow", "--read", "--write", self.BUCKET, "--key", key["access_key"])
        self.tell("bucket", "website", "--allow", self.BUCKET)
        self.s3 = self.enter_context(closing(Connection(f"127.0.0.1:{s3_port}", key)))

    def add_node(self, disk: Path) -> tuple[int, int]:
        """Returns the node's ports for S3 and for the web."""
        node, (rpc, s3, web) = self.nodes, (free_port() for _ in range(3))
        self.nodes += 1
        (disk / "garage").mkdir()
        (self.home / f"{node}.toml").write_text(f"""
            metadata_dir = "{self.home}/metadata{node}"
            data_dir = "{disk}/garage"
            db_engine = "lmdb"
            replication_factor = {self.copies}
            block_size = "10MiB"
            compression_level = "none"
            disable_scrub = true
            rpc_secret = "{self.secret}"
            rpc_bind_addr = "127.0.0.1:{rpc}"
            rpc_public_addr = "127.0.0.1:{rpc}"
            s3_api = {{ api_bind_addr = "127.0.0.1:{s3}", s3_region = "us-east-1" }}
            s3_web = {{ bind_addr = "127.0.0.1:{web}", root_domain = ".web.localhost" }}
        """)
        command = ["garage", "--config", str(self.home / f"{node}.toml"), "server"]
        self.launch(str(node), command, {"RUST_LOG": "warn"}, has_viewers=node == 0)
        wait_until("Garage", lambda: is_listening(rpc) and is_listening(web))
        name = self.tell("node", "id", "--quiet", node=node).strip()
        if node:
            self.tell("node", "connect", name)
        self.tell("layout", "assign", "--zone", f"zone{node}", "--capacity", "8G", name.split("@")[0])
        return s3, web

    def apply_layout(self) -> None:
        self.layouts += 1
        self.tell("layout", "apply", "--version", str(self.layouts))

    def tell(self, *args: str, node: int = 0) -> str:
        command = ["garage", "--config", str(self.home / f"{node}.toml"), *args]
        return subprocess.check_output(command, text=True, env=bare_environment(self.home) | {"RUST_LOG": "warn"})

    def put(self, name: str, content: bytes) -> str:
        self.s3.close()
        self.s3.request("PUT", f"/{self.BUCKET}/{name}", {}, content)
        return f"http://{self.BUCKET}:{self.web_port}/{name}"

    def grow(self, disk: Path) -> None:
        self.add_node(disk)
        self.apply_layout()


STORES: dict[str, type[Store]] = {"Capstan": Capstan, "SeaweedFS": SeaweedFS, "MinIO": MinIO, "Garage": Garage}
