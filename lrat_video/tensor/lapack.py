"""SciPy's BLAS and LAPACK, callable from cached kernels.

Numba wraps neither syrk nor a triangular solve, and it cannot cache a kernel that holds a ctypes
pointer. A routine registered under a symbol name is looked up when the kernel loads, so it can.
Fortran sees a C-ordered array as its transpose, which the flags below allow for.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from ..base.jit import fast_inner_kernel, fast_kernel, int64


def _routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    symbol = f"lrat_video_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_spotrf, _dpotrf = _routine("lapack", "spotrf", 5), _routine("lapack", "dpotrf", 5)
_strtri, _dtrtri = _routine("lapack", "strtri", 6), _routine("lapack", "dtrtri", 6)
_strmm, _dtrmm = _routine("blas", "strmm", 11), _routine("blas", "dtrmm", 11)
_sgemm, _dgemm = _routine("blas", "sgemm", 13), _routine("blas", "dgemm", 13)
_ssyrk, _dsyrk = _routine("blas", "ssyrk", 10), _routine("blas", "dsyrk", 10)
_L, _N, _R, _T = (ord(flag) for flag in "LNRT")
_BLOCK = 32


@fast_kernel
def upper_gram(rows: np.ndarray, out: np.ndarray) -> None:
    """Write the upper triangle of ``rows @ rows.T`` into ``out``."""
    if not len(rows):
        return
    flags = np.array([_L, _T], np.uint8)
    sizes = np.array([rows.shape[0], rows.shape[1]], np.int32)
    scalars = np.array([1, 0], rows.dtype)
    n, k = sizes.ctypes, sizes[1:].ctypes
    one, zero = scalars.ctypes, scalars[1:].ctypes
    if rows.itemsize == 4:
        _ssyrk(flags.ctypes, flags[1:].ctypes, n, k, one, rows.ctypes, k, zero, out.ctypes, n)
    else:
        _dsyrk(flags.ctypes, flags[1:].ctypes, n, k, one, rows.ctypes, k, zero, out.ctypes, n)


@fast_kernel
def cholesky_solve(system: np.ndarray, rhs: np.ndarray) -> bool:
    """Overwrite ``rhs`` with ``inv(system) @ rhs``, reading only the upper triangle and destroying it all.

    Returns False if the system is not positive definite. OpenBLAS solves triangular systems at a
    third of the rate at which it multiplies, so this inverts only the small diagonal blocks of the
    factor U, and the rest is products.
    """
    n, plain, turned = len(system), int64(_N), int64(_T)
    for first in range(0, n, _BLOCK):
        stop = min(first + _BLOCK, n)
        above, block = system[:first, first:stop], system[first:stop, first:stop]
        _subtract(above, turned, system[:first, first:], system[first:stop, first:])
        if not _invert_factor(block):
            return False
        _multiply(block, turned, system[first:stop, stop:])
        _subtract(above, turned, rhs[:first, 0:], rhs[first:stop, 0:])
        _multiply(block, turned, rhs[first:stop, 0:])
    for first in range((n - 1) // _BLOCK * _BLOCK, -1, -_BLOCK):
        stop = min(first + _BLOCK, n)
        _subtract(system[first:stop, stop:], plain, rhs[stop:, 0:], rhs[first:stop, 0:])
        _multiply(system[first:stop, first:stop], plain, rhs[first:stop, 0:])
    return True


@fast_inner_kernel
def _row_step(view: np.ndarray) -> int:
    return view.strides[0] // view.itemsize


@fast_inner_kernel
def _invert_factor(block: np.ndarray) -> bool:
    """Replace the upper triangle with the inverse of its Cholesky factor, if it has one."""
    flags, sizes = np.array([_L, _N], np.uint8), np.array([len(block), _row_step(block), 0], np.int32)
    lower, plain, n, step, info = (
        flags.ctypes,
        flags[1:].ctypes,
        sizes.ctypes,
        sizes[1:].ctypes,
        sizes[2:].ctypes,
    )
    if block.itemsize == 4:
        _spotrf(lower, n, block.ctypes, step, info)
    else:
        _dpotrf(lower, n, block.ctypes, step, info)
    if sizes[2] != 0:
        return False
    if block.itemsize == 4:
        _strtri(lower, plain, n, block.ctypes, step, info)
    else:
        _dtrtri(lower, plain, n, block.ctypes, step, info)
    return True


@fast_inner_kernel
def _multiply(upper: np.ndarray, turn: int, b: np.ndarray) -> None:
    """``b[:] = upper @ b``, or ``upper.T @ b`` if ``turn`` is T."""
    if not b.size:
        return
    f = np.array([_R, _L, turn, _N], np.uint8)
    s = np.array([b.shape[1], b.shape[0], _row_step(upper), _row_step(b)], np.int32)
    options = (
        f.ctypes,
        f[1:].ctypes,
        f[2:].ctypes,
        f[3:].ctypes,
        s.ctypes,
        s[1:].ctypes,
        np.ones(1, b.dtype).ctypes,
    )
    if b.itemsize == 4:
        _strmm(*options, upper.ctypes, s[2:].ctypes, b.ctypes, s[3:].ctypes)
    else:
        _dtrmm(*options, upper.ctypes, s[2:].ctypes, b.ctypes, s[3:].ctypes)


@fast_inner_kernel
def _subtract(a: np.ndarray, turn: int, b: np.ndarray, c: np.ndarray) -> None:
    """``c -= a @ b``, or ``a.T @ b`` if ``turn`` is T."""
    if not b.size:
        return
    f, x = np.array([_N, turn], np.uint8), np.array([-1, 1], c.dtype)
    s = np.array([c.shape[1], c.shape[0], len(b), _row_step(b), _row_step(a), _row_step(c)], np.int32)
    options = f.ctypes, f[1:].ctypes, s.ctypes, s[1:].ctypes, s[2:].ctypes, x.ctypes
    arrays = b.ctypes, s[3:].ctypes, a.ctypes, s[4:].ctypes, x[1:].ctypes, c.ctypes, s[5:].ctypes
    if c.itemsize == 4:
        _sgemm(*(options + arrays))
    else:
        _dgemm(*(options + arrays))
