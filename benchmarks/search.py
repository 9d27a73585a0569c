"""search: how well it finds the frames in which an object is in a region, and how quickly.

    python benchmarks/search.py [accuracy] [against_scanning] [speed] [--dvr-scan PATH]

Regions are the whole picture and the cells of a 2x2, a 3x3 and a 5x5 grid. A frame has an object in a
region if the truth labels 20 or more of its pixels there; frames with fewer but some, or with most of
the region unscored, are left out. DVR-Scan is run from an environment of its own.
archives.py describes the long archives.
"""

import json
import os
import subprocess
import sys
import tempfile
from itertools import zip_longest

import numpy as np
from archives import BUSY, CAMERAS, LANE, RARE, hourly_archive
from common import CLIPS, LABELLED, looped, parser_of, report, timed

from lrat_video import compress, search
from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source

LOOPS = 4


def scores(path, truth):
    """For each region: the frames found that have an object, those that have one, and those found."""
    _, height, width = truth.shape
    for count in (1, 2, 3, 5):
        for row, column in np.ndindex(count, count):
            x, y, w, h = column * width // count, row * height // count, width // count, height // count
            labels, found = truth[:, y : y + h, x : x + w], np.zeros(len(truth), bool)
            for event in search(path, roi=(x, y, w, h))["events"]:
                found[event["first_frame"] : event["last_frame"] + 1] = True
            pixels = (labels == 255).sum(axis=(1, 2))
            scored = (pixels >= 20) | ((pixels == 0) & ((labels <= 50).mean(axis=(1, 2)) > 0.5))
            there, found = pixels[scored] > 0, found[scored]
            yield (there & found).sum(), there.sum(), found.sum()


def accuracy(options):
    rows = []
    for name in LABELLED:
        result = compress(CLIPS / "labelled" / f"{name}.mkv", f"{name}.lrat")
        source = Source(CLIPS / "labelled" / f"{name}_truth.mkv", Selection(), gray=True)
        hits, there, found = np.array(
            list(scores(f"{name}.lrat", np.stack([one.pixels for one in source])))
        ).T
        busy = there >= 25
        met = (hits >= 0.97 * there) & (hits >= 0.6 * found)
        shares = hits.sum() / there.sum(), hits.sum() / found.sum(), (hits / np.maximum(there, 1))[busy].min()
        shares += (
            (hits / np.maximum(found, 1))[busy].min(),
            result["layers"]["container"]["activity_bytes"] / result["bytes"],
        )
        rows.append([name, *(f"{share:.1%}" for share in shares), f"{met[busy].sum()} of {busy.sum()}"])
    return [
        "Clip",
        "Recall",
        "Precision",
        "Least recall",
        "Least precision",
        "Index",
        "Regions that meet both",
    ], rows


def command(path, *flags):
    """The best of three times, and the count of rows."""
    arguments = [sys.executable, "-m", "lrat_video", "search", path, *flags, "--json"]
    output, seconds = min(
        (timed(subprocess.check_output, arguments) for _ in range(3)), key=lambda pair: pair[1]
    )
    return seconds, len(json.loads(output)["events"])


def against_scanning(options):
    looped(LANE, "long.mp4", LOOPS)
    result = compress("long.mp4", "long.lrat")
    ours, _ = command("long.lrat", "--roi", BUSY)
    row = [f"lane {LOOPS} times over, {result['duration']:.0f} s", f"{ours:.2f}", ""]
    if options.dvr_scan:
        corners = "900", "40", "1200", "40", "1200", "340", "900", "340"
        scan = [options.dvr_scan, "-i", "long.mp4", "--scan-only", "-q", "-a", *corners]
        theirs = timed(subprocess.check_output, scan)[1]
        row[2] = f"{theirs:.0f} ({theirs / ours:.0f} times as long)"
    return ["Footage", "search, seconds", "DVR-Scan, seconds"], [row]


def speed(options):
    columns = []
    for days in (1, 30, 365):
        archive, one = hourly_archive(days), ("--roi", BUSY, "--camera", "cam0")
        runs = [command(archive, *flags) for flags in (("--roi", RARE), one, (*one, "--objects"))]
        if days < 365:
            runs.append(command(archive, "--roi", BUSY))
            (catalogue := archive / "catalogue.sqlite").rename(hidden := archive / "hidden")
            runs.append(command(archive, "--roi", RARE))
            hidden.rename(catalogue)
        columns.append([f"{days * 24 * CAMERAS:,}", *(f"{seconds:.2f} ({rows:,})" for seconds, rows in runs)])
    labels = ["Files", "A quiet region, all cameras", "A busy region, one camera", "Its objects"]
    labels += ["A busy region, all cameras", "The quiet one, with no catalogue"]
    return ["Seconds (rows)", "A day", "A month", "A year"], list(zip_longest(labels, *columns, fillvalue=""))


def main():
    parser = parser_of(__doc__, accuracy, against_scanning, speed)
    parser.add_argument("--dvr-scan", type=os.path.abspath)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in options.parts:
            report(f"search-{part.__name__}", part(options))


if __name__ == "__main__":
    main()
