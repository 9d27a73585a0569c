"""Time whole commands, in colour at the defaults, against x264 medium at CRF 28 on all cores.

    python benchmarks/speed.py [race] [decoding] [noisy] [first_run]

A command's time is that of a new process, start-up and reading included. In a race, x264, ``--effort fast``
and our defaults take turns, and each has the best of its rounds, since a shared machine's speed drifts. Peak
memory needs Linux. Other benchmarks also time their commands with ``run_command`` and ``run_script``.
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
from typing import NamedTuple

import numpy as np
from common import CLIPS, ROOT, parser_for_parts, report, timed

from lrat_video.base.clip import ClipFormat, Frame, Region, Selection
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play
from lrat_video.media.read.source import Source
from lrat_video.media.write.video import write_video

HD_CLIPS = CLIPS / "hd"
SAMPLE = ROOT / "videos" / "sample.mp4"
ROUNDS = 2
RACE_HEADER = [
    "Clip",
    "x264, s",
    "Ours, s (ratio)",
    "Frames a second",
    "Peak MB",
    "Of the input's bytes",
    "--effort fast: s (ratio), bytes",
]

# Appended to a script, this prints the process's peak memory in KiB.
PRINT_PEAK_MEMORY = "\nprint([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
# Runs lrat-video without exiting, so that the peak can be printed after it.
COMMAND_SCRIPT = "import contextlib, lrat_video.cli.main as m\nwith contextlib.suppress(SystemExit): m.main()"
# The peer. It transcodes the video that its argument names to x264.mp4.
TRANSCODE_SCRIPT = """
import av, fractions, sys
with av.open(sys.argv[1]) as given, av.open("x264.mp4", "w") as out:
    source = given.streams.video[0]
    rate = source.average_rate or fractions.Fraction(25)  # Some files state none.
    stream = out.add_stream("libx264", rate, {"preset": "medium", "crf": "28"})
    ours, theirs = stream.codec_context, source.codec_context
    ours.width, ours.height = theirs.width, theirs.height
    ours.thread_type = theirs.thread_type = "AUTO"
    for number, frame in enumerate(given.decode(source)):
        frame.pict_type, frame.pts, frame.time_base = 0, number, 1 / rate
        out.mux(stream.encode(frame))
    out.mux(stream.encode(None))
"""


class ScriptRun(NamedTuple):
    """The lines that a script printed, and the wall time and peak memory of its process."""

    lines: list[str]
    seconds: float
    peak_mb: float


class CommandRun(NamedTuple):
    """The JSON result of an lrat-video command, and the wall time and peak memory of its process."""

    result: dict
    seconds: float
    peak_mb: float


def run_script(script, *arguments, **environment):
    """Run and time Python source in a new process. Keywords set environment variables."""
    command = [sys.executable, "-c", script + PRINT_PEAK_MEMORY, *map(str, arguments)]
    options = {"text": True, "stderr": subprocess.DEVNULL, "env": os.environ | environment}
    output, seconds = timed(subprocess.check_output, command, **options)
    *lines, peak_kibibytes = output.splitlines()
    return ScriptRun(lines, seconds, int(peak_kibibytes) * 1024 / 1e6)


def run_command(*arguments, **environment):
    """Run and time an lrat-video command in a new process. If it reports an error, end the benchmark.

    Every command but ``archive`` gets ``--force``. Keywords set environment variables.
    """
    force = [] if arguments[0] == "archive" else ["--force"]
    (line,), seconds, peak_mb = run_script(COMMAND_SCRIPT, *arguments, "--json", *force, **environment)
    if "error" in (result := json.loads(line)):
        sys.exit(result["error"])
    return CommandRun(result, seconds, peak_mb)


def race_row(path):
    """Race x264, ``--effort fast`` and our defaults on one video, and return its row."""
    x264_seconds = float("inf")
    fast_seconds = float("inf")
    our_seconds = float("inf")
    for _ in range(ROUNDS):
        x264_seconds = min(x264_seconds, run_script(TRANSCODE_SCRIPT, path).seconds)
        fast = run_command("compress", path, "-o", "fast.lrat", "--effort", "fast")
        ours = run_command("compress", path, "-o", f"{path.stem}.lrat")
        fast_seconds = min(fast_seconds, fast.seconds)
        our_seconds = min(our_seconds, ours.seconds)
    fast_extra_bytes = fast.result["bytes"] / ours.result["bytes"] - 1
    return [
        path.stem,
        f"{x264_seconds:.1f}",
        f"{our_seconds:.1f} ({our_seconds / x264_seconds:.2f})",
        f"{ours.result['frames'] / our_seconds:.0f}",
        f"{ours.peak_mb:.0f}",
        f"{ours.result['bytes'] / ours.result['input_bytes']:.0%}",
        f"{fast_seconds:.1f} ({fast_seconds / x264_seconds:.2f}), {fast_extra_bytes:+.0%}",
    ]


def race():
    """Return the table of the race against x264 on the HD clips."""
    names = ("lane", "sheds", "car_park", "motorway", "infrared")
    return RACE_HEADER, [race_row(HD_CLIPS / f"{name}.mp4") for name in names]


def decoding():
    """Return the table of how quickly 1080p decodes to planes, and how long a seek takes.

    Both are timed in this process. A seek opens the file and decodes one frame.
    """
    if not (path := Path("sheds.lrat")).exists():
        run_command("compress", HD_CLIPS / "sheds.mp4", "-o", path)
    frame_count = Container(path).frame_count

    def decode(span):
        return sum(1 for _ in play(Container(path), span, Region(0, 0, 1920, 1080), as_planes=True))

    decode(range(1))  # Loads the kernels, untimed.
    fps = frame_count / timed(decode, range(frame_count)).seconds
    seek_seconds = [timed(decode, range(frame, frame + 1)).seconds for frame in range(0, frame_count, 23)]
    row = ["sheds", f"{fps:.0f}", f"{np.median(seek_seconds):.2f}", f"{max(seek_seconds):.2f}"]
    return ["Clip", "Frames a second", "Median seek, s", "Longest seek, s"], [row]


def noisy():
    """Return the table of the race on a hard 1080p clip: highway, tiled across the picture.

    It has 140 frames, which is more than one chunk.
    """
    frames = enumerate(islice(Source(CLIPS / "highway", Selection()), 140))
    tiled = (Frame([np.tile(frame.pixels, (5, 6, 1))[:1080]], time=t, duration=1) for t, frame in frames)
    write_video(Path("noisy.mp4"), tiled, ClipFormat(1920, 1080, gray=False, tick=Fraction(1, 25)), crf=10)
    return RACE_HEADER, [race_row(Path("noisy.mp4"))]


def first_run():
    """Return the table of each command's time when it must compile its kernels, and once they are cached."""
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
            first_seconds = run_command(*arguments, NUMBA_CACHE_DIR=cache).seconds
            shutil.rmtree("night", ignore_errors=True)  # Or a second archive would have nothing to store.
            later_seconds = run_command(*arguments, NUMBA_CACHE_DIR=cache).seconds
        rows.append([arguments[0], f"{first_seconds:.1f}", f"{later_seconds:.1f}"])
    return ["Command", "First run, s", "Later, s"], rows


def main():
    """Run the parts that the command line names, and print and save each one's table."""
    parts = parser_for_parts(__doc__, race, decoding, noisy, first_run).parse_args().parts
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # Compile the kernels before anything is timed.
        run_command("compress", HD_CLIPS / "lane.mp4", "-o", "a.lrat", "--start", 700, "--frames", 30)
        for part in parts:
            report(f"speed-{part.__name__}", part())


if __name__ == "__main__":
    main()
