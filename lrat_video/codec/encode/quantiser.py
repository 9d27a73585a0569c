"""Transform a vector into one of the format's bases, and quantise it for the least error plus bits.

Every vector of the low-rank layer and every residual block goes through ``quantise`` or its parts. A vector
is a temporal factor, a row, a column or a flattened picture. Values are float32, in units of the quantiser
step, and a *level* is a coefficient that has been quantised to a whole number of steps. A *rate cost* is
``RD_LAMBDA`` times a number of bits, so that it can be added to a squared error.

The quantisation is trellis-coded. An eight-state machine picks one of two quantisers for each coefficient:
even states allow the even levels, and odd states allow zero and the odd levels. What is sent is the level's
*index* in its quantiser, whose parity moves the machine on. A Viterbi search over that choice beats
rounding each coefficient alone by about 0.8 dB.

Bits are estimated from a table, and not by the real entropy coder. A coefficient's *context* selects the
table's row, and says how large the coefficients before it are.
"""

import numpy as np

from ...base.jit import fast_inner_kernel, fast_kernel, int64, uint64
from ...tensor.products import dot
from ..format.bases import NEAR_NEIGHBOUR_COUNT, NEIGHBOUR_COUNT, BasisFamily
from ..format.entropy import TRELLIS_NEXT_STATE

# The squared error, in squared steps, that one bit is worth.
RD_LAMBDA = 0.24
# In place of a basis, this asks for the cheapest one to be searched for.
ANY_BASIS = -1

# The rows of the table of rate costs.
_CONTEXT_COUNT = 128
# A context is this many times the square root of the magnitude that is expected.
_CONTEXT_SCALE = 24
# The table holds the indices below this. The costs of larger ones are extrapolated.
_TABLE_INDICES = 32
# Estimated bits to say where a vector's last non-zero level is.
_END_BITS = 3.0
# Estimated bits for the sign of a non-zero level.
_SIGN_BITS = 1.1
# A coefficient of fewer steps than this is not expected to be sent.
_MIN_SENT_MAGNITUDE = 0.9
# The last non-zero level of a vector must belong to a coefficient of more steps than this.
_MIN_LAST_MAGNITUDE = 0.7
# The states of the format's trellis.
_STATE_COUNT = 8
# For each state, the two transitions into it, each as 2 x the earlier state + the index's parity.
_TRANSITIONS_INTO = np.array(
    [np.flatnonzero(TRELLIS_NEXT_STATE.ravel() == state) for state in range(_STATE_COUNT)]
)


def _rate_cost_table() -> np.ndarray:
    """Return the expected rate cost of an index, as (context, state is odd, index) float32.

    Magnitudes are taken to follow a Lomax distribution whose scale is near the mean of their neighbours.
    """
    neighbour_mean = ((np.arange(_CONTEXT_COUNT) + 0.5) / _CONTEXT_SCALE) ** 2
    scale = (0.06 + 0.9 * neighbour_mean)[:, None, None]
    tail_exponent = 4

    # The smallest magnitude that each index stands for, in even and in odd states.
    index = np.arange(_TABLE_INDICES + 1)
    bin_edges = np.array([2.0 * index - 1, 2.0 * index - 2])
    bin_edges[:, :2] = [[0, 1.1], [0, 0.6]]

    survival = (1 + bin_edges / (tail_exponent * scale)) ** -tail_exponent
    bits = -np.log2(-np.diff(survival)) + np.where(index[:-1] > 0, _SIGN_BITS, 0.0)
    return (RD_LAMBDA * bits).astype(np.float32)


_RATE_COSTS = _rate_cost_table()


@fast_kernel
def quantise(
    values: np.ndarray, bases: BasisFamily, basis: int, levels: np.ndarray
) -> tuple[int, float, float]:
    """Transform and quantise a flattened vector in ``basis``, which is one of ``bases`` or ``ANY_BASIS``.

    Writes the int32 ``levels`` in coding order. Returns the basis, the squared error that is saved
    against sending nothing, and the rate cost.
    """
    coefficients = np.empty(len(values), np.float32)
    if basis != ANY_BASIS:
        forward_transform(values, bases, basis, coefficients)
    else:
        trial = np.empty(len(values), np.float32)
        contexts = np.empty(len(values), np.uint8)
        best_cost = np.inf
        for candidate in range(len(bases.scan_order)):
            forward_transform(values, bases, candidate, trial)
            _, cost = estimate_contexts_and_cost(trial, bases, candidate, contexts)
            if cost < best_cost:
                best_cost = cost
                basis = candidate
                coefficients, trial = trial, coefficients

    error_saved, rate_cost = quantise_coefficients(coefficients, bases, basis, levels)
    return basis, error_saved, rate_cost


