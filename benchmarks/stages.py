"""Where the time of ``compress --scene coarse`` goes, on the repeated clips of pace.py.

    python benchmarks/stages.py [CLIP ...]

All work is moved to one thread, whose stack is looked at every 2 ms. The time since the last look goes to
the innermost stage on it. This needs Unix.
"""

import argparse
import os
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import Future

import cv2
from common import report
from pace import repeated

from lrat_video import compress
from lrat_video.base import workers
from lrat_video.jobs.compression import pipeline

CLIPS = {"drive": 2, "window": 6, "cabinet": 12, "sheds": 2, "lane": 1, "motorway": 1, "london": 4}
STAGES = {
    "Decoding": ["VideoReader.read"],
    "Copying and hashing frames": ["CompressionPipeline._read_chunks"],
    "Reducing, learning and marking": ["CoarseAnalyser.task_for", "_mark_poorly_rendered_cells"],
    "Coding stills": ["StillUpdater.store"],
    "Fitting and coding the scene": [
        "encode_coarse_scene",
        "add_scene_residuals",
        "PendingCoarseChunk.finish",
    ],
    "Drawing and measuring it": ["CoarseReconstruction.__init__"],
    "x264 on objects": ["encode_patch"],
    "Packing, decoding and correcting objects": [
        "MarkedCells.__init__",
        "encode_objects",
        "reencode_poor_patches",
        "choose_object_target",
        "add_object_residuals",
    ],
    "The index": ["_downscale_for_index", "ActivityIndexer._track", "ActivityIndexer.activity"],
    "The rest": ["compress"],
}
OWNERS = {function: stage for stage, functions in STAGES.items() for function in functions}


class Inline:
    """In place of a pool of threads."""

    map = staticmethod(map)

    def __init__(self, jobs, **options):
        pass

    def submit(self, function, *arguments):
        (future := Future()).set_result(function(*arguments))
        return future

    def shutdown(self, cancel_futures):
        pass


def seconds_by_stage(path):
    found, last = Counter(), time.perf_counter()

    def look(number, frame):
        nonlocal last
        while frame and frame.f_code.co_qualname not in OWNERS:
            frame = frame.f_back
        now = time.perf_counter()
        found[OWNERS[frame.f_code.co_qualname] if frame else "The rest"] += now - last
        last = now

    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
    frames = compress(path, path.with_suffix(".lrat"), scene="coarse")["frames"]
    signal.setitimer(signal.ITIMER_REAL, 0)
    return found, frames


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="*", metavar="CLIP", default=list(CLIPS))
    names, columns = parser.parse_args().clips, []
    workers.ThreadPoolExecutor = Inline
    pipeline.prefetch_in_thread = lambda items, count, limit: items
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        compress(repeated("drive", 1), "warm.lrat", scene="coarse", frames=300)
        for name in names:
            found, frames = seconds_by_stage(repeated(name, CLIPS.get(name, 1)))
            shares = [f"{found[stage] / found.total():.0%}" for stage in STAGES]
            columns.append([*shares, f"{1000 * found.total() / frames:.1f}"])
    table = ["Stage", *names], list(zip([*STAGES, "Milliseconds a frame"], *columns, strict=True))
    report("stages", table)


if __name__ == "__main__":
    main()
