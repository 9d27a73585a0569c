"""``compress`` with many clips, or a tree of them: a folder that mirrors it."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import count
from pathlib import Path

from ..base.errors import InputError, OutputError, first_and_more
from ..base.files import lock_folder, staged_outputs
from ..base.progress import Progress, no_progress
from ..base.trees import folders_above
from ..jobs.executors import ChunkExecutor
from ..jobs.request import CompressRequest
from ..media.images import pictures_among
from ..media.tree import is_footage_name, is_named_after_video
from ..recorders.records import Doubt
from ..report.results.files import CompressTreeResult
from ..report.savings import write_tree_csv_and_json
from .catalogue import Catalogue
from .database import Database, archive_containing
from .delegating import TaskRunner
from .locating import CameraTimeResolver
from .mirroring import MirrorOptions, MirrorRun
from .storing import ClipToStore
from .targets import is_recent, mirror_targets

_OF_JOINING = Doubt.COPIED, Doubt.OVERLAP

log = logging.getLogger(__name__)


def compress_tree(
    inputs: list[str],
    folder: Path,
    request: CompressRequest,
    executor: ChunkExecutor,
    *,
    join: float | None = None,
    older_than: float | None = None,
    report: Path | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress = no_progress,
) -> CompressTreeResult:
    began, passed_over = time.perf_counter(), list[Path]()
    _check_folder(inputs, folder)
    wishes = MirrorOptions(request._replace(stores_once=bool(join)), join, report, resume, force)
    avoid = [path.resolve() for path in (folder, report) if path]
    targets = mirror_targets(
        inputs, avoid, passed_over, (bool(join) or older_than is not None) and folder.is_dir()
    )
    if strays := [path for path in passed_over if not is_named_after_video(path)]:
        log.warning("Not taken as video: %s. Name such a file to try it.", first_and_more(strays))
    recent = [given for given in targets if is_recent(given, older_than)]
    ripe, named = targets.keys() - set(recent), set(inputs)
    clips = [_clip(given, target, given in named) for given, target in targets.items() if given in ripe]
    top = (
        os.path.basename(os.path.abspath(inputs[0])) if len(inputs) == 1 and inputs[0] not in targets else ""
    )
    with (
        _lock_for(folder, wishes),
        staged_outputs(folder, [], force=True) as stage,
        closing(Database(None)) as database,
    ):
        catalogue = Catalogue(folder, database)
        locator = CameraTimeResolver(request.rules, catalogue, top, () if join else _OF_JOINING)
        files = MirrorRun(wishes, catalogue, locator, TaskRunner(executor, folder), progress).run(clips)
        stem = next(stem for stem in _table_names() if force or not any(folder.glob(f"{stem}.*")))
        good = [row for row in files if "error" not in row]
        result: CompressTreeResult = {
            "files": files,
            "done": sum(row["status"] == "done" for row in good),
            "skipped": sum(row["status"] == "skipped" for row in good),
            "failed": len(files) - len(good),
            "bytes": sum(row["bytes"] for row in good),
            "input_bytes": sum(row["input_bytes"] for row in good),
            "raw_bytes": sum(row["raw_bytes"] for row in good),
            "frames": sum(row["frames"] for row in good),
            "passed_over": list(map(str, passed_over)),
            "too_recent": recent,
            "tables": [str(folder / f"{stem}{suffix}") for suffix in (".csv", ".json")],
            "seconds": time.perf_counter() - began,
        }
        write_tree_csv_and_json(stage / stem, result)
    return result


def _lock_for(folder: Path, wishes: MirrorOptions) -> AbstractContextManager[None]:
    """Keep other runs out of an archive that this run adds to by --join, or may change by --force.

    Plain mirrors take no lock, so that several can fill one folder side by side.
    """
    archive = archive_containing(folder)
    if wishes.join_seconds or (archive and wishes.force):
        return lock_folder(archive or folder)
    return nullcontext()


def _clip(given: str, target: Path, is_named: bool) -> ClipToStore:
    """One that ``is_named`` was not found in a folder, so all of its path may tell its time."""
    name = target.with_name(os.path.basename(os.path.abspath(given))).as_posix()
    return ClipToStore(given, name, target, folders_above(given, name) if is_named else "")


def _check_folder(inputs: list[str], folder: Path) -> None:
    if folder.suffix.lower() == ".lrat" and not folder.is_dir():
        pictures = len(pictures_among(map(Path, inputs))) == len(inputs)
        advice = "name their folder or quote the glob" if pictures else "give -o a folder"
        raise InputError(f"Several inputs cannot go into the one file {folder}; {advice}.")
    if is_footage_name(folder) and not folder.is_dir():
        raise OutputError(f"{folder} is a name for one file, and many clips need a folder; give -o a folder.")


def _table_names() -> Iterator[str]:
    yield "savings"
    yield from (f"savings-{number}" for number in count(2))
