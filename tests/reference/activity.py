"""ACTV: tracks of boxes, their objects and their shapes."""

from bisect import bisect_right
from collections import namedtuple
from itertools import accumulate, islice

import numpy as np

from .fields import Reader

Key = namedtuple("Key", "frame left top right bottom shape")


class Track:
    def __init__(self, keys, first_of_object):
        self.keys = keys
        self.first_of_object = first_of_object

    def filled_cells(self, frame):
        """The left, top, right and bottom of each cell that the object fills in a frame, in a box's units."""
        frames, *sides, shapes = zip(*self.keys, strict=True)
        left, top, right, bottom = (np.interp(frame, frames, side) for side in sides)
        x, y = np.linspace(left, right, 9), np.linspace(top, bottom, 9)
        shape = shapes[bisect_right(frames, frame) - 1]
        return [
            (x[column], y[row], x[column + 1], y[row + 1])
            for row, column in np.ndindex(8, 8)
            if shape >> (8 * row + column) & 1
        ]


class Activity:
    def __init__(self, payload):
        reader = Reader(payload)
        self.unit, count, clock_keys = reader.numbers(3)
        self.tracks, self.clock_frames, self.clock_times = [], [], []
        if not clock_keys:
            return
        numbers = Reader(reader.deflated())
        lengths = numbers.numbers(count)
        total = sum(lengths)
        columns = [list(accumulate(numbers.signeds(total))) for _ in range(5)]
        self.clock_frames = list(accumulate(numbers.numbers(clock_keys)))
        self.clock_times = list(accumulate(numbers.numbers(clock_keys)))
        numbers.end()
        before, shapes = [0] * count, [2**64 - 1] * total
        if reader.has_more():
            more = Reader(reader.deflated())
            before, shapes = more.numbers(count), [more.u64() for _ in range(total)]
            more.end()
        keys = map(Key, *columns, shapes)
        self.tracks = [Track(list(islice(keys, lengths[k])), k - before[k]) for k in range(count)]

    def time(self, frame):
        """In ticks."""
        return float(np.interp(frame, self.clock_frames, self.clock_times))

    def objects(self):
        """The keys of each object."""
        found = {}
        for track in self.tracks:
            found.setdefault(track.first_of_object, []).extend(track.keys)
        return list(found.values())
