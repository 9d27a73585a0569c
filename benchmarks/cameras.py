"""Measure the size and quality of ``--scene coarse`` on real cameras' files, against a transcode with x264.

    python benchmarks/cameras.py [CLIP ...] [repeated] [labelled]

Clips are stored in colour and without sound, and sizes are shares of the camera's bytes. promises.py measures
quality on decoded frames. Objects are the pixels far from the clip's median, in a window that leaves out the
foliage. x264 medium, tuned for PSNR, runs at one CRF after another until it has points on both sides of our
bytes and of our objects' quality, and is interpolated between them.

``repeated`` adds a row for ten minutes of one clip. ``labelled`` adds a table of the objects' PSNR in the
clips whose objects are labelled.
"""

import argparse
import tempfile
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import promises
from common import CLIPS, OBJECT_LABEL, WHOLE_FRAMES, decibels, print_table, save, write_looped

from lrat_video import compress
from lrat_video.base.clip import Selection
from lrat_video.base.planes import luma
from lrat_video.media.read.source import Source


class Case(NamedTuple):
    """A clip under CLIPS, what moves in it, and the rows and columns in which to look for that."""

    clip: str
    objects: str | None
    window: tuple[slice, slice] | None


class CurvePoint(NamedTuple):
    """The bytes and the objects' PSNR of one transcode with x264."""

    size: int
    psnr: float
    crf: int


WHOLE_PICTURE = np.s_[:, :]
CASES = {
    "drive": Case("cameras/drive.mkv", "clock", np.s_[:24, 130:260]),
    "window": Case("cameras/window.h264", "traffic, clock", WHOLE_PICTURE),
    "cabinet": Case("cameras/cabinet.ps", None, None),
    "dark_noise": Case("cameras/dark_noise.h265", None, None),
    "yard": Case("cameras/yard.mp4", "man", np.s_[120:, :]),
    "infrared": Case("hd/infrared.mp4", "clock", np.s_[:64, 2300:]),
    "london": Case("cameras/london.mp4", "traffic", WHOLE_PICTURE),
    "bend_day": Case("cameras/bend_day.mp4", "cars", WHOLE_PICTURE),
    "bend_dusk": Case("cameras/bend_dusk.mp4", "cars, their light", WHOLE_PICTURE),
    "lane": Case("hd/lane.mp4", "figures, clock", WHOLE_PICTURE),
    "sheds": Case("hd/sheds.mp4", "man", WHOLE_PICTURE),
}
# The labelled clips, in the order of their table's columns.
LABELLED_CLIPS = ("office", "caviar2", "highway", "traffic", "lab", "hall", "canoe")
# So many repeats of drive last ten minutes.
REPEATS = 13
# A PSNR above this many dB means that no pixel differs.
EXACT_PSNR = 100

# The search for x264's curve starts at the first CRF, and goes by steps towards either limit.
FIRST_CRF = 29
CRF_STEP = 6
LOW_CRF = 10
MAX_CRF = 51

HEADER = [
    "Clip",
    "Of the camera's bytes",
    "Still, scene, objects, residuals, camera's: kB",
    "Floor, dB",
    "Mean, dB",
    "Objects",
    "Ours, dB",
    "x264 in our bytes, dB",
    "x264's share for our dB",
]


def compress_and_measure(path, output):
    """Compress a clip. Return its table cells from size to mean PSNR, and whether its range is limited."""
    output.unlink(missing_ok=True)
    result = compress(path, output, scene="coarse", audio=False)
    layers = result["layers"]
    is_limited = result["colour"]["limited"]

    still_bytes = layers["low_rank"]["background_bytes"]
    layer_bytes = [still_bytes, layers["low_rank"]["bytes"] - still_bytes]
    layer_bytes += [layers[name]["bytes"] for name in ("motion", "corrections", "camera")]
    whole_frames = WHOLE_FRAMES.get(f"{path.parent.name}/{path.name}")
    frames = promises.video_planes(path), promises.stored_planes(output)
    floor, mean = promises.floor_and_mean(*(islice(planes, whole_frames) for planes in frames), is_limited)

    size_cells = [
        f"{output.stat().st_size / path.stat().st_size:.1%}",
        ", ".join(f"{size / 1000:.0f}" for size in layer_bytes),
    ]
    psnr_cells = ["exact" if psnr > EXACT_PSNR else f"{psnr:.1f}" for psnr in (floor, mean)]
    return [*size_cells, *psnr_cells], is_limited


