"""The tensor-times-factors products (MTTKRP) and Gram matrices that both solvers need.

``matrix`` is the tensor unfolded to (everything else, last mode), and factors are packed as in
``Terms``. An iteration costs two large GEMMs: the product with the last factor serves every
leading mode, and one more serves the last. Terms go through in slabs when a whole
(rank, everything else) array would dwarf the tensor.
"""

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel, int64
from .model import MAX_SLAB_ELEMENTS


@fast_inner_kernel
def copy_factor(vectors: np.ndarray, edges: np.ndarray, mode: int) -> np.ndarray:
    """A contiguous (rank, length) copy of one factor."""
    out = np.empty((len(vectors), edges[mode + 1] - edges[mode]), vectors.dtype)
    for r in range(len(out)):
        row = vectors[r, edges[mode] :]
        for i in range(out.shape[1]):
            out[r, i] = row[i]
    return out


@fast_kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """An inner product added up in float64."""
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


@fast_inner_kernel
def hadamard_of_grams(grams: np.ndarray, skip: int) -> np.ndarray:
    """The elementwise product of every factor's Gram matrix but that of mode ``skip``."""
    out = np.ones(grams.shape[1:], grams.dtype)
    flat = out.reshape(-1)
    for mode in range(len(grams)):
        if mode != skip:
            gram = grams[mode].reshape(-1)
            for i in range(len(flat)):
                flat[i] *= gram[i]
    return out


@fast_inner_kernel
def _khatri_rao(vectors: np.ndarray, edges: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Row r is the Kronecker product of term r's vectors in modes first to stop - 1."""
    out = np.ones((len(vectors), 1), vectors.dtype)
    for mode in range(first, stop):
        length = edges[mode + 1] - edges[mode]
        wider = np.empty((len(vectors), out.shape[1] * length), vectors.dtype)
        for r in range(len(vectors)):
            vector = vectors[r, edges[mode] :]
            for a in range(out.shape[1]):
                scale, row = out[r, a], wider[r, a * length :]
                for i in range(length):
                    row[i] = scale * vector[i]
        out = wider
    return out


@fast_inner_kernel
def _contract(partial: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[r, i] += sum over a, b of left[r, a] * partial[r, (a, i, b)] * right[r, b]."""
    length, after = out.shape[1], right.shape[1]
    for r in range(len(out)):
        target, weights = out[r], right[r]
        for a in range(left.shape[1]):
            if after == 1:
                scale, row = left[r, a] * weights[0], partial[r, a * length :]
                for i in range(length):
                    target[i] += scale * row[i]
                continue
            for i in range(length):
                row = partial[r, (a * length + i) * after :]
                total = row[0] - row[0]
                for b in range(after):
                    total += row[b] * weights[b]
                target[i] += left[r, a] * total


@fast_inner_kernel
def _slab_rank(matrix: np.ndarray) -> int:
    return max(matrix.shape[1], MAX_SLAB_ELEMENTS // matrix.shape[0])


@fast_kernel
def partial_product(matrix: np.ndarray, vectors: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The last factor times the tensor, for the first slab of terms."""
    return np.dot(copy_factor(vectors[: _slab_rank(matrix)], edges, len(edges) - 2), matrix.T)


@fast_kernel
def mttkrp(
    matrix: np.ndarray, partial: np.ndarray, vectors: np.ndarray, edges: np.ndarray, mode: int
) -> np.ndarray:
    """The tensor contracted with every factor but ``mode``; shape (rank, length).

    ``partial`` is ``partial_product`` for the current last factor.
    """
    last = len(edges) - 2
    out = np.zeros((len(vectors), edges[mode + 1] - edges[mode]), vectors.dtype)
    step = _slab_rank(matrix)
    for first in range(0, len(vectors), step):
        slab = vectors[first : first + step]
        left = _khatri_rao(slab, edges, int64(0), mode)
        if mode == last:
            np.dot(left, matrix, out[first : first + step])
        else:
            product = partial if first == 0 else partial_product(matrix, slab, edges)
            _contract(product, left, _khatri_rao(slab, edges, mode + 1, last), out[first : first + step])
    return out
