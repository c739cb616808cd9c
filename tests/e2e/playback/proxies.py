"""Runs each recipe of the manual's page on proxies in front of three gateways."""

import http.client
import json
import os
import shlex
import socket
import ssl
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import boto3
from botocore.config import Config

import films
import manual
from cluster import GATEWAYS, MAIN, PORT, Cluster, Rivals, capstan
from host import ADDRESS, NAME, TIMEOUT_SECONDS, Process, is_listening, note, resolve_name_to, run, wait_for

MIB = 1 << 20
PROXY = f"https://{NAME}"
FILM = "/media/film.mp4"
CERTIFICATE = "fullchain.pem"
# This gateway's link carries one viewer of the film.
SMALL = GATEWAYS[1]
SMALL_LINK = "--link 1500kbps"


def film() -> bytes:
    return (films.FOLDER / "film.mp4").read_bytes()


class Viewer:
    """An HTTP client with an address of its own. Like a player on another site, it returns no cookie."""

    count = 0

    def __init__(self, base: str = PROXY) -> None:
        Viewer.count += 1
        self.address = f"10.0.0.{100 + Viewer.count}"
        self.base = base

    def request(self, target: str, headers: dict[str, str] | None = None, method: str = "GET") -> Any:
        url = urlsplit(self.base + target if target.startswith("/") else target)
        options: dict[str, Any] = {"timeout": TIMEOUT_SECONDS, "source_address": (self.address, 0)}
        if url.scheme == "https":
            context = ssl.create_default_context(cafile=CERTIFICATE)
            connection = http.client.HTTPSConnection(url.netloc, context=context, **options)
        else:
            connection = http.client.HTTPConnection(url.netloc, **options)
        path = url._replace(scheme="", netloc="").geturl()
        connection.request(method, path, headers={"User-Agent": "viewer", **(headers or {})})
        response = connection.getresponse()
        # The socket closes when the response does.
        if connection.sock:
            connection.sock.close()
        note(f"{self.address} {method} {url.netloc}{path[:60]} {headers or ''}: {response.status}")
        return self.request(response.headers["Location"], headers, method) if response.status == 307 else response

    def watch(self, start: int = 0, headers: dict[str, str] | None = None) -> Any:
        """Opens the film at a byte, checks a MiB of it, and returns the response, which is still open."""
        response = self.request(FILM, {"Range": f"bytes={start}-", **(headers or {})})
        assert response.status == 206, (response.status, response.read())
        assert response.read(MIB) == film()[start : start + MIB]
        return response

    def viewings(self, cluster: Cluster) -> list[dict[str, Any]]:
        def own() -> list[dict[str, Any]]:
            return [viewing for viewing in cluster.viewings() if viewing["address"] == self.address]

        return wait_for(f"`capstan viewers` shows {self.address}", own)

    def viewing(self, cluster: Cluster) -> dict[str, Any]:
        viewings = self.viewings(cluster)
        assert len(viewings) == 1, viewings
        return viewings[0]


def end_viewings() -> None:
    run("capstan viewers --end-all")
    wait_for("nobody is watching", lambda: not capstan("viewers")["viewings"])


def viewer_at(gateway: str, cluster: Cluster) -> Viewer:
    """Finds a viewer whom the proxy sends to a gateway."""
    for _ in range(50):
        viewer = Viewer()
        viewer.request(FILM, method="HEAD").close()
        if gateways_of(viewer, cluster, 1) == [gateway]:
            return viewer
    raise AssertionError(f"the proxy sends nobody to {gateway}")


def gateways_of(viewer: Viewer, cluster: Cluster, requests: int) -> list[str]:
    """Waits until so many of a viewer's requests are logged, and returns the gateway of each."""

    def logged() -> list[str]:
        found = [at for at in GATEWAYS for entry in cluster.responses(at) if entry["address"] == viewer.address]
        return found if len(found) >= requests else []

    return wait_for(f"{requests} requests of {viewer.address} are logged", logged)


def start_cluster(options: str) -> Cluster:
    cluster = Cluster(options)
    options = options.replace("--gateway-url", "--advertise")
    for address in GATEWAYS[:-1]:
        cluster.add_gateway(address, f"{options} {SMALL_LINK if address == SMALL else ''}")
    run(f"capstan put {films.FOLDER}/film.mp4 media")
    Path("short").write_bytes(film()[: 2 * MIB])
    run("capstan bucket create vault")
    run("capstan put short vault/film.mp4")
    return cluster


