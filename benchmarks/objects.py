"""Measure size at equal quality of what moves, against x264, x265 and SVT-AV1.

    python benchmarks/objects.py [CASE ...]

Quality is the lower of two PSNRs, the objects' and the rest's (judge.py). Each peer runs at one CRF after
another until it has points on both sides of ours, and its size at our quality is interpolated in log bytes.
Each has a usual and a flat setting (peers.py), and the smaller counts. x265 and AV1 take far longer than
x264, so they are compared only at our default PSNR. The curves are also drawn, in objects.png.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
from common import RESULTS, print_table, save
from judge import FURTHER_CLIPS, OBJECT_CLIPS, ReferenceClip, bytes_at
from matplotlib.figure import Figure

from lrat_video import compress
from lrat_video.base.clip import Region, Selection
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play


class Case(NamedTuple):
    """A clip under CLIPS, the frames that are used, and whether it is coded in grey."""

    clip: str
    selection: Selection
    gray: bool


class CrfSearch(NamedTuple):
    """The CRF at which a peer's curve starts, and the step to its next point."""

    first: int
    step: int


DEFAULT_PSNR = 38
# The PSNRs that are asked of our encoder for a whole curve, in the order of its points.
CURVE_PSNRS = (DEFAULT_PSNR, 34, 41)
# A keyframe interval that is longer than any clip.
ONE_KEYFRAME = 100_000

# Each codec's usual and flat setting, by their names in peers.py.
X264_PEERS = ("x264 slow", "x264 slow, flat")
X265_PEERS = ("x265", "x265, flat")
AV1_PEERS = ("AV1", "AV1, flat")
CRF_SEARCHES = {
    "x264 slow": CrfSearch(first=25, step=4),
    "x264 slow, flat": CrfSearch(first=29, step=4),
    "x265": CrfSearch(first=23, step=5),
    "AV1": CrfSearch(first=28, step=12),
    "x265, flat": CrfSearch(first=28, step=4),
    "AV1, flat": CrfSearch(first=26, step=8),
}

GROUPS = {"object clips": OBJECT_CLIPS, "further clips": FURTHER_CLIPS}
# These cases get a whole curve, and meet every peer. The others get one point, and meet only x264.
CURVE_CLIPS = OBJECT_CLIPS | FURTHER_CLIPS
CASES = {name: Case(*clip, gray=True) for name, clip in CURVE_CLIPS.items()}
CASES |= {f"{name} in colour": Case(*OBJECT_CLIPS[name], gray=False) for name in ("office", "car_park")}
CASES |= {f"all of {name}": Case(f"hd/{name}.mp4", Selection(), gray=True) for name in ("lane", "infrared")}


def our_point(reference, psnr, path):
    """Compress a clip to ``path``, and return its PSNRs, its bytes and its layers."""
    start = reference.selection.start
    frames = reference.selection.frames
    result = compress(
        reference.path,
        path,
        psnr=psnr,
        gray=reference.gray,
        audio=False,
        start=start,
        frames=frames,
        force=True,
    )
    region = Region(0, 0, result["width"], result["height"])
    decoded = (
        frame.planes for frame in play(Container(path), range(result["frames"]), region, as_planes=True)
    )
    return reference.measure(decoded) | {"bytes": path.stat().st_size, "layers": result["layers"]}


def peer_curve(reference, peer, our_qualities, path, keyframe_interval=256):
    """Return a peer's points by rising CRF, which span all our qualities if its range of CRFs allows."""

    def point_at(crf):
        decoded = peers.round_trip(peer, reference.frames, crf, path, keyframe_interval).frames
        return reference.measure(decoded) | {"bytes": path.stat().st_size, "crf": crf}

    first_crf, step = CRF_SEARCHES[peer]
    curve = [point_at(first_crf)]
    max_crf = 63 if peer in AV1_PEERS else 51
    while curve[-1]["quality"] > min(our_qualities) and curve[-1]["crf"] < max_crf:
        curve.append(point_at(min(curve[-1]["crf"] + step, max_crf)))
    while curve[0]["quality"] < max(our_qualities) and curve[0]["crf"] > 1:
        curve.insert(0, point_at(max(curve[0]["crf"] - step, 1)))
    return curve


