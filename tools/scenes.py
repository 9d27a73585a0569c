"""Random synthetic fixed-camera scenes, for training the entropy model and for the tests."""

import cv2
import numpy as np


def texture(rng, height, width):
    """Overlapping shapes of every size, whose statistics are close to a photograph's."""
    picture = np.full((2 * height, 2 * width), rng.uniform(60, 190), np.float32)
    contrast = rng.uniform(15, 55)
    for size in np.sort(3 / np.sqrt(rng.uniform(2e-4, 1, int(height * width * rng.uniform(0.005, 0.2)) + 8)))[
        ::-1
    ]:
        x, y = int(rng.integers(2 * width)), int(rng.integers(2 * height))
        shade = float(np.clip(picture[y, x] + rng.normal(0, contrast), 10, 245))
        axes = tuple(int(size * np.exp(rng.normal(0, 0.8))) + 1 for _ in range(2))
        if rng.random() < 0.5:
            cv2.rectangle(picture, (x - axes[0], y - axes[1]), (x + axes[0], y + axes[1]), shade, -1)
        else:
            cv2.ellipse(picture, (x, y), axes, rng.uniform(0, 180), 0, 360, shade, -1)
    picture = cv2.GaussianBlur(picture, (0, 0), rng.uniform(0.4, 1.8))
    return cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)


def field(rng, height, width, sigma):
    """A smooth random picture with unit variance."""
    values = cv2.GaussianBlur(rng.standard_normal((height, width), np.float32), (0, 0), sigma)
    return values / values.std()


def course(rng, frames):
    """A random signal with unit variance: a drift, an oscillation, a switch or a flutter."""
    t, kind = np.arange(frames), rng.integers(4)
    if kind == 0:
        values = np.cumsum(rng.standard_normal(frames))
    elif kind == 1:
        values = np.sin(np.cumsum(rng.uniform(0.08, 1.5) + rng.normal(0, rng.uniform(0, 0.2), frames)))
    elif kind == 2:
        values = np.tanh((t - rng.uniform(0, frames)) / rng.uniform(0.3, 12)) + rng.normal(0, 0.01, frames)
    else:
        values = field(rng, 1, frames, rng.uniform(0.3, 5))[0]
    return (values - values.mean()) / (values.std() + 1e-9)


def scene(seed, frames=200, height=128, width=128):
    """A (T, H, W) uint8 clip with some of: swaying, a moving belt, passers-by, lighting, noise, JPEG."""
    rng = np.random.default_rng(seed)
    still = texture(rng, height, width)
    y, x = np.mgrid[:height, :width].astype(np.float32)
    loose = np.clip(field(rng, height, width, 20) + rng.normal(0, 0.7), 0, 1) * np.exp(rng.uniform(-2.5, 0.7))
    sways = [
        (course(rng, frames), *(loose * field(rng, height, width, rng.uniform(6, 30)) for _ in range(2)))
        for _ in range(rng.choice([0, 0, 2, 6]))
    ]
    lights = [
        (course(rng, frames), np.exp(rng.uniform(-5, -1.5)) * (1 + field(rng, height, width, 25) / 2))
        for _ in range(rng.integers(4))
    ]
    belt, belt_speed = (field(rng, height, width, 16) > 0.7) & (rng.random() < 0.3), rng.normal(0, 0.6, 2)
    walkers = []
    for _ in range(rng.choice([0, 1, 2, 5, 10])):
        size = np.exp(rng.uniform(1.2, 3)) * np.array([1, rng.uniform(0.6, 2.6)])
        speed = rng.normal(0, (1.8, 0.6)) * np.exp(rng.normal(0, 0.5))
        walkers.append(
            (
                rng.uniform(0, (width, height)),
                rng.uniform(0, frames),
                size,
                speed,
                texture(rng, height, width),
            )
        )
    noise, quality = np.exp(rng.uniform(-1, 1.1)), rng.choice([0, 0, 70, 90])

    def warp(picture, across, down):
        return cv2.remap(
            picture, np.float32(across), np.float32(down), cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
        )

    clip = np.empty((frames, height, width), np.uint8)
    for t in range(frames):
        picture = warp(
            still, x + sum(c[t] * dx for c, dx, _ in sways), y + sum(c[t] * dy for c, _, dy in sways)
        )
        picture += 25 * belt * np.sin((x - t * belt_speed[0]) * 0.4 + (y - t * belt_speed[1]) * 1.1)
        for place, when, size, speed, coat in walkers:
            across, down = x - place[0] - speed[0] * (t - when), y - place[1] - speed[1] * (t - when)
            across = across + 0.15 * size[0] * np.sin(t / 2.5 + 2 * down / size[1])
            cover = np.clip(size[0] * (1 - np.hypot(across / size[0], down / size[1])), 0, 1)
            if cover.any():
                picture = picture + cover * (warp(coat, across + width / 2, down + height / 2) - picture)
        picture = picture * (1 + sum(c[t] * gain for c, gain in lights))
        clip[t] = np.rint(picture + noise * field(rng, height, width, 0.5)).clip(0, 255)
        if quality:
            clip[t] = cv2.imdecode(
                cv2.imencode(".jpg", clip[t], [cv2.IMWRITE_JPEG_QUALITY, int(quality)])[1], 0
            )
    return clip
