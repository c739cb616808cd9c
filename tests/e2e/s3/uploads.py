"""Uploads by a form, and in chunks with no length: from Chromium and ffmpeg, and with each mistake."""

import html
import http.client
import http.server
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from playwright.sync_api import sync_playwright

from multipart import crc32
from rig import GATEWAY, KEY, MIB, Case, capstan, client, fetch, noise, s3, v4
from signing import Signed, sha256

Form = dict[str, Any]
END = b"--b--\r\n"
ONLY_LOOPBACK = [
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
]
SEND_FORM = """async ({url, fields}) => {
    const body = new FormData();
    Object.entries(fields).forEach(([name, value]) => body.append(name, value));
    body.append("file", document.querySelector("[type=file]").files[0]);
    return fetch(url, {method: "POST", body}).then(async answer => [answer.status, await answer.text()], () => [0, ""]);
}"""


def field(name: str, value: bytes = b"") -> bytes:
    return f'--b\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n'.encode() + value + b"\r\n"


def post(form: Form, file: Iterable[bytes] = (b"data",), end: bytes = END, **changes: str) -> http.client.HTTPResponse:
    start = b"".join(field(name, value.encode()) for name, value in (form["fields"] | changes).items())
    start += b'--b\r\nContent-Disposition: form-data; name="file"; filename="C:\\films\\a.mp4"\r\n\r\n'
    body = iter([start, *file, b"\r\n" + end])
    return fetch("POST", form["url"], {"Content-Type": "multipart/form-data; boundary=b"}, body)


class Blank(http.server.BaseHTTPRequestHandler):
    """The application's own site, which is another origin than the gateway."""

    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        pass


class Forms(Case):
    def form(self, *conditions: Any, key: str = "in/${filename}", **fields: str) -> Form:
        covered = [*conditions, *({name: value} for name, value in fields.items())]
        return v4.generate_presigned_post(self.bucket, key, fields, covered)

    def test_chromium_submits_a_form_and_a_script_posts_one(self) -> None:
        site = self.enterContext(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank))
        threading.Thread(target=site.serve_forever, daemon=True).start()
        self.addCleanup(site.shutdown)
        origin, name = f"http://127.0.0.1:{site.server_port}", "Amélie; <1> & 2.mp4"
        shutil.copy("film.mp4", name)
        playwright = self.enterContext(sync_playwright())
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=ONLY_LOOPBACK).new_page()
        page.set_default_timeout(120_000)
        page.goto(origin)
        form = self.form(success_action_redirect=f"{origin}/done?user=1")
        inputs = "".join(f'<input name="{it}" value="{html.escape(value)}">' for it, value in form["fields"].items())
        start = f'<form method="post" enctype="multipart/form-data" action="{form["url"]}">'
        page.set_content(f'{start}{inputs}<input type="file" name="file"><input type="submit" name="go"></form>')
        page.set_input_files("[type=file]", name)

        scripted = self.form(key="script/${filename}", success_action_status="201")
        status, document = page.evaluate(SEND_FORM, scripted)
        self.assertTrue(status == 201 and f"<Key>script/{html.escape(name)}</Key>" in document, document)
        status, document = page.evaluate(SEND_FORM, self.form(["content-length-range", 0, 9]))
        self.assertTrue(status == 400 and "EntityTooLarge" in document, document)
        for allowed, expected in [("http://other.example", 0), (origin, 201)]:
            rules = [{"AllowedOrigins": [allowed], "AllowedMethods": ["POST"]}]
            s3.put_bucket_cors(Bucket=self.bucket, CORSConfiguration={"CORSRules": rules})
            self.assertEqual(page.evaluate(SEND_FORM, scripted)[0], expected)

        page.click("[type=submit]")
        page.wait_for_url(lambda url: "/done" in url)
        etag = s3.head_object(**self.at(f"in/{name}"))["ETag"]
        told = {"user": ["1"], "bucket": [self.bucket], "key": [f"in/{name}"], "etag": [etag]}
        self.assertEqual(parse_qs(urlsplit(page.url).query), told)
        self.assertTrue(self.get(f"in/{name}") == Path(name).read_bytes())
        self.assertTrue(capstan("stat", f"{self.bucket}/in/{name}")["bits_per_second"])

    def test_the_fields_describe_the_object_in_either_version(self) -> None:
        tags = "<Tagging><TagSet><Tag><Key>a</Key><Value>b c</Value></Tag></TagSet></Tagging>"
        fields = {"acl": "public-read", "Content-Type": "video/x", "x-amz-meta-name": "${filename}", "tagging": tags}
        for key, signer in [("old", s3), ("new", v4)]:
            form = signer.generate_presigned_post(
                self.bucket, key, fields, [["starts-with", f"${it}", ""] for it in fields]
            )
            stored = post(form, **{"x-ignore-me": "1"})
            self.assertEqual(stored.status, 204, stored.data)
            got = fetch("GET", stored.headers["Location"])
            self.assertEqual(
                (got.data, got.headers["Content-Type"], got.headers["x-amz-meta-name"]), (b"data", "video/x", "a.mp4")
            )
            self.assertEqual(s3.get_object_tagging(**self.at(key))["TagSet"], [{"Key": "a", "Value": "b c"}])

    def test_a_form_that_breaks_its_policy_stores_nothing(self) -> None:
        sized, typed = self.form(["content-length-range", 3, 4]), self.form(["starts-with", "$Content-Type", "video/"])
        forger = client((KEY[0], "wrong"), signature_version="s3v4")
        for code, answer in [
            ("EntityTooLarge", post(sized, [b"12345"])),
            ("EntityTooSmall", post(sized, [b"12"])),
            ("AccessDenied", post(sized, key="out/a")),
            ("AccessDenied", post(sized, acl="public-read")),
            ("AccessDenied", post(sized | {"url": f"{GATEWAY}/media"})),
            ("AccessDenied", post(sized | {"url": f"{GATEWAY}/media"}, bucket=self.bucket)),
            ("AccessDenied", post(sized | {"fields": {"key": "a"}})),
            ("AccessDenied", post(typed)),
            ("AccessDenied", post(typed, **{"content-type": "video/mp4,text/html"})),
            ("AccessDenied", post(v4.generate_presigned_post(self.bucket, "a", ExpiresIn=-1))),
            ("SignatureDoesNotMatch", post(sized, policy=typed["fields"]["policy"])),
            ("SignatureDoesNotMatch", post(forger.generate_presigned_post(self.bucket, "a"))),
            ("InvalidPolicyDocument", post(self.form(["ends-with", "$key", "a"]))),
            ("InvalidPolicyDocument", post(self.form(["content-length-range", -1, 4]))),
            ("InvalidArgument", post(sized, KEY="in/b")),
            ("InvalidArgument", post(sized, end=field("acl", b"public-read") + END)),
            ("InvalidArgument", post(self.form(success_action_redirect="javascript:1"))),
            ("IncorrectNumberOfFilesInPostRequest", post(sized, end=field("file") + END)),
            ("MalformedPOSTRequest", post(self.form(), end=b"")),
            ("MaxPostPreDataLengthExceededError", post(sized, **{"x-ignore-me": "a" * 70_000})),
            ("NotImplemented", post(self.form(**{"x-amz-server-side-encryption": "AES256"}))),
            ("BadDigest", post(self.form(**{"x-amz-checksum-crc32": crc32(b"other")}))),
        ]:
            self.answered(code, answer)
        self.assertEqual(self.keys(), [])
        self.assertEqual([post(sized, [file]).status for file in [b"123", b"1234"]], [204] * 2)

    def test_a_long_file_is_not_held_in_memory(self) -> None:
        self.assertEqual(post(self.form(), [noise(MIB)] * 256).status, 204)
        self.assertTrue(self.get("in/a.mp4", Range=f"bytes={255 * MIB}-") == noise(MIB))


