"""One pass over a run of frames, after which the scene is judged at quarter size, patch by 4x4 patch."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from ..base.jit import int32, kernel, uint64
from ..base.workers import Workers
from .light import glints, local_light, relit, relit_cells
from .patch_energy import PATCH, fixed_point, lit
from .patches import by_patch, cell_means, spread

_BATCH = 8
_AS_IT_IS = fixed_point(np.array([1.0, 0.0]))


class Reduced(NamedTuple):
    """Arrays are (T, rows, columns) of patches. Energies are mean squares, and are of luma unless stated.

    Attributes:
        smalls: Each plane at quarter size.
        energies: Of the difference from the lit still, less any local light. Chroma's is added.
        blobs: Of that difference's mean over 3x3 patches, in which noise cancels and a faint thing does not.
        lights: The square of that local light, for each cell.
        jumps: Of the difference from the frame before.
        glints: For each cell, the factor by which ``energies`` were lowered, as it is in another light.
    """

    smalls: list[np.ndarray]
    energies: np.ndarray
    blobs: np.ndarray
    lights: np.ndarray
    jumps: np.ndarray
    glints: np.ndarray


class _Differences(NamedTuple):
    """One frame of ``Reduced``'s ``energies``, ``blobs`` and ``lights``."""

    energy: np.ndarray
    blobs: np.ndarray
    light: np.ndarray


def reduce(
    planes: Sequence[np.ndarray],
    stills: Sequence[np.ndarray],
    lights: Sequence[np.ndarray],
    workers: Workers,
    may_relight: bool = True,
) -> Reduced:
    """``lights`` has each plane's gains and offsets.

    With ``may_relight``, cells that are the same scene in another light are compared with the still so lit.
    """
    shapes = [(len(plane), -(-plane.shape[1] // PATCH), -(-plane.shape[2] // PATCH)) for plane in planes]
    frames, rows, columns = shapes[0]
    found = Reduced(
        [np.empty(shape, np.uint8) for shape in shapes],
        np.empty(shapes[0], np.uint16),
        np.empty(shapes[0], np.uint16),
        np.empty((frames, -(-rows // 4), -(-columns // 4)), np.float32),
        np.empty(shapes[0], np.uint16),
        np.ones((frames, -(-rows // 4), -(-columns // 4)), np.float32),
    )
    gains = list(map(fixed_point, lights))

    small_stills = [cell_means(still.astype(np.float32)) for still in stills]

    def measure(t: int, scenes: Sequence[np.ndarray], own_gains: Sequence[np.ndarray]) -> _Differences:
        sums = [np.empty((3, *shape[1:]), np.float32) for shape in shapes]
        for plane, scene, gain, small, own in zip(planes, scenes, own_gains, found.smalls, sums, strict=True):
            _reduce(plane[t], plane[max(t - 1, 0)], scene, gain[0], gain[1], small[t], own)
        means, squares, found.jumps[t] = sums[0]
        light = spread(cells := local_light(means), means.shape)
        energy = squares + light * (light - 2 * means)
        if len(sums) > 1:
            colour = np.square(sums[1][0]) + np.square(sums[2][0])
            energy += cv2.resize(colour, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)[:rows, :columns]
        return _Differences(energy, np.square(cv2.blur(means - light, (3, 3))), cells * cells)

    def batch(first: int) -> None:
        for t in range(first, min(first + _BATCH, frames)):
            energy, blobs, light = measure(t, stills, [gain[t] for gain in gains])
            cells = relit_cells(light, found.smalls[0][t], small_stills[0]) if may_relight else None
            if cells is not None:
                scenes = list(map(relit, stills, small_stills, [small[t] for small in found.smalls]))
                least = np.minimum(energy, measure(t, scenes, [_AS_IT_IS] * len(planes)).energy)
                found.glints[t] = glints(least, cells)
                energy = np.where(by_patch(cells, energy.shape), least, energy)
                energy, light = energy / by_patch(found.glints[t], energy.shape), light * ~cells
            found.energies[t], found.blobs[t], found.lights[t] = (
                energy.clip(0, 65535),
                blobs.clip(0, 65535),
                light,
            )

    workers.map(batch, range(0, frames, _BATCH))
    return found


@kernel
def _reduce(
    frame: np.ndarray,
    before: np.ndarray,
    still: np.ndarray,
    gain: int,
    offset: int,
    small: np.ndarray,
    sums: np.ndarray,
) -> None:
    """``sums`` gets the mean difference from the lit still, its mean square, and that from ``before``."""
    height, width = frame.shape
    lines = np.empty((4, PATCH * small.shape[1]), np.int32)
    samples, differences, squares, jumps = lines[0], lines[1], lines[2], lines[3]
    for row in range(len(small)):
        lines[:] = 0
        for k in range(PATCH):
            y = min(PATCH * row + k, height - 1)
            now, then, scene = frame[y], before[y], still[y]
            for x in range(uint64(width)):
                difference, jump = int32(now[x] - lit(scene[x], gain, offset)), int32(int32(now[x]) - then[x])
                samples[x] += now[x]
                differences[x] += difference
                squares[x] += difference * difference
                jumps[x] += jump * jump
        for k in range(4):
            line = lines[k]
            for x in range(width, len(line)):
                line[x] = line[width - 1]
            for i in range(uint64(small.shape[1])):
                at = uint64(PATCH) * i
                total = int32(line[at] + line[at + uint64(1)] + line[at + uint64(2)] + line[at + uint64(3)])
                if k:
                    sums[k - 1, row, i] = np.float32(total) * np.float32(1 / PATCH**2)
                else:
                    small[row, i] = (total + 8) >> 4
