"""The object layer."""

import re

import numpy as np

from .cells import SIDES, cell, no_cells
from .entropy import Decoder
from .fields import Reader, ceil_div, require
from .video import decode_packets, samples

PRIMER_PARAMETERS = bytes.fromhex("68538F20")


class Patch:
    def __init__(self, reader, decoder, frames):
        self.x, self.y, width, height = reader.numbers(4)
        self.frame_num_bits, self.order_bits = reader.numbers(2)
        self.units = read_units(Reader(reader.blob()))
        self.fresh, self.marks = read_marks(decoder, frames, height, width)


def read_units(reader):
    side = Reader(reader.deflated())
    lengths = side.numbers(side.number())
    heads = reader.deflated()
    return [
        heads[k :: len(lengths)][:length] + reader.take(max(length - 7, 0))
        for k, length in enumerate(lengths)
    ]


def read_marks(decoder, frames, height, width):
    # The last row and column stay 0, and stand for every cell outside the box.
    now, then = ([[0] * (width + 1) for _ in range(height + 1)] for _ in range(2))
    changed = history = 0
    fresh, marks = [], np.zeros((frames, height, width), bool)
    for t in range(frames):
        fresh.append(decoder.counted(("is_fresh", history)))
        history = (2 * history + fresh[t]) & 3
        changed = decoder.counted(("differs", changed))
        if changed:
            now, then = then, now
            for y, x in np.ndindex(height, width):
                bits = [now[y][x - 1], now[y - 1][x], now[y - 1][x + 1], then[y][x], then[y][x + 1]]
                bits += [then[y + 1][x], then[y][x - 1], then[y - 1][x], now[y][x]]
                now[y][x] = decoder.counted(("mark", *bits))
        marks[t] = np.array(now)[:-1, :-1]
    return fresh, marks


def primer_slice(patch, scene):
    """The IDR slice of the primer. `scene` is the planes of one frame."""
    ever = patch.marks.any(axis=0)
    macroblocks = []
    for row, column in np.ndindex(ever.shape):
        is_near = ever[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].any()
        macroblock = b""
        for picture, side in zip(scene, SIDES, strict=False):
            part = cell(picture, side, patch.y + row, patch.x + column)
            whole = np.pad(part, [(0, side - length) for length in part.shape], "edge")
            macroblock += whole.tobytes() if is_near else b"\x80" * side**2
        macroblocks.append(macroblock)
    bits = "10001000010" + "0" * patch.frame_num_bits + "1" + "0" * patch.order_bits + "001010000011010"
    size = ceil_div(len(bits), 8)
    body = int(bits.ljust(8 * size, "0"), 2).to_bytes(size) + b"\x0d\x00".join(macroblocks) + b"\x80"
    return b"\x65" + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", body)


def write_objects(planes, layer, scene_at):
    """Write the marked cells in place, and return which they are.

    `scene_at(t)` gives the planes of frame `t` without the seam filter.
    """
    marked = no_cells(planes)
    if not layer:
        return marked
    reader = Reader(layer)
    decoder = Decoder(reader.blob())
    for _ in range(reader.number()):
        patch = Patch(reader, decoder, len(marked))
        primer = primer_slice(patch, scene_at(patch.fresh.index(1) if any(patch.fresh) else 0))
        packets = [[*patch.units[:2], PRIMER_PARAMETERS, primer], *([unit] for unit in patch.units[2:])]
        pictures = [samples(picture) for picture in decode_packets("h264", packets)]
        require(len(pictures) == 1 + sum(patch.fresh), "a patch has the wrong number of pictures")
        shown = np.cumsum(patch.fresh)
        for t, row, column in np.argwhere(patch.marks):
            marked[t, patch.y + row, patch.x + column] = True
            for plane, picture, side in zip(planes, pictures[shown[t]], SIDES, strict=False):
                target = cell(plane[t], side, patch.y + row, patch.x + column)
                target[:] = cell(picture, side, row, column)[: target.shape[0], : target.shape[1]]
    reader.end()
    return marked
