"""Choose the terms of one tile, and the tiles of one square, by squared error + mu x bits."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.clip import Region
from ...tensor import fast
from ...tensor.model import energy
from ...tensor.starts import planes_from, sketch, spectral_start
from ..format.grids import quarters
from ..format.terms import Tile, families, tile_vectors
from .effort import CHOOSE_KINDS, START, Effort
from .residual import Residual
from .rotation import unmix
from .sweeps import sweep, take_out

_PENALTY = 1.5
"""LRAT's lambda, in steps. It keeps terms from growing large and cancelling, which would amplify noise."""
_SPLIT_MARGIN = 0.04
"""The entropy coder beats the estimate of bits by more on large tiles than on small ones."""


class Fitted(NamedTuple):
    """A tile's terms at ``step``, with their error and mu x bits in squared steps.

    ``free`` indexes the shared courses that the tile leaves to the shared pictures.
    """

    box: Region
    step: float
    free: np.ndarray
    tile: Tile
    error: float
    price: float

    @property
    def cost(self) -> float:
        return self.error + self.price

    def vectors(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Unit pictures, and courses in units of ``step``."""
        return tile_vectors(
            self.tile.widened(), families(self.box, self.tile.courses.shape[1]), self.step / step
        )


def _cheapest(fits: Iterable[Fitted]) -> Fitted:
    return min(fits, key=lambda fit: fit.cost)


def _energies(rows: np.ndarray) -> np.ndarray:
    return np.einsum("rt,rt->r", rows, rows)


class TileFitter:
    """One tile's data, in steps, with the shared courses that suit it taken out."""

    def __init__(
        self, residual: Residual, box: Region, step: float, shared: np.ndarray, free: np.ndarray | None = None
    ) -> None:
        data = residual.read(box, step)
        self.box, self.step, self.shared, self.along = box, step, shared, shared @ data
        self.chosen = self._suitable(data) if free is None else free
        self.free = shared[self.chosen]
        self.data, self.energy = data, take_out(data, self.free, self.along[self.chosen])
        self.bases = families(box, len(data))

    def _suitable(self, data: np.ndarray) -> np.ndarray:
        """The background, and shared courses that explain their picture here better than any other could."""
        if len(self.shared) == 1:
            return np.zeros(1, int)
        courses = self.along[1:] @ data.T
        courses -= courses @ self.shared.T @ self.shared
        return np.flatnonzero([True, *(np.sqrt(_energies(courses)) < _energies(self.along[1:]))])

    def quantised(
        self, pictures: np.ndarray, courses: np.ndarray, schedule: Sequence[int], kinds: np.ndarray | int = 0
    ) -> Fitted:
        """Quantise unit pictures and weighted courses, dropping terms that are not worth their bits."""
        tile = Tile.blank(len(pictures), self.box, len(self.data))
        if not tile.rank:
            return Fitted(self.box, self.step, self.chosen, tile, self.energy, 0.0)
        tile.kinds[:] = kinds
        saved, prices = sweep(self.data, self.free, pictures, courses, tile, self.bases, np.array(schedule))
        order = np.argsort(-_energies(courses), kind="stable")[: np.count_nonzero(prices)]
        return Fitted(
            self.box, self.step, self.chosen, tile.take(order).narrowed(), self.energy - saved, prices.sum()
        )

    def polished(self, fitted: Fitted, schedule: Sequence[int]) -> Fitted:
        return self.quantised(*fitted.vectors(self.step), schedule, fitted.tile.kinds)

    def planes(self, passes: int) -> Fitted:
        """Plane terms. One below ``dense`` pays only if it is sparse, so few of those are tried."""
        sparse, dense = 10 + 0.05 * sum(self.data.shape), 0.25 * sum(self.data.shape)

        def wanted(energies: np.ndarray) -> int:
            return min(int(np.sum(energies > sparse)), 6 + 3 * int(np.sum(energies > dense)) // 2)

        count, keep, courses, pictures = 4, 0, self.data.T[:0], self.data[:0]
        while self.energy > sparse:
            rough, energies = sketch(self.data, count)
            is_all = count >= min(self.data.shape)
            if energies[0] < sparse / 2:
                break
            if wanted(energies) < count or is_all:
                courses, pictures = planes_from(self.data, rough, count)
                keep = wanted(_energies(courses))
                if keep < count or is_all:
                    break
            count *= 3 if count < 30 else 2
        if keep > 1:
            unmix(pictures[:keep], courses[:keep], self.free, self.bases, passes)
        return self.quantised(pictures[:keep], courses[:keep], [START])

    def with_cp(self, planes: Fitted, share: float, effort: Effort) -> Fitted | None:
        """Keep the largest ``share`` of the plane terms, and let LRAT fit what they leave.

        CP terms seldom win on what goes on all the time, so that is tried only in a thorough search.
        """
        pictures, courses = planes.vectors(self.step)
        keep = int(share * len(courses))
        active = np.flatnonzero(_energies(courses[keep:].T) > 1)
        if not len(active) or (len(active) > 0.6 * len(self.data) and not effort.thorough):
            return None
        explained = courses - courses @ self.free.T @ self.free
        explained[keep:] -= courses[keep:]
        rest = self.data[active] - explained[:, active].T @ pictures
        tensor = np.ascontiguousarray(rest.T).reshape(self.box.height, self.box.width, -1)
        rank = min(2 * (len(courses) - keep) + 2, *sorted([self.data.shape[1], 2 * len(self.data)]))
        terms = fast.solve(
            tensor, spectral_start(tensor, rank, np.random.default_rng(0)), _PENALTY, effort.iterations, 1e-3
        ).terms
        terms = terms.take(np.argsort(-terms.weights))
        columns, rows, times = terms.factors
        found = np.zeros((terms.rank, len(self.data)), np.float32)
        found[:, active] = (times * terms.weights).T
        outer = np.einsum("yr,xr->ryx", columns, rows).reshape(terms.rank, self.data.shape[1])
        pictures = np.ascontiguousarray(np.vstack([pictures[:keep], outer]), np.float32)
        return self.quantised(
            pictures, np.vstack([courses[:keep], found]), [CHOOSE_KINDS] * (1 + effort.thorough)
        )

    def finished(self, planes: Fitted, effort: Effort) -> Fitted:
        if not planes.tile.rank:
            return planes
        shares = effort.cp_shares if planes.tile.rank > 1 else ()
        mixes = list(filter(None, (self.with_cp(planes, share, effort) for share in shares)))
        if not mixes:
            return self.polished(planes, effort.polish)
        best = _cheapest([self.polished(planes, effort.polish[:1]), *mixes])
        return self.polished(best, effort.polish[1:])

    def total_cost(self, fitted: Fitted) -> float:
        """The cost, with a guess at what the shared pictures will spend here and save."""
        if len(self.shared) == 1:
            return fitted.cost
        pictures, courses = fitted.vectors(self.step)
        left = (self.along - self.shared @ courses.T @ pictures)[1:]
        spent = np.minimum(left**2, 1.2 + 0.12 * np.log2(1 + left**2)).sum()
        return fitted.cost + energy(left[self.chosen[1:] - 1]) - energy(left) + float(spent)


def fit_square(
    residual: Residual, box: Region, step: float, shared: np.ndarray, effort: Effort
) -> list[Fitted]:
    """The quadtree leaves of a square whose side is at most the largest of the effort's."""
    return _leaves(partial(TileFitter, residual, step=step, shared=shared), box, effort.sides, effort)[1]


def _leaves(
    fitter_for: Callable[[Region], TileFitter],
    box: Region,
    sides: tuple[int, ...],
    effort: Effort,
) -> tuple[float, list[Fitted]]:
    fitter = fitter_for(box)
    fitted = fitter.planes(effort.unmix)
    fitted = fitter.finished(fitted, effort) if effort.polish else fitted
    cost = fitter.total_cost(fitted) + 1 if effort.thorough else 0
    smaller = tuple(side for side in sides[1:] if side < max(box.width, box.height))
    if smaller and fitted.tile.rank:
        children = [_leaves(fitter_for, child, smaller, effort) for child in quarters(box, 2 * smaller[0])]
        if (split := sum(child[0] for child in children) + _SPLIT_MARGIN * fitted.price) < cost:
            return split, [leaf for child in children for leaf in child[1]]
    return cost, [fitted]
