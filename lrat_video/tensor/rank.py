"""Estimate a tensor's CP rank.

The l1 penalty cannot tell a term from the same term split in two, so counting its survivors
overestimates. Here a term counts only if losing it, after a refit, costs more error than a term
fitted to pure noise would have gained.
"""

import warnings
from typing import Any

import numpy as np

from ..base.blas_threads import MIN_THREADED_ELEMENTS, one_blas_thread
from ..base.errors import LratWarning
from . import fast
from .inputs import PreparedTensor, check_count, prepare_tensor
from .model import CpTerms, Fit, SolverResult, energy, to_fit
from .starts import add_terms, prune_terms, random_start, spectral_start

_EXACT = 1e-12
"""A squared error this small a share of the tensor's energy is rounding."""
_RESTARTS = 3
_SMALL, _EXACT_RESTARTS = 1000, 24
"""The most entries for which an exact fit is sought, and from how many starts at each rank."""
_PATTERN = 1.5
"""How far a residual's strongest direction may exceed that of independent noise, in energy."""
_MARGIN = 1.5
"""How far a term must outdo the best one that noise would typically give."""


def estimate_rank(tensor: Any, max_rank: int = 20, seed: int = 0, *, mask: Any = None) -> Fit:
    """Fit the fewest terms that leave only noise; the estimate is the result's ``rank``.

    The noise is taken to be independent and of one unknown variance; where what is left over does
    not look so, an LratWarning says that the answer is not to be trusted. The answer does not depend on the
    tensor's scale. A rank equal to ``max_rank`` means "this many or more". ``mask`` is as for ``lrat``.
    """
    check_count("max_rank", max_rank)
    check_count("seed", seed, 0)
    prepared = prepare_tensor(tensor, True, mask)
    norm = float(np.sqrt(energy(prepared.array))) or 1.0
    with one_blas_thread(prepared.tensor.size < MIN_THREADED_ELEMENTS):
        search = _RankSearch(
            prepared._replace(tensor=np.divide(prepared.array, norm, dtype=np.float64)), seed
        )
        run = (search.seems_free_of_noise() and search.exact(max_rank)) or search.run(max_rank)
        if _error(run) > _EXACT and search.leaves_a_pattern(run):
            warnings.warn(
                f"What {run.terms.rank} terms leave over is not independent noise, so this rank is not to be "
                "trusted. Raise max_rank, or compare ranks on entries held out with mask=.",
                LratWarning,
                stacklevel=2,
            )
    return to_fit(run._replace(terms=prepared.restore_axes(run.terms)), 0.0, prepared.scale * norm)


def _error(run: SolverResult) -> float:
    return 2 * run.objective[-1]


def _spectra(tensor: np.ndarray) -> list[np.ndarray]:
    """The singular values of each unfolding."""
    unfoldings = (
        np.moveaxis(tensor, mode, 0).reshape(length, -1) for mode, length in enumerate(tensor.shape)
    )
    return [np.linalg.svd(matrix, compute_uv=False) for matrix in unfoldings]