def measure_curves(case, path):
    """Return the curves of one of ``CASES``: ours, and each peer's under its name."""
    reference = ReferenceClip(*CASES[case])
    our_curve = [
        our_point(reference, psnr, path) for psnr in (CURVE_PSNRS if case in CURVE_CLIPS else (DEFAULT_PSNR,))
    ]
    qualities = [point["quality"] for point in our_curve]
    curves = {"ours": our_curve} | {peer: peer_curve(reference, peer, qualities, path) for peer in X264_PEERS}
    if case in CURVE_CLIPS:
        curves |= {peer: peer_curve(reference, peer, qualities[:1], path) for peer in X265_PEERS + AV1_PEERS}
    if case.startswith("all of"):
        curves |= {
            f"{peer}, one keyframe": peer_curve(reference, peer, qualities, path, ONE_KEYFRAME)
            for peer in X264_PEERS
        }
    return curves


def size_difference(curves, peer_names, psnr):
    """Return our bytes over those of the smallest of these peers at equal quality, less 1.

    ``psnr`` is one of ``CURVE_PSNRS``, and picks our point. Returns NaN if there is nothing to compare.
    """
    index = CURVE_PSNRS.index(psnr)
    ours = curves["ours"][index] if index < len(curves["ours"]) else None
    sizes = [bytes_at(curves[name], ours["quality"]) for name in peer_names if ours and name in curves]
    return ours["bytes"] / min(filter(None, sizes)) - 1 if any(sizes) else np.nan


def print_tables(results):
    """Print our sizes against the peers', and then the share of our bytes that each layer takes."""
    # For each column: the peers, and the PSNR that was asked of our encoder.
    columns = {
        "x264": (X264_PEERS, DEFAULT_PSNR),
        "x265": (X265_PEERS, DEFAULT_PSNR),
        "AV1": (AV1_PEERS, DEFAULT_PSNR),
        "x264, at 34": (X264_PEERS, 34),
        "x264, at 41": (X264_PEERS, 41),
        "x264, one keyframe": ([f"{peer}, one keyframe" for peer in X264_PEERS], DEFAULT_PSNR),
    }
    differences = {
        case: [size_difference(curves, *column) for column in columns.values()]
        for case, curves in results.items()
    }

    def percent_cells(values):
        return ["" if np.isnan(value) else f"{value:+.0%}" for value in values]

    rows = []
    layer_rows = []
    for case, curves in results.items():
        ours = curves["ours"][0]
        psnr_cells = (f"{ours[key]:.1f}" for key in ("objects", "rest", "worst_cell"))
        rows.append([case, f"{ours['bytes']:,}", *psnr_cells, *percent_cells(differences[case])])
        layer_rows.append(
            [case, *(f"{layer['bytes'] / ours['bytes']:.0%}" for layer in ours["layers"].values())]
        )
    for name, group in GROUPS.items():
        if in_group := [differences[case] for case in results if case in group]:
            rows.append(
                [f"mean of {len(in_group)} {name}", *[""] * 4, *percent_cells(np.mean(in_group, axis=0))]
            )
    print_table(["Clip", "Bytes", "Objects, dB", "Rest, dB", "Worst cell, dB", *columns], rows)
    print_table(["Clip", *ours["layers"]], layer_rows)


def draw_curves(results):
    """Draw quality against size for those of ``OBJECT_CLIPS`` that were measured, in objects.png."""
    figure = Figure((13, 7), layout="constrained")
    for number, case in enumerate((case for case in results if case in OBJECT_CLIPS), 1):
        axes = figure.add_subplot(
            2, 3, number, title=case, xlabel="kB", ylabel="Worse of objects and rest (dB)"
        )
        for codec, curve in results[case].items():
            points = np.array(sorted((point["bytes"] / 1000, point["quality"]) for point in curve))
            axes.semilogx(*points.T, ".-", label=codec, linewidth=2.5 if codec == "ours" else 1)
        axes.xaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:g}"[0] in "235" else "")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3, which="both")
    if figure.axes:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
        figure.savefig(RESULTS / "objects.png", dpi=80)


def main():
    """Measure the cases that the command line names, saving after each, and then print and draw them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=list(CASES))
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for case in parser.parse_args().cases:
            results[case] = measure_curves(case, Path(folder, "stream"))
            save("objects", results)
    print_tables(results)
    draw_curves(results)


if __name__ == "__main__":
    main()
