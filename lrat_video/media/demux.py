"""Open one local video file in FFmpeg, through PyAV, and read its packets.

OpenCV's VideoCapture reports a failed read as the end of the file, flattens 16-bit grey, and offers no
way to stop a playlist from opening connections.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import av
from av.container import InputContainer

from ..base.errors import InputError

_TEXT_CODECS = {"ansi", "bintext", "xbin", "idf"}
_PLAYLIST_MARKS = (b"#EXTM3U", b"ffconcat", b"v=0", b"[playlist]", b"<?xml", b"<MPD")
_MOST_FAILED_READS = 50
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
"""Tags need not be UTF-8. From version 19, PyAV allows for that by itself."""

# Some damage shows only in FFmpeg's log. It is collected there and kept off the terminal.
av.logging.set_level(av.logging.ERROR)
av.logging.set_skip_repeated(False)
logging.getLogger("libav").addHandler(logging.NullHandler())
logging.getLogger("libav").propagate = False


def fraction(value: Any) -> Fraction:
    """PyAV gives a Fraction, None or a type of its own, by version. A value that is not set is 0."""
    return Fraction(value.numerator, value.denominator) if value else Fraction(0)


class _WatchedFile:
    """FFmpeg takes a read that fails for damage, or for the end. This keeps the failure to raise it."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.name, self.seek, self.tell = file, file.name, file.seek, file.tell
        self.failure: OSError | None = None

    def read(self, size: int) -> bytes:
        try:
            return b"" if self.failure else self.file.read(size)
        except OSError as error:
            self.failure = error
            return b""

    def check(self) -> None:
        if self.failure:
            raise self.failure


class OpenVideo(NamedTuple):
    container: InputContainer
    stream: av.VideoStream
    file: _WatchedFile

    def packets(self, streams: Sequence[Any], damaged: Callable[[], None]) -> Iterator[av.Packet]:
        """Every packet that can be read, going on past damage."""
        packets, failures = self.container.demux(*streams), 0
        while failures < _MOST_FAILED_READS:
            try:
                with av.logging.Capture() as complaints:
                    packet = next(packets, None)
            except (av.FFmpegError, OSError):
                self.file.check()
                damaged()
                packets, failures = self.container.demux(*streams), failures + 1
                continue
            self.file.check()
            if packet is None:
                return
            if packet.is_corrupt or any(name == self.container.format.name for _, name, _ in complaints):
                damaged()
            if packet.size:
                failures = 0
                yield packet


@contextmanager
def open_video(path: Path) -> Iterator[OpenVideo]:
    with path.open("rb") as plain:
        head = plain.read(64)
        plain.seek(0)
        if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(_PLAYLIST_MARKS):
            raise InputError(f"{path} is a playlist or other text; pass the video files themselves.")
        file: Any = _WatchedFile(plain)
        try:
            # FFmpeg gets this one open file and no protocol with which to reach anything else.
            container = av.open(file, "r", options={"protocol_whitelist": "none"}, **_LENIENT)
        except (av.FFmpegError, OSError) as error:
            file.check()
            if head[4:8] == b"ftyp":
                raise InputError(
                    f"{path} is an MP4 with no index (moov atom), as after an interrupted "
                    "recording; rebuild it with a repair tool such as untrunc."
                ) from error
            raise not_video(path) from error
        with container:
            file.check()
            streams = moving_pictures(container)
            if not streams:
                raise not_video(path)
            yield OpenVideo(
                container, next((one for one in streams if not _is_a_cover(container, one)), streams[0]), file
            )


def _is_a_cover(container: InputContainer, stream: av.VideoStream) -> bool:
    """One picture stored as a video stream of its own, before the real one."""
    if stream.frames:
        return stream.frames == 1
    seconds, rate = declared_length(container, stream), float(fraction(stream.guessed_rate or 25))
    return seconds * rate < 1.5 if seconds else stream.codec_context.name in ("mjpeg", "png", "bmp")


def not_video(path: Path) -> InputError:
    return InputError(f"{path} holds no video that can be read; pass a video, images or a .npy.")


def moving_pictures(container: InputContainer) -> list[av.VideoStream]:
    """Video streams, without cover art and the text files that FFmpeg would draw."""
    return [
        stream
        for stream in container.streams.video
        if stream.codec_context is not None
        and stream.codec_context.name not in _TEXT_CODECS
        and not stream.disposition & av.stream.Disposition.attached_pic
    ]


def declared_length(container: InputContainer, stream: av.VideoStream) -> float:
    """The video's length in seconds according to its header, or 0."""
    tick = float(stream.time_base or 0)
    if container.format.name == "avi":
        return stream.frames * tick
    if stream.duration:
        return stream.duration * tick
    try:
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
        end = 3600 * hours + 60 * minutes + seconds
    except (KeyError, ValueError):
        end = (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0
    return max(0.0, end - (stream.start_time or 0) * tick)
