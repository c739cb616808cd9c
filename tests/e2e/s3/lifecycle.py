"""S3's lifecycle rules, and a quota as S3 clients meet it. The coordinator's own tests let days pass."""

import time
from datetime import UTC, datetime
from typing import Any

from rig import MIB, Case, capstan, client, fetch, new_key, noise, s3, v4

PAST = {"Date": datetime(2020, 1, 1, tzinfo=UTC)}
PROXY = {"Key": "kind", "Value": "proxy"}


class Lifecycle(Case):
    def configure(self, *rules: dict[str, Any], caller: Any = s3) -> None:
        complete = [{"Status": "Enabled", **rule} for rule in rules]
        caller.put_bucket_lifecycle_configuration(Bucket=self.bucket, LifecycleConfiguration={"Rules": complete})

    def rules(self) -> Any:
        return s3.get_bucket_lifecycle_configuration(Bucket=self.bucket)["Rules"]

    def test_rules_come_back_as_they_were_given(self) -> None:
        self.refused("NoSuchLifecycleConfiguration", self.rules)
        several = {"Prefix": "a/", "Tags": [PROXY], "ObjectSizeGreaterThan": 0, "ObjectSizeLessThan": 9}
        old = {"NoncurrentDays": 2, "NewerNoncurrentVersions": 3}
        given: list[dict[str, Any]] = [
            {"Prefix": "old/", "Expiration": {"Days": 1}},
            {"Filter": {"Tag": PROXY}, "Expiration": PAST, "Status": "Disabled"},
            {"Filter": {"And": several}, "NoncurrentVersionExpiration": old},
            {"Filter": {"Prefix": ""}, "Expiration": {"ExpiredObjectDeleteMarker": True}},
            {"Filter": {"Prefix": "up/"}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 4}},
        ]
        rules = [{"ID": str(number), "Status": "Enabled", **rule} for number, rule in enumerate(given)]
        self.configure(*rules)
        self.assertEqual(self.rules(), rules)
        s3.delete_bucket_lifecycle(Bucket=self.bucket)
        self.refused("NoSuchLifecycleConfiguration", self.rules)

    def test_what_cannot_be_honoured_is_refused(self) -> None:
        rule = {"ID": "a", "Filter": {}, "Expiration": {"Days": 1}}
        for name, transition in [("Transition", {"Days": 1}), ("NoncurrentVersionTransition", {"NoncurrentDays": 1})]:
            change = {f"{name}s": [{**transition, "StorageClass": "GLACIER"}]}
            self.assertIn(name, self.refused("NotImplemented", self.configure, {**rule, **change})["Error"]["Message"])
        refusals: list[tuple[str, dict[str, Any]]] = [
            ("MalformedXML", {"Status": "enabled"}),
            ("MalformedXML", {"Filter": {"Prefix": "a", "Tag": PROXY}}),
            ("InvalidArgument", {"Expiration": {"Days": 0}}),
            ("InvalidArgument", {"Expiration": {"Days": -1}}),
            ("InvalidArgument", {"Expiration": {}}),
            ("InvalidArgument", {"Expiration": {"Date": datetime(2020, 1, 1, 12, tzinfo=UTC)}}),
            (
                "InvalidArgument",
                {"Filter": {"Tag": PROXY}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}},
            ),
        ]
        for code, wrong in refusals:
            self.refused(code, self.configure, {**rule, **wrong})
        self.refused("InvalidArgument", self.configure, rule, rule)
        for options in [["--read-only"], ["--bucket", self.bucket, "--prefix", "a/"]]:
            self.refused("AccessDenied", self.configure, rule, caller=client(new_key(*options)))
        self.refused("NoSuchLifecycleConfiguration", self.rules)

    def test_objects_expire_by_prefix_and_by_tag(self) -> None:
        for key, tags in [("film", "kind=film"), ("proxy", "kind=proxy"), ("tmp/a", ""), ("tmpfile", "")]:
            self.put(key, Tagging=tags)
        self.configure(
            {"Filter": {"Prefix": "tmp/"}, "Expiration": PAST}, {"Filter": {"Tag": PROXY}, "Expiration": PAST}
        )
        deadline = time.monotonic() + 60
        while len(self.keys()) > 2 and time.monotonic() < deadline:
            time.sleep(0.1)
        self.assertEqual(self.keys(), ["film", "tmpfile"])

    def test_a_quota_refuses_before_the_body_and_counts_unfinished_uploads(self) -> None:
        capstan("bucket", "set", self.bucket, "--quota", "3MiB")
        headers = {"Content-Length": str(4 * MIB), "Expect": "100-continue"}
        self.answered("InsufficientStorage", fetch("PUT", v4.generate_presigned_url("put_object", self.at()), headers))
        upload = {**self.at(), "UploadId": s3.create_multipart_upload(**self.at())["UploadId"]}
        for _ in range(2):
            s3.upload_part(**upload, PartNumber=1, Body=noise(2 * MIB))
        self.refused("InsufficientStorage", s3.upload_part, **upload, PartNumber=2, Body=noise(2 * MIB))
        self.refused("InsufficientStorage", self.put, "b", noise(2 * MIB))
        s3.abort_multipart_upload(**upload)
        self.put("b", noise(2 * MIB))
        self.refused("InsufficientStorage", s3.copy_object, **self.at("c"), CopySource=self.at("b"))

    def test_parts_may_not_add_up_to_more_than_the_bucket_keeps(self) -> None:
        capstan("bucket", "set", self.bucket, "--keep", "3MiB")
        upload = {**self.at(), "UploadId": s3.create_multipart_upload(**self.at())["UploadId"]}
        for _ in range(2):
            s3.upload_part(**upload, PartNumber=1, Body=noise(2 * MIB))
        self.refused("InsufficientStorage", s3.upload_part, **upload, PartNumber=2, Body=noise(2 * MIB))
