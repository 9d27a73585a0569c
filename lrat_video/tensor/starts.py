"""Choose the CP terms that a solver starts from.

* ``random_start`` is the paper's start. The fast solver tries ``algebraic_start``, and falls back on
  ``spectral_start``. ``core_start`` is for the reduced tensor, or Tucker core, that large.py fits.
* ``add_terms`` and ``prune_terms`` change the rank of a fit, for the searches over ranks.
* ``truncated_svd`` and its two halves are not starts. The video encoder fits its matrices with them.

The comments describe a tensor as video, (height, width, time). A term is then a picture of rank one, times a
temporal factor. Callers may order the modes in another way, and "time" then stands for whichever is last.
The exception is ``core_start``, whose comments take time to be first. An *energy* is a sum of squares.
"""

import functools

import numpy as np

from ..base.jit import fast_kernel
from .model import CpTerms, unfold
from .products import dot

# Rounds of the power method that find the best rank-one approximation of each unmixed picture.
_POWER_ITERATIONS = 3
# A picture counts as one term if that approximation holds over this share of its energy.
_MIN_RANK_ONE_ENERGY = 0.8
# The algebraic start is refused if under this share of the pictures are one term each.
_MIN_RANK_ONE_PICTURES = 0.6
# It is also refused if the condition number of the unmixing matrix is above this.
_MAX_UNMIXING_CONDITION = 1e3
# The spectral start drops terms whose weight is under this share of the largest.
_MIN_WEIGHT_SHARE = 1e-7
# In Gram-Schmidt, a row that is left with no more than this share of its energy adds nothing new.
_MIN_NEW_ENERGY_SHARE = 1e-14
# This is added to the diagonal of the terms' cosines, so that parallel terms leave them invertible.
_PRUNING_RIDGE = 1e-9


def random_start(shape: tuple[int, ...], rank: int, rng: np.random.Generator) -> CpTerms:
    """Return normal random factors with unit columns and weights of one. The paper's solver starts so."""
    terms = CpTerms.pack(np.ones(rank), [rng.standard_normal((length, rank)) for length in shape])
    return terms._replace(weights=np.ones(rank))


def algebraic_start(tensor: np.ndarray, rank: int, rng: np.random.Generator) -> CpTerms | None:
    """Return the terms of a third-order tensor that has about this rank, or None if it seems not to.

    Two slices of such a tensor are diagonalised by the same matrices (Jennrich's method). Descent from any
    other start often spends two terms on one component, and misses another.

    The result is also None for other orders, for a rank of 1, and if the modes are too short for the rank.
    """
    if tensor.ndim != 3 or not 1 < rank <= min(max(tensor.shape[:2]), tensor.shape[2]) or 1 in tensor.shape:
        return None

    # Reduce time to ``rank`` directions. The picture of each is then a mixture of the terms' pictures.
    matrix = unfold(tensor)
    basis = _leading_row_space(matrix, rank, rng)
    pictures = (basis.T @ matrix.T).reshape(rank, *tensor.shape[:2])
    is_transposed = tensor.shape[0] > tensor.shape[1]
    if is_transposed:
        pictures = pictures.mT

    # Take two (rank, longer side) slices, along the two strongest directions of the shorter side.
    stacked = pictures.transpose(1, 0, 2).reshape(pictures.shape[1], -1)
    directions = np.linalg.eigh(stacked @ stacked.T).eigenvectors[:, -2:]
    second, first = (directions.T @ stacked).astype(np.float64).reshape(2, rank, -1)

    # The eigenvectors of the map from one slice to the other unmix the pictures. A complex pair spans two
    # terms, so one of the pair gives its real part, and the other its imaginary part.
    eigenvalues, eigenvectors = np.linalg.eig(np.linalg.lstsq(first.T, second.T)[0])
    unmixing = np.where(eigenvalues.imag < 0, eigenvectors.imag, eigenvectors.real).T
    pictures = np.tensordot(unmixing.astype(matrix.dtype), pictures, 1)

    # Approximate each picture as left @ right.T by the power method, starting from its strongest row.
    strongest_rows = np.einsum("ryx,ryx->ry", pictures, pictures).argmax(axis=1)
    right = pictures[np.arange(rank), strongest_rows, :, None]
    for _ in range(_POWER_ITERATIONS):
        left = pictures @ right
        left /= np.linalg.norm(left, axis=1, keepdims=True) + 1e-30  # A picture may be all zeros.
        right = pictures.mT @ left

    rank_one_energies = (right**2).sum(axis=(1, 2))
    is_one_term = rank_one_energies > _MIN_RANK_ONE_ENERGY * np.einsum("ryx,ryx->r", pictures, pictures)
    if is_one_term.mean() < _MIN_RANK_ONE_PICTURES or np.linalg.cond(unmixing) > _MAX_UNMIXING_CONDITION:
        return None

    picture_factors = [left[..., 0].T, right[..., 0].T]
    if is_transposed:
        picture_factors.reverse()
    return CpTerms.pack(np.ones(rank), [*picture_factors, basis @ np.linalg.inv(unmixing)])


