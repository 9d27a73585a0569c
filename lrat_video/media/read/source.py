"""Read a video, pictures or an array as a stream of 8-bit frames, by default all of one size.

The commands read such inputs through a ``Source``; a .lrat file is not read here. It opens a ``FrameReader``
(see ``inputs.py``), applies the user's ``Selection`` of frames, region and rate, and gathers *notes*:
warnings for the user. Those that tell of a loss are also *shortfalls*, which stand in the way of deleting the
original. It also answers what is known of the input's files: their hash, their camera and start time, and
their *extras*, the bytes that are neither pictures nor tracks.

*Tracks* are sound and subtitles. A *tick* is a clip's or a track's unit of time, in seconds.
"""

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
from .images import ImageReader
from .inputs import ClipInput, PictureSequence, open_reader
from .reader import InputExtent, PacketSink, ignore_note, scale_to_uint8
from .tree import split_frames_and_auxiliaries

log = logging.getLogger(__name__)

# Seconds that are read past the end of a selection, since the last of its sound may lie further on.
_SOUND_LOOKAHEAD = 1


class _InputFileStat(NamedTuple):
    """What shows whether an input file has changed. ``modified`` is in nanoseconds since 1970."""

    path: Path
    size: int
    modified: int


class SizeChangePolicy(Enum):
    """What becomes of a video's frames whose size is not that of the first selected one.

    Among picture files, such a frame is always an error.
    """

    # They are scaled to that size.
    SCALE = auto()
    # They are left out, so that the archive can store them in a file of their own.
    SKIP = auto()
    # They are given at their own size, and not cropped.
    KEEP = auto()


class ReadOptions(NamedTuple):
    """How an input is read when it is compressed or shrunk, or verified against what was stored.

    Attributes:
        include_hidden: Also take the frames that an MP4's edit list hides.
        fallback_fps: The frame rate for an input that states none.
        is_quiet: Notes are gathered, but not logged.
        rules: How its camera and start time are told from its name.
        link: How it is tied to the recorder's other files of the same stream.
        on_size_change: What becomes of frames of another size than the first.
    """

    include_hidden: bool = False
    fallback_fps: Fraction | float | None = None
    is_quiet: bool = False
    rules: NamingRules = NamingRules()
    link: StreamLink = StreamLink()
    on_size_change: SizeChangePolicy = SizeChangePolicy.SCALE


