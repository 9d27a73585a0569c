"""search: how well it finds the frames in which an object is in a region, and how quickly.

    python benchmarks/search.py [accuracy] [speed] [--dvr-scan PATH]

Regions are the whole picture and the cells of a 2x2, a 3x3 and a 5x5 grid. A frame has an object in a
region if the truth labels 20 or more of its pixels there; frames with fewer but some, or with most of
the region unscored, are left out. DVR-Scan is run from an environment of its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import CLIPS, LABELLED, looped, print_table, save, timed

from lrat_video import compress, search
from lrat_video.base.activity import Activity
from lrat_video.base.clip import Selection
from lrat_video.base.times import Recorded
from lrat_video.codec.container.activity import pack_activity, unpack_activity
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.sections import ACTIVITY
from lrat_video.codec.container.writer import Writer
from lrat_video.media.source import Source

LANE, LOOPS = CLIPS / "hd" / "lane.mp4", 4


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


def an_hour(source, target, hour):
    """A real file's chunks and tracks, repeated for an hour. Search reads no chunk, so theirs are emptied."""
    container = Container(source)
    frames, end = container.totals[:2]
    times = round(3600 / float(end * container.header.clip.tick))
    unit, lengths, keys, clock = unpack_activity(container.payload(ACTIVITY), frames)
    about = container.header.about._replace(recorded=Recorded(1_700_000_000 + 3600 * hour, "tags"))
    chunks = [container.chunk(entry) for entry in container.entries]
    with target.open("w+b") as file:
        writer = Writer(file, container.header._replace(about=about))
        for k, chunk in ((k, chunk) for k in range(times) for chunk in chunks):
            moved = {"first": chunk.first + k * frames, "timing": chunk.timing + np.array([k * end, 0])}
            writer.add(chunk._replace(**moved, motion=b"", background=None, sound=b""))
        keys = np.vstack([keys + np.array([k * frames, 0, 0, 0, 0]) for k in range(times)])
        writer.finish(pack_activity(Activity(unit, np.tile(lengths, times), keys, clock[[0, -1]] * times)))


def command(path):
    arguments = [sys.executable, "-m", "lrat_video", "search", path, "--roi", "900,40,300,300", "--json"]
    return min(timed(subprocess.check_output, arguments)[1] for _ in range(3))


def speed(options):
    looped(LANE, "long.mp4", LOOPS)
    result = compress("long.mp4", "long.lrat")
    ours = command("long.lrat")
    rows = [[f"lane {LOOPS} times over, {result['duration']:.0f} s", f"{ours:.2f}", ""]]
    if options.dvr_scan:
        scan = [
            options.dvr_scan,
            "-i",
            "long.mp4",
            "--scan-only",
            "-q",
            "-a",
            *["900", "40", "1200", "40", "1200", "340", "900", "340"],
        ]
        theirs = timed(subprocess.check_output, scan)[1]
        rows[0][2] = f"{theirs:.0f} ({theirs / ours:.0f} times as long)"
    Path("hours").mkdir()
    for first, hours, label in ((0, 24, "A day"), (24, 168, "A week"), (168, 720, "A month")):
        for hour in range(first, hours):
            an_hour(Path("long.lrat"), Path("hours", f"{hour}.lrat"), hour)
        rows.append([f"{label}, a file for each hour", f"{command('hours'):.2f}", ""])
    compress(LANE, "short.lrat", start=750, frames=250, audio=False)
    for number in range(8640):
        (folder := Path("segments", str(number // 360))).mkdir(parents=True, exist_ok=True)
        os.link("short.lrat", folder / f"{number}.lrat")
    rows.append(["A day, a file for each 10 s", f"{command('segments'):.2f}", ""])
    return ["Footage", "search, seconds", "DVR-Scan, seconds"], rows


def main():
    parts = {part.__name__: part for part in (accuracy, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--dvr-scan", type=os.path.abspath)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in options.parts:
            table = parts[name](options)
            print_table(*table)
            save(f"search-{name}", table)


if __name__ == "__main__":
    main()
