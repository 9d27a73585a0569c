"""Entropy coding of quantised vectors.

A small integer network turns what is known near a coefficient into the chance of each binary
decision about it. Its starting weights are part of the format; its output layer goes on learning.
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
from .bases import BASES, MAX_BASES, NEIGHBOUR_COUNT, BasisFamily

TRELLIS_NEXT_STATE = np.array([[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]])
"""The trellis: the state after each state, by the parity of the index sent."""
INPUT_COUNT, HIDDEN_UNITS = 38, 48
MAGNITUDE_OUTPUTS, SIGN_OUTPUT, FIRST_END_OUTPUT, OUTPUT_COUNT = 14, 14, 15, 18
"""Outputs 0-13 are the rungs of the magnitude; END to END + 2 end the vector, by the index just sent."""
BASIS_CLASSES = len(BASES) * MAX_BASES
WEIGHTS_FILE = Path(__file__).with_name("weights.npy")
WEIGHTS_SHA256 = "e422baf18ec8a17d28e61064dc56eb2facd63cded05adb5091b47a9ff08bb72a"
_DIRECT, _RUNGS, _QUIET_RUN = 4, 31, 16
_LOG = np.rint(16 * np.log2(1 + np.arange(4096))).astype(np.int32)
_CHANCE = np.clip(np.rint(65536 / (1 + np.exp(-np.arange(-768, 768) / 64))), 4, 65532).astype(np.int32)


class EntropyModel(NamedTuple):
    """What one block's stream has learnt so far.

    Attributes:
        first: (INPUTS + CLASSES, HIDDEN) weights; the last rows are a bias for each role and basis.
        second: (role, OUTPUTS, HIDDEN) weights. Hidden unit 0 is held at one.
        quiet: Adaptive bits for coefficients with nothing but zeros around them.
        trace: If not empty, gets a row of inputs and outcomes for each coefficient, for training.
        traced: The number of rows used.
    """

    hidden_weights: np.ndarray
    output_weights: np.ndarray
    zero_run_contexts: np.ndarray
    trace: np.ndarray
    trace_length: np.ndarray

    @classmethod
    def initial(cls, trace_rows: int = 0) -> "EntropyModel":
        first, second = np.split(_weights(), [INPUT_COUNT + BASIS_CLASSES])
        second = second.reshape(len(BASES), OUTPUT_COUNT, HIDDEN_UNITS).astype(np.int32) << 8
        trace = np.zeros((trace_rows, INPUT_COUNT + 4), np.int16)
        return cls(
            first.astype(np.int32),
            second,
            new_contexts(BASIS_CLASSES, 32, one=1024),
            trace,
            np.zeros(1, np.int64),
        )


@functools.cache
def _weights() -> np.ndarray:
    data = WEIGHTS_FILE.read_bytes() if WEIGHTS_FILE.is_file() else b""
    if hashlib.sha256(data).hexdigest() != WEIGHTS_SHA256:
        raise LratError(f"{WEIGHTS_FILE} is missing or damaged; install lrat-video again.")
    return np.load(io.BytesIO(data), allow_pickle=False)


def new_level_history(bases: BasisFamily) -> np.ndarray:
    """For each basis: a quick and a slow mean of past magnitudes at each place, and the last levels."""
    return np.zeros((len(bases.scan_order), 3, bases.scan_order.shape[1] + 2), np.int32)


@inner_kernel
def _log(value: int) -> int:
    """About 16 log2(1 + value)."""
    extra = 0
    while value >= 4096:
        value, extra = value >> 4, extra + 64
    return _LOG[uint64(value)] + extra


@inner_kernel
def _signed_log(value: int) -> int:
    return _log(2 * value) if value >= 0 else -_log(-2 * value)


@inner_kernel
def _decide(
    state: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    output: int,
    hidden: np.ndarray,
    bit: int,
) -> int:
    total = int32(0)
    for j in range(len(hidden)):
        total = int32(total + int32(weights[output, j] >> 8) * hidden[j])
    one = int64(_CHANCE[min(max(total >> 8, -768), 767) + 768])
    bit = code_bit(state, data, one, bit)
    error = int32(((bit << 16) - one) >> 4)
    for j in range(len(hidden)):
        change = int32(int32(error * hidden[j] + 512) >> 10)
        weights[output, j] = min(max(int32(weights[output, j] + change), int32(-(1 << 20))), int32(1 << 20))
    return bit


@kernel
def code_vector(
    coder: ArithmeticCoder,
    model: EntropyModel,
    bases: BasisFamily,
    basis: int,
    memory: np.ndarray,
    hint: int,
    number: int,
    levels: np.ndarray,
) -> int:
    """Code the levels of a vector that is not all zero. Returns their sum of squares, capped.

    ``hint`` is that sum for the vector before, which tends to be alike; ``number`` counts terms.
    """
    state, data = coder.state, coder.data
    neighbours, share, frequency = (
        bases.neighbours[basis],
        bases.neighbour_scale[basis],
        bases.frequency[basis],
    )
    quick, slow, before = memory[basis, 0], memory[basis, 1], memory[basis, 2]
    count, kind = len(neighbours), bases.role * MAX_BASES + basis
    first, second, quiet = (
        model.hidden_weights,
        model.output_weights[bases.role],
        model.zero_run_contexts[kind],
    )
    last = count - 1
    while not state[READING] and last and levels[last] == 0:
        last -= 1
    known = np.zeros(count, np.int32)
    inputs, hidden = np.zeros(INPUT_COUNT, np.int32), np.zeros(first.shape[1], np.int32)
    machine, run, spent, recent, steady, recent_before = 0, 0, 0, 0, 0, 0
    for i in range(count):
        odd, level = machine & 1, int64(levels[i])
        index = (abs(level) + odd) >> 1
        near, far = 0, 0
        for slot in range(4):
            near += abs(known[neighbours[i, slot]])
        for slot in range(4, NEIGHBOUR_COUNT):
            far += abs(known[neighbours[i, slot]])
        rung = 0
        if run >= _QUIET_RUN and near + far == 0 and quick[i] < 4:
            place = min(_log(run) >> 4, 15) * 2 + odd
            rung = 1 if code_adaptive_bit(state, data, quiet, place, int64(index > 0)) else -1
        if rung < 0:
            level, index = 0, 0
        else:
            for slot in range(NEIGHBOUR_COUNT):
                other = neighbours[i, slot]
                inputs[slot] = _log(2 * abs(int64(known[other]))) if other < i else -16
            for slot in range(4):
                inputs[12 + slot] = _signed_log(int64(known[neighbours[i, slot]]))
            left = max(hint - spent, 0)
            inputs[16] = _signed_log(int64(before[i]))
            inputs[17] = _log((2 * near + far) * share[i] >> 12)
            inputs[18], inputs[19] = _log(near), _log(far)
            inputs[20], inputs[21], inputs[22] = (
                _log(recent >> 4),
                _log(steady >> 4),
                _log(recent_before >> 4),
            )
            inputs[23], inputs[24] = _log(int64(quick[i])), _log(int64(slow[i]))
            inputs[25] = _log(int64(quick[i + 1]) + quick[i + 2])
            inputs[26], inputs[27], inputs[28] = _log(hint) >> 1, _log(spent) >> 1, _log(left) >> 1
            inputs[29] = min(64 * spent // (hint + 1), 128)
            inputs[30] = _log(16 * left // (count - i)) >> 1
            inputs[31], inputs[32] = _log(int64(frequency[i])), _log(i) >> 1
            inputs[33], inputs[34] = 64 * i // count, _log(count) >> 1
            inputs[35], inputs[36], inputs[37] = 32 * odd, _log(run), _log(number)
            for j in range(len(hidden)):
                hidden[j] = first[INPUT_COUNT + kind, j] << 5
            for k in range(INPUT_COUNT):
                value = inputs[k]
                if value:
                    for j in range(len(hidden)):
                        hidden[j] += value * first[k, j]
            for j in range(len(hidden)):
                hidden[j] = min(max(int32(hidden[j] >> 9), int32(0)), int32(1023))
            hidden[0] = 64

            # Indices up to _DIRECT have a rung each; each rung above holds twice as many as the last.
            skipped, base = rung, rung
            while rung < _RUNGS:
                above = base + (1 << max(rung - _DIRECT, 0))
                if not _decide(
                    state, data, second, min(rung, MAGNITUDE_OUTPUTS - 1), hidden, int64(index >= above)
                ):
                    break
                rung, base = rung + 1, above
            index = base + code_bypass_bits(state, data, max(rung - _DIRECT, 0), index - base)
            negative, ends = 0, 0
            if index:
                negative = _decide(state, data, second, int64(SIGN_OUTPUT), hidden, int64(level < 0))
                ends = _decide(
                    state, data, second, FIRST_END_OUTPUT + min(index, 3) - 1, hidden, int64(i == last)
                )
            level = (2 * index - odd) * (1 - 2 * negative) if index else 0
            if model.trace_length[0] < len(model.trace):
                row = model.trace[model.trace_length[0]]
                for k in range(INPUT_COUNT):
                    row[k] = inputs[k]
                row[INPUT_COUNT], row[INPUT_COUNT + 1], row[INPUT_COUNT + 2], row[INPUT_COUNT + 3] = (
                    kind,
                    skipped,
                    rung,
                    negative + 2 * ends,
                )
                model.trace_length[0] += 1
            levels[i], known[i] = level, min(max(level, -32767), 32767)
            spent += int64(known[i]) ** 2
            if ends:
                break
        size = abs(int64(known[i]))
        machine, run = TRELLIS_NEXT_STATE[machine, index & 1], 0 if index else run + 1
        recent += (256 * size - recent) >> 3
        steady += (256 * size - steady) >> 5
        recent_before += (16 * int64(quick[i]) - recent_before) >> 3
    for i in range(count):
        size = 16 * abs(known[i])
        quick[i] += (size - quick[i]) >> 1
        slow[i] += (4 * size - slow[i]) >> 3
        before[i] = known[i]
    return spent
