"""The correction layer, which holds every luma sample within a stated error (docs/format.md, "Corrections").

It is the last layer of a chunk (a run of frames), and is there only if ``--max-error`` was given and the
other layers leave a larger error. A chunk never has it if its scene is coded at quarter size, or if it holds
the camera's own packets. The *tolerance* is the allowed error in levels of the stored luma, which may have
the limited range. Each block of 256x256 samples has its own stream.

A correction is a whole number of steps of (2 x tolerance + 1) levels, as in near-lossless JPEG-LS. A row that
has any non-zero correction is called busy, and a flag for each row says whether it is. In a busy row, each
sample's correction is predicted from ten corrections near it, in this frame and the one before, by a
normalised LMS filter that learns as it goes. The residual, which is the correction less that prediction, is
coded.

One kernel both writes and reads. Each ``code_`` function of the arithmetic coder returns the value that is in
the stream: a writer codes the value that it is passed, and a reader ignores that value and decodes one.
"""

from typing import NamedTuple

import numpy as np

from ...base.jit import int64, kernel
from .arithmetic import (
    MAX_OVERRUN_BYTES,
    POSITION,
    READING,
    ArithmeticCoder,
    code_adaptive_bit,
    code_exp_golomb,
    code_unary,
    new_contexts,
)

# A writer's buffer has this many bytes for each sample, and some spare ones. If that proves too few,
# ``write_corrections`` raises OverflowError.
_BUFFER_BYTES_PER_SAMPLE = 3
_BUFFER_SPARE_BYTES = 4096

# How many neighbouring corrections the prediction is made from.
_TAP_COUNT = 10
# The filter's weights are in fixed point, with this many fractional bits.
_FRACTION_BITS = 16
# A half in that fixed point, for rounding.
_HALF = 32768
# The largest size of a weight, which is 2.
_MAX_WEIGHT = 131072
# Added to the energy of the taps, by which each update of the weights is divided.
_ENERGY_FLOOR = 16
# Each update is also shifted right by this many bits, which makes the filter's learning rate 1/128.
_RATE_SHIFT = 7
# Added before that shift, so that it rounds to the nearest.
_RATE_ROUNDING = 64
# The largest sample. No correction is a greater number of steps, so it also bounds the prediction.
_MAX_LEVEL = 255

# The lean is the exact prediction less the rounded one, in five classes: from 0 for about -1/2 to 4 for about
# +1/2. It tells which sign of residual is likelier. Class 2 is for about zero.
_LEAN_CLASSES = 5
_NO_LEAN = 2
# 2.5 in fixed point, which moves the rounding error times five into the range of those classes.
_LEAN_OFFSET = 163840
# How many values the distance from _NO_LEAN can have.
_LEAN_SIZES = 3

# A sample's activity is a weighted sum of the sizes of the residuals around it. Its class is the count of
# these edges that it reaches. The format repeats two of them, so classes 1 and 3 never occur.
_ACTIVITY_EDGES = 1, 1, 2, 2, 3, 4, 6, 7, 10, 13, 18, 24, 32, 42, 55, 73, 97, 127, 168, 222, 294, 388, 512
_ACTIVITY_CLASSES = 24
# The class of each activity up to _MAX_ACTIVITY. Higher ones have the last class too.
_MAX_ACTIVITY = 1023
_ACTIVITY_CLASS = np.searchsorted(_ACTIVITY_EDGES, np.arange(_MAX_ACTIVITY + 1), "right")

# Residuals are coded in unary up to this size. What they have beyond it follows in Exp-Golomb.
_MAX_UNARY_SIZE = 12
_ESCAPE_CONTEXTS = 9
# The context of a row's flag is the flag of the row above, and that of the same row in the frame before.
_BUSY_ROW_CONTEXTS = 4


class _CorrectionContexts(NamedTuple):
    """The contexts of one block's stream: for whether a row is busy, and for each part of a residual."""

    busy_row: np.ndarray
    nonzero: np.ndarray
    sign: np.ndarray
    size: np.ndarray
    escape: np.ndarray

    @classmethod
    def initial(cls) -> "_CorrectionContexts":
        return cls(
            busy_row=new_contexts(_BUSY_ROW_CONTEXTS),
            nonzero=new_contexts(_ACTIVITY_CLASSES * _LEAN_SIZES),
            sign=new_contexts(_LEAN_CLASSES),
            size=new_contexts(_ACTIVITY_CLASSES, _MAX_UNARY_SIZE),
            escape=new_contexts(_ESCAPE_CONTEXTS),
        )


def write_corrections(original: np.ndarray, decoded: np.ndarray, tolerance: int) -> bytes:
    """Correct one block's decoded uint8 (T, H, W) luma in place, and return the stream that does the same."""
    coder = ArithmeticCoder.writer(_BUFFER_SPARE_BYTES + _BUFFER_BYTES_PER_SAMPLE * decoded.size)
    block = np.ascontiguousarray(decoded)
    original = np.ascontiguousarray(original)
    # The coder is a named tuple of its state and its data, which the kernel takes as two arguments.
    _code_corrections(*coder, _CorrectionContexts.initial(), original, block, tolerance, first_frame=0)
    decoded[:] = block
    return coder.finish()


def apply_corrections(data: bytes, decoded: np.ndarray, first_frame: int, tolerance: int) -> None:
    """Correct a block's uint8 (T, H, W) luma in place. Raise DamagedFileError if the stream ends early.

    ``decoded`` may be only some of the chunk's frames. ``first_frame`` is the number of the first of them,
    counted from the start of the chunk.
    """
    coder = ArithmeticCoder.reader(data)
    block = np.ascontiguousarray(decoded)
    _code_corrections(*coder, _CorrectionContexts.initial(), block, block, tolerance, first_frame)
    coder.check_overrun()
    decoded[:] = block


