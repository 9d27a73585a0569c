"""Algorithm 1 (LRAT) of Wang and Navasca, "Low-rank Approximation of Tensors via Sparse Optimization".

It minimises ``0.5 * ||A - [alpha; X, Y, Z]||^2 + lambda * ||alpha||_1`` over weights alpha, and factors
X, Y and Z with unit columns. With lambda = 0 it is the paper's modALS. This is ``solver="paper"``. It works
in float64, on a tensor of any order. The steps of the algorithm, in Section 4.1, are here:

    1.  The initial tensor                     the argument ``start`` of ``solve``
    2b. Update the matrices X, Y, Z            the first half of ``_update_step``
    2c. Update the row vector alpha            its second half
    3.  Count the nonzero entries of alpha     ``to_fit`` in model.py, which drops the other terms

The paper writes the model as X U when it is unfolded along its first mode, and as alpha Q when it is
flattened. A_(1) and a are A in those two forms, and f is half the squared error. The large matrices U
(likewise V and W, for Y and Z) and Q are never formed here, since only the products below are needed.
In them ``*`` is elementwise, and MTTKRP_n is A contracted with every factor but the n-th.

    U U^T = (alpha alpha^T) * (Y^T Y) * (Z^T Z)        A_(1) U^T = MTTKRP_1 diag(alpha)
    Q Q^T = (X^T X) * (Y^T Y) * (Z^T Z)                a Q^T = column sums of MTTKRP_3 * Z
"""

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from ..base.progress import Progress, no_progress
from .missing import MissingEntries
from .model import CpTerms, SolverResult, energy, unfold
from .products import copy_factor, dot, hadamard_of_grams, mttkrp, partial_product

# The paper gives no values for the next three constants. docs/paper.md lists all such choices.
# The default for the most update steps.
MAX_ITER = 2000
# The default for the absolute change in the objective below which the solver stops.
TOL = float(np.exp(-10))
# The default for the scale s, which must be above 1. A larger one takes shorter steps.
STEP_SCALE = 1.1

# The kernel returns to Python, to report progress, after about this many multiplications.
_WORK_PER_BATCH = 10**9
# This many are counted for each step on top of its real work, so that a tiny tensor's batches are short too.
_WORK_PER_STEP = 10**6


def solve(
    tensor: np.ndarray,
    start: CpTerms,
    penalty: float,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    progress: Progress = no_progress,
    s: float = STEP_SCALE,
    missing: MissingEntries | None = None,
) -> SolverResult:
    """Run Algorithm 1 until the objective changes by less than the absolute ``tol``, or to ``max_iter``.

    ``tensor`` is A, and ``penalty`` is lambda. The result has as many terms as ``start``, the paper's R, but
    some weights may be zero or negative. Any ``missing`` entries of the tensor are overwritten with the
    model's values after each step.
    """
    matrix = np.asarray(unfold(tensor), np.float64)
    terms = start.astype(np.float64)
    grams = np.array([factor.T @ factor for factor in terms.factors])
    tensor_energy = energy(matrix)
    step_work = matrix.size * max(terms.rank, 1) + _WORK_PER_STEP
    batch_steps = 1 if missing else 1 + _WORK_PER_BATCH // step_work

    objective: list[float] = []
    converged = False
    while len(objective) < max_iter and not converged:
        values = np.empty(1 + min(batch_steps, max_iter - len(objective)))
        values[0] = objective[-1] if objective else np.inf
        steps = _repeat_update_step(
            matrix, tensor_energy, *terms, grams, float(penalty), float(s), float(tol), values
        )
        if missing:
            squared_change, energy_growth = missing.impute(matrix, terms)
            values[1] = values[1] - 0.5 * squared_change
            tensor_energy = tensor_energy + energy_growth

        converged = bool(abs(values[steps - 1] - values[steps]) < tol)
        objective += values[1 : steps + 1].tolist()
        progress("LRAT" if penalty else "modALS", len(objective), max_iter)
    return SolverResult(terms, objective, converged)


