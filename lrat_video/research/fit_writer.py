"""Store a CP fit of an H x W x T region as a .lrat file: its own terms, quantised, and no others."""

import math
from pathlib import Path

import numpy as np

from ..base.blas_threads import one_blas_thread
from ..base.clip import Colour
from ..codec.container.chunk import Chunk, DeblockThresholds, ErrorStats
from ..codec.container.header import Header
from ..codec.container.writer import ContainerWriter
from ..codec.encode.effort import SWEEP_CHOOSE_BASES
from ..codec.encode.low_rank.layer import stored_steps
from ..codec.encode.low_rank.quantise_terms import quantise_terms
from ..codec.encode.low_rank.residual import BackgroundResidual, flat_base
from ..codec.encode.low_rank.shared_terms import quantise_shared_picture
from ..codec.encode.measure import ErrorMap
from ..codec.encode.rate import ExcessWindow, RateTrial, psnr_from_squared_error, search_log_step
from ..codec.format import limits
from ..codec.format.block_syntax import write_block
from ..codec.format.checksum import sample_hash
from ..codec.format.grids import blocks_of
from ..codec.format.limits import MID_GREY
from ..codec.format.terms import IS_CP, PlaneTerms, SharedTerm, TileTerms, add_plane_terms, tile_bases
from ..tensor.model import Fit

MAX_QUANTISATION_LOSS_DB = 0.3
"""The most PSNR, in dB, that quantising may cost."""


def write_fit(path: Path, fit: Fit, original: np.ndarray, header: Header, timing: np.ndarray) -> None:
    """``original`` is the (T, H, W) region that was fitted."""
    length = limits.max_frames_per_chunk(header.clip)
    with path.open("w+b") as file, one_blas_thread():
        writer = ContainerWriter(file, header)
        for first in range(0, len(original), length):
            span = slice(first, first + length)
            writer.add_chunk(_chunk(fit, first, original[span], timing[span]))
        writer.finish()


def _chunk(fit: Fit, first: int, original: np.ndarray, timing: np.ndarray) -> Chunk:
    frames, height, width = original.shape
    boxes, base = blocks_of(width, height), flat_base(original)
    blocks = [_Block(fit, first, BackgroundResidual(original, base, box)) for box in boxes]
    reached = min(psnr_from_squared_error(sum(block.error for block in blocks), original.size), 70)

    def attempt(log_step: float) -> RateTrial[tuple[list[PlaneTerms], ErrorStats, int]]:
        decoded, errors = np.full_like(original, MID_GREY), ErrorMap.blank([original], Colour())
        models = [block.quantised(stored_steps(2**log_step)[0], decoded) for block in blocks]
        errors.update([original], [decoded])
        excess = (
            psnr_from_squared_error(errors.luma_squared_error(), original.size)
            - reached
            + MAX_QUANTISATION_LOSS_DB
        )
        return RateTrial(log_step, excess, (models, errors.quality(), sample_hash([decoded])))

    windows = [ExcessWindow(0, MAX_QUANTISATION_LOSS_DB / 2)] * 8
    log_step, _, (models, quality, digest) = search_log_step(
        attempt, _first_guess(fit, reached), windows, slope=0.5
    )
    streams = [write_block([model], [box], frames) for model, box in zip(models, boxes, strict=True)]
    return Chunk(
        first, timing, quality, stored_steps(2**log_step), DeblockThresholds(), b"", streams, 0, [], digest
    )


def _first_guess(fit: Fit, psnr: float) -> float:
    """Of log2 of the step. Each stored number adds an error in proportion to the step's square."""
    lengths = [len(factor) for factor in fit.factors]
    samples_a_number = math.prod(lengths) / (max(fit.rank, 1) * sum(lengths))
    return 0.5 * math.log2(0.5 * 255**2 * 10 ** (-psnr / 10) * samples_a_number)


class _Block:
    """The fit's terms cut down to one block, as a single tile."""

    def __init__(self, fit: Fit, first: int, residual: BackgroundResidual) -> None:
        self.residual, box = residual, residual.block
        most = limits.MAX_BLOCK_NUMBERS // (box.width * box.height + residual.frames) - 1
        rows, columns, times = (part[:, :most].astype(np.float32) for part in fit.factors)
        pictures = np.einsum("yr,xr->ryx", rows[box.window[0]], columns[box.window[1]], order="C")
        pictures = pictures.reshape(-1, box.width * box.height)
        norms = np.linalg.norm(pictures, axis=1, keepdims=True) + 1e-20
        courses = (times[first : first + residual.frames] * fit.weights[:most]).T * norms
        self.pictures, self.courses = pictures / norms, np.ascontiguousarray(courses, np.float32)
        self.fitted = self.courses.T @ self.pictures
        misfit = np.rint(self.fitted).clip(0, 255) - MID_GREY - residual.read(residual.local_region)
        self.error = float(np.square(misfit).sum(dtype=np.float64))

    def quantised(self, step: float, decoded: np.ndarray) -> PlaneTerms:
        """The model, which is also added to ``decoded``."""
        whole, frames = self.residual.local_region, self.residual.frames
        tile = TileTerms.zeros(len(self.courses), whole, frames)
        tile.modes[:, IS_CP] = 1
        if tile.rank:
            vectors = self.pictures.copy(), self.courses / np.float32(step)
            free, schedule = np.empty((0, frames), np.float32), np.array([SWEEP_CHOOSE_BASES])
            prices = quantise_terms(
                self.fitted / np.float32(step), free, *vectors, tile, tile_bases(whole, frames), schedule
            )[1]
            tile = tile.take(prices > 0)
        # The format adds its terms to mid-grey, so a flat background takes that away again.
        flat = np.full(whole.width * whole.height, -MID_GREY * np.sqrt(frames) / step, np.float32)
        basis, levels, _, _ = quantise_shared_picture(flat, whole)
        model = PlaneTerms(
            [SharedTerm(basis, levels)] if levels.any() else [], {whole: tile} if tile.rank else {}, {}
        )
        add_plane_terms(model, self.residual.block, step, frames, range(frames), decoded)
        return model
