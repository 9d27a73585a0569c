"""Repackage an MP4 in fragments, in the strict form that MediaMTX's playback server can read.

A *fragment* is a ``moof`` box, which lists some samples of each track, and an ``mdat`` box with their bytes.
A *sample* is one packet. FFmpeg can write fragments too, but the recorder MediaMTX cannot read those. It
wants the duration, size and flags of every sample spelled out, and nothing between or after the fragments. In
the header it wants the whole duration, and its own ``mtxi`` box, which the caller supplies inside a ``udta``
box. So FFmpeg makes only the header, and the fragments are built here.

The callers write a plain MP4 first, and then call ``repackage_in_fragments``. ``shrink --in-place`` does so
if the original was fragmented, and ``decompress --split`` if it had MediaMTX's box.
"""

import heapq
import io
import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import av

from ..bitstream.boxes import iter_boxes
from ..bitstream.demux import as_fraction
from ..bitstream.file_bytes import FileBytes
from ..read.container_facts import FragmentedHeader

# A new fragment starts at each multiple of this many seconds of decoding time, at a keyframe or not.
_FRAGMENT_SECONDS = 2
# The units a second in which the header states the whole duration.
_MOVIE_TIMESCALE = 1000
# Where that duration lies in the body of an ``mvhd`` box of version 0.
_DURATION_OFFSET = 16
# The largest duration that those 32 bits can state, about 50 days.
_MAX_MOVIE_DURATION = 2**32 - 1
# Each of the next three is a box's version (the top byte) and flags. ``tfhd``: a track's data offset counts
# from the start of the ``moof``.
_TFHD_FLAGS = 0x00020000
# ``tfdt``: the decoding time of the track's first sample has 64 bits.
_TFDT_FLAGS = 0x01000000
# ``trun``: there is a data offset, and each sample has a duration, a size, flags, and a signed delay from
# decoding to showing.
_TRUN_FLAGS = 0x01000F01
# The flag of a sample at which decoding cannot start.
_NON_SYNC_SAMPLE = 0x10000
# The bytes of a box's size and kind.
_BOX_HEADER_BYTES = 8


class FragmentLayout(NamedTuple):
    """How the fragmented file is to differ from the plain one.

    Attributes:
        header: The ``udta`` boxes and the duration that its header is to have. If the duration is None, the
            end of the longest track is stated.
        video_position: How many tracks come before the video. A server plays consecutive files with the first
            one's header, so their tracks must have the same numbers.
        decoding_lead: The seconds by which the video's decoding times are moved earlier. The times at which
            it is shown stay. If a sample would then be decoded before 0, all tracks are delayed alike.
    """

    header: FragmentedHeader
    video_position: int = 0
    decoding_lead: Fraction = Fraction(0)


class _Sample(NamedTuple):
    """One packet. ``seconds`` is its decoding time, and the other times are in its track's ticks."""

    seconds: Fraction
    track_id: int
    decoding_time: int
    showing_delay: int
    duration: int
    is_keyframe: bool
    data: bytes


def mp4_box(kind: bytes, *contents: bytes) -> bytes:
    """Return a box of this kind, with these bytes in it."""
    body = b"".join(contents)
    return struct.pack(">I4s", _BOX_HEADER_BYTES + len(body), kind) + body


def repackage_in_fragments(path: Path, layout: FragmentLayout) -> None:
    """Replace a plain MP4 that this package has just written by a fragmented one.

    No one else may be writing in its folder, because the temporary file there has a fixed name.
    """
    fragmented = path.with_name("fragments.part")
    _write_fragments(path, fragmented, layout)
    fragmented.replace(path)


