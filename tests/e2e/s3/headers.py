"""Every method, parameter and header is honoured or refused, and what is stored comes back."""

import http.client
import time
from datetime import UTC, datetime
from email.utils import formatdate
from urllib.parse import quote, urlsplit

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from multipart import crc32
from rig import GATEWAY, KEY, Case, capstan, client, fetch, s3, v4
from signing import Signed, sha256

LONG_AGO = "Mon, 01 Jan 2001 00:00:00 GMT"
Headers = dict[str, str]


def send(method: str, url: str, headers: Headers | None = None, body: bytes = b"") -> http.client.HTTPResponse:
    """A signed request, with its headers in UTF-8."""
    signed = Signed(method, url, sha256(body), headers).headers
    return fetch(method, url, {name: value.encode() for name, value in signed.items()}, body)


def presign(method: str, url: str) -> str:
    request = AWSRequest(method, url)
    S3SigV4QueryAuth(Credentials(*KEY), "s3", "us-east-1").add_auth(request)
    return request.url


def text(response: http.client.HTTPResponse, name: str) -> str:
    return response.headers[name].encode("latin-1").decode()


class NothingIsIgnored(Case):
    def setUp(self) -> None:
        super().setUp()
        self.put()

    def tearDown(self) -> None:
        self.assertEqual((self.keys(), self.get()), (["a"], b"data"))

    def test_a_method_on_a_sub_resource_never_reaches_the_object(self) -> None:
        for method, query, status in [
            ("DELETE", "acl=", 405),
            ("DELETE", "acl=x", 405),
            ("DELETE", "cors=", 405),
            ("DELETE", "uploads=", 405),
            ("DELETE", "attributes=", 405),
            ("DELETE", "retention=1", 405),
            ("DELETE", "partNumber=1", 501),
            ("DELETE", "prefix=", 501),
            ("PUT", "uploads=", 405),
            ("PUT", "versioning=", 405),
            ("PUT", "delete=", 405),
            ("PUT", "partNumber=1", 501),
            ("PUT", "versionId=null", 501),
            ("PUT", "append=1", 501),
            ("PUT", "acl=&tagging=", 501),
            ("POST", "", 405),
            ("GET", "location=", 405),
            ("GET", "policy=1", 405),
            ("HEAD", "acl=", 405),
        ]:
            self.assertEqual(send(method, f"{self.url()}?{query}").status, status, (method, query))
        self.assertEqual(send("DELETE", self.url() + "?acl=").headers["Allow"], "GET, PUT")
        s3.create_bucket(Bucket=f"{self.bucket}-empty")
        for query in ["acl=", "location=", "versioning=", "delete=", "prefix=a"]:
            self.assertIn(send("DELETE", f"{GATEWAY}/{self.bucket}-empty?{query}").status, [405, 501], query)
        s3.head_bucket(Bucket=f"{self.bucket}-empty")

    def test_a_header_is_refused_as_a_header_and_as_a_parameter(self) -> None:
        for name, value, status in [
            ("content-range", "bytes 0-0/4", 400),
            ("range", "bytes=0-0", 400),
            ("if-unmodified-since", LONG_AGO, 412),
            ("if-unmodified-since", "soon", 400),
            ("if-modified-since", LONG_AGO, 501),
            ("if-range", '"0"', 501),
            ("x-amz-expected-bucket-owner", "123456789012", 403),
            ("x-amz-checksum-crc32", crc32(b"other"), 400),
            ("x-amz-checksum-crc32", crc32(b""), 400),
            ("x-amz-checksum-md5", "AAAA", 501),
            ("x-amz-object-lock-mode", "COMPLIANCE", 400),
            ("x-amz-server-side-encryption", "", 501),
            ("x-amz-object-ownership", "BucketOwnerEnforced", 501),
            ("x-amz-storage-class", "DEEP_ARCHIVE", 400),
            ("x-amz-grant-read", "id=somebody", 501),
            ("x-amz-copy-source-if-match", '"0"', 501),
            ("x-amz-security-token", "token", 501),
            ("x-amz-not-yet-invented", "1", 501),
        ]:
            self.assertEqual(send("PUT", self.url(), {name: value}, b"x").status, status, name)
            for spelling in [name, name.title()] if name.startswith("x-amz-") else []:
                url = f"{self.url()}?{spelling}={quote(value, safe='')}"
                self.assertEqual(fetch("PUT", presign("PUT", url), body=b"x").status, status, spelling)
                self.assertEqual(send("PUT", url, body=b"x").status, status, spelling)

    def test_conditions_and_owners_hold_for_every_operation(self) -> None:
        stale = {"if-unmodified-since": LONG_AGO}
        self.assertEqual(send("DELETE", self.url(), stale).status, 412)
        replace = {"x-amz-copy-source": f"{self.bucket}/a", "x-amz-metadata-directive": "REPLACE"}
        self.assertEqual(send("PUT", self.url(), stale | replace).status, 412)
        self.assertEqual(send("PUT", self.url() + "?acl=", {"if-match": '"0"', "x-amz-acl": "private"}).status, 501)
        fresh = {"if-unmodified-since": formatdate(time.time() + 60, usegmt=True)}
        self.assertEqual(send("PUT", self.url(), fresh, b"data").status, 200)

        for call in [s3.get_object, s3.delete_object, s3.create_multipart_upload]:
            self.refused("AccessDenied", call, **self.at(), ExpectedBucketOwner="1")
        self.refused(
            "AccessDenied", s3.copy_object, **self.at("b"), CopySource=self.at(), ExpectedSourceBucketOwner="1"
        )
        self.assertEqual(self.get(ExpectedBucketOwner=s3.list_buckets()["Owner"]["ID"]), b"data")
        self.refused("NotImplemented", s3.create_bucket, Bucket="owned", ObjectOwnership="BucketOwnerEnforced")
        self.refused("PreconditionFailed", self.get, IfUnmodifiedSince=datetime(2001, 1, 1, tzinfo=UTC))

    def test_what_libraries_and_players_add_unasked_still_works(self) -> None:
        unasked = "X-Amz-Content-Sha256=UNSIGNED-PAYLOAD&x-amz-checksum-crc32=AAAAAA%3D%3D&x-id=PutObject"
        url = presign("PUT", f"{self.url()}?{unasked}&x-amz-sdk-checksum-algorithm=CRC32")
        self.assertEqual(fetch("PUT", url, body=b"data").status, 200)
        self.assertEqual(
            fetch("GET", s3.generate_presigned_url("get_object", self.at()) + "&t=1&nocache").data, b"data"
        )

    def test_a_region_in_capitals_is_checked_like_any_other(self) -> None:
        client(region_name="US").put_object(**self.at(), Body=b"data")
        forger = client((KEY[0], "wrong"), region_name="US", signature_version="s3v4")
        self.refused("SignatureDoesNotMatch", forger.put_object, **self.at(), Body=b"x")
        self.answered("SignatureDoesNotMatch", fetch("GET", forger.generate_presigned_url("get_object", self.at())))
        signer = client(region_name="US", signature_version="s3v4")
        self.assertEqual(fetch("GET", signer.generate_presigned_url("get_object", self.at())).data, b"data")
        for body in [b"y", b""]:
            tampered = Signed("PUT", self.url(), sha256(b"x"), region="US")
            self.answered("XAmzContentSHA256Mismatch", fetch("PUT", self.url(), tampered.headers, body))


