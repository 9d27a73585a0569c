"""Take the means of a frame's patches, and keep those of a whole chunk in little memory.

A *patch* is 4x4 samples of luma, or 2x2 of chroma. The *stored* means are of the samples as they are. Luma
also has *displayed* means, which are taken after a player has clipped the limited range and stretched it to 0
to 255. The scene is fitted to the first kind, and the floor is promised on the second (``floor.py``).

Even a noisy camera's encoder leaves most of a still picture exactly as it was in the frame before. So only
the means that have changed are kept.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....base.clip import ClipFormat, Colour
from ....base.jit import float32, int32, kernel, uint64
from ....base.planes import Planes, downsample_by_two
from ....scene.background import PATCH
from ...format.grids import cell_side
from ..measure import DisplayRange, displayed_level

# Exact means are held in this many parts of a level.
STEPS_PER_LEVEL = 16
# Means are compared and kept in words of this type, each of several means.
_WORD = np.dtype(np.uint64)


class FrameMeans(NamedTuple):
    """The patch means of one frame. Each array is (patch rows, patch columns).

    Attributes:
        stored: For luma and any chroma, the uint8 stored means, rounded.
        displayed_luma: The uint16 displayed means of luma, in sixteenths of a level.
    """

    stored: list[np.ndarray]
    displayed_luma: np.ndarray

    @property
    def quarter_picture(self) -> list[np.ndarray]:
        """The frame's planes at a quarter of their width and height."""
        luma, *chroma = self.stored
        return [luma, *map(downsample_by_two, chroma)]


class _Change(NamedTuple):
    """How a frame's means differ from those before: a bit for each word, and the words whose bits are set."""

    bits: np.ndarray
    words: np.ndarray


class ChunkMeans:
    """The patch means of a chunk's frames. ``add`` each frame, and then iterate any number of times.

    Attributes:
        nbytes: The memory that the frames take.
    """

    def __init__(self, clip: ClipFormat) -> None:
        self.nbytes = 0
        self._clip = clip
        self._changes: list[_Change] = []
        self._latest_words, _ = self._blank_frame()

    def add(self, planes: Planes) -> None:
        """Keep the means of the next frame."""
        words, means = self._blank_frame()
        luma, *chroma = planes
        _round_luma_means(exact_means(luma, 0, self._clip.colour), means.stored[0], means.displayed_luma)
        for plane, stored in zip(chroma, means.stored[1:], strict=True):
            stored[:] = downsample_by_two(plane)

        change = _Change(*_changed_words(self._latest_words, words))
        self._changes.append(change)
        self._latest_words = words
        self.nbytes += change.bits.nbytes + change.words.nbytes

    def __iter__(self) -> Iterator[FrameMeans]:
        """Yield each frame's means. The same arrays are used for all frames."""
        words, means = self._blank_frame()
        for change in self._changes:
            _place_words(change.words, change.bits, words)
            yield means

    def _blank_frame(self) -> tuple[np.ndarray, FrameMeans]:
        """Return means that are all zero, both as a flat array of words and as views of that."""
        shape = -(-self._clip.height // PATCH), -(-self._clip.width // PATCH)
        patches = shape[0] * shape[1]
        planes = 1 if self._clip.gray else 3
        displayed_bytes = 2 * patches
        words = np.zeros(-(-(displayed_bytes + planes * patches) // _WORD.itemsize), _WORD)
        data = words.view(np.uint8)
        stored = data[displayed_bytes:][: planes * patches].reshape(planes, *shape)
        return words, FrameMeans(list(stored), data[:displayed_bytes].view(np.uint16).reshape(shape))


@kernel
def _changed_words(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a bit for each word, set if it differs between two arrays, and the new values of those words."""
    bits = np.zeros(-(-len(after) // 8), np.uint8)
    changed = np.empty(len(after), after.dtype)
    count = uint64(0)
    for index in range(uint64(len(after))):
        differs = uint64(before[index] != after[index])
        bits[index >> uint64(3)] |= differs << (index & uint64(7))
        changed[count] = after[index]
        count += differs
    return bits, changed[:count].copy()


@kernel
def _place_words(selected: np.ndarray, bits: np.ndarray, words: np.ndarray) -> None:
    """Write the selected words to the places whose bits are set."""
    count = 0
    for byte in range(len(bits)):
        for bit in range(8 if bits[byte] else 0):
            if bits[byte] & (1 << bit):
                words[8 * byte + bit] = selected[count]
                count += 1


def exact_means(plane: np.ndarray, plane_number: int, colour: Colour) -> np.ndarray:
    """Return the stored and the displayed patch means of an (H, W) plane, in sixteenths of a level.

    The result is (2, patch rows, patch columns) uint16. For chroma, the two are the same.
    """
    side = cell_side(plane_number) // PATCH
    means = np.empty((2, *(-(-length // side) for length in plane.shape)), np.uint16)
    _measure_means(plane, (0,) * side, DisplayRange.of_plane(colour, plane_number), means)
    return means


@kernel
def _measure_means(
    plane: np.ndarray, patch: tuple[int, ...], display: DisplayRange, means: np.ndarray
) -> None:
    """Write ``exact_means``. A patch's side is the length of ``patch``, which is known when compiling."""
    height, width = plane.shape
    side = len(patch)
    _, rows, columns = means.shape
    # For each column of samples in a row of patches: the stored sum, plus the displayed sum times 2^16.
    sums = np.zeros(side * columns, np.int32)
    for row in range(rows):
        patch_height = min(side, height - side * row)
        sums[:] = 0
        for y in range(uint64(side * row), uint64(side * row + patch_height)):
            for x in range(uint64(width)):
                sums[x] += int32(int32(plane[y, x]) + int32(displayed_level(plane[y, x], display) << 16))

        scale = float32(STEPS_PER_LEVEL / (side * patch_height))
        for column in range(uint64(columns)):
            total = int32(0)
            for k in range(side):
                total = int32(total + sums[uint64(side) * column + uint64(k)])
            means[0, row, column] = int32(float32(total & 0xFFFF) * scale + float32(0.5))
            means[1, row, column] = int32(float32(total >> 16) * scale + float32(0.5))

        # The picture's edge may cut the last patch short.
        last_width = width - side * (columns - 1)
        total = sums[side * (columns - 1) :].sum()
        means[0, row, -1] = int32((total & 0xFFFF) * scale * side / last_width + 0.5)
        means[1, row, -1] = int32((total >> 16) * scale * side / last_width + 0.5)


@kernel
def _round_luma_means(exact: np.ndarray, stored: np.ndarray, displayed: np.ndarray) -> None:
    """Copy the ``exact_means`` of luma to a frame's arrays, with the stored ones rounded to whole levels."""
    for y in range(uint64(stored.shape[0])):
        for x in range(uint64(stored.shape[1])):
            stored[y, x] = (exact[0, y, x] + STEPS_PER_LEVEL // 2) // STEPS_PER_LEVEL
            displayed[y, x] = exact[1, y, x]
