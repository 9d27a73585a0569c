"""One iteration of the fast solver, which updates each factor in turn. fast.py has the mathematics."""

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from .lapack import cholesky_solve, upper_gram
from .model import CpTerms
from .products import copy_factor, dot, hadamard_of_grams, mttkrp, partial_product
from .sliced import SlicedTensor, Tensor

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
