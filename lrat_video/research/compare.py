"""Run the paper's video experiment, for ``lrat-video compare`` and for ``reproduce.py``.

One grey region of a clip is taken as an H x W x T tensor. By default it is the *busiest* square, whose pixels
vary most over time. It is fitted twice by a sum of rank-one terms (a CP decomposition), with the solvers of
``tensor/``. modALS is plain least squares. LRAT, the method of Wang and Navasca's paper, adds an l1 penalty
on the terms' weights, so that fewer survive. But by default no penalty is given, and the fit called LRAT is
then the result of a search for the fewest terms that reach a PSNR.

Both fits are saved as float32 by ``factors.py``, and as .lrat files by ``fit_writer.py``. They are
then measured against the original, and shown in a video, a contact sheet and an HTML page.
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
from ..base.frame_timing import FrameTiming
from ..base.jit import time_without_compiling
from ..base.progress import Progress, no_progress
from ..codec.container.header import Header, InputInfo
from ..codec.decode.lrat_file import open_lrat
from ..media.read.inputs import clip_name
from ..media.read.source import Source
from ..media.read.tree import check_not_input_folder
from ..media.write import drawing
from ..media.write.video import write_video
from ..report import metrics
from ..report.research_pages import fit_figures, write_comparison_page
from ..report.research_tables import METHOD_LABELS
from ..report.results.research import CompareResult, FitMetrics, MethodResult, StoredFitMetrics
from ..tensor.api import CpProblem, SolverOptions
from ..tensor.model import Fit
from .factors import load_factors, save_factors, stored_factor_bytes
from .fit_writer import write_fit

# The number of frames that are fitted unless told otherwise, as in the paper.
DEFAULT_FRAME_COUNT = 220
# The side in pixels of the square that is fitted unless told otherwise, as in the paper.
DEFAULT_REGION_SIDE = 30
# The most frames that frames.png shows. They are evenly spaced.
CONTACT_SHEET_FRAMES = 20
# The files that are written. The page must stay last, as the command line prints the last one's path.
COMPARE_OUTPUT_FILES = [
    "comparison.mp4",
    "frames.png",
    "factors.npz",
    "lrat.lrat",
    "modals.lrat",
    "report.json",
    "report.html",
]
# The fast solver's iterations in each run, unless told otherwise.
_FAST_ITERATIONS = 48
# The most entries that the tensor may have.
_MAX_TENSOR_ENTRIES = 1 << 28
# In comparison.mp4, a small region is enlarged by a whole factor, to a side of at most this many pixels.
_VIDEO_PANEL_SIDE = 300
# The same for each frame in frames.png.
_SHEET_FRAME_SIDE = 90
# x264's quality for comparison.mp4. A larger value gives fewer bytes and a worse picture.
_VIDEO_CRF = 20

log = logging.getLogger(__name__)


def compare(
    input_name: str,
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
    """Fit a region by LRAT and by modALS, write ``COMPARE_OUTPUT_FILES``, and return the measurements.

    The files appear in the folder only if all goes well.

    Args:
        input_name: A video, a folder or glob of images, or a .npy.
        output: The folder to write. By default it is outputs/<clip>.
        selection: The region and frames. By default it is the busiest square of the first frames.
        max_rank: The most terms that a fit may have. modALS uses them all.
        psnr: The quality in dB that LRAT is to reach with the fewest terms; 35 if no penalty is given.
        penalty: In place of ``psnr``, a fixed l1 penalty, or "auto" to derive it from the modALS fit by the
            paper's rule.
        solver: "fast", or "paper" for its Algorithm 1.
        max_iter: The most iterations in each run of the solver.
        force: Whether to overwrite earlier results.
    """
    folder = output or Path("outputs", clip_name(input_name))
    wanted = selection._replace(frames=selection.frames or DEFAULT_FRAME_COUNT)
    uncropped = Source(input_name, wanted._replace(roi=None), gray=True)
    check_not_input_folder(folder, uncropped.files)

    with staged_outputs(folder, COMPARE_OUTPUT_FILES, force, uncropped.files) as stage:
        progress("Reading", 0, None)
        source, frames = _read_region(input_name, wanted)
        original = np.stack([frame.pixels for frame in frames])
        timing = FrameTiming.from_frames(frames)

        if max_iter is None and solver == "fast":
            max_iter = _FAST_ITERATIONS
        options = SolverOptions(solver, max_iter=max_iter, seed=seed)
        problem = CpProblem(original.transpose(1, 2, 0), max_rank, options, progress=progress)
        fits, fit_seconds = _fit_both(problem, penalty, psnr)
        for note in problem.notes:
            source.note(note)

        # The frames that are measured and shown are rebuilt from factors.npz, to be true to that file.
        progress("Writing", 0, None)
        factors_path = stage / "factors.npz"
        save_factors(factors_path, fits, source.format, source.region, selection.start, timing)
        saved = load_factors(factors_path)
        fitted = {
            method: np.stack([frame.pixels for frame in saved.frames(method)]) for method in METHOD_LABELS
        }
        header = _file_header(source, selection.start)
        panels = {"Original": original}
        for method, label in METHOD_LABELS.items():
            panels[f"{label}, rank {fits[method].rank}"] = fitted[method]

        # The pictures and both .lrat files are written on threads, while this one measures and plots.
        with ThreadPoolExecutor(1 + len(fits)) as pool:
            pictures_future = pool.submit(_write_pictures, stage, panels, frames, source)
            file_futures = {
                method: pool.submit(_store_fit, fit, stage / f"{method}.lrat", original, header, timing)
                for method, fit in fits.items()
            }
            measured: dict[str, FitMetrics] = {}
            for method, fit in fits.items():
                factor_bytes = stored_factor_bytes(factors_path, method)
                measured[method] = _measure_fit(
                    fit, original, fitted[method], fit_seconds[method], factor_bytes
                )
            figures = fit_figures(measured, fits, selection.start, _outlined_png(uncropped, source.region))
            methods: dict[str, MethodResult] = {
                method: {**measured[method], **file_futures[method].result()} for method in fits
            }
            pictures_future.result()

        if rule := problem.penalty_rule:
            methods["lrat"].update({"penalty": rule.penalty, "sigma": rule.sigma, "gamma": rule.gamma})
        result: CompareResult = {
            "name": clip_name(input_name),
            "input": input_name,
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
        write_comparison_page(stage, result, figures)
    return result


def busiest_region(frames: Iterable[np.ndarray], side: int) -> Region:
    """Return the square of this side in which (H, W) uint8 frames have the most variance over time.

    If the frames are narrower or lower than that, so is the region. They are read once, and not stored.
    """
    frames = iter(frames)
    pixel_sums = next(frames).astype(np.float64)
    square_sums = pixel_sums**2
    count = 1
    for frame in frames:
        cv2.accumulate(frame, pixel_sums)
        cv2.accumulateSquare(frame, square_sums)
        count += 1

    # This is a summed-area table of each pixel's variance, times count^2.
    table = cv2.integral(square_sums * count - pixel_sums**2)
    h = min(side, pixel_sums.shape[0])
    w = min(side, pixel_sums.shape[1])
    box_sums = table[h:, w:] - table[:-h, w:] - table[h:, :-w] + table[:-h, :-w]
    y, x = np.unravel_index(box_sums.argmax(), box_sums.shape)
    return Region(int(x), int(y), w, h)


def _read_region(input_name: str, selection: Selection) -> tuple[Source, list[Frame]]:
    """Return the source of the selected region, or else of the busiest, and all its frames in grey."""
    roi = selection.roi or _choose_region(input_name, selection)
    source = Source(input_name, selection._replace(roi=roi), gray=True)
    frames = list(_frames_within_limit(source))
    if len(frames) < (selection.frames or 0):
        source.note(f"The clip has only {len(frames)} of the {selection.frames} frames wanted.")
    return source, frames


def _choose_region(input_name: str, selection: Selection) -> Region:
    """Return the busiest square of the selected frames, and tell the user which it is."""
    source = Source(input_name, selection, gray=True)
    region = busiest_region((frame.pixels for frame in source), DEFAULT_REGION_SIDE)
    log.info("Using the busiest region: --roi %s", region)
    return region


def _frames_within_limit(source: Source) -> Iterator[Frame]:
    """Yield the source's frames, but raise InputError as soon as they are too much for one tensor."""
    for count, frame in enumerate(source, 1):
        if count * frame.pixels.size > _MAX_TENSOR_ENTRIES:
            raise InputError(
                "The region is too large to fit as one tensor; narrow --roi or --frames, or use compress."
            )
        yield frame


