"""Putting, getting, copying and deleting."""

import base64
import hashlib
import zlib
from datetime import UTC, datetime

from rig import MIB, NAMES, UNLIKE_FILES, Case, capstan, client, fetch, noise, s3, v4


class Objects(Case):
    def test_awkward_names_round_trip_as_they_are(self):
        names = NAMES + UNLIKE_FILES
        for name in names:
            self.put(name, name.encode())
            self.assertEqual(self.get(name), name.encode())
            for signer in [s3, v4]:
                self.assertEqual(
                    fetch("GET", signer.generate_presigned_url("get_object", self.at(name))).data, name.encode()
                )
            s3.copy_object(**self.at("copy"), CopySource=self.at(name))
            self.assertEqual(self.get("copy"), name.encode())
        s3.delete_object(**self.at("copy"))
        self.assertEqual(self.keys(), sorted(names))
        gone = s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": key} for key in [*names, "absent"]]})
        self.assertEqual([entry["Key"] for entry in gone["Deleted"]], [*names, "absent"])
        self.assertEqual(self.keys(), [])
        s3.delete_object(**self.at("absent"))
        self.refused("NoSuchKey", self.get, "absent")
        self.refused("KeyTooLongError", self.put, "k" * 1025)
        self.refused("InvalidArgument", self.put, "a\nb")

    def test_ranges_at_the_ends_and_on_block_edges(self):
        edge, data = 4 * MIB, noise(4 * MIB + 600)
        size = len(data)
        self.put(body=data)
        self.assertEqual(self.put("empty", b"")["ResponseMetadata"]["HTTPHeaders"]["connection"], "close")
        self.assertEqual(self.get("empty"), b"")
        for asked, first, last in [
            ("0-1", 0, 1),
            ("0-", 0, size - 1),
            ("-500", size - 500, size - 1),
            (f"{edge - 1}-{edge}", edge - 1, edge),
            (f"{edge}-{2 * size}", edge, size - 1),
        ]:
            got = s3.get_object(**self.at(), Range=f"bytes={asked}")
            self.assertEqual(got["ResponseMetadata"]["HTTPStatusCode"], 206)
            self.assertEqual(got["ContentRange"], f"bytes {first}-{last}/{size}")
            self.assertTrue(got["Body"].read() == data[first : last + 1], asked)
        for key, length in [("a", size), ("empty", 0)]:
            answer = self.refused("InvalidRange", self.get, key, Range=f"bytes={length}-")["ResponseMetadata"]
            self.assertEqual(
                (answer["HTTPStatusCode"], answer["HTTPHeaders"]["content-range"]), (416, f"bytes */{length}")
            )

    def test_types_and_metadata_are_kept_and_head_agrees_with_get(self):
        for key, expected in [
            ("a.mp4", "video/mp4"),
            ("a.MKV", "video/x-matroska"),
            ("a.m3u8", "application/vnd.apple.mpegurl"),
            ("a.ts", "video/mp2t"),
        ]:
            self.put(key)
            self.assertEqual(s3.head_object(**self.at(key))["ContentType"], expected)
        stated = {
            "ContentType": "audio/mp4",
            "CacheControl": "max-age=60",
            "ContentDisposition": "attachment",
            "ContentEncoding": "identity",
            "ContentLanguage": "fr",
            "Metadata": {"mtime": "1.5", "two-words": "a b"},
        }
        etag = self.put("b.mp4", **stated)["ETag"]
        self.assertEqual(etag, f'"{hashlib.md5(b"data").hexdigest()}"')
        s3.copy_object(**self.at("copy"), CopySource=self.at("b.mp4"))
        expected = {**stated, "ETag": etag, "ContentLength": 4}
        for got in [call(**self.at(key)) for call in [s3.head_object, s3.get_object] for key in ["b.mp4", "copy"]]:
            self.assertEqual({name: got[name] for name in expected}, expected)

        self.refused("InvalidRequest", s3.copy_object, **self.at("copy"), CopySource=self.at("copy"))
        s3.copy_object(**self.at("copy"), CopySource=self.at("copy"), MetadataDirective="REPLACE", Metadata={"a": "b"})
        self.assertEqual((s3.head_object(**self.at("copy"))["Metadata"], self.get("copy")), ({"a": "b"}, b"data"))
        self.refused("MetadataTooLarge", self.put, Metadata={"a": "b" * 2048})

    def test_checksums_are_checked_and_given_back(self):
        for algorithm, digest in [
            ("CRC32", zlib.crc32(b"123456789").to_bytes(4, "big")),
            ("CRC32C", bytes.fromhex("e3069283")),
            ("CRC64NVME", bytes.fromhex("ae8b14860a799888")),
            ("SHA1", hashlib.sha1(b"123456789").digest()),
            ("SHA256", hashlib.sha256(b"123456789").digest()),
        ]:
            field, value = f"Checksum{algorithm}", base64.b64encode(digest).decode()
            self.refused("BadDigest", self.put, algorithm, b"123456780", **{field: value})
            self.assertNotIn(algorithm, self.keys())
            self.assertEqual(self.put(algorithm, b"123456789", **{field: value})[field], value)
            head = s3.head_object(**self.at(algorithm), ChecksumMode="ENABLED")
            self.assertEqual((head[field], head["ChecksumType"]), (value, "FULL_OBJECT"))

    def test_conditions(self):
        self.refused("NoSuchKey", self.put, IfMatch='"0"')
        etag = self.put(IfNoneMatch="*")["ETag"]
        for condition in [{"IfNoneMatch": "*"}, {"IfMatch": '"0"'}]:
            self.refused("PreconditionFailed", self.put, body=b"other", **condition)
        self.refused("PreconditionFailed", s3.delete_object, **self.at(), IfMatch='"0"')
        self.refused("PreconditionFailed", self.get, IfMatch='"0"')
        self.refused("PreconditionFailed", self.get, IfUnmodifiedSince=datetime(2001, 1, 1, tzinfo=UTC))
        self.refused("304", self.get, IfNoneMatch=etag)
        for condition in [{"CopySourceIfMatch": '"0"'}, {"CopySourceIfNoneMatch": etag}]:
            self.refused("PreconditionFailed", s3.copy_object, **self.at("b"), CopySource=self.at(), **condition)
        self.assertEqual(self.get(IfMatch=etag.strip('"')), b"data")
        s3.delete_object(**self.at(), IfMatch=self.put(body=b"other", IfMatch=etag)["ETag"])
        self.assertEqual(self.keys(), [])

    def test_a_page_is_sandboxed_however_its_type_is_given(self):
        self.put("a.svg", ACL="public-read")
        self.put("a.mp4")
        disguised = v4.generate_presigned_url("get_object", {**self.at("a.mp4"), "ResponseContentType": "text/html"})
        for url, content_type in [(self.url("a.svg"), "image/svg+xml"), (disguised, "text/html")]:
            headers = fetch("GET", url).headers
            names = ["Content-Type", "Content-Security-Policy", "X-Content-Type-Options"]
            self.assertEqual([headers[name] for name in names], [content_type, "sandbox", "nosniff"])

    def test_virtual_host_style(self):
        # As its own proxy, the gateway is reached with no look-up of the name.
        options = {"proxies": {"http": s3.meta.endpoint_url}, "s3": {"addressing_style": "virtual"}}
        hosted, host = client(endpoint="http://localhost", **options), f"{self.bucket}.localhost"
        self.assertTrue(hosted.generate_presigned_url("get_object", self.at()).startswith(f"http://{host}/a?"))
        hosted.put_object(**self.at("d/a b"), Body=b"hosted", ACL="public-read")
        self.assertEqual(hosted.get_object(**self.at("d/a b"))["Body"].read(), self.get("d/a b"))
        self.assertEqual(hosted.list_objects_v2(Bucket=self.bucket)["KeyCount"], 1)
        self.assertEqual(fetch("GET", f"{s3.meta.endpoint_url}/d/a%20b", {"Host": host}).data, b"hosted")
        self.assertEqual(fetch("GET", self.url("d/a%20b"), {"Host": "no-such-bucket.localhost"}).data, b"hosted")
        link = capstan("url", f"{self.bucket}/d/a b", "--expires", "1h")["url"]
        self.assertEqual(fetch("GET", link, {"Host": host}).data, b"hosted")
