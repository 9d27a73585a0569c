"""Estimate a tensor's CP rank.

The l1 penalty cannot tell a term from the same term split in two, so counting its survivors
overestimates. Here a term counts only if losing it, after a refit, costs more error than a term
fitted to pure noise would have gained.
"""

from typing import Any

import numpy as np

from . import fast
from .checks import check_count, prepare
from .model import Fit, Run, Terms, energy, to_fit
from .resize import grown, pruned
from .starts import random_start, spectral_start
from .threads import SMALL_TENSOR, one_blas_thread

_EXACT = 1e-12
"""A squared error this small a share of the tensor's energy is rounding."""
_RESTARTS = 3
_MARGIN = 1.5
"""How far a term must outdo the best one that noise would typically give."""


def estimate_rank(tensor: Any, max_rank: int = 20, seed: int = 0) -> Fit:
    """Fit the fewest terms that leave only noise; the estimate is the result's ``rank``.

    The noise is taken to be independent and of one unknown variance. The answer does not depend
    on the tensor's scale. A rank equal to ``max_rank`` means "this many or more".
    """
    check_count("max_rank", max_rank)
    check_count("seed", seed, 0)
    prepared = prepare(tensor, rescale=True)
    norm = float(np.sqrt(energy(prepared.tensor))) or 1.0
    with one_blas_thread(prepared.tensor.size < SMALL_TENSOR):
        run = _Search(np.divide(prepared.tensor, norm, dtype=np.float64), seed).run(max_rank)
    return to_fit(run._replace(terms=prepared.restore_axes(run.terms)), 0.0, prepared.scale * norm)


def _error(run: Run) -> float:
    return 2 * run.objective[-1]


class _Search:
    """Fits of one tensor, of unit norm, at different ranks."""

    def __init__(self, tensor: np.ndarray, seed: int) -> None:
        self.tensor = tensor
        self.rng = np.random.default_rng(seed)
        self.term_freedom = sum(tensor.shape) - tensor.ndim + 1
        self.noise_term = float(np.sqrt(tensor.shape).sum() ** 2)

    def run(self, max_rank: int) -> Run:
        """Go up until two more terms gain nothing, then eliminate backward."""
        max_rank = min(max_rank, self.tensor.size // max(self.tensor.shape))
        best = self.fit(spectral_start(self.tensor, min(self.floor(), max_rank), self.rng))
        probe, rank, misses = best, best.terms.rank, 0
        while rank < max_rank and misses < 2 and _error(best) > _EXACT:
            rank += 1
            probe = self.fit(grown(self.tensor, probe.terms, 1, self.rng))
            best, misses = (probe, 0) if self.is_needed(probe, best) else (best, misses + 1)
        while best.terms.rank and (smaller := self.without_one(best)):
            best = smaller
        return best

    def floor(self) -> int:
        """A rank to start from: the sharpest drop in any unfolding's singular values."""
        ranks = [1]
        for mode, length in enumerate(self.tensor.shape):
            matrix = np.moveaxis(self.tensor, mode, 0).reshape(length, -1)
            values = np.maximum(np.linalg.svd(matrix, compute_uv=False), _EXACT**0.5)
            ranks.append(1 + int(np.max(np.flatnonzero(values[:-1] > 2 * values[1:]), initial=0)))
        return max(ranks)

    def fit(self, start: Terms) -> Run:
        """A short run with a light penalty, which steers clear of cancelling terms, then a plain one."""
        penalty = 0.1 * np.sqrt(start.squared_error(self.tensor) / self.tensor.size)
        eased = fast.solve(self.tensor, start, penalty, 15, 1e-3)
        return fast.solve(self.tensor, eased.terms, 0.0, 1000, 1e-4)

    def is_needed(self, larger: Run, smaller: Run) -> bool:
        if _error(smaller) <= _EXACT:
            return False
        freedom = self.tensor.size - larger.terms.rank * self.term_freedom
        if freedom < self.term_freedom:  # Too little is left over to measure noise by.
            return _error(larger) <= _EXACT
        extra = max(larger.terms.rank - smaller.terms.rank, 1)
        return _error(smaller) - _error(larger) > _MARGIN * extra * self.noise_term * _error(larger) / freedom

    def without_one(self, run: Run) -> Run | None:
        """A fit with one term fewer that is as good, if pruning or a new start finds one."""
        fresh = (random_start(self.tensor.shape, run.terms.rank - 1, self.rng) for _ in range(_RESTARTS))
        starts = [pruned(run.terms, 1), *fresh]
        return next((fit for fit in map(self.fit, starts) if not self.is_needed(run, fit)), None)
