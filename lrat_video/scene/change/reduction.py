"""The kernels that bring a full-size frame down to its 4x4 patches. They take four rows at a time.

One pass over a run of frames, after which the scene is judged at quarter size, patch by 4x4 patch.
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
from ..grid import box_blur_3x3, cell_means, interpolate_cells, pool_to_cells, repeat_cells
from .local_light import estimate_local_light, find_relit_cells, glint_factors, may_be_relit, relight_still

_MOST = np.float32(65535)


@kernel
def reduce_luma(
    frame: np.ndarray,
    before: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    small: np.ndarray,
    found: tuple[np.ndarray, np.ndarray, np.ndarray],
    cells: np.ndarray,
) -> None:
    """``found`` gets each patch's mean difference from the lit still, its square, and that from ``before``.

    ``cells`` gets the first of those for each cell.
    """
    gain, offset, (differences, squares, jumps) = light[0], light[1], found
    for row in range(len(small)):
        for x in range(0, frame.shape[1], LANES):
            prefetch_rows(frame, PATCH * (row + 1), PATCH, x)
            total = difference = first_lanes_mask(0)
            square = jump = pair_square_sums(total)
            for y in range(PATCH):
                now = cast_lanes(load_lanes(frame, PATCH * row + y, x), int16)
                scene = (cast_lanes(load_lanes(still, PATCH * row + y, x), int32) * gain + offset) >> 10
                error = now - min(max(cast_lanes(scene, int16), 0), 255)
                total, difference, square = total + now, difference + error, square + pair_square_sums(error)
                jump += pair_square_sums(now - cast_lanes(load_lanes(before, PATCH * row + y, x), int16))
            store_lanes(
                differences, row, x // PATCH, _means(group_sums(cast_lanes(difference, int32), PATCH))
            )
            store_lanes(squares, row, x // PATCH, _means(group_sums(square, 2)))
            store_lanes(jumps, row, x // PATCH, cast_lanes(group_sums(jump, 2) >> 4, uint16))
            store_lanes(small, row, x // PATCH, _rounded_means(group_sums(cast_lanes(total, int32), PATCH)))
    pool_to_cells(differences, False, cells)


@kernel
def reduce_chroma(
    frames: tuple[np.ndarray, ...],
    stills: tuple[np.ndarray, ...],
    lights: np.ndarray,
    smalls: tuple[np.ndarray, ...],
    energy: np.ndarray,
) -> None:
    """``energy`` gets the squares of the patches' differences from the lit ``stills``, of quarter size."""
    means, energy[:] = np.empty_like(energy), 0
    for number in range(2):
        frame, still, gain, offset = frames[number], stills[number], lights[number, 0], lights[number, 1]
        for row in range(len(energy)):
            for x in range(0, frame.shape[1], LANES):
                prefetch_rows(frame, PATCH * (row + 2), PATCH, x)
                columns = first_lanes_mask(0)
                for y in range(PATCH):
                    columns += cast_lanes(load_lanes(frame, PATCH * row + y, x), int16)
                total = group_sums(cast_lanes(columns, int32), PATCH)
                store_lanes(means, row, x // PATCH, _means(total))
                store_lanes(smalls[number], row, x // PATCH, _rounded_means(total))
            for x in range(means.shape[1]):
                difference = means[row, x] - (gain * still[row, x] + offset)
                energy[row, x] += difference * difference


@inlined_kernel
def _means(totals: Lanes) -> Lanes:
    return cast_lanes(totals, float32) * (1 / PATCH**2)


@inlined_kernel
def _rounded_means(totals: Lanes) -> Lanes:
    return cast_lanes((totals + 8) >> 4, uint8)


@kernel
def subtract_local_light(
    means: np.ndarray,
    squares: np.ndarray,
    light: np.ndarray,
    colour: np.ndarray,
    energies: np.ndarray,
    blobs: np.ndarray,
) -> None:
    """One frame of ``Reduced``'s arrays, from ``reduce_luma``'s, which this spoils, and each patch's light."""
    height, width = energies.shape
    wide = np.empty(2 * colour.shape[1], np.float32)
    for y in range(height):
        for i in range(uint64(colour.shape[1] if y % 2 == 0 else 0)):
            wide[uint64(2) * i] = wide[uint64(2) * i + uint64(1)] = colour[y // 2, i]
        for x in range(width):
            own = light[y, x]
            energies[y, x] = _whole(squares[y, x] + own * (own - float32(2) * means[y, x]) + wide[x])
        for x in range(width):
            means[y, x] -= light[y, x]
    box_blur_3x3(means, squares)
    for y in range(height):
        for x in range(width):
            blobs[y, x] = _whole(squares[y, x] * squares[y, x])


@inner_kernel
def _whole(energy: float) -> int:
    return max(int32(energy if energy < _MOST else _MOST), int32(0))


_BATCH = 16
_AS_IT_IS = lighting_to_fixed_point(np.array([1, 0])), np.array([[1, 0]] * 2, np.float32)


class PatchStatistics(NamedTuple):
    """Arrays are (T, rows, columns) of patches. Energies are mean squares, and are of luma unless stated.

    Attributes:
        smalls: Each plane at quarter size.
        energies: Of the difference from the lit still, less any local light. Chroma's is added.
        blobs: Of that difference's mean over 3x3 patches, in which noise cancels and a faint thing does not.
        lights: The square of that local light, for each cell.
        jumps: Of the difference from the frame before.
        glints: For each cell, the factor by which ``energies`` were lowered, as it is in another light.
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
    lights: Sequence[np.ndarray],
    workers: Workers,
    may_relight: bool = True,
) -> PatchStatistics:
    """``lights`` has each plane's gains and offsets.

    With ``may_relight``, cells that are the same scene in another light are compared with the still so lit.
    """
    shapes = [(len(plane), -(-plane.shape[1] // PATCH), -(-plane.shape[2] // PATCH)) for plane in planes]
    frames, rows, columns = shapes[0]
    found = PatchStatistics(
        [np.empty(shape, np.uint8) for shape in shapes],
        np.empty(shapes[0], np.uint16),
        np.empty(shapes[0], np.uint16),
        np.empty((frames, -(-rows // 4), -(-columns // 4)), np.float32),
        np.empty(shapes[0], np.uint16),
        np.ones((frames, -(-rows // 4), -(-columns // 4)), np.float32),
    )
    scene = _ReferenceStill(stills[0], list(map(cell_means, stills)))

    luma_light, chroma_lights = lighting_to_fixed_point(lights[0]), np.stack(lights, axis=1)[:, 1:].copy()

    def batch(first: int) -> None:
        reducer, times = _PatchReducer(planes, found), range(first, min(first + _BATCH, frames))
        for t in times:
            light = luma_light[t], chroma_lights[t]
            found.light_energies[t] = reducer.compare(
                t, scene, light, found.energies[t], found.smoothed_energies[t]
            )
        np.square(own := found.light_energies[first : times.stop], out=own)
        for t in np.flatnonzero(may_be_relit(own) & may_relight).tolist():
            reducer.relight(first + t, scene)

    workers.map(batch, range(0, frames, _BATCH))
    return found


class _ReferenceStill(NamedTuple):
    """A still's luma, and the means of each of its planes' patches."""

    luma: np.ndarray
    smalls: list[np.ndarray]


class _PatchReducer:
    """Fills in ``found``, frame by frame, in working arrays that stay in the cache."""

    def __init__(self, planes: Sequence[np.ndarray], found: PatchStatistics) -> None:
        self.planes, self.found, (rows, columns) = planes, found, found.energies.shape[1:]
        self._means, self._squares = np.empty((2, rows, columns), np.float32)
        self._cells = np.empty_like(found.light_energies[0])
        self._colour = np.zeros((-(-rows // 2), -(-columns // 2)), np.float32)

    def relight(self, t: int, scene: _ReferenceStill) -> None:
        """After ``compare``."""
        found, smalls = self.found, [small[t] for small in self.found.quarter_planes]
        if (cells := find_relit_cells(found.light_energies[t], smalls[0], scene.smalls[0])) is None:
            return
        chroma = [
            relight_still(still, still, small)
            for still, small in zip(scene.smalls[1:], smalls[1:], strict=True)
        ]
        scene = _ReferenceStill(relight_still(scene.luma, scene.smalls[0], smalls[0]), [smalls[0], *chroma])
        energy, (least, blobs) = found.energies[t], np.empty((2, *smalls[0].shape), np.uint16)
        self.compare(t, scene, _AS_IT_IS, least, blobs)
        np.minimum(least, energy, out=least)
        found.glint_factors[t] = glint_factors(least, cells)
        np.copyto(energy, least, where=repeat_cells(cells, energy.shape))
        energy[:] = energy / repeat_cells(found.glint_factors[t], energy.shape)
        found.light_energies[t] *= ~cells

    def compare(
        self,
        t: int,
        scene: _ReferenceStill,
        light: tuple[np.ndarray, ...],
        energies: np.ndarray,
        blobs: np.ndarray,
    ) -> np.ndarray:
        """Returns the local light in each cell. ``light`` is luma's in fixed point, and then chroma's."""
        (luma, *chroma), (small, *smalls) = self.planes, (own[t] for own in self.found.quarter_planes)
        sums, before = (
            (self._means, self._squares, self.found.frame_difference_energies[t]),
            pad_to_lanes(luma[max(t - 1, 0)]),
        )
        reduce_luma(
            pad_to_lanes(luma[t]), before, pad_to_lanes(scene.luma), light[0], small, sums, self._cells
        )
        if chroma:
            frames = tuple(pad_to_lanes(plane[t]) for plane in chroma)
            reduce_chroma(frames, tuple(scene.smalls[1:]), light[1], tuple(smalls), self._colour)
        cells = estimate_local_light(self._cells)
        subtract_local_light(
            self._means, self._squares, interpolate_cells(cells), self._colour, energies, blobs
        )
        return cells
