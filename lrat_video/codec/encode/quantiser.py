"""The coefficients of a vector in one of the format's bases.

Trellis-coded quantisation that minimises squared error + mu x bits. Values are in steps.

An eight-state machine picks one of two quantisers for each coefficient: even states allow the even
levels, odd states allow zero and the odd levels. The parity of the index sent moves the machine on.
A Viterbi search over that choice beats rounding each coefficient alone by about 0.8 dB.
"""

import numpy as np

from ...base.jit import fast_inner_kernel, fast_kernel, int64, uint64
from ...tensor.products import dot
from ..format.bases import NEIGHBOUR_COUNT, BasisFamily
from ..format.entropy import TRELLIS_NEXT_STATE


@fast_kernel
def forward_transform(values: np.ndarray, bases: BasisFamily, basis: int, out: np.ndarray) -> None:
    """Write the coefficients of a flat picture, in coding order."""
    height, width = bases.vertical.shape[1], bases.horizontal.shape[1]
    order, across = bases.scan_order[basis], bases.horizontal[basis]
    if height > 1:
        raster = np.dot(bases.vertical[basis], np.dot(values.reshape(height, width), across.T)).ravel()
        for i in range(len(order)):
            out[i] = raster[np.uint32(order[i])]
        return
    for i in range(width):
        k, total = order[i], np.float32(0)
        for x in range(uint64(bases.support[basis, k, 0]), uint64(bases.support[basis, k, 1])):
            total += across[k, x] * values[x]
        out[i] = total


_CONTEXTS, _INDICES = 128, 32
_END_BITS, _SIGN_BITS = 3.0, 1.1
_LEAST = 0.9
"""A coefficient smaller than this is not expected to be sent."""
RD_LAMBDA = 0.24
"""The squared error, in steps, that one bit is worth."""


def _prices() -> np.ndarray:
    """MU times the expected bits, by context, odd state and index.

    Magnitudes are taken to follow a Lomax law whose scale is near the mean of their neighbours.
    """
    mean = ((np.arange(_CONTEXTS) + 0.5) / 24) ** 2
    scale, tail = (0.06 + 0.9 * mean)[:, None, None], 4
    index = np.arange(_INDICES + 1)
    edges = np.array([2.0 * index - 1, 2.0 * index - 2])
    edges[:, :2] = [[0, 1.1], [0, 0.6]]
    above = (1 + edges / (tail * scale)) ** -tail
    return (RD_LAMBDA * (-np.log2(-np.diff(above)) + (index[:-1] > 0) * _SIGN_BITS)).astype(np.float32)


_PRICES = _prices()


@fast_kernel
def estimate_contexts_and_cost(
    values: np.ndarray, bases: BasisFamily, basis: int, contexts: np.ndarray
) -> tuple[int, float]:
    """Fill in contexts up to the last large coefficient. Returns their count and a quick cost."""
    count = len(values)
    while count and abs(values[count - 1]) < _LEAST:
        count -= 1
    sizes = np.zeros(len(values), np.float32)
    neighbours, share = bases.neighbours[basis], bases.neighbour_scale[basis]
    recent, total, best = 2.0, 0.0, 0.0
    for i in range(count):
        around = np.float32(0)
        for slot in range(4):
            around += sizes[neighbours[i, slot]]
        around *= np.float32(2)
        for slot in range(4, NEIGHBOUR_COUNT):
            around += sizes[neighbours[i, slot]]
        mean = 0.7 * around * share[i] / 65536 + 0.3 * recent
        context = min(int(24 * np.sqrt(mean)), _CONTEXTS - 1)
        contexts[i], size = context, abs(values[i])
        cost = np.float64(_PRICES[context, 0, 0])
        if size >= _LEAST:
            sizes[i] = size
            cost = min(cost, 0.3 - np.float64(size) * size + _price(context, 0, max(1, int(size / 2 + 0.4))))
        recent += (sizes[i] - recent) / 12
        total += cost
        best = min(best, total)
    return count, best + dot(values, values)


