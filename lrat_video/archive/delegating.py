"""Give a whole recording to a Dask worker, if it sees the same files."""

import logging
import os
from functools import partial
from pathlib import Path

from ..jobs.cluster import ClusterExecutor
from ..jobs.executors import Executor, LocalExecutor
from ..report.results.files import (
    Compressed,
    NotCompressed,
)
from .recording import Recording, compress_recording, failed

log = logging.getLogger(__name__)


def _sighting(recording: Recording, token: Path) -> tuple[bool, int, int] | None:
    """Equal on two machines if they have the same input, and the same output folder, under these paths."""
    try:
        facts = os.stat(recording.inputs[0])
    except OSError:
        return None
    return token.is_dir(), facts.st_size, int(facts.st_mtime)


def _compress_recording(
    recording: Recording, token: Path, sighting: object
) -> Compressed | NotCompressed | None | None:
    """It always resumes: the part file may be that of a worker that was lost."""
    if _sighting(recording, token) != sighting:
        return None
    return compress_recording(recording._replace(resume=True), LocalExecutor(1))


def delegate(
    recording: Recording, token: Path, executor: Executor
) -> Compressed | NotCompressed | None | None:
    """The row of a recording done elsewhere, by a worker that sees it and the folder ``token``."""
    if not isinstance(executor, ClusterExecutor) or (sighting := _sighting(recording, token)) is None:
        return None
    try:
        row = executor.call(partial(_compress_recording, recording.absolute(), token.absolute(), sighting))
    except Exception as error:
        return failed(recording.inputs[0], recording.output, error)
    if row is None:
        return None
    for note in row["notes"] if "error" not in row else []:
        log.warning(note)
    row["input"], row["output"] = recording.inputs[0], str(recording.output)
    return row
