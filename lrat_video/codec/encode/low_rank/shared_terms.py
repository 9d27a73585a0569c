"""The terms that a whole block shares: its background, and changes such as lighting and flicker."""

import cv2
import numpy as np

from ....base.clip import Region
from ....tensor.starts import truncated_svd
from ...format.bases import BASES, ROLE_SHARED, ROLE_TEMPORAL, basis_family
from ...format.limits import BLOCK_SIDE, CELL
from ...format.terms import SharedTerm, dc_transform, shared_picture, shared_temporal_factor
from ..quantiser import (
    RD_LAMBDA,
    estimate_contexts_and_cost,
    forward_transform,
    quantise,
    quantise_coefficients,
)
from .residual import BackgroundResidual
from .tiles import FittedTile

_MOST_COURSES, _LEAST_CELLS = 12, 3
DEFAULT_SHARED_BASIS = BASES[ROLE_SHARED].index((16, True))
_DRIFT = 0.6
"""In squared steps for each sample. A background that was just coded is off by about 0.2."""
_AGREEMENT = 0.85
"""A cell shares a course if its own best course has a squared cosine with it above this."""


class SharedTermFitter:
    """A block's shared time courses. Their pictures are fitted last, to what the tiles leave."""

    def __init__(
        self, residual: BackgroundResidual, step: float, basis: int, still: np.ndarray | None
    ) -> None:
        """A block that is at rest is given as its ``still`` picture, and has only the constant course."""
        self.residual = residual
        self.quantised_factors: list[tuple[int, np.ndarray | None]] = [(0, None)]
        for course in _common_courses(residual, step) if still is None else ():
            levels = np.zeros(residual.frames, np.int32)
            chosen = quantise(course, basis_family(ROLE_TEMPORAL, 1, residual.frames), -1, levels)[0]
            if levels.any():
                self.quantised_factors.append((chosen, levels))
        self.temporal_factors = np.array(
            [
                shared_temporal_factor(levels, basis, residual.frames)
                for basis, levels in self.quantised_factors
            ]
        )
        self.orthonormal_factors = np.ascontiguousarray(np.linalg.qr(self.temporal_factors.T).Q.T)
        """Orthonormal rows; the first k span the first k courses."""
        if still is None:
            self.projections = residual.project(self.temporal_factors)
        else:
            window = residual.block.window
            self.projections = (still[None, *window] - residual.base[window].astype(np.float32)) * np.float32(
                residual.frames**0.5
            )
        self.bases = [basis] * len(self.quantised_factors)
        """Each picture's basis. One that is negative is chosen at the next fit, and then kept."""

    def fit(self, leaves: list[FittedTile], step: float) -> tuple[list[SharedTerm], float]:
        """The terms worth their bits, and mu x those bits."""
        products = self.projections / np.float32(step)
        for leaf in leaves:
            pictures, courses = leaf.vectors(step)
            shape = (-1, leaf.box.height, leaf.box.width)
            products[:, *leaf.box.window] -= (self.temporal_factors @ courses.T @ pictures).reshape(shape)
        products = products.reshape(len(products), -1)
        gram = self.temporal_factors @ self.temporal_factors.T
        pictures = np.linalg.pinv(gram, rcond=1e-3) @ products
        terms, total = [], 0.0
        for k in reversed(range(len(pictures))):
            pictures[k] = 0
            target = products[k] - gram[k] @ pictures
            if self.residual.has_background:
                target = _without_drift(target, self.residual.block)
            if target @ target < 1:
                continue
            basis, levels, saved, price = quantise_shared_picture(target, self.residual.block, self.bases[k])
            self.bases[k] = basis if saved > price else -1
            course_basis, course = self.quantised_factors[k]
            if course is not None:
                price += RD_LAMBDA * (np.log2(1 + np.abs(course)).sum() + 2 * np.count_nonzero(course))
            if saved > price:
                terms.append(SharedTerm(basis, levels, course_basis, course))
                pictures[k], total = shared_picture(terms[-1], self.residual.block, 1.0), total + price
        return terms[::-1], total


def _without_drift(picture: np.ndarray, block: Region) -> np.ndarray:
    """Zero the cells in which a stored background is nearly as good as a new one would be."""
    picture = picture.reshape(block.height, block.width)
    wanted = cv2.sqrBoxFilter(picture, cv2.CV_32F, (CELL, CELL)) > _DRIFT
    if not wanted.any():
        return np.zeros(picture.size, np.float32)
    return (
        picture * cv2.blur(cv2.dilate(wanted.view(np.uint8), np.ones((7, 7))).astype(np.float32), (5, 5))
    ).ravel()


def quantise_shared_picture(
    picture: np.ndarray, block: Region, given: int = -1
) -> tuple[int, np.ndarray, float, float]:
    """Quantise a flat shared picture in the ``given`` basis, or in the cheapest if that is negative.

    Returns the basis, the levels, the error saved and mu x bits.
    """
    bases, contexts, options = (
        basis_family(ROLE_SHARED, block.height, block.width),
        np.empty(len(picture), np.uint8),
        [],
    )
    for basis in range(len(bases.scan_order)) if given < 0 else [given]:
        values = np.empty_like(picture)
        forward_transform(picture, bases, basis, values)
        grid, whole, count = dc_transform(block, basis)
        forward_transform(values[:count].copy(), grid, whole, values[:count])
        options.append(
            (estimate_contexts_and_cost(values, bases, basis, contexts)[1] if given < 0 else 0, basis, values)
        )
    _, basis, values = min(options)
    levels = np.zeros(len(picture), np.int32)
    return basis, levels, *quantise_coefficients(values, bases, basis, levels)


def _common_courses(residual: BackgroundResidual, step: float) -> list[np.ndarray]:
    """Weighted time courses that several cells have in common, from a sample of the pixels."""
    area = residual.block.width * residual.block.height
    stride = 2 if area <= 1 << 15 else 4 if residual.base.size <= 1 << 19 else 8
    rows, columns = (np.arange(0, length, stride) // CELL for length in residual.block[:1:-1])
    cells = np.add.outer(rows * BLOCK_SIDE, columns).ravel()
    starts = np.cumsum([0, *np.unique(cells, return_counts=True)[1]])
    data = residual.read(residual.local_region, step, stride).take(np.argsort(cells, kind="stable"), axis=1)
    data -= data.mean(axis=0)

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts[:-1], axis=-1)

    found: list[np.ndarray] = []
    while len(found) < min(_MOST_COURSES, residual.frames - 2):
        # Each cell gets about one vote, so that one violent event cannot outvote a faint common change.
        totals = by_cell(np.einsum("tp,tp->p", data, data))
        votes = np.repeat(1 / np.sqrt(totals + 200 / stride**2), np.diff(starts)).astype(np.float32)
        course = truncated_svd(data * votes, 1)[0][0]
        picture = course / (np.linalg.norm(course) + 1e-20) @ data
        own, courses = by_cell(picture**2), by_cell(data * picture)
        agree = (own > np.sqrt(_AGREEMENT * (courses**2).sum(axis=0))) & (own * stride**2 > 30)
        if agree.sum() < _LEAST_CELLS:
            break
        course = courses[:, agree].sum(axis=1)
        course /= np.linalg.norm(course)
        picture = course @ data
        found.append(course * np.float32(stride * np.sqrt(by_cell(picture**2)[agree].sum())))
        data -= np.outer(course, picture)
    return found