class Source:
    """The selected frames of an input, with times from 0. It can be read any number of times.

    ``gray`` drops colour, and ``audio=False`` drops sound. ``value_range`` gives the values that become 0 and
    255 in a *deep* input: pictures, an array or a grey video whose samples are not uint8. Colour video is
    rounded to 8 bits instead. Passing any ``read_options``, even the defaults, also has a video searched for
    sound and colour that start late.

    Making a source decodes the input at least up to its first selected frame. It decodes all of a deep input
    if no ``value_range`` is given, and all of a clip of grey pictures. A video that starts grey, and is
    searched for colour, is decoded up to its first frame in colour, or else to its end.

    Attributes:
        name: The input's path, for messages.
        selection: The selection, with the fallback frame rate filled in if that applies.
        frame_size: The (width, height) of the first selected frame, before it is cropped.
        region: The part of each frame that is given.
        format: The size, colour and tick of the frames that are given.
        tracks: The tracks that are given. There are none if the selection sets the frame rate.
        orientation: How a video's frames were turned upright.
        rate_is_guess: The input states no frame rate.
        start_seconds: The seconds from the input's first frame to the first selected one.
        first_frame_hash: A hash of that frame, or "" if it is blank or comes from a picture file.
        notes: The warnings so far.
        shortfalls: Those of the notes that tell of a loss.
        read_options: How the input is read.
        has_skipped_frames: Some of the selected frames were left out, as far as it has been read.
    """

    # Seconds of sound that are given before and after a selection. A subclass may set this.
    _sound_margin = 0.0

    def __init__(
        self,
        clip_input: ClipInput,
        selection: Selection,
        gray: bool = False,
        audio: bool = True,
        value_range: tuple[float, float] | None = None,
        read_options: ReadOptions | None = None,
    ) -> None:
        if not isinstance(clip_input, str | os.PathLike | np.ndarray):
            raise InputError(
                f"The input is a {type(clip_input).__name__}; pass one path, or one array of frames."
            )
        _check_selection(selection)
        self.name = "the array" if isinstance(clip_input, np.ndarray) else os.fspath(clip_input)
        self.notes: list[str] = []
        self.shortfalls: list[Shortfall] = []
        self.read_options = read_options or ReadOptions()
        self.has_skipped_frames = False
        # How many frames the input decodes to. It is known once a reading has reached the end.
        self._decoded_count: int | None = None
        may_be_folder = not isinstance(clip_input, np.ndarray | PictureSequence)
        self._is_all_of_a_folder = may_be_folder and os.path.isdir(self.name)

        with self._explaining_read_errors():
            reader = open_reader(
                clip_input,
                scan_all=read_options is not None,
                include_hidden=self.read_options.include_hidden,
                link=self.read_options.link,
            )
            self._reader = reader
            self._file_stats = self._stat_files()
            first = next(reader.read(selection.start, ignore_note), None)
        if first is None:
            raise selection.past_end_error(self.name, sum(1 for _ in reader.read(start=0, note=ignore_note)))
        if reader.rate_is_guess and not selection.fps:
            selection = selection._replace(fps=self.read_options.fallback_fps)
        self.selection = selection

        pixels = first.planes[0]
        is_distinctive = not self.picture_frame_counts and pixels.min() != pixels.max()
        self.first_frame_hash = xxhash.xxh3_64_hexdigest(pixels.tobytes()) if is_distinctive else ""
        self.frame_size = pixels.shape[1], pixels.shape[0]
        self.region = Region.checked(selection.roi, *self.frame_size)
        self._value_range = None if pixels.dtype == np.uint8 else self._choose_value_range(value_range)
        self.format = self._clip_format(gray or reader.gray)
        self.rate_is_guess = reader.rate_is_guess
        # The first selected frame's time on the reader's clock, in seconds.
        self._origin = first.time * reader.tick
        self.start_seconds = selection.start * self.format.tick if selection.fps else self._origin

        wanted_tracks = [number for number, track in enumerate(reader.tracks) if audio or not track.is_sound]
        self._given_track_numbers = [] if selection.fps else wanted_tracks
        self._fps_drops_tracks = bool(selection.fps and wanted_tracks)
        self.tracks = [reader.tracks[number] for number in self._given_track_numbers]
        self.title = reader.title
        self.orientation = reader.orientation

        if reader.rate_is_guess and reader.files and not selection.fps and not self.is_one_picture:
            rate = float(1 / self.format.tick)
            self.note(f"The frame rate of {self.name} is a guess ({rate:g} a second); --fps sets it.")

    def _choose_value_range(self, requested: tuple[float, float] | None) -> tuple[float, float]:
        """Return the values of a deep input that become 0 and 255, and note the loss."""
        low, high = requested or self._reader.value_range()
        if not high > low:  # The input has only one value, so take at least the range of 16 bits.
            low = min(low, 0.0)
            high = max(high, 65535.0)
        self.note(
            f"Samples are deeper than 8 bits; values {low:g} to {high:g} are mapped to 0 to 255, and any "
            "stray ones beyond are clipped. compress --range sets this.",
            LossKind.DEPTH,
        )
        return low, high

    def _clip_format(self, gray: bool) -> ClipFormat:
        reader = self._reader
        return ClipFormat(
            width=self.region.width,
            height=self.region.height,
            gray=gray,
            tick=self.selection.tick or reader.tick,
            aspect=reader.aspect,
            value_range=self._value_range,
            colour=reader.colour._replace(matrix=RGB, limited=False) if gray else reader.colour,
            # A crop that starts on an odd row swaps the two fields.
            field_order=PROGRESSIVE if self.region.y % 2 else reader.field_order,
        )

    # Reading the frames.

    def __iter__(self) -> Iterator[Frame]:
        return self.read()

    def read(self, sink: PacketSink | None = None) -> Iterator[Frame]:
        """Yield the frames. The packets of ``tracks`` that go with them go to ``sink``, at about their times.

        A frame has ``coded``, the camera's packets for it, only if decoding those gives that very picture.
        So it has none if it is cropped, scaled or turned grey, or if a frame was skipped since its keyframe.
        """
        selection = self.selection
        tick = self._reader.tick
        end_seconds = float("inf")
        if sink and self._fps_drops_tracks:
            self.note(
                "With --fps, sound and subtitles would be out of step, and are not kept.", LossKind.SOUND
            )
        pending: list[TrackPacket] = []
        index = -1
        follows_a_skip = False
        wants_packets = bool(sink and self.tracks)
        frames = self._reader.read(selection.start, self.note, pending.append if wants_packets else None)
        origin = round(self._origin / tick)

        with self._explaining_read_errors():
            for index, (planes, time, duration, coded) in enumerate(frames):
                if index == selection.frames:  # This is the first frame after the selection.
                    end_seconds = float((time - origin) * tick) + self._sound_margin
                    if wants_packets:  # Reading on adds the last of the sound to ``pending``.
                        for later_frame in frames:
                            if (later_frame.time - origin) * tick >= end_seconds + _SOUND_LOOKAHEAD:
                                break
                    break
                pending[:] = self._deliver_packets(pending, sink, float((time - origin) * tick))
                if not self._includes_frame(planes, selection.start + index):
                    self.has_skipped_frames = True
                    follows_a_skip = True
                    continue

                # The packets of a frame are of use only with all those since its keyframe.
                if coded and coded.start:
                    follows_a_skip = False
                timing = (index, 1) if selection.fps else (time - origin, duration)
                conformed = self._conform(planes, index)
                is_as_decoded = len(conformed) == len(planes) and conformed[0].shape == planes[0].shape
                is_uncropped = (self.region.width, self.region.height) == self.frame_size
                keeps_packets = is_as_decoded and is_uncropped and not follows_a_skip
                yield Frame(conformed, *timing, coded if keeps_packets else None)
            else:
                self._decoded_count = selection.start + index + 1
            self._deliver_packets(pending, sink, end_seconds)

    def close_jumps(self) -> None:
        """In later readings, take out the gaps where the input's timestamps jump far forward."""
        self._reader.close_jumps()

    def _includes_frame(self, planes: Planes, number: int) -> bool:
        """Whether a selected frame is given, and not skipped. ``number`` counts from the input's first."""
        return (
            self.read_options.on_size_change is not SizeChangePolicy.SKIP
            or planes[0].shape[1::-1] == self.frame_size
        )

    def _deliver_packets(
        self, packets: list[TrackPacket], sink: PacketSink | None, end_seconds: float
    ) -> list[TrackPacket]:
        """Give the sink the packets that start before ``end_seconds``, and return the later ones.

        Those delivered are renumbered as in ``tracks``, and timed from the first selected frame. Packets of
        other tracks are dropped. If the selection does not start at frame 0, so are those that end
        ``_sound_margin`` seconds or more before its first frame.
        """
        later = []
        for packet in packets:
            tick = self._reader.tracks[packet.track].tick
            time = packet.time - round(self._origin / tick)
            if time * tick >= end_seconds:
                later.append(packet)
            elif (
                sink
                and packet.track in self._given_track_numbers
                and (not self.selection.start or (time + packet.duration) * tick > -self._sound_margin)
            ):
                sink(packet._replace(track=self._given_track_numbers.index(packet.track), time=time))
        return later

    def _conform(self, planes: Planes, index: int) -> Planes:
        """Bring a frame to the clip's depth, size, region and colour. ``index`` counts selected frames."""
        pixels = planes[0]
        chroma = () if self.format.gray else planes[1:]
        if pixels.dtype.kind == "f" and np.isnan(pixels).any():
            self.note(f"{self.name} holds NaN, which is stored as black.", LossKind.DEPTH)
        if pixels.dtype != np.uint8:
            pixels = scale_to_uint8(pixels, *(self._value_range or (0, 65535)))

        planes = [pixels, *chroma]
        if pixels.shape[1::-1] == self.frame_size:
            planes = crop_planes(planes, self.region)
        elif self.read_options.on_size_change is SizeChangePolicy.SCALE:
            self._note_scaling(pixels.shape[1], pixels.shape[0], self.selection.start + index)
            planes = crop_planes(resize_planes(planes, *self.frame_size), self.region)

        if self.format.gray:
            return [np.ascontiguousarray(luma(planes, self._reader.colour))]
        return planes if chroma or pixels.ndim == 3 else [cv2.cvtColor(planes[0], cv2.COLOR_GRAY2RGB)]

    @contextmanager
    def _explaining_read_errors(self) -> Iterator[None]:
        """Turn an OSError into an error for the user that names the input."""
        try:
            yield
        except OSError as error:
            raise unreadable_input_error(self.name, error) from error

    # What reading has shown.

    def note(self, text: str, loss: LossKind | None = None) -> None:
        """Warn the user, once. With ``loss``, also record a shortfall."""
        if loss and Shortfall(text, loss) not in self.shortfalls:
            self.shortfalls.append(Shortfall(text, loss))
        if text not in self.notes:
            self.notes.append(text)
            if not self.read_options.is_quiet:
                log.warning(text)

    def _note_scaling(self, width: int, height: int, number: int) -> None:
        """Note that frames of this size are scaled, but only at the first of them."""
        change = f"The picture size changes to {width}x{height}"
        if not any(text.startswith(change) for text in self.notes):
            first_size = "{}x{}".format(*self.frame_size)
            self.note(
                f"{change} at frame {number}; such frames are scaled to {first_size}. A new archive keeps "
                f"them at their own size, as does compress --start {number}.",
                LossKind.DETAIL,
            )

    @property
    def is_damaged(self) -> bool:
        """Whether the input is damaged, as far as it has been read."""
        return any(shortfall.kind is LossKind.DAMAGE for shortfall in self.shortfalls)

    @property
    def damaged_frames(self) -> Collection[int]:
        """The frames so far that are damaged or may be predicted from damage, counted from frame 0."""
        return self._reader.damaged_frames

    @property
    def packet_digests(self) -> Sequence[int]:
        """For each video packet that has been read, a hash of it and all before it."""
        return self._reader.packet_digests

    # The input's files.

    @property
    def files(self) -> list[Path]:
        """The files that are read: one video or .npy, or some pictures. An array in memory has none."""
        return self._reader.files

    @property
    def input_bytes(self) -> int:
        """The size of all of the input, whatever is selected."""
        return self._reader.size()

    @functools.cached_property
    def content(self) -> ContentHash:
        """The hash of all of the input's bytes."""
        with self._explaining_read_errors():
            return self._reader.content()

    @property
    def picture_frame_counts(self) -> list[int]:
        """How many frames each of ``files`` has, if they are pictures. Otherwise it is empty."""
        return self._reader.frame_counts if isinstance(self._reader, ImageReader) else []

    @property
    def is_folder(self) -> bool:
        """Whether the input is a folder, a glob, or some of a folder's pictures."""
        return bool(self.files) and self.files != [Path(self.name)]

    @property
    def is_one_picture(self) -> bool:
        """Whether the input is a single still picture."""
        return self.picture_frame_counts == [1]

    def modified(self, number: int) -> float:
        """Return the modification time that ``files[number]`` had when opened, in seconds since 1970."""
        return self._file_stats[number].modified / 1e9

    def extras(self, number: int = 0) -> list[ExtraData]:
        """Return what ``files[number]`` has beside its frames and tracks, and note what cannot be stored.

        It reads the file again. If the frames were read to the end first, it also notes a loss if progressive
        H.264 or HEVC has more pictures than were decoded. Damage and unreadable bytes are not noted again for
        an input that is already known to be damaged.
        """
        from ..survey.files import survey_file

        with self._explaining_read_errors():
            findings = survey_file(self._reader, self.files[number], self._decoded_count)
        already_explained = (LossKind.DAMAGE, LossKind.UNREAD) if self.is_damaged else ()
        for text, kind in findings.shortfalls:
            if kind not in already_explained:
                self.note(text, kind)
        return findings.extras

    def check_unchanged(self) -> None:
        """Raise ChangedInputError if the files, their sizes or their times have changed since opening."""
        try:
            is_same = self._stat_files() == self._file_stats
        except OSError:
            is_same = False
        if not is_same:
            raise ChangedInputError(
                f"{self.name} changed while it was read; try again when it is finished, or add --older-than."
            )

    def _stat_files(self) -> list[_InputFileStat]:
        """Return the files' present sizes and times. A folder is listed anew, so that new frames show."""
        files = self.files
        if self._is_all_of_a_folder:
            files, _ = split_frames_and_auxiliaries(Path(self.name).iterdir())
        return [
            _InputFileStat(path, status.st_size, status.st_mtime_ns)
            for path, status in zip(files, map(os.stat, files), strict=True)
        ]

    # The input's length, camera and time.

    @property
    def count_hint(self) -> int | None:
        """About how many frames are selected, for progress bars only."""
        hint = self._reader.count_hint
        wanted = self.selection.frames
        return wanted if hint is None else min(max(hint - self.selection.start, 1), wanted or hint)

    @property
    def input_seconds(self) -> float:
        """The seconds that all of the input lasts, by its packets, at the selection's rate if it has one."""
        fps = self.selection.fps
        return float(self._extent.frames / fps) if fps else self._extent.seconds

    @functools.cached_property
    def _extent(self) -> InputExtent:
        with self._explaining_read_errors():
            return self._reader.extent()

    @functools.cached_property
    def attribution(self) -> Attribution:
        """The input's camera and start time, judged from this input alone.

        A caller that has judged them from the whole tree of recordings assigns its own result to this.
        """
        if not self.files:
            return Attribution("", None, self.read_options.rules.effective_zone)
        path = Path(os.path.abspath(self.files[0].parent if self.is_folder else self.files[0]))
        return attribute_single_file(
            self.file_metadata(path.name, parent_folders=folders_above(path, path.name)),
            self.read_options.rules,
        )

    @property
    def recorded(self) -> StartTime | None:
        """When the first selected frame was taken, to the millisecond, if that is known."""
        start = self.attribution.start
        if start and start.seconds + self.start_seconds < MAX_EPOCH_SECONDS:
            return start._replace(seconds=round(start.seconds + self.start_seconds, 3))
        return None

    def file_metadata(self, name: str, number: int = 0, parent_folders: str = "") -> FileMetadata:
        """Return the facts about ``files[number]`` from which its camera and start time are worked out.

        ``name`` is the input's path relative to the root of its tree of recordings, and ``parent_folders`` is
        the part of its absolute path that comes before that.
        """
        is_picture = bool(self.picture_frame_counts)
        return FileMetadata(
            name=f"{name}/{self.files[number].name}" if self.is_folder else name,
            modified=self.modified(number),
            tagged_time=self._reader.tagged_time(number),
            duration=0 if is_picture else self._recorded_seconds,
            is_rate_a_guess=self.rate_is_guess and not self.selection.fps,
            rate=0 if is_picture else self._extent.frames / max(self._extent.seconds, 1e-9),
            first_timestamp=None if is_picture else self._extent.first_timestamp,
            jumped_seconds=0 if is_picture or self.selection.fps else self._extent.jumped_seconds,
            is_picture=is_picture,
            first_frame_hash=self.first_frame_hash,
            parent_folders=parent_folders,
        )

    @property
    def _recorded_seconds(self) -> float:
        """How long the recording took. The selection's rate counts only if the input states none."""
        return self.input_seconds if self.rate_is_guess else self._extent.seconds


def _check_selection(selection: Selection) -> None:
    """Raise InputError unless the first frame, the frame count and the rate are usable numbers."""
    if not isinstance(selection.start, Integral) or selection.start < 0:
        raise InputError(f"start is {selection.start!r}; pass a whole number, 0 or more.")
    if selection.frames is not None and (not isinstance(selection.frames, Integral) or selection.frames < 1):
        raise InputError(f"frames is {selection.frames!r}; pass a whole number, 1 or more.")
    check_rate(selection.fps)


def check_rate(fps: object) -> None:
    """Raise InputError unless ``fps`` is None or a usable frame rate."""
    if fps is not None and not (isinstance(fps, Real) and 0.0001 <= float(fps) <= 1000):
        raise InputError(f"fps is {fps!r}; pass a number or a Fraction from 0.0001 to 1000.")
