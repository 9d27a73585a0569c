"""A binary arithmetic coder. One function both writes and reads, so the two cannot drift apart."""

from typing import NamedTuple

import numpy as np

from ...base.errors import DamagedFileError
from ...base.jit import inner_kernel, int64, kernel

LOW, HIGH, CODE, POSITION, READING = range(5)
HALF_PROBABILITY = 32768
_MASK = 0xFFFFFFFF


class ArithmeticCoder(NamedTuple):
    """When writing, the ``bit`` given to each call is coded; when reading, it is ignored."""

    state: np.ndarray
    data: np.ndarray

    @classmethod
    def writer(cls, capacity: int) -> "ArithmeticCoder":
        return cls(np.array([0, _MASK, 0, 0, 0]), np.empty(capacity, np.uint8))

    @classmethod
    def reader(cls, data: bytes) -> "ArithmeticCoder":
        code = int.from_bytes(data[:4].ljust(4, b"\0"))
        return cls(np.array([0, _MASK, code, 4, 1]), np.frombuffer(data, np.uint8).copy())

    def finish(self) -> bytes:
        """The bytes written. One more suffices to end on, as a reader takes zeros past the end."""
        low, position = int(self.state[LOW]), int(self.state[POSITION])
        if position > len(self.data):
            raise OverflowError("The coder's buffer was too small.")
        return self.data[:position].tobytes() + bytes([-(-low >> 24)])

    def check_overrun(self) -> None:
        if self.state[READING] and self.state[POSITION] > len(self.data) + 3:
            raise DamagedFileError("a coded stream ends early")


@inner_kernel
def code_bit(state: np.ndarray, data: np.ndarray, one: int, bit: int) -> int:
    """Code a bit whose chance of being 1 is ``one`` / 65536."""
    low, high = state[LOW], state[HIGH]
    middle = low + (((high - low) * one) >> 16)
    if state[READING]:
        bit = 1 if state[CODE] <= middle else 0
    if bit:
        high = middle
    else:
        low = middle + 1
    while (low ^ high) >> 24 == 0:
        position = state[POSITION]
        if state[READING]:
            state[CODE] = (state[CODE] << 8 & _MASK) | (data[position] if position < len(data) else 0)
        elif position < len(data):
            data[position] = high >> 24
        state[POSITION] = position + 1
        low, high = low << 8 & _MASK, (high << 8 & _MASK) | 255
    state[LOW], state[HIGH] = low, high
    return bit


def new_contexts(*shape: int, one: int = HALF_PROBABILITY) -> np.ndarray:
    """Adaptive bits. Each holds its chance of a 1 (22 bits) over the times it was used (10 bits)."""
    return np.full(shape, one << 16, np.int64)


@inner_kernel
def code_adaptive_bit(state: np.ndarray, data: np.ndarray, table: np.ndarray, slot: int, bit: int) -> int:
    """Code a bit with the adaptive chance in ``table[slot]``."""
    chance, uses = table[slot] >> 10, table[slot] & 1023
    bit = code_bit(state, data, min(max(chance >> 6, 16), 65520), bit)
    chance += ((bit << 22) - bit - chance) * _RATE[uses] >> 16
    table[slot] = chance << 10 | min(uses + 1, len(_RATE) - 1)
    return bit


_RATE = 65536 // (np.arange(510) + 3)


@inner_kernel
def code_bypass_bits(state: np.ndarray, data: np.ndarray, count: int, value: int) -> int:
    """Code the low ``count`` bits of a number, highest first, each as likely 0 as 1."""
    result = 0
    for shift in range(count - 1, -1, -1):
        result = result << 1 | code_bit(state, data, int64(HALF_PROBABILITY), value >> shift & 1)
    return result


@kernel
def code_unary(state: np.ndarray, data: np.ndarray, table: np.ndarray, choices: int, value: int) -> int:
    """Code a number below ``choices`` in unary, with an adaptive bit for each place."""
    result = int64(0)
    while result < choices - 1 and code_adaptive_bit(state, data, table, result, int64(value > result)):
        result += 1
    return result


@kernel
def code_exp_golomb(state: np.ndarray, data: np.ndarray, table: np.ndarray, value: int) -> int:
    """Code a number below 2^len(table) - 1: the length of value + 1 as a choice, then its other bits."""
    length = int64(0)
    while (value + 1) >> (length + 1):
        length += 1
    length = code_unary(state, data, table, len(table), length)
    return (1 << length | code_bypass_bits(state, data, length, value + 1)) - 1
