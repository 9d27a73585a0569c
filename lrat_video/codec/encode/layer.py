"""Fit the low-rank layer of a chunk at a given step, and measure what it decodes to."""

from typing import NamedTuple

import numpy as np

from ...clip import Region
from ...workers import Workers
from ..container.chunk import Quality
from ..format.blocks import write_block
from ..format.corrections import write_corrections
from ..format.grids import blocks_of, plane_boxes, squares
from ..format.limits import CELL, LEAST_STEP, MID, MOST_STEP
from ..format.render import add_plane
from ..format.seams import Smoothing, smooth
from ..format.terms import Plane
from .effort import KEEP_BASES, SQUARE, Effort
from .measure import cell_errors, frame_errors
from .quantiser import MU
from .residual import NO_BASE, Residual
from .shared import SharedTerms
from .tiles import Fitted, TileFitter, fit_square

CHROMA_STEP = 0.8
"""Against luma's. A chroma sample covers four pixels, so its errors weigh more."""
_SMOOTHING_LOSS = 1.01
_REUSE = 0.85, 1.8
"""Within these ratios of the step they were found at, terms are only quantised again."""


def stored_steps(step: float) -> tuple[float, float]:
    """The luma and chroma steps as the file will hold them."""
    luma, chroma = np.clip([step, step * CHROMA_STEP], LEAST_STEP, MOST_STEP).astype(np.float16).tolist()
    return luma, chroma


def smoothing_for(step: float) -> Smoothing:
    return Smoothing(min(int(0.4 * step), 255), min(int(0.07 * step), 255))


