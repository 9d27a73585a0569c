"""Whole commands with ``--scene coarse``, against a transcode with x264 medium at CRF 28 on all cores.

    python benchmarks/pace.py [CLIP ...] [length] [full]

Each clip is repeated by packet copy, without its sound. ``archive`` gets the same packets in segments that
end at the first keyframe after 10 s, and must store and list them all. Decoding alone is on one thread, as
ours is. Every time is that of a new process, with the kernels compiled. Peak memory needs Linux.
"""

import argparse
import datetime as dt
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import av
from common import CLIPS, looped, print_table, save
from speed import TRANSCODE, command, python

CASES = {
    "drive": ("cameras/drive.mkv", 5),
    "window": ("cameras/window.h264", 17),
    "cabinet": ("cameras/cabinet.ps", 42),
    "dark_noise": ("cameras/dark_noise.h265", 16),
    "sheds": ("hd/sheds.mp4", 7),
    "lane": ("hd/lane.mp4", 3),
    "motorway": ("hd/motorway.mp4", 2),
    "car_park": ("hd/car_park.mp4", 3),
    "london": ("cameras/london.mp4", 12),
    "infrared": ("hd/infrared.mp4", 1),
}
"""Each clip, and how often it is repeated: the quiet ones to two minutes or more."""
CUT, SEGMENT = ("window", "cabinet"), 10
DECODE = """
import av, sys
with av.open(sys.argv[1]) as given:
    given.streams.video[0].thread_count = 1
    for frame in given.decode(video=0): pass
"""
HEADER = ["Clip", "Frames", "Decoding, s", "x264, s", "compress, s", "Of x264's time", "Of decoding's"]
HEADER += ["Peak MB", "archive, of compress", "Its peak MB", "Of the camera's bytes", "Stolen"]


def repeated(name, times=None):
    clip, usual = CASES[name]
    looped(CLIPS / clip, path := Path(f"{name}.mp4"), times or usual, name in CUT)
    return path


def in_segments(path, folder):
    """As a recorder writes them. Each states its own time, so none is taken for a copy of another."""
    folder.mkdir()
    with av.open(path) as given:
        video, pieces = given.streams.video[0], []
        for packet in (one for one in given.demux(video) if one.size):
            if not pieces or (
                packet.is_keyframe and (packet.pts - pieces[-1][0].pts) * video.time_base >= SEGMENT
            ):
                pieces.append([])
            pieces[-1].append(packet)
        for packets in pieces:
            zero = max(packets[0].pts, 0)
            start = dt.datetime(2024, 3, 5, 14, tzinfo=dt.UTC) + dt.timedelta(
                seconds=float(zero * video.time_base)
            )
            with av.open(folder / f"{start:%Y%m%d_%H%M%S}.mp4", "w") as out:
                out.metadata["creation_time"], stream = start.isoformat(), out.add_stream_from_template(video)
                for packet in packets:
                    packet.pts, packet.dts, packet.stream = packet.pts - zero, packet.dts - zero, stream
                    out.mux(packet)
    return len(pieces)


def coarsely(path):
    return command("compress", path, "-o", path.with_suffix(".lrat"), "--scene", "coarse")


def stolen():
    """The seconds for each core so far in which a virtual machine's host ran something else."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK") / os.cpu_count()


def row_of(name):
    began, before = time.perf_counter(), stolen()
    path, folder = repeated(name), Path(name)
    decoding, theirs = (python(script, path)[1] for script in (DECODE, TRANSCODE))
    result, seconds, peak = coarsely(path)
    count = in_segments(path, folder)
    night, archiving, its_peak = command("archive", folder, f"{name}-archive", "--older-than", 0)
    if not night["done"] == len(night["kept"]) == count:
        sys.exit(
            f"Of {count} segments of {name}, {night['done']} were stored and {len(night['kept'])} listed."
        )
    shutil.rmtree(folder)
    times = (f"{one:.1f}" for one in (decoding, theirs, seconds))
    cells = (
        f"{seconds / theirs:.2f}",
        f"{seconds / decoding:.1f}",
        f"{peak:.0f}",
        f"{archiving / seconds:.2f}",
    )
    share = f"{result['bytes'] / result['input_bytes']:.1%}"
    lost = f"{(stolen() - before) / (time.perf_counter() - began):.0%}"
    row = [name, f"{result['frames']:,}", *times, *cells, f"{its_peak:.0f}", share, lost]
    print(*row, file=sys.stderr)
    return row


def length():
    runs = (coarsely(repeated("sheds", times)) for times in (2, 20))
    rows = [[f"{result['frames']:,}", f"{seconds:.1f}", f"{peak:.0f}"] for result, seconds, peak in runs]
    return ["Frames of sheds", "Seconds", "Peak MB"], rows


def full():
    theirs = python(TRANSCODE, path := repeated("drive"))[1]
    _, seconds, peak = command("compress", path, "-o", "full.lrat")
    row = ["drive", f"{theirs:.1f}", f"{seconds:.1f}", f"{seconds / theirs:.2f}", f"{peak:.0f}"]
    return ["Clip", "x264, s", "--scene full, s", "Of x264's time", "Peak MB"], [row]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CLIP", default=[*CASES, "length", "full"])
    cases = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        in_segments(repeated("drive", 1), Path("warm"))
        for scene in ("coarse", "full"):  # Compiles, untimed.
            command("archive", "warm", scene, "--older-than", 0, "--scene", scene)
        tables = {"clips": (HEADER, [row_of(name) for name in cases if name in CASES])}
        tables |= {part.__name__: part() for part in (length, full) if part.__name__ in cases}
    for table in tables.values():
        print_table(*table)
    save("pace", tables)


if __name__ == "__main__":
    main()
