"""Code one patch of the object layer with x264."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np

from ...base.buffers import trim_heap
from ...base.clip import Region
from ...base.workers import Workers
from ..format.grids import cell_grid_shape
from ..format.h264 import START_CODE, plane_samples
from ..format.limits import CELL
from ..format.patches import Patch, primer_picture
from .canvas import make_cell_painter, patch_pictures
from .offers import StandalonePassthrough
from .rivalry import EarlyExitCheck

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
