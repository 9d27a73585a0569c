"""Any INPUT as a stream of 8-bit frames of one size."""

import logging
import os
from collections.abc import Iterator
from fractions import Fraction
from numbers import Integral, Real
from pathlib import Path

import cv2
import numpy as np

from ..base.clip import RGB, ClipFormat, Frame, Packet, Region, Selection
from ..base.errors import ChangedInputError, InputError
from ..base.planes import Planes, cropped, luma, resized
from ..base.times import LATEST, Recorded
from ..recorders.paths import time_in_path
from .depth import as_bytes
from .images import frames_among
from .inputs import open_reader
from .reader import Remark, Sink

log = logging.getLogger(__name__)


class Source:
    """The selected frames of an input, with times from 0. It can be read any number of times.

    ``tracks`` are those that are kept. ``recorded`` is when the first selected frame was taken.
    """

    def __init__(
        self,
        given: str | os.PathLike[str] | np.ndarray,
        selection: Selection,
        gray: bool = False,
        audio: bool = True,
        value_range: tuple[float, float] | None = None,
    ) -> None:
        if not isinstance(given, str | os.PathLike | np.ndarray):
            raise InputError(f"The input is a {type(given).__name__}; pass one path, or one array of frames.")
        _check(selection)
        self.name = "the array" if isinstance(given, np.ndarray) else os.fspath(given)
        self.selection = selection
        self.notes: list[str] = []
        try:
            self._reader = reader = open_reader(given)
            self._state = self._look()
            first = next(reader.read(selection.start, lambda text: None), None)
        except OSError as error:
            raise self._unreadable(error) from error
        if first is None:
            raise selection.past_the_end(self.name, sum(1 for _ in reader.read(0, lambda text: None)))
        self.frame_size = first.planes[0].shape[1], first.planes[0].shape[0]
        self.region = Region.checked(selection.roi, *self.frame_size)
        self._range = None if first.planes[0].dtype == np.uint8 else self._deep_range(value_range)
        tick, gray = selection.tick or reader.tick, gray or reader.gray
        colour = reader.colour._replace(matrix=RGB, limited=False) if gray else reader.colour
        self.format = ClipFormat(*self.region[2:], gray, tick, reader.aspect, self._range, colour)
        self.rate_is_guess = reader.rate_is_guess
        self._origin = first.time * reader.tick
        self._kept = [
            k for k, track in enumerate(reader.tracks) if not selection.fps and (audio or not track.is_sound)
        ]
        self._drops_tracks = bool(selection.fps) and any(
            audio or not track.is_sound for track in reader.tracks
        )
        self.tracks, self.title = [reader.tracks[k] for k in self._kept], reader.title
        self.recorded = self._recorded(selection.start * tick if selection.fps else self._origin)
        if reader.rate_is_guess and reader.files and not selection.fps:
            self.note(
                Remark(
                    f"The frame rate of {self.name} is a guess ({float(1 / tick):g} a second); --fps sets it."
                )
            )

    @property
    def files(self) -> list[Path]:
        return self._reader.files

    @property
    def input_bytes(self) -> int:
        return self._reader.size()

    def checksum(self) -> int:
        try:
            return self._reader.checksum()
        except OSError as error:
            raise self._unreadable(error) from error

    @property
    def count_hint(self) -> int | None:
        """About how many frames there are, for progress bars only."""
        hint, wanted = self._reader.count_hint, self.selection.frames
        return wanted if hint is None else min(max(hint - self.selection.start, 1), wanted or hint)

    def note(self, text: str) -> None:
        """Tell the user, once."""
        if text not in self.notes:
            self.notes.append(text)
            log.warning(text)

    def __iter__(self) -> Iterator[Frame]:
        return self.read()

    def read(self, sink: Sink | None = None) -> Iterator[Frame]:
        """The frames. The packets of ``tracks`` that go with them go to ``sink``, at about their times."""
        selection, tick, end = self.selection, self._reader.tick, float("inf")
        if sink and self._drops_tracks:
            self.note("With --fps, sound and subtitles would be out of step, and are not kept.")
        held: list[Packet] = []
        frames, origin = (
            self._reader.read(selection.start, self.note, held.append if sink and self.tracks else None),
            round(self._origin / tick),
        )
        try:
            for index, (planes, time, duration) in enumerate(frames):
                if index == selection.frames:
                    end = float((time - origin) * tick)
                    # The last of the sound may lie a little further on in the file.
                    for later in frames if sink and self.tracks else ():
                        if (later.time - origin) * tick >= end + 1:
                            break
                    break
                held[:] = self._passed_on(held, sink, float((time - origin) * tick))
                timing = (index, 1) if selection.fps else (time - origin, duration)
                yield Frame(self._conform(planes, index), *timing)
            self._passed_on(held, sink, end)
        except OSError as error:
            raise self._unreadable(error) from error

    def _passed_on(self, packets: list[Packet], sink: Sink | None, end: float) -> list[Packet]:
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
                and (not self.selection.start or time + packet.duration > 0)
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

    def _look(self) -> list[tuple[Path, int, int]]:
        files = (
            frames_among(Path(self.name).iterdir())[0]
            if os.path.isdir(self.name) and self.files
            else self.files
        )
        return [
            (path, facts.st_size, facts.st_mtime_ns)
            for path, facts in zip(files, map(os.stat, files), strict=True)
        ]

    def _recorded(self, skipped: Fraction) -> Recorded | None:
        if not self.files:
            return None
        seconds, source, modified = self._reader.tagged_time, "tags", self._state[0][2] / 1e9
        if seconds is None:
            found = time_in_path(Path(os.path.abspath(self.files[0])))
            # A date alone says less than a modification time on that very day.
            is_better = found and (found[1] or not 0 <= modified - found[0] < 86400)
            seconds, source = (found[0], "path") if found and is_better else (modified, "modification time")
        return Recorded(round(seconds + skipped, 3), source) if 0 <= seconds + skipped < LATEST else None

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot read {self.name}: {error.strerror or error}. Check its disk and its permissions."
        )

    def _deep_range(self, given: tuple[float, float] | None) -> tuple[float, float]:
        low, high = given or self._reader.value_range()
        low, high = (low, high) if high > low else (min(low, 0.0), max(high, 65535.0))
        self.note(
            f"Samples are deeper than 8 bits; values {low:g} to {high:g} are mapped to 0 to 255, and any "
            "stray ones beyond are clipped. compress --range sets this."
        )
        return low, high

    def _conform(self, planes: Planes, index: int) -> Planes:
        pixels, chroma = planes[0], () if self.format.gray else planes[1:]
        if pixels.dtype.kind == "f" and np.isnan(pixels).any():
            self.note(f"{self.name} holds NaN, which is stored as black.")
        if pixels.dtype != np.uint8:
            pixels = as_bytes(pixels, *self._range or (0, 65535))
        planes = [pixels, *chroma]
        if pixels.shape[1::-1] != self.frame_size:
            change = "The picture size changes to {}x{}".format(*pixels.shape[1::-1])
            if not any(text.startswith(change) for text in self.notes):
                at, scaled = (
                    self.selection.start + index,
                    "such frames are scaled to {}x{}".format(*self.frame_size),
                )
                self.note(f"{change} at frame {at}; {scaled}. --start {at} reads them at their own size.")
            planes = resized(planes, *self.frame_size)
        planes = cropped(planes, self.region)
        if self.format.gray:
            return [np.ascontiguousarray(luma(planes, self._reader.colour))]
        return planes if chroma or pixels.ndim == 3 else [cv2.cvtColor(planes[0], cv2.COLOR_GRAY2RGB)]


def _check(selection: Selection) -> None:
    if not isinstance(selection.start, Integral) or selection.start < 0:
        raise InputError(f"start is {selection.start!r}; pass a whole number, 0 or more.")
    if selection.frames is not None and (not isinstance(selection.frames, Integral) or selection.frames < 1):
        raise InputError(f"frames is {selection.frames!r}; pass a whole number, 1 or more.")
    fps: object = selection.fps
    if fps is not None and not (isinstance(fps, Real) and 0.0001 <= float(fps) <= 1000):
        raise InputError(f"fps is {fps!r}; pass a number or a Fraction from 0.0001 to 1000.")
