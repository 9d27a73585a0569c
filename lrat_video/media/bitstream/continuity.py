"""Find what a segment needs of the segments before it, and collect the packets that supply that.

A *segment* is one of the files into which a recorder cuts a stream. Many recorders cut by the clock and not
at keyframes, write the parameter sets only once, or use *open* groups of pictures (GOPs), whose *leading
pictures* follow the keyframe but refer to the GOP before. Such a segment decodes in full only after its
*lead-in*, which is the *tail* of the stream before it: the parameter sets, and the packets of the last GOP.

A tail has the last two GOPs if leading pictures of the last may still come, or if its keyframe only begins an
*intra refresh*, which renews the picture a strip at a time. A tail has no packets if the stream has no
keyframe, or if the last GOP is larger than ``MAX_TAIL_BYTES``.

Only packets are read here. ``archive/streams/`` finds out which file comes before which, and
``read/video.py`` decodes the lead-in. ``PASSTHROUGH_CODECS`` are H.264 and HEVC, whose packets are split into
NAL units. FFmpeg's formats for their raw streams have the same names.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum, auto
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ...base.clip import MAX_EXTRA_BYTES
from ...base.errors import InputError, unreadable_input_error
from ...base.h26x.nal import (
    NalRole,
    ParameterSets,
    decodable_units,
    extradata_units,
    is_intra_slice,
    length_prefix_bytes,
    nal_role,
)
from ...base.h26x.packets import PASSTHROUGH_CODECS, NalUnits, packet_bytes, with_start_codes
from .demux import OpenOptions, OpenVideo, as_fraction, open_video

# A longer GOP is not used as a tail. It could not be stored, and would be decoded again for every segment.
MAX_TAIL_BYTES = MAX_EXTRA_BYTES // 2
# The pictures that lead an open GOP are taken to lie among so many packets after its keyframe.
_MAX_LEADING_PICTURES = 8
# The codec of a raw stream, by its file's suffix.
_RAW_SUFFIXES = {".264": "h264", ".h264": "h264", ".265": "hevc", ".h265": "hevc", ".hevc": "hevc"}
# The formats that have no index or header of their own, so a recorder can cut them anywhere.
_STREAM_FORMATS = {"mpegts", "mpeg", "dhav", *PASSTHROUGH_CODECS}
# The NAL unit type of the keyframe of a closed H.264 GOP.
_H264_IDR = 5
# The NAL unit types of all HEVC keyframes.
_HEVC_KEYFRAMES = range(16, 24)
# The NAL unit type of the keyframe of an open HEVC GOP.
_HEVC_CRA = 21
# The NAL unit types of that GOP's leading pictures.
_HEVC_RASL = 8, 9


class StreamTail(NamedTuple):
    """The end of a stream: all that the packets after it may need.

    Attributes:
        sets: The parameter sets in force before ``packets``.
        packets: In decoding order, from a keyframe on. There may be none. A packet of any codec but H.264
            and HEVC is a single unit.
    """

    codec: str
    sets: NalUnits = ()
    packets: tuple[NalUnits, ...] = ()

    def without_pictures(self) -> "StreamTail":
        """Return only the parameter sets, as they stand after the packets."""
        return StreamTail(self.codec, _TailCollector(self).sets)


class LeadIn(NamedTuple):
    """Where to find a segment's lead-in.

    Attributes:
        tail: The tail of the stream before ``files``, which is already in memory. It may be empty.
        files: The paths of the segments from there up to the one before this, in order.
    """

    tail: StreamTail
    files: tuple[str, ...] = ()

    def load(self) -> StreamTail:
        """Return the tail after the last file. The files are read anew at each call, to save memory."""
        collector = _TailCollector(self.tail)
        for path in self.files:
            try:
                with _open_segment(Path(path), self.tail.codec) as video:
                    collector.add_file(video)
            except OSError as error:
                raise unreadable_input_error(path, error) from error
        return collector.tail


class TailRetention(Enum):
    """How much of a segment's own tail is stored with it.

    The next segment may arrive only after this one's original has been deleted, and may then need that tail.
    """

    NOTHING = auto()
    PARAMETER_SETS = auto()
    # Its pictures if they add little to the file, and otherwise its parameter sets.
    PICTURES_IF_SMALL = auto()
    PICTURES = auto()


class StreamLink(NamedTuple):
    """How a segment is tied to the rest of its stream.

    Attributes:
        lead_in: What must be decoded before it, if anything.
        kept_tail: What is stored of its tail for the segment after it.
    """

    lead_in: LeadIn | None = None
    kept_tail: TailRetention = TailRetention.NOTHING

    @property
    def has_pictures(self) -> bool:
        """Whether its lead-in has pictures, and not only parameter sets."""
        return bool(self.lead_in and (self.lead_in.files or self.lead_in.tail.packets))

    def tail_after(self, path: str, codec: str) -> StreamTail:
        """Return the tail of the stream, when this segment is its last."""
        lead_in = self.lead_in or LeadIn(StreamTail(codec))
        return lead_in._replace(files=(*lead_in.files, path)).load()


class StreamStart(NamedTuple):
    """What a file's first packets show.

    Attributes:
        time: The first packet's decoding time in seconds, if the format has times.
        lacks_sets: It has no parameter sets before its first picture.
        lacks_pictures: Its first packets refer, or may refer, to pictures before it.
        is_cuttable: Its format lets a recorder cut it anywhere.
        is_raw: It has no container.
    """

    codec: str
    time: float | None
    lacks_sets: bool
    lacks_pictures: bool
    is_cuttable: bool
    is_raw: bool

    @property
    def needs_lead_in(self) -> bool:
        """Whether the file decodes in full only after the stream before it."""
        return self.lacks_sets or self.lacks_pictures


class StreamEnd(NamedTuple):
    """What all of a file's packets show.

    Attributes:
        time: When its last packet ends, in seconds of decoding time, if the format has times.
        seconds: Its length. Without times, that is at a guessed rate.
        sets: The parameter sets that it carries, as they stand at its end.
        has_keyframe: Decoding can start in it, at most ``MAX_TAIL_BYTES`` before its end.
        is_self_contained: It holds every picture that the next segment can refer to.
        last_gop_length: The packets from its last keyframe on.
        longest_gop_length: The most packets between two of its keyframes, or 0 if it has no two.
        refresh_starts: How many of its keyframes are no intra pictures, and only begin an intra refresh.
        packet_count: How many video packets it has. It is 0 for a stored tail that does not say.
    """

    codec: str
    time: float | None
    seconds: float
    sets: NalUnits
    has_keyframe: bool
    is_self_contained: bool
    last_gop_length: int = 0
    longest_gop_length: int = 0
    refresh_starts: int = 0
    packet_count: int = 0


class _VideoPacket(NamedTuple):
    """A video packet. Its times are in seconds. Unless it is H.264 or HEVC, it is a single unit."""

    units: NalUnits
    is_key: bool
    decoded_at: float | None = None
    shown_at: float | None = None
    duration: float = 0.0


def read_stream_start(path: Path) -> StreamStart:
    """Find out from a file's first packets what it needs of the stream before it."""
    with _open_segment(path) as video:
        codec = video.stream.codec_context.name
        container = video.container.format.name
        header = _header_sets(video)
        packets = list(islice(_video_packets(video), 1 + _MAX_LEADING_PICTURES))
        is_reordered = video.stream.codec_context.has_b_frames
    if not packets:
        raise InputError(f"{path} has no pictures yet; try again when it is finished.")

    first = packets[0]
    return StreamStart(
        codec=codec,
        time=first.decoded_at,
        lacks_sets=codec in PASSTHROUGH_CODECS
        and not _units_with_role(NalRole.PARAMETER_SET, (*header, *first.units), codec),
        lacks_pictures=not _is_intra(first, codec) or _has_leading_pictures(packets, codec, is_reordered),
        is_cuttable=container in _STREAM_FORMATS,
        is_raw=container in PASSTHROUGH_CODECS,
    )


