"""Draw the README's picture: a person in generated footage, as we and x264 keep them in the same bytes.

    python benchmarks/picture.py

The footage is a minute of gravel, leaves in the wind and sensor noise, coded as a camera would.
"""

import tempfile
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np
import promises
from common import RESULTS

from lrat_video import compress

WIDTH, HEIGHT, FRAMES, RATE, WALK, SHOWN = 640, 352, 900, 15, range(420, 480), 451


def grain(rng, blur, shape=(HEIGHT, WIDTH)):
    values = cv2.GaussianBlur(rng.standard_normal(shape, np.float32), (0, 0), blur)
    return values / values.std()


def person(t):
    """BGR, and its mask."""
    picture, swing = np.zeros((150, 80, 3), np.uint8), round(14 * np.sin(t / 2.5))
    for side in (-1, 1):
        cv2.line(picture, (40 + 7 * side, 90), (40 + side * swing, 142), (90, 60, 40), 12, cv2.LINE_AA)
        cv2.line(
            picture,
            (40 + 22 * side, 42),
            (40 + 28 * side, 82 + side * swing // 3),
            (30, 120, 210),
            9,
            cv2.LINE_AA,
        )
    cv2.rectangle(picture, (19, 35), (61, 92), (35, 135, 230), -1)
    cv2.ellipse(picture, (40, 19), (12, 15), 0, 0, 360, (135, 165, 215), -1, cv2.LINE_AA)
    cv2.ellipse(picture, (40, 11), (13, 9), 0, 180, 360, (30, 40, 60), -1, cv2.LINE_AA)
    for x in (35, 45):
        cv2.circle(picture, (x, 18), 1, (40, 30, 30), -1, cv2.LINE_AA)
    cv2.line(picture, (36, 27), (44, 27), (70, 70, 150), 1, cv2.LINE_AA)
    for row, text in enumerate(("PARCELS", "van 4719")):
        cv2.putText(
            picture, text, (21, 54 + 13 * row), cv2.FONT_HERSHEY_SIMPLEX, 0.3, (20, 20, 20), 1, cv2.LINE_AA
        )
    return picture, picture.any(axis=2)


def frames():
    rng, (ys, xs) = np.random.default_rng(0), np.indices((HEIGHT, WIDTH), np.float32)
    ground = (125 + 9 * grain(rng, 0.9) + 10 * grain(rng, 14))[..., None] * np.float32([0.95, 1, 1.03])
    leaves = (100 + 30 * grain(rng, 1.4) + 18 * grain(rng, 7))[..., None] * np.float32([0.55, 1.05, 0.7])
    is_hedge = (ys < 170 + 12 * grain(rng, 12))[..., None]
    for t in range(FRAMES):
        wind = 0.6 * np.sin(0.5 * t + xs / 23) + 0.4 * np.sin(1.3 * t + ys / 9 + xs / 41)
        swaying = cv2.remap(leaves, xs + wind, ys + wind / 2, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)
        frame = np.where(is_hedge, swaying, ground)
        if t in WALK:
            picture, mask = person(t)
            frame[150:300, 9 * (t - WALK.start) :][:, :80][mask] = picture[mask]
        yield (
            np.rint(frame + 3 * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32))
            .clip(0, 255)
            .astype(np.uint8)
        )


def film(path):
    with av.open(path, "w") as out:
        stream = out.add_stream("libx264", RATE, {"preset": "veryfast", "bf": "0", "g": "30"})
        context = stream.codec_context
        context.width, context.height, context.bit_rate = WIDTH, HEIGHT, 1_000_000
        for pixels in frames():
            out.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "bgr24")))
        out.mux(stream.encode(None))


def x264_within(camera, path, size):
    """The best that is no smaller than this."""
    low, high = 20.0, 51.0
    for _ in range(6):
        middle = (low + high) / 2
        low, high = (middle, high) if promises.x264(camera, path, middle, RATE) >= size else (low, middle)
    return promises.x264(camera, path, low, RATE)


def panel(decoded, label):
    planes, left = next(islice(decoded, SHOWN, None)), 9 * (SHOWN - WALK.start) - 10
    stacked = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, WIDTH)
    crop = cv2.cvtColor(stacked, cv2.COLOR_YUV2BGR_I420)[140:260, left : left + 100]
    shown = cv2.copyMakeBorder(
        cv2.resize(crop, None, fx=3, fy=3), 30, 0, 2, 2, cv2.BORDER_CONSTANT, value=(255,) * 3
    )
    return cv2.putText(shown, label, (6, 21), cv2.FONT_HERSHEY_SIMPLEX, 0.55, (0, 0, 0), 1, cv2.LINE_AA)


def main():
    with tempfile.TemporaryDirectory() as folder:
        camera, ours, theirs = (Path(folder, name) for name in ("camera.mp4", "ours.lrat", "x264.mp4"))
        film(camera)
        size = compress(camera, ours, scene="coarse")["bytes"]
        panels = [
            panel(promises.planes_of(camera), f"Camera, {camera.stat().st_size / 1000:,.0f} kB"),
            panel(promises.stored_planes(ours), f"lrat-video, {size / 1000:,.0f} kB"),
        ]
        label = f"x264 medium, {x264_within(camera, theirs, size) / 1000:,.0f} kB"
        panels.append(panel(promises.planes_of(theirs), label))
    RESULTS.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(RESULTS / "person.png"), np.hstack(panels))


if __name__ == "__main__":
    main()
