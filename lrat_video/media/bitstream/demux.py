"""Open one local video file in FFmpeg, through PyAV, and read its packets.

OpenCV's VideoCapture reports a failed read as the end of the file, flattens 16-bit grey, and offers no
way to stop a playlist from opening connections.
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

_TEXT_CODECS = {"ansi", "bintext", "xbin", "idf"}
_PLAYLIST_MARKS = (b"#EXTM3U", b"ffconcat", b"v=0", b"[playlist]", b"<?xml", b"<MPD")
_MOST_FAILED_READS, _PRIMING_PACKETS = 50, 4
_REWINDABLE = {"mpegts", "mpeg"}
_NO_HEADER = _REWINDABLE | {"dhav", "flv"}
"""Formats in which a stream may first appear anywhere."""
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
"""Tags need not be UTF-8. From version 19, PyAV allows for that by itself."""

# Some damage shows only in FFmpeg's log. It is collected there and kept off the terminal.
av.logging.set_level(av.logging.ERROR)
av.logging.set_skip_repeated(False)
logging.getLogger("libav").addHandler(logging.NullHandler())
logging.getLogger("libav").propagate = False


def as_fraction(value: Any) -> Fraction:
    """PyAV gives a Fraction, None or a type of its own, by version. A value that is not set is 0."""
    return Fraction(value.numerator, value.denominator) if value else Fraction(0)


def packet_with_data(packet: av.Packet, data: bytes) -> av.Packet:
    """Return a packet with the times and the stream of this one, and other bytes."""
    changed = padded_packet(data)
    for name in ("stream", "time_base", "pts", "dts", "duration", "is_keyframe"):
        if (value := getattr(packet, name)) is not None:
            setattr(changed, name, value)
    return changed


class ProbeDepth(Enum):
    """How far FFmpeg looks for streams: the options that it is given."""

    START = ()
    ALL = ("probesize", 1 << 50), ("analyzeduration", 1 << 50), ("scan_all_pmts", 1), ("fflags", "+nobuffer")
    """What it reads is not kept, so only a file that can be rewound is then of use."""
    FAR = ("probesize", 1 << 28), ("analyzeduration", 1 << 50)


class OpenOptions(NamedTuple):
    """How a file is opened.

    Attributes:
        hidden: Also give the frames that an MP4's edit list hides.
        alterations: Those of an earlier opening, which saves finding them again.
        raw_codec: It is a raw stream of this codec, which FFmpeg cannot tell without parameter sets.
        parameter_sets: For such a stream, those to put before it, with start codes.
        max_step: Timestamps that jump ahead by more than these seconds are closed up.
    """

    include_hidden: bool = False
    probe: ProbeDepth = ProbeDepth.START
    patches: FilePatches | None = None
    raw_codec: str | None = None
    parameter_sets: bytes = b""
    max_step: float | None = None


class OpenVideo(NamedTuple):
    container: InputContainer
    stream: av.VideoStream
    file: PatchedFile
    timestamps: TimestampFixer

    def packets(self, streams: Sequence[Any], damaged: Callable[[], None]) -> Iterator[av.Packet]:
        """Every packet that can be read, going on past damage."""
        packets, failures = self.container.demux(*streams), 0
        while failures < _MOST_FAILED_READS:
            try:
                with av.logging.Capture() as complaints:
                    packet = next(packets, None)
            except IndexError:  # PyAV can trip at the very end, over a stream that it did not know of.
                packet = None
            except (av.FFmpegError, OSError):
                self.file.raise_if_read_failed()
                damaged()
                packets, failures = self.container.demux(*streams), failures + 1
                continue
            self.file.raise_if_read_failed()
            if packet is None:
                return
            if packet.is_corrupt or any(name == self.container.format.name for _, name, _ in complaints):
                damaged()
            if packet.size:
                failures = 0
                self.timestamps.fix(packet)
                yield packet


@contextmanager
def open_video(path: Path, opening: OpenOptions = OpenOptions()) -> Iterator[OpenVideo]:  # noqa: B008
    with path.open("rb") as plain:
        head = plain.read(64)
        if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(_PLAYLIST_MARKS):
            raise InputError(f"{path} is a playlist or other text; pass the video files themselves.")
        alterations = opening.patches or find_patches(path, FileBytes(plain))
        file: Any = PatchedFile(
            plain, alterations._replace(prefix=alterations.prefix or opening.parameter_sets)
        )
        # FFmpeg gets this one open file and no protocol with which to reach anything else.
        options = {"protocol_whitelist": "none"}
        options |= {"advanced_editlist": "0"} if opening.include_hidden else {}
        options |= {name: str(value) for name, value in opening.probe.value}
        try:
            container = av.open(file, "r", format=opening.raw_codec, options=options, **_LENIENT)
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
            if opening.probe is ProbeDepth.ALL and container.format.name in _REWINDABLE:
                container.seek(0, unsupported_byte_offset=True)
            streams = real_video_streams(container)
            if not streams and container.streams.audio:
                raise SoundOnlyError(f"{path} has sound but no video; move it away, or join it to its video.")
            if not streams:
                raise not_video_error(path)
            stream = next((video for video in streams if not is_cover_art(container, video)), streams[0])
            timestamps = TimestampFixer(container.format.name in _REWINDABLE, opening.max_step)
            yield OpenVideo(container, stream, file, timestamps)


def complete_open_options(path: Path, video: OpenVideo, plain: OpenOptions, hidden: bool) -> OpenOptions:
    """The opening that finds every stream of this file, and with ``hidden``, every frame."""

    def streams(container: InputContainer) -> list[int]:
        return [getattr(stream.codec_context, "sample_rate", 0) for stream in container.streams]

    opening = plain._replace(
        include_hidden=hidden and (count_hidden_frames(video) > 0 or _has_trimmed_sound(video.container)),
        patches=video.file.patches,
    )
    if video.container.format.name not in _NO_HEADER:
        return opening
    with open_video(path, opening._replace(probe=ProbeDepth.ALL)) as thorough:
        if streams(thorough.container) == streams(video.container):
            return opening
    return opening._replace(
        probe=ProbeDepth.ALL if video.container.format.name in _REWINDABLE else ProbeDepth.FAR
    )


def _has_trimmed_sound(container: InputContainer) -> bool:
    """Whether an edit list leaves out more than priming and padding. PCM counts samples, and cannot tell."""
    streams = [
        one for one in container.streams.audio if one.codec_context and "pcm" not in one.codec_context.name
    ]
    return _is_mp4(container) and any(
        one.frames > len(one.index_entries) + _PRIMING_PACKETS for one in streams
    )


def count_hidden_frames(video: OpenVideo) -> int:
    """How many of an MP4's frames its edit list keeps players from showing."""
    if not _is_mp4(video.container):
        return 0
    entries = video.stream.index_entries
    return sum(entry.is_discard for entry in entries) + max(video.stream.frames - len(entries), 0)


