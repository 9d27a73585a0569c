"""Remember how the last run of each job ended, so that the user is told of a problem only once.

A *job* is ``archive`` on one recorder's folder, or ``prune``. A problem is *new* if the last run of no job
had it, and otherwise *known*. Under ``--quiet`` only new ones are printed, and ``status`` shows the rest. One
that goes away is forgotten, and so is new again if it comes back.
"""

import logging
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ...base.errors import OutputError
from ...base.times import SECONDS_PER_DAY
from ...report.results.upkeep import ProblemRow, Severity, WithheldRow
from .storage import BAD_ROW_ERRORS, RECORDS_FOLDER, read_rows, write_table

_TABLE_NAME = "runs.jsonl"
# A job is forgotten if it has not run for this many seconds, and a note if it has not come up for as long.
_MEMORY_SECONDS = 30 * SECONDS_PER_DAY
_LRAT_PATH = re.compile(r"\S*\.lrat\b")
_NUMBER = re.compile(r"[0-9][0-9.,]*( [kMGT]?B\b)?")

log = logging.getLogger(__name__)


class Problem(NamedTuple):
    """Something that the user should know of.

    Attributes:
        key: What makes it the same problem on another night. Several files may share one.
        path: The file that it is about, or empty.
        text: The cause, and what to do. It need not name the file.
        kind: Problems of one kind share a line. By default it follows from the text.
    """

    key: str
    severity: Severity
    path: str
    text: str
    kind: str = ""


class SparedFolder(NamedTuple):
    """The newest recording that was deleted from a folder which the recorder may have been writing to.

    Attributes:
        name: The recording's path under the recorder's folder.
        start, modified: When it started and when it was last written, in seconds since 1970.
    """

    name: str
    camera: str
    start: float
    modified: float


class RunRecord(NamedTuple):
    """How a job's last run ended. Times are in seconds since 1970.

    Attributes:
        job: The real path of the recorder's folder, or "prune" and any camera.
        known: For the key of each problem, when to forget it. That is 0 for as soon as it goes away.
        problems: The lines that ``status`` shows, apart from those that it finds out by itself.
        withheld: The originals that were not safe to delete, by reason.
        left_files: The run left something in the recorder's folder that nobody is meant to delete.
        is_mount_point: A disk was mounted on that folder.
        spared_folders: See ``archive/emptied_folders.py``.
    """

    job: str
    time: float
    known: dict[str, float]
    problems: Sequence[str] = ()
    withheld: Sequence[WithheldRow] = ()
    left_files: bool = False
    is_mount_point: bool = False
    spared_folders: Sequence[SparedFolder] = ()

    @classmethod
    def from_json(cls, row: Any) -> "RunRecord":
        """Return the record in a row of the table, or raise one of ``BAD_ROW_ERRORS``."""
        return cls(
            job=str(row["job"]),
            time=float(int(row["time"])),
            known={str(key): float(int(until)) for key, until in dict(row["known"]).items()},
            problems=list(map(str, row["problems"])),
            withheld=[
                WithheldRow(
                    reason=str(group["reason"]),
                    files=int(group["files"]),
                    bytes=int(group["bytes"]),
                    example=str(group["example"]),
                )
                for group in row["withheld"]
            ],
            left_files=bool(row["left_files"]),
            is_mount_point=bool(row.get("is_mount_point")),
            spared_folders=[
                SparedFolder(str(name), str(camera), float(int(start)), float(int(modified)))
                for name, camera, start, modified in row["spared_folders"]
            ],
        )


def kind_of(text: str, *paths: str | None) -> str:
    """Return what messages of one kind share: the text less these paths, any .lrat file and numbers."""
    for path in filter(None, paths):
        text = text.replace(path, "")
    return _NUMBER.sub("", _LRAT_PATH.sub("", text))


def log_problems(rows: Iterable[ProblemRow]) -> None:
    """Log each line as an error or as a warning."""
    for row in rows:
        log.log(logging.ERROR if row["severity"] == "error" else logging.WARNING, "%s", row["text"])


class RunHistory:
    """The last run of each job on one archive.

    Attributes:
        records: By job. A row that is damaged is left out, and its problems are then new again.
    """

    def __init__(self, archive: Path) -> None:
        self._path = archive / RECORDS_FOLDER / _TABLE_NAME
        self.records: dict[str, RunRecord] = {}
        for row in read_rows(self._path):
            with suppress(*BAD_ROW_ERRORS):
                record = RunRecord.from_json(row)
                self.records[record.job] = record

    @property
    def last_archive_time(self) -> float | None:
        """When ``archive`` last ended on any recorder's folder, in seconds since 1970, if that is known."""
        return max((record.time for job, record in self.records.items() if os.path.isabs(job)), default=None)

    def is_new(self, problem: Problem) -> bool:
        """Whether the last run of no job had this problem."""
        return not any(problem.key in record.known for record in self.records.values())

    def rows_for(self, problems: Iterable[Problem]) -> list[ProblemRow]:
        """Return a line for each kind of problem. New ones of a kind have a line apart from known ones."""
        groups = defaultdict(list)
        for problem in problems:
            kind = problem.kind or kind_of(problem.text, problem.path)
            groups[self.is_new(problem), kind].append(problem)

        rows: list[ProblemRow] = []
        for (is_new, _), (first, *others) in groups.items():
            text = first.text if first.path in first.text else f"{first.path}: {first.text}"
            if others and first.path:
                text += f" The same goes for {len(others):,} more."
            rows.append({"text": text, "severity": first.severity, "new": is_new})
        return rows

    def start_record(self, job: str, problems: Iterable[Problem]) -> RunRecord:
        """Return the record of a run that ends now with these problems.

        A mere note comes up only on some nights, as when there are new recordings. So it stays known for
        longer.
        """
        now = round(time.time())
        earlier = self.records[job].known if job in self.records else {}
        known = {key: until for key, until in earlier.items() if until > now}
        known |= {problem.key: (now + _MEMORY_SECONDS) * (problem.severity == "note") for problem in problems}
        return RunRecord(job, now, known)

    def save(self, record: RunRecord) -> None:
        """Replace a job's record. The caller holds the archive's lock. If that fails, it only warns."""
        self.records[record.job] = record
        recent = [other for other in self.records.values() if other.time > record.time - _MEMORY_SECONDS]
        try:
            write_table(self._path, (other._asdict() for other in recent))
        except OutputError as error:
            log.warning("%s", error)
