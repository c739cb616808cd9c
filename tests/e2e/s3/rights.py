"""Keys that are limited to a prefix or to writing, and policies that make a prefix public."""

import base64
import json
import re
from pathlib import Path
from typing import Any

from botocore import UNSIGNED

from rig import GATEWAY, Case, capstan, client, fetch, new_key, s3
from tools import run
from uploads import post

SUBTITLES = b"1\n00:00:00,100 --> 00:00:01,000\nHello\n"


def dav(method: str, path: str, key: tuple[str, str]) -> tuple[int, list[str]]:
    """The status, and the last part of each name that the answer lists after the resource's own."""
    headers = {"Depth": "1", "Authorization": "Basic " + base64.b64encode(":".join(key).encode()).decode()}
    answer = fetch(method, f"{GATEWAY}/_dav/{path}", headers)
    return answer.status, re.findall(r"([^/<>]+)/?</\w+:href>", answer.data.decode())[1:]


class NarrowKeys(Case):
    def setUp(self) -> None:
        super().setUp()
        self.stored = ["cams/1/a", "cams/10/a", "cams/2/a", "top"]
        for key in self.stored:
            self.put(key)

    def test_a_key_with_a_prefix_has_its_own_objects_and_no_others(self) -> None:
        own = client(new_key("--bucket", self.bucket, "--prefix", "cams/1/"))
        own.copy_object(**self.at("cams/1/b"), CopySource=self.at("cams/1/a"))
        self.assertEqual(own.get_object(**self.at("cams/1/b"))["Body"].read(), b"data")
        self.assertEqual(own.list_objects_v2(Bucket=self.bucket, Prefix="cams/1/", StartAfter="a")["KeyCount"], 2)
        own.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": "cams/1/b"}]})
        own.head_bucket(Bucket=self.bucket)

        mine = self.at("cams/1/c")
        part = {**mine, "PartNumber": 1, "UploadId": own.create_multipart_upload(**mine)["UploadId"]}
        for key in ["cams/10/a", "cams/absent"]:
            self.refused("AccessDenied", own.copy_object, **mine, CopySource=self.at(key))
            self.refused("AccessDenied", own.upload_part_copy, **part, CopySource=self.at(key))
            self.refused("AccessDenied", own.copy_object, **self.at(key), CopySource=self.at("cams/1/a"))
            both = {"Objects": [{"Key": "cams/1/a"}, {"Key": key}]}
            self.refused("AccessDenied", own.delete_objects, Bucket=self.bucket, Delete=both)
            self.answered("AccessDenied", fetch("GET", own.generate_presigned_url("get_object", self.at(key))))
            self.answered("AccessDenied", post(own.generate_presigned_post(self.bucket, key)))
        foreign = s3.create_multipart_upload(**self.at("top"))["UploadId"]
        self.refused("NoSuchUpload", own.upload_part, **part | {"UploadId": foreign}, Body=b"x")
        self.refused("NoSuchUpload", own.list_parts, **mine, UploadId=foreign)
        self.refused("AccessDenied", own.list_objects_v2, Bucket=self.bucket, Prefix="cams/1")
        self.assertEqual(self.keys(), self.stored)

    def test_a_write_only_key_uploads_and_learns_nothing(self) -> None:
        own = client(new_key("--write-only"))
        own.put_object(**self.at("put"), Body=b"x")
        self.assertEqual(post(own.generate_presigned_post(self.bucket, "form")).status, 204)
        upload = {**self.at("parts"), "UploadId": own.create_multipart_upload(**self.at("parts"))["UploadId"]}
        own.upload_part(**upload, PartNumber=1, Body=b"x")
        parts = [{"PartNumber": 1, "ETag": part["ETag"]} for part in own.list_parts(**upload)["Parts"]]
        own.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        self.refused("AccessDenied", own.copy_object, **self.at("b"), CopySource=self.at("top"), ACL="public-read")
        self.refused("AccessDenied", own.create_bucket, Bucket="another")
        self.assertEqual(self.keys(), sorted([*self.stored, "form", "parts", "put"]))

    def test_no_operation_in_s3s_model_gets_round_a_limit(self) -> None:
        """This tries whatever boto3 knows, so it also covers the operations that are added later."""
        harmless = {"ListBuckets", "HeadBucket", "GetBucketLocation", "CreateBucket"}
        uploads = {"PutObject", "CreateMultipartUpload", "UploadPart", "ListParts"}
        uploads |= {"CompleteMultipartUpload", "AbortMultipartUpload"}
        # boto3 sends these to other hosts, or refuses to send them.
        elsewhere = {"ListDirectoryBuckets", "WriteGetObjectResponse", "CreateSession"}
        values = self.at("top") | {"CopySource": self.at("cams/2/a"), "ObjectAttributes": ["ETag"]}
        values |= {"Delete": {"Objects": [{"Key": "top"}]}}
        blanks = {"string": "1", "integer": 1, "structure": {}, "list": [], "blob": b""}
        for limit, allowed in [(["--prefix", "cams/1/"], harmless), (["--write-only"], harmless | uploads)]:
            own = client(new_key(*limit), parameter_validation=False)
            for method, name in own.meta.method_to_api_mapping.items():
                if name in allowed | elsewhere:
                    continue
                shape = own.meta.service_model.operation_model(name).input_shape
                given = {it: values.get(it, blanks.get(shape.members[it].type_name)) for it in shape.required_members}
                with (
                    self.subTest(limit=limit, name=name),
                    self.assertRaisesRegex(Exception, r"\((AccessDenied|403|NotImplemented)\)"),
                ):
                    getattr(own, method)(**given)
        self.assertEqual(self.keys(), self.stored)

    def test_rclone_works_within_a_limit(self) -> None:
        def rclone(key: tuple[str, str], *words: str) -> str:
            options = ["--s3-provider=Other", f"--s3-endpoint={GATEWAY}", "--retries=1", "--low-level-retries=1"]
            return run("rclone", *words, *options, RCLONE_S3_ACCESS_KEY_ID=key[0], RCLONE_S3_SECRET_ACCESS_KEY=key[1])

        folder, blind = f":s3:{self.bucket}/cams/1", ["--no-check-dest", "--s3-no-head", "--s3-no-head-object"]
        rclone(new_key("--prefix", "cams/1/", "--write-only"), "copy", "film.mp4", folder, *blind)
        rclone(new_key("--prefix", "cams/1/"), "move", folder, self.bucket)
        self.assertEqual(sorted(path.name for path in Path(self.bucket).iterdir()), ["a", "film.mp4"])
        self.assertEqual(self.keys(), self.stored[1:])
        rclone(new_key("--prefix", "cams/1/"), "copy", "film.mp4", folder)
        self.assertIn("cams/1/film.mp4", self.keys())

    def test_webdav_shows_only_the_way_to_the_prefix(self) -> None:
        key = new_key("--bucket", self.bucket, "--prefix", "cams/1/")
        for path, names in [("", ["cams"]), ("cams", ["1"]), ("cams/1/", ["a"])]:
            self.assertEqual(dav("PROPFIND", f"{self.bucket}/{path}", key), (207, names))
        self.assertEqual(dav("PROPFIND", "", key), (207, [self.bucket]))
        statuses = [
            dav(method, f"{self.bucket}/{path}", key)[0] for path in self.stored for method in ["GET", "PROPFIND"]
        ]
        self.assertEqual(statuses, [200, 207] + [403] * 6)
        self.assertEqual(dav("PROPFIND", f"{self.bucket}/cams/2/", key)[0], 403)
        self.assertEqual(dav("PROPFIND", f"{self.bucket}/cams/", new_key("--prefix", "cams/1")), (207, ["1", "10"]))
        writer = new_key("--write-only")
        self.assertEqual(
            [dav("GET", f"{self.bucket}/top", writer)[0], dav("PROPFIND", self.bucket, writer)[0]], [403] * 2
        )


