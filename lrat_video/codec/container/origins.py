"""The ORIG section: which originals a file holds. An archive's catalogue is rebuilt from these."""

import re
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from ...base.content_hash import ContentHash
from ...base.times import MAX_EPOCH_SECONDS, START_TIME_SOURCES, StartTime
from ..format.wire import json_errors_as_damage, pack_json, unpack_json

NO_CONTENT = ContentHash(0, 0)
_LAST_NUMBER = re.compile(r"[0-9]{1,18}(?=[^0-9]*$)")


class PacketPrefix(NamedTuple):
    """The first so many video packets of a file, known by one hash of them all."""

    packets: int
    digest: int


class Segment(NamedTuple):
    """One original, and the run of frames that it gave. Format 2 has the first five fields.

    Attributes:
        name: Its path under the tree that it came from.
        recorded: When its first stored frame was taken.
        modified: Its modification time, in seconds since 1970.
        opening: A hash of its first frame, which a cut or grown copy of it shares.
        first_checks: Of its first bytes, by which a cut copy of it is known.
        packets: How many of each track's packets are its own. They follow those of the segment before.
        extras: The offset of its XTRA section, or 0.
        pictures: If it is a folder, a segment for each file in it. Their contents may be left empty.
        since: For the rest of an original whose other frames are stored elsewhere, the seconds from its
            first frame to the first stored here.
        is_excerpt: Only a region or some frames were asked for.
        is_picture: It is a picture file.
        shows_hidden: The frames that its edit list hides are stored too.
        covers_copies: It was stored once for all files of its content, whatever their names.
        is_first_part: It has a ``since`` only because frames of another size are stored elsewhere.
        had_lead_in: It was decoded after pictures of the segments before it.
        closed_jumps: The long jumps ahead in its timestamps were closed up.
        tail: The offset of an XTRA section with what the next segment may need of it, or 0.
        first_packets: All its video packets but the last. They stay the same when it grows.
    """

    name: str
    recorded: StartTime | None
    first_frame: int
    frames: int
    content: ContentHash
    modified: float | None = None
    first_frame_hash: str = ""
    prefix_checksums: tuple[int, ...] = ()
    track_packet_counts: tuple[int, ...] = ()
    extras_offset: int = 0
    pictures: "tuple[Segment, ...]" = ()
    skipped_seconds: float | None = None
    is_excerpt: bool = False
    is_picture: bool = False
    is_damaged: bool = False
    has_hidden_frames: bool = False
    covers_copies: bool = False
    is_first_part: bool = False
    had_lead_in: bool = False
    closed_jumps: bool = False
    tail_offset: int = 0
    first_packets: PacketPrefix | None = None

    @property
    def span(self) -> range:
        return range(self.first_frame, self.first_frame + self.frames)

    @property
    def is_entire(self) -> bool:
        """It is neither an excerpt of its original nor the rest of one."""
        return not self.is_excerpt and self.skipped_seconds is None

    @property
    def files(self) -> "tuple[Segment, ...]":
        return self.pictures or (self,)


def shifted_offset(offset: int, start: int, distance: int) -> int:
    """Return where a place in a file is, after ``distance`` bytes were inserted at offset ``start``."""
    return offset + distance if offset >= start else offset


class Origins(NamedTuple):
    segments: list[Segment]
    notes: list[str]

    @property
    def files(self) -> list[Segment]:
        return [file for segment in self.segments for file in segment.files]

    def pack(self) -> bytes:
        return (
            pack_json({"segments": list(map(_row, self.segments)), "notes": self.notes}) if any(self) else b""
        )

    def spare_copy(self) -> "Origins":
        """Return only what it takes to give each original back, without the hashes and the notes."""
        segments = [
            segment._replace(
                content=segment.content._replace(sha256=""),
                first_frame_hash="",
                prefix_checksums=(),
                first_packets=None,
            )
            for segment in self.segments
        ]
        return Origins(segments, [])

    def shifted(self, start: int, distance: int) -> "Origins":
        """Return the same, for a file into which ``distance`` bytes were inserted at offset ``start``."""

        def moved(segment: Segment) -> Segment:
            return segment._replace(
                extras_offset=shifted_offset(segment.extras_offset, start, distance),
                tail_offset=shifted_offset(segment.tail_offset, start, distance),
                pictures=tuple(map(moved, segment.pictures)),
            )

        return self._replace(segments=list(map(moved, self.segments)))

    @classmethod
    def unpack(cls, data: bytes | None, usual_source: str = START_TIME_SOURCES[0]) -> "Origins":
        """Format 2 gives the source of a date only in its header, which is ``usual_source``."""
        with json_errors_as_damage():
            found = unpack_json(data)
            segments = [_segment(row, usual_source) for row in found.get("segments", [])]
            return cls(segments, list(map(str, found.get("notes", []))))