class _RankSearch:
    """Fits of one tensor, of unit norm, at different ranks."""

    def __init__(self, data: PreparedTensor, seed: int) -> None:
        tensor = self.tensor = data.array
        self.gaps, self.given = data.missing, data.observed_count
        self.rng = np.random.default_rng(seed)
        self.term_freedom = sum(tensor.shape) - tensor.ndim + 1
        self.noise_term = float(np.sqrt(tensor.shape).sum() ** 2)

    def run(self, max_rank: int) -> SolverResult:
        """Go up until two more terms gain nothing, then eliminate backward."""
        max_rank = min(max_rank, self.tensor.size // max(self.tensor.shape))
        best = self.fit(spectral_start(self.tensor, min(self.floor(), max_rank), self.rng))
        probe, rank, misses = best, best.terms.rank, 0
        while rank < max_rank and misses < 2 and _error(best) > _EXACT:
            rank += 1
            probe = self.fit(add_terms(self.tensor, probe.terms, 1, self.rng))
            best, misses = (probe, 0) if self.is_needed(probe, best) else (best, misses + 1)
        while best.terms.rank and (smaller := self.without_one(best)):
            best = smaller
        return best

    def seems_free_of_noise(self) -> bool:
        """Noise makes no two singular values equal, and leaves few entries at zero."""
        if self.gaps or self.tensor.size > _SMALL or not self.tensor.any():
            return False
        ties = (np.diff(values[values > 1e-6]) > -1e-7 for values in _spectra(self.tensor))
        return any(tie.any() for tie in ties) or 2 * int(np.count_nonzero(self.tensor)) <= self.tensor.size

    def exact(self, max_rank: int) -> SolverResult | None:
        """The fewest terms that leave nothing. A fading penalty keeps terms from growing without bound."""
        least = max(int((values > 1e-6).sum()) for values in _spectra(self.tensor))
        for rank in range(least, max_rank + 1):
            for _ in range(_EXACT_RESTARTS):
                terms = random_start(self.tensor.shape, rank, self.rng)
                for penalty in (1e-2, 1e-3, 1e-4):
                    terms = fast.solve(self.tensor, terms, penalty, 100, 1e-5).terms
                if _error(run := fast.solve(self.tensor, terms, 0.0, 300, 1e-3)) <= _EXACT:
                    return run
        return None

    def leaves_a_pattern(self, run: SolverResult) -> bool:
        """The largest singular value of an m x n matrix of unit noise is near sqrt(m) + sqrt(n)."""
        if self.gaps:
            self.gaps.impute(self.tensor, run.terms)
        residual = self.tensor - run.terms.to_tensor()
        variance = energy(residual) / max(self.given - run.terms.rank * self.term_freedom, 1)
        edges = ((length**0.5 + (residual.size / length) ** 0.5) ** 2 for length in residual.shape)
        pairs = zip(_spectra(residual), edges, strict=True)
        return any(values[0] ** 2 > _PATTERN * variance * edge for values, edge in pairs)

    def floor(self) -> int:
        """A rank to start from: the sharpest drop in any unfolding's singular values."""
        ranks = [1]
        for spectrum in _spectra(self.tensor):
            values = np.maximum(spectrum, _EXACT**0.5)
            ranks.append(1 + int(np.max(np.flatnonzero(values[:-1] > 2 * values[1:]), initial=0)))
        return max(ranks)

    def fit(self, start: CpTerms) -> SolverResult:
        """A short run with a light penalty, which steers clear of cancelling terms, then a plain one."""
        penalty = 0.1 * np.sqrt(start.squared_error(self.tensor) / self.tensor.size)
        eased = fast.solve(self.tensor, start, penalty, 15, 1e-3, gaps=self.gaps)
        return fast.solve(self.tensor, eased.terms, 0.0, 1000, 1e-4, gaps=self.gaps)

    def is_needed(self, larger: SolverResult, smaller: SolverResult) -> bool:
        if _error(smaller) <= _EXACT:
            return False
        freedom = self.given - larger.terms.rank * self.term_freedom
        if freedom < self.term_freedom:  # Too little is left over to measure noise by.
            return _error(larger) <= _EXACT
        extra = max(larger.terms.rank - smaller.terms.rank, 1)
        return _error(smaller) - _error(larger) > _MARGIN * extra * self.noise_term * _error(larger) / freedom

    def without_one(self, run: SolverResult) -> SolverResult | None:
        """A fit with one term fewer that is as good, if pruning or a new start finds one."""
        fresh = (random_start(self.tensor.shape, run.terms.rank - 1, self.rng) for _ in range(_RESTARTS))
        starts = [prune_terms(run.terms, 1), *fresh]
        return next((fit for fit in map(self.fit, starts) if not self.is_needed(run, fit)), None)