class WhatIsStoredComesBack(Case):
    def test_any_text_by_put_copy_and_parts(self) -> None:
        stated = {
            "x-amz-meta-title": "Amélie 映画",
            "x-amz-meta-encoded": "=?x?y?=",
            "content-disposition": 'attachment; filename="é.mp4"',
            "expires": "0",
            "x-amz-storage-class": "STANDARD_IA",
        }
        self.assertEqual(send("PUT", self.url("put"), stated, b"data").status, 200)
        s3.copy_object(**self.at("copied"), CopySource=self.at("put"), StorageClass="STANDARD_IA")
        self.put("plain")
        replace = {"x-amz-copy-source": f"{self.bucket}/plain", "x-amz-metadata-directive": "REPLACE"}
        self.assertEqual(send("PUT", self.url("replaced"), stated | replace).status, 200)
        self.assertEqual(send("POST", self.url("parts") + "?uploads=", stated).status, 200)
        upload = {
            **self.at("parts"),
            "UploadId": s3.list_multipart_uploads(Bucket=self.bucket)["Uploads"][0]["UploadId"],
        }
        part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"data")["ETag"]}
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
        for key in ["put", "copied", "replaced", "parts"]:
            for method in ["GET", "HEAD"]:
                got = send(method, self.url(key))
                self.assertEqual({name: text(got, name) for name in stated}, stated, (key, method))

        wanted = 'inline; filename="映画"'
        url = v4.generate_presigned_url("get_object", {**self.at("put"), "ResponseContentDisposition": wanted})
        self.assertEqual(text(fetch("GET", url), "content-disposition"), wanted)
        url = presign("PUT", self.url() + "?X-Amz-Meta-Title=Am%C3%A9lie")
        self.assertEqual(fetch("PUT", url, {"Content-Disposition": "é".encode("latin-1")}, b"data").status, 200)
        got = send("HEAD", self.url())
        self.assertEqual([text(got, "x-amz-meta-title"), text(got, "content-disposition")], ["Amélie", "é"])

    def test_a_repeated_header_is_one_list(self) -> None:
        signed = Signed("PUT", self.url(), sha256(b""), {"x-amz-meta-actor": "a,b"}).headers
        connection = http.client.HTTPConnection(urlsplit(GATEWAY).netloc, timeout=120)
        self.addCleanup(connection.close)
        connection.putrequest("PUT", urlsplit(self.url()).path, skip_host=True)
        for name, value in [
            *(signed | {"x-amz-meta-actor": "a", "content-length": "0"}).items(),
            ("x-amz-meta-actor", "b"),
        ]:
            connection.putheader(name, value)
        connection.endheaders()
        self.assertEqual(connection.getresponse().status, 200)
        self.assertEqual(s3.head_object(**self.at())["Metadata"], {"actor": "a,b"})

    def test_a_player_gets_a_playable_type_and_s3_the_given_one(self) -> None:
        for key, given, played in [
            ("a.mp4", "application/octet-stream", "video/mp4"),
            ("a.MKV", "binary/octet-stream", "video/x-matroska"),
            ("a.ts", "text/vnd.trolltech.linguist", "video/mp2t"),
            ("a.ass", "application/octet-stream", "text/x-ssa"),
            ("a.ttml", "application/octet-stream", "application/ttml+xml"),
            ("a.eac3", "application/octet-stream", "audio/eac3"),
            ("a.mpc", "application/octet-stream", "audio/x-musepack"),
            ("b.mp4", "audio/mp4", "audio/mp4"),
            ("a.html", "application/octet-stream", "application/octet-stream"),
        ]:
            self.put(key, ContentType=given, ACL="public-read")
            link = capstan("url", f"{self.bucket}/{key}", "--expires", "1h")["url"]
            self.assertEqual([fetch("GET", url).headers["Content-Type"] for url in [self.url(key), link]], [played] * 2)
            self.assertEqual(s3.head_object(**self.at(key))["ContentType"], given)

    def test_accents_are_read_in_either_form_and_changed_only_in_their_own(self) -> None:
        stored, asked = "Ame\u0301lie", "Am\u00e9lie"
        self.put(stored)
        self.assertEqual(self.get(asked), b"data")
        s3.delete_object(**self.at(asked))
        s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": asked}]})
        self.put(asked, b"twin", IfNoneMatch="*")
        self.assertEqual([self.get(stored), self.get(asked)], [b"data", b"twin"])
