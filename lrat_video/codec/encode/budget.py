"""Share a file size among chunks so that all come out at about the same quality."""

from typing import NamedTuple

import numpy as np

from ...workers import Workers
from . import plans as split
from .effort import DRAFT
from .encoder import Footage, Settings
from .scout import draft_size

_LOG_STEPS = 3.0, 6.0
LEAST_SHARE = 0.95
"""A file should take at least this much of the size asked."""


class Demand(NamedTuple):
    """Rough sizes of a chunk at a fine and at a coarse step."""

    fine: float
    coarse: float


def demand(footage: Footage, settings: Settings, workers: Workers) -> Demand:
    luma = footage.planes[0]
    sizes = [draft_size(luma, log_step, workers) for log_step in _LOG_STEPS]
    if settings.motion:
        probes = (
            split.Probe(luma, split.all_cells(luma), log_step, DRAFT, workers).plan.size
            for log_step in _LOG_STEPS
        )
        sizes = list(map(min, sizes, probes))
    return Demand(*sizes)


def shares(demands: list[Demand], total: int) -> list[int]:
    """Each chunk's size at the one step where they add up to ``total``."""
    fine, coarse = np.log(np.array(demands).T + 60)
    sizes = np.exp(fine + np.linspace(-0.7, 1.5, 111)[:, None] * np.minimum(coarse - fine, 0))
    nearest = sizes[np.abs(np.log(sizes.sum(axis=1) / max(total, 1))).argmin()]
    return scaled(nearest.tolist(), total)


def scaled(sizes: list[float], total: int) -> list[int]:
    return [max(1, int(size * total / sum(sizes))) for size in sizes]


def reshared(budgets: list[int], sizes: list[int], total: int) -> dict[int, int]:
    """New budgets for the chunks that met theirs. The rest could be made no smaller, or no better."""
    free = [i for i, size in enumerate(sizes) if LEAST_SHARE * budgets[i] <= size <= budgets[i]]
    left = total - sum(sizes) + sum(sizes[i] for i in free)
    return dict(zip(free, scaled([budgets[i] for i in free], left), strict=True))
