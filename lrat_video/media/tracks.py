"""The sound, subtitles and tags of a video file."""

import datetime as dt
import io
import re
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer

from ..base.clip import Packet, Track
from ..base.times import LATEST
from .demux import fraction

SUBTITLE_TICK = Fraction(1, 1000)
_TEXT_SUBTITLES = {"ass", "ssa", "mov_text", "subrip", "srt", "text", "webvtt"}
_EARLIEST = 631_152_000
"""1990. A recorder whose clock was never set writes 1904 or 1970."""
_TECHNICAL = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|encoded_by|software|creation_time|date\w*|title|"
    r"duration|.*creationdate|can\w+|has\w+|metadatacreator)$"
)
"""Tags that are kept, or that describe only the file they are in."""


def tags_of(container: InputContainer) -> dict[str, str]:
    return {key.lower(): value.encode(errors="replace").decode() for key, value in container.metadata.items()}


def tagged_time(container: InputContainer, video: av.VideoStream) -> float | None:
    """When the recording starts, in seconds since 1970, if its tags say."""
    tags = {key.lower(): value for key, value in video.metadata.items()} | tags_of(container)
    if container.format.name == "dhav" and video.start_time:  # Its frames carry the camera's local time.
        moment = dt.datetime(1970, 1, 1) + dt.timedelta(
            seconds=float(video.start_time * fraction(video.time_base))
        )
        tags["creation_time"] = moment.isoformat()
    for key in ("com.apple.quicktime.creationdate", "creation_time", "date_recorded", "date"):
        with suppress(ValueError, OverflowError, OSError):
            seconds = dt.datetime.fromisoformat(text := tags.get(key, "").strip()).timestamp()
            if len(text) > 10 and _EARLIEST < seconds < LATEST:
                return seconds
    return None


def other_tags(container: InputContainer) -> list[str]:
    return [key for key, value in tags_of(container).items() if value and not _TECHNICAL.match(key)]


def kept_tracks(container: InputContainer, video: av.VideoStream) -> tuple[dict[int, Track], list[str]]:
    """The tracks that can be kept, by their streams' numbers, and a name for each thing that cannot."""
    tracks, left_out = {}, ["its chapters"] if container.chapters() else []
    for stream in container.streams:
        context: Any = getattr(stream, "codec_context", None)
        codec = context.codec.canonical_name if context else "of an unknown kind"
        tags = {
            key.lower(): value.encode(errors="replace").decode() for key, value in stream.metadata.items()
        }
        labels = tags.get("language", "").replace("und", ""), tags.get("title", "")
        if stream.type == "audio" and (template := _template(stream)):
            tracks[stream.index] = Track(True, codec, Fraction(1, context.sample_rate), template, *labels)
        elif stream.type == "subtitle" and codec in _TEXT_SUBTITLES:
            tracks[stream.index] = Track(False, "text", SUBTITLE_TICK, b"", *labels)
        elif stream.index != video.index:
            kind = {"audio": "sound"}.get(stream.type, stream.type)
            left_out.append(f"{kind} stream {stream.index} ({codec})")
    return tracks, left_out


def _template(stream: Any) -> bytes | None:
    """PyAV makes a stream for packets only after the pattern of another, so a tiny file stands in."""
    buffer = io.BytesIO()
    try:
        with av.open(buffer, "w", format="nut", options={"fflags": "+bitexact"}) as container:
            packet, copy = av.Packet(b"\0"), container.add_stream_from_template(stream)
            copy.metadata.clear()
            packet.stream, packet.pts, packet.dts, packet.time_base = copy, 0, 0, Fraction(1, 1000)
            container.mux(packet)
    except (av.FFmpegError, ValueError):
        return None
    return buffer.getvalue() if stream.codec_context.sample_rate else None


class PacketClock:
    """Puts the packets of other tracks on the pictures' clock, which is known only once one is decoded."""

    def __init__(self, tracks: dict[int, Track], sink: Callable[[Packet], None]) -> None:
        self.tracks, self.sink, self.numbers = tracks, sink, {index: k for k, index in enumerate(tracks)}
        self.waiting: list[tuple[int, Fraction | None, Fraction, bytes]] = []
        self.last: dict[int, Packet] = {}

    def add(self, packet: Any) -> None:
        index, tick = packet.stream.index, fraction(packet.time_base)
        data = bytes(packet) if self.tracks[index].is_sound else _text(packet)
        if data:
            time = None if packet.pts is None else packet.pts * tick
            self.waiting.append((index, time, max(packet.duration or 0, 0) * tick, data))

    def flush(self, offset: Fraction) -> None:
        """``offset`` is the seconds that the pictures' clock is ahead of the file's."""
        for index, seconds, duration, data in self.waiting:
            track, last = self.tracks[index], self.last.get(index)
            time = None if seconds is None else round((seconds + offset) / track.tick)
            if time is None or (last and time < last.time + track.is_sound):
                time = last.time + max(last.duration, 1) if last else 0
            self.last[index] = Packet(
                self.numbers[index], time, min(round(duration / track.tick), 2**31 - 1), data
            )
            self.sink(self.last[index])
        self.waiting.clear()


def _text(packet: Any) -> bytes:
    with av.logging.Capture():
        return b"\n".join(filter(None, (one.dialogue or one.text for one in packet.decode())))
