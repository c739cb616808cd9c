"""Steps for the tests of playing: `python -m films STEP FILE...`."""

import io
import sys
from pathlib import Path

from boto3.s3.transfer import TransferConfig

from rig import MIB, s3, v4


def upload(*names):
    s3.create_bucket(Bucket="films")
    for name in names:
        s3.upload_file(name, "films", name)
        print(v4.generate_presigned_url("get_object", {"Bucket": "films", "Key": name}))
    print(v4.generate_presigned_url("put_object", {"Bucket": "films", "Key": "new"}))


def download_when_full(name):
    assert s3.get_object(Bucket="films", Key=name)["Body"].read() == Path(name).read_bytes()
    assert s3.get_object(Bucket="films", Key=name, Range="bytes=1-")["Body"].read() == Path(name).read_bytes()[1:]
    for config in [TransferConfig(), TransferConfig(multipart_chunksize=2 * MIB)]:
        copy = io.BytesIO()
        s3.download_fileobj("films", name, copy, Config=config)
        assert copy.getvalue() == Path(name).read_bytes()


def download_in_turn(*names):
    """With room for one stream. The lease of each would shut out the next if it lingered."""
    for name in names * 3:
        assert s3.get_object(Bucket="films", Key=name)["Body"].read() == Path(name).read_bytes()


def replace_and_delete(name):
    film, at = Path(name).read_bytes(), {"Bucket": "films", "Key": name}
    slow = s3.get_object(**at)["Body"]
    start = slow.read(1024)
    s3.put_object(**at, Body=b"other")
    assert s3.get_object(**at)["Body"].read() == b"other"
    middle = slow.read(4 * MIB)
    s3.delete_object(**at)
    assert start + middle + slow.read() == film


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
