"""Measure how well and how quickly ``search`` finds the frames in which an object is in a region.

    python benchmarks/search.py [accuracy] [against_scanning] [speed] [--dvr-scan PATH]

Accuracy is measured on the labelled clips. Regions are the whole picture and the cells of a 2x2, a 3x3 and a
5x5 grid. A frame has an object in a region if 20 or more of its pixels there are labelled so. Frames with
fewer but some are left out, as are frames with none where most of the region is unscored.

The peer is DVR-Scan, which scans the video itself. PATH is its program, in an environment of its own.
Speed is measured on the long archives that archives.py describes.
"""

import json
import os
import subprocess
import sys
import tempfile
from itertools import zip_longest

import numpy as np
from archives import BUSY_REGION, CAMERAS, LANE, QUIET_REGION, hourly_archive
from common import (
    CLIPS,
    LABELLED_CLIPS,
    MAX_BACKGROUND_LABEL,
    OBJECT_LABEL,
    best_of,
    parser_for_parts,
    report,
    timed,
    write_looped,
)

from lrat_video import compress, search
from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source

# A frame has an object in a region if this many of its pixels there are labelled so.
MIN_OBJECT_PIXELS = 20
# A region is judged by itself only if it has an object in this many frames.
MIN_OBJECT_FRAMES = 25
# What such a region should reach.
TARGET_RECALL = 0.97
TARGET_PRECISION = 0.6
# The footage that DVR-Scan scans is lane, this many times over.
LANE_REPEATS = 4


def region_counts(path, truth):
    """Search each region of a .lrat file, and count its frames against the (T, H, W) labels.

    Yields three counts for each region: the frames that were rightly reported, those that have an object,
    and all that were reported.
    """
    _, height, width = truth.shape
    for grid in (1, 2, 3, 5):
        for row, column in np.ndindex(grid, grid):
            x = column * width // grid
            y = row * height // grid
            region_width = width // grid
            region_height = height // grid
            labels = truth[:, y : y + region_height, x : x + region_width]
            is_reported = np.zeros(len(truth), bool)
            for event in search(path, roi=(x, y, region_width, region_height))["events"]:
                is_reported[event["first_frame"] : event["last_frame"] + 1] = True

            object_pixels = (labels == OBJECT_LABEL).sum(axis=(1, 2))
            is_empty = (object_pixels == 0) & ((labels <= MAX_BACKGROUND_LABEL).mean(axis=(1, 2)) > 0.5)
            is_scored = (object_pixels >= MIN_OBJECT_PIXELS) | is_empty
            has_object = object_pixels[is_scored] > 0
            is_reported = is_reported[is_scored]
            yield (has_object & is_reported).sum(), has_object.sum(), is_reported.sum()


def accuracy(options):
    """Return the table of each labelled clip's recall and precision, and its index's share of the bytes."""
    rows = []
    for name in LABELLED_CLIPS:
        result = compress(CLIPS / "labelled" / f"{name}.mkv", f"{name}.lrat")
        source = Source(CLIPS / "labelled" / f"{name}_truth.mkv", Selection(), gray=True)
        truth = np.stack([frame.pixels for frame in source])
        hits, with_object, reported = np.array(list(region_counts(f"{name}.lrat", truth))).T

        is_busy = with_object >= MIN_OBJECT_FRAMES
        meets_targets = (hits >= TARGET_RECALL * with_object) & (hits >= TARGET_PRECISION * reported)
        recall = hits.sum() / with_object.sum()
        precision = hits.sum() / reported.sum()
        worst_recall = (hits / np.maximum(with_object, 1))[is_busy].min()
        worst_precision = (hits / np.maximum(reported, 1))[is_busy].min()
        index_share = result["layers"]["container"]["activity_bytes"] / result["bytes"]
        shares = recall, precision, worst_recall, worst_precision, index_share
        rows.append(
            [
                name,
                *(f"{share:.1%}" for share in shares),
                f"{meets_targets[is_busy].sum()} of {is_busy.sum()}",
            ]
        )
    header = [
        "Clip",
        "Recall",
        "Precision",
        "Least recall",
        "Least precision",
        "Index",
        "Regions that meet both",
    ]
    return header, rows


def time_search(path, *flags):
    """Run the command ``search`` three times. Return its best time, and the number of events listed."""
    arguments = [sys.executable, "-m", "lrat_video", "search", path, *flags, "--json"]
    output, seconds = best_of(3, subprocess.check_output, arguments)
    return seconds, len(json.loads(output)["events"])


def against_scanning(options):
    """Return the table of our time to search one region, against DVR-Scan's if its path was given."""
    write_looped(LANE, "long.mp4", LANE_REPEATS)
    result = compress("long.mp4", "long.lrat")
    our_seconds, _ = time_search("long.lrat", "--roi", BUSY_REGION)
    peer_cell = ""
    if options.dvr_scan:
        busy_corners = "900", "40", "1200", "40", "1200", "340", "900", "340"
        command = [options.dvr_scan, "-i", "long.mp4", "--scan-only", "-q", "-a", *busy_corners]
        peer_seconds = timed(subprocess.check_output, command).seconds
        peer_cell = f"{peer_seconds:.0f} ({peer_seconds / our_seconds:.0f} times as long)"
    row = [f"lane {LANE_REPEATS} times over, {result['duration']:.0f} s", f"{our_seconds:.2f}", peer_cell]
    return ["Footage", "search, seconds", "DVR-Scan, seconds"], [row]


def speed(options):
    """Return the table of the times of searches in archives of a day, a month and a year."""
    columns = []
    for days in (1, 30, 365):
        archive = hourly_archive(days)
        one_camera = ("--roi", BUSY_REGION, "--camera", "cam0")
        runs = [
            time_search(archive, *flags)
            for flags in (("--roi", QUIET_REGION), one_camera, (*one_camera, "--objects"))
        ]
        if days < 365:
            runs.append(time_search(archive, "--roi", BUSY_REGION))
            catalogue = archive / "catalogue.sqlite"
            hidden = archive / "hidden"
            catalogue.rename(hidden)
            runs.append(time_search(archive, "--roi", QUIET_REGION))
            hidden.rename(catalogue)
        columns.append(
            [f"{days * 24 * CAMERAS:,}", *(f"{seconds:.2f} ({events:,})" for seconds, events in runs)]
        )
    labels = ["Files", "A quiet region, all cameras", "A busy region, one camera", "Its objects"]
    labels += ["A busy region, all cameras", "The quiet one, with no catalogue"]
    return ["Seconds (rows)", "A day", "A month", "A year"], list(zip_longest(labels, *columns, fillvalue=""))


def main():
    """Run the parts that the command line names, and print and save each one's table."""
    parser = parser_for_parts(__doc__, accuracy, against_scanning, speed)
    parser.add_argument("--dvr-scan", type=os.path.abspath)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in options.parts:
            report(f"search-{part.__name__}", part(options))


if __name__ == "__main__":
    main()
