"""SciPy's BLAS and LAPACK, callable from cached kernels.

Numba wraps neither syrk nor a triangular solve, and it cannot cache a kernel that holds a ctypes
pointer. A routine registered under a symbol name is looked up when the kernel loads, so it can.
Fortran sees a C-ordered array as its transpose, which the flags below allow for.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from ..jit import fast_kernel


def _routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    symbol = f"lrat_video_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_spotrf, _dpotrf = _routine("lapack", "spotrf", 5), _routine("lapack", "dpotrf", 5)
_strsm, _dtrsm = _routine("blas", "strsm", 11), _routine("blas", "dtrsm", 11)
_ssyrk, _dsyrk = _routine("blas", "ssyrk", 10), _routine("blas", "dsyrk", 10)
_L, _N, _R, _T = (ord(flag) for flag in "LNRT")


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
    """Overwrite ``rhs`` with ``inv(system) @ rhs``, reading and destroying the upper triangle.

    Returns False, with ``rhs`` untouched, if the system is not positive definite.
    """
    flags = np.array([_R, _L, _T, _N], np.uint8)
    sizes = np.array([rhs.shape[0], rhs.shape[1], 0], np.int32)
    one = np.ones(1, rhs.dtype).ctypes
    n, m, info = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes
    right, lower, plain = flags.ctypes, flags[1:].ctypes, flags[3:].ctypes
    if rhs.itemsize == 4:
        _spotrf(lower, n, system.ctypes, n, info)
    else:
        _dpotrf(lower, n, system.ctypes, n, info)
    if sizes[2] != 0:
        return False
    for flag in range(2, 4):
        if rhs.itemsize == 4:
            _strsm(right, lower, flags[flag:].ctypes, plain, m, n, one, system.ctypes, n, rhs.ctypes, m)
        else:
            _dtrsm(right, lower, flags[flag:].ctypes, plain, m, n, one, system.ctypes, n, rhs.ctypes, m)
    return True
