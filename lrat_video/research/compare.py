"""Find where a clip changes most.

The paper's video experiment: LRAT and modALS on one grey region.
"""

import logging
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numpy as np

from ..base.clip import Frame, Region, Selection
from ..base.errors import InputError
from ..base.files import staged_outputs
from ..base.jit import time_without_compiling
from ..base.progress import Progress, no_progress
from ..codec.container.header import Header, InputInfo
from ..codec.decode.lrat_file import open_lrat
from ..media.read.images import check_not_input_folder
from ..media.read.inputs import clip_name
from ..media.read.source import Source
from ..media.write import drawing
from ..media.write.video import write_video
from ..report import metrics
from ..report.research_pages import fit_figures, write_comparison_page
from ..report.research_tables import METHOD_LABELS
from ..report.results.research import CompareResult, FitMetrics, MethodResult, StoredFitMetrics
from ..tensor.api import CpProblem
from ..tensor.model import Fit
from .factors import load_factors, save_factors, stored_factor_bytes
from .fit_writer import write_fit


def busiest_region(frames: Iterable[np.ndarray], side: int) -> Region:
    """The square of grey frames with the most variance over time; smaller if the frames are."""
    frames = iter(frames)
    total = next(frames).astype(np.float64)
    squares, count = total**2, 1
    for frame in frames:
        cv2.accumulate(frame, total)
        cv2.accumulateSquare(frame, squares)
        count += 1
    sums = cv2.integral(squares * count - total**2)
    h, w = min(side, total.shape[0]), min(side, total.shape[1])
    boxes = sums[h:, w:] - sums[:-h, w:] - sums[h:, :-w] + sums[:-h, :-w]
    y, x = np.unravel_index(boxes.argmax(), boxes.shape)
    return Region(int(x), int(y), w, h)


DEFAULT_FRAME_COUNT, DEFAULT_REGION_SIDE, CONTACT_SHEET_FRAMES = 220, 30, 20
COMPARE_OUTPUT_FILES = [
    "comparison.mp4",
    "frames.png",
    "factors.npz",
    "lrat.lrat",
    "modals.lrat",
    "report.json",
    "report.html",
]
_FAST_ITERATIONS = 48
_MOST_SAMPLES = 1 << 28

log = logging.getLogger(__name__)


def compare(
    given: str,
    output: Path | None,
    selection: Selection,
    *,
    max_rank: int = 400,
    psnr: float | None = None,
    penalty: float | str | None = None,
    solver: str = "fast",
    max_iter: int | None = None,
    seed: int = 0,
    force: bool = False,
    progress: Progress = no_progress,
) -> CompareResult:
    folder = output or Path("outputs", clip_name(given))
    wanted = selection._replace(frames=selection.frames or DEFAULT_FRAME_COUNT)
    whole = Source(given, wanted._replace(roi=None), gray=True)
    check_not_input_folder(folder, whole.files)
    with staged_outputs(folder, COMPARE_OUTPUT_FILES, force, whole.files) as stage:
        progress("Reading", 0, None)
        source = Source(given, wanted._replace(roi=wanted.roi or _busiest(given, wanted)), gray=True)
        frames = list(_bounded(source))
        if len(frames) < (wanted.frames or 0):
            source.note(f"The clip has only {len(frames)} of the {wanted.frames} frames wanted.")
        original = np.stack([frame.pixels for frame in frames])
        timing = np.array([(frame.time, frame.duration) for frame in frames])

        if max_iter is None and solver == "fast":
            max_iter = _FAST_ITERATIONS
        problem = CpProblem(
            original.transpose(1, 2, 0), max_rank, solver, max_iter, seed=seed, progress=progress
        )
        fits, seconds = _fit_both(problem, penalty, psnr)
        for note in problem.notes:
            source.note(note)

        progress("Writing", 0, None)
        save_factors(stage / "factors.npz", fits, source.format, source.region, selection.start, timing)
        stored = load_factors(stage / "factors.npz")
        decoded = {name: np.stack([frame.pixels for frame in stored.frames(name)]) for name in METHOD_LABELS}
        header = Header(source.format, InputInfo(*source.region[:2], selection.start, source.input_bytes))
        panels = {f"{label}, rank {fits[name].rank}": decoded[name] for name, label in METHOD_LABELS.items()}
        with ThreadPoolExecutor(3) as pool:
            written = pool.submit(_write_pictures, stage, {"Original": original} | panels, frames, source)
            files = {
                name: pool.submit(_stored, fit, stage / f"{name}.lrat", original, header, timing)
                for name, fit in fits.items()
            }
            measured = {
                name: _measure(
                    fit,
                    original,
                    decoded[name],
                    seconds[name],
                    stored_factor_bytes(stage / "factors.npz", name),
                )
                for name, fit in fits.items()
            }
            marked = drawing.png_bytes(drawing.outline_region(next(iter(whole)).pixels, source.region))
            details = fit_figures(measured, fits, selection.start, marked)
            methods: dict[str, MethodResult] = {
                name: {**measured[name], **files[name].result()} for name in fits
            }
            written.result()
        if rule := problem.penalty_rule:
            methods["lrat"].update({"penalty": rule.penalty, "sigma": rule.sigma, "gamma": rule.gamma})
        result: CompareResult = {
            "name": clip_name(given),
            "input": given,
            "shape": [*original.shape[1:], len(original)],
            "roi": list(source.region),
            "roi_chosen": selection.roi is None,
            "start": selection.start,
            "solver": solver,
            "max_rank": max_rank,
            "seed": seed,
            "raw_bytes": original.size,
            "value_range": source.format.value_range,
            "files": [str(folder / name) for name in COMPARE_OUTPUT_FILES],
            "notes": source.notes,
            "lrat": methods["lrat"],
            "modals": methods["modals"],
        }
        write_comparison_page(stage, result, details)
    return result


