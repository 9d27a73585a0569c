"""The format's binary arithmetic coder (docs/format.md, "Arithmetic decoder").

Low-rank terms, the object layer's marks, residual blocks and corrections are coded with it. Each ``code_``
function both writes and reads, so the two directions cannot drift apart. When writing, it codes the value
that it is passed and returns it. When reading, it returns the decoded value, and ignores the one that it is
passed. (For ``code_exp_golomb``, even that ignored value must not be negative.) The first two arguments of
each function are the fields of an ``ArithmeticCoder``.

A context is the adaptive probability of one kind of bit. The specification's ``bit``, ``counted``, ``raw``,
``choice`` and ``count`` are ``code_bit``, ``code_adaptive_bit``, ``code_bypass_bits``, ``code_unary`` and
``code_exp_golomb``.
"""

from typing import NamedTuple

import numpy as np

from ...base.errors import DamagedFileError
from ...base.jit import inner_kernel, int64, kernel

# Indices into a coder's state array. First come the two ends of the 32-bit interval, both inclusive.
LOW = 0
HIGH = 1
# The four bytes of the stream that a reader compares with the interval.
CODE = 2
# The offset of the next byte to write or read.
POSITION = 3
# 1 for a reader, and 0 for a writer.
READING = 4

# Probabilities are out of 65536.
HALF_PROBABILITY = 32768
# Bytes that a reader may take past the end of its stream, as zeros. A stream that needs more is damaged.
MAX_OVERRUN_BYTES = 3

# The interval and the code have 32 bits.
_WORD_MASK = 0xFFFFFFFF
# A context packs a 22-bit probability of a 1 above a 10-bit count of its uses.
_PROBABILITY_BITS = 22
_USE_BITS = 10
_USE_MASK = 1023
# The range to which a context's probability is clamped before use, out of 65536.
_MIN_PROBABILITY = 16
_MAX_PROBABILITY = 65520
# How far a context moves toward each bit, out of 65536, by its count of uses. The count stops at 509.
_ADAPTATION_RATE = 65536 // (np.arange(510) + 3)


class ArithmeticCoder(NamedTuple):
    """The state of one stream that is being written or read, in a form that kernels can change.

    Attributes:
        state: Five integers, indexed by LOW, HIGH, CODE, POSITION and READING.
        data: The uint8 buffer that is written to, or the stream that is read.
    """

    state: np.ndarray
    data: np.ndarray

    @classmethod
    def writer(cls, capacity: int) -> "ArithmeticCoder":
        """Return a coder with a buffer of ``capacity`` bytes. ``finish`` raises if that was too few."""
        return cls(_new_state(code=0, position=0, is_reading=False), np.empty(capacity, np.uint8))

    @classmethod
    def reader(cls, data: bytes) -> "ArithmeticCoder":
        """Return a coder that reads this stream, with its first four bytes already taken as the code."""
        code = int.from_bytes(data[:4].ljust(4, b"\0"))
        return cls(_new_state(code, position=4, is_reading=True), np.frombuffer(data, np.uint8).copy())

    def finish(self) -> bytes:
        """Return the written stream, with one last byte that, followed by zeros, lies in the interval."""
        low = int(self.state[LOW])
        position = int(self.state[POSITION])
        if position > len(self.data):
            raise OverflowError("The coder's buffer was too small.")
        top_byte_rounded_up = -(-low >> 24)
        return self.data[:position].tobytes() + bytes([top_byte_rounded_up])

    def check_overrun(self) -> None:
        """Raise DamagedFileError if a reader has gone too far past the end of its stream."""
        if self.state[READING] and self.state[POSITION] > len(self.data) + MAX_OVERRUN_BYTES:
            raise DamagedFileError("a coded stream ends early")


def _new_state(code: int, position: int, is_reading: bool) -> np.ndarray:
    """Return a coder's state array, with the interval at its widest."""
    return np.array([0, _WORD_MASK, code, position, is_reading], np.int64)


def new_contexts(*shape: int, probability: int = HALF_PROBABILITY) -> np.ndarray:
    """Return an int64 array of unused contexts, whose chance of a 1 starts at ``probability`` / 65536."""
    # The shift is 6 bits to widen the probability to 22, and 10 to put it above the count of uses.
    return np.full(shape, probability << 16, np.int64)


@inner_kernel
def code_bit(state: np.ndarray, data: np.ndarray, probability: int, bit: int) -> int:
    """Code a bit whose chance of being 1 is ``probability`` / 65536."""
    low = state[LOW]
    high = state[HIGH]
    middle = low + (((high - low) * probability) >> 16)
    if state[READING]:
        bit = 1 if state[CODE] <= middle else 0
    if bit:
        high = middle
    else:
        low = middle + 1

    # Once both ends of the interval have the same top byte, that byte is settled and is shifted out.
    while (low ^ high) >> 24 == 0:
        position = state[POSITION]
        if state[READING]:
            state[CODE] = (state[CODE] << 8 & _WORD_MASK) | (data[position] if position < len(data) else 0)
        elif position < len(data):
            data[position] = high >> 24
        state[POSITION] = position + 1
        low = low << 8 & _WORD_MASK
        high = (high << 8 & _WORD_MASK) | 255
    state[LOW] = low
    state[HIGH] = high
    return bit


@inner_kernel
def code_adaptive_bit(state: np.ndarray, data: np.ndarray, contexts: np.ndarray, index: int, bit: int) -> int:
    """Code a bit with the probability in ``contexts[index]``, and move that toward the bit."""
    probability = contexts[index] >> _USE_BITS
    uses = contexts[index] & _USE_MASK
    bit = code_bit(state, data, min(max(probability >> 6, _MIN_PROBABILITY), _MAX_PROBABILITY), bit)

    # The target is 0 after a 0, and the largest 22-bit probability after a 1.
    probability += ((bit << _PROBABILITY_BITS) - bit - probability) * _ADAPTATION_RATE[uses] >> 16
    contexts[index] = probability << _USE_BITS | min(uses + 1, len(_ADAPTATION_RATE) - 1)
    return bit


@inner_kernel
def code_bypass_bits(state: np.ndarray, data: np.ndarray, count: int, value: int) -> int:
    """Code the low ``count`` bits of a number, highest first, each as likely 0 as 1."""
    result = 0
    for shift in range(count - 1, -1, -1):
        result = result << 1 | code_bit(state, data, int64(HALF_PROBABILITY), value >> shift & 1)
    return result


@kernel
def code_unary(state: np.ndarray, data: np.ndarray, contexts: np.ndarray, choices: int, value: int) -> int:
    """Code a number below ``choices`` in truncated unary, with a context for each bit."""
    result = int64(0)
    while result < choices - 1 and code_adaptive_bit(state, data, contexts, result, int64(value > result)):
        result += 1
    return result


@kernel
def code_exp_golomb(state: np.ndarray, data: np.ndarray, contexts: np.ndarray, value: int) -> int:
    """Code a number below 2^len(contexts) - 1.

    The count of the bits of value + 1 below its leading 1 is coded in unary. Those bits follow, in bypass.
    """
    length = int64(0)
    while (value + 1) >> (length + 1):
        length += 1
    length = code_unary(state, data, contexts, len(contexts), length)
    return (1 << length | code_bypass_bits(state, data, length, value + 1)) - 1
