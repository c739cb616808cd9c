"""Stores each film, and checks that ffmpeg decodes from its HLS and its DASH what it decodes from the file.

Run it in an empty folder, where `capstan` can find its cluster: main.py CAPSTAN BUCKET_URL [PATTERN...]
"""

import json
import re
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatch
from fractions import Fraction
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

from films import FILMS, SOURCES, SUBTITLED, SUBTITLES, ffmpeg, make

CAPSTAN, BUCKET_URL, *PATTERNS = sys.argv[1:]
# Matroska rounds its times to a millisecond.
TOLERANCE_S = 0.003
FRAME_S = 1001 / 24000
SEEK_S = 7.3


@dataclass
class Stream:
    is_picture: bool
    # The size and the shape of the pixels, or the rate and the channels.
    shape: list[str]
    hashes: list[str]
    times: list[float]


def decode(options: str, is_strict: bool = False) -> list[Stream]:
    """The frames of each stream, the picture's first."""
    text = ffmpeg(f"-copyts {options} -fps_mode passthrough -enc_time_base:v 1:90000 -f framemd5 -", is_strict)
    streams = []
    for number, unit in re.findall(r"^#tb (\d+): (.*)", text, re.MULTILINE):
        rows = [line.replace(" ", "").split(",") for line in text.splitlines() if line.startswith(f"{number},")]
        shape = re.findall(rf"^#(?:dimensions|sar|sample_rate|channel_layout_name) {number}: (.*)", text, re.MULTILINE)
        shape = [part.replace("0/1", "1/1") for part in shape]
        times = [float(int(row[2]) * Fraction(unit)) for row in rows]
        streams.append(Stream(f"#media_type {number}: video" in text, shape, [row[5] for row in rows], times))
    return streams


def offset_s(stored: Stream, made: Stream, hidden_frames: bool) -> float:
    """Checks that a stream has the file's frames at the file's pace, and returns how much later they come."""
    assert stored.is_picture or made.shape == stored.shape, f"{made.shape} should be {stored.shape}"
    # The first and last frames of sound are trimmed differently.
    wanted = slice(None) if stored.is_picture else slice(3, -2)
    hashes, times = stored.hashes[wanted], stored.times[wanted]
    assert len(hashes) > 100 and hashes[0] in made.hashes, "the first frame is missing"
    first = made.hashes.index(hashes[0])
    assert made.hashes[first : first + len(hashes)] == hashes, f"the frames of {stored.shape} differ"
    if stored.is_picture:
        assert len(made.hashes) - first == len(hashes) and (first > 0) == hidden_frames, f"{first} frames came first"
        assert made.times[first] - made.times[0] < FRAME_S, f"hidden frames are shown: {made.times[: first + 1]}"
    offsets = [later - time for time, later in zip(times, made.times[first:], strict=False)]
    assert max(offsets) - min(offsets) < TOLERANCE_S, f"the times stray from {min(offsets)} to {max(offsets)}"
    return offsets[0]


def store(name: str) -> str:
    subprocess.run([CAPSTAN, "put", name, "media"], check=True, capture_output=True)
    return f"{BUCKET_URL.replace('/media', '/_hls/media')}/{name}"


def text_of(url: str) -> str:
    return urlopen(url, timeout=60).read().decode()


def seek_in_hls(url: str, name: str) -> Stream:
    """Decodes the picture from the segment that the playlist has at `SEEK_S`. Before 6.1, ffmpeg cannot seek in any HLS
    of fragmented MP4, and it never passes on that container's shape of pixels."""
    variant = next(line for line in text_of(f"{url}/index.m3u8").splitlines() if not line.startswith("#"))
    playlist, end_s = text_of(f"{url}/{variant}"), 0.0
    parts = re.findall(r'#EXT-X-MAP:URI="(.*)"', playlist)
    for seconds, segment in re.findall(r"#EXTINF:(.*),\n(.*)", playlist):
        end_s += float(seconds)
        parts += [segment] * (end_s > SEEK_S)
    Path(f"{name}.rest").write_bytes(b"".join(urlopen(f"{url}/{part}", timeout=60).read() for part in parts))
    return decode(f"-i {name}.rest")[0]


def check_padding(url: str, stored: list[Stream]) -> None:
    """A browser gets tracks that all start together, and the file's frames are still in step in them."""
    made = decode(f"-user_agent browser -i {url}/index.m3u8 -map 0", is_strict=True)
    assert abs(made[0].times[0] - made[1].times[0]) < FRAME_S, f"they start at {[it.times[0] for it in made]}"
    offsets = [it.times[it.hashes.index(own.hashes[9])] - own.times[9] for own, it in zip(stored, made, strict=True)]
    assert max(offsets) - min(offsets) < TOLERANCE_S, f"the padded streams are out of step: {offsets}"