@fast_inner_kernel
def _price(context: int, odd: int, index: int) -> float:
    if index < _INDICES:
        return _PRICES[context, odd, index]
    return _PRICES[context, odd, _INDICES - 1] + 0.6 * np.log2(index / _INDICES)


@fast_inner_kernel
def _viterbi(values: np.ndarray, contexts: np.ndarray, levels: np.ndarray) -> float:
    """Write the cheapest levels, ending anywhere. Returns their cost, less that of all zeros."""
    count = len(values)
    indices, came = np.empty((count, 4), np.int32), np.empty((count, 8), np.uint8)
    paths, moved, branch = np.full(8, 1e300), np.empty(8), np.empty(4)
    paths[0], best, last, last_state, last_index = 0.0, 0.0, -1, 0, 0
    for i in range(count):
        size, context = np.float64(abs(values[i])), int64(contexts[i])
        for odd in range(2):
            lower = max(1, int((size + odd) / 2))
            for index in range(lower, lower + 2):
                level, slot = 2 * index - odd, 2 * odd + (index & 1)
                branch[slot] = level * (level - 2 * size) + _price(context, odd, index)
                indices[i, slot] = index
        if size > 0.7:  # The vector may end here, on an index that is not zero.
            for state in range(8):
                for slot in range(2 * (state & 1), 2 * (state & 1) + 2):
                    if paths[state] + branch[slot] < best:
                        best, last, last_state, last_index = (
                            paths[state] + branch[slot],
                            i,
                            state,
                            indices[i, slot],
                        )
        for odd in range(2):
            if _PRICES[context, odd, 0] < branch[2 * odd]:
                branch[2 * odd], indices[i, 2 * odd] = _PRICES[context, odd, 0], 0
        for state in range(8):
            first, second = _WAYS_IN[state, 0], _WAYS_IN[state, 1]
            a, b = paths[first >> 1] + branch[first & 3], paths[second >> 1] + branch[second & 3]
            moved[state], came[i, state] = min(a, b), first if a <= b else second
        for state in range(8):
            paths[state] = moved[state]
    state, index = last_state, last_index
    for i in range(last, -1, -1):
        if i < last:
            way = int64(came[i, state])
            state, index = way >> 1, indices[i, way & 3]
        level = 2 * index - (state & 1) if index else 0
        levels[i] = level if values[i] >= 0 else -level
    return best


_WAYS_IN = np.array([np.flatnonzero(TRELLIS_NEXT_STATE.ravel() == state) for state in range(8)])
"""The two ways into each state, as 2 x earlier state + parity."""


@fast_kernel
def quantise_coefficients(
    values: np.ndarray, bases: BasisFamily, basis: int, levels: np.ndarray
) -> tuple[float, float]:
    """Write levels for coefficients in coding order. Returns the squared error saved and mu x bits."""
    contexts = np.empty(len(values), np.uint8)
    count = estimate_contexts_and_cost(values, bases, basis, contexts)[0]
    for i in range(len(values)):
        levels[i] = 0
    cost = _viterbi(values[:count], contexts, levels)
    saved = 0.0
    for i in range(count):
        saved += levels[i] * (2.0 * values[i] - levels[i])
    return saved, cost + saved + RD_LAMBDA * _END_BITS


@fast_kernel
def quantise(
    values: np.ndarray, bases: BasisFamily, basis: int, levels: np.ndarray
) -> tuple[int, float, float]:
    """Quantise a flat picture in ``basis``, or in the cheapest if that is negative.

    Returns the basis, the squared error saved and mu x bits.
    """
    chosen = np.empty(len(values), np.float32)
    if basis >= 0:
        forward_transform(values, bases, basis, chosen)
    else:
        trial, contexts, least = np.empty(len(values), np.float32), np.empty(len(values), np.uint8), np.inf
        for candidate in range(len(bases.scan_order)):
            forward_transform(values, bases, candidate, trial)
            cost = estimate_contexts_and_cost(trial, bases, candidate, contexts)[1]
            if cost < least:
                least, basis, chosen, trial = cost, candidate, trial, chosen
    saved, price = quantise_coefficients(chosen, bases, basis, levels)
    return basis, saved, price
