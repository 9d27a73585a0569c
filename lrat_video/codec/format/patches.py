"""The object layer, which holds what moves as small H.264 streams (docs/format.md, "Object layer").

A patch is a box of 16x16 cells with a stream of its own. Its marks say which of its cells replace the scene
in each frame. The scene is the background plus the low-rank layer. In a coarse chunk, that layer is upsampled
first. The stream's first picture, the primer, is not stored: the encoder and the decoder both rebuild it from
the scene, so the stream pays only for what differs from that.

This module packs and parses the layer, builds primers, and decodes a patch. ``encode/objects/`` makes the
patches. The decoder pastes them after the deblocking filter, and before the residual blocks.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import CELL, Region
from ...base.errors import DamagedFileError
from ...base.jit import int64, kernel, uint64
from . import h264, limits, wire
from .arithmetic import MAX_OVERRUN_BYTES, POSITION, ArithmeticCoder, code_adaptive_bit, new_contexts
from .grids import cell_grid_shape, cell_side, pixel_mask

# Each frame has two flags. One says whether its marks changed, and has context 0 or 1: the same flag of the
# frame before. The other says whether it has a new picture, and has one of the four contexts from 2 on,
# chosen by the same flag of the two frames before.
_FLAG_CONTEXTS = 6
_FIRST_NEW_PICTURE_CONTEXT = 2
# The context of a mark is made of nine marks that are already known, near it in space and time.
_MARK_CONTEXTS = 1 << 9
# A writer's buffer has this many bytes for each mark and frame, and some spare ones.
_BUFFER_BYTES_PER_FLAG = 2
_BUFFER_SPARE_BYTES = 64
# The lengths in bits that H.264 allows for frame_num and pic_order_cnt_lsb.
_MIN_FRAME_NUM_BITS = 4
_MAX_FIELD_BITS = 16


class SliceFieldBits(NamedTuple):
    """The lengths of two fields in a stream's slice headers. The second is 0 if slices lack that field."""

    frame_num: int
    pic_order_cnt_lsb: int


class Patch(NamedTuple):
    """One box of the object layer.

    Attributes:
        cell_box: Its place in the picture, counted in cells.
        marks: bool (frames, rows, columns); true where the patch replaces the scene.
        has_new_picture: For each frame, whether the stream has a new picture. If not, the last is reused.
        primer_bits: What a decoder must know to write a slice header for the primer.
        units: The stream's two parameter sets, and then a NAL unit for each picture but the primer.
    """

    cell_box: Region
    marks: np.ndarray
    has_new_picture: np.ndarray
    primer_bits: SliceFieldBits
    units: list[bytes]

    @property
    def region(self) -> Region:
        """The patch's box in luma samples. It may reach past the picture's edge."""
        return Region(*(CELL * value for value in self.cell_box))

    @property
    def primer_frame(self) -> int:
        """The frame whose scene the primer is taken from: the first with a new picture, or else frame 0."""
        return int(self.has_new_picture.argmax())

    def decode_pictures(
        self, span: range, primer: Sequence[np.ndarray]
    ) -> Iterator[tuple[int, list[np.ndarray]]]:
        """For each frame of ``span`` that has marks, yield its number in the chunk and the patch's planes.

        ``primer`` is the result of ``primer_picture`` for this patch. The planes' rows may be padded.
        """
        parameter_sets = self.units[: h264.PARAMETER_SET_COUNT]
        slices = self.units[h264.PARAMETER_SET_COUNT :]
        units = [*parameter_sets, *h264.primer_units(primer, *self.primer_bits), *slices]
        pictures = h264.decode_pictures(units, self.region.width, self.region.height, gray=len(primer) == 1)

        picture = next(pictures)
        has_marks = self.marks.any(axis=(1, 2))
        for t in range(span.stop):
            if self.has_new_picture[t]:
                picture = next(pictures)
            if t in span and has_marks[t]:
                yield t, picture

    def decode_into(self, planes: list[np.ndarray], span: range, primer: Sequence[np.ndarray]) -> None:
        """Write the marked cells over uint8 (T, H, W) planes that hold the chunk's frames ``span``."""
        for t, picture in self.decode_pictures(span, primer):
            self.paste(t, picture, [plane[t - span.start] for plane in planes])

    def paste(self, t: int, picture: Sequence[np.ndarray], frame: Sequence[np.ndarray]) -> None:
        """Write the cells that are marked in frame t from the patch's picture over a frame's planes."""
        for number, source in enumerate(picture):
            side = cell_side(number)
            left = side * self.cell_box.x
            top = side * self.cell_box.y
            _paste_marked_cells(source, frame[number], self.marks[t], left, top, side)


