"""Versioning and object lock."""

import time
from datetime import UTC, datetime, timedelta
from typing import Any

from rig import MIB, Case, capstan, client, fetch, new_key, noise, s3, v4


def soon(**period: float) -> datetime:
    return datetime.now(UTC).replace(microsecond=0) + timedelta(**period)


class VersionedCase(Case):
    def set_status(self, status: str) -> None:
        s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": status})

    def ids(self, kind: str = "Versions") -> list[str]:
        pages = s3.get_paginator("list_object_versions").paginate(Bucket=self.bucket, MaxKeys=2)
        return [entry["VersionId"] for page in pages for entry in page.get(kind, [])]

    def put_in_parts(self, **options: Any) -> str:
        upload = {**self.at(), "UploadId": s3.create_multipart_upload(**self.at(), **options)["UploadId"]}
        part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=noise(MIB))["ETag"]}
        return str(s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})["VersionId"])


class Versioning(VersionedCase):
    def test_a_bucket_without_versioning_has_null_versions(self) -> None:
        self.assertNotIn("VersionId", self.put())
        self.assertNotIn("Status", s3.get_bucket_versioning(Bucket=self.bucket))
        self.assertEqual((self.ids(), self.get(VersionId="null")), (["null"], b"data"))
        self.refused("NoSuchVersion", self.get, VersionId="1" * 16)
        self.refused("InvalidArgument", self.get, VersionId="1")
        s3.delete_object(**self.at(), VersionId="1" * 16)
        self.assertEqual(self.keys(), ["a"])
        self.assertNotIn("DeleteMarker", s3.delete_object(**self.at(), VersionId="null"))
        self.assertEqual(self.ids(), [])

    def test_each_version_is_read_copied_and_removed_by_its_id(self) -> None:
        self.put(body=b"first", Metadata={"cut": "1"})
        self.set_status("Enabled")
        joined = self.put_in_parts()
        third = self.put(body=b"third")["VersionId"]
        self.assertEqual(self.ids(), [third, joined, "null"])
        self.assertEqual(self.get(VersionId=joined, Range="bytes=5-9"), noise(MIB)[5:10])
        head = s3.head_object(**self.at(), VersionId="null")
        self.assertEqual((head["VersionId"], head["Metadata"]), ("null", {"cut": "1"}))

        copied = s3.copy_object(**self.at(), CopySource={**self.at(), "VersionId": joined})
        self.assertEqual((copied["CopySourceVersionId"], self.get()), (joined, noise(MIB)))
        described = s3.copy_object(**self.at(), CopySource=self.at(), MetadataDirective="REPLACE", Metadata={"a": "b"})
        self.assertEqual(s3.head_object(**self.at(), VersionId=copied["VersionId"])["Metadata"], {})
        for newest in [described, copied]:
            s3.delete_object(**self.at(), VersionId=newest["VersionId"])
        self.assertEqual(self.get(), b"third")

    def test_a_delete_marker_hides_the_key(self) -> None:
        self.set_status("Enabled")
        kept = self.put()["VersionId"]
        marker = s3.delete_object(**self.at())["VersionId"]
        self.assertEqual((self.keys(), self.ids(), self.ids("DeleteMarkers")), ([], [kept], [marker]))
        for code, options in [("NoSuchKey", {}), ("MethodNotAllowed", {"VersionId": marker})]:
            headers = self.refused(code, self.get, **options)["ResponseMetadata"]["HTTPHeaders"]
            self.assertEqual((headers["x-amz-delete-marker"], headers["x-amz-version-id"]), ("true", marker))
        self.refused("InvalidRequest", s3.copy_object, **self.at("b"), CopySource={**self.at(), "VersionId": marker})
        self.refused("BucketNotEmpty", s3.delete_bucket, Bucket=self.bucket)

        targets = [{"Key": "a", "VersionId": marker}, {"Key": "absent"}, {"Key": "a", "VersionId": "?"}]
        answer = s3.delete_objects(Bucket=self.bucket, Delete={"Objects": targets})
        markers = [entry["DeleteMarkerVersionId"] for entry in answer["Deleted"]]
        self.assertEqual(markers, [marker, *self.ids("DeleteMarkers")])
        self.assertEqual(([error["Code"] for error in answer["Errors"]], self.get()), (["NoSuchVersion"], b"data"))

    def test_suspended_versioning_keeps_one_null_version(self) -> None:
        self.put()
        self.set_status("Enabled")
        kept = self.put()["VersionId"]
        self.set_status("Suspended")
        self.assertNotIn("VersionId", self.put(body=b"new"))
        self.assertEqual((self.ids(), self.get(VersionId="null")), (["null", kept], b"new"))
        s3.delete_object(**self.at())
        self.assertEqual((self.ids(), self.ids("DeleteMarkers")), ([kept], ["null"]))
        self.refused("MalformedXML", self.set_status, "Off")

    def test_versions_are_listed_by_folder(self) -> None:
        self.set_status("Enabled")
        for key in ["a b", "a b", "gone/1", "gone/2", "z"]:
            self.put(key)
        for key in ["gone/1", "gone/2"]:
            s3.delete_object(**self.at(key))
        pages = s3.get_paginator("list_object_versions").paginate(Bucket=self.bucket, Delimiter="/", MaxKeys=1)
        listed = pages.build_full_result()
        versions = [(entry["Key"], entry["IsLatest"]) for entry in listed["Versions"]]
        self.assertEqual(versions, [("a b", True), ("a b", False), ("z", True)])
        self.assertEqual(listed["CommonPrefixes"], [{"Prefix": "gone/"}])

    def test_an_old_version_is_never_public(self) -> None:
        capstan("bucket", "set", self.bucket, "--public", "--trash", "1d")
        old, new = self.put(body=b"old", ACL="public-read")["VersionId"], self.put()["VersionId"]
        self.assertEqual(fetch("GET", f"{self.url()}?versionId={new}").data, b"data")
        self.answered("AccessDenied", fetch("GET", f"{self.url()}?versionId={old}"))
        signed = v4.generate_presigned_url("get_object", {**self.at(), "VersionId": old})
        self.assertEqual(fetch("GET", signed).data, b"old")


