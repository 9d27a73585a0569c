"""The ORIG section: which originals a file holds. An archive's catalogue is rebuilt from these.

See docs/format.md, "ORIG". An original is an input: a video, a picture, or a folder of pictures. A segment is
the record of one original, and of the run of frames that it gave. The payload is JSON, whose keys are fixed
by the format and so differ from the names of the fields here. ``jobs/compression/provenance.py`` fills it in.

The SPAR section has a shorter spare copy. The writer inserts that earlier in the file, which moves the
sections after it, so the offsets in a record can be shifted.
"""

import re
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from ...base.content_hash import ContentHash
from ...base.times import MAX_EPOCH_SECONDS, START_TIME_SOURCES, StartTime
from ..format.wire import json_errors_as_damage, pack_json, unpack_json

# The content of a file whose size and checksum are not known.
NO_CONTENT = ContentHash(0, 0)

# The last run of digits in a file's name, which counts up in a folder of numbered frames.
_LAST_NUMBER = re.compile(r"[0-9]{1,18}(?=[^0-9]*$)")
# The items in a segment's list in format 2. Format 3 adds one more, an object.
_FORMAT_2_ITEMS = 6
# The sources of a picture's date, by their codes in the column "from_path": 0 for its modification time, 1
# for its path and 2 for its tags.
_PICTURE_TIME_SOURCES = START_TIME_SOURCES[::-1]
# The times of a folder's pictures are stored in milliseconds.
_MILLISECONDS_PER_SECOND = 1000
# Stored counts, sizes and offsets are below this.
_COUNT_LIMIT = 1 << 62


class PacketPrefix(NamedTuple):
    """The first so many video packets of a file, known by one hash of them all."""

    packets: int
    digest: int


class Segment(NamedTuple):
    """One original, and the run of frames that it gave. Format 2 has the first five fields.

    Attributes:
        name: Its path under the tree that it came from.
        recorded: When its first stored frame was taken.
        first_frame, frames: Where its frames start in the .lrat file, and how many they are.
        content: Its size and its checksums.
        modified: Its modification time, in seconds since 1970. For a folder, it is that of the first picture.
        first_frame_hash: A hash of the original's first frame, even if that is stored in another file. A
            truncated or grown copy has the same. For an excerpt, it is of the first frame that was asked for.
            It is empty for a picture, a folder of pictures or a blank frame.
        prefix_checksums: The CRC-32 of its first 1 KiB, 2 KiB and so on, by which a truncated copy of it is
            recognised. They are taken only with ``covers_copies`` and a ``first_frame_hash``.
        track_packet_counts: How many of each side track's packets are its own. They follow those of the
            segment before.
        extras_offset: The offset of the XTRA section with its bytes that are not pictures or tracks, or 0.
        pictures: If it is a folder, a segment for each file in it. An excerpt has none. Their ``content`` is
            NO_CONTENT without ``covers_copies``, and is stored without its SHA-256.
        skipped_seconds: None, unless some of its frames are left to other .lrat files. Then it is the seconds
            from its first frame to the first stored here, which may be 0.
        is_excerpt: Only a region or some frames were asked for.
        is_picture: It is a picture file.
        is_damaged: It was damaged when it was read.
        has_hidden_frames: Frames that an MP4 edit list hides were asked for too, whether or not it had any.
        covers_copies: It counts as the stored form of every file with the same content, whatever its name.
        is_first_part: The original changes its frame size, and these are the frames of its first size.
            ``skipped_seconds`` is then set too, though only the frames of other sizes are left out.
        had_lead_in: The decoder was first given the last packets of the recorder's previous files, as its
            first frames may depend on them.
        closed_jumps: Its timestamps jumped far ahead, and the stored times leave those jumps out.
        tail_offset: The offset of an XTRA section with the end of its stream, which the recorder's next file
            may need in order to decode, or 0.
        first_packets: The count and hash of all its video packets but the last, by which it is recognised
            after the recorder has added to it. They are taken only with ``covers_copies``.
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
        """The numbers of its frames in the .lrat file."""
        return range(self.first_frame, self.first_frame + self.frames)

    @property
    def is_entire(self) -> bool:
        """Whether it is no excerpt, and leaves none of its original's frames to another file."""
        return not self.is_excerpt and self.skipped_seconds is None

    @property
    def files(self) -> "tuple[Segment, ...]":
        """A segment for each of its files: the pictures of a folder, or else only itself."""
        return self.pictures or (self,)


