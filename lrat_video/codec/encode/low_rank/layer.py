"""What the encoder's terms decode to, and the streams that hold them.

Fit the low-rank layer of one kind of plane, luma or chroma, at any step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....base.clip import Region
from ....base.workers import Workers
from ...container.chunk import DeblockThresholds
from ...format.block_syntax import write_block
from ...format.deblocking import deblock
from ...format.grids import blocks_of, cell_side, plane_boxes, split_into_squares
from ...format.limits import MAX_FINENESS, MAX_QUANTISER_STEP, MIN_QUANTISER_STEP
from ...format.terms import PlaneTerms, add_plane_terms, fold_static_terms, tile_step
from ..effort import MAX_TILE_SIDE, SWEEP_KEEP_BASES, EffortPreset
from ..quantiser import RD_LAMBDA
from .residual import BackgroundResidual
from .shared_terms import DEFAULT_SHARED_BASIS, SharedTermFitter
from .tiles import FittedTile, TileFitter, fit_square


def reconstruct_plane(
    models: list[PlaneTerms],
    step: float,
    smoothing: DeblockThresholds,
    base: np.ndarray,
    number: int,
    out: np.ndarray,
    workers: Workers,
) -> None:
    """Write one plane as a decoder will. ``models`` has one for each block."""
    frames, height, width = out.shape
    scale = 2 if number else 1
    boxes = [block.in_chroma if number else block for block in blocks_of(scale * width, scale * height)]
    base = base.copy()
    models = workers.map(
        lambda pair: fold_static_terms(pair[0], pair[1], step, frames, base), zip(models, boxes, strict=True)
    )
    out[:] = base
    workers.map(
        lambda pair: add_plane_terms(pair[0], pair[1], step, frames, range(frames), out),
        zip(models, boxes, strict=True),
    )
    deblock(out, number > 0, Region(0, 0, width, height), smoothing, workers)


def encode_block_streams(models: list[list[PlaneTerms]], luma: np.ndarray, workers: Workers) -> list[bytes]:
    """``models`` holds each block's planes."""
    frames, height, width = luma.shape
    boxes = [plane_boxes(block, len(models[0]) == 1) for block in blocks_of(width, height)]
    return workers.map(lambda pair: write_block(pair[0], pair[1], frames), zip(models, boxes, strict=True))


CHROMA_STEP_RATIO = 0.8
"""Against luma's. A chroma sample covers four pixels, so its errors weigh more."""
_REUSE = 0.8, 1.8
"""Within these ratios of the step they were found at, terms are only quantised again."""
_LEAST_ENERGY = 150
"""In squared steps. A tile that varies less than this over a chunk has no term worth its bits."""
_LEAST_SHARED_ENERGY = 70
"""Likewise, a block in which no tile varies this much is taken to be its still picture."""
_APART = 4
"""The fineness, a quarter of the step, from which a tile takes no shared course but the constant one."""
_FEW_BLOCKS = 6
"""In a picture of more blocks, trying every basis for shared pictures takes too long for its gain."""


def stored_steps(step: float) -> tuple[float, float]:
    """The luma and chroma steps as the file will hold them."""
    luma, chroma = (
        np.clip([step, step * CHROMA_STEP_RATIO], MIN_QUANTISER_STEP, MAX_QUANTISER_STEP)
        .astype(np.float16)
        .tolist()
    )
    return luma, chroma


class FittedPlane(NamedTuple):
    """One plane's terms for each block, and an estimate of the bytes of all, and of the tiles alone."""

    block_terms: list[PlaneTerms]
    estimated_bytes: float
    estimated_tile_bytes: float


class _Square(NamedTuple):
    block: int
    box: Region