@kernel
def _code_corrections(
    state: np.ndarray,
    data: np.ndarray,
    contexts: _CorrectionContexts,
    original: np.ndarray,
    decoded: np.ndarray,
    tolerance: int,
    first_frame: int,
) -> None:
    """Write or read one block's corrections, and apply them to uint8 (T, H, W) ``decoded``.

    A reader ignores ``original``. It decodes the corrections of the frames before ``first_frame`` too,
    because later ones are predicted from them, but does not apply them. The function returns early if it
    runs past the end of ``data``, which the caller must check.
    """
    frames, height, width = decoded.shape
    row_contexts, nonzero_contexts, sign_contexts, size_contexts, escape_contexts = contexts
    # Two frames each of corrections, of the sizes of their residuals, and of flags for the busy rows: those
    # with any correction. A border of zeros is 2 wide above and to the left, and 1 below and to the right.
    corrections = np.zeros((2, height + 3, width + 3), np.int32)
    residual_sizes = np.zeros((2, height + 3, width + 3), np.int32)
    busy = np.zeros((2, height + 3), np.int64)
    weights = np.zeros(_TAP_COUNT, np.int64)
    taps = np.empty(_TAP_COUNT, np.int64)
    step = 2 * tolerance + 1

    for t in range(first_frame + frames):
        # The two frames of each array take turns to hold this frame and the one before.
        now = t & 1
        before = ~t & 1
        current = corrections[now]
        previous = corrections[before]
        sizes = residual_sizes[now]
        previous_sizes = residual_sizes[before]
        for y in range(2, height + 2):
            if state[POSITION] > len(data) + MAX_OVERRUN_BYTES:
                return

            # A writer quantises the row's errors. For a reader, this only clears the row.
            is_busy = 0
            for x in range(2, width + 2):
                error = (
                    0
                    if state[READING]
                    else int64(original[t, y - 2, x - 2]) - int64(decoded[t, y - 2, x - 2])
                )
                current[y, x] = (
                    np.sign(error) * ((abs(error) + tolerance) // step) if abs(error) > tolerance else 0
                )
                sizes[y, x] = 0
                is_busy = is_busy | (current[y, x] != 0)
            busy[now, y] = code_adaptive_bit(
                state, data, row_contexts, 2 * busy[now, y - 1] + busy[before, y], is_busy
            )

            row_stop = width + 2 if busy[now, y] else 0  # Nothing more is coded for a row that is not busy.
            for x in range(2, row_stop):
                # Predict the correction.
                taps[0] = current[y, x - 1]
                taps[1] = current[y - 1, x]
                taps[2] = current[y - 1, x - 1]
                taps[3] = current[y - 1, x + 1]
                taps[4] = current[y, x - 2]
                taps[5] = current[y - 2, x]
                taps[6] = previous[y, x]
                taps[7] = previous[y, x - 1]
                taps[8] = previous[y - 1, x]
                taps[9] = previous[y - 1, x - 1]
                total = 0
                energy = _ENERGY_FLOOR
                for k in range(_TAP_COUNT):
                    total += weights[k] * taps[k]
                    energy += taps[k] * taps[k]
                prediction = min(max((total + _HALF) >> _FRACTION_BITS, -_MAX_LEVEL), _MAX_LEVEL)

                # Choose the contexts.
                rounding_error = total - (prediction << _FRACTION_BITS)
                lean = (rounding_error * _LEAN_CLASSES + _LEAN_OFFSET) >> _FRACTION_BITS
                lean = min(max(lean, 0), _LEAN_CLASSES - 1)
                activity = 2 * (sizes[y, x - 1] + sizes[y - 1, x]) + sizes[y - 1, x - 1] + sizes[y - 1, x + 1]
                activity += (
                    sizes[y, x - 2]
                    + sizes[y - 2, x]
                    + previous_sizes[y, x]
                    + previous_sizes[y + 1, x]
                    + previous_sizes[y, x + 1]
                )
                context = _ACTIVITY_CLASS[min(activity, _MAX_ACTIVITY)]

                # Code the residual: whether it is non-zero, then its sign and its size. For a reader, this
                # first value of ``residual`` means nothing, and the decoded one replaces it.
                residual = int64(current[y, x] - prediction)
                if code_adaptive_bit(
                    state,
                    data,
                    nonzero_contexts,
                    _LEAN_SIZES * context + abs(lean - _NO_LEAN),
                    int64(residual != 0),
                ):
                    negative = code_adaptive_bit(state, data, sign_contexts, lean, int64(residual < 0))
                    size = 1 + code_unary(
                        state, data, size_contexts[context], int64(_MAX_UNARY_SIZE), abs(residual) - 1
                    )
                    if size == _MAX_UNARY_SIZE:
                        size += code_exp_golomb(
                            state, data, escape_contexts, max(abs(residual) - _MAX_UNARY_SIZE, 0)
                        )
                    residual = -size if negative else size
                else:
                    residual = 0
                current[y, x] = prediction + residual
                sizes[y, x] = abs(residual)

                # Update the filter, unless all its taps are zero.
                if energy > _ENERGY_FLOOR:
                    gain = (((prediction + residual) << _FRACTION_BITS) - total) // energy
                    for k in range(_TAP_COUNT):
                        update = (gain * taps[k] + _RATE_ROUNDING) >> _RATE_SHIFT
                        weights[k] = min(max(weights[k] + update, -_MAX_WEIGHT), _MAX_WEIGHT)

                if t >= first_frame:
                    corrected = decoded[t - first_frame, y - 2, x - 2] + step * (prediction + residual)
                    decoded[t - first_frame, y - 2, x - 2] = min(max(corrected, 0), _MAX_LEVEL)
