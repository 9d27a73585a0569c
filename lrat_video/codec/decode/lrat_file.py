"""``open_lrat``, the public way to read a .lrat file as an array of frames that decodes on demand.

This module turns NumPy-style indices into a range of frames and a region. ``player.py`` decodes those.
"""

import bisect
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from ...base.clip import Region
from ...base.files import as_path
from ...base.workers import Workers
from ..container.header import ChunkEntry
from ..container.reader import Container
from ..format.grids import split_into_batches
from .player import DecoderCache, Player, play


class _LastRead(NamedTuple):
    """The batch of frames in which the last read started, its region, and its planes if they are cached."""

    batch: range
    region: Region
    planes: list[np.ndarray] | None


class LratFile:
    """An open .lrat file, indexed with numbers and slices like a uint8 array of frames.

    Its shape is (T, H, W) if it is grey, and (T, H, W, 3) for RGB. The file stores its frames in runs, called
    chunks. An index decodes the chunks that it touches, and of those only the 256x256 blocks that its region
    needs. A chunk that holds the camera's own packets is decoded at full size, and may need the packets of
    earlier chunks to be decoded first.

    Attributes:
        frames, width, height: The clip's size.
        gray: True if the frames have no colour axis.
        duration: The clip's length in seconds.
        pixel_aspect: A pixel's width over its height.
        format_version: The version of the format that the file was written in.
    """

    def __init__(self, path: str | os.PathLike[str], jobs: int | None = None) -> None:
        self._container = Container(as_path("path", path).absolute())
        self._jobs = jobs
        clip = self._container.header.clip
        totals = self._container.totals
        self.frames: int = totals.frames
        self.width: int = clip.width
        self.height: int = clip.height
        self.gray: bool = clip.gray
        self.duration: float = float(totals.end_time * clip.tick)
        self.pixel_aspect: Fraction = clip.aspect
        self.format_version: int = self._container.header.version
        self._last_read: _LastRead | None = None
        self._cache = DecoderCache()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of all frames."""
        if self.gray:
            return self.frames, self.height, self.width
        return self.frames, self.height, self.width, 3

    @property
    def times(self) -> np.ndarray:
        """Each frame's time in seconds. Reads every chunk, but decodes nothing."""
        return np.concatenate([self._chunk_times(entry) for entry in self._container.entries])

    def frame_at(self, seconds: float) -> int:
        """Return the number of the frame on show at this time; outside the clip, its first or last."""
        entries = self._container.entries
        tick = self._container.header.clip.tick
        started_chunks = bisect.bisect_right(entries, seconds, key=lambda entry: float(entry.time * tick))
        entry = entries[max(started_chunks - 1, 0)]
        started_frames = int(np.searchsorted(self._chunk_times(entry), seconds, "right"))
        return entry.first_frame + max(started_frames - 1, 0)

    def _chunk_times(self, entry: ChunkEntry) -> np.ndarray:
        """Return the time in seconds of each frame of a chunk."""
        with self._container.naming_damage(entry.span):
            ticks = self._container.read_chunk(entry).timing.times.tolist()
        return np.array([float(time * self._container.header.clip.tick) for time in ticks])

    def __len__(self) -> int:
        return self.frames

    def __getitem__(self, key: Any) -> np.ndarray:
        indices = _index_for_each_axis(key, len(self.shape))
        for axis, (length, index) in enumerate(zip(self.shape, indices, strict=True)):
            if isinstance(index, int) and not -length <= index < length:
                raise IndexError(f"Index {index} is outside axis {axis}, whose length is {length}.")

        # A number is read as a range of one item, and its axis is dropped at the end.
        picks = [range(length)[index] for length, index in zip(self.shape, indices, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        out = self._read_spans(spans) if all(spans) else np.empty([len(span) for span in spans], np.uint8)
        return out[tuple(slice(None) if isinstance(pick, range) else 0 for pick in picks)]

    def _read_spans(self, spans: list[range]) -> np.ndarray:
        """Return the samples at a range of each axis. No range is empty, and any may run backward."""
        frames, rows, columns = (span if span.step > 0 else span[::-1] for span in spans[:3])
        region = Region(columns[0], rows[0], columns[-1] - columns[0] + 1, rows[-1] - rows[0] + 1)
        # Only the wanted frames come back, in rising order, but with every pixel of the region.
        frame_direction = 1 if spans[0].step > 0 else -1
        out = self._read(frames, region)[::frame_direction, :: spans[1].step, :: spans[2].step]
        if self.gray or spans[3] == range(3):
            return out
        return out[..., spans[3]]

    def _read(self, frames: range, region: Region) -> np.ndarray:
        """Return a region of a rising range of frames.

        If two reads in a row ask for the same region of the same batch of a chunk, the second decodes that
        region in all the batch's frames and caches it. So stepping through frames one by one is quick.
        """
        entries = self._container.entries
        last = self._last_read
        entry = entries[bisect.bisect_right(entries, frames[0], key=lambda entry: entry.first_frame) - 1]
        batches = split_into_batches(entry.span, self._container.header.clip)
        batch = next(batch for batch in batches if frames[0] in batch)
        self._last_read = _LastRead(batch, region, None)
        with self._player() as player:
            if last is None or (last.batch, last.region) != (batch, region) or frames[-1] not in batch:
                return player.read_array(frames, region)
            planes = last.planes or next(player.decode_chunks(batch, region)).planes
            self._last_read = _LastRead(batch, region, planes)
            in_batch = slice(frames[0] - batch.start, frames[-1] + 1 - batch.start, frames.step)
            return player.to_pixel_array([plane[in_batch] for plane in planes], region)

    @contextmanager
    def _player(self) -> Iterator[Player]:
        """Give a player for one read. Its threads end with the read, but its cache is kept."""
        with Workers(self._jobs) as workers:
            yield Player(self._container, workers, cache=self._cache)

    def __iter__(self) -> Iterator[np.ndarray]:
        for frame in play(
            self._container, range(self.frames), Region(0, 0, self.width, self.height), self._jobs
        ):
            yield frame.pixels

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def close(self) -> None:
        """Free the cached frames and decoders. No file is held open between reads."""
        self._last_read = None
        self._cache = DecoderCache()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a copy, as for another process. It leaves the decoded frames behind."""
        return self.__dict__ | {"_last_read": None, "_cache": DecoderCache()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<LratFile {str(self._container.path)!r}, shape {self.shape}>"


def _index_for_each_axis(key: Any, axes: int) -> list[int | slice]:
    """Return a number or a slice for each axis. Full slices stand for an ellipsis or for missing axes."""
    indices = list(key) if isinstance(key, tuple) else [key]
    ellipsis_at = next((i for i, index in enumerate(indices) if index is Ellipsis), len(indices))
    before = indices[:ellipsis_at]
    after = indices[ellipsis_at + 1 :]
    if len(before) + len(after) > axes:
        raise IndexError(f"Too many indices for {axes} axes.")

    indices = [*before, *[slice(None)] * (axes - len(before) - len(after)), *after]
    try:
        return [index if isinstance(index, slice) else operator.index(index) for index in indices]
    except TypeError:
        raise TypeError("Index a .lrat file with whole numbers and slices, one for each axis.") from None


def open_lrat(path: str | os.PathLike[str], *, jobs: int | None = None) -> LratFile:
    """Open a .lrat file, reading only its header and index. ``jobs`` threads decode; by default, all cores.

    Damage raises DamagedFileError, here or when the frames it touches are read.
    """
    return LratFile(path, jobs)
