"""Store a CP fit of an H x W x T region as a .lrat file, by quantising the fit's own terms.

``compare.py`` calls this to learn how many bytes a fit really takes. The usual encoder would choose terms of
its own, so its parts are used here directly.

A CP fit is a sum of terms, each a weight times a row, a column and a temporal factor. The format cuts time
into chunks and the picture into blocks, and stores a term as a picture times a temporal factor. So each term
is cut down to each block of each chunk, and dropped where it is not worth its bits. If the format allows a
block fewer terms than the fit has, the smallest are dropped first. A decoder adds the terms to mid-grey, but
the fit's terms add up to the pixels themselves, so one more flat term subtracts mid-grey.

For each chunk, a short search aims at the coarsest quantiser step that loses no more than
``MAX_QUANTISATION_LOSS_DB``. It has few trials, and may end on a step that loses more.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.blas_threads import one_blas_thread
from ..base.clip import Colour
from ..base.frame_timing import FrameTiming
from ..codec.container.chunk import Chunk, DeblockThresholds, ErrorStats
from ..codec.container.header import Header
from ..codec.container.writer import ContainerWriter
from ..codec.encode.effort import SWEEP_CHOOSE_BASES
from ..codec.encode.low_rank.layer import stored_steps
from ..codec.encode.low_rank.quantise_terms import quantise_terms
from ..codec.encode.low_rank.residual import BackgroundResidual, flat_base
from ..codec.encode.low_rank.shared_terms import quantise_shared_picture
from ..codec.encode.measure import ErrorMap
from ..codec.encode.rate import ExcessWindow, RateTrial, search_log_step
from ..codec.format import limits
from ..codec.format.block_syntax import write_block
from ..codec.format.checksum import sample_hash
from ..codec.format.grids import blocks_of
from ..codec.format.limits import MID_GREY
from ..codec.format.terms import IS_CP, BlockTerms, SharedTerm, TileTerms, add_block_terms, tile_bases
from ..report.metrics import psnr
from ..tensor.model import Fit

# The most PSNR, in dB, that quantising should cost. The search stops at a step that costs half to all of it.
MAX_QUANTISATION_LOSS_DB = 0.3
# A fit that is better than this PSNR, in dB, is quantised as if it were only this good.
_MAX_FIT_PSNR = 70
# The most quantiser steps that are tried for one chunk.
_MAX_TRIALS = 8
# The dB that the search expects to lose when the step doubles.
_DB_PER_STEP_DOUBLING = 0.5
# Added to each picture's norm, so that one of zeros can be divided by it.
_NORM_EPSILON = 1e-20


class _QuantisedChunk(NamedTuple):
    """A chunk at one quantiser step: each block's terms, and the errors and hash of what they decode to."""

    block_terms: list[BlockTerms]
    quality: ErrorStats
    sample_hash: int


def write_fit(path: Path, fit: Fit, original: np.ndarray, header: Header, timing: FrameTiming) -> None:
    """Write a fit as a .lrat file.

    ``original`` is the (T, H, W) uint8 region that was fitted. ``timing`` is in the ticks of ``header``.
    """
    chunk_frames = limits.max_frames_per_chunk(header.clip)
    with path.open("w+b") as file, one_blas_thread():
        writer = ContainerWriter(file, header)
        for first_frame in range(0, len(original), chunk_frames):
            span = slice(first_frame, first_frame + chunk_frames)
            writer.add_chunk(_encode_chunk(fit, first_frame, original[span], timing[span]))
        writer.finish()


def _encode_chunk(fit: Fit, first_frame: int, original: np.ndarray, timing: FrameTiming) -> Chunk:
    """Return one chunk, at the step that a search finds. ``original`` and ``timing`` cover it alone."""
    frame_count, height, width = original.shape
    boxes = blocks_of(width, height)
    mid_grey = flat_base(original)
    blocks = [_BlockFit(fit, first_frame, BackgroundResidual(original, mid_grey, box)) for box in boxes]
    fit_error = sum(block.squared_error for block in blocks)
    fit_psnr = min(psnr(fit_error, original.size), _MAX_FIT_PSNR)

    def try_step(log_step: float) -> RateTrial[_QuantisedChunk]:
        """Quantise at step ``2**log_step``. The *excess* is the allowed loss minus the actual, in dB."""
        luma_step, _ = stored_steps(2**log_step)
        decoded = np.full_like(original, MID_GREY)
        errors = ErrorMap.blank([original], Colour())
        block_terms = [block.quantise(luma_step, decoded) for block in blocks]
        errors.update([original], [decoded])

        decoded_psnr = psnr(errors.luma_squared_error(), original.size)
        excess_db = decoded_psnr - fit_psnr + MAX_QUANTISATION_LOSS_DB
        quantised = _QuantisedChunk(block_terms, errors.error_stats(), sample_hash([decoded]))
        return RateTrial(log_step, excess_db, quantised)

    # The search takes, for each trial that it may make, the range of excess at which it stops.
    windows = [ExcessWindow(0, MAX_QUANTISATION_LOSS_DB / 2)] * _MAX_TRIALS
    log_step, _, best = search_log_step(
        try_step, _guess_log_step(fit, fit_psnr), windows, slope=_DB_PER_STEP_DOUBLING
    )

    streams = [
        write_block([terms], [box], frame_count) for terms, box in zip(best.block_terms, boxes, strict=True)
    ]
    return Chunk(
        first_frame=first_frame,
        timing=timing,
        quality=best.quality,
        steps=stored_steps(2**log_step),
        deblocking=DeblockThresholds(),
        object_layer=b"",
        blocks=streams,
        tolerance=0,
        corrections=[],
        sample_hash=best.sample_hash,
    )