def _write_fragments(plain: Path, fragmented: Path, layout: FragmentLayout) -> None:
    """Write the packets of a plain MP4, whose first stream is the video, to a new file in fragments."""
    with ExitStack() as stack:
        # Each track is read through a container of its own, so that the tracks can be merged by their times.
        count = len(stack.enter_context(av.open(f"file:{plain}")).streams)
        order = list(range(1, count))
        order.insert(layout.video_position, 0)
        streams = [stack.enter_context(av.open(f"file:{plain}")).streams[index] for index in order]
        header = _make_header(streams)

        tracks = []
        for track_id, stream in enumerate(streams, 1):
            lead = layout.decoding_lead if stream.type == "video" else Fraction(0)
            tracks.append(_samples_of(stream, track_id, lead))
        ticks = {track_id: as_fraction(stream.time_base) for track_id, stream in enumerate(streams, 1)}
        samples = _from_time_zero(heapq.merge(*tracks), ticks)

        file = stack.enter_context(fragmented.open("wb"))
        file.write(_with_user_data(header, layout.header))
        end = Fraction(0)
        groups = groupby(samples, key=lambda sample: sample.seconds // _FRAGMENT_SECONDS)
        for number, (_, group) in enumerate(groups):
            members = list(group)
            file.write(_fragment(number, members))
            end = max(end, *(sample.seconds + sample.duration * ticks[sample.track_id] for sample in members))
        if layout.header.seconds is None:
            file.seek(0)
            file.write(_with_user_data(header, layout.header._replace(seconds=end)))


def _make_header(streams: list[Any]) -> FileBytes:
    """Return the ``ftyp`` and ``moov`` boxes of a fragmented MP4 whose tracks are like these streams."""
    video = next(stream for stream in streams if stream.type == "video")
    options = {
        "movflags": "empty_moov+default_base_moof+frag_custom+skip_trailer",
        "video_track_timescale": str(video.time_base.denominator),
        "movie_timescale": str(_MOVIE_TIMESCALE),
    }
    file = io.BytesIO()
    with av.open(file, "w", format="mp4", options=options) as container:
        container.metadata.update(video.container.metadata)
        for stream in streams:
            container.add_stream_from_template(stream, opaque=True).metadata.update(stream.metadata)
        container.start_encoding()
    return FileBytes(file)


def _with_user_data(header: FileBytes, wanted: FragmentedHeader) -> bytes:
    """Return a header with the wanted duration, and with the wanted ``udta`` boxes in place of its own."""
    ftyp, moov = list(iter_boxes(header, 0, header.size))[:2]
    children = []
    for box in iter_boxes(header, moov.body_start, moov.stop):
        body = bytearray(header.read_at(box.body_start, box.stop - box.body_start))
        if box.kind == b"mvhd":
            duration = min(round((wanted.seconds or 0) * _MOVIE_TIMESCALE), _MAX_MOVIE_DURATION)
            struct.pack_into(">I", body, _DURATION_OFFSET, duration)
        if box.kind != b"udta":
            children.append(mp4_box(box.kind, bytes(body)))
    return header.read_at(0, ftyp.stop) + mp4_box(b"moov", *children, wanted.user_data)


def _samples_of(stream: Any, track_id: int, lead: Fraction) -> Iterator[_Sample]:
    """Yield the packets of one stream as samples, with their decoding times ``lead`` seconds earlier.

    Each lasts until the next is decoded. The last keeps its packet's own duration.
    """
    tick = as_fraction(stream.time_base)
    previous = None
    for packet in stream.container.demux(stream):
        if packet.dts is None:
            continue
        decoding_time = packet.dts - round(lead / tick)
        if previous:
            yield previous._replace(duration=decoding_time - previous.decoding_time)
        previous = _Sample(
            seconds=decoding_time * tick,
            track_id=track_id,
            decoding_time=decoding_time,
            showing_delay=packet.pts - decoding_time,
            duration=packet.duration or 0,
            is_keyframe=packet.is_keyframe,
            data=bytes(packet),
        )
    if previous:
        yield previous


def _from_time_zero(samples: Iterator[_Sample], ticks: dict[int, Fraction]) -> Iterator[_Sample]:
    """Yield these samples, which are in time order. If the first is before 0, all are delayed alike.

    A fragment cannot state a negative time. ``ticks`` has each track's unit of time, by the track's id.
    """
    delay = None
    for sample in samples:
        delay = max(-sample.seconds, Fraction(0)) if delay is None else delay
        decoding_time = sample.decoding_time + round(delay / ticks[sample.track_id])
        yield sample._replace(seconds=sample.seconds + delay, decoding_time=max(decoding_time, 0))


def _fragment(number: int, samples: list[_Sample]) -> bytes:
    """Return the ``moof`` and ``mdat`` boxes for these samples of any tracks. ``number`` counts from 0."""
    by_track: dict[int, list[_Sample]] = defaultdict(list)
    for sample in sorted(samples, key=lambda sample: sample.track_id):
        by_track[sample.track_id].append(sample)

    def moof(data_offset: int) -> bytes:
        boxes = [mp4_box(b"mfhd", struct.pack(">II", 0, number + 1))]
        for track_samples in by_track.values():
            boxes.append(_track_fragment(track_samples, data_offset))
            data_offset += sum(len(sample.data) for sample in track_samples)
        return mp4_box(b"moof", *boxes)

    # The offsets count from the start of the ``moof``, whose size does not depend on them.
    data = (sample.data for track_samples in by_track.values() for sample in track_samples)
    return moof(len(moof(0)) + _BOX_HEADER_BYTES) + mp4_box(b"mdat", *data)


def _track_fragment(samples: list[_Sample], data_offset: int) -> bytes:
    """Return the ``traf`` box that lists these samples of one track."""
    entries = (
        struct.pack(
            ">IIIi",
            sample.duration,
            len(sample.data),
            0 if sample.is_keyframe else _NON_SYNC_SAMPLE,
            sample.showing_delay,
        )
        for sample in samples
    )
    return mp4_box(
        b"traf",
        mp4_box(b"tfhd", struct.pack(">II", _TFHD_FLAGS, samples[0].track_id)),
        mp4_box(b"tfdt", struct.pack(">IQ", _TFDT_FLAGS, samples[0].decoding_time)),
        mp4_box(b"trun", struct.pack(">IIi", _TRUN_FLAGS, len(samples), data_offset), *entries),
    )
