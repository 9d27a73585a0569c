"""One iteration of the fast solver, which updates each factor in turn. fast.py has the mathematics.

The fast solver, for the paper's objective ``0.5 * ||A - B||^2 + lambda * ||alpha||_1``.

With alpha folded into the factor W being updated, the penalty is a group lasso on its columns,
and ``lambda * ||w||`` is at most ``lambda * (||w||^2 / alpha + alpha) / 2``. Minimising that bound
is one Cholesky solve, ``(G + lambda diag(1 / alpha)) W = M``. The solve never gives exact zeros,
so small terms also get the exact column update, which does. Each factor is pushed a little past
its update, and an iteration is kept only if the objective falls.
"""

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from ..base.progress import Progress, no_progress
from .lapack import cholesky_solve, upper_gram
from .missing import MissingEntries
from .model import CpTerms, SolverResult
from .products import copy_factor, dot, hadamard_of_grams, mttkrp, partial_product
from .sliced import SlicedTensor, Tensor, as_matrix, energy_of, objective_rounding_error, squared_error
from .starts import prune_terms

INITIAL_DAMPING = 1e-2


class SweepState:
    """The current terms, their Gram matrices, and each factor as it was before its push."""

    def __init__(self, terms: CpTerms) -> None:
        self.terms = terms
        self.before_extrapolation = terms.vectors.copy()
        self.grams = np.zeros((len(terms.mode_offsets) - 1, terms.rank, terms.rank), terms.vectors.dtype)
        for gram, part in zip(self.grams[1:], terms.factors[1:], strict=True):
            upper_gram(np.ascontiguousarray(part.T), gram)

    def sweep(
        self, matrix: Tensor, penalty: float, push: float, damping: float, prune: bool, stretch: float = 1.0
    ) -> float:
        """Move every factor by ``stretch`` times its step. Returns the objective less ``0.5 * ||A||^2``."""
        given = (
            *self.terms,
            self.before_extrapolation,
            self.grams,
            float(penalty),
            push,
            damping,
            prune,
            stretch,
        )
        if not isinstance(matrix, SlicedTensor):
            return _sweep(matrix, *given)
        _begin(*self.terms[1:], self.before_extrapolation, self.grams, push)
        for mode, m in enumerate(matrix.mttkrps(self.terms)):
            if not _update(np.ascontiguousarray(m, matrix.dtype), mode, *given):
                return np.inf
        alpha, precise = self.terms.weights, self.terms.astype(np.float64)
        overlaps = np.einsum("ri,ir->r", m, precise.factors[-1])
        return float(alpha @ (0.5 * precise.cosines() @ alpha - overlaps + penalty))

    def accept(self) -> CpTerms:
        """Drop dead terms, and return a copy of the rest."""
        alive = self.terms.weights != 0
        if not alive.all():
            self.terms, self.before_extrapolation = self.terms.take(alive), self.before_extrapolation[alive]
            self.grams = np.ascontiguousarray(self.grams[:, alive][:, :, alive])
        return self.terms.astype(self.before_extrapolation.dtype)


@fast_kernel
def _sweep(
    matrix: np.ndarray,
    alpha: np.ndarray,
    vectors: np.ndarray,
    edges: np.ndarray,
    unpushed: np.ndarray,
    grams: np.ndarray,
    penalty: float,
    push: float,
    damping: float,
    prune: bool,
    stretch: float,
) -> float:
    last = len(grams) - 1
    _begin(vectors, edges, unpushed, grams, push)
    partial = partial_product(matrix, vectors, edges)
    for mode in range(last + 1):
        m = mttkrp(matrix, partial, vectors, edges, mode)
        if not _update(
            m, mode, alpha, vectors, edges, unpushed, grams, penalty, push, damping, prune, stretch
        ):
            return np.inf
    cosines = hadamard_of_grams(grams, last + 1)
    value = 0.0
    for r in range(len(alpha)):
        own = 0.5 * alpha[r]
        for mode in range(last + 1):
            vector = vectors[r, edges[mode] : edges[mode + 1]]
            own *= dot(vector, vector)
        overlap = dot(m[r], vectors[r, edges[last] :])
        value += alpha[r] * (own + dot(cosines[r, r + 1 :], alpha[r + 1 :]) - overlap + penalty)
    return value


