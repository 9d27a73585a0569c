"""Backgrounds: low-rank, on top of a parent, or a keyframe of the camera."""

import numpy as np

from .camera import decode_runs, read_runs
from .container import packed_background
from .fields import Reader
from .low_rank import add_low_rank


class Background:
    """`planes` have one frame. `keyframe` is the runs at the root, if that is the camera's."""

    def __init__(self, payload, length, head, find):
        reader = Reader(packed_background(payload, length))
        steps = reader.f16(), reader.f16()
        self.parent, self.keyframe = None, []
        if steps == (0, 0):
            self.keyframe = read_runs(reader.rest())
            self.planes = decode_runs(self.keyframe, [], head)
            return
        streams = [reader.blob() for _ in range(head.blocks())]
        if reader.has_more():
            self.parent = find(*reader.numbers(2))
            self.keyframe = self.parent.keyframe
            self.planes = [plane.copy() for plane in self.parent.planes]
        else:
            self.planes = [np.full((1, *shape), 128, np.uint8) for shape in head.shapes()]
        reader.end()
        add_low_rank(self.planes, streams, steps)
