"""Residual blocks: a small picture added to one cell of one frame, where the other layers fall short.

See docs/format.md, "Residual blocks". A cell is 16x16 luma or 8x8 chroma samples. In this module, "block"
always means a residual block, and never the format's square of 256x256 samples. The encoder chooses the
blocks, and this module writes, reads and adds them: after the object layer, and before the *corrections*,
which bring single luma samples within a limit on their error.

A chunk has one stream for all its planes. Each block has a header of its position, its basis and its
quantiser step, and then its levels: the quantised coefficients, which ``entropy.py`` codes. A position is a
flat index into a plane's cells, as (frames, rows, columns).
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...base.errors import DamagedFileError
from ...base.jit import inner_kernel, int32, int64, kernel
from .arithmetic import (
    MAX_OVERRUN_BYTES,
    POSITION,
    ArithmeticCoder,
    code_exp_golomb,
    code_unary,
    new_contexts,
)
from .bases import ROLE_PICTURE, BasisFamily, basis_family, synthesise
from .entropy import EntropyModel, code_vector, new_level_history
from .grids import cell_grid_shape, cell_side

# The quantiser steps that a block can have. There are four, evenly spaced, to each doubling: in 128ths they
# run 4, 5, 6, 7, then 8, 10, 12, 14, then 16, 20, and so on.
RESIDUAL_STEPS = np.array([(4 + k % 4) * 2.0 ** (k // 4 - 7) for k in range(64)])

# The columns of a block's header. The step is an index into RESIDUAL_STEPS.
HEADER_POSITION = 0
HEADER_BASIS = 1
HEADER_STEP = 2
_HEADER_COLUMNS = 3
# A position and a step are coded against those of the header before. A plane's first block is coded against
# this header, whose position lies just before the first cell, and whose index 40 is a step of 32.
_INITIAL_HEADER = -1, 0, 40

# The rows of a stream's contexts, one for each syntax element, and the contexts in each row.
_GAP_CONTEXTS = 0
_BASIS_CONTEXTS = 1
_STEP_CONTEXTS = 2
_COUNT_CONTEXTS = 3
_CONTEXT_ROWS = 4
_CONTEXTS_PER_ROW = 32

# Blocks are read this many at a time, so that a false count cannot claim much memory.
_READ_BATCH = 4096
# A writer's buffer has this many bytes for each level, and some spare ones.
_BUFFER_BYTES_PER_LEVEL = 8
_BUFFER_SPARE_BYTES = 64
# A change to an 8-bit sample is clamped to this size before it is rounded. More would be clipped anyway.
_MAX_CHANGE = 256


class ResidualBlocks(NamedTuple):
    """The residual blocks of one plane, one to a row, in the order of their positions.

    Attributes:
        headers: int64 (count, 3), with the columns HEADER_POSITION, HEADER_BASIS and HEADER_STEP.
        levels: int32 (count, side * side). They are of a whole cell, even where the picture's edge cuts it.
    """

    headers: np.ndarray
    levels: np.ndarray

    @classmethod
    def zeros(cls, count: int, side: int) -> "ResidualBlocks":
        """Return zeroed arrays for ``count`` blocks, in a plane whose cells have this side."""
        return cls(np.zeros((count, _HEADER_COLUMNS), np.int64), np.zeros((count, side * side), np.int32))

    @classmethod
    def joined(cls, batches: Iterable["ResidualBlocks"], side: int) -> "ResidualBlocks":
        """Return the blocks of any number of batches, one after another."""
        all_batches = [cls.zeros(0, side), *batches]
        return cls(
            headers=np.concatenate([batch.headers for batch in all_batches]),
            levels=np.concatenate([batch.levels for batch in all_batches]),
        )

    @property
    def positions(self) -> np.ndarray:
        """The flat index of each block's cell, in the plane's cells as (frames, rows, columns)."""
        return self.headers[:, HEADER_POSITION]

    def between(self, first_position: int, stop_position: int) -> "ResidualBlocks":
        """Return the blocks whose positions lie in this range."""
        first, stop = np.searchsorted(self.positions, (first_position, stop_position))
        return ResidualBlocks(self.headers[first:stop], self.levels[first:stop])


def residual_bases(side: int) -> BasisFamily:
    """Return the bases that a residual block of this side can choose from."""
    return basis_family(ROLE_PICTURE, side, side)


def pack_residual_blocks(planes: list[ResidualBlocks]) -> bytes:
    """Return the stream of a chunk's residual blocks. It is empty if no plane has any."""
    if not any(len(blocks.headers) for blocks in planes):
        return b""
    level_count = sum(blocks.levels.size for blocks in planes)
    stream = _BlockCoder(ArithmeticCoder.writer(_BUFFER_SPARE_BYTES + _BUFFER_BYTES_PER_LEVEL * level_count))
    for number, blocks in enumerate(planes):
        stream.start_plane(len(blocks.headers))
        stream.code_blocks(blocks, cell_side(number))
    return stream.coder.finish()


