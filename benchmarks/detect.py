"""detect against OpenCV's MOG2, KNN and GSOC, by F-measure and speed on the labelled clips.

    python benchmarks/detect.py --opencv PYTHON

PYTHON is that of an environment with opencv-contrib-python-headless, which cannot share one with ours.
Shadows count as background, and pixels that the truth leaves open are not scored. The peers' masks get a
7x7 median and closing; ours are scored as they come, and with that clean-up too. Times include reading.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
from common import CLIPS, LABELLED, print_table, save, timed

from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source

PEERS = {
    "MOG2": "createBackgroundSubtractorMOG2",
    "KNN": "createBackgroundSubtractorKNN",
    "GSOC": "bgsegm.createBackgroundSubtractorGSOC",
}
PEER = """
import sys, cv2, numpy
video, model, masks = cv2.VideoCapture(sys.argv[1]), cv2.{}(), []
while (frame := video.read()[1]) is not None:
    masks.append(model.apply(frame))
numpy.save(sys.argv[2], masks)
"""


def cleaned(mask):
    median = cv2.medianBlur(np.uint8(mask == 255), 7)
    return cv2.morphologyEx(median, cv2.MORPH_CLOSE, np.ones((7, 7), np.uint8))


def f_measure(masks, truth):
    hits = wrong = 0
    for mask, labels in zip(masks, truth, strict=True):
        hits += np.count_nonzero(mask[labels == 255])
        wrong += np.count_nonzero(mask[labels <= 50]) + np.count_nonzero(mask[labels == 255] == 0)
    return 2 * hits / (2 * hits + wrong)


def measure(name, opencv, out):
    path = CLIPS / "labelled" / f"{name}.mkv"
    truth = [frame.pixels.copy() for frame in Source(path.with_stem(f"{name}_truth"), Selection(), gray=True)]
    commands = {peer: [opencv, "-c", PEER.format(maker), path, out] for peer, maker in PEERS.items()}
    commands["ours"] = [sys.executable, "-m", "lrat_video", "detect", path, "--masks", out, "--force", "-q"]
    scores, rates = [], []
    for command in commands.values():
        rates.append(len(truth) / timed(subprocess.check_call, command)[1])
        scores.append(f_measure(map(cleaned, np.load(out)), truth))
    return [*scores, f_measure(np.load(out), truth), *rates[-2:]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--opencv", required=True)
    opencv = parser.parse_args().opencv
    with tempfile.TemporaryDirectory() as folder:
        compiling = ["detect", CLIPS / "labelled" / "traffic.mkv", "--frames", "60", "-q"]
        subprocess.check_call([sys.executable, "-m", "lrat_video", *compiling])
        results = {name: measure(name, opencv, Path(folder, "masks.npy")) for name in LABELLED}
    results["mean"] = np.mean(list(results.values()), axis=0).tolist()
    rows = [
        [name, *(f"{x:.3f}" for x in row[:-2]), *(f"{x:.0f}" for x in row[-2:])]
        for name, row in results.items()
    ]
    print_table(
        ["Clip", *PEERS, "Ours, cleaned", "Ours", "GSOC, frames a second", "Ours, frames a second"], rows
    )
    save("detect", results)


if __name__ == "__main__":
    main()
