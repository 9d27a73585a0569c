"""Write H.264 packets that the caller encodes itself into an MP4, a Matroska file or a transport stream.

``shrink`` uses this, as its encoder must drive x264 one picture at a time. ``open_h264_file`` sets up the
file and an x264 encoder that has the right size and tags. The caller then passes the packets back in order,
and the sound and subtitles as it meets them. ``video.py`` has the simpler writer, which takes frames.

There must be no B-frames, since each packet's decoding time is set to the time at which it is shown. A *tick*
is a unit of time: the clip, the file and each *side track* (sound or subtitles) have their own.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import NamedTuple

import av
from av.container import OutputContainer

from ...base.clip import ClipFormat, TrackPacket
from ...base.h26x.packets import TimedPacket, padded_packet
from ...base.orientation import Orientation
from ..read.container_facts import StreamIdentity
from . import matroska
from .side_tracks import SideTracks, SideTrackWriter
from .stream_copy import display_matrix
from .video import ExtrasInserter, mp4_tick, tag_colour

# The tick, in seconds, of each container that has a fixed one. An MP4's is chosen to suit the clip.
_FIXED_TICKS = {"matroska": Fraction(1, 1000), "mpegts": Fraction(1, 90000)}
# The id (PID) that FFmpeg gives to a transport stream's program map table.
_USUAL_PMT_ID = 0x1000


class H264FileSettings(NamedTuple):
    """How a file is to be packaged.

    Attributes:
        format: FFmpeg's name for the muxer: "mp4", "mov", "matroska" or "mpegts".
        clip: The pictures' format as they are stored, which is before ``orientation`` turns them upright.
        rate: The nominal frames a second.
        longest_gap: An upper bound on the seconds from one picture to the next. An MP4's tick is made coarse
            enough to express it.
        start: The seconds at which the first picture is shown, on the file's own clock.
        identities: The video's, and then each side track's. Only a transport stream keeps their ids.
        tags, video_tags: Those of the file, and of its video stream.
    """

    format: str
    clip: ClipFormat
    orientation: Orientation
    rate: Fraction
    longest_gap: float
    start: float
    identities: list[StreamIdentity]
    tags: dict[str, str]
    video_tags: dict[str, str]


class H264FileWriter:
    """An open file that takes pictures and side tracks. ``open_h264_file`` makes one.

    Attributes:
        encoder: The x264 encoder whose packets are to be written.
        side_tracks: Writes the sound and subtitles, and tells which sound it had to convert.
        extras: Puts the original's SEI units into the packets, except those that steer decoding. It also puts
            the original's ``free``, ``skip`` and ``uuid`` boxes at the end of an MP4.
        video_bytes: The bytes passed to ``write_picture`` so far, which do not include those SEI units.
    """

    def __init__(
        self,
        container: OutputContainer,
        settings: H264FileSettings,
        x264_options: dict[str, str],
        side_tracks: SideTracks,
    ) -> None:
        self._container = container
        self._clip_tick = settings.clip.tick
        self._file_tick = _file_tick(settings)
        self._tick_ratio = self._clip_tick / self._file_tick
        self._track_ticks = [track.tick for track in side_tracks.tracks]
        self._waiting_packets: deque[TrackPacket] = deque()
        self._last_picture: TimedPacket | None = None
        self._last_time = -1  # Of the last picture that was muxed, in the file's ticks.
        self.video_bytes = 0

        stream = container.add_stream("libx264", settings.rate, dict(x264_options))
        assert isinstance(stream, av.VideoStream)
        self._stream = stream
        self.encoder = stream.codec_context
        describe_pictures(self.encoder, settings.clip)
        stream.time_base = self._file_tick
        self.encoder.time_base = self._file_tick
        if not settings.orientation.is_upright:
            stream.set_display_matrix(display_matrix(settings.orientation))
        stream.metadata.update(settings.video_tags)
        container.metadata.update(settings.tags)

        # A transport stream's side tracks are treated as an MP4's are.
        self.side_tracks = SideTrackWriter(container, side_tracks, is_mp4=settings.format != "matroska")
        self.extras = ExtrasInserter(side_tracks.extras, keeps_makers_sei=True)
        for output_stream, identity in zip(container.streams, settings.identities, strict=False):
            output_stream.disposition = identity.disposition
            if settings.format == "mpegts":  # A player follows each stream from segment to segment by its id.
                output_stream.id = identity.id
        container.start_encoding()

    def add_side_packet(self, packet: TrackPacket) -> None:
        """Take a packet of sound or subtitles, to be written when the pictures reach its time.

        This may be called from any thread.
        """
        self._waiting_packets.append(packet)

    def write_picture(self, picture: TimedPacket) -> None:
        """Take the next picture. The one before it is written now, since it lasts until this one."""
        if self._last_picture:
            self._mux_picture(self._last_picture, end=picture.time)
        self._last_picture = picture
        self.video_bytes += len(picture.data)

    def finish(self) -> None:
        """Write the last picture, and the rest of the side tracks."""
        if self._last_picture:
            self._mux_picture(self._last_picture, self._last_picture.time + self._last_picture.duration)
        self._write_side_packets(float("inf"))
        self.side_tracks.finish()

    def _mux_picture(self, picture: TimedPacket, end: int) -> None:
        """Write a picture that lasts until ``end``, in the clip's ticks, and the side tracks up to then."""
        packet = padded_packet(picture.data)
        packet.stream = self._stream
        packet.time_base = self._file_tick
        # The time is rounded down, so that the picture is not late. But if the file's ticks are so coarse
        # that two pictures would get the same time, the second is put one tick after the first.
        self._last_time = max(int(picture.time * self._tick_ratio), self._last_time + 1)
        packet.pts = self._last_time
        packet.dts = self._last_time
        packet.duration = max(int(end * self._tick_ratio) - self._last_time, 1)
        packet.is_keyframe = picture.is_keyframe
        self._container.mux(self.extras.insert_sei(packet))
        self._write_side_packets(end * self._clip_tick)

    def _write_side_packets(self, seconds: Fraction | float) -> None:
        """Write the side tracks' waiting packets, and stop before the first that starts after this time."""
        waiting = self._waiting_packets
        while waiting and waiting[0].time * self._track_ticks[waiting[0].track] <= seconds:
            self.side_tracks.write_packet(waiting.popleft())


