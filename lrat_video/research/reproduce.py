"""Recognise the paper's two sequences, so that no other clip is taken for them.

The four experiments of the paper's Section 6.
"""

import logging
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ..base.clip import Selection
from ..base.files import staged_outputs
from ..base.progress import Progress, no_progress
from ..media.read.images import check_not_input_folder
from ..media.read.inputs import clip_name
from ..media.read.source import Source
from ..report.research_pages import CLIP_FILES, write_reproduction_page
from ..report.results.research import PaperFit, RankTableCell, ReproduceResult, VideoRun
from . import experiments
from .compare import compare

I2R_ADDRESS = "perception.i2r.a-star.edu.sg/bk_model/bk_index.html"
PAPER_FRAME_COUNT = 220
_SIZE = (160, 128)


class I2rSequence(NamedTuple):
    """The paper names neither frames nor regions; ``first`` and ``roi`` are this project's."""

    title: str
    prefix: str
    paper_rank: int
    first_frame: int
    roi: tuple[int, int, int, int] | None


I2R_SEQUENCES = {
    "fountain": I2rSequence("Fountain", "Fountain", 378, 1000, None),
    "lobby": I2rSequence("Lobby", "SwitchLight", 392, 1100, (100, 45, 30, 30)),
}


def find_sequence_folder(sequence: I2rSequence, folder: Path) -> Path | None:
    """A subfolder named after the sequence, or holding its frames."""
    for path in sorted(folder.iterdir()) if folder.is_dir() else []:
        if path.is_dir() and (
            path.name.lower() == sequence.title.lower() or any(path.glob(f"{sequence.prefix}*"))
        ):
            return path
    return None


def identify_sequence(sequence: I2rSequence, source: Source) -> tuple[str, Selection]:
    """Whether a clip is the ``sequence``, a ``fragment`` of it or a ``stand-in``, and what to read.

    The test is the published file names and frame size, and 220 frames in a row.
    """
    names = [
        re.fullmatch(rf"{sequence.prefix}([0-9]{{4}})\.bmp", path.name, re.IGNORECASE)
        for path in source.files
    ]
    numbers = [int(match[1]) for match in names if match]
    if len(numbers) < len(names) or source.frame_size != _SIZE:
        return "stand-in", Selection()
    start = numbers.index(sequence.first_frame) if sequence.first_frame in numbers else 0
    start = max(0, min(start, len(numbers) - PAPER_FRAME_COUNT))
    whole = numbers[start : start + PAPER_FRAME_COUNT] == list(
        range(numbers[start], numbers[start] + PAPER_FRAME_COUNT)
    )
    return "sequence" if whole else "fragment", Selection(sequence.roi, start, fps=25)


log = logging.getLogger(__name__)


class _ExperimentClip(NamedTuple):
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
    notes: list[str] = []
    result: ReproduceResult = {"seed": seed, "notes": notes}
    clips = (
        _clips({"fountain": fountain, "lobby": lobby}, stand_in, notes) if which in ("video", "all") else []
    )
    known = ["report.html", "report.json", *(f"{clip.key}-{name}" for clip in clips for name in CLIP_FILES)]
    for clip in clips:
        check_not_input_folder(output, clip.files)
    with staged_outputs(output, known, force) as stage:
        if which in ("rank-path", "all"):
            result["rank_path"] = experiments.rank_path(seed, progress)
        if which in ("rank-table", "all"):
            result["rank_table"] = {"trials": trials, "cells": _table(trials, seed, progress)}
        if which in ("convergence", "all"):
            result["convergence"] = experiments.convergence(seed)
        if which in ("video", "all"):
            result["video"] = {clip.key: _video(clip, stage, max_iter, seed, progress) for clip in clips}
        result["report"] = str(output / "report.html")
        write_reproduction_page(stage, result)
    return result


def _clips(given: dict[str, str | None], stand_in: str | None, notes: list[str]) -> list[_ExperimentClip]:
    clips = []
    for key, sequence in I2R_SEQUENCES.items():
        if path := given[key] or find_sequence_folder(sequence, Path("videos")):
            source = Source(str(path), Selection(fps=25))
            status, selection = identify_sequence(sequence, source)
            clips.append(_ExperimentClip(key, str(path), status, sequence, selection, source.files))
        else:
            notes.append(
                f"{sequence.title} was not found and is left out. It was published at {I2R_ADDRESS}; "
                f"unpack it to videos/{key} or pass --{key}."
            )
            log.warning(notes[-1])
    if stand_in:
        source = Source(stand_in, Selection())  # Fail now, not after the other experiments.
        clips.append(_ExperimentClip("stand-in", stand_in, "stand-in", None, Selection(), source.files))
    return clips


def _table(trials: int, seed: int, progress: Progress) -> list[RankTableCell]:
    cells, pool = [], ThreadPoolExecutor(os.cpu_count())
    try:
        for index, cell in enumerate(experiments.TABLE_1):
            done = []
            for future in [
                pool.submit(experiments.rank_table_trial, *cell, trial, seed) for trial in range(trials)
            ]:
                done.append(future.result())
                progress("Table 1", index * trials + len(done), len(experiments.TABLE_1) * trials)
            cells.append(experiments.rank_table_cell(*cell, done))
    finally:
        pool.shutdown(cancel_futures=True)
    return cells


def _video(
    clip: _ExperimentClip, stage: Path, max_iter: int | None, seed: int, progress: Progress
) -> VideoRun:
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
    del ours["files"]
    paper: PaperFit | None = None
    label = f"{clip_name(clip.path)} (a stand-in, not the paper's clip)"
    if clip.sequence and clip.status == "fragment":
        label = (
            f"{clip.sequence.title} (a fragment of {ours['shape'][2]} frames, not the paper's 220 in a row)"
        )
    elif clip.sequence and clip.status == "sequence":
        label, rank = clip.sequence.title, clip.sequence.paper_rank
        paper = {"rank": rank, "elements": (30 + 30 + PAPER_FRAME_COUNT) * rank}
    return {"label": label, "status": clip.status, "paper": paper, "ours": ours}