def _fit_both(
    problem: CpProblem, penalty: float | str | None, psnr: float | None
) -> tuple[dict[str, Fit], dict[str, float]]:
    """Return each method's fit, and the seconds that each took without compiling."""
    # modALS is LRAT with no penalty.
    modals_fit, modals_seconds = time_without_compiling(lambda: problem.lrat(penalty=0.0))
    lrat_fit, lrat_seconds = time_without_compiling(lambda: problem.lrat(penalty, psnr))
    if penalty == "auto":  # The paper's rule needs the modALS fit, so that counts towards LRAT's time.
        lrat_seconds += modals_seconds
    return {"lrat": lrat_fit, "modals": modals_fit}, {"lrat": lrat_seconds, "modals": modals_seconds}


def _measure_fit(
    fit: Fit, original: np.ndarray, fitted: np.ndarray, seconds: float, factor_bytes: int
) -> FitMetrics:
    """Return a fit's quality and cost before quantising. ``original`` and ``fitted`` are (T, H, W) uint8."""
    frame_errors = metrics.frame_squared_errors(original, fitted)
    return {
        "rank": fit.rank,
        "psnr": metrics.psnr(frame_errors.sum(), original.size),
        "ssim": metrics.ssim(original, fitted),
        "elements": sum(original.shape) * fit.rank,
        "penalty": fit.penalty,
        "iterations": len(fit.objective),
        "converged": fit.converged,
        "frame_rmse": np.sqrt(frame_errors / original[0].size).round(3).tolist(),
        "seconds": seconds,
        "factor_bytes": factor_bytes,
    }


