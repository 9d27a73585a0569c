"""Entropy coding of the levels of one quantised vector (docs/format.md, "Vectors").

A vector is a factor of a low-rank term (``block_syntax.py``) or a residual block (``residual_blocks.py``).
Its levels are its quantised coefficients in one basis. Its role is its kind, such as a temporal factor or a
picture; ``bases.py`` lists the roles and their bases. ``code_vector`` both writes and reads.

Levels come from trellis-coded quantisation. The trellis has eight states. An even state allows the even
levels, and an odd state the odd ones and zero. What is sent is a level's index, (|level| + odd) // 2, and
the parity of that picks the next state.

Indices are grouped into ranges, the rungs of a ladder. An index is sent as a series of binary decisions, each
of which says whether it lies above the current rung, and then as its offset within its rung. A non-zero index
is followed by its sign, and by a flag for whether all later levels are zero.

A small integer network with one hidden layer gives the probability of each decision, sign and flag, from the
levels already coded nearby and in earlier vectors. Its starting weights are part of the format, and its
output layer goes on learning. In a long run of zeros with only zeros around, the network is skipped, and one
adaptive bit says whether the run goes on. The shifts and scales in its arithmetic are fixed by the format.
"""

import functools
import hashlib
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.errors import LratError
from ...base.jit import inner_kernel, int32, int64, kernel, uint64
from .arithmetic import READING, ArithmeticCoder, code_adaptive_bit, code_bit, code_bypass_bits, new_contexts
from .bases import BASES, MAX_BASES, NEAR_NEIGHBOUR_COUNT, NEIGHBOUR_COUNT, BasisFamily

# The trellis: the state after each state, by the parity of the index sent.
TRELLIS_NEXT_STATE = np.array([[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]])

# The sizes of the network's three layers. docs/format.md has a table of the inputs.
INPUT_COUNT = 38
HIDDEN_UNITS = 48
OUTPUT_COUNT = 18
# The first outputs are for the rungs of the ladder. All higher rungs share the last of them.
MAGNITUDE_OUTPUTS = 14
# The output for a level's sign.
SIGN_OUTPUT = 14
# Three outputs from this one on are for the end of the vector, after an index of 1, of 2, and of more.
FIRST_END_OUTPUT = 15
# Each pair of a role and a basis has its own hidden biases and zero-run contexts.
BASIS_CLASSES = len(BASES) * MAX_BASES
# The starting weights, which tools/train_weights.py made. The hash guards against a damaged installation.
WEIGHTS_FILE = Path(__file__).with_name("weights.npy")
WEIGHTS_SHA256 = "e422baf18ec8a17d28e61064dc56eb2facd63cded05adb5091b47a9ff08bb72a"

# Indices up to this one have a rung each. Each rung above holds twice as many as the one below it: 5 and 6,
# then 7 to 10, and so on.
_LAST_SINGLE_RUNG = 4
_TOP_RUNG = 31
# Levels count as no larger than this in the network's inputs and in a vector's energy.
_MAX_KNOWN_LEVEL = 32767

# The network is bypassed after this many zeros, where all neighbours are zero too.
_MIN_ZERO_RUN = 16
# Earlier vectors must also have been near zero at this coefficient: their quick mean (see _QUICK_MEAN) must
# be below this many sixteenths.
_QUIET_MAGNITUDE = 4
# The bit that is sent there has a context for each of 16 classes of run length, in even and in odd states.
_MAX_RUN_CLASS = 15
_ZERO_RUN_CONTEXTS = 32
# Its starting chance of a level that is not zero, out of 65536.
_ZERO_RUN_PROBABILITY = 1024

# The input for a neighbour that does not exist.
_NO_NEIGHBOUR_INPUT = -16
# Hidden units are clamped to this.
_MAX_HIDDEN = 1023
# Unit 0 is held at this, and so gives each output a bias.
_HIDDEN_ONE = 64
# Output weights have this many more fractional bits than in the file, in which small updates add up.
_LEARNING_BITS = 8
_MAX_OUTPUT_WEIGHT = 1 << 20

