"""Write sound, subtitles and tags beside the pictures of an MP4 or a Matroska file."""

import datetime as dt
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any, NamedTuple

import av
from av.container import OutputContainer

from ..base.clip import Packet, Track
from ..base.errors import DamagedFileError
from . import matroska

_IN_MP4 = {"aac", "ac3", "alac", "eac3", "flac", "mp3", "opus"}
_AAC_RATES = 8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000


class Extras(NamedTuple):
    """``packets`` are roughly in time order."""

    tracks: Sequence[Track] = ()
    packets: Iterable[Packet] = ()
    title: str = ""
    recorded: float | None = None


@contextmanager
def _pattern(track: Track) -> Iterator[Any]:
    """The stream that describes a sound track."""
    try:
        with av.logging.Capture(), av.open(io.BytesIO(track.template), "r", format="nut") as template:
            yield template.streams.audio[0]
    except (av.FFmpegError, IndexError, AttributeError) as error:
        raise DamagedFileError("The description of a sound track is unreadable; restore a backup.") from error


def sound_decoder(track: Track) -> Any:
    with _pattern(track) as stream:
        given = stream.codec_context
        decoder: Any = av.CodecContext.create(given.name, "r")
        decoder.sample_rate, decoder.layout, decoder.extradata = (
            given.sample_rate,
            given.layout,
            given.extradata,
        )
    return decoder


class TrackWriter:
    """``converted`` names the codecs that the container could not take."""

    def __init__(self, container: OutputContainer, extras: Extras, is_mp4: bool) -> None:
        self.container, self.tracks, self.is_mp4 = container, extras.tracks, is_mp4
        self.packets = iter(extras.packets)
        self.next = next(self.packets, None)
        self.decoders: dict[int, Any] = {}
        self.converted: list[str] = []
        self.g711: list[tuple[int, str, int, int]] = []
        """The arguments of ``matroska.set_g711``, to be applied once the file is closed."""
        self.streams = [self._stream(number, track) for number, track in enumerate(extras.tracks)]
        self.last = [-(1 << 62)] * len(self.streams)
        for stream, track in zip(self.streams, extras.tracks, strict=True):
            stream.metadata.update(
                {key: getattr(track, key) for key in ("language", "title") if getattr(track, key)}
            )
        for index, *_ in self.g711:
            tags = container.streams[index].metadata
            tags["title"] = tags.get("title", "")[:1000] + matroska.PLACEHOLDER
        if extras.title:
            container.metadata["title"] = extras.title
        if extras.recorded is not None:
            moment = dt.datetime.fromtimestamp(extras.recorded, dt.UTC)
            container.metadata["creation_time"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")

    def _stream(self, number: int, track: Track) -> Any:
        if not track.is_sound:
            stream: Any = self.container.add_stream("mov_text" if self.is_mp4 else "subrip")
            stream.time_base = stream.codec_context.time_base = track.tick
            stream.codec_context.subtitle_header = b"[Script Info]\nScriptType: v4.00+\n"
            return stream
        if track.codec in _IN_MP4 or not self.is_mp4:
            with _pattern(track) as given, suppress(ValueError):
                stream = self.container.add_stream_from_template(given)
                stream.metadata.clear()
                return stream
        decoder = sound_decoder(track)
        if track.codec in matroska.G711 and not self.is_mp4:
            stream = self.container.add_stream("pcm_u8", decoder.sample_rate, layout=decoder.layout.name)
            self.g711.append((stream.index, track.codec, decoder.layout.nb_channels, decoder.sample_rate))
            return stream
        self.decoders[number] = decoder
        self.converted.append(track.codec)
        rate = next((rate for rate in _AAC_RATES if rate >= decoder.sample_rate), _AAC_RATES[-1])
        return self.container.add_stream(
            "aac", rate, layout="mono" if decoder.layout.nb_channels == 1 else "stereo"
        )

    def write_until(self, seconds: Fraction | float) -> None:
        while self.next and self.next.time * self.tracks[self.next.track].tick <= seconds:
            self._write(self.next)
            self.next = next(self.packets, None)

    def finish(self) -> None:
        self.write_until(float("inf"))
        for number in self.decoders:
            self.container.mux(self.streams[number].encode(None))

    def _write(self, given: Packet) -> None:
        number, time, duration, data = given
        track, stream = self.tracks[number], self.streams[number]
        if not track.is_sound and self.is_mp4:
            data = min(len(data), 65535).to_bytes(2) + data[:65535]
        packet, self.last[number] = av.Packet(data), max(time, self.last[number] + 1)
        packet.pts = packet.dts = self.last[number]
        packet.duration, packet.time_base, packet.is_keyframe = duration, track.tick, True
        if number not in self.decoders:
            packet.stream = stream
            self.container.mux(packet)
            return
        with suppress(av.InvalidDataError):  # A packet that was damaged in the source is silence.
            for frame in self.decoders[number].decode(packet):
                frame.pts, frame.time_base = packet.pts, track.tick
                self.container.mux(stream.encode(frame))
