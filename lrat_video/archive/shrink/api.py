"""The public function ``lrat_video.shrink``, which the command ``lrat-video shrink`` calls too.

It checks the arguments, and hands over to ``run.py``.
"""

import os
from collections.abc import Iterable, Sequence
from fractions import Fraction
from numbers import Real

from ...base.clip import Region
from ...base.errors import InputError
from ...base.files import as_path
from ...base.progress import Progress, no_progress
from ...codec.encode.targets import COARSE_FLOOR_GAP_DB
from ...jobs.request import DEFAULT_PSNR, validate_integer
from ...media.read.source import check_rate
from ...report.results.files import ShrinkResult
from ..api import parse_accepted_losses, parse_seconds
from .run import run_shrink
from .task import ShrinkOptions

# The lowest and highest ``psnr``, in dB. Above it, hardly any camera's file would shrink.
_PSNR_RANGE = 25.0, 50.0
# The lowest and highest ``floor``, in dB.
_FLOOR_RANGE = 10.0, 40.0
# By default, the files of a folder are left alone for this long after they were last written.
_DEFAULT_TREE_AGE = "10m"
# A width and height in pixels beyond any picture's, for checking a region before its video is opened.
_UNLIMITED_SIDE = 2**31


def shrink(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    in_place: bool = False,
    psnr: float | None = None,
    floor: float | None = None,
    keyframes: float | str = "60s",
    ignore: Iterable[Sequence[int]] = (),
    older_than: float | str | None = None,
    fps: Fraction | float | None = None,
    drop: str | Iterable[str] = (),
    dry_run: bool = False,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> ShrinkResult:
    """Write a camera's videos again as ordinary H.264. Returns what ``lrat-video shrink --json`` prints.

    What moves stays sharp, and noise and the flutter of leaves are left out. Each result is read back before
    it gets its name. If ``source`` is one file, a failure raises LratError. In a folder, a video that fails
    gets a row with the reason, and counts in ``failed``. A video that is better left as it is, as when it
    would hardly shrink, is ``skipped``, and is not copied to ``output``.

    Args:
        source: A video, or a folder of videos.
        output: The MP4 to write, or for a folder the folder to mirror it in.
        in_place: Replace each original under its own name, instead of writing to ``output``.
        psnr: Moving objects come within 3 dB of this, on average over a file. From 25 to 50, by default 38.
        floor: The lowest quality of any 16x16 cell in any frame, measured on the means of its 4x4 patches.
            From 10 to 40 dB, by default 11 below ``psnr``.
        keyframes: The time from one keyframe to the next. Seconds, or text such as "10s".
        ignore: Regions that are kept only to the floor, each as X, Y, W, H in pixels of the upright picture.
        older_than: Leave newer files alone. Seconds or text, by default "10m" for a folder and 0 for a file.
        fps: The frame rate of videos that state none.
        drop: The kinds of loss despite which an original is replaced, such as ``"metadata"``.
        dry_run: Only estimate the sizes, from samples. Nothing is written, and ``output`` is not needed.
        force: Overwrite an existing output. For a folder, only the same videos' earlier results are replaced.
        jobs: How many files are worked on at once. By default one for every two cores.
        scheduler: The address of a Dask scheduler, whose workers take the files if they see them.
        progress: Called with a label, the steps done, and their total or None.
    """
    source_path = as_path("source", source)
    if in_place and output is not None:
        raise InputError("Both an output and --in-place were given; pass one of them.")
    if output is None and not in_place and not dry_run:
        raise InputError("There is nowhere to write; pass -o OUTPUT, or --in-place to replace the originals.")

    psnr = _checked_decibels("psnr", DEFAULT_PSNR if psnr is None else psnr, *_PSNR_RANGE)
    floor = _checked_decibels("floor", psnr - COARSE_FLOOR_GAP_DB if floor is None else floor, *_FLOOR_RANGE)
    keyframe_seconds = parse_seconds("keyframes", keyframes)
    if not keyframe_seconds:
        raise InputError("keyframes is 0; pass the time from one to the next, such as '10s'.")
    if not isinstance(ignore, Iterable):
        raise InputError(f"ignore is {ignore!r}; pass a list of regions, each as X, Y, W, H.")
    check_rate(fps)
    if older_than is None:
        older_than = _DEFAULT_TREE_AGE if source_path.is_dir() else 0

    options = ShrinkOptions(
        psnr=psnr,
        floor=floor,
        keyframe_seconds=keyframe_seconds,
        fps=fps,
        ignored=tuple(Region.checked(region, _UNLIMITED_SIDE, _UNLIMITED_SIDE) for region in ignore),
        is_in_place=in_place,
        is_dry_run=dry_run,
        force=force,
        accepted_losses=frozenset(parse_accepted_losses(drop)),
    )
    return run_shrink(
        source_path,
        None if output is None else as_path("output", output),
        options,
        parse_seconds("older_than", older_than),
        validate_integer("jobs", jobs, 1),
        scheduler,
        progress,
    )


def _checked_decibels(name: str, value: object, lowest: float, highest: float) -> float:
    """Return a quality as a float, or raise InputError unless it is a number in this range."""
    if not isinstance(value, Real) or not lowest <= float(value) <= highest:
        raise InputError(f"{name} is {value!r}; pass a number from {lowest:g} to {highest:g}.")
    return float(value)
