"""A segment as a row of the catalogue's table of recordings. schema.sql explains the columns."""

from typing import NamedTuple

from ..base.content import ContentHash
from ..base.times import StartTime
from ..codec.container.header import HeaderMetadata
from ..codec.container.origins import Segment
from ..recorders.names import camera_from_name


def text_to_blob(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def blob_to_text(blob: bytes) -> str:
    return blob.decode(errors="surrogatepass")


class SegmentRow(NamedTuple):
    name: bytes
    camera: bytes
    start: float | None
    start_from: str | None
    utc_offset: int | None
    first: int
    frames: int
    bytes: int
    crc: int
    digest: str
    modified: float | None
    opening: str
    extras: int
    since: float | None
    is_excerpt: int
    is_picture: int
    is_damaged: int
    shows_hidden: int
    covers_copies: int
    tail: int

    @classmethod
    def from_segment(cls, segment: Segment, about: HeaderMetadata) -> "SegmentRow":
        start = segment.recorded
        return cls(
            name=text_to_blob(segment.name),
            camera=text_to_blob(about.camera or camera_from_name(segment.name)),
            start=start.seconds if start else None,
            start_from=start.source if start else None,
            utc_offset=about.zone.offset_at(start.seconds) if about.zone and start else None,
            first=segment.first_frame,
            frames=segment.frames,
            bytes=segment.content.bytes,
            crc=segment.content.crc32,
            digest=segment.content.sha256,
            modified=segment.modified,
            opening=segment.first_frame_hash,
            extras=segment.extras_offset,
            since=segment.skipped_seconds,
            is_excerpt=segment.is_excerpt,
            is_picture=segment.is_picture,
            is_damaged=segment.is_damaged,
            shows_hidden=segment.has_hidden_frames,
            covers_copies=segment.covers_copies,
            tail=segment.tail_offset,
        )

    def to_segment(self) -> Segment:
        return Segment(
            name=blob_to_text(self.name),
            recorded=None if self.start is None else StartTime(self.start, self.start_from or ""),
            first_frame=self.first,
            frames=self.frames,
            content=ContentHash(self.bytes, self.crc, self.digest),
            modified=self.modified,
            first_frame_hash=self.opening,
            extras_offset=self.extras,
            skipped_seconds=self.since,
            is_excerpt=bool(self.is_excerpt),
            is_picture=bool(self.is_picture),
            is_damaged=bool(self.is_damaged),
            has_hidden_frames=bool(self.shows_hidden),
            covers_copies=bool(self.covers_copies),
            tail_offset=self.tail,
        )
