"""Reduce a chunk's full-size frames to statistics of their 4x4 patches, and to planes of quarter size.

This serves only a *coarse* scene, which is coded from those quarter-size planes.
``encode/coarse/analysis.py`` calls it once it has a chunk's still, and ``background_variance.py`` and
``marking.py`` then judge the scene patch by patch. ``encode/coarse/stills.py`` also calls it, on a few
sampled frames, and to compare two stills.

The *still* is the background picture, and the *lit still* is that under a frame's gain and offset. A *cell*
is 4x4 patches. An *energy* is a mean squared difference, in levels squared. *Local light* is the part of a
difference that a wide area has in common (``local_light.py``). It is subtracted from luma's differences from
the still. If it is strong in enough cells that still show the scene's edges, the frame is compared a second
time, with the still *relit* to match it. Each patch of those cells takes the lower of its two energies, which
is then divided by a *glint factor*, to allow for the shadows and glints of that light.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.jit import float32, inlined_kernel, inner_kernel, int16, int32, kernel, uint8, uint16, uint64
from ...base.simd import (
    LANES,
    Lanes,
    cast_lanes,
    first_lanes_mask,
    group_sums,
    load_lanes,
    pad_to_lanes,
    pair_square_sums,
    prefetch_rows,
    store_lanes,
)
from ...base.workers import Workers
from ..background import PATCH, lighting_to_fixed_point
from ..grid import box_blur_3x3, interpolate_cells, means_4x4, pool_to_cells, repeat_cells
from .local_light import estimate_local_light, find_relit_cells, glint_factors, may_be_relit, relight_still

# Energies are stored as uint16, and saturate at this.
_MAX_ENERGY = np.float32(65535)
# Frames that a thread takes at a time.
_BATCH_FRAMES = 16


class _FrameLighting(NamedTuple):
    """One frame's gains and offsets on the still.

    Attributes:
        luma: (2,); the gain and the offset, in fixed point.
        chroma: (2, 2) floats; those of Cb, and those of Cr.
    """

    luma: np.ndarray
    chroma: np.ndarray


# A gain of 1 and an offset of 0 on each plane.
_UNCHANGED_LIGHT = _FrameLighting(
    luma=lighting_to_fixed_point(np.array([1, 0])), chroma=np.array([[1, 0]] * 2, np.float32)
)


class PatchStatistics(NamedTuple):
    """What is measured of each patch or cell in each frame, as (T, rows, columns) arrays.

    Attributes:
        quarter_planes: Each plane at quarter size, as uint8.
        energies: For each patch, uint16; the energy of luma's difference from the lit still, less any local
            light. The squares of chroma's mean differences are added.
        smoothed_energies: For each patch, uint16; the square of that luma difference's mean over 3x3 patches,
            in which noise cancels and a faint thing does not. Relighting does not change it.
        light_energies: For each cell, float32; the square of the local light, or 0 where the cell was relit.
        frame_difference_energies: For each patch, uint16; the energy of luma's change since the frame before.
            It is 0 in the chunk's first frame.
        glint_factors: For each cell, float32; the factor by which ``energies`` were divided to allow for the
            glints and shadows of another light. It is 1 unless the cell was relit.
    """

    quarter_planes: list[np.ndarray]
    energies: np.ndarray
    smoothed_energies: np.ndarray
    light_energies: np.ndarray
    frame_difference_energies: np.ndarray
    glint_factors: np.ndarray


def reduce_to_patches(
    planes: Sequence[np.ndarray],
    stills: Sequence[np.ndarray],
    lighting: Sequence[np.ndarray],
    workers: Workers,
    may_relight: bool = True,
) -> PatchStatistics:
    """Measure a chunk's (T, H, W) uint8 planes against their lit stills.

    ``lighting`` has each plane's (T, 2) gains and offsets. With ``may_relight``, cells that show the same
    scene in another light are also compared with the relit still.
    """
    shapes = [(len(plane), -(-plane.shape[1] // PATCH), -(-plane.shape[2] // PATCH)) for plane in planes]
    frames, rows, columns = shapes[0]
    cell_shape = (frames, -(-rows // 4), -(-columns // 4))
    statistics = PatchStatistics(
        quarter_planes=[np.empty(shape, np.uint8) for shape in shapes],
        energies=np.empty(shapes[0], np.uint16),
        smoothed_energies=np.empty(shapes[0], np.uint16),
        light_energies=np.empty(cell_shape, np.float32),
        frame_difference_energies=np.empty(shapes[0], np.uint16),
        glint_factors=np.ones(cell_shape, np.float32),
    )
    reference = _ReferenceStill(stills[0], list(map(means_4x4, stills)))
    luma_lighting = lighting_to_fixed_point(lighting[0])
    chroma_lighting = np.stack(lighting, axis=1)[:, 1:].copy()

    def reduce_batch(first: int) -> None:
        reducer = _PatchReducer(planes, statistics)
        times = range(first, min(first + _BATCH_FRAMES, frames))
        for t in times:
            light = _FrameLighting(luma_lighting[t], chroma_lighting[t])
            statistics.light_energies[t] = reducer.compare(
                t, reference, light, statistics.energies[t], statistics.smoothed_energies[t]
            )

        # ``compare`` returned the local light itself. Square it in place, to make it an energy.
        light_energies = statistics.light_energies[first : times.stop]
        np.square(light_energies, out=light_energies)
        for t in np.flatnonzero(may_be_relit(light_energies) & may_relight).tolist():
            reducer.relight(first + t, reference)

    workers.map(reduce_batch, range(0, frames, _BATCH_FRAMES))
    return statistics


class _ReferenceStill(NamedTuple):
    """What frames are compared with: a still's full-size luma, and each of its planes at quarter size."""

    luma: np.ndarray
    quarter_planes: list[np.ndarray]


