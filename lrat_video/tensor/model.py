"""The CP model: what users get (Fit) and what the kernels work on (Terms)."""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

MAX_SLAB_ELEMENTS = 1 << 22
"""Most elements in a temporary array, where the tensor itself is smaller than this."""
_CACHED = 1 << 16
"""Elements in a temporary array that should stay in the cache."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A CP decomposition. ``(weights, factors)`` is what ``tensorly.cp_to_tensor`` takes.

    Attributes:
        weights: Shape ``(rank,)``, positive, largest first.
        factors: One ``(length, rank)`` matrix for each mode, with unit columns.
        penalty: The lambda of the objective.
        objective: ``0.5 * ||A - B||^2 + penalty * ||weights||_1`` after each iteration.
            After a quality search it is that of the last refit, which has no penalty.
        converged: Whether the tolerance, or the quality asked for, was reached.
    """

    weights: np.ndarray
    factors: list[np.ndarray]
    penalty: float
    objective: np.ndarray
    converged: bool

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self.weights)

    def to_tensor(self) -> np.ndarray:
        """The approximation, as a float64 array of the input's shape."""
        return CpTerms.pack(self.weights, self.factors).to_tensor()


class CpTerms(NamedTuple):
    """Rank-one terms, one to a row, so that dropping a term is dropping a row.

    ``vectors[r, edges[n]:edges[n + 1]]`` is the unit vector of term r in mode n.
    """

    weights: np.ndarray
    vectors: np.ndarray
    mode_offsets: np.ndarray

    @classmethod
    def pack(cls, weights: np.ndarray, factors: Sequence[np.ndarray]) -> "CpTerms":
        """Copy ``(length, rank)`` factors, moving their column norms into the weights."""
        weights = np.array(weights, np.float64)
        rows = []
        for factor in factors:
            norms = np.linalg.norm(factor, axis=0)
            weights *= norms
            rows.append(np.where(norms > 0, factor / np.where(norms > 0, norms, 1), len(factor) ** -0.5).T)
        edges = np.cumsum([0, *map(len, factors)])
        return cls(weights, np.ascontiguousarray(np.hstack(rows), np.float64), edges)

    @classmethod
    def from_modes(
        cls, weights: np.ndarray, factors: Sequence[np.ndarray], modes: Sequence[int]
    ) -> "CpTerms":
        """As ``pack``, for factors that are in the order ``modes``."""
        return cls.pack(weights, [factors[at] for at in np.argsort(modes)])

    @property
    def rank(self) -> int:
        return len(self.weights)

    @property
    def factors(self) -> list[np.ndarray]:
        """Views shaped ``(length, rank)``."""
        return [self.vectors[:, first:stop].T for first, stop in pairwise(self.mode_offsets.tolist())]

    def take(self, which: np.ndarray) -> "CpTerms":
        return CpTerms(self.weights[which], self.vectors[which], self.mode_offsets)

    def astype(self, dtype: np.dtype | type) -> "CpTerms":
        """A copy whose vectors have this dtype. Weights are always float64."""
        return CpTerms(self.weights.copy(), self.vectors.astype(dtype), self.mode_offsets)

    def concatenate(self, other: "CpTerms") -> "CpTerms":
        weights = np.concatenate([self.weights, other.weights])
        return CpTerms(weights, np.vstack([self.vectors, other.vectors]), self.mode_offsets)

    def cosines(self, modes: slice = slice(None)) -> np.ndarray:
        """Inner products of the unit terms over some modes; over all of them, the paper's Q Q^T."""
        return functools.reduce(operator.imul, (factor.T @ factor for factor in self.factors[modes]))

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The tensor as a (everything else, last mode) matrix, a few rows at a time."""
        *leading, last = self.factors
        shape = [len(factor) for factor in leading]
        count = int(np.prod(shape))
        height = max(1, _CACHED // max(self.rank, len(last)), min(self.rank, len(last)))
        scaled = (last * self.weights).astype(last.dtype).T
        for first in range(0, count, height):
            rows = slice(first, min(first + height, count))
            index = np.unravel_index(np.arange(rows.start, rows.stop), shape)
            product = leading[0][index[0]]
            for factor, where in zip(leading[1:], index[1:], strict=True):
                product *= factor[where]
            yield rows, product @ scaled

    def to_tensor(self) -> np.ndarray:
        tensor = np.empty(np.diff(self.mode_offsets), self.vectors.dtype)
        for rows, values in self.slabs():
            unfold(tensor)[rows] = values
        return tensor

    def squared_error(self, tensor: np.ndarray) -> float:
        """``||A - B||^2`` from the residual itself, which loses no digits to cancellation."""
        matrix = unfold(tensor)
        return sum(energy(values - matrix[rows]) for rows, values in self.slabs())


class SolverResult(NamedTuple):
    """What a solver returns."""

    terms: CpTerms
    objective: list[float]
    converged: bool


class StoppingCriteria(NamedTuple):
    """When a solver stops."""

    max_iter: int
    tol: float


def unfold(tensor: np.ndarray) -> np.ndarray:
    """A C-ordered tensor seen as a (everything else, last mode) matrix."""
    return tensor.reshape(-1, tensor.shape[-1])


def energy(array: np.ndarray) -> float:
    """The sum of squares, added up in float64."""
    flat = array.ravel()
    parts = (np.asarray(flat[at : at + _CACHED], np.float64) for at in range(0, len(flat), _CACHED))
    return float(sum(np.dot(part, part) for part in parts))


def to_fit(run: SolverResult, penalty: float, scale: float = 1.0) -> Fit:
    """Drop zero terms, sort the rest, and undo a division of the tensor by ``scale``."""
    order = np.argsort(-np.abs(run.terms.weights), kind="stable")
    terms = run.terms.take(order[: np.count_nonzero(run.terms.weights)])
    terms = CpTerms.pack(terms.weights, terms.astype(np.float64).factors)
    factors = [np.ascontiguousarray(factor) for factor in terms.factors]
    factors[0] *= np.sign(terms.weights)
    with np.errstate(over="ignore"):
        objective = np.array(run.objective) * scale * scale
    return Fit(np.abs(terms.weights) * scale, factors, penalty * scale, objective, bool(run.converged))