# 16 log2(1 + value), for the values below the table's size.
_LOG_TABLE_SIZE = 4096
_LOG_TABLE = np.rint(16 * np.log2(1 + np.arange(_LOG_TABLE_SIZE))).astype(np.int32)
# Logits are in 64ths, from -768 to 767. The table has the probability of each, out of 65536.
_LOGIT_LIMIT = 768
_MAX_LOGIT = 767
_LOGISTIC_TABLE = np.clip(
    np.rint(65536 / (1 + np.exp(-np.arange(-_LOGIT_LIMIT, _LOGIT_LIMIT) / 64))), 4, 65532
).astype(np.int32)

# The rows of a level history, which sums up the earlier vectors of one basis. At each coefficient, they have
# a quickly adapting mean of the magnitudes, in 16ths; a slowly adapting one, in 64ths; and the level in the
# last vector.
_QUICK_MEAN = 0
_SLOW_MEAN = 1
_LAST_LEVEL = 2
# The columns of a trace after its inputs: basis class, first rung, last rung, and negative + 2 x ends.
_TRACE_OUTCOMES = 4


class EntropyModel(NamedTuple):
    """The network, and what one stream has taught it so far.

    Attributes:
        hidden_weights: int32 (INPUT_COUNT + BASIS_CLASSES, HIDDEN_UNITS), which never change. The last rows
            are the biases for each role and basis.
        output_weights: int32 (roles, OUTPUT_COUNT, HIDDEN_UNITS), which change after each use.
        zero_run_contexts: The contexts for coefficients with nothing but zeros around them.
        trace: If not empty, it gets a row of inputs and outcomes for each use of the network, for training.
        trace_length: The number of rows used, in an array of one item.
    """

    hidden_weights: np.ndarray
    output_weights: np.ndarray
    zero_run_contexts: np.ndarray
    trace: np.ndarray
    trace_length: np.ndarray

    @classmethod
    def initial(cls, trace_rows: int = 0) -> "EntropyModel":
        """Return the model with which every stream starts."""
        hidden_rows, output_rows = np.split(_weights(), [INPUT_COUNT + BASIS_CLASSES])
        output_weights = output_rows.reshape(len(BASES), OUTPUT_COUNT, HIDDEN_UNITS).astype(np.int32)
        return cls(
            hidden_weights=hidden_rows.astype(np.int32),
            output_weights=output_weights << _LEARNING_BITS,
            zero_run_contexts=new_contexts(
                BASIS_CLASSES, _ZERO_RUN_CONTEXTS, probability=_ZERO_RUN_PROBABILITY
            ),
            trace=np.zeros((trace_rows, INPUT_COUNT + _TRACE_OUTCOMES), np.int16),
            trace_length=np.zeros(1, np.int64),
        )


@functools.cache
def _weights() -> np.ndarray:
    """Return the int16 (130, 48) starting weights, after checking their file."""
    data = WEIGHTS_FILE.read_bytes() if WEIGHTS_FILE.is_file() else b""
    if hashlib.sha256(data).hexdigest() != WEIGHTS_SHA256:
        raise LratError(f"{WEIGHTS_FILE} is missing or damaged; install lrat-video again.")
    return np.load(io.BytesIO(data), allow_pickle=False)


def new_level_history(bases: BasisFamily) -> np.ndarray:
    """Return an empty history of the vectors coded in these bases, as int32 (bases, 3, coefficients + 2).

    The two spare columns let the model look ahead from the last coefficient.
    """
    return np.zeros((len(bases.scan_order), 3, bases.scan_order.shape[1] + 2), np.int32)


@inner_kernel
def _log(value: int) -> int:
    """Return about 16 log2(1 + value)."""
    extra = 0
    while value >= _LOG_TABLE_SIZE:
        value = value >> 4
        extra = extra + 64
    return _LOG_TABLE[uint64(value)] + extra


@inner_kernel
def _signed_log(value: int) -> int:
    return _log(2 * value) if value >= 0 else -_log(-2 * value)


