"""Where the solvers start.

Add terms to a fit, or take away those it would miss least.
"""

import functools

import numpy as np

from ..base.jit import fast_kernel
from .model import CpTerms, unfold
from .products import dot


def random_start(shape: tuple[int, ...], rank: int, rng: np.random.Generator) -> CpTerms:
    """Normal factors scaled to unit columns, with weights of one: the paper solver's start."""
    unit = CpTerms.pack(np.ones(rank), [rng.standard_normal((length, rank)) for length in shape])
    return unit._replace(weights=np.ones(rank))


def algebraic_start(tensor: np.ndarray, rank: int, rng: np.random.Generator) -> CpTerms | None:
    """The terms of a third-order tensor that has about this rank, or None if it seems not to.

    Two slices of such a tensor are diagonalised by the same matrices (Jennrich's method). Descent
    from any other start often spends two terms on one component and misses another.
    """
    if tensor.ndim != 3 or not 1 < rank <= min(max(tensor.shape[:2]), tensor.shape[2]) or 1 in tensor.shape:
        return None
    matrix = unfold(tensor)
    basis = _row_space(matrix, rank, rng)
    pictures = (basis.T @ matrix.T).reshape(rank, *tensor.shape[:2])
    if tensor.shape[0] > tensor.shape[1]:
        pictures = pictures.mT
    stacked = pictures.transpose(1, 0, 2).reshape(pictures.shape[1], -1)
    mixes = np.linalg.eigh(stacked @ stacked.T).eigenvectors[:, -2:]
    second, first = (mixes.T @ stacked).astype(np.float64).reshape(2, rank, -1)
    values, vectors = np.linalg.eig(np.linalg.lstsq(first.T, second.T)[0])
    unmixing = np.where(values.imag < 0, vectors.imag, vectors.real).T  # A complex pair spans two terms.
    pictures = np.tensordot(unmixing.astype(matrix.dtype), pictures, 1)
    right = pictures[np.arange(rank), np.einsum("ryx,ryx->ry", pictures, pictures).argmax(axis=1), :, None]
    for _ in range(3):
        left = pictures @ right
        left /= np.linalg.norm(left, axis=1, keepdims=True) + 1e-30
        right = pictures.mT @ left
    is_one_term = (right**2).sum(axis=(1, 2)) > 0.8 * np.einsum("ryx,ryx->r", pictures, pictures)
    if is_one_term.mean() < 0.6 or np.linalg.cond(unmixing) > 1e3:
        return None
    leading = (left, right) if tensor.shape[0] <= tensor.shape[1] else (right, left)
    return CpTerms.pack(
        np.ones(rank), [*(part[..., 0].T for part in leading), basis @ np.linalg.inv(unmixing)]
    )


