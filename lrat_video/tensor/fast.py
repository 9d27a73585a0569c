"""The fast solver, for the paper's objective ``0.5 * ||A - B||^2 + lambda * ||alpha||_1``.

With alpha folded into the factor W being updated, the penalty is a group lasso on its columns,
and ``lambda * ||w||`` is at most ``lambda * (||w||^2 / alpha + alpha) / 2``. Minimising that bound
is one Cholesky solve, ``(G + lambda diag(1 / alpha)) W = M``. The solve never gives exact zeros,
so small terms also get the exact column update, which does. Each factor is pushed a little past
its update, and an iteration is kept only if the objective falls.
"""

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from ..base.progress import Progress, silent
from .gaps import Gaps
from .lapack import cholesky_solve, upper_gram
from .model import Run, Terms, energy, unfold
from .products import dot, factor, hadamard, mttkrp, partial_product
from .resize import pruned

MAX_ITER = 500
TOL = 1e-6
_PUSH, _MOST_PUSH = 0.7, 0.95
_FIRST_DAMPING = 1e-2
_PARALLEL = 0.98
_GRACE = 3
"""Iterations before terms may die, so that a poor start can turn toward the data."""


def solve(
    tensor: np.ndarray,
    start: Terms,
    penalty: float,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    progress: Progress = silent,
    gaps: Gaps | None = None,
) -> Run:
    """Iterate until the objective twice falls by less than ``tol`` times its value.

    Work is in float32 while each fall stands clear of float32's rounding, then in float64.
    The tensor's values must be of a size whose squares float32 can hold. Its ``gaps`` are written to.
    """
    run = _descend(tensor, start, penalty, max_iter, tol, progress, gaps)
    # The penalty is blind to a term split in two, so descent alone never joins the halves.
    while penalty and (left := max_iter - len(run.objective)) > 0 and (twins := _count_twins(run.terms)):
        merged = _descend(tensor, pruned(run.terms, twins), penalty, left, tol, silent, gaps)
        if merged.objective[-1] > run.objective[-1]:
            break
        run = merged._replace(objective=[*run.objective, merged.objective[-1]])
    if gaps:
        gaps.fill(tensor, run.terms)
    return run


def _count_twins(terms: Terms) -> int:
    return int((np.abs(np.triu(terms.cosines(), 1)) > _PARALLEL).any(axis=0).sum())


def _descend(
    tensor: np.ndarray,
    start: Terms,
    penalty: float,
    max_iter: int,
    tol: float,
    progress: Progress,
    gaps: Gaps | None,
) -> Run:
    matrix = np.asarray(unfold(tensor), np.float32)
    total = energy(matrix)
    terms = start.take(start.weights != 0)
    state = _State(terms.astype(np.float32))
    objective: list[float] = []
    best, push, next_push, damping = np.inf, 0.0, _PUSH, _FIRST_DAMPING
    stalls, grace, rounding = 0, min(_GRACE, max_iter - 1), np.inf
    while len(objective) < max_iter and terms.rank and stalls < 2:
        eps = float(np.finfo(matrix.dtype).eps)
        prune = len(objective) >= grace
        value = 0.5 * total + state.sweep(matrix, penalty, push, max(damping, 8 * eps), prune)
        if gaps and np.isfinite(value):
            change, growth = gaps.fill(matrix, state.terms)
            value, total = value - 0.5 * change, total + growth
        weights = state.terms.weights
        fall, noise = best - value, eps * max(total, weights @ weights)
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
            matrix = np.asarray(unfold(tensor), np.float64)
            terms = Terms.pack(terms.weights, terms.astype(np.float64).factors)
            best, total = _objective(matrix, terms, penalty, gaps), energy(matrix)
        else:
            stalls = 2
        state = _State(terms.astype(matrix.dtype))
        if gaps:
            gaps.fill(matrix, terms)
            total = energy(matrix)

    # Values found from Gram matrices carry rounding. Where it could show, the last comes from the residual.
    last = best if rounding < 1e-10 * best else _objective(matrix, terms, penalty, gaps)
    history = np.maximum.accumulate([last, *objective[-2::-1]])[::-1]
    return Run(terms, history.tolist(), stalls >= 2 or not terms.rank)


def _objective(matrix: np.ndarray, terms: Terms, penalty: float, gaps: Gaps | None) -> float:
    if gaps:
        gaps.fill(matrix, terms)
    return 0.5 * terms.squared_error(matrix) + penalty * float(np.abs(terms.weights).sum())


class _State:
    """The current terms, their Gram matrices, and each factor as it was before its push."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.unpushed = terms.vectors.copy()
        self.grams = np.zeros((len(terms.edges) - 1, terms.rank, terms.rank), terms.vectors.dtype)
        for gram, part in zip(self.grams[1:], terms.factors[1:], strict=True):
            upper_gram(np.ascontiguousarray(part.T), gram)

    def sweep(self, matrix: np.ndarray, penalty: float, push: float, damping: float, prune: bool) -> float:
        """Update every factor. Returns the objective less ``0.5 * ||A||^2``."""
        return _sweep(matrix, *self.terms, self.unpushed, self.grams, float(penalty), push, damping, prune)

    def accept(self) -> Terms:
        """Drop dead terms, and return a copy of the rest."""
        alive = self.terms.weights != 0
        if not alive.all():
            self.terms, self.unpushed = self.terms.take(alive), self.unpushed[alive]
            self.grams = np.ascontiguousarray(self.grams[:, alive][:, :, alive])
        return self.terms.astype(self.unpushed.dtype)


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
) -> float:
    rank, last = len(alpha), len(grams) - 1
    if push:
        _push(vectors, unpushed, edges, last, push, grams[last])
    else:
        unpushed[:, edges[last] :] = vectors[:, edges[last] :]
    partial = partial_product(matrix, vectors, edges)
    for mode in range(last + 1):
        m = mttkrp(matrix, partial, vectors, edges, mode)
        # Damping pulls toward the current factor: it keeps a singular G solvable and moves no fixed point.
        w, system = factor(vectors, edges, mode), hadamard(grams, mode)
        for r in range(rank):
            system[r, r] += damping + penalty / max(abs(alpha[r]), 1e-12 * penalty + 1e-300)
            pull = damping * alpha[r]
            for i in range(w.shape[1]):
                w[r, i] = m[r, i] + pull * w[r, i]
        if not cholesky_solve(system, w):
            return np.inf
        if mode == last and prune and penalty > 0:
            _shrink(hadamard(grams, mode), m, w, penalty)
        for r in range(rank):
            alpha[r] = np.sqrt(dot(w[r], w[r]))
            if alpha[r] > 0:
                scale, row = 1 / alpha[r], vectors[r, edges[mode] :]
                for i in range(w.shape[1]):
                    row[i] = w[r, i] * scale
        if mode < last:
            _push(vectors, unpushed, edges, mode, push, grams[mode])
    z = factor(vectors, edges, last)
    upper_gram(z, grams[last])
    cosines = hadamard(grams, last + 1)
    value = 0.0
    for r in range(rank):
        own = 0.5 * alpha[r]
        for mode in range(last + 1):
            vector = vectors[r, edges[mode] : edges[mode + 1]]
            own *= dot(vector, vector)
        value += alpha[r] * (own + dot(cosines[r, r + 1 :], alpha[r + 1 :]) - dot(m[r], z[r]) + penalty)
    return value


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
    upper_gram(factor(vectors, edges, mode), gram)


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
