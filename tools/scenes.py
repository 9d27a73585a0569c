"""Generate random scenes of a fixed camera, on which train_weights.py trains the entropy model.

A scene depends on the order in which random numbers are drawn, so a change to that order changes the weights
that training gives.
"""

from typing import NamedTuple

import cv2
import numpy as np


class Walker(NamedTuple):
    """A textured ellipse that crosses a scene in a straight line. Pairs are (x, y), in pixels.

    Attributes:
        position: Where its centre is at ``time``.
        time: A moment in the clip, in frames.
        radii: Half its width and height.
        velocity: How far it goes in a frame.
        texture: A picture of the scene's size, whose middle it shows.
    """

    position: np.ndarray
    time: float
    radii: np.ndarray
    velocity: np.ndarray
    texture: np.ndarray


def random_texture(rng, height, width):
    """Return a picture of overlapping shapes of every size, whose statistics are close to a photograph's."""
    # It is drawn at twice the size, and reduced at the end.
    picture = np.full((2 * height, 2 * width), rng.uniform(60, 190), np.float32)
    contrast = rng.uniform(15, 55)
    shape_count = int(height * width * rng.uniform(0.005, 0.2)) + 8
    sizes = 3 / np.sqrt(rng.uniform(2e-4, 1, shape_count))
    for size in np.sort(sizes)[::-1]:
        x = int(rng.integers(2 * width))
        y = int(rng.integers(2 * height))
        shade = float(np.clip(picture[y, x] + rng.normal(0, contrast), 10, 245))
        axes = tuple(int(size * np.exp(rng.normal(0, 0.8))) + 1 for _ in range(2))
        if rng.random() < 0.5:
            cv2.rectangle(picture, (x - axes[0], y - axes[1]), (x + axes[0], y + axes[1]), shade, -1)
        else:
            cv2.ellipse(picture, (x, y), axes, rng.uniform(0, 180), 0, 360, shade, -1)
    picture = cv2.GaussianBlur(picture, (0, 0), rng.uniform(0.4, 1.8))
    return cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)


def smooth_noise(rng, height, width, sigma):
    """Return a picture of blurred noise with unit variance."""
    values = cv2.GaussianBlur(rng.standard_normal((height, width), np.float32), (0, 0), sigma)
    return values / values.std()


def random_signal(rng, frames):
    """Return a value for each frame, with zero mean and unit variance, that varies in one of four ways."""
    t = np.arange(frames)
    kind = ("drift", "oscillation", "switch", "flutter")[rng.integers(4)]
    if kind == "drift":
        values = np.cumsum(rng.standard_normal(frames))
    elif kind == "oscillation":
        values = np.sin(np.cumsum(rng.uniform(0.08, 1.5) + rng.normal(0, rng.uniform(0, 0.2), frames)))
    elif kind == "switch":
        values = np.tanh((t - rng.uniform(0, frames)) / rng.uniform(0.3, 12)) + rng.normal(0, 0.01, frames)
    else:
        values = smooth_noise(rng, 1, frames, rng.uniform(0.3, 5))[0]
    return (values - values.mean()) / (values.std() + 1e-9)


def random_walker(rng, frames, height, width):
    """Return a passer-by of random size, speed and texture."""
    radii = np.exp(rng.uniform(1.2, 3)) * np.array([1, rng.uniform(0.6, 2.6)])
    velocity = rng.normal(0, (1.8, 0.6)) * np.exp(rng.normal(0, 0.5))
    position = rng.uniform(0, (width, height))
    time = rng.uniform(0, frames)
    return Walker(position, time, radii, velocity, random_texture(rng, height, width))


def warp(picture, source_x, source_y):
    """Return a picture sampled at these coordinates, which are reflected at its edges."""
    return cv2.remap(
        picture, np.float32(source_x), np.float32(source_y), cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
    )


def random_scene(seed, frames=200, height=128, width=128):
    """Return a (T, H, W) uint8 clip with some of: swaying, a belt, passers-by, lighting, noise, JPEG."""
    rng = np.random.default_rng(seed)
    still = random_texture(rng, height, width)
    y, x = np.mgrid[:height, :width].astype(np.float32)

    # A sway is a signal, and the shifts in x and in y that it scales. Only part of the picture can move.
    mobility = np.clip(smooth_noise(rng, height, width, 20) + rng.normal(0, 0.7), 0, 1)
    mobility = mobility * np.exp(rng.uniform(-2.5, 0.7))
    sways = [
        (
            random_signal(rng, frames),
            *(mobility * smooth_noise(rng, height, width, rng.uniform(6, 30)) for _ in range(2)),
        )
        for _ in range(rng.choice([0, 0, 2, 6]))
    ]
    # A light is a signal, and the gain of each pixel that it scales.
    lights = [
        (
            random_signal(rng, frames),
            np.exp(rng.uniform(-5, -1.5)) * (1 + smooth_noise(rng, height, width, 25) / 2),
        )
        for _ in range(rng.integers(4))
    ]
    # A belt is an area of moving stripes, like an escalator.
    is_belt = (smooth_noise(rng, height, width, 16) > 0.7) & (rng.random() < 0.3)
    belt_velocity = rng.normal(0, 0.6, 2)
    walkers = [random_walker(rng, frames, height, width) for _ in range(rng.choice([0, 1, 2, 5, 10]))]
    noise_level = np.exp(rng.uniform(-1, 1.1))
    jpeg_quality = rng.choice([0, 0, 70, 90])  # 0 stands for no JPEG.

    clip = np.empty((frames, height, width), np.uint8)
    for t in range(frames):
        shift_x = sum(signal[t] * shift for signal, shift, _ in sways)
        shift_y = sum(signal[t] * shift for signal, _, shift in sways)
        picture = warp(still, x + shift_x, y + shift_y)
        picture += 25 * is_belt * np.sin((x - t * belt_velocity[0]) * 0.4 + (y - t * belt_velocity[1]) * 1.1)

        for position, time, radii, velocity, texture in walkers:
            # Each pixel's offset from the walker's centre, with a wobble for its gait.
            offset_x = x - position[0] - velocity[0] * (t - time)
            offset_y = y - position[1] - velocity[1] * (t - time)
            offset_x = offset_x + 0.15 * radii[0] * np.sin(t / 2.5 + 2 * offset_y / radii[1])
            opacity = np.clip(radii[0] * (1 - np.hypot(offset_x / radii[0], offset_y / radii[1])), 0, 1)
            if opacity.any():
                picture = picture + opacity * (
                    warp(texture, offset_x + width / 2, offset_y + height / 2) - picture
                )

        picture = picture * (1 + sum(signal[t] * gain for signal, gain in lights))
        clip[t] = np.rint(picture + noise_level * smooth_noise(rng, height, width, 0.5)).clip(0, 255)
        if jpeg_quality:
            _, jpeg = cv2.imencode(".jpg", clip[t], [cv2.IMWRITE_JPEG_QUALITY, int(jpeg_quality)])
            clip[t] = cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE)
    return clip