@fast_inner_kernel
def _update_step(
    matrix: np.ndarray,
    tensor_energy: float,
    alpha: np.ndarray,
    vectors: np.ndarray,
    mode_offsets: np.ndarray,
    grams: np.ndarray,
    penalty: float,
    s: float,
) -> float:
    """Do step 2 of Algorithm 1 once, in place, and return the new objective.

    Args:
        matrix: A, unfolded to (all other modes, last mode).
        tensor_energy: ``||A||^2``.
        alpha: (R,); the weights.
        vectors: (R, I + J + K); X^T, Y^T and Z^T side by side. So a column in the paper is a row here.
        mode_offsets: The column at which each factor starts, and then the total.
        grams: (modes, R, R); X^T X, Y^T Y and Z^T Z, which are kept up to date.
    """
    rank = len(alpha)
    partial = partial_product(matrix, vectors, mode_offsets)

    # Step 2b: a gradient step on X, then Y, then Z. The names are those of the paper's update of X.
    for mode in range(len(grams)):
        x = copy_factor(vectors, mode_offsets, mode)
        m = mttkrp(matrix, partial, vectors, mode_offsets, mode)

        # d_n = max(||U U^T||_F, 1)
        uut = hadamard_of_grams(grams, mode)
        for r in range(rank):
            for c in range(rank):
                uut[r, c] *= alpha[r] * alpha[c]
        d = max(np.sqrt(dot(uut.ravel(), uut.ravel())), 1.0)

        uutx = np.dot(uut, x)
        for r in range(rank):
            # D = X - grad_X f / (s d_n), where grad_X f = X U U^T - A_(1) U^T
            for i in range(x.shape[1]):
                x[r, i] -= (uutx[r, i] - alpha[r] * m[r, i]) / (s * d)
            # The new X is D with unit columns.
            norm = np.sqrt(dot(x[r], x[r]))
            for i in range(x.shape[1]):
                # A column of zeros has no direction, so the old column stays.
                x[r, i] = x[r, i] / norm if norm > 0 else vectors[r, mode_offsets[mode] + i]
                vectors[r, mode_offsets[mode] + i] = x[r, i]
        np.dot(x, x.T, grams[mode])

    # Step 2c: a gradient step on alpha, then soft thresholding. Here x is the new Z, and m is MTTKRP_3.
    # eta_n = max(||Q Q^T||_F, 1)
    qqt = hadamard_of_grams(grams, len(grams))
    eta = max(np.sqrt(dot(qqt.ravel(), qqt.ravel())), 1.0)
    # beta = alpha - grad_alpha f / (s eta_n), where grad_alpha f = alpha Q Q^T - a Q^T
    aqt = np.empty(rank)
    beta = np.empty(rank)
    for r in range(rank):
        aqt[r] = dot(m[r], x[r])
        beta[r] = alpha[r] - (dot(qqt[r], alpha) - aqt[r]) / (s * eta)
    # alpha = S(beta), with the threshold lambda / (s eta_n)
    for r in range(rank):
        alpha[r] = np.sign(beta[r]) * max(abs(beta[r]) - penalty / (s * eta), 0.0)

    # The objective, 0.5 * ||a - alpha Q||^2 + lambda * ||alpha||_1, with the square multiplied out.
    objective = 0.5 * tensor_energy
    for r in range(rank):
        objective += alpha[r] * (0.5 * dot(qqt[r], alpha) - aqt[r]) + penalty * abs(alpha[r])
    return max(objective, 0.0)


@fast_kernel
def _repeat_update_step(
    matrix: np.ndarray,
    tensor_energy: float,
    alpha: np.ndarray,
    vectors: np.ndarray,
    mode_offsets: np.ndarray,
    grams: np.ndarray,
    penalty: float,
    s: float,
    tol: float,
    values: np.ndarray,
) -> int:
    """Repeat ``_update_step`` without the GIL, and return the number of steps taken.

    ``values[0]`` is the objective so far, and each step writes the next entry. It stops when ``values`` is
    full, or the objective changes by less than ``tol``.
    """
    for step in range(1, len(values)):
        values[step] = _update_step(matrix, tensor_energy, alpha, vectors, mode_offsets, grams, penalty, s)
        if abs(values[step - 1] - values[step]) < tol:
            break
    return step
