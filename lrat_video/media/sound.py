"""Describe a sound track so that it can be decoded later, decode it, and splice it where segments join.

Sound is stored as the original's packets, with a *template*: a tiny file whose one stream has the codec's
parameters. ``read/side_tracks.py`` makes the template. ``write/side_tracks.py``, the verifier and the
viewer decode with it. A packet's time and duration count *ticks*, whose length in seconds the track gives.
``AviSoundTimeFixer`` corrects the times that FFmpeg gets wrong for some sound in an AVI.

A *segment* is one of a recorder's consecutive files, and a *join* is where two of them meet in one clip.
An encoder that starts afresh in each segment puts a priming packet before the start, and pads the last
packet. Played one after another, such packets make the sound later at every join. A track that would fall
noticeably behind is *spliced* when it is written out: decoded, and cut at each join. The same
``SoundSplicer`` decodes any track that is converted to another codec, even one with no joins.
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

# Codecs that need a block size or a bit rate to be decoded, by the starts of their names.
# WAV has a place for those, and NUT has not.
_BLOCK_CODECS = "adpcm_", "wma", "gsm", "atrac", "truespeech"
# Bytes from the start of a WAV's "fmt " chunk to its byte rate, block size and bits per sample.
_WAV_BYTE_RATE_OFFSET = 16
# A segment's sound starts within these seconds of its first picture.
_MAX_JOIN_OFFSET = 1.0
# Seconds by which packet times may be rounded. A smaller overlap is not a join.
_TIME_ROUNDING = 0.002
# More seconds than this between two packets are a gap. Packets that are nearer are played with no pause.
_MIN_GAP = 0.05
# Seconds by which sound may fall behind the pictures before it shows.
_MAX_LAG = 0.1
# Seconds of silence at each side of a long gap, so that no packet has sound from both sides.
_GAP_EDGE_SILENCE = 0.5


def make_stream_template(stream: Any) -> bytes | None:
    """Return a tiny WAV, NUT or MOV file that describes a PyAV sound stream.

    Return None if its codec or sample rate is unknown, or if none of those containers takes the codec.

    PyAV makes a stream for ready-made packets only by copying another stream. This file stands in for the
    original, which may be gone by then.
    """
    context = stream.codec_context
    if not context or not context.sample_rate:
        return None
    needs_wav = context.codec.canonical_name.startswith(_BLOCK_CODECS)
    for format_name in ("wav", "nut", "mov") if needs_wav else ("nut", "mov"):
        buffer = io.BytesIO()
        with suppress(av.FFmpegError, ValueError), av.logging.Capture():
            with av.open(buffer, "w", format=format_name, options={"fflags": "+bitexact"}) as container:
                packet = av.Packet(b"\0")
                copy = container.add_stream_from_template(stream)
                copy.metadata.clear()
                packet.stream = copy
                packet.pts = 0
                packet.dts = 0
                packet.time_base = Fraction(1, 1000)
                container.mux(packet)
            return buffer.getvalue()
    return None


def a_law_track(rate: int) -> SideTrack:
    """Return the description of a mono G.711 A-law track with ``rate`` samples a second."""
    with av.open(io.BytesIO(), "w", format="nut") as container:
        stream = container.add_stream("pcm_alaw", rate, layout="mono")
        container.start_encoding()
        template = make_stream_template(stream) or b""
        return SideTrack(is_sound=True, codec="pcm_alaw", tick=Fraction(1, rate), template=template)


@contextmanager
def open_stream_template(track: SideTrack) -> Iterator[Any]:
    """Open a sound track's template, and yield the PyAV stream in it."""
    if track.template[:4] == b"RIFF":
        format_name = "wav"
    elif track.template[4:8] == b"ftyp":
        format_name = "mov"
    else:
        format_name = "nut"

    try:
        with av.logging.Capture():
            template = av.open(io.BytesIO(track.template), "r", format=format_name)
        stream = template.streams.audio[0]
        # This raises AttributeError if FFmpeg has no codec for the stream.
        stream.codec_context.name  # noqa: B018
    except (av.FFmpegError, IndexError, AttributeError) as error:
        raise DamagedFileError("The description of a sound track is unreadable; restore a backup.") from error
    with template:
        yield stream


