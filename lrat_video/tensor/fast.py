"""The fast solver for the paper's objective, ``0.5 * ||A - B||^2 + lambda * ||alpha||_1``.

A is the tensor, B the CP model, alpha its weights and lambda the penalty. This is ``solver="fast"``.
large.py and rank.py build on it. The video encoder calls it at ``--effort best`` and under a few other
options, but not by default.
A is a plain array, or a *sliced* tensor, which sliced.py reads a block at a time.

It is alternating least squares. A *sweep* updates each mode's factor in turn, with the others fixed:

1. Fold alpha into the factor W that is being updated. The penalty is then a group lasso on the terms'
   vectors w, and ``lambda * ||w||`` is at most ``lambda * (||w||^2 / alpha + alpha) / 2``.
2. Minimise that bound by one Cholesky solve, ``(G + lambda diag(1 / alpha)) W = M``. G is the elementwise
   product of the other factors' Gram matrices, and M is the MTTKRP: A contracted with those factors.
   A little *damping* pulls W toward its current value, so that a singular G can be solved too.
3. That solve never gives exact zeros. So in the last mode, each small term's vector is also minimised exactly
   by itself, which can make it zero. Such a term is *dead*, and is dropped. This step is skipped without a
   penalty, and usually in the first few iterations.
4. *Extrapolate* the factor: move it a little further in the direction of its last change. For the last
   factor, that is put off until the next sweep begins.

A sweep counts as an iteration if the objective falls, or stays level while a term dies. Otherwise it is
undone, and tried again with safer settings. Once the sweeps have converged under a penalty, ``solve`` tries
to merge terms that are nearly parallel.
"""

from typing import NamedTuple

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from ..base.progress import Progress, no_progress
from .lapack import cholesky_solve, upper_gram
from .missing import MissingEntries
from .model import CpTerms, SolverResult
from .products import copy_factor, dot, hadamard_of_grams, mttkrp, partial_product
from .sliced import SlicedTensor, Tensor, as_matrix, energy_of, objective_rounding_error, squared_error
from .starts import prune_terms

# The default for the most iterations.
MAX_ITER = 500
# The default tolerance. An iteration *stalls* if the objective falls by less than this share of itself.
TOL = 1e-6
# The solver has converged after this many stalls in a row.
_STALLS_TO_CONVERGE = 2
# In this many first iterations no term dies and no stall counts, so that a poor start can turn toward the
# data. This grace ends early if the objective stops falling. A sliced tensor gets none without a penalty.
_GRACE_ITERATIONS = 3

# Damping is added to the diagonal of G, which is 1. It starts at this, and halves with each iteration.
INITIAL_DAMPING = 1e-2
# It is never less than this many times the machine epsilon.
_MIN_DAMPING_EPSILONS = 8
# It is multiplied by this when a system cannot be solved.
_DAMPING_GROWTH = 100

# Extrapolation is a share of a factor's last change. The first iteration has none, and the second this.
_INITIAL_EXTRAPOLATION = 0.7
# Extrapolation is multiplied by this after each iteration.
_EXTRAPOLATION_GROWTH = 1.1
# It never grows above this.
_MAX_EXTRAPOLATION = 0.95
# It is divided by this after a sweep that failed.
_EXTRAPOLATION_BACKOFF = 1.5
# That never takes it below this.
_MIN_EXTRAPOLATION = 0.1

# Two terms are duplicates, the halves of one term, if the cosine between them is above this in size.
_DUPLICATE_COSINE = 0.98
# Duplicates are merged unless that raises the objective by more than this share.
_MAX_MERGE_LOSS = 1e-7

# A sweep's objective comes from Gram matrices, and so has a rounding error. If that may be this share of the
# final objective or more, the final objective is computed again from the residual.
_MAX_ROUNDING_SHARE = 1e-10
# A looser limit for a sliced tensor, whose residual costs half an iteration. It allows for flat areas, where
# rounding adds up to some 25 times the usual. With a penalty, the strict limit holds for sliced tensors too,
# as only an exact objective tells whether merging duplicates has helped.
MAX_SLICED_ROUNDING_SHARE = 1.5e-5


