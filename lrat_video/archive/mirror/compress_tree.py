"""``compress`` on many clips, or a tree of them: write a folder of .lrat files that mirrors the tree.

A *clip* is a video file or a folder of pictures. ``cli/codec.py`` calls ``compress_tree``, which finds and
hashes the clips (``inputs.py``), and finally writes the savings table. In between, a ``MirrorUpdate``
(``update.py``) deals with those that are stored already, mostly by skipping them. The new ones go to the same
loop as those of ``archive`` (``store_loop.py``).

By default the output is a *plain mirror*, which gives every input a file under its own name. ``--join`` suits
a nightly job: a camera's consecutive recordings share a file, and as with ``archive``, a recording is stored
once, whatever its name. An input that may be a cut or grown copy of a stored one is then compared with that.

Unlike ``archive`` (``archive/run.py``), this builds a temporary catalogue for each run, does not verify the
new files by reading them back, and lists no input as safe to delete.
"""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import count
from pathlib import Path

from ...base.errors import (
    InputError,
    LratError,
    OutputError,
    errors_naming_file,
    explain,
    first_and_more,
)
from ...base.files import lock_folder, staged_outputs
from ...base.progress import Progress, no_progress
from ...base.walker import folders_above
from ...jobs.executors import ChunkExecutor
from ...jobs.ignored_regions import unknown_camera_warnings
from ...jobs.request import CompressRequest
from ...media.read.tree import is_footage_name, is_named_after_video, pictures_among
from ...recorders.records import Doubt
from ...report.file_tables import write_tree_csv_and_json
from ...report.results.files import CompressFailure, CompressResult, CompressTreeResult
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import Database, archive_containing
from ..identity import SegmentFinder
from ..plan import (
    CameraTimeResolver,
)
from ..store import ClipToStore
from ..store_loop import StoreLoop, StoreOptions
from ..streams.dependencies import StreamDependencies
from ..task_runner import TaskRunner
from ..verify.verifier import Verifier
from .inputs import MirrorInput, is_recent, mirror_targets
from .update import MirrorRows, MirrorUpdate

# Doubts about cameras and times that matter only when recordings are joined. A plain mirror ignores them.
_DOUBTS_ABOUT_JOINING = Doubt.COPIED, Doubt.OVERLAP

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
    """Compress every clip among ``inputs`` into ``folder``, and return what ``compress --json`` prints.

    A clip that fails raises nothing, and gets a row with its error. The result is also written to the folder,
    as savings.csv and savings.json. Without ``force``, a name that is taken becomes savings-2 and so on.

    Args:
        request: How to compress each clip.
        join: Join each camera's consecutive recordings into files of up to this many seconds.
        older_than: Leave alone the clips that were written fewer seconds ago.
        report: A folder for a report on each file that is written.
        resume: Carry on from the part files of an interrupted run.
        force: Write existing files again, if all that they were made of is among the inputs.
    """
    start_time = time.perf_counter()
    _check_folder(inputs, folder)
    options = StoreOptions(
        request=request._replace(stores_once=bool(join)),
        join_seconds=join or 0,
        is_for_deletion=False,
        resume=resume,
        force=force,
        report=report,
    )

    passed_over: list[Path] = []
    avoid = [path.resolve() for path in (folder, report) if path]
    is_later_nightly_run = (bool(join) or older_than is not None) and folder.is_dir()
    targets = mirror_targets(inputs, avoid, passed_over, may_be_emptied=is_later_nightly_run)
    strays = [path for path in passed_over if not is_named_after_video(path)]
    if strays:
        log.warning("Not taken as video: %s. Name such a file to try it.", first_and_more(strays))

    too_recent = [path for path in targets if is_recent(path, older_than)]
    old_enough = targets.keys() - set(too_recent)
    named_inputs = set(inputs)
    clips = [
        _clip_to_store(path, target, is_named=path in named_inputs)
        for path, target in targets.items()
        if path in old_enough
    ]
    is_one_tree = len(inputs) == 1 and inputs[0] not in targets
    default_camera = os.path.basename(os.path.abspath(inputs[0])) if is_one_tree else ""

    with (
        _lock_for(folder, options),
        staged_outputs(folder, [], force=True) as stage,
        closing(Database(None)) as database,
    ):
        catalogue = Catalogue(folder, database)
        ignored_doubts = () if join else _DOUBTS_ABOUT_JOINING
        resolver = CameraTimeResolver(request.rules, catalogue, default_camera, ignored_doubts)
        rows = _update_mirror(clips, options, resolver, TaskRunner(executor, folder), progress)

        table_stem = next(stem for stem in _table_stems() if force or not any(folder.glob(f"{stem}.*")))
        succeeded = [row for row in rows if "error" not in row]
        cameras = {row["camera"] for row in succeeded}
        for text in unknown_camera_warnings(request.ignore, cameras):
            log.warning("%s", text)
        result: CompressTreeResult = {
            "files": rows,
            "done": sum(row["status"] == "done" for row in succeeded),
            "skipped": sum(row["status"] == "skipped" for row in succeeded),
            "failed": len(rows) - len(succeeded),
            "bytes": sum(row["bytes"] for row in succeeded),
            "input_bytes": sum(row["input_bytes"] for row in succeeded),
            "raw_bytes": sum(row["raw_bytes"] for row in succeeded),
            "frames": sum(row["frames"] for row in succeeded),
            "passed_over": list(map(str, passed_over)),
            "too_recent": too_recent,
            "tables": [str(folder / f"{table_stem}{suffix}") for suffix in (".csv", ".json")],
            "seconds": time.perf_counter() - start_time,
        }
        write_tree_csv_and_json(stage / table_stem, result)
    return result


