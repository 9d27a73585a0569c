"""Fit and quantise the terms of one tile, and choose how a square of the picture is split into tiles.

``layer.py`` calls ``fit_square`` for each square of up to 32x32 samples that varies enough over the chunk. A
tile is coded as a sum of *terms*, each a picture times a *temporal factor* with one value for each frame. A
*plane term* has any picture, and comes from an SVD. A *CP term*'s picture is a column times a row. It comes
from a plane term that the quantiser finds cheaper in that form, or from *LRAT* (low-rank approximation of
tensors), a solver that fits many CP terms at once, with an l1 penalty on their weights.

The terms are added to a *base* picture, which is a stored background, or mid-grey if the chunk has none. So
they are fitted to the frames less that base, which a ``BackgroundResidual`` supplies in either case.

LRAT is tried only if the ``effort`` argument has ``plane_term_shares``. At the default settings the caller
removes those from the preset, so LRAT does not run. Only ``--effort best``, the *thorough* search, splits a
square. Otherwise each square is one tile.

Squares lie in *blocks* of up to 256x256 luma samples, and a block has temporal factors that all of it shares
(``shared_terms.py``). A tile may leave the part of its change that follows such a factor to the block's
picture for that factor. The factor is then called *free* in the tile, which spends no bits on that part.

All of this works on one of luma, Cb and Cr at a time. *Plane* in a name here refers to plane terms, and not
to those colour planes.

Values are in quantiser steps. Fits are compared by their squared error plus their *rate cost*, which is
``RD_LAMBDA`` times the bits.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....base.clip import Region
from ....tensor import fast
from ....tensor.model import energy
from ....tensor.starts import spectral_start, svd_from_sketch, svd_sketch
from ...format.grids import quadtree_children
from ...format.terms import TileTerms, tile_bases, tile_factors
from ..effort import SWEEP_CHOOSE_KINDS, SWEEP_CHOOSE_OFFSETS, EffortPreset
from .quantise_terms import quantise_terms, subtract_terms
from .residual import BackgroundResidual
from .rotation import rotate_for_sparsity

# LRAT's lambda, in steps. It keeps terms from growing large and cancelling, which would amplify noise.
_LRAT_PENALTY = 1.5
# The tolerance at which LRAT stops before its last iteration.
_LRAT_TOLERANCE = 1e-3
# CP terms seldom win on what goes on all the time. So if more than this share of the frames is *active*,
# only a thorough search tries them. In an active frame, the terms that they would replace have an energy of
# more than one squared step.
_MAX_ACTIVE_SHARE = 0.6
# A split must save this share of the tile's rate cost, because the entropy coder beats the estimate of
# bits by more on large tiles than on small ones.
_SPLIT_MARGIN = 0.04
# The rank of the first, approximate SVD. It is raised until it holds all the terms worth trying.
_FIRST_SKETCH_RANK = 4
# That rank is tripled each time while it is below this, and doubled from then on.
_SKETCH_DOUBLING_RANK = 30

# A plane term has a *value* for each frame and each sample. It is tried only if its energy, in squared steps,
# is above this fixed part plus this much for each value.
_MIN_TERM_ENERGY = 10
_MIN_ENERGY_PER_VALUE = 0.05
# A term with more energy than this for each value is *dense*: it may repay its bits without being sparse.
_DENSE_ENERGY_PER_VALUE = 0.25
# Besides the dense terms, this many weaker ones may be tried, and one more for every two dense terms.
_SPARSE_TERMS_TRIED = 6

# LRAT starts with this many CP terms for each term that it replaces, and this many more.
_CP_TERMS_PER_REPLACED_TERM = 2
_SPARE_CP_TERMS = 2

# Coding a sample x of a shared factor's picture is guessed to cost this many squared steps, plus this many
# times log2(1 + x^2).
_SHARED_SAMPLE_COST = 1.2
_SHARED_SAMPLE_LOG_COST = 0.12


class FittedTile(NamedTuple):
    """A tile's quantised terms, and what they cost.

    Attributes:
        box: Where the tile lies in its block.
        step: The step at which the terms were quantised.
        shared_indices: Which of the block's shared temporal factors are free in this tile.
        error: The squared error that the terms leave, in squared steps, apart from that along free factors.
        rate_cost: ``RD_LAMBDA`` times their bits.
    """

    box: Region
    step: float
    shared_indices: np.ndarray
    tile: TileTerms
    error: float
    rate_cost: float

    @property
    def rd_cost(self) -> float:
        """The rate-distortion cost, by which fits are compared."""
        return self.error + self.rate_cost

    def vectors(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the decoded (R, samples) unit pictures, and (R, T) temporal factors in units of ``step``."""
        frames = self.tile.temporal_levels.shape[1]
        return tile_factors(self.tile.as_int32(), tile_bases(self.box, frames), self.step / step)


