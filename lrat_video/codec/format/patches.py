"""The object layer: boxes of cells, each an H.264 stream that starts from the scene."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import Region
from ...base.errors import DamagedFileError
from ...base.jit import int64, kernel
from . import h264, limits, wire
from .arithmetic import POSITION, ArithmeticCoder, code_adaptive_bit, new_contexts
from .grids import cell_grid_shape, cell_side, pixel_mask

_CONTEXTS = 1 << 9


class Patch(NamedTuple):
    """One box of the object layer.

    Attributes:
        box: In cells.
        marks: (frames, rows, columns); true where the patch replaces the scene.
        fresh: For each frame, whether the stream has a new picture. Otherwise the last one stands.
        primer_bits: The lengths of two fields in the stream's slice headers.
        units: The stream without its first picture, which is the scene.
    """

    cell_box: Region
    marks: np.ndarray
    has_new_picture: np.ndarray
    primer_bits: tuple[int, int]
    units: list[bytes]

    @property
    def region(self) -> Region:
        """In luma samples. It may reach past the picture's edge."""
        return Region(*(limits.CELL * value for value in self.cell_box))

    @property
    def primer_frame(self) -> int:
        """The frame whose scene the stream starts from."""
        return int(self.has_new_picture.argmax())

    def decode_pictures(
        self, span: range, start: Sequence[np.ndarray]
    ) -> Iterator[tuple[int, list[np.ndarray]]]:
        """The box in each frame of ``span`` that has marks. ``start`` is the patch's ``primer``."""
        units = h264.primer_units(start, *self.primer_bits)
        stream = h264.decode_pictures(
            [*self.units[:2], *units, *self.units[2:]], *self.region[2:], len(start) == 1
        )
        picture, shown = next(stream), self.marks.any(axis=(1, 2))
        for t in range(span.stop):
            if self.has_new_picture[t]:
                picture = next(stream)
            if t in span and shown[t]:
                yield t, picture

    def decode_into(self, planes: list[np.ndarray], span: range, start: Sequence[np.ndarray]) -> None:
        """Write the marked cells of the frames ``span``."""
        for t, picture in self.decode_pictures(span, start):
            for number, source in enumerate(picture):
                side = cell_side(number)
                corner = side * self.cell_box.x, side * self.cell_box.y
                _paste(source, planes[number][t - span.start], self.marks[t], *corner, side)


def primer_picture(scene: Sequence[np.ndarray], box: Region, marks: np.ndarray) -> list[np.ndarray]:
    """A patch's first picture: the scene in and beside the cells that are ever marked, and grey elsewhere."""
    far, parts = cv2.dilate(marks.any(axis=0).view(np.uint8), np.ones((3, 3))) == 0, []
    for number, plane in enumerate(scene):
        own = Region(*(cell_side(number) * value for value in box))
        part = plane[own.window]
        parts.append(np.pad(part, ((0, own.height - part.shape[0]), (0, own.width - part.shape[1])), "edge"))
        parts[-1][pixel_mask(far, own.width, own.height, cell_side(number))] = limits.MID_GREY
    return parts


@kernel
def _paste(source: np.ndarray, target: np.ndarray, marks: np.ndarray, left: int, top: int, side: int) -> None:
    """Copy the marked cells of a patch's picture, as far as the target reaches."""
    for row in range(marks.shape[0]):
        for column in range(marks.shape[1]):
            x = left + side * column
            for y in range(
                side * row, min(side * row + side, len(target) - top) if marks[row, column] else 0
            ):
                given, written = source[y, side * column :], target[top + y, x:]
                for i in range(min(side, len(written))):
                    written[i] = given[i]


def pack_patches(patches: list[Patch]) -> bytes:
    if not patches:
        return b""
    coder, tables = (
        ArithmeticCoder.writer(
            64 + 2 * sum(patch.marks.size + len(patch.has_new_picture) for patch in patches)
        ),
        _tables(),
    )
    for patch in patches:
        _code_marks(*coder, *tables, np.ascontiguousarray(patch.marks), patch.has_new_picture)
    parts = [
        wire.pack_varints([*patch.cell_box, *patch.primer_bits])
        + wire.pack_blob(h264.pack_units(b"", patch.units))
        for patch in patches
    ]
    return wire.pack_blob(coder.finish()) + wire.pack_varints([len(parts)]) + b"".join(parts)


def unpack_patches(data: bytes, width: int, height: int, frames: int) -> list[Patch]:
    if not data:
        return []
    cursor, (rows, columns), tables = wire.FieldReader(data), cell_grid_shape(width, height), _tables()
    coder = ArithmeticCoder.reader(cursor.read_blob())
    patches: list[Patch] = []
    taken = np.zeros((frames, rows, columns), bool)
    for _ in range(cursor.read_varint("patch count", limits.MAX_PATCHES, 1)):
        x, y = cursor.read_varint("patch corner", columns - 1), cursor.read_varint("patch corner", rows - 1)
        across = cursor.read_varint("patch width", columns - x, 1)
        box = Region(x, y, across, cursor.read_varint("patch height", rows - y, 1))
        if (
            sum(one.width * one.height for one in (box, *(p.cell_box for p in patches)))
            > limits.MAX_PATCH_COVERAGE * rows * columns
        ):
            raise DamagedFileError("its patches are too large")
        bits = cursor.read_varint("frame_num length", 16, 4), cursor.read_varint("picture order length", 16)
        marks, fresh = np.zeros((frames, box.height, box.width), bool), np.zeros(frames, bool)
        _code_marks(*coder, *tables, marks, fresh)
        coder.check_overrun()
        if (taken[:, *box.window] & marks).any():
            raise DamagedFileError("two patches mark one cell")
        taken[:, *box.window] |= marks
        patches.append(Patch(box, marks, fresh, bits, h264.unpack_units(cursor.read_blob(), 0, frames)[1]))
    return patches


def _tables() -> tuple[np.ndarray, np.ndarray]:
    return new_contexts(6), new_contexts(_CONTEXTS)


@kernel
def _code_marks(
    state: np.ndarray,
    data: np.ndarray,
    flags: np.ndarray,
    table: np.ndarray,
    marks: np.ndarray,
    fresh: np.ndarray,
) -> None:
    """A frame whose marks are those of the frame before says only that."""
    frames, rows, columns = marks.shape
    now, then = np.zeros((rows + 2, columns + 2), np.uint8), np.zeros((rows + 2, columns + 2), np.uint8)
    changed, history = int64(0), int64(0)
    for t in range(frames):
        if state[POSITION] > len(data) + 3:
            return
        bit = code_adaptive_bit(state, data, flags, 2 + history, int64(fresh[t]))
        fresh[t], history, differs = bit, (2 * history + bit) & 3, int64(0)
        for y in range(rows):
            for x in range(columns):
                differs |= marks[t, y, x] != now[y + 1, x + 1]
        changed = code_adaptive_bit(state, data, flags, changed, differs)
        if changed:
            now, then = then, now
        for y in range(rows):
            for x in range(columns):
                if changed:
                    context = now[y + 1, x] + 2 * now[y, x + 1] + 4 * now[y, x + 2] + 8 * then[y + 1, x + 1]
                    context += 16 * then[y + 1, x + 2] + 32 * then[y + 2, x + 1] + 64 * then[y + 1, x]
                    context += 128 * then[y, x + 1] + 256 * now[y + 1, x + 1]
                    now[y + 1, x + 1] = code_adaptive_bit(
                        state, data, table, int64(context), int64(marks[t, y, x])
                    )
                marks[t, y, x] = now[y + 1, x + 1]
