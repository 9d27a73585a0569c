"""One recording of an archive run: compress it unless it is done, and report it as a row."""

import os
from pathlib import Path
from typing import NamedTuple

from ..codec.container.reader import Container
from ..errors import OutputError, explain
from ..media.inputs import open_reader
from ..media.joined import joint_checksum
from ..progress import Progress, silent
from ..report.tables import Result
from .compress import compress_clip, summary
from .executors import Executor
from .request import Request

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


def compress_recording(recording: Recording, executor: Executor, progress: Progress = silent) -> Result:
    inputs, names, output, request, report, resume, force = recording
    try:
        if not force and _is_done(inputs, output, request):
            row = summary(inputs[0], output, request) | {"status": "skipped", "seconds": 0.0}
            return row | {"notes": row["notes"] if row["format_version"] != 1 else [_OLD]}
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


def failed(given: str, output: Path, error: Exception) -> Result:
    return {"input": given, "output": str(output), "status": "failed", "error": explain(error)}


def _is_done(inputs: list[str], output: Path, request: Request) -> bool:
    """True if the output is whole, and was made from these inputs with these settings."""
    if not output.exists():
        return False
    container = Container(output, salvage=True)
    origin, readers = container.header.origin, list(map(open_reader, inputs))
    if container.faults or container.gaps(container.entries):
        raise OutputError(f"{output} exists but is damaged; add --force to write it again.")
    if origin.settings_check != request.checksum:
        raise OutputError(f"{output} exists, made with other settings; add --force to write it again.")
    found = sum(one.size() for one in readers), joint_checksum([one.checksum() for one in readers])
    if (origin.input_bytes, origin.input_check) != found:
        raise OutputError(f"{output} exists, made from another input; add --force to write it again.")
    return True