def solve(
    tensor: Tensor,
    start: CpTerms,
    penalty: float,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    progress: Progress = no_progress,
    missing: MissingEntries | None = None,
) -> SolverResult:
    """Improve ``start`` until the objective twice in a row falls by less than ``tol`` times its value.

    It also stops when no sweep lowers the objective by more than its rounding error, which counts as
    converged, or after ``max_iter`` iterations. It works in float32, and changes to float64 if rounding could
    hide a fall as large as the tolerance. Float32 must be able to hold the squares of the tensor's values.
    The tensor's ``missing`` entries are overwritten with the model's values.
    """
    result = _descend(tensor, start, penalty, max_iter, tol, progress, missing)

    # The penalty is the same for a term that is split in two, so descent alone never merges the halves.
    while penalty and len(result.objective) < max_iter:
        duplicates = _count_duplicates(result.terms)
        if not duplicates:
            break
        iterations_left = max_iter - len(result.objective)
        merged = _descend(
            tensor, prune_terms(result.terms, duplicates), penalty, iterations_left, tol, no_progress, missing
        )
        last = merged.objective[-1]
        if last > (1 + _MAX_MERGE_LOSS) * result.objective[-1]:
            break
        # The merge counts as one iteration, and the history must never rise.
        result = merged._replace(objective=[*(max(value, last) for value in result.objective), last])

    if missing:
        missing.impute(tensor, result.terms)
    return result


def _count_duplicates(terms: CpTerms) -> int:
    """Return how many terms are nearly parallel to an earlier one."""
    return int((np.abs(np.triu(terms.cosines(), 1)) > _DUPLICATE_COSINE).any(axis=0).sum())


def _descend(
    tensor: Tensor,
    start: CpTerms,
    penalty: float,
    max_iter: int,
    tol: float,
    progress: Progress,
    missing: MissingEntries | None,
) -> SolverResult:
    """Sweep until convergence, adapting the extrapolation, the damping and the precision."""
    matrix = as_matrix(tensor, np.float32)
    tensor_energy = energy_of(matrix)
    eps = float(np.finfo(matrix.dtype).eps)
    # The best terms so far, their objective, and how far off that may be. ``state`` runs one sweep ahead.
    terms = start.take(start.weights != 0)
    best = np.inf
    best_rounding = np.inf
    state = SweepState(terms.astype(np.float32))

    objective: list[float] = []
    extrapolation = 0.0
    next_extrapolation = _INITIAL_EXTRAPOLATION
    damping = INITIAL_DAMPING
    stalls = 0
    if isinstance(tensor, SlicedTensor) and not penalty:
        grace_iterations = 0
        max_rounding_share = MAX_SLICED_ROUNDING_SHARE
    else:
        grace_iterations = min(_GRACE_ITERATIONS, max_iter - 1)
        max_rounding_share = _MAX_ROUNDING_SHARE

    while len(objective) < max_iter and terms.rank and stalls < _STALLS_TO_CONVERGE:
        may_prune = len(objective) >= grace_iterations
        safe_damping = max(damping, _MIN_DAMPING_EPSILONS * eps)
        value = 0.5 * tensor_energy + state.sweep(matrix, penalty, extrapolation, safe_damping, may_prune)
        if missing and np.isfinite(value):
            squared_change, energy_growth = missing.impute(matrix, state.terms)
            value = value - 0.5 * squared_change
            tensor_energy = tensor_energy + energy_growth

        # Accept a fall larger than the rounding error. If a term died, accept even a rise smaller than that.
        weights = state.terms.weights
        fall = best - max(value, 0.0)
        rounding = objective_rounding_error(matrix, tensor_energy, weights @ weights)
        if fall > (-rounding if state.has_dead_terms else rounding):
            stalls = stalls + 1 if fall < tol * value and may_prune else 0
            terms = state.accept()
            best = max(value, 0.0)
            best_rounding = rounding
            objective.append(best)
            extrapolation = next_extrapolation
            next_extrapolation = min(_MAX_EXTRAPOLATION, _EXTRAPOLATION_GROWTH * next_extrapolation)
            damping /= 2
            progress("LRAT" if penalty else "modALS", len(objective), max_iter)
            continue

        # The sweep is refused. Take the first remedy that applies, or else stop as converged.
        if extrapolation:
            # Sweep once without extrapolating, and with less of it afterwards.
            next_extrapolation = max(extrapolation / _EXTRAPOLATION_BACKOFF, _MIN_EXTRAPOLATION)
            extrapolation = 0.0
            if fall > -rounding:  # The objective is level, so terms may die from now on.
                grace_iterations = 0
        elif not np.isfinite(value) and damping < 1:
            # A system could not be solved.
            damping = _DAMPING_GROWTH * max(damping, eps)
        elif not may_prune:
            grace_iterations = 0
        elif matrix.dtype == np.float32 and not rounding < tol * best < np.inf:
            # Float32's rounding may hide a fall as large as the tolerance, so go on in float64.
            matrix = as_matrix(tensor, np.float64)
            eps = float(np.finfo(matrix.dtype).eps)
            terms = CpTerms.pack(terms.weights, terms.astype(np.float64).factors)
            best = _exact_objective(matrix, terms, penalty, missing)
            tensor_energy = energy_of(matrix)
        else:
            stalls = _STALLS_TO_CONVERGE

        # Undo the sweep.
        state = SweepState(terms.astype(matrix.dtype))
        if missing:
            missing.impute(matrix, terms)
            tensor_energy = energy_of(matrix)

    # Values found from Gram matrices carry rounding. Where it could show, the last comes from the residual.
    is_exact_enough = best_rounding < max_rounding_share * best
    last = best if is_exact_enough else _exact_objective(matrix, terms, penalty, missing)
    # Earlier values are raised where needed, so that the history never rises.
    history = np.maximum.accumulate([last, *objective[-2::-1]])[::-1]
    return SolverResult(terms, history.tolist(), converged=stalls >= _STALLS_TO_CONVERGE or not terms.rank)


