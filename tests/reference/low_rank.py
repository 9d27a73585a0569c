"""The low-rank layer. Here and elsewhere, a plane is a uint8 array of (frames, height, width)."""

import math

import numpy as np

from .bases import BASES, COURSE, LINE, PICTURE, SHARED, Vector, synthesise, unit
from .fields import ceil_div
from .vectors import VectorDecoder


def add_low_rank(planes, streams, steps):
    across = ceil_div(planes[0].shape[2], 256)
    for number, stream in enumerate(streams):
        if not stream:
            continue
        block = Block(stream)
        row, column = divmod(number, across)
        for plane, side, step in zip(planes, (256, 128, 128), (*steps, steps[1]), strict=False):
            box = plane[:, row * side : (row + 1) * side, column * side : (column + 1) * side]
            box[:] = np.clip(box + np.rint(block.plane(box.shape, side, step)), 0, 255)


def shared_picture(vector, step):
    h, w = ceil_div(vector.h, vector.basis.segment), ceil_div(vector.w, vector.basis.segment)
    values = np.array(vector.levels, np.float32)
    means = Vector(vector.levels[: h * w], h, w, BASES[PICTURE][3], 0)
    values[: h * w] = synthesise(means, 1).ravel()
    return synthesise(vector._replace(levels=values), step)


class Block(VectorDecoder):
    """One block's stream. A `box` is the part of the plane's float32 total that a node covers."""

    last = 0

    def plane(self, shape, side, step):
        frames, height, width = shape
        total = np.zeros(shape, np.float32)
        for _ in range(self.count("shared", 13)):
            course, hint = np.full(frames, 1 / math.sqrt(frames), np.float32), 0
            if self.choice("varies", 2):
                vector = self.vector(COURSE, 1, frames, self.choice("course_basis", 5), 0, 0)
                course, hint = unit(vector)[0], vector.spent
            vector = self.vector(SHARED, height, width, self.choice("shared_basis", 4), hint, 0)
            total += course[:, None, None] * shared_picture(vector, step)
        self.node(total, side, step, is_whole=True)
        return total

    def node(self, box, side, step, is_whole):
        _, height, width = box.shape
        while side > 8 and max(width, height) <= side // 2:
            side //= 2
        if side > 8 and self.choice(("split", side), 2):
            half = side // 2
            for y in range(0, height, half):
                for x in range(0, width, half):
                    self.node(box[:, y : y + half, x : x + half], half, step, is_whole=False)
            return
        self.last = self.count(("terms", min(self.last.bit_length(), 4)), 13)
        if self.last > 0:
            fineness = self.choice("fine", 16)
            step = step * (0.75 if fineness & 1 else 1) / 2 ** (fineness // 2)
            if is_whole:
                self.tile(box, self.last, step)
            else:
                box += self.tile(np.zeros_like(box), self.last, step)

    def tile(self, box, n, step):
        frames, height, width = box.shape
        hint, was_cp, before = 0, 5, [5] * 4
        for number in range(1, n + 1):
            was_cp = self.choice(("is_cp", was_cp), 2)
            parts = [(LINE, 1, height), (LINE, 1, width)] if was_cp else [(PICTURE, height, width)]
            vectors = []
            for role, h, w in [*parts, (COURSE, 1, frames)]:
                before[role] = self.choice(("basis", role, before[role]), len(BASES[role]))
                vectors.append(self.vector(role, h, w, before[role], hint, number))
                hint = vectors[-1].spent
            picture = unit(vectors[0]).T * unit(vectors[1]) if was_cp else unit(vectors[0])
            box += synthesise(vectors[-1], step)[0, :, None, None] * picture
        return box
