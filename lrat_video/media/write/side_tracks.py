"""Write sound, subtitles and tags beside the pictures of an MP4 or a Matroska file."""

import datetime as dt
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import OutputContainer

from ...base.clip import ExtraData, SideTrack, TrackPacket
from ..sound import SoundDecoder, SoundSamples, SoundSplicer, open_stream_template
from . import matroska

_IN_MP4 = {"aac", "ac3", "alac", "eac3", "flac", "mp3", "opus"}
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0", 6: "5.1", 8: "7.1"}
AAC_OPTIONS = {"aac_coder": "fast"}
"""In FFmpeg 9.1, the other two coders can loop for ever on a tone between silences."""
_AAC_RATES = 8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000


class SideTracks(NamedTuple):
    """What goes with the pictures. Times are from the first of them.

    Attributes:
        packets: Roughly in time order, and each track's in its own.
        starts: In seconds, where joined segments start.
        spliced: The tracks that must be decoded and cut at those joins.
        extras: Of these, an MP4 takes back SEI records and top-level boxes.
    """

    tracks: Sequence[SideTrack] = ()
    packets: Iterable[TrackPacket] = ()
    title: str = ""
    recorded: float | None = None
    segment_starts: Sequence[Fraction] = ()
    spliced_tracks: Collection[int] = ()
    extras: Iterable[ExtraData] = ()


class SideTrackWriter:
    """``converted`` names the codecs whose packets could not be copied."""

    def __init__(self, container: OutputContainer, given: SideTracks, is_mp4: bool) -> None:
        self.container, self.tracks, self.is_mp4 = container, given.tracks, is_mp4
        self.packets, self.starts, self.spliced = (
            iter(given.packets),
            given.segment_starts,
            given.spliced_tracks,
        )
        self.next = next(self.packets, None)
        self.splicers: dict[int, SoundSplicer] = {}
        self.converted_codecs: list[str] = []
        self.g711: list[tuple[int, str, int, int]] = []
        """The arguments of ``matroska.set_g711``, to be applied once the file is closed."""
        self.streams = [self._stream(number, track) for number, track in enumerate(given.tracks)]
        self.last = [-(1 << 62)] * len(self.streams)
        for stream, track in zip(self.streams, given.tracks, strict=True):
            stream.metadata.update(
                {key: getattr(track, key) for key in ("language", "title") if getattr(track, key)}
            )
        for index, *_ in self.g711:
            tags = container.streams[index].metadata
            tags["title"] = tags.get("title", "")[:1000] + matroska.PLACEHOLDER
        if given.title:
            container.metadata["title"] = given.title
        if given.recorded is not None:
            moment = dt.datetime.fromtimestamp(given.recorded, dt.UTC)
            container.metadata["creation_time"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")

    def _stream(self, number: int, track: SideTrack) -> Any:
        if not track.is_sound:
            stream: Any = self.container.add_stream("mov_text" if self.is_mp4 else "subrip")
            stream.time_base = stream.codec_context.time_base = track.tick
            stream.codec_context.subtitle_header = b"[Script Info]\nScriptType: v4.00+\n"
            return stream
        is_copied = number not in self.spliced
        if is_copied and (track.codec in _IN_MP4 or not self.is_mp4):
            with open_stream_template(track) as given, suppress(ValueError):
                stream = self.container.add_stream_from_template(given)
                stream.metadata.clear()
                return stream
        decoder = SoundDecoder(track)
        rate, channels = decoder.rate, decoder.layout.nb_channels
        if is_copied and track.codec in matroska.G711_FORMAT_TAGS and not self.is_mp4:
            stream = self.container.add_stream("pcm_u8", rate, layout=decoder.layout.name)
            self.g711.append((stream.index, track.codec, channels, rate))
            return stream
        self.converted_codecs.append(track.codec)
        if self.is_mp4:
            rate = next((one for one in _AAC_RATES if one >= rate), _AAC_RATES[-1])
        layout = _LAYOUTS.get(channels, "stereo")
        self.splicers[number] = SoundSplicer(track, self.starts, rate, layout)
        codec, options = ("aac", AAC_OPTIONS) if self.is_mp4 else ("flac", {})
        return self.container.add_stream(codec, rate, options, layout=layout)

    def write_until(self, seconds: Fraction | float) -> None:
        while self.next and self.next.time * self.tracks[self.next.track].tick <= seconds:
            self._write(self.next)
            self.next = next(self.packets, None)

    def finish(self) -> None:
        self.write_until(float("inf"))
        for number, splicer in self.splicers.items():
            self._encode(number, splicer.flush())
            self.container.mux(self.streams[number].encode(None))

    def _write(self, given: TrackPacket) -> None:
        number, time, duration, data = given
        track, stream = self.tracks[number], self.streams[number]
        if number in self.splicers:
            self._encode(number, self.splicers[number].add(given))
            return
        if not track.is_sound and self.is_mp4:
            data = min(len(data), 65535).to_bytes(2) + data[:65535]
        packet, self.last[number] = av.Packet(data), max(time, self.last[number] + 1)
        packet.pts = packet.dts = self.last[number]
        packet.duration, packet.time_base, packet.is_keyframe = duration, track.tick, True
        packet.stream = stream
        self.container.mux(packet)

    def _encode(self, number: int, runs: Iterable[SoundSamples]) -> None:
        stream, splicer = self.streams[number], self.splicers[number]
        for at, values in runs:
            early = max(-at, 0) if number in self.spliced else 0  # The first segment has its priming too.
            if early < values.shape[1]:
                frame = av.AudioFrame.from_ndarray(
                    np.ascontiguousarray(values[:, early:]), "fltp", splicer.layout
                )
                frame.sample_rate, frame.pts, frame.time_base = (
                    splicer.rate,
                    at + early,
                    Fraction(1, splicer.rate),
                )
                self.container.mux(stream.encode(frame))