def _file_header(source: Source, start_frame: int) -> Header:
    """Return the header of a .lrat file that holds this source's region."""
    input_info = InputInfo(
        x=source.region.x, y=source.region.y, start_frame=start_frame, input_bytes=source.input_bytes
    )
    return Header(source.format, input_info)


def _store_fit(
    fit: Fit, path: Path, original: np.ndarray, header: Header, timing: FrameTiming
) -> StoredFitMetrics:
    """Write a fit as a .lrat file, and return that file's size and the quality that is decoded from it."""
    write_fit(path, fit, original, header, timing)
    decoded = open_lrat(path)[:]
    return {
        "bytes": path.stat().st_size,
        "decoded_psnr": metrics.psnr(metrics.frame_squared_errors(original, decoded).sum(), original.size),
        "decoded_ssim": metrics.ssim(original, decoded),
    }


def _outlined_png(source: Source, region: Region) -> bytes:
    """Return a PNG of the source's first frame, with the region outlined."""
    return drawing.png_bytes(drawing.outline_region(next(iter(source)).pixels, region))


def _write_pictures(folder: Path, panels: dict[str, np.ndarray], frames: list[Frame], source: Source) -> None:
    """Write comparison.mp4 and frames.png, which show the panels side by side.

    ``panels`` has a (T, H, W) uint8 stack for each label. ``frames`` gives the video its times.
    """
    width = source.region.width
    height = source.region.height
    video_scale = drawing.display_scale(width, height, _VIDEO_PANEL_SIDE)

    def video_frames() -> Iterator[Frame]:
        for t, frame in enumerate(frames):
            pictures = {label: stack[t] for label, stack in panels.items()}
            yield frame.with_pixels(drawing.side_by_side(pictures, video_scale))

    write_video(folder / "comparison.mp4", video_frames(), source.format, crf=_VIDEO_CRF)

    chosen = np.unique(np.linspace(0, len(frames) - 1, CONTACT_SHEET_FRAMES).round().astype(int))
    sheet_scale = drawing.display_scale(width, height, _SHEET_FRAME_SIDE)
    sheets = {
        label: drawing.contact_sheet(list(stack[chosen]), sheet_scale) for label, stack in panels.items()
    }
    (folder / "frames.png").write_bytes(drawing.png_bytes(drawing.side_by_side(sheets)))