def _exact_objective(matrix: Tensor, terms: CpTerms, penalty: float, missing: MissingEntries | None) -> float:
    """Return the objective from the residual itself, after imputing any missing entries."""
    if missing:
        missing.impute(matrix, terms)
    return 0.5 * squared_error(matrix, terms) + penalty * float(np.abs(terms.weights).sum())


class SweepState:
    """What one sweep hands to the next. Sweeps change all of it in place.

    Attributes:
        terms: The current terms.
        before_extrapolation: Like ``terms.vectors``, but with each factor as it was before it was last
            extrapolated.
        grams: (modes, rank, rank); the upper triangle of each factor's Gram matrix.
    """

    def __init__(self, terms: CpTerms) -> None:
        self.terms = terms
        self.before_extrapolation = terms.vectors.copy()
        self.grams = np.zeros((len(terms.mode_offsets) - 1, terms.rank, terms.rank), terms.vectors.dtype)
        # The first factor is updated before its Gram matrix is needed.
        for gram, factor in zip(self.grams[1:], terms.factors[1:], strict=True):
            upper_gram(np.ascontiguousarray(factor.T), gram)

    @property
    def has_dead_terms(self) -> bool:
        """Whether any weight is zero."""
        weights = self.terms.weights
        return bool(np.count_nonzero(weights) < len(weights))  # For few terms, ``all`` is much slower.

    def sweep(
        self,
        matrix: Tensor,
        penalty: float,
        extrapolation: float,
        damping: float,
        may_prune: bool,
        relaxation: float = 1.0,
    ) -> float:
        """Update every factor once. Return the objective less ``0.5 * ||A||^2``, or infinity on failure.

        Args:
            matrix: The tensor, as ``as_matrix`` returns it for the dtype of the terms.
            penalty: Lambda.
            extrapolation: The share of its change since the last sweep by which each factor moves on.
            damping: How strongly each factor is pulled toward its current value.
            may_prune: Whether small terms get the exact update, which can kill them.
            relaxation: Each factor moves by this many times the step that its solve gives.
        """
        alpha, vectors, mode_offsets = self.terms
        arrays = _SweepArrays(alpha, vectors, mode_offsets, self.before_extrapolation, self.grams)
        settings = _SweepSettings(float(penalty), extrapolation, damping, may_prune, relaxation)
        if not isinstance(matrix, SlicedTensor):
            return _sweep_unsliced(matrix, arrays, settings)

        # The same steps as in ``_sweep_unsliced``, but with the products of the sliced tensor.
        _begin_sweep(arrays, extrapolation)
        for mode, m in enumerate(matrix.mttkrps(self.terms)):
            if not _update_factor(np.ascontiguousarray(m, matrix.dtype), mode, arrays, settings):
                return np.inf

        precise = self.terms.astype(np.float64)
        # The inner product of A with each unweighted term, from the MTTKRP of the last mode.
        overlaps = np.einsum("ri,ir->r", m, precise.factors[-1])
        return float(alpha @ (0.5 * precise.cosines() @ alpha - overlaps + penalty))

    def accept(self) -> CpTerms:
        """Drop the dead terms, and return a copy of the rest."""
        if self.has_dead_terms:
            alive = self.terms.weights != 0
            self.terms = self.terms.take(alive)
            self.before_extrapolation = self.before_extrapolation[alive]
            self.grams = np.ascontiguousarray(self.grams[:, alive][:, :, alive])
        return self.terms.astype(self.before_extrapolation.dtype)