class Unit:
    """One plane of one block, and the tiles found for it at step ``found_at``."""

    def __init__(self, residual: Residual, is_chroma: bool) -> None:
        self.residual, self.is_chroma = residual, is_chroma
        self.leaves: list[Fitted] = []
        self.found_at, self.is_draft = 0.0, True
        self.shared: SharedTerms

    def cells(self, box: Region) -> tuple[slice, slice]:
        """Indexes the cells of the picture that a box of this block touches."""
        cell, x, y = CELL >> self.is_chroma, self.residual.block.x + box.x, self.residual.block.y + box.y
        return slice(y // cell, -(-(y + box.height) // cell)), slice(x // cell, -(-(x + box.width) // cell))


class Piece(NamedTuple):
    """A unit's terms at some step. ``bits`` is the estimate for the shared terms, then for each tile."""

    model: Plane
    bits: list[float]


class Layer(NamedTuple):
    """Only a draft has ``cell_errors``."""

    steps: tuple[float, float]
    smoothing: Smoothing
    pieces: dict[Unit, Piece]
    quality: Quality
    cell_errors: np.ndarray
    corrections: list[bytes]

    @property
    def estimated_bytes(self) -> float:
        return sum(sum(piece.bits) for piece in self.pieces.values()) / 8

    def cell_bytes(self) -> np.ndarray:
        sizes = np.zeros(self.cell_errors.shape)
        for unit, (model, bits) in self.pieces.items():
            for box, amount in zip([unit.residual.whole, *model.tiles], bits, strict=True):
                sizes[unit.cells(box)] += amount / 8 / sizes[unit.cells(box)].size
        return sizes


class LayerFitter:
    """Codes ``planes - bases``. A square whose every cell is ``covered`` gets no tiles."""

    def __init__(
        self,
        planes: list[np.ndarray],
        effort: Effort,
        workers: Workers,
        bases: list[np.ndarray] | None = None,
        covered: np.ndarray | None = None,
    ) -> None:
        self.effort, self.workers, self.covered = effort, workers, covered
        self.frames, height, width = planes[0].shape
        self.is_bare = effort.hasty and covered is not None and bool(covered.all())
        """Over a hasty motion layer with every cell there is only a luma background, and no seam filter."""
        self.smooths = False if self.is_bare else None
        self._decoded = np.empty_like(planes[0], order="C")
        self.blocks = [
            [
                Unit(Residual(planes[index], bases[index] if bases else NO_BASE, box), index > 0)
                for index, box in enumerate(plane_boxes(block, len(planes) == 1))
            ]
            for block in blocks_of(width, height)
        ]
        self.luma = [units[0] for units in self.blocks]
        self.chroma = [unit for units in self.blocks for unit in units[1:]]

    def adopt(self, found: list[Unit]) -> None:
        """Start from the luma tiles that another fitter found for the squares not covered here."""

        def take(pair: tuple[Unit, Unit]) -> None:
            unit, known = pair
            unit.found_at, unit.is_draft, unit.shared = (
                known.found_at,
                known.is_draft,
                known.shared.on(unit.residual),
            )
            unit.leaves = [leaf for leaf in known.leaves if self._is_open(unit, leaf.box)]

        self.workers.map(take, zip(self.luma, found, strict=True))

    def fit(self, step: float, tolerance: int | None = None, draft: bool = False) -> Layer:
        """Luma alone, which is all that its quality depends on; ``complete`` adds the chroma.

        A ``draft`` has plane terms only, each quantised once. A later fit goes on from it.
        """
        steps = stored_steps(step)
        pieces = self._pieces(self.luma, steps[0], draft)
        original, base, _ = self.luma[0].residual
        decoded = self._decoded
        decoded[:] = base if len(base) else MID

        def render(unit: Unit) -> None:
            add_plane(
                pieces[unit].model, unit.residual.block, steps[0], self.frames, range(self.frames), decoded
            )

        def measure() -> Quality:
            return Quality.of(*frame_errors(original, decoded))

        def correct(unit: Unit) -> bytes:
            window = slice(None), *unit.residual.block.window
            return write_corrections(original[window], decoded[window], tolerance or 0)

        self.workers.map(render, self.luma)
        if draft:
            return Layer(
                steps, Smoothing(), pieces, measure(), cell_errors(original, decoded).sum(axis=0), []
            )
        smoothing = Smoothing() if self.smooths is False else smoothing_for(steps[0])
        unfiltered = measure() if self.smooths is None else None
        smooth(decoded, False, Region(0, 0, *original.shape[:0:-1]), smoothing, self.workers)
        quality = measure()
        if unfiltered:  # Real edges may lie on the grid, as in drawn or block-coded pictures.
            self.smooths = quality.squared_error <= _SMOOTHING_LOSS * unfiltered.squared_error
            if not self.smooths:
                return self.fit(step, tolerance)
        streams = [] if tolerance is None else self.workers.map(correct, self.luma)
        return Layer(steps, smoothing, pieces, measure() if streams else quality, np.empty(0), streams)

    def complete(self, layer: Layer) -> list[bytes]:
        """Each block's stream."""
        pieces = layer.pieces | self._pieces([] if self.is_bare else self.chroma, layer.steps[1], False)

        def write(units: list[Unit]) -> bytes:
            planes = [pieces[unit].model if unit in pieces else Plane([], {}) for unit in units]
            return write_block(planes, [unit.residual.block for unit in units], self.frames)

        return self.workers.map(write, self.blocks)

    def _effort(self, unit: Unit) -> Effort:
        return self.effort.lighter if unit.is_chroma or self.covered is not None else self.effort

    def _is_open(self, unit: Unit, box: Region) -> bool:
        return self.covered is None or not self.covered[unit.cells(box)].all()

    def _pieces(self, units: list[Unit], step: float, draft: bool) -> dict[Unit, Piece]:
        if units and not _REUSE[0] * units[0].found_at <= step <= _REUSE[1] * units[0].found_at:
            self._search(units, step, draft)

        def again(task: tuple[Unit, Fitted]) -> Fitted:
            unit, leaf = task
            if leaf.step == step and unit.is_draft == draft:
                return leaf
            fitter = TileFitter(unit.residual, leaf.box, step, unit.shared.span, leaf.free)
            if unit.is_draft and not draft:
                return fitter.finished(leaf, self._effort(unit))
            return fitter.polished(leaf, [KEEP_BASES])

        fitted = iter(self.workers.map(again, [(unit, leaf) for unit in units for leaf in unit.leaves]))
        kept = {
            unit: [leaf for leaf in (next(fitted) for _ in unit.leaves) if leaf.tile.rank] for unit in units
        }
        for unit in units:
            if unit.is_draft and not draft:
                unit.leaves, unit.is_draft, unit.found_at = kept[unit], False, max(step, unit.found_at)

        def finish(unit: Unit) -> Piece:
            shared, price = unit.shared.fit(kept[unit], step)
            bits = [value / MU for value in (price, *(leaf.price for leaf in kept[unit]))]
            return Piece(Plane(shared, {leaf.box: leaf.tile for leaf in kept[unit]}), bits)

        return dict(zip(units, self.workers.map(finish, units), strict=True))

    def _search(self, units: list[Unit], step: float, draft: bool) -> None:
        tasks = [
            (unit, box)
            for unit in units
            for box in squares(unit.residual.whole, SQUARE)
            if self._is_open(unit, box)
        ]
        wanted = {unit for unit, _ in tasks}

        def begin(unit: Unit) -> None:
            unit.shared = SharedTerms(unit.residual, step, unit in wanted or not self.effort.hasty)
            unit.leaves, unit.found_at, unit.is_draft = [], step, draft

        self.workers.map(begin, units)
        found = self.workers.map(
            lambda task: fit_square(
                task[0].residual, task[1], step, task[0].shared.span, self._effort(task[0]), draft
            ),
            tasks,
        )
        for (unit, _), leaves in zip(tasks, found, strict=True):
            unit.leaves += [leaf for leaf in leaves if leaf.tile.rank]
