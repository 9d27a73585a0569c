"""The command ``prune``: remove an archive's old footage, or thin it to its events.

A run first makes a whole plan by the rules in ``policy.py``: what ``--keep`` removes, what
``--events-only-after`` thins, and then what ``--max-size`` must remove besides. A dry run stops there.
Otherwise the files are removed, oldest first, and then the others are thinned.

A kill at any moment leaves a sound archive, because of the order of these writes for each file:

1. A thinned copy is written under a hidden name, and read back.
2. The file is logged as pruned (``records/removals.py``), so it is not missed, and is not archived again.
3. It is unlinked, or the copy is renamed over it. Either is one step.

The inventory is saved last. Until then, the log and the files' sizes tell the next run what was done.
"""

import os
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from ...base.errors import DamagedFileError, InputError, LratError, OutputError, errors_naming_file, explain
from ...base.files import (
    as_path,
    lock_folder,
    part_file_path,
    rename_durably,
    sync_to_disk,
    translate_write_errors,
)
from ...base.progress import Progress, no_progress
from ...base.sizes import parse_size
from ...codec.container.origins import Segment
from ...codec.container.reader import Container
from ...jobs.copy_names import copy_names_path
from ...report.results.upkeep import PruneResult
from ...report.tables import size_text
from ..api import parse_seconds
from ..records.inventory import Inventory, StoredFile, describe_file, is_same_footage
from ..records.pins import lock_pins, read_pins
from ..records.removals import PrunedFile, keys_of_segments, prune_file
from ..records.runs import Problem, RunHistory, log_problems
from ..records.storage import require_archive, top_of_archive
from . import policy
from .thinning import Thinner

# The user is warned once pins take this share of ``--max-size``, as new footage then soon goes.
_CROWDED_SHARE = 0.9


class PruneOptions(NamedTuple):
    """What the user asks of a run. Ages are in seconds, and None leaves a rule out."""

    keep: float | None
    max_bytes: int | None
    events_only_after: float | None
    camera: str | None
    is_dry_run: bool


def prune(
    archive: str | os.PathLike[str],
    *,
    keep: float | str | None = None,
    max_size: int | str | None = None,
    events_only_after: float | str | None = None,
    camera: str | None = None,
    dry_run: bool = False,
    progress: Progress = no_progress,
) -> PruneResult:
    """Remove old footage from an archive for good. Returns what ``lrat-video prune --json`` prints.

    Whole .lrat files go, and never one that a pin touches. A file that fails raises nothing: it is among the
    result's ``problems``.

    Args:
        keep: Remove the files that are older, counted back from each camera's newest footage. Seconds, or
            text such as "90d".
        max_size: Remove the oldest files until the rest fit. Bytes, or text such as "500GB".
        events_only_after: Thin the files that are older to their events. What search missed is lost.
        camera: Prune only this camera. ``max_size`` is then for its files alone.
        dry_run: Only say what would go.
    """
    folder = as_path("archive", archive)
    options = PruneOptions(
        keep=None if keep is None else parse_seconds("keep", keep),
        max_bytes=None if max_size is None else _parse_max_size(max_size),
        events_only_after=None
        if events_only_after is None
        else parse_seconds("events_only_after", events_only_after),
        camera=camera,
        is_dry_run=bool(dry_run),
    )
    if keep is None and max_size is None and events_only_after is None:
        raise InputError("Nothing says what to prune; pass --keep, --max-size or --events-only-after.")
    for name, value in (("keep", keep), ("events-only-after", events_only_after)):
        if isinstance(value, str) and not value.strip()[-1:].isalpha():
            raise InputError(f"--{name} {value} would mean seconds; give it a unit, as in {value.strip()}d.")
    require_archive(folder)

    with ExitStack() as stack:
        if not dry_run:
            stack.enter_context(lock_folder(folder))
            stack.enter_context(lock_pins(folder))
        return _PruneRun(folder, options, progress).run()


def _parse_max_size(value: object) -> int:
    with suppress(ValueError, ArithmeticError):
        if isinstance(value, str) or (isinstance(value, int) and not isinstance(value, bool)):
            return parse_size(str(value))
    raise InputError(f"max_size is {value!r}; pass bytes, or a size such as '500GB'.")