def read_stream_end(path: Path) -> StreamEnd:
    """Find out from all of a file's packets what it offers the stream after it."""
    with _open_segment(path) as video:
        collector = _TailCollector(StreamTail(video.stream.codec_context.name))
        collector.add_file(video)
    return StreamEnd(
        codec=collector.codec,
        time=collector.end_time,
        seconds=collector.seconds,
        sets=collector.sets,
        has_keyframe=collector.has_keyframe,
        is_self_contained=collector.is_self_contained,
        last_gop_length=collector.last_gop_length,
        longest_gop_length=collector.longest_gop_length,
        refresh_starts=collector.refresh_starts,
        packet_count=collector.packet_count,
    )


def open_options_after(tail: StreamTail | None, path: Path) -> OpenOptions:
    """Return how to open a segment that follows this tail. FFmpeg needs help with a raw stream."""
    if tail is None or tail.codec not in PASSTHROUGH_CODECS or not _is_raw(path):
        return OpenOptions()
    return OpenOptions(raw_codec=tail.codec, parameter_sets=with_start_codes(tail.without_pictures().sets))


class _Gop(NamedTuple):
    """A keyframe and the packets after it, with the parameter sets that were in force before it."""

    sets: NalUnits
    packets: list[_VideoPacket]


class _TailCollector:
    """Follows a stream's packets, and holds only those that the next packet may need.

    That is the last GOP, and also the one before it until ``_needs_no_earlier_gop`` says otherwise. The
    public attributes and properties mean what ``StreamEnd``'s do, and ``end_time`` is its ``time``.
    """

    def __init__(self, earlier_tail: StreamTail) -> None:
        self.codec = earlier_tail.codec
        self.seconds = 0.0
        self.end_time: float | None = None
        self.last_gop_length = 0
        self.longest_gop_length = 0
        self.refresh_starts = 0
        self.packet_count = 0
        self._sets = ParameterSets(earlier_tail.codec)
        self._gops: list[_Gop] = []
        self._last_gop_bytes = 0
        self._update_sets(earlier_tail.sets)
        for number, units in enumerate(earlier_tail.packets):
            self._add(_VideoPacket(units, is_key=number == 0))

    @property
    def sets(self) -> NalUnits:
        """The parameter sets in force after the last packet."""
        return self._sets.units

    @property
    def has_keyframe(self) -> bool:
        """Whether decoding can start in the packets that are held."""
        return bool(self._gops)

    @property
    def is_self_contained(self) -> bool:
        """Whether the next packet needs no pictures but those that are held."""
        return len(self._gops) > 1 or (self.has_keyframe and self._needs_no_earlier_gop(self._gops[0]))

    @property
    def tail(self) -> StreamTail:
        """The packets that are held, with the parameter sets that they need."""
        if not self._gops:
            return StreamTail(self.codec, self.sets)
        packets = tuple(packet.units for gop in self._gops for packet in gop.packets)
        return StreamTail(self.codec, self._gops[0].sets, packets)

    def add_file(self, video: OpenVideo) -> None:
        """Take in the header and all video packets of the next segment."""
        self._update_sets(_header_sets(video))
        for packet in _video_packets(video):
            self._add(packet)

    def _add(self, packet: _VideoPacket) -> None:
        """Take in the next packet, and drop the GOPs that are too large or no longer needed."""
        if packet.is_key:
            self._gops = [*self._gops[-1:], _Gop(self.sets, [])]
            self.refresh_starts += not _is_intra(packet, self.codec)
            self._last_gop_bytes = 0
            self.longest_gop_length = max(self.longest_gop_length, self.last_gop_length)
            self.last_gop_length = 0
        if packet.is_key or self.last_gop_length:
            self.last_gop_length += 1

        self._update_sets(packet.units)
        self.packet_count += 1
        self.seconds += packet.duration
        self.end_time = None if packet.decoded_at is None else packet.decoded_at + packet.duration

        self._last_gop_bytes += packet_bytes([packet.units])
        if self._last_gop_bytes > MAX_TAIL_BYTES:
            self._gops = []
        if self._gops:
            self._gops[-1].packets.append(packet)
            if self._needs_no_earlier_gop(self._gops[-1]):
                del self._gops[:-1]

    def _needs_no_earlier_gop(self, gop: _Gop) -> bool:
        """Whether the packets that follow these need nothing from before this GOP's keyframe."""
        keyframe = gop.packets[0]
        has_passed_leading_pictures = len(gop.packets) > _MAX_LEADING_PICTURES
        if self.codec not in PASSTHROUGH_CODECS and len(gop.packets) > 1:
            # In these codecs, the leading pictures come straight after the keyframe.
            has_passed_leading_pictures |= (gop.packets[-1].shown_at or 0) > (keyframe.shown_at or 0)
        return _is_intra(keyframe, self.codec) and (
            _is_closed(keyframe, self.codec) or has_passed_leading_pictures
        )

    def _update_sets(self, units: NalUnits) -> None:
        if self.codec in PASSTHROUGH_CODECS:
            self._sets.update(units)