def _busiest(given: str, selection: Selection) -> Region:
    region = busiest_region(
        (frame.pixels for frame in Source(given, selection, gray=True)), DEFAULT_REGION_SIDE
    )
    log.info("Using the busiest region: --roi %s", region)
    return region


def _bounded(source: Source) -> Iterator[Frame]:
    for count, frame in enumerate(source, 1):
        if count * frame.pixels.size > _MOST_SAMPLES:
            raise InputError(
                "The region is too large to fit as one tensor; narrow --roi or --frames, or use compress."
            )
        yield frame


def _fit_both(
    problem: CpProblem, penalty: float | str | None, psnr: float | None
) -> tuple[dict[str, Fit], dict[str, float]]:
    """The fits and their times, compilation apart. The paper's rule needs modALS, so it pays for it."""
    plain, first = time_without_compiling(lambda: problem.lrat(0.0))
    sparse, second = time_without_compiling(lambda: problem.lrat(penalty, psnr))
    seconds = {"lrat": first + second if penalty == "auto" else second, "modals": first}
    return {"lrat": sparse, "modals": plain}, seconds


def _measure(fit: Fit, original: np.ndarray, decoded: np.ndarray, seconds: float, size: int) -> FitMetrics:
    errors = metrics.frame_squared_errors(original, decoded)
    return {
        "rank": fit.rank,
        "psnr": metrics.psnr(errors.sum(), original.size),
        "ssim": metrics.ssim(original, decoded),
        "elements": sum(original.shape) * fit.rank,
        "penalty": fit.penalty,
        "iterations": len(fit.objective),
        "converged": fit.converged,
        "frame_rmse": np.sqrt(errors / original[0].size).round(3).tolist(),
        "seconds": seconds,
        "factor_bytes": size,
    }


def _stored(
    fit: Fit, path: Path, original: np.ndarray, header: Header, timing: np.ndarray
) -> StoredFitMetrics:
    """The size of the fit as a real file, and the quality decoded from that file."""
    write_fit(path, fit, original, header, timing)
    decoded = open_lrat(path)[:]
    return {
        "bytes": path.stat().st_size,
        "decoded_psnr": metrics.psnr(metrics.frame_squared_errors(original, decoded).sum(), original.size),
        "decoded_ssim": metrics.ssim(original, decoded),
    }


def _write_pictures(folder: Path, panels: dict[str, np.ndarray], frames: list[Frame], source: Source) -> None:
    size = source.region[2:]
    scale = drawing.display_scale(*size, 300)
    rows = (
        frame.with_pixels(drawing.side_by_side({label: stack[t] for label, stack in panels.items()}, scale))
        for t, frame in enumerate(frames)
    )
    write_video(folder / "comparison.mp4", rows, source.format, crf=20)
    chosen = np.unique(np.linspace(0, len(frames) - 1, CONTACT_SHEET_FRAMES).round().astype(int))
    scale = drawing.display_scale(*size, 90)
    sheets = {label: drawing.contact_sheet(list(stack[chosen]), scale) for label, stack in panels.items()}
    (folder / "frames.png").write_bytes(drawing.png_bytes(drawing.side_by_side(sheets)))
