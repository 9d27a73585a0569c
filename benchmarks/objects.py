"""Size at equal quality of what moves: ours against x264, with x265 and SVT-AV1 beside it.

    python benchmarks/objects.py [CASE ...]

Quality is the lower of two PSNRs, the objects' and the rest's (judge.py). Each peer walks its CRF until it
has points on both sides of ours, and its size at our quality is interpolated in log bytes. Each has a usual
and a flat setting, and the smaller counts. x265 and AV1 take far longer, so meet only our default.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import peers
from common import RESULTS, print_table, save
from judge import FURTHER_CLIPS, OBJECT_CLIPS, Judge, bytes_at
from matplotlib.figure import Figure

from lrat_video import compress
from lrat_video.base.clip import Region, Selection
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play

DEFAULT, X264S, ONE_KEYFRAME = 38, ("x264 slow", "x264 slow, flat"), 100_000
X265S, AV1S = ("x265", "x265, flat"), ("AV1", "AV1, flat")
GROUPS = {"object clips": OBJECT_CLIPS, "further clips": FURTHER_CLIPS}
CURVES = OBJECT_CLIPS | FURTHER_CLIPS
WALKS = {X264S[0]: (25, 4), X264S[1]: (29, 4), "x265": (23, 5), "AV1": (28, 12)}
WALKS |= {"x265, flat": (28, 4), "AV1, flat": (26, 8)}
"""Each peer's first CRF, and its stride."""
CASES = {name: (*clip, True) for name, clip in CURVES.items()}
CASES |= {f"{name} in colour": (*OBJECT_CLIPS[name], False) for name in ("office", "car_park")}
CASES |= {f"all of {name}": (f"hd/{name}.mp4", Selection(), True) for name in ("lane", "infrared")}


def ours(judge, psnr, path):
    start, frames = judge.selection.start, judge.selection.frames
    result = compress(
        judge.path, path, psnr=psnr, gray=judge.gray, audio=False, start=start, frames=frames, force=True
    )
    region = Region(0, 0, result["width"], result["height"])
    decoded = (one.planes for one in play(Container(path), range(result["frames"]), region, as_planes=True))
    return judge.measure(decoded) | {"bytes": path.stat().st_size, "layers": result["layers"]}


def walk(judge, peer, qualities, path, keyframes=256):
    def point(crf):
        decoded = peers.there_and_back(peer, judge.frames, crf, path, keyframes)[0]
        return judge.measure(decoded) | {"bytes": path.stat().st_size, "crf": crf}

    first, stride = WALKS[peer]
    curve, last = [point(first)], 63 if peer in AV1S else 51
    while curve[-1]["quality"] > min(qualities) and curve[-1]["crf"] < last:
        curve.append(point(min(curve[-1]["crf"] + stride, last)))
    while curve[0]["quality"] < max(qualities) and curve[0]["crf"] > 1:
        curve.insert(0, point(max(curve[0]["crf"] - stride, 1)))
    return curve


def measure(case, path):
    judge = Judge(*CASES[case])
    own = [ours(judge, psnr, path) for psnr in ((DEFAULT, 34, 41) if case in CURVES else (DEFAULT,))]
    qualities = [point["quality"] for point in own]
    curves = {"ours": own} | {peer: walk(judge, peer, qualities, path) for peer in X264S}
    if case in CURVES:
        curves |= {peer: walk(judge, peer, qualities[:1], path) for peer in X265S + AV1S}
    if case.startswith("all of"):
        curves |= {
            f"{peer}, one keyframe": walk(judge, peer, qualities, path, ONE_KEYFRAME) for peer in X264S
        }
    return curves


def saving(curves, names, point=0):
    """Our bytes against those of the smallest of these peers."""
    own = curves["ours"][point] if point < len(curves["ours"]) else None
    sizes = [bytes_at(curves[name], own["quality"]) for name in names if own and name in curves]
    return own["bytes"] / min(filter(None, sizes)) - 1 if any(sizes) else np.nan


def report(results):
    columns = {"x264": (X264S,), "x265": (X265S,), "AV1": (AV1S,), "x264, at 34": (X264S, 1)}
    columns |= {
        "x264, at 41": (X264S, 2),
        "x264, one keyframe": ([f"{peer}, one keyframe" for peer in X264S],),
    }
    savings = {case: [saving(curves, *how) for how in columns.values()] for case, curves in results.items()}

    def cells(values):
        return ["" if np.isnan(value) else f"{value:+.0%}" for value in values]

    rows, shares = [], []
    for case, curves in results.items():
        own = curves["ours"][0]
        decibels = (f"{own[key]:.1f}" for key in ("objects", "rest", "worst_cell"))
        rows.append([case, f"{own['bytes']:,}", *decibels, *cells(savings[case])])
        shares.append([case, *(f"{layer['bytes'] / own['bytes']:.0%}" for layer in own["layers"].values())])
    for name, group in GROUPS.items():
        if own_savings := [savings[case] for case in results if case in group]:
            rows.append(
                [f"mean of {len(own_savings)} {name}", *[""] * 4, *cells(np.mean(own_savings, axis=0))]
            )
    print_table(["Clip", "Bytes", "Objects, dB", "Rest, dB", "Worst cell, dB", *columns], rows)
    print_table(["Clip", *own["layers"]], shares)


def draw(results):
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=list(CASES))
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for case in parser.parse_args().cases:
            results[case] = measure(case, Path(folder, "stream"))
            save("objects", results)
    report(results)
    draw(results)


if __name__ == "__main__":
    main()
