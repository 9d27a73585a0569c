"""The pictures that x264 is given for a patch.

Code one patch of the object layer with x264.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np

from ....base.buffers import trim_heap
from ....base.clip import Region
from ....base.jit import fast_inner_kernel, fast_kernel, float32, inner_kernel, int32, uint64
from ....base.workers import Workers
from ...format.grids import cell_grid_shape, cell_side
from ...format.h264 import START_CODE, plane_samples
from ...format.limits import CELL
from ...format.patches import Patch, primer_picture
from ..passthrough.candidates import StandalonePassthrough
from ..passthrough.selection import EarlyExitCheck

CellPainter = Callable[[int, Sequence[np.ndarray]], int]
"""Writes a frame's marked cells into a patch's planes, and returns the largest change."""

_REACH, _ROW = 3, 24
_WINDOW = 2 * _REACH + 1
_FADE = 0.25
"""Differences from the scene fade out between the threshold and this share of it."""
_UNCHANGED = 0.3
"""A frame gets no picture if no sample would change by this share of x264's step."""


def patch_pictures(
    paint: CellPainter, start: Sequence[np.ndarray], marks: np.ndarray, qp: float
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """``start``, then each frame's marked cells over what was there before, which costs almost nothing.

    The arrays yielded are reused.
    """
    canvas, frames = [part.copy() for part in start], np.flatnonzero(marks.any(axis=(1, 2))).tolist()
    change, least = 0, _UNCHANGED * 2 ** ((qp - 4) / 6)
    yield frames[0], canvas
    for t in frames:
        change += paint(t, canvas)
        if change > least or t == frames[0]:
            change = 0
            yield t, canvas


def make_cell_painter(
    planes: Sequence[np.ndarray],
    scene: Sequence[np.ndarray],
    box: Region,
    marks: np.ndarray,
    threshold: float,
) -> CellPainter:
    """From whole frames and their decoded scene. It reads only inside the box."""

    def paint(t: int, canvas: Sequence[np.ndarray]) -> int:
        return max(
            _paint(plane[t], behind[t], cell_side(n) * box.x, cell_side(n) * box.y, marks[t], threshold, own)
            for n, (plane, behind, own) in enumerate(zip(planes, scene, canvas, strict=True))
        )

    return paint


@fast_kernel
def _paint(
    frame: np.ndarray,
    scene: np.ndarray,
    left: int,
    top: int,
    marks: np.ndarray,
    threshold: float,
    canvas: np.ndarray,
) -> int:
    side, change, room = len(canvas) // len(marks), 0, allocate_denoise_scratch()
    bounds = top, left, min(top + len(canvas), len(frame)), min(left + canvas.shape[1], frame.shape[1])
    cell = np.empty((side, side), np.uint8)
    for row in range(marks.shape[0]):
        for column in range(marks.shape[1]):
            if marks[row, column]:
                denoise_cell(
                    frame, scene, (top + side * row, left + side * column), bounds, threshold, room, cell
                )
                for y in range(side):
                    for x in range(side):
                        at = uint64(side * row + y), uint64(side * column + x)
                        change = max(change, abs(int32(cell[y, x]) - int32(canvas[at])))
                        canvas[at] = cell[y, x]
    return change


@inner_kernel
def allocate_denoise_scratch() -> np.ndarray:
    """Working memory for ``denoise_cell``."""
    return np.zeros((4, (CELL + _WINDOW) * _ROW), np.float32)


@fast_inner_kernel
def denoise_cell(
    frame: np.ndarray,
    scene: np.ndarray,
    corner: tuple[int, int],
    bounds: tuple[int, int, int, int],
    threshold: float,
    room: np.ndarray,
    cell: np.ndarray,
) -> None:
    """Around an object, where a frame is within ``threshold`` of its scene, it is drawn toward that.

    x264 then has it already, and spends nothing on the noise. Nothing is read beyond the top, left, bottom
    and right ``bounds``. The cell and its surroundings are laid out flat, so that the loops are long.
    """
    side, top, left = len(cell), corner[0] - _REACH, corner[1] - _REACH
    for y in range(side + 2 * _REACH):
        row, at = uint64(min(max(top + y, bounds[0]), bounds[2] - 1)), uint64(_ROW * y)
        if left >= bounds[1] and left + _ROW <= bounds[3]:
            for x in range(_ROW):
                sample = float32(frame[row, uint64(left + x)])
                room[0, at + uint64(x)] = sample
                room[1, at + uint64(x)] = sample - float32(scene[row, uint64(left + x)])
        else:
            for x in range(side + 2 * _REACH):
                column = uint64(min(max(left + x, bounds[1]), bounds[3] - 1))
                room[0, at + uint64(x)] = frame[row, column]
                room[1, at + uint64(x)] = float32(frame[row, column]) - float32(scene[row, column])
    samples, differences, down, values = room[0], room[1], room[2], room[3]
    for i in range(uint64(side * _ROW)):
        total = float32(0)
        for k in range(_WINDOW):
            total += differences[i + uint64(k * _ROW)] * differences[i + uint64(k * _ROW)]
        down[i] = total
    slope, middle = float32(1 / max((1 - _FADE) * threshold, 1e-6)), uint64(_REACH * _ROW + _REACH)
    for i in range(uint64(side * _ROW)):
        total = float32(0)
        for k in range(_WINDOW):
            total += down[i + uint64(k)]
        fade = (float32(threshold) - np.sqrt(total) / float32(_WINDOW)) * slope
        fade = float32(0) if fade < 0 else float32(1) if fade > 1 else fade
        values[i] = samples[i + middle] - fade * differences[i + middle] + float32(0.5)
    for y in range(side):
        for half in range(0, side, 8):
            for x in range(8):
                cell[y, uint64(half + x)] = int32(values[uint64(_ROW * y + half + x)])


_IDR, _SEI, _HEADER_BYTES = 5, 6, 10
_COMMON = "keyint=infinite:scenecut=0:cpu-independent=1:qcomp=0.88"
"""At its usual qcomp, x264 starves what is brief to favour what stays."""
_LARGE, _HUGE = 4000, 10_000
"""In a box of more cells, x264 keeps fewer pictures, which bounds memory."""
_PRIMER_FINER = 17
"""The decoder has the first picture exactly, so x264 makes its own copy finer by this much QP."""


class X264Tuning(NamedTuple):
    """``options`` are an effort's. If it ``is_frugal``, x264 looks less far, and holds fewer pictures."""

    options: str
    is_low_cost: bool = False


_one_large = threading.Lock()


@contextmanager
def large_patch_lock(box: Region) -> Iterator[None]:
    """Large runs take turns, as each needs hundreds of MB. They have threads of their own."""
    if box.width * box.height <= _LARGE:
        yield
        return
    with _one_large:
        trim_heap()
        yield
        trim_heap()


def encode_patch(
    pictures: Iterable[tuple[int, list[np.ndarray]]],
    box: Region,
    marks: np.ndarray,
    qp: float,
    tuning: X264Tuning,
    workers: Workers,
    rival: StandalonePassthrough | None = None,
) -> Patch:
    """``pictures`` gives the scene to start from, and then each picture, with the numbers of their frames."""
    fresh, budget = np.zeros(len(marks), bool), EarlyExitCheck(rival, marks)
    packets, sizes, times = list[av.Packet](), list[int](), list[int]()
    for number, (t, planes) in enumerate(pictures):
        workers.raise_if_cancelled()
        if not number:
            encoder = _encoder(box, len(planes) == 1, qp, tuning)
            frame = av.VideoFrame(encoder.width, encoder.height, encoder.pix_fmt or "")
            targets = [plane_samples(plane)[:, : plane.width] for plane in frame.planes]
        for target, samples in zip(targets, planes, strict=True):
            target[:] = samples  # x264 copies a picture as it takes it.
        frame.pts, fresh[t] = number, number > 0
        packets += encoder.encode(frame)
        times.append(t)
        sizes += [one.size for one in packets[len(sizes) :]]
        budget.check(sizes, times)
    stream = b"".join(map(bytes, packets + encoder.encode(None)))
    units = [unit.rstrip(b"\0") for unit in stream.split(START_CODE)[1:]]
    units = [unit for unit in units if unit[0] & 31 not in (_IDR, _SEI)]
    return Patch(box, marks, fresh, _count_bits(units[0]), units)


def _encoder(box: Region, gray: bool, qp: float, tuning: X264Tuning) -> av.VideoCodecContext:
    encoder = av.CodecContext.create("libx264", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = (
        CELL * box.width,
        CELL * box.height,
        "gray" if gray else "yuv420p",
    )
    encoder.framerate, encoder.time_base = Fraction(25), Fraction(1, 25)
    # x264's bytes depend on its thread count, so that follows the picture's size and not the machine.
    encoder.thread_type, encoder.thread_count = "FRAME", 1 + (box.width * box.height > _LARGE)
    preset, *extra = tuning.options.split(":")
    extra.append(f"zones=0,0,q={int(np.clip(qp - _PRIMER_FINER, 0, 12))},trellis=0,subme=2")
    if box.width * box.height > _LARGE:
        extra.append("ref=2:bframes=3:sync-lookahead=0")
        holds_few = tuning.is_low_cost or box.width * box.height >= _HUGE
        extra.append("rc-lookahead=4:b-adapt=1" if holds_few else "rc-lookahead=12")
    if tuning.is_low_cost:
        extra.append("ref=1:me=dia:chroma-me=0")
    encoder.options = {
        "preset": preset,
        "tune": "psnr",
        "crf": f"{np.clip(qp, 1, 51):.3f}",
        "x264-params": ":".join([_COMMON, *extra]),
    }
    return encoder


def _count_bits(sps: bytes) -> tuple[int, int]:
    """The lengths of frame_num and pic_order_cnt_lsb, from a sequence parameter set as x264 writes it."""
    bits = iter(f"{int.from_bytes(sps[4:12]):064b}")

    def golomb() -> int:
        zeros = next(count for count, bit in enumerate(bits) if bit == "1")
        return int("1" + "".join(next(bits) for _ in range(zeros)), 2) - 1

    golomb()  # The set's id.
    if sps[1] >= 100:  # High profiles: chroma format and two bit depths, then two flags.
        _ = golomb(), golomb(), golomb(), next(bits), next(bits)
    number_bits = golomb() + 4
    return number_bits, golomb() + 4 if golomb() == 0 else 0


class X264Trial(NamedTuple):
    """The bytes, without headers, and each sample's squared error."""

    size_bytes: int
    squared_errors: np.ndarray


def trial_encode(
    luma: np.ndarray, still: np.ndarray, qp: float, tuning: X264Tuning, workers: Workers
) -> X264Trial:
    """Code a small piece of luma whole, starting from its still picture."""
    luma, (rows, columns) = np.ascontiguousarray(luma), cell_grid_shape(luma.shape[2], luma.shape[1])
    box, marks, decoded = (
        Region(0, 0, columns, rows),
        np.ones((len(luma), rows, columns), bool),
        np.empty_like(luma),
    )
    start = primer_picture([still], box, marks)
    patch = encode_patch(
        patch_pictures(make_cell_painter([luma], [luma], box, marks, 0.0), start, marks, qp),
        box,
        marks,
        qp,
        tuning,
        workers,
    )
    patch.decode_into([decoded], range(len(luma)), start)
    size = sum(max(len(unit) - _HEADER_BYTES, 0) for unit in patch.units)
    return X264Trial(size, np.square(luma - decoded.astype(np.float32)))
