"""Clients of the gateway that the test has started, and of nothing else."""

import contextlib
import http.client
import json
import os
import random
import secrets
import subprocess
import unittest
from urllib.parse import urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

MIB = 1 << 20
GATEWAY = os.environ["GATEWAY"]
NAMES = ["50%.mp4", "a#b", "a+b", "a b", "a?b", "a&b", "映画.mp4", "<b>x", "%2F", "a=b;c,d", "'\"", " edge "]
UNLIKE_FILES = ["../x", "a//b", "/a", "a/", "a/./b", "k" * 1024]


def capstan(*words):
    command = [os.environ["CAPSTAN"], *words, "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def new_key(*options):
    made = capstan("key", "create", f"key-{secrets.token_hex(4)}", *options)
    return made["access_key"], made["secret_key"]


KEY = new_key()
for name in list(os.environ):
    if name.upper().startswith(("AWS_", "RCLONE_")) or name.lower().endswith("_proxy"):
        del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL=GATEWAY,
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ACCESS_KEY_ID=KEY[0],
    AWS_SECRET_ACCESS_KEY=KEY[1],
)


def client(key=KEY, endpoint=GATEWAY, verify=None, **config):
    return boto3.client(
        "s3",
        endpoint_url=endpoint,
        aws_access_key_id=key[0],
        aws_secret_access_key=key[1],
        verify=verify,
        config=Config(retries={"total_max_attempts": 1}, **config),
    )


s3 = client()
v4 = client(signature_version="s3v4")


def noise(length):
    return random.Random(length).randbytes(length)


def fetch(method, url, headers=None, body=None):
    """A request as a browser or a player makes it. The response's `data` is its body."""
    assert url.startswith(GATEWAY + "/"), url
    with contextlib.closing(http.client.HTTPConnection(urlsplit(GATEWAY).netloc, timeout=120)) as connection:
        connection.request(method, url.removeprefix(GATEWAY), body, headers or {})
        response = connection.getresponse()
        response.data = response.read()
        return response


class Case(unittest.TestCase):
    """Has a private bucket of its own."""

    def setUp(self):
        self.bucket = f"b-{secrets.token_hex(4)}"
        s3.create_bucket(Bucket=self.bucket)

    def at(self, key="a"):
        return {"Bucket": self.bucket, "Key": key}

    def url(self, key="a"):
        return f"{GATEWAY}/{self.bucket}/{key}"

    def put(self, key="a", body=b"data", **options):
        return s3.put_object(**self.at(key), Body=body, **options)

    def get(self, key="a", **options):
        return s3.get_object(**self.at(key), **options)["Body"].read()

    def keys(self):
        return [entry["Key"] for entry in s3.list_objects_v2(Bucket=self.bucket).get("Contents", [])]

    def refused(self, code, call, *arguments, **options):
        with self.assertRaises(ClientError) as caught:
            call(*arguments, **options)
        self.assertEqual(caught.exception.response["Error"]["Code"], code, caught.exception)
        return caught.exception.response

    def answered(self, code, response):
        self.assertIn(f"<Code>{code}</Code>", response.data.decode())
        self.assertGreaterEqual(response.status, 400)