class SoundDecoder:
    """Decodes the stored packets of one sound track.

    Attributes:
        rate: Samples a second.
        layout: PyAV's channel layout.
    """

    def __init__(self, track: SideTrack) -> None:
        self.track = track
        self._context: Any = None
        with open_stream_template(track) as stream:
            parameters = stream.codec_context
            self.rate = parameters.sample_rate
            self.layout = parameters.layout
            self._codec_name = parameters.name
            self._extradata = parameters.extradata

    def restart(self) -> None:
        """Forget the earlier packets, so that the next is decoded as the start of a stream."""
        self._context = None

    def decode(self, packet: TrackPacket) -> list[av.AudioFrame]:
        """Return a packet's frames: none if it does not decode, as after damage in the source."""
        try:
            self._context = self._context or self._open_context(packet)
            with av.logging.Capture():
                return self._context.decode(padded_packet(packet.data))
        except (av.FFmpegError, ValueError):
            return []

    def _open_context(self, first_packet: TrackPacket) -> Any:
        context: Any = av.CodecContext.create(self._codec_name, "r")
        context.sample_rate = self.rate
        context.layout = self.layout
        context.extradata = self._extradata
        if self.track.codec.startswith(_BLOCK_CODECS):
            context.bit_rate, block_bytes, sample_bits = self._block_parameters(first_packet)
            context.options = {"block_align": str(block_bytes), "bits_per_coded_sample": str(sample_bits)}
        context.open()
        return context

    def _block_parameters(self, first_packet: TrackPacket) -> tuple[int, int, int]:
        """Return the bit rate, the bytes in a block and the bits in a coded sample.

        A WAV template states them. In .lrat files of format 2, they must be worked out from a packet.
        """
        if self.track.template.startswith(b"RIFF"):
            offset = self.track.template.find(b"fmt ") + _WAV_BYTE_RATE_OFFSET
            fields = self.track.template[offset : offset + 8]
            byte_rate, block_bytes, sample_bits = struct.unpack("<IHH", fields)
            return 8 * byte_rate, block_bytes, sample_bits

        # A tick of sound is one sample. G.726 has 2 to 5 bits in a sample, and other codecs are given 4.
        bits_per_tick = 8 * len(first_packet.data) / max(first_packet.duration, 1)
        sample_bits = round(bits_per_tick / self.layout.nb_channels) if "g726" in self.track.codec else 4
        return round(bits_per_tick * self.rate), len(first_packet.data), sample_bits


class AviSoundTimeFixer:
    """Corrects the times of G.726 or G.722 from an AVI, where FFmpeg may count each byte as a whole packet.

    It looks at every sound track, whatever its codec or container, for a step in time that equals the last
    packet's duration times its size. Besides being used while reading, this corrects .lrat files of
    format 2, which hold such times as FFmpeg gave them.
    """

    def __init__(self, tracks: Sequence[SideTrack]) -> None:
        self._sound_tracks = {number for number, track in enumerate(tracks) if track.is_sound}
        # By track: the last packet before its correction, and the ticks by which that was late.
        self._last_packets: dict[int, TrackPacket] = {}
        self._excess_ticks: dict[int, int] = {}

    def fix_time(self, packet: TrackPacket) -> TrackPacket:
        """Return the packet with its time corrected. Each track's packets must come in order."""
        if packet.track not in self._sound_tracks:
            return packet
        last = self._last_packets.get(packet.track)
        self._last_packets[packet.track] = packet
        if (
            last
            and last.duration
            and len(last.data) > 1
            and packet.time - last.time == last.duration * len(last.data)
        ):
            self._excess_ticks[packet.track] += packet.time - last.time - last.duration
        else:
            self._excess_ticks[packet.track] = 0
        return packet._replace(time=packet.time - self._excess_ticks[packet.track])


class SoundJoinDetector:
    """Follows one track's packets in order, and finds the joins at which they overlap.

    ``segment_starts`` are in seconds, and rise.

    Attributes:
        end: The tick at which the last packet ends, with its padding.
        start: The tick at which the segment starts whose join was found last, or None before any.
    """

    def __init__(self, track: SideTrack, segment_starts: Sequence[Fraction]) -> None:
        self._start_ticks = [round(start / track.tick) for start in segment_starts]
        self._max_offset_ticks = _MAX_JOIN_OFFSET / track.tick
        self._rounding_ticks = _TIME_ROUNDING / track.tick
        self._is_padded = not track.codec.startswith(("pcm_", "adpcm_"))
        self._last_duration = 0
        self.end: int | None = None
        self.start: int | None = None

    def detect_join(self, packet: TrackPacket) -> bool:
        """Take in the next packet, and return whether it is the first after a join.

        It is if it starts before the last packet has ended, and within ``_MAX_JOIN_OFFSET`` of the start of
        a segment whose join has not just been found.
        """
        overlaps = self.end is not None and packet.time < self.end - self._rounding_ticks
        # A padded packet may state a short duration, but plays for as long as the one before it.
        padded_duration = self._last_duration if self._is_padded else 0
        self.end = packet.time + max(packet.duration, padded_duration)
        self._last_duration = packet.duration

        i = bisect.bisect_left(self._start_ticks, packet.time)
        neighbours = self._start_ticks[max(i - 1, 0) : i + 1]
        nearest = min(neighbours, key=lambda start: abs(start - packet.time), default=None)
        if not overlaps or nearest is None or nearest == self.start:
            return False
        if abs(nearest - packet.time) > self._max_offset_ticks:
            return False
        self.start = nearest
        return True