def describe_pictures(encoder: av.VideoCodecContext, clip: ClipFormat) -> None:
    """Set an encoder up for 4:2:0 pictures of this size, aspect and colour, on one thread."""
    encoder.width = clip.width
    encoder.height = clip.height
    encoder.pix_fmt = "yuv420p"
    encoder.sample_aspect_ratio = clip.aspect
    encoder.thread_count = 1
    tag_colour(encoder, clip.colour)


def _file_tick(settings: H264FileSettings) -> Fraction:
    """Return the unit of the video's times in the file, in seconds."""
    clip_tick = settings.clip.tick
    return _FIXED_TICKS.get(settings.format) or mp4_tick(clip_tick, round(settings.longest_gap / clip_tick))


@contextmanager
def open_h264_file(
    path: Path, settings: H264FileSettings, x264_options: dict[str, str], side_tracks: SideTracks
) -> Iterator[H264FileWriter]:
    """Yield a writer for a new file, and finish the file if the block raises nothing.

    Leave ``side_tracks.packets`` empty, as its packets would be written only after the last picture. Pass
    each packet to the writer's ``add_side_packet`` instead.
    """
    options = {"output_ts_offset": f"{settings.start:.6f}"}
    is_mp4 = settings.format in ("mp4", "mov")
    if is_mp4:
        timescale = str(_file_tick(settings).denominator)
        options |= {
            "movflags": "+faststart",
            "video_track_timescale": timescale,
            "movie_timescale": timescale,
        }
    elif settings.format == "matroska":
        options |= matroska.MUXER_OPTIONS
    else:
        # Repeat the tables that name the streams (PAT and SDT) only every 10 and 60 seconds. At FFmpeg's
        # usual rate they would outweigh the pictures, and the PAT comes before each keyframe anyway.
        options |= {"mpegts_copyts": "1", "pat_period": "10", "sdt_period": "60"}
        # The table of the streams needs an id that no stream has.
        stream_ids = {identity.id for identity in settings.identities}
        options["mpegts_pmt_start_pid"] = str(
            next(pid for pid in count(_USUAL_PMT_ID) if pid not in stream_ids)
        )

    with av.open(f"file:{path}", "w", format=settings.format, options=options) as container:
        writer = H264FileWriter(container, settings, x264_options, side_tracks)
        yield writer
        writer.finish()

    # G.711 sound was written to Matroska as 8-bit PCM, and gets its true label in the closed file.
    for track in writer.side_tracks.g711_tracks:
        matroska.set_g711(path, track.stream_index, track.codec, track.channels, track.rate)
    if is_mp4:
        writer.extras.append_boxes(path)