@inner_kernel
def _code_decision(
    state: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    output: int,
    hidden: np.ndarray,
    bit: int,
) -> int:
    """Code a bit with the probability that one output gives, then take a gradient step on its weights."""
    logit = int32(0)
    for j in range(len(hidden)):
        logit = int32(logit + int32(weights[output, j] >> _LEARNING_BITS) * hidden[j])
    probability = int64(_LOGISTIC_TABLE[min(max(logit >> 8, -_LOGIT_LIMIT), _MAX_LOGIT) + _LOGIT_LIMIT])
    bit = code_bit(state, data, probability, bit)

    # The error is in 4096ths. Adding 512 makes the shift by 10 round to the nearest.
    error = int32(((bit << 16) - probability) >> 4)
    for j in range(len(hidden)):
        change = int32(int32(error * hidden[j] + 512) >> 10)
        weights[output, j] = min(
            max(int32(weights[output, j] + change), int32(-_MAX_OUTPUT_WEIGHT)), int32(_MAX_OUTPUT_WEIGHT)
        )
    return bit


@kernel
def code_vector(
    coder: ArithmeticCoder,
    model: EntropyModel,
    bases: BasisFamily,
    basis: int,
    history: np.ndarray,
    hint: int,
    term_number: int,
    levels: np.ndarray,
) -> int:
    """Code a vector's levels up to the last that is not zero, and return their energy: the sum of squares.

    In that sum, no level counts as more than _MAX_KNOWN_LEVEL. If all levels are zero, all are coded.

    Args:
        history: From ``new_level_history``. This vector is added to it.
        hint: The energy of the vector before, which tends to be alike, or 0.
        term_number: The term's number in its tile, from 1, or 0 outside tiles.
        levels: int32, in scan order. A reader passes zeros, and they are filled in. A writer's must be levels
            that the trellis allows, or they are changed in place.
    """
    state = coder.state
    data = coder.data
    neighbours = bases.neighbours[basis]
    neighbour_scale = bases.neighbour_scale[basis]
    frequency = bases.frequency[basis]
    quick_mean = history[basis, _QUICK_MEAN]
    slow_mean = history[basis, _SLOW_MEAN]
    last_levels = history[basis, _LAST_LEVEL]
    count = len(neighbours)
    basis_class = bases.role * MAX_BASES + basis
    hidden_weights = model.hidden_weights
    output_weights = model.output_weights[bases.role]
    zero_run_contexts = model.zero_run_contexts[basis_class]

    last_non_zero = count - 1
    while not state[READING] and last_non_zero and levels[last_non_zero] == 0:
        last_non_zero -= 1

    # The levels coded so far. A missing neighbour points at the current coefficient, which is still 0 here.
    known = np.zeros(count, np.int32)
    inputs = np.zeros(INPUT_COUNT, np.int32)
    hidden = np.zeros(hidden_weights.shape[1], np.int32)
    trellis_state = 0
    zero_run = 0
    energy = 0
    # Running means along the scan, in 256ths, named as in docs/format.md. ``recent`` is a short one of the
    # magnitudes, ``steady`` a long one, and ``echo`` a short one of ``quick_mean``.
    recent = 0
    steady = 0
    echo = 0
    for i in range(count):
        odd = trellis_state & 1
        level = int64(levels[i])
        index = (abs(level) + odd) >> 1
        near = 0
        far = 0
        for slot in range(NEAR_NEIGHBOUR_COUNT):
            near += abs(known[neighbours[i, slot]])
        for slot in range(NEAR_NEIGHBOUR_COUNT, NEIGHBOUR_COUNT):
            far += abs(known[neighbours[i, slot]])

        # In a long run of zeros, one bit says whether this index is zero too. If so, ``rung`` becomes -1, and
        # nothing more is coded. If not, the ladder starts at rung 1.
        rung = 0
        if zero_run >= _MIN_ZERO_RUN and near + far == 0 and quick_mean[i] < _QUIET_MAGNITUDE:
            context = min(_log(zero_run) >> 4, _MAX_RUN_CLASS) * 2 + odd
            rung = 1 if code_adaptive_bit(state, data, zero_run_contexts, context, int64(index > 0)) else -1
        if rung < 0:
            level = 0
            index = 0
        else:
            # Inputs 0 to 25 describe the levels around this one, in this vector and in earlier ones.
            for slot in range(NEIGHBOUR_COUNT):
                neighbour = neighbours[i, slot]
                inputs[slot] = (
                    _log(2 * abs(int64(known[neighbour]))) if neighbour < i else _NO_NEIGHBOUR_INPUT
                )
            for slot in range(NEAR_NEIGHBOUR_COUNT):
                inputs[12 + slot] = _signed_log(int64(known[neighbours[i, slot]]))
            energy_left = max(hint - energy, 0)
            inputs[16] = _signed_log(int64(last_levels[i]))
            inputs[17] = _log((2 * near + far) * neighbour_scale[i] >> 12)
            inputs[18] = _log(near)
            inputs[19] = _log(far)
            inputs[20] = _log(recent >> 4)
            inputs[21] = _log(steady >> 4)
            inputs[22] = _log(echo >> 4)
            inputs[23] = _log(int64(quick_mean[i]))
            inputs[24] = _log(int64(slow_mean[i]))
            inputs[25] = _log(int64(quick_mean[i + 1]) + quick_mean[i + 2])
            # The energy so far, against that which the hint leads one to expect.
            inputs[26] = _log(hint) >> 1
            inputs[27] = _log(energy) >> 1
            inputs[28] = _log(energy_left) >> 1
            inputs[29] = min(64 * energy // (hint + 1), 128)
            inputs[30] = _log(16 * energy_left // (count - i)) >> 1
            # Where the coefficient stands.
            inputs[31] = _log(int64(frequency[i]))
            inputs[32] = _log(i) >> 1
            inputs[33] = 64 * i // count
            inputs[34] = _log(count) >> 1
            inputs[35] = 32 * odd
            inputs[36] = _log(zero_run)
            inputs[37] = _log(term_number)

            # The hidden layer: bias, weighted inputs, and a clamped ReLU.
            for j in range(len(hidden)):
                hidden[j] = hidden_weights[INPUT_COUNT + basis_class, j] << 5
            for k in range(INPUT_COUNT):
                value = inputs[k]
                if value:
                    for j in range(len(hidden)):
                        hidden[j] += value * hidden_weights[k, j]
            for j in range(len(hidden)):
                hidden[j] = min(max(int32(hidden[j] >> 9), int32(0)), int32(_MAX_HIDDEN))
            hidden[0] = _HIDDEN_ONE

            # Climb to the index's rung. Its offset from that rung's first index follows in bypass bits.
            first_rung = rung
            rung_start = rung
            while rung < _TOP_RUNG:
                next_start = rung_start + (1 << max(rung - _LAST_SINGLE_RUNG, 0))
                if not _code_decision(
                    state,
                    data,
                    output_weights,
                    min(rung, MAGNITUDE_OUTPUTS - 1),
                    hidden,
                    int64(index >= next_start),
                ):
                    break
                rung = rung + 1
                rung_start = next_start
            index = rung_start + code_bypass_bits(
                state, data, max(rung - _LAST_SINGLE_RUNG, 0), index - rung_start
            )

            negative = 0
            ends = 0
            if index:
                negative = _code_decision(
                    state, data, output_weights, int64(SIGN_OUTPUT), hidden, int64(level < 0)
                )
                ends = _code_decision(
                    state,
                    data,
                    output_weights,
                    FIRST_END_OUTPUT + min(index, 3) - 1,
                    hidden,
                    int64(i == last_non_zero),
                )
            level = (2 * index - odd) * (1 - 2 * negative) if index else 0

            if model.trace_length[0] < len(model.trace):
                row = model.trace[model.trace_length[0]]
                for k in range(INPUT_COUNT):
                    row[k] = inputs[k]
                row[INPUT_COUNT] = basis_class
                row[INPUT_COUNT + 1] = first_rung
                row[INPUT_COUNT + 2] = rung
                row[INPUT_COUNT + 3] = negative + 2 * ends
                model.trace_length[0] += 1

            levels[i] = level
            known[i] = min(max(level, -_MAX_KNOWN_LEVEL), _MAX_KNOWN_LEVEL)
            energy += int64(known[i]) ** 2
            if ends:
                break

        magnitude = abs(int64(known[i]))
        trellis_state = TRELLIS_NEXT_STATE[trellis_state, index & 1]
        zero_run = 0 if index else zero_run + 1
        recent += (256 * magnitude - recent) >> 3
        steady += (256 * magnitude - steady) >> 5
        echo += (16 * int64(quick_mean[i]) - echo) >> 3

    # Add this vector to the history.
    for i in range(count):
        magnitude = 16 * abs(known[i])
        quick_mean[i] += (magnitude - quick_mean[i]) >> 1
        slow_mean[i] += (4 * magnitude - slow_mean[i]) >> 3
        last_levels[i] = known[i]
    return energy
