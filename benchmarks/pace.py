"""Time whole commands with ``--scene coarse``, against a transcode with x264 medium at CRF 28 on all cores.

    python benchmarks/pace.py [CLIP ...] [length] [full]

Each clip is repeated by packet copy, without its sound. ``archive`` gets the same packets as a recorder's
segment files, which end at the first keyframe after 10 s, and must store and list them all. Decoding alone is
timed on one thread, as ours runs on one. Every time is that of a new process, with the kernels compiled. Peak
memory needs Linux.

``length`` shows how time and memory grow with a clip's length. ``full`` times ``--scene full`` on one clip.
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
from common import CLIPS, print_table, save, write_looped
from speed import TRANSCODE_SCRIPT, run_command, run_script

# Each clip under CLIPS, and how often it is repeated: the quiet ones to two minutes or more.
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
# These captures end in the middle of a packet.
TRUNCATED_CLIPS = ("window", "cabinet")
MIN_SEGMENT_SECONDS = 10
# Decodes the video that its argument names, on one thread.
DECODE_SCRIPT = """
import av, sys
with av.open(sys.argv[1]) as given:
    given.streams.video[0].thread_count = 1
    for frame in given.decode(video=0): pass
"""
HEADER = [
    "Clip",
    "Frames",
    "Decoding, s",
    "x264, s",
    "compress, s",
    "Of x264's time",
    "Of decoding's",
    "Peak MB",
    "archive, of compress",
    "Its peak MB",
    "Of the camera's bytes",
    "Stolen",
]


def write_repeated_clip(name, times=None):
    """Write one of ``CASES`` several times over to NAME.mp4 in the working folder, and return that path."""
    clip, default_times = CASES[name]
    path = Path(f"{name}.mp4")
    write_looped(CLIPS / clip, path, times or default_times, drop_last_packet=name in TRUNCATED_CLIPS)
    return path


def write_segments(path, folder):
    """Cut a video into files as a recorder writes them, by packet copy, and return their number.

    Each file states its own start time, so that none is taken for a copy of another.
    """
    folder.mkdir()
    with av.open(path) as container:
        video = container.streams.video[0]
        segments = []  # The packets of each.
        for packet in (packet for packet in container.demux(video) if packet.size):
            if not segments or (
                packet.is_keyframe
                and (packet.pts - segments[-1][0].pts) * video.time_base >= MIN_SEGMENT_SECONDS
            ):
                segments.append([])
            segments[-1].append(packet)

        for packets in segments:
            first_pts = max(packets[0].pts, 0)
            elapsed = dt.timedelta(seconds=float(first_pts * video.time_base))
            start = dt.datetime(2024, 3, 5, 14, tzinfo=dt.UTC) + elapsed
            with av.open(folder / f"{start:%Y%m%d_%H%M%S}.mp4", "w") as output:
                output.metadata["creation_time"] = start.isoformat()
                stream = output.add_stream_from_template(video)
                for packet in packets:
                    packet.pts = packet.pts - first_pts
                    packet.dts = packet.dts - first_pts
                    packet.stream = stream
                    output.mux(packet)
    return len(segments)


def compress_coarse(path):
    """Run and time ``compress --scene coarse`` on a video."""
    return run_command("compress", path, "-o", path.with_suffix(".lrat"), "--scene", "coarse")


def stolen_seconds():
    """Return the steal time since boot, per core: the seconds in which a VM's host ran something else."""
    steal_ticks = int(Path("/proc/stat").read_text().split()[8])
    return steal_ticks / os.sysconf("SC_CLK_TCK") / os.cpu_count()


def clip_row(name):
    """Time decoding, x264, ``compress`` and ``archive`` on one of ``CASES``, and return its row."""
    began = time.perf_counter()
    stolen_before = stolen_seconds()
    path = write_repeated_clip(name)
    folder = Path(name)
    decode_seconds, x264_seconds = (
        run_script(script, path).seconds for script in (DECODE_SCRIPT, TRANSCODE_SCRIPT)
    )
    result, seconds, peak_mb = compress_coarse(path)

    segment_count = write_segments(path, folder)
    archived, archive_seconds, archive_peak_mb = run_command(
        "archive", folder, f"{name}-archive", "--older-than", 0
    )
    if not archived["done"] == len(archived["kept"]) == segment_count:
        sys.exit(
            f"Of {segment_count} segments of {name}, {archived['done']} were stored "
            f"and {len(archived['kept'])} listed."
        )
    shutil.rmtree(folder)

    row = [
        name,
        f"{result['frames']:,}",
        f"{decode_seconds:.1f}",
        f"{x264_seconds:.1f}",
        f"{seconds:.1f}",
        f"{seconds / x264_seconds:.2f}",
        f"{seconds / decode_seconds:.1f}",
        f"{peak_mb:.0f}",
        f"{archive_seconds / seconds:.2f}",
        f"{archive_peak_mb:.0f}",
        f"{result['bytes'] / result['input_bytes']:.1%}",
        f"{(stolen_seconds() - stolen_before) / (time.perf_counter() - began):.0%}",
    ]
    print(*row, file=sys.stderr)
    return row


def length():
    """Return the table of time and peak memory for one clip at two lengths, one ten times the other."""
    runs = (compress_coarse(write_repeated_clip("sheds", times)) for times in (2, 20))
    rows = [
        [f"{result['frames']:,}", f"{seconds:.1f}", f"{peak_mb:.0f}"] for result, seconds, peak_mb in runs
    ]
    return ["Frames of sheds", "Seconds", "Peak MB"], rows


def full():
    """Return the table of ``--scene full`` against x264, on one clip."""
    path = write_repeated_clip("drive")
    x264_seconds = run_script(TRANSCODE_SCRIPT, path).seconds
    _, seconds, peak_mb = run_command("compress", path, "-o", "full.lrat")
    row = [
        "drive",
        f"{x264_seconds:.1f}",
        f"{seconds:.1f}",
        f"{seconds / x264_seconds:.2f}",
        f"{peak_mb:.0f}",
    ]
    return ["Clip", "x264, s", "--scene full, s", "Of x264's time", "Peak MB"], [row]


def main():
    """Time the cases that the command line names, and print and save the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CLIP", default=[*CASES, "length", "full"])
    cases = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # Compile the kernels before anything is timed.
        write_segments(write_repeated_clip("drive", 1), Path("warm"))
        for scene in ("coarse", "full"):
            run_command("archive", "warm", scene, "--older-than", 0, "--scene", scene)

        tables = {"clips": (HEADER, [clip_row(name) for name in cases if name in CASES])}
        tables |= {part.__name__: part() for part in (length, full) if part.__name__ in cases}
    for table in tables.values():
        print_table(*table)
    save("pace", tables)


if __name__ == "__main__":
    main()