def read_residual_blocks(
    data: bytes, frames: int, cells_per_frame: int, plane_count: int
) -> Iterator[tuple[int, ResidualBlocks]]:
    """Yield a chunk's residual blocks in batches, each with the number of its plane. Empty data has none."""
    if not data:
        return
    stream = _BlockCoder(ArithmeticCoder.reader(data))
    for plane_number in range(plane_count):
        for blocks in stream.read_plane(cell_side(plane_number), frames * cells_per_frame):
            yield plane_number, blocks


def apply_residual_blocks(data: bytes, planes: list[np.ndarray], span: range, frames: int) -> None:
    """Add a chunk's residual blocks, in place, to uint8 (T, H, W) planes that hold its frames ``span``.

    ``frames`` is the length of the whole chunk.
    """
    _, height, width = planes[0].shape
    rows, columns = cell_grid_shape(width, height)
    for number, blocks in read_residual_blocks(data, frames, rows * columns, len(planes)):
        _add_blocks(
            blocks.headers, blocks.levels, residual_bases(cell_side(number)), span.start, planes[number]
        )


def add_blocks_to_frame(blocks: ResidualBlocks, t: int, plane: np.ndarray, side: int) -> None:
    """Add those of a plane's blocks that lie in frame t to that frame's uint8 (H, W) plane, in place."""
    _add_blocks(blocks.headers, blocks.levels, residual_bases(side), t, plane[None])


class _BlockCoder:
    """Writes or reads the blocks of each plane in turn, and keeps the adaptive state that they share."""

    def __init__(self, coder: ArithmeticCoder) -> None:
        self.coder = coder
        self._model = EntropyModel.initial()
        self._contexts = new_contexts(_CONTEXT_ROWS, _CONTEXTS_PER_ROW)
        self._histories = {side: new_level_history(residual_bases(side)) for side in map(cell_side, (0, 1))}
        self._last_header = np.zeros(_HEADER_COLUMNS, np.int64)

    def start_plane(self, count: int) -> int:
        """Code the next plane's count of blocks, and return it."""
        self._last_header[:] = _INITIAL_HEADER
        return code_exp_golomb(*self.coder, self._contexts[_COUNT_CONTEXTS], count)

    def code_blocks(self, blocks: ResidualBlocks, side: int) -> None:
        """Write the plane's next blocks, or read them into zeroed arrays."""
        bases = residual_bases(side)
        history = self._histories[side]
        _code_blocks(self.coder, self._model, self._contexts, bases, history, self._last_header, *blocks)
        self.coder.check_overrun()

    def read_plane(self, side: int, cell_count: int) -> Iterator[ResidualBlocks]:
        """Yield the next plane's blocks in batches. It has ``cell_count`` cells in all the chunk's frames."""
        count = self.start_plane(count=0)  # A reader ignores the count that it is given.
        for start in range(0, count, _READ_BATCH):
            blocks = ResidualBlocks.zeros(min(count - start, _READ_BATCH), side)
            self.code_blocks(blocks, side)
            has_valid_steps = np.isin(blocks.headers[:, HEADER_STEP], range(len(RESIDUAL_STEPS))).all()
            if self._last_header[HEADER_POSITION] >= cell_count or not has_valid_steps:
                raise DamagedFileError("a residual block is outside the limits")
            yield blocks


