"""One recording of an archive run: compress it unless it is done, and report it as a row."""

import os
from pathlib import Path
from typing import NamedTuple

from ..codec.container.reader import Container
from ..errors import OutputError, explain
from ..media.source import open_reader
from ..progress import Progress, silent
from ..report.tables import Result
from .compress import compress_clip, summary
from .executors import Executor
from .request import Request


class Recording(NamedTuple):
    given: str
    output: Path
    request: Request
    report: Path | None
    resume: bool
    force: bool

    def absolute(self) -> "Recording":
        """For a process with another working folder."""
        report = self.report and self.report.absolute()
        return self._replace(given=os.path.abspath(self.given), output=self.output.absolute(), report=report)


def compress_recording(recording: Recording, executor: Executor, progress: Progress = silent) -> Result:
    given, output, request, report, resume, force = recording
    try:
        if not force and _is_done(given, output, request):
            return summary(given, output, request) | {"status": "skipped", "seconds": 0.0, "notes": []}
        result = compress_clip(
            given, output, request, executor, report=report, resume=resume, force=force, progress=progress
        )
    except Exception as error:
        return failed(recording, error)
    return result | {"status": "done"}


def failed(recording: Recording, error: Exception) -> Result:
    return {
        "input": recording.given,
        "output": str(recording.output),
        "status": "failed",
        "error": explain(error),
    }


def _is_done(given: str, output: Path, request: Request) -> bool:
    """True if the output is whole, and was made from this input with these settings."""
    if not output.exists():
        return False
    container = Container(output, salvage=True)
    origin, reader = container.header.origin, open_reader(given)
    if container.faults or container.gaps(container.entries):
        raise OutputError(f"{output} exists but is damaged; add --force to write it again.")
    if origin.settings_check != request.checksum:
        raise OutputError(f"{output} exists, made with other settings; add --force to write it again.")
    if (origin.input_bytes, origin.input_check) != (reader.size(), reader.checksum()):
        raise OutputError(f"{output} exists, made from another input; add --force to write it again.")
    return True
