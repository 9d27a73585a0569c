"""Rerun the four experiments in Section 6 of Wang and Navasca's paper, for ``lrat-video reproduce``.

Three are on random tensors, and are in ``experiments.py``. The fourth runs ``compare.py`` on the paper's two
videos: the sequences Fountain and Lobby of the I2R data set, which are folders of numbered pictures. They are
looked for on disk, and one that is not found is left out. They are recognised by their file names and frame
size. A copy with too few frames in a row is labelled a *fragment*, and any other clip a *stand-in*.
``report/research_pages.py`` then writes the page that puts the paper's figures beside ours.
"""

import logging
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..base.clip import Selection
from ..base.files import staged_outputs
from ..base.progress import Progress, no_progress
from ..media.read.inputs import clip_name
from ..media.read.source import Source
from ..media.read.tree import check_not_input_folder
from ..report.research_pages import CLIP_FILES, write_reproduction_page
from ..report.results.research import PaperFit, RankTableCell, ReproduceResult, VideoRun
from . import experiments
from .compare import compare

# Where the sequences were published.
I2R_ADDRESS = "perception.i2r.a-star.edu.sg/bk_model/bk_index.html"
# The frames that the paper fits of each sequence.
PAPER_FRAME_COUNT = 220
# The side of the square region that the paper fits, in pixels.
_PAPER_REGION_SIDE = 30
# The width and height of both sequences' frames.
_I2R_FRAME_SIZE = (160, 128)
# The frames a second at which the sequences' pictures are read.
_I2R_FRAME_RATE = 25

log = logging.getLogger(__name__)


class I2rSequence(NamedTuple):
    """One of the paper's videos. The paper names neither frames nor regions, so those are this project's.

    Attributes:
        prefix: What its pictures' names have before their four-digit numbers.
        paper_rank: The rank that the paper reports for it.
        first_frame: The number in the name of the first picture to fit, if the folder has it and enough more.
        roi: The region to fit, as X, Y, W, H, or None for the one that changes most.
    """

    title: str
    prefix: str
    paper_rank: int
    first_frame: int
    roi: tuple[int, int, int, int] | None


# The sequences by their keys, which are also the names of their flags.
I2R_SEQUENCES = {
    "fountain": I2rSequence(title="Fountain", prefix="Fountain", paper_rank=378, first_frame=1000, roi=None),
    "lobby": I2rSequence(
        title="Lobby", prefix="SwitchLight", paper_rank=392, first_frame=1100, roi=(100, 45, 30, 30)
    ),
}


class _ExperimentClip(NamedTuple):
    """A clip for the video experiment.

    Attributes:
        key: Its key in the result, with which the names of its output files start.
        status: "sequence", "fragment" or "stand-in", as from ``identify_sequence``.
        sequence: The sequence that it was given as, or None if it was given with --stand-in.
        selection: The region and frames to fit.
        files: The files that it is read from.
    """

    key: str
    path: str
    status: str
    sequence: I2rSequence | None
    selection: Selection
    files: list[Path]


def reproduce(
    which: str,
    output: Path,
    *,
    lobby: str | None = None,
    fountain: str | None = None,
    stand_in: str | None = None,
    trials: int = 100,
    max_iter: int | None = None,
    seed: int = 0,
    force: bool = False,
    progress: Progress = no_progress,
) -> ReproduceResult:
    """Run one experiment or all, write the report in the folder ``output``, and return the figures.

    The files appear in the folder only if all goes well.

    Args:
        which: "rank-path", "rank-table", "convergence", "video" or "all".
        lobby, fountain: The sequences' folders. By default they are looked for in videos/.
        stand_in: One more clip, which is labelled as not being the paper's.
        trials: How many random tensors are fitted for each cell of the paper's Table 1 ("rank-table").
        max_iter: The most iterations in each run on a video.
        force: Whether to overwrite earlier results.
    """
    notes: list[str] = []
    result: ReproduceResult = {"seed": seed, "notes": notes}
    clips: list[_ExperimentClip] = []
    if which in ("video", "all"):
        clips = _find_clips({"fountain": fountain, "lobby": lobby}, stand_in, notes)

    output_names = ["report.html", "report.json"]
    for clip in clips:
        check_not_input_folder(output, clip.files)
        output_names += [f"{clip.key}-{name}" for name in CLIP_FILES]

    with staged_outputs(output, output_names, force) as stage:
        if which in ("rank-path", "all"):
            result["rank_path"] = experiments.rank_path(seed, progress)
        if which in ("rank-table", "all"):
            result["rank_table"] = {"trials": trials, "cells": _run_rank_table(trials, seed, progress)}
        if which in ("convergence", "all"):
            result["convergence"] = experiments.convergence(seed)
        if which in ("video", "all"):
            result["video"] = {clip.key: _run_video(clip, stage, max_iter, seed, progress) for clip in clips}
        result["report"] = str(output / "report.html")
        write_reproduction_page(stage, result)
    return result


