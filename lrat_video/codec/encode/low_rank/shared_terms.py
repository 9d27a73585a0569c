"""Fit the terms that a whole block shares: its still picture, and changes such as lighting and flicker.

A *term* is a picture times a *temporal factor*, which has one value for each frame. ``layer.py`` makes a
``SharedTermFitter`` for each block of up to 256x256 luma samples. The fitter first finds the temporal factors
that several of the block's *cells* (here 16x16 samples of any plane) have in common. The block's *tiles*,
small squares with terms of their own, are fitted next. A tile does not code the part of its change that
follows a shared factor, if the factor suits the tile. The shared pictures are fitted last, to what the tiles
leave.

Values are in quantiser steps. A *rate cost* is ``RD_LAMBDA`` times a number of bits.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ....base.clip import CELL, Region
from ....tensor.starts import truncated_svd
from ...format.bases import BASES, ROLE_SHARED, ROLE_TEMPORAL, BasisShape, basis_family
from ...format.limits import BLOCK_SIDE
from ...format.terms import SharedTerm, dc_transform, shared_picture, shared_temporal_factor
from ..quantiser import (
    ANY_BASIS,
    RD_LAMBDA,
    estimate_contexts_and_cost,
    forward_transform,
    quantise,
    quantise_coefficients,
)
from .residual import BackgroundResidual
from .tiles import FittedTile

# The basis of shared pictures where there is no time to try them all.
DEFAULT_SHARED_BASIS = BASES[ROLE_SHARED].index(BasisShape(segment=16, lapped=True))
# The most temporal factors that a block shares, besides the constant one.
_MAX_FACTORS = 12
# A factor is shared only if at least this many cells agree with it.
_MIN_AGREEING_CELLS = 3
# A cell agrees if its own best factor has a squared cosine with it above this.
_MIN_SQUARED_COSINE = 0.85
# The factor must also explain more than this many squared steps in that cell.
_MIN_EXPLAINED_ENERGY = 30
# A cell with less energy than about this, in squared steps, gets less than a full vote on the next factor.
_FULL_VOTE_ENERGY = 200
# Over a stored background, every shared picture is faded to zero where its local mean square is at most this,
# in squared steps. That leaves small errors of the background uncorrected. The error of a newly stored
# background is about 0.2.
_MAX_DRIFT = 0.6
# In a block of up to this many samples, factors are sought in every second row and column.
_SMALL_BLOCK_SAMPLES = 1 << 15
# Otherwise it is every fourth, or in a plane of more samples than this every eighth.
_LARGE_PLANE_SAMPLES = 1 << 19


class _QuantisedFactor(NamedTuple):
    """A temporal factor as it is stored. The constant one has no levels."""

    basis: int
    levels: np.ndarray | None


class SharedTermFitter:
    """Finds one block's shared temporal factors when it is made. ``fit`` then gives their pictures.

    Args:
        basis: The basis that the pictures start with, or ``ANY_BASIS`` to search for the cheapest.
        still: The plane's still picture, if the block is at rest. Its frames are then not read, and it
            has only the constant factor.

    Attributes:
        temporal_factors: (K, T): the factors as a decoder has them. The first is the constant one.
        orthonormal_factors: (K, T): orthonormal rows, of which the first k span the first k factors.
        projections: (K, height, width): each factor's inner product with each pixel's residual, in levels.
        picture_bases: The basis that each picture gets in the next call of ``fit``. Once a picture has been
            quantised, it is the basis that was used, or ``ANY_BASIS`` if the picture was not worth its bits.
    """

    def __init__(
        self, residual: BackgroundResidual, step: float, basis: int, still: np.ndarray | None
    ) -> None:
        self.residual = residual
        frames = residual.frames

        self.quantised_factors = [_QuantisedFactor(basis=0, levels=None)]
        if still is None:
            temporal_bases = basis_family(ROLE_TEMPORAL, 1, frames)
            for factor in _common_temporal_factors(residual, step):
                levels = np.zeros(frames, np.int32)
                temporal_basis, _, _ = quantise(factor, temporal_bases, ANY_BASIS, levels)
                if levels.any():
                    self.quantised_factors.append(_QuantisedFactor(temporal_basis, levels))
        self.temporal_factors = np.array(
            [shared_temporal_factor(stored.levels, stored.basis, frames) for stored in self.quantised_factors]
        )
        self.orthonormal_factors = np.ascontiguousarray(np.linalg.qr(self.temporal_factors.T).Q.T)

        if still is None:
            self.projections = residual.project(self.temporal_factors)
        else:
            window = residual.block.window
            difference = still[None, *window] - residual.base[window].astype(np.float32)
            self.projections = difference * np.float32(frames**0.5)
        self.picture_bases = [basis] * len(self.quantised_factors)

    def fit(self, tiles: list[FittedTile], step: float) -> list[SharedTerm]:
        """Fit the pictures to what these tiles leave. Return the terms that are worth their bits."""
        block = self.residual.block
        projections = self.projections / np.float32(step)
        for tile in tiles:
            tile_pictures, tile_factors = tile.vectors(step)
            explained = self.temporal_factors @ tile_factors.T @ tile_pictures
            projections[:, *tile.box.window] -= explained.reshape(-1, tile.box.height, tile.box.width)
        projections = projections.reshape(len(projections), -1)

        # Start from the least-squares pictures. Each is then solved for again, with the others held, and
        # quantised. So it makes up for the errors of those before it, and the still picture comes last.
        gram = self.temporal_factors @ self.temporal_factors.T
        pictures = np.linalg.pinv(gram, rcond=1e-3) @ projections
        terms = []
        for k in reversed(range(len(pictures))):
            pictures[k] = 0
            target = projections[k] - gram[k] @ pictures
            if self.residual.has_background:
                target = _without_drift(target, block)
            if target @ target < 1:
                continue

            basis, levels, error_saved, rate_cost = quantise_shared_picture(
                target, block, self.picture_bases[k]
            )
            self.picture_bases[k] = basis if error_saved > rate_cost else ANY_BASIS
            factor = self.quantised_factors[k]
            if factor.levels is not None:  # The term must also repay a rough count of its factor's bits.
                factor_bits = np.log2(1 + np.abs(factor.levels)).sum() + 2 * np.count_nonzero(factor.levels)
                rate_cost += RD_LAMBDA * factor_bits
            if error_saved > rate_cost:
                terms.append(SharedTerm(basis, levels, factor.basis, factor.levels))
                pictures[k] = shared_picture(terms[-1], block, step=1.0)
        return terms[::-1]


def _without_drift(picture: np.ndarray, block: Region) -> np.ndarray:
    """Return a flattened shared picture, faded to zero where it corrects the background only slightly."""
    picture = picture.reshape(block.height, block.width)
    needs_correction = cv2.sqrBoxFilter(picture, cv2.CV_32F, (CELL, CELL)) > _MAX_DRIFT
    if not needs_correction.any():
        return np.zeros(picture.size, np.float32)

    widened = cv2.dilate(needs_correction.view(np.uint8), np.ones((7, 7)))
    soft_mask = cv2.blur(widened.astype(np.float32), (5, 5))
    return (picture * soft_mask).ravel()


def quantise_shared_picture(
    picture: np.ndarray, block: Region, basis: int = ANY_BASIS
) -> tuple[int, np.ndarray, float, float]:
    """Quantise a block's flattened float32 picture in ``basis``, or by default in the cheapest.

    Returns the basis, the int32 levels, the squared error that is saved and the rate cost.
    """
    bases = basis_family(ROLE_SHARED, block.height, block.width)

    def transform(basis: int) -> np.ndarray:
        coefficients = np.empty_like(picture)
        forward_transform(picture, bases, basis, coefficients)
        # The means of the basis's DCT squares come first. They form a small picture, also transformed.
        dc_bases, dc_basis, dc_count = dc_transform(block, basis)
        forward_transform(coefficients[:dc_count].copy(), dc_bases, dc_basis, coefficients[:dc_count])
        return coefficients

    if basis != ANY_BASIS:
        coefficients = transform(basis)
    else:
        contexts = np.empty(len(picture), np.uint8)
        trials = [transform(candidate) for candidate in range(len(bases.scan_order))]
        costs = [estimate_contexts_and_cost(trial, bases, i, contexts)[1] for i, trial in enumerate(trials)]
        basis = costs.index(min(costs))
        coefficients = trials[basis]

    levels = np.zeros(len(picture), np.int32)
    error_saved, rate_cost = quantise_coefficients(coefficients, bases, basis, levels)
    return basis, levels, error_saved, rate_cost


def _common_temporal_factors(residual: BackgroundResidual, step: float) -> list[np.ndarray]:
    """Return the (T,) temporal factors that several cells have in common, each scaled by its term's weight.

    They are found one at a time, on a sample of the pixels, and each is subtracted before the next.
    """
    block = residual.block
    if block.width * block.height <= _SMALL_BLOCK_SAMPLES:
        stride = 2
    elif residual.base.size <= _LARGE_PLANE_SAMPLES:
        stride = 4
    else:
        stride = 8

    # ``data`` is (T, sampled pixels), with each cell's pixels side by side, and without its mean over time.
    cell_rows = np.arange(0, block.height, stride) // CELL
    cell_columns = np.arange(0, block.width, stride) // CELL
    cell_ids = np.add.outer(cell_rows * BLOCK_SIDE, cell_columns).ravel()
    cell_starts = np.cumsum([0, *np.unique(cell_ids, return_counts=True)[1]])
    data = residual.read(residual.local_region, step, stride).take(
        np.argsort(cell_ids, kind="stable"), axis=1
    )
    data -= data.mean(axis=0)

    def sum_by_cell(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, cell_starts[:-1], axis=-1)

    factors: list[np.ndarray] = []
    while len(factors) < min(_MAX_FACTORS, residual.frames - 2):
        # Each cell gets about one vote, so that one violent event cannot outvote a faint common change.
        cell_energies = sum_by_cell(np.einsum("tp,tp->p", data, data))
        cell_weights = 1 / np.sqrt(cell_energies + _FULL_VOTE_ENERGY / stride**2)
        pixel_weights = np.repeat(cell_weights, np.diff(cell_starts)).astype(np.float32)
        left_vectors, _ = truncated_svd(data * pixel_weights, count=1)
        factor = left_vectors[0]

        # Each cell's part of the factor's picture gives that cell's own best factor.
        picture = factor / (np.linalg.norm(factor) + 1e-20) @ data
        explained = sum_by_cell(picture**2)
        cell_factors = sum_by_cell(data * picture)
        is_aligned = explained > np.sqrt(_MIN_SQUARED_COSINE * (cell_factors**2).sum(axis=0))
        agrees = is_aligned & (explained * stride**2 > _MIN_EXPLAINED_ENERGY)
        if agrees.sum() < _MIN_AGREEING_CELLS:
            break

        # Only the cells that agree shape the final factor.
        factor = cell_factors[:, agrees].sum(axis=1)
        factor /= np.linalg.norm(factor)
        picture = factor @ data
        weight = np.float32(stride * np.sqrt(sum_by_cell(picture**2)[agrees].sum()))
        factors.append(factor * weight)
        data -= np.outer(factor, picture)
    return factors
