"""What S3's libraries assume: tags, attributes, request ids, signatures of version 2 and S3's own error codes."""

import base64
import hmac
import time
from email.utils import formatdate
from typing import Any

from multipart import crc32
from rig import GATEWAY, KEY, MIB, Case, capstan, client, fetch, noise, s3
from signing import sha256


def tagging(tags: dict[str, str]) -> dict[str, Any]:
    return {"TagSet": [{"Key": name, "Value": value} for name, value in tags.items()]}


class Tags(Case):
    def tags(self, key: str = "a") -> dict[str, str]:
        return {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(**self.at(key))["TagSet"]}

    def test_an_objects_tags_change_alone_and_end_with_it(self) -> None:
        self.put(Tagging="kind=raw+cut&%E6%98%A0=a%26b&bare", Metadata={"year": "1927"}, ACL="public-read")
        self.assertEqual(self.tags(), {"kind": "raw cut", "映": "a&b", "bare": ""})
        self.assertEqual(capstan("stat", f"{self.bucket}/a")["tags"], self.tags())
        before = s3.head_object(**self.at())
        self.assertEqual(before["TagCount"], 3)
        self.assertIsNone(fetch("GET", self.url()).headers["x-amz-tagging-count"])
        longest = {str(number) + "映" * 127: "<" * 256 for number in range(10)}
        s3.put_object_tagging(**self.at(), Tagging=tagging(longest))
        self.assertEqual(self.tags(), longest)
        s3.delete_object_tagging(**self.at())
        after = s3.head_object(**self.at())
        self.assertNotIn("TagCount", after)
        for name in ["ETag", "LastModified", "Metadata"]:
            self.assertEqual(after[name], before[name])
        self.put(Tagging="a=b")
        self.put()
        self.assertEqual(self.tags(), {})
        self.refused("NoSuchKey", s3.put_object_tagging, **self.at("absent"), Tagging=tagging({}))

    def test_bad_tags_change_nothing(self) -> None:
        self.put(Tagging="a=b")
        for bad in [{str(n): "" for n in range(11)}, {"k" * 129: ""}, {"k": "v" * 257}, {"aws:k": ""}]:
            self.refused("InvalidTag", s3.put_object_tagging, **self.at(), Tagging=tagging(bad))
        for code, header in [("InvalidTag", "a=1&a=2"), ("InvalidTag", "a=%0A"), ("InvalidArgument", "a=%FF")]:
            self.refused(code, self.put, Tagging=header)
        self.assertEqual(self.tags(), {"a": "b"})

    def test_tags_follow_copies_renames_and_parts(self) -> None:
        self.put(Tagging="a=b")
        source = {"CopySource": self.at()}
        s3.copy_object(**self.at("copied"), **source, MetadataDirective="REPLACE")
        s3.copy_object(**self.at("replaced"), **source, TaggingDirective="REPLACE", Tagging="c=d")
        self.refused("InvalidArgument", s3.copy_object, **self.at("other"), **source, Tagging="c=d")
        capstan("cp", f"{self.bucket}/a", f"{self.bucket}/own")
        capstan("mv", f"{self.bucket}/own", f"{self.bucket}/moved")
        upload = {**self.at("parts")}
        upload["UploadId"] = s3.create_multipart_upload(**upload, Tagging="e=f")["UploadId"]
        part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"data")["ETag"]}
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
        s3.copy_object(**self.at(), **source, MetadataDirective="REPLACE")
        found = [self.tags(key) for key in ["a", "copied", "moved", "replaced", "parts"]]
        self.assertEqual(found, [{"a": "b"}] * 3 + [{"c": "d"}, {"e": "f"}])
        s3.copy_object(**self.at(), **source, MetadataDirective="REPLACE", TaggingDirective="REPLACE")
        self.assertEqual(self.tags(), {})

    def test_tags_belong_to_a_version(self) -> None:
        s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        old = {**self.at(), "VersionId": self.put(body=b"first", Tagging="a=1")["VersionId"]}
        self.put(Tagging="a=2")
        self.assertEqual(s3.get_object_tagging(**old)["TagSet"], tagging({"a": "1"})["TagSet"])
        self.assertEqual(s3.put_object_tagging(**old, Tagging=tagging({"b": "3"}))["VersionId"], old["VersionId"])
        self.assertEqual(s3.get_object_attributes(**old, ObjectAttributes=["ObjectSize"])["ObjectSize"], 5)
        s3.copy_object(**self.at("copied"), CopySource=old)
        self.assertEqual([self.tags(), self.tags("copied")], [{"a": "2"}, {"b": "3"}])
        s3.delete_object(**self.at())
        capstan("undelete", f"{self.bucket}/a")
        self.assertEqual(self.tags(), {"a": "2"})
        s3.delete_object(**old)
        self.refused("NoSuchVersion", s3.delete_object_tagging, **old)

    def test_a_buckets_tags_end_with_it(self) -> None:
        bucket, tags = {"Bucket": self.bucket}, tagging({f"{number:02}": "v" for number in range(50)})
        for remove in [s3.delete_bucket_tagging, s3.delete_bucket]:
            s3.put_bucket_tagging(**bucket, Tagging=tags)
            self.assertEqual(s3.get_bucket_tagging(**bucket)["TagSet"], tags["TagSet"])
            remove(**bucket)
            s3.create_bucket(**bucket)
            self.refused("NoSuchTagSet", s3.get_bucket_tagging, **bucket)


