"""INDX."""

from collections import namedtuple

from .container import MoreQuality, Quality
from .fields import Reader, require

Entry = namedtuple("Entry", "offset frames time")
Copy = namedtuple("Copy", "number offset payload_length")


class Index:
    def __init__(self, payload):
        reader = Reader(payload[:-4])
        self.header = reader.blob()
        self.frames, self.end_time = reader.numbers(2)
        self.quality = Quality(*reader.numbers(4))
        self.low_rank_bytes, self.object_bytes, self.correction_bytes, self.object_area = reader.numbers(4)
        self.entries = [Entry(*reader.numbers(3)) for _ in range(reader.number())]
        self.more_quality = MoreQuality(*reader.numbers(5))
        self.mend_bytes, self.sound_bytes, self.subtitle_bytes = reader.numbers(3)
        self.activity_offset, self.originals_offset = reader.numbers(2)
        self.backgrounds = [Copy(*reader.numbers(3)) for _ in range(reader.number())]
        self.camera_bytes, self.camera_frames = reader.numbers(2) if reader.has_more() else (0, 0)
        reader.end()
        require(Reader(payload[-4:]).u32() == len(payload) + 12, "the index's size is wrong")