def _row_space(matrix: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal columns near the leading right singular vectors."""
    probe = rng.standard_normal((matrix.shape[1], width)).astype(matrix.dtype)
    return np.linalg.qr(matrix.T @ (matrix @ probe)).Q


def spectral_start(tensor: np.ndarray, rank: int, rng: np.random.Generator) -> CpTerms:
    """The largest of a set of orthogonal terms, found by splitting off one mode at a time.

    For video: the leading time courses, then the SVD of the picture that goes with each. Random
    terms make up the number where the tensor holds too few.
    """
    matrix = unfold(tensor)
    basis = _row_space(matrix, min(rank, *matrix.shape, 16 + rank // 6), rng)
    rest, inner = _split((matrix @ basis)[None])
    rest, parts = rest[0], [inner[0] @ basis.T]
    for length in tensor.shape[-2:0:-1]:
        rest, vectors = _split(rest.reshape(len(rest), -1, length))
        best = np.argsort(-np.einsum("bki,bki->bk", rest, rest), axis=None, kind="stable")[:rank]
        parent, child = np.divmod(best, rest.shape[1])
        rest, parts = rest[parent, child], [vectors[parent, child], *(part[parent] for part in parts)]
    terms = CpTerms.pack(np.ones(len(rest)), [part.T for part in (rest, *parts)])
    return _made_up(terms.take(terms.weights > 1e-7 * terms.weights.max()), rank, rng)


def core_start(core: np.ndarray, rank: int, rng: np.random.Generator) -> CpTerms:
    """Some terms of its first slices, which for video are the scene, and random ones.

    Orthogonal terms alone lie near a saddle, which takes some ten sweeps to leave. The shares were chosen on
    highway, lobby and trees.
    """
    found = spectral_start(np.ascontiguousarray(core[: 4 + rank // 16].T), max(3 * rank // 5, 1), rng)
    first, *others = found.factors[::-1]
    terms = CpTerms.pack(found.weights, [np.pad(first, ((0, len(core) - len(first)), (0, 0))), *others])
    return _made_up(terms, rank, rng)


def _made_up(terms: CpTerms, rank: int, rng: np.random.Generator) -> CpTerms:
    """With small random terms up to this rank, unless there is nothing to fit."""
    if terms.rank in (0, rank):
        return terms
    extra = random_start(tuple(np.diff(terms.mode_offsets)), rank - terms.rank, rng)
    return terms.concatenate(extra._replace(weights=np.full(extra.rank, terms.weights.min() / 10)))


def _split(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write each (m, n) matrix as a sum over k of outer(left[k], right[k]), right orthonormal."""
    if stack.shape[1] < stack.shape[2]:
        u, s, right = np.linalg.svd(stack, full_matrices=False)
        return (u * s[:, None]).mT, right
    precise = stack.astype(np.float64)
    right = np.linalg.eigh(precise.mT @ precise).eigenvectors.mT.astype(stack.dtype)
    return right @ stack.mT, right


def truncated_svd(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """LRAT in two modes, where the answer is the SVD: about the ``count`` largest terms.

    Returns weighted (count, rows) and unit (count, columns) vectors. Short of the full set they
    come from a randomised sketch with a fixed seed.
    """
    return svd_from_sketch(matrix, svd_sketch(matrix, count)[0], count)


def svd_sketch(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first half of ``truncated_svd``: rough pictures, and lower bounds of the terms' energies."""
    width = min(count + 2 + count // 4, *matrix.shape)
    probe = _probe(1 << (len(matrix) - 1).bit_length())[:width, : len(matrix)]
    rough = _orthonormal(probe @ matrix @ matrix.T) @ matrix
    return rough, np.linalg.eigvalsh(rough @ rough.T)[::-1][:count]


def svd_from_sketch(matrix: np.ndarray, rough: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    right = _orthonormal(rough @ matrix.T) @ matrix
    vectors = np.linalg.eigh((right @ right.T).astype(np.float64)).eigenvectors
    right = _orthonormal(vectors.T[::-1][:count].astype(np.float32) @ right)
    return right @ matrix.T, right


@functools.cache
def _probe(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, size), np.float32)


@fast_kernel
def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in place. A row that adds nothing new becomes zero."""
    for r in range(len(rows)):
        row = rows[r]
        before = dot(row, row)
        for _ in range(2 if r else 0):
            known = np.dot(np.dot(rows[:r], row), rows[:r])
            for i in range(len(row)):
                row[i] -= known[i]
        after = dot(row, row)
        scale = 1 / np.sqrt(after) if after > 1e-14 * before else 0.0
        for i in range(len(row)):
            row[i] *= scale
    return rows


def add_terms(tensor: np.ndarray, terms: CpTerms, count: int, rng: np.random.Generator) -> CpTerms:
    """``terms`` and ``count`` more, taken from what they leave unexplained."""
    residual = tensor.copy()
    for rows, values in terms.slabs():
        unfold(residual)[rows] -= values
    return terms.concatenate(spectral_start(residual, count, rng))


def prune_terms(terms: CpTerms, count: int) -> CpTerms:
    """``terms`` less the ``count`` cheapest to lose once the last factor is refitted.

    Unlike a term's weight, this cost sees that one half of a split term can take over the other.
    """
    terms = terms.astype(np.float64)
    inverse = np.linalg.inv(terms.cosines(slice(-1)) + 1e-9 * np.eye(terms.rank))
    last = (terms.factors[-1] * terms.weights).T
    keep = np.ones(terms.rank, bool)
    for _ in range(count):
        costs = np.full(terms.rank, np.inf)
        costs[keep] = (last[keep] ** 2).sum(axis=1) / inverse.diagonal()[keep]
        r = int(costs.argmin())
        share = inverse[r] / inverse[r, r]
        last, inverse = last - np.outer(share, last[r]), inverse - np.outer(share, inverse[r])
        keep[r] = False
    return CpTerms.pack(np.ones(terms.rank), [*terms.factors[:-1], last.T]).take(keep)
