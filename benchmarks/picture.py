"""Draw the README's picture: a person in generated footage, as we and x264 keep them in the same bytes.

    python benchmarks/picture.py

The footage is a minute of gravel, leaves in the wind and sensor noise, coded as a camera would. We store it
with ``--scene coarse``, and x264 medium gets at least as many bytes. The picture is saved as
outputs/benchmarks/person.png.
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

WIDTH = 640
HEIGHT = 352
FRAMES = 900
FPS = 15
# The frames in which the person crosses the picture, and the pixels that they go in each.
WALK_FRAMES = range(420, 480)
WALK_SPEED = 9
SHOWN_FRAME = 451


def smooth_noise(rng, sigma, shape=(HEIGHT, WIDTH)):
    """Return a picture of blurred noise with unit variance."""
    values = cv2.GaussianBlur(rng.standard_normal(shape, np.float32), (0, 0), sigma)
    return values / values.std()


def draw_person(t):
    """Return the walking person of frame ``t`` as a 150x80 BGR picture, and the mask of their pixels."""
    picture = np.zeros((150, 80, 3), np.uint8)
    swing = round(14 * np.sin(t / 2.5))
    # Legs and arms.
    for side in (-1, 1):
        cv2.line(picture, (40 + 7 * side, 90), (40 + side * swing, 142), (90, 60, 40), 12, cv2.LINE_AA)
        hand = (40 + 28 * side, 82 + side * swing // 3)
        cv2.line(picture, (40 + 22 * side, 42), hand, (30, 120, 210), 9, cv2.LINE_AA)
    # Jacket, head and hair.
    cv2.rectangle(picture, (19, 35), (61, 92), (35, 135, 230), -1)
    cv2.ellipse(picture, (40, 19), (12, 15), 0, 0, 360, (135, 165, 215), -1, cv2.LINE_AA)
    cv2.ellipse(picture, (40, 11), (13, 9), 0, 180, 360, (30, 40, 60), -1, cv2.LINE_AA)
    # Eyes, mouth, and the words on the jacket.
    for x in (35, 45):
        cv2.circle(picture, (x, 18), 1, (40, 30, 30), -1, cv2.LINE_AA)
    cv2.line(picture, (36, 27), (44, 27), (70, 70, 150), 1, cv2.LINE_AA)
    for row, text in enumerate(("PARCELS", "van 4719")):
        cv2.putText(
            picture, text, (21, 54 + 13 * row), cv2.FONT_HERSHEY_SIMPLEX, 0.3, (20, 20, 20), 1, cv2.LINE_AA
        )
    return picture, picture.any(axis=2)


def generate_frames():
    """Yield the footage as BGR frames: a swaying hedge above gravel, with noise, and one passer-by."""
    rng = np.random.default_rng(0)
    ys, xs = np.indices((HEIGHT, WIDTH), np.float32)
    gravel_levels = 125 + 9 * smooth_noise(rng, 0.9) + 10 * smooth_noise(rng, 14)
    gravel = gravel_levels[..., None] * np.float32([0.95, 1, 1.03])
    leaf_levels = 100 + 30 * smooth_noise(rng, 1.4) + 18 * smooth_noise(rng, 7)
    leaves = leaf_levels[..., None] * np.float32([0.55, 1.05, 0.7])
    is_hedge = (ys < 170 + 12 * smooth_noise(rng, 12))[..., None]

    for t in range(FRAMES):
        wind = 0.6 * np.sin(0.5 * t + xs / 23) + 0.4 * np.sin(1.3 * t + ys / 9 + xs / 41)
        swaying = cv2.remap(leaves, xs + wind, ys + wind / 2, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)
        frame = np.where(is_hedge, swaying, gravel)
        if t in WALK_FRAMES:
            person, mask = draw_person(t)
            left = WALK_SPEED * (t - WALK_FRAMES.start)
            frame[150:300, left:][:, :80][mask] = person[mask]
        noise = 3 * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32)
        yield np.rint(frame + noise).clip(0, 255).astype(np.uint8)


def write_camera_file(path):
    """Encode the footage as a camera would: at 1 Mbit/s, with a keyframe every 2 s and no B-frames."""
    with av.open(path, "w") as output:
        stream = output.add_stream("libx264", FPS, {"preset": "veryfast", "bf": "0", "g": "30"})
        context = stream.codec_context
        context.width = WIDTH
        context.height = HEIGHT
        context.bit_rate = 1_000_000
        for pixels in generate_frames():
            output.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "bgr24")))
        output.mux(stream.encode(None))


def transcode_to_size(camera_path, path, min_size):
    """Transcode with x264 at the highest CRF, found by bisection, that takes ``min_size`` bytes or more.

    Returns the bytes that it takes.
    """
    low_crf = 20.0
    high_crf = 51.0
    for _ in range(6):
        crf = (low_crf + high_crf) / 2
        if promises.transcode_x264(camera_path, path, crf, FPS) >= min_size:
            low_crf = crf
        else:
            high_crf = crf
    return promises.transcode_x264(camera_path, path, low_crf, FPS)


def draw_panel(decoded, label):
    """Return the person in the shown frame of a decoded clip, enlarged three times, under a label."""
    planes = next(islice(decoded, SHOWN_FRAME, None))
    left = WALK_SPEED * (SHOWN_FRAME - WALK_FRAMES.start) - 10
    i420 = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, WIDTH)
    crop = cv2.cvtColor(i420, cv2.COLOR_YUV2BGR_I420)[140:260, left : left + 100]
    panel = cv2.copyMakeBorder(
        cv2.resize(crop, None, fx=3, fy=3), 30, 0, 2, 2, cv2.BORDER_CONSTANT, value=(255,) * 3
    )
    return cv2.putText(panel, label, (6, 21), cv2.FONT_HERSHEY_SIMPLEX, 0.55, (0, 0, 0), 1, cv2.LINE_AA)


def main():
    """Encode the footage in the three ways, and save their panels side by side."""
    with tempfile.TemporaryDirectory() as folder:
        camera_path, our_path, x264_path = (
            Path(folder, name) for name in ("camera.mp4", "ours.lrat", "x264.mp4")
        )
        write_camera_file(camera_path)
        our_size = compress(camera_path, our_path, scene="coarse")["bytes"]
        panels = [
            draw_panel(
                promises.video_planes(camera_path), f"Camera, {camera_path.stat().st_size / 1000:,.0f} kB"
            ),
            draw_panel(promises.stored_planes(our_path), f"lrat-video, {our_size / 1000:,.0f} kB"),
        ]
        label = f"x264 medium, {transcode_to_size(camera_path, x264_path, our_size) / 1000:,.0f} kB"
        panels.append(draw_panel(promises.video_planes(x264_path), label))
    RESULTS.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(RESULTS / "person.png"), np.hstack(panels))


if __name__ == "__main__":
    main()
