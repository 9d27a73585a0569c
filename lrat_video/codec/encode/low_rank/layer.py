"""Fit the low-rank layer of one plane at a given quantiser step, decode it, and entropy-code it.

Full scenes, coarse scenes and our own stored backgrounds are all coded through this module. It also rounds
the steps as the file stores them, and sets the filter that hides the seams between tiles.

The layer is a sum of *terms* over a base picture. Each term is a picture times a *temporal factor*, which has
one value for each frame. The picture is divided into *blocks* of up to 256x256 luma samples, each with one
stream for all its planes. In each plane, a block has *shared terms* that cover all of it
(``shared_terms.py``), and is divided into *squares* of up to 32x32 samples. A square that varies enough gets
terms of its own, in one or more *tiles* (``tiles.py``). A *cell* is 16x16 luma samples, or 8x8 of chroma.

A tile can have a finer step than its plane. Its *fineness* of 0, 1, 2, 3 and so on multiplies the step by 1,
3/4, 1/2, 3/8 and so on.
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
from ...format.terms import BlockTerms, add_block_terms, fold_static_terms, tile_step
from ..effort import MAX_TILE_SIDE, SWEEP_KEEP_BASES, EffortPreset
from ..quantiser import ANY_BASIS
from .residual import BackgroundResidual
from .shared_terms import DEFAULT_SHARED_BASIS, SharedTermFitter
from .tiles import FittedTile, TileFitter, fit_square

# Chroma's step over luma's. A chroma sample covers four pixels, so its errors weigh more.
CHROMA_STEP_RATIO = 0.8
# Terms that were fitted at one step are only quantised again, and not fitted anew, down to this share of it.
_MIN_REUSE_RATIO = 0.8
# The same holds up to this multiple of that step.
_MAX_REUSE_RATIO = 1.8
# A square that varies by fewer squared steps than this over a chunk has no term that is worth its bits.
_MIN_TILE_ENERGY = 150
# If no square of a block varies by this many squared steps, its shared term is fitted to the still alone.
_MIN_SHARED_ENERGY = 70
# From this fineness (a quarter of the step) on, a tile uses no shared temporal factor but the constant one.
_INDEPENDENT_FINENESS = 4
# A tile's step may exceed the limit that its cells ask for by this factor.
_STEP_LIMIT_SLACK = 1.15
# In a picture of more blocks, the shared pictures start with a fixed basis, except at ``--effort best``.
_MAX_BLOCKS_FOR_BASIS_SEARCH = 6
# With tiles on less of the picture than this, the deblocking filter is not worth its time.
_MIN_DEBLOCKED_SHARE = 0.25
# That filter takes a jump of up to this many steps for a seam between tiles.
_SEAM_JUMP_STEPS = 0.4
# It does so only where the picture beside the jump is no rougher than this many steps.
_SEAM_ROUGHNESS_STEPS = 0.07


class FittedPlane(NamedTuple):
    """One plane's quantised terms, with an entry for each block."""

    block_terms: list[BlockTerms]


class _Square(NamedTuple):
    """A square of a plane: the index of its block, and its box within that block."""

    block: int
    box: Region