def _leading_row_space(matrix: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``width`` orthonormal columns that about span the leading right singular vectors."""
    probe = rng.standard_normal((matrix.shape[1], width)).astype(matrix.dtype)
    return np.linalg.qr(matrix.T @ (matrix @ probe)).Q


def spectral_start(tensor: np.ndarray, rank: int, rng: np.random.Generator) -> CpTerms:
    """Return the largest of a set of orthogonal terms, found by splitting off one mode at a time with SVDs.

    For video, that takes the leading temporal factors, and then the SVD of the picture that goes with each.
    Random terms make up the number if the tensor holds too few. A tensor of zeros gets no terms at all.
    """
    matrix = unfold(tensor)
    # The picture of one temporal factor gives many terms, so a high rank needs far fewer factors than terms.
    basis = _leading_row_space(matrix, min(rank, *matrix.shape, 16 + rank // 6), rng)

    # Each candidate term has a row in every array of ``split_off``, with its unit vector in that mode. Its
    # row of ``remainder`` holds its weight times its part in all earlier modes, flattened.
    remainder, vectors_in_basis = _split_matrices((matrix @ basis)[None])
    remainder = remainder[0]
    split_off = [vectors_in_basis[0] @ basis.T]
    for length in tensor.shape[-2:0:-1]:
        # Each candidate splits into several children, and the strongest children of all go on.
        remainder, vectors = _split_matrices(remainder.reshape(len(remainder), -1, length))
        energies = np.einsum("bki,bki->bk", remainder, remainder)
        strongest = np.argsort(-energies, axis=None, kind="stable")[:rank]
        parent, child = np.divmod(strongest, remainder.shape[1])
        remainder = remainder[parent, child]
        split_off = [vectors[parent, child], *(rows[parent] for rows in split_off)]

    terms = CpTerms.pack(np.ones(len(remainder)), [rows.T for rows in (remainder, *split_off)])
    is_significant = terms.weights > _MIN_WEIGHT_SHARE * terms.weights.max()
    return _pad_with_random_terms(terms.take(is_significant), rank, rng)


def _split_matrices(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write each matrix of a (count, m, n) stack as a sum over k of ``outer(left[k], right[k])``, by its SVD.

    Returns ``left`` as (count, k, m), and ``right`` as (count, k, n) with orthonormal rows.
    """
    if stack.shape[1] < stack.shape[2]:
        u, s, right = np.linalg.svd(stack, full_matrices=False)
        return (u * s[:, None]).mT, right
    precise = stack.astype(np.float64)
    right = np.linalg.eigh(precise.mT @ precise).eigenvectors.mT.astype(stack.dtype)
    return right @ stack.mT, right


def core_start(core: np.ndarray, rank: int, rng: np.random.Generator) -> CpTerms:
    """Return a start for a Tucker core: three fifths of the terms from its first slices, and the rest random.

    The core's first mode is its shortest, which for video is usually time. Its first slices are the strongest
    directions of that mode, and so hold the scene. A spectral start alone lies near a saddle point, which
    takes some ten iterations to leave. The numbers were chosen on the clips highway, lobby and trees.
    """
    slice_count = 4 + rank // 16
    spectral_rank = max(3 * rank // 5, 1)
    # The modes are reversed, so that the first is the one that is split off first.
    reversed_terms = spectral_start(np.ascontiguousarray(core[:slice_count].T), spectral_rank, rng)

    first, *others = reversed_terms.factors[::-1]
    padded_first = np.pad(first, ((0, len(core) - len(first)), (0, 0)))
    terms = CpTerms.pack(reversed_terms.weights, [padded_first, *others])
    return _pad_with_random_terms(terms, rank, rng)


def _pad_with_random_terms(terms: CpTerms, rank: int, rng: np.random.Generator) -> CpTerms:
    """Add small random terms up to this rank. With no terms there is nothing to fit, and none are added."""
    if terms.rank in (0, rank):
        return terms
    extra = random_start(tuple(np.diff(terms.mode_offsets)), rank - terms.rank, rng)
    return terms.concatenate(extra._replace(weights=np.full(extra.rank, terms.weights.min() / 10)))


def add_terms(tensor: np.ndarray, terms: CpTerms, count: int, rng: np.random.Generator) -> CpTerms:
    """Return ``terms`` with ``count`` more from a spectral start on the residual.

    None are added if the residual is zero.
    """
    residual = tensor.copy()
    for rows, values in terms.slabs():
        unfold(residual)[rows] -= values
    return terms.concatenate(spectral_start(residual, count, rng))


def prune_terms(terms: CpTerms, count: int) -> CpTerms:
    """Return ``terms`` without the ``count`` that are cheapest to lose, and with the last factor refitted.

    A term's cost is the error that its loss adds after that refit. Unlike its weight, this sees that one
    half of a split term can take over from the other. Terms go one at a time, by backward elimination.
    """
    terms = terms.astype(np.float64)
    # The inverse of the normal equations' matrix for the last factor, and that factor with the weights in it.
    inverse = np.linalg.inv(terms.cosines(slice(-1)) + _PRUNING_RIDGE * np.eye(terms.rank))
    last = (terms.factors[-1] * terms.weights).T

    remains = np.ones(terms.rank, bool)
    for _ in range(count):
        costs = np.full(terms.rank, np.inf)
        costs[remains] = (last[remains] ** 2).sum(axis=1) / inverse.diagonal()[remains]
        r = int(costs.argmin())

        # Hand term r's part to the others, and eliminate it from the inverse.
        shares = inverse[r] / inverse[r, r]
        last = last - np.outer(shares, last[r])
        inverse = inverse - np.outer(shares, inverse[r])
        remains[r] = False
    return CpTerms.pack(np.ones(terms.rank), [*terms.factors[:-1], last.T]).take(remains)


def truncated_svd(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``count`` largest terms of a float32 matrix's SVD, which is the CP fit for two modes.

    Returns the left vectors times the singular values as (count, rows), and the unit right vectors as
    (count, columns). There are fewer if a side of the matrix is shorter than ``count``. They are approximate,
    as they come from a randomised sketch with a fixed seed.
    """
    sketch, _ = svd_sketch(matrix, count)
    return svd_from_sketch(matrix, sketch, count)


def svd_sketch(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Do the first half of ``truncated_svd``, which tells whether the rest is worth doing.

    Returns the sketch, whose rows are a few more than ``count`` and roughly span the right vectors, and lower
    bounds of the ``count`` largest squared singular values, largest first.
    """
    width = min(count + 2 + count // 4, *matrix.shape)
    next_power_of_two = 1 << (len(matrix) - 1).bit_length()
    probe = _fixed_random_matrix(next_power_of_two)[:width, : len(matrix)]
    sketch = _orthonormalise(probe @ matrix @ matrix.T) @ matrix
    return sketch, np.linalg.eigvalsh(sketch @ sketch.T)[::-1][:count]


def svd_from_sketch(matrix: np.ndarray, sketch: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Finish ``truncated_svd`` from a sketch: one more power iteration, and the SVD in that subspace."""
    right = _orthonormalise(sketch @ matrix.T) @ matrix
    eigenvectors = np.linalg.eigh((right @ right.T).astype(np.float64)).eigenvectors
    right = _orthonormalise(eigenvectors.T[::-1][:count].astype(np.float32) @ right)
    return right @ matrix.T, right


@functools.cache
def _fixed_random_matrix(size: int) -> np.ndarray:
    """Return a (size, size) float32 matrix of normal numbers, which is the same on every run."""
    return np.random.default_rng(0).standard_normal((size, size), np.float32)


@fast_kernel
def _orthonormalise(rows: np.ndarray) -> np.ndarray:
    """Apply Gram-Schmidt to the rows in place, and return them. A row that adds nothing new becomes zero."""
    for r in range(len(rows)):
        row = rows[r]
        energy_before = dot(row, row)
        # Subtract its projection on the earlier rows, if any. A second pass removes what rounding left.
        for _ in range(2 if r else 0):
            projection = np.dot(np.dot(rows[:r], row), rows[:r])
            for i in range(len(row)):
                row[i] -= projection[i]

        energy_after = dot(row, row)
        scale = 1 / np.sqrt(energy_after) if energy_after > _MIN_NEW_ENERGY_SHARE * energy_before else 0.0
        for i in range(len(row)):
            row[i] *= scale
    return rows