class _PatchReducer:
    """Fills in ``statistics`` frame by frame, with working arrays that stay in the processor's cache."""

    def __init__(self, planes: Sequence[np.ndarray], statistics: PatchStatistics) -> None:
        self.planes = planes
        self.statistics = statistics
        rows, columns = statistics.energies.shape[1:]
        self._mean_differences, self._mean_squares = np.empty((2, rows, columns), np.float32)
        self._cell_differences = np.empty_like(statistics.light_energies[0])
        self._chroma_energies = np.zeros((-(-rows // 2), -(-columns // 2)), np.float32)

    def compare(
        self,
        t: int,
        reference: _ReferenceStill,
        light: _FrameLighting,
        energies: np.ndarray,
        smoothed_energies: np.ndarray,
    ) -> np.ndarray:
        """Compare frame ``t`` with the lit still, and return each cell's local light, in levels.

        It fills in ``energies`` and ``smoothed_energies``, and also the frame's quarter planes and frame
        differences in ``statistics``.
        """
        luma, *chroma = self.planes
        quarter_luma, *quarter_chroma = (plane[t] for plane in self.statistics.quarter_planes)
        outputs = (self._mean_differences, self._mean_squares, self.statistics.frame_difference_energies[t])
        previous = pad_to_lanes(luma[max(t - 1, 0)])
        reduce_luma(
            pad_to_lanes(luma[t]),
            previous,
            pad_to_lanes(reference.luma),
            light.luma,
            quarter_luma,
            outputs,
            self._cell_differences,
        )
        if chroma:
            frames = tuple(pad_to_lanes(plane[t]) for plane in chroma)
            reduce_chroma(
                frames,
                tuple(reference.quarter_planes[1:]),
                light.chroma,
                tuple(quarter_chroma),
                self._chroma_energies,
            )

        local_light = estimate_local_light(self._cell_differences)
        subtract_local_light(
            self._mean_differences,
            self._mean_squares,
            interpolate_cells(local_light),
            self._chroma_energies,
            energies,
            smoothed_energies,
        )
        return local_light

    def relight(self, t: int, reference: _ReferenceStill) -> None:
        """After ``compare``, lower frame ``t``'s energies where it is the same scene in another light."""
        statistics = self.statistics
        quarters = [plane[t] for plane in statistics.quarter_planes]
        is_relit = find_relit_cells(statistics.light_energies[t], quarters[0], reference.quarter_planes[0])
        if is_relit is None:
            return

        # Bring the still into this frame's light, and compare again.
        chroma = [
            relight_still(still, still, quarter)
            for still, quarter in zip(reference.quarter_planes[1:], quarters[1:], strict=True)
        ]
        reference = _ReferenceStill(
            relight_still(reference.luma, reference.quarter_planes[0], quarters[0]), [quarters[0], *chroma]
        )
        energies = statistics.energies[t]
        relit_energies, unused_smoothed = np.empty((2, *quarters[0].shape), np.uint16)
        self.compare(t, reference, _UNCHANGED_LIGHT, relit_energies, unused_smoothed)
        np.minimum(relit_energies, energies, out=relit_energies)

        statistics.glint_factors[t] = glint_factors(relit_energies, is_relit)
        np.copyto(energies, relit_energies, where=repeat_cells(is_relit, energies.shape))
        energies[:] = energies / repeat_cells(statistics.glint_factors[t], energies.shape)
        statistics.light_energies[t] *= ~is_relit  # Relit cells have no local light left.


@kernel
def reduce_luma(
    frame: np.ndarray,
    previous: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    quarter: np.ndarray,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    cell_differences: np.ndarray,
) -> None:
    """Measure each patch of one frame's luma. It takes four rows at a time, in SIMD lanes.

    Args:
        frame, previous, still: (H, W) uint8, padded to whole lanes and patches.
        light: The gain and offset on the still, in fixed point with ten fractional bits.
        quarter: Receives each patch's mean, as uint8.
        outputs: Receive each patch's mean difference from the lit still (float32), its mean squared
            difference from that (float32), and its mean squared difference from ``previous`` (uint16).
        cell_differences: Receives each cell's mean difference from the lit still.
    """
    gain = light[0]
    offset = light[1]
    mean_differences, mean_squares, frame_differences = outputs
    for row in range(len(quarter)):
        for x in range(0, frame.shape[1], LANES):
            prefetch_rows(frame, PATCH * (row + 1), PATCH, x)
            # The four sums start as lanes of zeros.
            total = difference = first_lanes_mask(0)
            square = change = pair_square_sums(total)
            for y in range(PATCH):
                samples = cast_lanes(load_lanes(frame, PATCH * row + y, x), int16)
                lit = (cast_lanes(load_lanes(still, PATCH * row + y, x), int32) * gain + offset) >> 10
                error = samples - min(max(cast_lanes(lit, int16), 0), 255)
                total = total + samples
                difference = difference + error
                square = square + pair_square_sums(error)
                change += pair_square_sums(
                    samples - cast_lanes(load_lanes(previous, PATCH * row + y, x), int16)
                )

            # ``square`` and ``change`` already hold pairs of columns, so two of their lanes make a patch.
            # ``>> 4`` divides by the patch's 16 pixels.
            store_lanes(
                mean_differences,
                row,
                x // PATCH,
                _patch_means(group_sums(cast_lanes(difference, int32), PATCH)),
            )
            store_lanes(mean_squares, row, x // PATCH, _patch_means(group_sums(square, 2)))
            store_lanes(frame_differences, row, x // PATCH, cast_lanes(group_sums(change, 2) >> 4, uint16))
            store_lanes(
                quarter, row, x // PATCH, _rounded_patch_means(group_sums(cast_lanes(total, int32), PATCH))
            )
    pool_to_cells(mean_differences, cell_differences, take_maximum=False)


@kernel
def reduce_chroma(
    frames: tuple[np.ndarray, ...],
    quarter_stills: tuple[np.ndarray, ...],
    lighting: np.ndarray,
    quarters: tuple[np.ndarray, ...],
    energies: np.ndarray,
) -> None:
    """Measure each patch of one frame's Cb and Cr. Each tuple has an array for both.

    Args:
        frames: uint8, padded to whole lanes and patches.
        quarter_stills: The stills at quarter size.
        lighting: (2, 2) floats; the gain and offset on each.
        quarters: Receive each patch's mean, as uint8.
        energies: Receives the square of that mean's difference from the lit still, summed over Cb and Cr.
    """
    means = np.empty_like(energies)
    energies[:] = 0
    for channel in range(2):
        frame = frames[channel]
        still = quarter_stills[channel]
        gain = lighting[channel, 0]
        offset = lighting[channel, 1]
        for row in range(len(energies)):
            for x in range(0, frame.shape[1], LANES):
                prefetch_rows(frame, PATCH * (row + 2), PATCH, x)
                column_sums = first_lanes_mask(0)  # Lanes of zeros.
                for y in range(PATCH):
                    column_sums += cast_lanes(load_lanes(frame, PATCH * row + y, x), int16)
                total = group_sums(cast_lanes(column_sums, int32), PATCH)
                store_lanes(means, row, x // PATCH, _patch_means(total))
                store_lanes(quarters[channel], row, x // PATCH, _rounded_patch_means(total))

            for x in range(means.shape[1]):
                difference = means[row, x] - (gain * still[row, x] + offset)
                energies[row, x] += difference * difference


@inlined_kernel
def _patch_means(totals: Lanes) -> Lanes:
    """Turn sums of 16 samples into float32 means."""
    return cast_lanes(totals, float32) * (1 / PATCH**2)


@inlined_kernel
def _rounded_patch_means(totals: Lanes) -> Lanes:
    """Turn sums of 16 samples into uint8 means, rounded to the nearest."""
    return cast_lanes((totals + 8) >> 4, uint8)


@kernel
def subtract_local_light(
    mean_differences: np.ndarray,
    mean_squares: np.ndarray,
    local_light: np.ndarray,
    chroma_energies: np.ndarray,
    energies: np.ndarray,
    smoothed_energies: np.ndarray,
) -> None:
    """Write one frame's ``energies`` and ``smoothed_energies``, with each patch's ``local_light`` taken out.

    The first two arrays are from ``reduce_luma``, and are overwritten as scratch space. ``chroma_energies``
    is from ``reduce_chroma``, and has half as many patches each way.
    """
    height, width = energies.shape
    chroma_row = np.empty(2 * chroma_energies.shape[1], np.float32)
    for y in range(height):
        # Each even row doubles a row of chroma's patches, which the odd row after it uses too.
        for i in range(uint64(chroma_energies.shape[1] if y % 2 == 0 else 0)):
            chroma_row[uint64(2) * i] = chroma_row[uint64(2) * i + uint64(1)] = chroma_energies[y // 2, i]
        # mean((d - light)^2) = mean(d^2) + light * (light - 2 * mean(d))
        for x in range(width):
            light = local_light[y, x]
            energies[y, x] = _saturate(
                mean_squares[y, x] + light * (light - float32(2) * mean_differences[y, x]) + chroma_row[x]
            )
        for x in range(width):
            mean_differences[y, x] -= local_light[y, x]

    # From here on, ``mean_squares`` holds the smoothed differences.
    box_blur_3x3(mean_differences, mean_squares)
    for y in range(height):
        for x in range(width):
            smoothed_energies[y, x] = _saturate(mean_squares[y, x] * mean_squares[y, x])


@inner_kernel
def _saturate(energy: float) -> int:
    """Truncate an energy to an integer in the range of uint16."""
    return max(int32(energy if energy < _MAX_ENERGY else _MAX_ENERGY), int32(0))