@fast_kernel
def _begin(
    vectors: np.ndarray, edges: np.ndarray, unpushed: np.ndarray, grams: np.ndarray, push: float
) -> None:
    """The last factor is pushed only now, as the objective was found from it."""
    last = len(grams) - 1
    if push:
        _push(vectors, unpushed, edges, last, push, grams[last])
        return
    for r in range(len(vectors)):  # Assigning a slice would take three seconds more to compile.
        for i in range(edges[last], vectors.shape[1]):
            unpushed[r, i] = vectors[r, i]


@fast_kernel
def _update(
    m: np.ndarray,
    mode: int,
    alpha: np.ndarray,
    vectors: np.ndarray,
    edges: np.ndarray,
    unpushed: np.ndarray,
    grams: np.ndarray,
    penalty: float,
    push: float,
    damping: float,
    prune: bool,
    stretch: float,
) -> bool:
    """One factor, from its MTTKRP. False if its system cannot be solved."""
    rank, last = len(alpha), len(grams) - 1
    # Damping pulls toward the current factor: it keeps a singular G solvable and moves no fixed point.
    w, system = copy_factor(vectors, edges, mode), hadamard_of_grams(grams, mode)
    for r in range(rank):
        system[r, r] += damping + penalty / max(abs(alpha[r]), 1e-12 * penalty + 1e-300)
        pull = damping * alpha[r]
        for i in range(w.shape[1]):
            w[r, i] = m[r, i] + pull * w[r, i]
    if not cholesky_solve(system, w):
        return False
    if mode == last and prune and penalty > 0:
        _shrink(hadamard_of_grams(grams, mode), m, w, penalty)
    for r in range(rank):
        row = vectors[r, edges[mode] :]
        for i in range(w.shape[1] if stretch != 1 else 0):
            w[r, i] += (stretch - 1) * (w[r, i] - alpha[r] * row[i])
        alpha[r] = np.sqrt(dot(w[r], w[r]))
        if alpha[r] > 0:
            scale = 1 / alpha[r]
            for i in range(w.shape[1]):
                row[i] = w[r, i] * scale
    if mode < last:
        _push(vectors, unpushed, edges, mode, push, grams[mode])
    else:
        upper_gram(copy_factor(vectors, edges, last), grams[last])
    return True


@fast_inner_kernel
def _push(
    vectors: np.ndarray, unpushed: np.ndarray, edges: np.ndarray, mode: int, push: float, gram: np.ndarray
) -> None:
    """Carry one factor on in the direction of its last change, and renew its Gram matrix."""
    for r in range(len(vectors)):
        new, old = vectors[r, edges[mode] : edges[mode + 1]], unpushed[r, edges[mode] :]
        for i in range(len(new)):
            new[i], old[i] = new[i] + push * (new[i] - old[i]), new[i]
        scale = 1 / np.sqrt(dot(new, new))
        for i in range(len(new)):
            new[i] *= scale
    upper_gram(copy_factor(vectors, edges, mode), gram)


@fast_inner_kernel
def _shrink(upper: np.ndarray, m: np.ndarray, w: np.ndarray, penalty: float) -> None:
    """Give each small row of ``w`` its exact group-lasso update, which may be zero."""
    others = np.empty(len(w), w.dtype)
    for r in range(len(w)):
        if dot(w[r], w[r]) > (0.5 * penalty) ** 2:
            continue
        for c in range(len(w)):
            others[c] = upper[min(r, c), max(r, c)]
        others[r] = 0
        target = np.dot(others, w)
        for i in range(len(target)):
            target[i] = m[r, i] - target[i]
        norm = np.sqrt(dot(target, target))
        keep = 1 - penalty / norm if norm > penalty else 0.0
        for i in range(len(target)):
            w[r, i] = keep * target[i]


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
