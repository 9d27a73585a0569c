"""``--floor off`` by mean PSNR on the low-rank clips, with and without the motion layer, against x264.

    python benchmarks/curves.py [CLIP ...]

x264 veryslow at CRF 22, 26, 30 and 34 sets each clip's range of quality, and ours is asked for those four
PSNRs. BD-rate is taken over that range with piecewise cubic interpolation; below zero is smaller than x264.
"""

import argparse
import tempfile
from pathlib import Path

import bjontegaard
import numpy as np
import peers
from common import BENCHMARK_CLIPS, decibels, load, print_table, save

from lrat_video import compress, open_lrat

ANCHORS, MOTIONS = (34, 30, 26, 22), ("auto", "off")


def measure(name, path):
    frames = load(name)

    def point(decoded):
        return path.stat().st_size, decibels(np.mean((frames.astype("f4") - decoded) ** 2, dtype=float))

    def ours(motion, psnr):
        compress(frames, path, psnr=psnr, floor="off", motion=motion, force=True)
        return point(open_lrat(path)[:])

    planes = [[frame] for frame in frames]
    curves = {
        "x264": [point(np.array(peers.there_and_back("x264", planes, crf, path)[0])[:, 0]) for crf in ANCHORS]
    }
    return curves | {motion: [ours(motion, psnr) for _, psnr in curves["x264"]] for motion in MOTIONS}


def bd_rate(curves, motion):
    columns = [*np.transpose(curves["x264"]), *np.transpose(curves[motion])]
    return bjontegaard.bd_rate(*columns, method="pchip", require_matching_points=False, min_overlap=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="*", metavar="CLIP", default=list(BENCHMARK_CLIPS)[:4])
    with tempfile.TemporaryDirectory() as folder:
        results = {name: measure(name, Path(folder, "stream")) for name in parser.parse_args().clips}
    save("curves", results)
    rows = [
        [name, *(f"{bd_rate(curves, motion):+.1f}%" for motion in MOTIONS)]
        for name, curves in results.items()
    ]
    print_table(["Clip", *(f"--motion {motion}" for motion in MOTIONS)], rows)


if __name__ == "__main__":
    main()
