"""Makes the films that all cases share. Their pictures are tiny and padded, so they cost almost nothing to code."""

import random
import subprocess
from pathlib import Path

# Where a case finds them, from its own folder.
FOLDER = Path("../films")
SECONDS = 400
SEGMENT_SECONDS = 4
# A rival needs less room than a player, so it fits wherever a player's place has come free.
RIVAL_BITS_PER_SECOND = 600_000
DUBBED_SECONDS = 200
LANGUAGES = list(enumerate([("English", "eng"), ("Deutsch", "ger")]))
TONES = {"English": 440, "Deutsch": 1320}
MASTER_PLAYLIST = """#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="sound",NAME="main",DEFAULT=YES,URI="audio.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=1100000,RESOLUTION=96x54,CODECS="avc1.42c014,mp4a.40.2",AUDIO="sound"
high.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=900000,RESOLUTION=64x36,CODECS="avc1.42c014,mp4a.40.2",AUDIO="sound"
low.m3u8
"""


def subtitles(text: str) -> str:
    """SubRip with a cue for every other second, whose number takes the place of `{}`."""

    def cue(second: int) -> str:
        start, end = (f"00:{time // 60:02}:{time % 60:02},000" for time in (second, second + 2))
        return f"{second // 2 + 1}\n{start} --> {end}\n{text.replace('{}', str(second))}\n\n"

    return "".join(map(cue, range(0, DUBBED_SECONDS, 2)))


def make(folder: Path) -> None:
    def ffmpeg(line: str) -> None:
        subprocess.run(["ffmpeg", "-nostdin", "-loglevel", "error", *line.split()], cwd=folder, check=True)

    for name in ["mpegts", "fmp4", "dash", "live"]:
        (folder / name).mkdir(parents=True)
    for name, size, rate in [("film", "96x54", "1000k"), ("low", "64x36", "800k")]:
        ffmpeg(
            f"-f lavfi -i testsrc2=size={size}:rate=10 -f lavfi -i anullsrc=r=8000:cl=mono -t {SECONDS} "
            f"-c:v libx264 -preset ultrafast -g 20 -b:v {rate} -minrate {rate} -maxrate {rate} -bufsize 200k "
            f"-x264-params nal-hrd=cbr -c:a aac -b:a 8k {name}.mp4"
        )
    hls = f"-c copy -f hls -hls_time {SEGMENT_SECONDS} -hls_playlist_type vod"
    ffmpeg(f"-i film.mp4 -t 200 {hls} -hls_segment_filename live/%d.ts live/all.m3u8")
    ffmpeg(f"-i film.mp4 -c copy -f dash -seg_duration {SEGMENT_SECONDS} dash/index.mpd")
    for kind in ["mpegts", "fmp4"]:
        (folder / kind / "index.m3u8").write_text(MASTER_PLAYLIST)
        for name, source, stream in [("high", "film", "v"), ("low", "low", "v"), ("audio", "film", "a")]:
            segments = f"-hls_segment_type {kind} -hls_fmp4_init_filename {name}-init.mp4"
            ffmpeg(f"-i {source}.mp4 -map 0:{stream} {hls} {segments} {kind}/{name}.m3u8")
    # Each language's sound is a tone of its own, by which a test can tell which is playing.
    (folder / "words.srt").write_text(subtitles("Second {}"))
    tones = " ".join(f"-f lavfi -i sine={hertz}:r=8000" for hertz in TONES.values())
    names = " ".join(
        f"-metadata:s:a:{n} language={code} -metadata:s:a:{n} title={name}" for n, (name, code) in LANGUAGES
    )
    ffmpeg(
        f"-i film.mp4 {tones} -i words.srt -t {DUBBED_SECONDS} -map 0:v -map 1 -map 2 -map 3 -c:v copy -c:a aac -b:a 12k "
        f"-c:s srt {names} -metadata:s:s:0 language=eng -metadata:s:s:0 title=English dubbed.mkv"
    )
    ffmpeg("-i film.mp4 -t 2 -c copy short.mp4")
    # The edit list hides the red frames, which the green ones need for decoding. With two sounds, a page chooses HLS.
    colours = "color=red:s=96x54:r=10:d=1.5[red];color=lime:s=96x54:r=10:d=8[green];[red][green]concat"
    ffmpeg(f"-f lavfi -i {colours} -f lavfi -i sine=d=9.5 -g 40 -sc_threshold 0 -pix_fmt yuv420p uncut.mp4")
    ffmpeg("-ss 1.5 -i uncut.mp4 -map 0:v -map 0:a -map 0:a -c copy cut.mp4")
    # As in many broadcasts, the picture is late by less than the delay of its B-frames.
    ffmpeg("-itsoffset 0.08 -i uncut.mp4 -i uncut.mp4 -map 0:v -map 1:a -c copy late.ts")
    ffmpeg("-f lavfi -i sine -t 2 song.mp3")
    (folder / "rival").write_bytes(random.randbytes(RIVAL_BITS_PER_SECOND // 8 * 300))
