"""Sections, and the fields of HEAD, BACK and CHNK."""

import json
import struct
import zlib
from collections import namedtuple
from fractions import Fraction
from itertools import accumulate

from .fields import Reader, ceil_div, require

COARSE, CAMERA = 257, 258

Section = namedtuple("Section", "tag offset payload")
Quality = namedtuple("Quality", "squared_error worst_frame worst_frame_error largest_error")
MoreQuality = namedtuple("MoreQuality", "worst_cell_error worst_cell_frame worst_cell moving_error moving")


def sections(data):
    reader = Reader(data)
    require(reader.take(4) == b"LRAT" and reader.u16() == 3, "not a file of version 3")
    found = []
    while reader.has_more():
        offset = reader.at
        tag = reader.take(4).decode("latin-1")
        payload = reader.take(reader.u32())
        check = zlib.crc32(data[offset : reader.at])
        require(reader.u32() == check, f"the CRC of {tag} is wrong")
        found.append(Section(tag, offset, payload))
    return found


class Head:
    def __init__(self, payload):
        reader = Reader(payload)
        self.version, flags, self.width, self.height = reader.numbers(4)
        require(self.version == 3 and flags < 16, "unknown version or flags")
        self.grey, has_range, self.coarse, self.exact_events = (bool(flags & bit) for bit in (1, 2, 4, 8))
        self.tick = Fraction(*reader.numbers(2))
        self.aspect = Fraction(*reader.numbers(2))
        self.x, self.y, self.start, self.input_bytes = reader.numbers(4)
        self.input_check, self.settings_check = reader.u32(), reader.u32()
        self.value_range = (reader.f64(), reader.f64()) if has_range else None
        self.matrix, self.limited, self.primaries, self.transfer = reader.take(4)
        self.date_source = reader.number()
        self.date = reader.number() if self.date_source else None
        self.psnr, self.floor = reader.numbers(2)
        tags = reader.blob()
        tags = json.loads(Reader(tags).deflated()) if tags else {"title": "", "tracks": []}
        self.title, self.tracks = tags["title"], tags["tracks"]
        self.camera, self.zone, self.changes, self.offsets = "", "", [], []
        if reader.has_more():
            self.camera, self.zone = reader.blob().decode(), reader.blob().decode()
            self.changes = reader.numbers(reader.number())
            self.offsets = reader.signeds(len(self.changes) + 1)

    def shapes(self, shrink=1):
        """The (height, width) of each plane of the picture, or with `shrink` 4, of the small picture."""
        height, width = ceil_div(self.height, shrink), ceil_div(self.width, shrink)
        chroma = ceil_div(height, 2), ceil_div(width, 2)
        return [(height, width)] if self.grey else [(height, width), chroma, chroma]

    def blocks(self, shrink=1):
        height, width = self.shapes(shrink)[0]
        return ceil_div(height, 256) * ceil_div(width, 256)


def packed_background(payload, length):
    """The packed form in a BACK payload, once every piece and spare is checked."""
    count = ceil_div(length, 512)
    size = ceil_div(length, count)
    spares = min(count, 4096 // (size + 4) + 2)
    reader = Reader(payload)
    number = reader.u32()
    pieces, parity = [], [0] * spares
    for index in range(count + spares):
        piece = reader.take(size)
        require(
            reader.u32() == zlib.crc32(struct.pack("<II", number, index) + piece), "a piece's CRC is wrong"
        )
        parity[index % spares] ^= int.from_bytes(piece)
        pieces.append(piece)
    reader.end()
    require(not any(parity), "a spare is wrong")
    return b"".join(pieces)[:length]


class Chunk:
    def __init__(self, payload, head):
        reader = Reader(payload)
        self.first, self.frames, time = reader.numbers(3)
        timing = Reader(reader.deflated())
        self.times = list(accumulate(timing.numbers(self.frames)[:-1], initial=time))
        self.durations = timing.numbers(self.frames)
        self.quality = Quality(*reader.numbers(4))
        self.kind = reader.number()
        require(self.kind in (0, COARSE, CAMERA), "corrections are not decoded here")
        self.background = None
        if self.kind == CAMERA:
            self.hash = reader.u32()
            self.packets = reader.blob()
        else:
            self.read_layers(reader, head.blocks(4 if self.kind == COARSE else 1))
        self.sound, self.subtitles = reader.blob(), reader.blob()

    def read_layers(self, reader, blocks):
        self.steps = reader.f16(), reader.f16()
        self.jump, self.roughness = reader.u8(), reader.u8()
        self.objects = reader.blob()
        self.low_rank = [reader.blob() for _ in range(blocks)]
        self.hash = reader.u32()
        self.more_quality = MoreQuality(*reader.numbers(5))
        self.object_area = reader.number()
        if number := reader.number():
            self.background = number, reader.number()
        self.mends = reader.blob()