@fast_kernel
def forward_transform(values: np.ndarray, bases: BasisFamily, basis: int, out: np.ndarray) -> None:
    """Write the coefficients of a flattened vector in one basis to ``out``, in coding order."""
    height = bases.vertical.shape[1]
    width = bases.horizontal.shape[1]
    order = bases.scan_order[basis]
    horizontal = bases.horizontal[basis]
    if height > 1:
        raster = np.dot(bases.vertical[basis], np.dot(values.reshape(height, width), horizontal.T)).ravel()
        for i in range(len(order)):
            out[i] = raster[np.uint32(order[i])]
        return

    # In one dimension, each basis vector is visited only where it is not zero.
    for i in range(width):
        k = order[i]
        total = np.float32(0)
        for x in range(uint64(bases.support[basis, k, 0]), uint64(bases.support[basis, k, 1])):
            total += horizontal[k, x] * values[x]
        out[i] = total


@fast_kernel
def quantise_coefficients(
    coefficients: np.ndarray, bases: BasisFamily, basis: int, levels: np.ndarray
) -> tuple[float, float]:
    """Write the int32 levels of coefficients that are in coding order.

    Returns the squared error that is saved against sending nothing, and the rate cost.
    """
    contexts = np.empty(len(coefficients), np.uint8)
    count, _ = estimate_contexts_and_cost(coefficients, bases, basis, contexts)
    for i in range(len(coefficients)):
        levels[i] = 0
    net_cost = _viterbi(coefficients[:count], contexts, levels)

    error_saved = 0.0
    for i in range(count):
        error_saved += levels[i] * (2.0 * coefficients[i] - levels[i])
    return error_saved, net_cost + error_saved + RD_LAMBDA * _END_BITS


@fast_kernel
def estimate_contexts_and_cost(
    coefficients: np.ndarray, bases: BasisFamily, basis: int, contexts: np.ndarray
) -> tuple[int, float]:
    """Fill in the uint8 ``contexts``, up to the last coefficient that is large enough to be sent.

    Returns the number of contexts that were filled in, and a quick estimate of squared error plus rate cost,
    by which bases are compared without a trellis search.
    """
    count = len(coefficients)
    while count and abs(coefficients[count - 1]) < _MIN_SENT_MAGNITUDE:
        count -= 1

    sent_magnitudes = np.zeros(len(coefficients), np.float32)
    neighbours = bases.neighbours[basis]
    neighbour_scale = bases.neighbour_scale[basis]  # 65536 over the total weight of the neighbours.
    running_mean = 2.0
    # Costs are counted from that of sending nothing. The vector ends where their sum is lowest.
    total_cost = 0.0
    best_cost = 0.0
    for i in range(count):
        neighbour_sum = np.float32(0)
        for slot in range(NEAR_NEIGHBOUR_COUNT):
            neighbour_sum += sent_magnitudes[neighbours[i, slot]]
        neighbour_sum *= np.float32(2)
        for slot in range(NEAR_NEIGHBOUR_COUNT, NEIGHBOUR_COUNT):
            neighbour_sum += sent_magnitudes[neighbours[i, slot]]
        # The magnitude expected here mixes the neighbours' mean with that of the last dozen or so.
        expected = 0.7 * neighbour_sum * neighbour_scale[i] / 65536 + 0.3 * running_mean
        context = min(int(_CONTEXT_SCALE * np.sqrt(expected)), _CONTEXT_COUNT - 1)
        contexts[i] = context

        # Either send a zero, or send the coefficient, which leaves a squared error of about 0.3.
        magnitude = abs(coefficients[i])
        cost = np.float64(_RATE_COSTS[context, 0, 0])
        if magnitude >= _MIN_SENT_MAGNITUDE:
            sent_magnitudes[i] = magnitude
            cost = min(
                cost,
                0.3
                - np.float64(magnitude) * magnitude
                + _rate_cost(context, odd=0, index=max(1, int(magnitude / 2 + 0.4))),
            )
        running_mean += (sent_magnitudes[i] - running_mean) / 12
        total_cost += cost
        best_cost = min(best_cost, total_cost)
    return count, best_cost + dot(coefficients, coefficients)


