"""Any INPUT as a stream of 8-bit frames of one size."""

import functools
import logging
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from fractions import Fraction
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import xxhash

from ...base.clip import PROGRESSIVE, RGB, ClipFormat, ExtraData, Frame, Region, Selection, TrackPacket
from ...base.content_hash import ContentHash
from ...base.errors import ChangedInputError, InputError, unreadable_input_error
from ...base.losses import LossKind, Shortfall
from ...base.planes import Planes, crop_planes, luma, resize_planes
from ...base.times import MAX_EPOCH_SECONDS, StartTime
from ...base.walker import folders_above
from ...recorders.analysis import NamingRules
from ...recorders.attribution import attribute_single_file
from ...recorders.records import Attribution, FileMetadata
from ..bitstream.continuity import StreamLink
from .images import ImageReader, split_frames_and_auxiliaries
from .inputs import ClipInput, PictureSequence, open_reader
from .reader import InputExtent, PacketSink, ignore_note, scale_to_uint8

log = logging.getLogger(__name__)


class _InputFileStat(NamedTuple):
    path: Path
    size: int
    modified: int


class SizeChangePolicy(Enum):
    """What becomes of frames whose size is not that of the first."""

    SCALE = auto()
    SKIP = auto()
    """They are left for a file of their own."""
    KEEP = auto()


class ReadOptions(NamedTuple):
    """How an input is read when it is to be kept, or checked against what was kept.

    Attributes:
        hidden: Also take the frames that an edit list hides.
        rate: For an input that states none.
        is_quiet: Notes are gathered, but not logged.
        rules: For its camera and time.
        link: How it is tied to the other segments of its stream.
    """

    include_hidden: bool = False
    fallback_fps: Fraction | float | None = None
    is_quiet: bool = False
    rules: NamingRules = NamingRules()
    link: StreamLink = StreamLink()
    on_size_change: SizeChangePolicy = SizeChangePolicy.SCALE


