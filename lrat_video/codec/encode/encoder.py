"""Encode one chunk to its goal. The bytes depend only on the chunk and the settings."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...workers import Workers
from ..container.chunk import Chunk
from ..format import motion
from . import plans as split
from . import x264
from .effort import DRAFT, EFFORTS, X264
from .layer import Layer, LayerFitter, Unit
from .plans import Plan
from .rate import LOG_STEP_RANGE, SLOPE, Goal, Try, next_log_step, search
from .scout import Estimate, scout

_X264_SLOPE = 3.6
_X264_FINER = 0.7
"""About how much lower x must be for x264 to match the low-rank layer's error."""
_FINISHING_GAIN = 0.15, 0.55, 1.0
"""The dB by which a result tends to beat its plan: with no motion layer, with one, and with a hasty one."""
_TRIVIAL_BYTES = 100
"""For each block."""
_LUMA_SHARE = 0.8
"""Of a colour chunk's bytes, as a first guess."""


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


class _Measured(NamedTuple):
    """A try. ``chunk`` is there if the goal needed its size, and can be made otherwise."""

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
        self.luma_goal = self.goal
        if self.goal.size and len(footage.planes) > 1:
            self.luma_goal = self.goal._replace(size=1 + int(_LUMA_SHARE * self.goal.size))
        self.drafted: list[Unit] = []

    def run(self) -> Chunk:
        """Encode the best plan, any plain one that comes close, and more while the goal is missed."""
        best, *others = sorted(self.plans(), key=lambda plan: plan.cost)
        options = [(*self.carried_out(best), best.mask)]
        for plan in others:
            close = plan.cost - best.cost < self.effort.doubt * best.size
            missed = not any(self.goal.loose.holds(self.excess(option[0])) for option in options)
            if (close or missed) and (plan.mask.all() or not plan.mask.any()):
                options.append((*self.carried_out(plan), plan.mask))
        chunk, x, mask = min(options, key=lambda option: self.merit(option[0]))
        if exact := self.if_trivial(chunk):
            return exact
        if self.settings.max_error is not None:
            return self.within(self.settings.max_error, chunk, x, mask)
        if not self.goal.size and self.excess(chunk) < 0:  # Finer than any step reaches: go lossless.
            return self.within(0, chunk, x, mask)
        return chunk

    def if_trivial(self, chunk: Chunk) -> Chunk | None:
        """A blank or still picture is kept exactly if that takes only a few more bytes."""
        size, allowance, luma = len(chunk.pack()), _TRIVIAL_BYTES * len(chunk.blocks), self.luma
        if self.settings.goal.size or size > 3 * allowance:
            return None
        if not all(np.array_equal(frame, luma[0]) or not np.ptp(frame) for frame in luma):
            return None
        exact = self.finished(self.attempt(self.fitter(), b"", -1).result)
        return None if exact.quality.max_error or len(exact.pack()) > size + allowance else exact

    def plans(self) -> list[Plan]:
        luma, effort = self.luma, self.effort
        estimate = scout(luma, self.luma_goal, self.workers)
        x, whole = estimate.log_step, None
        if self.settings.motion:
            everything = split.all_cells(luma)
            if effort.hasty and estimate.is_sound:
                sample = split.bands(luma)
                guess = split.Probe(
                    sample, split.all_cells(sample), x - _X264_FINER, effort, self.workers
                ).plan
                scale = luma.size / sample.size
                guess = Plan(everything, guess.log_step, scale * guess.error, scale * guess.size)
                if plans := self.if_hopeless(estimate, guess):
                    return plans
            whole = split.Probe(luma, everything, x, effort, self.workers)
            if plans := self.if_hopeless(estimate, whole.plan):
                return plans
        fitter = LayerFitter(self.footage.planes, DRAFT if effort.thorough else effort, self.workers)
        draft = fitter.fit(2**x, draft=True)
        self.drafted = [] if effort.thorough else fitter.luma
        del fitter  # It holds a decoded copy of the luma.
        plans = [split.low_rank_plan(luma, draft, x)]
        if whole:
            plans += [whole.plan, *split.mixed_plans(luma, draft, whole, effort, self.workers)]
        return plans

    def if_hopeless(self, estimate: Estimate, whole: Plan) -> list[Plan]:
        """x264 on every cell, with low rank only to fall back on, if that is not worth a draft."""
        at_equal_error = whole.size * (whole.error / estimate.error) ** 0.9
        if estimate.is_sound and split.FINISHED_SIZE * estimate.size > self.effort.hopeless * at_equal_error:
            return [whole, Plan(~whole.mask, estimate.log_step, estimate.error, np.inf)]
        return []

    def carried_out(self, plan: Plan) -> tuple[Chunk, float]:
        excess = self.luma_goal.excess(plan.error, self.luma.size, min(plan.size, self.luma.size))
        excess += (
            0
            if self.goal.size
            else _FINISHING_GAIN[bool(plan.mask.any()) + (self.effort.hasty and bool(plan.mask.all()))]
        )
        x = next_log_step(
            [Try(plan.log_step, excess, None)],
            self.goal.loose.middle,
            _X264_SLOPE if plan.mask.any() else SLOPE,
        )
        if plan.mask.any():
            return self.ended(self.with_motion(plan.mask, float(np.clip(x, *split.X264_LOG_STEPS))))
        return self.ended(self.land(self.fitter(), b"", x))

    def fitter(self, bases: list[np.ndarray] | None = None, mask: np.ndarray | None = None) -> LayerFitter:
        covered = None if self.effort.thorough else mask
        fitter = LayerFitter(self.footage.planes, self.effort, self.workers, bases, covered)
        if self.drafted and (mask is None or not mask.all()):
            fitter.adopt(self.drafted)
        return fitter

    def excess(self, chunk: Chunk) -> float:
        return self.goal.excess(chunk.quality.squared_error, self.luma.size, len(chunk.pack()))

    def merit(self, chunk: Chunk) -> tuple[bool, bool, int]:
        """Lower is better: meeting the goal, then being near it, then whatever the goal leaves free."""
        excess, size = self.excess(chunk), len(chunk.pack())
        far = not self.goal.loose.holds(excess)
        if self.goal.size:
            error = chunk.quality.squared_error
            return excess > 0, far and error > 0, size if excess > 0 else error
        return excess < 0, far and size > 300, size

    def finished(self, measured: _Measured) -> Chunk:
        layer = measured.layer
        return measured.chunk or Chunk(
            self.footage.first,
            self.footage.timing,
            layer.quality,
            layer.steps,
            layer.smoothing,
            measured.motion,
            measured.fitter.complete(layer),
            self.tolerance or 0,
            layer.corrections,
        )

    def ended(self, best: Try[_Measured]) -> tuple[Chunk, float]:
        return self.finished(best.result), best.log_step

    def attempt(self, fitter: LayerFitter, packed: bytes, x: float) -> Try[_Measured]:
        measured = _Measured(fitter, fitter.fit(2**x, self.tolerance), packed, None)
        if self.goal.size:
            measured = measured._replace(chunk=self.finished(measured))
        size = len(measured.chunk.pack()) if measured.chunk else 0
        return Try(x, self.goal.excess(measured.layer.quality.squared_error, self.luma.size, size), measured)

    def land(
        self,
        fitter: LayerFitter,
        packed: bytes,
        x: float,
        bounds: tuple[float, float] = LOG_STEP_RANGE,
        slope: float = SLOPE,
    ) -> Try[_Measured]:
        """Search the low-rank layer's step."""
        windows = [self.goal.tight] * self.effort.tight_tries + [self.goal.loose] * 16
        return search(lambda x: self.attempt(fitter, packed, x), x, windows, bounds, slope)

    def motion_layer(
        self, planes: list[np.ndarray], mask: np.ndarray, x: float, run: X264
    ) -> tuple[bytes, list[np.ndarray]]:
        """The packed layer, and the planes that it decodes to."""
        layer = x264.encode(planes, mask, split.crf_at(x), run, self.workers)
        bases = [x264.canvas(plane, mask) for plane in planes]
        motion.decode_into(layer, bases, range(len(self.luma)), self.workers)
        return layer.pack(), bases

    def over_motion(self, mask: np.ndarray, x: float) -> Try[_Measured]:
        """Encode the motion layer, then fit the low-rank layer to what it decodes to."""
        packed, bases = self.motion_layer(self.footage.planes, mask, x, self.effort.x264)
        return self.attempt(self.fitter(bases, mask), packed, x)

    def aimed(self, x: float, run: X264) -> float:
        """A better x for x264 on every cell, from cheap runs on part of the luma."""
        sample = split.bands(self.luma)
        mask = split.all_cells(sample)
        for _ in range(3):
            bases = self.motion_layer([sample], mask, x, run)[1]
            layer = LayerFitter([sample], DRAFT, self.workers, bases, mask).fit(2**x)
            excess = self.goal.excess(layer.quality.squared_error, sample.size, 0)
            x = next_log_step([Try(x, excess, None)], self.goal.loose.middle, _X264_SLOPE)
            x = float(np.clip(x, *split.X264_LOG_STEPS))
            if abs(excess) < 1:
                break
        return x

    def with_motion(self, mask: np.ndarray, x: float) -> Try[_Measured]:
        """x264 is slow, so cheap runs aim it, and the low-rank layer makes up for a small miss."""
        window = self.goal.loose
        if self.effort.aim and mask.all() and not self.goal.size:
            x = self.aimed(x, self.effort.aim)
        # How much the low-rank layer's step moves the result depends on its share of the picture.
        share, seen = 1 - mask.mean(), []
        slope = 0.45 + 1.3 * share
        least = window.low - min(self.effort.reach, 0.3) * slope
        while True:
            latest = self.over_motion(mask, x)
            seen.append(Try(x, latest.excess, None))
            following = float(np.clip(next_log_step(seen, window.middle, _X264_SLOPE), *split.X264_LOG_STEPS))
            last = len(seen) == 6 or abs(following - x) < 1e-3
            if window.holds(latest.excess):
                return latest
            if last or least < latest.excess < window.high + max(
                self.effort.reach, self.effort.reach * slope
            ):
                fitter, packed = latest.result.fitter, latest.result.motion
                start = next_log_step(seen[-1:], self.goal.tight.middle, slope)
                landed = self.land(fitter, packed, start, LOG_STEP_RANGE if last else (x - 1, x + 2), slope)
                if last or window.holds(landed.excess):
                    return landed
                del fitter, landed
            del latest  # Its decoded planes are as large as the chunk.
            x = following

    def within(self, tolerance: int, plain: Chunk, x: float, mask: np.ndarray) -> Chunk:
        """Add corrections. A finer step leaves fewer to make, so go finer while the total shrinks."""
        if plain.quality.max_error <= tolerance and not self.settings.goal.size:
            return plain
        self.tolerance = tolerance
        attempt: Callable[[float], Try[_Measured]]
        attempt = partial(self.over_motion, mask) if mask.any() else partial(self.attempt, self.fitter(), b"")
        found = [self.ended(attempt(x))]
        while len(found) < 8 and found[-1][1] > LOG_STEP_RANGE[0]:
            found.append(self.ended(attempt(found[-1][1] - 0.7)))
            if self.merit(found[-2][0])[::2] < (False, len(found[-1][0].pack()) / 0.99):
                break
        chunk, x = min(found, key=lambda option: self.merit(option[0])[::2])
        self.goal = self.settings.goal
        if self.goal.size and self.excess(chunk) < self.goal.loose.low and chunk.quality.squared_error:
            filled = self.finished(
                search(attempt, x - 0.5, [self.goal.loose] * 10, (LOG_STEP_RANGE[0], x)).result
            )
            return filled if self.excess(filled) <= 0 else chunk
        return chunk
