"""Whole commands, in colour at the defaults, against a transcode with x264 medium at CRF 28 on all cores.

    python benchmarks/speed.py [race] [decoding] [noisy] [first_run]

Every time is that of a new process, start-up and reading included. In a race the three commands take
turns, and each has the best of its rounds, as a shared machine's speed drifts. Peak memory needs Linux.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from fractions import Fraction
from itertools import islice
from pathlib import Path

import numpy as np
from common import CLIPS, ROOT, parser_of, report, timed

from lrat_video.base.clip import ClipFormat, Frame, Region, Selection
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play
from lrat_video.media.read.source import Source
from lrat_video.media.write.video import write_video

HD, SAMPLE = CLIPS / "hd", ROOT / "videos" / "sample.mp4"
PEAK = "\nprint([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
COMMAND = "import contextlib, lrat_video.cli.main as m\nwith contextlib.suppress(SystemExit): m.main()"
TRANSCODE = """
import av, sys
with av.open(sys.argv[1]) as given, av.open("x264.mp4", "w") as out:
    source = given.streams.video[0]
    stream = out.add_stream("libx264", source.average_rate, {"preset": "medium", "crf": "28"})
    ours, theirs = stream.codec_context, source.codec_context
    ours.width, ours.height = theirs.width, theirs.height
    ours.thread_type = theirs.thread_type = "AUTO"
    for number, frame in enumerate(given.decode(source)):
        frame.pict_type, frame.pts, frame.time_base = 0, number, 1 / source.average_rate
        out.mux(stream.encode(frame))
    out.mux(stream.encode(None))
"""


def python(script, *arguments, **environment):
    """A script's output lines, its seconds, and its peak memory in MB."""
    command = [sys.executable, "-c", script + PEAK, *map(str, arguments)]
    options = {"text": True, "stderr": subprocess.DEVNULL, "env": os.environ | environment}
    output, seconds = timed(subprocess.check_output, command, **options)
    *lines, peak = output.splitlines()
    return lines, seconds, int(peak) * 1024 / 1e6


def command(*arguments, **environment):
    force = [] if arguments[0] == "archive" else ["--force"]
    (line,), seconds, peak = python(COMMAND, *arguments, "--json", *force, **environment)
    if "error" in (result := json.loads(line)):
        sys.exit(result["error"])
    return result, seconds, peak


ROUNDS = 2


def against_x264(path):
    theirs = quick = seconds = float("inf")
    for _ in range(ROUNDS):
        theirs = min(theirs, python(TRANSCODE, path)[1])
        fast, its_seconds, _ = command("compress", path, "-o", "fast.lrat", "--effort", "fast")
        result, our_seconds, peak = command("compress", path, "-o", f"{path.stem}.lrat")
        quick, seconds = min(quick, its_seconds), min(seconds, our_seconds)
    return [
        path.stem,
        f"{theirs:.1f}",
        f"{seconds:.1f} ({seconds / theirs:.2f})",
        f"{result['frames'] / seconds:.0f}",
        f"{peak:.0f}",
        f"{result['bytes'] / result['input_bytes']:.0%}",
        f"{quick:.1f} ({quick / theirs:.2f}), {fast['bytes'] / result['bytes'] - 1:+.0%}",
    ]


RACE = ["Clip", "x264, s", "Ours, s (ratio)", "Frames a second", "Peak MB", "Of the input's bytes"]
RACE.append("--effort fast: s (ratio), bytes")


def race():
    return RACE, [
        against_x264(HD / f"{name}.mp4") for name in ("lane", "sheds", "car_park", "motorway", "infrared")
    ]


def decoding():
    """1080p to planes, in this process. A seek opens the file and decodes one frame."""
    if not (path := Path("sheds.lrat")).exists():
        command("compress", HD / "sheds.mp4", "-o", path)
    count = Container(path).frame_count

    def decode(span):
        return sum(1 for _ in play(Container(path), span, Region(0, 0, 1920, 1080), as_planes=True))

    decode(range(1))
    rate = count / timed(decode, range(count))[1]
    seeks = [timed(decode, range(frame, frame + 1))[1] for frame in range(0, count, 23)]
    row = ["sheds", f"{rate:.0f}", f"{np.median(seeks):.2f}", f"{max(seeks):.2f}"]
    return ["Clip", "Frames a second", "Median seek, s", "Longest seek, s"], [row]


def noisy():
    """A hard 1080p clip: 140 frames of highway, which is over one chunk, repeated across the picture."""
    frames = enumerate(islice(Source(CLIPS / "highway", Selection()), 140))
    tiled = (Frame([np.tile(frame.pixels, (5, 6, 1))[:1080]], t, 1) for t, frame in frames)
    write_video(Path("noisy.mp4"), tiled, ClipFormat(1920, 1080, False, Fraction(1, 25)), 10)
    return RACE, [against_x264(Path("noisy.mp4"))]


def first_run():
    rows = []
    for arguments in (
        ("compress", SAMPLE, "-o", "a.lrat", "--frames", 220),
        ("archive", SAMPLE.parent, "night", "--older-than", 0),
        ("compare", SAMPLE, "-o", "compared", "--frames", 220),
        ("decompress", "a.lrat", "-o", "a.mp4"),
        ("info", "a.lrat"),
        ("search", "a.lrat"),
    ):
        with tempfile.TemporaryDirectory() as cache:
            first = command(*arguments, NUMBA_CACHE_DIR=cache)[1]
            shutil.rmtree("night", ignore_errors=True)
            later = command(*arguments, NUMBA_CACHE_DIR=cache)[1]
        rows.append([arguments[0], f"{first:.1f}", f"{later:.1f}"])
    return ["Command", "First run, s", "Later, s"], rows


def main():
    parts = parser_of(__doc__, race, decoding, noisy, first_run).parse_args().parts
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        command(
            "compress", HD / "lane.mp4", "-o", "a.lrat", "--start", 700, "--frames", 30
        )  # Compiles, untimed.
        for part in parts:
            report(f"speed-{part.__name__}", part())


if __name__ == "__main__":
    main()
