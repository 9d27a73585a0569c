"""Measure ``shrink`` beside conditional replenishment, ``mpdecimate`` and x264: sizes, quality and speed.

    python benchmarks/shrink.py [targets] [others] [planted]

A size is the bytes of a whole MP4, less any sound, over the bytes of the input's video packets. A folder of
clips/long is first joined into one file, and is also shrunk segment by segment. Qualities are those of the
picture that a player shows at each of the original's frame times, and are measured by ``promises.py``:

* The floor is the worst cell's 4x4 means. It is measured in every whole frame for ``shrink``, and otherwise
  in the first ``MEASURED_FRAMES``.
* "Moving" is the luma of the pixels that differ by 30 levels from twelve frames earlier, less specks, in the
  first ``MEASURED_FRAMES``. It takes in leaves, which ``shrink`` leaves out on purpose.

The peers are prototypes/hold.py, which lies beside the clips; FFmpeg's ``mpdecimate`` at its defaults, before
x264 medium at its default rate factor; and x264 medium, tuned for PSNR, at the rate factor that matches our
moving quality on those first frames, or the promised 35 dB if that is higher. Times are of a new process, and
ours includes reading back. The peer for speed is that of speed.py: x264 medium at a rate factor of 28.

PyAV is built without ``mpdecimate``, so ``targets`` needs the ``ffmpeg`` command.

``others`` has the clips that were set aside while the constants were chosen, with no peers.
"""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections import deque
from pathlib import Path

import av
import cv2
import numpy as np
import planted as planting
from common import CLIPS, WHOLE_FRAMES, decibels, parser_for_parts, report
from promises import MIN_ERROR, floor_and_mean, shown_planes, video_planes
from speed import TRANSCODE_SCRIPT, run_command, run_script

from lrat_video.base.walker import natural_sort_key

# Each clip's target, as a share of its video's bytes.
TARGETS = {
    "long/entrance": 0.12,
    "long/water": 0.039,
    "long/web": 0.35,
    "long/road": 0.21,
    "cameras/drive.mkv": 0.18,
    "cameras/yard.mp4": 0.30,
    "hd/lane.mp4": 0.06,
}
OTHER_CLIPS = (
    "long/shelf/2026-06-15_13-39-01_motion.mp4",
    "cameras/window.h264",
    "cameras/cabinet.ps",
    "cameras/bend_day.mp4",
    "cameras/bend_dusk.mp4",
    "hd/car_park.mp4",
    "hd/motorway.mp4",
    "hd/infrared.mp4",
)
MEASURED_FRAMES = 700
PROMISED_OBJECT_PSNR = 35.0
# A pixel moves if it differs by more than this many levels from this many frames earlier.
MOVING_LEVELS = 30
MOVING_LAG = 12
# x264's first rate factor, the decibels that one step of it is taken to cost, and how often it is corrected.
FIRST_CRF = 26.0
DB_PER_CRF = 0.65
CRF_TRIALS = 2
# For a video that states no frame rate, FFmpeg guesses that of its clock, which is at least this.
MAX_STATED_RATE = 1000
HOLD = CLIPS.parent / "prototypes" / "hold.py"


def packet_bytes(path, kind):
    """Return the size of a file's packets of one kind: "video" or "audio"."""
    with av.open(path) as container:
        return sum(packet.size for packet in container.demux() if packet.stream.type == kind)


def file_bytes(path):
    return os.path.getsize(path) - packet_bytes(path, "audio")


def is_limited(path):
    with av.open(path) as container:
        return not container.streams.video[0].codec_context.pix_fmt.startswith("yuvj")


def joined(name):
    """Return the path of a clip. A folder's segments are first copied into one transport stream."""
    if (CLIPS / name).is_file():
        return CLIPS / name
    path = Path(f"{Path(name).name}.ts")
    with av.open(path, "w") as output:
        stream = None
        for segment in sorted((CLIPS / name).iterdir(), key=natural_sort_key):
            with av.open(segment) as container:
                stream = stream or output.add_stream_from_template(container.streams.video[0])
                for packet in container.demux(video=0):
                    if packet.size:
                        packet.stream = stream
                        output.mux(packet)
    return path