def start_cluster_for_proxy() -> Cluster:
    run(
        f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={NAME} "
        f"-addext subjectAltName=DNS:{NAME} -keyout privkey.pem -out {CERTIFICATE}"
    )
    (command,) = manual.blocks("Tell the gateways")
    return start_cluster(command.strip().removeprefix("capstan up --disk /mnt/a "))


def shell(script: str) -> str:
    return run(f"bash -e -o pipefail -c {shlex.quote(script)}")


def start_nginx(in_http: str = "", in_server: str = "") -> None:
    (recipe,) = manual.blocks("nginx")
    recipe = in_http + recipe.rstrip().removesuffix("}") + in_server + "}"
    recipe = recipe.replace("/etc/ssl/media/", "").replace("/var/cache/nginx", "cache")
    folders = "".join(f"{kind}_temp_path temp;" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    Path("nginx.conf").write_text(
        f"daemon off; user root; pid pid; events {{}} http {{ access_log off; {folders} {recipe} }}"
    )
    start_proxy("nginx", f"nginx -e stderr -c nginx.conf -p {Path.cwd()}")


def start_caddy() -> None:
    (recipe,) = manual.blocks("Caddy")
    Path("Caddyfile").write_text(recipe.replace("/etc/ssl/media/", ""))
    start_proxy("caddy", "caddy run --config Caddyfile")


def start_proxy(name: str, line: str) -> None:
    proxy = Process(name, line)
    wait_for(f"{name} listens", lambda: proxy.output() is not None and is_listening(ADDRESS, 443))


def s3_client(base: str) -> Any:
    key = capstan("key create proxy")
    os.environ.update(
        AWS_ACCESS_KEY_ID=key["access_key"],
        AWS_SECRET_ACCESS_KEY=key["secret_key"],
        AWS_DEFAULT_REGION="us-east-1",
        AWS_ENDPOINT_URL=base,
        AWS_CA_BUNDLE=CERTIFICATE,
    )
    return boto3.client("s3", config=Config(retries={"total_max_attempts": 1}, signature_version="s3v4"))


def check_ranges(path: str, content: bytes, base: str = PROXY) -> None:
    size = len(content)
    for asked, first, last in [("0-1", 0, 1), ("1048000-1049000", 1048000, 1049000), ("-500", size - 500, size - 1)]:
        response = Viewer(base).request(path, {"Range": f"bytes={asked}"})
        assert (response.status, response.headers["Content-Range"]) == (206, f"bytes {first}-{last}/{size}")
        assert response.read() == content[first : last + 1]


def check_link(link: str, base: str) -> None:
    assert link.startswith(f"{base}/_link/"), link
    assert Viewer().request(link).read() == Path("short").read_bytes()
    assert Viewer(base).request("/vault/film.mp4").status == 401


def check_s3(s3: Any, bucket: str) -> None:
    # The key has what a proxy might decode or tidy, and the body is more than nginx takes by default.
    place, body = {"Bucket": bucket, "Key": "a b+c//50%.bin"}, os.urandom(3 * MIB)
    s3.put_object(**place, Body=body, CacheControl="max-age=60")
    assert s3.head_object(**place)["ContentLength"] == len(body)
    assert s3.get_object(**place)["Body"].read() == body
    assert s3.get_object(**place, Range="bytes=5-9")["Body"].read() == body[5:10]
    assert Viewer().request(s3.generate_presigned_url("get_object", place)).read() == body


def check_publishing(cluster: Cluster) -> None:
    """ffmpeg hangs up before each answer, which a proxy must not take for a cancellation."""
    link = run("capstan url vault/live/ --write")
    hls = f"-t 10 -c copy -f hls -hls_time 2 -hls_list_size 0 -method PUT {link}index.m3u8"
    run(f"ffmpeg -nostdin -v error -i {films.FOLDER}/film.mp4 {hls}")
    wait_for("every request has arrived", lambda: sum("/live/" in it["path"] for it in cluster.responses()) == 10)
    assert len(capstan("ls vault/live/")) == 6 and run("capstan get vault/live/index.m3u8 -").endswith("ENDLIST")


def check_credentialed_requests(target: str) -> None:
    """A browser drops the answer to such a request unless it names the page's own origin."""
    for origin in ["https://one.example.org", "https://two.example.org"]:
        response = Viewer().request(target, {"Origin": origin, "Cookie": "session=1", "Range": "bytes=0-1"})
        allowed = [response.headers.get_all(f"Access-Control-Allow-{it}") for it in ["Origin", "Credentials"]]
        assert (response.status, allowed) == (206, [[origin], ["true"]]), response.headers


def check_addresses(cluster: Cluster) -> None:
    """A viewer is shown with its own address, whatever it tells the proxy or a gateway."""
    for viewer in [Viewer(), Viewer(f"http://{MAIN}:{PORT}")]:
        with viewer.watch(headers={"X-Forwarded-For": "10.0.0.66"}):
            assert viewer.viewing(cluster)["state"] == "watching"
    end_viewings()


def check_stickiness_and_pause(cluster: Cluster) -> None:
    viewer = Viewer()
    for start in range(0, 20 * MIB, 4 * MIB):
        viewer.watch(start).close()
    assert len(set(gateways_of(viewer, cluster, 5))) == 1
    # A seek that comes late may be a second viewer's, so those requests can have left more than one viewing.
    end_viewings()
    viewer = Viewer()
    # A proxy that buffered would fetch the rest of the film during this pause, and the viewing would end.
    with viewer.watch(len(film()) - 25 * MIB) as response:
        time.sleep(3)
        assert viewer.viewing(cluster)["state"] == "watching"
        assert response.read() == film()[-24 * MIB :]
    end_viewings()


def check_full_gateway(cluster: Cluster, viewer: Viewer) -> None:
    """The viewer's first choice is the small gateway, which someone else has filled."""
    with Viewer(f"http://{SMALL}:{PORT}").watch():
        for start in [0, 20 * MIB]:
            with viewer.watch(start):
                # Caddy's second choice can change, and then the first viewing is still held.
                assert all(SMALL not in viewing["gateway_name"] for viewing in viewer.viewings(cluster))
    end_viewings()


def check_pages(at_small: Viewer, other: Viewer) -> None:
    """A page's calls stay with one gateway. If only that one is full, the proxy finds another for the film."""

    def call(viewer: Viewer, action: str) -> str:
        target = f"/_page{FILM}?do={action}&viewing=page-of-{viewer.address}"
        return json.load(viewer.request(target, method="POST"))["state"]

    assert [call(other, action) for action in ["join", *["keep"] * 8]] == ["admitted"] * 9
    with Viewer(f"http://{SMALL}:{PORT}").watch():
        assert call(at_small, "join") == "unreserved"
    end_viewings()


def check_killed_gateway(cluster: Cluster, viewer: Viewer) -> None:
    """The viewer's first choice is the first gateway, which is killed while the cluster is full."""
    response = viewer.watch()
    assert GATEWAYS[0] in viewer.viewing(cluster)["gateway_name"]
    rivals = Rivals()
    # A proxy must not take refusals for a sign that the gateways are down.
    for _ in range(3):
        refusal = Viewer(viewer.base).request(FILM)
        assert refusal.status == 503 and refusal.headers["Retry-After"], refusal.status
    response.close()
    response = viewer.watch(10 * MIB)

    cluster.kill(GATEWAYS[0])
    position = 11 * MIB
    try:
        while part := response.read1(MIB):
            position += len(part)
    except ConnectionError:
        pass
    assert position < len(film()), "the response should have been cut short"
    viewer.watch(position).close()
    with viewer.watch(30 * MIB):
        wait_for("another gateway has the viewing", lambda: GATEWAYS[0] not in viewer.viewing(cluster)["gateway_name"])
        rivals.expect_kept_out()
    cluster.expect_no_panic()


def proxied(start: Callable[[], None]) -> None:
    cluster = start_cluster_for_proxy()
    start()
    (check,) = manual.blocks("Check it")
    assert shell(f"export CURL_CA_BUNDLE={CERTIFICATE}\n{check}").startswith(("HTTP/1.1 200 OK", "HTTP/2 200"))
    link = run("capstan url vault/film.mp4")
    check_ranges(FILM, film())
    check_link(link, PROXY)
    check_s3(s3_client(PROXY), "vault")
    check_publishing(cluster)
    for target in [FILM, link]:
        check_credentialed_requests(target)
    check_addresses(cluster)
    check_stickiness_and_pause(cluster)
    at_small, at_first = (viewer_at(gateway, cluster) for gateway in [SMALL, GATEWAYS[0]])
    check_full_gateway(cluster, at_small)
    check_pages(at_small, at_first)
    check_killed_gateway(cluster, at_first)


def cached() -> None:
    cluster = start_cluster_for_proxy()
    in_http, in_server, upload = manual.blocks("nginx with a cache")
    start_nginx(in_http, in_server)
    run("capstan bucket create trailers --public")
    s3 = s3_client(PROXY)
    run(f"ffmpeg -nostdin -loglevel error -i {films.FOLDER}/film.mp4 -t 50 -c copy trailer.mp4")
    trailer, path = Path("trailer.mp4").read_bytes(), "/trailers/trailer.mp4"
    shell(f"PATH={Path(sys.executable).parent}:$PATH\n{upload}")

    def fetched_by(action: Callable[[], object]) -> list[int]:
        """Returns the sizes of the responses that the gateways sent during an action."""

        def sizes_up_to_marker() -> list[int]:
            # A gateway logs a response when it ends, so one more to each shows that the earlier ones are in.
            marker = Viewer()
            for gateway in GATEWAYS:
                marker.request(f"http://{gateway}:{PORT}{FILM}", method="HEAD").close()
            gateways_of(marker, cluster, len(GATEWAYS))
            return [entry["sent_bytes"] for entry in cluster.responses() if entry["sent_bytes"]]

        before = Counter(sizes_up_to_marker())
        action()
        return list((Counter(sizes_up_to_marker()) - before).elements())

    def expect(target: str, content: bytes, headers: dict[str, str] | None = None) -> Any:
        response = Viewer().request(target, headers)
        assert response.read() == content
        return response

    def probe() -> None:
        response = expect(path, trailer[:2], {"Range": "bytes=0-1"})
        assert (response.headers["Cache-Control"], response.headers["Set-Cookie"]) == ("max-age=3600", None)

    assert fetched_by(probe) == [MIB]
    assert fetched_by(probe) == []
    # A slice that was refused would cut the film short.
    rivals = Rivals()
    assert sum(fetched_by(lambda: expect(path, trailer))) == len(trailer) - MIB
    assert fetched_by(lambda: (expect(path, trailer), check_ranges(path, trailer))) == []
    rivals.expect_kept_out()

    assert s3.head_object(Bucket="trailers", Key="trailer.mp4")["ContentLength"] == len(trailer)
    check_s3(s3, "trailers")
    check_credentialed_requests(path)
    for content in [b"first", b"second"]:
        s3.put_object(Bucket="trailers", Key="no-lifetime", Body=content)
        expect("/trailers/no-lifetime", content)

    # In a private bucket, what a signed request fetched must not be served to anyone else.
    for entry in s3.list_objects_v2(Bucket="trailers")["Contents"]:
        s3.delete_object(Bucket="trailers", Key=entry["Key"])
    s3.delete_bucket(Bucket="trailers")
    s3.create_bucket(Bucket="trailers")
    s3.put_object(Bucket="trailers", Key="secret", Body=b"secret", CacheControl="public, max-age=60")
    assert s3.get_object(Bucket="trailers", Key="secret")["Body"].read() == b"secret"
    assert Viewer().request("/trailers/secret").status == 401
    cluster.expect_no_panic()


def dns() -> None:
    base = f"http://{NAME}:{PORT}"
    assert manual.dns_addresses() == GATEWAYS
    resolve_name_to(GATEWAYS)
    cluster = start_cluster("")
    check_ranges(FILM, film(), base)
    link = shell(manual.blocks("DNS")[1])
    check_link(link, base)
    check_s3(s3_client(base), "vault")
    check_credentialed_requests(link)
    # A name server may give the records in any order.
    resolve_name_to(sorted(GATEWAYS, key=lambda address: address != SMALL))
    assert socket.getaddrinfo(NAME, PORT)[0][4][0] == SMALL
    check_full_gateway(cluster, Viewer(base))
    resolve_name_to(GATEWAYS)
    check_killed_gateway(cluster, Viewer(base))


CASES: dict[str, Callable[[], None]] = {
    "proxy-nginx": lambda: proxied(start_nginx),
    "proxy-nginx-cache": cached,
    "proxy-caddy": lambda: proxied(start_caddy),
    "proxy-dns": dns,
}
