"""The fast solver, for the paper's objective ``0.5 * ||A - B||^2 + lambda * ||alpha||_1``.

With alpha folded into the factor W being updated, the penalty is a group lasso on its columns,
and ``lambda * ||w||`` is at most ``lambda * (||w||^2 / alpha + alpha) / 2``. Minimising that bound
is one Cholesky solve, ``(G + lambda diag(1 / alpha)) W = M``. The solve never gives exact zeros,
so small terms also get the exact column update, which does. Each factor is pushed a little past
its update, and an iteration is kept only if the objective falls.
"""

import numpy as np

from ..base.progress import Progress, no_progress
from .gaps import MissingEntries
from .model import CpTerms, SolverResult
from .resize import prune_terms
from .sliced import SlicedTensor, Tensor, as_matrix, energy_of, objective_rounding_error, squared_error
from .sweep import INITIAL_DAMPING, SweepState

MAX_ITER = 500
TOL = 1e-6
_PUSH, _MOST_PUSH = 0.7, 0.95
_PARALLEL, _TIE = 0.98, 1e-7
"""Twins are joined unless that raises the objective by more than this share."""
_GRACE = 3
"""Iterations before terms may die, so that a poor start can turn toward the data."""
_SHOWS, MAX_SLICED_ROUNDING_SHARE = 1e-10, 1.5e-5
"""Where rounding may be this share of the last objective, that is found again from the residual. For a sliced
tensor, doing so costs half an iteration. In flat areas its rounding adds up to some 25 times the usual.
With a penalty it must be exact all the same, to tell whether joining twins has helped."""


def solve(
    tensor: Tensor,
    start: CpTerms,
    penalty: float,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    progress: Progress = no_progress,
    gaps: MissingEntries | None = None,
) -> SolverResult:
    """Iterate until the objective twice falls by less than ``tol`` times its value.

    Work is in float32 while each fall stands clear of float32's rounding, then in float64.
    The tensor's values must be of a size whose squares float32 can hold. Its ``gaps`` are written to.
    """
    run = _descend(tensor, start, penalty, max_iter, tol, progress, gaps)
    # The penalty is blind to a term split in two, so descent alone never joins the halves.
    while penalty and (left := max_iter - len(run.objective)) > 0 and (twins := _count_twins(run.terms)):
        merged = _descend(tensor, prune_terms(run.terms, twins), penalty, left, tol, no_progress, gaps)
        if (last := merged.objective[-1]) > (1 + _TIE) * run.objective[-1]:
            break
        run = merged._replace(objective=[*(max(one, last) for one in run.objective), last])
    if gaps:
        gaps.impute(tensor, run.terms)
    return run


def _count_twins(terms: CpTerms) -> int:
    return int((np.abs(np.triu(terms.cosines(), 1)) > _PARALLEL).any(axis=0).sum())


def _descend(
    tensor: Tensor,
    start: CpTerms,
    penalty: float,
    max_iter: int,
    tol: float,
    progress: Progress,
    gaps: MissingEntries | None,
) -> SolverResult:
    matrix = as_matrix(tensor, np.float32)
    total = energy_of(matrix)
    terms = start.take(start.weights != 0)
    state = SweepState(terms.astype(np.float32))
    objective: list[float] = []
    best, push, next_push, damping = np.inf, 0.0, _PUSH, INITIAL_DAMPING
    stalls, rounding = 0, np.inf
    is_sparing = isinstance(tensor, SlicedTensor) and not penalty
    grace, shows = (0, MAX_SLICED_ROUNDING_SHARE) if is_sparing else (min(_GRACE, max_iter - 1), _SHOWS)
    while len(objective) < max_iter and terms.rank and stalls < 2:
        eps = float(np.finfo(matrix.dtype).eps)
        prune = len(objective) >= grace
        value = 0.5 * total + state.sweep(matrix, penalty, push, max(damping, 8 * eps), prune)
        if gaps and np.isfinite(value):
            change, growth = gaps.impute(matrix, state.terms)
            value, total = value - 0.5 * change, total + growth
        weights = state.terms.weights
        fall, noise = best - max(value, 0.0), objective_rounding_error(matrix, total, weights @ weights)
        if fall > (noise if weights.all() else -noise):
            stalls = stalls + 1 if fall < tol * value and prune else 0
            terms, best, rounding = state.accept(), max(value, 0.0), noise
            objective.append(best)
            push, next_push = next_push, min(_MOST_PUSH, 1.1 * next_push)
            damping /= 2
            progress("LRAT" if penalty else "modALS", len(objective), max_iter)
            continue

        # No clear fall. Go back, and try the next remedy.
        if push:
            push, next_push = 0.0, max(push / 1.5, 0.1)
            grace = 0 if fall > -noise else grace
        elif not np.isfinite(value) and damping < 1:
            damping = 100 * max(damping, eps)
        elif not prune:
            grace = 0
        elif matrix.dtype == np.float32 and not noise < tol * best < np.inf:
            matrix = as_matrix(tensor, np.float64)
            terms = CpTerms.pack(terms.weights, terms.astype(np.float64).factors)
            best, total = _objective(matrix, terms, penalty, gaps), energy_of(matrix)
        else:
            stalls = 2
        state = SweepState(terms.astype(matrix.dtype))
        if gaps:
            gaps.impute(matrix, terms)
            total = energy_of(matrix)

    # Values found from Gram matrices carry rounding. Where it could show, the last comes from the residual.
    last = best if rounding < shows * best else _objective(matrix, terms, penalty, gaps)
    history = np.maximum.accumulate([last, *objective[-2::-1]])[::-1]
    return SolverResult(terms, history.tolist(), stalls >= 2 or not terms.rank)


def _objective(matrix: Tensor, terms: CpTerms, penalty: float, gaps: MissingEntries | None) -> float:
    if gaps:
        gaps.impute(matrix, terms)
    return 0.5 * squared_error(matrix, terms) + penalty * float(np.abs(terms.weights).sum())
