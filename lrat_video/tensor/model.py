"""The CP model: ``Fit`` is the form that users get, and ``CpTerms`` the form that the solvers work on.

A CP (canonical polyadic) model writes a tensor as a weighted sum of rank-one *terms*. Each term is the outer
product of one unit vector for each *mode*, or axis. A mode's *factor* is the matrix of all terms' vectors in
that mode, and the *rank* is the number of terms. A stands for the tensor, and B for the model's value.
The *energy* of an array is the sum of its squares. "The paper" is Wang and Navasca's on LRAT.

Each solver of this folder returns a ``SolverResult``, which ``to_fit`` turns into a ``Fit``. The solvers
serve ``research/`` and the Python API. The video encoder calls one of them, fast.py, but not by default.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# products.py and tucker.py limit their temporary arrays by the tensor's size, but always allow this many
# elements.
MAX_SLAB_ELEMENTS = 1 << 22
# Elements in a temporary array that should stay in the processor's cache.
_CACHE_ELEMENTS = 1 << 16


@dataclass(frozen=True, eq=False)
class Fit:
    """A CP decomposition. ``(weights, factors)`` is what ``tensorly.cp_to_tensor`` takes.

    Attributes:
        weights: Shape ``(rank,)``, positive, largest first.
        factors: One ``(length, rank)`` matrix for each mode, with unit columns.
        penalty: The lambda of the objective. If a ``psnr`` was sought, as it is by default, each rank is
            fitted under a light penalty and then refitted without one, and this is that light penalty.
        objective: ``0.5 * ||A - B||^2 + penalty * ||weights||_1`` after each iteration.
            If a ``psnr`` was sought, it covers only the refit of these terms, and so includes no penalty.
        converged: If a ``psnr`` was sought, whether it was reached. Otherwise, whether the solver ended
            because the objective had settled, and not because its iterations ran out.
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
        """Return the approximation, as a float64 array of the input's shape."""
        return CpTerms.pack(self.weights, self.factors).to_tensor()


