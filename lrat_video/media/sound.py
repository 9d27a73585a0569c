"""Describe a sound track so that it can be decoded later, and decode it."""

import io
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any

import av

from ..base.clip import SideTrack, TrackPacket
from ..base.errors import DamagedFileError
from ..base.packets import padded_packet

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
