"""Open one local video file in FFmpeg, through PyAV, and read its packets and what its header declares.

The video reader, the survey and ``continuity.py`` all open their files with ``open_video``. FFmpeg gets a
``PatchedFile``, which makes up for some faults of recorders' files. An MP4's *edit list* says which part of
each stream is played, and so may hide frames or sound that the file holds.

OpenCV's VideoCapture is not used. It reports a failed read as the end of the file, flattens 16-bit grey,
and offers no way to stop a playlist from opening connections.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.container import InputContainer

from ...base.errors import InputError, SoundOnlyError
from ...base.h26x.packets import padded_packet
from .file_bytes import FileBytes
from .patched_file import FilePatches, PatchedFile, find_patches
from .timestamps import TimestampFixer

# The "video" codecs with which FFmpeg draws text files.
_TEXT_CODECS = {"ansi", "bintext", "xbin", "idf"}
# How playlists start, and other text files that would make FFmpeg open something else.
_PLAYLIST_STARTS = (b"#EXTM3U", b"ffconcat", b"v=0", b"[playlist]", b"<?xml", b"<MPD")
# The byte order mark that may come before those.
_UTF8_BOM = b"\xef\xbb\xbf"
# This many bytes at the start of a file are read to tell a playlist or an MP4.
_HEAD_BYTES = 64
# Reading gives up after this many failures in a row.
_MAX_FAILED_READS = 50
# An edit list may leave out this many sound packets as the encoder's priming and padding.
_MAX_PRIMING_PACKETS = 4
# MPEG transport and program streams. They can be rewound to their first byte, and their timestamps wrap.
_MPEG_FORMATS = {"mpegts", "mpeg"}
# Formats in which a stream may first appear anywhere.
_HEADERLESS_FORMATS = _MPEG_FORMATS | {"dhav", "flv"}
# Arguments that let tags be other than UTF-8. From version 19, PyAV allows for that by itself.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}

# Some damage shows only in FFmpeg's log. It is collected there and kept off the terminal.
av.logging.set_level(av.logging.ERROR)
av.logging.set_skip_repeated(False)
logging.getLogger("libav").addHandler(logging.NullHandler())
logging.getLogger("libav").propagate = False


def as_fraction(value: Any) -> Fraction:
    """Return one of PyAV's ratios as a Fraction, or 0 if it is not set.

    PyAV gives a Fraction, None or a type of its own, depending on its version.
    """
    return Fraction(value.numerator, value.denominator) if value else Fraction(0)


def packet_with_data(packet: av.Packet, data: bytes) -> av.Packet:
    """Return a packet with the times and the stream of this one, and other bytes."""
    changed = padded_packet(data)
    for name in ("stream", "time_base", "pts", "dts", "duration", "is_keyframe"):
        if (value := getattr(packet, name)) is not None:
            setattr(changed, name, value)
    return changed


class ProbeDepth(Enum):
    """How far into a file FFmpeg looks for streams. Each value is the (name, value) options for that."""

    # As far as it does by default.
    START = ()
    # To the end. FFmpeg discards the packets that it reads, so they can be had only by rewinding the file.
    ALL = ("probesize", 1 << 50), ("analyzeduration", 1 << 50), ("scan_all_pmts", 1), ("fflags", "+nobuffer")
    # Up to 256 MiB. FFmpeg buffers the packets that it reads, and gives them later.
    FAR = ("probesize", 1 << 28), ("analyzeduration", 1 << 50)


class OpenOptions(NamedTuple):
    """How a file is opened.

    Attributes:
        include_hidden: Also give the frames and the sound that an MP4's edit list hides.
        probe: How far to look for streams.
        patches: Those from opening the file before, which saves finding them again.
        raw_codec: It is a raw stream of this codec, which FFmpeg cannot tell without parameter sets.
        parameter_sets: For such a stream, those to put before it, with start codes.
        max_step: Where timestamps jump forward by more than these seconds, the gap is taken out.
    """

    include_hidden: bool = False
    probe: ProbeDepth = ProbeDepth.START
    patches: FilePatches | None = None
    raw_codec: str | None = None
    parameter_sets: bytes = b""
    max_step: float | None = None


class OpenVideo(NamedTuple):
    """A video file that is open in FFmpeg.

    Attributes:
        stream: Its main video stream.
        file: What FFmpeg reads from.
        timestamps: Corrects the packets that ``packets`` yields.
    """

    container: InputContainer
    stream: av.VideoStream
    file: PatchedFile
    timestamps: TimestampFixer

    def packets(self, streams: Sequence[Any], on_damage: Callable[[], None]) -> Iterator[av.Packet]:
        """Yield the packets of these streams, with corrected timestamps. At any damage, call ``on_damage``.

        A corrupt packet is still yielded, just after the call, but an empty one never is. Reading goes on
        after damage, unless ``_MAX_FAILED_READS`` reads fail in a row. A read that fails on the disk is not
        damage, and raises its OSError.
        """
        packets = self.container.demux(*streams)
        failures = 0
        while failures < _MAX_FAILED_READS:
            try:
                with av.logging.Capture() as complaints:
                    packet = next(packets, None)
            except IndexError:  # PyAV can trip at the very end, over a stream that it did not know of.
                packet = None
            except (av.FFmpegError, OSError):
                self.file.raise_if_read_failed()
                on_damage()
                packets = self.container.demux(*streams)
                failures += 1
                continue

            self.file.raise_if_read_failed()
            if packet is None:
                return
            if packet.is_corrupt or any(sender == self.container.format.name for _, sender, _ in complaints):
                on_damage()
            if packet.size:
                failures = 0
                self.timestamps.fix(packet)
                yield packet


@contextmanager
def open_video(path: Path, options: OpenOptions = OpenOptions()) -> Iterator[OpenVideo]:  # noqa: B008
    """Open a video file, and choose its main stream: the first video, passing over cover art if it can.

    Raise InputError if it is a playlist, if FFmpeg cannot open it, or if it has no video.
    """
    with path.open("rb") as handle:
        head = handle.read(_HEAD_BYTES)
        if head.removeprefix(_UTF8_BOM).lstrip().startswith(_PLAYLIST_STARTS):
            raise InputError(f"{path} is a playlist or other text; pass the video files themselves.")
        patches = options.patches or find_patches(path, FileBytes(handle))
        file: Any = PatchedFile(handle, patches._replace(prefix=patches.prefix or options.parameter_sets))

        # FFmpeg gets this one open file and no protocol with which to reach anything else.
        ffmpeg_options = {"protocol_whitelist": "none"}
        ffmpeg_options |= {"advanced_editlist": "0"} if options.include_hidden else {}
        ffmpeg_options |= {name: str(value) for name, value in options.probe.value}
        try:
            container = av.open(file, "r", format=options.raw_codec, options=ffmpeg_options, **_LENIENT_TAGS)
        except (av.FFmpegError, OSError) as error:
            file.raise_if_read_failed()
            if head[4:8] == b"ftyp":
                raise InputError(
                    f"{path} is an MP4 with no index (moov atom), as after an interrupted "
                    "recording; rebuild it with a repair tool such as untrunc."
                ) from error
            raise not_video_error(path) from error

        with container:
            file.raise_if_read_failed()
            if options.probe is ProbeDepth.ALL and container.format.name in _MPEG_FORMATS:
                container.seek(0, unsupported_byte_offset=True)
            streams = real_video_streams(container)
            if not streams and container.streams.audio:
                raise SoundOnlyError(f"{path} has sound but no video; move it away, or join it to its video.")
            if not streams:
                raise not_video_error(path)
            stream = next((video for video in streams if not is_cover_art(container, video)), streams[0])
            timestamps = TimestampFixer(
                is_mpeg=container.format.name in _MPEG_FORMATS, max_step=options.max_step
            )
            yield OpenVideo(container, stream, file, timestamps)


def complete_open_options(
    path: Path, video: OpenVideo, base_options: OpenOptions, include_hidden: bool
) -> OpenOptions:
    """Return the options that also find streams that start late, and with ``include_hidden``, hidden frames.

    ``video`` is the file at ``path``, opened with ``base_options``. If a stream may start anywhere in its
    format (MPEG, Dahua or FLV), the file is probed to its end. The result asks for a deeper probe only if
    that finds more streams or other sample rates.
    """

    def sample_rates(container: InputContainer) -> list[int]:
        return [getattr(stream.codec_context, "sample_rate", 0) for stream in container.streams]

    has_hidden_to_include = include_hidden and (
        count_hidden_frames(video) > 0 or _has_trimmed_sound(video.container)
    )
    options = base_options._replace(include_hidden=has_hidden_to_include, patches=video.file.patches)
    if video.container.format.name not in _HEADERLESS_FORMATS:
        return options
    with open_video(path, options._replace(probe=ProbeDepth.ALL)) as fully_probed:
        if sample_rates(fully_probed.container) == sample_rates(video.container):
            return options
    return options._replace(
        probe=ProbeDepth.ALL if video.container.format.name in _MPEG_FORMATS else ProbeDepth.FAR
    )


def _has_trimmed_sound(container: InputContainer) -> bool:
    """Whether an edit list leaves out more sound than priming and padding.

    PCM streams are not looked at: their headers count samples and not packets, so they cannot tell.
    """
    streams = [
        stream
        for stream in container.streams.audio
        if stream.codec_context and "pcm" not in stream.codec_context.name
    ]
    return _is_mp4(container) and any(
        stream.frames > len(stream.index_entries) + _MAX_PRIMING_PACKETS for stream in streams
    )


def count_hidden_frames(video: OpenVideo) -> int:
    """Return how many of an MP4's frames its edit list keeps players from showing."""
    if not _is_mp4(video.container):
        return 0
    entries = video.stream.index_entries
    return sum(entry.is_discard for entry in entries) + max(video.stream.frames - len(entries), 0)


