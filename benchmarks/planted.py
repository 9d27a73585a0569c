"""Plant objects in a camera's footage, and measure how well ``--scene coarse`` keeps each of them.

    python benchmarks/planted.py

The footage with the objects in it is first encoded as a camera would. Neither the planting nor the measuring
uses the product's encoder or detector, and there is no peer. An object's PSNR is taken over its own pixels,
against that camera's stream. For what lies still, it is the PSNR of the mean over the last frames, since
noise is not kept. The faint patch is judged by how much of its contrast is left.
"""

import itertools
import tempfile
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np
from common import CLIPS, decibels, print_table, save
from promises import MIN_ERROR, stored_planes, video_planes

from lrat_video import compress


class Footage(NamedTuple):
    """A clip in which objects are planted.

    Attributes:
        clip: Its path under CLIPS. It is looped as often as needed.
        frames: The number of frames over which the objects come and go.
        fps: The frame rate at which it is encoded.
        keyframe_interval: The frames from one keyframe to the next.
        contrast: Scales the objects' contrast, for dim footage.
        lead_in: The number of frames before those, in which the objects stand still and are not measured.
    """

    clip: str
    frames: int
    fps: int
    keyframe_interval: int
    contrast: float
    lead_in: int = 0


FOOTAGE = {
    "drive": Footage("cameras/drive.mkv", frames=460, fps=15, keyframe_interval=46, contrast=1.0),
    "drive, third repeat": Footage(
        "cameras/drive.mkv", frames=460, fps=15, keyframe_interval=46, contrast=1.0, lead_in=1408
    ),
    "dark_noise": Footage("cameras/dark_noise.h265", frames=194, fps=25, keyframe_interval=30, contrast=0.3),
}
# The faint patch adds this many levels of luma.
FAINT_LEVELS = 12
# What lies still is averaged over this many frames at the end.
RESTING_FRAMES = 30
# FFmpeg's AVCOL_RANGE_JPEG.
FULL_RANGE = 2


