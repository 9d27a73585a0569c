"""The object layer: boxes of cells, each an H.264 stream that starts from the scene."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from ...clip import Region
from ...errors import DamagedFileError
from ...jit import int64, kernel
from . import h264, limits, wire
from .arithmetic import POSITION, Coder, code_counted, counters
from .grids import cell_shape, cell_side, overlap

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

    box: Region
    marks: np.ndarray
    fresh: np.ndarray
    primer_bits: tuple[int, int]
    units: list[bytes]

    @property
    def region(self) -> Region:
        """In luma samples. It may reach past the picture's edge."""
        return Region(*(limits.CELL * value for value in self.box))

    @property
    def first(self) -> int:
        """The frame whose scene the stream starts from."""
        return int(self.fresh.argmax())

    def decode_into(self, planes: list[np.ndarray], span: range, scene: Sequence[np.ndarray]) -> None:
        """Write the marked cells of the frames ``span``. ``scene`` is the whole planes of frame ``first``."""
        units = h264.primer_units(cut_out(scene, self.box), *self.primer_bits)
        stream = h264.pictures([*self.units[:2], *units, *self.units[2:]], *self.region[2:], len(planes) == 1)
        picture, shown = next(stream), self.marks.any(axis=(1, 2))
        for t in range(span.stop):
            if self.fresh[t]:
                picture = next(stream)
            for number, source in enumerate(picture if t in span and shown[t] else []):
                side = cell_side(number)
                target = planes[number][t - span.start, side * self.box.y :, side * self.box.x :]
                copy_cells(source, target, self.marks[t], side)


def cut_out(planes: Sequence[np.ndarray], box: Region) -> list[np.ndarray]:
    """A box of cells from each plane of one frame. The picture's edge is repeated to fill it."""
    parts = []
    for number, plane in enumerate(planes):
        own = Region(*(cell_side(number) * value for value in box))
        part = plane[own.window]
        parts.append(np.pad(part, ((0, own.height - part.shape[0]), (0, own.width - part.shape[1])), "edge"))
    return parts


def copy_cells(source: np.ndarray, target: np.ndarray, marks: np.ndarray, side: int) -> None:
    """Copy the marked cells between two pictures with one top left corner, as far as both reach."""
    height, width = min(len(source), len(target)), min(source.shape[1], target.shape[1])
    inside = cv2.resize(marks.view(np.uint8), None, fx=side, fy=side, interpolation=cv2.INTER_NEAREST)
    cv2.copyTo(source[:height, :width], inside[:height, :width], target[:height, :width])


def pack_patches(patches: list[Patch]) -> bytes:
    if not patches:
        return b""
    coder, tables = (
        Coder.writer(64 + 2 * sum(patch.marks.size + len(patch.fresh) for patch in patches)),
        _tables(),
    )
    for patch in patches:
        _code_marks(*coder, *tables, np.ascontiguousarray(patch.marks), patch.fresh)
    parts = [
        wire.numbers([*patch.box, *patch.primer_bits]) + wire.blob(h264.pack_units(b"", patch.units))
        for patch in patches
    ]
    return wire.blob(coder.finish()) + wire.numbers([len(parts)]) + b"".join(parts)


def unpack_patches(data: bytes, width: int, height: int, frames: int) -> list[Patch]:
    if not data:
        return []
    cursor, (rows, columns), tables = wire.Cursor(data), cell_shape(width, height), _tables()
    coder = Coder.reader(cursor.blob())
    patches: list[Patch] = []
    for _ in range(cursor.number("patch count", limits.MAX_PATCHES, 1)):
        x, y = cursor.number("patch corner", columns - 1), cursor.number("patch corner", rows - 1)
        across = cursor.number("patch width", columns - x, 1)
        box = Region(x, y, across, cursor.number("patch height", rows - y, 1))
        if any(overlap(box, other.box) for other in patches):
            raise DamagedFileError("two patches overlap")
        bits = cursor.number("frame_num length", 16, 4), cursor.number("picture order length", 16)
        marks, fresh = np.zeros((frames, box.height, box.width), bool), np.zeros(frames, bool)
        _code_marks(*coder, *tables, marks, fresh)
        coder.check()
        patches.append(Patch(box, marks, fresh, bits, h264.unpack_units(cursor.blob(), 0, frames)[1]))
    return patches


def _tables() -> tuple[np.ndarray, np.ndarray]:
    return counters(6), counters(_CONTEXTS)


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
        bit = code_counted(state, data, flags, 2 + history, int64(fresh[t]))
        fresh[t], history, differs = bit, (2 * history + bit) & 3, int64(0)
        for y in range(rows):
            for x in range(columns):
                differs |= marks[t, y, x] != now[y + 1, x + 1]
        changed = code_counted(state, data, flags, changed, differs)
        if changed:
            now, then = then, now
        for y in range(rows):
            for x in range(columns):
                if changed:
                    context = now[y + 1, x] + 2 * now[y, x + 1] + 4 * now[y, x + 2] + 8 * then[y + 1, x + 1]
                    context += 16 * then[y + 1, x + 2] + 32 * then[y + 2, x + 1] + 64 * then[y + 1, x]
                    context += 128 * then[y, x + 1] + 256 * now[y + 1, x + 1]
                    now[y + 1, x + 1] = code_counted(
                        state, data, table, int64(context), int64(marks[t, y, x])
                    )
                marks[t, y, x] = now[y + 1, x + 1]
