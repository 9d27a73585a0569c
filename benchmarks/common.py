"""What the benchmarks share: the clips, timing and result files."""

import argparse
import compileall
import json
import logging
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import av
import numpy as np

from lrat_video.base.clip import Selection
from lrat_video.codec.format.colour import to_pixels
from lrat_video.media.read.source import Source

ROOT = Path(__file__).resolve().parent.parent
CLIPS = Path(os.environ.get("LRAT_TEST_DATA", ROOT.parent / "shared")).resolve() / "clips"
RESULTS = ROOT / "outputs" / "benchmarks"
LABELLED = "highway", "office", "canoe", "traffic", "caviar2", "hall", "lab"
BENCHMARK_CLIPS = {
    "lobby": ("lobby", Selection()),
    "lobby_lights": ("lobby_lights.mkv", Selection()),
    "trees": ("trees.mkv", Selection()),
    "escalator": ("escalator.avi", Selection()),
    "highway": ("highway", Selection()),
    "people": ("people.mp4", Selection(start=100, frames=220)),
}

logging.getLogger("lrat_video").setLevel(logging.ERROR)
compileall.compile_dir(ROOT / "lrat_video", quiet=1)  # As pip does, but for an editable install.


def load(name, gray=True):
    """A benchmark clip as (T, H, W) grey or (T, H, W, 3) RGB."""
    path, selection = BENCHMARK_CLIPS[name]
    source = Source(CLIPS / path, selection, gray)
    return np.stack([to_pixels(frame.planes, source.format.colour) for frame in source])


def timed(function, *args, **options):
    """The function's result and its wall time in seconds."""
    began = time.perf_counter()
    return function(*args, **options), time.perf_counter() - began


def best_of(repeats, function, *args, **options):
    """As ``timed``, for the quickest of several calls."""
    return min((timed(function, *args, **options) for _ in range(repeats)), key=lambda pair: pair[1])


def gemm_rate():
    """Flops a second in a float32 matrix product, the best of three."""
    square = np.ones((2000, 2000), np.float32)
    return 2 * 2000**3 / best_of(3, np.matmul, square, square)[1]


def print_table(header, rows):
    """A Markdown table, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def parser_of(description, *parts):
    """For a script whose arguments name some of these functions, each of which makes a table."""
    known = {part.__name__: part for part in parts}

    def named(name):
        if name not in known:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
        return known[name]

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", type=named, default=parts)
    return parser


def report(name, table):
    print_table(*table)
    save(name, table)


def save(name, results):
    RESULTS.mkdir(parents=True, exist_ok=True)
    machine = {"cores": os.cpu_count(), "processor": platform.machine(), "python": platform.python_version()}
    machine |= {package: version(package) for package in ("numpy", "scipy", "numba", "av")}
    (RESULTS / f"{name}.json").write_text(json.dumps({"machine": machine, "results": results}, indent=1))


def decibels(mean_squared_error):
    return float(10 * np.log10(255**2 / mean_squared_error))


def looped(source, path, times, is_cut=False):
    """A video several times over, without encoding it again. If it ``is_cut``, less its last packet."""
    with av.open(path, "w") as out:
        stream, offset = None, 0
        for _ in range(times):
            with av.open(source) as given:
                own = given.streams.video[0]
                stream = stream or out.add_stream_from_template(own)
                packets = [one for one in given.demux(own) if one.size][: -1 if is_cut else None]
                for number, packet in enumerate(packets):
                    if packet.pts is None:  # A raw stream, which here has no B-frames.
                        packet.pts = packet.dts = number * packets[0].duration
                span = max(own.duration or 0, packets[-1].dts - packets[0].dts + packets[0].duration)
                for packet in packets:
                    packet.pts, packet.dts, packet.stream = packet.pts + offset, packet.dts + offset, stream
                    out.mux(packet)
                offset += span
