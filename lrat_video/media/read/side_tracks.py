"""Read a video file's tags and its *side tracks*, which are its sound and text subtitles.

``video.py`` asks here which tracks can be stored, and hands their packets to a ``SideTrackRetimer`` while it
decodes the pictures. It also asks when the recording starts, and which other videos the file has.
``survey/files.py`` stores the tags that ``other_tags`` picks out. A *tick* is a track's unit of time.
"""

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import av
from av.container import InputContainer
from av.stream import Stream

from ...base.clip import SideTrack, TrackPacket
from ...base.times import EARLIEST_YEAR, MAX_EPOCH_SECONDS, as_if_utc
from ..bitstream.demux import as_fraction, is_cover_art, real_video_streams
from ..sound import AviSoundTimeFixer, make_stream_template

# The unit of subtitles' times, in seconds.
SUBTITLE_TICK = Fraction(1, 1000)
# The stream index given to the sound in a Xiongmai ("Sofia") raw stream, which FFmpeg does not see.
SOFIA_SOUND_STREAM = -1
# Such sound has no times. If it falls more seconds than this behind the pictures, it is taken to have paused.
_MAX_A_LAW_LAG = 1
# A packet that is more seconds than this behind the pictures shows that the file's clock has jumped back.
_MAX_PACKET_LAG = 3
# The most frames for which packets are then held back, until the jump comes out of the video decoder.
_MAX_DECODER_DELAY = 16
# Sound may lie up to this many seconds later in a file than the pictures that it goes with.
_MAX_MUXING_DELAY = 1.5
# The longest duration that a packet is given, in ticks.
_MAX_DURATION = 2**31 - 1
# The subtitle codecs that hold text, and not pictures.
_TEXT_SUBTITLES = {"ass", "ssa", "mov_text", "subrip", "srt", "text", "webvtt"}
# The tags that may say when a recording starts, with the preferred one first.
_TIME_TAGS = "com.apple.quicktime.creationdate", "creation_time", "date_recorded", "date"
# The length of YYYY-MM-DD. A tag that is no longer than this has no time of day.
_DATE_LENGTH = 10
# Tags that are stored in another way, or that describe only the file they are in.
_ROUTINE_TAG = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|encoded_by|software|creation_time|title|"
    r"canseek\w+|has(video|audio|metadata|keyframes|cuepoints)|metadatacreator|handler_name|vendor_id|"
    r"language|rotate|variant_bitrate|filename|mimetype|alpha_mode|"
    r"(bps|number_of_frames|number_of_bytes|_statistics_\w+|duration)(-\w+)?)$"
)


def lower_keys(tags: dict[str, str]) -> dict[str, str]:
    """Return the tags with their keys in lower case."""
    return {key.lower(): value for key, value in tags.items()}


def tags_of(owner: InputContainer | Stream) -> dict[str, str]:
    """Return a file's or a stream's tags, with lower-case keys, and "?" for whatever is not valid text."""
    return {key: value.encode(errors="replace").decode() for key, value in lower_keys(owner.metadata).items()}


def tagged_time(container: InputContainer, video: av.VideoStream) -> dt.datetime | None:
    """Return when a recording starts, by its tags or Dahua's clock, if plausible. It may lack a zone."""
    tags = lower_keys(video.metadata) | tags_of(container)
    if container.format.name == "dhav" and video.start_time:  # Dahua's frames carry the camera's local time.
        moment = dt.datetime(1970, 1, 1) + dt.timedelta(
            seconds=float(video.start_time * as_fraction(video.time_base))
        )
        tags["creation_time"] = moment.isoformat()

    for key in _TIME_TAGS:
        with suppress(ValueError, OverflowError, OSError):
            text = tags.get(key, "").strip()
            moment = dt.datetime.fromisoformat(text)
            has_time_of_day = len(text) > _DATE_LENGTH
            if has_time_of_day and moment.year >= EARLIEST_YEAR and as_if_utc(moment) < MAX_EPOCH_SECONDS:
                return moment
    return None