def _texture(height, width, level, spread, seed, text=""):
    """Return an object's luma: smooth noise with this mean and standard deviation, and perhaps some text."""
    grain = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal((height, width)), (0, 0), 1.5)
    picture = (level + spread * grain / grain.std()).clip(0, 255).astype(np.uint8)
    if text:
        cv2.putText(
            picture, text, (3, height // 2), cv2.FONT_HERSHEY_SIMPLEX, width / 115, 230, 1, cv2.LINE_AA
        )
    return picture.astype(np.float32)


def objects_at(t, frame_count, width, height):
    """Return the objects in frame ``t`` by name, each as (picture, x, y) with its top left corner.

    The faint patch only adds light, so its picture is None.
    """
    progress = t / frame_count
    objects = {}
    if 0.1 <= progress < 0.6:
        x = width * 0.55 + (progress - 0.1) / 0.5 * (width * 0.45 - 62)
        picture = _texture(130, 60, level=90, spread=18, seed=1, text="KX 47")
        objects["figure"] = picture, x, height * 0.66 + 4 * np.sin(t / 3)
    if 0.3 <= progress < 0.5:
        objects["faint patch"] = None, width * 0.2 + 150 * (progress - 0.3), height * 0.8
    if t - int(0.7 * frame_count) in (0, 1):
        picture = _texture(24, 30, level=150, spread=25, seed=2)
        objects["two frames"] = picture, width * 0.45 + 40 * (t % 2), height * 0.3
    picture = _texture(40, 40, level=130, spread=20, seed=3)
    objects["very slow"] = picture, width * 0.3 + 0.06 * t, height * 0.55
    if progress >= 0.4:
        picture = _texture(44, 64, level=160, spread=8, seed=4, text="No 15")
        objects["parcel"] = picture, width * 0.4, height * 0.87
    # The car stands for the first half, and then drives out to the left.
    if (x := width * 0.1 - 9 * max(t - 0.5 * frame_count, 0)) > -170:
        picture = _texture(90, 170, level=120, spread=15, seed=5, text="AB 123")
        objects["parked car"] = picture, x, height * 0.35
    return objects


def draw_objects(luma, t, frame_count, contrast):
    """Return a frame's luma with the objects drawn in, and where each of them is.

    The places are by name, each as a window (a pair of slices) and the mask of the object's pixels in it.
    """
    height, width = luma.shape
    frame = luma.astype(np.float32)
    places = {}
    median_level = float(np.median(luma[::8, ::8]))
    for name, (picture, x, y) in objects_at(t, frame_count, width, height).items():
        object_height, object_width = (12, 12) if picture is None else picture.shape
        left = max(int(x), 0)
        top = int(y)
        # An object lies between whole pixels, so its window is one larger each way.
        window_width = min(int(x) + object_width + 1, width) - left
        window_height = object_height + 1
        window_size = (window_width, window_height)
        window = (slice(top, top + window_height), slice(left, left + window_width))
        shift = np.array([[1, 0, x - left], [0, 1, y - top]])
        opacity = cv2.warpAffine(np.ones((object_height, object_width), np.float32), shift, window_size)

        pixels = frame[window]
        if picture is None:
            pixels += FAINT_LEVELS * opacity
        else:
            shown = picture if contrast == 1 else median_level + contrast * (picture - 60)
            pixels[:] = (1 - opacity) * pixels + cv2.warpAffine(shown, shift, window_size)
        places[name] = window, opacity > 0.99
    return np.rint(frame).clip(0, 255).astype(np.uint8), places


def write_planted(footage, path):
    """Encode footage with the objects in it, at its camera's own bit rate. Return each frame's places."""
    source = CLIPS / footage.clip
    places_by_frame = []
    with av.open(source) as container:
        packet_sizes = [packet.size for packet in container.demux(video=0)]

    with av.open(path, "w") as output:
        stream = output.add_stream(
            "libx264", footage.fps, {"preset": "veryfast", "bf": "0", "g": str(footage.keyframe_interval)}
        )
        context = stream.codec_context
        looped_frames = (planes for _ in itertools.count() for planes in video_planes(source))
        for t, planes in zip(range(footage.lead_in + footage.frames), looped_frames, strict=False):
            luma, places = draw_objects(
                planes[0], max(t - footage.lead_in, 0), footage.frames, footage.contrast
            )
            places_by_frame.append(places if t >= footage.lead_in else {})
            if not t:
                context.height, context.width = luma.shape
                context.bit_rate = int(8 * footage.fps * np.mean(packet_sizes))
                context.color_range = FULL_RANGE
            i420 = np.concatenate([plane.ravel() for plane in (luma, *planes[1:])]).reshape(-1, context.width)
            frame = av.VideoFrame.from_ndarray(i420, "yuv420p")
            frame.pts = t
            frame.time_base = Fraction(1, footage.fps)
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return places_by_frame


def _contrast(luma, window, mask):
    """Return how much brighter an object is than its surroundings, up to 8 pixels beyond its window."""
    around = luma[tuple(slice(span.start - 8, span.stop + 8) for span in window)].astype(float)
    inside = luma[window][mask].astype(float)
    return inside.mean() - (around.sum() - inside.sum()) / (around.size - inside.size)


def measure_objects(original_path, decoded_frames, places_by_frame):
    """Return two table cells for each object: its result over all frames, and in its worst frame."""
    frame_errors = {}  # By object: the mean squared error in each frame.
    resting_differences = {}  # By resting place: the pixels' differences in each of the last frames.
    contrasts = []  # The faint patch's contrast in each frame, as decoded and in the original.
    resting_places = {
        "parcel, at rest": places_by_frame[-1]["parcel"],
        "where the car stood": next(filter(None, places_by_frame))["parked car"],
    }
    for t, (original, decoded, places) in enumerate(
        zip(video_planes(original_path), decoded_frames, places_by_frame, strict=True)
    ):
        difference = decoded[0].astype(np.float32) - original[0]
        for name, (window, mask) in places.items():
            if name == "faint patch":
                contrasts.append([_contrast(planes[0], window, mask) for planes in (decoded, original)])
            elif mask.any():
                frame_errors.setdefault(name, []).append(np.square(difference[window][mask]).mean())
        if t >= len(places_by_frame) - RESTING_FRAMES:
            for name, (window, mask) in resting_places.items():
                resting_differences.setdefault(name, []).append(difference[window][mask])

    cells = {
        name: [f"{decibels(summarise(errors) + MIN_ERROR):.1f} dB" for summarise in (np.mean, max)]
        for name, errors in frame_errors.items()
    }
    cells |= {
        name: [f"{decibels(np.square(np.mean(differences, 0)).mean() + MIN_ERROR):.1f} dB", ""]
        for name, differences in resting_differences.items()
    }
    contrast_left = np.divide(*np.sum(contrasts, axis=0))
    return cells | {"faint patch": [f"{contrast_left:.0%}", ""]}


def results_table(results):
    """Return the table for the cells of each footage, by its name."""
    header = [f"{name}{suffix}" for name in results for suffix in ("", ", worst frame")]
    rows = [
        [label, *(cell for cells in results.values() for cell in cells[label])] for label in results["drive"]
    ]
    return ["Thing", *header], rows


def main():
    """Plant, compress and measure all the footage, and save and print the table."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, footage in FOOTAGE.items():
            original_path = Path(folder, f"{name}.mp4")
            stored_path = Path(folder, f"{name}.lrat")
            places_by_frame = write_planted(footage, original_path)
            result = compress(original_path, stored_path, scene="coarse")
            results[name] = measure_objects(original_path, stored_planes(stored_path), places_by_frame)
            results[name]["share of the bytes"] = [f"{result['bytes'] / result['input_bytes']:.0%}", ""]
    save("planted", results)
    print_table(*results_table(results))


if __name__ == "__main__":
    main()
