"""Kernels for the products of a tensor and its CP factors, which paper.py and fast.py both need.

The main one is the *MTTKRP* (matricised tensor times Khatri-Rao product) of a mode: the tensor contracted
with each term's vectors in all other modes. It is computed here for a plain array, and in sliced.py for a
large tensor that is read in blocks. The arguments are the same throughout:

* ``matrix`` is the tensor, unfolded to (all other modes, last mode).
* ``vectors`` and ``mode_offsets`` are as in ``CpTerms``: row r holds term r's vectors, one mode after
  another, and mode n starts at column ``mode_offsets[n]``. ``vectors`` has the dtype of ``matrix``.

An iteration usually costs two large matrix products. One is ``partial_product``, the tensor contracted with
the last factor, which all modes but the last share. The other is the MTTKRP of the last mode. If the partial
product of all terms would be too large, the terms are taken in *groups*. Only the first group's partial
product is then shared, and those of the others are computed again for each mode.

``dot``, a plain inner product, also serves the encoder's quantisers.
"""

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel, int64
from .model import MAX_SLAB_ELEMENTS


@fast_inner_kernel
def copy_factor(vectors: np.ndarray, mode_offsets: np.ndarray, mode: int) -> np.ndarray:
    """Return a contiguous (rank, length) copy of one mode's vectors."""
    out = np.empty((len(vectors), mode_offsets[mode + 1] - mode_offsets[mode]), vectors.dtype)
    for r in range(len(out)):
        row = vectors[r, mode_offsets[mode] :]
        for i in range(out.shape[1]):
            out[r, i] = row[i]
    return out


@fast_kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product of two vectors, added up in float64. ``b`` is at least as long as ``a``."""
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


@fast_inner_kernel
def hadamard_of_grams(grams: np.ndarray, skipped_mode: int) -> np.ndarray:
    """Return the elementwise product of the (modes, rank, rank) Gram matrices, without that of one mode.

    A factor's Gram matrix holds the inner products of its vectors. To skip none, name a mode past the last.
    """
    out = np.ones(grams.shape[1:], grams.dtype)
    flat = out.reshape(-1)
    for mode in range(len(grams)):
        if mode != skipped_mode:
            gram = grams[mode].reshape(-1)
            for i in range(len(flat)):
                flat[i] *= gram[i]
    return out


@fast_inner_kernel
def _khatri_rao(vectors: np.ndarray, mode_offsets: np.ndarray, first_mode: int, stop_mode: int) -> np.ndarray:
    """Return, in row r, the Kronecker product of term r's vectors in ``range(first_mode, stop_mode)``.

    For no modes, that is a single column of ones.
    """
    out = np.ones((len(vectors), 1), vectors.dtype)
    for mode in range(first_mode, stop_mode):
        length = mode_offsets[mode + 1] - mode_offsets[mode]
        wider = np.empty((len(vectors), out.shape[1] * length), vectors.dtype)
        for r in range(len(vectors)):
            vector = vectors[r, mode_offsets[mode] :]
            for a in range(out.shape[1]):
                scale = out[r, a]
                row = wider[r, a * length :]
                for i in range(length):
                    row[i] = scale * vector[i]
        out = wider
    return out


@fast_inner_kernel
def _contract(partial: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Finish one mode's MTTKRP from the partial product, by summing over the modes before and after it.

    That is ``out[r, i] += sum over a, b of left[r, a] * partial[r, (a, i, b)] * right[r, b]``.
    """
    length = out.shape[1]
    right_size = right.shape[1]
    for r in range(len(out)):
        target = out[r]
        right_row = right[r]
        for a in range(left.shape[1]):
            if right_size == 1:  # There is no sum over b, so the inner loop can run along i.
                scale = left[r, a] * right_row[0]
                row = partial[r, a * length :]
                for i in range(length):
                    target[i] += scale * row[i]
                continue
            for i in range(length):
                row = partial[r, (a * length + i) * right_size :]
                total = row[0] - row[0]  # A zero of the tensor's dtype
                for b in range(right_size):
                    total += row[b] * right_row[b]
                target[i] += left[r, a] * total


@fast_inner_kernel
def _terms_per_group(matrix: np.ndarray) -> int:
    """Return how many terms' partial products fit in the larger of the tensor and ``MAX_SLAB_ELEMENTS``."""
    return max(matrix.shape[1], MAX_SLAB_ELEMENTS // matrix.shape[0])


@fast_kernel
def partial_product(matrix: np.ndarray, vectors: np.ndarray, mode_offsets: np.ndarray) -> np.ndarray:
    """Contract the tensor with the last factor, for the first group. Returns (terms, all other modes)."""
    return np.dot(
        copy_factor(vectors[: _terms_per_group(matrix)], mode_offsets, len(mode_offsets) - 2), matrix.T
    )


@fast_kernel
def mttkrp(
    matrix: np.ndarray, partial: np.ndarray, vectors: np.ndarray, mode_offsets: np.ndarray, mode: int
) -> np.ndarray:
    """Return the tensor contracted with every factor but that of ``mode``, as (rank, length).

    ``partial`` is the ``partial_product`` for the current last factor.
    """
    last_mode = len(mode_offsets) - 2
    out = np.zeros((len(vectors), mode_offsets[mode + 1] - mode_offsets[mode]), vectors.dtype)
    step = _terms_per_group(matrix)
    for first in range(0, len(vectors), step):
        group = vectors[first : first + step]
        left = _khatri_rao(group, mode_offsets, int64(0), mode)
        if mode == last_mode:
            np.dot(left, matrix, out[first : first + step])
        else:
            product = partial if first == 0 else partial_product(matrix, group, mode_offsets)
            _contract(
                product,
                left,
                _khatri_rao(group, mode_offsets, mode + 1, last_mode),
                out[first : first + step],
            )
    return out