class Assumptions(Case):
    def test_the_attributes_of_a_whole_object_and_of_parts(self) -> None:
        names = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"]
        etag = self.put(StorageClass="STANDARD_IA")["ETag"]
        got = s3.get_object_attributes(**self.at(), ObjectAttributes=names)
        self.assertEqual((got["ETag"], got["ObjectSize"], got["StorageClass"]), (etag.strip('"'), 4, "STANDARD_IA"))
        self.assertEqual(got["Checksum"], {"ChecksumCRC32": crc32(b"data"), "ChecksumType": "FULL_OBJECT"})
        self.assertNotIn("ObjectParts", got)
        self.assertNotIn("ETag", s3.get_object_attributes(**self.at(), ObjectAttributes=["ObjectSize"]))
        self.refused("InvalidArgument", s3.get_object_attributes, **self.at(), ObjectAttributes=["Colour"])
        self.refused("NoSuchKey", s3.get_object_attributes, **self.at("absent"), ObjectAttributes=names)

        upload = {**self.at(), "UploadId": s3.create_multipart_upload(**self.at())["UploadId"]}
        parts = [
            {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=noise(size))["ETag"]}
            for number, size in [(1, 5 * MIB), (2, 7)]
        ]
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        for after, size in enumerate([5 * MIB, 7]):
            page = s3.get_object_attributes(**self.at(), ObjectAttributes=names, MaxParts=1, PartNumberMarker=after)
            self.assertEqual(page["ObjectParts"]["Parts"], [{"PartNumber": after + 1, "Size": size}])
            self.assertEqual(
                (page["ObjectParts"]["TotalPartsCount"], page["ObjectParts"]["IsTruncated"]), (2, not after)
            )

    def test_every_answer_has_its_own_id_and_an_error_quotes_it(self) -> None:
        errors = [fetch("PUT", self.url()), fetch("OPTIONS", self.url()), fetch("PUT", self.url() + "?torrent")]
        self.assertEqual([error.status for error in errors], [403, 400, 501])
        ids = [error.headers["x-amz-request-id"] for error in errors]
        for error, quoted in zip(errors, ids, strict=True):
            self.assertIn(f"<RequestId>{quoted}</RequestId></Error>", error.data.decode())
        ids += [self.put()["ResponseMetadata"]["RequestId"], fetch("GET", self.url()).headers["x-amz-request-id"]]
        self.assertEqual(len(set(filter(None, ids))), 5)

    def test_version_2_in_the_header(self) -> None:
        old = client(signature_version="s3")
        old.put_object(**self.at("é a"), Body=b"data", Metadata={"a": "b"}, Tagging="c=d")
        self.assertEqual(old.get_object(**self.at("é a"))["Body"].read(), b"data")
        self.assertEqual(len(old.list_objects(Bucket=self.bucket)["Contents"]), 1)
        old.head_bucket(Bucket=self.bucket)
        old.get_bucket_acl(Bucket=self.bucket)
        forger = client((KEY[0], "wrong"), signature_version="s3")
        self.refused("SignatureDoesNotMatch", forger.put_object, **self.at(), Body=b"x")
        self.refused("SignatureDoesNotMatch", forger.list_objects, Bucket=self.bucket)

        def signed(date: str) -> dict[str, str]:
            stated = f"PUT\n\n\n{date}\nx-amz-content-sha256:{sha256(b'x')}\n/{self.bucket}/a"
            signature = base64.b64encode(hmac.digest(KEY[1].encode(), stated.encode(), "sha1")).decode()
            return {"Date": date, "Authorization": f"AWS {KEY[0]}:{signature}", "x-amz-content-sha256": sha256(b"x")}

        for code, date, body in [
            ("RequestTimeTooSkewed", formatdate(time.time() - 1000, usegmt=True), b"x"),
            ("RequestTimeTooSkewed", formatdate(time.time() + 1000, usegmt=True), b"x"),
            ("AccessDenied", "", b"x"),
            ("XAmzContentSHA256Mismatch", formatdate(usegmt=True), b"y"),
        ]:
            self.answered(code, fetch("PUT", self.url(), signed(date), body))
        self.assertEqual(self.keys(), ["é a"])
        # Version 2 does not sign the names of newer sub-resources, so a URL must not gain one.
        url = s3.generate_presigned_url("get_object", self.at("é a"))
        self.answered("InvalidRequest", fetch("GET", url + "&attributes"))

    def test_a_feature_that_is_always_off_can_be_asked_about(self) -> None:
        self.assertEqual(s3.get_bucket_request_payment(Bucket=self.bucket)["Payer"], "BucketOwner")
        self.assertNotIn("LoggingEnabled", s3.get_bucket_logging(Bucket=self.bucket))
        self.refused("NoSuchWebsiteConfiguration", s3.get_bucket_website, Bucket=self.bucket)
        self.refused("NoSuchBucket", s3.get_bucket_encryption, Bucket="absent")
        self.refused("NotImplemented", s3.put_bucket_logging, Bucket=self.bucket, BucketLoggingStatus={})
        self.answered("RequestIsNotMultiPartContent", fetch("POST", f"{GATEWAY}/{self.bucket}"))
