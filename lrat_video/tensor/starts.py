"""Where the solvers start."""

import numpy as np

from .model import Terms, unfold


def random_start(shape: tuple[int, ...], rank: int, rng: np.random.Generator) -> Terms:
    """Normal factors scaled to unit columns, and normal weights: the paper solver's start."""
    unit = Terms.pack(np.ones(rank), [rng.standard_normal((length, rank)) for length in shape])
    return unit._replace(weights=rng.standard_normal(rank))


def spectral_start(tensor: np.ndarray, rank: int, rng: np.random.Generator) -> Terms:
    """The largest of a set of orthogonal terms, found by splitting off one mode at a time.

    For video: the leading time courses, then the SVD of the picture that goes with each. Random
    terms make up the number where the tensor holds too few.
    """
    matrix = unfold(tensor)
    width = min(rank, *matrix.shape, 16 + rank // 6)
    sketch = matrix.T @ (matrix @ rng.standard_normal((matrix.shape[1], width)).astype(matrix.dtype))
    basis = np.linalg.qr(sketch).Q
    rest, inner = _split((matrix @ basis)[None])
    rest, parts = rest[0], [inner[0] @ basis.T]
    for length in tensor.shape[-2:0:-1]:
        rest, vectors = _split(rest.reshape(len(rest), -1, length))
        best = np.argsort(-np.einsum("bki,bki->bk", rest, rest), axis=None, kind="stable")[:rank]
        parent, child = np.divmod(best, rest.shape[1])
        rest, parts = rest[parent, child], [vectors[parent, child], *(part[parent] for part in parts)]
    terms = Terms.pack(np.ones(len(rest)), [part.T for part in (rest, *parts)])
    terms = terms.take(terms.weights > 1e-7 * terms.weights.max())
    if terms.rank in (0, rank):
        return terms
    extra = random_start(tensor.shape, rank - terms.rank, rng)
    return terms.joined(extra._replace(weights=np.full(extra.rank, terms.weights.min() / 10)))


def _split(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write each (m, n) matrix as a sum over k of outer(left[k], right[k]), right orthonormal."""
    if stack.shape[1] < stack.shape[2]:
        u, s, right = np.linalg.svd(stack, full_matrices=False)
        return (u * s[:, None]).mT, right
    precise = stack.astype(np.float64)
    right = np.linalg.eigh(precise.mT @ precise).eigenvectors.mT.astype(stack.dtype)
    return right @ stack.mT, right
