"""Write sound, subtitles and tags beside the pictures of an MP4 or a Matroska file.

``video.py`` and ``h264_file.py`` make a ``SideTrackWriter`` for an open container, and have it write its
packets in between the video's. ``h264_file.py`` also passes a transport stream as if it were an MP4. *Side
tracks* are sound and subtitles, and a packet's time counts *ticks*, its track's unit of time.

Subtitles become mov_text in an MP4, and SubRip in Matroska. Sound is copied as it is if the container takes
its codec. For an MP4, the track must also suit one (``_suits_mp4``), unless ``copies_any_sound`` is
set. Other sound is converted: to AAC in an MP4, and to FLAC in Matroska. PyAV cannot put G.711 in Matroska,
so such packets are copied there labelled as 8-bit PCM, and the caller corrects the label later.

Whatever its codec, a track is converted if it must be *spliced*. Splicing cuts out the encoder's priming and
padding where a recorder's files were joined (see ``media/sound.py``).
"""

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

# Options for the AAC encoder. In FFmpeg 9.1, its other two coders can loop for ever on a tone between
# silences.
AAC_OPTIONS = {"aac_coder": "fast"}
# Samples a second for AAC. Sound gets the lowest of these that is not below its own rate, or else the last.
_AAC_RATES = 8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000
# The sound codecs that are copied into an MP4.
_MP4_SOUND_CODECS = {"aac", "ac3", "alac", "eac3", "flac", "mp3", "opus"}
# FFmpeg refuses to put MP3 of fewer samples a second into an MP4.
_MIN_MP4_MP3_RATE = 16000
# The channel layout of converted sound, by its number of channels. Any other number becomes stereo.
_CHANNEL_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0", 6: "5.1", 8: "7.1"}
# The most bytes in an MP4's subtitle, whose length has 16 bits.
_MAX_MP4_TEXT_BYTES = 65535
# The most characters that are kept of a G.711 track's title.
_MAX_G711_TITLE = 1000
# A time, in ticks, that is earlier than any packet's.
_BEFORE_ALL_PACKETS = -(1 << 62)


class SideTracks(NamedTuple):
    """What is written with a video's pictures. Times count from the first picture.

    Attributes:
        tracks: The sound and subtitle tracks.
        packets: Their packets, roughly in time order. A track's times may step back where files were joined.
        recorded: When the first picture was taken, in seconds since 1970.
        segment_starts: The seconds at which one of the recorder's files follows another.
        spliced_tracks: The numbers of the tracks that must be decoded and cut at those joins.
        extras: The original's other bytes. They are not written here, but the video's writer puts some back.
        copies_any_sound: Sound is copied whenever the container takes it, even if few players do.
    """

    tracks: Sequence[SideTrack] = ()
    packets: Iterable[TrackPacket] = ()
    title: str = ""
    recorded: float | None = None
    segment_starts: Sequence[Fraction] = ()
    spliced_tracks: Collection[int] = ()
    extras: Iterable[ExtraData] = ()
    copies_any_sound: bool = False


class G711Track(NamedTuple):
    """A G.711 track that is written to Matroska as 8-bit PCM, until ``matroska.set_g711`` relabels it."""

    stream_index: int
    codec: str
    channels: int
    rate: int


def _suits_mp4(track: SideTrack) -> bool:
    """Whether a sound track can be copied into an MP4, and players will know it there."""
    is_slow_mp3 = track.codec == "mp3" and 1 / track.tick < _MIN_MP4_MP3_RATE
    return track.codec in _MP4_SOUND_CODECS and not is_slow_mp3


