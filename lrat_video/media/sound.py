"""Describe a sound track so that it can be decoded later, and decode it.

Sound across the joins of segments.

An encoder that starts afresh in each segment puts a packet before the start and pads the last. Played one
after another, such packets make the sound later at every join.
"""

import bisect
import io
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from ..base.clip import SideTrack, TrackPacket
from ..base.errors import DamagedFileError
from ..base.h26x.packets import padded_packet

_IN_BLOCKS = "adpcm_", "wma", "gsm", "atrac", "truespeech"
"""Codecs that need a block size or a bit rate to be decoded. WAV has a place for those, and NUT has not."""


def make_stream_template(stream: Any) -> bytes | None:
    """PyAV makes a stream for packets only after the pattern of another, so a tiny file stands in."""
    context = stream.codec_context
    if not context or not context.sample_rate:
        return None
    for kind in [*(["wav"] if context.codec.canonical_name.startswith(_IN_BLOCKS) else []), "nut", "mov"]:
        buffer = io.BytesIO()
        with suppress(av.FFmpegError, ValueError), av.logging.Capture():
            with av.open(buffer, "w", format=kind, options={"fflags": "+bitexact"}) as container:
                packet, copy = av.Packet(b"\0"), container.add_stream_from_template(stream)
                copy.metadata.clear()
                packet.stream, packet.pts, packet.dts, packet.time_base = copy, 0, 0, Fraction(1, 1000)
                container.mux(packet)
            return buffer.getvalue()
    return None


def a_law_track(rate: int) -> SideTrack:
    with av.open(io.BytesIO(), "w", format="nut") as container:
        stream = container.add_stream("pcm_alaw", rate, layout="mono")
        container.start_encoding()
        return SideTrack(True, "pcm_alaw", Fraction(1, rate), make_stream_template(stream) or b"")


@contextmanager
def open_stream_template(track: SideTrack) -> Iterator[Any]:
    """The stream that describes a sound track."""
    kind = "wav" if track.template[:4] == b"RIFF" else "mov" if track.template[4:8] == b"ftyp" else "nut"
    try:
        with av.logging.Capture():
            template = av.open(io.BytesIO(track.template), "r", format=kind)
        stream = template.streams.audio[0]
        stream.codec_context.name  # noqa: B018
    except (av.FFmpegError, IndexError, AttributeError) as error:
        raise DamagedFileError("The description of a sound track is unreadable; restore a backup.") from error
    with template:
        yield stream


class SoundDecoder:
    """A packet that does not decode, as after damage in the source, gives nothing."""

    def __init__(self, track: SideTrack) -> None:
        self.track = track
        self._context: Any = None
        with open_stream_template(track) as stream:
            given = stream.codec_context
            self.rate, self.layout = given.sample_rate, given.layout
            self._name, self._extradata = given.name, given.extradata

    def restart(self) -> None:
        self._context = None

    def decode(self, packet: TrackPacket) -> list[av.AudioFrame]:
        try:
            self._context = self._context or self._opened(packet)
            with av.logging.Capture():
                return self._context.decode(padded_packet(packet.data))
        except (av.FFmpegError, ValueError):
            return []

    def _opened(self, first: TrackPacket) -> Any:
        context: Any = av.CodecContext.create(self._name, "r")
        context.sample_rate, context.layout, context.extradata = self.rate, self.layout, self._extradata
        if self.track.codec.startswith(_IN_BLOCKS):
            context.bit_rate, block, bits = self._blocks(first)
            context.options = {"block_align": str(block), "bits_per_coded_sample": str(bits)}
        context.open()
        return context

    def _blocks(self, first: TrackPacket) -> tuple[int, int, int]:
        """The bit rate, a block's bytes and a sample's bits. In format 2, a packet must tell them."""
        if self.track.template.startswith(b"RIFF"):
            at = self.track.template.find(b"fmt ") + 16
            byte_rate, block, bits = struct.unpack("<IHH", self.track.template[at : at + 8])
            return 8 * byte_rate, block, bits
        bits_a_sample = 8 * len(first.data) / max(first.duration, 1)
        bits = round(bits_a_sample / self.layout.nb_channels) if "g726" in self.track.codec else 4
        return round(bits_a_sample * self.rate), len(first.data), bits


class AviSoundTimeFixer:
    """Mends the times of G.726 or G.722 from an AVI, where FFmpeg may count each byte as a whole packet.

    Files of format 2 hold such times as FFmpeg gave them.
    """

    def __init__(self, tracks: Sequence[SideTrack]) -> None:
        self._concerned = {number for number, track in enumerate(tracks) if track.is_sound}
        self._given: dict[int, TrackPacket] = {}
        self._errors: dict[int, int] = {}

    def fix_time(self, packet: TrackPacket) -> TrackPacket:
        if packet.track not in self._concerned:
            return packet
        last, self._given[packet.track] = self._given.get(packet.track), packet
        if (
            last
            and last.duration
            and len(last.data) > 1
            and packet.time - last.time == last.duration * len(last.data)
        ):
            self._errors[packet.track] += packet.time - last.time - last.duration
        else:
            self._errors[packet.track] = 0
        return packet._replace(time=packet.time - self._errors[packet.track])