def x264_curve(path, output, psnr_of, our_size, our_psnr):
    """Transcode at CRFs on both sides of our size and PSNR. Return arrays of bytes and dB, smallest first."""

    def point_at(crf):
        return CurvePoint(
            promises.transcode_x264(path, output, crf), psnr_of(promises.video_planes(output)), crf
        )

    curve = [point_at(FIRST_CRF)]
    while (curve[0].size > our_size or curve[0].psnr > our_psnr) and curve[0].crf < MAX_CRF:
        curve.insert(0, point_at(min(curve[0].crf + CRF_STEP, MAX_CRF)))
    while (curve[-1].size < our_size or curve[-1].psnr < our_psnr) and curve[-1].crf > LOW_CRF:
        curve.append(point_at(curve[-1].crf - CRF_STEP))
    sizes, psnrs, _ = np.array(curve).T
    return sizes, psnrs


def clip_row(name, folder):
    """Return the row for one of ``CASES``. x264 runs only if there are objects, and we lose something."""
    clip, objects, window = CASES[name]
    path = CLIPS / clip
    output = folder / "ours.lrat"
    cells, is_limited = compress_and_measure(path, output)
    if not objects or "exact" in cells:
        return [name, *cells, objects or "none", "exact" if objects else "", "", ""]

    masks = promises.object_masks(path, window, keep_thin_strokes=objects == "clock")

    def psnr_of(decoded):
        return promises.object_psnr(promises.video_planes(path), decoded, is_limited, masks)

    our_size = output.stat().st_size
    our_psnr = psnr_of(promises.stored_planes(output))
    sizes, psnrs = x264_curve(path, folder / "x264.mp4", psnr_of, our_size, our_psnr)
    x264_psnr = np.interp(np.log(our_size), np.log(sizes), psnrs)
    x264_size = np.exp(np.interp(our_psnr, np.maximum.accumulate(psnrs), np.log(sizes)))
    x264_share = x264_size / path.stat().st_size
    return [name, *cells, objects, f"{our_psnr:.1f}", f"{x264_psnr:.1f}", f"{x264_share:.0%}"]


def repeated_row(folder):
    """Return the row for ten minutes of drive, repeated by packet copy."""
    write_looped(CLIPS / CASES["drive"].clip, folder / "repeated.mp4", REPEATS)
    cells, _ = compress_and_measure(folder / "repeated.mp4", folder / "ours.lrat")
    return [f"drive, {REPEATS} times", *cells, *[""] * 4]


def labelled_row(folder):
    """Return each labelled clip's PSNR over the pixels that the data sets' authors labelled as objects."""
    row = []
    for name in LABELLED_CLIPS:
        path = CLIPS / "labelled" / f"{name}.mkv"
        output = folder / f"{name}.lrat"
        compress(path, output, scene="coarse")

        source = Source(path, Selection())
        truth = Source(path.with_stem(f"{name}_truth"), Selection(), gray=True)
        errors = []
        for original, decoded, labels in zip(source, promises.stored_planes(output), truth, strict=True):
            colour = source.format.colour
            difference = luma(original.planes, colour).astype(float) - luma(decoded, colour)
            errors.append(difference[labels.pixels == OBJECT_LABEL])
        row.append(f"{decibels(np.mean(np.square(np.concatenate(errors)))):.1f}")
    return row


def main():
    """Measure the cases that the command line names, and print and save the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CLIP", default=[*CASES, "repeated", "labelled"])
    cases = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as folder:
        rows = [clip_row(name, Path(folder)) for name in cases if name in CASES]
        rows += [repeated_row(Path(folder))] if "repeated" in cases else []
        print_table(HEADER, rows)
        if labelled_psnrs := "labelled" in cases and labelled_row(Path(folder)):
            print_table(LABELLED_CLIPS, [labelled_psnrs])
    save("cameras", {"clips": rows, "labelled": labelled_psnrs})


if __name__ == "__main__":
    main()