class Locks(VersionedCase):
    def setUp(self) -> None:
        super().setUp()
        self.plain, self.bucket = self.bucket, f"{self.bucket}-locked"
        s3.create_bucket(Bucket=self.bucket, ObjectLockEnabledForBucket=True)

    def configure(self, bucket: str, **retention: Any) -> None:
        configuration = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": retention}}
        s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=configuration)

    def test_locks_need_a_bucket_that_has_them(self) -> None:
        self.refused("InvalidRequest", s3.put_object, Bucket=self.plain, Key="a", ObjectLockLegalHoldStatus="ON")
        self.refused("ObjectLockConfigurationNotFoundError", s3.get_object_lock_configuration, Bucket=self.plain)
        self.refused("InvalidBucketState", self.configure, self.plain, Mode="GOVERNANCE", Days=1)
        self.refused("InvalidBucketState", self.set_status, "Suspended")
        self.refused("InvalidRetentionPeriod", self.configure, self.bucket, Mode="GOVERNANCE", Days=0)
        self.refused("MalformedXML", self.configure, self.bucket, Mode="GOVERNANCE", Days=1, Years=1)
        self.refused("InvalidArgument", self.put, ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=soon(days=-1))

    def test_narrow_keys_cannot_lock_or_publish(self) -> None:
        uploader = client(new_key("--bucket", self.bucket, "--write-only"))
        self.refused("AccessDenied", uploader.put_object, **self.at(), ObjectLockLegalHoldStatus="ON")
        self.refused("AccessDenied", uploader.put_object, **self.at(), ACL="public-read")
        writer, enabled = client(new_key("--bucket", self.bucket)), {"ObjectLockEnabled": "Enabled"}
        configure = writer.put_object_lock_configuration
        self.refused("AccessDenied", configure, Bucket=self.bucket, ObjectLockConfiguration=enabled)
        self.assertIn("VersionId", uploader.put_object(**self.at()))

    def test_governance_yields_only_to_a_key_for_all_buckets_that_asks(self) -> None:
        self.configure(self.bucket, Mode="GOVERNANCE", Days=2)
        version = {**self.at(), "VersionId": self.put_in_parts()}
        until = s3.get_object_retention(**version)["Retention"]["RetainUntilDate"]
        self.assertLess(abs(until - soon(days=2)), timedelta(minutes=5))
        shorter = {"Mode": "GOVERNANCE", "RetainUntilDate": soon(days=1)}
        self.refused("AccessDenied", s3.put_object_retention, **version, Retention=shorter)
        s3.put_object_retention(**version, Retention=shorter, BypassGovernanceRetention=True)
        self.assertEqual(s3.head_object(**version)["ObjectLockRetainUntilDate"], shorter["RetainUntilDate"])
        self.refused("AccessDenied", s3.delete_object, **version)
        narrow = client(new_key("--bucket", self.bucket))
        self.refused("AccessDenied", narrow.delete_object, **version, BypassGovernanceRetention=True)
        s3.delete_object(**version, BypassGovernanceRetention=True)
        s3.delete_bucket(Bucket=self.bucket)

    def test_compliance_yields_only_to_time(self) -> None:
        long = self.put(ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=soon(days=1))["VersionId"]
        short = self.put(ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=(until := soon(seconds=4)))["VersionId"]
        while datetime.now(UTC) <= until:
            time.sleep(0.1)
        targets = {"Objects": [{"Key": "a", "VersionId": version} for version in [long, short]]}
        answer = s3.delete_objects(Bucket=self.bucket, Delete=targets, BypassGovernanceRetention=True)
        self.assertEqual(([error["Code"] for error in answer["Errors"]], self.ids()), (["AccessDenied"], [long]))
        self.refused("AccessDenied", s3.put_object_retention, **self.at(), Retention={}, BypassGovernanceRetention=True)

    def test_a_held_version_is_copied_to_bring_it_back(self) -> None:
        version = {**self.at(), "VersionId": self.put_in_parts(ObjectLockLegalHoldStatus="ON")}
        self.put()
        capstan("undelete", f"{self.bucket}/a")
        self.assertEqual((self.get(), len(self.ids())), (noise(MIB), 3))
        self.assertEqual(s3.get_object_legal_hold(**version)["LegalHold"], {"Status": "ON"})
        self.refused("AccessDenied", s3.delete_object, **version, BypassGovernanceRetention=True)
        s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
        s3.delete_object(**version)