def at_a_stated_rate(original):
    """Return a video, or if it states no frame rate, a copy with evenly spaced frames, as hold.py needs."""
    with av.open(original) as container:
        video = container.streams.video[0]
        if video.guessed_rate < MAX_STATED_RATE:
            return original
        packets = [packet for packet in container.demux(video) if packet.size]
        step = round((packets[-1].pts - packets[0].pts) / (len(packets) - 1))
        with av.open("even.mp4", "w") as output:
            stream = output.add_stream_from_template(video)
            for number, packet in enumerate(packets):
                packet.stream = stream
                packet.pts = number * step
                packet.dts = number * step
                packet.duration = step
                output.mux(packet)
    return "even.mp4"


def moving_psnr(original, decoded):
    """Return the quality of the moving pixels in the first of the ``decoded`` frames, or None for none."""
    earlier = deque(maxlen=MOVING_LAG)
    squared_error = 0.0
    count = 0
    pairs = zip(video_planes(original), decoded, strict=False)
    for wanted, shown in itertools.islice(pairs, MEASURED_FRAMES):
        if len(earlier) == MOVING_LAG:
            differs = np.uint8(cv2.absdiff(wanted[0], earlier[0]) > MOVING_LEVELS)
            mask = cv2.morphologyEx(differs, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)) > 0
            errors = wanted[0][mask].astype(float) - shown[0][mask]
            squared_error += errors @ errors
            count += len(errors)
        earlier.append(wanted[0])
    scale = (255 / 219) ** 2 if is_limited(original) else 1
    return decibels(scale * squared_error / count + MIN_ERROR) if count else None


def summary(original, result, floor_frames=MEASURED_FRAMES):
    """Return a result's size, floor and moving quality as the text of one cell."""
    frames = (video_planes(original), shown_planes(original, result))
    floor, _ = floor_and_mean(
        *(itertools.islice(planes, floor_frames) for planes in frames), is_limited(original)
    )
    moving = moving_psnr(original, shown_planes(original, result))
    share = file_bytes(result) / packet_bytes(original, "video")
    return f"{share:.1%} ({floor:.1f}, {'none' if moving is None else f'{moving:.1f}'})"


def transcode(original, result, options, frames=None):
    """Encode a video, or its first ``frames``, with x264 medium and these options."""
    with av.open(original) as container, av.open(result, "w") as output:
        video = container.streams.video[0]
        pictures = itertools.islice(container.decode(video), frames)
        first_pictures = list(itertools.islice(pictures, 30))
        # Some files state no usable rate, and x264's rate factor depends on it.
        rate = round((len(first_pictures) - 1) / (first_pictures[-1].time - first_pictures[0].time))
        stream = output.add_stream("libx264", rate, {"preset": "medium"} | options)
        context = stream.codec_context
        context.width = video.codec_context.width
        context.height = video.codec_context.height
        context.pix_fmt = video.codec_context.pix_fmt
        context.time_base = video.time_base
        context.thread_type = "AUTO"
        for picture in itertools.chain(first_pictures, pictures):
            picture.pict_type = av.video.frame.PictureType.NONE
            output.mux(stream.encode(picture))
        output.mux(stream.encode(None))
    return result


def decimated(original):
    """Drop a video's near-duplicate frames with the ``ffmpeg`` command, and encode the rest with x264."""
    options = ["-an", "-vf", "mpdecimate", "-vsync", "vfr", "-c:v", "libx264", "-preset", "medium"]
    subprocess.run(["ffmpeg", "-v", "error", "-y", "-i", original, *options, "decimated.mp4"], check=True)
    return "decimated.mp4"