@contextmanager
def _open_segment(path: Path, codec: str | None = None) -> Iterator[OpenVideo]:
    """Open a segment, with any packets that an edit list hides.

    FFmpeg may not recognise a raw stream that has no parameter sets. Such a file is opened as ``codec``, and
    failing that, as the codec that its suffix names.
    """
    is_raw = _is_raw(path)
    raw_codec = codec if is_raw and codec in PASSTHROUGH_CODECS else None
    with ExitStack() as stack:
        try:
            video = stack.enter_context(
                open_video(path, OpenOptions(include_hidden=True, raw_codec=raw_codec))
            )
        except InputError:
            if not is_raw:
                raise
            raw_codec = _RAW_SUFFIXES.get(path.suffix.lower())
            video = stack.enter_context(
                open_video(path, OpenOptions(include_hidden=True, raw_codec=raw_codec))
            )
        yield video


def _is_raw(path: Path) -> bool:
    """Whether a file starts with a start code and a NAL header, and so is a raw H.264 or HEVC stream.

    An MPEG program stream has the same start code, but the top bit of its next byte is set.
    """
    with path.open("rb") as file:
        before, start_code, rest = file.read(5).partition(b"\0\0\1")
    return bool(start_code and rest) and not any(before) and rest[0] < 0x80


