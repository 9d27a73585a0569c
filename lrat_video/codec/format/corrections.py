"""The correction layer, which holds every luma sample within a stated error.

A correction is a whole number of (2 x tolerance + 1) grey levels. Each is predicted from its
neighbours in this frame and the last by a filter that learns as it goes.
"""

import numpy as np

from ...base.jit import int64, kernel
from .arithmetic import (
    POSITION,
    READING,
    ArithmeticCoder,
    code_adaptive_bit,
    code_exp_golomb,
    code_unary,
    new_contexts,
)

_CONTEXTS, _UNARY, _TAPS = 24, 12, 10
_EDGES = 1, 1, 2, 2, 3, 4, 6, 7, 10, 13, 18, 24, 32, 42, 55, 73, 97, 127, 168, 222, 294, 388, 512
_CONTEXT = np.searchsorted(_EDGES, np.arange(1024), "right")


def write_corrections(original: np.ndarray, decoded: np.ndarray, tolerance: int) -> bytes:
    """Correct one block's decoded luma in place, and return the stream that does the same."""
    coder, block = ArithmeticCoder.writer(4096 + 3 * decoded.size), np.ascontiguousarray(decoded)
    _run(coder, np.ascontiguousarray(original), block, 0, tolerance)
    decoded[:] = block
    return coder.finish()


def apply_corrections(data: bytes, decoded: np.ndarray, first: int, tolerance: int) -> None:
    """Correct, in place, a block's frames from the chunk's ``first`` on."""
    coder, block = ArithmeticCoder.reader(data), np.ascontiguousarray(decoded)
    _run(coder, block, block, first, tolerance)
    coder.check_overrun()
    decoded[:] = block


def _run(
    coder: ArithmeticCoder, original: np.ndarray, decoded: np.ndarray, first: int, tolerance: int
) -> None:
    tables = (
        new_contexts(4),
        new_contexts(_CONTEXTS * 3),
        new_contexts(5),
        new_contexts(_CONTEXTS, _UNARY),
        new_contexts(9),
    )
    _code(*coder, *tables, original, decoded, first, tolerance)


@kernel
def _code(
    state: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    zeros: np.ndarray,
    signs: np.ndarray,
    sizes: np.ndarray,
    escapes: np.ndarray,
    original: np.ndarray,
    decoded: np.ndarray,
    first: int,
    tolerance: int,
) -> None:
    frames, height, width = decoded.shape
    # Two frames of corrections and of how far each prediction missed, with a border of zeros.
    values, misses = (
        np.zeros((2, height + 3, width + 3), np.int32),
        np.zeros((2, height + 3, width + 3), np.int32),
    )
    busy = np.zeros((2, height + 3), np.int64)
    weights, taps, quantum = np.zeros(_TAPS, np.int64), np.empty(_TAPS, np.int64), 2 * tolerance + 1
    for t in range(first + frames):
        now, then, miss, missed = values[t & 1], values[~t & 1], misses[t & 1], misses[~t & 1]
        for y in range(2, height + 2):
            if state[POSITION] > len(data) + 3:
                return
            any_at_all = 0
            for x in range(2, width + 2):
                error = (
                    0
                    if state[READING]
                    else int64(original[t, y - 2, x - 2]) - int64(decoded[t, y - 2, x - 2])
                )
                now[y, x] = (
                    np.sign(error) * ((abs(error) + tolerance) // quantum) if abs(error) > tolerance else 0
                )
                miss[y, x], any_at_all = 0, any_at_all | (now[y, x] != 0)
            busy[t & 1, y] = code_adaptive_bit(
                state, data, rows, 2 * busy[t & 1, y - 1] + busy[~t & 1, y], any_at_all
            )
            for x in range(2, width + 2 if busy[t & 1, y] else 0):
                taps[0], taps[1], taps[2], taps[3] = (
                    now[y, x - 1],
                    now[y - 1, x],
                    now[y - 1, x - 1],
                    now[y - 1, x + 1],
                )
                taps[4], taps[5], taps[6] = now[y, x - 2], now[y - 2, x], then[y, x]
                taps[7], taps[8], taps[9] = then[y, x - 1], then[y - 1, x], then[y - 1, x - 1]
                total, power = 0, 16
                for k in range(_TAPS):
                    total += weights[k] * taps[k]
                    power += taps[k] * taps[k]
                guess = min(max((total + 32768) >> 16, -255), 255)
                lean = min(max(((total - (guess << 16)) * 5 + 163840) >> 16, 0), 4)
                around = 2 * (miss[y, x - 1] + miss[y - 1, x]) + miss[y - 1, x - 1] + miss[y - 1, x + 1]
                around += miss[y, x - 2] + miss[y - 2, x] + missed[y, x] + missed[y + 1, x] + missed[y, x + 1]
                context, rest = _CONTEXT[min(around, 1023)], int64(now[y, x] - guess)
                if code_adaptive_bit(state, data, zeros, 3 * context + abs(lean - 2), int64(rest != 0)):
                    negative = code_adaptive_bit(state, data, signs, lean, int64(rest < 0))
                    size = 1 + code_unary(state, data, sizes[context], int64(_UNARY), abs(rest) - 1)
                    if size == _UNARY:
                        size += code_exp_golomb(state, data, escapes, max(abs(rest) - _UNARY, 0))
                    rest = -size if negative else size
                else:
                    rest = 0
                now[y, x], miss[y, x] = guess + rest, abs(rest)
                if power > 16:
                    pull = (((guess + rest) << 16) - total) // power
                    for k in range(_TAPS):
                        weights[k] = min(max(weights[k] + ((pull * taps[k] + 64) >> 7), -131072), 131072)
                if t >= first:
                    fixed = decoded[t - first, y - 2, x - 2] + quantum * (guess + rest)
                    decoded[t - first, y - 2, x - 2] = min(max(fixed, 0), 255)
