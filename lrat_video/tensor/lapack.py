"""A Gram matrix and a Cholesky solve for the kernels of fast.py, built on SciPy's BLAS and LAPACK.

fast.py fits a tensor by alternating least squares. It builds each factor's normal equations from the Gram
matrices of the other factors, and solves them here. A *kernel* is a function that Numba compiles. A
``fast_inner_kernel`` differs from a ``fast_kernel`` only in that Python cannot call it.

Numba does not wrap the routines for symmetric and triangular matrices that this needs, and it cannot cache a
kernel that holds a ctypes pointer. So each routine is registered under a symbol name, which a cached kernel
looks up when it is loaded.

Fortran takes every argument by address. So flags, sizes and scalars are put in small arrays, and
``array[i:].ctypes`` is the address of element i. In a kernel, that value also holds a reference to its array,
so even a temporary array stays alive while its address is in use.

Fortran sees a C-ordered array as its transpose. So our upper triangle is Fortran's lower one, and the two
sides of a product change places.

The matrices in a call are all float32 or all float64, and their rows are contiguous.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from ..base.jit import fast_inner_kernel, fast_kernel, int64

# The letters that BLAS takes as options.
_LOWER = ord("L")
_RIGHT = ord("R")
_TRANSPOSE = ord("T")
_NO_TRANSPOSE = ord("N")
_NON_UNIT_DIAGONAL = ord("N")
# The side of the diagonal blocks that ``cholesky_solve`` inverts. With larger ones, less of its work is
# in matrix products.
_BLOCK_SIDE = 32
# The ``itemsize`` of float32, by which a kernel chooses between the two precisions of a routine.
_FLOAT32_BYTES = 4


def _external_routine(library: str, name: str, argument_count: int) -> types.ExternalFunction:
    """Register a routine of SciPy's "blas" or "lapack" as a symbol, and return it for kernels to call."""
    symbol = f"lrat_video_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * argument_count))


# Each routine comes for float32 (s) and float64 (d). The Cholesky factorisation:
_spotrf = _external_routine("lapack", "spotrf", 5)
_dpotrf = _external_routine("lapack", "dpotrf", 5)
# The inverse of a triangular matrix:
_strtri = _external_routine("lapack", "strtri", 6)
_dtrtri = _external_routine("lapack", "dtrtri", 6)
# The product with a triangular matrix:
_strmm = _external_routine("blas", "strmm", 11)
_dtrmm = _external_routine("blas", "dtrmm", 11)
# The general matrix product:
_sgemm = _external_routine("blas", "sgemm", 13)
_dgemm = _external_routine("blas", "dgemm", 13)
# One triangle of a matrix times its transpose:
_ssyrk = _external_routine("blas", "ssyrk", 10)
_dsyrk = _external_routine("blas", "dsyrk", 10)


@fast_kernel
def upper_gram(rows: np.ndarray, out: np.ndarray) -> None:
    """Write the upper triangle of ``rows @ rows.T`` into ``out``. They are contiguous, (n, k) and (n, n)."""
    if not len(rows):
        return
    flags = np.array([_LOWER, _TRANSPOSE], np.uint8)
    sizes = np.array([rows.shape[0], rows.shape[1]], np.int32)
    scalars = np.array([1, 0], rows.dtype)
    n = sizes.ctypes
    k = sizes[1:].ctypes
    alpha = scalars.ctypes
    beta = scalars[1:].ctypes
    if rows.itemsize == _FLOAT32_BYTES:
        _ssyrk(flags.ctypes, flags[1:].ctypes, n, k, alpha, rows.ctypes, k, beta, out.ctypes, n)
    else:
        _dsyrk(flags.ctypes, flags[1:].ctypes, n, k, alpha, rows.ctypes, k, beta, out.ctypes, n)