def _header_sets(video: OpenVideo) -> NalUnits:
    """Return the parameter sets in a container's header.

    A format with no header gives none, since FFmpeg fills its extradata with sets from later in the file.
    """
    context = video.stream.codec_context
    if context.name not in PASSTHROUGH_CODECS or video.container.format.name in _STREAM_FORMATS:
        return ()
    return tuple(extradata_units(context.name, context.extradata or b""))


def _video_packets(video: OpenVideo) -> Iterator[_VideoPacket]:
    """Yield the packets of the main video stream, including corrupt ones. Damage is not reported."""
    context = video.stream.codec_context
    codec = context.name
    length_bytes = length_prefix_bytes(codec, context.extradata or b"")
    tick = float(as_fraction(video.stream.time_base))
    usual_duration = 1 / float(as_fraction(video.stream.guessed_rate or 25))
    has_times = video.container.format.name not in PASSTHROUGH_CODECS

    for packet in video.packets([video.stream], lambda: None):
        data = bytes(packet)
        units = decodable_units(data, codec, length_bytes) if codec in PASSTHROUGH_CODECS else (data,)
        decoded_at = packet.dts if packet.dts is not None else packet.pts
        yield _VideoPacket(
            units=units,
            is_key=packet.is_keyframe or _has_keyframe_unit(units, codec),
            decoded_at=decoded_at * tick if has_times and decoded_at is not None else None,
            shown_at=packet.pts * tick if has_times and packet.pts is not None else None,
            duration=packet.duration * tick if has_times and packet.duration else usual_duration,
        )


def _units_with_role(role: NalRole, units: NalUnits, codec: str) -> list[bytes]:
    return [unit for unit in units if nal_role(unit, codec) is role]


def _slice_types(units: NalUnits, codec: str) -> list[int]:
    """Return the NAL unit type of each slice. Other codecs than H.264 and HEVC have none."""
    if codec not in PASSTHROUGH_CODECS:
        return []
    slices = _units_with_role(NalRole.SLICE, units, codec)
    return [unit[0] & 0x1F if codec == "h264" else unit[0] >> 1 for unit in slices]


def _has_keyframe_unit(units: NalUnits, codec: str) -> bool:
    """Whether a slice says that it is a keyframe. FFmpeg's parser may not, without parameter sets."""
    keyframe_types = (_H264_IDR,) if codec == "h264" else _HEVC_KEYFRAMES
    return any(kind in keyframe_types for kind in _slice_types(units, codec))


def _is_intra(packet: _VideoPacket, codec: str) -> bool:
    """Whether a packet decodes by itself. In H.264 and HEVC its slices decide, as its flag may be wrong."""
    if codec not in PASSTHROUGH_CODECS:
        return packet.is_key
    slices = _units_with_role(NalRole.SLICE, packet.units, codec)
    has_only_intra_slices = codec == "h264" and bool(slices) and all(map(is_intra_slice, slices))
    return _has_keyframe_unit(packet.units, codec) or has_only_intra_slices


def _is_closed(keyframe: _VideoPacket, codec: str) -> bool:
    """Whether this keyframe's NAL unit type shows that its GOP is closed. For other codecs, it is False."""
    if codec not in PASSTHROUGH_CODECS:
        return False
    types = _slice_types(keyframe.units, codec)
    return _H264_IDR in types if codec == "h264" else _HEVC_CRA not in types


def _has_leading_pictures(packets: list[_VideoPacket], codec: str, is_reordered: bool) -> bool:
    """Whether the packets after a keyframe may refer to pictures before it, as in an open GOP."""
    keyframe, *later = packets
    if _is_closed(keyframe, codec):
        return False
    if codec == "hevc":
        return any(kind in _HEVC_RASL for packet in later for kind in _slice_types(packet.units, codec))
    if keyframe.shown_at is None:
        return is_reordered
    return any(packet.shown_at is not None and packet.shown_at < keyframe.shown_at for packet in later)
