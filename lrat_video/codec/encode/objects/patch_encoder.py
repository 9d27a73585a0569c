"""Code one patch of the object layer with x264: build its pictures, and turn them into H.264.

A *patch* is a box of 16x16 cells with a stream of its own, and its *marks* say which of those cells it codes
in each frame. ``layer.py`` chooses the patches and their QP, which x264 gets as its CRF, and calls this for
each. ``trial_encode`` codes a small sample, by which a QP or a layer is chosen.

x264 is shown a canvas. That starts as the *primer*, the decoded scene around the marks, which a decoder has
too, so the primer's own bytes are thrown away. Each frame's marked cells are then painted onto the canvas,
with the noise around the objects taken out by ``denoise_cell``, unless the threshold for that is 0. A full
scene uses the painter here. A coarse one paints its own canvas, but shares the denoiser.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple, Protocol

import av
import numpy as np

from ....base.buffers import trim_heap
from ....base.clip import CELL, Region
from ....base.jit import fast_inner_kernel, fast_kernel, float32, inner_kernel, int32, uint64
from ....base.workers import Workers
from ...format.grids import cell_grid_shape, cell_side
from ...format.h264 import START_CODE, plane_samples, primer_units
from ...format.patches import Patch, SliceFieldBits, primer_picture
from .. import region_qps
from ..passthrough.candidates import StandalonePassthrough
from ..passthrough.selection import EarlyExitCheck

# Paints the marked cells of frame t onto a canvas's planes, and returns the largest change of any sample.
CellPainter = Callable[[int, Sequence[np.ndarray]], int]

# The finest QP that x264 is given. At 0 it would be lossless.
MIN_QP = 1
# The coarsest that H.264 has.
_MAX_QP = 51

# The denoiser looks this many samples to each side.
_DENOISE_RADIUS = 3
# The side of the square that this makes.
_DENOISE_WINDOW = 2 * _DENOISE_RADIUS + 1
# The samples in a row of its scratch memory, which has room for a cell and that margin.
_SCRATCH_STRIDE = 24
# Differences from the scene are removed fully below this share of the denoising threshold, and partly from
# there up to the threshold.
_FULL_DENOISE_RATIO = 0.25
# A frame gets no picture if no sample can have changed by more than this share of x264's step since the last.
_MIN_CHANGE_RATIO = 0.3

# The bits of a NAL unit's first byte that give its type.
_NAL_TYPE_MASK = 31
# The type of a keyframe's slice. Only the primer is one.
_NAL_IDR = 5
# The type of supplemental information, which decoding does not need.
_NAL_SEI = 6
# A sequence parameter set has more fields from this profile on.
_HIGH_PROFILE = 100
# A trial assumes that this many bytes of each NAL unit are headers, and leaves them out of its size.
_UNIT_HEADER_BYTES = 10

# The frame rate that x264 is told. Its choice of QP would otherwise depend on the clip's.
_NOMINAL_RATE = 25
# Parameters for every patch. With its usual qcomp, x264 gives few bits to objects that pass quickly.
_COMMON_X264_PARAMS = "keyint=infinite:scenecut=0:cpu-independent=1:qcomp=0.88"
# In a box of more cells, x264 gets two threads, and few reference and lookahead pictures to bound memory.
LARGE_BOX_CELLS = 4000
# From this many cells, its lookahead is shorter still.
_HUGE_BOX_CELLS = 10_000
# A decoder predicts from the exact primer, and x264 from its own coding of it. So that the two are nearly
# the same, x264 codes the primer at a QP that is this much lower.
_PRIMER_QP_DROP = 17
# The coarsest QP at which x264 codes the primer.
_MAX_PRIMER_QP = 12

_large_patch_mutex = threading.Lock()


class X264Tuning(NamedTuple):
    """How hard x264 works on a patch.

    Attributes:
        options: A preset and parameters, joined by colons, from an ``EffortPreset``.
        is_low_cost: Whether x264 also searches less far, and holds fewer pictures.
        has_exact_primer: Whether x264 codes the primer at its lowest QP. That takes longer, but what is left
            of its error would add up over a long stream.
    """

    options: str
    is_low_cost: bool = False
    has_exact_primer: bool = False


class RateControl(Protocol):
    """Chooses the QP of each of a patch's pictures, by what x264 has made of the earlier ones."""

    def tag(self, picture: av.VideoFrame, t: int) -> av.VideoFrame:
        """Return the picture of frame t, tagged with its offset from the patch's QP. The primer gets none."""

    def measure(self, units: list[bytes]) -> None:
        """Take the NAL units of x264's next picture, as a decoder gets them. The first is the primer."""


