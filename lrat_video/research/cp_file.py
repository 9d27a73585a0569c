"""Store a CP fit of an H x W x T region as a .lrat file: its own terms, quantised, and no others."""

import math
from pathlib import Path

import numpy as np

from ..base.clip import Colour
from ..codec.container.chunk import Chunk, Smoothing
from ..codec.container.header import Header
from ..codec.container.totals import Quality
from ..codec.container.writer import Writer
from ..codec.encode.effort import CHOOSE_BASES
from ..codec.encode.low_rank import stored_steps
from ..codec.encode.measure import Errors
from ..codec.encode.rate import Try, Window, decibels, search
from ..codec.encode.residual import Residual, flat_base
from ..codec.encode.shared import quantised_picture
from ..codec.encode.sweeps import sweep
from ..codec.format import limits
from ..codec.format.blocks import write_block
from ..codec.format.checksum import sample_hash
from ..codec.format.grids import blocks_of
from ..codec.format.limits import MID
from ..codec.format.render import add_plane
from ..codec.format.terms import IS_CP, Plane, Shared, Tile, families
from ..tensor.model import Fit
from ..tensor.threads import one_blas_thread

LOSS = 0.3
"""The most PSNR, in dB, that quantising may cost."""


def write_fit(path: Path, fit: Fit, original: np.ndarray, header: Header, timing: np.ndarray) -> None:
    """``original`` is the (T, H, W) region that was fitted."""
    length = limits.most_frames(header.clip)
    with path.open("w+b") as file, one_blas_thread():
        writer = Writer(file, header)
        for first in range(0, len(original), length):
            span = slice(first, first + length)
            writer.add(_chunk(fit, first, original[span], timing[span]))
        writer.finish()


def _chunk(fit: Fit, first: int, original: np.ndarray, timing: np.ndarray) -> Chunk:
    frames, height, width = original.shape
    boxes, base = blocks_of(width, height), flat_base(original)
    blocks = [_Block(fit, first, Residual(original, base, box)) for box in boxes]
    reached = min(decibels(sum(block.error for block in blocks), original.size), 70)

    def attempt(log_step: float) -> Try[tuple[list[Plane], Quality, int]]:
        decoded, errors = np.full_like(original, MID), Errors.blank([original], Colour())
        models = [block.quantised(stored_steps(2**log_step)[0], decoded) for block in blocks]
        errors.renew([original], [decoded])
        excess = decibels(errors.total(), original.size) - reached + LOSS
        return Try(log_step, excess, (models, errors.quality(), sample_hash([decoded])))

    windows = [Window(0, LOSS / 2)] * 8
    log_step, _, (models, quality, digest) = search(attempt, _first_guess(fit, reached), windows, slope=0.5)
    streams = [write_block([model], [box], frames) for model, box in zip(models, boxes, strict=True)]
    return Chunk(first, timing, quality, stored_steps(2**log_step), Smoothing(), b"", streams, 0, [], digest)


def _first_guess(fit: Fit, psnr: float) -> float:
    """Of log2 of the step. Each stored number adds an error in proportion to the step's square."""
    lengths = [len(factor) for factor in fit.factors]
    samples_a_number = math.prod(lengths) / (max(fit.rank, 1) * sum(lengths))
    return 0.5 * math.log2(0.5 * 255**2 * 10 ** (-psnr / 10) * samples_a_number)


class _Block:
    """The fit's terms cut down to one block, as a single tile."""

    def __init__(self, fit: Fit, first: int, residual: Residual) -> None:
        self.residual, box = residual, residual.block
        most = limits.MAX_BLOCK_NUMBERS // (box.width * box.height + residual.frames) - 1
        rows, columns, times = (part[:, :most].astype(np.float32) for part in fit.factors)
        pictures = np.einsum("yr,xr->ryx", rows[box.window[0]], columns[box.window[1]], order="C")
        pictures = pictures.reshape(-1, box.width * box.height)
        norms = np.linalg.norm(pictures, axis=1, keepdims=True) + 1e-20
        courses = (times[first : first + residual.frames] * fit.weights[:most]).T * norms
        self.pictures, self.courses = pictures / norms, np.ascontiguousarray(courses, np.float32)
        self.fitted = self.courses.T @ self.pictures
        misfit = np.rint(self.fitted).clip(0, 255) - MID - residual.read(residual.whole)
        self.error = float(np.square(misfit).sum(dtype=np.float64))

    def quantised(self, step: float, decoded: np.ndarray) -> Plane:
        """The model, which is also added to ``decoded``."""
        whole, frames = self.residual.whole, self.residual.frames
        tile = Tile.blank(len(self.courses), whole, frames)
        tile.kinds[:, IS_CP] = 1
        if tile.rank:
            vectors = self.pictures.copy(), self.courses / np.float32(step)
            free, schedule = np.empty((0, frames), np.float32), np.array([CHOOSE_BASES])
            prices = sweep(
                self.fitted / np.float32(step), free, *vectors, tile, families(whole, frames), schedule
            )[1]
            tile = tile.take(prices > 0)
        # The format adds its terms to mid-grey, so a flat background takes that away again.
        flat = np.full(whole.width * whole.height, -MID * np.sqrt(frames) / step, np.float32)
        basis, levels, _, _ = quantised_picture(flat, whole)
        model = Plane([Shared(basis, levels)] if levels.any() else [], {whole: tile} if tile.rank else {}, {})
        add_plane(model, self.residual.block, step, frames, range(frames), decoded)
        return model