@kernel
def _code_blocks(
    coder: ArithmeticCoder,
    model: EntropyModel,
    contexts: np.ndarray,
    bases: BasisFamily,
    history: np.ndarray,
    last_header: np.ndarray,
    headers: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Write or read each block's header, then its levels. ``last_header``, the one before, is updated.

    The same code does both. Each ``code_`` call for a header takes a value to write, which a reader ignores,
    and returns the value that is in the stream. A reader's ``headers`` and ``levels`` start as zeros.
    """
    state = coder.state
    data = coder.data
    for i in range(len(headers)):
        # POSITION is the coder's byte offset in the stream, not a block's position. The caller raises the
        # error for a stream that has run out.
        if state[POSITION] > len(data) + MAX_OVERRUN_BYTES:
            return
        # The gap is the number of cells skipped. ``max`` keeps a reader's unused value from being negative.
        last_header[HEADER_POSITION] += 1 + code_exp_golomb(
            state,
            data,
            contexts[_GAP_CONTEXTS],
            max(headers[i, HEADER_POSITION] - last_header[HEADER_POSITION] - 1, 0),
        )
        last_header[HEADER_BASIS] = code_unary(
            state, data, contexts[_BASIS_CONTEXTS], len(bases.scan_order), headers[i, HEADER_BASIS]
        )
        # Changes of step by 0, 1, -1 and 2 are sent as 0, 1, 2 and 3.
        change = headers[i, HEADER_STEP] - last_header[HEADER_STEP]
        code = code_exp_golomb(state, data, contexts[_STEP_CONTEXTS], 2 * abs(change) - (change > 0))
        last_header[HEADER_STEP] += (code + 1) // 2 if code & 1 else -(code // 2)
        for k in range(_HEADER_COLUMNS):
            headers[i, k] = last_header[k]

        basis = last_header[HEADER_BASIS]
        # ``hint`` (the energy of the vector before) and ``term_number`` are contexts for the terms of the
        # scene's tiles. A residual block has neither, which 0 stands for.
        code_vector(
            coder, model, bases, basis, history, hint=int64(0), term_number=int64(0), levels=levels[i]
        )


@inner_kernel
def add_residual_block(picture: np.ndarray, side: int, cell: np.ndarray) -> None:
    """Add a flat float32 picture of side x side to a uint8 cell, which may be smaller. Round and clip."""
    for y in range(cell.shape[0]):
        for x in range(cell.shape[1]):
            change = int32(
                np.rint(min(max(picture[y * side + x], np.float32(-_MAX_CHANGE)), np.float32(_MAX_CHANGE)))
            )
            cell[y, x] = min(max(cell[y, x] + change, 0), 255)


@kernel
def _add_blocks(
    headers: np.ndarray, levels: np.ndarray, bases: BasisFamily, first_frame: int, plane: np.ndarray
) -> None:
    """Add those blocks that lie in a uint8 (T, H, W) plane, which starts at the chunk's ``first_frame``."""
    side = bases.vertical.shape[1]
    rows = -(-plane.shape[1] // side)
    columns = -(-plane.shape[2] // side)
    picture = np.empty(side * side, np.float32)
    for i in range(len(headers)):
        position = headers[i, HEADER_POSITION]
        t = position // (rows * columns) - first_frame
        y = position // columns % rows * side
        x = position % columns * side
        if 0 <= t < len(plane):
            synthesise(
                levels[i], bases, headers[i, HEADER_BASIS], RESIDUAL_STEPS[headers[i, HEADER_STEP]], picture
            )
            add_residual_block(picture, side, plane[t, y : y + side, x : x + side])
