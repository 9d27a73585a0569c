"""One pass over a run of frames, after which the scene is judged at quarter size, patch by 4x4 patch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.lanes import pad_to_lanes
from ..base.workers import Workers
from .light import estimate_local_light, find_relit_cells, glint_factors, may_be_relit, relight_still
from .patch_energy import PATCH, lighting_to_fixed_point
from .patch_sums import reduce_chroma, reduce_luma, subtract_local_light
from .patches import cell_means, interpolate_cells, repeat_cells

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
