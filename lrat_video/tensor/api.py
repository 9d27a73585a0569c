"""The public functions ``lrat`` and ``modals``, which fit a CP model to an array.

A CP model is a weighted sum of rank-one *terms*. LRAT, the method of Wang and Navasca's paper, is least
squares with an l1 penalty on the weights, which drives some to zero. modALS is the same without the penalty.
By default, ``lrat`` is given no penalty, but a PSNR. A *quality search* (model_selection.py) then fits one
rank after another, and returns the fewest terms that it finds to reach that PSNR.

Both functions build a ``CpProblem``, as ``research/`` does. It checks the arguments (inputs.py), chooses a
start (starts.py), and runs paper.py or fast.py. For the fast solver, a large tensor may be *sliced*: read in
place, a few slices at a time. large.py fits such a tensor, with two exceptions. A fit at a penalty from the
caller's ``init`` goes straight to fast.py, and a very high PSNR is sought on a plain copy.
"""

import copy
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..base.blas_threads import MIN_THREADED_ELEMENTS, one_blas_thread
from ..base.errors import InputError, LratWarning
from ..base.progress import Progress, no_progress
from . import fast, large, paper
from .inputs import Init, check_count, check_init, check_number, prepare_tensor
from .model import CpTerms, Fit, SolverResult, StoppingCriteria, energy, to_fit
from .model_selection import MIN_GAMMA, ErrorTarget, PenaltyRule, fewest_terms, light_penalty, paper_penalty
from .sliced import SlicedTensor, energy_of
from .starts import algebraic_start, random_start, spectral_start

# The quality in dB that is sought when neither a penalty nor a PSNR is given.
DEFAULT_PSNR = 35.0
# When each solver stops, unless the caller says otherwise. A sliced tensor has its own default.
_DEFAULT_STOPPING = {
    "fast": StoppingCriteria(fast.MAX_ITER, fast.TOL),
    "paper": StoppingCriteria(paper.MAX_ITER, paper.TOL),
}
# The defaults for the runs of a quality search, which fits each rank twice: under a light penalty with a
# third of these iterations, and then without a penalty.
_SEARCH_STOPPING = {
    "fast": StoppingCriteria(max_iter=48, tol=2e-4),
    "paper": StoppingCriteria(max_iter=250, tol=paper.TOL),
}
# The root mean square error that a PSNR allows is capped at this, so that its square cannot overflow.
_MAX_RMS_ERROR = 1e100


class SolverOptions(NamedTuple):
    """Which solver fits a ``CpProblem``, and how it runs. The fields are the arguments of ``lrat`` so named.

    Attributes:
        solver: "fast", or "paper" for Algorithm 1.
        max_iter, tol: When one run of the solver stops. None means the default for that kind of run.
        seed: The seed of the random numbers in the start.
        init: The caller's own start, as weights and factors.
        s: The step scale of Algorithm 1.
    """

    solver: str
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    init: Init | None = None
    s: float = paper.STEP_SCALE


def lrat(
    tensor: Any,
    max_rank: int = 400,
    *,
    penalty: float | str | None = None,
    psnr: float | None = None,
    peak: float = 255.0,
    solver: str = "fast",
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    init: Init | None = None,
    s: float = paper.STEP_SCALE,
    mask: Any = None,
) -> Fit:
    """Minimise ``0.5 * ||A - B||^2 + penalty * ||weights||_1`` over CP tensors B.

    Args:
        tensor: A, a real array of order 3 or more. It is not changed.
        max_rank: The most rank-one terms that B may have. The paper calls it R.
        penalty: The paper's lambda, or ``"auto"`` for the paper's rule, which derives it from a modALS fit.
        psnr: In place of a penalty, the quality in dB to reach with the fewest terms. With
            neither, it is 35. If R terms do not reach it, their fit is returned with a warning.
            For a uint8 tensor with no missing entries, B must also reach it when rounded to 8 bits.
        peak: The largest value a sample could take, for ``psnr``.
        solver: ``"fast"``, or ``"paper"`` for Algorithm 1.
        max_iter: Most iterations in one run of the solver.
        tol: Stop when the objective falls by less than this: relative for fast, absolute for paper.
        seed: The seed of the random numbers in the start.
        init: A ``(weights, factors)`` start, whose number of terms replaces ``max_rank``
            (under ``psnr`` the fit may still grow to ``max_rank``).
        s: The step scale of Algorithm 1, above 1. The fast solver ignores it.
        mask: True, or 1, for each entry to fit. The others may be NaN, and count in no error.

    Returns:
        B as a ``Fit``, without the terms whose weights became zero.
    """
    options = SolverOptions(solver=solver, max_iter=max_iter, tol=tol, seed=seed, init=init, s=s)
    problem = CpProblem(tensor, max_rank, options, mask=mask)
    fit = problem.lrat(penalty, psnr, peak)
    for note in problem.notes:
        warnings.warn(note, LratWarning, stacklevel=2)
    return fit


