"""The films that are packaged: every container and codec, and each way in which times can be awkward.

They last 12 s. Their pictures are tiny, and most are copied from a few that are encoded once.
"""

import subprocess
from dataclasses import dataclass
from pathlib import Path

PICTURE = "-f lavfi -i testsrc2=size=96x54:rate=24000/1001:duration=12"
# Noise makes every frame of sound unlike the others, so a frame that is out of place is noticed.
SOUND = "-f lavfi -i anoisesrc=seed=1:duration=12:sample_rate=48000"
AAC = "-c:a aac -aac_pns 0 -aac_coder fast -b:a 48k"
H264 = "-c:v libx264 -preset veryfast -g 24 -bf 3 -x264-params b-adapt=0:scenecut=0"
FRAGMENTED = "-movflags frag_keyframe+empty_moov+default_base_moof"
SUBTITLES = "1\n00:00:01,000 --> 00:00:02,500\n<i>Tom</i> & Jerry\n\n2\n00:00:09,000 --> 00:00:11,000\nGrüße\n"

SOURCES = {
    "h264.mp4": f"{PICTURE} {SOUND} {H264} {AAC} -ac 2",
    "hevc.mp4": f"{PICTURE} -c:v libx265 -preset ultrafast -x265-params keyint=30:log-level=none",
    "av1.mp4": f"{PICTURE} -c:v libaom-av1 -usage realtime -cpu-used 8 -g 48",
    "vp9.mp4": f"{PICTURE} -c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 48",
    "open.mp4": f"{PICTURE} {H264}:open-gop=1 -g 30",
    "variable.mp4": f"{PICTURE} -vf select=not(between(t\\,3\\,5))*lt(mod(n\\,7)\\,4) -fps_mode vfr {H264} -g 12",
    "mp3.mka": f"{SOUND} -c:a mp3 -ar 44100",
    "ac3.mka": f"{SOUND} -c:a ac3 -ac 6",
    "eac3.mka": f"{SOUND} -c:a eac3",
    "opus.mka": f"{SOUND} -c:a libopus -compression_level 0",
    "flac.mka": f"{SOUND} -c:a flac -sample_fmt s16",
    "dts.mka": f"{SOUND} -t 1 -c:a dca -strict experimental",
}


@dataclass
class Film:
    options: str
    # The file has frames before its edit list's start. They are decoded from the segments too, and take no time.
    hidden_frames: bool = False
    # The streams of the file that are carried.
    streams: str = "-map 0:v? -map 0:a?"


def copied(picture: str, *sounds: str, options: str = "") -> Film:
    inputs = " ".join(f"-i {name}" for name in (picture, *sounds))
    maps = "".join(f" -map {at}:a" for at in range(1, len(sounds) + 1))
    return Film(f"{inputs} -map 0:v{maps} -c copy -strict experimental {options}")


def late(picture_s: float, sound_s: float, sound: str = "h264.mp4") -> Film:
    return Film(f"-itsoffset {picture_s} -i h264.mp4 -itsoffset {sound_s} -i {sound} -map 0:v -map 1:a -c copy")


PLAIN = copied("h264.mp4", "h264.mp4")
SOUNDS = ("mp3.mka", "ac3.mka", "eac3.mka", "opus.mka")
FILMS = {
    "plain.mp4": PLAIN,
    "plain.mov": PLAIN,
    "plain.mkv": PLAIN,
    "plain.ts": PLAIN,
    "plain.m2ts": copied("h264.mp4", "ac3.mka", options="-mpegts_m2ts_mode 1"),
    "fragmented.mp4": copied("h264.mp4", "h264.mp4", options=FRAGMENTED),
    "fragments-after-tables.mp4": copied("h264.mp4", "h264.mp4", options="-movflags frag_keyframe"),
    "fragments-by-time.mp4": copied("h264.mp4", "h264.mp4", options="-movflags empty_moov -frag_duration 700000"),
    "negative-delays.mp4": copied("h264.mp4", "h264.mp4", options="-movflags negative_cts_offsets+faststart"),
    "sound-last.mp4": copied("h264.mp4", "h264.mp4", options="-chunk_duration 60000000 -max_interleave_delta 0"),
    "hevc-sounds.mp4": copied("hevc.mp4", *SOUNDS, "flac.mka"),
    "hevc-sounds.mkv": copied("hevc.mp4", *SOUNDS, "flac.mka"),
    "hevc-sounds.ts": copied("hevc.mp4", *SOUNDS),
    "av1-opus.webm": copied("av1.mp4", "opus.mka"),
    "av1-aac.mp4": copied("av1.mp4", "h264.mp4"),
    "vp9-opus.webm": copied("vp9.mp4", "opus.mka", options="-live 1"),
    "vp9-flac.mp4": copied("vp9.mp4", "flac.mka"),
    "open-gop.mkv": copied("open.mp4", "h264.mp4"),
    "open-gop.ts": copied("open.mp4", "h264.mp4"),
    "variable-rate.mp4": copied("variable.mp4", "h264.mp4"),
    "variable-rate.mkv": copied("variable.mp4", "h264.mp4"),
    "late-sound.mp4": late(0, 1.5),
    "late-sound.mkv": late(0, 5.5),
    "late-mp3.mkv": late(0, 1.5, "mp3.mka"),
    "late-opus.mkv": late(0, 1.5, "opus.mka"),
    "late-flac.mkv": late(0, 1.5, "flac.mka"),
    "late-picture.mp4": late(1.5, 0),
    "late-picture.ts": late(1.5, 0),
    "cut.mp4": Film("-ss 1.4 -i h264.mp4 -c copy", hidden_frames=True),
    "wrapping.ts": copied("h264.mp4", "h264.mp4", options="-output_ts_offset 95438"),
    "turned.mp4": copied("h264.mp4", "h264.mp4", options="-metadata:s:v rotate=90 -aspect 8:3"),
    "wide-pixels.mkv": copied("h264.mp4", "h264.mp4", options="-aspect 8:3"),
    "with-dts.mkv": Film(copied("h264.mp4", "dts.mka", "h264.mp4").options, streams="-map 0:v -map 0:a:1"),
    "sound.m4a": Film("-i h264.mp4 -vn -c copy"),
    "sounds.mka": Film("-i opus.mka -i flac.mka -map 0 -map 1 -c copy"),
}
SUBTITLED = {
    "timed-text.mp4": "-c:s mov_text",
    "styled.mkv": "-c:s ass",
}


def ffmpeg(line: str, is_strict: bool = False) -> str:
    """Runs ffmpeg, which must succeed and if `is_strict` report no error either, and returns its output."""
    command = ["ffmpeg", "-nostdin", "-loglevel", "error", "-y", *line.split()]
    ended = subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)
    assert ended.returncode == 0 and not (is_strict and ended.stderr), f"ffmpeg {line}: {ended.stderr}"
    return ended.stdout


def make(name: str, options: str) -> None:
    if not Path(name).exists():
        ffmpeg(f"{options} {name}")
