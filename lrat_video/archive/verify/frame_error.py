"""Measure how far a frame that was read back from the archive is from its original.

``comparison.py`` calls this for the frames that it has paired, before an *original* (a recorder's file) is
listed as safe to delete. The worst cell is checked against the file's *floor*, the lowest PSNR allowed, and
the summed error against its mean PSNR. The arithmetic is kept apart from the encoder's measures on purpose.
Only the size of a cell and the scale of a level are shared. ``shrink/read_back.py`` measures cells here too.

A *cell* is a block of 16x16 luma samples, or 8x8 chroma samples. It is measured in *patches*. With a full
scene, a patch is a single sample. A *coarse* scene, the default of ``archive``, stores no noise and promises
no mean PSNR. There a cell is divided into sixteen patches, each of 4x4 luma samples or 2x2 chroma samples,
and only each patch's mean difference counts.

Errors are in 8-bit levels. Limited-range luma is first stretched to the full range, 0 to 255.
"""

import numpy as np

from ...base.clip import Colour
from ...base.jit import float32, inner_kernel, int32, kernel, uint64
from ...base.planes import Planes
from ...codec.format.grids import cell_side

# The value of black in limited-range luma.
_LIMITED_BLACK = 16
# In a coarse scene, a cell is this many patches wide and high.
_PATCHES_PER_CELL_SIDE = 4


def measure_frame_errors(
    original: Planes, decoded: Planes, original_colour: Colour, decoded_colour: Colour, is_coarse: bool
) -> tuple[float, float]:
    """Return the summed squared error of luma, and the mean squared error of the worst cell.

    The worst cell may be in any plane that both frames have. For a coarse scene, a cell's error is that of
    its sixteen patch means.

    Args:
        original, decoded: The planes of the two frames, each (H, W) uint8, with luma first.
        original_colour, decoded_colour: Tell whether each frame's luma has the limited range.
    """
    squared_errors = []
    worst_cell_errors = []
    for number, (original_plane, decoded_plane) in enumerate(zip(original, decoded, strict=False)):
        side = cell_side(number)
        # Only luma is brought to the full range. Chroma is compared as it is.
        colours = (original_colour, decoded_colour) if number == 0 else (Colour(), Colour())
        ranges = np.array(
            [(_LIMITED_BLACK if colour.limited else 0, colour.luma_per_level) for colour in colours],
            np.float32,
        )
        patch_side = side // _PATCHES_PER_CELL_SIDE if is_coarse else 1
        patch = (0,) * patch_side  # The kernel takes the side as a tuple's length.
        squared_error, worst_cell_error = _plane_errors(
            _read_only(original_plane), _read_only(decoded_plane), ranges, patch, side
        )
        squared_errors.append(squared_error)
        worst_cell_errors.append(worst_cell_error)
    return squared_errors[0], max(worst_cell_errors)


def _read_only(plane: np.ndarray) -> np.ndarray:
    """Return a contiguous, read-only view, so that Numba compiles one kernel whoever owns the samples."""
    view = np.ascontiguousarray(plane).view()
    view.flags.writeable = False
    return view


@inner_kernel
def _in_full_range(sample: int, black: float, gain: float) -> int:
    """Return ``(sample - black) * gain``, rounded and clipped to 0..255."""
    return min(max(int32((float32(sample) - black) * gain + float32(0.5)), int32(0)), int32(255))


@kernel
def _plane_errors(
    a: np.ndarray, b: np.ndarray, ranges: np.ndarray, patch: tuple[int, ...], side: int
) -> tuple[int, float]:
    """Return the summed squared difference of two planes, and the mean square of their worst cell.

    A cell's mean square is taken over the mean differences of its patches. Patches and cells at the right
    and bottom edges may be smaller than the others.

    Args:
        a, b: (H, W) uint8.
        ranges: (2, 2) float32. The rows are for ``a`` and ``b``. Each has the plane's black, and the gain
            that brings it to the full range.
        patch: Its length is the side of a patch, in samples, and its values are not used. A tuple's length
            is part of its type, so the side is a constant when the kernel is compiled.
        side: That of a cell, in samples.
    """
    height, width = a.shape
    patch_side = len(patch)
    patches_across = -(-width // patch_side)
    squared_error = 0
    worst_cell = 0.0
    # The differences in each column of samples, summed over one row of patches.
    column_sums = np.zeros(patches_across * patch_side, np.int32)
    # The squared mean differences in each column of patches, summed over one row of cells.
    patch_squares = np.empty(patches_across, np.float32)
    patch_widths = np.minimum(width - patch_side * np.arange(patches_across), patch_side).astype(np.float32)
    a_black = ranges[0, 0]
    a_gain = ranges[0, 1]
    b_black = ranges[1, 0]
    b_gain = ranges[1, 1]

    for top in range(0, height, side):
        bottom = min(top + side, height)
        patch_squares[:] = 0
        for patch_top in range(top, bottom, patch_side):
            patch_height = min(patch_side, bottom - patch_top)
            column_sums[:] = 0
            for y in range(uint64(patch_top), uint64(patch_top + patch_height)):
                row_squares = int32(0)
                for x in range(uint64(width)):
                    error = int32(
                        _in_full_range(a[y, x], a_black, a_gain) - _in_full_range(b[y, x], b_black, b_gain)
                    )
                    column_sums[x] += error
                    row_squares = int32(row_squares + error * error)
                squared_error += row_squares

            # Add up each patch's columns, and square its mean.
            for i in range(uint64(patches_across)):
                error = int32(0)
                for k in range(patch_side):
                    error = int32(error + column_sums[uint64(patch_side) * i + uint64(k)])
                patch_squares[i] += (float32(error) / (patch_widths[i] * float32(patch_height))) ** 2

        # Average the patches of each cell in this row. ``left`` and ``right`` count patches.
        patches_down = -(-(bottom - top) // patch_side)
        for left in range(0, patches_across, side // patch_side):
            right = min(left + side // patch_side, patches_across)
            cell_squares = 0.0
            for i in range(uint64(left), uint64(right)):
                cell_squares += patch_squares[i]
            worst_cell = max(worst_cell, cell_squares / (patches_down * (right - left)))
    return squared_error, worst_cell