class SideTrackWriter:
    """Adds the side tracks' streams and the file's tags to a container, and then writes the packets.

    Attributes:
        converted_codecs: The original codecs of the sound tracks that are encoded again.
        g711_tracks: The tracks that the caller must relabel once the file is closed.
    """

    def __init__(self, container: OutputContainer, side_tracks: SideTracks, is_mp4: bool) -> None:
        self._container = container
        self._tracks = side_tracks.tracks
        self._is_mp4 = is_mp4
        self._copies_any_sound = side_tracks.copies_any_sound or not is_mp4
        self._packets = iter(side_tracks.packets)
        self._segment_starts = side_tracks.segment_starts
        self._spliced_tracks = side_tracks.spliced_tracks
        self._next_packet = next(self._packets, None)
        # Each track that is converted is decoded by a splicer, whether or not it has joins.
        self._splicers: dict[int, SoundSplicer] = {}
        self.converted_codecs: list[str] = []
        self.g711_tracks: list[G711Track] = []
        self._streams = [self._add_stream(number, track) for number, track in enumerate(side_tracks.tracks)]
        self._last_times = [_BEFORE_ALL_PACKETS] * len(self._streams)

        for stream, track in zip(self._streams, side_tracks.tracks, strict=True):
            if track.language:
                stream.metadata["language"] = track.language
            if track.title:
                stream.metadata["title"] = track.title
        for g711 in self.g711_tracks:
            tags = container.streams[g711.stream_index].metadata
            tags["title"] = tags.get("title", "")[:_MAX_G711_TITLE] + matroska.PLACEHOLDER
        if side_tracks.title:
            container.metadata["title"] = side_tracks.title
        if side_tracks.recorded is not None:
            moment = dt.datetime.fromtimestamp(side_tracks.recorded, dt.UTC)
            container.metadata["creation_time"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")

    def _add_stream(self, number: int, track: SideTrack) -> Any:
        """Add and return a track's stream: one that takes its packets as they are, or else an encoder."""
        if not track.is_sound:
            stream: Any = self._container.add_stream("mov_text" if self._is_mp4 else "subrip")
            stream.time_base = track.tick
            stream.codec_context.time_base = track.tick
            stream.codec_context.subtitle_header = b"[Script Info]\nScriptType: v4.00+\n"
            return stream

        may_copy = number not in self._spliced_tracks
        if may_copy and (self._copies_any_sound or _suits_mp4(track)):
            # PyAV raises ValueError if the container does not take the codec.
            with open_stream_template(track) as template, suppress(ValueError):
                stream = self._container.add_stream_from_template(template)
                stream.metadata.clear()
                return stream

        decoder = SoundDecoder(track)
        rate = decoder.rate
        channels = decoder.layout.nb_channels
        if may_copy and track.codec in matroska.G711_FORMAT_TAGS and not self._is_mp4:
            stream = self._container.add_stream("pcm_u8", rate, layout=decoder.layout.name)
            self.g711_tracks.append(G711Track(stream.index, track.codec, channels, rate))
            return stream

        self.converted_codecs.append(track.codec)
        if self._is_mp4:
            rate = next((aac_rate for aac_rate in _AAC_RATES if aac_rate >= rate), _AAC_RATES[-1])
        layout = _CHANNEL_LAYOUTS.get(channels, "stereo")
        self._splicers[number] = SoundSplicer(track, self._segment_starts, rate, layout)
        codec, options = ("aac", AAC_OPTIONS) if self._is_mp4 else ("flac", {})
        return self._container.add_stream(codec, rate, options, layout=layout)

    def write_until(self, seconds: Fraction | float) -> None:
        """Write the next packets, and stop before the first that starts after this time."""
        while (packet := self._next_packet) and packet.time * self._tracks[packet.track].tick <= seconds:
            self.write_packet(packet)
            self._next_packet = next(self._packets, None)

    def finish(self) -> None:
        """Write the remaining packets, and drain the encoders."""
        self.write_until(float("inf"))
        for number, splicer in self._splicers.items():
            self._encode(number, splicer.flush())
            self._container.mux(self._streams[number].encode(None))

    def write_packet(self, track_packet: TrackPacket) -> None:
        """Convert or copy one packet. A copy is moved later if its time would not rise."""
        number, time, duration, data = track_packet
        track = self._tracks[number]
        stream = self._streams[number]
        if number in self._splicers:
            self._encode(number, self._splicers[number].add(track_packet))
            return

        if not track.is_sound and self._is_mp4:
            data = min(len(data), _MAX_MP4_TEXT_BYTES).to_bytes(2) + data[:_MAX_MP4_TEXT_BYTES]
        packet = av.Packet(data)
        self._last_times[number] = max(time, self._last_times[number] + 1)
        packet.pts = self._last_times[number]
        packet.dts = self._last_times[number]
        packet.duration = duration
        packet.time_base = track.tick
        packet.is_keyframe = True
        packet.stream = stream
        self._container.mux(packet)

    def _encode(self, number: int, runs: Iterable[SoundSamples]) -> None:
        """Encode and write some decoded sound of a converted track."""
        stream = self._streams[number]
        splicer = self._splicers[number]
        for start, values in runs:
            # In a spliced track, the first file's priming is cut out too. It lies before time 0.
            dropped = max(-start, 0) if number in self._spliced_tracks else 0
            if dropped < values.shape[1]:
                frame = av.AudioFrame.from_ndarray(
                    np.ascontiguousarray(values[:, dropped:]), "fltp", splicer.layout
                )
                frame.sample_rate = splicer.rate
                frame.pts = start + dropped
                frame.time_base = Fraction(1, splicer.rate)
                self._container.mux(stream.encode(frame))
