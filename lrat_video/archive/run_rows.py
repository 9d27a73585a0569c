"""Make the rows of ``archive``'s result: for each of a recorder's files, its camera, time and status.

``ArchiveRun`` (``run.py``) reports each *original*, a recorder's file with footage, to ``RunRows``. That
passes it on to ``deletion_list.py``, which decides whether it is *listed* as safe to delete. A row's
``reason`` is why the file is *withheld* from that list, and is None exactly if it is listed. A *recording* is
the content that one or more originals share, and a *segment* is the run of frames that was stored of it.
"""

from ..base.times import fixed_zone, format_iso_time
from ..base.walker import FileEntry
from ..recorders.records import Attribution
from ..report.results.files import RecordingRow, RecordingRowStatus
from .catalogue.catalogue import StoredSegment
from .deletion_list import DeletionList
from .identity import fingerprint_of
from .plan import CameraTimeResolver
from .recording_state import RecordingState
from .rules import Coverage
from .store import log_failure


class RunRows:
    """The rows of one run. Call ``add_unprocessed`` during the run, and ``finish`` once at its end.

    Attributes:
        resolver: Gives the rows their cameras and times.
        rows: Each original's row, by its path.
        has_listed_coarse_scene: A listed original is stored with ``--scene coarse``.
    """

    def __init__(self, deletion_list: DeletionList, resolver: CameraTimeResolver) -> None:
        self.deletion_list = deletion_list
        self.resolver = resolver
        self.rows: dict[str, RecordingRow] = {}
        self.has_listed_coarse_scene = False
        # The files that were neither opened nor found with a stored start. ``finish`` infers their times.
        self._unplaced: list[FileEntry] = []

    def add_unprocessed(self, entry: FileEntry, status: RecordingRowStatus, reason: str) -> None:
        """Add the row of a file that is too recent, unreadable, empty or pruned, and withhold it."""
        self.deletion_list.add_unprocessed(entry, reason, is_recent=status == "too_recent")
        self._add_row(entry, status, reason, RecordingState([]))

    def finish(self, recordings: list[RecordingState]) -> None:
        """Give each file of these recordings its row, once the deletion list has decided on them."""
        for recording in recordings:
            self._add_rows_of(recording)
        self._place_remaining_rows()

    def _add_rows_of(self, recording: RecordingState) -> None:
        """Add a row for each file of a recording, and log a failure that has not been logged yet."""
        status = self._status(recording)
        reasons = [self.deletion_list.reasons[copy.entry.path] for copy in recording.copies]
        if None in reasons and any(stored.is_coarse for stored in recording.stored_segments):
            self.has_listed_coarse_scene = True
        # ``recording.error`` was logged when it happened. A failure to read back has not been logged yet.
        if status == "failed" and not recording.error:
            log_failure(recording.copies[0].entry.path, reasons[0] or "")

        for copy, reason in zip(recording.copies, reasons, strict=True):
            self._add_row(copy.entry, status, reason, recording)
            # A recording is stored once, so its other copies count as stored already.
            if status in ("done", "planned"):
                status = "skipped"

    def _status(self, recording: RecordingState) -> RecordingRowStatus:
        """Return what this run did with a recording. This does not tell whether its files are listed.

        It is "done" if this run stored it, "planned" if a dry run would have, and "skipped" if it was stored
        already. It is "failed" after an error or, except in a dry run, if not all its frames read back.
        """
        if recording.error or (
            recording.verdict.coverage is not Coverage.FULL and not self.deletion_list.is_dry_run
        ):
            return "failed"
        if recording.output:
            return "planned" if self.deletion_list.is_dry_run else "done"
        return "skipped"

    def _add_row(
        self, entry: FileEntry, status: RecordingRowStatus, reason: str | None, recording: RecordingState
    ) -> None:
        """Add one file's row, with its camera and time if those are known yet."""
        stored = next(iter(recording.stored_segments), None)
        output = None
        if recording.output and not recording.error:
            output = str(recording.output)
        elif stored:
            output = stored.file

        self.rows[entry.path] = {
            "input": entry.path,
            "input_bytes": entry.stamp.size,
            "camera": "",
            "start": None,
            "start_from": None,
            "status": status,
            "output": output,
            "reason": reason,
        }

        if recording.placed_clip:
            self._set_camera_and_time(entry, recording.placed_clip.attribution)
        elif stored and stored.segment.recorded:
            self._set_camera_and_time(entry, self._stored_attribution(stored))
        else:
            self._unplaced.append(entry)

    def _place_remaining_rows(self) -> None:
        """Fill in the cameras and times that only the files' paths and modification times can tell."""
        attributions = self.resolver.place_unopened(self._unplaced)
        for entry, attribution in zip(self._unplaced, attributions, strict=True):
            self._set_camera_and_time(entry, attribution._replace(start=None) if entry.error else attribution)

    def _set_camera_and_time(self, entry: FileEntry, attribution: Attribution) -> None:
        row = self.rows[entry.path]
        row["camera"] = attribution.camera
        if attribution.start:
            row["start"] = format_iso_time(attribution.start.seconds, attribution.zone)
            row["start_from"] = attribution.start.source

    def _stored_attribution(self, stored: StoredSegment) -> Attribution:
        """Return a segment's stored camera, start and zone. This run supplies a missing camera or zone."""
        zone = (
            self.resolver.rules.effective_zone if stored.utc_offset is None else fixed_zone(stored.utc_offset)
        )
        return Attribution(
            camera=stored.camera or self.resolver.default_camera,
            start=fingerprint_of(stored.segment).start,
            zone=zone,
        )
