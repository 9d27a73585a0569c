"""Turn plane terms into each other, which leaves their sum alone, until they are cheap to code.

The SVD packs energy best, but terms of like weight come out as arbitrary mixtures. Unmixed, each
is confined to fewer frames, frequencies or pixels.
"""

import numpy as np

from ....base.jit import fast_inner_kernel, fast_kernel
from ...format.bases import BasisFamily, synthesise
from ...format.terms import TileBases
from ..quantiser import forward_transform
from .quantise_terms import set_scaled, sparsify_temporal_factor

_TURNS = np.array([(np.cos(angle), np.sin(angle)) for angle in (0, 0.14, -0.14, 0.35, -0.35, np.pi / 4)])
_REACH = 16
"""Each term is tried against this many of the next smaller ones."""


@fast_inner_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return np.float64(total)


@fast_inner_kernel
def _bits(a: np.ndarray, b: np.ndarray, first: float, second: float) -> float:
    """A stand-in for the bits of ``first * a + second * b``: the sum of log2(1 + value^2)."""
    total, p, q = np.int32(0), np.float32(first), np.float32(second)
    for i in range(len(a)):
        value = p * a[i] + q * b[i]
        # A float's bit pattern is close to its logarithm.
        total = np.int32(total + (np.float32(np.float32(1) + value * value).view(np.int32) >> 16) - 0x3F80)
    return total / 128


@fast_inner_kernel
def _cheapest_basis(vectors: np.ndarray, bases: BasisFamily) -> tuple[float, int, np.ndarray]:
    """One basis for all the vectors: its bits, its number, and their coefficients in it."""
    best, trial, least, chosen = np.empty_like(vectors), np.empty_like(vectors), np.inf, 0
    for basis in range(len(bases.scan_order)):
        for r in range(len(vectors)):
            forward_transform(vectors[r], bases, basis, trial[r])
        bits = _bits(trial.ravel(), trial.ravel(), 1.0, 0.0)
        if bits < least:
            least, chosen, best, trial = bits, basis, trial, best
    return least, chosen, best


@fast_inner_kernel
def _improve_pair(t1: np.ndarray, t2: np.ndarray, s1: np.ndarray, s2: np.ndarray) -> None:
    """Give two weighted courses and their orthonormal pictures the best of a few rotations."""
    first, cross, second = _dot(t1, t1), _dot(t1, t2), _dot(t2, t2)
    least, best = np.inf, 0
    for index in range(len(_TURNS)):
        c, n = _TURNS[index, 0], _TURNS[index, 1]
        # A picture is coded at the precision of its whole term, so it is scaled by the term's weight.
        u = np.sqrt(abs(c * c * first + 2 * c * n * cross + n * n * second))
        v = np.sqrt(abs(n * n * first - 2 * c * n * cross + c * c * second))
        bits = (
            _bits(t1, t2, c, n)
            + _bits(t1, t2, -n, c)
            + _bits(s1, s2, u * c, u * n)
            + _bits(s1, s2, -v * n, v * c)
        )
        if bits < least:
            least, best = bits, index
    if best:
        cos, sin = np.float32(_TURNS[best, 0]), np.float32(_TURNS[best, 1])
        for a, b in ((t1, t2), (s1, s2)):
            for i in range(len(a)):
                a[i], b[i] = cos * a[i] + sin * b[i], cos * b[i] - sin * a[i]


@fast_kernel
def rotate_for_sparsity(
    pictures: np.ndarray, courses: np.ndarray, free: np.ndarray, bases: TileBases, passes: int
) -> None:
    """Rotate pairs of orthonormal pictures and their weighted courses, in place. Values are in steps."""
    weights, moved = np.empty(len(courses)), np.empty_like(courses)
    for r in range(len(courses)):
        weights[r] = np.sqrt(_dot(courses[r], courses[r]))
        set_scaled(moved[r], 1.0, sparsify_temporal_factor(courses[r], free))
        set_scaled(pictures[r], weights[r], pictures[r])
    _, space_basis, space = _cheapest_basis(pictures, bases.picture)
    bits, time_basis, time = _cheapest_basis(courses, bases.temporal)
    moved_bits, moved_basis, moved = _cheapest_basis(moved, bases.temporal)
    if moved_bits < bits:
        time_basis, time = moved_basis, moved
    for r in range(len(space)):
        set_scaled(space[r], 1 / weights[r], space[r])
    for _ in range(passes):
        for r in range(len(time)):
            for s in range(r + 1, min(r + 1 + _REACH, len(time))):
                _improve_pair(time[r], time[s], space[r], space[s])
    for r in range(len(time)):
        synthesise(space[r], bases.picture, space_basis, 1.0, pictures[r])
        synthesise(time[r], bases.temporal, time_basis, 1.0, courses[r])
