"""Choose the cells that go to the motion layer, by trial runs of both layers on the luma."""

from typing import NamedTuple

import cv2
import numpy as np

from . import motion
from .effort import CRUDE_X264, DRAFT
from .layer import LayerFitter
from .limits import CELL
from .rate import decibels
from .scout import Estimate
from .signal import MID, cell_errors
from .workers import Workers

T = dict(crf=5.0, slope=0.3, cuts=(0.7, 1.0, 1.5, 2.3), crude=0.75, draft=0.85)
_HOPELESS = 2.0
"""When low rank would take this many times x264's bytes, every cell goes to x264 with no more trials."""


def crf_at(x: float) -> float:
    """The x264 setting that trades bits for error as the low-rank layer does at step 2^x."""
    return float(np.clip(T["crf"] + 6 * x, 1, 51))


def x_range() -> tuple[float, float]:
    return (1 - T["crf"]) / 6, (51 - T["crf"]) / 6


class Probe(NamedTuple):
    """A crude x264 run. ``bits`` is what a careful run would take for the same errors."""

    bits: float
    errors: np.ndarray
    changes: np.ndarray


def probe(luma: np.ndarray, mask: np.ndarray, x: float, workers: Workers) -> Probe:
    layer, decoded = motion.encode([luma], mask, crf_at(x), CRUDE_X264, workers), np.full_like(luma, MID)
    motion.decode_into(layer, [decoded], range(len(luma)), workers)
    changes = np.log2(1 + cell_errors(decoded[1:], decoded[:-1]) / np.float32(4**x)).sum(axis=0)
    return Probe(8 * T["crude"] * len(layer.pack()), cell_errors(luma, decoded).sum(axis=0), changes)


def _all_cells(luma: np.ndarray) -> np.ndarray:
    return np.ones([-(-length // CELL) for length in luma.shape[1:]], bool)


def motion_size(luma: np.ndarray, x: float, workers: Workers) -> float:
    """About the bytes that the motion layer alone would take."""
    return T["crude"] * len(motion.encode([luma], _all_cells(luma), crf_at(x), CRUDE_X264, workers).pack())


def choose_cells(luma: np.ndarray, estimate: Estimate, workers: Workers) -> tuple[np.ndarray, float]:
    """The mask, which may be all false, and an x at which to start looking for the goal."""
    x, everything = estimate.x, _all_cells(luma)
    whole = probe(luma, everything, x, workers)
    surplus = decibels(whole.errors.sum(), luma.size) - estimate.psnr
    x_alone = x + surplus / 3.8
    if T["draft"] * estimate.size > _HOPELESS * whole.bits / 8 * 2 ** (x - x_alone):
        return everything, x_alone

    fitter = LayerFitter([luma], DRAFT, workers)
    errors, bits = fitter.cell_costs(fitter.fit(2**x))
    worth = T["slope"] * 4**x
    costs = errors + worth * T["draft"] * bits
    # x264 does not tell where its bits go. They are guessed from where its pictures change, but
    # only to propose masks: each proposal is then encoded and measured.
    activity = whole.changes + 2
    guessed = worth * whole.bits * activity / activity.sum()
    ratio = _smoothed(np.maximum(costs - whole.errors, 0)) / _smoothed(guessed)

    options = [(costs.sum(), errors.sum(), ~everything)]
    options.append((whole.errors.sum() + worth * whole.bits, whole.errors.sum(), everything))
    for cut in T["cuts"]:
        mask = ratio > cut
        if not any(np.array_equal(mask, tried) for *_, tried in options):
            run = probe(luma, mask, x, workers)
            inside = run.errors[mask].sum()
            options.append((inside + worth * run.bits + costs[~mask].sum(), inside + errors[~mask].sum(), mask))
    if T.get("v"): print([(round(o[2].mean(), 2), round((o[0] - options[0][0]) / worth / bits.sum(), 2)) for o in options])
    _, error, mask = min(options, key=lambda option: option[0])
    return mask, x + (decibels(error, luma.size) - estimate.psnr) / 3.8


def _smoothed(values: np.ndarray) -> np.ndarray:
    """Things cross from cell to cell, and H.264 can follow them only inside its mask."""
    return cv2.GaussianBlur(values.astype(np.float64), (3, 3), 0.7, borderType=cv2.BORDER_REPLICATE)