def shifted_offset(offset: int, start: int, distance: int) -> int:
    """Return where a place in a file is, after ``distance`` bytes were inserted at offset ``start``."""
    return offset + distance if offset >= start else offset


class Origins(NamedTuple):
    """The payload of the ORIG section: a segment for each original, and the run's warnings as ``notes``."""

    segments: list[Segment]
    notes: list[str]

    @property
    def files(self) -> list[Segment]:
        """A segment for each original file, with every folder replaced by its pictures."""
        return [file for segment in self.segments for file in segment.files]

    def pack(self) -> bytes:
        """Return the payload. It is empty if there is nothing to record."""
        if not self.segments and not self.notes:
            return b""
        return pack_json({"segments": list(map(_segment_to_json, self.segments)), "notes": self.notes})

    def spare_copy(self) -> "Origins":
        """Return the shorter record for SPAR, which has no notes, and no hashes but each file's CRC-32."""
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

        def shift_segment(segment: Segment) -> Segment:
            return segment._replace(
                extras_offset=shifted_offset(segment.extras_offset, start, distance),
                tail_offset=shifted_offset(segment.tail_offset, start, distance),
                pictures=tuple(map(shift_segment, segment.pictures)),
            )

        return self._replace(segments=list(map(shift_segment, self.segments)))

    @classmethod
    def unpack(cls, data: bytes | None, default_source: str = START_TIME_SOURCES[0]) -> "Origins":
        """Return the record in an ORIG or SPAR payload. With no payload, it is empty.

        Format 2 gives the source of its dates only in its header, so pass that as ``default_source``.
        """
        with json_errors_as_damage():
            document = unpack_json(data)
            segments = [_segment_from_json(row, default_source) for row in document.get("segments", [])]
            return cls(segments, list(map(str, document.get("notes", []))))


def _segment_to_json(segment: Segment) -> list[object]:
    """Return a segment's stored list. Its last item has those fields of format 3 that are set."""
    optional = {
        "sha256": segment.content.sha256,
        "recorded_from": segment.recorded and segment.recorded.source,
        "modified": segment.modified,
        "opening": segment.first_frame_hash,
        "first_checks": segment.prefix_checksums,
        "packets": segment.track_packet_counts,
        "extras": segment.extras_offset,
        "pictures": segment.pictures and _pictures_to_json(segment),
        "excerpt": segment.is_excerpt,
        "picture": segment.is_picture,
        "damaged": segment.is_damaged,
        "hidden": segment.has_hidden_frames,
        "copies": segment.covers_copies,
        "first_part": segment.is_first_part,
        "lead_in": segment.had_lead_in,
        "closed_jumps": segment.closed_jumps,
        "tail": segment.tail_offset,
        "first_packets": segment.first_packets,
    }
    present = {key: value for key, value in optional.items() if value}
    # This one is stored even if it is 0.
    if segment.skipped_seconds is not None:
        present["since"] = segment.skipped_seconds

    seconds = segment.recorded and segment.recorded.seconds
    content = segment.content
    return [segment.name, seconds, segment.first_frame, segment.frames, content.bytes, content.crc32, present]


def _segment_from_json(row: Any, default_source: str) -> Segment:
    """Undo ``_segment_to_json``. A malformed row raises an error that the caller turns into damage."""
    name, seconds, first_frame, frames, size, crc32 = row[:_FORMAT_2_ITEMS]
    optional = row[_FORMAT_2_ITEMS] if row[_FORMAT_2_ITEMS:] else {}
    # Looking the source up refuses one that is not known.
    source = START_TIME_SOURCES[START_TIME_SOURCES.index(optional.get("recorded_from", default_source))]
    segment = Segment(
        name=str(name),
        recorded=None if seconds is None else StartTime(_clamped_seconds(seconds), source),
        first_frame=_checked_count(first_frame),
        frames=_checked_count(frames),
        content=ContentHash(_checked_count(size), _checked_count(crc32), str(optional.get("sha256", ""))),
        modified=_clamped_seconds(optional["modified"]) if "modified" in optional else None,
        first_frame_hash=str(optional.get("opening", "")),
        track_packet_counts=tuple(map(_checked_count, optional.get("packets", ()))),
        prefix_checksums=tuple(map(_checked_count, optional.get("first_checks", ()))),
        extras_offset=_checked_count(optional.get("extras", 0)),
        skipped_seconds=_clamped_seconds(optional["since"]) if "since" in optional else None,
        is_excerpt=bool(optional.get("excerpt")),
        is_picture=bool(optional.get("picture")),
        is_damaged=bool(optional.get("damaged")),
        has_hidden_frames=bool(optional.get("hidden")),
        covers_copies=bool(optional.get("copies")),
        is_first_part=bool(optional.get("first_part")),
        had_lead_in=bool(optional.get("lead_in")),
        closed_jumps=bool(optional.get("closed_jumps")),
        tail_offset=_checked_count(optional.get("tail", 0)),
    )
    if "first_packets" in optional:
        segment = segment._replace(first_packets=PacketPrefix(*map(int, optional["first_packets"])))
    if "pictures" in optional:
        segment = segment._replace(pictures=_pictures_from_json(segment, optional["pictures"]))
    return segment