class PlaneFitter:
    """Fits ``pixels - base``, and keeps what it found, so that a fit at a step nearby is quick.

    ``energy`` is how much each cell varies over the chunk. It spares the work on those at rest.
    With ``may_drift``, a base that is nearly right is left as it is.
    """

    def __init__(
        self,
        pixels: np.ndarray,
        still: np.ndarray,
        base: np.ndarray,
        energy: np.ndarray,
        number: int,
        effort: EffortPreset,
        workers: Workers,
        may_drift: bool = True,
    ) -> None:
        self.cell_energies, self.side, self.effort, self.workers = energy, cell_side(number), effort, workers
        self.still, scale = still, 2 if number else 1
        blocks = blocks_of(scale * pixels.shape[2], scale * pixels.shape[1])
        has_background = may_drift and bool(np.ptp(base))
        self.residuals = [
            BackgroundResidual(pixels, base, block.in_chroma if number else block, has_background)
            for block in blocks
        ]
        self.squares = [
            _Square(i, box)
            for i, one in enumerate(self.residuals)
            for box in split_into_squares(one.local_region, MAX_TILE_SIDE)
        ]
        self.square_energies = np.array([energy[self._cells(square)].sum() for square in self.squares])
        self.shared: list[SharedTermFitter] = []
        self.shared_terms_step = 0.0
        self.cached_tiles: dict[_Square, tuple[float, list[FittedTile]]] = {}

    def fit(self, step: float, most_steps: np.ndarray | None = None) -> FittedPlane:
        """``most_steps`` gives, for each cell, a step that its tile must not be coarser than."""
        fineness = [
            0 if most_steps is None else _fineness(step, most_steps[self._cells(s)]) for s in self.squares
        ]
        steps = np.array([tile_step(step, k) for k in fineness])
        if not _REUSE[0] * self.shared_terms_step <= step <= _REUSE[1] * self.shared_terms_step:
            self.shared = self._shared_terms(step, self.square_energies > _LEAST_SHARED_ENERGY * steps**2)
            self.shared_terms_step, self.cached_tiles = step, {}
        chosen = np.flatnonzero(self.square_energies > _LEAST_ENERGY * steps**2)
        tiles: list[dict[Region, tuple[FittedTile, int]]] = [{} for _ in self.residuals]
        leaves = self.workers.map(
            lambda i: self._leaves(self.squares[i], float(steps[i]), fineness[i] >= _APART), chosen
        )
        for i, own in zip(chosen, leaves, strict=True):
            tiles[self.squares[i].block] |= {leaf.box: (leaf, fineness[i]) for leaf in own}

        def finish(block: int) -> tuple[PlaneTerms, float]:
            own = tiles[block]
            shared, price = self.shared[block].fit([leaf for leaf, _ in own.values()], step)
            return PlaneTerms(
                shared, {box: own[box][0].tile for box in own}, {box: own[box][1] for box in own}
            ), price

        models, prices = zip(*self.workers.map(finish, range(len(tiles))), strict=True)
        tile_price = sum(leaf.rate_cost for own in leaves for leaf in own)
        return FittedPlane(
            list(models), (sum(prices) + tile_price) / (8 * RD_LAMBDA), tile_price / (8 * RD_LAMBDA)
        )

    def _cells(self, square: _Square) -> tuple[slice, slice]:
        block, box, side = self.residuals[square.block].block, square.box, self.side
        x, y = block.x + box.x, block.y + box.y
        return slice(y // side, -(-(y + box.height) // side)), slice(x // side, -(-(x + box.width) // side))

    def _shared_terms(self, step: float, busy: np.ndarray) -> list[SharedTermFitter]:
        varying = {self.squares[i].block for i in np.flatnonzero(busy)}
        basis = (
            DEFAULT_SHARED_BASIS if len(self.residuals) > _FEW_BLOCKS and not self.effort.is_thorough else -1
        )
        return self.workers.map(
            lambda i: SharedTermFitter(self.residuals[i], step, basis, None if i in varying else self.still),
            range(len(self.residuals)),
        )

    def _leaves(self, square: _Square, step: float, is_fine: bool) -> list[FittedTile]:
        """A tile that is much finer than the shared pictures cannot leave its changes to them."""
        residual, span = (
            self.residuals[square.block],
            self.shared[square.block].orthonormal_factors[: 1 if is_fine else None],
        )
        found_at, leaves = self.cached_tiles.get(square, (0.0, []))
        if not _REUSE[0] * found_at <= step <= _REUSE[1] * found_at:
            leaves = fit_square(residual, square.box, step, span, self.effort)
            self.cached_tiles[square] = step, [leaf for leaf in leaves if leaf.tile.rank]
        elif step != found_at:
            leaves = [
                TileFitter(
                    residual, leaf.box, step, span, leaf.shared_indices[leaf.shared_indices < len(span)]
                ).requantise(leaf, [SWEEP_KEEP_BASES])
                for leaf in leaves
            ]
        return [leaf for leaf in leaves if leaf.tile.rank]


def _fineness(step: float, most_steps: np.ndarray) -> int:
    most = max(1.15 * most_steps.min(), MIN_QUANTISER_STEP)
    return next((k for k in range(MAX_FINENESS) if tile_step(step, k) <= most), MAX_FINENESS)


def terms_by_block(layers: Sequence[FittedPlane]) -> list[list[PlaneTerms]]:
    """For each block, its planes."""
    return [list(planes) for planes in zip(*(layer.block_terms for layer in layers), strict=True)]


_SEAMS_SHOW = 0.25
"""With tiles on less of the picture than this, the seam filter is not worth its time."""


def choose_smoothing(layer: FittedPlane, step: float, pixels: int) -> DeblockThresholds:
    area = sum(box.width * box.height for model in layer.block_terms for box in model.tiles)
    if area < _SEAMS_SHOW * pixels:
        return DeblockThresholds()
    return DeblockThresholds(min(int(0.4 * step), 255), min(int(0.07 * step), 255))
