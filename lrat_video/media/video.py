"""The frames of a video file, with rising times and notes on any damage."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import av

from ..base.clip import Frame
from .demux import declared_length, fraction, not_video, open_video
from .reader import GUESSED_FPS, Note, Reader, Remark, Sink
from .samples import HDR_TRANSFERS, Unpacker
from .tracks import PacketClock, kept_tracks, other_tags, tagged_time, tags_of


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
            self.length = declared_length(container, stream)
            self.count_hint = stream.frames or round(self.length * self.rate) or None
            self._tracks, self._left_out = kept_tracks(container, stream)
            self.tracks, self._other_tags = list(self._tracks.values()), other_tags(container)
            self.title, self.tagged_time = tags_of(container).get("title", ""), tagged_time(container, stream)

    def read(self, start: int, note: Note, sink: Sink | None = None) -> Iterator[Frame]:
        if self._left_out:
            note(f"Of {self.path}, these are not kept: {', '.join(self._left_out)}.")
        if self._other_tags:
            note(Remark(f"These tags are not kept: {', '.join(self._other_tags)}."))
        clock, damage = _Clock(max(1, round(1 / (self.rate * self.tick)))), _Damage(self.path, note)
        others, unpacker = PacketClock(self._tracks if sink else {}, sink or (lambda packet: None)), None
        try:
            for frame in self._decoded(damage, others):
                unpacker = unpacker or self._unpacker(frame, note)
                time, duration = clock.stamp(None if self.rate_is_guess else frame)
                others.flush((clock.offset or 0) * self.tick)
                damage.frames, damage.seconds = damage.frames + 1, float((time + duration) * self.tick)
                if frame.interlaced_frame:
                    note(Remark("The video is interlaced; both fields are kept together, as they are."))
                if damage.frames > start:
                    yield Frame(unpacker.planes(frame), time, duration)
            if not damage.frames:
                raise not_video(self.path)
            others.flush((clock.offset or 0) * self.tick)
            if self.length - damage.skipped - damage.seconds > 2.5 * float(clock.usual * self.tick):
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

    def _decoded(self, damage: "_Damage", others: PacketClock) -> Iterator[av.VideoFrame]:
        with open_video(self.path) as video:
            streams, opening = (
                [video.stream, *(video.container.streams[index] for index in others.tracks)],
                [],
            )
            for packet in chain(video.packets(streams, damage.found), [None]):
                try:
                    if packet and packet.stream and packet.stream.index in others.tracks:
                        others.add(packet)
                        continue
                    if packet and not damage.frames and not packet.is_discard:
                        opening.append(packet.pts)
                    with av.logging.Capture():
                        frames = video.stream.decode(packet)
                except av.FFmpegError:
                    damage.found()
                    continue
                if frames and not damage.frames:
                    damage.began(opening, frames[0].pts, float(self.tick))
                for frame in frames:
                    if frame.is_corrupt:
                        damage.found()
                    yield frame


class _Damage:
    """Says where the first few faults are, and how many more there were."""

    SHOWN = 3

    def __init__(self, path: Path, note: Note) -> None:
        self.path, self.note = path, note
        self.frames, self.seconds, self.skipped = 0, 0.0, 0.0
        self.places, self.last = 0, -10

    def began(self, times: list[int | None], first: int | None, tick: float) -> None:
        """``times`` are those of the packets that went in before the first picture came out."""
        if first is not None and (lost := [time for time in times if time is not None and time < first]):
            self.skipped = (first - min(lost)) * tick
            self.note(
                f"The start of {self.path} is missing: its first {len(lost)} frames ({self.skipped:.1f} s) "
                "need a keyframe that is not in the file, and cannot be decoded."
            )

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
        expected, before = self.time + self.duration, self.time
        if given is not None and (self.offset is None or given + self.offset <= self.time):
            self.offset = expected - given
        self.time = expected if given is None or self.offset is None else given + self.offset
        # Some formats give every frame one tick, however far apart they are.
        is_believable = frame is not None and frame.duration > (min(self.usual, self.time - before) > 4)
        self.duration = frame.duration if frame is not None and is_believable else self.usual
        return self.time, self.duration