class Chunks(Case):
    def test_ffmpeg_stores_what_it_writes_though_it_waits_for_no_answer(self) -> None:
        remux = ["ffmpeg", "-nostdin", "-loglevel", "error", "-i", "film.mp4", "-c", "copy", "-f", "mpegts"]
        expected = subprocess.run([*remux, "-"], check=True, stdout=subprocess.PIPE).stdout
        for key, signer in [("new.ts", v4), ("old.ts", s3)]:
            url = signer.generate_presigned_url("put_object", self.at(key))
            subprocess.run([*remux, "-method", "PUT", url], check=True)
            deadline = time.monotonic() + 60
            while key not in self.keys() and time.monotonic() < deadline:
                time.sleep(0.05)
            self.assertTrue(self.get(key) == expected)

    def test_a_body_that_is_cut_off_stores_nothing(self) -> None:
        url = urlsplit(v4.generate_presigned_url("put_object", self.at()))
        head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\nTransfer-Encoding: chunked\r\n\r\n"
        for sent in ["4\r\ndata\r\n", "4\r\nda"]:
            with socket.create_connection((url.hostname, url.port), timeout=120) as connection:
                connection.sendall((head + sent).encode())
                connection.shutdown(socket.SHUT_WR)
                self.assertIn(b"<Code>IncompleteBody</Code>", connection.makefile("rb").read())
        self.assertEqual(self.keys(), [])

    def test_a_signed_hash_is_checked_without_a_length(self) -> None:
        def send(payload: str) -> http.client.HTTPResponse:
            return fetch("PUT", self.url(), Signed("PUT", self.url(), payload).headers, iter([b"da", b"ta"]))

        self.answered("XAmzContentSHA256Mismatch", send(sha256(b"other")))
        self.assertEqual(self.keys(), [])
        self.assertEqual([send(payload).status for payload in [sha256(b"data"), "UNSIGNED-PAYLOAD"]], [200] * 2)
        self.assertEqual(self.get(), b"data")
