"""The folder `folder`, which has two films in it, goes up and comes back by each tool."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from rig import GATEWAY, KEY, NAMES, Case, capstan, client, fetch, new_key, s3
from tls import Front

FOLDER = Path("folder")


def setUpModule():
    (FOLDER / "sub folder").mkdir()
    (FOLDER / "empty").touch()
    for name in NAMES:
        (FOLDER / "sub folder" / name).write_text(name, encoding="utf-8")


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def run(tool, *words, **environment):
    command = [shutil.which(tool, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"), *words]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


class Tools(Case):
    @classmethod
    def setUpClass(cls):
        cls.front = Front()

    def expect_round_trip(self):
        self.assertTrue(contents(self.bucket) == contents(FOLDER))
        self.assertEqual(self.keys(), sorted(contents(FOLDER)))
        for name, is_multipart in [("long.mp4", True), ("short.mkv", False)]:
            stored = capstan("stat", f"{self.bucket}/{name}")
            self.assertTrue(stored["bits_per_second"] and ("-" in stored["etag"]) == is_multipart, stored)

    def test_boto3_over_https(self):
        secure, before = client(endpoint=self.front.url, verify=self.front.certificate), self.front.framed_requests
        for name in contents(FOLDER):
            secure.upload_file(FOLDER / name, self.bucket, name, {"ACL": "private"})
            Path(self.bucket, name).parent.mkdir(parents=True, exist_ok=True)
            secure.download_file(self.bucket, name, Path(self.bucket, name))
        self.assertGreaterEqual(self.front.framed_requests - before, len(NAMES))
        self.expect_round_trip()

    def test_aws_cli(self):
        secure, before = (
            ["--endpoint-url", self.front.url, "--ca-bundle", self.front.certificate],
            self.front.framed_requests,
        )
        run("aws", "s3", "sync", FOLDER, "s3://media/aws", "--acl", "public-read", *secure)
        self.assertGreaterEqual(self.front.framed_requests - before, len(NAMES))
        run("aws", "s3", "mv", "--recursive", "s3://media/aws", f"s3://{self.bucket}", "--endpoint-url", GATEWAY)
        run("aws", "s3", "sync", f"s3://{self.bucket}", self.bucket, "--endpoint-url", GATEWAY)
        self.expect_round_trip()
        self.assertEqual(s3.list_objects_v2(Bucket="media")["KeyCount"], 0)

    def test_rclone(self):
        def rclone(*words, key=KEY):
            remote = {
                "TYPE": "s3",
                "PROVIDER": "Other",
                "ENDPOINT": GATEWAY,
                "ACCESS_KEY_ID": key[0],
                "SECRET_ACCESS_KEY": key[1],
            }
            options = ["--s3-upload-cutoff=8M", "--retries=1", "--low-level-retries=1", "--verbose"]
            return run("rclone", *words, *options, **{f"RCLONE_CONFIG_C_{name}": remote[name] for name in remote})

        remote = f"c:{self.bucket}"
        self.put("stale")
        rclone("sync", FOLDER, remote, key=new_key("--bucket", self.bucket))
        checked = rclone("check", FOLDER, remote)
        self.assertTrue("0 differences" in checked and "could not be checked" not in checked, checked)
        self.assertIn("nothing to transfer", rclone("sync", FOLDER, remote))
        rclone("sync", remote, self.bucket)
        self.expect_round_trip()
        # The new name is found before it exists, which must not make the tool drop the only copy.
        self.put("Ame\u0301lie")
        rclone("moveto", f"{remote}/Ame\u0301lie", f"{remote}/Am\u00e9lie")
        self.assertIn("Am\u00e9lie", self.keys())
        # rclone renames by copying, whole or in parts, and neither way may fall back to the bucket's copies.
        capstan("copies", f"{self.bucket}/long.mp4", "3")
        rclone("moveto", f"{remote}/long.mp4", f"{remote}/whole.mp4")
        rclone("moveto", f"{remote}/whole.mp4", f"{remote}/parts.mp4", "--s3-copy-cutoff=5M")
        moved = capstan("stat", f"{self.bucket}/parts.mp4")
        self.assertTrue(moved["copies"] == 3 and "-" in moved["etag"], moved)
        rclone("touch", f"{remote}/short.mkv")
        rclone("purge", remote)
        self.refused("404", s3.head_bucket, Bucket=self.bucket)

    def test_s3cmd_with_its_default_region(self) -> None:
        host = GATEWAY.removeprefix("http://")
        settings = {
            "access_key": KEY[0],
            "secret_key": KEY[1],
            "host_base": host,
            "host_bucket": host,
            "use_https": False,
        }
        Path("s3cfg").write_text("[default]\n" + "".join(f"{name} = {value}\n" for name, value in settings.items()))

        def s3cmd(*words: str | Path) -> str:
            return run("s3cmd", "--config=s3cfg", "--multipart-chunk-size-mb=8", *words)

        remote, other = f"s3://{self.bucket}", f"s3://{self.bucket}-other"
        s3cmd("mb", other)
        self.assertIn(other, s3cmd("ls"))
        s3cmd("sync", f"{FOLDER}/", f"{remote}/")
        self.assertNotIn("upload:", s3cmd("sync", f"{FOLDER}/", f"{remote}/"))
        Path(self.bucket).mkdir()
        s3cmd("sync", f"{remote}/", f"{self.bucket}/")
        self.expect_round_trip()

        s3cmd("cp", f"{remote}/long.mp4", f"{other}/a.mp4")
        s3cmd("mv", f"{other}/a.mp4", f"{other}/b.mp4")
        s3cmd("modify", "--add-header=x-amz-meta-title:Amélie", f"{other}/b.mp4")
        self.assertIn("x-amz-meta-title", s3cmd("info", f"{other}/b.mp4", other))
        self.assertEqual(fetch("HEAD", f"{GATEWAY}/{self.bucket}-other/b.mp4").status, 401)
        self.assertEqual(fetch("GET", s3cmd("signurl", f"{remote}/empty", "+60").strip()).status, 200)
        Path("s3cfg").write_text(Path("s3cfg").read_text() + "signature_v2 = True\n")
        self.assertIn("b.mp4", s3cmd("ls", other))
        s3cmd("setacl", "--acl-public", f"{other}/b.mp4")
        self.assertEqual(fetch("HEAD", f"{GATEWAY}/{self.bucket}-other/b.mp4").status, 200)
        s3cmd("rb", "--recursive", "--force", other)
        self.refused("404", s3.head_bucket, Bucket=f"{self.bucket}-other")