def other_tags(tags: dict[str, str]) -> dict[str, str]:
    """Return the tags that are neither empty, nor stored in another way (as a title is), nor the muxer's."""
    return {key: value for key, value in tags.items() if value and not _ROUTINE_TAG.match(key.lower())}


def storable_tracks(container: InputContainer) -> dict[int, SideTrack]:
    """Return the tracks that can be stored, by stream index: text subtitles, and sound of a known codec."""
    tracks = {}
    for stream in container.streams:
        context: Any = getattr(stream, "codec_context", None)
        codec = codec_of(stream)
        tags = tags_of(stream)
        language = tags.get("language", "")
        if language == "und":  # The code for an undetermined language.
            language = ""
        title = tags.get("title", "")
        if stream.type == "audio" and (template := make_stream_template(stream)):
            tick = Fraction(1, context.sample_rate)
            tracks[stream.index] = SideTrack(
                is_sound=True, codec=codec, tick=tick, template=template, language=language, title=title
            )
        elif stream.type == "subtitle" and codec in _TEXT_SUBTITLES:
            tracks[stream.index] = SideTrack(
                is_sound=False, codec="text", tick=SUBTITLE_TICK, language=language, title=title
            )
    return tracks


def other_videos(container: InputContainer, video: av.VideoStream) -> dict[int, str]:
    """Return the codecs of the video streams other than ``video`` and cover art, by stream index."""
    others = (stream for stream in real_video_streams(container) if stream.index != video.index)
    return {stream.index: codec_of(stream) for stream in others if not is_cover_art(container, stream)}


def codec_of(stream: Any) -> str:
    """Return FFmpeg's name for a stream's codec, or "unknown"."""
    context = getattr(stream, "codec_context", None)
    return context.codec.canonical_name if context else "unknown"


class _PendingPacket(NamedTuple):
    """A packet that is not yet retimed. ``time`` and ``duration`` are seconds on the file's clock."""

    stream_index: int
    time: Fraction | None
    duration: Fraction
    data: bytes


class _Reset(NamedTuple):
    """A change of the pictures' ``offset`` from the file's clock, and when it came. Both are in seconds."""

    time: Fraction
    offset: Fraction