def x264_at_quality(original, wanted_psnr):
    """Transcode a video at the rate factor that gives its first frames this moving quality."""
    crf = FIRST_CRF
    for _ in range(CRF_TRIALS):
        trial = transcode(original, "trial.mp4", {"tune": "psnr", "crf": f"{crf:.2f}"}, MEASURED_FRAMES)
        crf = min(
            max(crf + (moving_psnr(original, shown_planes(original, trial)) - wanted_psnr) / DB_PER_CRF, 1),
            51,
        )
    return transcode(original, "x264.mp4", {"tune": "psnr", "crf": f"{crf:.2f}"})


def segments_share(name):
    """Return the share to which a folder's segments shrink one by one, or "" for a single file."""
    if (CLIPS / name).is_file():
        return ""
    shutil.rmtree("segments", ignore_errors=True)
    rows = run_command("shrink", CLIPS / name, "-o", "segments", "--older-than", 0).result["files"]
    return (
        f"{sum(row['bytes'] for row in rows) / sum(packet_bytes(row['input'], 'video') for row in rows):.1%}"
    )


def targets():
    """Return the table of the clips that have targets, with the peers and the times."""
    run_command("shrink", CLIPS / "cameras/drive.mkv", "-o", "ours.mp4")  # This compiles the kernels.
    rows = []
    for name, target in TARGETS.items():
        original = joined(name)
        estimate = run_command("shrink", original, "-o", "ours.mp4", "--dry-run").result["bytes"]
        ours = run_command("shrink", original, "-o", "ours.mp4")
        peer_seconds = run_script(TRANSCODE_SCRIPT, original).seconds
        hold_input = at_a_stated_rate(original)
        subprocess.run([sys.executable, HOLD, "hold.mp4", hold_input], check=True, capture_output=True)
        moving = moving_psnr(original, shown_planes(original, "ours.mp4"))
        x264 = moving and x264_at_quality(original, max(moving, PROMISED_OBJECT_PSNR))
        rows.append(
            [
                Path(name).stem,
                f"{target:.1%}",
                summary(original, "ours.mp4", floor_frames=None),
                segments_share(name),
                summary(hold_input, "hold.mp4"),
                summary(original, decimated(original)),
                summary(original, x264) if x264 else "Nothing moves",
                f"{ours.seconds:.1f} s, {ours.seconds / peer_seconds:.2f}",
                f"{ours.peak_mb:.0f} MB",
                f"{estimate / ours.result['bytes'] - 1:+.0%}",
            ]
        )
        print(rows[-1], file=sys.stderr, flush=True)
    header = [
        "Clip",
        "Target",
        "shrink",
        "By segments",
        "hold.py",
        "mpdecimate",
        "x264",
        "Time, of x264's",
        "Memory",
        "Dry run's error",
    ]
    return header, rows


def others():
    """Return the table of the clips that were set aside."""
    rows = []
    for name in OTHER_CLIPS:
        (row,) = run_command("shrink", CLIPS / name, "-o", "ours.mp4").result["files"]
        cell = summary(CLIPS / name, "ours.mp4", WHOLE_FRAMES.get(name)) if row["output"] else row["reason"]
        rows.append([Path(name).stem if "shelf" not in name else "shelf", cell])
    return ["Clip", "shrink"], rows


def planted():
    """Return the table of the things that planted.py plants."""
    results = {}
    for name, footage in planting.FOOTAGE.items():
        places_by_frame = planting.write_planted(footage, "planted.mp4")
        result = run_command("shrink", "planted.mp4", "-o", "ours.mp4").result
        cells = planting.measure_objects(
            "planted.mp4", shown_planes("planted.mp4", "ours.mp4"), places_by_frame
        )
        results[name] = cells | {"share of the bytes": [f"{result['bytes'] / result['input_bytes']:.0%}", ""]}
    return planting.results_table(results)


def main():
    """Make, print and save the tables that the command line names."""
    parts = parser_for_parts(__doc__, targets, others, planted).parse_args().parts
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["LRAT_CACHE_DIR"] = folder
        for part in parts:
            report(f"shrink_{part.__name__}", part())


if __name__ == "__main__":
    main()
