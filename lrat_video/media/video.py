"""A video file, decoded by FFmpeg through PyAV.

OpenCV's VideoCapture gives the same pixels, but it reports a failed read as the end of the file,
flattens 16-bit grey, and offers no way to stop a playlist from opening connections.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from ..clip import Frame
from ..errors import InputError
from .reader import GUESSED_FPS, Note, Reader

_TEXT_CODECS = {"ansi", "bintext", "xbin", "idf"}
_PLAYLIST_MARKS = (b"#EXTM3U", b"ffconcat", b"v=0", b"[playlist]", b"<?xml", b"<MPD")
_MOST_FAILED_READS = 50

# Some damage shows only in FFmpeg's log. It is collected there and kept off the terminal.
av.logging.set_level(av.logging.ERROR)
av.logging.set_skip_repeated(False)
logging.getLogger("libav").addHandler(logging.NullHandler())
logging.getLogger("libav").propagate = False


class VideoReader(Reader):
    def __init__(self, path: Path) -> None:
        self.files, self.path = [path], path
        with self._open() as (container, stream):
            layout = stream.codec_context.format
            self.gray = layout is not None and layout.name.startswith(("gray", "mono"))
            self.rate = Fraction(stream.guessed_rate or stream.average_rate or GUESSED_FPS)
            self.rate_is_guess = bool(av.format.Flags(container.format.flags) & av.format.Flags.no_timestamps)
            self.rate_is_guess |= container.format.name.endswith("_pipe")
            self.tick = 1 / self.rate if self.rate_is_guess else Fraction(stream.time_base or 1 / self.rate)
            self.aspect = self._stored_aspect = Fraction(stream.sample_aspect_ratio or 1)
            self.length = _declared_length(container, stream)
            self.count_hint = stream.frames or round(self.length * self.rate) or None
            self.has_sound = bool(container.streams.audio)
            self.other_videos = len(_moving_pictures(container)) - 1

    @contextmanager
    def _open(self) -> Iterator[tuple[InputContainer, av.VideoStream]]:
        with self.path.open("rb") as file:
            head = file.read(64)
            file.seek(0)
            if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(_PLAYLIST_MARKS):
                raise InputError(f"{self.path} is a playlist or other text; pass the video files themselves.")
            try:
                # FFmpeg gets this one open file and no protocol with which to reach anything else.
                container = av.open(
                    file, "r", options={"protocol_whitelist": "none"}, metadata_errors="replace"
                )
            except (av.FFmpegError, OSError) as error:
                if head[4:8] == b"ftyp":
                    raise InputError(
                        f"{self.path} is an MP4 with no index (moov atom), as after an interrupted "
                        "recording; rebuild it with a repair tool such as untrunc."
                    ) from error
                raise self._not_video() from error
            with container:
                streams = _moving_pictures(container)
                if not streams:
                    raise self._not_video()
                yield container, streams[0]

    def _not_video(self) -> InputError:
        return InputError(f"{self.path} holds no video that can be read; pass a video, images or a .npy.")

    def read(self, start: int, note: Note) -> Iterator[Frame]:
        if self.has_sound:
            note("Sound is not kept.")
        if self.other_videos:
            note("The file holds several video streams; only the first is read.")
        converter, clock = VideoReformatter(), _Clock(max(1, round(1 / (self.rate * self.tick))))
        damage = _Damage(self.path, note)
        try:
            for frame in self._decoded(damage):
                time, duration = clock.stamp(None if self.rate_is_guess else frame)
                damage.frames, damage.seconds = damage.frames + 1, float((time + duration) * self.tick)
                if frame.interlaced_frame:
                    note("The video is interlaced; both fields are kept together, as they are.")
                if damage.frames > start:
                    yield Frame(self._pixels(frame, converter), time, duration)
            if not damage.frames:
                raise self._not_video()
            if self.length - damage.seconds > 2.5 * float(clock.usual * self.tick):
                note(
                    f"{self.path} seems cut off: it declares {self.length:.1f} s, and its {damage.frames} "
                    f"readable frames end at {damage.seconds:.1f} s."
                )
        finally:
            damage.summarise()

    def _decoded(self, damage: "_Damage") -> Iterator[av.VideoFrame]:
        with self._open() as (container, stream):
            for packet in _packets(container, stream, damage):
                try:
                    with av.logging.Capture():
                        frames = stream.decode(packet)
                except av.FFmpegError:
                    damage.found()
                    continue
                for frame in frames:
                    if frame.is_corrupt:
                        damage.found()
                    yield frame

    def _pixels(self, frame: av.VideoFrame, converter: VideoReformatter) -> np.ndarray:
        layout = "rgb24"
        if self.gray:
            layout = "gray16le" if frame.format.components[0].bits > 8 else "gray"
        pixels = converter.reformat(frame, format=layout, threads=1).to_ndarray()
        turns = round(frame.rotation / 90) % 4
        self.aspect = 1 / self._stored_aspect if turns % 2 else self._stored_aspect
        return np.ascontiguousarray(np.rot90(pixels, turns))


def _moving_pictures(container: InputContainer) -> list[av.VideoStream]:
    """Video streams, without cover art and the text files that FFmpeg would draw."""
    return [
        stream
        for stream in container.streams.video
        if stream.codec_context is not None
        and stream.codec_context.name not in _TEXT_CODECS
        and not stream.disposition & av.stream.Disposition.attached_pic
    ]


def _declared_length(container: InputContainer, stream: av.VideoStream) -> float:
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


def _packets(
    container: InputContainer, stream: av.VideoStream, damage: "_Damage"
) -> Iterator[av.Packet | None]:
    """Every packet that can be read, going on past failed reads, then None to drain the decoder."""
    packets, failures = container.demux(stream), 0
    while failures < _MOST_FAILED_READS:
        try:
            with av.logging.Capture() as complaints:
                packet = next(packets)
        except StopIteration:
            break
        except (av.FFmpegError, OSError):
            damage.found()
            packets, failures = container.demux(stream), failures + 1
            continue
        if packet.is_corrupt or any(name == container.format.name for _, name, _ in complaints):
            damage.found()
        if packet.size:
            failures = 0
            yield packet
    yield None


class _Damage:
    """Says where the first few faults are, and how many more there were."""

    SHOWN = 3

    def __init__(self, path: Path, note: Note) -> None:
        self.path, self.note = path, note
        self.frames, self.seconds = 0, 0.0
        self.places, self.last = 0, -10

    def found(self) -> None:
        if self.frames > self.last + 3:
            self.places += 1
            if self.places <= self.SHOWN:
                self.note(
                    f"{self.path} is damaged near frame {self.frames} ({self.seconds:.1f} s); "
                    "frames there may be missing or marred."
                )
        self.last = self.frames

    def summarise(self) -> None:
        if self.places > self.SHOWN:
            self.note(f"{self.path} is damaged in {self.places} places, the last near frame {self.last}.")


class _Clock:
    """Rising times from 0, whether the file's own are missing, repeat or jump back."""

    def __init__(self, usual: int) -> None:
        self.usual = usual
        self.offset: int | None = None
        self.time, self.duration = -usual, usual

    def stamp(self, frame: av.VideoFrame | None) -> tuple[int, int]:
        given = None if frame is None else frame.best_effort_timestamp
        expected = self.time + self.duration
        if given is not None and (self.offset is None or given + self.offset <= self.time):
            self.offset = expected - given
        self.time = expected if given is None or self.offset is None else given + self.offset
        self.duration = frame.duration if frame is not None and frame.duration > 0 else self.usual
        return self.time, self.duration
