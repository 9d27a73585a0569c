"""The public solvers."""

import copy
import functools
import warnings
from typing import Any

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

DEFAULT_PSNR = 35.0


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
        tensor: Real array of order 3 or more. It is not changed.
        max_rank: The upper bound R.
        penalty: Lambda, or ``"auto"`` for the paper's rule, which runs modALS first.
        psnr: In place of a penalty, the quality in dB to reach with the fewest terms. With
            neither, it is 35. If R terms cannot reach it, the best fit comes with a warning.
        peak: The largest value a sample could take, for ``psnr``.
        solver: ``"fast"``, or ``"paper"`` for Algorithm 1.
        max_iter: Most iterations in one run of the solver.
        tol: Stop at this fall in the objective: relative for fast, absolute for paper.
        seed: Seeds the start.
        init: A ``(weights, factors)`` start, whose number of terms replaces ``max_rank``
            (under ``psnr`` the fit may still grow to ``max_rank``).
        s: The step scale of Algorithm 1, above 1.
        mask: True, or 1, for each entry to fit. The others may be NaN, and count in no error.
    """
    problem = CpProblem(tensor, max_rank, solver, max_iter, tol, seed, init, s, mask=mask)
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
    """The least-squares CP fit with ``max_rank`` terms: ``lrat`` with no penalty."""
    return CpProblem(tensor, max_rank, solver, max_iter, tol, seed, init, s, mask=mask).lrat(0.0)


_LIMITS = {
    "fast": StoppingCriteria(fast.MAX_ITER, fast.TOL),
    "paper": StoppingCriteria(paper.MAX_ITER, paper.TOL),
}
_SEARCH_LIMITS = {"fast": StoppingCriteria(48, 2e-4), "paper": StoppingCriteria(250, paper.TOL)}
"""For each of the many runs in a quality search. Those with a penalty get a third of the iterations."""


class CpProblem:
    """A checked tensor and a solver's settings. Every fit of it shares one start."""

    def __init__(
        self,
        tensor: Any,
        max_rank: int,
        solver: str,
        max_iter: int | None = None,
        tol: float | None = None,
        seed: int = 0,
        init: Init | None = None,
        s: float = paper.STEP_SCALE,
        progress: Progress = no_progress,
        mask: Any = None,
    ) -> None:
        if solver not in _LIMITS:
            raise InputError(f"solver is {solver!r}; pass 'fast' or 'paper'.")
        check_count("max_rank", max_rank)
        check_count("max_iter", 1 if max_iter is None else max_iter)
        check_count("seed", seed, 0)
        check_number("tol", 0 if tol is None else tol)
        check_number("s", s, 1, strict=True)
        self.data = prepare_tensor(tensor, solver == "fast", mask, max_rank)
        self.is_8_bit = np.asarray(tensor).dtype == np.uint8
        self.init = None if init is None else check_init(init, self.data)
        self.max_rank, self.solver, self.seed, self.s = int(max_rank), solver, seed, s
        self.max_iter, self.tol, self.progress = max_iter, tol, progress
        self.notes: list[str] = []
        self.penalty_rule: PenaltyRule | None = None
        self._plain: SolverResult | None = None

    def lrat(self, penalty: float | str | None, psnr: float | None = None, peak: float = 255.0) -> Fit:
        tensor = self.data.tensor
        with one_blas_thread(isinstance(tensor, SlicedTensor) or tensor.size < MIN_THREADED_ELEMENTS):
            return self._choose(penalty, psnr, peak)

    def _choose(self, penalty: float | str | None, psnr: float | None, peak: float) -> Fit:
        if penalty is None:
            return self._at_quality(DEFAULT_PSNR if psnr is None else psnr, peak)
        if psnr is not None:
            raise InputError("Both a penalty and a PSNR were given; pass one of them.")
        if not isinstance(penalty, str):
            check_number("penalty", penalty)
            return self._at_penalty(float(penalty))
        if penalty != "auto":
            raise InputError(f"penalty is {penalty!r}; pass a number or 'auto'.")
        return self._at_penalty(self._auto_penalty())

    def _at_penalty(self, penalty: float) -> Fit:
        scaled = penalty / self.data.scale
        return self._fit(self._run(scaled) if penalty else self._modals(), scaled)

    def _at_quality(self, psnr: float, peak: float) -> Fit:
        check_number("psnr", psnr, strict=True)
        check_number("peak", peak, strict=True)
        psnr, peak = float(psnr), float(peak)
        tensor, gaps = self.data.tensor, self.data.missing
        allowed = self.data.observed_count * min(peak / self.data.scale * 10 ** (-psnr / 20), 1e100) ** 2
        whole = energy_of(tensor) - (energy(self.data.array.take(gaps.flat_indices)) if gaps else 0)
        if isinstance(tensor, SlicedTensor) and allowed < large.MIN_CORE_ERROR_SHARE * whole:
            return self._unsliced()._at_quality(psnr, peak)
        if 0 < whole <= allowed and not self.is_8_bit:
            self.notes.append(f"Zeros alone reach {psnr:g} dB at a peak of {peak:g}; pass peak or a penalty.")
        error_of = functools.partial(self.data.squared_error, is_8_bit=self.is_8_bit)
        sought = min(allowed, max(whole, 0))
        goal = ErrorTarget(error_of, sought, light_penalty(sought, tensor.size), self.max_rank)
        run = self._search(goal)
        if not run.converged:
            reached = psnr + 10 * np.log10(allowed / error_of(run.terms)) if allowed else 0
            terms = "1 term" if self.max_rank == 1 else f"{self.max_rank} terms"
            self.notes.append(
                f"{terms} cannot reach {psnr:g} dB; this is the best fit found, at "
                f"{reached:.2f} dB. Raise the maximum rank or ask for less."
            )
        return self._fit(run, goal.penalty)

    def _unsliced(self) -> "CpProblem":
        """The same on a copy of the tensor. Its notes come here."""
        twin = copy.copy(self)
        twin.data = self.data.unsliced()
        return twin

    def _search(self, goal: ErrorTarget) -> SolverResult:
        tensor, rest = self.data.tensor, (self.init, np.random.default_rng(self.seed), self.progress)
        if isinstance(tensor, SlicedTensor):
            return large.fewest_terms_by_core(tensor, self._limits(searching=True), goal, *rest)
        return fewest_terms(tensor, functools.partial(self._solve, searching=True), goal, *rest)

    def _auto_penalty(self) -> float:
        bound = self.max_rank if self.init is None else max(self.init.rank, 1)
        penalty, sigma, gamma = paper_penalty(
            self.data.tensor, self._modals().terms, bound, self.data.observed_count
        )
        self.penalty_rule = PenaltyRule(penalty * self.data.scale, sigma * self.data.scale, gamma)
        if gamma < MIN_GAMMA:
            self.notes.append(
                f"modALS left two terms nearly parallel (gamma = {max(gamma, 0):.1g}), so the paper's rule "
                f"used gamma = {MIN_GAMMA:g}. Try another seed or a fixed penalty."
            )
        return self.penalty_rule.penalty

    def _modals(self) -> SolverResult:
        if self._plain is None:
            self._plain = self._run(0.0)
        return self._plain

    def _run(self, penalty: float) -> SolverResult:
        rng, tensor = np.random.default_rng(self.seed), self.data.tensor
        if self.init is not None:
            return self._solve(self.init, penalty)
        if isinstance(tensor, SlicedTensor):
            return large.solve(tensor, self.max_rank, penalty, self._limits(), rng, self.progress)
        return self._solve(self._start(tensor, rng), penalty)

    def _start(self, tensor: np.ndarray, rng: np.random.Generator) -> CpTerms:
        if self.solver == "fast":
            given = np.asarray(tensor, np.float32), self.max_rank, rng
            return algebraic_start(*given) or spectral_start(*given)
        return random_start(tensor.shape, self.max_rank if tensor.any() else 0, rng)

    def _limits(self, searching: bool = False, penalty: float = 0) -> StoppingCriteria:
        usual = large.DEFAULT_STOPPING if isinstance(self.data.tensor, SlicedTensor) else _LIMITS[self.solver]
        max_iter, tol = _SEARCH_LIMITS[self.solver] if searching else usual
        max_iter //= 3 if searching and penalty else 1
        return StoppingCriteria(self.max_iter or max_iter, tol if self.tol is None else self.tol)

    def _solve(self, start: CpTerms, penalty: float, searching: bool = False) -> SolverResult:
        given = start, penalty, *self._limits(searching, penalty), no_progress if searching else self.progress
        if self.solver == "paper":
            return paper.solve(self.data.array, *given, self.s, self.data.missing)
        return fast.solve(self.data.tensor, *given, self.data.missing)

    def _fit(self, run: SolverResult, penalty: float) -> Fit:
        return to_fit(run._replace(terms=self.data.restore_axes(run.terms)), penalty, self.data.scale)
