"""Plain MP4 files whose frames are random bytes. They cost no encoding, and nothing here decodes them."""

import os
import random
import struct
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

# Half a second is one chunk of each track: 12 pictures, and 24 frames of sound at 49,152 samples a second.
CHUNKS_PER_SECOND, PICTURES, SOUNDS, SAMPLE_RATE = 2, 12, 24, 49_152
KEY_FRAME_STEP = 48
SOUND_SHARE = 0.016


def box(kind: bytes, *parts: bytes) -> bytes:
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def words(kind: bytes, *numbers: int) -> bytes:
    return box(kind, struct.pack(f">{len(numbers)}I", *numbers))


def picture_entry() -> bytes:
    fields = struct.pack(">6xH16xHH50x", 1, 1920, 1080)
    return box(b"avc3", fields, box(b"avcC", bytes([1, 0x64, 0, 0x28, 0xFF, 0xE0, 0])))


def sound_entry() -> bytes:
    config = ((2 << 35) | (15 << 31) | (SAMPLE_RATE << 7) | (2 << 3)).to_bytes(5)
    decoder = bytes([4, 20, 0x40, 0x15, *bytes(11), 5, 5]) + config
    esds = box(b"esds", bytes(4), bytes([3, 25, 0, 1, 0]), decoder)
    return box(b"mp4a", struct.pack(">6xH8xHH4xHH", 1, 2, 16, SAMPLE_RATE, 0), esds)


def track(number: int, is_picture: bool, sizes: Sequence[int], offsets: Sequence[int]) -> bytes:
    count = len(sizes)
    timescale, ticks, in_chunk = (24_000, 1000, PICTURES) if is_picture else (SAMPLE_RATE, 1024, SOUNDS)
    tables = [
        box(b"stsd", struct.pack(">II", 0, 1), picture_entry() if is_picture else sound_entry()),
        words(b"stts", 0, 1, count, ticks),
        words(b"stsc", 0, 1, 1, in_chunk, 1),
        words(b"stsz", 0, 0, count, *sizes),
        box(b"co64", struct.pack(f">II{len(offsets)}Q", 0, len(offsets), *offsets)),
    ]
    if is_picture:
        keys = range(1, count + 1, KEY_FRAME_STEP)
        tables.append(words(b"stss", 0, len(keys), *keys))
    handler = box(b"hdlr", bytes(8), b"vide" if is_picture else b"soun", bytes(13))
    media = box(b"mdia", words(b"mdhd", 0, 0, 0, timescale, 0, 0), handler, box(b"minf", box(b"stbl", *tables)))
    upright = (1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)
    return box(b"trak", words(b"tkhd", 3, 0, 0, number, *[0] * 6, *upright, 0, 0), media)


def write_mp4(path: Path, seconds: int, bytes_per_second: int) -> Path:
    """A film at a nearly steady rate, with a key frame every 2 s and its tables at the end."""
    dice, chunks = random.Random(0), seconds * CHUNKS_PER_SECOND

    def sizes(in_chunk: int, share: float) -> list[int]:
        mean = max(bytes_per_second * share / CHUNKS_PER_SECOND / in_chunk, 4)
        return dice.choices(range(round(mean * 0.97), round(mean * 1.03) + 1), k=chunks * in_chunk)

    pictures, sounds = sizes(PICTURES, 1 - SOUND_SHARE), sizes(SOUNDS, SOUND_SHARE)
    lengths = (
        sum(frames[chunk * count : (chunk + 1) * count])
        for chunk in range(chunks)
        for frames, count in ((pictures, PICTURES), (sounds, SOUNDS))
    )
    head = box(b"ftyp", b"isom", bytes(4))
    *offsets, end = accumulate(lengths, initial=len(head) + 16)
    data_bytes, piece = end - offsets[0], os.urandom(16 << 20)
    with path.open("wb") as file:
        file.write(head + struct.pack(">I4sQ", 1, b"mdat", 16 + data_bytes))
        file.writelines(piece[: data_bytes - at] for at in range(0, data_bytes, len(piece)))
        tracks = (track(1, True, pictures, offsets[::2]), track(2, False, sounds, offsets[1::2]))
        file.write(box(b"moov", words(b"mvhd", 0, 0, 0, 1, seconds, *[0] * 20), *tracks))
    return path