class SideTrackRetimer:
    """Moves the packets of side tracks from the file's clock to the pictures', and passes them to ``sink``.

    The pictures' clock starts at 0 and never steps back. Its offset from the file's is known only once a
    picture is decoded, so packets wait until ``flush``. ``tracks`` are by stream index, and the packets that
    come out number them from 0, in the same order. A packet whose time is missing, or would step back, is
    put at the end of the one before it. Last, an ``AviSoundTimeFixer`` corrects the times of some sound.
    """

    def __init__(self, tracks: dict[int, SideTrack], sink: Callable[[TrackPacket], None]) -> None:
        self.tracks = tracks
        self._sink = sink
        self._track_numbers = {index: number for number, index in enumerate(tracks)}
        self._pending: list[_PendingPacket] = []
        self._avi_time_fixer = AviSoundTimeFixer(list(tracks.values()))
        self._frames_waited = 0
        self._a_law_end = Fraction(0)
        self._last_packets: dict[int, TrackPacket] = {}
        # The offset that the packets so far were given, and any later reset whose packets are still held.
        self._offset: Fraction | None = None
        self._reset: _Reset | None = None
        # The time of each track's last packet so far, in seconds on the file's clock.
        self._last_file_times: dict[int, Fraction] = {}

    def add(self, packet: Any) -> None:
        """Take in a PyAV packet of one of the tracks. A subtitle is decoded to its text."""
        index = packet.stream.index
        tick = as_fraction(packet.time_base)
        data = bytes(packet) if self.tracks[index].is_sound else _subtitle_text(packet)
        if data:
            time = None if packet.pts is None else packet.pts * tick
            self._pending.append(_PendingPacket(index, time, max(packet.duration or 0, 0) * tick, data))

    def add_a_law(self, data: bytes, picture_time: Fraction) -> None:
        """Take in a Sofia stream's A-law sound, which follows the picture at ``picture_time`` seconds.

        It starts where the sound before it ended. If that was over ``_MAX_A_LAW_LAG`` seconds before the
        picture, it starts at the picture instead.
        """
        start = picture_time if picture_time - self._a_law_end > _MAX_A_LAW_LAG else self._a_law_end
        self._a_law_end = start + len(data) * self.tracks[SOFIA_SOUND_STREAM].tick
        if data:
            self._pending.append(_PendingPacket(SOFIA_SOUND_STREAM, start, self._a_law_end - start, data))

    def flush(self, offset: Fraction, now: Fraction | None = None) -> None:
        """Retime the waiting packets and pass them on. Call this after each picture, and at the end.

        ``offset`` is the seconds by which the pictures' clock is ahead of the file's, and ``now`` is the
        picture's time, or None at the end. Where the file's clock jumps back, the packets show it before the
        decoded pictures do. So if any packet lies far behind ``now``, all of them are held back for up to
        ``_MAX_DECODER_DELAY`` frames, in which a new ``offset`` may come. The pictures may also show the jump
        first, so the packets are held back for ``_MAX_MUXING_DELAY`` seconds after ``offset`` changes, or
        until it changes again.
        """
        if self._reset and offset not in (self._offset, self._reset.offset):  # There is a second reset.
            self._pass_on(self._reset.offset)

        is_behind = now is not None and any(
            packet.time is not None and packet.time + offset < now - _MAX_PACKET_LAG
            for packet in self._pending
        )
        self._frames_waited = self._frames_waited + 1 if is_behind else 0
        if not (self._awaits_late_sound(offset, now) or 0 < self._frames_waited <= _MAX_DECODER_DELAY):
            self._pass_on(offset)

    def _pass_on(self, offset: Fraction) -> None:
        """Retime all the waiting packets, and give them to the sink."""
        offsets = self._pending_offsets(offset)
        for (index, seconds, duration, data), packet_offset in zip(self._pending, offsets, strict=True):
            track = self.tracks[index]
            last = self._last_packets.get(index)
            time = None if seconds is None else round((seconds + packet_offset) / track.tick)
            # The times of sound must rise. Subtitles may share one.
            min_step = 1 if track.is_sound else 0
            if time is None or (last and time < last.time + min_step):
                time = last.time + max(last.duration, 1) if last else 0
            self._last_packets[index] = TrackPacket(
                self._track_numbers[index], time, min(round(duration / track.tick), _MAX_DURATION), data
            )
            self._sink(self._avi_time_fixer.fix_time(self._last_packets[index]))
        self._pending.clear()

    def _awaits_late_sound(self, offset: Fraction, now: Fraction | None) -> bool:
        """Whether the pictures' clock was reset so recently that sound from before that may still come."""
        if self._offset in (None, offset) or now is None:
            self._reset = None
            return False
        self._reset = self._reset or _Reset(now, offset)
        return now - self._reset.time < _MAX_MUXING_DELAY

    def _pending_offsets(self, offset: Fraction) -> list[Fraction]:
        """Return the offset for each waiting packet, and remember where the tracks have got to.

        That is ``offset``, except for the packets before a step back in their own track. They are from before
        the reset, and get the offset that held then.
        """
        step_positions: dict[int, int] = {}
        for position, packet in enumerate(self._pending):
            if packet.time is not None:
                if packet.time < self._last_file_times.get(packet.stream_index, packet.time):
                    step_positions.setdefault(packet.stream_index, position)
                self._last_file_times[packet.stream_index] = packet.time

        old_offset = offset if self._offset is None else self._offset
        self._offset = offset
        self._reset = None
        return [
            old_offset if position < step_positions.get(packet.stream_index, 0) else offset
            for position, packet in enumerate(self._pending)
        ]


def _subtitle_text(packet: Any) -> bytes:
    """Return the text of a subtitle packet, as UTF-8."""
    try:
        with av.logging.Capture():
            return b"\n".join(filter(None, (part.dialogue or part.text for part in packet.decode())))
    except av.InvalidDataError:  # It is not UTF-8, and Latin-1 keeps every byte.
        length_bytes = 2 if codec_of(packet.stream) == "mov_text" else 0
        return bytes(packet)[length_bytes:].decode("latin-1").encode()
