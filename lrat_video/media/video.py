"""The frames of a video file, with rising times and notes on any damage."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import av
from av.container import InputContainer

from ..clip import Frame
from .demux import fraction, moving_pictures, not_video, open_video
from .reader import GUESSED_FPS, Note, Reader
from .samples import HDR_TRANSFERS, Unpacker


class VideoReader(Reader):
    """``gray``, ``colour`` and ``aspect`` are known once a frame has been read."""

    def __init__(self, path: Path) -> None:
        self.files, self.path = [path], path
        with open_video(path) as (container, stream, _):
            self.rate = fraction(stream.guessed_rate or stream.average_rate or GUESSED_FPS)
            self.rate_is_guess = bool(av.format.Flags(container.format.flags) & av.format.Flags.no_timestamps)
            self.rate_is_guess |= container.format.name.endswith("_pipe")
            self.tick = 1 / self.rate if self.rate_is_guess else fraction(stream.time_base) or 1 / self.rate
            self._stored_aspect = fraction(stream.sample_aspect_ratio or 1)
            self.length = _declared_length(container, stream)
            self.count_hint = stream.frames or round(self.length * self.rate) or None
            self.has_sound = bool(container.streams.audio)
            self.other_videos = len(moving_pictures(container)) - 1

    def read(self, start: int, note: Note) -> Iterator[Frame]:
        if self.has_sound:
            note("Sound is not kept.")
        if self.other_videos:
            note("The file holds several video streams; only the first is read.")
        clock, damage = _Clock(max(1, round(1 / (self.rate * self.tick)))), _Damage(self.path, note)
        unpacker = None
        try:
            for frame in self._decoded(damage):
                unpacker = unpacker or self._unpacker(frame, note)
                time, duration = clock.stamp(None if self.rate_is_guess else frame)
                damage.frames, damage.seconds = damage.frames + 1, float((time + duration) * self.tick)
                if frame.interlaced_frame:
                    note("The video is interlaced; both fields are kept together, as they are.")
                if damage.frames > start:
                    yield Frame(unpacker.planes(frame), time, duration)
            if not damage.frames:
                raise not_video(self.path)
            if self.length - damage.seconds > 2.5 * float(clock.usual * self.tick):
                note(
                    f"{self.path} seems cut off: it declares {self.length:.1f} s, and its {damage.frames} "
                    f"readable frames end at {damage.seconds:.1f} s."
                )
        finally:
            damage.summarise()

    def _unpacker(self, first: av.VideoFrame, note: Note) -> Unpacker:
        unpacker = Unpacker(first, str(self.path))
        self.gray, self.colour = unpacker.gray, unpacker.colour
        self.aspect = 1 / self._stored_aspect if unpacker.orientation[0] else self._stored_aspect
        if kind := HDR_TRANSFERS.get(self.colour.transfer):
            note(
                f"The video is HDR ({kind}). It is cut to 8 bits with no tone mapping, so smooth areas may "
                "band, and it looks washed out wherever its tags are ignored."
            )
        elif not self.gray and first.format.components[0].bits > 8:
            note(f"Colour of {first.format.components[0].bits} bits is rounded to 8.")
        return unpacker

    def _decoded(self, damage: "_Damage") -> Iterator[av.VideoFrame]:
        with open_video(self.path) as video:
            for packet in chain(video.packets([video.stream], damage.found), [None]):
                try:
                    with av.logging.Capture():
                        frames = video.stream.decode(packet)
                except av.FFmpegError:
                    damage.found()
                    continue
                for frame in frames:
                    if frame.is_corrupt:
                        damage.found()
                    yield frame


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