def _is_mp4(container: InputContainer) -> bool:
    return container.format.name.startswith("mov,")


def is_cover_art(container: InputContainer, stream: av.VideoStream) -> bool:
    """Whether a video stream is a single picture. Some files have such a stream before the real video.

    Its frame count decides. If the header states none, its length does, and failing that its codec.
    """
    if stream.frames:
        return stream.frames == 1
    seconds = declared_seconds(container, stream)
    if not seconds:
        return stream.codec_context.name in ("mjpeg", "png", "bmp")
    estimated_frames = seconds * float(as_fraction(stream.guessed_rate or 25))
    return estimated_frames < 1.5


def not_video_error(path: Path) -> InputError:
    """Return the error for a file in which FFmpeg finds no video."""
    return InputError(f"{path} holds no video that can be read; pass a video, images or a .npy.")


def real_video_streams(container: InputContainer) -> list[av.VideoStream]:
    """Return the video streams that have a decoder, without attached pictures and text drawn as video."""
    return [
        stream
        for stream in container.streams.video
        if stream.codec_context is not None
        and stream.codec_context.name not in _TEXT_CODECS
        and not stream.disposition & av.stream.Disposition.attached_pic
    ]


def declared_seconds(container: InputContainer, stream: av.VideoStream) -> float:
    """Return a video stream's length in seconds according to the file's header, or 0."""
    tick = float(stream.time_base or 0)
    if container.format.name == "avi":
        return stream.frames * tick
    if stream.duration and _is_mp4(container) and not stream.frames:  # Fragments give the time of their end.
        return max(stream.duration - max(stream.start_time or 0, 0), 0) * tick
    if stream.duration:
        return stream.duration * tick

    # Matroska gives a stream's end in a tag.
    try:
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
        end = 3600 * hours + 60 * minutes + seconds
    except (KeyError, ValueError):
        end = (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0
    return max(0.0, end - (stream.start_time or 0) * tick)