class Source:
    """The selected frames of an input, with times from 0. It can be read any number of times.

    Attributes:
        tracks: Those that are kept.
        since: The first selected frame's seconds from the input's first.
        opening: A hash of that frame, unless it is blank or a picture file.
        shortfalls: The notes that tell of a loss.
        has_skipped_frames: Some of the selected frames were not taken, as far as it has been read.
    """

    _sound_margin = 0.0
    """Seconds of sound that are kept before and after a selection."""

    def __init__(
        self,
        given: ClipInput,
        selection: Selection,
        gray: bool = False,
        audio: bool = True,
        value_range: tuple[float, float] | None = None,
        reading: ReadOptions | None = None,
    ) -> None:
        if not isinstance(given, str | os.PathLike | np.ndarray):
            raise InputError(f"The input is a {type(given).__name__}; pass one path, or one array of frames.")
        _check(selection)
        self.name = "the array" if isinstance(given, np.ndarray) else os.fspath(given)
        self.notes: list[str] = []
        self.shortfalls: list[Shortfall] = []
        self.read_options = reading or ReadOptions()
        self.has_skipped_frames = False
        self._decoded: int | None = None
        self._is_all_of_a_folder = not isinstance(given, np.ndarray | PictureSequence) and os.path.isdir(
            given
        )
        with self._reading():
            self._reader = reader = open_reader(
                given, reading is not None, self.read_options.include_hidden, self.read_options.link
            )
            self._state = self._look()
            first = next(reader.read(selection.start, ignore_note), None)
        if first is None:
            raise selection.past_end_error(self.name, sum(1 for _ in reader.read(0, ignore_note)))
        if reader.rate_is_guess and not selection.fps:
            selection = selection._replace(fps=self.read_options.fallback_fps)
        self.selection = selection
        is_telling = not self.picture_frame_counts and first.planes[0].min() != first.planes[0].max()
        self.first_frame_hash = xxhash.xxh3_64_hexdigest(first.planes[0].tobytes()) if is_telling else ""
        self.frame_size = first.planes[0].shape[1], first.planes[0].shape[0]
        self.region = Region.checked(selection.roi, *self.frame_size)
        self._range = None if first.planes[0].dtype == np.uint8 else self._deep_range(value_range)
        tick, gray = selection.tick or reader.tick, gray or reader.gray
        colour = reader.colour._replace(matrix=RGB, limited=False) if gray else reader.colour
        field_order = PROGRESSIVE if self.region.y % 2 else reader.field_order
        self.format = ClipFormat(
            *self.region[2:], gray, tick, reader.aspect, self._range, colour, field_order
        )
        self.rate_is_guess = reader.rate_is_guess
        self._origin = first.time * reader.tick
        self._kept = [
            k for k, track in enumerate(reader.tracks) if not selection.fps and (audio or not track.is_sound)
        ]
        self._drops_tracks = bool(selection.fps) and any(
            audio or not track.is_sound for track in reader.tracks
        )
        self.tracks, self.title = [reader.tracks[k] for k in self._kept], reader.title
        self.start_seconds = selection.start * tick if selection.fps else self._origin
        if reader.rate_is_guess and reader.files and not selection.fps and not self.is_one_picture:
            self.note(
                f"The frame rate of {self.name} is a guess ({float(1 / tick):g} a second); --fps sets it."
            )

    @property
    def files(self) -> list[Path]:
        return self._reader.files

    @property
    def input_bytes(self) -> int:
        return self._reader.size()

    @functools.cached_property
    def content(self) -> ContentHash:
        with self._reading():
            return self._reader.content()

    @property
    def picture_frame_counts(self) -> list[int]:
        """How many frames each of ``files`` has, if they are pictures."""
        return self._reader.frame_counts if isinstance(self._reader, ImageReader) else []

    @property
    def is_folder(self) -> bool:
        """Or a glob, or some of a folder's pictures."""
        return bool(self.files) and self.files != [Path(self.name)]

    @property
    def is_one_picture(self) -> bool:
        return self.picture_frame_counts == [1]

    def modified(self, number: int) -> float:
        return self._state[number].modified / 1e9

    def extras(self, number: int = 0) -> list[ExtraData]:
        """What one of ``files`` has beside its frames and tracks. What cannot be kept is noted."""
        from ..survey.files import survey_file

        with self._reading():
            findings = survey_file(self._reader, self.files[number], self._decoded)
        explained = (LossKind.DAMAGE, LossKind.UNREAD) if self.is_damaged else ()
        for text, kind in findings.shortfalls:
            if kind not in explained:
                self.note(text, kind)
        return findings.extras

    @property
    def damaged_frames(self) -> Collection[int]:
        """The numbers of the frames that rest on damage, as far as it has been read."""
        return self._reader.damaged_frames

    @property
    def packet_digests(self) -> Sequence[int]:
        """For each video packet that has been read, a hash of it and all before it."""
        return self._reader.packet_digests

    def close_jumps(self) -> None:
        """From now on, close up the long jumps ahead in its timestamps."""
        self._reader.close_jumps()

    @property
    def is_damaged(self) -> bool:
        """As far as it has been read."""
        return any(one.kind is LossKind.DAMAGE for one in self.shortfalls)

    @property
    def count_hint(self) -> int | None:
        """About how many frames there are, for progress bars only."""
        hint, wanted = self._reader.count_hint, self.selection.frames
        return wanted if hint is None else min(max(hint - self.selection.start, 1), wanted or hint)

    def note(self, text: str, loss: LossKind | None = None) -> None:
        """Tell the user, once."""
        if loss and Shortfall(text, loss) not in self.shortfalls:
            self.shortfalls.append(Shortfall(text, loss))
        if text not in self.notes:
            self.notes.append(text)
            if not self.read_options.is_quiet:
                log.warning(text)

    def __iter__(self) -> Iterator[Frame]:
        return self.read()

    def read(self, sink: PacketSink | None = None) -> Iterator[Frame]:
        """The frames. The packets of ``tracks`` that go with them go to ``sink``, at about their times."""
        selection, tick, end = self.selection, self._reader.tick, float("inf")
        if sink and self._drops_tracks:
            self.note(
                "With --fps, sound and subtitles would be out of step, and are not kept.", LossKind.SOUND
            )
        held, index = list[TrackPacket](), -1
        follows_a_skip = False
        frames, origin = (
            self._reader.read(selection.start, self.note, held.append if sink and self.tracks else None),
            round(self._origin / tick),
        )
        with self._reading():
            for index, (planes, time, duration, coded) in enumerate(frames):
                if index == selection.frames:
                    end = float((time - origin) * tick) + self._sound_margin
                    # The last of the sound may lie a little further on in the file.
                    for later in frames if sink and self.tracks else ():
                        if (later.time - origin) * tick >= end + 1:
                            break
                    break
                held[:] = self._passed_on(held, sink, float((time - origin) * tick))
                if not self._takes(planes, selection.start + index):
                    self.has_skipped_frames = follows_a_skip = True
                    continue
                # The packets of a frame are of use only with all those since its keyframe.
                follows_a_skip &= not (coded and coded.start)
                timing = (index, 1) if selection.fps else (time - origin, duration)
                shown = self._conform(planes, index)
                is_as_decoded = len(shown) == len(planes) and shown[0].shape == planes[0].shape
                is_as_decoded &= self.region[2:] == self.frame_size and not follows_a_skip
                yield Frame(shown, *timing, coded if is_as_decoded else None)
            else:
                self._decoded = selection.start + index + 1
            self._passed_on(held, sink, end)

    def _takes(self, planes: Planes, number: int) -> bool:
        """Whether this frame of the input is one of the source's."""
        return (
            self.read_options.on_size_change is not SizeChangePolicy.SKIP
            or planes[0].shape[1::-1] == self.frame_size
        )

    def _passed_on(
        self, packets: list[TrackPacket], sink: PacketSink | None, end: float
    ) -> list[TrackPacket]:
        """Give the sink those that start before ``end`` and reach the first frame. Returns the later ones."""
        later = []
        for packet in packets:
            tick = self._reader.tracks[packet.track].tick
            time = packet.time - round(self._origin / tick)
            if time * tick >= end:
                later.append(packet)
            elif (
                sink
                and packet.track in self._kept
                and (not self.selection.start or (time + packet.duration) * tick > -self._sound_margin)
            ):
                sink(packet._replace(track=self._kept.index(packet.track), time=time))
        return later

    def check_unchanged(self) -> None:
        """A recorder may still be writing the input."""
        try:
            is_same = self._look() == self._state
        except OSError:
            is_same = False
        if not is_same:
            raise ChangedInputError(
                f"{self.name} changed while it was read; try again when it is finished, or add --older-than."
            )

    def _look(self) -> list[_InputFileStat]:
        files = (
            split_frames_and_auxiliaries(Path(self.name).iterdir())[0]
            if self._is_all_of_a_folder
            else self.files
        )
        return [
            _InputFileStat(path, facts.st_size, facts.st_mtime_ns)
            for path, facts in zip(files, map(os.stat, files), strict=True)
        ]

    @functools.cached_property
    def placing(self) -> Attribution:
        """As a file that was named by itself. Whoever has seen its tree sets this."""
        if not self.files:
            return Attribution("", None, self.read_options.rules.effective_zone)
        path = Path(os.path.abspath(self.files[0].parent if self.is_folder else self.files[0]))
        return attribute_single_file(
            self.file_metadata(path.name, above=folders_above(path, path.name)), self.read_options.rules
        )

    @property
    def recorded(self) -> StartTime | None:
        """When the first selected frame was taken."""
        start = self.placing.start
        is_in_range = start and start.seconds + self.start_seconds < MAX_EPOCH_SECONDS
        return (
            start._replace(seconds=round(start.seconds + self.start_seconds, 3))
            if start and is_in_range
            else None
        )

    @property
    def input_seconds(self) -> float:
        """The seconds that all of the input would last as it is read, from its packets."""
        fps = self.selection.fps
        return float(self._extent.frames / fps) if fps else self._extent.seconds

    @functools.cached_property
    def _extent(self) -> InputExtent:
        with self._reading():
            return self._reader.extent()

    def file_metadata(self, name: str, number: int = 0, above: str = "") -> FileMetadata:
        """Of one of ``files``. ``name`` is the input's, under its tree."""
        is_picture = bool(self.picture_frame_counts)
        return FileMetadata(
            name=f"{name}/{self.files[number].name}" if self.is_folder else name,
            modified=self.modified(number),
            tagged_time=self._reader.tagged_time(number),
            duration=0 if is_picture else self.input_seconds if self.rate_is_guess else self._extent.seconds,
            is_rate_a_guess=self.rate_is_guess and not self.selection.fps,
            rate=0 if is_picture else self._extent.frames / max(self._extent.seconds, 1e-9),
            first_timestamp=None if is_picture else self._extent.first_timestamp,
            jumped_seconds=0 if is_picture or self.selection.fps else self._extent.jumped_seconds,
            is_picture=is_picture,
            first_frame_hash=self.first_frame_hash,
            parent_folders=above,
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise unreadable_input_error(self.name, error) from error

    def _deep_range(self, given: tuple[float, float] | None) -> tuple[float, float]:
        low, high = given or self._reader.value_range()
        low, high = (low, high) if high > low else (min(low, 0.0), max(high, 65535.0))
        self.note(
            f"Samples are deeper than 8 bits; values {low:g} to {high:g} are mapped to 0 to 255, and any "
            "stray ones beyond are clipped. compress --range sets this.",
            LossKind.DEPTH,
        )
        return low, high

    def _conform(self, planes: Planes, index: int) -> Planes:
        pixels, chroma = planes[0], () if self.format.gray else planes[1:]
        if pixels.dtype.kind == "f" and np.isnan(pixels).any():
            self.note(f"{self.name} holds NaN, which is stored as black.", LossKind.DEPTH)
        if pixels.dtype != np.uint8:
            pixels = scale_to_uint8(pixels, *self._range or (0, 65535))
        planes = [pixels, *chroma]
        if pixels.shape[1::-1] == self.frame_size:
            planes = crop_planes(planes, self.region)
        elif self.read_options.on_size_change is SizeChangePolicy.SCALE:
            self._note_scaling(pixels.shape[1], pixels.shape[0], self.selection.start + index)
            planes = crop_planes(resize_planes(planes, *self.frame_size), self.region)
        if self.format.gray:
            return [np.ascontiguousarray(luma(planes, self._reader.colour))]
        return planes if chroma or pixels.ndim == 3 else [cv2.cvtColor(planes[0], cv2.COLOR_GRAY2RGB)]

    def _note_scaling(self, width: int, height: int, number: int) -> None:
        change = f"The picture size changes to {width}x{height}"
        if not any(text.startswith(change) for text in self.notes):
            first_size = "{}x{}".format(*self.frame_size)
            self.note(
                f"{change} at frame {number}; such frames are scaled to {first_size}. A new archive keeps "
                f"them at their own size, as does compress --start {number}.",
                LossKind.DETAIL,
            )


def _check(selection: Selection) -> None:
    if not isinstance(selection.start, Integral) or selection.start < 0:
        raise InputError(f"start is {selection.start!r}; pass a whole number, 0 or more.")
    if selection.frames is not None and (not isinstance(selection.frames, Integral) or selection.frames < 1):
        raise InputError(f"frames is {selection.frames!r}; pass a whole number, 1 or more.")
    check_rate(selection.fps)


def check_rate(fps: object) -> None:
    if fps is not None and not (isinstance(fps, Real) and 0.0001 <= float(fps) <= 1000):
        raise InputError(f"fps is {fps!r}; pass a number or a Fraction from 0.0001 to 1000.")
