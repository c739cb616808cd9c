"""Writes an object to standard output, with a client that is generated from proto/ alone. See README.md."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import google_crc32c
import grpc
from capstan.v1 import blocks_pb2, blocks_pb2_grpc, catalogue_pb2, catalogue_pb2_grpc, common_pb2

Answer = TypeVar("Answer")

LEADER_TIMEOUT_SECONDS = 10
BLOCK_TIMEOUT_SECONDS = 60


class Unreadable(Exception):
    """The object cannot be read, and the message says why."""


class Cluster:
    def __init__(self, pem: Path, coordinators: list[str]) -> None:
        authority, key, certificate = ((pem / name).read_bytes() for name in ("ca.pem", "key.pem", "cert.pem"))
        self.credentials = grpc.ssl_channel_credentials(authority, key, certificate)
        self.coordinators = coordinators
        self.channels: dict[str, grpc.Channel] = {}

    def read(self, bucket: str, key: str) -> Iterator[bytes]:
        """Yields the object's blocks. Without a session, a version lasts for 30 s after it is replaced."""
        stat = catalogue_pb2.StatObjectRequest(bucket=bucket, key=key)
        found = self.ask_leader(lambda catalogue: catalogue.StatObject(stat, timeout=5))
        if not found.HasField("object"):
            raise Unreadable(f"there is no object {bucket}/{key}")
        rest = catalogue_pb2.GetMapRequest(version_id=found.object.version_id, permit=found.object.permit)
        while rest.skip_blocks < found.object.block_count:
            page = self.ask_leader(lambda catalogue: catalogue.GetMap(rest, timeout=5))
            addresses = {disk.disk_id: disk.address for disk in page.disks}
            for run in page.runs:
                for position in range(len(run.blocks)):
                    yield self.read_block(run, position, addresses)
                rest.skip_blocks += len(run.blocks)

    def read_block(self, run: catalogue_pb2.BlockRun, position: int, addresses: dict[int, str]) -> bytes:
        block, troubles = run.blocks[position], []
        request = blocks_pb2.ReadBlockRequest(
            block=common_pb2.BlockName(blob_id=run.blob_id, index=run.first_index + position),
            block_checksum=block.checksum,
            length=block.length,
            permit=run.permit,
        )
        for disk_id in block.disk_ids:
            request.disk_id = disk_id
            node = blocks_pb2_grpc.BlocksStub(self.channel(addresses[disk_id], "node.capstan"))
            try:
                answers = node.ReadBlock(request, timeout=BLOCK_TIMEOUT_SECONDS)
                data = b"".join(piece for answer in answers for piece in answer.data)
            except grpc.RpcError as error:
                troubles.append(f"disk {disk_id}: {error.details()}")
                continue
            if google_crc32c.value(data) == block.checksum:
                return data
            troubles.append(f"disk {disk_id}: the checksum is wrong")
        raise Unreadable(f"no copy of block {request.block.index} can be read ({'; '.join(troubles)})")

    def ask_leader(self, call: Callable[[catalogue_pb2_grpc.CatalogueStub], Answer]) -> Answer:
        """Tries the coordinators in turn, and at once any that another names as the leader."""
        deadline = time.monotonic() + LEADER_TIMEOUT_SECONDS
        while True:
            try:
                return call(catalogue_pb2_grpc.CatalogueStub(self.channel(self.coordinators[0], "coordinator.capstan")))
            except grpc.RpcError as error:
                may_pass = error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
                if not may_pass or time.monotonic() > deadline:
                    raise Unreadable(error.details()) from error
                self.coordinators.append(self.coordinators.pop(0))
                if leader := detail(error).leader_address:
                    self.coordinators = [leader, *(address for address in self.coordinators if address != leader)]
                time.sleep(0.1)

    def channel(self, address: str, server_name: str) -> grpc.Channel:
        """A server's certificate names its role, not its address."""
        if address not in self.channels:
            options = [("grpc.ssl_target_name_override", server_name), ("grpc.enable_http_proxy", 0)]
            self.channels[address] = grpc.secure_channel(address, self.credentials, options)
        return self.channels[address]


def detail(error: grpc.RpcError) -> common_pb2.ErrorDetail:
    for entry in error.trailing_metadata() or ():
        if entry.key == "capstan-error-bin" and isinstance(entry.value, bytes):
            return common_pb2.ErrorDetail.FromString(entry.value)
    return common_pb2.ErrorDetail()


def main() -> None:
    parser = argparse.ArgumentParser(description="Write an object to standard output.")
    parser.add_argument("pem", type=Path, help="the folder from `capstan credentials create --pem`")
    parser.add_argument("coordinators", help="HOST:PORT of one or more coordinators, with commas between")
    parser.add_argument("bucket")
    parser.add_argument("key")
    arguments = parser.parse_args()
    try:
        for block in Cluster(arguments.pem, arguments.coordinators.split(",")).read(arguments.bucket, arguments.key):
            sys.stdout.buffer.write(block)
    except (OSError, Unreadable) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
