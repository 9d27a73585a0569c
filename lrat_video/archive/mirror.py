"""Compress many clips, or a tree of them, into a folder that mirrors it."""

import logging
import os
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from ..base.errors import InputError, OutputError, first_and_more
from ..base.files import staged
from ..base.progress import Progress, silent
from ..jobs.executors import Executor
from ..jobs.request import Request
from ..media.images import pictures_among
from ..media.inputs import clip_name
from ..media.tree import is_footage_name, is_tree, walk
from ..report.results.files import (
    Compressed,
    CompressedTree,
    NotCompressed,
)
from ..report.savings import write_tables
from .delegating import delegate
from .held import Held, free_name, held_in
from .joining import groups_to_join
from .recording import Recording, compress_recording, skipped

log = logging.getLogger(__name__)


def is_archive(inputs: list[str], output: str) -> bool:
    """One clip goes to the file named. Anything more, or a folder as the output, is an archive."""
    if len(inputs) > 1 or os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    return not output.lower().endswith(".lrat") and is_tree(Path(inputs[0]))


def compress_archive(
    inputs: list[str],
    folder: Path,
    request: Request,
    executor: Executor,
    *,
    join: float | None = None,
    older_than: float | None = None,
    report: Path | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress = silent,
) -> CompressedTree:
    began, passed_over = time.perf_counter(), list[Path]()
    if folder.suffix.lower() == ".lrat" and not folder.is_dir():
        pictures = len(pictures_among(map(Path, inputs))) == len(inputs)
        advice = "name their folder or quote the glob" if pictures else "give -o a folder"
        raise InputError(f"Several inputs cannot go into the one file {folder}; {advice}.")
    if is_footage_name(folder) and not folder.is_dir():
        raise OutputError(f"{folder} is a name for one file, and many clips need a folder; give -o a folder.")
    targets = _targets(inputs, [path.resolve() for path in (folder, report) if path], passed_over)
    if passed_over:
        log.warning("Not taken as video: %s. Name such a file to try it.", first_and_more(passed_over))
    recent = [given for given in targets if is_recent(given, older_than)]
    places = {
        given: name.with_name(Path(os.path.abspath(given)).name).as_posix() for given, name in targets.items()
    }
    for given in recent:
        del places[given]
    held, taken = held_in(folder, list(places)), set[Path]()
    done = {given for one in held for given in one.inputs}
    new = {given: place for given, place in places.items() if given not in done}
    fresh = groups_to_join(new, request, join, progress) if join else [[given] for given in new]
    groups = held + [Held(free_name(folder / targets[group[0]], taken), group, False) for group in fresh]

    def one(numbered: tuple[int, Held]) -> Compressed | NotCompressed:
        number, (output, group, is_only_copy) = numbered
        name = output.relative_to(folder)
        label, pages = f"{name} ({number} of {len(groups)})", report and report / name.with_suffix("")
        if output not in taken and (is_only_copy or not force):
            return skipped(group[0], output, request)
        names = [places[given] for given in group]
        recording = Recording(group, names, output, request, pages, resume, force)
        progress(label, 0, None)
        row = delegate(recording, stage, executor) or compress_recording(
            recording, executor, lambda _, *steps: progress(label, *steps)
        )
        if "error" in row:
            log.error("%s", row["error"] if group[0] in row["error"] else f"{group[0]}: {row['error']}")
        return row

    with staged(folder, [], force=True) as stage:
        if executor.clips_at_once == 1:
            files = list(map(one, enumerate(groups, 1)))
        else:
            pool = ThreadPoolExecutor(executor.clips_at_once)
            try:
                files = list(pool.map(one, enumerate(groups, 1)))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        stem = next(stem for stem in _table_names() if force or not any(folder.glob(f"{stem}.*")))
        good = [row for row in files if "error" not in row]
        result: CompressedTree = {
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
        write_tables(stage / stem, result)
    return result


def is_recent(given: str, seconds: float | None) -> bool:
    """Whether a clip, or any picture of it, was written less than this long ago."""
    if seconds is None or not os.path.exists(given):
        return False
    files = (
        [path for path in Path(given).iterdir() if path.exists()] if os.path.isdir(given) else [Path(given)]
    )
    return any(time.time() - path.stat().st_mtime < seconds for path in files)


def _table_names() -> Iterator[str]:
    yield "savings"
    yield from (f"savings-{number}" for number in count(2))


def _targets(inputs: list[str], avoid: list[Path], passed_over: list[Path]) -> dict[str, Path]:
    """Each clip, and its file's name under the output folder."""
    places: dict[Path, str] = {}
    for given in inputs:
        for clip in map(str, walk(Path(given), avoid, passed_over)) if is_tree(Path(given)) else [given]:
            places.setdefault(Path(os.path.abspath(clip)), clip)
    if not places:
        raise InputError(f"{inputs[0]} holds no clips outside the output folder; check the paths.")
    given_paths = [Path(os.path.abspath(given)) for given in inputs]
    one_tree = len(inputs) == 1 and is_tree(given_paths[0])
    parents = [path.parent for path in given_paths if path.parent.is_dir()] or [Path.cwd()]
    root = given_paths[0] if one_tree else Path(os.path.commonpath(parents))

    def named(place: Path, stem: str) -> Path:
        return (place.parent.relative_to(root) if root in place.parents else Path()) / f"{stem}.lrat"

    plain = {place: named(place, clip_name(place)) for place in places}
    uses = Counter(str(name).casefold() for name in plain.values())
    return {
        given: plain[place] if uses[str(plain[place]).casefold()] == 1 else named(place, place.name)
        for place, given in places.items()
    }