class CpTerms(NamedTuple):
    """Rank-one terms, packed one to a row, so that dropping a term is dropping a row.

    Attributes:
        weights: (rank,) float64; the paper's alpha.
        vectors: (rank, sum of the modes' lengths), float32 or float64. Row r holds term r's unit vectors,
            one mode after another.
        mode_offsets: (modes + 1,); mode n has the columns from ``mode_offsets[n]`` to
            ``mode_offsets[n + 1]``.
    """

    weights: np.ndarray
    vectors: np.ndarray
    mode_offsets: np.ndarray

    @classmethod
    def pack(cls, weights: np.ndarray, factors: Sequence[np.ndarray]) -> "CpTerms":
        """Copy ``(length, rank)`` factors into float64 terms, moving their column norms into the weights.

        A column of zeros becomes a constant unit vector, and its term gets a weight of zero.
        """
        weights = np.array(weights, np.float64)
        unit_rows = []
        for factor in factors:
            norms = np.linalg.norm(factor, axis=0)
            weights *= norms
            divisors = np.where(norms > 0, norms, 1)
            unit_rows.append(np.where(norms > 0, factor / divisors, len(factor) ** -0.5).T)
        mode_offsets = np.cumsum([0, *map(len, factors)])
        return cls(weights, np.ascontiguousarray(np.hstack(unit_rows), np.float64), mode_offsets)

    @classmethod
    def from_modes(
        cls, weights: np.ndarray, factors: Sequence[np.ndarray], modes: Sequence[int]
    ) -> "CpTerms":
        """Pack factors that are out of order: ``factors[i]`` belongs to mode ``modes[i]``."""
        return cls.pack(weights, [factors[i] for i in np.argsort(modes)])

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self.weights)

    @property
    def factors(self) -> list[np.ndarray]:
        """Each mode's factor, as a ``(length, rank)`` view of ``vectors``."""
        return [self.vectors[:, first:stop].T for first, stop in pairwise(self.mode_offsets.tolist())]

    def take(self, selection: np.ndarray) -> "CpTerms":
        """Return a copy of the terms that a boolean mask or an array of indices selects."""
        return CpTerms(self.weights[selection], self.vectors[selection], self.mode_offsets)

    def astype(self, dtype: np.dtype | type) -> "CpTerms":
        """Return a copy whose vectors have this dtype. Weights are always float64."""
        return CpTerms(self.weights.copy(), self.vectors.astype(dtype), self.mode_offsets)

    def concatenate(self, other: "CpTerms") -> "CpTerms":
        """Return these terms followed by the others."""
        weights = np.concatenate([self.weights, other.weights])
        return CpTerms(weights, np.vstack([self.vectors, other.vectors]), self.mode_offsets)

    def cosines(self, modes: slice = slice(None)) -> np.ndarray:
        """Return the (rank, rank) inner products of the unweighted terms, over these modes.

        The vectors have unit length, so these are cosines. Over all modes, they are the paper's Q Q^T.
        """
        return functools.reduce(operator.imul, (factor.T @ factor for factor in self.factors[modes]))

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield ``unfold(B)`` in *slabs* of a few rows, each as its slice of rows and the values there."""
        *leading, last = self.factors
        leading_shape = [len(factor) for factor in leading]
        row_count = int(np.prod(leading_shape))
        rows_in_cache = _CACHE_ELEMENTS // max(self.rank, len(last))
        slab_rows = max(1, rows_in_cache, min(self.rank, len(last)))
        weighted_last = (last * self.weights).astype(last.dtype).T

        for first in range(0, row_count, slab_rows):
            rows = slice(first, min(first + slab_rows, row_count))
            indices = np.unravel_index(np.arange(rows.start, rows.stop), leading_shape)
            # These rows of the Khatri-Rao product of the leading factors.
            product = leading[0][indices[0]]
            for factor, mode_indices in zip(leading[1:], indices[1:], strict=True):
                product *= factor[mode_indices]
            yield rows, product @ weighted_last

    def to_tensor(self) -> np.ndarray:
        """Return B, in the dtype of the vectors."""
        tensor = np.empty(np.diff(self.mode_offsets), self.vectors.dtype)
        for rows, values in self.slabs():
            unfold(tensor)[rows] = values
        return tensor

    def squared_error(self, tensor: np.ndarray) -> float:
        """Return ``||A - B||^2``, computed from the residual itself so that no digits cancel."""
        matrix = unfold(tensor)
        return sum(energy(values - matrix[rows]) for rows, values in self.slabs())


class SolverResult(NamedTuple):
    """What one run of a solver returns.

    Attributes:
        objective: Its value after each iteration.
        converged: Whether the run ended because it had reached its tolerance, or could lower the objective no
            further. In a search for a stated error, it is whether that error was reached.
    """

    terms: CpTerms
    objective: list[float]
    converged: bool


class StoppingCriteria(NamedTuple):
    """A solver stops after ``max_iter`` iterations, or when the objective falls by less than ``tol``.

    ``tol`` is an absolute amount for the paper's solver, and a share of the objective for the others.
    """

    max_iter: int
    tol: float


def unfold(tensor: np.ndarray) -> np.ndarray:
    """Return a view of a C-ordered tensor as an (all other modes, last mode) matrix."""
    return tensor.reshape(-1, tensor.shape[-1])


def energy(array: np.ndarray) -> float:
    """Return the sum of squares, added up in float64."""
    flat = array.ravel()
    starts = range(0, len(flat), _CACHE_ELEMENTS)
    parts = (np.asarray(flat[start : start + _CACHE_ELEMENTS], np.float64) for start in starts)
    return float(sum(np.dot(part, part) for part in parts))


def to_fit(result: SolverResult, penalty: float, scale: float = 1.0) -> Fit:
    """Turn a solver's result into a ``Fit``: drop zero terms, sort the rest, and make their weights positive.

    The solver saw the tensor and the penalty divided by ``scale``, which is undone here.
    """
    largest_first = np.argsort(-np.abs(result.terms.weights), kind="stable")
    terms = result.terms.take(largest_first[: np.count_nonzero(result.terms.weights)])
    terms = CpTerms.pack(terms.weights, terms.astype(np.float64).factors)

    factors = [np.ascontiguousarray(factor) for factor in terms.factors]
    factors[0] *= np.sign(terms.weights)
    with np.errstate(over="ignore"):
        objective = np.array(result.objective) * scale * scale
    return Fit(
        weights=np.abs(terms.weights) * scale,
        factors=factors,
        penalty=penalty * scale,
        objective=objective,
        converged=bool(result.converged),
    )