def find_sequence_folder(sequence: I2rSequence, folder: Path) -> Path | None:
    """Return the first subfolder that is named after the sequence or holds its pictures, if there is one."""
    if not folder.is_dir():
        return None
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            continue
        if path.name.lower() == sequence.title.lower() or any(path.glob(f"{sequence.prefix}*")):
            return path
    return None


def identify_sequence(sequence: I2rSequence, source: Source) -> tuple[str, Selection]:
    """Return whether a clip is the "sequence", a "fragment" of it or a "stand-in", and what to fit of it.

    The sequence has the published file names and frame size, and 220 consecutive numbers from the picture at
    which the fit starts. A fragment has the names and the size, but is too short or has a gap in that run.
    """
    pattern = rf"{sequence.prefix}([0-9]{{4}})\.bmp"
    matches = [re.fullmatch(pattern, path.name, re.IGNORECASE) for path in source.files]
    numbers = [int(match[1]) for match in matches if match]
    if not all(matches) or source.frame_size != _I2R_FRAME_SIZE:
        return "stand-in", Selection()

    # Start at the chosen picture if it is there, but early enough to leave room for all frames.
    start = numbers.index(sequence.first_frame) if sequence.first_frame in numbers else 0
    start = max(0, min(start, len(numbers) - PAPER_FRAME_COUNT))
    consecutive = list(range(numbers[start], numbers[start] + PAPER_FRAME_COUNT))
    status = "sequence" if numbers[start : start + PAPER_FRAME_COUNT] == consecutive else "fragment"
    return status, Selection(roi=sequence.roi, start=start, fps=_I2R_FRAME_RATE)


def _find_clips(
    paths_by_key: dict[str, str | None], stand_in: str | None, notes: list[str]
) -> list[_ExperimentClip]:
    """Return the clips of the video experiment. A sequence that is not found is left out, with a note."""
    clips = []
    for key, sequence in I2R_SEQUENCES.items():
        path = paths_by_key[key] or find_sequence_folder(sequence, Path("videos"))
        if not path:
            note = (
                f"{sequence.title} was not found and is left out. It was published at {I2R_ADDRESS}; "
                f"unpack it to videos/{key} or pass --{key}."
            )
            notes.append(note)
            log.warning(note)
            continue

        source = Source(str(path), Selection(fps=_I2R_FRAME_RATE))
        status, selection = identify_sequence(sequence, source)
        clips.append(
            _ExperimentClip(
                key=key,
                path=str(path),
                status=status,
                sequence=sequence,
                selection=selection,
                files=source.files,
            )
        )

    if stand_in:
        source = Source(stand_in, Selection())  # Fail now, not after the other experiments.
        clips.append(
            _ExperimentClip(
                key="stand-in",
                path=stand_in,
                status="stand-in",
                sequence=None,
                selection=Selection(),
                files=source.files,
            )
        )
    return clips


def _run_rank_table(trials: int, seed: int, progress: Progress) -> list[RankTableCell]:
    """Return every cell of Table 1. The trials of each cell run on all cores."""
    total_trials = len(experiments.TABLE_1) * trials
    cells = []
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        for index, (side, rank) in enumerate(experiments.TABLE_1):
            run_trial = partial(experiments.rank_table_trial, side, rank, seed=seed)
            finished = []
            for result in pool.map(run_trial, range(trials)):
                finished.append(result)
                progress("Table 1", index * trials + len(finished), total_trials)
            cells.append(experiments.rank_table_cell(side, rank, finished))
    finally:
        pool.shutdown(cancel_futures=True)  # After an interrupt, the waiting trials are not run.
    return cells


def _run_video(
    clip: _ExperimentClip, stage: Path, max_iter: int | None, seed: int, progress: Progress
) -> VideoRun:
    """Run ``compare`` on one clip with the paper's solver and its rule for the penalty.

    Of the files that this writes, those in ``CLIP_FILES`` are moved to ``stage``, and the rest are deleted.
    """
    folder = stage / clip.key
    ours = compare(
        clip.path,
        folder,
        clip.selection,
        penalty="auto",
        solver="paper",
        max_iter=max_iter,
        seed=seed,
        progress=progress,
    )
    for name in CLIP_FILES:
        (folder / name).rename(stage / f"{clip.key}-{name}")
    shutil.rmtree(folder)
    del ours["files"]  # Those paths are gone.

    paper: PaperFit | None = None
    if clip.sequence and clip.status == "sequence":
        label = clip.sequence.title
        rank = clip.sequence.paper_rank
        paper = {"rank": rank, "elements": (2 * _PAPER_REGION_SIDE + PAPER_FRAME_COUNT) * rank}
    elif clip.sequence and clip.status == "fragment":
        _, _, frame_count = ours["shape"]
        label = f"{clip.sequence.title} (a fragment of {frame_count} frames, not the paper's 220 in a row)"
    else:
        label = f"{clip_name(clip.path)} (a stand-in, not the paper's clip)"
    return {"label": label, "status": clip.status, "paper": paper, "ours": ours}
