"""Rotate pairs of a tile's terms into each other, which leaves their sum alone, until they are cheap to code.

A term here is a flattened picture times a *temporal factor*, which has one value for each frame. Its *weight*
is the norm of that product. ``tiles.py`` gets the terms from an SVD, and calls this before it quantises them.
The SVD packs energy best, but terms of similar weight come out as arbitrary mixtures of separate events.
Unmixed, each is confined to fewer frames, frequencies or pixels.

All arrays are float32, and values are in quantiser steps.
"""

import numpy as np

from ....base.jit import fast_inner_kernel, fast_kernel
from ...format.bases import BasisFamily, synthesise
from ...format.terms import TileBases
from ..quantiser import forward_transform
from .quantise_terms import set_scaled, sparsify_temporal_factor

# The cosine and sine of each angle, in radians, that is tried on a pair. The first leaves it as it is.
_ROTATIONS = np.array([(np.cos(angle), np.sin(angle)) for angle in (0, 0.14, -0.14, 0.35, -0.35, np.pi / 4)])
# Each term is paired with this many of the next smaller ones.
_PARTNERS = 16
# The upper 16 bits of the float32 1.0.
_UPPER_BITS_OF_ONE = 0x3F80
# Those bits grow by this much when a float32 doubles.
_UPPER_BITS_PER_DOUBLING = 128


@fast_kernel
def rotate_for_sparsity(
    pictures: np.ndarray, factors: np.ndarray, free_factors: np.ndarray, bases: TileBases, passes: int
) -> None:
    """Rotate (R, samples) orthonormal pictures and their (R, T) weighted temporal factors, in place.

    ``free_factors`` is (K, T): the block's shared temporal factors, of which any amount may be added to a
    term's own at no cost. ``factors`` may come back with such amounts in them. Each of the ``passes`` tries
    each term against the ``_PARTNERS`` that follow it.
    """
    # A picture is coded at the precision of its whole term, so its basis is chosen at the term's weight.
    weights = np.empty(len(factors))
    offset_factors = np.empty_like(factors)
    for r in range(len(factors)):
        weights[r] = np.sqrt(_dot(factors[r], factors[r]))
        set_scaled(offset_factors[r], amount=1.0, source=sparsify_temporal_factor(factors[r], free_factors))
        set_scaled(pictures[r], weights[r], pictures[r])

    # Go over to coefficients, in one basis for all the pictures and one for all the factors.
    _, spatial_basis, spatial = _cheapest_basis(pictures, bases.picture)
    bits, temporal_basis, temporal = _cheapest_basis(factors, bases.temporal)
    offset_bits, offset_basis, offset_temporal = _cheapest_basis(offset_factors, bases.temporal)
    if offset_bits < bits:
        temporal_basis = offset_basis
        temporal = offset_temporal
    for r in range(len(spatial)):
        set_scaled(spatial[r], 1 / weights[r], spatial[r])

    for _ in range(passes):
        for r in range(len(temporal)):
            for s in range(r + 1, min(r + 1 + _PARTNERS, len(temporal))):
                _rotate_pair(temporal[r], temporal[s], spatial[r], spatial[s])

    for r in range(len(temporal)):
        synthesise(spatial[r], bases.picture, spatial_basis, scale=1.0, out=pictures[r])
        synthesise(temporal[r], bases.temporal, temporal_basis, scale=1.0, out=factors[r])


@fast_inner_kernel
def _cheapest_basis(vectors: np.ndarray, bases: BasisFamily) -> tuple[float, int, np.ndarray]:
    """Choose one basis for all the rows of ``vectors``. Return their bits, the basis and the coefficients."""
    best = np.empty_like(vectors)
    trial = np.empty_like(vectors)
    best_bits = np.inf
    best_basis = 0
    for basis in range(len(bases.scan_order)):
        for r in range(len(vectors)):
            forward_transform(vectors[r], bases, basis, trial[r])
        bits = _estimate_bits(trial.ravel(), trial.ravel(), a_scale=1.0, b_scale=0.0)
        if bits < best_bits:
            best_bits = bits
            best_basis = basis
            best, trial = trial, best
    return best_bits, best_basis, best


@fast_inner_kernel
def _rotate_pair(
    factor1: np.ndarray, factor2: np.ndarray, picture1: np.ndarray, picture2: np.ndarray
) -> None:
    """Apply the cheapest of a few rotations to the coefficients of two terms, in place.

    The pictures are orthonormal, and the temporal factors carry the weights.
    """
    energy1 = _dot(factor1, factor1)
    cross = _dot(factor1, factor2)
    energy2 = _dot(factor2, factor2)
    best_bits = np.inf
    best_index = 0
    for index in range(len(_ROTATIONS)):
        cos = _ROTATIONS[index, 0]
        sin = _ROTATIONS[index, 1]
        # A picture is coded at the precision of its whole term, so it is scaled by the term's weight.
        weight1 = np.sqrt(abs(cos * cos * energy1 + 2 * cos * sin * cross + sin * sin * energy2))
        weight2 = np.sqrt(abs(sin * sin * energy1 - 2 * cos * sin * cross + cos * cos * energy2))
        bits = (
            _estimate_bits(factor1, factor2, cos, sin)
            + _estimate_bits(factor1, factor2, -sin, cos)
            + _estimate_bits(picture1, picture2, weight1 * cos, weight1 * sin)
            + _estimate_bits(picture1, picture2, -weight2 * sin, weight2 * cos)
        )
        if bits < best_bits:
            best_bits = bits
            best_index = index

    if best_index:
        best_cos = np.float32(_ROTATIONS[best_index, 0])
        best_sin = np.float32(_ROTATIONS[best_index, 1])
        for a, b in ((factor1, factor2), (picture1, picture2)):
            for i in range(len(a)):
                a[i], b[i] = best_cos * a[i] + best_sin * b[i], best_cos * b[i] - best_sin * a[i]


@fast_inner_kernel
def _estimate_bits(a: np.ndarray, b: np.ndarray, a_scale: float, b_scale: float) -> float:
    """Return a stand-in for the bits of ``a_scale * a + b_scale * b``: the sum of log2(1 + value^2)."""
    total = np.int32(0)
    p = np.float32(a_scale)
    q = np.float32(b_scale)
    for i in range(len(a)):
        value = p * a[i] + q * b[i]
        # A float's bit pattern is close to its logarithm.
        total = np.int32(
            total + (np.float32(np.float32(1) + value * value).view(np.int32) >> 16) - _UPPER_BITS_OF_ONE
        )
    return total / _UPPER_BITS_PER_DOUBLING


@fast_inner_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product, summed in float32."""
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return np.float64(total)