class _SweepArrays(NamedTuple):
    """The arrays of a ``SweepState``, in a form that kernels can take. They hold a factor as (rank, length).

    ``alpha``, ``vectors`` and ``mode_offsets`` are the fields of its terms.
    """

    alpha: np.ndarray
    vectors: np.ndarray
    mode_offsets: np.ndarray
    before_extrapolation: np.ndarray
    grams: np.ndarray


class _SweepSettings(NamedTuple):
    """The settings of one sweep, which ``SweepState.sweep`` describes."""

    penalty: float
    extrapolation: float
    damping: float
    may_prune: bool
    relaxation: float


@fast_kernel
def _sweep_unsliced(matrix: np.ndarray, arrays: _SweepArrays, settings: _SweepSettings) -> float:
    """Do ``SweepState.sweep`` for a tensor that is unfolded to (all other modes, last mode)."""
    alpha = arrays.alpha
    vectors = arrays.vectors
    mode_offsets = arrays.mode_offsets
    last_mode = len(arrays.grams) - 1

    _begin_sweep(arrays, settings.extrapolation)
    partial = partial_product(matrix, vectors, mode_offsets)
    for mode in range(last_mode + 1):
        m = mttkrp(matrix, partial, vectors, mode_offsets, mode)
        if not _update_factor(m, mode, arrays, settings):
            return np.inf

    # Add up 0.5 * ||B||^2 - <A, B> + lambda * ||alpha||_1, term by term. Each term's product with itself is
    # found in float64, from vectors that have unit length only up to rounding.
    cosines = hadamard_of_grams(arrays.grams, last_mode + 1)
    value = 0.0
    for r in range(len(alpha)):
        diagonal = 0.5 * alpha[r]
        for mode in range(last_mode + 1):
            vector = vectors[r, mode_offsets[mode] : mode_offsets[mode + 1]]
            diagonal *= dot(vector, vector)
        overlap = dot(m[r], vectors[r, mode_offsets[last_mode] :])
        value += alpha[r] * (diagonal + dot(cosines[r, r + 1 :], alpha[r + 1 :]) - overlap + settings.penalty)
    return value


@fast_kernel
def _begin_sweep(arrays: _SweepArrays, extrapolation: float) -> None:
    """Extrapolate the last factor.

    The previous sweep put that off, so that the objective it returned was true of the terms it left.
    """
    last_mode = len(arrays.grams) - 1
    if extrapolation:
        _extrapolate(arrays, last_mode, extrapolation)
        return
    vectors = arrays.vectors
    for r in range(len(vectors)):  # Assigning a slice would take three seconds more to compile.
        for i in range(arrays.mode_offsets[last_mode], vectors.shape[1]):
            arrays.before_extrapolation[r, i] = vectors[r, i]


