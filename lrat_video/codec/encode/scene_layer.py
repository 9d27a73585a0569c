"""Code the scene: the frames without their objects, as low-rank terms over a background."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat, Region
from ...base.workers import Workers
from ...scene.cells import Separation, emptied
from ..container.chunk import Smoothing
from ..decode.low_rank import LowRank
from ..format.grids import blank_planes, blocks_of
from ..format.patches import Patch
from .canvas import Painter, painter
from .effort import EFFORTS
from .low_rank import Layer, PlaneFitter, block_models, stored_steps
from .measure import Errors, object_errors
from .object_layer import Reached
from .plan import Plan
from .rate import Try, Window, search
from .rendering import render
from .task import Task

_SMOOTHING_LOSS = 1.01
_SEAMS_SHOW = 0.25
"""With tiles on less of the picture than this, the seam filter is not worth its time."""
_TRIES, _FINEST = 8, -2.0
_DILIGENCE = 8
"""For the mean alone, tiles with this many times less energy are fitted too: there every gain counts."""


class Scene(NamedTuple):
    """A coded scene, the planes that it decodes to, and their errors where the plan has no mark."""

    terms: LowRank
    smoothing: Smoothing
    decoded: list[np.ndarray]
    errors: Errors

    def drawer(self, clip: ClipFormat, workers: Workers) -> LowRank:
        return self.terms.simplified(clip, workers)

    def painter(self, task: Task, box: Region, marks: np.ndarray, fading: float) -> Painter:
        return painter(task.planes, self.decoded, box, marks, fading)

    def lay(
        self, task: Task, coded: list[tuple[Patch, list[np.ndarray]]], marks: np.ndarray, workers: Workers
    ) -> None:
        workers.map(lambda pair: pair[0].decode_into(self.decoded, range(len(marks)), pair[1]), coded)
        self.errors.renew(task.planes, self.decoded, marks)

    def reached(self, task: Task, separation: Separation, marks: np.ndarray, threshold: float) -> Reached:
        return Reached.of(self.errors, marks, object_errors(task, separation, self.decoded[0], threshold))

    def clear(self, workers: Workers) -> None:
        """Put the scene back where objects were decoded over it."""
        for number, (base, plane) in enumerate(zip(self.terms.base or (), self.decoded, strict=True)):
            models = [planes[number] for planes in self.terms.models.values()]
            render(models, self.terms.steps[number > 0], self.smoothing, base, number, plane, workers)


def code_scene(task: Task, separation: Separation, plan: Plan, workers: Workers) -> Scene:
    """The scene at the coarsest step that keeps the error allowed."""
    planes, bases, clip, effort = task.planes, task.bases, task.clip, EFFORTS[task.settings.effort]
    decoded = blank_planes(len(planes[0]), clip.width, clip.height, clip.gray)
    errors, is_mean_only = Errors.blank(planes, clip.colour), task.settings.floor is None

    def fitter(number: int) -> PlaneFitter:
        own = (
            effort
            if not number and (is_mean_only or not task.settings.motion) and not plan.marks.any()
            else effort.lighter
        )
        energy = plan.energies[number] * (_DILIGENCE if is_mean_only else 1)
        return PlaneFitter(planes[number], task.stills[number], bases[number], energy, number, own, workers)

    def show(layer: Layer, step: float, smoothing: Smoothing) -> int:
        render(layer.models, step, smoothing, bases[0], 0, decoded[0], workers)
        errors.renew(planes, decoded, numbers=[0])
        return errors.total(~plan.marks)

    with emptied(planes, separation, plan.marks):
        log_step, luma, smoothing = _search_step(
            fitter(0),
            show,
            plan,
            min(effort.slack, 0.27) if is_mean_only else effort.slack,
            planes[0][0].size,
        )
        steps, layers = stored_steps(2**log_step), [luma]
        for number in range(1, len(planes)):
            layers.append(fitter(number).fit(steps[1], plan.most_steps))
            render(layers[-1].models, steps[1], smoothing, bases[number], number, decoded[number], workers)
        errors.renew(planes, decoded, numbers=range(1, len(planes)))
    models = dict(zip(blocks_of(clip.width, clip.height), block_models(layers), strict=True))
    return Scene(LowRank(models, steps, len(planes[0]), bases), smoothing, decoded, errors)


def _search_step(
    fitter: PlaneFitter, show: Callable[[Layer, float, Smoothing], int], plan: Plan, slack: float, pixels: int
) -> tuple[float, Layer, Smoothing]:
    """``show`` decodes a layer and gives its error. The layer returned is the last that was shown."""
    shown: Layer | None = None
    smooths: bool | None = None

    def attempt(log_step: float) -> Try[tuple[Layer, Smoothing]]:
        nonlocal shown, smooths
        step = stored_steps(2**log_step)[0]
        shown = fitter.fit(step, plan.most_steps)
        smoothing = Smoothing() if smooths is False else smoothing_for(shown, step, pixels)
        unfiltered = show(shown, step, Smoothing()) if smoothing.jump and smooths is None else None
        error = show(shown, step, smoothing)
        if unfiltered is not None and not (smooths := error <= _SMOOTHING_LOSS * unfiltered):
            smoothing = Smoothing()  # Real edges may lie on the grid, as in drawn or block-coded pictures.
            error = show(shown, step, smoothing)
        excess = 10 * float(np.log10((plan.allowed + 1e-9) / (error + 1e-9)))
        return Try(log_step, min(excess, 0 if log_step >= plan.coarsest else 30), (shown, smoothing))

    windows = [Window(0, slack)] * 3 + [Window(0, max(slack, 0.27))] * _TRIES
    bounds = min(_FINEST, plan.coarsest), plan.coarsest
    log_step, _, (layer, smoothing) = search(attempt, plan.estimate.log_step, windows, bounds)
    if shown is not layer:
        show(layer, stored_steps(2**log_step)[0], smoothing)
    return log_step, layer, smoothing


def smoothing_for(layer: Layer, step: float, pixels: int) -> Smoothing:
    area = sum(box.width * box.height for model in layer.models for box in model.tiles)
    if area < _SEAMS_SHOW * pixels:
        return Smoothing()
    return Smoothing(min(int(0.4 * step), 255), min(int(0.07 * step), 255))