def primer_picture(scene: Sequence[np.ndarray], cell_box: Region, marks: np.ndarray) -> list[np.ndarray]:
    """Return the planes of a patch's first picture, from the (H, W) planes of a frame's scene.

    ``scene`` must be that of ``primer_frame``, without the deblocking filter. The result has the scene in
    each cell that is marked in any frame, and in that cell's eight neighbours. It is mid-grey elsewhere.
    """
    is_far = cv2.dilate(marks.any(axis=0).view(np.uint8), np.ones((3, 3))) == 0
    primer = []
    for number, plane in enumerate(scene):
        side = cell_side(number)
        box = Region(*(side * value for value in cell_box))
        visible = plane[box.window]
        padded = np.pad(
            visible, ((0, box.height - visible.shape[0]), (0, box.width - visible.shape[1])), "edge"
        )
        padded[pixel_mask(is_far, box.width, box.height, side)] = limits.MID_GREY
        primer.append(padded)
    return primer


@kernel
def _paste_marked_cells(
    source: np.ndarray, target: np.ndarray, marks: np.ndarray, left: int, top: int, side: int
) -> None:
    """Copy the marked cells of a patch's picture to (left, top) in an (H, W) plane, up to its edges."""
    for row in range(marks.shape[0]):
        for column in range(marks.shape[1]):
            if not marks[row, column]:
                continue
            source_left = uint64(side * column)
            target_left = uint64(left + side * column)
            width = uint64(min(side, target.shape[1] - left - side * column))
            for y in range(side * row, min(side * row + side, len(target) - top)):
                for x in range(width):
                    target[uint64(top + y), target_left + x] = source[uint64(y), source_left + x]


def pack_patches(patches: list[Patch]) -> bytes:
    """Return a chunk's object layer: one stream of all marks, then each patch's box and units.

    It is empty if there are no patches.
    """
    if not patches:
        return b""
    flag_count = sum(patch.marks.size + len(patch.has_new_picture) for patch in patches)
    coder = ArithmeticCoder.writer(_BUFFER_SPARE_BYTES + _BUFFER_BYTES_PER_FLAG * flag_count)
    contexts = _new_mark_contexts()
    for patch in patches:
        _code_marks(*coder, *contexts, np.ascontiguousarray(patch.marks), patch.has_new_picture)

    packed_patches = [
        wire.pack_varints([*patch.cell_box, *patch.primer_bits])
        + wire.pack_blob(h264.pack_units(side_data=b"", units=patch.units))
        for patch in patches
    ]
    return wire.pack_blob(coder.finish()) + wire.pack_varints([len(patches)]) + b"".join(packed_patches)


