"""The camera's packets."""

import numpy as np

from .fields import Reader, require
from .video import decode_packets, samples

SWAP, MIRROR, FLIP, SAME_GROUP = 1, 2, 4, 8


class Run:
    def __init__(self, table):
        self.codec = ("h264", "hevc")[table.number()]
        self.flags, self.back, sets, packets, frames = table.numbers(5)
        self.sets = [table.blob() for _ in range(sets)]
        self.positions, position = [], self.back - 1
        for step in table.signeds(frames):
            position += step + 1
            self.positions.append(position)
        self.unit_counts = table.numbers(packets)
        self.packets = []


def read_runs(field):
    reader = Reader(field)
    table = Reader(reader.deflated())
    runs = [Run(table) for _ in range(table.number())]
    for run in runs:
        run.packets = [[reader.take(size) for size in table.numbers(count)] for count in run.unit_counts]
    table.end()
    reader.end()
    return runs


def decode_runs(runs, earlier, head):
    """The planes of the runs' frames. `earlier` has the packets that are stored before them."""
    stored, frames = list(earlier), []
    for run in runs:
        require(run.back <= len(stored), "earlier packets are missing")
        first, *others = stored[len(stored) - run.back :] + run.packets
        pictures = {
            picture.pts: picture for picture in decode_packets(run.codec, [run.sets + first, *others])
        }
        for position in run.positions:
            frames.append([turn(plane, run.flags) for plane in eight_bit_420(pictures[position], head)])
        stored += run.packets
    return [np.stack(plane) for plane in zip(*frames, strict=True)]


def eight_bit_420(picture, head):
    bits = picture.format.components[0].bits
    luma, *chroma = samples(picture)
    scale = 256 / 2**bits
    luma = scaled(luma, scale if head.limited else 255 / (2**bits - 1))
    return [luma] if head.grey else [luma, *(halved(scaled(plane, scale), luma.shape) for plane in chroma)]


def scaled(plane, scale):
    return np.minimum(np.rint(plane * scale), 255).astype(np.uint8)


def halved(chroma, luma_shape):
    if chroma.shape == luma_shape:
        c = np.pad(chroma, [(0, length % 2) for length in chroma.shape], "edge").astype(int)
        return ((c[::2, ::2] + c[::2, 1::2] + c[1::2, ::2] + c[1::2, 1::2] + 2) >> 2).astype(np.uint8)
    if len(chroma) == luma_shape[0]:
        return scaled(chroma[::2].astype(int) + chroma[1::2], 0.5)
    return chroma


def turn(plane, flags):
    if flags & SWAP:
        plane = plane.T
    if flags & MIRROR:
        plane = plane[:, ::-1]
    if flags & FLIP:
        plane = plane[::-1]
    return plane