def _check_folder(inputs: list[str], folder: Path) -> None:
    """Raise if the output is named like a .lrat file or a video, unless it is an existing folder."""
    if folder.suffix.lower() == ".lrat" and not folder.is_dir():
        are_all_pictures = len(pictures_among(map(Path, inputs))) == len(inputs)
        advice = "name their folder or quote the glob" if are_all_pictures else "give -o a folder"
        raise InputError(f"Several inputs cannot go into the one file {folder}; {advice}.")
    if is_footage_name(folder) and not folder.is_dir():
        raise OutputError(f"{folder} is a name for one file, and many clips need a folder; give -o a folder.")


def _clip_to_store(path: str, target: Path, is_named: bool) -> ClipToStore:
    """Return the clip at ``path``. If the user named it by itself, all of its path may tell its time."""
    name = target.with_name(os.path.basename(os.path.abspath(path))).as_posix()
    return ClipToStore(
        source=path, name=name, target=target, parent_folders=folders_above(path, name) if is_named else ""
    )


def _lock_for(folder: Path, options: StoreOptions) -> AbstractContextManager[None]:
    """Return a lock if the run has ``--join``, or has ``--force`` inside an archive.

    It covers the whole archive that the output folder is in, or if there is none, that folder.

    Other runs take no lock, so that several can fill one folder side by side.
    """
    archive = archive_containing(folder)
    if options.join_seconds or (archive and options.force):
        return lock_folder(archive or folder)
    return nullcontext()


def _table_stems() -> Iterator[str]:
    """Yield the names to try for the savings table: savings, savings-2, savings-3 and so on."""
    yield "savings"
    yield from (f"savings-{number}" for number in count(2))


def _update_mirror(
    clips: list[ClipToStore],
    options: StoreOptions,
    resolver: CameraTimeResolver,
    task_runner: TaskRunner,
    progress: Progress,
) -> list[CompressResult | CompressFailure]:
    """Hash the clips, bring the output folder up to date, and return the rows in the order of the clips."""
    catalogue = resolver.catalogue
    catalogue.refresh(progress)
    rows = MirrorRows(catalogue.root, options.request)
    inputs = list(_read_inputs(clips, catalogue, rows, progress))
    if options.join_seconds:
        inputs = [part for source in inputs for part in source.split_for_joining(catalogue)]
    resolver.check_names_pattern(
        [source.clip.parent_folders + source.originals[0].entry.name for source in inputs]
    )

    streams = StreamDependencies((source.originals[0].entry for source in inputs), catalogue)
    segment_finder = SegmentFinder(
        catalogue, (original for source in inputs for original in source.originals)
    )
    verifier = Verifier(catalogue, segment_finder, streams, task_runner, progress)
    MirrorUpdate(StoreLoop(options, verifier, resolver), rows).update(inputs)
    return rows.in_order_of(clips)


def _read_inputs(
    clips: list[ClipToStore], catalogue: Catalogue, rows: MirrorRows, progress: Progress
) -> Iterator[MirrorInput]:
    """Hash each clip's files, and yield the inputs. Unreadable ones get a row, and are left out."""
    for number, clip in enumerate(clips):
        progress("Reading the inputs", number, len(clips))
        # The catalogue's walk does not find an output that has a hidden name.
        target = catalogue.root / clip.target
        if target.is_file() and not catalogue.is_undamaged(str(target)):
            catalogue.add(target)

        try:
            with errors_naming_file(clip.path):
                source = MirrorInput.read(clip)
        except LratError as error:
            rows.report_failure(clip, explain(error))
        else:
            yield source
