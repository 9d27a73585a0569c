"""Plan which cells go to the motion layer, by trial runs of both layers on the luma."""

from typing import NamedTuple

import cv2
import numpy as np

from ...workers import Workers
from ..format import motion
from ..format.limits import CELL
from . import x264
from .effort import SQUARE, Effort
from .layer import Layer
from .measure import cell_errors

FINISHED_SIZE = 0.8
"""The real bytes of a finished low-rank layer, over the estimate for its draft."""
_BIT_WORTH = 0.3
"""The squared error, in steps, that the low-rank layer trades for one real bit."""
_CRF_AT_STEP_ONE = 0.5
X264_LOG_STEPS = (1 - _CRF_AT_STEP_ONE) / 6, (51 - _CRF_AT_STEP_ONE) / 6


def crf_at(log_step: float) -> float:
    """The x264 setting that trades bits for error as the low-rank layer does at step 2^log_step."""
    return float(np.clip(_CRF_AT_STEP_ONE + 6 * log_step, 1, 51))


class Plan(NamedTuple):
    """A mask of cells, and the squared error and bytes expected of the finished luma at step 2^log_step."""

    mask: np.ndarray
    log_step: float
    error: float
    size: float

    @property
    def cost(self) -> float:
        """In bytes, with the error at its price."""
        return self.size + self.error / _worth(self.log_step)


def _worth(log_step: float) -> float:
    """The squared error that one byte is worth."""
    return 8 * _BIT_WORTH * 4**log_step


def all_cells(luma: np.ndarray) -> np.ndarray:
    return np.ones([-(-length // CELL) for length in luma.shape[1:]], bool)


def bands(luma: np.ndarray) -> np.ndarray:
    """Evenly spaced rows of cells, stacked: enough of a large picture to find x264's setting on."""
    _, height, width = luma.shape
    one_in = min(4, height * width // 75_000, height // (4 * CELL))
    if one_in < 2:
        return luma
    return np.take(luma, np.flatnonzero(np.arange(height) // CELL % one_in == one_in // 2), axis=1)


def _by_square(cells: np.ndarray) -> np.ndarray:
    for axis in range(2):
        cells = np.add.reduceat(cells, np.arange(0, cells.shape[axis], SQUARE // CELL), axis)
    return cells


class Probe:
    """A crude x264 run on some cells, with its figures scaled to those of the run that would be kept."""

    def __init__(
        self, luma: np.ndarray, mask: np.ndarray, log_step: float, effort: Effort, workers: Workers
    ) -> None:
        layer = x264.encode([luma], mask, crf_at(log_step), effort.probe, workers)
        decoded = x264.canvas(luma, mask)
        motion.decode_into(layer, [decoded], range(len(luma)), workers)
        gain = effort.x264.gain - effort.probe.gain
        self.errors = cell_errors(luma, decoded).sum(axis=0) * mask * 10 ** (-gain / 10)
        size = len(layer.pack()) * effort.x264.size / effort.probe.size * 2 ** (gain / 3)
        self.plan = Plan(mask, log_step, self.errors.sum(), size)
        changes = cell_errors(decoded[1:], decoded[:-1]) if mask.all() else np.zeros((0, *mask.shape))
        self.changes = np.log2(1 + changes / np.float32(4**log_step)).sum(axis=0)


def low_rank_plan(luma: np.ndarray, draft: Layer, log_step: float) -> Plan:
    return Plan(
        ~all_cells(luma), log_step, draft.quality.squared_error, FINISHED_SIZE * draft.estimated_bytes
    )


def mixed_plans(luma: np.ndarray, draft: Layer, whole: Probe, effort: Effort, workers: Workers) -> list[Plan]:
    """x264 does not tell where its bytes go. They are guessed from where its pictures change, but only
    to propose masks: each proposal is then encoded and measured.
    """
    log_step, (rows, columns) = whole.plan.log_step, whole.errors.shape
    errors, sizes = draft.cell_errors, FINISHED_SIZE * draft.cell_bytes()
    spare = _by_square(sizes + (errors - whole.errors) / _worth(log_step))
    activity = _by_square(whole.changes + 2)
    ratio = _smoothed(np.maximum(spare, 0)) / _smoothed(whole.plan.size * activity / activity.sum())
    plans: list[Plan] = []
    for cut in effort.cuts:
        mask = motion.pixel_mask(ratio > cut, columns, rows, SQUARE // CELL)
        if mask.any() and not mask.all() and not any(np.array_equal(mask, plan.mask) for plan in plans):
            inside = Probe(luma, mask, log_step, effort, workers).plan
            plans.append(
                Plan(mask, log_step, inside.error + errors[~mask].sum(), inside.size + sizes[~mask].sum())
            )
    return plans


def _smoothed(values: np.ndarray) -> np.ndarray:
    """Things cross from square to square, and H.264 can follow them only inside its mask."""
    return cv2.GaussianBlur(values.astype(np.float64), (3, 3), 0.5, borderType=cv2.BORDER_REPLICATE)
