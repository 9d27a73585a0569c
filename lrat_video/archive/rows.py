"""A segment as a row of the catalogue's table of recordings. schema.sql explains the columns."""

from typing import NamedTuple

from ..base.content import Content
from ..base.times import Recorded
from ..codec.container.header import About
from ..codec.container.origins import Segment
from ..recorders.names import camera_of


def blob_of(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def text_of(blob: bytes) -> str:
    return blob.decode(errors="surrogatepass")


class Row(NamedTuple):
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
    def of(cls, segment: Segment, about: About) -> "Row":
        start = segment.recorded
        return cls(
            name=blob_of(segment.name),
            camera=blob_of(about.camera or camera_of(segment.name)),
            start=start.seconds if start else None,
            start_from=start.source if start else None,
            utc_offset=about.zone.offset_at(start.seconds) if about.zone and start else None,
            first=segment.first,
            frames=segment.frames,
            bytes=segment.content.bytes,
            crc=segment.content.check,
            digest=segment.content.digest,
            modified=segment.modified,
            opening=segment.opening,
            extras=segment.extras,
            since=segment.since,
            is_excerpt=segment.is_excerpt,
            is_picture=segment.is_picture,
            is_damaged=segment.is_damaged,
            shows_hidden=segment.shows_hidden,
            covers_copies=segment.covers_copies,
            tail=segment.tail,
        )

    def segment(self) -> Segment:
        return Segment(
            name=text_of(self.name),
            recorded=None if self.start is None else Recorded(self.start, self.start_from or ""),
            first=self.first,
            frames=self.frames,
            content=Content(self.bytes, self.crc, self.digest),
            modified=self.modified,
            opening=self.opening,
            extras=self.extras,
            since=self.since,
            is_excerpt=bool(self.is_excerpt),
            is_picture=bool(self.is_picture),
            is_damaged=bool(self.is_damaged),
            shows_hidden=bool(self.shows_hidden),
            covers_copies=bool(self.covers_copies),
            tail=self.tail,
        )
