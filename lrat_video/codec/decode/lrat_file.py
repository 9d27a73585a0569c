"""``open_lrat``: a .lrat file as a sequence of frames."""

import bisect
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, Self

import numpy as np

from ...base.clip import Region
from ...base.errors import DamagedFileError
from ...base.files import as_path
from ...base.workers import Workers
from ..container.header import ChunkEntry
from ..container.reader import Container
from .player import DecoderCache, Player, play


class LratFile:
    """Indexed like a uint8 array of shape (T, H, W) or (T, H, W, 3) RGB, with numbers and slices.

    Only the chunks, blocks and tiles that an index touches are decoded.

    Attributes:
        frames, width, height: The clip's size.
        gray: True if the frames have no colour axis.
        duration: In seconds.
        pixel_aspect: A pixel's width over its height.
        format_version: The file's.
    """

    def __init__(self, path: str | os.PathLike[str], jobs: int | None = None) -> None:
        self._container, self._jobs = Container(as_path("path", path).absolute()), jobs
        clip, totals = self._container.header.clip, self._container.totals
        self.frames: int = totals.frames
        self.width: int = clip.width
        self.height: int = clip.height
        self.gray: bool = clip.gray
        self.duration: float = float(totals.end_time * clip.tick)
        self.pixel_aspect: Fraction = clip.aspect
        self.format_version: int = self._container.header.version
        self._last: tuple[ChunkEntry, Region, list[np.ndarray] | None] | None = None
        self._memory = DecoderCache()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.frames, self.height, self.width, *(() if self.gray else (3,)))

    @property
    def times(self) -> np.ndarray:
        """Each frame's time in seconds. Reads the whole file, but decodes nothing."""
        return np.concatenate([self._times(entry) for entry in self._container.entries])

    def frame_at(self, seconds: float) -> int:
        """The number of the frame on show at this time; outside the clip, its first or last."""
        entries, tick = self._container.entries, self._container.header.clip.tick
        entry = entries[max(bisect.bisect_right(entries, seconds, key=lambda e: float(e.time * tick)) - 1, 0)]
        return entry.first_frame + max(int(np.searchsorted(self._times(entry), seconds, "right")) - 1, 0)

    def _times(self, entry: ChunkEntry) -> np.ndarray:
        try:
            ticks = self._container.read_chunk(entry).timing[:, 0].tolist()
        except DamagedFileError as error:
            raise self._container.damage_error(str(error), entry.span) from error
        return np.array([float(time * self._container.header.clip.tick) for time in ticks])

    def __len__(self) -> int:
        return self.frames

    def __getitem__(self, key: Any) -> np.ndarray:
        keys = _one_for_each_axis(key, len(self.shape))
        for axis, (length, item) in enumerate(zip(self.shape, keys, strict=True)):
            if isinstance(item, int) and not -length <= item < length:
                raise IndexError(f"Index {item} is outside axis {axis}, whose length is {length}.")
        picks = [range(length)[key] for length, key in zip(self.shape, keys, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        if all(spans):
            times, rows, columns = (span if span.step > 0 else span[::-1] for span in spans[:3])
            region = Region(columns[0], rows[0], columns[-1] - columns[0] + 1, rows[-1] - rows[0] + 1)
            steps = [1 if spans[0].step > 0 else -1, spans[1].step, spans[2].step]
            out = self._read(times, region)[tuple(slice(None, None, step) for step in steps)]
            out = out if self.gray or spans[3] == range(3) else out[..., spans[3]]
        else:
            out = np.empty([len(span) for span in spans], np.uint8)
        return out[tuple(slice(None) if isinstance(pick, range) else 0 for pick in picks)]

    def _read(self, times: range, region: Region) -> np.ndarray:
        """A second read in a row from one chunk decodes all of it, so that stepping through is quick."""
        entries, last = self._container.entries, self._last
        entry = entries[bisect.bisect_right(entries, times[0], key=lambda e: e.first_frame) - 1]
        self._last = entry, region, None
        with self._player() as player:
            if last is None or last[:2] != (entry, region) or times[-1] not in entry.span:
                return player.read_array(times, region)
            planes = last[2] or next(player.decode_chunks(entry.span, region))[0]
            self._last = entry, region, planes
            own = slice(times[0] - entry.first_frame, times[-1] + 1 - entry.first_frame, times.step)
            return player.to_pixel_array([plane[own] for plane in planes], region)

    @contextmanager
    def _player(self) -> Iterator[Player]:
        with Workers(self._jobs) as workers:
            yield Player(self._container, workers, memory=self._memory)

    def __iter__(self) -> Iterator[np.ndarray]:
        for frame in play(
            self._container, range(self.frames), Region(0, 0, self.width, self.height), self._jobs
        ):
            yield frame.pixels

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def close(self) -> None:
        """Free the decoded frames kept for stepping. No file is held open between reads."""
        self._last, self._memory = None, DecoderCache()

    def __getstate__(self) -> dict[str, Any]:
        """A copy, as for another process, leaves the decoded frames behind."""
        return self.__dict__ | {"_last": None, "_memory": DecoderCache()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<LratFile {str(self._container.path)!r}, shape {self.shape}>"


def _one_for_each_axis(key: Any, axes: int) -> list[int | slice]:
    keys = list(key) if isinstance(key, tuple) else [key]
    at = next((i for i, item in enumerate(keys) if item is Ellipsis), len(keys))
    before, after = keys[:at], keys[at + 1 :]
    if len(before) + len(after) > axes:
        raise IndexError(f"Too many indices for {axes} axes.")
    keys = [*before, *[slice(None)] * (axes - len(before) - len(after)), *after]
    try:
        return [item if isinstance(item, slice) else operator.index(item) for item in keys]
    except TypeError:
        raise TypeError("Index a .lrat file with whole numbers and slices, one for each axis.") from None


def open_lrat(path: str | os.PathLike[str], *, jobs: int | None = None) -> LratFile:
    """Open a .lrat file, reading only its header and index. ``jobs`` threads decode; by default, all cores.

    Damage raises DamagedFileError, here or when the frames it touches are read.
    """
    return LratFile(path, jobs)
