"""Estimate a tensor's CP rank, for the public function ``estimate_rank``.

The paper counts the terms that survive its l1 penalty. That overestimates, because the penalty cannot tell a
term from the same term split in two. Here a term counts only if losing it, after a refit, costs more error
than a term fitted to pure noise would have gained.

The search runs the fast solver at one rank after another. There is one shortcut. If a small tensor seems to
have no noise and an exact fit of it is found, the answer is the lowest rank that gave one.

The tensor is scaled to unit norm, so errors here are shares of its sum of squares, or *energy*. A term's
*gain* is the squared error that it removes.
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

# A squared error this small is rounding, and the fit counts as exact.
_EXACT_ERROR = 1e-12
# A term is needed if it gains this many times what the best term of pure noise typically would.
_NOISE_MARGIN = 1.5
# A residual is not independent noise if its strongest direction has this many times the energy expected.
_PATTERN_RATIO = 1.5
# The search upward ends when this many added terms in a row are not needed.
_MAX_MISSES = 2
# If pruning a term gives a worse fit, this many random starts are tried at that lower rank.
_RESTARTS = 3
# Except where an exact fit is sought, each fit begins under a penalty of this share of its start's root mean
# square error.
_WARM_UP_PENALTY_SHARE = 0.1

# An exact fit is sought only for a tensor of at most this many entries.
_MAX_EXACT_ENTRIES = 1000
# It is sought from this many random starts at each rank.
_EXACT_RESTARTS = 24
# Each start is fitted under these penalties in turn, which keeps terms from growing without bound.
_FADING_PENALTIES = 1e-2, 1e-3, 1e-4
# Singular values up to this count as zero.
_ZERO_SINGULAR_VALUE = 1e-6
# Singular values that differ by less than this count as equal.
_EQUAL_SINGULAR_VALUES = 1e-7


def estimate_rank(tensor: Any, max_rank: int = 20, seed: int = 0, *, mask: Any = None) -> Fit:
    """Fit the fewest terms that leave only noise. The estimate is the result's ``rank``.

    The noise is taken to be independent and of one unknown variance. If the residual does not look so, an
    LratWarning says that the answer is not to be trusted. The answer does not depend on the tensor's scale.
    A rank equal to ``max_rank`` means "this many or more". ``seed`` and ``mask`` are as for ``lrat``.
    """
    check_count("max_rank", max_rank)
    check_count("seed", seed, minimum=0)
    prepared = prepare_tensor(tensor, rescale=True, mask=mask)
    norm = float(np.sqrt(energy(prepared.array))) or 1.0

    with one_blas_thread(prepared.tensor.size < MIN_THREADED_ELEMENTS):
        normalised = prepared._replace(tensor=np.divide(prepared.array, norm, dtype=np.float64))
        search = _RankSearch(normalised, seed)
        result = search.find_exact_fit(max_rank) if search.seems_free_of_noise() else None
        if result is None:
            result = search.find_fit_above_noise(max_rank)

        if _squared_error(result) > _EXACT_ERROR and search.leaves_a_pattern(result):
            warnings.warn(
                f"What {result.terms.rank} terms leave over is not independent noise, so this rank is not to "
                "be trusted. Raise max_rank, or compare ranks on entries held out with mask=.",
                LratWarning,
                stacklevel=2,
            )
    result = result._replace(terms=prepared.restore_axes(result.terms))
    return to_fit(result, penalty=0.0, scale=prepared.scale * norm)


def _squared_error(result: SolverResult) -> float:
    """Return the squared error of a run that had no penalty."""
    return 2 * result.objective[-1]


def _spectra(tensor: np.ndarray) -> list[np.ndarray]:
    """Return the singular values of the tensor's unfolding along each mode, largest first."""
    unfoldings = (
        np.moveaxis(tensor, mode, 0).reshape(length, -1) for mode, length in enumerate(tensor.shape)
    )
    return [np.linalg.svd(matrix, compute_uv=False) for matrix in unfoldings]