def check_film(name: str) -> None:
    film = FILMS[name]
    make(name, film.options)
    url, stored = store(name), decode(f"-i {name} {film.streams}")
    from_hls = decode(f"-i {url}/index.m3u8 -map 0:v? -map 0:a?", is_strict=True)
    # ffmpeg ends all the streams of DASH when the first one ends, so each is decoded by itself.
    from_dash = [decode(f"-i {url}/index.mpd -map 0:{number}")[0] for number in range(len(stored))]
    for made in (from_hls, from_dash):
        offsets = [offset_s(*pair, film.hidden_frames) for pair in zip(stored, made, strict=True)]
        # An edit may begin within a frame, and from a file ffmpeg then shows the next frame early.
        tolerance = FRAME_S if film.hidden_frames else TOLERANCE_S
        assert max(offsets) - min(offsets) < tolerance, f"the streams are out of step: {offsets}"
    if name.startswith("late"):
        check_padding(url, stored)
    if (picture := stored[0]).is_picture:
        start = min(stream.times[0] for stream in stored)
        least = sum(time >= start + SEEK_S for time in picture.times) - 2
        rest = seek_in_hls(url, name)
        assert rest.shape == picture.shape, f"{rest.shape} should be {picture.shape}"
        for kind, sought in [("HLS", rest), ("DASH", decode(f"-ss {SEEK_S} -i {url}/index.mpd -map 0:v")[0])]:
            count = len(sought.hashes)
            assert least <= count < least + 64, f"a seek in {kind} gave {count} frames, and not {least}"
            assert sought.hashes == picture.hashes[-count:], f"the frames after a seek in {kind} differ"


def check_subtitles(name: str) -> None:
    sidecar = Path(name).with_suffix(".fr.srt")
    sidecar.write_text(SUBTITLES.replace("Grüße", "Déjà vu, où êtes-vous allé cet été ?"), encoding="cp1252")
    make(name, f"-i h264.mp4 -i own.srt -map 0 -map 1 -c copy {SUBTITLED[name]} -metadata:s:s language=ger")
    url = store(name)
    store(str(sidecar))
    listed = json.load(urlopen(f"{url}/tracks.json"))["subtitles"]
    assert [track["language"] for track in listed] == ["de", "fr"], listed
    picture_start = decode(f"-i {url}/index.m3u8 -map 0:v -frames:v 1")[0].times[0]
    for number, last_words in enumerate(["Grüße", "cet été ?"]):
        whole = text_of(f"{url}/{listed[number]['url']}")
        played = ffmpeg(f"-copyts -strict experimental -i {url}/index.m3u8 -map 0:s:{number} -c copy -f webvtt -")
        for text, start in [(whole, 0), (played, picture_start)]:
            times = [float(seconds) - start for seconds in re.findall(r"00:(\d\d\.\d+)\s", text)]
            assert all(abs(a - b) < 0.03 for a, b in zip(times, [1, 2.5, 9, 11], strict=True)), text
            assert "Tom" in text and text.rstrip().endswith(last_words), text


def check_refusal(name: str) -> None:
    options, named = REFUSED[name]
    make(name, options)
    url = store(name)
    try:
        urlopen(f"{url}/index.m3u8")
    except HTTPError as refusal:
        assert refusal.code == 415 and named in refusal.read().decode()
        tracks = json.load(urlopen(f"{url}/tracks.json"))
        assert named in (tracks["error"] or tracks["left_out"])
        assert tracks["error"] or urlopen(f"{url}/index.m3u8?sound=optional").status == 200
    else:
        raise AssertionError("it was not refused")


REFUSED = {
    "mpeg2.ts": ("-i h264.mp4 -t 1 -c:v mpeg2video -c:a copy", "mpeg2video"),
    "prores.mov": ("-i h264.mp4 -t 1 -c:v prores -c:a copy", "prores"),
    "only-dts.mkv": ("-i dts.mka -c copy", "dts"),
    "picture-and-dts.mkv": ("-i h264.mp4 -i dts.mka -map 0:v -map 1 -c copy", "dts"),
    "old.avi": ("-i h264.mp4 -t 1 -an -c:v mpeg4", "avi"),
}
CHECKS = (
    dict.fromkeys(FILMS, check_film) | dict.fromkeys(SUBTITLED, check_subtitles) | dict.fromkeys(REFUSED, check_refusal)
)


def passes(name: str) -> bool:
    try:
        CHECKS[name](name)
    except Exception:  # noqa: BLE001
        print(f"FAILED {name}: {traceback.format_exc(limit=-1)}", file=sys.stderr, flush=True)
        return False
    return True


def main() -> None:
    Path("own.srt").write_text(SUBTITLES, encoding="utf-8")
    names = [name for name in CHECKS if any(fnmatch(name, pattern) for pattern in PATTERNS or ["*"])]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(make, SOURCES, SOURCES.values()))
        failed = [name for name, passed in zip(names, pool.map(passes, names), strict=True) if not passed]
    if failed or not names:
        sys.exit(f"failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