class X264Trial(NamedTuple):
    """The result of ``trial_encode``: the bytes without headers, and each sample's squared error.

    That error is in stored levels, like the steps and thresholds that it is weighed against.
    """

    size_bytes: int
    squared_errors: np.ndarray


def patch_pictures(
    paint: CellPainter, primer: Sequence[np.ndarray], marks: np.ndarray, qp: float
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yield the frame number and the planes of each picture for x264, starting with the primer.

    Unmarked cells stay as they were, which costs almost nothing. Frames without marks are left out, and so
    are those that hardly change the canvas. The first marked frame always gets a picture. The primer has that
    frame's number too, so the number comes twice. The arrays that are yielded are reused.
    """
    canvas = [plane.copy() for plane in primer]
    marked_frames = np.flatnonzero(marks.any(axis=(1, 2))).tolist()
    pending_change = 0
    min_change = _MIN_CHANGE_RATIO * 2 ** ((qp - 4) / 6)  # H.264's step is 1 at QP 4.
    yield marked_frames[0], canvas
    for t in marked_frames:
        pending_change += paint(t, canvas)
        if pending_change > min_change or t == marked_frames[0]:
            pending_change = 0
            yield t, canvas


def make_cell_painter(
    planes: Sequence[np.ndarray],
    scene: Sequence[np.ndarray],
    box: Region,
    marks: np.ndarray,
    denoise_threshold: float,
) -> CellPainter:
    """Return a painter that takes its cells from whole (T, H, W) planes, denoised toward the decoded scene.

    ``box`` is in cells, and ``marks`` is (T, box rows, box columns). The painter reads only inside the box.
    """

    def paint(t: int, canvas: Sequence[np.ndarray]) -> int:
        changes = []
        for plane_number, (plane, scene_plane, target) in enumerate(zip(planes, scene, canvas, strict=True)):
            left = cell_side(plane_number) * box.x
            top = cell_side(plane_number) * box.y
            changes.append(
                _paint_cells(plane[t], scene_plane[t], left, top, marks[t], denoise_threshold, target)
            )
        return max(changes)

    return paint


@fast_kernel
def _paint_cells(
    frame: np.ndarray,
    scene: np.ndarray,
    left: int,
    top: int,
    marks: np.ndarray,
    denoise_threshold: float,
    canvas: np.ndarray,
) -> int:
    """Denoise the marked cells of an (H, W) uint8 frame onto a canvas, and return the largest change.

    The canvas lies at sample (``left``, ``top``) of the frame. ``marks`` has an entry for each of its cells.
    """
    side = len(canvas) // len(marks)
    change = 0
    scratch = allocate_denoise_scratch()
    bounds = top, left, min(top + len(canvas), len(frame)), min(left + canvas.shape[1], frame.shape[1])
    cell = np.empty((side, side), np.uint8)
    for row in range(marks.shape[0]):
        for column in range(marks.shape[1]):
            if marks[row, column]:
                corner = top + side * row, left + side * column
                denoise_cell(frame, scene, corner, bounds, denoise_threshold, scratch, cell)
                for y in range(side):
                    for x in range(side):
                        position = uint64(side * row + y), uint64(side * column + x)
                        change = max(change, abs(int32(cell[y, x]) - int32(canvas[position])))
                        canvas[position] = cell[y, x]
    return change


@inner_kernel
def allocate_denoise_scratch() -> np.ndarray:
    """Return working memory for ``denoise_cell``."""
    return np.zeros((4, (CELL + _DENOISE_WINDOW) * _SCRATCH_STRIDE), np.float32)


@fast_inner_kernel
def denoise_cell(
    frame: np.ndarray,
    scene: np.ndarray,
    corner: tuple[int, int],
    bounds: tuple[int, int, int, int],
    threshold: float,
    scratch: np.ndarray,
    cell: np.ndarray,
) -> None:
    """Write one (side, side) uint8 ``cell`` of a frame, blended toward the scene where the two are close.

    They are close where their rms difference over a small window is under ``threshold`` levels. x264 has
    the scene already, so it then spends nothing on the noise around an object.

    ``frame`` and ``scene`` are (H, W) uint8. ``corner`` is the cell's top and left. Nothing is read beyond
    ``bounds``, which are the top, left, bottom and right.
    """
    # Lay the cell and its margin out flat, so that the loops are long. The first two rows of ``scratch``
    # get the samples, and their differences from the scene.
    side = len(cell)
    cell_top, cell_left = corner
    min_y, min_x, stop_y, stop_x = bounds
    top = cell_top - _DENOISE_RADIUS
    left = cell_left - _DENOISE_RADIUS
    for y in range(side + 2 * _DENOISE_RADIUS):
        row = uint64(min(max(top + y, min_y), stop_y - 1))
        row_start = uint64(_SCRATCH_STRIDE * y)
        if left >= min_x and left + _SCRATCH_STRIDE <= stop_x:
            for x in range(_SCRATCH_STRIDE):
                sample = float32(frame[row, uint64(left + x)])
                scratch[0, row_start + uint64(x)] = sample
                scratch[1, row_start + uint64(x)] = sample - float32(scene[row, uint64(left + x)])
        else:
            for x in range(side + 2 * _DENOISE_RADIUS):
                column = uint64(min(max(left + x, min_x), stop_x - 1))
                scratch[0, row_start + uint64(x)] = frame[row, column]
                scratch[1, row_start + uint64(x)] = float32(frame[row, column]) - float32(scene[row, column])
    samples = scratch[0]
    differences = scratch[1]
    column_sums = scratch[2]
    blended = scratch[3]

    # Sum the squared differences down each window.
    for i in range(uint64(side * _SCRATCH_STRIDE)):
        total = float32(0)
        for k in range(_DENOISE_WINDOW):
            total += (
                differences[i + uint64(k * _SCRATCH_STRIDE)] * differences[i + uint64(k * _SCRATCH_STRIDE)]
            )
        column_sums[i] = total

    # Sum those across it, and blend its middle sample by the result.
    slope = float32(1 / max((1 - _FULL_DENOISE_RATIO) * threshold, 1e-6))
    middle = uint64(_DENOISE_RADIUS * _SCRATCH_STRIDE + _DENOISE_RADIUS)
    for i in range(uint64(side * _SCRATCH_STRIDE)):
        total = float32(0)
        for k in range(_DENOISE_WINDOW):
            total += column_sums[i + uint64(k)]
        scene_share = (float32(threshold) - np.sqrt(total) / float32(_DENOISE_WINDOW)) * slope
        scene_share = float32(0) if scene_share < 0 else float32(1) if scene_share > 1 else scene_share
        blended[i] = samples[i + middle] - scene_share * differences[i + middle] + float32(0.5)

    for y in range(side):
        for start in range(0, side, 8):
            for x in range(8):
                cell[y, uint64(start + x)] = int32(blended[uint64(_SCRATCH_STRIDE * y + start + x)])


@contextmanager
def large_patch_lock(box: Region) -> Iterator[None]:
    """Let this process code only one large patch at a time. For a small box of cells, this does nothing.

    Each large one needs hundreds of MB, and has threads of its own.
    """
    if box.width * box.height <= LARGE_BOX_CELLS:
        yield
        return
    with _large_patch_mutex:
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
    passthrough: StandalonePassthrough | None = None,
    rate_control: RateControl | None = None,
) -> Patch:
    """Run x264 on the output of ``patch_pictures``, and return the patch without its primer.

    Raises ``EarlyExitError`` once the patch is forecast to be clearly larger than ``passthrough``, the
    camera's own packets for the chunk. ``rate_control`` may move each picture's QP away from ``qp``.
    """
    has_new_picture = np.zeros(len(marks), bool)
    early_exit = EarlyExitCheck(passthrough, marks)
    units: list[bytes] = []
    packet_sizes: list[int] = []
    picture_frames: list[int] = []

    def add_packets(packets: list[av.Packet]) -> None:
        for packet in packets:
            new_units = _stored_units(packet)
            if rate_control:
                rate_control.measure(new_units if units else _with_primer(new_units, primer))
            units.extend(new_units)
            packet_sizes.append(packet.size)

    for picture_number, (t, planes) in enumerate(pictures):
        workers.raise_if_cancelled()
        if picture_number == 0:
            primer = [plane.copy() for plane in planes]
            encoder = _create_encoder(box, qp, tuning, gray=len(planes) == 1, has_offsets=bool(rate_control))
            frame = av.VideoFrame(encoder.width, encoder.height, encoder.pix_fmt or "")
            frame_planes = [plane_samples(plane)[:, : plane.width] for plane in frame.planes]

        for frame_plane, samples in zip(frame_planes, planes, strict=True):
            frame_plane[:] = samples  # x264 copies a picture as it takes it, so one frame serves for all.
        picture = rate_control.tag(frame, t) if rate_control and picture_number else frame
        picture.pts = picture_number
        picture.time_base = Fraction(1, _NOMINAL_RATE)
        has_new_picture[t] = picture_number > 0
        add_packets(encoder.encode(picture))

        picture_frames.append(t)
        early_exit.check(packet_sizes, picture_frames)

    add_packets(encoder.encode(None))
    return Patch(
        cell_box=box,
        marks=marks,
        has_new_picture=has_new_picture,
        primer_bits=_slice_header_field_lengths(units[0]),
        units=units,
    )


def _stored_units(packet: av.Packet) -> list[bytes]:
    """Return those NAL units of a packet that a patch stores. Of the primer's, it is the parameter sets."""
    units = [unit.rstrip(b"\0") for unit in bytes(packet).split(START_CODE)[1:]]
    return [unit for unit in units if unit[0] & _NAL_TYPE_MASK not in (_NAL_IDR, _NAL_SEI)]


def _with_primer(parameter_sets: list[bytes], primer: list[np.ndarray]) -> list[bytes]:
    """Return the NAL units that a decoder puts in place of x264's first packet."""
    return [*parameter_sets, *primer_units(primer, *_slice_header_field_lengths(parameter_sets[0]))]


def _create_encoder(
    box: Region, qp: float, tuning: X264Tuning, gray: bool, has_offsets: bool
) -> av.VideoCodecContext:
    """Return an x264 encoder for a box of cells."""
    is_large = box.width * box.height > LARGE_BOX_CELLS and not tuning.is_low_cost
    encoder = av.CodecContext.create("libx264", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width = CELL * box.width
    encoder.height = CELL * box.height
    encoder.pix_fmt = "gray" if gray else "yuv420p"
    encoder.framerate = Fraction(_NOMINAL_RATE)
    encoder.time_base = Fraction(1, _NOMINAL_RATE)
    # x264's bytes depend on its thread count, so that follows the picture's size and not the machine.
    encoder.thread_type = "FRAME"
    encoder.thread_count = 2 if is_large else 1

    preset, *params = tuning.options.split(":")
    primer_qp = 0 if tuning.has_exact_primer else int(np.clip(qp - _PRIMER_QP_DROP, 0, _MAX_PRIMER_QP))
    params.append(f"zones=0,0,q={primer_qp},trellis=0,subme=2")
    if has_offsets:
        params.append(region_qps.X264_PARAMS)
    if is_large:
        params.append("ref=2:bframes=3:sync-lookahead=0")
        is_huge = box.width * box.height >= _HUGE_BOX_CELLS
        params.append("rc-lookahead=4:b-adapt=1" if is_huge else "rc-lookahead=12")
    if tuning.is_low_cost:
        params.append("ref=1:me=dia:chroma-me=0")

    encoder.options = {
        "preset": preset,
        "tune": "psnr",
        # What the encoder calls ``qp`` is x264's constant rate factor, and not a fixed QP. It is on the
        # same scale, but may be fractional, and x264 varies the real QP by picture and by macroblock.
        "crf": f"{np.clip(qp, MIN_QP, _MAX_QP):.3f}",
        "x264-params": ":".join([_COMMON_X264_PARAMS, *params]),
    }
    return encoder


def _slice_header_field_lengths(sps: bytes) -> SliceFieldBits:
    """Return the bit lengths of frame_num and pic_order_cnt_lsb, from a sequence parameter set of x264's.

    A decoder needs them to write a slice header for the primer.
    """
    bits = iter(f"{int.from_bytes(sps[4:12]):064b}")

    def read_exp_golomb() -> int:
        zeros = next(count for count, bit in enumerate(bits) if bit == "1")
        return int("1" + "".join(next(bits) for _ in range(zeros)), 2) - 1

    read_exp_golomb()  # seq_parameter_set_id
    if sps[1] >= _HIGH_PROFILE:
        for _ in range(3):  # The chroma format and two bit depths.
            read_exp_golomb()
        for _ in range(2):  # Two flags.
            next(bits)
    frame_num_bits = read_exp_golomb() + 4
    pic_order_cnt_type = read_exp_golomb()
    pic_order_cnt_bits = read_exp_golomb() + 4 if pic_order_cnt_type == 0 else 0
    return SliceFieldBits(frame_num_bits, pic_order_cnt_bits)


def trial_encode(
    luma: np.ndarray, still: np.ndarray, qp: float, tuning: X264Tuning, workers: Workers
) -> X264Trial:
    """Code and decode a small (T, H, W) piece of luma, to see what x264 makes of it.

    Every cell is marked, nothing is denoised, and the (H, W) ``still`` is the primer.
    """
    luma = np.ascontiguousarray(luma)
    rows, columns = cell_grid_shape(luma.shape[2], luma.shape[1])
    box = Region(0, 0, columns, rows)
    marks = np.ones((len(luma), rows, columns), bool)
    decoded = np.empty_like(luma)

    primer = primer_picture([still], box, marks)
    paint = make_cell_painter([luma], [luma], box, marks, denoise_threshold=0.0)
    pictures = patch_pictures(paint, primer, marks, qp)
    patch = encode_patch(pictures, box, marks, qp, tuning, workers)

    patch.decode_into([decoded], range(len(luma)), primer)
    size_bytes = sum(max(len(unit) - _UNIT_HEADER_BYTES, 0) for unit in patch.units)
    return X264Trial(size_bytes, np.square(luma - decoded.astype(np.float32)))
