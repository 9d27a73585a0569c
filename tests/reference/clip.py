"""A whole file."""

import numpy as np

from .activity import Activity
from .backgrounds import Background
from .camera import read_runs
from .chunks import decode_camera, decode_coarse, decode_usual
from .colour import to_rgb
from .container import CAMERA, COARSE, Chunk, Head, sections
from .fields import require
from .index import Index
from .originals import read_originals, read_records
from .tracks import read_packets


class Clip:
    def __init__(self, data):
        self.sections = sections(data)
        self.head = Head(self.payload("HEAD", 6))
        self.index = Index(self.payload("INDX", self.sections[-1].offset))
        require(self.index.header == self.sections[0].payload, "the copies of the header differ")
        self.chunks = [Chunk(self.payload("CHNK", entry.offset), self.head) for entry in self.index.entries]
        self.activity, self.notes, self.segments = None, [], []
        if self.index.activity_offset:
            self.activity = Activity(self.payload("ACTV", self.index.activity_offset))
        if self.index.originals_offset:
            self.notes, self.segments = read_originals(self.payload("ORIG", self.index.originals_offset))
        self.backgrounds = {}

    def payload(self, tag, offset):
        found = [
            section.payload for section in self.sections if (section.tag, section.offset) == (tag, offset)
        ]
        require(found, f"there is no {tag} at {offset}")
        return found[0]

    def background(self, number, length):
        if number not in self.backgrounds:
            offset = next(copy.offset for copy in self.index.backgrounds if copy.number == number)
            self.backgrounds[number] = Background(
                self.payload("BACK", offset), length, self.head, self.background
            )
        return self.backgrounds[number]

    def planes(self, chunk):
        if chunk.kind == CAMERA:
            before = [other for other in self.chunks if other.kind == CAMERA and other.first < chunk.first]
            earlier = [packet for other in before for packet in self.camera_packets(other)]
            return decode_camera(chunk, earlier, self.head)
        if chunk.background:
            pictures = [plane[0] for plane in self.background(*chunk.background).planes]
        else:
            pictures = [np.full(shape, 128, np.uint8) for shape in self.head.shapes()]
        return decode_coarse(chunk, pictures) if chunk.kind == COARSE else decode_usual(chunk, pictures)

    def frames(self):
        return np.concatenate([to_rgb(self.planes(chunk), self.head) for chunk in self.chunks])

    def camera_packets(self, chunk):
        """The chunk's own, or those of the keyframe at the root of its background."""
        runs = self.background(*chunk.background).keyframe if chunk.background else read_runs(chunk.packets)
        return [packet for run in runs for packet in run.packets]

    def units_at(self, first):
        chunk = next(chunk for chunk in self.chunks if chunk.first == first)
        return [unit for packet in self.camera_packets(chunk) for unit in packet]

    def records(self, offset):
        return read_records(self.payload("XTRA", offset), self.units_at)

    def track_packets(self, track):
        blobs = [blob for chunk in self.chunks for blob in (chunk.sound, chunk.subtitles)]
        return [packet for blob in blobs for packet in read_packets(blob) if packet.track == track]