def _pictures_to_json(folder: Segment) -> dict[str, object]:
    """Return a folder's pictures as columns, with an item for each picture.

    A name that follows from the one before is empty, times are differences, and a column of zeros is left
    out. So numbered frames that were copied together take a few bytes in all.
    """
    pictures = folder.pictures
    names = [picture.name.removeprefix(f"{folder.name}/") for picture in pictures]
    modified = [_milliseconds(picture.modified) for picture in pictures]
    recorded = [picture.recorded or StartTime(0, _PICTURE_TIME_SOURCES[0]) for picture in pictures]
    columns = {
        "more_frames": [picture.frames - 1 for picture in pictures],
        "modified": [
            after - before for before, after in pairwise([_milliseconds(folder.modified), *modified])
        ],
        # How many milliseconds before its modification time each picture was taken.
        "earlier": [
            time - _milliseconds(start.seconds) for time, start in zip(modified, recorded, strict=True)
        ],
        "from_path": [_PICTURE_TIME_SOURCES.index(start.source) for start in recorded],
        "extras": [picture.extras_offset for picture in pictures],
        "bytes": [picture.content.bytes for picture in pictures],
        "checks": [picture.content.crc32 for picture in pictures],
    }
    stored_names = ["" if name == _next_name(before) else name for before, name in pairwise(["", *names])]
    return {"names": stored_names, **{key: column for key, column in columns.items() if any(column)}}


def _pictures_from_json(folder: Segment, columns: Any) -> tuple[Segment, ...]:
    """Undo ``_pictures_to_json``. The pictures' frames must add up to the folder's."""

    def column(key: str) -> list[int]:
        return list(map(int, columns.get(key, [0] * len(columns["names"]))))

    names = accumulate(map(str, columns["names"]), lambda before, name: name or _next_name(before))
    modified_times = list(accumulate(column("modified"), initial=_milliseconds(folder.modified)))[1:]
    keys = "more_frames", "earlier", "from_path", "extras", "bytes", "checks"
    rows = zip(names, modified_times, *map(column, keys), strict=True)

    pictures = []
    first_frame = folder.first_frame
    for name, modified, more_frames, earlier, source_code, extras_offset, size, crc32 in rows:
        seconds = _clamped_seconds((modified - earlier) / _MILLISECONDS_PER_SECOND)
        source = _PICTURE_TIME_SOURCES[min(_checked_count(source_code), len(_PICTURE_TIME_SOURCES) - 1)]
        picture = Segment(
            name=f"{folder.name}/{name}",
            recorded=StartTime(seconds, source) if seconds else None,
            first_frame=first_frame,
            frames=_checked_count(more_frames) + 1,
            content=ContentHash(_checked_count(size), _checked_count(crc32)),
            modified=_clamped_seconds(modified / _MILLISECONDS_PER_SECOND),
            extras_offset=_checked_count(extras_offset),
            is_picture=True,
            covers_copies=folder.covers_copies,
        )
        pictures.append(picture)
        first_frame = picture.span.stop
    if first_frame != folder.span.stop:
        raise ValueError(first_frame)
    return tuple(pictures)


def _next_name(name: str) -> str:
    """Return the name with its last number one higher and no shorter: f009.png becomes f010.png."""
    return _LAST_NUMBER.sub(lambda number: str(int(number[0]) + 1).zfill(len(number[0])), name, 1)


def _milliseconds(seconds: float | None) -> int:
    """Return a time in whole milliseconds, or 0 if it is not known."""
    return round(_MILLISECONDS_PER_SECOND * (seconds or 0))


def _clamped_seconds(value: Any) -> float:
    return min(MAX_EPOCH_SECONDS, max(0.0, float(value)))


def _checked_count(value: Any) -> int:
    if not 0 <= int(value) < _COUNT_LIMIT:
        raise ValueError(value)
    return int(value)
