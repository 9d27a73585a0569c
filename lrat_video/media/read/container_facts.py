"""Read how a video file is packaged, without decoding it, so that ``shrink`` can package another alike.

The facts are the file's container and codec, its tags, and for a fragmented MP4 what a recorder such as
MediaMTX keeps in the header. The first packet also tells whether ``shrink`` wrote the file itself. If so, it
has a *signature* there, an SEI unit of H.264, which stays with the video in any container. The writer's
``signature_unit`` is here too, so that one file defines the signature's form.
"""

import re
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from av.stream import Disposition, Stream

from ...base.errors import NoFrameError
from ..bitstream.boxes import iter_boxes
from ..bitstream.continuity import StreamLink, open_options_after
from ..bitstream.demux import as_fraction, open_video
from ..bitstream.file_bytes import FileBytes
from .side_tracks import codec_of, storable_tracks, tags_of

# The 16 bytes that name the signature's kind of user data. They stand where H.264 has a UUID.
_SIGNATURE_ID = b"lrat-video.shrnk"
# The signature's text is the size of the original.
_SIGNATURE = re.compile(re.escape(_SIGNATURE_ID) + rb"from ([0-9]{1,20}) bytes")
# The NAL header of an SEI unit, and the type of unregistered user data.
_USER_DATA_START = b"\x06\x05"
# The byte that ends a NAL unit.
_STOP_BIT = b"\x80"
# A ``udta`` box of more bytes than this is left out whole.
_MAX_USER_DATA_BYTES = 1 << 20
# Sound that starts more seconds than this before the video is taken to be on a clock of its own.
_MAX_VIDEO_DELAY = 60.0


class FragmentedHeader(NamedTuple):
    """What a fragmented MP4's header says, beyond its tracks.

    Attributes:
        user_data: Its ``udta`` boxes, whole. MediaMTX keeps a segment's place in its stream there.
        seconds: The duration that it states, which may be 0. It is never None in a header that was read.
            Passed to ``write/fragments.py``, None asks for the duration of the longest track.
    """

    user_data: bytes
    seconds: Fraction | None


class StreamIdentity(NamedTuple):
    """What a player chooses a stream by.

    Attributes:
        id: Its number in the container. In a transport stream, that is the PID of its packets.
        disposition: Its flags, such as whether it is the default of its kind.
    """

    id: int
    disposition: Disposition


class ContainerFacts(NamedTuple):
    """How a video file is packaged.

    Attributes:
        format: FFmpeg's name for the container, such as "mov" for any MP4, "matroska" or "mpegts".
        codec: FFmpeg's name for the video's codec.
        tags, video_tags: Those of the file, and of its video stream.
        video_position: How many streams come before the video.
        identities: Those of the video, and then of each track of sound or subtitles that can be stored.
        video_delay: The seconds by which the video starts after the earliest sound, or 0.
        decoding_lead: The seconds from decoding the first picture to showing it. B-frames make it positive.
        fragmented: For a fragmented MP4, what its header says. Otherwise None.
        shrunk_from_bytes: If ``shrink`` wrote the video, the size of its original. Otherwise None.
    """

    format: str
    codec: str
    tags: dict[str, str]
    video_tags: dict[str, str]
    video_position: int
    identities: list[StreamIdentity]
    video_delay: float
    decoding_lead: Fraction
    fragmented: FragmentedHeader | None
    shrunk_from_bytes: int | None


def signature_unit(original_bytes: int) -> bytes:
    """Return the SEI unit that marks a video as shrunk from an original of this size."""
    payload = _SIGNATURE_ID + b"from %d bytes" % original_bytes
    return _USER_DATA_START + bytes([len(payload)]) + payload + _STOP_BIT


def read_container_facts(path: Path, link: StreamLink = StreamLink()) -> ContainerFacts:  # noqa: B008
    """Open a video, and read its header and its first packet. Raise InputError if it is no video.

    If it has no packet, the error is a NoFrameError, which is a kind of InputError.

    A recorder that cuts one stream into files may write the parameter sets only in an earlier file. ``link``
    then has a *lead-in*, the end of the stream before this file, whose sets FFmpeg needs for a raw stream.
    """
    lead_in = link.lead_in.load() if link.lead_in else None
    with open_video(path, open_options_after(lead_in, path)) as video:
        stream = video.stream
        packet = next(video.packets([stream], on_damage=lambda: None), None)
        if packet is None:
            raise NoFrameError(f"{path} has no frames; check that it was copied whole.")
        signature = _SIGNATURE.search(bytes(packet))

        tick = as_fraction(packet.time_base)
        shown = packet.pts or 0
        decoded = shown if packet.dts is None else packet.dts
        format_name = video.container.format.name.split(",")[0]
        streams = [stream, *(video.container.streams[index] for index in storable_tracks(video.container))]
        return ContainerFacts(
            format=format_name,
            codec=codec_of(stream),
            tags=tags_of(video.container),
            video_tags=tags_of(stream),
            video_position=stream.index,
            identities=[StreamIdentity(other.id, other.disposition) for other in streams],
            video_delay=_video_delay(streams),
            decoding_lead=(shown - decoded) * tick,
            fragmented=_read_fragmented_header(path) if format_name == "mov" else None,
            shrunk_from_bytes=int(signature[1]) if signature else None,
        )


def _video_delay(streams: list[Stream]) -> float:
    """Return the seconds by which the first of these streams, the video, starts after the earliest sound."""
    video = streams[0]
    sound_starts = [
        float(other.start_time * as_fraction(other.time_base))
        for other in streams
        if other.type == "audio" and other.start_time is not None
    ]
    if video.start_time is None or not sound_starts:
        return 0.0
    video_start = float(video.start_time * as_fraction(video.time_base))
    # Sound before time 0 is its encoder's priming, which players hide, unless the video starts there too.
    sound_start = max(min(sound_starts), 0.0) if video_start >= 0 else min(sound_starts)
    delay = video_start - sound_start
    return delay if 0 < delay <= _MAX_VIDEO_DELAY else 0.0


def _read_fragmented_header(path: Path) -> FragmentedHeader | None:
    """Return what an MP4's ``moov`` box says, or None unless that box announces fragments."""
    # ``next`` raises StopIteration if ``moov`` or ``mvhd`` is missing, and the result is then None too.
    with path.open("rb") as handle, suppress(StopIteration):
        file = FileBytes(handle)
        moov = next(box for box in iter_boxes(file, 0, file.size) if box.kind == b"moov")
        children = list(iter_boxes(file, moov.body_start, min(moov.stop, file.size)))
        if not any(box.kind == b"mvex" for box in children):  # This box announces fragments.
            return None

        user_data = b"".join(
            file.read_at(box.start, box.stop - box.start)
            for box in children
            if box.kind == b"udta" and box.stop - box.start <= _MAX_USER_DATA_BYTES
        )
        # After its version and flags, ``mvhd`` has two dates, the timescale and the duration. Version 1 has
        # eight bytes for the dates and the duration, and version 0 has four.
        mvhd = next(box for box in children if box.kind == b"mvhd")
        width = 8 if file.read_at(mvhd.body_start, 1) == b"\x01" else 4
        fields = file.read_at(mvhd.body_start + 4 + 2 * width, 4 + width)
        timescale = int.from_bytes(fields[:4])
        return FragmentedHeader(user_data, Fraction(int.from_bytes(fields[4:]), timescale or 1))
    return None
