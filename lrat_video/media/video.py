"""The frames of a video file, with rising times and notes on any damage."""

import datetime as dt
import functools
from collections import deque
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import av

from ..base.clip import Frame
from ..base.losses import Loss
from .clock import Clock, ticks_spanned
from .damage import Damage
from .demux import (
    Opening,
    OpenVideo,
    Probe,
    declared_length,
    fraction,
    fullest_opening,
    hidden_frames,
    not_video,
    open_video,
)
from .layout import sofia
from .reader import GUESSED_FPS, TRANSPARENCY, Extent, Note, Reader, Sink, ignore
from .samples import HDR_TRANSFERS, Unpacker, has_transparency, is_gray
from .sound import a_law_track
from .tap import Tap
from .tracks import BETWEEN_PICTURES, PacketClock, kept_tracks, lower_keys, other_videos, tagged_time, tags_of

FEW_HIDDEN = 2
"""A muxer's rounding can hide this many frames. Their packets are kept, as extras."""
_MOST_REORDERED = 4
_ONE_LAYOUT = {"ffv1", "rawvideo"}
"""Codecs that cannot turn from grey to colour."""


class VideoReader(Reader):
    """``gray``, ``colour`` and ``aspect`` are known once a frame has been read.

    With ``whole``, it looks through the file for sound and colour that start late. With ``hidden`` too,
    it gives the frames that an edit list hides.
    """

    is_interlaced = False
    _first_dts: int | None = None

    def __init__(self, path: Path, whole: bool = False, hidden: bool = False) -> None:
        self.files, self.path, self._whole = [path], path, whole
        with open_video(path) as video:
            self.opening = fullest_opening(path, video, hidden) if whole else Opening()
            self._describe(video)
        if self.opening.hidden or self.opening.probe is not Probe.START:
            with open_video(path, self.opening) as video:
                self._describe(video)

    def _describe(self, video: OpenVideo) -> None:
        container, stream, view = video
        self.rate = fraction(stream.guessed_rate or stream.average_rate or GUESSED_FPS)
        self._has_times = not av.format.Flags(container.format.flags) & av.format.Flags.no_timestamps
        self._has_times &= not container.format.name.endswith("_pipe")
        self._guesses_times = container.format.name in ("avi", "asf")
        self._holes, self._records = view.alterations.holes, view.alterations.records
        stated = next((record.rate for record in self._records if record.rate), 0)
        self.rate, self.rate_is_guess = fraction(stated) or self.rate, not (self._has_times or stated)
        self.tick = fraction(stream.time_base if self._has_times else None) or 1 / self.rate
        self._stored_aspect = fraction(stream.sample_aspect_ratio or 1)
        self.length, self._stated_start = declared_length(container, stream), stream.start_time or 0
        self.count_hint = stream.frames or round(self.length * self.rate) or None
        self._hidden, self._codec = hidden_frames(video), stream.codec_context.name
        self._has_alpha_apart = lower_keys(stream.metadata).get("alpha_mode") == "1"
        self.streams, self.other_videos = kept_tracks(container), other_videos(container, stream)
        if any(record.is_a_law for record in self._records):
            self.streams[BETWEEN_PICTURES] = a_law_track(sofia.SOUND_RATE)
        self.tracks = list(self.streams.values())
        self.title, self._tagged = tags_of(container).get("title", ""), tagged_time(container, stream)

    def read(self, start: int, note: Note, sink: Sink | None = None) -> Iterator[Frame]:
        self._note_what_is_left_out(note)
        clock, damage = Clock(self._usual_ticks), Damage(self.path, note)
        others, unpacker = PacketClock(self.streams if sink else {}, sink or (lambda packet: None)), None
        is_opaque, lead, late, layout = not self._has_alpha_apart, 0, 0.0, ""
        tap = Tap()
        try:
            for frame in self._decoded(damage, others, tap):
                unpacker = unpacker or self._unpacker(frame, note)
                time, duration = clock.stamp(frame if self._has_times else None)
                if not damage.frames:  # The header may not know how late the pictures start.
                    late = float((-(clock.offset or 0) - self._stated_start) * self.tick)
                    lead = 0 if damage.skipped else self._lead(clock)
                others.flush(((clock.offset or 0) + lead) * self.tick, time * self.tick)
                damage.frames, damage.seconds = damage.frames + 1, float((time + duration) * self.tick)
                if layout != (layout := frame.format.name):
                    self._note_depth(frame, note)
                if frame.interlaced_frame:
                    self.is_interlaced = True
                    note("The video is interlaced; both fields are kept together, as they are.", None)
                if not (is_opaque := is_opaque and not has_transparency(frame)):
                    note(TRANSPARENCY, Loss.ALPHA)
                coded = tap.coded(frame, unpacker.keeps_samples(frame), damage.frames > start)
                if damage.frames > start:
                    yield Frame(unpacker.planes(frame), time, duration, coded)
            if not damage.frames:
                raise not_video(self.path)
            others.flush(((clock.offset or 0) + lead) * self.tick)
            if self.length - max(damage.skipped, late) - damage.seconds > 2.5 * float(
                clock.usual * self.tick
            ):
                note(
                    f"{self.path} seems cut off: it declares {self.length:.1f} s, and its {damage.frames} "
                    f"readable frames end at {damage.seconds:.1f} s.",
                    Loss.DAMAGE,
                )
        finally:
            damage.summarise()

    @property
    def _usual_ticks(self) -> int:
        return max(1, round(1 / (self.rate * self.tick)))

    def extent(self) -> Extent:
        """By its packets, as a header may be missing or speak of more than is left."""
        with open_video(self.path, self.opening) as video:
            packets = video.packets([video.stream], lambda: None)
            times = [
                (one.pts if one.pts is not None else one.dts, one.duration or 0)
                for one in packets
                if not one.is_discard
            ]
        usual = self._usual_ticks
        ticks = ticks_spanned(times, usual) if self._has_times else len(times) * usual
        return Extent(len(times), float(ticks * self.tick))

    def tagged_time(self, number: int) -> dt.datetime | None:
        return self._tagged

    def _lead(self, clock: Clock) -> int:
        """AVI and ASF store no time at which to show a frame. FFmpeg's guess is late by these ticks."""
        if not self._guesses_times or clock.offset is None or self._first_dts is None:
            return 0
        late = -clock.offset - self._first_dts
        return late if 0 < late <= _MOST_REORDERED * clock.usual else 0

    def _note_what_is_left_out(self, note: Note) -> None:
        for number, codec in self.other_videos.items():
            note(f"Video stream {number} ({codec}) of {self.path} is not kept.", Loss.VIDEO)
        if self._hidden:
            frames = "1 frame" if self._hidden == 1 else f"{self._hidden} frames"
            note(
                f"The edit list of {self.path} hides {frames}, which are left out of the compressed file.",
                Loss.HIDDEN if self._hidden > FEW_HIDDEN else None,
            )
        if self._holes:
            first = self._holes[0]
            note(
                f"{self.path} is damaged from byte {first.start:,} to {first.stop:,}; frames are missing.",
                Loss.DAMAGE,
            )

    @functools.cached_property
    def _late_colour(self) -> av.VideoFrame | None:
        """The first frame in colour of a video that starts grey."""
        if not self._whole or self._codec in _ONE_LAYOUT:
            return None
        frames = self._decoded(Damage(self.path, ignore), PacketClock({}, lambda packet: None), Tap())
        return next((frame for frame in frames if not is_gray(frame.format)), None)

    def _unpacker(self, first: av.VideoFrame, note: Note) -> Unpacker:
        if is_gray(first.format):
            first = self._late_colour or first
        unpacker = Unpacker(first, str(self.path))
        self.gray, self.colour = unpacker.gray, unpacker.colour
        self.aspect = 1 / self._stored_aspect if unpacker.orientation[0] else self._stored_aspect
        if kind := HDR_TRANSFERS.get(self.colour.transfer):
            note(
                f"The video is HDR ({kind}). It is cut to 8 bits with no tone mapping, so smooth areas may "
                "band, and it looks washed out wherever its tags are ignored.",
                Loss.DEPTH,
            )
        return unpacker

    def _note_depth(self, frame: av.VideoFrame, note: Note) -> None:
        bits = frame.format.components[0].bits
        if bits > 8 and not self.gray and self.colour.transfer not in HDR_TRANSFERS:
            note(
                f"Colour of {bits} bits is rounded to 8, except where the camera's own packets are stored.",
                Loss.DEPTH,
            )

    def _decoded(self, damage: Damage, others: PacketClock, tap: Tap) -> Iterator[av.VideoFrame]:
        def unreadable() -> None:
            damage.found()
            tap.spoil(is_next=True)

        with open_video(self.path, self.opening) as video:
            tap.attach(video.stream.codec_context)
            streams = [video.stream, *(one for one in video.container.streams if one.index in others.tracks)]
            opening, count, wants_sound = [], 0, BETWEEN_PICTURES in others.tracks
            sound = deque(record for record in self._records if wants_sound and record.is_a_law)
            for packet in chain(video.packets(streams, unreadable), [None]):
                while sound and (packet is None or sound[0].start < (packet.pos or 0)):
                    record = sound.popleft()
                    others.add_a_law(
                        video.file.file.at(record.body, record.stop - record.body),
                        max(count - 1, 0) * self.tick,
                    )
                try:
                    if packet and packet.stream and packet.stream.index in others.tracks:
                        others.add(packet)
                        continue
                    if packet and not count:
                        self._first_dts = packet.dts
                    count += 1
                    if packet and not damage.frames and not packet.is_discard:
                        opening.append(packet.pts)
                    if packet:
                        tap.feed(packet)
                    with av.logging.Capture() as complaints:
                        frames = video.stream.decode(packet)
                except av.FFmpegError:
                    damage.found()
                    tap.spoil()
                    continue
                tap.hear([text for *_, text in complaints])
                if frames and not damage.frames:
                    damage.began(opening, frames[0].pts, float(self.tick))
                for frame in frames:
                    if frame.is_corrupt:
                        damage.found()
                    yield frame
