"""Algorithm 1 of Wang and Navasca, in float64, for any order.

Minimises ``0.5 * ||A - [alpha; X, Y, Z]||^2 + lambda * ||alpha||_1`` over factors with unit
columns. With lambda = 0 it is the paper's modALS. U and Q are never formed:

    U U^T = (alpha alpha^T) * (Y^T Y) * (Z^T Z)        A_(1) U^T = MTTKRP_1 diag(alpha)
    Q Q^T = (X^T X) * (Y^T Y) * (Z^T Z)                a Q^T = column sums of MTTKRP_3 * Z
"""

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from ..base.progress import Progress, no_progress
from .missing import MissingEntries
from .model import CpTerms, SolverResult, energy, unfold
from .products import copy_factor, dot, hadamard_of_grams, mttkrp, partial_product

MAX_ITER = 2000
TOL = float(np.exp(-10))
STEP_SCALE = 1.1


def solve(
    tensor: np.ndarray,
    start: CpTerms,
    penalty: float,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    progress: Progress = no_progress,
    s: float = STEP_SCALE,
    gaps: MissingEntries | None = None,
) -> SolverResult:
    """Iterate until the objective changes by less than ``tol``, an absolute amount."""
    matrix = np.asarray(unfold(tensor), np.float64)
    terms = start.astype(np.float64)
    grams = np.array([part.T @ part for part in terms.factors])
    total = energy(matrix)
    batch = 1 if gaps else 1 + 10**9 // (matrix.size * max(terms.rank, 1) + 10**6)
    objective: list[float] = []
    converged = False
    while len(objective) < max_iter and not converged:
        values = np.empty(1 + min(batch, max_iter - len(objective)))
        values[0] = objective[-1] if objective else np.inf
        done = _iterate_many(matrix, total, *terms, grams, float(penalty), float(s), float(tol), values)
        if gaps:
            change, growth = gaps.impute(matrix, terms)
            values[1], total = values[1] - 0.5 * change, total + growth
        converged = bool(abs(values[done - 1] - values[done]) < tol)
        objective += values[1 : done + 1].tolist()
        progress("LRAT" if penalty else "modALS", len(objective), max_iter)
    return SolverResult(terms, objective, converged)


@fast_inner_kernel
def _iterate(
    matrix: np.ndarray,
    total: float,
    alpha: np.ndarray,
    vectors: np.ndarray,
    edges: np.ndarray,
    grams: np.ndarray,
    penalty: float,
    s: float,
) -> float:
    """One update step, in place. Factors are held transposed. Returns the new objective."""
    rank = len(alpha)
    partial = partial_product(matrix, vectors, edges)

    # Step b: a gradient step on X, then Y, then Z, each put back on the unit sphere.
    for mode in range(len(grams)):
        x = copy_factor(vectors, edges, mode)
        m = mttkrp(matrix, partial, vectors, edges, mode)
        uut = hadamard_of_grams(grams, mode)
        for r in range(rank):
            for c in range(rank):
                uut[r, c] *= alpha[r] * alpha[c]
        d = max(np.sqrt(dot(uut.ravel(), uut.ravel())), 1.0)
        uutx = np.dot(uut, x)
        for r in range(rank):
            for i in range(x.shape[1]):
                x[r, i] -= (uutx[r, i] - alpha[r] * m[r, i]) / (s * d)
            norm = np.sqrt(dot(x[r], x[r]))
            for i in range(x.shape[1]):
                # At the origin every unit vector is equally near: keep the one we had.
                x[r, i] = x[r, i] / norm if norm > 0 else vectors[r, edges[mode] + i]
                vectors[r, edges[mode] + i] = x[r, i]
        np.dot(x, x.T, grams[mode])

    # Step c: a gradient step on alpha, then soft thresholding.
    qqt = hadamard_of_grams(grams, len(grams))
    eta = max(np.sqrt(dot(qqt.ravel(), qqt.ravel())), 1.0)
    aqt, beta = np.empty(rank), np.empty(rank)
    for r in range(rank):
        aqt[r] = dot(m[r], x[r])
        beta[r] = alpha[r] - (dot(qqt[r], alpha) - aqt[r]) / (s * eta)
    for r in range(rank):
        alpha[r] = np.sign(beta[r]) * max(abs(beta[r]) - penalty / (s * eta), 0.0)

    objective = 0.5 * total
    for r in range(rank):
        objective += alpha[r] * (0.5 * dot(qqt[r], alpha) - aqt[r]) + penalty * abs(alpha[r])
    return max(objective, 0.0)


@fast_kernel
def _iterate_many(
    matrix: np.ndarray,
    total: float,
    alpha: np.ndarray,
    vectors: np.ndarray,
    edges: np.ndarray,
    grams: np.ndarray,
    penalty: float,
    s: float,
    tol: float,
    values: np.ndarray,
) -> int:
    """Fill ``values[1:]`` with objectives, without the GIL. Returns the number of steps taken."""
    for step in range(1, len(values)):
        values[step] = _iterate(matrix, total, alpha, vectors, edges, grams, penalty, s)
        if abs(values[step - 1] - values[step]) < tol:
            break
    return step
