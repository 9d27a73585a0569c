"""What the encoder's terms decode to, and the streams that hold them."""

import numpy as np

from ...base.clip import Region
from ...base.workers import Workers
from ..container.chunk import DeblockThresholds
from ..format.blocks import write_block
from ..format.grids import blocks_of, plane_boxes
from ..format.render import add_plane_terms, fold_static_terms
from ..format.seams import deblock
from ..format.terms import PlaneTerms


def reconstruct_plane(
    models: list[PlaneTerms],
    step: float,
    smoothing: DeblockThresholds,
    base: np.ndarray,
    number: int,
    out: np.ndarray,
    workers: Workers,
) -> None:
    """Write one plane as a decoder will. ``models`` has one for each block."""
    frames, height, width = out.shape
    scale = 2 if number else 1
    boxes = [block.in_chroma if number else block for block in blocks_of(scale * width, scale * height)]
    base = base.copy()
    models = workers.map(
        lambda pair: fold_static_terms(pair[0], pair[1], step, frames, base), zip(models, boxes, strict=True)
    )
    out[:] = base
    workers.map(
        lambda pair: add_plane_terms(pair[0], pair[1], step, frames, range(frames), out),
        zip(models, boxes, strict=True),
    )
    deblock(out, number > 0, Region(0, 0, width, height), smoothing, workers)


def encode_block_streams(models: list[list[PlaneTerms]], luma: np.ndarray, workers: Workers) -> list[bytes]:
    """``models`` holds each block's planes."""
    frames, height, width = luma.shape
    boxes = [plane_boxes(block, len(models[0]) == 1) for block in blocks_of(width, height)]
    return workers.map(lambda pair: write_block(pair[0], pair[1], frames), zip(models, boxes, strict=True))
