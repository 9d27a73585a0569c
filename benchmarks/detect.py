"""Measure the F-measure and speed of ``detect`` on the labelled clips, against OpenCV's MOG2, KNN and GSOC.

    python benchmarks/detect.py --opencv PYTHON

PYTHON is the interpreter of an environment that has opencv-contrib-python-headless, which cannot be installed
beside our OpenCV. Shadows count as background, and pixels that the labels leave open are not scored. The
peers' masks get a 7x7 median and closing. Ours are scored both with and without that clean-up. Times are
those of a new process, and include reading the video.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
from common import CLIPS, LABELLED_CLIPS, MAX_BACKGROUND_LABEL, OBJECT_LABEL, print_table, save, timed

from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source

# Each peer's constructor in cv2.
PEERS = {
    "MOG2": "createBackgroundSubtractorMOG2",
    "KNN": "createBackgroundSubtractorKNN",
    "GSOC": "bgsegm.createBackgroundSubtractorGSOC",
}
# Runs a peer at its defaults. Its arguments are the video, and the .npy file for the masks.
PEER_SCRIPT = """
import sys, cv2, numpy
video, model, masks = cv2.VideoCapture(sys.argv[1]), cv2.{}(), []
while (frame := video.read()[1]) is not None:
    masks.append(model.apply(frame))
numpy.save(sys.argv[2], masks)
"""
# The value of foreground in a mask. OpenCV marks shadows with a lower one.
FOREGROUND = 255


def clean_mask(mask):
    """Return a mask's foreground after a 7x7 median and a 7x7 closing."""
    median = cv2.medianBlur(np.uint8(mask == FOREGROUND), 7)
    return cv2.morphologyEx(median, cv2.MORPH_CLOSE, np.ones((7, 7), np.uint8))


def f_measure(masks, truth):
    """Return the F-measure of a clip's masks against its labels, over the scored pixels of all frames."""
    hits = 0
    mistakes = 0
    for mask, labels in zip(masks, truth, strict=True):
        hits += np.count_nonzero(mask[labels == OBJECT_LABEL])
        false_alarms = np.count_nonzero(mask[labels <= MAX_BACKGROUND_LABEL])
        misses = np.count_nonzero(mask[labels == OBJECT_LABEL] == 0)
        mistakes += false_alarms + misses
    return 2 * hits / (2 * hits + mistakes)


def measure_clip(name, opencv_python, masks_path):
    """Return a clip's figures in the table's order: five F-measures, then GSOC's frame rate and ours."""
    path = CLIPS / "labelled" / f"{name}.mkv"
    truth = [frame.pixels.copy() for frame in Source(path.with_stem(f"{name}_truth"), Selection(), gray=True)]
    commands = {
        peer: [opencv_python, "-c", PEER_SCRIPT.format(constructor), path, masks_path]
        for peer, constructor in PEERS.items()
    }
    commands["ours"] = [
        sys.executable,
        "-m",
        "lrat_video",
        "detect",
        path,
        "--masks",
        masks_path,
        "--force",
        "-q",
    ]

    cleaned_scores = []
    frame_rates = {}
    for detector, command in commands.items():
        frame_rates[detector] = len(truth) / timed(subprocess.check_call, command).seconds
        cleaned_scores.append(f_measure(map(clean_mask, np.load(masks_path)), truth))
    our_raw_score = f_measure(np.load(masks_path), truth)  # Ours ran last, so the file holds our masks.
    return [*cleaned_scores, our_raw_score, frame_rates["GSOC"], frame_rates["ours"]]


def main():
    """Measure every labelled clip, and print and save the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--opencv", required=True)
    opencv_python = parser.parse_args().opencv
    with tempfile.TemporaryDirectory() as folder:
        # Compile the kernels before anything is timed.
        warm_up = ["detect", CLIPS / "labelled" / "traffic.mkv", "--frames", "60", "-q"]
        subprocess.check_call([sys.executable, "-m", "lrat_video", *warm_up])
        results = {
            name: measure_clip(name, opencv_python, Path(folder, "masks.npy")) for name in LABELLED_CLIPS
        }

    results["mean"] = np.mean(list(results.values()), axis=0).tolist()
    rows = [
        [name, *(f"{score:.3f}" for score in scores), f"{gsoc_rate:.0f}", f"{our_rate:.0f}"]
        for name, (*scores, gsoc_rate, our_rate) in results.items()
    ]
    print_table(
        ["Clip", *PEERS, "Ours, cleaned", "Ours", "GSOC, frames a second", "Ours, frames a second"], rows
    )
    save("detect", results)


if __name__ == "__main__":
    main()
