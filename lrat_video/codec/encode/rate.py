"""Rate control: search for the quantiser step at which a target is just met.

The scene's encoder (``full/``) uses it to meet a PSNR, and the compression pipeline to meet ``--size``.

Searches run on ``log_step``, the log2 of the step. What they steer is the *excess*, in dB: a trial's PSNR
over the target PSNR, or its size over the target size. Either way, it falls as ``log_step`` rises.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..format.limits import MAX_QUANTISER_STEP, MIN_QUANTISER_STEP

T = TypeVar("T")

# The lowest and highest log_step that the format can store.
LOG_STEP_RANGE = float(np.log2(MIN_QUANTISER_STEP)), float(np.log2(MAX_QUANTISER_STEP))
# The usual fall of the excess when the step doubles.
DB_PER_STEP_DOUBLING = 2.2
# The steepest fall that two trials are believed to show, in dB for each doubling.
_MAX_SLOPE = 8
# One extrapolation moves log_step by at most this much, times the number of trials made so far.
_MAX_JUMP_PER_TRIAL = 1.5
# A log_step this close to an earlier one is not tried again.
_LOG_STEP_RESOLUTION = 1e-3


class ExcessWindow(NamedTuple):
    """The range of excess, in dB, at which a search may stop.

    For a PSNR, ``low`` is 0, and a negative excess misses the target. For a size, ``high`` is 0, and a
    positive excess misses it. A trial beyond the other end meets the target, but with too much to spare.
    """

    low: float
    high: float

    def sort_key(self, excess: float) -> tuple[bool, float]:
        """Return a key that sorts trials best first: those on the allowed side of 0, then the nearest."""
        is_on_wrong_side = excess < 0 if self.low == 0 else excess > 0
        return is_on_wrong_side, abs(excess)

    def contains(self, excess: float) -> bool:
        """Whether this excess lies in the window."""
        return self.low <= excess <= self.high

    @property
    def middle(self) -> float:
        """The excess that a search aims for."""
        return (self.low + self.high) / 2


class RateTrial(NamedTuple, Generic[T]):
    """One encoding at one step. ``result`` is whatever the caller wants back of the best trial."""

    log_step: float
    excess_db: float
    result: T


def next_log_step(trials: list[RateTrial[T]], target_db: float, slope: float = DB_PER_STEP_DOUBLING) -> float:
    """Return the log_step to try next, for an excess of ``target_db``.

    With trials on both sides of the target, it interpolates. Otherwise it extrapolates from the nearest,
    with the slope that the two nearest show, or else with ``slope`` dB for each doubling.
    """
    too_fine = [trial for trial in trials if trial.excess_db > target_db]
    too_coarse = [trial for trial in trials if trial.excess_db <= target_db]
    if too_fine and too_coarse:
        fine = max(too_fine, key=lambda trial: trial.log_step)
        coarse = min(too_coarse, key=lambda trial: trial.log_step)
        # Stay clear of both ends. A search that drags on comes closer to bisection.
        share = np.clip((fine.excess_db - target_db) / (fine.excess_db - coarse.excess_db), 0.03, 0.97)
        if len(trials) > 3:
            share = np.clip(share, 0.25, 0.75)
        return float(fine.log_step + share * (coarse.log_step - fine.log_step))

    nearest, *others = sorted(trials, key=lambda trial: trial.log_step, reverse=bool(too_fine))
    if others and others[0].log_step != nearest.log_step:
        measured_slope = (others[0].excess_db - nearest.excess_db) / (nearest.log_step - others[0].log_step)
        slope = float(np.clip(measured_slope, slope / 2 ** len(trials), _MAX_SLOPE))
    max_jump = _MAX_JUMP_PER_TRIAL * len(trials)
    return float(nearest.log_step + np.clip((nearest.excess_db - target_db) / slope, -max_jump, max_jump))


def search_log_step(
    attempt: Callable[[float], RateTrial[T]],
    log_step: float,
    windows: list[ExcessWindow],
    bounds: tuple[float, float] = LOG_STEP_RANGE,
    slope: float = DB_PER_STEP_DOUBLING,
) -> RateTrial[T]:
    """Return the best trial of a search that starts at ``log_step`` and stays within ``bounds``.

    ``attempt`` encodes at a given log_step. It is called at most once for each of ``windows``, and the
    search stops once the best trial so far lies in the current window, or a step would be tried twice.
    So the result may lie outside every window, and even miss the target.
    """
    lowest, highest = bounds
    history: list[RateTrial[None]] = []
    best = None
    for window in windows:
        log_step = min(max(log_step, lowest), highest)
        if best and any(abs(log_step - earlier.log_step) < _LOG_STEP_RESOLUTION for earlier in history):
            break

        latest = attempt(log_step)
        history.append(RateTrial(log_step, latest.excess_db, result=None))
        best = min(best or latest, latest, key=lambda trial: window.sort_key(trial.excess_db))
        if window.contains(best.excess_db):
            break

        next_window = windows[min(len(history), len(windows) - 1)]
        log_step = next_log_step(history, next_window.middle, slope)
    assert best
    return best