class Policies(Case):
    def policy(self, prefix: str = "open/", **changes: Any) -> str:
        resource = f"arn:aws:s3:::{self.bucket}/{prefix}*"
        statement = {"Effect": "Allow", "Principal": "*", "Action": ["s3:GetObject"], "Resource": resource}
        return json.dumps({"Version": "2012-10-17", "Statement": [statement | changes]})

    def test_a_prefix_is_public_at_every_entrance_until_the_policy_goes(self) -> None:
        def statuses(key: str) -> list[int]:
            ways = [f"{self.bucket}/{key}", f"_dav/{self.bucket}/{key}"]
            ways += [url.removeprefix(GATEWAY + "/").replace("open/a.mp4", key) for url in [playlist, page]]
            return [fetch("GET", f"{GATEWAY}/{way}").status for way in ways]

        for key in ["open/a.mp4", "opener.mp4"]:
            self.put(key, Path("film.mp4").read_bytes())
        self.put("open/a.de.srt", SUBTITLES)
        s3.put_bucket_policy(Bucket=self.bucket, Policy=self.policy())
        self.assertEqual(s3.get_bucket_policy(Bucket=self.bucket)["Policy"], self.policy())
        self.assertTrue(s3.get_bucket_policy_status(Bucket=self.bucket)["PolicyStatus"]["IsPublic"])
        listed = {bucket["name"]: bucket["public_prefixes"] for bucket in capstan("bucket", "ls")}
        self.assertEqual(listed[self.bucket], ["open/"])
        playlist, page = [capstan("url", f"{self.bucket}/open/a.mp4", form)["url"] for form in ["--hls", "--page"]]
        self.assertEqual(statuses("open/a.mp4"), [200] * 4)
        self.assertEqual(statuses("opener.mp4"), [401] * 4)
        self.assertEqual([fetch("GET", self.url(key)).status for key in ["open/absent", "absent"]], [404, 401])
        self.assertEqual(fetch("PROPFIND", f"{GATEWAY}/_dav/{self.bucket}/open/", {"Depth": "1"}).status, 401)
        self.answered("AccessDenied", fetch("PUT", self.url("open/b")))
        self.assertIn(b"SUBTITLES", fetch("GET", playlist).data)

        s3.put_bucket_policy(Bucket=self.bucket, Policy=self.policy("open/a.mp4"))
        private = fetch("GET", playlist)
        self.assertTrue(private.status == 200 and b"SUBTITLES" not in private.data, private.data)
        s3.delete_bucket_policy(Bucket=self.bucket)
        self.assertEqual(statuses("open/a.mp4"), [401] * 4)

    def test_old_versions_need_a_key_that_reaches_them(self) -> None:
        s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        s3.put_bucket_policy(Bucket=self.bucket, Policy=self.policy())
        old = {**self.at("open/a"), "VersionId": self.put("open/a", b"withdrawn")["VersionId"]}
        self.put("open/a")
        own, other = client(new_key("--prefix", "open/")), client(new_key("--prefix", "other/"))
        self.assertEqual(own.get_object(**old)["Body"].read(), b"withdrawn")
        self.assertEqual(len(own.list_object_versions(Bucket=self.bucket, Prefix="open/")["Versions"]), 2)
        self.refused("AccessDenied", client(signature_version=UNSIGNED).get_object, **old)
        self.refused("AccessDenied", other.get_object, **old)
        self.refused("AccessDenied", other.copy_object, **self.at("other/a"), CopySource=old)

    def test_any_other_policy_is_refused_by_name(self) -> None:
        for named, policy in [
            ("Deny", self.policy(Effect="Deny")),
            ("Condition", self.policy(Condition={"Bool": {"aws:SecureTransport": "true"}})),
            ("NotResource", self.policy(NotResource="a")),
            ("s3:ListBucket", self.policy(Action=["s3:GetObject", "s3:ListBucket"])),
            ("somebody", self.policy(Principal={"AWS": "somebody"})),
            ("*.mp4", self.policy("*.mp4")),
        ]:
            refusal = self.refused("NotImplemented", s3.put_bucket_policy, Bucket=self.bucket, Policy=policy)
            self.assertIn(named, refusal["Error"]["Message"])
        for policy in ["{", "{}", self.policy(Resource="arn:aws:s3:::other/*"), self.policy(Sid="a" * 30_000)]:
            self.refused("MalformedPolicy", s3.put_bucket_policy, Bucket=self.bucket, Policy=policy)
        self.refused("NoSuchBucketPolicy", s3.get_bucket_policy, Bucket=self.bucket)
