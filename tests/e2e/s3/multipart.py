"""Multipart uploads."""

import base64
import hashlib
import zlib

from rig import MIB, Case, fetch, noise, s3

FIRST, LAST = noise(5 * MIB), noise(1000)


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4, "big")).decode()


class Multipart(Case):
    def begin(self, key="a", **options):
        return {**self.at(key), "UploadId": s3.create_multipart_upload(**self.at(key), **options)["UploadId"]}

    def part(self, upload, number, body, **options):
        stored = s3.upload_part(**upload, PartNumber=number, Body=body, **options)
        return {"PartNumber": number} | {name: stored[name] for name in stored if name.startswith(("ETag", "Checksum"))}

    def complete(self, upload, parts, **options):
        return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **options)

    def test_parts_come_in_any_order_again_or_by_copying(self):
        self.put("source", b"__" + FIRST)
        upload = self.begin(ContentType="a/b", Metadata={"a": "b"}, ACL="public-read")
        stale, unused = self.part(upload, 9, b"stale"), self.part(upload, 5, b"unused")
        last = self.part(upload, 9, LAST)
        copy = {**upload, "PartNumber": 2, "CopySource": self.at("source")}
        self.refused("InvalidRange", s3.upload_part_copy, **copy, CopySourceRange=f"bytes=2-{5 * MIB + 2}")
        self.refused("InvalidArgument", s3.upload_part_copy, **copy, CopySourceRange="bytes=2-")
        copied = s3.upload_part_copy(**copy, CopySourceRange=f"bytes=2-{5 * MIB + 1}")["CopyPartResult"]
        first = {"PartNumber": 2, "ETag": copied["ETag"]}
        pages = s3.get_paginator("list_parts").paginate(**upload, MaxParts=2)
        listed = [[(part["PartNumber"], part["Size"]) for part in page["Parts"]] for page in pages]
        self.assertEqual(listed, [[(2, 5 * MIB), (5, 6)], [(9, 1000)]])

        for code, parts in [
            ("InvalidPart", [first, stale]),
            ("InvalidPart", [first, last | {"PartNumber": 10}]),
            ("InvalidPart", [first, last | {"ChecksumCRC32": crc32(b"")}]),
            ("InvalidPartOrder", [last, first]),
            ("EntityTooSmall", [unused, last]),
            ("MalformedXML", []),
        ]:
            self.refused(code, self.complete, upload, parts)
        self.refused("NoSuchKey", self.complete, upload, [first, last], IfMatch='"0"')
        self.assertEqual(self.keys(), ["source"])

        etag = hashlib.md5(hashlib.md5(FIRST).digest() + hashlib.md5(LAST).digest()).hexdigest()
        for _ in range(2):
            self.assertEqual(self.complete(upload, [first, last])["ETag"], f'"{etag}-2"')
        got = fetch("GET", self.url())
        self.assertTrue(got.data == FIRST + LAST)
        self.assertEqual((got.headers["Content-Type"], got.headers["x-amz-meta-a"]), ("a/b", "b"))
        self.assertEqual(self.get(Range=f"bytes={5 * MIB - 1}-{5 * MIB}"), FIRST[-1:] + LAST[:1])
        second = s3.get_object(**self.at(), PartNumber=2)
        self.assertEqual((second["Body"].read(), second["PartsCount"]), (LAST, 2))
        self.refused("InvalidPartNumber", self.get, PartNumber=3)

    def test_an_objects_checksum_comes_from_its_parts(self):
        composite = hashlib.sha256(hashlib.sha256(FIRST).digest() + hashlib.sha256(LAST).digest()).digest()
        for algorithm, kind, expected in [
            ("CRC32", "FULL_OBJECT", crc32(FIRST + LAST)),
            ("SHA256", "COMPOSITE", base64.b64encode(composite).decode() + "-2"),
        ]:
            upload, field = self.begin(ChecksumAlgorithm=algorithm, ChecksumType=kind), f"Checksum{algorithm}"
            parts = [self.part(upload, n, body, ChecksumAlgorithm=algorithm) for n, body in [(1, FIRST), (2, LAST)]]
            self.refused("BadDigest", self.complete, upload, parts, **{field: crc32(b"")})
            self.assertEqual(self.complete(upload, parts, **{field: expected})[field], expected)
            head = s3.head_object(**self.at(), ChecksumMode="ENABLED")
            self.assertEqual((head[field], head["ChecksumType"]), (expected, kind))

    def test_uploads_are_listed_and_aborted(self):
        uploads = [self.begin(key) for key in ["a", "a", "b/c"]]
        self.refused("BadDigest", self.part, uploads[0], 1, b"x", ChecksumCRC32=crc32(b"y"))
        self.refused("InvalidArgument", self.part, uploads[0], 10_001, b"x")
        self.assertNotIn("Parts", s3.list_parts(**uploads[0]))
        self.refused("NoSuchUpload", self.part, uploads[0] | {"Key": "other"}, 1, b"x")

        pages = s3.get_paginator("list_multipart_uploads").paginate(Bucket=self.bucket, MaxUploads=1)
        listed = [entry["UploadId"] for page in pages for entry in page["Uploads"]]
        self.assertCountEqual(listed, [upload["UploadId"] for upload in uploads])
        self.assertEqual(
            s3.list_multipart_uploads(Bucket=self.bucket, Delimiter="/")["CommonPrefixes"], [{"Prefix": "b/"}]
        )
        for upload in uploads:
            self.part(upload, 1, b"x")
            s3.abort_multipart_upload(**upload)
            self.refused("NoSuchUpload", self.part, upload, 2, b"x")
        self.assertNotIn("Uploads", s3.list_multipart_uploads(Bucket=self.bucket))
        self.assertEqual(self.keys(), [])