_NEAR = 1.0
"""Seconds from a segment's first picture within which its sound starts."""
_ROUNDING, _GAP, _MOST_LATE = 0.002, 0.05, 0.1
"""Seconds: by which times are rounded; that make a gap; by which sound may fall behind before it shows."""
_SILENCE = 0.5
"""Seconds of silence at each side of a longer gap, so that no packet has sound from both sides."""


class SoundJoinDetector:
    """Follows one track's packets in their order. ``starts`` are the segments', in seconds."""

    def __init__(self, track: SideTrack, starts: Sequence[Fraction]) -> None:
        self._starts = [round(start / track.tick) for start in starts]
        self._near, self._rounding = _NEAR / track.tick, _ROUNDING / track.tick
        self._is_padded, self._duration = not track.codec.startswith(("pcm_", "adpcm_")), 0
        self.end: int | None = None
        """When the last packet ends, with its padding."""
        self.start: int | None = None
        """That of the segment at the last join."""

    def detect_join(self, packet: TrackPacket) -> bool:
        """Whether this packet is a segment's first, and starts before the one before it ends."""
        is_early = self.end is not None and packet.time < self.end - self._rounding
        self.end = packet.time + max(packet.duration, self._duration * self._is_padded)
        self._duration = packet.duration
        at = bisect.bisect_left(self._starts, packet.time)
        start = min(
            self._starts[max(at - 1, 0) : at + 1], key=lambda one: abs(one - packet.time), default=None
        )
        if not is_early or start is None or start == self.start or abs(start - packet.time) > self._near:
            return False
        self.start = start
        return True


def tracks_needing_splice(
    packets: Iterable[TrackPacket], tracks: Sequence[SideTrack], starts: Sequence[Fraction]
) -> set[int]:
    """The sound tracks whose packets cannot be copied, as their joins would put them out of step."""
    joins = {
        number: SoundJoinDetector(track, starts) for number, track in enumerate(tracks) if track.is_sound
    }
    late, found = dict.fromkeys(joins, 0), set()
    for packet in packets:
        if own := joins.get(packet.track):
            before, is_join = own.end, own.detect_join(packet)
            if before is not None and (is_join or packet.time > before):
                late[packet.track] = max(late[packet.track] + before - packet.time, 0)
            if late[packet.track] * tracks[packet.track].tick > _MOST_LATE:
                found.add(packet.track)
    return found


class SoundSamples(NamedTuple):
    """float32, shaped (channels, count). ``at`` counts samples from time 0."""

    start: int
    values: np.ndarray

    @property
    def end(self) -> int:
        return self.start + self.values.shape[1]


class SoundSplicer:
    """Decodes one track to runs of samples that never overlap. At a join, each side is cut at the join."""

    def __init__(self, track: SideTrack, starts: Sequence[Fraction], rate: int, layout: str) -> None:
        self._decoder, self._joins = SoundDecoder(track), SoundJoinDetector(track, starts)
        self.rate, self.layout, self._scale = rate, layout, track.tick * rate
        self._resampler: av.AudioResampler | None = None
        self._kind = "", "", 0
        self._waiting: list[SoundSamples] = []
        self._at: int | None = None
        self._from: int | None = None

    def add(self, packet: TrackPacket) -> Iterator[SoundSamples]:
        """The samples that no later join can cut."""
        stamped = round(packet.time * self._scale)
        if self._joins.detect_join(packet):
            self._cut(max(round((self._joins.start or 0) * self._scale), stamped))
        elif self._at is not None and stamped - self._at > _GAP * self.rate:
            self._fill(self._at, stamped)
        self._at = stamped if self._at is None else self._at
        for frame in self._decoder.decode(packet):
            self._resample(frame)
        while self._waiting and self._waiting[0].end < stamped - 2 * _NEAR * self.rate:
            yield self._waiting.pop(0)

    def flush(self) -> list[SoundSamples]:
        self._resample(None)
        return self._waiting

    def _resample(self, frame: av.AudioFrame | None) -> None:
        if frame and (kind := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._kind:
            self._resampler, self._kind = av.AudioResampler("fltp", self.layout, self.rate), kind
        with suppress(av.FFmpegError, ValueError):
            for part in self._resampler.resample(frame) if self._resampler else ():
                self._append(part.to_ndarray())

    def _append(self, values: np.ndarray) -> None:
        at = self._at or 0
        self._at, early = at + values.shape[1], 0 if self._from is None else max(self._from - at, 0)
        if early < values.shape[1]:
            self._waiting.append(SoundSamples(at + early, values[:, early:]))

    def _cut(self, join: int) -> None:
        self._resample(None)
        if self._at is not None and self._at < join:
            self._fill(self._at, join)
        self._waiting = [
            SoundSamples(at, values[:, : join - at]) for at, values in self._waiting if at < join
        ]
        self._decoder.restart()
        self._kind, self._resampler, self._at, self._from = ("", "", 0), None, None, join

    def _fill(self, start: int, stop: int) -> None:
        side, channels = round(_SILENCE * self.rate), av.AudioLayout(self.layout).nb_channels
        for a, b in (
            [(start, stop)] if stop - start <= 4 * side else [(start, start + side), (stop - side, stop)]
        ):
            self._at = a
            self._append(np.zeros((channels, b - a), np.float32))