def _guess_log_step(fit: Fit, fit_psnr: float) -> float:
    """Return a first guess at log2 of the quantiser step, for a fit of this PSNR in dB.

    Each stored number adds an error in proportion to the step's square. So that square may grow with the
    fit's own mean squared error, and with the samples that there are for each number.
    """
    lengths = [len(factor) for factor in fit.factors]
    samples_per_number = math.prod(lengths) / (max(fit.rank, 1) * sum(lengths))
    return 0.5 * math.log2(0.5 * 255**2 * 10 ** (-fit_psnr / 10) * samples_per_number)


class _BlockFit:
    """The fit's terms cut down to one block of one chunk, where they are stored as a single tile.

    If the format allows a block fewer terms than the fit has, the largest are taken.

    Attributes:
        residual: The block of the original, minus mid-grey.
        pictures: (terms, pixels) float32; each term's picture, flattened and of unit norm.
        temporal_factors: (terms, frames) float32; they carry the weights.
        fitted: (frames, pixels) float32; the sum of the terms, in grey levels.
        squared_error: The error of ``fitted`` against the original, once it is rounded to 8 bits.
    """

    def __init__(self, fit: Fit, first_frame: int, residual: BackgroundResidual) -> None:
        self.residual = residual
        box = residual.block
        pixel_count = box.width * box.height
        # The format's limit must leave room for the flat term that ``quantise`` adds.
        max_terms = limits.MAX_FACTOR_SAMPLES // (pixel_count + residual.frames) - 1
        y_factor, x_factor, t_factor = (factor[:, :max_terms].astype(np.float32) for factor in fit.factors)

        rows, columns = box.window
        pictures = np.einsum("yr,xr->ryx", y_factor[rows], x_factor[columns], order="C")
        pictures = pictures.reshape(-1, pixel_count)
        norms = np.linalg.norm(pictures, axis=1, keepdims=True) + _NORM_EPSILON
        chunk_t_factor = t_factor[first_frame : first_frame + residual.frames]
        temporal_factors = (chunk_t_factor * fit.weights[:max_terms]).T * norms
        self.pictures = pictures / norms
        self.temporal_factors = np.ascontiguousarray(temporal_factors, np.float32)

        self.fitted = self.temporal_factors.T @ self.pictures
        fitted_residual = np.rint(self.fitted).clip(0, 255) - MID_GREY
        errors = fitted_residual - residual.read(residual.local_region)
        self.squared_error = float(np.square(errors).sum(dtype=np.float64))

    def quantise(self, step: float, decoded: np.ndarray) -> BlockTerms:
        """Return the block's terms quantised with this step, and add their pixels to ``decoded``.

        ``decoded`` is the whole chunk as (T, H, W) uint8, and must be mid-grey in this block.
        """
        region = self.residual.local_region
        frame_count = self.residual.frames
        tile = self._quantise_tile(step)

        # The flat term that subtracts mid-grey. Its temporal factor is 1 / sqrt(frames) in every frame, and
        # its picture is in units of the step.
        background = np.full(
            region.width * region.height, -MID_GREY * np.sqrt(frame_count) / step, np.float32
        )
        basis, levels, _, _ = quantise_shared_picture(background, region)

        shared_terms = [SharedTerm(basis, levels)] if levels.any() else []
        tiles = {region: tile} if tile.rank else {}
        terms = BlockTerms(shared=shared_terms, tiles=tiles, fineness={})
        add_block_terms(terms, self.residual.block, step, frame_count, range(frame_count), decoded)
        return terms

    def _quantise_tile(self, step: float) -> TileTerms:
        """Return the terms as one tile of CP terms, without those that the quantiser drops."""
        region = self.residual.local_region
        frame_count = self.residual.frames
        tile = TileTerms.zeros(len(self.temporal_factors), region, frame_count)
        tile.modes[:, IS_CP] = 1
        if not tile.rank:
            return tile

        # The quantiser works in units of the step, and changes the factors and the tile in place.
        pictures = self.pictures.copy()
        temporal_factors = self.temporal_factors / np.float32(step)
        target = self.fitted / np.float32(step)
        no_shared_factors = np.empty((0, frame_count), np.float32)
        schedule = np.array([SWEEP_CHOOSE_BASES])
        bases = tile_bases(region, frame_count)
        _, bit_costs = quantise_terms(
            target, no_shared_factors, pictures, temporal_factors, tile, bases, schedule
        )
        return tile.take(bit_costs > 0)
