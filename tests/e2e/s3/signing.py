"""Requests signed by hand, for the framings that boto3 does not send and the mistakes that it does not make."""

import hashlib
import hmac
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from rig import KEY

SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
SIGNED_TRAILER = SIGNED + "-TRAILER"
UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


class Signed:
    def __init__(self, method, url, payload, headers=None, age=timedelta(), region="us-east-1"):
        url, self.payload = urlsplit(url), payload
        self.date = (datetime.now(UTC) - age).strftime("%Y%m%dT%H%M%SZ")
        self.scope = f"{self.date[:8]}/{region}/s3/aws4_request"
        headers = {"host": url.netloc, "x-amz-date": self.date, "x-amz-content-sha256": payload, **(headers or {})}
        names = ";".join(sorted(headers))
        lines = "".join(f"{name}:{headers[name]}\n" for name in sorted(headers))
        self.sign("", sha256(f"{method}\n{url.path}\n{url.query}\n{lines}\n{names}\n{payload}".encode()))
        proof = f"Credential={KEY[0]}/{self.scope}, SignedHeaders={names}, Signature={self.last}"
        self.headers = headers | {"authorization": f"AWS4-HMAC-SHA256 {proof}"}

    def sign(self, kind, *lines):
        key = f"AWS4{KEY[1]}".encode()
        for text in [*self.scope.split("/"), "\n".join([f"AWS4-HMAC-SHA256{kind}", self.date, self.scope, *lines])]:
            key = hmac.digest(key, text.encode(), "sha256")
        self.last = key.hex()
        return self.last

    def frame(self, chunks, trailer=""):
        body = b""
        for chunk in [*chunks, b""]:
            line = f"{len(chunk):x}"
            if self.payload != UNSIGNED_TRAILER:
                line += ";chunk-signature=" + self.sign("-PAYLOAD", self.last, sha256(b""), sha256(chunk))
            body += f"{line}\r\n".encode() + (chunk and chunk + b"\r\n")
        end = trailer and f"{trailer}\r\n"
        if self.payload == SIGNED_TRAILER:
            end += f"x-amz-trailer-signature:{self.sign('-TRAILER', self.last, sha256(trailer.encode() + bytes([10])))}\r\n"
        return body + f"{end}\r\n".encode()
