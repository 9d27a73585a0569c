"""Measure size at equal mean PSNR with ``--floor off``, with and without the motion layer, against x264.

    python benchmarks/curves.py [CLIP ...]

The clips are the small grey ones of ``common.BENCHMARK_CLIPS``, by default the first four. x264 veryslow at
CRF 22, 26, 30 and 34 sets each clip's range of quality, and our encoder is asked for those four PSNRs.
BD-rate is taken over that range with piecewise cubic interpolation. Below zero, we are smaller than x264.
"""

import argparse
import tempfile
from pathlib import Path

import bjontegaard
import numpy as np
import peers
from common import BENCHMARK_CLIPS, decibels, load_clip, print_table, save

from lrat_video import compress, open_lrat

X264_CRFS = (34, 30, 26, 22)
MOTION_SETTINGS = ("auto", "off")


def measure_curves(name, path):
    """Return a clip's curves of (bytes, dB): one under "x264", and ours under each motion setting.

    Every encode overwrites the scratch file at ``path``.
    """
    frames = load_clip(name)

    def size_and_psnr(decoded):
        return path.stat().st_size, decibels(np.mean((frames.astype("f4") - decoded) ** 2, dtype=float))

    def our_point(motion, psnr):
        compress(frames, path, psnr=psnr, floor="off", motion=motion, force=True)
        return size_and_psnr(open_lrat(path)[:])

    planes = [[frame] for frame in frames]

    def x264_point(crf):
        decoded = peers.round_trip("x264", planes, crf, path).frames
        return size_and_psnr(np.array(decoded)[:, 0])  # Each frame's only plane.

    curves = {"x264": [x264_point(crf) for crf in X264_CRFS]}
    return curves | {
        motion: [our_point(motion, psnr) for _, psnr in curves["x264"]] for motion in MOTION_SETTINGS
    }


def bd_rate(curves, motion):
    """Return the BD-rate of our curve for this motion setting against x264's, in percent."""
    sizes_and_psnrs = [*np.transpose(curves["x264"]), *np.transpose(curves[motion])]
    return bjontegaard.bd_rate(*sizes_and_psnrs, method="pchip", require_matching_points=False, min_overlap=0)


def main():
    """Measure the clips that the command line names, save their curves, and print their BD-rates."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="*", metavar="CLIP", default=list(BENCHMARK_CLIPS)[:4])
    with tempfile.TemporaryDirectory() as folder:
        results = {name: measure_curves(name, Path(folder, "stream")) for name in parser.parse_args().clips}
    save("curves", results)
    rows = [
        [name, *(f"{bd_rate(curves, motion):+.1f}%" for motion in MOTION_SETTINGS)]
        for name, curves in results.items()
    ]
    print_table(["Clip", *(f"--motion {motion}" for motion in MOTION_SETTINGS)], rows)


if __name__ == "__main__":
    main()
