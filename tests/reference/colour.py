"""From planes to RGB."""

import numpy as np

RED_AND_BLUE = {
    1: (0.2126, 0.0722),
    4: (0.3, 0.11),
    5: (0.299, 0.114),
    6: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}


def to_rgb(planes, head):
    """Frames of (T, H, W, 3), or of (T, H, W) if they are grey."""
    if head.grey:
        return planes[0]
    luma = planes[0].astype(np.int32)
    cb, cr = (upsample(plane, head.height, head.width) for plane in planes[1:])
    channels = from_video(luma, cb, cr, head) if head.matrix else with_exact_grey(luma, cb, cr)
    return np.stack(channels, axis=-1).astype(np.uint8)


def upsample(plane, height, width):
    c = plane.astype(np.int32)
    for axis, length in (1, height), (2, width):
        at = np.arange(length)
        c = 3 * c.take(at // 2, axis) + c.take(at // 2 + np.where(at & 1, 1, -1), axis, mode="clip")
    return c - 2048


def with_exact_grey(luma, cb, cr):
    rgb = np.full((3, *luma.shape), -1)
    for k in range(16, -1, -1):
        r = np.clip(luma + (((cr * k >> 4) * 5743 + 32768) >> 16), 0, 255)
        b = np.clip(luma + (((cb * k >> 4) * 7258 + 32768) >> 16), 0, 255)
        g = luma - (((r - luma) * 33383 + (b - luma) * 12726 + 32768) >> 16)
        rgb = np.where((rgb[1] < 0) | (rgb[1] > 255), [r, g, b], rgb)
    return rgb


def chroma_weights(matrix):
    if matrix == 8:
        return (-1, 1), (1, 0), (-1, -1)
    r, b = RED_AND_BLUE[matrix]
    g = 1 - r - b
    return (0, 2 * (1 - r)), (-2 * b * (1 - b) / g, -2 * r * (1 - r) / g), (2 * (1 - b), 0)


def from_video(luma, cb, cr, head):
    y = round(65536 * 255 / (219 if head.limited else 255))
    s = 4096 * 255 / (224 if head.limited else 255)
    grey = y * luma + 32768 - (16 * y if head.limited else 0)
    return [
        np.clip((grey + round(s * u) * cb + round(s * v) * cr) >> 16, 0, 255)
        for u, v in chroma_weights(head.matrix)
    ]
