"""Gather the problems of a run of ``archive``, from its rows, the archive's files and what it has warned of.

``records/runs.py`` then tells the new problems from the known ones. What counts as one problem decides how
often the user hears of it:

* An *original*, a recorder's file, that cannot be stored is a problem of its own.
* The originals of one camera that are *withheld* from deletion for one reason are one problem, for as long as
  there are any. Those that only wait for a later run, are empty or were pruned are no problem.
* Each .lrat file that is damaged or has vanished is one.
* Each kind of other warning, such as a doubt about times, is one *note*.
"""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from ..report.results.files import RecordingRow
from ..report.results.upkeep import WithheldRow
from ..report.tables import timestamp_text
from .records.inventory import Inventory, StoredFile
from .records.runs import Problem, kind_of

# What these modules warn of is in the rows already, or is a loss that the user has accepted with --drop.
_LOGGERS_OF_ROWS = "lrat_video.media", "lrat_video.archive.store"
_WAITING_REASON = "It may still be written to, or another original needs it in order to be decoded."


class _NoteCollector(logging.Handler):
    """A log handler that turns the first warning of each kind into a note."""

    def __init__(self, is_only_handler: bool) -> None:
        super().__init__(logging.WARNING)
        self.notes: list[Problem] = []
        self._is_only_handler = is_only_handler

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a warning. Python prints it only where there is no handler at all, so do that in its place."""
        if self._is_only_handler and logging.lastResort:
            logging.lastResort.handle(record)
        if record.levelno == logging.WARNING and not record.name.startswith(_LOGGERS_OF_ROWS):
            text = record.getMessage()
            # The kind is the message's template, or else what follows the names of its files.
            kind = kind_of(text.rpartition(": ")[2]) if record.msg == "%s" else str(record.msg)
            key = f"note {kind}"
            if all(note.key != key for note in self.notes):
                self.notes.append(Problem(key, "note", "", text))


@contextmanager
def collect_notes() -> Iterator[list[Problem]]:
    """Yield a list that gets a note for each kind of warning that the package logs within the block."""
    logger = logging.getLogger("lrat_video")
    collector = _NoteCollector(is_only_handler=not logger.hasHandlers())
    logger.addHandler(collector)
    try:
        yield collector.notes
    finally:
        logger.removeHandler(collector)


def problems_of_rows(rows: list[RecordingRow], harmless_paths: Collection[str]) -> list[Problem]:
    """Return the problems of the originals that failed or are withheld, apart from the harmless ones."""
    problems = []
    for row in rows:
        path = row["input"]
        reason = row["reason"]
        if not reason or path in harmless_paths:
            continue
        kind = kind_of(reason, path, row["output"])
        if row["status"] == "failed":
            problems.append(Problem(f"failed {row['input_bytes']} {path}", "error", path, reason, kind))
        elif row["status"] in ("done", "skipped"):
            text = f"It is not safe to delete. {reason}"
            problems.append(Problem(f"withheld {row['camera']} {kind}", "warning", path, text, kind))
    return problems


def withheld_by_reason(rows: list[RecordingRow], waiting_paths: Collection[str]) -> list[WithheldRow]:
    """Return the originals that are not safe to delete, by reason. Those that are too recent do not count."""
    groups: dict[str, list[RecordingRow]] = defaultdict(list)
    for row in rows:
        if row["reason"] and row["status"] != "too_recent":
            is_waiting = row["input"] in waiting_paths
            groups["" if is_waiting else kind_of(row["reason"], row["input"], row["output"])].append(row)
    return [
        {
            "reason": str(group[0]["reason"]) if kind else _WAITING_REASON,
            "files": len(group),
            "bytes": sum(row["input_bytes"] for row in group),
            "example": group[0]["input"],
        }
        for kind, group in groups.items()
    ]


def problems_of_files(inventory: Inventory) -> list[Problem]:
    """Return a problem for each .lrat file that is damaged, has vanished, or is newly backdated."""
    problems = [
        Problem(
            key=f"vanished {file.stored_at:.0f} {file.name}",
            severity="error",
            path=str(inventory.archive / file.name),
            text=vanished_text(file),
            kind="vanished",
        )
        for file in inventory.vanished
    ]
    for file in inventory.newly_backdated:
        text = "It is dated well before its camera's newest, so its age counts from now. Check the clock."
        problems.append(Problem(f"backdated {file.camera}", "note", str(inventory.archive / file.name), text))
    for file in inventory.files.values():
        if file.damage:
            path = str(inventory.archive / file.name)
            problems.append(
                Problem(
                    f"damaged {file.name}", "warning", path, damaged_text(file), f"damaged {file.is_replaced}"
                )
            )
    return problems


def vanished_text(file: StoredFile) -> str:
    """Return the sentences on a file that has vanished, without its path."""
    footage = "footage"
    if file.intervals:
        start = timestamp_text(file.time_text(file.start))
        end = timestamp_text(file.time_text(file.end))
        footage += f" from {start} to {end}"
    return f"It has vanished, with {file.camera}'s {footage}. Check the archive's disks, or restore a backup."


def damaged_text(file: StoredFile) -> str:
    """Return the sentences on a damaged file. Those of the damage itself name the file."""
    advice = (
        "Its footage is stored again, so it may be removed."
        if file.is_replaced
        else "Restore a backup if you can."
    )
    return f"{file.damage} {advice}"
