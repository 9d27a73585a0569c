"""What a coarse chunk decodes to. Frames are drawn one at a time, and only their errors are kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import cv2
import numpy as np

from ....base.clip import ClipFormat, Region
from ....base.workers import Workers
from ....scene.cells import Separation
from ....scene.patch_energy import fixed_point
from ...container.chunk import Smoothing
from ...decode.coarse import CoarseScene
from ...format.checksum import sample_hash
from ...format.enlarging import enlarge
from ...format.grids import cell_side, quarter_size, widened
from ...format.patches import Patch
from ..measure import MOVING, Errors, showing
from ..task import Task
from .comparing import Comparison
from .overlay import Overlay, take_cells

_BATCH = 16


class Drawing:
    """A coded scene, and the cells that are laid over it.

    Attributes:
        smalls: What the scene decodes to at quarter size.
        errors, broad: At full size. ``broad`` has, for each plane, the errors of the cells' means.
        objects, mended: For each plane, the marked cells, and those of the scene that were mended.
    """

    def __init__(
        self, task: Task, scene: CoarseScene, smoothing: Smoothing, smalls: list[np.ndarray], workers: Workers
    ) -> None:
        self.planes, self.scene, self.smoothing, self.smalls = task.planes, scene, smoothing, smalls
        self.errors = Errors.blank(task.planes, task.clip.colour)
        self.broad = np.empty((len(smalls), *self.errors.largest.shape), np.float32)
        self.objects: list[Overlay] = []
        self.mended: list[Overlay] = []
        self._comparisons = [
            Comparison(plane, number, self.errors, self.broad[number])
            for number, plane in enumerate(self.planes)
        ]
        workers.map(self._measure, range(0, len(smalls[0]), _BATCH))

    def _measure(self, first: int) -> None:
        rows = np.ones(self.broad.shape[2], bool)
        for number, comparison in enumerate(self._comparisons):
            for t, picture in self._scenes(number, range(len(self.planes[0]))[first : first + _BATCH]):
                comparison.renew(t, picture, rows)

    def _scenes(self, number: int, times: Iterable[int]) -> Iterator[tuple[int, np.ndarray]]:
        """One plane of these frames, all in the same array."""
        small, picture, drawn = self.smalls[number], np.empty_like(self.scene.stills[number]), None
        for t in times:
            if drawn is None or small[t].tobytes() != small[drawn].tobytes():
                self._draw(number, drawn := t, Region(0, 0, *picture.shape[::-1]), picture)
            yield t, picture

    def _draw(self, number: int, t: int, area: Region, picture: np.ndarray) -> None:
        small, base, still = self.smalls[number], self.scene.bases[number], self.scene.stills[number]
        enlarge(small[t : t + 1], base, still, area, picture[None])

    def scene_in(self, number: int, where: np.ndarray) -> Overlay:
        """These cells of one plane of the scene."""
        found, picture = Overlay.blank(where, cell_side(number)), np.empty_like(self.scene.stills[number])
        for t in found.times:
            self._draw(number, t, _around(where[t], 0, 0, number), picture)
            found.take(t, picture)
        return found

    def behind(self, box: Region, marks: np.ndarray) -> Callable[[int], Sequence[np.ndarray]]:
        pictures = list(map(np.empty_like, self.scene.stills))

        def at(t: int) -> Sequence[np.ndarray]:
            for number, picture in enumerate(pictures):
                self._draw(number, t, _around(marks[t], box.x, box.y, number), picture)
            return pictures

        return at

    def drawer(self, clip: ClipFormat, workers: Workers) -> CoarseScene:
        return self.scene._replace(small=self.scene.small.simplified(quarter_size(clip), workers))

    def redraw(self, workers: Workers) -> None:
        self.objects = []

    def lay(
        self, task: Task, coded: list[tuple[Patch, list[np.ndarray]]], marks: np.ndarray, workers: Workers
    ) -> None:
        self.objects = [Overlay.blank(marks, cell_side(number)) for number in range(len(self.planes))]

        def decode(pair: tuple[Patch, list[np.ndarray]]) -> None:
            patch, start = pair
            slots = np.ascontiguousarray(self.objects[0].slots[:, *patch.box.window])
            for t, picture in patch.pictures(range(len(marks)), start):
                for plane, overlay in zip(picture, self.objects, strict=True):
                    take_cells(plane, patch.marks[t], slots[t], overlay.cells)

        workers.map(decode, coded)

    def object_errors(
        self, task: Task, separation: Separation, threshold: float, workers: Workers
    ) -> np.ndarray:
        """As ``measure.object_errors`` gives them. The marked cells' ``errors`` are renewed on the way."""

        def measure(number: int) -> np.ndarray:
            light, scale = fixed_point(separation.lights[number]), showing(self.errors.colour, number)
            overlay, still = self.objects[number], separation.stills[number]
            found = overlay.errors(self.planes[number], still, light, scale, int(MOVING * threshold))
            self.errors.squares[number][*overlay.places.T] = found[:, 0]
            return found[:, 1:]

        if not self.objects:
            return np.zeros((0, 5), np.int64)
        return np.hstack([self.objects[0].places, workers.map(measure, range(len(self.planes)))[0]])

    def finish(self) -> int:
        """Measure all that was laid over the scene. Returns the hash of the decoded frames."""
        return sample_hash(
            picture for number in range(len(self.planes)) for picture in self._finished(number)
        )

    def _finished(self, number: int) -> Iterator[np.ndarray]:
        overlays = [layer[number] for layer in (self.objects, self.mended) if layer]
        rows = [one.where.any(axis=2) for one in overlays]
        for t, picture in self._scenes(number, range(len(self.planes[0]))):
            own = [overlay for overlay, touched in zip(overlays, rows, strict=True) if touched[t].any()]
            for overlay in own:
                overlay.swap(t, picture)
            if own:
                self._comparisons[number].renew(t, picture, np.any([one[t] for one in rows], axis=0))
            yield picture
            for overlay in own:
                overlay.swap(t, picture)


def _around(marks: np.ndarray, left: int, top: int, number: int) -> Region:
    """The samples of a plane in and beside some marks, whose first cell is at this place."""
    x, y, width, height = cv2.boundingRect(marks.view(np.uint8))
    return widened(Region(*(cell_side(number) * value for value in (left + x, top + y, width, height))), 4)
