"""Rate control: find the step at which a goal is just met.

Searches run on log_step = log2(step). What they steer is the excess: how much finer than the goal a try
came out, in dB of error or of size. It falls as log_step rises.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..format.limits import MAX_QUANTISER_STEP, MIN_QUANTISER_STEP

T = TypeVar("T")

LOG_STEP_RANGE = float(np.log2(MIN_QUANTISER_STEP)), float(np.log2(MAX_QUANTISER_STEP))
DB_PER_STEP_DOUBLING = 2.2
"""The usual fall of the excess, in dB, when the step doubles."""


class ExcessWindow(NamedTuple):
    """The excess wanted. One end is 0, which must not be crossed; the other only wastes a little."""

    low: float
    high: float

    def sort_key(self, excess: float) -> tuple[bool, float]:
        """Sorts tries from best to worst: those on the allowed side first, then the nearest."""
        return excess < 0 if self.low == 0 else excess > 0, abs(excess)

    def contains(self, excess: float) -> bool:
        return self.low <= excess <= self.high

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


def psnr_from_squared_error(squared_error: float, samples: int) -> float:
    return float(10 * np.log10(255**2 * samples / max(squared_error, 0.5)))


class RateTrial(NamedTuple, Generic[T]):
    log_step: float
    excess_db: float
    result: T


def next_log_step(tries: list[RateTrial[T]], aim: float, slope: float = DB_PER_STEP_DOUBLING) -> float:
    """Interpolate between tries on both sides of the aim, or else go on from the nearest."""
    fine = max((t for t in tries if t.excess_db > aim), key=lambda t: t.log_step, default=None)
    coarse = min((t for t in tries if t.excess_db <= aim), key=lambda t: t.log_step, default=None)
    if fine and coarse:
        share = np.clip((fine.excess_db - aim) / (fine.excess_db - coarse.excess_db), 0.03, 0.97)
        share = np.clip(share, 0.25, 0.75) if len(tries) > 3 else share
        return float(fine.log_step + share * (coarse.log_step - fine.log_step))
    near, *others = sorted(tries, key=lambda t: t.log_step, reverse=fine is not None)
    if others and others[0].log_step != near.log_step:
        slope = float(
            np.clip(
                (others[0].excess_db - near.excess_db) / (near.log_step - others[0].log_step),
                slope / 2 ** len(tries),
                8,
            )
        )
    return float(near.log_step + np.clip((near.excess_db - aim) / slope, -1.5 * len(tries), 1.5 * len(tries)))


def search_log_step(
    attempt: Callable[[float], RateTrial[T]],
    log_step: float,
    windows: list[ExcessWindow],
    bounds: tuple[float, float] = LOG_STEP_RANGE,
    slope: float = DB_PER_STEP_DOUBLING,
) -> RateTrial[T]:
    """Make up to one try for each window, stopping once the best so far lies in it."""
    seen: list[RateTrial[None]] = []
    best = None
    for window in windows:
        log_step = min(max(log_step, bounds[0]), bounds[1])
        if best and any(abs(log_step - earlier.log_step) < 1e-3 for earlier in seen):
            break
        latest = attempt(log_step)
        seen.append(RateTrial(log_step, latest.excess_db, None))
        best = min(best or latest, latest, key=lambda t: window.sort_key(t.excess_db))
        if window.contains(best.excess_db):
            break
        log_step = next_log_step(seen, windows[min(len(seen), len(windows) - 1)].middle, slope)
    assert best
    return best
