"""Signed S3 requests. A full client would spend more time on each than the cluster does."""

import hashlib
import hmac
import time
from http.client import HTTPConnection
from urllib.parse import quote


class StatusError(RuntimeError):
    def __init__(self, request: str, status: int, body: bytes) -> None:
        super().__init__(f"{request} was answered with {status}: {body[:300]!r}")
        self.status = status


class Connection:
    def __init__(self, address: str, key: dict[str, str]) -> None:
        self.address, self.key, self.http = address, key, HTTPConnection(address, timeout=60)

    def close(self) -> None:
        """The next request connects again."""
        self.http.close()

    def request(self, method: str, path: str, options: dict[str, str], body: bytes = b"") -> bytes:
        query = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(options.items()))
        self.http.request(method, f"{path}?{query}" if query else path, body, self.sign(method, path, query, body))
        response = self.http.getresponse()
        answer = response.read()
        if response.status not in (200, 204):
            raise StatusError(f"{method} {path}", response.status, answer)
        return answer

    def abandon_upload(self, path: str, body: bytes) -> None:
        """Hangs up before the last byte."""
        self.http.request("PUT", path, body[:-1], self.sign("PUT", path, "", body))
        self.close()

    def sign(self, method: str, path: str, query: str, body: bytes) -> dict[str, str]:
        now, body_hash = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), hashlib.sha256(body).hexdigest()
        headers = {"host": self.address, "x-amz-content-sha256": body_hash, "x-amz-date": now}
        names, scope = ";".join(headers), f"{now[:8]}/us-east-1/s3/aws4_request"
        lines = [method, path, query, *(f"{name}:{value}" for name, value in headers.items()), "", names, body_hash]
        digest = hashlib.sha256("\n".join(lines).encode()).hexdigest()
        signature = f"AWS4{self.key['secret_key']}".encode()
        for text in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{digest}"]:
            signature = hmac.digest(signature, text.encode(), "sha256")
        credential = f"Credential={self.key['access_key']}/{scope}"
        headers["authorization"] = f"AWS4-HMAC-SHA256 {credential}, SignedHeaders={names}, Signature={signature.hex()}"
        return headers | {"content-length": str(len(body))}