def tracks_needing_splice(
    packets: Iterable[TrackPacket], tracks: Sequence[SideTrack], segment_starts: Sequence[Fraction]
) -> set[int]:
    """Return the numbers of the sound tracks that would fall out of step if their packets were copied.

    Each overlap at a join adds to a track's lag, and each gap takes from it.
    """
    detectors = {
        number: SoundJoinDetector(track, segment_starts)
        for number, track in enumerate(tracks)
        if track.is_sound
    }
    lag_ticks = dict.fromkeys(detectors, 0)
    lagging_tracks = set()
    for packet in packets:
        if detector := detectors.get(packet.track):
            previous_end = detector.end
            is_join = detector.detect_join(packet)
            if previous_end is not None and (is_join or packet.time > previous_end):
                lag_ticks[packet.track] = max(lag_ticks[packet.track] + previous_end - packet.time, 0)
            if lag_ticks[packet.track] * tracks[packet.track].tick > _MAX_LAG:
                lagging_tracks.add(packet.track)
    return lagging_tracks


class SoundSamples(NamedTuple):
    """A run of decoded sound.

    Attributes:
        start: The position of its first sample, counted in samples from time 0.
        values: float32, shaped (channels, count).
    """

    start: int
    values: np.ndarray

    @property
    def end(self) -> int:
        """The position just after its last sample."""
        return self.start + self.values.shape[1]


class SoundSplicer:
    """Decodes one track to runs of samples that never overlap. Both sides of a join are cut at the join.

    The sound is resampled to ``rate`` samples a second, and to the channel layout named ``layout``. All
    positions count such samples from time 0. ``segment_starts`` are in seconds.
    """

    def __init__(self, track: SideTrack, segment_starts: Sequence[Fraction], rate: int, layout: str) -> None:
        self._decoder = SoundDecoder(track)
        self._joins = SoundJoinDetector(track, segment_starts)
        self.rate = rate
        self.layout = layout
        self._samples_per_tick = track.tick * rate
        self._resampler: av.AudioResampler | None = None
        # The sample format, layout and rate for which the resampler was made.
        self._input_format = "", "", 0
        # Runs that are held back, because a join may still cut them.
        self._pending: list[SoundSamples] = []
        # Where the next decoded sample goes.
        self._position: int | None = None
        # The position of the last join. What the new segment has before it is dropped.
        self._last_join: int | None = None
        # Where the runs that have been yielded end.
        self._yielded_end = 0

    def add(self, packet: TrackPacket) -> Iterator[SoundSamples]:
        """Decode the next packet, and yield the runs that are too far back for a usual join to cut."""
        packet_start = round(packet.time * self._samples_per_tick)
        if self._joins.detect_join(packet):
            segment_start = round((self._joins.start or 0) * self._samples_per_tick)
            # Sound that runs on far into the next segment has been yielded, and cannot be cut any more.
            self._cut_at(max(segment_start, packet_start, self._yielded_end))
        elif self._position is not None and packet_start - self._position > _MIN_GAP * self.rate:
            self._fill_gap(self._position, packet_start)

        self._position = packet_start if self._position is None else self._position
        for frame in self._decoder.decode(packet):
            self._resample(frame)

        while self._pending and self._pending[0].end < packet_start - 2 * _MAX_JOIN_OFFSET * self.rate:
            run = self._pending.pop(0)
            self._yielded_end = run.end
            yield run

    def flush(self) -> list[SoundSamples]:
        """Return the runs that are still held back, after the last packet."""
        self._resample(None)
        return self._pending

    def _resample(self, frame: av.AudioFrame | None) -> None:
        """Resample a frame and append the result. None drains the resampler."""
        if frame:
            input_format = frame.format.name, frame.layout.name, frame.sample_rate
            if input_format != self._input_format:
                self._resampler = av.AudioResampler("fltp", self.layout, self.rate)
                self._input_format = input_format
        if self._resampler:
            with suppress(av.FFmpegError, ValueError):
                for resampled in self._resampler.resample(frame):
                    self._append(resampled.to_ndarray())

    def _append(self, values: np.ndarray) -> None:
        """Add samples at the current position, without those that lie before the last join."""
        position = self._position or 0
        self._position = position + values.shape[1]
        dropped = 0 if self._last_join is None else max(self._last_join - position, 0)
        if dropped < values.shape[1]:
            self._pending.append(SoundSamples(position + dropped, values[:, dropped:]))

    def _cut_at(self, join: int) -> None:
        """End the old segment's sound at this position, and get ready for the new segment's."""
        self._resample(None)
        if self._position is not None and self._position < join:
            self._fill_gap(self._position, join)
        self._pending = [
            SoundSamples(start, values[:, : join - start]) for start, values in self._pending if start < join
        ]

        self._decoder.restart()
        self._input_format = "", "", 0
        self._resampler = None
        self._position = None
        self._last_join = join

    def _fill_gap(self, start: int, stop: int) -> None:
        """Fill a gap with silence, or only its two edges if it is over four times ``_GAP_EDGE_SILENCE``."""
        edge = round(_GAP_EDGE_SILENCE * self.rate)
        channels = av.AudioLayout(self.layout).nb_channels
        is_short = stop - start <= 4 * edge
        silences = [(start, stop)] if is_short else [(start, start + edge), (stop - edge, stop)]
        for silence_start, silence_stop in silences:
            self._position = silence_start
            self._append(np.zeros((channels, silence_stop - silence_start), np.float32))