class _PruneRun:
    """The steps of one run. Call ``run`` once."""

    def __init__(self, folder: Path, options: PruneOptions, progress: Progress) -> None:
        self._folder = folder
        self._options = options
        self._progress = progress
        self._now = time.time()
        self._pins = read_pins(folder)
        self._inventory = Inventory(folder, progress=progress)
        self._problems: list[Problem] = []
        # The plan: the files to remove, and the size that each file to thin will have, by their names.
        self._to_remove: dict[str, StoredFile] = {}
        self._thinned_sizes: dict[str, int] = {}
        # The names of the files that are old enough to go, but pinned.
        self._pinned: set[str] = set()

    def run(self) -> PruneResult:
        """Plan, carry the plan out unless this is a dry run, and return the result."""
        options = self._options
        cameras = self._inventory.by_camera()
        if options.camera is not None:
            cameras = {options.camera: self._inventory.require_camera(options.camera)}
        files = [file for camera_files in cameras.values() for file in camera_files]
        self._refuse_other_archives(files)
        self._note_undated(files)

        for camera_files in cameras.values():
            self._plan_by_age(camera_files)
        if options.max_bytes is not None:
            self._plan_by_size(files, options.max_bytes)

        removed = sorted(self._to_remove.values(), key=lambda file: (file.age_from(self._now), file.name))
        thinned = [file for file in files if file.name in self._thinned_sizes]
        if not options.is_dry_run:
            self._save_inventory()  # What is stored now must be on record before any of it goes.
            removed = self._do_each("Removing", self._remove, removed)
            thinned = self._do_each("Thinning", self._thin, thinned)
            self._save_inventory()
        return self._result(files, removed, thinned)

    # Planning

    def _refuse_other_archives(self, files: list[StoredFile]) -> None:
        """Raise InputError if a file belongs to another archive, whose pins would not be seen."""
        real_folder = Path(os.path.realpath(self._folder))
        for name in {os.path.dirname(file.name) for file in files}:
            top = top_of_archive(self._folder / name)
            if top and top != real_folder:
                raise InputError(
                    f"{self._folder / name} belongs to the archive {top}, which has pins of its own; "
                    "prune each archive by itself, and keep them apart."
                )

    def _note_undated(self, files: list[StoredFile]) -> None:
        for file in files:
            if not file.intervals:
                text = (
                    "No date can be read from it, so it is never pruned. Move it away if you do not need it."
                )
                self._problems.append(Problem(f"undated {file.name}", "note", self._path_of(file), text))

    def _plan_by_age(self, camera_files: list[StoredFile]) -> None:
        """Plan what ``--keep`` and ``--events-only-after`` do to one camera's files."""
        camera = camera_files[0].camera
        keep = self._options.keep
        if keep is not None:
            expired = policy.older_than(camera_files, camera_files, keep, self._now)
            if not self._is_refused("--keep", camera, expired, camera_files):
                self._to_remove |= {file.name: file for file in self._unpinned(expired)}
                vanished = [file for file in self._inventory.vanished if file.camera == camera]
                self._forget(policy.older_than(vanished, camera_files, keep, self._now))

        max_age = self._options.events_only_after
        if max_age is not None:
            old_files = self._unpinned(policy.older_than(camera_files, camera_files, max_age, self._now))
            whole = [
                file
                for file in old_files
                if not (file.is_thinned or file.damage or file.name in self._to_remove)
            ]
            if not self._is_refused("--events-only-after", camera, whole, camera_files):
                self._do_each("Looking for events", self._plan_thinning, whole)

    def _is_refused(self, flag: str, owner: str, taken: list[StoredFile], files: list[StoredFile]) -> bool:
        """Whether a rule takes too much of a camera or of the archive to be trusted. That is an error."""
        if not policy.takes_nearly_all(taken, files):
            return False
        text = (
            f"{flag} would take over 99% of {owner}, so it is not applied there. "
            "Check its unit and the clocks; if you mean it, prune in two steps."
        )
        self._problems.append(Problem(f"refused {flag} {owner}", "error", "", text))
        return True

    def _unpinned(self, files: list[StoredFile]) -> list[StoredFile]:
        """Return the files that no pin touches, and note the others."""
        self._pinned.update(file.name for file in files if policy.is_pinned(file, self._pins))
        return [file for file in files if file.name not in self._pinned]

    def _forget(self, vanished: list[StoredFile]) -> None:
        """Stop missing these vanished files, which would be removed by now, unless they are pinned."""
        forgotten = [file for file in vanished if not policy.is_pinned(file, self._pins)]
        self._inventory.vanished = [file for file in self._inventory.vanished if file not in forgotten]

    def _plan_thinning(self, file: StoredFile) -> None:
        """Find a file's size after thinning, by writing its copy to a temporary file."""
        thinner = Thinner(self._folder / file.name)
        size = file.bytes
        if thinner.drops_anything:
            with translate_write_errors(Path(tempfile.gettempdir())), tempfile.TemporaryFile() as trial:
                size = thinner.write(cast(BinaryIO, trial))
        if size < file.bytes:
            self._thinned_sizes[file.name] = size
        else:
            self._inventory.files[file.name] = file._replace(is_thinned=True)

    def _plan_by_size(self, files: list[StoredFile], max_bytes: int) -> None:
        """Plan to remove the oldest of the files that the other rules leave, until the rest fit."""
        left = [
            file._replace(bytes=self._thinned_sizes.get(file.name, file.bytes))
            for file in files
            if file.name not in self._to_remove
        ]
        decision = policy.over_budget(left, self._pins, max_bytes, self._now)
        if self._is_refused("--max-size", "the archive", decision.removed, left):
            return
        for file in decision.removed:
            self._to_remove[file.name] = self._inventory.files[file.name]
            self._thinned_sizes.pop(file.name, None)
        if decision.removed:
            cutoff = decision.removed[-1].age_from(self._now)
            cameras = {file.camera for file in files}
            vanished = [
                file for file in self._inventory.vanished if file.camera in cameras and file.intervals
            ]
            self._unpinned([file for file in left if file.age_from(self._now) < cutoff])
            self._forget([file for file in vanished if file.age_from(self._now) < cutoff])
        self._note_protected_bytes(decision.protected_bytes, max_bytes)

    def _note_protected_bytes(self, protected_bytes: int, max_bytes: int) -> None:
        """Report it if the files that may not be removed take all of the budget, or nearly all."""
        share = f"pinned and undated files alone take {size_text(protected_bytes)}"
        advice = "Remove some pins, or raise --max-size."
        budget = f"--max-size {size_text(max_bytes)}"
        if protected_bytes > max_bytes:
            text = f"{budget} cannot be met, as {share}. The others get all that size. {advice}"
            self._problems.append(Problem(f"budget {self._options.camera}", "error", "", text))
        elif protected_bytes > _CROWDED_SHARE * max_bytes:
            text = f"{budget} leaves little room for new footage, as {share}. {advice}"
            self._problems.append(Problem(f"crowded {self._options.camera}", "warning", "", text))

    # Carrying the plan out

    def _do_each(
        self, label: str, step: Callable[[StoredFile], None], files: list[StoredFile]
    ) -> list[StoredFile]:
        """Take a step for each file, and return those for which it succeeded. The others become problems."""
        done = []
        for number, file in enumerate(files):
            self._progress(label, number, len(files))
            path = self._path_of(file)
            try:
                with errors_naming_file(path), translate_write_errors(Path(path)):
                    step(file)
                done.append(file)
            except LratError as error:
                text = f"It is left as it is: {explain(error)}"
                self._problems.append(Problem(f"unpruned {file.name}", "error", path, text))
        return done

    def _remove(self, file: StoredFile) -> None:
        """Remove a file, with what lies beside it and any folders that are then empty."""
        path = self._folder / file.name
        self._log_and_do(file, is_thinned=False, remove=path.unlink)
        del self._inventory.files[file.name]

        with suppress(OSError):
            copy_names_path(path).unlink(missing_ok=True)
            part_file_path(path).unlink(missing_ok=True)
            for folder in Path(file.name).parents[:-1]:
                (self._folder / folder).rmdir()

    def _thin(self, file: StoredFile) -> None:
        """Replace a file by its thinned copy, once that has read back."""
        path = self._folder / file.name
        thinner = Thinner(path)
        part_path = part_file_path(path)
        part_path.unlink(missing_ok=True)
        try:
            with part_path.open("x+b") as part:
                size = thinner.write(part)
                sync_to_disk(part.fileno())
            thinner.read_back(part_path)
            self._log_and_do(file, is_thinned=True, remove=lambda: rename_durably(part_path, path))
        finally:
            part_path.unlink(missing_ok=True)
        self._inventory.files[file.name] = file._replace(bytes=size, is_thinned=True)

    def _log_and_do(self, file: StoredFile, is_thinned: bool, remove: Callable[[], None]) -> None:
        """Check that a file is the one that was planned for, log it as pruned, and call ``remove``."""
        segments: list[Segment] = []
        present = file
        # A damaged file goes in its turn too, even if nothing of it can be read.
        read_errors = LratError if file.damage else DamagedFileError
        with suppress(read_errors):
            present = describe_file(self._folder, file.name)
        if not is_same_footage(present, file):
            self._inventory.files[file.name] = present
            raise InputError("it is not the file that was stored under this name. Run again.")
        with suppress(read_errors):
            segments = Container(self._folder / file.name, salvage=bool(file.damage)).origins.files
        pruned = PrunedFile(
            name=file.name,
            camera=file.camera,
            start=file.start,
            end=file.end,
            bytes=file.bytes,
            is_thinned=is_thinned,
            originals=keys_of_segments(segments),
        )
        prune_file(self._folder, pruned, remove)

    def _save_inventory(self) -> None:
        """Save the inventory. A full disk must not stop a run, which is what makes room."""
        with suppress(OutputError):
            self._inventory.save()

    def _path_of(self, file: StoredFile) -> str:
        return str(self._folder / file.name)

    def _result(
        self, files: list[StoredFile], removed: list[StoredFile], thinned: list[StoredFile]
    ) -> PruneResult:
        """Report and remember the problems, and return the result."""
        history = RunHistory(self._folder)
        problems = history.rows_for(self._problems)
        log_problems(problems)
        if not self._options.is_dry_run:
            record = history.start_record(f"prune {self._options.camera or ''}".strip(), self._problems)
            history.save(record._replace(problems=[problem["text"] for problem in problems]))

        freed_bytes = sum(file.bytes for file in removed)
        freed_bytes += sum(file.bytes - self._thinned_sizes[file.name] for file in thinned)
        return {
            "removed": list(map(self._path_of, removed)),
            "thinned": list(map(self._path_of, thinned)),
            "pinned": [self._path_of(file) for file in files if file.name in self._pinned],
            "freed_bytes": freed_bytes,
            "bytes": sum(file.bytes for file in files) - freed_bytes,
            "problems": problems,
            "failed": any(problem["severity"] == "error" for problem in problems),
            "dry_run": self._options.is_dry_run,
        }
