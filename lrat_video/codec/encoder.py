"""Encode one chunk to its goal. The bytes depend only on the chunk and the settings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import motion, split
from .chunk import Chunk
from .effort import DRAFT, EFFORTS, Effort
from .layer import Layer, LayerFitter
from .rate import SLOPE, X_RANGE, Goal, Try, next_x, search
from .scout import scout
from .signal import MID
from .workers import Workers

_CLOSE_CALL = 1.6
"""Low rank alone is also encoded in full unless its estimate is this many times the size found."""
_X264_SLOPE = 3.8


class Settings(NamedTuple):
    goal: Goal
    effort: str = "normal"
    motion: bool = True
    max_error: int | None = None


class Footage(NamedTuple):
    """The frames of one chunk: (T, H, W) planes, and (T, 2) times and durations."""

    first: int
    planes: list[np.ndarray]
    timing: np.ndarray


class _Draft(NamedTuple):
    """A measured try. ``chunk`` is there if the goal needed its size, and can be made otherwise."""

    fitter: LayerFitter
    layer: Layer
    motion: bytes
    chunk: Chunk | None


def encode_chunk(footage: Footage, settings: Settings, workers: Workers) -> Chunk:
    return _Encoder(footage, settings, workers).run()


class _Encoder:
    def __init__(self, footage: Footage, settings: Settings, workers: Workers) -> None:
        self.footage, self.settings, self.workers = footage, settings, workers
        self.effort, self.luma = EFFORTS[settings.effort], footage.planes[0]
        self.goal = settings.goal
        self.tolerance: int | None = None
        if settings.max_error is not None and self.goal.size:
            # Start from a quality at which few samples need correcting; the size comes later.
            self.goal = Goal(min(42.0, 20 * np.log10(1024 / (settings.max_error + 1))))

    def run(self) -> Chunk:
        luma_goal = self.goal
        if self.goal.size and len(self.footage.planes) > 1:
            luma_goal = self.goal._replace(size=1 + int(0.8 * self.goal.size))
        estimate = scout(self.luma, luma_goal, self.workers)
        options: list[tuple[Chunk, float, np.ndarray | None]] = []
        if self.settings.motion:
            mask, x = split.choose_cells(self.luma, estimate, self.workers)
            if mask.any():
                options.append((*self.ended(self.with_motion(mask, x)), mask))
        if not options or not self.clearly_beats(options[0][0], estimate.size):
            fitter = LayerFitter(self.footage.planes, self.effort, self.workers)
            options.append((*self.ended(self.land(fitter, b"", estimate.x + 0.1)), None))
        chunk, x, chosen = min(options, key=lambda option: self.merit(option[0]))
        if self.settings.max_error is not None:
            return self.within(self.settings.max_error, chunk, x, chosen)
        if not self.goal.size and self.excess(chunk) < 0:  # Finer than any step reaches: go lossless.
            return self.within(0, chunk, x, chosen)
        return chunk

    def excess(self, chunk: Chunk) -> float:
        return self.goal.excess(chunk.quality.squared_error, self.luma.size, len(chunk.pack()))

    def merit(self, chunk: Chunk) -> tuple[bool, bool, int]:
        """Lower is better: meeting the goal, then being near it, then whatever the goal leaves free."""
        excess, window = self.excess(chunk), self.goal.loose
        if self.goal.size:
            return excess > 0, False, len(chunk.pack()) if excess > 0 else chunk.quality.squared_error
        return excess < 0, not window.holds(excess) and len(chunk.pack()) > 1000, len(chunk.pack())

    def clearly_beats(self, chunk: Chunk, low_rank_size: float) -> bool:
        if not self.goal.loose.holds(self.excess(chunk)) or self.goal.size:
            return False
        margin = 1.0 if self.settings.effort == "fast" else _CLOSE_CALL
        return low_rank_size > margin * len(chunk.pack())

    def finished(self, draft: _Draft) -> Chunk:
        layer = draft.layer
        return draft.chunk or Chunk(
            self.footage.first,
            self.footage.timing,
            layer.quality,
            layer.steps,
            draft.motion,
            draft.fitter.complete(layer),
            self.tolerance or 0,
            layer.corrections,
        )

    def ended(self, best: Try[_Draft]) -> tuple[Chunk, float]:
        return self.finished(best.result), best.x

    def attempt(self, fitter: LayerFitter, packed: bytes, x: float) -> Try[_Draft]:
        draft = _Draft(fitter, fitter.fit(2**x, self.tolerance), packed, None)
        if self.goal.size:
            draft = draft._replace(chunk=self.finished(draft))
        size = len(draft.chunk.pack()) if draft.chunk else 0
        if split.T.get("v"): import time; print(f"  {time.process_time():.2f} x={x:.2f} motion={len(packed)} lr={draft.layer.estimated_bytes:.0f}", round(self.goal.excess(draft.layer.quality.squared_error, self.luma.size, size), 2))
        return Try(x, self.goal.excess(draft.layer.quality.squared_error, self.luma.size, size), draft)

    def land(self, fitter: LayerFitter, packed: bytes, x: float, bounds: tuple[float, float] = X_RANGE) -> Try[_Draft]:
        """Search the low-rank layer's step."""
        tight = 0 if self.settings.effort == "fast" else 4
        windows = [self.goal.tight] * tight + [self.goal.loose] * 14
        return search(lambda x: self.attempt(fitter, packed, x), x, windows, bounds)

    def over_motion(self, planes: list[np.ndarray], mask: np.ndarray, x: float, effort: Effort) -> Try[_Draft]:
        """Encode the motion layer, then fit the low-rank layer to what it decodes to."""
        layer = motion.encode(planes, mask, split.crf_at(x), effort.x264, self.workers)
        bases = [np.full_like(plane, MID) for plane in planes]
        motion.decode_into(layer, bases, range(len(self.luma)), self.workers)
        fitter = LayerFitter(planes, effort, self.workers, bases, None if effort.thorough or split.T.get("tiles") else mask)
        return self.attempt(fitter, layer.pack(), x)

    def with_motion(self, mask: np.ndarray, x: float) -> Try[_Draft]:
        """x264 is slow, so cheap runs aim it, and the low-rank layer makes up for a small miss."""
        planes, window, bounds = self.footage.planes, self.goal.loose, split.x_range()
        for settings in () if self.goal.size else self.effort.probes:
            for _ in range(3):
                excess = self.over_motion(planes[:1], mask, x, DRAFT._replace(x264=settings)).excess
                x = float(np.clip(next_x([Try(x, excess, None)], window.middle - 0.1, _X264_SLOPE), *bounds))
                if abs(excess) < 1.2:
                    break
        # How far the low-rank layer can be asked to move the result, which depends on its share.
        reach, seen = 0.05 + 0.6 * (1 - mask.mean()), []
        while True:
            latest = self.over_motion(planes, mask, x, self.effort)
            seen.append(Try(x, latest.excess, None))
            following = float(np.clip(next_x(seen, window.middle, _X264_SLOPE), *bounds))
            last = len(seen) == 6 or abs(following - x) < 1e-3
            if window.holds(latest.excess):
                return latest
            if last or window.low - reach < latest.excess < window.high + reach:
                fitter, packed = latest.result.fitter, latest.result.motion
                start = next_x(seen[-1:], self.goal.tight.middle, SLOPE * min(1, reach + 0.1))
                landed = self.land(fitter, packed, start, X_RANGE if last else (x - 1, x + 1.5))
                if last or window.holds(landed.excess):
                    return landed
                del fitter, landed
            del latest  # Its decoded planes are as large as the chunk.
            x = following

    def within(self, tolerance: int, plain: Chunk, x: float, mask: np.ndarray | None) -> Chunk:
        """Add corrections. A finer step leaves fewer to make, so go finer while the total shrinks."""
        if plain.quality.max_error <= tolerance and not self.settings.goal.size:
            return plain
        self.tolerance = tolerance
        attempt: Callable[[float], Try[_Draft]]
        if mask is None:
            fitter = LayerFitter(self.footage.planes, self.effort, self.workers)
            attempt = lambda x: self.attempt(fitter, b"", x)  # noqa: E731
        else:
            attempt = lambda x: self.over_motion(self.footage.planes, mask, x, self.effort)  # noqa: E731
        found = [self.ended(attempt(x))]
        while len(found) < 8 and found[-1][1] > X_RANGE[0]:
            found.append(self.ended(attempt(found[-1][1] - 0.7)))
            if self.merit(found[-2][0])[::2] < (False, len(found[-1][0].pack()) / 0.99):
                break
        chunk, x = min(found, key=lambda option: self.merit(option[0])[::2])
        self.goal = self.settings.goal
        if self.goal.size and self.excess(chunk) < self.goal.loose.low:
            filled = self.finished(search(attempt, x - 0.5, [self.goal.loose] * 10, (X_RANGE[0], x)).result)
            return filled if self.excess(filled) <= 0 else chunk
        return chunk