def _is_mp4(container: InputContainer) -> bool:
    return container.format.name.startswith("mov,")


def is_cover_art(container: InputContainer, stream: av.VideoStream) -> bool:
    """One picture stored as a video stream of its own, before the real one."""
    if stream.frames:
        return stream.frames == 1
    seconds, rate = declared_seconds(container, stream), float(as_fraction(stream.guessed_rate or 25))
    return seconds * rate < 1.5 if seconds else stream.codec_context.name in ("mjpeg", "png", "bmp")


def not_video_error(path: Path) -> InputError:
    return InputError(f"{path} holds no video that can be read; pass a video, images or a .npy.")


def real_video_streams(container: InputContainer) -> list[av.VideoStream]:
    """Video streams, without cover art and the text files that FFmpeg would draw."""
    return [
        stream
        for stream in container.streams.video
        if stream.codec_context is not None
        and stream.codec_context.name not in _TEXT_CODECS
        and not stream.disposition & av.stream.Disposition.attached_pic
    ]


def declared_seconds(container: InputContainer, stream: av.VideoStream) -> float:
    """The video's length in seconds according to its header, or 0."""
    tick = float(stream.time_base or 0)
    if container.format.name == "avi":
        return stream.frames * tick
    if stream.duration and _is_mp4(container) and not stream.frames:  # Fragments give the time of their end.
        return max(stream.duration - max(stream.start_time or 0, 0), 0) * tick
    if stream.duration:
        return stream.duration * tick
    try:
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
        end = 3600 * hours + 60 * minutes + seconds
    except (KeyError, ValueError):
        end = (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0
    return max(0.0, end - (stream.start_time or 0) * tick)
