"""Mends: a small picture added to one cell of one frame, where the other layers fall short."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.errors import DamagedFileError
from ...base.jit import inner_kernel, int32, int64, kernel
from .arithmetic import POSITION, ArithmeticCoder, code_exp_golomb, code_unary, new_contexts
from .bases import ROLE_PICTURE, BasisFamily, basis_family, synthesise
from .entropy import EntropyModel, code_vector, new_level_history
from .grids import cell_side

RESIDUAL_STEPS = np.array([(4 + k % 4) * 2.0 ** (k // 4 - 7) for k in range(64)])
"""From 2^-5, in four strides to each doubling."""
HEADER_POSITION, HEADER_BASIS, HEADER_STEP = range(3)


class ResidualBlocks(NamedTuple):
    """Those of one plane, one to a row.

    Attributes:
        heads: Its rising place among the (frames, rows, columns) of cells, its basis and its step.
        levels: Of a whole cell, even where the picture's edge cuts that short.
    """

    headers: np.ndarray
    levels: np.ndarray

    @classmethod
    def zeros(cls, count: int, side: int) -> "ResidualBlocks":
        return cls(np.zeros((count, 3), np.int64), np.zeros((count, side * side), np.int32))


def residual_bases(side: int) -> BasisFamily:
    return basis_family(ROLE_PICTURE, side, side)


def pack_residual_blocks(planes: list[ResidualBlocks]) -> bytes:
    if not any(len(mends.headers) for mends in planes):
        return b""
    stream = _Stream(ArithmeticCoder.writer(64 + 8 * sum(mends.levels.size for mends in planes)))
    for number, mends in enumerate(planes):
        stream.count(len(mends.headers))
        stream.code(mends, cell_side(number), 0)
    return stream.coder.finish()


def apply_residual_blocks(data: bytes, planes: list[np.ndarray], span: range, frames: int) -> list[list[int]]:
    """Mend, in place, planes that hold the frames ``span`` of a chunk. Returns each one's mended places."""
    stream, places = _Stream(ArithmeticCoder.reader(data)), [list[int]() for _ in planes]
    for number, plane in enumerate(planes):
        side = cell_side(number)
        cells = -(-plane.shape[1] // side) * -(-plane.shape[2] // side)
        for mends in stream.batches(side, frames * cells):
            _add_all(mends.headers, mends.levels, residual_bases(side), span.start, plane)
            places[number] += mends.headers[:, HEADER_POSITION].tolist()
    return places


class _Stream:
    _BATCH = 4096

    def __init__(self, coder: ArithmeticCoder) -> None:
        self.coder, self.model, self.tables = coder, EntropyModel.initial(), new_contexts(4, 32)
        self.memories = {side: new_level_history(residual_bases(side)) for side in map(cell_side, (0, 1))}
        self.last = np.zeros(3, np.int64)

    def count(self, value: int) -> int:
        self.last[:] = -1, 0, 40
        return code_exp_golomb(*self.coder, self.tables[3], value)

    def code(self, mends: ResidualBlocks, side: int, places: int) -> None:
        _code(
            self.coder, self.model, self.tables, residual_bases(side), self.memories[side], self.last, *mends
        )
        self.coder.check_overrun()
        if places and (
            self.last[HEADER_POSITION] >= places
            or not np.isin(mends.headers[:, HEADER_STEP], range(len(RESIDUAL_STEPS))).all()
        ):
            raise DamagedFileError("a mend is outside the limits")

    def batches(self, side: int, places: int) -> Iterator[ResidualBlocks]:
        count = self.count(0)
        for done in range(0, count, self._BATCH):
            mends = ResidualBlocks.zeros(min(count - done, self._BATCH), side)
            self.code(mends, side, places)
            yield mends


@kernel
def _code(
    coder: ArithmeticCoder,
    model: EntropyModel,
    tables: np.ndarray,
    bases: BasisFamily,
    memory: np.ndarray,
    last: np.ndarray,
    heads: np.ndarray,
    levels: np.ndarray,
) -> None:
    state, data = coder.state, coder.data
    for i in range(len(heads)):
        if state[POSITION] > len(data) + 3:
            return
        last[HEADER_POSITION] += 1 + code_exp_golomb(
            state, data, tables[0], max(heads[i, HEADER_POSITION] - last[HEADER_POSITION] - 1, 0)
        )
        last[HEADER_BASIS] = code_unary(state, data, tables[1], len(bases.scan_order), heads[i, HEADER_BASIS])
        change = heads[i, HEADER_STEP] - last[HEADER_STEP]
        folded = code_exp_golomb(state, data, tables[2], 2 * abs(change) - (change > 0))
        last[HEADER_STEP] += (folded + 1) // 2 if folded & 1 else -(folded // 2)
        for k in range(3):
            heads[i, k] = last[k]
        code_vector(coder, model, bases, last[HEADER_BASIS], memory, int64(0), int64(0), levels[i])


@inner_kernel
def add_residual_block(picture: np.ndarray, side: int, cell: np.ndarray) -> None:
    """Add a flat synthesised picture to the samples of a cell."""
    for y in range(cell.shape[0]):
        for x in range(cell.shape[1]):
            change = int32(np.rint(min(max(picture[y * side + x], np.float32(-256)), np.float32(256))))
            cell[y, x] = min(max(cell[y, x] + change, 0), 255)


@kernel
def _add_all(
    heads: np.ndarray, levels: np.ndarray, bases: BasisFamily, first: int, plane: np.ndarray
) -> None:
    side = bases.vertical.shape[1]
    rows, columns, picture = (
        -(-plane.shape[1] // side),
        -(-plane.shape[2] // side),
        np.empty(side * side, np.float32),
    )
    for i in range(len(heads)):
        place = heads[i, HEADER_POSITION]
        t, y, x = place // (rows * columns) - first, place // columns % rows * side, place % columns * side
        if 0 <= t < len(plane):
            synthesise(
                levels[i], bases, heads[i, HEADER_BASIS], RESIDUAL_STEPS[heads[i, HEADER_STEP]], picture
            )
            add_residual_block(picture, side, plane[t, y : y + side, x : x + side])
