"""What the benchmarks share: where the clips are, timers, printed tables and result files.

The clips are in ``clips/`` under the folder that LRAT_TEST_DATA names, by default ``../shared``. Results are
saved as JSON in ``outputs/benchmarks/``. A "table" in these scripts is a pair of a header and a list of rows.
"""

import argparse
import compileall
import json
import logging
import os
import platform
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from lrat_video.base.clip import Selection
from lrat_video.codec.format.colour import to_pixels
from lrat_video.media.read.source import Source

ROOT = Path(__file__).resolve().parent.parent
CLIPS = Path(os.environ.get("LRAT_TEST_DATA", ROOT.parent / "shared")).resolve() / "clips"
RESULTS = ROOT / "outputs" / "benchmarks"

# Each of these is labelled/NAME.mkv, with a label for every pixel in labelled/NAME_truth.mkv.
LABELLED_CLIPS = "highway", "office", "canoe", "traffic", "caviar2", "hall", "lab"
# The label of an object's pixels.
OBJECT_LABEL = 255
# These clips end in a cut packet. Its frame has no defined pixels, so only the frames before it have a floor.
WHOLE_FRAMES = {"cameras/window.h264": 183, "cameras/cabinet.ps": 73}
# Labels up to this one are background or shadow. Pixels with labels between the two are not scored.
MAX_BACKGROUND_LABEL = 50

# The small clips for the low-rank benchmarks: each one's path under CLIPS, and the frames that are used.
BENCHMARK_CLIPS = {
    "lobby": ("lobby", Selection()),
    "lobby_lights": ("lobby_lights.mkv", Selection()),
    "trees": ("trees.mkv", Selection()),
    "escalator": ("escalator.avi", Selection()),
    "highway": ("highway", Selection()),
    "people": ("people.mp4", Selection(start=100, frames=220)),
}

logging.getLogger("lrat_video").setLevel(logging.ERROR)
# pip compiles the bytecode of an ordinary install, but not of an editable one. That must not be timed.
compileall.compile_dir(ROOT / "lrat_video", quiet=1)


class Timed(NamedTuple):
    """What a call returned, and its wall time."""

    result: Any
    seconds: float


def load_clip(name, gray=True):
    """Return one of ``BENCHMARK_CLIPS`` as (T, H, W) grey or (T, H, W, 3) RGB."""
    path, selection = BENCHMARK_CLIPS[name]
    source = Source(CLIPS / path, selection, gray)
    return np.stack([to_pixels(frame.planes, source.format.colour) for frame in source])


def timed(function, *args, **options):
    """Call a function, and return its result with its wall time."""
    began = time.perf_counter()
    return Timed(function(*args, **options), time.perf_counter() - began)


def best_of(repeats, function, *args, **options):
    """Call a function several times, and return the result and the wall time of the quickest call."""
    return min((timed(function, *args, **options) for _ in range(repeats)), key=lambda call: call.seconds)


def gemm_rate():
    """Measure this machine's flops a second in a float32 matrix product, as the best of three."""
    square = np.ones((2000, 2000), np.float32)
    return 2 * 2000**3 / best_of(3, np.matmul, square, square).seconds


def print_table(header, rows):
    """Print a table in Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def run_parts(script_name, description, *parts):
    """Run and report the parts that the command line names, each in a temporary folder of its own."""
    for part in parser_for_parts(description, *parts).parse_args().parts:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            report(f"{script_name}_{part.__name__}", part())


def parser_for_parts(description, *parts):
    """Return the argument parser of a script that has several parts, each a function that makes a table.

    The command line picks parts by their functions' names, so those names are part of the script's interface.
    The parsed ``parts`` holds the functions that were picked, by default all.
    """
    parts_by_name = {part.__name__: part for part in parts}

    def named(name):
        if name not in parts_by_name:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(parts_by_name)}")
        return parts_by_name[name]

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", type=named, default=parts)
    return parser


def report(name, table):
    """Print a table, and save it under this name."""
    print_table(*table)
    save(name, table)


def save(name, results):
    """Write results to NAME.json in ``RESULTS``, with a description of the machine and its libraries."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    machine = {"cores": os.cpu_count(), "processor": platform.machine(), "python": platform.python_version()}
    machine |= {package: version(package) for package in ("numpy", "scipy", "numba", "av")}
    (RESULTS / f"{name}.json").write_text(json.dumps({"machine": machine, "results": results}, indent=1))


def decibels(mean_squared_error):
    """Return the PSNR of 8-bit samples that have this mean squared error."""
    return float(10 * np.log10(255**2 / mean_squared_error))


def write_looped(source, path, times, drop_last_packet=False):
    """Write a video several times over to ``path``, by copying its packets. Sound is left out.

    ``drop_last_packet`` is for a capture that ends in the middle of a packet.
    """
    with av.open(path, "w") as output:
        stream = None
        offset = 0
        for _ in range(times):
            with av.open(source) as container:
                video = container.streams.video[0]
                stream = stream or output.add_stream_from_template(video)
                packets = [packet for packet in container.demux(video) if packet.size]
                packets = packets[: -1 if drop_last_packet else None]
                for number, packet in enumerate(packets):
                    if packet.pts is None:  # A raw stream, which here has no B-frames.
                        packet.pts = packet.dts = number * packets[0].duration

                duration = max(video.duration or 0, packets[-1].dts - packets[0].dts + packets[0].duration)
                for packet in packets:
                    packet.pts = packet.pts + offset
                    packet.dts = packet.dts + offset
                    packet.stream = stream
                    output.mux(packet)
                offset += duration
