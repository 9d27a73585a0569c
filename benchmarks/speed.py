"""Whole commands, once compiled: against x265, against picture size, and memory against length.

    python benchmarks/speed.py [race] [scaling] [noisy] [memory]

Our times are those of a new process, start-up and reading included. x265's is of its encoder alone,
on frames already in memory, at the CRF that gives about our PSNR. Peak memory needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import peers
from common import CLIPS, print_table, save, timed

from lrat_video.clip import Selection
from lrat_video.media.source import Source

PEOPLE = CLIPS / "people.mp4"
X265_CRF = 34
SIZES = (160, 128), (320, 240), (768, 432), (1280, 720), (1920, 1080)
DECODE = (
    "import time, lrat_video; clip = lrat_video.open_lrat('a.lrat'); clip[0, :8, :8];"
    "began = time.perf_counter(); frames = clip[:]; print(time.perf_counter() - began)"
)
PEAK = "; print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"


def python(script, *arguments):
    """A script's output lines, its seconds, and its peak memory in MB."""
    command = [sys.executable, "-c", script + PEAK, *map(str, arguments)]
    output, seconds = timed(subprocess.check_output, command, text=True, stderr=subprocess.DEVNULL)
    *lines, peak = output.splitlines()
    return lines, seconds, int(peak) * 1024 / 1e6


def command(*arguments):
    script = (
        "import contextlib, lrat_video.cli.main as m\nwith contextlib.suppress(SystemExit): m.main()\npass"
    )
    (line,), seconds, peak = python(script, *arguments, "--json", "--force")
    return json.loads(line), seconds, peak


def race():
    """Each runner in turn, three times over; the median of each is reported."""
    prepared = list(peers.pictures("x265", (frame.pixels for frame in Source(PEOPLE, Selection()))))
    times, files = defaultdict(list), {}
    for _ in range(3):
        packets, seconds = timed(peers.encode, "x265", prepared, X265_CRF)
        times["x265 slow"].append(seconds)
        for effort in ("fast", "normal"):
            result, seconds, _ = command("compress", PEOPLE, "-o", "a.lrat", "--effort", effort)
            times[f"compress --effort {effort}"].append(seconds)
            files[f"compress --effort {effort}"] = f"{result['bytes']:,}", f"{result['psnr']:.2f}"
        (inside,), seconds, _ = python(DECODE)
        times["open_lrat(...)[:], kernels loaded"].append(float(inside))
        times["open_lrat(...)[:], new process"].append(seconds)
        times["decompress to .npy"].append(command("decompress", "a.lrat", "-o", "a.npy")[1])
    Path("people.hevc").write_bytes(b"".join(packets))
    decoded = peers.decode("x265", Path("people.hevc").read_bytes(), map(len, packets))
    pairs = zip(prepared, decoded, strict=True)
    error = np.mean([cv2.norm(a.to_ndarray()[:432], b[0], cv2.NORM_L2SQR) for a, b in pairs]) / (768 * 432)
    files["x265 slow"] = f"{os.path.getsize('people.hevc'):,}", f"{10 * np.log10(255**2 / error):.2f}"
    rows = [
        [
            name,
            f"{np.median(runs):.1f} ({min(runs):.1f} to {max(runs):.1f})",
            f"{len(prepared) / np.median(runs):.0f}",
            *files.get(name, ["", ""]),
        ]
        for name, runs in times.items()
    ]
    return ["Run", "Seconds", "Frames a second", "Bytes", "PSNR"], rows


def resized(size, frames, times=1):
    """Frames 100 on of people at another size, as a.npy, played ``times`` over."""
    out = np.lib.format.open_memmap("a.npy", "w+", np.uint8, (frames * times, size[1], size[0], 3))
    for t, frame in enumerate(islice(Source(PEOPLE, Selection(start=100)), frames)):
        out[t::frames] = cv2.resize(
            frame.pixels, size, interpolation=cv2.INTER_AREA if size[0] < 768 else cv2.INTER_CUBIC
        )
    out.flush()


def scaling():
    rows = []
    for size in SIZES:
        resized(size, 256)
        _, seconds, peak = command("compress", "a.npy", "-o", "a.lrat")
        megapixels = size[0] * size[1] * 256 / 1e6
        figures = f"{megapixels:.0f}", f"{seconds:.1f}", f"{1000 * seconds / megapixels:.0f}", f"{peak:.0f}"
        rows.append(["{}x{}".format(*size), *figures])
    return ["Size", "Megapixels", "Seconds", "ns a pixel", "Peak MB"], rows


def noisy():
    """A hard 1080p clip: 140 frames of highway, which is over one chunk, repeated across the picture."""
    out = np.lib.format.open_memmap("a.npy", "w+", np.uint8, (140, 1080, 1920, 3))
    for t, frame in enumerate(islice(Source(CLIPS / "highway", Selection()), len(out))):
        out[t] = np.tile(frame.pixels, (5, 6, 1))[:1080]
    out.flush()
    rows = []
    for psnr in (38, 46):
        _, seconds, peak = command("compress", "a.npy", "-o", "a.lrat", "--psnr", psnr)
        rows.append([str(psnr), f"{seconds:.0f}", f"{1e9 * seconds / out[..., 0].size:.0f}", f"{peak:.0f}"])
    return ["--psnr", "Seconds", "ns a pixel", "Peak MB"], rows


def memory():
    rows = []
    for times in (4, 40):
        resized(SIZES[0], 256, times)
        _, seconds, peak = command("compress", "a.npy", "-o", "a.lrat")
        back = command("decompress", "a.lrat", "-o", "b.npy")[2]
        rows.append([f"{256 * times:,}", f"{seconds:.1f}", f"{peak:.0f}", f"{back:.0f}"])
    return ["Frames of 160x128", "Seconds", "Peak MB, compress", "Peak MB, decompress"], rows


def main():
    parts = {part.__name__: part for part in (race, scaling, noisy, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        command("compress", PEOPLE, "-o", "a.lrat", "--start", 150, "--frames", 30)  # Compiles, untimed.
        command("decompress", "a.lrat", "-o", "a.npy")
        for name in parser.parse_args().parts:
            table = parts[name]()
            print_table(*table)
            save(f"speed-{name}", table)


if __name__ == "__main__":
    main()