class _RankSearch:
    """Fits one tensor of unit norm at different ranks, and compares the fits.

    Attributes:
        parameters_per_term: The degrees of freedom of one term.
        noise_term_gain: About how much squared error the best term removes from pure noise of variance 1.
    """

    def __init__(self, prepared: PreparedTensor, seed: int) -> None:
        self.tensor = prepared.array
        self.missing = prepared.missing
        self.observed_count = prepared.observed_count
        self.rng = np.random.default_rng(seed)
        self.parameters_per_term = sum(self.tensor.shape) - self.tensor.ndim + 1
        self.noise_term_gain = float(np.sqrt(self.tensor.shape).sum() ** 2)

    def find_fit_above_noise(self, max_rank: int) -> SolverResult:
        """Add terms until more gain no more than on noise, and then remove those that are not needed."""
        # No tensor needs more terms than it has fibres along its longest mode.
        max_rank = min(max_rank, self.tensor.size // max(self.tensor.shape))
        best = self._fit(spectral_start(self.tensor, min(self._starting_rank(), max_rank), self.rng))

        trial = best
        rank = best.terms.rank
        misses = 0
        while rank < max_rank and misses < _MAX_MISSES and _squared_error(best) > _EXACT_ERROR:
            rank += 1
            trial = self._fit(add_terms(self.tensor, trial.terms, count=1, rng=self.rng))
            if self._needs_extra_terms(trial, best):
                best = trial
                misses = 0
            else:
                misses += 1

        while best.terms.rank:
            smaller = self._fit_with_one_term_fewer(best)
            if smaller is None:
                break
            best = smaller
        return best

    def seems_free_of_noise(self) -> bool:
        """Whether the tensor is small, complete and so regular that an exact fit is worth seeking.

        It is regular if an unfolding has two equal singular values above zero, or if at least half of its
        entries are zero. Neither is likely if every entry has noise.
        """
        if self.missing or self.tensor.size > _MAX_EXACT_ENTRIES or not self.tensor.any():
            return False
        for spectrum in _spectra(self.tensor):
            nonzero = spectrum[spectrum > _ZERO_SINGULAR_VALUE]
            if (np.diff(nonzero) > -_EQUAL_SINGULAR_VALUES).any():
                return True
        return 2 * int(np.count_nonzero(self.tensor)) <= self.tensor.size

    def find_exact_fit(self, max_rank: int) -> SolverResult | None:
        """Return the fit of lowest rank that is found to leave no error, or None."""
        # The rank is at least that of any unfolding.
        min_rank = max(int((spectrum > _ZERO_SINGULAR_VALUE).sum()) for spectrum in _spectra(self.tensor))
        for rank in range(min_rank, max_rank + 1):
            for _ in range(_EXACT_RESTARTS):
                terms = random_start(self.tensor.shape, rank, self.rng)
                for penalty in _FADING_PENALTIES:
                    terms = fast.solve(self.tensor, terms, penalty, max_iter=100, tol=1e-5).terms
                result = fast.solve(self.tensor, terms, penalty=0.0, max_iter=300, tol=1e-3)
                if _squared_error(result) <= _EXACT_ERROR:
                    return result
        return None

    def leaves_a_pattern(self, result: SolverResult) -> bool:
        """Whether some unfolding of a fit's residual has a stronger direction than independent noise would.

        The largest singular value of an m x n matrix of unit noise is near sqrt(m) + sqrt(n).
        """
        if self.missing:
            self.missing.impute(self.tensor, result.terms)
        residual = self.tensor - result.terms.to_tensor()
        variance = energy(residual) / max(self._residual_freedom(result), 1)

        for spectrum, length in zip(_spectra(residual), residual.shape, strict=True):
            unit_noise_energy = (length**0.5 + (residual.size / length) ** 0.5) ** 2
            if spectrum[0] ** 2 > _PATTERN_RATIO * variance * unit_noise_energy:
                return True
        return False

    def _starting_rank(self) -> int:
        """Return the rank at which the search starts.

        A *drop* is where a singular value is more than twice the next. Each unfolding's values are counted up
        to its last drop, and the largest count is returned. It is 1 if there is no drop.
        """
        ranks = [1]
        for spectrum in _spectra(self.tensor):
            values = np.maximum(spectrum, _EXACT_ERROR**0.5)
            drops = np.flatnonzero(values[:-1] > 2 * values[1:])
            ranks.append(1 + int(np.max(drops, initial=0)))
        return max(ranks)

    def _fit(self, start: CpTerms) -> SolverResult:
        """Fit briefly under a light penalty, which steers clear of cancelling terms, and then with none."""
        penalty = _WARM_UP_PENALTY_SHARE * np.sqrt(start.squared_error(self.tensor) / self.tensor.size)
        warm_up = fast.solve(self.tensor, start, penalty, max_iter=15, tol=1e-3, missing=self.missing)
        return fast.solve(
            self.tensor, warm_up.terms, penalty=0.0, max_iter=1000, tol=1e-4, missing=self.missing
        )

    def _residual_freedom(self, result: SolverResult) -> int:
        """Return the degrees of freedom that a fit leaves to its residual."""
        return self.observed_count - result.terms.rank * self.parameters_per_term

    def _needs_extra_terms(self, larger: SolverResult, smaller: SolverResult) -> bool:
        """Whether the larger fit beats the smaller by more than its extra terms would gain on noise."""
        if _squared_error(smaller) <= _EXACT_ERROR:
            return False
        freedom = self._residual_freedom(larger)
        if freedom < self.parameters_per_term:  # Too little is left over to measure noise by.
            return _squared_error(larger) <= _EXACT_ERROR

        extra_terms = max(larger.terms.rank - smaller.terms.rank, 1)
        gain = _squared_error(smaller) - _squared_error(larger)
        # The larger fit's error divided by its freedom estimates the variance of the noise.
        return gain > _NOISE_MARGIN * extra_terms * self.noise_term_gain * _squared_error(larger) / freedom

    def _fit_with_one_term_fewer(self, result: SolverResult) -> SolverResult | None:
        """Return a fit with one term fewer that is as good, if pruning or a random start finds one."""
        starts = [prune_terms(result.terms, count=1)]
        starts += [random_start(self.tensor.shape, result.terms.rank - 1, self.rng) for _ in range(_RESTARTS)]
        for start in starts:
            smaller = self._fit(start)
            if not self._needs_extra_terms(result, smaller):
                return smaller
        return None