def unpack_patches(data: bytes, width: int, height: int, frames: int) -> list[Patch]:
    """Return the patches in the object layer of a chunk of this size, without decoding their H.264."""
    if not data:
        return []
    reader = wire.FieldReader(data)
    rows, columns = cell_grid_shape(width, height)
    contexts = _new_mark_contexts()
    coder = ArithmeticCoder.reader(reader.read_blob())

    patches: list[Patch] = []
    already_marked = np.zeros((frames, rows, columns), bool)
    covered_cells = 0
    for _ in range(reader.read_varint("patch count", limits.MAX_PATCHES, minimum=1)):
        box = _read_cell_box(reader, rows, columns)
        covered_cells += box.width * box.height
        if covered_cells > limits.MAX_PATCH_COVERAGE * rows * columns:
            raise DamagedFileError("its patches are too large")
        frame_num_bits = reader.read_varint("frame_num length", _MAX_FIELD_BITS, _MIN_FRAME_NUM_BITS)
        order_bits = reader.read_varint("picture order length", _MAX_FIELD_BITS)

        marks = np.zeros((frames, box.height, box.width), bool)
        has_new_picture = np.zeros(frames, bool)
        _code_marks(*coder, *contexts, marks, has_new_picture)
        coder.check_overrun()
        if (already_marked[:, *box.window] & marks).any():
            raise DamagedFileError("two patches mark one cell")
        already_marked[:, *box.window] |= marks

        _, units = h264.unpack_units(reader.read_blob(), side_bytes=0, frames=frames)
        patches.append(Patch(box, marks, has_new_picture, SliceFieldBits(frame_num_bits, order_bits), units))
    return patches


def _read_cell_box(reader: wire.FieldReader, rows: int, columns: int) -> Region:
    """Read a patch's box, which must lie inside a grid of this many cells."""
    x = reader.read_varint("patch corner", columns - 1)
    y = reader.read_varint("patch corner", rows - 1)
    width = reader.read_varint("patch width", columns - x, minimum=1)
    height = reader.read_varint("patch height", rows - y, minimum=1)
    return Region(x, y, width, height)


def _new_mark_contexts() -> tuple[np.ndarray, np.ndarray]:
    """Return the contexts for flags and for marks, which all the patches of a chunk share."""
    return new_contexts(_FLAG_CONTEXTS), new_contexts(_MARK_CONTEXTS)


@kernel
def _code_marks(
    state: np.ndarray,
    data: np.ndarray,
    flag_contexts: np.ndarray,
    mark_contexts: np.ndarray,
    marks: np.ndarray,
    has_new_picture: np.ndarray,
) -> None:
    """Write one patch's ``marks`` and ``has_new_picture``, or read into them.

    If a frame has the same marks as the frame before, one flag says so, and they are not coded again. The
    function returns early if it runs past the end of ``data``, which the caller must check.
    """
    frames, rows, columns = marks.shape
    # The latest marks, and those before they last changed. A border of zeros puts cell (0, 0) at [1, 1].
    current = np.zeros((rows + 2, columns + 2), np.uint8)
    previous = np.zeros((rows + 2, columns + 2), np.uint8)
    changed = int64(0)
    # Whether each of the last two frames had a new picture, as two bits.
    recent_pictures = int64(0)
    for t in range(frames):
        if state[POSITION] > len(data) + MAX_OVERRUN_BYTES:
            return
        context = _FIRST_NEW_PICTURE_CONTEXT + recent_pictures
        bit = code_adaptive_bit(state, data, flag_contexts, context, int64(has_new_picture[t]))
        has_new_picture[t] = bit
        recent_pictures = (2 * recent_pictures + bit) & 3

        # A reader ignores ``differs``. The context is the same flag of the frame before.
        differs = int64(0)
        for y in range(rows):
            for x in range(columns):
                differs |= marks[t, y, x] != current[y + 1, x + 1]
        changed = code_adaptive_bit(state, data, flag_contexts, changed, differs)
        if changed:
            current, previous = previous, current

        for y in range(1, rows + 1):
            for x in range(1, columns + 1):
                if changed:
                    # Three new marks to the left and above, five old ones in a cross, and this cell's mark of
                    # two changes ago, which the swap has left in place.
                    context = int64(
                        current[y, x - 1]
                        + 2 * current[y - 1, x]
                        + 4 * current[y - 1, x + 1]
                        + 8 * previous[y, x]
                        + 16 * previous[y, x + 1]
                        + 32 * previous[y + 1, x]
                        + 64 * previous[y, x - 1]
                        + 128 * previous[y - 1, x]
                        + 256 * current[y, x]
                    )
                    current[y, x] = code_adaptive_bit(
                        state, data, mark_contexts, context, int64(marks[t, y - 1, x - 1])
                    )
                marks[t, y - 1, x - 1] = current[y, x]