@fast_kernel
def cholesky_solve(system: np.ndarray, rhs: np.ndarray) -> bool:
    """Overwrite the (n, k) ``rhs`` with ``inv(system) @ rhs``. Return whether that succeeded.

    ``system`` is (n, n) and symmetric, and only its upper triangle counts. The solve fails if it is not
    positive definite. ``system`` is always destroyed, and on failure so is ``rhs``.

    The system is factorised as ``U.T @ U``. OpenBLAS solves triangular systems at a third of the rate at
    which it multiplies, so this inverts only the small diagonal blocks of U, and the rest is products.
    """
    n = len(system)
    # Numba compiles a helper anew for each set of argument types. So the flags are cast, or each value would
    # be a type of its own. And ``rhs`` is sliced by columns too (``0:``, all of them), which gives its views
    # the same strided type as those of ``system``.
    plain = int64(_NO_TRANSPOSE)
    transposed = int64(_TRANSPOSE)

    # Find U one block of rows at a time, and solve U.T @ y = rhs along the way.
    for first in range(0, n, _BLOCK_SIDE):
        stop = min(first + _BLOCK_SIDE, n)
        above = system[:first, first:stop]
        block = system[first:stop, first:stop]
        _subtract_product(above, transposed, system[:first, first:], system[first:stop, first:])
        if not _invert_cholesky_factor(block):
            return False
        _multiply_triangular(block, transposed, system[first:stop, stop:])
        _subtract_product(above, transposed, rhs[:first, 0:], rhs[first:stop, 0:])
        _multiply_triangular(block, transposed, rhs[first:stop, 0:])

    # Solve U @ x = y, from the last block up.
    for first in range((n - 1) // _BLOCK_SIDE * _BLOCK_SIDE, -1, -_BLOCK_SIDE):
        stop = min(first + _BLOCK_SIDE, n)
        _subtract_product(system[first:stop, stop:], plain, rhs[stop:, 0:], rhs[first:stop, 0:])
        _multiply_triangular(system[first:stop, first:stop], plain, rhs[first:stop, 0:])
    return True


@fast_inner_kernel
def _row_stride(view: np.ndarray) -> int:
    """Return the elements from one row to the next, which BLAS calls the leading dimension."""
    return view.strides[0] // view.itemsize


@fast_inner_kernel
def _invert_cholesky_factor(block: np.ndarray) -> bool:
    """Replace a block's upper triangle with the inverse of its Cholesky factor. False if it has none."""
    flags = np.array([_LOWER, _NON_UNIT_DIAGONAL], np.uint8)
    integers = np.array([len(block), _row_stride(block), 0], np.int32)
    lower = flags.ctypes
    non_unit = flags[1:].ctypes
    n = integers.ctypes
    stride = integers[1:].ctypes
    info = integers[2:].ctypes

    if block.itemsize == _FLOAT32_BYTES:
        _spotrf(lower, n, block.ctypes, stride, info)
    else:
        _dpotrf(lower, n, block.ctypes, stride, info)
    if integers[2] != 0:  # LAPACK's info says that the block is not positive definite.
        return False

    if block.itemsize == _FLOAT32_BYTES:
        _strtri(lower, non_unit, n, block.ctypes, stride, info)
    else:
        _dtrtri(lower, non_unit, n, block.ctypes, stride, info)
    return True


@fast_inner_kernel
def _multiply_triangular(upper: np.ndarray, transpose_flag: int, b: np.ndarray) -> None:
    """Set ``b`` to ``upper @ b``, or to ``upper.T @ b`` if the flag is ``_TRANSPOSE``."""
    if not b.size:
        return
    flags = np.array([_RIGHT, _LOWER, transpose_flag, _NON_UNIT_DIAGONAL], np.uint8)
    sizes = np.array([b.shape[1], b.shape[0], _row_stride(upper), _row_stride(b)], np.int32)
    # trmm(side, uplo, transa, diag, m, n, alpha, a, lda, b, ldb)
    options = (
        flags.ctypes,
        flags[1:].ctypes,
        flags[2:].ctypes,
        flags[3:].ctypes,
        sizes.ctypes,
        sizes[1:].ctypes,
        np.ones(1, b.dtype).ctypes,
    )
    if b.itemsize == _FLOAT32_BYTES:
        _strmm(*options, upper.ctypes, sizes[2:].ctypes, b.ctypes, sizes[3:].ctypes)
    else:
        _dtrmm(*options, upper.ctypes, sizes[2:].ctypes, b.ctypes, sizes[3:].ctypes)


@fast_inner_kernel
def _subtract_product(a: np.ndarray, transpose_flag: int, b: np.ndarray, c: np.ndarray) -> None:
    """Subtract ``a @ b`` from ``c``, or ``a.T @ b`` if the flag is ``_TRANSPOSE``."""
    if not b.size:
        return
    flags = np.array([_NO_TRANSPOSE, transpose_flag], np.uint8)
    scalars = np.array([-1, 1], c.dtype)
    sizes = np.array(
        [c.shape[1], c.shape[0], len(b), _row_stride(b), _row_stride(a), _row_stride(c)], np.int32
    )
    # gemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc), with our b as its a. Its
    # thirteen arguments are gathered in two tuples, which are joined for the call.
    options = flags.ctypes, flags[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes, scalars.ctypes
    arrays = (
        b.ctypes,
        sizes[3:].ctypes,
        a.ctypes,
        sizes[4:].ctypes,
        scalars[1:].ctypes,
        c.ctypes,
        sizes[5:].ctypes,
    )
    if c.itemsize == _FLOAT32_BYTES:
        _sgemm(*(options + arrays))
    else:
        _dgemm(*(options + arrays))
