"""``--scene coarse`` as a share of the camera's bytes, with x264 beside it.

    python benchmarks/cameras.py [CLIP ...] [repeated] [labelled]

In colour and without sound. The promises are measured on decoded frames by promises.py. Objects are the
pixels far from the clip's median, in a window that leaves out the foliage. x264 medium, tuned for PSNR, walks
its CRF until it has points on both sides of our bytes and of our objects' quality, and is interpolated.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import promises
from common import CLIPS, decibels, looped, print_table, save

from lrat_video import compress
from lrat_video.base.clip import Selection
from lrat_video.base.planes import luma
from lrat_video.media.read.source import Source

ALL = np.s_[:, :]
CASES = {
    "drive": ("cameras/drive.mkv", "clock", np.s_[:24, 130:260]),
    "window": ("cameras/window.h264", "traffic, clock", ALL),
    "cabinet": ("cameras/cabinet.ps", None, None),
    "dark_noise": ("cameras/dark_noise.h265", None, None),
    "yard": ("cameras/yard.mp4", "man", np.s_[120:, :]),
    "infrared": ("hd/infrared.mp4", "clock", np.s_[:64, 2300:]),
    "london": ("cameras/london.mp4", "traffic", ALL),
    "bend_day": ("cameras/bend_day.mp4", "cars", ALL),
    "bend_dusk": ("cameras/bend_dusk.mp4", "cars, their light", ALL),
    "lane": ("hd/lane.mp4", "figures, clock", ALL),
    "sheds": ("hd/sheds.mp4", "man", ALL),
}
LABELLED, REPEATS = ("office", "caviar2", "highway", "traffic", "lab", "hall", "canoe"), 13
HEADER = [
    "Clip",
    "Of the camera's bytes",
    "Still, scene, objects, residuals, camera's: kB",
    "Floor, dB",
    "Mean, dB",
]
HEADER += ["Objects", "Ours, dB", "x264 in our bytes, dB", "x264's share for our dB"]


def ours(path, output):
    output.unlink(missing_ok=True)
    result = compress(path, output, scene="coarse", audio=False)
    layers, is_limited = result["layers"], result["colour"]["limited"]
    still = layers["low_rank"]["background_bytes"]
    parts = [still, layers["low_rank"]["bytes"] - still]
    parts += [layers[name]["bytes"] for name in ("motion", "corrections", "camera")]
    floor, mean = promises.floor_and_mean(
        promises.planes_of(path), promises.stored_planes(output), is_limited
    )
    cells = [
        f"{output.stat().st_size / path.stat().st_size:.1%}",
        ", ".join(f"{one / 1000:.0f}" for one in parts),
    ]
    return [*cells, *("exact" if value > 100 else f"{value:.1f}" for value in (floor, mean))], is_limited


def x264_curve(path, output, measure, size, quality):
    """(bytes, dB), rising."""

    def point(crf):
        return promises.x264(path, output, crf), measure(promises.planes_of(output)), crf

    curve = [point(29)]
    while (curve[0][0] > size or curve[0][1] > quality) and curve[0][2] < 51:
        curve.insert(0, point(min(curve[0][2] + 6, 51)))
    while (curve[-1][0] < size or curve[-1][1] < quality) and curve[-1][2] > 10:
        curve.append(point(curve[-1][2] - 6))
    return np.array(curve)[:, :2]


def row_of(name, folder):
    clip, kind, window = CASES[name]
    path, output = CLIPS / clip, folder / "ours.lrat"
    cells, is_limited = ours(path, output)
    if not kind or "exact" in cells:
        return [name, *cells, kind or "none", "exact" if kind else "", "", ""]
    objects = promises.far_from_the_median(path, window, kind == "clock")

    def measure(decoded):
        return promises.object_psnr(promises.planes_of(path), decoded, is_limited, objects)

    size, quality = output.stat().st_size, measure(promises.stored_planes(output))
    sizes, qualities = x264_curve(path, folder / "x264.mp4", measure, size, quality).T
    theirs = np.interp(np.log(size), np.log(sizes), qualities)
    needed = np.exp(np.interp(quality, np.maximum.accumulate(qualities), np.log(sizes)))
    return [name, *cells, kind, f"{quality:.1f}", f"{theirs:.1f}", f"{needed / path.stat().st_size:.0%}"]


def repeated(folder):
    """Ten minutes, by packet copy."""
    looped(CLIPS / CASES["drive"][0], folder / "repeated.mp4", REPEATS)
    return [f"drive, {REPEATS} times", *ours(folder / "repeated.mp4", folder / "ours.lrat")[0], *[""] * 4]


def labelled(folder):
    """The PSNR of the pixels that the data sets' authors labelled as objects."""
    found = []
    for name in LABELLED:
        path, output = CLIPS / "labelled" / f"{name}.mkv", folder / f"{name}.lrat"
        compress(path, output, scene="coarse")
        source, truth = Source(path, Selection()), Source(path.with_stem(f"{name}_truth"), Selection(), True)
        errors = [
            (luma(given.planes, source.format.colour).astype(float) - luma(planes, source.format.colour))[
                labels.pixels == 255
            ]
            for given, planes, labels in zip(source, promises.stored_planes(output), truth, strict=True)
        ]
        found.append(f"{decibels(np.mean(np.square(np.concatenate(errors)))):.1f}")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CLIP", default=[*CASES, "repeated", "labelled"])
    cases = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as folder:
        rows = [row_of(name, Path(folder)) for name in cases if name in CASES]
        rows += [repeated(Path(folder))] if "repeated" in cases else []
        print_table(HEADER, rows)
        if objects := "labelled" in cases and labelled(Path(folder)):
            print_table(LABELLED, [objects])
    save("cameras", {"clips": rows, "labelled": objects})


if __name__ == "__main__":
    main()