def _row(one: Segment) -> list[object]:
    more = {
        "sha256": one.content.sha256,
        "recorded_from": one.recorded and one.recorded.source,
        "modified": one.modified,
        "opening": one.first_frame_hash,
        "first_checks": one.prefix_checksums,
        "packets": one.track_packet_counts,
        "extras": one.extras_offset,
        "pictures": one.pictures and _columns(one),
        "excerpt": one.is_excerpt,
        "picture": one.is_picture,
        "damaged": one.is_damaged,
        "hidden": one.has_hidden_frames,
        "copies": one.covers_copies,
        "first_part": one.is_first_part,
        "lead_in": one.had_lead_in,
        "closed_jumps": one.closed_jumps,
        "tail": one.tail_offset,
        "first_packets": one.first_packets,
    }
    given = {key: value for key, value in more.items() if value}
    given |= {} if one.skipped_seconds is None else {"since": one.skipped_seconds}
    when = one.recorded and one.recorded.seconds
    return [one.name, when, one.first_frame, one.frames, one.content.bytes, one.content.crc32, given]


def _segment(row: Any, usual_source: str) -> Segment:
    name, when, first, frames, size, check = row[:6]
    more = row[6] if row[6:] else {}
    source = START_TIME_SOURCES[START_TIME_SOURCES.index(more.get("recorded_from", usual_source))]
    segment = Segment(
        name=str(name),
        recorded=None if when is None else StartTime(_seconds(when), source),
        first_frame=_count(first),
        frames=_count(frames),
        content=ContentHash(_count(size), _count(check), str(more.get("sha256", ""))),
        modified=_seconds(more["modified"]) if "modified" in more else None,
        first_frame_hash=str(more.get("opening", "")),
        track_packet_counts=tuple(map(_count, more.get("packets", ()))),
        prefix_checksums=tuple(map(_count, more.get("first_checks", ()))),
        extras_offset=_count(more.get("extras", 0)),
        skipped_seconds=_seconds(more["since"]) if "since" in more else None,
        is_excerpt=bool(more.get("excerpt")),
        is_picture=bool(more.get("picture")),
        is_damaged=bool(more.get("damaged")),
        has_hidden_frames=bool(more.get("hidden")),
        covers_copies=bool(more.get("copies")),
        is_first_part=bool(more.get("first_part")),
        had_lead_in=bool(more.get("lead_in")),
        closed_jumps=bool(more.get("closed_jumps")),
        tail_offset=_count(more.get("tail", 0)),
        first_packets=PacketPrefix(*map(int, more["first_packets"])) if "first_packets" in more else None,
    )
    return segment._replace(pictures=_pictures(segment, more["pictures"])) if "pictures" in more else segment


def _columns(folder: Segment) -> dict[str, object]:
    """Numbered frames that were copied together take a few bytes in all. A column of zeros is left out."""
    pictures, origin = folder.pictures, round(1000 * (folder.modified or 0))
    names = [one.name.removeprefix(f"{folder.name}/") for one in pictures]
    modified = [round(1000 * (one.modified or 0)) for one in pictures]
    recorded = [one.recorded or StartTime(0, START_TIME_SOURCES[-1]) for one in pictures]
    columns = {
        "more_frames": [one.frames - 1 for one in pictures],
        "modified": [later - earlier for earlier, later in pairwise([origin, *modified])],
        "earlier": [time - round(1000 * one.seconds) for time, one in zip(modified, recorded, strict=True)],
        "from_path": [START_TIME_SOURCES[::-1].index(one.source) for one in recorded],
        "extras": [one.extras_offset for one in pictures],
        "bytes": [one.content.bytes for one in pictures],
        "checks": [one.content.crc32 for one in pictures],
    }
    short = ["" if name == _next_name(before) else name for before, name in pairwise(["", *names])]
    return {"names": short, **{key: column for key, column in columns.items() if any(column)}}


def _pictures(folder: Segment, columns: Any) -> tuple[Segment, ...]:
    def column(key: str) -> list[int]:
        return list(map(int, columns.get(key, [0] * len(columns["names"]))))

    names = accumulate(map(str, columns["names"]), lambda before, name: name or _next_name(before))
    times = list(accumulate(column("modified"), initial=round(1000 * (folder.modified or 0))))[1:]
    keys = "more_frames", "earlier", "from_path", "extras", "bytes", "checks"
    pictures, first = [], folder.first_frame
    for name, time, more, earlier, from_path, extras, size, check in zip(
        names, times, *map(column, keys), strict=True
    ):
        recorded = StartTime(
            _seconds((time - earlier) / 1000), START_TIME_SOURCES[::-1][min(_count(from_path), 2)]
        )
        picture = Segment(
            name=f"{folder.name}/{name}",
            recorded=recorded if recorded.seconds else None,
            first_frame=first,
            frames=_count(more) + 1,
            content=ContentHash(_count(size), _count(check)),
            modified=_seconds(time / 1000),
            extras_offset=_count(extras),
            is_picture=True,
            covers_copies=folder.covers_copies,
        )
        pictures.append(picture)
        first = picture.span.stop
    if first != folder.span.stop:
        raise ValueError(first)
    return tuple(pictures)


def _next_name(name: str) -> str:
    return _LAST_NUMBER.sub(lambda number: str(int(number[0]) + 1).zfill(len(number[0])), name, 1)


def _seconds(value: Any) -> float:
    return min(MAX_EPOCH_SECONDS, max(0.0, float(value)))


def _count(value: Any) -> int:
    if not 0 <= int(value) < 1 << 62:
        raise ValueError(value)
    return int(value)
