"""Fit the low-rank layer of a chunk at a given step, and measure what it decodes to."""

from typing import NamedTuple

import numpy as np

from ..clip import Region
from .blocks import write_block
from .chunk import LEAST_STEP, MOST_STEP, Quality, blocks_of
from .colour import plane_boxes
from .corrections import write_corrections
from .effort import CHOOSE_BASES, Effort
from .limits import CELL
from .quantiser import MU
from .render import add_plane
from .shared import SharedTerms
from .signal import NO_BASE, Signal, cell_errors
from .terms import Plane, squares
from .tiles import Fitted, TileFitter, fit_square
from .workers import Workers

CHROMA_STEP = 0.8
"""Against luma's. A chroma sample covers four pixels, so its errors weigh more."""
_REUSE = 0.85, 1.4
"""Within these ratios of the step they were found at, terms are only quantised again."""


def stored_steps(step: float) -> tuple[float, float]:
    """The luma and chroma steps as the file will hold them."""
    luma, chroma = np.clip([step, step * CHROMA_STEP], LEAST_STEP, MOST_STEP).astype(np.float16).tolist()
    return luma, chroma


class Unit:
    """One plane of one block, and the tiles found for it."""

    def __init__(self, signal: Signal, is_chroma: bool) -> None:
        self.signal, self.is_chroma = signal, is_chroma
        self.leaves: list[Fitted] = []
        self.shared: SharedTerms

    def decoded(self, model: Plane, step: float) -> np.ndarray:
        pixels = self.signal.base_copy()
        add_plane(model, self.signal.whole, step, len(pixels), range(len(pixels)), pixels)
        return pixels


class Piece(NamedTuple):
    """A unit's terms at some step. ``bits`` is the estimate for the shared terms, then for each leaf."""

    model: Plane
    leaves: list[Fitted]
    bits: list[float]


class Layer(NamedTuple):
    steps: tuple[float, float]
    pieces: dict[Unit, Piece]
    quality: Quality
    corrections: list[bytes]

    @property
    def estimated_bytes(self) -> float:
        return sum(sum(piece.bits) for piece in self.pieces.values()) / 8


class LayerFitter:
    """Codes ``planes - bases``. Where ``covered`` is true for every cell of a square, it gets no tiles."""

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
        self.blocks = [
            [
                Unit(Signal(planes[index], bases[index] if bases else NO_BASE, box), index > 0)
                for index, box in enumerate(plane_boxes(block, len(planes) == 1))
            ]
            for block in blocks_of(width, height)
        ]
        self.luma = [units[0] for units in self.blocks]
        self.chroma = [unit for units in self.blocks for unit in units[1:]]
        self.found_at = {False: 0.0, True: 0.0}

    def fit(self, step: float, tolerance: int | None = None) -> Layer:
        """Luma alone, which is all that its quality depends on; ``complete`` adds the chroma."""
        steps = stored_steps(step)
        pieces = self._pieces(self.luma, steps[0])

        def measure(unit: Unit) -> tuple[np.ndarray, int, bytes]:
            decoded, stream = unit.decoded(pieces[unit].model, steps[0]), b""
            if tolerance is not None:
                stream = write_corrections(unit.signal.pixels[:, *unit.signal.block.window], decoded, tolerance)
            return *unit.signal.errors(decoded), stream

        errors, largest, streams = zip(*self.workers.map(measure, self.luma), strict=True)
        quality = Quality.of(np.sum(errors, axis=0), max(largest))
        return Layer(steps, pieces, quality, [] if tolerance is None else list(streams))

    def complete(self, layer: Layer) -> list[bytes]:
        """Each block's stream."""
        pieces = layer.pieces | self._pieces(self.chroma, layer.steps[1])

        def write(units: list[Unit]) -> bytes:
            return write_block([pieces[unit].model for unit in units], [unit.signal.block for unit in units], self.frames)

        return self.workers.map(write, self.blocks)

    def cell_costs(self, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
        """The squared error and the estimated bits of each luma cell, for tiles the size of cells."""
        _, height, width = self.luma[0].signal.pixels.shape
        errors, bits = np.zeros((2, -(-height // CELL), -(-width // CELL)))
        for unit in self.luma:
            piece, block = layer.pieces[unit], unit.signal.block
            original = unit.signal.pixels[:, *block.window].copy()
            own = cell_errors(original, unit.decoded(piece.model, layer.steps[0])).sum(axis=0)
            y, x = block.y // CELL, block.x // CELL
            window = slice(y, y + own.shape[0]), slice(x, x + own.shape[1])
            errors[window], bits[window] = own, piece.bits[0] / own.size
            for leaf, amount in zip(piece.leaves, piece.bits[1:], strict=True):
                bits[y + leaf.box.y // CELL, x + leaf.box.x // CELL] += amount
        return errors, bits

    def _pieces(self, units: list[Unit], step: float) -> dict[Unit, Piece]:
        if not units:
            return {}
        found_at = self.found_at[units[0].is_chroma]
        if not _REUSE[0] * found_at <= step <= _REUSE[1] * found_at:
            self._search(units, step)

        def again(task: tuple[Unit, Fitted]) -> Fitted:
            unit, leaf = task
            if leaf.step == step:
                return leaf
            return TileFitter(unit.signal, leaf.box, step, unit.shared.span, leaf.free).polished(leaf, [CHOOSE_BASES])

        fitted = iter(self.workers.map(again, [(unit, leaf) for unit in units for leaf in unit.leaves]))
        kept = {unit: [leaf for leaf in (next(fitted) for _ in unit.leaves) if leaf.tile.rank] for unit in units}

        def finish(unit: Unit) -> Piece:
            shared, price = unit.shared.fit(kept[unit], step)
            bits = [value / MU for value in (price, *(leaf.price for leaf in kept[unit]))]
            return Piece(Plane(shared, {leaf.box: leaf.tile for leaf in kept[unit]}), kept[unit], bits)

        return dict(zip(units, self.workers.map(finish, units), strict=True))

    def _search(self, units: list[Unit], step: float) -> None:
        self.found_at[units[0].is_chroma] = step
        for unit, shared in zip(units, self.workers.map(lambda unit: SharedTerms(unit.signal, step), units), strict=True):
            unit.shared, unit.leaves = shared, []
        tasks = [(unit, box) for unit in units for box in squares(unit.signal.whole, self.effort.sides[0])]
        if self.covered is not None:
            tasks = [(unit, box) for unit, box in tasks if not _all_cells(self.covered, unit, box)]
        found = self.workers.map(
            lambda task: fit_square(task[0].signal, task[1], step, task[0].shared.span, self.effort), tasks
        )
        for (unit, _), leaves in zip(tasks, found, strict=True):
            unit.leaves += [leaf for leaf in leaves if leaf.tile.rank]


def _all_cells(mask: np.ndarray, unit: Unit, box: Region) -> bool:
    cell = CELL >> unit.is_chroma
    x, y = unit.signal.block.x + box.x, unit.signal.block.y + box.y
    return bool(mask[y // cell : -(-(y + box.height) // cell), x // cell : -(-(x + box.width) // cell)].all())