@fast_inner_kernel
def _rate_cost(context: int, odd: int, index: int) -> float:
    """Return the rate cost of any index. ``odd`` is 1 in an odd state, and 0 in an even one.

    Beyond the table, each doubling of the index adds a rate cost of 0.6, which is 2.5 bits.
    """
    if index < _TABLE_INDICES:
        return _RATE_COSTS[context, odd, index]
    return _RATE_COSTS[context, odd, _TABLE_INDICES - 1] + 0.6 * np.log2(index / _TABLE_INDICES)


@fast_inner_kernel
def _viterbi(coefficients: np.ndarray, contexts: np.ndarray, levels: np.ndarray) -> float:
    """Write the levels of the cheapest path through the trellis, which may end at any coefficient.

    Returns their squared error plus rate cost, less the squared error of sending nothing.

    Each coefficient has four branches, numbered 2 x (the state is odd) + the index's parity. So a
    transition's low two bits are its branch, and all but its lowest bit are the state that it leaves.
    """
    count = len(coefficients)
    branch_indices = np.empty((count, 4), np.int32)
    best_transitions = np.empty((count, _STATE_COUNT), np.uint8)
    path_costs = np.full(_STATE_COUNT, 1e300)
    next_costs = np.empty(_STATE_COUNT)
    branch_costs = np.empty(4)
    path_costs[0] = 0.0
    best_cost = 0.0
    last_position = -1
    last_state = 0
    last_index = 0
    for i in range(count):
        # In each quantiser, the candidates are the two non-zero indices nearest to the coefficient.
        magnitude = np.float64(abs(coefficients[i]))
        context = int64(contexts[i])
        for odd in range(2):
            lower = max(1, int((magnitude + odd) / 2))
            for index in range(lower, lower + 2):
                level = 2 * index - odd
                branch = 2 * odd + (index & 1)
                branch_costs[branch] = level * (level - 2 * magnitude) + _rate_cost(context, odd, index)
                branch_indices[i, branch] = index

        # The vector may end here, on an index that is not zero.
        if magnitude > _MIN_LAST_MAGNITUDE:
            for state in range(_STATE_COUNT):
                for branch in range(2 * (state & 1), 2 * (state & 1) + 2):
                    if path_costs[state] + branch_costs[branch] < best_cost:
                        best_cost = path_costs[state] + branch_costs[branch]
                        last_position = i
                        last_state = state
                        last_index = branch_indices[i, branch]

        # If the vector goes on, a zero may take the place of each quantiser's even index.
        for odd in range(2):
            if _RATE_COSTS[context, odd, 0] < branch_costs[2 * odd]:
                branch_costs[2 * odd] = _RATE_COSTS[context, odd, 0]
                branch_indices[i, 2 * odd] = 0

        for state in range(_STATE_COUNT):
            first = _TRANSITIONS_INTO[state, 0]
            second = _TRANSITIONS_INTO[state, 1]
            first_cost = path_costs[first >> 1] + branch_costs[first & 3]
            second_cost = path_costs[second >> 1] + branch_costs[second & 3]
            next_costs[state] = min(first_cost, second_cost)
            best_transitions[i, state] = first if first_cost <= second_cost else second
        for state in range(_STATE_COUNT):
            path_costs[state] = next_costs[state]

    # Trace the best path back from its end.
    state = last_state
    index = last_index
    for i in range(last_position, -1, -1):
        if i < last_position:
            transition = int64(best_transitions[i, state])
            state = transition >> 1
            index = branch_indices[i, transition & 3]
        level = 2 * index - (state & 1) if index else 0
        levels[i] = level if coefficients[i] >= 0 else -level
    return best_cost