class PlaneFitter:
    """Fits terms to one plane less its base. It caches them, so that a fit at a nearby step is quick.

    A fit's result therefore depends on the steps that were fitted before it.

    Args:
        pixels: The (T, H, W) uint8 frames.
        still: (H, W): their still picture, which stands in for them in blocks that are at rest.
        base: The (H, W) uint8 picture that the terms are added to: a stored background, or mid-grey.
        cell_energies: (rows, columns): each cell's squared change, summed over the chunk. It spares the
            work on cells that are at rest.
        plane_number: 0 for luma, and 1 or 2 for chroma.
        may_drift: Whether small differences from a stored background may be left uncorrected, to save bits.
    """

    def __init__(
        self,
        pixels: np.ndarray,
        still: np.ndarray,
        base: np.ndarray,
        cell_energies: np.ndarray,
        plane_number: int,
        effort: EffortPreset,
        workers: Workers,
        may_drift: bool = True,
    ) -> None:
        self.cell_energies = cell_energies
        self.cell_side = cell_side(plane_number)
        self.effort = effort
        self.workers = workers
        self.still = still

        has_background = may_drift and bool(np.ptp(base))
        self.residuals = [
            BackgroundResidual(pixels, base, block, has_background)
            for block in _block_boxes(pixels.shape[2], pixels.shape[1], plane_number)
        ]
        self.squares = [
            _Square(block, box)
            for block, residual in enumerate(self.residuals)
            for box in split_into_squares(residual.local_region, MAX_TILE_SIDE)
        ]
        self.square_energies = np.array([cell_energies[self._cells(square)].sum() for square in self.squares])

        # What earlier fits found, each with the step at which they found it.
        self.shared_fitters: list[SharedTermFitter] = []
        self.shared_terms_step = 0.0
        self.cached_tiles: dict[_Square, tuple[float, list[FittedTile]]] = {}

    def fit(self, step: float, max_steps: np.ndarray | None = None) -> FittedPlane:
        """Return the plane's terms at this step.

        ``max_steps`` is (rows, columns): for each cell, about the coarsest step that its tile may have.
        """
        fineness = [
            0 if max_steps is None else _fineness_for(step, max_steps[self._cells(square)])
            for square in self.squares
        ]
        steps = np.array([tile_step(step, square_fineness) for square_fineness in fineness])

        # The shared temporal factors come first, because a tile need not code the change that follows them.
        if not _can_reuse(self.shared_terms_step, step):
            is_varying = self.square_energies > _MIN_SHARED_ENERGY * steps**2
            self.shared_fitters = self._find_shared_factors(step, is_varying)
            self.shared_terms_step = step
            self.cached_tiles = {}

        def fit_tiles(i: int) -> list[FittedTile]:
            return self._fit_tiles(self.squares[i], float(steps[i]), fineness[i] >= _INDEPENDENT_FINENESS)

        busy_squares = np.flatnonzero(self.square_energies > _MIN_TILE_ENERGY * steps**2).tolist()
        tiles_by_square = self.workers.map(fit_tiles, busy_squares)
        tiles_by_block: list[list[FittedTile]] = [[] for _ in self.residuals]
        fineness_by_block: list[dict[Region, int]] = [{} for _ in self.residuals]
        for i, tiles in zip(busy_squares, tiles_by_square, strict=True):
            block = self.squares[i].block
            tiles_by_block[block] += tiles
            fineness_by_block[block] |= {fitted.box: fineness[i] for fitted in tiles}

        # Last the shared pictures, which are fitted to what the tiles leave.
        def finish_block(block: int) -> BlockTerms:
            shared_terms = self.shared_fitters[block].fit(tiles_by_block[block], step)
            tile_terms = {fitted.box: fitted.tile for fitted in tiles_by_block[block]}
            return BlockTerms(shared_terms, tile_terms, fineness_by_block[block])

        return FittedPlane(self.workers.map(finish_block, range(len(self.residuals))))

    def _cells(self, square: _Square) -> tuple[slice, slice]:
        """Return the rows and columns of the plane's cells that a square covers."""
        block = self.residuals[square.block].block
        side = self.cell_side
        x = block.x + square.box.x
        y = block.y + square.box.y
        rows = slice(y // side, -(-(y + square.box.height) // side))
        columns = slice(x // side, -(-(x + square.box.width) // side))
        return rows, columns

    def _find_shared_factors(self, step: float, is_varying: np.ndarray) -> list[SharedTermFitter]:
        """Return a new fitter of shared terms for each block. ``is_varying`` has an entry for each square."""
        varying_blocks = {self.squares[i].block for i in np.flatnonzero(is_varying)}
        searches_bases = len(self.residuals) <= _MAX_BLOCKS_FOR_BASIS_SEARCH or self.effort.is_thorough
        basis = ANY_BASIS if searches_bases else DEFAULT_SHARED_BASIS

        def make_fitter(block: int) -> SharedTermFitter:
            still = None if block in varying_blocks else self.still
            return SharedTermFitter(self.residuals[block], step, basis, still)

        return self.workers.map(make_fitter, range(len(self.residuals)))

    def _fit_tiles(self, square: _Square, step: float, is_independent: bool) -> list[FittedTile]:
        """Return the tiles of a square that have any terms, from the cache if its step is near.

        ``is_independent`` is for a square whose step is much finer than that of the shared pictures. Those
        would code the square's changes too coarsely, so only its mean over time is left to them.
        """
        residual = self.residuals[square.block]
        shared_factors = self.shared_fitters[square.block].orthonormal_factors
        if is_independent:
            shared_factors = shared_factors[:1]

        def requantise(fitted: FittedTile) -> FittedTile:
            shared_indices = fitted.shared_indices[fitted.shared_indices < len(shared_factors)]
            fitter = TileFitter(residual, fitted.box, step, shared_factors, shared_indices)
            return fitter.requantise(fitted, [SWEEP_KEEP_BASES])

        cached_step, tiles = self.cached_tiles.get(square, (0.0, []))
        if not _can_reuse(cached_step, step):
            tiles = fit_square(residual, square.box, step, shared_factors, self.effort)
            self.cached_tiles[square] = step, [fitted for fitted in tiles if fitted.tile.rank]
        elif step != cached_step:
            tiles = [requantise(fitted) for fitted in tiles]
        return [fitted for fitted in tiles if fitted.tile.rank]


def _can_reuse(fitted_step: float, step: float) -> bool:
    """Whether terms that were fitted at one step are good enough for another."""
    return _MIN_REUSE_RATIO * fitted_step <= step <= _MAX_REUSE_RATIO * fitted_step


def _fineness_for(step: float, max_steps: np.ndarray) -> int:
    """Return the lowest fineness that brings a tile's step down to about the least of ``max_steps``."""
    max_step = max(_STEP_LIMIT_SLACK * max_steps.min(), MIN_QUANTISER_STEP)
    for fineness in range(MAX_FINENESS):
        if tile_step(step, fineness) <= max_step:
            return fineness
    return MAX_FINENESS


def _block_boxes(width: int, height: int, plane_number: int) -> list[Region]:
    """Return the blocks of a plane of this size, in its own samples."""
    if plane_number:
        return [block.in_chroma for block in blocks_of(2 * width, 2 * height)]
    return blocks_of(width, height)


def stored_steps(step: float) -> tuple[float, float]:
    """Return the luma and chroma steps for a luma step, clipped and rounded as the file will hold them."""
    steps = np.clip([step, step * CHROMA_STEP_RATIO], MIN_QUANTISER_STEP, MAX_QUANTISER_STEP)
    luma_step, chroma_step = steps.astype(np.float16).tolist()
    return luma_step, chroma_step


def choose_deblocking(luma: FittedPlane, step: float, frame_pixels: int) -> DeblockThresholds:
    """Return the thresholds of the filter that hides seams between tiles.

    The filter is off if the tiles cover less than ``_MIN_DEBLOCKED_SHARE`` of ``frame_pixels``.
    """
    tiled_pixels = sum(box.width * box.height for terms in luma.block_terms for box in terms.tiles)
    if tiled_pixels < _MIN_DEBLOCKED_SHARE * frame_pixels:
        return DeblockThresholds()
    return DeblockThresholds(
        max_jump=min(int(_SEAM_JUMP_STEPS * step), 255),
        max_roughness=min(int(_SEAM_ROUGHNESS_STEPS * step), 255),
    )


def reconstruct_plane(
    block_terms: list[BlockTerms],
    step: float,
    deblocking: DeblockThresholds,
    base: np.ndarray,
    plane_number: int,
    out: np.ndarray,
    workers: Workers,
) -> None:
    """Decode one plane's terms over the (H, W) ``base`` into the (T, H, W) ``out``, as a decoder will."""
    frames, height, width = out.shape
    boxes = _block_boxes(width, height, plane_number)

    # What does not change over time is added once, to a copy of the base.
    base = base.copy()
    varying_terms = workers.map(
        lambda i: fold_static_terms(block_terms[i], boxes[i], step, frames, base), range(len(boxes))
    )
    out[:] = base
    workers.map(
        lambda i: add_block_terms(varying_terms[i], boxes[i], step, frames, range(frames), out),
        range(len(boxes)),
    )
    is_chroma = plane_number > 0
    deblock(out, is_chroma, Region(0, 0, width, height), deblocking, workers)


def terms_by_block(planes: Sequence[FittedPlane]) -> list[list[BlockTerms]]:
    """Regroup the terms of several planes into a list for each block, which is how they are stored."""
    return [list(terms) for terms in zip(*(plane.block_terms for plane in planes), strict=True)]


def encode_block_streams(blocks: list[list[BlockTerms]], luma: np.ndarray, workers: Workers) -> list[bytes]:
    """Entropy-code the terms of each block, as ``terms_by_block`` gives them. ``luma`` gives the shape."""
    frames, height, width = luma.shape
    is_gray = len(blocks[0]) == 1
    boxes = [plane_boxes(block, is_gray) for block in blocks_of(width, height)]
    return workers.map(lambda i: write_block(blocks[i], boxes[i], frames), range(len(boxes)))