@fast_kernel
def _update_factor(m: np.ndarray, mode: int, arrays: _SweepArrays, settings: _SweepSettings) -> bool:
    """Update alpha and one factor from its MTTKRP ``m``. Return False if the system cannot be solved."""
    alpha = arrays.alpha
    vectors = arrays.vectors
    mode_offsets = arrays.mode_offsets
    grams = arrays.grams
    penalty = settings.penalty
    damping = settings.damping
    relaxation = settings.relaxation
    rank = len(alpha)
    last_mode = len(grams) - 1

    # Build the system, with its right-hand side in w. Damping pulls toward the current factor: it keeps a
    # singular G solvable, and moves no fixed point.
    w = copy_factor(vectors, mode_offsets, mode)
    system = hadamard_of_grams(grams, mode)
    for r in range(rank):
        # The floor under alpha keeps the quotient below 1e12, and defined when both sides are zero.
        system[r, r] += damping + penalty / max(abs(alpha[r]), 1e-12 * penalty + 1e-300)
        pull = damping * alpha[r]
        for i in range(w.shape[1]):
            w[r, i] = m[r, i] + pull * w[r, i]

    if not cholesky_solve(system, w):
        return False
    if mode == last_mode and settings.may_prune and penalty > 0:
        _shrink_small_terms(hadamard_of_grams(grams, mode), m, w, penalty)

    # Lengthen the step if relaxation is not 1. Then split each row of w into a weight and a unit vector.
    for r in range(rank):
        row = vectors[r, mode_offsets[mode] :]
        for i in range(w.shape[1] if relaxation != 1 else 0):
            w[r, i] += (relaxation - 1) * (w[r, i] - alpha[r] * row[i])
        alpha[r] = np.sqrt(dot(w[r], w[r]))
        if alpha[r] > 0:
            scale = 1 / alpha[r]
            for i in range(w.shape[1]):
                row[i] = w[r, i] * scale

    if mode < last_mode:
        _extrapolate(arrays, mode, settings.extrapolation)
    else:
        upper_gram(copy_factor(vectors, mode_offsets, last_mode), grams[last_mode])
    return True


@fast_inner_kernel
def _extrapolate(arrays: _SweepArrays, mode: int, extrapolation: float) -> None:
    """Move one factor on in the direction of its last change, normalise it, and renew its Gram matrix."""
    vectors = arrays.vectors
    mode_offsets = arrays.mode_offsets
    for r in range(len(vectors)):
        new = vectors[r, mode_offsets[mode] : mode_offsets[mode + 1]]
        old = arrays.before_extrapolation[r, mode_offsets[mode] :]
        for i in range(len(new)):
            updated = new[i]
            new[i] = updated + extrapolation * (updated - old[i])
            old[i] = updated
        scale = 1 / np.sqrt(dot(new, new))
        for i in range(len(new)):
            new[i] *= scale
    upper_gram(copy_factor(vectors, mode_offsets, mode), arrays.grams[mode])


@fast_inner_kernel
def _shrink_small_terms(g: np.ndarray, m: np.ndarray, w: np.ndarray, penalty: float) -> None:
    """Give each row of ``w`` that is no longer than half the penalty its exact group-lasso update.

    That update may be zero. Only the upper triangle of ``g`` is read.
    """
    cosines = np.empty(len(w), w.dtype)
    for r in range(len(w)):
        if dot(w[r], w[r]) > (0.5 * penalty) ** 2:
            continue

        # Find the least-squares value of this row, with all others fixed.
        for c in range(len(w)):
            cosines[c] = g[min(r, c), max(r, c)]
        cosines[r] = 0
        target = np.dot(cosines, w)
        for i in range(len(target)):
            target[i] = m[r, i] - target[i]

        # Shorten it by the penalty, but not past zero.
        norm = np.sqrt(dot(target, target))
        scale = 1 - penalty / norm if norm > penalty else 0.0
        for i in range(len(target)):
            w[r, i] = scale * target[i]