def modals(
    tensor: Any,
    max_rank: int = 400,
    *,
    solver: str = "fast",
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    init: Init | None = None,
    s: float = paper.STEP_SCALE,
    mask: Any = None,
) -> Fit:
    """Return the least-squares CP fit with up to ``max_rank`` terms. It is ``lrat`` at penalty 0."""
    options = SolverOptions(solver=solver, max_iter=max_iter, tol=tol, seed=seed, init=init, s=s)
    return CpProblem(tensor, max_rank, options, mask=mask).lrat(penalty=0.0)


class CpProblem:
    """A checked tensor and a solver's settings, which can be fitted at several penalties from one start.

    ``tensor``, ``max_rank`` and ``mask`` are as in the function ``lrat``. The *prepared* tensor is the
    caller's, divided by ``prepared.scale`` and with its axes reordered. The private methods work in that
    scale, except where they say otherwise.

    Attributes:
        init: ``options.init``, checked and converted to the prepared tensor's scale and axes.
        notes: The warnings for the user that the fits have given so far.
        penalty_rule: What the paper's rule found, in the caller's scale, once ``"auto"`` has been fitted.
    """

    def __init__(
        self,
        tensor: Any,
        max_rank: int,
        options: SolverOptions,
        *,
        mask: Any = None,
        progress: Progress = no_progress,
    ) -> None:
        if options.solver not in _DEFAULT_STOPPING:
            raise InputError(f"solver is {options.solver!r}; pass 'fast' or 'paper'.")
        check_count("max_rank", max_rank)
        if options.max_iter is not None:
            check_count("max_iter", options.max_iter)
        check_count("seed", options.seed, minimum=0)
        if options.tol is not None:
            check_number("tol", options.tol)
        check_number("s", options.s, minimum=1, strict=True)

        is_fast = options.solver == "fast"
        self.prepared = prepare_tensor(tensor, rescale=is_fast, mask=mask, slice_for_rank=max_rank)
        self.is_8_bit = np.asarray(tensor).dtype == np.uint8
        self.init = None if options.init is None else check_init(options.init, self.prepared)
        self.max_rank = int(max_rank)
        self.options = options
        self.progress = progress
        self.notes: list[str] = []
        self.penalty_rule: PenaltyRule | None = None
        self._modals_result: SolverResult | None = None

    def lrat(self, penalty: float | str | None, psnr: float | None = None, peak: float = 255.0) -> Fit:
        """Fit the tensor as the function ``lrat`` does, but add any warnings to ``notes``."""
        tensor = self.prepared.tensor
        # BLAS gets one thread if the tensor is small, or if it is sliced and so runs threads of its own.
        with one_blas_thread(isinstance(tensor, SlicedTensor) or tensor.size < MIN_THREADED_ELEMENTS):
            if penalty is None:
                return self._fit_to_psnr(DEFAULT_PSNR if psnr is None else psnr, peak)
            if psnr is not None:
                raise InputError("Both a penalty and a PSNR were given; pass one of them.")
            if not isinstance(penalty, str):
                check_number("penalty", penalty)
                return self._fit_at_penalty(float(penalty))
            if penalty != "auto":
                raise InputError(f"penalty is {penalty!r}; pass a number or 'auto'.")
            return self._fit_at_penalty(self._auto_penalty())

    def _fit_at_penalty(self, penalty: float) -> Fit:
        """Fit at a penalty that is in the caller's scale."""
        scaled_penalty = penalty / self.prepared.scale
        result = self._solve(scaled_penalty) if penalty else self._modals()
        return self._to_fit(result, scaled_penalty)

    def _fit_to_psnr(self, psnr: float, peak: float) -> Fit:
        """Fit the fewest terms that reach a PSNR, whose ``peak`` is in the caller's scale."""
        check_number("psnr", psnr, strict=True)
        check_number("peak", peak, strict=True)
        psnr = float(psnr)
        peak = float(peak)
        prepared = self.prepared
        tensor = prepared.tensor

        rms_error = min(peak / prepared.scale * 10 ** (-psnr / 20), _MAX_RMS_ERROR)
        allowed_error = prepared.observed_count * rms_error**2
        # The sum of squares of the observed entries, which is the error of a model with no terms.
        observed_energy = energy_of(tensor)
        if prepared.missing:
            observed_energy -= energy(prepared.array.take(prepared.missing.flat_indices))

        # large.py searches in float32, which cannot resolve so small an error.
        if isinstance(tensor, SlicedTensor) and allowed_error < large.MIN_CORE_ERROR_SHARE * observed_energy:
            return self._unsliced()._fit_to_psnr(psnr, peak)
        if 0 < observed_energy <= allowed_error and not self.is_8_bit:
            self.notes.append(f"Zeros alone reach {psnr:g} dB at a peak of {peak:g}; pass peak or a penalty.")

        max_error = min(allowed_error, max(observed_energy, 0))
        target = ErrorTarget(
            error_of=functools.partial(prepared.squared_error, is_8_bit=self.is_8_bit),
            max_error=max_error,
            penalty=light_penalty(max_error, tensor.size),
            max_rank=self.max_rank,
        )
        result = self._search(target)

        if not result.converged:
            reached_psnr = 0
            if allowed_error:
                reached_psnr = psnr + 10 * np.log10(allowed_error / target.error_of(result.terms))
            terms = "1 term" if self.max_rank == 1 else f"{self.max_rank} terms"
            self.notes.append(
                f"{terms} cannot reach {psnr:g} dB; this is the best fit found, at "
                f"{reached_psnr:.2f} dB. Raise the maximum rank or ask for less."
            )
        return self._to_fit(result, target.penalty)

    def _unsliced(self) -> "CpProblem":
        """Return the same problem on a plain copy of the sliced tensor. The two share their notes."""
        problem = copy.copy(self)
        problem.prepared = self.prepared.unsliced()
        return problem

    def _search(self, target: ErrorTarget) -> SolverResult:
        """Run the quality search. For a sliced tensor, most of it runs on a reduced copy, the Tucker core."""
        tensor = self.prepared.tensor
        rng = np.random.default_rng(self.options.seed)
        if isinstance(tensor, SlicedTensor):
            stopping = self._stopping(is_searching=True)
            return large.fewest_terms_by_core(tensor, stopping, target, self.init, rng, self.progress)
        solve = functools.partial(self._solve_from, is_searching=True)
        return fewest_terms(tensor, solve, target, self.init, rng, self.progress)

    def _auto_penalty(self) -> float:
        """Run modALS, and return the penalty that the paper's rule finds from it, in the caller's scale."""
        max_rank = self.max_rank if self.init is None else max(self.init.rank, 1)
        prepared = self.prepared
        penalty, sigma, gamma = paper_penalty(
            prepared.tensor, self._modals().terms, max_rank, prepared.observed_count
        )
        self.penalty_rule = PenaltyRule(penalty * prepared.scale, sigma * prepared.scale, gamma)
        if gamma < MIN_GAMMA:
            self.notes.append(
                f"modALS left two terms nearly parallel (gamma = {max(gamma, 0):.1g}), so the paper's rule "
                f"used gamma = {MIN_GAMMA:g}. Try another seed or a fixed penalty."
            )
        return self.penalty_rule.penalty

    def _modals(self) -> SolverResult:
        """Return the fit without a penalty, which is computed only once."""
        if self._modals_result is None:
            self._modals_result = self._solve(penalty=0.0)
        return self._modals_result

    def _solve(self, penalty: float) -> SolverResult:
        """Run the solver once, from the caller's start or else from the one that the seed gives."""
        rng = np.random.default_rng(self.options.seed)
        tensor = self.prepared.tensor
        if self.init is not None:
            return self._solve_from(self.init, penalty)
        if isinstance(tensor, SlicedTensor):
            return large.solve(tensor, self.max_rank, penalty, self._stopping(), rng, self.progress)
        return self._solve_from(self._default_start(tensor, rng), penalty)

    def _default_start(self, tensor: np.ndarray, rng: np.random.Generator) -> CpTerms:
        """Return a start from the tensor's own structure, or for the paper's solver a random one."""
        if self.options.solver == "fast":
            array = np.asarray(tensor, np.float32)
            return algebraic_start(array, self.max_rank, rng) or spectral_start(array, self.max_rank, rng)
        return random_start(tensor.shape, self.max_rank if tensor.any() else 0, rng)

    def _stopping(self, is_searching: bool = False, penalty: float = 0) -> StoppingCriteria:
        """Return when one run stops: as the caller asked, or else by the defaults for that kind of run."""
        if is_searching:
            max_iter, tol = _SEARCH_STOPPING[self.options.solver]
            if penalty:
                max_iter //= 3
        elif isinstance(self.prepared.tensor, SlicedTensor):
            max_iter, tol = large.DEFAULT_STOPPING
        else:
            max_iter, tol = _DEFAULT_STOPPING[self.options.solver]
        asked = self.options
        return StoppingCriteria(asked.max_iter or max_iter, tol if asked.tol is None else asked.tol)

    def _solve_from(self, start: CpTerms, penalty: float, is_searching: bool = False) -> SolverResult:
        """Run the chosen solver from these terms. A run within a quality search reports no progress."""
        max_iter, tol = self._stopping(is_searching, penalty)
        progress = no_progress if is_searching else self.progress
        missing = self.prepared.missing
        if self.options.solver == "paper":
            return paper.solve(
                self.prepared.array, start, penalty, max_iter, tol, progress, self.options.s, missing
            )
        return fast.solve(self.prepared.tensor, start, penalty, max_iter, tol, progress, missing)

    def _to_fit(self, result: SolverResult, penalty: float) -> Fit:
        """Return a result in the caller's scale and order of axes."""
        terms = self.prepared.restore_axes(result.terms)
        return to_fit(result._replace(terms=terms), penalty, self.prepared.scale)
