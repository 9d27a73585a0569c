"""Plant things in a camera's footage, encode it as a camera would, and see what comes back of each.

    python benchmarks/planted.py

Nothing here uses the product's encoder or detector. A thing's PSNR is of its own pixels, against the
camera's stream with the things in it. For what lies still, it is of the mean over its last frames, as noise
is not kept. The faint patch is judged by how much of its contrast is left.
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
from promises import planes_of, stored_planes

from lrat_video import compress


class Ground(NamedTuple):
    """``contrast`` scales the things, for dim footage. For the first ``waiting`` frames they stand still."""

    clip: str
    frames: int
    rate: int
    keyframes: int
    contrast: float
    waiting: int = 0


GROUNDS = {
    "drive": Ground("cameras/drive.mkv", 460, 15, 46, 1.0),
    "drive, third repeat": Ground("cameras/drive.mkv", 460, 15, 46, 1.0, 1408),
    "dark_noise": Ground("cameras/dark_noise.h265", 194, 25, 30, 0.3),
}
FAINT, _RESTING = 12, 30
"""The faint patch's levels, and the frames over which a thing at rest is averaged."""


def _texture(height, width, level, spread, seed, text=""):
    grain = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal((height, width)), (0, 0), 1.5)
    picture = (level + spread * grain / grain.std()).clip(0, 255).astype(np.uint8)
    if text:
        cv2.putText(
            picture, text, (3, height // 2), cv2.FONT_HERSHEY_SIMPLEX, width / 115, 230, 1, cv2.LINE_AA
        )
    return picture.astype(np.float32)


def things_at(t, count, width, height):
    """Each thing in frame t: its picture, or None if it is only added light, and its corner."""
    share, found = t / count, {}
    if 0.1 <= share < 0.6:
        x = width * 0.55 + (share - 0.1) / 0.5 * (width * 0.45 - 62)
        found["figure"] = _texture(130, 60, 90, 18, 1, "KX 47"), x, height * 0.66 + 4 * np.sin(t / 3)
    if 0.3 <= share < 0.5:
        found["faint patch"] = None, width * 0.2 + 150 * (share - 0.3), height * 0.8
    if t - int(0.7 * count) in (0, 1):
        found["two frames"] = _texture(24, 30, 150, 25, 2), width * 0.45 + 40 * (t % 2), height * 0.3
    found["very slow"] = _texture(40, 40, 130, 20, 3), width * 0.3 + 0.06 * t, height * 0.55
    if share >= 0.4:
        found["parcel"] = _texture(44, 64, 160, 8, 4, "No 15"), width * 0.4, height * 0.87
    if (x := width * 0.1 - 9 * max(t - 0.5 * count, 0)) > -170:
        found["parked car"] = _texture(90, 170, 120, 15, 5, "AB 123"), x, height * 0.35
    return found


def draw(luma, t, count, contrast):
    """The frame with the things in it, and each one's pixels."""
    height, width = luma.shape
    frame, masks, level = luma.astype(np.float32), {}, float(np.median(luma[::8, ::8]))
    for name, (picture, x, y) in things_at(t, count, width, height).items():
        shape = (12, 12) if picture is None else picture.shape
        left, top = max(int(x), 0), int(y)
        size, place = (
            (min(int(x) + shape[1] + 1, width) - left, shape[0] + 1),
            np.array([[1, 0, x - left], [0, 1, y - top]]),
        )
        cover, part = (
            cv2.warpAffine(np.ones(shape, np.float32), place, size),
            frame[top : top + size[1], left : left + size[0]],
        )
        if picture is None:
            part += FAINT * cover
        else:
            shown = picture if contrast == 1 else level + contrast * (picture - 60)
            part[:] = (1 - cover) * part + cv2.warpAffine(shown, place, size)
        masks[name] = (slice(top, top + size[1]), slice(left, left + size[0])), cover > 0.99
    return np.rint(frame).clip(0, 255).astype(np.uint8), masks


def plant(ground, path):
    """Write the clip at its camera's own rate of bytes. Returns each frame's masks."""
    source, masks = CLIPS / ground.clip, []
    with av.open(source) as given:
        sizes = [packet.size for packet in given.demux(video=0)]
    with av.open(path, "w") as out:
        stream = out.add_stream(
            "libx264", ground.rate, {"preset": "veryfast", "bf": "0", "g": str(ground.keyframes)}
        )
        context = stream.codec_context
        frames = (planes for _ in itertools.count() for planes in planes_of(source))
        for t, planes in zip(range(ground.waiting + ground.frames), frames, strict=False):
            luma, own = draw(planes[0], max(t - ground.waiting, 0), ground.frames, ground.contrast)
            masks.append(own if t >= ground.waiting else {})
            if not t:
                context.height, context.width = luma.shape
                context.bit_rate, context.color_range = int(8 * ground.rate * np.mean(sizes)), 2
            stacked = np.concatenate([plane.ravel() for plane in (luma, *planes[1:])]).reshape(
                -1, context.width
            )
            frame = av.VideoFrame.from_ndarray(stacked, "yuv420p")
            frame.pts, frame.time_base = t, Fraction(1, ground.rate)
            out.mux(stream.encode(frame))
        out.mux(stream.encode(None))
    return masks


def _contrast(luma, window, mask):
    """Against the pixels around it."""
    around = luma[tuple(slice(one.start - 8, one.stop + 8) for one in window)].astype(float)
    inside = luma[window][mask].astype(float)
    return inside.mean() - (around.sum() - inside.sum()) / (around.size - inside.size)


def judge(original, stored, masks):
    """For each thing: its figure over all frames, and in its worst frame."""
    errors, resting, contrasts = {}, {}, []
    places = {
        "parcel, at rest": masks[-1]["parcel"],
        "where the car stood": next(filter(None, masks))["parked car"],
    }
    for t, (given, result, own) in enumerate(
        zip(planes_of(original), stored_planes(stored), masks, strict=True)
    ):
        difference = result[0].astype(np.float32) - given[0]
        for name, (window, mask) in own.items():
            if name == "faint patch":
                contrasts.append([_contrast(planes[0], window, mask) for planes in (result, given)])
            elif mask.any():
                errors.setdefault(name, []).append(np.square(difference[window][mask]).mean())
        for name, (window, mask) in places.items() if t >= len(masks) - _RESTING else ():
            resting.setdefault(name, []).append(difference[window][mask])
    found = {
        name: [f"{decibels(how(own) + 1e-6):.1f} dB" for how in (np.mean, max)]
        for name, own in errors.items()
    }
    found |= {
        name: [f"{decibels(np.square(np.mean(own, 0)).mean() + 1e-6):.1f} dB", ""]
        for name, own in resting.items()
    }
    return found | {"faint patch": [f"{np.divide(*np.sum(contrasts, axis=0)):.0%}", ""]}


def main():
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, ground in GROUNDS.items():
            original, stored = Path(folder, f"{name}.mp4"), Path(folder, f"{name}.lrat")
            masks = plant(ground, original)
            facts = compress(original, stored, scene="coarse")
            results[name] = judge(original, stored, masks)
            results[name]["share of the bytes"] = [f"{facts['bytes'] / facts['input_bytes']:.0%}", ""]
    save("planted", results)
    header = [f"{name}{column}" for name in results for column in ("", ", worst frame")]
    rows = [[thing, *(cell for own in results.values() for cell in own[thing])] for thing in results["drive"]]
    print_table(["Thing", *header], rows)


if __name__ == "__main__":
    main()
