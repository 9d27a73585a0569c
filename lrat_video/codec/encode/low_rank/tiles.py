"""Choose the terms of one tile, and the tiles of one square, by squared error + mu x bits."""

from collections.abc import Callable, Iterable, Sequence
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

_PENALTY = 1.5
"""LRAT's lambda, in steps. It keeps terms from growing large and cancelling, which would amplify noise."""
_SPLIT_MARGIN = 0.04
"""The entropy coder beats the estimate of bits by more on large tiles than on small ones."""


class FittedTile(NamedTuple):
    """A tile's terms at ``step``, with their error and mu x bits in squared steps.

    ``free`` indexes the shared courses that the tile leaves to the shared pictures.
    """

    box: Region
    step: float
    shared_indices: np.ndarray
    tile: TileTerms
    error: float
    rate_cost: float

    @property
    def rd_cost(self) -> float:
        return self.error + self.rate_cost

    def vectors(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Unit pictures, and courses in units of ``step``."""
        return tile_factors(
            self.tile.as_int32(), tile_bases(self.box, self.tile.temporal_levels.shape[1]), self.step / step
        )


def _cheapest(fits: Iterable[FittedTile]) -> FittedTile:
    return min(fits, key=lambda fit: fit.rd_cost)


def _energies(rows: np.ndarray) -> np.ndarray:
    return np.einsum("rt,rt->r", rows, rows)


class TileFitter:
    """One tile's data, in steps, with the shared courses that suit it taken out."""

    def __init__(
        self,
        residual: BackgroundResidual,
        box: Region,
        step: float,
        shared: np.ndarray,
        free: np.ndarray | None = None,
    ) -> None:
        data = residual.read(box, step)
        self.box, self.step, self.shared_factors, self.shared_projections = box, step, shared, shared @ data
        self.shared_indices = self._suitable(data) if free is None else free
        self.free_factors = shared[self.shared_indices]
        self.data, self.energy = (
            data,
            subtract_terms(data, self.free_factors, self.shared_projections[self.shared_indices]),
        )
        self.bases = tile_bases(box, len(data))

    def _suitable(self, data: np.ndarray) -> np.ndarray:
        """The background, and shared courses that explain their picture here better than any other could."""
        if len(self.shared_factors) == 1:
            return np.zeros(1, int)
        courses = self.shared_projections[1:] @ data.T
        courses -= courses @ self.shared_factors.T @ self.shared_factors
        return np.flatnonzero([True, *(np.sqrt(_energies(courses)) < _energies(self.shared_projections[1:]))])

    def quantise(
        self, pictures: np.ndarray, courses: np.ndarray, schedule: Sequence[int], kinds: np.ndarray | int = 0
    ) -> FittedTile:
        """Quantise unit pictures and weighted courses, dropping terms that are not worth their bits."""
        tile = TileTerms.zeros(len(pictures), self.box, len(self.data))
        if not tile.rank:
            return FittedTile(self.box, self.step, self.shared_indices, tile, self.energy, 0.0)
        tile.modes[:] = kinds
        saved, prices = quantise_terms(
            self.data, self.free_factors, pictures, courses, tile, self.bases, np.array(schedule)
        )
        order = np.argsort(-_energies(courses), kind="stable")[: np.count_nonzero(prices)]
        return FittedTile(
            self.box,
            self.step,
            self.shared_indices,
            tile.take(order).compacted(),
            self.energy - saved,
            prices.sum(),
        )

    def requantise(self, fitted: FittedTile, schedule: Sequence[int]) -> FittedTile:
        return self.quantise(*fitted.vectors(self.step), schedule, fitted.tile.modes)

    def fit_plane_terms(self, passes: int) -> FittedTile:
        """Plane terms. One below ``dense`` pays only if it is sparse, so few of those are tried."""
        sparse, dense = 10 + 0.05 * sum(self.data.shape), 0.25 * sum(self.data.shape)

        def wanted(energies: np.ndarray) -> int:
            return min(int(np.sum(energies > sparse)), 6 + 3 * int(np.sum(energies > dense)) // 2)

        count, keep, courses, pictures = 4, 0, self.data.T[:0], self.data[:0]
        while self.energy > sparse:
            rough, energies = svd_sketch(self.data, count)
            is_all = count >= min(self.data.shape)
            if energies[0] < sparse / 2:
                break
            if wanted(energies) < count or is_all:
                courses, pictures = svd_from_sketch(self.data, rough, count)
                keep = wanted(_energies(courses))
                if keep < count or is_all:
                    break
            count *= 3 if count < 30 else 2
        if keep > 1:
            rotate_for_sparsity(pictures[:keep], courses[:keep], self.free_factors, self.bases, passes)
        return self.quantise(pictures[:keep], courses[:keep], [SWEEP_CHOOSE_OFFSETS])

    def fit_cp_terms(self, planes: FittedTile, share: float, effort: EffortPreset) -> FittedTile | None:
        """Keep the largest ``share`` of the plane terms, and let LRAT fit what they leave.

        CP terms seldom win on what goes on all the time, so that is tried only in a thorough search.
        """
        pictures, courses = planes.vectors(self.step)
        keep = int(share * len(courses))
        active = np.flatnonzero(_energies(courses[keep:].T) > 1)
        if not len(active) or (len(active) > 0.6 * len(self.data) and not effort.is_thorough):
            return None
        explained = courses - courses @ self.free_factors.T @ self.free_factors
        explained[keep:] -= courses[keep:]
        rest = self.data[active] - explained[:, active].T @ pictures
        tensor = np.ascontiguousarray(rest.T).reshape(self.box.height, self.box.width, -1)
        rank = min(2 * (len(courses) - keep) + 2, *sorted([self.data.shape[1], 2 * len(self.data)]))
        terms = fast.solve(
            tensor,
            spectral_start(tensor, rank, np.random.default_rng(0)),
            _PENALTY,
            effort.cp_iterations,
            1e-3,
        ).terms
        terms = terms.take(np.argsort(-terms.weights))
        columns, rows, times = terms.factors
        found = np.zeros((terms.rank, len(self.data)), np.float32)
        found[:, active] = (times * terms.weights).T
        outer = np.einsum("yr,xr->ryx", columns, rows).reshape(terms.rank, self.data.shape[1])
        pictures = np.ascontiguousarray(np.vstack([pictures[:keep], outer]), np.float32)
        return self.quantise(
            pictures, np.vstack([courses[:keep], found]), [SWEEP_CHOOSE_KINDS] * (1 + effort.is_thorough)
        )

    def refine(self, planes: FittedTile, effort: EffortPreset) -> FittedTile:
        if not planes.tile.rank:
            return planes
        shares = effort.kept_plane_shares if planes.tile.rank > 1 else ()
        mixes = list(filter(None, (self.fit_cp_terms(planes, share, effort) for share in shares)))
        if not mixes:
            return self.requantise(planes, effort.refinement_sweeps)
        best = _cheapest([self.requantise(planes, effort.refinement_sweeps[:1]), *mixes])
        return self.requantise(best, effort.refinement_sweeps[1:])

    def total_cost(self, fitted: FittedTile) -> float:
        """The cost, with a guess at what the shared pictures will spend here and save."""
        if len(self.shared_factors) == 1:
            return fitted.rd_cost
        pictures, courses = fitted.vectors(self.step)
        left = (self.shared_projections - self.shared_factors @ courses.T @ pictures)[1:]
        spent = np.minimum(left**2, 1.2 + 0.12 * np.log2(1 + left**2)).sum()
        return fitted.rd_cost + energy(left[self.shared_indices[1:] - 1]) - energy(left) + float(spent)


def fit_square(
    residual: BackgroundResidual, box: Region, step: float, shared: np.ndarray, effort: EffortPreset
) -> list[FittedTile]:
    """The quadtree leaves of a square whose side is at most the largest of the effort's."""
    return _leaves(partial(TileFitter, residual, step=step, shared=shared), box, effort.tile_sides, effort)[1]


def _leaves(
    fitter_for: Callable[[Region], TileFitter],
    box: Region,
    sides: tuple[int, ...],
    effort: EffortPreset,
) -> tuple[float, list[FittedTile]]:
    fitter = fitter_for(box)
    fitted = fitter.fit_plane_terms(effort.rotation_passes)
    fitted = fitter.refine(fitted, effort) if effort.refinement_sweeps else fitted
    cost = fitter.total_cost(fitted) + 1 if effort.is_thorough else 0
    smaller = tuple(side for side in sides[1:] if side < max(box.width, box.height))
    if smaller and fitted.tile.rank:
        children = [
            _leaves(fitter_for, child, smaller, effort) for child in quadtree_children(box, 2 * smaller[0])
        ]
        if (split := sum(child[0] for child in children) + _SPLIT_MARGIN * fitted.rate_cost) < cost:
            return split, [leaf for child in children for leaf in child[1]]
    return cost, [fitted]
