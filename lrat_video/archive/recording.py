"""One recording of an archive run: compress it, and report it as a row."""

import os
from pathlib import Path
from typing import NamedTuple

from ..base.errors import explain
from ..base.progress import Progress, silent
from ..jobs.compress import compress_clip, summary
from ..jobs.executors import Executor
from ..jobs.request import Request
from ..report.results.files import (
    Compressed,
    NotCompressed,
)

_OLD = (
    "The file was made by version 0.1, which keeps no sound and may smear a passer-by; --force makes it anew."
)


class Recording(NamedTuple):
    """``inputs`` are joined if there are several. ``names`` are their places in the tree."""

    inputs: list[str]
    names: list[str]
    output: Path
    request: Request
    report: Path | None
    resume: bool
    force: bool

    def absolute(self) -> "Recording":
        """For a process with another working folder."""
        inputs, report = list(map(os.path.abspath, self.inputs)), self.report and self.report.absolute()
        return self._replace(inputs=inputs, output=self.output.absolute(), report=report)


def compress_recording(
    recording: Recording, executor: Executor, progress: Progress = silent
) -> Compressed | NotCompressed:
    inputs, names, output, request, report, resume, force = recording
    try:
        result = compress_clip(
            inputs,
            output,
            request,
            executor,
            names=names,
            report=report,
            resume=resume,
            force=force,
            progress=progress,
        )
    except Exception as error:
        return failed(inputs[0], output, error)
    return result | {"status": "done"}


def failed(given: str, output: Path, error: Exception) -> NotCompressed:
    return {"input": given, "output": str(output), "status": "failed", "error": explain(error)}


def skipped(given: str, output: Path, request: Request) -> Compressed:
    row = summary(given, output, request) | {"status": "skipped"}
    return row | {"notes": row["notes"] if row["format_version"] != 1 else [_OLD]}