def _row_energies(rows: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each row."""
    return np.einsum("rt,rt->r", rows, rows)


class TileFitter:
    """Holds one tile's data at one step, and fits terms to it.

    Args:
        shared_factors: (K, T): the block's shared temporal factors, orthonormal. The first is constant.
        shared_indices: Which of them are free. By default, those that suit the tile are chosen.

    Attributes:
        data: (T, samples) float32: the frames less their base, in steps, with the free factors projected out.
        energy: The sum of squares of ``data``.
        shared_projections: (K, samples): the picture that goes with each shared factor.
    """

    def __init__(
        self,
        residual: BackgroundResidual,
        box: Region,
        step: float,
        shared_factors: np.ndarray,
        shared_indices: np.ndarray | None = None,
    ) -> None:
        data = residual.read(box, step)
        self.box = box
        self.step = step
        self.shared_factors = shared_factors
        self.shared_projections = shared_factors @ data
        self.shared_indices = self._choose_free_factors(data) if shared_indices is None else shared_indices
        self.free_factors = shared_factors[self.shared_indices]
        self.data = data
        self.energy = subtract_terms(data, self.free_factors, self.shared_projections[self.shared_indices])
        self.bases = tile_bases(box, len(data))

    def _choose_free_factors(self, data: np.ndarray) -> np.ndarray:
        """Return the indices of the constant factor, and of the shared factors that suit this tile.

        Projecting the tile onto a shared factor gives a picture. Projecting each frame onto that picture
        gives the picture's course over time. The factor suits the tile if the part of that course along the
        factor is longer than the part that is orthogonal to all the shared factors.
        """
        if len(self.shared_factors) == 1:
            return np.zeros(1, int)
        pictures = self.shared_projections[1:]
        other_factors = pictures @ data.T
        other_factors -= other_factors @ self.shared_factors.T @ self.shared_factors
        # Both sides are lengths: the course's component along the factor equals the picture's energy.
        suits = np.sqrt(_row_energies(other_factors)) < _row_energies(pictures)
        return np.flatnonzero([True, *suits])

    def quantise(
        self, pictures: np.ndarray, factors: np.ndarray, sweeps: Sequence[int], modes: np.ndarray | int = 0
    ) -> FittedTile:
        """Quantise unit pictures and weighted temporal factors, dropping terms not worth their bits.

        Both arrays are overwritten. ``sweeps`` has a ``SWEEP_`` mode for each pass over the terms, and
        ``modes`` is the kind and the bases that each term starts with.
        """
        tile = TileTerms.zeros(len(pictures), self.box, len(self.data))
        if not tile.rank:
            return self._fitted(tile, error=self.energy, rate_cost=0.0)

        tile.modes[:] = modes
        error_saved, rate_costs = quantise_terms(
            self.data, self.free_factors, pictures, factors, tile, self.bases, np.array(sweeps)
        )
        # Largest first. A term that was dropped has no weight and no cost.
        survivors = np.argsort(-_row_energies(factors), kind="stable")[: np.count_nonzero(rate_costs)]
        return self._fitted(
            tile.take(survivors).compacted(), error=self.energy - error_saved, rate_cost=rate_costs.sum()
        )

    def _fitted(self, tile: TileTerms, error: float, rate_cost: float) -> FittedTile:
        return FittedTile(
            box=self.box,
            step=self.step,
            shared_indices=self.shared_indices,
            tile=tile,
            error=error,
            rate_cost=rate_cost,
        )

    def requantise(self, fitted: FittedTile, sweeps: Sequence[int]) -> FittedTile:
        """Quantise the terms of an earlier fit again, at this fitter's step."""
        pictures, factors = fitted.vectors(self.step)
        return self.quantise(pictures, factors, sweeps, fitted.tile.modes)

    def fit_plane_terms(self, rotation_passes: int) -> FittedTile:
        """Fit plane terms by a truncated SVD, rotate them to be sparse, and quantise them once."""
        # A term with less than ``min_energy`` is never tried. One with less than ``dense_energy`` is worth
        # its bits only if it is sparse, so only a few of those are tried.
        min_energy = _MIN_TERM_ENERGY + _MIN_ENERGY_PER_VALUE * sum(self.data.shape)
        dense_energy = _DENSE_ENERGY_PER_VALUE * sum(self.data.shape)

        def rank_worth_trying(energies: np.ndarray) -> int:
            dense_terms = int(np.sum(energies > dense_energy))
            return min(int(np.sum(energies > min_energy)), _SPARSE_TERMS_TRIED + 3 * dense_terms // 2)

        sketch_rank = _FIRST_SKETCH_RANK
        rank = 0
        factors = self.data.T[:0]
        pictures = self.data[:0]
        while self.energy > min_energy:
            sketch, energies = svd_sketch(self.data, sketch_rank)
            is_full_rank = sketch_rank >= min(self.data.shape)
            if energies[0] < min_energy / 2:
                break
            if rank_worth_trying(energies) < sketch_rank or is_full_rank:
                factors, pictures = svd_from_sketch(self.data, sketch, sketch_rank)
                rank = rank_worth_trying(_row_energies(factors))
                if rank < sketch_rank or is_full_rank:
                    break
            sketch_rank *= 3 if sketch_rank < _SKETCH_DOUBLING_RANK else 2

        if rank > 1:
            rotate_for_sparsity(
                pictures[:rank], factors[:rank], self.free_factors, self.bases, rotation_passes
            )
        return self.quantise(pictures[:rank], factors[:rank], [SWEEP_CHOOSE_OFFSETS])

    def fit_cp_terms(
        self, plane_fit: FittedTile, plane_share: float, effort: EffortPreset
    ) -> FittedTile | None:
        """Let LRAT replace a fit's smaller terms with CP terms. The largest ``plane_share`` of them stay.

        Only the frames in which the replaced terms were active are fitted. Returns None if there are no
        such frames, or too many for CP terms to be worth trying.
        """
        frames, samples = self.data.shape
        pictures, factors = plane_fit.vectors(self.step)
        plane_rank = int(plane_share * len(factors))
        active_frames = np.flatnonzero(_row_energies(factors[plane_rank:].T) > 1)
        is_mostly_active = len(active_frames) > _MAX_ACTIVE_SHARE * frames
        if not len(active_frames) or (is_mostly_active and not effort.is_thorough):
            return None

        # LRAT's input is ``data`` less the terms that stay. ``data`` has no part along the free factors, so
        # that part is first taken out of each term's temporal factor too.
        explained = factors - factors @ self.free_factors.T @ self.free_factors
        # Losing that part spreads a brief event over all frames, and LRAT should see the event as brief. This
        # leaves each replaced term with minus its part along the free factors, which the subtraction below
        # therefore adds back.
        explained[plane_rank:] -= factors[plane_rank:]
        remainder = self.data[active_frames] - explained[:, active_frames].T @ pictures
        tensor = np.ascontiguousarray(remainder.T).reshape(self.box.height, self.box.width, -1)

        # The rank is capped at one term for each sample, and at two for each frame.
        rank = min(
            _CP_TERMS_PER_REPLACED_TERM * (len(factors) - plane_rank) + _SPARE_CP_TERMS, samples, 2 * frames
        )
        start = spectral_start(tensor, rank, np.random.default_rng(0))
        terms = fast.solve(tensor, start, _LRAT_PENALTY, effort.cp_iterations, _LRAT_TOLERANCE).terms
        terms = terms.take(np.argsort(-terms.weights))

        columns, rows, active_factors = terms.factors
        cp_factors = np.zeros((terms.rank, frames), np.float32)
        cp_factors[:, active_frames] = (active_factors * terms.weights).T
        cp_pictures = np.einsum("yr,xr->ryx", columns, rows).reshape(terms.rank, samples)
        pictures = np.ascontiguousarray(np.vstack([pictures[:plane_rank], cp_pictures]), np.float32)
        sweeps = [SWEEP_CHOOSE_KINDS] * (2 if effort.is_thorough else 1)
        return self.quantise(pictures, np.vstack([factors[:plane_rank], cp_factors]), sweeps)

    def refine(self, plane_fit: FittedTile, effort: EffortPreset) -> FittedTile:
        """Improve a fit of plane terms by the effort's sweeps, with CP terms in it if that is cheaper."""
        if not plane_fit.tile.rank:
            return plane_fit

        cp_fits = []
        if plane_fit.tile.rank > 1:
            for plane_share in effort.plane_term_shares:
                if cp_fit := self.fit_cp_terms(plane_fit, plane_share, effort):
                    cp_fits.append(cp_fit)
        if not cp_fits:
            return self.requantise(plane_fit, effort.refinement_sweeps)

        # The plane terms get their first sweep before the comparison, and only the winner gets the rest.
        candidates = [self.requantise(plane_fit, effort.refinement_sweeps[:1]), *cp_fits]
        best = min(candidates, key=lambda fitted: fitted.rd_cost)
        return self.requantise(best, effort.refinement_sweeps[1:])

    def total_cost(self, fitted: FittedTile) -> float:
        """Return a fit's ``rd_cost``, adjusted for the block's pictures for its shared factors.

        Those pictures will code what the terms leave along the shared factors, whether these are free here
        or not. Charging a guess at their cost makes tiles comparable even if different factors are free in
        them. The constant factor is free in every tile, and is left out.
        """
        if len(self.shared_factors) == 1:
            return fitted.rd_cost
        pictures, factors = fitted.vectors(self.step)
        # (K - 1, samples): what the terms leave along each shared factor but the constant one.
        leftover = (self.shared_projections - self.shared_factors @ factors.T @ pictures)[1:]

        # Each sample of what is left to the shared pictures stays as an error, or is coded if that is less.
        shared_cost = np.minimum(
            leftover**2, _SHARED_SAMPLE_COST + _SHARED_SAMPLE_LOG_COST * np.log2(1 + leftover**2)
        ).sum()

        # ``rd_cost`` counts the leftover along factors that are not free as error. That is taken out again,
        # since ``shared_cost`` covers it.
        free_leftover = leftover[self.shared_indices[1:] - 1]
        return fitted.rd_cost + energy(free_leftover) - energy(leftover) + float(shared_cost)


class _Tiling(NamedTuple):
    """Tiles that together cover a box. Their cost is worked out only if the effort compares tile sizes."""

    cost: float
    tiles: list[FittedTile]


def fit_square(
    residual: BackgroundResidual, box: Region, step: float, shared_factors: np.ndarray, effort: EffortPreset
) -> list[FittedTile]:
    """Return the tiles of a square: the leaves of its cheapest quadtree, over the effort's tile sides.

    The square must be no larger than the largest of those.
    """
    make_fitter = partial(TileFitter, residual, step=step, shared_factors=shared_factors)
    return _cheapest_tiling(make_fitter, box, effort.tile_sides, effort).tiles


def _cheapest_tiling(
    make_fitter: Callable[[Region], TileFitter], box: Region, sides: tuple[int, ...], effort: EffortPreset
) -> _Tiling:
    """Fit a box as one tile of ``sides[0]``, and as smaller ones if there are any. Return the cheaper."""
    fitter = make_fitter(box)
    fitted = fitter.fit_plane_terms(effort.rotation_passes)
    if effort.refinement_sweeps:
        fitted = fitter.refine(fitted, effort)
    # The 1 is a fixed cost for each tile, in squared steps. An effort is thorough exactly if it has several
    # tile sides, so any other effort never splits, and its cost of 0 is never compared.
    cost = fitter.total_cost(fitted) + 1 if effort.is_thorough else 0

    smaller_sides = tuple(side for side in sides[1:] if side < max(box.width, box.height))
    if smaller_sides and fitted.tile.rank:
        children = [
            _cheapest_tiling(make_fitter, child_box, smaller_sides, effort)
            for child_box in quadtree_children(box, 2 * smaller_sides[0])
        ]
        split_cost = sum(child.cost for child in children) + _SPLIT_MARGIN * fitted.rate_cost
        if split_cost < cost:
            return _Tiling(split_cost, [tile for child in children for tile in child.tiles])
    return _Tiling(cost, [fitted])
