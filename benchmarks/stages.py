"""Measure where the time of ``compress --scene coarse`` goes, on the repeated clips of pace.py.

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
from pace import write_repeated_clip

from lrat_video import compress
from lrat_video.base import workers
from lrat_video.jobs.compression import pipeline

# How often each clip is repeated.
REPEATS = {"drive": 2, "window": 6, "cabinet": 12, "sheds": 2, "lane": 1, "motorway": 1, "london": 4}
# The functions at which each stage begins.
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
STAGE_BY_FUNCTION = {function: stage for stage, functions in STAGES.items() for function in functions}
SAMPLING_SECONDS = 0.002


class InlineExecutor:
    """Stands in for a pool of threads, and runs each task at once on the calling thread."""

    map = staticmethod(map)

    def __init__(self, jobs, **options):
        pass

    def submit(self, function, *arguments):
        """Call the function, and return a future that has its result."""
        future = Future()
        future.set_result(function(*arguments))
        return future

    def shutdown(self, cancel_futures):
        """Do nothing, as no task is ever left."""


def seconds_by_stage(path):
    """Compress a video, and return the seconds that each stage took and the number of frames."""
    seconds = Counter()
    last_sample = time.perf_counter()

    def sample_stack(signal_number, frame):
        nonlocal last_sample
        while frame and frame.f_code.co_qualname not in STAGE_BY_FUNCTION:
            frame = frame.f_back
        now = time.perf_counter()
        seconds[STAGE_BY_FUNCTION[frame.f_code.co_qualname] if frame else "The rest"] += now - last_sample
        last_sample = now

    signal.signal(signal.SIGALRM, sample_stack)
    signal.setitimer(signal.ITIMER_REAL, SAMPLING_SECONDS, SAMPLING_SECONDS)
    frames = compress(path, path.with_suffix(".lrat"), scene="coarse")["frames"]
    signal.setitimer(signal.ITIMER_REAL, 0)
    return seconds, frames


def main():
    """Measure the clips that the command line names, and print and save the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="*", metavar="CLIP", default=list(REPEATS))
    names = parser.parse_args().clips
    workers.ThreadPoolExecutor = InlineExecutor
    pipeline.prefetch_in_thread = lambda items, count, limit: items
    cv2.setNumThreads(1)

    columns = []
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        compress(write_repeated_clip("drive", 1), "warm.lrat", scene="coarse", frames=300)
        for name in names:
            seconds, frames = seconds_by_stage(write_repeated_clip(name, REPEATS.get(name, 1)))
            shares = [f"{seconds[stage] / seconds.total():.0%}" for stage in STAGES]
            columns.append([*shares, f"{1000 * seconds.total() / frames:.1f}"])
    rows = list(zip([*STAGES, "Milliseconds a frame"], *columns, strict=True))
    report("stages", (["Stage", *names], rows))


if __name__ == "__main__":
    main()
