"""Rate-distortion curves: ours with and without the motion layer, against x264, x265 and AV1.

    python benchmarks/curves.py [CLIP ...]

x264 at CRF 22, 26, 30 and 34 sets each clip's range of quality. Ours is asked for those four PSNRs.
The other peers walk their CRF until they have at least four points that cover the range. BD-rate
is taken over that range with piecewise cubic interpolation; below zero is smaller than x264.
"""

import argparse
import tempfile
from pathlib import Path

import bjontegaard
import cv2
import numpy as np
import peers
from common import BENCHMARK_CLIPS, CLIPS, RESULTS, load, print_table, save, timed
from matplotlib.figure import Figure

from lrat_video import compress, open_lrat
from lrat_video.media.source import luma

ANCHORS = 22, 26, 30, 34
WALKS = {"x265": (28, 4, range(52)), "AV1": (39, 8, range(1, 64))}
"""Each peer's first CRF, its stride, and the values it allows."""
OURS = {"ours": "auto", "ours, motion off": "off"}
CODECS = [*OURS, "x264", *WALKS]
CASES = [*BENCHMARK_CLIPS, "lobby in colour", "highway in colour"]


def decibels(mean_squared_error):
    return float(10 * np.log10(255**2 / mean_squared_error))


def point(frames, masks, path, decoded, encoding, decoding):
    errors = (
        np.stack([cv2.absdiff(luma(a), luma(b)) for a, b in zip(frames, decoded, strict=True)]).astype("f4")
        ** 2
    )
    each = errors.mean(axis=(1, 2), dtype=float)
    found = {"bytes": path.stat().st_size, "psnr": decibels(each.mean()), "worst": decibels(each.max())}
    if masks is not None:
        found["masked"] = decibels(errors[masks].mean(dtype=float))
    if frames.ndim == 4:
        found["rgb"] = decibels(np.mean((frames.astype("f4") - decoded) ** 2, dtype=float))
    return found | {"encode_fps": len(frames) / encoding, "decode_fps": len(frames) / decoding}


def measure(case, path):
    name = case.removesuffix(" in colour")
    frames, masks = load(name, gray=name == case), None
    if case == "highway":
        masks = np.stack(
            [cv2.imread(str(file), 0) == 255 for file in sorted((CLIPS / "highway_masks").glob("*.png"))]
        )

    def peer(codec, crf):
        return point(frames, masks, path, *peers.there_and_back(codec, frames, crf, path)) | {"crf": crf}

    def ours(motion, psnr):
        result, encoding = timed(compress, frames, path, psnr=psnr, motion=motion, force=True)
        decoded, decoding = timed(open_lrat(path).__getitem__, slice(None))
        return point(frames, masks, path, decoded, encoding, decoding) | {"layers": result["layers"]}

    curves = {"x264": [peer("x264", crf) for crf in ANCHORS]}
    targets = [one["psnr"] for one in curves["x264"]]
    for codec, (first, stride, allowed) in WALKS.items():
        walk = [peer(codec, first)]
        while walk[-1]["psnr"] > min(targets) and walk[-1]["crf"] + stride in allowed:
            walk.append(peer(codec, walk[-1]["crf"] + stride))
        while (walk[0]["psnr"] < max(targets) or len(walk) < 4) and walk[0]["crf"] - stride in allowed:
            walk.insert(0, peer(codec, walk[0]["crf"] - stride))
        curves[codec] = walk
    return curves | {codec: [ours(motion, psnr) for psnr in targets] for codec, motion in OURS.items()}


def column(curve, key):
    return np.array([one[key] for one in curve[::-1]])


def bd_rate(curves, codec, key="psnr"):
    pairs = [column(curves[name], part) for name in ("x264", codec) for part in ("bytes", key)]
    return bjontegaard.bd_rate(*pairs, method="pchip", require_matching_points=False, min_overlap=0)


def at_anchor(curves, codec, key):
    """A figure at the mean PSNR of x264's CRF 26."""
    return np.interp(curves["x264"][1]["psnr"], column(curves[codec], "psnr"), column(curves[codec], key))


def worst_at_equal_size(curves, codec):
    sizes = np.log(column(curves[codec], "bytes"))
    value = np.interp(
        np.log(curves["x264"][-1]["bytes"]), sizes, column(curves[codec], "worst"), np.nan, np.nan
    )
    return "-" if np.isnan(value) else f"{value:.1f}"


def report(results):
    def table(title, cell, cases=results, codecs=CODECS):
        print(f"{title}\n")
        print_table(
            ["Clip", *codecs], [[case, *(cell(results[case], codec) for codec in codecs)] for case in cases]
        )

    others = [codec for codec in CODECS if codec != "x264"]
    table("BD-rate against x264", lambda c, codec: f"{bd_rate(c, codec):+.1f}%", codecs=others)
    if gray := [case for case in results if case in BENCHMARK_CLIPS]:
        means = (
            f"{codec} {np.mean([bd_rate(results[case], codec) for case in gray]):+.1f}%" for codec in others
        )
        print(f"Mean of the {len(gray)} grey clips: {'; '.join(means)}\n")
    colour = [case for case in results if case not in gray]
    table("BD-rate by RGB PSNR", lambda c, codec: f"{bd_rate(c, codec, 'rgb'):+.1f}%", colour, others)
    table("Worst frame at the size of x264's CRF 34, dB", worst_at_equal_size)
    table(
        "Worst frame at the mean PSNR of x264's CRF 26, dB",
        lambda c, codec: f"{at_anchor(c, codec, 'worst'):.1f}",
    )
    masked = [case for case in results if case == "highway"]
    table("Inside the masks, dB", lambda c, codec: f"{at_anchor(c, codec, 'masked'):.1f}", masked)
    table(
        "Frames a second, encode / decode",
        lambda c, codec: " / ".join(
            f"{np.median(column(c[codec], key)):.0f}" for key in ("encode_fps", "decode_fps")
        ),
    )
    rows = []
    for case, curves in results.items():
        psnr, ours = column(curves["x264"], "psnr"), curves["ours"][1]
        layer = ours["layers"]["motion"]
        shares = f"{layer['bytes'] / ours['bytes']:.0%}", f"{layer['area']:.0%}"
        sizes = (f"{curves[codec][1]['bytes']:,}" for codec in ("x264", "ours"))
        rows.append([case, f"{psnr[0]:.1f} to {psnr[-1]:.1f}", f"{psnr[2]:.1f}", *sizes, *shares])
    print_table(
        ["Clip", "Range, dB", "CRF 26, dB", "x264 bytes", "Our bytes", "Motion bytes", "Motion area"], rows
    )


def draw(results):
    figure = Figure((15, 3.6 * -(-len(results) // 4)), layout="constrained")
    for number, (case, curves) in enumerate(results.items(), 1):
        axes = figure.add_subplot(
            -(-len(results) // 4), 4, number, title=case, xlabel="kB", ylabel="PSNR (dB)"
        )
        for codec in CODECS:
            axes.semilogx(
                column(curves[codec], "bytes") / 1000,
                column(curves[codec], "psnr"),
                ".--" if "off" in codec else ".-",
                label=codec,
            )
        axes.xaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:g}"[0] in "235" else "")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3, which="both")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(CODECS))
    figure.savefig(RESULTS / "curves.png", dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CLIP", default=CASES)
    cases, results = parser.parse_args().cases, {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stream")
        compress(load("lobby", gray=False), path)  # Compiles or loads the kernels, untimed.
        open_lrat(path)[:]
        for case in cases:
            results[case] = measure(case, path)
            save("curves", results)
    report(results)
    draw(results)


if __name__ == "__main__":
    main()
