"""The sound, subtitles and tags of a video file."""

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer
from av.stream import Stream

from ...base.clip import SideTrack, TrackPacket
from ...base.times import EARLIEST_YEAR, MAX_EPOCH_SECONDS, as_if_utc
from ..bitstream.demux import as_fraction, is_cover_art, real_video_streams
from ..sound import AviSoundTimeFixer, make_stream_template

SUBTITLE_TICK = Fraction(1, 1000)
SOFIA_SOUND_STREAM = -1
"""The number given to sound that FFmpeg does not see as a stream."""
_PAUSE, _BEHIND, _DECODER_DELAY = 1, 3, 16
"""Seconds, seconds, and frames."""
_TEXT_SUBTITLES = {"ass", "ssa", "mov_text", "subrip", "srt", "text", "webvtt"}
_TECHNICAL = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|encoded_by|software|creation_time|title|"
    r"canseek\w+|has(video|audio|metadata|keyframes|cuepoints)|metadatacreator|handler_name|vendor_id|"
    r"language|rotate|variant_bitrate|filename|mimetype|alpha_mode|"
    r"(bps|number_of_frames|number_of_bytes|_statistics_\w+|duration)(-\w+)?)$"
)
"""Tags that are kept, or that describe only the file they are in."""


def lower_keys(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower(): value for key, value in tags.items()}


def tags_of(owner: InputContainer | Stream) -> dict[str, str]:
    return {key: value.encode(errors="replace").decode() for key, value in lower_keys(owner.metadata).items()}


def tagged_time(container: InputContainer, video: av.VideoStream) -> dt.datetime | None:
    """When the recording starts, if its tags say. They may not give a zone."""
    tags = lower_keys(video.metadata) | tags_of(container)
    if container.format.name == "dhav" and video.start_time:  # Its frames carry the camera's local time.
        moment = dt.datetime(1970, 1, 1) + dt.timedelta(
            seconds=float(video.start_time * as_fraction(video.time_base))
        )
        tags["creation_time"] = moment.isoformat()
    for key in ("com.apple.quicktime.creationdate", "creation_time", "date_recorded", "date"):
        with suppress(ValueError, OverflowError, OSError):
            moment = dt.datetime.fromisoformat(text := tags.get(key, "").strip())
            if len(text) > 10 and moment.year >= EARLIEST_YEAR and as_if_utc(moment) < MAX_EPOCH_SECONDS:
                return moment
    return None


def other_tags(tags: dict[str, str]) -> dict[str, str]:
    """Of a file's or a stream's tags, those that say something more than what is kept anyway."""
    return {key: value for key, value in tags.items() if value and not _TECHNICAL.match(key.lower())}


def kept_tracks(container: InputContainer) -> dict[int, SideTrack]:
    """The tracks that can be kept, by their streams' numbers."""
    tracks = {}
    for stream in container.streams:
        context: Any = getattr(stream, "codec_context", None)
        codec = codec_of(stream)
        tags = tags_of(stream)
        labels = tags.get("language", "").replace("und", ""), tags.get("title", "")
        if stream.type == "audio" and (template := make_stream_template(stream)):
            tracks[stream.index] = SideTrack(True, codec, Fraction(1, context.sample_rate), template, *labels)
        elif stream.type == "subtitle" and codec in _TEXT_SUBTITLES:
            tracks[stream.index] = SideTrack(False, "text", SUBTITLE_TICK, b"", *labels)
    return tracks


def other_videos(container: InputContainer, video: av.VideoStream) -> dict[int, str]:
    """The codecs of the other streams that have more than a cover picture, by the streams' numbers."""
    others = (one for one in real_video_streams(container) if one.index != video.index)
    return {one.index: codec_of(one) for one in others if not is_cover_art(container, one)}


def codec_of(stream: Any) -> str:
    context = getattr(stream, "codec_context", None)
    return context.codec.canonical_name if context else "unknown"


class SideTrackRetimer:
    """Puts the packets of other tracks on the pictures' clock, which is known only once one is decoded."""

    def __init__(self, tracks: dict[int, SideTrack], sink: Callable[[TrackPacket], None]) -> None:
        self.tracks, self.sink, self.numbers = tracks, sink, {index: k for k, index in enumerate(tracks)}
        self.waiting: list[tuple[int, Fraction | None, Fraction, bytes]] = []
        self.avi_time_fixer = AviSoundTimeFixer(list(tracks.values()))
        self._waited, self._a_law_end = 0, Fraction(0)
        self.last: dict[int, TrackPacket] = {}

    def add(self, packet: Any) -> None:
        index, tick = packet.stream.index, as_fraction(packet.time_base)
        data = bytes(packet) if self.tracks[index].is_sound else _text(packet)
        if data:
            time = None if packet.pts is None else packet.pts * tick
            self.waiting.append((index, time, max(packet.duration or 0, 0) * tick, data))

    def add_a_law(self, data: bytes, about: Fraction) -> None:
        """Sound from between a raw stream's pictures. It runs on from the last, unless that is long past."""
        start = about if about - self._a_law_end > _PAUSE else self._a_law_end
        self._a_law_end = start + len(data) * self.tracks[SOFIA_SOUND_STREAM].tick
        if data:
            self.waiting.append((SOFIA_SOUND_STREAM, start, self._a_law_end - start, data))

    def flush(self, offset: Fraction, now: Fraction | None = None) -> None:
        """``offset`` is the seconds that the pictures' clock is ahead of the file's, and ``now`` its time.

        Where the file's clock jumps back, sound shows it first, and must wait for the pictures to.
        """
        is_behind = now is not None and any(
            at is not None and at + offset < now - _BEHIND for _, at, *_ in self.waiting
        )
        self._waited = self._waited + 1 if is_behind else 0
        if 0 < self._waited <= _DECODER_DELAY:
            return
        for index, seconds, duration, data in self.waiting:
            track, last = self.tracks[index], self.last.get(index)
            time = None if seconds is None else round((seconds + offset) / track.tick)
            if time is None or (last and time < last.time + track.is_sound):
                time = last.time + max(last.duration, 1) if last else 0
            self.last[index] = TrackPacket(
                self.numbers[index], time, min(round(duration / track.tick), 2**31 - 1), data
            )
            self.sink(self.avi_time_fixer.fix_time(self.last[index]))
        self.waiting.clear()


def _text(packet: Any) -> bytes:
    try:
        with av.logging.Capture():
            return b"\n".join(filter(None, (one.dialogue or one.text for one in packet.decode())))
    except av.InvalidDataError:  # It is not UTF-8, and Latin-1 keeps every byte.
        return bytes(packet)[2 if codec_of(packet.stream) == "mov_text" else 0 :].decode("latin-1").encode()
