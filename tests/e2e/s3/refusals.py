"""What must be refused, with nothing stored; and framed bodies, right and wrong."""

import base64
import hashlib
import os
import select
import socket
import subprocess
import time
from datetime import timedelta
from urllib.parse import urlsplit

from multipart import crc32
from rig import GATEWAY, KEY, MIB, Case, client, fetch, new_key, noise, s3, v4
from signing import SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER, Signed, sha256

CHUNKS = [noise(70_000), b"0\r\n\r\n", noise(9)]
DATA = b"".join(CHUNKS)
TRAILER = f"x-amz-checksum-crc32:{crc32(DATA)}"


class Refusals(Case):
    def tearDown(self):
        self.assertNotIn("a", self.keys())

    def until_refused(self, code, attempt):
        deadline = time.monotonic() + 120
        while (response := attempt()).status < 400 and time.monotonic() < deadline:
            time.sleep(0.05)
        self.answered(code, response)

    def framed(self, payload, key="a", chunks=CHUNKS, trailer=TRAILER, length=None, spoil=lambda body: body):
        headers = {
            "content-encoding": "aws-chunked",
            "x-amz-decoded-content-length": str(length or sum(map(len, chunks))),
        }
        if payload != SIGNED:
            headers["x-amz-trailer"] = "x-amz-checksum-crc32"
        request = Signed("PUT", self.url(key), payload, headers)
        return fetch(
            "PUT", self.url(key), request.headers, spoil(request.frame(chunks, "" if payload == SIGNED else trailer))
        )

    def test_framing_never_ends_up_in_the_object(self):
        for payload in [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER]:
            answer = self.framed(payload, payload)
            self.assertEqual(answer.status, 200, answer.data)
            got = s3.get_object(**self.at(payload))
            self.assertTrue(got["Body"].read() == DATA and "ContentEncoding" not in got, payload)
        unannounced = Signed("PUT", self.url(), "UNSIGNED-PAYLOAD", {"content-encoding": "aws-chunked"})
        self.answered("InvalidRequest", fetch("PUT", self.url(), unannounced.headers, b"1\r\nx\r\n0\r\n\r\n"))

    def test_only_an_unsigned_chunk_may_be_of_any_length(self):
        data = bytes(17 * MIB)
        self.answered("InvalidRequest", self.framed(SIGNED, chunks=[data]))
        stored = self.framed(UNSIGNED_TRAILER, "long", [data], f"x-amz-checksum-crc32:{crc32(data)}")
        self.assertEqual(stored.headers["ETag"], f'"{hashlib.md5(data).hexdigest()}"')

    def test_a_spoiled_framed_body(self):
        def flip(body):
            return body[:500] + bytes([body[500] ^ 1]) + body[501:]

        for payload in [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER]:
            self.answered(
                "BadDigest" if payload == UNSIGNED_TRAILER else "SignatureDoesNotMatch",
                self.framed(payload, spoil=flip),
            )
            self.answered(
                "IncompleteBody", self.framed(payload, spoil=lambda body: body[: body.rindex(CHUNKS[-1]) + 11])
            )
            for length in [len(DATA) - 1, len(DATA) + 1]:
                self.answered("IncompleteBody", self.framed(payload, length=length))
        for payload in [SIGNED_TRAILER, UNSIGNED_TRAILER]:
            self.answered("BadDigest", self.framed(payload, trailer=f"x-amz-checksum-crc32:{crc32(b'')}"))
            self.answered(
                "IncompleteBody", self.framed(payload, spoil=lambda body: body[: body.rindex(TRAILER.encode())])
            )

    def test_a_wrong_digest(self):
        wrong = base64.b64encode(hashlib.md5(b"other").digest()).decode()
        self.refused("BadDigest", self.put, body=noise(5 * MIB), ContentMD5=wrong)
        self.refused("InvalidDigest", self.put, ContentMD5="short")
        self.answered(
            "XAmzContentSHA256Mismatch", fetch("PUT", self.url(), Signed("PUT", self.url(), sha256(b"x")).headers, b"y")
        )

        self.put("kept")
        url, document = f"{GATEWAY}/{self.bucket}?delete=", b"<Delete><Object><Key>kept</Key></Object></Delete>"
        self.answered(
            "BadDigest",
            fetch("POST", url, Signed("POST", url, sha256(document), {"content-md5": wrong}).headers, document),
        )
        self.answered(
            "XAmzContentSHA256Mismatch", fetch("POST", url, Signed("POST", url, sha256(b"")).headers, document)
        )
        self.assertEqual(self.keys(), ["kept"])

    def test_a_short_body(self):
        url = urlsplit(v4.generate_presigned_url("put_object", self.at()))
        with socket.create_connection((url.hostname, url.port), timeout=120) as connection:
            head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\nContent-Length: {6 * MIB}\r\n\r\n"
            connection.sendall(head.encode() + noise(5 * MIB))
            connection.shutdown(socket.SHUT_WR)
            self.assertIn(b"<Code>IncompleteBody</Code>", connection.makefile("rb").read())

    def test_slow_uploads_make_way_once_another_waits(self) -> None:
        url = urlsplit(v4.generate_presigned_url("put_object", self.at()))
        head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\n"
        head += f"Content-Length: {1024 * MIB}\r\nExpect: 100-continue\r\n\r\n"
        slow = [self.enterContext(socket.create_connection((url.hostname, url.port), timeout=120)) for _ in range(32)]
        for connection in slow:
            connection.sendall(head.encode())
        for connection in slow:
            self.assertIn(b"100 Continue", connection.recv(100))
            connection.sendall(b"x")
        self.put("quick")
        ended = select.select(slow, [], [], 120)[0]
        self.assertEqual(len(ended), 1)
        self.assertIn(b"too slowly", ended[0].makefile("rb").read())

    def test_a_bad_or_old_signature(self):
        self.refused("SignatureDoesNotMatch", client((KEY[0], "wrong")).put_object, **self.at(), Body=noise(MIB))
        self.refused("InvalidAccessKeyId", client(("UNKNOWN", KEY[1])).put_object, **self.at(), Body=b"x")
        self.answered("AccessDenied", fetch("PUT", self.url(), body=noise(5 * MIB)))
        stale = Signed("PUT", self.url(), sha256(b"x"), age=timedelta(minutes=16))
        self.answered("RequestTimeTooSkewed", fetch("PUT", self.url(), stale.headers, b"x"))
        self.answered(
            "AuthorizationQueryParametersError",
            fetch("PUT", v4.generate_presigned_url("put_object", self.at(), 604_801)),
        )

        self.put("kept")
        brief = [
            [
                signer.generate_presigned_url(name, self.at(key), 1)
                for name, key in [("put_object", "a"), ("get_object", "kept")]
            ]
            for signer in [s3, v4]
        ]
        for put, get in brief:
            self.until_refused("AccessDenied", lambda url=get: fetch("GET", url))
            self.answered("AccessDenied", fetch("PUT", put, body=b"x"))

    def test_a_presigned_url_does_only_what_was_signed(self):
        self.put("secret")
        for signer, code in [(s3, "SignatureDoesNotMatch"), (v4, "AccessDenied")]:
            url = signer.generate_presigned_url("put_object", self.at())
            for header in [{"x-amz-copy-source": f"{self.bucket}/secret"}, {"x-amz-acl": "public-read"}]:
                self.answered(code, fetch("PUT", url, header))
            for changed in [url + "&x-amz-acl=public-read", url + "&acl", url.replace("/a?", "/secret?")]:
                self.answered("SignatureDoesNotMatch", fetch("PUT", changed))
            self.answered("InvalidArgument", fetch("PUT", url + "&acl&acl"))
            self.answered("SignatureDoesNotMatch", fetch("GET", url))

    def test_a_key_has_only_its_own_rights(self):
        self.put("secret")
        own = f"{self.bucket}-own"
        s3.create_bucket(Bucket=own)
        key = new_key("--bucket", own)
        other, reader = client(key), client(new_key("--bucket", self.bucket, "--read-only"))
        mine = {"Bucket": own, "Key": "a"}
        other.put_object(**mine, Body=b"mine")
        self.assertEqual([bucket["Name"] for bucket in other.list_buckets()["Buckets"]], [own])
        self.assertEqual(reader.get_object(**self.at("secret"))["Body"].read(), b"data")

        for stranger in [other, reader]:
            self.refused("AccessDenied", stranger.put_object, **self.at(), Body=b"x")
            self.refused("AccessDenied", stranger.create_multipart_upload, **self.at())
            self.refused("AccessDenied", stranger.delete_object, **self.at("secret"))
            self.refused(
                "AccessDenied", stranger.delete_objects, Bucket=self.bucket, Delete={"Objects": [{"Key": "secret"}]}
            )
            self.refused("AccessDenied", stranger.put_bucket_acl, Bucket=self.bucket, ACL="public-read")
            self.refused("AccessDenied", stranger.create_bucket, Bucket="another")
        self.refused("AccessDenied", other.list_objects_v2, Bucket=self.bucket)
        part = {**mine, "PartNumber": 1, "UploadId": other.create_multipart_upload(**mine)["UploadId"]}
        for name in ["secret", "absent"]:
            self.refused("AccessDenied", other.get_object, **self.at(name))
            self.refused("AccessDenied", other.copy_object, **mine, CopySource=self.at(name))
            self.refused("AccessDenied", other.upload_part_copy, **part, CopySource=self.at(name))

        url = other.generate_presigned_url("get_object", mine)
        self.assertEqual(fetch("GET", url).data, b"mine")
        subprocess.run([os.environ["CAPSTAN"], "key", "rm", key[0]], check=True, capture_output=True)
        self.until_refused("InvalidAccessKeyId", lambda: fetch("GET", url))

    def test_what_is_not_implemented_says_so(self):
        self.refused("NotImplemented", s3.delete_bucket_website, Bucket=self.bucket)
        for option in [{"ServerSideEncryption": "AES256"}, {"WebsiteRedirectLocation": "/b"}]:
            self.refused("NotImplemented", self.put, **option)
        self.put("kept")
        for method in ["PUT", "DELETE", "GET"]:
            url = self.url("kept") + "?annotation="
            self.answered("NotImplemented", fetch(method, url, Signed(method, url, sha256(b"")).headers))
        self.assertEqual(self.get("kept"), b"data")
        form = {"Content-Type": "multipart/form-data; boundary=x"}
        self.answered("NotImplemented", fetch("POST", f"{self.url()}?uploads", form, b"--x--"))
